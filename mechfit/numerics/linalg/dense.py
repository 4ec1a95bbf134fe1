"""Inverses of many small dense matrices, and fixed numbers to probe a matrix with."""

import math

import numpy as np

from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.kernels.block_lu import SMALLEST_SCALE
from mechfit.numerics.kernels.element import GOLDEN_ANGLE


def jitter(shape: tuple[int, ...]) -> Array:
    """Fixed numbers between −1 and 1 with no pattern for a model's symmetry to cancel."""
    return np.sin(np.arange(1, math.prod(shape) + 1) * GOLDEN_ANGLE).reshape(shape)


def invert(matrices: Array, scales: Array) -> Array:
    """Invert matrices of shape (count, n, n), after equilibrating their rows. A singular one gives NaN.

    `scales`, of shape (count, n), holds the sizes of the unknowns.
    """
    if matrices.size == 0:
        return matrices.copy()
    # Pivoting ignores the scale of columns but not of rows, and stiff rows differ by many decades.
    usable = np.where(np.isfinite(scales) & (scales > 0), np.maximum(scales, SMALLEST_SCALE), 1.0)
    row_scales = np.abs(matrices) @ usable[:, :, None]
    balanced = matrices / row_scales
    try:
        inverse = np.linalg.inv(balanced)
    except np.linalg.LinAlgError:
        inverse = np.full_like(matrices, np.nan)
        regular = np.isfinite(np.linalg.slogdet(balanced).logabsdet)
        inverse[regular] = np.linalg.inv(balanced[regular])
    return inverse / row_scales.transpose(0, 2, 1)
