"""The exceptions and the warning of mechfit, and the phrases that their messages share."""

import difflib
import inspect
import warnings
from collections.abc import Iterable
from typing import Any, Literal

_LEAST_SIMILARITY = 0.4
"""The ratio of `difflib`, from 0 to 1, below which a known name is too unlike the given one to be offered for it."""


class MechfitError(Exception):
    """The base of every error that mechfit raises.

    Args:
        message: What went wrong and what to do about it, in full sentences.
        reason: The cause without the details of this one case, if the message's first sentence will not do as that.
    """

    def __init__(self, *message: object, reason: str | None = None) -> None:
        super().__init__(*message)
        self._reason = reason

    @property
    def reason(self) -> str:
        """The cause in brief, by which like failures can be counted. By default it is the first sentence."""
        return (self._reason or str(self)).partition(". ")[0]


class DataError(MechfitError):
    """A table, a file or an option cannot be used as given."""


class ModelError(MechfitError):
    """The model cannot be used as declared."""


class MismatchError(DataError, ModelError):
    """The model and the call disagree, and either could be the one to change."""


class UnknownArgumentError(DataError, TypeError):
    """A function has no argument of that name."""


class CallbackError(ModelError):
    """A function that the user gave has raised an exception, which is this one's cause."""


class SolveError(MechfitError):
    """A numerical solve failed, so there is no result. The model and the data may both be valid.

    Attributes:
        best: From a search, the best values that it reached and then their `objective`, as a Series. Otherwise None.
    """

    best: Any = None


class MechfitWarning(UserWarning):
    """There is a result, and a reason to doubt it. Most results also keep the text in their `warnings`."""


class UnusedData(str):
    """The text of a warning about something given that the model does not read, which a rival model might.

    Attributes:
        kind: Whether that is a column which matches no name, or inputs which no equation uses.
        subject: The column's header, or the inputs' names.
    """

    kind: Literal["column", "inputs"]
    subject: str

    @classmethod
    def about(cls, kind: Literal["column", "inputs"], subject: str, text: str) -> "UnusedData":
        caution = cls(text)
        caution.kind, caution.subject = kind, subject
        return caution


def warn(message: str) -> None:
    """Raise a `MechfitWarning` that points at the user's line, however deep in mechfit its cause arose."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("mechfit."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, MechfitWarning, stacklevel=level)


def listing(names: Iterable[object], most: int = 8) -> str:
    """Quote names for a message, each once: `'a', 'b' and 'c'`. Those beyond the first `most` are only counted."""
    quoted = [f"'{name}'" for name in dict.fromkeys(names)]
    if len(quoted) > most:
        quoted = [*quoted[:most], f"{len(quoted) - most} more"]
    return " and ".join([", ".join(quoted[:-1]), quoted[-1]]) if len(quoted) > 1 else "".join(quoted)


def suggestion(name: str, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or else the choices."""
    choices = [str(choice) for choice in known]

    def similarity(choice: str) -> tuple[float, float]:
        """The similarity without regard to case or to a block's prefix, and then the exact one to break ties."""
        forms = (choice.lower(), choice.lower().rpartition(".")[2])
        loose = max(difflib.SequenceMatcher(None, name.lower(), form).ratio() for form in forms)
        return loose, difflib.SequenceMatcher(None, name, choice).ratio()

    if not choices:
        return "There is none to choose from."
    best = max(choices, key=similarity)
    if similarity(best)[0] >= _LEAST_SIMILARITY:
        return f"Did you mean '{best}'?"
    return f"The choices are {listing(choices, 12)}."
