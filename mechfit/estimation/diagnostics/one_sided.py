"""Finds parameters that the data bound on one side only.

A process that is over before the first sample has any rate above some least one. Noise still makes a shallow
minimum at the edge of that plateau, and its curvature gives a standard error that means nothing.
"""

from contextlib import suppress

import numpy as np

from mechfit.errors import ModelError, SolveError
from mechfit.estimation.solve.driver import EstimationSolution
from mechfit.numerics.casadi_functions import Array
from mechfit.results import quantile
from mechfit.simulation.time_stepping import integrate

_FAR = 100.0
"""The factor by which a parameter is multiplied, and divided, to see whether the fit gets worse."""
_WEAK = 40.0
"""A parameter is looked into if, with the others held, it is fewer than this many standard errors from zero."""
_MOST_PROBED = 6
"""Each probe is a simulation, so only this many parameters are probed, the weakest first."""
_PROBE_STEPS = 100
"""The limit on the integrator's steps in a probe."""
_CONFIDENCE = 0.95
"""A far value fits as well as the estimate if a likelihood-ratio test at this level does not reject it."""


def one_sided(estimation: EstimationSolution, std_errors: Array) -> dict[int, bool]:
    """The place in θ of each parameter that is bounded on one side only, and whether it may be far larger.

    If not, it may be far smaller. `std_errors` are in the user's units, and infinite for parameters to be passed over.
    """
    optimum, parameter_map, error_model = estimation.optimum, estimation.problem.parameter_map, estimation.error_model
    if not optimum.is_stable or len(estimation.problem.latent) or not (error_model.is_known or estimation.dof > 0):
        return {}
    iterate = optimum.iterate
    values = parameter_map.to_values(optimum.theta)
    critical = quantile(_CONFIDENCE, None if error_model.is_known else estimation.dof)
    sizes = np.where(parameter_map.logarithmic, 1, np.abs(values))
    effects = np.linalg.norm(iterate.jacobian[:, : len(parameter_map)], axis=0) * sizes
    strengths = np.where(
        np.isfinite(std_errors) & (values != 0),
        error_model.statistic(effects**2, estimation.values, estimation.dof),
        np.inf,
    )
    weak = np.argsort(strengths)[: int((strengths < _WEAK**2).sum())]
    by_quantity = [weak[np.isin(weak, slots)] for slots in parameter_map.slots.T]
    groups = sorted((group for group in by_quantity if len(group)), key=lambda group: strengths[group[0]])
    may_be_larger: dict[int, bool] = {}
    for group in groups[:_MOST_PROBED]:
        for factor in (_FAR, 1 / _FAR):
            far = np.clip(factor * values, *np.transpose(parameter_map.bounds))
            places = [
                k
                for k in group.tolist()
                if k not in may_be_larger and abs(far[k] - values[k]) >= 2 * critical * std_errors[k]
            ]
            for k, rise in _rises(estimation, places, parameter_map.to_theta(far)).items():
                if error_model.statistic(np.array(rise), estimation.values, estimation.dof) < critical**2:
                    may_be_larger[k] = factor > 1
    return may_be_larger


def _rises(estimation: EstimationSolution, places: list[int], far: Array) -> dict[int, float]:
    """How much the cost rises when each entry of θ in `places` moves alone to its value in `far`.

    The entries act on different experiments, so one simulation serves all. If it fails, they are tried one by one.
    """
    iterate = estimation.optimum.iterate
    rises: dict[int, float] = {}
    if estimation.problem.drift:  # the filter takes again only the runs in which an entry acts
        trials = {k: iterate.stepped((far[k] - iterate.theta[k]) * np.eye(len(iterate.theta))[k]) for k in places}
        return {k: trial.cost - iterate.cost for k, trial in trials.items() if trial}
    at_estimates = iterate.trajectory
    theta = iterate.theta.copy()
    theta[places] = far[places]
    if places and iterate.least_squares.feasible_set.allows(theta):
        with suppress(SolveError, ModelError):
            moved = integrate(estimation.problem.discretized, theta, _PROBE_STEPS).trajectory.values
            for k in places:
                is_reached = (at_estimates.collocation.slots == k).any(axis=1)[at_estimates.collocation.output_segments]
                u = np.where(np.append(np.arange(len(theta)) == k, is_reached), moved, at_estimates.values)
                rises[k] = 2 * iterate.least_squares.objective.value(u) - iterate.cost
    if not rises and len(places) > 1:
        for k in places[:_MOST_PROBED]:
            rises |= _rises(estimation, [k], far)
    return rises
