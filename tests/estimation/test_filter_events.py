"""The filter with events, against exact discrete filters and an extended one over SciPy. All records are synthetic."""

import math
from itertools import pairwise

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import DerivativeVar, Integral

import mechfit as mf
from mechfit import Belief, Event
from mechfit.estimation.filtering import compiled_filter, event_filter, hybrid_model
from tests.cases import decay, ode, series
from tests.estimation.filter_references import assert_follows, gathered, reference, solved
from tests.estimation.test_filter_accuracy import DRIFT, van_loan
from tests.simulation.events.references import driven

TIMES, SIGMA = np.arange(1.0, 9.0), 0.02


def noisy(flow, truth, times=TIMES, seen=lambda x: x[0], sigma=SIGMA):
    x, values = np.array(truth, float), []
    for left, right in pairwise([0, *times]):
        values.append(seen(x := flow(x, left, right)))
    return values + sigma * np.random.default_rng(1).normal(size=len(times))


def compare(model, flow, beliefs, truth, noise=None, response=None, seen=lambda x: x[:1], tolerance=3e-6, **options):
    """Filter a record of the flow from the `truth`. The beliefs are in the order of its state."""
    times = options.pop("times", TIMES)
    measured = noisy(flow, truth, times, lambda x: seen(x)[0])
    record = mf.Experiment({"t": times, response or next(iter(beliefs)): measured}, sigma=SIGMA, **options)
    found = mf.kalman_filter(model, record, beliefs)
    means, variances = np.array([[belief.mean, belief.variance] for belief in beliefs.values()]).T
    expected = reference(flow, means, np.diag(variances), times, measured, SIGMA, seen, noise)
    assert_follows(found, beliefs, expected, tolerance)
    return found


def with_params(model, **values):
    for name, value in values.items():
        model.add_component(name, pyo.Param(initialize=value, mutable=True))
    return model


@pytest.mark.parametrize("fast", [0.7, 1e4])
def test_doses_in_a_linear_model_match_the_discrete_filter(fast):
    """There are doses at the start, at a sample and between two, and a state is set."""
    rates = np.array([[-fast, 0], [fast, -0.4]])
    jumps = {0: ([1, 1], [1, 0]), 2: ([1, 1], [0.5, 0]), 3.4: ([1, 1], [2, 0]), 5.5: ([1, 0], [0, 0.3])}

    def across(x, left, right):
        noise = np.zeros((2, 2))
        for low, high in pairwise(sorted({left, right, *(t for t in jumps if left < t < right)})):
            kept, added = jumps.get(low, ([1, 1], [0, 0]))
            transition, more = van_loan(rates, high - low)
            x, noise = (
                transition @ (kept * x + added),
                transition @ (np.outer(kept, kept) * noise) @ transition.T + more,
            )
        return x, noise

    events = [Event([0, 2, 3.4], add={"A": [1, 0.5, 2]}), Event(5.5, set={"B": 0.3})]
    found = compare(
        series(fast, 0.4),
        lambda *span: across(*span)[0],
        {"A": Belief(1, 0.5, DRIFT), "B": Belief(0, 0.5, DRIFT)},
        [1.2, 0.1],
        lambda *span: across(*span)[1],
        "B",
        lambda x: x[1:],
        events=events,
        times=np.arange(9.0),
    )
    assert list(found.filtered) == list(found.smoothed) == ["t", "A", "A_sd", "B", "B_sd"]


def test_a_column_of_doses():
    table = pd.DataFrame({"t": [1, 2, 3], "A": [0.4, 0.1, 0.8], "A (add)": [np.nan, 2, np.nan]})
    found = mf.kalman_filter(decay(), mf.Experiment(table, sigma=SIGMA), {"A": Belief(1, 0.1)})

    def flow(x, left, right):
        return (x + 2 * (left == 2)) * np.exp(left - right)

    assert_follows(found, "A", reference(flow, [1], 0.1 * np.eye(1), table.t, table.A, SIGMA))
    assert found.correlations.empty


