"""The false alarms and the power of the filter's test of correlations, on synthetic records.

A first-order tank is filtered with a drifting source. Each record has three decoy columns of one kind, which have no
effect. A false alarm is a record in which any decoy is significant, at any lag, for the source or the innovations.
"""

import sys
import warnings

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.signal import lfilter

import mechfit as mf

RATE, SIGMA, BALANCE_NOISE, SOURCE_NOISE = 0.8, 0.3, 0.1, 0.05
KINDS = ("white", "red", "trending")


def tank():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -RATE * m.x[t])
    return m


def column(kind, n, random):
    """White noise, an autoregression with a pole of 0.9, or a random walk on a ramp, each with a variance of 1."""
    e = random.normal(size=n + 50)
    values = {"white": e, "red": lfilter([1], [1, -0.9], e), "trending": np.cumsum(e + 0.5)}[kind][50:]
    return (values - values.mean()) / values.std()


def flagged(seed, n, kind, truth):
    """The columns that are significant in one record.

    Args:
        truth: `"right"` if the filter's model is. `"walk"` if it lacks the source, which is a random walk, and
            `"spell"` if that source is a plateau in the middle of the record, far steeper than the filter believes.
            With `"cause"`, the source also follows a column of the decoys' kind.
    """
    random = np.random.default_rng([seed, n, KINDS.index(kind)])
    table = {"t": np.arange(float(n))} | {f"decoy {k}": column(kind, n, random) for k in range(3)}
    source = np.cumsum(SOURCE_NOISE**0.5 * random.normal(size=n))
    if truth == "spell":
        source = 3 * np.exp(-(((table["t"] / n - 0.6) / 0.18) ** 4))
    elif truth == "cause":
        table["cause"] = column(kind, n, random)
        source += table["cause"]
    kept = np.exp(-RATE)
    x = lfilter([0, (1 - kept) / RATE], [1, -kept], source)
    x += lfilter([BALANCE_NOISE**0.5], [1, -kept], random.normal(size=n))
    beliefs = {"x": mf.Belief(0, 1, per_sample=BALANCE_NOISE)}
    if truth != "walk":
        beliefs["source[x]"] = mf.Belief(0, 2, per_sample=SOURCE_NOISE)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mf.MechfitWarning)
        run = mf.kalman_filter(
            tank(), mf.Experiment(table | {"x": x + SIGMA * random.normal(size=n)}, sigma=SIGMA), beliefs
        )
    return set(run.correlations.query("significant")["column"])


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 50
    print("| rows | columns | alarms: right model | no source | a spell | beside a cause | the cause is found |")
    for n in (30, 80, 500):
        for kind in KINDS:
            found = [
                [flagged(seed, n, kind, truth) for seed in range(count)]
                for truth in ("right", "walk", "spell", "cause")
            ]
            shares = [np.mean([bool(names - {"cause"}) for names in records]) for records in found]
            shares.append(np.mean(["cause" in names for names in found[-1]]))
            print(f"| {n} | {kind} | " + " | ".join(f"{share:.0%}" for share in shares) + " |", flush=True)
