"""Efron's bootstrap: the fit, repeated on data sets like the one that was measured.

Let ŷ be the fitted outputs, and e the n innovations: the residuals, made independent and of about unit variance by the
error model. With independent errors of standard deviation σ, a new data set is

    residual:    y* = ŷ + σ e*, with e* drawn with replacement from (e − ē) √(n / dof)
    parametric:  y* = ŷ + σ e*, with e* Gaussian
    experiment:  the measured y, with each experiment counted as often as it is drawn with replacement

A prior counts as one more measurement, so it is drawn anew too: about the estimate where the data are drawn about the
fit, and otherwise about its own centre. The module
`composite_resampling` adds what random effects, uncertain inputs and censored values need.
"""

import math
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd
from scipy import linalg

from mechfit._util.argument_rules import Seed, at_least, one_of, random_seed, worker_pool
from mechfit._util.checked_calls import checked
from mechfit._util.parallel import Workers, repeat
from mechfit.errors import DataError, MechfitError, SolveError, listing
from mechfit.estimation.error_models.base import ErrorModel
from mechfit.estimation.error_models.composite import Composite
from mechfit.estimation.fit import Fit
from mechfit.estimation.priors import as_measurements, prior_terms, redrawn
from mechfit.estimation.small_samples import half_widths
from mechfit.estimation.uncertainty.composite_resampling import independent_units, with_counts, with_new_noise
from mechfit.estimation.uncertainty.expanded_percentiles import expanded_limits
from mechfit.estimation.uncertainty.parameter_draws import Draws
from mechfit.estimation.uncertainty.refit_task import RefitTask, fit_with_model, require_noise
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.evaluator import Evaluation
from mechfit.numerics.sparse_terms import Terms
from mechfit.results import Block, counted, quantile

