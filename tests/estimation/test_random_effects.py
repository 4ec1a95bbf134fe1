"""Random effects, against published answers, closed forms and an FOCE objective written in NumPy."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import optimize, stats

import mechfit as mf
from tests.cases import decay, explicit, ode, params, reference
from tests.simulation.events.references import hessian

RANDOM_LOG = mf.Parameter(log=True, random=True)


def test_the_orange_trees():
    m = pyo.ConcreteModel()
    params(m, t=0, a=150, b=600, c=300)
    m.circumference = pyo.Expression(expr=m.a / (1 + pyo.exp((m.b - m.t) / m.c)))
    trees = mf.Experiment(reference("orange_trees.csv"))
    fit = mf.estimate(m, trees, {"a": mf.Parameter(random="tree"), "b": None, "c": None})
    np.testing.assert_allclose(fit.estimates, [192.053, 727.90, 348.07], rtol=5e-5)
    np.testing.assert_allclose([fit.spread["a"], fit.noise["sigma"]], [31.646, 7.843], rtol=2e-4)
    assert fit.log_likelihood == pytest.approx(-131.572, abs=1e-3)


@pytest.mark.parametrize("is_dynamic", [False, True])
def test_theophylline(is_dynamic):
    starts = {"ke": 0.1, "ka": 1.0, "Cl": 0.05, "dose": 1.0}
    if is_dynamic:
        m = ode({"conc": lambda m, t: m.ke * (m.dose * m.ka * pyo.exp(-m.ka * t) / m.Cl - m.conc[t])}, 25, **starts)
        m.conc[0].fix(0)
    else:
        m = pyo.ConcreteModel()
        params(m, t=0, **starts)
        shape = pyo.exp(-m.ke * m.t) - pyo.exp(-m.ka * m.t)
        m.conc = pyo.Expression(expr=m.dose * m.ke * m.ka * shape / (m.Cl * (m.ka - m.ke)))
    runs = mf.read_experiments(reference("theophylline.csv"), by="subject", columns={"weight": None})
    fit = mf.estimate(m, runs, {"ke": mf.Parameter(log=True), "ka": RANDOM_LOG, "Cl": RANDOM_LOG}, count_start=True)
    errors = np.array([0.052, 0.199, 0.060])
    np.testing.assert_allclose((np.log(fit.estimates) - [-2.4547, 0.4657, -3.2272]) / errors, 0, atol=0.3)
    np.testing.assert_allclose(fit.std_errors / fit.estimates, errors, rtol=0.03)
    np.testing.assert_allclose([*fit.spread, fit.noise["sigma"]], [0.6436, 0.1669, 0.7093], rtol=0.025)
    assert fit.log_likelihood == pytest.approx(-177.02, abs=0.1)


GROUPS, REPEATS = 8, 5


def one_way(spread=0.8, seed=0):
    """Synthetic y = a + effect + noise, and its mean squares between and within the groups."""
    random = np.random.default_rng(seed)
    y = 3 + spread * random.normal(size=(GROUPS, 1)) + 0.5 * random.normal(size=(GROUPS, REPEATS))
    table = pd.DataFrame({"lot": np.repeat([*"abcdefgh"], REPEATS), "x": 1.0, "y": y.ravel()})
    return y, table, REPEATS * y.mean(axis=1).var(ddof=1), y.var(axis=1, ddof=1).mean()


def fit_one_way(table, **options):
    return mf.estimate(
        explicit(lambda m: m.a * m.x, a=1.0), mf.Experiment(table), {"a": mf.Parameter(random="lot")}, **options
    )


def test_balanced_groups_have_the_estimates_and_the_intervals_of_an_analysis_of_variance():
    y, table, between, within = one_way()
    fit, total = fit_one_way(table), between * (GROUPS - 1) / GROUPS
    variance = (total - within) / REPEATS
    assert fit.estimates["a"] == pytest.approx(y.mean(), rel=1e-6)
    np.testing.assert_allclose([fit.spread["a"] ** 2, fit.noise["sigma"] ** 2], [variance, within], rtol=5e-4)
    assert fit.std_errors["a"] == pytest.approx(np.sqrt(total / y.size), rel=2e-4)
    student = stats.t.interval(0.95, GROUPS - 1, y.mean(), np.sqrt(between / y.size))
    np.testing.assert_allclose(fit.intervals().loc["a"], student, rtol=1e-4)
    np.testing.assert_allclose(mf.profile(fit).intervals().loc["a"], student, rtol=1e-4)
    shrunk = y.mean() + (y.mean(axis=1) - y.mean()) * (1 - within / total)
    np.testing.assert_allclose(fit.effects["a"], shrunk, rtol=1e-4)
    assert fit.effects.index.tolist() == [*"abcdefgh"]
    limits = (between * (GROUPS - 1) / stats.chi2.ppf([0.975, 0.025], GROUPS - 1) - within) / REPEATS
    np.testing.assert_allclose(fit.spread_intervals().loc["a"], limits**0.5, rtol=5e-3)
    covariance = within * np.eye(REPEATS) + variance
    assert fit.log_likelihood == pytest.approx(
        stats.multivariate_normal(np.full(REPEATS, y.mean()), covariance).logpdf(y).sum()
    )


def test_a_fitted_group_is_predicted_by_its_own_value_and_a_new_one_with_the_spread():
    y, table, between, within = one_way()
    fit, total = fit_one_way(table), between * (GROUPS - 1) / GROUPS
    variance, share, of_mean = (total - within) / REPEATS, within / total, total / y.size
    plan = mf.Experiment({"lot": ["b", "new"], "x": [2.0, 2.0]}, responses=["y"])
    errors = 2 * np.sqrt([variance * share + share**2 * of_mean, variance + of_mean])
    predicted = fit.predict(plan)
    np.testing.assert_allclose(predicted["y"], [2 * fit.effects.loc["b", "a"], 2 * y.mean()], rtol=1e-6)
    np.testing.assert_allclose(predicted["y_se"], errors, rtol=1e-3)
    np.testing.assert_allclose(mf.propagate(fit, plan).table["std_error"], errors, rtol=1e-3)
    widened = errors * np.sqrt(GROUPS / (GROUPS - 3))  # the standard deviation of the Student's t that is drawn
    np.testing.assert_allclose(mf.propagate(fit, plan, samples=8000).table["std_error"], widened, rtol=0.06)
    carried = mf.propagate(
        mf.carry(fit, explicit(lambda m: m.a * m.x, a=1.0)), mf.Experiment(conditions={"x": 2}, responses=["y"])
    )
    assert carried.table["std_error"].item() == pytest.approx(errors[1], rel=1e-3)


def test_groups_that_do_not_differ_have_a_spread_of_zero():
    y, table, between, within = one_way(0.0, seed=3)
    assert between * (GROUPS - 1) / GROUPS < within
    with pytest.warns(mf.MechfitWarning, match="spread of 'a' is estimated as zero"):
        fit = fit_one_way(table)
    assert fit.spread["a"] == 0 == fit.spread_intervals().loc["a", "lower"] < fit.spread_intervals().loc["a", "upper"]
    np.testing.assert_allclose([fit.estimates["a"], fit.noise["sigma"]], [y.mean(), y.std()], rtol=1e-4)


def test_crossed_effects_against_the_exact_likelihood():
    random = np.random.default_rng(1)
    day, analyser, x = np.arange(60) // 10, np.arange(60) % 5, random.uniform(0, 2, 60)
    y = (
        (1 + 0.4 * random.normal(size=6))[day]
        + (2 + 0.3 * random.normal(size=5))[analyser] * x
        + 0.1 * random.normal(size=60)
    )

    def cost(p):
        covariance = p[2] ** 2 * (day == day[:, None]) + p[3] ** 2 * (analyser == analyser[:, None]) * np.outer(x, x)
        return -stats.multivariate_normal(p[0] + p[1] * x, covariance + p[4] ** 2 * np.eye(60)).logpdf(y)

    best = optimize.minimize(cost, [1, 2, 0.4, 0.3, 0.1], method="BFGS", options={"gtol": 1e-5})
    run = mf.Experiment({"day": day, "analyser": analyser, "x": x, "y": y})
    fit = mf.estimate(
        explicit(lambda m: m.a + m.b * m.x, a=0.5, b=1.0),
        run,
        {"a": mf.Parameter(random="day"), "b": mf.Parameter(random="analyser")},
    )
    np.testing.assert_allclose([*fit.estimates, *fit.spread, fit.noise["sigma"]], np.abs(best.x), rtol=5e-4)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-5)


TIMES = np.array([0.5, 1, 2, 3, 5, 8])


def decays(count=10, seed=0, noise=0.03):
    """Synthetic first-order runs, whose rate constants are log-normal about 0.4."""
    random = np.random.default_rng(seed)
    y = np.exp(-0.4 * np.exp(0.35 * random.normal(size=(count, 1))) * TIMES) + noise * random.normal(
        size=(count, len(TIMES))
    )
    return y, [mf.Experiment({"t": TIMES, "A": row}, initial={"A": 1}) for row in y]


def foce(y, mean, spread, sigma):
    """−2 log likelihood, with each run's mode from SciPy."""
    total = 0.0
    for row in y:

        def slope(b, row=row):
            curve = np.exp(-np.exp(b) * TIMES)
            return (curve - row) @ (-np.exp(b) * TIMES * curve) / sigma**2 + (b - mean) / spread**2

        b = optimize.brentq(slope, mean - 2, mean + 2, xtol=1e-14)
        curve = np.exp(-np.exp(b) * TIMES)
        information = np.sum((np.exp(b) * TIMES * curve) ** 2) / sigma**2 + spread**-2
        total += (
            -2 * stats.norm.logpdf(row, curve, sigma).sum()
            + ((b - mean) / spread) ** 2
            + np.log(spread**2 * information)
        )
    return total


