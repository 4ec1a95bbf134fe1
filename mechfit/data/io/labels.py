"""Labels are the cells that name a run or a species. They keep their spelling even if they look like numbers."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mechfit.data.headers import split_unit
from mechfit.data.origin import Spellings

_IDENTIFIER = re.compile(
    r"(?:run|batch|exp|expt|experiment|trial|lot|sample|vial|well|label)\s*#?|(?:.*[ _.])?(?:id|no|nr|name|code)\.?"
    r"|(?:run|batch|exp|experiment|lot|sample)[ _]?(?:id|no|number)",
    re.I,
)
_CODE = re.compile(r"0\d+|\d+[eEdD]\d+|\d{16,}")
"""What no one writes for a quantity among labels: a leading zero, `2E4`, or more digits than a float holds."""
_WHOLE = re.compile(r"[-+]?\d+[.,]0*")
"""A whole number with a decimal mark, such as `300.0`."""


def is_identifier(header: str) -> bool:
    """Whether a header says that its cells are names, as `run` and `sample ID` do."""
    return split_unit(header)[1] is None and _IDENTIFIER.fullmatch(header) is not None


def merged_by_reading(texts: Sequence[str | None], numbers: Iterable[float]) -> tuple[str, str] | None:
    """Two cells that are typed differently and read as one number, such as `1.1` and `1.10`."""
    first_spelling: dict[float, str] = {}
    for text, number in dict(zip(texts, numbers, strict=True)).items():
        if text is not None and first_spelling.setdefault(number, text) != text:
            whole = [label for label in (first_spelling[number], text) if _WHOLE.fullmatch(label) or label.isdigit()]
            if len(whole) < 2 or any(map(_CODE.fullmatch, whole)):  # `300` and `300.0` are one
                return first_spelling[number], text
    return None


def is_changed_by_reading(texts: Sequence[str | None], numbers: Iterable[float], to_the_digit: bool) -> bool:
    """Whether labels would lose their identity as numbers. With `to_the_digit`, a final zero counts, as in `1.10`."""
    distinct = {text for text in texts if text}
    return (
        any(map(_CODE.fullmatch, distinct))
        or merged_by_reading(texts, numbers) is not None
        or (
            to_the_digit and any(re.fullmatch(r"\d+[.,]\d*0", text) and not _WHOLE.fullmatch(text) for text in distinct)
        )
    )


def as_label(value: Any) -> str:
    """A cell as a name, without the differences that no one can see: padding, and how an accent is encoded."""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return " ".join(unicodedata.normalize("NFC", str(value)).split())


def spellings_of(texts: Sequence[str | None], numbers: Sequence[float]) -> Spellings:
    """How labels that are read as these numbers were typed. It is empty if the numbers show that themselves."""
    if not is_changed_by_reading(texts, numbers, to_the_digit=True):
        return Spellings()
    return Spellings({as_label(number): text for text, number in zip(texts, numbers, strict=True) if text})


def labels_in(table: pd.DataFrame, header: str) -> np.ndarray:
    """The label of each row, as it was typed, with None for an empty cell."""
    spellings = table.attrs.get("spellings", {}).get(header, {})
    codes, distinct = pd.factorize(table[header])
    labels = [
        as_label(cell) if isinstance(cell, str) else spellings.get(as_label(cell), as_label(cell)) for cell in distinct
    ]
    return np.array([label or None for label in labels] + [None], object)[codes]  # a missing cell has the code −1


def folded(label: str) -> str:
    """What labels share if they differ only in case, spacing or the form of a character."""
    plain = unicodedata.normalize("NFKC", label).casefold().translate(str.maketrans("‐‑‒–—−", "------"))
    # A space between two digits is kept: `1 12` is not `11 2`.
    return re.sub(r"(?<!\d)\s|\s(?!\d)", "", "".join(c for c in plain if unicodedata.category(c) != "Cf"))
