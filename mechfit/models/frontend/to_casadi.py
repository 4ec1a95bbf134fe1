"""From a Pyomo expression to CasADi, by way of a flat list of steps.

The steps hold no numbers, so two expressions with equal steps differ only in their constants.
"""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, reduce
from itertools import combinations
from numbers import Real
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.external import PythonCallbackFunction
from pyomo.core.expr import numeric_expr as numeric
from pyomo.core.expr import relational_expr as relational
from pyomo.core.expr.base import ExpressionBase
from pyomo.core.pyomoobject import PyomoObject

from mechfit.errors import ModelError
from mechfit.models import overflow, tables
from mechfit.models.frontend import external_functions, log_mean, sx
from mechfit.models.hybrid.switches import Switch, Switches, blend
from mechfit.models.pyomo_internals import called_function, is_pyomo_unit

Step = tuple[Any, ...]
"""An operation and the positions of its operands on the tape.

The operation is a name or an ExternalFunction. Three have other operands: ("leaf", key), ("constant", position among
the constants) and ("integer", value).
"""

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
_PLAIN = frozenset(name for _, name in _OPERATIONS) - {"power"}
"""Operations whose step is just their name and all their arguments."""
_UNARY = "exp sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh"
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: sx.unary(name) for name in _UNARY.split()},
    "log": overflow.logarithm,
    "log10": ca.log10,
    "abs": sx.magnitude,
    "excess": lambda value: value,  # marks how far the argument of a table is beyond an end of it
    "sum": lambda *terms: reduce(sx.add, terms or [ca.SX(0)]),
    "max": lambda *terms: reduce(sx.binary("fmax"), terms),
    "min": lambda *terms: reduce(sx.binary("fmin"), terms),
    "product": sx.multiply,
    "division": log_mean.divide,
    "negation": operator.neg,
    "==": sx.equal,
    "!=": sx.binary("ne"),
    "and": sx.multiply,
    "if": sx.if_else,
    "blend": blend,
}
_JUMPS, _KINKS = frozenset({"<", "<=", "floor", "ceil"}), frozenset({"max", "min", "abs"})
_POWERS = ("power", "sqrt")
_LEAVES = ("leaf", "constant", "integer")
_FINITE = (*_LEAVES, "sum", "product", "negation", "abs", "max", "min", "if", "blend", "and", "<", "<=", "==", "!=")
"""Steps whose values and slopes are finite wherever their operands are."""


class ExpressionTape(NamedTuple):
    """An expression as steps, each an operation and the positions of its operands. The last is its value."""

    steps: tuple[Step, ...]
    constants: tuple[float, ...]


def flatten(expression: Any, leaf: Callable[[Any], Any], owner: Any) -> ExpressionTape:
    """The steps of an expression. The walk keeps its own stack, since expressions may be nested thousands deep.

    Args:
        leaf: Gives the key of a component, or None for one that is to be looked into. It is asked about every node
            other than a number, a unit or an operation.
        owner: What holds the expression, for messages.
    """
    steps: list[Step] = []
    constants: list[float] = []
    seen: dict[int, int] = {}

    def add(*step: Any) -> int:
        steps.append(step)
        return len(steps) - 1

    parent: Any = None
    remaining: Iterator[Any] = iter((expression,))
    operands: list[int] = []
    """The positions of the parent's finished arguments."""
    above: list[tuple[Any, Iterator[Any], list[int]]] = []
    """The same three for each node that waits for the parent."""
    while True:
        for node in remaining:
            if (position := seen.get(id(node))) is not None:
                operands.append(position)
                continue
            role = _role(node.__class__)
            if role == "constant" or (role == "unknown" and _is_number(node)):
                operands.append(len(steps))
                steps.append(("constant", len(constants)))
                constants.append(float(node if role == "constant" else np.asarray(node).item()))
            elif role == "component" and is_pyomo_unit(node):
                operands.append(seen.setdefault(id(node), add("integer", 1)))
            elif role == "unknown" and not hasattr(node, "is_expression_type"):
                raise ModelError(f"'{owner}' holds {node!r}, which is not a numeric expression.")
            elif role in ("component", "unknown") and (key := leaf(node)) is not None:
                operands.append(seen.setdefault(id(node), len(steps)))
                steps.append(("leaf", key))
            else:
                above.append((parent, remaining, operands))
                parent, remaining, operands = node, iter(node.args if role in _PLAIN else _arguments(node, owner)), []
                break
        else:
            if not above:
                return ExpressionTape(tuple(steps), tuple(constants))
            if (role := _role(parent.__class__)) in _PLAIN:
                position = len(steps)
                steps.append((role, *operands))
            else:
                position = _operation(parent, operands, add, owner)
            seen[id(parent)] = position
            parent, remaining, operands = above.pop()
            operands.append(position)


