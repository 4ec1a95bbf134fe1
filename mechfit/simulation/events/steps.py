"""The steps that the integrator took, and how those before a steady start join the others.

A steady start is where the model's initial values settle to. So it is found by stepping until nothing changes, which
keeps every conserved total and ends at a stable state. Those steps become elements like any others, which gives the
steady state exact derivatives even where its own equations are singular. They are laid out evenly before the start,
each with the speed that restores its true length. A link then applies `initial`, and an element with no speed solves
for the algebraic unknowns.
"""

from typing import NamedTuple

import numpy as np

from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.kernels.triggers import CROSSING, FIRST_TRIGGER, LEVEL, SLIDING
from mechfit.simulation.binding.timeline import Timeline, time_keys
from mechfit.simulation.events.agenda import plain_modes
from mechfit.simulation.events.history import History


class Steps(NamedTuple):
    """Steps in order of segment and time. Without events, those arrays that `Journal` describes are empty.

    Attributes:
        ends: Their two ends, as (steps, 2).
        points: The unknowns at their points, as (steps, points, unknowns).
    """

    segments: Array
    ends: Array
    points: Array
    modes: Array
    endings: Array
    levels: Array
    links: Array

    @classmethod
    def joined(cls, batches: list["Steps"]) -> "Steps":
        """Several batches as one, in their order."""
        if len(batches) == 1:
            return batches[0]
        offsets = np.cumsum([0, *(len(batch.segments) for batch in batches)])
        shifted = [
            b._replace(links=b.links + np.array([offset, 0, 0])) for b, offset in zip(batches, offsets, strict=False)
        ]
        return cls(*map(np.concatenate, zip(*shifted, strict=True)))

    def by_segment(self) -> "Steps":
        """The same steps sorted by segment, and otherwise in their order."""
        order = np.argsort(self.segments, kind="stable")
        links = self.links.copy()
        links[:, 0] = np.argsort(order)[links[:, 0]]
        return Steps._make([*(field[order] for field in self[:-1]), links[np.argsort(links[:, 0], kind="stable")]])


def after_rest(timeline: Timeline, resting: Steps, restarted: Array, is_undisturbed: Array, running: Steps) -> Steps:
    """The steps to the steady starts, and those of the runs, on one time axis.

    `restarted` has the unknowns with which each segment's run begins. A switch that was sliding still is at the
    start, if it `is_undisturbed`, by segment and trigger.
    """
    segments, agenda = np.flatnonzero(timeline.is_steady), timeline.agenda
    counts = np.bincount(resting.segments, minlength=timeline.size)
    modes = np.zeros((len(segments), resting.modes.shape[1]))
    modes[:, 1:] = plain_modes(agenda)[FIRST_TRIGGER:][: len(agenda.kinds)]
    first = agenda.first_entries[segments]
    is_waiting = (agenda.kinds == CROSSING) & (first < agenda.last_entries[segments])
    modes[:, 1:] = np.where(is_waiting, agenda.entries[first * is_waiting, LEVEL], modes[:, 1:])
    was_sliding = resting.modes[np.cumsum(counts)[segments] - 1, 1:] == SLIDING
    modes[:, 1:][was_sliding & is_undisturbed[segments]] = SLIDING
    links = np.column_stack([np.arange(len(segments)), timeline.restarts[segments], np.full(len(segments), -1)])
    handover = Steps(
        segments,
        np.zeros((len(segments), 2)),
        restarted[segments, None].repeat(resting.points.shape[1], axis=1),
        modes,
        links[:, 2],
        np.zeros(len(segments)),
        links,
    )
    before = Steps.joined([resting, handover]).by_segment()
    owner = before.segments
    rank = np.arange(len(owner)) - np.searchsorted(owner, owner)
    remaining = (counts[owner, None] + 1 - rank[:, None] - [0, 1]) / (counts[owner, None] + 1)
    ends = timeline.t0[owner, None] - remaining * timeline.horizon[owner, None]
    before.modes[:, 0] *= (np.diff(before.ends) / np.diff(ends))[:, 0]
    return Steps.joined([before._replace(ends=ends), running]).by_segment()


def history_of(steps: Steps, timeline: Timeline, bands: Array) -> History:
    """What happened along the steps. `bands` are those that the kernel found."""
    left, right = time_keys(steps.segments, steps.ends[:, 0]), time_keys(steps.segments, steps.ends[:, 1])
    rows = np.column_stack([steps.segments, np.nan_to_num(steps.modes, nan=np.inf)])
    is_change = np.append(True, (rows[1:] != rows[:-1]).any(axis=1))[: len(rows)]
    is_ending = steps.endings >= 0
    links = steps.links[steps.links[:, 0] < len(left)]
    is_calm = steps.ends[:, 1] == timeline.far[steps.segments]
    is_calm[links[np.isin(links[:, 1], timeline.restarts[timeline.is_steady]), 0] - 1] = True
    return History(
        changes=left[is_change],
        modes=steps.modes[is_change],
        crossings=right[is_ending],
        triggers=steps.endings[is_ending],
        levels=steps.levels[is_ending],
        links=left[links[:, 0]],
        entries=links[:, 1],
        causes=links[:, 2],
        rests=np.column_stack([left[is_calm], right[is_calm]]).ravel(),
        bands=bands,
    )


def scheduled_history(timeline: Timeline) -> History:
    """The history of a mesh that no simulation has made: the events at given times, and every switch left free."""
    agenda, none, no_keys = timeline.agenda, np.zeros(0, np.int64), np.zeros(0, complex)
    entries = np.concatenate([np.arange(*limits) for limits in agenda.scheduled.tolist()])
    segments = timeline.segments.repeat(np.diff(agenda.scheduled)[:, 0])
    times = agenda.entries[entries, LEVEL]
    is_early = times < timeline.end[segments] - timeline.slack[segments]
    links = timeline.phases[timeline.phase(segments, times + 2 * timeline.slack[segments])[is_early]]
    modes = np.append(1.0, plain_modes(agenda)[FIRST_TRIGGER:][: len(agenda.kinds)])
    return History(
        time_keys(timeline.segments, timeline.t0),
        np.tile(modes, (timeline.size, 1)),
        no_keys,
        none,
        np.zeros(0),
        links,
        entries[is_early],
        np.full(len(links), -1),
        no_keys,
        0 * agenda.bands,
    )
