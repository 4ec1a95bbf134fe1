"""Operations on CasADi's SX, without the fixed cost of its Python interface.

Each of CasADi's operators and functions takes 20 to 40 µs, since it first tries to read every operand as an array.
`SX.unary` and `SX.binary` build the same nodes in 2 µs, but take nothing other than SX.
"""

from collections.abc import Callable, Iterable
from functools import partial

import casadi as ca


def unary(name: str) -> Callable[[ca.SX], ca.SX]:
    """The operation of one operand that CasADi calls `OP_<name>`."""
    return partial(ca.SX.unary, getattr(ca, f"OP_{name.upper()}"))


def binary(name: str) -> Callable[[ca.SX, ca.SX], ca.SX]:
    """The operation of two operands that CasADi calls `OP_<name>`."""
    return partial(ca.SX.binary, getattr(ca, f"OP_{name.upper()}"))


add, subtract, multiply, divide, power, remainder = map(binary, ("add", "sub", "mul", "div", "pow", "fmod"))
less, at_most, equal = map(binary, ("lt", "le", "eq"))
exp, floor, magnitude, negated_condition = map(unary, ("exp", "floor", "fabs", "not"))
masked = binary("if_else_zero")
"""From a condition and a value: the value where the condition holds, and elsewhere zero, even if it is NaN there."""


def if_else(condition: ca.SX, if_true: ca.SX, if_false: ca.SX) -> ca.SX:
    return add(masked(condition, if_true), masked(negated_condition(condition), if_false))


def column(expressions: Iterable[ca.SX]) -> ca.SX:
    """The expressions stacked into one column vector, which has shape (0, 1) if there are none."""
    parts = list(expressions)
    if len(parts) == 1 and isinstance(parts[0], ca.SX) and parts[0].is_column():
        return parts[0]
    return ca.vertcat(ca.SX(0, 1), *parts) if parts else ca.SX(0, 1)


def entries(vector: ca.SX) -> list[ca.SX]:
    """The entries of a column vector."""
    return [vector] if vector.is_scalar() else ca.vertsplit(vector)


def symbols_in(expression: ca.SX) -> list[ca.SX]:
    """The scalar symbols in an expression, in the order in which they are first used."""
    if expression.is_scalar(True) and expression.is_leaf():
        return [expression] if expression.is_symbolic() else []
    return ca.symvar(expression)


def uses(expression: ca.SX, symbols: ca.SX) -> bool:
    """Whether an expression depends on any of these symbols, of which there may be none."""
    return bool(symbols.numel() and expression.numel()) and ca.depends_on(expression, symbols)


def substituted(expression: ca.SX, symbols: list[ca.SX], values: list[ca.SX]) -> ca.SX:
    """The expression with a value in place of each scalar symbol."""
    if not symbols:
        return expression
    if expression is symbols[0]:
        return values[0]
    return ca.substitute(expression, column(symbols), column(values))
