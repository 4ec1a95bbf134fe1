"""A DataFrame that keeps its units, and a Series that stays a ramp.

Both facts live in `attrs`, which pandas drops in most operations that build a new object. These subclasses use the
hooks that pandas has for the purpose. What they cannot follow, `mechfit.data.unit_tracking` notices.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any, Self

import pandas as pd

from mechfit.data.censored import floats_of
from mechfit.data.headers import split_unit
from mechfit.data.numbers import numbers_and_sides
from mechfit.data.origin import FileCondition, Reading, Spellings, are_among, origin, readings_in, with_readings
from mechfit.errors import warn


class Ramp(pd.Series):
    """Values by time that are joined by straight lines. Whatever is computed from one is a ramp too."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.attrs["ramp"] = True

    @property
    def _constructor(self) -> type["Ramp"]:
        return Ramp

    def __finalize__(self, other: Any, method: str | None = None, **kwargs: Any) -> Self:
        super().__finalize__(other, method, **kwargs)
        self.attrs["ramp"] = True
        return self


class AnnotatedFrame(pd.DataFrame):
    """A table whose units and conditions follow it through `concat`, `merge`, `rename` and the like."""

    attrs: dict[str, Any]

    @property
    def _constructor(self) -> Callable[..., "AnnotatedFrame"]:
        def construct(*args: Any, **kwargs: Any) -> AnnotatedFrame:
            table = AnnotatedFrame(*args, **kwargs)
            table.attrs = deepcopy(self.attrs)
            return table

        return construct

    def __finalize__(self, other: Any, method: str | None = None, **kwargs: Any) -> Self:
        """pandas calls this on the result of each operation, to pass on the `attrs` of its operands."""
        before = self.attrs
        super().__finalize__(other, method, **kwargs)
        if method == "concat":
            tables = list(getattr(other, "input_objs", None) or other.objs)  # pandas 3 renamed it
            self.attrs = _joined_attrs(tables, is_stacked=len(self) > max(map(len, tables)))
        elif method in ("merge", "rename"):  # the columns have their new names by now, and `other` has the old ones
            self.attrs = before
        return self

    def __setattr__(self, name: str, value: Any) -> None:
        """Every way to rename columns ends in an assignment to `columns`."""
        before = self.columns if name == "columns" else None
        super().__setattr__(name, value)
        if before is not None and before.nlevels == self.columns.nlevels == 1 and not before.equals(self.columns):
            self.attrs = renamed(self.attrs, dict(zip(before, self.columns, strict=True)))


def annotated(table: pd.DataFrame) -> pd.DataFrame:
    """The table as an `AnnotatedFrame`, if it has anything to keep."""
    if not any(table.attrs.get(key) for key in ("units", "conditions", "spellings")):
        return table
    frame = AnnotatedFrame(table)
    frame.attrs = table.attrs
    return frame


def renamed(attrs: Mapping[str, Any], names: Mapping[Any, Any]) -> dict[str, Any]:
    """The `attrs` of a table after its columns are renamed. `names` maps each old header to its new one."""
    # A unit lapses if another column takes over its header, or if the column's new name states a unit itself.
    lapsed = set(names.values()) - set(names)
    lapsed |= {old for old, new in names.items() if old != new and split_unit(str(new))[1]}
    units = {names.get(header, header): unit for header, unit in attrs.get("units", {}).items() if header not in lapsed}
    readings = [
        replace(reading, header=names.get(reading.header, reading.header))
        for reading in readings_in(attrs)
        if reading.header not in lapsed
    ]
    changed = {**with_readings(attrs, readings), "units": units}
    if "spellings" in attrs:
        changed["spellings"] = {names.get(header, header): typed for header, typed in attrs["spellings"].items()}
    if "time" in attrs:
        changed["time"] = names.get(attrs["time"], attrs["time"])
    if units != attrs.get("units", {}):
        changed["is_reshaped"] = True
    return changed


