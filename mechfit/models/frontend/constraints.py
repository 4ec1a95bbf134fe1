"""Traces a model's constraints and Expressions, and sorts them by when they hold.

A component that is indexed by time is normally *traced*: its rule is called at a symbolic time, which gives one
expression for all times. Its declared members are then compared with that, since the user may have changed them. Where
the rule cannot be called at a new time, as in the blocks of IDAES, the member at the last time serves as a *template*
for all the others.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import cycle
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.constraint import ConstraintData
from pyomo.dae import DerivativeVar

from mechfit.errors import MechfitError, ModelError
from mechfit.models import pyomo_internals as internals
from mechfit.models.frontend.component_paths import ComponentPath, is_timed, key_at, name_of, without_index
from mechfit.models.frontend.inequalities import Inequality, read_inequality
from mechfit.models.frontend.member_agreement import agrees
from mechfit.models.frontend.rule_tracer import Rule, RuleTracer, When
from mechfit.models.frontend.symbol_table import ModelQuantity, QuantityKind
from mechfit.models.tables import tables_in

_SIDES = "equal", "lower", "upper"
"""What a constraint can state. A ranged inequality has both a lower and an upper side."""
_SAME_DEPTH = 4
"""How many levels of two expressions are compared, so that a table which two rules share is reported once."""
_MOST_TIMES_EVALUATED = 50
"""Every member is compared with what its rule gives at its time. This many are also evaluated against the trace."""


class Relation(NamedTuple):
    """An equation, as a residual that is zero. `holds_at_start` is False if it is skipped or differs there."""

    name: str
    residual: ca.SX
    holds_at_start: bool = True


@dataclass
class Relations:
    """A model's traced constraints, sorted by when they hold."""

    timed: list[Relation] = field(default_factory=list)
    """Equations that hold at every time after the first."""
    static: list[Relation] = field(default_factory=list)
    """Equations without a time index."""
    first: list[Relation] = field(default_factory=list)
    """What timed rules say at the first time, where that differs from the rest."""
    inequalities: list[Inequality] = field(default_factory=list)


def trace_constraints(tracer: RuleTracer) -> Relations:
    """Every active constraint of the model, apart from those that pyomo.dae has added to discretise time."""
    relations = Relations()
    untimed: dict[ComponentPath, list[tuple[str, Any]]] = defaultdict(list)
    for component, path in list(tracer.locator.members((pyo.Constraint,))):
        if not component.active or component.is_reference() or _discretises_time(component, tracer):
            continue
        if is_timed(path):
            _read_timed(tracer, component, path, relations)
        elif (member := tracer.locator.existing(path, None)) is not None and member.active:
            untimed[without_index(path)].append((name_of(path), member))
    for members in untimed.values():
        _read_untimed(tracer, members, relations)
    relations.static += _final_conditions(tracer)
    relations.inequalities += _table_ranges(tracer)
    return relations


def _table_ranges(tracer: RuleTracer) -> Iterator[Inequality]:
    """That the argument of each piecewise-linear table lies within it. An Expression is traced now to find its own."""
    if next(tables_in(tracer.symbol_table.model), None) is not None:
        for quantity in (q for q in list(tracer.symbol_table.by_path.values()) if not q.is_outside):
            with suppress(MechfitError):  # it is reported if anyone asks for this quantity
                if quantity.kind is QuantityKind.EXPRESSION:
                    trace_expression(tracer, quantity)
                elif quantity.kind is QuantityKind.INTEGRAL:
                    trace_integrand(tracer, quantity)
    seen: list[ca.SX] = []
    for name, features in list(tracer.discontinuities.items()):
        for excess, end in zip(features.excesses, cycle(("lower", "upper"))):
            if not any(ca.is_equal(excess, other, _SAME_DEPTH) for other in seen):
                seen.append(excess)
                yield Inequality(f"{end} end of the table in {name}", excess)


def _final_conditions(tracer: RuleTracer) -> Iterator[Relation]:
    """An equation for each state that is fixed at the last time."""
    for state in tracer.symbol_table.by_path.values():
        if state.final_value is not None:
            name = f"{state} = {state.final_value:g} at the end"
            yield Relation(name, tracer.value(state, When.END) - state.final_value)


