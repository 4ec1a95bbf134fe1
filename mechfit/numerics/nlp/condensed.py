"""A least-squares problem as an NLP in θ alone, for a model that has no full-space form, such as a filter.

IPOPT sees the objective, the bounds and the constraints among the parameters. Each of its points is an `Iterate`, which
gives the gradient Jᵀr and the Hessian JᵀJ + S.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.nlp import ipopt
from mechfit.numerics.nlp.levenberg_marquardt import Iterate
from mechfit.numerics.sparse_terms import Pattern

_TOUCHING = 1e-7
"""A scaled variable that ends this near to a bound is put on it."""
_OPTIONS = {"mu_init": 1e-9, "bound_push": 1e-9, "bound_frac": 1e-9, "compl_inf_tol": 1e-10, "constr_viol_tol": 1e-10}
"""The barrier must not push a start away that is nearly the solution, and what is active must end up so."""


class CondensedNLP:
    """A `NonlinearProgram` about an iterate, scaled so that a unit step changes the residuals by at most their size.

    Where the model has no value, the objective is NaN, so that IPOPT shortens its step.
    """

    def __init__(self, origin: Iterate) -> None:
        self._origin, self._feasible_set = origin, origin.least_squares.feasible_set
        self._scale = np.fmin(origin.parameter_scale, origin.sizes)
        self._unit = origin.residual_scale**2
        self.lower = (self._feasible_set.lower - origin.theta) / self._scale
        self.upper = (self._feasible_set.upper - origin.theta) / self._scale
        self.constraint_lower = np.where(self._feasible_set.is_equality, 0.0, -np.inf)
        self.constraint_upper = np.zeros(len(self.constraint_lower))
        sizes = np.abs(self._normals(origin.theta)).sum(axis=1)
        self._row_scale = np.where(sizes > 0, sizes, 1.0)
        self._latest: tuple[Array, Iterate | None] = origin.theta, origin
        self._near = origin

    def _theta(self, x: Array) -> Array:
        return np.clip(self._origin.theta + self._scale * x, self._feasible_set.lower, self._feasible_set.upper)

    def _normals(self, theta: Array) -> Array:
        """The derivatives of the constraints by the scaled variables."""
        if not len(self.constraint_lower):
            return np.zeros((0, len(theta)))
        return self._feasible_set.limits.jacobian(theta).toarray() * self._scale

    def _iterate(self, theta: Array) -> Iterate | None:
        if np.array_equal(theta, self._origin.theta):
            return self._origin
        if not np.array_equal(theta, self._latest[0]):
            evaluation = self._origin.least_squares.moved(self._near.evaluation, theta)
            self._latest = theta, self._origin.on(evaluation) if evaluation else None
        return self._latest[1]

    def at(self, x: Array) -> Iterate:
        """The iterate at a point that IPOPT has accepted."""
        self._near = self._iterate(self._theta(x)) or self._near
        return self._near

    def snapped(self, x: Array) -> Iterate | None:
        """The iterate at IPOPT's solution, exactly on each bound that it touches."""
        theta = np.where(x - self.lower < _TOUCHING, self._feasible_set.lower, self._theta(x))
        return self._iterate(np.where(self.upper - x < _TOUCHING, self._feasible_set.upper, theta))

    def warm_start(self) -> ipopt.PrimalDualPoint:
        """The origin, with the multipliers of the bounds that hold it."""
        x = np.zeros(len(self.lower))
        held = self.gradient(x) * self._origin.at_bound
        return ipopt.PrimalDualPoint(x, np.zeros(len(self.constraint_lower)), held.clip(min=0), (-held).clip(min=0))

    def objective(self, x: Array) -> float:
        iterate = self._iterate(self._theta(x))
        return (iterate.cost - self._origin.cost) / (2 * self._unit) if iterate else np.nan

    def gradient(self, x: Array) -> Array:
        return self.at(x).gradient * self._scale / self._unit

    def constraints(self, x: Array) -> Array:
        return self._feasible_set.limits(self._theta(x)) / self._row_scale

    def jacobianstructure(self) -> Pattern:
        rows, columns = np.indices((len(self.constraint_lower), len(self.lower)))
        return rows.ravel(), columns.ravel()

    def jacobian(self, x: Array) -> Array:
        return (self._normals(self._theta(x)) / self._row_scale[:, None]).ravel()

    def hessianstructure(self) -> Pattern:
        rows, columns = np.tril_indices(len(self.lower))
        return rows, columns

    def hessian(self, x: Array, multipliers: Array, factor: float) -> Array:
        iterate = self.at(x)
        hessian = factor * (iterate.jacobian.T @ iterate.jacobian + iterate.second) / self._unit
        if len(multipliers):
            hessian += self._feasible_set.limits.hessian(iterate.theta, multipliers / self._row_scale).toarray()
        return (hessian * np.outer(self._scale, self._scale))[self.hessianstructure()]


def solve_condensed(
    start: Iterate, options: Mapping[str, Any], observe: Callable[[Iterate], None]
) -> tuple[Iterate | None, ipopt.IpoptOutcome]:
    """The iterate at which IPOPT ends, or None if the model has no value there, and its outcome."""
    program, options = CondensedNLP(start), {**_OPTIONS, **options}
    first = program.warm_start()
    if (outcome := ipopt.check(program, first, options)).solved:
        return start, outcome
    has_limits = len(program.constraint_lower) > 0
    outcome = ipopt.solve(program, first.x if has_limits else first, options, lambda x: observe(program.at(x)))
    return program.snapped(outcome.iterate.x), outcome
