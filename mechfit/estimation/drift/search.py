"""Maximises the filter's likelihood over the parameters and the noise.

Fisher scoring starts from the ordinary fit and from the user's start, since drift can mislead least squares. The better
of the two goes on by Newton's method, and IPOPT solves the condensed NLP from there.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mechfit.errors import MechfitError, ModelError, SolveError
from mechfit.estimation.build_fit import stated_values
from mechfit.estimation.drift import noise_start
from mechfit.estimation.drift.cautions import drift_cautions
from mechfit.estimation.drift.filtered_model import FAILURES, FilteredModel
from mechfit.estimation.drift.likelihood import ProcessNoise
from mechfit.estimation.drift.run_filter import RunFilter, differentiable
from mechfit.estimation.problem import EstimationProblem
from mechfit.estimation.solve.driver import EstimationSolution, Observer
from mechfit.estimation.solve.ipopt_polish import optimum_at
from mechfit.estimation.solve.local_search import not_converged
from mechfit.estimation.solve.methods import METHODS
from mechfit.estimation.solve.refitting import RefittingEvaluator
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.collocation.trajectory import Trajectory
from mechfit.numerics.evaluator import Evaluation
from mechfit.numerics.nlp.condensed import solve_condensed
from mechfit.numerics.nlp.levenberg_marquardt import Iterate, LeastSquaresProblem, levenberg_marquardt
from mechfit.numerics.nlp.objectives import FeasibleSet
from mechfit.simulation.discretized import MeshSolution
from mechfit.simulation.parametrized_model import ParametrizedModel
from mechfit.simulation.time_refinement import refine
from mechfit.simulation.time_stepping import integrate

_MOST_STEPS = 100
"""The limit on the steps of one descent."""
_MOST_ROUNDS = 3
"""How often a scan of the variances may find a better place to descend from."""
_FIRST_UNIT = 0.1
"""The unit of a variance as a share of its value, until its standard error is known."""
_LARGEST_UNIT = 1e4
"""A unit grows by at most this factor at a time, since a variance may have next to no effect."""
_IPOPT_TOLERANCE = 1e-5
"""What IPOPT asks of the scaled gradient. Finite differences do not give many more digits."""
_IPOPT_ITERATIONS, _CONSTRAINED_ITERATIONS = 8, 60
"""IPOPT starts at the minimum, and so gets few iterations, unless constraints among the parameters leave it work."""
_SETTLED = 1e-6
"""A refit is left to the descent if a Newton step promises less than this in −2 log likelihood."""
_NEAR_ENOUGH = 0.1
"""How many standard errors from the minimum a search may end where the likelihood is not smooth."""


class _Candidate(NamedTuple):
    """An iterate, with the error model that holds the units of its η."""

    error_model: ProcessNoise
    iterate: Iterate


class FilterSearch:
    """The local searches on the likelihood of one problem. `observe` sees each iterate."""

    def __init__(self, problem: EstimationProblem, observe: Observer = lambda *_: None) -> None:
        self.problem, self.observe = problem, observe
        self.options = problem.settings.solver_options
        self.has_limits = len(problem.feasible_set.limits) > 0

    def descended(self, iterate: Iterate, roughly: bool = False) -> Iterate:
        """The end of the Levenberg–Marquardt steps. They disregard the constraints if the start breaks one."""
        least_squares = iterate.least_squares
        if not (iterate.cost < np.inf and iterate.is_smooth):
            raise not_converged(self.problem, iterate, "the filter's likelihood has no derivative there")
        if not (feasible_set := least_squares.feasible_set).allows(iterate.theta):
            relaxed = replace(least_squares, feasible_set=FeasibleSet(feasible_set.lower, feasible_set.upper))
            iterate, roughly = relaxed.iterate(iterate.evaluation), True

        def accepted(better: Iterate) -> Iterate:
            self.observe("filter", better.evaluation)
            return better

        found = levenberg_marquardt(iterate, int(self.options.get("max_iter", _MOST_STEPS)), accepted, roughly=roughly)
        return found if found.least_squares is least_squares else least_squares.iterate(found.evaluation)

    def polished(self, found: Iterate) -> Iterate:
        """IPOPT's solution from the end of a descent. Where the likelihood has a kink, that end may have to serve."""
        most = _CONSTRAINED_ITERATIONS if self.has_limits else _IPOPT_ITERATIONS
        options = {"max_iter": most, "tol": _IPOPT_TOLERANCE, **self.options}
        moved, outcome = solve_condensed(found, options, lambda iterate: self.observe("ipopt", iterate.evaluation))
        is_feasible = found.least_squares.feasible_set.allows(found.theta)
        if moved and moved.is_smooth and outcome.solved and not (is_feasible and moved.cost > found.cost + _SETTLED):
            found = moved
        elif not is_feasible:
            raise not_converged(self.problem, found, f"IPOPT reports: {outcome.message.rstrip('.')}")
        if flaw := self.flaw(found, _NEAR_ENOUGH**2):
            raise not_converged(self.problem, found, flaw)
        return found

    def flaw(self, iterate: Iterate, allowed_gain: float) -> str | None:
        """Why an iterate is not a maximum of the likelihood, or None if it is one."""
        if not np.isfinite(iterate.second).all():
            return "the filter's likelihood has no second derivative there"
        hessian = optimum_at(iterate, _unsolved(self.problem, iterate.theta)).reduced_hessian
        if not hessian.is_minimum:
            return "that is a saddle point of the likelihood, or a jump in it"
        return "the likelihood is still rising" if hessian.newton_step()[1] > allowed_gain else None

    def refit(self, start: Iterate) -> Iterate:
        """The minimum near a start, without IPOPT wherever the descent alone reaches it."""
        found = self.descended(start)
        return self.polished(found) if self.has_limits or self.flaw(found, _SETTLED) else found

    def from_start(
        self, plain: ProcessNoise, model: FilteredModel, theta: Array, variances: Array | None
    ) -> _Candidate:
        """A rough descent from these parameters. The variances are first scanned for, unless they are given."""
        model = model.started_at(theta)
        if variances is None:
            variances = noise_start.scanned(model, noise_start.guessed(model), sweeps=2)
        units = _FIRST_UNIT * variances
        if not units.all():
            units = np.where(units > 0, units, _FIRST_UNIT * noise_start.guessed(model))
        candidate = _candidate(plain, noise_start.with_least_values(model, variances), theta, variances, units)
        found = self.descended(candidate.iterate, roughly=True)
        return candidate._replace(iterate=self.polished(found) if self.has_limits else found)

    def finished(self, plain: ProcessNoise, candidate: _Candidate, explore: bool) -> _Candidate:
        """The minimum that a rough descent leads to. With `explore`, other decades of the variances are tried there."""
        count = len(self.problem.parameter_map)
        for attempt in range(_MOST_ROUNDS):
            (error_model, iterate), table = candidate, candidate.error_model.variances
            theta, eta = iterate.theta[:count], iterate.theta[count:]
            variances, slopes = table.at(eta), table.slopes(eta)
            model = replace(error_model.model, variances=plain.variances).started_at(theta)
            units = slopes / np.linalg.norm(iterate.jacobian[:, count:], axis=0).clip(min=1 / _LARGEST_UNIT)
            if attempt:
                others = noise_start.scanned(model, np.maximum(variances, units), sweeps=1)
                if noise_start.cost(model, others) > noise_start.cost(model, variances) - noise_start.LEVEL:
                    break
                variances, units = others, _FIRST_UNIT * others
            candidate = _candidate(plain, noise_start.with_least_values(model, variances), theta, variances, units)
            found = candidate.iterate if self.has_limits else self.descended(candidate.iterate)
            candidate = candidate._replace(iterate=self.polished(found))
            if not explore:
                break
        return candidate


