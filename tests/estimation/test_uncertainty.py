"""Profiles, landscapes, the bootstrap, sampling and sensitivity, against closed forms and reference values."""

import io
import warnings

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import stats

import mechfit as mf
from mechfit.estimation.uncertainty.bootstrap import Refits
from mechfit.estimation.uncertainty.mcmc_diagnostics import effective_size, r_hat
from tests.cases import arrhenius_series, batch, decay, explicit, ode, series, series_data, series_exact
from tests.estimation.test_reference_fits import guide_batches

X = np.linspace(1, 4, 20)
Y = 2 + 3 * X + 0.3 * np.random.default_rng(2).normal(size=20)


def line(parameters=("a", "b"), **options):
    return mf.estimate(
        explicit(lambda m: m.a + m.b * m.x, a=1, b=1), mf.Experiment({"x": X, "y": Y}, **options), parameters
    )


def test_the_guides_profile_limits():
    profile = mf.profile(mf.estimate(arrhenius_series(), guide_batches(), ["k1", "E1", "k2", "E2"]))
    limits = profile.intervals()
    assert limits.loc[["k1", "k2"]].to_numpy() == pytest.approx(
        np.array([[0.67000, 0.85688], [0.18581, 0.22572]]), abs=1e-5
    )
    assert limits.loc[["E1", "E2"]].to_numpy() == pytest.approx(
        np.array([[0.000494, 0.012145], [-0.000391, 0.009093]]), abs=1e-6
    )


@pytest.mark.parametrize("sigma", [None, 0.3])
def test_the_profile_of_a_linear_model_is_its_t_interval(sigma):
    fit = line({"a": mf.Parameter(log=True), "b": 1}, sigma=sigma)
    profile = mf.profile(fit)
    assert profile.intervals().to_numpy() == pytest.approx(fit.intervals().to_numpy(), rel=1e-6)
    assert profile.intervals(0.68).to_numpy() == pytest.approx(fit.intervals(0.68).to_numpy(), rel=1e-4)
    with pytest.raises(mf.DataError, match="Run profile with level="):
        profile.intervals(0.99999)


def test_sides_that_are_open_or_end_at_a_bound():
    y = 30 * X / (60 + X) + (Y - 2 - 3 * X) / 5
    fit = mf.estimate(
        explicit(lambda m: m.v * m.x / (m.K + m.x), v=1, K=1),
        mf.Experiment({"x": X, "y": y}),
        {"v": 1, "K": mf.Parameter(bounds=(0, None))},
    )
    with pytest.warns(mf.MechfitWarning, match="is open"):
        profile = mf.profile(fit)
    assert list(profile.intervals()["upper"]) == [np.inf, np.inf]
    assert list(profile.ends.loc["K"]) == ["closed", "open"]
    mf.plot(profile).savefig(io.BytesIO())
    profile = mf.profile(line({"a": mf.Parameter(2, (1.95, None)), "b": 1}), "a")
    assert (profile.intervals().loc["a", "lower"], profile.ends.loc["a", "lower"]) == (1.95, "bound")


@pytest.mark.filterwarnings("ignore:The Gauss")
def test_a_better_optimum_on_the_way_is_reported():
    m = explicit(lambda m: (m.a**3 - 3 * m.a + 5) * m.x, a=1.3)
    fit = mf.estimate(m, mf.Experiment({"x": X, "y": X}, sigma=30), ["a"])
    assert fit.estimates["a"] == pytest.approx(1)
    with pytest.warns(mf.MechfitWarning, match="NOT THE BEST"):
        assert mf.profile(fit).better["a"] < -2


