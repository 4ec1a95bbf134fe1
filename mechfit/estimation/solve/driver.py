"""Solves an estimation problem under its error model: least squares first, and then the error model's objective."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mechfit._util.budget import Work
from mechfit._util.progress import pulse
from mechfit.errors import MechfitError
from mechfit.estimation.error_models.base import LOG_2PI, ErrorModel
from mechfit.estimation.error_models.composite import Composite
from mechfit.estimation.problem import EstimationProblem
from mechfit.estimation.solve.composite_start import approached
from mechfit.estimation.solve.inert_parameters import without_inert
from mechfit.estimation.solve.ipopt_polish import LocalMinimum
from mechfit.estimation.solve.marginal_search import MarginalSearch
from mechfit.estimation.solve.methods import METHODS
from mechfit.estimation.solve.refitting import CollocationRefitter, RefittingEvaluator, on_its_mesh
from mechfit.estimation.solve.scouting import Scouting, score
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.collocation.trajectory import Trajectory
from mechfit.numerics.evaluator import Evaluation
from mechfit.numerics.latent.marginal import MarginalIterate
from mechfit.numerics.nlp.levenberg_marquardt import LeastSquaresProblem, promised_gain
from mechfit.simulation.discretized import MeshSolution
from mechfit.simulation.time_stepping import integrate

Observer = Callable[[str, Evaluation], None]
"""Is called with the name of the stage and the model, at each iterate of a search."""

_RANK_TOLERANCE = 1e-9
"""A flat direction of unit length that moves the model's parameters by less than this is one of the noise alone."""


@dataclass(frozen=True, eq=False)
class EstimationSolution:
    """A solved estimation problem, from which a `Fit` is built and the statistical functions work.

    Attributes:
        problem: The problem.
        error_model: Its error model, with the scale or the normalisation that was used at the solution.
        optimum: The minimum, with its mesh and its reduced Hessian.
        work: What it took to find, by which the budgets of refits are set.
    """

    problem: EstimationProblem
    error_model: ErrorModel
    optimum: LocalMinimum
    work: float = 0.0

    @property
    def values(self) -> Array:
        """The vector u at the solution: θ, any parameters of the noise and latent variables, and the outputs."""
        return self.evaluator.centre.values

    @property
    def n_parameters(self) -> int:
        """How many of the model's parameters are determinate and off their bounds."""
        return count_determinate(self.problem, self.optimum)

    @property
    def dof(self) -> int:
        """The residual degrees of freedom."""
        return len(self.problem.samples) - self.n_parameters

    @property
    def log_likelihood(self) -> float:
        """That of the error model, with any latent variables integrated out."""
        joint = self.error_model.log_likelihood(self.values)
        if (
            len(self.problem.latent)
            and isinstance(iterate := self.optimum.iterate, MarginalIterate)
            and iterate.has_determinant
        ):
            return joint + (len(self.problem.latent) * LOG_2PI - iterate.log_determinant) / 2
        return joint

    def at(self, thetas: Array, is_near: bool = True) -> tuple[Array, Array]:
        """For each row of parameters, the vector u, and what the latent variables add to twice its objective.

        Those variables are at their modes. A row is NaN where the model fails. `is_near` is as for an `Evaluator`.
        """
        if not isinstance(centre := self.optimum.iterate, MarginalIterate):
            return np.hstack([thetas, self.evaluator.outputs(thetas, is_near)]), np.zeros(len(thetas))
        values, additions = np.full((len(thetas), len(self.values)), np.nan), np.zeros(len(thetas))
        for k, theta in enumerate(thetas):
            pulse()
            moved = centre.least_squares.moved(centre.evaluation, centre.completed(theta))
            if moved and (iterate := centre.least_squares.iterate(moved)).cost < np.inf:
                values[k], additions[k] = iterate.evaluation.values, iterate.log_determinant
        return values, additions

    @cached_property
    def evaluator(self) -> RefittingEvaluator:
        """The model about the estimates, for the statistical verbs."""
        return CollocationRefitter(self.problem, self.optimum, self.work)


def count_determinate(problem: EstimationProblem, optimum: LocalMinimum) -> int:
    """How many directions among the model's parameters are free to move, and fixed by the data."""
    hessian = optimum.reduced_hessian
    count = len(problem.parameter_map)
    free = hessian.basis.shape[1] - int((~optimum.on_bound[count:]).sum())
    flat = hessian.null_space / hessian.sizes[:, None]
    if not flat[:count].any():
        return free
    return free - int(
        np.linalg.matrix_rank((flat / (np.linalg.norm(flat, axis=0) + 1e-300))[:count], tol=_RANK_TOLERANCE)
    )


