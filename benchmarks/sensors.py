"""How often `diagnose` tells a faulty sensor from a source in a balance, on synthetic records of A → B → C.

The fault is in B: in its sensor, or in its balance. It is constant, a step halfway, a ramp, or a slow wave. With C
measured too, a source shows in a second response. With A and B alone, nothing else sees it.
"""

import sys
import warnings

import numpy as np
from scipy.integrate import solve_ivp

import mechfit as mf

TIMES, SIGMA, K1, K2 = np.linspace(0.25, 12, 48), 0.005, 0.7, 0.3
SHAPES = {
    "constant": lambda t: 1 + 0 * t,
    "step": lambda t: 1.0 * (t > 6),
    "ramp": lambda t: t / 8,
    "wave": lambda t: np.sin(0.8 * t),
}


def diagnosis(seed, responses, fault, shape="constant"):
    """The diagnosis of one record, whose `fault` is `"bias[B]"`, `"source[B]"` or None."""
    source, bias = 0.02 * (fault == "source[B]"), 0.05 * (fault == "bias[B]")

    def rates(t, x):
        return [-K1 * x[0], K1 * x[0] - K2 * x[1] + source * SHAPES[shape](t), K2 * x[1]]

    values = solve_ivp(rates, (0, 12), [1, 0, 0], t_eval=TIMES, rtol=1e-8, atol=1e-10).y
    values += SIGMA * np.random.default_rng(seed).normal(size=values.shape)
    values[1] += bias * SHAPES[shape](TIMES)
    table = {"t": TIMES} | {name: values["ABC".index(name)] for name in responses}
    record = mf.Experiment(table, initial={"A": 1, "B": 0, "C": 0}, sigma=SIGMA)
    beliefs = {"k1": mf.Belief(K1, 0.01), "k2": mf.Belief(K2, 0.001)}
    return mf.diagnose(mf.reactors.batch(["A -> B", "B -> C"]), record, beliefs)


def verdict(found, fault):
    """Whether the fault is named alone, is one of several that cannot be told apart, or is missed."""
    if found.best == fault and not found.rivals:
        return "alone"
    return "among" if fault in (found.best, *found.rivals) else "missed"


if __name__ == "__main__":
    warnings.simplefilter("ignore", mf.MechfitWarning)
    count = int(sys.argv[1]) if sys.argv[1:] else 3
    for responses in ("ABC", "AB"):
        for fault in ("bias[B]", "source[B]"):
            for shape in SHAPES:
                verdicts = [verdict(diagnosis(seed, responses, fault, shape), fault) for seed in range(count)]
                counts = ", ".join(f"{word} {verdicts.count(word)}" for word in ("alone", "among", "missed"))
                print(f"{responses} measured, {shape} {fault}: {counts}", flush=True)
