"""From time stamps and clock times to elapsed time."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from mechfit.data.grid import Hints
from mechfit.data.headers import split_unit
from mechfit.data.origin import place
from mechfit.errors import DataError, listing, warn

_SECONDS = {
    "ms": 1e-3,
    **dict.fromkeys(("s", "sec", "second", "seconds"), 1.0),
    **dict.fromkeys(("min", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hour", "hours"), 3600.0),
    **dict.fromkeys(("d", "day", "days"), 86400.0),
}
_DAY = 86400.0
_CLOCK = r"(\+?\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))? ?([AaPp][Mm])?"
_DATE = r"(\d{1,4})([-./ ])(\d\d?|[A-Za-z]{3,9})[-./ ](\d{1,4})"
_STAMP = re.compile(rf"(?:{_DATE}(?:(?:T|,? +)|$))?(?:{_CLOCK})? ?(Z|UTC|[-+]\d\d:?\d\d)?")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")

Fail = Callable[[int, str], DataError]


def is_stamp(text: Any) -> bool:
    return (
        isinstance(text, str) and (found := _STAMP.fullmatch(text.strip())) is not None and bool(found[1] or found[5])
    )


def stamp_columns(table: pd.DataFrame, hints: Hints) -> list[str]:
    """The column that tells the time, or a date and a clock that tell it together. None beside a numeric time."""
    found, numeric = [], False
    for header, column in table.items():
        if column.dtype.kind in "fiub":
            numeric |= (name := split_unit(header)[0]) == "t" or name.lower() == "time"
        elif (
            header not in hints.text
            and header != hints.time_origin
            and (first := column.first_valid_index()) is not None
        ):
            cell = column.loc[[first]].iloc[0]
            if (
                column.dtype.kind in "mM"
                or is_stamp(str(cell))
                or (hints.time_format and _fits(cell, hints.time_format))
            ):
                found.append(header)
    return [] if numeric else found


def _fits(cell: Any, form: str) -> bool:
    try:
        return bool(pd.notna(pd.to_datetime(str(cell), format=form)))
    except (ValueError, re.error):
        return False


class Times:
    """A table's times, in seconds from an arbitrary moment. Without dates they are times of day."""

    def __init__(self, table: pd.DataFrame, headers: list[str], hints: Hints) -> None:
        self.hints, self.header, self.index = hints, headers[-1], table.index
        parts = {header: _Parsed(table[header], hints, self._failure(table, header)) for header in headers}
        if len(parts) == 2 and sorted(part.has_date for part in parts.values()) == [False, True]:
            clock, date = sorted(parts, key=lambda header: parts[header].has_date)
            self.header, self.parsed = clock, parts[date]
            self.parsed.seconds = parts[date].seconds + parts[clock].seconds
        elif len(parts) > 1:
            raise DataError(
                f"Which of {listing(headers)} is the time? List the others in text=[...], or name the start with "
                "time_origin=."
            )
        else:
            self.parsed = parts[self.header]
        self.fail = self._failure(table, self.header)
        self.origins = self.parsed.seconds * np.nan
        origin = hints.time_origin
        if origin is not None and origin != "first":
            cells = table[origin] if isinstance(origin, str) and origin in table else pd.Series([origin] * len(table))
            parsed = _Parsed(cells, hints, lambda row, problem: DataError(f"time_origin '{cells.iloc[row]}' {problem}"))
            if parsed.has_date != self.parsed.has_date:
                raise DataError(f"time_origin must be written as the times in '{self.header}' are.")
            self.origins = parsed.seconds + (parsed.epoch - self.parsed.epoch) * _DAY

    @staticmethod
    def _failure(table: pd.DataFrame, header: str) -> Fail:
        return lambda row, problem: DataError(
            f"{place(table, row)}, column '{header}': '{table[header].iloc[row]}' {problem}"
        )

    def elapsed(self, rows: Any) -> Any:
        """The times of one experiment's rows, in the unit asked for, from its origin or else its first."""
        if (unit := _SECONDS.get(str(self.hints.time_unit).lower())) is None:
            raise DataError(f"time_unit must be 'ms', 's', 'min', 'h' or 'd', not {self.hints.time_unit!r}.")
        seconds, origins = self.parsed.seconds[rows], self.origins[rows]
        known = np.flatnonzero(~np.isnan(seconds))
        if self.parsed.is_duration or not len(known):
            return seconds / unit
        origin = next(iter(origins[~np.isnan(origins)]), None)
        if not self.parsed.has_date:
            steps = np.diff(seconds[known], prepend=seconds[known[0]] if origin is None else origin)
            if (back := (steps < 0) & (steps > -_DAY / 2)).any():
                raise self.fail(
                    rows[known[back][0]],
                    "is before the time above it, or on the next day. Sort the rows, split them with by=, or add the "
                    "dates.",
                )
            seconds[known] += _DAY * np.cumsum(steps < 0)
            if self.hints.time_origin is None and 0 < seconds[known[0]] < 3600:
                raise self.fail(
                    rows[known[0]],
                    "may be a time of day or a stopwatch's reading. Say which with time_origin='first' or "
                    "time_origin='0:00'.",
                )
        return np.round(seconds - (seconds[known].min() if origin is None else origin), 6) / unit


