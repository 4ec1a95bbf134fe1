"""Watches the triggers of events and switches while a segment is stepped through.

A *trigger* g is a function of one point, and fires when it rises through zero. It is evaluated at the points of each
step. If its polynomial crosses zero inside, the step is taken again to end there, until it ends on the surface.

Values within a narrow *band* about zero count as on the surface, so that rounding fires nothing. A trigger that begins
a step there fires at once if it moves straight outwards. A jump that does so on both of its sides is sliding.

The *modes* are the last of a point's arguments: first those named below, then one for each trigger, and then the
numbers of a link's action. `models.hybrid.equations` says how the equations use them.
"""

from dataclasses import dataclass

import numpy as np

from mechfit.numerics.kernels.element import Element
from mechfit.numerics.kernels.interpreter import VALUES, Machine, evaluate
from mechfit.numerics.kernels.lanes import fill
from mechfit.numerics.kernels.records import IndexTable, Indices, Mask, Matrix, Record, Vector

SPEED, FOLLOWS, TARGET, DISTANCE, GAIN, OFFSET, ACTION, FIRST_TRIGGER = range(8)
"""The modes: a factor on the rates, whether the model follows the clock, four for the pace, and a link's action."""
FREE, TIED, SLIDING = -1e30, -1e20, 2.0
"""The modes of a switch besides its two sides: left to its condition, exactly on its surface, and sliding along it.
A staircase that is `TIED` is left to its condition, and has no trigger."""
UNUSED = -1.0
"""The value of the trigger of a switch whose branch is not in use."""
JUMP, SLIDER, STAIRCASE, KINK, CROSSING, APPOINTMENT, RECORD = range(7)
"""The kinds of trigger. The first four are switches, of which a slider is a jump that can slide. The others are
events: at a level, at a time that the model gives, and at the next entry of a delayed record."""
LEVEL, FAMILY, FIRST_NUMBER = 0, 1, 2
"""The columns of an agenda's entry: its time or level, its event if that happens once, then its action and numbers."""
CLEAR, LOCATED, AIM, SHORTEN, NOW, TIE = range(6)
"""The verdicts on a step: no trigger is reached; it ends on one; it has to end elsewhere; it is too long to tell; one
fires at its beginning; one does, but needs an element of no length before it, to have a time that can move."""
INSTANT = 1e5
"""Times within this many slacks of each other, which is 1e-7 of the horizon, are one instant to the triggers."""
_BAND, _ROUNDING, _PEAK_SHARE = 1e-9, 1e-12, 1e-13
"""The band is these shares of a trigger's change in a step, of its terms, and of its largest value so far."""
_KINK_PEAK_SHARE = 1e-7
"""A kink gets a wider band, as a guard like max(c, 0) needs. Its condition decides its value in any case."""
_ON_SURFACE, _NEAR_SURFACE, _CLOSE_AIMS = 1e-10, 1e-7, 6
"""The share of its change within which a step has ended on a trigger, and that share after so many aims."""
_LAST_DIGITS, _INSET, _KINK_INSET = 1e-15, 1e-13, 1e-9
"""An element ends short of its surface by these shares of the terms and of the change, so that its last point is
still on the branch of the others."""
_TRANSVERSAL = 0.05
"""A trigger crosses cleanly if its slope, over a whole step, would make this share of its change."""
_ROUGH = 1.5
"""It also has to be resolved, with a coefficient of the highest power below this many times that change."""
_FURTHEST_AIM = 1.2
"""A step is stretched by up to this factor to reach a trigger."""
_LEAST_DEPTH, _LEAST_WAIT = 1e-8, 1e-2
"""Firings pile up once they are separated by these shares of a trigger's peak, and of the longest wait."""
_SCAN, _BISECTIONS = 16, 50
_QUARTIC_DOUBT, _CUBIC_DOUBT, _LEAST_DOUBT = 1 / 8, 1 / 100, 100
"""Between its points, a trigger's polynomial may be off by these shares of its two highest coefficients. Below so many
bands, that is neglected."""


