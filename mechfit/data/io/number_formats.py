"""From cells of text to numbers, whichever way they are written.

`1,234` is a number near one or near a thousand. The other cells of its column say which, or else those
of the other columns. Where nothing does, that is an error. All searches run over a whole column joined
into one string, which keeps a million rows fast.

Limits such as `<0.03` are read apart from the other cells. A spreadsheet holds them as text, so they keep the decimal
mark that they were typed with when it saves the numbers with another.
"""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from mechfit.data.censored import limit_text
from mechfit.data.io.raw_cells import ABOVE, BELOW, INFINITY, LIMIT_SIGN, MISSING, Cell, is_numeric, is_unstated_limit
from mechfit.data.io.read_options import Hints
from mechfit.data.io.timestamps import is_stamp
from mechfit.errors import DataError

_PLAIN = re.compile(r"[\d.,eE+\-\n]*", re.A)
"""Text that needs no cleaning before it is read as numbers."""
_SIGNS = str.maketrans(
    {**dict.fromkeys("−–", "-"), **dict.fromkeys("dD", "e"), **dict.fromkeys("\xa0\u202f\u2009'’", " ")}
    | dict(zip("０１２３４５６７８９．－＋", "0123456789.-+", strict=True))
)
"""Turns other minus signs, Fortran's exponents, other separators of thousands and full-width digits into ASCII."""
_EXPONENT = r"(?:[eE][-+]?\d+)?"


def _number_pattern(point: str, group: str) -> str:
    """The regular expression of a number with this decimal mark and this separator of thousands.

    No one groups digits right before an exponent, so `1,234e5` has a decimal comma.
    """
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+(?![eE])|[1-9]\d{{0,2}}(?: \d{{3}})+)"
    return rf"[-+]?(?:{whole}(?:{point}\d*)?|{point}\d+){_EXPONENT}"


