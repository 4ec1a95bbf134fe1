"""Compares a table's numbers with those that were read, to tell whether a unit was lost or has gone stale.

Some pandas work leaves no trace of a table's `attrs`, as when a plain table is the left side of a `merge`, or a ramp is
assigned to a column. So the numbers of the latest ramps, and of the latest files with units or conditions, are
remembered here. That memory only ever leads to a warning.
"""

from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mechfit.data.censored import numeric_columns
from mechfit.data.headers import initial_of, split_unit
from mechfit.data.origin import FileCondition, Origin, Reading, are_among, readings_in, with_readings

_MOST_TABLES = 32
"""How many tables, and how many ramps, are remembered."""
_MOST_NUMBERS = 5_000_000
"""Older tables are forgotten beyond this, which is 40 MB."""
_FEWEST_SHARED = 2
"""So many shared numbers of three digits or more show that two tables have one source. Round ones show nothing."""
_OVERLAP = 0.9
"""One table is taken to be cut from another if this share of its numbers that are not round is in the other."""
_SMALLEST = 1e-300
"""Smaller numbers are passed over, since the power of ten that scales them could underflow."""
_DIGIT_ROUNDING = 1e-6
"""A number is round if, scaled to two digits before the point, it is this near to a whole number."""


class _RememberedTable(NamedTuple):
    """What is kept of a table that `read_table` returned. `readings` are those of its columns with units."""

    readings: Sequence[Reading]
    distinctive: Reading
    """The numbers of all its columns that are not round."""
    conditions: Sequence[FileCondition]


_latest_tables: deque[_RememberedTable] = deque(maxlen=_MOST_TABLES)
_unused_ramps: deque[pd.Series] = deque(maxlen=_MOST_TABLES)
"""The latest ramps that no experiment has in its `conditions`. One assigned to a column leaves no other trace."""


def remember(table: pd.DataFrame) -> None:
    """Note the numbers of a table that has just been read, if it has units or conditions.

    A column without a unit gets a reading too if a line states its initial value, which holds only for those numbers.
    """
    units = {header: unit_of(table, header) for header in table.columns}
    conditions = table.attrs.get("conditions", [])
    if not any(units.values()) and not conditions:
        return
    columns = numeric_columns(table)
    states = {initial_of(split_unit(line["name"])[0]) for line in conditions}
    readings = [
        Reading.of(header, units[header], values)
        for header, values in columns.items()
        if units[header] or header in states
    ]
    table.attrs = with_readings(table.attrs, readings)
    with_units = [reading for reading in readings if reading.unit]
    _latest_tables.append(_RememberedTable(with_units, _distinctive(list(columns.values())), conditions))
    while (
        len(_latest_tables) > 1
        and sum(len(remembered.distinctive.values) for remembered in _latest_tables) > _MOST_NUMBERS
    ):
        _latest_tables.popleft()


def remember_ramp(ramp: pd.Series) -> None:
    """Note a new ramp that could be assigned to a column, because its index is of row numbers or has a name."""
    index = ramp.index
    is_alignable = index.is_unique and (index.name is not None or index.dtype.kind in "iu")
    if is_alignable and ramp.dtype.kind in "fiu" and len(ramp) <= _MOST_NUMBERS / _MOST_TABLES:
        _unused_ramps.append(pd.Series(ramp.to_numpy(float, copy=True, na_value=np.nan), index))


def forget_ramp(ramp: pd.Series) -> None:
    """Note that an experiment has received this ramp in its `conditions`."""
    if _unused_ramps and ramp.dtype.kind in "fiu":
        values = ramp.to_numpy(float, na_value=np.nan)
        others = [other for other in list(_unused_ramps) if not np.array_equal(other, values, equal_nan=True)]
        _unused_ramps.clear()
        _unused_ramps.extend(others)


def _holds_unused_ramp(values: Any, rows: pd.Index) -> bool:
    """Whether a column has the values of a remembered ramp: all of them, or those of the table's remaining rows."""
    for ramp in list(_unused_ramps):
        is_cut = len(ramp) > len(values) and ramp.index.dtype == rows.dtype
        if np.array_equal(ramp.reindex(rows) if is_cut else ramp, values, equal_nan=True):
            return True
    return False


def _remembered_conditions(columns: list[Any]) -> Sequence[FileCondition]:
    """The conditions of the latest table that these columns were cut from, or that they contain."""
    candidates = [table for table in reversed(list(_latest_tables)) if table.conditions]
    values = _distinctive(columns if candidates else []).values
    for table in candidates:
        shared = np.isin(values, table.distinctive.values).sum()
        if shared >= max(_FEWEST_SHARED, _OVERLAP * min(len(values), len(table.distinctive.values))):
            return table.conditions
    return []


def unit_of(table: pd.DataFrame, header: str) -> str | None:
    """A column's unit: from a row of units, or else from its header."""
    return table.attrs.get("units", {}).get(header) or split_unit(header)[1]


