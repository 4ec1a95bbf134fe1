"""The verb `optimize`: optimal control of one run, or the best steady state."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd
import pyomo.environ as pyo

from mechfit._util.argument_rules import Seed, at_least, checked_later, confidence, random_seed, worker_pool
from mechfit._util.checked_calls import Rule, checked, no_effect
from mechfit._util.computing import computing
from mechfit._util.parallel import Workers
from mechfit.data.experiment import Experiment, Experiments, as_experiments
from mechfit.data.headers import initial_of
from mechfit.design.control.objectives import Goal, goal_of
from mechfit.design.dynopt.constraints import as_ranges
from mechfit.design.dynopt.decision_variables import DecisionVariables
from mechfit.design.dynopt.optimizer import DynamicOptimizer, LocalOptimum
from mechfit.design.dynopt.plans import as_plan, is_dynamic
from mechfit.design.dynopt.results import OptimizationResultBase, SurfaceEvaluator, shared_fields
from mechfit.design.dynopt.scenario_model import ScenarioModel, ScenarioSimulation
from mechfit.design.dynopt.scenarios import ScenarioTable, scenarios_of
from mechfit.errors import DataError, MechfitError
from mechfit.estimation.drift.omissions import note_drift_left_out
from mechfit.estimation.fisher_information import with_parameters
from mechfit.estimation.fit import Fit
from mechfit.estimation.latent.prediction import spread_factor
from mechfit.estimation.small_samples import half_widths
from mechfit.estimation.uncertainty.objective_surface import ObjectiveSurface
from mechfit.estimation.uncertainty.propagation import Carried
from mechfit.models.clone import concrete, private_copy
from mechfit.models.dae.compiled import is_state
from mechfit.models.frontend.symbol_table import QuantityKind, SymbolTable
from mechfit.models.options import OPTIMIZATION_OPTIONS, MeshOption, Values
from mechfit.numerics.casadi_functions import Array
from mechfit.results import Block, Table, cell, plus_minus, quantile
from mechfit.simulation.parametrized_model import Source, as_source

_ROUGH_TOLERANCE = 1e-3
"""The tolerance of a simulation that only has to tell two plans apart."""
_TIGHTEST = 1e-11
"""The tightest tolerance to which a goal is evaluated, to stay clear of rounding."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Optimization(OptimizationResultBase):
    """The best way to run a plan.

    Attributes:
        goal: The name of what was optimised, or "desirability".
        is_maximised: Whether it was maximised.
        value: The goal at the optimum, from a fresh simulation.
        start_value: The goal for the plan as given.
        std_error: From a fit, the uncertainty of `value` if the plan is run as found. Otherwise NaN. It includes the
            spread of each random parameter, unless the plan names a group that was fitted.
        experiment: The plan, with the optimal values in it.
        goals: The final value of each goal, and its desirability if it has one.
    """

    title = "Optimum"
    goal: str
    is_maximised: bool
    value: float
    start_value: float
    std_error: float
    experiment: Experiment
    goals: pd.DataFrame
    _dof: int | None
    """That of the standard error, or None where sigma is known."""
    _sizes: pd.DataFrame | None = None
    """What takes the place of that for a fit by plain maximum likelihood, as its `LikelihoodReport` has it."""

    @checked(level=confidence)
    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """The confidence interval of the optimal value, from the uncertainty of the fit's estimates.

        Args:
            level: The confidence level, between 0 and 1.

        Returns:
            One row with `lower` and `upper`, which are NaN if the source was not a fit.
        """
        width = quantile(level, self._dof) if self._sizes is None else half_widths(level, self._sizes).max()
        half = width * self.std_error
        return pd.DataFrame({"lower": self.value - half, "upper": self.value + half}, [self.goal])

    def headline(self) -> str:
        """The optimal value against that of the plan given, in a sentence."""
        half = self.intervals()["upper"].iloc[0] - self.value
        value = f"{plus_minus(self.value, half)} (95%)" if half > 0 else cell(self.value)
        return (
            f"The {'largest' if self.is_maximised else 'least'} {self.goal} is {value}, against "
            f"{cell(self.start_value, 4)} for the plan given."
        )

    def blocks(self) -> list[Block]:
        """The tables and notes of the summary: the variables, any desirabilities, and the search."""
        goals = [Table("Goals", self.goals, 4)] if "desirability" in self.goals else []
        return [*self._variables(), *goals, *self._searched()]