def test_amounts_that_are_believed_or_depend_on_the_states():
    m = with_params(ode({"A": lambda m, t: -m.k * m.A[t] ** 2}, k=1), dose=1)
    m.top_up = pyo.Expression(m.t, rule=lambda m, t: m.dose * pyo.exp(-m.A[t]))

    def flow(x, left, right):
        a, k, dose = x
        for low, high in pairwise(sorted({left, right, *(t for t in (2, 4.5) if left < t < right)})):
            a += dose * (low == 2) + dose * np.exp(-a) * (low == 4.5)
            a /= 1 + k * a * (high - low)
        return np.array([a, k, dose])

    events = [Event(2, add={"A": "dose"}), Event(4.5, add={"A": "top_up"})]
    beliefs = {"A": Belief(1, 0.01), "k": Belief(0.5, 0.01), "dose": Belief(1, 0.1)}
    compare(m, flow, beliefs, [1.1, 0.45, 1.2], events=events)


def lagging(x, left, right, steps):
    """A first-order lag, whose input takes each value of `steps` at its time plus x[1]."""
    y, delay = x
    changes = [time + delay for time in steps]
    for low, high in pairwise([left, *(t for t in changes if left < t < right), right]):
        u = [0, *steps.values()][np.searchsorted(changes, low, "right")]
        y = u + (y - u) * np.exp(-0.6 * (high - low))
    return np.array([y, delay])


def lag_model(way):
    """A model and an experiment's options for an input that steps from 0 to 1 at t = 1 + lag."""
    if way == "rule":
        return ode({"y": lambda m, t: 0.6 * (pyo.Expr_if(t < 1 + m.lag, 0, 1) - m.y[t])}, lag=1.5), {}
    m = driven({"y": lambda m, t: 0.6 * (m.u[t] - m.y[t])}, {"u": 0}, lag=1.5)
    if way == "delayed":
        return m, {"conditions": {"u": mf.delayed({0: 0, 1: 1}, "lag")}}
    m.opens = pyo.Expression(expr=1 + m.lag)
    return m, {"events": [Event("opens", set={"u": 1})]}


WAYS = ["rule", "delayed", "event"]


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("lag", [1.5, 2.0])
def test_a_believed_lag(way, lag):
    """The second falls on a sample, where the flow is differentiated from the side on which it has not yet acted."""

    def flow(x, left, right):
        if lag == 2 and right <= 4:
            y = x[0] * np.exp(-0.6) + (right == 4) * (1 - np.exp(-0.6 * (3 - x[1])))
            return np.array([y, x[1]])
        return lagging(x, left, right, {1: 1})

    model, options = lag_model(way)
    compare(model, flow, {"y": Belief(0, 0.01), "lag": Belief(lag, 0.01)}, [0.1, lag + 0.1], **options)


@pytest.mark.parametrize("way", WAYS)
def test_a_lag_that_is_known_or_fitted(way):
    def flow(x, left, right, lag=1.5):
        return lagging([x[0], lag], left, right, {1: 1})[:1]

    model, options = lag_model(way)
    found = compare(model, flow, {"y": Belief(0, 0.01)}, [0.1], **options)
    record = mf.Experiment(found.measured, sigma=SIGMA, initial={"y": 0.1}, **options)
    fit = mf.estimate(model, record, {"lag": 1.3})
    expected = reference(
        lambda *span: flow(*span, fit.estimates["lag"]), [0], 0.01 * np.eye(1), TIMES, found.measured.y, SIGMA
    )
    assert_follows(mf.kalman_filter(fit, record, {"y": Belief(0, 0.01)}), "y", expected)


def test_a_delayed_ramp():
    def flow(x, left, right):
        y = x[:1]
        for low, high in pairwise([left, *(t for t in np.array([1, 3, 6]) + x[1] if left < t < right), right]):
            y = solved(lambda t, y: 0.6 * (np.interp(t - x[1], [1, 3, 6], [0, 2, 1]) - y), y, low, high)[0]
        return np.append(y, x[1])

    conditions = {"u": mf.delayed(mf.ramp({1: 0, 3: 2, 6: 1}), "lag")}
    beliefs = {"y": Belief(0, 0.01), "lag": Belief(0.5, 0.01)}
    compare(lag_model("delayed")[0], flow, beliefs, [0.1, 0.6], conditions=conditions)


