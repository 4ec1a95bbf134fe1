"""Switches in rules, on the time and on the states, against closed forms."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from scipy.integrate import solve_ivp

import mechfit as mf
from tests.cases import ode
from tests.simulation.events.references import assert_fits_as, driven, with_input

T = np.linspace(0.5, 12, 24)
If = pyo.Expr_if


def simulated(model, times, **initial):
    return mf.simulate(model, mf.Experiment(times=times, initial=initial))


def step_response(t, gain, tau, delay):
    return gain * (1 - np.exp(-(t - delay).clip(0) / tau))


@pytest.mark.parametrize(
    "step",
    [
        lambda m, t: If(t >= m.delay, 1, 0),
        lambda m, t: If(t < m.delay, 0, 1),
        lambda m, t: If(m.delay**2 <= t**2, 1, 0),
        lambda m, t: If(pyo.inequality(m.delay, t, 100), 1, 0),
        lambda m, t: pyo.ceil((t - m.delay) / 100),
        lambda m, t: If(math.sqrt(t) >= pyo.sqrt(m.delay), 1, 0),
    ],
)
def test_a_dead_time_in_a_rule(step):
    m = ode({"A": lambda m, t: (m.gain * step(m, t) - m.A[t]) / m.tau}, gain=1, tau=2, delay=1.5)
    assert_fits_as(m, step_response, T, [2, 3, 2.3], ["gain", "tau", "delay"], initial={"A": 0})


@pytest.mark.parametrize("delay", [0, 2, 2.5])
def test_exact_data_with_the_switch_on_a_sample(delay):
    m = ode({"A": lambda m, t: (m.gain * If(t >= m.delay, 1, 0) - m.A[t]) / m.tau}, gain=1, tau=2, delay=1)
    run = mf.Experiment({"t": T, "A": step_response(T, 2, 3, delay)}, initial={"A": 0})
    assert list(mf.estimate(m, run, ["gain", "tau", "delay"]).estimates) == pytest.approx([2, 3, delay], abs=1e-5)


def test_a_branch_that_has_no_value_beyond_its_switch():
    m = ode({"A": lambda m, t: If(t < m.stop, m.k * pyo.sqrt(m.stop - t), 0)}, k=1, stop=4)

    def exact(t, k, end):
        return 2 / 3 * k * (end**1.5 - (end - t).clip(0) ** 1.5)

    run = mf.Experiment({"t": T, "A": exact(T, 0.5, 5.2)}, initial={"A": 0})
    assert list(mf.estimate(m, run, ["k", "stop"]).estimates) == pytest.approx([0.5, 5.2], rel=1e-4)


def test_a_pulse_train_whose_period_is_fitted():
    m = ode(
        {"A": lambda m, t: If(t - m.period * pyo.floor(t / m.period) < m.width, 1, 0) - m.A[t]}, period=3.1, width=1
    )

    def exact(t, period, width):
        return sum(step_response(t, 1, 1, k * period) - step_response(t, 1, 1, k * period + width) for k in range(6))

    assert_fits_as(m, exact, T, [3.2, 0.67], ["period", "width"], initial={"A": 0})


def test_a_rate_that_jumps_at_a_level():
    m = ode({"A": lambda m, t: -If(m.A[t] > m.level, m.fast, m.slow) * m.A[t]}, fast=0.5, slow=0.2, level=0.5)

    def exact(t, fast, slow, level):
        when = -np.log(level) / fast
        return np.where(t < when, np.exp(-fast * t), level * np.exp(-slow * (t - when)))

    assert_fits_as(m, exact, T, [0.35, 0.1, 0.38], ["fast", "slow", "level"], noise=0.003, initial={"A": 1})


def saturated(t, k, most):
    when = (1 - most / k) / most
    return np.where(t < when, 1 - most * t, most / k * np.exp(-k * (t - when)))


@pytest.mark.parametrize(
    "rate",
    [
        lambda a, b: MinExpression((a, b)),
        lambda a, b: -MaxExpression((-a, -b)),
        lambda a, b: (a + b - abs(a - b)) / 2,
        lambda a, b: If(a < b, a, b),
    ],
)
def test_a_kink_has_exact_second_derivatives(rate):
    m = ode({"A": lambda m, t: -rate(m.k * m.A[t], m.most)}, k=0.4, most=0.1)
    assert_fits_as(m, saturated, T, [0.5, 0.13], ["k", "most"], noise=0.03, initial={"A": 1})


def test_a_reactant_of_order_zero_runs_out():
    m = ode(
        {"A": lambda m, t: -If(m.A[t] > 0, m.k, 0), "B": lambda m, t: If(m.A[t] > 0, m.k, 0) - m.j * m.B[t]}, k=0.3, j=1
    )

    def exact(t, k, j):
        return step_response(t, k / j, 1 / j, 0) - step_response(t, k / j, 1 / j, 1 / k)

    assert_fits_as(m, exact, T, [0.19, 0.5], ["k", "j"], "B", noise=0.003, initial={"A": 1, "B": 0})


def heater():
    m = ode({"A": lambda m, t: 0}, power=20, loss=0.2, target=350)
    with_input(m, room=295)
    m.heat = pyo.Expression(m.t, rule=lambda m, t: If(m.A[t] <= m.target, m.power, 0))
    m.del_component("balance_A")
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dA[t] == m.heat[t] - m.loss * (m.A[t] - m.room[t]))
    return m


def test_a_heater_slides_along_its_set_point_with_the_power_that_holds_it():
    table = simulated(heater(), [2, 5, 10], A=295)
    np.testing.assert_allclose(table[["A", "heat"]].T, [[395 - 100 * np.exp(-0.4), 350, 350], [20, 11, 11]], rtol=1e-6)


def test_sliding_ends_when_the_heater_is_too_weak_and_its_set_point_is_fitted():
    def exact(t, power, loss, target):
        """The room cools by 10 a minute from t = 5."""
        leaves = 5 + (295 + power / loss - target) / 10
        since = (t - leaves).clip(0)
        falling = target - 10 * since + 10 / loss * (1 - np.exp(-loss * since))
        return np.minimum(295 + power / loss * (1 - np.exp(-loss * t)), falling)

    conditions = {"room": mf.ramp({5: 295, 15: 195})}
    starts = ["power", "loss", "target"]
    assert_fits_as(heater(), exact, T, [24, 0.3, 347], starts, noise=0.3, initial={"A": 295}, conditions=conditions)


def test_a_jump_and_a_step_take_a_heater_off_its_set_point():
    options = {"events": [mf.Event(6, add={"A": -10})], "conditions": {"room": {0: 295, 9: 400}}, "initial": {"A": 350}}
    table = mf.simulate(heater(), mf.Experiment(times=[5, 6.5, 8, 10], **options))
    np.testing.assert_allclose(table["A"], [350, 395 - 55 * np.exp(-0.1), 350, 400 - 50 * np.exp(-0.2)], rtol=1e-7)


def test_a_heater_and_a_cooler_share_one_surface():
    m = ode({"A": lambda m, t: If(m.A[t] < 1, 1, 0) - If(m.A[t] > 1, 1, 0) + 0.9 * pyo.sin(t)})
    np.testing.assert_allclose(simulated(m, [3, 5, 8], A=0)["A"], 1, atol=1e-7)


def test_two_baths_slide_at_once():
    m = ode({"A": lambda m, t: If(m.A[t] < 1, 2, 0) - m.A[t], "B": lambda m, t: If(m.B[t] < 2, 3, 0) + m.A[t] - m.B[t]})
    np.testing.assert_allclose(simulated(m, [5], A=0, B=0)[["A", "B"]], [[1, 2]], atol=1e-7)


def test_dry_friction_brings_an_oscillator_to_a_stop():
    m = ode({"x": lambda m, t: m.v[t], "v": lambda m, t: -m.x[t] - If(m.v[t] > 0, 0.15, -0.15)})
    table = simulated(m, np.pi * np.arange(1, 6), x=1, v=0)
    np.testing.assert_allclose(table["x"], [-0.7, 0.4, -0.1, -0.1, -0.1], atol=1e-6)


def test_a_substrate_at_zero_is_used_as_fast_as_it_is_fed_until_the_feed_is_faster():
    m = ode({"A": lambda m, t: 0.25 * t - If(m.A[t] > 0, 1, 0)})
    np.testing.assert_allclose(simulated(m, [2, 4, 6], A=0)["A"], [0, 0, 0.5], atol=1e-6)


@pytest.mark.parametrize(
    "rate", [lambda a: MaxExpression((a, 0)), abs, lambda a: If(a > 0, a, 0)], ids=["max", "abs", "if"]
)
def test_a_guard_on_a_fast_decay_is_harmless(rate):
    m = ode(
        {"A": lambda m, t: -1e3 * rate(m.A[t]), "B": lambda m, t: m.share * 1e3 * rate(m.A[t]) - m.k * m.B[t]},
        share=1,
        k=1,
    )

    def exact(t, share, k):
        return share * 1e3 / (1e3 - k) * np.exp(-k * t)

    assert_fits_as(m, exact, T, [0.8, 0.3], ["share", "k"], "B", initial={"A": 1, "B": 0})


def test_a_tank_drains_dry():
    m = ode({"A": lambda m, t: -If(m.A[t] > 0, m.k * pyo.sqrt(m.A[t]), 0)}, k=0.2)
    run = mf.Experiment({"t": T, "A": (1 - 0.15 * T).clip(0) ** 2}, initial={"A": 1})
    assert mf.estimate(m, run, ["k"]).estimates["k"] == pytest.approx(0.3, rel=1e-5)


def test_many_kinks_of_a_damped_oscillator():
    m = ode({"x": lambda m, t: m.v[t], "v": lambda m, t: -25 * m.x[t] - 0.05 * m.v[t] * abs(m.v[t])})
    exact = solve_ivp(
        lambda _, y: [y[1], -25 * y[0] - 0.05 * y[1] * abs(y[1])], (0, 12), [1, 0], "DOP853", T, rtol=1e-12, atol=1e-13
    )
    np.testing.assert_allclose(simulated(m, T, x=1, v=0)["x"], exact.y[0], atol=2e-6)


def test_a_rule_with_the_time_and_an_input_that_an_event_sets():
    m = driven({"A": lambda m, t: m.valve[t] * MinExpression((t, m.most))}, {"valve": 1}, most=1)
    plan = mf.Experiment(times=[1, 3], initial={"A": 0}, events=[mf.Event(2, set={"valve": 0})])
    np.testing.assert_allclose(mf.simulate(m, plan)["A"], [0.5, 1.5])


def test_a_condition_on_an_input_that_an_event_sets():
    m = driven({"A": lambda m, t: If(m.valve[t] * (1 + m.A[t]) > 0, 1, 0)}, {"valve": 1})
    plan = mf.Experiment(times=[1, 3], initial={"A": 0}, events=[mf.Event(2, set={"valve": 0})])
    np.testing.assert_allclose(mf.simulate(m, plan)["A"], [1, 2])


@pytest.mark.filterwarnings("error::mechfit.MechfitWarning")
def test_a_response_that_is_sampled_only_at_its_zeros_gets_no_warning():
    m = ode({"x": lambda m, t: m.v[t], "v": lambda m, t: -m.x[t] - pyo.Expr_if(m.v[t] > 0, 1, -1)})
    plan = mf.Experiment(times=[np.pi, 2 * np.pi, 3 * np.pi, 15, np.inf], initial={"x": 5.5, "v": 0})
    table = mf.simulate(m, plan)
    np.testing.assert_allclose(table[["x", "v"]].T, [[-3.5, 1.5, 0.5, 0.5, 0.5], [0] * 5], atol=1e-7)
