"""The step that minimises the largest of several linear functions, plus a quadratic term, within linear constraints:

    minimise  max (eᵢ + gᵢᵀs) + ½ sᵀHs    subject to    A s ≤ b.

Given which function is the largest, this is a strictly convex quadratic program. With H = L Lᵀ and y = Lᵀs + L⁻¹g it
asks for the shortest y within some half spaces, which Lawson and Hanson reduce to non-negative least squares.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from mechfit.numerics.casadi_functions import Array

_ROUNDING = 1e-12
"""A weight below this is zero, and so is the residual that shows the half spaces to have no point in common."""


class MinimaxStep(NamedTuple):
    """The solution of that program.

    Attributes:
        change: The step s.
        gain: How far below zero the minimum is.
        weights: The multiplier of each linear function. They add up to 1.
        multipliers: That of each constraint.
        tangents: An orthonormal basis of the steps that keep every binding constraint as it is.
    """

    change: Array
    gain: float
    weights: Array
    multipliers: Array
    tangents: Array


def minimax_step(
    levels: Array, gradients: Array, hessian: Array, rows: Array, room: Array, is_equality: Array
) -> MinimaxStep | None:
    """The step for e, g, a positive definite H, A and b ≥ 0, or None if rounding defeats it.

    The rows of A that are marked by `is_equality` must have A s = 0.
    """
    basis = _null_space(rows[is_equality])
    try:
        whitened = linalg.solve_triangular(np.linalg.cholesky(basis.T @ hessian @ basis), basis.T, lower=True).T
    except np.linalg.LinAlgError:
        return None
    for k in np.argsort(-levels, kind="stable"):
        normals = np.vstack([gradients - gradients[k], rows * ~is_equality[:, None]]) @ whitened
        slope = gradients[k] @ whitened
        found = _least_distance(normals, np.append(levels[k] - levels, room) + normals @ slope)
        if found is None:
            continue
        weights, multipliers = np.split(found, [len(levels)])
        weights[k] = 1 - weights.sum()
        if weights[k] < -_ROUNDING:
            continue
        change = -whitened @ (slope + found @ normals)
        if is_equality.any():
            unbalanced = weights @ gradients + hessian @ change + multipliers @ rows
            multipliers[is_equality] = np.linalg.lstsq(rows[is_equality].T, -unbalanced)[0]
        gain = -float(weights @ (levels + gradients @ change) + change @ hessian @ change / 2)
        tangents = _null_space(rows[is_equality | (multipliers > 0)])
        return MinimaxStep(change, gain, np.where(weights > _ROUNDING, weights, 0.0), multipliers, tangents)
    return None


def _null_space(rows: Array) -> Array:
    """An orthonormal basis of the vectors that are orthogonal to all these rows, whatever their lengths."""
    return linalg.null_space(rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300))


def _least_distance(normals: Array, limits: Array) -> Array | None:
    """The multipliers μ of the shortest y with `normals` @ y ≤ `limits`, which is −μ @ `normals`, or None."""
    from scipy.optimize import nnls

    columns = -np.vstack([normals.T, limits])
    lengths = np.linalg.norm(columns, axis=0) + 1e-300
    try:
        solution = nnls(columns / lengths, np.eye(len(columns))[-1])[0] / lengths
    except RuntimeError:
        return None
    remainder = 1 + limits @ solution
    return solution / remainder if remainder > _ROUNDING else None
