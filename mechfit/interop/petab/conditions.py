"""From the periods of the experiments to their inputs, steady starts, initial values and events.

The first period sets inputs of the model. A constant that only gets numbers is such an input itself. Otherwise its
value, or a state's initial value, becomes a choice among all the formulas that it gets, by an input `x_choice`. Choice
0 is the number in another input. So each parameter keeps its own name, whichever conditions use it.

After a pre-equilibration, other inputs take over. States are then set by `initial` if they get numbers, and otherwise
by an event, as in every later period. A constant that an event has to set becomes a state whose rate is zero.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from mechfit.data.events import Event
from mechfit.errors import DataError, listing, warn
from mechfit.interop.petab.periods import Period
from mechfit.interop.sbml.events import setting
from mechfit.interop.sbml.formulas import TIME, Formula, apply, names_in, total
from mechfit.interop.sbml.system import System

_WAITS = np.append(0.0, np.geomspace(1e-4, 1e8, 97))
"""The times after the start at which the rates are compared, to see whether they change with the time."""


@dataclass
class Course:
    """The arguments of one `Experiment`, in the names of the system. `steady` is None without a pre-equilibration."""

    t0: float
    conditions: dict[str, float] = field(default_factory=dict)
    steady: dict[str, float] | None = None
    initial: dict[str, float] = field(default_factory=dict)
    events: list[Event] = field(default_factory=list)


class _Choice:
    """The inputs by which an experiment gives one name its value at the start."""

    def __init__(self, system: System, name: str, values: list[Formula | None]) -> None:
        """Rewrite the start of a name, so that it can be each of the `values`. None stands for the model's own."""
        self._own = own = system.starts[name]
        is_number = [isinstance(value, float) for value in values]
        self._formulas = list(dict.fromkeys(v for v in map(self._meant, values) if not isinstance(v, float)))
        self._number = self._selector = None
        if isinstance(own, float) and not self._formulas and system.is_constant(name):
            self._number = name
            return
        alternatives = dict(enumerate(self._formulas, 1))
        if any(is_number) or isinstance(own, float):
            suffix = "value" if system.is_constant(name) else "initial"
            first = own if isinstance(own, float) and (None in values or not math.isnan(own)) else 0.0
            if any(is_number) or None in values:
                alternatives[0] = self._number = system.add_constant(f"{name}_{suffix}", first)
        if len(alternatives) == 1:
            (system.starts[name],) = alternatives.values()
            return
        default = self._formulas.index(own) + 1 if own in self._formulas else min(alternatives)
        self._selector = selector = system.add_constant(f"{name}_choice", float(default))
        system.starts[name] = total(
            apply("if", apply("==", selector, float(k)), v, 0.0) for k, v in alternatives.items()
        )

    def _meant(self, value: Formula | None) -> Formula:
        return self._own if value is None else value

    def inputs(self, value: Formula | None) -> dict[str, float]:
        """The inputs that give one of the values. A number that is not used is 0, and one that is missing is NaN."""
        value = self._meant(value)
        number, choice = (value, 0) if isinstance(value, float) else (0.0, self._formulas.index(value) + 1)
        return {name: x for name, x in ((self._number, number), (self._selector, float(choice))) if name}


def courses(system: System, experiments: Mapping[str, list[Period]], version: int) -> dict[str, Course]:
    """The course of each experiment. The inputs and the definitions that these name are added to the system."""
    if version == 2:
        _check_first_periods(experiments)
    _add_states(system, experiments, version)
    settings = {name: _settings(system, periods, version) for name, periods in experiments.items()}
    every = [each for pair in settings.values() for each in pair]
    targets = dict.fromkeys(target for each in every for target in each)
    choices = {target: _Choice(system, target, [each.get(target) for each in every]) for target in targets}

    def inputs(name: str, values: Mapping[str, Formula]) -> dict[str, float]:
        found: dict[str, float] = {}
        for target, choice in choices.items():
            found |= (own := choice.inputs(values.get(target)))
            if any(map(math.isnan, own.values())):
                raise DataError(f"'{target}' has no value in the experiment '{name}', nor in the model.")
        return found

    found = {}
    for name, periods in experiments.items():
        is_steady = periods[0].time == -math.inf
        first, then = (inputs(name, values) for values in settings[name])
        found[name] = course = Course(periods[is_steady].time, then)
        if is_steady:
            course.steady = {key: value for key, value in first.items() if value != then[key]}
        for period in periods[1:]:
            _add_period(system, course, period, name)
    if any(course.t0 for course in found.values()):
        _add_start_time(system, found)
    _note_time_at_rest(system, found)
    return found


