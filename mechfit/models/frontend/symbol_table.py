"""The symbol table: the named quantities of a model, as it was declared.

A quantity is one scalar member of a Var, a Param or an Expression, taken over all times. So `m.c["A", t]` is the
quantity `c[A]`. In a model with a space coordinate each node is a quantity, and so is the field that they make up.
"""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from enum import Enum
from itertools import groupby
from typing import Any, TypeVar

import pyomo.environ as pyo
from pyomo.core.expr.visitor import identify_variables
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.network import Port

from mechfit.data.events import Event
from mechfit.errors import MismatchError, ModelError, suggestion
from mechfit.models.clone import concrete, private_copy
from mechfit.models.frontend.component_paths import (
    OUTSIDE,
    TIME,
    ComponentLocator,
    ComponentPath,
    is_timed,
    key_at,
    name_of,
    without_index,
)
from mechfit.models.frontend.component_types import check_components
from mechfit.models.frontend.declared_bounds import BoundsReader, member_rule
from mechfit.models.frontend.sums_over_time import rules_that_sum
from mechfit.models.options import SolveOptions
from mechfit.models.pde.boundary_conditions import Value, settle_ends
from mechfit.models.pde.method_of_lines import Space, continuous_sets, flowsheet_time
from mechfit.models.pyomo_internals import declared_units, stored_members
from mechfit.models.quiet_logging import silence
from mechfit.models.tables import replace_tables

T = TypeVar("T")
DEFAULT_STARTS = "default_starts"
"""The name of a Suffix that gives, for some states, the fixed initial value that is only a default."""
UNREPORTED = "unreported"
"""The name of a Suffix that lists the Expressions which are responses only if an experiment names them."""
OWN_EVENTS = "mechfit_events"
"""The name of an attribute that holds the events of the model itself, which happen in every experiment."""
_BOUND_MARGIN = 1e-3
"""A guess is moved this share of the range inside its bounds, on which the equations are often singular."""


class QuantityKind(Enum):
    """What a quantity is in the model. Each value is the phrase that messages use."""

    INPUT = "an input"
    """A mutable Param, or a Var that is fixed throughout."""
    VARIABLE = "a variable"
    EXPRESSION = "an Expression"
    INTEGRAL = "an Integral"
    CONSTANT = "an immutable Param"
    FIELD = "a field over space"
    AUXILIARY = "no part of the model"
    """An unknown that the events need."""


