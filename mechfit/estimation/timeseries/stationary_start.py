"""The exact likelihood of ARMA noise n = D/C e, which loses none of the first rows.

The filter that makes the noise has a state z at the start, drawn from its stationary covariance Σ. Undoing the filter
from rest gives C/D n = e + Z z, where the columns of Z are the delayed impulse responses of 1/D. So that series has
the covariance I + Z Σ Zᵀ, which differs from the identity in only a few directions.
"""

from typing import NamedTuple

import numpy as np

from mechfit.numerics.casadi_functions import Array


class StationaryStart(NamedTuple):
    """I + Z Σ Zᵀ, as its orthonormal `directions` and the `variances` along them. It is 1 along all others."""

    directions: Array
    variances: Array

    def whitened(self, values: Array) -> Array:
        """Its inverse root times a series, or times each column of a matrix."""
        return values - (self.directions * (1 - self.variances**-0.5)) @ (self.directions.T @ values)


def stationary_start(ar: Array, ma: Array, n_rows: int) -> StationaryStart:
    """The covariance for so many rows of noise with the stable polynomials C and D."""
    from scipy.signal import lfilter

    order = max(len(ar), len(ma)) - 1
    transition, drive = np.eye(order, k=1), np.zeros(order)
    transition[: len(ar) - 1, 0] = drive[: len(ar) - 1] = -ar[1:]
    drive[: len(ma) - 1] += ma[1:]
    # Σ = T Σ Tᵀ + R Rᵀ is so small that SciPy's solver would spend its time on checking the arguments.
    products = np.einsum("ij,kl->ikjl", transition, transition).reshape(order**2, -1)
    covariance = np.linalg.solve(np.eye(order**2) - products, np.outer(drive, drive).ravel()).reshape(order, order)
    basis = np.eye(n_rows, order)
    if len(ma) > 1:
        basis, triangle = np.linalg.qr(lfilter([1.0], ma, basis, axis=0))
        covariance = triangle @ covariance @ triangle.T
    variances, vectors = np.linalg.eigh(covariance)
    return StationaryStart(basis @ vectors, 1 + variances.clip(0))
