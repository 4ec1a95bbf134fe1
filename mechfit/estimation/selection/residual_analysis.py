"""The verb `criticize`, which asks whether one fit leaves anything but noise.

With a standardised residual e and its leverage h, in a fit of p parameters on ν degrees of freedom,

    r = e / √(1 − h)                  is the internally studentised residual,
    t = r √((ν − 1) / (ν − r²))       is the externally studentised one, and
    D = r² h / (p (1 − h))            is Cook's distance.

The tests for patterns are made on r, and their p-values are corrected for their number by Holm's method.

With latent variables, e is conditional on their fitted values, and h includes the pull of each value on them, so that r
still has a variance of 1. The h above the line in D does not. Near a detection limit only the residuals of one sign are
seen. So the tests leave out every value that is predicted to be near a limit, censored or not.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mechfit._util.checked_calls import checked
from mechfit._util.computing import computing
from mechfit.errors import listing
from mechfit.estimation.fit import Fit
from mechfit.estimation.selection.discrimination import SIGNIFICANCE
from mechfit.estimation.selection.pure_error import (
    FROM_KNOWN_SIGMA,
    FROM_REPLICATES,
    NOISE_OPTIONS,
    NoiseReference,
    lack_of_fit,
    noise_reference,
)
from mechfit.estimation.uncertainty.refit_task import any_fit
from mechfit.results import Block, Result, Table, cell, counted

_TOO_GOOD = 0.999
"""A p-value above this says more about the replicates than about the model."""
_FEWEST_VALUES = 6
"""A response with fewer values than this is not tested for patterns."""
_FULL_LEVERAGE_GAP = 1e-8
"""The fit passes through a value whose leverage is this close to 1, so its residual cannot be studentised."""
_HIGH_LEVERAGE = 3
"""A leverage is high at this many times the mean leverage, p/n."""
_HIGH_LEVERAGE_RANGE = (0.2, 0.9)
"""The limits of that threshold, which would be tiny for many values, and above 1 for few."""
_CLEAR_OF_LIMIT = 2.0
"""A value is tested for patterns if its prediction is this many standard deviations clear of its response's limits."""
_MOST_SHAPIRO_VALUES = 5000
"""SciPy's Shapiro–Wilk p-value is not reliable for more values than this, so a longer series is thinned."""
_MOST_PATTERNS_SHOWN = 6
_MOST_POINTS_SHOWN = 15


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Criticism(Result):
    """The test of a fit against the noise, and tests of its residuals.

    Attributes:
        statistic: χ² where sigma is known, or else the lack-of-fit F. NaN where nothing tells the size of the noise.
        p_value: The chance of a larger statistic if the model is true.
        source: Where the size of the noise came from, or why there is none.
        anova: The analysis of variance behind the F, or None.
        checks: A row for each test of each response. Those `flagged` stay significant after Holm's correction
            for their number.
        points: The residuals with their inputs, `studentized`, Cook's `influence`, `outlier` and `high_leverage`.
            With censored values, `limit` is each one's limit as a studentised residual, and `tested` marks the values
            that are far enough from the limits to enter the tests.
        inputs: The names of the inputs that vary, against which the residuals were tested for trends.
        notes: What the residuals are, where they are not those of plain least squares.
    """

    title = "Criticism"
    statistic: float
    p_value: float
    source: str
    anova: pd.DataFrame | None
    checks: pd.DataFrame
    points: pd.DataFrame
    inputs: list[str]
    notes: tuple[str, ...] = ()

    def headline(self) -> str:
        """Whether the fit passes its test, and which patterns its residuals show."""
        if self.p_value > _TOO_GOOD and self.source == FROM_REPLICATES:
            verdict = (
                "The fit cannot be tested against the noise: the replicates scatter far more than their means do about "
                "the model, so they seem to differ in something that is not stated."
            )
        elif not math.isnan(self.p_value):
            outcome = "passes" if self.p_value >= SIGNIFICANCE else "fails"
            verdict = f"The fit {outcome} its test against {self.source} (p = {cell(self.p_value, 2)})."
        elif self.anova is None:
            verdict = f"The fit cannot be tested against the noise: {self.source}."
        else:
            verdict = "The fit cannot be tested against the noise."
        if not len(self.checks):
            return f"{verdict} There are too few residuals to check."
        flagged = [f"{row.test} in {row.response}" for row in self.checks[self.checks["flagged"]].itertuples()]
        if flagged:
            return f"{verdict} Its residuals show: {'; '.join(flagged[:_MOST_PATTERNS_SHOWN])}."
        return f"{verdict} Its residuals show no pattern."

    def blocks(self) -> list[Block]:
        """The test of fit, the tests of the residuals, and the most influential of the unusual values."""
        blocks: list[Block] = []
        if self.anova is not None:
            blocks.append(Table("Analysis of variance", self.anova))
        if not math.isnan(self.statistic):
            symbol = "χ²" if self.source == FROM_KNOWN_SIGMA else "F"
            blocks.append(f"{symbol} = {self.statistic:.4g}, which is exceeded with probability {self.p_value:.3g}.")
        if len(self.checks):
            checks = self.checks.assign(flagged=np.where(self.checks["flagged"], "yes", "")).set_index("test")
            blocks.append(Table("Residuals", checks, 3))
        unusual = self.points[self.points["outlier"] | self.points["high_leverage"]]
        if len(unusual):
            shown = unusual.nlargest(_MOST_POINTS_SHOWN, "influence").set_index("experiment")
            columns = ["row", "response", "measured", "predicted", "studentized", "leverage", "influence"]
            columns[2:2] = ["censored"] if "censored" in shown else []
            blocks.append(Table("Outliers, and values that the fit hangs on", shown[columns], 3))
        return [*blocks, *self.notes]


