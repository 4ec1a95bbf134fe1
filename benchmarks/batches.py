"""A → B → C in many synthetic batches: the whole `estimate` call beside scipy, CasADi and parmest."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from collocators import PARMEST, by_casadi, by_parmest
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


def exact(times, temperature):
    k1, k2 = constants(TRUTH, temperature)
    return np.array([np.exp(-k1 * times), k1 / (k2 - k1) * (np.exp(-k1 * times) - np.exp(-k2 * times))])


def synthetic(count):
    random, tables = np.random.default_rng(0), []
    for run, temperature in enumerate(np.linspace(280, 320, count)):
        a, b = exact(TIMES, temperature) + 0.03 * random.normal(size=(2, len(TIMES)))
        tables.append(pd.DataFrame({"run": run, "t": TIMES, "T": temperature, "A": a, "B": b}))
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


def ragged(count):
    """Each batch has its own horizon, nine sample times and initial A."""
    random, runs = np.random.default_rng(0), []
    for temperature in np.linspace(280, 320, count):
        times, first = np.sort(random.uniform(0, random.uniform(6, 12), 9)), random.uniform(0.8, 1.2)
        a, b = first * exact(times, temperature) + 0.03 * random.normal(size=(2, 9))
        runs.append(mf.Experiment({"t": times, "A": a, "B": b}, conditions={"T": temperature}, initial={"B": 0}))
    return runs


def fitter(count):
    runs = mf.read_experiments(synthetic(count), by="run", initial={"A": 1, "B": 0})
    return lambda: mf.estimate(model, runs, NAMES).estimates


def against_peers(count):
    batches = as_arrays(synthetic(count))
    race(
        f"{count} batches, 4 parameters",
        {
            "mechfit": fitter(count),
            "least_squares over solve_ivp": lambda: scipy_fit(by_solve_ivp, batches),
            "least_squares over odeint": lambda: scipy_fit(by_odeint, batches),
            "CasADi collocation": lambda: by_casadi(batches),
            PARMEST: lambda: by_parmest(batches),
        },
    )


def against_itself():
    runs, parameters = ragged(200), {**dict.fromkeys(NAMES), "A": mf.Parameter(1, local=True)}
    race(
        "More batches, and ragged ones with a local initial value",
        {
            "mechfit, 200 batches": fitter(200),
            "mechfit, 2,000 batches": fitter(2000),
            "mechfit, 200 ragged batches": lambda: mf.estimate(model, runs, parameters).estimates[NAMES],
        },
        agree=None,
    )


if __name__ == "__main__":
    against_itself()
    against_peers(20)
    against_peers(200)
