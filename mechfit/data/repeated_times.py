"""Tells a step that is logged twice at one time from a table that holds several runs."""

import numpy as np
from numpy.typing import NDArray

_MOST_FLIPS = 1 / 3
"""Steps that go back and forth at more than this share of the times are those of runs that were sorted together."""


def clash_of_runs(times: NDArray[np.float64], values: NDArray[np.float64], is_ramp: bool) -> float | None:
    """The first time at which an input has two values, unless all such pairs can be its steps. Otherwise None.

    In the log of one run the time never goes back, and a step has a value before it and one after. Runs that have been
    sorted together by time show in an input that keeps leaving its latest value for another run's.
    """
    order = np.argsort(times, kind="stable")
    in_order, levels = times[order], values[order]
    is_new, changes = np.diff(in_order) > 0, np.diff(levels) != 0
    if not (is_step := changes & ~is_new).any():
        return None
    steps = np.bincount(np.cumsum(is_new)[is_step], minlength=is_new.sum() + 1)
    is_sudden = (steps > 0) & np.append(True, changes[is_new])  # its first value is not the one that held until then
    flips = np.count_nonzero(changes & is_new & np.isin(levels[1:], [levels[:-1][is_step], levels[1:][is_step]]))
    is_one_run = (
        np.all(np.diff(times) >= 0)
        and steps.max() == 1
        and (is_sudden.mean() <= 0.5 or (is_ramp and not is_sudden[0]))
        and (is_ramp or flips <= max(1, _MOST_FLIPS * is_new.sum()))
    )
    return None if is_one_run else float(in_order[is_step.argmax()])


def distinct_rows(times: NDArray[np.float64], values: NDArray[np.float64]) -> NDArray[np.bool_]:
    """A mask of the rows that do not just repeat the one before."""
    return np.append(True, (np.diff(times) != 0) | (np.diff(values) != 0))
