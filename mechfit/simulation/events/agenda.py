"""Tabulates the events of all experiments as the kernels take them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mechfit.models.hybrid.equations import STEADY_PACE, HybridEquations
from mechfit.models.hybrid.forms import Watch
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.kernels.triggers import (
    CROSSING,
    FAMILY,
    FIRST_NUMBER,
    FIRST_TRIGGER,
    FREE,
    GAIN,
    LEVEL,
    SPEED,
    TARGET,
    Agenda,
)
from mechfit.simulation.events.binding import BoundEvents, Occurrences

_NONE = np.zeros((0, 0), np.int64)
NO_AGENDA = Agenda(
    0, False, _NONE.ravel(), np.zeros(0, bool), np.zeros((0, 0)), _NONE, _NONE, _NONE, np.zeros(0), np.zeros((0, 0))
)
"""That of a model without events."""


def build_agenda(hybrid: HybridEquations, events: Sequence[BoundEvents], slacks: Array) -> tuple[Agenda, Array]:
    """The agenda of the segments, and for each the entry that restarts it from its steady state.

    Entry 0 changes nothing.
    """
    forms, n_triggers = hybrid.forms, len(hybrid.triggers)
    width = FIRST_NUMBER + 1 + hybrid.modes.numel() - FIRST_TRIGGER - n_triggers
    tables, count = [np.zeros((1, width))], 1

    def rows(occurrences: Occurrences) -> Array:
        table = np.zeros((len(occurrences.levels), width))
        table[:, LEVEL], table[:, FAMILY] = occurrences.levels, occurrences.family
        table[:, FIRST_NUMBER] = forms.actions[occurrences.action]
        table[:, FIRST_NUMBER + 1 :][:, : occurrences.numbers.shape[1]] = occurrences.numbers
        return table

    def enter(table: Array) -> tuple[int, int]:
        nonlocal count
        tables.append(table)
        count += len(table)
        return count - len(table), count

    scheduled, restarts = np.zeros((len(events), 2), np.int64), np.zeros(len(events), np.int64)
    first, last = np.zeros((2, len(events), n_triggers), np.int64)
    for segment, bound in enumerate(events):
        table = np.concatenate([tables[0][:0], *map(rows, bound.scheduled)])
        scheduled[segment] = enter(table[np.argsort(table[:, LEVEL], kind="stable")])
        for watch, occurrences in bound.watched.items():
            trigger = forms.watches.index(watch)
            first[segment, trigger], last[segment, trigger] = enter(rows(occurrences))
        if bound.restart is not None:
            restarts[segment] = enter(rows(Occurrences(bound.restart, np.zeros(1), np.zeros((1, 0)))))[0]
    agenda = Agenda(
        n_modes=hybrid.modes.numel(),
        sees_algebraic=hybrid.sees_algebraic,
        kinds=np.array([trigger.kind for trigger in hybrid.triggers], np.int64),
        is_timed=np.array([trigger.is_timed for trigger in hybrid.triggers], bool),
        entries=np.concatenate(tables),
        scheduled=scheduled,
        first_entries=first,
        last_entries=last,
        slacks=slacks,
        bands=np.zeros(first.shape),
    )
    return agenda, restarts


def repeated_agenda(agenda: Agenda, count: int) -> Agenda:
    """The agenda of so many copies of all the segments."""
    by_segment = ("scheduled", "first_entries", "last_entries", "slacks", "bands")
    return replace(agenda, **{name: np.concatenate([getattr(agenda, name)] * count) for name in by_segment})  # type: ignore[arg-type]


def before_start(agenda: Agenda, hybrid: HybridEquations) -> Agenda:
    """The agenda on the way to a steady start, when only the switches act, and the model's own events at levels."""
    is_kept = [isinstance(each.source, Watch) and each.source.acts_at_rest for each in hybrid.triggers]
    last_entries = agenda.last_entries * (np.array(is_kept, bool) & ~agenda.is_timed)
    return replace(agenda, scheduled=0 * agenda.scheduled, last_entries=last_entries)


def plain_modes(agenda: Agenda) -> Array:
    """The modes of a point at which nothing moves, and each switch is left to its condition."""
    modes = np.zeros(agenda.n_modes)
    if agenda.n_modes:
        modes[SPEED], modes[GAIN], modes[TARGET] = 1.0, 1.0, STEADY_PACE
        modes[FIRST_TRIGGER:][: len(agenda.kinds)] = np.where(agenda.kinds < CROSSING, FREE, np.nan)
    return modes
