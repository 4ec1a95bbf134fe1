"""Small fits with groups, random effects and formulas for the noise, whose plans have closed forms."""

from functools import cache

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import mechfit as mf
from tests.cases import decay, explicit

LOTS, REPEATS = 8, 5


def noisy_line():
    """y = a·x, with the noise s·(1 + x²)."""
    m = explicit(lambda m: m.a * m.x, a=2.0, s=0.1)
    m.noise = pyo.Expression(expr=m.s * (1 + m.x**2))
    m.other = pyo.Expression(expr=2 + m.x)
    return m


@cache
def formula_fit():
    x = np.linspace(0.2, 3, 20)
    y = 2 * x + 0.1 * (1 + x**2) * np.random.default_rng(0).normal(size=len(x))
    return mf.estimate(noisy_line(), mf.Experiment({"x": x, "y": y}, sigma={"y": "noise"}), ["a", "s"])


@cache
def mixed_fit():
    """y = a·x with relative errors, and z = b·x with constant ones."""
    m = explicit(lambda m: m.a * m.x, a=2.0, b=1.0)
    m.z = pyo.Expression(expr=m.b * m.x)
    x, noise = np.arange(1.0, 9), 0.1 * np.random.default_rng(0).normal(size=(2, 8))
    run = mf.Experiment({"x": x, "y": 2 * x * np.exp(noise[0]), "z": x + noise[1]})
    return mf.estimate(m, run, ["a", "b"], errors={"y": "log", "z": "constant"})


def lots_table():
    """A balanced one-way layout."""
    random = np.random.default_rng(0)
    y = 3 + 0.8 * random.normal(size=(LOTS, 1)) + 0.5 * random.normal(size=(LOTS, REPEATS))
    return pd.DataFrame({"lot": np.repeat([*"abcdefgh"], REPEATS), "x": 1.0, "y": y.ravel()})


@cache
def lots_fit(kind="random"):
    """y = a·x, where a is random or local by lot."""
    model = explicit(lambda m: m.a * m.x, a=1.0)
    return mf.estimate(model, mf.Experiment(lots_table()), {"a": mf.Parameter(**{kind: "lot"})})


def variances(fit):
    """The variances between and within the lots."""
    return fit.spread["a"] ** 2, fit.noise["sigma"] ** 2


def lot_plan(lot=None, size=1, **options):
    """So many measurements at x = 1, in a lot or in a new run."""
    return mf.Experiment(
        {"x": [1.0] * size} | ({} if lot is None else {"lot": [lot] * size}), responses=["y"], **options
    )


TIMES = [0.5, 1, 2, 3]


@cache
def decay_fit():
    """A = exp(−k t), where log k is random by lot. The lots have labels that look like numbers."""
    random = np.random.default_rng(1)
    runs = []
    for number, k in enumerate(0.6 * np.exp(0.3 * random.normal(size=6)), 1):
        a = np.exp(-k * np.array(TIMES)) + 0.01 * random.normal(size=len(TIMES))
        runs.append(mf.Experiment({"t": TIMES, "A": a, "lot": [f"0{number}"] * 4}, initial={"A": 1}, sigma=0.01))
    return mf.estimate(decay(), runs, {"k": mf.Parameter(log=True, random="lot")})


@cache
def censored_fit():
    x = np.arange(1.0, 9)
    y = [f"{value:.3f}" if value > 2.5 else "<2.5" for value in x + 0.2 * np.random.default_rng(0).normal(size=8)]
    return mf.estimate(explicit(lambda m: m.a * m.x, a=1.0), mf.Experiment({"x": x, "y": y}), ["a"])


def line():
    return explicit(lambda m: m.a + m.b * m.x, a=1.0, b=2.0)


@cache
def uncertain_fit():
    """A straight line with errors in x."""
    x, noise = np.arange(10.0), np.random.default_rng(0).normal(size=(2, 10))
    run = mf.Experiment({"x": x + 0.3 * noise[0], "y": 1 + 2 * x + 0.2 * noise[1]}, sigma={"x": 0.3, "y": 0.2})
    return mf.estimate(line(), run, ["a", "b"])