@pytest.mark.parametrize("way", ["rule", "delayed", "event"])
@pytest.mark.parametrize(("believed", "true"), [(1.8, 2.3), (2.3, 1.8)])
def test_an_update_that_moves_a_lag_past_the_present(way, believed, true):
    """y = t − 1 − lag once the feed is on. A gauge reads the lag itself at t = 3, and the rest is then linear."""
    m, options = lag_model(way)
    m.total = pyo.Var(m.t)
    m.dtotal = DerivativeVar(m.total)
    m.summed = pyo.Constraint(m.t, rule=lambda m, t: m.dtotal[t] == m.dy[t] / 0.6 + m.y[t])
    m.gauge = pyo.Expression(m.t, rule=lambda m, t: m.lag + 0 * m.y[t])
    table = pd.DataFrame({"t": [3, 5], "gauge": [true, np.nan]})
    record = mf.Experiment(table, sigma=0.1, initial={"y": 0, "total": 0}, **options)
    last = mf.kalman_filter(m, record, {"lag": Belief(believed, 1)}).filtered.iloc[-1]
    lag = (believed + 100 * true) / 101
    assert [last.lag, last.total, last.total_sd] == pytest.approx([lag, 4 - lag, 101**-0.5], rel=1e-6)


def refilled(x, left, right, crossings=None):
    """A decays, and gets a dose of 1 each time that it falls to the level x[2]."""
    while True:
        x, left, has_crossed = solved(lambda t, x: [-x[1] * x[0] ** 2, 0, 0], x, left, right, lambda t, x: x[2] - x[0])
        if not has_crossed:
            return x
        x[0] += 1
        if crossings is not None:
            crossings.append(left)


def test_an_event_at_a_level_with_noise():
    drift = np.diag([1e-4, 1e-5, 0])

    def noise(x, left, right):
        refilled(x, left, right, crossings := [])
        return gathered(refilled, x, left, right, drift, crossings)

    m = ode({"A": lambda m, t: -m.k * m.A[t] ** 2}, k=1, low=0.5)
    beliefs = {"A": Belief(1, 1e-3, 1e-4), "k": Belief(0.65, 1e-3, 1e-5), "low": Belief(0.5, 1e-4)}
    compare(m, refilled, beliefs, [1.01, 0.66, 0.505], noise, events=[Event(falls={"A": "low"}, add={"A": 1})])


@pytest.mark.parametrize("is_implicit", [False, True])
def test_a_jump_in_a_rule_on_a_state(is_implicit):
    def flow(x, left, right):
        if x[0] < 1:
            x, left, _ = solved(lambda t, x: [x[1] * (2 - x[0]), 0], x, left, right, lambda t, x: x[0] - 1)
        return solved(lambda t, x: [x[1] * (2 - x[0]) + 0.4, 0], x, left, right)[0]

    m = ode({"T": lambda m, t: 0}, k=1)
    m.del_component(m.balance_T)
    sensed = m.T
    if is_implicit:
        sensed = m.z = pyo.Var(m.t)
        m.sensor = pyo.Constraint(m.t, rule=lambda m, t: pyo.sinh(m.z[t]) == pyo.sinh(m.T[t]))
    m.heat = pyo.Constraint(m.t, rule=lambda m, t: m.dT[t] == m.k * (2 - m.T[t]) + pyo.Expr_if(sensed[t] > 1, 0.4, 0))
    compare(m, flow, {"T": Belief(0, 0.01), "k": Belief(0.27, 1e-3)}, [0.02, 0.28])


def heater(is_implicit=False):
    """An on/off heater holds T at its set point, and E counts what it uses."""
    m = ode({"T": lambda m, t: 0, "E": lambda m, t: 0}, k=0.5, aim=1)
    m.del_component(m.balance_T)
    m.del_component(m.balance_E)
    sensed = m.T
    if is_implicit:
        sensed = m.z = pyo.Var(m.t)
        m.sensor = pyo.Constraint(m.t, rule=lambda m, t: pyo.sinh(m.z[t]) == pyo.sinh(m.T[t]))
    m.duty = pyo.Expression(m.t, rule=lambda m, t: pyo.Expr_if(sensed[t] < m.aim, 0.8, 0))
    m.heat = pyo.Constraint(m.t, rule=lambda m, t: m.dT[t] == m.duty[t] - m.k * m.T[t])
    m.meter = pyo.Constraint(m.t, rule=lambda m, t: m.dE[t] == m.duty[t])
    return m


