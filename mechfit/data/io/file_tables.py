"""From a file to its tables, one for each sheet or block.

The bytes become a grid of cells (`encoding` and `csv_dialect`, or `read_workbook`). The tables are found in the grid
(`table_detection`), their columns become numbers (`number_formats`), and the lines outside them are accounted for
(`loose_lines`).
"""

import io
import lzma
import os
import stat
import zlib
from array import array
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise, zip_longest
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mechfit.data.censored import floats_of, numeric_columns
from mechfit.data.headers import find_header, split_unit
from mechfit.data.io.companion_file import apply_companion
from mechfit.data.io.csv_dialect import split_text
from mechfit.data.io.encoding import decode_text
from mechfit.data.io.labels import is_changed_by_reading, is_identifier, merged_by_reading, spellings_of
from mechfit.data.io.long_to_wide import NAME_HEADERS
from mechfit.data.io.loose_lines import LooseLines, Span
from mechfit.data.io.number_formats import CellColumn
from mechfit.data.io.output_files import COMPRESSIONS, suffix_of
from mechfit.data.io.raw_cells import MOST_BYTES, Cell, RawCells, check_size, filled, is_numeric, text_of
from mechfit.data.io.read_options import SECONDS, Hints
from mechfit.data.io.read_workbook import is_workbook, split_workbook
from mechfit.data.io.table_detection import NoTable, TableRegion, find_blocks
from mechfit.data.io.timestamps import is_stamp
from mechfit.data.origin import origin
from mechfit.errors import DataError, listing, warn

_SUMMARIES = ("total", "sum", "mean", "average", "avg", "std", "stdev", "sd", "median")
"""Labels of a row that sums up the others. Such a row is looked for among the last `_SUMMARY_ROWS`."""
_SUMMARY_ROWS = 3
_SAMPLE_ROWS = 1000
"""How many rows of a sheet without a table are searched for numbers."""
_COMPRESSED_STARTS = (b"\x1f\x8b", b"BZh", b"\xfd7zXZ")
"""The first bytes of gzip, bzip2 and xz. A file without them is read as it is, whatever its name."""


class NamedTable(NamedTuple):
    """A table that may be one experiment. `name` is that of its sheet or its title, if it needs one."""

    name: str | None
    table: pd.DataFrame


def read_parts(path: str | os.PathLike[str], hints: Hints, labels: Sequence[str] = ()) -> list[NamedTable]:
    """The tables in a file. `labels` are columns that say which experiment a row is in, so they may hold anything."""
    source = f"'{os.fspath(path)}'"
    raw = _read_bytes(path)
    hints.use("header", "names", "comment")
    if is_workbook(raw):
        hints.use("sheet")
        return _related_tables(_tables_by_sheet(raw, source, hints, labels), source)
    hints.use("encoding", "sep")
    split = partial(split_text, decode_text(raw, source, hints.encoding), source)
    parts = _tables_or_marked_rows(split(hints), split, hints, labels)
    for part in parts:
        apply_companion(path, raw, part.table)
    return parts


def _tables_by_sheet(raw: bytes, source: str, hints: Hints, labels: Sequence[str]) -> dict[str, list[NamedTable]]:
    """The tables of each sheet that has any. A sheet without one is an error if it has rows of numbers."""
    sheets = {}
    unread = []
    failure = NoTable(f"{source} has no sheets.")
    for grid in split_workbook(raw, source, hints):
        split = partial(_cells_of_sheet, raw, source, grid.sheet)
        try:
            sheets[str(grid.sheet)] = _tables_or_marked_rows(grid, split, hints, labels)
        except NoTable as error:
            if grid.rows or not sheets:
                failure = error
            sample = grid.rows[:_SAMPLE_ROWS]
            if sum(sum(map(is_numeric, row)) > 1 for row in sample) > 1:
                raise
            if any(is_numeric(cell) and not is_stamp(cell) for row in sample for cell in filled(row)):
                unread.append(grid.sheet)
    if not sheets:
        raise failure
    if unread:
        warn(f"{source}: {listing(unread)} has numbers but no table, and is left out. Choose with sheet=.")
    return sheets


def _related_tables(sheets: dict[str, list[NamedTable]], source: str) -> list[NamedTable]:
    """The tables of the sheet with the most numbers, and of every sheet that shares a column with it."""
    names = {sheet: {split_unit(header)[0].lower() for header in parts[0].table} for sheet, parts in sheets.items()}
    main = max(
        sheets, key=lambda sheet: sum(len(part.table) * len(numeric_columns(part.table)) for part in sheets[sheet])
    )
    if others := [sheet for sheet in sheets if not names[sheet] & names[main]]:
        warn(
            f"{source}: {listing(others)} has no column in common with the sheet '{main}', and is left out. Choose "
            "with sheet=."
        )
    kept = {sheet: parts for sheet, parts in sheets.items() if sheet not in others}
    if len(kept) == 1:
        return kept[main]
    return [
        NamedTable(f"{sheet} {part.name}" if part.name else sheet, part.table)
        for sheet, parts in kept.items()
        for part in parts
    ]


