"""The solution of a collocation system, and the derivatives of its outputs with the unknowns eliminated.

On c(v, θ) = 0 the unknowns follow θ with the sensitivity

    dv/dθ = −A⁻¹ ∂c/∂θ,    A = ∂c/∂v,

by the implicit function theorem. The columns of Z = [dv/dθ; I] span the null space of the constraints. For a weighted
sum of outputs wᵀy, the adjoint multipliers and the second derivative are

    λ = −A⁻ᵀ (∂y/∂v)ᵀ w,    d²(wᵀy)/dθ² = Zᵀ ∇²(wᵀy + λᵀc) Z.

The code calls the weights w `seeds`. These are the exact derivatives of the discretised model, as in the reduced-space
methods of Biegler's Nonlinear Programming.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mechfit._util.budget import spend
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.collocation.equations import CollocationSystem, Stage
from mechfit.numerics.kernels import meshes, sweeps
from mechfit.numerics.kernels.newton import Limits
from mechfit.numerics.linalg.dense import jitter
from mechfit.numerics.root_selection import RootBounds

_ENTRIES_AT_ONCE = 250_000
"""About the most numbers in a work array of `Trajectory.curvature`, which keeps it in the cache."""
_PDE_ROUNDING = 1e-7
"""The relative change in a field that rounding can cause, in steps of many mixing times."""
_ROUNDING = 1e-13
"""The same for any other model."""
_DIP = 1e-2
"""How far past a bound a coarse mesh can take an unknown, relative to its largest value."""
_DIP_WITHOUT_MESH = 1e-9
"""The same for an algebraic model, which has no discretisation error, only that of Newton's method."""
_UNDERFLOW = 1e-100
"""Newton's method nears a root at zero from either side, and stops somewhere below this size."""
_NOISE_MARGIN = 10
"""The safety factor on the rounding noise of an unknown, which is estimated from a single perturbation."""
_TINY = 1e-300
"""Added to a scale so that zero can be divided by."""
_NEWTON_LIMITS = Limits(iterations=30, halvings=6)
"""Beyond these an element's guess is given up, and left to the caller to improve."""
_PER_SOLVE = 5e-4
"""The nominal seconds of Python that go with one solution of the equations, in a search."""
_NO_COLUMNS = np.zeros((0, 0), np.int64)
_COLUMNS_PER_FACTORISATION = 8
"""Solving for this many columns costs about as much as a factorisation."""


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The unknowns of a collocation system at one θ. It is the `Evaluation` of a Pyomo model.

    The derivatives are meaningful only if the unknowns solve the equations, which the constructor does not check.

    Attributes:
        collocation: The equations and outputs.
        theta: The free parameters, of shape (p,).
        unknowns: v, of shape (points, width).
    """

    collocation: CollocationSystem
    theta: Array
    unknowns: Array

    @classmethod
    def at(cls, collocation: CollocationSystem, theta: Array, arguments: Array) -> "Trajectory":
        """The trajectory whose points have these arguments, which it keeps, so that no memory is spent on a copy."""
        trajectory = cls(collocation, theta, arguments[:, : collocation.scheme.width])
        vars(trajectory)["arguments"] = arguments
        return trajectory

    @cached_property
    def arguments(self) -> Array:
        return self.collocation.arguments(self.theta, self.unknowns)

    @cached_property
    def outputs(self) -> Array:
        return self.collocation.evaluate(self.arguments)

    @cached_property
    def values(self) -> Array:
        """u: θ, and then the outputs."""
        return np.append(self.theta, self.outputs)

    @property
    def rounding(self) -> float:
        """The relative error of the outputs that comes from rounding."""
        return _PDE_ROUNDING if self.collocation.scheme.field_columns else _ROUNDING

    @cached_property
    def output_slopes(self) -> Array:
        """The outputs' partial derivatives, in the order of `CollocationSystem.output_pattern`."""
        return self.collocation.output_slopes(self.arguments)

    def through_outputs(self, factors: Array, absolute: bool = False) -> Array:
        """For each output, Σ slope · factor over the unknowns of its point, against which `factors` broadcasts."""
        outputs, points, columns = self.collocation.output_pattern
        by_unknown = columns < self.unknowns.shape[1]
        slopes = self.output_slopes[by_unknown]
        terms = np.broadcast_to(factors, self.unknowns.shape)[points[by_unknown], columns[by_unknown]]
        return np.bincount(outputs[by_unknown], (np.abs(slopes) if absolute else slopes) * terms, len(self.outputs))

    @cached_property
    def scales(self) -> Array:
        """The largest size of each unknown in each segment, of shape (segments, width)."""
        return self.collocation.groups.largest(self.arguments, self.unknowns.shape[1])

    def _forward(self, values: Array, forcing: int, column_of: Array) -> Array:
        """Fill in `values` by `sweeps.sweep_forward`, and return them. A singular element gives NaN from there on."""

        def sweep(stage: Stage) -> None:
            scales, shape = self.scales[stage.segments], (2, *values.shape[1:], stage.solver.scheme.size)

            def task(space: sweeps.Workspace, first: int, last: int) -> None:
                right, solution = np.empty(shape)
                sweeps.sweep_forward(
                    space, stage.runs, first, last, self.arguments, scales, forcing, column_of, values, right, solution
                )

            stage.solver.run(task, len(scales), stage.runs.n_elements * (1 + shape[2] / _COLUMNS_PER_FACTORISATION))

        if not values.size:
            return values
        for stage in self.collocation.stages:
            sweep(stage)
        if inner := self.collocation.interpolation:
            values[inner.points] = inner(values) + (values[inner.points] if forcing == sweeps.GIVEN else 0.0)
        return values

    def solve(self, right: Array) -> Array:
        """A⁻¹ right, for a right-hand side of shape (points, width)."""
        return self._forward(np.array(right[:, :, None], float, order="C"), sweeps.GIVEN, _NO_COLUMNS)[:, :, 0]

    def solve_transposed(self, right: Array) -> Array:
        """A⁻ᵀ right, for a right-hand side of shape (points, width)."""
        values = np.array(right, float, order="C")
        if inner := self.collocation.interpolation:
            values += inner.transposed(values)

        def sweep(stage: Stage) -> None:
            scales = self.scales[stage.segments]

            def task(space: sweeps.Workspace, first: int, last: int) -> None:
                sweeps.sweep_backward(space, stage.runs, first, last, self.arguments, scales, values)

            stage.solver.run(task, len(scales), stage.runs.n_elements)

        for stage in reversed(self.collocation.stages):
            sweep(stage)
        return values

    @cached_property
    def noise(self) -> Array:
        """An estimate of how far the equations' rounding errors move each unknown, of shape (points, width)."""
        return np.abs(self._forward(np.empty((*self.unknowns.shape, 1)), sweeps.ROUNDING, _NO_COLUMNS)[:, :, 0])

    def sensitivity_by(self, column_of: Array, n_columns: int) -> Array:
        """The derivative of the unknowns by some parameters, of shape (points, width, n_columns).

        `column_of` says which of them is in each slot. It has a row for each point, or one row for all.
        """
        return self._forward(np.empty((*self.unknowns.shape, n_columns)), sweeps.SLOTS, column_of)

    @cached_property
    def sensitivity(self) -> Array:
        """The derivative of the unknowns by the slots of their segment, of shape (points, width, slots)."""
        n_slots = self.collocation.slots.shape[1]
        return self.sensitivity_by(np.arange(n_slots)[None], n_slots)

    @cached_property
    def slot_jacobian(self) -> Array:
        """The total derivative of each output by the slots of its segment, of shape (outputs, slots)."""
        totals = np.zeros((len(self.collocation.output_points), self.collocation.slots.shape[1]))
        sweeps.chain_rule(*self.collocation.output_pattern, self.output_slopes, self.sensitivity, totals)
        return totals

    def jacobian(self) -> Array:
        """dy/dθ, of shape (outputs, p)."""
        return self.collocation.by_parameter(self.slot_jacobian, len(self.theta))

    def multipliers(self, seeds: Array) -> Array:
        """λ, of shape (points, width), for the sum of the outputs weighted by `seeds`."""
        outputs, points, columns = self.collocation.output_pattern
        width = self.unknowns.shape[1]
        by_unknown = columns < width
        terms = (seeds[outputs] * self.output_slopes)[by_unknown]
        right = np.bincount((points * width + columns)[by_unknown], -terms, self.unknowns.size)
        return self.solve_transposed(right.reshape(self.unknowns.shape))

    def gradient(self, seeds: Array) -> Array:
        """d(seedsᵀy)/dθ, of shape (p,), from one adjoint solve and no sensitivities."""
        collocation, width = self.collocation, self.unknowns.shape[1]
        total = np.zeros(len(self.theta))
        for (function, points), weights in collocation.lagrangian_terms(self.multipliers(seeds), seeds):
            slopes = function.jacobian_entries
            by_slot = slopes.columns >= width
            terms = slopes(self.arguments, points)[:, by_slot] * weights[:, slopes.rows[by_slot]]
            places = collocation.point_slots[points][:, slopes.columns[by_slot] - width]
            total += np.bincount(places.ravel(), terms.ravel(), len(total))
        return total

    def slot_curvature(self, seeds: Array) -> Array:
        """The second derivatives of each segment's share of seedsᵀy by its slots, as (segments, slots, slots)."""
        collocation = self.collocation
        n_slots = collocation.slots.shape[1]
        halves = np.zeros((len(collocation.counts), n_slots, n_slots))
        for (function, points), weights in collocation.lagrangian_terms(self.multipliers(seeds), seeds):
            hessian = function.hessian_entries
            batch = 1 + _ENTRIES_AT_ONCE // (1 + len(hessian.rows))
            for first in range(0, len(points) if len(hessian.rows) else 0, batch):
                some = np.ascontiguousarray(points[first : first + batch], np.int64)
                entries = hessian(self.arguments, some, weights[first : first + batch])
                segments = collocation.segment_of_point[some]
                sweeps.project_hessians(
                    hessian.rows, hessian.columns, entries, some, segments, self.sensitivity, np.empty(n_slots), halves
                )
        return halves + halves.transpose(0, 2, 1)

    def curvature(self, seeds: Array) -> Array:
        """d²(seedsᵀy)/dθ², of shape (p, p)."""
        slots, n_theta = self.collocation.slots, len(self.theta)
        places = slots[:, :, None] * n_theta + slots[:, None, :]
        return np.bincount(places.ravel(), self.slot_curvature(seeds).ravel(), n_theta**2).reshape(n_theta, n_theta)

    def roughness(self) -> Array:
        """For each segment, the highest Legendre mode of any state in any element, relative to the state's size."""
        collocation = self.collocation
        highest = np.zeros((len(collocation.counts), collocation.scheme.n_states))
        meshes.find_highest_modes(
            self.arguments, collocation.before, collocation.segment_of_element, collocation.scheme.top_mode, highest
        )
        return (highest / (self.scales[:, : highest.shape[1]] + _TINY)).max(axis=1, initial=0.0)

    def growth(self) -> float:
        """The factor by which the equations magnify a small relative disturbance of the states, at the samples.

        It is an estimate from one fixed disturbance, and is large for an unstable model. Between the samples it can be
        as large in a stable one, where a sudden transition comes a little sooner.
        """
        disturbance = jitter(self.unknowns.shape) * np.abs(self.unknowns) * self.collocation.scheme.is_state
        is_sampled = np.bincount(self.collocation.output_points, minlength=len(self.unknowns)) > 0
        effect = self.collocation.groups.largest(np.where(is_sampled[:, None], self.solve(disturbance), 0.0))
        n = self.collocation.scheme.n_states
        largest = np.where((self.scales > 0) & self.collocation.is_measured_by_values, self.scales, np.inf)[:, :n]
        return float(np.nan_to_num(effect[:, :n] / largest, nan=np.inf).max(initial=0.0))

    def excess(self, dip: float | None = None) -> Array:
        """How far each unknown is beyond the bounds that choose its root, less what rounding and a `dip` explain.

        The dip is relative to the unknown's largest value in its segment. By default it is that of a coarse mesh.
        """
        collocation = self.collocation
        if (root_bounds := collocation.root_bounds(self.theta, only_ambiguous=True)) is None:
            return np.full(self.unknowns.shape, -np.inf)
        if dip is None:
            dip = _DIP if collocation.scheme.n_states or collocation.scheme.field_columns else _DIP_WITHOUT_MESH
        excess = root_bounds.excess(self.unknowns) - dip * collocation.groups.spread(self.scales) - _UNDERFLOW
        if (excess > 0).any():
            noise = np.nan_to_num(collocation.groups.largest(self.noise))
            excess -= _NOISE_MARGIN * collocation.groups.spread(noise)
        return excess

    @cached_property
    def is_outside(self) -> Array:
        """For each segment, whether it is on a root that the bounds rule out."""
        if not any(choice.is_ambiguous.any() for choice, _ in self.collocation.roots):
            return np.zeros(len(self.collocation.counts), bool)
        return np.logical_or.reduceat((self.excess() > 0).any(axis=1), self.collocation.groups.first)

    @cached_property
    def is_unstable(self) -> Array:
        """For each segment, whether it starts from a steady state that is unstable."""
        is_unstable = np.zeros(len(self.collocation.counts), bool)
        for choice, points in self.collocation.roots:
            if choice.steady is not None:
                is_unstable[self.collocation.segment_of_point[points]] = choice.steady.is_unstable(
                    self.arguments[points]
                )
        return is_unstable

    @cached_property
    def has_other_events(self) -> Array:
        """For each segment, whether the model's events here differ from those that the mesh was made for."""
        check = self.collocation.event_check
        return np.zeros(len(self.collocation.counts), bool) if check is None else check(self)

    @property
    def is_doubtful(self) -> Array:
        """For each segment, whether a solve from the model's own guesses might find a better root."""
        return self.is_outside | self.is_unstable

    def carried_inside(self, root_bounds: RootBounds) -> Array:
        """The unknowns, with those that were within their own bounds put within these, which may have moved."""
        old = self.collocation.root_bounds(self.theta)
        assert old is not None
        return np.where(old.excess(self.unknowns) < 0, root_bounds.interior(self.unknowns), self.unknowns)

    def predicted(self, theta: Array) -> Array:
        """The unknowns at another θ, to first order."""
        changes, unknowns = (theta - self.theta)[self.collocation.slots], np.empty(self.unknowns.shape)
        meshes.extrapolate(
            self.arguments, self.collocation.segment_of_point, self.sensitivity, np.ascontiguousarray(changes), unknowns
        )
        return unknowns

    def moved(self, theta: Array) -> "Trajectory | None":
        """The same system solved at another θ, from a first-order prediction or else from these unknowns.

        None if Newton's method fails from both, if a root turns doubtful on the way, or if the events change.
        """
        predicted = self.predicted(theta)
        root_bounds = self.collocation.root_bounds(theta)
        origin = self.carried_inside(root_bounds) if root_bounds else self.unknowns
        for guess in (root_bounds(origin, predicted) if root_bounds else predicted, origin):
            moved, converged = solve_collocation(self.collocation, theta, guess, is_near=False)
            if converged.all():
                return None if np.any((moved.is_doubtful & ~self.is_doubtful) | moved.has_other_events) else moved
        return None


