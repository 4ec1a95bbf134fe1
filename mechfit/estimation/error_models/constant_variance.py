"""Error models with one variance: least squares on the responses or on their logarithms, and Huber's robust loss.

Least squares minimises Σ r² in the weighted residuals r. Huber's M-estimator minimises Σ ρ(z), with z = r/σ and

    ρ(z) = z²/2 for |z| ≤ c,    ρ(z) = c·(|z| − c/2) beyond.

With ψ = ρ′, its scale σ solves Σ ψ(z)² = dof·E ψ², where the expectation is for Gaussian errors.
"""

import math
from dataclasses import replace

import casadi as ca
import numpy as np

from mechfit.estimation.error_models.base import LEAST_SCALE, ErrorModel
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.nlp.levenberg_marquardt import LeastSquaresProblem
from mechfit.numerics.nlp.likelihood import Density, Likelihood
from mechfit.numerics.nlp.objectives import GaussNewtonObjective
from mechfit.numerics.nlp.reduced_hessian import ReducedHessian


class Homoscedastic(ErrorModel):
    """Independent Gaussian errors of one variance, once weighted."""

    name = "constant"
    description = "least squares"
    is_least_squares = True


class LogNormal(Homoscedastic):
    """Least squares on the logarithms of the responses, for errors that are in proportion to the values."""

    name = "log"
    description = "least squares on logarithms"
    is_logarithmic = True


class Huber(ErrorModel):
    """Squares for small residuals and absolute values for large ones.

    The scale is Huber's proposal 2, and the covariance has his small-sample correction (Robust
    Statistics, 1981, sections 7.6 and 7.7).
    """

    name = "huber"
    description = "Huber's robust loss"
    is_robust = True

    THRESHOLD = 1.345
    """In standard deviations. It costs 5% of the efficiency where errors are Gaussian."""
    _INSIDE = math.erf(THRESHOLD / math.sqrt(2))
    """E ψ′ for Gaussian errors, which is the probability of lying within the threshold."""
    _DENSITY = math.exp(-(THRESHOLD**2) / 2) / math.sqrt(2 * math.pi)
    """The standard normal density at the threshold."""
    _MEAN_SQUARE = _INSIDE - 2 * THRESHOLD * _DENSITY + THRESHOLD**2 * (1 - _INSIDE)
    """E ψ² for Gaussian errors."""
    NORMALISER = _INSIDE + 2 * _DENSITY / THRESHOLD
    """The integral of exp(−ρ), over that of a Gaussian."""

    def least_squares_problem(self) -> LeastSquaresProblem:
        """Huber's loss at the present scale, with the priors."""
        y, measured, weight = ca.vertsplit(arguments := ca.SX.sym("a", 3))
        slots = len(self.parameter_map) + np.arange(len(self.weights))[:, None]
        data = np.column_stack([self.measured, self.weights / self.scale])
        density = Density(arguments, weight * (y - measured), ca.SX(0), slots, data, self.THRESHOLD)
        objective = Likelihood(
            [self._counted(density, len(self.parameter_map)), *self._prior_densities()],
            self.size * math.sqrt(len(slots)) / self.scale,
        )
        empty = np.zeros(0)
        return self._problem_for(objective, lower=empty, upper=empty, logarithmic=empty)

    def next_scale(self, outputs: Array, dof: int) -> float:
        """The σ that solves Σ ψ² = dof·E ψ² for these predictions."""
        if self.is_known:
            return 1.0
        sizes = np.sort(np.abs(self.deviations(outputs).repeat(self.counts)))
        # With the k smallest residuals inside the threshold, Σψ² = dof·E ψ² gives the scale outright.
        room = max(dof, 1) * self._MEAN_SQUARE - self.THRESHOLD**2 * np.arange(len(sizes))[::-1]
        scales = np.sqrt(np.cumsum(sizes**2) / np.where(room > 0, room, np.nan))
        return max(float(np.nanmin(scales)), LEAST_SCALE * self.size)

    def sigma(self, u: Array, dof: int) -> float:
        """The robust scale, which outliers do not inflate."""
        return self.scale

    def log_posterior(self, us: Array, objective: GaussNewtonObjective, variance: float) -> Array:
        """Huber's loss is no true density of the errors, so it is tempered to the estimator's own variance."""
        priors = np.sum(self.priors.terms_at_rows(us) ** 2, axis=1) / 2
        return -(objective.value_at_rows(us) - priors) / variance - priors

    def _sandwich_factors(self, u: Array, dof: int) -> tuple[float, float, float]:
        """The mean of ψ², the mean of ψ′, and the small-sample correction. If σ is known they are the expected ones."""
        z = self.deviations(self.outputs(u)) / self.scale
        inside = max(float(np.mean(np.abs(z) <= self.THRESHOLD)), 1 / len(z))
        correction = 1 + (len(z) - dof) / len(z) * (1 - inside) / inside
        mean_square = float(np.sum(np.minimum(np.abs(z), self.THRESHOLD) ** 2)) / dof if dof > 0 else math.nan
        return (self._MEAN_SQUARE, self._INSIDE, 1.0) if self.is_known else (mean_square, inside, correction)

    def variance(self, u: Array, dof: int, exact: bool = False) -> float:
        """The factor for the Hessian of the loss, in which only the residuals within the threshold count."""
        mean_square, inside, correction = self._sandwich_factors(u, dof)
        return correction * mean_square / inside

    def covariance_root(self, hessian: ReducedHessian, u: Array, dof: int, exact: bool) -> Array:
        """Huber's covariance, correction²·(mean ψ²)/(mean ψ′)²·(JᵀJ)⁻¹, where J is the Jacobian of z.

        The Gauss–Newton rows carry the weights √(ψ/z), which are taken out again. The rows of priors stay as they are.
        """
        mean_square, inside, correction = self._sandwich_factors(u, dof)
        if exact or math.isnan(mean_square):
            return super().covariance_root(hessian, u, dof, exact)
        z = self.deviations(self.outputs(u)) / self.scale
        factors, hessian = np.ones(len(hessian.residual)), self._with_gaussian_priors(hessian, u)
        factors[: len(z)] = np.sqrt(np.maximum(np.abs(z) / self.THRESHOLD, 1) / mean_square) * inside / correction
        return replace(hessian, jacobian=factors[:, None] * hessian.jacobian).root(False)

    def log_likelihood(self, u: Array) -> float:
        """The log-likelihood under the density that is proportional to exp(−ρ(z))."""
        z = np.abs(self.deviations(self.outputs(u))) / self.scale
        clipped = np.minimum(z, self.THRESHOLD)
        normaliser = math.sqrt(2 * math.pi) * self.NORMALISER
        return self._jacobian_term() - float(clipped @ (z - clipped / 2)) - len(z) * math.log(normaliser * self.scale)

    def estimates(self, u: Array, dof: int) -> dict[str, float]:
        return {} if self.is_known else {"sigma": self.scale}
