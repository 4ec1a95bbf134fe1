"""The smoother, in the form of Bryson and Frazier, which inverts no covariance of the state.

Going back from the end, r is the gradient of the later rows' log likelihood by the state, and N is its variance:

    r ← Hᵀ S⁻¹ v + (I − KH)ᵀ r,    N ← Hᵀ S⁻¹ H + (I − KH)ᵀ N (I − KH),    then r ← Φᵀ r and N ← Φᵀ N Φ.

The symbols are those of `forward_pass`. The smoothed state is x + P r, with the covariance P − P N P. And r is also the
score for a sudden change of the state at that time (de Jong and Penzer, 1998).
"""

from typing import NamedTuple

import numpy as np

from mechfit.estimation.filtering.forward_pass import ForwardPass
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.linalg.recursion import recursion


class BackwardPass(NamedTuple):
    """What the smoother finds, for an augmented state of size n.

    Attributes:
        means: The smoothed state at each row, followed by the filter's algebraic unknowns, as in `ForwardPass.means`.
        covariances: Its covariance, of shape (rows, n, n).
        scores: r, of shape (rows + 1, n). Entry k is just after row k − 1, and entry 0 at the start.
        score_variances: N at the same entries, of shape (rows + 1, n, n).
        adjoint_steps: Φᵀ (I − KH)ᵀ, which carries r back across each row, of shape (rows, n, n).
    """

    means: Array
    covariances: Array
    scores: Array
    score_variances: Array
    adjoint_steps: Array

    def score_covariance(self, entries: list[int]) -> Array:
        """The joint covariance of the scores at these entries, which increase. Its shape is (entry, n, entry, n)."""
        size = self.scores.shape[1]
        blocks = np.zeros((len(entries), size, len(entries), size))
        for k in reversed(range(len(entries))):
            if k + 1 < len(entries):
                across = _product(self.adjoint_steps[entries[k] : entries[k + 1]])
                blocks[k, :, k + 1 :] = np.tensordot(across, blocks[k + 1, :, k + 1 :], 1)
                blocks[k + 1 :, :, k] = blocks[k, :, k + 1 :].transpose(1, 2, 0)
            blocks[k, :, k] = self.score_variances[entries[k]]
        return blocks


def _product(matrices: Array) -> Array:
    """The product of a stack of matrices in order. Neighbours are multiplied in pairs, so that NumPy does the loop."""
    while len(matrices) > 1:
        unpaired = matrices[len(matrices) // 2 * 2 :]
        matrices = np.concatenate([matrices[:-1:2] @ matrices[1::2], unpaired])
    return matrices[0]


def smooth(forward: ForwardPass) -> BackwardPass:
    """Run the recursion for r and N from the last row to the first, and correct the filter's estimates by them."""
    size = forward.covariances.shape[1]
    sensitivities = forward.whitened_jacobians @ forward.transitions
    adjoint_steps = (forward.update_matrices @ forward.transitions).mT
    steps, transposed = adjoint_steps[::-1].copy(), sensitivities.mT.copy()  # NumPy is slow on stacks of small views
    row_scores, row_information = transposed @ forward.whitened[:, :, None], transposed @ sensitivities
    scores = recursion(np.zeros((size, 1)), steps, row_scores[::-1])[::-1, :, 0]
    variances = recursion(np.zeros((size, size)), steps, row_information[::-1], is_congruence=True)[::-1]
    filtered = forward.covariances
    means = forward.means.copy()
    means[:, :size] += (filtered @ scores[1:, :, None])[:, :, 0]
    return BackwardPass(means, filtered - filtered @ variances[1:] @ filtered, scores, variances, adjoint_steps)
