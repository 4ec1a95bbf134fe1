"""Estimates and their statistics against scipy, closed forms and known truths."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import mechfit as mf
from tests.cases import batch, decay, explicit, least_squares, ode, params, series, series_data, series_exact

T = np.arange(1.0, 10)
X = np.linspace(1, 4, 12)
NOISE = np.random.default_rng(1).normal(size=12)


def assert_agrees(fit, residual, start, rel=2e-5, **options):
    estimates, errors, rss = least_squares(residual, start, **options)
    assert list(fit.estimates) == pytest.approx(estimates, rel=rel)
    assert list(fit.std_errors) == pytest.approx(errors, rel=10 * rel)
    assert fit.rss == pytest.approx(rss, rel=10 * rel)


def series_residual(data, k1, k2, a0=1.0, weights=(1, 1)):
    exact = series_exact(data.t, k1, k2, a0)
    residual = np.concatenate([w * (y - data[name]) for w, y, name in zip(weights, exact, "AB", strict=True)])
    return residual[~np.isnan(residual)]


def line():
    return explicit(lambda m: m.a + m.b * m.x, a=1, b=1)


def test_ragged_replicated_and_missing_measurements():
    data = series_data(times=[3, 1, 1, 0.4, 7, 9, 9, 2]).mask(lambda d: (d > 0.5) & (d < 0.6))
    assert data.isna().any().any()
    fit = mf.estimate(series(), batch(data), ["k1", "k2"])
    assert_agrees(fit, lambda p: series_residual(data, *p), [1, 0.1])
    assert fit.dof == data[["A", "B"]].count().sum() - 2
    half = stats.t.ppf(0.95, fit.dof) * fit.std_errors
    assert list(fit.intervals(0.9)["upper"]) == pytest.approx(list(fit.estimates + half))
    assert list(fit.residuals.residual) == pytest.approx(list(fit.residuals.measured - fit.residuals.predicted))
    assert fit.history.rss.iloc[-1] == pytest.approx(fit.rss)


def test_weights_are_relative():
    data = series_data()
    fit = mf.estimate(series(), batch(data, weights={"A": 4, "B": 400}), ["k1", "k2"])
    assert_agrees(fit, lambda p: series_residual(data, *p, weights=(2, 20)), [1, 0.1])


def test_a_known_sigma_is_not_rescaled():
    sigma, y = 0.1 * X, 2 + 3 * X + 0.05 * NOISE
    fit = mf.estimate(line(), mf.Experiment({"x": X, "y": y, "s": sigma}, sigma={"y": "s"}), ["a", "b"])
    design = np.column_stack([X**0, X]) / sigma[:, None]
    assert fit.covariance.to_numpy() == pytest.approx(np.linalg.inv(design.T @ design))
    assert fit.rss == pytest.approx(np.linalg.lstsq(design, y / sigma)[1][0])
    assert list(fit.intervals()["upper"]) == pytest.approx(list(fit.estimates + 1.959964 * fit.std_errors))


def test_a_sigma_that_the_residuals_contradict():
    with pytest.warns(mf.MechfitWarning, match="as large as sigma allows"):
        mf.estimate(series(), batch(sigma=1e-3), ["k1", "k2"])


def test_local_initial_values_that_are_also_measured():
    tables = [series_data(a0=a0, seed=k, times=range(9)).drop(columns="B") for k, a0 in enumerate((1, 2))]
    runs = [mf.Experiment(table) for table in tables]
    fit = mf.estimate(decay(), runs, {"k": 1, "A": mf.Parameter(local=True)})
    assert list(fit.estimates.index) == ["k", "A@run1", "A@run2"]
    assert fit.dof == 15
    assert_agrees(
        fit,
        lambda p: np.concatenate([a * np.exp(-p[0] * d.t) - d.A for a, d in zip(p[1:], tables, strict=True)]),
        [1, 1, 1],
    )
    assert fit.predict(runs[1]).A[0] == pytest.approx(fit.estimates["A@run2"])
    assert fit.predict(runs[1]).A_se[0] == pytest.approx(fit.std_errors["A@run2"])
    assert fit.predict(mf.Experiment(times=[0], initial={"A": 5})).A[0] == 5
    with pytest.raises(mf.DataError, match="not one of those"):
        fit.predict(mf.Experiment(times=[1]))


def test_a_measurement_at_the_start_counts_only_if_a_parameter_can_affect_it():
    data = series_data(times=range(9))
    assert mf.estimate(series(), batch(data), ["k1", "k2"]).dof == 14
    assert mf.estimate(series(), batch(data), ["k1", "k2", "A"]).dof == 14
    assert mf.estimate(series(), mf.Experiment(data), ["k1", "k2"]).dof == 14


def test_a_response_that_is_an_expression_with_a_parameter_of_its_own():
    m = series()
    params(m, e=1)
    m.signal = pyo.Expression(m.t, rule=lambda m, t: m.A[t] + m.e * m.B[t] ** 2)
    data = series_data()
    data = data.assign(signal=data.A + 3 * data.B**2).drop(columns="B")

    def residual(p):
        a, b = series_exact(data.t, *p[:2])
        return np.concatenate([a - data.A, a + p[2] * b**2 - data.signal])

    assert_agrees(mf.estimate(m, batch(data), ["k1", "k2", "e"]), residual, [1, 0.1, 1])


def test_log_scaling_changes_nothing_in_the_result():
    data = series_data()
    fit = mf.estimate(series(), batch(data), dict.fromkeys(["k1", "k2"], mf.Parameter(log=True, bounds=(0, 50))))
    assert_agrees(fit, lambda p: series_residual(data, *p), [1, 0.1])


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("sigma", [0.3, None])
def test_a_prior_gives_the_conjugate_posterior(log, sigma):
    y = 2 + 3 * X + 0.3 * NOISE
    fit = mf.estimate(
        line(), mf.Experiment({"x": X, "y": y}, sigma=sigma), {"a": mf.Parameter(prior=(1.5, 0.2), log=log), "b": 1}
    )
    design, noise = np.column_stack([X**0, X]), sigma or fit.sigma
    covariance = np.linalg.inv(design.T @ design / noise**2 + np.diag([25, 0]))
    assert list(fit.estimates) == pytest.approx(covariance @ (design.T @ y / noise**2 + [37.5, 0]))
    assert fit.covariance.to_numpy() == pytest.approx(covariance)
    assert fit.rss == pytest.approx(np.sum((design @ fit.estimates - y) ** 2) / (sigma or 1) ** 2)


def test_the_exact_hessian():
    data = series_data(noise=0.1)
    fit = mf.estimate(series(), batch(data), ["k1", "k2"], hessian="exact")
    steps = 1e-4 * np.eye(2)

    def half(p):
        return np.sum(series_residual(data, *p) ** 2) / 2

    p = fit.estimates.to_numpy()
    hessian = [
        [(half(p + a + b) - half(p + a - b) - half(p - a + b) + half(p - a - b)) / 4e-8 for a in steps] for b in steps
    ]
    assert fit.covariance.to_numpy() == pytest.approx(fit.rss / 16 * np.linalg.inv(hessian), rel=1e-4)


def test_a_parameter_on_a_bound():
    data = series_data()
    m = series()
    m.del_component(m.k2)
    m.k2 = pyo.Var(initialize=0.5, bounds=(0.25, 1))
    m.del_component(m.balance_B)
    m.balance_B = pyo.Constraint(m.t, rule=lambda m, t: m.dB[t] == m.k1 * m.A[t] - m.k2 * m.B[t])
    fit = mf.estimate(m, batch(data), ["k1", "k2"])
    (k1,), (error,), _ = least_squares(lambda p: series_residual(data, p[0], 0.25), [1])
    assert list(fit.estimates) == pytest.approx([k1, 0.25], rel=1e-5)
    assert list(fit.std_errors) == pytest.approx([error, np.nan], rel=1e-4, nan_ok=True)
    assert (fit.active_bounds, fit.dof) == (["k2"], 17)
    assert "on a bound" in fit.summary()


@pytest.mark.parametrize("start", [(0.1, 0.1), (3, 3)])
@pytest.mark.parametrize("is_equality", [False, True])
def test_a_constraint_among_parameters_holds(start, is_equality):
    m, y = pyo.ConcreteModel(), 2 + 3 * X + 0.3 * NOISE
    params(m, x=0)
    m.a, m.b = pyo.Var(), pyo.Var()
    m.y = pyo.Expression(expr=m.a + m.b * m.x)
    m.cap = pyo.Constraint(expr=m.a + m.b == 4 if is_equality else m.a + m.b <= 4)
    fit = mf.estimate(m, mf.Experiment({"x": X, "y": y}), dict(zip("ab", start, strict=True)))
    (b,), (error,), _ = least_squares(lambda p: 4 - p[0] + p[0] * X - y, [1])
    assert list(fit.estimates) == pytest.approx([4 - b, b])
    assert list(fit.std_errors) == pytest.approx([error, error])
    assert (fit.active_constraints, fit.dof) == (["cap"], 11)


@pytest.mark.parametrize(
    ("rate", "words"),
    [(lambda m: m.a * m.b, r"a \* b"), (lambda m: m.a + m.b, r"a \+ b"), (lambda m: m.a / m.b**2, r"a / b\^2")],
)
def test_where_only_a_combination_is_determined(rate, words):
    rates = {"A": lambda m, t: -rate(m) * m.A[t], "B": lambda m, t: rate(m) * m.A[t] - m.k2 * m.B[t]}
    data = series_data()
    with pytest.warns(mf.MechfitWarning, match=f"only {words}"):
        fit = mf.estimate(ode(rates, a=0.3, b=0.9, k2=1), batch(data), ["a", "b", "k2"])
    estimates, errors, _ = least_squares(lambda p: series_residual(data, *p), [1, 0.1])
    assert list(fit.std_errors) == pytest.approx([np.inf, np.inf, errors[1]], rel=1e-4)
    assert fit.dof == 16
    expected = series_exact(T, estimates[0], 0)[0] * T * errors[0]
    assert list(fit.predict().A_se) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize(
    ("slope", "words"),
    [
        (lambda m: m.a * m.b, "only a * b."),
        (lambda m: m.a + m.b, "only a + b."),
        (lambda m: m.a + 2.37 * m.b, "only a + 2.37 b."),
        (lambda m: m.a**2 + m.b**2, "b (near these values)."),
    ],
)
def test_equal_values_do_not_make_a_product_a_sum(slope, words, log):
    m = pyo.ConcreteModel()
    params(m, x=0, a=1, b=1)
    m.y = pyo.Expression(expr=slope(m) * m.x)
    with pytest.warns(mf.MechfitWarning) as caught:
        mf.estimate(
            m, mf.Experiment({"x": X, "y": 3 * X + 0.01 * np.cos(9 * X)}), dict.fromkeys("ab", mf.Parameter(log=log))
        )
    assert words in str(caught[0].message)


def test_a_parameter_that_has_no_effect():
    m = series()
    params(m, unused=3)
    with pytest.warns(mf.MechfitWarning, match="do not determine 'unused'"):
        fit = mf.estimate(m, batch(), ["k1", "k2", "unused"])
    assert (fit.estimates["unused"], fit.std_errors["unused"], fit.dof) == (3, np.inf, 16)


def test_a_ridge_is_a_fit_with_a_warning():
    y = 0.5 * X + 0.02 * X**2
    with pytest.warns(mf.MechfitWarning, match="only v / K"):
        fit = mf.estimate(
            explicit(lambda m: m.v * m.x / (m.K + m.x), v=1, K=1),
            mf.Experiment({"x": X, "y": y}),
            {"v": 1, "K": mf.Parameter(bounds=(0, None))},
        )
    assert fit.rss == pytest.approx(y @ y - (X @ y) ** 2 / (X @ X), rel=1e-5)
    assert fit.dof == 11


def test_gauss_newton_singular_at_a_symmetric_optimum():
    m = explicit(lambda m: pyo.exp(-m.a * m.x) + pyo.exp(-m.b * m.x), a=0.2, b=1)
    with pytest.warns(mf.MechfitWarning, match="exact"):
        fit = mf.estimate(m, mf.Experiment({"x": X, "y": 2 * np.exp(-0.2 * X**1.5)}), ["a", "b"])
    assert fit.estimates["a"] == pytest.approx(fit.estimates["b"])
    assert (fit.dof, fit.hessian) == (10, "exact")
    assert np.isfinite(fit.std_errors).all()


def test_an_estimate_of_exactly_zero():
    m = series()
    fit = mf.estimate(m, batch(series_data(k2=0, noise=0)), ["k1", "k2"])
    assert list(fit.estimates) == pytest.approx([0.7, 0], abs=1e-6)
    fit = mf.estimate(line(), mf.Experiment({"x": [-1, 0, 1], "y": [1, 3, 1]}), ["a", "b"])
    assert fit.estimates["b"] == pytest.approx(0, abs=1e-12)
    assert fit.std_errors["b"] == pytest.approx(np.sqrt(4 / 3))


@pytest.mark.parametrize("start", [(1e-6, 1e-6), (1e4, 1e4), (1e5, 1e-5), (1e-5, 1e5), (0, 0), (-1, -1), (300, 1)])
def test_a_start_far_from_the_truth(start):
    data = series_data()
    fit = mf.estimate(series(*start), batch(data), ["k1", "k2"])
    assert_agrees(fit, lambda p: series_residual(data, *p), [1, 0.1])


@pytest.mark.parametrize("horizon", [1e-7, 1e7])
@pytest.mark.parametrize("knows_the_scale", [False, True])
def test_extreme_horizons_with_concentrations_of_1e_9(horizon, knows_the_scale):
    data = series_data()
    scaled = data * [horizon / 9, 1e-9, 1e-9]
    start = 9 / horizon if knows_the_scale else 1
    fit = mf.estimate(series(start, start), batch(scaled, initial={"A": 1e-9, "B": 0}), ["k1", "k2"])
    estimates, errors, _ = least_squares(lambda p: series_residual(data, *p), [1, 0.1])
    assert list(fit.estimates * horizon / 9) == pytest.approx(estimates, rel=2e-5)
    assert list(fit.std_errors * horizon / 9) == pytest.approx(errors, rel=2e-4)


@pytest.mark.parametrize("log", [False, True])
def test_stiff_kinetics_over_nine_decades(log):
    rates = {
        "a": lambda m, t: -m.k1 * m.a[t] + m.k3 * m.b[t] * m.c[t],
        "b": lambda m, t: m.k1 * m.a[t] - m.k3 * m.b[t] * m.c[t] - m.k2 * m.b[t] ** 2,
        "c": lambda m, t: m.k2 * m.b[t] ** 2,
    }
    truth, times = np.array([0.04, 3e7, 1e4]), np.geomspace(1e-4, 1e5, 20)

    def peer(_, y):
        flows = truth * [y[0], y[1] ** 2, y[1] * y[2]]
        return [flows[2] - flows[0], flows[0] - flows[1] - flows[2], flows[1]]

    y = solve_ivp(peer, (0, 1e5), [1, 0, 0], "LSODA", times, rtol=1e-12, atol=1e-18).y
    data = mf.Experiment(
        {"t": times, **dict(zip("abc", y, strict=True))}, initial={"a": 1, "b": 0, "c": 0}, weights={"b": 1e8}
    )
    fit = mf.estimate(
        ode(rates, k1=0.4, k2=1e6, k3=1e3), data, dict.fromkeys(["k1", "k2", "k3"], mf.Parameter(log=log))
    )
    assert list(fit.estimates) == pytest.approx(truth, rel=1e-5)


@pytest.mark.parametrize("mu", [10, 20, 60])
def test_an_unstable_model_that_no_simulation_survives(mu):
    """Bock's problem: x = sin(πt) at p = π, and any other p grows as exp(μt)."""
    rates = {"x": lambda m, t: m.v[t], "v": lambda m, t: mu**2 * m.x[t] - (mu**2 + m.p**2) * pyo.sin(m.p * t)}
    times = np.linspace(0.1, 1, 10)
    data = mf.Experiment({"t": times, "x": np.sin(np.pi * times) + 0.01 * NOISE[:10]}, initial={"x": 0, "v": np.pi})
    fit = mf.estimate(ode(rates, p=1), data, ["p"])
    assert fit.estimates["p"] == pytest.approx(np.pi, rel=1e-4)
    assert fit.rss <= np.sum((0.01 * NOISE[:10]) ** 2)
    assert fit.mesh.error <= 1e-6


