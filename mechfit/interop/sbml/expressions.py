"""From a formula to a Pyomo expression."""

import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.core.expr.relational_expr import EqualityExpression, InequalityExpression

from mechfit.interop.sbml.formulas import COMPARISONS, LOGICAL, UNARY, Formula, computed

_BUILDERS: dict[str, Callable[..., Any]] = {
    **{name: abs if name == "abs" else getattr(pyo, name) for name in UNARY},
    "+": lambda *terms: sum(terms),
    "*": lambda *factors: reduce(operator.mul, factors),
    "min": lambda *values: MinExpression(values),
    "max": lambda *values: MaxExpression(values),
    "neg": operator.neg,
    "/": lambda a, b: a * math.inf if isinstance(b, int | float) and b == 0 else a / b,
    "^": operator.pow,
    "<": lambda a, b: InequalityExpression((a, b), True),
    "<=": lambda a, b: InequalityExpression((a, b), False),
    "==": lambda a, b: EqualityExpression((a, b)),
}


def expression(formula: Formula, member: Callable[[str], Any]) -> Any:
    """The expression of a formula, given what each name stands for.

    Pyomo has no logical operations on numbers, so a compound condition becomes nested `Expr_if`s of comparisons. Each
    of those is then a switch of its own.
    """
    seen: dict[int, Any] = {}

    def value(node: Formula) -> Any:
        if not isinstance(node, tuple):
            return member(node) if isinstance(node, str) else node
        if id(node) not in seen:
            if node[0] == "if":
                seen[id(node)] = choice(node[1], value(node[2]), value(node[3]))
            elif node[0] in LOGICAL:
                seen[id(node)] = choice(node, 1.0, 0.0)
            else:
                seen[id(node)] = _operation(node[0], [*map(value, node[1:])])
        return seen[id(node)]

    def choice(condition: Formula, then: Any, otherwise: Any) -> Any:
        match condition:
            case ("not", inner):
                return choice(inner, otherwise, then)
            case ("and", first, second):
                return choice(first, choice(second, then, otherwise), otherwise)
            case ("or", first, second):
                return choice(first, then, choice(second, then, otherwise))
            case (kind, first, second) if kind in COMPARISONS:
                test = _operation(kind, [value(first), value(second)])
            case _:
                test, then, otherwise = _operation("==", [value(condition), 0.0]), otherwise, then
        if isinstance(test, float):
            return then if test else otherwise
        return pyo.Expr_if(test, then, otherwise)

    return value(formula)


def _operation(name: str, operands: list[Any]) -> Any:
    if all(isinstance(operand, int | float) for operand in operands):
        return float(computed(name, *map(float, operands)))
    return _BUILDERS[name](*operands)
