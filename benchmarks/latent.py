"""Fits in which every run or row has unknowns of its own, at a size and at ten times that. Data are synthetic."""

import resource
import time

import numpy as np
import pyomo.environ as pyo

import mechfit as mf

TIMES = np.arange(1.0, 10)


def random_runs(count):
    """A → B → C, with both rate constants log-normal from run to run."""
    random = np.random.default_rng(0)
    k1, k2 = np.exp(random.normal(np.log([0.7, 0.2]), [0.3, 0.2], (count, 2))).T[:, :, None]
    a, b = np.exp(-k1 * TIMES), k1 / (k2 - k1) * (np.exp(-k1 * TIMES) - np.exp(-k2 * TIMES))
    a, b = random.normal([a, b], 0.02)
    runs = [mf.Experiment({"t": TIMES, "A": a[k], "B": b[k]}, initial={"A": 1}) for k in range(count)]
    parameters = {name: mf.Parameter(start, log=True, random=True) for name, start in (("k1", 1.0), ("k2", 0.1))}
    return lambda: mf.estimate(mf.reactors.batch(["A -> B", "B -> C"]), runs, parameters)


def uncertain_rows(count, sigma):
    """A saturating curve, whose input is read with an error in each row."""
    m, random, x = pyo.ConcreteModel(), np.random.default_rng(0), np.linspace(0.5, 6, count)
    m.a, m.b, m.x = (pyo.Param(initialize=1.0, mutable=True) for _ in range(3))
    m.y = pyo.Expression(expr=m.a * m.x / (m.b + m.x))
    run = mf.Experiment({"x": random.normal(x, 0.1), "y": random.normal(2 * x / (1.5 + x), 0.02)}, sigma=sigma)
    return lambda: mf.estimate(m, run, ["a", "b"])


def report(title, make, size):
    seconds = []
    for count in (size // 100, size // 10, size):  # the first only warms up
        call, start = make(count), time.perf_counter()
        fit = call()
        seconds.append(time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{size:,} {title}: {seconds[2]:.1f} s, {seconds[2] / seconds[1]:.1f} times a tenth; {peak:.0f} MB so far")
    print(" ", fit.headline(), fit.noise.round(4).to_dict())


if __name__ == "__main__":
    report("rows with an uncertain input", lambda count: uncertain_rows(count, {"x": 0.1, "y": 0.02}), 10_000)
    report("such rows with an unknown noise", lambda count: uncertain_rows(count, {"x": 0.1}), 10_000)
    report("runs with two random effects", random_runs, 1000)
