"""From a Pyomo expression to CasADi, by way of a flat list of steps.

The steps hold no numbers, so two expressions with equal steps differ only in their constants.
"""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from numbers import Real
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from pyomo.core.base.external import PythonCallbackFunction
from pyomo.core.base.units_container import _PyomoUnit
from pyomo.core.expr import numeric_expr as numeric
from pyomo.core.expr import relational_expr as relational
from pyomo.core.pyomoobject import PyomoObject

from mechfit.errors import ModelError
from mechfit.models import externals, logmean

Step = tuple[Any, ...]

_OPERATIONS = (
    (numeric.SumExpression, "sum"),
    (numeric.ProductExpression, "product"),
    (numeric.DivisionExpression, "division"),
    (numeric.PowExpression, "power"),
    (numeric.NegationExpression, "negation"),
    (numeric.Expr_ifExpression, "if"),
    (numeric.MaxExpression, "max"),
    (numeric.MinExpression, "min"),
    (relational.EqualityExpression, "=="),
    (relational.NotEqualExpression, "!="),
)
_UNARY = "exp log log10 sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh ceil floor"
# CasADi's own operators take seven times as long as SX.binary, since they first try to read each operand as an array.
_PLAIN: dict[str, Callable[..., Any]] = {
    **{name: getattr(ca, name) for name in _UNARY.split()},
    "abs": ca.fabs,
    "sum": lambda *terms: reduce(partial(ca.SX.binary, ca.OP_ADD), terms or [ca.SX(0)]),
    "max": lambda *terms: reduce(ca.fmax, terms),
    "min": lambda *terms: reduce(ca.fmin, terms),
    "product": partial(ca.SX.binary, ca.OP_MUL),
    "division": logmean.divide,
    "negation": operator.neg,
    "<": operator.lt,
    "<=": operator.le,
    "==": operator.eq,
    "!=": operator.ne,
    "and": ca.logic_and,
    "if": ca.if_else,
}


class Program(NamedTuple):
    """An expression as steps, each an operation and the positions of its operands. The last is its value."""

    steps: tuple[Step, ...]
    constants: tuple[float, ...]


def flatten(expression: Any, leaf: Callable[[Any], Any], owner: Any) -> Program:
    """`leaf` gives the key of a component, or None for a node that is to be looked into."""
    steps: list[Step] = []
    constants: list[float] = []
    seen: dict[int, int] = {}

    def add(*step: Any) -> int:
        steps.append(step)
        return len(steps) - 1

    def visit(node: Any) -> int:
        if not isinstance(node, PyomoObject) and (
            isinstance(node, Real | np.bool_) or (isinstance(node, np.ndarray) and node.size == 1)
        ):
            constants.append(float(np.asarray(node).item()))
            return add("constant", len(constants) - 1)
        if id(node) not in seen:
            seen[id(node)] = visit_new(node)
        return seen[id(node)]

    def visit_new(node: Any) -> int:
        if isinstance(node, _PyomoUnit):
            return add("integer", 1)
        if not hasattr(node, "is_expression_type"):
            raise ModelError(f"'{owner}' holds {node!r}, which is not a numeric expression.")
        if (key := leaf(node)) is not None:
            return add("leaf", key)
        if not node.is_expression_type():
            if (value := node(exception=False)) is None:
                raise ModelError(f"'{owner}' uses '{node}', which has no value.")
            return visit(value)
        args = node.args
        if node.is_named_expression_type():
            return visit(args[0])
        if isinstance(node, numeric.PowExpression) and isinstance(args[1], int | float) and args[1] % 1 == 0:
            return add("power", visit(args[0]), add("integer", int(args[1])))
        if isinstance(node, numeric.ExternalFunctionExpression):
            externals.check(node._fcn, owner)
            return add(node._fcn, *map(visit, args[: -1 if isinstance(node._fcn, PythonCallbackFunction) else None]))
        operands = [visit(arg) for arg in args]
        if isinstance(node, relational.InequalityExpression):
            return add("<" if node.strict else "<=", *operands)
        if isinstance(node, relational.RangedExpression):
            sides = [add("<" if strict else "<=", *operands[k : k + 2]) for k, strict in enumerate(node.strict)]
            return add("and", *sides)
        if isinstance(node, numeric.UnaryFunctionExpression) and node.getname() in (*_PLAIN, "sqrt"):
            return add(node.getname(), *operands)
        for kind, name in _OPERATIONS:
            if isinstance(node, kind):
                return add(name, *operands)
        raise ModelError(
            f"'{owner}' calls '{node.getname()}', which mechfit cannot differentiate. "
            "Write it with Pyomo's own functions."
        )

    visit(expression)
    return Program(tuple(steps), tuple(constants))