def test_a_start_at_which_the_model_explodes():
    times = np.linspace(0.5, 4, 8)
    data = mf.Experiment({"t": times, "A": 1 / (1 - 0.2 * times)}, initial={"A": 1})
    fit = mf.estimate(ode({"A": lambda m, t: m.k * m.A[t] ** 2}, k=3), data, ["k"])
    assert fit.estimates["k"] == pytest.approx(0.2, rel=1e-6)


def test_an_oscillator_from_a_start_with_the_wrong_period():
    rates = {"x": lambda m, t: m.x[t] * (m.a - m.b * m.y[t]), "y": lambda m, t: m.y[t] * (m.c * m.x[t] - m.d)}
    times = np.linspace(0.5, 20, 40)
    x, y = solve_ivp(
        lambda _, s: [s[0] * (1.5 - s[1]), s[1] * (s[0] - 3)], (0, 20), [2, 1], t_eval=times, rtol=1e-11, atol=1e-12
    ).y
    data = mf.Experiment({"t": times, "x": x, "y": y}, initial={"x": 2, "y": 1})
    fit = mf.estimate(ode(rates, a=0.5, b=0.5, c=0.5, d=0.5), data, ["a", "b", "c", "d"])
    assert list(fit.estimates) == pytest.approx([1.5, 1, 1, 3], rel=1e-5)


