"""How far the intervals of a maximum-likelihood fit have to be widened, because its noise is estimated too.

Let V be the variance of an estimate, as a function of the parameters η of the noise, whose covariance is C.
Satterthwaite takes V̂ for a χ² of the effective size

    ν = 2 V² / (∇Vᵀ C ∇V).

Maximum likelihood makes V̂ too small by a share k/ν, which one scoring step towards the restricted likelihood (REML)
shows. Errors in the relative weights of the measurements call for a further factor f, which is that of Kackar and
Harville as Kenward and Roger use it. So an interval has the half-width

    t(ν − k) √(f ν / (ν − k))

in standard errors. For a linear model with one variance, ν is the number of measurements and k that of the parameters.
For the mean of balanced groups, ν is their number and k is 1. In both cases f is 1, and the intervals are exact.
"""

import numpy as np
import pandas as pd

from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.latent.marginal import MarginalIterate
from mechfit.numerics.nlp.levenberg_marquardt import Iterate
from mechfit.numerics.nlp.likelihood import Likelihood
from mechfit.results import quantile

_NO_EFFECT = 1e-4
"""A direction in which the noise is known less well than to the inverse of this is taken to have no effect."""
_LARGEST_FACTOR = 2.0
"""f is of first order, and cannot be trusted beyond this."""
_LARGEST_SIZE = 1e9
"""The effective size where the noise is known, or does not matter."""


class NoiseUncertainty:
    """The covariance and the bias of the noise parameters at a minimum.

    Args:
        root: The factor of the covariance of all the parameters, as θ has them.
        is_noise: A mask of those that act only on the noise.
    """

    def __init__(self, iterate: Iterate, root: Array, is_noise: Array) -> None:
        likelihood = iterate.least_squares.objective
        assert isinstance(likelihood, Likelihood)
        self._root, jacobian = root, iterate.jacobian
        self._whitened = jacobian[: len(likelihood.terms)] @ root
        self._of_latent = iterate.whitened if isinstance(iterate, MarginalIterate) else self._whitened[:, :0]
        self._slopes = likelihood.log_sigmas.jacobian(iterate.evaluation.values) @ iterate.moves[:, is_noise]
        lengths = np.linalg.norm(jacobian[:, is_noise], axis=0)
        lengths[lengths * iterate.sizes[is_noise] < _NO_EFFECT] = np.inf
        unit = jacobian[:, is_noise] / lengths
        inverse = np.linalg.pinv(unit.T @ unit, rtol=_NO_EFFECT**2, hermitian=True)
        self.covariance: Array = inverse / np.outer(lengths, lengths)
        self.bias: Array = -self.covariance @ (np.sum(self._whitened**2, axis=1) @ self._slopes)

    def of_estimates(self, count: int) -> Array:
        """ν, ν − k and f for each of the first so many parameters, as three columns."""
        variances = np.sum(self._root[:count] ** 2, axis=1)
        influences = self._whitened @ self._root[:count].T / np.sqrt(variances)
        slopes = 2 * (influences**2).T @ self._slopes
        sizes = np.nan_to_num(2 / np.vecdot(slopes @ self.covariance, slopes), nan=np.inf).clip(2, _LARGEST_SIZE)
        factors, (values, vectors) = np.ones(count), np.linalg.eigh(self.covariance)
        for direction in (self._slopes @ (vectors * np.sqrt(values.clip(min=0)))).T:
            changes = 2 * direction[:, None] * influences
            absorbed = np.sum((self._whitened.T @ changes) ** 2, axis=0) + np.sum(
                (self._of_latent.T @ changes) ** 2, axis=0
            )
            factors += 2 * np.nan_to_num(np.sum(changes**2, axis=0) - absorbed).clip(min=0)
        dofs = (sizes * (1 + np.nan_to_num(slopes @ self.bias))).clip(1, sizes)
        return np.column_stack([sizes, dofs, factors.clip(max=_LARGEST_FACTOR)])


def half_widths(level: float, sizes: pd.DataFrame) -> pd.Series:
    """The half-width of an interval in standard errors, for each row of the columns `size`, `dof` and `factor`."""
    quantiles = np.array([quantile(level, dof) for dof in sizes["dof"]])
    return quantiles * np.sqrt(sizes["factor"] * sizes["size"] / sizes["dof"])