def _candidate(plain: ProcessNoise, model: FilteredModel, theta: Array, variances: Array, units: Array) -> _Candidate:
    error_model = plain.with_model(replace(model, variances=replace(model.variances, units=units)))
    evaluation = error_model.model.at(np.append(theta, error_model.variances.to_eta(variances)))
    return _Candidate(error_model, error_model.least_squares_problem().iterate(evaluation))


def _filtered_model(error_model: ProcessNoise, theta: Array) -> FilteredModel:
    """Compile the filter of each experiment, at parameters with which it can be started."""
    problem, table = error_model.problem, error_model.parameter_map
    source = ParametrizedModel(
        problem.spec.model,
        problem.settings,
        table,
        dict(zip(table.labels, table.to_values(theta).tolist(), strict=True)),
        problem.spec.experiments,
        stated_values(problem),
        groupings={quantity.name: each.local for quantity, each in problem.parameters.items() if each.local},
    )
    samples, settings = problem.samples, differentiable(problem.settings)
    filters = [
        RunFilter(source, settings, problem.bound_model, k, samples, np.ones(len(samples), bool))
        for k in np.unique(samples.experiment).tolist()
    ]
    return FilteredModel(filters, table, error_model.variances, error_model.measured)


def _unsolved(problem: EstimationProblem, theta: Array) -> MeshSolution:
    """What stands in for a simulation: the inputs at the samples, without the states."""
    collocation = problem.discretized.collocation(problem.discretized.coarsest)
    return MeshSolution(
        Trajectory(collocation, theta, np.full((len(collocation.data), collocation.scheme.width), np.nan))
    )


