"""What a fit with drift reports of its noise, and how far its intervals are widened because that is estimated.

The effective sizes are those of `small_samples`. Here the noise also sets the filter's gain, and so the weight of one
sample against another. The change of Fisher's information I = JᵀJ with η is therefore taken by differences. It gives
the slope of each variance V, and the score −½ tr(I⁻¹ ∂I/∂η) by which the restricted likelihood differs. The exact
Hessian already holds what an error of the weights adds to V, so the factor f is 1.
"""

from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd
from scipy import linalg

from mechfit.estimation.solve.driver import EstimationSolution
from mechfit.numerics.casadi_functions import Array

if TYPE_CHECKING:
    from mechfit.estimation.drift.likelihood import ProcessNoise

_STEP = 1e-2
"""The change in each entry of η over which the information is compared."""
_LARGEST_SIZE = 1e9
"""The effective size where the noise is known, or does not matter."""


def effective_sizes(estimation: EstimationSolution) -> pd.DataFrame:
    """The `size`, `dof` and `factor` of each estimate."""
    optimum, labels = estimation.optimum, estimation.problem.parameter_map.labels
    iterate, count = optimum.iterate, len(labels)
    root = optimum.reduced_hessian.root(exact=False)
    variances, whitened = np.sum(root[:count] ** 2, axis=1), iterate.jacobian @ root
    with_noise_held = linalg.null_space(root[count:]) if root[count:].size else np.eye(root.shape[1])
    slopes, score = np.zeros((count, len(root) - count)), np.zeros(len(root) - count)
    for k in np.flatnonzero(root[count:].any(axis=1)).tolist():
        moved = iterate.evaluation.moved(iterate.theta + _STEP * (np.arange(len(root)) == count + k))
        if moved and (other := iterate.on(moved)).is_smooth:
            change = ((other.jacobian @ root).T @ (other.jacobian @ root) - whitened.T @ whitened) / _STEP
            slopes[:, k] = -np.vecdot(root[:count] @ change, root[:count]) / variances
            score[k] = -np.trace(with_noise_held.T @ change @ with_noise_held) / 2
    covariance = root[count:] @ root[count:].T
    sizes = np.nan_to_num(2 / np.vecdot(slopes @ covariance, slopes), nan=np.inf).clip(2, _LARGEST_SIZE)
    dofs = (sizes * (1 - np.nan_to_num(slopes @ covariance @ score))).clip(1, sizes)
    return pd.DataFrame({"size": sizes, "dof": dofs, "factor": 1.0}, labels)


def fitted_drift(estimation: EstimationSolution) -> dict[str, float]:
    """The drift of each state that has one."""
    return dict(cast("ProcessNoise", estimation.error_model).drift_at(estimation.values))


def drift_notes(estimation: EstimationSolution, root: Array) -> tuple[str, ...]:
    """The entries of `Fit.notes` for a fit with drift, whose covariance has this factor in θ and η."""
    if not estimation.problem.drift:
        return ()
    notes = ["Each prediction is the filter's, from the measurements before it. The residuals and R² refer to those."]
    table, count = cast("ProcessNoise", estimation.error_model).variances, len(estimation.problem.parameter_map)
    eta, is_open = estimation.optimum.theta[count:], estimation.optimum.reduced_hessian.null_space[count:].any(axis=1)
    errors = np.linalg.norm(root[count:], axis=1) * table.slopes(eta)
    errors[len(table.states) :] /= 2 * np.sqrt(table.at(eta)[len(table.states) :])
    if shown := [f"{table.labels[k]} {errors[k]:.3g}" for k in np.flatnonzero((eta > 0) & ~is_open)]:
        notes.append(f"Standard errors of the noise: {', '.join(shown)}.")
    return tuple(notes)
