"""A model's constraints and expressions, traced and sorted by when they hold."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.constraint import ConstraintData
from pyomo.dae import DerivativeVar

from mechfit.errors import ModelError
from mechfit.models.catalog import Kind, Quantity
from mechfit.models.paths import Path, is_timed, key_at, name_of
from mechfit.models.tracer import Rule, Tracer, When
from mechfit.models.translation import Program

_MOST_TIMES_COMPARED = 50


class Relation(NamedTuple):
    """A residual that is zero, or for an inequality at most zero."""

    name: str
    residual: ca.SX
    holds_at_start: bool = True


@dataclass
class Relations:
    timed: list[Relation] = field(default_factory=list)
    static: list[Relation] = field(default_factory=list)
    """Equations without a time index."""
    first: list[Relation] = field(default_factory=list)
    """What timed rules say at the first time, where that differs from the rest."""
    inequalities: list[Relation] = field(default_factory=list)


def trace_constraints(tracer: Tracer) -> Relations:
    relations, tree = Relations(), tracer.tree
    if (special := next(tracer.catalog.model.component_objects(pyo.SOSConstraint, active=True), None)) is not None:
        raise ModelError(
            f"'{special.name}' is an SOS constraint, as in a Piecewise. Write it with Expr_if, or smooth it."
        )
    for component, path in list(tree.members((pyo.Constraint,))):
        if component.is_reference() or _discretises_time(component, tracer):
            continue
        name = name_of(path)
        times = tracer.catalog.times if is_timed(path) else [None]
        present = {time: data for time in times if (data := tree.existing(path, time)) is not None}
        declared = {time: data for time, data in present.items() if data.active}
        if not component.active or (present and not declared):
            continue
        has_rule = is_timed(path) and (component._rule is not None or tree.time_position(component) is None)
        for side in ("equal", "lower", "upper"):
            sides = {time: body for time, data in declared.items() if (body := _side(data, side)) is not None}
            if not sides and (side != "equal" or not has_rule or declared):
                continue
            generic = None
            if is_timed(path) and _is_template(tracer, component, has_rule, sides):
                generic = _template(tracer, name, sides)
            elif has_rule:
                rule = _constraint_rule(tracer, path, side)
                generic = tracer.trace(name, rule, None if side == "equal" else -1.0)
            if generic is None:
                if len(sides) > 1 and side == "equal" and not has_rule:
                    raise _no_rule(name)
                ends = [body for time, body in sides.items() if side == "equal" or time in (times[0], times[-1])]
                into = relations.static if side == "equal" else relations.inequalities
                into += [Relation(name, tracer.static(name, body)) for body in ends]
            elif side != "equal":
                relations.inequalities.append(Relation(name, generic, times[0] in sides))
            else:
                same_at_start = _compare(tracer, name, generic, sides)
                relations.timed.append(Relation(name, generic, same_at_start))
                if times[0] in sides and not same_at_start:
                    relations.first.append(Relation(name, tracer.static(name, sides[times[0]])))
    return relations


def trace_expression(tracer: Tracer, quantity: Quantity) -> ca.SX:
    """The value of any quantity."""
    name, path, tree = quantity.name, quantity.path, tracer.tree
    if quantity.kind is Kind.FIELD:
        return ca.vertcat(*(trace_expression(tracer, quantity.nodes[node]) for node in sorted(quantity.nodes)))
    if quantity.kind is not Kind.EXPRESSION:
        return tracer.value(quantity, When.END if quantity.kind is Kind.INTEGRAL else When.NOW)
    if not quantity.is_timed:
        return tracer.static(name, tree.existing(path, None))

    def rule(time: Any) -> Any:
        expression = tree.component(path, time)[key_at(path[-1][1], time)]
        if expression.expr is None:
            raise _no_rule(name)
        return expression

    declared = {time: data for time in tracer.catalog.times[1:] if (data := tree.existing(path, time)) is not None}
    is_template = _is_template(tracer, quantity.component, True, declared)
    generic = _template(tracer, name, declared) if is_template else tracer.trace(name, rule)
    _compare(tracer, name, generic, declared)
    return generic


def trace_integrand(tracer: Tracer, integral: Quantity) -> ca.SX:
    component, index = integral.component, integral.path[-1][1]
    integrand: Callable[..., Any] = component._rule._fcn.__globals__["rule"]
    before, after = index[: component.loc], index[component.loc :]
    return tracer.trace(integral.name, lambda time: integrand(component.parent_block(), *before, time, *after))


def _is_template(tracer: Tracer, component: Any, has_rule: bool, declared: dict[Any, Any]) -> bool:
    """Whether the last declared member stands for all times. IDAES's own blocks cannot be built at a new one."""
    if not tracer.catalog.is_flowsheet or tracer.catalog.times[-1] not in declared:
        return False
    function = getattr(component._rule, "_fcn", None)
    is_library = str(getattr(function, "__module__", "")).startswith(("idaes.", "pyomo."))
    return is_library or tracer.tree.time_position(component) is None or (not has_rule and len(declared) > 2)


