"""The verbs that judge a fit, with groups, latent variables, limits and formulas. The data are synthetic."""

from functools import cache

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import optimize, stats

import mechfit as mf
from tests.cases import decay, explicit, params

GROUPS, REPEATS, SIGMA = 8, 5, 0.5
RANDOM = {"a": mf.Parameter(random="lot")}
quietly = pytest.mark.filterwarnings("ignore::mechfit.MechfitWarning")


def line():
    return explicit(lambda m: m.a * m.x, a=1.0)


def lots(seed=0):
    random = np.random.default_rng(seed)
    y = 3 + 0.4 * random.normal(size=(GROUPS, 1)) + SIGMA * random.normal(size=(GROUPS, REPEATS))
    return y, pd.DataFrame({"lot": np.repeat([*"abcdefgh"], REPEATS), "x": 1.0, "y": y.ravel()})


@cache
def one_way(sigma=None):
    rivals = {
        "pooled": (line(), ["a"]),
        "random": (line(), RANDOM),
        "local": (line(), {"a": mf.Parameter(local="lot")}),
    }
    return mf.estimate_rivals(rivals, mf.Experiment(lots()[1], sigma=sigma))


def marginal(y, mean, variance, noise):
    return stats.multivariate_normal(np.full(REPEATS, mean), variance + noise * np.eye(REPEATS)).logpdf(y).sum()


def test_with_a_known_sigma_the_shares_follow_the_marginal_likelihoods():
    y, ranking = lots()[0], mf.discriminate(one_way(SIGMA), priors={"local": 0.5})
    logs = {
        "pooled": stats.norm.logpdf(y, y.mean(), SIGMA).sum(),
        "random": marginal(y, y.mean(), y.mean(axis=1).var() - SIGMA**2 / REPEATS, SIGMA**2),
        "local": stats.norm.logpdf(y, y.mean(axis=1, keepdims=True), SIGMA).sum(),
    }
    table = ranking.table.loc[list(logs)]
    np.testing.assert_allclose(table["log_likelihood"], list(logs.values()), atol=1e-4)
    assert table["n_parameters"].tolist() == [1, 2, GROUPS]
    odds = np.exp(list(logs.values())) * 2 ** (-np.array([1, 2, GROUPS]) / 2) * [1, 1, 0.5]
    np.testing.assert_allclose(table["posterior"], odds / odds.sum(), rtol=1e-3)
    assert table["statistic"]["pooled"] == pytest.approx(y.var() * y.size / SIGMA**2)
    assert np.isnan(table["p_value"]["random"]) and "no test of fit for 'random'" in ranking.summary()


def test_with_unknown_noise_the_rivals_are_ranked_by_aicc():
    y = lots()[0]
    with pytest.warns(mf.MechfitWarning, match="no posterior"):
        table = mf.discriminate(one_way()).table
    within = y.var(axis=1, ddof=1).mean()
    log_likelihood = marginal(y, y.mean(), y.mean(axis=1).var() - within / REPEATS, within)
    assert table["aicc"]["random"] == pytest.approx(6 - 2 * log_likelihood + 24 / (y.size - 4), abs=1e-3)
    assert table["bic"]["pooled"] == pytest.approx(
        2 * np.log(y.size) - 2 * stats.norm.logpdf(y, y.mean(), y.std()).sum()
    )
    assert table["posterior"].isna().all() and table["aicc"].is_monotonic_increasing


@pytest.mark.parametrize("options", [{"resamples": 5}, {"sigma": 1}, {"pure_error": (1, 3)}])
def test_what_needs_least_squares_is_refused(options):
    with pytest.raises(mf.DataError, match="random effects"):
        mf.discriminate(one_way(SIGMA), **options)


def test_a_pure_error_is_refused_and_no_replicates_are_invented():
    with pytest.raises(mf.DataError, match="random effects"):
        mf.polynomial_error(one_way()["random"])
    criticism = mf.criticize(one_way()["random"])
    assert criticism.anova is None and np.isnan(criticism.p_value) and "conditional on" in criticism.summary()
    assert mf.criticize(one_way()["local"]).anova["dof"]["pure error"] == GROUPS * (REPEATS - 1)


