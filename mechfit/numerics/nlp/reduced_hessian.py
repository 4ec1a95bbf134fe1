"""What the reduced Hessian says about a least-squares solution.

The exact reduced Hessian of ½‖r‖² is H = JᵀJ + S, with S = Σ rᵢ ∇²rᵢ. JᵀJ is never formed: all work is
in the basis of J's singular vectors, where it is diagonal, so a badly conditioned fit loses half as
many digits.

A direction is *weak* if Gauss–Newton fails in it: J is singular there, or S dwarfs JᵀJ. A weak direction
is *flat* if H is too, meaning that a change as large as the parameters themselves leaves the sum of
squares where it was. A merely imprecise direction is not weak, so it keeps its large, finite variance.

The inverse of H, or of JᵀJ, on the remaining directions gives the covariance of the estimates, as in Bard's Nonlinear
Parameter Estimation.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from mechfit.numerics.casadi_functions import Array

_SINGULAR = 1e-7
"""A singular value of J, with columns of unit length, below which it is singular."""
_VANISHED = 1e-40
"""A column of J with less than this share of its usual length counts as zero. Scaling it up could overflow."""
_DWARFED = 1e-4
"""The ratio of JᵀJ to S below which Gauss–Newton means nothing."""
_FLAT = 1e-6
"""The relative change in the sum of squares that counts as none."""
_SLOPE_ALLOWANCE = 10
"""Short of the exact minimum, a curved valley shows a curvature of the order of the slope. This is the margin on it."""
_LARGEST_SLOPE = 1e-4
"""The most slope, relative to the sum of squares, that is allowed for, so that a poor solution does not look flat."""
_LEAST_SHARE_OF_EFFECT = 1e-2
"""A parameter takes part in the flat directions if it has this share of them, with changes measured by their effect."""
_LEAST_SHARE_OF_SIZE = 1e-3
"""It also does if it has this share with changes measured by its size, which finds one with hardly any effect."""
_SMALLEST_SIZE = 1e-2
"""There, a size is at least the change that moves r by this share of its scale, since a parameter may be near zero."""
_FREE_TOLERANCE = 1e-9
"""An entry of θ can move alone if its diagonal entry in the projector onto the basis is this near to 1."""
_ROUNDING = 1e-13
"""An entry of the scaled basis's pseudo-inverse that is smaller than this is rounding, and stands for zero."""


class _ScaledSVD(NamedTuple):
    """The singular values of J with scaled columns, its right singular vectors as changes of q, and Jᵀr along them."""

    values: Array
    vectors: Array
    gradient: Array