class _Parsed:
    """One column. `seconds` count from midnight of the day `epoch`, which keeps their digits."""

    def __init__(self, cells: pd.Series, hints: Hints, fail: Fail) -> None:
        self.is_duration, self.has_date, self.epoch = cells.dtype.kind == "m", cells.dtype.kind == "M", 0.0
        if hints.time_format and cells.dtype.kind not in "mM":
            stamps = pd.to_datetime(cells.astype("string"), format=hints.time_format, errors="coerce", utc=True)
            if (wrong := (stamps.isna() & cells.notna()).to_numpy()).any():
                raise fail(int(wrong.argmax()), f"does not fit time_format='{hints.time_format}'.")
            self.has_date = bool(re.search("%[dj]", hints.time_format))
            self.is_duration = not re.search("%[djHI]", hints.time_format)
            cells = stamps if self.has_date else stamps - stamps.dt.normalize()
        if cells.dtype.kind == "M":
            stamps = pd.to_datetime(cells, utc=True).dt.tz_localize(None)
            self.epoch = float((stamps.min().normalize() - pd.Timestamp(0)).days) if stamps.notna().any() else 0.0
            cells = stamps - pd.Timestamp(0) - pd.Timedelta(days=self.epoch)
        if cells.dtype.kind == "m":
            self.seconds = cells.dt.total_seconds().to_numpy(float, copy=True)
        else:
            self._from_text(cells, hints, fail)

    def _from_text(self, cells: pd.Series, hints: Hints, fail: Fail) -> None:
        rows = np.flatnonzero(cells.notna().to_numpy())
        found: list[Any] = [_STAMP.fullmatch(str(cell).strip()) for cell in cells.iloc[rows].tolist()]
        self.has_date = bool(found and found[0] and found[0][1])
        for row, match in zip(rows, found, strict=True):
            if (
                match is None
                or not match[1 if self.has_date else 5]
                or bool(match[1]) != self.has_date
                or bool(match[9]) != bool(found[0][9])
            ):
                raise fail(
                    int(row), "is not a time like the others. Correct it, or describe the times with time_format=."
                )
        hours = np.array([float(match[5] or 0) for match in found])
        halves = np.array([(match[8] or "").lower() for match in found])
        if (wrong := hours > np.where(halves != "", 12, 24 if self.has_date else np.inf)).any():
            raise fail(rows[wrong.argmax()], "is not a time of day.")
        hours = np.where(halves == "", hours, hours % 12 + 12 * (halves == "pm"))
        seconds = 3600 * hours + [
            60 * int(m[6] or 0) + float((m[7] or "0").replace(",", ".")) - _offset(m[9]) for m in found
        ]
        if self.has_date:
            days = _days([match.group(1, 2, 3, 4) for match in found], hints, lambda k, problem: fail(rows[k], problem))
            self.epoch = float(days.min())
            seconds += (days - self.epoch) * _DAY
        elif found:
            self.is_duration = found[0][5].startswith("+") or hours.max() > 24
            if (
                not any(match[7] or match[8] for match in found)
                and len(set(seconds)) > 1
                and (self.is_duration or hours[0] == 0)
                and hints.time_unit
            ):
                warn(
                    f"Times such as '{found[-1][0]}' were read as hours and minutes. For minutes and seconds, give "
                    "time_format='%M:%S'."
                )
        self.seconds = np.full(len(cells), np.nan)
        self.seconds[rows] = seconds


def _offset(zone: str | None) -> int:
    return (
        0
        if zone in (None, "Z", "UTC")
        else int(f"{str(zone)[0]}1") * (3600 * int(str(zone)[1:3]) + 60 * int(str(zone)[-2:]))
    )


def _days(dates: list[tuple[str, ...]], hints: Hints, fail: Fail) -> Any:
    """Days since 1970. Day and month come in whichever order alone makes every date exist."""
    distinct, readings, failures = list(dict.fromkeys(dates)), [], []
    for dayfirst in (True, False) if hints.dayfirst is None else (hints.dayfirst,):
        days = {
            date: _day(date, dayfirst if hints.dayfirst is not None or date[1] != "." else True) for date in distinct
        }
        if (wrong := next((date for date in distinct if days[date] is None), None)) is None:
            readings.append(days)
        else:
            failures.append(dates.index(wrong))
    if not readings:
        raise fail(max(failures), "is not a date. Correct it, or describe the times with time_format=.")
    if len(distinct) > 1 and (other := next((d for d in distinct if readings[0][d] != readings[-1][d]), None)):
        raise fail(
            dates.index(other), "may have the day or the month first. Say which with dayfirst=True or dayfirst=False."
        )
    return np.array([readings[0][date] for date in dates], float)


def _day(date: tuple[str, ...], dayfirst: bool) -> int | None:
    first, _, middle, last = date
    try:
        if len(first) == 4:
            year, month, day = first, middle, last
        else:
            year, (day, month) = last, (first, middle) if dayfirst or middle.isalpha() else (middle, first)
        number = _MONTHS.index(month[:3].lower()) + 1 if month.isalpha() else int(month)
        full = int(year) + (0 if len(year) == 4 else 2000 if int(year) < 70 else 1900)
        return int(np.datetime64(f"{full:04d}-{number:02d}-{int(day):02d}").astype(int))
    except ValueError:
        return None
