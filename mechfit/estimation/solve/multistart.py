"""Searches from many starts, and the distinct minima that they end in."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mechfit._util.argument_rules import Seed
from mechfit._util.parallel import Workers, repeat
from mechfit.errors import MechfitError
from mechfit.estimation.parameter_map import ParameterMap
from mechfit.estimation.problem import EstimationProblem, EstimationSpec
from mechfit.estimation.solve.driver import solve_estimation
from mechfit.numerics.casadi_functions import Array

_DECADES = 1.5
"""How far the starts spread on a side that has no bound."""
_WIDE_BOUNDS = 30
"""Between positive bounds whose ratio is larger, the starts are spread evenly in the logarithm."""
_SAME_PLACE = 1e-2
"""Two searches ended at one minimum if each parameter differs by at most this share of its size."""
_SAME_LEVEL = 0.01
"""Their values of −2 log posterior must also differ by less than this."""
_PERFECT = 1e-10
"""A sum of squares below this share of the data's is a perfect fit, whose logarithm says nothing."""
_AS_GOOD = 3.84
"""A minimum whose deviance is less fits about as well as the best. It is the 95% point of χ² with one degree."""
_ENOUGH_STARTS = 5
"""With fewer starts it is no surprise if only one reaches the best minimum."""


class _Outcome(NamedTuple):
    """Where one search ended.

    Attributes:
        score: −2 log posterior, by which the minima are ranked.
        rss: The residual sum of squares.
        theta: The estimates, without any parameters of the noise.
        resolution: The difference in each entry of θ that counts as none. It is infinite along a flat direction.
    """

    score: float
    rss: float
    theta: Array
    resolution: Array


def spread_starts(parameter_map: ParameterMap, count: int, seed: Seed) -> Array:
    """`count` rows of θ: the given start, then a Latin hypercube over the bounds or the decades around that start."""
    from scipy.stats import qmc

    shares = qmc.LatinHypercube(len(parameter_map), seed=np.random.default_rng(seed)).random(count - 1)
    starts = np.tile(parameter_map.to_values(parameter_map.start), (count, 1))
    for k, (low, high) in enumerate(parameter_map.bounds):
        start, share = starts[0, k], shares[:, k]
        low = max(low, 0.0) if parameter_map.logarithmic[k] else low
        if np.isfinite(high - low) and low > 0 and high > _WIDE_BOUNDS * low:
            starts[1:, k] = low * (high / low) ** share
        elif np.isfinite(high - low):
            starts[1:, k] = low + (high - low) * (share**2 if low == 0 else share)
        elif start == 0:
            if low >= 0:
                signs = np.ones(count - 1, int)
            elif high <= 0:
                signs = -np.ones(count - 1, int)
            else:
                signs = (-1) ** np.arange(count - 1)
            starts[1:, k] = np.clip(signs * 10 ** (2 * _DECADES * (2 * share - 1)), low, high)
        else:
            near, far = (np.clip(start * 10**side, low, high) for side in (-_DECADES, _DECADES))
            starts[1:, k] = near * (far / near) ** share
    return np.vstack([parameter_map.start, parameter_map.to_theta(starts[1:])])


class _SearchFromStart:
    """The work for one start. Only the specification is sent to another process, which compiles it once."""

    def __init__(self, spec: EstimationSpec) -> None:
        self.spec = spec

    def __getstate__(self) -> dict[str, Any]:
        return {"spec": self.spec}

    @cached_property
    def problem(self) -> EstimationProblem:
        return EstimationProblem(self.spec)

    def __call__(self, item: tuple[int, Array]) -> _Outcome | MechfitError:
        """Search from a numbered start. Only the first, which is the user's, may leave its basin."""
        number, start = item
        try:
            estimation = solve_estimation(self.problem, start, is_solved=number > 0)
        except MechfitError as error:
            return error
        error_model, u, optimum = estimation.error_model, estimation.values, estimation.optimum
        rss = error_model.rss(u)
        score = max(-2 * estimation.log_likelihood, -1e300) + float(np.sum(error_model.priors(u) ** 2))
        resolution = np.where(
            optimum.reduced_hessian.null_space.any(axis=1), np.inf, _SAME_PLACE * optimum.reduced_hessian.sizes
        )
        count = len(self.problem.parameter_map)
        return _Outcome(score, rss, optimum.theta[:count], resolution[:count])


def _grouped(outcomes: list[_Outcome], perfect: float) -> list[list[_Outcome]]:
    """The outcomes, which are sorted by score, in one list for each distinct minimum.

    Sums of squares below `perfect` are level with each other, whatever their scores.
    """
    groups: list[list[_Outcome]] = []
    for outcome in outcomes:
        for group in groups:
            best = group[0]
            is_level = abs(outcome.score - best.score) < _SAME_LEVEL or max(outcome.rss, best.rss) < perfect
            resolution = np.maximum(outcome.resolution, best.resolution)
            if is_level and np.all(np.abs(outcome.theta - best.theta) <= resolution):
                group.append(outcome)
                break
        else:
            groups.append([outcome])
    return groups


def search_all(
    problem: EstimationProblem, count: int, seed: Seed, workers: Workers
) -> tuple[Array, pd.DataFrame, list[str]]:
    """Search from `count` starts, and return the best θ, the table `Fit.minima`, and any cautions."""
    parameter_map = problem.parameter_map
    starts = list(enumerate(spread_starts(parameter_map, count, seed)))
    found = repeat(_SearchFromStart(problem.spec), starts, workers, "Searching")
    solved = sorted((one for one in found if not isinstance(one, Exception)), key=lambda outcome: outcome.score)
    if not solved:
        raise type(found[0])(f"All {count} starts failed. From the first: {found[0]}")
    perfect = _PERFECT * float(np.sum((problem.weights * problem.measured) ** 2))
    minima = _grouped(solved, perfect)
    best = solved[0]
    rows = []
    for group in minima:
        minimum = group[0]
        deviance = 0.0 if minimum.rss < perfect else minimum.score - best.score
        rows.append([minimum.rss, deviance, len(group), *parameter_map.to_values(minimum.theta)])
    cautions = []
    if rivals := sum(deviance < _AS_GOOD for _, deviance, *_ in rows[1:]):
        cautions.append(
            f"{rivals} other {'minimum fits' if rivals == 1 else 'minima fit'} about as well, so the standard errors "
            "tell only part of the story. See `minima`."
        )
    if len(minima[0]) == 1 and len(minima) > 1 + rivals and count >= _ENOUGH_STARTS:
        cautions.append(
            f"Only one of {count} starts reached the best minimum, so there may be a better one. Try more starts."
        )
    table = pd.DataFrame(rows, columns=["rss", "deviance", "starts", *parameter_map.labels]).rename_axis("minimum")
    table.attrs["failed"] = count - len(solved)
    return best.theta, table, cautions