def test_a_rule_that_uses_the_time_and_a_reaction_order():
    m = ode({"A": lambda m, t: -m.k * t * m.A[t] ** m.n}, k=1, n=1)
    y = (1 + 0.5 * 0.3 * X**2 / 2) ** -2 + 0.01 * NOISE
    fit = mf.estimate(m, mf.Experiment({"t": X, "A": y}, initial={"A": 1}), ["k", "n"])
    assert_agrees(fit, lambda p: (1 + (p[1] - 1) * p[0] * X**2 / 2) ** (1 / (1 - p[1])) - y, [0.3, 1.5])


@pytest.mark.parametrize("seed", range(4))
def test_monod_growth_until_the_substrate_is_gone(seed):
    def growth(m, t):
        return m.mu * m.S[t] / (m.K + m.S[t]) * m.X[t]

    times = np.arange(1.0, 17)

    def peer(p):
        def rates(_, y):
            return np.array([1, -2]) * p[0] * max(y[1], 0) / (p[1] + max(y[1], 0)) * y[0]

        return solve_ivp(rates, (0, 16), [0.1, 20], "LSODA", times, rtol=1e-11, atol=1e-13).y

    y = peer([0.5, 0.1]) + 0.05 * np.random.default_rng(seed).normal(size=(2, 16))
    data = mf.Experiment({"t": times, "X": y[0], "S": y[1]}, initial={"X": 0.1, "S": 20})
    fit = mf.estimate(
        ode({"X": growth, "S": lambda m, t: -2 * growth(m, t)}, mu=0.4, K=0.5),
        data,
        {"mu": None, "K": mf.Parameter(bounds=(1e-4, 10))},
    )
    assert fit.rss == pytest.approx(
        least_squares(lambda p: (peer(p) - y).ravel(), [0.5, 0.1], bounds=([0, 1e-4], 10), diff_step=1e-4)[2], rel=1e-3
    )


