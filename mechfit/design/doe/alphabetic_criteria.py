"""The alphabetic criteria of Kiefer, for the precision of the parameters.

Sensitivities are taken along directions W in which a typical design's information is the identity. The criteria are
written in that well-scaled information matrix M, for which the covariance of the parameters is W M⁻¹ Wᵀ. Let the
targets T hold the derivatives, along those directions, of the quantities whose variances count, so that their
covariance is C = T M⁻¹ Tᵀ. The scores to minimise are

    D:                        −log det M / p, for p parameters
    Ds:                       log det C / s, for s targets, up to a constant
    A, variance, prediction:  log tr C
    E:                        log λmax(C)
    condition:                log λmax(C) + log λmax(C⁻¹)
    trace:                    −log tr C⁻¹

Each is a logarithm, so that a difference of two scores is a log efficiency.

A new design criterion goes here:

1. Write its score as a function `(targets, matrix, is_fine)` of CasADi expressions, like `_log_total_variance`, and
   enter it in `_FORMULAS`. That makes it a choice of `criterion=`, and the NLP differentiates it by itself.
2. Add its name to those of `SCALE_DEPENDENT`, `NEEDS_FULL_RANK`, `MINIMISED` and `NOT_CONVEX` that describe it.
3. Its targets are the parameters, unless you give it others in `DesignProblem.targets`. The value reported is
   exp(±score), unless you give it another in `CriterionValue`.
4. List it in the docstrings of `design_experiment` and `design_weights`.

A criterion that tells rival models apart goes in `discrimination_criteria` instead.
"""

from collections.abc import Sequence
from functools import partial

import casadi as ca
import numpy as np
from scipy import linalg

from mechfit.design.doe.information_matrices import Formula, cholesky, forward_substitute
from mechfit.errors import MismatchError, listing
from mechfit.numerics.casadi_functions import Array

SCALE_DEPENDENT = ("A", "E", "condition", "trace")
"""The criteria that depend on the units of the parameters, and so on `relative=`."""
NEEDS_FULL_RANK = ("D", "A", "E", "condition")
"""The criteria that mean nothing unless the design determines every parameter."""
MINIMISED = ("A", "E", "condition", "variance", "prediction")
"""The criteria whose reported value is the better the smaller it is."""
NOT_CONVEX = ("condition",)
"""The criteria that are not convex in the weights of the candidates, which `design_weights` therefore refuses."""

SINGULAR = 1e-7
"""Sensitivities scaled to length 1 count as dependent below this singular value, which is within their error."""
_SINGULAR_DESIGN = 1e-12
"""One design is singular if its singular values differ by this factor, which leaves little but rounding errors."""
_SHARE_IN_NULL_SPACE = 1e-2
"""An error names a parameter if at least this much of its unit vector lies along the undetermined directions."""
_SHARE_IN_DESIGN_NULL_SPACE = 1e-4
"""The same for one singular design, where the share is taken along the directions W."""
_RIDGE = {False: 1e-5, True: 1e-11}
"""Added to the diagonal of M, so that a singular start has a score and a slope. The key is `is_fine`."""
_SQUARINGS = {False: 4, True: 12}
"""λmax is taken as the 2ᵏ-th root of the trace of the 2ᵏ-th power, which is smooth. This is k, by `is_fine`."""


def whitening_matrix(sensitivities: Array, tangents: Array, labels: Sequence[str]) -> Array:
    """W, from the weighted sensitivities of some designs together, of shape (samples, p). It spans the `tangents`.

    Raises:
        MismatchError: Even together, the designs leave some direction undetermined.
    """
    lengths = np.linalg.norm(sensitivities, axis=0)
    lengths = np.where(lengths > 0, lengths, 1.0)
    basis = np.linalg.qr(lengths[:, None] * tangents).Q
    _, singular_values, vectors = _padded_svd(sensitivities / lengths @ basis)
    vectors = vectors @ basis.T
    if (is_null := singular_values < SINGULAR).any():
        shares = np.linalg.norm(vectors[is_null], axis=0)
        raise undetermined([label for label, share in zip(labels, shares, strict=True) if share > _SHARE_IN_NULL_SPACE])
    return vectors.T / singular_values / lengths[:, None]


def require_full_rank(designs: Sequence[Array], whitening: Array, labels: Sequence[str]) -> None:
    """Raise a `MismatchError` if each design is singular, although all together are not, as with too few samples.

    Each design is given as its weighted sensitivities along the directions W, of shape (samples, p).
    """
    _, singular_values, vectors = max(map(_padded_svd, designs), key=lambda svd: svd[1][-1])
    if (is_null := singular_values < _SINGULAR_DESIGN * singular_values[0]).any():
        shares = np.linalg.norm(whitening @ vectors[is_null].T, axis=1) / (np.linalg.norm(whitening, axis=1) + 1e-300)
        raise undetermined(
            [label for label, share in zip(labels, shares, strict=True) if share > _SHARE_IN_DESIGN_NULL_SPACE]
        )


