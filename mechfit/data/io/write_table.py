"""`write_table` writes a table in the format that its file's name says, with its units and conditions."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from mechfit.data.censored import floats_of
from mechfit.data.headers import split_shape, split_unit
from mechfit.data.io.companion_file import write_companion
from mechfit.data.io.output_files import COMPRESSIONS, check_path, suffix_of, write_atomically
from mechfit.data.io.write_workbook import as_ods, as_xlsx
from mechfit.data.origin import readings_in
from mechfit.data.unit_tracking import checked_attrs
from mechfit.errors import DataError, warn

_SEPARATORS = {".csv": ",", ".txt": ",", ".dat": ",", ".tsv": "\t", ".tab": "\t"}
_WORKBOOKS: dict[str, Callable[[list[Any]], bytes]] = {".xlsx": as_xlsx, ".ods": as_ods}
FORMATS = {*_SEPARATORS, *_WORKBOOKS}
FOREIGN = {
    *(".xls", ".xlsm", ".xlsb", ".json", ".jsonl", ".xml", ".html", ".htm", ".md", ".tex", ".pdf", ".docx", ".yaml"),
    *(".parquet", ".feather", ".arrow", ".orc", ".h5", ".hdf", ".hdf5", ".nc", ".mat", ".npy", ".npz", ".pkl"),
    *(".pickle", ".dta", ".sav", ".db", ".sqlite", ".gz", ".bz2", ".xz", ".zst", ".zip", ".tar", ".png", ".svg"),
}
"""Endings that promise another format. Any other that is not in `FORMATS` gets CSV, with a warning."""
_COMMENT_STARTS = "'#%!*"
"""Text that begins so would be read back as a comment, or without its apostrophe."""
_FORMULA_STARTS = "=+-@\t\r"
"""A spreadsheet that opens a text file may run text that begins so as a formula."""


def write_table(table: pd.DataFrame | pd.Series, path: str | os.PathLike[str]) -> None:
    """Write a table as CSV, TSV, xlsx or ods, as the ending of the name says.

    The numbers are exact, and the text is safe to open in a spreadsheet. A text file has one header row and nothing
    above it. If the table was read with a row of units or with conditions, they go to a companion file,
    `<path>.mechfit.json`, where `read_table` finds them. A workbook holds them itself.

    Args:
        table: A DataFrame or a Series. Its index is written too, unless that is unnamed and holds whole numbers.
        path: The file, which is replaced only once the new one is whole. A further `.gz`, `.bz2` or `.xz`
            compresses it.

    Raises:
        DataError: The ending is that of another format, or the file cannot be written.

    Examples:
        >>> import mechfit as mf
        >>> import pandas as pd
        >>> mf.write_table(pd.DataFrame({"t": [1, 2], "A": [0.5, 0.25]}), "run.csv")
        >>> pd.read_csv("run.csv").to_dict("list")
        {'t': [1, 2], 'A': [0.5, 0.25]}
    """
    check_path(path, "write_table(table, path)")
    try:
        frame = _with_index_as_columns(pd.DataFrame(table))
    except (TypeError, ValueError):
        raise DataError(f"A {type(table).__name__} is no table. Give one of its tables, or use save.") from None
    compression = COMPRESSIONS.get(suffix_of(path))
    suffix = suffix_of(os.path.splitext(path)[0] if compression else path)
    if suffix and suffix not in FORMATS:
        problem = f"write_table writes .csv, .tsv, .xlsx and .ods files, and '{os.fspath(path)}' ends in '{suffix}'"
        if suffix in FOREIGN:
            raise DataError(f"{problem}. Choose one of those endings.")
        warn(f"{problem}. It is written as CSV.")
    if isinstance(table, pd.Series):
        _warn_of_losses(table)
    attrs = _attrs_to_write(frame, getattr(table, "attrs", {}))
    if suffix in _WORKBOOKS:
        content = _WORKBOOKS[suffix](_workbook_rows(frame, attrs))
    else:
        content = _as_text(frame, _SEPARATORS.get(suffix, ",")).encode("utf-8", "backslashreplace")
    write_atomically(path, compression.compress(content) if compression else content)
    if suffix not in _WORKBOOKS:
        write_companion(path, content, list(map(str, frame.columns)), attrs)


def as_csv(table: pd.DataFrame) -> str:
    """The text that `write_table` puts in a CSV file."""
    return _as_text(_with_index_as_columns(table), ",")


def _has_row_numbers(table: pd.DataFrame | pd.Series) -> bool:
    return table.index.name is None and table.index.dtype.kind in "iu"


def _with_index_as_columns(table: pd.DataFrame) -> pd.DataFrame:
    """A plain table without `attrs`, whose index need not be written."""
    plain = pd.DataFrame(table if _has_row_numbers(table) else table.reset_index(allow_duplicates=True))
    plain.attrs = {}
    return plain


def _warn_of_losses(series: pd.Series) -> None:
    """Warn if the file will not say that a Series is a ramp, or will lack an index that may hold its times."""
    if "ramp" in series.attrs and not split_shape(str(series.name))[1]:
        warn(f"The file will not say that this is a ramp. Name the Series '{series.name or 'name'} (ramp)'.")
    is_counted = series.index.equals(pd.RangeIndex(len(series)))
    if _has_row_numbers(series) and not is_counted and "file" not in series.attrs:
        warn(
            "The index of this Series is taken for row numbers, and is not written. If it holds times, name it with "
            "rename_axis('t'). If not, drop it with reset_index(drop=True)."
        )


def _as_text(table: pd.DataFrame, sep: str) -> str:
    safe = table.apply(lambda column: column if column.dtype.kind in "fiub" else column.map(_escaped))
    return safe.rename(columns=_escaped).to_csv(sep=sep, index=False, lineterminator="\n")


def _workbook_rows(table: pd.DataFrame, attrs: Mapping[str, Any]) -> list[list[Any]]:
    """The rows of a sheet: conditions, header, units and data. A condition that differs between runs is a column."""
    values_by_name: dict[str, dict[str | None, float | None]] = {}
    for line in attrs.get("conditions", ()):
        name = line["name"] if split_unit(line["name"])[1] or not line["unit"] else f"{line['name']} ({line['unit']})"
        values_by_name.setdefault(name, {})[line["part"]] = line["value"]
    rows: list[list[Any]] = []
    for name, by_part in values_by_name.items():
        if len(values := set(by_part.values())) == 1 and None not in values:
            rows.append([name, values.pop()])
        elif "parts" in attrs and name not in table:
            table = table.assign(**{name: table[attrs["parts"]].map(by_part).astype(float)})
        else:
            warn(f"'{name}' was stated above the table, but its value is not clear, so it is not written.")
    if rows:
        rows.append([])
    rows += [list(table.columns.get_level_values(level)) for level in range(table.columns.nlevels)]
    if units := attrs.get("units"):
        rows.append([f"[{units[header]}]" if header in units else None for header in table.columns])
    rows += table.astype(object).where(table.notna(), None).to_numpy().tolist()
    return [[_escaped(cell, _COMMENT_STARTS) for cell in row] for row in rows]  # a cell of text is never a formula


def _attrs_to_write(table: pd.DataFrame, attrs: dict[str, Any]) -> dict[str, Any]:
    """The `units` and `conditions` that a table has from its file, and the column, `parts`, that names its runs."""
    if "file" not in attrs or table.columns.nlevels > 1 or table.columns.has_duplicates:
        return {}
    conditions = [
        {key: line[key] for key in ("name", "value", "unit", "is_plain", "part")}
        for line in attrs.get("conditions", ())
        if (line["is_plain"] or line["value"] is not None) and not line["is_remark"]
    ]
    parts = attrs.get("parts") if conditions and attrs.get("parts") in table else None
    written = {"units": _current_units(table, attrs), "conditions": conditions, "parts": parts}
    return {key: value for key, value in written.items() if value}


def _current_units(table: pd.DataFrame, attrs: dict[str, Any]) -> dict[str, str]:
    """The units that the numbers are still in. That of elapsed time alone is the model's, and need not be kept."""
    annotated = pd.DataFrame(table.rename(columns=str))
    annotated.attrs = attrs
    attrs = checked_attrs(annotated)
    units = {header: unit for header, unit in attrs.get("units", {}).items() if header in table}
    for header in list(units):
        edited = [reading for reading in readings_in(attrs) if reading.header == header]
        is_mixed = len({reading.unit for reading in edited}) > 1
        if edited and (is_mixed or not any(reading.is_near(floats_of(table[header])) for reading in edited)):
            warn(
                f"The column '{header}' was read in '{units.pop(header)}', and has been changed since, so it is "
                "written without a unit. To keep one, put it in the header, as in 'name (unit)'."
            )
    return {} if list(units) == [attrs.get("time")] else units


def _escaped(cell: Any, starts: str = _FORMULA_STARTS + _COMMENT_STARTS) -> Any:
    """Put an apostrophe before text that begins with one of `starts`. `read_table` takes it off again."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(tuple(starts)) else cell
