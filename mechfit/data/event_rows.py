"""What happens in a planned experiment, as rows of a run sheet.

A change by a known amount at a known time goes into a column such as `A (add)` or `valve (set to)`, which reads back as
the same event. Anything else is stated in words, in the column `note`.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from mechfit.data.event_text import event_in_words, steady_start_in_words
from mechfit.data.events import Delayed, Event
from mechfit.data.experiment import Experiment


def event_rows(experiment: Experiment, clock: str, t0: float) -> list[dict[str, Any]]:
    """The rows, each with its time under `clock` and its `action`. Those at one time are in the order of acting."""
    conditions = experiment.conditions
    notes = [("steady start", steady_start_in_words(experiment.steady))] if experiment.steady else []
    for name, record in conditions.items():
        if isinstance(record, Delayed):
            by = record.by if isinstance(record.by, str) else f"{record.by:.10g}"
            notes.append(("dead time", f"{name} acts after a dead time of {by}."))
    rows = [{clock: t0, "action": action, "note": note} for action, note in notes]
    changed = {name for event in experiment.events for name in (*event.add, *event.set)}
    constants = {name: value for name, value in conditions.items() if isinstance(value, float) and name not in changed}
    ramps = {name for name, value in conditions.items() if isinstance(value, pd.Series) and "ramp" in value.attrs}
    worded_times: set[float] = set()
    for event in (_with_numbers(event, constants, t0) for event in experiment.events):
        times = [time for time in event.at if isinstance(time, float)]
        is_named = any(isinstance(value, str) for value in (*event.at, *event.add.values(), *event.set.values()))
        # Columns act before any other event, and each row of a ramp would end what an event has set.
        if times and not is_named and worded_times.isdisjoint(times) and ramps.isdisjoint(event.set):
            rows += _as_cells(event, clock)
        else:
            worded_times.update(times)
            rows.append({clock: min(times, default=t0), "action": "event", "note": event_in_words(event, clock)})
    return rows


def _with_numbers(event: Event, constants: Mapping[str, float], t0: float) -> Event:
    """The event with a number in place of each name that the experiment gives one constant value."""
    options = event.options()
    for key in options.keys() & {"rises", "falls", "add", "set"}:
        options[key] = {name: constants.get(value, value) for name, value in options[key].items()}
    options["at"] = [max(constants[t], t0) if isinstance(t, str) and t in constants else t for t in event.at]
    return Event(**options)


def _as_cells(event: Event, clock: str) -> Iterator[dict[str, Any]]:
    """A row for each time of an event whose times and amounts are numbers."""
    amounts = {f"{name} (add)": amount for name, amount in event.add.items()}
    amounts |= {f"{name} (set to)": amount for name, amount in event.set.items()}
    for k, time in enumerate(event.at):
        cells = {header: amount[k] if isinstance(amount, tuple) else amount for header, amount in amounts.items()}
        yield {clock: time, "action": "add" if event.add else "set", **cells}
