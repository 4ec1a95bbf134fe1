"""The last stage of a search: IPOPT solves the full NLP from where Levenberg–Marquardt ended.

In θ and the unknowns z of the collocation system c, that NLP is

    minimise f(θ, y(z, θ))    subject to    c(z, θ) = 0,    g(θ) ≤ 0 or = 0,    lower ≤ θ ≤ upper,

where y are the predictions and g the constraints among the parameters. IPOPT is the interior-point method of Wächter
and Biegler. The reduced Hessian at the solution is that of the Lagrangian, on the null space of the active constraints.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from mechfit.estimation.solve.inert_parameters import without_inert
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.collocation.trajectory import Trajectory
from mechfit.numerics.evaluator import Evaluation
from mechfit.numerics.nlp import ipopt
from mechfit.numerics.nlp.full_space import FullSpaceNLP, Scales, unknown_scales
from mechfit.numerics.nlp.levenberg_marquardt import Iterate, LeastSquaresProblem
from mechfit.numerics.nlp.reduced_hessian import ReducedHessian
from mechfit.numerics.nlp.reduced_space import solve_reduced
from mechfit.simulation.discretized import MeshSolution

_TOUCHING = 1e-7
"""The distance from a bound or a limit, in scaled variables, that counts as none."""
_OF_RESPONSE = 1e-3
"""An unknown's scale is at least this share of what a unit step of the scaled parameters does to it."""
_ABOVE_ROUNDING = 1e9
"""It is also at least this many times its rounding error, so that IPOPT's tolerance can be met."""
_ABOVE_VALUE = 1e4
"""A scale is cut to this many times the unknown's value at its point, which matters under a logarithm."""
_SMALLEST_SCALE = 1e-150
"""No scale is smaller, so that its reciprocal cannot overflow where an unknown has decayed to the last doubles."""
_STATIONARY = 1e-4
"""The scaled gradient below which an iterate is taken for a minimum that no constraint holds."""
_NEAR_START = {"mu_init": 1e-9, "bound_push": 1e-9, "bound_frac": 1e-9}
"""IPOPT's options for a start that is nearly the solution, which its barrier must not push away."""
_ROUNDING = 1e-13
"""An entry of an orthonormal basis below this is set to zero, so that a pinned parameter has no variance."""


@dataclass(frozen=True, eq=False)
class LocalMinimum:
    """A solution of the NLP, with its reduced Hessian.

    Attributes:
        least_squares: The least-squares problem that was minimised.
        solution: The mesh, and the trajectory at the minimum.
        reduced_hessian: The reduced Hessian, in the directions that the active bounds and constraints leave open.
        on_bound: Whether each entry of θ lies on a bound.
        active: Whether each constraint among the parameters holds with equality.
        is_stable: Whether the model can be simulated there.
        on_kink: If the minimum lies on a kink, whether each entry of θ crosses it. The Hessian is then one-sided.
        evaluation: The model at the minimum, if what was fitted is not the trajectory, as with a filter.
    """

    least_squares: LeastSquaresProblem
    solution: MeshSolution
    reduced_hessian: ReducedHessian
    on_bound: Array
    active: Array
    is_stable: bool = True
    on_kink: Array | None = None
    evaluation: Evaluation | None = None

    @property
    def theta(self) -> Array:
        """The parameters as they are searched, followed by any parameters of the noise."""
        return (self.evaluation or self.solution.trajectory).theta[: len(self.on_bound)]

    @cached_property
    def iterate(self) -> Iterate:
        """The minimum as an iterate, which gives its residuals, Jacobian and cost."""
        return self.least_squares.iterate(self.evaluation or self.solution.trajectory)


def scaled_nlp(iterate: Iterate) -> FullSpaceNLP:
    """The full NLP about an iterate, scaled so that a unit step in θ changes the residuals by at most their size."""
    trajectory = iterate.trajectory
    collocation_system, least_squares = trajectory.collocation, iterate.least_squares
    theta_scales = np.minimum(np.where(iterate.parameter_scale > 0, iterate.parameter_scale, np.inf), iterate.sizes)
    response = np.einsum("pws,ps->pw", np.abs(trajectory.sensitivity), theta_scales[collocation_system.point_slots])
    floor = _ABOVE_ROUNDING * trajectory.noise
    by_segment = np.fmax(
        unknown_scales(trajectory), collocation_system.groups.largest(np.fmax(_OF_RESPONSE * response, floor))
    )
    ceiling = np.fmax(_ABOVE_VALUE * np.abs(trajectory.unknowns), np.fmax(response, floor))
    by_point = np.fmin(
        collocation_system.groups.spread(by_segment), np.where(trajectory.unknowns != 0, ceiling, np.inf)
    )
    scales = Scales(theta_scales, [np.maximum(by_point, _SMALLEST_SCALE)], iterate.residual_scale**2)
    return FullSpaceNLP(least_squares.objective, least_squares.feasible_set, trajectory.theta, [trajectory], scales)


