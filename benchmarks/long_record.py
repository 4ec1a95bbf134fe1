"""One synthetic run of A → B → C with very many samples: how the time and the memory of `estimate` grow."""

import numpy as np
from batches import exact
from peers import race

import mechfit as mf


def fitter(count):
    """A fit to `count` samples, half of them of A and half of B."""
    times = np.linspace(0, 10, count // 2 + 1)[1:]
    a, b = exact(times, 300) + 0.03 * np.random.default_rng(0).normal(size=(2, len(times)))
    run = mf.Experiment({"t": times, "A": a, "B": b}, initial={"A": 1, "B": 0, "C": 0})
    return lambda: mf.estimate(mf.reactors.batch(["A -> B", "B -> C"]), run, {"k1": 1, "k2": 0.1}).estimates


if __name__ == "__main__":
    race("One long run", {f"mechfit, {count:,} samples": fitter(count) for count in (20_000, 200_000)}, agree=None)
