"""Planned experiments in one plain form that an optimiser can vary, and as a run sheet for the laboratory."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from mechfit.data.event_rows import event_rows
from mechfit.data.events import Delayed, Event
from mechfit.data.experiment import Experiment
from mechfit.data.groups import group_labels
from mechfit.errors import DataError, listing, suggestion, warn
from mechfit.models.dae.compiled import is_state
from mechfit.models.frontend.symbol_table import QuantityKind, SymbolTable
from mechfit.numerics.casadi_functions import Array
from mechfit.simulation.binding.bound_experiment import BoundExperiment, InputSignal
from mechfit.simulation.binding.column_roles import Headers
from mechfit.simulation.binding.record_checks import check_input_records


@dataclass
class Plan:
    """An experiment without measurements, in a model's names and units.

    Attributes:
        size: The number of rows.
        times: The time of each row, or None for a model without time.
        conditions, initial: The inputs, each a number, a Series over time or a delayed one, and the initial values.
        events, steady: As in an `Experiment`. The events include the doses of its columns.
        rows: The inputs of an algebraic model that differ by row.
        labels: The groups that it belongs to, such as its lot: a text, a number that was a condition, or a text by row.
    """

    name: str
    size: int
    t0: float
    times: Array | None
    responses: list[str] | None
    conditions: dict[str, Any] = field(default_factory=dict)
    initial: dict[str, Any] = field(default_factory=dict)
    rows: dict[str, Array] = field(default_factory=dict)
    precision: dict[str, Any] = field(default_factory=dict)
    """`sigma` and `weights`, whose columns are in `columns`."""
    columns: dict[str, Array] = field(default_factory=dict)
    positions: dict[str, Array] = field(default_factory=dict)
    """Of each row, under the name of the space coordinate."""
    events: tuple[Event, ...] = ()
    steady: bool | dict[str, float] = False
    labels: dict[str, str | float | Array] = field(default_factory=dict)

    @property
    def labels_by_row(self) -> dict[str, Array]:
        return {name: label for name, label in self.labels.items() if isinstance(label, np.ndarray)}

    def with_labels(self, names: Collection[str]) -> "Plan":
        """A copy with only these labels."""
        return replace(self, labels={name: label for name, label in self.labels.items() if name in names})

    def experiment(self, symbol_table: SymbolTable | None = None) -> Experiment:
        """The plan as an `Experiment`. With a `symbol_table`, the inputs that its model lacks are left out."""

        def known(entries: Mapping[str, Any]) -> dict[str, Any]:
            return {
                name: value for name, value in entries.items() if symbol_table is None or symbol_table.members(name)
            }

        rows = known(self.rows)
        conditions = known(self.conditions) | ({name: name for name in rows} if symbol_table else {})
        table = rows | self.columns | self.positions
        for name, label in self.labels.items():
            if isinstance(label, float):
                conditions.setdefault(name, label)
            elif name not in conditions:
                table.setdefault(name, np.full(self.size if self.times is None else len(self.times), label, object))
        if not table and self.times is None and self.size > 1:
            table = {"row": np.array([f"#{k}" for k in range(self.size)])}
        return Experiment(
            table or None,
            times=self.times,
            responses=self.responses,
            conditions=conditions,
            initial=known(self.initial),
            t0=None if self.times is None else self.t0,
            name=self.name,
            events=self.events,
            steady=self.steady if isinstance(self.steady, bool) else known(self.steady) or True,
            **self.precision,
        )


def is_dynamic(symbol_table: SymbolTable) -> bool:
    """Whether a model has a derivative or an integral."""
    return any(
        quantity.derivative or quantity.kind is QuantityKind.INTEGRAL for quantity in symbol_table.by_path.values()
    )


def as_plan(
    name: str,
    experiment: Experiment,
    symbol_tables: Sequence[SymbolTable],
    measured: Collection[str],
    labels: Collection[str] = (),
) -> Plan:
    """What any of the models reads in an experiment.

    `measured` are the responses by default, and `labels` the columns and conditions that name groups.
    """
    plan = None
    unread = None
    cautions = []
    for symbol_table in symbol_tables:
        headers = Headers(symbol_table)
        bound_experiment = BoundExperiment(
            name, _for_model(experiment, symbol_table, symbol_tables), headers, labels=labels
        )
        unread = [header for header in bound_experiment.unmatched if unread is None or header in unread]
        responses = [q.name for q in bound_experiment.responses or []]
        for quantity, values in list(bound_experiment.columns.items()):
            is_free = quantity.kind is QuantityKind.VARIABLE and not is_state(quantity) and not np.isnan(values).all()
            is_programme = is_state(quantity) and bound_experiment.has_shape(quantity)
            if (
                is_programme
                or quantity.kind in (QuantityKind.INPUT, QuantityKind.CONSTANT)
                or (is_free and quantity.name not in [*responses, *measured])
            ):
                bound_experiment.conditions[quantity] = bound_experiment.columns.pop(quantity)
        if plan is None:
            times = bound_experiment.require_times() if symbol_table.time_set is not None else None
            plan = Plan(
                name,
                len(bound_experiment.rows),
                bound_experiment.t0,
                times,
                responses or [q.name for q in bound_experiment.columns] or list(measured) or None,
                **bound_experiment.course_options,
            )
            _take_precision(plan, experiment, bound_experiment.rows)
            outside = [label for label in labels if not all(each.members(label) for each in symbol_tables)]
            _take_labels(plan, experiment, bound_experiment, outside, is_dynamic(symbol_table))
            if symbol_table.space is not None and not np.isnan(bound_experiment.positions).all():
                plan.positions = {symbol_table.space.name: bound_experiment.positions}
        _take_inputs(plan, bound_experiment, is_dynamic(symbol_table))
        cautions += [*headers.cautions, *check_input_records([bound_experiment] if is_dynamic(symbol_table) else [])]
    for caution in dict.fromkeys(cautions):
        warn(caution)
    for header in unread or []:
        warn(
            f"The column '{header}' matches nothing in the model, and is left out. "
            f"{suggestion(header, symbol_tables[0].names)}"
        )
    assert plan is not None
    return plan


def _for_model(experiment: Experiment, symbol_table: SymbolTable, symbol_tables: Sequence[SymbolTable]) -> Experiment:
    """The experiment without the conditions and initial values that only the other models have."""

    def applies(name: str) -> bool:
        return bool(symbol_table.members(name)) or not any(other.members(name) for other in symbol_tables)

    return experiment.replace(
        conditions={name: value for name, value in experiment.conditions.items() if applies(name)},
        initial={name: value for name, value in experiment.initial.items() if applies(name)},
    )


def _take_inputs(plan: Plan, bound_experiment: BoundExperiment, is_timed: bool) -> None:
    """Copy the inputs and the initial values into the plan. A state's measurement at the start may serve as one."""
    plan.initial |= bound_experiment.initial_by_name()
    for quantity, condition in bound_experiment.conditions.items():
        if is_timed:
            plan.conditions[quantity.name] = bound_experiment.as_condition(quantity)
        elif isinstance(condition, np.ndarray | InputSignal):
            plan.rows[quantity.name] = bound_experiment.by_row(quantity, np.arange(plan.size)).copy()
        else:
            plan.conditions[quantity.name] = condition
    for quantity, values in bound_experiment.columns.items() if is_timed and not plan.steady else ():
        first = values[(bound_experiment.require_times() == bound_experiment.t0) & ~np.isnan(values)]
        if is_state(quantity) and len(first) and not quantity.fixed and not quantity.nodes:
            plan.initial.setdefault(quantity.name, float(first.mean()))