def _goal_value(optimizer: DynamicOptimizer, theta: Array) -> float:
    """The goal at θ, from a simulation ten times as accurate as the call asks."""
    goal = optimizer.design_objective
    assert isinstance(goal, Goal)
    return goal.read(goal.score(optimizer.simulate(theta, max(optimizer.settings.tolerance / 10, _TIGHTEST))))


class ControlProblem:
    """A plan with its variables and scenarios, for which a goal and constraints are still to be set.

    Args:
        options: The arguments of `SolveOptions.updated`, in its order.

    Attributes:
        source, parametrized: The call's first argument, and the parametrised model behind it.
        given, plan: The experiment as the call gave it, and in the model's terms.
        scenarios: The parameter values in each scenario, after a first one that keeps the estimates.
        is_flat: Whether the goal was the same at every start of the latest search.
    """

    def __init__(self, source: Any, plan: Any, vary: Any, scenarios: Any, seed: Any, options: Sequence[Any]) -> None:
        if len(named := as_experiments(plan)) != 1:
            raise DataError("optimize takes one plan.")
        ((name, self.given),) = named.items()
        self.source = source
        self.vary = vary
        self.seed = seed
        parametrized = as_source(source)
        note_drift_left_out(source, "The optimum, with its constraints and its standard error,")
        self.parametrized = replace(parametrized, settings=parametrized.settings.updated(*options))
        self.scenarios: ScenarioTable | None = None
        self.is_flat = False
        if scenarios is not None:
            self.scenarios = scenarios_of(source, scenarios, seed, is_average=False).after_estimates()
            self.parametrized = with_parameters(
                self.parametrized, dict.fromkeys(self.scenarios.values), self.parametrized.settings, [self.given]
            )[0]
        self.symbol_table = SymbolTable(self.parametrized.model, self.parametrized.settings)
        measured = source.residuals["response"].unique().tolist() if isinstance(source, Fit) else []
        is_bare = self.given.data is None and self.given.times is None and self.symbol_table.time_set is not None
        self.plan = as_plan(
            name,
            self.given.replace(times=self.symbol_table.times[-1:]) if is_bare else self.given,
            [self.symbol_table],
            measured,
            self.parametrized.labels,
        )
        if not is_dynamic(self.symbol_table) and self.plan.size > 1:
            raise DataError(f"The plan has {self.plan.size} rows, and optimize finds one steady state. Give it one.")
        self._note_uncertain_inputs()

    def _note_uncertain_inputs(self) -> None:
        """Warn of each sigma on an input or an initial value, since a plan is taken to be run as it is set."""
        inputs = {*self.plan.conditions, *self.plan.rows, *(self.vary if isinstance(self.vary, Mapping) else ())}
        for name in self.given.sigma if isinstance(self.given.sigma, Mapping) else ():
            members = [quantity for quantity in self.symbol_table.members(name) if not is_state(quantity)]
            if initial_of(name) or any(q.name in inputs or q.kind is QuantityKind.INPUT for q in members):
                no_effect(f"The sigma of the input '{name}'", "an optimisation takes its inputs as exact")

    def goal_name(self, goal: Any) -> Any:
        """The name of a goal. The time means the final one, for which an Expression is added to a copy of the model."""
        symbol_table = self.symbol_table
        if (
            symbol_table.time_set is None
            or not isinstance(goal, str)
            or goal not in (symbol_table.time_name, symbol_table.time_set.name)
        ):
            return goal
        model = private_copy(concrete(self.parametrized.model))
        name = f"final {symbol_table.time_name}"
        model.add_component(
            name, pyo.Expression(model.find_component(symbol_table.time_set.name), rule=lambda _, time: time)
        )
        self.parametrized = replace(self.parametrized, model=model)
        self.symbol_table = SymbolTable(model, self.parametrized.settings)
        return name

    def optimizer(self, goal: Goal, constraints: Any, final: Any) -> DynamicOptimizer:
        """An optimiser for a goal. Its plan has only the last row, at which the goal is taken."""
        times = None if self.plan.times is None else self.plan.times.max(keepdims=True)
        row = -1 if self.plan.times is None else int(np.flatnonzero(self.plan.times == self.plan.times.max())[-1])
        positions = {name: by_row[[row]] for name, by_row in self.plan.positions.items()}
        last = replace(
            self.plan, size=1, times=times, responses=goal.names, precision={}, columns={}, positions=positions
        )
        scenario_model = ScenarioModel(self.source, self.parametrized, (), self.scenarios)
        scenario_model.goals = goal.names
        scenario_model.ranges = as_ranges("constraints", constraints), as_ranges("final", final)
        optimizer = DynamicOptimizer(
            [scenario_model],
            DecisionVariables(
                [last], self.vary, [self.symbol_table], is_final=True, replaced=self.parametrized.replaced
            ),
        )
        optimizer.design_objective = goal
        return optimizer

    def search(
        self, optimizer: DynamicOptimizer, starts: int, workers: Workers, near: Sequence[Array] = ()
    ) -> list[LocalOptimum]:
        """The optima, best first, from so many `starts`, of which the points `near` come first.

        The goal's scale is set on the way, to a tenth of the lower quartile of its sizes at the starts.
        """
        surveyed = optimizer.survey(np.array([*near, *optimizer.variables.starts(max(starts, 2), self.seed)]))
        goal = optimizer.design_objective
        assert isinstance(goal, Goal)
        scores = np.abs([goal.score(runs) for _, runs in surveyed])
        if goal.marks:
            goal.scale = 1.0
        else:
            goal.scale = 0.1 * float(np.quantile(scores[scores > 0], 0.25, method="lower") if scores.any() else 1.0)
        self.is_flat = len(scores) > 1 and not np.ptp(scores)
        return optimizer.best([theta for theta, _ in surveyed[:starts]], workers, "Optimising")

    def experiment(self, optimizer: DynamicOptimizer, theta: Array) -> Experiment:
        """The plan with its own samples and responses. The samples stretch with a varied final time."""
        (found,) = optimizer.variables.realise(theta)
        plan = self.plan
        times = plan.times
        if times is not None and found.times is not None and times.max() < np.inf:
            stretch = (found.times[0] - plan.t0) / (times.max() - plan.t0) if times.max() > plan.t0 else 1.0
            times = np.where(times == times.max(), found.times[0], plan.t0 + stretch * (times - plan.t0))
        responses = None if self.given.responses is None and self.given.data is None else plan.responses
        is_moved = any(decision.name in plan.positions for decision in optimizer.variables.decisions)
        positions = (
            {name: np.full(plan.size, found.positions[name][0]) for name in plan.positions}
            if is_moved
            else plan.positions
        )
        optimal = replace(
            found,
            positions=positions,
            size=plan.size,
            times=times,
            responses=responses,
            precision=plan.precision,
            columns=plan.columns,
        )
        return optimal.experiment().replace(name=self.given.name)


