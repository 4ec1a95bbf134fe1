"""`design_experiment`: the best conditions for a given number of experiments and samples.

The criterion of a `DesignProblem` is minimised over the decision variables by the `DynamicOptimizer`, from several
starts. The states, their sensitivities and the entries of the information matrix are all unknowns of one NLP.
"""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd

from mechfit._util.argument_rules import (
    Seed,
    at_least,
    checked_later,
    file_path,
    not_negative,
    random_seed,
    reusable,
    worker_pool,
)
from mechfit._util.checked_calls import checked, no_effect
from mechfit._util.computing import computing
from mechfit._util.parallel import Workers
from mechfit.data.experiment import Experiment, Experiments
from mechfit.data.io.write_table import write_table
from mechfit.design.doe import alphabetic_criteria
from mechfit.design.doe.information_matrices import InformationCriterion
from mechfit.design.doe.problem import DESIGN_OPTIONS, DesignProblem, Scenarios
from mechfit.design.dynopt.constraints import Ranges, as_ranges
from mechfit.design.dynopt.decision_variables import DecisionVariables
from mechfit.design.dynopt.optimizer import DynamicOptimizer, LocalOptimum
from mechfit.design.dynopt.plans import Plan, run_sheet
from mechfit.design.dynopt.results import OptimizationResultBase, SurfaceEvaluator, shared_fields
from mechfit.design.dynopt.scenario_model import ScenarioModel
from mechfit.errors import ModelError, SolveError
from mechfit.estimation.parameters import Parameters
from mechfit.estimation.selection.discrimination import Discrimination
from mechfit.estimation.uncertainty.objective_surface import ObjectiveSurface
from mechfit.estimation.uncertainty.parameter_draws import NAMES_IN_HEADLINE
from mechfit.estimation.uncertainty.propagation import Propagation
from mechfit.models.options import MeshOption, Values
from mechfit.numerics.casadi_functions import Array
from mechfit.results import Block, Table, cell
from mechfit.simulation.parametrized_model import Source

