"""How often a 95% interval holds the truth, for groups, random effects, uncertain inputs, limits and formulas.

All the data are synthetic. Give the number of data sets, and then the names of some kinds, to run fewer.
"""

import sys
import warnings

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import mechfit as mf

TIMES = np.array([0.5, 1, 2, 3, 5, 8])
TRUTH = {"k1": 0.7, "k2": 0.2}
SPREADS = {"k1": 0.3, "k2": 0.2}


def curves(k1, k2, t=TIMES):
    """A and B of A → B → C."""
    return np.array([np.exp(-k1 * t), k1 / (k2 - k1) * (np.exp(-k1 * t) - np.exp(-k2 * t))])


def series():
    m = mf.reactors.batch(["A -> B", "B -> C"], initial={"A": 1}, constants={"k1": 1.0, "k2": 0.1})
    m.floor, m.share = (pyo.Param(initialize=0.05, mutable=True) for _ in range(2))
    m.noise = pyo.Expression(m.t, rule=lambda m, t: pyo.sqrt(m.floor**2 + (m.share * m.A[t]) ** 2))
    return m


def run(values, t=TIMES, **columns):
    return mf.Experiment({"t": t, "A": values[0], "B": values[1], **columns})


def groups(random):
    """Six runs on three lots."""
    truth = {"k1@0": 0.5, "k1@1": 0.7, "k1@2": 0.9, "k2": 0.2}
    runs = [run(random.normal(curves(truth[f"k1@{j % 3}"], 0.2), 0.02), lot=j % 3) for j in range(6)]
    return mf.estimate(series(), runs, {"k1": mf.Parameter(local="lot"), "k2": None}), truth


def random_effects(random):
    """Ten runs, in which both constants vary."""
    own = np.exp(random.normal(np.log([*TRUTH.values()]), [*SPREADS.values()], (10, 2)))
    runs = [run(random.normal(curves(*constants), 0.02)) for constants in own]
    return mf.estimate(series(), runs, dict.fromkeys(TRUTH, mf.Parameter(log=True, random=True))), TRUTH


def uncertain_conditions(random):
    """Six runs, whose temperatures are known to 1 K. The noise of A is estimated."""
    truth, runs = {"k1": 0.3, "E1": 5e4}, []
    for true in np.linspace(300, 340, 6):
        values = np.exp(-0.3 * np.exp(-5e4 / 8.314462618 * (1 / true - 1 / 320)) * TIMES)
        table = {"t": TIMES, "A": random.normal(values, 0.005)}
        runs.append(mf.Experiment(table, conditions={"T": random.normal(true, 1)}, sigma={"T": 1}))
    model = mf.reactors.batch(["A -> B"], initial={"A": 1}, reference=320)
    return mf.estimate(model, runs, {"k1": 0.2, "E1": 4e4}), truth


def uncertain_rows(random, sigma):
    m, x = pyo.ConcreteModel(), np.linspace(0.5, 6, 30)
    m.a, m.b, m.x = (pyo.Param(initialize=1.0, mutable=True) for _ in range(3))
    m.y = pyo.Expression(expr=m.a * m.x / (m.b + m.x))
    table = {"x": random.normal(x, 0.1), "y": random.normal(2 * x / (1.5 + x), 0.02)}
    return mf.estimate(m, mf.Experiment(table, sigma=sigma), ["a", "b"]), {"a": 2, "b": 1.5}


def censored(random):
    """Three runs, of whose values about a third are below the limit."""
    runs = [
        run([["<0.2" if value < 0.2 else value for value in row] for row in random.normal(curves(**TRUTH), 0.03)])
        for _ in range(3)
    ]
    return mf.estimate(series(), runs, list(TRUTH)), TRUTH


def formula(random):
    """Three runs of A, whose noise has a floor and a share. Both are estimated."""
    t = np.linspace(0.25, 6, 12)
    values = curves(**TRUTH, t=t)[0]
    table = {"t": np.tile(t, 3), "A": random.normal(values, np.hypot(0.005, 0.05 * values), (3, 12)).ravel()}
    noise = dict.fromkeys(["floor", "share"], mf.Parameter(bounds=(0, None)))
    return mf.estimate(series(), mf.Experiment(table, sigma="noise"), {"k1": None, **noise}), {"k1": 0.7}


def by_response(random):
    """Three runs, with a relative error in A and an absolute one in B."""
    a, b = curves(**TRUTH)
    runs = [run([a * random.lognormal(0, 0.05, 6), random.normal(b, 0.02)]) for _ in range(3)]
    return mf.estimate(series(), runs, list(TRUTH), errors={"A": "log", "B": "constant"}), TRUTH


KINDS = {
    "groups": groups,
    "random": random_effects,
    "conditions": uncertain_conditions,
    "rows": lambda random: uncertain_rows(random, {"x": 0.1, "y": 0.02}),
    "rows-and-noise": lambda random: uncertain_rows(random, {"x": 0.1}),
    "censored": censored,
    "formula": formula,
    "by-response": by_response,
}


def holds(intervals, truth):
    return {
        name: intervals.loc[name, "lower"] <= value <= intervals.loc[name, "upper"] for name, value in truth.items()
    }


def coverage(kind, count):
    """The share of the intervals that hold each true value, and the seeds of the fits that failed."""
    rows, failed = [], []
    for seed in range(count):
        try:
            fit, truth = KINDS[kind](np.random.default_rng(seed))
        except mf.SolveError:
            failed.append(seed)
            continue
        of_spreads = holds(fit.spread_intervals(), {name: SPREADS[name] for name in fit.spread.index})
        rows.append(holds(fit.intervals(), truth) | {f"spread[{name}]": each for name, each in of_spreads.items()})
    return pd.DataFrame(rows).mean(), failed


if __name__ == "__main__":
    warnings.simplefilter("ignore", mf.MechfitWarning)
    for kind in sys.argv[2:] or KINDS:
        shares, failed = coverage(kind, int(sys.argv[1]) if sys.argv[1:] else 1000)
        shown = ", ".join(f"{name} {share:.1%}" for name, share in shares.items())
        print(f"{kind}: {shares.mean():.1%} ({shown}); {len(failed)} failed {failed or ''}", flush=True)
