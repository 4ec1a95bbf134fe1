"""The simultaneous NLP, scaled for IPOPT: θ and every unknown of some collocation systems are its variables.

    minimise φ(u)  subject to  c(v, θ) = 0,  limits(u) ≤ 0,  lower ≤ θ ≤ upper,    u = (θ, y(v, θ)).

This is direct transcription, as in Biegler's Nonlinear Programming. The iterates need not solve the equations, so an
unstable model does no harm. The outputs y are not variables: the chain rule carries derivatives in u over to (θ, v).

IPOPT sees x = ((θ, v) − origin) / scale. Each constraint is divided by the absolute sum of its row of the Jacobian by x
at the origin. The constraints are the equations of each system in turn, and then those of the feasible set.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.collocation.equations import CollocationSystem
from mechfit.numerics.collocation.trajectory import Trajectory
from mechfit.numerics.nlp.ipopt import PrimalDualPoint
from mechfit.numerics.nlp.objectives import FeasibleSet, Objective
from mechfit.numerics.sparse_terms import Pattern, joined

_SMALLEST_SCALE = 1e-6
"""An unknown's least scale in a segment, relative to its largest in any, so that a trace is not magnified to 1."""
_SNAP_DISTANCE = 1e-4
"""The furthest that a scaled parameter is moved onto its bound. The barrier keeps it a little way inside."""


@dataclass(frozen=True)
class Scales:
    """The sizes that IPOPT should see as 1.

    Attributes:
        theta: Those of the parameters, of shape (p,).
        unknowns: For each collocation system, those of its unknowns, of shape (segments, width) or (points, width).
        objective: That of the objective.
    """

    theta: Array
    unknowns: Sequence[Array]
    objective: float


def unknown_scales(trajectory: Trajectory) -> Array:
    """Each unknown's size in its segment. One that is about zero there borrows a size from the others."""
    in_segment = np.where(np.isfinite(trajectory.scales), trajectory.scales, 0.0)
    if (natural := trajectory.collocation.natural_scales) is not None:
        in_segment = np.where(natural > 0, natural, in_segment)
    anywhere = in_segment.max(axis=0, initial=0.0)
    fallback = np.where(anywhere > 0, anywhere, anywhere[anywhere > 0].min(initial=1.0))
    return np.where(in_segment > 0, np.maximum(in_segment, _SMALLEST_SCALE * anywhere), fallback)


class _EquationBlock:
    """The unscaled derivatives of one collocation system's equations, and their positions in the NLP.

    Its equations follow `first_row` others, and its unknowns follow as many after θ.

    Attributes:
        rows: The constraint of each equation, of shape (points, width).
        columns: The variable of each unknown and each slot, of shape (points, width + slots).
    """

    def __init__(self, collocation: CollocationSystem, first_row: int, n_theta: int) -> None:
        self.collocation, self._n_theta = collocation, n_theta
        n_points, width = len(collocation.data), collocation.scheme.width
        self.rows = first_row + np.arange(n_points * width).reshape(n_points, width)
        self.columns = np.hstack([n_theta + self.rows, collocation.point_slots])

    @cached_property
    def _linear_terms(self) -> list[tuple[Array, Array, Array]]:
        """The rows, the unknowns and the coefficients of the terms that do not involve the model's functions."""
        collocation, scheme = self.collocation, self.collocation.scheme
        element_rows = self.rows[collocation.nodes].reshape(len(collocation.lengths), scheme.size * scheme.width)
        element_columns = np.hstack([self.rows[collocation.before, : scheme.n_states], element_rows])
        i, j, coefficients = scheme.linear_terms
        terms = [
            (element_rows[:, i], element_columns[:, j], np.broadcast_to(coefficients, (len(element_rows), len(i))))
        ]
        explicit = collocation.link_points
        if inner := collocation.interpolation:
            terms += [(rows, columns, -weights) for rows, columns, weights in inner.entries(self.rows)]
            explicit = np.append(explicit, inner.points)
        return [*terms, (self.rows[explicit], self.rows[explicit], np.ones(self.rows[explicit].shape))]

    def jacobian_at(self) -> tuple[list[Array], list[Array]]:
        """The rows and the columns of the entries that `jacobian` gives."""
        collocation = self.collocation
        rows, columns = [], []
        for (function, points), entered in zip(collocation.equations, collocation.equation_points, strict=True):
            rows.append(self.rows[entered, :1] + function.jacobian_entries.rows)
            columns.append(self.columns[points[:, None], function.jacobian_entries.columns])
        for linear_rows, unknowns, _ in self._linear_terms:
            rows.append(linear_rows)
            columns.append(self._n_theta + unknowns)
        return rows, columns

    @cached_property
    def hessian_at(self) -> tuple[Array, Array, Array]:
        """The rows and the columns of the entries that `hessian` gives, and how often each counts."""
        hessians = [
            (f.hessian_entries, points) for f, points in [*self.collocation.equations, *self.collocation.outputs]
        ]
        i = joined([self.columns[points[:, None], hessian.rows] for hessian, points in hessians], int)
        j = joined([self.columns[points[:, None], hessian.columns] for hessian, points in hessians], int)
        is_mixed = joined([np.tile(hessian.rows != hessian.columns, len(points)) for hessian, points in hessians], bool)
        # A mixed derivative by two slots that hold one entry of θ lands on the diagonal, from both triangles.
        return np.maximum(i, j), np.minimum(i, j), np.where(is_mixed & (i == j), 2, 1)

    def jacobian(self, trajectory: Trajectory) -> list[Array]:
        collocation = self.collocation
        entries = []
        for (function, points), weights in zip(collocation.equations, collocation.equation_weights(), strict=True):
            slopes = function.jacobian_entries
            factors = weights if isinstance(weights, float) else weights[:, slopes.rows]
            entries.append(factors * slopes(trajectory.arguments, points))
        return entries + [coefficients for _, _, coefficients in self._linear_terms]

    def hessian(self, trajectory: Trajectory, multipliers: Array, seeds: Array) -> Array:
        """The lower triangle for multipliersᵀ c + seedsᵀ y. The multipliers are those of all the NLP's equations."""
        terms = self.collocation.lagrangian_terms(multipliers[self.rows], seeds)
        return self.hessian_at[2] * joined(
            [f.hessian_entries(trajectory.arguments, points, w) for (f, points), w in terms]
        )