@dataclass(frozen=True, eq=False)
class Agenda(Record):
    """What can happen in each segment.

    Attributes:
        n_modes: Their number, which is 0 for a model without events.
        sees_algebraic: Whether the implicit unknowns have to be solved for after each jump, before anything else.
        kinds, is_timed: For each trigger, its kind, and whether it depends on no unknown.
        entries: A row for each thing that can happen.
        scheduled: The range of each segment's entries at given times, as (segments, 2).
        first_entries, last_entries: The range of the entries of each trigger, as (segments, triggers).
        slacks: For each segment, the difference in time that is only rounding.
        bands: Gets the widest band that each trigger had near its surface, as (segments, triggers).
    """

    n_modes: int
    sees_algebraic: bool
    kinds: Indices
    is_timed: Mask
    entries: Matrix
    scheduled: IndexTable
    first_entries: IndexTable
    last_entries: IndexTable
    slacks: Vector
    bands: Matrix


@dataclass(frozen=True, eq=False)
class Watcher(Record):
    """One thread's view of the triggers. Its vectors have an entry for each, unless they say otherwise.

    Attributes:
        triggers, results: The tape of their values, sizes, next modes and rates, and those at an element's points.
        to_powers, curve: From a value at the left end and at the points to a polynomial, and room for that.
        values, bands, peaks: At the present time. A band is kept only while its trigger is on the surface.
        depths, fired_at, longest_waits: How far inside an event's trigger has been since it last fired, when that was,
            and the longest time between two firings.
        next_modes: What a switch that is due changes to.
        is_armed: Whether an event can fire. After it has, it must first leave the surface inwards.
        is_suspended: Whether a filter has put it back before a level that it has fired at. It then waits, unarmed,
            until it has passed that level again or turned away from it.
        has_arrived: Whether the last step brought it onto the surface.
        is_fresh: Whether a switch has got its mode at this instant.
        flips: How often it has changed at this instant.
        cursors: The entry of each event.
    """

    triggers: Machine
    results: Matrix
    to_powers: Matrix
    curve: Vector
    modes: Vector
    values: Vector
    bands: Vector
    peaks: Vector
    depths: Vector
    fired_at: Vector
    longest_waits: Vector
    next_modes: Vector
    is_armed: Mask
    is_suspended: Mask
    is_due: Mask
    has_arrived: Mask
    is_fresh: Mask
    flips: Indices
    cursors: Indices


def begin_watching(watcher: Watcher, agenda: Agenda, segment: int, time: float) -> None:
    """Put the watcher at the start of a segment, where `look` then finds the modes of the switches."""
    for j in range(len(watcher.modes)):
        watcher.cursors[j], watcher.flips[j] = agenda.first_entries[segment, j], 0
        watcher.modes[j] = FREE if agenda.kinds[j] < CROSSING else _level(watcher, agenda, segment, j)
        watcher.values[j], watcher.bands[j], watcher.peaks[j], agenda.bands[segment, j] = np.nan, 0.0, 0.0, 0.0
        watcher.depths[j], watcher.fired_at[j], watcher.longest_waits[j] = 0.0, time, 0.0
        watcher.is_armed[j] = agenda.kinds[j] != CROSSING
        watcher.is_due[j] = watcher.has_arrived[j] = watcher.is_fresh[j] = False


def _level(watcher: Watcher, agenda: Agenda, segment: int, j: int) -> float:
    """The mode of an event's trigger: the level of its entry, or NaN if none is left."""
    entry = watcher.cursors[j]
    return agenda.entries[entry, LEVEL] if entry < agenda.last_entries[segment, j] else np.nan


def set_modes(watcher: Watcher, agenda: Agenda, element: Element) -> None:
    first = len(element.arguments) - agenda.n_modes + FIRST_TRIGGER
    for j in range(len(watcher.modes)):
        fill(element.arguments[first + j], watcher.modes[j])


def free_modes(watcher: Watcher, agenda: Agenda, element: Element) -> bool:
    """Leave to its condition each jump that is on its surface, and say whether there is one."""
    first, is_any = len(element.arguments) - agenda.n_modes + FIRST_TRIGGER, False
    for j in range(len(watcher.modes)):
        is_sliding = agenda.kinds[j] == SLIDER and watcher.modes[j] == SLIDING
        if agenda.kinds[j] < KINK and watcher.values[j] >= -watcher.bands[j] and not is_sliding:
            fill(element.arguments[first + j], FREE)
            is_any = True
    return is_any


