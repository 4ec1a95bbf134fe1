"""Finds the tables in a grid: their titles, headers, units and rows."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise, zip_longest

import numpy as np

from mechfit.data.headers import is_plainly_unit, is_unit, without_brackets
from mechfit.data.io.condition_lines import read_conditions, read_labels
from mechfit.data.io.labels import is_identifier
from mechfit.data.io.raw_cells import INFINITY, Cell, RawCells, filled, is_numeric, is_unstated_limit, text_of
from mechfit.data.io.read_options import SECONDS, Hints
from mechfit.errors import DataError

_COMMENTS_SEARCHED = 3
"""A header in a comment is looked for in so many comments above the data, since units or a rule may follow it."""


class NoTable(DataError):
    """A grid holds no rows of numbers under a header."""


@dataclass
class TableRegion:
    """Where one table lies in a grid. `rows` are the indices of its data in `RawCells.rows`."""

    headers: list[str]
    units: list[str]
    header_line: int
    rows: list[int]
    title: str | None = None
    pages: list[int] = field(default_factory=list)
    """Where among the rows the header came again."""
    heading_lines: list[int] = field(default_factory=list)
    """The lines of its header and units, each time that they came."""
    doubtful_title: int | None = None
    """The line of its title, if that has a cell for each column and so could be a header."""


def _has_plain_number(row: Sequence[Cell]) -> bool:
    """Whether a row has a cell of digits and decimal marks alone. This quick test settles most rows."""
    for cell in row:  # noqa: SIM110 (a generator would double the time)
        if not isinstance(cell, str) or cell.replace(".", "").replace(",", "").isdigit():
            return True
    return False


def _are_plainly_units(names: Sequence[Cell], cells: Sequence[Cell]) -> bool:
    """Whether `cells` are the units of `names`, although some, such as `counts`, do not look like units.

    A cell that no header would have, such as `°C`, or `min` under `time`, vouches for its whole row.
    """
    pairs = [(text_of(name), text_of(cell)) for name, cell in zip_longest(names, cells, fillvalue="")]
    pairs = [pair for pair in pairs if any(pair)]
    if not filled(cells) or not all(name for name, _ in pairs):
        return False
    is_sure = [cell == "-" or is_plainly_unit(cell) for _, cell in pairs]
    is_timed = any(name.lower() in ("t", "time") and without_brackets(cell) in SECONDS for name, cell in pairs)
    return is_timed or (any(is_sure) and 2 * sum(cell == "-" or is_unit(cell) for _, cell in pairs) >= len(pairs))


class _TableFinder:
    """Sorts the rows of a grid into titles, headers, units and data.

    A row is named by its index `k` in `grid.rows`, and a `position` is an index in a list of such rows.

    Attributes:
        filled_rows: The rows that are not blank, in order, from any `header=` on.
        word_rows: Those that have no number and are not rows of units. Each may be a header or a title.
        unit_rows: For each row of words that has a row of units below it, that row.
    """

    def __init__(self, grid: RawCells, hints: Hints) -> None:
        self.grid = grid
        self.hints = hints
        rows = grid.rows
        searched = range(bisect_left(grid.lines, hints.header or 0), len(rows))
        unsure = [k for k in searched if not _has_plain_number(rows[k])]
        blank = {k for k in unsure if not filled(rows[k])}
        self.filled_rows = [k for k in searched if k not in blank] if blank else list(searched)
        self.word_rows = {k for k in unsure if k not in blank and not any(map(is_numeric, rows[k]))}
        for k in sorted(self.word_rows):
            if self._is_at_infinity(k) or self._has_unstated_limits(k):
                self.word_rows.remove(k)
        self.unit_rows = {
            header: below
            for header in self.word_rows
            if (below := self._next_row(header)) is not None and self._are_units(header, below)
        }
        self.word_rows -= set(self.unit_rows.values())

    def _is_at_infinity(self, k: int) -> bool:
        """Whether a row without numbers continues the data above it, with `inf` and no word under their numbers."""
        position = bisect_left(self.filled_rows, k)
        if not position or (above := self.filled_rows[position - 1]) in self.word_rows:
            return False
        pairs = zip(self.grid.rows[above], self.grid.rows[k], strict=False)
        under_numbers = filled(
            [cell for upper, cell in pairs if is_numeric(upper) or text_of(upper).lower() in INFINITY]
        )
        return bool(under_numbers) and all(text.lower() in INFINITY for text in under_numbers)

    def _has_unstated_limits(self, k: int) -> bool:
        """Whether a row without numbers is data, as `s2, <LOD` is: none of its other words heads a number."""
        rows, position = self.grid.rows, bisect_left(self.filled_rows, k)
        cells = filled(rows[k])
        if not position or not any(map(is_unstated_limit, cells)):
            return False
        below = self._next_row(k)
        pairs = zip(map(text_of, rows[k]), () if below is None else rows[below], strict=False)
        is_header = any(filled([text]) and not is_unstated_limit(text) and is_numeric(under) for text, under in pairs)
        above = self.filled_rows[position - 1]
        return not is_header and (above not in self.word_rows or len(filled(rows[above])) >= len(cells))

    def _next_row(self, k: int) -> int | None:
        """The first row below `k` that is not blank."""
        position = bisect_right(self.filled_rows, k)
        return self.filled_rows[position] if position < len(self.filled_rows) else None

    def _data_under(self, header: int) -> int | None:
        """The row below a header and its units, if that row has numbers."""
        following = self._next_row(self.unit_rows.get(header, header))
        return None if following in self.word_rows else following

    def _are_units(self, header: int, row: int) -> bool:
        """Whether `row`, which follows `header`, gives the units of its columns."""
        names, cells = self.grid.rows[header], self.grid.rows[row]
        units = filled(cells)
        below = self._next_row(row)
        width = len(names) if below is None else sum(cell != "" for cell in self.grid.rows[below])
        if len(filled(names)) < max(len(units), min(2, len(names), width)) or any(
            is_numeric(unit) and unit != "1" for unit in units
        ):
            return False
        look_like_units = [is_unit(unit) for unit in units]
        if "1" in units and self._is_labelled_row(row):
            return False
        return (
            (2 * sum(look_like_units) > len(look_like_units) or _are_plainly_units(names, cells))
            and set(units) != {"1"}
            and (self.grid.sep != " " or len(cells) == len(names) or all(look_like_units))
        )

    def _is_labelled_row(self, k: int) -> bool:
        """Whether all words of a row stand above words, as in `K, 1` above `Na, 2`. Units stand above numbers."""
        rows, below = self.grid.rows, self._next_row(k)
        pairs = zip(rows[k], () if below is None else rows[below], strict=False)
        return not any(is_numeric(under) for cell, under in pairs if filled([cell]) and not is_numeric(cell))

    def blocks(self) -> list[TableRegion]:
        """The tables in order. Each header begins one, and so does each title among the rows."""
        grid, hints = self.grid, self.hints
        if len(self.word_rows) == len(self.filled_rows):
            raise NoTable(f"{grid.source} has no rows of numbers.")
        starts = self._headers()
        if not starts:
            blocks = [self._without_header()]
        else:
            edges = [bisect_left(self.filled_rows, k) for k in starts]
            blocks = [
                self._block(self.filled_rows[low], self.filled_rows[low + 1 : high])
                for low, high in pairwise([*edges, len(self.filled_rows)])
            ]
            if hints.names:
                blocks = [replace(block, headers=list(hints.names)) for block in blocks]
            self._take_titles(self.filled_rows[: edges[0]], blocks)
        return [part for block in blocks for part in self._split_at_titles(block)]

    def _headers(self) -> list[int]:
        """The rows that are headers: the widest row of words above numbers, and each that shares its names."""
        rows, hints = self.grid.rows, self.hints
        candidates = {k: data for k in sorted(self.word_rows) if (data := self._data_under(k)) is not None}
        if hints.header is not None:
            main = self.filled_rows[0]
        elif not candidates or (hints.names and len(rows[min(candidates)]) != len(hints.names)):
            return []
        else:
            sizes = dict(zip(candidates, np.diff([*candidates, len(rows)]), strict=True))
            tables = [k for k in candidates if not self._is_row_of_conditions(k, candidates)] or candidates
            main = max(tables, key=lambda k: (len(filled(rows[k])), sizes[k]))
            data = candidates[main]
            is_title = len(filled(rows[main])) == 1 < len(filled(rows[data]))
            is_title |= self.grid.sep == " " and len(rows[main]) != len(rows[data])
            if is_title and (hints.names or self._commented_header(data) or self._is_mixed_header(data)):
                return []
        names = {name.lower() for name in filled(rows[main])}
        shared = {k: [name.lower() in names for name in filled(rows[k])] for k in candidates}
        repeats = [k for k, is_shared in shared.items() if 2 * sum(is_shared) >= len(is_shared) >= min(2, len(names))]
        return sorted({main, *repeats})

    def _is_row_of_conditions(self, k: int, candidates: dict[int, int]) -> bool:
        """Whether names have a single row of values, and another table follows at once."""
        return k not in self.unit_rows and self._next_row(candidates[k]) in self.word_rows and k != max(candidates)

    def _block(self, header: int, body: list[int]) -> TableRegion:
        """The table with this header. The first row of `body` may be its units."""
        rows = self.grid.rows
        units = []
        lines = [self.grid.lines[header]]
        if header in self.unit_rows:
            lines.append(self.grid.lines[body[0]])
            units = [without_brackets(text_of(cell)) for cell in rows[body[0]]]
            body = body[1:]
            if self.grid.sep == " " and len(units) != len(rows[header]):
                raise self.grid.error(
                    self.grid.lines[self.unit_rows[header]],
                    "not every column has a unit. Write '-' for those with none.",
                )
        names = [text_of(cell) for cell in rows[header]]
        if not units and (above := self._names_in_comment(lines[0] - 1, names)):
            units = list(map(without_brackets, names))
            names = above
            lines.insert(0, lines[0] - 1)
        return TableRegion(names, units, lines[0], body, heading_lines=lines)

    def _names_in_comment(self, line: int, below: list[str]) -> list[str] | None:
        """The cells of a comment, if what seemed to be the header below it is plainly their units."""
        cells = self.grid.comments[line].cells if line in self.grid.comments and self.hints.header is None else ()
        if len(cells) != len(below) or len(filled(cells)) < 2 or any(map(is_numeric, cells)):
            return None
        are_units = all(map(is_unit, filled(below))) and _are_plainly_units(cells, below)
        return [text_of(cell) for cell in cells] if are_units else None

    def _commented_header(self, first: int) -> int | None:
        """The line of a comment just above the data that names each column."""
        grid = self.grid
        for line in sorted((line for line in grid.comments if line < grid.lines[first]), reverse=True)[
            :_COMMENTS_SEARCHED
        ]:
            cells = grid.comments[line].cells
            is_units = all(is_unit(text) for text in filled(cells))
            if len(cells) == len(grid.rows[first]) and not any(map(is_numeric, cells)) and not is_units:
                return line
        return None

    def _is_mixed_header(self, k: int) -> bool:
        """Whether a row has some numbers for names, such as wavelengths, above rows of numbers."""
        rows = self.grid.rows
        if k + 1 == len(rows) or not all(map(is_numeric, filled(rows[k + 1]))):
            return False
        return not is_numeric(next((a for a, b in zip(rows[k], rows[k + 1], strict=False) if a != "" or b != ""), ""))

    def _below_conditions(self, position: int) -> int:
        """Where the rows begin, if lines of conditions come first and then a header in a comment."""
        for below, (k, following) in enumerate(pairwise(self.filled_rows[position:]), position + 1):
            if k not in self.word_rows and not self._states_conditions(k):
                break
            if (self._commented_header(following) or 0) > self.grid.lines[k] and self._begins_with_number(following):
                return below
        return position

    def _without_header(self) -> TableRegion:
        """The one table of a grid that has no row of words for a header.

        Its names come from `names=`, from a first row that mixes words and numbers, or from a comment.
        """
        grid = self.grid
        position = next(p for p, k in enumerate(self.filled_rows) if k not in self.word_rows)
        position = self._below_conditions(position)
        first, body = self.filled_rows[position], self.filled_rows[position:]
        if self.hints.names:
            return TableRegion(list(self.hints.names), [], grid.lines[first], body)
        if self._is_mixed_header(first):
            return self._block(first, body[1:])
        if line := self._commented_header(first):
            header, below = grid.comments[line], grid.comments.get(line + 1)
            names = [text_of(cell) for cell in header.cells]
            if (
                below is None
                or len(below.cells) != len(names)
                or any(set(unit) - {"1"} and is_numeric(unit) for unit in filled(below.cells))
            ):
                return TableRegion(names, [], line, body, heading_lines=[line])
            units = [without_brackets(text_of(cell)) for cell in below.cells]
            return TableRegion(names, units, line, body, heading_lines=[line, line + 1])
        raise NoTable(
            f"{grid.source}, line {grid.lines[first]}: the numbers begin with no header above them. Add one, "
            "name the columns with names=[...], or give the header's line with header=."
        )

    def _take_titles(self, preamble: list[int], blocks: list[TableRegion]) -> None:
        """Give each block the title above it. `preamble` holds the rows above the first header."""
        rows = self.grid.rows
        numeric = [k for k in preamble if len(cells := filled(rows[k])) > 1 and all(map(is_numeric, cells))]
        if len(numeric) > 1 and not all(k - 1 in self.word_rows for k in numeric):
            raise self.grid.error(
                self.grid.lines[numeric[0]],
                f"there are rows of numbers above the header in line {blocks[0].header_line}. "
                "Give the right header's line with header=.",
            )
        known = {stated.name for k in preamble for stated in read_conditions(rows[k], self.grid.sep)}
        labels = {name for k in preamble for name in read_labels(rows[k], self.grid.sep)}
        for before, block in zip([None, *blocks], blocks, strict=False):
            above = preamble if before is None else self._take_heading(before, known, labels)
            titles = [k for k in above if not self._states_conditions(k)] or above
            block.title = " ".join(filled(rows[titles[-1]])) if above else self.grid.comment_above(block.header_line)

    def _take_heading(self, before: TableRegion, known: set[str], labels: set[str]) -> list[int]:
        """Remove from the end of a block the titles and conditions that belong to the next.

        `known` are the names of the conditions above the first table, and `labels` those of the labels there.
        """
        rows = self.grid.rows
        first = before.rows[0]
        count = 0
        is_labelled = any(map(is_identifier, filled(before.headers)[:1]))
        for position, k in enumerate(reversed(before.rows[1:]), 1):
            is_narrow = len(filled(rows[k])) < len(filled(before.headers))
            # Under a column of labels, a lone word could be an empty row, unless the tables have titles.
            is_lone = k in self.word_rows and is_narrow and len(filled(rows[k])) == 1
            is_title = self._is_title(k, first) or (is_lone and (bool(before.title) or len(rows[k]) == 1))
            stated = read_conditions(rows[k], self.grid.sep) if self._states_conditions(k) else []
            is_known = bool(stated) and all(entry.name in known for entry in stated)
            is_known |= not labels.isdisjoint(read_labels(rows[k], self.grid.sep))
            is_condition = is_known or (bool(stated) and self._begins_with_number(first) and not is_labelled)
            if not is_title and not is_condition:
                break
            # Without a gap above it or a unit, a word and a number may be a last row with a typing error.
            if is_title or is_known or self._follows_gap(k) or all(entry.unit for entry in stated):
                count = position
        split = len(before.rows) - count
        before.rows, above = before.rows[:split], before.rows[split:]
        return above

    def _begins_with_number(self, k: int) -> bool:
        """Whether the first cell of a row is a number, after any empty margin."""
        return is_numeric(next(cell for cell in self.grid.rows[k] if cell != ""))

    def _states_conditions(self, k: int) -> bool:
        """Whether a row has a name in its first cell and a number in another."""
        cells, sep = filled(self.grid.rows[k]), self.grid.sep
        stated = read_conditions(self.grid.rows[k], sep) if len(cells) > 1 and not is_numeric(cells[0]) else []
        return any(entry.text is not None and (entry.is_plain or sep != " ") for entry in stated)

    def _is_title(self, k: int, first_data: int) -> bool:
        """Whether a row is unlike the table's first row of data, in the way that a title is."""
        rows = self.grid.rows
        if self.grid.sep == " " and len(rows[k]) != len(rows[first_data]):
            return not is_numeric(rows[k][0]) and (is_numeric(rows[first_data][0]) or len(rows[k]) < 3)
        cells = filled(rows[k])
        is_wordy = not cells[0][0].isdigit() and not is_numeric(cells[0]) and self._begins_with_number(first_data)
        return (is_wordy and len(cells) == 1 < len(rows[first_data])) or (k in self.word_rows and self._follows_gap(k))

    def _follows_gap(self, k: int) -> bool:
        """Whether the line above a row is blank or a comment."""
        return self.grid.lines[k] > self.grid.lines[k - 1] + 1 or not filled(self.grid.rows[k - 1])

    def _split_at_titles(self, block: TableRegion) -> list[TableRegion]:
        """A line of words after a blank one opens a new table under the same header, or ends the last."""
        rows, width = self.grid.rows, len(block.headers)
        is_odd = [k in self.word_rows or (self.grid.sep == " " and len(rows[k]) != width) for k in block.rows]
        if all(k in self.word_rows for k in block.rows):
            raise NoTable(f"{self.grid.source} has no rows of numbers under the header in line {block.header_line}.")
        if all(is_odd) or not any(is_odd):
            return [block]
        first_data = block.rows[is_odd.index(False)]
        end_of_data = len(is_odd) - is_odd[::-1].index(False)
        titles: list[int] = []
        for position, k in enumerate(block.rows):
            if is_odd[position] and self._is_title(k, first_data):
                follows_heading = position == 0 or (bool(titles) and position == titles[-1] + 1)
                if follows_heading or position >= end_of_data or self._follows_gap(k):
                    titles.append(position)
        names = [block.title, *(" ".join(filled(rows[block.rows[position]])) for position in titles)]
        spans = pairwise([-1, *titles, len(block.rows)])
        as_wide_as_header = [
            position
            for position in titles
            if self.grid.sep != " " and len(filled(rows[block.rows[position]])) == len(filled(block.headers)) > 1
        ]
        doubtful = {position: self.grid.lines[block.rows[position]] for position in as_wide_as_header}
        return [
            replace(block, rows=block.rows[low + 1 : high], title=name, doubtful_title=doubtful.get(low))
            for name, (low, high) in zip(names, spans, strict=True)
            if high > low + 1
        ]


def find_blocks(grid: RawCells, hints: Hints) -> list[TableRegion]:
    """The tables in a grid.

    A repeated header without a title may be just a new page, so its rows join the block before.
    """
    joined: list[TableRegion] = []
    for block in _TableFinder(grid, hints).blocks():
        if joined and not block.title and (block.headers, block.units) == (joined[-1].headers, joined[-1].units):
            joined[-1].pages.append(len(joined[-1].rows))
            joined[-1].rows += block.rows
            joined[-1].heading_lines = joined[-1].heading_lines + block.heading_lines
        else:
            joined.append(replace(block, pages=[]))
    return joined
