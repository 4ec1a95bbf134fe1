"""Finds the narrow pulses and steps in a model's rules, which an integrator could step over and never see.

The centres are where a marker of `time_profiles` has a zero or an extremum, and where a phase begins. On each side of a
centre, every profile is read at distances that double, the *rungs*. Its width is the first rung at which it has made a
good part of its change. A narrow one gets a stop at each rung from there on, until it has stopped changing.

On the way to a final steady state the steps grow without limit, so a pulse there counts as narrow at any width.
"""

from collections.abc import Callable
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from mechfit.models.dae.compiled import CompiledDAE
from mechfit.models.time_profiles import TimeProfiles, time_profiles
from mechfit.numerics.casadi_functions import Array, PointFunction
from mechfit.numerics.collocation.trajectory import Trajectory
from mechfit.numerics.late_changes import LOOK_AHEAD
from mechfit.simulation.binding.timeline import time_keys
from mechfit.simulation.discretized import DiscretizedModel

_SCAN_POINTS, _FEWEST_POINTS, _MOST_POINTS = 128, 4, 1_000_000
"""The points at which the markers are read: in a segment, at least in a phase, and at most if they oscillate."""
_LARGEST_TURN = 0.7
"""The angle of a sine, in radians, between two of those points."""
_POINTS_AT_ONCE = 1024
"""About how many points a round of the search for zeros takes. Fewer would hardly cost less."""
_RUNGS = 2.0 ** np.arange(-37, -3)
"""As shares of the segment. The first is just clear of rounding, and the last is the integrator's longest step."""
_OF_CHANGE = 0.25
"""The share of its change that a profile has made at its width."""
_NARROW = 1 / 200
"""A width above this share of the segment is seen by the points of any step."""
_NEGLIGIBLE = 1e-9
"""A change by less than this share of a profile's size is none."""
_RESTLESS = 1e-2
"""A profile that at most times makes this share of its change within a width is an oscillation, and not a pulse."""
_GRID = 4
"""A stop is rounded to this fraction of its rung, so that those of neighbouring centres coincide or stay apart."""
_LONGEST_ELEMENT = 8
"""A mesh resolves a pulse if the element at its centre is no longer than so many widths."""
_MOST_LATE_CHANGES = 8
"""A marker that changes its sign more often on the way to a steady state belongs to an oscillation that has ended."""

_profiles: WeakKeyDictionary[CompiledDAE, TimeProfiles | None] = WeakKeyDictionary()


class _Pulses(NamedTuple):
    """The time keys of the stops, and of a point within each narrow side of a centre, with the width there."""

    stops: Array
    inside: Array
    widths: Array


def _profiles_of(equations: CompiledDAE) -> TimeProfiles | None:
    if not (equations.n_states and equations.uses_time):
        return None
    if equations not in _profiles:
        _profiles[equations] = time_profiles(equations)
    return _profiles[equations]


def with_pulse_stops(discretized: DiscretizedModel, theta: Array, stops: Array) -> Array:
    """These time keys, which are in order, and those that keep a step from passing over a narrow pulse at θ."""
    if (profiles := _profiles_of(discretized.equations)) is None:
        return stops
    return np.union1d(stops, _Scan(discretized, theta, profiles).pulses(stops).stops)


def has_moving_pulses(discretized: DiscretizedModel, theta: Array) -> bool:
    """Whether there are narrow pulses at θ that other parameters may move off the mesh that was made for them."""
    profiles = _profiles_of(discretized.equations)
    if profiles is None or not profiles.uses_parameters or discretized.fixed is not None:
        return False
    return bool(len(_Scan(discretized, theta, profiles).pulses(discretized.knots).widths))


