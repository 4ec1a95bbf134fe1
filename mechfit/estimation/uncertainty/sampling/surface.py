"""A posterior on the surface g(θ) = 0 of some equations, as an ordinary density in a tube about that surface.

In scaled coordinates, a point x of the tube is its nearest point θ on the surface, plus a normal offset n = Gᵀλ, where
G is the Jacobian of the m equations. With T an orthonormal basis of the tangents, the element of volume is

    dx = det(I + Σ λᵢ Tᵀ ∇²gᵢ T) dA dn,

as in Weyl's formula for tubes. So if x has the density p(θ) N(n; 0, s²I) over that determinant, θ has the density p per
unit of area A. The width s is a small share of the radius of curvature at θ, so that normals do not cross. Unlike the
elimination of a parameter, this covers a surface that folds back, such as a circle.

A flat prior is taken to be uniform in the area that the surface has in the user's units. That depends neither on how
the equations are written, nor on which parameter they are solved for.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.nlp.objectives import FeasibleSet

_SHARE_OF_RADIUS = 0.15
"""The root mean square of an offset, as a share of the least radius of curvature."""
_MOST_ITERATIONS = 60
"""Each shrinks the error by the offset over the radius, so these reach a point at four times the usual offset."""
_TOLERANCE = 1e-9
"""The last step towards the surface, in scaled coordinates."""
_ROUNDING = 1e-14
"""The relative step that counts as none, however small the scales are."""
_RANK_TOLERANCE = 1e-8
"""An equation whose unit normal is this close to the span of the others repeats them."""
_REPEATED_TOLERANCE = 1e-6
"""How far, in scaled coordinates, a point may be from the surface of such an equation."""


class Frame(NamedTuple):
    """The directions at a point of the surface, as columns over all of θ.

    Attributes:
        tangents: A basis of the changes that keep the equations to first order.
        normals: The offsets of one standard deviation across the tube.
    """

    tangents: Array
    normals: Array


class Surface:
    """The equations of a feasible set.

    Args:
        centre: A θ that satisfies them.
        scales: About the standard deviation of each entry of θ. It is 0 for one that is fixed.
        logarithmic: Which entries of θ are logarithms of what the user sees.

    Attributes:
        involved: The places in θ of the free parameters that the equations hold.
    """

    def __init__(self, feasible_set: FeasibleSet, centre: Array, scales: Array, logarithmic: Array) -> None:
        self._limits, self._equations = feasible_set.limits, np.flatnonzero(feasible_set.is_equality)
        rows, columns = self._limits.jacobian_pattern
        self.involved = np.intersect1d(columns[feasible_set.is_equality[rows]], np.flatnonzero(scales))
        self._scales, self._logarithmic = scales[self.involved], logarithmic[self.involved]
        self._is_curved = any(len(part.function.hessian_entries.rows) for part in self._limits.parts)
        self._independent = np.zeros(0, int)
        if len(self.involved):
            normals = self._jacobians(centre[None])[0]
            normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300
            triangle, order = linalg.qr(normals.T, mode="r", pivoting=True)
            self._independent = order[: np.count_nonzero(np.abs(np.diag(triangle)) > _RANK_TOLERANCE)]

    def _jacobians(self, thetas: Array) -> Array:
        """The derivatives of the equations by the scaled coordinates, of shape (rows, equations, involved)."""
        dense, first = np.zeros((len(thetas), len(self._limits), thetas.shape[1])), 0
        for part in self._limits.parts:
            nonzeros, terms = part.function.jacobian_entries, first + np.arange(len(part.slots))
            entries = nonzeros(part.arguments_at_rows(thetas)).reshape(len(thetas), len(terms), -1)
            for k, column in enumerate(nonzeros.columns):
                dense[:, terms, part.slots[:, column]] += entries[:, :, k]
            first += len(terms)
        return dense[:, self._equations][:, :, self.involved] * self._scales

    def _hessians(self, thetas: Array) -> Array:
        """Their second derivatives, for the independent equations, of shape (rows, m, involved, involved)."""
        size = len(self.involved)
        place = np.full(thetas.shape[1], size)  # the last row and column collect what is not involved
        place[self.involved] = np.arange(size)
        dense, first = np.zeros((len(thetas), len(self._limits), size + 1, size + 1)), 0
        for part in self._limits.parts:
            nonzeros, terms = part.function.hessian_entries, first + np.arange(len(part.slots))
            arguments = part.arguments_at_rows(thetas)
            entries = nonzeros(np.column_stack([arguments, np.ones(len(arguments))]))
            for i, j, entry in zip(nonzeros.rows, nonzeros.columns, entries.T, strict=True):
                for a, b in {(i, j), (j, i)}:
                    dense[:, terms, place[part.slots[:, a]], place[part.slots[:, b]]] += entry.reshape(len(thetas), -1)
            first += len(terms)
        return dense[:, self._equations[self._independent], :size, :size] * np.outer(self._scales, self._scales)

    def _geometry(self, thetas: Array) -> tuple[Array, Array, Array]:
        """At points of the surface: orthonormal normals and then tangents, the curvature along each normal, and s."""
        m = len(self._independent)
        bases, triangles = np.linalg.qr(self._jacobians(thetas)[:, self._independent].mT, mode="complete")
        if not self._is_curved:
            return bases, np.zeros((len(thetas), m, 0, 0)), np.ones(len(thetas))
        tangents = bases[:, None, :, m:]
        curvatures = np.einsum(
            "rek,reij->rkij", np.linalg.inv(triangles[:, :m]), tangents.mT @ self._hessians(thetas) @ tangents
        )
        bending = np.sqrt(m * np.sum(curvatures**2, axis=(1, 2, 3)))
        return bases, curvatures, 1 / np.hypot(1, bending / _SHARE_OF_RADIUS)

    def frame(self, theta: Array) -> Frame:
        """The tangents and the normals at a θ on the surface."""
        m, directions = len(self._independent), np.eye(len(theta))
        if not m:
            return Frame(directions, directions[:, :0])
        bases, _, widths = self._geometry(theta[None])
        within = directions[:, self.involved] @ (self._scales[:, None] * bases[0])
        return Frame(np.hstack([np.delete(directions, self.involved, axis=1), within[:, m:]]), widths * within[:, :m])

    def _nearest(self, points: Array) -> Array:
        """The nearest θ on the surface to each row, or NaN. Each step projects the row on the latest tangent plane."""
        thetas, nearest, active = points.copy(), np.full(points.shape, np.nan), np.arange(len(points))
        for _ in range(_MOST_ITERATIONS):
            if not len(active):
                break
            present = thetas[active]
            residuals, jacobians = self._limits.terms_at_rows(present)[:, self._equations], self._jacobians(present)
            lengths = np.linalg.norm(jacobians, axis=2)
            distances = np.where(residuals == 0, 0.0, residuals / lengths)
            normals = (jacobians / lengths[:, :, None])[:, self._independent]
            grams = normals @ normals.mT
            is_regular = np.linalg.det(grams) > 0
            grams[~is_regular] = np.eye(len(self._independent))
            offsets = (points[active] - present)[:, self.involved] / self._scales
            heights = distances[:, self._independent, None] + normals @ offsets[:, :, None]
            steps = offsets - (normals.mT @ np.linalg.solve(grams, heights))[:, :, 0]
            thetas[np.ix_(active, self.involved)] += steps * self._scales
            least = _TOLERANCE + _ROUNDING * np.abs(present[:, self.involved] / self._scales).max(axis=1, keepdims=True)
            is_done = is_regular & np.all(np.abs(steps) <= least, axis=1)
            found = active[is_done & np.all(np.abs(distances) <= _REPEATED_TOLERANCE + least, axis=1)]
            nearest[found] = thetas[found]
            active = active[is_regular & ~is_done & np.isfinite(steps).all(axis=1)]
        return nearest

    def project(self, points: Array) -> tuple[Array, Array]:
        """For rows of the tube: θ on the surface, and the logarithm of the tube's density over that of θ.

        Both are NaN for a row that is too far from the surface to have one nearest point.
        """
        if not (m := len(self._independent)):
            return points, np.zeros(len(points))
        thetas, logs = self._nearest(points), np.full(len(points), np.nan)
        if not (is_found := np.isfinite(thetas).all(axis=1)).any():
            return thetas, logs
        found = thetas[is_found]
        bases, curvatures, widths = self._geometry(found)
        offsets = np.einsum("ri,rik->rk", (points[is_found] - found)[:, self.involved] / self._scales, bases[:, :, :m])
        volumes = np.linalg.det(np.eye(curvatures.shape[2]) + np.einsum("rk,rkij->rij", offsets, curvatures))
        # By the co-area formula, this and the determinant of the change of units turn scaled area into the user's.
        units = self._scales * np.exp(np.where(self._logarithmic, found[:, self.involved], 0.0))
        triangles = np.linalg.qr(bases[:, :, :m] / units[:, :, None], mode="r")
        areas = np.log(np.abs(np.diagonal(triangles, axis1=1, axis2=2))).sum(axis=1)
        logs[is_found] = areas - np.log(volumes) - m * np.log(widths) - np.sum(offsets**2, axis=1) / widths**2 / 2
        return thetas, logs