_LEAST_SURVEYED = 6
"""At least this many designs are simulated to show what can be learnt at all, however few the starts."""
_LARGEST_QUOTED_EFFICIENCY = 1e3
"""The headline gives no figure above this. The plan given is then nearly singular, and the ratio says little."""
_BINDING_TOLERANCE = 1e-3
"""The tolerance for binding plans only to see which responses they have. It is loose because no value is used."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Design(OptimizationResultBase):
    """The experiments to do next, as `design_experiment` returns them.

    Attributes:
        experiments: The plans with the chosen conditions.
        criterion: The name of the criterion, followed by the kind of robustness if there is one.
        value: The criterion's value: a log determinant, a variance, a condition number, a trace or a distance.
        efficiency: How many times as good the design is as the plans as given, by that criterion. It is NaN if those
            cannot be simulated.
        information: The Fisher information Σ JᵀJ/σ² of these experiments and those done, in the user's units. It is
            what is left once any random effects and errors of the inputs are eliminated.
        log_det: Its log determinant, along the directions that any equations among the parameters leave free.
        estimates: The values of the parameters at which the design was made.
        std_errors: The standard errors expected afterwards. They are infinite for a parameter that is left open.
        std_errors_before: Those from the experiments already done.
        std_errors_plan: Those that the plans as given would lead to.
        sheet: The table that `run_sheet` gives.
        warnings: The reasons to doubt the result.
    """

    title = "Design"
    experiments: list[Experiment]
    criterion: str
    value: float
    efficiency: float
    information: pd.DataFrame
    log_det: float
    estimates: pd.Series
    std_errors: pd.Series
    std_errors_before: pd.Series
    std_errors_plan: pd.Series
    sheet: pd.DataFrame

    @checked(path=file_path)
    def run_sheet(self, path: str | os.PathLike[str] | None = None) -> pd.DataFrame:
        """The design as a table to fill in at the bench. `read_experiments` takes it back.

        Args:
            path: A file to write the table to, in a format that `write_table` knows by its suffix.

        Returns:
            A table of the experiments' conditions and sampling times, with an empty cell for each measurement.
        """
        if path is not None:
            write_table(self.sheet, path)
        return self.sheet.copy()

    def headline(self) -> str:
        """The first of the chosen values, and the gain over the plans as given."""
        values = self.variables["value"]
        shown = ", ".join(f"{name} = {cell(value, 4)}" for name, value in values.iloc[:NAMES_IN_HEADLINE].items())
        if len(values) > NAMES_IN_HEADLINE:
            shown += f" and {len(values) - NAMES_IN_HEADLINE} more"
        if self.efficiency < _LARGEST_QUOTED_EFFICIENCY:
            gain = f"{cell(self.efficiency, 3)} times as efficient as the plan given"
        else:
            gain = "far better than the plan given"
        return f"Run {shown}. By the {self.criterion} criterion, that is {gain}."

    def blocks(self) -> list[Block]:
        """The body of the summary: the variables, the standard errors, the criterion and the optima found."""
        errors = {
            "value": self.estimates,
            "before": self.std_errors_before,
            "with the plan given": self.std_errors_plan,
            "with this design": self.std_errors,
        }
        note = f"The criterion is {self.value:.6g}, and the log determinant of the information {self.log_det:.6g}."
        return [
            *self._variables(),
            Table("Standard errors", pd.DataFrame(errors).rename_axis("parameter"), 3),
            note,
            *self._searched(),
        ]


class CriterionValue:
    """Turns the score that is minimised into the criterion's value as the user reads it.

    It has to be made after `DesignProblem.design_objective`, which sets the directions of the sensitivities.
    """

    def __init__(self, design_problem: DesignProblem) -> None:
        self.criterion = design_problem.criterion
        self.is_maximised = self.criterion not in alphabetic_criteria.MINIMISED
        if self.criterion in ("D", "Ds"):
            # The score is per dimension and along the whitened directions. The value is in the user's units.
            model = design_problem.scenario_models[0]
            targets = design_problem.targets() @ model.directions[model.estimates.index.get_indexer(model.labels)]
            basis = alphabetic_criteria.row_space(targets)
            self._dimension = len(basis)
            self._log_det_shift = 2 * float(np.log(np.abs(np.diag(np.linalg.qr(targets @ basis.T).R))).sum())

    def from_score(self, score: float) -> float:
        """The log determinant, variance, condition number, trace or distance that a score stands for."""
        if self.criterion in ("D", "Ds"):
            return -self._dimension * score - self._log_det_shift
        if self.criterion in alphabetic_criteria.CRITERIA:
            return float(np.exp(-score if self.is_maximised else score))
        return -score

    def __call__(self, optimizer: DynamicOptimizer, theta: Array) -> float:
        """The value with the decision variables `theta`, from a fresh simulation."""
        optimizer.design_objective.settle(optimizer, theta)
        return self.from_score(optimizer.design_objective.score(optimizer.simulate(theta)))


@checked(
    source=checked_later,
    plans=reusable,
    vary=checked_later,
    constraints=checked_later,
    final=checked_later,
    spacing=not_negative,
    starts=at_least(1),
    seed=random_seed,
    workers=worker_pool,
    **DESIGN_OPTIONS,
)
def design_experiment(
    source: Source | Discrimination,
    plans: Experiments,
    vary: Mapping[str, Any],
    *,
    criterion: str | None = None,
    parameters: Parameters | None = None,
    done: Experiments | None = None,
    constraints: Mapping[str, Any] | None = None,
    final: Mapping[str, Any] | None = None,
    spacing: float = 0.0,
    starts: int = 8,
    seed: Seed = 0,
    workers: Workers = None,
    subset: str | Iterable[str] | None = None,
    predict: Experiments | Propagation | None = None,
    relative: bool = True,
    robust: str | None = None,
    scenarios: Scenarios | None = None,
    values: Values | None = None,
    time: Any = None,
    tolerance: float | None = None,
    mesh: MeshOption | None = None,
    solver_options: Mapping[str, Any] | None = None,
    initialize: Callable[[Any], Any] | None = None,
) -> Design:
    """Choose the conditions of one or more new experiments, to determine parameters or to tell rival models apart.

    The noise is the plan's `sigma`, or else that of the fit, or else 1. Errors are taken to be independent. The
    random effects of a fit, and the errors of the inputs to which a plan gives a sigma, are unknowns that each new run
    has to pay for. Constants that act only on the noise are not among the parameters to determine.

    Args:
        source: A Pyomo model, a function that returns one, a `Fit`, or the result of `discriminate`.
        plans: The new experiments as they would be done, with their times and responses.
        vary: `(low, high)` or `Steps` by name, or by `"T@name"` for one plan. A state means its initial value, and the
            time means the sampling times.
        criterion: `"D"` (the default) maximises the determinant of the information, and `"Ds"` does so for a `subset`.
            `"A"` minimises the sum of the variances, `"E"` the largest along any direction, `"variance"` that of one
            parameter, and `"prediction"` the mean one of some predictions. `"condition"` minimises the condition number
            of the information, and `"trace"` maximises its trace. `"global"` maximises the distance of the scenarios'
            responses from those at the estimates. For rivals these serve the best model, and `"box_hill"` (their
            default), `"buzzi_ferraris"` and `"T"` tell the models apart.
        parameters: The parameters to determine: names, or values by name. By default, those of the fit.
        done: Experiments whose information is already in hand. By default, those of the fit.
        constraints: `(low, high)` by name, to hold all along. None leaves a side open.
        final: `(low, high)` by name, to hold at the end.
        spacing: The least time between samples, where the sampling times are varied.
        starts: The number of starts of the search, which can end in local optima.
        seed: For the starts and any drawn scenarios: a whole number or a NumPy generator, or None for fresh numbers.
        workers: A number of processes, or an executor. The result does not depend on it.
        subset: The parameters for `"Ds"`, or the one for `"variance"`.
        predict: For `"prediction"`, the experiments whose predictions count, or a result of `propagate`. By default,
            the plans as given.
        relative: Whether `"A"`, `"E"`, `"trace"` and `"condition"` are of relative errors.
        robust: `"expected"` for the mean logarithm of the criterion over the scenarios, or `"worst"` for its worst.
        scenarios: Other values of the parameters: ranges by name, a table with a row for each scenario, or how many to
            draw from the fit's uncertainty. Given alone, they imply `robust="expected"`.
        values: Numbers by name that override the model, the fit and the experiments.
        time: The `ContinuousSet` that is time, or its name, where the model does not make that plain.
        tolerance: The discretisation error allowed, relative to each response's scale. By default 1e-6, or 1e-4 for a
            model with a space coordinate.
        mesh: A number of equal elements in time, or their boundaries. The error is then not controlled.
        solver_options: Options for IPOPT, by name.
        initialize: A function that gives a copy of the model the first guesses of its implicit unknowns.

    Returns:
        A `Design`, with the `experiments` to do, the `std_errors` to expect, and a `run_sheet()` to fill in.

    Raises:
        DataError: The arguments do not suit the criterion or the model, or no such design determines the parameters.
        SolveError: No start can be simulated, the constraints cannot be met, or the search does not converge.

    Examples:
        A first-order decay says most about its rate constant at t = 1/k1.

        >>> import mechfit as mf
        >>> plan = mf.Experiment(times=[1], responses=["A"], initial={"A": 1}, sigma=0.01)
        >>> model = mf.reactors.batch(["A -> B"])
        >>> design = mf.design_experiment(model, plan, {"t": (0.1, 8)}, parameters={"k1": 0.5}, starts=1)
        >>> print(f"t = {design.experiments[0].times[0]:.2f}, standard error {design.std_errors['k1']:.4f}")
        t = 2.00, standard error 0.0136
    """
    seed = cast(int, seed)
    with computing():
        design_problem = DesignProblem(
            source,
            plans,
            seed,
            criterion=criterion,
            parameters=parameters,
            done=done,
            subset=subset,
            predict=predict,
            relative=relative,
            robust=robust,
            scenarios=scenarios,
            solve_options={
                "values": values,
                "time": time,
                "tolerance": tolerance,
                "mesh": mesh,
                "solver_options": solver_options,
                "initialize": initialize,
            },
        )
        scenario_models = design_problem.scenario_models
        symbol_tables = [scenario_model.symbol_table for scenario_model in scenario_models]
        replaced = [name for scenario_model in scenario_models for name in scenario_model.source.replaced]
        variables = DecisionVariables(
            design_problem.plans, design_problem.with_plan_names(vary), symbol_tables, False, spacing, replaced
        )
        if spacing and not variables.time_decisions():
            no_effect("spacing", "vary does not name the time")
        _constrain(scenario_models, as_ranges("constraints", constraints), as_ranges("final", final))
        optimizer = DynamicOptimizer(scenario_models, variables)
        design_problem.nominal.set_varied(variables.ranges())
        surveyed = optimizer.survey(variables.starts(max(starts, _LEAST_SURVEYED), seed))
        optimizer.design_objective = design_objective = design_problem.design_objective(runs for _, runs in surveyed)
        optima = optimizer.best([theta for theta, _ in surveyed[:starts]], workers, "Designing")
        return _build_design(design_problem, optimizer, design_objective, optima)


def _constrain(scenario_models: Sequence[ScenarioModel], path: Ranges, final: Ranges) -> None:
    """Give the models their constraints. The first has to know every name, and a rival takes those that it knows."""
    first, *rivals = scenario_models
    first.ranges = dict(path), dict(final)
    for rival in rivals:
        rival.ranges = (
            {name: sides for name, sides in path.items() if rival.symbol_table.members(name)},
            {name: sides for name, sides in final.items() if rival.symbol_table.members(name)},
        )


def _fill_in_responses(scenario_model: ScenarioModel, plans: Sequence[Plan]) -> None:
    """Give each plan that names no responses those that the model reports for it."""
    samples = scenario_model.pose(plans, _BINDING_TOLERANCE).discretized.bound_model.samples.measurements()
    for k, plan in enumerate(plans):
        if not plan.responses:
            plan.responses = [samples.responses[r].name for r in np.unique(samples.response[samples.experiment == k])]


def _build_design(
    design_problem: DesignProblem,
    optimizer: DynamicOptimizer,
    design_objective: InformationCriterion,
    optima: Sequence[LocalOptimum],
) -> Design:
    """The result for the first of the optima, which is the best, compared with the plans as given."""
    variables = optimizer.variables
    nominal = design_problem.nominal
    criterion, robust = design_problem.criterion, design_problem.robust
    criterion_value = CriterionValue(design_problem)
    plans = variables.realise(optima[0].theta)
    information = design_problem.information(plans, is_chosen=True)
    errors = design_problem.std_errors(information)
    if criterion in alphabetic_criteria.NEEDS_FULL_RANK and not robust and np.isinf(errors).any():
        raise alphabetic_criteria.undetermined(errors.index[np.isinf(errors)])
    try:
        design_objective.settle(optimizer, variables.start)
        score_as_given = design_objective.score(optimizer.simulate(variables.start))
        errors_as_given = design_problem.std_errors(design_problem.information(variables.realise(variables.start)))
    except (SolveError, ModelError):
        score_as_given = np.nan
        errors_as_given = errors * np.nan
    _fill_in_responses(nominal, plans)
    experiments = [plan.experiment() for plan in plans]
    responses = list(dict.fromkeys(response for plan in plans for response in plan.responses or []))
    evaluate = SurfaceEvaluator(optimizer, criterion_value)
    shared = shared_fields(optimizer, optima, evaluate, "criterion", nominal, responses)
    symbol_table = nominal.symbol_table
    bounds = np.column_stack([variables.lower, variables.upper])
    design = Design(
        **shared,
        experiments=experiments,
        criterion=f"{criterion}, {robust} case" if robust else criterion,
        value=float(shared["optima"].iloc[0, 0]),
        efficiency=design_objective.efficiency(optima[0].score, score_as_given),
        information=information,
        log_det=design_problem.log_det(information),
        estimates=nominal.estimates[nominal.labels],
        std_errors=errors,
        std_errors_before=design_problem.std_errors(design_problem.information([])),
        std_errors_plan=errors_as_given,
        sheet=run_sheet(experiments, symbol_table.time_name, symbol_table.times[0] if symbol_table.times else 0.0),
        _surface=ObjectiveSurface(
            shared["variables"]["value"], bounds, evaluate, f"{criterion} criterion", criterion_value.is_maximised
        ),
    )
    design.announce()
    return design