def _cells_of_sheet(raw: bytes, source: str, name: str | None, hints: Hints) -> RawCells:
    return split_workbook(raw, source, replace(hints, sheet=name))[0]


def _tables_or_marked_rows(
    grid: RawCells, split: Callable[[Hints], RawCells], hints: Hints, labels: Sequence[str]
) -> list[NamedTable]:
    """The tables in a grid.

    If there is none but in the comments, the marks belong to the labels of its rows, as in `#1`. `split` then makes the
    grid again, with other hints.
    """
    try:
        return _tables_in(grid, hints, labels)
    except NoTable:
        remarks = {
            line: comment for line, comment in grid.comments.items() if not any(map(is_numeric, comment.cells[1:]))
        }
        if (
            hints.comment is not None
            or remarks == grid.comments
            or not grid.rows
            or any(map(is_numeric, grid.rows[-1]))
        ):
            raise
    marked = split(replace(hints, comment=""))
    kept = [k for k, line in enumerate(marked.lines) if line not in remarks]
    rows, lines = [marked.rows[k] for k in kept], [marked.lines[k] for k in kept]
    return _tables_in(replace(marked, rows=rows, lines=lines, comments=remarks), hints, labels)


def _read_bytes(path: str | os.PathLike[str]) -> bytes:
    """The content of a file or a pipe, unpacked if it is compressed."""
    source = f"'{os.fspath(path)}'"
    try:
        path = os.path.expanduser(path)
        status = os.stat(path)
        check_size(source, bytes=status.st_size)
        with open(path, "rb") as file:
            raw = file.read() if stat.S_ISREG(status.st_mode) else file.read(MOST_BYTES + 1)
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot read {source}: {getattr(error, 'strerror', error)}.") from None
    check_size(source, bytes=len(raw))
    is_compressed = suffix_of(path) in COMPRESSIONS and raw.startswith(_COMPRESSED_STARTS)
    return _unpacked(raw, suffix_of(path), source) if is_compressed else raw


def _unpacked(raw: bytes, suffix: str, source: str) -> bytes:
    """The content of a compressed file, of which no more than the limit on size is ever unpacked."""
    try:
        with COMPRESSIONS[suffix].open(io.BytesIO(raw)) as file:
            content: bytes = file.read(MOST_BYTES + 1)
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise DataError(f"{source} is a damaged {suffix} file ({error}).") from None
    check_size(f"{source}, unpacked,", bytes=len(content))
    return content


def _tables_in(grid: RawCells, hints: Hints, labels: Sequence[str]) -> list[NamedTable]:
    """The tables in one text or sheet, each with the conditions that the lines around it state."""
    blocks = find_blocks(grid, hints)
    columns_by_block = [_columns(grid, block, hints) for block in blocks]
    all_columns = [(header, column) for columns in columns_by_block for header, column in columns.items()]
    decimal_marks = {mark for _, column in all_columns if column.is_numeric for mark in column.decimal_marks}
    keys = {find_header(name, columns) for name in labels for columns in columns_by_block}
    as_typed = set()
    for header in dict(all_columns):
        if header in keys or is_identifier(header):
            pieces = [column for name, column in all_columns if name == header]
            if _must_stay_text(header, pieces, header in keys, decimal_marks, grid.sep):
                as_typed.add(header)
    parts: list[NamedTable] = []
    numeric = []
    for block, columns in zip(blocks, columns_by_block, strict=True):
        table = _as_frame(grid, block, columns, hints, decimal_marks, as_typed)
        parts += [NamedTable(block.title, table)] if labels else _split_at_gaps(table, grid, block)
        numeric.append(_which_hold_numbers(block, columns, as_typed))
    loose_lines = LooseLines(grid, blocks, numeric, hints)
    spans = list(map(_span, parts))
    stated = zip(loose_lines.conditions(spans, decimal_marks), loose_lines.labels(spans), strict=True)
    for part, (conditions, stated_labels) in zip(parts, stated, strict=True):
        if conditions:
            part.table.attrs = part.table.attrs | {"conditions": conditions}
        if stated_labels:
            part.table.attrs = part.table.attrs | {"stated labels": stated_labels}
    loose_lines.warn()
    if len(parts) == 1:
        return [NamedTable(None, parts[0].table)]
    names = [part.name for part in parts]
    is_named = all(names) and len(set(names)) == len(names)
    return [NamedTable(part.name if is_named else f"run{k}", part.table) for k, part in enumerate(parts, 1)]