@pytest.mark.parametrize("is_implicit", [False, True])
def test_sliding_along_a_believed_set_point(is_implicit):
    def flow(x, left, right):
        if left < 2.5:
            x, left, _ = solved(lambda t, x: [0.8, 0.8 - x[2] * x[1], 0, 0], x, left, right, lambda t, x: x[1] - x[3])
            if left == right:
                return x
        used, now, k, aim = x
        return np.array([used + aim - now + k * aim * (right - left), aim, k, aim])

    beliefs = {"E": Belief(0, 1e-3), "T": Belief(0, 1e-3), "k": Belief(0.62, 1e-4), "aim": Belief(1, 1e-4)}
    compare(heater(is_implicit), flow, beliefs, [0.01, 0.01, 0.625, 1.005])


def test_noise_and_a_measured_duty_while_sliding():
    """The heater takes up all the noise in T, so that goes into E. The duty is k, which makes its filter a mean."""
    record = mf.Experiment({"t": TIMES, "duty": 0.52}, sigma=0.1, initial={"E": 0})
    found = mf.kalman_filter(heater(), record, {"T": Belief(1, 0, 1e-3), "k": Belief(0.5, 0.01)}).filtered
    k, variance = (0.5 + 0.52 * TIMES) / (1 + TIMES), 0.01 / (1 + TIMES)
    expected = [1 + 0 * k, 0 * k, k, np.sqrt(variance), k * TIMES, np.sqrt(variance * TIMES**2 + 1e-3 * TIMES)]
    np.testing.assert_allclose(found[["T", "T_sd", "duty", "duty_sd", "E", "E_sd"]].T, expected, atol=1e-6)


def counted(rate, values, belief, **options):
    """How often A has risen through 1 by each row, when the rows' measurements drag the mean along."""
    m = ode({"A": rate, "count": lambda m, t: 0})
    table = {"t": np.arange(1.0, len(values) + 1), "A": values}
    record = mf.Experiment(table, initial={"count": 0}, events=[Event(rises={"A": 1}, add={"count": 1})], **options)
    return mf.kalman_filter(m, record, {"A": belief}).filtered["count"].round(6).tolist()


def test_an_update_neither_repeats_nor_loses_an_event():
    rising, falling, still = (lambda m, t, rate=rate: rate for rate in (0.1, -0.1, 0))
    loose = Belief(0.95, 1, 1)
    assert counted(rising, [0.7, 0.8, 0.95, 1.05, 1.2], loose, sigma=0.01) == [1, 1, 1, 1, 1]
    for rate in (rising, falling, still):
        assert counted(rate, [0.7, 1.5, 1.6, 1.7], Belief(0.5, 1, 1), sigma=0.01) == [0, 0, 1, 1]
    wavering = [0.5, 1.01, 0.99, 1.02, 0.98, 1.5, 1.5, 0.5, 0.5, 1.5, 1.5]
    assert counted(still, wavering, Belief(0.5, 1, 1), sigma=0.05) == [0, 0, *[1] * 8, 2]
    assert counted(falling, [1.05, 1.02, 0.9, 0.8], Belief(0.5, 1, 1), sigma=0.05) == [0, 1, 1, 1]


def test_an_event_that_was_put_back_fires_at_its_next_crossing():
    """A follows 1 + sin(t − 0.9), and the first row puts it back below the level. It crosses again at about 2π + 1."""
    values = [0.95, *[np.nan] * 8]
    assert counted(lambda m, t: pyo.cos(t - 0.9), values, Belief(1 - np.sin(0.9), 1), sigma=0.01) == [1] * 7 + [2] * 2


def test_a_reset_that_an_update_makes_overdue_keeps_its_uncertain_time():
    m = ode({"A": lambda m, t: -0.5})
    table = {"t": [1, 2], "A": [0.9, np.nan]}
    record = mf.Experiment(table, sigma=0.1, events=[Event(falls={"A": 1}, set={"A": 3})])
    found = mf.kalman_filter(m, record, {"A": Belief(1.6, 0.03)}).filtered
    np.testing.assert_allclose(found[["A", "A_sd"]], [[0.95, 0.0075**0.5], [2.45, 0.0075**0.5]], rtol=1e-6)


def test_an_update_changes_the_side_of_a_switch():
    m = ode({"A": lambda m, t: 0, "B": lambda m, t: pyo.Expr_if(m.A[t] > 1, 1, 0)})
    record = mf.Experiment({"t": [1, 2, 4, 7], "A": [2, 0, 2, 0]}, sigma=0.01, initial={"B": 0})
    assert mf.kalman_filter(m, record, {"A": Belief(0, 1, 1)}).filtered.B.tolist() == pytest.approx([0, 1, 1, 4])


