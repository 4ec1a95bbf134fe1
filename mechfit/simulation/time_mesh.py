"""The elements of all segments, and the collocation scheme on them."""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from pyomo.dae.plugins.colloc import calc_adot, calc_cp

from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.collocation.scheme import RadauScheme
from mechfit.numerics.kernels.meshes import locate
from mechfit.simulation.binding.timeline import time_keys
from mechfit.simulation.events.history import History

POINTS = 4
"""Radau points in an element, for order 7 at its ends."""


@cache
def _radau(points: int) -> tuple[Array, Array]:
    """The Radau IIA nodes in (0, 1] and their differentiation matrix, as Pyomo computes them."""
    nodes = [0.0, *sorted(float(np.real(node)) for node in calc_cp(1, 0, points - 1)), 1.0]
    return np.array(nodes[1:]), np.array(calc_adot(nodes, 1), float).T[1:, 1:]


def radau(points: int, n_states: int, width: int, field_columns: tuple[Array, ...] = ()) -> RadauScheme:
    """The scheme with so many points, for `width` unknowns of which the first `n_states` are differential."""
    return RadauScheme(*_radau(points), n_states, width, field_columns)


@dataclass(frozen=True, eq=False)
class Mesh:
    """Elements in order of segment and time, as parallel arrays of their segments and their two ends.

    `history` has the events that a simulation met along them, if the model has any.
    """

    segment: Array
    left: Array
    right: Array
    history: History | None = None

    @classmethod
    def between(cls, knots: Array) -> "Mesh":
        """One element between each two neighbouring times of a segment."""
        inside = np.flatnonzero(np.diff(knots.real) == 0)
        return cls(knots.real[inside].astype(int), knots.imag[inside], knots.imag[inside + 1])

    def __len__(self) -> int:
        return len(self.segment)

    @cached_property
    def lengths(self) -> Array:
        return self.right - self.left

    def times(self, nodes: Array) -> Array:
        """The times of these collocation points, as (elements, points)."""
        times = self.left[:, None] + self.lengths[:, None] * nodes
        times[:, -1] = self.right
        return times

    def repeated(self, count: int, n_segments: int) -> "Mesh":
        """The same elements for `count` copies of the segments, one copy after another."""
        segments = self.segment + n_segments * np.arange(count)[:, None]
        history = self.history and self.history.repeated(count, n_segments)
        return Mesh(segments.ravel(), np.tile(self.left, count), np.tile(self.right, count), history)

    def locate(self, segments: Array, times: Array) -> tuple[Array, Array]:
        """The element that holds each time, the earlier one at a boundary, and how far through it is."""
        elements, fractions = np.empty(len(times), np.int64), np.empty(len(times))
        first_elements = np.searchsorted(self.segment, np.arange(segments.max(initial=0) + 2))
        locate(
            first_elements,
            self.left,
            self.right,
            np.ascontiguousarray(segments),
            np.ascontiguousarray(times),
            elements,
            fractions,
        )
        return elements, fractions

    def with_knots(self, segments: Array, times: Array) -> "Mesh":
        """This mesh with a further boundary at each pair of segment and time."""
        keys = [time_keys(self.segment, self.left), time_keys(self.segment, self.right), time_keys(segments, times)]
        return replace(Mesh.between(np.unique(np.concatenate(keys))), history=self.history)

    def split(self, pieces: Array | int) -> "Mesh":
        """Cut each element into so many equal pieces, as far as rounding can tell their ends apart."""
        counts: Array = np.zeros(len(self), int) + pieces
        parent = np.arange(len(self)).repeat(counts)
        ends = np.cumsum(counts)
        left = self.left[parent] + (np.arange(len(parent)) - (ends - counts)[parent]) * (self.lengths / counts)[parent]
        right = np.empty(len(left))
        right[:-1], right[ends - 1] = left[1:], self.right
        is_kept = right > left
        return Mesh(self.segment[parent[is_kept]], left[is_kept], right[is_kept], self.history)

    def with_ends(self, right: Array) -> "Mesh":
        """The same elements and events with other right ends. If those are out of order, it is this mesh."""
        left = np.where(np.diff(self.segment, prepend=-1) == 0, np.roll(right, 1), self.left)
        if np.any(right <= left):
            return self
        old, new = time_keys(self.segment, self.right), time_keys(self.segment, right)

        def move(keys: Array) -> Array:
            places = np.searchsorted(old, keys).clip(max=len(old) - 1)
            return np.where(old[places] == keys, new[places], keys)

        return Mesh(self.segment, left, right, self.history and self.history.moved(move))
