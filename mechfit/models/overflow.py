"""Quotients such as 1/(1 + exp(x)), exp(x)/(1 + exp(x))² and 1/cosh(x)², which are finite where their parts overflow.

A sharp logistic step has an x of many thousands. As written, its derivatives are then ∞/∞. Here an expression is held
as m·exp(s), where the shift s keeps m in range, and the shifts are subtracted before they are raised. That is an
identity for any s, so every derivative is right. For a moderate x the shift is zero, and nothing changes.
"""

from functools import reduce
from typing import NamedTuple

import casadi as ca

from mechfit.models.frontend import sx

_LARGEST_EXPONENT = 50.0
"""A larger exponent is shifted down to this. It leaves room for powers, and for the squares in derivatives."""
_DEPTH = 5
"""How many operations deep an exponential is looked for."""
_larger, _log = sx.binary("fmax"), sx.unary("log")


class _Shifted(NamedTuple):
    """The number mantissa · exp(shift). A shift of None is zero."""

    mantissa: ca.SX
    shift: ca.SX | None = None

    def at(self, shift: ca.SX) -> ca.SX:
        """The mantissa of the same number with another shift."""
        if shift is self.shift:
            return self.mantissa
        return sx.multiply(self.mantissa, sx.exp(-shift if self.shift is None else sx.subtract(self.shift, shift)))


def divide(numerator: ca.SX, denominator: ca.SX) -> ca.SX:
    """The quotient, which does not overflow if the denominator is of a logistic or hyperbolic form."""
    if not _is_logistic(denominator, _DEPTH):
        return sx.divide(numerator, denominator)
    above, below = _shifted(numerator, _DEPTH), _shifted(denominator, _DEPTH)
    return sx.divide(above.mantissa if below.shift is None else above.at(below.shift), below.mantissa)


def logarithm(value: ca.SX) -> ca.SX:
    """The logarithm, which does not overflow in log(1 + exp(x))."""
    if not _is_logistic(value, _DEPTH) or (shifted := _shifted(value, _DEPTH)).shift is None:
        return _log(value)
    return sx.add(_log(shifted.mantissa), shifted.shift)


def power(base: ca.SX, exponent: ca.SX) -> ca.SX:
    """The power, which does not overflow in (1 + exp(x))⁻¹."""
    if exponent.is_constant() and float(exponent) < 0 and _is_logistic(base, _DEPTH):
        return divide(ca.SX(1), sx.power(base, -exponent))
    return sx.power(base, exponent)


def _is_power(node: ca.SX) -> bool:
    """Whether it is a power with a positive number for its exponent."""
    return node.op() in (ca.OP_POW, ca.OP_CONSTPOW) and node.dep(1).is_constant() and float(node.dep(1)) > 0


def _is_logistic(node: ca.SX, depth: int, in_sum: bool = False) -> bool:
    """Whether a factor of it is an exponential, or a sum with a multiple of one for a term.

    An adsorption term, 1 + K(T)·p, is not: it never overflows, and is too common to be made slower.
    """
    operation = node.op()
    if operation in (ca.OP_EXP, ca.OP_COSH):
        return True
    if not depth:
        return False
    if operation in (ca.OP_SQ, ca.OP_NEG, ca.OP_TWICE) or _is_power(node):
        return _is_logistic(node.dep(0), depth - 1, in_sum)
    if operation in (ca.OP_ADD, ca.OP_SUB):
        return any(_is_logistic(node.dep(k), depth - 1, True) for k in (0, 1))
    return operation == ca.OP_MUL and any(
        (not in_sum or node.dep(1 - k).is_constant()) and _is_logistic(node.dep(k), depth - 1, in_sum) for k in (0, 1)
    )


def _shifted(node: ca.SX, depth: int) -> _Shifted:
    """An expression with the growth of its exponentials moved into the shift."""
    operation = node.op()
    if operation in (ca.OP_EXP, ca.OP_COSH):
        x = node.dep(0)
        size = x if operation == ca.OP_EXP else sx.magnitude(x)
        shift = _larger(sx.subtract(size, ca.SX(_LARGEST_EXPONENT)), ca.SX(0))
        rising = sx.exp(sx.subtract(x, shift))
        return _Shifted(rising if operation == ca.OP_EXP else (rising + sx.exp(-x - shift)) / 2, shift)
    is_binary = operation in (ca.OP_ADD, ca.OP_SUB, ca.OP_MUL)
    if not depth or not (is_binary or operation in (ca.OP_SQ, ca.OP_NEG, ca.OP_TWICE, ca.OP_DIV) or _is_power(node)):
        return _Shifted(node)
    parts = [_shifted(node.dep(k), depth - 1) for k in range(1 + is_binary)]
    if not (shifts := [part.shift for part in parts if part.shift is not None]):
        return _Shifted(node)
    if operation in (ca.OP_ADD, ca.OP_SUB):
        shift = reduce(_larger, shifts)
        return _Shifted(ca.SX.binary(operation, *(part.at(shift) for part in parts)), shift)
    if operation == ca.OP_MUL:
        return _Shifted(sx.multiply(*(part.mantissa for part in parts)), reduce(sx.add, shifts))
    if node.n_dep() == 1:
        return _Shifted(ca.SX.unary(operation, parts[0].mantissa), shifts[0] * (2 if operation == ca.OP_SQ else 1))
    mantissa = ca.SX.binary(operation, parts[0].mantissa, node.dep(1))
    return _Shifted(mantissa, shifts[0] if operation == ca.OP_DIV else shifts[0] * node.dep(1))
