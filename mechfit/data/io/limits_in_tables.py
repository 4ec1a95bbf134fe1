"""Reads the limits in a DataFrame or a dict as those in a file are read, so that both end in one form."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mechfit.data.censored import is_all_floats
from mechfit.data.headers import find_header
from mechfit.data.io.labels import is_identifier
from mechfit.data.io.number_formats import CellColumn
from mechfit.data.io.raw_cells import Cell, is_limit
from mechfit.data.io.read_options import Hints
from mechfit.errors import DataError


def with_limits_read(table: pd.DataFrame, hints: Hints, labels: Sequence[str]) -> pd.DataFrame:
    """The table with each column of numbers and limits in the form that `mechfit.data.censored` describes.

    The columns in `labels` or in `text=` stay as they are. So does one with a cell that cannot be read, since the model
    may have no use for it. The table is changed in place.
    """
    headers = [header for header, dtype in zip(table.columns, table.dtypes, strict=True) if dtype.kind in "OU"]
    names = (*labels, *hints.text, *table.attrs.get("labels", ()), table.attrs.get("parts", ""))
    kept = {find_header(name, table.columns) for name in names} if headers else set()
    for header in headers:
        if header not in kept and not is_identifier(header) and (cells := _read(table[header], hints)) is not None:
            table[header] = pd.Series(cells, table.index, cells.dtype)
    return table


def _read(column: pd.Series, hints: Hints) -> np.ndarray | None:
    """The cells of a column that holds limits or texts that `missing` lists, or None if it is to stay as it is."""
    if is_all_floats(column):
        return column.to_numpy(float)
    cells = column.tolist()
    listed = {entry.strip().lower() for entry in hints.missing}
    texts = {cell for cell in cells if isinstance(cell, str)}
    if not any(is_limit(text) or text.strip().lower() in listed for text in texts):
        return None
    read = CellColumn(list(map(_as_cell, cells)), hints, lambda _, problem: DataError(problem))
    try:
        return read.values(set(), ",") if read.is_numeric else None
    except DataError:
        return None


def _as_cell(value: Any) -> Cell:
    if isinstance(value, Real) and not isinstance(value, bool):
        return float(value)
    return "" if pd.isna(value) is True else str(value)
