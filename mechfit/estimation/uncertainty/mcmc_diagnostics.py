"""R-hat and the effective sample size, after Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).

Each chain is split in two, and the draws are replaced by the normal scores of their ranks. For S draws in all, in
half-chains of length N, let W be the mean variance within a half-chain and B the variance of their means. Then

    V = W (1 − 1/N) + B,    R-hat = √(V / W),    effective size = S / (1 + 2 Σₜ ρₜ),

where ρₜ is the autocorrelation at lag t ≥ 1. Each function takes one parameter's draws, of shape (chains, draws).
"""

import numpy as np
from scipy import special, stats

from mechfit.numerics.casadi_functions import Array

_TAIL = 0.05
"""The share of the draws in each tail whose effective size is measured."""


def _split(chains: Array) -> Array:
    """Each half of a chain as a row of its own."""
    half = chains.shape[1] // 2
    return np.vstack([chains[:, :half], chains[:, -half:]])


def _split_normal_scores(chains: Array) -> Array:
    """Blom's normal scores of the pooled ranks of the split chains."""
    split = _split(chains)
    return special.ndtri((stats.rankdata(split).reshape(split.shape) - 3 / 8) / (split.size + 1 / 4))


def _variances(chains: Array) -> tuple[float, float]:
    """W, the variance within the chains, and V, the estimate of the variance over all of them."""
    within = float(chains.var(axis=1, ddof=1).mean())
    return within, within * (1 - 1 / chains.shape[1]) + float(chains.mean(axis=1).var(ddof=1))


def r_hat(chains: Array) -> float:
    """The potential scale reduction, which is near 1 if the chains agree, and infinite if none of them moves.

    It is the larger of two: that of the draws, which detects a difference in location, and that of their distances
    from the median, which detects a difference in spread.
    """
    folded = np.abs(chains - np.median(chains))
    variances = [_variances(_split_normal_scores(draws)) for draws in (chains, folded)]
    return max(float(np.sqrt(overall / within)) if within else np.inf for within, overall in variances)


def effective_size(chains: Array) -> float:
    """The number of independent draws that would locate the bulk of the posterior as well. It is at most S log₁₀ S."""
    return _effective_size_of_mean(_split_normal_scores(chains))


def tail_effective_size(chains: Array) -> float:
    """The number of independent draws that would locate the worse of the 5% and 95% quantiles as well."""
    low, high = np.quantile(chains, [_TAIL, 1 - _TAIL])
    return min(
        _effective_size_of_mean(_split(is_beyond).astype(float)) for is_beyond in (chains <= low, chains >= high)
    )


def _effective_size_of_mean(scores: Array) -> float:
    within, overall = _variances(scores)
    if not within:
        return 1.0
    length = scores.shape[1]
    spectrum = np.abs(np.fft.rfft(scores - scores.mean(axis=1, keepdims=True), 2 * length)) ** 2
    correlations = 1 - (within - np.fft.irfft(spectrum)[:, :length].mean(axis=0) / length) / overall
    correlations[0] = 1.0
    pair_sums = correlations[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    monotone = np.minimum.accumulate(pair_sums).clip(0)  # Geyer's initial monotone sequence
    return float(scores.size / max(2 * monotone.sum() - 1, 1 / np.log10(scores.size)))
