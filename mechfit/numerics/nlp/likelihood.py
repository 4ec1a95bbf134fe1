"""Negative log-likelihoods of the form Σ ρ(eᵢ/σᵢ) + log σᵢ.

The innovations e and the log σ are any functions of u. ρ(z) is z²/2, continued as a straight line beyond
a threshold, as Huber's loss is. With ψ = ρ', the Gauss–Newton model has two rows for each term:

    √(ψ/z) ∇e/σ, with the residual √(ψ/z) z,    and    √2 ∇log σ, with the residual (1 − zψ)/√2.

Their Jᵀr is the gradient, and for Gaussian errors their JᵀJ is Fisher's expected information. So a
Gauss–Newton step is one of Fisher scoring, or with Huber's loss one of iteratively reweighted least squares.

A *censored* term says only that z has a sign s, and is −log Φ(s z). It has the one row √ρ″ ∇z, with the residual
ρ′/√ρ″.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from mechfit.numerics.casadi_functions import Array, PointFunction
from mechfit.numerics.nlp.objectives import SumObjective
from mechfit.numerics.sparse_terms import Pattern, TermGroup, Terms, joined

_TAIL, _FRACTION_TERMS = 4.0, 40
"""Beyond this many standard deviations, so many terms of Laplace's continued fraction give a tail to full precision."""


def _log_normal_cdf(z: ca.SX) -> ca.SX:
    """log Φ(z). Each branch sees only its own range, so that neither can make a derivative NaN."""
    is_tail = z < -_TAIL
    far, near = ca.if_else(is_tail, -z, _TAIL), ca.if_else(is_tail, 0, z)
    fraction = far
    for k in range(_FRACTION_TERMS, 0, -1):
        fraction = far + k / fraction
    tail = -(far**2) / 2 - ca.log(math.sqrt(2 * math.pi) * fraction)
    return ca.if_else(is_tail, tail, ca.log((1 + ca.erf(near / math.sqrt(2))) / 2))


def mills_ratio(z: Array) -> Array:
    """φ(z)/Φ(z), which is the mean of a standard normal variable that is known to exceed −z."""
    from scipy.special import erfcx

    return math.sqrt(2 / math.pi) / erfcx(-z / math.sqrt(2))


class Density(NamedTuple):
    """The terms of a likelihood that have one form.

    Attributes:
        arguments: Symbols for the columns of `slots` and then of `data`.
        innovation: e, as an expression of those.
        log_sigma: log σ, likewise.
        slots: The indices in u of each term's variables, of shape (terms, variables).
        data: Each term's constants, of shape (terms, constants).
        threshold: Huber's threshold on |e/σ|. It is infinite for Gaussian errors.
        side: The sign s of a censored term, and otherwise 0.
    """

    arguments: ca.SX
    innovation: ca.SX
    log_sigma: ca.SX
    slots: Array
    data: Array
    threshold: float = np.inf
    side: int = 0

    @property
    def sigma_factor(self) -> float:
        """The factor of log σ in the loss. It is E zψ for Gaussian errors, so that their σ is found without bias."""
        return 0.0 if self.side else math.erf(self.threshold / math.sqrt(2))

    def part(self, expression: ca.SX) -> TermGroup:
        """An expression of the `arguments`, taken once for each term."""
        return TermGroup(PointFunction(self.arguments, expression, self.slots.shape[1]), self.slots, self.data)

    def loss(self) -> ca.SX:
        """ρ(e/σ) + log σ, as an expression of the `arguments`."""
        z = self.innovation * ca.exp(-self.log_sigma)
        if self.side:
            return -_log_normal_cdf(self.side * z)
        if np.isinf(self.threshold):
            return z**2 / 2 + self.log_sigma
        linear_tail = self.threshold * (ca.fabs(z) - self.threshold / 2)
        return ca.if_else(ca.fabs(z) <= self.threshold, z**2 / 2, linear_tail) + self.sigma_factor * self.log_sigma


