"""Dates, durations and pandas's types of column, as plain values. Only those listed here are ever built."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from mechfit.data.censored import is_censored

_NAMED_DTYPES = {
    *(f"{kind}{bits}" for kind in ("int", "uint", "Int", "UInt") for bits in (8, 16, 32, 64)),
    *("float16", "float32", "Float32", "Float64", "boolean", "string"),
} - {"int64"}
"""The types that need only their name. A plain list of values gives the others."""
_MOMENTS = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64, pd.Period)


def is_moment(value: Any) -> bool:
    """Whether a value is a date, a time of day, a duration or a period."""
    return isinstance(value, _MOMENTS)


def moment_text(value: Any) -> dict[str, Any]:
    """A date, time, duration or period as its `kind` and its `text`, which lose no digit."""
    if isinstance(value, pd.Period):
        return {"kind": "period", "text": str(value), "frequency": value.freqstr}
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return {"kind": "duration", "text": str(pd.Timedelta(value))}
    if isinstance(value, datetime.datetime | np.datetime64):
        return {"kind": "stamp", "text": pd.Timestamp(value).isoformat()}
    return {"kind": "date" if isinstance(value, datetime.date) else "clock", "text": value.isoformat()}


def moment_from(saved: dict[str, Any]) -> Any:
    """The value that `moment_text` describes."""
    if saved["kind"] == "period":
        return pd.Period(saved["text"], saved["frequency"])
    readers: dict[str, Any] = {
        "duration": pd.Timedelta,
        "stamp": pd.Timestamp,
        "date": datetime.date.fromisoformat,
        "clock": datetime.time.fromisoformat,
    }
    return readers[saved["kind"]](saved["text"])


def describe_dtype(cells: Any) -> dict[str, Any] | None:
    """What `restore_dtype` needs, or None if the values say it all."""
    dtype = cells.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return {"name": "category", "categories": dtype.categories.tolist(), "ordered": bool(dtype.ordered)}
    if is_censored(cells):
        return {"name": "censored"}
    if dtype.kind in "mM":
        index = pd.Index(cells)
        zone = getattr(index, "tz", None)
        return {"name": "stamp" if dtype.kind == "M" else "duration", "unit": index.unit, "zone": _describe_zone(zone)}
    return {"name": str(dtype)} if str(dtype) in _NAMED_DTYPES else None


def _describe_zone(zone: Any) -> str | datetime.timedelta | None:
    """A time zone's name, or its fixed offset from UTC if it has no name."""
    if zone is None:
        return None
    is_named = hasattr(zone, "key") or hasattr(zone, "zone")  # those of zoneinfo, and of pytz
    return str(zone) if is_named else (zone.utcoffset(None) or datetime.timedelta())


def restore_dtype(values: list[Any], dtype: dict[str, Any]) -> Any:
    """An array of these values, of the type that `describe_dtype` has described."""
    name = dtype["name"]
    if name == "category":
        return pd.Categorical(values, dtype["categories"], dtype["ordered"])
    if name == "censored":  # from an array of texts alone, pandas would make a column of strings
        return pd.Index([np.nan if value is None else value for value in values], dtype=object)
    if name == "duration":
        return pd.to_timedelta(values).as_unit(dtype["unit"]).array
    if name == "stamp":
        zone = dtype["zone"]
        stamps = pd.to_datetime(values, utc=zone is not None).as_unit(dtype["unit"])
        if zone is not None:
            stamps = stamps.tz_convert(zone if isinstance(zone, str) else datetime.timezone(zone.to_pytimedelta()))
        return stamps.array
    if name not in _NAMED_DTYPES:
        raise ValueError(f"no column has the type {name}")
    return np.array(values, name) if name.islower() and name[-1].isdigit() else pd.array(values, name)
