"""One run of an apparatus, measured or planned."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields
from types import MappingProxyType
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mechfit.data.events import Delayed, Event
from mechfit.data.frames import Ramp
from mechfit.data.headers import find_header, split_shape, split_unit
from mechfit.data.io.read_table import as_table
from mechfit.data.numbers import finite_number, finite_numbers, sampling_times
from mechfit.data.repeated_times import clash_of_runs, distinct_rows
from mechfit.data.unit_tracking import attrs_of_record, forget_ramp, remember_ramp
from mechfit.errors import DataError, suggestion, warn

Table: TypeAlias = pd.DataFrame | Mapping[str, Any] | str | os.PathLike[str]
"""A DataFrame, a dict of columns, or the path of a file."""
PerResponse: TypeAlias = float | str | Mapping[str, float | str]
"""A number or a column's name, for all responses or by response."""

_FEWEST_NAMED_ROWS = 3
"""One or two values are a typed step, whatever their index."""
_FEWEST_ROWS = 5
"""A shorter Series at 0, 1, 2, … was more likely typed with those times than cut from a table."""
_FEWEST_THINNED_ROWS = 8
"""The same for whole numbers with gaps, such as dropping rows leaves. Typed times often have gaps too."""


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Experiment:
    """A table of measurements with the conditions of the run, or a plan that has only times.

    Args:
        data: A DataFrame, a dict of columns or a path. Headers are names in the model: time, inputs,
            responses, `A(0)` for an initial value, and `A (add)` for doses. An empty cell is a missing measurement,
            and one such as `"<0.03"` or `">100"` is a censored one.
        times: The sampling times, where `data` has none. A sample at infinity is the final steady state.
        responses: What to report or fit. By default, the measured columns, or else everything.
        conditions: Inputs by name: a number, a `Series` of steps indexed by time, a `ramp`, a `delayed` record, or a
            column's name.
        initial: Initial values by name: a number or a column's name. A field also takes a function of position, or a
            `Series` indexed by position.
        columns: Maps headers to names in the model, or to `None` to leave them out.
        sigma: Known standard deviations: a number, or a dict from response to a number, a column, or a component of
            the model that gives it by a formula. An entry for an input, or for an initial value such as `A(0)`, says
            that it was measured with error.
        weights: Relative weights of the squared residuals: a number, or a dict from response to a number or a column.
        t0: The start, as a number or a column's name. By default, where the model's time set starts.
        name: What results call this experiment.
        events: Each `Event` that happens during the run.
        steady: Start from the steady state that the model's initial values settle to: under the run's own first inputs
            with True, or a dict of the inputs that differed before the start. `initial` then overrides single states.

    An experiment cannot be changed. It holds a checked copy of each argument, as an attribute of the same name.

    Raises:
        DataError: An argument is malformed, or names a column that the table lacks.

    Examples:
        >>> import mechfit as mf
        >>> model = mf.reactors.batch(["A -> B"])
        >>> run = mf.Experiment({"t": [1, 2, 3], "A": [0.501, 0.249, 0.125]}, initial={"A": 1})
        >>> round(float(mf.estimate(model, run, ["k1"]).estimates["k1"]), 2)  # ln 2, for a half-life of 1
        0.69
    """

    data: pd.DataFrame | None
    times: tuple[float, ...] | None
    responses: tuple[str, ...] | None
    conditions: Mapping[str, float | str | pd.Series | Delayed]
    initial: Mapping[str, Any]
    columns: Mapping[str, str | None]
    sigma: PerResponse | None
    weights: PerResponse | None
    t0: float | str | None
    name: str | None
    events: tuple[Event, ...]
    steady: bool | Mapping[str, float | str]

    def __init__(
        self,
        data: Table | None = None,
        *,
        times: Iterable[float] | None = None,
        responses: Iterable[str] | None = None,
        conditions: Mapping[str, float | str | pd.Series | Delayed] | None = None,
        initial: Mapping[str, Any] | None = None,
        columns: Mapping[str, str | None] | None = None,
        sigma: PerResponse | None = None,
        weights: PerResponse | None = None,
        t0: float | str | None = None,
        name: str | None = None,
        events: Event | Iterable[Event] | None = None,
        steady: bool | Mapping[str, float | str] | None = None,
    ) -> None:
        left_out = [header for header, name in columns.items() if name is None] if isinstance(columns, Mapping) else []
        table = None if data is None else as_table(data, left_out)
        check = _ArgumentChecks(table)
        checked = {
            "data": table,
            "times": None if times is None else check.times(times),
            "responses": None if responses is None else check.responses(responses),
            "conditions": check.each("conditions", conditions, check.input),
            "initial": check.each("initial", initial, check.initial),
            "columns": check.columns(columns),
            "sigma": check.per_response("sigma", sigma),
            "weights": check.per_response("weights", weights),
            "t0": None if t0 is None else check.number_or_column("t0", t0),
            "name": None if name is None else str(name),
            "events": check.events(events),
            "steady": check.steady(steady),
        }
        vars(self).update(checked)  # the class is frozen, and its fields are not the arguments as they were given

    def options(self) -> dict[str, Any]:
        """The arguments that build this experiment again.

        Returns:
            A dict for `Experiment(**options)`.
        """
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: dict(value) if isinstance(value, Mapping) else value for name, value in values.items()}

    def replace(self, **changes: Any) -> "Experiment":
        """A copy with some arguments changed.

        Args:
            **changes: Arguments of `Experiment`. Each takes the place of the whole of the earlier one.

        Returns:
            The new experiment.
        """
        return Experiment(**{**self.options(), **changes})

    def same_as(self, other: "Experiment") -> bool:
        """Compare two experiments by their arguments, since `==` compares identity.

        Args:
            other: The experiment to compare with.

        Returns:
            Whether all their arguments are equal, with the units and conditions of their tables.
        """
        return _equal(self.options(), other.options())

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (self.options(),)

    def __repr__(self) -> str:
        shown = {key: value for key, value in self.options().items() if value is not None and value is not False}
        parts = [f"{key}={value!r}" for key, value in shown.items() if key != "data" and value not in ({}, ())]
        if self.data is not None:
            parts.insert(0, f"<{len(self.data)} rows of {', '.join(self.data.columns)}>")
        return f"Experiment({', '.join(parts)})"