def retire_staircases(watcher: Watcher, agenda: Agenda) -> bool:
    """Stop following the staircases of the time, whose further stairs have no effect. Say whether there was one."""
    is_any = False
    for j in range(len(watcher.modes)):
        if agenda.kinds[j] == STAIRCASE and agenda.is_timed[j] and watcher.modes[j] != TIED:
            watcher.modes[j], watcher.values[j], watcher.bands[j] = TIED, UNUSED, 0.0
            watcher.is_due[j], is_any = False, True
    return is_any


def _extent(watcher: Watcher, j: int) -> tuple[float, float, float]:
    """A trigger's value at the beginning of the present step, and its least and its greatest in it."""
    row = watcher.results[j]
    start = watcher.values[j] if watcher.values[j] == watcher.values[j] else row[0]
    low = high = start
    for k in range(len(row)):
        if row[k] != row[k]:
            return np.nan, np.nan, np.nan
        low, high = min(low, row[k]), max(high, row[k])
    return start, low, high


def _band(watcher: Watcher, agenda: Agenda, j: int, change: float) -> float:
    size = watcher.results[len(watcher.modes) + j, 0]
    share = _KINK_PEAK_SHARE if agenda.kinds[j] == KINK else _PEAK_SHARE
    return max(watcher.bands[j], _BAND * change + _ROUNDING * size + share * watcher.peaks[j])


def _fit_curve(watcher: Watcher, j: int, start: float) -> None:
    """The polynomial of a trigger, in the share of the step."""
    for power in range(len(watcher.curve)):
        watcher.curve[power] = start if power == 0 else 0.0
        for k in range(watcher.results.shape[1]):
            watcher.curve[power] += watcher.to_powers[power, k + 1] * (watcher.results[j, k] - start)


def _on_curve(curve: Vector, share: float) -> float:
    value = 0.0
    for power in range(len(curve) - 1, -1, -1):
        value = value * share + curve[power]
    return value


def _slope(curve: Vector, share: float) -> float:
    slope = 0.0
    for power in range(len(curve) - 1, 0, -1):
        slope = slope * share + power * curve[power]
    return slope


def _summit(curve: Vector, low: float, high: float) -> float:
    """The share between two others at which a curve turns from rising to falling, or else NaN."""
    if not _slope(curve, low) > 0 > _slope(curve, high):
        return np.nan
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if _slope(curve, middle) > 0 else (low, middle)
    return low


def _highest_summit(curve: Vector) -> float:
    """The value of a curve at its highest maximum inside the step, or minus infinity if it has none."""
    highest = -np.inf
    for k in range(_SCAN):
        share = _summit(curve, k / _SCAN, (k + 1) / _SCAN)
        highest = max(highest, _on_curve(curve, share)) if share == share else highest
    return highest


def _may_graze(curve: Vector, band: float) -> bool:
    """Whether a curve peaks so near its surface that only shorter steps can tell on which side."""
    doubt = _QUARTIC_DOUBT * abs(curve[len(curve) - 1]) + _CUBIC_DOUBT * abs(curve[len(curve) - 2])
    is_near = abs(_highest_summit(curve)) < doubt
    for end in range(2):
        is_near |= max(abs(_on_curve(curve, 1.0 * end)), abs(_slope(curve, 1.0 * end))) < doubt
    return is_near and doubt > _LEAST_DOUBT * band


def _first_root(curve: Vector, band: float) -> float:
    """The share of the step at which a curve first rises from below the band to above it, or else infinity."""
    low = 0.0 if curve[0] < -band else np.nan
    for k in range(1, _SCAN + 1):
        high = _summit(curve, (k - 1) / _SCAN, k / _SCAN)
        high = high if _on_curve(curve, high) > band else k / _SCAN
        value = _on_curve(curve, high)
        if value < -band:
            low = high
        elif value > band and low == low:
            for _ in range(_BISECTIONS):
                middle = (low + high) / 2
                low, high = (middle, high) if _on_curve(curve, middle) < 0 else (low, middle)
            return low
    return np.inf


