"""Solves an estimation problem under its error model: least squares first, and then the error model's objective."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mechfit._util.progress import pulse
from mechfit.estimation.error_models.base import LOG_2PI, ErrorModel
from mechfit.estimation.error_models.composite import Composite
from mechfit.estimation.problem import EstimationProblem
from mechfit.estimation.solve.composite_start import approached
from mechfit.estimation.solve.inert_parameters import without_inert
from mechfit.estimation.solve.ipopt_polish import LocalMinimum
from mechfit.estimation.solve.marginal_search import MarginalSearch
from mechfit.estimation.solve.methods import METHODS
from mechfit.estimation.solve.refitting import CollocationRefitter, RefittingEvaluator, on_its_mesh
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.evaluator import Evaluation
from mechfit.numerics.latent.marginal import MarginalIterate
from mechfit.numerics.nlp.levenberg_marquardt import LeastSquaresProblem
from mechfit.simulation.discretized import MeshSolution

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
    """

    problem: EstimationProblem
    error_model: ErrorModel
    optimum: LocalMinimum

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
        return CollocationRefitter(self.problem, self.optimum)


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
) -> EstimationSolution:
    """Find the minimum that a start leads to. Least squares finds the basin, and any other error model goes on from it.

    Args:
        problem: What to solve.
        start: The first θ.
        observe: Is called at each iterate.
        is_solved: Whether to stay in the basin of the start, as when that is already a solution.
        simulated: The model's solution at the start, if the caller has it.
        noise: The `Fit.noise` that belongs to a start which is already a solution. Only a fit with drift needs it.
    """
    if problem.drift:
        from mechfit.estimation.drift.search import solve_with_drift  # the filter takes a Fit, which needs this module

        return _with_inert_held(solve_with_drift(problem, start, observe, is_solved, noise))
    error_model = problem.error_model()
    search = METHODS[problem.spec.method]
    pilot = search(problem, error_model.pilot(), observe).from_start(start, explore=not is_solved, simulated=simulated)
    estimation = EstimationSolution(problem, error_model, pilot)
    if (
        error_model.is_least_squares
        and error_model.next_scale(pilot.solution.trajectory.outputs, estimation.dof) == error_model.scale
    ):
        return _with_inert_held(estimation)

    def refit(least_squares: LeastSquaresProblem, near: Evaluation) -> Evaluation:
        return search(problem, least_squares).refit(on_its_mesh(near), pilot.is_stable).trajectory

    nearest: Evaluation
    error_model, nearest = error_model.prepared(pilot.solution.trajectory)
    if not error_model.has_noise_parameters:
        error_model, nearest = error_model.converged(nearest, estimation.dof, refit)
    elif isinstance(error_model, Composite):
        if pilot.is_stable:
            error_model, nearest = approached(error_model, nearest, observe)
        problem, search = error_model.problem, MarginalSearch if len(problem.latent) else search
    optimum = search(problem, error_model.least_squares_problem(), observe).near(on_its_mesh(nearest), pilot.is_stable)
    if problem.needs_exact_hessian and isinstance(optimum.iterate, MarginalIterate):
        basis, hessian = optimum.reduced_hessian.basis, optimum.reduced_hessian
        second = hessian.second + basis.T @ (optimum.iterate.exact_second() - optimum.iterate.second) @ basis
        optimum = replace(optimum, reduced_hessian=replace(hessian, second=second))
    return _with_inert_held(EstimationSolution(problem, error_model, optimum))


def _with_inert_held(estimation: EstimationSolution) -> EstimationSolution:
    """The solution, with its reduced Hessian made flat in the parameters that have no effect."""
    optimum = estimation.optimum
    variance = 1.0 if estimation.error_model.is_known else 0.0  # a known sigma has scaled the residuals
    hessian = without_inert(
        optimum.reduced_hessian, optimum.iterate, estimation.problem.parameter_map.start, variance, optimum.is_stable
    )
    return replace(estimation, optimum=replace(optimum, reduced_hessian=hessian))
