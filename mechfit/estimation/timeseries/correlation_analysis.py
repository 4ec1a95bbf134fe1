"""Correlation analysis of a record before any model, and the checks of a model's residuals afterwards.

If an input u is made white by some filter, and the output y is passed through the same filter, then the impulse
response at lag k is r_uy(k) σ_y / σ_u. This is the prewhitening of Box and Jenkins. Equation numbers are those of
Beck (1979).
"""

import numpy as np
import pandas as pd

from mechfit.estimation.filtering.residual_correlation import TINY, correlation_limit, correlations, whiteness
from mechfit.estimation.timeseries.polynomial_model import ONE, PolynomialModel, column_norms, filtered
from mechfit.numerics.casadi_functions import Array

_MOST_WHITENING_ORDER = 12
"""The highest order of a prewhitening filter. A short series gets at most one coefficient for every six values."""
_FARTHEST_DELAY = 500
"""Bounds the search for a peak of the cross-correlation, which otherwise covers a quarter of the record."""
_CLEAR_PEAK = 4.5
"""In standard errors. Among 500 lags of unrelated white series, chance gives such a peak about once in 300 records."""
_NORMAL_95 = 1.96
"""The half-width of a normal 95% interval, in standard errors."""
_MOST_CHECKED_LAGS = 15
"""The lags at which residuals are compared with an input. For a short record it is a fifth of the rows."""
_MOST_AUTOCORRELATION_LAGS = 20
"""The last lag of the output's autocorrelation. For a short record it is a quarter of the rows."""
_SIGNIFICANCE = 0.05
"""The chance that the residuals of the right model fail any of the checks."""
_MOST_RECURSIVE_ROWS = 500
"""Bounds the length of the table of recursive estimates, each row of which costs a pseudo-inverse."""
_RECURSIVE_WORK = 1e6
"""Bounds the entries of all those matrices together, since each missing value is a coefficient."""
_RANK_TOLERANCE = 1e-12
"""Early rows may not excite every coefficient. A direction with a smaller relative singular value is left as it is."""


