"""Many least-squares refits at once, for data sets that differ only in their numbers.

They take the steps of `trust_region` side by side, and each round of trials is solved as one collocation system on the
fit's mesh. A refit that needs more, such as another mesh, is reported, and is left to `LocalSearch`.
"""

import numpy as np

from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.nlp.objectives import FeasibleSet
from mechfit.numerics.nlp.trust_region import ACCEPTED_RATIO, FIRST_RADIUS, LinearModel, next_radius, radius_factor
from mechfit.simulation.batched import BatchSimulator

_TRIALS = 30
"""A refit that needs more trials is given up."""
_PRECISION = 1e-5
"""The last step's effect on the residuals, in standard deviations of one of them."""
_SMALLEST_RADIUS = 1e-3
"""In a smaller trust region, a step that gains nothing is no sign of a minimum."""


def refit_all(
    simulator: BatchSimulator, feasible_set: FeasibleSet, sizes: Array, measured: Array, weights: Array
) -> tuple[Array, Array]:
    """Refit each of several data sets, starting from the solution at the simulator's centre.

    Args:
        simulator: Simulates many θ on the mesh of the original fit.
        feasible_set: Only its bounds are used.
        sizes: What counts as a large change in each entry of θ.
        measured, weights: The measurements and the factors of the residuals, of shape (data sets, samples).

    Returns:
        θ, of shape (data sets, parameters), and the sums of squares. Both are NaN where a refit did not converge.
    """
    centre, count = simulator.centre, len(measured)
    estimates, least_squares = np.full((count, len(sizes)), np.nan), np.full(count, np.nan)
    theta, radius = np.tile(centre.theta, (count, 1)), np.full(count, FIRST_RADIUS * radius_factor(len(sizes)))
    residual, jacobian = weights * (centre.outputs - measured), weights[:, :, None] * (centre.jacobian() * sizes)
    is_resolved = np.ones(count, bool)  # whether the mesh is still fine enough
    active = np.arange(count)
    for _ in range(_TRIALS):
        low, high = ((bound - theta[active]) / sizes for bound in (feasible_set.lower, feasible_set.upper))
        model = LinearModel(jacobian[active], residual[active], low, high)
        step = model.step(radius[active])
        trial = np.clip(theta[active] + step.change * sizes, feasible_set.lower, feasible_set.upper)
        squares = np.vecdot(residual[active], residual[active])
        is_done = np.abs(step.gain) <= _PRECISION**2 * squares / measured.shape[1]
        is_found = is_done & is_resolved[active] & np.all(step.free | model.is_held, axis=1)
        found = active[is_found]
        # A parameter that affects only samples which a data set leaves out has no estimate from it.
        is_unseen = ~jacobian[found].any(axis=1) & (weights[found] == 0).any(axis=1)[:, None]
        estimates[found], least_squares[found] = np.where(is_unseen, np.nan, trial[is_found]), squares[is_found]
        if is_done.all():
            break

        tried = active[~is_done]
        outputs, slopes, is_smooth = simulator.linearised(trial[~is_done])
        new_residual, ratio = weights[tried] * (outputs - measured[tried]), np.full(len(active), -1.0)
        gain = squares[~is_done] - np.vecdot(new_residual, new_residual)
        is_usable = np.isfinite(slopes).all(axis=(1, 2)) & (step.gain[~is_done] > 0)
        ratio[~is_done] = np.where(is_usable, gain / step.gain[~is_done], -1.0)
        radius[active] = next_radius(radius[active], step, ratio)
        is_taken = ratio[~is_done] > ACCEPTED_RATIO
        moved = tried[is_taken]
        theta[moved], residual[moved], is_resolved[moved] = (
            trial[ratio > ACCEPTED_RATIO],
            new_residual[is_taken],
            is_smooth[is_taken],
        )
        jacobian[moved] = weights[moved, :, None] * (slopes[is_taken] * sizes)
        active = tried[radius[tried] > _SMALLEST_RADIUS]
        if not len(active):
            break
    return estimates, least_squares
