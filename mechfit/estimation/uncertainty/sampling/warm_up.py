"""Adapts the proposal of some chains, in rounds, as in population Monte Carlo (Cappé and others, 2008).

After a round, its fresh draws with their importance weights are a sample of the posterior. One that lands in a tail
which the proposal has missed has a large weight, and so shapes the next proposal. Where few fresh draws are accepted,
the chains also take local moves, and their states join the sample. The components so far are given the shares that
suit this sample, which they have not seen. New ones are then fitted to it, for the basin of each known minimum.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mechfit.estimation.uncertainty.sampling.chains import Chains, Stretch
from mechfit.estimation.uncertainty.sampling.mixture import Mixture, log_sum_exp
from mechfit.estimation.uncertainty.sampling.mixture_fit import fitted_mixture, scouts_of
from mechfit.numerics.casadi_functions import Array


class Budget(NamedTuple):
    """How much work a group of chains may do, counted in evaluations of the model.

    Attributes:
        chains: The number of chains in the warm-up.
        rounds: The evaluations in each round.
        efficiency, patience: The warm-up ends once the fresh draws are worth this share of as many from the posterior,
            in so many rounds in a row. One round can look good only because it has missed a thin tail.
        defence, least_defence: The share of the defensive components: at first, and in the end.
        scouting: The least share of the defensive components that come with the latest fit.
        correlation_times: Thinning aims at this many autocorrelation times between draws.
        most_thinning: The most steps for each draw. Chains that need more get a warning in its place.
    """

    chains: int
    rounds: tuple[int, ...]
    efficiency: float
    patience: int
    defence: float
    least_defence: float
    scouting: float
    correlation_times: float
    most_thinning: int


GENEROUS = Budget(
    chains=32,
    rounds=(480, 480, 960, 960, 1920, 1920, 3840, 3840, 7680, 7680),
    efficiency=0.55,
    patience=4,
    defence=0.3,
    least_defence=0.05,
    scouting=0.25,
    correlation_times=1.25,
    most_thinning=24,
)
"""For a model that is cheap to evaluate."""
FRUGAL = Budget(
    chains=8,
    rounds=(240, 240, 480, 480, 960, 960, 1920, 1920),
    efficiency=0.3,
    patience=2,
    defence=0.1,
    least_defence=0.02,
    scouting=0.1,
    correlation_times=0.4,
    most_thinning=12,
)
"""For any other."""

_GAUSSIAN_EFFICIENCY = 0.8
"""If the first two rounds reach this efficiency, Laplace's approximation is good and the warm-up ends."""
_LEAST_THINNING = 2
_PERIODS = ((0.2, 1), (0.04, 2), (-1.0, 4))
"""Where fresh draws are accepted at more than the first rate, one step in the second number proposes one."""
_NEW_SHARE = 0.5
"""The share of the newly fitted components in the next round."""
_SHARE_ITERATIONS = 5
_FLATTENING = 0.8
"""The shares are raised to this power. Too many draws in a tail cost little, and too few make a chain stick there."""
_NEGLIGIBLE_SHARE = 4e-3
_ROUNDS_REMEMBERED = 3
_LEAST_DRAWS_PER_COORDINATE = 4
"""Importance weights are capped so that they are worth at least this many draws for each coordinate."""
_MOST_POINTS, _MOST_POINTS_PER_COORDINATE = 1000, 150
"""A larger sample is resampled to the sum of these before a fit."""
_LEAST_INERTIA = 0.02
"""The old proposal is left out of a fit in which it would have less than this share of the weight."""


class _Sample(NamedTuple):
    """Positions, with the number of independent draws that each counts for, and the known minimum that it is near."""

    positions: Array
    weights: Array
    basins: Array


def basins_of(first: Mixture, positions: Array) -> Array:
    """For each row, the known minimum whose Laplace's approximation, in the `first` proposal, is the densest there."""
    if not first.basins.any():
        return np.zeros(len(positions), int)
    laplace = first.with_shares(1.0 * ~first.is_defensive)
    return laplace.basins[laplace.component_logs(positions).argmax(axis=0)]


