"""The restricted likelihood (REML) of the noise's parameters η, in the model as it is linearised at a fit.

The matrix W(η) turns the residuals into the standardised innovations z, and X is their Jacobian by θ, with a further
row for each prior. With X = QR and the projection P = I − QQᵀ, the cost to minimise is

    zᵀPz + 2 Σ log σ + 2 log det R.

The covariance of z changes with ηⱼ by Sⱼ = −(Aⱼ + Aⱼᵀ), where Aⱼ = (∂W/∂ηⱼ) W⁻¹. The steps use the average information
½ (SⱼPz)ᵀ P (SₖPz) of Gilmour, Thompson and Cullis (1995), which needs only sparse solves. The estimates stay those of
the fit: this only serves its intervals, as `small_samples` explains.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mechfit.estimation.small_samples import NoiseUncertainty
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.nlp.levenberg_marquardt import Iterate
from mechfit.numerics.nlp.likelihood import Likelihood

_MOST_STEPS = 30
_LEAST_GAIN = 1e-7
"""The search ends once a step promises to lower the cost by less than this."""
_STEP_LENGTHS = (1.0, 0.4, 0.1, 0.02)
_LONGEST_STEP = 2.0
"""The most that an entry of η changes at once. Each is of order one."""
_DIFFERENCE = 1e-7
"""The step in η of the forward differences of W, which is an explicit function of it."""
_NEGLIGIBLE = 1e-9
"""A singular value or an eigenvalue of a scaled matrix that is below this share of the largest counts as zero."""


class _Point:
    """The linearised model at one η.

    Args:
        u: The likelihood's arguments, in which η has the `places`, and the `count` predictions come last.
        moves: The derivatives of u along the directions of θ.
    """

    def __init__(self, likelihood: Likelihood, u: Array, moves: Array, places: Array, count: int) -> None:
        self.likelihood, self.u, self.moves, self.places, self.count = likelihood, u, moves, places, count
        self.rows, z = self._rows(u), likelihood.standardised(u)
        self.basis, self.triangle = np.linalg.qr(self.rows @ moves)
        self.pull = self.basis.T @ z
        self.residual = z - self.basis @ self.pull
        self.log_sigma = likelihood.log_sigmas(u).sum()
        self.cost = self.residual @ self.residual + 2 * (
            self.log_sigma + np.log(np.abs(self.triangle.diagonal())).sum()
        )

    def at(self, eta: Array) -> "_Point":
        u = self.u.copy()
        u[self.places] = eta
        return _Point(self.likelihood, u, self.moves, self.places, self.count)

    def _entries(self, u: Array) -> Array:
        innovations = self.likelihood.innovations
        return innovations.jacobian_entries(u) * np.exp(-self.likelihood.log_sigmas(u))[innovations.jacobian_pattern[0]]

    def _rows(self, u: Array) -> sparse.csr_array:
        innovations = self.likelihood.innovations
        return sparse.csr_array((self._entries(u), innovations.jacobian_pattern), shape=(len(innovations), len(u)))

    @cached_property
    def _whitening(self) -> tuple[Array, Array, Array, Array]:
        """The row, the column and the value of each entry of W, and its derivatives as (η, entries)."""
        (rows, columns), first = self.likelihood.innovations.jacobian_pattern, len(self.u) - self.count
        is_kept, entries = columns >= first, self._entries(self.u)
        moved = [self._entries(self.u + _DIFFERENCE * (np.arange(len(self.u)) == k)) for k in self.places]
        slopes = (np.array([each[is_kept] for each in moved]) - entries[is_kept]) / _DIFFERENCE
        return rows[is_kept], columns[is_kept] - first, entries[is_kept], slopes

    def _matrix(self, entries: Array) -> sparse.csc_array:
        return sparse.csc_array((entries, self._whitening[:2]), shape=(self.count, self.count))

    @cached_property
    def _factor(self) -> "sparse.linalg.SuperLU":
        return splu(self._matrix(self._whitening[2]))

    def changed(self, direction: Array, vectors: Array) -> Array:
        """S along a direction of η, times some columns. The rows of the priors do not change."""
        change, data = self._matrix(direction @ self._whitening[3]), vectors[: self.count]
        product = change @ self._factor.solve(data) + self._factor.solve(change.T @ data, "T")
        return -np.pad(product, [(0, len(vectors) - self.count), (0, 0)])

    @cached_property
    def scoring(self) -> tuple[Array, Array]:
        """The gradient of the restricted log-likelihood, and its average information."""
        rows, columns, _, slopes = self._whitening
        moved = np.hstack([self.changed(unit, self.residual[:, None]) for unit in np.eye(len(self.places))])
        of_basis = slopes @ np.vecdot(self.basis[rows], self._factor.solve(self.basis[: self.count])[columns])
        of_sigmas = self.likelihood.log_sigmas.gradient(self.u, np.ones(len(self.residual)))[self.places]
        gradient = self.residual @ moved / 2 - of_sigmas - of_basis
        moved -= self.basis @ (self.basis.T @ moved)
        return gradient, moved.T @ moved / 2


def _inverse_root(information: Array) -> Array:
    """Columns F with FFᵀ the inverse of an information matrix, without the directions that have no effect."""
    scales = np.sqrt(np.where(information.diagonal() > 0, information.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(information / np.outer(scales, scales))
    is_kept = values > _NEGLIGIBLE
    return vectors[:, is_kept] / np.sqrt(values[is_kept]) / scales[:, None]


def _maximum(point: _Point, lower: Array, upper: Array, floor: Array) -> _Point:
    """The point of least cost within the bounds of η. `floor` is added to the information."""
    for _ in range(_MOST_STEPS):
        (gradient, information), eta = point.scoring, point.u[point.places]
        is_free = np.where(gradient < 0, eta > lower, eta < upper)
        root, step = _inverse_root((information + floor)[np.ix_(is_free, is_free)]), np.zeros(len(eta))
        step[is_free] = root @ (root.T @ gradient[is_free])
        if not step @ gradient > _LEAST_GAIN:
            break
        step /= max(1.0, np.abs(step).max() / _LONGEST_STEP)
        trials = (point.at(np.clip(eta + length * step, lower, upper)) for length in _STEP_LENGTHS)
        if (better := next((trial for trial in trials if trial.cost < point.cost), None)) is None:
            break
        point = better
    return point


def restricted_uncertainty(iterate: Iterate, root: Array, count: int, shrinkage: float) -> NoiseUncertainty | None:
    """What estimating η does to the intervals, or None if there is nothing to say.

    Args:
        iterate: The minimum of a Gaussian likelihood without latent variables.
        root: The rows for θ, without η, of the factor of the fit's covariance.
        count: The number of the measurements.
        shrinkage: That covariance over the inverse Hessian.
    """
    likelihood, bounds = iterate.least_squares.objective, iterate.least_squares.feasible_set
    assert isinstance(likelihood, Likelihood)
    places = len(root) + np.flatnonzero((bounds.lower < bounds.upper)[len(root) :])
    if not (len(places) and np.isfinite(root).all() and root.any()) or (likelihood.thresholds < np.inf).any():
        return None
    _, singular_values, vectors = np.linalg.svd(root / (np.linalg.norm(root, axis=1, keepdims=True) + 1e-300))
    axes = vectors[: np.count_nonzero(singular_values > _NEGLIGIBLE * singular_values[0])].T
    moves, lower, upper = iterate.moves[:, : len(root)] @ root @ axes, bounds.lower[places], bounds.upper[places]
    floor = np.diag(12 / (upper - lower) ** 2)  # an entry of η is known at least as well as its bounds confine it
    point = _Point(likelihood, iterate.evaluation.values, moves, places, count)
    if not (np.isfinite(point.cost) and np.abs(point.triangle.diagonal()).min() > _NEGLIGIBLE**0.5):
        return None
    point = _maximum(point, lower, upper, floor)

    back, directions = axes @ np.linalg.inv(point.triangle), _inverse_root(point.scoring[1] + floor).T
    changes, inflation = np.zeros((len(directions), len(back), len(back))), np.zeros((len(back), len(back)))
    for k, direction in enumerate(directions):
        moved = point.changed(direction, point.basis) @ back.T
        absorbed = point.basis.T @ moved
        changes[k] = back @ absorbed
        inflation += 2 * (moved.T @ moved - absorbed.T @ absorbed)
    return NoiseUncertainty(back @ back.T, changes, inflation, None, back @ point.pull, shrinkage)
