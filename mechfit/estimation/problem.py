"""The specification of a fit, and the estimation problem that is compiled from it."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mechfit.data.experiment import Experiment
from mechfit.errors import DataError, MismatchError
from mechfit.estimation.error_models.base import ErrorModel
from mechfit.estimation.error_models.registry import ERROR_MODELS
from mechfit.estimation.parameter_map import ParameterMap
from mechfit.estimation.parameters import Parameter
from mechfit.models.frontend.inequalities import InequalityRole
from mechfit.models.frontend.symbol_table import SymbolTable
from mechfit.models.options import SolveOptions
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.nlp.objectives import FeasibleSet
from mechfit.numerics.sparse_terms import TermGroup, Terms
from mechfit.simulation.binding.bound_model import BoundModel
from mechfit.simulation.discretized import DiscretizedModel
from mechfit.simulation.space_refinement import SpaceRefiner


@dataclass(frozen=True, eq=False)
class EstimationSpec:
    """The arguments of one call of `estimate`, which are enough to set up the same problem again.

    Attributes:
        model: A private copy of the Pyomo model, or None in a fit that was loaded without one.
        experiments: The experiments, by name.
        parameters: How each parameter is estimated, by name.
        settings: The options of the simulation and of IPOPT.
        errors: The name of the error model, a key of `ERROR_MODELS`.
        hessian: Which reduced Hessian gives the covariance: `"gauss_newton"` or `"exact"`.
        method: How the minimum is searched for: `"auto"`, `"simultaneous"` or `"sequential"`.
    """

    model: Any
    experiments: Mapping[str, Experiment]
    parameters: Mapping[str, Parameter]
    settings: SolveOptions
    errors: str = "constant"
    hessian: str = "gauss_newton"
    method: str = "auto"

    @property
    def error_model(self) -> type[ErrorModel]:
        """The class that `errors` names."""
        return ERROR_MODELS[self.errors]


class EstimationProblem:
    """A specification compiled into a discretised model, a parameter map, weights and a feasible set.

    A sample is one measured value of one response. Arrays over samples have the shape (n_samples,).

    Attributes:
        spec: The specification.
        parameters: How each estimated scalar of the model is estimated. Indexed components are expanded.
        bound_model: The model's equations, bound to the experiments.
        settings: The solve options. A value given for a parameter is only its start, so it is not among these.
        samples: The measurements.
        order: The permutation that sorts the samples as the user's tables have them.
        parameter_map: The map between θ, the vector that is searched, and the parameters of each experiment.
        discretized: The discretised model, whose outputs are the predictions of the samples.
        weights: The factor of each sample's residual, √weight / sigma.
        sigma_is_known: Whether every sample has a sigma.
        feasible_set: The feasible set of θ: its bounds, and the model's constraints among the parameters.
        constraint_names: The name of each of those constraints.
    """

    def __init__(self, spec: EstimationSpec) -> None:
        self.spec = spec
        settings = spec.settings
        symbol_table = SymbolTable(spec.model, settings)
        self.parameters = symbol_table.expand(spec.parameters, "parameters")
        values = symbol_table.expand(settings.values, "values")
        settings = replace(
            settings,
            values={quantity.name: value for quantity, value in values.items() if quantity not in self.parameters},
        )
        free = {quantity: parameter.log for quantity, parameter in self.parameters.items()}
        self.bound_model = bound_model = BoundModel(symbol_table, spec.experiments, free, settings, fitting=True)
        self.settings = bound_model.settings
        self.samples = samples = bound_model.samples
        if not len(samples):
            raise DataError("There are no measurements after the start, and no parameter affects those at it.")
        self.order = np.lexsort((samples.response, samples.row, samples.experiment))
        self.parameter_map = ParameterMap(bound_model, self.parameters, values)
        if spec.error_model.is_logarithmic and (not_positive := samples.measured <= 0).any():
            raise DataError(
                f"errors='log' needs positive measurements, and {self.describe(int(not_positive.argmax()))} is "
                f"{samples.measured[not_positive][0]:g}."
            )
        self.discretized = DiscretizedModel(
            bound_model, self.parameter_map.slots, logarithms=spec.error_model.is_logarithmic
        )
        self.weights: Array = np.sqrt(samples.weight) / np.where(np.isnan(samples.sigma), 1.0, samples.sigma)
        self.sigma_is_known = not np.isnan(samples.sigma).any()
        if not self.sigma_is_known and not np.isnan(samples.sigma).all():
            bound_model.cautions.append(
                "Some measurements have a sigma, and others have none, such as "
                f"{self.describe(int(np.isnan(samples.sigma).argmax()))}. "
                "Those count as sigma = 1, and all are taken as relative: the covariance is rescaled."
            )
        self.constraint_names: list[str] = []
        self.feasible_set = self._feasible_set()

    def refiner(self, problems: "dict[DiscretizedModel, EstimationProblem]") -> SpaceRefiner:
        """A refiner of the grid in space, which enters in `problems` this problem on each grid that it builds."""

        def build(settings: SolveOptions) -> DiscretizedModel:
            other = EstimationProblem(replace(self.spec, settings=replace(self.spec.settings, grid=settings.grid)))
            problems[other.discretized] = other
            return other.discretized

        problems[self.discretized] = self
        return SpaceRefiner(self.discretized, build)

    def with_data(self, measured: Array, weights: Array, is_dropped: Array) -> "EstimationProblem":
        """A copy with other measurements and statistical weights, and without the samples that are dropped.

        The weights take the place of any sigmas too, and the responses are never on a log scale.
        """
        other = copy.copy(self)
        samples = copy.copy(self.samples)
        samples.measured, samples.weight = measured, weights
        other.bound_model = copy.copy(self.bound_model)
        other.bound_model.samples = other.samples = samples = samples.without(is_dropped)
        other.order = np.lexsort((samples.response, samples.row, samples.experiment))
        other.weights = np.sqrt(samples.weight)
        other.discretized = DiscretizedModel(other.bound_model, self.parameter_map.slots)
        return other

    def describe(self, sample: int) -> str:
        """The response, row and experiment of a sample, for a message."""
        samples = self.samples
        place = self.bound_model.bound_experiments[samples.experiment[sample]].place(samples.row[sample])
        return f"'{samples.responses[samples.response[sample]]}' in {place}"

    def _feasible_set(self) -> FeasibleSet:
        """The bounds of θ, and the model's constraints that involve no state. It also fills `constraint_names`.

        A constraint is repeated for each experiment in which it sees other local parameters or other inputs.
        """
        equations, discretized = self.bound_model.equations, self.discretized
        structure = equations.structure
        unbounded = {quantity for quantity, parameter in self.parameters.items() if parameter.bounds is None}
        formula_bounds = [
            bound for bound in equations.bounds if bound.bounded in unbounded and not bound.is_constant_bound
        ]
        constraints = [
            (inequality.label, inequality.residual, False)
            for inequality in [*structure.relations.inequalities, *formula_bounds]
            if inequality.role is InequalityRole.HOLDS
        ]
        constraints += [(equation.name, equation.residual, True) for equation in structure.among_inputs]
        parts, is_equality = [], []
        for name, residual, is_equation in constraints:
            if not equations.is_among_parameters(residual):
                continue
            function = equations.of_parameters(residual)
            rows = np.hstack([discretized.slots, np.nan_to_num(discretized.start_data, nan=np.inf)])
            distinct = np.unique(rows[:, function.used], axis=0, return_index=True)[1]
            parts.append(TermGroup(function, discretized.slots[distinct], discretized.start_data[distinct]))
            self.constraint_names += [name] * len(distinct)
            is_equality += [is_equation] * len(distinct)
        if sum(is_equality) > len(self.parameter_map):
            raise MismatchError("The model has more equations among its parameters than there are parameters.")
        return FeasibleSet(
            self.parameter_map.lower, self.parameter_map.upper, Terms(tuple(parts)), np.array(is_equality, bool)
        )
