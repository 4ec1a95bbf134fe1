"""Changes of one coordinate at a time, from a position x to a z in which the posterior is more nearly Gaussian.

    LINEAR         z = x
    UNBOUNDING     z = log(x − lower) − log(upper − x), without the term of a bound that is missing
    LOGARITHMIC    z = asinh(x / c), which for a tiny c is a logarithm on either side of zero

A product of parameters, or an Arrhenius law, has a curved valley in x and a straight one in the logarithms.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from mechfit.numerics.casadi_functions import Array

LINEAR, UNBOUNDING, LOGARITHMIC = range(3)


@dataclass(frozen=True, eq=False)
class Warps:
    """The three kinds of warp for each coordinate.

    Attributes:
        lower, upper: The bounds, which are infinite where there is none.
        linear_range: c, within which the logarithmic warp is linear.
    """

    lower: Array
    upper: Array
    linear_range: Array

    @property
    def is_bounded(self) -> Array:
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    @property
    def is_boxed(self) -> Array:
        return np.isfinite(self.lower) & np.isfinite(self.upper)

    def forward(self, positions: Array) -> tuple[Array, Array]:
        """z and log dz/dx for rows of x, each of shape (kinds, coordinates, rows). They are NaN beyond a bound."""
        x, lower, upper, c = positions.T, self.lower[:, None], self.upper[:, None], self.linear_range[:, None]
        below, above, is_bounded = x - lower, upper - x, self.is_bounded[:, None]
        odds = np.where(np.isfinite(lower), np.log(below), 0.0) - np.where(np.isfinite(upper), np.log(above), 0.0)
        values = [x, np.where(is_bounded, odds, x), np.arcsinh(x / c)]
        log_slopes = [0 * x, np.where(is_bounded, np.log(1 / below + 1 / above), 0.0), -np.log(x * x + c * c) / 2]
        return np.array(values), np.array(log_slopes)

    def inverse(self, z: Array, kinds: Array) -> Array:
        """x for rows of z, with the kind of each entry in an array of the same shape."""
        lower, upper = self.lower, self.upper
        in_box = np.where(z < 0, lower + (upper - lower) * expit(z), upper - (upper - lower) * expit(-z))
        one_sided = np.where(np.isfinite(lower), lower + np.exp(z), upper - np.exp(-z))
        bounded = np.where(self.is_boxed, in_box, np.where(self.is_bounded, one_sided, z))
        return np.choose(kinds, [z, bounded, self.linear_range * np.sinh(z)])

    def straightest(self, positions: Array, weights: Array) -> Array:
        """The kind for each coordinate under which one Gaussian gives these weighted points the highest likelihood.

        The search changes one coordinate at a time. It starts from each kind for all, since a valley may become
        straight only when two coordinates change together.
        """
        values, log_slopes = self.forward(positions)
        size, weights = positions.shape[1], weights / weights.sum()
        columns = values.reshape(-1, len(positions))
        columns = (columns - (columns @ weights)[:, None]) * np.sqrt(weights)
        deviations = np.linalg.norm(columns, axis=1) + 1e-300
        columns /= deviations[:, None]
        correlations, own_costs = columns @ columns.T, np.log(deviations) - (log_slopes @ weights).ravel()

        def costs(candidates: Array) -> Array:
            places = candidates * size + np.arange(size)
            blocks = correlations[places[:, :, None], places[:, None, :]] + 1e-14 * np.eye(size)
            return np.nan_to_num(np.linalg.slogdet(blocks)[1] / 2 + own_costs[places].sum(axis=1), nan=np.inf)

        every = np.arange(len(values))
        kinds = every[:, None].repeat(size, axis=1)
        for k in range(size):
            candidates = kinds[:, None].repeat(len(every), axis=1)
            candidates[:, :, k] = every
            kinds[:, k] = costs(candidates.reshape(-1, size)).reshape(len(every), -1).argmin(axis=1)
        return kinds[costs(kinds).argmin()]
