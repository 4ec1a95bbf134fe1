"""A likelihood with its latent variables b eliminated, as a least-squares problem in the outer parameters alone.

With b̂ the conditional modes of the joint likelihood φ, and J its Gauss–Newton rows, the objective is

    φ(θ, b̂) + ½ log det(J_bᵀ J_b).

That is Laplace's approximation with the expected Hessian, known as first-order conditional estimation (FOCE) with
interaction. Its gradient is exact. The determinant needs the second derivatives of the outputs, which one adjoint solve
for each random parameter gives, as in Almquist, Leander and Jirstrand (2015).

The true value of a measured input has no distribution to integrate over, and the determinant would flatten the slope of
the model. So the outputs' derivatives by those variables are *frozen* in it, where they only keep the estimates of the
noise from collapsing. If the noise is known, the determinant is left out, which is orthogonal distance regression.

The Gauss–Newton rows of the problem are those of φ with b projected out, so that their JᵀJ is the Schur complement.
With P that projection and S the derivatives of each log σ, the rows for log σ give way to Fisher's 2 Sᵀ(P∘P) S.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.evaluator import Evaluation
from mechfit.numerics.latent.blocks import Factor
from mechfit.numerics.latent.joint import JointModel, LatentStructure
from mechfit.numerics.latent.modes import conditional_modes
from mechfit.numerics.nlp.levenberg_marquardt import Iterate, LeastSquaresProblem
from mechfit.numerics.nlp.objectives import FeasibleSet, GaussNewtonObjective

_LEAST_GAIN, _LEAST_EXACT_GAIN, _LEAST_KINKED_GAIN = 1e-7, 1e-13, 1e-4
"""The fall in −2 log likelihood that is not worth a step: with the determinant, without it, and with modes on kinks."""
_DIFFERENCE = 1e-5
"""The relative step of the central differences of the rows, which are explicit functions of u."""
_SECOND_DIFFERENCE = 1e-2
"""The step, in standard errors, of the differences of the gradient that give an exact Hessian."""
_FURTHEST_GUESS = 3.0
"""The first guess of a mode is within this many times its reach of the old one."""


@dataclass(frozen=True, eq=False, kw_only=True)
class MarginalProblem(LeastSquaresProblem):
    """The objective is the joint likelihood. All the other arrays of a `LeastSquaresProblem` are for the outer θ.

    Attributes:
        n_random: The number of the first latent variables, whose derivatives are not frozen.
        frozen: The derivatives of the outputs by their slots that serve for the others, or None for no determinant.
        counts: How many times the terms of each latent variable are repeated, as in a bootstrap. It is at least 1.
    """

    structure: LatentStructure
    n_random: int
    frozen: Array | None
    counts: Array

    def iterate(self, evaluation: Evaluation) -> "MarginalIterate":
        """The problem at the outer parameters of an evaluation. Its cost is infinite if the modes are not found."""
        moved: Any = self.moved
        start = Iterate(self, evaluation).trajectory
        joint, normals = conditional_modes(self.structure, start, moved) or (JointModel(self.structure, start), None)
        return MarginalIterate(self, joint.trajectory, joint, normals)


@dataclass(frozen=True, eq=False)
class MarginalIterate(Iterate):
    """An iterate whose `theta` is the outer parameters. Its evaluation has the modes after those."""

    least_squares: MarginalProblem
    joint: JointModel = field(repr=False)
    normals: Array | None
    """Those of the kinks that the modes lie on, or None if the modes were not found."""

    @property
    def is_on_kinks(self) -> bool:
        return self.normals is not None and bool(self.normals.any())

    @property
    def theta(self) -> Array:
        return self.evaluation.theta[: self.least_squares.structure.n_outer]

    @property
    def has_determinant(self) -> bool:
        return self.least_squares.frozen is not None

    @property
    def least_gain(self) -> float:
        if self.is_on_kinks:
            return _LEAST_KINKED_GAIN
        return _LEAST_GAIN if self.has_determinant else _LEAST_EXACT_GAIN

    @cached_property
    def _is_live(self) -> Array:
        """For each segment and slot, whether it holds a variable whose derivatives are not frozen."""
        return self.trajectory.collocation.slots < len(self.theta) + self.least_squares.n_random

    @cached_property
    def _laplace(self) -> tuple[sparse.csr_array, sparse.csr_array, Factor | None]:
        """du/db and J_b as they are in the determinant, and the factor of J_bᵀJ_b."""
        problem, trajectory, joint, k = self.least_squares, self.trajectory, self.joint, len(self.theta)
        moves, jacobian, gram = joint.moves, joint.jacobian, joint.gauss_newton
        if problem.frozen is not None and not self._is_live.all():
            is_live = self._is_live[trajectory.collocation.output_segments]
            moves = problem.structure.moves(trajectory, np.where(is_live, trajectory.slot_jacobian, problem.frozen))
            gram = problem.structure.gram(jacobian := joint.rows @ moves)
        return moves[:, k:], jacobian[:, k:], problem.structure.blocks.factor(gram.latent)

    @cached_property
    def log_determinant(self) -> float:
        """log det(J_bᵀJ_b), or 0 if the objective has none."""
        if not self.has_determinant:
            return 0.0
        if (factor := self._laplace[2]) is None:
            return np.inf
        blocks, counts = self.least_squares.structure.blocks, self.least_squares.counts
        return float(counts @ ((factor.log_determinants / blocks.sizes)[blocks.labels] - np.log(counts)))

    @cached_property
    def cost(self) -> float:
        cost = 2 * self.least_squares.objective.value(self.evaluation.values) if self.normals is not None else np.inf
        return cost + self.log_determinant if np.isfinite(cost) else np.inf

    @cached_property
    def tangents(self) -> Array:
        """The derivatives of the outer parameters and the modes by the former, as (all of θ, k)."""
        factor, coupling = self.joint.factor(self.normals), self.joint.hessian.coupling
        return np.vstack([np.eye(len(self.theta)), -factor.solve(coupling) if factor else np.nan * coupling])

    @cached_property
    def moves(self) -> Array:
        return self.joint.moves @ self.tangents

    def completed(self, theta: Array) -> Array:
        """These outer parameters, with a guess of their modes."""
        k, furthest = len(theta), _FURTHEST_GUESS * self.least_squares.structure.reach
        change = np.nan_to_num(self.tangents[k:] @ (theta - self.theta)).clip(-furthest, furthest)
        return np.append(theta, self.evaluation.theta[k:] + change)

    @cached_property
    def conditional_factor(self) -> Factor | None:
        """That of J_bᵀJ_b, whose inverse is the covariance of b if the outer parameters are known."""
        if not self.has_determinant or self._is_live.all():
            return self._laplace[2]
        return self.least_squares.structure.blocks.factor(self.joint.gauss_newton.latent)

    @cached_property
    def linear_tangents(self) -> Array:
        """The `tangents` of the Gauss–Newton model."""
        factor, coupling = self.conditional_factor, self.joint.gauss_newton.coupling
        return np.vstack([np.eye(len(self.theta)), -factor.solve(coupling) if factor else np.nan * coupling])

    @cached_property
    def whitened(self) -> sparse.csr_array:
        """The rows of J_b F for the innovations, whose products are the entries of I − P."""
        _, jacobian, factor = self._laplace
        assert factor is not None
        return jacobian[: len(self.least_squares.structure.term_blocks)] @ factor.root

    @cached_property
    def latent_leverage(self) -> Array:
        """For each term, how far it pulls the modes towards itself."""
        return (self.whitened * self.whitened).sum(axis=1)

    @cached_property
    def jacobian(self) -> Array:
        structure = self.least_squares.structure
        projected, n_terms = self.joint.jacobian @ self.linear_tangents, len(structure.term_blocks)
        if not np.isfinite(projected).all() or self.cost == np.inf:
            return np.nan * projected
        if len(projected) == n_terms:
            return projected
        slopes, counts = projected[n_terms:], np.ones(len(structure.blocks) + 1)
        counts[structure.blocks.labels] = self.least_squares.counts
        information = slopes.T @ (slopes * (1 - 2 * counts[structure.term_blocks] * self.latent_leverage)[:, None])
        whitened, used = (
            self.whitened @ sparse.diags_array(self.least_squares.counts**0.25),
            np.flatnonzero(slopes.any(axis=0)),
        )
        grams = [whitened.T @ (sparse.diags_array(slopes[:, a]) @ whitened) for a in used]
        for i, a in enumerate(used):
            for j, b in enumerate(used[: i + 1]):
                information[a, b] = information[b, a] = information[a, b] + (grams[i] * grams[j]).sum()
        return np.vstack([projected[:n_terms], _root(information)])

    @cached_property
    def determinant_gradient(self) -> Array:
        """The total derivative of ½ log det(J_bᵀJ_b), which is Σ W ∘ dJ_b for W = J_b (J_bᵀJ_b)⁻¹."""
        problem, trajectory, k = self.least_squares, self.trajectory, len(self.theta)
        moves, jacobian, factor = self._laplace
        if not self.has_determinant or factor is None:
            return np.zeros(k)
        weights = jacobian @ (factor.root @ sparse.diags_array(problem.counts.astype(float)) @ factor.root.T)
        likelihood, u = problem.structure.likelihood, trajectory.values
        rows, places = likelihood.row_pattern
        of_entries = (weights[rows] * moves[places]).sum(axis=1)
        is_relative = (problem.feasible_set.lower > 0) & ~problem.logarithmic
        steps = _DIFFERENCE * np.where(is_relative, self.theta, self.sizes)
        gradient = np.array(
            [
                of_entries
                @ (likelihood.row_entries(u + step * move) - likelihood.row_entries(u - step * move))
                / (2 * step)
                for step, move in zip(steps, self.moves.T, strict=True)
            ]
        )
        slots, segments = trajectory.collocation.slots, trajectory.collocation.output_segments
        of_outputs = (self.joint.rows.T @ weights).tocsr()[len(trajectory.theta) :]
        for slot in np.flatnonzero((is_random := self._is_live & (slots >= k)).any(axis=0)):
            seeds = (
                of_outputs[np.arange(len(segments)), (slots[segments, slot] - k).clip(min=0)]
                * is_random[segments, slot]
            )
            gradient += np.einsum("gs,gsk->k", trajectory.slot_curvature(seeds)[:, slot], self.tangents[slots])
        return gradient

    @cached_property
    def gradient(self) -> Array:
        return self.joint.gradient @ self.tangents + self.determinant_gradient

    @cached_property
    def _joint_residual(self) -> Array:
        return self.least_squares.objective.residual(self.evaluation.values)[
            : len(self.least_squares.structure.term_blocks)
        ]

    @cached_property
    def residual_scale(self) -> float:
        return max(float(np.linalg.norm(self._joint_residual)), 1.0)

    @cached_property
    def residual(self) -> Array:
        """The residuals of the innovations, changed as little as possible so that Jᵀr is the gradient."""
        jacobian = self.jacobian
        residual = np.pad(self._joint_residual, (0, len(jacobian) - len(self._joint_residual)))
        if not (np.isfinite(jacobian).all() and np.isfinite(self.gradient).all()):
            return residual
        lengths = np.linalg.norm(jacobian, axis=0) + 1e-300
        return (
            residual
            + np.linalg.lstsq((jacobian / lengths).T, (self.gradient - residual @ jacobian) / lengths, rcond=1e-9)[0]
        )

    @property
    def is_smooth(self) -> bool:
        return super().is_smooth and bool(np.isfinite(self.gradient).all())

    @cached_property
    def second(self) -> Array:
        """With the determinant it would need third derivatives, so the steps are those of Fisher scoring."""
        if self.has_determinant:
            return np.zeros((len(self.theta),) * 2)
        hessian = self.joint.hessian
        return hessian.outer + hessian.coupling.T @ self.tangents[len(self.theta) :] - self.jacobian.T @ self.jacobian

    def exact_second(self) -> Array:
        """What the exact Hessian adds to JᵀJ, from differences of the gradient. It is 0 where those cannot be taken."""
        if not self.has_determinant:
            return self.second
        feasible_set, squares = self.least_squares.feasible_set, self.jacobian.T @ self.jacobian
        within_bounds = replace(self.least_squares, feasible_set=FeasibleSet(feasible_set.lower, feasible_set.upper))
        centre, columns = replace(self, least_squares=within_bounds), squares.copy()
        for k, step in enumerate(np.fmin(_SECOND_DIFFERENCE / np.sqrt(squares.diagonal()), 1e-3 * self.sizes)):
            low, high = (centre.stepped(sign * step * (np.arange(len(squares)) == k)) for sign in (-1, 1))
            if low and high and high.theta[k] > low.theta[k]:
                columns[k] = (high.gradient - low.gradient) / (high.theta[k] - low.theta[k])
        return (columns + columns.T) / 2 - squares

    def for_full_nlp(self, n_free: int) -> Iterate:
        """The joint problem in all of θ that has its minimum where this one has.

        The determinant is no function of u, so it is replaced by its tangent. The outer entries after the first
        `n_free`, which are those of the noise, are held.
        """
        is_held = np.arange(len(self.theta)) >= n_free
        problem, trajectory, count = self.least_squares, self.trajectory, len(self.least_squares.counts)
        feasible_set, unbounded = problem.feasible_set, np.full(count, np.inf)
        lower, upper = (np.where(is_held, self.theta, bound) for bound in (feasible_set.lower, feasible_set.upper))
        widened = replace(feasible_set, lower=np.append(lower, -unbounded), upper=np.append(upper, unbounded))
        objective: Any = _Tilted(problem.objective, self.determinant_gradient, self.theta)
        joint = Iterate(LeastSquaresProblem(objective, widened, np.zeros(0), np.zeros(0, bool)), trajectory)
        jacobian = self.joint.jacobian
        vars(joint).update(  # these would otherwise come from a dense Jacobian
            gradient=self.joint.gradient + np.pad(self.determinant_gradient, (0, count)),
            residual_scale=self.residual_scale,
            parameter_scale=self.residual_scale / np.sqrt((jacobian * jacobian).sum(axis=0)),
            sizes=np.append(self.sizes, problem.structure.reach),
        )
        return joint


@dataclass(frozen=True, eq=False)
class _Tilted:
    """An objective plus a linear function of the first entries of u."""

    objective: GaussNewtonObjective
    slopes: Array
    origin: Array

    def value(self, u: Array) -> float:
        return self.objective.value(u) + float(self.slopes @ (u[: len(self.origin)] - self.origin))

    def gradient(self, u: Array) -> Array:
        return self.objective.gradient(u) + np.pad(self.slopes, (0, len(u) - len(self.origin)))

    def hessian_pattern(self, size: int) -> tuple[Array, Array]:
        return self.objective.hessian_pattern(size)

    def hessian_entries(self, u: Array) -> Array:
        return self.objective.hessian_entries(u)


def _root(matrix: Array) -> Array:
    """An R with RᵀR equal to a symmetric matrix that is positive semidefinite but for rounding."""
    scales = np.sqrt(np.abs(matrix.diagonal()))
    values, vectors = np.linalg.eigh(matrix / np.outer(*[np.where(scales > 0, scales, 1.0)] * 2))
    return np.sqrt(values.clip(min=0))[:, None] * vectors.T * scales
