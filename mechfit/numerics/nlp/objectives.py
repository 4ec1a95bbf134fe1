"""The objectives and the feasible sets of nonlinear programs. Each program has the form

    minimise φ(u),  u = (θ, y(θ)),  subject to  lower ≤ θ ≤ upper,  limits(u) ≤ 0,

where y holds the model's outputs. An objective knows only u, so it serves whether the model's unknowns are eliminated
or are variables of the program.

For the Gauss–Newton method, φ also has residuals r and a matrix J, such that its gradient is Jᵀr and its Hessian is JᵀJ
+ S. For least squares, φ = ½‖r‖² and J is the Jacobian of r.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np

from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.sparse_terms import Pattern, Terms


@dataclass(frozen=True, eq=False)
class FeasibleSet:
    """The bounds on θ and the other constraints of a program.

    Attributes:
        lower, upper: The bounds, of shape (p,), which are infinite where there is none.
        limits: The constraint functions of u, each of which must be at most 0.
        is_equality: A mask of the constraints that must equal 0.
    """

    lower: Array
    upper: Array
    limits: Terms = field(default_factory=Terms)
    is_equality: Array = field(default_factory=lambda: np.zeros(0, bool))

    def on_bound(self, theta: Array) -> Array:
        """Whether each entry of θ lies on one of its bounds."""
        return (theta <= self.lower) | (theta >= self.upper)

    def allows(self, u: Array) -> bool:
        """Whether u meets every one of the `limits` exactly. The bounds are not checked."""
        values = self.limits(u)
        return bool(np.all(np.where(self.is_equality, values == 0, values <= 0)))


class Objective(Protocol):
    """A twice differentiable function φ(u), as IPOPT needs it."""

    def value(self, u: Array) -> float:
        """φ(u)."""

    def gradient(self, u: Array) -> Array:
        """∂φ/∂u, in the shape of u."""

    def hessian_pattern(self, size: int) -> Pattern:
        """The positions of the Hessian's entries, in both triangles, for a u of this length. Repeats add up."""

    def hessian_entries(self, u: Array) -> Array:
        """The entries of ∂²φ/∂u², in the order of `hessian_pattern`."""


class GaussNewtonObjective(Objective, Protocol):
    """An objective with a Gauss–Newton model: its gradient is Jᵀr, and its Hessian is JᵀJ + S.

    `moves` holds the derivatives of u along some directions, and has shape (len(u), directions).
    """

    @property
    def data_norm(self) -> float:
        """The norm that the residuals would have if the model predicted nothing."""

    def value_at_rows(self, us: Array) -> Array:
        """φ at each row of `us`."""

    def residual(self, u: Array) -> Array:
        """r, of shape (residuals,)."""

    def jacobian(self, u: Array, moves: Array) -> Array:
        """J along the directions, of shape (residuals, directions)."""

    def second(self, u: Array, moves: Array) -> Array:
        """S, of shape (directions, directions), as if u were linear along them. The model's curvature is left out."""


@dataclass(frozen=True, eq=False)
class SumObjective:
    """The `Objective` that is the sum of the components of `terms`. With no terms it is zero."""

    terms: Terms = field(default_factory=Terms)

    def value(self, u: Array) -> float:
        return float(self.terms(u).sum())

    def value_at_rows(self, us: Array) -> Array:
        return self.terms.terms_at_rows(us).sum(axis=1)

    def gradient(self, u: Array) -> Array:
        return self.terms.gradient(u, np.ones(len(self.terms)))

    def hessian_pattern(self, size: int) -> Pattern:
        return self.terms.hessian_pattern

    def hessian_entries(self, u: Array) -> Array:
        return self.terms.hessian_entries(u, np.ones(len(self.terms)))


@dataclass(frozen=True, eq=False)
class SumOfSquares:
    """Weighted least squares with priors, as a `GaussNewtonObjective`.

    It is ½‖r‖², where r holds weights·(outputs − measured), and then prior_weight·priors(u).

    Attributes:
        measured: The measurement of each output, of shape (outputs,).
        weights: The factor of each residual, such as 1/σ. It is not squared.
        priors: The standardised deviations from the priors. Each depends on one entry of θ, so the Hessian is diagonal.
        prior_weight: The factor that puts those on the scale of the other residuals.
    """

    measured: Array
    weights: Array
    priors: Terms = field(default_factory=Terms)
    prior_weight: float = 1.0

    @cached_property
    def data_norm(self) -> float:
        return float(np.linalg.norm(self.weights * self.measured)) or 1.0

    def residual(self, u: Array) -> Array:
        of_data = self.weights * (u[-len(self.weights) :] - self.measured)
        return np.append(of_data, self.prior_weight * self.priors(u)) if self.priors.parts else of_data

    def jacobian(self, u: Array, moves: Array) -> Array:
        of_data = self.weights[:, None] * moves[-len(self.weights) :]
        if not self.priors.parts:
            return of_data
        return np.vstack([of_data, self.prior_weight * self.priors.jacobian(u) @ moves])

    def second(self, u: Array, moves: Array) -> Array:
        if not self.priors.parts:
            return np.zeros((moves.shape[1],) * 2)
        return moves.T @ (self.priors.hessian(u, self.prior_weight**2 * self.priors(u)) @ moves)

    def value(self, u: Array) -> float:
        residual = self.residual(u)
        return float(residual @ residual) / 2

    def value_at_rows(self, us: Array) -> Array:
        of_data = self.weights * (us[:, -len(self.weights) :] - self.measured)
        of_priors = self.prior_weight * self.priors.terms_at_rows(us)
        return (np.vecdot(of_data, of_data) + np.vecdot(of_priors, of_priors)) / 2

    def gradient(self, u: Array) -> Array:
        residual = self.residual(u)
        n = len(self.weights)
        gradient = self.priors.gradient(u, self.prior_weight * residual[n:])
        gradient[-n:] += self.weights * residual[:n]
        return gradient

    def hessian_pattern(self, size: int) -> Pattern:
        outputs = np.arange(size - len(self.weights), size)
        diagonal = np.concatenate([outputs, self.priors.jacobian_pattern[1], self.priors.hessian_pattern[0]])
        return diagonal, diagonal

    def hessian_entries(self, u: Array) -> Array:
        of_priors = np.append(self.priors.jacobian_entries(u) ** 2, self.priors.hessian_entries(u, self.priors(u)))
        return np.append(self.weights**2, self.prior_weight**2 * of_priors)
