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
from mechfit.results import counted

INTERVAL_TOLERANCE = 0.02
"""Sampling intervals within this share of each other count as equal, which allows for times that were rounded."""
_MOST_JITTER = 0.3
"""A row may be this share of the interval off its place on an even grid, as a logger's are, with a warning."""
_LEAST_FILL = 0.5
"""The rows must fill this share of that grid."""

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


def read_series(table: Any, names: Sequence[str], time: str | None) -> tuple[pd.DataFrame, float | None, list[str]]:
    """A column for each name or formula, in order of time. An empty cell is NaN, and so is a row that is absent.

    The times are in the column `time`, or in one that is named like a time, or in a DataFrame's index. Without any,
    the rows are taken in their order.

    Returns:
        The series, the time between rows if a column tells it, and the texts of warnings about the times.

    Raises:
        DataError: If a column is missing, a cell or a formula is no finite number, or the sampling is uneven.
    """
    index = table.index if isinstance(table, pd.DataFrame) else None
    table = as_table(table)
    time_header = _time_header(table, names, time)
    times = None
    if time_header is not None:
        times = table[time_header]
    elif index is not None and index.dtype.kind in "fiMm":  # numbers, time stamps or durations
        times = index
    places, interval, notes = np.arange(len(table)), None, list[str]()
    if times is not None and len(table) > 1:
        places, interval, notes = _even_sampling(table, times, time_header)
    with computing():
        columns = {name: _values(name, table) for name in names}
    series = pd.DataFrame(columns, places).reindex(pd.RangeIndex(places.max(initial=-1) + 1))
    return series, None if time_header is None else interval, notes


def _values(formula: str, table: pd.DataFrame) -> Array:
    """The values of a column or a formula, which may be NaN only where a cell that it reads is empty."""
    is_empty = np.zeros(len(table), bool)
    values = np.broadcast_to(_evaluate_formula(formula, table, is_empty), len(table))
    if (is_bad := ~np.isfinite(values) & ~is_empty).any():
        raise DataError(
            f"'{formula}' has no value in {place(table, int(is_bad.argmax()))}: it is not a finite number there. To "
            "leave a value out, make its cell empty."
        )
    return np.where(is_empty, np.nan, values)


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


def _even_sampling(table: pd.DataFrame, times: Any, time_header: str | None) -> tuple[Array, float, list[str]]:
    """Each row's place on an even grid, the interval of that, and the texts of warnings. Months count as even."""
    numbers = _as_numbers(pd.Series(np.asarray(times)), time_header)
    order = np.argsort(numbers, kind="stable")
    steps, notes = np.diff(numbers[order]), list[str]()
    interval = float(np.median(steps))
    if _is_monthly(times, steps):
        return np.argsort(order), interval, notes
    if steps[0] == 0 < interval:
        steps[0] = interval
        notes.append("The first two rows have one time. The first is taken as the state one step before the test.")
    with computing():
        counts = np.round(steps / interval)
        places, elapsed = np.append(0, np.cumsum(counts)), np.append(0, np.cumsum(steps))
        slips = np.abs(steps / interval - counts)
        offsets = elapsed / elapsed[-1] * places[-1] - places
    is_regular = slips.max() < INTERVAL_TOLERANCE
    is_jitter = np.ptp(offsets) <= 2 * _MOST_JITTER
    if not ((is_regular or is_jitter) and counts.min() >= 1 and len(numbers) >= _LEAST_FILL * places[-1]):
        worst = int(np.nan_to_num(np.abs(steps - interval), nan=np.inf).argmax())
        raise DataError(
            f"The sampling is uneven: the step before {place(table, order[worst + 1])} is {steps[worst]:g}, and most "
            f"are {interval:g}. A transfer function needs equal steps. Resample the record, or use kalman_filter."
        )
    if not is_regular:
        notes.append(f"The sampling is uneven by up to {slips.max():.0%} of a step. The rows are taken as even.")
    if absent := int(places[-1]) + 1 - len(numbers):
        notes.append(
            f"The times skip {counted(absent, 'row')}, first before {place(table, order[(counts > 1).argmax() + 1])}. "
            "They are taken as missing values, and count in the delays."
        )
    return places.astype(int)[np.argsort(order)], interval, notes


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


def _evaluate_formula(formula: str, table: pd.DataFrame, is_empty: Array) -> Array:
    """The values of a column, or of arithmetic on columns. Anything else is taken as a header, and is never run.

    The rows in which it reads an empty cell are marked in `is_empty`.
    """

    def column(name: str) -> Array:
        cells = table[_header(name, table.columns.tolist())]
        is_text = cells.dtype.kind not in "fiubmM"
        if is_text and len(rows := np.flatnonzero(numbers_and_sides(cells.to_numpy(object))[1])):
            raise DataError(
                f"'{name}' has the censored value '{cells.iloc[rows[0]]}' in {place(table, rows[0])}. A transfer "
                "function takes only measured numbers."
            )
        is_empty[:] |= cells.isna().to_numpy()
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