def _joined_attrs(tables: Sequence[pd.DataFrame | pd.Series], is_stacked: bool) -> dict[str, Any]:
    """The `attrs` of tables that are stacked, or else set side by side.

    A column whose tables disagree keeps the readings of each, so that its numbers can still tell which unit is theirs.
    A condition that only some of the stacked tables state loses its value.
    """
    attrs = deepcopy(tables[0].attrs)
    if all(table.attrs == attrs and table.attrs.get("file") is attrs.get("file") for table in tables[1:]):
        return attrs
    units: dict[str, str] = {}
    readings: dict[Reading, None] = {}
    for table in tables:
        for reading in _current_readings(table):
            units.setdefault(reading.header, str(reading.unit))
            readings[reading] = None
    attrs = {key: value for key, value in attrs.items() if key in ("time", "parts", "labels")}
    attrs |= joined_spellings(tables)
    attrs |= {"file": origin("the table", (), list(readings)), "units": units, "is_reshaped": True}
    if conditions := _joined_conditions(tables, is_stacked):
        attrs["conditions"] = conditions
    stated = [table.attrs.get("stated labels", []) for table in tables]
    if shared := [line for line in stated[0] if not is_stacked or all(line in lines for lines in stated)]:
        attrs["stated labels"] = shared
    return attrs


def _joined_conditions(tables: Sequence[pd.DataFrame | pd.Series], is_stacked: bool) -> list[FileCondition]:
    """Each distinct condition once. It keeps its value only if it holds for all the rows."""
    by_table = [
        {(line["name"], line["value"], line["unit"], line["part"]): line for line in table.attrs.get("conditions", [])}
        for table in tables
    ]
    distinct = {key: line for lines in by_table for key, line in lines.items()}
    return [
        line if not is_stacked or all(key in lines for lines in by_table) else line | {"value": None}
        for key, line in distinct.items()
    ]


def joined_spellings(tables: Sequence[pd.DataFrame | pd.Series]) -> dict[str, Any]:
    """The entry `spellings` for the `attrs` of joined tables, if any has one. Labels that merge get a warning."""
    joined: dict[str, Spellings] = {}
    for table in tables:
        for header, spellings in table.attrs.get("spellings", {}).items():
            known = joined.setdefault(header, Spellings())
            if merged := [number for number, text in spellings.items() if known.setdefault(number, text) != text]:
                warn(
                    f"The labels '{known[merged[0]]}' and '{spellings[merged[0]]}' in '{header}' were read as one "
                    f"number. To keep them apart, read the tables with text=['{header}']."
                )
    return {"spellings": joined} if joined else {}


def attrs_of_columns(columns: Mapping[Any, pd.Series]) -> dict[str, Any]:
    """The `attrs` of a table that is made of these Series, under these names.

    A Series keeps its name and `attrs` through any arithmetic, so a unit comes along only if the numbers are as read.
    The conditions of its file do not come along: they become former conditions, which lead only to a warning.
    """
    units: dict[Any, str] = {}
    conditions: dict[Any, Any] = {}
    for header, column in columns.items():
        readings = [reading for reading in readings_in(column.attrs) if reading.header == column.name]
        unit = column.attrs.get("units", {}).get(column.name)
        values = floats_of(column) if unit and column.dtype.kind in "fO" else None
        if unit and values is not None and are_among(values, [r for r in readings if r.unit == unit]):
            units[header] = unit
        conditions |= {(line["name"], line["value"], line["part"]): line for line in column.attrs.get("conditions", ())}
    attrs = {
        "units": units,
        "is_reshaped": bool(units),
        "former conditions": list(conditions.values()),
        "ramps": [str(header).strip() for header, column in columns.items() if "ramp" in column.attrs],
    }
    return {key: value for key, value in attrs.items() if value}


def _current_readings(table: pd.DataFrame | pd.Series) -> Iterable[Reading]:
    """The readings of each column that has a unit. Where the user has set the unit, they are of today's numbers."""
    columns = {table.name: table} if isinstance(table, pd.Series) else table
    for header, unit in table.attrs.get("units", {}).items():
        known = [reading for reading in readings_in(table.attrs) if reading.header == header]
        if header in columns or header in table.index.names:
            if any(reading.unit == unit for reading in known):
                yield from known
            elif header in columns and getattr(columns[header], "ndim", 2) == 1:
                yield Reading.of(header, unit, numbers_and_sides(columns[header].to_numpy())[0])