_METHODS = {
    "residual": "the residuals resampled",
    "parametric": "new Gaussian noise",
    "experiment": "the experiments resampled",
}
_UNBATCHED_REFITS_PER_ITEM = 10
"""How many refits a worker is given at a time, where the error model does not let them be solved together."""
_ENOUGH_EXPERIMENTS = 8
"""Resampling fewer experiments gets a warning."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Bootstrap(Draws):
    """The estimates from many resampled data sets, as `bootstrap` returns them.

    Attributes:
        fit: The fit that was repeated.
        samples: A row for each refit that converged, and a column for each parameter, in the user's units. A local
            parameter is NaN where its experiment was not drawn.
        method: How the data sets were made: `"residual"`, `"parametric"` or `"experiment"`.
        failures: The number of refits that failed for each reason, most common first.
        warnings: The reasons to doubt the result.
    """

    title = "Bootstrap"
    method: str
    failures: dict[str, int]
    _units: pd.DataFrame | None = None
    """For each parameter, the `count` of the resampled experiments behind it, and its `lower` and `upper` bounds."""

    def _half_widths(self, level: float, sizes: pd.DataFrame | None, counts: Array) -> Array:
        """How many standard deviations of the refits an interval has to reach.

        Args:
            sizes: Those of `NoiseUncertainty`, if the fit has any. The refits already scatter by half of their factor.
            counts: The number of resampled experiments. A parameter of a single one has its noise added instead.
        """
        of_noise = quantile(level, None if self.fit.sigma_is_known else self.fit.dof)
        if sizes is not None:
            of_noise = half_widths(level, sizes).to_numpy() / np.sqrt((1 + sizes["factor"].to_numpy()) / 2)
        if self.method != "experiment":
            return np.asarray(of_noise)
        several = counts.clip(min=2)
        between = half_widths(level, pd.DataFrame({"dof": several - 1, "ratio": several / (several - 1)}))
        return np.where(counts > 1, between, of_noise)

    @property
    def _counts(self) -> Array:
        if self._units is None:
            return np.full(self.samples.shape[1], len(self.fit.experiments))
        return self._units["count"].to_numpy()

    def _parameter_limits(self, level: float) -> Array:
        is_log = self.fit._table.logarithmic
        with np.errstate(all="ignore"):
            draws = np.where(is_log, np.log(self.samples), self.samples)
            limits = expanded_limits(draws, level, self._half_widths(level, self.fit._sizes, self._counts))
            limits = np.where(is_log, np.exp(limits), limits)
        return limits if self._units is None else limits.clip(*self._units[["lower", "upper"]].to_numpy().T)

    def _limits_of(self, values: Array, jacobian: Array, level: float) -> Array:
        fit, counts = self.fit, self._counts.max(keepdims=True)
        if not len(jacobian):
            return expanded_limits(values, level, self._half_widths(level, None, 0 * counts))
        sizes = fit._noise_uncertainty and fit._noise_uncertainty.sizes(jacobian @ fit._covariance_factor)
        widths = self._half_widths(level, fit._sizes if len(fit.spread) else sizes, counts)
        return expanded_limits(values, level, widths.max() if len(fit.spread) else widths)

    @property
    def failed(self) -> int:
        """The number of refits that failed, and that `samples` therefore leaves out."""
        return sum(self.failures.values())

    def headline(self) -> str:
        """The 95% intervals of the first parameters, in a sentence."""
        return f"At 95% confidence: {self._intervals_text()}."

    def blocks(self) -> list[Block]:
        """The body of the summary: statistics by parameter, and the counts of refits and failures."""
        count = (
            f"{counted(len(self.samples) + self.failed, 'refit')} with {_METHODS[self.method]}, of which "
            f"{self.failed} failed."
        )
        return [
            self._statistics_table(**{"std. error": self.fit.std_errors}),
            "\n".join([count, *(f"{n} × {reason}" for reason, n in self.failures.items())]),
        ]


class Refits(RefitTask):
    """Repeats a fit on other measurements, or with each sample counted some number of times."""

    @cached_property
    def is_batched(self) -> bool:
        """Whether refits can be solved together: plain least squares, on a stable model that the data determine."""
        estimation = self.estimation
        is_plain = (
            estimation.error_model.is_least_squares
            and not estimation.error_model.priors.parts
            and not len(estimation.problem.feasible_set.limits)
        )
        return is_plain and estimation.optimum.is_stable and not estimation.optimum.reduced_hessian.null_space.size

    @cached_property
    def priors(self) -> Terms:
        """The priors of a data set, before their own noise is added."""
        return self.estimation.error_model.priors

    def refit(self, measured: Array, counts: Array, shifts: Array) -> tuple[Array, Array, list[str]]:
        """Refit several data sets: together where that is possible, and then one by one for those that remain.

        Args:
            measured: The measurements, of shape (data sets, samples).
            counts: How many times each sample counts, of the same shape.
            shifts: How far each prior's mean moves, in its standard deviations, of shape (data sets, parameters).

        Returns:
            The estimates in the user's units, of shape (data sets, parameters), and the weighted sum of squares of each
            data set, both NaN where a refit failed; and the reason for each failure.
        """
        estimation = self.estimation
        parameter_map = estimation.problem.parameter_map
        if self.is_batched:
            thetas, rss = estimation.evaluator.refit_many(measured, estimation.error_model.weights * np.sqrt(counts))
            estimates = parameter_map.to_values(thetas)
        else:
            estimates = np.full((len(measured), len(parameter_map)), np.nan)
            rss = np.full(len(measured), np.nan)
        reasons = []
        for k in np.flatnonzero(np.isnan(rss)):
            try:
                error_model, u = self.one(measured[k], counts[k], shifts[k])
                rss[k] = error_model.rss(u)
                estimates[k] = parameter_map.to_values(u)
            except MechfitError as error:
                reasons.append(error.reason)
        self._blank_undrawn_locals(estimates, counts)
        return estimates, rss, reasons

    def _blank_undrawn_locals(self, estimates: Array, counts: Array) -> None:
        """Set a group's local parameters to NaN, in place, in the data sets that have none of its samples."""
        table, segments = self.estimation.problem.parameter_map, self.estimation.problem.samples.segment
        for row in np.flatnonzero(~counts.all(axis=1)):
            drawn = segments[counts[row] > 0]
            estimates[row, np.bincount(table.slots[drawn][np.isnan(table.known[drawn])], minlength=len(table)) == 0] = (
                np.nan
            )

    def one(self, measured: Array, counts: Array, shifts: Array) -> tuple[ErrorModel, Array]:
        """Refit one data set by a full local search. The arguments are one row of those of `refit`.

        Returns:
            The error model on that data set, and u: θ at the minimum, followed by the outputs there.
        """
        error_model = self.estimation.error_model.replace(measured=measured, counts=counts)
        return self.solved(error_model, self.estimation.evaluator.centre, shifts)

    def solved(self, error_model: ErrorModel, start: Evaluation, shifts: Array) -> tuple[ErrorModel, Array]:
        """The same for an error model that holds the new data."""
        priors = redrawn(self.priors, error_model.parameter_map.distributions, shifts)
        error_model, minimum = error_model.replace(priors=priors).converged(
            start, self.fit.dof, self.estimation.evaluator.refit
        )
        return error_model, minimum.values


