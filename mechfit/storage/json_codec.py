"""Between results and plain JSON values. Anything that JSON lacks is an object whose `"$"` names its type.

Only the types listed here and in `tags` are ever built, so a file cannot run code.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mechfit.data.events import Event
from mechfit.data.experiment import Experiment, along, ramp
from mechfit.data.frames import annotated
from mechfit.data.origin import Reading, readings_in, with_readings
from mechfit.errors import DataError, SolveError, warn
from mechfit.estimation.problem import EstimationSpec
from mechfit.models.pde.spectral_elements import SpaceGrid
from mechfit.results import Result
from mechfit.storage.dtypes import describe_dtype, is_moment, moment_from, moment_text, restore_dtype
from mechfit.storage.tags import BY_CLASS, BY_TAG

_CODE = ("model", "initialize")
"""The keys whose values are the user's code, which a file never holds."""
_PROFILE_POINTS = 2001
"""A function of position is saved at so many even points besides the nodes, so that it also serves another grid."""


def encode(value: Any) -> Any:
    """A value as lists, dicts, texts and finite numbers, which `json.dumps` writes exactly."""
    if is_moment(value):
        return {"$": "moment", **moment_text(value)}
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else {"$": "float", "text": str(value)}
    if isinstance(value, list):
        return [encode(item) for item in value]
    if isinstance(value, tuple):
        return {"$": "tuple", "items": encode(list(value))}
    if isinstance(value, Mapping):
        return {"$": "dict", "items": [[encode(key), encode(item)] for key, item in value.items()]}
    if isinstance(value, np.ndarray):
        return {"$": "array", "shape": list(value.shape), **_encode_column(value.ravel())}
    if isinstance(value, pd.Series):
        return {
            "$": "Series",
            "name": encode(value.name),
            **_encode_attrs(value.attrs),
            "index": _encode_index(value.index),
            **_encode_column(value),
        }
    if isinstance(value, pd.DataFrame):
        cells = [_encode_column(column) for _, column in value.items()]
        return {
            "$": "DataFrame",
            "index": _encode_index(value.index),
            "columns": _encode_index(value.columns),
            "cells": cells,
            **_encode_attrs(value.attrs),
        }
    if isinstance(value, Experiment):
        # Without these two, a file is one that any release of this format can read.
        options = {name: v for name, v in value.options().items() if name not in ("events", "steady") or v}
        return {"$": "Experiment", **{name: encode(option) for name, option in options.items()}}
    if isinstance(value, Event):
        return {"$": "Event", **{name: encode(option) for name, option in value.options().items()}}
    if isinstance(value, SolveError):
        return {"$": "SolveError", "message": str(value)}
    if (saved := BY_CLASS.get(type(value))) is not None:
        value = value.completed() if isinstance(value, Result) else value
        value = _without_functions(value) if isinstance(value, EstimationSpec) else value
        fields = {key: None if key in _CODE else getattr(value, name) for key, name in saved.fields.items()}
        return {"$": saved.tag, **{key: encode(item) for key, item in fields.items()}}
    raise DataError(f"A {type(value).__name__} cannot be saved. Save a result, a table, or a list or dict of them.")


def _without_functions(spec: EstimationSpec) -> EstimationSpec:
    """The specification with each initial value that is a function of position replaced by a Series."""
    nodes = SpaceGrid(spec.settings.grid or (0, 1)).nodes
    nodes = np.union1d(nodes, np.linspace(nodes[0], nodes[-1], _PROFILE_POINTS))
    runs = dict(spec.experiments)
    for name, run in runs.items():
        if functions := {
            key: pd.Series(along(profile, nodes, key), nodes)
            for key, profile in run.initial.items()
            if callable(profile)
        }:
            runs[name] = run.replace(initial={**run.initial, **functions})
    return dataclasses.replace(spec, experiments=runs)


