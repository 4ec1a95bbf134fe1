"""The cells of a file before anything is made of them, the hints for reading it, and the limits on its size."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from numbers import Integral
from typing import Any

from mechfit.errors import DataError, suggestion

MOST_BYTES = 500_000_000
MOST_ROWS = 5_000_000
MOST_COLUMNS = 5_000
MOST_CELLS = 50_000_000

MISSING = frozenset(
    {"", "-", "--", "---", "–", "—", "−", "?", "n/a", "na", "n.a.", "nan", "-nan", "null", "none", "missing"}
    | {"#n/a", "#na", "#nv", "#n/d", "<na>", "nat"}
)
_NUMERIC = re.compile(
    r"""\s*(?:=?["'])?[<>≤≥]?=?\s*[-+−–]?[.,]?\d[-+−\d.,:/'’\s]*(?:[eEdDT][-+−\d:.]+Z?)?(?:\s*[AP]M)?"?\s*""", re.I
)

Cell = str | float


def is_numeric(cell: Cell) -> bool:
    """Whether a cell is meant as a number or a time, however it is written."""
    return not isinstance(cell, str) or (len(cell) < 60 and _NUMERIC.fullmatch(cell) is not None)


@dataclass(frozen=True)
class Hints:
    """What settles a file that is ambiguous. `read_table` describes each."""

    sheet: str | int | None = None
    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    header: int | None = None
    names: tuple[str, ...] = ()
    comment: str = "#%!*"
    missing: tuple[str, ...] = ()
    text: tuple[str, ...] = ()
    long: tuple[str, ...] | bool = True
    time_unit: str | None = None
    time_origin: Any = None
    time_format: str | None = None
    dayfirst: bool | None = None

    @classmethod
    def of(cls, given: Mapping[str, Any], others: Iterable[str] = ()) -> "Hints":
        known = [f.name for f in fields(cls)]
        if wrong := [name for name in given if name not in known]:
            raise DataError(f"There is no option '{wrong[0]}'. {suggestion(wrong[0], [*known, *others])}")
        given = {name: value for name, value in given.items() if value is not None}
        for name in given.keys() & {"names", "missing", "text", "long"}:
            if name != "long" or not isinstance(given[name], bool):
                many = isinstance(given[name], Iterable) and not isinstance(given[name], str)
                given[name] = tuple(map(str, given[name] if many else [given[name]]))
        hints = cls(**given)
        rules = {
            "decimal must be '.' or ','": hints.decimal in (None, ".", ","),
            "sep must be one character": hints.sep is None
            or (isinstance(hints.sep, str) and len(hints.sep) == 1 and hints.sep not in '"\r\n'),
            "header must be a line number, from 1": hints.header is None
            or (isinstance(hints.header, Integral) and hints.header > 0),
            "comment must be a string of characters": isinstance(hints.comment, str),
            "long must be (name column, value column), or False": isinstance(hints.long, bool) or len(hints.long) == 2,
        }
        if broken := [rule for rule, holds in rules.items() if not holds]:
            raise DataError(f"{broken[0]}.")
        return hints


@dataclass
class Grid:
    """Rows of cells, without the blank and comment lines. `lines` counts from 1, as an editor does."""

    source: str
    rows: list[Sequence[Cell]]
    lines: Sequence[int]
    sep: str | None = None
    """None in a workbook, and a space where any blanks separate the cells."""
    comments: dict[int, tuple[str, Sequence[Cell]]] = field(default_factory=dict)
    """By line: the text after the mark, and its cells."""
    sheet: str | None = None
    numbered: Sequence[int] = ()
    """The comment lines that begin like `#2`, which could be the label of a row."""

    def error(self, line: int, problem: str, column: str | None = None) -> DataError:
        return DataError(f"{self.source}, line {line}{f', column {column!r}' if column else ''}: {problem}")


def check_size(source: str, **counts: int) -> None:
    limits = {"bytes": MOST_BYTES, "rows": MOST_ROWS, "columns": MOST_COLUMNS, "cells": MOST_CELLS}
    for name, count in counts.items():
        if count > limits[name]:
            raise DataError(
                f"{source} has {count:,} {name}, and the limit is {limits[name]:,}. Split it, or thin it out."
            )