def test_runs_that_know_a_parameter_are_no_replicates_of_those_that_do_not():
    runs = [
        mf.Experiment({"t": [1, 2, 3], "A": np.exp(-k * np.arange(1, 4)) + 0.01}, initial={"A": 1}, conditions=known)
        for k, known in ((0.5, {}), (0.1, {"k": 0.1}), (0.2, {"k": 0.2}))
    ]
    assert mf.criticize(mf.estimate(decay(), runs, ["k"])).anova is None


def noisy(formula):
    m = line()
    params(m, s=0.1)
    m.noise = pyo.Expression(expr=formula(m))
    return m


@quietly
def test_rivals_may_differ_in_the_formula_for_the_noise():
    x = np.linspace(1, 10, 20)
    y = 2 * x * (1 + 0.05 * np.random.default_rng(0).normal(size=20))
    rivals = {"even": (noisy(lambda m: m.s), ["a", "s"]), "rising": (noisy(lambda m: m.s * m.x), ["a", "s"])}
    fits = mf.estimate_rivals(rivals, mf.Experiment({"x": x, "y": y}, sigma={"y": "noise"}))
    fits["plain"] = mf.estimate(line(), mf.Experiment({"x": x, "y": y}), ["a"])
    table = mf.discriminate(fits).table
    assert table["n_parameters"].tolist() == [2, 2, 2] and table.index[0] == "rising"
    assert table["aicc"]["even"] == pytest.approx(table["aicc"]["plain"], abs=1e-5)
    expected = stats.norm.logpdf(y, (y / x).mean() * x, (y / x).std() * x).sum()
    assert table["log_likelihood"]["rising"] == pytest.approx(expected, abs=1e-5)


@quietly
def test_rivals_count_the_start_if_asked_and_no_spacing_counts_as_a_parameter():
    t = np.arange(13) / 4
    run = mf.Experiment({"t": t, "A": np.exp(-t) + 0.01 * np.sin(3 * t)}, initial={"A": 1})
    assert len(mf.estimate_rivals({"one": (decay(), ["k"])}, run, count_start=True)["one"].residuals) == 13
    fits = mf.estimate_rivals({"one": (decay(), ["k"])}, run, errors={"A": "ar1"})
    assert mf.discriminate(fits).table["n_parameters"].item() == 3


def test_rivals_need_the_same_limits_and_the_same_uncertain_inputs():
    def fit(last=1.1, **sigma):
        return mf.estimate(
            line(), mf.Experiment({"x": [3, 2, 1], "y": [3.1, 1.8, last]}, sigma={"y": 0.1, **sigma}), "a"
        )

    for one, other, words in (
        (fit(), fit("<1.1"), "censored values differ"),
        (fit(), fit(x=0.1), "uncertain inputs differ"),
        (fit(x=0.2), fit(x=0.1), "uncertain inputs differ"),
    ):
        with pytest.raises(mf.DataError, match=words):
            mf.discriminate({"one": one, "other": other})


@quietly
def test_uncertain_inputs_count_alike_with_random_effects_and_without():
    """With y = a + x, an error in x is only more noise. The likelihoods then differ as those of exact inputs do."""
    y, table = lots()
    model = explicit(lambda m: m.a + m.x, a=1.0)
    run = mf.Experiment(table, sigma={"y": 0.4, "x": 0.3})
    ranking = mf.discriminate(mf.estimate_rivals({"pooled": (model, ["a"]), "random": (model, RANDOM)}, run)).table
    assert ranking["log_likelihood"]["pooled"] == pytest.approx(stats.norm.logpdf(y, y.mean(), SIGMA).sum(), abs=1e-4)
    expected = marginal(y, y.mean(), y.mean(axis=1).var() - SIGMA**2 / REPEATS, SIGMA**2)
    assert ranking["log_likelihood"]["random"] == pytest.approx(expected, abs=1e-4)
    assert ranking["statistic"]["pooled"] == pytest.approx(y.var() * y.size / SIGMA**2)


