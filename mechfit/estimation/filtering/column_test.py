"""Tests whether the innovations, or a drifting parameter, follow a column of the record (Beck, 1979, section 4.5).

The size of a correlation is no test. A smoothed parameter has only a few independent values, so it is strongly
correlated with any column that is slow. The evidence is in the standardised innovations z of each response:

    z = constant + β x + noise.

For the innovations themselves, x is the column so many rows before. For a parameter, x is the effect that it would have
on z by following that column, which the filter's linearisation gives. The test of β = 0 takes x as given, so it holds
whether the column is white, slow or a trend.

The noise is white only if the model lacks nothing else. So it is taken as white noise plus a first-order
autoregression. At each memory and size of that on a grid, generalised least squares gives Student's p-value. These are
averaged with the restricted likelihood as their weights, which allows for how little a short record tells of its
noise. Bonferroni's correction then covers all the series, columns and lags.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mechfit._util.progress import pulse
from mechfit.estimation.filtering.forward_pass import FilterProblem, ForwardPass
from mechfit.estimation.filtering.residual_correlation import TINY, correlation_limit, correlations
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.linalg.recursion import recursion

_MOST_LAGS = 10
"""The longest lag, in rows. For a short record it is a fifth of the rows."""
_FEWEST_VALUES = 8
"""A response with fewer measurements is not tested."""
_QUICK_POLES = (-0.6, -0.3, 0.0, 0.2, 0.4)
"""The poles of the noise that forget within a row or so. The others have memories from two rows to the whole record."""
_SLOW_POLES = 5
_ENDLESS = 100
"""One last memory is of so many records, and stands for a random walk."""
_WALK_WEIGHT = 10.0
"""That one has so many times the prior weight of another, since mistaking it for a trend is the usual false alarm."""
_WHITE_VARIANCES = (0.0, 1.0, 5.0, 30.0, 300.0)
"""The variances of the white part of the noise, relative to that which drives the autoregression."""
_LONG_RECORD = 1000
_HOPELESS = 50.0
"""A long record passes over a noise whose log likelihood is this far below the best, with a regressor and without."""
_CONFOUNDED = 1e-12
"""A regressor is not tested if a constant mimics all but this share of its sum of squares."""
_COLUMNS = ["series", "column", "lag", "correlation", "limit", "significant", "p_value"]


def _whitened(values: Array, pole: float, white_variance: float) -> tuple[Array, float]:
    """L⁻¹ times each column, and log det L, where L Lᵀ is the covariance of the noise.

    The covariance of n(t) − pole · n(t − 1) is tridiagonal, so the work grows only with the length (Ansley, 1979).
    """
    from scipy.linalg import cholesky_banded
    from scipy.linalg.lapack import dtbtrs

    bands = np.outer([1 + white_variance * (1 + pole**2), -pole * white_variance], np.ones(len(values)))
    bands[0, 0] = 1 / (1 - pole**2) + white_variance
    factor = cholesky_banded(bands, lower=True)
    differences = values.copy(order="F")
    differences[1:] -= pole * values[:-1]
    return dtbtrs(factor, differences, uplo="L", overwrite_b=True)[0], float(np.log(factor[0]).sum())


def _regressions(series: Array, regressors: Array, noise: tuple[float, float]) -> tuple[Array, Array]:
    """Student's t and the restricted log likelihood for each regressor alone, beside a constant, under this noise."""
    dof = len(series) - 2
    whitened, log_determinant = _whitened(np.vstack([np.ones(len(series)), series, regressors.T]).T, *noise)
    constant, rest = whitened[:, 0], whitened[:, 1:]
    wholes, shared = np.einsum("ij,ij->j", rest, rest), constant @ rest / np.linalg.norm(constant)
    squares = np.maximum(wholes - shared**2, _CONFOUNDED * wholes) + TINY
    products = rest[:, 0] @ rest[:, 1:] - shared[0] * shared[1:]
    scores = np.where(squares[1:] > 2 * (_CONFOUNDED * wholes[1:] + TINY), products / np.sqrt(squares[1:]), 0.0)
    residuals = np.maximum(squares[0] - scores**2, _CONFOUNDED * squares[0])
    log_likelihoods = (
        -log_determinant - (np.log(constant @ constant) + np.log(squares[1:]) + dof * np.log(residuals)) / 2
    )
    return scores / np.sqrt(residuals / dof), log_likelihoods