@dataclass(eq=False)
class ModelQuantity:
    """One member of a Var, Param or Expression, over all times.

    Attributes:
        name: What results and messages call it.
        path: Where it sits in the model.
        component: The Pyomo component that holds it, in the private copy.
        fixed: The values at which a Var is fixed, by time or under None. NaN is fixed without a value.
        derivative, antiderivative: The quantity that is its derivative in time, and the one whose derivative it is.
        whole, node: For a field's value at one node, the field and the number of that node.
        is_named: Whether the caller has asked for it by a name, which it then keeps.
    """

    name: str
    path: ComponentPath
    kind: QuantityKind
    component: Any
    values: dict[Any, float] = field(default_factory=dict)
    """The declared values by time, or under None."""
    fixed: dict[Any, float] = field(default_factory=dict)
    final_value: float | None = None
    """The value at which a state is fixed at the last time, which is a condition for an optimisation to meet."""
    default_start: float | None = None
    """The initial value of a ready-made reactor's product, which gives way to any other condition on it."""
    bounds: tuple[float, float] = (-math.inf, math.inf)
    """The bounds that hold at all times and in every experiment."""
    varying_sides: set[int] = field(default_factory=set)
    """The sides, 0 for the lower and 1 for the upper, that have a tighter bound which is not such a constant."""
    bounds_rule: Callable[[Any], Any] | None = None
    """From a time to a detached member, with the bounds that the Var's declaration would give a new one there."""
    bound_params: tuple[frozenset[ComponentPath], ...] = (frozenset(), frozenset())
    """For each side, the mutable Params whose declared values went into `bounds`."""
    is_integer: bool = False
    derivative: "ModelQuantity | None" = None
    antiderivative: "ModelQuantity | None" = None
    nodes: "dict[int, ModelQuantity]" = field(default_factory=dict)
    """A field's values, by node. Each has the field as its `whole`."""
    whole: "ModelQuantity | None" = None
    node: int = 0
    is_named: bool = False
    terms: "list[tuple[float, ModelQuantity]] | None" = None
    """The weighted sum that stands in its place. A derivative's is of the rises from these nodes to the next."""

    def __post_init__(self) -> None:
        self.is_timed = is_timed(self.path)

    def key(self, time: Any) -> Any:
        """Its Pyomo index at a time."""
        return key_at(self.path[-1][1], time)

    def set_bound(self, side: int, level: float) -> None:
        """Replace the constant bound on one side, 0 for the lower and 1 for the upper."""
        self.bounds = (self.bounds[0], level) if side else (level, self.bounds[1])

    def loosen_bounds(self, changed: Collection[ComponentPath]) -> None:
        """Stop taking for a constant each bound that holds one of the Params that a call changes."""
        for side, params in enumerate(self.bound_params):
            if not params.isdisjoint(changed):
                self.set_bound(side, math.inf if side else -math.inf)
                self.varying_sides.add(side)

    @property
    def is_outside(self) -> bool:
        """Whether it belongs to the surroundings of a model that is one block of a larger one."""
        return self.path[0] == OUTSIDE

    @property
    def value(self) -> float | None:
        """The first declared value."""
        return next(iter(self.values.values()), None)

    @property
    def first_guess(self) -> float:
        """The declared value, or else a plain number, strictly inside the bounds."""
        (low, high), value = self.bounds, self.value
        if value is not None and low < value < high:
            return value
        if math.isfinite(high - low):
            margin = _BOUND_MARGIN * (high - low)
            return (low + high) / 2 if value is None else min(max(value, low + margin), high - margin)
        if low < 1 < high:
            return 1.0
        return low + max(abs(low), 1.0) if math.isfinite(low) else high - max(abs(high), 1.0)

    @property
    def next_node(self) -> "ModelQuantity":
        assert self.whole is not None
        return self.whole.nodes[self.node + 1]

    @property
    def is_objective(self) -> bool:
        return isinstance(self.component, pyo.Objective)

    @property
    def units(self) -> Any:
        return declared_units(self.component)

    def __repr__(self) -> str:
        return self.name


