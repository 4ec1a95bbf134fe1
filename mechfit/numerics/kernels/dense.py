"""The arithmetic of small dense covariance matrices. All of it rests on one product, that of a row and a matrix.

The covariance of A x is the congruence A P Aᵀ, if that of x is P. With P = L Lᵀ, the entries of L⁻¹ x are white.
"""

import numpy as np

from mechfit.numerics.kernels.lanes import add, assign, clear, dot, fill
from mechfit.numerics.kernels.records import Entry, Matrices, Matrix, Vector


def set_identity(matrix: Matrix) -> None:
    clear(matrix)
    for k in range(len(matrix)):
        matrix[k, k] = 1.0


def _add_row_product(target: Vector, factor: float, row: Vector, matrix: Matrix) -> None:
    """target += factor · row · matrix."""
    for k in range(len(row)):
        if row[k] != 0:
            add(target, factor * row[k], matrix[k])


def add_product(target: Matrix, factor: float, left: Matrix, right: Matrix) -> None:
    """target += factor · left · right."""
    for k in range(len(target)):
        _add_row_product(target[k], factor, left[k], right)


def add_congruence(target: Matrix, factor: float, outer: Matrix, inner: Matrix, room: Vector) -> None:
    """target += factor · outer · inner · outerᵀ, which stays exactly symmetric. `room` holds one row of `inner`."""
    for k in range(len(target)):
        fill(room, 0.0)
        _add_row_product(room, factor, outer[k], inner)
        for j in range(k + 1):
            target[j, k] = target[k, j] = target[k, j] + dot(room, outer[j])


def whiten(whitening: Matrix, covariance: Matrix) -> bool:
    """Find L⁻¹, by the row operations that turn the covariance into Lᵀ in place. It fails if a pivot is not above 0."""
    set_identity(whitening)
    for k in range(len(covariance)):
        if covariance[k, k] <= 0:
            return False
        scale = 1 / np.sqrt(covariance[k, k])
        assign(whitening[k], scale, whitening[k])
        for j in range(k + 1, len(covariance)):
            multiple = -covariance[k, j] * scale
            add(whitening[j], multiple, whitening[k])
            add(covariance[j], multiple * scale, covariance[k])
    return True


@Entry
def run_recursion(steps: Matrices, values: Matrices, is_congruence: bool, room: Vector) -> None:
    """For each of the steps Aₖ in turn, add Aₖ Vₖ, or else Aₖ Vₖ Aₖᵀ, to the next of the values, Vₖ₊₁."""
    for k in range(len(steps)):
        if is_congruence:
            add_congruence(values[k + 1], 1.0, steps[k], values[k], room)
        else:
            add_product(values[k + 1], 1.0, steps[k], values[k])