def ramp(values: pd.Series | Mapping[float, float]) -> pd.Series:
    """Mark an input's values as joined by straight lines, and not held in steps.

    The first value also holds before the first time, and the last after the last.

    Args:
        values: A Series indexed by time, or a dict by time.

    Returns:
        A Series for an experiment's `conditions`. Whatever is computed from it is a ramp too.

    Raises:
        DataError: `values` does not make a Series.

    Examples:
        >>> import mechfit as mf
        >>> heating = mf.ramp({0: 300, 10: 350})
        >>> plan = mf.Experiment(times=[4], conditions={"T": heating}, responses=["T"], initial={"A": 1})
        >>> model = mf.reactors.batch(["A -> B"], reference=300, constants={"k1": 0.1, "E1": 3e4})
        >>> mf.simulate(model, plan)["T"].round(6).tolist()
        [320.0]
    """
    try:
        series = Ramp(values, copy=True)
    except (TypeError, ValueError):
        raise DataError(
            f"ramp takes a Series indexed by time, or a dict by time, and not this {type(values).__name__}. From a "
            "table, give table.set_index('t')['T']."
        ) from None
    if not isinstance(values, pd.Series | Mapping):  # it has only row numbers for times
        series.attrs["is_by_row"] = True
    remember_ramp(series)
    return series.__finalize__(values)


def as_meant(series: pd.Series) -> pd.Series:
    """Mark an input as a programme that was chosen and not a log, so that its shape and its end get no warning."""
    series.attrs["is_meant"] = True
    return series


def mappable(table: pd.DataFrame) -> list[str]:
    """The names that `columns` can map: the headers, and those of the conditions and labels above the table."""
    keys = ("conditions", "former conditions", "stated labels")
    stated = [line["name"] for key in keys for line in table.attrs.get(key, ())]
    return [*table.columns, *(name for name in dict.fromkeys(stated) if name not in table.columns)]


def along(profile: Any, positions: Any, label: str) -> Any:
    """The values at these positions of a profile: a number, a function of position or a `Series` by position."""
    if isinstance(profile, pd.Series):
        return np.interp(positions, profile.index, profile)
    if not callable(profile):
        return np.full(len(positions), profile)
    try:
        values = [profile(position) for position in positions.tolist()]
    except Exception as error:
        raise DataError(f"{label} fails as a function of position ({type(error).__name__}: {error}).") from error
    return np.array([finite_number(label, value) for value in values])


def _equal(a: Any, b: Any) -> bool:
    """Whether two arguments are equal, where either may be a table or a dict that holds some."""
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_equal(a[key], b[key]) for key in a)
    if isinstance(a, Delayed) and isinstance(b, Delayed):
        return _equal(vars(a), vars(b))
    if isinstance(a, pd.DataFrame | pd.Series):
        return type(a) is type(b) and a.equals(b) and _units_and_conditions(a) == _units_and_conditions(b)
    return type(a) is type(b) and bool(a == b)


