"""From a long table, with a column of names and a column of values, to a wide one."""

import numpy as np
import pandas as pd

from mechfit.data.censored import is_censored
from mechfit.data.headers import find_header, split_unit
from mechfit.data.io.labels import as_label
from mechfit.data.origin import origin, place
from mechfit.errors import DataError, listing, suggestion

NAME_HEADERS = ("name", "variable", "species", "component", "compound", "analyte", "response", "quantity", "tag")
"""The headers by which the column of names is known without a hint."""


def widened(table: pd.DataFrame, long: tuple[str, ...] | bool) -> pd.DataFrame:
    """A long table with a column for each of its names. Any other table is returned as it is.

    `long` holds the headers of the names and of the values. With True, a table is long if its headers say so. Rows that
    agree in all other columns are one sample, and become one row. A name that comes again begins a replicate row.
    """
    headers = table.columns.tolist()
    if (long_headers := _long_headers(table, long)) is None:
        return table
    name_header, value_header = long_headers
    if (nameless := (table[name_header].isna() & table[value_header].notna()).to_numpy()).any():
        raise DataError(f"{place(table, int(nameless.argmax()))}: there is a value with no '{name_header}'.")
    table = table[table[name_header].notna().to_numpy()]
    unit_header = find_header("unit", headers) or find_header("units", headers)
    keys = [header for header in headers if header not in (name_header, value_header, unit_header)]
    labels = np.array([as_label(str(cell)) for cell in table[name_header]], object)
    sample = table.groupby(keys, sort=False, dropna=False).ngroup().to_numpy() if keys else np.zeros(len(table), int)
    replicate = pd.Series(sample).groupby([sample, labels]).cumcount().to_numpy()
    wide_row = pd.factorize(sample * len(table) + replicate)[0]
    first_rows = np.unique(wide_row, return_index=True)[1]

    wide = table[keys].iloc[first_rows].copy()
    units = dict(table.attrs.get("units", {}))
    shared_unit = units.pop(value_header, None) or split_unit(value_header)[1]
    for label in dict.fromkeys(labels):
        if label in keys:
            raise DataError(f"'{label}' is both a column and one of the names in '{name_header}'. Rename one of them.")
        long_rows = np.flatnonzero(labels == label)
        wide[label] = (
            pd.Series(table[value_header].to_numpy()[long_rows], wide_row[long_rows])
            .reindex(range(len(wide)))
            .to_numpy()
        )
        stated = table[unit_header].iloc[long_rows].dropna().astype(str).unique().tolist() if unit_header else []
        if len(stated) > 1:
            raise DataError(f"'{label}' is given in several units, {listing(stated)}. Convert them to one.")
        if stated or shared_unit:
            units[label] = stated[0] if stated else shared_unit
    wide.attrs = {**table.attrs, **({"units": units} if units else {})}
    if lines := list(getattr(table.attrs.get("file"), "lines", ())):
        wide.attrs["file"] = origin(table.attrs["file"], [lines[row] for row in wide.index if row in range(len(lines))])
    return wide.reset_index(drop=True)


def _long_headers(table: pd.DataFrame, long: tuple[str, ...] | bool) -> tuple[str, str] | None:
    """The headers of the names and of the values, or None if the table is to stay as it is."""
    headers = table.columns.tolist()
    if not isinstance(long, bool):
        return _require(long[0], headers), _require(long[1], headers)
    if not long or not any("value" in header.lower() for header in headers):
        return None
    candidates = [find_header(name, headers) for name in NAME_HEADERS]
    names = [header for header in candidates if header and table[header].dtype.kind not in "fiub"]
    names = [header for header in names if not is_censored(table[header])]
    if not names or (value := find_header("value", headers)) is None:
        return None
    if len(names) > 1:
        raise DataError(f"Which of {listing(names)} names the values? Say so with long=(name column, value column).")
    return names[0], value


def _require(name: str, headers: list[str]) -> str:
    if (header := find_header(name, headers)) is None:
        raise DataError(f"long names the column '{name}', which is not there. {suggestion(name, headers)}")
    return header
