"""The named quantities of a model, as it was declared."""

import math
import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum
from typing import Any, TypeVar

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

from mechfit.errors import MismatchError, ModelError, listing, suggestion
from mechfit.models.copying import concrete, private_copy
from mechfit.models.paths import Path, Tree, is_timed, key_at, name_of

T = TypeVar("T")


class Kind(Enum):
    INPUT = "an input"
    """A mutable Param, or a Var that is fixed throughout."""
    VARIABLE = "a variable"
    EXPRESSION = "an Expression"
    INTEGRAL = "an Integral"
    CONSTANT = "an immutable Param"


@dataclass(eq=False)
class Quantity:
    """One member of a Var, Param or Expression, over all times."""

    name: str
    path: Path
    kind: Kind
    component: Any
    values: dict[Any, float] = field(default_factory=dict)
    """The declared values by time, or under None."""
    fixed: dict[Any, float] = field(default_factory=dict)
    bounds: tuple[float, float] = (-math.inf, math.inf)
    is_integer: bool = False
    derivative: "Quantity | None" = None
    antiderivative: "Quantity | None" = None

    @property
    def is_timed(self) -> bool:
        return is_timed(self.path)

    @property
    def value(self) -> float | None:
        """The first declared value."""
        return next(iter(self.values.values()), None)

    @property
    def is_objective(self) -> bool:
        return isinstance(self.component, pyo.Objective)

    @property
    def units(self) -> Any:
        return getattr(self.component, "_units", None)

    def __repr__(self) -> str:
        return self.name


class Catalog:
    """A private copy of a model, with its time set and its quantities by name."""

    def __init__(self, model: Any, time: Any = None) -> None:
        self.model = private_copy(concrete(model))
        self.time_set = _time_set(self.model, time)
        self.tree = Tree(self.model, self.time_set)
        self.times: list[Any] = [] if self.time_set is None else sorted(self.time_set)
        self.time_name: str | None = None if self.time_set is None else self.time_set.local_name
        self.by_path: dict[Path, Quantity] = {}
        self._names: dict[str, list[Quantity]] = defaultdict(list)
        members = list(self.tree.members((pyo.Var, DerivativeVar, pyo.Param, pyo.Expression, Integral, pyo.Objective)))
        for component, path in members:
            if not component.is_reference():
                self.by_path[path] = self._describe(component, path)
        for component, path in members:
            self._register(component, path)
        for quantity in self.by_path.values():
            if isinstance(quantity.component, DerivativeVar):
                self._link(quantity)

    def _describe(self, component: Any, path: Path) -> Quantity:
        quantity = Quantity(name_of(path), path, Kind.EXPRESSION, component)
        declared = {time: self.tree.existing(path, time) for time in (self.times if is_timed(path) else [None])}
        if isinstance(component, Integral) and component.get_continuousset() is self.time_set:
            quantity.kind = Kind.INTEGRAL
        elif isinstance(component, pyo.Param):
            quantity.kind = Kind.INPUT if component.mutable or is_timed(path) else Kind.CONSTANT
            for time, data in declared.items():
                if (value := _param_value(component, key_at(path[-1][1], time), data)) is not None:
                    quantity.values[time] = value
        elif isinstance(component, pyo.Var):
            present = {time: data for time, data in declared.items() if data is not None}
            quantity.values = {time: float(d.value) for time, d in present.items() if d.value is not None}
            quantity.fixed = {t: quantity.values.get(t, math.nan) for t, d in present.items() if d.fixed}
            quantity.kind = Kind.INPUT if len(quantity.fixed) == len(declared) else Kind.VARIABLE
            if present:
                latest = list(present.values())[-1]
                low, high = latest.bounds
                quantity.bounds = -math.inf if low is None else low, math.inf if high is None else high
                quantity.is_integer = not latest.is_continuous()
        return quantity

    def _register(self, component: Any, path: Path) -> None:
        quantity = self.by_path.get(path)
        if component.is_reference():
            key = key_at(path[-1][1], self.times[0] if self.times else None)
            target = component._data.get(key)
            quantity = None if target is None else self.by_path.get(self.tree.locate(target)[0])
        if quantity is not None:
            bare = name_of((*path[:-1], (path[-1][0], ())))
            for name in {name_of(path), bare, ".".join(step for step, _ in path)}:
                self._names[name].append(quantity)

    def _link(self, derivative: Quantity) -> None:
        component = derivative.component
        order = sum(axis is self.time_set for axis in component.get_continuousset_list())
        if order != len(component.get_continuousset_list()):
            return  # its own discretisation equations define it
        state = component.get_state_var()
        lower = state if order == 1 else self._derivative_of(state, order - 1)
        if lower is None:
            raise ModelError(
                f"'{derivative.name}' is a derivative of order {order}. Declare the DerivativeVar of each "
                f"lower order of '{state.name}' too, so that it can have an initial value."
            )
        key = key_at(derivative.path[-1][1], self.times[0])
        below = self.by_path.get(self.tree.locate(lower[key])[0])
        if below is not None:
            below.derivative, derivative.antiderivative = derivative, below

    def _derivative_of(self, state: Any, order: int) -> Any:
        for quantity in self.by_path.values():
            if isinstance(other := quantity.component, DerivativeVar) and other.get_state_var() is state:
                axes = other.get_continuousset_list()
                if len(axes) == order and all(axis is self.time_set for axis in axes):
                    return other
        return None

    @property
    def names(self) -> list[str]:
        return list(self._names)

    def members(self, name: str) -> list[Quantity]:
        """What a name stands for: one quantity, all members of a component, or nothing."""
        if name not in self._names:
            name = re.sub(r"""\s*([\[,\]])\s*""", r"\1", re.sub("""['"]""", "", name.strip()))
        return self._names.get(name, [])

    def find(self, name: Any, role: str) -> list[Quantity]:
        """As `members`, but a wrong name is an error. `role` says where the name was used."""
        if found := self.members(str(name)):
            return found
        raise MismatchError(f"The model has no '{name}', named in {role}. {suggestion(str(name), self.names)}")

    def expand(self, entries: Mapping[str, T], role: str) -> dict[Quantity, T]:
        """Entries by quantity. A member's own entry wins over that of its whole component."""
        found = [(self.find(name, role), entry) for name, entry in entries.items()]
        expanded = {quantity: entry for members, entry in found for quantity in members}
        return expanded | {members[0]: entry for members, entry in found if len(members) == 1}


def _param_value(component: Any, key: Any, data: Any) -> float | None:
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


def _time_set(model: Any, chosen: Any) -> Any:
    sets = {s.getname(fully_qualified=True, relative_to=model): s for s in model.component_objects(ContinuousSet)}
    if chosen is not None:
        name = chosen if isinstance(chosen, str) else getattr(chosen, "name", str(chosen))
        if name not in sets:
            raise MismatchError(f"time='{name}' is not a ContinuousSet of the model. {suggestion(name, sets)}")
        time = sets[name]
    else:
        named = [s for local in ("time", "_time", "t") for s in sets.values() if s.local_name == local]
        if not named and len(sets) > 1:
            raise ModelError(f"Which of {listing(sets)} is time? Say so with time=.")
        time = next(iter(named or sets.values()), None)
    space = [name for name, s in sets.items() if s is not time and "scheme" not in s.get_discretization_info()]
    if space:
        raise ModelError(
            f"The model has a second continuous set, {listing(space)}. mechfit meshes only time, "
            "so discretise the others with pyomo.dae first."
        )
    return time
