"""The sweeps of a collocation system, against dense linear algebra and closed forms."""

import casadi as ca
import numpy as np
import pytest

from mechfit.numerics.casadi_functions import PointFunction
from mechfit.numerics.collocation.equations import CollocationSystem, FunctionAtPoints, InnerPoints, Links
from mechfit.numerics.collocation.trajectory import Trajectory, solve_collocation
from mechfit.numerics.nlp import ipopt
from mechfit.numerics.nlp.full_space import FullSpaceNLP, Scales
from mechfit.numerics.nlp.objectives import FeasibleSet, SumOfSquares
from mechfit.simulation.time_mesh import radau


def as_nlp(trajectory, measured=None):
    count, free = len(trajectory.outputs), np.full(len(trajectory.theta), np.inf)
    objective = SumOfSquares(np.zeros(count) if measured is None else measured, np.ones(count))
    scales = Scales(np.ones(len(free)), [np.ones(trajectory.unknowns.shape)], 1.0)
    return FullSpaceNLP(objective, FeasibleSet(-free, free), trajectory.theta, [trajectory], scales)


def by_differences(function, at, step=1e-6):
    moves = step * np.eye(at.size).reshape(-1, *at.shape)
    return np.array([np.ravel(function(at + move) - function(at - move)) / (2 * step) for move in moves]).T


def random_system(seed, size, n_states, width, with_extras):
    """Two segments of sparse, mildly nonlinear equations. The algebraic ones are not in the order of their unknowns."""
    random = np.random.default_rng(seed)
    arguments = ca.SX.sym("a", width + 2)
    v, slots = arguments[:width], arguments[width:]

    def equations(n_kept):
        matrix = random.normal(size=(width, width)) * (random.random((width, width)) < 3 / width) + 4 * np.eye(width)
        rows = np.append(np.arange(n_kept), n_kept + random.permutation(width - n_kept))
        expressions = (
            ca.sparsify(ca.DM(matrix[rows])) @ v + 0.3 * ca.sin(v * slots[0]) + slots[1] * random.random(width)
        )
        return PointFunction(arguments, expressions, width + 2)

    links = Links(equations(width), np.array([0, 1, 1, 3])) if with_extras else None
    inner = InnerPoints(np.array([0, 1, 1, 4]), np.array([0.5, 0.1, 0.9, 0.3])) if with_extras else None
    second = 1 + 2 * size + 6 * with_extras
    n_points = second + 1 + 3 * size + 2 * with_extras
    output = PointFunction(arguments, ca.sumsqr(v) * slots[0], width + 2)
    return CollocationSystem(
        radau(size, n_states, width),
        equations(n_states),
        [FunctionAtPoints(equations(0), np.array([0, second]))],
        [FunctionAtPoints(output, np.array([1, second - 1, n_points - 1]))],
        np.array([2, 3]),
        random.uniform(0.01, 0.1, 5),
        np.zeros((n_points, 0)),
        np.array([[0, 1], [2, 2]]),
        links=links,
        inner=inner,
    )


@pytest.mark.parametrize("with_extras", [False, True])
@pytest.mark.parametrize(
    ("size", "n_states", "width"), [(4, 1, 1), (4, 5, 9), (1, 3, 6), (2, 2, 3), (5, 3, 5), (4, 0, 7)]
)
def test_sweeps_agree_with_dense_algebra_and_differences(size, n_states, width, with_extras):
    system, theta = random_system(width, size, n_states, width, with_extras), np.array([0.7, -0.4, 1.1])
    trajectory, converged = solve_collocation(system, theta, np.zeros((len(system.data), width)))
    assert converged.all()
    v = np.array(trajectory.unknowns)
    assert np.abs(system.residual(trajectory.arguments)).max() < 1e-9 * max(np.abs(v).max(), 1)

    matrix = by_differences(lambda v: system.residual(system.arguments(theta, v)), v)
    right = np.random.default_rng(0).normal(size=v.shape)
    for found, dense in ((trajectory.solve(right), matrix), (trajectory.solve_transposed(right), matrix.T)):
        expected = np.linalg.solve(dense, right.ravel())
        np.testing.assert_allclose(found.ravel(), expected, atol=1e-5 * np.abs(expected).max())
    nlp = as_nlp(trajectory)
    unscaled = nlp.constraint_matrix(np.zeros(len(nlp.lower))).toarray() * nlp.row_scale[:, None]
    np.testing.assert_allclose(unscaled[:, len(theta) :], matrix, atol=1e-6)

    def at(theta):
        return solve_collocation(system, theta, v)[0]

    seeds, jacobian = np.array([1.0, -2.0, 0.5]), by_differences(lambda theta: at(theta).outputs, theta)
    curvature = by_differences(lambda theta: seeds @ at(theta).jacobian(), theta)
    np.testing.assert_allclose(trajectory.jacobian(), jacobian, atol=1e-6 * np.abs(jacobian).max())
    np.testing.assert_allclose(trajectory.gradient(seeds), seeds @ jacobian, atol=1e-6 * np.abs(jacobian).max())
    np.testing.assert_allclose(trajectory.curvature(seeds), curvature, atol=1e-6 * np.abs(curvature).max())