def resolves_pulses(discretized: DiscretizedModel, trajectory: Trajectory) -> bool:
    """Whether the mesh of a trajectory has short elements wherever its parameters put a narrow pulse."""
    if (profiles := _profiles_of(discretized.equations)) is None:
        return True
    _, inside, widths = _Scan(discretized, trajectory.theta, profiles).pulses(discretized.knots)
    mesh = trajectory.collocation.mesh
    elements, _ = mesh.locate(inside.real.astype(int), inside.imag)
    return bool(np.all(mesh.lengths[elements] <= _LONGEST_ELEMENT * widths))


class _Scan:
    """Reads the profiles and their markers along every segment, at one θ."""

    def __init__(self, discretized: DiscretizedModel, theta: Array, profiles: TimeProfiles) -> None:
        self.timeline, self.profiles = discretized.timeline, profiles
        self._leading = np.hstack(
            [np.zeros((self.timeline.size, discretized.equations.width)), theta[discretized.slots]]
        )
        self.lengths = self.timeline.end - self.timeline.t0

    def _read(self, function: PointFunction, keys: Array) -> Array:
        """A function at time keys of any shape, with a further axis for its components."""
        segments, times = keys.real.astype(int).ravel(), keys.imag.ravel()
        data = self.timeline.data(self.timeline.phase(segments, times), times)
        return function(np.hstack([self._leading[segments], data])).reshape(*keys.shape, function.size)

    def _grid(self) -> Array:
        """Uneven points in every phase, close enough for a marker to have only one extremum between two of them."""
        timeline = self.timeline
        segments, left = timeline.phases.real.astype(int), timeline.phases.imag
        right = np.where(np.diff(segments, append=-1) == 0, np.roll(left, -1), timeline.end[segments])
        steps = np.arange(count := max(_FEWEST_POINTS, _SCAN_POINTS * timeline.size // len(left)))
        shares = (steps + 0.2 * np.sin(steps * 2.4) * (steps < count - 1)) / (count - 1)
        margin = np.minimum(2 * timeline.slack[segments], (right - left) / 4)
        keys = time_keys(segments[:, None], (left + margin)[:, None] + np.outer(right - left - 2 * margin, shares))
        if not self.profiles.angles.size:
            return keys.ravel()
        turns = np.abs(np.diff(self._read(self.profiles.angles, keys), axis=1))
        turns = np.nan_to_num(turns, posinf=0.0).max(axis=2).ravel() / _LARGEST_TURN
        pieces = 1 + (turns * min(1.0, _MOST_POINTS / (1 + turns.sum()))).astype(int)
        within = (np.arange(pieces.sum()) - (np.cumsum(pieces) - pieces).repeat(pieces)) / pieces.repeat(pieces)
        finer = keys[:, :-1].ravel().repeat(pieces) + np.diff(keys).ravel().repeat(pieces) * within
        return np.union1d(finer, keys[:, -1])

    def _late_grid(self) -> Array:
        """Points at growing distances, on the way to each final steady state."""
        timeline, segments = self.timeline, np.flatnonzero(self.timeline.far < np.inf)[:, None]
        return time_keys(segments, timeline.end[segments] + self.lengths[segments] * LOOK_AHEAD[::10]).ravel()

    def _changes(self, grid: Array, signs: Callable[[Array], Array], is_strict: bool) -> Array:
        """The time keys at which one of the `signs` changes. If `is_strict`, a change to or from zero is none."""
        along = signs(grid)
        changes = along[1:] * along[:-1] < 0 if is_strict else np.abs(np.diff(along, axis=0)) > 0
        changes &= (np.diff(grid.real) == 0)[:, None]
        segments = grid.real[1:].astype(int)
        if (is_late := grid.imag[1:] > self.timeline.end[segments]).any():
            counts = np.zeros((self.timeline.size, changes.shape[1]), int)
            np.add.at(counts, segments[is_late], changes[is_late])
            changes[is_late] &= counts[segments[is_late]] <= _MOST_LATE_CHANGES
        points, which = np.nonzero(changes)
        low, span, rows = grid[points], grid[points + 1] - grid[points], np.arange(len(points))
        count = int(np.clip(_POINTS_AT_ONCE // max(len(points), 1), 2, 128))
        while np.any(span.imag > np.maximum(self.timeline.slack[low.real.astype(int)], np.spacing(low.imag))):
            span = span / count
            inner = signs(low[:, None] + span[:, None] * np.arange(1, count))[rows, :, which]
            low = low + span * np.cumprod(inner == along[points, which, None], axis=1).sum(axis=1)
        return low

    def _centres(self, grid: Array) -> Array:
        """The extrema come first, since two zeros may hide on either side of one."""
        markers, count = self.profiles.markers, self.profiles.markers.size // 2
        extrema = self._changes(grid, lambda keys: np.sign(self._read(markers, keys)[..., count:]), True)
        finer = np.union1d(grid, extrema)
        zeros = self._changes(finer, lambda keys: np.sign(self._read(markers, keys)[..., :count]), False)
        return np.unique(np.concatenate([self.timeline.phases, extrema, zeros]))

    @np.errstate(all="ignore")
    def pulses(self, knots: Array) -> _Pulses:
        """The narrow pulses and steps. A stop that is nearly one of the `knots` is left out."""
        timeline, profiles, count = self.timeline, self.profiles.profiles, self.profiles.profiles.size // 2
        centres = self._centres(np.union1d(grid := self._grid(), self._late_grid()))
        sides, centres = np.tile([-1.0, 1.0], len(centres)), centres.repeat(2)
        segments = centres.real.astype(int)
        t0, end = timeline.t0[segments], timeline.end[segments]
        is_late, lengths = centres.imag > end, np.maximum(end, centres.imag) - t0
        end = np.where(timeline.far[segments] < np.inf, timeline.far[segments], end)
        rungs = np.maximum(np.outer(lengths, _RUNGS), 4 * timeline.slack[segments, None])
        times = np.clip(centres.imag[:, None] + sides[:, None] * rungs, t0[:, None], end[:, None])
        values = self._read(profiles, time_keys(segments[:, None], times))[..., :count]
        values[~np.isfinite(values)] = np.nan

        changes = np.nan_to_num(np.abs(values - values[:, :1]))
        total = changes.max(axis=1)
        first = np.argmax(changes >= _OF_CHANGE * total[:, None], axis=1)
        widths = np.take_along_axis(rungs, first, axis=1)
        usual_slopes = np.median(np.nan_to_num(np.abs(self._read(profiles, grid)[:, count:])), axis=0)
        is_narrow = (
            ((widths < _NARROW * lengths[:, None]) | is_late[:, None])
            & (widths > 4 * rungs[:, :1])  # or else it is a jump or a pole
            & (total > _NEGLIGIBLE * np.nan_to_num(np.abs(values)).max(axis=(0, 1)))
            & ((usual_slopes * widths < _RESTLESS * total) | is_late[:, None])
        )
        rows, which = np.nonzero(is_narrow)
        first, widths = first[rows, which], widths[rows, which]
        is_moving = np.abs(np.diff(values[rows, :, which], prepend=0.0)) > _NEGLIGIBLE * total[rows, which, None]
        is_beyond = np.arange(len(_RUNGS)) >= first[:, None]
        own, rung = np.nonzero(is_beyond & np.logical_and.accumulate(is_moving | ~is_beyond, axis=1))
        owners = np.append(rows, rows[own])
        spacings = np.append(widths, rungs[rows[own], rung]) / _GRID
        exact = np.append(centres.imag[rows], times[rows[own], rung])
        stops = time_keys(segments[owners], t0[owners] + spacings * np.round((exact - t0[owners]) / spacings))
        is_free = np.searchsorted(knots, stops - 0.5j * spacings) == np.searchsorted(knots, stops + 0.5j * spacings)
        is_inside = (stops.imag > t0[owners]) & (stops.imag < end[owners])
        inside = time_keys(segments[rows], times[rows, first - 1])
        return _Pulses(stops[is_free & is_inside], inside, widths)