@pytest.mark.parametrize(("believed", "true"), [(2.9, 3.1), (3.1, 2.9)])
def test_a_sample_on_the_other_side_of_a_jump_is_named(believed, true):
    values = np.exp(-TIMES) + (true < TIMES) * np.exp(true - TIMES)
    record = mf.Experiment({"t": TIMES, "A": values}, sigma=0.01, initial={"A": 1}, events=[Event("lag", add={"A": 1})])
    with pytest.warns(mf.MechfitWarning, match="row at t = 3 is far from its prediction"):
        mf.kalman_filter(with_params(decay(), lag=3), record, {"lag": Belief(believed, 0.04)})


def tank():
    return driven({"A": lambda m, t: m.feed[t] - m.k * m.A[t] ** 2}, {"feed": 1}, k=1)


@pytest.mark.parametrize("events", [[], [Event(3, add={"A": 1})]])
def test_a_steady_start_shares_the_uncertainty_of_its_parameters(events):
    def flow(x, left, right):
        x = x + np.array([len(events) * (left == 3 < right), 0])
        return solved(lambda t, x: [2 - x[1] * x[0] ** 2, 0], x, left, right)[0]

    times = np.arange(6.0)
    measured = noisy(flow, [0.55**-0.5, 0.55], times)
    record = mf.Experiment(
        {"t": times, "A": measured}, sigma=SIGMA, steady={"feed": 1}, conditions={"feed": 2}, events=events
    )
    found = mf.kalman_filter(tank(), record, {"k": Belief(0.5, 0.01)})
    effects = np.array([-0.5 * 0.5**-1.5, 1])
    assert_follows(
        found, "Ak", reference(flow, [0.5**-0.5, 0.5], 0.01 * np.outer(effects, effects), times, measured, SIGMA)
    )


def test_a_belief_overrides_one_state_of_a_steady_start():
    m = ode({"A": lambda m, t: 1 - m.k * m.A[t], "B": lambda m, t: m.A[t] - m.B[t]}, k=1)
    record = mf.Experiment({"t": [0], "A": [3]}, sigma=1e6, steady=True)
    first = mf.kalman_filter(m, record, {"A": Belief(3, 0.04), "k": Belief(0.5, 0.01)}).filtered.iloc[0]
    assert first[["A", "A_sd", "B", "B_sd"]].tolist() == pytest.approx([3, 0.2, 2, 0.4])


def test_a_steady_start_before_a_ramp_with_a_believed_dead_time():
    m = driven({"y": lambda m, t: m.k * (m.u[t] - m.y[t])}, {"u": 1}, k=0.6, lag=0.7)
    conditions = {"u": mf.delayed(mf.ramp({0: -0.8, 1: 1}), "lag")}
    record = mf.Experiment({"t": [0.5, 29.9], "y": [-0.8, 1]}, sigma=1, steady=True, conditions=conditions)
    found = mf.kalman_filter(m, record, {"k": Belief(0.6, 0.01), "lag": Belief(0.7, 0.01)})
    assert found.filtered.y.tolist() == pytest.approx([-0.8, 1])


def test_a_start_at_rest_under_an_earlier_input():
    m = tank()
    m.dA[0].fix(0)
    m.A[0].set_value(1)
    conditions, events = {"feed": {-1: 1, 0: 2}}, [Event(0, add={"A": 2 - 2**0.5})]
    record = mf.Experiment({"t": [0, 1], "A": [1, 1]}, sigma=1e6, t0=0, conditions=conditions, events=events)
    found = mf.kalman_filter(m, record, {"k": Belief(0.5, 0.01)}).filtered
    assert found.A.tolist() == pytest.approx([2**0.5, 2])
    assert found.A_sd.tolist() == pytest.approx([0.1 * 2**0.5, 0.1 * (2 + (2**0.5 - 2) * np.exp(-2))], rel=1e-5)


