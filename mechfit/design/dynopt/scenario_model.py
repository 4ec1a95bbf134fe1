"""One model on the plans, at one or more values of its parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mechfit.data.experiment import Experiment
from mechfit.design.dynopt.constraints import PathConstraint, Ranges, gather_constraints
from mechfit.design.dynopt.plans import Plan
from mechfit.design.dynopt.scenarios import ScenarioTable
from mechfit.errors import DataError, MismatchError, SolveError
from mechfit.estimation.fisher_information import with_fitted_formulas, with_noise
from mechfit.estimation.latent.prediction import of_new_group
from mechfit.estimation.marginal_information import Loadings, Nuisance, marginal_rows, sample_weights
from mechfit.estimation.noise_correlation import NoiseCorrelation
from mechfit.estimation.statistical_model import StatisticalModel
from mechfit.models.frontend.symbol_table import SymbolTable
from mechfit.models.frontend.time_windows import Where
from mechfit.numerics.casadi_functions import Array
from mechfit.simulation.binding.bound_model import BoundModel
from mechfit.simulation.binding.observations import Observations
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
        scenarios: The parameter values in each scenario. By default there is one, at the estimates.

    Attributes:
        thetas: The parameters, as (scenarios, estimates). That of a random parameter is the value of a new group.
        is_conditional: Whether the fit's data count as known for the plans, as `Nuisance` takes it.
        goals: The names that an optimisation is after. A design has none.
        ranges: The call's constraints along the way, and those at the end.
        varied: The range of each input that is varied.
        time_places: For each plan whose times are varied, the place of each row's time among the decision variables.
        limits: All the path constraints, once the model is compiled.
    """

    def __init__(
        self, origin: Any, source: ParametrizedModel, labels: Sequence[str] = (), scenarios: ScenarioTable | None = None
    ) -> None:
        self.statistics = StatisticalModel(origin)
        self.origin: Any = self.statistics.fit
        self.source, self.labels = source, list(labels)
        self.source = replace(source, settings=self.symbol_table.adjusted(source.settings))
        self.estimates = pd.Series(source.estimates, dtype=float)
        table, self._normals, is_drawn = scenarios or ScenarioTable(pd.DataFrame(index=[0]))
        self._replacing = table.iloc[:, :0] if is_drawn else table
        headers = [record.label if record.label in table else record.name for record in source.table]
        self._given = table.reindex(columns=headers).to_numpy(float)
        self.thetas = np.where(np.isnan(self._given), self.estimates, self._given)
        if self._normals is not None:
            count = len(origin.estimates)
            self.thetas[:, :count] = of_new_group(origin, self.thetas[:, :count], self._normals)
        self.directions = np.eye(len(self.estimates))[:, self.estimates.index.get_indexer(self.labels)]
        """The changes of the estimates along which sensitivities are taken."""
        self.is_conditional = True
        self.goals: list[str] = []
        self.ranges: tuple[Ranges, Ranges] = ({}, {})
        self.varied: Ranges = {}
        self.time_places: dict[int, Array] = {}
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

    def is_logarithmic(self, response: str) -> bool:
        """Whether the output for a response is its logarithm, as it is in a design where the fit's errors are."""
        return self.origin is not None and not self.goals and self.origin._is_logarithmic(response)

    def thetas_of(self, simulation: SimulationProblem, nuisance: Nuisance, is_plan: bool) -> Array:
        """A simulation's θ in each scenario.

        A fitted group's value follows a draw, and yields to a given one. A plan's value only yields to a given one.
        """
        thetas = np.tile(simulation.theta, (len(self.thetas), 1))
        thetas[:, : self.thetas.shape[1]] = self.thetas
        for quantity, slots in zip(
            simulation.discretized.bound_model.free, simulation.discretized.slots.T, strict=False
        ):
            if is_plan and quantity.name in self._replacing:
                given = self._replacing[[quantity.name]].to_numpy(float)
                stated = np.unique(slots[slots >= self.thetas.shape[1]])
                thetas[:, stated] = np.where(np.isnan(given), thetas[:, stated], given)
        entries, means = nuisance.fitted.entry, nuisance.fitted.mean
        if len(entries) and self._normals is not None:
            thetas[:, entries] = nuisance.own_values(
                np.where(np.isnan(self._given), self.estimates, self._given), self._normals
            )
        elif len(entries):
            thetas[:, entries] = np.where(np.isnan(self._given[:, means]), thetas[:, entries], self._given[:, means])
        return thetas

    def set_varied(self, ranges: Ranges) -> None:
        """Make each varied name, here given with its range, an input of the plans, even if it was a parameter."""
        self.varied = names = {name: sides for name, sides in ranges.items() if self.symbol_table.members(name)}
        settings, source = self.source.settings, self.source
        shared = {label: value for label, value in settings.values.items() if split_label(label)[1] is None}
        overridden = {quantity.name for quantity in self.symbol_table.expand(shared, "values")}
        if twice := [name for name in names if name in overridden]:
            raise DataError(f"'{twice[0]}' is varied, and also set in `values`. Leave it out of one of them.")
        if grouping := [name for name in names if name in source.labels]:
            raise DataError(f"'{grouping[0]}' names the groups of a parameter, so it cannot be varied.")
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

    def _experiments(self, plans: Sequence[Plan]) -> list[Experiment]:
        """The plans as this model reads them. Those of a design have the fit's formulas for the noise."""
        runs = [plan.with_labels(self.source.labels).experiment(self.symbol_table) for plan in self.completed(plans)]
        return runs if self.goals else [with_fitted_formulas(self.origin, run) for run in runs]

    def pose(self, plans: Sequence[Plan], tolerance: float) -> SimulationProblem:
        """Bind the plans. The first call compiles the equations and gathers the limits, and later ones reuse them."""
        experiments, model = self._experiments(plans), replace(self.planned, with_noise=not self.goals)
        goals = [*self.goals, *self.ranges[0], *self.ranges[1]]
        settings = replace(self.planned.settings, tolerance=tolerance, is_grid_settled=True)
        simulation = bind_experiments(
            model, experiments, settings, keeps_estimates=True, goals=goals, like=self._bound_model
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
        experiments = self._experiments(plans)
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
        return ScenarioSimulation(self, self.pose(plans, tolerance), self.is_conditional, is_plan=True)

    def run_on(self, experiments: Any, is_conditional: bool = False, at_means: bool = False) -> "ScenarioSimulation":
        """Simulate other experiments than the plans, such as those already done.

        With `at_means`, a fitted group does not take its own value of a random parameter.
        """
        model, runs = with_noise(self.source, self.origin, experiments)
        if at_means:
            model = replace(model, effects={name: each._replace(values={}) for name, each in model.effects.items()})
        simulation = bind_experiments(model, runs, model.settings, keeps_estimates=True, goals=())
        return ScenarioSimulation(self, simulation, is_conditional)


@dataclass(eq=False)
class ScenarioSimulation:
    """The plans, solved in every scenario. Its collocation system has all the plans for one scenario after another.

    Attributes:
        single, stacked: The discretised model for a single scenario, and that for all of them together.
        samples, measurements: The samples that would be measured, and their indices among those of `single`, which
            also has the values of any formulas for the noise.
        nuisance: The random effects and the errors of the inputs.
        places: The index among the solution's outputs of each sample, as (scenarios, samples).
        solution: The solution of `stacked`.
    """

    scenario_model: ScenarioModel
    simulation: SimulationProblem
    is_conditional: bool
    is_plan: bool = False

    def __post_init__(self) -> None:
        scenario_model, single = self.scenario_model, self.simulation.discretized
        every = single.bound_model.samples
        self.samples: Observations = every.measurements()
        self.measurements = np.flatnonzero(every.is_measurement)
        self.nuisance = scenario_model.statistics.nuisance(self.simulation, self.is_conditional)
        self._thetas = thetas = scenario_model.thetas_of(self.simulation, self.nuisance, self.is_plan)
        if logarithms := [
            quantity for quantity in self.samples.responses if scenario_model.is_logarithmic(quantity.name)
        ]:
            single = DiscretizedModel(single.bound_model, single.slots, logarithms)
        self.is_logarithmic = np.array([quantity in logarithms for quantity in self.samples.responses])[
            self.samples.response
        ]
        """Whether the output of each measurement is its logarithm."""
        self.single = single
        self.stacked, self.places = single.repeated(*thetas.shape)
        has_slopes = scenario_model.labels or (self.nuisance.count and not scenario_model.goals)
        self.solution: MeshSolution = refine(
            self.stacked, integrate(self.stacked, thetas.ravel()), MOST_HALVINGS if has_slopes else None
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
        """How the parameters of each segment move along each direction, as (segments, parameters, directions).

        In a design, the nuisance directions follow those of the scenario model.
        """
        model = self.scenario_model
        return np.concatenate([self.nuisance.seeds(theta, model.directions, not model.goals) for theta in self._thetas])

    @property
    def all_features(self) -> Array:
        """Each output and then its derivative along each of the `seeds`, as (scenarios, outputs, 1 + directions)."""
        trajectory, seeds = self.solution.trajectory, self.seeds
        slopes = np.zeros((len(trajectory.outputs), 0))
        if seeds.shape[2]:
            slopes = np.einsum("os,osd->od", trajectory.slot_jacobian, seeds[trajectory.collocation.output_segments])
        features = np.column_stack([trajectory.outputs, slopes])[self.places]
        if (wrong := ~np.isfinite(features[:, self.measurements]).all(axis=(0, 2)) & (self.weights > 0)).any():
            samples, k = self.samples, int(wrong.argmax())
            raise SolveError(
                f"'{samples.responses[samples.response[k]]}' has no value in "
                f"{self.single.timeline.label(samples.segment[k])}."
            )
        return np.nan_to_num(features, posinf=0.0, neginf=0.0)

    @property
    def features(self) -> Array:
        """Those of the measurements, without the nuisance directions, as (scenarios, samples, 1 + directions)."""
        return self.all_features[:, self.measurements, : 1 + self.scenario_model.directions.shape[1]]

    @cached_property
    def formulas(self) -> Array:
        """For each measurement, the index of the output that gives its noise, or −1."""
        return self.single.bound_model.samples.formula_samples()[self.measurements]

    @cached_property
    def loadings(self) -> Loadings:
        """How the nuisance variables act on the measurements."""
        return self.nuisance.loadings(self.samples.segment)

    @cached_property
    def owners(self) -> Array:
        """For each of the rows that `marginal` gives, a measurement that it belongs to."""
        of_variables = np.zeros(self.nuisance.count, int)
        of_variables[self.loadings.variable] = self.loadings.sample
        return np.append(np.arange(len(self.samples)), of_variables)

    @cached_property
    def weights(self) -> Array:
        """1/σ at each measurement, in the first scenario."""
        return np.ones(len(self.samples)) if self.scenario_model.goals else self._weights_at(0)

    @cached_property
    def correlation(self) -> NoiseCorrelation:
        """How the errors of the measurements depend on each other."""
        is_taken = np.isin(np.arange(len(self.single.bound_model.samples)), self.measurements[self.weights > 0])
        return self.scenario_model.statistics.correlation(self.single.bound_model, is_taken)

    @cached_property
    def whitening(self) -> sparse.csr_array:
        """The matrix that makes those errors independent, once each is divided by its σ."""
        return self.correlation.whitening()[self.measurements][:, self.measurements]

    def weights_in(self, scenario: int) -> Array:
        """1/σ at each measurement. Only a formula for the noise differs between the scenarios."""
        if not scenario or (self.formulas < 0).all():
            return self.weights
        return np.where(self.formulas < 0, self.weights, self._weights_at(scenario))

    def _weights_at(self, scenario: int) -> Array:
        bound_model = self.single.bound_model
        predicted = self.solution.trajectory.outputs[self.places[scenario]]
        predicted[self.measurements[self.is_logarithmic]] = 1.0
        if not np.isfinite(predicted[self.formulas[self.formulas >= 0]]).all():
            raise SolveError("A formula for the noise has no value at some samples of the plans.")
        levels = self.scenario_model.statistics.noise_levels(bound_model, predicted)
        if np.isnan(levels).any():
            name = bound_model.samples.responses[bound_model.samples.response[np.isnan(levels).argmax()]]
            raise MismatchError(
                f"The fit does not tell the noise of '{name}', which it did not measure. Give the plan a sigma."
            )
        return sample_weights(bound_model, levels)[self.measurements]

    def marginal(self, rows: Array, counts: Array | None = None) -> Array:
        """Rows by measurement, whitened, and without what the nuisance variables could explain.

        Args:
            rows: Of shape (scenarios, samples, columns). The result has a further row for each of those variables.
            counts: How many times each sample is taken. Those that share a variable must have the same count.
        """
        count, found = len(self.nuisance.slots), []
        slopes = self.all_features[:, self.measurements, -count:] if count else rows[:, :, :0]
        for scenario, own in enumerate(rows):
            weights = self.weights_in(scenario)[:, None]
            nuisance = self.nuisance.matrix(self.loadings, slopes[scenario] * weights)
            found.append(marginal_rows(own * weights, nuisance, self.whitening))
        return np.array(found) * (1.0 if counts is None else np.sqrt(counts)[self.owners, None])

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
