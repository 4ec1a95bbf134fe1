"""How the errors of any samples are correlated, according to a fit.

The errors e, each divided by its σ, are made independent by a sparse *whitening* matrix W. In a series with the
correlation c between neighbours, (We)ᵢ = (eᵢ − c·eᵢ₋₁) / √(1 − c²). Among the responses of a row, W is the inverse of
the Cholesky factor of their correlation matrix.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mechfit.estimation.error_models.correlated import neighbours, sample_times
from mechfit.estimation.fit import Fit
from mechfit.numerics.casadi_functions import Array
from mechfit.simulation.binding.bound_model import BoundModel

_LEAST_GAP = 1e-5
"""The gap between replicates, as a share of the fit's spacing. At zero, W would not exist."""


def lag_correlation(gap: Any, phi: Any, functions: Any = np) -> Any:
    """The correlation over a gap, in units of the fit's spacing. `functions` is NumPy or CasADi.

    A negative φ alternates in sign from step to step, and a cosine joins those values.
    """
    steps = functions.sqrt(gap**2 + _LEAST_GAP**2)
    return (functions.fabs(phi) + 1e-300) ** steps * functions.cos(np.pi * steps * (phi < 0))


class Pairs(NamedTuple):
    """Neighbours in the series of autocorrelated responses, as parallel arrays. φ holds over the time `spacing`."""

    later: Array
    earlier: Array
    phi: Array
    spacing: Array


class NoiseCorrelation:
    """The correlations among those samples of a bound model that are taken.

    Args:
        source: What the model came from. Only a `Fit` knows of correlations.

    Attributes:
        pairs, times: The neighbours in each series, and the time of every sample.
        within_rows: The whitening matrix of the correlations among responses.
    """

    def __init__(self, source: Any, bound_model: BoundModel, is_taken: Array) -> None:
        samples = bound_model.samples
        noise = source.noise if isinstance(source, Fit) else {}
        names = [quantity.name for quantity in samples.responses]
        phi, spacing = (
            np.array([noise.get(f"{key}[{name}]", noise.get(key, np.nan)) for name in names])[samples.response]
            for key in ("phi", "spacing")
        )
        is_taken = is_taken & samples.is_measurement
        self.times, later, earlier = samples.time, *np.zeros((2, 0), int)
        if (is_in_series := is_taken & ~np.isnan(phi)).any():
            self.times = sample_times(bound_model, samples)
            later, earlier = neighbours(bound_model, samples, self.times, source.question.labels, is_in_series)
        self.pairs = Pairs(later, earlier, phi[later], spacing[later])
        self.within_rows = sparse.eye_array(len(samples), format="csr")
        between = np.array(
            [[noise.get(f"correlation[{a},{b}]", 0.0) for a in names] for b in names]
            if isinstance(source, Fit) and source._error_model.is_multivariate
            else []
        )
        if between.any():
            self.within_rows = _within_rows(bound_model, is_taken, np.eye(len(names)) + between + between.T)

    def __bool__(self) -> bool:
        """Whether any errors are correlated."""
        return bool(len(self.pairs.later)) or self.within_rows.nnz > self.within_rows.shape[0]

    def whitening(self) -> sparse.csr_array:
        """W. It is triangular once the samples of each series are in the order of time."""
        later, earlier, phi, spacing = self.pairs
        if not len(later):
            return self.within_rows
        correlations = lag_correlation((self.times[later] - self.times[earlier]) / spacing, phi)
        diagonal = np.ones(len(self.times))
        diagonal[later] = (1 - correlations**2) ** -0.5
        below = sparse.csr_array((-correlations * diagonal[later], (later, earlier)), shape=self.within_rows.shape)
        return sparse.csr_array(sparse.diags_array(diagonal) + below)


def _within_rows(bound_model: BoundModel, is_taken: Array, correlation: Array) -> sparse.csr_array:
    """The whitening matrix of responses that have this correlation wherever they share a row."""
    samples, taken = bound_model.samples, np.flatnonzero(is_taken)
    row = np.unique((samples.experiment * (samples.row.max() + 1) + samples.row)[taken], return_inverse=True)[1]
    grid = np.full((row.max(initial=0) + 1, len(correlation)), -1)
    grid[row, samples.response[taken]] = taken
    others = np.setdiff1d(np.arange(len(samples)), grid)
    parts = [(np.ones(len(others)), others, others)]
    for pattern in np.unique(grid >= 0, axis=0):
        members = grid[((grid >= 0) == pattern).all(axis=1)][:, pattern]
        i, j = np.tril_indices(members.shape[1])
        inverse = np.linalg.inv(np.linalg.cholesky(correlation[np.ix_(pattern, pattern)]))
        parts.append((np.tile(inverse[i, j], len(members)), members[:, i].ravel(), members[:, j].ravel()))
    entries, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((entries, (rows, columns)), shape=(len(samples),) * 2)


def whitening(source: Any, bound_model: BoundModel, is_taken: Array) -> sparse.csr_array:
    """W for all the samples of a bound model. Those that are not taken keep their errors."""
    return NoiseCorrelation(source, bound_model, is_taken).whitening()