def test_a_periodic_parameter_as_an_amount():
    def flow(x, left, right):
        dose = x[1:] @ [1, np.cos(2 * np.pi * 2.5 / 7), np.sin(2 * np.pi * 2.5 / 7)]
        return np.append(x[0] * np.exp(left - right) + (left < 2.5 < right) * dose * np.exp(2.5 - right), x[1:])

    measured = noisy(flow, [1, 1.2, 0, 0])
    record = mf.Experiment({"t": TIMES, "A": measured}, sigma=SIGMA, events=[Event("when", add={"A": "dose"})])
    beliefs = {"A": Belief(1, 0.1), "dose": Belief(1, 0.2, period=7), "when": Belief(2.5, 0)}
    found = mf.kalman_filter(with_params(decay(), dose=1, when=1), record, beliefs)
    filtered, smoothed, likelihood = reference(flow, [1, 1, 0, 0], 0.1 * np.eye(4), TIMES, measured, SIGMA)
    assert_follows(found, "A", (filtered[:, :2], smoothed[:, :2], likelihood))


def test_the_kernels_agree_with_plain_python_which_checks_each_index(monkeypatch):
    record = mf.Experiment(
        {"t": [1, 3], "E": [0.8, 2]}, sigma=0.1, initial={"E": 0}, events=[Event(2.5, add={"T": -0.1})]
    )
    arguments = heater(), record, {"T": Belief(0, 0.01, 1e-3), "k": Belief(0.5, 1e-3)}
    compiled = mf.kalman_filter(*arguments, tolerance=1e-3).smoothed
    for name in ("step_onwards", "predict_interval", "observe_rows"):
        monkeypatch.setattr(event_filter, name, getattr(event_filter, name).function)
    monkeypatch.setattr(compiled_filter, "filter_rows", compiled_filter.filter_rows.function)
    np.testing.assert_allclose(mf.kalman_filter(*arguments, tolerance=1e-3).smoothed, compiled, atol=1e-8)


def test_the_derivative_of_an_input():
    m = ode({"Q": lambda m, t: 0, "T": lambda m, t: 0}, cp=1)
    m.del_component(m.balance_T)
    m.del_component(m.balance_Q)
    m.heat = pyo.Constraint(m.t, rule=lambda m, t: m.dQ[t] == m.cp * m.dT[t])

    def flow(x, left, right):
        return np.array([x[0] + x[1] * np.diff(np.interp([left, right], [0, 3.5, 8], [0, 2, 1]))[0], x[1]])

    conditions = {"T": mf.ramp({0: 0, 3.5: 2, 8: 1})}
    compare(m, flow, {"Q": Belief(0, 0.1), "cp": Belief(1, 0.1)}, [0.1, 1.2], conditions=conditions)


def test_events_beside_a_sampled_rule_and_an_integral():
    m = ode({"A": lambda m, t: math.sin(t) - m.A[t]}, lag=1)
    m.area = Integral(m.t, wrt=m.t, rule=lambda m, t: m.A[t])

    def flow(x, left, right):
        waves = [(np.sin(t) - np.cos(t)) / 2 for t in (left, right)]
        dose = np.exp(x[1] - right) * (left < x[1] < right)
        return np.array([waves[1] + (x[0] - waves[0]) * np.exp(left - right) + dose, x[1]])

    beliefs = {"A": Belief(1, 0.1), "lag": Belief(2.5, 0.01)}
    compare(m, flow, beliefs, [1.1, 2.6], events=[Event("lag", add={"A": 1})], responses=["A", "area"])


def test_kinks_alone_and_a_guard_still_work():
    def drained(x, left, right):
        return np.array([max(np.sqrt(max(x[0], 0)) - x[1] * (right - left) / 2, 0) ** 2, x[1]])

    m = ode({"h": lambda m, t: pyo.Expr_if(m.h[t] > 0, -m.k * pyo.sqrt(m.h[t]), 0)}, k=1)
    record = mf.Experiment({"t": TIMES, "h": noisy(drained, [1, 0.45])}, sigma=SIGMA, initial={"h": 1})
    last = mf.kalman_filter(m, record, {"k": Belief(0.44, 1e-3)}).filtered.iloc[-1]
    assert abs(last.h) < 1e-5 and abs(last.k - 0.45) < 3 * last.k_sd < 0.05

    def flow(x, left, right):
        return solved(lambda t, x: [-x[1] * abs(x[0]) - 0.2, 0], x, left, right)[0]

    m = ode({"A": lambda m, t: -m.k * abs(m.A[t]) - 0.2}, k=1)
    compare(m, flow, {"A": Belief(1, 0.01), "k": Belief(0.3, 1e-3)}, [1.05, 0.31], tolerance=1e-4)


