"""On a linear model, every statistical verb has to give the covariance of generalised least squares.

The responses are y = a + b x and z = c + a x, in synthetic runs with the same rows. Each kind of fit brings the
covariance of its errors, and any priors and equations.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import linalg, optimize, stats

import mechfit as mf

X = np.linspace(0, 1, 12)
RUNS, ROWS = 10, len(X)
TRUTH = np.array([0.3, 0.7, 2.0])
LAGS = np.abs(np.subtract.outer(range(ROWS), range(ROWS)))
NAMES = ["a", "b", "c"]


def model(is_tied=False):
    m = pyo.ConcreteModel()
    m.a, m.b, m.c = (pyo.Var(initialize=0.5) for _ in range(3))
    m.x = pyo.Param(initialize=0, mutable=True)
    m.y, m.z = pyo.Expression(expr=m.a + m.b * m.x), pyo.Expression(expr=m.c + m.a * m.x)
    if is_tied:
        m.shares = pyo.Constraint(expr=m.a + m.b == 1)
    return m


def regressors(x):
    """All rows of y, and then all rows of z."""
    one, zero = np.ones(len(x)), np.zeros(len(x))
    return np.vstack([np.column_stack([one, x, zero]), np.column_stack([x, zero, one])])


def of_responses(noise):
    sigmas = np.array([noise["sigma[y]"], noise["sigma[z]"]])
    between = noise.get("correlation[y,z]", 0.0)
    return np.kron(np.outer(sigmas, sigmas) * [[1, between], [between, 1]], np.eye(ROWS))


def of_series(noise):
    return noise["sigma"] ** 2 * np.kron(np.eye(2), noise["phi"] ** LAGS)


def of_groups(noise):
    return 0.05**2 * np.eye(2 * ROWS) + noise["spread[c]"] ** 2 * np.outer(*[regressors(X)[:, 2]] * 2)


class Kind(NamedTuple):
    """`errors` gives the covariance of a run's errors from a fit's noise, and `noise` is the true one."""

    errors: object = lambda noise: noise.get("sigma", 0.05) ** 2 * np.eye(2 * ROWS)
    noise: dict = {}  # noqa: RUF012
    sigma: float | None = None
    name: str = "constant"
    parameters: dict = {}  # noqa: RUF012
    precision: tuple = (0, 0, 0)
    is_tied: bool = False


SERIES = {"errors": of_series, "noise": {"sigma": 0.05, "phi": 0.6}, "name": "ar1"}
TWO_SIGMAS = {"sigma[y]": 0.02, "sigma[z]": 0.1}
PRIOR = {"parameters": {"b": mf.Parameter(prior=(0.72, 0.01))}, "precision": (0, 1e4, 0)}
KINDS = {
    "known sigma": Kind(sigma=0.05),
    "unknown sigma": Kind(),
    "prior": Kind(sigma=0.05, **PRIOR),
    "equation": Kind(sigma=0.05, is_tied=True),
    "per_response": Kind(of_responses, TWO_SIGMAS, name="per_response"),
    "determinant": Kind(of_responses, {**TWO_SIGMAS, "correlation[y,z]": 0.8}, name="determinant"),
    "ar1": Kind(**SERIES),
    "ar1, prior and equation": Kind(**SERIES, **PRIOR, is_tied=True),
    "random effect": Kind(of_groups, {"spread[c]": 0.1}, 0.05, parameters={"c": mf.Parameter(random=True)}),
}
kinds = pytest.mark.parametrize("name", KINDS)


def plan(name, **columns):
    return mf.Experiment({"x": X, **columns}, responses=["y", "z"], sigma=KINDS[name].sigma)


@cache
def fitted(name):
    kind, random = KINDS[name], np.random.default_rng(1)
    values = random.multivariate_normal(regressors(X) @ TRUTH, kind.errors(kind.noise), RUNS, method="cholesky")
    runs = [plan(name, y=row[:ROWS], z=row[ROWS:]) for row in values]
    return mf.estimate(model(kind.is_tied), runs, dict.fromkeys(NAMES) | kind.parameters, errors=kind.name)


def covariance(name, runs=RUNS, with_prior=True):
    """That of the estimates, after so many runs."""
    kind, rows = KINDS[name], regressors(X)
    information = runs * rows.T @ np.linalg.solve(kind.errors(fitted(name).noise), rows)
    free = linalg.null_space([[1, 1, 0]]) if kind.is_tied else np.eye(3)
    return free @ np.linalg.inv(free.T @ (information + with_prior * np.diag(kind.precision)) @ free) @ free.T


def errors(name, **options):
    return np.sqrt(np.diag(covariance(name, **options)))


def half_widths(intervals):
    return ((intervals["upper"] - intervals["lower"]) / 2).to_numpy()


def closeness(name):
    """The closed form takes a correlation as known. Estimating it adds a share of the order of 1/n to a variance."""
    return 0.01 if KINDS[name].name in ("ar1", "determinant") else 1e-4


@kinds
def test_the_fit_and_what_it_propagates(name):
    fit, rows = fitted(name), regressors(X)[:ROWS]
    np.testing.assert_allclose(fit.std_errors, errors(name), rtol=closeness(name))
    table = mf.propagate(fit, mf.Experiment({"x": X}, responses=["y"])).table
    np.testing.assert_allclose(
        table["std_error"] ** 2, np.diag(rows @ covariance(name) @ rows.T), 2 * closeness(name), 1e-15
    )
    if not len(fit.spread):
        np.testing.assert_allclose(half_widths(table)[0], half_widths(fit.intervals())[0], rtol=1e-6)


@kinds
def test_the_profiles(name):
    fit = fitted(name)
    found = half_widths(mf.profile(fit).intervals())
    np.testing.assert_allclose(found, half_widths(fit.intervals()), rtol=0.04)
    np.testing.assert_allclose(found[:2], 1.97 * errors(name)[:2], rtol=0.06)


@kinds
def test_the_bootstrap(name):
    fit = fitted(name)
    refits = mf.bootstrap(fit, 200, method="parametric")
    np.testing.assert_allclose(refits.samples.std(), errors(name), rtol=0.17)
    np.testing.assert_allclose((refits.samples.mean() - fit.estimates) / errors(name), 0, atol=0.25)


@kinds
@pytest.mark.filterwarnings("ignore:The (effective|chains)")
def test_the_posterior(name):
    fit = fitted(name)
    draws = mf.sample(fit, 500).samples
    np.testing.assert_allclose(draws.std()[:2], errors(name)[:2], rtol=0.17)
    np.testing.assert_allclose((draws.mean() - fit.estimates) / errors(name), 0, atol=0.3)


@kinds
def test_identifiability(name):
    fit = fitted(name)
    for experiments, expected in ((None, errors(name)), (plan(name), errors(name, runs=1, with_prior=False))):
        table = mf.identifiability(fit, experiments).table.loc[NAMES]
        np.testing.assert_allclose(table["relative_error"] * table["value"], expected, rtol=closeness(name))


@kinds
def test_a_design(name):
    design = mf.design_experiment(fitted(name), plan(name), {"x": (0, 1)}, starts=1)
    np.testing.assert_allclose(design.std_errors_before, errors(name), rtol=closeness(name))
    np.testing.assert_allclose(design.std_errors_plan, errors(name, runs=RUNS + 1), rtol=closeness(name))
    assert design.efficiency > 1
    assert design.value == pytest.approx(design.log_det, rel=1e-6)


@kinds
def test_validation(name):
    fit, kind, rows = fitted(name), KINDS[name], regressors(X)
    values = np.random.default_rng(2).multivariate_normal(rows @ TRUTH, kind.errors(kind.noise), method="cholesky")
    found = mf.validate(fit, plan(name, y=values[:ROWS], z=values[ROWS:]))
    misses, total = values - rows @ fit.estimates, kind.errors(fit.noise) + rows @ covariance(name) @ rows.T
    assert found.table["statistic"].item() == pytest.approx(misses @ np.linalg.solve(total, misses) / len(misses), 1e-3)


@pytest.mark.parametrize("criterion", ["D", "A", "E", "condition", "trace"])
def test_a_bare_model_keeps_its_equation(criterion):
    """With a + b = 1, y = b x + a has the slope 1 − x in a, so x = −1 is best."""
    one = mf.Experiment({"x": [0.3]}, responses=["y"], sigma=0.1)
    if criterion != "condition":
        design = mf.design_experiment(model(True), one, {"x": (-1, 2)}, parameters=["a", "b"], criterion=criterion)
        np.testing.assert_allclose(design.std_errors, 0.05, rtol=1e-5)
    table = mf.identifiability(model(True), one, ["a", "b"]).table
    np.testing.assert_allclose(table["relative_error"], 0.1 / 0.7 / 0.5)
    with pytest.raises(mf.DataError, match="no freedom"):
        mf.identifiability(fitted("equation"), one, ["a"])


@pytest.mark.parametrize("is_random", [False, True])
def test_correlated_errors_keep_the_samples_of_a_design_apart(is_random):
    """Independent errors would put all three samples of a decay at t = 1/k."""
    t, random = np.linspace(0.25, 6, 24), np.random.default_rng(0)
    noise = random.multivariate_normal(0 * t, 1e-4 * 0.7 ** (4 * np.abs(t - t[:, None])), 5, method="cholesky")
    curves = random.normal(1, 0.02 * is_random, (5, 1)) * np.exp(-0.5 * t) + noise
    runs = [mf.Experiment({"t": t, "A": curve}, initial={"A": 1}) for curve in curves]
    parameters = {"k1": 0.4} | ({"A": mf.Parameter(random=True)} if is_random else {})
    fit = mf.estimate(mf.reactors.batch(["A -> B"]), runs, parameters, errors="ar1")
    k, start = fit.estimates["k1"], fit.estimates.get("A", 1)

    def information(times):
        shape = np.exp(-k * times)
        total = fit.noise["sigma"] ** 2 * fit.noise["phi"] ** (4 * np.abs(times - times[:, None]))
        total += fit.spread.get("A", 0) ** 2 * np.outer(shape, shape)
        return start**2 * times * shape @ np.linalg.solve(total, times * shape)

    new = mf.Experiment(times=[1.5, 3, 4], responses=["A"], initial={"A": 1})
    design = mf.design_experiment(fit, new, {"t": (0.1, 8)}, parameters=["k1"], done=[], starts=2)
    ends = [
        optimize.minimize(lambda times: -np.log(information(times)), first, bounds=[(0.1, 8)] * 3)
        for first in ([1.5, 3, 4], [0.1, 1, 3])
    ]
    best = min(ends, key=lambda end: end.fun)
    np.testing.assert_allclose(design.experiments[0].times, best.x, rtol=2e-3)
    assert design.log_det == pytest.approx(-best.fun, abs=1e-4)
    with pytest.raises(mf.DataError, match="does not add"):
        mf.design_weights(fit, new)


@pytest.mark.parametrize("prior", [stats.lognorm(0.1, scale=0.5), stats.laplace(0.5, 0.1), stats.loguniform(0.1, 9)])
def test_the_bootstrap_centres_on_the_estimate_whatever_the_prior(prior):
    run = mf.Experiment(pd.DataFrame({"x": 1.0, "y": [1.3] * 4}), sigma=0.2)
    fit = mf.estimate(model(), run, {"b": mf.Parameter(0.6, prior=prior)}, values={"a": 0.5, "c": 0})
    draws = mf.bootstrap(fit, 300, method="parametric").samples["b"]
    assert draws.median() == pytest.approx(fit.estimates["b"], abs=0.2 * fit.std_errors["b"])
    assert draws.std() == pytest.approx(fit.std_errors["b"], rel=0.15)


def test_an_equation_that_holds_only_to_rounding():
    m, one = model(True), mf.Experiment({"x": [0.3]}, responses=["y"], sigma=0.1)
    values = {"a": 0.99, "b": 0.01 + 2e-16}
    design = mf.design_experiment(m, one, {"x": (-1, 2)}, parameters=values, starts=1)
    np.testing.assert_allclose(design.std_errors, 0.05, rtol=1e-5)
    assert mf.identifiability(m, one, values).determined == ["a"]


@pytest.mark.parametrize("name", ["ar1", "determinant"])
def test_the_filter_says_that_it_leaves_out_a_correlation(name):
    fit = fitted(name)
    with pytest.warns(mf.MechfitWarning, match="found them correlated"):
        mf.kalman_filter(fit, fit.experiments[0], {"a": mf.Belief(0.3, 1)})