@pytest.mark.parametrize("order", [0.3, 0.5])
def test_an_order_below_one_with_the_reactant_running_out(order):
    def exact(p):
        return np.maximum(1 - (1 - p[1]) * p[0] * T, 0) ** (1 / (1 - p[1]))

    y = exact([0.3, order]) + 0.005 * NOISE[:9]
    fit = mf.estimate(
        ode({"A": lambda m, t: -m.k * m.A[t] ** m.n}, k=0.5, n=1),
        mf.Experiment({"t": T, "A": y}, initial={"A": 1}),
        ["k", "n"],
    )
    estimates, errors, _ = least_squares(lambda p: exact(p) - y, [0.3, order])
    assert list((fit.estimates - estimates) / errors) == pytest.approx([0, 0], abs=0.1)
    assert list(fit.std_errors) == pytest.approx(errors, rel=0.02)


def test_log_errors_over_ten_decades():
    times = np.array([1, 2, 20, 40])
    fit = mf.estimate(
        decay(0.5),
        mf.Experiment({"t": times, "A": 1e9 * np.exp(-0.6 * times)}, initial={"A": 1e9}),
        ["k"],
        errors="log",
    )
    assert fit.estimates["k"] == pytest.approx(0.6)


def test_an_implicit_algebraic_model():
    m = pyo.ConcreteModel()
    params(m, x=1, k=50)
    m.c = pyo.Var(bounds=(0, 1))
    m.balance = pyo.Constraint(expr=1 - m.c == m.k * m.x * m.c**2)
    c = 2 / (1 + np.sqrt(1 + 2 * X)) + 0.01 * NOISE
    assert_agrees(
        mf.estimate(m, mf.Experiment({"x": X, "c": c}), ["k"]), lambda p: 2 / (1 + np.sqrt(1 + 4 * p[0] * X)) - c, [1]
    )


