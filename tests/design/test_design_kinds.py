"""Designs and studies with groups, random effects, uncertain inputs and formulas for the noise."""

import warnings

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import DerivativeVar
from scipy import optimize

import mechfit as mf
from tests.cases import decay, explicit, ode
from tests.design.kinds import (
    LOTS,
    REPEATS,
    censored_fit,
    decay_fit,
    formula_fit,
    line,
    lot_plan,
    lots_fit,
    lots_table,
    mixed_fit,
    noisy_line,
    uncertain_fit,
    variances,
)

UP_TO_ONE = {"x": (0.5, 1)}


def design(source, plans, vary=UP_TO_ONE, **options):
    return mf.design_experiment(source, plans, vary, starts=1, **options)


def least(function, low, high):
    return optimize.minimize_scalar(function, bounds=(low, high), method="bounded", options={"xatol": 1e-9})


def test_more_runs_beat_more_samples():
    fit = lots_fit()
    between, within = variances(fit)

    def error(*sizes):
        return sum(1 / (between + within / size) for size in sizes) ** -0.5

    done = [REPEATS] * LOTS
    for plans, sizes in [
        ([lot_plan(size=4)], [*done, 4]),
        ([lot_plan()] * 4, [*done, 1, 1, 1, 1]),
        ([lot_plan("z", 2), lot_plan("z")], [*done, 3]),
        ([lot_plan("c", 3)], [*done[1:], REPEATS + 3]),
        ([mf.Experiment({"x": [1.0] * 3, "lot": [*"czz"]}, responses=["y"])], [*done[1:], REPEATS + 1, 2]),
    ]:
        found = design(fit, plans)
        assert found.std_errors["a"] == pytest.approx(error(*sizes), rel=3e-4)
        assert found.std_errors_before["a"] == pytest.approx(fit.std_errors["a"], rel=1e-9)
    assert found.run_sheet()["lot"].tolist() == [*"czz"]
    other = design(fit, lot_plan(), done=[lot_plan("a", 2), lot_plan("q", 3)])
    assert other.std_errors["a"] == pytest.approx(error(1, 2, 3), rel=1e-6)
    with pytest.raises(mf.DataError, match="A plan shares the 'lot' 'q' with an experiment in done"):
        design(fit, lot_plan("q"), done=[lot_plan("q", 3)])


def test_a_local_parameter_gains_only_in_its_lot():
    fit = lots_fit("local")
    found = design(fit, lot_plan("b", 3))
    np.testing.assert_allclose(found.std_errors_before, fit.std_errors, rtol=1e-6)
    np.testing.assert_allclose(found.std_errors[["a@a", "a@b"]], fit.sigma / np.sqrt([REPEATS, REPEATS + 3]), rtol=1e-6)


def test_a_straight_line_with_errors_in_x():
    plan = mf.Experiment({"x": [2.0, 5.0]}, responses=["y"], sigma={"x": 0.3, "y": 0.2})
    found = design(line(), plan, {"x": (0, 10)}, parameters=["a", "b"])
    deviation = np.hypot(0.2, 2 * 0.3)
    np.testing.assert_allclose(found.std_errors, deviation * np.array([1, np.sqrt(2) / 10]), rtol=1e-5)
    fit = uncertain_fit()
    np.testing.assert_allclose(design(fit, plan).std_errors_before, fit.std_errors, rtol=1e-9)
    with pytest.warns(mf.MechfitWarning, match="The fit has a sigma for 'x', and a plan has none"):
        design(fit, plan.replace(sigma=0.2))


def test_the_error_of_an_input_moves_the_best_point():
    """For y = exp(−k x), the information is (x y)² / (σ² + (k y σₓ)²)."""
    model = explicit(lambda m: pyo.exp(-m.k * m.x), k=1.0)
    best = least(lambda x: (0.01**2 * np.exp(2 * x) + 0.2**2) / x**2, 0.1, 10)
    plan = lot_plan(sigma={"x": 0.2, "y": 0.01})
    found = design(model, plan, {"x": (0.1, 10)}, parameters=["k"])
    assert found.variables.loc["x", "value"] == pytest.approx(best.x, rel=1e-5)
    assert found.std_errors["k"] == pytest.approx(np.sqrt(best.fun), rel=1e-6)
    grid = np.arange(1.0, 5, 0.25)
    shares = mf.design_weights(model, plan.replace(data={"x": grid}), 4, parameters=["k"])
    variance = (0.01**2 * np.exp(2 * grid) + 0.2**2) / grid**2
    assert shares.weights.argmax() == variance.argmin()
    assert shares.std_errors["k"] == pytest.approx(np.sqrt(variance.min() / 4), rel=1e-6)