def test_several_starts_list_the_distinct_minima():
    x = np.linspace(0, 3, 30)
    data = mf.Experiment({"x": x, "y": np.sin(7 * x) + 0.01 * np.cos(50 * x)})
    fit = mf.estimate(
        explicit(lambda m: pyo.sin(m.w * m.x), w=1), data, {"w": mf.Parameter(bounds=(0.5, 10))}, starts=20
    )
    assert fit.estimates["w"] == pytest.approx(7, abs=0.01)
    assert fit.minima.starts.sum() == 20
    assert fit.minima.rss.is_monotonic_increasing
    assert np.diff(np.sort(fit.minima.w)).min() > 0.1
    with pytest.warns(mf.MechfitWarning, match="about as well"):
        mirrored = mf.estimate(
            explicit(lambda m: m.a**2 * m.x, a=1),
            mf.Experiment({"x": X, "y": Y}),
            {"a": mf.Parameter(bounds=(-3, 3))},
            starts=6,
        )
    assert sorted(mirrored.minima.a) == pytest.approx(np.sqrt(X @ Y / (X @ X)) * np.array([-1, 1]))


def test_a_landscape_is_the_sum_of_squares():
    data = series_data()
    fit = mf.estimate(series(), batch(data), ["k1", "k2"])
    table = mf.landscape(fit, {"k1": (0.1, 30), "k2": (0.15, 0.25)}, points=6).table
    rss = [
        np.sum((np.array(series_exact(data.t, k1, k2)).T - data[["A", "B"]].to_numpy()) ** 2)
        for k1, k2 in zip(table.k1, table.k2, strict=True)
    ]
    assert list(table.objective) == pytest.approx(rss, rel=1e-5)
    cut = mf.landscape(line(sigma=0.3), {"b": (2.9, 3.1)}).table
    expected = np.exp(-np.sum((line().estimates["a"] + cut.b.to_numpy()[:, None] * X - Y) ** 2, axis=1) / 0.18)
    assert list(cut.likelihood) == pytest.approx(expected / expected.max())


def test_the_guides_two_arrhenius_forms(tmp_path, monkeypatch):
    from arrhenius_contours import main

    monkeypatch.chdir(tmp_path)
    _, plain, _, centred = main().values()
    ridge, bowl = (own.table[own.table.likelihood > 0.3].iloc[:, :2].corr().iloc[0, 1] for own in (plain, centred))
    assert ridge > 0.9
    assert abs(bowl) < 0.3


def test_a_sweep_over_a_grid_or_a_table():
    plan = mf.Experiment(times=[1, 2], initial={"A": 1})
    for over, rows in (({"k": [1, 2, 30], "A": [1, 3]}, 12), (pd.DataFrame({"k": [1, 2], "A": [1, 3]}), 4)):
        table = mf.sweep(decay(), plan, over)
        assert len(table) == rows
        assert list(table.A) == pytest.approx(list(table["A(0)"] * np.exp(-table.k * table.t)), rel=1e-5, abs=1e-12)
        mf.plot(table).savefig(io.BytesIO())
    with pytest.warns(mf.MechfitWarning, match="1 of 2 cases"):
        table = mf.sweep(ode({"A": lambda m, t: m.k * m.A[t] ** 2}, k=1), plan, {"k": [0.25, 1]})
    assert list(table.A) == pytest.approx([4 / 3, 2, np.nan, np.nan], nan_ok=True)


@pytest.mark.parametrize("sigma", [None, 0.3])
@pytest.mark.parametrize("method", ["parametric", "residual", "sample"])
def test_draws_agree_with_the_closed_form_of_a_linear_model(method, sigma):
    fit = line(sigma=sigma)
    draws = mf.sample(fit, 8000) if method == "sample" else mf.bootstrap(fit, 8000, method=method)
    design = np.column_stack([X**0, X])
    estimates, (rss,) = np.linalg.lstsq(design, Y)[:2]
    variance = rss / 18 if sigma is None or method == "residual" else sigma**2
    covariance, law = (
        variance * np.linalg.inv(design.T @ design),
        stats.t(18) if method == "sample" and not sigma else stats.norm(),
    )
    errors = np.sqrt(np.diag(covariance))
    assert list((draws.samples.mean() - estimates) / errors) == pytest.approx([0, 0], abs=0.05)
    assert draws.samples.cov().to_numpy() == pytest.approx(covariance * law.var(), rel=0.07)
    law = stats.norm() if sigma else stats.t(18)  # that of the intervals, which a bootstrap expands
    assert list((draws.intervals()["upper"] - estimates) / errors) == pytest.approx([law.ppf(0.975)] * 2, abs=0.12)
    band = draws.bands(mf.Experiment({"x": [10]})).iloc[0]
    curve = np.array([1, 10]) @ covariance @ [1, 10]
    assert (band.y_upper - band.y_lower) / 2 == pytest.approx(law.ppf(0.975) * np.sqrt(curve), rel=0.07)
    band = draws.bands(mf.Experiment({"x": [2.5]})).iloc[0]
    noise = sigma**2 if sigma else rss / 18
    assert (band.y_prediction_upper - band.y_prediction_lower) / 2 == pytest.approx(
        law.ppf(0.975) * np.sqrt(noise + variance / 20), rel=0.05
    )


