"""Reads the names and numbers in a line above a table: `T (K), 330`, `T, 330, K` or `T = 330 K; P = 2 bar`."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from mechfit.data.headers import is_unit, split_unit, without_brackets
from mechfit.data.io.labels import as_label, is_identifier
from mechfit.data.io.raw_cells import Cell, filled, is_limit, is_numeric, text_of
from mechfit.data.io.timestamps import is_stamp

_LONGEST = 500
"""A longer line is prose or data, and states no condition."""
_VALUE = re.compile(r"([-+−]?[.,]?\d(?:[\d.,]*\d)?(?:[eE][-+−]?\d+)?)\.?\s*(.*?)\.?")
"""A number, and whatever follows it."""
_ASSIGNMENT = re.compile(r"\s*(?:=|:(?!\d\d)|(?<!\d):)\s*")
"""An equals sign, or a colon that is not part of a time of day."""
_BETWEEN_STATEMENTS = re.compile(
    r"[,;|]\s+|[;|]|,(?=[^\W\d])(?![^\[]*\])|\s+(?=[^\W\d][\w.]*(?:\s*[(\[][^()]*[)\]])?\s*[=:])"
)
_BETWEEN_LABELS = re.compile(r"[;|]|,(?!\d)")
_BOOKKEEPING = re.compile(r"page|version|date|year|rows?|columns?|(?:data )?points|samples|count", re.I)
"""Names that describe the file, and not the run."""


class StatedValue(NamedTuple):
    """A name as it is written, which may include a unit, and the value that a line gives it."""

    name: str
    text: Cell | None
    """The number as it is written, or None for anything else that has digits, such as `300 to 330`."""
    unit: str | None
    is_plain: bool
    """Whether it is plainly meant as a quantity, so that a model without it is worth a warning."""


def read_conditions(row: Sequence[Cell], sep: str | None) -> list[StatedValue]:
    """The names and values that a row states. `sep` is the file's separator, or None in a workbook."""
    cells = [cell for cell in row if text_of(cell) not in ("", "=", ":")]
    line = " ".join(filter(None, map(text_of, row)))
    if len(line) > _LONGEST:
        return []
    if not re.search(r"\d", line):  # `T (K),` has lost its value
        is_named = 0 < len(cells) < 3 and is_unit(split_unit(name := text_of(cells[0]).rstrip(":= "))[1] or "")
        return [StatedValue(name, None, None, False)] if is_named else []
    if sep == " " or len(cells) == 1:
        return list(_in_text(line)) or list(_in_words(line, is_split=sep == " "))
    return list(_in_cells(cells))


def read_row_of_conditions(names: Sequence[Cell], values: Sequence[Cell]) -> list[StatedValue]:
    """The conditions in a row of numbers that has their names in the row above."""
    pairs = [(text_of(name), value) for name, value in zip(names, values, strict=False) if text_of(value)]
    if len(pairs) < len(filled(values)) or not all(name and not is_numeric(name) for name, _ in pairs):
        return []
    if len(filled(names)) != len(pairs) or any(map(is_numeric, filled(names))):
        return []
    is_named = len(pairs) > 1 or any(is_numeric(value) for _, value in pairs)
    is_row = is_named and 2 * sum(is_numeric(value) for _, value in pairs) > len(pairs)
    return [stated for name, value in pairs for stated in _named_value(name, value)] if is_row else []


def read_labels(row: Sequence[Cell], sep: str | None) -> dict[str, str]:
    """The labels that a row states, by name: `lot, A7`, `lot = 007; catalyst: Pd`, or `Lot A7`.

    A number is a label only if its name says so, as `lot` does, or if it has a leading zero. Any other is a condition.
    """
    texts = [text for text in map(text_of, row) if text not in ("", "=", ":")]
    line = " ".join(filter(None, map(text_of, row)))
    if len(line) > _LONGEST:
        return {}
    pairs: list[Sequence[str]]
    if sep != " " and len(texts) > 1 and not _ASSIGNMENT.search(texts[0].rstrip(":= ")):
        pairs = list(zip(texts[::2], texts[1::2], strict=True)) if len(texts) % 2 == 0 else []
    elif _ASSIGNMENT.search(line):
        pieces = _BETWEEN_LABELS.split(line if sep == " " else "; ".join(texts))
        pairs = [pair for piece in pieces for pair in _assignments(piece)]
    else:
        name, _, label = line.rpartition(" ")
        pairs = [(name, label)] if is_identifier(name) or (sep == " " and len(texts) == 2) else []
    return _labels_among(pairs)


