"""A record as the models see it: centred, with its gaps marked, and with the inputs of a plant test recognised.

An input that varies all the time has an unknown past, so the first rows of the record cannot be predicted, and little
is lost without them. An input that makes a few moves, such as a step, a pulse or a doublet, is *held*: before the
record it stood at its first level. The first rows are then the baseline, without which there is no gain to be found.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from mechfit.errors import DataError
from mechfit.numerics.casadi_functions import Array

OUTPUT = ""
"""The key of the output among the gaps."""
_MOST_MOVES = 12
"""The most moves of a held input. A run of rows that each differ from the one before, as in a ramp, is one move."""
_STILL_SHARE = 0.5
"""A held input is still for at least this share of the rows."""
_JITTER = 6.0
"""A measured input moves when it changes by so many times its median change, about four standard deviations."""
_LEAST_MOVE = 15.0
"""Its largest change must be so many times the median, or it is an input that varies all the time."""
_SPIKE, _SPIKE_WINDOW = 10.0, 11
"""A spike goes out and back, each by so many times the third largest change among so many rows about it."""
_MOST_GAPS, _MOST_GAP_SHARE = 200, 0.3
"""Each missing value is one more coefficient of every model that is tried, so there may not be very many."""


class Record(NamedTuple):
    """The series in deviations from their means, with straight lines across their gaps.

    Attributes:
        output: The series y, of shape (rows,).
        inputs: Every candidate input by name.
        before: For each held input, its level before the record.
        gaps: By input, and under `OUTPUT`, the rows whose values are missing and have to be estimated.
    """

    output: Array
    inputs: dict[str, Array]
    before: dict[str, float]
    gaps: dict[str, list[int]]

    def moves(self, name: str) -> Array:
        """The change of a held input at each row, without its jitter."""
        return _moves(np.append(self.before[name], self.inputs[name]))

    def first_move(self, name: str) -> int:
        """The row at which a held input first leaves its level."""
        return int((self.moves(name) != 0).argmax())


def _moves(values: Array) -> Array:
    changes = np.diff(values)
    return np.where(np.abs(changes) > _JITTER * np.median(np.abs(changes)), changes, 0.0)


def first_level(values: pd.Series) -> float | None:
    """The level from which an input makes its few moves, or None if it varies all the time or never."""
    known = values.dropna().to_numpy()
    if len(known) < 2:
        return None
    changes, is_moving = np.abs(np.diff(known)), _moves(known) != 0
    n_moves = np.count_nonzero(np.diff(is_moving.astype(int), prepend=0) == 1)
    is_held = 0 < n_moves <= _MOST_MOVES and is_moving.mean() <= 1 - _STILL_SHARE
    if not (is_held and changes.max() > _LEAST_MOVE * np.median(changes)):
        return None
    return float(np.median(known[: is_moving.argmax() + 1]))


def spikes(series: pd.DataFrame, before: Mapping[str, float]) -> list[int]:
    """The rows of a plant test in which the output, the first column, jumps for one row though no input does.

    A step can explain any one event, so least squares would take such a glitch for the response.
    """
    filled = series.interpolate(limit_direction="both")
    output, *names = series.columns
    if set(names) - set(before):
        return []
    for name in names:
        moves = _moves(np.append(before[name], filled[name]))
        if (moves[1:] * moves[:-1] < 0).any():
            return []
    changes = filled[output].diff()
    sizes = changes.abs()
    nearby = sizes.rolling(_SPIKE_WINDOW, center=True).quantile(1 - 2 / (_SPIKE_WINDOW - 1), interpolation="nearest")
    usual = np.fmax(nearby, max(sizes.quantile(0.9), sizes[sizes > 0].min()))  # the least is a digit of the sensor
    is_spike = (changes * changes.shift(-1) < 0) & (np.minimum(sizes, sizes.shift(-1)) > _SPIKE * usual)
    return np.flatnonzero(is_spike).tolist()


def unseen_moves(values: pd.Series) -> list[tuple[int, int]]:
    """The first and the last row of each gap in which a held input moves, or none if any of its moves was recorded.

    The record then cannot tell the times of the moves from the delay.
    """
    seen = values.dropna()
    moves = np.flatnonzero(np.diff(seen))
    gaps = [(int(seen.index[k]) + 1, int(seen.index[k + 1]) - 1) for k in moves]
    return gaps if all(first <= last for first, last in gaps) else []


def as_record(series: pd.DataFrame, means: pd.Series, before: Mapping[str, float]) -> Record:
    """Centre a table whose first column is the output. `before` has the levels of the held inputs, not yet centred.

    A held input that has the same value on both sides of a gap is taken to have kept it.

    Raises:
        DataError: If too many values are missing.
    """
    output, *names = series.columns
    gaps = {OUTPUT: np.flatnonzero(series[output].isna()).tolist()}
    for name in names:
        values = series[name]
        is_kept = (values.ffill().bfill() == values.bfill().ffill()) & (
            first_level(values) is not None or name in before
        )
        gaps[name] = np.flatnonzero(values.isna() & ~is_kept).tolist()
    count, most = sum(map(len, gaps.values())), min(_MOST_GAPS, int(_MOST_GAP_SHARE * len(series)))
    if count > most:
        worst = max(gaps, key=lambda name: len(gaps[name]))
        raise DataError(
            f"{count} values are missing, and a transfer function can estimate {most} in this record. "
            f"'{worst or output}' has no value in {len(gaps[worst])} of {len(series)} rows. Use a part of the record, "
            "or kalman_filter."
        )
    filled = (series - means).interpolate(limit_direction="both")
    return Record(
        output=filled[output].to_numpy(),
        inputs={name: filled[name].to_numpy() for name in names},
        before={name: level - means[name] for name, level in before.items()},
        gaps=gaps,
    )
