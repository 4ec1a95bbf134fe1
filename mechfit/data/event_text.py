"""Events as text: in words for a reader, and in the short form that the command line takes."""

import re
from collections.abc import Iterable, Mapping

from mechfit.data.events import Amount, Event, Value
from mechfit.errors import DataError

_COMMA = re.compile(r",(?![^\[]*\])")
"""A comma that is not within the index of a name, as in `c[A,1]`."""
_CHANGE = re.compile(r"([^=]+?)\s*(\+?)=\s*([^=]+)")
_LEVEL = re.compile(r"([^<>=]+?)\s*([<>])\s*([^<>=]+)")


def _shown(value: Amount) -> str:
    if isinstance(value, tuple):
        return f"{', '.join(map(_shown, value))} in turn"
    return value if isinstance(value, str) else f"{value:.10g}"


def changes_in_words(added: Iterable[tuple[str, Amount]], set_to: Iterable[tuple[str, Amount]]) -> str:
    """What an event does, as in `add 1 to A and set valve to 0`. Each entry is a name and an amount."""
    additions = [f"add {_shown(amount)} to {name}" for name, amount in added]
    return " and ".join([*additions, *(f"set {name} to {_shown(amount)}" for name, amount in set_to)])


def crossing_in_words(name: str, level: Value, is_rising: bool) -> str:
    """A crossing, as in `T rises through 352`."""
    return f"{name} {'rises' if is_rising else 'falls'} through {_shown(level)}"


def event_in_words(event: Event, time: str = "t") -> str:
    """A whole event as a sentence. `time` is the name of the time."""
    crossings = [crossing_in_words(name, level, True) for name, level in event.rises.items()]
    crossings += [crossing_in_words(name, level, False) for name, level in event.falls.items()]
    when = f"At {time} = {', '.join(map(_shown, event.at))}"
    if crossings:
        when = f"{'The first' if event.once else 'Each'} time that {' or '.join(crossings)}"
    return f"{when}, {changes_in_words(event.add.items(), event.set.items())}."


def steady_start_in_words(steady: bool | Mapping[str, Value]) -> str:
    """An experiment's `steady` as a sentence."""
    before = steady if isinstance(steady, Mapping) else {}
    inputs = ", ".join(f"{name} = {_shown(value)}" for name, value in before.items())
    return f"Start from the steady state {f'with {inputs}' if inputs else 'under the first inputs'}."


def number_or_name(text: str) -> Value:
    """The number that a text holds, or else the text."""
    try:
        return float(text)
    except ValueError:
        return text.strip()


def parse_event(text: str) -> Event:
    """The event of a text such as `2, 4: A += 1`, `T > 352: heater = 0` or `once h < low: h += 1, valve = 0`."""
    when, _, what = text.partition(":")
    when, n_once = re.subn(r"^\s*once\s+", "", when)
    changes = [_CHANGE.fullmatch(part.strip()) for part in _COMMA.split(what)]
    causes = [part.strip() for part in _COMMA.split(when)]
    levels = [found for cause in causes if (found := _LEVEL.fullmatch(cause))]
    times = [number_or_name(cause) for cause in causes if cause and not {*"<>="} & {*cause}]
    if not all(changes) or len(levels) + len(times) < len(causes):
        raise DataError(f"'{text}' is not of the form 'TIME: STATE += AMOUNT' or 'NAME > LEVEL: NAME = VALUE'.")
    by_sign: dict[str, dict[str, Value]] = {sign: {} for sign in (">", "<", "+", "")}
    for name, sign, value in (found.groups() for found in [*levels, *changes] if found):
        if name in by_sign[sign]:
            raise DataError(f"'{text}' names '{name}' twice in the same way. Make two events of it.")
        by_sign[sign][name] = number_or_name(value)
    return Event(times, rises=by_sign[">"], falls=by_sign["<"], add=by_sign["+"], set=by_sign[""], once=bool(n_once))
