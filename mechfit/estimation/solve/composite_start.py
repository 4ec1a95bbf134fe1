"""From the pilot fit to near the minimum of a composite likelihood, whose own scales have to settle on the way."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mechfit.estimation.error_models.composite import Composite
from mechfit.estimation.solve.marginal_search import condensed_search
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.collocation.trajectory import Trajectory
from mechfit.numerics.nlp.levenberg_marquardt import Iterate
from mechfit.simulation.discretized import MeshSolution

_MOST_ROUNDS = 12
"""How often the latent variables may be scaled and frozen anew."""
_SETTLED = 1e-5
"""They have settled once a new round lowers −2 log likelihood by no more than this."""
_NO_EFFECT = 30.0
"""A random logarithm has run away if a group's data fix it no better than to this."""
_OFF_ZERO = 1e-3
"""How many sigmas from a reading of zero its true value starts."""


def _off_flat_spots(error_model: Composite, pilot: Trajectory) -> Trajectory:
    """The pilot fit, moved away from where a latent variable has no effect, and so could never leave.

    A power or a product is flat at a reading of zero. A logarithm that the pooled data have sent far away goes back to
    its start, since single groups may well need it.
    """
    latent, table, theta = error_model.problem.latent, error_model.parameter_map, pilot.theta.copy()
    for effect, unit in zip(latent.effects, error_model.adapted(pilot, is_first=True)[0].latent.units, strict=True):
        if table.logarithmic[effect.means[0]] and unit > _NO_EFFECT:
            theta[effect.means] = table.start[effect.means]
    offsets = np.append(np.zeros(latent.n_random), _OFF_ZERO * latent.readings.sigma * (latent.readings.measured == 0))
    theta[-len(latent) :] = latent.centres(theta) + offsets
    return pilot if np.array_equal(theta, pilot.theta) else pilot.moved(theta) or pilot


def approached(
    error_model: Composite, start: Trajectory, observe: Callable[[str, Trajectory], None]
) -> tuple[Composite, Trajectory]:
    """The error model for the final search, and the start of that. The arguments are what `prepared` gave."""

    def descended(trajectory: Trajectory, is_held: Array | None = None) -> tuple[Iterate, Iterate, bool]:
        """The iterates before and after a descent that may hold some parameters, and whether its steps ran out."""
        problem = error_model.least_squares_problem()
        if is_held is not None:
            bounds, places = problem.feasible_set, np.flatnonzero(is_held)
            lower, upper = bounds.lower.copy(), bounds.upper.copy()
            lower[places] = upper[places] = trajectory.theta[places]
            problem = replace(problem, feasible_set=replace(bounds, lower=lower, upper=upper))
        search = condensed_search(error_model.problem)(error_model.problem, problem, observe)
        first = search.least_squares.iterate(trajectory)
        return first, search.descended(MeshSolution(first.trajectory)), search.steps_left <= 0

    latent = error_model.problem.latent
    if len(latent):
        error_model, start = error_model.adapted(_off_flat_spots(error_model, start), is_first=True)
    if error_model.is_noise_only.any():  # or a formula that starts far off would be mended through the predictions
        start = descended(start, ~error_model.is_noise_only)[1].trajectory
    is_frozen = len(latent.readings.sigma) and (latent.effects or not error_model.is_known)
    is_noise = np.append(error_model.is_noise_only, np.ones(len(error_model.table), bool))
    for _ in range(_MOST_ROUNDS if latent.effects or is_frozen else 0):
        if latent.effects:
            first, last, is_spent = descended(start)
        else:  # moved together, a steeper slope could take all the scatter from the noise
            error_model, start = error_model.adapted(descended(start, is_noise)[1].trajectory, is_first=False)
            first, last, is_spent = descended(start, ~is_noise)
        adapted, rescaled = error_model.adapted(last.trajectory, is_first=False)
        is_scaled = np.array_equal(adapted.latent.units, error_model.latent.units)
        if is_spent or (is_scaled and (not is_frozen or first.cost - last.cost <= _SETTLED)):
            return error_model, last.trajectory
        error_model, start = adapted, rescaled
    return error_model, start