def slope_p_values(series: Array, regressors: Array) -> Array:
    """For each column of `regressors`, the one-sided p-values of no slope, against a rise and against a fall.

    The result has the shape (2, regressors). The first row is small where the series rises with the regressor.
    """
    from scipy.special import softmax, stdtr

    n = len(series)
    series, regressors = series - series.mean(), regressors - regressors.mean(axis=0)
    poles = [*_QUICK_POLES, *np.exp(-1 / np.geomspace(2, n, _SLOW_POLES)), 1 - 1 / (_ENDLESS * n)]
    noises = [(pole, variance) for pole in poles for variance in (_WHITE_VARIANCES if pole > 0.5 else [0.0])]
    if n > _LONG_RECORD:
        strongest = np.abs(_regressions(series, regressors, (0.0, 0.0))[0]).argmax()
        probes = np.column_stack([regressors[:, strongest], np.arange(n) == 0])  # the second explains next to nothing
        fits = np.array([_regressions(series, probes, noise)[1] for noise in noises])
        noises = [noises[k] for k in np.flatnonzero((fits > fits.max(axis=0) - _HOPELESS).any(axis=1))]
    t, log_likelihoods = np.array([_regressions(series, regressors, noise) for noise in noises]).swapaxes(0, 1)
    log_priors = np.log([_WALK_WEIGHT if pole == poles[-1] else 1.0 for pole, _ in noises])
    return (softmax(log_likelihoods + log_priors[:, None], axis=0) * stdtr(n - 2, np.array([-t, t]))).sum(axis=1)


def _effects(problem: FilterProblem, forward: ForwardPass, name: str, signals: Array) -> Array:
    """What a parameter adds to the innovations by following each signal, of shape (rows, responses, signals).

    It takes a signal's value at each row, and holds it until the next.
    """
    moves = np.zeros((len(signals), problem.state.size, signals.shape[1]))
    moves[1:, problem.state.indices[name][0]] = np.diff(signals, axis=0)
    errors = recursion(moves[0], forward.transitions[1:] @ forward.update_matrices[:-1], moves[1:])
    return np.linalg.solve(forward.whitening, forward.whitened_jacobians) @ errors


def _tests(
    problem: FilterProblem, forward: ForwardPass, name: str, is_parameter: bool, signals: Array
) -> Iterator[Array]:
    """The one-sided p-values from each response in which it would show that this series follows the signals."""
    deviations = np.sqrt(np.diagonal(forward.innovation_covariances, axis1=1, axis2=2))
    effects = _effects(problem, forward, name, signals) / deviations[:, :, None] if is_parameter else None
    for k, response in enumerate(problem.responses):
        rows = forward.is_measured[:, k]
        if rows.sum() >= _FEWEST_VALUES and (is_parameter or response == name):
            regressors = signals[rows] if effects is None else effects[rows, k]
            if regressors.any():
                yield slope_p_values((forward.innovations[:, k] / deviations[:, k])[rows], regressors)


def correlation_table(
    problem: FilterProblem,
    forward: ForwardPass,
    innovations: dict[str, Array],
    drifting: dict[str, Array],
    level: float,
) -> pd.DataFrame:
    """The correlation of each series of innovations, and of each drifting parameter, with each column at each lag.

    `p_value` and `significant` allow for the size of the whole table. `limit` is only a guide for the eye: the size
    that one correlation alone reaches by chance, between series that are as autocorrelated as these.
    """
    columns, n = problem.covariates(forward), len(problem.times)
    lags = np.arange(min(_MOST_LAGS, n // 5) + 1)
    earlier = (np.arange(n)[:, None] - lags).clip(0)
    series = innovations | drifting
    n_tests = len(series) * columns.shape[1] * len(lags)
    parts = []
    for name, values in series.items():
        for header, cells in columns.items():
            pulse()
            column, filled = cells.to_numpy(float), cells.interpolate(limit_direction="both").to_numpy(float)
            correlation = correlations(column, values, lags)
            tests = list(_tests(problem, forward, name, name in drifting, filled[earlier]))
            rising, falling = len(tests) * np.min(tests, axis=0) if tests else np.full((2, len(lags)), np.nan)
            p_value = np.minimum(2 * n_tests * np.where(correlation > 0, rising, falling), 1.0)
            limit = correlation_limit(column, values, level)
            part = name, header, lags, correlation, limit, p_value < 1 - level, p_value
            parts.append(pd.DataFrame(dict(zip(_COLUMNS, part, strict=True))))
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=_COLUMNS)