def test_a_dae_with_an_equilibrium():
    m = ode({"total": lambda m, t: 0}, k=1, K=1)
    m.free = pyo.Var(m.t, bounds=(0, None))
    m.del_component(m.balance_total)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dtotal[t] == -m.k * m.free[t])
    m.dimers = pyo.Constraint(m.t, rule=lambda m, t: m.total[t] == m.free[t] + m.K * m.free[t] ** 2)

    def free(p):
        start = 2 / (1 + np.sqrt(1 + 4 * p[1]))
        return solve_ivp(
            lambda _, f: -p[0] * f / (1 + 2 * p[1] * f), (0, 4), [start], t_eval=X, rtol=1e-12, atol=1e-14
        ).y[0]

    y = free([0.8, 3]) + 0.003 * NOISE
    assert_agrees(
        mf.estimate(m, mf.Experiment({"t": X, "free": y}, initial={"total": 1}), ["k", "K"]),
        lambda p: free(p) - y,
        [1, 1],
    )


def test_predictions_and_their_standard_errors():
    y, new = 2 + 3 * X + 0.3 * NOISE, np.array([0, 10.0])
    fit = mf.estimate(line(), mf.Experiment({"x": X, "y": y}), ["a", "b"])
    table = fit.predict(mf.Experiment({"x": new}))
    assert list(table.y) == pytest.approx(np.polyval(np.polyfit(X, y, 1), new))
    assert list(table.y_se) == pytest.approx(fit.sigma * np.sqrt(1 / 12 + (new - X.mean()) ** 2 / (12 * X.var())))
    assert list(mf.simulate(fit, mf.Experiment({"x": new}), values={"b": 0}).y) == [fit.estimates["a"]] * 2


