"""The full NLP, scaled for IPOPT: θ and every unknown of a chain are its variables."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mechfit.nlp.chain import Piece
from mechfit.nlp.functions import Array
from mechfit.nlp.ipopt import Iterate
from mechfit.nlp.objectives import Objective, Region
from mechfit.nlp.terms import Pattern, joined
from mechfit.nlp.trajectory import Trajectory


@dataclass(frozen=True)
class Scales:
    """The sizes that IPOPT should see as 1."""

    theta: Array
    unknowns: Array
    """One row for each segment."""
    objective: float


class _Links:
    """The derivative of u = (θ, outputs) with respect to the variables, as a list of entries in order of u."""

    def __init__(self, origin: Trajectory, columns: Array) -> None:
        self._n_theta = n_theta = len(origin.theta)
        own = [columns[points][:, f.jacobian_entries.columns] for f, points in origin.chain.outputs]
        self.columns = joined([np.arange(n_theta), *own], int)
        self.counts = joined([np.ones(n_theta, int), *(np.full(len(c), c.shape[1]) for c in own)], int)
        self.rows = np.repeat(np.arange(len(self.counts)), self.counts)
        self._first = np.cumsum(self.counts) - self.counts

    def entries(self, point: Trajectory) -> Array:
        own = [f.jacobian_entries(point.arguments[points]) for f, points in point.chain.outputs]
        return joined([np.ones(self._n_theta), *own])

    def of(self, places: Array) -> tuple[Array, Array]:
        """Every entry of each of these places in u: which place it belongs to, and the entry."""
        owner = np.repeat(np.arange(len(places)), self.counts[places])
        return owner, self._first[places][owner] + np.arange(len(owner)) - np.searchsorted(owner, owner)


class FullSpace:
    """A `Program` whose variables are measured from `origin`, in units of `scales`."""

    def __init__(self, goal: Objective, region: Region, origin: Trajectory, scales: Scales) -> None:
        self.goal, self.region, self.chain, self.origin = goal, region, origin.chain, origin
        chain, n_theta = origin.chain, len(origin.theta)
        self._n_theta = n_theta
        self._offset = np.append(origin.theta, origin.unknowns)
        self.scale = np.append(scales.theta, chain.groups.spread(scales.unknowns))
        self.objective_scale = scales.objective
        unbounded = np.full(origin.unknowns.size, np.inf)
        self.lower = (np.append(region.lower, -unbounded) - self._offset) / self.scale
        self.upper = (np.append(region.upper, unbounded) - self._offset) / self.scale
        self.constraint_lower = np.append(np.zeros(unbounded.size), np.where(region.is_equality, 0, -np.inf))
        self.constraint_upper = np.zeros(len(self.constraint_lower))

        self._rows = np.arange(origin.unknowns.size).reshape(origin.unknowns.shape)
        self._columns = np.hstack([n_theta + self._rows, chain.point_slots])
        self._links = _Links(origin, self._columns)
        self._pieces = [*chain.starts, Piece(chain.rates, chain.nodes.ravel())]
        self._latest: tuple[Array, Trajectory] = (np.zeros(len(self.scale)), origin)
        self._lay_out_jacobian()
        self._lay_out_hessian()

    def at(self, x: Array) -> Trajectory:
        """The point that the variables stand for, whether or not it solves the equations."""
        if not np.array_equal(x, self._latest[0]):
            values = self._offset + self.scale * x
            theta = np.clip(values[: self._n_theta], self.region.lower, self.region.upper)
            self._latest = x.copy(), Trajectory(self.chain, theta, values[self._n_theta :].reshape(self._rows.shape))
        return self._latest[1]

    def objective(self, x: Array) -> float:
        return self.goal.value(self.at(x).values) / self.objective_scale

    def gradient(self, x: Array) -> Array:
        point, links = self.at(x), self._links
        terms = self.goal.gradient(point.values)[links.rows] * links.entries(point)
        return np.bincount(links.columns, terms, len(x)) * self.scale / self.objective_scale

    def constraints(self, x: Array) -> Array:
        point = self.at(x)
        return np.append(self.chain.residual(point.arguments), self.region.limits(point.values)) / self.row_scale

    def _lay_out_jacobian(self) -> None:
        chain, scheme = self.chain, self.chain.scheme
        rows = [self._rows[points][:, f.jacobian_entries.rows] for f, points in self._pieces]
        columns = [self._columns[points][:, f.jacobian_entries.columns] for f, points in self._pieces]

        own = self._rows[chain.nodes].reshape(len(chain.lengths), scheme.size * scheme.width)
        constant = np.hstack([scheme.coupling, scheme.stencil])
        i, j = np.nonzero(constant)
        rows.append(own[:, i])
        columns.append(self._n_theta + np.hstack([self._rows[chain.before, : scheme.n_states], own])[:, j])
        self._stencil = np.tile(constant[i, j], len(own))

        limit_rows, places = self.region.limits.jacobian_pattern
        self._limit_links = owner, link = self._links.of(places)
        rows.append(self._rows.size + limit_rows[owner])
        columns.append(self._links.columns[link])
        self._jacobian_at = joined(rows, int), joined(columns, int)

        entries = np.abs(self._raw_jacobian(self.origin)) * self.scale[self._jacobian_at[1]]
        sums = np.bincount(self._jacobian_at[0], entries, len(self.constraint_lower))
        self.row_scale = np.where(np.isfinite(sums) & (sums > 0), sums, 1.0)
        self._jacobian_scale = self.scale[self._jacobian_at[1]] / self.row_scale[self._jacobian_at[0]]

    def _raw_jacobian(self, point: Trajectory) -> Array:
        chain, (owner, link) = self.chain, self._limit_links
        entries = [f.jacobian_entries(point.arguments[points]) for f, points in self._pieces]
        weights = chain.scheme.weights(chain.lengths)[:, 0, chain.rates.jacobian_entries.rows]
        entries[-1] *= np.repeat(weights, chain.scheme.size, axis=0)
        of_limits = self.region.limits.jacobian_entries(point.values)[owner] * self._links.entries(point)[link]
        return joined([*entries, self._stencil, of_limits])

    def jacobianstructure(self) -> Pattern:
        return self._jacobian_at

    def jacobian(self, x: Array) -> Array:
        return self._raw_jacobian(self.at(x)) * self._jacobian_scale

    def _lay_out_hessian(self) -> None:
        chain, links = self.chain, self._links
        terms = chain.lagrangian_terms(np.zeros(self._rows.shape), np.zeros(len(chain.output_points)))
        i = joined([self._columns[points][:, f.hessian_entries.rows] for (f, points), _ in terms], int)
        j = joined([self._columns[points][:, f.hessian_entries.columns] for (f, points), _ in terms], int)

        # The chain rule takes each second derivative in u to every pair of variables behind its two places.
        patterns = self.goal.hessian_pattern(len(links.counts)), self.region.limits.hessian_pattern
        first, second = (np.concatenate(side) for side in zip(*patterns, strict=True))
        entry, left = links.of(first)
        pair, right = links.of(second[entry])
        kept = links.columns[left[pair]] >= links.columns[right]
        self._outer = entry[pair][kept], left[pair][kept], right[kept]
        rows, columns = (links.columns[side] for side in self._outer[1:])
        self._hessian_at = np.append(np.maximum(i, j), rows), np.append(np.minimum(i, j), columns)

    def hessianstructure(self) -> Pattern:
        return self._hessian_at

    def hessian(self, x: Array, multipliers: Array, factor: float, through_u: bool = True) -> Array:
        """Without `through_u`, the objective and the limits count as linear in u."""
        point, limits = self.at(x), self.region.limits
        u, factor = point.values, factor / self.objective_scale
        of_equations, of_limits = np.split(multipliers / self.row_scale, [self._rows.size])
        seeds = (factor * self.goal.gradient(u) + limits.gradient(u, of_limits))[self._n_theta :]
        entries = [
            f.hessian_entries(np.hstack([point.arguments[points], weights]))
            for (f, points), weights in self.chain.lagrangian_terms(of_equations.reshape(self._rows.shape), seeds)
        ]
        in_u = through_u * np.append(factor * self.goal.hessian_entries(u), limits.hessian_entries(u, of_limits))
        (entry, left, right), links = self._outer, self._links.entries(point)
        i, j = self._hessian_at
        return joined([*entries, in_u[entry] * links[left] * links[right]]) * self.scale[i] * self.scale[j]

    def warm_start(self, gradient: Array) -> Iterate:
        """The multipliers at a feasible origin, given the condensed gradient with respect to θ there."""
        equations = self.origin.multipliers(self.goal.gradient(self.origin.values)[self._n_theta :])
        multipliers = np.append(equations, np.zeros(len(self.region.limits))) * self.row_scale
        push = np.append(gradient, np.zeros(equations.size)) * self.scale / self.objective_scale
        return Iterate(
            np.zeros(len(push)),
            multipliers / self.objective_scale,
            np.where(self.lower == 0, np.maximum(push, 0), 0),
            np.where(self.upper == 0, np.maximum(-push, 0), 0),
        )

    def constraint_matrix(self, x: Array) -> sparse.csr_array:
        return sparse.csr_array((self.jacobian(x), self._jacobian_at), shape=(len(self.row_scale), len(x)))

    def moves(self, x: Array, directions: Array) -> Array:
        """The derivative of u along each column of `directions`, which are in scaled variables."""
        links = self._links
        matrix = sparse.csr_array(
            (links.entries(self.at(x)), (links.rows, links.columns)), shape=(len(links.counts), len(x))
        )
        return matrix @ (self.scale[:, None] * directions)
