"""Error models, priors, constraints and derived quantities in studies, against closed forms. The data are synthetic."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import linalg, signal, stats

import mechfit as mf
from tests.cases import decay, explicit

X = np.linspace(1, 2, 12)
PLAN = mf.Experiment({"x": X}, responses=["y"])
NOISE = np.random.default_rng(0).normal(size=(2, 200))


def slope():
    return explicit(lambda m: m.a * m.x, a=3.0)


def line():
    return explicit(lambda m: m.a * m.x + m.b, a=3.0, b=1.0)


def pair():
    m = slope()
    m.w = pyo.Expression(expr=m.a * m.x)
    return m


def agrees(row, spread, count, std_error=None):
    """The bias, spread and coverage are within three of their own standard errors of the theory."""
    assert row["converged"] == 1
    assert abs(row["bias"]) < 3 * spread / np.sqrt(count)
    assert row["spread"] == pytest.approx(spread, rel=3 / np.sqrt(2 * count))
    assert row["std_error"] == pytest.approx(std_error or spread, rel=0.15)
    assert std_error or row["coverage"] > 0.95 - 3 * np.sqrt(0.05 * 0.95 / count)


def test_logarithmic_errors_have_relative_noise():
    """log a is a mean of logarithms, so a has the relative error σ/√n, even where the response is tiny."""
    plan = mf.Experiment({"x": np.geomspace(1e-4, 1, 12)}, responses=["y"])
    found = mf.study(slope(), plan, ["a"], noise=0.05, errors="log", replicates=60)
    agrees(found.table.iloc[0], 3 * 0.05 / np.sqrt(12), 60)
    assert "added to the logarithm of 'y'" in found.notes[0]


def test_a_fit_gives_the_noise_whatever_it_is_fitted_with():
    x = np.geomspace(0.01, 1, 12)
    run = mf.Experiment({"x": x, "y": 3 * x * np.exp(0.05 * NOISE[0, :12])})
    fit = mf.estimate(slope(), run, ["a"], errors="log")
    size = fit.estimates["a"] * fit.sigma
    own = mf.study(fit, run, replicates=60)
    assert own.errors == "log"
    assert own.table["noise"][0] == pytest.approx(size * np.sqrt(np.mean(x**2)))
    agrees(own.table.iloc[0], size / np.sqrt(12), 60)
    with pytest.warns(mf.MechfitWarning, match="noise of 'y' is relative"):
        row = mf.study(fit, run, replicates=60, errors="constant").table.iloc[0]
    assert row["spread"] == pytest.approx(size * np.linalg.norm(x**2) / (x @ x), rel=0.27)
    assert row["coverage"] < 0.8


def test_an_error_model_that_is_named_is_not_told_the_noise():
    plan, noise = mf.Experiment({"x": X}, responses=["y", "w"]), {"y": 0.1, "w": 1.0}
    weighted, plain = (1 / 0.1**2 + 1) ** -0.5 / np.linalg.norm(X), np.hypot(0.1, 1) / 2 / np.linalg.norm(X)
    for errors, spread in ((None, weighted), ("per_response", weighted), ("constant", plain)):
        agrees(mf.study(pair(), plan, ["a"], noise=noise, errors=errors, replicates=40).table.iloc[0], spread, 40)


def test_noise_grows_as_in_a_fit_of_the_power_model():
    x = np.linspace(0.1, 2, 200)
    run = mf.Experiment({"x": x, "y": 3 * x + (0.01 + 0.1 * x**2) * NOISE[0]})
    fit = mf.estimate(slope(), run, ["a"], errors="power")
    sigma = fit.noise["a[y]"] + fit.noise["b[y]"] * (fit.estimates["a"] * x) ** fit.noise["power"]
    sigma *= 0.02 / np.sqrt(np.mean(sigma**2))
    agrees(mf.study(fit, run, noise=0.02, replicates=30).table.iloc[0], 1 / np.linalg.norm(x / sigma), 30)


def test_a_prior_is_drawn_about_the_truth_and_counts_once():
    """The prior disagrees with the data. Left where it is, it would pull every refit a second time."""
    run = mf.Experiment({"x": X, "y": 3 * X}, sigma=0.5)
    fit = mf.estimate(slope(), run, {"a": mf.Parameter(prior=(3.3, 0.08))})
    spread = (X @ X / 0.5**2 + 1 / 0.08**2) ** -0.5
    for parameters in (None, ["a"], {"a": 2.0}, {"a": mf.Parameter(prior=(3.3, 0.08))}):
        count = 100 if parameters is None else 2
        row = mf.study(fit, PLAN, parameters, noise=0.5, replicates=count).table.iloc[0]
        assert row["std_error"] == pytest.approx(spread, rel=1e-6)
        if parameters is None:
            agrees(row, spread, count)


def test_a_prior_that_only_the_call_has_shows_its_pull():
    plan = PLAN.replace(sigma=0.5)
    row = mf.study(slope(), plan, {"a": mf.Parameter(prior=(3.3, 0.08))}, replicates=30).table.iloc[0]
    variance = 1 / (X @ X / 0.5**2 + 1 / 0.08**2)
    assert row["bias"] == pytest.approx(0.3 * variance / 0.08**2, abs=3 * np.sqrt(variance / 30))


def test_a_lognormal_prior_is_drawn_in_the_logarithm():
    run = mf.Experiment({"x": X, "y": 3 * X}, sigma=50.0)
    fit = mf.estimate(slope(), run, {"a": mf.Parameter(prior=stats.lognorm(0.02, scale=3))})
    agrees(mf.study(fit, run, replicates=40).table.iloc[0], 3 * 0.02, 40)


def test_the_bounds_of_a_fit_hold():
    """With the truth on its bound, half of the estimates are there too."""
    run = mf.Experiment({"x": X, "y": 3.1 * X + 0.1 * NOISE[0, :12]})
    fit = mf.estimate(slope(), run, {"a": mf.Parameter(2, (0, 3))})
    estimates = mf.study(fit, PLAN, ["a"], noise=0.1, replicates=40).estimates["a"]
    assert estimates.max() == pytest.approx(3)
    assert (estimates > 3 - 1e-6).mean() == pytest.approx(0.5, abs=0.24)


def test_an_equation_among_the_parameters_holds():
    """With a + b = 4, the model is a·(x − 1) + 4."""
    m = line()
    m.total = pyo.Constraint(expr=m.a + m.b == 4)
    fit = mf.estimate(m, mf.Experiment({"x": X, "y": 3 * X + 1 + 0.1 * NOISE[0, :12]}), ["a", "b"])
    table = mf.study(fit, PLAN, noise=0.1, replicates=50, derived={"sum": lambda p: p["a"] + p["b"]}).table
    agrees(table.iloc[0], 0.1 / np.linalg.norm(X - 1), 50)
    assert table.iloc[2][["true", "spread", "std_error", "coverage"]].tolist() == pytest.approx([4, 0, 0, 1], abs=1e-6)
    with pytest.raises(mf.MechfitError, match="total"):
        mf.study(fit, PLAN, noise=0.1, values={"a": 1})


@pytest.fixture(scope="module")
def local_fit():
    m = line()
    m.twice = pyo.Expression(expr=2 * m.a)
    runs = [mf.Experiment({"x": X, "y": a * X + 1}, name=name, sigma=0.1) for name, a in (("p", 2), ("q", 5))]
    return mf.estimate(m, runs, {"a": mf.Parameter(local=True, log=True), "b": None})


def test_the_groups_of_a_fit_hold(local_fit):
    table = mf.study(local_fit, local_fit.experiments, ["a"], replicates=2, derived="twice").table
    assert table["parameter"].tolist() == ["a@p", "a@q", "twice@p", "twice@q"]
    assert table["true"].tolist() == pytest.approx([2, 5, 4, 10])
    assert table["std_error"].tolist() == pytest.approx(np.array([1, 1, 2, 2]) * 0.1 / np.linalg.norm(X))


def test_a_local_parameter_that_is_not_estimated_keeps_its_true_values(local_fit):
    row = mf.study(local_fit, local_fit.experiments, ["b"], noise=0, replicates=1).table.iloc[0]
    assert row[["true", "mean", "converged"]].tolist() == pytest.approx([1, 1, 1])


def test_derived_quantities_have_the_statistics_of_a_parameter(tmp_path):
    m = line()
    m.reach = pyo.Param(initialize=5.0, mutable=True)
    m.far = pyo.Expression(expr=m.a * m.reach + m.b)
    derived = {"at five": lambda p: 5 * p["a"] + p["b"], "far": "far", "same": lambda p: p["a"]}
    found = mf.study(m, PLAN, ["a", "b"], noise=0.1, replicates=50, derived=derived)
    table = found.table.set_index("parameter")
    agrees(table.loc["far"], 0.1 * np.sqrt(1 / 12 + (5 - X.mean()) ** 2 / (12 * X.var())), 50)
    assert table.loc["far", "true"] == 16
    np.testing.assert_allclose(table.loc[["at five", "same"]], table.loc[["far", "a"]])
    assert found.least_sampling(10.0)["samples"].min() == 3
    mf.save(found, tmp_path / "study.json")
    assert mf.load(tmp_path / "study.json").derived == ["at five", "far", "same"]


def test_a_lambda_reaches_other_processes():
    found = mf.study(slope(), PLAN, ["a"], noise=0.1, replicates=12, derived={"r": lambda p: 1 / p["a"]}, workers=2)
    np.testing.assert_allclose(found.estimates["r"], 1 / found.estimates["a"])


def test_iterations_are_those_of_estimate():
    t = np.arange(1.0, 6)
    run = mf.Experiment({"t": t, "A": np.exp(-0.5 * t)}, initial={"A": 1})
    counts = [mf.study(decay(0.5), run, {"k": start}, noise=0, replicates=1).iterations[0] for start in (0.5, 0.02)]
    history = mf.estimate(decay(), run, {"k": 0.02}).history
    assert counts[0] <= 1
    assert counts[1] == pytest.approx(len(history) - 2, abs=1)


@pytest.mark.parametrize("errors", ["huber", "per_response"])
def test_any_error_model_knows_a_local_minimum(errors):
    wave = explicit(lambda m: pyo.sin(m.w * m.x), w=17)
    with pytest.warns(mf.MechfitWarning, match="only 0% of the fits converged.*local minimum"):
        mf.study(wave, PLAN, {"w": mf.Parameter(2, (1, 30))}, noise=0.01, replicates=2, errors=errors)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"errors": "cauchy"}, "errors"),
        ({"derived": "Pe"}, "no 'Pe'"),
        ({"derived": "x"}, "formula in the estimated parameters"),
        ({"derived": "y"}, "differs from row to row"),
        ({"derived": {"a": lambda p: p["a"]}}, "already a row"),
        ({"derived": {"r": lambda p: p["q"]}}, "formula for 'r' fails"),
        ({"derived": {"r": lambda p: 1 / (p["a"] - 3)}}, "no finite value"),
        ({"derived": [len]}, "derived takes names"),
        ({"errors": "log", "values": {"a": -1}}, "positive"),
        ({"noise": None}, "Give `noise`"),
        ({"parameters": None}, "Name the parameters"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(mf.MechfitError, match=message):
        mf.study(slope(), PLAN, **{"parameters": ["a"], "noise": 0.1} | options)


def test_autocorrelated_noise_is_drawn_as_the_fit_found_it():
    """Generalised least squares has the variance 1 / xᵀV⁻¹x. Ordinary least squares reports far too little."""
    x = np.linspace(1, 2, 200)
    run = mf.Experiment({"x": x, "y": 3 * x + 0.1 * signal.lfilter([1], [1, -0.6], NOISE[0])})
    fit = mf.estimate(slope(), run, ["a"], errors="ar1")
    covariance = 0.1**2 * linalg.toeplitz(fit.noise["phi"] ** np.arange(200))
    found = mf.study(fit, run, noise=0.1, replicates=30)
    agrees(found.table.iloc[0], (x @ np.linalg.solve(covariance, x)) ** -0.5, 30)
    assert "correlated in time" in found.notes[0]
    row = mf.study(fit, run, noise=0.1, replicates=60, errors="constant").table.iloc[0]
    agrees(row, np.sqrt(x @ covariance @ x) / (x @ x), 60, std_error=0.1 / np.linalg.norm(x))
    share = 2 * stats.norm.cdf(1.96 * 0.1 * np.linalg.norm(x) / np.sqrt(x @ covariance @ x)) - 1
    assert row["coverage"] == pytest.approx(share, abs=3 * np.sqrt(share * (1 - share) / 60))


def test_responses_are_correlated_as_the_fit_found_them():
    x = np.linspace(1, 2, 40)
    first, second = NOISE[:, :40]
    run = mf.Experiment({"x": x, "y": 3 * x + 0.1 * first, "w": 3 * x + 0.2 * (-0.9 * first + 0.44 * second)})
    fit = mf.estimate(pair(), run, ["a"], errors="determinant")
    sigma, rho = fit.noise[["sigma[y]", "sigma[w]"]].to_numpy(), fit.noise["correlation[y,w]"]
    information = np.linalg.inv(np.outer(sigma, sigma) * [[1, rho], [rho, 1]]).sum() * (x @ x)
    agrees(mf.study(fit, run, replicates=30).table.iloc[0], information**-0.5, 30)


def test_each_response_keeps_its_own_error_model():
    x = np.geomspace(0.01, 1, 30)
    run = mf.Experiment({"x": x, "y": 3 * x * np.exp(0.05 * NOISE[0, :30]), "w": 3 * x + 0.05 * NOISE[1, :30]})
    fit = mf.estimate(pair(), run, ["a"], errors={"y": "log"})
    information = 2 * x @ x / 0.05**2  # relative noise with the same root mean square tells as much of a slope
    agrees(mf.study(fit, run, noise=0.05, replicates=30).table.iloc[0], information**-0.5, 30)
