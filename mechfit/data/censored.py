"""Columns that hold limits, such as `<0.03` for a value below a limit of detection.

Such a column has the dtype object. Its ordinary cells are floats, with NaN for an empty one. Each censored cell is a
text of `<` or `>` and then a number with a decimal point.
"""

import re
from typing import Any

import numpy as np
import pandas as pd

_LIMIT = re.compile(r"[<>]-?\d+(?:\.\d*)?(?:e[-+]?\d+)?", re.A)


def limit_text(side: str, limit: float) -> str:
    """The cell for a limit on the side `<` or `>`, with every digit of the number."""
    return side + repr(float(limit) + 0.0).removesuffix(".0")


def is_censored(cells: Any) -> bool:
    """Whether an array, a Series or an index has the form of a column with limits, and holds at least one."""
    if cells.dtype != object:
        return False
    has_limit = False
    for cell in np.asarray(cells):
        if not isinstance(cell, float):
            if not isinstance(cell, str) or not _LIMIT.fullmatch(cell):
                return False
            has_limit = True
    return has_limit


def floats_of(column: pd.Series) -> np.ndarray | None:
    """A column of numbers as floats, with each limit in place of its cell. It is None for any other column."""
    if column.dtype.kind in "fiu":
        return column.to_numpy(float, na_value=np.nan)
    if is_censored(column) or is_all_floats(column):
        return np.array([float(cell[1:]) if isinstance(cell, str) else cell for cell in column.to_numpy()], float)
    return None


def is_all_floats(column: pd.Series) -> bool:
    """Whether a column of objects holds only floats, as one with limits does once their rows are dropped."""
    return column.dtype == object and all(isinstance(cell, float) for cell in column.to_numpy())


def numeric_columns(table: pd.DataFrame) -> dict[str, np.ndarray]:
    """The floats of each column of numbers, with or without limits, by header."""
    plain = pd.DataFrame(table, copy=False)  # pandas would copy the attrs for every column
    return {header: values for header, column in plain.items() if (values := floats_of(column)) is not None}