class _OutputJacobian:
    """The sparse derivative of u = (θ, outputs) by the unscaled variables, as a list of entries in order of u.

    Attributes:
        rows, columns: The index in u and the variable of each entry.
        counts: The number of entries in each row.
    """

    def __init__(self, blocks: list[_EquationBlock], n_theta: int) -> None:
        self._n_theta = n_theta
        rows, columns, count = [np.arange(n_theta)], [np.arange(n_theta)], n_theta
        for block in blocks:
            outputs, points, places = block.collocation.output_pattern
            rows.append(count + outputs)
            columns.append(block.columns[points, places])
            count += len(block.collocation.output_points)
        self.rows, self.columns = joined(rows, int), joined(columns, int)
        self.counts = np.bincount(self.rows, minlength=count)
        self._first = np.cumsum(self.counts) - self.counts

    def entries(self, parts: Sequence[Trajectory]) -> Array:
        return joined([np.ones(self._n_theta), *(part.output_slopes for part in parts)])

    def of(self, places: Array) -> tuple[Array, Array]:
        """The products that the chain rule needs for derivatives by these `places`, which are indices in u.

        Returns:
            For each product, the index in `places` of its outer factor, and the entry here that is its inner factor.
        """
        outer = np.repeat(np.arange(len(places)), self.counts[places])
        return outer, self._first[places][outer] + np.arange(len(outer)) - np.searchsorted(outer, outer)


class State(NamedTuple):
    """The unscaled meaning of some x: u, and a trajectory of each collocation system, which need not solve it."""

    u: Array
    parts: Sequence[Trajectory]