@pytest.mark.parametrize("uncertain", ["A(0)", "u", "steps"])
def test_an_uncertain_start_or_input_agrees_with_numpy_and_with_a_fit(uncertain):
    """A = A(0) exp(−k ∫u), at two times."""
    model = _driven()
    u = {0: 1.0, 1: 1.0} if uncertain == "steps" else 1.0
    sigma = {"A": 0.01, "u" if uncertain == "steps" else uncertain: 0.05}

    def variance(t):
        t = np.asarray(t)
        a = np.exp(-0.5 * t)
        parts = {"A(0)": [np.ones(2)], "u": [0.5 * t], "steps": [0.5 * t.clip(max=1), 0.5 * (t - 1).clip(min=0)]}
        z = 0.05 * np.array(parts[uncertain]) * a
        return 1 / (t * a @ np.linalg.solve(0.01**2 * np.eye(2) + z.T @ z, t * a))

    plan = mf.Experiment(times=[1.5, 3], responses=["A"], initial={"A": 1}, conditions={"u": u}, sigma=sigma)
    found = design(model, plan, {"t": (1.2, 10)}, parameters=["k"], spacing=0.5)
    (run,) = found.experiments
    spaced = {"type": "ineq", "fun": lambda t: t[1] - t[0] - 0.5}
    best = optimize.minimize(
        lambda t: np.log(variance(t)), [3, 4], bounds=[(1.2, 10)] * 2, constraints=spaced, tol=1e-12
    )
    np.testing.assert_allclose(run.times, best.x, atol=2e-3)
    assert found.std_errors["k"] == pytest.approx(np.exp(best.fun / 2), rel=1e-4)
    fit = mf.estimate(model, run.replace(data={"A": np.exp(-0.5 * np.array(run.times))}), ["k"])
    assert found.std_errors["k"] == pytest.approx(fit.std_errors["k"], rel=2e-3)


def _driven():
    m = ode({}, k=0.5)
    m.u, m.A = pyo.Param(m.t, default=1.0, mutable=True), pyo.Var(m.t)
    m.dA = DerivativeVar(m.A)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dA[t] == -m.k * m.u[t] * m.A[t])
    return m


def test_a_random_rate_constant_and_its_run_sheet(tmp_path):
    """One sample of a new run has the variance σ²/(t A)² + (k ω)² in k."""
    fit = decay_fit()
    k, spread = fit.estimates["k"], fit.spread["k"]
    plan = mf.Experiment({"t": [1.0], "lot": ["07"]}, initial={"A": 1})
    found = design(fit, plan, {"t": (0.1, 8)}, done=[])
    assert found.experiments[0].times[0] == pytest.approx(1 / k, rel=1e-3)
    assert found.std_errors["k"] == pytest.approx(k * np.hypot(0.01 * np.e, spread), rel=1e-4)
    again = design(fit, plan.replace(data={"t": [1.0], "lot": ["03"]}), {"t": (0.1, 8)}, robust="expected", scenarios=4)
    again.run_sheet(tmp_path / "next.csv")
    expected = np.exp(-fit.effects.loc["03", "k"] * again.experiments[0].times[0])
    assert mf.simulate(fit, mf.read_experiments(tmp_path / "next.csv"))["A"].iloc[0] == pytest.approx(
        expected, rel=1e-4
    )


def test_the_search_follows_a_formula_for_the_noise():
    """The information x² / (s (1 + x²))² is greatest at x = 1, though at any fixed σ it grows with x."""
    fit, plan = formula_fit(), mf.Experiment({"x": [3.0]}, responses=["y"])
    found = design(fit, plan, {"x": (0.1, 10)})
    assert found.variables.loc["x", "value"] == pytest.approx(1, rel=1e-4)
    assert found.std_errors_before.to_dict() == {"a": pytest.approx(fit.std_errors["a"], rel=1e-9)}
    assert found.std_errors["a"] ** -2 == pytest.approx(fit.std_errors["a"] ** -2 + (2 * fit.estimates["s"]) ** -2)
    assert found.experiments[0].responses == ("y",)
    robust = design(fit, plan, {"x": (0.1, 10)}, scenarios=4)
    assert robust.variables.loc["x", "value"] == pytest.approx(1, rel=1e-4)
    with pytest.warns(mf.MechfitWarning, match="'s' in parameters has no effect, because it acts only on the noise"):
        bare = design(noisy_line(), plan.replace(sigma="noise"), {"x": (0.1, 10)}, parameters=["a", "s"])
    assert bare.std_errors.to_dict() == {"a": pytest.approx(0.2)}


