"""A → B → C in many synthetic batches: the whole `estimate` call beside scipy's least_squares."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from peers import race
from scipy.integrate import odeint, solve_ivp
from scipy.optimize import least_squares

import mechfit as mf

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "examples"))
from two_batches import model

NAMES, START, TRUTH = ["k1", "E1", "k2", "E2"], [1, 0.01, 1, 0.01], [0.7, 0.012, 0.2, 0.005]
TIMES = np.arange(1.0, 10)


def constants(p, temperature):
    return np.array(p[::2]) * np.exp(-1e6 * np.array(p[1::2]) / 8.314 * (1 / temperature - 1 / 300))


def synthetic(count):
    random, tables = np.random.default_rng(0), []
    for run, temperature in enumerate(np.linspace(280, 320, count)):
        k1, k2 = constants(TRUTH, temperature)
        a, b = np.exp(-k1 * TIMES), k1 / (k2 - k1) * (np.exp(-k1 * TIMES) - np.exp(-k2 * TIMES))
        noise = 0.03 * random.normal(size=(2, len(TIMES)))
        tables.append(pd.DataFrame({"run": run, "t": TIMES, "T": temperature, "A": a + noise[0], "B": b + noise[1]}))
    return pd.concat(tables, ignore_index=True)


def rates(_, y, k1, k2):
    return [-k1 * y[0], k1 * y[0] - k2 * y[1]]


def by_odeint(k):
    return odeint(rates, [1, 0], [0, *TIMES], args=tuple(k), tfirst=True)[1:]


def by_solve_ivp(k):
    return solve_ivp(rates, (0, TIMES[-1]), [1, 0], t_eval=TIMES, args=tuple(k), rtol=1e-6, atol=1e-9).y.T


def scipy_fit(integrate, batches, start=START):
    def residual(p):
        return np.concatenate([(integrate(constants(p, T).tolist()) - y).ravel() for T, y in batches])

    return least_squares(residual, start).x


def as_arrays(table):
    return [(rows["T"].iloc[0], rows[["A", "B"]].to_numpy()) for _, rows in table.groupby("run")]


def main(count):
    table = synthetic(count)
    runs, batches = mf.read_experiments(table, by="run", initial={"A": 1, "B": 0}), as_arrays(table)
    race(
        f"{count} batches, 4 parameters",
        {
            "mechfit": lambda: mf.estimate(model, runs, NAMES).estimates,
            "least_squares over solve_ivp": lambda: scipy_fit(by_solve_ivp, batches),
            "least_squares over odeint": lambda: scipy_fit(by_odeint, batches),
        },
    )


if __name__ == "__main__":
    main(20)
    main(200)
