"""Fits of thousands of samples, most of which lie inside elements, and the control of the sensitivities' error."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy import stats
from scipy.optimize import curve_fit

import mechfit as mf
from tests.cases import ode


def stirred_tank():
    """dc/dt = k (u − c), with an implicit response z³ + z = c."""
    m = pyo.ConcreteModel()
    m.t, m.k = ContinuousSet(bounds=(0, 1)), pyo.Param(initialize=1.0, mutable=True)
    m.u, m.gain = pyo.Param(m.t, default=0.0, mutable=True), pyo.Param(initialize=1.0, mutable=True)
    m.c, m.z = pyo.Var(m.t), pyo.Var(m.t, initialize=0.5)
    m.dc = DerivativeVar(m.c)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dc[t] == m.k * (m.gain * m.u[t] - m.c[t]))
    m.sensor = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] ** 3 + m.z[t] == m.c[t])
    return m


def pulse_response(t, k, gain):
    """z, by Cardano's formula, for u = 1 until t = 4.0001."""
    c = gain * (np.exp(-k * np.maximum(t - 4.0001, 0)) - np.exp(-k * t))
    return np.cbrt(c / 2 + np.sqrt(c**2 / 4 + 1 / 27)) + np.cbrt(c / 2 - np.sqrt(c**2 / 4 + 1 / 27))


def long_run(count, k, seed=0):
    times = np.linspace(0, 10, count + 1)[1:]
    measured = pulse_response(times, k, 2.0) + 0.01 * np.random.default_rng(seed).normal(size=count)
    return (
        times,
        measured,
        mf.Experiment({"t": times, "z": measured}, initial={"c": 0}, conditions={"u": {0: 1, 4.0001: 0}}),
    )


@pytest.mark.parametrize("k", [0.7, 300.0])
def test_a_long_record_beside_a_short_one_gives_the_fit_of_the_closed_form(k):
    times, measured, runs = zip(*(long_run(count, k, count) for count in (6000, 7, 2500)), strict=True)
    fit = mf.estimate(stirred_tank(), list(runs), {"k": 1.3 * k, "gain": 1.5})
    times, measured = np.concatenate(times), np.concatenate(measured)
    expected, covariance = curve_fit(pulse_response, times, measured, [k, 2], xtol=1e-13, ftol=1e-13)
    assert fit.mesh.elements < 4000
    np.testing.assert_allclose(fit.residuals["predicted"], pulse_response(times, *fit.estimates), atol=1e-6)
    np.testing.assert_allclose(fit.estimates, expected, rtol=1e-5)
    np.testing.assert_allclose(fit.std_errors, np.sqrt(np.diag(covariance)), rtol=1e-4)


def test_the_other_verbs_and_ipopt_take_a_long_record():
    *_, run = long_run(2100, 0.7)
    fit = mf.estimate(stirred_tank(), run, ["k", "gain"])
    simultaneous = mf.estimate(stirred_tank(), run, ["k", "gain"], method="simultaneous")
    np.testing.assert_allclose(simultaneous.estimates, fit.estimates, rtol=1e-6)
    np.testing.assert_allclose(mf.bootstrap(fit, 100).samples.std(), fit.std_errors, rtol=0.25)
    assert pyo.value(fit.to_pyomo().objective) == pytest.approx(fit.rss, rel=1e-6)


@pytest.mark.parametrize("k", [3.0, 40.0])
def test_standard_errors_are_right_where_only_the_sensitivities_move(k):
    """The tank is at rest, so one element would do for the state. The effect of the gain rises as 1 − exp(−kt)."""
    times = np.array([0.3, 6.0])
    run = mf.Experiment({"t": times, "c": [1.0, 1.0]}, initial={"c": 1}, conditions={"u": 1}, sigma=0.1)
    fit = mf.estimate(stirred_tank(), run, {"gain": 1.0}, values={"k": k})
    assert fit.std_errors["gain"] == pytest.approx(0.1 / np.linalg.norm(1 - np.exp(-k * times)), rel=1e-4)


def test_a_given_mesh_that_misses_the_sensitivities_is_named():
    run = mf.Experiment({"t": [1.0], "c": [1.0]}, initial={"c": 1}, conditions={"u": 1}, sigma=0.1)
    with pytest.warns(mf.MechfitWarning, match="in the standard errors"):
        mf.estimate(stirred_tank(), run, {"gain": 1.0}, values={"k": 30}, mesh=1)


def test_a_pulse_as_brief_as_one_interval_is_not_lost():
    t, centre, width = np.linspace(0, 100, 25_001)[1:], 37.0413, 0.001
    height = 1 / (width * np.sqrt(2 * np.pi))
    model = ode({"A": lambda m, t: height * pyo.exp(-(((t - centre) / width) ** 2) / 2) - m.k * m.A[t]}, k=0.1)
    dosed = stats.norm.cdf(t, centre, width) * np.exp(-0.03 * (t - centre))
    run = mf.Experiment({"t": t, "A": np.exp(-0.03 * t) + dosed}, initial={"A": 1})
    assert mf.estimate(model, run, ["k"]).estimates["k"] == pytest.approx(0.03, rel=1e-5)
