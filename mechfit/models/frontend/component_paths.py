"""Where a component sits in a model, with its time index left open."""

from collections.abc import Iterable, Iterator
from enum import Enum
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.core.base.component_namer import name_repr

from mechfit.models.pyomo_internals import stored_index, stored_members
from mechfit.models.tables import replace_tables


class _Placeholder(Enum):
    """Stands for the time in an index. As an Enum it keeps its identity when it is pickled."""

    TIME = "t"

    __hash__ = object.__hash__  # Enum's own is slow


TIME = _Placeholder.TIME
ComponentPath = tuple[tuple[str, tuple[Any, ...]], ...]
"""From the model downwards, each component's local name and index. `TIME` stands in for the time."""
OUTSIDE = "", ()
"""Where the model is one block of a larger one, this first step leads up to the whole."""


class _SteadyTime(float):
    """The one time of a steady flowsheet. It stays in an index, and is left out of a name."""


def name_of(path: ComponentPath) -> str:
    """The Pyomo name, without the time."""
    steps = []
    for name, index in path:
        if kept := [name_repr(i) for i in index if i is not TIME and type(i) is not _SteadyTime]:
            steps.append(f"{name}[{','.join(kept)}]")
        elif name:
            steps.append(name)
    return ".".join(steps)


def without_index(path: ComponentPath) -> ComponentPath:
    """The path of the component that holds the member at this path."""
    return (*path[:-1], (path[-1][0], ()))


def outermost(block: Any) -> Any:
    """The block that holds all the others: the whole model, if this is a part of one."""
    while (parent := block.parent_block()) is not None:
        block = parent
    return block


def is_timed(path: ComponentPath) -> bool:
    """Whether the member is indexed by time, or lies in a block that is."""
    return any(i is TIME for _, index in path for i in index)


def key_at(index: tuple[Any, ...], time: Any) -> Any:
    """The index with `time` in place of `TIME`, as Pyomo stores it: a tuple, a single value, or None."""
    filled = tuple([time if i is TIME else float(i) if type(i) is _SteadyTime else i for i in index])
    if len(filled) > 1:
        return filled
    return filled[0] if filled else None


class _Place(NamedTuple):
    """What all the members of a component have in common.

    Attributes:
        above, time: The path of its block, or None in another model, and that block's time or None.
        time_at, steady_at: Where its index has the time, and the one time of a steady flowsheet.
    """

    component: Any
    name: str
    is_indexed: bool
    above: ComponentPath | None
    time: Any
    time_at: int | None
    steady_at: int | None

    def split(self, key: Any) -> tuple[tuple[Any, ...], Any]:
        """An index with its time left open, and that time."""
        index = [*key] if type(key) is tuple else [key] if self.is_indexed else []
        time = None
        if (at := self.time_at) is not None:
            time, index[at] = index[at], TIME
        if (at := self.steady_at) is not None:
            index[at] = _SteadyTime(index[at])
        return tuple(index), time


def _position_of(axis: Any, component: Any) -> int | None:
    """Where a set lies in the component's index. A negative position counts from the end."""
    position = None
    sets = list(component.index_set().subsets()) if axis is not None and component.is_indexed() else []
    for k, subset in enumerate(sets):
        if subset is axis:
            before, after = ([s.dimen for s in side] for side in (sets[:k], sets[k + 1 :]))
            position = sum(before) if all(isinstance(d, int) for d in before) else -1 - sum(after)
    return position


