"""Piecewise-linear tables give what NumPy's interpolation does."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.piecewise import PiecewiseLinearFunction
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.integrate import solve_ivp

import mechfit as mf

XS, YS = [0, 1, 2, 3, 5], [0, 2, 2.5, 1.5, 4]
TIMES = np.linspace(0.25, 3, 12)
POINTS = np.array([0, 0.3, 1, 1.7, 2.5, 4, 5])


def table(*arguments, **options):
    defaults = {"pw_pts": XS, "f_rule": YS, "pw_constr_type": "EQ", "unbounded_domain_var": True}
    return pyo.Piecewise(*arguments, **defaults | options)


def function():
    return PiecewiseLinearFunction(tabular_data=dict(zip(XS, YS, strict=True)))


def static(**options):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 5), initialize=0.5), pyo.Var()
    m.table = table(m.y, m.x, **options)
    return m


def draining(kind):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 3))
    m.k = pyo.Param(initialize=0.8, mutable=True)
    m.h, m.q = pyo.Var(m.t), pyo.Var(m.t)
    m.dh = DerivativeVar(m.h)
    if kind == "function":
        m.f = function()
        m.table = pyo.Constraint(m.t, rule=lambda m, t: m.q[t] == m.f(m.h[t]))
    elif kind == "blocks":
        m.b = pyo.Block(m.t, rule=lambda b, t: b.add_component("table", table(b.model().q[t], b.model().h[t])))
    else:
        m.table = table(m.t, m.q, m.h, pw_repn=kind)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dh[t] == -m.k * m.q[t])
    return m


def drained(k):
    return solve_ivp(lambda t, h: -k * np.interp(h, XS, YS), (0, 3), [4.5], t_eval=TIMES, rtol=1e-11, atol=1e-12).y[0]


@pytest.mark.parametrize("kind", ["SOS2", "CC", "DCC", "DLOG", "LOG", "MC", "INC"])
def test_every_representation_on_an_input(kind):
    result = mf.simulate(static(pw_repn=kind), mf.Experiment({"x": POINTS}))
    np.testing.assert_allclose(result["y"], np.interp(POINTS, XS, YS), atol=1e-12)
    assert set(result.columns) == {"experiment", "x", "y"}


@pytest.mark.parametrize("kind", ["SOS2", "INC", "function", "blocks"])
def test_a_table_of_a_state_is_simulated_and_fitted(kind):
    model = draining(kind)
    result = mf.simulate(model, mf.Experiment(times=TIMES, initial={"h": 4.5}))
    np.testing.assert_allclose(result["h"], drained(0.8), atol=1e-6)
    fit = mf.estimate(model, mf.Experiment({"t": TIMES, "h": drained(0.6)}, initial={"h": 4.5}), ["k"])
    assert fit.estimates["k"] == pytest.approx(0.6, rel=1e-6)


def test_a_table_of_an_algebraic_unknown():
    m = static(f_rule=[0, 2, 2.5, 3.5, 4])
    np.testing.assert_allclose(
        mf.simulate(m, mf.Experiment({"y": [1, 2.25, 3.75]}, responses=["x"]))["x"], [0.5, 1.5, 4]
    )


def test_a_table_for_each_member_and_time():
    m = pyo.ConcreteModel()
    m.t, m.i = ContinuousSet(bounds=(0, 1)), pyo.Set(initialize=[1, 2])
    m.x, m.y = pyo.Var(m.i, m.t), pyo.Var(m.i, m.t)
    m.dx = DerivativeVar(m.x, wrt=m.t)
    m.rise = pyo.Constraint(m.i, m.t, rule=lambda m, i, t: m.dx[i, t] == 1)
    m.table = table(m.i, m.t, m.y, m.x, f_rule=lambda m, i, t, x: i * x**2)
    result = mf.simulate(m, mf.Experiment(times=TIMES, initial={"x": 0}))
    np.testing.assert_allclose(result["y[2]"], np.interp(TIMES, XS, 2 * np.square(XS)))
    m.del_component("table")
    m.table = table(m.i, m.t, m.y, m.x, f_rule=lambda m, i, t, x: t + x**2)
    with pytest.raises(mf.ModelError, match="points of 'table' change"):
        mf.simulate(m, mf.Experiment(times=TIMES, initial={"x": 0}))


def test_a_table_with_a_jump():
    m = static(pw_pts=[0, 1, 1, 5], f_rule=[0, 1, 3, 1], pw_repn="INC")
    np.testing.assert_allclose(mf.simulate(m, mf.Experiment({"x": [0.5, 1, 3]}))["y"], [0.5, 3, 2])


def test_a_function_of_the_time():
    m = draining("function")
    m.del_component("table")
    m.table = pyo.Constraint(m.t, rule=lambda m, t: m.q[t] == m.f(t))
    result = mf.simulate(m, mf.Experiment(times=[1, 3], initial={"h": 0}))
    np.testing.assert_allclose(result["h"], -0.8 * np.array([1, 5.25]))


def test_beyond_the_table_its_last_line_goes_on_with_a_warning():
    with pytest.warns(mf.MechfitWarning, match="upper end of the table in table' is broken"):
        result = mf.simulate(draining("SOS2"), mf.Experiment(times=[0, 1], initial={"h": 6}))
    assert result["q"][0] == pytest.approx(5.25)

    m = pyo.ConcreteModel()
    m.x, m.f = pyo.Var(initialize=1), function()
    m.x.fix()
    m.y = pyo.Expression(expr=m.f(m.x))
    with pytest.warns(mf.MechfitWarning, match="lower end of the table in y"):
        assert mf.simulate(m, mf.Experiment({"x": [-1]}))["y"][0] == pytest.approx(-2)
    m.y.set_value(pyo.Expr_if(m.x >= 0, m.f(m.x), 7))
    assert mf.simulate(m, mf.Experiment({"x": [-1, 1]}))["y"].tolist() == pytest.approx([7, 2])


def test_an_optimum_stays_within_the_table():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=4), pyo.Var()
    m.x.fix()
    m.table = table(m.y, m.x)
    best = mf.optimize(m, mf.Experiment(conditions={"x": 4}), {"x": (3.5, 9)}, maximize="y")
    assert best.value == pytest.approx(4, rel=1e-5)


def test_what_is_not_understood_is_refused_by_name():
    with pytest.raises(mf.ModelError, match="'table' is a Piecewise that only bounds"):
        mf.simulate(static(pw_constr_type="UB"), mf.Experiment({"x": POINTS}))
    m = static()
    m.p = pyo.Param(initialize=1.5, mutable=True)
    m.f = function()
    m.z = pyo.Expression(expr=m.f(m.p) + m.f(m.x))
    with pytest.raises(mf.ModelError, match=r"'f' .* not called with a Var"):
        mf.simulate(m, mf.Experiment({"x": POINTS}))
    m = static()
    m.f = PiecewiseLinearFunction(points=[(0, 0), (0, 1), (1, 0), (1, 1)], function=lambda a, b: a * b)
    with pytest.raises(mf.ModelError, match=r"'f' .* several arguments"):
        mf.simulate(m, mf.Experiment({"x": POINTS}))