_NUMBER_PATTERNS = {".": _number_pattern(r"\.", ","), ",": _number_pattern(",", r"\.")}
_INVALID = {mark: re.compile(rf"^(?!(?:{grammar})$).+", re.M | re.A) for mark, grammar in _NUMBER_PATTERNS.items()}
"""By decimal mark, a line that is no number."""
_ONLY_WITH = {
    a: re.compile(rf"^(?=(?:{_NUMBER_PATTERNS[a]})$)(?!(?:{_NUMBER_PATTERNS[b]})$)", re.M | re.A)
    for a, b in (".,", ",.")
}
"""By decimal mark, a line that is a number with this mark and not with the other."""
_GROUPED = {mark: re.compile(rf"\{mark}\d{{3}}\{mark}") for mark in ".,"}
_EITHER_MARK = re.compile(r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$", re.M | re.A)
"""A line such as `1,234`, which is a number with either decimal mark, and not the same one."""
_ANY_NUMBER = re.compile(rf"^(?:{_NUMBER_PATTERNS['.']}|{_NUMBER_PATTERNS[',']})$", re.M | re.A)
_PLAIN_NUMBER = rf"[-+]?\d+(?:\.\d*|,\d\d?)?{_EXPONENT}"
_LIMIT = re.compile(rf"^{LIMIT_SIGN} ?([-+]?[.,]?\d.*)", re.M)
"""A limit such as `<0.01`, as its sign and its number."""
_DIGITS = re.compile(r"[\d\n]*")
_PADDED = re.compile(r"^0\d", re.M)
_NO_LABEL = frozenset({"", "n/a", "N/A", "nan", "NaN", "NaT", "<NA>", "#N/A", "#NA", "#NV", "#N/D"})
"""What is missing even among words. `none`, `Na` and `-` are not: they can name a catalyst, a species and a level."""
_SAMPLE_CELLS = 1000
"""How many filled cells decide whether a column is meant as numbers."""
_STRAY_RATIO = 100
"""Reading a decimal mark as a separator makes a number 1000 times too large. One this far above the rest is suspect."""
_SMALLEST_GROUPED = 1000
"""No smaller number has a separator of thousands."""
_UNSTATED = (
    "is not a number, and does not say what the limit is. Write the limit, as in '<0.03', or list the text in "
    "missing=[...] to leave it out."
)
_AMBIGUOUS = "may have a decimal mark or a thousands separator. Say which with decimal='.' or decimal=','."


def _unwrapped(cell: str) -> str:
    """A cell without its padding, or the marks that keep a spreadsheet from touching it."""
    return " ".join((cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell.removeprefix("'")).split())


def _side(sign: str) -> str:
    return "<" if sign in BELOW else ">"


class CellColumn:
    """One column's cells, which can be read as texts or as numbers. `fail(row, problem)` makes the error for one.

    It holds them in several forms. `_stored` has the numbers that a workbook stores as such, with NaN elsewhere.
    `_typed` has the other cells without padding, `_texts` the same with those that mean "missing" emptied, and
    `_joined` those as one string of ASCII lines, without the limits. `_limits` has the side and the number of each
    limit, by row. Only a column that `may_be_time` can hold infinity.
    """

    def __init__(
        self, cells: Sequence[Cell], hints: Hints, fail: Callable[[int, str], DataError], may_be_time: bool = False
    ) -> None:
        self.cells, self.fail, self.hints, self.may_be_time = cells, fail, hints, may_be_time
        self._stored = None
        self._missing_numbers = {
            entry: float(entry.replace(",", ".")) for entry in hints.missing if re.fullmatch(_PLAIN_NUMBER, entry)
        }
        texts: Sequence[Any] = cells
        try:
            joined = "\n".join(texts)
        except TypeError:  # a workbook's numbers are numbers already
            self._stored = self._without_missing(np.array([np.nan if isinstance(c, str) else c for c in cells]))
            texts = [cell if isinstance(cell, str) else "" for cell in cells]
            joined = "\n".join(texts)
        self._typed = texts
        if hints.missing or not _PLAIN.fullmatch(joined) or "-\n" in joined + "\n" or joined.count("\n") >= len(cells):
            unwrapped = cache(_unwrapped)
            texts = [unwrapped(cell) if cell.strip("0123456789.,") else cell for cell in map(str.strip, texts)]
            for entry in hints.missing:
                if found := {text for text in set(texts) if text.lower() == _unwrapped(entry).lower()}:
                    hints.use("missing", entry=entry)
                    texts = ["" if text in found else text for text in texts]
            self._typed = texts
            texts = ["" if text.lower() in MISSING else text for text in texts]
            joined = "\n".join(texts)
        self._texts = texts
        is_plain = _PLAIN.fullmatch(joined) is not None
        self._infinite = (
            [k for k, x in enumerate(texts) if x.lower() in INFINITY] if may_be_time and not is_plain else []
        )
        if self._infinite:
            joined = "\n".join("" if text.lower() in INFINITY else text for text in texts)
        self._joined = joined if is_plain else joined.translate(_SIGNS)
        self._limits: dict[int, tuple[str, str]] = {}
        if not is_plain and any(sign in joined for sign in BELOW + ABOVE):
            found_by_row = enumerate(map(_LIMIT.match, self._joined.split("\n")))
            self._limits = {row: (_side(limit[1]), limit[2]) for row, limit in found_by_row if limit}
            self._joined = _LIMIT.sub("", self._joined)

    @property
    def has_limits(self) -> bool:
        return bool(self._limits)

    def _without_missing(self, values: Any) -> Any:
        """Empty the values that `missing` lists as numbers, so that `"-999"` also leaves out `-999.0`."""
        for entry, number in self._missing_numbers.items():
            if (found := values == number).any():
                self.hints.use("missing", entry=entry)
                values[found] = np.nan
        return values

    @cached_property
    def is_empty(self) -> bool:
        return not any(self._texts) and (self._stored is None or bool(np.isnan(self._stored).all()))

    @cached_property
    def is_numeric(self) -> bool:
        """Whether the column is meant as numbers, though some of its cells may be wrong."""
        sample = "\n".join([text for text in self._texts if text][:_SAMPLE_CELLS]).translate(_SIGNS)
        stored = 0 if self._stored is None else min(int((~np.isnan(self._stored)).sum()), _SAMPLE_CELLS)
        filled = stored + (sample.count("\n") + 1 if sample else 0)
        valid = stored + len(_ANY_NUMBER.findall(sample))
        if self.may_be_time:
            valid += sum(text in INFINITY for text in sample.lower().split("\n"))
        return 2 * (valid + len(_LIMIT.findall(sample))) >= filled

    def first_unstated_limit(self) -> int | None:
        """The row of the first cell such as `n.d.`, if those and the numbers make up most of a column of words."""
        texts = [text for text in self._texts if text][:_SAMPLE_CELLS]
        unstated = [text for text in texts if is_unstated_limit(text)]
        words = [text for text in texts if not is_unstated_limit(text) and not is_numeric(text)]
        return self._texts.index(unstated[0]) if len(unstated) > len(words) else None

    @property
    def is_padded(self) -> bool:
        """Whether the cells are whole numbers and some have a leading zero, as labels such as `007` do."""
        return _DIGITS.fullmatch(self._joined) is not None and _PADDED.search(self._joined) is not None

    @cached_property
    def decimal_marks(self) -> set[str]:
        """The decimal marks that some cell can only be using."""
        return {
            mark
            for mark, other in (".,", ",.")
            if (mark in self._joined or _GROUPED[other].search(self._joined)) and _ONLY_WITH[mark].search(self._joined)
        }

    def _row(self, found: re.Match[str]) -> int:
        """The row of a match in the joined text."""
        return self._joined.count("\n", 0, found.start())

    def texts(self) -> list[str | None]:
        """The cells as typed, with None for those that are missing."""
        is_dated = is_stamp(next(filter(None, self._texts), None))
        typed = self._texts if is_dated else ["" if text in _NO_LABEL else text for text in self._typed]
        stored = [np.nan] * len(typed) if self._stored is None else self._stored.tolist()
        return [text or (None if np.isnan(x) else f"{x:.15g}") for text, x in zip(typed, stored, strict=True)]

    def numbers(self, file_marks: set[str], sep: str | None) -> Any:
        """The cells as an array of floats, with NaN for those that are missing and for limits.

        `file_marks` are the decimal marks that the file's columns show, and `sep` is its separator.
        """
        if self._joined.strip():
            self.hints.use("decimal")
        mark = self.hints.decimal or self._decimal_mark(file_marks, sep)
        group = "," if mark == "." else "."
        values = None
        plain = self._joined.replace(group, "").replace(" ", "").replace(",", ".")
        with suppress(ValueError):
            values = np.array([text or "nan" for text in plain.split("\n")], float)
        is_sure = values is not None and len(plain) == len(self._joined) and _PLAIN.fullmatch(plain)
        if not is_sure and (wrong := _INVALID[mark].search(self._joined)):
            row = self._row(wrong)
            raise self.fail(row, _UNSTATED if is_unstated_limit(self._texts[row]) else self._why_not(wrong[0], mark))
        assert values is not None
        if np.isinf(values).any():
            raise self.fail(int(np.isinf(values).argmax()), "is too large a number.")
        values = self._without_missing(values)
        values = values if self._stored is None else np.where(np.isnan(values), self._stored, values)
        if group in self._joined and not self.hints.decimal:
            self._refuse_stray_group(values, group)
        values[self._infinite] = np.inf
        return values

    def values(self, file_marks: set[str], sep: str | None) -> np.ndarray:
        """As `numbers`, but if there are limits, an array of objects in which those are texts such as `<0.03`."""
        numbers: np.ndarray = self.numbers(file_marks, sep)
        if not self._limits:
            return numbers
        limits = self._limit_numbers(file_marks, sep, numbers).tolist()
        texts = {row: limit_text(side, x) for (row, (side, _)), x in zip(self._limits.items(), limits, strict=True)}
        for entry in self.hints.missing:  # `<0.01` also leaves out `< 0,010`
            listed = _LIMIT.match(_unwrapped(entry).translate(_SIGNS))
            if listed and re.fullmatch(_PLAIN_NUMBER + r"|0?[.,]\d+", listed[2]):
                left_out = limit_text(_side(listed[1]), float(listed[2].replace(",", ".")))
                if left_out in texts.values():
                    self.hints.use("missing", entry=entry)
                    texts = {row: text for row, text in texts.items() if text != left_out}
        if not texts:
            return numbers
        cells = numbers.astype(object)
        cells[list(texts)] = list(texts.values())
        return cells

    @cached_property
    def _bare_limits(self) -> "CellColumn":
        """The numbers of the limits, as a column of their own."""
        rows = list(self._limits)
        texts = [text for _, text in self._limits.values()]
        return CellColumn(texts, replace(self.hints, missing=()), lambda k, problem: self.fail(rows[k], problem))

    def _limit_numbers(self, file_marks: set[str], sep: str | None, others: Any) -> Any:
        """The number of each limit. `others` are the column's ordinary numbers.

        A limit such as `<1.250` is refused if most of those lie far beyond it, and the other reading would mend that.
        """
        bare = self._bare_limits
        limits = bare.numbers(self.decimal_marks or file_marks, sep if sep == ";" else ",")
        sizes = np.abs(others[np.isfinite(others)])
        if sizes.any() and not self.hints.decimal and _EITHER_MARK.search(bare._joined):
            typical = np.median(sizes)
            for k, (side, text) in enumerate(self._limits.values()):
                size = abs(limits[k])
                if side == "<":
                    is_stray = size >= _SMALLEST_GROUPED and size > _STRAY_RATIO * typical
                else:
                    is_stray = size < _SMALLEST_GROUPED and typical > _STRAY_RATIO * size
                if is_stray and _EITHER_MARK.match(text):
                    raise bare.fail(k, _AMBIGUOUS)
        return limits

    def _decimal_mark(self, file_marks: set[str], sep: str | None) -> str:
        """The mark that the column's cells show, or else the file's, or else a point where that is safe."""
        if len(self.decimal_marks) == 2:
            return max(".,", key=lambda mark: len(_ONLY_WITH[mark].findall(self._joined)))
        if self.decimal_marks or (either := _EITHER_MARK.search(self._joined)) is None:
            return next(iter(self.decimal_marks), ".")
        if len(file_marks) == 1:
            return next(iter(file_marks))
        if not file_marks and self._limits and self._bare_limits.decimal_marks == {mark := either[0][-4]}:
            return mark
        has_integers = re.search(r"^\d{2,3}$", self._joined, re.M) is not None
        if "," not in self._joined and not file_marks and (sep == "," or (sep != ";" and not has_integers)):
            return "."
        raise self.fail(self._row(either), _AMBIGUOUS)

    def _refuse_stray_group(self, values: Any, group: str) -> None:
        """A `1,234` among values near one is more likely the wrong key than a thousand."""
        is_grouped = np.array([group in text for text in self._joined.split("\n")])
        rest = np.abs(values[~is_grouped & ~np.isnan(values)])
        if len(rest) >= is_grouped.sum() and np.abs(values[is_grouped]).min() > _STRAY_RATIO * rest.max() > 0:
            raise self.fail(int(is_grouped.argmax()), _AMBIGUOUS)

    def _why_not(self, text: str, mark: str) -> str:
        """The end of the message for a cell that is no number with this decimal mark."""
        if text.lower() in INFINITY:
            return (
                "is not a number that a measurement can have. List it in missing=[...] to leave it out. If this column "
                "is the time, call it 'time' or put it first."
            )
        if _ANY_NUMBER.fullmatch(text):
            return (
                f"does not fit the decimal mark '{mark}' of the other numbers. Correct it, or say which is meant with "
                "decimal=."
            )
        return "is not a number. Correct it, list it in missing=[...], or keep the column as words with text=[...]."
