"""Symmetric matrices that fall into many small independent blocks, which NumPy factorises side by side."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mechfit.numerics.casadi_functions import Array

_LEAST_EIGENVALUE = 1e-12
"""A block with a unit diagonal is not positive definite if it has a smaller eigenvalue."""


class Factor(NamedTuple):
    """For a block-diagonal H: an F with F Fᵀ = H⁻¹, and the logarithm of each block's determinant."""

    root: sparse.csr_array
    log_determinants: Array

    def solve(self, right: Array) -> Array:
        return self.root @ (self.root.T @ right)


class Blocks:
    """A partition of some variables. A matrix is held *packed*: block after block, in order of their sizes.

    Attributes:
        labels: The block of each variable.
        sizes: The number of variables in each block.
    """

    def __init__(self, labels: Array) -> None:
        distinct, labels, sizes = np.unique(labels, return_inverse=True, return_counts=True)
        by_size = np.argsort(sizes, kind="stable")
        self.labels, self.sizes = np.argsort(by_size)[labels], sizes[by_size]
        self._given = distinct[by_size]
        members, firsts = np.argsort(self.labels, kind="stable"), self.sizes.cumsum() - self.sizes
        self._offsets = np.append(0, (self.sizes**2).cumsum())
        self._ranks = np.argsort(members) - firsts[self.labels]
        block = np.arange(len(sizes)).repeat(self.sizes**2)
        within = np.divmod(np.arange(self._offsets[-1]) - self._offsets[block], self.sizes[block])
        rows, columns = (members[firsts[block] + each] for each in within)
        self._pattern = rows, columns
        self._order = np.argsort(rows, kind="stable")
        self._columns, self._starts = columns[self._order], np.append(0, self.sizes[self.labels].cumsum())

    def __len__(self) -> int:
        return len(self.sizes)

    def renumbered(self, labels: Array) -> Array:
        """The block of each of some labels like those given. One that no variable has gets the next number."""
        numbers = np.full(max(labels.max(), self._given.max()) + 1, len(self))
        numbers[self._given] = np.arange(len(self))
        return numbers[labels]

    def packed(self, rows: Array, columns: Array, entries: Array) -> Array:
        """The matrix with these entries. Any between two blocks must be zero."""
        block = self.labels[rows]
        is_inside = block == self.labels[columns]
        places = self._offsets[block] + self._ranks[rows] * self.sizes[block] + self._ranks[columns]
        return np.bincount(places[is_inside], entries[is_inside], self._offsets[-1])

    def sums(self, values: Array) -> Array:
        """The sum over each block of a value for each variable."""
        return np.bincount(self.labels, values, len(self))

    def outer(self, vector: Array) -> Array:
        """The matrix whose every block is the outer product of its part of a vector."""
        return vector[self._pattern[0]] * vector[self._pattern[1]]

    def _stacks(self, packed: Array) -> Iterator[tuple[slice, Array]]:
        """For each size, its blocks, and a view of them as (blocks, size, size)."""
        sizes, firsts, counts = np.unique(self.sizes, return_index=True, return_counts=True)
        for size, first, last in zip(sizes.tolist(), firsts.tolist(), (firsts + counts).tolist(), strict=True):
            yield slice(first, last), packed[self._offsets[first] : self._offsets[last]].reshape(-1, size, size)

    def are_positive(self, packed: Array) -> Array:
        """For each block, whether it is positive definite."""
        is_positive = np.zeros(len(self), bool)
        for blocks, stack in self._stacks(packed):
            scales = np.abs(stack.diagonal(0, 1, 2)) ** -0.5
            unit = np.nan_to_num(stack * scales[:, None] * scales[:, :, None], posinf=0.0, neginf=0.0)
            is_positive[blocks] = np.linalg.eigvalsh(unit)[:, 0] > _LEAST_EIGENVALUE
        return is_positive

    def chosen(self, is_first: Array, first: Array, second: Array) -> Array:
        """The matrix that has some blocks of one, and the rest of another."""
        return np.where(is_first.repeat(self.sizes**2), first, second)

    def factor(self, packed: Array) -> Factor | None:
        """Cholesky's factorisation, or None unless every block is positive definite."""
        roots, log_determinants = [], np.empty(len(self))
        for blocks, stack in self._stacks(packed):
            try:
                lower = np.linalg.cholesky(stack)
            except np.linalg.LinAlgError:
                return None
            diagonal = lower.diagonal(0, 1, 2)
            log_determinants[blocks] = 2 * np.log(diagonal).sum(axis=1)
            inverse = np.linalg.inv(lower / diagonal[:, :, None]) / diagonal[:, None]
            roots.append(inverse.transpose(0, 2, 1).ravel())
        if not np.isfinite(log_determinants).all():
            return None
        entries = np.concatenate(roots)[self._order], self._columns, self._starts
        return Factor(sparse.csr_array(entries, shape=(len(self.labels),) * 2), log_determinants)
