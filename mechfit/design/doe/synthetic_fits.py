"""Fits of synthetic data: a plan, simulated at true values, with noise added and samples dropped."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mechfit.data.experiment import Experiment, Experiments, as_experiments
from mechfit.design.dynopt.plans import as_plan
from mechfit.errors import DataError, MechfitError, listing
from mechfit.estimation.build_fit import History, as_fit
from mechfit.estimation.parameters import Parameter
from mechfit.estimation.problem import EstimationProblem, EstimationSpec
from mechfit.estimation.solve.driver import solve_estimation
from mechfit.estimation.solve.pde_grid import GridAdapter
from mechfit.models.clone import concrete, private_copy
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.collocation.trajectory import Trajectory
from mechfit.simulation.binding.bound_model import BoundModel
from mechfit.simulation.discretized import MeshSolution
from mechfit.simulation.parametrized_model import ParametrizedModel, bind_experiments
from mechfit.simulation.simulate import solve_to_tolerance
from mechfit.simulation.time_stepping import integrate

_DISCRETISATION_MARGIN = 10
"""A fit may be worse than the truth by this many tolerances, relative to the data, since their meshes differ."""


class Case(NamedTuple):
    """One setting of a study.

    Attributes:
        truth: The number of the set of true values, which is a place in `SyntheticFits.specifications`.
        noise: The size of the noise by response, or under None for all.
        dropout: The probability that a sample is lost.
    """

    truth: int
    noise: Mapping[str | None, float]
    dropout: float


def noise_free_spec(
    model: ParametrizedModel, plans: Experiments, measured: list[str], parameters: Mapping[str, Parameter]
) -> tuple[EstimationSpec, pd.Series]:
    """The specification of a fit to the plans' exact responses, and the true value of each of its parameters.

    `measured` are the responses of a plan that names none and has no data.
    """
    runs = [
        run.replace(responses=measured) if measured and run.responses is None and run.data is None else run
        for run in as_experiments(plans).values()
    ]
    simulation = bind_experiments(model, runs, model.settings)
    bound_model = simulation.discretized.bound_model
    outputs = solve_to_tolerance(simulation).centre.outputs
    experiments = {
        bound_experiment.name: _with_exact_data(bound_model, k, outputs)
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
    return specification, truth


def _with_exact_data(bound_model: BoundModel, k: int, outputs: Array) -> Experiment:
    """Experiment k with the model's outputs as its measurements. It keeps its weights, and loses its sigma."""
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
    plan = as_plan(bound_experiment.name, bound_experiment.experiment, [symbol_table], columns)
    plan = replace(
        plan, responses=list(columns), columns=plan.columns | columns, precision={"weights": plan.precision["weights"]}
    )
    return plan.experiment(symbol_table)


class SyntheticFits:
    """Spoils noise-free data and fits them. `repeat` may send it to other processes.

    Replicate k has the same random numbers in every case, so that cases differ only as they are meant to.

    Attributes:
        specifications: The noise-free fit for each set of true values.
        is_uniform: Whether the noise is uniform, with the level as its half-width, and not Gaussian.
        level: The confidence level of the intervals.
    """

    def __init__(self, specifications: list[EstimationSpec], is_uniform: bool, level: float, seed: int) -> None:
        self.specifications = specifications
        self.is_uniform = is_uniform
        self.level = level
        self.seed = seed
        self._latest: tuple[int, EstimationProblem, MeshSolution | None] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_latest": None}

    def _noise_free(self, truth: int) -> tuple[EstimationProblem, MeshSolution | None]:
        """The noise-free problem, and its simulation at the start unless that fails. The latest one is cached."""
        if self._latest is None or self._latest[0] != truth:
            problem = EstimationProblem(self.specifications[truth])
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
        problem = noise_free.with_data(noise_free.samples.measured + errors, weights, is_dropped)
        if start is not None:  # the states at the start do not depend on the data, so only the outputs are new
            collocation = problem.discretized.collocation(start.trajectory.collocation.mesh)
            trajectory = Trajectory(collocation, problem.parameter_map.start, start.trajectory.unknowns)
            start = MeshSolution(trajectory)
        try:
            estimation = solve_estimation(problem, problem.parameter_map.start, simulated=start)
            fit = as_fit(estimation, History(problem))
        except MechfitError:
            return failed
        margin = (
            _DISCRETISATION_MARGIN * problem.settings.tolerance * estimation.optimum.least_squares.objective.data_norm
        )
        is_worse_than_truth = np.sqrt(fit.rss) > np.linalg.norm(problem.weights * errors[~is_dropped]) + margin
        if (
            is_worse_than_truth and not estimation.error_model.priors.parts
        ):  # a local minimum, unless a prior pulls it away
            return failed
        return np.array([fit.estimates, fit.std_errors, fit.quantile(self.level) * fit.std_errors])
