"""Bounded nonlinear least squares with the model's unknowns eliminated: every iterate solves the equations.

The steps are those of Levenberg and Marquardt, from `trust_region`, with each parameter measured in its own size.
Because the radius is relative to the parameters' sizes, a parameter can change only by a bounded factor per step, which
keeps one that the data barely see from leaping onto a plateau. A step that gains too little gets a second-order
correction, akin to Transtrum and Sethna's geodesic acceleration.

Once progress slows, the same trust region is also tried with the exact reduced Hessian JᵀJ + S, and whichever model
gains more goes on, as in NL2SOL. The exact one converges quadratically whatever the residuals, and leaves saddle
points. That of Gauss–Newton follows a curved valley better.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.collocation.trajectory import Trajectory
from mechfit.numerics.evaluator import Evaluation
from mechfit.numerics.nlp.objectives import FeasibleSet, GaussNewtonObjective
from mechfit.numerics.nlp.reduced_hessian import ReducedHessian
from mechfit.numerics.nlp.trust_region import (
    ACCEPTED_RATIO,
    FIRST_RADIUS,
    LinearModel,
    QuadraticModel,
    next_radius,
    radius_factor,
)

_SMALLEST_RADIUS = 1e-13
"""A smaller step would change only the last few digits of the parameters."""
_CORRECTED_RATIO = 0.5
"""Below this ratio the residuals are curved enough for a second-order correction to be worth an evaluation."""
_SLOW = 1e-3
"""The relative gain of a step below which Newton's method is worth its cost."""
_NEARLY_ORTHOGONAL = 1e-3
"""It is also worth its cost once the cosine between r and each free column of J is below this."""
_SLOWEST = 1e-9
"""The least relative gain for which the search goes on along a ridge."""
_IDLE_GAIN, _MOST_IDLE_STEPS = 1e-11, 3
"""The search ends after this many steps in a row with a relative gain that is close to rounding."""
_COST_ROUNDING = 1e-12
"""The relative change in the cost that rounding in the model's solution can explain."""
_NO_GAIN = 1e-15
"""A predicted relative gain below this is lost in the rounding of the sum itself."""
_PRECISION = 1e-10
"""How large a part of the residuals a step may still promise to remove."""
_LEAST_RESIDUAL = 1e-4
"""The least residual scale, relative to the data's norm, so that relative tests still work in a perfect fit."""
_LEAST_RESIDUAL_FOR_ROUNDING = 1e-2
"""Rounding in a residual goes with the size of the data, so its estimate takes at least this share of their norm."""
_LONGEST_TURN = 8
"""After this many slow steps with one model, the other is tried again."""
WINDOW = 10
"""The number of steps over which a search judges whether it is still worth going on."""
_TINY = 1e-300
"""Keeps a divisor from being zero."""


