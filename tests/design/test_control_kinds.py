"""`optimize`, `pareto`, `sweep` and `sensitivity` from fits with groups and random effects."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mechfit as mf
from tests.cases import explicit
from tests.design.kinds import LOTS, REPEATS, decay_fit, formula_fit, lot_plan, lots_fit, lots_table, variances

VARY, LIMIT = {"x": (0.1, 10)}, {"y": (None, 6)}


def best_x(source, plan, **options):
    best = mf.optimize(source, plan, VARY, maximize="y", constraints=LIMIT, starts=1, **options)
    return best.variables.loc["x", "value"]


def error_of_lot(fit):
    """The standard error of a fitted lot's own value, which is a weighted mean of its data and of the estimate."""
    between, within = variances(fit)
    shrinkage = within / (within + REPEATS * between)
    return np.sqrt(between * shrinkage + shrinkage**2 * (between + within / REPEATS) / LOTS)


def test_the_error_of_the_goal_has_the_spread_for_a_new_run_only(tmp_path):
    fit = lots_fit()
    between, within = variances(fit)
    new = mf.optimize(fit, lot_plan(), VARY, maximize="y", starts=1)
    assert new.std_error == pytest.approx(10 * np.sqrt(between + (between + within / REPEATS) / LOTS), rel=1e-3)
    width = stats.t.ppf(0.975, LOTS - 1) * np.sqrt(LOTS / (LOTS - 1))
    mf.save(new, tmp_path / "best.json")
    for result in (new, mf.load(tmp_path / "best.json")):
        assert result.intervals()["upper"].iloc[0] - new.value == pytest.approx(width * new.std_error, rel=2e-3)
    known = mf.optimize(fit, lot_plan("c"), VARY, maximize="y", starts=1)
    assert known.value == pytest.approx(10 * fit.effects.loc["c", "a"])
    assert known.std_error == pytest.approx(10 * error_of_lot(fit), rel=1e-3)
    assert known.experiment.data["lot"].tolist() == ["c"]


def test_limits_hold_over_the_spread_of_a_new_run():
    """2n mirrored draws of n normal numbers reach between 1 and √n standard deviations."""
    fit = lots_fit()
    between, within = variances(fit)
    deviation = np.sqrt(between + (between + within / REPEATS) / LOTS)
    carried = mf.carry(fit, explicit(lambda m: m.c * m.x / 2, c=1.0), {"c": lambda p: 2 * p["a"]})
    for source, plan, centre, size in [
        (fit, lot_plan(), fit.estimates["a"], deviation),
        (fit, lot_plan("new"), fit.estimates["a"], deviation),
        (carried, lot_plan(), fit.estimates["a"], deviation),
        (fit, lot_plan("c"), fit.effects.loc["c", "a"], error_of_lot(fit)),
    ]:
        reach = (6 / best_x(source, plan, scenarios=2 * (fit._covariance_factor.shape[1] + 1)) - centre) / size
        assert 0.999 < reach < np.sqrt(fit._covariance_factor.shape[1] + 1) + 1e-3
    assert mf.optimize(carried, lot_plan(), VARY, maximize="y", starts=1).std_error == pytest.approx(
        10 * deviation, rel=1e-3
    )


@pytest.mark.parametrize("kind", ["random", "local"])
def test_given_scenarios_replace_the_value_of_a_fitted_lot(kind):
    assert best_x(lots_fit(kind), lot_plan("c"), scenarios={"a": (1, 12)}) == pytest.approx(0.5, rel=1e-6)


def test_a_local_parameter_takes_the_value_of_the_lot_and_a_front_keeps_it():
    fit, mean = lots_fit("local"), lots_table().groupby("lot")["y"].mean()["b"]
    assert best_x(fit, lot_plan("b")) == pytest.approx(6 / mean, rel=1e-6)
    front = mf.pareto(fit, lot_plan("b"), VARY, maximize="y", minimize="x", points=2, starts=1)
    np.testing.assert_allclose(front.table["y"], mean * front.table["x"], rtol=1e-6)
    assert all(run.data["lot"].tolist() == ["b"] for run in front.experiments)
    with pytest.raises(mf.DataError, match="has no 'lot'"):
        best_x(fit, lot_plan())


def test_a_lot_may_be_a_condition():
    table = lots_table().assign(lot=np.repeat(np.arange(LOTS), REPEATS))
    fit = mf.estimate(explicit(lambda m: m.a * m.x, a=1.0), mf.Experiment(table), {"a": mf.Parameter(local="lot")})
    best = mf.optimize(fit, mf.Experiment(conditions={"lot": 2, "x": 1}), VARY, maximize="y", starts=1)
    assert best.value == pytest.approx(10 * table.query("lot == 2")["y"].mean(), rel=1e-6)
    assert best.experiment.conditions["lot"] == 2


def test_a_dynamic_run_in_a_fitted_lot():
    fit = decay_fit()
    plan = mf.Experiment({"t": [1.0, 2.0], "lot": ["03", "03"]}, initial={"A": 1})
    best = mf.optimize(fit, plan, {"t": (0.1, 20)}, minimize="t", final={"A": (None, 0.1)}, starts=1)
    k = fit.effects.loc["03", "k"]
    assert best.value == pytest.approx(np.log(10) / k, rel=1e-5)
    np.testing.assert_allclose(best.trajectory["A"], np.exp(-k * best.trajectory["t"]), atol=1e-5)
    assert mf.simulate(fit, best.experiment)["A"].iloc[-1] == pytest.approx(0.1, rel=1e-4)


def test_the_sigma_of_an_input_is_named_and_a_formula_is_kept():
    with pytest.warns(mf.MechfitWarning, match="The sigma of the input 'x' has no effect"):
        best_x(lots_fit(), lot_plan(sigma={"x": 0.1}))
    best = mf.optimize(formula_fit(), lot_plan(sigma={"y": "noise"}), VARY, maximize="y", starts=1)
    assert best.experiment.sigma == {"y": "noise"}


def test_sweeps_take_the_value_of_the_lot_unless_they_vary_it():
    fit = lots_fit()
    for plan, a in ((lot_plan("c"), fit.effects.loc["c", "a"]), (lot_plan(), fit.estimates["a"])):
        np.testing.assert_allclose(mf.sweep(fit, plan, {"x": [1, 2]})["y"], [a, 2 * a])
        np.testing.assert_allclose(mf.sweep(fit, plan, {"a": [5, 7]})["y"], [5, 7])
        effects = mf.sensitivity(fit, plan, {"x": (0, 1)}, method="morris", n=4)
        assert effects.table["mu"].iloc[0] == pytest.approx(a)


def test_what_names_the_groups_cannot_be_varied():
    table = pd.DataFrame({"x": [1.0, 1, 2, 2], "y": [1, 1.1, 3, 3.1]})
    fit = mf.estimate(explicit(lambda m: m.a * m.x, a=1.0), mf.Experiment(table), {"a": mf.Parameter(local="x")})
    for call in (lambda: mf.sweep(fit, lot_plan(), {"x": [1, 2]}), lambda: best_x(fit, lot_plan())):
        with pytest.raises(mf.DataError, match="'x' names the groups of a parameter"):
            call()