def _which_hold_numbers(block: TableRegion, columns: dict[str, CellColumn], as_typed: set[str]) -> list[bool | None]:
    """Whether each column holds numbers, from the first that is read. It is None for one that could hold either."""
    is_numeric_by_header = {
        header: column.is_numeric
        for header, column in columns.items()
        if not column.is_empty and not (column.is_numeric and (header in as_typed or is_identifier(header)))
    }
    headers = [header or f"column {k + 1}" for k, header in enumerate(block.headers)]
    first = headers.index(next(iter(columns)))
    return [is_numeric_by_header.get(header) for header in headers[first:]]


def _span(part: NamedTable) -> Span:
    lines, rows = part.table.attrs["file"].lines, part.table.index
    return Span(lines[rows[0]], lines[rows[-1]], part.name)


def _columns(grid: RawCells, block: TableRegion, hints: Hints) -> dict[str, CellColumn]:
    """A block's columns by header. One without a header is dropped if it is empty or only counts the rows."""
    rows = [grid.rows[k] for k in block.rows]
    width = len(block.headers)
    lengths = set(map(len, rows))
    check_size(grid.source, cells=len(rows) * max(lengths))
    if grid.sep == " " and (odd := next((k for k, row in enumerate(rows) if len(row) != width), None)) is not None:
        raise grid.error(
            grid.lines[block.rows[odd]],
            f"there are {len(rows[odd])} cells for {width} headers: '{' '.join(map(text_of, rows[odd]))[:80]}'. "
            "Write n/a for a missing value, and put quotes around a name with a space in it.",
        )

    def fail(header: str, cells: Sequence[Cell], row: int, problem: str) -> DataError:
        return grid.error(grid.lines[block.rows[row]], f"'{text_of(cells[row])[:80]}' {problem}", header)

    columns: dict[str, CellColumn] = {}
    named_times = [_is_time(header, unit) for header, unit in zip_longest(block.headers, block.units, fillvalue="")]
    last_named = max((k for k, header in enumerate(block.headers) if header), default=-1)
    if len(lengths) > 1:
        rows = [(*row, *[""] * (max(lengths) - len(row))) for row in rows]
    by_column = (list(map(itemgetter(k), rows)) for k in range(max(lengths)))
    for k, (header, cells) in enumerate(zip_longest(block.headers, by_column)):
        name = header or f"column {k + 1}"
        cells = cells or [""] * len(rows)
        is_first = all(is_identifier(other) or not column.is_numeric for other, column in columns.items())
        may_be_time = named_times[k] if any(named_times) and k < width else is_first
        column = CellColumn(cells, hints, partial(fail, name, cells), may_be_time)
        if not header and (column.is_empty or (k == 0 and _is_row_count(cells))):
            continue
        if k > last_named and column.is_numeric:
            row = next(row for row, text in enumerate(column.texts()) if text)
            raise column.fail(
                row, "lies beyond the last header. Name its column, or check the separator (sep=) and the decimal mark."
            )
        if name in columns:
            raise grid.error(
                block.header_line,
                "the header is there twice. Rename one, or name all the columns with names=[...].",
                name,
            )
        columns[name] = column
    return columns


def _is_time(header: str, unit: str) -> bool:
    """Whether a column is a time, by its name or by its unit."""
    name, own_unit = split_unit(header)
    return name == "t" or "time" in name.lower() or (own_unit or unit).lower() in SECONDS


def _is_row_count(cells: Sequence[Cell]) -> bool:
    """Whether the cells count up from 0 or from 1, as an index that pandas has written does."""
    return any(all(text_of(cell) == str(k) for k, cell in enumerate(cells, first)) for first in (0, 1))


