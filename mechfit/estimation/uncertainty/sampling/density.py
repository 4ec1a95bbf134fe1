"""The posterior density of a fit at many positions at once.

It sees the model only through `EstimationSolution.at`, and the noise only through `ErrorModel.log_posterior`.
"""

import math
from typing import NamedTuple

import numpy as np

from mechfit._util.progress import pulse
from mechfit.estimation.solve.driver import EstimationSolution
from mechfit.estimation.uncertainty.sampling.surface import Surface
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.nlp.levenberg_marquardt import Iterate

_FURTHEST = 1e12
"""The density is zero beyond this many times a parameter's size, so that an improper posterior cannot overflow."""
_FLAT_WIDTH, _FLAT_LOG_WIDTH = 10.0, 3.0
"""The first guess of the width along a direction that the data leave open: in sizes, and for a logarithm."""
_TOUCHING = 1e-5
"""A minimum within this share of a parameter's size from a bound or a limit rests against it."""
_NUMBERS_AT_ONCE, _MOST_ROWS = 1_000_000, 2000
"""The entries of u, and the rows, that are evaluated together. They bound the memory in use."""
_CHEAP_BATCH = 200
"""A model is cheap if its evaluator takes at least this many θ at once."""


class Evaluated(NamedTuple):
    """The posterior at some positions, with a row or an entry for each.

    Attributes:
        thetas: All of θ, on the surface of any equations.
        log_densities: The log density of the position, up to a constant. It is −∞ where θ is infeasible, or the model
            cannot be solved.
        rss: The weighted sum of squares.
    """

    thetas: Array
    log_densities: Array
    rss: Array


class PosteriorDensity:
    """The posterior of a solved estimation problem.

    Attributes:
        is_free: Which entries of θ make up a position.
        surface: That of the equations among the parameters, of which there may be none.
        lower, upper: The bounds of a position. Those of a parameter in an equation apply only after its projection.
        is_cheap: Whether thousands of evaluations cost little. It follows from the structure, and not from a clock.
    """

    def __init__(self, estimation: EstimationSolution, dof: int) -> None:
        self.estimation, optimum, problem = estimation, estimation.optimum, estimation.problem
        self._variance = estimation.error_model.variance(estimation.values, dof)
        self._feasible_set = feasible_set = optimum.least_squares.feasible_set
        self.is_free = feasible_set.lower < feasible_set.upper
        self.logarithmic = np.zeros(len(self.is_free), bool)
        self.logarithmic[: len(problem.parameter_map)] = problem.parameter_map.logarithmic
        self._has_jacobian = self.logarithmic.copy()
        """For each entry of θ, whether it is a logarithm, and its prior is not already a density of that."""
        for k, prior in enumerate(problem.parameter_map.distributions):
            self._has_jacobian[k] &= not (prior and prior.has_mode_in_logarithm)
        sizes = optimum.iterate.sizes
        root = np.linalg.inv(np.linalg.qr(self.precision_rows(optimum.iterate), mode="r"))
        scales = np.minimum(np.linalg.norm(root, axis=1), sizes) * self.is_free
        self.surface = Surface(feasible_set, optimum.theta, scales, self.logarithmic)
        is_projected = np.isin(np.arange(len(sizes)), self.surface.involved)
        self.lower = np.where(is_projected, -np.inf, feasible_set.lower)[self.is_free]
        self.upper = np.where(is_projected, np.inf, feasible_set.upper)[self.is_free]
        reach = _FURTHEST * sizes
        self._least = np.where(np.isfinite(feasible_set.lower), feasible_set.lower, optimum.theta - reach)
        reach[self.logarithmic] = math.log(_FURTHEST)
        self._most = np.where(np.isfinite(feasible_set.upper), feasible_set.upper, optimum.theta + reach)
        self.is_cheap = (
            not len(problem.latent)
            and not problem.bound_model.equations.field_columns
            and estimation.evaluator.batch_size >= _CHEAP_BATCH
        )

    def precision_rows(self, minimum: Iterate) -> Array:
        """Rows R over θ, such that RᵀR is about the precision of the posterior at a minimum, without the equations.

        It is the Gauss–Newton matrix, with an added precision for each parameter. That keeps the variance finite along
        a direction that the data leave open. Where the minimum presses against a bound or an inequality, the density
        falls off exponentially, at the rate of the Lagrange multiplier.
        """
        feasible_set, theta, sizes = self._feasible_set, minimum.theta, minimum.sizes
        widths = np.where(minimum.least_squares.logarithmic, _FLAT_LOG_WIDTH, _FLAT_WIDTH * sizes)
        widths = np.where(self.is_free, np.minimum(widths, (feasible_set.upper - feasible_set.lower) / 3), sizes)
        is_on_bound = np.minimum(theta - feasible_set.lower, feasible_set.upper - theta) <= _TOUCHING * sizes
        normals = feasible_set.limits.jacobian(theta).toarray()
        is_active = feasible_set.limits(theta) >= -_TOUCHING * np.abs(normals) @ sizes
        normals, gradient = normals[is_active], minimum.gradient / self._variance
        multipliers = np.linalg.lstsq((normals * sizes).T[~is_on_bound], -(gradient * sizes)[~is_on_bound])[0]
        slopes = np.abs(gradient + multipliers @ normals) * is_on_bound
        of_inequalities = (multipliers[:, None] * normals)[~feasible_set.is_equality[is_active]]
        of_data = np.nan_to_num(minimum.jacobian, posinf=0, neginf=0) * self.is_free / math.sqrt(self._variance)
        return np.vstack([of_data, of_inequalities * self.is_free, np.diag(1 / widths + np.nan_to_num(slopes))])

    def __call__(self, positions: Array) -> Evaluated:
        """The posterior at each row of `positions`."""
        size = int(np.clip(_NUMBERS_AT_ONCE // len(self.estimation.values), 1, _MOST_ROWS))
        parts = [self._evaluated(positions[first : first + size]) for first in range(0, len(positions), size)]
        return Evaluated(*map(np.concatenate, zip(*parts, strict=True)))

    def _evaluated(self, positions: Array) -> Evaluated:
        pulse()
        estimation, feasible_set = self.estimation, self._feasible_set
        points = np.tile(estimation.optimum.theta, (len(positions), 1))
        points[:, self.is_free] = positions
        thetas, logs = self.surface.project(points)
        is_feasible = np.all(((thetas > self._least) & (thetas < self._most))[:, self.is_free], axis=1)
        is_feasible &= np.all(feasible_set.limits.terms_at_rows(thetas)[:, ~feasible_set.is_equality] <= 0, axis=1)
        # A cheap model is solved at its estimates in the other rows, since a batch of a new size has to be set up.
        is_solved, rss = is_feasible | self.is_cheap, np.full(len(thetas), np.nan)
        if is_feasible.any():
            us, additions = estimation.at(np.where(is_feasible[:, None], thetas, estimation.optimum.theta)[is_solved])
            error_model, objective = estimation.error_model, estimation.optimum.least_squares.objective
            logs[is_solved] += error_model.log_posterior(us, objective, self._variance) - additions / 2
            rss[is_solved] = np.sum(error_model.deviations(us) ** 2, axis=1)
        # The prior is flat in the user's units, so a parameter with log=True brings the Jacobian e^θ.
        logs += thetas[:, self._has_jacobian].sum(axis=1)
        return Evaluated(thetas, np.where(is_feasible & np.isfinite(logs), logs, -np.inf), rss)