def _assignments(text: str) -> list[list[str]]:
    """The name and the text of `sample ID: A 7`, or of each statement in `lot = A7 T = 330`."""
    pieces = _BETWEEN_STATEMENTS.split(text) if len(_ASSIGNMENT.findall(text)) > 1 else [text]
    return [_ASSIGNMENT.split(piece, maxsplit=1) for piece in pieces if _ASSIGNMENT.search(piece)]


def read_row_of_labels(names: Sequence[Cell], values: Sequence[Cell]) -> dict[str, str]:
    """The labels in a row of conditions that has their names in the row above."""
    return _labels_among(zip(map(text_of, names), map(text_of, values), strict=False))


def _labels_among(pairs: Iterable[Sequence[str]]) -> dict[str, str]:
    """Those pairs of a name and a text whose text is a label, and not a quantity."""
    stripped = [(name.strip(":= "), as_label(text)) for name, text in pairs]
    return {
        name: text
        for name, text in stripped
        if name[:1].isalpha()
        and filled([text])
        and (is_identifier(name) or is_stamp(text) or re.fullmatch(r"0\d+", text) or not _is_quantity(text))
    }


def _is_quantity(text: str) -> bool:
    """Whether a text is a number, perhaps with a unit."""
    found = _VALUE.fullmatch(text)
    return is_numeric(text) or (found is not None and is_unit(found[2]))


def _in_cells(cells: list[Cell]) -> Iterator[StatedValue]:
    """The names and values in neighbouring cells: `name, value`, with a unit before or after the value."""
    texts = [*map(text_of, cells), "", "", ""]  # padded, so that three cells can always be looked ahead
    k = 0
    while k < len(cells):
        name, second, third = texts[k : k + 3]
        if inside := list(_in_text(name)):
            if second.isdigit() and re.search(r"\d$", name):  # a decimal comma may have split the cell
                inside[-1] = inside[-1]._replace(text=None)
            yield from inside
            k += 1
        elif is_numeric(name) or not second:
            k += 1
        elif is_unit(second) and not is_numeric(second) and is_numeric(third):
            yield from _named_value(name, cells[k + 2], second)
            k += 3
        elif is_numeric(second) and is_numeric(third):
            yield from _named_value(name, f"{second} and {third}")
            k += 3
        elif is_numeric(second) and filled([third]) and not is_numeric(texts[k + 3]) and is_unit(third):
            yield from _named_value(name, cells[k + 1], third)
            k += 3
        elif is_limit(second) or (_VALUE.fullmatch(second) and not list(_in_text(second))):
            is_last = is_numeric(second) and k + 3 == len(cells)  # a last word may be a unit that is not known here
            yield from _named_value(
                name, cells[k + 1], third if is_last and filled([third]) and " " not in third else None
            )
            k += 2
        else:
            k += 1


def _in_text(text: str) -> Iterator[StatedValue]:
    """Each `name = value` or `name: value` in a text, or in the brackets at its end."""
    if bracketed := re.fullmatch(r"(.*?)\s*\(([^()]*[=:].*)\)", text):
        text = f"{bracketed[1]}; {bracketed[2]}"
    phrase = ""
    for piece in _BETWEEN_STATEMENTS.split(text):
        *names, value = _ASSIGNMENT.split(piece)
        if names:
            yield from _named_value(f"{phrase} {names[-1]}".strip(), value)
        # The earlier words of a name, as in `jacket T = 350`, belong to it.
        is_joined = not names and f"{piece} " in text and not re.search(r"\d", piece)
        phrase = piece if is_joined else ""


def _in_words(text: str, is_split: bool) -> Iterator[StatedValue]:
    """`T 330 K`, or in a file whose cells are parted by blanks `T 330`. A title such as `Run at 330 K` is alike."""
    if found := re.fullmatch(r"([^\W\d]\S*(?: ?[(\[].*[)\]])?) ([-+−.]?\d\S*(?: \S+)?)", text):
        for stated in _named_value(found[1], found[2]):
            if stated.unit or is_split:
                yield stated._replace(is_plain=stated.is_plain and bool(stated.unit))


def _named_value(name: str, value: Cell, unit: str | None = None) -> Iterator[StatedValue]:
    """The value of a name, if it has a digit and is no date, label or bookkeeping. It yields one or none."""
    name = name.rstrip(":= ")
    found = _VALUE.fullmatch(text := text_of(value))
    if not name or not re.search(r"\d", text) or is_stamp(text) or is_identifier(name) or _BOOKKEEPING.fullmatch(name):
        return
    rest = without_brackets(found[2] or unit or "") if found else ""
    if found is None or (rest and not is_unit(rest) and not rest.isalpha()) or rest[:1] in ("-", "–", "/", ":"):
        yield StatedValue(name, None, None, False)
    else:
        number = found[1] if isinstance(value, str) else value
        yield StatedValue(name, number, rest or split_unit(name)[1], not rest or is_unit(rest))