def _from_surface(watcher: Watcher, agenda: Agenda, j: int, band: float, change: float, is_brief: bool) -> int:
    """The verdict on a trigger that begins on or beyond its surface, and is beyond it before it has been below."""
    start, slope = watcher.curve[0], watcher.curve[1]
    if watcher.values[j] != watcher.values[j]:  # it has only now begun to slide, and may stop early in the step
        return NOW if is_brief else SHORTEN
    if not (start > band or slope >= _TRANSVERSAL * change or agenda.kinds[j] == KINK or is_brief):
        return SHORTEN
    if not watcher.is_armed[j]:
        return CLEAR
    return TIE if agenda.is_timed[j] or (watcher.has_arrived[j] and agenda.kinds[j] != KINK) else NOW


def _approach(watcher: Watcher, agenda: Agenda, j: int, room: float, aims: int, is_brief: bool) -> tuple[int, float]:
    """One trigger's verdict on a solved step, and the share of the step that it asks for.

    Args:
        room: The share of the step at which the next stop is.
        aims: How often this step has been aimed already.
        is_brief: Whether the step is too short to be shortened.
    """
    row, curve, n = watcher.results[j], watcher.curve, len(watcher.modes)
    start, low, high = _extent(watcher, j)
    change = high - low
    is_far = high + change < 0
    if not change < np.inf or watcher.is_suspended[j] or (is_far and not agenda.is_timed[j]):
        return CLEAR, 1.0
    band = _band(watcher, agenda, j, change)
    _fit_curve(watcher, j, start)
    highest_power = abs(curve[len(curve) - 1])
    if agenda.is_timed[j] and start < -band and highest_power > -_ROUGH * low and not is_brief:
        return SHORTEN, 0.5  # no unknown shows whether the step resolves it
    if abs(start) <= band < change and curve[1] < -_TRANSVERSAL * change:
        watcher.is_armed[j] = True
    has_dipped, outside = start < -band, -1
    for k in range(len(row)):
        has_dipped |= outside < 0 and row[k] < -band
        outside = k if outside < 0 and row[k] > band else outside
    watcher.next_modes[j] = watcher.results[2 * n + j, outside if outside >= 0 else len(row) - 1]
    if not watcher.is_armed[j] and start > band:
        return (SHORTEN, 0.5) if low < -band and row[len(row) - 1] > -band and not is_brief else (CLEAR, 1.0)
    if outside < 0 and start <= band and not is_brief and agenda.kinds[j] != KINK:
        is_on_surface = start >= -band and watcher.has_arrived[j] and watcher.is_armed[j]
        if (start < -band or is_on_surface) and _may_graze(curve, band):
            return SHORTEN, 0.5
        if is_on_surface and _highest_summit(curve) > band:  # it is out and back between two points
            return SHORTEN, 0.2
    if start > band or not has_dipped:
        is_out = outside >= 0 or start > band
        if is_out:  # it stays on the surface, by the measure of this step, while it acts
            watcher.bands[j] = max(watcher.bands[j], min(band, -2 * start))
        return (_from_surface(watcher, agenda, j, band, change, is_brief) if is_out else CLEAR), 0.2
    root = _first_root(curve, band)
    if root < np.inf or outside >= 0:
        if is_brief:
            return TIE if agenda.is_timed[j] or not watcher.flips[j] else NOW, 0.0
        return (AIM, root) if root < np.inf and aims < 4 * _CLOSE_AIMS else (SHORTEN, 0.5)
    end, slope = row[len(row) - 1], _slope(curve, 1.0)
    if slope < _TRANSVERSAL * change or highest_power > _ROUGH * change or aims >= 4 * _CLOSE_AIMS:
        return CLEAR, 1.0
    tolerance = (_ON_SURFACE if aims < _CLOSE_AIMS else _NEAR_SURFACE) * change + _ROUNDING * watcher.results[
        n + j, 0
    ] / 2
    if room > 1 and abs(end) <= tolerance:
        return LOCATED, 1.0
    share = 1 - (end + tolerance / 4) / slope
    return (AIM, share) if room > 1 and share < min(_FURTHEST_AIM, room - 2 * band / slope) else (CLEAR, 1.0)


