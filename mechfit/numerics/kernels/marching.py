"""Marches through each segment with the steps of `stepping`, and lets the events of `triggers` act on the way."""

from dataclasses import dataclass

import numpy as np

from mechfit.numerics.kernels.interpreter import VALUES, evaluate
from mechfit.numerics.kernels.lanes import fill
from mechfit.numerics.kernels.records import Entry, IndexTable, Indices, Matrix, Record, Vector
from mechfit.numerics.kernels.stepping import (
    Course,
    Stepper,
    begin_stepping,
    end_of_step,
    excess_roughness,
    set_data,
    solve_step,
    step_factor,
    take_step,
)
from mechfit.numerics.kernels.triggers import (
    ACTION,
    AIM,
    CLEAR,
    CROSSING,
    FIRST_NUMBER,
    FIRST_TRIGGER,
    INSTANT,
    LEVEL,
    LOCATED,
    NOW,
    RECORD,
    SHORTEN,
    SPEED,
    TIE,
    Agenda,
    Watcher,
    advance,
    begin_watching,
    ending_level,
    fire_event,
    flip_switches,
    free_modes,
    is_dying_away,
    judge,
    retire_staircases,
    set_modes,
    update_events,
    update_switches,
)

WAITING, FINISHED, STUCK, ENDLESS, PILED_UP, RESTLESS = range(6)
"""How a segment ends: not begun, at its end, with a step that has shrunk to nothing, after too many steps, after too
many events, or without coming to rest."""
AT_REST = 1e-9
"""The relative change of the states, in a step about as long as all before it, below which they are at rest."""
REST_SHARE = 1e-3
"""The scale of a state that comes to rest is at least this share of its peak."""
_LEAST_WAIT = 100
"""The horizons that have to pass before anything is taken to be at rest, so that a slow change has time to show."""
_SHORTEST, _TIME_ROUNDING = 1e-30, 16 * np.finfo(float).eps
"""A step has shrunk to nothing below this share of the horizon, or this share of the time."""
_JUMP_STEP = 1e-4
"""In a step shorter than this share of the horizon, an algebraic unknown is allowed to jump."""
TIE_STEP, _SETTLING_STEP = 1000, 100
"""In slacks, the nominal lengths of an element before a tie, and of one that only solves for the algebraic unknowns."""
_MOST_AT_ONCE = 50
"""Events pile up if there are this many more at one instant than four for each trigger."""
_NEXT_SCHEDULED, _AT_ONCE, _FIRINGS, _TRIES, N_LINKS = range(5)
"""The entries of `Journal.tally`."""


@dataclass(frozen=True, eq=False)
class Journal(Record):
    """What happened along a stepper's steps.

    Attributes:
        modes: For each step, the speed and then the mode of each trigger.
        endings, levels: For each step, the trigger that ends it or else −1, and that trigger's value there.
        links: For each link, the step that follows it, its entry in the agenda, and its trigger or else −1.
        latest: The arguments just before the present time.
        instant: One entry, with the time at which the latest run of events began.
        tally: The next scheduled entry, the firings at this instant, those and the tries in this segment, and the
            number of links.
    """

    watcher: Watcher
    modes: Matrix
    endings: Indices
    levels: Vector
    links: IndexTable
    latest: Vector
    instant: Vector
    tally: Indices


@dataclass(frozen=True, eq=False)
class March(Record):
    """All that one thread needs to step through segments."""

    stepper: Stepper
    course: Course
    agenda: Agenda
    journal: Journal


def _set_arguments(march: March, phase: int, left: float, right: float, speed: float) -> None:
    """Fill in the data and the modes of the element between two times."""
    element, phases = march.stepper.space.newton.element, march.course.phases
    if march.course.is_frozen:
        left = right = phases.data[phase, 0]
    set_data(element, phases, phase, left, right, march.stepper.sampler)
    if march.agenda.n_modes:
        fill(element.arguments[len(element.arguments) - march.agenda.n_modes + SPEED], speed)
        set_modes(march.journal.watcher, march.agenda, element)


def _solve(march: March, segment: int, length: float, refusals: int) -> bool:
    """Solve the element whose arguments have been set, and say whether that converged.

    A branch may have no value beyond its surface, where the first guess lies just after a switch. So a step that fails
    is tried again with each condition deciding for itself, which is the same unless a trigger then fires.
    """
    stepper, course, watcher = march.stepper, march.course, march.journal.watcher
    if solve_step(stepper, course, length, course.horizons[segment], refusals):
        return True
    if not free_modes(watcher, march.agenda, stepper.space.newton.element):
        return False
    is_solved = solve_step(stepper, course, length, course.horizons[segment], refusals)
    set_modes(watcher, march.agenda, stepper.space.newton.element)
    return is_solved


