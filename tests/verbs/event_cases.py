"""A model and an experiment for each kind of event, with the closed form of the response y. Data are synthetic."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import least_squares

import mechfit as mf
from tests.simulation.events.references import driven

TIMES = np.linspace(0.25, 6, 24)
NOISE = 0.004


@dataclass(frozen=True)
class Case:
    """`exact(t, k, a)` is y, and `moments(k, a)` the times at which something happens."""

    rate: Callable
    exact: Callable
    options: dict
    moments: Callable = lambda k, a: []
    truth: tuple = (0.6, 1.4)
    times: np.ndarray = field(default_factory=lambda: TIMES)

    def model(self):
        """It starts so near the truth that each sample is on the right side of each jump."""
        return driven({"y": self.rate}, {"u": 0.0}, k=0.98 * self.truth[0], a=1.02 * self.truth[1])

    def run(self, seed):
        noise = NOISE * np.random.default_rng(seed).normal(size=len(self.times))
        return mf.Experiment({"t": self.times, "y": self.exact(self.times, *self.truth) + noise}, **self.options)

    def reference(self, runs):
        """SciPy's estimates and their covariance."""
        t, y = (np.concatenate([run.data[name] for run in runs]) for name in "ty")
        found = least_squares(lambda p: self.exact(t, *p) - y, self.truth, "3-point", xtol=1e-14, ftol=1e-14)
        return found.x, 2 * found.cost / (len(t) - 2) * np.linalg.inv(found.jac.T @ found.jac)


def lagging(m, t):
    return m.k * (m.u[t] - m.y[t])


def rise(t, k, start):
    return 1 - np.exp(-k * np.maximum(t - start, 0))


def refills(k, a):
    """When y, which decays from 1 and is set to a, falls through 0.3."""
    times = np.log(1 / 0.3) / k + np.log(a / 0.3) / k * np.arange(5)
    return times[times < TIMES[-1]]


def refilled(t, k, a):
    count = np.searchsorted(refills(k, a), t)
    return np.exp(-k * t) * (a / 0.3) ** count


CASES = {
    "dose": Case(
        lagging,
        lambda t, k, a: np.exp(-k * t) + a * np.exp(-k * (t - 2)) * (t > 2),
        {"initial": {"y": 1}, "events": [mf.Event(2, add={"y": "a"})]},
        lambda k, a: [2],
    ),
    "lag": Case(
        lagging,
        lambda t, k, a: 1 + rise(t, k, a) - rise(t, k, 0) / 2,
        {"initial": {"y": 1}, "conditions": {"u": 0.5}, "events": [mf.Event("a", set={"u": 1.5})]},
        lambda k, a: [a],
    ),
    "level": Case(
        lagging,
        refilled,
        {"initial": {"y": 1}, "events": [mf.Event(falls={"y": 0.3}, set={"y": "a"})]},
        refills,
        (0.57, 1.4),
    ),
    "sliding": Case(
        lambda m, t: m.k * (pyo.Expr_if(m.y[t] < m.a, 2, 0) - m.y[t]),
        lambda t, k, a: np.minimum(2 * rise(t, k, 0), a),
        {"initial": {"y": 0}},
        lambda k, a: [-np.log(1 - a / 2) / k],
        (0.57, 1.4),
    ),
    "delay": Case(
        lagging,
        lambda t, k, a: 1 + rise(t, k, 1 + a) - rise(t, k, 3 + a),
        {"initial": {"y": 1}, "conditions": {"u": mf.delayed({0: 1, 1: 2, 3: 1}, "a")}},
        lambda k, a: [1 + a, 3 + a],
    ),
    "steady": Case(
        lambda m, t: m.k * (m.a * m.u[t] - m.y[t]),
        lambda t, k, a: a * (1 + rise(t, k, 0)),
        {"steady": {"u": 1}, "conditions": {"u": 2}},
        times=np.append(0, TIMES),
    ),
    "infinity": Case(
        lambda m, t: m.k * (m.a - m.y[t]),
        lambda t, k, a: a * rise(t, k, 0),
        {"initial": {"y": 0}},
        times=np.append(TIMES / 2, np.inf),
    ),
}


@cache
def fitted(name, errors="constant"):
    case = CASES[name]
    return mf.estimate(case.model(), [case.run(0), case.run(1)], ["k", "a"], errors=errors)
