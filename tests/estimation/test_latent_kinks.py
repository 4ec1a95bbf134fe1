"""Latent variables whose modes lie on kinks, against SciPy's searches without derivatives. The data are synthetic."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize

import mechfit as mf
from tests.cases import explicit
from tests.simulation.events.references import driven

TIMES = np.array([0.25, 0.5, 0.75, 1, 1.5, 2, 3, 5, 8])
OPTIONS = {"method": "Nelder-Mead", "options": {"xatol": 1e-8, "fatol": 1e-12, "maxiter": 5000}}


def rise(k, lag):
    return 1 - np.exp(-k * (TIMES - lag).clip(0))


@pytest.mark.parametrize("is_dynamic", [False, True])
def test_a_random_lag_that_falls_on_a_sampling_time(is_dynamic):
    random = np.random.default_rng(0)
    lags, rates = 0.6 * np.exp(0.3 * random.normal(size=(12, 1))), 0.8 * np.exp(0.2 * random.normal(size=(12, 1)))
    y = rise(rates, lags) + 0.03 * random.normal(size=(12, 9))
    if is_dynamic:
        m = driven({"A": lambda m, t: m.k * (m.u[t] - m.A[t])}, {"u": 0}, k=1, lag=0.4)
        runs = [
            mf.Experiment({"t": TIMES, "A": row}, initial={"A": 0}, events=[mf.Event("lag", set={"u": 1})]) for row in y
        ]
    else:
        m = explicit(lambda m: 1 - pyo.exp(-m.k * pyo.Expr_if(m.x > m.lag, m.x - m.lag, 0)), k=1, lag=0.4)
        runs = [mf.Experiment({"x": TIMES, "y": row}) for row in y]
    fit = mf.estimate(m, runs, dict.fromkeys(["k", "lag"], mf.Parameter(log=True, random=True)))
    centre, spread = np.log(fit.estimates.to_numpy()), fit.spread.to_numpy()

    def cost(b, row):
        return np.sum(((rise(*np.exp(b)) - row) / fit.sigma) ** 2) + np.sum(((b - centre) / spread) ** 2)

    modes = np.exp(
        [minimize(cost, own, (row,), **OPTIONS).x for own, row in zip(np.log(fit.effects.to_numpy()), y, strict=True)]
    )
    np.testing.assert_allclose(fit.effects, modes, rtol=1e-4)
    assert np.abs(modes[:, 1, None] - TIMES).min() < 1e-5
    np.testing.assert_allclose(
        (centre - np.log([rates, lags]).mean(axis=(1, 2))) * fit.estimates / fit.std_errors, 0, atol=1
    )


def test_a_corner_with_an_uncertain_input():
    random, true = np.random.default_rng(0), np.linspace(1, 5, 25)
    x, y = random.normal(true, 0.1), random.normal(2 * np.abs(true - 3) + 1, 0.1) - 0.5 * (true == 3)

    def cost(p):
        """Each row's least distance from the two half lines."""
        a, b = p
        feet = [(x + side * a * (y - b + side * a * 3)) / (1 + a**2) for side in (-1, 1)]
        feet = np.array([feet[0].clip(max=3), feet[1].clip(min=3)])
        return np.sum(np.min((feet - x) ** 2 + (a * np.abs(feet - 3) + b - y) ** 2, axis=0)) / 0.01

    best = minimize(cost, [2, 1], **OPTIONS)
    run = mf.Experiment({"x": x, "y": y}, sigma={"x": 0.1, "y": 0.1})
    fit = mf.estimate(explicit(lambda m: m.a * abs(m.x - 3) + m.b, a=1, b=0), run, ["a", "b"])
    np.testing.assert_allclose((fit.estimates - best.x) / fit.std_errors, 0, atol=0.02)
    assert fit.reconciled["reconciled"][12] == pytest.approx(3, abs=1e-4)
