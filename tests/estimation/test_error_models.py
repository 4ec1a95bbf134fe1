"""Each error model against its likelihood, written out and maximised by scipy, or against statsmodels."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
import statsmodels.api as sm
from intervals import CASES, coverage
from scipy import optimize, stats

import mechfit as mf
from tests.cases import batch, explicit, least_squares, series, series_data, series_exact
from tests.estimation.test_reference_fits import cops, pinene

T = np.sort(np.random.default_rng(0).uniform(0.2, 9, 40))
EXACT = np.array(series_exact(T, 0.7, 0.2))
Z = np.random.default_rng(1).normal(size=EXACT.shape)


def correlation(memory):
    return np.exp(-np.abs(T[:, None] - T) / memory)


def with_gaps(values):
    values = values.copy()
    values[0, ::7] = values[1, 3::7] = np.nan
    return values


def determinant(r, y, eta):
    factor = np.array([[np.exp(eta[0]), 0], [eta[2], np.exp(eta[1])]])
    covariance = factor @ factor.T
    return sum(
        stats.multivariate_normal.logpdf(row[seen], cov=covariance[np.ix_(seen, seen)])
        for row in r.T
        for seen in [~np.isnan(row)]
    )


LIKELIHOODS = {
    "per_response": (
        EXACT + Z * [[0.005], [0.05]],
        lambda r, y, eta: stats.norm.logpdf(r, scale=np.exp(eta)[:, None]).sum(),
        [-5, -3],
    ),
    "power": (
        EXACT + Z * (0.004 + 0.1 * EXACT**1.5),
        lambda r, y, eta: stats.norm.logpdf(
            r, scale=np.abs(eta[:2, None]) + np.abs(eta[2:4, None]) * y ** eta[4]
        ).sum(),
        [0.004, 0.004, 0.1, 0.1, 1.5],
    ),
    "ar1": (
        EXACT + 0.02 * Z @ np.linalg.cholesky(correlation(0.5)).T,
        lambda r, y, eta: stats.multivariate_normal.logpdf(
            r, cov=np.exp(2 * eta[0]) * correlation(np.exp(eta[1]))
        ).sum(),
        [-4, -1],
    ),
    "determinant": (with_gaps(EXACT + np.array([[0.01, 0], [0.03, 0.02]]) @ Z), determinant, [-4.5, -4, 0.03]),
}


def fitted(values, errors, **options):
    return mf.estimate(
        series(), batch({"t": T, "A": values[0], "B": values[1]}), ["k1", "k2"], errors=errors, **options
    )


@pytest.mark.parametrize("errors", LIKELIHOODS)
def test_the_likelihood_is_maximised(errors):
    values, density, start = LIKELIHOODS[errors]

    def cost(p):
        y = np.array(series_exact(T, *p[:2]))
        return -density(values - y, y, p[2:])

    def best(function, start):
        return optimize.minimize(
            function, start, method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-9, "maxfev": 9000}
        )

    fit, expected = fitted(values, errors), best(cost, [0.7, 0.2, *start])
    assert list(fit.estimates) == pytest.approx(expected.x[:2], rel=1e-4)
    assert fit.log_likelihood == pytest.approx(-expected.fun, abs=2e-3)
    profile = mf.profile(fit, "k1").intervals().loc["k1"]
    rise = best(lambda p: cost(np.array([profile["upper"], *p])), expected.x[1:]).fun - expected.fun
    size = len(fit.residuals)
    with_known_shape = size * np.log1p(stats.f.ppf(0.95, 1, size - 2) / (size - 2))
    assert with_known_shape < 2 * rise < 1.2 * with_known_shape  # test_small_samples has the exact thresholds
    for hessian in ("gauss_newton", "exact"):
        assert np.ptp(fitted(values, errors, hessian=hessian).intervals().loc["k1"]) == pytest.approx(
            np.ptp(profile), rel=0.1
        )
    model = fit.to_pyomo()
    assert np.isfinite(pyo.value(model.objective))


def test_log_errors_are_least_squares_on_logarithms():
    values = EXACT * np.exp(0.1 * Z)
    fit = fitted(values, "log")
    estimates, errors, rss = least_squares(lambda p: np.log(np.array(series_exact(T, *p)) / values).ravel(), [0.7, 0.2])
    assert [*fit.estimates, *fit.std_errors, fit.rss] == pytest.approx([*estimates, *errors, rss], rel=1e-4)
    spread = np.sqrt(rss / 80)
    assert fit.log_likelihood == pytest.approx(
        stats.lognorm.logpdf(values, spread, scale=series_exact(T, *estimates)).sum(), abs=1e-3
    )


def line(y, errors):
    data = mf.Experiment({"x": np.arange(len(y)), "y": y})
    return mf.estimate(explicit(lambda m: m.a + m.b * m.x, a=1, b=1), data, ["a", "b"], errors=errors)


def test_huber_agrees_with_statsmodels():
    y = 2 + 0.5 * np.arange(40) + Z[0] + 30 * (np.arange(40) % 13 == 5)
    scale = sm.robust.scale.HuberScale(d=1.345, tol=1e-12, maxiter=500)
    expected = sm.RLM(y, sm.add_constant(np.arange(40.0))).fit(scale_est=scale, tol=1e-12, maxiter=500)
    fit = line(y, "huber")
    assert [*fit.estimates, *fit.std_errors, fit.noise["sigma"]] == pytest.approx(
        [*expected.params, *expected.bse, expected.scale], rel=1e-4
    )


@pytest.mark.parametrize("phi", [0.7, -0.5])
def test_ar1_agrees_with_statsmodels(phi):
    from scipy.signal import lfilter

    y = 2 + 0.1 * np.arange(80) + lfilter([1], [1, -phi], Z.ravel())
    expected = sm.tsa.ARIMA(y, np.arange(80.0), (1, 0, 0)).fit(method="innovations_mle")
    fit = line(y, "ar1")
    assert [*fit.estimates, fit.noise["phi"]] == pytest.approx(expected.params[:3], rel=2e-3)
    assert fit.log_likelihood == pytest.approx(expected.llf, abs=1e-3)


@pytest.mark.filterwarnings("ignore:The residuals of")
def test_box_draper_on_pinene():
    model, data, parameters = cops(pinene)
    with pytest.warns(mf.MechfitWarning, match="nearly dependent"):
        everything = mf.estimate(model, data, parameters, errors="determinant")
    assert everything.warnings
    fit = mf.estimate(model, data.replace(responses=["y1", "y2", "y3", "y5"]), parameters, errors="determinant")
    assert list(fit.estimates * 1e5) == pytest.approx([5.84338, 2.94323, 2.17693, 47.0121, 9.5936], rel=2e-5)
    assert fit.noise["determinant"] == pytest.approx(4.148399, rel=1e-5)


@pytest.mark.parametrize("errors", CASES[1:])
@pytest.mark.filterwarnings("ignore:The (effective|chains)")
def test_the_bootstrap_and_the_posterior_have_the_spread_of_the_covariance(errors):
    values = {"log": EXACT * np.exp(0.1 * Z), "huber": EXACT + 0.02 * Z}.get(errors)
    fit = fitted(LIKELIHOODS[errors][0] if values is None else values, errors)
    for draws in (mf.bootstrap(fit, 50, method="parametric"), mf.sample(fit, 200)):
        assert list(draws.samples.std() / fit.std_errors) == pytest.approx([1, 1], abs=0.4)
        assert list((draws.samples.mean() - fit.estimates) / fit.std_errors) == pytest.approx([0, 0], abs=0.6)


@pytest.mark.parametrize(("errors", "kind"), [("constant", "profile"), *((errors, "Wald") for errors in CASES)])
def test_a_small_study_of_coverage(errors, kind):
    shares, failed = coverage(errors, 40, 12 if errors == "constant" else 25, kind=kind)
    assert failed == 0
    assert shares.mean() >= 0.85


@pytest.mark.parametrize(
    ("errors", "data", "words"),
    [
        ("log", series_data().assign(A=0.0), "positive measurements.*'A' in row 0"),
        ("determinant", series_data()[:2], "more whole rows"),
        (
            "determinant",
            pd.concat([series_data(times=[1], seed=k) for k in range(4)]).assign(B=lambda d: 1 - d.A),
            "linearly dependent",
        ),
        ("ar1", series_data(times=[1, 2, 2, 3]), "replicate"),
        ("power", series_data()[:3], "at least four"),
    ],
)
def test_data_that_an_error_model_cannot_take(errors, data, words):
    with pytest.raises(mf.DataError, match=words):
        mf.estimate(series(), batch(data), ["k1", "k2"], errors=errors)
