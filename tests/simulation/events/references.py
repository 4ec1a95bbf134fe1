"""Fits of closed forms by SciPy, with second derivatives by finite differences, for mechfit's to be compared with."""

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import least_squares

import mechfit as mf
from tests.cases import ode


def with_input(model, **defaults):
    for name, default in defaults.items():
        model.add_component(name, pyo.Param(model.t, default=default, mutable=True))


def driven(rates, inputs, **values):
    """As `ode`, with inputs that are indexed by time."""
    m = ode(dict.fromkeys(rates, lambda m, t: 0), **values)
    with_input(m, **inputs)
    for name in rates:
        m.del_component(f"balance_{name}")
    m.balance = pyo.Constraint(list(rates), m.t, rule=lambda m, x, t: m.component(f"d{x}")[t] == rates[x](m, t))
    return m


def hessian(function, x, step):
    """Central second differences, extrapolated once."""

    def differences(h):
        moves = np.diag(h * np.maximum(np.abs(x), 0.1))
        corners = [
            [[function(x + a * u + b * v) * a * b for a in (1, -1) for b in (1, -1)] for u in moves] for v in moves
        ]
        return np.sum(corners, axis=2) / (4 * np.outer(moves.diagonal(), moves.diagonal()))

    return (4 * differences(step) - differences(2 * step)) / 3


def assert_fits_as(model, exact, times, truth, start, response="A", noise=0.01, seed=0, **options):
    """Fit synthetic data of `exact(times, *truth)`, and compare the estimates and both kinds of standard error."""
    measured = exact(times, *truth) + noise * np.random.default_rng(seed).normal(size=len(times))
    found = least_squares(lambda p: exact(times, *p) - measured, truth, "3-point", xtol=1e-14, ftol=1e-14, gtol=1e-14)
    variance = 2 * found.cost / (len(times) - len(truth))
    curvature = hessian(lambda p: np.sum((exact(times, *p) - measured) ** 2) / 2, found.x, 1e-4)
    run = mf.Experiment({"t": times, response: measured}, **options)
    for kind, matrix in (("gauss_newton", found.jac.T @ found.jac), ("exact", curvature)):
        errors = np.sqrt(variance * np.diag(np.linalg.inv(matrix)))
        fit = mf.estimate(model, run, start, hessian=kind)
        np.testing.assert_allclose((fit.estimates - found.x) / errors, 0, atol=2e-3)
        np.testing.assert_allclose(fit.std_errors, errors, rtol=3e-4)
    return fit
