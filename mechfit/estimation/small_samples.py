"""How far the intervals of a fit have to be widened, because the shape of its noise is estimated too.

Let V be the variance of an estimate, or of any linear function of the estimates. It depends on the parameters η of the
noise, whose covariance is C. Satterthwaite takes V̂ for a χ² with

    ν = 2 V² / (∇Vᵀ C ∇V)

degrees of freedom. Errors in the relative weights of the measurements call for a further factor f, which is that of
Kackar and Harville as Kenward and Roger use it. And maximum likelihood makes V̂ too small, which the restricted
likelihood (REML) does not. `restricted_likelihood` maximises that for the error models that have a name, and the
half-width is

    t(ν) √(f V + s²),

where s is how far the estimate would move under the restricted weights. With latent variables, limits or a formula,
`ScoringStep` only finds the share k/ν by which V̂ is short, and the half-width is

    t(ν − k) √(f V̂ ν / (ν − k)).

For a linear model with one variance, and for the mean of balanced groups, f is 1 and s is 0, and the intervals are
exact.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.latent.marginal import MarginalIterate
from mechfit.numerics.nlp.levenberg_marquardt import Iterate
from mechfit.numerics.nlp.likelihood import Likelihood

_NO_EFFECT = 1e-4
"""A direction in which the noise is known less well than to the inverse of this is taken to have no effect."""
_LARGEST_FACTOR = 2.0
"""f is of first order, and cannot be trusted beyond this."""
_SIZE_RANGE = (2.0, 1e9)
"""The least ν, and that where the noise is known or does not matter."""


@dataclass(frozen=True, eq=False)
class NoiseUncertainty:
    """What the estimation of the noise does to the variance of any linear function of a fit's estimates.

    A function is given as a row a, in the coordinates in which the fit's covariance is the identity. Each matrix M here
    stands for the quadratic form a M aᵀ.

    Attributes:
        variance: V.
        changes: The change in V along each of the independent directions of η, for one standard error.
        inflation: (f − 1) V.
        bias: For one scoring step, −V k/ν. Otherwise None.
        shift: The vector whose product with a is s.
        shrinkage: The fit's covariance over that of plain maximum likelihood.
        least_dof: The fewest degrees of freedom that a scoring step may leave.
    """

    variance: Array
    changes: Array
    inflation: Array
    bias: Array | None
    shift: Array
    shrinkage: float = 1.0
    least_dof: float = 1.0

    def sizes(self, rows: Array) -> pd.DataFrame:
        """For each row, the `dof` of its t, the `factor` f, and the `ratio` by which its variance is multiplied.

        Its likelihood is like that of a mean of `size` values.
        """
        with np.errstate(all="ignore"):
            rows = np.nan_to_num(rows / np.linalg.norm(rows, axis=1, keepdims=True))

            def form(matrix: Array) -> Array:
                return np.vecdot(rows @ matrix, rows)

            variances = np.where(rows.any(axis=1), form(self.variance), 1.0)
            dofs = (2 * variances**2 / sum((form(change) ** 2 for change in self.changes), 0 * variances)).clip(
                *_SIZE_RANGE
            )
        factors = (1 + form(self.inflation) / variances).clip(1, _LARGEST_FACTOR)
        if self.bias is None:
            sizes = dofs + (dofs * (variances * self.shrinkage - 1)).clip(0, np.linalg.matrix_rank(self.variance))
            ratios = factors * variances + (rows @ self.shift) ** 2
        else:
            sizes = dofs.clip(min=self.least_dof + 1)
            dofs = (sizes * (1 + form(self.bias) / variances)).clip(self.least_dof, sizes)
            ratios = factors * sizes / dofs
        return pd.DataFrame({"size": sizes, "dof": dofs, "factor": factors, "ratio": ratios})


def half_widths(level: float, sizes: pd.DataFrame) -> pd.Series:
    """The half-width of an interval in standard errors, for each row of what `NoiseUncertainty.sizes` gives."""
    from scipy.special import stdtrit

    return stdtrit(sizes["dof"], (1 + level) / 2) * np.sqrt(sizes["ratio"])


class ScoringStep:
    """The covariance and the bias of the noise parameters at the minimum of a likelihood.

    Args:
        root: The factor of the covariance of all the parameters, as θ has them.
        is_noise: A mask of those that act only on the noise.
    """

    def __init__(self, iterate: Iterate, root: Array, is_noise: Array) -> None:
        likelihood = iterate.least_squares.objective
        assert isinstance(likelihood, Likelihood)
        jacobian = iterate.jacobian
        self._whitened = jacobian[: len(likelihood.terms)] @ root
        self._of_latent = iterate.whitened if isinstance(iterate, MarginalIterate) else self._whitened[:, :0]
        self._slopes = likelihood.log_sigmas.jacobian(iterate.evaluation.values) @ iterate.moves[:, is_noise]
        lengths = np.linalg.norm(jacobian[:, is_noise], axis=0)
        lengths[lengths * iterate.sizes[is_noise] < _NO_EFFECT] = np.inf
        unit = jacobian[:, is_noise] / lengths
        inverse = np.linalg.pinv(unit.T @ unit, rtol=_NO_EFFECT**2, hermitian=True)
        self.covariance: Array = inverse / np.outer(lengths, lengths)
        self.bias: Array = -self.covariance @ (np.sum(self._whitened**2, axis=1) @ self._slopes)

    def uncertainty(self) -> NoiseUncertainty:
        whitened, size = np.nan_to_num(self._whitened), self._whitened.shape[1]
        values, vectors = np.linalg.eigh(self.covariance)
        changes, inflation = np.zeros((len(values), size, size)), np.zeros((size, size))
        for k, direction in enumerate((self._slopes @ (vectors * np.sqrt(values.clip(min=0)))).T):
            moved = 2 * direction[:, None] * whitened
            changes[k], absorbed = whitened.T @ moved, self._of_latent.T @ moved
            inflation += 2 * (moved.T @ moved - changes[k] @ changes[k] - absorbed.T @ absorbed)
        bias = whitened.T @ (2 * np.nan_to_num(self._slopes @ self.bias)[:, None] * whitened)
        return NoiseUncertainty(np.eye(size), changes, np.nan_to_num(inflation), bias, np.zeros(size))
