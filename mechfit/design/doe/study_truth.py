"""The truth of a study: the plans' exact responses, and the specification with which data like those are fitted."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mechfit._util.checked_calls import caution
from mechfit.data.experiment import Experiment, Experiments, as_experiments
from mechfit.design.doe.inherited_parameters import inherited
from mechfit.design.doe.synthetic_noise import SyntheticNoise
from mechfit.design.dynopt.plans import as_plan
from mechfit.errors import DataError, listing
from mechfit.estimation.fisher_information import noise_levels, same_samples, with_noise, with_parameters
from mechfit.estimation.fit import Fit
from mechfit.estimation.marginal_information import Nuisance
from mechfit.estimation.parameters import Parameter
from mechfit.estimation.problem import EstimationProblem, EstimationSpec
from mechfit.estimation.solve.pde_grid import GridAdapter
from mechfit.models.clone import concrete, private_copy
from mechfit.models.dae.compiled import is_state
from mechfit.models.frontend.symbol_table import ModelQuantity
from mechfit.numerics.casadi_functions import Array
from mechfit.simulation.batched import outputs_at
from mechfit.simulation.binding.bound_model import BoundModel
from mechfit.simulation.binding.observations import Observations
from mechfit.simulation.discretized import DiscretizedModel
from mechfit.simulation.parametrized_model import ParametrizedModel, SimulationProblem, bind_experiments
from mechfit.simulation.simulate import solve_to_tolerance

_SLACK = 1e-5
"""The truth meets a constraint among the parameters if changes of this share in them would make it do so."""


class RunToRun:
    """What differs between replicates besides the noise: the random effects, and the true values of uncertain inputs.

    Every group is a new one, even if it was fitted. An input's true value is normal about the one in the plan. Only the
    arguments are pickled.

    Args:
        source: What the model came from. A `Fit` gives the spreads.
    """

    def __init__(self, source: Any, model: ParametrizedModel, runs: list[Experiment]) -> None:
        self.source = source if isinstance(source, Fit) and model.effects else None
        if model.effects:  # a true value for a random parameter is that of its mean
            model = with_parameters(model, None, model.settings)[0]
        self.model, self.runs = with_noise(model, None, runs)

    def __getstate__(self) -> dict[str, Any]:
        return {"source": self.source, "model": self.model, "runs": self.runs}

    @cached_property
    def simulation(self) -> SimulationProblem:
        return bind_experiments(self.model, self.runs, self.model.settings)

    @cached_property
    def nuisance(self) -> Nuisance:
        return Nuisance(self.source, self.simulation, is_conditional=False)

    @cached_property
    def _discretized(self) -> DiscretizedModel:
        """The model in which each segment has its own entry of θ for each nuisance direction, after the others."""
        slots, columns = self.simulation.discretized.slots.copy(), self.nuisance.slots
        slots[:, columns] = len(self.simulation.theta) + np.arange(len(slots) * len(columns)).reshape(len(slots), -1)
        return DiscretizedModel(self.simulation.discretized.bound_model, slots)

    def responses(self, samples: Observations, random: np.random.Generator) -> Array:
        """The true response at each of these samples in one replicate, or NaN if it cannot be simulated."""
        theta = np.append(self.simulation.theta, self.nuisance.moved(random.normal(size=self.nuisance.count)))
        return outputs_at(self._discretized, theta[None])[
            0, same_samples(samples, self._discretized.bound_model.samples)
        ]


class Truth(NamedTuple):
    """One set of true values.

    Attributes:
        specification: That of a fit to the plans' exact responses.
        values: The true value of each of its parameters.
        run_to_run: How the true responses differ between replicates, if they do.
        noise: The noise of its samples.
        drawn_priors: The labels of the parameters that have the prior of the source's fit.
    """

    specification: EstimationSpec
    values: pd.Series
    run_to_run: RunToRun | None
    noise: SyntheticNoise
    drawn_priors: list[str]


def as_truth(
    source: Any,
    model: ParametrizedModel,
    plans: Experiments,
    parameters: Mapping[str, Parameter],
    errors: str | Mapping[str, str] | None,
) -> Truth:
    """The truth of a study, from the model with its true values. What the call leaves open is as in a source's fit."""
    labels = EstimationSpec(None, {}, parameters, model.settings).labels
    model = replace(
        model,
        groupings={**{label: label for label in labels}, **model.groupings},  # so that these are read as labels
        effects={name: effect._replace(values={}) for name, effect in model.effects.items()},
    )
    measured = source.residuals["response"].unique().tolist() if isinstance(source, Fit) else []
    runs = [
        run.replace(responses=measured) if measured and run.responses is None and run.data is None else run
        for run in as_experiments(plans).values()
    ]
    simulation = bind_experiments(model, runs, model.settings)
    bound_model = simulation.discretized.bound_model
    fitted = source.question.parameters if isinstance(source, Fit) else {}
    parameters = inherited(parameters, fitted, bound_model, model.named(runs)[1], model.settings.values)
    _refuse_what_is_unknown(model, bound_model, parameters)
    if censored := dict.fromkeys(quantity for run in bound_model.bound_experiments for quantity in run.limits):
        caution(f"The study leaves out the censored values of {listing(censored)}, as if they were gaps.")
    run_to_run = None
    if model.effects or any(isinstance(run.sigma, Mapping) for run in runs):
        run_to_run = RunToRun(source, model, runs)
    outputs = solve_to_tolerance(simulation).centre.outputs
    specification = _specification(
        model, simulation, outputs, parameters, [] if run_to_run is None else run_to_run.nuisance.names
    )
    specification = replace(specification, **_options_of_fit(source, errors, bound_model))

    # A parameter with neither a start nor a prior starts at the value that the simulation used.
    without_starts = {name: replace(parameter, start=None, prior=None) for name, parameter in parameters.items()}
    problem = EstimationProblem(replace(specification, parameters=without_starts))
    places = same_samples(problem.samples, bound_model.samples)
    values = _true_values(problem, simulation, places)
    _refuse_infeasible(problem, values)
    levels = noise_levels(bound_model, source, outputs, np.nan, everywhere=True)[places]
    noise = SyntheticNoise(source, errors, problem, levels)
    drawn_priors = [
        record.label
        for quantity, parameter in bound_model.symbol_table.expand(parameters, "parameters").items()
        if parameter.prior and quantity.name in fitted and parameter.prior == fitted[quantity.name].prior
        for record in problem.parameter_map.named(quantity.name)
    ]
    return Truth(
        specification, values, run_to_run if run_to_run and run_to_run.nuisance.count else None, noise, drawn_priors
    )


