"""Looks for inputs whose record probably does not say what was meant.

A record is a logged or tabulated input. A short list of steps that someone typed is none, and gets no caution.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from mechfit.models.frontend.symbol_table import ModelQuantity
from mechfit.numerics.casadi_functions import Array
from mechfit.simulation.binding.bound_experiment import BoundExperiment, InputSignal

_FEWEST_POINTS = 8
"""A Series with fewer points is more likely typed than logged."""
_FEWEST_ROWS = 5
"""The same for a column or a ramp, which have a point at each sample and so may be short."""
_FINE = 500
"""With so many steps, holding each value differs from joining them by a thousandth of the input's range."""
_STEADY = 0.005
"""An input that moves by less than this share of its size is as good as constant."""
_UNLOGGED_SHARE = 0.05
"""A log may stop this share of the run before the last sample, and still count as complete."""
_UNEVEN = 0.1
"""A short record whose intervals differ by more than this share is a typed list, since a logger's are even."""
_DRIFT_RATIO = 0.25
"""A change is part of a drift if a neighbour goes the same way, by at least this share of it."""
_LARGE_STEP = 0.1
"""A change by more than this share of the input's range is a large one."""
_GRADUAL = 0.9
"""The largest root-mean-square change of a drift, in standard deviations. Independent levels would give √2."""
_SAME_END = 0.1
"""Row numbers that end within this share of the last sample's time are taken to be times."""


def check_input_records(bound_experiments: Sequence[BoundExperiment]) -> Iterator[str]:
    """At most one caution for each input of a dynamic model."""
    noted: set[ModelQuantity] = set()
    for bound_experiment in bound_experiments:
        for quantity in bound_experiment.conditions:
            is_record = bound_experiment.times is not None and bound_experiment.level(quantity) is None
            if is_record and quantity not in noted and (caution := _caution_about(bound_experiment, quantity)):
                noted.add(quantity)
                yield caution


def _caution_about(bound_experiment: BoundExperiment, quantity: ModelQuantity) -> str | None:
    """A caution if a record seems to be indexed by row, to miss the run, or to be a smooth curve taken as steps."""
    record = bound_experiment.record(quantity)
    times = bound_experiment.require_times()
    is_endless, times = np.isinf(times).any(), times[np.isfinite(times)]
    end = float(times.max(initial=bound_experiment.t0))
    is_column = isinstance(bound_experiment.conditions[quantity], np.ndarray)
    name = f"'{quantity}' in {bound_experiment.label}"
    last = record.times[-1]
    if record.is_meant or not np.ptp(record.values):
        return None
    if record.is_by_row and not (len(times) and _counts_time(record.times, times)):
        return (
            f"{name} is indexed {record.times[0]:g} to {last:g}, which look like row numbers, and they are taken as "
            f"times. The last sample is at t = {end:g}. Index it by time, as in table.set_index('t')['{quantity}']. "
            "If they are times, name the index with rename_axis('t')."
        )
    if bound_experiment.t0 < end <= record.times[0] and not is_endless:
        return (
            f"The record of {name} starts at t = {record.times[0]:g}, and the last sample is at t = {end:g}, so only "
            f"its first value, {record.values[0]:g}, is used. Count its times from the start of the run."
        )
    fewest = _FEWEST_ROWS if is_column or record.is_ramp else _FEWEST_POINTS
    if len(record.times) >= fewest and _ends_early(record, bound_experiment.t0, end):
        return (
            f"The record of {name} ends at t = {last:g}, and its last value, {record.values[-1]:g}, is held until the "
            f"last sample at t = {end:g}. Check the unit of its times. If it does stay there, add a value at "
            f"t = {end:g}."
        )
    if not record.is_ramp and _drifts(record.values[: np.searchsorted(record.times, end) + 1], fewest):
        ramp, steps = (
            (f"head its column '{quantity} (ramp)'", f"head it '{quantity} (steps)'")
            if is_column
            else ("give mf.ramp(series)", "give series.to_dict()")
        )
        return (
            f"{name} drifts smoothly, but each value is held until the next, so the model sees it late. To join the "
            f"values by straight lines, {ramp}. If it does move in steps, {steps}."
        )
    if record.was_ramp:
        return (
            f"The column of {name} holds the values of a ramp, but pandas does not keep that in a column, so each is "
            f"held until the next. Head it '{quantity} (ramp)', or '{quantity} (steps)' if it does move in steps."
        )
    return None


def _counts_time(index: Array, times: Array) -> bool:
    """Whether row numbers are the times after all: they are the samples' own, or end about where those do."""
    if len(index) == len(times):
        return bool(np.allclose(index, times)) or (index[-1] + 1 == times.max() and times.min() == index[0] + 1)
    return bool(abs(times.max() - index[-1]) <= max(1, _SAME_END * times.max()))


def _ends_early(record: InputSignal, start: float, end: float) -> bool:
    """Whether a log stops well before the run does. One that ends by turning its input off does not."""
    intervals, values = np.diff(record.times), record.values
    if end - record.times[-1] <= max(2 * intervals.max(), _UNLOGGED_SHARE * (end - start)) or values[-1] == 0:
        return False
    if len(values) < _FEWEST_POINTS and np.ptp(intervals) > _UNEVEN * intervals.max():
        return False
    # A list of steps never repeats a value at once, and comes back to a few levels.
    return record.is_ramp or not np.diff(values).all() or 2 * len(np.unique(values)) > len(values)


def _drifts(values: Array, fewest: int) -> bool:
    """Whether most rows differ from the one before, by little, and not mainly in sudden jumps."""
    rises = np.diff(values)
    moving = np.flatnonzero(rises)
    if not fewest - 1 <= len(moving) < _FINE or np.ptp(values) < _STEADY * np.abs(values).max():
        return False
    before, after = np.append(0, rises[:-1]), np.append(rises[1:], 0)
    is_jump = np.maximum(before * rises, after * rises) < _DRIFT_RATIO * rises**2
    is_large = np.abs(rises) > _LARGE_STEP * np.ptp(values)
    is_gradual = np.sqrt(np.mean(rises**2)) < _GRADUAL * np.std(values)
    return bool(is_gradual and np.abs(rises[is_jump & is_large]).sum() < 0.5 * np.ptp(values)) and bool(
        np.abs(rises[~is_jump]).sum() > 0.5 * np.ptp(values)
    )
