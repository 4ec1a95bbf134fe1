"""The NLP of a reconciliation, for several rows side by side. They share no variable, so each has its own solution.

For one row with the readings y and their standard deviations σ, it is

    minimise ½ Σ ((xⱼ − yⱼ)/σⱼ)²  subject to the constraints and the bounds.

A variable without a reading is tied to its start by a very weak spring, which makes the solution unique where the data
leave it open. This is the proximal point method, so the spring's force vanishes as the start nears the solution.

In the *elastic* form each constraint may also yield a little, at a high price. Its gradients are then independent
whatever the model is, and it has a solution even if the constraints contradict each other.
"""

import numpy as np

from mechfit.estimation.reconciliation.equations import SteadyEquations
from mechfit.estimation.reconciliation.linearization import Linearization
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.nlp.ipopt import PrimalDualPoint

_YIELD = 1e-3
"""An elastic constraint yields by this share of its standard deviation for the price of one in a measurement."""
_FINEST_PRECISION = 1e-6
"""The least share of its size in which a variable is counted, so that rounding stays below IPOPT's tolerance."""
_BINDING = 1e4
"""A constraint is active if its multiplier is this many times its slack. The two are alike if it is only touched."""


class StackedProgram:
    """The rows as one `NonlinearProgram`, whose variables are the changes from the start in standard deviations.

    Args:
        at: The start of each row.
        values, sigma: The readings, of the shape of the start. A variable whose sigma is 0 stays at its start.
        kept: A mask of the constraints that each row imposes.
        is_elastic: Whether each of those has a variable by which it yields.
        spring: Twice the cost of moving a variable without a reading by its own size.
    """

    def __init__(
        self,
        equations: SteadyEquations,
        at: Linearization,
        values: Array,
        sigma: Array,
        kept: Array,
        is_elastic: bool,
        spring: float,
    ) -> None:
        self._equations, self._start, self._kept = equations, at.x, kept
        self._function = equations.constraints
        self._free = free = sigma != 0
        is_measured = sigma > 0
        logarithms = np.where(is_measured, np.log(sigma / at.sizes), 0.0)
        precision = np.exp(logarithms.sum(axis=1) / np.maximum(is_measured.sum(axis=1), 1)).clip(_FINEST_PRECISION)
        units = np.where(is_measured, sigma, precision[:, None] * at.sizes) * free
        terms = np.maximum(at.largest_terms(units), _FINEST_PRECISION * at.constraint_sizes)
        self._units, self._constraint_units = units[free], terms[kept]
        self._n_free, n_kept = len(self._units), len(self._constraint_units)
        n_yields = n_kept * is_elastic
        springs = spring * precision[:, None] ** 2
        self._weights = np.append(np.where(is_measured, 1.0, springs)[free], np.ones(n_yields))
        self._targets = np.append(np.where(is_measured, (values - at.x) / sigma, 0.0)[free], np.zeros(n_yields))
        self.lower = np.append((equations.lower - at.x)[free] / self._units, np.full(n_yields, -np.inf))
        self.upper = np.append((equations.upper - at.x)[free] / self._units, np.full(n_yields, np.inf))
        self.constraint_lower = np.where(np.broadcast_to(equations.is_equality, kept.shape)[kept], 0.0, -np.inf)
        self.constraint_upper = np.zeros(n_kept)

        column, row = (mask.cumsum().reshape(mask.shape) - 1 for mask in (free, kept))
        first, second = self._function.jacobian_entries, self._function.hessian_entries
        self._in_jacobian = kept[:, first.rows] & free[:, first.columns]
        i, j = row[:, first.rows][self._in_jacobian], column[:, first.columns][self._in_jacobian]
        self._jacobian_factors = self._units[j] / self._constraint_units[i]
        yields = np.arange(n_yields)
        self._jacobian_at = np.append(i, yields), np.append(j, self._n_free + yields)
        self._yield_slopes = np.full(n_yields, -_YIELD)
        self._in_hessian = free[:, second.rows] & free[:, second.columns]
        i, j = column[:, second.rows][self._in_hessian], column[:, second.columns][self._in_hessian]
        self._hessian_factors = self._units[i] * self._units[j]
        diagonal = np.arange(len(self.lower))
        self._hessian_at = np.append(i, diagonal), np.append(j, diagonal)

    def points(self, changes: Array) -> Array:
        """The model's variables in each row, for the program's."""
        x = self._start.copy()
        x[self._free] += changes[: self._n_free] * self._units
        return np.where(self._free, x.clip(self._equations.lower, self._equations.upper), x)

    def active(self, solution: PrimalDualPoint) -> tuple[Array, Array]:
        """The bound that holds each variable, as −1, 0 or 1, and a mask of the constraints that hold the solution."""
        changes = solution.x
        at_lower = solution.lower_multipliers > _BINDING * np.maximum(changes - self.lower, 0)
        at_upper = solution.upper_multipliers > _BINDING * np.maximum(self.upper - changes, 0)
        sides, is_binding = np.zeros(self._free.shape, np.int8), np.zeros(self._kept.shape, bool)
        sides[self._free] = (at_upper.astype(np.int8) - at_lower)[: self._n_free]
        is_binding[self._kept] = solution.multipliers > _BINDING * np.abs(self.constraints(changes))
        return sides, is_binding & ~self._equations.is_equality

    def objective(self, x: Array) -> float:
        return float(self._weights @ (x - self._targets) ** 2) / 2

    def gradient(self, x: Array) -> Array:
        return self._weights * (x - self._targets)

    def constraints(self, x: Array) -> Array:
        residuals = self._function(self.points(x))[self._kept] / self._constraint_units
        return residuals - _YIELD * x[self._n_free :] if len(self._yield_slopes) else residuals

    def jacobianstructure(self) -> tuple[Array, Array]:
        return self._jacobian_at

    def jacobian(self, x: Array) -> Array:
        entries = self._function.jacobian_entries(self.points(x))[self._in_jacobian]
        return np.append(entries * self._jacobian_factors, self._yield_slopes)

    def hessianstructure(self) -> tuple[Array, Array]:
        return self._hessian_at

    def hessian(self, x: Array, multipliers: Array, factor: float) -> Array:
        weights = np.zeros(self._kept.shape)
        weights[self._kept] = multipliers / self._constraint_units
        entries = self._function.hessian_entries(self.points(x), None, weights)[self._in_hessian]
        return np.append(entries * self._hessian_factors, factor * self._weights)
