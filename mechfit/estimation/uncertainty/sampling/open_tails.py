"""Finds the parameters along which a posterior cannot be normalised.

Under a flat prior, a likelihood that levels off has infinite mass. Chains may never get far, and may look converged.

- A plateau, as where a step becomes instantaneous, is found by probing the density ever further beyond the draws. One
  far below the peak is not reported: nearly every kinetic model has one, and no sensible bounds give it any weight.
- A valley that narrows as it goes, as where only a product is determined, is too thin for such probes. If the draws
  have a heavy tail it is followed by refits, and its mass is taken from Laplace's approximation across it.
"""

import math
from dataclasses import replace

import numpy as np

from mechfit.errors import ModelError, SolveError
from mechfit.estimation.uncertainty.sampling.chains import Points
from mechfit.estimation.uncertainty.sampling.density import PosteriorDensity
from mechfit.estimation.uncertainty.sampling.first_proposal import Basin
from mechfit.numerics.casadi_functions import Array

_LOWEST = math.log(1e-5)
"""A plateau at this share of the usual density holds 1% of the mass within a thousand times the posterior's width."""
_FACTORS = 4.0 ** np.arange(1, 8)
"""How many times as far as the furthest draw the probes are."""
_RUNAWAY = 1e8
"""A tail is open if a draw is this many times the parameter's size from its estimate."""
_HEAVY = 5.0
"""A tail is heavy if a draw is this many interquartile ranges from the median. For a Gaussian that is 6.7 σ."""
_CLOSING = math.log(10)
"""A valley closes once its mass for each decade of distance has fallen by this much from the greatest."""


def open_tails(density: PosteriorDensity, draws: Points) -> Array:
    """For each of the model's parameters, whether the posterior seems to have infinite mass towards an open side."""
    optimum, table = density.estimation.optimum, density.estimation.problem.parameter_map
    values = np.where(density.logarithmic, np.exp(draws.thetas), draws.thetas)
    lower_quartiles, medians, upper_quartiles = np.quantile(values, [0.25, 0.5, 0.75], axis=0)
    estimates = table.to_values(optimum.theta)
    sizes = np.where(table.logarithmic, estimates, optimum.iterate.sizes[: len(table)])
    is_open = np.zeros(len(table), bool)
    for k in np.flatnonzero(density.is_free[: len(table)]).tolist():
        for sign, bound in ((-1, table.lower[k]), (1, table.upper[k])):
            furthest = values[np.argmax(sign * values[:, k])]
            reach = abs(furthest[k] - medians[k])
            if (
                math.isfinite(bound)
                or (table.logarithmic[k] and sign < 0)
                or is_open[k]
                or reach <= sizes[k] / _RUNAWAY
            ):
                continue
            is_heavy = reach > _HEAVY * (upper_quartiles[k] - lower_quartiles[k])
            is_open[k] = (
                abs(furthest[k] - estimates[k]) > _RUNAWAY * sizes[k]
                or _has_plateau(density, medians, furthest, k, float(np.median(draws.log_densities)))
                or (is_heavy and _has_endless_valley(density, medians, furthest, k))
            )
    return is_open


def _as_theta(density: PosteriorDensity, values: Array) -> Array:
    return np.where(density.logarithmic, np.log(values), values)


def _has_plateau(density: PosteriorDensity, centre: Array, furthest: Array, k: int, usual: float) -> bool:
    """Whether the density, in the user's units, stays near the `usual` one beyond the furthest draw of parameter k.

    That parameter moves alone, from the centre and from that draw, and with the others along the line through both.
    """
    for factor in _FACTORS:
        probes = np.array([centre, furthest, centre + factor * (furthest - centre)])
        probes[:, k] = probes[-1, k]
        thetas = _as_theta(density, probes)
        jacobians = (thetas - _as_theta(density, centre))[:, density.logarithmic].sum(axis=1)
        found = density(thetas[:, density.is_free])
        is_far = np.abs(found.thetas[:, k] - thetas[:, k]) <= np.abs(thetas[:, k] - _as_theta(density, furthest)[k]) / 2
        if not np.any(is_far & (found.log_densities - jacobians > usual + _LOWEST)):  # equations may pull a probe back
            return False
    return True


def _has_endless_valley(density: PosteriorDensity, centre: Array, furthest: Array, k: int) -> bool:
    """Whether the marginal posterior of parameter k keeps its mass in each decade beyond the furthest draw.

    One that levels off far below its peak is a low plateau, and does not count.
    """
    evaluator, problem = density.estimation.evaluator, density.estimation.optimum.least_squares
    lower, upper = problem.feasible_set.lower.copy(), problem.feasible_set.upper.copy()
    theta = np.append(_as_theta(density, furthest), evaluator.centre.theta[len(furthest) :])
    marginals, greatest = [], -math.inf
    for factor in (1.0, *_FACTORS, 0.0):  # the last is the peak
        value = centre[k] + factor * (furthest[k] - centre[k])
        theta[: len(centre)] = theta[: len(centre)] if factor else _as_theta(density, centre)
        lower[k] = upper[k] = theta[k] = math.log(value) if density.logarithmic[k] else value
        held = replace(problem, feasible_set=replace(problem.feasible_set, lower=lower.copy(), upper=upper.copy()))
        try:
            minimum = evaluator.refit(held, evaluator.at(theta))
        except (SolveError, ModelError):
            return False
        theta, basin = minimum.theta.copy(), Basin.at(density, problem.iterate(minimum))
        deviation = basin.deviations[np.count_nonzero(density.is_free[:k])] * (value if density.logarithmic[k] else 1)
        volume = np.linalg.slogdet(basin.factor)[1] - np.log(deviation)
        inside = np.clip(basin.centre, np.nextafter(density.lower, np.inf), np.nextafter(density.upper, -np.inf))
        marginals.append(density(inside[None]).log_densities[0] + volume)
        if factor:
            greatest = max(greatest, mass := marginals[-1] + math.log(factor))
            if not mass > greatest - _CLOSING:
                return False
    *_, far, furthest_out, peak = marginals
    return not (furthest_out > far - math.log(2) and furthest_out < peak + _LOWEST)
