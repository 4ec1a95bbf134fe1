"""The inputs and initial values that have a `sigma`, so that a fit estimates their true values too.

The given numbers stay in the data, and the equations add a `Shift` to them. A condition has one true value. A column
has one for each row of an algebraic model, and one for each step, or each corner of a ramp, of a dynamic model.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from mechfit.errors import DataError, MismatchError
from mechfit.models.dae.compiled import is_state
from mechfit.models.dae.shifts import NOWHERE, Shift, made_up
from mechfit.models.frontend.symbol_table import ModelQuantity, QuantityKind
from mechfit.numerics.casadi_functions import Array
from mechfit.simulation.binding.bound_experiment import BoundExperiment, InputSignal
from mechfit.simulation.binding.timeline import Timeline

MOST_ENTRIES = 200
"""The longest uncertain record of a dynamic run. Each entry affects all later samples, so the work grows as a cube."""
_NO_ROW = np.array([-1])


class Readings(NamedTuple):
    """Measured values of inputs, as parallel arrays.

    Attributes:
        shift, experiment: The indices of the shift that corrects each, and of its experiment.
        row, time: Its row of the experiment or else −1, and its time in a record or else NaN.
    """

    shift: Array
    experiment: Array
    row: Array
    time: Array
    measured: Array
    sigma: Array


class _Record(NamedTuple):
    """The readings of one input in one experiment. `is_by_row` says that each belongs to a segment of its own."""

    rows: Array
    times: Array
    measured: Array
    sigma: Array
    is_by_row: bool = False


class UncertainInputs:
    """Finds the readings of some experiments, and gives them the conditions that their shifts need.

    Args:
        exact: What the call estimates or sets, and so has no readings.
    """

    def __init__(self, runs: Sequence[BoundExperiment], exact: Collection[ModelQuantity], is_dynamic: bool) -> None:
        self._runs, self._is_dynamic = runs, is_dynamic
        self._records: dict[tuple[ModelQuantity, bool], dict[int, _Record]] = {}
        for k, run in enumerate(runs):
            for quantity, entry in run.precision.entries("sigma").items():
                is_declared = quantity.kind is QuantityKind.INPUT and len(set(quantity.values.values())) == 1
                if quantity not in exact and (quantity in run.conditions or is_declared):
                    run.conditions.setdefault(quantity, quantity.value or 0.0)
                    self._records.setdefault((quantity, False), {})[k] = self._of_input(run, quantity, entry)
            for quantity, entry in run.precision.of_initial_values.items():
                if quantity in exact:
                    raise MismatchError(f"sigma has '{quantity}(0)', which the call also estimates or sets. Drop one.")
                self._records.setdefault((quantity, True), {})[k] = self._of_initial_value(run, quantity, entry)
        self.shifts = [self._shift(*key, records) for key, records in self._records.items()]

    def with_shifts(self, shifts: list[Shift]) -> "UncertainInputs":
        """Take over the shifts of experiments that differ only in their numbers, so that their equations serve."""
        for own, other in zip(self.shifts, shifts, strict=True):
            if own.position and other.position:
                for run in self._runs:
                    run.conditions[other.position] = run.conditions.pop(own.position)
                    run.derived.add(other.position)
                    if run.steady and own.position in run.steady:
                        run.steady[other.position] = run.steady.pop(own.position)
        self.shifts = shifts
        return self

    def _single(self, run: BoundExperiment, quantity: ModelQuantity, entry: object, measured: float) -> _Record:
        """The record of a number that holds for a whole experiment."""
        sigmas = run.precision.by_row("sigma", quantity, entry, np.full(len(run.rows), np.nan))
        if len(sigma := np.unique(sigmas[~np.isnan(sigmas)])) != 1 or sigma[0] <= 0:
            raise DataError(f"'{quantity}' has one value in {run.label}, so its sigma must be one positive number.")
        return _Record(_NO_ROW, np.array([np.nan]), np.array([measured]), sigma)

    def _of_input(self, run: BoundExperiment, quantity: ModelQuantity, entry: object) -> _Record:
        condition = run.conditions[quantity]
        if isinstance(condition, float):
            if quantity in run.delays:
                raise MismatchError(f"The dead time of '{quantity}' is not known, so its record cannot have a sigma.")
            return self._single(run, quantity, entry, condition)
        if not self._is_dynamic:
            rows = np.arange(len(run.rows))
            values = condition if isinstance(condition, np.ndarray) else run.by_row(quantity, rows)
            given = run.precision.by_row("sigma", quantity, entry, np.nan * values)
            sigma = run.precision.by_row("sigma", quantity, entry, np.where(given == 0, np.nan, values))
            return _Record(rows, np.full(len(rows), np.nan), values, sigma, True)
        signal = run.profile(quantity)
        if len(signal.times) == 1:
            return self._single(run, quantity, entry, signal.values[0])
        if quantity.derivative:
            raise MismatchError(f"'{quantity}' is an input with a derivative, so its record cannot have a sigma.")
        if len(signal.times) > MOST_ENTRIES:
            raise DataError(
                f"The record of '{quantity}' in {run.label} has {len(signal.times)} values, and one with a sigma can "
                f"have {MOST_ENTRIES}. Average it over longer steps, with a smaller sigma."
            )
        if not isinstance(condition, np.ndarray):
            sigma = self._single(run, quantity, entry, np.nan).sigma
            return _Record(
                _NO_ROW.repeat(len(signal.times)), signal.times, signal.values, sigma.repeat(len(signal.times))
            )
        rows = ((run.require_times() == signal.times[:, None]) & (condition == signal.values[:, None])).argmax(axis=1)
        return _Record(
            rows, signal.times, signal.values, run.precision.by_row("sigma", quantity, entry, condition)[rows]
        )

    def _of_initial_value(self, run: BoundExperiment, quantity: ModelQuantity, entry: object) -> _Record:
        """Its measured value is left to `readings`, since it may be the first sample."""
        if quantity.nodes or quantity.kind is not QuantityKind.VARIABLE or not self._is_dynamic:
            raise MismatchError(f"sigma has '{quantity}(0)', and only a scalar variable over time has such a value.")
        if is_state(quantity) and quantity.fixed and run.steady is None:
            run.initial.setdefault(quantity, next(iter(quantity.fixed.values())))
        return self._single(run, quantity, entry, np.nan)

    def _shift(self, quantity: ModelQuantity, is_initial: bool, records: dict[int, _Record]) -> Shift:
        """The shift of one quantity. If it needs a position, every experiment gets that as a condition."""
        count = max(1 if record.is_by_row else len(record.rows) for record in records.values())
        entries = tuple(made_up(f"{quantity}_error{k}") for k in range(count))
        if is_initial or (count == 1 and not any(quantity in (run.steady or ()) for run in self._runs)):
            return Shift(quantity, is_initial, entries)
        position = made_up(f"{quantity}_entry")
        for k, run in enumerate(self._runs):
            run.conditions[position] = 0.0
            run.derived.add(position)
            if k in records and len(times := records[k].times) > 1:
                run.conditions[position] = InputSignal(
                    times, np.arange(len(times), dtype=float), run.is_ramp(quantity), True
                )
            if run.steady and quantity in run.steady:
                run.steady[position] = NOWHERE
        return Shift(quantity, False, entries, position)

    def readings(self, timeline: Timeline) -> tuple[Readings, Array]:
        """All the readings, and for each segment and entry of a shift the index of its reading, or else −1."""
        places = np.full((timeline.size, sum(len(shift.entries) for shift in self.shifts)), -1)
        edges = np.searchsorted(timeline.experiment, np.arange(len(self._runs) + 1))
        none = np.zeros(0, int)
        parts, count, column = [Readings(none, none, none, *np.zeros((3, 0)))], 0, 0
        for number, (shift, records) in enumerate(zip(self.shifts, self._records.values(), strict=True)):
            for k, (rows, times, measured, sigma, is_by_row) in records.items():
                segments = slice(edges[k], edges[k + 1])
                if is_by_row:  # a row whose sigma is zero is exact
                    uncertain = edges[k] + np.flatnonzero(sigma[timeline.row[segments]] > 0)
                    rows, times, measured, sigma = (
                        each[timeline.row[uncertain]] for each in (rows, times, measured, sigma)
                    )
                    places[uncertain, column] = count + np.arange(len(rows))
                else:
                    places[segments, column : column + len(rows)] = count + np.arange(len(rows))
                if shift.is_initial:
                    measured = np.array([self._initial_value(timeline, k, shift.quantity)])
                parts.append(Readings(np.full(len(rows), number), np.full(len(rows), k), rows, times, measured, sigma))
                count += len(rows)
            column += len(shift.entries)
        return Readings(*map(np.concatenate, zip(*parts, strict=True))), places

    def _initial_value(self, timeline: Timeline, k: int, quantity: ModelQuantity) -> float:
        if (position := timeline.starts[k].numbers.get(quantity)) is None:
            raise MismatchError(
                f"sigma has '{quantity}(0)', and {self._runs[k].label} gives no such value. Give it in `initial`."
            )
        return float(timeline.numbers[k, position])
