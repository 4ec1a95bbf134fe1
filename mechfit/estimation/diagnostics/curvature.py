"""Whether a model is curved enough for its linearised intervals to mislead, by Clarke's marginal curvatures (1987).

Let a parameter move by δ standard errors, with the others following it as their covariance says. The standardised
residuals then change by δ r′ + ½ δ² r″. The others can absorb all of r″ that is not along r′, so the profile t function
is

    τ = δ + ½ γ δ²,    with γ = r′ᵀr″ / r′ᵀr′.

Both limits of an interval of t standard errors therefore lie ½ γ t of its half-width away from the linearised ones.
"""

import numpy as np
import pandas as pd

from mechfit._util.computing import computing
from mechfit.errors import listing
from mechfit.estimation.solve.driver import EstimationSolution
from mechfit.numerics.casadi_functions import Array

_MISLEADING = 0.2
"""The summary warns if the limits are off by this share of the half-width. A tail of 2.5% is then 0.5% or 5%."""
_MOST_CHECKED = 20
"""Only the parameters with the largest relative errors are checked, since each costs two simulations."""
_STEP, _LONGEST_STEP = 0.1, 0.01
"""The step of the second differences in standard errors, and the most that it may change a parameter by, as a share."""
_LEAST_NOISE = 1e-6
"""With less noise than this share of the data, the differences would show only the error of the simulations."""


def marginal_curvatures(estimation: EstimationSolution, factor: Array, std_errors: Array) -> Array:
    """γ of each parameter in the user's units, or 0 if it is not checked. `factor` is that of their covariance."""
    table, optimum, curvatures = estimation.problem.parameter_map, estimation.optimum, np.zeros(len(std_errors))
    objective, centre = optimum.least_squares.objective, estimation.values
    with computing():
        slopes = np.where(table.logarithmic, table.to_values(optimum.theta), 1.0)
        sizes = optimum.reduced_hessian.sizes[: len(table)]
        relative = np.nan_to_num(std_errors / slopes / sizes, posinf=0.0)
        checked = np.argsort(-relative)[: min(np.count_nonzero(relative), _MOST_CHECKED)]
        directions = factor[checked] @ factor.T / std_errors[checked, None] / slopes
        steps = np.minimum(_STEP, _LONGEST_STEP / np.abs(directions / sizes).max(axis=1, initial=0.0))
        if not len(checked) or optimum.on_kink is not None:
            return curvatures
        changes = np.pad(steps[:, None] * directions, [(0, 0), (0, len(optimum.theta) - len(table))])
        thetas = optimum.theta + np.vstack([changes, -changes])
        if optimum.active.any():
            thetas = np.array(
                [_on_the_constraints(estimation, theta, k) for theta, k in zip(thetas, [*checked] * 2, strict=True)]
            )
        above, below = np.split(estimation.at(thetas)[0] - centre, 2)
        first, second = (objective.jacobian(centre, moves.T) for moves in ((above - below) / 2, above + below))
        found = np.vecdot(first.T, second.T) / np.vecdot(first.T, first.T) / steps
        found[np.linalg.norm(first, axis=0) < _LEAST_NOISE * steps * objective.data_norm] = 0.0
        curvatures[checked] = np.nan_to_num(found - (std_errors / slopes * table.logarithmic)[checked])
    return curvatures


def _on_the_constraints(estimation: EstimationSolution, theta: Array, held: int) -> Array:
    """A θ beside the active constraints, brought back onto them by Newton's method without moving the entry `held`."""
    optimum = estimation.optimum
    limits, sizes = optimum.least_squares.feasible_set.limits, optimum.reduced_hessian.sizes * ~optimum.on_bound
    sizes = np.where(np.arange(len(theta)) == held, 0.0, sizes)
    for _ in range(2):
        excess = (limits(theta) - limits(optimum.theta))[optimum.active]
        theta = theta - sizes * np.linalg.lstsq(limits.jacobian(theta).toarray()[optimum.active] * sizes, excess)[0]
    return theta


def curvature_note(products: pd.Series) -> list[str]:
    """The summary's paragraph on the intervals that mislead, if any do, from γ t for each parameter."""
    shifts = products.abs().sort_values(ascending=False) / 2
    if not len(shifts := shifts[shifts > _MISLEADING]):
        return []
    amount = f"roughly {100 * shifts.iloc[0]:.0f}% of" if shifts.iloc[0] < 1 else "more than"
    return [
        f"Warning: the model's curvature makes the linear intervals of {listing(shifts.index)} misleading. To first "
        f"order, the worst limits are off by {amount} the half-width. Use profile."
    ]
