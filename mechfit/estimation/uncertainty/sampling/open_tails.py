"""Finds the parameters along which a posterior cannot be normalised.

Under a flat prior, a likelihood that levels off, as it does when a step becomes instantaneous, has infinite mass. Chains
may never get there, and may look converged. So the density is probed further and further beyond the draws, for as long
as it stays high enough to matter. A plateau far below the peak is not reported: nearly every kinetic model has one, and
no bounds of a sensible width would give it any weight.
"""

import math

import numpy as np

from mechfit.estimation.uncertainty.sampling.chains import Points
from mechfit.estimation.uncertainty.sampling.density import PosteriorDensity
from mechfit.numerics.casadi_functions import Array

_LOWEST = math.log(1e-5)
"""A plateau at this share of the usual density holds 1% of the mass within a thousand times the posterior's width."""
_GROWTH, _PROBES = 4.0, 7
"""Each probe is this many times as far as the one before, and a tail is open if so many stay high."""
_RUNAWAY = 1e8
"""It is also open if a draw is this many times the parameter's size from its estimate."""


def open_tails(density: PosteriorDensity, draws: Points) -> Array:
    """For each of the model's parameters, whether the posterior seems to have infinite mass towards an open side."""
    optimum, table = density.estimation.optimum, density.estimation.problem.parameter_map
    is_open = np.zeros(len(table), bool)
    usual, centre = np.median(draws.log_densities), np.median(draws.positions, axis=0)
    for place, k in enumerate(np.flatnonzero(density.is_free[: len(table)])):
        for sign, bound in ((-1, table.lower[k]), (1, table.upper[k])):
            if math.isfinite(bound) or (table.logarithmic[k] and sign < 0):
                continue
            furthest = draws.positions[np.argmax(sign * draws.positions[:, place])]
            runaway = math.log(_RUNAWAY) if table.logarithmic[k] else _RUNAWAY * optimum.iterate.sizes[k]
            is_open[k] |= sign * (furthest[place] - optimum.theta[k]) > runaway or _stays_high(
                density, centre, furthest, place, usual
            )
    return is_open


def _stays_high(density: PosteriorDensity, centre: Array, furthest: Array, place: int, usual: float) -> bool:
    """Whether the density stays high beyond the `furthest` draw in one coordinate.

    That coordinate moves alone, from the centre and from that draw, and together with the others along the line through
    both. The steps are in the user's units, in which the prior is flat.
    """
    is_logarithm = density.logarithmic[density.is_free]
    near, far = (np.where(is_logarithm, np.exp(each), each) for each in (centre, furthest))
    for factor in _GROWTH ** np.arange(1, _PROBES + 1):
        probes = np.array([near, far, near + factor * (far - near)])
        probes[:, place] = probes[-1, place]
        probes = np.where(is_logarithm, np.log(probes), probes)
        jacobians = (probes - centre)[:, is_logarithm].sum(axis=1)
        if not np.any(density(probes).log_densities - jacobians > usual + _LOWEST):
            return False
    return bool(far[place] != near[place])
