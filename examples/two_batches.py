"""A → B → C in two batches, at two temperatures, with only B measured.

The data are from section 3 of H. Haario's Modest user's guide.
"""

from pathlib import Path

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import mechfit as mf

model = m = pyo.ConcreteModel()
m.t = ContinuousSet(bounds=(0, 10))
m.k1, m.k2, m.E1, m.E2 = (pyo.Param(initialize=value, mutable=True) for value in (1, 1, 0.01, 0.01))
m.T = pyo.Param(m.t, default=300, mutable=True)
m.A, m.B = pyo.Var(m.t), pyo.Var(m.t)
m.dA, m.dB = DerivativeVar(m.A), DerivativeVar(m.B)


def rate(k, energy, temperature):
    """k is the constant at 300 K, and the activation energy is in MJ/mol."""
    return k * pyo.exp(-1e6 * energy / 8.314 * (1 / temperature - 1 / 300))


m.r1 = pyo.Expression(m.t, rule=lambda m, t: rate(m.k1, m.E1, m.T[t]) * m.A[t])
m.r2 = pyo.Expression(m.t, rule=lambda m, t: rate(m.k2, m.E2, m.T[t]) * m.B[t])
m.balance_A = pyo.Constraint(m.t, rule=lambda m, t: m.dA[t] == -m.r1[t])
m.balance_B = pyo.Constraint(m.t, rule=lambda m, t: m.dB[t] == m.r1[t] - m.r2[t])

DATA = Path(__file__).with_name("two_batches.csv")

if __name__ == "__main__":
    runs = mf.read_experiments(DATA, by="run", initial={"A": 1, "B": 0})
    fit = mf.estimate(model, runs, ["k1", "E1", "k2", "E2"])
    print(fit.summary())