class _Resampler(Refits):
    """Draws data sets and refits them. Each has a random stream of its own, so the batching does not affect it."""

    def __init__(self, fit: Fit, method: str, seed: int) -> None:
        super().__init__(fit)
        self.method = method
        self.seed = seed

    @cached_property
    def priors(self) -> Terms:
        if self.method == "experiment":
            return self.estimation.error_model.priors
        table = self.estimation.problem.parameter_map
        return prior_terms(as_measurements(table.distributions, self.fit.estimates.to_numpy()), table.logarithmic)

    def __call__(self, replicates: range) -> tuple[Array, list[str]]:
        """The estimates of those replicates that converge, a row for each, and why each of the others failed."""
        error_model, u = self.estimation.error_model, self.estimation.values
        if isinstance(error_model, Composite):
            return self._of_composite(error_model, replicates)
        n_samples = len(error_model.measured)
        innovations = error_model.innovations(u)
        # Residuals are smaller than the errors behind them, by the degrees of freedom that the fit took.
        inflation = math.sqrt(n_samples / max(self.fit.dof, 1))
        gaussian_scale = 1.0 if error_model.is_known or self.fit._error_model.is_robust else inflation
        measured = np.tile(error_model.measured, (len(replicates), 1))
        counts = np.ones((len(replicates), n_samples), int)
        shifts = np.empty((len(replicates), len(self.fit.estimates)))
        for k, replicate in enumerate(replicates):
            random = np.random.default_rng([self.seed, replicate])
            shifts[k] = random.normal(size=shifts.shape[1])
            if self.method == "experiment":
                counts[k] = self._counts(random)[error_model.samples.segment]
            elif self.method == "residual":
                drawn = (innovations - innovations.mean())[random.integers(n_samples, size=n_samples)]
                measured[k] = error_model.disturbed(u, inflation * drawn)
            else:
                measured[k] = error_model.disturbed(u, gaussian_scale * random.normal(size=n_samples))
        estimates, rss, reasons = self.refit(measured, counts, shifts)
        return estimates[~np.isnan(rss)], reasons

    @cached_property
    def units(self) -> Array:
        return independent_units(self.estimation.problem)

    def _counts(self, random: np.random.Generator) -> Array:
        """How often each segment is drawn, with the experiment or the random group that it belongs to."""
        count = self.units.max() + 1
        return np.bincount(random.integers(count, size=count), minlength=count)[self.units]

    def _of_composite(self, error_model: Composite, replicates: range) -> tuple[Array, list[str]]:
        table, rows, reasons = error_model.parameter_map, [], []
        for replicate in replicates:
            random = np.random.default_rng([self.seed, replicate])
            shifts = random.normal(size=len(table))
            try:
                start = self.estimation.evaluator.centre
                if self.method == "experiment":
                    resampled = with_counts(error_model, self._counts(random))
                else:
                    resampled, start = with_new_noise(self.estimation, error_model, self.method == "parametric", random)
                rows.append(table.to_values(self.solved(resampled, start, shifts)[1][None]))
                self._blank_undrawn_locals(rows[-1], resampled.counts[None])
            except MechfitError as error:
                reasons.append(error.reason)
        return np.vstack([np.zeros((0, len(table))), *rows]), reasons


def _units(fit: Fit) -> pd.DataFrame:
    """The table `Bootstrap._units`."""
    problem = fit._estimation.problem
    table = problem.parameter_map
    segments, quantities = np.nonzero(np.isnan(table.known))
    pairs = np.unique([table.slots[segments, quantities], independent_units(problem)[segments]], axis=1)
    units = pd.DataFrame(table.bounds, fit.estimates.index, ["lower", "upper"])
    return units.assign(count=np.bincount(pairs[0], minlength=len(table)))


def _with_noise_of_their_runs(fit: Fit, samples: pd.DataFrame, units: pd.DataFrame, seed: int) -> pd.DataFrame:
    """The refits, with the error that its own measurements give each parameter of a single experiment.

    An experiment that is drawn whole brings the same noise each time. So that error is drawn from the fit's covariance,
    given the other parameters.
    """
    is_single = (units["count"] == 1).to_numpy()
    if not is_single.any() or not np.isfinite(fit._covariance_factor).all():
        return samples
    shared = fit._covariance_factor[~is_single]
    free = linalg.null_space(shared / (np.linalg.norm(shared, axis=1, keepdims=True) + 1e-300))
    normals = np.random.default_rng(seed).normal(size=(len(samples), free.shape[1]))
    changes, is_log = normals @ (fit._covariance_factor @ free).T * is_single, fit._table.logarithmic
    moved = np.where(is_log, samples * np.exp(changes / np.where(is_log, fit.estimates, np.inf)), samples + changes)
    return pd.DataFrame(moved.clip(*units[["lower", "upper"]].to_numpy().T), columns=samples.columns)


