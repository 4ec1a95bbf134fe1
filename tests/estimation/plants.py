"""Steady plants for the tests of `reconcile`, and the closed form of the linear problem."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from scipy.linalg import null_space, pinv

BYPASS = np.array([[1, -1, -1, 0, 0, 0], [0, 1, 0, -1, 0, 0], [0, 0, 1, 0, -1, 0], [0, 0, 0, 1, 1, -1]], float)
"""A splitter, a heat exchanger, its bypass valve and a mixer, as in Narasimhan and Jordache (2000), chapter 1."""
BYPASS_FLOWS = np.array([100, 64, 36, 64, 36, 100], float)
BYPASS_READINGS = dict(F1=101.91, F2=64.45, F3=34.65, F4=64.20, F5=36.44, F6=98.88)  # noqa: C408


def names(count):
    return [f"F{k + 1}" for k in range(count)]


def network(matrix=BYPASS, **options):
    """The balances matrix · F = 0, in free Vars without first guesses."""
    m = pyo.ConcreteModel()
    flows = [pyo.Var(**options) for _ in matrix[0]]
    for name, flow in zip(names(len(flows)), flows, strict=True):
        m.add_component(name, flow)
    m.balance = pyo.Constraint(
        range(len(matrix)), rule=lambda m, i: sum(float(a) * f for a, f in zip(matrix[i], flows, strict=True) if a) == 0
    )
    return m


def projected(matrix, readings, sigma):
    """The reconciled readings, their errors, z and χ², with the NaN readings eliminated by Crowe's projection."""
    known = ~np.isnan(readings)
    a = null_space(matrix[:, ~known].T).T @ matrix[:, known] if not known.all() else matrix
    y, v = readings[known], np.diag(np.broadcast_to(sigma, len(readings))[known] ** 2.0)
    inverse = pinv(a @ v @ a.T, atol=1e-20, rtol=1e-13)
    adjustments, covariance = v @ a.T @ inverse @ a @ y, v @ a.T @ inverse @ a @ v
    with np.errstate(all="ignore"):
        z = adjustments / np.sqrt(np.diag(covariance))
    return y - adjustments, np.sqrt(np.diag(v - covariance).clip(0)), z, y @ a.T @ inverse @ a @ y


def bypass_rows(count, seed=0):
    """Synthetic readings of the bypass with a standard deviation of 1."""
    return pd.DataFrame(BYPASS_FLOWS + np.random.default_rng(seed).normal(size=(count, 6)), columns=names(6))


STREAMS, SPECIES = ("feed", "top", "bottom"), "ABC"
COLUMN_TRUTH = pd.Series(
    [100, 40, 60, 0.38, 0.3, 0.32, 0.8, 0.15, 0.05, 0.1, 0.4, 0.5],
    [f"F[{s}]" for s in STREAMS] + [f"x[{s},{c}]" for s in STREAMS for c in SPECIES],
)
COLUMN_SIGMA = pd.Series([2, 1, 1.5] + [0.01] * 9, COLUMN_TRUTH.index)


def column(has_total=True):
    """A separation of three species. Its total balance follows from the other equations, but only where they hold."""
    m = pyo.ConcreteModel()
    m.F = pyo.Var(STREAMS, bounds=(0, None))
    m.x = pyo.Var(STREAMS, list(SPECIES), bounds=(0, 1))
    m.species = pyo.Constraint(
        list(SPECIES), rule=lambda m, c: m.F["feed"] * m.x["feed", c] == sum(m.F[s] * m.x[s, c] for s in STREAMS[1:])
    )
    m.fractions = pyo.Constraint(STREAMS, rule=lambda m, s: sum(m.x[s, c] for c in SPECIES) == 1)
    if has_total:
        m.total = pyo.Constraint(expr=m.F["feed"] == m.F["top"] + m.F["bottom"])
    m.recovery = pyo.Expression(expr=m.F["top"] * m.x["top", "A"] / (m.F["feed"] * m.x["feed", "A"]))
    return m


def column_rows(count, seed=0):
    """Synthetic readings of every flow and fraction of the column."""
    noise = np.random.default_rng(seed).normal(size=(count, len(COLUMN_TRUTH))) * COLUMN_SIGMA.to_numpy()
    return pd.DataFrame(COLUMN_TRUTH.to_numpy() + noise, columns=COLUMN_TRUTH.index)
