"""A sharp step or peak has finite, correct values and derivatives, however it is written."""

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.special import expit

from mechfit.models.frontend.to_casadi import Discontinuities, build, flatten

X = np.array([-1e6, -800, -360, -51, -50, -3, 0, 0.7, 49, 50, 51, 360, 800, 1e6])
STEP, SLOPE = expit(X), expit(X) * expit(-X)
CURVATURE = SLOPE * (1 - 2 * STEP)
STEPS, PEAKS = (STEP, SLOPE, CURVATURE), (SLOPE, CURVATURE, SLOPE * (1 - 6 * SLOPE))
FORMS = {
    "tanh": (lambda x: (1 + pyo.tanh(x / 2)) / 2, STEPS),
    "logistic": (lambda x: 1 / (1 + pyo.exp(-x)), STEPS),
    "ratio": (lambda x: pyo.exp(x) / (1 + pyo.exp(x)), STEPS),
    "multiple": (lambda x: 6 / (2 * (3 + 3 * pyo.exp(-x))), STEPS),
    "two exponentials": (lambda x: pyo.exp(x / 2) / (pyo.exp(x / 2) + pyo.exp(-x / 2)), STEPS),
    "density": (lambda x: pyo.exp(x) / (1 + pyo.exp(x)) ** 2, PEAKS),
    "product": (lambda x: 1 / ((1 + pyo.exp(x)) * (1 + pyo.exp(-x))), PEAKS),
    "sech": (lambda x: 0.25 / pyo.cosh(x / 2) ** 2, PEAKS),
    "cube": (lambda x: (1 + pyo.exp(-x)) ** 2 / (1 + pyo.exp(-x)) ** 3, STEPS),
}


@pytest.mark.parametrize("name", FORMS)
def test_values_and_two_derivatives(name):
    formula, expected = FORMS[name]
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    x = ca.SX.sym("x")
    value = build(*flatten(formula(m.x), lambda node: "x", name), lambda key: (x, False), Discontinuities())
    curvature, slope = ca.hessian(value, x)
    found = ca.Function("f", [x], [ca.vertcat(value, slope, curvature)])(X[None]).full()
    np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-14)
