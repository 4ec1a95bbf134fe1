"""Error models in which residuals are correlated: in time, or among the responses of a row.

Both write the joint density as a product of conditional ones, so that each sample has one independent innovation e. For
a first-order autoregression of the residuals r, with the correlation c between neighbours in a series,

    eᵢ = rᵢ − c·rᵢ₋₁,    σᵢ = σ·√(1 − c²).

For a covariance among responses, eᵢ is a residual less its regression on the earlier responses of its row.
"""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING

import casadi as ca
import numpy as np
import pandas as pd

from mechfit.errors import DataError, listing
from mechfit.estimation.error_models.heteroscedastic import LEAST_LOG, NoiseParameter, ParametricErrorModel
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.nlp.likelihood import Density
from mechfit.numerics.nlp.objectives import GaussNewtonObjective
from mechfit.simulation.binding.bound_model import BoundModel
from mechfit.simulation.binding.column_roles import Headers
from mechfit.simulation.binding.groups import groups_of
from mechfit.simulation.binding.observations import Observations

if TYPE_CHECKING:
    from mechfit.estimation.problem import EstimationProblem

_GRID_TOLERANCE = 1e-6
"""The relative error within which a gap in time is a whole multiple of the shortest one."""
_MOST_GAP_LENGTHS = 20
"""The most lengths of gap on a regular grid. Each length has its own power of φ, and so its own expression."""
_LARGEST_PHI = 0.9999
"""The bound of |φ| on a regular grid. At 1 the variance of an innovation would vanish."""
_LARGEST_START = 0.95
"""The largest |φ| at the start, which keeps that off the bounds."""
_LEAST_START = 0.1
"""The least φ at the start with irregular times, where it has to be positive."""
_SHORTER_THAN_GAP = 10
"""The correlation time may be this many times shorter than the shortest gap, where no correlation is left."""
_LONGEST_MEMORY = 1e4
"""The longest correlation time, in median gaps. It corresponds to `_LARGEST_PHI`."""
_NEARLY_DEPENDENT, _DEPENDENT = 0.07, 1e-5
"""The least singular value of the residuals, in columns of unit length, below which to warn, and to refuse."""
_INVOLVED = 0.05
"""The entry of that singular vector above which a response is named as a part of the dependence."""


class Autoregressive(ParametricErrorModel):
    """Errors of one variance, whose correlation within a series falls as φ to the power of the time between them.

    φ may be negative only where the times lie on a regular grid. η is log(σ / rms) and the *memory*. On a regular grid
    that is φ, and otherwise it is the logarithm of the correlation time in units of `spacing`.

    Attributes:
        later, earlier: The samples in each pair of `neighbours`.
        gaps: The time between each pair.
        steps: Each gap as a multiple of the shortest.
        is_regular: Whether the times lie on a regular grid, perhaps with some missing.
        spacing: The median gap, over which the correlation is φ.
    """

    name = "ar1"
    description = "maximum likelihood, with autocorrelated errors"
    is_autocorrelated = True
    uses_sigma = True

    def __init__(self, problem: "EstimationProblem") -> None:
        super().__init__(problem)
        times, is_taken = sample_times(problem.bound_model, self.samples), np.ones(len(self.samples), bool)
        self.later, self.earlier = neighbours(problem.bound_model, self.samples, times, problem.spec.labels, is_taken)
        self.gaps = times[self.later] - times[self.earlier]
        if len(self.gaps) < 2:
            raise DataError("errors='ar1' needs series of measurements over time, and no response has one.")
        if (self.gaps == 0).any():
            raise DataError(
                "errors='ar1' allows one measurement at each time, and "
                f"{problem.describe(self.later[self.gaps == 0][0])} "
                "is a replicate. Average the replicates, or make each series its own experiment."
            )
        self.steps = np.round(self.gaps / self.gaps.min())
        self.is_regular = (
            np.allclose(self.steps * self.gaps.min(), self.gaps, rtol=_GRID_TOLERANCE, atol=0)
            and np.median(self.steps) == 1
            and len(np.unique(self.steps)) <= _MOST_GAP_LENGTHS
        )
        self.spacing = float(np.median(self.gaps))

    def _rms(self, deviations: Array) -> Array:
        """One root mean square for all the responses, since they share a variance."""
        return np.full(len(self.names), 1.0 if self.is_known else np.sqrt(np.mean(deviations**2)))

    def start(self, deviations: Array) -> list[NoiseParameter]:
        """σ starts at that of the pilot fit, and φ at the lag-one autocorrelation of its residuals."""
        phi = float(deviations[self.later] @ deviations[self.earlier] / (deviations @ deviations + 1e-300))
        log_sigma = (
            NoiseParameter(0.0, 0.0, 0.0, True) if self.is_known else NoiseParameter(0.0, LEAST_LOG, np.inf, True)
        )
        if self.is_regular:
            start = float(np.clip(phi, -_LARGEST_START, _LARGEST_START))
            return [log_sigma, NoiseParameter(start, -_LARGEST_PHI, _LARGEST_PHI, True)]
        start = -math.log(-math.log(np.clip(phi, _LEAST_START, _LARGEST_START)))
        shortest = math.log(self.gaps.min() / self.spacing / _SHORTER_THAN_GAP)
        return [log_sigma, NoiseParameter(start, shortest, math.log(_LONGEST_MEMORY), True)]

    def densities(self) -> list[Density]:
        """The marginal density of the first sample of each series, and the conditional densities of the others."""
        y, y_before, log_sigma, memory, *data = ca.vertsplit(arguments := ca.SX.sym("a", 9))
        measured, weight, measured_before, weight_before, gap = data

        def density(later: Array, earlier: Array, gaps: Array, correlation: ca.SX) -> Density:
            eta_slots = np.tile(len(self.parameter_map) + np.arange(2), (len(later), 1))
            columns = [
                self.measured[later],
                self.normalisers[later],
                self.measured[earlier],
                self.normalisers[earlier],
                gaps,
            ]
            innovation = weight * (y - measured) - correlation * weight_before * (y_before - measured_before)
            slots = np.column_stack([self.places(later), self.places(earlier), eta_slots])
            return Density(
                arguments, innovation, log_sigma + ca.log1p(-(correlation**2)) / 2, slots, np.column_stack(columns)
            )

        first = np.setdiff1d(np.arange(len(self.samples)), self.later)
        densities = [density(first, first, np.zeros(len(first)), ca.SX(0))]
        if not self.is_regular:
            return [
                *densities,
                density(self.later, self.earlier, self.gaps / self.spacing, ca.exp(-gap * ca.exp(-memory))),
            ]
        for steps in np.unique(self.steps):
            pairs = self.steps == steps
            densities.append(density(self.later[pairs], self.earlier[pairs], self.gaps[pairs], memory ** int(steps)))
        return densities

    def estimates(self, u: Array, dof: int) -> dict[str, float]:
        log_sigma, memory = self.eta(u)
        estimates = {}
        if not self.is_known:
            estimates["sigma"] = float(self.rms[0] * math.exp(log_sigma) * math.sqrt(self.variance(u, dof)))
        estimates["phi"] = float(memory) if self.is_regular else math.exp(-math.exp(-memory))
        estimates["spacing"] = self.spacing
        return estimates


