"""No verb steps over a narrow pulse in a rule."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy import optimize, special

import mechfit as mf

END, CENTRE, WIDTH = 21600.0, 7000.0, 3.0
TIMES = np.arange(3600, END + 1, 3600)
ROOT_PI = np.sqrt(np.pi)


def tank(rate, **values):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, END))
    for name, value in {"c": CENTRE, "w": WIDTH, "k": 0, "dose": 1, **values}.items():
        m.add_component(name, pyo.Param(initialize=value, mutable=True))
    m.A = pyo.Var(m.t)
    m.dA = DerivativeVar(m.A)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dA[t] == m.dose * rate(m, t) - m.k * m.A[t])
    m.A[0].fix(1)
    return m


def gaussian(m, t):
    return pyo.exp(-(((t - m.c) / m.w) ** 2)) / (m.w * ROOT_PI)


def logistic(x):
    return 1 / (1 + pyo.exp(-x))


PULSES = {
    "Gaussian": (gaussian, 1),
    "product": (lambda m, t: pyo.exp(-(t - m.c) * (t - m.c) / m.w**2) / m.w, ROOT_PI),
    "beside a state": (lambda m, t: pyo.exp(-1e-9 * m.A[t] - ((t - m.c) / m.w) ** 2) / m.w, ROOT_PI),
    "tanh": (lambda m, t: (pyo.tanh((t - m.c) / m.w) - pyo.tanh((t - m.c) / m.w - 5)) / m.w, 10),
    "logistic": (lambda m, t: (logistic((t - m.c) / m.w) - logistic((t - m.c) / m.w - 5)) / m.w, 5),
    "sech": (lambda m, t: 1 / pyo.cosh((t - m.c) / m.w) ** 2 / m.w, 2),
    "window": (lambda m, t: (1 + pyo.tanh(50 * (1 - ((t - m.c) / m.w) ** 2))) / m.w, 4 * (1 - np.pi**2 / 240000)),
    "log-normal": (lambda m, t: pyo.exp(-((pyo.log((t + 1) / m.c) * m.c / m.w) ** 2)) / m.w, ROOT_PI),
    "decay": (lambda m, t: pyo.Expr_if(t > m.c, pyo.exp(-(t - m.c) / m.w) / m.w, 0), 1),
}


@pytest.mark.parametrize("width", [3, 0.01])
@pytest.mark.parametrize("name", PULSES)
def test_the_whole_pulse_arrives(name, width):
    rate, area = PULSES[name]
    result = mf.simulate(tank(rate, w=width), mf.Experiment(times=TIMES))
    np.testing.assert_allclose(result["A"], 1 + area * (TIMES > CENTRE), rtol=1e-5)


def test_a_pulse_at_the_start():
    result = mf.simulate(tank(lambda m, t: t * pyo.exp(-t / m.w) / m.w**2, w=0.1), mf.Experiment(times=TIMES))
    np.testing.assert_allclose(result["A"], 2, rtol=1e-5)


def test_a_lorentzian_that_divides_a_state():
    model = tank(lambda m, t: m.A[t] / (m.w * (1 + ((t - m.c) / m.w) ** 2)), w=1e-4)
    expected = np.exp(np.arctan((TIMES - CENTRE) / 1e-4) + np.arctan(CENTRE / 1e-4))
    np.testing.assert_allclose(mf.simulate(model, mf.Experiment(times=TIMES))["A"], expected, rtol=1e-5)


@pytest.mark.parametrize("period", [3600, 120])
@pytest.mark.parametrize("is_smooth", [True, False])
def test_a_periodic_train(period, is_smooth):
    def smooth(m, t):
        return pyo.exp(1e6 * (pyo.cos(2 * np.pi * (t - 50) / period) - 1)) / (period * special.i0e(1e6))

    def folded(m, t):
        return gaussian(m, t - period * pyo.floor(t / period))

    result = mf.simulate(tank(smooth if is_smooth else folded, c=50, w=0.1), mf.Experiment(times=TIMES))
    np.testing.assert_allclose(result["A"], 1 + TIMES / period, rtol=1e-5)


def test_an_oscillation_gets_no_stops(monkeypatch):
    from mechfit.simulation import narrow_pulses, time_stepping

    added = []

    def counted(discretized, theta, stops):
        added.append(len(narrow_pulses.with_pulse_stops(discretized, theta, stops)) - len(stops))
        return stops

    monkeypatch.setattr(time_stepping, "with_pulse_stops", counted)
    mf.simulate(tank(lambda m, t: pyo.exp(pyo.sin(t / 20) - t / END)), mf.Experiment(times=TIMES))
    assert added == [0]


def test_each_experiment_has_its_own_pulse():
    runs = [mf.Experiment(times=TIMES, conditions={"c": c, "w": w}) for c, w in ((5000, 1), (15000, 0.2))]
    result = mf.simulate(tank(gaussian), runs)
    np.testing.assert_allclose(result["A"], 1 + np.append(TIMES > 5000, TIMES > 15000), rtol=1e-5)


def injected(k, c):
    return np.exp(-k * TIMES) + (c < TIMES) * np.exp(-k * (TIMES - c))


def test_the_time_of_a_pulse_is_estimated():
    measured = injected(1e-4, 5500) + np.random.default_rng(0).normal(0, 0.01, len(TIMES))
    fit = mf.estimate(tank(gaussian, k=2e-4, c=6500), mf.Experiment({"t": TIMES, "A": measured}), ["k", "c"])
    reference = optimize.least_squares(lambda p: injected(*p) - measured, [1e-4, 5500], x_scale=[1e-4, 1e3], jac="cs")
    errors = np.sqrt(np.diag(np.linalg.inv(reference.jac.T @ reference.jac)) * 2 * reference.cost / fit.dof)
    np.testing.assert_allclose(fit.estimates, reference.x, rtol=1e-4)
    np.testing.assert_allclose(fit.std_errors, errors, rtol=1e-3)
    draws = mf.bootstrap(fit, 20, seed=0).samples
    assert 0.4 < draws["c"].std() / errors[1] < 2


def test_a_fit_cannot_gain_by_losing_the_pulse():
    measured = np.exp(-1e-4 * TIMES) + 0.2 * (injected(1e-4, 5500) - np.exp(-1e-4 * TIMES))
    parameters = {"c": mf.Parameter(6500, bounds=(4000, 7000))}
    with pytest.warns(mf.MechfitWarning, match="worse than a constant"):
        fit = mf.estimate(tank(gaussian, k=1e-4), mf.Experiment({"t": TIMES, "A": measured}), parameters)
    assert fit.rss == pytest.approx(np.sum((injected(1e-4, 4000) - measured) ** 2), rel=1e-4)


def test_the_filter_sees_the_pulse():
    run = mf.Experiment({"t": TIMES, "A": injected(1e-4, CENTRE)}, sigma=0.1)
    result = mf.kalman_filter(tank(gaussian, k=1e-4), run, {"A": mf.Belief(1, 1e-6)})
    np.testing.assert_allclose(result.filtered["A"], injected(1e-4, CENTRE), rtol=1e-4)


@pytest.mark.parametrize("width", [0.02, 1e-4])
@pytest.mark.parametrize("step", [logistic, lambda x: (1 + pyo.tanh(x)) / 2], ids=["logistic", "tanh"])
def test_a_sharp_step_is_fitted_with_its_standard_error(step, width):
    t = np.array([1, 2, 3, 4, 6, 8, 12, 20, 40, 80, 150.0])
    y = np.exp(-0.1 * np.maximum(t - 2.5, 0)) + np.random.default_rng(0).normal(0, 0.005, len(t))
    model = tank(lambda m, t: -step((t - m.c) / m.w) * m.A[t], dose=0.2, c=2.2, w=width)
    fit = mf.estimate(model, mf.Experiment({"t": t, "A": y}), ["dose", "c"], hessian="gauss_newton")
    reference = optimize.least_squares(lambda p: np.exp(-p[0] * np.maximum(t - p[1], 0)) - y, [0.1, 2.5])
    errors = np.sqrt(np.diag(np.linalg.inv(reference.jac.T @ reference.jac)) * 2 * reference.cost / fit.dof)
    np.testing.assert_allclose(fit.estimates, reference.x, rtol=1e-4)
    np.testing.assert_allclose(fit.std_errors, errors, rtol=1e-3)