def warm_up(chains: Chains, budget: Budget) -> int:
    """Adapt the chains until their fresh draws do well or the budget is spent. Return how many steps make one draw."""
    first = chains.proposal
    samples: list[_Sample] = []
    efficiencies: list[float] = []
    for number, evaluations in enumerate(budget.rounds, 1):
        stretch = chains.run(evaluations // len(chains), tunes_length=True)
        acceptance = stretch.is_accepted[:: chains.period][len(stretch.is_accepted) // chains.period // 2 :].mean()
        correlation_time = _correlation_time(stretch.states.positions)
        sample, masses = _sample(stretch, first, chains.period > 1, correlation_time)
        chains.period = next(period for rate, period in _PERIODS if acceptance > rate)
        if not len(sample.weights):
            efficiencies.append(0.0)
            continue
        samples.append(sample)
        proposal = _with_new_shares(chains.proposal, sample, masses)
        efficiencies.append(_efficiency(stretch, proposal))
        is_nearly_gaussian = number > 1 and min(efficiencies) >= _GAUSSIAN_EFFICIENCY
        is_settled = number >= budget.patience and min(efficiencies[-budget.patience :]) >= budget.efficiency
        if is_nearly_gaussian or is_settled or number == len(budget.rounds):
            chains.propose_from(proposal)
            break
        recent = _Sample(*map(np.concatenate, zip(*samples[-_ROUNDS_REMEMBERED:], strict=True)))
        chains.propose_from(_with_new_components(proposal, first, recent, budget.scouting, chains.random))
    if chains.period == 1 and efficiencies[-1]:  # a chain sticks at a large weight, which its mean jump does not show
        correlation_time = max(correlation_time, 2 / efficiencies[-1] - 1)
    steps = math.ceil(min(budget.correlation_times * correlation_time, budget.most_thinning))
    return max(steps, _LEAST_THINNING)


def _correlation_time(positions: Array) -> float:
    """The longest autocorrelation time in the later half of positions of shape (steps, chains, coordinates).

    It is that of a first-order autoregression of the ranks, for which 4 var / mean(jump²) − 1 is (1 + ρ)/(1 − ρ).
    """
    later = positions[len(positions) // 2 :]
    ranks = [np.searchsorted(np.sort(each, axis=None), each) for each in later.transpose(2, 0, 1)]
    jumps = np.mean(np.diff(ranks, axis=1) ** 2, axis=(1, 2))
    return float(np.max(4 * np.var(ranks, axis=(1, 2)) / jumps) - 1) if jumps.all() else math.inf


def _efficiency(stretch: Stretch, proposal: Mixture) -> float:
    """The effective share of draws from another proposal q′, which is 1 / ∫ p²/q′, judged from a round's draws."""
    fresh = stretch.fresh.take(np.isfinite(stretch.fresh.log_weights))
    if len(fresh.rss) <= _LEAST_DRAWS_PER_COORDINATE * fresh.positions.shape[1]:
        return 0.0
    squares = fresh.log_weights + fresh.log_densities - proposal.log_density(fresh.positions)
    return float(np.exp(2 * log_sum_exp(fresh.log_weights) - log_sum_exp(squares))) / len(stretch.fresh.rss)


def _worth(log_weights: Array) -> float:
    """Kish's effective number of draws, (Σw)² / Σw²."""
    return float(np.exp(2 * log_sum_exp(log_weights) - log_sum_exp(2 * log_weights)))


def _capped(log_weights: Array, least: float) -> Array:
    """The log weights with the largest cut down, just so far that none has more than 1/`least` of their sum."""
    ordered = np.sort(log_weights)[::-1]
    caps = np.logaddexp.accumulate(ordered[::-1])[::-1] - np.log(least - np.arange(len(ordered)))
    return np.minimum(log_weights, caps[ordered <= caps][0] if (ordered <= caps).any() else ordered[-1])


def _sample(stretch: Stretch, first: Mixture, with_states: bool, correlation_time: float) -> tuple[_Sample, Array]:
    """What a round shows of the posterior's shape in each basin, and the probability of each basin."""
    fresh = stretch.fresh.take(np.isfinite(stretch.fresh.log_weights))
    positions, size = fresh.positions, fresh.positions.shape[1]
    weights, masses = np.zeros(len(positions)), np.zeros(first.basins.max() + 1)
    if not len(positions):
        return _Sample(positions, weights, np.zeros(0, int)), masses
    basins = basins_of(first, positions)
    for basin in np.unique(basins):
        logs = fresh.log_weights[basins == basin]
        masses[basin] = np.exp(log_sum_exp(logs) - log_sum_exp(fresh.log_weights))
        capped = _capped(logs, min(max(math.sqrt(len(logs)), _LEAST_DRAWS_PER_COORDINATE * size), len(logs) / 4) + 1)
        weights[basins == basin] = np.exp(capped - log_sum_exp(capped)) * _worth(logs if with_states else capped)
    if with_states:
        states = stretch.states.take(slice(len(stretch.is_accepted) // 4, None))
        visited = states.positions[np.isfinite(states.log_weights)]
        each = max(1 / max(correlation_time, 1.0), 1 / len(states.rss))
        positions, weights = np.vstack([positions, visited]), np.append(weights, np.full(len(visited), each))
        basins = np.append(basins, basins_of(first, visited))
    is_kept = weights > 1e-6 * weights.max()
    return _Sample(positions[is_kept], weights[is_kept], basins[is_kept]), masses


def _with_new_shares(proposal: Mixture, sample: _Sample, masses: Array) -> Mixture:
    """The proposal with about the shares that make a sample most likely, when its basins have these probabilities."""
    weights = sample.weights * (masses / np.bincount(sample.basins, sample.weights, len(masses)))[sample.basins]
    logs = proposal.component_logs(sample.positions)
    densities, shares = np.exp(logs - logs.max(axis=0)), proposal.shares
    for _ in range(_SHARE_ITERATIONS):
        shares = shares * (densities @ (weights / (shares @ densities + 1e-300)))
    shares = shares**_FLATTENING / np.sum(shares**_FLATTENING)
    return proposal.with_shares(np.maximum(np.where(shares > _NEGLIGIBLE_SHARE, shares, 0.0), proposal.floors))


def _with_new_components(
    proposal: Mixture, first: Mixture, sample: _Sample, scouting: float, random: np.random.Generator
) -> Mixture:
    """The proposal with components fitted to each basin that has enough points. They take a part of its share."""
    warps, size = proposal.warps, sample.positions.shape[1]
    shares, floors, parts = proposal.shares.copy(), proposal.floors.copy(), []
    is_learnt = np.arange(len(shares)) >= len(first.shares)  # the first components have floors, and so stay first
    for basin in np.unique(sample.basins):
        positions, weights = sample.positions[sample.basins == basin], sample.weights[sample.basins == basin]
        if (total := weights.sum()) < size + 2:
            continue
        if len(weights) > (most := _MOST_POINTS + _MOST_POINTS_PER_COORDINATE * size):
            picks = np.searchsorted(weights.cumsum(), (np.arange(most) + 0.5) * total / most)
            rows, counts = np.unique(picks, return_counts=True)
            positions, weights = positions[rows], counts * total / most
        kinds, is_own = warps.straightest(positions, weights), proposal.basins == basin
        # A Gaussian fitted to n draws is about d²/4n from the truth, in Kullback and Leibler's divergence. So d²/4
        # draws from the old proposal stand for the belief that it is within about 1.
        if (inertia := size**2 / 4) > _LEAST_INERTIA * total:
            old = proposal.with_shares(proposal.shares * (is_own & ~proposal.is_defensive)).draw(most, random)
            old = old[np.isfinite(warps.forward(old)[0]).all(axis=(0, 1))]
            positions, weights = np.vstack([positions, old]), np.append(weights, np.full(len(old), inertia / most))
        fitted = fitted_mixture(warps, kinds, positions, weights, basin, random)
        scouts, share = scouts_of(fitted, positions, weights), shares[is_own].sum()
        least = scouts.shares * scouting * share
        parts += [
            replace(fitted, shares=fitted.shares * _NEW_SHARE * share),
            replace(scouts, shares=least, floors=least),
        ]
        shares[is_own] *= 1 - _NEW_SHARE - scouting
        floors[is_own & is_learnt] = 0.0
    return Mixture.joined([replace(proposal, shares=np.maximum(shares, floors), floors=floors), *parts])