def _units_and_conditions(table: pd.DataFrame | pd.Series) -> tuple[Any, ...]:
    """What else, besides its numbers, a table says of a run."""
    return table.attrs.get("units"), [(line["name"], line["value"]) for line in table.attrs.get("conditions", ())]


def _rebuild(options: dict[str, Any]) -> Experiment:
    return Experiment(**options)


Experiments: TypeAlias = Experiment | Iterable[Experiment]
"""One experiment, or several."""


def as_experiments(experiments: Any) -> dict[str, Experiment]:
    """One experiment or many, by name. Those without a name are `run1`, `run2`, … by position."""
    if isinstance(experiments, str | pd.DataFrame | Mapping) or not isinstance(experiments, Iterable):
        experiments = [experiments]
    named: dict[str, Experiment] = {}
    for position, experiment in enumerate(experiments, 1):
        if not isinstance(experiment, Experiment):
            raise DataError(
                f"Expected an Experiment or a list of them, and got a {type(experiment).__name__}. "
                "Wrap a table in Experiment(...), or split it with read_experiments(..., by=...)."
            )
        name = f"run{position}" if experiment.name is None else experiment.name
        if name in named:
            raise DataError(f"Two experiments are named '{name}'. Give each its own name.")
        named[name] = experiment
    if not named:
        raise DataError("The list of experiments is empty.")
    return named


