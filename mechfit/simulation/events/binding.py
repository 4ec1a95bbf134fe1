"""An experiment's events in a model's terms: what is scheduled for given times, and what waits for a trigger."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from mechfit.data.events import Amount, Event, Value
from mechfit.errors import DataError, MismatchError, listing
from mechfit.models.dae.compiled import is_state
from mechfit.models.frontend.symbol_table import ModelQuantity, QuantityKind, SymbolTable
from mechfit.models.hybrid.forms import Action, Arrival, Change, Changes, Release, Restart, Watch
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.kernels.triggers import APPOINTMENT, CROSSING, RECORD
from mechfit.simulation.binding.bound_experiment import BoundExperiment, InputSignal


class Occurrences(NamedTuple):
    """An action, with the times or levels at which it is taken.

    Attributes:
        numbers: The action's numbers for each of those, as rows.
        family: The position of its event if that happens only once, and otherwise −1.
    """

    action: Action
    levels: Array
    numbers: Array
    family: int = -1


class BoundEvents:
    """The events, the delayed inputs and the steady start of one experiment.

    An input whose dead time is known becomes an ordinary condition of the experiment. The model's own events come after
    the experiment's.

    Args:
        constant: Gives the value of a quantity in this experiment, or None unless it is known and never changes.

    Attributes:
        scheduled: What happens at given times, in the order in which it acts at one time.
        watched: What waits for a trigger.
        restart: What begins the run from its steady state, if it has one.
        constants: The quantities whose values have become times.
    """

    def __init__(
        self,
        bound_experiment: BoundExperiment,
        symbol_table: SymbolTable,
        constant: Callable[[ModelQuantity], float | None],
    ) -> None:
        self._run, self._symbol_table, self._constant = bound_experiment, symbol_table, constant
        self.scheduled: list[Occurrences] = []
        self.watched: dict[Watch, Occurrences] = {}
        self.constants: set[ModelQuantity] = set()
        self.restart: Restart | None = None
        if bound_experiment.steady is not None:
            self.restart = Restart(tuple(bound_experiment.initial))
        for quantity, (record, by) in bound_experiment.delays.items():
            if quantity in bound_experiment.conditions:  # unless the call's `values` replace it
                self._add_delay(quantity, record, by)
        for position, event in enumerate([*bound_experiment.events, *symbol_table.own_events]):
            self._add_event(position, event)
        self.scheduled += list(self._releases())

    @property
    def actions(self) -> list[Action]:
        listed = [each.action for each in [*self.scheduled, *self.watched.values()]]
        return listed if self.restart is None else [*listed, self.restart]

    @property
    def identity(self) -> tuple[object, ...]:
        """What is equal for two experiments with the same events."""
        every = [*self.scheduled, *self.watched.values()]
        return *self.watched, *((each.action, each.levels.tobytes(), each.numbers.tobytes()) for each in every)

    @property
    def times(self) -> Array:
        """The given times at which something happens."""
        return np.concatenate([np.zeros(0), *(each.levels for each in self.scheduled)])

    def _scalar(self, name: str, role: str) -> ModelQuantity:
        """The one quantity that a name stands for."""
        members = self._symbol_table.find(name, f"{role} in {self._run.label}")
        if len(members) > 1:
            raise MismatchError(f"'{name}' has several members, and {role} needs one of {listing(members)}.")
        if members[0].nodes:
            raise MismatchError(f"'{name}' is a field, and {role} needs one number. Name an Expression of it.")
        return members[0]

    def _time(self, value: Value, role: str) -> float | ModelQuantity:
        """A time as a number, if it is known beforehand."""
        if not isinstance(value, str):
            return value
        if (known := self._constant(quantity := self._scalar(value, role))) is None:
            return quantity
        self.constants.add(quantity)
        return known

    def _watch(self, occurrences: Occurrences, *form: object) -> None:
        self.watched[Watch(len(self.watched), *form)] = occurrences  # type: ignore[arg-type]

    def _add_delay(self, quantity: ModelQuantity, record: InputSignal, by: Value) -> None:
        delay = self._time(by, f"the dead time of '{quantity}'")
        if quantity in (self._run.steady or {}):
            record = record.preceded_by((self._run.steady or {})[quantity], self._run.t0)
        if isinstance(delay, float):
            self._run.conditions[quantity] = record._replace(times=record.times + delay)
            return
        if delay.is_timed or is_state(delay):
            raise MismatchError(f"The dead time of '{quantity}' has to be constant, and '{delay}' is indexed by time.")
        if not quantity.is_timed or quantity.derivative:
            raise MismatchError(
                f"'{quantity}' can be delayed by '{delay}' only if it is an input indexed by time, with no derivative."
            )
        self._run.conditions[quantity] = float(record.values[0])
        times = np.unique(record.times if record.is_ramp else record.times[1:][np.diff(record.values) != 0])
        numbers = np.column_stack([record.after(times), record.slopes(times) if record.is_ramp else 0 * times, times])
        self._watch(Occurrences(Arrival(quantity, delay, record.is_ramp), times, numbers), RECORD, None, delay)

    def _add_event(self, position: int, event: Event) -> None:
        changes = [*self._changes(event.add, is_added=True), *self._changes(event.set, is_added=False)]
        if len({change.target for change, _ in changes}) < len(changes):
            raise DataError(f"{event!r} both adds to and sets one state. Make two events of it.")
        action, family = Changes(tuple(change for change, _ in changes)), position if event.once else -1
        columns = [amount for change, amount in changes if change.amount is None]
        numbers = np.empty((max(len(event.at), 1), len(columns)))
        for k, amount in enumerate(columns):
            numbers[:, k] = amount
        times = [self._time(time, "the time of an event") for time in event.at]
        if given := [k for k, time in enumerate(times) if isinstance(time, float)]:
            levels = np.array([times[k] for k in given])
            if early := [k for k in given if times[k] < self._run.t0 and not isinstance(event.at[k], str)]:  # type: ignore[operator]
                raise DataError(
                    f"An event at t = {times[early[0]]:g} is before the start of {self._run.label}, t = "
                    f"{self._run.t0:g}. Give the experiment its own t0, or leave the event out."
                )
            self.scheduled.append(Occurrences(action, levels.clip(min=self._run.t0), numbers[given]))
        for k, time in enumerate(times):
            if isinstance(time, ModelQuantity):
                self._watch(Occurrences(action, np.zeros(1), numbers[[k]], family), APPOINTMENT, None, time)
        for sign, entries in ((1.0, event.rises), (-1.0, event.falls)):
            for name, level in entries.items():
                named = self._scalar(level, "the level of an event") if isinstance(level, str) else None
                occurrences = Occurrences(action, np.array([0.0 if named else level]), numbers, family)
                quantity, is_own = self._scalar(name, "the trigger of an event"), position >= len(self._run.events)
                self._watch(occurrences, CROSSING, quantity, named, sign, is_own)

    def _changes(self, entries: Mapping[str, Amount], is_added: bool) -> Iterator[tuple[Change, Amount]]:
        """Each scalar that an event changes, with its amount. A field changes at every node that has a balance."""
        kind = "add" if is_added else "set"
        for quantity, amount in self._symbol_table.expand(entries, f"`{kind}` in {self._run.label}").items():
            self._check_target(quantity, kind)
            named = None
            if isinstance(amount, str):
                members = self._symbol_table.members(amount)
                is_field = bool(quantity.nodes) and len(members) == 1 and bool(members[0].nodes)
                named = members[0] if is_field else self._scalar(amount, "the amount of an event")
            for target in [node for node in quantity.nodes.values() if is_state(node)] or [quantity]:
                yield Change(target, is_added, named and named.nodes.get(target.node, named)), amount

    def _check_target(self, quantity: ModelQuantity, kind: str) -> None:
        """Raise unless an event can change a quantity."""
        is_given = quantity in self._run.conditions
        if is_state(quantity) and not is_given:
            return
        if quantity.derivative:
            raise MismatchError(f"'{quantity}' is an input with a derivative, so no event can change it.")
        if not (is_given or quantity.kind is QuantityKind.INPUT):
            raise MismatchError(
                f"An event cannot change '{quantity}', which is {quantity.kind.value} with no balance of its own. "
                "Change the states behind it. If it is an input, give its first value in `conditions`."
            )
        if kind == "add":
            raise MismatchError(f"'{quantity}' is an input, and `add` changes states. Use `set`.")
        if not quantity.is_timed:
            raise MismatchError(f"An event cannot set '{quantity}', which is not indexed by time. Index it by time.")
        if quantity in self._run.delays and any(
            isinstance(each.action, Arrival) and each.action.target is quantity for each in self.watched.values()
        ):
            raise MismatchError(f"'{quantity}' is both delayed and set by an event in {self._run.label}.")

    def _releases(self) -> Iterator[Occurrences]:
        """For each input that an event sets, the steps of its own record, at which that takes over again.

        They come after the events of the same time, whose amounts see the input as it was, and whose settings hold.
        """
        changes = [change for action in self.actions if isinstance(action, Changes) for change in action.changes]
        for target in dict.fromkeys(change.target for change in changes):
            if target in self._run.conditions and self._run.level(target) is None:
                times = self._run.profile(target).times[1:]
                times = times[(times > self._run.t0) & np.isfinite(times)]
                for each in self.scheduled:
                    if isinstance(each.action, Changes) and any(one.target is target for one in each.action.changes):
                        times = times[~np.isin(times, each.levels)]
                yield Occurrences(Release(target), times, np.zeros((len(times), 0)))
