"""The statistical verbs on fits with events, against closed forms."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy.optimize import brentq, minimize_scalar

import mechfit as mf
from tests.verbs.event_cases import CASES, NOISE, TIMES, fitted

each_case = pytest.mark.parametrize("name", CASES)


def squares(name, k, a):
    return sum(
        np.sum((CASES[name].exact(run.data.t.to_numpy(), k, a) - run.data.y) ** 2) for run in fitted(name).experiments
    )


def exact_errors(name, times):
    """The standard errors of y, by differences of the closed form."""
    case = CASES[name]
    estimates, covariance = case.reference(fitted(name).experiments)
    moves = 1e-7 * np.eye(2)
    slopes = np.array([case.exact(times, *estimates + h) - case.exact(times, *estimates - h) for h in moves]) / 2e-7
    return np.sqrt(np.einsum("it,ij,jt->t", slopes, covariance, slopes))


@each_case
def test_the_fit_and_its_curves(name):
    case, fit = CASES[name], fitted(name)
    estimates, covariance = case.reference(fit.experiments)
    np.testing.assert_allclose(fit.estimates, estimates, rtol=1e-5)
    np.testing.assert_allclose(fit.std_errors, np.sqrt(np.diag(covariance)), rtol=1e-3)
    assert fit.notes == ()
    curve = fit.curves.query("experiment == 'run1'")
    x, moments = curve.x.to_numpy(), case.moments(*estimates)
    assert x.min() == 0
    assert x.max() == case.times.max()
    np.testing.assert_allclose(curve.value, case.exact(x, *estimates), atol=2e-5)
    np.testing.assert_allclose(curve.std_error, exact_errors(name, x), rtol=2e-3, atol=1e-8)
    for moment in moments:
        assert ((x < moment) & (x > moment - 2e-3)).any()
        assert ((x > moment) & (x < moment + 2e-3)).any()
    table = fit.predict(fit.experiments[0])
    np.testing.assert_allclose(table.y_se, exact_errors(name, case.times), rtol=2e-3, atol=1e-8)
    assert [event["time"] for event in table.attrs["events"]] == pytest.approx(list(moments), rel=1e-5)


@each_case
@pytest.mark.parametrize("errors", ["per_response", "power", "log", "ar1", "determinant", "huber"])
def test_every_error_model(name, errors):
    fit = fitted(name, errors)
    assert (np.abs(fit.estimates - np.array(CASES[name].truth)) < 4 * fit.std_errors).all()
    np.testing.assert_allclose(np.log(fit.std_errors / fitted(name).std_errors), 0, atol=1.2)


def test_a_sample_at_infinity_is_independent_under_ar1():
    fit = fitted("infinity", "ar1")
    phi, residuals = fit.noise["phi"], fit.residuals["residual"].to_numpy().reshape(2, -1)
    innovations = np.column_stack(
        [residuals[:, [0, -1]], (residuals[:, 1:-1] - phi * residuals[:, :-2]) / np.sqrt(1 - phi**2)]
    )
    expected = -innovations.size / 2 * (np.log(2 * np.pi * np.mean(innovations**2)) + 1) - 23 * np.log(1 - phi**2)
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-5)


@each_case
def test_profile_and_landscape(name):
    fit = fitted(name)
    (k, a), (k_error, a_error) = fit.estimates, fit.std_errors

    def excess(value):
        bounds = k - 6 * k_error, k + 6 * k_error
        least = minimize_scalar(lambda x: squares(name, x, value), bounds=bounds, options={"xatol": 1e-10}).fun
        return (least - fit.rss) / fit.sigma**2 - fit.quantile() ** 2

    expected = [brentq(excess, a, a + side * 3 * a_error) for side in (-1, 1)]
    assert mf.profile(fit, "a").intervals().loc["a", ["lower", "upper"]].tolist() == pytest.approx(
        expected, abs=0.02 * a_error
    )
    table = mf.landscape(fit, {"k": (0.8 * k, 1.2 * k), "a": (0.8 * a, 1.2 * a)}, 3).table
    np.testing.assert_allclose(
        table["objective"], [squares(name, *p) for p in zip(table.k, table.a, strict=True)], rtol=2e-3
    )


@each_case
def test_draws_have_the_linear_spread(name):
    fit = fitted(name)
    for draws in (mf.bootstrap(fit, 100), mf.sample(fit, 640)):
        np.testing.assert_allclose(draws.samples.std(), fit.std_errors, rtol=0.3)
        assert (np.abs(draws.samples.mean() - fit.estimates) < 0.5 * fit.std_errors).all()
    band = draws.bands(fit.experiments[0])
    np.testing.assert_allclose(
        (band.y_upper - band.y_lower) / 4, exact_errors(name, CASES[name].times), rtol=0.35, atol=1e-6
    )


@each_case
def test_sweeps_and_what_is_propagated(name):
    case, fit = CASES[name], fitted(name)
    plan = mf.Experiment(times=case.times[-4:], responses=["y"], **case.options)
    table = mf.sweep(fit, plan, {"k": [0.3, 0.9], "a": [0.7, 1.6]})
    for (k, a), rows in table.groupby(["k", "a"]):
        np.testing.assert_allclose(rows.y, case.exact(case.times[-4:], k, a), atol=2e-5)
    spread = mf.propagate(mf.carry(fit, case.model()), plan)
    np.testing.assert_allclose(spread.table["std_error"], exact_errors(name, case.times[-4:]), rtol=2e-3)
    ranges = {label: (0.99 * value, 1.01 * value) for label, value in fit.estimates.items()}
    indices = mf.sensitivity(fit, plan, ranges, n=16)
    assert np.isfinite(indices.overall).all(axis=None)
    ranking = mf.identifiability(fit)
    np.testing.assert_allclose(ranking.table["relative_error"][["k", "a"]], fit.std_errors / fit.estimates, rtol=1e-2)
    for result in (table, spread, indices):
        mf.plot(result)


@each_case
def test_criticism_and_validation(name):
    case, fit = CASES[name], fitted(name)
    first, second = (run.data.y for run in fit.experiments)
    criticism = mf.criticize(fit)
    assert criticism.anova.loc["pure error", "sum_of_squares"] == pytest.approx(np.sum((first - second) ** 2) / 2)
    assert np.isfinite(criticism.checks["p_value"]).all()
    error = mf.polynomial_error(fit, of="residuals")
    assert np.sqrt(error.sum / error.dof) == pytest.approx(NOISE, rel=0.5)
    validation = mf.validate(fit, case.run(2).replace(name="new"))
    np.testing.assert_allclose(validation.points["predicted"], case.exact(case.times, *fit.estimates), atol=2e-5)
    points = mf.cross_validate(fit).points.query("experiment == 'run1'")
    np.testing.assert_allclose(
        points["predicted"], case.exact(case.times, *case.reference(fit.experiments[1:])[0]), atol=2e-5
    )
    for result in (criticism, validation):
        mf.plot(result)


@pytest.mark.parametrize(
    ("name", "change", "are_replicates"),
    [
        ("dose", {"events": [mf.Event(2.1, add={"y": "a"})]}, False),
        ("steady", {"steady": {"u": 1.001}}, False),
        ("steady", {"data": CASES["steady"].run(1).data[:-3]}, True),
        ("delay", {"conditions": {"u": mf.delayed({0: 1, 1: 2, 3.01: 1}, "a")}}, False),
    ],
)
def test_only_runs_with_the_same_course_are_replicates(name, change, are_replicates):
    case = CASES[name]
    fit = mf.estimate(case.model(), [case.run(0), case.run(1).replace(**change)], ["k", "a"])
    assert fit.residuals["replicate"].duplicated().any() == are_replicates


def test_a_polynomial_of_data_that_jump_gets_a_warning():
    with pytest.warns(mf.MechfitWarning, match="cannot follow the jumps"):
        mf.polynomial_error(fitted("dose"))


@each_case
@pytest.mark.filterwarnings("ignore::mechfit.MechfitWarning")
def test_rivals(name):
    case, fit = CASES[name], fitted(name)
    wrong = case.model()
    wrong.a = 1.37
    fits = mf.estimate_rivals({"both": (case.model(), ["k", "a"]), "one": (wrong, ["k"])}, fit.experiments)
    table = mf.discriminate(fits).table
    assert table.loc["both", "posterior"] > 0.999
    assert table.loc["one", "rss"] == pytest.approx(squares(name, fits["one"].estimates["k"], 1.37), rel=1e-3)


@each_case
def test_a_study_repeats_the_events(name):
    case, fit = CASES[name], fitted(name)
    table = mf.study(fit, fit.experiments, ["k", "a"], noise=fit.sigma, replicates=4).table
    np.testing.assert_allclose(table["std_error"], fit.std_errors, rtol=0.3)
    np.testing.assert_allclose(table["mean"], case.truth, rtol=0.02)


@pytest.mark.parametrize("name", ["level", "delay"])
def test_workers_give_the_same_draws(name):
    fit = fitted(name)
    pd.testing.assert_frame_equal(mf.bootstrap(fit, 6, workers=2).samples, mf.bootstrap(fit, 6).samples, rtol=1e-6)


def test_a_known_dead_time_does_not_make_a_record_late():
    case = CASES["delay"]
    table = mf.simulate(case.model(), case.run(0), values={"k": 0.6, "a": 1.4})
    np.testing.assert_allclose(table.y, case.exact(TIMES, 0.6, 1.4), rtol=1e-5)


def test_the_inputs_are_those_that_act():
    lag, delay = fitted("lag"), fitted("delay")
    np.testing.assert_allclose(lag.inputs.u, np.tile(0.5 + (TIMES > 1.4), 2))
    np.testing.assert_allclose(delay.inputs.u, np.tile(1 + ((TIMES > 2.4) & (TIMES < 4.4)), 2))


@each_case
def test_the_pyomo_model_has_the_same_solution(name):
    fit = fitted(name)
    model = fit.to_pyomo()
    assert pyo.value(model.objective) == pytest.approx(fit.rss)
    block = model.experiment["run1"]
    times = np.array([block.t[point] for point in block.point])
    assert (np.diff(times) >= 0).all()
    assert times[-1] == CASES[name].times[-1]
    model.k.value *= 1.01
    model.a.value *= 0.99
    assert pyo.check_optimal_termination(pyo.SolverFactory("mechfit.ipopt").solve(model))
    np.testing.assert_allclose([model.k.value, model.a.value], fit.estimates, rtol=1e-5)


@each_case
def test_a_saved_fit_keeps_its_events(name, tmp_path):
    fit = fitted(name)
    mf.save(fit, tmp_path / "fit.json")
    bare, again = mf.load(tmp_path / "fit.json"), mf.load(tmp_path / "fit.json", CASES[name].model())
    assert bare.experiments[0].same_as(fit.experiments[0])
    assert bare.curves.attrs == fit.curves.attrs
    pd.testing.assert_frame_equal(again.predict(), fit.predict(), rtol=1e-5)
    mf.write_report([bare, fit.predict()], tmp_path / "fit.html")
    page = (tmp_path / "fit.html").read_text("utf-8")
    assert page.count(">Events<") == 2 * bool(len(CASES[name].moments(*fit.estimates)))
