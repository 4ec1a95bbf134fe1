"""Fits of synthetic data: a plan, simulated at true values, with noise added and samples dropped."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mechfit._util.checked_calls import caution
from mechfit.data.experiment import Experiment, Experiments, as_experiments
from mechfit.design.dynopt.plans import as_plan
from mechfit.errors import DataError, MechfitError, listing
from mechfit.estimation.build_fit import as_fit
from mechfit.estimation.fisher_information import same_samples, with_noise, with_parameters
from mechfit.estimation.fit import Fit
from mechfit.estimation.history import History
from mechfit.estimation.marginal_information import Nuisance
from mechfit.estimation.parameters import Parameter
from mechfit.estimation.problem import EstimationProblem, EstimationSpec
from mechfit.estimation.solve.driver import solve_estimation
from mechfit.estimation.solve.pde_grid import GridAdapter
from mechfit.models.clone import concrete, private_copy
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.collocation.trajectory import Trajectory
from mechfit.simulation.batched import outputs_at
from mechfit.simulation.binding.bound_model import BoundModel
from mechfit.simulation.binding.observations import Observations
from mechfit.simulation.discretized import DiscretizedModel, MeshSolution
from mechfit.simulation.parametrized_model import ParametrizedModel, SimulationProblem, bind_experiments
from mechfit.simulation.simulate import solve_to_tolerance
from mechfit.simulation.time_stepping import integrate

_DISCRETISATION_MARGIN = 10
"""A fit may be worse than the truth by this many tolerances, relative to the data, since their meshes differ."""


class Case(NamedTuple):
    """One setting of a study.

    Attributes:
        truth: The number of the set of true values, which is a place in `SyntheticFits.truths`.
        noise: The size of the noise by response, or under None for all.
        dropout: The probability that a sample is lost.
    """

    truth: int
    noise: Mapping[str | None, float]
    dropout: float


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
    """

    specification: EstimationSpec
    values: pd.Series
    run_to_run: RunToRun | None


