"""The filter's kernels against the exact discrete filter, as plain Python, and under Ctrl-C."""

import math
import signal
import threading
import time

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy.linalg import expm

import mechfit as mf
from mechfit import Belief
from mechfit.estimation.filtering import compiled_filter
from mechfit.numerics.linalg import recursion
from tests.cases import decay, ode, series

SIGMA, VARIANCE, DRIFT = 0.3, 0.5, 0.2
TIMES = np.cumsum(np.random.default_rng(0).uniform(0.1, 2, 12))
MEASURED = np.random.default_rng(1).normal(1, 0.5, 12)


def van_loan(rates, length):
    """Φ and Q over an interval. A short piece is doubled, since the formula overflows on a stiff model."""
    n, doublings = len(rates), max(math.ceil(math.log2(np.abs(rates).sum() * length)), 0)
    both = expm(np.block([[-rates, DRIFT * np.eye(n)], [0 * rates, rates.T]]) * length / 2**doublings)
    transition = both[n:, n:].T
    noise = transition @ both[:n, n:]
    for _ in range(doublings):
        transition, noise = transition @ transition, transition @ noise @ transition.T + noise
    return transition, noise


def exact(rates, seen, times=TIMES, forced=lambda left, right: 0):
    """Each state's mean and standard deviation after each row, from the discrete filter of a linear model."""
    mean, covariance, rows = np.ones(len(rates)), VARIANCE * np.eye(len(rates)), []
    for left, right, value in zip([0, *times], times, MEASURED, strict=False):
        transition, noise = van_loan(rates, right - left)
        mean, covariance = transition @ mean + forced(left, right), transition @ covariance @ transition.T + noise
        gain = covariance @ seen / (seen @ covariance @ seen + SIGMA**2)
        mean, covariance = mean + gain * (value - seen @ mean), covariance - np.outer(gain, seen @ covariance)
        rows.append(np.column_stack([mean, np.sqrt(np.diag(covariance))]).ravel())
    return np.array(rows)


def filtered(m, states, response, times=TIMES, t0=0, **options):
    record = mf.Experiment({"t": t0 + times, response: MEASURED[: len(times)]}, sigma=SIGMA, t0=t0)
    table = mf.kalman_filter(m, record, dict.fromkeys(states, Belief(1, VARIANCE, DRIFT)), **options).filtered
    return table[[name + ending for name in states for ending in ("", "_sd")]].to_numpy()


def linear_dae(fast):
    """A and B, with z and w that only two equations together give: z = (A + B) / 2 and w = (A − B) / 2."""
    m = ode({"A": lambda m, t: 0, "B": lambda m, t: 0})
    m.del_component(m.balance_A)
    m.del_component(m.balance_B)
    m.z, m.w = pyo.Var(m.t), pyo.Var(m.t)
    m.first = pyo.Constraint(m.t, rule=lambda m, t: pyo.sinh(m.z[t] + m.w[t]) == pyo.sinh(m.A[t]))
    m.second = pyo.Constraint(m.t, rule=lambda m, t: pyo.sinh(m.z[t] - m.w[t]) == pyo.sinh(m.B[t]))
    m.balance_A = pyo.Constraint(m.t, rule=lambda m, t: m.dA[t] == -2 * fast * m.w[t])
    m.balance_B = pyo.Constraint(m.t, rule=lambda m, t: m.dB[t] == -m.z[t])
    return m


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("fast", [0.7, 1e4])
def test_an_ode_and_a_dae_meet_each_tolerance(fast, tolerance):
    found = filtered(series(fast, 0.4), "AB", "B", tolerance=tolerance)
    expected = exact(np.array([[-fast, 0], [fast, -0.4]]), np.array([0, 1]))
    assert found[:, ::2] == pytest.approx(expected[:, ::2], abs=tolerance)
    assert found[:, 1::2] == pytest.approx(expected[:, 1::2], rel=tolerance, abs=0)
    found = filtered(linear_dae(fast), "AB", "z", tolerance=tolerance)
    expected = exact(np.array([[-fast, fast], [-0.5, -0.5]]), np.array([0.5, 0.5]))
    assert found[:, ::2] == pytest.approx(expected[:, ::2], abs=tolerance)
    assert found[:, 1::2] == pytest.approx(expected[:, 1::2], rel=tolerance, abs=0)


def test_the_covariance_is_controlled_where_the_mean_is_at_rest():
    m = ode({"x": lambda m, t: 9 * m.y[t], "y": lambda m, t: -9 * m.x[t]})
    record = mf.Experiment({"t": [5], "x": [0]}, sigma=1e9)
    found = mf.kalman_filter(m, record, {"x": Belief(0, 1), "y": Belief(0, 0)}).filtered
    assert [found.x_sd[0], found.y_sd[0]] == pytest.approx(np.abs([np.cos(45), np.sin(45)]), rel=2e-6)


def test_times_that_rounding_blurs():
    """Two rows are one rounding error apart. And a fast state needs steps that a clock of 1e9 cannot tell."""
    times = np.array([0.3, 0.1 + 0.2, 5])
    assert filtered(decay(), "A", "A", times) == pytest.approx(exact(-np.eye(1), np.ones(1), times), rel=1e-6)
    times = np.arange(1.0, 4.0)
    found = filtered(decay(1e8), "A", "A", times, t0=1e9)
    assert found[:, 1] == pytest.approx(exact(-1e8 * np.eye(1), np.ones(1), times)[:, 1], rel=1e-6)


