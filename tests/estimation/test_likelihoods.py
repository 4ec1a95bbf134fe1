"""Censored values, formulas for the noise, errors by response and priors, against likelihoods written with SciPy."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import optimize, stats

import mechfit as mf
from tests.cases import batch, decay, explicit, params, series, series_data, series_exact
from tests.simulation.events.references import hessian

TIMES = np.linspace(0.5, 10, 30)


def maximum(log_likelihood, start):
    options = {"xatol": 1e-10, "fatol": 1e-12, "maxiter": 10_000, "maxfev": 10_000}
    return optimize.minimize(lambda p: -log_likelihood(p), start, method="Nelder-Mead", options=options)


def with_limits(y, low=-np.inf, high=np.inf):
    return [f"<{low}" if value < low else f">{high}" if value > high else value for value in y]


@pytest.mark.parametrize("errors", ["constant", "log", "per_response"])
def test_censored_values_have_the_exact_likelihood(errors):
    noise, curve = np.random.default_rng(0).normal(size=30), np.exp(-0.4 * TIMES)
    y, scale = (curve * np.exp(0.2 * noise), np.log) if errors == "log" else (curve + 0.03 * noise, np.asarray)
    is_low, is_high = y < 0.1, y > 0.7

    def log_likelihood(p):
        law = stats.norm(scale(np.exp(-p[0] * TIMES)), p[1])
        density = law.logpdf(scale(y)) - (np.log(y) if errors == "log" else 0)
        return np.where(is_low, law.logcdf(scale(0.1)), np.where(is_high, law.logsf(scale(0.7)), density)).sum()

    best = maximum(log_likelihood, [0.4, 0.1])
    run = mf.Experiment({"t": TIMES, "A": with_limits(y, 0.1, 0.7)}, initial={"A": 1})
    fit = mf.estimate(decay(), run, ["k"], errors=errors)
    np.testing.assert_allclose([fit.estimates["k"], fit.noise.item()], best.x, rtol=1e-4)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-3)
    covariance = np.linalg.inv(-hessian(log_likelihood, best.x, 1e-4))
    assert fit.std_errors["k"] == pytest.approx(covariance[0, 0] ** 0.5, rel=1e-3)
    assert fit.residuals["censored"].tolist() == np.where(is_low, "<", np.where(is_high, ">", "")).tolist()
    assert mf.bootstrap(fit, 100).samples["k"].std() == pytest.approx(fit.std_errors["k"], rel=0.3)


def test_the_error_of_a_mean_allows_for_sigma_when_most_values_are_censored():
    y = np.random.default_rng(2).normal(1, 1, 60)

    def log_likelihood(p):
        return np.where(y < 2.2, stats.norm.logcdf(2.2, *p), stats.norm.logpdf(y, *p)).sum()

    run = mf.Experiment({"x": np.ones(60), "y": with_limits(y, 2.2, np.inf)})
    fit = mf.estimate(explicit(lambda m: m.a * m.x, a=1), run, ["a"])
    covariance = np.linalg.inv(-hessian(log_likelihood, maximum(log_likelihood, [1, 1]).x, 1e-4))
    assert fit.std_errors["a"] == pytest.approx(covariance[0, 0] ** 0.5, rel=1e-3)


def test_a_limit_that_the_fit_is_far_beyond():
    table = {"x": [1.0] * 4, "y": [10.0, 10.2, 9.9, "<2"]}
    with pytest.warns(mf.MechfitWarning, match="as large as sigma allows"):
        fit = mf.estimate(explicit(lambda m: m.a * m.x, a=1), mf.Experiment(table, sigma=0.1), ["a"])
    best = maximum(lambda p: stats.norm.logpdf(table["y"][:3], p[0], 0.1).sum() + stats.norm.logcdf(2, p[0], 0.1), [8])
    assert (fit.estimates["a"], fit.log_likelihood) == pytest.approx((best.x[0], -best.fun), rel=1e-8)


@pytest.mark.parametrize(
    ("table", "errors", "text"),
    [
        ({"x": [1, 2, 3], "y": ["<1", "<1", "<2"]}, "constant", "only a limit, so"),
        ({"x": [1, "<2", 3], "y": [1, 2, 3]}, "constant", "Only a response can be censored"),
        ({"x": [1, 2, 3], "y": ["<LOD", 2, 3]}, "constant", "Write the limit of detection as a number"),
        ({"x": [1, 2, 3, 4], "y": ["<1", 2, 3, 4]}, "ar1", "censored values, which errors='ar1' cannot take"),
    ],
)
def test_limits_that_cannot_be_fitted(table, errors, text):
    with pytest.raises(mf.DataError, match=text):
        mf.estimate(explicit(lambda m: m.a * m.x, a=1), mf.Experiment(table), ["a"], errors=errors)


def noisy_decay(floor=0.1, share=0.1):
    m = decay()
    params(m, floor=floor, share=share)
    m.noise = pyo.Expression(m.t, rule=lambda m, t: m.floor + m.share * m.A[t])
    return m


@pytest.mark.parametrize("start", [1e-4, 0.1, 10])
@pytest.mark.parametrize("count_start", [None, False])
def test_noise_as_a_formula(start, count_start):
    t = np.append(0, TIMES)
    y = np.exp(-0.4 * t) + (0.005 + 0.08 * np.exp(-0.4 * t)) * np.random.default_rng(1).normal(size=31)
    used = slice(count_start is False, None)

    def log_likelihood(p):
        return stats.norm.logpdf(y, np.exp(-p[0] * t), p[1] + p[2] * np.exp(-p[0] * t))[used].sum()

    best = maximum(log_likelihood, [0.4, 0.005, 0.08])
    run = mf.Experiment({"t": t, "A": y}, initial={"A": 1}, sigma={"A": "noise"})
    fit = mf.estimate(noisy_decay(start, start), run, ["k", "floor", "share"], count_start=count_start)
    np.testing.assert_allclose(fit.estimates, best.x, rtol=1e-4)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-3)
    k, floor, share = best.x
    curve, slope = np.exp(-k * t[used]), -t[used] * np.exp(-k * t[used])
    rows = np.vstack([np.outer(slope, [1, 0, 0]), 2**0.5 * np.column_stack([share * slope, 1 + 0 * curve, curve])])
    rows /= np.tile(floor + share * curve, 2)[:, None]
    np.testing.assert_allclose(fit.covariance, np.linalg.inv(rows.T @ rows), rtol=2e-3)
    np.testing.assert_allclose(fit.residuals["weight"], (floor + share * curve) ** -2, rtol=1e-3)


def test_a_formula_that_is_one_constant_has_students_intervals():
    x = np.arange(1.0, 9)
    y = 2 * x + np.random.default_rng(0).normal(size=8)
    fit = mf.estimate(explicit(lambda m: m.a * m.x, a=1, s=1), mf.Experiment({"x": x, "y": y}, sigma="s"), ["a", "s"])
    slope = x @ y / (x @ x)
    student = stats.t.interval(0.95, 7, slope, np.sqrt(np.sum((y - slope * x) ** 2) / 7 / (x @ x)))
    np.testing.assert_allclose(fit.intervals().loc["a"], student, rtol=1e-6)
    np.testing.assert_allclose(mf.profile(fit, "a").intervals().loc["a"], student, rtol=1e-5)


def test_a_column_wins_over_a_formula_of_its_name():
    run = mf.Experiment(
        {"t": [1, 2], "A": [0.6, 0.37], "s": [0.01, 0.02]}, initial={"A": 1}, sigma={"A": "s"}, columns={"s": None}
    )
    m = decay()
    m.s = pyo.Expression(expr=5.0)
    np.testing.assert_allclose(mf.estimate(m, run, ["k"]).residuals["weight"], [1e4, 2500])


def test_a_product_that_is_exactly_zero_at_the_start_is_left_out_of_proportional_noise():
    m, t = series(), np.arange(8.0)
    params(m, share=0.1)
    m.noise = pyo.Expression(m.t, rule=lambda m, t: m.share * m.B[t])
    y = series_exact(t, 1.0, 0.2)[1] * (1 + 0.05 * np.random.default_rng(0).normal(size=8))
    fit = mf.estimate(m, batch({"t": t, "B": y}, sigma="noise"), ["k2", "share"])
    best = maximum(
        lambda p: stats.norm.logpdf(y[1:], b := series_exact(t[1:], 1.0, p[0])[1], p[1] * b).sum(), [0.2, 0.05]
    )
    np.testing.assert_allclose(fit.estimates, best.x, rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "start", "text"), [("nois", 0.1, "neither a column"), ("noise", -1, "has to be positive")]
)
def test_a_formula_that_cannot_serve(name, start, text):
    with pytest.raises(mf.DataError, match=text):
        mf.estimate(
            noisy_decay(start),
            mf.Experiment({"t": [1, 2, 3], "A": [0.6, 0.4, 0.2]}, initial={"A": 1}, sigma=name),
            ["k"],
        )


def test_an_error_model_for_each_response():
    random, (a, b) = np.random.default_rng(0), series_exact(TIMES, 0.7, 0.2)
    a, b = a * np.exp(0.1 * random.normal(size=30)), b + 0.02 * random.normal(size=30)

    def log_likelihood(p):
        curves = series_exact(TIMES, *p[:2])
        return stats.lognorm.logpdf(a, p[2], scale=curves[0]).sum() + stats.norm.logpdf(b, curves[1], p[3]).sum()

    best = maximum(log_likelihood, [0.7, 0.2, 0.1, 0.02])
    fit = mf.estimate(series(), batch({"t": TIMES, "A": a, "B": b}), ["k1", "k2"], errors={"A": "log", "B": "constant"})
    np.testing.assert_allclose(fit.estimates, best.x[:2], rtol=1e-5)
    np.testing.assert_allclose(fit.noise[["sigma[A]", "sigma[B]"]], best.x[2:] * np.sqrt(60 / 58), rtol=1e-4)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-3)
    np.testing.assert_allclose(
        fit.residuals.query("response == 'A'")["predicted"], series_exact(TIMES, *best.x[:2])[0], rtol=1e-4
    )


@pytest.mark.parametrize("errors", ["constant", "log", "power", "ar1"])
def test_a_dict_of_one_error_model_is_that_model(errors):
    run = batch(series_data(times=TIMES).drop(columns="A"))
    plain, by_name = (mf.estimate(series(), run, ["k1", "k2"], errors=each) for each in (errors, {"B": errors}))
    np.testing.assert_allclose(by_name.intervals(), plain.intervals(), rtol=1e-4)
    np.testing.assert_allclose(by_name.noise, plain.noise, rtol=1e-3, atol=1e-6)
    assert by_name.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-5)


PRIORS = {
    "norm": stats.norm(1.5, 0.3),
    "lognorm": stats.lognorm(0.3, scale=1.5),
    "shifted lognorm": stats.lognorm(s=0.5, loc=1, scale=0.4),
    "laplace": stats.laplace(1.5, 0.3),
    "laplace that holds": stats.laplace(1.9, 0.05),
    "loglaplace": stats.loglaplace(4, scale=1.5),
    "wide loglaplace": stats.loglaplace(0.5, scale=1.5),
    "uniform": stats.uniform(1, 0.8),
    "loguniform": stats.loguniform(0.1, 10),
}


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("name", PRIORS)
def test_a_prior_from_scipy_gives_the_mode_of_the_posterior(name, log, tmp_path):
    grid = np.linspace(1.001, 3, 1_999_001)
    expected = grid[np.argmax(PRIORS[name].logpdf(grid) + stats.norm.logpdf(grid, 2, 0.2))]
    run = mf.Experiment({"x": [3, 4], "y": [6.4, 7.7]}, sigma=1.0)
    fit = mf.estimate(explicit(lambda m: m.a * m.x, a=5), run, {"a": mf.Parameter(prior=PRIORS[name], log=log)})
    assert fit.estimates["a"] == pytest.approx(expected, abs=3e-6)
    mf.save(fit, tmp_path / "fit.json")
    pd.testing.assert_series_equal(
        mf.load(tmp_path / "fit.json", model=explicit(lambda m: m.a * m.x, a=5)).estimates, fit.estimates
    )


@pytest.mark.parametrize("name", ["lognorm", "laplace", "laplace that holds", "loguniform"])
def test_the_posterior_and_the_standard_error_have_that_prior(name):
    grid = np.linspace(0.5, 3.5, 30_001)
    density = PRIORS[name].pdf(grid) * stats.norm.pdf(grid, 2, 0.2)
    mean = np.average(grid, weights=density)
    deviation = np.average((grid - mean) ** 2, weights=density) ** 0.5
    run = mf.Experiment({"x": [3, 4], "y": [6.4, 7.7]}, sigma=1.0)
    fit = mf.estimate(explicit(lambda m: m.a * m.x, a=5), run, {"a": mf.Parameter(prior=PRIORS[name])})
    draws = mf.sample(fit, 3000).samples["a"]
    assert (draws.mean() - mean) / deviation == pytest.approx(0, abs=0.1)
    assert draws.std() == pytest.approx(deviation, rel=0.1)
    assert fit.std_errors["a"] == pytest.approx(deviation, rel=0.15)


@pytest.mark.parametrize(
    ("prior", "text"),
    [(stats.beta(2, 2), "cannot be SciPy's 'beta'"), (stats.norm(0, -1), "one valid number"), (stats.norm, "frozen")],
)
def test_a_prior_that_cannot_serve(prior, text):
    with pytest.raises(mf.DataError, match=text):
        mf.Parameter(prior=prior)
