"""The constraints on what a model computes: those of the call, its own inequalities, and its bounds."""

from collections.abc import Mapping
from enum import Enum
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from mechfit.errors import DataError
from mechfit.estimation.parameters import as_range
from mechfit.models.equations import Equations
from mechfit.models.tracer import When
from mechfit.nlp.chain import Chain
from mechfit.nlp.functions import Array, PointFunction
from mechfit.nlp.trajectory import Trajectory

Ranges = Mapping[str, tuple[float, float]]


class Where(Enum):
    START = "at the start"
    PATH = "all along"
    END = "at the end"


class Limit(NamedTuple):
    """sign·(value − level) ≤ 0, or with a sign of 0, value = level."""

    name: str
    value: PointFunction
    sign: int
    level: float
    where: Where
    is_lazy: bool = False
    """Whether it is left out until it is broken. Collocation dips below a zero bound that the model itself keeps."""

    def excess(self, values: Array) -> Array:
        return self.sign * (values - self.level) if self.sign else np.abs(values - self.level)

    def at(self, trajectory: Trajectory) -> Array:
        return self.value(trajectory.arguments[self.points(trajectory.chain)])[:, 0]

    def size(self, trajectory: Trajectory) -> tuple[float, bool]:
        """What an excess is compared with, and whether that is decades below the values on the way."""
        along, width = self.value(trajectory.arguments)[:, 0], trajectory.unknowns.shape[1]
        arguments = trajectory.arguments[self.points(trajectory.chain)]
        slopes = np.abs(self.value.jacobian(arguments)[:, 0, :width])
        terms = float(np.nan_to_num(slopes @ trajectory.scales.max(axis=0)).max(initial=0.0))
        size = max(np.abs(along[np.isfinite(along)]).max(initial=0.0), abs(self.level), 1e-2 * terms) or 1.0
        if self.where is Where.END and trajectory.chain.scheme.n_states:  # such as a purity, or a kill
            level = float(
                np.abs(self.level - self.value(np.where(np.arange(arguments.shape[1]) < width, 0.0, arguments))).max()
            )
            own = 10 * max(level, float((slopes * np.abs(arguments[:, :width])).sum(axis=1).max()))
            if level > 1e-30 * size and own < 1e-2 * size:
                return own, True
        return size, False

    def points(self, chain: Chain) -> Array:
        first = chain.groups.first
        if self.where is not Where.PATH or not chain.scheme.n_states:
            return first if self.where is Where.START else first + chain.groups.sizes - 1
        return chain.nodes.ravel()


def as_ranges(label: str, ranges: Any) -> Ranges:
    if ranges is not None and not isinstance(ranges, Mapping):
        raise DataError(f"{label} must be a dict from a name to (low, high).")
    return {str(name): as_range(f"{label}['{name}']", pair) for name, pair in (ranges or {}).items()}


def gather(equations: Equations, constraints: Ranges, final: Ranges, is_stepped: bool) -> list[Limit]:
    structure, tracer, limits = equations.structure, equations.tracer, []
    moving = ca.vertcat(structure.unknowns, tracer.time, *(map(tracer.symbol, equations.inputs) if is_stepped else []))

    def add(name: str, reduced: ca.SX, sides: tuple[float, float], where: Where, is_bound: bool = False) -> None:
        value, (low, high) = equations.function(reduced), sides
        where = Where.END if where is Where.PATH and not ca.depends_on(reduced, moving) else where
        for sign, level in [(0, low)] if low == high else [(-1, low), (1, high)]:
            if np.isfinite(level):
                when = f" {where.value}" * bool(equations.n_states)
                text = name if name.startswith("'") else f"{name} {'=≤≥'[sign]} {level:g}{when}"
                limits.append(Limit(text, value, sign, level, where, is_bound))

    for ranges, where in ((constraints, Where.PATH), (final, Where.END)):
        for quantity, sides in equations.catalog.expand(ranges, "the constraints").items():
            for value in ca.vertsplit(structure.reduced(equations.outputs[quantity])):
                add(quantity.name, value, sides, where if quantity.is_timed else Where.END)
    for relations, low in (
        (structure.relations.inequalities, -np.inf),
        (structure.at_end + structure.among_inputs, 0.0),
    ):
        for name, residual, _ in relations:
            whens = {when for _, when in structure.unknowns_in(residual)}
            if whens == {When.START} and all(structure.determines(q) for q, _ in structure.unknowns_in(residual)):
                add(f"'{name}'", structure.reduced(residual, at_start=True), (low, 0.0), Where.START)
            elif equations.is_known(residual):
                add(
                    f"'{name}'",
                    structure.reduced(residual),
                    (low, 0.0),
                    Where.END if structure.looks_ahead(residual) or low == 0 else Where.PATH,
                )
    for quantity in [*structure.states, *(solved.unknown for solved in structure.solved)]:
        low, high = quantity.bounds
        low = -np.inf if quantity.whole and low == 0 else low  # a field ripples about zero where it starts with a jump
        if np.isfinite([low, high]).any():
            symbol = tracer.symbol(quantity)
            add(
                f"the bound {quantity}",
                structure.reduced(symbol),
                (low, high),
                Where.END if structure.looks_ahead(symbol) else Where.PATH,
                True,
            )
    return limits
