"""Linear recursions along a stack of matrices: Vₖ₊₁ = Aₖ Vₖ + Bₖ, and for covariances Vₖ₊₁ = Aₖ Vₖ Aₖᵀ + Bₖ."""

import numpy as np

from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.kernels.dense import run_recursion

_PRODUCTS_PER_CALL = 10**8
"""One call of the kernel does about so many multiplications, so that Ctrl-C never has to wait long."""


def recursion(first: Array, steps: Array, terms: Array, is_congruence: bool = False) -> Array:
    """The `first` value V₀ and all that follow it, for the `steps` A and the `terms` B. A congruence has both sides."""
    values = np.empty((len(steps) + 1, *first.shape))
    values[0], values[1:] = first, terms
    stride = 1 + _PRODUCTS_PER_CALL // (len(first) * first.size)
    for k in range(0, len(steps), stride):
        part = np.ascontiguousarray(steps[k : k + stride])
        run_recursion(part, values[k : k + stride + 1], is_congruence, np.empty(len(first)))
    return values
