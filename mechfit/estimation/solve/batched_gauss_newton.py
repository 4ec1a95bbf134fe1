"""Many least-squares refits at once, for data sets that differ only in their numbers.

Each iteration factorises one collocation system, c(z, θ) = 0, that holds all of them. With the weighted residuals r and
their Jacobian J, it takes the Gauss–Newton step for θ together with Newton's step for the unknowns z:

    Δθ = −(JᵀJ)⁻¹ Jᵀr,    z ← z + (dz/dθ)·Δθ,    z ← z − (∂c/∂z)⁻¹ c.

There is no line search. A refit that does not converge in this way is reported, and is left to `LocalSearch`.
"""

import numpy as np

from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.collocation.trajectory import Trajectory
from mechfit.numerics.nlp.objectives import FeasibleSet
from mechfit.simulation.batched import BatchSimulator

_ITERATIONS = 25
"""A refit that needs more iterations is given up."""
_PRECISION = 1e-5
"""The last step's effect on the residuals, in standard deviations of one of them."""
_NEWTON_TOLERANCE = 1e-6
"""The equations count as solved if Newton's correction is below this share of each unknown's scale."""
_ROUNDING = 1e-14
"""The share of the largest scale that is also allowed in a correction, for unknowns that are nearly zero."""
_DAMPING = 1e-13
"""It is added to the unit diagonal of the scaled normal equations, so that no data set makes them singular."""
_LONGEST_STEP = 0.7
"""The largest step, in units of a parameter's size. It stands in for a line search."""
_OVERSHOOT = 1 + 1e-12
"""A step passes a bound by this factor, so that clipping lands exactly on the bound."""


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
    centre = simulator.centre
    count = len(measured)
    n_theta = len(centre.theta)
    estimates, squares = np.full((count, n_theta), np.nan), np.full(count, np.nan)
    slots = np.broadcast_to(
        centre.collocation.slots[centre.collocation.output_segments], (count, *centre.slot_jacobian.shape)
    )
    active = np.arange(count)  # the data sets that are still being iterated
    theta = np.tile(centre.theta, (count, 1))
    unknowns = np.broadcast_to(centre.unknowns, (count, *centre.unknowns.shape))
    outputs = np.tile(centre.outputs, (count, 1))
    slopes = np.broadcast_to(centre.slot_jacobian, slots.shape)
    sensitivity = np.broadcast_to(centre.sensitivity, (count, *centre.sensitivity.shape))
    is_solved = np.ones(count, bool)  # whether the collocation equations hold
    is_resolved = np.ones(count, bool)  # whether the mesh is still fine enough
    for _ in range(_ITERATIONS):
        jacobian = np.zeros((*outputs.shape, n_theta))
        np.put_along_axis(jacobian, slots[: len(active)], weights[active, :, None] * slopes, axis=2)
        residual = weights[active] * (outputs - measured[active])
        step = (
            _step(
                jacobian * sizes, residual, (feasible_set.lower - theta) / sizes, (feasible_set.upper - theta) / sizes
            )
            * sizes
        )
        theta = np.clip(theta + step, feasible_set.lower, feasible_set.upper)
        rss = (residual**2).sum(axis=1)
        effect = ((jacobian @ step[:, :, None]) ** 2).sum(axis=(1, 2))
        is_done = is_solved & (effect <= _PRECISION**2 * rss / outputs.shape[1])
        # A parameter that affects only samples which a data set leaves out has no estimate from it.
        is_unseen = ~jacobian.any(axis=1) & (weights[active] == 0).any(axis=1)[:, None]
        estimates[active[is_done & is_resolved]] = np.where(is_unseen, np.nan, theta)[is_done & is_resolved]
        squares[active[is_done & is_resolved]] = rss[is_done & is_resolved]
        continues = ~is_done & np.isfinite(effect)
        if not continues.any():
            break
        moves = np.einsum("bpws,bps->bpw", sensitivity[continues], step[continues][:, centre.collocation.point_slots])
        active, theta, unknowns = active[continues], theta[continues], unknowns[continues] + moves

        collocation_system, places = simulator.collocation(len(active))
        stacked = Trajectory(collocation_system, theta.ravel(), np.concatenate(unknowns))
        correction = -stacked.solve(collocation_system.residual(stacked.arguments))
        output_change = stacked.through_outputs(correction)
        outputs = (stacked.outputs + output_change)[places]
        slopes = stacked.slot_jacobian[places]
        sensitivity = stacked.sensitivity.reshape(len(active), *centre.sensitivity.shape)
        unknowns = unknowns + correction.reshape(unknowns.shape)
        is_resolved = simulator.is_resolved(stacked)
        allowed = _NEWTON_TOLERANCE * stacked.scales + _ROUNDING * stacked.scales.max(
            axis=1, keepdims=True, initial=0.0
        )
        is_small = collocation_system.groups.largest(correction) <= allowed
        is_solved = is_small.all(axis=1).reshape(len(active), -1).all(axis=1)
    return estimates, squares


def _step(jacobian: Array, residual: Array, low: Array, high: Array) -> Array:
    """A Gauss–Newton step for each data set, which holds any parameter that presses on its bound.

    `jacobian` has the shape (data sets, samples, parameters). It, the steps, and their limits `low` and `high` are in
    units of the parameters' sizes.
    """
    normal = jacobian.transpose(0, 2, 1) @ jacobian
    gradient = (residual[:, None] @ jacobian)[:, 0]
    lengths = np.sqrt(np.diagonal(normal, axis1=1, axis2=2))
    free = (lengths > 0) & ~((low >= 0) & (gradient >= 0)) & ~((high <= 0) & (gradient <= 0))
    for _ in range(2):
        scale = np.where(free, 1 / lengths, 0.0)
        matrix = (
            np.nan_to_num(normal * scale[:, None] * scale[:, :, None])
            + np.eye(len(low.T)) * (~free + _DAMPING)[:, None]
        )
        step = -scale * np.linalg.solve(matrix, (scale * gradient)[:, :, None])[:, :, 0]
        blocked = ((low >= 0) & (step < 0)) | ((high <= 0) & (step > 0))
        if not blocked.any():
            break
        free &= ~blocked
    step /= np.maximum(np.abs(step).max(axis=1, keepdims=True) / _LONGEST_STEP, 1.0)
    return np.clip(step, low * _OVERSHOOT, high * _OVERSHOOT)