@checked(fit=any_fit, **NOISE_OPTIONS)
def criticize(fit: Fit, *, sigma: float | None = None, pure_error: tuple[float, int] | str | None = None) -> Criticism:
    """Test a fit against the noise, and check its residuals for patterns.

    The residuals of each response with at least six values are tested for autocorrelation, runs, normality, outliers,
    a trend with each input, and a spread that changes with the prediction.

    A fit with random effects, censored values, drift or a formula for the noise has no test against the noise. Nor has
    one with uncertain inputs or an error model for each response, unless its sigma is known.

    Args:
        fit: The result of `estimate`.
        sigma: The known standard deviation of a weighted residual. By default the experiments' sigma is used, or else
            their replicates.
        pure_error: `(sum, dof)` in the units of `rss`, as from `balance_error`. Or `"polynomial"` or
            `"residual_polynomial"`, as in `polynomial_error`. It wins over a sigma.

    Returns:
        A `Criticism`, with the test of fit, the tests of the residuals, and each value's influence.

    Raises:
        DataError: If `pure_error` is malformed, or if it or `sigma` does not suit the fit's error model.

    Examples:
        With a known sigma, χ² is the sum of the squared residuals in units of that sigma.

        >>> import mechfit as mf
        >>> run = mf.Experiment({"t": [1, 2, 3, 4], "A": [0.61, 0.36, 0.23, 0.13]}, initial={"A": 1, "B": 0})
        >>> fit = mf.estimate(mf.reactors.batch(["A -> B"]), run, ["k1"])
        >>> criticism = mf.criticize(fit, sigma=0.01)
        >>> print(f"{criticism.statistic:.1f} {fit.rss / 0.01**2:.1f} {criticism.p_value:.2f}")
        1.5 1.5 0.69
    """
    from scipy import stats

    noise = noise_reference(fit, fit.residuals, fit.inputs, sigma, pure_error)
    statistic, p_value = lack_of_fit(fit, noise)
    inputs = [name for name, column in fit.inputs.items() if column.nunique() > 1]
    points = pd.concat([fit.residuals, fit.inputs[[name for name in inputs if name not in fit.residuals]]], axis=1)
    with computing():
        leverage = points["leverage"]
        internal = (points["standardized"] / np.sqrt(1 - leverage)).where(leverage < 1 - _FULL_LEVERAGE_GAP, 0.0)
        has_latent = len(fit.spread) or len(fit.reconciled)
        n_fitted = float(leverage.sum()) if has_latent else fit.n_parameters
        dof = len(points) - n_fitted if has_latent else fit.dof
        is_robust = any(fit.question.error_model_of(name).is_robust for name in points["response"].unique())
        if fit.sigma_is_known or is_robust or (has_latent and dof < _FEWEST_VALUES):
            points["studentized"] = internal
            distribution = stats.norm
        else:  # an outlier inflates the estimated noise, so each value is judged by the noise of the others
            points["studentized"] = internal * np.sqrt((dof - 1) / (dof - internal**2).clip(lower=1e-12))
            distribution = stats.t(dof - 1)
        absorbed = points.get("latent_leverage", 0.0)
        on_estimates, count = leverage - absorbed, max(fit.n_parameters, 1)
        points["influence"] = internal**2 * on_estimates / (1 - leverage).clip(lower=_FULL_LEVERAGE_GAP) / count
        chance = 2 * distribution.sf(points["studentized"].abs())
        points["outlier"] = chance * len(points) < SIGNIFICANCE
        high = np.clip(_HIGH_LEVERAGE * fit.n_parameters / len(points), *_HIGH_LEVERAGE_RANGE)
        points["high_leverage"] = on_estimates > high * (1 - absorbed)
        tested, tests = points.assign(chance=chance, inner=internal), []
        if "censored" in points:
            points["limit"], points["tested"] = _limits(fit, points)
            tested = tested[points["tested"]]
        for response, rows in tested.groupby("response", sort=False):
            if len(rows) >= _FEWEST_VALUES and rows["inner"].std() > 0:
                tests += [(test, response, *numbers) for test, *numbers in _pattern_tests(fit, rows, inputs)]
    checks = pd.DataFrame(tests, columns=["test", "response", "statistic", "p_value"])
    checks["flagged"] = _significant_together(checks["p_value"])
    result = Criticism(
        statistic=statistic,
        p_value=p_value,
        source=noise.source,
        anova=_anova(fit, noise),
        checks=checks,
        points=points,
        inputs=inputs,
        notes=_notes(fit),
        warnings=_untested(points),
    )
    result.announce()
    return result


