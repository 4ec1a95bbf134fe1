"""An experiment in a model's terms: numbers by quantity, in the model's units."""

import re
from collections.abc import Collection, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from mechfit.data.censored import is_censored
from mechfit.data.events import Delayed, Event, Value
from mechfit.data.experiment import Experiment, along, as_meant, ramp
from mechfit.data.headers import find_header, split_shape
from mechfit.data.io.raw_cells import is_unstated_limit
from mechfit.data.io.timestamps import is_stamp
from mechfit.data.numbers import numbers_and_sides
from mechfit.data.origin import place, readings_in
from mechfit.data.repeated_times import clash_of_runs, distinct_rows
from mechfit.errors import DataError, MismatchError, listing, suggestion
from mechfit.models.frontend.symbol_table import ModelQuantity, QuantityKind
from mechfit.models.units import Conversion
from mechfit.numerics.casadi_functions import Array
from mechfit.simulation.binding.column_roles import ColumnRole, Headers, Meaning
from mechfit.simulation.binding.file_conditions import take_conditions
from mechfit.simulation.binding.precision import Precision
from mechfit.simulation.binding.rescaled_columns import choose_conversion

_NAME_THE_UNIT = "Name the unit of the model's time, as in read_experiments(..., time_unit='min')."
_AS_GIVEN = Conversion()
"""The conversion of a column that has no unit."""
_POSITION_ROUNDING = 1e-12
"""How far outside the domain a position may lie, as a share of its length, and be taken as on the boundary."""


class InputSignal(NamedTuple):
    """An input over time, piecewise constant or piecewise linear, in the model's units.

    Each value holds from its time until the next, or in a ramp runs straight to it. The first also holds before.
    A time may be listed twice, for the values just before and just after a step.
    """

    times: Array
    values: Array
    is_ramp: bool = False
    is_meant: bool = False
    """Whether its shape was chosen, by the user or by a design, and so is beyond doubt."""
    is_by_row: bool = False
    """Whether its times may be the row numbers of a table."""
    was_ramp: bool = False
    """Whether it is held in steps although it seems to be a ramp that was assigned to a column."""

    def _at(self, times: Array, side: Literal["left", "right"]) -> Array:
        if not self.is_ramp:
            return self.values[np.maximum(np.searchsorted(self.times, times, side) - 1, 0)]
        values = np.interp(times, self.times, self.values)
        if len(steps := np.flatnonzero(np.diff(self.times) == 0)):
            rounding = 4 * np.spacing(np.abs(self.times).max())
            nearest = steps[np.searchsorted(self.times[steps], times - rounding).clip(max=len(steps) - 1)]
            is_on_step = np.abs(times - self.times[nearest]) <= rounding
            values = np.where(is_on_step, self.values[nearest + (side == "right")], values)
        return values

    def after(self, times: Array) -> Array:
        """The limit from the right at each time."""
        return self._at(times, "right")

    def before(self, times: Array) -> Array:
        """The limit from the left at each time."""
        return self._at(times, "left")

    def slopes(self, times: Array) -> Array:
        """The slope of the ramp just after each time. It is zero outside the record."""
        lengths = np.diff(self.times)
        slopes = np.diff(self.values) / np.where(lengths > 0, lengths, np.inf)
        return np.pad(slopes, 1)[np.searchsorted(self.times, times, "right")]

    def precedes(self, time: float) -> bool:
        """Whether it says what held before a time, by an earlier entry or by a step that is logged twice there."""
        return bool(len(self.times) > 1 and (self.times[0] < time or self.times[1] == time))

    def preceded_by(self, value: float, time: float) -> "InputSignal":
        """The signal with another value before a time, or before its first entry if that is earlier."""
        step = np.array([min(time, self.times[0])])
        is_later = self.times > step
        times = np.concatenate([step, step, self.times[is_later]])
        return self._replace(times=times, values=np.concatenate([[value], self.after(step), self.values[is_later]]))

    def derivative(self) -> "InputSignal":
        """The rate of change, as steps. It is zero before the record, and leaves out any sudden change."""
        times = np.unique(self.times[np.isfinite(self.times)])
        slopes = self.slopes(times) if self.is_ramp else 0 * times
        return InputSignal(np.append(times[0] - 1, times), np.append(0.0, slopes), is_meant=True)

    def as_condition(self) -> float | pd.Series:
        """The signal as an entry of `Experiment.conditions`."""
        if len(self.times) == 1:
            return float(self.values[0])
        steps = as_meant(pd.Series(self.values, self.times))
        return ramp(steps) if self.is_ramp else steps


