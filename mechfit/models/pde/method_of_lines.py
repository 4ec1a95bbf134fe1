"""The method of lines: lays a model's space coordinate on a grid, which leaves a DAE in time alone.

The nodes of a `SpaceGrid` are added to the ContinuousSet, and Pyomo builds every component there from its rule. An
Integral over space becomes the grid's quadrature. The symbol table then defines each derivative in space as a weighted
sum over the nodes, and `boundary_conditions` decides which equations hold at the ends.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr.visitor import identify_variables
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.dae.misc import expand_components

from mechfit.errors import MismatchError, ModelError, listing, suggestion
from mechfit.models import pyomo_internals as internals
from mechfit.models.frontend.component_paths import ComponentLocator, key_at
from mechfit.models.frontend.switch_detection import NodeSwitchProbe, find_switches
from mechfit.models.pde.spectral_elements import SpaceGrid
from mechfit.models.quiet_logging import silence

_FIRST_CUTS = (0.02, 0.08, 0.25, 0.5, 0.8)
"""The first grid, in shares of the length. It is finest where a start most often disagrees with its boundary."""
_CLEARANCE = 0.35
"""A cut is left out if a declared point is nearer than this share of its depth, counted up to half the length."""
_SLIVER = 1e-5
"""The width of the element that is laid on an interface, as a share of the length."""
_MOST_INTERFACES = 20
"""If the rules switch at more places than this, none gets an element, and refinement is left to resolve them."""


def flowsheet_time(model: Any) -> Any:
    """The time of an IDAES flowsheet in the model, which for a steady one is a plain set. Or None."""
    blocks = list(model.block_data_objects())
    while (model := model.parent_block()) is not None:
        blocks.append(model)
    return next((block.time for block in blocks if hasattr(type(block), "is_flowsheet")), None)


def continuous_sets(model: Any, chosen: Any) -> tuple[Any, Any]:
    """The set that is time, and the one that is space and not yet discretised. Either may be None."""
    sets = {s.getname(fully_qualified=True, relative_to=model): s for s in model.component_objects(ContinuousSet)}
    if model.parent_block() is not None:  # a block may be indexed by the sets of the model around it
        variables = (variable for variable in model.component_objects(pyo.Var) if variable.is_indexed())
        axes = {id(s): s for v in variables for s in v.index_set().subsets() if isinstance(s, ContinuousSet)}
        sets |= {s.name: s for s in axes.values() if all(s is not known for known in sets.values())}
        chosen = next((name for name, s in sets.items() if s.name == chosen and chosen not in sets), chosen)
    usual_names = "time", internals.FLOWSHEET_TIME_NAME, "t"
    named = [s for local in usual_names for s in sets.values() if s.local_name == local]
    clock = flowsheet_time(model)
    if clock is not None and chosen in (
        None,
        "time",
        clock.name,
        clock.name.replace(internals.FLOWSHEET_TIME_NAME, "time"),
    ):
        named = [clock if isinstance(clock, ContinuousSet) else None]
    elif chosen is not None:
        if chosen not in sets:
            raise MismatchError(f"time='{chosen}' is not a ContinuousSet of the model. {suggestion(chosen, sets)}")
        named = [sets[chosen]]
    elif not named and len(sets) > 1:
        raise ModelError(f"Which of {listing(sets)} is time? Say so with time=.")
    time = next(iter(named or [s for s in sets.values() if not _has_condition_at_end(model, s)]), None)
    space = {name: s for name, s in sets.items() if s is not time and "scheme" not in s.get_discretization_info()}
    if len(space) > 1:
        raise ModelError(
            f"mechfit meshes one space coordinate, and the model has {listing(space)}. Discretise the others with "
            "pyomo.dae."
        )
    return time, next(iter(space.values()), None)


def _has_condition_at_end(model: Any, axis: Any) -> bool:
    """Whether the model has a condition at the set's last point, which marks the set as space and not time."""
    locator, last = ComponentLocator(model, axis), axis.last()
    for variable in model.component_data_objects(pyo.Var):
        component = variable.parent_component()
        is_differential = isinstance(component, DerivativeVar) or internals.has_derivative(component)
        if variable.fixed and is_differential and locator.locate(variable)[1] == last:
            return True
    for constraint in model.component_data_objects(pyo.Constraint, active=True):
        places = [locator.locate(variable)[1] for variable in identify_variables(constraint.expr, include_fixed=False)]
        if constraint.equality and locator.locate(constraint)[1] is None and last in places and None not in places:
            return True
    has_second_derivative = any(len(d.get_continuousset_list()) > 1 for d in model.component_objects(DerivativeVar))
    return has_second_derivative and _differs_at_end(model, locator, last)


