"""Profile likelihoods, as the profile t functions of Bates and Watts.

One parameter θₖ is held at a series of values, and the others are fitted again. For least squares, with S the least sum
of squares there, Ŝ that of the fit, and s² the variance of a residual,

    τ(θₖ) = sign(θₖ − θ̂ₖ) √((S − Ŝ) / s²).

τ² is an F statistic, or a χ² where sigma is known. The confidence limits are where |τ| reaches Student's t, which is
called the threshold here. In a linear model τ would be linear in θₖ, so the steps are chosen to be even in τ.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from mechfit._util.argument_rules import confidence, name_list, worker_pool
from mechfit._util.checked_calls import checked
from mechfit._util.computing import computing
from mechfit._util.parallel import Workers, repeat
from mechfit.errors import DataError, ModelError, SolveError, listing, suggestion
from mechfit.estimation.fit import Fit
from mechfit.estimation.uncertainty.other_minima import minima_text, other_minima, solved_at
from mechfit.estimation.uncertainty.parameter_draws import intervals_text
from mechfit.estimation.uncertainty.refit_task import RefitTask, fit_with_model, require_noise
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.evaluator import Evaluation
from mechfit.results import Block, Result, Table
from mechfit.simulation.parameter_table import ParameterTable

_OVERSHOOT = 1.4
"""How far past the threshold a curve goes, which lets a 95% profile give 99% limits too."""
_UNBOUNDED = 1e8
"""A change of this many times a parameter's scale counts as unbounded. For log=True it is a factor of its square."""
_DISTANT = 10
"""Beyond this many times its scale a parameter is far from its estimate, and a level profile there counts as open."""
_LEVEL_RISE = 0.02
"""A profile is level if its last two steps together changed τ by less than this share of the rise meant for one."""
_MOST_POINTS = 80
"""The most points on one side. It bounds the cost of a profile that neither closes nor levels off."""
_MOST_RETRIES = 12
"""A side is given up after this many steps had to be taken again, because a refit failed or τ jumped."""

_STEPS_TO_THRESHOLD = 4
"""Each step is meant to raise τ by the threshold over this number."""
_LONGEST_FIRST_STEP = 0.3
"""As a share of the parameter's scale. A large standard error says little about the shape of the profile."""
_BLIND_FIRST_STEP = 0.02
"""The first step, as a share of the parameter's scale, where there is no standard error to go by."""
_JUMP = 3
"""A step that changes τ by this many times the rise meant is shortened: the other parameters may have lagged behind."""
_MOST_JUMP_RETRIES = 8
"""After this many retries on a side, a jump in τ is taken to be real."""
_MOST_SHORTENING = 10
"""A step is cut by at most this factor after a jump, whose size says little about the slope before it."""
_GROWTH = 1.6
"""The most that a step grows from one point to the next."""
_DISTANT_GROWTH = 4.0
"""The same far from the estimate on a linear scale, where many decades remain to be covered."""
_FALL = 0.1
"""τ is falling, towards another minimum, if a step lowers it by this share of the rise meant."""
_FALLING_GROWTH = 0.7
"""The steps then shrink by at least this factor, so that they do not leap over that minimum."""

_MOST_SECANT_STEPS = 25
_LIMIT_TOLERANCE = 5e-7
"""The relative error in τ to which a confidence limit is located."""
_CROSSING_TOLERANCE = 1e-6
"""τ counts as at the threshold within this relative distance. It exceeds `_LIMIT_TOLERANCE`, so a limit found does."""
_BETTER_STATISTIC = -1e-3
"""A refit whose statistic is below this beats the fit. The margin allows for the error of the solves."""
_OTHER_VALLEY = 0.2
"""A curve whose |τ| at another minimum's value is this much above that minimum's has followed another valley."""

