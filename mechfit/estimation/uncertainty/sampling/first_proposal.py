"""The proposal with which a warm-up begins: Laplace's approximation at each known minimum, and defensive components.

The approximation is taken twice, in linear and in warped coordinates, since a valley may be straight in either. The
defensive components (Hesterberg, 1995) look for tails. One is wide in every direction, and each of the others is wide
in one parameter, across the whole of its bounds if it has two.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mechfit.estimation.uncertainty.sampling.density import PosteriorDensity
from mechfit.estimation.uncertainty.sampling.mixture import Mixture, square_factor
from mechfit.estimation.uncertainty.sampling.mixture_fit import degrees_of_freedom
from mechfit.estimation.uncertainty.sampling.warps import LINEAR, LOGARITHMIC, UNBOUNDING, Warps
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.nlp.levenberg_marquardt import Iterate

_REMOTE = 1e7
"""A bound this many standard deviations away is left out of the warps, where it would only cost digits."""
_LINEAR_RANGE = 1e-6
"""The logarithmic warp is linear within this share of a parameter's size from zero."""
_INSIDE = 0.7
"""A minimum on a bound is moved this many conditional standard deviations inside, to about the median."""
_CLEAR_OF_ZERO = 3.0
"""A parameter is tried as a logarithm if it is this many conditional standard deviations from zero."""
_WIDEST_LOG = 3.0
"""The largest standard deviation of a warped coordinate."""
_BOX_WIDTH = 1.6
"""The scale at which a t distribution of the log odds is about uniform between the bounds."""
_WIDER, _WIDER_IN_ONE = 2.0, 6.0
"""How much wider a defensive component is: in every direction, or in its one parameter."""
_DEFENSIVE_DOF = 4.0
_MOST_WIDENED = 8
"""Only so many parameters, the least determined, have a defensive component of their own."""
_LAPLACE_FLOOR = 0.01
"""The least share of each form of Laplace's approximation, over all minima, so that none is ever lost."""


class Basin(NamedTuple):
    """Laplace's approximation at a minimum: its position, and a square factor of the covariance there."""

    centre: Array
    factor: Array

    @classmethod
    def at(cls, density: PosteriorDensity, minimum: Iterate) -> "Basin":
        tangents, normals = density.surface.frame(minimum.theta)
        tangents = tangents[:, tangents[density.is_free].any(axis=0)]
        root = np.linalg.inv(np.linalg.qr(density.precision_rows(minimum) @ tangents, mode="r"))
        return cls(minimum.theta[density.is_free], np.hstack([tangents @ root, normals])[density.is_free])

    @property
    def deviations(self) -> Array:
        """The marginal standard deviations."""
        return np.linalg.norm(self.factor, axis=1)


def first_proposal(density: PosteriorDensity, basins: Sequence[Basin], defence: float, least_defence: float) -> Mixture:
    """The mixture for some minima, of which the fit's is the first.

    `defence` is the share of the defensive components, and `least_defence` what an adaptation has to leave them.
    """
    centre, deviations = basins[0].centre, basins[0].deviations
    warps = Warps(
        np.where(centre - density.lower < _REMOTE * deviations, density.lower, -np.inf),
        np.where(density.upper - centre < _REMOTE * deviations, density.upper, np.inf),
        _LINEAR_RANGE * np.maximum(np.abs(centre), deviations),
    )
    is_logarithm = density.estimation.optimum.least_squares.logarithmic[density.is_free]
    parts = []
    for number, basin in enumerate(basins):
        kinds, means, factors = map(np.array, zip(*_components(warps, basin, is_logarithm), strict=True))
        is_defensive = np.arange(len(means)) >= 2
        each = 1 / is_defensive.sum()
        parts.append(
            Mixture(
                warps,
                shares=np.where(is_defensive, defence * each, (1 - defence) / 2),
                kinds=kinds,
                means=means,
                factors=factors,
                dofs=np.where(is_defensive, _DEFENSIVE_DOF, degrees_of_freedom(len(centre))),
                basins=np.full(len(means), number),
                floors=np.where(is_defensive, least_defence * each, _LAPLACE_FLOOR),
                is_defensive=is_defensive,
            )
        )
    mixture = Mixture.joined(parts)
    return replace(mixture, floors=mixture.floors / len(basins))


def _components(warps: Warps, basin: Basin, is_logarithm: Array) -> list[tuple[Array, Array, Array]]:
    """The kinds, mean and factor of the two forms of Laplace's approximation, and then of the defensive components."""
    size, deviations = len(basin.centre), basin.deviations
    rows = np.linalg.inv(basin.factor / deviations[:, None]) / deviations
    conditional = 1 / np.linalg.norm(rows, axis=0)
    centre = basin.centre.clip(warps.lower + _INSIDE * conditional, warps.upper - _INSIDE * conditional)
    has_sign = ~is_logarithm & (np.abs(centre) > _CLEAR_OF_ZERO * conditional)
    kinds = np.where(warps.is_bounded, UNBOUNDING, np.where(has_sign, LOGARITHMIC, LINEAR))
    mean, log_slopes = (each[kinds, np.arange(size), 0] for each in warps.forward(centre[None]))
    limits = np.where(kinds == LINEAR, np.inf, _WIDEST_LOG)
    factor = np.linalg.inv(np.linalg.qr(np.vstack([rows / np.exp(log_slopes), np.diag(1 / limits)]), mode="r"))
    linear = np.full(size, LINEAR)
    components = [(linear, basin.centre, basin.factor), (kinds, mean, factor), (linear, centre, _WIDER * basin.factor)]
    for k in np.argsort(np.where(is_logarithm, 1, np.abs(centre)) / deviations)[:_MOST_WIDENED]:
        widened, moved, others = np.zeros((size, size)), mean.copy(), np.delete(np.arange(size), k)
        widened[np.ix_(others, others)] = square_factor(factor[others])
        widened[k, k] = min(_WIDER_IN_ONE * np.linalg.norm(factor[k]), limits[k] / 2)
        if warps.is_boxed[k]:
            moved[k], widened[k, k] = 0.0, _BOX_WIDTH
        components.append((kinds, moved, widened))
    return components
