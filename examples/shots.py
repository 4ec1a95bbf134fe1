"""A semi-batch reaction with shots of reagent and an unknown induction time, fitted to synthetic data and optimised.

A + B → P begins only once its catalyst is active. B also dimerises, so whatever is added early is partly lost, and
whatever is added late has no time to react. Times are in minutes, volumes in litres and concentrations in mol/L.
"""

import numpy as np
import pyomo.environ as pyo

import mechfit as mf

TRUTH = {"k": 0.25, "k2": 0.08, "induction": 7.4}
START = {"k": 0.1, "k2": 0.2, "induction": 3.0}
REAGENT = {"B": 5.0}
BATCH_TIME = 40.0
NOISE = 0.004


def reactor():
    """The reactor, whose `dosing` declares the times and the volumes of two shots."""
    model = mf.reactors.batch(
        [("A + B -> P", lambda c: pyo.Expr_if(c.t > c.induction, c.k, 0) * c.A * c.B), "2 B -> D"],
        constants=START,
        initial={"V": 1.0, "A": 1.0, "B": 0.0},
        dosing={"first": 1.0, "second": 20.0, "first_volume": 0.12, "second_volume": 0.12},
    )
    model.made = pyo.Expression(model.t, rule=lambda m, t: m.V[t] * m.P[t])
    model.used = pyo.Expression(expr=model.first_volume + model.second_volume)
    return model


def synthetic_run(model):
    """Three shots of 80 mL, and a sample of 5 mL every two minutes."""
    times = np.arange(2, BATCH_TIME + 1, 2)
    events = [mf.reactors.addition(model, [0, 13, 25], 0.08, REAGENT), mf.reactors.withdrawal(model, times[:-1], 0.005)]
    table = mf.simulate(model, mf.Experiment(times=times, events=events), values=TRUTH)[["t", "A", "B", "P"]]
    table[["A", "B", "P"]] += np.random.default_rng(0).normal(0, NOISE, (len(times), 3))
    return mf.Experiment(table, events=events)


def main():
    model = reactor()
    fit = mf.estimate(model, synthetic_run(model), list(START))
    print(f"The fit to synthetic data\n\n{fit}\n")

    shots = mf.reactors.addition(model, ["first", "second"], ["first_volume", "second_volume"], REAGENT)
    best = mf.optimize(
        fit,
        mf.Experiment(times=[BATCH_TIME], events=shots),
        {"first": (0, 15), "second": (15, BATCH_TIME), "first_volume": (0, 0.24), "second_volume": (0, 0.24)},
        maximize="made",
        constraints={"used": (None, 0.24)},
    )
    print(f"The most product from the same 240 mL, in two shots\n\n{best}")
    return fit, best


if __name__ == "__main__":
    main()
