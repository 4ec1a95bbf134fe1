"""What a search needs to know about events whose times move with the parameters.

When a jump in a response passes a sample, the sum of squares jumps too. It is smooth only in *cells*, in each of which
the events keep their places among the samples. A descent sees no further than its own cell. So its minimum may lie at
the foot of a *cliff*, which is then a constraint, and a far better cell may lie beyond, which has to be tried.
"""

from dataclasses import dataclass
from typing import cast

import numpy as np

from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.nlp.kinks import Cliff
from mechfit.numerics.nlp.levenberg_marquardt import Iterate
from mechfit.numerics.nlp.objectives import SumOfSquares
from mechfit.simulation.events.event_times import EventTimes, has_moving_events

_TIMED_MARGIN, _STATE_MARGIN = 1e-8, 1e-5
"""The shares of a run by which an event keeps clear of a sample. A time that a state decides has the mesh's error."""
_JUMP, _ROUNDING = 5.0, 1e-6
"""An output has jumped if it changes by this many times what its slopes explain, and by this share of its size."""
_BEYOND = 100.0
"""The margins by which a trial takes an event past a sample."""
_MOST_HOPS, _SCANNED_TIMES, _MOST_SCANNED = 4, 16, 4
"""How many neighbouring cells are tried, how many times across a run, and for how many parameters."""
_SCATTER = 0.4
"""The share of their sizes by which parameters are scattered."""
_DAMPING = 1e-6
"""What is added to the scaled Gauss–Newton matrix, so that a step exists on a ridge."""


def _margins(events: EventTimes) -> Array:
    return np.where(events.is_timed, _TIMED_MARGIN, _STATE_MARGIN) * events.horizons


@dataclass(frozen=True)
class _SampleCliff:
    """An event has to stay on one side of a sample. `side` is 1 if the sample comes later, and −1 if not."""

    output: int
    trigger: int
    side: int

    def __call__(self, iterate: Iterate) -> tuple[float, Array]:
        if has_moving_events(iterate.trajectory):
            events = EventTimes(iterate.trajectory)
            if (k := events.nearest(self.output, events.triggers == self.trigger)) is not None:
                margin = _margins(events)[k]
                gap = self.side * (events.output_times[self.output] - events.times[k])
                return 1 - gap / margin, self.side * events.slopes[k] / margin
        return np.nan, np.zeros(len(iterate.theta))


def cliffs_between(near: Iterate, far: Iterate) -> list[Cliff]:
    """The cliffs, beside one iterate, that the way to another has crossed."""
    if not has_moving_events(near.trajectory) or len(near.theta) < len(near.trajectory.theta):
        return []
    events, step = EventTimes(near.trajectory), far.theta - near.theta
    explained = sum(np.abs(each.moves[len(step) :]) @ np.abs(step) for each in (near, far))
    change = np.abs(far.trajectory.outputs - near.trajectory.outputs)
    has_jumped = change > _JUMP * explained + _ROUNDING * np.abs(near.trajectory.outputs)
    output_points, found = near.trajectory.collocation.output_points, []
    for k, point, side in zip(*events.neighbours(), strict=True):
        for output in np.flatnonzero(has_jumped & (output_points == point))[:1]:
            cliff = _SampleCliff(int(output), int(events.triggers[k]), int(side))
            if events.nearest(cliff.output, events.triggers == cliff.trigger) == k and not cliff(far)[0] < 0.5:
                found.append(cliff)
    return list(found)


def on_the_same_side(old: Iterate, new: Iterate) -> Iterate:
    """An iterate on a new mesh, moved back if the change of mesh has tipped it over a cliff."""
    if not (new.cost > old.cost and new.is_smooth and (cliffs := cliffs_between(old, new))):
        return new
    heights, normals = map(np.array, zip(*(cliff(new) for cliff in cliffs), strict=True))
    back = new.stepped(-np.linalg.lstsq(normals * new.sizes, np.nan_to_num(heights))[0] * new.sizes)
    return back if back and back.is_smooth and back.cost < new.cost else new


def neighbouring_cells(iterate: Iterate) -> list[Array]:
    """The parameters that take one event just past a sample, where that may gain more than it costs.

    It can gain at most the squares of that sample's residuals. The step is that which costs the others least.
    """
    events, sizes = EventTimes(iterate.trajectory), iterate.sizes
    output_points = iterate.trajectory.collocation.output_points
    crossings, points, sides = events.neighbours()
    count = len(cast(SumOfSquares, iterate.least_squares.objective).measured)
    squares = np.bincount(output_points[-count:], iterate.residual[:count] ** 2, output_points.max() + 1)
    times = np.zeros(len(squares))
    times[output_points] = events.output_times
    shifts = times[points] + sides * _BEYOND * _margins(events)[crossings] - events.times[crossings]

    slopes, jacobian = events.slopes[crossings] * sizes, iterate.jacobian * sizes / iterate.residual_scale
    directions = np.linalg.solve(jacobian.T @ jacobian + _DAMPING * np.eye(len(sizes)), slopes.T).T
    with np.errstate(all="ignore"):
        factors = shifts / np.vecdot(slopes, directions)
        gains = squares[points] - factors * shifts * iterate.residual_scale**2
    best = [k for k in np.argsort(-gains)[:_MOST_HOPS] if gains[k] > 0]
    return [iterate.theta + factors[k] * directions[k] * sizes for k in best]


def distant_cells(iterate: Iterate) -> list[Array]:
    """Parameters that put the events between quite other samples.

    A parameter that gives a time is scanned across the run. Those that move an event on a state are scattered.
    """
    events, theta, found = EventTimes(iterate.trajectory), iterate.theta, []
    effects = np.abs(events.slopes) * iterate.sizes * events.is_timed[:, None]
    moving = np.flatnonzero(effects.any(axis=1))
    places, first = np.unique(effects[moving].argmax(axis=1), return_index=True)
    for place, k in list(zip(places, moving[first], strict=True))[:_MOST_SCANNED]:
        sampled = np.unique(events.output_times[events.collocation.output_segments == events.segments[k]])
        middles = (sampled[1:] + sampled[:-1]) / 2
        chosen = np.unique(np.linspace(0, len(middles) - 1, min(_SCANNED_TIMES, len(middles))).round().astype(int))
        changes = (middles[chosen] - events.times[k]) / events.slopes[k, place]
        if iterate.least_squares.logarithmic[place]:  # the time is taken to be linear in the parameter itself
            changes = np.log1p(changes[changes > -1])
        found += list(theta + np.outer(changes, np.arange(len(theta)) == place))
    if (is_scattered := events.slopes[~events.is_timed].any(axis=0)).any():
        scatter = np.random.default_rng(0).uniform(-_SCATTER, _SCATTER, (2 * _SCANNED_TIMES, len(theta)))
        found += list(theta + scatter * iterate.sizes * is_scattered)
    return found
