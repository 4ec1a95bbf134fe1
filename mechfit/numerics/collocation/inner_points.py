"""Points inside elements, whose unknowns are read off the elements' polynomials.

A record may have far more samples than its solution needs elements. Such a sample gets one point, with the equations

    v − Σⱼ Lⱼ(its share of the element) vⱼ = 0,

where Lⱼ are the Lagrange polynomials. A state's polynomial passes through the element's left end. That of an algebraic
unknown does not, since it may jump there. Nothing but the outputs depends on these points.
"""

import numpy as np
from scipy import sparse

from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.collocation.scheme import RadauScheme, lagrange


class Interpolation:
    """The linear map from the unknowns of all points to those of the inner ones.

    Args:
        points: The indices of the inner points, among `n_points`.
        before: For each, the point from which its element begins.
        fractions: How far through that element it lies.
    """

    def __init__(self, scheme: RadauScheme, n_points: int, points: Array, before: Array, fractions: Array) -> None:
        self.points = points
        self._parts: list[tuple[slice, sparse.csr_array]] = []
        grid = np.append(0.0, scheme.nodes)
        for unknowns, first in ((slice(0, scheme.n_states), 0), (slice(scheme.n_states, scheme.width), 1)):
            if unknowns.stop > unknowns.start:
                weights = lagrange(grid[first:], fractions)
                columns = before[:, None] + np.arange(first, len(grid))
                starts = np.arange(0, weights.size + 1, weights.shape[1])
                matrix = sparse.csr_array((weights.ravel(), columns.ravel(), starts), (len(points), n_points))
                self._parts.append((unknowns, matrix))

    def __call__(self, values: Array) -> Array:
        """The values at the inner points, from an array of shape (points, width) or (points, width, columns)."""
        parts = []
        for unknowns, matrix in self._parts:
            some = values[:, unknowns]
            parts.append((matrix @ some.reshape(len(some), -1)).reshape(-1, *some.shape[1:]))
        return np.concatenate(parts, axis=1)

    def transposed(self, values: Array) -> Array:
        """The transposed map, from the inner points' rows of `values`, of shape (points, width), to all of them."""
        return np.hstack([matrix.T @ values[self.points, unknowns] for unknowns, matrix in self._parts])

    def entries(self, indices: Array) -> list[tuple[Array, Array, Array]]:
        """The rows, columns and values of the map's nonzeros, if the unknowns have `indices`, as (points, width)."""
        found = []
        for unknowns, matrix in self._parts:
            rows = indices[self.points, unknowns].repeat(matrix.indptr[1], axis=0)
            found.append((rows, indices[matrix.indices, unknowns], np.broadcast_to(matrix.data[:, None], rows.shape)))
        return found
