"""Rules that need a number for the time, such as `math.sin(t)` or `np.interp(t, ...)`.

Such a rule is called at every point of the mesh. Its expressions come in a few forms, which differ from
point to point only in their constants. The form and the constants then reach the equations as data.
"""

from collections.abc import Callable
from contextlib import suppress
from itertools import chain, islice, pairwise
from typing import Any

import casadi as ca
import numpy as np

from mechfit.errors import ModelError
from mechfit.models.frontend.switch_detection import find_switches
from mechfit.models.frontend.to_casadi import ExpressionTape, Step
from mechfit.models.quiet_logging import silence
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.late_changes import LOOK_AHEAD

_SCANS = 512, 4096, 32768
"""The numbers of points in successive scans for jumps."""
_MOST_SWITCHES = 50_000
"""Each switch ends an element, so a rule with this many is refused."""
_MOST_LATE_SWITCHES = 4000
"""A rule that still changes after so many switches beyond the span is taken to change for ever."""
_MOST_LATE_TURNS = 20
"""So is one whose numbers turn more often between rising and falling there, with no switch, and far ahead too."""
_MOST_FORMS = 100
"""Every form is compiled, and is evaluated at every point, so their number is limited."""
_JUMP_CONTRAST = 1.5
"""An interval of a scan may hold a jump if it changes by this factor more than its quieter neighbour."""
_OFF_CENTRE = 0.4142
"""The share of the way from one switch to the next at which a rule is sampled. It avoids round times."""
_NOISE = 1e-9
"""A change below this share of a constant's range is not looked into."""
_SMOOTH_SHRINKAGE = 8
"""Bisection shrinks a smooth change but not a jump. A change that has shrunk by this factor is smooth."""