_CURVE_COLUMNS = ("parameter", "value", "statistic", "tau", "rss")
"""The columns of `Profile.curves` that come before the estimates."""
_SIDES = {"lower": -1, "upper": 1}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Profile(Result):
    """The profile likelihoods of a fit's parameters, as `profile` returns them.

    Attributes:
        fit: The fit that was profiled.
        level: The confidence level to which the profiles were followed.
        curves: A row for each refit: the `parameter` held, its `value`, the F or χ² `statistic`, its signed
            root `tau`, the `rss`, and all the estimates there.
        ends: How the `lower` and the `upper` side of each parameter ended: `"closed"` if it reached the threshold,
            `"open"` if it never does, `"bound"` if it met the parameter's bound first, or `"failed"`.
        better: Estimates that beat the fit, if any were met on the way, and otherwise None.
        warnings: The reasons to doubt the result.
    """

    title = "Profile likelihood"
    fit: Fit
    level: float
    curves: pd.DataFrame
    ends: pd.DataFrame
    better: pd.Series | None
    _beyond: pd.DataFrame
    """For each side, the limit to report if the curve does not reach the threshold: a bound, an infinity or NaN."""

    @checked(level=confidence)
    def intervals(self, level: float | None = None) -> pd.DataFrame:
        """The confidence intervals, read from the curves.

        Args:
            level: The confidence level. By default, that of the profile. The curves go somewhat past that, so a 95%
                profile usually gives 99% limits too.

        Returns:
            A table of `lower` and `upper` limits, with a row for each parameter. An open side is infinite, one that
            ends at a bound is that bound, and one that failed is NaN.

        Raises:
            DataError: A curve was not followed far enough for this level.
        """
        thresholds = self.fit._quantiles(self.level if level is None else level)
        limits = self._beyond.copy()
        for name, curve in self.curves.groupby("parameter", sort=False):
            for side, sign in _SIDES.items():
                outwards = curve[sign * (curve["value"] - self.fit.estimates[name]) >= 0].iloc[::sign]
                taus = np.sqrt(outwards["statistic"].clip(lower=0).to_numpy())
                limit = _crossing(outwards["value"].to_numpy(), taus, thresholds[name])
                if limit is not None:
                    limits.loc[name, side] = limit
                elif self.ends.loc[name, side] == "closed" and np.isnan(limits.loc[name, side]):
                    raise DataError(
                        f"The profile of '{name}' stops short of that level. Run profile with level={level}."
                    )
        return limits

    def headline(self) -> str:
        """The intervals of the first parameters, in a sentence."""
        return f"At {100 * self.level:g}% confidence: {intervals_text(self.intervals())}."

    def blocks(self) -> list[Block]:
        """The body of the summary: the intervals beside the linearised ones, and the threshold."""
        limits = self.intervals()
        linearised = self.fit.intervals(self.level).loc[self.ends.index]
        words = {"open": "open", "bound": "at its bound", "failed": "not found"}
        notes = [
            "; ".join(f"{side} side {words[end]}" for side, end in row.items() if end != "closed")
            for _, row in self.ends.iterrows()
        ]
        table = pd.concat(
            [self.fit.estimates[limits.index], limits, linearised.add_prefix("linearised ")], axis=1
        ).rename_axis("parameter")
        distribution = "χ²(1)" if self.fit.sigma_is_known else f"F(1, {self.fit.dof})"
        threshold = f"The threshold is {distribution} = {self.fit.quantile(self.level) ** 2:.4g}."
        if self.fit._sizes is not None:
            squares = self.fit._quantiles(self.level)[limits.index] ** 2
            threshold = f"The thresholds are {', '.join(f'{value:.4g} for {name}' for name, value in squares.items())}."
        return [Table("", table.assign(note=notes) if any(notes) else table, 5), threshold]