class SymbolTable:
    """A private copy of a model, with its time set and its quantities by name.

    Args:
        model: A Pyomo model or block, or a function that returns one.
        settings: Of these, `time` names the time set and `grid` gives the elements in space.
        is_meshed: Whether to lay a space coordinate on a grid.

    Attributes:
        original, model: The user's model, which is never changed, and the copy.
        time_set, time_name, times: The ContinuousSet that is time, its name and its declared points. For a steady model
            they are None, None and empty.
        is_discretised: Whether the user has already discretised time with pyomo.dae.
        space: The space coordinate and its grid, or None.
        locator: Finds the copy's components by path.
        by_path: Every scalar quantity.
        fields: Every field over space, by its path without the position.
    """

    def __init__(self, model: Any, settings: SolveOptions, is_meshed: bool = True) -> None:
        self.original = concrete(model)
        check_components(self.original, takes_tables=True)
        copy = _working_copy(self.original)
        self.sums = rules_that_sum(copy)
        """By name, the components that sum over an undiscretised set, each with that set's name."""
        self.model, self.time_set, self.space = _on_space_grid(
            self.original, copy, settings.time, settings.grid, is_meshed
        )
        self.is_discretised = self.time_set is not None and "scheme" in self.time_set.get_discretization_info()
        extrapolated = set() if self.space is None else settle_ends(self.space)
        clock = flowsheet_time(self.model)
        self.is_flowsheet = clock is not None
        self.locator = ComponentLocator(self.model, self.time_set, None if clock is self.time_set else clock)
        self.times: list[Any] = [] if self.time_set is None else sorted(self.time_set)
        self.time_name: str | None = None if self.time_set is None else self.time_set.local_name.lstrip("_")
        self.fields: dict[ComponentPath, ModelQuantity] = {}
        self.by_path: dict[ComponentPath, ModelQuantity] = {}
        self._names: dict[str, dict[ModelQuantity, str]] = defaultdict(dict)
        """For each name, its quantities and what it calls each."""
        self.declared: dict[int, tuple[ModelQuantity, Any, Any]] = {}
        """By `id`, each declared member of a Var or a mutable Param: its quantity, its time and the member itself."""
        defaults = self.model.component(DEFAULT_STARTS)
        self._default_starts = defaults if isinstance(defaults, pyo.Suffix) else None
        unreported = self.model.component(UNREPORTED)
        self.unreported = {each.name for each in unreported} if isinstance(unreported, pyo.Suffix) else set()
        self.own_events = _own_events(self.model)
        self._bounds = BoundsReader(self.locator)
        self._add_new_components()
        self._read_final_values()
        if self.space is not None:
            self._define_in_space(self.space, extrapolated)
        for port in self.model.component_data_objects(Port):
            self._register_port(port)

    def _add_new_components(self) -> None:
        """Enter the components that are not yet known."""
        kinds = pyo.Var, DerivativeVar, pyo.Param, pyo.Expression, Integral, pyo.Objective
        members = [*self.locator.members(kinds), *self.locator.members_outside(kinds[:-1])]
        members = [(component, path) for component, path in members if path not in self.by_path]
        new = {path: self._describe(component, path) for component, path in members if not component.is_reference()}
        self.by_path |= new
        if self.space is not None:
            self._gather_fields(self.space)
        for component, path in members:
            self._register(component, path)
        for _, quantities in groupby(new.values(), key=lambda quantity: id(quantity.component)):
            self._link_derivatives([quantity for quantity in quantities if not quantity.is_outside])

    def identify(self, member: Any) -> tuple[ModelQuantity | None, Any]:
        """The quantity of a member, or None if it is in no active part of the model, and its time or None."""
        if (known := self.declared.get(id(member))) is not None:
            return known[:2]
        path, time = self.locator.locate(member)
        return self.by_path.get(path), time

    def _read_final_values(self) -> None:
        """A state that has a balance and is fixed at the last time, and not throughout, has a condition at the end."""
        if not self.times:
            return
        first, last = self.times[0], self.times[-1]
        used = None
        for state in self.by_path.values():
            if state.derivative is None or state.whole or state.fixed.keys() - {first} != {last}:
                continue
            if state.fixed.get(first) == state.fixed[last] and len(self.times) == 2:
                continue  # that is what fixing every member leaves
            if used is None:
                constraints = self.model.component_data_objects(pyo.Constraint, active=True)
                used = {
                    self.locator.locate(v)[0] for constraint in constraints for v in identify_variables(constraint.expr)
                }
            if state.derivative.path in used:
                state.kind, state.final_value = QuantityKind.VARIABLE, state.fixed.pop(last)

    def loosen_bounds(self, changed: Iterable[ModelQuantity]) -> None:
        """Stop taking for constants the bounds that hold any of these, whose values a call replaces."""
        paths = {quantity.path for quantity in changed}
        for quantity in self.by_path.values():
            if any(quantity.bound_params):
                quantity.loosen_bounds(paths)

    @property
    def kept_sets(self) -> list[str]:
        """The sets besides time that the model has discretised itself."""
        sets = self.model.component_objects(ContinuousSet)
        return [axis.name for axis in sets if axis is not self.time_set and "scheme" in axis.get_discretization_info()]

    def adjusted(self, settings: SolveOptions) -> SolveOptions:
        """The options with the grid in space recorded, if the model has one."""
        return settings if self.space is None else settings.on_grid(self.space.grid.boundaries)

    def _gather_fields(self, space: Space) -> None:
        """Group the quantities that differ only in their position into fields."""
        for path, quantity in self.by_path.items():
            index, node = space.split(quantity.component, path[-1][1])
            if node is not None:
                field_path = (*path[:-1], (path[-1][0], index))
                if (whole := self.fields.get(field_path)) is None:
                    whole = ModelQuantity(name_of(field_path), field_path, QuantityKind.FIELD, quantity.component)
                    self.fields[field_path] = whole
                whole.nodes[node], quantity.whole, quantity.node = quantity, whole, node

    def _define_in_space(self, space: Space, extrapolated: set[Value]) -> None:
        """A derivative in space, or a value at an end that no equation gives, is a sum over other nodes."""
        by_member = {
            (f.component.name, tuple(i for i in f.path[-1][1] if i is not TIME)): f for f in self.fields.values()
        }
        for (_, index), whole in by_member.items():
            if order := space.order(whole.component):
                state, matrix = by_member[whole.component.get_state_var().name, index], space.grid.derivatives[order]
                terms = list(
                    zip(matrix.data.tolist(), map(state.nodes.__getitem__, matrix.indices.tolist()), strict=True)
                )
                starts = matrix.indptr.tolist()
                for node, quantity in whole.nodes.items():
                    quantity.terms = terms[starts[node] : starts[node + 1]]
        for member, node in extrapolated:
            nodes, weights = space.grid.extrapolation(-1 if node else 0)
            quantity = by_member[member].nodes[node]
            quantity.terms = [
                (weight, by_member[member].nodes[k]) for weight, k in zip(weights.tolist(), nodes.tolist(), strict=True)
            ]
            quantity.derivative = None

    def _describe(self, component: Any, path: ComponentPath) -> ModelQuantity:
        """A new quantity, with the kind, the values and the bounds that its declaration gives it."""
        quantity = ModelQuantity(name_of(path), path, QuantityKind.EXPRESSION, component)
        times = self.times if quantity.is_timed else [None]
        present = self.locator.by_time(component, path, times)
        if isinstance(component, pyo.Var) or (isinstance(component, pyo.Param) and component.mutable):
            for time, member in present.items():
                self.declared[id(member)] = quantity, time, member
        if isinstance(component, Integral) and component.get_continuousset() is self.time_set:
            quantity.kind = QuantityKind.INTEGRAL
        elif isinstance(component, pyo.Param):
            quantity.kind = QuantityKind.INPUT if component.mutable or quantity.is_timed else QuantityKind.CONSTANT
            for time in times:
                if (value := _param_value(component, quantity.key(time), present.get(time))) is not None:
                    quantity.values[time] = value
            if component.mutable and hasattr(component.domain, "bounds"):
                low, high = component.domain.bounds()
                quantity.bounds = -math.inf if low is None else low, math.inf if high is None else high
        elif isinstance(component, pyo.Var):
            for time, data in present.items():
                if (value := data.value) is not None:
                    quantity.values[time] = float(value)
                if data.fixed:
                    quantity.fixed[time] = quantity.values.get(time, math.nan)
            quantity.kind = QuantityKind.INPUT if len(quantity.fixed) == len(times) else QuantityKind.VARIABLE
            if self._default_starts is not None:
                quantity.default_start = self._default_starts.get(component)
            if present:
                variables = list(present.values())
                quantity.bounds_rule = member_rule(self.locator, path, variables)
                found = self._bounds.read(variables, quantity.bounds_rule)
                quantity.bounds, quantity.bound_params, quantity.is_integer = (
                    found.bounds,
                    found.params,
                    found.is_integer,
                )
                quantity.varying_sides.update(found.varying_sides)
        return quantity

    def _register(self, component: Any, path: ComponentPath) -> None:
        """Enter a member's names. A Reference names its target, and the nodes of a computed field name the field."""
        if component.is_reference():
            key = key_at(path[-1][1], self.times[0] if self.times else None)
            target = stored_members(component).get(key)
            quantity = None if target is None else self.identify(target)[0]
        elif (quantity := self.by_path.get(path)) is not None and (whole := quantity.whole) is not None:
            path = whole.path
            if whole.nodes.get(1, quantity).kind not in (QuantityKind.INPUT, QuantityKind.CONSTANT):
                quantity = whole if quantity is next(iter(whole.nodes.values())) else None
        if quantity is not None:
            self._add_names(quantity, path)

    def _add_names(self, quantity: ModelQuantity, path: ComponentPath) -> None:
        """Let a quantity be found by its full name, by that without its last index, and by that without any."""
        if path[0] == OUTSIDE:  # it goes by its name in the whole model, unless the block has that name too
            is_taken = self.model.component(path[1][0]) is not None
            path = (("model", ()), *path[1:]) if is_taken else path[1:]
            quantity.name = name_of(path) if is_taken and quantity.name == name_of(path[1:]) else quantity.name
        full_name = name_of(path)
        for name in {full_name, name_of(without_index(path)), ".".join([step for step, _ in path])}:
            self._names[name][quantity] = full_name

    def _register_port(self, port: Any) -> None:
        """In a flowsheet, a port gives its members their usual names. Their index begins with the time."""
        for name, component in port.vars.items():
            is_indexed = getattr(component, "is_indexed", bool)()
            for key, member in component.items() if is_indexed else [((), component)]:
                if hasattr(member, "parent_component") and (quantity := self.identify(member)[0]):
                    index = key if isinstance(key, tuple) else (key,)
                    if self.is_flowsheet:
                        index = index[1:]
                    elif is_indexed:
                        index = self.locator.split(component, key)[0]
                    else:
                        index = ()
                    path = (*self.locator.locate(port)[0], (name, index))
                    self._add_names(quantity, path)
                    if self.is_flowsheet and quantity.name == name_of(quantity.path):
                        quantity.name = name_of(path)

    def _link_derivatives(self, members: list[ModelQuantity]) -> None:
        """If these members of one component are derivatives in time, join each to that of the next lower order."""
        if not members or not isinstance(component := members[0].component, DerivativeVar):
            return
        order = sum(axis is self.time_set for axis in component.get_continuousset_list())
        if order != len(component.get_continuousset_list()):
            return  # the model's discretisation equations define it
        state = component.get_state_var()
        lower = state if order == 1 else self._derivative_of(state, order - 1)
        if lower is None:
            raise ModelError(
                f"'{members[0].name}' is a derivative of order {order}. Declare the DerivativeVar of each "
                f"lower order of '{state.name}' too, so that it can have an initial value."
            )
        for derivative in members:
            below = self.identify(lower[derivative.key(self.times[0])])[0]
            if below is not None:
                below.derivative, derivative.antiderivative = derivative, below

    def _derivative_of(self, state: Any, order: int) -> Any:
        """The DerivativeVar of a state with respect to time alone, of the given order, or None."""
        for quantity in self.by_path.values():
            if isinstance(other := quantity.component, DerivativeVar) and other.get_state_var() is state:
                axes = other.get_continuousset_list()
                if len(axes) == order and all(axis is self.time_set for axis in axes):
                    return other
        return None

    @property
    def names(self) -> list[str]:
        return list(self._names)

    def members(self, name: str) -> list[ModelQuantity]:
        """What a name stands for: one quantity, all members of a component, or nothing.

        A quantity with several names goes by the first that it is asked for by, so that results use the caller's.
        """
        if name not in self._names:
            name = re.sub(r"""\s*([\[,\]])\s*""", r"\1", re.sub("""['"]""", "", name.strip()))
        if name not in self._names and self.is_flowsheet and "." in name:
            self._find_in_flowsheet(name)
        for quantity, full_name in self._names.get(name, {}).items():
            if not quantity.is_named:
                quantity.name = full_name
                quantity.is_named = True
        return list(self._names.get(name, {}))

    def _find_in_flowsheet(self, name: str) -> None:
        """The name may be that of a property which IDAES builds on demand, or have a steady time in it."""
        timeless = name
        if self.time_set is None:
            timeless = re.sub(r"\[0(\.0)?(,|(\]))", lambda m: "" if m[3] else "[", name, count=1)
        if timeless not in self._names:
            found = [self.model]
            with silence(), suppress(Exception):
                for step in re.sub(r"\[[^\]]*\]", "", name).split("."):
                    components = [getattr(block, step) for block in found]
                    found = [
                        member for part in components for member in (part.values() if part.is_indexed() else [part])
                    ]
                self._add_new_components()
        if name not in self._names and (found := list(self._names.get(timeless, {}))):
            self._names[name] = {found[0]: name} if len(found) == 1 else self._names[timeless]

    def find(self, name: Any, role: str) -> list[ModelQuantity]:
        """As `members`, but a wrong name is an error. `role` says where the name was used."""
        if found := self.members(str(name)):
            return found
        raise MismatchError(f"The model has no '{name}', named in {role}. {suggestion(str(name), self.names)}")

    def expand(self, entries: Mapping[str, T], role: str) -> dict[ModelQuantity, T]:
        """Entries by quantity. An entry for one member wins over that for its whole component."""
        found = [(self.find(name, role), entry) for name, entry in entries.items()]
        expanded = {quantity: entry for members, entry in found for quantity in members}
        return expanded | {members[0]: entry for members, entry in found if len(members) == 1}


