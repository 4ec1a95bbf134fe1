"""The collocation equations of one element.

A point holds v = (x, z): the differential states and the implicit algebraic unknowns of

    dx/dt = f(v),    0 = g(v).

An element of length h has s points, the last at its right end, and begins at the states x₀ with which
the element before it ended. With D the derivative matrix of the Lagrange basis, point k satisfies

    Σⱼ Dₖⱼ (xⱼ − x₀) − h f(vₖ) = 0,    g(vₖ) = 0.

This is orthogonal collocation on finite elements at the Radau points, which is the Radau IIA method, of order 2s − 1 at
the ends of the elements. See Hairer and Wanner, Solving Ordinary Differential Equations II, and Biegler, Nonlinear
Programming.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mechfit.numerics.casadi_functions import Array


@dataclass(frozen=True, eq=False)
class RadauScheme:
    """Radau collocation on the unit interval, for points of `width` unknowns.

    Attributes:
        nodes: The s collocation points, ending with 1.
        derivative: D, of shape (s, s), without the column of x₀.
        n_states: The number of differential states, which come first among the unknowns.
        width: The number of unknowns at a point, differential and algebraic.
        field_columns: For each field of a PDE, the unknowns that hold its values, which share one scale.
    """

    nodes: Array
    derivative: Array
    n_states: int
    width: int
    field_columns: tuple[Array, ...] = ()

    @property
    def size(self) -> int:
        """s, the number of collocation points in an element."""
        return len(self.nodes)

    @cached_property
    def of_one_point(self) -> "RadauScheme":
        """The scheme of a start point or a steady state: an element of one point, with only algebraic equations."""
        return RadauScheme(np.ones(1), np.ones((1, 1)), 0, self.width, self.field_columns)

    @cached_property
    def is_state(self) -> Array:
        return np.arange(self.width) < self.n_states

    @cached_property
    def linear_terms(self) -> tuple[Array, Array, Array]:
        """The rows, columns and values of D's part in an element's equations. The columns are x₀, then the points."""
        n, coefficients = self.n_states, np.column_stack([-self.derivative.sum(axis=1), self.derivative])
        k, j, state = np.indices((*coefficients.shape, n)).reshape(3, -1)
        return k * self.width + state, np.where(j > 0, n + (j - 1) * self.width, 0) + state, coefficients[k, j]

    def weights(self, lengths: Array) -> Array:
        """The factors of (f, g) in each element's equations, −h and 1, of shape (elements, 1, width)."""
        return np.where(self.is_state, -lengths[:, None, None], 1.0)

    @cached_property
    def top_mode(self) -> Array:
        """The s weights that give the coefficient of the highest Legendre polynomial, from the changes xⱼ − x₀."""
        grid = np.append(0.0, self.nodes)
        divided_difference = 1 / (grid[:, None] - grid + np.eye(len(grid))).prod(axis=1)
        return divided_difference[1:] / math.comb(2 * self.size, self.size)


def lagrange(nodes: Array, at: Array) -> Array:
    """The Lagrange basis polynomials of the `nodes` at some places, of shape (len(at), len(nodes))."""
    basis = np.ones((len(nodes), len(at)))
    for k, node in enumerate(nodes):
        gaps = nodes - node
        others = np.arange(len(nodes)) != k
        basis[others] *= (at - node) / gaps[others, None]
    return basis.T
