"""Delayed inputs, and the derivative of an input, against closed forms."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import mechfit as mf
from tests.cases import ode, params
from tests.simulation.events.references import assert_fits_as, with_input

T = np.linspace(0.5, 20, 40)
RECORD = pd.Series([1.0, 3, 0, 2], [-3, -1, 4, 9.3])


def lag():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 10))
    params(m, tau=1, dead=0.5)
    with_input(m, u=0)
    m.A = pyo.Var(m.t)
    m.dA = DerivativeVar(m.A)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.tau * m.dA[t] == m.u[t] - m.A[t])
    return m


def after_steps(t, tau, dead):
    since = (t[:, None] - (RECORD.index.to_numpy()[1:] + dead).clip(0)).clip(0)
    return 1 + (np.diff(RECORD) * (1 - np.exp(-since / tau))).sum(axis=1)


def after_ramps(t, tau, dead):
    """The response from A = 1 to a sum of ramps, of which some began before the start."""
    begins = RECORD.index.to_numpy() + dead
    bends = np.diff(np.diff(RECORD) / np.diff(RECORD.index), prepend=0, append=0)
    since = (t[:, None] - begins.clip(0)).clip(0)
    rise = 1 - np.exp(-since / tau)
    return 1 + (bends * (since - tau * rise + (-begins).clip(0) * rise)).sum(axis=1)


@pytest.mark.parametrize(("record", "exact"), [(RECORD, after_steps), (mf.ramp(RECORD), after_ramps)])
class TestADelayedRecord:
    @pytest.mark.parametrize("by", [1.8, "dead"])
    def test_with_a_known_dead_time(self, record, exact, by):
        plan = mf.Experiment(times=T, initial={"A": 1}, conditions={"u": mf.delayed(record, by)})
        np.testing.assert_allclose(
            mf.simulate(lag(), plan, values={"dead": 1.8} if by == "dead" else None)["A"], exact(T, 1, 1.8), atol=1e-6
        )

    def test_with_a_dead_time_that_is_fitted(self, record, exact):
        options = {"initial": {"A": 1}, "conditions": {"u": mf.delayed(record, "dead")}}
        assert_fits_as(lag(), exact, T, [2, 1.8], ["tau", "dead"], **options)


def test_a_delayed_record_that_begins_at_the_start_is_not_late():
    plan = mf.Experiment(times=[1], initial={"A": 2}, conditions={"u": mf.delayed({0: 2, 3: 1}, 0.5)})
    assert mf.simulate(lag(), plan)["A"][0] == pytest.approx(2)


def test_a_delay_in_a_state_is_refused_by_name():
    with pytest.raises(mf.DataError, match="'A' is a state, it cannot be delayed"):
        mf.delayed("A", 1)
    m = ode({"A": lambda m, t: -m.A[t - 10 if t >= 10 else 0]}, end=10)
    with pytest.raises(mf.ModelError, match="'A' at an earlier time"):
        mf.simulate(m, mf.Experiment(times=[20], initial={"A": 1}))


def calorimeter():
    m = ode({"A": lambda m, t: -m.k * m.A[t]}, k=0.3, capacity=2)
    m.T = pyo.Var(m.t)
    m.dT = DerivativeVar(m.T)
    m.q = pyo.Expression(m.t, rule=lambda m, t: -10 * m.dA[t] - m.capacity * m.dT[t])
    return m


def heat_flow(t, k, capacity):
    return 10 * k * np.exp(-k * t) - capacity * np.where(t <= 10, 1.5, 0)


def test_the_derivative_of_a_ramp():
    options = {"initial": {"A": 1}, "conditions": {"T": mf.ramp({0: 300, 10: 315})}}
    assert_fits_as(calorimeter(), heat_flow, T, [0.2, 3], ["k", "capacity"], "q", **options)


def test_the_derivative_of_a_column_that_is_a_ramp():
    table = {"t": [0, 5, 10, 15], "T (ramp)": [300, 307.5, 315, 315]}
    found = mf.simulate(calorimeter(), mf.Experiment(table, initial={"A": 1}, responses=["q"]))
    np.testing.assert_allclose(found["q"], heat_flow(found["t"], 0.3, 2), atol=1e-6)


@pytest.mark.parametrize("responses", [["q"], None])
def test_the_derivative_of_a_programme_that_is_an_equation(responses):
    m = calorimeter()
    m.programme = pyo.Constraint(m.t, rule=lambda m, t: m.T[t] == 300 + 1.5 * t)
    found = mf.simulate(m, mf.Experiment(times=[0, 1, 5], initial={"A": 1}, responses=responses))
    np.testing.assert_allclose(found["q"], heat_flow(found["t"], 0.3, 2), atol=1e-6)


def test_a_step_in_an_input_whose_derivative_is_used_gets_a_warning():
    plan = mf.Experiment(times=[5], initial={"A": 1}, responses=["q"], conditions={"T": {0: 300, 2: 310}})
    with pytest.warns(mf.MechfitWarning, match="derivative 'dT'"):
        mf.simulate(calorimeter(), plan)


def test_a_state_with_a_balance_is_still_no_condition():
    with pytest.raises(mf.ModelError, match="'A' is a differential state"):
        mf.simulate(lag(), mf.Experiment(times=[1], conditions={"A": 1}))