def _working_copy(original: Any) -> Any:
    """A private copy in which each piecewise-linear table is an ordinary expression."""
    copy = private_copy(original)
    replace_tables(copy)
    return copy


def _on_space_grid(
    original: Any, model: Any, time: str | None, grid: tuple[float, ...] | None, is_meshed: bool
) -> tuple[Any, Any, Space | None]:
    """The private copy `model`, or a new one, with its time set and with its space on a grid."""
    time_set, axis = continuous_sets(model, time)
    if axis is None or not is_meshed:
        return model, time_set, None
    space = Space(model, axis, time_set, grid)
    if grid is None and (interfaces := space.interfaces()):
        return _on_space_grid(original, _working_copy(original), time, space.grid_with(interfaces), is_meshed)
    return model, time_set, space


def _param_value(component: Any, key: Any, data: Any) -> float | None:
    """A Param's value at an index, from its member `data` or else its default. None if that is no number."""
    if data is None:
        if component.default() is pyo.Param.NoValue:
            return None
        try:
            data = component[key]
        except KeyError:
            return None
    try:
        return float(pyo.value(data, exception=False))
    except (TypeError, ValueError):
        return None


def _own_events(model: Any) -> tuple[Event, ...]:
    """The events that a model holds. Those of a block within it would name its components wrongly."""
    for block in model.block_data_objects(active=True):
        if block is not model and getattr(block, OWN_EVENTS, None):
            raise ModelError(
                f"The block '{block.name}' has events of its own, which only a whole model can have. State them in the "
                f"whole model's names, in its `{OWN_EVENTS}`, and delete the block's."
            )
    events = getattr(model, OWN_EVENTS, ())
    if not (isinstance(events, tuple | list) and all(isinstance(event, Event) for event in events)):
        raise ModelError(f"`{OWN_EVENTS}` must be a tuple of Event, and is {events!r}.")
    return tuple(events)