@dataclass(frozen=True, eq=False)
class ReducedHessian:
    """The quadratic model of ½‖r‖² in k coordinates q, where a change of θ is `basis` @ q.

    Attributes:
        residual: r, of shape (residuals,).
        jacobian: J = ∂r/∂q, of shape (residuals, k).
        second: S, the part of the Hessian that Gauss–Newton leaves out, of shape (k, k).
        basis: The directions in which the active bounds and constraints let θ move, of shape (p, k).
        sizes: What counts as a large change in each entry of θ, of shape (p,).
        residual_scale: The norm against which a change in r counts as small.
        negligible: If positive, the flat directions are those in which a large change adds less than this to ‖r‖², to
            first order. It is for a point that is only statistically a minimum.
    """

    residual: Array
    jacobian: Array
    second: Array
    basis: Array
    sizes: Array
    residual_scale: float
    negligible: float = 0.0

    @cached_property
    def _coordinate_sizes(self) -> Array:
        """What counts as a large change in each entry of q."""
        return 1 / np.linalg.norm(self.basis / self.sizes[:, None], axis=0)

    @cached_property
    def _column_norms(self) -> Array:
        """The scale of each column of J. It includes S, so that a column that vanishes is not blown up to length 1."""
        lengths = np.sqrt((self.jacobian**2).sum(axis=0) + np.abs(np.diag(self.second)))
        usual = self.residual_scale / self._coordinate_sizes
        return np.where(lengths > _VANISHED * usual, lengths, usual)

    @cached_property
    def _svd(self) -> _ScaledSVD:
        """The decomposition of J, from a QR factorisation of [J, r]. Rows of zeros make that square if data are few."""
        n = len(self._column_norms)
        stacked = np.column_stack([self.jacobian / self._column_norms, self.residual])
        triangle = np.asarray(np.linalg.qr(np.vstack([stacked, np.zeros((n, n + 1))]), mode="r"))
        left, values, right = np.linalg.svd(triangle[:n, :n])
        return _ScaledSVD(values, right.T / self._column_norms[:, None], values * (triangle[:n, n] @ left))

    @cached_property
    def _rotated_second(self) -> Array:
        """S in the basis of the singular vectors."""
        vectors = self._svd.vectors
        return vectors.T @ self.second @ vectors

    @cached_property
    def _rotated_hessian(self) -> Array:
        """H in the basis of the singular vectors."""
        return np.diag(self._svd.values**2) + self._rotated_second

    @cached_property
    def _theta_vectors(self) -> Array:
        """The singular vectors as changes of θ."""
        return self.basis @ self._svd.vectors

    @cached_property
    def _is_dwarfed(self) -> Array:
        """A mask of the singular vectors along which S dwarfs JᵀJ."""
        return self._svd.values**2 < _DWARFED * np.abs(np.diag(self._rotated_second))

    @cached_property
    def _split(self) -> tuple[Array, Array]:
        """The determined and the flat directions, as combinations of the singular vectors."""
        values, vectors, _ = self._svd
        if self.negligible:
            to_combinations = vectors.T * self._column_norms**2 * self._coordinate_sizes
            _, effects, directions = np.linalg.svd(values[:, None] * to_combinations)
            is_flat = effects**2 < self.negligible
            return to_combinations @ directions[~is_flat].T, to_combinations @ directions[is_flat].T
        weak = (values < _SINGULAR) | self._is_dwarfed
        strong, valleys = np.eye(len(weak))[:, ~weak], np.eye(len(weak))[:, weak]
        if not weak.any():
            return strong, valleys
        # Along a valley the other directions keep to their own minimum.
        coupling = self._rotated_hessian[np.ix_(~weak, weak)] / values[~weak, None]
        whitened = self._rotated_hessian[np.ix_(~weak, ~weak)] / np.outer(values[~weak], values[~weak])
        valleys[~weak] = -np.linalg.lstsq(whitened, coupling)[0] / values[~weak, None]
        relative = self._theta_vectors @ valleys / self.sizes[:, None]
        norms = np.linalg.norm(relative, axis=0)
        valleys = (valleys / norms) @ linalg.pinv(np.linalg.qr(relative / norms, mode="r"), rtol=0)
        curvatures, rotation = np.linalg.eigh(valleys.T @ self._rotated_hessian @ valleys)
        valleys = valleys @ rotation
        # What is left of the slope bends a curved valley, so it cannot count as curvature.
        slope = float(np.linalg.norm(self.residual @ self.jacobian * self._coordinate_sizes))
        of_slope = _SLOPE_ALLOWANCE * min(slope, _LARGEST_SLOPE * self.residual_scale**2)
        null_space = np.abs(curvatures) <= _FLAT * self.residual_scale**2 + of_slope
        return np.hstack([strong, valleys[:, ~null_space]]), valleys[:, null_space]

    @property
    def rank(self) -> int:
        """The number of determined directions."""
        return self._split[0].shape[1]

    @cached_property
    def null_space(self) -> Array:
        """The null space of H: the flat directions as changes of θ, of shape (p, k − rank).

        The rows of the parameters that take no part in them are exactly zero.
        """
        if self.rank == len(self._column_norms):
            return np.zeros((len(self.sizes), 0))
        unit = np.linalg.norm(self.basis / self._column_norms, axis=1)  # the change that moves r by 1
        unit = np.where(unit > 0, unit, np.inf)
        directions = self._theta_vectors @ self._split[1]
        involved = np.zeros(len(unit), bool)
        sizes = np.maximum(self.sizes, _SMALLEST_SIZE * self.residual_scale * unit)
        for metric, least in ((unit, _LEAST_SHARE_OF_EFFECT), (sizes, _LEAST_SHARE_OF_SIZE)):
            involved |= np.linalg.norm(np.linalg.qr(directions / metric[:, None]).Q, axis=1) > least
        return np.where(involved[:, None], directions, 0.0)

    @cached_property
    def _eigen(self) -> tuple[Array, Array]:
        """H on the determined directions: its eigenvalues, and eigenvectors of about unit curvature."""
        determined = self._split[0]
        size = np.diag(self._svd.values**2 + np.abs(np.diag(self._rotated_second)))
        determined = determined / np.sqrt(np.diag(determined.T @ size @ determined))
        values, vectors = np.linalg.eigh(determined.T @ self._rotated_hessian @ determined)
        return values, determined @ vectors

    @property
    def is_minimum(self) -> bool:
        """Whether H is positive definite on the determined directions."""
        return bool(np.all(self._eigen[0] > 0))

    def newton_step(self) -> tuple[Array, float]:
        """The change of θ to the minimum of the local model, and how far that lowers ‖r‖²."""
        values, vectors = self._eigen
        slope = self._svd.gradient @ vectors
        return -self._theta_vectors @ (vectors @ (slope / values)), float(slope**2 @ (1 / values))

    @property
    def gauss_newton_is_singular(self) -> bool:
        """Whether some direction is determined by S alone."""
        determined = self._split[0]
        gauss_newton = np.diag(np.linalg.qr(self._svd.values[:, None] * determined, mode="r")) ** 2
        return bool(np.any(gauss_newton < _DWARFED * np.diag(determined.T @ self._rotated_hessian @ determined)))

    def effects(self) -> tuple[Array, Array]:
        """What a large change in each entry of θ does: to r in first order, as columns, and to ‖r‖² through S.

        The latter is infinite for an entry that a bound, a constraint or an instability keeps from moving alone.
        """
        relative = np.nan_to_num(self.basis * self._coordinate_sizes / self.sizes[:, None], posinf=0.0, neginf=0.0)
        inverse = np.linalg.pinv(relative)
        is_free = np.abs(np.einsum("ij,ji->i", relative, inverse) - 1) < _FREE_TOLERANCE
        steps = self._coordinate_sizes[:, None] * np.where(np.abs(inverse) < _ROUNDING, 0.0, inverse)
        return self.jacobian @ steps, np.where(is_free, np.abs(np.sum(steps * (self.second @ steps), axis=0)), np.inf)

    def without(self, entries: Array) -> "ReducedHessian":
        """The local model in which these entries of θ, which must be free to move alone, have no effect at all."""
        rows = self.basis[entries] * self._coordinate_sizes / self.sizes[entries, None]
        pivots, others = np.split(linalg.qr(rows, mode="r", pivoting=True)[1], [len(rows)])
        kept_directions = np.diag(self._coordinate_sizes)[:, others]
        kept_directions[pivots] = -self._coordinate_sizes[pivots, None] * np.linalg.solve(
            rows[:, pivots], rows[:, others]
        )
        basis = np.where(entries[:, None], 0.0, self.basis @ kept_directions)
        return replace(
            self,
            jacobian=np.pad(self.jacobian @ kept_directions, ((0, 0), (0, len(rows)))),
            second=np.pad(kept_directions.T @ self.second @ kept_directions, (0, len(rows))),
            basis=np.hstack([basis, np.eye(len(entries))[:, entries]]),
        )

    def leverage(self) -> Array:
        """The diagonal of the hat matrix: how far each residual pulls the fit towards itself."""
        values, vectors, _ = self._svd
        return np.sum((self.jacobian @ (vectors[:, values >= _SINGULAR] / values[values >= _SINGULAR])) ** 2, axis=1)

    def root(self, exact: bool) -> Array:
        """The covariance factor L, of shape (p, rank): L Lᵀ is the inverse Hessian on the determined directions.

        The Hessian is H if `exact`, and otherwise JᵀJ. The rows of L are the entries of θ.
        """
        if exact:
            values, vectors = self._eigen
            return self._theta_vectors @ vectors / np.sqrt(values)
        determined = self._split[0]
        scaled = self._svd.values[:, None] * determined
        return self._theta_vectors @ determined @ np.linalg.inv(np.linalg.qr(scaled, mode="r"))