Condition = float | Array | InputSignal
"""One number, a number for each row, or steps."""


class BoundExperiment:
    """An experiment whose names are resolved to the model's quantities, and whose numbers are in the model's units.

    Args:
        free: The parameters of the call, which no line above the table can set.
        labels: The columns and conditions that name groups, and so need not be in the model.

    Attributes:
        rows: The indices of the table's rows that hold anything. Every array has an entry for each of them.
        times, positions: The time of each row, if there are times, and its position in space, or NaN.
        t0: The time at which the run starts.
        columns: The columns named after a quantity. The bound model decides which are inputs and which measurements.
        limits: For each of those with censored cells, which it holds as NaN: the limits, and their sides as −1, 0 or 1.
        precision: What `sigma` and `weights` say.
        initial, conditions: The initial values and the inputs.
        delays: For each delayed input, its record and its dead time.
        events: The doses of its columns, and then its own events.
        steady: The inputs that differed before a steady start, or None if it has none.
        responses: The quantities that the experiment names as its responses, if it names any.
        unmatched: The headers of the numeric columns that match nothing in the model.
    """

    def __init__(
        self,
        name: str,
        experiment: Experiment,
        headers: Headers,
        free: Collection[ModelQuantity] = (),
        labels: Collection[str] = (),
    ) -> None:
        self.name = name
        self.experiment = experiment
        self._headers = headers
        self._symbol_table = headers.symbol_table
        table = self._table = experiment.data
        self._attrs: Mapping[str, Any] = {} if table is None else table.attrs
        self._cells = _without_empty_twins(_cells(table))
        self.rows: Array = np.arange(len(table) if table is not None else len(experiment.times or [0]))
        self.times: Array | None = None
        self.positions: Array = np.full(len(self.rows), np.nan)
        self.t0 = float(self._symbol_table.times[0]) if self._symbol_table.times else 0.0
        self.columns: dict[ModelQuantity, Array] = {}
        self.limits: dict[ModelQuantity, tuple[Array, Array]] = {}
        self._sides: dict[str, Array] = {}
        self._labels = [label for label in labels if not self._symbol_table.members(label)]
        self.initial: dict[ModelQuantity, float] = {}
        self.conditions: dict[ModelQuantity, Condition] = {}
        self.delays: dict[ModelQuantity, tuple[InputSignal, Value]] = {}
        self.events: list[Event] = []
        self.derived: set[ModelQuantity] = set()
        """The conditions that are the derivatives of others."""
        self.steady: dict[ModelQuantity, float] | None = None
        self.units: dict[str, str] = {}
        """The unit of each column that has one, after any conversion."""
        self._shapes: dict[ModelQuantity | None, str | None] = {}
        self._conversions: dict[ModelQuantity, Conversion] = {}

        self.responses: list[ModelQuantity] | None = None
        if experiment.responses is not None:  # first, so that a response with several names goes by this one
            found = (self._symbol_table.find(response, "responses") for response in experiment.responses)
            self.responses = list(dict.fromkeys(quantity for members in found for quantity in members))

        spare = {*_named_columns(experiment), *self._attrs.get("labels", ())}
        loose = [
            name for name in [*spare, *self._labels] if name not in self._cells and not self._symbol_table.members(name)
        ]
        spare |= {*self._labels, *filter(None, (find_header(name, self._cells) for name in loose))}
        renamed = {header: None if name in self._labels else name for header, name in experiment.columns.items()}
        clock = self._symbol_table.time_name or headers.clock
        elapsed = {self._attrs["time"]: str(clock)} if clock and "time" in self._attrs else {}
        self._meanings = dict(headers.resolve(list(self._cells), {**elapsed, **renamed}, spare))
        spare |= self._drop_case_mismatches()
        known = {*self._meanings, *spare, *experiment.columns}
        self.unmatched = [header for header, cells in self._cells.items() if header not in known and _is_numeric(cells)]
        self._read_columns()
        self._read_options()
        self.unmatched_lines = take_conditions(self, self._attrs, headers, free)
        """The conditions above the table that name nothing in the model."""
        self.unmatched_lines = [line for line in self.unmatched_lines if not find_header(line["name"], self._labels)]
        self.precision = Precision(self, self._symbol_table)

    @property
    def label(self) -> str:
        """The experiment's name, for a message."""
        return f"experiment '{self.name}'"

    def place(self, row: int) -> str:
        """Where a row is, for a message."""
        return self.label if self._table is None else f"{place(self._table, self.rows[row])} ({self.label})"

    def _given_conditions(self) -> dict[ModelQuantity, Any]:
        """The experiment's `conditions` by quantity, without those that only name a group."""
        conditions = {name: value for name, value in self.experiment.conditions.items() if name not in self._labels}
        return self._symbol_table.expand(conditions, "conditions")

    def _drop_case_mismatches(self) -> set[str]:
        """Note each column that matches a constant only without its letter case, and return those left out.

        `T2` beside `t2` is likely another thing. It is left out if the call gives the constant, or if it is a trace
        that changes at every sample. The only input of an algebraic model is beyond doubt.
        """
        loose = [h for h in self._meanings if h not in self.experiment.columns and self._headers.is_loose(h)]
        if not loose:
            return set()
        inputs = {
            header: meaning.quantity
            for header, meaning in self._meanings.items()
            if meaning.role is ColumnRole.VALUE
            and meaning.quantity
            and meaning.quantity.kind in (QuantityKind.INPUT, QuantityKind.CONSTANT)
        }
        left_out = set()
        is_dynamic = self._symbol_table.time_set is not None
        for header, quantity in inputs.items():
            is_constant = not quantity.is_timed and quantity.value is not None and quantity is not self._headers.clock
            if not is_constant or header not in loose:
                continue
            given = self._given_conditions().get(quantity)
            levels = pd.Series(self._cells[header]).dropna().unique()
            known = quantity.value if given is None else given
            if isinstance(known, float) and all(level == known for level in levels):
                continue
            if not is_dynamic and len(inputs) == 1 and len(levels) > 1 and given is None:
                continue
            is_symbol = sum(map(str.isalpha, quantity.name)) <= 2
            is_trace = is_dynamic and is_symbol and len(levels) > max(3, len(self.rows) / 2)
            if is_trace or given is not None or quantity.kind is QuantityKind.CONSTANT:
                left_out.add(header)
                del self._meanings[header]
            outcome = "is left out" if header in left_out else f"replaces its value, {quantity.value:g}"
            self._headers.caution(
                f"The column '{header}' matches the constant '{quantity}' only without its letter case, and {outcome}. "
                f"Give columns={{'{header}': '{quantity}'}} if they are one thing, or columns={{'{header}': None}}."
            )
        return left_out

    def _read_columns(self) -> None:
        """Convert each matched column, and store it by its role: time, position, start, value or initial value."""
        numbers, has_gaps = self._matched_numbers()
        if has_gaps and self.experiment.times is None:
            self.rows = np.flatnonzero(~np.isnan(numbers).all(axis=0))
            self.positions, numbers = self.positions[self.rows], numbers[:, self.rows]
            if not len(self.rows):
                raise DataError(f"The columns of {self.label} are empty: it has no measurements and no times.")
        changes: dict[tuple[str, str], Array] = {}
        for (header, meaning), values in zip(self._meanings.items(), numbers, strict=True):
            if meaning.role is ColumnRole.DOSE:  # a difference, so that no offset of its unit applies
                doses = values * self._conversion(header, meaning.quantity)[0].factor
                changes["add", str(meaning.quantity)] = np.where(doses == 0, np.nan, doses)
                continue
            if meaning.role is ColumnRole.NEW_VALUE:
                changes["set", str(meaning.quantity)] = self._converted(header, values, meaning.quantity)
                continue
            if meaning.role is not ColumnRole.SPACE:
                values = self._converted(header, values, meaning.quantity, is_label=True)
            self._shapes[meaning.quantity] = self._shape(header)
            if meaning.role is ColumnRole.SPACE:
                self.positions = self._checked_positions(values)
            elif meaning.role is ColumnRole.START:
                self.t0 = self.t0 if np.isnan(values).all() else self._single_value(header, values)
            elif meaning.quantity is None:
                self.times = values
            elif meaning.role is ColumnRole.VALUE:
                if header in self._sides:
                    sides = self._sides[header][self.rows]
                    self.limits[meaning.quantity], values = (values, sides), np.where(sides, np.nan, values)
                self.columns[meaning.quantity] = values
            elif not np.isnan(values).all():
                self.initial |= self.spread(meaning.quantity, self._single_value(header, values))
        if self.experiment.times is not None:
            self._take_times(np.array(self.experiment.times))
        if has_gaps and self.times is not None and np.isnan(self.times).any():
            raise DataError(f"There is no time in {self.place(int(np.isnan(self.times).argmax()))}.")
        self._take_changes(changes)

    def _take_changes(self, changes: Mapping[tuple[str, str], Array]) -> None:
        """Make events of the columns that `add` to a name or `set` it. If one has both, they act in the rows' order."""
        is_ordered = len({name for _, name in changes}) < len(changes)
        groups = []
        for (kind, name), amounts in changes.items():
            if len(given := np.flatnonzero(~np.isnan(amounts))):
                groups += [(rows, kind, name) for rows in (given[:, None] if is_ordered else [given])]
        for rows, kind, name in sorted(groups, key=lambda group: group[0][0] * is_ordered):
            if np.isinf(times := self.require_times()[rows]).any():
                raise DataError(f"'{name}' cannot be changed at infinity, in {self.place(rows[times.argmax()])}.")
            change: dict[str, Any] = {kind: {name: changes[kind, name][rows]}}
            self.events.append(Event(times, **change))

    @property
    def actions(self) -> list[Any]:
        """The cells of the column `action`, which a run sheet has."""
        return self._cells["action"].tolist() if "action" in self._cells else []

    def _note_unread_instructions(self) -> None:
        """Note what a run sheet states in words, unless the experiment has been given something of that kind."""
        for action, is_given, argument in (
            ("event", self.experiment.events, "events=[Event(...)]"),
            ("steady start", self.experiment.steady, "steady="),
            ("dead time", self.delays, "delayed(...) in `conditions`"),
        ):
            if not is_given and action in self.actions:
                self._headers.caution(
                    f"The run sheet of {self.label} states its {action} in words, which are not read. Give {argument}."
                )

    def _matched_numbers(self) -> tuple[Array, bool]:
        """The matched columns as the rows of one array of floats, and whether any of their cells is empty."""
        columns = [self._cells[header] for header in self._meanings]
        if all(cells.dtype.kind in "fiub" for cells in columns):
            numbers = np.array(columns, float)
            if np.count_nonzero(np.isfinite(numbers)) == numbers.size:
                return numbers, False
        numbers = np.array([self._numbers(header) for header in self._meanings])
        return numbers, bool(np.isnan(numbers).any())

    def _checked_positions(self, positions: Array) -> Array:
        """The positions, which have to lie in the domain up to rounding."""
        space = self._symbol_table.space
        assert space is not None
        low, high = space.ends
        if (outside := np.abs(positions - (low + high) / 2) > (high - low) * (0.5 + _POSITION_ROUNDING)).any():
            row = int(outside.argmax())
            raise DataError(
                f"{space.name} = {positions[row]:g} in {self.place(row)} is outside the domain, ({low:g}, {high:g})."
            )
        return np.clip(positions, low, high)

    def spread(self, quantity: ModelQuantity, value: Any) -> dict[ModelQuantity, float]:
        """An initial value by quantity. A field's may be a function of position, and gives an entry for each node."""
        space = self._symbol_table.space
        if space is None or not quantity.nodes:
            if not isinstance(value, float):
                raise DataError(f"The initial value of '{quantity}' must be a number: it is no field over space.")
            return {quantity: value}
        values = along(value, space.grid.nodes, f"The initial value of '{quantity}'")
        return {member: float(values[node]) for node, member in quantity.nodes.items()}

    def initial_by_name(self) -> dict[str, Any]:
        """The initial values, with each field's as the experiment gave it."""
        given = self._symbol_table.expand(self.experiment.initial, "initial")
        named = {(quantity.whole or quantity).name: value for quantity, value in self.initial.items()}
        return named | {
            q.name: profile for q, profile in given.items() if q.name in named and not isinstance(profile, float | str)
        }

    def _take_times(self, times: Array) -> None:
        """Use `Experiment.times`, as the time or as the input that stands for it in a model without a time set."""
        clock = None if self._symbol_table.time_set is not None else self._headers.clock
        if self._symbol_table.time_set is None and clock is None:
            raise MismatchError(f"There are times in {self.label}, but the model has no time. Give its inputs.")
        from_column = self.times if clock is None else self.columns.get(clock)
        if from_column is not None and not np.array_equal(from_column, times):
            raise DataError(f"The times and the time column of {self.label} differ. Give only one of them.")
        if clock is None:
            self.times = times
        else:
            self.columns[clock] = times

    def _take_start(self, t0: float) -> None:
        """Use `Experiment.t0`, with a caution if a column gives another start."""
        for header, meaning in self._meanings.items():
            if meaning.role is ColumnRole.START and t0 != self.t0 and not np.isnan(self.numbers_in(header)).all():
                self._headers.caution(
                    f"The column '{header}' is left out of {self.label}: it is {self.t0:g} there, but `t0` is {t0:g}. "
                    f"Drop `t0`, or leave the column out with columns={{'{header}': None}}."
                )
        self.t0 = t0

    def _read_options(self) -> None:
        """Read the experiment's `t0`, `initial` and `conditions`, each of which may name a column."""
        experiment, symbol_table = self.experiment, self._symbol_table
        if experiment.t0 is not None:
            self._take_start(self._number(experiment.t0, None))
        for quantity, value in symbol_table.expand(experiment.initial, "initial").items():
            for member, number in self.spread(quantity, self._number(value, quantity)).items():
                if self.initial.setdefault(member, number) != number:
                    raise DataError(f"'{quantity}' has two initial values in {self.label}: a column and `initial`.")
        for quantity, value in self._given_conditions().items():
            condition: Any = value
            if isinstance(value, str):
                condition = self._converted(value, self.numbers_in(value), quantity)
                self._shapes[quantity] = self._shape(value)
            elif isinstance(value, pd.Series):
                condition = self._signal_of(value, quantity)
            elif isinstance(value, Delayed):
                condition = self._signal_of(value.series, quantity)
                self.delays[quantity] = condition, value.by
            if (
                not quantity.derivative
                and (column := self.columns.pop(quantity, None)) is not None
                and (isinstance(condition, InputSignal) or np.any((column != condition) & ~np.isnan(column)))
            ):
                raise DataError(
                    f"'{quantity}' is both a column and a condition of {self.label}, with different values. "
                    f"Drop the condition, or leave the column out with columns={{'{quantity}': None}}."
                )
            self.conditions[quantity] = condition
        self.events += experiment.events
        if experiment.steady:
            before = symbol_table.expand({} if experiment.steady is True else experiment.steady, "steady")
            self.steady = {quantity: self._number(value, quantity) for quantity, value in before.items()}
        self._note_unread_instructions()

    def as_condition(self, quantity: ModelQuantity) -> float | pd.Series | Delayed:
        """An input of a dynamic model, as an entry of `Experiment.conditions` in the model's units."""
        if quantity not in self.delays:
            return self.profile(quantity).as_condition()
        record, by = self.delays[quantity]
        if len(record.times) > 1:
            return Delayed(record.as_condition(), by)
        is_step = quantity in (self.steady or ())
        return Delayed(pd.Series(record.values, record.times), by) if is_step else record.as_condition()

    @property
    def stated_conditions(self) -> dict[str, Any]:
        """The inputs of a dynamic model, as `Experiment.conditions` in the model's units."""
        return {q.name: self.as_condition(q) for q in self.conditions if q not in self.derived}

    @property
    def course_options(self) -> dict[str, Any]:
        """The arguments `events` and `steady` for a plan that repeats this experiment without its table."""
        steady = self.steady is not None and ({q.name: value for q, value in self.steady.items()} or True)
        return {"events": tuple(self.events), "steady": steady}

    def _shape(self, header: str) -> str | None:
        """`ramp` or `steps`, if the name that a header is mapped to says so, or the header, or the column's Series.

        It is `former ramp` if the column only seems to have been assigned one.
        """
        if stated := split_shape(self.experiment.columns.get(header) or "")[1] or split_shape(header)[1]:
            return stated
        if header in self._attrs.get("ramps", ()):
            return "ramp"
        return "former ramp" if header in self._attrs.get("former ramps", ()) else None

    def _signal_of(self, series: pd.Series, quantity: ModelQuantity) -> InputSignal:
        """A Series as an input. It is in the model's units, unless it is a file's column, as read, with another."""
        attrs = series.attrs
        numbers = {"time": series.index.to_numpy(float), "value": series.to_numpy(float)}
        for role, target in (("time", None), ("value", quantity)):
            where = f"The {'index of the ' if target is None else ''}Series for '{quantity}' in {self.label}"
            if unit := attrs.get("record units", {}).get(role):
                change, shown = self._headers.conversion(unit, target, where)
                numbers[role] = change.applied(numbers[role])
                self.units |= {quantity.name: shown} if target else {}
            elif (unit := attrs.get("former record units", {}).get(role)) and self._would_convert(unit, target):
                self._headers.caution(
                    f"{where} is labelled '{unit}', but a Series is taken to be in the model's units. Convert it if "
                    f"need be, and drop the label with {'rename_axis' if target is None else 'rename'}(None)."
                )
        shape = split_shape(str(series.name))[1]
        is_ramp = "ramp" in attrs or shape == "ramp"
        is_meant = "is_meant" in attrs or shape == "steps"
        return InputSignal(numbers["time"], numbers["value"], is_ramp, is_meant, "is_by_row" in attrs)

    def _would_convert(self, unit: str, quantity: ModelQuantity | None) -> bool:
        """Whether numbers in this unit would change on conversion to that of a quantity, or of the time."""
        try:
            return self._headers.conversion(unit, quantity, "A column")[0] != (1, 0)
        except MismatchError:  # then it was never this quantity's unit
            return False

    def _numbers(self, header: str) -> Array:
        """A whole column as floats, with NaN for an empty cell. Any other cell that is no finite number is an error."""
        cells = self._cells[header]
        if cells.dtype.kind in "mM" or (cells.dtype.kind == "O" and is_stamp(str(cells[0]))):
            raise DataError(f"The column '{header}' of {self.label} holds time stamps. {_NAME_THE_UNIT}")
        if cells.dtype.kind in "fiub":
            numbers = cells.astype(float)
            wrong = np.isinf(numbers)
        else:
            numbers, sides = numbers_and_sides(cells)
            wrong = ~np.isfinite(numbers) & ~pd.isna(cells)
            wrong[wrong] = [str(cell).strip() != "" for cell in cells[wrong]]
            if header in self._meanings and self._meanings[header].role is ColumnRole.VALUE and sides.any():
                self._sides[header] = sides
            else:
                wrong |= sides != 0
        if header in self._meanings and self._meanings[header].role is ColumnRole.TIME:
            wrong &= numbers != np.inf  # that is the final steady state
        if wrong.any():
            self.rows = np.arange(len(cells))
            row = int(wrong.argmax())
            has_unit = re.fullmatch(r"[-+]?[\d.,]+ ?[^\d\s.,]\S*", str(cells[row])) is not None
            advice = " A unit belongs in the header, as in 't (min)'." * has_unit
            if is_unstated_limit(str(cells[row])):
                advice = " Write the limit of detection as a number, as in '<0.03', or leave the cell empty."
            elif str(cells[row]).lstrip().startswith(("<", ">")):
                advice = " Only a response can be censored, and its limit is written as in '<0.03'."
            raise DataError(
                f"The column '{header}' holds '{cells[row]}' in {self.place(row)}: not a finite number.{advice}"
            )
        return numbers

    def numbers_in(self, header: str) -> Array:
        """A column's numbers in the rows that are used, before any conversion."""
        return self._numbers(header)[self.rows]

    def spreads_in(self, header: str, quantity: ModelQuantity) -> Array:
        """A column of differences in a quantity, such as its standard deviations, in the model's units."""
        change = self._conversion(header, quantity)[0] if self._unit(header) else None
        return self.numbers_in(header) * (change or self._conversions.get(quantity, _AS_GIVEN)).factor

    @property
    def meanings(self) -> Mapping[str, Meaning]:
        """What each matched column holds, by header."""
        return self._meanings

    @property
    def headers(self) -> list[str]:
        return list(self._cells)

    def _unit(self, header: str) -> str | None:
        return self._attrs.get("units", {}).get(header) or self._headers.unit_in(header)

    def _conversion(self, header: str, quantity: ModelQuantity | None) -> tuple[Conversion, str | None]:
        """How to convert a column's rows, and the unit that they are then in."""
        if (unit := self._unit(header)) is None:
            if (former := self._attrs.get("former units", {}).get(header)) and self._would_convert(former, quantity):
                self._headers.caution(
                    f"The column '{header}' holds numbers that were read in '{former}', but it has lost that unit, and "
                    f"is taken to be in the model's. Name its unit in its header, as in '{header} ({former})'."
                )
            return _AS_GIVEN, None
        where = f"The column '{header}' of {self.label}"
        change, shown = self._headers.conversion(unit, quantity, where)
        if readings := [reading for reading in readings_in(self._attrs) if reading.header == header]:
            change, caution = choose_conversion(
                self.numbers_in(header),
                readings,
                lambda other: self._headers.conversion(other, quantity, where)[0],
                f"The column '{header}'",
                is_in_header=header not in self._attrs.get("units", {}),
                is_reshaped="is_reshaped" in self._attrs,
            )
            if caution:
                self._headers.caution(caution)
        return change, shown

    def _converted(self, header: str, values: Array, quantity: ModelQuantity | None, is_label: bool = False) -> Array:
        """A column's values in the model's units. With `is_label`, the unit is also recorded for the results."""
        change, unit = self._conversion(header, quantity)
        if unit is None:
            return values + 0.0  # a copy, in which −0 has become 0
        if is_label and self._unit(header):
            self.units[str(quantity or self._symbol_table.time_name)] = unit
        if is_label and quantity is not None and self._meanings[header].role is ColumnRole.VALUE:
            self._conversions[quantity] = change
        return change.applied(values)

    def _number(self, value: Any, quantity: ModelQuantity | None) -> Any:
        """An option's value. A string names a column, whose one value, or value at the first time, is taken."""
        if not isinstance(value, str):
            return value
        values = self._converted(value, self.numbers_in(value), quantity)
        meaning = self._meanings.get(value)
        if (
            meaning
            and meaning.quantity is quantity
            and meaning.role is not ColumnRole.INITIAL
            and self.times is not None
        ):
            values = values[self.times == self.times.min()]
        return self._single_value(value, values)

    def _single_value(self, header: str, values: Array) -> float:
        """The one number that a column holds in all of its filled cells."""
        distinct = sorted(set(values[~np.isnan(values)].tolist()))
        if len(distinct) != 1:
            held = listing(f"{value:g}" for value in distinct) or "none"
            raise DataError(
                f"The column '{header}' must hold one value for all of {self.label}, and holds {held}. "
                "If the table has several runs, split it with read_experiments(..., by=...)."
            )
        return distinct[0]

    def require_times(self) -> Array:
        """The time of each row, or an error that says how to give it."""
        if self.times is None:
            name = self._symbol_table.time_name
            hint = suggestion(str(name), self.unmatched) if self.unmatched else ""
            if any(cells.dtype.kind in "mM" or is_stamp(str(cells[0])) for cells in self._cells.values()):
                hint = _NAME_THE_UNIT
            raise MismatchError(
                f"There are no times in {self.label}. Give a column '{name}', map one to it with `columns`, "
                f"or give `times`. {hint}".strip()
            )
        return self.times

    def is_rescaled(self, quantity: ModelQuantity) -> bool:
        """Whether the numbers in a quantity's column are not those of its file, through an edit or a conversion."""
        change = self._conversions.get(quantity, _AS_GIVEN)
        if np.any(change.factor != 1) or np.any(change.offset != 0):
            return True
        edited = {reading.header for reading in readings_in(self._attrs)}
        return any(
            header in edited and meaning.quantity is quantity and meaning.role is ColumnRole.VALUE
            for header, meaning in self._meanings.items()
        )

    def run_labels(self) -> tuple[str, list[str]] | None:
        """A column of words that seems to name several runs, and those names."""
        for header, cells in self._cells.items():
            if (
                cells.dtype.kind == "O"
                and header.lower() in ("run", "batch", "experiment")
                and header not in self.experiment.columns
                and len(names := list(dict.fromkeys(map(str, cells[~pd.isna(cells)])))) > 1
            ):
                return header, names
        return None

    def earliest(self, quantity: ModelQuantity) -> float | None:
        """The first measurement of a response."""
        rows = np.flatnonzero(~np.isnan(self.columns.get(quantity, np.zeros(0))))
        return float(self.columns[quantity][rows[self.require_times()[rows].argmin()]]) if len(rows) else None

    def has_shape(self, quantity: ModelQuantity) -> bool:
        """Whether a column says that it is a ramp or steps, as only an input's does."""
        return self._shapes.get(quantity) in ("ramp", "steps")

    def is_ramp(self, quantity: ModelQuantity) -> bool:
        condition = self.conditions[quantity]
        return condition.is_ramp if isinstance(condition, InputSignal) else self._shapes.get(quantity) == "ramp"

    def level(self, quantity: ModelQuantity) -> float | None:
        """An input's value, if it is a number or a column of steps with one number in every row. Otherwise None."""
        condition = self.conditions[quantity]
        if not isinstance(condition, np.ndarray):
            return None if isinstance(condition, InputSignal) else condition
        first = float(condition[0])
        return None if np.count_nonzero(condition != first) or self._shapes.get(quantity) == "ramp" else first

    def profile(self, quantity: ModelQuantity) -> InputSignal:
        """An input of a dynamic model. Of a column of steps, only the changes are kept."""
        record = self.record(quantity)
        if record.is_ramp or not isinstance(self.conditions[quantity], np.ndarray):
            return record
        kept = np.append(True, np.diff(record.values) != 0)
        return record._replace(times=record.times[kept], values=record.values[kept])

    def record(self, quantity: ModelQuantity) -> InputSignal:
        """An input of a dynamic model, at every time that it is given for."""
        condition = self.conditions[quantity]
        if isinstance(condition, InputSignal):
            return condition
        if not isinstance(condition, np.ndarray):
            return InputSignal(np.zeros(1), np.array([condition]))
        rows = np.flatnonzero(~np.isnan(condition))
        if not len(rows):
            raise DataError(f"The input '{quantity}' has no value in {self.label}: its column is empty.")
        rows = self._before_infinity(quantity, condition, rows)
        shape = self._shapes.get(quantity)
        if (clash := clash_of_runs(self.require_times()[rows], condition[rows], shape == "ramp")) is not None:
            raise DataError(
                f"The input '{quantity}' has two values at t = {clash:g} in {self.label}. "
                "If the table has several runs, split it with read_experiments(..., by=...)."
            )
        rows = rows[np.argsort(self.require_times()[rows], kind="stable")]
        times, values = self.require_times()[rows], condition[rows]
        kept = distinct_rows(times, values)
        is_meant = shape == "steps" or "set" in self.actions
        return InputSignal(times[kept], values[kept], shape == "ramp", is_meant, was_ramp=shape == "former ramp")

    def _before_infinity(self, quantity: ModelQuantity, column: Array, rows: Array) -> Array:
        """Those of an input's rows that have a finite time, if any has. The others have to repeat its last value."""
        times = self.require_times()[rows]
        if (is_finite := np.isfinite(times)).all() or not is_finite.any():
            return rows
        last = column[rows[times == times[is_finite].max()][-1]]
        if len(changed := rows[~is_finite & (column[rows] != last)]):
            raise DataError(
                f"The input '{quantity}' changes only at infinity, in {self.place(changed[0])}. Add a row with the "
                "time at which it changes."
            )
        return rows[is_finite]

    def by_row(self, quantity: ModelQuantity, rows: Array) -> Array:
        """The value of an algebraic model's input in each of these rows."""
        condition = self.conditions[quantity]
        if isinstance(condition, InputSignal):
            if self.times is None:
                raise MismatchError(f"'{quantity}' is given in steps in {self.label}, which has no time.")
            return condition.before(self.times[rows])
        values = np.broadcast_to(condition, len(self.rows))[rows]
        if np.isnan(values).any():
            raise DataError(f"The input '{quantity}' has no value in {self.place(rows[np.isnan(values)][0])}.")
        return values


