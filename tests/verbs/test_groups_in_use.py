"""What other verbs make of groups, random effects, uncertain inputs and limits. The data are synthetic."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import mechfit as mf

X = np.tile([1.0, 2, 3, 4], 6)
LOTS = np.repeat(list("ABCDEF"), 4)
NOISE = np.random.default_rng(0).normal(size=24)
TABLE = pd.DataFrame({"x": X, "lot": LOTS, "y": np.repeat([1, 1.4, 0.7, 1.1, 0.8, 1.2], 4) + 2 * X + 0.02 * NOISE})


def line():
    m = pyo.ConcreteModel()
    m.a, m.b, m.x = (pyo.Param(initialize=1, mutable=True) for _ in range(3))
    m.y = pyo.Expression(expr=m.a + m.b * m.x)
    return m


def fitted(table=TABLE, **kind):
    return mf.estimate(line(), mf.Experiment(table), {"a": mf.Parameter(**kind), "b": None})


def test_scenarios_replace_the_value_that_a_new_lot_gives():
    fit, plan = fitted(local="lot"), mf.Experiment({"x": [2], "lot": ["new"]}, conditions={"a": 3})
    found = mf.optimize(fit, plan, {"x": (0, 9)}, minimize="x", constraints={"y": (7, None)}, scenarios={"a": (1, 4)})
    assert found.value == pytest.approx(6 / fit.estimates["b"], rel=1e-6)


def test_what_has_no_effect_is_named():
    with pytest.warns(mf.MechfitWarning, match="not carried"):
        mf.carry(fitted(local="lot"), line())
    with pytest.warns(mf.MechfitWarning, match="The sigma of 'x' has no effect"):
        mf.propagate(fitted(random="lot"), mf.Experiment({"x": [2]}, responses=["y"], sigma={"x": 1}))
    with pytest.warns(mf.MechfitWarning, match="though the fit has 'E'"):
        fitted(random="lot").predict(mf.Experiment({"x": [2], "lot": ["e"]}, responses=["y"]))


def test_the_nominal_value_of_a_random_parameter_keeps_its_spread():
    runs = mf.read_experiments(TABLE, by="lot", conditions={"a": 1})
    fit = mf.estimate(line(), runs, {"a": mf.Parameter(random=True), "b": None})
    found = fit.predict(mf.Experiment({"x": [0]}, responses=["y"], conditions={"a": 1}))
    assert found["y_se"].item() == pytest.approx(np.hypot(fit.spread["a"], fit.std_errors["a"]))
    with pytest.warns(mf.MechfitWarning, match="taken as exact"):
        assert fit.predict(mf.Experiment({"x": [0]}, responses=["y"], conditions={"a": 2}))["y"].item() == 2
    with pytest.warns(mf.MechfitWarning, match="has the name of a fitted experiment"):
        mf.validate(fit, mf.Experiment({"x": [0], "y": [1.1]}, name="A"))


def test_a_series_ends_with_its_group():
    parameters = {"a": mf.Parameter(local="lot"), "b": None}
    whole, split = (
        mf.estimate(line(), runs, parameters, errors="ar1")
        for runs in (mf.Experiment(TABLE), mf.read_experiments(TABLE, by="lot"))
    )
    lags, same = np.abs(np.subtract.outer(range(24), range(24))), LOTS[:, None] == LOTS
    correlation, residuals = same * whole.noise["phi"] ** lags, whole.residuals["residual"]
    variance = residuals @ np.linalg.solve(correlation, residuals) / 24
    expected = -(24 * np.log(2 * np.pi * np.e * variance) + np.linalg.slogdet(correlation)[1]) / 2
    assert [whole.log_likelihood, split.log_likelihood] == pytest.approx([expected] * 2)


def test_too_many_censored_values_fail_a_validation():
    x = np.linspace(0, 1, 200)
    y = np.random.default_rng(0).normal(x, 1, (2, 200))

    def run(values):
        return mf.Experiment({"x": x, "y": ["<1" if value < 1 else value for value in values]})

    fit = mf.estimate(line(), run(y[0]), ["a", "b"])
    assert not mf.validate(fit, run(y[1])).missed
    assert mf.validate(fit, run(y[1] - 9)).missed


def test_influence_is_that_on_the_estimates():
    """The last row's input is so uncertain that the fit hardly heeds it, however far its own value moves."""
    table = pd.DataFrame({"x": [1, 2, 3, 4, 5, 6], "y": [3.1, 4.8, 7.2, 9.0, 10.9, 19], "s": [0.01] * 5 + [3]})
    whole, rest = (
        mf.estimate(line(), mf.Experiment(part, sigma={"x": "s", "y": 0.15}), ["a", "b"]) for part in (table, table[:5])
    )
    step, points = whole.estimates - rest.estimates, mf.criticize(whole).points
    assert points["influence"].iloc[5] == pytest.approx(step @ np.linalg.solve(whole.covariance, step) / 2, rel=0.1)
    assert not points["high_leverage"].iloc[5]


def test_the_noise_beside_large_errors_of_an_input_is_fullers():
    true, (of_x, of_y) = np.linspace(0, 10, 100), np.random.default_rng(1).normal(size=(2, 100))
    x, y = true + 1.5 * of_x, 1 + true + of_y
    fit, moments = (
        mf.estimate(line(), mf.Experiment({"x": x, "y": y}, sigma={"x": 1.5}), ["a", "b"]),
        np.cov(x, y, ddof=0),
    )
    slope = moments[0, 1] / (moments[0, 0] - 1.5**2)
    assert fit.estimates["b"] == pytest.approx(slope, rel=1e-3)
    assert fit.noise["sigma"] ** 2 == pytest.approx(moments[1, 1] - slope * moments[0, 1], rel=0.02)


def test_many_idle_parameters_get_a_warning():
    table = {"x": np.zeros(160), "lot": np.repeat(range(40), 4), "y": np.random.default_rng(1).normal(size=160)}
    rivals = {"pooled": (line(), ["a"]), "local": (line(), {"a": mf.Parameter(local="lot")})}
    with pytest.warns(mf.MechfitWarning, match="trust AICc"):
        mf.discriminate(mf.estimate_rivals(rivals, mf.Experiment(table, sigma=0.9)))