def _crossing(values: Array, taus: Array, threshold: float) -> float | None:
    """The value at which |τ| first reaches the threshold, or None. The points run outwards from the estimate.

    The value is interpolated in τ by a monotone cubic through up to four points, or by a line if τ does not rise
    through them.
    """
    from scipy.interpolate import PchipInterpolator

    reached = np.flatnonzero(taus >= threshold * (1 - _CROSSING_TOLERANCE))
    if not len(reached):
        return None
    first = int(reached[0])
    window = range(max(first - 2, 0), min(first + 2, len(taus)))
    nodes = [k for k in window if k == first or (k < first) == (taus[k] < taus[first])]
    if not np.all(np.diff(taus[nodes]) > 0):
        nodes = [first - 1, first]
    if len(nodes) == 1:
        return float(values[first])
    return float(PchipInterpolator(taus[nodes], values[nodes])(threshold))


class _ProfilePoint(NamedTuple):
    """A refit with one entry of θ held at `value`: its F or χ² statistic, and the model at its minimum."""

    value: float
    statistic: float
    evaluation: Evaluation

    @property
    def tau(self) -> float:
        """|τ|, which is zero for a refit that beats the fit."""
        return math.sqrt(max(self.statistic, 0.0))


class _Refit(NamedTuple):
    """A point of a profile as it is reported, with all the estimates in the user's units."""

    statistic: float
    rss: float
    estimates: Array


class _Side(NamedTuple):
    """One side of one parameter's profile. `end` and `beyond` are its entries in `Profile.ends` and `_beyond`."""

    refits: list[_Refit]
    end: str
    beyond: float