def sample_times(bound_model: BoundModel, samples: Observations) -> Array:
    """Each sample's time, or its row's place in a table that has none."""
    if bound_model.symbol_table.time_set is not None:
        return samples.time
    if (clock := Headers(bound_model.symbol_table).clock) in bound_model.equations.inputs:
        return bound_model.timeline.start_data()[samples.segment, 1 + bound_model.equations.inputs.index(clock)]
    return samples.row.astype(float)


def neighbours(
    bound_model: BoundModel, samples: Observations, times: Array, labels: Iterable[str], is_taken: Array
) -> tuple[Array, Array]:
    """The later and the earlier of each two samples that follow each other in a series, among those that are taken.

    A series is one probe in one experiment, and in one group under each of the `labels`.
    """
    groups = [pd.factorize(groups_of(bound_model.timeline, label))[0][samples.segment] for label in labels]
    series = np.array([*groups, samples.experiment, samples.probe])
    order = np.lexsort((times, *series))
    order = order[is_taken[order]]
    follows = ~np.diff(series[:, order]).any(axis=0)
    follows &= np.isfinite(times[order][1:])  # no correlation lasts until a final steady state
    return order[1:][follows], order[:-1][follows]


class Determinant(ParametricErrorModel):
    """An unknown covariance among the responses of a row, Σ = F Fᵀ with F lower triangular.

    With whole rows this minimises det(RᵀR), the criterion of Box and Draper (1965). A row with gaps has the likelihood
    of the responses that it does hold. η is the logarithms of F's diagonal, and then its entries below the diagonal,
    each divided by the diagonal entry of its column.

    Attributes:
        grid: The sample of each response in each row, or −1 for a gap, of shape (rows, responses).
        whole: The rows of `grid` that have no gap.
        below: The row and column indices of the entries of F below its diagonal.
    """

    name = "determinant"
    description = "the Box–Draper determinant"
    is_multivariate = True

    def __init__(self, problem: "EstimationProblem") -> None:
        super().__init__(problem)
        samples, count = self.samples, len(self.names)
        _, row = np.unique(samples.experiment * (samples.row.max() + 1) + samples.row, return_inverse=True)
        self.grid = np.full((row.max() + 1, count), -1)
        self.grid[row, samples.response] = np.arange(len(samples))
        self.whole = self.grid[(self.grid >= 0).all(axis=1)]
        if len(self.whole) <= count or len(self.grid) <= len(self.parameter_map):
            raise DataError(
                f"errors='determinant' needs more rows than parameters, and more whole rows than responses. There are "
                f"{len(self.grid)} rows, {len(self.whole)} of them whole, {len(self.parameter_map)} parameters and "
                f"{count} responses. Use errors='per_response', or fewer responses."
            )
        self.below = np.tril_indices(count, -1)

    def start(self, deviations: Array) -> list[NoiseParameter]:
        """F starts at the Cholesky factor of the pilot's residual covariance, which must not be singular."""
        matrix = deviations[self.whole]
        _, singular_values, vectors = np.linalg.svd(
            matrix / (np.linalg.norm(matrix, axis=0) + 1e-300), full_matrices=False
        )
        if singular_values[-1] < _NEARLY_DEPENDENT:
            involved = listing(
                name for name, share in zip(self.names, vectors[-1], strict=True) if abs(share) > _INVOLVED
            )
            cause = (
                "as when one is computed from the others or they are normalised to a total. Leave one out with "
                "`responses`."
            )
            if singular_values[-1] < _DEPENDENT:
                raise DataError(f"The determinant is zero: the residuals of {involved} are linearly dependent, {cause}")
            self.cautions = [
                *self.cautions,
                f"The residuals of {involved} are nearly dependent, so the determinant may be fitting rounding "
                f"errors, {cause}",
            ]
        factor = np.linalg.cholesky(matrix.T @ matrix / len(matrix))
        diagonal = [NoiseParameter(float(value), LEAST_LOG, np.inf, True) for value in np.log(np.diag(factor))]
        ratios = (factor / np.diag(factor))[self.below]
        return diagonal + [NoiseParameter(float(value), -np.inf, np.inf, True) for value in ratios]

    def _factor(self, eta: ca.SX) -> ca.SX:
        """F as an expression of η, for the normalised residuals."""
        count = len(self.names)
        factor = ca.SX.eye(count)
        for k, (i, j) in enumerate(zip(*self.below, strict=True)):
            factor[int(i), int(j)] = eta[count + k]
        return factor @ ca.diag(ca.exp(eta[:count]))

    def densities(self) -> list[Density]:
        """For each pattern of gaps, the density of each response given the earlier ones in its row."""
        eta = ca.SX.sym("eta", len(self.table))
        densities = []
        patterns, pattern_of_row = np.unique(self.grid >= 0, axis=0, return_inverse=True)
        pattern_of_row = pattern_of_row.ravel()  # numpy 2.0.0 gives a column
        for k, pattern in enumerate(patterns):
            samples = self.grid[pattern_of_row == k][:, pattern]
            y, measured, weight = (ca.SX.sym(name, samples.shape[1]) for name in ("y", "measured", "weight"))
            slots = np.hstack(
                [self.places(samples), np.tile(len(self.parameter_map) + np.arange(len(self.table)), (len(samples), 1))]
            )
            data = np.hstack([self.measured[samples], self.normalisers[samples]])
            orthogonalised: list[tuple[ca.SX, ca.SX]] = []
            for place, response in enumerate(np.flatnonzero(pattern)):  # Gram–Schmidt on the rows of F
                row = self._factor(eta)[int(response), :]
                innovation = (weight * (y - measured))[place]
                for earlier_row, earlier in orthogonalised:
                    share = ca.dot(ca.densify(row), ca.densify(earlier_row)) / ca.sumsqr(earlier_row)
                    row, innovation = row - share * earlier_row, innovation - share * earlier
                orthogonalised.append((row, innovation))
                order = sorted(range(slots.shape[1]), key=place.__ne__)  # this response's prediction comes first
                arguments = ca.vertcat(ca.vertcat(y, eta)[order], measured, weight)
                densities.append(Density(arguments, innovation, ca.log(ca.sumsqr(row)) / 2, slots[:, order], data))
        return densities

    def log_posterior(self, us: Array, objective: GaussNewtonObjective, variance: float) -> Array:
        """The log posterior under Jeffreys' prior for Σ, so that the marginal posterior of θ is Box and Draper's."""
        count = len(self.names)
        return (count - 1 - 2 * np.arange(count)) @ self.eta(us.T)[:count] - objective.value_at_rows(us)

    def covariance(self, u: Array) -> Array:
        """Σ for the weighted residuals, of shape (responses, responses)."""
        factor = self.rms[:, None] * np.array(ca.evalf(self._factor(ca.SX(self.eta(u)))))
        return factor @ factor.T

    def estimates(self, u: Array, dof: int) -> dict[str, float]:
        """Each response's σ, their correlations, and det(RᵀR) if every row is whole."""
        covariance = self.covariance(u)
        sigma = np.sqrt(np.diag(covariance))
        correlations = {
            f"correlation[{self.names[j]},{self.names[i]}]": float(covariance[i, j] / sigma[i] / sigma[j])
            for i, j in zip(*self.below, strict=True)
        }
        estimates = self._by_response("sigma", sigma * math.sqrt(self.variance(u, dof))) | correlations
        if len(self.whole) == len(self.grid):
            residuals = self.deviations(self.outputs(u))[self.whole].repeat(self.counts[self.whole[:, 0]], axis=0)
            estimates["determinant"] = float(np.linalg.det(residuals.T @ residuals))
        return estimates
