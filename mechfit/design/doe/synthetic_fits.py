"""Fits of synthetic data: a plan, simulated at true values, with noise added and samples dropped."""

import copy
import math
from typing import Any, NamedTuple

import numpy as np

from mechfit.design.doe.derived_quantities import DerivedQuantities
from mechfit.design.doe.study_truth import Truth
from mechfit.design.doe.synthetic_noise import NoiseSize
from mechfit.errors import MechfitError, SolveError
from mechfit.estimation.build_fit import as_fit
from mechfit.estimation.history import History
from mechfit.estimation.priors import Prior
from mechfit.estimation.problem import EstimationProblem
from mechfit.estimation.solve.driver import EstimationSolution, solve_estimation
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.collocation.trajectory import Trajectory
from mechfit.simulation.discretized import MeshSolution
from mechfit.simulation.time_stepping import integrate

_DISCRETISATION_MARGIN = 10
"""A fit may be worse than the truth by this many tolerances, relative to the data, since their meshes differ."""
_SAME_MINIMUM = 0.05
"""Two searches have found the same minimum if their log posterior densities differ by less than this."""


class Case(NamedTuple):
    """One setting of a study.

    Attributes:
        truth: The number of the set of true values, which is a place in `SyntheticFits.truths`.
        noise: The size of the noise.
        dropout: The probability that a sample is lost.
    """

    truth: int
    noise: NoiseSize
    dropout: float


class Replicate(NamedTuple):
    """The fit of one synthetic data set. If it has a `failure`, which is the reason, all its numbers are NaN.

    Attributes:
        numbers: The estimates, their standard errors, and the lower and upper ends of their intervals, as four rows.
            The columns are the parameters and then the derived quantities.
        iterations: The steps that the search took.
    """

    numbers: Array
    iterations: float
    failure: str | None = None


class SyntheticFits:
    """Spoils noise-free data and fits them. `repeat` may send it to other processes.

    Replicate k has the same random numbers in every case, so that cases differ only as they are meant to.

    Attributes:
        truths: Each set of true values, with its noise-free fit.
        derived: The derived quantities of each.
        is_uniform: Whether the noise is uniform, with a given level as its half-width, and not Gaussian.
        level: The confidence level of the intervals.
    """

    def __init__(
        self, truths: list[Truth], derived: list[DerivedQuantities], is_uniform: bool, level: float, seed: int
    ) -> None:
        self.truths = truths
        self.derived = derived
        self.is_uniform = is_uniform
        self.level = level
        self.seed = seed
        self._latest: tuple[int, EstimationProblem, MeshSolution | None] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_latest": None}

    def _noise_free(self, truth: int) -> tuple[EstimationProblem, MeshSolution | None]:
        """The noise-free problem, and its simulation at the start unless that fails. The latest one is cached."""
        if self._latest is None or self._latest[0] != truth:
            problem = EstimationProblem(self.truths[truth].specification)
            try:
                start = integrate(problem.discretized, problem.parameter_map.start)
            except MechfitError:
                start = None
            self._latest = truth, problem, start
        return self._latest[1:]

    def sigmas(self, case: Case) -> Array:
        """The standard deviation of the noise at each sample. It raises if the case cannot be fitted at all."""
        problem = self._noise_free(case.truth)[0]
        problem.error_model()
        levels = self.truths[case.truth].noise.levels(case.noise, problem)
        return levels / math.sqrt(3) if self.is_uniform and case.noise is not None else levels

    def __call__(self, item: tuple[Case, range]) -> list[Replicate]:
        """Fit some replicates of one case."""
        case, replicates = item
        sigmas, found = self.sigmas(case), []
        for replicate in replicates:
            try:
                found.append(self._fit(case, sigmas, np.random.default_rng([self.seed, replicate])))
            except MechfitError as error:
                count = len(self.truths[case.truth].values) + len(self.derived[case.truth].labels)
                found.append(Replicate(np.full((4, count), np.nan), math.nan, error.reason))
        return found

    def _fit(self, case: Case, sigmas: Array, random: np.random.Generator) -> Replicate:
        """Make one data set and fit it. It raises if the fit fails, or ends in a local minimum."""
        truth, (noise_free, start), n = self.truths[case.truth], self._noise_free(case.truth), len(sigmas)
        is_dropped = random.random(n) < case.dropout
        innovations = math.sqrt(3) * random.uniform(-1, 1, n) if self.is_uniform else random.normal(size=n)
        if (~is_dropped).sum() < len(truth.values):
            raise SolveError("Fewer samples are left than there are parameters")
        exact = noise_free.samples.measured
        if truth.run_to_run is not None:
            exact = truth.run_to_run.responses(noise_free.samples, random)
        if not np.isfinite(exact).all():
            raise SolveError("The model cannot be solved at the effects or the inputs that were drawn")
        problem = noise_free.with_data(
            truth.noise.added(exact, sigmas, innovations), *truth.noise.weights(sigmas, case.noise), is_dropped
        )
        if truth.drawn_priors:
            _draw_priors(problem, truth, random)
        if start is not None:  # the states at the start do not depend on the data, so only the outputs are new
            collocation = problem.discretized.collocation(start.trajectory.collocation.mesh)
            start = MeshSolution(Trajectory(collocation, problem.parameter_map.start, start.trajectory.unknowns))
        history = History(problem)
        estimation = solve_estimation(problem, problem.parameter_map.start, history, simulated=start)
        fit = as_fit(estimation, history)
        if _is_local_minimum(estimation, truth, exact[~is_dropped]):
            raise SolveError("The search ended in a local minimum")
        intervals = fit.intervals(self.level)
        numbers = np.array([fit.estimates, fit.std_errors, intervals["lower"], intervals["upper"]])
        numbers = np.hstack([numbers, self.derived[case.truth].of_fit(fit, self.level)])
        return Replicate(numbers, int((~fit.history["stage"].isin(["start", "solution"])).sum()))