def _take(march: March, segment: int, left: float, right: float, speed: float, ending: int) -> None:
    """Record the solved element, at whose points the triggers have been evaluated, and move to its end."""
    journal, agenda, index = march.journal, march.agenda, march.stepper.count[0]
    take_step(march.stepper, segment, left, right)
    if not agenda.n_modes:
        return
    watcher, arguments = journal.watcher, march.stepper.space.newton.element.arguments
    journal.modes[index, 0], journal.endings[index] = speed, ending
    journal.levels[index] = ending_level(watcher, agenda, ending) if ending >= 0 else 0.0
    for j in range(len(watcher.modes)):
        journal.modes[index, 1 + j] = watcher.modes[j]
    for k in range(len(arguments)):
        journal.latest[k] = arguments[k, arguments.shape[1] - 1]
    advance(watcher, agenda, segment, right - left < INSTANT * agenda.slacks[segment], ending >= 0)


def _take_brief_step(march: March, segment: int, phase: int, left: float, right: float, ending: int) -> float:
    """Take a step that is too short to need a test. Return the time reached, which is still `left` if it fails."""
    stepper, watcher = march.stepper, march.journal.watcher
    march.journal.tally[_TRIES] += 1
    _set_arguments(march, phase, left, right, 1.0)
    if not (right > left and _solve(march, segment, right - left, 0)):
        return left
    excess_roughness(stepper, march.course.smoothness, True)
    if len(watcher.modes):
        evaluate(watcher.triggers, VALUES, stepper.space.newton.element.arguments, watcher.results)
    if ending < 0:  # to the triggers, this step is a part of the jump before it
        for j in range(len(watcher.modes)):
            fill(watcher.results[j], watcher.values[j])
    _take(march, segment, left, right, 1.0, ending)
    return right


def _jump(march: March, entry: int, trigger: int) -> None:
    """Apply the action of an entry of the agenda, and record its link."""
    stepper, journal, agenda = march.stepper, march.journal, march.agenda
    link, before = stepper.space.link, stepper.space.newton.element.before
    for k in range(len(journal.latest)):
        link.arguments[k, 0] = journal.latest[k]
    first = len(journal.latest) - agenda.n_modes
    link.arguments[first + ACTION, 0] = agenda.entries[entry, FIRST_NUMBER]
    for k in range(1, agenda.entries.shape[1] - FIRST_NUMBER):
        link.arguments[first + FIRST_TRIGGER + len(agenda.kinds) + k - 1, 0] = agenda.entries[entry, FIRST_NUMBER + k]
    evaluate(link.jump, VALUES, link.arguments, link.results)
    for k in range(len(before)):
        before[k] = journal.latest[k] = link.results[k, 0]
        stepper.peak[k] = max(stepper.peak[k], abs(before[k]))
    row = journal.links[journal.tally[N_LINKS]]
    row[0], row[1], row[2] = stepper.count[0], entry, trigger
    journal.tally[N_LINKS] += 1


def _look(march: March, segment: int, phase: int, time: float, releases: bool) -> None:
    """Evaluate the triggers just after a time, and bring the switches up to date."""
    element, phases = march.stepper.space.newton.element, march.course.phases
    after = time + phases.margins[phase] if time <= phases.begins[phase] else time
    _set_arguments(march, phase, after, after, 1.0)
    for k in range(len(element.before)):
        fill(element.arguments[k], element.before[k])
    update_switches(march.journal.watcher, march.agenda, element, march.agenda.slacks[segment], releases)


def _is_scheduled(march: March, segment: int, time: float) -> bool:
    agenda, entry = march.agenda, march.journal.tally[_NEXT_SCHEDULED]
    return entry < agenda.scheduled[segment, 1] and agenda.entries[entry, LEVEL] <= time + 2 * agenda.slacks[segment]


def _first_due_event(march: March) -> int:
    for j in range(len(march.agenda.kinds)):
        if march.journal.watcher.is_due[j] and march.agenda.kinds[j] >= CROSSING:
            return j
    return -1