def _specification(
    model: ParametrizedModel,
    simulation: SimulationProblem,
    outputs: Array,
    parameters: Mapping[str, Parameter],
    uncertain: list[str],
) -> EstimationSpec:
    """That of a least-squares fit to the outputs of a simulation. `uncertain` are the inputs that keep their sigma."""
    bound_model = simulation.discretized.bound_model
    kept = EstimationSpec(None, {}, parameters, model.settings).labels
    estimated = bound_model.symbol_table.expand(parameters, "parameters")
    local = {label for label in model.estimates if model.table.is_local(label)}
    held = {
        quantity: values
        for quantity, values in _values_by_segment(simulation).items()
        if quantity not in estimated and any(record.label in local for record in model.table.named(quantity.name))
    }
    experiments = {}
    for k, run in enumerate(bound_model.bound_experiments):
        own = {quantity: float(values[bound_model.timeline.experiment == k][0]) for quantity, values in held.items()}
        experiments[run.name] = _with_exact_data(bound_model, k, outputs, model.labels, kept, uncertain, own)
    values = {name: value for name, value in {**model.estimates, **model.settings.values}.items() if name not in local}
    settings = replace(bound_model.settings, values=values)
    specification = EstimationSpec(private_copy(concrete(model.model)), experiments, parameters, settings)
    if bound_model.symbol_table.space is not None:  # the grid that suits the truth has to resolve the start too
        grid = GridAdapter(EstimationProblem(specification)).first()[0].settings.grid
        specification = replace(specification, settings=replace(specification.settings, grid=grid))
    return specification


def _options_of_fit(source: Any, errors: str | Mapping[str, str] | None, plans: BoundModel) -> dict[str, Any]:
    """The fields of a specification that say how it is fitted. A fit's error models apply to the plans' responses."""
    if not isinstance(source, Fit):
        return {"errors": errors or "constant"}
    spec = source.question
    own = spec.errors
    if not isinstance(own, str):
        own = {quantity.name: own.get(quantity.name, "constant") for quantity in plans.samples.responses}
    return {"errors": errors or own, "hessian": spec.hessian, "method": spec.method, "count_start": spec.count_start}


def _values_by_segment(simulation: SimulationProblem) -> dict[ModelQuantity, Array]:
    """The value that each segment takes for each quantity that the source has estimated."""
    discretized = simulation.discretized
    return dict(zip(discretized.bound_model.free, simulation.theta[discretized.slots].T, strict=False))


