"""The conditional modes: the latent variables that minimise a joint likelihood while the parameters are held.

The vector θ of an evaluation holds the k *outer* parameters and then the latent variables b. No term of the likelihood
φ joins two blocks of b, so each block takes its own Newton steps, and one solution of the model serves them all.
"""

from collections.abc import Callable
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

_MOST_STEPS, _MOST_CUTS, _CUT = 60, 8, 4.0
"""The budgets of Newton steps and of shortenings of one step, and the factor of each of those."""
_SETTLED, _NEARLY_SETTLED = 1e-7, 1e-3
"""The step, in standard errors, at which a block is at its mode, and that from which rounding may hide any gain."""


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
    def factor(self) -> Factor | None:
        """That of the Hessian in b, with Gauss–Newton's in each block where that is not positive definite."""
        blocks, exact = self.structure.blocks, self.hessian.latent
        return blocks.factor(exact) or blocks.factor(
            blocks.chosen(blocks.are_positive(exact), exact, self.gauss_newton.latent)
        )


def conditional_modes(
    structure: LatentStructure, start: Trajectory, moved: Callable[[Trajectory, Array], Trajectory | None]
) -> JointModel | None:
    """The model at the modes, or None if they are not found. `moved` solves for another θ, or else gives None."""
    k, labels, count = structure.n_outer, structure.blocks.labels, len(structure.blocks)
    joint, costs, previous = JointModel(structure, start), structure.costs(start), np.full(count, np.inf)
    for _ in range(_MOST_STEPS):
        if not (np.isfinite(costs).all() and np.isfinite(joint.gradient).all()) or joint.factor is None:
            return None
        step = -joint.factor.solve(joint.gradient[k:])
        lengths = np.sqrt(np.bincount(labels, -step * joint.gradient[k:], count).clip(min=0))
        is_near = lengths < _NEARLY_SETTLED
        is_settled = (lengths <= _SETTLED) | (is_near & (lengths > previous / 1.1))
        if is_settled.all():
            return joint
        excess = np.ones(count)
        np.maximum.at(excess, labels, np.abs(step) / structure.reach)
        shares, theta = 1 / excess, joint.trajectory.theta
        for cut in range(_MOST_CUTS + 1):
            trial = moved(joint.trajectory, np.append(theta[:k], theta[k:] + shares[labels] * step))
            new_costs = structure.costs(trial) if trial else np.full(count, np.nan)
            if not (is_worse := ~(new_costs <= costs + np.where(is_near | (shares == 0), 1.0, 0.0))).any():
                break
            shares = np.where(is_worse, shares / _CUT * (cut < _MOST_CUTS - 1), shares)
        if trial is None or is_worse.any() or not shares[~is_settled].any():
            return None
        joint, costs, previous = JointModel(structure, trial), new_costs, np.minimum(previous, lengths)
    return None
