"""A step may be logged twice at one time, and a table of several runs is still refused."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import mechfit as mf


def integrator():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.k = pyo.Param(initialize=1, mutable=True)
    m.u = pyo.Param(m.t, default=0, mutable=True)
    m.y = pyo.Var(m.t)
    m.dy = DerivativeVar(m.y)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dy[t] == m.k * m.u[t])
    m.y[0].fix(0)
    return m


LOGS = [
    ([0, 0, 1, 2, 2, 3], [0, 5, 5, 5, 1, 1], False, [0, 0, 5, 10, 10, 11]),
    ([0, 0, 1, 1, 2, 2], [0, 5, 5, 2, 2, 0], False, [0, 0, 5, 5, 7, 7]),
    ([0, 1, 1, 1, 3], [1, 1, 4, 4, 4], False, [0, 1, 1, 1, 9]),
    ([0, 1, 1, 2, 2, 3], [0, 2, 0, 2, 0, 2], True, [0, 1, 1, 2, 2, 3]),
    ([0, 0, 2, 2, 4, 5], [9, 1, 3, 7, 5, 5], True, [0, 0, 4, 4, 16, 21]),
    ([0, 0, 2, 3], [9, 1, 3, 3], True, [0, 0, 4, 7]),
]


@pytest.mark.parametrize("is_series", [False, True])
@pytest.mark.parametrize(("times", "values", "is_ramp", "integral"), LOGS)
def test_the_later_row_holds(times, values, is_ramp, integral, is_series, tmp_path):
    table = {"t": times, "y": 2 * np.array(integral)}
    if is_series:
        series = pd.Series(values, times)
        run = mf.Experiment(table, conditions={"u": mf.ramp(series) if is_ramp else series})
    else:
        run = mf.Experiment(table | {"u (ramp)" if is_ramp else "u": values})
    np.testing.assert_allclose(mf.simulate(integrator(), run)["y"], integral, atol=1e-9)
    fit = mf.estimate(integrator(), run, ["k"])
    assert fit.estimates["k"] == pytest.approx(2)
    assert fit.curves["value"].iloc[-1] == pytest.approx(2 * integral[-1])
    mf.save(fit, tmp_path / "fit.json")
    assert mf.load(tmp_path / "fit.json", integrator()).predict(run)["y"].iloc[-1] == pytest.approx(2 * integral[-1])


def test_a_step_in_a_ramp_within_rounding_of_a_sample():
    ramp = mf.ramp(pd.Series([0, 0, 1, 2], [0, 0.1 * 3, 0.1 * 3, 1.3]))
    result = mf.simulate(integrator(), mf.Experiment(times=[0.3, 1.3], conditions={"u": ramp}))
    np.testing.assert_allclose(result["y"], [0, 1.5], atol=1e-9)


@pytest.mark.parametrize(
    ("times", "values"),
    [
        ([0, 1, 2, 0, 1, 2], [1, 1, 1, 2, 2, 2]),
        ([0, 0, 1, 1, 2, 2], [1, 2, 1, 2, 1, 2]),
        ([0, 0, 1, 1.5, 2, 2.5, 3], [1, 2, 1, 2, 1, 2, 1]),
        ([0, 0, 1, 1, 2, 2], [1, 2, 3, 5, 4, 8]),
        ([0, 0, 0, 1, 2, 3], [1, 2, 3, 3, 3, 3]),
    ],
)
def test_several_runs_are_refused(times, values):
    with pytest.raises(mf.DataError, match=r"two values at t = 0.*several runs"):
        mf.simulate(integrator(), mf.Experiment({"t": times, "u": values}))
    with pytest.raises(mf.DataError, match="two values at t = 0"):
        mf.Experiment(times=[1], conditions={"u": pd.Series(values, times)})