class _ProfileTracer(RefitTask):
    """Follows one side of one parameter's profile. k is the parameter's place in θ, and `sign` the direction, ±1."""

    def __init__(self, fit: Fit, thresholds: Array) -> None:
        super().__init__(fit)
        self.thresholds = thresholds

    def __call__(self, item: tuple[int, int]) -> _Side:
        k, sign = item
        estimation = self.estimation
        parameter_map = estimation.problem.parameter_map
        points, end = self._trace_outwards(k, sign)
        first_outside = next((j for j, point in enumerate(points) if point.tau >= self.thresholds[k]), None)
        if first_outside is not None:
            limit = self._locate_limit(k, points[first_outside - 1], points[first_outside])
            if limit is not None:
                points.append(limit)
        refits = [
            _Refit(
                point.statistic,
                estimation.error_model.rss(point.evaluation.values),
                parameter_map.to_values(point.evaluation.theta),
            )
            for point in points[1:]
        ]
        bound = parameter_map.bounds[k, 1 if sign > 0 else 0]
        if end in ("closed", "failed"):
            beyond = math.nan
        elif parameter_map.logarithmic[k]:
            beyond = max(bound, 0.0)
        else:
            beyond = bound
        if first_outside is not None:
            end = "closed"
        elif end == "open" and math.isfinite(bound) and beyond == bound:
            end = "bound"
        return _Side(refits, end, beyond)

    def _refit_at(self, k: int, value: float, near: _ProfilePoint, other: _ProfilePoint | None) -> _ProfilePoint:
        """Hold θₖ at `value` and fit the rest.

        The start is the better of two: the point `near`, and the line through that and the `other` point.
        """
        estimation = self.estimation
        problem = estimation.optimum.least_squares
        lower, upper = problem.feasible_set.lower.copy(), problem.feasible_set.upper.copy()
        lower[k] = upper[k] = value
        held = replace(problem, feasible_set=replace(problem.feasible_set, lower=lower, upper=upper))
        theta = near.evaluation.theta
        guesses = [theta]
        if other is not None:
            on_line = theta + (theta - other.evaluation.theta) * (value - near.value) / (near.value - other.value)
            guesses = [on_line, theta]
        starts = []
        for guess in guesses:
            try:
                within = np.append(np.clip(guess[: len(lower)], lower, upper), guess[len(lower) :])
                starts.append(held.iterate(estimation.evaluator.at(within, near.evaluation)))
            except (SolveError, ModelError):
                continue
        if not starts:
            raise SolveError("The model cannot be solved there.")
        minimum = estimation.evaluator.refit(held, min(starts, key=lambda start: start.cost).evaluation)
        cost_rise = held.iterate(minimum).cost - estimation.optimum.iterate.cost
        if self.fit._sizes is None:
            statistic = estimation.error_model.statistic(np.array(cost_rise), estimation.values, self.fit.dof)
        else:  # an F, in the units of the fit's own variance
            size, dof, factor, ratio = self.fit._sizes.iloc[k]
            statistic = ratio * dof / factor * np.expm1(cost_rise / size)
        return _ProfilePoint(value, float(statistic), minimum)

    def _trace_outwards(self, k: int, sign: int) -> tuple[list[_ProfilePoint], str]:
        """Step away from the estimate. Return the points, of which the first is the fit, and how the side ended."""
        optimum, parameter_map = self.estimation.optimum, self.estimation.problem.parameter_map
        is_logarithmic = parameter_map.logarithmic[k]
        estimate = optimum.theta[k]
        scale = optimum.reduced_hessian.sizes[k]
        bound = (parameter_map.upper if sign > 0 else parameter_map.lower)[k]
        unbounded = math.log(_UNBOUNDED) * 2 if is_logarithmic else _UNBOUNDED * scale
        target_rise = self.thresholds[k] / _STEPS_TO_THRESHOLD
        std_error = self.fit.std_errors.iloc[k] / (self.fit.estimates.iloc[k] if is_logarithmic else 1.0)
        if 0 < std_error < math.inf:
            step = min(target_rise * std_error, _LONGEST_FIRST_STEP * scale)
        else:
            step = _BLIND_FIRST_STEP * scale

        points = [_ProfilePoint(estimate, 0.0, self.estimation.evaluator.centre)]
        retries = 0
        while len(points) < _MOST_POINTS and retries < _MOST_RETRIES:
            last = points[-1]
            if last.tau >= _OVERSHOOT * self.thresholds[k]:
                return points, "closed"
            if last.value == bound:
                return points, "bound"
            if abs(last.value - estimate) >= unbounded:
                return points, "open"
            value = bound if sign * (bound - last.value) <= step else last.value + sign * step
            step = abs(value - last.value)
            try:
                point = self._refit_at(k, value, last, points[-2] if len(points) > 1 else None)
            except (SolveError, ModelError):
                step /= 4
                retries += 1
                continue
            rise = abs(point.tau - last.tau)
            if rise > _JUMP * target_rise and retries < _MOST_JUMP_RETRIES:
                step /= min(max(rise / target_rise, _JUMP), _MOST_SHORTENING)
                retries += 1
                continue
            points.append(point)
            if point.tau < last.tau - _FALL * target_rise:
                most_growth = _FALLING_GROWTH
            elif abs(value - estimate) > _DISTANT * scale and not is_logarithmic:
                most_growth = _DISTANT_GROWTH
            else:
                most_growth = _GROWTH
            step *= min(target_rise / max(rise, 1e-12), most_growth)

        is_level = (
            len(points) > 3
            and abs(points[-1].value - estimate) > _DISTANT * scale
            and abs(points[-1].tau - points[-3].tau) < _LEVEL_RISE * target_rise
        )
        if is_level:
            return points, "open"
        return points, "closed" if points[-1].tau >= self.thresholds[k] else "failed"

    def _locate_limit(self, k: int, inside: _ProfilePoint, outside: _ProfilePoint) -> _ProfilePoint | None:
        """The point at the threshold, or None if a refit fails. Secant steps that leave the bracket are bisections."""
        older, newer = inside, outside
        for _ in range(_MOST_SECANT_STEPS):
            slope = (newer.tau - older.tau) / (newer.value - older.value)
            value = newer.value + (self.thresholds[k] - newer.tau) / slope if slope else math.nan
            if not min(inside.value, outside.value) < value < max(inside.value, outside.value):
                value = (inside.value + outside.value) / 2
            try:
                older, newer = newer, self._refit_at(k, value, inside, outside)
            except (SolveError, ModelError):
                return None
            if newer.tau < self.thresholds[k]:
                inside = newer
            else:
                outside = newer
            if abs(newer.tau / self.thresholds[k] - 1) < _LIMIT_TOLERANCE or older.value == newer.value:
                break
        return newer


