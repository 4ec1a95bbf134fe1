"""Sparse functions of u = (θ, outputs), from which objectives and constraints are built.

Each component is a sum of terms that depend on only a few entries of u,

    Fᵢ(u) = Σₖ f(u[slotsₖ], dataₖ),

which makes F partially separable in the sense of Griewank and Toint. Terms of one form share a compiled f, and the
derivatives of F are assembled from those of f, as in a finite-element method.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mechfit.numerics.casadi_functions import Array, PointFunction

Pattern = tuple[Array, Array]
"""The row and the column of each entry of a sparse matrix."""


class TermGroup(NamedTuple):
    """Terms of one form: a scalar function, taken once for each row of `slots` and `data`.

    Attributes:
        function: f, whose arguments are some entries of u and then the data.
        slots: The indices in u of each term's variables, of shape (terms, variables).
        data: Each term's constants, of shape (terms, constants).
    """

    function: PointFunction
    slots: Array
    data: Array

    def arguments(self, u: Array) -> Array:
        """The arguments of every term, of shape (terms, variables + constants)."""
        return np.hstack([u[self.slots], self.data])

    def arguments_at_rows(self, us: Array) -> Array:
        """The `arguments` for one row of `us` after another, of shape (rows · terms, variables + constants)."""
        variables = us[:, self.slots].reshape(len(us) * len(self.slots), self.slots.shape[1])
        return np.hstack([variables, np.tile(self.data, (len(us), 1))])


def joined(parts: list[Array], dtype: type = float) -> Array:
    """The arrays flattened into one vector, which is empty and of `dtype` if there are none."""
    whole: Array = np.empty(sum(part.size for part in parts), dtype)
    first = 0
    for part in parts:  # to flatten a part first would often copy it twice
        whole[first : first + part.size].reshape(part.shape)[...] = part
        first += part.size
    return whole


@dataclass(frozen=True, eq=False)
class Terms:
    """A sparse vector function F(u), whose `len` is its number of components.

    Repeated entries of a derivative add up, and a Hessian has both triangles.

    Attributes:
        parts: The groups of terms.
        sums: For each term, the component that it is added to. By default each term is a component.
    """

    parts: tuple[TermGroup, ...] = ()
    sums: Array | None = None

    @cached_property
    def _component_of_term(self) -> Array:
        return np.arange(sum(len(part.slots) for part in self.parts)) if self.sums is None else self.sums

    def __len__(self) -> int:
        return len(self._component_of_term) if self.sums is None else int(self.sums.max(initial=-1)) + 1

    def __call__(self, u: Array) -> Array:
        values = joined([part.function(part.arguments(u)) for part in self.parts])
        return values if self.sums is None else np.bincount(self.sums, values).astype(float)

    def terms_at_rows(self, us: Array) -> Array:
        """The value of every term at each row of `us`, of shape (rows, terms). The `sums` are not taken."""
        values = [part.function(part.arguments_at_rows(us)).reshape(len(us), len(part.slots)) for part in self.parts]
        return np.hstack([np.zeros((len(us), 0)), *values])

    def _by_part(self, values: Array) -> list[Array]:
        """Given one value for each component, that of each term, as one array for each group."""
        return np.split(
            values[self._component_of_term], np.cumsum([len(part.slots) for part in self.parts], dtype=int)
        )[:-1]

    @cached_property
    def jacobian_pattern(self) -> Pattern:
        columns = [part.slots[:, part.function.jacobian_entries.columns] for part in self.parts]
        rows_by_part = self._by_part(np.arange(len(self)))
        rows = [np.repeat(row, used.shape[1]) for row, used in zip(rows_by_part, columns, strict=True)]
        return joined(rows, int), joined(columns, int)

    def jacobian_entries(self, u: Array) -> Array:
        """The entries of ∂F/∂u, in the order of `jacobian_pattern`."""
        return joined([part.function.jacobian_entries(part.arguments(u)) for part in self.parts])

    def jacobian(self, u: Array) -> sparse.csr_array:
        """∂F/∂u, of shape (components, len(u))."""
        return sparse.csr_array((self.jacobian_entries(u), self.jacobian_pattern), shape=(len(self), len(u)))

    def gradient(self, u: Array, weights: Array) -> Array:
        """The gradient of Σ weightsᵢ Fᵢ, of shape (len(u),)."""
        rows, columns = self.jacobian_pattern
        return np.bincount(columns, self.jacobian_entries(u) * weights[rows], len(u)).astype(float)

    @cached_property
    def hessian_pattern(self) -> Pattern:
        rows, columns = [], []
        for function, slots, _ in self.parts:
            i, j = function.hessian_entries.rows, function.hessian_entries.columns
            rows += [slots[:, i], slots[:, j[i != j]]]
            columns += [slots[:, j], slots[:, i[i != j]]]
        return joined(rows, int), joined(columns, int)

    def hessian_entries(self, u: Array, weights: Array) -> Array:
        """The entries of the Hessian of Σ weightsᵢ Fᵢ, in the order of `hessian_pattern`."""
        entries = []
        for part, part_weights in zip(self.parts, self._by_part(weights), strict=True):
            hessian = part.function.hessian_entries
            lower = hessian(np.column_stack([part.arguments(u), part_weights]))
            entries += [lower, lower[:, hessian.rows != hessian.columns]]
        return joined(entries)

    def hessian(self, u: Array, weights: Array) -> sparse.csr_array:
        """The Hessian of Σ weightsᵢ Fᵢ, of shape (len(u), len(u))."""
        return sparse.csr_array((self.hessian_entries(u, weights), self.hessian_pattern), shape=(len(u), len(u)))
