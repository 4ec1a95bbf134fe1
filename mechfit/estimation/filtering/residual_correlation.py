"""Correlations between series, tests of whiteness, and limits that allow for each series' autocorrelation.

For series a and b of n values, with their means taken off,

    r_ab(k) = Σₜ a(t − k) b(t) / (‖a‖ ‖b‖)           is the correlation at lag k (Beck, 1979, equation 10),
    var r_ab = (1 + 2 Σₖ r_aa(k) r_bb(k)) / n        if they are unrelated (Bartlett's formula), and
    Q = n (n + 2) Σₖ r_aa(k)² / (n − k)              is χ² if a is white (Ljung and Box).
"""

import numpy as np

from mechfit.numerics.casadi_functions import Array

TINY = 1e-300
"""Added to a norm, so that a series of zeros gives zeros and no division by zero."""
_MOST_BARTLETT_LAGS = 200
"""Bounds the work of Bartlett's sum on a long record. A short one is summed over a quarter of its length."""
_MOST_LJUNG_BOX_LAGS = 10
"""With a fifth of the length for a short series, this is the usual number of lags, and the default in statsmodels."""
_FEWEST_VALUES = 5
"""A shorter series is not tested, since a fifth of it is not even one lag."""


def correlations(leading: Array, following: Array, lags: Array) -> Array:
    """The correlation of `following` with `leading` so many steps before, for each lag. A NaN counts as the mean."""
    a, b = (np.nan_to_num(series - np.nanmean(series)) for series in (leading, following))
    n = len(a)
    products = [a[max(-k, 0) : n - max(k, 0)] @ b[max(k, 0) : n + min(k, 0)] for k in lags.tolist()]
    return np.array(products) / (np.linalg.norm(a) * np.linalg.norm(b) + TINY)


def correlation_limit(a: Array, b: Array, level: float) -> float:
    """The size that one correlation between two unrelated series stays below, at this level.

    Bartlett's formula gives the number of independent pairs that the series are worth. The limit is that of so many
    pairs, by Student's t, and so it is below 1 however few they are.
    """
    from scipy.special import stdtrit

    lags = np.arange(1, min(len(a) // 4, _MOST_BARTLETT_LAGS) + 1)
    inflation = max(1 + 2 * correlations(a, a, lags) @ correlations(b, b, lags), 1.0)
    dof = max((~np.isnan(a) & ~np.isnan(b)).sum() / inflation - 2, 1.0)
    t = stdtrit(dof, (1 + level) / 2)
    return float(t / np.sqrt(t**2 + dof))


def whiteness(values: Array, n_fitted: int = 0) -> dict[str, float]:
    """Test a series without gaps for a zero mean and for no autocorrelation: Beck's equations 9a and 9b.

    Args:
        values: Innovations or residuals.
        n_fitted: The number of coefficients that were fitted to make them white. Each costs a degree of freedom.

    Returns:
        The `mean` with Student's `p_mean`, and the `autocorrelation` at lag 1 with Ljung and Box's `p_white`. All are
        NaN if the series is too short or constant.
    """
    from scipy.special import chdtrc, stdtr

    n = len(values)
    if n < _FEWEST_VALUES or not values.std():
        return dict.fromkeys(("mean", "p_mean", "autocorrelation", "p_white"), np.nan)
    n_lags = max(min(_MOST_LJUNG_BOX_LAGS, n // 5), n_fitted + 1)
    lags = np.arange(1, n_lags + 1)
    autocorrelations = correlations(values, values, lags)
    ljung_box = n * (n + 2) * np.sum(autocorrelations**2 / (n - lags))
    return {
        "mean": float(values.mean()),
        "p_mean": float(2 * stdtr(n - 1, -abs(values.mean()) / values.std(ddof=1) * np.sqrt(n))),
        "autocorrelation": float(autocorrelations[0]),
        "p_white": float(chdtrc(n_lags - n_fitted, ljung_box)),
    }
