"""Metropolis–Hastings chains whose proposals all come from one mixture.

With the posterior p and the mixture q, a position has the importance weight w = p/q. Fresh draws from q, and the local
moves of `Mixture.moved`, are both reversible under q, so either is accepted with the probability min(1, w′/w). Fresh
draws do not depend on the state of a chain, so those of many steps are evaluated as one batch.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mechfit.estimation.uncertainty.sampling.density import PosteriorDensity
from mechfit.estimation.uncertainty.sampling.mixture import Mixture
from mechfit.numerics.casadi_functions import Array

_FIRST_LENGTH = 0.5
_LENGTH_LOG_SPREAD = 0.6
"""The standard deviation of the logarithm of a local move's length. Varied lengths suit narrow and wide parts alike."""
_LOCAL_ACCEPTANCE = 0.3
"""The acceptance rate that local moves are tuned to. The best is 0.44 in one dimension, and 0.23 in many."""
_LENGTH_GAIN = 0.5
"""The change in the logarithm of the length for each unit by which a step's acceptance rate misses that."""


class Points(NamedTuple):
    """Positions, with the fields of their `Evaluated` and their log importance weights."""

    positions: Array
    thetas: Array
    log_densities: Array
    rss: Array
    log_weights: Array

    @staticmethod
    def joined(parts: Sequence["Points"]) -> "Points":
        return Points(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, rows: Array | slice) -> "Points":
        return Points(*(field[rows] for field in self))


class Stretch(NamedTuple):
    """Some steps of the chains.

    Attributes:
        states: The state after each step. Each field begins with the axes (steps, chains).
        fresh: The fresh draws that were proposed, whether they were accepted or not.
        is_accepted: Whether each proposal was accepted, of shape (steps, chains).
    """

    states: Points
    fresh: Points
    is_accepted: Array


class Chains:
    """Chains that step together and share their proposal. They start at the estimates, which they leave at once.

    Attributes:
        state: The present point of each chain.
        period: One step in this many proposes a fresh draw, and the others a local move.
        length: The median length of a local move.
    """

    def __init__(self, density: PosteriorDensity, proposal: Mixture, count: int, random: np.random.Generator) -> None:
        self.density, self.proposal, self.random = density, proposal, random
        self.period, self.length = 1, _FIRST_LENGTH
        estimation, nothing = density.estimation, np.full(count, -np.inf)
        thetas = np.tile(estimation.optimum.theta, (count, 1))
        rss = np.full(count, np.sum(estimation.error_model.deviations(estimation.values) ** 2))
        self.state = Points(thetas[:, density.is_free], thetas, nothing, rss, nothing)

    def __len__(self) -> int:
        return len(self.state.rss)

    def propose_from(self, proposal: Mixture) -> None:
        """Change the proposal, and with it the weights of the present points."""
        self.proposal, state = proposal, self.state
        self.state = state._replace(log_weights=state.log_densities - proposal.log_density(state.positions))

    def _evaluated(self, positions: Array) -> Points:
        found = self.density(positions)
        log_weights = found.log_densities - self.proposal.log_density(positions)
        return Points(positions, *found, np.where(np.isfinite(log_weights), log_weights, -np.inf))

    def run(self, steps: int, tunes_length: bool = False) -> Stretch:
        """Advance the chains. They are Markov chains unless they tune the length of their local moves."""
        count, random = len(self), self.random
        fresh = self._evaluated(self.proposal.draw(-(-steps // self.period) * count, random))
        margins = random.exponential(size=(steps, count))  # minus the logarithm of a uniform variable
        # Every point gets a row in these two arrays, so that a chain only has to remember the row that it is at.
        parts, chains, used = [self.state, fresh], np.arange(count), count + len(fresh.rss)
        positions = np.empty(((steps + 1) * count, fresh.positions.shape[1]))
        log_weights = np.empty(len(positions))
        positions[:used] = np.vstack([self.state.positions, fresh.positions])
        log_weights[:used] = np.append(self.state.log_weights, fresh.log_weights)
        rows = np.tile(chains, (steps + 1, 1))
        for step in range(steps):
            if is_local := step % self.period > 0:
                lengths = np.minimum(self.length * random.lognormal(0, _LENGTH_LOG_SPREAD, (count, 1)), 1.0)
                parts.append(self._evaluated(self.proposal.moved(positions[rows[step]], lengths, random)))
                proposed, used = used + chains, used + count
                positions[proposed], log_weights[proposed] = parts[-1].positions, parts[-1].log_weights
            else:
                proposed = (1 + step // self.period) * count + chains
            is_accepted = log_weights[proposed] + margins[step] > log_weights[rows[step]]
            rows[step + 1] = np.where(is_accepted, proposed, rows[step])
            if is_local and tunes_length:
                self.length = min(self.length * math.exp(_LENGTH_GAIN * (is_accepted.mean() - _LOCAL_ACCEPTANCE)), 1.0)
        every = Points.joined(parts)
        self.state = every.take(rows[-1])
        return Stretch(every.take(rows[1:]), fresh, rows[1:] != rows[:-1])
