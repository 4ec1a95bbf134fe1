"""What the results of a design and of an optimisation share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from mechfit.design.dynopt.optimizer import DynamicOptimizer, LocalOptimum
from mechfit.design.dynopt.plans import Plan
from mechfit.design.dynopt.scenario_model import ScenarioModel
from mechfit.errors import DataError, MechfitError, listing
from mechfit.estimation.uncertainty.objective_surface import ObjectiveSurface
from mechfit.numerics.casadi_functions import Array
from mechfit.results import Block, Result, Table
from mechfit.simulation.collocation_evaluator import CollocationEvaluator
from mechfit.simulation.events.drawing_times import last_drawn, with_both_sides
from mechfit.simulation.events.log import acting_inputs, event_log
from mechfit.simulation.parametrized_model import SimulationProblem, bind_experiments
from mechfit.simulation.simulate import solve_to_tolerance, tabulate
from mechfit.simulation.solution_checks import check_optimum

_CURVE_POINTS = 101
"""The evenly spaced times in a result's trajectory, for a curve that looks smooth."""
_NOTABLE_MISMATCH = 1e-6
"""A relative mismatch below this is never reported, however tight the tolerance."""
_SAME_TIME = 1e-12
"""Times that differ by less than this share of the run differ only by rounding, and get one row."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class OptimizationResultBase(Result):
    """Values chosen by an NLP.

    Attributes:
        variables: Each variable's `value`, its `start`, and its `low` and `high` bounds.
        optima: What the starts led to, best first.
        idle: The variables that have no effect. They keep their values.
        active: The constraints that hold with equality.
        trajectory: The responses and the varied inputs over time, from a fresh simulation.
        check: How far that simulation is from the NLP, relative to the objective.
    """

    variables: pd.DataFrame
    optima: pd.DataFrame
    idle: list[str]
    active: list[str]
    trajectory: pd.DataFrame
    check: float
    _surface: ObjectiveSurface | None = field(default=None, metadata={"saved": False})
    """It holds the compiled optimiser, so it is neither saved nor pickled."""

    def terrain(self) -> ObjectiveSurface:
        """The objective as a function of the variables, which `landscape` evaluates.

        Returns:
            The objective surface, centred on the optimum.

        Raises:
            DataError: If the result was loaded or unpickled, and so has no model.
        """
        if self._surface is None:
            raise DataError("A loaded design or optimisation has no landscape. Run it again.")
        return self._surface

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_surface"}

    def _variables(self) -> list[Block]:
        """The summary's table of the variables, and its list of the active constraints."""
        table = self.variables
        notes = np.select(
            [table.index.isin(self.idle), table["value"] == table["low"], table["value"] == table["high"]],
            ["no effect", "at low", "at high"],
            "",
        )
        blocks: list[Block] = [Table("", table.assign(note=notes).rename_axis("variable"))]
        if self.active:
            blocks.append(f"Active constraints: {'; '.join(self.active)}.")
        return blocks

    def _searched(self) -> list[Block]:
        """The summary's account of the search, with a table if it found several optima."""
        note = (
            f"{self.optima['starts'].sum()} starts converged, to {len(self.optima)} distinct "
            f"optim{'um' if len(self.optima) == 1 else 'a'}. A fresh simulation confirms the objective to "
            f"{self.check:.0e}."
        )
        if len(self.optima) > 1:
            return [note, Table("Optima", self.optima.iloc[:8, :8], 5)]
        return [note]


class SurfaceEvaluator:
    """The objective, as the user reads it, at rows of the variables. It is NaN where the model cannot be solved."""

    def __init__(self, optimizer: DynamicOptimizer, read: Callable[[DynamicOptimizer, Array], float]) -> None:
        self.optimizer, self.read = optimizer, read

    def __call__(self, rows: Array) -> Array:
        values = np.full(len(rows), np.nan)
        for k, theta in enumerate(rows):
            try:
                values[k] = self.read(self.optimizer, theta)
            except MechfitError:
                continue
        return values


def shared_fields(
    optimizer: DynamicOptimizer,
    found: Sequence[LocalOptimum],
    evaluator: SurfaceEvaluator,
    name: str,
    scenario_model: ScenarioModel,
    shown: list[str] | None,
) -> dict[str, Any]:
    """The fields of `OptimizationResultBase`, and the warnings, as keywords for a result.

    Args:
        found: The optima, best first.
        name: The objective's heading in the table of optima.
        scenario_model, shown: The model of the trajectory, and its responses, or None for the model's default ones.
    """
    variables, best = optimizer.variables, found[0]
    table = pd.DataFrame(
        {"value": best.theta, "start": variables.start, "low": variables.lower, "high": variables.upper},
        variables.labels,
    )
    optima = pd.DataFrame([optimum.theta for optimum in found], columns=variables.labels).rename_axis("optimum")
    optima.insert(0, "starts", [optimum.starts for optimum in found], allow_duplicates=True)
    optima.insert(0, name, evaluator(np.array([optimum.theta for optimum in found])), allow_duplicates=True)
    idle = table.index[optimizer.idle].tolist()
    cautions = _cautions(optimizer, best, idle)
    stepped = [decision.name for decision in variables.decisions if decision.steps]
    trajectory = _dense_trajectory(scenario_model, variables.realise(best.theta), shown, stepped)
    return {
        "variables": table,
        "optima": optima,
        "idle": idle,
        "active": best.active,
        "trajectory": trajectory,
        "check": best.mismatch,
        "warnings": tuple(dict.fromkeys(cautions)),
    }