CONTROL_OPTIONS: dict[str, Rule] = {
    **dict.fromkeys(("source", "plan", "vary", "constraints", "final", "scenarios"), checked_later),
    "starts": at_least(1),
    "seed": random_seed,
    "workers": worker_pool,
    **OPTIMIZATION_OPTIONS,
}
"""The rules for the arguments that `optimize` and `pareto` share."""


@checked(maximize=checked_later, minimize=checked_later, desirability=checked_later, **CONTROL_OPTIONS)
def optimize(
    source: Source,
    plan: Experiments,
    vary: Mapping[str, Any],
    *,
    maximize: Any = None,
    minimize: Any = None,
    constraints: Mapping[str, Any] | None = None,
    final: Mapping[str, Any] | None = None,
    desirability: Mapping[str, Sequence[float]] | None = None,
    scenarios: Any = None,
    starts: int = 4,
    seed: Seed = 0,
    workers: Workers = None,
    values: Values | None = None,
    time: Any = None,
    tolerance: float | None = None,
    mesh: MeshOption | None = None,
    solver_options: Mapping[str, Any] | None = None,
    initialize: Callable[[Any], Any] | None = None,
) -> Optimization:
    """Find the best way to run a plan.

    Args:
        source: A Pyomo model, a function that returns one, or a `Fit`, which brings its estimates.
        plan: The experiment to improve. It gives the horizon, the first start, and whatever is not varied.
        vary: `(low, high)` or `Steps` by name. A state means its initial value, and the time the final time.
        maximize, minimize: Any component, at the end if it is indexed by time, or the time itself. By default, the
            model's `Objective`.
        constraints, final: `(low, high)` by name, all along and at the end. The model's own hold too.
        desirability: Several goals, each `(bad, good)` or `(low, target, high)`. Their scores' geometric mean is
            maximised.
        scenarios: Hold the constraints for other parameter values too: ranges by name, a table, or how many to draw
            from the fit's uncertainty. Draws are those of a new run, with the spread of each random parameter, unless
            the plan names a group that was fitted.
        starts: The number of starting points: the plan, and others spread over the ranges.
        seed: Fixes the other starts and any drawn scenarios. None gives fresh ones.
        workers: A number of processes, or an executor, to share the starts among.
        values: Numbers by name that override the model, the fit and the plan.
        time: The `ContinuousSet` that is time, where its name does not say so.
        tolerance: The relative error allowed in the simulations and the optimal value.
        mesh: A number of equal elements, or their boundaries. The error is then not controlled.
        solver_options: Options for IPOPT.
        initialize: A function that gives a copy of the model its first guesses.

    Returns:
        The best optimum found, with the plan that reaches it as `experiment`.

    Raises:
        DataError: If the plan, a range or a goal cannot be used.
        ModelError: If no goal is given and the model has no single active `Objective`.
        SolveError: If the constraints cannot be met, or no start converges.

    Examples:
        The intermediate of A → B → C peaks at t = ln(k1/k2) / (k1 − k2), which here is ln 4:

        >>> import mechfit as mf
        >>> model = mf.reactors.batch(["A -> B", "B -> C"], constants={"k1": 1, "k2": 0.5})
        >>> plan = mf.Experiment(times=[1], initial={"A": 1, "B": 0, "C": 0})
        >>> best = mf.optimize(model, plan, {"t": (0.1, 5)}, maximize="B", starts=1)
        >>> round(float(best.variables.loc["t", "value"]), 3), round(best.value, 3)
        (1.386, 0.5)
    """
    with computing():
        options = values, time, tolerance, mesh, solver_options, initialize
        problem = ControlProblem(source, plan, vary, scenarios, seed, options)
        maximize, minimize = problem.goal_name(maximize), problem.goal_name(minimize)
        goal = goal_of(problem.symbol_table, maximize, minimize, desirability)
        optimizer = problem.optimizer(goal, constraints, final)
        found = problem.search(optimizer, starts, workers)
        if scenarios is not None and not optimizer.scenario_models[0].limits:
            no_effect("scenarios", "they only have to meet the constraints, and there is none")
        result = _build_result(problem, optimizer, goal, found)
    result.announce()
    return result