def test_a_long_record_stops_at_every_row():
    """A fit thins the boundaries of so long a record. With no drift, the start is a running weighted mean."""
    count = np.arange(1, 5001)
    values = np.random.default_rng(0).normal(size=len(count))
    record = mf.Experiment({"t": count / 1000, "A": values * np.exp(-count / 1000)}, sigma=1)
    found = mf.kalman_filter(decay(), record, {"A": Belief(0, 1)})
    weights = np.exp(-2 * count / 1000)
    starts = np.cumsum(weights * values) / (1 + np.cumsum(weights))
    assert found.filtered.A.to_numpy() == pytest.approx(starts * np.sqrt(weights), abs=1e-9)
    assert found.smoothed.A.to_numpy() == pytest.approx(starts[-1] * np.sqrt(weights), abs=1e-9)


def sampled_feed():
    return ode({"A": lambda m, t: (math.sin(t) if t < 4.3 else 0) - m.A[t]})


def external_decay():
    m = decay()
    m.del_component(m.balance_A)
    m.f = pyo.ExternalFunction(lambda a: -a, lambda arguments, fixed: [-1.0])
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dA[t] == m.f(m.A[t]))
    return m


def test_a_sampled_rule_and_a_python_function():
    def forced(left, right):
        ends = np.minimum([left, right], 4.3)
        return np.diff(np.exp(ends - right) * (np.sin(ends) - np.cos(ends)) / 2)

    rates, seen = -np.eye(1), np.ones(1)
    assert filtered(sampled_feed(), "A", "A") == pytest.approx(exact(rates, seen, forced=forced), abs=1e-6)
    assert filtered(external_decay(), "A", "A") == pytest.approx(exact(rates, seen), abs=1e-6)


def test_a_model_without_states_is_held_at_each_row():
    """The root exists at each row, but not for one row's input at the time of the row before."""
    m = ode({})
    m.u, m.a = pyo.Param(initialize=0, mutable=True), pyo.Param(initialize=1, mutable=True)
    m.y = pyo.Var(m.t, initialize=1, bounds=(0, None))
    m.root = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] ** 2 == m.a * (t - m.u))
    record = mf.Experiment({"t": [1, 5, 9], "u": [0, 4, 8], "y": [1, 1, 1]}, sigma=0.5)
    found = mf.kalman_filter(m, record, {"a": Belief(1, 1)}).filtered
    assert found.a_sd.to_numpy() == pytest.approx(1 / np.sqrt([2, 3, 4]))


def test_a_response_may_be_undefined_where_it_is_not_measured():
    m = ode({"A": lambda m, t: -1})
    m.root = pyo.Expression(m.t, rule=lambda m, t: pyo.sqrt(m.A[t]))
    table = pd.DataFrame({"t": [1, 3], "root": [1, np.nan], "A": [np.nan, -1]})
    found = mf.kalman_filter(m, mf.Experiment(table, sigma=0.1), {"A": Belief(2, 1)}).filtered
    assert found.A.tolist() == pytest.approx([1, -1])


def test_numbers_that_run_away_or_are_lost_are_errors():
    m = ode({"A": lambda m, t: -m.A[t], "wild": lambda m, t: 20 * m.wild[t]})
    record = mf.Experiment({"t": range(1, 30), "A": 0}, sigma=0.1)
    with pytest.raises(mf.SolveError, match="diverges at t = 9, where 'wild'"):
        mf.kalman_filter(m, record, {"A": Belief(1, 1), "wild": Belief(1, 1)})
    m = decay()
    m.same = pyo.Expression(m.t, rule=lambda m, t: m.A[t])
    record = mf.Experiment({"t": [0], "A": [1], "same": [1]}, sigma=1e-9)
    with pytest.raises(mf.SolveError, match="lost in rounding at t = 0"):
        mf.kalman_filter(m, record, {"A": Belief(1, 2.0**60)})


def test_the_kernels_agree_with_plain_python_which_checks_each_index(monkeypatch):
    record = mf.Experiment({"t": TIMES[:3], "z": [1, np.nan, 0.5], "A": MEASURED[:3]}, sigma=SIGMA)
    arguments = linear_dae(2), record, dict.fromkeys(["A", "B", "bias[z]"], Belief(1, VARIANCE, DRIFT))
    compiled = mf.kalman_filter(*arguments, tolerance=1e-3).smoothed
    entries = (compiled_filter, "filter_rows"), (compiled_filter, "observe_rows"), (recursion, "run_recursion")
    for module, name in entries:
        monkeypatch.setattr(module, name, np.errstate(all="ignore")(getattr(module, name).function))
    monkeypatch.setattr(recursion, "_PRODUCTS_PER_CALL", 1)
    plain = mf.kalman_filter(*arguments, tolerance=1e-3).smoothed
    assert plain.to_numpy() == pytest.approx(compiled.to_numpy(), rel=1e-9)


def fast_oscillator():
    return ode({"A": lambda m, t: 1000 * m.B[t], "B": lambda m, t: -1000 * m.A[t]})


@pytest.mark.parametrize("model", [fast_oscillator, sampled_feed])
def test_ctrl_c_stops_a_long_pass(model, monkeypatch):
    begun, kernel = [], compiled_filter.filter_rows
    timer = threading.Timer(0.1, signal.raise_signal, [signal.SIGINT])

    def interrupted(*arguments):
        if not begun:
            begun.append(time.monotonic())
            timer.start()
        kernel(*arguments)

    monkeypatch.setattr(compiled_filter, "filter_rows", interrupted)
    record = mf.Experiment({"t": np.arange(1.0, 2000.0), "A": 1.0}, sigma=0.1)
    m = model()
    beliefs = {name: Belief(1, 1, 1) for name in "AB" if hasattr(m, name)}
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            mf.kalman_filter(m, record, beliefs)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, before)
    assert time.monotonic() - begun[0] < 1.1
