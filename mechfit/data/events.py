"""What happens during a run: an event that changes states or inputs, and an input that acts late."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from types import MappingProxyType
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mechfit.data.numbers import finite_number, finite_numbers
from mechfit.errors import DataError

Value: TypeAlias = float | str
"""A number, or the name of a component of the model."""
Amount: TypeAlias = Value | tuple[float, ...]
"""One value for each time that an event happens, or a number for each of its times."""


@dataclass(frozen=True, init=False, repr=False)
class Event:
    """Something that happens at an instant of a run, as an entry of an experiment's `events`.

    A time, a level or an amount is a number in the model's units, or the name of a component, which is evaluated just
    before the event. So it can be fitted or varied, and an `Expression` can make it depend on the states. Events at
    one time act in the order given, and a sample at that time sees the values before them.

    Args:
        at: When it happens: a time, or a list of times.
        rises, falls: Levels by name, in place of `at`. It happens each time that one is crossed upwards, or downwards.
        add: What is added to each state, by name. With a list of times, an amount may be a list too.
        set: New values by name, of states or of inputs indexed by time. An input keeps its value until it is set
            again, or until its own next step.
        once: Whether it happens only at the first crossing.

    Raises:
        DataError: If it does not say both when it happens and what it changes, or a value is malformed.

    Examples:
        A second shot of A at t = 2, when a quarter of the first is left:

        >>> import math, mechfit as mf
        >>> model = mf.reactors.batch(["A -> B"], constants={"k1": math.log(2)})
        >>> plan = mf.Experiment(times=[2, 3], initial={"A": 1}, events=[mf.Event(2, add={"A": 1})])
        >>> mf.simulate(model, plan)["A"].round(4).tolist()
        [0.25, 0.625]
    """

    at: tuple[Value, ...]
    rises: Mapping[str, Value]
    falls: Mapping[str, Value]
    add: Mapping[str, Amount]
    set: Mapping[str, Amount]
    once: bool

    def __init__(
        self,
        at: Value | Iterable[Value] | None = None,
        *,
        rises: Mapping[str, Value] | None = None,
        falls: Mapping[str, Value] | None = None,
        add: Mapping[str, Any] | None = None,
        set: Mapping[str, Any] | None = None,
        once: bool = False,
    ) -> None:
        listed: Any = at if is_list(at) else [] if at is None else [at]
        times = tuple(event_value("The time of an event", time) for time in listed)
        if not isinstance(once, bool | np.bool_):
            raise DataError(f"once must be True or False, not {once!r}.")
        vars(self).update(  # the class is frozen, and its fields are not the arguments as they were given
            at=times,
            rises=_by_name("rises", rises),
            falls=_by_name("falls", falls),
            add=_by_name("add", add, len(times)),
            set=_by_name("set", set, len(times)),
            once=bool(once),
        )
        if bool(times) == bool(self.rises or self.falls):
            raise DataError("An event needs either its times, as `at`, or levels, as `rises` or `falls`.")
        if once and len(times) > 1:
            raise DataError(f"An event cannot happen once, and also at {len(times)} times.")
        if not (self.add or self.set):
            raise DataError("An event has to change something. Give it `add` or `set`.")

    def options(self) -> dict[str, Any]:
        """The arguments that build this event again.

        Returns:
            A dict for `Event(**options)`, without those that have their defaults.
        """
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: dict(value) if isinstance(value, Mapping) else value for name, value in values.items() if value}

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (self.options(),)

    def __hash__(self) -> int:
        return hash(self.at)

    def __repr__(self) -> str:
        options = self.options()
        when = [repr(self.at[0] if len(self.at) == 1 else list(self.at))] if options.pop("at", None) else []
        return f"Event({', '.join([*when, *(f'{name}={value!r}' for name, value in options.items())])})"


def _rebuild(options: dict[str, Any]) -> Event:
    return Event(**options)


def is_list(value: Any) -> bool:
    """Whether it holds several values. A name, a dict and an array without dimensions do not."""
    return isinstance(value, Iterable) and not isinstance(value, str | Mapping) and getattr(value, "ndim", 1) > 0


def event_value(label: str, value: Any) -> Value:
    """A number or a name. A Pyomo component stands for its name."""
    if hasattr(value, "parent_block"):
        return str(value.name)
    if hasattr(value, "is_expression_type"):
        raise DataError(f"{label} is a formula. Add {value} to the model as an Expression, and name that.")
    return value if isinstance(value, str) else finite_number(label, value)


def _by_name(kind: str, entries: Any, n_times: int = 0) -> Mapping[str, Any]:
    """A read-only dict of values. One may be a list of numbers if there are as many times."""
    if entries is not None and not isinstance(entries, Mapping | pd.Series):
        raise DataError(f"{kind} must be a dict by name, as in {kind}={{'A': 1.0}}, and not {entries!r}.")
    checked: dict[str, Amount] = {}
    for name, value in ({} if entries is None else entries).items():
        label = f"{kind}['{name}']"
        if is_list(value) and not hasattr(value, "parent_block"):
            checked[str(name)] = amounts = tuple(finite_numbers(f"Each amount in {label}", value))
            if len(amounts) != n_times or not n_times:
                raise DataError(f"{label} has {len(amounts)} values, and the event has {n_times} times.")
        else:
            checked[str(name)] = event_value(label, value)
    return MappingProxyType(checked)


@dataclass(frozen=True, eq=False)
class Delayed:
    """A recorded input, and the dead time after which it acts. `delayed` makes one."""

    series: Any
    by: Value


def delayed(series: pd.Series | Mapping[float, float], by: Value) -> Delayed:
    """An input that acts some time after it was recorded, as an entry of an experiment's `conditions`.

    Args:
        series: Steps as a Series indexed by time or a dict by time, or a `ramp`. Its first value also holds before
            the record begins, unless the experiment's `steady` gives another.
        by: The dead time: a number, or the name of a component, which can then be fitted or varied.

    Returns:
        The delayed input.

    Raises:
        DataError: If `series` is no record over time, as the name of a state is not, or `by` is negative.

    Examples:
        >>> import mechfit as mf
        >>> model = mf.reactors.batch(["A -> B"], reference=300, constants={"k1": 0.1, "E1": 3e4})
        >>> heating = mf.delayed({0: 300, 2: 350}, 1.5)
        >>> plan = mf.Experiment(times=[3, 4], conditions={"T": heating}, responses=["T"], initial={"A": 1})
        >>> mf.simulate(model, plan)["T"].tolist()
        [300.0, 350.0]
    """
    if isinstance(series, str) or hasattr(series, "parent_block"):
        raise DataError(
            f"delayed takes a record over time, and not the name '{series}'. For a column, give "
            f"table.set_index('t')['{series}']. If '{series}' is a state, it cannot be delayed, since that makes a "
            "delay differential equation. Pass it through a few first-order lags in the model instead."
        )
    if not isinstance(series, pd.Series | Mapping):
        raise DataError(f"delayed takes a Series indexed by time, or a dict by time, not a {type(series).__name__}.")
    if isinstance(by := event_value("The dead time", by), float) and by < 0:
        raise DataError(f"The dead time must not be negative, and is {by:g}.")
    return Delayed(series, by)
