"""The other minima that a search from several starts has found, as solutions of the fit's own problem."""

import numpy as np
import pandas as pd

from mechfit.errors import ModelError, SolveError
from mechfit.estimation.fit import Fit
from mechfit.estimation.solve.driver import EstimationSolution
from mechfit.numerics.evaluator import Evaluation
from mechfit.results import cell

_NEGLIGIBLE_DEVIANCE = 50.0
"""The posterior density at a minimum of this deviance is 10⁻¹¹ of that at the best one."""
_MOST_VALUES_SHOWN = 4
_MOST_MINIMA_SHOWN = 3


def other_minima(fit: Fit) -> pd.DataFrame:
    """The parameters at each row of `Fit.minima` after the first, unless it fits far too badly to matter."""
    others = fit.minima.iloc[1:]  # by position, since a parameter may share its name with one of the first columns
    return others.loc[others.iloc[:, 1] < _NEGLIGIBLE_DEVIANCE].iloc[:, -len(fit.estimates) :]


def solved_at(estimation: EstimationSolution, values: pd.Series) -> Evaluation | None:
    """The minimum at these values, with its own noise and latent variables, or None if it cannot be found again."""
    evaluator = estimation.evaluator
    theta = evaluator.centre.theta.copy()
    theta[: len(values)] = estimation.problem.parameter_map.to_theta(values.to_numpy(float))
    try:
        minimum = evaluator.refit(estimation.optimum.least_squares, evaluator.at(theta))
    except (SolveError, ModelError):
        return None
    return minimum if np.isfinite(estimation.optimum.least_squares.iterate(minimum).cost) else None


def minima_text(minima: pd.DataFrame) -> str:
    """Some rows of `other_minima` for a message, as in "minimum 1 (k1 = 0.2, k2 = 0.7)"."""
    texts = []
    for number, values in minima.iloc[:_MOST_MINIMA_SHOWN].iterrows():
        shown = [f"{name} = {cell(value, 3)}" for name, value in values.iloc[:_MOST_VALUES_SHOWN].items()]
        texts.append(f"minimum {number} ({', '.join(shown + ['…'] * (len(values) > len(shown)))})")
    return ", ".join(texts + [f"minimum {number}" for number in minima.index[_MOST_MINIMA_SHOWN:]])
