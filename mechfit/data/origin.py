"""What a table remembers of its file: the lines of its rows, its numbers as they were read, and its conditions.

All of it lives in the table's `attrs`, under these keys:

    file               an `Origin`
    units              the unit of each column that has one from a row of units, by header
    conditions         a `FileCondition` for each name and number outside the table
    stated labels      a `FileLabel` for each name and text outside the table, such as `lot, A7`
    spellings          the `Spellings` of each column of labels that was read as numbers, by header
    time               the header of the column that was turned from time stamps into elapsed time
    parts              the header of the column that names each row's sheet or block
    labels             the headers of the columns by which the table was split into experiments
    ramps              the headers of the columns that were given as ramps
    is_reshaped        present once the table has been joined or renamed, which makes its units less certain
    former units, former conditions, former ramps
                       what pandas work seems to have dropped, which leads only to a warning
"""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, TypedDict

import numpy as np
import pandas as pd

_ROUNDING = 1e-9
"""The relative difference within which a number is still the one that was read."""
_ROUNDING_OF_LARGEST = np.finfo(float).eps * 1e3
"""A further allowance, relative to the column's largest number, for values near zero that come from a subtraction."""
_NEAR_SHARE_OF_RANGE, _NEAR_SHARE_OF_SIZE = 0.25, 0.1
"""Edited numbers may lie outside those that were read by these shares of their range and size, and still be alike."""


class FileCondition(TypedDict):
    """A name and a number from a line outside the table. A table's `attrs["conditions"]` lists them."""

    name: str
    value: float | None
    """None where the number, or which rows it holds for, is not clear."""
    unit: str | None
    place: str
    is_plain: bool
    """Whether it is plainly meant as a quantity, so that a model without it is worth a warning."""
    is_remark: bool
    """Whether it is in a comment and has no unit. It may then be a mere note, so it is never applied."""
    part: str | None
    """The sheet or block that it holds for, in a table that joins several."""


class FileLabel(TypedDict):
    """A name and a text from a line above the table, which may say what group a run is in."""

    name: str
    text: str
    part: str | None
    """The sheet or block that it holds for, in a table that joins several."""


@dataclass(frozen=True, eq=False)
class Reading:
    """A column's numbers as they were read from a file, which tell later whether its unit still holds.

    Attributes:
        header: The column's present name.
        unit: The unit that the file gave it, if any.
        values: Its distinct finite numbers, in rising order.
    """

    header: str
    unit: str | None
    values: Any

    @classmethod
    def of(cls, header: str, unit: str | None, values: Any) -> "Reading":
        """The reading of an array of floats in any order, which may have NaNs."""
        return cls(header, unit, np.unique(values[np.isfinite(values)]))

    def has(self, values: Any) -> Any:
        """For each of these values, whether it is one that was read, but for rounding."""
        if not len(self.values):
            return np.zeros(len(values), bool)
        slack = _ROUNDING * np.abs(values) + _ROUNDING_OF_LARGEST * np.abs(self.values[[0, -1]]).max()
        return np.searchsorted(self.values, values - slack) < np.searchsorted(self.values, values + slack, "right")

    def is_near(self, values: Any) -> bool:
        """Whether these values are of the size of those read, as after averaging or taking off a baseline."""
        if not len(self.values):
            return False
        low, high = self.values[[0, -1]]
        margin = _NEAR_SHARE_OF_SIZE * max(abs(low), abs(high))
        slack = _NEAR_SHARE_OF_RANGE * (high - low) + margin
        values = values[np.isfinite(values)]
        is_outside = (values < low - slack) | (values > high + slack)
        return not is_outside.any() and bool((np.abs(values) >= margin).any())

    def is_shifted(self, values: Any) -> bool:
        """Whether these values are the lowest or the highest of those read, plus one constant."""
        distinct = np.unique(values[np.isfinite(values)])
        if not 1 < len(distinct) <= len(self.values):
            return False
        slack = _ROUNDING * np.ptp(distinct) + _ROUNDING_OF_LARGEST * np.abs(self.values[[0, -1]]).max()
        ends = self.values[: len(distinct)], self.values[-len(distinct) :]
        return any(np.ptp(distinct - end) <= slack for end in ends)

    def distance(self, values: Any) -> float:
        """How far the ends of these values lie from the ends of those read."""
        values = np.where(np.isinf(values), np.nan, values)
        return float(abs(np.nanmin(values) - self.values[0]) + abs(np.nanmax(values) - self.values[-1]))


def are_among(values: Any, readings: Sequence[Reading]) -> bool:
    """Whether every number is in one of the readings."""
    values = values[np.isfinite(values)]
    return bool(readings) and bool(np.any([reading.has(values) for reading in readings], axis=0).all())


class Origin(str):
    """A file's name, with the line of each row by its label. It lives in a table's `attrs["file"]`.

    It is text so that whatever writes `attrs` as JSON still can.
    """

    lines: Sequence[int] = ()
    readings: Sequence[Reading] = ()

    def __deepcopy__(self, memo: Any) -> "Origin":
        return self  # pandas copies attrs at every operation


class Spellings(dict[str, str]):
    """How the labels of a column of numbers were typed, such as `{"1": "01"}`. `attrs["spellings"]` has them by header.

    It is never changed, so that copies of a table can share it.
    """

    def __deepcopy__(self, memo: Any) -> "Spellings":
        return self


def origin(source: str, lines: Sequence[int], readings: Sequence[Reading] = ()) -> Origin:
    """The `Origin` of a table whose row with the label `k` was read from line `lines[k]` of the file `source`."""
    file = Origin(source)
    file.lines, file.readings = lines, readings
    return file


def readings_in(attrs: Any) -> Sequence[Reading]:
    """The readings in a table's `attrs`, if it has any."""
    return getattr(attrs.get("file"), "readings", ())


def with_readings(attrs: Any, readings: Sequence[Reading]) -> dict[str, Any]:
    """A copy of a table's `attrs` with other readings."""
    source = attrs.get("file", "the table")
    return {**attrs, "file": origin(source, getattr(source, "lines", ()), readings)}


def place(table: pd.DataFrame, row: int) -> str:
    """Where the row at this position is, for a message: its file and line if they are known, or else its label."""
    label, source = table.index[row], table.attrs.get("file")
    if isinstance(source, Origin) and isinstance(label, Integral) and 0 <= int(label) < len(source.lines):
        return f"{source}, line {source.lines[int(label)]}"
    return f"row {label}"
