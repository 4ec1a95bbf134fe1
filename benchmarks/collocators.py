"""The batches as a user would collocate them by hand: in CasADi, and in pyomo.dae for parmest.

Both take three Radau points on two elements per sample, the coarsest such mesh with an error of about 1e-6.
"""

import shutil
from contextlib import nullcontext

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.parmest.experiment import Experiment
from pyomo.contrib.parmest.parmest import Estimator
from pyomo.dae import ContinuousSet, DerivativeVar

import mechfit as mf

SAMPLES, PER_SAMPLE = 9, 2
SCALES = np.array([1, 0.01, 1, 0.01])
"""Both peers fit the parameters over these, and so start from 1."""
PARMEST = "parmest, through " + ("ipopt" if shutil.which("ipopt") else "mechfit.ipopt")


def constant(k, energy, temperature, exp):
    return k * exp(-1e6 * SCALES[1] * energy / 8.314 * (1 / temperature - 1 / 300))


def by_casadi(batches):
    slopes, _, _ = ca.collocation_coeff(ca.collocation_points(3, "radau"))
    elements = SAMPLES * PER_SAMPLE
    x, p, temperature = ca.SX.sym("x", 2, 3 * elements), ca.SX.sym("p", 4), ca.SX.sym("T")
    k1, k2 = (constant(p[j], p[j + 1], temperature, ca.exp) for j in (0, 2))
    nodes, gaps = ca.horzcat(ca.DM([1, 0]), x), []
    for first in range(0, 3 * elements, 3):
        a, b = ca.vertsplit(x[:, first : first + 3])
        gaps.append(PER_SAMPLE * nodes[:, first : first + 4] @ slopes - ca.vertcat(-k1 * a, k1 * a - k2 * b))
    one = ca.Function(
        "batch", [ca.vec(x), p, temperature], [ca.veccat(*gaps), ca.vec(nodes[:, 3 * PER_SAMPLE :: 3 * PER_SAMPLE])]
    )
    states, shared = ca.MX.sym("states", x.numel(), len(batches)), ca.MX.sym("shared", 4)
    gap, predicted = one.map(len(batches))(states, shared, np.array([[T for T, _ in batches]]))
    squares = ca.sumsqr(predicted - np.column_stack([y.ravel() for _, y in batches]))
    options = {"expand": True, "print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    solver = ca.nlpsol("fit", "ipopt", {"x": ca.veccat(shared, states), "f": squares, "g": ca.vec(gap)}, options)
    guesses = [np.repeat(y, 3 * PER_SAMPLE, axis=0).ravel() for _, y in batches]
    return SCALES * solver(x0=np.concatenate([np.ones(4), *guesses]), lbg=0, ubg=0)["x"][:4].full().ravel()


class Batch(Experiment):
    def __init__(self, temperature, measured):
        self.temperature, self.measured = temperature, measured

    def get_labeled_model(self):
        m = pyo.ConcreteModel()
        m.t = ContinuousSet(initialize=range(SAMPLES + 1))
        m.p = pyo.Var(range(4), initialize=1)
        m.A, m.B = (pyo.Var(m.t, initialize=lambda m, t, j=j: self.measured[max(int(t) - 1, 0), j]) for j in (0, 1))
        m.dA, m.dB = DerivativeVar(m.A), DerivativeVar(m.B)
        k1, k2 = (constant(m.p[j], m.p[j + 1], self.temperature, pyo.exp) for j in (0, 2))
        m.balance_A = pyo.Constraint(m.t, rule=lambda m, t: m.dA[t] == -k1 * m.A[t])
        m.balance_B = pyo.Constraint(m.t, rule=lambda m, t: m.dB[t] == k1 * m.A[t] - k2 * m.B[t])
        m.A[0].fix(1)
        m.B[0].fix(0)
        m.p.fix()
        pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=SAMPLES * PER_SAMPLE, ncp=3)
        m.experiment_outputs, m.unknown_parameters = pyo.Suffix(), pyo.Suffix()
        for t, row in enumerate(self.measured.tolist(), 1):
            m.experiment_outputs.update(zip((m.A[t], m.B[t]), row, strict=True))
        m.unknown_parameters.update((own, pyo.ComponentUID(own)) for own in m.p.values())
        return m


def by_parmest(batches):
    with nullcontext() if shutil.which("ipopt") else mf.use_ipopt():
        _, found = Estimator([Batch(*own) for own in batches], obj_function="SSE").theta_est()
    return SCALES * [found[f"p[{j}]"] for j in range(4)]
