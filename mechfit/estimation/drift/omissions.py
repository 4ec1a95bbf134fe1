"""The warnings and the refusals of the verbs that cannot allow for the drift of a fit."""

from typing import Any

from mechfit._util.checked_calls import caution
from mechfit.errors import DataError, listing
from mechfit.estimation.fit import Fit


def _drifting(source: Any) -> list[str]:
    """The states that drift in a fit, or in the fit whose estimates a source carries."""
    fit = getattr(source, "fit", source)
    return list(fit._drift) if isinstance(fit, Fit) else []


def note_drift_left_out(source: Any, subject: str) -> None:
    """Warn that something holds only the uncertainty of the estimates. `subject` begins the sentence."""
    if states := _drifting(source):
        caution(
            f"{subject} leaves out the drift of {listing(states)}, so a single run will stray further. The fit's own "
            "predict includes it."
        )


def refuse_drift(source: Any, subject: str) -> None:
    """Raise if the information of some experiments is asked of a fit with drift. `subject` begins the sentence."""
    if states := _drifting(source):
        raise DataError(
            f"{subject} takes the errors of the samples for independent, and cannot allow for the drift of "
            f"{listing(states)}. To disregard it, pass the model with the estimates as its values."
        )
