"""Optimisations and designs with events, against closed forms that SciPy maximises."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import DerivativeVar
from scipy.optimize import minimize, minimize_scalar

import mechfit as mf
from tests.cases import decay, ode, params, series, series_exact
from tests.simulation.events.references import driven

If = pyo.Expr_if
EMPTY = {"A": 0, "B": 0}


def best_of(function, low, high):
    found = minimize_scalar(lambda x: -function(x), bounds=(low, high), options={"xatol": 1e-10})
    return found.x, -found.fun


def dosed_series():
    m = series(0.4, 0.3)
    params(m, when=1, dose=1)
    return m


@pytest.mark.parametrize("start", [0, 1, 9.9])
def test_when_to_dose(start):
    plan = mf.Experiment(times=[10], initial=EMPTY, conditions={"when": start}, events=[mf.Event("when", add={"A": 1})])
    best = mf.optimize(dosed_series(), plan, {"when": (0, 10)}, maximize="B", starts=1)
    wait = np.log(0.4 / 0.3) / 0.1
    assert best.variables["value"]["when"] == pytest.approx(10 - wait, abs=1e-3)
    assert best.value == pytest.approx(series_exact(wait, 0.4, 0.3)[1], rel=1e-6)


def test_a_dose_passes_many_steps_of_an_input_and_another_dose():
    rates = {"A": lambda m, t: -0.4 * m.A[t], "B": lambda m, t: 0.4 * m.A[t] - 0.3 * m.B[t] + m.u[t]}
    events, steps = (
        [mf.Event("when", add={"A": 1}), mf.Event(3.1, add={"A": 1})],
        dict.fromkeys(np.arange(0, 10, 0.4), 0),
    )
    plan = mf.Experiment(times=[10], initial=EMPTY, events=events, conditions={"u": steps})
    best = mf.optimize(driven(rates, {"u": 0}, when=0.3), plan, {"when": (0, 10)}, maximize="B", starts=1)
    assert best.variables["value"]["when"] == pytest.approx(10 - np.log(0.4 / 0.3) / 0.1, abs=1e-3)


def test_a_limit_holds_just_after_each_dose():
    m = dosed_series()
    events = [mf.Event(0, add={"A": 1}), mf.Event("when", add={"A": "dose"})]
    plan = mf.Experiment(times=[6], initial=EMPTY, events=events)
    best = mf.optimize(m, plan, {"when": (0.1, 6), "dose": (0, 3)}, maximize="B", constraints={"A": (None, 1)})

    def final(when):
        return series_exact(6, 0.4, 0.3)[1] + (1 - np.exp(-0.4 * when)) * series_exact(6 - when, 0.4, 0.3)[1]

    when, value = best_of(final, 0.1, 6)
    assert best.value == pytest.approx(value, rel=1e-6)
    assert list(best.variables["value"]) == pytest.approx([when, 1 - np.exp(-0.4 * when)], abs=1e-3)
    assert mf.simulate(m, best.experiment)["B"][0] == pytest.approx(value, rel=1e-5)


def test_how_long_to_feed_and_when_to_stop():
    m = ode({"A": lambda m, t: If(t <= m.span, 1, 0) - m.A[t], "B": lambda m, t: m.A[t] - 0.5 * m.B[t]}, span=0.5)
    m.profit = pyo.Expression(m.t, rule=lambda m, t: m.B[t] - 0.3 * m.span)

    def response(s):
        return 2 - 4 * np.exp(-0.5 * s) + 2 * np.exp(-s)

    right = minimize(lambda x: 0.3 * x[0] - response(x[1]) + response(x[1] - x[0]), [3, 3.5], tol=1e-12)
    best = mf.optimize(m, mf.Experiment(times=[2], initial=EMPTY), {"span": (0.1, 8), "t": (1, 10)}, maximize="profit")
    assert best.value == pytest.approx(-right.fun, rel=1e-6)


def test_the_level_at_which_to_stop_heating():
    rates = {"A": lambda m, t: m.u[t] - 0.5 * m.A[t], "cost": lambda m, t: m.u[t]}
    m = driven(rates, {"u": 1}, level=0.1)
    m.profit = pyo.Expression(m.t, rule=lambda m, t: pyo.log(m.A[t]) - m.cost[t])
    events = [mf.Event(rises={"A": "level"}, set={"u": 0})]
    plan = mf.Experiment(times=[4], initial={"A": 1e-9, "cost": 0}, events=events)
    best = mf.optimize(m, plan, {"level": (0.05, 1.7)}, maximize="profit", starts=1)

    def profit(level):
        when = -2 * np.log(1 - level / 2)
        return np.log(level) - 0.5 * (4 - when) - when

    level, value = best_of(profit, 0.05, 1.7)
    assert [best.variables["value"]["level"], best.value] == pytest.approx([level, value], rel=1e-4)


def test_the_set_point_of_a_heater_that_slides():
    rates = {"A": lambda m, t: If(m.A[t] < m.target, 2, 0) - m.A[t], "cost": lambda m, t: If(m.A[t] < m.target, 2, 0)}
    m = ode(rates, target=0.2)
    m.profit = pyo.Expression(m.t, rule=lambda m, t: 6 * pyo.log(m.A[t] + 0.1) - m.cost[t])
    plan = mf.Experiment(times=[4], initial={"A": 0, "cost": 0})
    best = mf.optimize(m, plan, {"target": (0.1, 1.9)}, maximize="profit", starts=1)

    def profit(target):
        when = -np.log(1 - target / 2)
        return 6 * np.log(target + 0.1) - 2 * when - target * (4 - when)

    assert best.value == pytest.approx(best_of(profit, 0.1, 1.9)[1], rel=1e-5)


def tank():
    m = driven({"A": lambda m, t: m.feed[t] - m.k * m.A[t]}, {"feed": 1}, k=1)
    m.miss = pyo.Expression(m.t, rule=lambda m, t: (m.A[t] - 2) ** 2)
    return m


@pytest.mark.parametrize("spec", [(0, 10), mf.Steps(1, (0, 10))])
@pytest.mark.parametrize("way", ["dict", "record", "model"])
def test_a_varied_input_leaves_the_steady_start_alone(way, spec):
    m, record = tank(), {"feed": pd.Series([1.0, 2], [-1, 0])}
    options = {"dict": {"steady": {"feed": 1}}, "record": {"steady": True, "conditions": record}}
    if way == "model":
        m.dA[0].fix(0)
    plan = mf.Experiment(times=[1], **options.get(way, {"conditions": record}))
    best = mf.optimize(m, plan, {"feed": spec}, minimize="miss")
    assert best.variables["value"].iloc[0] == pytest.approx(1 + 1 / (1 - np.exp(-1)), rel=1e-4)


def test_the_quickest_way_from_a_steady_start():
    plan = mf.Experiment(times=[1], steady={"feed": 1})
    best = mf.optimize(tank(), plan, {"feed": mf.Steps(3, (0, 3)), "t": (0.1, 5)}, minimize="t", final={"A": (2, None)})
    assert best.value == pytest.approx(np.log(2), rel=1e-5)


@pytest.mark.parametrize("options", [{"times": [np.inf], "initial": {"A": 0}}, {"times": [1], "steady": True}])
def test_the_input_that_gives_a_steady_state(options):
    best = mf.optimize(tank(), mf.Experiment(**options), {"feed": (0, 10)}, minimize="miss")
    assert best.variables["value"]["feed"] == pytest.approx(2, rel=1e-4)


def test_an_initial_value_that_overrides_a_steady_start():
    plan = mf.Experiment(times=[1], steady=True, initial={"A": 1})
    best = mf.optimize(tank(), plan, {"A": (0, 10)}, minimize="miss")
    assert best.variables["value"].iloc[0] == pytest.approx(1 + np.e, rel=1e-4)


def test_a_limit_on_the_derivative_of_a_varied_ramp():
    m = decay()
    m.T = pyo.Var(m.t)
    m.dT = DerivativeVar(m.T)
    m.duty = pyo.Expression(m.t, rule=lambda m, t: 2 * m.dT[t])
    m.rise = pyo.Expression(m.t, rule=lambda m, t: m.T[t])
    plan = mf.Experiment(times=[4], initial={"A": 1}, conditions={"T": 300})
    steps = mf.Steps(3, [(300, 300), (300, 400), (300, 400)], ramp=True)
    limit = {"constraints": {"duty": (None, 10)}}
    assert mf.optimize(m, plan, {"T": steps}, maximize="rise", **limit).value == pytest.approx(320)
    quickest = mf.optimize(m, plan, {"T": steps, "t": (1, 20)}, minimize="t", final={"rise": (350, None)}, **limit)
    assert quickest.value == pytest.approx(10, rel=1e-5)


def test_a_design_says_when_to_dose():
    m = decay(0.5)
    params(m, when=0.5)
    plan = mf.Experiment(times=[6], responses=["A"], initial={"A": 0}, sigma=1, events=[mf.Event("when", add={"A": 1})])
    design = mf.design_experiment(m, plan, {"when": (0, 5.9)}, parameters=["k"])
    assert design.variables["value"]["when"] == pytest.approx(4, abs=1e-3)
    assert design.std_errors["k"] == pytest.approx(np.e / 2, rel=1e-5)


def test_a_design_places_its_samples_about_a_lag_that_is_to_be_estimated():
    m = ode({"A": lambda m, t: If(t > m.lag, 1, 0) - m.k * m.A[t]}, k=0.5, lag=2)
    plan = mf.Experiment(times=[3, 4], responses=["A"], initial={"A": 0}, sigma=1)
    design = mf.design_experiment(m, plan, {"t": (2.5, 9)}, parameters=["k", "lag"])

    def slopes(since):
        left = np.exp(-0.5 * since)
        return [(since * left - (1 - left) / 0.5) / 0.5, -left]

    _, value = best_of(lambda since: np.log(np.linalg.det([slopes(0.5), slopes(since)]) ** 2), 1, 7)
    assert design.log_det == pytest.approx(value, abs=1e-5)


def test_the_best_design_for_a_lag_has_a_sample_just_after_it():
    truth = np.array([2.7, 0.05, 0.38, 0.14])
    rates = {"G": lambda m, t: -m.ka * m.G[t], "A": lambda m, t: m.ka * m.G[t] - m.ke * m.A[t]}
    m = ode(rates, **dict(zip(names := ["ka", "ke", "V", "lag"], truth, strict=True)))
    m.C = pyo.Expression(m.t, rule=lambda m, t: m.A[t] / m.V)

    def exact(t, ka, ke, volume, lag):
        return 4 * ka / (ka - ke) / volume * (np.exp(-ke * (t - lag)) - np.exp(-ka * (t - lag)))

    def information(times):
        return 2 * np.linalg.slogdet([exact(times, *(truth + 1e-20j * move)).imag * 1e20 for move in np.eye(4)])[1]

    bounds, options = [(0.14, 24)] * 4, {"xatol": 1e-7, "fatol": 1e-12, "maxfev": 5000}
    reference = minimize(
        lambda t: -information(t), [0.2, 0.6, 2, 20], method="Nelder-Mead", bounds=bounds, options=options
    )
    events = [mf.Event("lag", add={"G": 4})]
    plan = mf.Experiment(times=[1, 2, 5, 20], responses=["C"], initial={"G": 0, "A": 0}, events=events)
    times = mf.design_experiment(m, plan, {"t": (0, 24)}, parameters=names, starts=2).variables["value"].to_numpy()
    assert 0.14 < times[0] < 0.14 + 1e-5
    np.testing.assert_allclose(times, reference.x, rtol=1e-3)


def test_a_flat_spot_on_a_slope_is_no_optimum():
    m = driven({"x": lambda m, t: 3 * m.u[t] - m.x[t] / 10, "J": lambda m, t: (m.x[t] - 21) ** 2}, {"u": 1}, low=18)
    events = [mf.Event(rises={"x": 22}, set={"u": 0}), mf.Event(falls={"x": "low"}, set={"u": 1})]
    plan = mf.Experiment(times=[20], initial={"x": 20, "J": 0}, events=events)
    best = mf.optimize(m, plan, {"low": (15, 20)}, minimize="J")
    heating, cooling = 10 * np.log(10 / 8), 10 * np.log(22 / 20)
    within = np.linspace(0, 20, 400_001) % (heating + cooling)
    x = np.where(within < heating, 30 - 10 * np.exp(-within / 10), 22 * np.exp((heating - within) / 10))
    assert best.variables["value"]["low"] == 20
    assert best.value == pytest.approx(20 * np.mean((x[1:] - 21) ** 2), rel=1e-5)


def test_a_limit_is_met_by_a_peak_just_after_the_feed_has_stopped():
    rates = {"A": lambda m, t: If(t < 1 / m.F, m.F, 0) - 8 * m.A[t], "B": lambda m, t: 8 * m.A[t] - m.B[t]}

    def peak(feed):
        def step(t):
            return 1 - (8 * np.exp(-t) - np.exp(-8 * t)) / 7

        return best_of(lambda t: feed * (step(t + 1 / feed) - step(t)), 0, 1)[1]

    plan = mf.Experiment(times=[4], initial=EMPTY)
    best = mf.optimize(ode(rates, F=0.5), plan, {"F": (0.3, 3)}, maximize="F", constraints={"B": (None, 0.6)}, starts=1)
    assert peak(best.value) == pytest.approx(0.6, rel=1e-4)