def _count_firings(march: March, segment: int, time: float, count: int) -> bool:
    """Add to the tally, and say whether the events are piling up."""
    journal = march.journal
    if time - journal.instant[0] > INSTANT * march.agenda.slacks[segment]:
        journal.instant[0], journal.tally[_AT_ONCE] = time, 0
    journal.tally[_AT_ONCE] += count
    journal.tally[_FIRINGS] += count
    return journal.tally[_AT_ONCE] > _MOST_AT_ONCE + 4 * len(march.agenda.kinds)


def _react(march: March, segment: int, phase: int, time: float, stop: float, is_new_phase: bool) -> tuple[float, bool]:
    """Let all that is due act, and all that this sets off. Return the time after that, and whether it ever ended."""
    agenda, journal, watcher, slack = march.agenda, march.journal, march.journal.watcher, march.agenda.slacks[segment]
    while journal.tally[N_LINKS] < len(journal.links) and journal.tally[_TRIES] < march.course.most_steps:
        trigger, count, slides, n_links = _first_due_event(march), 0, False, journal.tally[N_LINKS]
        if len(watcher.modes) and journal.tally[_TRIES] == 0:  # the triggers have yet to be looked at
            journal.tally[_TRIES] = 1
        elif _is_scheduled(march, segment, time):
            _jump(march, journal.tally[_NEXT_SCHEDULED], -1)
            journal.tally[_NEXT_SCHEDULED] += 1
        elif trigger >= 0:
            if agenda.kinds[trigger] == CROSSING and is_dying_away(watcher, trigger, time):
                break
            _jump(march, watcher.cursors[trigger], trigger)
            fire_event(watcher, agenda, segment, trigger)
            count = 0 if agenda.kinds[trigger] == RECORD else 1
        else:
            count, slides = flip_switches(watcher, agenda)
        if _count_firings(march, segment, time, count):
            break
        if len(watcher.modes):
            _look(march, segment, phase, time, is_new_phase or journal.tally[N_LINKS] > n_links)
        is_new_phase = False
        if agenda.sees_algebraic and not slides:
            right = time + min(_SETTLING_STEP * slack, (stop - time) / 2)
            time = _take_brief_step(march, segment, phase, time, right, -1)
            if len(watcher.modes):
                _look(march, segment, phase, time, False)
        update_events(watcher, agenda, slack)
        is_any_due = _is_scheduled(march, segment, time)
        for j in range(len(watcher.modes)):
            is_any_due |= watcher.is_due[j]
        if not is_any_due:
            return time, True
    return time, False


def _is_at_rest(march: March, segment: int) -> bool:
    """Whether the solved step leaves the states as they were."""
    stepper, element = march.stepper, march.stepper.space.newton.element
    for k in range(element.scheme.n_states):
        change = abs(element.arguments[k, element.arguments.shape[1] - 1] - element.before[k])
        allowed = AT_REST * max(stepper.size[k], REST_SHARE * stepper.peak[k]) + element.noise[k]
        if march.course.must_settle[segment, k] * change > allowed:
            return False
    return True


def _begin(march: March, segment: int, time: float) -> None:
    journal, arguments = march.journal, march.course.arguments[segment]
    begin_stepping(march.stepper, arguments)
    journal.tally[_AT_ONCE] = journal.tally[_FIRINGS] = journal.tally[_TRIES] = 0
    if march.agenda.n_modes:
        begin_watching(journal.watcher, march.agenda, segment, time)
        journal.tally[_NEXT_SCHEDULED], journal.instant[0] = march.agenda.scheduled[segment, 0], time
        for k in range(len(arguments)):
            journal.latest[k] = arguments[k]