def _draw_priors(problem: EstimationProblem, truth: Truth, random: np.random.Generator) -> None:
    """Give a problem priors whose centres are as far from the truth as their widths say.

    A prior is one more measurement. The truth already holds the pull of the fit's own, so its centre plays no part.
    """
    problem.parameter_map = table = copy.copy(problem.parameter_map)
    table.distributions = [
        _drawn_about(prior, truth.values[label], random) if prior and label in truth.drawn_priors else prior
        for label, prior in zip(table.labels, table.distributions, strict=True)
    ]
    vars(table).pop("prior_terms", None)


def _drawn_about(prior: Prior, value: float, random: np.random.Generator) -> Prior:
    """A prior from which this value is a random draw. A uniform one is a pair of bounds, and stays."""
    if prior.family.endswith("uniform"):
        return prior
    return prior.drawn_about(value, random)


def _is_local_minimum(estimation: EstimationSolution, truth: Truth, exact: Array) -> bool:
    """Whether there is a better minimum near the truth.

    That is so if least squares ends with a larger sum of squares than the `exact` responses have. For any other
    objective this is only a suspicion, and a second search, from the truth, decides.
    """
    problem, error_model = estimation.problem.pooled, estimation.error_model
    exact = np.where(problem.is_logarithmic, np.log(np.abs(exact) + 1e-300), exact)
    fitted, true = (
        np.linalg.norm(problem.weights * (outputs - problem.measured))
        for outputs in (error_model.outputs(estimation.values), exact)
    )
    margin = _DISCRETISATION_MARGIN * problem.settings.tolerance * np.linalg.norm(problem.weights * problem.measured)
    if fitted <= true + margin:
        return False
    if error_model.is_least_squares and not error_model.priors.parts and truth.run_to_run is None:
        return True
    theta = problem.parameter_map.to_theta(truth.values.to_numpy())
    if np.allclose(theta, problem.parameter_map.start, rtol=1e-9, atol=0):
        return False
    try:
        other = solve_estimation(problem, theta, is_solved=True)
    except MechfitError:
        return False
    return _log_posterior(other) > _log_posterior(estimation) + _SAME_MINIMUM


def _log_posterior(estimation: EstimationSolution) -> float:
    return estimation.log_likelihood - float(np.sum(estimation.error_model.priors(estimation.values) ** 2)) / 2
