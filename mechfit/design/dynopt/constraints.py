"""The constraints on what a model computes: those of the call, its own inequalities, and its bounds."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from mechfit.errors import DataError, ModelError
from mechfit.estimation.parameters import as_range
from mechfit.models.dae.compiled import CompiledDAE
from mechfit.models.frontend.inequalities import InequalityRole
from mechfit.models.frontend.time_windows import ALL_ALONG, AT_END, TimeWindow, Where
from mechfit.numerics.casadi_functions import Array, PointFunction
from mechfit.numerics.collocation.equations import CollocationSystem
from mechfit.numerics.collocation.trajectory import Trajectory

Ranges = Mapping[str, tuple[float, float]]
_TERM_SHARE = 1e-2
"""A limit's size is at least this share of its terms', for a difference that is near zero throughout."""
_DECADES_BELOW = 1e-2
"""A final value below this share of those on the way is judged by its own size."""
_ZERO_LEVEL = 1e-30
"""A level below this share of the values is zero, which gives no size to judge by."""

_NOTABLE_EXCESS = 1e-4
"""A smaller relative excess at the start is that of a bound such as 1e-8, which only keeps a value off zero."""


class PathConstraint(NamedTuple):
    """A limit on a computed value within a window of time: sign·(value − level) ≤ 0, or with sign 0, value = level."""

    name: str
    value: PointFunction
    sign: int
    level: float
    window: TimeWindow
    is_lazy: bool = False
    """Whether it is left out until it is broken. Collocation dips below a zero bound that the model itself keeps."""

    def is_broken_from_start(self, trajectory: Trajectory) -> bool:
        """Whether it holds from just after the start, and is broken at the start by a value that cannot jump.

        The NLP does not see that, if the value gets within the limit by the first collocation point.
        """
        collocation = trajectory.collocation
        if not (self.window.is_closed and self.window.low == -np.inf and collocation.scheme.n_states):
            return False
        excess = self.excess(self.value(trajectory.arguments[collocation.origins])[:, 0])
        return bool((excess > _NOTABLE_EXCESS * self.size(trajectory)[0]).any())

    def excess(self, values: Array) -> Array:
        """By how much each value breaks the limit. It is negative where there is room."""
        return self.sign * (values - self.level) if self.sign else np.abs(values - self.level)

    def at(self, trajectory: Trajectory) -> Array:
        """The limited value at each point where the limit applies."""
        return self.value(trajectory.arguments[self.points(trajectory.collocation)])[:, 0]

    def size(self, trajectory: Trajectory) -> tuple[float, bool]:
        """What an excess is compared with, and whether that is decades below the values on the way."""
        along = self.value(trajectory.arguments)[:, 0]
        width = trajectory.unknowns.shape[1]
        arguments = trajectory.arguments[self.points(trajectory.collocation)]
        slopes = np.abs(self.value.jacobian(arguments)[:, 0, :width])
        terms = float(np.nan_to_num(slopes @ trajectory.scales.max(axis=0)).max(initial=0.0))
        if not self.sign and not terms:  # an equation among the parameters, whose residual may be mere rounding
            by_all = self.value.jacobian(arguments)[:, 0]
            terms = float(np.abs(by_all * arguments[:, : by_all.shape[1]]).sum(axis=1).max(initial=0.0))
        size = max(np.abs(along[np.isfinite(along)]).max(initial=0.0), abs(self.level), _TERM_SHARE * terms) or 1.0
        if self.window.where is Where.END and trajectory.collocation.scheme.n_states:  # such as a purity, or a kill
            offset = self.value(np.where(np.arange(arguments.shape[1]) < width, 0.0, arguments))
            level = float(np.abs(self.level - offset).max())
            final_size = 10 * max(level, float((slopes * np.abs(arguments[:, :width])).sum(axis=1).max()))
            if level > _ZERO_LEVEL * size and final_size < _DECADES_BELOW * size:
                return final_size, True
        return size, False

    def points(self, collocation: CollocationSystem) -> Array:
        """The indices of the points at which the limit applies."""
        return self.window.points(collocation)


def as_ranges(label: str, ranges: Any) -> Ranges:
    """The argument `label` as (low, high) by name, with an infinity for a side that is None."""
    if ranges is not None and not isinstance(ranges, Mapping):
        raise DataError(f"{label} must be a dict from a name to (low, high).")
    return {str(name): as_range(f"{label}['{name}']", pair) for name, pair in (ranges or {}).items()}


def gather_constraints(
    equations: CompiledDAE, constraints: Ranges, final: Ranges, varied: Ranges, is_stepped: bool
) -> list[PathConstraint]:
    """Every limit of an optimisation.

    Args:
        constraints: The call's ranges along the way, by name.
        final: Its ranges at the end.
        varied: The range that the search itself keeps each varied input within.
        is_stepped: Whether any input changes during a run.
    """
    structure, tracer = equations.structure, equations.tracer
    limits = []
    clock = ca.vertcat(tracer.time, *(rule.symbols for rule in tracer.sampled_rules))
    changing = ca.vertcat(clock, *(map(tracer.symbol, equations.inputs) if is_stepped else []))
    moving = ca.vertcat(structure.unknowns, changing)
    may_jump = ca.vertcat(structure.unknowns[list(range(equations.n_states, equations.width)), :], changing)

    def add(name: str, reduced: ca.SX, sides: tuple[float, float], window: TimeWindow, is_lazy: bool = False) -> None:
        """Append a limit for each finite side of a range, or one equation if the two sides are equal."""
        value = equations.function(reduced)
        low, high = sides
        if window == ALL_ALONG and not ca.depends_on(reduced, moving):
            window = AT_END
        elif window.where is Where.PATH and not (
            equations.symbol_table.is_discretised or ca.depends_on(reduced, may_jump)
        ):
            window = replace(window, is_closed=True)  # what is continuous has to be within its limit as it enters
        for sign, level in [(0, low)] if low == high else [(-1, low), (1, high)]:
            if np.isfinite(level):
                text = _description(name, sign, level, window, is_dynamic=bool(equations.n_states))
                limits.append(PathConstraint(text, value, sign, level, window, is_lazy))

    for ranges, window in ((constraints, ALL_ALONG), (final, AT_END)):
        for limited, sides in equations.symbol_table.expand(ranges, "the constraints").items():
            for value in ca.vertsplit(structure.reduced(equations.outputs[limited])):
                add(limited.name, value, sides, window if limited.is_timed else AT_END)
    for name, residual, _ in structure.at_end + structure.among_inputs:
        if equations.is_known(residual):
            add(f"'{name}'", structure.reduced(residual), (0.0, 0.0), AT_END)
    for inequality in filter(structure.needs_the_future, structure.relations.inequalities):
        raise ModelError(
            f"'{inequality.name}' compares values along the way with one at the last time, which mechfit cannot "
            "enforce. Compare them with an input that is varied, and make that equal to the final value."
        )
    computed = set(equations.computed)
    for inequality in [*equations.inequalities, *equations.bounds]:
        quantity, window, sign = inequality.bounded, structure.window_of(inequality), inequality.sign
        if inequality.role is not InequalityRole.HOLDS or not (
            quantity is None or quantity in computed or quantity.name in varied
        ):
            continue
        is_start = window.where is Where.START
        is_lazy = quantity in computed
        if quantity is None or not ca.SX(inequality.level).is_constant():
            name = (
                f"'{inequality.name}'"
                if quantity is None
                else f"the {'upper' if sign > 0 else 'lower'} bound of '{quantity}'"
            )
            add(name, structure.reduced(inequality.residual, is_start), (-np.inf, 0.0), window, is_lazy)
            continue
        level = float(inequality.level)
        if quantity.whole and (sign, level) == (-1, 0):
            continue  # a field ripples about zero where it starts with a jump
        # The bound of a varied input is needed only where the range of the search reaches beyond it.
        if is_lazy or sign * (varied[quantity.name][1 if sign > 0 else 0] - level) > 0:
            sides = (-np.inf, level) if sign > 0 else (level, np.inf)
            add(f"the bound {quantity}", structure.reduced(inequality.value, is_start), sides, window, is_lazy)
    return limits


def _description(name: str, sign: int, level: float, window: TimeWindow, is_dynamic: bool) -> str:
    """How a limit is shown. A name that ends in a quote is one of the model's, and stands for its whole relation."""
    if name.endswith("'"):
        return f"{name} {window}" if window.is_partial else name
    relation = {0: "=", 1: "≤", -1: "≥"}[sign]
    text = f"{name} {relation} {level:g}"
    return f"{text} {window}" if is_dynamic else text
