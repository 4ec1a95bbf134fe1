"""Searches from many starts, and the distinct minima that they end in.

The starts go in waves, each of which knows the best that the earlier ones have reached. So a hopeless start can be
dropped, and later ones can borrow from the best, while the result still does not depend on the number of workers. Each
search is only a descent. The distinct ends are then confirmed as minima, best first, for as long as a budget lasts.
"""

import time
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mechfit._util.argument_rules import Seed
from mechfit._util.budget import OutOfTime, Work, at_most, deadline, keeping, until
from mechfit._util.parallel import Workers, each
from mechfit._util.progress import Progress
from mechfit.errors import MechfitError, SolveError
from mechfit.estimation.history import History
from mechfit.estimation.parameter_map import ParameterMap
from mechfit.estimation.problem import EstimationProblem
from mechfit.estimation.solve.driver import solve_estimation
from mechfit.estimation.solve.scouting import HopelessStart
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
_AS_THE_BEST = 0.2
"""A start has reached the best fit if its deviance is less, which is 0.1 in the log-likelihood."""
_ENOUGH_STARTS = 5
"""With fewer starts it is no surprise if only one reaches the best minimum."""
_WAVE, _WAVES_TO_DOUBLE = 8, 4
"""The starts in a wave at first. Later waves hold a quarter as many as have gone before."""
_BEFORE_BORROWING = 16
"""After this many starts, every other one borrows from the best minimum so far."""
_BORROWED_SHARE = 0.7
"""Such a start takes each parameter from that minimum with this probability."""
_CONFIRMING_SHARE, _LEAST_CONFIRMING = 0.25, 2.0
"""Confirming the ends may take this share of the work of finding them, or so many nominal seconds if that is more."""
_SHARE_OF_TIME = 0.7
"""The starts may use this share of what is left of a time limit, and the best of them has the rest."""


class _Outcome(NamedTuple):
    """Where one search ended.

    Attributes:
        score: −2 log posterior, by which the minima are ranked.
        rss: The residual sum of squares.
        theta: The estimates, without any parameters of the noise.
        resolution: The difference in each entry of θ that counts as none. It is infinite along a flat direction.
        work: What the search took.
        starts: The numbers of the starts that led here.
        is_confirmed: Whether IPOPT has solved the full NLP there.
    """

    score: float
    rss: float
    theta: Array
    resolution: Array
    work: float
    starts: tuple[int, ...]
    is_confirmed: bool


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
    """The work for one start. Only the specification is sent to another process, which compiles it once.

    Attributes:
        history: The iterates of the latest search in this process.
    """

    def __init__(self, problem: EstimationProblem) -> None:
        self.spec, self.history = problem.spec, History(problem)
        vars(self)["problem"] = problem

    def __getstate__(self) -> dict[str, Any]:
        return {"spec": self.spec}

    @cached_property
    def problem(self) -> EstimationProblem:
        return EstimationProblem(self.spec)

    def __call__(self, item: tuple[tuple[int, ...], Array, float | None]) -> _Outcome | MechfitError | None:
        """Search from a start with these numbers, and with the `record` of `solve_estimation`. None if time is up.

        Only the first start, which is the user's, may leave its basin.
        """
        (numbers, start, record), work = item, Work()
        self.history = History(self.problem)
        try:
            estimation = solve_estimation(self.problem, start, self.history, numbers != (0,), record=record)
        except MechfitError as error:
            return error
        except OutOfTime:
            return None
        error_model, u, optimum = estimation.error_model, estimation.values, estimation.optimum
        score = max(-2 * estimation.log_likelihood, -1e300) + float(np.sum(error_model.priors(u) ** 2))
        resolution = np.where(
            optimum.reduced_hessian.null_space.any(axis=1), np.inf, _SAME_PLACE * optimum.reduced_hessian.sizes
        )
        count = len(self.problem.parameter_map)
        return _Outcome(
            score, error_model.rss(u), optimum.theta[:count], resolution[:count], work(), numbers, record is None
        )


def _merged(outcomes: list[_Outcome], perfect: float) -> list[_Outcome]:
    """The best outcome at each distinct minimum, with all the starts that led there, and the best minimum first.

    Sums of squares below `perfect` are level with each other, whatever their scores.
    """
    minima: list[_Outcome] = []
    for outcome in sorted(outcomes, key=lambda outcome: outcome.score):
        for k, best in enumerate(minima):
            is_level = abs(outcome.score - best.score) < _SAME_LEVEL or max(outcome.rss, best.rss) < perfect
            resolution = np.maximum(outcome.resolution, best.resolution)
            if is_level and np.all(np.abs(outcome.theta - best.theta) <= resolution):
                minima[k] = best._replace(
                    starts=best.starts + outcome.starts, is_confirmed=best.is_confirmed or outcome.is_confirmed
                )
                break
        else:
            minima.append(outcome)
    return minima


def _is_borrowing(number: int) -> bool:
    return number >= _BEFORE_BORROWING and number % 2 == 1


def _early_deadline() -> float:
    return time.time() + _SHARE_OF_TIME * (deadline() - time.time())


