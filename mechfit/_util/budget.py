"""How a long call is brought to an end: by a budget of work, by a time limit, or by Ctrl-C.

Work is counted in nominal seconds, from the sizes of the problems that are solved. It does not depend on the machine,
so a result that a budget has cut short still repeats. Only a time limit, which the user has to ask for, reads the
clock.
"""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from mechfit._util.interrupts import raise_if_interrupted
from mechfit.errors import SolveError


class _OutOfWork(BaseException):
    """Unwinds to the `at_most` whose budget is spent. No handler of ordinary failures on the way may catch it."""


class OutOfTime(BaseException):
    """Unwinds in the same way to `time_limited`."""


class _Meter(threading.local):
    spent = 0.0
    ceiling = deadline = math.inf


_meter = _Meter()


def check() -> None:
    """Raise if Ctrl-C has been pressed, or the time is up."""
    raise_if_interrupted()
    if _meter.deadline < math.inf and time.time() > _meter.deadline:
        raise OutOfTime


def spend(work: float) -> None:
    """Count some work, and leave the innermost `at_most` if that is more than it allows."""
    _meter.spent += work
    check()
    if _meter.spent > _meter.ceiling:
        raise _OutOfWork


class Work:
    """The work that is done from now on."""

    def __init__(self) -> None:
        self._before = _meter.spent

    def __call__(self) -> float:
        return round(_meter.spent - self._before, 6)  # rounded, so that what came before does not show in it


@contextmanager
def at_most(work: float) -> Iterator[None]:
    """Give up what is inside with a `SolveError` once it has taken so much work."""
    outer = _meter.ceiling
    _meter.ceiling = min(outer, _meter.spent + work)
    try:
        yield
    except _OutOfWork:
        if _meter.spent > outer:
            raise
        raise SolveError("The search was given up, since it took far more work than the attempt before it.") from None
    finally:
        _meter.ceiling = outer


def deadline() -> float:
    """The time of day at which the present call has to end, or infinity."""
    return _meter.deadline


@contextmanager
def until(moment: float) -> Iterator[None]:
    """Raise `OutOfTime` inside, once that time of day or an earlier deadline has passed."""
    outer = _meter.deadline
    _meter.deadline = min(outer, moment)
    try:
        yield
    finally:
        _meter.deadline = outer


@contextmanager
def keeping(best: Callable[[], Any]) -> Iterator[None]:
    """Give the `best` point so far to a failure, a time limit or a Ctrl-C that ends the search inside."""
    try:
        yield
    except (SolveError, OutOfTime, KeyboardInterrupt) as stop:
        if getattr(stop, "best", None) is None and (found := best()) is not None:
            vars(stop)["best"] = found
            shown = ", ".join(f"{name} = {value:.6g}" for name, value in found.items())
            stop.add_note(f"The best point so far is this exception's `best`: {shown}.")
        raise


@contextmanager
def time_limited(seconds: float | None) -> Iterator[None]:
    """End what is inside with a `SolveError` after so many seconds, if they are given."""
    try:
        with until(math.inf if seconds is None else time.time() + seconds):
            yield
    except OutOfTime as stop:
        if seconds is None:
            raise
        error = SolveError(f"The search had not ended after the time_limit of {seconds:g} s.")
        error.best = getattr(stop, "best", None)
        for note in getattr(stop, "__notes__", ()):
            error.add_note(note)
        raise error from None
