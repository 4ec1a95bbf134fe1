"""Accounts for the lines of a file that are in no table.

Each is a title or a remark, states a condition such as `T (K), 330`, or has the look of a row of data. A condition
goes with its table, and the model decides later what it means. A line that looks like data is named in a warning.
"""

import re
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mechfit.data.headers import find_header, is_unit
from mechfit.data.io.condition_lines import (
    StatedValue,
    read_conditions,
    read_labels,
    read_row_of_conditions,
    read_row_of_labels,
)
from mechfit.data.io.number_formats import CellColumn
from mechfit.data.io.raw_cells import INFINITY, MISSING, Cell, Comment, RawCells, filled, is_numeric, text_of
from mechfit.data.io.read_options import Hints
from mechfit.data.io.table_detection import TableRegion
from mechfit.data.io.timestamps import is_stamp
from mechfit.data.origin import FileCondition, FileLabel
from mechfit.errors import DataError, listing, warn

_MARKED_LABEL = re.compile(r"[#%*].*|\S+")
"""A cell that begins with a comment mark and may still be a label: `# 2`, `% yield` or `!b`."""


class Span(NamedTuple):
    """The lines of one experiment's first and last rows, and its title."""

    first: int
    last: int
    title: str | None


class LooseLines:
    """The lines of a grid that are in none of its tables, `blocks`.

    For each table, `numeric` tells which columns hold numbers, from the first that is read. It is None for a column
    that may hold either numbers or words.
    """

    def __init__(
        self, grid: RawCells, blocks: list[TableRegion], numeric: list[list[bool | None]], hints: Hints
    ) -> None:
        self.grid, self.blocks, self.hints = grid, blocks, hints
        self._stated: list[tuple[int, StatedValue]] = []
        self._labels: dict[int, dict[str, str]] = {}
        self._commented: list[int] = []
        self._left_out: list[int] = []
        headings = {line for block in blocks for line in block.heading_lines}
        starts = [block.header_line for block in blocks]
        top = self._first_header_line() if blocks[0].heading_lines else 0
        for line, comment in grid.comments.items():
            if line not in headings:
                self._read_comment(line, comment, numeric[max(bisect_right(starts, line) - 1, 0)], line > top)
        is_outside = np.ones(len(grid.rows), bool)
        for block in blocks:
            is_outside[block.rows] = False
        outside = [k for k in np.flatnonzero(is_outside).tolist() if grid.lines[k] not in headings]
        for before, k in zip([None, *outside], outside, strict=False):
            self._read_row(k, grid.rows[k - 1] if before == k - 1 else ())

    def _first_header_line(self) -> int:
        """The header may come earlier than its first table, above rows that all begin with a comment mark."""
        grid, first = self.grid, self.blocks[0]
        above = range(bisect_left(grid.lines, first.header_line))
        return next((grid.lines[k] for k in above if filled(grid.rows[k]) == filled(first.headers)), first.header_line)

    def _read_comment(self, line: int, comment: Comment, numeric: list[bool | None], is_in_table: bool) -> None:
        """Enter a comment as a row that may have been left out, or else enter the values it states."""
        if is_in_table and self.hints.comment is None and _is_like_a_row(comment, numeric):
            if numeric[0] is False and re.match(r"#\d", comment.first):
                raise self.grid.error(
                    line, "this may be a comment or a row. Delete it, or give comment='' if it is a row."
                )
            self._commented.append(line)
        else:
            self._labels[line] = read_labels(comment.cells, self.grid.sep)
            stated = read_conditions(comment.cells, self.grid.sep)
            self._stated += [(line, entry._replace(is_plain=entry.is_plain and bool(entry.unit))) for entry in stated]

    def _read_row(self, k: int, above: Sequence[Cell]) -> None:
        """Enter what a row outside the tables states, and whether it has other numbers.

        `above` is the row before it, if that is outside too, since it may hold the names of this row's values.
        """
        grid, line, row = self.grid, self.grid.lines[k], self.grid.rows[k]
        if stated := read_row_of_conditions(above, row):
            self._labels |= {grid.lines[k - 1]: {}, line: read_row_of_labels(above, row)}
        else:
            stated = read_conditions(row, grid.sep)
            self._labels[line] = read_labels(row, grid.sep)
        is_skipped = line < (self.hints.header or 0)
        self._stated += [(line, entry._replace(is_plain=entry.is_plain and not is_skipped)) for entry in stated]
        cells = [cell for cell in filled(row) if not is_stamp(cell)]
        count = sum(map(is_numeric, cells))
        explained = max(1, sum(entry.text is not None for entry in stated))  # one may be a title's, as in `Batch 2`
        if k < self.blocks[-1].rows[-1] and count <= explained:
            return
        if count and 2 * count >= len(cells) and not is_skipped:
            self._left_out.append(line)

    def warn(self) -> None:
        """Warn of numbers that were left out, and of headers and titles that may be something else."""
        if self._commented:
            warn(
                f"{self._where(self._commented)}: what looks like a row of the table begins with a comment mark, and "
                f"is left out. Give comment='' to read it, or comment='{self.hints.comment_marks}' to confirm this."
            )
        if self._left_out:
            warn(
                f"{self._where(self._left_out)}: there are numbers outside the table, and they are left out. Delete "
                "them, give them a header, or skip what is above the table with header=."
            )
        if self._may_be_units(first := self.blocks[0]):
            warn(
                f"{self._where([first.header_line])} is taken as the header, but may be the units of the line above. "
                f"If so, put them in brackets. If not, give header={first.header_line}."
            )
        for block in self.blocks:
            if block.doubtful_title is not None:
                warn(
                    f"{self._where([block.doubtful_title])}: '{block.title}' is taken as a title, and the rows below "
                    f"it are read under the header in line {block.header_line}. If it is a header, give the columns "
                    "the same names in both, or put each table in a file of its own."
                )

    def _may_be_units(self, block: TableRegion) -> bool:
        """Whether half of a header looks like units, and the line above it has a word for each column."""
        grid, names = self.grid, filled(block.headers)
        k = bisect_left(grid.lines, block.header_line) - 1
        if k < 0 or grid.lines[k] != block.header_line - 1 or block.units or self.hints.header or self.hints.names:
            return False
        above, is_timed = filled(grid.rows[k]), any(find_header(name, names) for name in ("t", "time"))
        is_alike = len(above) == len(names) > 1 and not any(map(is_numeric, above))
        return is_alike and not is_timed and 2 * sum(map(is_unit, names)) >= len(names)

    def _where(self, lines: list[int]) -> str:
        return f"{self.grid.source}, line{'s' if len(lines) > 1 else ''} " + listing(lines).replace("'", "")

    def conditions(self, spans: list[Span], decimal_marks: set[str]) -> list[list[FileCondition]]:
        """For each experiment, what the lines between it and the one before state.

        What is stated only once, above all tables and their titles, holds for all. Whatever else an experiment
        does not state for itself, and whatever stands among or below its rows, is entered without a value.
        """
        by_run: list[list[FileCondition]] = [[] for _ in spans]
        last_lines = [span.last for span in spans]
        for line, stated in sorted(self._stated, key=lambda entry: entry[0]):
            run = min(bisect_left(last_lines, line), len(spans) - 1)
            condition = self._condition(line, stated, decimal_marks)
            is_repeated = any(
                (known["name"], known["value"]) == (stated.name, condition["value"]) for known in by_run[run]
            )
            if not is_repeated:
                by_run[run].append(condition if line < spans[run].first else condition | {"value": None})
        later = {condition["name"] for conditions in by_run[1:] for condition in conditions}
        above_title = {stated.name for line, stated in self._stated if line < self._first_title_line(spans)}
        first_by_name = {condition["name"]: condition for conditions in reversed(by_run) for condition in conditions}
        for conditions in by_run:
            for name in first_by_name.keys() - {condition["name"] for condition in conditions}:
                is_shared = name in above_title and name not in later
                conditions.append(first_by_name[name] if is_shared else first_by_name[name] | {"value": None})
        return [sorted(conditions, key=lambda condition: condition["name"]) for conditions in by_run]

    def labels(self, spans: list[Span]) -> list[list[FileLabel]]:
        """For each experiment, the labels that the lines between it and the one before state.

        A label that is stated only above all tables and their titles holds for all.
        """
        by_run: list[list[FileLabel]] = [[] for _ in spans]
        last_lines = [span.last for span in spans]
        top = self._first_title_line(spans)
        shared: list[FileLabel] = []
        for line, stated in sorted(self._labels.items()):
            run = bisect_left(last_lines, line)
            if run < len(spans) and line < spans[run].first:
                labels: list[FileLabel] = [{"name": name, "text": text, "part": None} for name, text in stated.items()]
                by_run[run] += labels
                shared += labels if line < top else []
        later = {label["name"] for labels in by_run[1:] for label in labels}
        shared = [label for label in shared if label["name"] not in later]
        return [by_run[0], *(shared + labels for labels in by_run[1:])]

    def _first_title_line(self, spans: list[Span]) -> int:
        """Where the lines that belong to the first experiment alone begin."""
        return next(self._lines_saying(spans[0].title, spans[0].first), spans[0].first)

    def _lines_saying(self, title: str | None, before: int) -> Iterator[int]:
        """The lines above `before` whose text is this title: rows from the nearest up, then comments."""
        grid = self.grid
        for k in reversed(range(bisect_left(grid.lines, before))):
            if " ".join(filled(grid.rows[k])) == title:
                yield grid.lines[k]
        yield from (line for line, comment in grid.comments.items() if line < before and comment.text == title)

    def _condition(self, line: int, stated: StatedValue, decimal_marks: set[str]) -> FileCondition:
        """A stated value with its number read. A number that cannot be read becomes None."""
        column = CellColumn([stated.text or ""], self.hints, lambda _, problem: DataError(problem))
        try:
            value = float(column.numbers(decimal_marks, self.grid.sep)[0])
        except DataError:  # it is reported only if the model has a use for it
            value = np.nan
        return {
            "name": stated.name,
            "value": None if np.isnan(value) else value,
            "unit": stated.unit,
            "place": self._where([line]),
            "is_plain": stated.is_plain,
            "is_remark": line in self.grid.comments and not stated.unit,
            "part": None,
        }


def _is_like_a_row(comment: Comment, numeric: list[bool | None]) -> bool:
    """Whether a comment has numbers where the table has them, and no words there."""
    cells = [text_of(cell) for cell in comment.cells]
    while cells and not cells[0] and comment.first.strip("#%!* "):  # an empty margin
        cells.pop(0)
    while len(cells) > len(numeric) and not cells[-1]:
        cells.pop()
    pairs = list(zip(cells, numeric, strict=False))
    expected = [
        cell for cell, kind in pairs if (is_numeric(cell) if kind is None else kind) and cell.lower() not in MISSING
    ]
    count = sum(is_numeric(cell) or cell.lower() in INFINITY for cell in expected)
    if not count or 2 * count <= len(expected) or (len(cells) < len(numeric) and count < 2):
        return False
    return numeric[0] or not is_numeric(cells[0]) or _MARKED_LABEL.fullmatch(comment.first) is not None
