"""The cells of a file before anything is made of them, and the limits on its size."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from mechfit.errors import DataError

MOST_BYTES = 500_000_000
MOST_ROWS = 5_000_000
MOST_COLUMNS = 5_000
MOST_CELLS = 50_000_000
"""A file beyond one of these limits is refused before it can exhaust the memory."""

MISSING = frozenset(
    {"", "-", "--", "---", "–", "—", "−", "?", "n/a", "na", "n.a.", "nan", "-nan", "null", "none", "missing"}
    | {"#n/a", "#na", "#nv", "#n/d", "<na>", "nat"}
)
"""The texts, in lower case, that stand for a missing number."""
INFINITY = frozenset({"inf", "+inf", "infinity", "+infinity", "∞", "+∞"})
"""The texts, in lower case, that stand for the time of a final steady state."""
_LONGEST_NUMBER = 60
"""No number or time stamp has so many characters, so a longer cell is not searched."""
BELOW, ABOVE = "<≤≦⩽＜﹤", ">≥≧⩾＞﹥"
LIMIT_SIGN = rf"=?([{BELOW}{ABOVE}])[=＝]?"
"""The regular expression of what opens a limit, such as `<` or `>=`. Its group is in `BELOW` or in `ABOVE`."""
_LIMIT = re.compile(rf"""\s*(?:=?["'])?{LIMIT_SIGN}\s*[-+−–－＋]?[.,]?\d""")
_NUMERIC = re.compile(
    rf"""\s*(?:=?["'])?(?:{LIMIT_SIGN}|=)?\s*[-+−–－＋]?[.,]?\d[-+−\d.．,:/'’\s]*(?:[eEdDT][-+−\d:.]+Z?)?"""
    r"""(?:\s*[AP]M)?"?\s*""",
    re.I,
)
_UNSTATED_LIMIT = re.compile(
    rf"{LIMIT_SIGN} ?(?i:[LU]?L\.?O\.?[DQR]\.?|[MI]?DL|[PM]?QL|RL)|ND|nd|(?i:n\. ?[dq]\.?|B[DQ]L|BLO?[DQ]|not detected)"
)

Cell = str | float


def is_numeric(cell: Cell) -> bool:
    """Whether a cell is meant as a number or a time, however it is written."""
    return not isinstance(cell, str) or (len(cell) < _LONGEST_NUMBER and _NUMERIC.fullmatch(cell) is not None)


def is_limit(text: str) -> bool:
    """Whether a cell begins as a limit does, such as `<0.03`."""
    return _LIMIT.match(text) is not None


def is_unstated_limit(text: str) -> bool:
    """Whether a cell says that a value is beyond a limit without giving the number, as `<LOD` and `n.d.` do."""
    return _UNSTATED_LIMIT.fullmatch(text) is not None


def text_of(cell: Cell) -> str:
    """A cell as text, without padding or the apostrophe that marks text in a spreadsheet."""
    return " ".join(cell.split()).removeprefix("'") if isinstance(cell, str) else f"{cell:.15g}"


def filled(row: Sequence[Cell]) -> list[str]:
    """The text of each cell that is not missing. `Na` is sodium."""
    return [text for text in map(text_of, row) if text.lower() not in MISSING or text == "Na"]


class Comment(NamedTuple):
    """A line that begins with a comment mark."""

    text: str
    """What follows the mark."""
    cells: Sequence[Cell]
    """The cells of what follows the mark."""
    first: str
    """Its first cell, with the mark."""


@dataclass
class RawCells:
    """The grid of a text or a sheet: its rows of cells, without the blank and comment lines.

    `source` names it in messages. `lines` has the line of each row, counted from 1 as an editor does.
    """

    source: str
    rows: list[Sequence[Cell]]
    lines: Sequence[int]
    sep: str | None = None
    """None in a workbook, and a space where any blanks separate the cells."""
    comments: dict[int, Comment] = field(default_factory=dict)
    """By line."""
    sheet: str | None = None

    def comment_above(self, line: int) -> str | None:
        """The text of the comment on the line just above, if there is one."""
        return (self.comments[line - 1].text or None) if line - 1 in self.comments else None

    def error(self, line: int, problem: str, column: str | None = None) -> DataError:
        """An error that names the file, the line and any column."""
        return DataError(f"{self.source}, line {line}{f', column {column!r}' if column else ''}: {problem}")


def check_size(source: str, **counts: int) -> None:
    """Refuse a file whose count of `bytes`, `rows`, `columns` or `cells` is beyond its limit."""
    limits = {"bytes": MOST_BYTES, "rows": MOST_ROWS, "columns": MOST_COLUMNS, "cells": MOST_CELLS}
    for name, count in counts.items():
        if count > limits[name]:
            raise DataError(
                f"{source} has {count:,} {name}, and the limit is {limits[name]:,}. Split it, or thin it out."
            )