def solve_collocation(
    collocation: CollocationSystem, theta: Array, guess: Array, is_near: bool = True, keeps_starts: bool = False
) -> tuple[Trajectory, Array]:
    """Solve the equations by Newton's method, element after element, from a guess of shape (points, width).

    Only a guess that `is_near` the solution may follow an ambiguous unknown across its bound. From further away,
    Newton's method could as well have found another root. With `keeps_starts`, the start points are taken as solved:
    each further step on one would shrink an unknown that is zero, and so change all that follows in proportion.

    Returns:
        The last iterate, and a mask of the segments that converged without crossing a pole of the rates.
    """
    spend(_PER_SOLVE)
    width = collocation.scheme.width
    arguments = collocation.arguments(theta, guess)
    scales = collocation.groups.largest(arguments, width)
    scales[~np.isfinite(scales)] = 0.0

    def solve(wanted: Array, bounds: RootBounds | None) -> Array:
        converged = wanted.copy()
        for solver, runs, segments in collocation.stages[len(collocation.starts) * keeps_starts :]:
            converged[segments] = solver.solve(
                runs, arguments, scales[segments], bounds, _NEWTON_LIMITS, converged[segments]
            )
        return converged

    converged = solve(np.ones(len(scales), bool), collocation.root_bounds(theta))
    if collocation.roots and not converged.all():
        again = collocation.groups.spread(~converged)
        arguments[again, :width] = guess[again]
        converged |= solve(~converged, None if is_near else collocation.root_bounds(theta, only_ambiguous=True))
    if inner := collocation.interpolation:
        arguments[inner.points, :width] = inner(arguments[:, :width])
    return Trajectory.at(collocation, theta, arguments), converged