@cache
def _role(kind: type) -> str:
    """What `flatten` does with the nodes of a class.

    This is the name of one of `_OPERATIONS`, or else "operation", "constant", "component" or "unknown".
    """
    if issubclass(kind, int | float):
        return "constant"
    if not issubclass(kind, PyomoObject):
        return "unknown"
    if issubclass(kind, ExpressionBase) and not issubclass(kind, ComponentBase):
        return next((name for base, name in _OPERATIONS if issubclass(kind, base)), "operation")
    return "component"


def _is_number(node: Any) -> bool:
    return isinstance(node, Real | np.bool_) or (isinstance(node, np.ndarray) and node.size == 1)


def _is_whole_power(node: Any) -> bool:
    """Whether the node is a power with a literal whole exponent, which goes into the steps and not the constants."""
    return isinstance(node, numeric.PowExpression) and isinstance(node.arg(1), int | float) and node.arg(1) % 1 == 0


def _arguments(node: Any, owner: Any) -> Sequence[Any]:
    """What has to be translated before the node itself."""
    if not node.is_expression_type():
        if (value := node(exception=False)) is None:
            raise ModelError(f"'{owner}' uses '{node}', which has no value.")
        return [value]
    if isinstance(node, numeric.ExternalFunctionExpression):
        external_functions.check(called_function(node), owner)
        return node.args[:-1] if isinstance(called_function(node), PythonCallbackFunction) else node.args
    return node.args[:1] if _is_whole_power(node) else node.args


def _operation(node: Any, operands: list[int], add: Callable[..., int], owner: Any) -> int:
    """Add the steps of the node itself, and return the position of its value."""
    if not node.is_expression_type() or node.is_named_expression_type():
        return operands[0]
    if _is_whole_power(node):
        return add("power", operands[0], add("integer", int(node.arg(1))))
    if isinstance(node, numeric.ExternalFunctionExpression):
        return add(called_function(node), *operands)
    if isinstance(node, relational.InequalityExpression):
        return add("<" if node.strict else "<=", *operands)
    if isinstance(node, relational.RangedExpression):
        return add("and", *[add("<" if strict else "<=", *operands[k : k + 2]) for k, strict in enumerate(node.strict)])
    if isinstance(node, numeric.UnaryFunctionExpression) and node.getname() in (*_FUNCTIONS, *_JUMPS, "sqrt"):
        return add(node.getname(), *operands)
    for kind, name in _OPERATIONS:
        if isinstance(node, kind):
            return add(name, *operands)
    raise ModelError(
        f"'{owner}' calls '{node.getname()}', which mechfit cannot differentiate. Write it with Pyomo's own functions."
    )


@dataclass
class Discontinuities:
    """Where an expression is not smooth."""

    switches: list[Switch] = field(default_factory=list)
    """Its kinks and jumps."""
    jumps: list[tuple[Switch, ca.SX]] = field(default_factory=list)
    """A switch, and a value that may jump there."""
    bases: list[ca.SX] = field(default_factory=list)
    """Bases of fractional powers that count as zero where they are negative."""
    excesses: list[ca.SX] = field(default_factory=list)


class SharedNodes:
    """Builds each constant and each operation on the same operands once, however many rules have it.

    So the rate of a reaction is one part of the graph, and not one for each balance that it enters.
    """

    def __init__(self, has_modes: bool = False) -> None:
        self._constants: dict[str, ca.SX] = {}
        self._results: dict[tuple[Any, ...], tuple[ca.SX, list[ca.SX]]] = {}
        """Each result by the `id` of its operands, which it keeps alive."""
        self.switches = Switches(has_modes)
        self._jumps: dict[tuple[Any, ...], tuple[Switch, ca.SX, list[ca.SX]]] = {}

    def constant(self, value: float | ca.SX) -> ca.SX:
        if isinstance(value, ca.SX):
            return value
        if (key := float(value).hex()) not in self._constants:
            self._constants[key] = ca.SX(value)
        return self._constants[key]

    def apply(self, name: Any, arguments: list[ca.SX], is_clipped: bool) -> ca.SX:
        key = name if isinstance(name, str) else id(name), is_clipped, *map(id, arguments)
        if (known := self._results.get(key)) is None:
            known = self._results[key] = _apply(name, arguments, is_clipped), arguments
        return known[0]

    def jump(self, name: str, arguments: list[ca.SX]) -> tuple[Switch, ca.SX]:
        """The switch of a comparison or a rounding, and its value."""
        if (key := (name, *map(id, arguments))) not in self._jumps:
            if name in ("<", "<="):
                found = self.switches.comparison(arguments[0], arguments[1], is_strict=name == "<")
            else:
                found = self.switches.staircase(arguments[0], is_ceiling=name == "ceil")
            self._jumps[key] = (*found, arguments)
        return self._jumps[key][:2]

    def kinks(self, name: str, arguments: list[ca.SX]) -> list[Switch]:
        """The switches of `abs`, `min` or `max`."""
        return [
            self.switches.kink(*pair) for pair in combinations([*arguments, *[self.constant(0)] * (name == "abs")], 2)
        ]