def _read_timed(tracer: RuleTracer, component: Any, path: ComponentPath, relations: Relations) -> None:
    """Add to `relations` a constraint that is indexed by time, or that stands in a block which is."""
    locator, name, times = tracer.locator, name_of(path), tracer.symbol_table.times
    present = locator.by_time(component, path, times)
    active = {time: member for time, member in present.items() if locator.is_active(member)}
    if present and not active:
        return
    tracer.refuse_sum(component)
    is_in_blocks = locator.time_position(component) is None
    has_rule = is_in_blocks or internals.callable_rule_of(component) is not None
    is_template = _is_template(tracer, component, has_rule, active)
    residuals = {side: _residuals_by_time(active, side) for side in _SIDES}
    rules = {side: _constraint_rule(tracer, path, side) for side in _SIDES} if has_rule and not is_template else {}

    # Where a rule skips every declared time, only calling it can show whether it is an equation or an inequality.
    equations, rule = residuals["equal"], rules.get("equal")
    if equations or (rule and not any(residuals.values())):
        traced = _equation_at_any_time(tracer, name, equations, rule, is_template)
        deleted = [time for time in times[1:] if time not in present and rule and rule(time) is not None]
        if traced is not None:
            _note_gaps(tracer, name, sorted({*present, *deleted} - {*active, times[0]}))
        _add_equation(tracer, name, traced, equations, None if is_in_blocks else rule, relations)

    for side in ("lower", "upper"):
        members, rule = residuals[side], rules.get(side)
        if is_template and not tracer.symbol_table.is_discretised and members.keys() >= set(times[1:]):
            relations.inequalities.append(Inequality(name, _from_template(tracer, name, members)))
        elif members or (rule and not equations):
            relations.inequalities += read_inequality(tracer, name, members, rule, is_in_blocks)


def _residuals_by_time(members: Mapping[Any, Any], side: str) -> dict[Any, Any]:
    """The Pyomo residual of each member that has this side."""
    return {time: residual for time, member in members.items() if (residual := _residual(member, side)) is not None}


def _equation_at_any_time(
    tracer: RuleTracer, name: str, members: Mapping[Any, Any], rule: Rule | None, is_template: bool
) -> ca.SX | None:
    """The residual at any time after the start, or None if the equation holds only at declared times."""
    if rule is not None:
        return tracer.trace(name, rule)
    if tracer.symbol_table.times[-1] in members and (is_template or _fills_the_mesh(tracer, name, members)):
        return _from_template(tracer, name, members)
    if len(members) > 1:
        raise _no_rule_error(name)
    return None


def _note_gaps(tracer: RuleTracer, name: str, gaps: list[Any]) -> None:
    """Object to the times after the start at which an equation's member was deactivated or deleted."""
    if gaps and tracer.symbol_table.is_discretised and gaps[0] != tracer.symbol_table.times[-1]:
        raise ModelError(
            f"'{name}' is switched off at t = {gaps[0]:g} and holds elsewhere. Put the alternatives into one rule, "
            "so that there are as many equations at every time."
        )
    if gaps:
        tracer.cautions.append(
            f"'{name}' is switched off at t = {gaps[0]:g} alone, which has no effect in continuous time. It is "
            "taken to hold there too."
        )


def _add_equation(
    tracer: RuleTracer,
    name: str,
    traced: ca.SX | None,
    members: Mapping[Any, Any],
    rule: Rule | None,
    relations: Relations,
) -> None:
    """Add an equation for all times, with its first member if that differs. Without `traced`, add each member."""
    if traced is None:
        relations.static += [Relation(name, tracer.static(name, member)) for member in members.values()]
        return
    first = tracer.symbol_table.times[0]
    same_at_start = _check_members(tracer, name, traced, members, rule)
    relations.timed.append(Relation(name, traced, same_at_start))
    if first in members and not same_at_start:
        relations.first.append(Relation(name, tracer.static(name, members[first])))


def _fills_the_mesh(tracer: RuleTracer, name: str, members: Mapping[Any, Any]) -> bool:
    """Whether a loop has written one and the same equation at every time of a discretised set after the first."""
    later = tracer.symbol_table.times[1:]
    if not tracer.symbol_table.is_discretised or len(later) < 2 or any(time not in members for time in later):
        return False
    return len({tracer.tape(name, members[time], time) for time in later}) == 1


