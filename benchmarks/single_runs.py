"""One synthetic run of four classic ODE problems: the whole `estimate` call beside least_squares over odeint, and
the states with their sensitivities beside CasADi's CVODES."""

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from peers import race
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.integrate import odeint
from scipy.optimize import least_squares

import mechfit as mf
from mechfit._util.computing import computing
from mechfit.simulation.time_refinement import refine
from mechfit.simulation.time_stepping import integrate as integrate_by_radau


class Problem(NamedTuple):
    """The rates as a function of the states and constants, and a run in which every state is measured."""

    rates: Callable
    truth: list
    initial: list
    times: np.ndarray
    start_factors: list


def lotka_volterra(x, k):
    return [k[0] * x[0] - k[1] * x[0] * x[1], k[3] * x[0] * x[1] - k[2] * x[1]]


def robertson(x, k):
    return [
        -k[0] * x[0] + k[2] * x[1] * x[2],
        k[0] * x[0] - k[2] * x[1] * x[2] - k[1] * x[1] ** 2,
        k[1] * x[1] ** 2,
    ]


def oregonator(x, k):
    return [
        k[0] * (x[1] + x[0] * (1 - k[1] * x[0] - x[1])),
        (x[2] - (1 + x[0]) * x[1]) / k[0],
        k[2] * (x[0] - x[2]),
    ]


def hires(x, k):
    bound = k[5] * x[5] * x[7]
    return [
        -k[0] * x[0] + k[1] * x[1] + k[2] * x[2] + 0.0007,
        k[0] * x[0] - (k[1] + k[2]) * x[1],
        -(k[0] + k[2]) * x[2] + k[1] * x[3] + k[4] * x[4],
        k[2] * x[1] + k[0] * x[2] - (k[1] + k[3]) * x[3],
        -(k[0] + k[4]) * x[4] + k[1] * (x[5] + x[6]),
        -bound + k[3] * x[3] + k[0] * x[4] - k[1] * x[5] + k[3] * x[6],
        bound - (2 * k[3] + k[1]) * x[6],
        -bound + (2 * k[3] + k[1]) * x[6],
    ]


PROBLEMS = {
    "Lotka–Volterra": Problem(lotka_volterra, [1.5, 1, 3, 1], [1, 1], np.linspace(0.25, 25, 100), [1.05, 0.95] * 2),
    "Robertson": Problem(robertson, [0.04, 3e7, 1e4], [1, 0, 0], np.geomspace(1e-4, 1e5, 40), [2, 0.5, 2]),
    "HIRES": Problem(
        hires, [1.71, 0.43, 8.32, 0.69, 0.035, 280], [1, *[0] * 6, 0.0057], np.geomspace(0.1, 320, 40), [1.5, 0.7] * 3
    ),
    "The Oregonator": Problem(
        oregonator, [77.27, 8.375e-6, 0.161], [1, 2, 3], np.linspace(3.6, 360, 100), [1.02, 0.97, 1.02]
    ),
}
NOISE = 0.01


def integrate(problem, k, rtol=1e-8, atol=1e-12):
    def rates(x, _):
        return problem.rates(x, k)

    return odeint(rates, problem.initial, [0, *problem.times], rtol=rtol, atol=atol, mxstep=100_000)[1:]


def synthetic(problem):
    """The measurements, and each state's sigma, which is 1% of its largest sample."""
    exact = integrate(problem, problem.truth, 1e-11, 1e-15)
    sigma = NOISE * exact.max(axis=0)
    return exact + sigma * np.random.default_rng(0).normal(size=exact.shape), sigma


def declare(problem):
    states, constants = range(len(problem.initial)), range(len(problem.truth))
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.k = pyo.Param(constants, initialize=1.0, mutable=True)
    m.x = pyo.Var(states, m.t)
    m.dx = DerivativeVar(m.x)
    m.balance = pyo.Constraint(
        states, m.t, rule=lambda m, j, t: m.dx[j, t] == problem.rates([m.x[i, t] for i in states], m.k)[j]
    )
    return m


def fit(problem, measured, sigma):
    names = [f"x[{j}]" for j in range(len(sigma))]
    run = mf.Experiment(
        {"t": problem.times, **dict(zip(names, measured.T, strict=True))},
        initial=dict(zip(names, problem.initial, strict=True)),
        sigma=dict(zip(names, sigma, strict=True)),
    )
    starts = np.multiply(problem.truth, problem.start_factors)
    return mf.estimate(declare(problem), run, {f"k[{j}]": mf.Parameter(k, log=True) for j, k in enumerate(starts)})


def peer(problem, measured, sigma):
    """It fits 30 + log k, so that each finite difference is well above odeint's own error."""

    def residual(x):
        return ((integrate(problem, np.exp(x - 30).tolist()) - measured) / sigma).ravel()

    start = 30 + np.log(np.multiply(problem.truth, problem.start_factors))
    return np.exp(least_squares(residual, start, diff_step=1e-6).x - 30)


def by_cvodes(problem):
    """The states and their sensitivities to log k, at the tolerance that a fit of mechfit's has."""
    x, log_k = ca.SX.sym("x", len(problem.initial)), ca.SX.sym("k", len(problem.truth))
    dae = {"x": x, "p": log_k, "ode": ca.vertcat(*problem.rates(x, ca.exp(log_k)))}
    solver = ca.integrator("cvodes", "cvodes", dae, 0, problem.times, {"reltol": 1e-8, "abstol": 1e-12})
    theta = ca.MX.sym("theta", log_k.numel())
    states = ca.vec(solver(x0=problem.initial, p=theta)["xf"].T)
    both = ca.Function("both", [theta], [states, ca.jacobian(states, theta)])
    return lambda at: [part.full() for part in both(at)]


def sensitivities(name, problem, found):
    """Ten values of θ within 1% of the estimates, each on a new mesh. The Jacobians' column norms are compared.

    A search takes the integrator's mesh as it is, and so does CVODES. Only an answer has its global error checked.
    """
    discretized, cvodes = found._estimation.problem.discretized, by_cvodes(problem)
    thetas = np.log(found.estimates.to_numpy()) + 0.01 * np.random.default_rng(1).uniform(
        -1, 1, (10, len(problem.truth))
    )

    def ours(is_checked):
        with computing():
            solutions = (integrate_by_radau(discretized, theta) for theta in thetas)
            solutions = (refine(discretized, each) if is_checked else each for each in solutions)
            return [np.linalg.norm(each.trajectory.jacobian(), axis=0) for each in solutions]

    def theirs():
        return [np.linalg.norm(cvodes(theta)[1], axis=0) for theta in thetas]

    title = f"{name}: states and sensitivities at ten new values of θ"
    race(f"{title}, as in a search", {"mechfit": lambda: ours(False), "CVODES": theirs}, agree=0.02)
    race(f"{title}, with the error checked", {"mechfit": lambda: ours(True), "CVODES": theirs}, agree=1e-3)


def fits(name, problem):
    data = synthetic(problem)
    race(
        f"{name}: one run, {len(problem.truth)} constants",
        {"mechfit": lambda: fit(problem, *data).estimates, "least_squares over odeint": lambda: peer(problem, *data)},
        agree=1e-3,
    )
    return fit(problem, *data)


if __name__ == "__main__":
    for name, problem in PROBLEMS.items():
        sensitivities(name, problem, fits(name, problem))
