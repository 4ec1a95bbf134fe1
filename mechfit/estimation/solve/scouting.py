"""How one search among many is cut short: it ends with its descent, and is dropped if it cannot catch up."""

from typing import NamedTuple

import numpy as np

from mechfit.errors import SolveError
from mechfit.estimation.error_models.base import ErrorModel
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.nlp.levenberg_marquardt import Iterate

_CLOSE = 10.0
"""A search is never dropped within this much of the best in −2 log posterior, since its minimum may matter."""
_HORIZON = 30
"""Otherwise it is dropped if so many times the gain of its last steps would not close the gap."""


class HopelessStart(SolveError):
    """A search that gains too slowly to catch up with the best of the others. `score` is how far it came."""

    score: float


def score(error_model: ErrorModel, u: Array) -> float:
    """−2 log posterior, by which searches are ranked."""
    return max(-2 * error_model.log_likelihood(u), -1e300) + float(np.sum(error_model.priors(u) ** 2))


class Scouting(NamedTuple):
    """What a search among many knows of the others.

    Attributes:
        error_model: That of its objective, or None if another objective follows.
        record: The best `score` so far, or infinity.
    """

    error_model: ErrorModel | None
    record: float

    def require_hope(self, iterate: Iterate, gain: float) -> None:
        """Raise `HopelessStart` if the last steps, which lowered the cost by `gain`, give no hope of the record."""
        if self.error_model is None or len(self.error_model.problem.latent):
            return
        reached = score(self.error_model, iterate.evaluation.values)
        if self.error_model.is_least_squares and not self.error_model.is_known:
            gain = len(iterate.residual) * np.log1p(gain / iterate.squares)
        if reached - self.record > max(_CLOSE, _HORIZON * gain):
            failure = HopelessStart("The search gains too slowly to catch up with the best of the others.")
            failure.score = reached
            raise failure