def whitening_filter(values: Array) -> Array:
    """The polynomial 1 − φ₁B − φ₂B² − … of the autoregression that makes a series white, with its order by AIC."""
    from statsmodels.tsa.stattools import levinson_durbin

    if not values.std():
        return ONE
    max_order = min(_MOST_WHITENING_ORDER, len(values) // 6)
    *_, partial_correlations, _, coefficients = levinson_durbin(values - values.mean(), max_order)
    log_variances = np.append(0, np.cumsum(np.log1p(-(partial_correlations[1:] ** 2))))
    order = int(np.argmin(len(values) * log_variances + 2 * np.arange(max_order + 1)))
    return np.append(1.0, -coefficients[1 : order + 1, order])


def _prewhitened(whitener: Array, values: Array) -> Array:
    """A series passed through a whitening filter, without the first values, which lack a full past."""
    return filtered(whitener, ONE, values)[len(whitener) - 1 :]


def peak_delay(output: Array, values: Array) -> int:
    """The lag at which the output follows an input most, or 0 if chance explains that peak."""
    whitener = whitening_filter(values)
    u = _prewhitened(whitener, values - values.mean())
    y = _prewhitened(whitener, output - output.mean())
    if not (u.std() and y.std()):
        return 0
    lags = np.arange(min(len(values) // 4, _FARTHEST_DELAY) + 1)
    z = np.abs(correlations(u, y, lags)) * np.sqrt(len(u))
    return int(z.argmax()) if z.max() > _CLEAR_PEAK else 0


def autocorrelation_table(values: Array) -> pd.DataFrame:
    """A series' autocorrelation and partial autocorrelation by lag, with the 95% limit for white noise."""
    from statsmodels.tsa.stattools import levinson_durbin

    lags = np.arange(min(_MOST_AUTOCORRELATION_LAGS, len(values) // 4) + 1)
    own = correlations(values, values, lags)
    partial = levinson_durbin(own, lags[-1], isacov=True)[2] if own[0] else own
    limit = _NORMAL_95 / np.sqrt(np.count_nonzero(~np.isnan(values)))
    return pd.DataFrame({"correlation": own, "partial": partial, "limit": limit}, pd.Index(lags, name="lag")).iloc[1:]


def cross_correlations(model: PolynomialModel, max_lag: int) -> pd.DataFrame:
    """Beck's equations 10 to 12, by input and lag, with 95% limits, beside the model's own impulse response."""
    lags = np.arange(-max_lag, max_lag + 1)
    channels = {channel.input: channel for channel in model.orders.channels}
    parts = []
    for name, values in model.inputs.items():
        whitener = whitening_filter(values)
        u, y = _prewhitened(whitener, values), _prewhitened(whitener, model.output)
        prewhitened = correlations(u, y, lags)
        model_impulse = np.zeros(len(lags))
        if name in channels:
            unit_impulse = (lags == 0).astype(float)
            model_impulse = filtered(ONE, model.output_polynomial, filtered(*model.ratio(channels[name]), unit_impulse))
        part = {
            "input": name,
            "lag": lags,
            "correlation": correlations(values, model.output, lags),
            "limit": correlation_limit(values, model.output, 1 - _SIGNIFICANCE),
            "prewhitened": prewhitened,
            "prewhitened_limit": _NORMAL_95 / np.sqrt(len(u)),
            "impulse": prewhitened * y.std() / (u.std() + TINY),
            "model_impulse": model_impulse,
        }
        parts.append(pd.DataFrame(part))
    return pd.concat(parts, ignore_index=True)


def residual_checks(model: PolynomialModel, is_fitted: bool) -> pd.DataFrame:
    """Beck's equation 9: tests for a zero mean, no autocorrelation, and no correlation with any input.

    If the model `is_fitted` to this record, its coefficients cost the tests degrees of freedom.
    """
    from scipy.special import chdtrc

    orders, errors = model.orders, model.measured_errors
    n = len(errors)
    tests = whiteness(errors[~np.isnan(errors)], orders.ar + orders.ma + orders.output // 2 if is_fitted else 0)
    checks = {"zero mean": tests["p_mean"], "white": tests["p_white"]}
    # The coefficients of a held input are fitted to the whole record, and take little from the rows after its moves.
    channel_sizes = {each.input: len(each.lags) + each.order for each in orders.channels if not each.is_held}
    for name, values in model.inputs.items():
        if values.std():
            n_fitted = channel_sizes.get(name, 0) if is_fitted else 0
            lags = np.arange(max(min(_MOST_CHECKED_LAGS, n // 5), n_fitted + 1))
            r = correlations(filtered(whitening_filter(values), ONE, values)[model.skipped :], errors, lags)
            # The portmanteau test of cross-correlations starts at lag 0, and has n² for Ljung and Box's n (n + 2).
            checks[f"independent of {name}"] = chdtrc(len(lags) - n_fitted, n**2 * np.sum(r**2 / (n - lags)))
    p_values = pd.Series(checks, dtype=float).rename_axis("check")
    return pd.DataFrame({"p_value": p_values, "passed": ~(p_values < _SIGNIFICANCE / len(checks))})


def recursive_estimates(model: PolynomialModel, instruments: Array) -> pd.DataFrame:
    """The coefficients as estimated from the rows so far, by row.

    Each is one Gauss–Newton step from the final estimates, which is exact for a linear regression. `instruments` has
    the shape of the model's Jacobian, and for any method but instrumental variables is that Jacobian.
    """
    jacobian = model.jacobian()
    n_rows, n_coefficients = jacobian.shape
    scales = column_norms(jacobian)
    count = int(np.clip(_RECURSIVE_WORK / n_coefficients**2, 2, _MOST_RECURSIVE_ROWS))
    ends = np.unique(np.linspace(n_rows, min(2 * n_coefficients + 2, n_rows), count).astype(int))
    left = np.split(instruments / scales, ends)[:-1]
    right = np.split(np.column_stack([jacobian / scales, model.errors]), ends)[:-1]
    sums = np.cumsum([z.T @ x for z, x in zip(left, right, strict=True)], axis=0)
    steps = (np.linalg.pinv(sums[:, :, :-1], _RANK_TOLERANCE) @ sums[:, :, -1:])[:, :, 0] / scales
    return pd.DataFrame(model.vector + steps, pd.Index(model.skipped + ends - 1, name="row"), list(model.coefficients))
