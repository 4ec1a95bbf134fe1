"""Fits mixtures of t distributions to weighted points, by expectation and maximisation (Peel and McLachlan, 2000).

A weight counts independent draws, so the sum of the weights says how many components the points can determine.
"""

from dataclasses import replace

import numpy as np

from mechfit.estimation.uncertainty.sampling.mixture import Mixture, log_sum_exp, square_factor
from mechfit.estimation.uncertainty.sampling.warps import Warps
from mechfit.numerics.casadi_functions import Array

_MOST_COMPONENTS = 8
_DRAWS_PER_UNKNOWN = 8
"""A component is fitted for every so many draws for each number in its mean and covariance."""
_ITERATIONS = 10
"""A proposal need not be the best one, so the iteration does not wait for convergence."""
_RIDGE = 1e-8
"""This share of the covariance of all the points is added to that of a component, which keeps it regular."""
_THINNEST = 1e-10
"""The least singular value of the standardised points."""
_STRETCH = 3.0
"""A scout is this many times as long as the component that it is made from."""
_SCOUT_DOF = 4.0
_MOST_STRETCHED = 8
"""The most coordinates that have a scout of their own."""


def degrees_of_freedom(size: int) -> float:
    """ν for so many coordinates. A fixed one would put ever fewer draws at the distance that a Gaussian's have."""
    return 4.0 + size


def fitted_mixture(
    warps: Warps, kinds: Array, positions: Array, weights: Array, basin: int, random: np.random.Generator
) -> Mixture:
    """A mixture in the coordinates of one set of `kinds`, whose components are marked as those of a `basin`."""
    size, total = positions.shape[1], weights.sum()
    z = warps.forward(positions)[0][kinds, np.arange(size)]
    centre = z @ weights / total
    z -= centre[:, None]
    deviations = np.sqrt(z**2 @ weights / total) + 1e-15 * np.abs(centre) + 1e-300
    z /= deviations[:, None]
    _, lengths, axes = np.linalg.svd(np.linalg.qr((z * np.sqrt(weights / total)).T, mode="r"))
    lengths = np.pad(lengths, (0, size - len(lengths))).clip(min=_THINNEST)
    whitened, root = axes @ z / lengths[:, None], deviations[:, None] * axes.T * lengths

    count = int(np.clip(total / (_DRAWS_PER_UNKNOWN * (size + 1) * (size + 2) / 2), 1, _MOST_COMPONENTS))
    memberships, dof = _clusters(whitened, weights, count, random), degrees_of_freedom(size)
    pulls = np.ones(memberships.shape)
    for _ in range(_ITERATIONS):
        masses = memberships @ weights
        is_kept = masses >= min(size + 1, masses.max())
        masses, counted = masses[is_kept], (memberships * pulls)[is_kept] * weights
        means = counted @ whitened.T / counted.sum(axis=1, keepdims=True)
        centred = whitened - means[:, :, None]
        covariances = (centred * counted[:, None]) @ centred.mT / masses[:, None, None]
        ridges = _RIDGE * (1 + np.trace(covariances, axis1=1, axis2=2))
        factors = np.linalg.cholesky(covariances + ridges[:, None, None] * np.eye(size))
        squares = np.sum((np.linalg.inv(factors) @ centred) ** 2, axis=1)
        logs = (np.log(masses) - np.linalg.slogdet(factors)[1])[:, None] - (dof + size) / 2 * np.log1p(squares / dof)
        memberships, pulls = np.exp(logs - log_sum_exp(logs)), (dof + size) / (dof + squares)
    count = len(masses)
    return Mixture(
        warps,
        shares=masses / masses.sum(),
        kinds=np.tile(kinds, (count, 1)),
        means=centre + means @ root.T,
        factors=root @ factors,
        dofs=np.full(count, dof),
        basins=np.full(count, basin),
        floors=np.zeros(count),
        is_defensive=np.zeros(count, bool),
    )


def scouts_of(fitted: Mixture, positions: Array, weights: Array) -> Mixture:
    """Defensive components that look beyond a mixture which was fitted to these points, and so ends where they do.

    Half of their share is for each component stretched away from the common mean, which follows a valley round a bend.
    The rest is for one component of the whole, stretched along its regression on each of the coordinates with the
    heaviest tails.
    """
    size, mean = positions.shape[1], fitted.shares @ fitted.means
    offsets = fitted.means - mean
    columns = np.concatenate([fitted.factors, offsets[:, :, None]], axis=2) * np.sqrt(fitted.shares)[:, None, None]
    whole = square_factor(np.hstack(list(columns)))
    z = fitted.warps.forward(positions)[0][fitted.kinds[0], np.arange(size)]
    moments = ((z - mean[:, None]) / np.linalg.norm(whole, axis=1, keepdims=True)) ** 4 @ weights
    coordinates = np.argsort(-moments)[:_MOST_STRETCHED]
    factors = np.concatenate([fitted.factors * (1 + 1 / size), np.tile(whole, (len(coordinates), 1, 1))])
    outwards = np.linalg.solve(whole, fitted.factors).mT @ np.linalg.solve(whole, offsets.T).T[:, :, None]
    directions = np.vstack([outwards[:, :, 0], whole[coordinates]])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True) + 1e-300
    count = len(factors)
    return replace(
        fitted,
        shares=np.append(np.full(len(offsets), 0.5 / len(offsets)), np.full(len(coordinates), 0.5 / len(coordinates))),
        kinds=np.tile(fitted.kinds[0], (count, 1)),
        means=np.vstack([fitted.means, np.tile(mean, (len(coordinates), 1))]),
        factors=factors + (_STRETCH - 1) * factors @ directions[:, :, None] * directions[:, None, :],
        dofs=np.full(count, max(_SCOUT_DOF, size)),
        basins=np.full(count, fitted.basins[0]),
        floors=np.zeros(count),
        is_defensive=np.ones(count, bool),
    )


def _clusters(points: Array, weights: Array, count: int, random: np.random.Generator) -> Array:
    """Which of `count` seeds is nearest to each column, as rows of 0 and 1. The seeds are those of k-means++."""
    squares, odds = np.zeros((count, len(weights))), weights
    for k in range(count):
        seed = random.choice(len(weights), p=odds / odds.sum())
        squares[k] = np.sum((points - points[:, [seed]]) ** 2, axis=0)
        odds = weights * (squares[: k + 1].min(axis=0) + 1e-12)
    return (squares.argmin(axis=0) == np.arange(count)[:, None]).astype(float)