def _take_precision(plan: Plan, experiment: Experiment, rows: Array) -> None:
    """Copy `sigma` and `weights` into the plan, with the columns that they name."""
    for kind in ("sigma", "weights"):
        given = plan.precision[kind] = getattr(experiment, kind)
        for entry in given.values() if isinstance(given, Mapping) else [given]:
            if isinstance(entry, str) and experiment.data is not None and entry in experiment.data:
                plan.columns[entry] = experiment.data[entry].to_numpy(float)[rows]


def _take_labels(
    plan: Plan, experiment: Experiment, bound_experiment: BoundExperiment, names: Collection[str], is_timed: bool
) -> None:
    """Copy the experiment's groups into the plan. A run over time is in one group, even if only one row says so."""
    for name in names:
        if (by_row := group_labels(experiment, name)) is None:
            continue
        distinct = list(dict.fromkeys(by_row[~pd.isna(by_row)]))
        if isinstance(number := experiment.conditions.get(name), float):
            plan.labels[name] = number
        elif len(distinct) == 1:
            plan.labels[name] = distinct[0]
        elif distinct and is_timed:
            raise DataError(
                f"'{name}' has to be the same throughout a run, and is {listing(distinct)} in {bound_experiment.label}."
            )
        elif distinct:
            plan.labels[name] = by_row[bound_experiment.rows]


def run_sheet(experiments: Sequence[Experiment], time: str | None, default_t0: float) -> pd.DataFrame:
    """A row for each sample, each change of an input and each event, with the responses' cells empty."""
    tables = []
    clock = time or "t"
    for experiment in experiments:
        table = (
            pd.DataFrame(index=[0]) if experiment.data is None else experiment.data.drop(columns="row", errors="ignore")
        )
        inputs = {name: v.series if isinstance(v, Delayed) else v for name, v in experiment.conditions.items()}
        profiles = {
            name: InputSignal(value.index.to_numpy(), value.to_numpy(), "ramp" in value.attrs)
            for name, value in inputs.items()
            if isinstance(value, pd.Series)
        }
        if experiment.times is not None:
            table = (
                table.reset_index(drop=True)
                .reindex(range(len(experiment.times)))
                .assign(**{clock: experiment.times, "action": "sample"})
            )
            changes = sorted({t for steps in profiles.values() for t in steps.times} - set(experiment.times))
            sudden = sorted({t for s in profiles.values() if s.is_ramp for t in s.times[1:][np.diff(s.times) == 0]})
            rows = [{clock: t, "action": "set"} for t in [*sudden, *changes]]
            rows += event_rows(experiment, clock, experiment.t0 if isinstance(experiment.t0, float) else default_t0)
            table = pd.concat([table, pd.DataFrame(rows)] if rows else [table]).sort_values(clock, kind="stable")
            table = table[[clock, *table.columns.drop(clock)]]
        for name, value in inputs.items():
            if name in profiles:
                steps, times = profiles[name], table[clock].to_numpy()
                is_before = steps.is_ramp & table[clock].duplicated(keep="last").to_numpy()  # a ramp may also step
                levels = np.where(is_before, steps.before(times), steps.after(times))
                table[f"{name} (ramp)" if steps.is_ramp else name] = levels
            else:
                table[name] = value
        starts: dict[str, Any] = {
            f"{name}(0)": value for name, value in experiment.initial.items() if isinstance(value, float)
        }
        starts |= {f"{clock}(0)": experiment.t0} if experiment.t0 not in (None, default_t0) else {}
        table.insert(0, "experiment", experiment.name)
        tables.append(table.assign(**starts))
    sheet = pd.concat(tables, ignore_index=True)
    if "action" in sheet and (sheet["action"] == "sample").all():
        sheet = sheet.drop(columns="action")
    return sheet.assign(**{name: np.nan for experiment in experiments for name in experiment.responses or ()})
