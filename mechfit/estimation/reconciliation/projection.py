"""The statistics of one reconciled row, from the reduced Hessian at its solution.

Let the columns of Z span the null space of the active constraints' Jacobian, and let A hold the rows of Z that belong
to the measurements, each divided by its σ. The reduced Hessian in its Gauss–Newton form is AᵀA, so a quantity with the
gradient g has the variance gᵀZ (AᵀA)⁺ Zᵀg. It is *unobservable* if Zᵀg has a part in the null space of A.

Let the orthonormal columns of Q span what A's columns do not. Their number is the redundancy, and the weighted
adjustments have the covariance QQᵀ. A measurement is *redundant* if its row of Q is not zero. Two whose rows are
parallel have the same test statistic whatever the data are, so an error in one cannot be told from one in the other.

Every rank is decided without the weights, so that a very precise meter changes no class.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from mechfit.numerics.casadi_functions import Array

RANK_TOLERANCE = 1e-10
"""A pivot of the scaled Jacobian below this is put down to rounding."""
_NEGLIGIBLE = 1e-8
"""A part of a unit vector below this is put down to rounding."""
_PARALLEL = 0.9999
"""The correlation between two adjustments from which their measurements count as equivalent."""


class Projection(NamedTuple):
    """The statistics of one row.

    Attributes:
        std_errors: That of each variable and then of each output, and infinity for one that is unobservable.
        z: For each variable, (measured − reconciled) over its standard deviation, or NaN if it is not redundant.
        twins: For each redundant variable, the first of those that are equivalent to it. The others have −1.
        dof: The redundancy.
    """

    std_errors: Array
    z: Array
    twins: Array
    dof: int


def _pivoted_qr(matrix: Array, tolerance: float) -> tuple[Array, Array, Array]:
    """The QR factors of a matrix's transpose as LAPACK packs them, and the rows that the others depend on."""
    packed, order, reflectors, _, _ = lapack.dgeqp3(matrix.T, lwork=64 * (len(matrix) + 1))
    return packed, reflectors, order[: np.count_nonzero(np.abs(packed.diagonal()) > tolerance)] - 1


def independent_rows(matrix: Array, tolerance: float) -> Array:
    """The indices of a largest set of linearly independent rows."""
    return _pivoted_qr(matrix, tolerance)[2] if matrix.size else np.zeros(0, int)


def _null_space(matrix: Array, tolerance: float) -> Array:
    """An orthonormal basis of the null space, as columns."""
    n = matrix.shape[1]
    if not matrix.size:
        return np.eye(n)
    packed, reflectors, rows = _pivoted_qr(matrix, tolerance)
    last = np.eye(n, n - len(rows), -len(rows))
    return lapack.dormqr("L", "N", packed[:, : len(reflectors)], reflectors, last, 64 * n)[0] if last.size else last


def _lengths(rows: Array) -> Array:
    return np.sqrt((rows * rows).sum(axis=1))


def project(
    jacobian: Array, is_free: Array, sigma: Array, adjustments: Array, gradients: Array, tolerance: float
) -> Projection:
    """The statistics at a solution. Every variable is in units of its size, and so are the standard errors.

    Args:
        jacobian: That of the equations and the active inequalities, by all the variables.
        is_free: A mask of the variables that are neither exact nor on a bound.
        sigma: The standard deviation of each variable's measurement, which is not positive if there is none.
        adjustments: Each measurement less its reconciled value.
        gradients: Those of the outputs, as rows.
        tolerance: The least pivot that counts towards the rank of `jacobian`.
    """
    within = _null_space(jacobian[:, is_free], tolerance)
    basis = np.zeros((len(is_free), within.shape[1]))
    basis[is_free] = within
    measured = np.flatnonzero(sigma > 0)
    negligible = max(_NEGLIGIBLE, tolerance)
    left, singular_values, right = np.linalg.svd(basis[measured])
    rank = int(np.count_nonzero(singular_values > negligible))
    moves = np.vstack([basis, gradients @ basis]) @ right.T
    orthogonal, triangle = np.linalg.qr(moves[measured, :rank] / sigma[measured, None], "complete")
    std_errors = _lengths(moves[:, :rank] @ np.linalg.inv(triangle[:rank]))
    reach = np.append(np.ones(len(is_free)), _lengths(gradients))
    is_open = _lengths(moves[:, rank:]) > 10 * negligible * reach
    std_errors[is_open] = np.inf

    is_redundant = _lengths(left[:, rank:]) > negligible
    z, twins = np.full(len(is_free), np.nan), np.full(len(is_free), -1)
    if len(redundant := measured[is_redundant]):
        complement = orthogonal[:, rank:]
        directions = complement[is_redundant] / _lengths(complement[is_redundant])[:, None]
        z[redundant] = directions @ (adjustments[measured] / sigma[measured] @ complement)
        twins[redundant] = redundant[(np.abs(directions @ directions.T) >= _PARALLEL).argmax(axis=1)]
    return Projection(std_errors, z, twins, len(measured) - rank)