def _cells(table: pd.DataFrame | None) -> dict[str, Array]:
    """A table's columns as arrays, by header."""
    if table is None:
        return {}
    if (numbers := table.to_numpy()).dtype.kind in "fi":  # the usual case, and far cheaper than a Series for each
        return dict(zip(table.columns.tolist(), numbers.T, strict=True))
    bare = pd.DataFrame(table, copy=False)  # pandas would copy the attrs for every column
    bare.attrs = {}
    return {header: column.to_numpy() for header, column in bare.items()}


def _without_empty_twins(cells: dict[str, Array]) -> dict[str, Array]:
    """Drop the empty one of `u` and `u (ramp)`. A run sheet has both where its experiments differ in that."""
    pairs = [(header, ramped) for header in cells if (ramped := f"{header} (ramp)") in cells]
    if not pairs:
        return cells
    empty = {header for pair in pairs for header in pair if pd.isna(cells[header]).all()}
    return {header: column for header, column in cells.items() if header not in empty}


def _is_numeric(cells: Array) -> bool:
    return (cells.dtype.kind in "fiu" and not np.isnan(cells).all()) or is_censored(cells)


def _named_columns(experiment: Experiment) -> list[str]:
    """The headers that an experiment's options refer to."""
    entries = [*experiment.conditions.values(), *experiment.initial.values(), experiment.t0]
    entries += experiment.steady.values() if isinstance(experiment.steady, Mapping) else []
    for option in (experiment.sigma, experiment.weights):
        if option is not None:
            entries += option.values() if isinstance(option, Mapping) else [option]
    return [entry for entry in entries if isinstance(entry, str)]
