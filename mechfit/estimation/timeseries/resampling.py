"""Reads a table as evenly spaced series: an output, and inputs that may be formulas of its columns."""

import ast
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mechfit._util.computing import computing
from mechfit.data.headers import find_header
from mechfit.data.io.read_table import as_table
from mechfit.data.numbers import numbers_and_sides
from mechfit.data.origin import place
from mechfit.errors import DataError, suggestion
from mechfit.numerics.casadi_functions import Array

INTERVAL_TOLERANCE = 0.02
"""Sampling intervals within this share of each other count as equal, which allows for times that were rounded."""

_OPERATORS: dict[Any, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
}
_FUNCTIONS = {"log": np.log, "exp": np.exp, "sqrt": np.sqrt, "abs": np.abs}
_TIME_HEADERS = ("t", "time", "date", "day", "year", "timestamp")
"""The first words of a header that mark the column of times, in any case. A bare `T` is a temperature."""
_SECONDS_PER_DAY = 86400
_MONTH_DAYS = 29.5
_MONTH_SPREAD = 1.6
"""A calendar month has 28 to 31 days, give or take the hour by which clocks change."""


def read_series(table: Any, names: Sequence[str], time: str | None) -> tuple[pd.DataFrame, float | None]:
    """A column for each name or formula, in order of time, and the time between rows if a column tells it.

    The times are in the column `time`, or in one that is named like a time, or in a DataFrame's index. Without any,
    the rows are taken in their order.

    Raises:
        DataError: If a column is missing or has a gap, or the sampling is uneven.
    """
    index = table.index if isinstance(table, pd.DataFrame) else None
    table = as_table(table)
    time_header = _time_header(table, names, time)
    times = None
    if time_header is not None:
        times = table[time_header]
    elif index is not None and index.dtype.kind in "fiMm":  # numbers, time stamps or durations
        times = index
    order, interval = np.arange(len(table)), None
    if times is not None and len(table) > 1:
        order, interval = _even_sampling(table, times, time_header)
    with computing():
        columns = {name: np.broadcast_to(_evaluate_formula(name, table), len(table)) for name in names}
    for name, values in columns.items():
        if (is_gap := ~np.isfinite(values)).any():
            raise DataError(
                f"'{name}' has no value in {place(table, int(is_gap.argmax()))}. A transfer function needs a record "
                "without gaps."
            )
    return pd.DataFrame(columns).iloc[order].reset_index(drop=True), None if time_header is None else interval


def _time_header(table: pd.DataFrame, names: Sequence[str], time: str | None) -> str | None:
    """The header of the times: the one given, or the one that the reader noted, or the first that is named like one."""
    headers = table.columns.tolist()
    if time is not None:
        return _header(time, headers)
    named_like_time = (
        header
        for header in headers
        if header.lower().partition(" ")[0] in _TIME_HEADERS and header != "T" and header not in names
    )
    return table.attrs.get("time", next(named_like_time, None))


def _even_sampling(table: pd.DataFrame, times: Any, time_header: str | None) -> tuple[Array, float]:
    """The order that sorts the rows by time, and their median interval. Uneven steps are an error, except months."""
    numbers = _as_numbers(pd.Series(np.asarray(times)), time_header)
    order = np.argsort(numbers, kind="stable")
    steps = np.diff(numbers[order])
    interval = float(np.median(steps))
    is_uneven = ~(np.abs(steps - interval) < INTERVAL_TOLERANCE * interval)
    if is_uneven.any() and not _is_monthly(times, steps):
        raise DataError(
            f"The sampling is uneven: the step before {place(table, order[is_uneven.argmax() + 1])} is "
            f"{steps[is_uneven][0]:g}, and most are {interval:g}. "
            "A transfer function needs equal steps. Resample the record, or use kalman_filter."
        )
    return order, interval


def _as_numbers(times: pd.Series, time_header: str | None) -> Array:
    """Times as floats: in the column's own unit, or for time stamps in seconds since the earliest."""
    try:
        if times.dtype.kind in "fiu":
            return times.to_numpy(float)
        stamps = times if times.dtype.kind in "Mm" else pd.to_datetime(times, format="ISO8601")
        return (stamps - stamps.min()).dt.total_seconds().to_numpy()
    except (ValueError, TypeError):
        raise DataError(
            f"The times in '{time_header}' are not numbers. Read the table with read_table(..., time_unit=...)."
        ) from None


def _is_monthly(times: Any, steps: Array) -> bool:
    """Whether the times are time stamps whose steps, in seconds, are all calendar months."""
    is_stamped = times.dtype.kind not in "fiu"
    return is_stamped and bool(np.all(np.abs(steps / _SECONDS_PER_DAY - _MONTH_DAYS) <= _MONTH_SPREAD))


def _header(name: str, headers: list[str]) -> str:
    """The header that a name refers to, or else an error with a suggestion."""
    if (header := find_header(name, headers)) is None:
        raise DataError(f"The table has no column '{name}'. {suggestion(name, headers)}")
    return header


def _evaluate_formula(formula: str, table: pd.DataFrame) -> Array:
    """The values of a column, or of arithmetic on columns. Anything else is taken as a header, and is never run."""

    def column(name: str) -> Array:
        cells = table[_header(name, table.columns.tolist())]
        is_text = cells.dtype.kind not in "fiubmM"
        if is_text and len(rows := np.flatnonzero(numbers_and_sides(cells.to_numpy(object))[1])):
            raise DataError(
                f"'{name}' has the censored value '{cells.iloc[rows[0]]}' in {place(table, rows[0])}. A transfer "
                "function needs a measured number in every row."
            )
        return pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)

    def value(node: Any) -> Any:
        match node:
            case ast.Name(name):
                return column(name)
            case ast.Constant(int(number) | float(number)):
                return np.float64(number)
            case ast.BinOp(left, kind, right) if type(kind) in _OPERATORS:
                return _OPERATORS[type(kind)](value(left), value(right))
            case ast.UnaryOp(kind, operand) if type(kind) in _OPERATORS:
                return _OPERATORS[type(kind)](value(operand))
            case ast.Call(ast.Name(name), [argument], []) if name in _FUNCTIONS:
                return _FUNCTIONS[name](value(argument))
        return column(formula)

    if formula in table:
        return column(formula)
    try:
        return value(ast.parse(formula.replace("^", "**"), mode="eval").body)
    except SyntaxError:
        return column(formula)
