"""`estimate(method=...)` against scipy and closed forms."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.integrate import solve_ivp

import mechfit as mf
from mechfit._util.computing import computing
from mechfit.estimation.estimate import refitted
from mechfit.estimation.solve import local_search, simultaneous
from tests.cases import batch, explicit, least_squares, ode, params, series, series_data, series_exact
from tests.estimation.test_estimation import NOISE, X, assert_agrees, series_residual

DATA = series_data()


@pytest.fixture(params=["simultaneous", "sequential"])
def method(request, monkeypatch):
    """Each method, with what it promises not to do made to fail."""

    def forbidden(*_, **__):
        pytest.fail(f"the {request.param} method took the other's route")

    if request.param == "simultaneous":
        monkeypatch.setattr(local_search, "levenberg_marquardt", forbidden)
    else:
        monkeypatch.setattr(simultaneous.SimultaneousSolver, "guess", forbidden)
    return request.param


def test_an_algebraic_model(method):
    y = 2 * X / (1.5 + X) + 0.01 * NOISE
    model = explicit(lambda m: m.a * m.x / (m.b + m.x), a=10, b=0.1)
    fit = mf.estimate(model, mf.Experiment({"x": X, "y": y}), ["a", "b"], method=method)
    assert_agrees(fit, lambda p: p[0] * X / (p[1] + X) - y, [2, 1])


@pytest.mark.parametrize("start", [(1, 0.5), (20, 20), (0.01, 0.001)])
def test_a_dynamic_model(method, start):
    fit = mf.estimate(series(*start), batch(), ["k1", "k2"], method=method)
    assert_agrees(fit, lambda p: series_residual(DATA, *p), [1, 0.1])
    assert fit.mesh.error <= 1e-6
    assert ("condensed" in set(fit.history.stage)) == (method == "sequential")


def test_a_bound_and_a_constraint(method):
    fit = mf.estimate(series(0.4), batch(), {"k1": mf.Parameter(bounds=(0, 0.5)), "k2": 1}, method=method)
    expected = least_squares(lambda p: series_residual(DATA, 0.5, *p), [0.1])[0]
    assert list(fit.estimates) == pytest.approx([0.5, *expected], rel=1e-5)
    model = series()
    model.total = pyo.Constraint(expr=model.k1 + model.k2 <= 0.8)
    fit = mf.estimate(model, batch(), ["k1", "k2"], method=method)
    (k1,) = least_squares(lambda p: series_residual(DATA, p[0], 0.8 - p[0]), [0.6])[0]
    assert list(fit.estimates) == pytest.approx([k1, 0.8 - k1], rel=1e-5)


def test_a_start_that_blows_up(method):
    t = np.linspace(0.5, 6, 12)
    y = 1 / (1 - 0.1 * t) + 0.01 * NOISE
    run = mf.Experiment({"t": t, "y": y}, initial={"y": 1})
    fit = mf.estimate(ode({"y": lambda m, t: m.k * m.y[t] ** 2}, k=0.5), run, ["k"], method=method)
    assert_agrees(fit, lambda p: 1 / (1 - p[0] * t) - y, [0.1])


def test_an_oscillator(method):
    def states(p):
        def rates(_, y):
            return [p[0] * y[0] - y[0] * y[1], y[0] * y[1] - p[1] * y[1]]

        return solve_ivp(rates, (0, 10), [1, 0.5], "DOP853", t, rtol=1e-11, atol=1e-12).y

    t = np.linspace(0.5, 10, 20)
    y = states([1.5, 1]) + 0.02 * np.random.default_rng(0).normal(size=(2, 20))
    rates = {"u": lambda m, t: m.u[t] * (m.a - m.v[t]), "v": lambda m, t: m.v[t] * (m.u[t] - m.b)}
    run = mf.Experiment({"t": t, "u": y[0], "v": y[1]}, initial={"u": 1, "v": 0.5})
    fit = mf.estimate(ode(rates, a=1.2, b=1.3), run, ["a", "b"], method=method)
    assert_agrees(fit, lambda p: (states(p) - y).ravel(), [1.5, 1])


def test_a_pde(method):
    m = pyo.ConcreteModel()
    m.t, m.z = ContinuousSet(bounds=(0, 1)), ContinuousSet(bounds=(0, 1))
    params(m, D=1.0)
    m.c = pyo.Var(m.t, m.z)
    m.ct, m.czz = DerivativeVar(m.c, wrt=m.t), DerivativeVar(m.c, wrt=(m.z, m.z))
    m.pde = pyo.Constraint(m.t, m.z, rule=lambda m, t, z: m.ct[t, z] == m.D * m.czz[t, z])
    m.left = pyo.Constraint(m.t, rule=lambda m, t: m.c[t, 0] == 0)
    m.right = pyo.Constraint(m.t, rule=lambda m, t: m.c[t, 1] == 0)
    t = np.linspace(0.05, 0.6, 12)
    y = np.exp(-0.3 * np.pi**2 * t) + 0.01 * NOISE
    run = mf.Experiment(pd.DataFrame({"t": t, "z": 0.5, "c": y}), initial={"c": lambda z: np.sin(np.pi * z)})
    fit = mf.estimate(m, run, ["D"], method=method)
    assert_agrees(fit, lambda p: np.exp(-p[0] * np.pi**2 * t) - y, [0.3], rel=5e-4)


@pytest.mark.filterwarnings("ignore::mechfit.MechfitWarning")
@pytest.mark.parametrize("errors", ["log", "per_response", "power", "ar1", "determinant", "huber"])
def test_every_error_model(method, errors):
    t = np.linspace(0.1, 4, 40)
    data = series_data(noise=0.005, times=t)
    fit = mf.estimate(series(), batch(data), ["k1", "k2"], errors=errors, method=method)
    assert np.all(np.abs(fit.estimates - [0.7, 0.2]) < 4 * fit.std_errors)
    assert np.all(fit.std_errors < 0.01)
    if errors == "per_response":
        weights = 1 / fit.noise["sigma[A]"], 1 / fit.noise["sigma[B]"]
        expected = least_squares(lambda p: series_residual(data, *p, weights=weights), [1, 0.1])[0]
        assert list(fit.estimates) == pytest.approx(expected, rel=1e-5)


def test_several_starts(method):
    y = np.sin(3 * X) + 0.01 * NOISE
    model, run = explicit(lambda m: pyo.sin(m.w * m.x), w=0.6), mf.Experiment({"x": X, "y": y})
    fit = mf.estimate(model, run, {"w": mf.Parameter(bounds=(0.5, 6))}, starts=15, method=method)
    assert_agrees(fit, lambda p: np.sin(p[0] * X) - y, [3])


def test_the_method_is_saved_and_reaches_refits(method, tmp_path):
    mf.save(mf.estimate(series(), batch(), ["k1", "k2"], method=method), tmp_path / "fit.json")
    fit = mf.load(tmp_path / "fit.json", series())
    assert fit.question.method == method
    other = series_data(seed=3)
    with computing():
        refit = refitted(fit, {"other": batch(other)})
    assert refit.question.method == method
    assert_agrees(refit, lambda p: series_residual(other, *p), [1, 0.1])


def test_the_other_verbs_take_a_simultaneous_fit():
    fit = mf.estimate(series(), batch(), ["k1", "k2"], method="simultaneous")
    estimates, errors, _ = least_squares(lambda p: series_residual(DATA, *p), [1, 0.1])
    plan = mf.Experiment(times=[2.5], responses=["B"], initial={"A": 1, "B": 0})
    assert fit.predict(plan)["B"].iloc[-1] == pytest.approx(series_exact(2.5, *estimates)[1], rel=1e-5)
    assert list(mf.bootstrap(fit, 100).samples.std()) == pytest.approx(errors, rel=0.3)
    widths = np.diff(mf.profile(fit).intervals()[["lower", "upper"]].to_numpy(float)).ravel()
    assert widths == pytest.approx(2 * 2.12 * errors, rel=0.1)


def test_max_iter_limits_the_search(method):
    with pytest.raises(mf.SolveError):
        mf.estimate(series(20, 20), batch(), ["k1", "k2"], solver_options={"max_iter": 1}, method=method)


def test_an_unknown_method_is_refused():
    with pytest.raises(mf.DataError, match="simultaneous"):
        mf.estimate(series(), batch(), ["k1", "k2"], method="shooting")