def parameter_indices(table: ParameterTable, names: Iterable[str] | None) -> list[int]:
    """The places in the table of the named parameters, or of all. A bare name means its members in all experiments."""
    if names is None:
        return list(range(len(table)))
    indices = []
    for name in names:
        matches = [
            k for k, record in enumerate(table) if name in (record.label, record.name, record.name.partition("[")[0])
        ]
        if not matches:
            raise DataError(f"'{name}' is not a parameter of the fit. {suggestion(str(name), table.labels)}")
        indices += matches
    if not indices:
        raise DataError("Name at least one parameter.")
    return list(dict.fromkeys(indices))


@checked(fit=fit_with_model, names=name_list, level=confidence, workers=worker_pool)
def profile(
    fit: Fit, names: str | Iterable[str] | None = None, level: float = 0.95, *, workers: Workers = None
) -> Profile:
    """Find confidence intervals by profile likelihood, which does not assume that the model is linear.

    Each parameter in turn is moved away from its estimate while the others are fitted again, until the fit is
    significantly worse.

    Args:
        fit: The result of `estimate`.
        names: The parameters to profile. By default, all. A bare name means all its members, in all experiments.
        level: The confidence level.
        workers: A number of processes, or an executor. The result does not depend on it.

    Returns:
        A `Profile`, with the limits in `intervals()` and every refit in `curves`. There is a warning if a side is open
        or cannot be followed, if a better optimum than the fit turns up, or if the intervals leave out a minimum in
        `fit.minima` that the data allow.

    Raises:
        DataError: A name is not a parameter of the fit, or the fit does not show the size of the noise.
        ModelError: The fit was loaded without its model.

    Examples:
        The mean of these measurements is 0.37 ± 0.02, so the limits of k1 are −ln(0.37 ± 1.96 · 0.02)/2.

        >>> import mechfit as mf
        >>> run = mf.Experiment({"t": [2] * 4, "A": [0.33, 0.35, 0.39, 0.41]}, initial={"A": 1}, sigma=0.04)
        >>> fit = mf.estimate(mf.reactors.batch(["A -> B"]), run, ["k1"])
        >>> mf.profile(fit).intervals().loc["k1"].round(3).tolist()
        [0.447, 0.553]
    """
    require_noise(fit, "profile")
    labels = fit.estimates.index
    indices = parameter_indices(fit._table, names)
    items = [(k, sign) for k in indices for sign in _SIDES.values()]
    tracer = _ProfileTracer(fit, fit._quantiles(level).to_numpy())
    traced = repeat(tracer, items, workers, "Profiling")
    sides: dict[tuple[int, int], _Side] = dict(zip(items, traced, strict=True))
    curves = _curves(fit, indices, sides)
    pairs = [[sides[k, sign] for sign in _SIDES.values()] for k in indices]
    ends = pd.DataFrame([[side.end for side in pair] for pair in pairs], labels[indices], list(_SIDES))
    beyond = pd.DataFrame([[side.beyond for side in pair] for pair in pairs], labels[indices], list(_SIDES))
    best = curves.iloc[int(curves["statistic"].argmin())]
    better = None
    if best["statistic"] < _BETTER_STATISTIC:
        better = pd.Series(best.iloc[len(_CURVE_COLUMNS) :].tolist(), labels)
    result = Profile(
        fit=fit,
        level=level,
        curves=curves,
        ends=ends,
        better=better,
        _beyond=beyond,
        warnings=(*_cautions(fit, ends, None if better is None else best), *_minima_cautions(tracer, indices, curves)),
    )
    result.announce()
    return result