def batches(fit: Fit, n: int) -> list[range]:
    """Cut the replicates 0 to n − 1 into the items of work that `repeat` hands out."""
    size = fit._estimation.evaluator.batch_size if fit._error_model.is_least_squares else _UNBATCHED_REFITS_PER_ITEM
    return [range(first, min(first + size, n)) for first in range(0, n, size)]


@checked(fit=fit_with_model, n=at_least(2), method=one_of(_METHODS), seed=random_seed, workers=worker_pool)
def bootstrap(
    fit: Fit, n: int = 1000, *, method: str = "residual", seed: Seed = 0, workers: Workers = None
) -> Bootstrap:
    """Repeat a fit on resampled data, to show how much its estimates would vary from one data set to the next.

    Args:
        fit: The result of `estimate`.
        n: The number of data sets to refit.
        method: `"residual"` resamples the residuals, `"parametric"` draws Gaussian noise of the fitted size,
            and `"experiment"` resamples whole experiments, which also catches errors that a run shares. Experiments
            that share a random effect are drawn together. The other methods draw new effects from their fitted spread.
        seed: A whole number or a NumPy generator, for a result that repeats, or None for fresh random numbers.
        workers: A number of processes, or an executor. The result does not depend on it.

    Returns:
        A `Bootstrap`, with the estimates in `samples`, expanded percentile `intervals()`, and `bands()` for the
        responses. Refits that fail are left out, with a warning.

    Raises:
        DataError: The fit does not show the size of the noise, or has nothing to resample by this method.
        ModelError: The fit was loaded without its model.
        SolveError: Fewer than two refits converge.

    Examples:
        The mean of these measurements is 0.37 ± 0.02, so k1 = −ln(0.37)/2 has a standard error of about 0.027.

        >>> import mechfit as mf
        >>> run = mf.Experiment({"t": [2] * 4, "A": [0.33, 0.35, 0.39, 0.41]}, initial={"A": 1}, sigma=0.04)
        >>> fit = mf.estimate(mf.reactors.batch(["A -> B"]), run, ["k1"])
        >>> refits = mf.bootstrap(fit, 200, method="parametric")
        >>> print(f"{refits.samples['k1'].mean():.2f} ± {refits.samples['k1'].std():.2f}")
        0.50 ± 0.03
    """
    require_noise(fit, "bootstrap")
    n_runs = int(independent_units(fit._estimation.problem).max()) + 1
    if method == "experiment" and n_runs < 2:
        tied = ", once those that share a random effect are taken together" * (len(fit.experiments) > 1)
        raise DataError(f"method='experiment' needs several experiments to resample, and the fit has one{tied}.")
    if method == "residual" and fit.dof <= 0:
        raise DataError("The fit leaves no residuals to resample. Use method='parametric'.")
    outcomes = repeat(_Resampler(fit, method, cast(int, seed)), batches(fit, n), workers, "Refitting")
    samples = pd.DataFrame(np.vstack([estimates for estimates, _ in outcomes]), columns=fit.estimates.index)
    failures = dict(Counter(reason for _, reasons in outcomes for reason in reasons).most_common())
    if len(samples) < 2:
        raise SolveError(f"Nearly all of the refits failed: {next(iter(failures))}.")
    cautions, units = [], _units(fit)
    if method == "experiment":
        samples = _with_noise_of_their_runs(fit, samples, units, cast(int, seed))
    if len(samples) < n:
        cautions.append(
            f"{n - len(samples)} of {n} refits failed and are left out, so the intervals may be too narrow."
        )
    if method == "experiment" and n_runs < _ENOUGH_EXPERIMENTS:
        cautions.append(f"{n_runs} experiments are too few to resample reliably. The intervals are rough.")
    elif method == "experiment" and len(scarce := units.index[units["count"].between(2, _ENOUGH_EXPERIMENTS - 1)]):
        cautions.append(
            f"Fewer than {_ENOUGH_EXPERIMENTS} experiments stand behind {listing(scarce)}. That is too few to resample "
            "reliably, so those intervals are rough."
        )
    if len(undetermined := fit.std_errors.index[np.isinf(fit.std_errors)]):
        cautions.append(
            f"The data do not determine {listing(undetermined)}. Refits stay near their start, so their spread means "
            "nothing."
        )
    result = Bootstrap(
        fit=fit, samples=samples, method=method, failures=failures, _units=units, warnings=tuple(cautions)
    )
    result.announce()
    return result