def test_the_values_of_a_new_group_share_its_effect():
    y, fit, new = lots()[0], one_way()["random"], np.array([4.1, 3.6, 4.4])
    within = y.var(axis=1, ddof=1).mean()
    shared = y.mean(axis=1).var() * (1 + 1 / GROUPS) - within / REPEATS
    result = mf.validate(fit, mf.Experiment({"lot": ["new"] * 3, "x": [1.0] * 3, "y": new}))
    np.testing.assert_allclose(result.points["std_error"], np.sqrt(shared + within), rtol=1e-3)
    statistic = (errors := new - y.mean()) @ np.linalg.solve(shared + within * np.eye(3), errors) / 3
    assert result.table["statistic"].item() == pytest.approx(statistic, rel=1e-3)
    expected = stats.f.sf(statistic * (GROUPS - 1) / GROUPS, 3, GROUPS - 1)
    assert result.table["p_value"].item() == pytest.approx(expected, rel=1e-2)


def test_cross_validation_predicts_each_run_as_a_new_group():
    y = lots()[0][:5] + np.arange(5)[:, None]
    runs = [mf.Experiment({"x": [1.0] * REPEATS, "y": row}, sigma=SIGMA) for row in y]
    points = mf.cross_validate(mf.estimate(line(), runs, {"a": mf.Parameter(random=True)})).points[::REPEATS]
    others = np.array([np.delete(y.mean(axis=1), k) for k in range(5)])
    np.testing.assert_allclose(points["predicted"], others.mean(axis=1), rtol=1e-5)
    variances = others.var(axis=1) * (1 + 1 / 4) + SIGMA**2 * (1 - 1 / REPEATS)
    np.testing.assert_allclose(points["std_error"] ** 2, variances, rtol=2e-3)


@cache
def decay_fit():
    t = np.arange(1.0, 5)
    return mf.estimate(decay(), mf.Experiment({"t": t, "A": np.exp(-t / 2)}, initial={"A": 1}, sigma=0.01), ["k"])


def test_the_values_of_a_run_share_the_error_of_its_initial_value():
    t, done = np.array([1.0, 2.5, 3]), np.arange(1.0, 5)
    measured = 2.15 * (shape := np.exp(-t / 2))
    run = mf.Experiment({"t": t, "A": measured}, initial={"A": 2}, sigma={"A": 0.01, "A(0)": 0.1})
    by_k = 2 * t * shape * 0.01 / np.linalg.norm(done * np.exp(-done / 2))
    covariance = 1e-4 * np.eye(3) + np.outer(by_k, by_k) + 0.01 * np.outer(shape, shape)
    result, errors = mf.validate(decay_fit(), run), measured - 2 * shape
    np.testing.assert_allclose(result.points["std_error"] ** 2, covariance.diagonal(), rtol=1e-4)
    expected = stats.chi2.sf(errors @ np.linalg.solve(covariance, errors), 3)
    assert result.table["p_value"].item() == pytest.approx(expected, rel=1e-3)


def test_each_row_has_the_error_of_its_own_input():
    x = np.array([1.0, 2, 3, 4])
    fit = mf.estimate(explicit(lambda m: m.a * m.x**2, a=1.0), mf.Experiment({"x": x, "y": 2 * x**2}, sigma=0.1), "a")
    new = mf.Experiment({"x": x, "y": [2.1, np.nan, 17, "<33"]}, sigma={"y": 0.1, "x": 0.05})
    variances = 0.01 + 0.01 * x**4 / (x**4).sum() + (0.05 * 4 * x) ** 2
    np.testing.assert_allclose(mf.validate(fit, new).points["std_error"] ** 2, variances[[0, 2, 3]], rtol=1e-6)


def test_a_censored_value_is_judged_by_its_side():
    def judged(cell):
        return mf.validate(decay_fit(), mf.Experiment({"t": [1, 2], "A": [0.61, cell]}, initial={"A": 1}, sigma=0.01))

    for cell, is_right in (("<0.9", True), (">0.1", True), ("<0.1", False), (">0.9", False)):
        result = judged(cell)
        assert result.points["inside"].tolist() == [True, is_right] and bool(result.missed) != is_right
        assert result.table["rmse"].item() == pytest.approx(0.61 - np.exp(-0.5), rel=1e-3)