def checked_attrs(table: pd.DataFrame) -> dict[str, Any]:
    """The `attrs` of one experiment's table, with what its numbers show.

    Readings are kept only for the columns that have been edited since, or that mix units. `former units` has the unit
    that a column's numbers were read in, if the column now has none. Likewise, `former conditions` are the lines that
    stood above those numbers, and `former ramps` the headers of columns that were assigned a ramp.
    """
    attrs, readings = dict(table.attrs), readings_in(table.attrs)
    if not (readings or _latest_tables or _unused_ramps):
        return attrs
    columns = numeric_columns(table)
    units = dict(attrs.get("units", {}))
    edited: list[Reading] = []
    for header, values in columns.items():
        of_column = [reading for reading in readings if reading.header == header]
        if any(reading.unit == unit_of(table, header) for reading in of_column):
            fitting = _units_that_fit(values, of_column)
            if len(fitting) != 1:
                edited += of_column
            elif header in units:
                units[header] = fitting[0]
    if units:
        attrs["units"] = units
    if former := _former_units(table, columns):
        attrs["former units"] = attrs.get("former units", {}) | former
    if "file" not in attrs and (lines := _remembered_conditions(list(columns.values()))):
        attrs.setdefault("former conditions", list(lines))
    if ramps := [header for header, values in columns.items() if _holds_unused_ramp(values, table.index)]:
        attrs["former ramps"] = ramps
    return with_readings(attrs, edited) if readings else attrs


def _units_that_fit(values: Any, readings: Sequence[Reading]) -> list[str | None]:
    """Each unit in which all of these values were read."""
    units = dict.fromkeys(reading.unit for reading in readings)
    return [unit for unit in units if are_among(values, [reading for reading in readings if reading.unit == unit])]


def _former_units(table: pd.DataFrame, columns: dict[str, Any]) -> dict[str, str | None]:
    """For each numeric column without a unit, the one that its numbers were read in, if they are recognised."""
    unitless = {header: values for header, values in columns.items() if not unit_of(table, header)}
    readings = [reading for reading in readings_in(table.attrs) if reading.unit]
    if unitless and (not isinstance(table.attrs.get("file"), Origin) or table.attrs.get("is_reshaped")):
        readings += _remembered_readings(list(columns.values()))
    return {
        header: reading.unit
        for header, values in unitless.items()
        for reading in readings
        if _is_taken_from(values, reading, is_renamed=reading.header != header)
    }


def recalled_units(table: pd.DataFrame) -> dict[str, str]:
    """Guess the units of a table that surely had some, as after a rolling mean, from like columns read before."""
    columns = numeric_columns(table)
    readings = [
        reading for remembered in list(_latest_tables) for reading in remembered.readings if reading.header in columns
    ]
    return {r.header: str(r.unit) for r in readings if r.is_near(columns[r.header])}


def attrs_of_record(series: pd.Series) -> dict[str, Any]:
    """The `attrs` of an input given as a Series, whose name and whose index's name may each have a unit.

    A Series keeps those through any arithmetic, and numbers in a call are meant to be in the model's units. So a
    unit is certain only if the numbers are as they were read. Any other that may still hold is a former unit.
    """
    attrs = series.attrs
    record_attrs = {
        key: attrs[key] for key in ("is_meant", "is_by_row", "record units", "former record units") if key in attrs
    }
    if "record units" in record_attrs or "former record units" in record_attrs:  # an experiment has checked it already
        return record_attrs
    for role, name, values in (("time", series.index.name, series.index), ("value", series.name, series)):
        if isinstance(name, str) and (unit := attrs.get("units", {}).get(name) or split_unit(name)[1]):
            known = [reading for reading in readings_in(attrs) if (reading.header, reading.unit) == (name, unit)]
            numbers = values.to_numpy(float)
            if are_among(numbers, known):
                record_attrs.setdefault("record units", {})[role] = unit
            elif not known or any(reading.is_near(numbers) for reading in known):
                record_attrs.setdefault("former record units", {})[role] = unit
    return record_attrs


def _distinctive(columns: list[Any]) -> Reading:
    """The numbers in these columns that have three significant digits or more, and so rarely agree by chance."""
    values = np.concatenate([np.zeros(0), *columns])
    values = values[np.isfinite(values) & (np.abs(values) > _SMALLEST)]
    digits = values / 10.0 ** (np.floor(np.log10(np.abs(values))) - 1)
    return Reading.of("", None, values[np.abs(digits - np.round(digits)) > _DIGIT_ROUNDING])


def _remembered_readings(columns: list[Any]) -> list[Reading]:
    """The readings of every remembered table that shares distinctive numbers with these columns."""
    values = _distinctive(columns).values
    return [
        reading
        for remembered in list(_latest_tables)
        if np.isin(values, remembered.distinctive.values).sum() >= _FEWEST_SHARED
        for reading in remembered.readings
    ]


def _is_taken_from(values: Any, reading: Reading, is_renamed: bool) -> bool:
    """Whether a column holds some of the numbers that were read and no others, or all of them among others."""
    column = Reading.of("", None, values)
    shared = column.values[reading.has(column.values)]
    if is_renamed and len(_distinctive([shared]).values) < _FEWEST_SHARED:  # round numbers may agree by chance
        return len(shared) == len(column.values) == len(reading.values) > 0
    return len(shared) > 0 and len(shared) in (len(column.values), len(reading.values))
