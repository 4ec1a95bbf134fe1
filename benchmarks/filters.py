"""Ten thousand steps of the extended Kalman filter on four states, beside the same filter over solve_ivp."""

import numpy as np
import pyomo.environ as pyo
from peers import race
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.integrate import solve_ivp

import mechfit as mf

SIGMA, DRIFT, START = 0.02, 1e-4, np.array([0.6, 0.4, 0.3, 0.2])


def rates(x):
    """A + B → C → D in a stirred tank."""
    first, second = 0.8 * x[0] * x[1], 0.3 * x[2]
    return [0.2 * (1.5 - x[0]) - first, 0.2 * (1 - x[1]) - first, first - second - 0.2 * x[2], second - 0.2 * x[3]]


def jacobian(x):
    a, b = 0.8 * x[1], 0.8 * x[0]
    return np.array([[-a - 0.2, -b, 0, 0], [-a, -b - 0.2, 0, 0], [a, b, -0.5, 0], [0, 0, 0.3, -0.2]])


def tank():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var(range(4), m.t)
    m.dx = DerivativeVar(m.x)
    m.balance = pyo.Constraint(
        range(4), m.t, rule=lambda m, k, t: m.dx[k, t] == rates([m.x[j, t] for j in range(4)])[k]
    )
    return m


def synthetic(count):
    random, x, rows = np.random.default_rng(0), START, []
    for _ in range(count):
        for _ in range(5):
            x = x + 0.1 * np.array(rates(x)) + np.sqrt(0.1 * DRIFT) * random.normal(size=4)
        rows.append(x[[0, 3]] + SIGMA * random.normal(size=2))
    return 0.5 * np.arange(1, count + 1), np.array(rows)


def ours(times, measured):
    record = mf.Experiment({"t": times, "x[0]": measured[:, 0], "x[3]": measured[:, 1]}, sigma=SIGMA)
    found = mf.kalman_filter(tank(), record, {f"x[{k}]": mf.Belief(START[k], 0.01, DRIFT) for k in range(4)})
    return found.filtered.iloc[-1, 1:].to_numpy(float)


def peer(times, measured, rtol=1e-6):
    def both(_, y):
        spread = jacobian(y) @ y[4:].reshape(4, 4)
        return np.concatenate([rates(y), (spread + spread.T + noise).ravel()])

    x, covariance, seen, noise, before = START, 0.01 * np.eye(4), np.eye(4)[[0, 3]], DRIFT * np.eye(4), 0.0
    for time, row in zip(times, measured, strict=True):
        y = solve_ivp(both, (before, time), np.append(x, covariance), rtol=rtol, atol=1e-4 * rtol).y[:, -1]
        x, covariance, before = y[:4], y[4:].reshape(4, 4), time
        gain = np.linalg.solve(seen @ covariance @ seen.T + SIGMA**2 * np.eye(2), seen @ covariance).T
        kept = np.eye(4) - gain @ seen
        x, covariance = x + gain @ (row - seen @ x), kept @ covariance @ kept.T + SIGMA**2 * gain @ gain.T
    return np.column_stack([x, np.sqrt(np.diag(covariance))]).ravel()


if __name__ == "__main__":
    short, long = synthetic(1000), synthetic(10_000)
    ours(*short)
    race(
        "10,000 filter steps",
        {"mechfit, with its smoother and tests": lambda: ours(*long), "a filter over solve_ivp": lambda: peer(*long)},
        repeats=1,
    )
    race(
        "Ten times the steps",
        {"mechfit, 1,000 steps": lambda: ours(*short), "mechfit, 10,000 steps": lambda: ours(*long)},
        repeats=2,
        agree=None,
    )