class Likelihood(SumObjective):
    """A negative log-likelihood, up to a constant, as a `GaussNewtonObjective`.

    Attributes:
        innovations, log_sigmas: e and log σ of every term, as functions of u.
        thresholds, sides, sigma_factors: Those of every term.
        data_norm: The norm of the measurements, in units of σ.
    """

    def __init__(self, densities: Sequence[Density], data_norm: float) -> None:
        super().__init__(Terms(tuple(density.part(density.loss()) for density in densities)))
        self.innovations = Terms(tuple(density.part(density.innovation) for density in densities))
        self.log_sigmas = Terms(tuple(density.part(density.log_sigma) for density in densities))
        self.thresholds, self.sides, self.sigma_factors = (
            joined([np.full(len(density.slots), getattr(density, name)) for density in densities])
            for name in ("threshold", "side", "sigma_factor")
        )
        self.data_norm = data_norm

    @property
    def _sigma_varies(self) -> bool:
        """Whether any σ depends on u. If none does, the Gauss–Newton model has no rows for log σ."""
        return len(self.log_sigmas.jacobian_pattern[0]) > 0

    def standardised(self, u: Array) -> Array:
        """z = e/σ for every term."""
        return self.innovations(u) * np.exp(-self.log_sigmas(u))

    def _weighted(self, z: Array) -> tuple[Array, Array]:
        """The factor of each innovation's row, and its residual. Huber's factor is 1 within the threshold."""
        factors = np.sqrt(np.minimum(1.0, self.thresholds / np.abs(z)))
        residual = factors * z
        if (is_censored := self.sides != 0).any():
            sides = self.sides[is_censored]
            ratio = mills_ratio(signed := sides * z[is_censored])
            excess = np.where(signed < -1e4, -1 / signed, ratio + signed)  # far out, the sum is lost in rounding
            factors[is_censored], residual[is_censored] = np.sqrt(ratio * excess), -sides * np.sqrt(ratio / excess)
        return factors, residual

    def residual(self, u: Array) -> Array:
        of_innovations = self._weighted(self.standardised(u))[1]
        if not self._sigma_varies:
            return of_innovations
        return np.append(of_innovations, (self.sigma_factors - of_innovations**2) * (self.sides == 0) / np.sqrt(2))

    @cached_property
    def row_pattern(self) -> Pattern:
        """The positions of the `row_entries`. Those of the innovations come first."""
        (rows, columns), (terms, places) = self.innovations.jacobian_pattern, self.log_sigmas.jacobian_pattern
        return np.append(rows, terms + len(self.terms) * (self.sides[terms] == 0)), np.append(columns, places)

    def row_entries(self, u: Array) -> Array:
        """The entries of the Gauss–Newton rows, as derivatives by u."""
        scales = np.exp(-self.log_sigmas(u))
        factors = self._weighted(z := self.innovations(u) * scales)[0]
        of_innovations = self.innovations.jacobian_entries(u) * (factors * scales)[self.innovations.jacobian_pattern[0]]
        of_sigmas = np.where(self.sides == 0, np.sqrt(2), -factors * z)[self.log_sigmas.jacobian_pattern[0]]
        return np.append(of_innovations, self.log_sigmas.jacobian_entries(u) * of_sigmas)

    def rows(self, u: Array) -> sparse.csr_array:
        shape = len(self.terms) * (1 + self._sigma_varies), len(u)
        return sparse.csr_array((self.row_entries(u), self.row_pattern), shape=shape)

    def jacobian(self, u: Array, moves: Array) -> Array:
        return self.rows(u) @ moves

    def second(self, u: Array, moves: Array) -> Array:
        jacobian = self.jacobian(u, moves)
        return moves.T @ (self.terms.hessian(u, np.ones(len(self.terms))) @ moves) - jacobian.T @ jacobian