def _template(tracer: Tracer, name: str, declared: dict[Any, Any]) -> ca.SX:
    last = tracer.catalog.times[-1]
    tracer.programs[name] = tracer.program(name, declared[last], last)
    return tracer.build(*tracer.programs[name], name)


def _no_rule(name: str) -> ModelError:
    return ModelError(
        f"'{name}' is indexed by time but was filled in point by point. Give it a rule, "
        "so that mechfit can build it at any time."
    )


def _discretises_time(constraint: Any, tracer: Tracer) -> bool:
    name = constraint.local_name
    if name.endswith(f"_{tracer.catalog.time_name}_cont_eq"):
        return True
    derivative = constraint.parent_block().component(name.removesuffix("_disc_eq"))
    is_derivative = isinstance(derivative, DerivativeVar)
    return is_derivative and all(axis is tracer.catalog.time_set for axis in derivative.get_continuousset_list())


def _side(constraint: Any, side: str) -> Any:
    """The residual of an equation or of one side of an inequality, or None if it has no such side."""
    if constraint.expr is pyo.Constraint.Feasible or constraint.equality != (side == "equal"):
        return None
    lower, body, upper = constraint.to_bounded_expression()
    bound = lower if side == "lower" else upper
    if bound is None or (isinstance(bound, float) and np.isinf(bound)):
        return None
    return bound - body if side == "lower" else body - bound


def _constraint_rule(tracer: Tracer, path: Path, side: str) -> Rule:
    def rule(time: Any) -> Any:
        try:
            component, key = tracer.tree.component(path, time), key_at(path[-1][1], time)
        except AttributeError:
            raise _no_rule(name_of(path)) from None
        if tracer.tree.time_position(component) is None:  # its block was built for this time
            constraint = component._data.get(key)
            return None if constraint is None else _side(constraint, side)
        if component._rule.contains_indices():
            return None
        relation = component._rule(component.parent_block(), key)
        return None if relation is pyo.Constraint.Skip else _side(ConstraintData(relation, component), side)

    return rule


def _compare(tracer: Tracer, name: str, generic: ca.SX, declared: dict[Any, Any]) -> bool:
    """Check that the rule says what the declared members do. Return whether it does at the start too."""
    first, same_at_start = tracer.catalog.times[0], False
    times = list(declared)
    stride = -(-len(times) // _MOST_TIMES_COMPARED) or 1
    is_pointwise = any(rule.name == name for rule in tracer.pointwise)
    for time in dict.fromkeys([*times[::stride], *times[-1:]]):
        if is_pointwise and time != first:
            continue
        program = tracer.program(name, declared[time], time)
        same = program == tracer.programs.get(name) or _agree(tracer, generic, program, time)
        if time == first:
            same_at_start = same
        elif not same:
            raise ModelError(
                f"'{name}' at t = {time:g} is not what its rule gives at other times. mechfit builds its own "
                "mesh from the rule, so put any change over time into the rule, or into a stepped input. If the rule "
                "uses a Python variable that has changed since, as a loop's does, build the model inside a function."
            )
    return same_at_start


def _agree(tracer: Tracer, generic: ca.SX, program: Program, time: float) -> bool:
    """Whether the two have one value, for arbitrary variables, at `time` or just to one side of it."""
    first, last = tracer.catalog.times[0], tracer.catalog.times[-1]
    both = ca.vertcat(generic, tracer.build(*program))
    symbols = ca.symvar(both)
    function = ca.Function("both", [ca.vertcat(ca.SX(0, 1), *symbols)], [both])
    draws: dict[Any, float] = {}
    random = np.random.default_rng(0)

    def arbitrary(quantity: Quantity, when: When) -> float:
        if isinstance(quantity.component, pyo.Param) and not quantity.component.mutable:
            return quantity.values.get(first if when is When.START else time, 1.0)
        is_now = time == {When.START: first, When.END: last, When.NOW: time}[when]
        return draws.setdefault((quantity, is_now or when), (quantity.value or 1.0) * random.uniform(0.5, 0.9))

    used = {symbol.element_hash() for symbol in symbols}
    rules = [
        rule
        for rule in tracer.pointwise
        if rule.symbols[0].element_hash() in used or rule.symbols[-1].element_hash() in used
    ]
    margin = max(1e-14 * (last - first), 8 * np.spacing(float(abs(time))))
    for at in (time, time + margin, time - margin):
        known = {tracer.time.element_hash(): at}
        for rule in rules:
            inside = at + margin if time == first else min(at, last - margin)
            try:
                row = rule(np.array([inside], float))[0]
            except ModelError:  # the experiments do not reach this time
                return True
            known.update(zip((s.element_hash() for s in ca.vertsplit(rule.symbols)), row, strict=True))
        values = [arbitrary(*key) if (key := tracer.key_of(s)) else known[s.element_hash()] for s in symbols]
        a, b = np.array(function(values)).ravel()
        if np.isclose(a, b, rtol=1e-6, atol=1e-6 if rules else 0, equal_nan=True):
            return True
    return False