def test_a_nonlinear_effect_minimises_the_foce_objective():
    y, runs = decays()
    best = optimize.minimize(lambda p: foce(y, p[0], *np.exp(p[1:])), np.log([0.4, 0.35, 0.03]), options={"gtol": 1e-6})
    fit = mf.estimate(decay(), runs, {"k": RANDOM_LOG}, hessian="exact")
    np.testing.assert_allclose([fit.estimates["k"], fit.spread["k"], fit.noise["sigma"]], np.exp(best.x), rtol=2e-4)
    assert -2 * fit.log_likelihood == pytest.approx(best.fun, abs=1e-3)
    curvature = hessian(lambda p: foce(y, p[0], *np.exp(p[1:])) / 2, best.x, 1e-3)
    assert fit.std_errors["k"] / fit.estimates["k"] == pytest.approx(np.linalg.inv(curvature)[0, 0] ** 0.5, rel=1e-3)
    np.testing.assert_allclose(fit.predict()["A"], fit.residuals["predicted"], atol=2e-6)


@pytest.mark.parametrize("method", ["residual", "parametric", "experiment"])
def test_the_bootstrap_draws_new_groups(method):
    y, table, between, _ = one_way()
    draws = mf.bootstrap(fit_one_way(table), 120, method=method).samples["a"]
    assert len(draws) == 120
    assert draws.std() == pytest.approx(np.sqrt(between * (GROUPS - 1) / GROUPS / y.size), rel=0.2)


