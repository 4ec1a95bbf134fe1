"""PEtab's tab-separated tables, as rows of text that know where they came from."""

import csv
import difflib
import io
import math
import re
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from mechfit.errors import DataError, listing, suggestion, warn
from mechfit.interop.sbml.document import file_text

IDENTIFIER = re.compile(r"[A-Za-z_][A-Za-z_0-9]*")
NUMBER = re.compile(r"[-+]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?|inf)", re.IGNORECASE)
_LIKE_A_TYPO = 0.88
"""A header that is this similar to a missing standard one, by the ratio of `difflib`, was probably meant for it."""


class Row(NamedTuple):
    """The cells of one line, by header. An empty cell, `NaN` and a missing column all read as an empty text."""

    cells: dict[str, str]
    path: Path
    line: int

    def text(self, column: str) -> str:
        cell = self.cells.get(column, "")
        return "" if cell.lower() == "nan" else cell

    def error(self, message: str) -> DataError:
        return DataError(f"{self.path}, line {self.line}: {message}")

    def identifier(self, column: str) -> str:
        if not IDENTIFIER.fullmatch(cell := self.cells.get(column, "")):
            raise self.error(f"{column} must be letters, digits and underscores, and is '{cell}'.")
        return cell

    def number(self, column: str, default: float | None = None) -> float:
        """The number in a cell, which may be infinite. An empty cell is an error, unless there is a default."""
        if not (cell := self.text(column)) and default is not None:
            return default
        if not NUMBER.fullmatch(cell):
            raise self.error(f"{column} must be a number, and is '{self.cells.get(column, '')}'.")
        return float(cell)

    def finite(self, column: str) -> float:
        if not math.isfinite(number := self.number(column)):
            raise self.error(f"{column} must be a finite number, and is {number}.")
        return number

    def choice(self, column: str, choices: Collection[str], default: str | None = None) -> str:
        if (cell := self.text(column) or default) is None:
            raise self.error(f"{column} is missing. It can be {listing(choices, 12)}.")
        if cell not in choices:
            raise self.error(f"{column} '{self.text(column)}' is not supported. It can be {listing(choices, 12)}.")
        return cell

    def entries(self, column: str) -> list[str]:
        """The parts of a cell between its semicolons."""
        return [entry.strip() for entry in self.text(column).split(";")] if self.text(column) else []

    def reference(self, column: str, known: Collection[str], kind: str) -> str:
        """A cell that has to name one of the `known` things of a kind."""
        if (name := self.text(column)) not in known:
            raise self.error(f"There is no {kind} '{name}'. {suggestion(name, known)}")
        return name


def read_rows(
    paths: Sequence[Path], required: Collection[str], optional: Collection[str] = (), foreign: Collection[str] = ()
) -> list[Row]:
    """The rows of all the files of one kind.

    PEtab allows any further columns, which have no effect. Those that are `foreign` have one in its other version, and
    so are refused unless they are empty.
    """
    rows = []
    for path in paths:
        lines = _lines(path)
        headers = next(lines, (0, []))[1]
        _check_headers(path, headers, required, optional)
        for line, cells in lines:
            row = Row({header: cell for header, cell in zip(headers, cells, strict=False) if header}, path, line)
            if sum(map(bool, cells)) > sum(map(bool, row.cells.values())):
                raise row.error("There is a cell under no header.")
            if stray := [column for column in foreign if row.text(column)]:
                raise row.error(f"The column '{stray[0]}' belongs to the other version of PEtab, and cannot be used.")
            rows.append(row)
    return rows


def _lines(path: Path) -> Iterator[tuple[int, list[str]]]:
    """The number and the cells of each line that is not empty."""
    reader = csv.reader(io.StringIO(file_text(path)), delimiter="\t")
    try:
        for cells in reader:
            if any("\n" in cell and "\t" in cell for cell in cells):
                raise csv.Error("a quoted cell takes in other rows")
            if any(cells := [cell.strip() for cell in cells]):
                yield reader.line_num, cells
    except csv.Error as error:
        raise DataError(f"{path}, line {reader.line_num}: The table cannot be read: {error}.") from None


def _check_headers(path: Path, headers: list[str], required: Collection[str], optional: Collection[str]) -> None:
    if missing := [column for column in required if column not in headers]:
        raise DataError(
            f"{path} lacks the column {listing(missing)}. A PEtab table has its headers in its first line, with tabs "
            f"between them, and this one has {listing(headers) or 'none'}."
        )
    if twice := [header for header in headers if header and headers.count(header) > 1]:
        raise DataError(f"{path} has the column {listing(twice)} twice.")
    absent = {column.lower(): column for column in optional if column not in headers}
    for header in (each for each in headers if each not in (*required, *optional)):
        for near in difflib.get_close_matches(header.lower(), absent, 1, _LIKE_A_TYPO):
            warn(f"{path}: The column '{header}' has no effect. Did you mean '{absent[near]}'?")


def by_identifier(rows: Sequence[Row], column: str, is_label: bool = False) -> dict[str, Row]:
    """The rows by a column of identifiers, which have to differ. A label is in no formula, so it may be any text."""
    found: dict[str, Row] = {}
    for row in rows:
        name = row.text(column) if is_label and row.text(column) else row.identifier(column)
        if (first := found.setdefault(name, row)) is not row:
            raise row.error(f"'{name}' is already defined in {first.path}, line {first.line}.")
    return found
