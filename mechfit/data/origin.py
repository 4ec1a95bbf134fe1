"""Where a table's rows came from, for messages."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import pandas as pd


class Origin(str):
    """A file's name, with the line of each row by its label. It lives in a table's `attrs["file"]`."""

    lines: Sequence[int] = ()

    def __deepcopy__(self, memo: Any) -> "Origin":
        return self  # pandas copies attrs at every operation


def origin(source: str, lines: Sequence[int]) -> Origin:
    found = Origin(source)
    found.lines = lines
    return found


def place(table: pd.DataFrame, row: int) -> str:
    label, source = table.index[row], table.attrs.get("file")
    if isinstance(source, Origin) and isinstance(label, Integral) and 0 <= int(label) < len(source.lines):
        return f"{source}, line {source.lines[int(label)]}"
    return f"row {label}"
