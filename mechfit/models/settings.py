"""The options that every verb takes."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any, TypeAlias

import pandas as pd

from mechfit.data.experiment import finite_number
from mechfit.errors import DataError

Values: TypeAlias = Mapping[str, float] | pd.Series
MeshOption = int | Iterable[float]

_TIGHTEST = 1e-12
_IN_SPACE = 1e-4


@dataclass(frozen=True)
class Settings:
    """What overrides the model, and how accurately it is solved."""

    values: Mapping[str, float] = field(default_factory=dict)
    time: str | None = None
    tolerance: float = 1e-6
    mesh: int | tuple[float, ...] | None = None
    solver_options: Mapping[str, Any] = field(default_factory=dict)
    initialize: Callable[[Any], Any] | None = None
    is_tolerance_given: bool = False
    grid: tuple[float, ...] | None = None
    """The boundaries of the elements in space. They are refined further, unless they are settled."""
    is_grid_settled: bool = False

    def on_grid(self, boundaries: Iterable[float]) -> "Settings":
        """These settings for a model with a space coordinate, whose default tolerance is looser."""
        tolerance = self.tolerance if self.is_tolerance_given else _IN_SPACE
        return replace(self, grid=tuple(map(float, boundaries)), tolerance=tolerance, is_tolerance_given=True)

    def updated(
        self,
        values: Values | None = None,
        time: Any = None,
        tolerance: float | None = None,
        mesh: MeshOption | None = None,
        solver_options: Mapping[str, Any] | None = None,
        initialize: Callable[[Any], Any] | None = None,
    ) -> "Settings":
        """These settings with a call's own options, checked, on top."""
        changes: dict[str, Any] = {}
        if values is not None:
            given = {str(k): finite_number(f"values['{k}']", v) for k, v in _items("values", values)}
            changes["values"] = {k: v for k, v in self.values.items() if k not in given} | given
        if time is not None:
            changes["time"] = time if isinstance(time, str) else getattr(time, "name", str(time))
        if tolerance is not None:
            changes["tolerance"] = finite_number("tolerance", tolerance)
            if not _TIGHTEST <= tolerance < 1:
                raise DataError(f"tolerance must be at least {_TIGHTEST:g} and below 1, and is {tolerance:g}.")
            changes |= {"mesh": None, "is_tolerance_given": True}
        if mesh is not None:
            changes["mesh"] = _mesh(mesh)
        if solver_options is not None:
            changes["solver_options"] = {**self.solver_options, **dict(_items("solver_options", solver_options))}
        if initialize is not None:
            if not callable(initialize):
                raise DataError(f"initialize must be a function of the model, not {initialize!r}.")
            changes["initialize"] = initialize
        return replace(self, **changes)


def _items(label: str, mapping: Any) -> Iterable[tuple[Any, Any]]:
    if not isinstance(mapping, Mapping | pd.Series):
        raise DataError(f"{label} must be a dict by name, not {mapping!r}.")
    return mapping.items()


def _mesh(mesh: Any) -> int | tuple[float, ...]:
    if isinstance(mesh, Integral) and not isinstance(mesh, bool) and int(mesh) > 0:
        return int(mesh)
    if isinstance(mesh, Iterable) and not isinstance(mesh, str):
        return tuple(sorted(finite_number("Each time in mesh", time) for time in mesh))
    raise DataError(f"mesh must be a positive number of elements or a list of times, not {mesh!r}.")
