"""From SBML's events to mechfit's.

An SBML event fires when its trigger turns from false to true. A trigger on the time alone becomes the time of an
`Event`. Any other becomes a level that is positive where the trigger is true, and the event happens when that rises
through zero. What fires at the very start becomes a part of the initial values.
"""

import math
from collections.abc import Mapping
from itertools import combinations
from typing import NamedTuple

from mechfit.data.events import Event
from mechfit.errors import ModelError, listing
from mechfit.interop.sbml.formulas import TIME, Formula, apply, difference, substituted, total
from mechfit.interop.sbml.system import SbmlEvent, System


class Appointment(NamedTuple):
    """A trigger that turns true at a constant time, or with `is_strict` just after it."""

    time: Formula
    is_strict: bool


def appointment(system: System, event: SbmlEvent) -> Appointment | None:
    """When an event is triggered, if its trigger is no more than a comparison of the time with a constant."""
    match system.inlined(event.trigger):
        case ("<" | "<=" | "==" as kind, time, later) if later == TIME and system.is_fixed(time):
            return Appointment(time, kind == "<")
        case ("==", earlier, time) if earlier == TIME and system.is_fixed(time):
            return Appointment(time, False)
    return None


def _in_order(system: System) -> list[SbmlEvent]:
    return sorted(system.events, key=lambda event: -event.priority)


def initial_values(system: System) -> dict[str, Formula]:
    """Each state's value once the events at the start have acted, in terms of constants and algebraic unknowns."""
    values = {state: system.at_start(state) for state in system.rates}
    if not any(event.fires_at_start for event in system.events):
        return values

    def now(formula: Formula) -> Formula:
        return substituted(system.inlined(formula), {**values, TIME: system.start_time})

    events = [event for event in _in_order(system) if event.delay == 0.0]
    was_true = [0.0 if event.fires_at_start else now(event.trigger) for event in events]
    for _ in events:  # each round lets those fire that the round before has set off
        for k, event in enumerate(events):
            is_true = now(event.trigger)
            fires = apply("if", was_true[k], 0.0, is_true)
            changes = system.changes_of_states(event.assignments, keeps_amounts=True)
            values |= {state: apply("if", fires, now(new), values[state]) for state, new in changes.items()}
            was_true[k] = is_true
        if not _interact(system, events):
            break
    return values


def _interact(system: System, events: list[SbmlEvent]) -> bool:
    """Whether an event can change the trigger of another."""
    return any(_changes(system, first, second.trigger) for first in events for second in events if first is not second)


def _changes(system: System, event: SbmlEvent, *formulas: Formula) -> bool:
    return not system.behind(*formulas).isdisjoint(system.changes_of_states(event.assignments, keeps_amounts=True))


def setting(system: System, label: str, changes: Mapping[str, Formula]) -> dict[str, float | str]:
    """The argument `set` of an `Event`. Each formula becomes a definition, whose name begins with the label."""
    return {state: _named(system, f"{label}_{state}", value) for state, value in changes.items()}


def _named(system: System, name: str, formula: Formula) -> float | str:
    return system.add_helper(name, formula) if isinstance(formula, tuple) or formula == TIME else formula


def own_events(system: System) -> list[Event]:
    """The events after the start. The definitions that they name are added to the system."""
    events = _in_order(system)
    for first, second in combinations(events, 2):
        _check_simultaneous(system, first, second)
    return [_event(system, event) for event in events]


def _event(system: System, event: SbmlEvent) -> Event:
    changes = system.changes_of_states(event.assignments, keeps_amounts=True)
    due = appointment(system, event)
    if event.delay != 0.0:
        is_stale = event.uses_values_from_trigger_time and not all(map(system.is_fixed, event.assignments.values()))
        if due is None or is_stale or not system.is_fixed(event.delay):
            raise ModelError(
                f"The event '{event.name}' has a delay. That is supported only if it is constant, the trigger is a "
                "time, and the values are constant or those of the time of execution."
            )
    if due is None:
        level = _level(system, event, system.inlined(event.trigger))
        rises = {system.add_helper(f"{event.name}_trigger", level): 0.0}
        return Event(rises=rises, set=setting(system, event.name, changes))
    # A time before the start acts at the start, so there the event has to change nothing.
    fires = apply("<=" if due.is_strict else "<", system.start_time, due.time)
    if event.delay != 0.0 and event.fires_at_start:
        fires = apply("or", fires, system.at_start(event.trigger))
        due = due._replace(time=apply("max", due.time, system.start_time))
    changes = {state: apply("if", fires, value, state) for state, value in changes.items()}
    time = total([due.time, event.delay])
    name = time if isinstance(time, str) else system.add_constant(f"time_of_{event.name}", time)
    return Event(name, set=setting(system, event.name, changes))


def _level(system: System, event: SbmlEvent, condition: Formula, is_negated: bool = False) -> Formula:
    """What is positive where a condition is true and negative where it is false, or the reverse if it is negated."""
    sign = -1.0 if is_negated else 1.0
    if not system.moving(condition):
        return apply("if", condition, sign, -sign)
    match condition:
        case ("not", inner):
            return _level(system, event, inner, not is_negated)
        case ("and" | "or" as kind, *parts):
            levels = [_level(system, event, part, is_negated) for part in parts]
            return apply("min" if (kind == "and") != is_negated else "max", *levels)
        case ("if", test, first, second):
            either = apply("or", apply("and", test, first), apply("and", apply("not", test), second))
            return _level(system, event, test if (first, second) == (1.0, 0.0) else either, is_negated)
        case ("<" | "<=" as kind, low, high):
            level = difference(low, high) if is_negated else difference(high, low)
            if (kind == "<=") != is_negated and system.value(level, {}) == 0 and system.value(event.trigger, {}):
                raise ModelError(
                    f"The trigger of the event '{event.name}' is true at the start only because two values are equal "
                    "there, which is not supported. Write it with a strict inequality, or move its level."
                )
            return level
    raise ModelError(
        f"The trigger of the event '{event.name}' tests a changing value for equality, which is not supported. Write "
        "it as an inequality."
    )


def _check_simultaneous(system: System, first: SbmlEvent, second: SbmlEvent) -> None:
    """Refuse two events with one trigger, if the second must not see what the first has changed."""
    dues = [appointment(system, event) for event in (first, second)]
    times = [
        system.value(total([due.time, e.delay]), {}) if due else math.nan
        for due, e in zip(dues, (first, second), strict=True)
    ]
    if not (times[0] == times[1] or (first.trigger == second.trigger and first.delay == second.delay)):
        return
    is_stale = second.uses_values_from_trigger_time and _changes(system, first, *second.assignments.values())
    if is_stale or (not second.is_persistent and _changes(system, first, second.trigger)):
        raise ModelError(
            f"The events {listing([first.name, second.name])} fire together, and the first changes what the second "
            "has read by then, which is not supported. Make one event of them."
        )
