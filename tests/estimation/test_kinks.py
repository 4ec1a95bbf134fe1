"""A minimum on a kink is an answer, and a stall on one is not."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy import optimize, stats

import mechfit as mf

TIMES = np.array([0, 3, 7, 14, 30, 62, 90, 118.0])
PARENT = np.array([98.62, 81.43, 53.18, 34.89, 10.09, 1.5, 0.33, 0.08])
"""Data set B of the FOCUS guidance on degradation kinetics, 2006."""
X = np.linspace(0.5, 3, 12)
NOISE = np.random.default_rng(1).normal(0, 0.02, len(X))
TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "jac": "3-point"}


def algebraic(formula, **starts):
    m = pyo.ConcreteModel()
    for name, start in {"x": 0, **starts}.items():
        m.add_component(name, pyo.Param(initialize=start, mutable=True))
    m.y = pyo.Expression(expr=formula(m))
    return m


def has_note(fit):
    return any("kink" in note and "one-sided" in note for note in fit.notes)


def stick(t, m0, k1, k2, tb):
    return m0 * np.exp(-k1 * np.minimum(t, tb) - k2 * np.maximum(t - tb, 0))


def hockey_stick(tb=5):
    def formula(m):
        return m.M0 * pyo.exp(-pyo.Expr_if(m.x <= m.tb, m.k1 * m.x, m.k1 * m.tb + m.k2 * (m.x - m.tb)))

    return algebraic(formula, M0=100, k1=0.1, k2=0.01, tb=tb)


def fit_stick(model, parameters=("M0", "k1", "k2", "tb"), **options):
    with pytest.warns(mf.MechfitWarning, match="'tb': a far larger value fits"):  # one exponential is nearly as good
        return mf.estimate(model, mf.Experiment({"x": TIMES, "y": PARENT}), parameters, **options)


def stick_at(tb):
    return optimize.least_squares(lambda p: stick(TIMES, *p, tb) - PARENT, [100, 0.08, 0.07], **TIGHT)


@pytest.mark.parametrize(("start", "method"), [(5, "auto"), (7, "auto"), (6, "sequential")])
def test_a_break_point_at_a_sampling_time(start, method):
    fit = fit_stick(hockey_stick(start), method=method)
    reference = stick_at(7)
    np.testing.assert_allclose(fit.estimates, [*reference.x, 7], rtol=1e-6)
    m0, k1, k2 = reference.x
    covariances = []
    for is_after in (TIMES >= 7, TIMES > 7):
        jacobian = np.column_stack([reference.jac, (k2 - k1) * is_after * stick(TIMES, m0, k1, k2, 7)])
        covariances.append(np.linalg.inv(jacobian.T @ jacobian) * 2 * reference.cost / 4)
    np.testing.assert_allclose(fit.std_errors, np.sqrt(np.diag(max(covariances, key=np.linalg.det))), rtol=1e-4)
    assert has_note(fit)
    assert "'tb'" in fit.notes[-1]
    assert "'M0'" not in fit.notes[-1]


@pytest.mark.parametrize("method", ["auto", "simultaneous"])
@pytest.mark.parametrize("power", [1, 2, 3])
def test_a_kink_that_is_oblique_or_curved(power, method):
    model = algebraic(lambda m: m.a * m.x + m.b + abs(m.a**power - m.b) * m.x**2, a=2, b=0.5)
    y = 1.2 * X + 1.2**power - 0.1 * X**2 + NOISE
    fit = mf.estimate(model, mf.Experiment({"x": X, "y": y}), ["a", "b"], method=method)
    (a,) = optimize.least_squares(lambda p: p[0] * X + p[0] ** power - y, [1], **TIGHT).x
    np.testing.assert_allclose(fit.estimates, [a, a**power], rtol=1e-6)
    assert has_note(fit)
    assert np.isfinite(fit.std_errors).all()


def test_several_kinks_at_once():
    model = algebraic(
        lambda m: m.c + abs(m.a - 1) * m.x + abs(m.b + m.a) * m.x**2 + abs(m.d) * m.x**3, a=2, b=1, c=1, d=1
    )
    y = 5 - X + NOISE
    fit = mf.estimate(model, mf.Experiment({"x": X, "y": y}), ["a", "b", "c", "d"])
    np.testing.assert_allclose(fit.estimates, [1, -1, y.mean(), 0], atol=1e-6)
    assert has_note(fit)
    assert np.isfinite(fit.std_errors).all()


@pytest.mark.parametrize("seed", [1, 5, 17, 35, 38])
def test_a_crest_among_kinks_is_not_a_minimum(seed):
    random, names = np.random.default_rng(seed), [f"p{j}" for j in range(6)]

    def formula(m):
        p = [m.component(name) for name in names]
        return sum(abs(p[j] - j % 2 * p[j - 1]) * pyo.sin((j + 1) * m.x) for j in range(6))

    model = algebraic(formula, **{name: random.normal() for name in names})
    y = random.normal(size=len(X))
    fit = mf.estimate(model, mf.Experiment({"x": X, "y": y}), names)
    assert fit.rss == pytest.approx(optimize.nnls(np.sin(np.outer(X, np.arange(1, 7))), y)[1] ** 2, rel=1e-7)


def test_a_kink_on_the_way_is_not_the_answer():
    model = algebraic(lambda m: m.c + m.a * m.x + abs(m.b) * pyo.exp(m.x), a=-3, b=0.3, c=9)
    for seed in range(6):
        y = 1 + 2 * X + np.random.default_rng(seed).normal(0, 0.1, len(X))
        fit = mf.estimate(model, mf.Experiment({"x": X, "y": y}), ["a", "b", "c"])
        columns = np.column_stack([X, np.exp(X), np.ones(len(X))])
        best = optimize.lsq_linear(columns, y, ([-np.inf, 0, -np.inf], np.inf), method="bvls")
        assert fit.rss == pytest.approx(2 * best.cost, rel=1e-7)
        assert has_note(fit) == (best.x[1] == 0)


def test_a_kink_with_a_bound_or_a_constraint():
    reference = optimize.least_squares(lambda p: stick(TIMES, 100, *p, 7) - PARENT, [0.08, 0.07], **TIGHT)
    parameters = {"M0": mf.Parameter(99, bounds=(0, 100)), **{name: mf.Parameter() for name in ("k1", "k2", "tb")}}
    fit = fit_stick(hockey_stick(), parameters)
    np.testing.assert_allclose(fit.estimates, [100, *reference.x, 7], rtol=1e-6)
    assert fit.active_bounds == ["M0"]

    model = algebraic(lambda m: abs(m.a) * m.x, a=1)
    model.b, model.c = pyo.Var(initialize=0.5), pyo.Var(initialize=0.5)
    model.y.expr += model.b + model.c * model.x**2
    model.circle = pyo.Constraint(expr=model.b**2 + model.c**2 <= 1)
    y = 0.5 - 2 * X + 1.5 * X**2 + NOISE
    fit = mf.estimate(model, mf.Experiment({"x": X, "y": y}), ["a", "b", "c"])
    (angle,) = optimize.least_squares(lambda p: np.cos(p[0]) + np.sin(p[0]) * X**2 - y, [2], **TIGHT).x
    np.testing.assert_allclose(fit.estimates, [0, np.cos(angle), np.sin(angle)], atol=1e-6)
    assert has_note(fit)


def test_a_kink_in_the_parameters_of_a_dynamic_model():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 3))
    m.k, m.b = (pyo.Param(initialize=value, mutable=True) for value in (1, 0.3))
    m.y = pyo.Var(m.t)
    m.dy = DerivativeVar(m.y)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dy[t] == abs(m.b - m.k) - m.k * m.y[t])
    y = 1.2 * np.exp(-0.7 * X) - 0.2 + NOISE
    fit = mf.estimate(m, mf.Experiment({"t": X, "y": y}, initial={"y": 1}), ["k", "b"])
    (k,) = optimize.least_squares(lambda p: np.exp(-p[0] * X) - y, [1], **TIGHT).x
    np.testing.assert_allclose(fit.estimates, [k, k], rtol=1e-5)
    assert has_note(fit)


def test_the_edge_of_a_jump_is_refused():
    model = algebraic(lambda m: m.a * m.x + pyo.Expr_if(m.a < 1, 0, 5), a=0.5)
    with pytest.raises(mf.SolveError, match="did not converge"):
        mf.estimate(model, mf.Experiment({"x": X, "y": 1.3 * X + NOISE}), ["a"])


def test_a_profile_through_the_kink():
    fit = fit_stick(hockey_stick())
    low, high = mf.profile(fit, ["M0"]).intervals().loc["M0", ["lower", "upper"]]
    for m0 in (low, high):
        held = optimize.least_squares(lambda p, m0=m0: stick(TIMES, m0, *p, 7) - PARENT, [0.08, 0.07], **TIGHT)
        rise = 2 * held.cost / fit.rss - 1
        assert 4 * rise == pytest.approx(stats.f.ppf(0.95, 1, 4), rel=1e-3)


def test_a_bootstrap_on_a_kink():
    model = algebraic(lambda m: m.c + abs(m.a) * m.x, a=1, c=1)
    fit = mf.estimate(model, mf.Experiment({"x": X, "y": 2 - 0.01 * X + NOISE}), ["a", "c"])
    assert has_note(fit)
    draws = mf.bootstrap(fit, 60, seed=1).samples
    assert len(draws.dropna()) == 60
    assert 0.2 < np.mean(np.abs(draws["a"]) < 1e-7) < 0.9
