"""The full NLP of a least-squares problem, scaled for IPOPT: θ and every unknown are variables."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mechfit.nlp.chain import Piece
from mechfit.nlp.functions import Array
from mechfit.nlp.ipopt import Iterate
from mechfit.nlp.squares import Squares
from mechfit.nlp.trajectory import Trajectory


@dataclass(frozen=True)
class Scales:
    """The sizes that IPOPT should see as 1."""

    theta: Array
    unknowns: Array
    """One row for each segment."""
    residual: float


class FullSpace:
    """A `Program` whose variables are θ and the unknowns, measured from `origin` in units of `scales`."""

    def __init__(self, squares: Squares, origin: Trajectory, scales: Scales) -> None:
        self.squares, self.chain, self.origin = squares, origin.chain, origin
        chain, n_theta = origin.chain, len(origin.theta)
        self._n_theta = n_theta
        self._offset = np.append(origin.theta, origin.unknowns)
        self.scale = np.append(scales.theta, chain.groups.spread(scales.unknowns))
        self.objective_scale = scales.residual**2
        unbounded = np.full(origin.unknowns.size, np.inf)
        self.lower = (np.append(squares.lower, -unbounded) - self._offset) / self.scale
        self.upper = (np.append(squares.upper, unbounded) - self._offset) / self.scale
        self.constraint_lower = np.append(np.zeros(unbounded.size), np.where(squares.is_equality, 0, -np.inf))
        self.constraint_upper = np.zeros(len(self.constraint_lower))

        self._rows = np.arange(origin.unknowns.size).reshape(origin.unknowns.shape)
        self._columns = np.hstack([n_theta + self._rows, chain.groups.spread(chain.slots)])
        self._pieces = [*chain.starts, Piece(chain.rates, chain.nodes.ravel())]
        self._latest: tuple[Array, Trajectory] = (np.zeros(len(self.scale)), origin)
        self._lay_out_jacobian()
        self._lay_out_hessian()

    def at(self, x: Array) -> Trajectory:
        """The point that the variables stand for, whether or not it solves the equations."""
        if not np.array_equal(x, self._latest[0]):
            values = self._offset + self.scale * x
            theta = np.clip(values[: self._n_theta], self.squares.lower, self.squares.upper)
            self._latest = x, Trajectory(self.chain, theta, values[self._n_theta :].reshape(self._rows.shape))
        return self._latest[1]

    def _residual(self, point: Trajectory) -> Array:
        return self.squares.residual(point.theta, point.outputs)

    def objective(self, x: Array) -> float:
        residual = self._residual(self.at(x))
        return float(residual @ residual) / (2 * self.objective_scale)

    def gradient(self, x: Array) -> Array:
        point = self.at(x)
        residual = self._residual(point)
        terms = self.squares.seeds(residual)[:, None] * point.gradients
        gradient = np.bincount(self._columns[self.chain.output_points].ravel(), terms.ravel(), len(x))
        gradient[: self._n_theta] += residual[len(terms) :] @ self.squares.prior_jacobian(point.theta)
        return gradient * self.scale / self.objective_scale

    def constraints(self, x: Array) -> Array:
        point = self.at(x)
        return np.append(self.chain.residual(point.arguments), self.squares.limits(point.theta)) / self.row_scale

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

        self._limit_entries = self.squares.limits.pattern(self._n_theta)
        rows.append(self._rows.size + self._limit_entries[0])
        columns.append(self._limit_entries[1])
        self._jacobian_at = _joined(rows), _joined(columns)

        entries = np.abs(self._raw_jacobian(self.origin)) * self.scale[self._jacobian_at[1]]
        sums = np.bincount(self._jacobian_at[0], entries, len(self.constraint_lower))
        self.row_scale = np.where(np.isfinite(sums) & (sums > 0), sums, 1.0)
        self._jacobian_scale = self.scale[self._jacobian_at[1]] / self.row_scale[self._jacobian_at[0]]

    def _raw_jacobian(self, point: Trajectory) -> Array:
        chain = self.chain
        entries = [f.jacobian_entries(point.arguments[points]) for f, points in self._pieces]
        weights = chain.scheme.weights(chain.lengths)[:, 0, chain.rates.jacobian_entries.rows]
        entries[-1] *= np.repeat(weights, chain.scheme.size, axis=0)
        return _joined([*entries, self._stencil, self.squares.limits.jacobian(point.theta)[self._limit_entries]])

    def jacobianstructure(self) -> tuple[Array, Array]:
        return self._jacobian_at

    def jacobian(self, x: Array) -> Array:
        return self._raw_jacobian(self.at(x)) * self._jacobian_scale

    def _lay_out_hessian(self) -> None:
        chain = self.chain
        terms = chain.lagrangian_terms(np.zeros(self._rows.shape), np.zeros(len(chain.output_points)))
        rows = [self._columns[points][:, f.hessian_entries.rows] for (f, points), _ in terms]
        columns = [self._columns[points][:, f.hessian_entries.columns] for (f, points), _ in terms]

        self._pairs = []  # for the Gauss–Newton term, each output's pairs of nonzero derivatives
        for function, points in chain.outputs:
            used = function.jacobian_entries.columns
            a, b = (used[index] for index in np.tril_indices(len(used)))
            self._pairs.append((a, b))
            rows.append(self._columns[points][:, a])
            columns.append(self._columns[points][:, b])

        touched = np.union1d(self._limit_entries[1], self.squares.priors.pattern(self._n_theta)[1])
        self._theta_entries = tuple(touched[index] for index in np.tril_indices(len(touched)))
        i, j = _joined([*rows, self._theta_entries[0]]), _joined([*columns, self._theta_entries[1]])
        self._hessian_at = np.maximum(i, j), np.minimum(i, j)

    def hessianstructure(self) -> tuple[Array, Array]:
        return self._hessian_at

    def hessian(self, x: Array, multipliers: Array, factor: float, gauss_newton: bool = True) -> Array:
        squares, chain, point = self.squares, self.chain, self.at(x)
        multipliers, factor = multipliers / self.row_scale, factor / self.objective_scale
        residual = factor * self._residual(point)
        equations = multipliers[: self._rows.size].reshape(self._rows.shape)
        entries = [
            f.hessian_entries(np.hstack([point.arguments[points], weights]))
            for (f, points), weights in chain.lagrangian_terms(equations, squares.seeds(residual))
        ]
        outer = factor if gauss_newton else 0.0
        weighted = chain.by_output(squares.weights[:, None] * point.gradients)
        entries += [outer * g[:, a] * g[:, b] for g, (a, b) in zip(weighted, self._pairs, strict=True)]
        priors = squares.prior_jacobian(point.theta)
        of_theta = outer * priors.T @ priors + squares.prior_curvature(point.theta, residual)
        of_theta += squares.limits.curvature(point.theta, multipliers[self._rows.size :])
        i, j = self._hessian_at
        return _joined([*entries, of_theta[self._theta_entries]]) * self.scale[i] * self.scale[j]

    def warm_start(self, gradient: Array) -> Iterate:
        """The multipliers at a feasible origin, given the condensed gradient with respect to θ there."""
        squares, origin = self.squares, self.origin
        equations = origin.multipliers(squares.seeds(self._residual(origin)))
        multipliers = np.append(equations, np.zeros(len(squares.limits))) * self.row_scale
        push = np.append(gradient, np.zeros(equations.size)) * self.scale / self.objective_scale
        return Iterate(
            np.zeros(len(push)),
            multipliers / self.objective_scale,
            np.where(self.lower == 0, np.maximum(push, 0), 0),
            np.where(self.upper == 0, np.maximum(-push, 0), 0),
        )

    def constraint_matrix(self, x: Array) -> sparse.csr_array:
        return sparse.csr_array((self.jacobian(x), self._jacobian_at), shape=(len(self.row_scale), len(x)))

    def output_derivatives(self, x: Array, directions: Array) -> Array:
        """The derivative of the outputs along each column of `directions`, given in scaled variables."""
        moves = (self.scale[:, None] * directions)[self._columns[self.chain.output_points]]
        return (self.at(x).gradients[:, None, :] @ moves)[:, 0]


def _joined(parts: list[Array]) -> Array:
    return np.concatenate([part.ravel() for part in parts])
