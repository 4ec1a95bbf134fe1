"""The logarithmic mean, (a − b) / ln(a/b), which is 0/0 in a balanced heat exchanger.

As written, it loses its digits as a nears b, and its derivatives lose theirs twice as fast. Newton's method then
stops at a point that is no solution. With x = (a − b)/b it is b·x/ln(1 + x), and Gregory's series serves near x = 0.
"""

import casadi as ca
import numpy as np

from mechfit.models import overflow

_GREGORY = (1, 1 / 2, -1 / 12, 1 / 24, -19 / 720, 3 / 160, -863 / 60480, 275 / 24192)
"""The coefficients of x/ln(1 + x) in rising powers of x."""
_SERIES_RADIUS = 1e-2
"""The series is used for |x| up to this, where the first term left out is below the rounding error."""
_SAME_VALUE = 1e-9
"""The relative tolerance for two expressions to be equal, which allows for terms that are summed in another order."""


def divide(numerator: ca.SX, denominator: ca.SX) -> ca.SX:
    """The quotient, with any logarithmic mean in it made smooth, and any logistic form kept from overflowing."""
    if (ends := _log_ratio_arguments(denominator)) is not None:
        a, b = ends
        if (rest := _cofactor(numerator, a - b)) is not None:
            return rest * _log_mean(a, b)
    return overflow.divide(numerator, denominator)


def _log_ratio_arguments(denominator: ca.SX) -> tuple[ca.SX, ca.SX] | None:
    """a and b, from ln(a/b) or ln a − ln b."""
    operation = denominator.op()
    if operation == ca.OP_LOG and denominator.dep(0).is_op(ca.OP_DIV):
        return denominator.dep(0).dep(0), denominator.dep(0).dep(1)
    if operation == ca.OP_SUB and all(
        denominator.dep(k).is_op(ca.OP_LOG) or denominator.dep(k).is_constant() for k in (0, 1)
    ):
        a, b = (
            ca.exp(term) if term.is_constant() else term.dep(0) for term in (denominator.dep(0), denominator.dep(1))
        )
        return a, b
    return None


def _cofactor(product: ca.SX, factor: ca.SX) -> ca.SX | None:
    """What is left of a product once the factor is taken out, if it has that factor."""
    if sign := _sign_between(product, factor):
        return ca.SX(sign)
    if product.is_op(ca.OP_MUL):
        for k in (0, 1):
            if (rest := _cofactor(product.dep(k), factor)) is not None:
                return rest * product.dep(1 - k)
    if product.is_op(ca.OP_NEG) and (rest := _cofactor(product.dep(0), factor)) is not None:
        return -rest
    return None


def _sign_between(first: ca.SX, second: ca.SX) -> int:
    """1 for the same sum of terms, however ordered, −1 for opposite ones, and otherwise 0."""
    both = ca.vertcat(first, second)
    symbols = ca.vertcat(ca.SX(0, 1), *ca.symvar(both))
    if not symbols.numel():
        return 0
    # Compare the values at 64 random points, of four magnitudes. Half of them have mixed signs.
    random = np.random.default_rng(0)
    shape = symbols.numel(), 64
    trials = np.exp(random.normal(size=shape) + np.tile([-6, 0, 3, 9], 16))
    trials[:, 32:] *= random.choice([-1, 1], (shape[0], 32))
    one, other = np.array(ca.Function("f", [symbols], [both])(trials))
    for sign in (1, -1):
        if np.nan_to_num(other).any() and np.allclose(one, sign * other, rtol=_SAME_VALUE, atol=0, equal_nan=True):
            return sign
    return 0


def _log_mean(a: ca.SX, b: ca.SX) -> ca.SX:
    """(a − b) / ln(a/b), with finite derivatives at a = b."""
    is_near = ca.fabs(a - b) <= _SERIES_RADIUS * ca.fabs(b)
    # Each branch gets harmless numbers where it is not taken, or its NaN would reach the derivatives.
    x = ca.if_else(is_near, a - b, 0) / ca.if_else(b == 0, 1, b)
    series = sum(coefficient * x**power for power, coefficient in enumerate(_GREGORY))
    ratio = ca.if_else(is_near, 2, a) / ca.if_else(is_near, 1, b)
    return ca.if_else(is_near, b * series, (a - b) / ca.log(ratio))
