"""From one table to its experiments."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from mechfit.data.experiment import Experiment, Table
from mechfit.data.tables import as_table
from mechfit.errors import DataError, suggestion


def read_experiments(
    path_or_table: Table, *, by: str | Sequence[str] | None = None, **options: Any
) -> list[Experiment]:
    """Split a table into one experiment for each value of the column `by`, named after that value.

    The other keywords are those of `Experiment`, and apply to each.
    """
    return split(as_table(path_or_table), by, options)


def split(table: pd.DataFrame, by: str | Sequence[str] | None, options: dict[str, Any]) -> list[Experiment]:
    if by is None:
        return [Experiment(table, **options)]
    keys = [by] if isinstance(by, str) else list(by)
    for key in keys:
        if key not in table.columns:
            raise DataError(f"by names the column '{key}', which is not there. {suggestion(key, table.columns)}")
        if table[key].isna().any():
            raise DataError(f"Row {table[key].isna().idxmax()} has no '{key}', so it is in no experiment.")
    table.attrs["labels"] = keys
    prefix = options.pop("name", None)
    return [
        Experiment(rows, name=" ".join(map(_label, ([prefix] if prefix else []) + list(values))), **options)
        for values, rows in table.groupby(keys, sort=False)
    ]


def _label(value: Any) -> str:
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)
