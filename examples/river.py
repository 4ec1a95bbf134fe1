"""Section 4.8 of Beck (1979), with the settings of his Table I, on synthetic data.

BOD in a reach of river decays at a first-order rate. In these made-up data, algae add more of it in sunny weather.
"""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import mechfit as mf

BOD, DECAY, SIGMA = mf.Belief(1.4, 1.0, per_sample=0.4), mf.Belief(0.32, 0.005), 0.4**0.5
SOURCE = mf.Belief(0, 2.0, per_sample=0.05)


def reach():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 80))
    m.decay = pyo.Param(initialize=0.32, mutable=True)
    m.flushing, m.upstream = pyo.Param(m.t, mutable=True), pyo.Param(m.t, mutable=True)
    m.BOD = pyo.Var(m.t)
    m.dBOD = DerivativeVar(m.BOD)
    m.balance = pyo.Constraint(
        m.t, rule=lambda m, t: m.dBOD[t] == m.flushing[t] * (m.upstream[t] - m.BOD[t]) - m.decay * m.BOD[t]
    )
    return m


def synthetic_record(seed=7, algae=0.25):
    """Eighty days, of which the middle ones are sunny. Temperature and rain have no effect."""
    random, days = np.random.default_rng(seed), np.arange(81.0)
    spell = np.exp(-(((days - 50) / 14) ** 4))

    def weather(mean, spread):
        return mean + spread * np.convolve(random.normal(size=84), np.full(4, 0.5), "valid")

    table = pd.DataFrame({"t": days, "flushing": weather(0.5, 0.1).clip(0.1), "upstream": weather(3, 1).clip(0)})
    table = table.assign(
        temperature=weather(17, 2), sunlight=weather(1.5 + 9 * spell, 2).clip(0), rain=random.exponential(2, 81)
    )
    bod = [1.4 + random.normal()]
    for row in table.iloc[:-1].itertuples():
        rate = row.flushing + 0.32
        level, kept = (row.flushing * row.upstream + algae * row.sunlight) / rate, np.exp(-rate)
        bod.append(level + kept * (bod[-1] - level) + np.sqrt(BOD.per_sample) * random.normal())
    return mf.Experiment(table.assign(BOD=bod + SIGMA * random.normal(size=81)), sigma=SIGMA)


def main(path="river.html"):
    record, beliefs = synthetic_record(), {"BOD": BOD, "decay": DECAY}
    results = {
        "Decay alone": mf.kalman_filter(reach(), record, beliefs),
        "With an unknown source": mf.kalman_filter(reach(), record, {**beliefs, "source[BOD]": SOURCE}),
        "What is missing": mf.diagnose(reach(), record, beliefs),
    }
    for title, result in results.items():
        print(f"{title}: {result.headline()}")
        if isinstance(result, mf.Filtered):
            significant = result.correlations.query("significant").sort_values("correlation", ascending=False)
            for row in significant.drop_duplicates(["series", "column"]).itertuples():
                print(f"    {row.series} follows {row.column}: r = {row.correlation:.2f} at a lag of {row.lag}")
    mf.write_report(results, path, title="BOD in a river, on synthetic data")
    print(f"Wrote {path}")
    return results


if __name__ == "__main__":
    main()