def _padded_svd(rows: Array) -> tuple[Array, Array, Array]:
    """The thin SVD, with rows of zeros added so that there is a singular value for each column."""
    size = rows.shape[1]
    return np.linalg.svd(np.vstack([rows, np.zeros((size, size))]), full_matrices=False)


def row_space(targets: Array) -> Array:
    """Orthonormal rows that span those of the targets. There are fewer where equations tie the targets together."""
    units = targets / (np.linalg.norm(targets, axis=1, keepdims=True) + 1e-300)
    return linalg.orth(units.T, _SINGULAR_DESIGN).T


def undetermined(names: Sequence[str]) -> MismatchError:
    """The error for parameters that no design can determine."""
    return MismatchError(
        f"No design of this kind can determine {listing(names)}. Add samples, responses or plans, vary more, "
        "or leave some out of `parameters`."
    )


def _with_ridge(matrix: ca.SX, is_fine: bool) -> ca.SX:
    return matrix + _RIDGE[is_fine] * ca.SX.eye(matrix.size1())


def _covariance_factor(targets: Array, matrix: ca.SX, is_fine: bool) -> ca.SX:
    """F = L⁻¹Tᵀ, where M = LLᵀ, so that C = FᵀF."""
    return forward_substitute(cholesky(_with_ridge(matrix, is_fine)), targets.T)


def _target_information(targets: Array, matrix: ca.SX) -> ca.SX:
    """C⁻¹ = T⁻ᵀ M T⁻¹. Where equations tie the targets, T is replaced by the R of its QR factors, which is square."""
    inverse = ca.DM(np.linalg.inv(targets if len(targets) == targets.shape[1] else np.linalg.qr(targets).R))
    return inverse.T @ matrix @ inverse


def _mean_log_eigenvalue(matrix: ca.SX) -> ca.SX:
    """The log determinant per dimension."""
    return 2 * ca.sum1(ca.log(ca.diag(cholesky(matrix)))) / matrix.size1()


def _log_largest_eigenvalue(matrix: ca.SX, is_fine: bool) -> ca.SX:
    """A smooth upper bound, by repeated squaring. Each power is scaled to a trace of 1, so that none overflows."""
    total = ca.SX(0)
    for k in range(_SQUARINGS[is_fine] + 1):
        if k:
            matrix = matrix @ matrix
        total = total + ca.log(ca.trace(matrix)) / 2**k
        matrix = matrix / ca.trace(matrix)
    return total


def _log_generalised_variance(matrix: ca.SX, is_fine: bool) -> ca.SX:
    """The D criterion."""
    return -_mean_log_eigenvalue(_with_ridge(matrix, is_fine))


def _log_subset_variance(targets: Array, matrix: ca.SX, is_fine: bool) -> ca.SX:
    """The Ds criterion. An orthonormal basis replaces the targets, which changes the score only by a constant."""
    factor = _covariance_factor(row_space(targets), matrix, is_fine)
    return _mean_log_eigenvalue(factor.T @ factor)


def _log_total_variance(targets: Array, matrix: ca.SX, is_fine: bool) -> ca.SX:
    """The A criterion. The targets are replaced by R of their QR factors, which gives the same trace in p rows."""
    return ca.log(ca.sumsqr(_covariance_factor(np.asarray(np.linalg.qr(targets, mode="r")), matrix, is_fine)))


def _log_largest_variance(targets: Array, matrix: ca.SX, is_fine: bool) -> ca.SX:
    """The E criterion."""
    factor = _covariance_factor(targets, matrix, is_fine)
    return _log_largest_eigenvalue(factor.T @ factor, is_fine)


def _log_condition_number(targets: Array, matrix: ca.SX, is_fine: bool) -> ca.SX:
    """The modified E criterion."""
    largest_variance = _log_largest_variance(targets, matrix, is_fine)
    return largest_variance + _log_largest_eigenvalue(_target_information(targets, matrix), is_fine)


def _log_reciprocal_trace(targets: Array, matrix: ca.SX, is_fine: bool) -> ca.SX:
    """The trace criterion, which needs no inverse of M."""
    return -ca.log(ca.trace(_target_information(targets, _with_ridge(matrix, is_fine))))


_FORMULAS = {
    "Ds": _log_subset_variance,
    "A": _log_total_variance,
    "variance": _log_total_variance,
    "prediction": _log_total_variance,
    "E": _log_largest_variance,
    "condition": _log_condition_number,
    "trace": _log_reciprocal_trace,
}
CRITERIA = ("D", *_FORMULAS)


def formula(criterion: str, targets: Array) -> Formula:
    """The score of a criterion as a function of M, for the targets T, of shape (quantities, p)."""
    return _log_generalised_variance if criterion == "D" else partial(_FORMULAS[criterion], targets)
