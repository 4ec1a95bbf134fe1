"""`read_table`, and the steps that bring a file, a DataFrame or a dict to the one form that mechfit works with."""

import os
from collections.abc import Mapping, Sequence
from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd

from mechfit.data.frames import AnnotatedFrame, annotated, attrs_of_columns, joined_spellings, renamed
from mechfit.data.headers import find_header
from mechfit.data.io.file_tables import NamedTable, read_parts
from mechfit.data.io.labels import as_label, labels_in
from mechfit.data.io.limits_in_tables import with_limits_read
from mechfit.data.io.long_to_wide import widened
from mechfit.data.io.read_options import Hints, refusing_unknown_options
from mechfit.data.io.timestamps import TimeStamps, stamp_columns
from mechfit.data.origin import origin
from mechfit.data.unit_tracking import checked_attrs, recalled_units, remember
from mechfit.errors import DataError, listing

PARTS = "experiment"
"""The column that `read_table` adds to a file of several sheets or blocks."""


@refusing_unknown_options
def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    names: Sequence[str] | None = None,
    comment: str | None = None,
    missing: str | Sequence[str] | None = None,
    text: str | Sequence[str] | None = None,
    long: tuple[str, str] | bool = True,
    time_unit: str | None = None,
    time_origin: Any = None,
    time_format: str | None = None,
    dayfirst: bool | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, whitespace-separated, xlsx, xls or ods file, as people save them.

    The keywords are hints, needed only where the file is ambiguous. One that has no effect is named in a warning.

    Args:
        path: The file. It may be compressed, with the further ending `.gz`, `.bz2` or `.xz`.
        sheet: One sheet of a workbook, by name or by position from 0.
        encoding: The text encoding, such as `"cp1252"`.
        sep: The character between cells, or `" "` for any blanks.
        decimal: The decimal mark, `"."` or `","`.
        header: The header's line, counted from 1.
        names: The columns' names, in place of the header or where there is none.
        comment: The characters that open a comment line. By default `#%!*`.
        missing: More texts that mean a missing value, such as `["<0.01", "-999"]`.
        text: Columns to keep as words.
        long: The `(name, value)` columns of a long table, or False to leave such a table long.
        time_unit: `"ms"`, `"s"`, `"min"`, `"h"` or `"d"`. Time stamps become elapsed time in that unit.
        time_origin: The stamp of time zero, or a column that holds it. By default, the first stamp.
        time_format: A `strptime` format for the stamps.
        dayfirst: Whether 01/02 is in February.

    Returns:
        The table, with numbers as floats. A column with limits holds objects: floats, and texts such as `"<0.03"`.
        A file of several sheets or blocks gets a first column, `experiment`, with their names. A row of units goes to
        `attrs["units"]`, and lines such as `T (K), 330` above the table to `attrs["conditions"]`.

    Raises:
        DataError: The file cannot be read, or is ambiguous. The message names the place and the hint to give.

    Examples:
        >>> import mechfit as mf
        >>> from pathlib import Path
        >>> _ = Path("run.csv").write_text("t;A\\nmin;mol/L\\n1;0,5\\n2;0,25\\n")
        >>> table = mf.read_table("run.csv")
        >>> table.to_dict("list"), table.attrs["units"]
        ({'t': [1.0, 2.0], 'A': [0.5, 0.25]}, {'t': 'min', 'A': 'mol/L'})
    """
    hints = Hints.of(
        sheet=sheet,
        encoding=encoding,
        sep=sep,
        decimal=decimal,
        header=header,
        names=names,
        comment=comment,
        missing=missing,
        text=text,
        long=long,
        time_unit=time_unit,
        time_origin=time_origin,
        time_format=time_format,
        dayfirst=dayfirst,
    )
    parts = [NamedTable(name, with_elapsed_time(table, hints)[0]) for name, table in parts_of(path, hints)]
    hints.warn_of_unused()
    table = parts[0].table if len(parts) == 1 else _joined(parts)
    remember(table)
    return annotated(table)


def parts_of(data: Any, hints: Hints, labels: Sequence[str] = ()) -> list[NamedTable]:
    """The tables in a file, a DataFrame or a dict of columns, as private copies in wide form.

    `labels` are the columns that will split them into experiments.
    """
    if isinstance(data, str | os.PathLike):
        parts = read_parts(data, hints, labels)
    else:
        parts = [NamedTable(None, with_limits_read(_copied(data), hints, labels))]
    for name in hints.text:
        if any(find_header(name, table.columns) for _, table in parts):
            hints.use("text", entry=name)
    return [NamedTable(name, _in_wide_form(table, hints, labels)) for name, table in parts]


def _in_wide_form(table: pd.DataFrame, hints: Hints, labels: Sequence[str]) -> pd.DataFrame:
    """Of the columns that a long table is spread over, only those with limits hold objects."""
    wide = widened(table, hints.long)
    return table if wide is table else with_limits_read(wide, hints, labels)


def with_elapsed_time(table: pd.DataFrame, hints: Hints, groups: Sequence[Any] | None = None) -> list[pd.DataFrame]:
    """Each group of rows as a table, with any time stamps counted from that group's start.

    A group is an array of rising row positions. By default, all the rows are one.
    """
    tables = [table] if groups is None else [_rows_of(table, rows) for rows in groups]
    headers = stamp_columns(table, hints)
    if not headers or (hints.time_unit is None and len(headers) > 1):
        return tables
    times = TimeStamps(table, headers, hints)  # even without a unit, it finds what is wrong with the stamps
    if hints.time_unit is None:
        return tables
    hints.use("time_unit")
    for k, rows in enumerate([np.arange(len(table))] if groups is None else groups):
        tables[k] = tables[k].drop(columns=[header for header in headers if header != times.header])
        tables[k][times.header] = times.elapsed(rows)
        tables[k].attrs = {
            **table.attrs,
            "time": times.header,
            "units": {**table.attrs.get("units", {}), times.header: hints.time_unit},
        }
    return tables


def _rows_of(table: pd.DataFrame, rows: Any) -> pd.DataFrame:
    """The rows at these rising positions. Adjacent ones are taken as a slice, which costs pandas far less."""
    first, last = int(rows[0]), int(rows[-1])
    return table.iloc[slice(first, last + 1) if last - first < len(rows) else rows]


def _joined(parts: list[NamedTable]) -> pd.DataFrame:
    """Stack the sheets or blocks of a file, under a first column with their names."""
    units: dict[str, str] = {}
    for _, table in parts:
        for header, unit in table.attrs.get("units", {}).items():
            if units.setdefault(header, unit) != unit:
                raise DataError(
                    f"{table.attrs['file']} has '{header}' in {unit}, and an earlier table has it in {units[header]}. "
                    "Use read_experiments, which keeps the tables apart."
                )
    joined = pd.concat([table for _, table in parts], ignore_index=True)
    parts_header = PARTS if PARTS not in joined else f"{PARTS} (part)"
    joined.insert(0, parts_header, [name for name, table in parts for _ in range(len(table))], allow_duplicates=True)
    sources = {str(table.attrs["file"]) for _, table in parts}
    lines = [table.attrs["file"].lines[row] for _, table in parts for row in table.index]
    joined.attrs = {**parts[0].table.attrs, "parts": parts_header}
    if units:
        joined.attrs["units"] = units
    joined.attrs |= joined_spellings([table for _, table in parts])
    joined.attrs["file"] = origin(min(sources).partition(", sheet '")[0] if len(sources) > 1 else sources.pop(), lines)
    for key in ("conditions", "stated labels"):
        if stated := [line | {"part": name} for name, table in parts for line in table.attrs.get(key, ())]:
            joined.attrs[key] = stated
    return joined


def as_table(data: Any, text: Sequence[str] = ()) -> pd.DataFrame:
    """The one table of one experiment. The columns in `text` are left as they are written."""
    parts = parts_of(data, Hints(text=tuple(text)))
    table = parts[0].table
    parts_header = table.attrs.get("parts")
    names = table[parts_header].unique().tolist() if parts_header in table else [name for name, _ in parts]
    if len(names) > 1:
        raise DataError(f"The data hold several experiments, {listing(names)}. Read them with read_experiments.")
    table.attrs = checked_attrs(table)
    if parts_header in table and "conditions" in table.attrs:
        run = labels_in(table, parts_header)[0] if table[parts_header].notna().all() else None
        lines = table.attrs["conditions"]
        table.attrs["conditions"] = [line for line in lines if line["part"] is None or as_label(line["part"]) == run]
    return table


def _copied(data: Any) -> pd.DataFrame:
    """A private copy of a DataFrame or a dict, with text for headers and any named index as a column."""
    if isinstance(data, pd.DataFrame):
        table = pd.DataFrame(data, copy=True)
        is_stripped = isinstance(data, AnnotatedFrame) and not data.attrs
        table.attrs = {"former units": recalled_units(table)} if is_stripped else deepcopy(data.attrs)
    elif isinstance(data, Mapping):
        is_one_row = all(map(pd.api.types.is_scalar, data.values()))
        try:
            table = pd.DataFrame(dict(data), index=[0] if is_one_row else None)
        except (ValueError, TypeError) as error:
            raise DataError(f"The columns do not make a table: {error}.") from None
        series = {header: cells for header, cells in data.items() if isinstance(cells, pd.Series)}
        table.attrs = attrs_of_columns(series)
    else:
        raise DataError(f"data must be a DataFrame, a dict of columns or a path, not a {type(data).__name__}.")
    levels = [name for name in table.index.names if name is not None and name not in table.columns]
    if levels:
        table = table.reset_index(level=levels)
    headers = [str(header).strip() for header in table.columns.tolist()]
    if len(set(headers)) < len(headers):
        raise DataError(
            f"The table has two columns {listing(header for header in headers if headers.count(header) > 1)}."
        )
    if table.empty:
        raise DataError("The table is empty.")
    if headers != table.columns.tolist():
        if table.attrs.get("units"):
            table.attrs = renamed(table.attrs, dict(zip(table.columns, headers, strict=True)))
        table.columns = headers
    return table
