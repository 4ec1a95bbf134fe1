"""A joint likelihood φ of outer parameters and latent variables, and its quadratic model in sparse form.

The vector θ of an evaluation holds the k *outer* parameters and then the latent variables b. Those fall into blocks,
which no term of φ joins.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.collocation.trajectory import Trajectory
from mechfit.numerics.latent.blocks import Blocks, Factor
from mechfit.numerics.nlp.likelihood import Likelihood

_STIFF = 1e8
"""The factor on the curvature that holds a variable in place."""


@dataclass(frozen=True, eq=False)
class LatentStructure:
    """How the latent variables enter a likelihood.

    Attributes:
        n_outer: k.
        blocks, term_blocks: The blocks of the variables, and the block of each term, or the next number if it has none.
        reach: The longest step of each variable.
    """

    likelihood: Likelihood
    n_outer: int
    blocks: Blocks
    term_blocks: Array
    reach: Array

    @classmethod
    def of(cls, likelihood: Likelihood, n_outer: int, output_slots: Array, reach: Array) -> "LatentStructure":
        """The structure of a likelihood, given the entry of θ in each slot of each output."""
        n_terms, n_theta = len(likelihood.terms), n_outer + len(reach)
        size = n_theta + len(output_slots)
        terms, places = likelihood.row_pattern
        first = np.append(
            size + terms % n_terms, (n_theta + np.arange(len(output_slots))).repeat(output_slots.shape[1])
        )
        second = np.append(places, output_slots)
        edges = first[second >= n_outer], second[second >= n_outer]
        graph = sparse.coo_array((np.ones(len(edges[0]), bool), edges), shape=(size + n_terms,) * 2)
        labels = connected_components(graph, directed=False)[1]
        blocks = Blocks(labels[n_outer:n_theta])
        return cls(likelihood, n_outer, blocks, blocks.renumbered(labels[size:]), reach)

    def costs(self, trajectory: Trajectory) -> Array:
        """The share of φ of each block."""
        return np.bincount(self.term_blocks, self.likelihood.terms(trajectory.values), len(self.blocks))[
            : len(self.blocks)
        ]

    def moves(self, trajectory: Trajectory, slot_jacobian: Array) -> sparse.csr_array:
        """du/dθ for u = (θ, outputs), given the derivatives of the outputs by their slots."""
        collocation, n_theta, (n_outputs, n_slots) = trajectory.collocation, len(trajectory.theta), slot_jacobian.shape
        entries = np.append(np.ones(n_theta), slot_jacobian)
        columns = np.append(np.arange(n_theta), collocation.slots[collocation.output_segments])
        starts = np.append(np.arange(n_theta), n_theta + n_slots * np.arange(n_outputs + 1))
        return sparse.csr_array((entries, columns, starts), shape=(n_theta + n_outputs, n_theta))

    def partitioned(self, rows: Array, columns: Array, entries: Array) -> "Partitioned":
        """A symmetric matrix in θ, from its entries."""
        k, size = self.n_outer, self.n_outer + len(self.reach)
        is_latent, is_by_outer = (rows >= k) & (columns >= k), columns < k
        by_outer = np.bincount((rows * k + columns)[is_by_outer], entries[is_by_outer], size * k).reshape(size, k)
        packed = self.blocks.packed(rows[is_latent] - k, columns[is_latent] - k, entries[is_latent])
        return Partitioned(by_outer[:k], by_outer[k:], packed)

    def gram(self, jacobian: sparse.csr_array) -> "Partitioned":
        """JᵀJ."""
        product = (jacobian.T @ jacobian).tocoo()
        return self.partitioned(product.row.astype(np.int64), product.col, product.data)


class Partitioned(NamedTuple):
    """The outer block of a symmetric matrix, the latent rows of its outer columns, and its packed latent blocks."""

    outer: Array
    coupling: Array
    latent: Array


@dataclass(frozen=True, eq=False)
class JointModel:
    """The quadratic model of φ in all of θ, at one trajectory."""

    structure: LatentStructure
    trajectory: Trajectory

    @cached_property
    def moves(self) -> sparse.csr_array:
        return self.structure.moves(self.trajectory, self.trajectory.slot_jacobian)

    @cached_property
    def _slopes(self) -> Array:
        return self.structure.likelihood.gradient(self.trajectory.values)

    @cached_property
    def gradient(self) -> Array:
        return self.moves.T @ self._slopes

    @cached_property
    def rows(self) -> sparse.csr_array:
        """The Gauss–Newton rows of φ, as derivatives by u."""
        return self.structure.likelihood.rows(self.trajectory.values)

    @cached_property
    def jacobian(self) -> sparse.csr_array:
        """The same as derivatives by θ."""
        return self.rows @ self.moves

    @cached_property
    def gauss_newton(self) -> Partitioned:
        return self.structure.gram(self.jacobian)

    @cached_property
    def hessian(self) -> Partitioned:
        trajectory, terms = self.trajectory, self.structure.likelihood.terms
        in_u = (self.moves.T @ (terms.hessian(trajectory.values, np.ones(len(terms))) @ self.moves)).tocoo()
        curvature, slots = (
            trajectory.slot_curvature(self._slopes[len(trajectory.theta) :]),
            trajectory.collocation.slots,
        )
        rows, columns = np.broadcast_arrays(slots[:, :, None], slots[:, None])
        parts = (in_u.row, rows), (in_u.col, columns), (in_u.data, curvature)
        return self.structure.partitioned(*(np.append(*part) for part in parts))

    @cached_property
    def _positive(self) -> tuple[Array, Factor | None]:
        blocks, exact = self.structure.blocks, self.hessian.latent
        if (factor := blocks.factor(exact)) is not None:
            return exact, factor
        mixed = blocks.chosen(blocks.are_positive(exact), exact, self.gauss_newton.latent)
        return mixed, blocks.factor(mixed)

    def factor(self, normals: Array | None = None) -> Factor | None:
        """That of the Hessian in b, with Gauss–Newton's in each block where that is not positive definite.

        A block is held from moving along its part of the `normals`, unless that is zero.
        """
        (hessian, factor), blocks = self._positive, self.structure.blocks
        if factor is None or normals is None or not normals.any():
            return factor
        lengths = np.sqrt(blocks.sums(normals * factor.solve(normals)))[blocks.labels]
        return blocks.factor(hessian + _STIFF * blocks.outer(normals / np.where(lengths > 0, lengths, 1.0)))