def _curves(fit: Fit, indices: list[int], sides: Mapping[tuple[int, int], _Side]) -> pd.DataFrame:
    """The table `Profile.curves`: for each parameter, the fit and the refits of both sides, in order of its value."""
    labels = fit.estimates.index
    rows = []
    for k in indices:
        refits = [_Refit(0.0, fit.rss, fit.estimates.to_numpy()), *sides[k, -1].refits, *sides[k, 1].refits]
        for statistic, rss, estimates in sorted(refits, key=lambda refit: refit.estimates[k]):
            tau = math.copysign(math.sqrt(max(statistic, 0.0)), estimates[k] - fit.estimates.iloc[k])
            rows.append([labels[k], estimates[k], statistic, tau, rss, *estimates])
    estimate_columns = [f"{label} (estimate)" if label in _CURVE_COLUMNS else label for label in labels]
    return pd.DataFrame(rows, columns=[*_CURVE_COLUMNS, *estimate_columns])


def _cautions(fit: Fit, ends: pd.DataFrame, better_row: pd.Series | None) -> tuple[str, ...]:
    """The warnings of a profile. `better_row` is the best row of the curves, if it beats the fit."""
    cautions = []
    if better_row is not None:
        cautions.append(
            f"THE FIT IS NOT THE BEST ONE. Profiling '{better_row['parameter']}' found a better optimum, with rss "
            f"{better_row['rss']:.6g} against {fit.rss:.6g}. Do not use these intervals: estimate again, from the "
            "starts in `.better`."
        )
    if len(names := ends.index[(ends == "open").any(axis=1)]):
        cautions.append(f"The profile of {listing(names)} is open: on one side or both, the data set no limit.")
    if len(names := ends.index[(ends == "failed").any(axis=1)]):
        cautions.append(
            f"The profile of {listing(names)} could not be followed to its limit: the model fails on the way."
        )
    return tuple(cautions)


def _minima_cautions(tracer: _ProfileTracer, indices: list[int], curves: pd.DataFrame) -> tuple[str, ...]:
    """A warning of the other known minima that lie under the threshold, and that the intervals do not account for."""
    minima, labels = other_minima(tracer.fit), tracer.fit.estimates.index
    with computing():
        missed = {number: _missed_by(tracer, indices, curves, values) for number, values in minima.iterrows()}
    if not (numbers := [number for number, places in missed.items() if places]):
        return ()
    names = labels[sorted({k for places in missed.values() for k in places})]
    return (
        f"The data also allow {minima_text(minima.loc[numbers])} of `fit.minima`, which the intervals of "
        f"{listing(names)} leave out. Each interval holds only the values about the best minimum.",
    )


def _missed_by(tracer: _ProfileTracer, indices: list[int], curves: pd.DataFrame, values: pd.Series) -> list[int]:
    """The parameters whose profiles miss a minimum that is under their threshold, or that cannot be solved again.

    A curve misses it if it reaches the threshold on the way there, or else passes above it.
    """
    if (minimum := solved_at(tracer.estimation, values)) is None:
        return indices
    missed = []
    for k in indices:
        try:
            tau = tracer._refit_at(k, minimum.theta[k], _ProfilePoint(minimum.theta[k], 0.0, minimum), None).tau
        except (SolveError, ModelError):
            tau = 0.0
        curve = curves[curves["parameter"] == values.index[k]]
        grid, taus, value = curve["value"].to_numpy(), curve["tau"].abs().to_numpy(), values.iloc[k]
        is_on_the_way = (grid - value) * (grid - tracer.fit.estimates.iloc[k]) <= 0
        is_cut_off = (taus[is_on_the_way] >= tracer.thresholds[k] * (1 - _CROSSING_TOLERANCE)).any()
        if tau < tracer.thresholds[k] and (is_cut_off or np.interp(value, grid, taus) > tau + _OTHER_VALLEY):
            missed.append(k)
    return missed