def _check_first_periods(experiments: Mapping[str, list[Period]]) -> None:
    for name, (first, *_) in experiments.items():
        if clash := [used for used in names_in(*first.changes.values()) if used in first.changes]:
            raise DataError(
                f"The first period of the experiment '{name}' both uses and changes {listing(clash)}, which has no "
                "earlier value. Use parameters and numbers there."
            )


def _add_states(system: System, experiments: Mapping[str, list[Period]], version: int) -> None:
    """Make a state of each constant that an event has to set, or that has to keep its value when an input changes."""
    targets = {target for periods in experiments.values() for period in periods for target in period.changes}
    watched = system.behind(*(event.trigger for event in system.events))  # only an event can set off another
    states: set[str] = set()
    changing: set[str] = set()
    for first, *later in experiments.values():
        for position, period in enumerate(later):
            values = list(period.changes.values())
            is_plain = all(map(system.is_fixed, values)) and targets.isdisjoint(names_in(*values))
            if position or first.time > -math.inf or (version == 2 and not is_plain):
                states |= period.changes.keys()
        if first.time == -math.inf:
            changing |= {*first.changes, *later[0].changes}
    states |= changing & watched
    for name, start in system.starts.items():
        # Version 1 leaves it open, and its tools let a parameter follow the conditions that it is computed from.
        is_held = version == 2 or system.identifiers.get(name) != "parameter"
        is_derived = is_held and changing and system.is_constant(name) and not isinstance(start, float)
        if is_derived and not changing.isdisjoint(system.behind(system.at_start(start), through_constants=True)):
            states.add(name)
    system.rates |= {name: 0.0 for name in system.starts if name in states and system.is_constant(name)}


def _settings(system: System, periods: list[Period], version: int) -> tuple[dict[str, Formula], dict[str, Formula]]:
    """What the inputs have to give in the first period, and what after any pre-equilibration."""
    first = periods[0].changes
    if periods[0].time > -math.inf:
        return first, first
    kept = {name: value for name, value in first.items() if version == 2 or not system.is_constant(name)}
    return first, kept | {name: value for name, value in periods[1].changes.items() if system.is_constant(name)}


def _add_period(system: System, course: Course, period: Period, label: str) -> None:
    """Add what a period after the first does to the states."""
    assignments = {name: value for name, value in period.changes.items() if not system.is_constant(name)}
    if not (changes := system.changes_of_states(assignments, keeps_amounts=False)):
        return
    numbers = {name: value for name, value in changes.items() if isinstance(value, float)}
    if period.time == course.t0 and len(numbers) == len(changes) and not system.events:
        course.initial = numbers
    else:
        course.events.append(Event(period.time, set=setting(system, label.replace(":", "_"), changes)))


def _add_start_time(system: System, found: Mapping[str, Course]) -> None:
    """Make the start an input, if an initial value or an event depends on it."""
    marker = system.start_time = system.fresh("start_time")
    system.starts[marker] = 0.0
    is_needed = any(marker in names_in(system.at_start(start)) for start in system.starts.values())
    if is_needed or system.events:
        for course in found.values():
            course.conditions[marker] = course.t0


def _note_time_at_rest(system: System, found: Mapping[str, Course]) -> None:
    """Warn if it matters that the time stands still in a pre-equilibration. PEtab does not say whether it runs."""
    resting = {
        (course.t0, tuple((course.conditions | course.steady).items())): name
        for name, course in found.items()
        if course.steady is not None
    }
    timed = [state for state, rate in system.rates.items() if resting and TIME in system.behind(rate)]
    moving = [*(state for state, rate in system.rates.items() if rate != 0.0), *system.unknowns]
    states = {name: 1 / (2 + math.sin(k)) for k, name in enumerate(moving)}  # any values that hide no term
    for (t0, inputs), name in resting.items():
        given = {**states, **dict(inputs), TIME: t0 + _WAITS}
        if changed := [state for state in timed if np.ptp(system.value(system.rates[state], given)) > 0]:
            warn(
                f"The rate of {listing(changed)} changes with the time in the pre-equilibration of '{name}'. There "
                f"the time stands still at {t0:g}, while other tools may let it run, and find another steady state."
            )
            return
