"""Estimates of the noise that do not rest on any mechanism, and the test of a fit against them.

With a residual sum of squares S on ν degrees of freedom, and a pure error Sₑ on νₑ, the lack of fit is

    F = [(S − Sₑ) / (ν − νₑ)] / (Sₑ / νₑ),    or with a known σ,    χ² = S / σ².

Replicates give Sₑ directly. Without them it can come from a balance that the responses obey, or from a polynomial
that is flexible enough to leave only noise (Stewart, Henson and Box, 1996).
"""

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mechfit._util.argument_rules import amount, at_least, checked_later, one_of, positive
from mechfit._util.checked_calls import OnlyIf, Rule, caution, checked
from mechfit.data.headers import EVENT_SHAPES, split_shape
from mechfit.data.numbers import finite_number
from mechfit.errors import DataError, listing, suggestion
from mechfit.estimation.fit import Fit
from mechfit.estimation.selection.likelihood_fits import features, why_untestable
from mechfit.estimation.uncertainty.refit_task import any_fit
from mechfit.numerics.casadi_functions import Array

FROM_REPLICATES = "replicates"
FROM_KNOWN_SIGMA = "the known sigma"
"""Two values of `NoiseReference.source` that other modules look for. Saved results hold them too."""

_COPIED_ROWS = 1e-20
"""Replicates whose scatter is below this share of the residual sum of squares are copies, and not measurements."""
_EXACT_BALANCE = 1e-12
"""A balance whose scatter is below this share of the residual sum of squares holds by construction."""
_TERMS_PER_VALUE = 0.75
"""The default size of a polynomial, which leaves a quarter of the degrees of freedom to show the noise."""
_MOST_TERMS = 100
"""Bounds the default size of a polynomial, since each term that is eliminated costs a pseudo-inverse."""
_INDEPENDENT_TERM = 1e-4
"""A term is kept if its part that is orthogonal to the earlier terms is this long, relative to the constant term."""

NOISE_OPTIONS: dict[str, Rule] = {
    "sigma": OnlyIf(positive, lambda call: call.pure_error is None, "pure_error is given too, and wins"),
    "pure_error": checked_later,
}
"""The rules for the two arguments by which a user states the noise."""


class PureError(NamedTuple):
    """The scatter of the data that no model could explain.

    Attributes:
        sum: Its sum of squares, in the units of `Fit.rss`. For `errors="determinant"`, the determinant of the
            responses' sums of squares and products.
        dof: Its degrees of freedom. For a determinant, they count rows.
    """

    sum: float
    dof: int


class NoiseReference(NamedTuple):
    """The size of the noise against which fits are tested: a known sigma, a pure error, or neither.

    Attributes:
        source: A phrase for messages, which says where the size comes from, or why there is none.
        sigma: The known standard deviation of a weighted residual.
        pure_error: An estimate of the noise that does not depend on the model.
    """

    source: str
    sigma: float | None = None
    pure_error: PureError | None = None


def _replicate_deviations(residuals: pd.DataFrame) -> pd.Series:
    """Each weighted measurement's distance from the weighted mean of its replicates."""
    root_weights, groups = np.sqrt(residuals["weight"]), residuals["replicate"]
    weighted_sums = (root_weights * residuals["weighted"]).groupby(groups).transform("sum")
    means = weighted_sums / residuals["weight"].groupby(groups).transform("sum")
    return residuals["weighted"] - root_weights * means


def from_replicates(residuals: pd.DataFrame, is_determinant: bool = False) -> PureError | None:
    """The pure error from the replicates in a table like `Fit.residuals`, or None if there are too few."""
    dof = len(residuals) - residuals["replicate"].nunique()
    deviations = _replicate_deviations(residuals)
    if not dof or deviations @ deviations <= _COPIED_ROWS * (residuals["weighted"] @ residuals["weighted"]):
        return None
    if not is_determinant:
        return PureError(float(deviations @ deviations), dof)
    matrix = (
        residuals.assign(value=deviations)
        .pivot(index=["experiment", "row"], columns="response", values="value")
        .to_numpy()
    )
    n_responses = matrix.shape[1]
    dof //= n_responses
    return PureError(float(np.linalg.det(matrix.T @ matrix)), dof) if dof >= n_responses else None


def _require_one_variance(fit: Fit, verb: str) -> None:
    """Raise unless a pure error, which is one number in the units of `rss`, has a meaning for the fit."""
    if found := features(fit):
        raise DataError(f"{verb} takes no fit with {' and '.join(found)}, since no pure error can test that.")


