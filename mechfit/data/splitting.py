"""From files and tables to their experiments."""

import glob
import inspect
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mechfit.data.experiment import Experiment, Table
from mechfit.data.grid import Hints
from mechfit.data.headers import find_header
from mechfit.data.origin import place
from mechfit.data.tables import PARTS, parts_of, with_elapsed_time
from mechfit.errors import DataError, suggestion

_OPTIONS = list(inspect.signature(Experiment).parameters)[1:]


def read_experiments(
    path_or_table: Table | Sequence[Table], *, by: str | Sequence[str] | None = None, **options: Any
) -> list[Experiment]:
    """One experiment for each file, sheet, block, and value of the column `by`, named after them.

    Without `by`, a column called `experiment` serves as one.

    `path_or_table` may be a list, or a pattern such as `runs/*.csv`. The other keywords are the hints of
    `read_table`, and the arguments of `Experiment`, which apply to each.
    """
    shared = {name: options.pop(name) for name in _OPTIONS if name in options}
    hints, prefix = Hints.of(options, ["by", *_OPTIONS]), shared.pop("name", None)
    if isinstance(shared.get("columns"), Mapping):
        hints = replace(hints, text=(*hints.text, *(h for h, name in shared["columns"].items() if name is None)))
    keys = [] if by is None else [by] if isinstance(by, str) else list(by)
    sources = _sources(path_or_table)
    stems = [Path(s).stem if isinstance(s, str | os.PathLike) else f"run{k}" for k, s in enumerate(sources, 1)]
    stems = stems if len(set(stems)) == len(stems) else [f"run{k + 1}" for k in range(len(stems))]
    found = [
        ([stem if len(sources) > 1 else None, part.name], label, table)
        for source, stem in zip(sources, stems, strict=True)
        for part in parts_of(source, hints, keys)
        for label, table in _groups(part.table, keys, hints)
    ]
    labels = [label for _, label, _ in found]
    is_enough = all(labels) and len(set(labels)) == len(labels)
    names = [" ".join(filter(None, [prefix, *([] if is_enough else where), label])) for where, label, _ in found]
    return [Experiment(table, name=name or None, **shared) for name, (_, _, table) in zip(names, found, strict=True)]


def _sources(given: Any) -> list[Any]:
    if isinstance(given, list | tuple):
        if not given:
            raise DataError("The list of files is empty.")
        return [source for one in given for source in _sources(one)]
    if isinstance(given, str | os.PathLike) and not os.path.exists(given) and {"*", "?"} & set(os.fspath(given)):
        if not (paths := sorted(glob.glob(os.fspath(given)))):
            raise DataError(f"No file matches '{os.fspath(given)}'.")
        return paths
    return [given]


def _groups(table: pd.DataFrame, keys: list[str], hints: Hints) -> Iterator[tuple[str | None, pd.DataFrame]]:
    headers = [_label_column(table, key) for key in keys]
    parts = table.attrs.get("parts", None if keys else PARTS)
    if parts in table and parts not in headers and (table[parts].nunique() > 1 or not keys):
        headers.insert(0, _label_column(table, parts))
    if not headers:
        yield None, with_elapsed_time(table, hints)[0]
        return
    table.attrs["labels"] = headers
    codes = table.groupby(headers, sort=False).ngroup().to_numpy()
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    values = table[headers].iloc[[rows[0] for rows in groups]].itertuples(index=False, name=None)
    hints = replace(hints, text=(*hints.text, *headers))
    for own, rows in zip(values, with_elapsed_time(table, hints, groups), strict=True):
        yield " ".join(map(_label, own)), rows


def _label_column(table: pd.DataFrame, key: str) -> str:
    if (header := find_header(str(key), table.columns)) is None:
        raise DataError(f"by names the column '{key}', which is not there. {suggestion(str(key), table.columns)}")
    if (empty := table[header].isna().to_numpy()).any():
        raise DataError(
            f"{place(table, int(empty.argmax()))}: there is no '{header}', so the row is in no experiment. Fill it in."
        )
    return header


def _label(value: Any) -> str:
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value).strip()