def _step_through(march: March, segment: int, first: int, last: int) -> tuple[int, float]:
    """Step from one of a segment's stops to a later one. Return how that ends, and at what time."""
    stepper, course, agenda, tally = march.stepper, march.course, march.agenda, march.journal.tally
    element, watcher = stepper.space.newton.element, march.journal.watcher
    time, horizon, calm = course.stops[first], course.horizons[segment], course.settles_from[segment]
    step, aim, aims, refusals, is_settled = horizon / course.fewest_steps, np.nan, 0, 0, False
    for index in range(first, last):
        phase, stop = course.phase_after[index], course.stops[index + 1]
        is_new = is_new_phase = may_jump = index == first or time == course.phases.begins[phase]
        while time < stop:
            if index == last - 1 and time >= calm:
                is_new |= retire_staircases(watcher, agenda)
            if is_new and agenda.n_modes:
                time, has_ended = _react(march, segment, phase, time, stop, is_new_phase)
                if not has_ended:
                    return PILED_UP, time
                may_jump = True
            is_new = is_new_phase = False
            if tally[_TRIES] >= course.most_steps or stepper.space.is_stopped[0]:
                return PILED_UP if 20 * tally[_FIRINGS] > tally[_TRIES] else ENDLESS, time
            right = stop if is_settled else aim if aim > time else end_of_step(time, stop, step)
            length, excess, verdict, share, cause = right - time, np.inf, CLEAR, 1.0, -1
            speed = (time - calm) / length if is_settled else 1.0
            tally[_TRIES] += aims == 0
            _set_arguments(march, phase, time, right, speed)
            if _solve(march, segment, length, refusals):
                excess = excess_roughness(stepper, course.smoothness, may_jump or length < _JUMP_STEP * horizon)
                if len(watcher.modes):
                    is_brief = length < TIE_STEP * agenda.slacks[segment]
                    verdict, share, cause = judge(watcher, agenda, element, (stop - time) / length, aims, is_brief)
            if (excess > 1 and not (verdict == AIM and share < 1)) or (is_settled and verdict):
                for j in range(len(watcher.modes)):
                    watcher.is_due[j] = False
                verdict, excess = CLEAR, max(excess, 2.0)
            if is_settled and not (excess <= 1 and _is_at_rest(march, segment)):
                is_settled = False
                continue
            if excess > 1 and verdict == CLEAR and right == aim:  # or else the next step is stretched as far again
                length = min(length, step)
            aim, aims = (time + share * length, aims + 1) if verdict == AIM else (np.nan, 0)
            if verdict == TIE:
                right = time + min(TIE_STEP * agenda.slacks[segment], (stop - time) / 2)
                time = _take_brief_step(march, segment, phase, time, right, cause)
            if verdict >= NOW:
                is_new = True
                continue
            refusals = 0 if excess <= 1 else refusals + 1
            factor = step_factor(excess, len(element.scheme.nodes), refusals)
            if verdict == SHORTEN:
                factor = share
            elif verdict != AIM and excess <= 1:
                if time >= calm and right == stop and not is_settled and index == last - 1:
                    return RESTLESS, time
                is_late = right - calm > _LEAST_WAIT * horizon and 3 * length > right - calm and index == last - 1
                is_settled = is_late and not is_settled and verdict == CLEAR and _is_at_rest(march, segment)
                _take(march, segment, time, right, speed, cause if verdict == LOCATED else -1)
                time, is_new, may_jump = right, verdict == LOCATED, False
            if verdict != AIM or excess > 1:
                step = max(factor * length, step) if factor > 1 else factor * length
                step = step if time >= calm else min(step, horizon / course.fewest_steps)
            if step < max(_TIME_ROUNDING * abs(time), _SHORTEST * horizon) and time < course.stops[last]:
                return STUCK, time
    return FINISHED, time


@Entry
def step_segments(march: March, first: int, last: int, outcomes: Indices, reached: Matrix) -> None:
    """Step through a range of the segments, until one fails or the stepper has too little room left for the next.

    For each segment, `outcomes` gets how it ends, and `reached` the time and the unknowns there.
    """
    stepper, journal, most = march.stepper, march.journal, march.course.most_steps + 2
    stepper.count[0] = journal.tally[N_LINKS] = 0
    for segment in range(first, last):
        is_short_of_links = march.agenda.n_modes > 0 and len(journal.links) - journal.tally[N_LINKS] < most
        if len(stepper.segments) - stepper.count[0] < most or is_short_of_links:
            return
        start, end = march.course.first_stops[segment], march.course.first_stops[segment + 1] - 1
        _begin(march, segment, march.course.stops[start])
        outcomes[segment], reached[segment, 0] = _step_through(march, segment, start, end)
        for k in range(len(stepper.peak)):
            reached[segment, 1 + k] = stepper.space.newton.element.before[k]
        if outcomes[segment] != FINISHED:
            return


@Entry
def step_onwards(march: March, stop: int, outcome: Indices, reached: Vector) -> None:
    """Step from a stop of the only segment to the next, with the watcher as the call before left it.

    The caller may have changed the unknowns since. `outcome` and `reached` get how it ends, and at what time.
    """
    tally = march.journal.tally
    march.stepper.count[0] = tally[N_LINKS] = tally[_FIRINGS] = 0
    tally[_TRIES] = 1
    if stop == 0:
        _begin(march, 0, march.course.stops[0])
    outcome[0], reached[0] = _step_through(march, 0, stop, stop + 1)
