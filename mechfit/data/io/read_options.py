"""The options for reading a file, and the record of which of them took effect."""

import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import wraps
from numbers import Integral
from typing import Any, ParamSpec, TypeVar

import numpy as np

from mechfit.errors import DataError, UnknownArgumentError, suggestion, warn

SECONDS = {
    "ms": 1e-3,
    **dict.fromkeys(("s", "sec", "second", "seconds"), 1.0),
    **dict.fromkeys(("min", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hour", "hours"), 3600.0),
    **dict.fromkeys(("d", "day", "days"), 86400.0),
}
"""The length of each `time_unit`, in seconds."""

_WHY_UNUSED = {
    "sheet": "only a workbook has sheets",
    "encoding": "only a text file has one",
    "sep": "only a text file has a separator",
    "decimal": "no number is read from a file's text",
    "header": "it applies only to a file",
    "names": "it applies only to a file. Rename the table's columns, or map them with columns=",
    "comment": "it applies only to a file",
    "missing": "no cell of a file holds it, nor any text in a table",
    "text": "there is no such column",
    "time_unit": "the times are numbers, not stamps",
    "time_origin": "it applies only where time_unit= turns dates or times of day into elapsed time",
    "time_format": "no column has time stamps of that form",
    "dayfirst": "no dates are read from text, or time_format= already describes them",
}
_LISTS = ("missing", "text")
"""The hints whose entries take effect one by one."""
_FLAGS = {**dict.fromkeys(("true", "yes", "1"), True), **dict.fromkeys(("false", "no", "0"), False)}

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


def refusing_unknown_options(reader: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Make a wrong keyword a `DataError` that offers the nearest right one."""
    parameters = inspect.signature(reader).parameters
    options = [name for name, parameter in parameters.items() if parameter.kind is parameter.KEYWORD_ONLY]

    @wraps(reader)
    def call(*values: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        if wrong := [name for name in keywords if name not in parameters]:
            raise UnknownArgumentError(f"There is no option '{wrong[0]}'. {suggestion(wrong[0], options)}")
        return reader(*values, **keywords)

    return call


@dataclass(frozen=True)
class Hints:
    """What settles a file that is ambiguous. `read_table` describes each.

    Code that acts on a hint calls `use`. Whatever was given and never used is named by `warn_of_unused`.
    """

    sheet: str | int | None = None
    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    header: int | None = None
    names: tuple[str, ...] = ()
    comment: str | None = None
    missing: tuple[str, ...] = ()
    text: tuple[str, ...] = ()
    long: tuple[str, ...] | bool = True
    time_unit: str | None = None
    time_origin: Any = None
    time_format: str | None = None
    dayfirst: bool | None = None
    _unused: dict[tuple[str, str | None], Any] = field(default_factory=dict, compare=False)

    @classmethod
    def of(cls, **given: Any) -> "Hints":
        """Check the hints of a call, and enter each as not yet used. None stands for one that was not given."""
        given = {name: _normalised(name, value) for name, value in given.items() if value is not None}
        hints = cls(**given)
        hints._check()
        for name, value in given.items():
            if name in _LISTS:
                hints._unused.update({(name, entry): [entry] for entry in value})
            elif name != "long" and value != ():
                hints._unused[name, None] = list(value) if name == "names" else value
        return hints

    def _check(self) -> None:
        rules = {
            "sheet must be a name, or a position from 0": self.sheet is None or type(self.sheet) in (str, int, bool),
            "decimal must be '.' or ','": self.decimal in (None, ".", ","),
            "sep must be one character": self.sep is None
            or (isinstance(self.sep, str) and len(self.sep) == 1 and self.sep not in '"\r\n'),
            "header must be a line number, from 1": self.header is None
            or (isinstance(self.header, Integral) and self.header > 0),
            "comment must be a string of characters": isinstance(self.comment, str | None),
            "long must be (name column, value column), or False": isinstance(self.long, bool) or len(self.long) == 2,
            f"time_unit must be 'ms', 's', 'min', 'h' or 'd', not {self.time_unit!r}": self.time_unit is None
            or str(self.time_unit).lower() in SECONDS,
            "time_format must be text, as in '%H:%M'": isinstance(self.time_format, str | None),
            f"dayfirst must be True or False, not {self.dayfirst!r}": self.dayfirst in (None, True, False),
        }
        if broken := [rule for rule, holds in rules.items() if not holds]:
            raise DataError(f"{broken[0]}.")

    @property
    def comment_marks(self) -> str:
        return "#%!*" if self.comment is None else self.comment

    def use(self, *names: str, entry: str | None = None) -> None:
        """Record that these hints took effect, or that one `entry` of a list did."""
        for name in names:
            self._unused.pop((name, entry), None)

    def warn_of_unused(self) -> None:
        """Name each hint that was given and has had no effect."""
        for (name, _), value in self._unused.items():
            warn(f"{name}={value!r} has no effect: {_WHY_UNUSED[name]}.")


def _normalised(name: str, value: Any) -> Any:
    """A hint in the one type that the readers expect."""
    value = value.item() if isinstance(value, np.integer | np.bool_ | np.str_) else value
    if name == "dayfirst" and isinstance(value, str) and (flag := _FLAGS.get(value.strip().lower())) is not None:
        warn(f"dayfirst is the text {value!r}, which is taken as {flag}. Give True or False.")
        return flag
    if name in ("names", *_LISTS) or (name == "long" and not isinstance(value, bool)):
        is_many = isinstance(value, Iterable) and not isinstance(value, str)
        return tuple(map(str, value if is_many else [value]))
    return value
