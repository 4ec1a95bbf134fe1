"""The interpreter against CasADi's own evaluation of the same expressions."""

import casadi as ca
import numpy as np
import pytest

from mechfit.numerics.casadi_functions import PointFunction
from mechfit.numerics.kernels import interpreter
from mechfit.numerics.kernels.records import Callback, Entry

X = ca.SX.sym("x", 3)
AWKWARD = [0.0, 1.0, -1.0, 0.3, -0.7, 2.5, 1e-310, 1e300, np.inf, -np.inf, np.nan]
PAIRS = np.array([[a, b, 0.0] for a in AWKWARD for b in AWKWARD])
OPERATIONS = [name for name in vars(interpreter) if hasattr(ca, f"OP_{name}")]
BINARY = ["ADD", "SUB", "MUL", "DIV", "POW", "CONSTPOW", "FMIN", "FMAX", "LT", "LE", "EQ", "NE", "AND", "OR"]
BINARY += ["IF_ELSE_ZERO", "FMOD", "COPYSIGN", "ATAN2"]


def by_casadi(arguments, expressions, points):
    return ca.Function("reference", [arguments], [expressions])(points.T).full().T


@pytest.mark.parametrize("name", OPERATIONS)
def test_each_operation_means_what_it_does_in_casadi(name):
    code = getattr(ca, f"OP_{name}")
    expression = ca.SX.binary(code, X[0], X[1]) if name in BINARY else ca.SX.unary(code, X[0])
    function = PointFunction(X, expression, 0)
    assert not function.program.calls_python
    np.testing.assert_allclose(function(PAIRS), by_casadi(X, expression, PAIRS), rtol=1e-15)


def test_an_unknown_operation_is_left_to_casadi():
    function, points = PointFunction(X, ca.erfinv(X[0]) * X[1], 2), np.random.default_rng(0).random((7, 3))
    assert function.program.calls_python
    np.testing.assert_array_equal(function(points), by_casadi(X, function.expressions, points))
    np.testing.assert_allclose(function.jacobian(points)[:, 0, 1], function(points)[:, 0] / points[:, 1])


def test_constants_keep_all_their_digits():
    constants = [0.1234567890123456, -1e-300, 7.0, np.inf, 6.02214076e23]
    assert PointFunction(X, ca.SX(constants), 0)(np.zeros((1, 3))).tolist() == [constants]


@pytest.mark.parametrize("count", [0, 1, 3, 4, 5, 33])
def test_derivatives_at_any_number_of_points(count):
    """The last argument repeats in runs, so that the prelude is sometimes skipped and sometimes not."""
    expressions = ca.vertcat(ca.exp(X[2]) * X[0] ** 2 * X[1], ca.sin(X[2]), X[1])
    function, random = PointFunction(X, expressions[:2], 3), np.random.default_rng(count)
    points, weights = random.random((count, 3)), random.random((count, 2))
    points[:, 2] = np.arange(count) // 9
    a, b, c = points.T
    expected = np.array([[2 * a * b * np.exp(c), a**2 * np.exp(c), a**2 * b * np.exp(c)], [0 * a, 0 * a, np.cos(c)]])
    np.testing.assert_allclose(function.jacobian(points), expected.transpose(2, 0, 1), rtol=1e-14)
    hessian = function.hessian_entries
    found = dict(zip(zip(hessian.rows, hessian.columns, strict=True), hessian(points, None, weights).T, strict=True))
    np.testing.assert_allclose(found[1, 0], weights[:, 0] * 2 * a * np.exp(c))
    np.testing.assert_allclose(found[2, 2], weights[:, 0] * a**2 * b * np.exp(c) - weights[:, 1] * np.sin(c))


def test_a_linear_function_has_no_hessian():
    assert not len(PointFunction(X, ca.exp(X[2]) * X[0] + X[1], 2).hessian_entries.rows)


def test_an_array_of_another_layout_never_reaches_a_kernel():
    code = np.zeros((0, 4), np.int32)
    for wrong in (np.zeros(4), np.zeros((2, 2), bool), np.zeros(4, bool)[::2]):
        with pytest.raises(TypeError, match="A kernel needs"):
            interpreter.mark_dependents(code, wrong)
    with pytest.raises(ValueError, match="takes 3 arguments"):
        PointFunction(X, X[2], 0)(np.zeros((1, 2)))


def test_what_a_callback_raises_comes_out_of_the_kernel():
    calls = []

    def interrupted(number):
        calls.append(number)
        raise KeyboardInterrupt

    callback, program = Callback(interrupted), PointFunction(X, X[0], 0).program
    machine = interpreter.Machine(program.tape, program.machine().registers, callback.address)
    assert isinstance(interpreter.evaluate_rows, Entry)
    for count in (1, 2):
        with pytest.raises(KeyboardInterrupt):
            interpreter.evaluate_rows(machine, 0, np.zeros((9, 3)), np.arange(9), np.zeros((0, 0)), np.zeros((9, 1)))
        assert len(calls) == count