def active_constraints(iterate: Iterate) -> Array:
    """Whether each constraint among the parameters is an equation, or is touched or violated at an iterate."""
    feasible_set = iterate.least_squares.feasible_set
    if not len(feasible_set.limits):
        return np.zeros(0, bool)
    size = np.abs(feasible_set.limits.jacobian(iterate.theta)) @ np.fmin(iterate.parameter_scale, iterate.sizes)
    return feasible_set.is_equality | (feasible_set.limits(iterate.theta) >= -10 * _TOUCHING * size)


def _may_need_multipliers(iterate: Iterate, nlp: FullSpaceNLP) -> bool:
    """Whether a constraint among the parameters is active, or may be what keeps the gradient from vanishing."""
    if not len(iterate.least_squares.feasible_set.limits):
        return False
    if active_constraints(iterate).any():
        return True
    gradient = np.abs(iterate.gradient * nlp.scale[: len(iterate.theta)])[~iterate.at_bound]
    return bool(gradient.max(initial=0.0) > _STATIONARY * iterate.residual_scale**2)


def run_ipopt(
    iterate: Iterate, options: Mapping[str, Any], observe: Callable[[Trajectory], None]
) -> tuple[Trajectory, ipopt.IpoptOutcome]:
    """Solve the full NLP from an iterate, and return the trajectory where IPOPT ended and its outcome.

    The start is warm unless a constraint is in play, whose multiplier the iterate does not give. For a PDE, IPOPT only
    checks the start in the full space, and takes any steps in the reduced space of θ.
    """
    nlp = scaled_nlp(iterate)
    start: Array | ipopt.PrimalDualPoint = np.zeros(len(nlp.lower))
    if not _may_need_multipliers(iterate, nlp):
        start = nlp.warm_start(iterate.gradient)
    if (outcome := ipopt.check(nlp, start, options)).solved:
        return iterate.trajectory, outcome
    if iterate.trajectory.collocation.scheme.field_columns:
        outcome = solve_reduced(nlp, {**_NEAR_START, **options}, lambda x: observe(nlp.at(x)))
    else:
        outcome = ipopt.solve(nlp, start, options, lambda x: observe(nlp.at(x)))
    return (nlp.snapped(outcome.iterate) if outcome.iterations else iterate.trajectory), outcome


def optimum_at(iterate: Iterate, solution: MeshSolution) -> LocalMinimum:
    """An iterate as a local minimum, with its reduced Hessian in the directions that the active set leaves open."""
    feasible_set, theta = iterate.least_squares.feasible_set, iterate.theta
    on_bound = feasible_set.on_bound(theta)
    active = active_constraints(iterate)
    if not active.any() and np.array_equal(on_bound, iterate.at_bound):
        return LocalMinimum(iterate.least_squares, solution, iterate.reduced_hessian, on_bound, active)
    basis = np.eye(len(theta))[:, ~on_bound]
    constraint_hessian = np.zeros((len(theta), len(theta)))
    if active.any():
        basis = basis * np.fmin(iterate.parameter_scale, iterate.sizes)[:, None]
        normals = feasible_set.limits.jacobian(theta).toarray()[active] @ basis
        multipliers = np.zeros(len(active))
        multipliers[active] = np.linalg.lstsq(normals.T, -iterate.gradient @ basis)[0]
        constraint_hessian = feasible_set.limits.hessian(theta, multipliers).toarray()
        tangents = linalg.null_space(normals / (np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300))
        basis = basis @ np.where(np.abs(tangents) < _ROUNDING, 0.0, tangents)
    return LocalMinimum(
        iterate.least_squares,
        solution,
        without_inert(iterate.along(basis, constraint_hessian), iterate),
        on_bound,
        active,
    )