class FullSpaceNLP:
    """A `NonlinearProgram` whose variables are measured from `theta` and the `origins`, in units of `scales`.

    `origins` holds one trajectory of each collocation system, so x = 0 is the natural start.

    Attributes:
        scale: The unit of each variable.
        row_scale: The unit of each constraint.
        objective_scale: The unit of the objective.
        n_equations: The number of collocation equations, which is also that of the unknowns.
    """

    def __init__(
        self,
        objective: Objective,
        feasible_set: FeasibleSet,
        theta: Array,
        origins: Sequence[Trajectory],
        scales: Scales,
    ) -> None:
        self._objective = objective
        self._feasible_set = feasible_set
        self._n_theta = len(theta)
        self._origin = State(joined([theta, *(origin.outputs for origin in origins)]), origins)
        self._offset = joined([theta, *(origin.unknowns for origin in origins)])
        by_point = [
            sizes if len(sizes) == len(origin.unknowns) else origin.collocation.groups.spread(sizes)
            for origin, sizes in zip(origins, scales.unknowns, strict=True)
        ]
        self.scale = joined([scales.theta, *by_point])
        self.objective_scale = scales.objective
        self.n_equations = len(self._offset) - len(theta)
        unbounded = np.full(self.n_equations, np.inf)
        self.lower = (np.append(feasible_set.lower, -unbounded) - self._offset) / self.scale
        self.upper = (np.append(feasible_set.upper, unbounded) - self._offset) / self.scale
        self.constraint_lower = np.append(np.zeros(self.n_equations), np.where(feasible_set.is_equality, 0, -np.inf))
        self.constraint_upper = np.zeros(len(self.constraint_lower))

        firsts = np.cumsum([0, *(origin.unknowns.size for origin in origins)]).tolist()
        self._blocks = [
            _EquationBlock(origin.collocation, first, len(theta))
            for origin, first in zip(origins, firsts, strict=False)
        ]
        self._output_jacobian = _OutputJacobian(self._blocks, len(theta))
        self._latest = np.zeros(len(self.scale)), self._origin
        self._lay_out_jacobian()

    def state(self, x: Array) -> State:
        """The unscaled meaning of x, with θ clipped to its bounds. The latest is remembered."""
        if not np.array_equal(x, self._latest[0]):
            values = self._offset + self.scale * x
            theta = np.clip(values[: self._n_theta], self._feasible_set.lower, self._feasible_set.upper)
            parts = [Trajectory(block.collocation, theta, values[self._n_theta + block.rows]) for block in self._blocks]
            self._latest = x.copy(), State(joined([theta, *(part.outputs for part in parts)]), parts)
        return self._latest[1]

    def scaled(self, unknowns: Sequence[Array]) -> Array:
        """The part of x after θ, given the unknowns of each collocation system."""
        return (joined(list(unknowns)) - self._offset[self._n_theta :]) / self.scale[self._n_theta :]

    def limits(self, x: Array) -> Array:
        """The scaled constraints of the feasible set, without the equations."""
        return self._feasible_set.limits(self.state(x).u) / self.row_scale[self.n_equations :]

    def at(self, x: Array) -> Trajectory:
        """The trajectory of the first collocation system at x."""
        return self.state(x).parts[0]

    def snapped_theta(self, iterate: PrimalDualPoint) -> Array:
        """θ of an interior-point solution, with the entries that press on a bound put onto it.

        A bound counts as active if it is near, and its slack is no larger than its multiplier.
        """
        n = self._n_theta
        on_lower = (iterate.x - self.lower)[:n] <= np.minimum(iterate.lower_multipliers[:n], _SNAP_DISTANCE)
        on_upper = (self.upper - iterate.x)[:n] <= np.minimum(iterate.upper_multipliers[:n], _SNAP_DISTANCE)
        return np.where(
            on_lower,
            self._feasible_set.lower,
            np.where(on_upper, self._feasible_set.upper, self.state(iterate.x).u[:n]),
        )

    def snapped(self, iterate: PrimalDualPoint) -> Trajectory:
        """The trajectory of the first collocation system at a solution, with `snapped_theta` as its θ."""
        found = self.at(iterate.x)
        return Trajectory(found.collocation, self.snapped_theta(iterate), found.unknowns)

    def objective(self, x: Array) -> float:
        return self._objective.value(self.state(x).u) / self.objective_scale

    def gradient(self, x: Array) -> Array:
        u, parts = self.state(x)
        du_dx = self._output_jacobian
        terms = self._objective.gradient(u)[du_dx.rows] * du_dx.entries(parts)
        return np.bincount(du_dx.columns, terms, len(x)) * self.scale / self.objective_scale

    def constraints(self, x: Array) -> Array:
        u, parts = self.state(x)
        residuals = [part.collocation.residual(part.arguments) for part in parts]
        return joined([*residuals, self._feasible_set.limits(u)]) / self.row_scale

    def _lay_out_jacobian(self) -> None:
        """Find the positions of the Jacobian's entries, and scale its rows by their sums at the origin."""
        constraint_rows, places = self._feasible_set.limits.jacobian_pattern
        outer, inner = self._output_jacobian.of(places)
        self._constraint_products = outer, inner
        row_parts, column_parts = (
            zip(*(block.jacobian_at() for block in self._blocks), strict=True) if self._blocks else ((), ())
        )
        rows = joined([*chain(*row_parts), self.n_equations + constraint_rows[outer]], int)
        columns = joined([*chain(*column_parts), self._output_jacobian.columns[inner]], int)
        self._jacobian_at = rows, columns
        entries, column_scale = self._unscaled_jacobian(self._origin), self.scale[columns]
        sums = np.bincount(rows, np.abs(entries) * column_scale, len(self.constraint_lower))
        self.row_scale = np.where(np.isfinite(sums) & (sums > 0), sums, 1.0)
        self._jacobian_scale = column_scale / self.row_scale[rows]
        self._origin_jacobian = entries  # IPOPT asks for it first, and from a warm start often for no other

    def _unscaled_jacobian(self, state: State) -> Array:
        u, parts = state
        outer, inner = self._constraint_products
        of_constraints = (
            self._feasible_set.limits.jacobian_entries(u)[outer] * self._output_jacobian.entries(parts)[inner]
        )
        of_equations = (block.jacobian(part) for block, part in zip(self._blocks, parts, strict=True))
        return joined([*chain(*of_equations), of_constraints])

    def jacobianstructure(self) -> Pattern:
        return self._jacobian_at

    def jacobian(self, x: Array) -> Array:
        state = self.state(x)
        entries = self._origin_jacobian if state is self._origin else self._unscaled_jacobian(state)
        return entries * self._jacobian_scale

    @cached_property
    def _hessian_products(self) -> tuple[Array, Array, Array]:
        """The chain rule takes each second derivative in u to every pair of variables behind its two places."""
        du_dx = self._output_jacobian
        patterns = self._objective.hessian_pattern(len(du_dx.counts)), self._feasible_set.limits.hessian_pattern
        first, second = (np.concatenate(side) for side in zip(*patterns, strict=True))
        entry, left = du_dx.of(first)
        pair, right = du_dx.of(second[entry])
        kept = du_dx.columns[left[pair]] >= du_dx.columns[right]
        return entry[pair][kept], left[pair][kept], right[kept]

    @cached_property
    def _hessian_at(self) -> Pattern:
        du_dx, (_, left, right) = self._output_jacobian, self._hessian_products
        rows = joined([*(block.hessian_at[0] for block in self._blocks), du_dx.columns[left]], int)
        columns = joined([*(block.hessian_at[1] for block in self._blocks), du_dx.columns[right]], int)
        return rows, columns

    def hessianstructure(self) -> Pattern:
        return self._hessian_at

    def hessian(self, x: Array, multipliers: Array, factor: float, through_u: bool = True) -> Array:
        """The entries of the Lagrangian's Hessian. Without `through_u`, φ and the constraints count as linear in u."""
        u, parts = self.state(x)
        constraints = self._feasible_set.limits
        factor = factor / self.objective_scale
        of_equations, of_constraints = np.split(multipliers / self.row_scale, [self.n_equations])
        edges = np.cumsum([self._n_theta, *(len(part.outputs) for part in parts)])
        seeds = np.split(factor * self._objective.gradient(u) + constraints.gradient(u, of_constraints), edges)[1:-1]
        entries = [
            block.hessian(part, of_equations, part_seeds)
            for block, part, part_seeds in zip(self._blocks, parts, seeds, strict=True)
        ]
        weight = 1.0 if through_u else 0.0
        in_u = weight * np.append(
            factor * self._objective.hessian_entries(u), constraints.hessian_entries(u, of_constraints)
        )
        entry, left, right = self._hessian_products
        du_dx = self._output_jacobian.entries(parts)
        i, j = self._hessian_at
        return joined([*entries, in_u[entry] * du_dx[left] * du_dx[right]]) * self.scale[i] * self.scale[j]

    def warm_start(self, gradient: Array) -> PrimalDualPoint:
        """The origin with its multipliers, for a program of one collocation system whose origin solves the equations.

        `gradient` is the objective's total derivative by θ, which gives the multipliers of the active bounds.
        """
        u, (origin,) = self._origin
        of_equations = origin.multipliers(self._objective.gradient(u)[self._n_theta :])
        multipliers = np.append(of_equations, np.zeros(len(self._feasible_set.limits))) * self.row_scale
        bound_force = np.append(gradient, np.zeros(of_equations.size)) * self.scale / self.objective_scale
        return PrimalDualPoint(
            np.zeros(len(bound_force)),
            multipliers / self.objective_scale,
            np.where(self.lower == 0, np.maximum(bound_force, 0), 0),
            np.where(self.upper == 0, np.maximum(-bound_force, 0), 0),
        )

    def constraint_matrix(self, x: Array) -> sparse.csr_array:
        """The scaled Jacobian of all the constraints, of shape (constraints, len(x))."""
        return sparse.csr_array((self.jacobian(x), self._jacobian_at), shape=(len(self.row_scale), len(x)))

    def moves(self, x: Array, directions: Array) -> Array:
        """The derivative of u along each column of `directions`, which are in scaled variables."""
        du_dx = self._output_jacobian
        entries = du_dx.entries(self.state(x).parts), (du_dx.rows, du_dx.columns)
        return sparse.csr_array(entries, shape=(len(du_dx.counts), len(x))) @ (self.scale[:, None] * directions)