def test_validation_says_when_an_input_has_lost_its_sigma():
    fit = mf.estimate(line(), mf.Experiment({"x": [1, 2, 3], "y": [1.1, 1.9, 3]}, sigma={"x": 0.1, "y": 0.1}), "a")
    with pytest.warns(mf.MechfitWarning, match="'x' had a sigma"):
        mf.validate(fit, mf.Experiment({"x": [4], "y": [4]}, sigma=0.1))


def test_with_a_known_sigma_uncertain_inputs_have_a_chi_squared():
    x, y = np.arange(1.0, 9), np.array([2.3, 3.8, 6.4, 7.7, 10.1, 12.4, 13.6, 16.2])
    fit = mf.estimate(line(), mf.Experiment({"x": x, "y": y}, sigma={"x": 0.1, "y": 0.2}), "a")
    least = optimize.minimize_scalar(lambda a: np.sum((y - a * x) ** 2) / (0.04 + 0.01 * a**2), (1, 3)).fun
    assert mf.criticize(fit).p_value == pytest.approx(stats.chi2.sf(least, 7), rel=1e-5)


def test_values_near_a_limit_are_not_tested_for_patterns():
    x = np.linspace(0, 4, 60)
    y = x + 0.2 * np.random.default_rng(1).normal(size=60)
    fit = mf.estimate(line(), mf.Experiment({"x": x, "y": [v if v > 1 else "<1" for v in y]}, sigma=0.2), "a")
    with pytest.warns(mf.MechfitWarning, match="leave out"):
        criticism = mf.criticize(fit)
    assert (criticism.points["tested"] == (fit.estimates["a"] * x > 1.4)).all()
    assert np.isnan(criticism.p_value) and not criticism.checks["flagged"].any()


@pytest.mark.parametrize("verb", [mf.kalman_filter, mf.diagnose])
@pytest.mark.parametrize(
    ("last", "sigma", "words"),
    [("<0.2", 0.01, "leaves out 1 censored value of 'A'"), (0.13, {"A": 0.01, "A(0)": 0.1}, r"'A\(0\)' as exact")],
)
def test_the_filter_names_what_it_leaves_out(verb, last, sigma, words):
    record = mf.Experiment({"t": [1, 2, 3, 4], "A": [0.61, 0.36, 0.23, last]}, initial={"A": 1}, sigma=sigma)
    with pytest.warns(mf.MechfitWarning, match=words):
        verb(decay(), record, {"k": mf.Belief(0.5, 0.01)})


def test_the_filter_follows_one_group():
    model = explicit(lambda m: m.a * m.x + m.b, a=1.0, b=0.0)
    y, table = lots()
    fit = mf.estimate(model, mf.Experiment(table, sigma=SIGMA), RANDOM)
    beliefs = {"b": mf.Belief(0, 1e6)}
    with pytest.raises(mf.MechfitError, match="follows one group"):
        mf.kalman_filter(fit, fit.experiments, beliefs)
    with pytest.warns(mf.MechfitWarning, match="'a' at its mean"):
        result = mf.kalman_filter(fit, mf.Experiment(table[:REPEATS].assign(lot="new"), sigma=SIGMA), beliefs)
    assert result.filtered["b"].iloc[-1] == pytest.approx(y[0].mean() - y.mean(), abs=1e-5)
    assert "a" in mf.diagnose(one_way()["local"], mf.Experiment(table[:REPEATS], sigma=SIGMA)).table.index


def test_a_transfer_function_refuses_a_limit():
    table = pd.DataFrame({"u": np.sin(np.arange(60)), "y": ["<0.1", *np.cos(np.arange(59))]})
    with pytest.raises(mf.DataError, match="censored value"):
        mf.identify_transfer_function(table, "y", ["u"])


