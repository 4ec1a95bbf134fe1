"""Models and closed forms that several test files share."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import mechfit as mf

REFERENCE = Path(__file__).resolve().parents[2] / "shared" / "reference"
EXAMPLES = Path(__file__).resolve().parents[1] / "examples"


def reference(name):
    """The path of a reference file. The test is skipped where there is none."""
    if not (REFERENCE / name).exists():
        pytest.skip(f"no reference file {name}")
    return REFERENCE / name


def params(m, **values):
    for name, value in values.items():
        m.add_component(name, pyo.Param(initialize=value, mutable=True))


def ode(rates, end=10, **values):
    """A model with a state for each of `rates`, which are functions of (m, t)."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, end))
    params(m, **values)
    for name in rates:
        m.add_component(name, pyo.Var(m.t))
        m.add_component(f"d{name}", DerivativeVar(m.component(name)))

    def balance(name):
        return lambda m, t: m.component(f"d{name}")[t] == rates[name](m, t)

    for name in rates:
        m.add_component(f"balance_{name}", pyo.Constraint(m.t, rule=balance(name)))
    return m


def explicit(formula, **values):
    """y = formula(m), of the input x."""
    m = pyo.ConcreteModel()
    params(m, x=0.0, **values)
    m.y = pyo.Expression(expr=formula(m))
    return m


def decay(k=1.0):
    return ode({"A": lambda m, t: -m.k * m.A[t]}, k=k)


def series(k1=1.0, k2=0.5):
    """A → B → C."""
    return ode({"A": lambda m, t: -m.k1 * m.A[t], "B": lambda m, t: m.k1 * m.A[t] - m.k2 * m.B[t]}, k1=k1, k2=k2)


def series_exact(t, k1, k2, a0=1.0):
    t = np.asarray(t, float)
    return a0 * np.exp(-k1 * t), a0 * k1 / (k2 - k1) * (np.exp(-k1 * t) - np.exp(-k2 * t))


def series_data(k1=0.7, k2=0.2, a0=1.0, noise=0.02, seed=0, times=range(1, 10)):
    """Synthetic measurements of A and B."""
    random, t = np.random.default_rng(seed), np.array(times, float)
    a, b = series_exact(t, k1, k2, a0)
    return pd.DataFrame(
        {"t": t, "A": a + noise * random.normal(size=len(t)), "B": b + noise * random.normal(size=len(t))}
    )


def batch(data=None, **options):
    return mf.Experiment(series_data() if data is None else data, **{"initial": {"A": 1, "B": 0}, **options})


def arrhenius_series():
    """The Modest guide's A → B → C, with its scaling of the activation energies."""

    def rate(m, k, energy, t):
        return k * pyo.exp(-1e6 * energy * (1 / m.T[t] - 1 / 300) / 8.314)

    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 10))
    params(m, k1=1, E1=0.01, k2=1, E2=0.01)
    m.T = pyo.Param(m.t, default=300, mutable=True)
    m.A, m.B = pyo.Var(m.t), pyo.Var(m.t)
    m.dA, m.dB = DerivativeVar(m.A), DerivativeVar(m.B)
    m.r1 = pyo.Expression(m.t, rule=lambda m, t: rate(m, m.k1, m.E1, t) * m.A[t])
    m.r2 = pyo.Expression(m.t, rule=lambda m, t: rate(m, m.k2, m.E2, t) * m.B[t])
    m.balance_A = pyo.Constraint(m.t, rule=lambda m, t: m.dA[t] == -m.r1[t])
    m.balance_B = pyo.Constraint(m.t, rule=lambda m, t: m.dB[t] == m.r1[t] - m.r2[t])
    return m


def least_squares(residual, start, **options):
    """scipy's estimates, standard errors and sum of squares, as an independent answer."""
    from scipy.optimize import least_squares

    found = least_squares(residual, start, jac="3-point", xtol=1e-14, ftol=1e-14, gtol=1e-14, **options)
    rss = 2 * found.cost
    covariance = np.linalg.inv(found.jac.T @ found.jac) * rss / (len(found.fun) - len(start))
    return found.x, np.sqrt(np.diag(covariance)), rss


DEMO = pd.read_csv(EXAMPLES / "two_batches.csv")
DEMO_ESTIMATES = [0.708191, 0.012714, 0.202878, 0.004572]
"""scipy's answer for the table in section 3 of the Modest guide."""


def demo_fit(runs=None, **options):
    runs = runs or mf.read_experiments(DEMO, by="run", initial={"A": 1, "B": 0})
    return mf.estimate(arrhenius_series(), runs, ["k1", "E1", "k2", "E2"], **options)