def solve_estimation(
    problem: EstimationProblem,
    start: Array,
    observe: Observer = lambda *_: None,
    is_solved: bool = False,
    simulated: MeshSolution | None = None,
    noise: Mapping[str, float] | None = None,
    record: float | None = None,
) -> EstimationSolution:
    """Find the minimum that a start leads to. Least squares finds the basin, and any other error model goes on from it.

    Args:
        problem: What to solve.
        start: The first θ.
        observe: Is called at each iterate.
        is_solved: Whether to stay in the basin of the start, as when that is already a solution.
        simulated: The model's solution at the start, if the caller has it.
        noise: The `Fit.noise` that belongs to a start which is already a solution. Only a fit with drift needs it.
        record: For one search among many, the best score of the others. The result is then only the end of a descent.
    """
    work = Work()
    if problem.drift:
        from mechfit.estimation.drift.search import solve_with_drift  # the filter takes a Fit, which needs this module

        return _with_inert_held(replace(solve_with_drift(problem, start, observe, is_solved, noise), work=work()))
    error_model, search = problem.error_model(), METHODS[problem.spec.method]
    scouting = None if record is None else Scouting(error_model if error_model.is_least_squares else None, record)
    given, simulated = _as_given(error_model, start, is_solved, simulated)
    if given is not None and given.is_near_maximum:
        error_model, is_stable = given.error_model, True
        nearest: Evaluation = given.trajectory
        observe("start", nearest)
    else:
        first = search(problem, error_model.pilot(), observe, scouting, error_model.has_noise_parameters)
        pilot = first.from_start(start, not is_solved, simulated)
        estimation, is_stable = EstimationSolution(problem, error_model, pilot), pilot.is_stable
        if (
            error_model.is_least_squares
            and error_model.next_scale(pilot.solution.trajectory.outputs, estimation.dof) == error_model.scale
        ):
            return _with_inert_held(replace(estimation, work=work()))
        error_model, nearest = _after_pilot(estimation, observe)
        if given is not None and is_stable and given.score < score(error_model, nearest.values):
            error_model, nearest = given.error_model, given.trajectory
    problem, search = error_model.problem, MarginalSearch if len(problem.latent) else search
    scouting = scouting and scouting._replace(error_model=error_model)
    last = search(problem, error_model.least_squares_problem(), observe, scouting)
    optimum = last.near(on_its_mesh(nearest), is_stable)
    if problem.needs_exact_hessian and isinstance(optimum.iterate, MarginalIterate):
        basis, hessian = optimum.reduced_hessian.basis, optimum.reduced_hessian
        second = hessian.second + basis.T @ (optimum.iterate.exact_second() - optimum.iterate.second) @ basis
        optimum = replace(optimum, reduced_hessian=replace(hessian, second=second))
    return _with_inert_held(EstimationSolution(problem, error_model, optimum, work()))


class _Given(NamedTuple):
    """The start itself under an error model whose noise has parameters, with its −2 log posterior."""

    error_model: ErrorModel
    trajectory: Trajectory
    score: float
    is_near_maximum: bool


def _as_given(
    error_model: ErrorModel, start: Array, is_solved: bool, simulated: MeshSolution | None
) -> tuple[_Given | None, MeshSolution | None]:
    """The start under the final objective if that is a plain likelihood, and its simulation if that succeeds.

    Least squares may lead away from a start that is already good by the likelihood, into another basin. A start from
    which a step promises less than one unit for each parameter needs no pilot at all, unless its noise was fitted to
    suit it.
    """
    if not error_model.has_noise_parameters or len(error_model.problem.latent):
        return None, simulated
    with suppress(MechfitError, np.linalg.LinAlgError):
        simulated = simulated or integrate(error_model.problem.discretized, start)
        if not np.isfinite(simulated.trajectory.outputs).all():
            return None, simulated
        prepared, trajectory = error_model.prepared(simulated.trajectory)
        iterate = prepared.least_squares_problem().iterate(trajectory)
        if iterate.cost < np.inf and iterate.is_smooth and iterate.least_squares.feasible_set.allows(iterate.theta):
            is_near = (is_solved or not len(trajectory.theta) - len(start)) and promised_gain(iterate) < len(start)
            return _Given(prepared, trajectory, score(prepared, trajectory.values), is_near), simulated
    return None, simulated


def _after_pilot(pilot: EstimationSolution, observe: Observer) -> tuple[ErrorModel, Evaluation]:
    """The error model for the last search, and where that is to start, from the minimum of least squares."""
    problem, is_stable = pilot.problem, pilot.optimum.is_stable

    def refit(least_squares: LeastSquaresProblem, near: Evaluation) -> Evaluation:
        return METHODS[problem.spec.method](problem, least_squares).refit(on_its_mesh(near), is_stable).trajectory

    error_model, nearest = pilot.error_model.prepared(pilot.optimum.solution.trajectory)
    if not error_model.has_noise_parameters:
        return error_model.converged(nearest, pilot.dof, refit)
    if isinstance(error_model, Composite) and is_stable:
        return approached(error_model, nearest, observe)
    return error_model, nearest


def _with_inert_held(estimation: EstimationSolution) -> EstimationSolution:
    """The solution, with its reduced Hessian made flat in the parameters that have no effect."""
    optimum = estimation.optimum
    variance = 1.0 if estimation.error_model.is_known else 0.0  # a known sigma has scaled the residuals
    hessian = without_inert(
        optimum.reduced_hessian, optimum.iterate, estimation.problem.parameter_map.start, variance, optimum.is_stable
    )
    return replace(estimation, optimum=replace(optimum, reduced_hessian=hessian))
