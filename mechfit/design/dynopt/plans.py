"""Planned experiments in one plain form that an optimiser can vary, and as a run sheet for the laboratory."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mechfit.data.events import Event
from mechfit.data.experiment import Experiment
from mechfit.errors import suggestion, warn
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

    def experiment(self, symbol_table: SymbolTable | None = None) -> Experiment:
        """The plan as an `Experiment`. With a `symbol_table`, the inputs that its model lacks are left out."""

        def known(entries: Mapping[str, Any]) -> dict[str, Any]:
            return {
                name: value for name, value in entries.items() if symbol_table is None or symbol_table.members(name)
            }

        rows = known(self.rows)
        table = rows | self.columns | self.positions
        if not table and self.times is None and self.size > 1:
            table = {"row": np.array([f"#{k}" for k in range(self.size)])}
        return Experiment(
            table or None,
            times=self.times,
            responses=self.responses,
            conditions=known(self.conditions) | ({name: name for name in rows} if symbol_table else {}),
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


def as_plan(name: str, experiment: Experiment, symbol_tables: Sequence[SymbolTable], measured: Collection[str]) -> Plan:
    """What any of the models reads in an experiment. `measured` are the responses by default."""
    plan = None
    unread = None
    cautions = []
    for symbol_table in symbol_tables:
        headers = Headers(symbol_table)
        bound_experiment = BoundExperiment(name, _for_model(experiment, symbol_table, symbol_tables), headers)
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
            if isinstance(entry, str) and experiment.data is not None:
                plan.columns[entry] = experiment.data[entry].to_numpy(float)[rows]


def run_sheet(experiments: Sequence[Experiment], time: str | None, default_t0: float) -> pd.DataFrame:
    """A row for each sample and each change of an input, with the responses' cells empty."""
    tables = []
    clock = time or "t"
    for experiment in experiments:
        table = (
            pd.DataFrame(index=[0]) if experiment.data is None else experiment.data.drop(columns="row", errors="ignore")
        )
        profiles = {name: value for name, value in experiment.conditions.items() if isinstance(value, pd.Series)}
        if experiment.times is not None:
            table = (
                table.reset_index(drop=True)
                .reindex(range(len(experiment.times)))
                .assign(**{clock: experiment.times, "action": "sample"})
            )
            changes = sorted({t for steps in profiles.values() for t in steps.index} - set(experiment.times))
            table = pd.concat(
                [table, pd.DataFrame({clock: changes, "action": "set"})] if changes else [table]
            ).sort_values(clock, kind="stable")
            table = table[[clock, *table.columns.drop(clock)]]
        for name, value in experiment.conditions.items():
            if name in profiles:
                steps = InputSignal(
                    profiles[name].index.to_numpy(), profiles[name].to_numpy(), "ramp" in profiles[name].attrs
                )
                table[f"{name} (ramp)" if steps.is_ramp else name] = steps.after(table[clock].to_numpy())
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
