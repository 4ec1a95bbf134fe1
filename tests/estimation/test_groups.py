"""Parameters for each lot, and parameters that some runs know. The data are synthetic, and the fits linear."""

import numpy as np
import pandas as pd
import pytest

import mechfit as mf
from tests.cases import decay, explicit

X, LOTS = np.array([1.0, 2, 3]), "aabbc"
Y = np.outer([2, 2, 3, 3, 5], X) + 1 + np.random.default_rng(0).normal(0, 0.1, (5, 3))
TABLE = pd.DataFrame(
    {"run": np.repeat([*"vwxyz"], 3), "lot": np.repeat([*LOTS], 3), "x": np.tile(X, 5), "y": Y.ravel()}
)


def line():
    return explicit(lambda m: m.k * m.x + m.c, k=1.0, c=0.0)


def regression(columns, y):
    design = np.column_stack(columns)
    estimates, (rss,), *_ = np.linalg.lstsq(design, y)
    return estimates, np.sqrt(np.diag(np.linalg.inv(design.T @ design)) * rss / (len(y) - len(estimates)))


def runs():
    return [mf.Experiment(rows[["x", "y"]], name=name) for name, rows in TABLE.groupby("run")]


WAYS = {
    "one table": lambda: (mf.Experiment(TABLE.drop(columns="run")), "lot"),
    "a column": lambda: (mf.read_experiments(TABLE, by="run"), "lot"),
    "a renamed column": lambda: (
        mf.read_experiments(TABLE.rename(columns={"lot": "Charge"}), by="run", columns={"Charge": "lot"}),
        "lot",
    ),
    "a dict": lambda: (runs(), dict(zip("vwxyz", LOTS, strict=True))),
    "a condition": lambda: (
        [run.replace(conditions={"lot": ord(lot) - 96}) for run, lot in zip(runs(), LOTS, strict=True)],
        "lot",
    ),
}


@pytest.mark.parametrize("way", WAYS)
def test_a_value_for_each_lot(way, tmp_path):
    experiments, grouping = WAYS[way]()
    fit = mf.estimate(line(), experiments, {"k": mf.Parameter(local=grouping), "c": None})
    estimates, errors = regression([*(TABLE["x"] * (TABLE["lot"] == lot) for lot in "abc"), np.ones(15)], TABLE["y"])
    assert fit.estimates.index.tolist() == [*(f"k@{lot}" for lot in ("123" if way == "a condition" else "abc")), "c"]
    np.testing.assert_allclose([fit.estimates, fit.std_errors], [estimates, errors], rtol=1e-7)
    assert fit.residuals["replicate"].nunique() == 9
    mf.save(fit, tmp_path / "fit.json")
    np.testing.assert_allclose(mf.load(tmp_path / "fit.json", model=line()).predict()["y"], fit.residuals["predicted"])
    assert fit.curves["value"].max() == pytest.approx(3 * estimates[2] + estimates[3])


def test_a_new_run_of_a_fitted_lot():
    fit = mf.estimate(line(), mf.read_experiments(TABLE, by="run"), {"k": mf.Parameter(local="lot")})
    predicted = fit.predict(mf.Experiment({"x": [10], "lot": ["b"]}, responses=["y"]))
    assert predicted[["y", "y_se"]].iloc[0].tolist() == pytest.approx(
        [10 * fit.estimates["k@b"], 10 * fit.std_errors["k@b"]]
    )
    with pytest.raises(mf.MechfitError, match="has the new value 'd'"):
        fit.predict(mf.Experiment({"x": [10], "lot": ["d"]}, responses=["y"]))


@pytest.mark.parametrize("local", [False, {"v": "all", "w": "all"}, {"v": "all", "w": "all", "x": None}])
def test_a_parameter_that_one_run_knows(local):
    given, m = runs()[:3], line()
    if local and "x" in local:
        m.k = 3
    else:
        given[2] = given[2].replace(conditions={"k": 3})
    fit = mf.estimate(m, given, {"k": mf.Parameter(local=local), "c": None})
    x, is_known = TABLE["x"][:9], np.arange(9) >= 6
    estimates, errors = regression([x * ~is_known, np.ones(9)], TABLE["y"][:9] - 3 * x * is_known)
    np.testing.assert_allclose([fit.estimates, fit.std_errors], [estimates, errors], rtol=1e-7)
    np.testing.assert_allclose(fit.predict()["y"], fit.residuals["predicted"])
    assert fit.curves["value"].max() == pytest.approx(9 + estimates[1])
    assert fit.notes == ("'k' is known in 'x', and estimated elsewhere.",)


def test_dynamic_runs_of_two_lots_have_their_own_curves():
    t = np.array([1.0, 2, 4])
    given = [
        mf.Experiment({"t": t, "A": np.exp(-k * t), "day": [day] * 3}, initial={"A": 1})
        for k, day in [(0.2, 1), (0.2, 1), (0.5, 2)]
    ]
    fit = mf.estimate(decay(), given, {"k": mf.Parameter(local="day", bounds={"2": (0.1, 1)})})
    assert fit.estimates.to_dict() == pytest.approx({"k@1": 0.2, "k@2": 0.5}, rel=1e-5)
    last = fit.curves.query("experiment == 'run3'")
    assert len(last) > 100
    np.testing.assert_allclose(last["value"], np.exp(-0.5 * last["x"]), atol=1e-5)


@pytest.mark.parametrize(
    ("grouping", "text"),
    [
        ("lots", "neither a column nor a condition"),
        ({"v": 1}, "There is no group for 'k'"),
        ({"u": 1}, "The groups of 'k' name 'u'"),
    ],
)
def test_groups_that_are_not_there(grouping, text):
    with pytest.raises(mf.DataError, match=text):
        mf.estimate(line(), mf.read_experiments(TABLE, by="run"), {"k": mf.Parameter(local=grouping)})


def test_a_group_cannot_change_during_a_run():
    run = mf.Experiment({"t": [1, 2], "A": [0.6, 0.4], "lot": ["a", "b"]}, initial={"A": 1})
    with pytest.raises(mf.DataError, match="has to be the same throughout a run"):
        mf.estimate(decay(), run, {"k": mf.Parameter(local="lot")})


def runs_on_lots(lots):
    random = np.random.default_rng(0)
    return [
        mf.Experiment({"x": X, "y": random.normal(2 * X, 0.1), "lot": lot}, name=str(k)) for k, lot in enumerate(lots)
    ]


def test_resampling_experiments_warns_of_a_lot_with_few():
    fit = mf.estimate(line(), runs_on_lots("aaaaaaaabb"), {"k": mf.Parameter(local="lot"), "c": None})
    with pytest.warns(mf.MechfitWarning, match="Fewer than 8 experiments stand behind 'k@b'. That"):
        mf.bootstrap(fit, 20, method="experiment")


@pytest.mark.parametrize("parameter", [mf.Parameter(local="lot"), mf.Parameter(random=True)])
def test_a_value_that_looks_known_and_is_a_start_is_named(parameter):
    first, *others = runs_on_lots("aabbcc")
    with pytest.warns(mf.MechfitWarning) as caught:
        mf.estimate(line(), [first.replace(conditions={"k": 2.5}), *others], {"k": parameter})
    assert any("The value of 'k' in '0' is only a start" in str(each.message) for each in caught)