@dataclass
class Features:
    """Where an expression is not smooth."""

    switches: list[ca.SX] = field(default_factory=list)
    """Each changes sign at a kink or a jump."""
    jumps: list[tuple[ca.SX, ca.SX]] = field(default_factory=list)
    """A switch, and by how much the value jumps there."""
    bases: list[ca.SX] = field(default_factory=list)
    """Bases of fractional powers that count as zero where they are negative."""


def build(
    steps: Sequence[Step],
    constants: Sequence[Any],
    leaf: Callable[[Any], tuple[ca.SX, bool]],
    features: Features,
) -> ca.SX:
    """The value of the steps. `leaf` gives a key's value, and whether collocation can push it below zero."""
    values: list[ca.SX] = []
    dips: list[bool] = []
    conditions: list[list[ca.SX]] = []
    for name, *operands in steps:
        switches = []
        if name == "leaf":
            value, dip = leaf(operands[0])
        elif name in ("constant", "integer"):
            value, dip = ca.SX(constants[operands[0]] if name == "constant" else operands[0]), False
        else:
            args, dip = [values[k] for k in operands], any(dips[k] for k in operands)
            if name in ("power", "sqrt"):
                exponent = args[1] if name == "power" else ca.SX(0.5)
                value = _power(args[0], exponent, features if dips[operands[0]] else None)
            else:
                value = _PLAIN[name](*args) if isinstance(name, str) else externals.call(name, args)
            if name in ("<", "<=", "max", "min"):
                switches = [args[0] - other for other in args[1:]]
            elif name in ("abs", "floor", "ceil"):
                switches = [args[0] if name == "abs" else ca.sin(math.pi * args[0])]
            features.switches += switches
            if name == "and":
                switches = conditions[operands[0]] + conditions[operands[1]]
            elif name == "if":
                features.jumps += [(switch, args[1] - args[2]) for switch in conditions[operands[0]]]
            elif name in ("floor", "ceil"):
                features.jumps.append((args[0], ca.SX(1)))
        values.append(value)
        dips.append(dip)
        conditions.append(switches)
    return values[-1]


def _power(base: ca.SX, exponent: ca.SX, clipped: Features | None) -> ca.SX:
    """A power whose derivatives stay finite where its base is zero, as a concentration often is."""
    if exponent.is_constant() and (base.is_constant() or float(exponent).is_integer()):
        return base**exponent
    if base.is_constant() and float(base) > 0:
        return base**exponent
    is_whole = ca.floor(exponent) == exponent
    size = ca.if_else(base == 0, 1, ca.fabs(base)) ** exponent
    sign = 1 - 2 * ca.fabs(ca.fmod(ca.floor(exponent), 2))
    at_zero = ca.if_else(exponent > 0, 0, ca.if_else(exponent == 0, 1, math.inf))
    negative = ca.if_else(is_whole, sign * size, at_zero if clipped else math.nan)
    if clipped:
        clipped.bases.append(ca.if_else(is_whole, ca.fabs(base), base))
    return ca.if_else(base <= 0, ca.if_else(base == 0, at_zero, negative), size)
