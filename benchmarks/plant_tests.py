"""The gains that `identify_transfer_function` finds in synthetic plant tests, and how often their intervals cover.

Each plant is a continuous transfer function with a dead time, sampled exactly by SciPy. The gain is 0.7 throughout.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.signal import cont2discrete, lfilter

import mechfit as mf

GAIN, ROWS = 0.7, np.arange(400)


def step(row):
    return 50.0 * (row <= ROWS)


def response(u, lags=(60,), delay=14, lead=0.0, denominator=None):
    """The response of GAIN (1 + lead s) / Π (1 + lag s) to an input that is held between rows, and was 0 before."""
    if denominator is None:
        denominator = np.poly(-1 / np.array(lags)) * np.prod(lags)
    numerator, denominator, _ = cont2discrete((np.trim_zeros([GAIN * lead, GAIN], "f"), denominator), 1.0)
    return lfilter(np.append(np.zeros(delay), numerator), denominator, u)


def white(random):
    return 0.1 * random.normal(size=len(ROWS))


def red(random, pole=0.9):
    return lfilter([0.1], [1, -pole], random.normal(size=len(ROWS) + 300))[300:]


def walk(random):
    return np.cumsum(0.5 * white(random)) + white(random)


def gaps(random):
    return np.where(random.random(len(ROWS)) < 0.03, np.nan, white(random))


CASES = {
    "first order": (step(10), {"lags": (130,)}, white),
    "a step at row 1": (step(1), {"lags": (130,)}, white),
    "a step at row 300": (step(300), {"lags": (20,)}, white),
    "second order": (step(20), {"lags": (60, 20)}, white),
    "oscillating": (step(20), {"denominator": [400, 12, 1]}, white),
    "a dead time of 90 rows": (step(20), {"lags": (40,), "delay": 90}, white),
    "inverse response": (step(20), {"lags": (50, 15), "lead": -30}, white),
    "a pulse of 5 rows": (step(20) - step(25), {}, white),
    "a doublet": (step(20) - 2 * step(60) + step(100), {"lags": (60, 10)}, white),
    "not settled": (step(20), {"lags": (500, 10)}, white),
    "red noise": (step(30), {}, red),
    "drifting noise": (step(30), {}, walk),
    "3% missing": (step(20), {}, gaps),
    "integrating": (step(20), {"denominator": [1000, 100, 0]}, white),
}


def identified(case, seed):
    """What is found in one record of a case."""
    u, plant, noise = CASES[case]
    table = pd.DataFrame({"u": u, "y": 20 + response(u, **plant) + noise(np.random.default_rng(seed))})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mf.MechfitWarning)
        return mf.identify_transfer_function(table, "y", "u")


def estimate(found):
    """The gain and its standard error. The integrator's rate is a hundredth of `GAIN`."""
    if "u" in found.rates:
        return 100 * found.rates["u"], 100 * found.rate_errors["u"]
    return found.gains.get("u", 0.0), found.gain_errors.get("u", 0.0)


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 10
    print("| test | median error of the gain | worst | covered at 95% |")
    for case in sys.argv[2:] or CASES:
        gains, errors = np.array([estimate(identified(case, seed)) for seed in range(count)]).T
        misses = np.abs(gains - GAIN)
        covered = np.sum(misses < 1.96 * errors)
        print(
            f"| {case} | {np.median(misses) / GAIN:.2%} | {misses.max() / GAIN:.2%} | {covered} of {count} |",
            flush=True,
        )