def build(
    steps: Sequence[Step],
    constants: Sequence[Any],
    leaf: Callable[[Any], tuple[ca.SX, bool]],
    discontinuities: Discontinuities,
    guard: ca.SX | None = None,
    shared: SharedNodes | None = None,
) -> ca.SX:
    """The value of the steps.

    A branch that is not taken may well be NaN, as a guarded root is. `if_else` keeps that out of the value, but in
    reverse mode 0 · NaN would still reach the derivatives. So whatever enters such a branch is masked by
    the branch's own condition, which stops the NaN on its way back.

    Args:
        leaf: Gives a key's value, and whether collocation can push it below zero.
        discontinuities: Collects the expression's kinks, jumps and fractional powers.
        guard: The condition under which the caller will use the value, if it is itself one branch of several.
        shared: What other expressions have built, for this one to use and to add to.
    """
    names = {step[0] for step in steps}
    has_branches = "if" in names
    if has_branches:  # a comparison gives the weight of its branch, while any other condition is only true or false
        steps = [("blend", *s[1:]) if s[0] == "if" and steps[s[1]][0] in ("<", "<=", "and") else s for s in steps]
    values, may_be_negative, switches = _evaluate(steps, constants, leaf, shared or SharedNodes())
    guards = _guards(steps, values, guard) if has_branches else [guard] * len(steps)
    if switches:
        _note_switches(steps, values, guards, switches, discontinuities)
    if (guard is not None or has_branches) and any(
        condition is not None and step[0] not in _FINITE for step, condition in zip(steps, guards, strict=True)
    ):
        values = _guarded(steps, values, may_be_negative, guards)
    if "excess" in names:
        discontinuities.excesses += tables.excesses(steps, values, guards)
    if not names.isdisjoint(_POWERS):
        discontinuities.bases += _clipped_bases(steps, values, may_be_negative, guards)
    return values[-1]


def _clipped_bases(
    steps: Sequence[Step], values: list[ca.SX], may_be_negative: list[bool], guards: list[ca.SX | None]
) -> Iterator[ca.SX]:
    """For each fractional power whose base may be clipped, what is negative where that happens."""
    for step, condition in zip(steps, guards, strict=True):
        if step[0] in _POWERS and may_be_negative[step[1]]:
            base, exponent = values[step[1]], values[step[2]] if step[0] == "power" else ca.SX(0.5)
            if not _is_ordinary_power(base, exponent):
                base = sx.if_else(sx.equal(sx.floor(exponent), exponent), sx.magnitude(base), base)
                yield base if condition is None else sx.masked(condition, base)


def _apply(name: Any, arguments: list[ca.SX], is_clipped: bool) -> ca.SX:
    """The result of one operation. With `is_clipped`, a negative base of a fractional power counts as zero."""
    if name in _POWERS:
        return _power(arguments[0], arguments[1] if name == "power" else ca.SX(0.5), is_clipped)
    return _FUNCTIONS[name](*arguments) if isinstance(name, str) else external_functions.call(name, arguments)


def _evaluate(
    steps: Sequence[Step],
    constants: Sequence[Any],
    leaf: Callable[[Any], tuple[ca.SX, bool]],
    shared: SharedNodes,
) -> tuple[list[ca.SX], list[bool], dict[int, list[Switch]]]:
    """Each step's value, whether collocation can push it below zero, and by position the switches that it makes."""
    values: list[ca.SX] = []
    may_be_negative: list[bool] = []
    switches: dict[int, list[Switch]] = {}
    for step in steps:
        name = step[0]
        if name == "leaf":
            value, can_undershoot = leaf(step[1])
        elif name in _LEAVES:
            value, can_undershoot = shared.constant(constants[step[1]] if name == "constant" else step[1]), False
        else:
            operands = step[1:]
            arguments = list(map(values.__getitem__, operands))
            can_undershoot = any(map(may_be_negative.__getitem__, operands))
            if name in _JUMPS:
                switch, value = shared.jump(name, arguments)
                switches[len(values)] = [switch]
            else:
                value = shared.apply(name, arguments, can_undershoot and may_be_negative[operands[0]])
            if name in _KINKS:
                switches[len(values)] = shared.kinks(name, arguments)
        values.append(value)
        may_be_negative.append(can_undershoot)
    return values, may_be_negative, switches