def judge(
    watcher: Watcher, agenda: Agenda, element: Element, room: float, aims: int, is_brief: bool
) -> tuple[int, float, int]:
    """The verdict on a solved step, the share of it that is asked for, and the trigger that asks.

    Triggers that fire at its beginning, or at its end, are marked as due. The other arguments are those of `_approach`.
    """
    verdict, share, cause = CLEAR, np.inf, -1
    evaluate(watcher.triggers, VALUES, element.arguments, watcher.results)
    for j in range(len(watcher.modes)):
        found, asked = _approach(watcher, agenda, j, room, aims, is_brief)
        if found >= NOW:
            asked = 0.0
        if found != CLEAR and asked < share:
            verdict, share, cause = found, asked, j
            for other in range(j):
                watcher.is_due[other] = False
        # What depends on the states fires together, since the first to act may turn the others back.
        is_along = not agenda.is_timed[j] and (found == LOCATED or (found >= NOW and agenda.kinds[j] >= CROSSING))
        watcher.is_due[j] = asked == share and (found == LOCATED or found >= NOW) and (j == cause or is_along)
    return verdict, share, cause


def ending_level(watcher: Watcher, agenda: Agenda, j: int) -> float:
    """The value of its trigger at which a step that was just judged is to end."""
    _, low, high = _extent(watcher, j)
    size = watcher.results[len(watcher.modes) + j, 0]
    return -_LAST_DIGITS * size - (_KINK_INSET if agenda.kinds[j] == KINK else _INSET) * (high - low)


def advance(watcher: Watcher, agenda: Agenda, segment: int, is_instant: bool, is_ending: bool) -> None:
    """Move to the end of a step at whose points the triggers have been evaluated, and which one may be ending."""
    for j in range(len(watcher.modes)):
        start, low, high = _extent(watcher, j)
        end = watcher.results[j, watcher.results.shape[1] - 1]
        band = _band(watcher, agenda, j, high - low)
        if high + (high - low) >= -band:
            agenda.bands[segment, j] = max(agenda.bands[segment, j], band)
        if watcher.is_due[j] and is_ending:  # what follows may be far smaller than this step, as a bounce is
            band = max(_band(watcher, agenda, j, 0.0), 2 * abs(end))
        is_on_surface = abs(end) <= band
        watcher.values[j], watcher.bands[j] = end, band if is_on_surface else 0.0
        watcher.has_arrived[j] = is_on_surface and (low < -band or (is_instant and watcher.has_arrived[j]))
        watcher.is_suspended[j] &= high - band <= end < -band
        watcher.is_armed[j] |= (end < -band and not watcher.is_suspended[j]) or (is_on_surface and start > 10 * band)
        if low == low and not (agenda.kinds[j] == SLIDER and watcher.modes[j] == SLIDING):
            watcher.peaks[j] = max(watcher.peaks[j], abs(low), abs(high))
            watcher.depths[j] = max(watcher.depths[j], -low)
        if not is_instant:
            watcher.flips[j] = 0


def is_dying_away(watcher: Watcher, j: int, time: float) -> bool:
    """Note the time at which an event fires, and say whether its firings are closing in on one time, as bounces do."""
    wait, depth = time - watcher.fired_at[j], watcher.depths[j]
    watcher.depths[j], watcher.fired_at[j], watcher.longest_waits[j] = 0.0, time, max(watcher.longest_waits[j], wait)
    return 0 < depth < _LEAST_DEPTH * watcher.peaks[j] and wait < _LEAST_WAIT * watcher.longest_waits[j]


def fire_event(watcher: Watcher, agenda: Agenda, segment: int, j: int) -> None:
    """Note that an event has acted."""
    family = agenda.entries[watcher.cursors[j], FAMILY]
    watcher.is_due[j] = watcher.has_arrived[j] = False
    if agenda.kinds[j] == RECORD:
        watcher.cursors[j] += 1
        watcher.modes[j], watcher.values[j], watcher.bands[j] = _level(watcher, agenda, segment, j), np.nan, 0.0
    else:
        watcher.is_armed[j] = False
    for other in range(len(watcher.modes) if family >= 0 else 0):
        if agenda.kinds[other] >= CROSSING and watcher.modes[other] == watcher.modes[other]:
            is_spent = agenda.entries[watcher.cursors[other], FAMILY] == family
            watcher.modes[other] = np.nan if is_spent else watcher.modes[other]
            watcher.is_due[other] &= not is_spent


