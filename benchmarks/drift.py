"""How often 95% intervals hold the truth under process noise, with `drift=` and without, and how long a fit takes.

All data are synthetic, from the stochastic equations in 50 steps between samples. Give the number of data sets,
and then the names of some cases, to run fewer.
"""

import sys
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import mechfit as mf

SUBSTEPS = 50


class Case(NamedTuple):
    """`rates` takes the states and then the parameters. `starts` has a row for each run."""

    rates: Callable
    truth: dict
    drift: dict
    sigma: dict
    starts: list
    times: np.ndarray


def relaxation(count: int) -> Case:
    return Case(
        lambda x, k, level: [-k * (x - level)],
        {"k": 0.8, "level": 2.0},
        {"x": 0.09},
        {"x": 0.1},
        [{"x": 0.0}],
        0.3 * np.arange(1, count + 1),
    )


CASES = {
    "relaxation": relaxation(40),
    "series": Case(
        lambda a, b, k1, k2: [-k1 * a, k1 * a - k2 * b],
        {"k1": 0.7, "k2": 0.2},
        {"A": 0.002, "B": 0.002},
        {"A": 0.02, "B": 0.02},
        [{"A": a, "B": 0.0} for a in (1.0, 2.0, 3.0)],
        0.4 * np.arange(1, 13),
    ),
    "tank": Case(
        lambda c, k, feed: [feed - k * c**2],
        {"k": 0.5, "feed": 0.6},
        {"c": 0.02},
        {"c": 0.04},
        [{"c": 3.0}],
        0.2 * np.arange(1, 61),
    ),
}


def model_of(case: Case) -> pyo.ConcreteModel:
    m, names = pyo.ConcreteModel(), list(case.starts[0])
    m.t = ContinuousSet(bounds=(0, 1))
    for name in case.truth:
        m.add_component(name, pyo.Param(initialize=1.0, mutable=True))
    for name in names:
        m.add_component(name, pyo.Var(m.t))
        m.add_component(f"d{name}", DerivativeVar(m.component(name)))

    def balance(m, k, t):
        rates = case.rates(*(m.component(name)[t] for name in names), *map(m.component, case.truth))
        return m.component(f"d{names[k]}")[t] == rates[k]

    m.balance = pyo.Constraint(range(len(names)), m.t, rule=balance)
    return m


def data_sets(case: Case, count: int) -> list[list[mf.Experiment]]:
    random, names, sets = np.random.default_rng(0), list(case.starts[0]), [[] for _ in range(count)]
    drift, sigma = (np.array([[table.get(name, 0.0)] for name in names]) for table in (case.drift, case.sigma))
    for start in case.starts:
        x, rows = np.outer(list(start.values()), np.ones(count)), []
        for step in np.diff(case.times, prepend=0) / SUBSTEPS:
            for _ in range(SUBSTEPS):
                middle = x + step / 2 * np.array(case.rates(*x, *case.truth.values()))
                x = x + step * np.array(case.rates(*middle, *case.truth.values()))
                x += np.sqrt(drift * step) * random.normal(size=x.shape)
            rows.append(x + sigma * random.normal(size=x.shape))
        for runs, values in zip(sets, np.transpose(rows), strict=True):
            runs.append(mf.Experiment({"t": case.times, **dict(zip(names, values, strict=True))}, initial=start))
    return sets


def coverage(case: Case, count: int) -> pd.DataFrame:
    """In per cent. A fit that fails counts as a miss."""
    model, truth, rows = model_of(case), pd.Series(case.truth), []
    for runs in data_sets(case, count):
        for label, drift in (("with drift", list(case.drift)), ("ordinary", None)):
            try:
                fit = mf.estimate(model, runs, list(case.truth), drift=drift)
            except mf.SolveError:
                rows.append({"fit": label, **dict.fromkeys(case.truth, False), "failed": True})
                continue
            is_inside = truth.between(*fit.intervals().to_numpy().T)
            is_zero = any("estimated as zero" in text for text in fit.warnings)
            rows.append({"fit": label, **is_inside, "failed": False, "a variance at zero": is_zero})
    return 100 * pd.DataFrame(rows).set_index("fit").astype(float).groupby("fit", sort=False).mean()


def main() -> None:
    warnings.simplefilter("ignore", mf.MechfitWarning)
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 300
    for name in sys.argv[2:] or CASES:
        print(f"{name}, {count} sets\n{coverage(CASES[name], count).round(1)}\n", flush=True)
    for samples in () if sys.argv[2:] else (1000, 10_000):
        model, (runs,) = model_of(case := relaxation(samples)), data_sets(case, 1)
        began = time.process_time()
        mf.estimate(model, runs, list(case.truth), drift=list(case.drift))
        print(f"{samples} samples: {time.process_time() - began:.2f} s of CPU")


if __name__ == "__main__":
    main()