class _ArgumentChecks:
    """Checks and copies the arguments of an experiment, as far as that needs no model.

    A `label` is what a message calls the argument.
    """

    def __init__(self, table: pd.DataFrame | None) -> None:
        self.table = table
        self.headers = [] if table is None else table.columns.tolist()

    def header(self, label: str, header: str) -> str:
        """The table's header that the user's `header` stands for."""
        if (found := find_header(header, self.headers)) is None:
            hint = suggestion(header, self.headers) if self.headers else "This experiment has no table."
            raise DataError(f"{label} names the column '{header}', which is not there. {hint}")
        return found

    def number_or_column(self, label: str, value: Any) -> float | str:
        return self.header(label, value) if isinstance(value, str) else finite_number(label, value)

    def initial(self, label: str, value: Any) -> Any:
        return value if callable(value) else self.condition(label, value)

    def input(self, label: str, value: Any) -> Any:
        if isinstance(value, Delayed):
            return Delayed(self.condition(label, value.series), value.by)
        return self.condition(label, value)

    def events(self, events: Any) -> tuple[Event, ...]:
        """The events in order. An entry may itself be a list, as the functions for the ready-made reactors give."""
        if events is None or isinstance(events, Event):
            return () if events is None else (events,)
        if isinstance(events, str | Mapping | pd.DataFrame) or not isinstance(events, Iterable):
            raise DataError(f"events must be a list of Event, and has {events!r}.")
        return tuple(event for entry in events for event in self.events(entry))

    def steady(self, steady: Any) -> bool | Mapping[str, float | str]:
        if steady is None or isinstance(steady, bool | np.bool_):
            return bool(steady)
        if not isinstance(steady, Mapping | pd.Series):
            raise DataError(f"steady must be True, or a dict of the inputs before the start, not {steady!r}.")
        return self.each("steady", steady, self.number_or_column) or True

    def each(self, label: str, values: Any, check: Callable[[str, Any], Any]) -> Mapping[str, Any]:
        """A read-only dict by name, with each value as `check(label, value)` returns it."""
        if values is None:
            values = {}
        if not isinstance(values, Mapping | pd.Series):
            raise DataError(f"{label} must be a dict by name, not {values!r}.")
        return MappingProxyType({str(key): check(f"{label}['{key}']", value) for key, value in values.items()})

    def times(self, times: Any) -> tuple[float, ...]:
        listed = list(times) if isinstance(times, Iterable) else [times]
        if not listed:
            raise DataError("times is empty. Give at least one sampling time.")
        if self.table is not None and len(listed) != len(self.table):
            raise DataError(f"There are {len(listed)} times for {len(self.table)} rows of data.")
        return tuple(sampling_times("Each of the times", times if isinstance(times, np.ndarray) else listed))

    def responses(self, responses: Any) -> tuple[str, ...]:
        listed = list(responses) if isinstance(responses, Iterable) else [responses]
        names = [responses] if isinstance(responses, str) else [str(name) for name in listed]
        if not names:
            raise DataError("responses is empty. Name at least one, or leave it out.")
        return tuple(dict.fromkeys(names))

    def condition(self, label: str, value: Any) -> float | str | pd.Series:
        """An input as a number, a header, or a Series of floats in the order of its times."""
        if isinstance(value, Mapping):
            value = as_meant(pd.Series(value))
        if isinstance(value, list | tuple):
            raise DataError(f"{label} is a list. Give steps as a Series indexed by time, or use a column.")
        if not isinstance(value, pd.Series):
            return self.number_or_column(label, value)
        times = finite_numbers(f"Each time in {label}", value.index)
        record = pd.Series(finite_numbers(f"Each value in {label}", value), times, float)
        if record.empty or (record.index.has_duplicates and label.startswith("initial")):
            raise DataError(f"{label} needs at least one step, and one value for each time.")
        is_ramp = "ramp" in value.attrs or split_shape(str(value.name))[1] == "ramp"
        if (clash := clash_of_runs(np.array(times), record.to_numpy(), is_ramp)) is not None:
            raise DataError(
                f"{label} has two values at t = {clash:g}, and does not look like the steps of one run. It needs one "
                "value for each time, or two in a row for a step."
            )
        record = record.sort_index(kind="stable").rename(value.name).rename_axis(value.index.name)
        record = record[distinct_rows(record.index.to_numpy(), record.to_numpy())]
        record.attrs = attrs_of_record(value)
        if self._is_by_row(value):
            record.attrs["is_by_row"] = True
        if "ramp" not in value.attrs:
            return record
        forget_ramp(value)
        return Ramp(record).__finalize__(record)

    def _is_by_row(self, series: pd.Series) -> bool:
        """Whether the index may be that of a table's rows, which pandas gives a Series that has no other."""
        index = series.index
        if index.dtype.kind not in "iu" or index.name is not None or len(index) < _FEWEST_NAMED_ROWS:
            return False
        is_of_table = self.table is not None and index.equals(self.table.index)
        is_counted = bool((np.diff(index) == 1).all())
        is_default = isinstance(index, pd.RangeIndex) and len(index) >= _FEWEST_ROWS and index[0] == 0
        is_column = series.name is not None
        if (is_counted and is_default) or (is_column and (is_counted or is_of_table or "file" in series.attrs)):
            return True
        if len(index) < _FEWEST_THINNED_ROWS or is_counted:
            return False
        # `iloc[::n]` leaves a range. `dropna` and filters leave most rows next to another, or nearly.
        return is_column and (isinstance(index, pd.RangeIndex) or bool(np.median(np.abs(np.diff(index))) <= 2))

    def columns(self, columns: Any) -> Mapping[str, str | None]:
        """The map from the table's own headers to names in the model. An entry without effect is reported."""
        renamed = self.each("columns", columns, lambda _, name: None if name is None else str(name))
        if not renamed:
            return renamed
        known = [] if self.table is None else mappable(self.table)
        headers = {given: find_header(given, self.headers) or find_header(given, known) for given in renamed}
        for given in (given for given in renamed if headers[given] is None):
            if self.table is None:
                warn(f"columns maps '{given}', and has no effect: this experiment has no table.")
            elif renamed[given]:
                raise DataError(f"columns maps '{given}', which the table lacks. {suggestion(given, known)}")
            else:
                warn(f"columns leaves out '{given}', which the table lacks. {suggestion(given, known)}")
        found = {header: renamed[given] for given, header in headers.items() if header is not None}
        if clash := [given for given, header in headers.items() if header and found[header] != renamed[given]]:
            raise DataError(f"columns maps the column '{headers[clash[0]]}' twice. Keep one of the entries.")
        return MappingProxyType(found)

    def per_response(self, kind: str, values: Any) -> PerResponse | None:
        """The argument `sigma` or `weights`, as `kind` says."""

        def checked(label: str, value: Any) -> float | str:
            if kind == "sigma" and isinstance(value, str):  # it may name a formula of the model instead
                header = find_header(value, self.headers)
                return header if header and split_unit(header)[0] == value else value
            value = self.number_or_column(label, value)
            if isinstance(value, float) and (value <= 0 if kind == "sigma" else value < 0):
                rule = "be positive" if kind == "sigma" else "not be negative"
                raise DataError(f"{label} must {rule}, and is {value:g}.")
            return value

        if isinstance(values, Mapping):
            return self.each(kind, values, checked)
        return None if values is None else checked(kind, values)
