"""How often 95% intervals hold the truth, over seeded synthetic data sets of A → B → C.

Each error model is fitted to noise of its own kind. Usage: intervals.py [DATA SETS] [WORKERS] [KIND] [TIMES] [ERRORS
...] The kind is Wald, profile, or a method of the bootstrap. There are two batches, or for the method "experiment" ten.
"""

import sys
import warnings
from functools import partial

import batches
import numpy as np
from batches import NAMES, TRUTH, constants

import mechfit as mf
from mechfit._util.parallel import repeat

CASES = ("constant", "per_response", "power", "log", "ar1", "determinant", "huber")
REFITS = 400


def noisy(errors, y, random):
    z = random.normal(size=y.shape)
    if errors == "log":
        return y * np.exp(0.08 * z)
    if errors == "ar1":
        for k in range(1, len(z)):
            z[k] = 0.6 * z[k - 1] + 0.8 * z[k]
    scaled = {
        "per_response": z * [0.25, 1.5],
        "power": z * (0.15 + 2.5 * y),
        "determinant": z @ [[0.5, 1.0], [0.0, 0.8]],
        "huber": z * np.where(random.random(y.shape) < 0.08, 6, 0.7),
    }
    return y + 0.05 * scaled.get(errors, z)


def fitted(errors, times, temperatures, random):
    runs = []
    for temperature in temperatures:
        k1, k2 = constants(TRUTH, temperature)
        exact = np.column_stack([np.exp(-k1 * times), k1 / (k2 - k1) * (np.exp(-k1 * times) - np.exp(-k2 * times))])
        a, b = noisy(errors, exact, random).T
        runs.append(
            mf.Experiment({"t": times, "A": a, "B": b}, conditions={"T": temperature}, initial={"A": 1, "B": 0})
        )
    return mf.estimate(batches.model, runs, NAMES, errors=errors)  # each worker imports its own model


def covered(errors, per_batch, kind, seed):
    """Whether each parameter's interval of one kind holds the truth, or NaN if the fit fails."""
    random, times = np.random.default_rng([seed, CASES.index(errors)]), np.linspace(0, 9, per_batch + 1)[1:]
    temperatures = np.linspace(283, 313, 10 if kind == "experiment" else 2)
    with warnings.catch_warnings(action="ignore", category=mf.MechfitWarning):
        try:
            fit = fitted(errors, times, temperatures, random)
            if kind != "Wald":
                fit = mf.profile(fit) if kind == "profile" else mf.bootstrap(fit, REFITS, method=kind, seed=seed)
        except mf.SolveError:
            return np.full(len(NAMES), np.nan)
    limits = fit.intervals()
    return ((limits["lower"] <= TRUTH) & (limits["upper"] >= TRUTH)).to_numpy(float)


def coverage(errors, per_batch, count, workers=1, kind="Wald"):
    """The coverage for each parameter, where a failed fit is a miss, and how many failed."""
    hits = np.array(repeat(partial(covered, errors, per_batch, kind), range(count), workers, errors))
    return np.nan_to_num(hits).mean(axis=0), int(np.isnan(hits[:, 0]).sum())


if __name__ == "__main__":
    count, workers, kind, per_batch = [*sys.argv[1:5], *["1000", "2", "Wald", "9"][len(sys.argv) - 1 :]]
    for errors in sys.argv[5:] or CASES:
        shares, failed = coverage(errors, int(per_batch), int(count), int(workers), kind)
        shown = f"{shares.mean():.1%} ({shares.min():.1%} to {shares.max():.1%})"
        print(f"{kind}, {per_batch} times, {errors}: {shown}; {failed} of {count} fits failed", flush=True)
