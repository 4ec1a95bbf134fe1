"""Events in tables of responses, and in their figures."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import mechfit as mf
from tests.cases import decay, ode, params
from tests.verbs.event_cases import CASES, fitted, refills


def marks(ax):
    return [line[0, 0] for each in ax.collections if each.get_label() == "_events" for line in each.get_segments()]


def rises(points):
    """The time and the height of each vertical rise in a drawn curve."""
    steps = np.diff(points, axis=0)
    is_jump = (steps[:, 0] < 5e-3) & (steps[:, 1] > 0.1)
    return np.column_stack([points[:-1][is_jump, 0], steps[is_jump, 1]])


def test_a_table_says_what_happened_and_when():
    model = decay(np.log(2))
    model.twice = pyo.Expression(model.t, rule=lambda m, t: 2 * m.A[t])
    events = [mf.Event(0.5, add={"A": 1}), mf.Event(falls={"A": 0.25}, set={"A": 1})]
    table = mf.simulate(model, mf.Experiment(times=[0, 4], initial={"A": 1}, events=events))
    dose, refill = table.attrs["events"]
    assert (dose["time"], dose["description"]) == (0.5, "add 1 to A")
    assert refill["description"] == "A falls through 0.25: set A to 1"
    assert refill["time"] == pytest.approx(2.5 + np.log2(1 + 0.5**0.5), rel=1e-6)
    assert refill["before"] == pytest.approx({"A": 0.25, "twice": 0.5})
    assert refill["after"] == pytest.approx({"A": 1, "twice": 2})
    ax = mf.plot(table).axes[0]
    assert marks(ax) == pytest.approx([0.5, refill["time"]])
    np.testing.assert_allclose(rises(ax.lines[0].get_xydata()), [[0.5, 1], [refill["time"], 0.75]])


@pytest.mark.parametrize(
    ("name", "description"),
    [
        ("lag", "at a: set u to 1.5"),
        ("delay", "u steps to 2, delayed by a"),
        ("sliding", "'balance[y]' begins to slide along its switch"),
    ],
)
def test_descriptions(name, description):
    assert fitted(name).predict().attrs["events"][0]["description"] == description


def test_a_fit_draws_its_jumps_where_a_level_sets_them():
    fit = fitted("level")
    ax, times = mf.plot(fit).axes[0], refills(*fit.estimates)
    assert marks(ax) == pytest.approx(times, rel=1e-5)
    np.testing.assert_allclose(rises(ax.collections[0].get_segments()[0]), [[t, 1.1] for t in times], atol=3e-3)


def test_infinity_has_its_own_place():
    fit = fitted("infinity")
    for figure in (mf.plot(fit), mf.plot(fit.predict())):
        ax = figure.axes[0]
        assert ax.get_xticklabels()[-1].get_text() == "∞"
        assert CASES["infinity"].times[-2] < ax.get_xticks()[-1] < ax.get_xlim()[1]
    alone = mf.simulate(fit, mf.Experiment(times=[np.inf], initial={"y": 0}))
    assert [label.get_text() for label in mf.plot(alone).axes[0].get_xticklabels()] == ["∞"]


def test_an_optimum_draws_its_dose():
    model = ode({"A": lambda m, t: -m.A[t], "B": lambda m, t: m.A[t] - 2 * m.B[t]}, when=0.5)
    plan = mf.Experiment(times=[2], initial={"A": 0, "B": 0}, events=[mf.Event("when", add={"A": 1})])
    best = mf.optimize(model, plan, {"when": (0.1, 1.9)}, maximize="B", starts=1)
    ax = next(ax for ax in mf.plot(best).axes if ax.get_ylabel() == "A")
    assert marks(ax) == pytest.approx([2 - np.log(2)], rel=1e-4)
    np.testing.assert_allclose(rises(ax.lines[0].get_xydata()), [[2 - np.log(2), 1]], atol=2e-3)


def test_a_field_with_a_dose_and_a_final_steady_state():
    m = pyo.ConcreteModel()
    m.t, m.z = ContinuousSet(bounds=(0, 3)), ContinuousSet(bounds=(0, 1))
    params(m, k=0.9)
    m.y = pyo.Var(m.t, m.z)
    m.yt, m.yz, m.yzz = (DerivativeVar(m.y, wrt=wrt) for wrt in (m.t, m.z, (m.z, m.z)))
    m.heat = pyo.Constraint(m.t, m.z, rule=lambda m, t, z: m.yt[t, z] == m.yzz[t, z] + m.k * (1 - m.y[t, z]))
    m.ends = pyo.Constraint(m.t, [0, 1], rule=lambda m, t, z: m.yz[t, z] == 0)

    def exact(t):
        return 1 - np.exp(-t) + (t > 1.2) * np.exp(1.2 - t)

    t = np.array([0.5, 1, 2, 3, np.inf])
    run = mf.Experiment({"t": t, "z": 0.5, "y": exact(t)}, initial={"y": 0}, events=[mf.Event(1.2, add={"y": 1})])
    fit = mf.estimate(m, run, ["k"])
    np.testing.assert_allclose(fit.curves["value"], exact(fit.curves["x"]), atol=1e-3)
    assert fit.curves.attrs["events"][0]["description"] == "add 1 to y"
    assert marks(mf.plot(fit).axes[0]) == [1.2]
    mf.plot(fit.predict())