def test_a_posterior_with_a_prior_a_bound_and_a_log():
    parameters = {"b": mf.Parameter(3.7, (3.68, None), log=True, prior=(3.5, 0.05))}
    fit = mf.estimate(explicit(lambda m: m.b * m.x, b=1), mf.Experiment({"x": X, "y": Y}, sigma=1), parameters)
    precision = X @ X + 400
    mean = (X @ Y + 400 * 3.5) / precision
    exact = stats.truncnorm((3.68 - mean) * precision**0.5, np.inf, mean, precision**-0.5)
    assert fit.active_bounds == ["b"]
    assert stats.kstest(mf.sample(fit).samples.b, exact.cdf).statistic < 0.04


def test_the_noise_of_a_posterior_and_its_export():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz
    fit = line()
    posterior = mf.sample(fit)
    assert stats.kstest(fit.rss / posterior.noise.sigma**2, stats.chi2(18).cdf).statistic < 0.03
    exported = posterior.to_arviz()
    assert float(arviz.rhat(exported)["a"]) == pytest.approx(posterior.r_hat["a"], abs=1e-3)
    assert float(arviz.ess(exported)["a"]) == pytest.approx(posterior.effective_size["a"], rel=0.05)
    with pytest.warns(mf.MechfitWarning) as caught:
        assert len(mf.sample(fit, 50).samples) == 50
    assert any("effective sample size" in str(warning.message) for warning in caught)


def test_diagnostics_of_known_chains():
    from scipy.signal import lfilter

    chains = lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(4, 20000)))
    assert effective_size(chains) == pytest.approx(80000 / 9, rel=0.1)
    assert r_hat(chains) < 1.01 < 1.1 < r_hat(chains + np.arange(4)[:, None])


@pytest.mark.parametrize("bounds", [None, (0.2, None)])
def test_condensed_refits_are_ipopts_answers(bounds):
    parameters = {"k1": mf.Parameter(log=True), "k2": mf.Parameter(0.5, bounds)}
    tables = [series_data(seed=seed, noise=0.05) for seed in range(8)]
    refits = Refits(mf.estimate(series(), batch(), parameters))
    with np.errstate(all="ignore"):
        values, squares, reasons = refits.refit(
            np.array([np.append(d.A, d.B) for d in tables]), np.ones((8, 18), int), np.zeros((8, 2))
        )
    fits = [mf.estimate(series(), batch(table), parameters) for table in tables]
    assert not reasons
    assert values == pytest.approx(np.array([fit.estimates for fit in fits]), rel=1e-5)
    assert squares == pytest.approx([fit.rss for fit in fits], rel=1e-4)


@pytest.mark.parametrize("errors", ["constant", "per_response"])
def test_resampling_experiments_sees_what_a_run_shares(errors):
    offsets = np.random.default_rng(0).normal(size=12)
    runs = [mf.Experiment({"y": offset + Y[:5] / 100}) for offset in offsets]
    fit = mf.estimate(explicit(lambda m: m.a, a=1), runs, ["a"], errors=errors)
    draws = mf.bootstrap(fit, 2000 if errors == "constant" else 60, method="experiment")
    assert draws.samples.a.std() == pytest.approx(
        offsets.std() / np.sqrt(12), rel=0.05 if errors == "constant" else 0.25
    )