def test_the_posterior_of_the_mean_is_students():
    y, table, between, _ = one_way()
    with pytest.warns(mf.MechfitWarning, match="effective sample size|disagree"):
        posterior = mf.sample(fit_one_way(table), 300)
    quartiles = stats.t.ppf([0.25, 0.75], GROUPS - 1, y.mean(), np.sqrt(between / y.size))
    np.testing.assert_allclose(posterior.intervals(0.5).loc["a"], quartiles, atol=0.07)
    assert list(posterior.noise) == ["sigma", "spread[a]"]


def test_a_fit_is_saved_and_predicts_again(tmp_path):
    fit = mf.estimate(decay(), decays(4)[1], {"k": RANDOM_LOG})
    mf.save(fit, tmp_path / "fit.json")
    again = mf.load(tmp_path / "fit.json", model=decay())
    assert again.summary() == fit.summary()
    pd.testing.assert_frame_equal(again.effects, fit.effects)
    pd.testing.assert_frame_equal(again.predict(), fit.predict(), rtol=1e-3)


def test_an_equation_among_the_parameters_holds():
    y, table, between, within = one_way()
    m = explicit(lambda m: m.a + m.b * m.x, a=1.0, b=2.0)
    m.tie = pyo.Constraint(expr=m.b == 2 * m.a)
    fit = mf.estimate(m, mf.Experiment(table), {"a": mf.Parameter(random="lot"), "b": None})
    np.testing.assert_allclose(fit.estimates, [y.mean() / 3, 2 * y.mean() / 3], rtol=1e-5)
    assert fit.spread["a"] ** 2 == pytest.approx((between * (GROUPS - 1) / GROUPS - within) / REPEATS, rel=1e-3)


@pytest.mark.parametrize(
    ("grouping", "text"),
    [
        (True, "needs several groups"),
        ("x", "needs several groups"),
        ("lots", "neither a column nor"),
        ("row", "one measurement"),
    ],
)
def test_groups_that_cannot_show_a_spread(grouping, text):
    table = one_way()[1].assign(row=range(GROUPS * REPEATS))
    run = mf.Experiment(table if grouping == "row" else table.drop(columns="row"))
    with pytest.raises(mf.DataError, match=text):
        mf.estimate(explicit(lambda m: m.a * m.x, a=1.0), run, {"a": mf.Parameter(random=grouping)})


def test_a_logarithm_that_the_pooled_data_send_to_zero_is_found_for_the_groups_that_need_it():
    """The slopes sum to less than zero, while three are plainly positive."""
    slopes, x = np.array([-1.5, -1.5, -1.5, -1.5, -1.5, 1, 2, 3]), np.arange(-4.0, 5)
    y = np.random.default_rng(0).normal(np.outer(slopes, x), 1)
    run = mf.Experiment({"x": np.tile(x, 8), "y": y.ravel(), "lot": np.arange(8).repeat(9)}, sigma=1)
    with pytest.warns(mf.MechfitWarning):  # no positive slope fits the others
        fit = mf.estimate(explicit(lambda m: m.a * m.x, a=1), run, {"a": mf.Parameter(log=True, random="lot")})
    np.testing.assert_allclose(fit.effects["a"].iloc[5:], (y @ x / (x @ x))[5:], atol=0.05)
