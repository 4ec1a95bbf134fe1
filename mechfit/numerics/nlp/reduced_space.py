"""The NLP of `full_space` with the unknowns eliminated, for collocation systems too wide for a general sparse solver.

On a PDE, MUMPS takes about a hundred times as long as a sweep through the elements. So IPOPT sees only θ
and the constraints of the feasible set, and every iterate solves the equations c(v, θ) = 0. With A = ∂c/∂v and the
Lagrangian L, the exact derivatives are

    Z = [I; −A⁻¹ ∂c/∂θ],    gradient = Zᵀ ∇φ,    Hessian = Zᵀ ∇²L Z,

where the equations' multipliers solve the adjoint system ∂L/∂v = 0. This is the feasible-path, or nested, approach in
Biegler's Nonlinear Programming.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.collocation.trajectory import Trajectory, solve_collocation
from mechfit.numerics.nlp import ipopt
from mechfit.numerics.nlp.full_space import FullSpaceNLP
from mechfit.numerics.sparse_terms import Pattern, joined


class _FeasiblePoint:
    """A point that solves the equations.

    Attributes:
        full: The full-space program.
        theta: θ, in that program's scaled variables.
        parts: The solution of each collocation system.
        x: All the scaled variables: θ, and then the unknowns.
    """

    def __init__(self, full: FullSpaceNLP, theta: Array, parts: list[Trajectory]) -> None:
        self.full, self.theta, self.parts = full, theta, parts
        self.x = np.append(theta, full.scaled([part.unknowns for part in parts]))

    @cached_property
    def basis(self) -> Array:
        """Z, the derivative of all the scaled variables by the scaled θ, of shape (len(x), p)."""
        n = len(self.theta)
        sensitivities = []
        for part in self.parts:
            slots = part.collocation.point_slots
            used, places = np.unique(slots, return_inverse=True)
            sensitivity = np.zeros((part.unknowns.size, n))
            if part.collocation.equations_use_slots:
                sensitivity[:, used] = part.sensitivity_by(places.reshape(slots.shape), len(used)).reshape(
                    -1, len(used)
                )
            sensitivities.append(sensitivity)
        return np.vstack([np.eye(n), *sensitivities]) * self.full.scale[:n] / self.full.scale[:, None]

    @cached_property
    def constraint_jacobian(self) -> sparse.csr_array:
        """The rows of the full program's Jacobian that belong to the feasible set's constraints."""
        return self.full.constraint_matrix(self.x)[self.full.n_equations :]

    def multipliers(self, of_constraints: Array, factor: float) -> Array:
        """All the full program's multipliers, given those of the constraints and the objective's `factor`."""
        full = self.full
        n = len(self.theta)
        by_unknowns = ((factor * full.gradient(self.x) + of_constraints @ self.constraint_jacobian) / full.scale)[n:]
        gradients = np.split(by_unknowns, np.cumsum([part.unknowns.size for part in self.parts]))
        unscaled = [
            -part.solve_transposed(gradient.reshape(part.unknowns.shape))
            for part, gradient in zip(self.parts, gradients, strict=False)
        ]
        return np.append(joined(unscaled) * full.row_scale[: full.n_equations], of_constraints)


class ReducedSpaceNLP:
    """A `NonlinearProgram` in the scaled θ of a full-space one, with dense derivatives.

    Where the equations cannot be solved, the objective and the constraints are NaN, so that IPOPT shortens its step.
    """

    def __init__(self, full: FullSpaceNLP) -> None:
        self.full = full
        n = len(full.lower) - full.n_equations
        self.lower, self.upper = full.lower[:n], full.upper[:n]
        self.constraint_lower = full.constraint_lower[full.n_equations :]
        self.constraint_upper = full.constraint_upper[full.n_equations :]
        self._anchor = _FeasiblePoint(full, np.zeros(n), list(full.state(np.zeros(len(full.lower))).parts))
        """The latest iterate, from which trial points are predicted."""
        self._latest: tuple[Array, _FeasiblePoint | None] = np.zeros(n), self._anchor

    def _at(self, x: Array) -> _FeasiblePoint | None:
        """The point at this scaled θ, or None if the equations cannot be solved there. The latest is remembered."""
        if not np.array_equal(x, self._latest[0]):
            self._latest = x.copy(), self._solve(x)
        return self._latest[1]

    def _solve(self, x: Array) -> _FeasiblePoint | None:
        """Solve every collocation system by Newton's method, from the first-order prediction at the anchor."""
        anchor = self._anchor
        predicted = self.full.state(anchor.x + anchor.basis @ (x - anchor.theta))
        parts: list[Trajectory] = []
        for guess, old in zip(predicted.parts, anchor.parts, strict=True):
            if not old.collocation.equations_use_slots:
                parts.append(Trajectory(old.collocation, guess.theta, old.unknowns))
                continue
            solved, converged = solve_collocation(guess.collocation, guess.theta, guess.unknowns)
            if converged.all():
                parts.append(solved)
        return _FeasiblePoint(self.full, x.copy(), parts) if len(parts) == len(anchor.parts) else None

    def anchor_at(self, x: Array) -> _FeasiblePoint:
        """Make the point at x the anchor, if it can be solved, and return the anchor."""
        self._anchor = self._at(x) or self._anchor
        return self._anchor

    def objective(self, x: Array) -> float:
        return self.full.objective(point.x) if (point := self._at(x)) else np.nan

    def gradient(self, x: Array) -> Array:
        point = self.anchor_at(x)
        return self.full.gradient(point.x) @ point.basis

    def constraints(self, x: Array) -> Array:
        point = self._at(x)
        return self.full.limits(point.x) if point else np.full(len(self.constraint_lower), np.nan)

    def jacobianstructure(self) -> Pattern:
        rows, columns = np.indices((len(self.constraint_lower), len(self.lower)))
        return rows.ravel(), columns.ravel()

    def jacobian(self, x: Array) -> Array:
        point = self.anchor_at(x)
        return (point.constraint_jacobian @ point.basis).ravel()

    def hessianstructure(self) -> Pattern:
        rows, columns = np.tril_indices(len(self.lower))
        return rows, columns

    def hessian(self, x: Array, multipliers: Array, factor: float) -> Array:
        point = self.anchor_at(x)
        rows, columns = self.full.hessianstructure()
        entries = self.full.hessian(point.x, point.multipliers(multipliers, factor), factor)
        lower = sparse.coo_array(
            (entries * np.where(rows == columns, 0.5, 1.0), (rows, columns)), shape=(len(point.x),) * 2
        )
        half = point.basis.T @ (lower @ point.basis)
        return (half + half.T)[self.hessianstructure()]


def solve_reduced(
    full: FullSpaceNLP, options: Mapping[str, Any], observe: Callable[[Array], None]
) -> ipopt.IpoptOutcome:
    """Solve a full-space program in θ alone, from its origin, which has to solve the equations.

    `observe` and the outcome get all the full program's variables. The equations' multipliers are left at zero.
    """
    program = ReducedSpaceNLP(full)
    outcome = ipopt.solve(program, np.zeros(len(program.lower)), options, lambda x: observe(program.anchor_at(x).x))
    reduced = outcome.iterate
    zeros = np.zeros(full.n_equations)
    iterate = ipopt.PrimalDualPoint(
        program.anchor_at(reduced.x).x,
        np.append(zeros, reduced.multipliers),
        np.append(reduced.lower_multipliers, zeros),
        np.append(reduced.upper_multipliers, zeros),
    )
    return replace(outcome, iterate=iterate)