def _is_beaten_by_plan(optimizer: DynamicOptimizer, best: LocalOptimum) -> bool:
    """Whether the variables' first values are feasible, and clearly better than the best optimum."""
    start = optimizer.variables.start
    with suppress(MechfitError):
        runs = optimizer.simulate(start, _ROUGH_TOLERANCE)
        if optimizer.design_objective.score(runs) < best.score - 10 * _ROUGH_TOLERANCE * best.size:
            is_within = all(excess <= 0 for run in runs for _, excess, _ in run.excesses())
            linear = optimizer.variables.linear_limits()
            return is_within and all(sum(a * start[k] for k, a in row.items()) + b <= 0 for _, row, b in linear)
    return False


def _std_error(source: Fit | Carried, run: ScenarioSimulation, value: float, slopes: Array) -> float:
    """The standard error of a goal with these slopes by the responses, from the estimates and the random effects."""
    directions = np.eye(len(run.scenario_model.estimates), len(source.estimates))
    by_estimates, by_effects = run.nuisance.linearised(run.solution.trajectory.slot_jacobian[run.places[0]], directions)
    gradient, spreads = slopes @ by_estimates, slopes @ by_effects
    if isinstance(source, Carried):
        spreads = gradient @ source.slopes.to_numpy() @ spread_factor(source.fit)
    return float(np.hypot(source.propagate(np.array([value]), gradient[None])[0], np.linalg.norm(spreads)))


