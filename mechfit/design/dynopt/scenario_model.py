"""One model on the plans, at one or more values of its parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mechfit.design.dynopt.constraints import PathConstraint, Ranges, gather_constraints
from mechfit.design.dynopt.plans import Plan
from mechfit.errors import DataError, MismatchError, SolveError
from mechfit.estimation.fisher_information import noise_levels
from mechfit.estimation.fit import Fit
from mechfit.models.frontend.symbol_table import SymbolTable
from mechfit.models.frontend.time_windows import Where
from mechfit.numerics.casadi_functions import Array
from mechfit.simulation.binding.bound_model import BoundModel
from mechfit.simulation.discretized import DiscretizedModel, MeshSolution
from mechfit.simulation.parameter_table import split_label
from mechfit.simulation.parametrized_model import ParametrizedModel, SimulationProblem, bind_experiments
from mechfit.simulation.time_refinement import MOST_HALVINGS, moved_to, refine
from mechfit.simulation.time_stepping import integrate

_FINE_TOLERANCE = 1e-4
"""A tolerance below this asks for a fine result, whose sensitivities have to be accurate too."""
_SENSITIVITY_MARGIN = 30
"""The tolerance is then divided by this, because sensitivities are less accurate than the responses."""
_TIGHTEST = 1e-11
"""The tightest tolerance that is asked for in that way, to stay clear of rounding."""
_MOST_HALVINGS = 7
"""The most times that a mesh is halved for a small limit. Each doubles the size of the NLP."""


class ScenarioModel:
    """A parametrised model that simulates plans in one or more scenarios. It is compiled when they are first run.

    Args:
        origin: What the caller passed as the source, which tells the noise if it is a fit.
        labels: The parameters whose sensitivities are needed.
        scenarios: A row of parameter values for each scenario. A missing one keeps its estimate.

    Attributes:
        thetas: The parameters, as (scenarios, estimates).
        goals: The names that an optimisation is after. A design has none.
        ranges: The call's constraints along the way, and those at the end.
        varied: The range of each input that is varied.
        limits: All the path constraints, once the model is compiled.
    """

    def __init__(
        self, origin: Any, source: ParametrizedModel, labels: Sequence[str] = (), scenarios: pd.DataFrame | None = None
    ) -> None:
        self.origin: Any = origin if isinstance(origin, Fit) else None
        self.source, self.labels = source, list(labels)
        self.source = replace(source, settings=self.symbol_table.adjusted(source.settings))
        self.estimates = pd.Series(source.estimates, dtype=float)
        table = pd.DataFrame(index=[0]) if scenarios is None else scenarios
        self.thetas = (
            table.reindex(columns=self.estimates.index).astype(float).fillna(self.estimates).to_numpy(copy=True)
        )
        self.directions = np.eye(len(self.estimates))[:, self.estimates.index.get_indexer(self.labels)]
        """The changes of the estimates along which sensitivities are taken."""
        self.is_logarithmic = isinstance(origin, Fit) and origin.errors == "log"
        self.goals: list[str] = []
        self.ranges: tuple[Ranges, Ranges] = ({}, {})
        self.varied: Ranges = {}
        self.limits: list[PathConstraint] = []
        self._bound_model: BoundModel | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {
            **{name: value for name, value in vars(self).items() if name != "symbol_table"},
            "_bound_model": None,
            "limits": [],
        }

    @cached_property
    def symbol_table(self) -> SymbolTable:
        return SymbolTable(self.source.model, self.source.settings)

    @property
    def cautions(self) -> list[str]:
        """What was doubtful about the model and the plans when they were compiled."""
        return [] if self._bound_model is None else self._bound_model.cautions

    def set_varied(self, ranges: Ranges) -> None:
        """Make each varied name, here given with its range, an input of the plans, even if it was a parameter."""
        self.varied = names = {name: sides for name, sides in ranges.items() if self.symbol_table.members(name)}
        settings, source = self.source.settings, self.source
        shared = {label: value for label, value in settings.values.items() if split_label(label)[1] is None}
        overridden = {quantity.name for quantity in self.symbol_table.expand(shared, "values")}
        if twice := [name for name in names if name in overridden]:
            raise DataError(f"'{twice[0]}' is varied, and also set in `values`. Leave it out of one of them.")
        self.planned = replace(source, done={}, decisions=tuple(names))
        self._varied_estimates = {name: source.estimates[name] for name in names if name in source.estimates}

    def completed(self, plans: Sequence[Plan]) -> list[Plan]:
        """The plans, with its estimate for each varied parameter that a plan gives no value."""
        initial = {
            name: value
            for name, value in self._varied_estimates.items()
            if self.symbol_table.members(name)[0].derivative
        }
        conditions = {name: value for name, value in self._varied_estimates.items() if name not in initial}
        return [
            replace(
                plan,
                initial=initial | plan.initial,
                conditions={n: v for n, v in conditions.items() if n not in plan.rows} | plan.conditions,
            )
            for plan in plans
        ]

    def pose(self, plans: Sequence[Plan], tolerance: float) -> SimulationProblem:
        """Bind the plans. The first call compiles the equations and gathers the limits, and later ones reuse them."""
        experiments = [plan.experiment(self.symbol_table) for plan in self.completed(plans)]
        goals = [*self.goals, *self.ranges[0], *self.ranges[1]]
        settings = replace(self.planned.settings, tolerance=tolerance, is_grid_settled=True)
        simulation = bind_experiments(
            self.planned, experiments, settings, keeps_estimates=True, goals=goals, like=self._bound_model
        )
        if self._bound_model is None:
            self._bound_model = bound_model = simulation.discretized.bound_model
            is_stepped = any(isinstance(value, pd.Series) for plan in plans for value in plan.conditions.values())
            self.limits = gather_constraints(bound_model.equations, *self.ranges, self.varied, is_stepped)
        return simulation

    def regrid(self, plans: Sequence[Plan]) -> bool:
        """Refine any grid in space for these plans, and say whether it changed."""
        if self.symbol_table.space is None:
            return False
        experiments = [plan.experiment(self.symbol_table) for plan in self.completed(plans)]
        goals = [*self.goals, *self.ranges[0], *self.ranges[1]]
        before = self.planned.settings
        simulation = bind_experiments(self.planned, experiments, before, keeps_estimates=True, goals=goals)
        grid = simulation.discretized.bound_model.settings.grid
        if grid != before.grid:
            self.planned = replace(self.planned, settings=replace(before, grid=grid))
            self._bound_model = None
        return grid != before.grid

    def run(self, plans: Sequence[Plan], tolerance: float) -> "ScenarioSimulation":
        """Simulate the plans in every scenario."""
        if self.labels and tolerance < _FINE_TOLERANCE and not self.symbol_table.space:
            tolerance = max(tolerance / _SENSITIVITY_MARGIN, _TIGHTEST)
        return ScenarioSimulation(self, self.pose(plans, tolerance))

    def run_on(self, experiments: Any) -> "ScenarioSimulation":
        """Simulate other experiments than the plans, such as those already done."""
        return ScenarioSimulation(
            self, bind_experiments(self.source, experiments, self.source.settings, keeps_estimates=True, goals=())
        )


@dataclass(eq=False)
class ScenarioSimulation:
    """The plans, solved in every scenario. Its collocation system has all the plans for one scenario after another.

    Attributes:
        single, stacked: The discretised model for a single scenario, and that for all of them together.
        places: The index among the solution's outputs of each sample, as (scenarios, samples).
        solution: The solution of `stacked`.
    """

    scenario_model: ScenarioModel
    simulation: SimulationProblem

    def __post_init__(self) -> None:
        scenario_model, single = self.scenario_model, self.simulation.discretized
        thetas = np.tile(self.simulation.theta, (len(scenario_model.thetas), 1))
        thetas[:, : scenario_model.thetas.shape[1]] = scenario_model.thetas
        if scenario_model.is_logarithmic and not scenario_model.goals:
            single = DiscretizedModel(single.bound_model, single.slots, single.bound_model.samples.responses)
        self.single = single
        self.stacked, self.places = single.repeated(*thetas.shape)
        self.solution: MeshSolution = refine(
            self.stacked, integrate(self.stacked, thetas.ravel()), MOST_HALVINGS if scenario_model.labels else None
        )
        sizes = {
            limit: limit.size(self.solution.trajectory)
            for limit in scenario_model.limits
            if limit.window.where is Where.END
        }
        self.small = [limit for limit, (_, is_small) in sizes.items() if is_small]
        """The limits at the end that lie decades below the values on the way. They need a mesh of their own."""
        if self.small and not self.stacked.fixed:
            self._resolve_small_limits()

    def _resolve_small_limits(self) -> None:
        """Halve the mesh until the values of the small limits settle, relative to their own sizes."""
        for _ in range(_MOST_HALVINGS):
            finer = self.split(2)
            changes = (
                np.abs(limit.at(finer.trajectory) - limit.at(self.solution.trajectory)).max()
                / limit.size(finer.trajectory)[0]
                for limit in self.small
            )
            if max(changes) <= self.single.tolerance / 10:
                break
            self.solution = finer

    def split(self, pieces: Array | int) -> MeshSolution:
        """The solution with each element cut into so many pieces, or as it is if that does not converge."""
        solution, converged = moved_to(self.stacked, self.solution, self.solution.mesh.split(pieces))
        return solution if converged.all() else self.solution

    @property
    def seeds(self) -> Array:
        """How the parameters of each segment move along each direction, as (segments, parameters, directions)."""
        directions, size = self.scenario_model.directions, len(self.simulation.theta)
        return np.pad(directions, [(0, size - len(directions)), (0, 0)])[self.stacked.slots % max(size, 1)]

    @property
    def features(self) -> Array:
        """Each response and then its derivative along each direction, as (scenarios, samples, 1 + directions)."""
        trajectory = self.solution.trajectory
        slopes = np.zeros((len(trajectory.outputs), 0))
        if self.scenario_model.labels:
            slopes = np.einsum(
                "os,osd->od", trajectory.slot_jacobian, self.seeds[trajectory.collocation.output_segments]
            )
        features = np.column_stack([trajectory.outputs, slopes])[self.places]
        if (wrong := ~np.isfinite(features).all(axis=(0, 2)) & (self.weights > 0)).any():
            samples, k = self.single.bound_model.samples, int(wrong.argmax())
            raise SolveError(
                f"'{samples.responses[samples.response[k]]}' has no value in "
                f"{self.single.timeline.label(samples.segment[k])}."
            )
        return np.nan_to_num(features, posinf=0.0, neginf=0.0)

    @cached_property
    def weights(self) -> Array:
        """1/σ at each sample."""
        scenario_model, bound_model = self.scenario_model, self.single.bound_model
        predicted = self.solution.trajectory.outputs[self.places[0]]
        if scenario_model.goals:
            return np.ones(len(predicted))
        levels = noise_levels(
            bound_model, scenario_model.origin, np.ones(len(predicted)) if scenario_model.is_logarithmic else predicted
        )
        if np.isnan(levels).any():
            name = bound_model.samples.responses[bound_model.samples.response[np.isnan(levels).argmax()]]
            raise MismatchError(
                f"The fit does not tell the noise of '{name}', which it did not measure. Give the plan a sigma."
            )
        return 1 / levels

    def excesses(self) -> list[tuple[PathConstraint, float, float]]:
        """Each limit, by how much it is broken between the mesh's points too, and the size of what it limits."""
        if not self.scenario_model.limits:
            return []
        trajectory = (self.solution if self.stacked.fixed else self.split(3)).trajectory
        excesses = (limit.excess(limit.at(trajectory)) for limit in self.scenario_model.limits)
        return [
            (limit, float(np.nan_to_num(by_point, nan=np.inf).max(initial=-np.inf)), limit.size(trajectory)[0])
            for limit, by_point in zip(self.scenario_model.limits, excesses, strict=True)
        ]
