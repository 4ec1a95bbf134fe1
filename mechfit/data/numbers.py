"""Checks that what a user gave as a number is one."""

import math
import re
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mechfit.errors import DataError


def finite_number(label: str, value: Any) -> float:
    """`value` as a float, or an error that calls it `label`."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, Real | np.bool_) or not math.isfinite(value):
        raise DataError(f"{label} must be a finite number, not {value!r}.")
    return float(value)


def finite_numbers(label: str, values: Any) -> list[float]:
    """Each of the values as a float, or an error that calls the first wrong one `label`."""
    if type(values) is np.ndarray or isinstance(values, pd.Series | pd.Index):
        numbers = np.asarray(values)
        if numbers.ndim == 1 and numbers.dtype.kind in "fiu" and np.isfinite(numbers).all():
            return numbers.astype(float).tolist()
    return [finite_number(label, value) for value in values]


def sampling_times(label: str, values: Any) -> list[float]:
    """As `finite_numbers`, but a time may be infinity, which stands for the final steady state."""
    if isinstance(values, np.ndarray) and values.dtype.kind in "fiu" and np.isfinite(values).all():
        return finite_numbers(label, values)
    return [math.inf if isinstance(t, Real) and t == math.inf else finite_number(label, t) for t in values]


_LIMIT = re.compile(r"\s*([<>≤≥])=?\s*(\S+)\s*")


def numbers_and_sides(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A column as floats, with NaN for each cell that holds no number, and the side of each censored value.

    A cell such as "<0.03" gives its limit and the side −1, and ">100" gives the side 1. Any other has the side 0.
    """
    sides = np.zeros(len(cells), np.int8)
    if cells.dtype.kind in "fiub":
        return cells.astype(float), sides
    plain = np.array(cells, object)
    for row, cell in enumerate(plain):
        if isinstance(cell, str) and (limit := _LIMIT.fullmatch(cell)):
            plain[row], sides[row] = limit[2], 1 if limit[1] in ">≥" else -1
    return pd.to_numeric(pd.Series(plain), errors="coerce").to_numpy(float, na_value=np.nan, copy=True), sides