def _build_result(
    problem: ControlProblem, optimizer: DynamicOptimizer, goal: Goal, found: list[LocalOptimum]
) -> Optimization:
    """The result for the optima `found`. From a fit, the goal's standard error comes by linear propagation."""
    variables = optimizer.variables
    scenario_model = optimizer.scenario_models[0]
    theta = found[0].theta
    source = problem.source
    evaluator = SurfaceEvaluator(optimizer, _goal_value)
    name = "desirability" if goal.marks else goal.names[0]
    (run,) = optimizer.simulate(theta)
    values = run.features[0, :, 0]
    std_error = np.nan
    goals = pd.DataFrame({"value": values}, pd.Index(goal.names, name="goal"))
    if goal.marks:
        goals["desirability"] = np.exp(np.array(ca.evalf(goal.log_desirabilities(ca.SX(values))))[:, 0])
    fit = source.fit if isinstance(source, Carried) else source
    if isinstance(fit, Fit):
        std_error = _std_error(source, run, goal.read(found[0].score), goal.slopes(values))
    extra = [*goal.names, *scenario_model.ranges[0], *scenario_model.ranges[1]]
    shown = None if problem.given.responses is None else list(dict.fromkeys([*problem.given.responses, *extra]))
    shared = shared_fields(optimizer, found, evaluator, name, scenario_model, shown)
    shared["trajectory"].attrs["limits"] = {
        quantity.name: [side for side in sides if np.isfinite(side)]
        for quantity, sides in problem.symbol_table.expand(scenario_model.ranges[0], "the constraints").items()
    }
    if problem.is_flat and not optimizer.idle.all():
        shared["warnings"] += (
            f"'{name}' is the same from every start, so the answer may be just any plan within the constraints.",
        )
    if _is_beaten_by_plan(optimizer, found[0]):
        shared["warnings"] += (
            "The plan as given meets the constraints and is better than what the search found, which is only a local "
            "optimum. Try more starts, or narrower ranges about that plan.",
        )
    is_maximised = bool(goal.marks) or goal.sign < 0
    bounds = np.column_stack([variables.lower, variables.upper])
    return Optimization(
        **shared,
        goal=name,
        is_maximised=is_maximised,
        value=float(shared["optima"].iloc[0, 0]),
        start_value=float(evaluator(variables.start[None])[0]),
        std_error=std_error,
        experiment=problem.experiment(optimizer, theta),
        goals=goals,
        _dof=fit.dof if isinstance(fit, Fit) and not fit.sigma_is_known else None,
        _sizes=fit._sizes if isinstance(fit, Fit) else None,
        _surface=ObjectiveSurface(shared["variables"]["value"], bounds, evaluator, name, is_maximised),
    )
