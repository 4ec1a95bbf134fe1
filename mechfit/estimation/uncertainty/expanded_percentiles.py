"""Percentile intervals that are expanded for small samples, after Hesterberg (2015).

Refits scatter by about one standard error, so their plain percentiles lie 1.96 of those out, where Student's t asks for
more. An interval of q standard errors takes the percentiles Φ(±q) instead, and so still follows any skew. Where too few
draws lie beyond those, it takes nearer ones, and stretches their distance from the median.
"""

import numpy as np

from mechfit.numerics.casadi_functions import Array

_LEAST_BEYOND = 10
"""A percentile is taken only where this many draws lie beyond it, unless the level itself asks for more."""


def expanded_limits(draws: Array, level: float, half_widths: Array) -> Array:
    """The lower and the upper limit for each column of `draws`, which may have gaps, as two rows."""
    from scipy.special import ndtr, ndtri

    limits = np.full((2, draws.shape[1]), np.nan)
    for k, (column, half_width) in enumerate(zip(draws.T, np.broadcast_to(half_widths, draws.shape[1]), strict=True)):
        if len(values := column[~np.isnan(column)]):
            reach = min(half_width, -ndtri(min(_LEAST_BEYOND / len(values), (1 - level) / 2)))
            lower, median, upper = np.quantile(values, ndtr([-reach, 0, reach]))
            limits[:, k] = median + (np.array([lower, upper]) - median) * half_width / reach
    return limits