def _column_norms(matrix: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->j", matrix, matrix))


def residual_scale(objective: GaussNewtonObjective, residual: Array) -> float:
    """The norm against which a change in the residuals counts as small, even in a perfect fit."""
    return max(float(np.linalg.norm(residual)), _LEAST_RESIDUAL * objective.data_norm)


@dataclass(frozen=True, eq=False)
class LeastSquaresProblem:
    """An objective to minimise over θ, with its feasible set and what is known of the parameters' scales.

    Attributes:
        objective: The objective, a function of u = (θ, outputs).
        feasible_set: The feasible set: the bounds on θ, and any other constraints.
        typical: The sizes of the parameters at the start, of shape (p,), with 0 where that says nothing.
        logarithmic: A mask of the entries of θ in which a change of 1 is always a moderate one, as in a logarithm.
        afresh: Given a nearby evaluation and a θ that it cannot be moved to, solves there from the beginning, perhaps
            on another mesh. It returns None if that fails too.
        suits: Whether an evaluation that was moved to a new θ can be trusted there. If not, it is solved afresh.
    """

    objective: GaussNewtonObjective
    feasible_set: FeasibleSet
    typical: Array
    logarithmic: Array
    afresh: Callable[[Any, Array], Evaluation | None] = lambda near, theta: None
    suits: Callable[[Any], bool] = lambda moved: True

    def iterate(self, evaluation: Evaluation) -> "Iterate":
        """This problem at an evaluation of the model."""
        return Iterate(self, evaluation)

    def moved(self, near: Evaluation, theta: Array) -> Evaluation | None:
        """The model at another θ, from a nearby evaluation or else afresh. None if it cannot be solved there."""
        evaluation = near.moved(theta)
        return evaluation if evaluation and self.suits(evaluation) else self.afresh(near, theta)

    def sizes(self, theta: Array, parameter_scale: Array) -> Array:
        """What counts as a large change in each parameter, given its `Iterate.parameter_scale`.

        That is its magnitude, but at least the smaller of its typical size and that scale, so that it can cross zero.
        It is 1 for a logarithm, and where it would be zero.
        """
        floor = np.minimum(parameter_scale, np.where(self.typical > 0, self.typical, np.inf))
        sizes = np.maximum(np.abs(theta), np.where(np.isfinite(floor), floor, 0.0))
        return np.where(self.logarithmic | (sizes == 0), 1.0, sizes)


@dataclass(frozen=True, eq=False)
class Iterate:
    """A least-squares problem at one θ: its residuals, their Jacobian, and the scales that a step needs.

    Attributes:
        least_squares: The least-squares problem.
        evaluation: The model at this θ, of p parameters.
    """

    least_squares: LeastSquaresProblem
    evaluation: Evaluation

    @property
    def trajectory(self) -> Trajectory:
        """The evaluation, for a search that knows it to be a solved collocation system."""
        assert isinstance(self.evaluation, Trajectory)
        return self.evaluation

    @property
    def theta(self) -> Array:
        return self.evaluation.theta

    @cached_property
    def residual(self) -> Array:
        """r, of shape (residuals,)."""
        return self.least_squares.objective.residual(self.evaluation.values)

    @cached_property
    def cost(self) -> float:
        """Twice the objective: a sum of squares, or −2 log-likelihood. It is infinite where it has no value."""
        cost = 2 * self.least_squares.objective.value(self.evaluation.values)
        return cost if math.isfinite(cost) else math.inf

    @cached_property
    def squares(self) -> float:
        """‖r‖², kept above zero. A change in the cost is compared with this, since a likelihood has no natural zero."""
        return max(float(self.residual @ self.residual), _TINY)

    @cached_property
    def residual_scale(self) -> float:
        return residual_scale(self.least_squares.objective, self.residual)

    @cached_property
    def moves(self) -> Array:
        """du/dθ for u = (θ, outputs), of shape (p + outputs, p). An effect that is only rounding is set to zero."""
        jacobian = self.evaluation.jacobian()
        moves = np.concatenate([np.eye(len(self.theta)), jacobian])
        moves[len(self.theta) :, self._lost_in_rounding(jacobian)] = 0.0
        return moves

    def _lost_in_rounding(self, jacobian: Array) -> Array:
        """The parameters whose effect on every output is lost in rounding, which steps must not chase."""
        problem, evaluation = self.least_squares, self.evaluation
        sizes = np.where(problem.typical > 0, np.maximum(np.abs(self.theta), problem.typical), np.inf)
        sizes[problem.logarithmic] = 1.0
        rounding = evaluation.rounding * np.abs(evaluation.outputs)
        suspects = np.flatnonzero(_column_norms(jacobian) * sizes <= np.linalg.norm(rounding))
        return suspects[np.all(np.abs(jacobian[:, suspects]) * sizes[suspects] <= rounding[:, None], axis=0)]

    @cached_property
    def jacobian(self) -> Array:
        """J, of shape (residuals, p)."""
        return self.least_squares.objective.jacobian(self.evaluation.values, self.moves)

    @cached_property
    def gradient(self) -> Array:
        """Jᵀr, the gradient of the objective, and so half that of the cost."""
        return self.residual @ self.jacobian

    @cached_property
    def second(self) -> Array:
        """S, of shape (p, p): what the exact Hessian of the objective adds to JᵀJ."""
        objective = self.least_squares.objective
        u = self.evaluation.values
        return self.evaluation.curvature(objective.gradient(u)[len(self.theta) :]) + objective.second(u, self.moves)

    @cached_property
    def parameter_scale(self) -> Array:
        """The change in each parameter that would move the residuals by `residual_scale`, to first order.

        It is in the units of θ, and is infinite for a parameter with no effect.
        """
        return self.residual_scale / _column_norms(self.jacobian)

    @cached_property
    def sizes(self) -> Array:
        """What counts as a large change in each parameter."""
        return self.least_squares.sizes(self.theta, self.parameter_scale)

    @cached_property
    def at_bound(self) -> Array:
        """The active set: a mask of the parameters that are on a bound, and that the gradient does not pull off it."""
        at_lower, at_upper = (
            self.theta <= self.least_squares.feasible_set.lower,
            self.theta >= self.least_squares.feasible_set.upper,
        )
        return (at_lower & (self.gradient >= 0)) | (at_upper & (self.gradient <= 0))

    def along(self, basis: Array, second: Array | float = 0.0) -> ReducedHessian:
        """The reduced Hessian on the span of `basis`, of shape (p, k). `second` is added to S, as for constraints."""
        reduced = basis.T @ (self.second + second) @ basis
        return ReducedHessian(self.residual, self.jacobian @ basis, reduced, basis, self.sizes, self.residual_scale)

    @cached_property
    def reduced_hessian(self) -> ReducedHessian:
        """The reduced Hessian in the parameters that are not `at_bound`."""
        return self.along(np.eye(len(self.theta))[:, ~self.at_bound])

    def on(self, evaluation: Evaluation) -> "Iterate":
        """The same problem at another evaluation of the model."""
        return self.least_squares.iterate(evaluation)

    def stepped(self, step: Array) -> "Iterate | None":
        """The iterate at θ + step, clipped to the bounds. None if it breaks a constraint or cannot be evaluated.

        The constraints are checked before the model is solved, so they may depend only on θ.
        """
        feasible_set = self.least_squares.feasible_set
        theta = np.clip(self.theta + step, feasible_set.lower, feasible_set.upper)
        if not feasible_set.allows(theta):
            return None
        evaluation = self.least_squares.moved(self.evaluation, self.completed(theta))
        moved = self.on(evaluation) if evaluation else None
        return moved if moved and np.isfinite(moved.cost) else None

    def completed(self, theta: Array) -> Array:
        """All that the model is to be evaluated at, for another θ of the search."""
        return theta

    @property
    def least_gain(self) -> float:
        """The fall in the cost that is not worth another step."""
        return (_PRECISION * self.residual_scale) ** 2

    @property
    def is_smooth(self) -> bool:
        """Whether the Jacobian is finite."""
        return bool(np.isfinite(self.jacobian).all())


def _linearised(iterate: Iterate) -> tuple[Array, Array, Array, Array]:
    """The arguments of a `LinearModel`, with each parameter measured in its own size."""
    feasible_set, sizes = iterate.least_squares.feasible_set, iterate.sizes
    low, high = ((bound - iterate.theta)[None] / sizes for bound in (feasible_set.lower, feasible_set.upper))
    return (iterate.jacobian * sizes)[None], iterate.residual[None], low, high


def promised_gain(iterate: Iterate) -> float:
    """How far the Gauss–Newton model expects the first step of a search to lower the cost."""
    radius = FIRST_RADIUS * radius_factor(len(iterate.theta))
    return float(LinearModel(*_linearised(iterate)).step(np.array([radius])).gain[0])


def _trust_region_step(iterate: Iterate, radius: float, is_exact: bool) -> tuple[Iterate | None, float]:
    """The iterate after one accepted step, or None if no step gains, and the next radius."""
    linear, sizes = _linearised(iterate), iterate.sizes
    if is_exact and not (np.isfinite(iterate.second).all() and iterate.second.any()):
        return None, radius
    model = QuadraticModel(*linear, iterate.second * np.outer(sizes, sizes)) if is_exact else LinearModel(*linear)
    least_gain = (_COST_ROUNDING if is_exact else _NO_GAIN) * iterate.squares
    radii = np.array([radius])
    while radii[0] > _SMALLEST_RADIUS:
        step = model.step(radii)
        change, predicted_gain = step.change[0], float(step.gain[0])
        if abs(predicted_gain) <= least_gain and np.all(step.free | model.is_held):
            break
        trial = iterate.stepped(change * sizes) if predicted_gain > 0 else None
        if trial and iterate.cost - trial.cost < _CORRECTED_RATIO * predicted_gain:
            correction = model.correction(step, trial.residual[None])[0]
            if np.linalg.norm(correction) < step.length[0] / 2:
                retrial = iterate.stepped((change + correction) * sizes)
                trial = retrial if retrial and retrial.cost < trial.cost else trial
        ratio = (iterate.cost - trial.cost) / predicted_gain if trial else -1.0
        is_accepted = trial is not None and ratio > ACCEPTED_RATIO and trial.is_smooth
        radii = next_radius(radii, step, np.array([ratio if is_accepted else -1.0]))
        if is_accepted:
            return trial, float(radii[0])
    return None, FIRST_RADIUS


def _newton_step(iterate: Iterate) -> tuple[Iterate | None, bool]:
    """A better iterate by a whole Newton step, or None, and whether the search has reached a minimum."""
    if not np.isfinite(iterate.second).all() or not (hessian := iterate.reduced_hessian).is_minimum:
        return None, False
    step, predicted_gain = hessian.newton_step()
    if predicted_gain <= iterate.least_gain:
        return None, True
    if np.linalg.norm(step / iterate.sizes) > 1:
        return None, False
    trial = iterate.stepped(step)
    # So near the minimum the gain drowns in rounding, while the step is still accurate.
    floor = _LEAST_RESIDUAL_FOR_ROUNDING * iterate.least_squares.objective.data_norm
    rounding = _COST_ROUNDING * iterate.residual_scale * max(iterate.residual_scale, floor)
    if trial and trial.is_smooth:
        if trial.cost < iterate.cost - predicted_gain / 4:
            return trial, False
        if predicted_gain < rounding and trial.cost < iterate.cost + rounding:
            return trial, True
    return None, predicted_gain < rounding


def levenberg_marquardt(
    iterate: Iterate,
    steps: int,
    accepted: Callable[[Iterate], Iterate],
    *,
    roughly: bool = False,
    is_idle: Callable[[Iterate, float], bool] = lambda iterate, gain: False,
) -> Iterate:
    """Minimise a least-squares problem locally, until nothing more is gained or the steps run out.

    Args:
        iterate: The start, which must be feasible, with a finite cost and Jacobian.
        steps: The most steps to take.
        accepted: Called with each new iterate. The search goes on from what it returns, which may be on a better mesh.
        roughly: Whether to stop as soon as progress slows, without Newton's steps to full precision.
        is_idle: Whether to stop at an iterate, given by how much the last `WINDOW` steps have lowered the cost.

    Returns:
        The last iterate. It is for the caller to judge whether that is a minimum.
    """
    radii = dict.fromkeys((False, True), FIRST_RADIUS * radius_factor(len(iterate.theta)))
    latest = {False: np.inf, True: np.inf}  # the gain of each model's last step, by whether it is the exact one
    gains: list[float] = []
    is_exact, turn, idle = False, 0, 0
    for _ in range(steps):
        better, done = None, False
        near = (bool(gains) and gains[-1] < _SLOW * iterate.squares) or _is_nearly_stationary(iterate)
        if near and roughly:
            break
        if near and (latest[not is_exact] > latest[is_exact] or turn >= _LONGEST_TURN or not gains):
            is_exact, turn = not is_exact, 0
        for is_exact in (is_exact, not is_exact):  # noqa: B020 (it is left at the one that gave the step)
            if is_exact:
                better, done = _newton_step(iterate)
            if better is None and not done:
                better, radii[is_exact] = _trust_region_step(iterate, radii[is_exact], is_exact)
            if better is not None or done:
                break
            latest[is_exact] = 0.0
        if done and iterate.reduced_hessian.null_space.size:  # a ridge may still fall away slowly
            further, radii[False] = _trust_region_step(better or iterate, radii[False], False)
            if further and further.cost < iterate.cost - _SLOWEST * iterate.squares:
                better, done = further, False
        if better is None:
            break
        gains.append(iterate.cost - better.cost)
        latest[is_exact], turn = gains[-1], turn + near
        idle = idle + 1 if gains[-1] < _IDLE_GAIN * iterate.squares else 0
        iterate = accepted(better)
        if done or idle >= _MOST_IDLE_STEPS or (len(gains) >= WINDOW and is_idle(iterate, sum(gains[-WINDOW:]))):
            break
    return iterate


def _is_nearly_stationary(iterate: Iterate) -> bool:
    """Whether the residuals are nearly orthogonal to the Jacobian's column for every free parameter."""
    cosines = (iterate.gradient * iterate.parameter_scale)[~iterate.at_bound & np.isfinite(iterate.parameter_scale)]
    return bool(np.all(np.abs(cosines) < _NEARLY_ORTHOGONAL * iterate.residual_scale * np.sqrt(iterate.squares)))
