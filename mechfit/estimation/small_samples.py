"""How far the intervals of a maximum-likelihood fit have to be widened, because its noise is estimated too.

Let V be the variance of an estimate, as a function of the parameters η of the noise, whose covariance is C.
Satterthwaite takes V̂ for a χ² of the effective size

    ν = 2 V² / (∇Vᵀ C ∇V).

Maximum likelihood makes V̂ too small by a share k/ν, which one scoring step towards the restricted likelihood (REML)
shows. So an interval has the half-width t(ν − k) √(ν/(ν − k)) standard errors. For a linear model with one variance, ν
is the number of measurements and k that of the parameters. For the mean of balanced groups, ν is their number and k is
1. The intervals are exact in both cases.
"""

import math

import numpy as np
import pandas as pd

from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.nlp.levenberg_marquardt import Iterate
from mechfit.numerics.nlp.likelihood import Likelihood
from mechfit.results import quantile

_NO_EFFECT = 1e-4
"""A direction in which the noise is known less well than to the inverse of this is taken to have no effect."""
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
        self._slopes = likelihood.log_sigmas.jacobian(iterate.evaluation.values) @ iterate.moves[:, is_noise]
        lengths = np.linalg.norm(jacobian[:, is_noise], axis=0)
        lengths[lengths * iterate.sizes[is_noise] < _NO_EFFECT] = np.inf
        unit = jacobian[:, is_noise] / lengths
        inverse = np.linalg.pinv(unit.T @ unit, rtol=_NO_EFFECT**2, hermitian=True)
        self.covariance: Array = inverse / np.outer(lengths, lengths)
        self.bias: Array = -self.covariance @ (np.sum(self._whitened**2, axis=1) @ self._slopes)

    def of_estimates(self, count: int) -> Array:
        """ν and ν − k for each of the first so many parameters, as two columns."""
        variances = np.sum(self._root[:count] ** 2, axis=1)
        slopes = 2 * ((self._whitened @ self._root[:count].T) ** 2).T @ self._slopes / variances[:, None]
        sizes = np.nan_to_num(2 / np.vecdot(slopes @ self.covariance, slopes), nan=np.inf).clip(2, _LARGEST_SIZE)
        return np.column_stack([sizes, (sizes * (1 + np.nan_to_num(slopes @ self.bias))).clip(1, sizes)])


def half_widths(level: float, sizes: pd.DataFrame) -> pd.Series:
    """The half-width of an interval in standard errors, for each row of the columns `size` and `dof`."""
    widths = [
        quantile(level, dof) * math.sqrt(size / dof) for size, dof in zip(sizes["size"], sizes["dof"], strict=True)
    ]
    return pd.Series(widths, sizes.index, float)
