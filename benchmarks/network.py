"""A stiff synthetic network of 20 species and 30 constants, in 10 batches, beside least_squares over odeint."""

import numpy as np
from peers import race
from scipy.integrate import odeint
from scipy.optimize import least_squares

import mechfit as mf

SPECIES = [f"S{j}" for j in range(20)]
SIDES = [
    *(([j], [j + 1]) for j in range(19)),
    *(([j + 1], [j]) for j in (2, 7, 12)),
    *(([j, j + 3], [j + 1, j + 5]) for j in range(0, 15, 2)),
]
"""Each reaction's reactants and products: a chain, three reverse steps and eight cross reactions."""
TRUTH = 10 ** np.random.default_rng(0).uniform(-1.5, 0.5, 30)
TRUTH[[2, 19, 7, 20, 12, 21]] = 1000, 500, 300, 600, 100, 200  # three fast equilibria
START = TRUTH * 2 ** np.random.default_rng(1).uniform(-1, 1, 30)
NAMES, TIMES = [f"k{j + 1}" for j in range(30)], np.geomspace(1e-3, 30, 15)

CHANGES = np.array([np.bincount(made, minlength=20) - np.bincount(used, minlength=20) for used, made in SIDES]).T
FIRST, SECOND = np.array([[*used, 20][:2] for used, _ in SIDES]).T


def rates(y, _, k):
    y = np.append(y, 1)
    return CHANGES @ (k * y[FIRST] * y[SECOND])


def jacobian(y, _, k):
    y, slopes = np.append(y, 1), np.zeros((30, 21))
    slopes[np.arange(30), FIRST], slopes[np.arange(30), SECOND] = k * y[SECOND], k * y[FIRST]
    return CHANGES @ slopes[:, :20]


def integrate(k, initial, slopes=None):
    return odeint(rates, initial, [0, *TIMES], (k,), slopes)[1:]


def synthetic():
    random = np.random.default_rng(2)
    return [(own, integrate(TRUTH, own) + 0.005 * random.normal(size=(15, 20))) for own in random.random((10, 20))]


def ours(batches):
    model = mf.reactors.batch([" -> ".join(" + ".join(SPECIES[j] for j in side) for side in own) for own in SIDES])
    runs = [
        mf.Experiment(
            {"t": TIMES, **dict(zip(SPECIES, y.T, strict=True))}, initial=dict(zip(SPECIES, own, strict=True))
        )
        for own, y in batches
    ]
    return mf.estimate(model, runs, {n: mf.Parameter(k, log=True) for n, k in zip(NAMES, START, strict=True)}).estimates


def peer(batches, slopes):
    """It fits 10 + log k, so that each finite difference is well above odeint's own error."""

    def residual(x):
        return np.concatenate([(integrate(np.exp(x - 10), own, slopes) - y).ravel() for own, y in batches])

    return np.exp(least_squares(residual, 10 + np.log(START), diff_step=1e-5).x - 10)


if __name__ == "__main__":
    batches = synthetic()
    race(
        "A stiff network: 20 species, 30 constants, 10 batches",
        {
            "mechfit": lambda: ours(batches),
            "least_squares over odeint": lambda: peer(batches, None),
            "the same, given the rates' Jacobian": lambda: peer(batches, jacobian),
        },
        agree=1e-3,  # finite differences get the weakest constants no nearer
    )