def thermostat(leak=0.0):
    m = driven({"T": lambda m, t: m.heater[t] * (1 - leak) - m.k * m.T[t]}, {"heater": 1}, k=0.3)
    return m, [Event(rises={"T": 2}, set={"heater": 0}), Event(falls={"T": 1}, set={"heater": 1})]


def simulated(model, times, response, sigma, **options):
    table = mf.simulate(model, mf.Experiment(times=times, **options))[["t", response]]
    table[response] += sigma * np.random.default_rng(0).normal(size=len(times))
    return table


def test_a_long_thermostat_record_is_tuned_and_passes():
    (m, events), times = thermostat(), np.arange(0.25, 40, 0.25)
    record = mf.Experiment(simulated(m, times, "T", SIGMA, events=events, initial={"T": 0}), events=events)
    found = mf.kalman_filter(m, record, {"T": Belief(0, 0.01), "k": Belief(0.28, 1e-3)}, tune=["T"])
    assert found.variances["T"] == pytest.approx(SIGMA**2, rel=0.3)
    fit, last = mf.estimate(m, record, {"T": 0.0, "k": 0.3}), found.filtered.iloc[-1]
    assert last.k == pytest.approx(fit.estimates["k"], abs=fit.std_errors["k"] / 2)
    assert last.k_sd == pytest.approx(fit.std_errors["k"], rel=0.1)
    assert found.stationary.all() and found.white.all()


def test_diagnose_sees_an_input_as_the_events_set_it():
    times, events = np.arange(0.5, 20, 0.5), [Event([3, 11], set={"valve": 1}), Event([6, 16], set={"valve": 0})]
    options = {"events": [*events, Event(8, add={"A": 1})], "initial": {"A": 1}, "conditions": {"valve": 0}}
    leaking = driven({"A": lambda m, t: 0.1 * m.valve[t] - m.k * m.A[t]}, {"valve": 0}, k=0.2)
    record = mf.Experiment(simulated(leaking, times, "A", 1e-3, **options), sigma=1e-3, **options)
    tight = driven({"A": lambda m, t: 1e-9 * m.valve[t] - m.k * m.A[t]}, {"valve": 0}, k=0.2)
    found = mf.diagnose(tight, record)
    assert set(found.table.index) == {"source[A]", "k", "bias[A]"}
    assert (found.best, found.table.follows.iloc[0]) == ("source[A]", "valve")
    assert found.table.slope.iloc[0] == pytest.approx(0.1, rel=0.02)
    assert found.columns.valve.tolist() == [1.0 * (3 <= t < 6 or 11 <= t < 16) for t in times]


def test_diagnose_with_a_steady_start_and_a_dead_time():
    m = driven({"y": lambda m, t: m.k * (m.u[t] - m.y[t])}, {"u": 1}, k=0.6, lag=0.7)
    options = {"steady": True, "conditions": {"u": mf.delayed({0: 1, 2: 2, 7: 0.5, 12: 1.5}, "lag")}}
    times = np.arange(0.5, 18, 0.5)
    found = mf.diagnose(m, mf.Experiment(simulated(m, times, "y", SIGMA, **options), sigma=SIGMA, **options))
    assert found.best is None and set(found.table.index) == {"source[y]", "k", "lag", "bias[y]"}
    assert found.columns.u[times == 2.5].item() == 1 and found.columns.u[times == 3].item() == 2


def test_refusals(monkeypatch):
    beliefs = {"A": Belief(1, 1)}
    with pytest.raises(mf.DataError, match="row at t = inf"):
        mf.kalman_filter(decay(), mf.Experiment({"t": [1, np.inf], "A": [0.4, 0]}, sigma=1), beliefs)
    m = driven({"A": lambda m, t: m.u[t]}, {"u": 1})
    events = [Event(rises={"A": 2}, set={"u": -1}), Event(falls={"A": 2}, set={"u": 1})]
    with pytest.raises(mf.SolveError, match="pile up without end at t = 1"):
        mf.kalman_filter(m, mf.Experiment({"t": [3], "A": [2]}, sigma=1, events=events), beliefs)
    monkeypatch.setattr(hybrid_model, "MOST_IMPLICIT", 0)
    record = mf.Experiment({"t": [3], "T": [1]}, sigma=1, initial={"E": 0})
    with pytest.raises(mf.ModelError, match="slides along a switch on 'z'"):
        mf.kalman_filter(heater(True), record, {"T": Belief(0, 1)})