def flip_switches(watcher: Watcher, agenda: Agenda) -> tuple[int, bool]:
    """Change the mode of each switch that is due. Return their number, and whether one has begun to slide."""
    count, slides = 0, False
    for j in range(len(watcher.modes)):
        watcher.is_fresh[j] = watcher.is_due[j] and agenda.kinds[j] < CROSSING
        if not watcher.is_fresh[j]:
            continue
        was_sliding = agenda.kinds[j] == SLIDER and watcher.modes[j] == SLIDING
        if agenda.kinds[j] == SLIDER and watcher.flips[j] and not was_sliding:
            watcher.modes[j], watcher.bands[j], slides = SLIDING, 0.0, True
        else:
            watcher.modes[j] = watcher.next_modes[j]
        if was_sliding:  # it leaves along a tangent, where the least error in time would bring it back
            watcher.bands[j] = _NEAR_SURFACE * watcher.peaks[j] * (1 + watcher.flips[j])
        watcher.is_due[j] = watcher.has_arrived[j] = False
        watcher.flips[j] += 1
        count += 1
    return count, slides


def _allowance(watcher: Watcher, agenda: Agenda, j: int, slack: float) -> float:
    """How much a trigger can change at one instant without having jumped."""
    return _band(watcher, agenda, j, 0.0) + INSTANT * slack * abs(watcher.results[3 * len(watcher.modes) + j, 0])


def update_switches(watcher: Watcher, agenda: Agenda, element: Element, slack: float, releases: bool) -> None:
    """After a jump, let the condition decide the mode of each switch that was moved by it.

    The points of the element all hold the present arguments. A jump in the states or the inputs `releases` whatever
    was sliding, which then has to find its surface again.
    """
    n, is_changed = len(watcher.modes), True
    while is_changed:
        is_changed = False
        set_modes(watcher, agenda, element)
        evaluate(watcher.triggers, VALUES, element.arguments, watcher.results)
        for j in range(n):
            is_sliding = agenda.kinds[j] == SLIDER and watcher.modes[j] == SLIDING
            has_moved = not abs(watcher.results[j, 0] - watcher.values[j]) <= _allowance(watcher, agenda, j, slack)
            if is_sliding:
                has_moved = releases or watcher.results[j, 0] == UNUSED
            if agenda.kinds[j] < CROSSING and not watcher.is_fresh[j] and has_moved:
                watcher.modes[j], watcher.is_fresh[j], watcher.has_arrived[j], is_changed = FREE, True, False, True
                watcher.flips[j] *= not is_sliding
        if is_changed:
            set_modes(watcher, agenda, element)
            evaluate(watcher.triggers, VALUES, element.arguments, watcher.results)
            for j in range(n):
                watcher.modes[j] = watcher.results[2 * n + j, 0] if watcher.modes[j] == FREE else watcher.modes[j]
    for j in range(n):
        if agenda.kinds[j] < CROSSING:
            is_sliding = agenda.kinds[j] == SLIDER and watcher.modes[j] == SLIDING
            watcher.values[j], watcher.is_fresh[j] = np.nan if is_sliding else watcher.results[j, 0], False
            watcher.flips[j] *= not releases  # a switch that the jump turns back does not chatter


def update_events(watcher: Watcher, agenda: Agenda, slack: float) -> None:
    """After `update_switches`, mark as due each event that the jump has carried to its level, or that is late."""
    for j in range(len(watcher.modes)):
        if agenda.kinds[j] >= CROSSING:
            value, before, band = watcher.results[j, 0], watcher.values[j], _band(watcher, agenda, j, 0.0)
            allowance = _allowance(watcher, agenda, j, slack)
            watcher.is_suspended[j] &= before - allowance <= value < -band
            watcher.is_armed[j] |= (value < -band and not watcher.is_suspended[j]) or (
                before != before and value <= band
            )
            is_reached = value > allowance or (before < -allowance and value >= -band)
            watcher.is_due[j] |= watcher.is_armed[j] and is_reached
            watcher.values[j] = value
