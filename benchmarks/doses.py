"""A simulation and a fit with a hundred doses, beside the same horizon and samples without them. Data are synthetic."""

import numpy as np
from peers import race

import mechfit as mf

TIMES = np.linspace(0.5, 100, 200)
DOSES = np.arange(100) + 0.3
TRUTH, START = {"k1": 0.08, "k2": 0.03}, {"k1": 0.12, "k2": 0.02}
MOST = 3
"""How many times as long a call may take with the doses."""


def calls(dosing, events):
    """A simulation and a fit of A → B → C, with the events that `events(model)` gives."""
    model = mf.reactors.batch(["A -> B", "B -> C"], constants=TRUTH, dosing=dosing)
    options = {"initial": {"A": 1} | ({"V": 1} if dosing else {}), "events": events(model)}
    plan = mf.Experiment(times=TIMES, responses=["A", "B"], **options)
    table = mf.simulate(model, plan)[["t", "A", "B"]]
    table[["A", "B"]] += np.random.default_rng(0).normal(0, 0.01, (len(TIMES), 2))
    run = mf.Experiment(table, **options)
    return lambda: mf.simulate(model, plan)["B"], lambda: mf.estimate(model, run, START).estimates


if __name__ == "__main__":
    contenders = {
        "no doses": calls(False, lambda model: []),
        "a hundred doses": calls(False, lambda model: mf.Event(DOSES, add={"A": 0.1})),
        "a hundred additions that dilute": calls(
            True, lambda model: mf.reactors.addition(model, DOSES, 0.01, {"A": 10})
        ),
    }
    for k, title in enumerate(["A simulation", "A fit"]):
        best = race(f"{title} with 200 samples", {name: pair[k] for name, pair in contenders.items()}, agree=None)
        if best["a hundred doses"] > MOST * best["no doses"]:
            raise SystemExit(f"The doses take more than {MOST} times as long.")