def test_to_pyomo_holds_the_solution():
    parameters = {"k1": mf.Parameter(log=True), "k2": 1, "A": mf.Parameter(local=True)}
    fit = mf.estimate(series(), [batch(), batch(series_data(seed=3))], parameters)
    model = fit.to_pyomo()
    constraints = list(model.component_data_objects(pyo.Constraint))
    assert max(abs(pyo.value(c.body) - pyo.value(c.upper)) for c in constraints) < 1e-10
    assert len(list(model.component_data_objects(pyo.Var))) - len(constraints) == 4
    assert pyo.value(model.objective) == pytest.approx(fit.rss)
    assert model.k1.value == fit.estimates["k1"]
    expected = series_exact(9, *fit.estimates[["k1", "k2", "A@run2"]])[1]
    assert model.experiment["run2"].B[9].value == pytest.approx(expected, rel=1e-5)


def test_nothing_is_changed_or_printed_and_the_fit_keeps_its_own_model(capfd):
    m, data = series(), series_data()
    before = data.copy()
    m.pprint()
    printed = capfd.readouterr().out
    fit = mf.estimate(m, batch(data), ["k1"])
    m.pprint()
    assert capfd.readouterr() == (printed, "")
    pd.testing.assert_frame_equal(data, before)
    m.k2 = 100
    assert list(fit.predict().B) == pytest.approx(series_exact(T, fit.estimates["k1"], 0.5)[1], rel=1e-5)
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.rss = 0


