"""Tables in the one form that the rest of mechfit reads."""

import os
from collections.abc import Mapping
from typing import Any

import pandas as pd

from mechfit.errors import DataError, listing


def read_table(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Read a CSV file."""
    try:
        table = pd.read_csv(path, skipinitialspace=True)
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot read '{path}': {error}") from None
    table.attrs["file"] = os.fspath(path)
    return table


def as_table(data: Any) -> pd.DataFrame:
    """A private copy of a DataFrame, a dict of columns or a file, with text for headers."""
    if isinstance(data, str | os.PathLike):
        table = read_table(data)
    elif isinstance(data, pd.DataFrame):
        table = data.copy()
    elif isinstance(data, Mapping):
        one_row = all(map(pd.api.types.is_scalar, data.values()))
        try:
            table = pd.DataFrame(dict(data), index=[0] if one_row else None)
        except (ValueError, TypeError) as error:
            raise DataError(f"The columns do not make a table: {error}.") from None
    else:
        raise DataError(f"data must be a DataFrame, a dict of columns or a path, not a {type(data).__name__}.")
    levels = [name for name in table.index.names if name is not None and name not in table.columns]
    if levels:
        table = table.reset_index(level=levels)
    headers = [str(header).strip() for header in table.columns.tolist()]
    if len(set(headers)) < len(headers):
        raise DataError(f"The table has two columns {listing(h for h in headers if headers.count(h) > 1)}.")
    if table.empty:
        raise DataError("The table is empty.")
    if headers != table.columns.tolist():
        table.columns = headers
    return table
