"""The base class of work that is repeated on a fit, and the checks that a fit is suitable for such work."""

import copy
from functools import cached_property
from typing import Any

from mechfit._util.computing import computing
from mechfit.errors import DataError
from mechfit.estimation.fit import Fit
from mechfit.estimation.solve.driver import EstimationSolution


def any_fit(name: str, value: Any) -> Fit:
    """Read an argument that must be a `Fit`, with or without its model."""
    if not isinstance(value, Fit):
        raise DataError(f"The argument {name} takes a Fit, as estimate returns it, and not a {type(value).__name__}.")
    return value


def fit_with_model(name: str, value: Any) -> Fit:
    """Read an argument that must be a `Fit` with a model. One that was loaded without it raises a `ModelError`."""
    any_fit(name, value).as_source()
    return value


def require_noise(fit: Fit, verb: str) -> None:
    """Raise a `DataError` that names `verb`, unless sigma is known or can be estimated from the residuals."""
    if not fit.sigma_is_known and (fit.dof <= 0 or fit.rss == 0):
        raise DataError(f"{verb} needs the size of the noise, and this fit leaves no residuals to show it. Give sigma.")


class RefitTask:
    """Work on a fit that `repeat` may send to other processes. A subclass defines `__call__` for one item of it.

    The task holds a copy of the fit without its solved problem, and solves that again from the estimates wherever it
    runs, even in the calling process. So every worker starts from the same numbers, and no result depends on `workers`.
    """

    def __init__(self, fit: Fit) -> None:
        self.fit = copy.copy(fit)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the values of cached properties, which each process computes for itself."""
        return {name: value for name, value in vars(self).items() if not hasattr(type(self), name)}

    @cached_property
    def estimation(self) -> EstimationSolution:
        """The solved estimation problem, with its error model and its evaluator."""
        with computing():
            return self.fit._estimation