class ComponentLocator:
    """Finds the paths of a model's components, and the components at a path.

    Args:
        model: The model, or the block that serves as one.
        time_set: The set whose index is left open. The method of lines passes the space coordinate here.
        steady: The time set of a steady flowsheet, whose one point is left out of names.
    """

    def __init__(self, model: Any, time_set: Any, steady: Any = None) -> None:
        self.model, self.whole, self.time_set = model, outermost(model), time_set
        self._steady = None if steady is None or len(steady) != 1 else steady
        self._places: dict[int, _Place] = {}
        """By the `id` of each component met so far, which its entry keeps alive."""

    def _place(self, component: Any) -> _Place:
        if (place := self._places.get(id(component))) is None:
            block = component.parent_block()
            above, time = self.locate(block)
            place = self._places[id(component)] = _Place(
                component,
                component.local_name,
                component.is_indexed(),
                above if above or block is self.model else None,
                time,
                _position_of(self.time_set, component),
                _position_of(self._steady, component),
            )
        return place

    def time_position(self, component: Any) -> int | None:
        """Where time lies in the component's index. A negative position counts from the end."""
        return self._place(component).time_at

    def split(self, component: Any, key: Any) -> tuple[tuple[Any, ...], Any]:
        """An index with its time left open, and that time."""
        return self._place(component).split(key)

    def locate(self, member: Any) -> tuple[ComponentPath, Any]:
        """The path of a component's member, and its time or None. In another model the path is empty."""
        if member is self.model or member is None:
            return (), None
        if member is self.whole:
            return (OUTSIDE,), None
        component = member.parent_component()
        if component is None or (place := self._place(component)).above is None:
            return (), None
        index, time = place.split(stored_index(member))
        return (*place.above, (place.name, index)), time if place.time is None else place.time

    def component(self, path: ComponentPath, time: Any) -> Any:
        """The component that holds the member at a path. Blocks are built where the time is new."""
        block, path = self._origin(path)
        for name, index in path[:-1]:
            blocks, key = getattr(block, name), key_at(index, time)
            is_new = key not in stored_members(blocks)
            try:
                block = blocks[key]
                if is_new:
                    replace_tables(block)
            except BaseException:
                if is_new:
                    stored_members(blocks).pop(key, None)
                raise
        return getattr(block, path[-1][0])

    def existing(self, path: ComponentPath, time: Any) -> Any:
        """The member at a path and time, or None. Nothing is built."""
        found, path = self._origin(path)
        for name, index in path:
            component = found.component(name)
            found = None if component is None else stored_members(component).get(key_at(index, time))
            if found is None:
                return None
        return found

    def by_time(self, component: Any, path: ComponentPath, times: Iterable[Any]) -> dict[Any, Any]:
        """Those members at a path that exist at these times. `component` holds one of them."""
        if self._place(component).time is not None:  # each time has its own block, and so its own component
            return {time: member for time in times if (member := self.existing(path, time)) is not None}
        members, index = stored_members(component), path[-1][1]
        return {time: member for time in times if (member := members.get(key_at(index, time))) is not None}

    def _origin(self, path: ComponentPath) -> tuple[Any, ComponentPath]:
        """The block from which a path starts, and the steps from there."""
        return (self.whole, path[1:]) if path[:1] == (OUTSIDE,) else (self.model, path)

    def is_active(self, member: Any) -> bool:
        """Whether a member is active, and every block between it and the model too."""
        while member is not self.model and member.active:
            member = member.parent_block()
        return member is self.model

    def members(self, ctypes: tuple[Any, ...]) -> Iterator[tuple[Any, ComponentPath]]:
        """Each member of each component in the active blocks, once for all times."""
        yield from self._members(self.model, (), ctypes, set())

    def members_outside(self, ctypes: tuple[Any, ...]) -> Iterator[tuple[Any, ComponentPath]]:
        """As `members`, for the surroundings of a model that is a block. The block's siblings are left out."""
        if self.whole is not self.model:
            yield from self._members(self.whole, (OUTSIDE,), ctypes, set())

    def _members(
        self, block: Any, above: ComponentPath, ctypes: Any, seen: set[ComponentPath]
    ) -> Iterator[tuple[Any, ComponentPath]]:
        """The members in a block whose path is `above`, and in its sub-blocks. Their paths are added to `seen`."""
        for component in list(block.component_objects((*ctypes, pyo.Block), descend_into=False)):
            is_block = component.ctype is pyo.Block
            if is_block and (component.is_reference() or component is self.model.parent_component()):
                continue
            keys = component.keys()
            is_sparse = isinstance(component, pyo.Param) or self.time_position(component) is not None
            if is_sparse and not is_block and not component.is_reference() and component.index_set().isfinite():
                keys = component.index_set()  # a Param may have no value yet, and a rule may skip every declared time
            place = self._place(component)
            for key in list(keys):
                path = (*above, (place.name, place.split(key)[0]))
                if is_block:
                    if component[key].active:
                        yield from self._members(component[key], path, ctypes, seen)
                elif path not in seen:
                    seen.add(path)
                    yield component, path