def _cautions(optimizer: DynamicOptimizer, best: LocalOptimum, idle: list[str]) -> list[str]:
    """The reasons to doubt an optimum, some of which come from simulating it once more."""
    cautions = []
    if idle:
        cautions.append(f"{listing(idle)} has no effect on the objective or the constraints, and keeps its value.")
    cautions += [
        f"Between the points of the mesh, {limit} is broken by {excess:.1e} of its size."
        for limit, excess in best.broken.items()
    ]
    for run in optimizer.simulate(best.theta):
        cautions += run.scenario_model.cautions + check_optimum(
            run.stacked, run.solution, list(run.scenario_model.varied)
        )
        cautions += [
            f"The plan has no time at which {limit.name} applies."
            for limit in run.scenario_model.limits
            if not len(limit.points(run.solution.trajectory.collocation))
        ]
        cautions += [
            f"The initial values break {limit.name}, so it holds only from a moment after the start."
            for limit in run.scenario_model.limits
            if limit.is_broken_from_start(run.solution.trajectory)
        ]
    if best.mismatch > max(100 * optimizer.settings.tolerance, _NOTABLE_MISMATCH):
        cautions.append(
            f"A fresh simulation differs from the NLP by {best.mismatch:.1e} of the objective, so the optimum is only "
            "that exact."
        )
    return cautions


def _with_dense_times(plan: Plan, jumps: Array, horizon: float) -> Plan:
    """A plan sampled on a grid fine enough to draw, which holds its own times, its switches and both sides of `jumps`.

    `horizon` is the length of the grid if the plan's only sample is at infinity.
    """
    if plan.times is None or plan.rows or plan.labels_by_row or not plan.times.max() > plan.t0:
        return plan
    switches = [t for steps in plan.conditions.values() if isinstance(steps, pd.Series) for t in steps.index]
    last = last_drawn(plan.t0, plan.times, np.append(jumps, switches), horizon)
    times = np.unique([*np.linspace(plan.t0, last, _CURVE_POINTS), *plan.times, *switches])
    times = with_both_sides(times[(times >= plan.t0) & (times <= last)], jumps, plan.t0)
    times = times[np.append(np.diff(times) > _SAME_TIME * np.ptp(times), True)]
    times = np.append(times, np.unique(plan.times[plan.times > last]))
    if not plan.positions:
        return replace(plan, times=times)
    # Each sensor gets a curve. At the start itself, a field may have a jump.
    ((space, positions),) = plan.positions.items()
    sensors = np.unique(positions)
    times = times[times >= min(plan.times.min(), times[1])]
    return replace(plan, times=times.repeat(len(sensors)), positions={space: np.tile(sensors, len(times))})


def _dense_trajectory(
    scenario_model: ScenarioModel, plans: Sequence[Plan], responses: list[str] | None, stepped: list[str]
) -> pd.DataFrame:
    """A table of the responses and the `stepped` inputs in each plan, fine enough to draw.

    If a first simulation meets events, a second has rows on both sides of each.
    """
    symbol_table, planned = scenario_model.symbol_table, scenario_model.planned
    plans = [replace(plan, responses=responses, precision={}, columns={}) for plan in scenario_model.completed(plans)]

    def solved(events: list[dict[str, Any]]) -> tuple[SimulationProblem, CollocationEvaluator]:
        dense = []
        for plan in plans:
            if symbol_table.time_set is not None:
                jumps = np.array([event["time"] for event in events if event["experiment"] == plan.name])
                plan = _with_dense_times(plan, jumps, float(np.ptp(symbol_table.times)))
            dense.append(plan.with_labels(planned.labels).experiment(symbol_table))
        simulation = bind_experiments(planned, dense, planned.settings, goals=())
        return simulation, solve_to_tolerance(simulation, quietly=True)

    simulation, evaluator = solved([])
    if events := event_log(simulation.discretized, evaluator.solution):
        simulation, evaluator = solved(events)
    table = tabulate(simulation, evaluator, {"": evaluator.centre.outputs})
    samples = simulation.discretized.bound_model.samples
    rows = np.flatnonzero(samples.response == 0)
    rows = rows[np.lexsort((samples.row[rows], samples.experiment[rows]))]
    for name, values in acting_inputs(simulation.discretized.equations, evaluator.centre, rows).items():
        if name in stepped and name not in table:
            table[name] = values
    table.attrs["inputs"] = [name for name in dict.fromkeys(stepped) if name in table]
    return table
