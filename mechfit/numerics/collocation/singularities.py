"""Finds the denominators of a function, at whose zeros it may have poles. `kernels.poles` watches them."""

import casadi as ca

from mechfit.numerics.casadi_functions import PointFunction


def denominators(function: PointFunction) -> list[ca.SX]:
    """The distinct expressions that a function divides by, or raises to a constant negative power."""
    found = {}
    for node in ca.vertsplit(ca.Function("f", [function.arguments], [function.expressions]).instructions_sx()):
        if node.is_op(ca.OP_DIV):
            found[node.dep(1).element_hash()] = node.dep(1)
        elif node.is_op(ca.OP_INV) or (node.is_op(ca.OP_CONSTPOW) and float(node.dep(1)) < 0):
            found[node.dep(0).element_hash()] = node.dep(0)
    bases = list(found.values())
    for k, base in enumerate(bases):  # a square does not change sign where its base does
        while base.is_op(ca.OP_SQ):
            bases[k] = base = base.dep(0)
    return bases


def varying_denominators(rates: PointFunction, width: int) -> PointFunction | None:
    """The denominators that depend on the first `width` arguments, as a function of them all. None if there is none."""
    if not width or ca.is_linear(rates.expressions, rates.arguments[:width]):
        return None
    varying = [base for base in denominators(rates) if ca.depends_on(base, rates.arguments[:width])]
    return PointFunction(rates.arguments, ca.vertcat(*varying), 0) if varying else None