def test_each_row_is_reconciled_with_the_value_of_its_own_group():
    y = lots()[0]
    rows = mf.Experiment({"lot": ["c", "a"], "x": [1.0, 1.0], "y": [3.0, 3.0]}, sigma={"y": 1})
    means = y.mean(axis=1)
    shrunk = y.mean() + (means - y.mean()) * (1 - SIGMA**2 / REPEATS / means.var())
    for name, own in (("local", means), ("random", shrunk)):
        table = mf.reconcile(one_way(SIGMA)[name], rows).table
        np.testing.assert_allclose(table.loc[table["measured"] == 3, "reconciled"], own[[2, 0]], rtol=1e-4)
    new = mf.Experiment({"lot": ["new"], "x": [1.0], "y": [3.0]}, sigma={"y": 1})
    with pytest.warns(mf.MechfitWarning, match="held at its mean"):
        assert mf.reconcile(one_way(SIGMA)["random"], new).table["reconciled"]["y"] == pytest.approx(y.mean())
    with pytest.raises(mf.MechfitError, match="a 'lot' that was fitted"):
        mf.reconcile(one_way(SIGMA)["local"], new)


def test_reconcile_refuses_a_formula_for_a_sigma():
    with pytest.raises(mf.DataError, match="formula 'noise'"):
        mf.reconcile(noisy(lambda m: m.s), mf.Experiment({"x": [1.0], "y": [1.1]}, sigma={"x": 0.1, "y": "noise"}))


def test_a_formula_for_the_noise_is_evaluated_on_the_new_rows():
    x = np.linspace(1, 2, 10)
    y = 2 * x * (1 + 0.05 * np.random.default_rng(0).normal(size=10))
    fit = mf.estimate(noisy(lambda m: m.s * m.x), mf.Experiment({"x": x, "y": y}, sigma={"y": "noise"}), ["a", "s"])
    points = mf.validate(fit, mf.Experiment({"x": [50, 60], "y": [101, ">100"]})).points
    np.testing.assert_allclose(points["std_error"], (y / x).std() * np.sqrt(1.1) * np.array([50, 60]), rtol=1e-4)


def test_the_filter_weighs_by_a_formula():
    x, y = np.array([1.0, 2, 4]), np.array([1.1, 1.8, 4.8])
    record = mf.Experiment({"x": x, "y": y}, sigma={"y": "noise"})
    with pytest.warns(mf.MechfitWarning, match="along a simulation"):
        result = mf.kalman_filter(noisy(lambda m: m.s * m.x), record, {"a": mf.Belief(1, 1e4)})
    np.testing.assert_allclose(result.filtered[["a", "a_sd"]].iloc[-1], [(y / x).mean(), 0.1 / np.sqrt(3)], rtol=1e-5)


def test_errors_in_each_row_s_input_do_not_look_like_autocorrelation():
    x, errors = np.linspace(1, 5, 300), 0.1 * np.random.default_rng(0).normal(size=(2, 300))
    fit = mf.estimate(line(), mf.Experiment({"x": x + errors[0], "y": x + errors[1]}, sigma={"x": 0.1, "y": 0.1}), "a")
    assert not mf.criticize(fit).checks["flagged"].any()


@quietly
def test_rivals_with_groups_and_priors_can_be_resampled():
    table = lots()[1].assign(y=lambda table: table["y"] + 5 * (table["lot"] > "d"), half=lambda t: 1 * (t["lot"] > "d"))
    rivals = {"one": {"a": mf.Parameter(prior=stats.lognorm(1, scale=3))}, "two": {"a": mf.Parameter(local="half")}}
    fits = mf.estimate_rivals({name: (line(), how) for name, how in rivals.items()}, mf.Experiment(table, sigma=SIGMA))
    assert mf.discriminate(fits, resamples=5).table["wins"].to_dict() == {"two": 1, "one": 0}


@quietly
def test_the_filter_s_formula_follows_the_beliefs():
    m, t = decay(), np.arange(1.0, 7)
    m.noise = pyo.Expression(m.t, rule=lambda m, t: 0.05 * m.A[t])
    record = mf.Experiment({"t": t, "A": np.exp(-t / 2)}, sigma={"A": "noise"})
    result = mf.kalman_filter(m, record, {"A": mf.Belief(1, 1), "k": mf.Belief(0.5, 0.1)})
    assert result.variances["A"] == pytest.approx(np.mean(0.05**2 * np.exp(-t)), rel=1e-4)