class Multistart:
    """A search from `count` starts."""

    def __init__(self, problem: EstimationProblem, count: int, seed: Seed, workers: Workers) -> None:
        self._table, self._workers, self._search = problem.parameter_map, workers, _SearchFromStart(problem)
        self._random = np.random.default_rng(seed)
        self._starts = spread_starts(self._table, count, self._random)
        self._perfect = _PERFECT * float(np.sum((problem.weights * problem.measured) ** 2))
        self._ends: list[_Outcome] = []
        self._failures: dict[int, MechfitError] = {}

    def run(self) -> tuple[Array, pd.DataFrame, list[str]]:
        """The best θ, the table `Fit.minima`, and any cautions."""
        with keeping(self._best_so_far), Progress("Searching", len(self._starts)) as progress:
            with until(_early_deadline()):
                self._scout(progress)
            minima = self._confirmed()
            if not minima:
                if len(self._failures) < len(self._starts):
                    raise OutOfTime
                first = self._failures[0]
                raise type(first)(f"All {len(self._starts)} starts failed. From the first: {first}")
        return minima[0].theta, (table := self._as_table(minima)), self._cautions(table)

    def _best_so_far(self) -> pd.Series:
        latest = self._search.history.best()
        best = min(self._ends, key=lambda end: end.score, default=None)
        if best is None or latest["objective"] < best.rss:
            return latest
        return pd.Series([*self._table.to_values(best.theta), best.rss], latest.index, name="best")

    def _scout(self, progress: Progress) -> None:
        """Descend from all the starts, or from as many as there is time for."""
        first = 0
        while first < len(self._starts) and time.time() < deadline():
            numbers = range(first, min(first + max(_WAVE, first // _WAVES_TO_DOUBLE), len(self._starts)))
            best = min(self._ends, key=lambda end: end.score, default=None)
            for k in filter(_is_borrowing, numbers) if best else ():
                is_borrowed = self._random.random(len(self._table)) < _BORROWED_SHARE
                is_borrowed[self._random.integers(len(is_borrowed))] = False
                self._starts[k, is_borrowed] = best.theta[is_borrowed]  # type: ignore[union-attr]
            items = [((k,), self._starts[k], (best.score if best else np.inf) if k else None) for k in numbers]
            for k, outcome in zip(numbers, each(self._search, items, self._workers), strict=True):
                if isinstance(outcome, _Outcome):
                    self._ends.append(outcome)
                elif outcome is not None:
                    self._failures[k] = outcome
                progress.advance()
            first = numbers.stop

    def _confirmed(self) -> list[_Outcome]:
        """The distinct minima. The best is always a confirmed one, and the worst may be only the ends of descents."""
        ends = _merged(self._ends, self._perfect)
        minima: list[_Outcome] = []
        budget = max(_LEAST_CONFIRMING, _CONFIRMING_SHARE * sum(end.work for end in self._ends))
        early = _early_deadline()
        for end in ends:
            is_needed = not minima or end.score < min(minimum.score for minimum in minima) - _SAME_LEVEL
            work, outcome = Work(), None
            if not end.is_confirmed and (is_needed or (budget > 0 and time.time() < early)):
                limits = (np.inf, np.inf) if is_needed else (budget / 2, early)
                with suppress(SolveError), at_most(limits[0]), until(limits[1]):
                    outcome = self._search(((-1, *end.starts), end.theta, None))
            budget -= work()
            if isinstance(outcome, MechfitError):
                self._failures |= dict.fromkeys(end.starts, outcome)
            else:
                minima.append(outcome._replace(starts=end.starts) if outcome else end)
        return _merged(minima, self._perfect)

    def _as_table(self, minima: list[_Outcome]) -> pd.DataFrame:
        """`Fit.minima`. Its `attrs` count the starts that `failed`, and list the deviances of those `dropped`.

        `independent` is the number of the starts that borrowed nothing, and `hits` of those that fit as well as the
        best. `unconfirmed` lists the rows that are only the ends of descents.
        """
        deviances = [0.0 if each.rss < self._perfect else max(each.score - minima[0].score, 0.0) for each in minima]
        rows = [
            [minimum.rss, deviance, len(minimum.starts), *self._table.to_values(minimum.theta)]
            for minimum, deviance in zip(minima, deviances, strict=True)
        ]
        table = pd.DataFrame(rows, columns=["rss", "deviance", "starts", *self._table.labels]).rename_axis("minimum")
        tried = [*self._failures, *(k for minimum in minima for k in minimum.starts)]
        best = [
            k for each, deviance in zip(minima, deviances, strict=True) if deviance < _AS_THE_BEST for k in each.starts
        ]
        table.attrs = {
            "failed": len(self._failures),
            "dropped": sorted(
                each.score - minima[0].score for each in self._failures.values() if isinstance(each, HopelessStart)
            ),
            "unconfirmed": [row for row, minimum in enumerate(minima) if not minimum.is_confirmed],
            "independent": sum(not _is_borrowing(k) for k in tried),
            "hits": sum(not _is_borrowing(k) for k in best),
        }
        return table

    def _cautions(self, table: pd.DataFrame) -> list[str]:
        deviances, counts = table.iloc[:, 1], table.iloc[:, 2]
        cautions, tried = [], counts.sum() + table.attrs["failed"]
        if tried < len(self._starts):
            cautions.append(f"The time_limit allowed only {tried} of the {len(self._starts)} starts.")
        if rivals := int((deviances.iloc[1:] < _AS_GOOD).sum()):
            cautions.append(
                f"{rivals} other {'minimum fits' if rivals == 1 else 'minima fit'} about as well, so the standard "
                "errors tell only part of the story. See `minima`."
            )
        has_worse = len(table) > 1 + rivals or table.attrs["dropped"]
        if counts[deviances < _AS_THE_BEST].sum() == 1 and has_worse and tried >= _ENOUGH_STARTS:
            cautions.append(
                f"Only one of {tried} starts reached the best minimum, so there may be a better one. Try more starts."
            )
        return cautions