def test_ipopt_prints_when_asked(capfd):
    mf.estimate(series(), batch(), ["k1", "k2"], solver_options={"print_level": 5})
    assert "Optimal Solution Found" in capfd.readouterr().out


def test_a_solve_that_runs_out_of_iterations_fails():
    with pytest.raises(mf.SolveError, match="did not converge"):
        mf.estimate(series(20, 20), batch(), ["k1", "k2"], solver_options={"max_iter": 1})


def test_an_experiment_pickles():
    assert pickle.loads(pickle.dumps(batch(sigma={"A": 1}))).same_as(batch(sigma={"A": 1}))


def test_the_summary_notes_what_is_assumed_at_the_start():
    times = np.arange(10.0)
    table = {"t": times, "A": 2 * np.exp(-0.3 * times) + 0.01 * NOISE[:10]}
    assert "taken as the exact initial value" in mf.estimate(decay(), mf.Experiment(table), ["k"]).summary()
    assert not mf.estimate(decay(), mf.Experiment(table), ["k", "A"]).notes
    assert not mf.estimate(decay(), mf.Experiment(table, initial={"A": 2}), ["k"]).notes
    table["A"][0] = 3
    (note,) = mf.estimate(decay(), mf.Experiment(table, initial={"A": 2}), ["k"]).notes
    assert "'A' starts at 2" in note and "measured as 3" in note


def test_the_summary_gives_each_response_its_own_r_squared():
    m = pyo.ConcreteModel()
    m.a = pyo.Param(initialize=1.0, mutable=True)
    m.x = pyo.Param(initialize=1.0, mutable=True)
    m.y, m.z = pyo.Expression(expr=m.a * m.x), pyo.Expression(expr=100 + 0 * m.x)
    z = 100 + 0.1 * (NOISE - NOISE.mean())
    fit = mf.estimate(m, mf.Experiment({"x": X, "y": 2 * X, "z": z}), ["a"])
    assert fit.r_squared > 0.999
    assert "(z 0.00%, y 100.00%)" in fit.summary().replace("-0.00", "0.00")


def test_a_feed_that_is_first_given_late_gets_a_warning():
    m = ode({"A": lambda m, t: m.feed}, feed=0.0)
    run = mf.Experiment({"t": [1, 2, 3], "feed": [None, 5, None]}, responses=["A"], initial={"A": 0})
    with pytest.warns(mf.MechfitWarning, match="first given at t = 2"):
        assert list(mf.simulate(m, run).A) == pytest.approx([5, 10, 15])


def test_a_relaxation_oscillator_is_not_taken_for_unstable():
    """Its sudden transitions magnify a disturbance a billion times, but only between the samples."""
    times = np.linspace(7, 400, 20)

    def rates(_, y):
        return [y[1], 6000 * (1 - y[0] ** 2) * y[1] - 60 * y[0]]

    exact = solve_ivp(rates, (0, 400), [2, 0], "LSODA", times, rtol=1e-10, atol=1e-12).y[0]
    model = ode({"x": lambda m, t: m.v[t], "v": lambda m, t: 6000 * (1 - m.x[t] ** 2) * m.v[t] - m.w * m.x[t]}, w=60.1)
    fit = mf.estimate(model, mf.Experiment({"t": times, "x": exact}, initial={"x": 2, "v": 0}), ["w"])
    assert fit.estimates["w"] == pytest.approx(60, rel=1e-6)
    assert "ipopt" not in set(fit.history["stage"][:2])