def _read_untimed(tracer: RuleTracer, members: list[tuple[str, Any]], relations: Relations) -> None:
    """The members of a constraint without a time index. Those of a `ConstraintList` may still be one for each time."""
    tracer.refuse_sum(members[0][1].parent_component())
    for side in _SIDES:
        for names, residuals in _like_members(tracer, members, side):
            name = names[0] if len(names) == 1 else names[0].rpartition("[")[0]
            if side != "equal" and None in residuals:
                relations.inequalities.append(Inequality(name, tracer.static(name, residuals[None])))
            elif side != "equal":
                relations.inequalities += read_inequality(tracer, name, residuals, None, False)
            elif _fills_the_mesh(tracer, name, residuals):
                _add_equation(tracer, name, _from_template(tracer, name, residuals), residuals, None, relations)
            else:
                for label, residual in zip(names, residuals.values(), strict=True):
                    relations.static.append(Relation(label, tracer.static(label, residual)))


def _like_members(
    tracer: RuleTracer, members: list[tuple[str, Any]], side: str
) -> Iterator[tuple[list[str], dict[Any, Any]]]:
    """Groups of members that differ only in their time: their names, and their residuals by time, or under None."""
    stated = [(name, residual) for name, member in members if (residual := _residual(member, side)) is not None]
    times = [tracer.time_of(name, residual) for name, residual in stated]
    has_one_time = len(set(times) - {None}) < 2
    groups: dict[Any, tuple[list[str], dict[Any, Any]]] = defaultdict(lambda: ([], {}))
    for (name, residual), time in zip(stated, times, strict=True):
        names, residuals = groups[name if time is None or has_one_time else tracer.tape(name, residual, time)]
        if time in residuals:  # a second member of this form at this time stands alone
            names, residuals = groups[name]
        names.append(name)
        residuals[time] = residual
    return iter(groups.values())


def trace_expression(tracer: RuleTracer, quantity: ModelQuantity) -> ca.SX:
    """A quantity's value at a symbolic time: a scalar, or for a field a column with an entry for each node."""
    name, path, locator = quantity.name, quantity.path, tracer.locator
    if quantity.kind is QuantityKind.FIELD:
        return ca.vertcat(*(trace_expression(tracer, quantity.nodes[node]) for node in sorted(quantity.nodes)))
    if quantity.kind is not QuantityKind.EXPRESSION:
        return tracer.value(quantity, When.END if quantity.kind is QuantityKind.INTEGRAL else When.NOW)
    if not quantity.is_timed:
        return tracer.static(name, locator.existing(path, None))

    def rule(time: Any) -> Any:
        expression = locator.component(path, time)[key_at(path[-1][1], time)]
        if expression.expr is None:
            raise _no_rule_error(name)
        return expression

    declared = locator.by_time(quantity.component, path, tracer.symbol_table.times[1:])
    is_template = _is_template(tracer, quantity.component, True, declared)
    traced = _from_template(tracer, name, declared) if is_template else tracer.trace(name, rule)
    _check_members(tracer, name, traced, declared, _expression_rule(tracer, quantity))
    return _with_first_member(tracer, quantity, traced)


def _expression_rule(tracer: RuleTracer, quantity: ModelQuantity) -> Rule | None:
    """What an Expression's rule gives at a time, whatever its member there has been set to since."""
    component = quantity.component
    rule = internals.callable_rule_of(component)
    if rule is None or tracer.locator.time_position(component) is None:
        return None
    return lambda time: rule(component.parent_block(), quantity.key(time))


def _with_first_member(tracer: RuleTracer, quantity: ModelQuantity, traced: ca.SX) -> ca.SX:
    """An Expression may say something else at the first time, as a selectivity does that would be 0/0 there."""
    name, first = quantity.name, tracer.symbol_table.times[0]
    member = tracer.locator.existing(quantity.path, first)
    if member is None or member.expr is None or _check_members(tracer, name, traced, {first: member}, None):
        return traced
    if not tracer.has_one_start:
        tracer.cautions.append(
            f"What '{name}' says at the first time alone is left out, since the experiments start at different times."
        )
        return traced
    is_start = tracer.time <= tracer.span[0]
    return ca.if_else(is_start, tracer.build(*tracer.tape(name, member, first), guard=is_start), traced)