def test_a_formula_in_a_dynamic_model():
    model = decay(0.5)
    model.noise = pyo.Expression(model.t, rule=lambda m, t: 0.002 + 0.05 * m.A[t])
    plan = mf.Experiment(times=[1], responses=["A"], initial={"A": 1}, sigma={"A": "noise"})
    best = least(lambda t: (0.002 * np.exp(0.5 * t) + 0.05) / t, 0.1, 20)
    found = design(model, plan, {"t": (0.1, 20)}, parameters=["k"])
    assert found.experiments[0].times[0] == pytest.approx(best.x, rel=1e-3)
    assert found.std_errors["k"] == pytest.approx(best.fun, rel=1e-5)


def test_errors_by_response():
    fit = mixed_fit()
    found = design(fit, mf.Experiment({"x": [1.0]}, sigma=0.1, responses=["y", "z"]), {"x": (1, 4)}, done=[])
    np.testing.assert_allclose(found.std_errors, [0.1 * fit.estimates["a"], 0.1 / 4], rtol=1e-6)


def test_a_sample_that_would_be_censored_is_named():
    fit = censored_fit()
    assert design(fit, lot_plan(), {"x": (3, 9)}).std_errors_before["a"] == pytest.approx(fit.std_errors["a"])
    with pytest.warns(mf.MechfitWarning, match="Some planned samples of 'y' lie beyond a limit"):
        design(fit, lot_plan())


def test_weights_of_new_runs_and_their_refusals():
    fit = lots_fit()
    between, within = variances(fit)
    shares = mf.design_weights(fit, [lot_plan(name="one"), lot_plan(size=3, name="three")], 4)
    assert shares.table["runs"].tolist() == [0, 4]
    assert shares.std_errors["a"] ** -2 == pytest.approx(fit.std_errors["a"] ** -2 + 4 / (between + within / 3))
    with pytest.raises(mf.DataError, match="The rows of one plan share the random effect or the error of 'a'"):
        mf.design_weights(fit, lot_plan(size=2))
    with pytest.raises(mf.DataError, match="Runs in one 'lot' share their random 'a'"):
        mf.design_weights(fit, [lot_plan("a"), lot_plan("z")])
    rows = mf.Experiment({"x": [1.0, 1.0], "lot": [*"ab"]}, responses=["y"])
    assert mf.design_weights(lots_fit("local"), rows, 4).experiments[0].data["lot"].tolist() == [*"aabb"]


@pytest.fixture(scope="module")
def rivals():
    """y = a·x against y = a·x^1.2, each with a random a."""
    random, x = np.random.default_rng(2), np.tile([0.8, 1.0, 1.2], 5)
    y = (2 + 0.3 * random.normal(size=5)).repeat(3) * x**1.1 + 0.1 * random.normal(size=15)
    run = mf.Experiment({"x": x, "y": y, "lot": np.repeat([*"abcde"], 3)}, sigma=0.1)
    models = {1.0: explicit(lambda m: m.a * m.x, a=2.0), 1.2: explicit(lambda m: m.a * m.x**1.2, a=2.0)}
    fits = {str(power): mf.estimate(m, run, {"a": mf.Parameter(random="lot")}) for power, m in models.items()}
    with warnings.catch_warnings(action="ignore"):
        return mf.discriminate(fits)


@pytest.mark.parametrize("criterion", ["box_hill", "buzzi_ferraris"])
def test_the_variances_of_rivals_have_the_spread_and_the_errors_of_the_inputs(rivals, criterion):
    probabilities = rivals.table["posterior"].fillna(np.exp((rivals.table["aicc"].min() - rivals.table["aicc"]) / 2))
    probabilities /= probabilities.sum()

    def value(x):
        means, covariances = [], []
        for power, fit in rivals.fits.items():
            shape, a = x ** float(power), fit.estimates["a"]
            means.append(a * shape)
            of_rows = np.diag(0.1**2 + (0.05 * a * float(power) * shape / x) ** 2)
            covariances.append(of_rows + (fit.std_errors["a"] ** 2 + fit.spread["a"] ** 2) * np.outer(shape, shape))
        gap, (first, second) = means[0] - means[1], covariances
        if criterion == "buzzi_ferraris":
            return gap @ np.linalg.solve(first + second, gap)
        inverses = np.linalg.inv(covariances)
        traces = np.trace(first @ inverses[1] + second @ inverses[0]) - 4
        return probabilities.prod() * (traces + gap @ inverses.sum(axis=0) @ gap) / 2

    plan = mf.Experiment({"x": [1.0, 3.0]}, responses=["y"], sigma={"y": 0.1, "x": 0.05})
    found = design(rivals, plan, {"x": (0.1, 5)}, criterion=criterion)
    best = optimize.minimize(lambda x: -value(x), [1.0, 3.0], bounds=[(0.1, 5)] * 2, tol=1e-12)
    assert found.value == pytest.approx(-best.fun, rel=1e-5)