def _as_frame(
    grid: RawCells,
    block: TableRegion,
    columns: dict[str, CellColumn],
    hints: Hints,
    decimal_marks: set[str],
    as_typed: set[str],
) -> pd.DataFrame:
    """A block as a DataFrame of floats and texts, with its `attrs`. The columns in `as_typed` stay text."""
    listed_as_text = {find_header(name, columns) for name in hints.text}
    if isinstance(hints.long, bool):
        name_headers: Sequence[str] = NAME_HEADERS if hints.long else ()
    else:
        name_headers = hints.long[:1]
    name_columns = {find_header(name, columns) for name in name_headers}
    cells: dict[str, Any] = {}
    for header, column in columns.items():
        is_text = header in listed_as_text | as_typed or not column.is_numeric
        if is_text or (header in name_columns and _has_only_words(column)):
            cells[header] = column.texts()
            if header not in listed_as_text | as_typed | name_columns:
                _warn_of_unstated_limits(header, column)
        else:
            values = column.values(decimal_marks, grid.sep)
            cells[header] = pd.Series(values, dtype=object) if values.dtype == object else values
    table = pd.DataFrame(cells)
    if not numeric_columns(table):
        raise NoTable(
            f"{grid.source} has no column of numbers. If its columns run together, give their separator with sep=."
        )
    lines = array("q", [grid.lines[k] for k in block.rows])
    if table.columns[0] not in listed_as_text:
        _refuse_summary_row(table[table.columns[0]], lines, grid)
    table.attrs["file"] = origin(grid.source, lines)
    for header, column in columns.items():
        is_numbered = (is_identifier(header) or column.is_padded) and table[header].dtype.kind == "f"
        if is_numbered and (spellings := spellings_of(column.texts(), table[header].tolist())):
            table.attrs.setdefault("spellings", {})[header] = spellings
    stated = zip(block.headers, block.units, strict=False)
    if units := {header: unit for header, unit in stated if header in columns and unit not in ("", "-", "1")}:
        table.attrs["units"] = units
        if hints.names:
            table.attrs["is_reshaped"] = True
    return table


def _warn_of_unstated_limits(header: str, column: CellColumn) -> None:
    """Warn if cells such as `n.d.` are so many that a column of measurements is read as words."""
    if (row := column.first_unstated_limit()) is not None:
        advice = (
            "does not say what the limit is, so the column is read as words. Write the limit, as in '<0.03', or list "
            f"the text in missing=[...] to leave it out. If the column holds words, give text=['{header}']."
        )
        warn(str(column.fail(row, advice)))


def _refuse_summary_row(labels: pd.Series, lines: Sequence[int], grid: RawCells) -> None:
    """A last row such as `mean` would be fitted as one more measurement. `labels` is the table's first column."""
    if floats_of(labels) is not None:
        return
    for line, label in zip(lines[-_SUMMARY_ROWS:], labels.iloc[-_SUMMARY_ROWS:], strict=True):
        if str(label).lower().rstrip(":") in _SUMMARIES and (labels == label).sum() == 1:
            raise grid.error(
                line,
                f"'{label}' looks like a summary of the rows above. Delete it, or list the column in text=[...].",
                str(labels.name),
            )


def _has_only_words(column: CellColumn) -> bool:
    """Whether a column would be empty as numbers, but has labels such as `Na` or `none`."""
    return column.is_empty and any(text and text.isalpha() and text != "NA" for text in column.texts())


def _must_stay_text(
    header: str, columns: list[CellColumn], is_key: bool, decimal_marks: set[str], sep: str | None
) -> bool:
    """Whether a column that names runs or samples would lose a name if it became numbers.

    `columns` are its pieces in all the tables of a file. `is_key` says that it splits the runs, and then even a
    name's spelling counts. Any other column stays text only if two names would merge, or one would become empty.
    """
    if not all(column.is_numeric and not column.has_limits for column in columns):
        return True
    texts = [text for column in columns for text in column.texts()]
    try:
        numbers = np.concatenate([column.numbers(decimal_marks, sep) for column in columns])
    except DataError:
        return True
    words = {text for text, number in zip(texts, numbers, strict=True) if text and np.isnan(number)}
    if is_key:
        return bool(words) or is_changed_by_reading(texts, numbers.tolist(), to_the_digit=is_identifier(header))
    has_words = any(word.isalpha() and word != "NA" for word in words)
    return has_words or merged_by_reading(texts, numbers.tolist()) is not None


def clock_of(table: pd.DataFrame) -> Any:
    """The values of the time column, or else of the first column of numbers."""
    numeric = numeric_columns(table)
    return numeric[find_header("t", numeric) or find_header("time", numeric) or next(iter(numeric))]


def _split_at_gaps(table: pd.DataFrame, grid: RawCells, block: TableRegion) -> list[NamedTable]:
    """Split a block into experiments where its time starts again.

    That must be after a repeated header, or else after a skipped line wherever it happens.
    """
    lines, clock = np.asarray(table.attrs["file"].lines), clock_of(table)
    restarts = np.flatnonzero(clock[1:] < clock[:-1]) + 1
    edges = [0, *restarts.tolist(), len(table)]
    if block.pages or np.any(lines[restarts] == lines[restarts - 1] + 1) or np.diff(edges).min() < 2:
        edges = [0, *(page for page in block.pages if not clock[page] > clock[page - 1]), len(table)]
    titles = [grid.comment_above(lines[low]) or (None if low else block.title) for low in edges[:-1]]
    return [NamedTable(title, table.iloc[low:high]) for title, (low, high) in zip(titles, pairwise(edges), strict=True)]