@checked(fit=any_fit, coefficients=checked_later, total=amount)
def balance_error(fit: Fit, coefficients: Mapping[str, float], total: float | None = None) -> PureError:
    """Estimate the pure error from a balance that the true values obey: Σ coefficient·response = total.

    Only rows in which all the responses of the balance were measured count.

    Args:
        fit: A fit, whose measurements and weights are used.
        coefficients: The coefficient of each response in the balance, by name.
        total: The true value of the balance. By default it is an unknown constant in each experiment.

    Returns:
        The pair `(sum, dof)`, in the units of `fit.rss`, for `pure_error=` of `discriminate` or `criticize`.

    Raises:
        DataError: If a name is not a measured response, the fit is to logarithms, or the balance shows no noise.

    Examples:
        A + B misses 1 by 0.02 in each of three rows, so the sum is 3 · 0.02² / 2.

        >>> import mechfit as mf
        >>> data = {"t": [1, 2, 3], "A": [0.61, 0.36, 0.23], "B": [0.41, 0.62, 0.79]}
        >>> run = mf.Experiment(data, initial={"A": 1, "B": 0})
        >>> fit = mf.estimate(mf.reactors.batch(["A -> B"]), run, ["k1"])
        >>> error = mf.balance_error(fit, {"A": 1, "B": 1}, total=1)
        >>> print(f"{error.sum:.4f} on {error.dof} degrees of freedom")
        0.0006 on 3 degrees of freedom
    """
    _require_one_variance(fit, "balance_error")
    residuals = fit.residuals
    if any(map(fit._is_logarithmic, residuals["response"].unique())):
        raise DataError(
            "A balance is linear in the responses, so it gives no pure error for a fit to their logarithms."
        )
    if not isinstance(coefficients, Mapping) or not coefficients:
        raise DataError("coefficients must be a dict from a response to its coefficient in the balance.")
    responses = residuals["response"].unique()
    for name in coefficients:
        if name not in responses:
            raise DataError(f"'{name}' is not a measured response of the fit. {suggestion(str(name), responses)}")
    factors = pd.Series({name: finite_number(f"The coefficient of '{name}'", c) for name, c in coefficients.items()})
    by_row = residuals.pivot(index=["experiment", "row"], columns="response", values=["measured", "weight"])
    balances = (by_row["measured"][factors.index] @ factors).dropna()
    weights = 1 / (1 / by_row["weight"].loc[balances.index, factors.index] @ factors**2)
    if total is None:
        weighted_sums = (weights * balances).groupby("experiment").transform("sum")
        deviations = balances - weighted_sums / weights.groupby("experiment").transform("sum")
        dof = len(balances) - balances.index.get_level_values(0).nunique()
    else:
        deviations = balances - total
        dof = len(balances)
    squares = float(weights @ deviations**2)
    if dof < 1 or not squares > _EXACT_BALANCE * fit.rss:
        raise DataError(
            "The balance shows no noise: too few rows have all its responses, or one was computed from the others."
        )
    return PureError(squares, dof)


@checked(fit=any_fit, of=one_of(("data", "residuals")), terms=at_least(1))
def polynomial_error(fit: Fit, of: str = "data", terms: int | None = None) -> PureError:
    """Estimate the pure error from what a polynomial in the inputs leaves unexplained.

    Each response has a polynomial of its own, whose terms are eliminated one by one. The one with the least residual
    mean square is kept. That choice biases the noise low, so prefer replicates or a balance.

    Args:
        fit: A fit, whose measurements, weights and inputs are used.
        of: Fit the polynomial to the `"data"`, or to the fit's `"residuals"`.
        terms: The number of terms to start from. By default three for every four values, and at most 100.

    Returns:
        The pair `(sum, dof)`, in the units of `fit.rss`, for `pure_error=` of `discriminate` or `criticize`.

    Raises:
        DataError: If there are too few measurements to show the noise.

    Examples:
        With two terms, this is the residual sum of squares about a straight line.

        >>> import mechfit as mf
        >>> run = mf.Experiment({"t": [1, 2, 3, 4], "A": [0.91, 0.79, 0.69, 0.61]}, initial={"A": 1, "B": 0})
        >>> fit = mf.estimate(mf.reactors.batch(["A -> B"]), run, ["k1"])
        >>> error = mf.polynomial_error(fit, terms=2)
        >>> print(f"{error.sum:.4f} on {error.dof} degrees of freedom")
        0.0004 on 2 degrees of freedom
    """
    _require_one_variance(fit, "polynomial_error")
    if terms is not None and terms >= (fewest := fit.residuals["response"].value_counts().min()):
        caution(f"terms={terms} is too many for a response with {fewest} values, which gets {fewest - 1}.")
    return from_polynomial(fit, fit.residuals, fit.inputs, of, terms)


