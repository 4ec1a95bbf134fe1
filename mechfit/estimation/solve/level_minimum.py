"""The end of a search whose steps gain statistically nothing, though they have not converged.

Where a model has more constants than its data can fix, the sum of squares may fall ever more slowly along a valley that
leads to a bound, or to infinity. Any point far down that valley is as good a fit as its end. The second derivatives say
little there, so the statistics come from the Gauss–Newton matrix, and the valley is among the directions that are not
determined.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mechfit.estimation.solve.ipopt_polish import LocalMinimum, scaled_nlp
from mechfit.numerics.nlp import ipopt
from mechfit.numerics.nlp.levenberg_marquardt import Iterate
from mechfit.numerics.nlp.reduced_hessian import ReducedHessian
from mechfit.simulation.discretized import MeshSolution

_NOTHING, _NEXT_TO_NOTHING = 1e-3, 0.03
"""The fall in χ² over ten steps that is not worth more of them, at first and after many."""
_EARLY_STEPS = 50
"""From this many steps on, that threshold grows with the square of their number."""
_UNDETERMINED = 1e-2
"""A direction is not determined if a change as large as the parameters raises χ² by less."""
_NEAR_ENOUGH = 0.3
"""IPOPT has to confirm that no single parameter is more than about this many standard errors from its best value."""


def _variance(iterate: Iterate) -> float:
    """The change in the cost that stands for one unit of χ²."""
    return iterate.squares / len(iterate.residual)


def is_nothing(gain: float, iterate: Iterate, steps_taken: float) -> bool:
    """Whether a fall in the cost over the last steps of a search is statistically nothing."""
    return gain < min(_NOTHING * max(1.0, steps_taken / _EARLY_STEPS) ** 2, _NEXT_TO_NOTHING) * _variance(iterate)


def _level_hessian(found: Iterate) -> ReducedHessian:
    """The Gauss–Newton matrix, with the directions that the data do not determine as its null space."""
    basis = np.eye(len(found.theta))[:, ~found.least_squares.feasible_set.on_bound(found.theta)]
    hessian = ReducedHessian(
        found.residual, found.jacobian @ basis, 0 * basis.T @ basis, basis, found.sizes, found.residual_scale
    )
    return replace(hessian, negligible=_UNDETERMINED * _variance(found))


def is_in_valley(found: Iterate) -> bool:
    """Whether some direction is not determined. A search that stalls without one has more likely met a kink."""
    return found.is_smooth and bool(_level_hessian(found).null_space.size)


def level_minimum(
    found: Iterate, for_ipopt: Iterate, solution: MeshSolution, options: Mapping[str, Any]
) -> LocalMinimum | None:
    """An iterate as such a minimum, or None if IPOPT does not find the first-order conditions of the full NLP met."""
    nlp, tolerance = scaled_nlp(for_ipopt), _NEAR_ENOUGH / np.sqrt(len(found.residual))
    loose = {"tol": tolerance, "acceptable_tol": tolerance, "compl_inf_tol": tolerance}
    if not ipopt.check(nlp, nlp.warm_start(for_ipopt.gradient), {**options, **loose}).solved:
        return None
    on_bound = found.least_squares.feasible_set.on_bound(found.theta)
    return LocalMinimum(found.least_squares, solution, _level_hessian(found), on_bound, np.zeros(0, bool))