def test_failed_refits_are_counted_and_shown():
    m = explicit(lambda m: pyo.sqrt(m.a) * m.x, a=1)
    fit = mf.estimate(m, mf.Experiment({"x": X, "y": 0.02 * X + Y - np.polyval(np.polyfit(X, Y, 1), X)}), ["a"])
    with pytest.warns(mf.MechfitWarning, match="refits failed"):
        draws = mf.bootstrap(fit, 20)
    assert 0 < draws.failed == 20 - len(draws.samples)
    assert f"{draws.failed} failed" in draws.summary()


def test_identifiability_of_a_plan():
    m = ode(
        {"A": lambda m, t: -m.a * m.b * m.A[t], "B": lambda m, t: m.a * m.b * m.A[t] - m.c * m.B[t]}, a=1, b=0.7, c=0.2
    )
    times = np.arange(1.0, 6)
    plan = mf.Experiment(times=times, initial={"A": 1, "B": 0}, responses=["A"], sigma=0.01)
    found = mf.identifiability(m, plan, ["a", "b", "c"])
    assert found.determined in (["a"], ["b"])
    assert found.table.relative_error.iloc[0] == pytest.approx(
        0.01 / np.linalg.norm(0.7 * times * np.exp(-0.7 * times)), rel=1e-4
    )
    assert "c" in mf.identifiability(m, plan.replace(responses=["A", "B"]), ["a", "b", "c"]).determined
    assert "A" in mf.identifiability(m, plan, ["a", "A"]).determined


def test_identifiability_of_a_fit_matches_its_standard_errors():
    fit = line()
    assert mf.identifiability(fit).table.relative_error.to_dict() == pytest.approx(
        (fit.std_errors / fit.estimates).to_dict()
    )


def test_sobol_and_morris():
    ishigami = explicit(lambda m: pyo.sin(m.a) * (1 + 0.1 * m.c**4) + 7 * pyo.sin(m.b) ** 2, a=0, b=0, c=0)
    found = mf.sensitivity(ishigami, mf.Experiment(), dict.fromkeys("abc", (-np.pi, np.pi)), n=4096)
    assert list(found.table["first"]) == pytest.approx([0.3139, 0.4424, 0], abs=0.02)
    assert list(found.table["total"]) == pytest.approx([0.5576, 0.4424, 0.2437], abs=0.02)
    found = mf.sensitivity(
        explicit(lambda m: 2 * m.a - 5 * m.b, a=0, b=0), mf.Experiment(), {"a": (0, 1), "b": (0, 2)}, method="morris"
    )
    assert list(found.table.mu) == pytest.approx([2, -10])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda fit: mf.profile(fit, ["bb"]), "Did you mean 'b'"),
        (lambda fit: mf.profile(fit, level=95), "level"),
        (lambda fit: mf.profile(series()), "takes a Fit"),
        (lambda fit: mf.landscape(fit, {"c": (0, 1)}), "'c' is not one"),
        (lambda fit: mf.landscape(fit, {"a": (-1, 1)}), "outside its bounds"),
        (lambda fit: mf.bootstrap(fit, 0), "whole number"),
        (lambda fit: mf.bootstrap(fit, 10, method="cases"), "choices"),
        (lambda fit: mf.bootstrap(fit, 10, method="experiment"), "several experiments"),
        (lambda fit: mf.bootstrap(fit, 10, workers=0), "workers"),
        (lambda fit: mf.sensitivity(fit, fit.experiments, {"aa": (0, 1)}), "Did you mean 'a'"),
        (lambda fit: mf.sweep(fit, fit.experiments, {"a": ["x"]}), "finite number"),
        (lambda fit: mf.identifiability(series(), batch()), "Name the parameters"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(mf.DataError, match=words):
        call(line({"a": mf.Parameter(bounds=(0, None)), "b": 1}))


@pytest.mark.parametrize("entry", [np.array([1.0, 2.0]), np.array(1.0), ["a"], {"a": 1}, pd.Series([1.0]), ("a", [])])
def test_carry_refuses_an_entry_that_is_neither_a_name_nor_a_function(entry):
    with pytest.raises(mf.DataError, match=r"names\['k'\] must be the name of one of the fit's parameters"):
        mf.carry(line(["a", "b"]), decay(), names={"k": entry})
