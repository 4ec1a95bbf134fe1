"""Cross-validation by row, by fold, by group and by run, against least squares by hand. The data are synthetic."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
import statsmodels.api as sm

import mechfit as mf

X = np.tile(np.linspace(0, 1, 4), 3)
LOTS = np.repeat(["p", "q", "r"], 4)
Y = np.repeat([1, 1.3, 0.7], 4) + X + 0.1 * np.random.default_rng(0).normal(size=12)
TABLE = pd.DataFrame({"x": X, "y": Y, "lot": LOTS})
BY_LOT = np.column_stack([pd.get_dummies(LOTS).to_numpy(float), X])


def line():
    m = pyo.ConcreteModel()
    m.a, m.b, m.x = (pyo.Param(initialize=1, mutable=True) for _ in range(3))
    m.y = pyo.Expression(expr=m.a + m.b * m.x)
    return m


def by_lot():
    return mf.estimate(line(), mf.Experiment(TABLE), {"a": mf.Parameter(local="lot"), "b": None})


def test_rows_give_the_press_residuals():
    found, expected = mf.cross_validate(by_lot(), by="row"), sm.OLS(Y, BY_LOT).fit().get_influence()
    np.testing.assert_allclose(found.points["residual"], expected.resid_press, rtol=1e-6)
    np.testing.assert_allclose(found.table["statistic"], expected.resid_studentized_external**2, rtol=1e-6)
    assert "12 rows" in found.headline()


def test_folds_predict_each_row_once():
    fit = mf.estimate(line(), mf.Experiment(TABLE[["x", "y"]]), ["a", "b"])
    found = mf.cross_validate(fit, by="row", folds=3, seed=4)
    assert sorted(found.points["row"]) == list(range(12))
    for _, points in found.points.groupby("left_out"):
        rest = np.setdiff1d(range(12), points["row"])
        np.testing.assert_allclose(points["predicted"], np.polyval(np.polyfit(X[rest], Y[rest], 1), X[points["row"]]))
    with pytest.raises(mf.DataError, match="too few for 13 folds"):
        mf.cross_validate(fit, by="row", folds=13)
    with pytest.raises(mf.DataError, match="no 'day'"):
        mf.cross_validate(fit, by="day")


@pytest.mark.parametrize("is_split", [False, True])
def test_a_local_parameter_is_fitted_to_what_is_left_out(is_split):
    """The test of a lot is then the F test that adds its rows to the others."""
    if is_split:
        runs = mf.read_experiments(TABLE, by="lot")
        found = mf.cross_validate(mf.estimate(line(), runs, {"a": mf.Parameter(local=True), "b": None}))
    else:
        found = mf.cross_validate(by_lot(), by="lot")
    for k, lot in enumerate("pqr"):
        is_out = lot == LOTS
        rest = sm.OLS(Y[~is_out], np.delete(BY_LOT, k, axis=1)[~is_out]).fit()
        statistic = (sm.OLS(Y, BY_LOT).fit().ssr - rest.ssr) / 3 / rest.scale
        assert found.table.loc[lot, "statistic"] == pytest.approx(statistic, rel=1e-6)
        residuals, centred = (Y - rest.params[-1] * X)[is_out], X[is_out] - X[is_out].mean()
        points = found.points.iloc[4 * k : 4 * k + 4]
        np.testing.assert_allclose(points["residual"], residuals - residuals.mean(), atol=1e-8)
        np.testing.assert_allclose(points["std_error"] ** 2, 0.75 * rest.scale + (centred * rest.bse[-1]) ** 2, 1e-6)


def test_a_row_that_is_left_out_keeps_its_dose_and_a_first_row_its_initial_value():
    t = np.arange(6.0)
    shape = 2 * np.exp(-0.5 * t) + (t > 2) * np.exp(-0.5 * (t - 2))
    table = {"t": t, "A": shape + 1e-4 * np.sin(5 * t), "A (add)": [0, 0, 1, 0, 0, 0]}
    found = mf.cross_validate(mf.estimate(mf.reactors.batch(["A -> B"]), mf.Experiment(table), ["k1"]), by="row")
    np.testing.assert_allclose(found.points["predicted"], shape[1:], atol=3e-4)


def test_a_run_with_no_more_values_than_parameters_of_its_own_is_named():
    runs = mf.read_experiments(TABLE.iloc[:9], by="lot")
    with pytest.warns(mf.MechfitWarning, match="'r' could not be predicted"):
        found = mf.cross_validate(mf.estimate(line(), runs, {"a": mf.Parameter(local=True), "b": None}))
    assert list(found.table.index) == ["p", "q"]