def _true_values(problem: EstimationProblem, simulation: SimulationProblem, places: Array) -> pd.Series:
    """The value of each parameter in the simulation, in which the problem's samples have these `places`."""
    table = problem.parameter_map
    truth = table.to_values(table.start)
    segments = simulation.discretized.bound_model.samples.segment[places]
    simulated = {quantity.name: values[segments] for quantity, values in _values_by_segment(simulation).items()}
    for k, quantity in enumerate(problem.parameters):
        if quantity.name not in simulated:
            continue
        is_estimated = np.isnan(table.known[problem.samples.segment, k])
        by_slot = pd.Series(simulated[quantity.name][is_estimated]).groupby(
            table.slots[problem.samples.segment, k][is_estimated]
        )
        if (by_slot.nunique() > 1).any():
            raise DataError(
                f"'{quantity}' has several true values where the study would estimate one. Give it the fit's "
                "groups, or one value in `values`."
            )
        truth[by_slot.first().index] = by_slot.first()
    return pd.Series(truth, table.labels)


def _refuse_infeasible(problem: EstimationProblem, values: pd.Series) -> None:
    """Raise if the truth breaks a constraint among the parameters, which every fit would have to keep."""
    feasible_set, table = problem.feasible_set, problem.parameter_map
    if not len(feasible_set.limits):
        return
    theta = table.to_theta(values.to_numpy())
    excess = feasible_set.limits(theta)
    slack = _SLACK * (abs(feasible_set.limits.jacobian(theta)) @ np.where(table.logarithmic, 1.0, np.abs(theta)))
    if (is_broken := np.where(feasible_set.is_equality, np.abs(excess), excess) > slack).any():
        names = listing(dict.fromkeys(np.array(problem.constraint_names)[is_broken].tolist()))
        raise DataError(f"The true values break the model's constraint {names}. Give `values` that meet it.")


def _refuse_what_is_unknown(
    model: ParametrizedModel, bound_model: BoundModel, parameters: Mapping[str, Parameter]
) -> None:
    """Raise if the synthetic data cannot be made as the plan and the parameters say, or cannot be fitted so."""
    for run in bound_model.bound_experiments:
        for response, formula in run.precision.formulas(bound_model.samples.responses).items():
            raise DataError(
                f"A study takes the size of the noise from `noise`, and cannot use the formula '{formula}' for the "
                f"sigma of '{response}'. Leave it out of the plan."
            )
    estimated = {q.name: each for q, each in bound_model.symbol_table.expand(parameters, "parameters").items()}
    if unknown := [name for name, each in estimated.items() if each.random and name not in model.effects]:
        raise DataError(
            f"{listing(unknown)} is random, and the source does not tell its spread. Pass a Fit in which it is random."
        )
    for name in (name for name in model.table.names if name not in model.settings.values):
        grouping = model.groupings.get(name)
        if isinstance(grouping, str) and not (name in estimated and estimated[name].local == grouping):
            raise DataError(
                f"'{name}' has a true value for each '{grouping}', so a study has to estimate it with "
                f"Parameter(local='{grouping}'), or be given one value for it in `values`."
            )


def _with_exact_data(
    bound_model: BoundModel,
    k: int,
    outputs: Array,
    labels: list[str],
    kept: list[str],
    uncertain: list[str],
    held: Mapping[ModelQuantity, float],
) -> Experiment:
    """Experiment k with the model's outputs as its measurements.

    It keeps its weights, those of its `labels` that are to be `kept`, and the sigmas of the `uncertain` inputs alone.
    `held` are its own values of the local parameters that are not estimated.
    """
    samples, symbol_table = bound_model.samples, bound_model.symbol_table
    bound_experiment = bound_model.bound_experiments[k]
    is_taken = (samples.experiment == k) & np.isfinite(outputs)
    if not np.isnan(samples.measured[is_taken]).all():  # an experiment that has data keeps the gaps in them
        is_taken &= ~np.isnan(samples.measured)
    columns = {
        samples.responses[response].name: np.full(len(bound_experiment.rows), np.nan)
        for response in np.unique(samples.response[is_taken])
    }
    for response, row, value in zip(samples.response[is_taken], samples.row[is_taken], outputs[is_taken], strict=True):
        columns[samples.responses[response].name][row] = value
    plan = as_plan(bound_experiment.name, bound_experiment.experiment, [symbol_table], columns, labels)
    given = bound_experiment.precision
    sigma = {quantity.name: entry for quantity, entry in given.entries("sigma").items()}
    sigma |= {f"{quantity}(0)": entry for quantity, entry in given.of_initial_values.items()}
    precision = {
        "weights": plan.precision["weights"],
        "sigma": {name: entry for name, entry in sigma.items() if name in uncertain} or None,
    }
    plan = replace(plan, responses=list(columns), columns=plan.columns | columns, precision=precision)
    for quantity, value in held.items():
        (plan.initial if is_state(quantity) else plan.conditions)[quantity.name] = value
    return plan.with_labels(kept).experiment(symbol_table)
