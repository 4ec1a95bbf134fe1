"""A least-squares problem over a chain's outputs."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mechfit.nlp.functions import Array, PointFunction


class OfTheta(NamedTuple):
    """A scalar function of a few entries of θ and of data, taken once for each row of `slots`."""

    function: PointFunction
    slots: Array
    data: Array

    def arguments(self, theta: Array) -> Array:
        return np.hstack([theta[self.slots], self.data])


@dataclass(frozen=True, eq=False)
class ThetaFunctions:
    """A vector function of θ alone."""

    parts: tuple[OfTheta, ...] = ()

    def __len__(self) -> int:
        return sum(len(part.slots) for part in self.parts)

    def __call__(self, theta: Array) -> Array:
        return np.concatenate([np.zeros(0), *(p.function(p.arguments(theta))[:, 0] for p in self.parts)])

    def jacobian(self, theta: Array) -> Array:
        blocks = [np.zeros((0, len(theta)))]
        for part in self.parts:
            blocks.append(np.zeros((len(part.slots), len(theta))))
            np.put_along_axis(blocks[-1], part.slots, part.function.jacobian(part.arguments(theta))[:, 0], 1)
        return np.vstack(blocks)

    def curvature(self, theta: Array, weights: Array) -> Array:
        """The second derivative of the weighted sum of the entries."""
        total, low = np.zeros((len(theta), len(theta))), 0
        for part in self.parts:
            hessians = part.function.hessian(part.arguments(theta), weights[low : low + len(part.slots), None])
            np.add.at(total, (part.slots[:, :, None], part.slots[:, None, :]), hessians)
            low += len(part.slots)
        return total

    def pattern(self, size: int) -> tuple[Array, Array]:
        """Where the Jacobian can be nonzero."""
        blocks = [np.zeros((0, size), bool)]
        for part in self.parts:
            blocks.append(np.zeros((len(part.slots), size), bool))
            np.put_along_axis(blocks[-1], part.slots[:, part.function.jacobian_entries.columns], True, 1)
        rows, columns = np.nonzero(np.vstack(blocks))
        return rows, columns


@dataclass(frozen=True, eq=False)
class Squares:
    """Minimise ½‖r‖², where r holds weights·(outputs − measured) and then prior_weight·priors(θ).

    θ stays within its bounds, and limits(θ) ≤ 0, with equality where `is_equality`.
    """

    measured: Array
    weights: Array
    lower: Array
    upper: Array
    logarithmic: Array
    """Which entries of θ are logarithms, so that a change of 1 is always a moderate one."""
    priors: ThetaFunctions
    limits: ThetaFunctions
    is_equality: Array
    prior_weight: float = 1.0

    @cached_property
    def data_norm(self) -> float:
        return float(np.linalg.norm(self.weights * self.measured)) or 1.0

    def yardstick(self, residual: Array) -> float:
        """The norm against which a change in the residuals counts as small, even in a perfect fit."""
        return max(float(np.linalg.norm(residual)), 1e-4 * self.data_norm)

    def residual(self, theta: Array, outputs: Array) -> Array:
        return np.append(self.weights * (outputs - self.measured), self.prior_weight * self.priors(theta))

    def jacobian(self, theta: Array, output_jacobian: Array) -> Array:
        return np.vstack([self.weights[:, None] * output_jacobian, self.prior_jacobian(theta)])

    def prior_jacobian(self, theta: Array) -> Array:
        return self.prior_weight * self.priors.jacobian(theta)

    def seeds(self, residual: Array) -> Array:
        """The derivative of the objective with respect to the outputs."""
        return self.weights * residual[: len(self.weights)]

    def prior_curvature(self, theta: Array, residual: Array) -> Array:
        """The priors' share of Σ rᵢ ∇²rᵢ."""
        return self.priors.curvature(theta, self.prior_weight * residual[len(self.weights) :])

    def allows(self, theta: Array) -> bool:
        """Whether θ meets the limits."""
        values = self.limits(theta)
        return bool(np.all(np.where(self.is_equality, values == 0, values <= 0)))