def _limits(fit: Fit, points: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """Each censored value's limit as a studentised residual, and which predictions are clear of all the limits."""
    limits, is_clear = pd.Series(np.nan, points.index), pd.Series(True, points.index)
    for response, rows in points.groupby("response", sort=False):
        scale_of = fit.question.error_model_of(str(response)).transformed
        # A value that is censored far beyond doubt has an expected residual of zero, which shows no scale.
        ratios = (rows["standardized"] / rows["weighted"]).where(lambda ratio: np.isfinite(ratio) & (ratio > 0))
        per_unit = np.sqrt(rows["weight"]) * ratios.where(rows["standardized"].abs() > 1e-6).fillna(ratios.median())
        for side, sign in (("<", -1), (">", 1)):
            if len(own := rows["measured"][rows["censored"] == side]):
                nearest = sign * (sign * own).min()
                distances = sign * (scale_of(nearest) - scale_of(rows["predicted"])) * per_unit
                is_clear[rows.index] &= distances > _CLEAR_OF_LIMIT
                at_limit = (scale_of(own) - scale_of(rows["predicted"])) * per_unit / np.sqrt(1 - rows["leverage"])
                limits[own.index] = at_limit[own.index]
    return limits, is_clear


def _untested(points: pd.DataFrame) -> tuple[str, ...]:
    """The text of a warning, if values near a limit were left out of the tests."""
    if "tested" not in points or points["tested"].all():
        return ()
    rows = points[~points["tested"]]
    return (
        f"The tests for patterns leave out {counted(len(rows), 'value')} of {listing(rows['response'])}, whose "
        f"predictions are beyond a limit or within {_CLEAR_OF_LIMIT:g} standard deviations of one.",
    )


def _notes(fit: Fit) -> tuple[str, ...]:
    """What the residuals of a fit are, beyond measured less predicted."""
    given = []
    if len(fit.spread):
        given.append(f"each group's own {listing(fit.spread.index)}")
    if len(fit.reconciled):
        given.append(f"the reconciled {listing(fit.reconciled['name'])}")
    notes = [note for note in fit.notes if "replicates" in note]
    if given:
        notes.append(
            f"The residuals are conditional on {' and '.join(given)}. Their leverages allow for that, and the tests "
            "are approximate. They cannot show a fault that those values absorb."
        )
    if fit._drift:
        notes.append("The residuals are the filter's innovations. They cannot show a fault that the drift absorbs.")
    if "censored" in fit.residuals:
        notes.append("The residual of a censored value is the one that the fit expects, given its side of the limit.")
    return tuple(notes)


def _significant_together(p_values: pd.Series) -> np.ndarray:
    """Which tests stay significant after Holm's correction for their number. One whose p-value is NaN does not."""
    values = p_values.to_numpy(float)
    order = np.argsort(values)
    corrected = np.empty(len(values))
    corrected[order] = np.maximum.accumulate(values[order] * np.arange(len(values), 0, -1))
    return corrected < SIGNIFICANCE


def _anova(fit: Fit, noise: NoiseReference) -> pd.DataFrame | None:
    """The residual sum of squares split into lack of fit and pure error, or None if there is no such split."""
    if noise.pure_error is None or fit._error_model.is_multivariate:
        return None
    error, dof = noise.pure_error
    rows = {"residual": (fit.rss, fit.dof), "lack of fit": (fit.rss - error, fit.dof - dof), "pure error": (error, dof)}
    table = pd.DataFrame.from_dict(rows, "index", columns=["sum_of_squares", "dof"])
    return table.assign(mean_square=table["sum_of_squares"] / table["dof"].where(table["dof"] > 0))


def _pattern_tests(fit: Fit, rows: pd.DataFrame, inputs: list[str]) -> Iterator[tuple[Any, ...]]:
    """The name, statistic and p-value of each test of one response's residuals.

    `rows` are that response's part of `Criticism.points`, with two more columns: `inner`, the internally studentised
    residual, and `chance`, the two-sided p-value of `studentized`.
    """
    from scipy import stats

    sequence_column = fit.inputs.columns[0] if fit.mesh.elements else "row"  # time, if the model is dynamic
    rows = rows.assign(run=pd.factorize(rows["experiment"])[0]).sort_values(["run", sequence_column], kind="stable")
    z = rows["inner"].to_numpy()
    count = len(rows)
    is_same_run = np.diff(rows["run"]) == 0
    n_pairs = is_same_run.sum()
    if n_pairs >= _FEWEST_VALUES - 1:
        autocorrelation = (z[1:] * z[:-1])[is_same_run].mean() / np.mean(z**2)
        # Fitting takes the smooth part out of the residuals, which lowers their expected autocorrelation.
        expected = -rows["leverage"].mean()
        if len(fit.reconciled) and fit.reconciled.duplicated(["experiment", "name"]).any():
            expected = -fit.n_parameters / len(fit.residuals)  # a row's own input takes nothing from its neighbours
        yield "autocorrelation", autocorrelation, stats.norm.sf((autocorrelation - expected) * math.sqrt(n_pairs))
        sign_changes = int(np.sum(((z[1:] > 0) != (z[:-1] > 0))[is_same_run]))
        yield "too few runs of one sign", sign_changes + count - n_pairs, stats.binom.cdf(sign_changes, n_pairs, 0.5)
    yield "non-normality", *stats.shapiro(z[:: math.ceil(count / _MOST_SHAPIRO_VALUES)])
    yield "an outlier", rows["studentized"].abs().max(), min(1.0, count * rows["chance"].min())
    for name in inputs:
        if (n_levels := rows[name].nunique()) > 1:  # the F test of a line or a parabola in the input's ranks
            ranks = stats.rankdata(rows[name]) / count
            degree = min(n_levels - 1, 2)
            unexplained = np.sum((z - np.polyval(np.polyfit(ranks, z, degree), ranks)) ** 2)
            ratio = (np.sum((z - z.mean()) ** 2) - unexplained) / degree / (unexplained / (count - degree - 1))
            yield f"a trend with {name}", ratio, stats.f.sf(ratio, degree, count - degree - 1)
    if rows["predicted"].nunique() > 2 and np.ptp(np.abs(z)) > 0:
        yield "a spread that changes with the prediction", *stats.spearmanr(rows["predicted"], np.abs(z))
