"""Spectral elements in one space coordinate.

A field is a continuous polynomial of degree 6 in each element, held at its Gauss–Lobatto points. The
derivatives are those of Galerkin's method with Lobatto quadrature. So the scheme conserves mass, adds no
numerical dispersion, and has an error in the speed of a wave of order 12.

This is the spectral element method of Patera. With the Lagrange polynomials φ and the diagonal matrix W of the
quadrature weights, the derivatives at the nodes are

    u′ = W⁻¹ ∫ φ u′ dz,        u″ = W⁻¹ ([φ u′] − ∫ φ′ u′ dz),

where the bracket is taken between the two ends of the domain.
"""

from collections.abc import Sequence
from functools import cached_property

import casadi as ca
import numpy as np
from numpy.polynomial import legendre
from scipy import sparse

from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.collocation.scheme import lagrange

DEGREE = 6
_POINTS = np.concatenate([[-1.0], np.sort(legendre.Legendre.basis(DEGREE).deriv().roots().real), [1.0]])
"""The Gauss–Lobatto points on [−1, 1]."""
_TO_MODES = np.linalg.inv(legendre.legvander(_POINTS, DEGREE))
"""From the values at those points to the coefficients of the Legendre polynomials."""
_TO_POWERS = np.linalg.inv(np.vander(_POINTS))
"""From the values to the coefficients of the powers, highest first."""
_WEIGHTS = 2 * _TO_MODES[0]
"""The weights of Lobatto quadrature on [−1, 1]."""
_SLOPES = legendre.legvander(_POINTS, DEGREE - 1) @ legendre.legder(_TO_MODES)
"""From the values to the slopes at the same points."""
_OTHERS = np.array([np.delete(_POINTS, k) for k in range(DEGREE + 1)])
"""For each point, all the others."""


def _basis(places: Array) -> Array:
    """The Lagrange polynomials of the Gauss–Lobatto points at some places, of shape (len(places), DEGREE + 1)."""
    return np.prod((places[:, None, None] - _OTHERS) / (_POINTS[:, None] - _OTHERS), axis=2)


class SpaceGrid:
    """The elements between some increasing boundaries, in the model's unit of length.

    Attributes:
        boundaries: Shape (n_elements + 1,).
        lengths: Shape (n_elements,).
        nodes: The positions, of shape (n_nodes,) with n_nodes = DEGREE·n_elements + 1. Neighbours share a node.
        weights: The quadrature weight of each node, of shape (n_nodes,).
    """

    def __init__(self, boundaries: Sequence[float]) -> None:
        self.boundaries = np.array(boundaries, float)
        self.lengths = np.diff(self.boundaries)
        self.members = DEGREE * np.arange(len(self.lengths))[:, None] + np.arange(DEGREE + 1)
        """The numbers of each element's nodes, of shape (n_elements, DEGREE + 1)."""
        inner = self.boundaries[:-1, None] + self.lengths[:, None] * (_POINTS[:-1] + 1) / 2
        self.nodes = np.append(inner, self.boundaries[-1])
        self.weights = np.bincount(self.members.ravel(), (self.lengths[:, None] * _WEIGHTS / 2).ravel())

    def _assembled(self, blocks: Array) -> sparse.csr_array:
        """The matrix from the rises between nodes to a derivative, of shape (n_nodes, n_nodes − 1).

        `blocks` has each element's weak form, acting on its values, in shape (n_elements, DEGREE + 1, DEGREE + 1).
        """
        rows, columns = np.broadcast_arrays(self.members[:, :, None], self.members[:, None, :-1])
        on_rises = -np.cumsum(blocks, axis=2)[:, :, :-1]
        return sparse.csr_array(((on_rises / self.weights[rows]).ravel(), (rows.ravel(), columns.ravel())))

    @cached_property
    def derivatives(self) -> dict[int, sparse.csr_array]:
        """The matrices of the first and second derivative. At the two ends they are one-sided.

        They act on the rises from each node to the next. On the values themselves, rounding would give a uniform
        field a slope, and a closed vessel would leak over many mixing times.
        """
        weighted = _WEIGHTS[:, None] * _SLOPES
        stiffness = -_SLOPES.T @ weighted * (2 / self.lengths)[:, None, None]
        stiffness[0, 0] -= 2 / self.lengths[0] * _SLOPES[0]
        stiffness[-1, -1] += 2 / self.lengths[-1] * _SLOPES[-1]
        return {1: self._assembled(np.tile(weighted, (len(self.lengths), 1, 1))), 2: self._assembled(stiffness)}

    def element(self, positions: Array) -> Array:
        """The number of the element in which each position lies. A boundary belongs to the element before it."""
        return np.clip(np.searchsorted(self.boundaries, positions) - 1, 0, len(self.lengths) - 1)

    def interpolator(self, positions: Array) -> Array:
        """The matrix from the values at the nodes to those at these positions, (len(positions), n_nodes)."""
        element = self.element(positions)
        matrix = np.zeros((len(positions), len(self.nodes)))
        shares = (positions - self.boundaries[element]) / self.lengths[element]
        np.put_along_axis(matrix, self.members[element], _basis(2 * shares - 1), axis=1)
        return matrix

    def at(self, values: ca.SX, position: float | ca.SX) -> ca.SX:
        """A field at a position, which may be a symbol."""
        if not isinstance(position, ca.SX):
            (weights,) = self.interpolator(np.array([position]))
            return ca.dot(ca.SX(weights[weights != 0].tolist()), values[np.flatnonzero(weights).tolist()])
        value = ca.SX(0)
        for k, (low, length) in enumerate(zip(self.boundaries.tolist(), self.lengths.tolist(), strict=False)):
            polynomial = ca.polyval(
                ca.DM(_TO_POWERS) @ values[self.members[k].tolist()], 2 * (position - low) / length - 1
            )
            value = ca.if_else(position > low, polynomial, value) if k else polynomial
        return value

    def extrapolation(self, end: int) -> tuple[Array, Array]:
        """The other nodes of the element at an end (0 or −1), and the weights that continue them to it."""
        others = slice(1, None) if end == 0 else slice(0, -1)
        return self.members[end, others], lagrange(_POINTS[others], _POINTS[[end]])[0]

    def roughness(self, values: Array) -> Array:
        """The size of the two highest Legendre modes in each element, for values by node on the last axis."""
        return np.abs(values[..., self.members] @ _TO_MODES[-2:].T) @ [0.3, 1.0]
