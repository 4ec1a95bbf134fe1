"""The times at which to sample a run, so that its curves show their jumps and reach all that happens."""

import numpy as np

from mechfit.numerics.casadi_functions import Array

_BESIDE = 2e-4
"""How far from a jump its sides are sampled, as a share of the time since the start. That is less than a pixel, and
more than the error in the time of a crossing."""
_BEYOND = 1.25
"""A run with a sample at infinity is drawn for at least this many times as long as it takes until its last event."""
_MOST_JUMPS = 1000
"""More than a panel can tell apart."""


def last_drawn(t0: float, samples: Array, jumps: Array, horizon: float) -> float:
    """Where a curve ends: at the last sample, or if that is at infinity past all the others and past the `jumps`.

    `horizon` is its length if nothing else gives it one.
    """
    last = float(samples[np.isfinite(samples)].max(initial=t0))
    if np.isfinite(samples).all():
        return last
    last = max(last, t0 + _BEYOND * (float(jumps.max(initial=t0)) - t0))
    return last if last > t0 else t0 + horizon


def with_both_sides(grid: Array, jumps: Array, t0: float) -> Array:
    """A sorted grid of times, with one more just before and one just after each of the `jumps` within it."""
    jumps = np.unique(jumps)
    if len(jumps) > _MOST_JUMPS or not len(grid):
        return grid
    gaps = _BESIDE * np.where(jumps > t0, jumps - t0, grid[-1] - t0)
    sides = np.append(jumps - gaps, jumps + gaps)
    return np.union1d(grid, sides[(sides > grid[0]) & (sides < grid[-1])])
