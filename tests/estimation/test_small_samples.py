"""Intervals that allow for the noise being estimated, and for the curvature of the model. The data are synthetic."""

import numpy as np
import pyomo.environ as pyo
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

import mechfit as mf

X = np.linspace(0, 1, 12)


def lines():
    m = pyo.ConcreteModel()
    m.a, m.b, m.c, m.d, m.x = (pyo.Param(initialize=1, mutable=True) for _ in range(5))
    m.y, m.z = pyo.Expression(expr=m.a + m.b * m.x), pyo.Expression(expr=m.c + m.d * m.x)
    return m


def ordinary_intervals(x, y):
    return sm.OLS(y, sm.add_constant(x), missing="drop").fit().conf_int()


@pytest.mark.parametrize("errors", ["per_response", {"y": "constant"}, "determinant"])
def test_separate_lines_get_the_intervals_of_separate_regressions(errors, tmp_path):
    y, z = 1 + X + np.random.default_rng(0).multivariate_normal([0, 0], [[0.01, 0.02], [0.02, 0.09]], 12).T
    if errors != "determinant":
        z[1::2] = np.nan
    fit = mf.estimate(lines(), mf.Experiment({"x": X, "y": y, "z": z}), list("abcd"), errors=errors)
    expected = np.vstack([ordinary_intervals(X, y), ordinary_intervals(X, z)])
    np.testing.assert_allclose(fit.intervals(), expected, atol=1e-3 * np.ptp(expected, axis=1).min())
    np.testing.assert_allclose(mf.profile(fit).intervals(), expected, atol=1e-3 * np.ptp(expected, axis=1).min())
    band = mf.propagate(fit, mf.Experiment({"x": [0.0]}, responses=["y", "z"])).table[["lower", "upper"]]
    np.testing.assert_allclose(band, expected[::2], atol=1e-3 * np.ptp(expected, axis=1).min())
    mf.save(fit, tmp_path / "fit.json")
    assert mf.load(tmp_path / "fit.json").intervals(0.9).equals(fit.intervals(0.9))


def test_autocorrelated_errors_against_dense_restricted_likelihood():
    x, lags = np.linspace(0, 1, 30), np.abs(np.subtract.outer(range(30), range(30)))
    y = np.random.default_rng(3).multivariate_normal(1 + x, 0.01 * 0.6**lags, method="cholesky")
    fit, rows = mf.estimate(lines(), mf.Experiment({"x": x, "y": y}), ["a", "b"], errors="ar1"), sm.add_constant(x)

    def noise(eta):
        return np.exp(2 * eta[0]) * eta[1] ** lags

    def parts(eta):
        inverse = np.linalg.inv(noise(eta))
        variance = np.linalg.inv(rows.T @ inverse @ rows)
        return variance, variance @ rows.T @ inverse, inverse - inverse @ rows @ variance @ rows.T @ inverse

    def cost(eta):
        variance, _, projection = parts(eta)
        return y @ projection @ y + np.linalg.slogdet(noise(eta))[1] - np.linalg.slogdet(variance)[1]

    eta = optimize.minimize(cost, [-2, 0.5], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-12}).x
    variance, estimator, projection = parts(eta)
    slopes = np.array([(noise(eta + step) - noise(eta - step)) / 2e-6 for step in 1e-6 * np.eye(2)])
    pulls = slopes @ projection @ y
    covariance = np.linalg.inv(pulls @ projection @ pulls.T / 2 + np.diag([0, 3]))  # φ is uniform on (−1, 1) at worst
    for k, row in enumerate(estimator):
        changes = slopes @ row
        dof = 2 * variance[k, k] ** 2 / (changes @ row @ covariance @ (changes @ row))
        total = variance[k, k] + 2 * np.sum(covariance * (changes @ projection @ changes.T))
        expected = stats.t.ppf(0.975, dof) * np.sqrt(total + (row @ y - fit.estimates.iloc[k]) ** 2)
        assert np.ptp(fit.intervals().iloc[k]) / 2 == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("method", ["parametric", "residual"])