def _note_switches(
    steps: Sequence[Step],
    values: list[ca.SX],
    guards: list[ca.SX | None],
    switches: dict[int, list[Switch]],
    discontinuities: Discontinuities,
) -> None:
    """Record the kinks and jumps of an expression. `switches` has those that each step makes, by its position."""
    for position, made in switches.items():
        discontinuities.switches += made
        for switch in made:
            switch.used_under(guards[position])
    behind = dict(switches)
    for position, (name, *operands) in enumerate(steps):
        if name == "and":
            behind[position] = [switch for k in operands for switch in behind.get(k, [])]
        elif name in ("blend", "floor", "ceil"):
            causes = behind.get(operands[0] if name == "blend" else position, [])
            discontinuities.jumps += [(switch, values[position]) for switch in causes]


def _guards(steps: Sequence[Step], values: list[ca.SX], outer: ca.SX | None) -> list[ca.SX | None]:
    """For each step, the condition under which its value matters, or None if it always does."""
    guards: dict[int, ca.SX | None] = {len(steps) - 1: outer}
    for position in reversed(range(len(steps))):
        name, *operands = steps[position]
        needed = [guards.setdefault(position, outer)] * len(operands)
        if name in ("if", "blend"):
            condition = values[operands[0]]
            taken = [condition != 0, condition != 1 if name == "blend" else ca.logic_not(condition)]
            needed[1:] = taken if needed[0] is None else [ca.logic_and(needed[0], side) for side in taken]
        for operand, guard in zip(() if name in _LEAVES else operands, needed, strict=False):
            known = guards.get(operand, guard)
            if known is outer or guard is outer:
                guards[operand] = outer
            else:
                guards[operand] = guard if known is guard else ca.logic_or(known, guard)
    return [guards[position] for position in range(len(steps))]


def _guarded(
    steps: Sequence[Step], plain: list[ca.SX], may_be_negative: list[bool], guards: list[ca.SX | None]
) -> list[ca.SX]:
    """The values again, with all that enters a branch set to zero where that branch is not taken."""
    values: list[ca.SX] = []
    for position, ((name, *operands), guard) in enumerate(zip(steps, guards, strict=True)):
        if name in _LEAVES or name in _JUMPS:
            values.append(plain[position])
            continue
        arguments = []
        for k in operands:
            is_entering = guard is not None and (guards[k] is not guard or steps[k][0] in _LEAVES)
            is_masked = is_entering and not values[k].is_constant()
            arguments.append(sx.masked(guard, values[k]) if is_masked else values[k])
        values.append(_apply(name, arguments, bool(operands) and may_be_negative[operands[0]]))
    return values


def _is_ordinary_power(base: ca.SX, exponent: ca.SX) -> bool:
    """Whether the base needs no care at zero or below."""
    if exponent.is_constant() and (base.is_constant() or float(exponent).is_integer()):
        return True
    return base.is_constant() and float(base) > 0


def _power(base: ca.SX, exponent: ca.SX, is_clipped: bool) -> ca.SX:
    """A power whose derivatives stay finite where its base is zero, as a concentration often is."""
    if _is_ordinary_power(base, exponent):
        return overflow.power(base, exponent)
    zero, one, two = ca.SX(0), ca.SX(1), ca.SX(2)
    is_zero, whole = sx.equal(base, zero), sx.floor(exponent)
    size = sx.power(sx.if_else(is_zero, one, sx.magnitude(base)), exponent)
    sign = sx.subtract(one, sx.multiply(two, sx.magnitude(sx.remainder(whole, two))))
    at_zero = sx.if_else(sx.less(zero, exponent), zero, sx.if_else(sx.equal(exponent, zero), one, ca.SX(math.inf)))
    negative = sx.if_else(
        sx.equal(whole, exponent), sx.multiply(sign, size), at_zero if is_clipped else ca.SX(math.nan)
    )
    return sx.if_else(sx.at_most(base, zero), sx.if_else(is_zero, at_zero, negative), size)
