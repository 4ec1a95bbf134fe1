"""Sorts a Var's bounds into constants, which is the usual case, and those that have to be traced."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.core.base.param import ParamData
from pyomo.core.expr.visitor import identify_mutable_parameters

from mechfit.models.frontend.component_paths import ComponentLocator, ComponentPath, is_timed, key_at
from mechfit.models.frontend.symbolic_time import BranchAt, NeedsNumber, SymbolicTime
from mechfit.models.pyomo_internals import bounds_rule, detached_variable, domain_rule, stored_bounds
from mechfit.models.quiet_logging import silence

UNBOUNDED = -math.inf, math.inf


class DeclaredBounds(NamedTuple):
    """The fields of a `ModelQuantity` that are about its bounds. Each pair has the lower side first."""

    bounds: tuple[float, float]
    varying_sides: frozenset[int]
    params: tuple[frozenset[ComponentPath], ...]
    is_integer: bool


class BoundsReader:
    """Reads the bounds of one model's Vars. Most are declared alike, and each such declaration is read only once."""

    def __init__(self, locator: ComponentLocator) -> None:
        self._locator = locator
        self._known: dict[tuple[Any, ...], DeclaredBounds] = {}

    def read(self, variables: list[Any], rule: Callable[[Any], Any] | None) -> DeclaredBounds:
        """The bounds of a quantity, from its members in the order of time, and from its `member_rule`."""
        initializer = bounds_rule(variables[0].parent_component())
        is_constant = initializer is None or initializer.constant()
        follows_time = rule is not None and not is_constant and _at_any_time(self._locator, rule) is None
        forms = {(id(variable.domain), *map(_form, stored_bounds(variable))) for variable in variables}
        if follows_time or len(forms) > 1:
            return _declared_bounds(self._locator, variables, rule, follows_time)
        if (form := forms.pop()) not in self._known:
            self._known[form] = _declared_bounds(self._locator, variables[:1], None, False)
        return self._known[form]


def _form(level: Any) -> Any:
    """A key that two bounds share only if they are the same number, or one and the same expression."""
    return (type(level), level) if level is None or isinstance(level, int | float) else id(level)


def _declared_bounds(
    locator: ComponentLocator, variables: list[Any], rule: Callable[[Any], Any] | None, follows_time: bool
) -> DeclaredBounds:
    """The bounds that these members have in common. `follows_time` says that the rule looks at the time."""
    bounds = list(UNBOUNDED)
    varying = set()
    params = []
    for side, declared in enumerate(zip(*map(stored_bounds, variables), strict=True)):
        formulas = [level for level in declared if hasattr(level, "is_expression_type")]
        used = (param for formula in formulas for param in identify_mutable_parameters(formula))
        params.append(frozenset(locator.locate(param)[0] for param in used if isinstance(param, ParamData)))
        levels = {_bound_value(data, side) for data in variables}
        if follows_time or any(map(math.isnan, levels)) or any(map(is_timed, params[side])):
            varying.add(side)
        elif len(levels) == 1:
            bounds[side] = levels.pop()
        else:
            varying.add(side)
            if rule is not None and (new := _at_any_time(locator, rule)) is not None:
                bounds[side] = (max if side else min)(*levels, _bound_value(new, side))
    return DeclaredBounds((bounds[0], bounds[1]), frozenset(varying), tuple(params), not variables[-1].is_continuous())


def member_rule(locator: ComponentLocator, path: ComponentPath, variables: list[Any]) -> Callable[[Any], Any] | None:
    """A function from a time to a detached member, with the bounds that Pyomo would give a new one there."""
    component = variables[0].parent_component()
    bounds, domain = bounds_rule(component), domain_rule(component)
    if locator.time_position(component) is None or (bounds is not None and bounds.contains_indices()):
        return None

    def member_at(time: Any) -> Any:
        block, key = component.parent_block(), key_at(path[-1][1], time)
        is_shared = all(variable.domain is variables[0].domain for variable in variables)
        member = detached_variable(component, variables[0].domain if is_shared else domain(block, key, component))
        if bounds is not None:
            member.bounds = bounds(block, key)
        return member

    return member_at


def _at_any_time(locator: ComponentLocator, rule: Callable[[Any], Any]) -> Any:
    """A new member, if its bounds are the same whatever its time. Most rules look only at the other indices."""
    symbolic_time = SymbolicTime(-math.inf, math.inf, locator.time_set.first(), locator.time_set.last())
    try:
        with silence():
            member = rule(symbolic_time)
            pyo.value(sum(level for level in (member.lower, member.upper) if level is not None))
    except (BranchAt, NeedsNumber, Exception):
        return None
    return None if symbolic_time.singled_out else member


def _bound_value(variable: Any, side: int) -> float:
    """A bound's declared value. It is NaN if it holds a Param that has none yet."""
    declared = stored_bounds(variable)[side]
    if hasattr(declared, "is_expression_type") and pyo.value(declared, exception=False) is None:
        return math.nan
    level = variable.ub if side else variable.lb
    return UNBOUNDED[side] if level is None else level