class SampledRule:
    """A rule that is called with numerical times, over one span of time.

    Args:
        name: The rule's name, for errors.
        rule: From a time to a Pyomo expression. It is probed for its switches.
        tape_at: From a time to the tape of that expression.
        span: The first and the last time.
        is_endless: Whether a run goes on beyond the span, to its final steady state.

    Attributes:
        forms: The number of each sequence of steps that the rule was seen to give.
        jumps: The times at which it was seen to switch or to jump.
        never_ends: Whether it was seen to keep changing beyond the span.
        symbols: A column of symbols for the number of the form and then its constants.
    """

    def __init__(
        self,
        name: str,
        rule: Callable[[float], Any],
        tape_at: Callable[[float], ExpressionTape],
        span: tuple[float, float],
        is_endless: bool = False,
    ) -> None:
        self.name = name
        self._tape_at = tape_at
        self._first = span[0]
        self.forms: dict[tuple[Step, ...], int] = {}
        self._rows: dict[float, tuple[float, ...]] = {}
        self._width = 1
        self._is_compiled = False
        known: list[float] = []
        with silence(), suppress(Exception):  # a rule that fails is reported by the scan
            known += islice(find_switches(rule, *span), _MOST_SWITCHES)
        if len(known) == _MOST_SWITCHES:
            raise ModelError(
                f"The rule of '{name}' switches {_MOST_SWITCHES:,} times by t = {known[-1]:g}. "
                "Use its average over a cycle, or give the part that varies as an input column."
            )
        found: list[float] = []
        for count in _SCANS:  # where a scan finds jumps, a finer one may find more
            before, found = found, self._find_jumps(_scan_times(span, count, known), known)
            if len(found) <= len(before):
                break
        self.jumps = known + max(before, found, key=len)
        self.never_ends = False
        if is_endless:
            self._look_ahead(rule, span)
        self.symbols = ca.SX.sym(name, self._width)
        self._is_compiled = True

    def _look_ahead(self, rule: Callable[[float], Any], span: tuple[float, float]) -> None:
        """Add to `jumps` the switches beyond the span that have an effect, and the times at which the rule turns."""
        grid = span[0] + (span[1] - span[0]) * LOOK_AHEAD[LOOK_AHEAD >= 1]
        stretches = pairwise([span[0], *grid[100::100].tolist()])
        found: list[float] = []
        with silence(), suppress(Exception):
            every = chain.from_iterable(find_switches(rule, *stretch) for stretch in stretches)
            found += islice((time for time in every if time > span[1] - _NOISE * np.ptp(span)), _MOST_LATE_SWITCHES)
        switches, is_cut_short = np.array(found), len(found) == _MOST_LATE_SWITCHES
        between = switches[:-1] + _OFF_CENTRE * np.diff(switches)
        times = np.union1d(grid[grid < switches[-1]] if is_cut_short else grid, between)
        with suppress(ModelError):  # a rule that overflows far ahead is read as far as it goes
            for time in times.tolist():
                self._row(time)
        if len(times := times[[time in self._rows for time in times.tolist()]]) < 2:
            return
        values = self(times)
        changes = np.diff(values, axis=0)
        changes[~(np.abs(changes) > _NOISE * np.abs(values).max(axis=0))] = 0.0
        if not len(moving := np.flatnonzero(changes.any(axis=1))):
            return
        turns: list[float] = []
        for column in changes.T:
            steps = np.flatnonzero(column)
            turns += times[steps[1:][np.diff(column[steps] > 0)]].tolist()
        switches = switches[switches <= times[moving[-1] + 1]]
        is_late = moving[-1] > 0.9 * len(changes)
        self.never_ends = bool(is_late and (is_cut_short or (len(turns) > _MOST_LATE_TURNS + 2 * len(switches))))
        self.jumps += [] if self.never_ends else [*switches.tolist(), *turns]

    def expression(self, build: Callable[[tuple[Step, ...], list[Any], ca.SX | None], ca.SX]) -> ca.SX:
        """The rule in terms of `symbols`. A constant that never changed stays a symbol all the same.

        `build` takes a form's steps, its constants, and the condition under which that form holds.
        """
        form, *constants = ca.vertsplit(self.symbols)
        if len(self.forms) == 1:
            return build(next(iter(self.forms)), constants, None)
        return sum(ca.if_else(form == k, build(steps, constants, form == k), 0) for steps, k in self.forms.items())

    def _row(self, time: float) -> tuple[float, ...]:
        """The number of the rule's form at a time, and then its constants.

        At a special time Pyomo may simplify a term away, which gives an unknown form. The time is then shifted
        slightly.
        """
        if time not in self._rows:
            is_start = time <= self._first  # a rule may skip the start, or say something else there
            inward = (abs(time) or 1.0) * (1 if is_start or not time else -1)
            for shift in (1e-15 if is_start else 0.0, 1e-12, 1e-9):
                tape = self._tape_at(time + shift * inward)
                if tape.steps in self.forms or not self._is_compiled:
                    break
            if tape.steps not in self.forms and (self._is_compiled or len(self.forms) == _MOST_FORMS):
                raise ModelError(
                    f"The rule of '{self.name}' changes its form too often to follow, near t = {time:g}. "
                    "Write it with Pyomo's functions of t, or give the part that varies as an input column."
                )
            self._rows[time] = self.forms.setdefault(tape.steps, len(self.forms)), *tape.constants
            self._width = max(self._width, len(self._rows[time]))
        return self._rows[time]

    def __call__(self, times: Array) -> Array:
        """The values of `symbols` at each time, of shape (len(times), number of symbols)."""
        distinct, inverse = np.unique(times, return_inverse=True)
        rows = [self._row(time) for time in distinct.tolist()]
        return np.array([row + (0.0,) * (self._width - len(row)) for row in rows]).reshape(-1, self._width)[inverse]

    def _find_jumps(self, grid: Array, known: list[float]) -> list[float]:
        """The jumps that bisection finds between the times of `grid`, in intervals with no `known` switch."""
        values = self(grid)
        scale = np.ptp(values, axis=0) + 1e-300
        change = (np.abs(np.diff(values, axis=0)) / scale).max(axis=1)
        beside = np.minimum(np.append(np.inf, change[:-1]), np.append(change[1:], np.inf))
        suspects = (change > _JUMP_CONTRAST * beside + _NOISE) | (np.diff(values[:, 0]) != 0)
        suspects &= np.diff(np.searchsorted(known, grid)) == 0
        jumps = []
        for k in np.flatnonzero(suspects):
            low, high, size = grid[k], grid[k + 1], change[k]
            while size > change[k] / _SMOOTH_SHRINKAGE and low < (middle := (low + high) / 2) < high:
                three = self(np.array([low, middle, high]))[:, : len(scale)]
                left, right = (np.abs(np.diff(three, axis=0)) / scale).max(axis=1)
                low, high, size = (low, middle, left) if left >= right else (middle, high, right)
            if size > change[k] / _SMOOTH_SHRINKAGE:
                jumps.append(float(min(low, high, key=lambda time: len(repr(float(time))))))
        return jumps


def _scan_times(span: tuple[float, float], count: int, known: list[float]) -> Array:
    """Times across the span, with one between each two known switches."""
    low, high = span
    margin = max(1e-13 * (high - low), 8 * np.spacing(max(abs(low), abs(high))))
    # Uneven spacing avoids round times, at which Pyomo simplifies terms away.
    inner = low + (high - low) * (np.arange(count) + 0.5 + 0.1 * np.sin(np.arange(1, count + 1))) / count
    between = np.array(known[:-1]) + _OFF_CENTRE * np.diff(known)
    return np.sort(np.concatenate([[low + margin], inner, between, [high - margin]]))