def test_the_t_criterion_has_the_spread_of_the_true_model(rivals):
    truth = rivals.fits[rivals.best]
    power = float(rivals.best)

    def lack_of_fit(x):
        shape, other = x**power, x ** (2.2 - power)
        inverse = np.linalg.inv(0.1**2 * np.eye(2) + truth.spread["a"] ** 2 * np.outer(shape, shape))
        mean = truth.estimates["a"] * shape
        return mean @ inverse @ mean - (other @ inverse @ mean) ** 2 / (other @ inverse @ other)

    plan = mf.Experiment({"x": [1.0, 3.0]}, responses=["y"], sigma=0.1)
    found = design(rivals, plan, {"x": (0.1, 5)}, criterion="T", done=[])
    best = optimize.minimize(lambda x: -lack_of_fit(x), [1.0, 3.0], bounds=[(0.1, 5)] * 2, tol=1e-12)
    assert found.value == pytest.approx(-best.fun, rel=1e-4)
    with pytest.raises(mf.DataError, match="criterion='T' compares the rivals at the mean of 'a'"):
        design(rivals, lot_plan("a"), criterion="T")
    with pytest.warns(mf.MechfitWarning, match="gives both rivals of a pair the mean of the variances"):
        design(rivals, lot_plan(size=5, sigma={"y": 0.1, "x": 0.05}))


def test_a_study_draws_new_effects():
    """The mean of balanced lots has the variance (between + within/n) / lots. Noise alone gives far less."""
    fit = lots_fit()
    between, within = variances(fit)
    plan = mf.Experiment(lots_table().drop(columns="y"), responses=["y"])
    found = mf.study(fit, plan, {"a": mf.Parameter(random="lot")}, noise=within**0.5, replicates=30, values={"a": 5})
    row, expected = found.table.iloc[0], np.sqrt((between + within / REPEATS) / LOTS)
    assert (row["true"], row["converged"]) == (5, 1)
    assert abs(row["bias"]) < 3 * expected / np.sqrt(30)
    np.testing.assert_allclose(row[["spread", "std_error"]].astype(float), expected, rtol=0.35)


def test_a_study_keeps_a_random_parameter_of_its_fit():
    fit, plan = lots_fit(), mf.Experiment(lots_table().drop(columns="y"), responses=["y"])
    named, spelt_out = (mf.study(fit, plan, each, replicates=2) for each in (["a"], {"a": mf.Parameter(random="lot")}))
    assert named.table.equals(spelt_out.table)
    with pytest.warns(mf.MechfitWarning, match="One group cannot show a spread"):
        assert mf.study(fit, lot_plan(size=3), replicates=2).table["converged"][0] == 1


def test_a_study_draws_new_errors_of_the_inputs():
    x = np.arange(12.0)
    plan = mf.Experiment({"x": x}, responses=["y"], sigma={"x": 0.2})
    row = mf.study(line(), plan, ["a", "b"], noise=0.2, replicates=30, dropout=0.05).table.iloc[1]
    expected = np.hypot(0.2, 2 * 0.2) / np.sqrt(len(x) * x.var())
    assert row["converged"] == 1
    np.testing.assert_allclose(row[["spread", "std_error"]].astype(float), expected, rtol=0.35)


def test_a_study_of_lots_and_what_it_cannot_do():
    fit, local = lots_fit("local"), {"a": mf.Parameter(local="lot")}
    plan = mf.Experiment(pd.DataFrame({"x": 1.0, "lot": [*"aabb"]}), responses=["y"])
    table = mf.study(fit, plan, local, noise=0, replicates=1).table
    np.testing.assert_allclose(table["mean"], lots_table().groupby("lot")["y"].mean()[:2], rtol=1e-6)
    assert mf.study(fit, plan, ["a"], noise=0, replicates=1).table.equals(table)
    assert mf.study(line(), plan, local, noise=0, replicates=1).table["parameter"].tolist() == ["a@a", "a@b"]
    for source, run, parameters, message in [
        (fit, plan, {"a": mf.Parameter(local=True)}, "'a' has a true value for each 'lot'"),
        (line(), plan, {"a": mf.Parameter(random="lot")}, "the source does not tell its spread"),
        (noisy_line(), lot_plan(sigma="noise"), ["a"], "cannot use the formula 'noise'"),
    ]:
        with pytest.raises(mf.DataError, match=message):
            mf.study(source, run, parameters, noise=0.1)
    for source, message in [(formula_fit(), "formula 'noise'"), (censored_fit(), "limits of censored values")]:
        with pytest.warns(mf.MechfitWarning, match=f"leaves out the fit's {message}"):
            mf.study(source, lot_plan(size=3), ["a"], noise=0.1, replicates=1)
