"""Checks that what a user gave as a number is one."""

import math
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