def _differs_at_end(model: Any, locator: ComponentLocator, last: float) -> bool:
    """Whether some rule gives a boundary condition at the last point, where it gives a second derivative elsewhere."""
    ends = [c for c in model.component_data_objects(pyo.Constraint, active=True) if locator.locate(c)[1] == last]
    used = [v.parent_component() for c in ends for v in identify_variables(c.expr)]
    return bool(ends) and not any(isinstance(c, DerivativeVar) and len(c.get_continuousset_list()) > 1 for c in used)


def _first_boundaries(declared: list[float]) -> list[float]:
    """The declared points, and those of `_FIRST_CUTS` that are not close to one."""
    boundaries = list(declared)
    length = declared[-1] - declared[0]
    for cut in (declared[0] + length * share for share in _FIRST_CUTS):
        if min(abs(cut - point) for point in declared[1:]) > _CLEARANCE * min(cut - declared[0], length / 2):
            boundaries.append(cut)
    return sorted(boundaries)


def _call_at(rule: Any, block: Any, index: tuple[Any, ...], node: float, position: Any) -> None:
    """Call a rule with a probe for the position. Where the probe indexes a component, it finds the member at `node`."""
    rule(block, key_at(index, NodeSwitchProbe.as_node(position, node)))


class Space:
    """A model's space coordinate. Making one gives each component of the model a member at every node.

    Args:
        model: A private copy, which is changed.
        axis: The ContinuousSet that is space.
        time: The one that is time, or None.
        boundaries: Those of the elements, or None for a first grid.

    Attributes:
        along, over_time: Locators that leave open the position, and the time.
        ends: The first and the last position.
        place: The number of the node at each position.
    """

    def __init__(self, model: Any, axis: Any, time: Any, boundaries: Sequence[float] | None) -> None:
        self.model, self.axis, self.time, self.name = model, axis, time, axis.local_name
        self.along, self.over_time = ComponentLocator(model, axis), ComponentLocator(model, time)
        declared = [float(point) for point in axis]
        self.ends = declared[0], declared[-1]
        self.grid = SpaceGrid(boundaries or _first_boundaries(declared))
        self.place = {position: k for k, position in enumerate(self.grid.nodes.tolist())}
        for block in model.component_objects(pyo.Block):
            if self.along.time_position(block) is not None:
                raise ModelError(
                    f"The Block '{block.name}' is indexed by '{self.name}'. Index its components instead, or "
                    "discretise the set with pyomo.dae."
                )
        fixed, bounded = self._fixed_throughout(), self._bounded_throughout()
        self._add_positions(self.place.keys() - set(declared))
        for component, index, value in fixed:
            for position in list(self.place)[1:-1]:
                component[key_at(index, position)].fix(value)
        for component, index, side, level in bounded:
            for position in self.place.keys() - set(declared):
                setattr(component[key_at(index, position)], side, level)
        for integral in model.component_objects(Integral):
            if integral.get_continuousset() is axis:
                self._integrate(integral)
        self._fixed_slopes_to_equations()

    def split(self, component: Any, index: tuple[Any, ...]) -> tuple[tuple[Any, ...], int | None]:
        """An index without its position, and the node there."""
        if (at := self.along.time_position(component)) is None:
            return index, None
        at %= len(index)
        return index[:at] + index[at + 1 :], self.place[index[at]]

    def order(self, component: Any) -> int:
        """The order of a component's derivative in space, which is 0 if it is no such derivative."""
        if not isinstance(component, DerivativeVar):
            return 0
        order = sum(axis is self.axis for axis in component.get_continuousset_list())
        if order > 2 or 0 < order < len(component.get_continuousset_list()):
            raise ModelError(
                f"'{component.name}' is a mixed derivative, or one above the second. Give a lower one a Var of its own."
            )
        return order

    def _add_positions(self, positions: set[float]) -> None:
        """Add points to the set, and have Pyomo build the members of every component there."""
        for position in positions:
            self.axis.add(position)
        self.axis.set_changed(True)
        try:
            self._extend_params()
            self._extend_plain_variables()
            expand_components(self.model)
        except Exception as error:
            raise ModelError(
                f"A rule fails between the ends of '{self.name}' ({type(error).__name__}: {error}). It has to work at "
                "any position."
            ) from error
        self.axis.set_changed(False)

    def _extend_params(self) -> None:
        """Pyomo before 6.11 does not call a Param's rule at new positions."""
        for param in self.model.component_objects(pyo.Param):
            if not internals.needs_extending(param) or param.is_reference() or self.along.time_position(param) is None:
                continue
            if (rule := internals.callable_rule_of(param)) is not None:
                internals.extend_param(param, rule)

    def _extend_plain_variables(self) -> None:
        """Build the new members of each Var that calls no rule. `expand_components` would validate every index."""
        for variable in self.model.component_objects((pyo.Var, DerivativeVar)):
            is_field = self.along.time_position(variable) is not None and not variable.is_reference()
            if is_field and all(rule.constant() for rule in internals.variable_rules(variable)):
                variable.to_dense_data()

    def _fixed_throughout(self) -> list[tuple[Any, tuple[Any, ...], float]]:
        """What `fix` was meant to reach everywhere, although it met only the declared points."""
        found = []
        for component in self.model.component_objects(pyo.Var):
            if self.along.time_position(component) is None or component.is_reference() or self.order(component):
                continue
            derivatives = [ref() for ref in internals.derivative_references(component).values()]
            for index in dict.fromkeys(self.along.split(component, key)[0] for key in component):
                members = [component[key_at(index, position)] for position in self.axis]
                time = self.over_time.locate(members[0])[1]
                if not all(member.fixed for member in members):
                    continue
                if any(map(self.order, derivatives)):  # its ends may be boundary conditions
                    if time is None or time != self.time.first() or all(map(self.order, derivatives)):
                        continue
                    later = [
                        self.over_time.existing(self.over_time.locate(member)[0], self.time.last())
                        for member in members
                    ]
                    members = [member for member, twin in zip(members, later, strict=True) if not twin.fixed] or members
                if len(values := {member.value for member in members}) == 1:
                    found.append((component, index, values.pop()))
                elif not derivatives:
                    raise ModelError(
                        f"'{component.name}' is fixed at different values along '{self.name}'. Give it by a rule, in "
                        "a Param or an Expression."
                    )
        return found

    def _bounded_throughout(self) -> list[tuple[Any, tuple[Any, ...], str, Any]]:
        """Likewise the bounds that were set on every declared point, as by `setub`, in place of the declaration's."""
        found = []
        for component in self.model.component_objects(pyo.Var):
            if self.along.time_position(component) is None or component.is_reference():
                continue
            if (rule := internals.bounds_rule(component)) is not None and not rule.constant():
                continue
            for index in dict.fromkeys(self.along.split(component, key)[0] for key in component):
                members = [component[key_at(index, position)] for position in self.axis]
                for k, side in enumerate(("lower", "upper")):
                    level, *others = (internals.stored_bounds(member)[k] for member in members)
                    if all(str(other) == str(level) for other in others):
                        found.append((component, index, side, level))
        return found

    def _fixed_slopes_to_equations(self) -> None:
        """A derivative in space is no unknown of its own, so a fixed one is a condition on its field."""
        last = None if self.time is None else self.time.last()
        for component in [c for c in self.model.component_objects(DerivativeVar) if self.order(c)]:
            for variable in [v for v in component.values() if v.fixed and self.over_time.locate(v)[1] == last]:
                index, value = self.over_time.split(component, variable.index())[0], variable.value

                def rule(
                    _: Any, *time: Any, component: Any = component, index: Any = index, value: float = value
                ) -> Any:
                    return component[key_at(index, next(iter(time), None))] == value

                sets = [] if self.over_time.locate(variable)[1] is None else [self.time]
                self.model.add_component(f"fixed {variable.name}", pyo.Constraint(*sets, rule=rule))
            for variable in component.values():
                variable.unfix()

    def _integrate(self, integral: Any) -> None:
        """Replace an Integral's trapezoidal sum over space with the grid's quadrature."""
        integrand, at = internals.integrand_of(integral), integral.loc
        weights = dict(zip(self.place, self.grid.weights.tolist(), strict=True))

        def rule(block: Any, *index: Any) -> Any:
            index = () if index == (None,) else index
            return sum(
                weight * integrand(block, *index[:at], position, *index[at:]) for position, weight in weights.items()
            )

        internals.set_rule(integral, rule)
        for key, data in integral.items():
            data.set_value(rule(integral.parent_block(), *(key if isinstance(key, tuple) else (key,))))

    def interfaces(self) -> list[float]:
        """Where the rules switch, as between two layers of a wall."""
        found: set[float] = set()
        node = self.grid.nodes.tolist()[1]
        for component in self.model.component_objects((pyo.Constraint, pyo.Expression, pyo.Param, pyo.Var)):
            rule = (
                internals.initial_value_rule(component) if component.ctype is pyo.Var else internals.rule_of(component)
            )
            if internals.function_of(rule) is None or self.along.time_position(component) is None:
                continue
            for index in dict.fromkeys(self.along.split(component, key)[0] for key in component):
                at = partial(_call_at, rule, component.parent_block(), index, node)
                with silence(), suppress(Exception):
                    found.update(islice(find_switches(at, *self.ends), _MOST_INTERFACES + 1))
        return sorted(found) if len(found) <= _MOST_INTERFACES else []

    def grid_with(self, interfaces: Sequence[float]) -> tuple[float, ...]:
        """A first grid with a sliver of an element on each, in which a slope or a coefficient can jump."""
        low, high = self.ends
        cuts = self.grid.boundaries.tolist()
        half = _SLIVER * (high - low) / 2
        for at in interfaces:
            if low + 2 * half < at < high - 2 * half:
                cuts = [cut for cut in cuts if abs(cut - at) > 2 * half] + [at - half, at + half]
        return tuple(sorted(cuts))
