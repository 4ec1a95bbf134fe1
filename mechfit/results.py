"""The base class of every result, and the tables and number formats that results describe themselves with.

A result supplies a `headline` and a list of `blocks`. Its plain-text summary and its HTML are both made from those.
"""

import html
import math
import textwrap
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, ClassVar, NamedTuple, Self

import pandas as pd

from mechfit._util.argument_rules import confidence
from mechfit.errors import warn

_WIDTH = 100
"""The column at which the paragraphs of a summary wrap."""
_MOST_ROWS = 60
"""A summary cuts a longer table short, and says how many rows it left out."""


class Table(NamedTuple):
    """A captioned table in a summary.

    Attributes:
        caption: The line above the table. It may be empty.
        frame: The contents. Its index is shown as the first column.
        digits: The significant digits to which numbers are shown.
    """

    caption: str
    frame: pd.DataFrame
    digits: int = 6

    def cells(self, most: int | None = None) -> list[list[str]]:
        """The header and at most `most` rows as text, and then a row that counts any that were left out."""
        frame = self.frame if most is None else self.frame.iloc[:most]
        rows = [[str(frame.index.name or ""), *map(str, frame.columns)]]
        rows += [[cell(label), *(cell(x, self.digits) for x in row)] for label, *row in frame.itertuples(name=None)]
        if len(frame) < len(self.frame):
            rows.append([f"… {len(self.frame) - len(frame)} more", *[""] * frame.shape[1]])
        return rows

    def text(self) -> str:
        """The table in aligned columns of plain text."""
        rows = self.cells(_MOST_ROWS)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        rows.insert(1, ["-" * width for width in widths])
        lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows]
        return "\n".join([self.caption, *lines] if self.caption else lines)

    def html(self, most: int | None = _MOST_ROWS) -> str:
        """The table as an HTML element with at most `most` rows, or with all of them for None."""
        head, *body = ([html.escape(text) for text in row] for row in self.cells(most))
        lines = [f"<tr><th>{row[0]}</th>{''.join(f'<td>{text}</td>' for text in row[1:])}</tr>" for row in body]
        caption = f"<caption>{html.escape(self.caption)}</caption>" if self.caption else ""
        header = "".join(f"<th>{text}</th>" for text in head)
        return f"<table>{caption}<thead><tr>{header}</tr></thead><tbody>{''.join(lines)}</tbody></table>"


Block = str | Table
"""One part of a summary: a paragraph or a table."""


def cell(value: Any, digits: int = 6) -> str:
    """A value as text, with floats rounded to `digits` significant digits. None and NaN become a dash."""
    if value is None or (isinstance(value, Real) and math.isnan(value)):
        return "-"
    if isinstance(value, Real) and not isinstance(value, Integral):
        return f"{float(value) + 0.0:.{digits}g}"
    return str(value)


def plus_minus(value: float, half_width: float) -> str:
    """The text "value ± half-width", with the half-width to two digits and the value to the same decimal place."""
    if not 0 < half_width < math.inf:
        return f"{value:.4g}" + (" (not determined)" if half_width == math.inf else "")
    digits = math.floor(math.log10(max(abs(value), half_width))) - math.floor(math.log10(half_width)) + 2
    return f"{value:.{min(digits, 7)}g} ± {float(f'{half_width:.2g}'):g}"


def counted(number: int, noun: str) -> str:
    """A number and its noun in the singular or the plural, such as "3 experiments"."""
    return f"{number} {noun}{'' if number == 1 else 's'}"


def quantile(level: float, dof: float | None) -> float:
    """The half-width of a two-sided interval in standard errors: Student's t, or normal if `dof` is None."""
    from scipy.special import ndtri, stdtrit

    probability = (1 + confidence("level", level)) / 2
    if dof is None:
        return float(ndtri(probability))
    return float(stdtrit(dof, probability)) if dof > 0 else math.nan


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """The base class of results. A result is immutable, and prints as a summary in a terminal or a notebook.

    A subclass sets `title`, and implements `headline` and `blocks`.

    Attributes:
        title: The heading of this kind of result in a report.
        warnings: The reasons to doubt the result. Each was also raised as a `MechfitWarning`.
    """

    title: ClassVar[str]
    warnings: tuple[str, ...] = ()

    def completed(self) -> Self:
        """The result with everything that its plot needs computed, so that it can be used without the model."""
        return self

    def headline(self) -> str:
        """The main finding, in one sentence."""
        raise NotImplementedError

    def blocks(self) -> list[Block]:
        """The paragraphs and tables that follow the headline and the warnings in the summary."""
        raise NotImplementedError

    def summary(self) -> str:
        """The result as plain text, to print or to paste."""
        blocks = [self.headline(), *(f"Warning: {warning}" for warning in self.warnings), *self.blocks()]
        return "\n\n".join(block.text() if isinstance(block, Table) else _wrapped(block) for block in blocks)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        parts = [f"<p><b>{html.escape(self.headline())}</b></p>"]
        parts += [f"<p><b>Warning:</b> {html.escape(warning)}</p>" for warning in self.warnings]
        parts += [
            block.html() if isinstance(block, Table) else f"<p>{html.escape(block)}</p>".replace("\n", "<br>")
            for block in self.blocks()
        ]
        return f"<div>{''.join(parts)}</div>"

    def announce(self) -> None:
        """Raise each of `warnings` as a `MechfitWarning`."""
        for warning in self.warnings:
            warn(warning)


def _wrapped(text: str) -> str:
    """The text with each of its lines wrapped separately."""
    return "\n".join(
        textwrap.fill(line, _WIDTH, break_on_hyphens=False, break_long_words=False) for line in text.split("\n")
    )
