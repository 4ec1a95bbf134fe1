"""Finds the separator of a text file, and splits the text into a grid of cells."""

import csv
import re
from collections import Counter
from collections.abc import Sequence

from mechfit.data.io.raw_cells import LIMIT_SIGN, Cell, Comment, RawCells, check_size, is_numeric
from mechfit.data.io.read_options import Hints
from mechfit.errors import DataError

_SAMPLE_LINES = 300
"""How many filled lines decide the separator."""
_SEARCHED_LINES = 20 * _SAMPLE_LINES
"""How many lines are searched for them, since comments and blank lines may come first."""
_SAMPLE_WIDTH = 20_000
"""Each is cut at so many characters, since it is split once with every candidate."""
_EXCEL_ERROR = re.compile(r"#(N/?A|NV|N/D|DIV/0!|VALUE!|REF!|NUM!|NAME\?)(?![A-Za-z])", re.I)
"""These begin with `#`, and are cells and not comments."""
_WORD = re.compile(
    r"""\"([^"]*)\"|(\d{1,4}[-./]\w{1,9}[-./]\d{1,4}\s\d+:[\d:.,]+(?:\s[AP]M)?"""
    r"""|(?:[^ \t(\[]|\([^()]{0,40}\)|\[[^\[\]]{0,40}\]|[(\[])+)"""
)
"""A cell between blanks: quoted text, a date with its time, or a word with any brackets that it opens."""
_MARKED = re.compile(r'["(\[:<>]')
"""Without one of these characters, every blank in a line separates two cells."""
_LOOSE_SIGN = re.compile(rf"(?<!\S)({LIMIT_SIGN}) (?=[-+−]?[.,]?\d)")
"""The sign of a limit with a space after it, as in `< 0.03`. That space does not separate two cells."""
_BRACKETED = re.compile(r"\(.*\)|\[.*\]")


def is_comment(text: str, marks: str) -> bool:
    """Whether a line or a cell begins with one of the comment marks. With no marks, nothing is a comment."""
    text = text.lstrip().removeprefix('"')
    return bool(marks) and text.startswith((*marks, "//", "```")) and not _EXCEL_ERROR.match(text)


def split_text(text: str, source: str, hints: Hints) -> RawCells:
    """The rows and comments of a text whose lines end in a newline. `source` names it in messages."""
    check_size(source, rows=text.count("\n"))
    lines, sep = text.split("\n"), hints.sep
    if declared := re.fullmatch(r'"?sep=([^"])"?', lines[0], re.I):  # Excel's own hint
        lines[0], sep = "", sep or declared[1]
    comments = {}
    for k, line in enumerate(lines):
        if not line[:1].isdigit() and k + 1 != hints.header and is_comment(line, hints.comment_marks):
            comments[k + 1] = line.lstrip().rstrip(" ")
            lines[k] = ""
    if sep is None:
        first = (hints.header or 1) - 1
        sample = [line[:_SAMPLE_WIDTH] for line in lines[first : first + _SEARCHED_LINES] if line.strip()][
            :_SAMPLE_LINES
        ]
        sep = _detect_separator(sample, [line[:_SAMPLE_WIDTH] for line in comments.values()][:_SAMPLE_LINES])
    check_size(source, columns=len(_split_line(max(lines, key=len), sep)), cells=text.count(sep) if sep != " " else 0)

    line_numbers = [k for k, line in enumerate(lines, 1) if line and not line.isspace()]
    rows: list[Sequence[Cell]]
    if sep == " ":
        rows = [tuple(_split_line(lines[k - 1], sep)) for k in line_numbers]
    elif '"' in text:
        rows, line_numbers = _split_quoted(lines, sep, source)
    else:
        rows = [tuple(lines[k - 1].split(sep)) for k in line_numbers]
    return RawCells(source, rows, line_numbers, sep, {k: _as_comment(line, sep, hints) for k, line in comments.items()})


def _as_comment(line: str, sep: str, hints: Hints) -> Comment:
    """A comment line, split into cells as if it had no mark, since it may be a header or a row."""
    marks = hints.comment_marks + "/"
    text = line.lstrip(marks + '"').strip()
    cells = _split_line(line, sep) or [""]
    if line.startswith('"') and (sep != " " or len(cells) > 1):
        return Comment(text.replace('"', "", 1), [cells[0].lstrip(marks), *cells[1:]], cells[0])
    is_alone = sep == "\t" and not cells[0].strip(marks) and len(cells) > 1 and is_numeric(cells[1])
    if is_alone or (sep == "\t" and any(map(is_numeric, cells[1:])) and cells[0].strip(marks)):  # keep empty cells
        return Comment(text, [cells[0].lstrip(marks).strip(), *cells[1:]], cells[0])
    return Comment(text, _split_line(text, sep), cells[0])


