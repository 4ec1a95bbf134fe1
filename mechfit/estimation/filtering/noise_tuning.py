"""Estimates the filter's noise variances by maximising the likelihood of its innovations.

The search is over the logarithms of the variances, relative to a first guess: by whole decades, one variance at a
time, and then by L-BFGS-B with finite differences.
"""

from collections.abc import Callable, Sequence
from operator import attrgetter

import numpy as np

from mechfit.errors import SolveError
from mechfit.estimation.filtering.forward_pass import FilterProblem, ForwardPass, NoiseCovariances
from mechfit.numerics.casadi_functions import Array

_DECADE = np.log(10)
_TUNING_RANGE = 12 * _DECADE
"""How far a variance may move either way from its first guess, which can be very rough."""
_WORTHWHILE_GAIN = 0.05
"""A step of a decade is taken only if it raises the log likelihood by this, so a variance without effect stays put."""
_CLEAR_LOSS = 0.5
"""A scan upwards goes on across a plateau until the log likelihood has fallen by this, as at one standard error."""
_FAILURE_COST = 1e6
"""Stands in for the infinite cost of a filter that diverges, which L-BFGS-B cannot take."""


def maximize_likelihood(
    problem: FilterProblem,
    noises_at: Callable[[Array], NoiseCovariances],
    bounds: Array,
    precision: float = 1e-4,
    log_likelihood: Callable[[ForwardPass], float] = attrgetter("log_likelihood"),
) -> NoiseCovariances:
    """Find the likeliest noise covariances of a family.

    Args:
        problem: The record and the model.
        noises_at: The covariances as a function of some logarithms, which start at 0.
        bounds: The lower and upper bound of each logarithm, of shape (logarithms, 2).
        precision: Scales the stopping tolerances of L-BFGS-B.
        log_likelihood: What is maximised, as a function of a pass. By default it is the pass's own.
    """
    from scipy.optimize import minimize

    def cost(logs: Array) -> float:
        try:
            return -log_likelihood(problem.run(noises_at(logs)))
        except SolveError:
            return np.inf

    best, least = _scan_decades(cost, bounds)
    if len(best) and least < np.inf:
        options = {"eps": 1e-4, "ftol": 1e-2 * precision**2, "gtol": 10 * precision, "maxiter": 100, "maxls": 8}
        solution = minimize(
            lambda logs: min(cost(logs) - least, _FAILURE_COST), best, method="L-BFGS-B", bounds=bounds, options=options
        )
        if solution.fun < 0:
            best = solution.x
    return noises_at(best)


def _scan_decades(cost: Callable[[Array], float], bounds: Array) -> tuple[Array, float]:
    """The best logarithms after two sweeps of steps by whole decades, and their cost.

    The likelihood is flat in a variance that is decades too small, so a gradient method could not start there.
    """
    best = np.zeros(len(bounds))
    least = cost(best)
    for _ in range(2):
        for k, (low, high) in enumerate(bounds):
            for step in (_DECADE, -_DECADE):
                trial = best.copy()
                while low <= trial[k] + step <= high:
                    trial[k] += step
                    trial_cost = cost(trial)
                    if trial_cost < least - _WORTHWHILE_GAIN:
                        best, least = trial.copy(), trial_cost
                    elif step < 0 or trial_cost > least + _CLEAR_LOSS:
                        break
    return best, least


def _guessed_factors(problem: FilterProblem) -> Array:
    """First guesses of `variance_factors`. A response with no sigma gets one from the steps between its values."""
    factors = np.ones(len(problem.responses))
    for k in np.flatnonzero(problem.is_noise_guessed):
        rows = problem.is_measured[:, k]
        values, sigmas = problem.measured[rows, k], problem.sigmas[rows, k]
        variance = np.mean(np.diff(values) ** 2) / 4 if len(values) > 1 else 0.0
        factors[k] = variance / np.mean(sigmas**2) or 1.0
    return factors


def typical_changes(problem: FilterProblem, noises: NoiseCovariances) -> dict[str, float]:
    """A small change in each of `problem.names`, in its own units, to start a search from.

    It is a tenth of the filtered values' standard deviation, plus a hundredth of their mean size.
    """
    try:
        means = problem.run(noises).means
    except SolveError:
        means = problem.initial_mean[None]
    changes = {}
    for name, indices in problem.state.indices.items():
        values = means[:, indices[0]]
        changes[name] = float(0.1 * values.std() + 0.01 * np.abs(values).mean()) or 0.01
    return changes


def tune_noises(
    problem: FilterProblem,
    noises: NoiseCovariances,
    drifting: list[str],
    is_tuned: Array,
    sampled: Sequence[str] = (),
) -> NoiseCovariances:
    """Estimate some of the variances. Correlations between process noises stay as they are given.

    Args:
        problem: The record and the model.
        noises: The noises as given, from which the search starts.
        drifting: The names whose drifts to estimate.
        is_tuned: The mask of the responses whose variances to estimate.
        sampled: The names whose noises for each sample to estimate.
    """
    noises = noises._replace(variance_factors=np.where(is_tuned, _guessed_factors(problem), 1.0))
    changes = typical_changes(problem, noises)

    def family(given: Array | None, names: Sequence[str], duration: float) -> Callable[[Array], Array]:
        """The matrix as a function of a logarithm for each name. One that has no variance yet gets a guess."""
        matrix = np.zeros_like(noises.drift) if given is None else given.copy()
        indices = [problem.names.index(name) for name in names]
        for k, name in zip(indices, names, strict=True):
            matrix[k, k] = matrix[k, k] or changes[name] ** 2 / duration

        def scaled(logs: Array) -> Array:
            scales = np.ones(len(matrix))
            scales[indices] = np.exp(logs / 2)
            return matrix * scales * scales[:, None]

        return scaled

    drift_at, per_sample_at = family(noises.drift, drifting, problem.interval), family(noises.per_sample, sampled, 1.0)

    def noises_at(logs: Array) -> NoiseCovariances:
        of_drifts, of_samples, of_responses = np.split(logs, np.cumsum([len(drifting), len(sampled)]))
        factors = noises.variance_factors.copy()
        factors[is_tuned] *= np.exp(of_responses)
        return NoiseCovariances(drift_at(of_drifts), factors, per_sample=per_sample_at(of_samples))

    bounds = np.tile([-_TUNING_RANGE, _TUNING_RANGE], (len(drifting) + len(sampled) + is_tuned.sum(), 1))
    return maximize_likelihood(problem, noises_at, bounds)
