"""A final steady state comes after all that the rules do with the time, and there is none if they never stop."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

import mechfit as mf
from tests.cases import ode

IF = pyo.Expr_if


def fed(feed, **values):
    """A turns into B, so that B ends as 1 and all that was fed."""
    m = ode({"A": lambda m, t: feed(m, t) - m.A[t], "B": lambda m, t: m.A[t]}, **values)
    m.A[0].fix(1), m.B[0].fix(0)
    return m


def square_wave(t, period=4, width=1):
    return IF(t - period * pyo.floor(t / period) < width, 1, 0)


PULSES = {
    "nested": (lambda m, t: IF(t > m.a, IF(t < m.a + m.w, 1, 0), 0), 2),
    "difference": (lambda m, t: IF(t > m.a, 1, 0) - IF(t > m.a + m.w, 1, 0), 2),
    "inequality": (lambda m, t: IF(pyo.inequality(m.a, t, m.a + m.w), 1, 0), 2),
    "parabola": (lambda m, t: IF((t - m.a) ** 2 < m.w**2, 1, 0), 4),
    "triangle": (lambda m, t: MaxExpression((0, m.w - abs(t - m.a))), 4),
    "bell": (lambda m, t: pyo.exp(-(((t - m.a) / m.w) ** 2)), 2 * math.sqrt(math.pi)),
    "tanh": (lambda m, t: (pyo.tanh(t - m.a) - pyo.tanh(t - m.a - m.w)) / 2, 2),
}


@pytest.mark.parametrize("start", [20, 700, 5000])
@pytest.mark.parametrize("form", PULSES)
def test_a_late_pulse_is_counted(form, start):
    feed, area = PULSES[form]
    table = mf.simulate(fed(feed, a=start, w=2), mf.Experiment(times=[1, np.inf]))
    np.testing.assert_allclose(table["B"], [1 - math.exp(-1), 1 + area], rtol=2e-6)


@pytest.mark.parametrize("names", [["w"], ["w", "a"]])
@pytest.mark.parametrize("form", PULSES)
def test_a_late_pulse_is_fitted(form, names):
    feed, area = PULSES[form]
    run = mf.Experiment({"t": [1, np.inf], "B": [1 - math.exp(-1), 1 + area]}, sigma=0.01)
    parameters = {"w": 1.6, "a": mf.Parameter(280, prior=(300, 10))}
    fit = mf.estimate(fed(feed, a=300, w=1), run, {name: parameters[name] for name in names})
    slope = 4 if form == "triangle" else area / 2
    assert [fit.estimates["w"], fit.std_errors["w"]] == pytest.approx([2, 0.01 / slope], rel=1e-4)


@pytest.mark.parametrize(
    ("feed", "area"),
    [
        (lambda m, t: IF(t < m.a, square_wave(t), 0), 13),
        (lambda m, t: IF(t < m.a, 1 + pyo.sin(t), 0), 51 - math.cos(50)),
        (lambda m, t: pyo.exp(-t) * pyo.sin(t), 0.5),
        (lambda m, t: IF(t / (1 + t) < 0.99, 1, 0), 99),
        (lambda m, t: float(np.interp(t, [0, 50, 52, 54], [0, 0, 1, 0])), 2),
        (lambda m, t: 1.0 if t % 4 < 1 and t < 50 else 0.0, 13),
        (lambda m, t: math.exp(-((t - 50) ** 2)), math.sqrt(math.pi)),
    ],
    ids=["square wave", "sine", "damped", "ratio", "table", "remainder", "bell of numbers"],
)
def test_a_feed_that_ends_late(feed, area):
    table = mf.simulate(fed(feed, a=50), mf.Experiment(times=[1, np.inf]))
    assert table["B"][1] == pytest.approx(1 + area, rel=3e-6)


def test_a_switch_far_ahead_costs_the_early_samples_no_accuracy():
    m = ode({"A": lambda m, t: IF(t < m.stop, pyo.exp(-t) + 1, 0) - m.A[t]}, stop=1e8)
    table = mf.simulate(m, mf.Experiment(times=[1, np.inf], initial={"A": 0}))
    np.testing.assert_allclose(table["A"], [1, 0], atol=1e-6)


ENDLESS = {
    "floor": lambda m, t: square_wave(t, m.p),
    "narrow": lambda m, t: square_wave(t, m.p, 1e-3),
    "sine": lambda m, t: 1 + pyo.sin(t / m.p),
    "crests": lambda m, t: IF(pyo.sin(t / m.p) > 0.9999, 1, 0),
    "remainder": lambda m, t: m.p if t % 24 < 1 else 0 * m.p,
    "sine of a number": lambda m, t: m.p * math.sin(t),
}


@pytest.mark.parametrize("form", ENDLESS)
def test_rules_that_never_stop_changing_have_no_final_state(form):
    m = ode({"A": lambda m, t: ENDLESS[form](m, t) - 5 * m.A[t]}, p=24)
    run = mf.Experiment({"t": [2, np.inf], "A": [0.1, 0.1]}, initial={"A": 0})
    with pytest.raises(mf.SolveError, match="keep changing with the time"):
        mf.simulate(m, run)
    with pytest.raises(mf.SolveError, match="keep changing with the time"):
        mf.estimate(m, run, ["p"])


def test_a_staircase_that_reaches_its_cap_comes_to_rest():
    m = ode({"A": lambda m, t: 0.2 * MinExpression((pyo.floor(t / m.period), 3)) - m.A[t]}, period=1.5)
    run = mf.Experiment({"t": [2, np.inf], "A": [0.08, 0.6]}, initial={"A": 0}, sigma=0.01)
    np.testing.assert_allclose(mf.simulate(m, run)["A"], [0.2 * (1 - math.exp(-0.5)), 0.6], rtol=1e-6)
    fit = mf.estimate(m, run, ["period"])
    assert [fit.estimates["period"], fit.std_errors["period"]] == pytest.approx([2 + math.log(0.6), 0.01 / 0.12])