def _simulated(problem: EstimationProblem, theta: Array) -> MeshSolution | None:
    """The model without noise, or None if it needs the filter's corrections to get through the record."""
    with suppress(SolveError, ModelError):
        return refine(problem.discretized, integrate(problem.discretized, theta))
    return None


class FilterRefitter:
    """The `RefittingEvaluator` of a fit with drift."""

    batch_size = 1

    def __init__(self, problem: EstimationProblem, model: FilteredModel, centre: Evaluation) -> None:
        self._search, self._model, self.centre = FilterSearch(problem), model, centre

    def at(self, theta: Array, near: Evaluation | None = None) -> Evaluation:
        return (near or self.centre).moved(theta) or self._model.at(theta)

    def outputs(self, thetas: Array, is_near: bool = True) -> Array:
        outputs = np.full((len(thetas), len(self.centre.outputs)), np.nan)
        for row, theta in zip(outputs, thetas, strict=True):
            if moved := self.centre.moved(theta):
                row[:] = moved.outputs
        return outputs

    def refit(self, least_squares: LeastSquaresProblem, start: Evaluation) -> Evaluation:
        return self._search.refit(least_squares.iterate(start)).evaluation

    def refit_many(self, measured: Array, weights: Array) -> tuple[Array, Array]:
        return np.full((len(measured), len(self.centre.theta)), np.nan), np.full(len(measured), np.nan)


@dataclass(frozen=True, eq=False)
class DriftSolution(EstimationSolution):
    """A solved problem with drift. The trajectory of its optimum is the simulation at the estimates, without noise."""

    error_model: ProcessNoise

    @cached_property
    def evaluator(self) -> RefittingEvaluator:
        return FilterRefitter(self.problem, self.error_model.model, self.optimum.iterate.evaluation)


def solve_with_drift(
    problem: EstimationProblem, start: Array, observe: Observer, is_solved: bool, noise: Mapping[str, float] | None
) -> EstimationSolution:
    """Find the maximum that a start leads to. The arguments are those of `solve_estimation`."""
    plain, search, starts = ProcessNoise(problem), FilterSearch(problem, observe), [start]
    if not is_solved:
        with suppress(SolveError):
            starts.insert(0, METHODS[problem.spec.method](problem, plain.pilot(), observe).from_start(start).theta)
    variances = None if noise is None else plain.variances.from_reported(noise)
    model, candidates = None, []
    failures: list[MechfitError] = []
    for theta in starts:
        try:
            model = model or _filtered_model(plain, theta)
            candidates.append(search.from_start(plain, model, theta, variances))
        except FAILURES as failure:
            failures.append(failure)
    if not candidates:
        raise failures[0]
    best = min(candidates, key=lambda candidate: candidate.iterate.cost)
    error_model, iterate = search.finished(plain, best, explore=noise is None)
    theta = iterate.theta[: len(start)]
    simulated = _simulated(problem, theta)
    optimum = optimum_at(iterate, simulated or _unsolved(problem, theta))
    optimum = replace(optimum, is_stable=simulated is not None, evaluation=iterate.evaluation)
    cautions = [*error_model.cautions, *drift_cautions(error_model, optimum)]
    return DriftSolution(problem, error_model.replace(cautions=cautions), optimum)