def dosed(doses=(5, 10, 15)):
    """dx/dt = −k x from x = 1, with a dose d before some of 20 elements of length 0.2, and sampled at every fifth."""
    arguments = ca.SX.sym("a", 3)
    x, k, dose = ca.vertsplit(arguments)

    def function(expression):
        return PointFunction(arguments, expression, 3)

    sampled = np.array([20 * j + sum(element < 5 * j for element in doses) for j in range(1, 5)])
    return CollocationSystem(
        radau(4, 1, 1),
        function(-k * x),
        [FunctionAtPoints(function(x - 1), np.array([0]))],
        [FunctionAtPoints(function(x), sampled)],
        np.array([20]),
        np.full(20, 0.2),
        np.zeros((81 + len(doses), 0)),
        np.array([[0, 1]]),
        links=Links(function(x + dose), np.array(doses)),
    )


def before_each_dose(k, dose):
    return np.array([np.exp(-k * t) + dose * np.exp(-k * np.arange(1, t)).sum() for t in range(1, 5)])


def test_the_states_jump_at_links_and_ipopt_fits_the_dose():
    system, truth = dosed(), np.array([0.8, 0.5])
    guess = np.ones((len(system.data), 1))
    np.testing.assert_allclose(solve_collocation(system, truth, guess)[0].outputs, before_each_dose(*truth), rtol=1e-9)
    nlp = as_nlp(Trajectory(system, np.array([0.3, 1.0]), guess), before_each_dose(*truth))
    outcome = ipopt.solve(nlp, np.zeros(len(nlp.lower)))
    assert outcome.solved
    np.testing.assert_allclose(nlp.at(outcome.iterate.x).theta, truth, rtol=1e-6)


def one_element(equations, width, data):
    arguments = ca.SX.sym("a", width + 1)
    start = FunctionAtPoints(PointFunction(arguments, arguments[:width], width), np.array([0]))
    rates = PointFunction(arguments, ca.vertcat(*equations(*ca.vertsplit(arguments))), width)
    counts, slots = np.array([1]), np.zeros((1, 0), int)
    system = CollocationSystem(radau(4, 0, width), rates, [start], [], counts, np.ones(1), np.array([data]).T, slots)
    return solve_collocation(system, np.zeros(0), np.ones((5, width)))


def test_two_equations_may_change_roles_inside_an_element():
    """No block of the element's matrix is then regular, though the matrix is."""
    trajectory, converged = one_element(
        lambda y, z, u: [ca.if_else(u > 0, y, z) - 2, ca.if_else(u > 0, z, y) - 3], 2, [0.0, 1, 1, -1, -1]
    )
    assert converged.all()
    assert trajectory.unknowns[1:].tolist() == [[2, 3], [2, 3], [3, 2], [3, 2]]
    assert trajectory.solve_transposed(np.tile([1.0, 5.0], (5, 1)))[1:].tolist() == [[1, 5], [1, 5], [5, 1], [5, 1]]


def test_a_tiny_pivot_is_passed_over():
    trajectory, converged = one_element(lambda y, z, u: [u * y + z - 1, y + u * z - 2], 2, [1e-18] * 5)
    assert converged.all()
    np.testing.assert_allclose(trajectory.solve(np.tile([1.0, 2.0], (5, 1)))[1:], [[2, 1]] * 4, rtol=1e-15)


def test_a_singular_element_fails_and_gives_nan():
    trajectory, converged = one_element(lambda y, z, u: [y + z - 1, 2 * y + 2 * z - 3], 2, [0.0] * 5)
    assert not converged.any()
    assert np.isnan(trajectory.solve(np.ones((5, 2)))[1:]).all()
