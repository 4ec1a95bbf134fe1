"""1,000 bootstrap refits of two synthetic batches like the Modest guide's, on one core."""

import tracemalloc

import numpy as np
from batches import NAMES, as_arrays, by_odeint, model, scipy_fit, synthetic
from peers import race

import mechfit as mf

table = synthetic(2)
fit = mf.estimate(model, mf.read_experiments(table, by="run", initial={"A": 1, "B": 0}), NAMES)


def loop(count):
    """The same resampled data sets as `bootstrap` draws, each refitted from the estimates."""
    residuals = fit.residuals.sort_values("response", kind="stable")
    pool, found = residuals["residual"].to_numpy(), []
    pool = (pool - pool.mean()) * np.sqrt(len(pool) / fit.dof)
    for number in range(count):
        random = np.random.default_rng([0, number])
        random.normal(size=len(NAMES))
        values = (residuals["predicted"].to_numpy() + pool[random.integers(len(pool), size=len(pool))]).reshape(
            2, 2, -1
        )
        batches = [(temperature, values[:, k].T) for k, (temperature, _) in enumerate(temperatures)]
        found.append(scipy_fit(by_odeint, batches, fit.estimates.to_numpy()))
    return np.std(found, axis=0, ddof=1)


if __name__ == "__main__":
    temperatures = as_arrays(table)
    race(
        "1,000 bootstrap refits",
        {"mechfit": lambda: mf.bootstrap(fit, 1000).samples.std(), "least_squares over odeint": lambda: loop(1000)},
        agree=1e-3,
    )
    for count in (1000, 8000):
        tracemalloc.start()
        mf.bootstrap(fit, count)
        print(f"  {count} refits allocate at most {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB")
        tracemalloc.stop()
