"""Ray's batch reactor: the temperature steps that give the most B, beside scipy's minimize over odeint."""

import numpy as np
import pyomo.environ as pyo
from peers import race
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.integrate import odeint
from scipy.optimize import minimize

import mechfit as mf


def reactor():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.A, m.B, m.T = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t)
    m.dA, m.dB = DerivativeVar(m.A), DerivativeVar(m.B)
    m.r1 = pyo.Expression(m.t, rule=lambda m, t: 4000 * pyo.exp(-2500 / m.T[t]) * m.A[t] ** 2)
    m.balance_A = pyo.Constraint(m.t, rule=lambda m, t: m.dA[t] == -m.r1[t])
    m.balance_B = pyo.Constraint(m.t, rule=lambda m, t: m.dB[t] == m.r1[t] - 620000 * pyo.exp(-5000 / m.T[t]) * m.B[t])
    return m


def ours(steps):
    plan = mf.Experiment(times=[1], initial={"A": 1, "B": 0})
    return [mf.optimize(reactor(), plan, {"T": mf.Steps(steps, (298, 398))}, maximize="B").value]


def rates(y, _, k1, k2):
    return [-k1 * y[0] ** 2, k1 * y[0] ** 2 - k2 * y[1]]


def peer(steps):
    def loss(shares):
        y, temperatures = [1, 0], 298 + 100 * shares
        for constants in zip(4000 * np.exp(-2500 / temperatures), 620000 * np.exp(-5000 / temperatures), strict=True):
            y = odeint(rates, y, [0, 1 / steps], constants, rtol=1e-10, atol=1e-12)[-1]
        return -steps * y[1]

    return [
        -minimize(loss, np.full(steps, 0.5), bounds=[(0, 1)] * steps, options={"eps": 1e-6, "ftol": 1e-8}).fun / steps
    ]


if __name__ == "__main__":
    ours(10)
    race(
        "Ray's reactor, 100 steps",
        {"mechfit": lambda: ours(100), "minimize over odeint": lambda: peer(100)},
        repeats=1,
        agree=2e-6,
    )
    race(
        "Ten times the steps",
        {"mechfit, 100 steps": lambda: ours(100), "mechfit, 1,000 steps": lambda: ours(1000)},
        repeats=2,
        agree=None,
    )