def _encode_attrs(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """A table's `attrs`. The numbers as they were read decide whether a unit holds, so they are saved too."""
    readings = [[reading.header, reading.unit, reading.values] for reading in readings_in(attrs)]
    encoded = {"attrs": encode(attrs)}
    if readings:
        encoded["readings"] = encode(readings)
    return encoded


def _encode_column(cells: Any) -> dict[str, Any]:
    """An array, a Series or an index. Where the values alone would not give it back, `dtype` describes it."""
    dtype = describe_dtype(cells)
    return _encode_cells(cells) | ({"dtype": encode(dtype)} if dtype else {})


def _encode_cells(cells: Any) -> dict[str, Any]:
    """The `values` of a column, and their `type`. Among numbers, NaN and the infinities are text."""
    if isinstance(cells.dtype, np.dtype) and cells.dtype.kind in "fiub":
        kind = {"f": "float", "b": "bool"}.get(cells.dtype.kind, "int")
        return {"type": kind, "values": [x if math.isfinite(x) else str(x) for x in cells.tolist()]}
    listed = (pd.Index(cells) if cells.dtype.kind in "mM" else cells).tolist()
    return {"type": "other", "values": [_encode_cell(cell) for cell in listed]}


def _encode_cell(cell: Any) -> Any:
    """One cell of a column of objects. A missing one is None, and one of an unknown type becomes text."""
    if pd.isna(cell) is True:
        return None
    try:
        return encode(cell)
    except DataError:
        warn(f"A {type(cell).__name__} in a table is saved as text, and will load as text.")
        return str(cell)


def _encode_index(index: pd.Index) -> dict[str, Any]:
    """An index. One that only counts the rows is saved as its length."""
    if index.equals(pd.RangeIndex(len(index))):
        return {"names": encode(list(index.names)), "length": len(index)}
    return {"names": encode(list(index.names)), **_encode_column(index)}


def decode(value: Any) -> Any:
    """The value that `encode` was given, without any of the user's code."""
    if isinstance(value, list):
        return [decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    match value["$"]:
        case "float":
            return float(value["text"])
        case "moment":
            return moment_from(value)
        case "tuple":
            return tuple(decode(value["items"]))
        case "dict":
            return dict(decode(value["items"]))
        case "array":
            return np.asarray(_decode_column(value)).reshape(value["shape"])
        case "Series":
            series = pd.Series(_decode_column(value), _decode_index(value["index"]), name=decode(value["name"]))
            series.attrs = _decode_attrs(value)
            return ramp(series) if "ramp" in series.attrs else series
        case "DataFrame":
            table = pd.DataFrame(
                dict(enumerate(map(_decode_column, value["cells"]))), index=_decode_index(value["index"])
            )
            table.columns = _decode_index(value["columns"])
            table.attrs = _decode_attrs(value)
            return annotated(table) if "file" in table.attrs else table
        case "SolveError":
            return SolveError(value["message"])
    items = {key: decode(item) for key, item in value.items() if key != "$"}
    if value["$"] in ("Experiment", "Event"):
        return (Event if value["$"] == "Event" else Experiment)(**items)
    saved = BY_TAG[value["$"]]
    return saved.kind(**{saved.fields[key]: item for key, item in items.items()})


def _decode_attrs(table: dict[str, Any]) -> dict[str, Any]:
    attrs = decode(table["attrs"])
    readings = [Reading(*reading) for reading in decode(table.get("readings", []))]
    return with_readings(attrs, readings) if readings else attrs


def _decode_column(column: dict[str, Any]) -> Any:
    values = decode(column["values"]) if column["type"] == "other" else column["values"]
    if "dtype" in column:
        return restore_dtype(values, decode(column["dtype"]))
    if column["type"] == "other":
        return values
    return np.array(values, {"float": float, "int": np.int64, "bool": bool}[column["type"]])


def _decode_index(index: dict[str, Any]) -> pd.Index:
    labels = pd.RangeIndex(index["length"]) if "length" in index else pd.Index(_decode_column(index))
    return labels.set_names(decode(index["names"]))
