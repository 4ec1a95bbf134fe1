"""What a fit with drift reports of its noise, and how far its intervals are widened because that is estimated.

The method is the scoring step of `small_samples`. Here the noise also sets the filter's gain, and so the weight of one
sample against another. The change of Fisher's information I = JᵀJ with η is therefore taken by differences. It gives
the slope of each variance V, and the score −½ tr(I⁻¹ ∂I/∂η) by which the restricted likelihood differs. The exact
Hessian already holds what an error of the weights adds to V, so the factor f is 1.
"""

from typing import TYPE_CHECKING, cast

import numpy as np
from scipy import linalg

from mechfit.estimation.small_samples import NoiseUncertainty
from mechfit.estimation.solve.driver import EstimationSolution
from mechfit.estimation.solve.ipopt_polish import LocalMinimum
from mechfit.numerics.casadi_functions import Array

if TYPE_CHECKING:
    from mechfit.estimation.drift.likelihood import ProcessNoise

_STEP = 1e-3
"""The change in each entry of η over which the information is compared."""
_LEAST_DOF = 2.0
"""Near a drift of zero, a step of first order would leave none, and Student's t with one is far too wide."""
_NO_EFFECT = 1e-4
"""A change of 1 in η that moves the residuals by less than this, beyond what all else can do, has no effect."""


def drift_uncertainty(estimation: EstimationSolution, root: Array) -> NoiseUncertainty | None:
    """What the estimation of the noise does to a fit whose covariance has this factor. None if all noise is known."""
    iterate, count = estimation.optimum.iterate, len(estimation.problem.parameter_map)
    if len(root) == count or not root.size:
        return None
    fisher = _fisher_root(estimation.optimum, count)
    whitened, with_noise_held = iterate.jacobian @ fisher, linalg.null_space(fisher[count:])
    slopes = np.zeros((len(root) - count, *[fisher.shape[1]] * 2))
    for k in np.flatnonzero(fisher[count:].any(axis=1)).tolist():
        moved = iterate.evaluation.moved(iterate.theta + _STEP * (np.arange(len(root)) == count + k))
        if moved and (other := iterate.on(moved)).is_smooth:
            rows = other.jacobian @ fisher
            slopes[k] = (whitened.T @ whitened - rows.T @ rows) / _STEP
    score = np.trace(with_noise_held.T @ slopes @ with_noise_held, axis1=1, axis2=2) / 2
    lengths = np.linalg.norm(root[:count], axis=1, keepdims=True) + 1e-300
    to_fisher = np.linalg.lstsq(root[:count] / lengths, fisher[:count] / lengths)[0]
    slopes, of_noise = to_fisher @ slopes @ to_fisher.T, fisher[count:]
    changes = np.tensordot(np.linalg.qr(of_noise.T, mode="r"), slopes, 1)
    bias = -np.tensordot(of_noise @ of_noise.T @ score, slopes, 1)
    return NoiseUncertainty(to_fisher @ to_fisher.T, changes, 0 * bias, bias, np.zeros(len(bias)), least_dof=_LEAST_DOF)


def _fisher_root(optimum: LocalMinimum, count: int) -> Array:
    """The factor of I⁻¹, in which a variance that is estimated as zero is as uncertain as any other."""
    root, jacobian = optimum.reduced_hessian.root(exact=False), optimum.iterate.jacobian
    released = np.eye(len(root))[:, count:][:, optimum.on_bound[count:]]
    released = released - root @ ((jacobian @ root).T @ (jacobian @ released))
    _, lengths, vectors = np.linalg.svd(jacobian @ released, full_matrices=False)
    return np.hstack([root, released @ (vectors[lengths > _NO_EFFECT].T / lengths[lengths > _NO_EFFECT])])


def information_rows(estimation: EstimationSolution) -> Array:
    """Rows whose Gram matrix is the information on the estimates in the user's units, with the noise unknown."""
    table, optimum = estimation.problem.parameter_map, estimation.optimum
    rows, of_noise = np.split(optimum.iterate.jacobian, [len(table)], axis=1)
    of_noise = of_noise[:, ~optimum.on_bound[len(table) :]]
    rows = rows - of_noise @ np.linalg.lstsq(of_noise, rows, _NO_EFFECT)[0]
    return rows / np.where(table.logarithmic, table.to_values(optimum.theta), 1.0)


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
