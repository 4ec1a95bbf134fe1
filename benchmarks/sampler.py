"""Effective samples per CPU second of `sample` and of emcee, each checked against quadrature.

The time is that of the whole call: set-up, warm-up and, for mechfit, its diagnostics. emcee gets 32 walkers about the
estimates, and its first tenth is discarded. One estimator gives every effective size: that of the bulk, by Vehtari and
others (2021), for the worse parameter. It counts emcee's walkers as independent chains.
"""

import time

import emcee
import numpy as np
import pyomo.environ as pyo
from scipy.integrate import odeint

import mechfit as mf
from mechfit.estimation.uncertainty.mcmc_diagnostics import effective_size

WALKERS, SEEDS, DRAWS = 32, 3, 4000
LEVELS = np.array([0.025, 0.5, 0.975])

DAYS, DEMAND = np.array([1, 2, 3, 4, 5, 7]), np.array([8.3, 10.3, 19, 16, 15.6, 19.8])  # Bates and Watts (1988), A1.4
TIMES = np.arange(10.0)


def bod_squares(a, k):
    return np.sum((DEMAND - a[..., None] * (1 - np.exp(-k[..., None] * DAYS))) ** 2, axis=-1)


def bod_fit(box):
    m = pyo.ConcreteModel()
    m.a, m.k, m.x = (pyo.Param(initialize=value, mutable=True) for value in (20, 0.5, 1))
    m.y = pyo.Expression(expr=m.a * (1 - pyo.exp(-m.k * m.x)))
    bounded = {name: mf.Parameter(bounds=bounds) for name, bounds in zip("ak", box, strict=True)}
    return mf.estimate(m, mf.Experiment({"x": DAYS, "y": DEMAND}), bounded)


def series_exact(k1, k2):
    """A and B of A → B → C, in the last two axes."""
    k1, k2, t = np.asarray(k1)[..., None], np.asarray(k2)[..., None], TIMES[1:]
    return np.stack([np.exp(-k1 * t), k1 / (k2 - k1) * (np.exp(-k1 * t) - np.exp(-k2 * t))], axis=-1)


SYNTHETIC = series_exact(0.7, 0.2) + 0.02 * np.random.default_rng(0).normal(size=(9, 2))


def series_squares(k1, k2):
    """By `odeint`, at mechfit's default tolerance. Many pairs of rate constants are integrated as one banded system."""
    if not np.ndim(k1):
        states = odeint(lambda c, _: (-k1 * c[0], k1 * c[0] - k2 * c[1]), [1.0, 0.0], TIMES, rtol=1e-6, atol=1e-8)
        return np.sum((states[1:] - SYNTHETIC) ** 2)

    def rates(c, _):
        first, slopes = k1 * c[::2], np.empty(len(c))
        slopes[::2], slopes[1::2] = -first, first - k2 * c[1::2]
        return slopes

    states = odeint(rates, np.tile([1.0, 0.0], len(k1)), TIMES, rtol=1e-6, atol=1e-8, ml=1, mu=0)
    return np.sum((states[1:].reshape(9, -1, 2) - SYNTHETIC[:, None]) ** 2, axis=(0, 2))


def series_fit(box):
    run = mf.Experiment({"t": TIMES[1:], "A": SYNTHETIC[:, 0], "B": SYNTHETIC[:, 1]}, initial={"A": 1})
    bounded = {name: mf.Parameter(bounds=bounds) for name, bounds in zip(("k1", "k2"), box, strict=True)}
    return mf.estimate(mf.reactors.batch(["A -> B", "B -> C"]), run, bounded)


def quantiles(squares, count, window):
    """Each parameter's quantiles at the `LEVELS`, by the midpoint rule over a window that holds the posterior."""
    edges = [np.linspace(low, high, 601) for low, high in window]
    density = squares(*np.meshgrid(*((each[1:] + each[:-1]) / 2 for each in edges), indexing="ij")) ** (-count / 2)
    shares = [np.append(0, density.sum(axis=1 - k).cumsum()) / density.sum() for k in range(2)]
    return np.array([np.interp(LEVELS, share, each) for share, each in zip(shares, edges, strict=True)])


def by_mechfit(fit, seed):
    posterior = mf.sample(fit, DRAWS, seed=seed)
    return posterior.samples.to_numpy().reshape(posterior.chains, -1, 2)


def by_emcee(fit, seed, squares, box, steps, vectorize):
    (low1, high1), (low2, high2), power = *box, -len(fit.residuals) / 2

    def of_one(point):
        first, second = point
        return power * np.log(squares(first, second)) if low1 < first < high1 and low2 < second < high2 else -np.inf

    def of_many(points):
        first, second = points.T
        inside, logs = (
            (low1 < first) & (first < high1) & (low2 < second) & (second < high2),
            np.full(len(first), -np.inf),
        )
        logs[inside] = power * np.log(squares(first[inside], second[inside]))
        return logs

    starts = fit.estimates.to_numpy() + 0.1 * fit.std_errors.to_numpy() * np.random.default_rng(seed).normal(
        size=(WALKERS, 2)
    )
    sampler = emcee.EnsembleSampler(WALKERS, 2, of_many if vectorize else of_one, vectorize=vectorize)
    sampler.run_mcmc(emcee.State(starts, random_state=np.random.RandomState(seed).get_state()), steps)
    return sampler.get_chain(discard=steps // 10).swapaxes(0, 1)


def compare(title, fit, squares, box, exact, steps):
    """Print the medians over the seeds, and the largest error in the probability below an exact quantile."""
    contenders = {
        "mechfit": lambda seed: by_mechfit(fit, seed),
        "emcee": lambda seed: by_emcee(fit, seed, squares, box, steps, False),
        "emcee, vectorize=True": lambda seed: by_emcee(fit, seed, squares, box, steps, True),
    }
    rows = {name: [] for name in contenders}
    for seed in range(SEEDS):
        for name, run in contenders.items():
            begun = time.process_time()
            chains = run(seed)
            seconds, size = time.process_time() - begun, min(effective_size(chains[:, :, k]) for k in range(2))
            errors = np.abs(np.mean(chains[..., None] < exact, axis=(0, 1)) - LEVELS)
            if np.any(errors > 5 * np.sqrt(LEVELS * (1 - LEVELS) / size)):
                raise SystemExit(f"{name} is more than five standard errors from quadrature: {errors}")
            rows[name].append([seconds, size, size / seconds, errors.max()])
    print(f"\n{title}\n  {'':22s} CPU s  effective  per second  mechfit's gain  error")
    for name, found in rows.items():
        seconds, size, rate, _ = np.median(found, axis=0)
        gain, error = np.median(rows["mechfit"], axis=0)[2] / rate, np.max(found, axis=0)[3]
        print(f"  {name:22s} {seconds:5.2f}  {size:9.0f}  {rate:10.0f}  {gain:14.1f}  {error:5.3f}")


if __name__ == "__main__":
    box = [(0, 60), (0, 6)]
    compare("BOD", bod_fit(box), bod_squares, box, quantiles(bod_squares, 6, box), 4000)
    box, window = [(0, 5), (0, 5)], [(0.55, 0.85), (0.17, 0.25)]
    exact = quantiles(lambda *k: np.sum((series_exact(*k) - SYNTHETIC) ** 2, axis=(-2, -1)), 18, window)
    compare("A → B → C, synthetic", series_fit(box), series_squares, box, exact, 1000)