def test_bootstrap_intervals_are_those_of_student(method):
    x = X[::2]
    y = 1 + x + 0.1 * np.random.default_rng(0).normal(size=6)
    refits = mf.bootstrap(mf.estimate(lines(), mf.Experiment({"x": x, "y": y}), ["a", "b"]), 4000, method=method)
    expected = ordinary_intervals(x, y)
    np.testing.assert_allclose(np.ptp(refits.intervals(), axis=1), np.ptp(expected, axis=1), rtol=0.1)
    band = refits.bands(mf.Experiment({"x": [0.0]}, responses=["y"]))
    assert (band["y_upper"] - band["y_lower"]).item() == pytest.approx(np.ptp(expected[0]), rel=0.1)


def test_resampled_runs_give_the_interval_of_their_means_and_each_run_its_own_noise():
    y = np.random.default_rng(0).normal(1 + X, 0.1, (10, 12))
    runs = [mf.Experiment({"x": X, "y": row}) for row in y]
    fit = mf.estimate(lines(), runs, {"a": mf.Parameter(local=True), "b": None})
    widths = np.ptp(mf.bootstrap(fit, 3000, method="experiment").intervals().to_numpy(), axis=1)
    slopes = np.polyfit(X, y.T, 1)[0]
    assert widths[-1] == pytest.approx(2 * stats.t.ppf(0.975, 9) * stats.sem(slopes), rel=0.1)
    of_intercept = np.hypot(fit.sigma / np.sqrt(12), X.mean() * slopes.std() / np.sqrt(10))
    np.testing.assert_allclose(widths[:-1], 2 * 1.98 * of_intercept, rtol=0.1)


def oxygen_demand(**parameters):
    m = pyo.ConcreteModel()
    m.a, m.k, m.x = (pyo.Param(initialize=value, mutable=True) for value in (20, 0.5, 1))
    m.y = pyo.Expression(expr=m.a * (1 - pyo.exp(-m.k * m.x)))
    run = mf.Experiment({"x": [1, 2, 3, 4, 5, 7], "y": [8.3, 10.3, 19, 16, 15.6, 19.8]})  # Bates and Watts, A1.4
    return mf.estimate(m, run, {"a": None, "k": None} | parameters)


@pytest.mark.parametrize("log", [False, True])
def test_the_curvature_is_that_of_the_profile(log):
    fit = oxygen_demand(k=mf.Parameter(log=log))
    x, (a, k) = fit.inputs["x"].to_numpy(), fit.estimates

    def tau(delta):
        """The profile t function of k, for data without residuals."""
        shape, exact = 1 - np.exp(-(k + delta * fit.std_errors["k"]) * x), a * (1 - np.exp(-k * x))
        return np.linalg.norm(exact - shape * (shape @ exact) / (shape @ shape)) / fit.sigma

    assert fit._marginal_curvatures[1] == pytest.approx((tau(0.01) - tau(-0.01)) / 0.01**2, rel=0.02)


def test_the_summary_warns_of_curvature_and_only_then(tmp_path):
    mf.save(oxygen_demand(), tmp_path / "fit.json")
    for fit in (oxygen_demand(), mf.load(tmp_path / "fit.json")):
        assert "curvature" in fit.summary() and "Use profile" in " ".join(fit.summary().split())
    y = 1 + X + 3 * np.random.default_rng(0).normal(size=12)
    assert "profile" not in mf.estimate(lines(), mf.Experiment({"x": X, "y": y}), ["a", "b"]).summary()
    for noise in (1e-2, 0):
        run = mf.Experiment({"t": 5 * X[1:], "A": np.exp(-5 * X[1:]) + noise * np.sin(40 * X[1:])}, initial={"A": 1})
        assert "profile" not in mf.estimate(mf.reactors.batch(["A -> B"]), run, ["k1"]).summary()


def test_the_curvature_of_an_equation_counts():
    """The root of a line has the same profile whether it is a parameter of the formula, or tied to those."""
    m = lines()
    m.root = pyo.Constraint(expr=m.a + m.b * m.c == 0)
    m.w = pyo.Expression(expr=m.b * (m.x - m.d))
    y = X - 0.4 + 0.3 * np.random.default_rng(0).normal(size=12)
    tied = mf.estimate(m, mf.Experiment({"x": X, "y": y}), {"a": -0.5, "b": 1, "c": 0.5})
    direct = mf.estimate(m, mf.Experiment({"x": X, "w": y}), ["b", "d"], values={"a": 0, "c": 0})
    assert abs(direct._marginal_curvatures[1]) > 0.02
    assert tied._marginal_curvatures[2] == pytest.approx(direct._marginal_curvatures[1], rel=0.02)
