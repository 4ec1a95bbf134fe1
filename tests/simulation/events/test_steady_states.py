"""Steady starts and final steady states, against closed forms."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

import mechfit as mf
from tests.cases import decay, ode, params
from tests.simulation.events.references import assert_fits_as, with_input

T = np.linspace(0, 6, 19)


def tank():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 10))
    params(m, k=0.8, tau=2)
    with_input(m, feed=1)
    m.A = pyo.Var(m.t)
    m.dA = DerivativeVar(m.A)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dA[t] == (m.feed[t] - m.A[t]) / m.tau - m.k * m.A[t])
    return m


def stepped(t, k, tau):
    return (2 - np.exp(-(k + 1 / tau) * t)) / (1 + k * tau)


@pytest.mark.parametrize(
    "options",
    [
        {"steady": {"feed": 1}, "conditions": {"feed": 2}},
        {"steady": True, "conditions": {"feed": pd.Series([1, 2], [-5, 0])}},
        {"steady": True, "events": [mf.Event(0, set={"feed": 2})]},
    ],
)
def test_a_step_test_from_rest(options):
    assert_fits_as(tank(), stepped, T, [0.3, 1.5], ["k", "tau"], **options)


def test_the_inputs_before_the_start_set_the_steady_state_of_the_model():
    m = tank()
    m.dA[0].fix(0)
    assert_fits_as(m, stepped, T, [0.3, 1.5], ["k", "tau"], conditions={"feed": pd.Series([1, 2], [-5, 0])})


def test_an_input_that_only_differed_before_keeps_the_value_of_the_model():
    table = mf.simulate(tank(), mf.Experiment(times=[0, np.inf], steady={"feed": 3}))
    np.testing.assert_allclose(table["A"], np.array([3, 1]) / 2.6, rtol=1e-8)
    assert list(table["t"]) == [0, np.inf]


def isomers():
    m = ode({"A": lambda m, t: m.back * m.B[t] - m.k * m.A[t], "B": lambda m, t: -m.dA[t]}, k=1, back=0.5, total=3)
    m.first = pyo.Constraint(expr=m.A[0] == m.total)
    m.B[0].fix(0)
    return m


def test_a_conserved_total_is_kept_and_fitted_and_initial_overrides_one_state():
    def exact(t, k, back, total):
        before = total * k / (k + back)
        after = (before + 4) * k / (k + back)
        return after + (before - after) * np.exp(-(k + back) * t)

    assert_fits_as(isomers(), exact, T, [0.7, 0.3, 2], ["k", "back", "total"], "B", steady=True, initial={"A": 4})


def test_an_estimated_initial_value_overrides_the_steady_state():
    def exact(t, k, first):
        return 1 / (1 + 2 * k) + (first - 1 / (1 + 2 * k)) * np.exp(-(k + 0.5) * t)

    assert_fits_as(tank(), exact, T, [0.3, 2], {"k": 1, "A": 1}, steady=True)


def test_the_final_steady_state_is_a_measurement_like_any_other():
    def exact(t, k, back):
        return 3 * k / (k + back) * (1 - np.exp(-(k + back) * t))

    assert_fits_as(isomers(), exact, np.array([0.1, 0.2, 0.3, 0.4, np.inf]), [0.7, 0.3], ["k", "back"], "B")


def test_the_final_state_follows_all_that_happens_after_the_last_sample():
    m = isomers()
    params(m, late=4000)
    m.later = pyo.Expression(expr=2 * m.late)
    events = [mf.Event(50, add={"A": 3}), mf.Event("later", add={"B": 3})]
    table = mf.simulate(m, mf.Experiment(times=[0, np.inf], events=events))
    np.testing.assert_allclose(table["B"], [0, 6], rtol=1e-7)


def test_an_integral_to_infinity_and_from_a_steady_start():
    m = decay(0.25)
    m.area = Integral(m.t, wrt=m.t, rule=lambda m, t: m.A[t])
    assert mf.simulate(m, mf.Experiment(times=[np.inf], initial={"A": 1}))["area"][0] == pytest.approx(4, rel=1e-6)
    m = tank()
    m.area = Integral(m.t, wrt=m.t, rule=lambda m, t: m.A[t])
    assert mf.simulate(m, mf.Experiment(times=[2], steady=True))["area"][0] == pytest.approx(2 / 2.6)


def test_an_end_that_depends_on_the_way_there():
    m = ode({"A": lambda m, t: -(m.A[t] ** 2) - m.k * m.A[t], "B": lambda m, t: m.k * m.A[t]}, k=1)
    run = mf.Experiment({"t": [np.inf], "B": [0.5 * np.log(1 + 2 / 0.5)]}, initial={"A": 2, "B": 0}, sigma=0.01)
    assert mf.estimate(m, run, ["k"]).estimates["k"] == pytest.approx(0.5, rel=1e-5)


@pytest.mark.parametrize(("first", "root"), [(0.5, 1), (1.9, 1), (2.1, 4)])
def test_the_initial_value_chooses_among_the_stable_states(first, root):
    m = ode({"x": lambda m, t: -(m.x[t] - 1) * (m.x[t] - 2) * (m.x[t] - 4)})
    m.x[0].set_value(first)
    assert mf.simulate(m, mf.Experiment(times=[0], steady=True))["x"][0] == pytest.approx(root)


def test_a_steady_start_that_is_unstable_gets_a_warning():
    m = ode({"x": lambda m, t: m.x[t] * (1 - m.x[t])})
    m.x[0].fix(0)
    with pytest.warns(mf.MechfitWarning, match="is unstable"):
        mf.simulate(m, mf.Experiment(times=[1], steady=True))


def test_a_steady_state_that_depends_on_a_missing_initial_value_is_refused():
    m = ode({"A": lambda m, t: m.B[t] - m.A[t], "B": lambda m, t: -m.dA[t]})
    with pytest.raises(mf.ModelError, match="depends on the initial value of 'A'"):
        mf.simulate(m, mf.Experiment(times=[1], steady=True))


def test_a_heater_is_at_rest_on_its_set_point():
    m = ode({"A": lambda m, t: pyo.Expr_if(m.A[t] < m.target, 2, 0) - m.A[t]}, target=0.5)
    m.A[0].fix(0)
    run = mf.Experiment({"t": [0, 1, np.inf], "A": [1.2] * 3}, steady=True, sigma=0.1)
    fit = mf.estimate(m, run, ["target"])
    assert [fit.estimates["target"], fit.std_errors["target"]] == pytest.approx([1.2, 0.1 / np.sqrt(3)])


def test_runs_with_and_without_a_steady_start_and_an_implicit_unknown():
    m = tank()
    m.z = pyo.Var(m.t, bounds=(0, None), initialize=1)
    m.root = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] ** 2 == m.A[t])
    plans = [
        mf.Experiment(times=[0, 1], initial={"A": 4}),
        mf.Experiment(times=[0, 1], steady=True),
        mf.Experiment(times=[0, 1], steady=True, initial={"A": 4}),
    ]
    moving = [4, 1 / 2.6 + (4 - 1 / 2.6) * np.exp(-1.3)]
    np.testing.assert_allclose(mf.simulate(m, plans)["z"] ** 2, [*moving, 1 / 2.6, 1 / 2.6, *moving], rtol=1e-6)


@pytest.mark.parametrize("options", [{"times": [1], "steady": True}, {"times": [np.inf]}])
@pytest.mark.parametrize("rate", [lambda m, t: 1 + 0 * m.y[t], lambda m, t: m.y[t]], ids=["growth", "oscillation"])
def test_what_never_comes_to_rest_is_an_error(rate, options):
    m = ode({"x": rate, "y": lambda m, t: -m.x[t]})
    m.x[0].fix(1), m.y[0].fix(0)
    with pytest.raises(mf.SolveError, match="No steady state was found"):
        mf.simulate(m, mf.Experiment(**options))


def heated():
    m = ode({"A": lambda m, t: pyo.Expr_if(m.A[t] < 22, 3, 0) - m.k * m.A[t], "B": lambda m, t: -m.B[t]}, k=0.1)
    m.q = pyo.Expression(m.t, rule=lambda m, t: pyo.Expr_if(m.A[t] < 22, 3, 0))
    m.A[0].fix(15), m.B[0].fix(0)
    return m


@pytest.mark.parametrize(("initial", "power"), [({}, 2.2), ({"B": 1}, 2.2), ({"A": 10}, 3), ({"A": 30}, 0)])
def test_a_switch_that_slides_at_rest_does_so_at_the_start_unless_it_is_moved(initial, power):
    table = mf.simulate(heated(), mf.Experiment(times=[0, 1], steady=True, initial=initial))
    np.testing.assert_allclose(table["q"], power, rtol=1e-8)


def test_the_weight_of_a_sliding_switch_at_the_start_is_fitted():
    assert_fits_as(heated(), lambda t, k: 22 * k + 0 * t, T[:4], [0.09], ["k"], "q", steady=True)


@pytest.mark.parametrize(
    ("record", "steps"), [({0: 1}, [0]), ({0.5: 1}, [0]), ({0: 1, 2.5: 2}, [0, 2.5]), ({-0.5: 1, 1: 2}, [-0.5, 1])]
)
def test_the_step_from_the_steady_value_is_delayed_too(record, steps):
    def exact(t, k, lag):
        return sum(1 - np.exp(-(k + 0.5) * np.maximum(t - lag - step, 0)) for step in steps) / (1 + 2 * k)

    m = tank()
    params(m, lag=1.1)
    for by in (1.1, "lag"):
        options = {"steady": {"feed": 0}, "conditions": {"feed": mf.delayed(record, by)}}
        plan = mf.Experiment(times=T, responses=["A"], **options)
        np.testing.assert_allclose(mf.simulate(m, plan)["A"], exact(T, 0.8, 1.1), atol=1e-6)
        best = mf.optimize(m, plan.replace(times=[2]), {"k": (0.3, 1)}, maximize="A", starts=1)
        assert mf.simulate(m, best.experiment)["A"][0] == pytest.approx(exact(2, 0.3, 1.1), rel=1e-5)
    assert_fits_as(m, exact, T, [0.6, 1.2], ["k", "lag"], noise=0.002, **options)


def test_a_delayed_ramp_steps_from_the_steady_value():
    m = tank()
    params(m, lag=1)
    feed = mf.delayed(mf.ramp({0: 1, 2: 3}), "lag")
    plan = mf.Experiment(times=[0.5, 1.5, 4], steady={"feed": 0}, conditions={"feed": feed}, responses=["feed"])
    np.testing.assert_allclose(mf.simulate(m, plan)["feed"], [0, 1.5, 3], atol=1e-9)
    run = mf.Experiment({"t": [0.5, 1.5], "A": [0, 0]}, steady={"feed": 0}, conditions={"feed": feed}, sigma=1)
    fit = mf.estimate(m, run, {"lag": mf.Parameter(1.1, prior=(1, 1e-6))})
    np.testing.assert_allclose(mf.simulate(fit, plan)["feed"], [0, 1.5, 3], atol=1e-6)