def from_polynomial(
    fit: Fit, residuals: pd.DataFrame, inputs: pd.DataFrame, of: str, terms: int | None = None
) -> PureError:
    """The pure error of `polynomial_error`, for a table of residuals and one of inputs with the same index."""
    headers = [header for run in fit.experiments if run.data is not None for header in run.data.columns]
    has_doses = any(split_shape(header)[1] in EVENT_SHAPES for header in headers)
    if of == "data" and (has_doses or any(run.events for run in fit.experiments)):
        caution("A polynomial cannot follow the jumps at events, so it overstates the noise. Fit it to the residuals.")
    if of == "data" and (local := [name for name, each in fit.question.parameters.items() if each.local]):
        caution(
            f"A polynomial cannot follow how {listing(local)} differs between groups, so it overstates the noise. Fit "
            "it to the residuals."
        )
    total = 0.0
    dof = -fit.n_parameters if of == "residuals" else 0
    for response, rows in residuals.groupby("response"):
        root_weights = np.sqrt(rows["weight"].to_numpy())
        if of == "residuals":
            values = rows["weighted"].to_numpy()
            available_dof = len(rows) * (fit.dof / len(residuals))
        else:
            values = root_weights * fit.question.error_model_of(str(response)).transformed(rows["measured"].to_numpy())
            available_dof = len(rows)
        if terms is None:
            n_terms = min(math.floor(_TERMS_PER_VALUE * available_dof), _MOST_TERMS)
        else:
            n_terms = min(terms, len(rows) - 1)
        columns = _chebyshev_terms(inputs.loc[rows.index].to_numpy(float), root_weights, max(n_terms, 1))
        squares, n_kept = _backward_elimination(columns, values)
        total += squares
        dof += len(rows) - n_kept
    if dof < 1 or not total > 0:
        raise DataError("There are too few measurements for a polynomial to show the noise.")
    return PureError(total, dof)


def _chebyshev_terms(inputs: Array, root_weights: Array, n_terms: int) -> Array:
    """A weighted design matrix of up to `n_terms` products of Chebyshev polynomials, in order of degree.

    `inputs` has the shape (values, inputs). A term that the data cannot tell from the earlier ones is left out.
    """
    if (is_final := np.isinf(inputs)).any():  # a final steady state is at the last time, with a term of its own
        last = np.where(is_final, inputs.min(axis=0).clip(max=0), inputs).max(axis=0)
        inputs = np.column_stack([np.where(is_final, last, inputs), is_final.any(axis=1)])
    inputs = inputs[:, np.ptp(inputs, axis=0) > 0]
    n_inputs = inputs.shape[1]
    angles = np.arccos(np.clip(2 * (inputs - inputs.min(axis=0)) / np.ptp(inputs, axis=0) - 1, -1, 1))
    columns = [root_weights]
    basis = (root_weights / np.linalg.norm(root_weights))[:, None]
    for degree in itertools.count(1):
        n_before = len(columns)
        for factors in itertools.combinations_with_replacement(range(n_inputs), degree):
            if len(columns) >= n_terms:
                break
            column = root_weights * np.cos(angles * np.bincount(factors, minlength=n_inputs)).prod(axis=1)
            orthogonal = column - basis @ (basis.T @ column)
            orthogonal -= basis @ (basis.T @ orthogonal)  # a second pass of Gram–Schmidt removes the first's rounding
            if np.linalg.norm(orthogonal) > _INDEPENDENT_TERM * np.linalg.norm(root_weights):
                columns.append(column)
                basis = np.column_stack([basis, orthogonal / np.linalg.norm(orthogonal)])
        if len(columns) == n_before:
            break
    return np.column_stack(columns)


def _backward_elimination(columns: Array, values: Array) -> tuple[float, int]:
    """The sum of squares and the number of terms of the regression with the least residual mean square.

    The candidates come from dropping, one at a time, the term with the smallest t statistic.
    """
    candidates = []
    while True:
        inverse = np.linalg.pinv(columns)
        coefficients = inverse @ values
        candidates.append((float(np.sum((values - columns @ coefficients) ** 2)), len(coefficients)))
        if len(coefficients) == 1:
            return min(candidates, key=lambda candidate: candidate[0] / max(len(values) - candidate[1], 1e-9))
        columns = np.delete(columns, np.argmin(coefficients**2 / np.sum(inverse**2, axis=1)), axis=1)


