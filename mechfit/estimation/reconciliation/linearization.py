"""The constraints at the points of several rows, with the sizes that make their Jacobians of order 1.

The size of a constraint is that of its largest term, |∂cᵢ/∂xⱼ|·sⱼ. The size sⱼ of a variable starts as its magnitude,
which says nothing where that is zero, as for a closed valve. So it grows to the value at which the variable would be
the largest term of some constraint, and up to its nominal size if any constraint has room for that.
"""

import numpy as np

from mechfit.estimation.reconciliation.equations import SteadyEquations
from mechfit.numerics.casadi_functions import Array

_SWEEPS = 4
"""How often the sizes are passed on. Each sweep carries them one equation further along a chain of zeros."""


def _reduced(operation: np.ufunc, entries: Array, groups: Array, count: int, empty: float) -> Array:
    """For each row of `entries`, the reduction of the columns in each of `count` groups."""
    result = np.full((len(entries), count), empty)
    if len(groups):
        order = np.argsort(groups, kind="stable")
        present, starts = np.unique(groups[order], return_index=True)
        result[:, present] = operation(operation.reduceat(entries[:, order], starts, axis=1), empty)
    return result


class Linearization:
    """The values and the slopes of the constraints at some points, and their sizes.

    Args:
        x: The points, of shape (rows, variables).
        sigma: The standard deviation of each reading: 0 for a variable that is fixed, and NaN for one without any.
        nominal: The size of each variable's first guess.

    Attributes:
        residuals: The value of each constraint, of shape (rows, constraints).
        sizes, constraint_sizes: The size of each variable and of each constraint, in each row.
        violations: How far each constraint is from holding, as a share of its size. It is infinite without a value.
    """

    def __init__(self, equations: SteadyEquations, x: Array, sigma: Array, nominal: Array) -> None:
        self.x = x
        self._pattern = pattern = equations.constraints.jacobian_entries
        self.residuals = equations.constraints(x)
        entries = pattern(x)
        self._entries = np.where(np.isfinite(entries), entries, 0.0)
        self._slopes = np.abs(self._entries)
        excess = np.where(equations.is_equality, np.abs(self.residuals), np.maximum(self.residuals, 0))
        known_excess = np.where(np.isfinite(excess), excess, 0.0)
        sizes = np.fmax(np.abs(x), sigma)
        for _ in range(_SWEEPS):
            largest = np.maximum(self.largest_terms(sizes), known_excess)[:, pattern.rows]
            room = np.where((self._slopes > 0) & (largest > 0), largest / self._slopes, np.nan)
            least = _reduced(np.fmin, room, pattern.columns, x.shape[1], np.nan)
            most = _reduced(np.fmax, room, pattern.columns, x.shape[1], 0.0)
            # A variable without a reading may be anywhere, but a slope near zero must not inflate a known size.
            grown = np.fmax(np.minimum(most, nominal), np.minimum(least, np.maximum(sizes, nominal) * 1e3))
            sizes = np.where(np.isnan(sigma), np.maximum(sizes, grown), sizes)
        self.sizes = np.where((sizes > 0) | (sigma == 0), sizes, nominal)
        largest = np.maximum(self.largest_terms(self.sizes), known_excess)
        self.constraint_sizes = np.where(largest > 0, largest, 1.0)
        self.violations = np.where(np.isfinite(excess), excess / self.constraint_sizes, np.inf)

    def largest_terms(self, sizes: Array) -> Array:
        """The largest change in each constraint, if one variable changes by its entry of `sizes`."""
        terms = self._slopes * sizes[:, self._pattern.columns]
        return _reduced(np.maximum, terms, self._pattern.rows, self.residuals.shape[1], 0.0)

    def jacobian(self, row: int) -> Array:
        """One row's dense Jacobian, with the variables and the constraints in units of their sizes."""
        matrix = np.zeros((self.residuals.shape[1], self.x.shape[1]))
        matrix[self._pattern.rows, self._pattern.columns] = self._entries[row]
        return matrix * self.sizes[row] / self.constraint_sizes[row, :, None]
