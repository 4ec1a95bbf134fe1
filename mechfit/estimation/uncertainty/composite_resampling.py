"""New data sets for the bootstrap of a fit with a composite likelihood.

Each group draws a new value of each random parameter, from a Gaussian. Each uncertain input is read again about its
reconciled value. The responses get new noise about the predictions for those, and are censored at the limits again.
"""

import math

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mechfit.estimation.error_models.composite import Composite
from mechfit.estimation.problem import EstimationProblem
from mechfit.estimation.solve.driver import EstimationSolution
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.evaluator import Evaluation


def independent_units(problem: EstimationProblem) -> Array:
    """A number for each segment, which is the same for those that have to be resampled together.

    Those are the segments of one experiment or of one random group. In a single table with random groups, only the
    groups count.
    """
    experiments, places = problem.bound_model.timeline.experiment, problem.latent.places
    if problem.latent.effects and not experiments.any():
        experiments = np.arange(len(experiments))
    segments, slots = np.nonzero(places >= 0)
    count, size = experiments.max() + 1, experiments.max() + 1 + len(problem.latent)
    graph = sparse.coo_array(
        (np.ones(len(slots), bool), (experiments[segments], count + places[segments, slots])), (size, size)
    )
    return np.unique(connected_components(graph, directed=False)[1][experiments], return_inverse=True)[1]


def with_counts(error_model: Composite, of_segments: Array) -> Composite:
    """The error model in which each segment counts so many times, and so do its latent variables."""
    places, counts = error_model.problem.latent.places, error_model.latent.counts.copy()
    counts[places[places >= 0]] = of_segments[np.nonzero(places >= 0)[0]]
    return error_model.replace(
        counts=of_segments[error_model.samples.segment], latent=error_model.latent.replace(counts=counts)
    )


def with_new_noise(
    estimation: EstimationSolution, error_model: Composite, is_gaussian: bool, random: np.random.Generator
) -> tuple[Composite, Evaluation]:
    """The error model of a synthetic data set, and the truth behind it."""
    truth, latent, n = estimation.evaluator.centre, error_model.latent, len(error_model.weights)
    theta, first = truth.theta.copy(), len(estimation.optimum.theta)
    spreads = latent.spreads(theta[first - len(latent.effects) : first])
    for effect, spread in zip(latent.effects, spreads, strict=True):
        theta[first + effect.places] = random.normal(theta[effect.means], spread)
    if latent.effects:
        truth = estimation.evaluator.at(theta, truth)
    sigmas = latent.variables.readings.sigma
    offsets = random.normal(theta[len(theta) - len(sigmas) :], sigmas)
    innovations = (
        random.normal(size=n) if is_gaussian else random.choice(_standard_residuals(estimation, error_model, random), n)
    )
    inflation = 1.0 if error_model.is_known else math.sqrt(n / max(estimation.dof, 1))
    measured = error_model.disturbed(truth.values, inflation * innovations)
    lower, upper = _limits(error_model, -1), _limits(error_model, 1)
    sides = (measured > upper).astype(int) - (measured < lower)
    return error_model.replace(
        measured=measured.clip(lower, upper), sides=sides, latent=latent.replace(offsets=offsets)
    ), truth


def _standard_residuals(estimation: EstimationSolution, error_model: Composite, random: np.random.Generator) -> Array:
    """The innovations with a mean of 0 and a variance of 1. That of a censored value is drawn from beyond its limit."""
    from scipy.special import log_ndtr, ndtri_exp

    z, sides = error_model.innovations(estimation.values), error_model.sides[error_model.term_samples()]
    beyond = sides * ndtri_exp(log_ndtr(sides * z) + np.log(random.random(len(z))))
    z = np.where(sides == 0, z, beyond)
    return (z - z.mean()) / (z.std() or 1.0)


def _limits(error_model: Composite, side: int) -> Array:
    """The limit on one side of each sample: its own, or else its response's nearest that it is not beyond."""
    signed, limits = side * error_model.measured, np.full(len(error_model.measured), np.inf)
    for response in np.unique(error_model.samples.response[error_model.sides == side]):
        is_member = error_model.samples.response == response
        known = np.append(np.unique(signed[is_member & (error_model.sides == side)]), np.inf)
        limits[is_member] = known[np.searchsorted(known, signed[is_member])]
    return side * limits