def trace_integrand(tracer: RuleTracer, integral: ModelQuantity) -> ca.SX:
    """The integrand of an Integral over time, which is the rate of change of its running value."""
    component, index = integral.component, integral.path[-1][1]
    integrand = internals.integrand_of(component)
    before, after = index[: component.loc], index[component.loc :]
    return tracer.trace(integral.name, lambda time: integrand(component.parent_block(), *before, time, *after))


def _is_template(tracer: RuleTracer, component: Any, has_rule: bool, declared: dict[Any, Any]) -> bool:
    """Whether the last declared member stands for all times. IDAES's own blocks cannot be built at a new one."""
    if not tracer.symbol_table.is_flowsheet or tracer.symbol_table.times[-1] not in declared:
        return False
    function = internals.function_of(internals.rule_of(component))
    is_library = str(getattr(function, "__module__", "")).startswith(("idaes.", "pyomo."))
    return is_library or tracer.locator.time_position(component) is None or (not has_rule and len(declared) > 2)


def _from_template(tracer: RuleTracer, name: str, declared: Mapping[Any, Any]) -> ca.SX:
    """The expression for all times, made from the member at the last time."""
    last = tracer.symbol_table.times[-1]
    tracer.tapes[name] = tracer.tape(name, declared[last], last)
    return tracer.build(*tracer.tapes[name], name)


def _no_rule_error(name: str) -> ModelError:
    return ModelError(
        f"'{name}' is indexed by time but was filled in point by point. Give it a rule, "
        "so that mechfit can build it at any time."
    )


def _discretises_time(constraint: Any, tracer: RuleTracer) -> bool:
    """Whether pyomo.dae has added this constraint in discretising the time set."""
    if internals.is_continuity_equation(constraint, tracer.symbol_table.time_name):
        return True
    derivative = internals.discretised_derivative(constraint)
    is_derivative = isinstance(derivative, DerivativeVar)
    return is_derivative and all(axis is tracer.symbol_table.time_set for axis in derivative.get_continuousset_list())


def _residual(constraint: Any, side: str) -> Any:
    """The residual of an equation or of one side of an inequality, or None if it has no such side."""
    if constraint.expr is pyo.Constraint.Feasible or constraint.equality != (side == "equal"):
        return None
    lower, body, upper = constraint.to_bounded_expression()
    bound = lower if side == "lower" else upper
    if bound is None or (isinstance(bound, float) and np.isinf(bound)):
        return None
    return bound - body if side == "lower" else body - bound


def _constraint_rule(tracer: RuleTracer, path: ComponentPath, side: str) -> Rule:
    """A function from a time to the residual of one side of the constraint, or to None where it has none."""

    def rule(time: Any) -> Any:
        try:
            component, key = tracer.locator.component(path, time), key_at(path[-1][1], time)
        except AttributeError:
            raise _no_rule_error(name_of(path)) from None
        if tracer.locator.time_position(component) is None:  # its block was built for this time
            constraint = internals.stored_members(component).get(key)
            return None if constraint is None else _residual(constraint, side)
        relation = internals.rule_of(component)(component.parent_block(), key)
        return None if relation is pyo.Constraint.Skip else _residual(ConstraintData(relation, component), side)

    return rule


def _check_members(
    tracer: RuleTracer, name: str, traced: ca.SX, declared: Mapping[Any, Any], rule: Rule | None
) -> bool:
    """Check that the rule says what the declared members do. Return whether it does at the start too."""
    first = tracer.symbol_table.times[0]
    same_at_start = False
    times = list(declared)
    stride = max(math.ceil(len(times) / _MOST_TIMES_EVALUATED), 1)
    is_sampled = any(sampled.name == name for sampled in tracer.sampled_rules)
    evaluated = {first} if is_sampled else {*times[::stride], *times[-1:]}
    for time, member in declared.items():
        tape = tracer.tape(name, member, time)
        same = tape == tracer.tapes.get(name)
        if not same and time not in evaluated:
            rebuilt = None if rule is None else rule(time)
            same = is_sampled if rebuilt is None else tape == tracer.tape(name, rebuilt, time)
        same = same or agrees(tracer, traced, tape, time)
        if time == first:
            same_at_start = same
        elif not same:
            raise ModelError(
                f"'{name}' at t = {time:g} is not what its rule gives at other times. mechfit builds its own "
                "mesh from the rule, so put any change over time into the rule, or into a stepped input. If the rule "
                "uses a Python variable that has changed since, as a loop's does, build the model inside a function."
            )
    return same_at_start
