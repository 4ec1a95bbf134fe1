"""`reconcile` against the projection formulas, SciPy and textbook examples. All other data are synthetic."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import stats
from scipy.optimize import least_squares

import mechfit as mf
from tests.cases import decay, explicit, params
from tests.estimation.plants import (
    BYPASS,
    BYPASS_FLOWS,
    BYPASS_READINGS,
    COLUMN_SIGMA,
    COLUMN_TRUTH,
    bypass_rows,
    column,
    column_rows,
    names,
    network,
    projected,
)

approx = pytest.approx
SPLITTER = np.array([[1.0, -1, -1]])


def reconciled(model, data, sigma=1, **options):
    return mf.reconcile(model, mf.Experiment(data, sigma=sigma), **options)


def only(*kept):
    return {name: BYPASS_READINGS[name] for name in kept}


def splitter(feed):
    """A simulation model whose one input is `feed`, with a share of 0.6 to the top."""
    m = pyo.ConcreteModel()
    m.feed, m.top, m.bottom = feed, pyo.Var(), pyo.Var()
    params(m, share=0.6)
    if m.feed.is_variable_type():
        m.feed.fix(90)
    m.split = pyo.Constraint(expr=m.top == m.share * m.feed)
    m.balance = pyo.Constraint(expr=m.feed == m.top + m.bottom)
    return m


def test_the_bypass_of_narasimhan_and_jordache():
    result = reconciled(network, BYPASS_READINGS)
    assert list(result.table["reconciled"]) == approx([100.22, 64.50, 35.72, 64.50, 35.72, 100.22], abs=0.005)
    _, errors, z, statistic = projected(BYPASS, np.array([*BYPASS_READINGS.values()]), 1)
    assert approx(np.array([errors, z])) == result.table[["std_error", "z"]].to_numpy().T
    assert (result.statistic, result.dof, result.p_value) == approx((statistic, 4, stats.chi2.sf(statistic, 4)))
    assert result.gross_errors == []


def test_the_classes_of_the_bypass_with_fewer_meters():
    table = reconciled(network(), only("F1", "F2", "F5", "F6")).table.loc[names(6)]
    assert list(table["reconciled"]) == approx([100.49, 64.25, 36.24, 64.25, 36.24, 100.49], abs=0.01)
    assert list(table["status"]) == ["redundant"] * 2 + ["observable"] * 2 + ["redundant"] * 2
    result = reconciled(network(), only("F1", "F2"))
    assert result.table.loc["F3", ["reconciled", "std_error"]].tolist() == approx([37.46, 2**0.5])
    assert list(result.table["status"]) == ["nonredundant"] * 2 + ["observable"] * 4
    assert result.table["z"].isna().all() and result.dof == 0 and np.isnan(result.p_value)
    table = reconciled(network(bounds=(0, None)), only("F1", "F6"), level=0.99).table
    assert table.loc["F1", "reconciled"] == approx(100.395)
    inner = table.loc["F2":"F5"]
    assert inner[["measured", "reconciled"]].isna().all(axis=None) and np.isinf(inner["std_error"]).all()
    assert set(inner["status"]) == {"unobservable"}


def test_the_reactor_of_ripps():
    matrix = np.array([[0.1, 0.6, -0.2, -0.7], [0.8, 0.1, -0.2, -0.1], [0.1, 0.3, -0.6, -0.2]])
    readings, sigma = np.array([0.1858, 4.7935, 1.2295, 3.88]), np.array([0.017, 0.05, 0.024, 0.2])
    data, sigmas = (dict(zip(names(4), each, strict=True)) for each in (readings, sigma))
    result = reconciled(network(matrix), data, sigmas)
    assert result.statistic == approx(projected(matrix, readings, sigma)[3]) == approx(8.45, abs=0.01)
    assert list(result.table["reconciled"]) == approx([0.1676, 4.8594, 1.1730, 3.8540], abs=1e-4)
    assert result.gross_errors == ["F2"]
    readings[1] = np.nan
    assert result.cleaned_tests["statistic"].sum() == approx(projected(matrix, readings, sigma)[3])


@pytest.mark.filterwarnings("ignore::mechfit.MechfitWarning")
@pytest.mark.parametrize("seed", range(25))
def test_random_networks_in_any_units_with_dependent_balances(seed):
    random = np.random.default_rng(seed)
    matrix = np.zeros((7, 14))
    for k in range(14):
        matrix[[k % 7, (k + 1) % 7] if k < 7 else random.choice(7, 2, replace=False), k] = 1, -1
    readings, sigma = 10 + random.normal(size=14), 10 ** random.uniform(-1, 1, 14)
    known = random.random(14) < 0.7
    readings[~known] = np.nan
    units = 10.0 ** random.uniform(-7, 7, 14)
    model = network(matrix / units * 10.0 ** random.uniform(-6, 6, (7, 1)))
    data, sigmas = (pd.Series(each * units, names(14)).to_dict() for each in (readings, sigma))
    result = reconciled(model, data, sigmas)
    table, unknown = result.table.loc[names(14)], matrix[:, ~known]
    values, errors, z, statistic = projected(matrix, readings, sigma)
    assert (table["reconciled"] / units)[known].to_numpy() == approx(values, abs=1e-5)
    assert (table["std_error"] / units)[known].to_numpy() == approx(errors, abs=1e-5)
    is_redundant = sigma[known] - errors > 1e-9
    assert table["z"][known].to_numpy() == approx(np.where(is_redundant, z, np.nan), abs=1e-5, nan_ok=True)
    rank = np.linalg.matrix_rank
    assert (result.statistic, result.dof) == approx((statistic, 6 - rank(unknown)), abs=1e-6)
    is_observable = [rank(np.delete(unknown, k, 1)) < rank(unknown) for k in range(unknown.shape[1])]
    assert list(table["status"][~known] == "observable") == is_observable


@pytest.mark.parametrize("kind", [pyo.Var, lambda: pyo.Param(initialize=90, mutable=True)])
def test_an_input_is_measured_if_it_has_a_sigma_and_otherwise_exact(kind):
    data, slopes = {"feed": 101.0, "top": 61.0, "bottom": 39.0}, np.array([1, 0.6, 0.4])
    model = splitter(kind())
    best = slopes @ [*data.values()] / (slopes @ slopes)
    stated = mf.Experiment({"top": 61, "bottom": 39}, conditions={"feed": 101}, sigma=dict.fromkeys(data, 1))
    for result in (reconciled(model, data), mf.reconcile(model, stated)):
        table = result.table.loc[list(data)]
        assert list(table["reconciled"]) == approx(best * slopes)
        assert list(table["std_error"]) == approx(slopes / np.linalg.norm(slopes))
    for exact in (reconciled(model, data, {"top": 1, "bottom": 1}), mf.reconcile(model, stated.replace(sigma=1))):
        assert exact.table["reconciled"].to_dict() == approx({"top": 60.6, "bottom": 40.4})
        assert (exact.statistic, exact.dof) == approx((0.4**2 + 1.4**2, 2))
    assert pyo.value(model.feed) == 90


def test_exact_values_of_free_variables_and_expressions():
    m = network(SPLITTER)
    m.out = pyo.Expression(expr=m.F2 + m.F3)
    m.goal = pyo.Objective(expr=m.F2, sense=pyo.maximize)
    for name in ("F1", "out"):
        table = reconciled(m, {name: 102, "F2": 60, "F3": 40}, {"F2": 1, "F3": 1}).table
        assert table["reconciled"].to_dict() == approx({"F1": 102, "out": 102, "F2": 61, "F3": 41})
        assert table.loc[name, ["std_error", "status"]].tolist() == [0, "exact"]
    with pytest.warns(mf.MechfitWarning, match="measurement of 'F1' has no effect"):
        assert reconciled(m, {"F1": 0, "F2": 60, "F3": 40}, values={"F1": 102}).statistic == approx(2)


def test_an_expression_is_observable_although_its_terms_are_not():
    m = network()
    m.both, m.gap = pyo.Expression(expr=m.F2 + m.F5), pyo.Expression(expr=m.F2 - m.F5)
    table = mf.reconcile(m, mf.Experiment(only("F1"), sigma=2, responses=["both", "gap"])).table
    assert table["std_error"].to_dict() == approx({"F1": 2, "both": 2, "gap": np.inf})


def column_by_scipy(readings, sigma):
    """The column in terms of six free numbers, by unconstrained least squares: values with the recovery, and errors."""

    def outputs(p):
        top, bottom = np.append(p[2:4], 1 - p[2:4].sum()), np.append(p[4:], 1 - p[4:].sum())
        feed = p[0] * top + p[1] * bottom
        return np.array([feed.sum(), *p[:2], *feed / feed.sum(), *top, *bottom, p[0] * top[0] / feed[0]])

    known = ~np.isnan(readings)
    start = [40, 60, 0.8, 0.15, 0.1, 0.4]
    found = least_squares(lambda p: ((outputs(p) - readings) / sigma)[known], start, "cs", xtol=1e-15, ftol=1e-15)
    slopes = np.array([outputs(found.x + 1e-30j * step).imag / 1e-30 for step in np.eye(6)]).T
    covariance = slopes @ np.linalg.inv(found.jac.T @ found.jac) @ slopes.T
    return outputs(found.x), np.sqrt(np.diag(covariance)), 2 * found.cost


@pytest.mark.parametrize("has_total", [False, True])
def test_bilinear_balances_with_missing_cells_and_a_measured_expression(has_total):
    data = column_rows(4).assign(recovery=[np.nan, 0.85, 0.83, np.nan])
    data.iloc[2, [1, 2, 3]] = data.iloc[3, [0, 2, 8, 11]] = np.nan
    sigma = {**COLUMN_SIGMA, "recovery": 0.01}
    result = reconciled(column(has_total), data, sigma)
    for row, readings in data.iterrows():
        values, errors, statistic = column_by_scipy(readings.to_numpy(), np.array([*sigma.values()]))
        table = result.table.xs(row, level="row").loc[data.columns]
        assert table["reconciled"].to_numpy() == approx(values, rel=1e-6)
        assert table["std_error"].to_numpy() == approx(errors, rel=1e-6)
        assert result.tests.loc[row, ["statistic", "dof"]].tolist() == approx([statistic, readings.count() - 6])


def test_compositions_alone_are_not_explained_by_stopping_every_flow():
    rows = column_rows(100)
    rows.iloc[1:, :3] = np.nan
    result = reconciled(column(), rows, COLUMN_SIGMA.to_dict())
    assert set(result.table.loc["F[feed]", "status"][1:]) == {"unobservable"}
    assert set(result.tests["dof"][1:]) == {4}
    for row in range(1, 100, 9):
        statistic = column_by_scipy(np.array([100, *rows.iloc[row, 1:], np.nan]), np.append(COLUMN_SIGMA, 1))[2]
        assert result.tests.loc[row, "statistic"] == approx(statistic)


def test_an_energy_balance_in_the_units_of_the_headers_without_first_guesses():
    m, u = pyo.ConcreteModel(), pyo.units
    m.flow, m.cold, m.hot = pyo.Var(units=u.kg / u.s), pyo.Var(units=u.K), pyo.Var(units=u.K)
    m.duty, m.supplied = pyo.Var(units=u.W), pyo.Var(units=u.W)
    m.energy = pyo.Constraint(expr=m.duty == m.flow * 4180 * u.J / u.kg / u.K * (m.hot - m.cold))
    m.wall = pyo.Constraint(expr=0.9 * m.supplied == m.duty)
    data = {"flow (t/h)": 3600, "cold (°C)": 20, "hot (°C)": 70, "spread": 36}
    result = reconciled(m, data, {"flow": "spread", "cold": 0.5, "hot": 0.5})
    assert result.table.loc["hot", "reconciled"] == approx(343.15)
    expected = np.array([1000 * 50, np.hypot(10 * 50, 1000 * 0.5**0.5)]) * 4180 / 0.9
    assert result.table.loc["supplied", ["reconciled", "std_error"]].tolist() == approx(expected)
    assert result.units["duty"] == "W"


@pytest.mark.parametrize("form", ["bound", "inequality", "parameter"])
def test_an_active_limit_counts_as_an_equation(form):
    m = network(SPLITTER)
    params(m, least=5)
    if form == "inequality":
        m.limit = pyo.Constraint(expr=m.F3 >= 0)
    else:
        m.F3.setlb(0 if form == "bound" else m.least)
    rows = pd.DataFrame({"F1": [100, 103], "F2": [102, 100]})
    with pytest.warns(mf.MechfitWarning, match="is held by"):
        result = reconciled(m, rows, values={"least": 0} if form == "parameter" else None)
    assert list(result.table["reconciled"]) == approx([101, 103, 101, 100, 0, 3], abs=1e-6)
    assert list(result.table["std_error"]) == approx([0.5**0.5, 1, 0.5**0.5, 1, 0, 2**0.5], abs=1e-9)
    assert (list(result.tests["dof"]), list(result.active.values())) == ([1, 0], [1])


def test_the_composition_of_a_stream_that_is_shut_is_unobservable():
    data = {"F[feed]": 100, "F[top]": -1, "F[bottom]": 101, "x[feed,A]": 0.3, "x[feed,B]": 0.3}
    with pytest.warns(mf.MechfitWarning, match=r"lower bound of F\[top\]"):
        table = reconciled(column(), data, {"F": 1, "x": 0.01}).table
    assert table.loc[["F[bottom]", "x[bottom,C]"], "reconciled"].tolist() == approx([100.5, 0.4])
    assert table.loc["x[top,A]", "status"] == "unobservable"


def test_a_gross_error_is_found_and_the_table_keeps_it():
    readings = np.array([101.91, 74.45, 34.65, 64.20, 36.44, 98.88])
    result = reconciled(network(), dict(zip(names(6), readings, strict=True)))
    assert result.gross_errors == ["F2"]
    assert result.table["reconciled"].to_numpy() == approx(projected(BYPASS, readings, 1)[0])
    assert result.suspects.loc["F2", "critical"] == approx(stats.norm.isf((1 - 0.95 ** (1 / 6)) / 2))
    readings[1] = np.nan
    assert result.cleaned["reconciled"].drop("F2").to_numpy() == approx(projected(BYPASS, readings, 1)[0])
    assert result.cleaned.loc["F2", "status"] == "eliminated"


def test_suspects_that_cannot_be_told_apart():
    with pytest.warns(mf.MechfitWarning, match="'F1' cannot be told from one in 'F2' and 'F3'"):
        result = reconciled(network(SPLITTER), {"F1": 110, "F2": 60, "F3": 40})
    assert result.suspects.loc["F1", "equivalent"] == ("F2", "F3")


def test_a_small_bias_in_every_row_and_a_spike_in_one():
    rows = bypass_rows(300)
    rows["F2"] += 1
    rows.loc[7, "F5"] += 40
    result = reconciled(network(), rows)
    assert result.suspects["rows"].to_dict() == {"F5": 1, "F2": 300}
    assert result.suspects.loc["F2", "error"] == approx(1, abs=0.25)
    assert result.cleaned.loc[("F5", 7), "reconciled"] == approx(36, abs=2.5)


def test_a_meter_that_fails_part_of_the_way_is_kept_until_then():
    rows = bypass_rows(200)
    rows.loc[150:, "F2"] += 12
    status = reconciled(network(), rows).cleaned["status"]
    assert list(status.index[status == "eliminated"]) == [("F2", row) for row in range(150, 200)]


@pytest.mark.parametrize("is_linear", [True, False])
def test_coverage_and_false_alarms_in_a_thousand_rows(is_linear):
    if is_linear:
        result, truth = reconciled(network(), bypass_rows(1000)), pd.Series(BYPASS_FLOWS, names(6))
    else:
        rows = column_rows(1000).drop(columns="F[top]")
        result, truth = reconciled(column(), rows, COLUMN_SIGMA[rows.columns].to_dict()), COLUMN_TRUTH
    table = result.table.loc[truth.index]
    is_covered = table["reconciled"].sub(truth, level="name").abs() < 1.96 * table["std_error"]
    assert is_covered.mean() == approx(0.95, abs=0.015)
    assert (result.tests["p_value"] < 0.05).mean() == approx(0.05, abs=0.02)
    assert (table["z"].dropna().abs() > 1.96).mean() == approx(0.05, abs=0.015)
    assert result.gross_errors == []


def test_rows_keep_their_labels_and_one_that_fails_spoils_no_other():
    rows = pd.DataFrame({"F1": [10.0, -5, 20], "F2": [6, 6, 12], "F3": [5, 5, 9]}, [10, 20, 30])
    with pytest.warns(mf.MechfitWarning) as said:
        result = reconciled(network(SPLITTER, bounds=(0, None)), rows, {"F2": 1, "F3": 1})
    assert "1 row could not be reconciled" in str(said[-1].message) and "'balance[0]'" in str(said[-1].message)
    assert result.table.loc["F2", "reconciled"].to_dict() == approx({10: 5.5, 20: np.nan, 30: 11.5}, nan_ok=True)
    assert (result.statistic, result.dof, result.table.loc[("F2", 20), "status"]) == (approx(1), 2, "failed")


def test_a_fit_brings_its_estimates():
    fit = mf.estimate(explicit(lambda m: m.k * m.x, k=1), mf.Experiment({"x": [1, 2, 3], "y": [2.1, 4.1, 5.9]}), ["k"])
    for k, options in ((2, {}), (2.5, {"values": {"k": 2.5}})):
        table = reconciled(fit, {"x": 1, "y": 2.2}, **options).table
        assert table.loc["x", "reconciled"] == approx((1 + 2.2 * k) / (1 + k**2))


def test_the_hook_and_initial_choose_a_root():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=1), pyo.Var()
    m.square = pyo.Constraint(expr=m.y == m.x**2)
    run = mf.Experiment({"y": 4}, sigma=0.1)
    hooked = mf.reconcile(m, run, initialize=lambda m: m.x.set_value(-1))
    for result in (hooked, mf.reconcile(m, run.replace(initial={"x": -1}))):
        assert result.table.loc["x", ["reconciled", "std_error"]].tolist() == approx([-2, 0.025])


@pytest.mark.parametrize("count", [1, 20])
def test_it_is_saved_drawn_and_reported(count, tmp_path):
    rows = bypass_rows(count)
    result = reconciled(network(), rows.assign(F2=rows["F2"] + 10))
    mf.save(result, tmp_path / "plant.json")
    loaded = mf.load(tmp_path / "plant.json")
    pd.testing.assert_frame_equal(loaded.table, result.table)
    assert (loaded.summary(), loaded.gross_errors) == (result.summary(), ["F2"])
    mf.write_report([loaded, reconciled(network(), rows[["F1"]])], tmp_path / "plant.html")
    assert "gross error in &#39;F2&#39;" in (tmp_path / "plant.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("model", "data", "options", "error", "words"),
    [
        (decay, {"t": [1], "A": [1]}, {}, mf.ModelError, "steady model, and this one is dynamic"),
        (network, {"F1": [1, "<0.03"]}, {}, mf.DataError, "censored value '<0.03'"),
        (network, {"F1": [1, "off"]}, {}, mf.DataError, "not a finite number"),
        (network, {"F1": 1}, {"sigma": None}, mf.DataError, "needs the standard deviations"),
        (network, {"F1": 1}, {"sigma": {"G1": 1}}, mf.DataError, "no 'G1'"),
        (network, {"F1": 1, "s": 0}, {"sigma": "s"}, mf.DataError, "must be positive"),
        (network, {"flow": 1}, {}, mf.DataError, "'flow' match nothing"),
        (network, {"F1": 1}, {"steady": True}, mf.DataError, "no events and no start"),
        (network, {"F1": 1}, {"conditions": {"F2": {0: 1, 1: 2}}}, mf.DataError, "over time"),
        (lambda: network(domain=pyo.Integers), {"F1": 1}, {}, mf.ModelError, "whole values"),
        (network, {"F1": 1}, {"conditions": {"F2": 1, "F4": 2}}, mf.SolveError, r"not hold is 'balance\[1\]'"),
        (lambda: splitter(pyo.Param(initialize=1)), {"feed": 2, "top": 1}, {}, mf.ModelError, "not mutable"),
        (
            lambda: splitter(pyo.Var()),
            {"feed": [1, None], "top": [1, 1]},
            {"sigma": {"top": 1}},
            mf.DataError,
            "'feed' has no value in",
        ),
    ],
)
def test_bad_input(model, data, options, error, words):
    with pytest.raises(error, match=words):
        mf.reconcile(model, mf.Experiment(data, **{"sigma": 1, **options}))


def test_what_has_no_effect_is_named():
    m = network()
    params(m, spare=1)
    with pytest.warns(mf.MechfitWarning) as said:
        reconciled(m, {"F1": 1, "G2": 1, "spare": 2}, {"F1": 1, "F3": 1})
    for words in ("'G2' matches nothing", "sigma['F3'] has no effect", "No equation uses 'spare'"):
        assert any(words in str(warning.message) for warning in said)
    with pytest.raises(mf.SolveError, match="Maximum number of iterations"):
        reconciled(column(), column_rows(1), COLUMN_SIGMA.to_dict(), solver_options={"max_iter": 1})