def noise_free_spec(
    source: Any, model: ParametrizedModel, plans: Experiments, measured: list[str], parameters: Mapping[str, Parameter]
) -> Truth:
    """The truth of a study. `measured` are the responses of a plan that names none and has no data."""
    labels = EstimationSpec(None, {}, parameters, model.settings).labels
    model = replace(
        model,
        groupings={**{label: label for label in labels}, **model.groupings},  # so that these are read as labels
        effects={name: effect._replace(values={}) for name, effect in model.effects.items()},
    )
    runs = [
        run.replace(responses=measured) if measured and run.responses is None and run.data is None else run
        for run in as_experiments(plans).values()
    ]
    simulation = bind_experiments(model, runs, model.settings)
    bound_model = simulation.discretized.bound_model
    _refuse_what_is_unknown(model, bound_model, parameters)
    if censored := dict.fromkeys(quantity for run in bound_model.bound_experiments for quantity in run.limits):
        caution(f"The study leaves out the censored values of {listing(censored)}, as if they were gaps.")
    run_to_run = None
    if model.effects or any(isinstance(run.sigma, Mapping) for run in runs):
        run_to_run = RunToRun(source, model, runs)
    uncertain = [] if run_to_run is None else run_to_run.nuisance.names
    outputs = solve_to_tolerance(simulation).centre.outputs
    experiments = {
        bound_experiment.name: _with_exact_data(bound_model, k, outputs, model.labels, labels, uncertain)
        for k, bound_experiment in enumerate(bound_model.bound_experiments)
    }
    shared = {label: value for label, value in model.estimates.items() if not model.table.is_local(label)}
    local = {label: value for label, value in model.estimates.items() if model.table.is_local(label)}
    settings = replace(bound_model.settings, values={**shared, **model.settings.values})
    specification = EstimationSpec(private_copy(concrete(model.model)), experiments, parameters, settings)
    if bound_model.symbol_table.space is not None:  # the grid that suits the truth has to resolve the start too
        grid = GridAdapter(EstimationProblem(specification)).first()[0].settings.grid
        specification = replace(specification, settings=replace(specification.settings, grid=grid))

    # A parameter with neither a start nor a prior starts at the value that the simulation used.
    without_starts = {name: replace(parameter, start=None, prior=None) for name, parameter in parameters.items()}
    parameter_map = EstimationProblem(replace(specification, parameters=without_starts)).parameter_map
    truth = pd.Series(parameter_map.to_values(parameter_map.start), parameter_map.labels)
    truth.update(pd.Series(local, dtype=float))
    return Truth(specification, truth, run_to_run if run_to_run and run_to_run.nuisance.count else None)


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
    bound_model: BoundModel, k: int, outputs: Array, labels: list[str], kept: list[str], uncertain: list[str]
) -> Experiment:
    """Experiment k with the model's outputs as its measurements.

    It keeps its weights, those of its `labels` that are to be `kept`, and the sigmas of the `uncertain` inputs alone.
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
    return plan.with_labels(kept).experiment(symbol_table)


class SyntheticFits:
    """Spoils noise-free data and fits them. `repeat` may send it to other processes.

    Replicate k has the same random numbers in every case, so that cases differ only as they are meant to.

    Attributes:
        truths: Each set of true values, with its noise-free fit.
        is_uniform: Whether the noise is uniform, with the level as its half-width, and not Gaussian.
        level: The confidence level of the intervals.
    """

    def __init__(self, truths: list[Truth], is_uniform: bool, level: float, seed: int) -> None:
        self.truths = truths
        self.is_uniform = is_uniform
        self.level = level
        self.seed = seed
        self._latest: tuple[int, EstimationProblem, MeshSolution | None] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_latest": None}

    def _noise_free(self, truth: int) -> tuple[EstimationProblem, MeshSolution | None]:
        """The noise-free problem, and its simulation at the start unless that fails. The latest one is cached."""
        if self._latest is None or self._latest[0] != truth:
            problem = EstimationProblem(self.truths[truth].specification)
            try:
                start = integrate(problem.discretized, problem.parameter_map.start)
            except MechfitError:
                start = None
            self._latest = truth, problem, start
        return self._latest[1:]

    def noise_levels(self, case: Case) -> Array:
        """The size of the noise at each sample, in its response's units. A sample of more weight has less."""
        problem = self._noise_free(case.truth)[0]
        responses = problem.samples.responses
        by_name = {name: level for name, level in case.noise.items() if name}
        by_quantity = problem.bound_model.symbol_table.expand(by_name, "noise")
        if lacking := [quantity for quantity in responses if by_quantity and quantity not in by_quantity]:
            raise DataError(f"noise has no level for {listing(lacking)}.")
        by_response = np.array([by_quantity.get(quantity, case.noise.get(None)) for quantity in responses])
        return by_response[problem.samples.response] / problem.weights

    def __call__(self, item: tuple[Case, range]) -> list[Array]:
        """Fit some replicates of one case."""
        case, replicates = item
        return [self._fit_replicate(case, replicate) for replicate in replicates]

    def _fit_replicate(self, case: Case, replicate: int) -> Array:
        """The estimates, their standard errors and the half-widths of their intervals, of shape (3, parameters).

        All are NaN if too few samples are left, or if the fit fails or ends in a local minimum.
        """
        noise_free, start = self._noise_free(case.truth)
        levels = self.noise_levels(case)
        n_parameters = len(noise_free.parameter_map)
        failed = np.full((3, n_parameters), np.nan)
        random = np.random.default_rng([self.seed, replicate])
        is_dropped = random.random(len(levels)) < case.dropout
        errors = levels * (random.uniform(-1, 1, len(levels)) if self.is_uniform else random.normal(size=len(levels)))
        if (~is_dropped).sum() < n_parameters:
            return failed
        weights = (levels.max() / levels) ** 2 if levels.all() else noise_free.samples.weight
        run_to_run = self.truths[case.truth].run_to_run
        exact = noise_free.samples.measured if run_to_run is None else run_to_run.responses(noise_free.samples, random)
        if not np.isfinite(exact).all():
            return failed
        problem = noise_free.with_data(exact + errors, weights, is_dropped)
        if start is not None:  # the states at the start do not depend on the data, so only the outputs are new
            collocation = problem.discretized.collocation(start.trajectory.collocation.mesh)
            trajectory = Trajectory(collocation, problem.parameter_map.start, start.trajectory.unknowns)
            start = MeshSolution(trajectory)
        try:
            estimation = solve_estimation(problem, problem.parameter_map.start, simulated=start)
            fit = as_fit(estimation, History(problem))
        except MechfitError:
            return failed
        found = np.array([fit.estimates, fit.std_errors, fit._quantiles(self.level) * fit.std_errors])
        if run_to_run is not None:  # the noise alone is then no measure of how well the truth fits
            return found
        margin = (
            _DISCRETISATION_MARGIN * problem.settings.tolerance * estimation.optimum.least_squares.objective.data_norm
        )
        is_worse_than_truth = np.sqrt(fit.rss) > np.linalg.norm(problem.weights * errors[~is_dropped]) + margin
        if (
            is_worse_than_truth and not estimation.error_model.priors.parts
        ):  # a local minimum, unless a prior pulls it away
            return failed
        return found