def noise_reference(
    fit: Fit, residuals: pd.DataFrame, inputs: pd.DataFrame, sigma: float | None, pure_error: Any
) -> NoiseReference:
    """Choose the noise to test against: a given pure error, or else a known sigma, or else the replicates.

    `residuals` and `inputs` are those of the fit, or for several rivals those of `alignment.pooled`.
    """
    if fit._likelihood:
        refuse_stated_noise(fit, sigma, pure_error)
        reason = why_untestable(fit)
        return NoiseReference(reason) if reason else NoiseReference(FROM_KNOWN_SIGMA, sigma=1.0)
    is_determinant = fit._error_model.is_multivariate
    is_testable = "determinant" in fit.noise if is_determinant else fit._error_model.is_least_squares
    if not is_testable:
        if sigma is not None or pure_error is not None:
            raise DataError(
                "sigma and pure_error apply to least squares, or to a determinant of whole rows, and not to this fit "
                f"with errors='{fit.errors}'."
            )
        return NoiseReference(
            f"these tests need least squares or a determinant of whole rows, and errors='{fit.errors}' is neither"
        )
    if is_determinant and (sigma is not None or isinstance(pure_error, str)):
        raise DataError(
            "For errors='determinant' the noise comes from replicates, or from pure_error=(determinant, dof)."
        )
    if isinstance(pure_error, str):
        if pure_error not in ("polynomial", "residual_polynomial"):
            raise DataError(
                f"pure_error must be (sum, dof), 'polynomial' or 'residual_polynomial', not '{pure_error}'."
            )
        of = "data" if pure_error == "polynomial" else "residuals"
        return NoiseReference(
            f"a reduced polynomial of the {of}", pure_error=from_polynomial(fit, residuals, inputs, of)
        )
    if pure_error is not None:
        return NoiseReference("the pure error given", pure_error=_as_pure_error(pure_error))
    if sigma is not None or fit.sigma_is_known:
        return NoiseReference(FROM_KNOWN_SIGMA, sigma=1.0 if sigma is None else float(sigma))
    if (replicated := from_replicates(residuals, is_determinant)) is not None:
        return NoiseReference(FROM_REPLICATES, pure_error=replicated)
    return NoiseReference("there are no replicates, and no sigma or pure error is given")


def refuse_stated_noise(fit: Fit, sigma: float | None, pure_error: Any) -> None:
    """Raise if the noise is stated for a fit whose estimates depend on its size."""
    if (found := features(fit)) and (sigma is not None or pure_error is not None):
        raise DataError(
            f"sigma and pure_error apply to least squares, and not to a fit with {' and '.join(found)}. If the noise "
            "is known, give the experiments a sigma and fit again."
        )


def _as_pure_error(given: Any) -> PureError:
    """Check the pair `(sum, dof)` that a user gave."""
    pair = list(given) if isinstance(given, Iterable) else []
    if (
        len(pair) != 2
        or min(finite_number("Each number of pure_error", x) for x in pair) <= 0
        or pair[1] != int(pair[1])
    ):
        raise DataError(f"pure_error must be (sum, dof), both positive and dof whole, not {given!r}.")
    return PureError(float(pair[0]), int(pair[1]))


def lack_of_fit(fit: Fit, noise: NoiseReference) -> tuple[float, float]:
    """The χ² or F statistic of a fit, and the chance of a larger one if the model is true. NaN if there is no test.

    For several responses it is Rao's F for Wilks' ratio of determinants, which for one response is the F of the
    analysis of variance.
    """
    from scipy import stats

    if fit._likelihood and why_untestable(fit):
        return math.nan, math.nan
    if noise.sigma is not None and fit.dof > 0:
        chi_squared = fit.rss / noise.sigma**2
        return chi_squared, float(stats.chi2.sf(chi_squared, fit.dof))
    if noise.pure_error is None:
        return math.nan, math.nan
    error_sum, error_dof = noise.pure_error
    n_responses = fit.residuals["response"].nunique() if fit._error_model.is_multivariate else 1
    lack_dof = fit.dof / n_responses - error_dof
    if lack_dof <= 0:
        return math.nan, math.nan
    power = 1.0
    if n_responses > 1 and n_responses * lack_dof > 2 and n_responses**2 + lack_dof**2 > 5:
        power = math.sqrt((n_responses**2 * lack_dof**2 - 4) / (n_responses**2 + lack_dof**2 - 5))
    numerator_dof = n_responses * lack_dof
    denominator_dof = power * (error_dof + lack_dof - (n_responses + lack_dof + 1) / 2) - (numerator_dof - 2) / 2
    statistic = max((minimized_sum(fit) / error_sum) ** (1 / power) - 1, 0.0) * denominator_dof / numerator_dof
    return statistic, float(stats.f.sf(statistic, numerator_dof, denominator_dof))


def minimized_sum(fit: Fit) -> float:
    """A fit's S: its residual sum of squares, or for `errors="determinant"` the determinant that it minimised."""
    return float(fit.noise.get("determinant", fit.rss))