def _split_quoted(lines: list[str], sep: str, source: str) -> tuple[list[Sequence[Cell]], list[int]]:
    """The rows of a text with quotation marks, and the line on which each begins.

    A quoted cell may span lines. One that swallows a row of numbers shows that its mark was never closed.
    """
    reader = csv.reader((line + "\n" for line in lines), delimiter=sep, skipinitialspace=True)
    rows: list[Sequence[Cell]] = []
    line_numbers = []
    lines_read = 0
    try:
        for row in reader:
            if reader.line_num > lines_read + 1 and any(
                re.search(rf"\n[^\n]*\d *{re.escape(sep)} *-?\d", cell) for cell in row
            ):
                raise csv.Error
            if row:
                rows.append(tuple(row))
                line_numbers.append(lines_read + 1)
            lines_read = reader.line_num
    except csv.Error:
        raise DataError(f"{source}, line {lines_read + 1}: a quotation mark opens here and is not closed.") from None
    return rows, line_numbers


def _split_line(line: str, sep: str) -> Sequence[str]:
    """The cells of one line. Where blanks separate them, a unit in brackets stays with its name."""
    if sep != " ":
        try:
            return (
                next(csv.reader([line], delimiter=sep, skipinitialspace=True), []) if '"' in line else line.split(sep)
            )
        except csv.Error:
            return line.split(sep)
    if line.isascii() and not _MARKED.search(line):
        return line.split()
    line = _LOOSE_SIGN.sub(r"\1", line)
    words = [quoted or word for quoted, word in _WORD.findall(line)]
    if sum(map(bool, map(_BRACKETED.fullmatch, words))) * 2 > len(words):  # a row of units
        return words
    cells: list[str] = []
    for word in words:
        if cells and _BRACKETED.fullmatch(word) and not is_numeric(cells[-1]):
            cells[-1] += f" {word}"
        else:
            cells.append(word)
    return cells


class _TrialSplit:
    """How a sample of lines comes out under one separator.

    Attributes:
        widths: How many rows with numbers there are of each length.
        width: The commonest of those lengths.
        number_count: How many cells are numbers, in the rows that split at all.
        has_header: Whether a row of that length is mostly words.
    """

    def __init__(self, lines: list[str], sep: str) -> None:
        self.rows = [_split_line(line, sep) for line in lines]
        counts = [sum(map(is_numeric, row)) for row in self.rows]
        data = [row for row, count in zip(self.rows, counts, strict=True) if count and len(row) > 1]
        self.widths = Counter(map(len, data))
        self.width = max(self.widths, key=self.widths.__getitem__, default=0)
        self.number_count = sum(count for row, count in zip(self.rows, counts, strict=True) if len(row) > 1)
        self.has_header = any(
            len(row) == self.width and 2 * count < len(row) for row, count in zip(self.rows, counts, strict=True)
        )


def _detect_separator(lines: list[str], comments: list[str]) -> str:
    """The separator that yields the most numbers under a header.

    Tabs, semicolons and bars come first, since a comma may be a decimal mark and a blank may be part of a name.
    """
    trials = {sep: _TrialSplit(lines, sep) for sep in "\t;|, "}
    comma, blanks, tabs = trials[","], trials[" "], trials["\t"]
    # Columns lined up with runs of tabs, or with tabs and spaces, are separated by blanks.
    if len(blanks.widths) == 1 and blanks.has_header and (len(tabs.widths) > 1 or not tabs.has_header):
        tabs.number_count = 0
    for sep in "\t;|":
        if (
            trials[sep].number_count
            and (trials[sep].has_header or trials[sep].number_count >= comma.number_count)
            and (trials[sep].number_count >= comma.number_count or not comma.has_header)
        ):
            return sep
    is_named = comma.has_header or any(len(_split_line(line, ",")) == comma.width for line in comments)
    is_tight = not any(re.search(r"\d[ \t]+[-.\d]", line) for line in lines[-3:])
    # The commas are inside the numbers if blanks give far more numbers, or as many and in even rows.
    is_even = len(blanks.widths) == 1 < len(comma.widths) and not any(", " in line for line in lines)
    is_grouping = blanks.has_header and (
        blanks.number_count >= comma.number_count if is_even else blanks.number_count > 2 * comma.number_count
    )
    if comma.number_count and (is_named or is_tight) and not is_grouping:
        return ","
    return (
        " " if blanks.number_count and (blanks.width > 2 or sum(blanks.widths.values()) * 2 >= len(lines) - 1) else ","
    )
