"""The specification of a fit, and the estimation problem that is compiled from it."""

import copy
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mechfit._util.checked_calls import no_effect
from mechfit.data.experiment import Experiment
from mechfit.errors import DataError, MismatchError, SolveError, listing
from mechfit.estimation.drift.intensities import intensities
from mechfit.estimation.error_models.base import ErrorModel
from mechfit.estimation.error_models.composite import Composite
from mechfit.estimation.error_models.registry import ERROR_MODELS
from mechfit.estimation.latent.variables import LatentVariables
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
from mechfit.simulation.time_stepping import integrate


@dataclass(frozen=True, eq=False)
class EstimationSpec:
    """The arguments of one call of `estimate`, which are enough to set up the same problem again.

    Attributes:
        model: A private copy of the Pyomo model, or None in a fit that was loaded without one.
        experiments: The experiments, by name.
        parameters: How each parameter is estimated, by name.
        settings: The options of the simulation and of IPOPT.
        errors: The name of the error model, a key of `ERROR_MODELS`, or one for each response.
        hessian: Which reduced Hessian gives the covariance: `"gauss_newton"` or `"exact"`.
        method: How the minimum is searched for: `"auto"`, `"simultaneous"` or `"sequential"`.
        count_start: Whether the measurements at the start count, or None for those whose noise is a formula.
        drift: By state, the variance that its balance gains per unit of time, or None if that is to be estimated.
    """

    model: Any
    experiments: Mapping[str, Experiment]
    parameters: Mapping[str, Parameter]
    settings: SolveOptions
    errors: str | Mapping[str, str] = "constant"
    hessian: str = "gauss_newton"
    method: str = "auto"
    count_start: bool | None = None
    drift: Mapping[str, float | None] = field(default_factory=dict)

    def error_model_of(self, response: str) -> type[ErrorModel]:
        """The class that `errors` names for a response. A dict has to name single quantities, as that of a fit does."""
        return ERROR_MODELS[self.errors if isinstance(self.errors, str) else self.errors.get(response, "constant")]

    @property
    def labels(self) -> list[str]:
        """The columns and conditions that name groups."""
        groupings = (each for parameter in self.parameters.values() for each in (parameter.local, parameter.random))
        return [grouping for grouping in groupings if isinstance(grouping, str)]


class EstimationProblem:
    """A specification compiled into a discretised model, a parameter map, weights and a feasible set.

    A sample is one measured value of one response. Arrays over samples have the shape (n_samples,).

    Args:
        goals: The names of components that the equations are to give too, although they were not measured.

    Attributes:
        spec: The specification.
        parameters: How each estimated scalar of the model is estimated. Indexed components are expanded.
        bound_model: The model's equations, bound to the experiments.
        settings: The solve options. A value given for a parameter is only its start, so it is not among these.
        samples: The measurements. They are the last outputs, after the values of any formulas for their noise.
        is_logarithmic: For each sample, whether its residual is that of its logarithm.
        latent: The random effects and the errors of the inputs.
        pooled: The problem in which those are all zero. That is this one, unless it came from `with_latent_variables`.
        order: The permutation that sorts the samples as the user's tables have them.
        parameter_map: The map between θ, the vector that is searched, and the parameters of each experiment.
        discretized: The discretised model, whose outputs are the predictions of the samples.
        measured: The measurements, or their logarithms.
        weights: The factor of each sample's residual, √weight / sigma.
        feasible_set: The feasible set of θ: its bounds, and the model's constraints among the parameters.
        constraint_names: The name of each of those constraints.
        drift: That of the specification, by single state. It is empty unless the filter gives the likelihood.
    """

    def __init__(self, spec: EstimationSpec, goals: Collection[str] = ()) -> None:
        settings = spec.settings
        symbol_table = SymbolTable(spec.model, settings)
        errors = {} if isinstance(spec.errors, str) else symbol_table.expand(spec.errors, "errors")
        self.spec = replace(spec, errors={quantity.name: kind for quantity, kind in errors.items()}) if errors else spec
        self.parameters = symbol_table.expand(spec.parameters, "parameters")
        values = symbol_table.expand(settings.values, "values")
        settings = replace(
            settings,
            values={quantity.name: value for quantity, value in values.items() if quantity not in self.parameters},
        )
        free = {quantity: parameter.log for quantity, parameter in self.parameters.items()}
        grouped = [q for q, each in self.parameters.items() if {type(each.local), type(each.random)} != {bool}]
        self.bound_model = bound_model = BoundModel(
            symbol_table,
            spec.experiments,
            free,
            settings,
            fitting=True,
            goals=[quantity for name in goals for quantity in symbol_table.find(name, "the call")] or None,
            labels=spec.labels,
            partly_known=grouped,
            counts_start=spec.count_start,
        )
        self.settings = bound_model.settings
        if not len(bound_model.samples):
            raise DataError("There are no measurements after the start, and no parameter affects those at it.")
        if idle := [quantity for quantity in errors if quantity not in bound_model.samples.responses]:
            no_effect(f"The entry {listing(idle)} in errors", "that is not a measured response")
        self.parameter_map = ParameterMap(bound_model, self.parameters, values)
        self.latent = LatentVariables(bound_model, self.parameter_map, self.parameters)
        self._pooled: EstimationProblem | None = None
        bound_model.timeline = bound_model.timeline.with_known(self._known(self.latent.places < -1))
        self._drop_exact_zeros()
        self._take_samples()
        self.drift = intensities(self)
        if self.drift:  # the filter itself carries the error of an initial value
            self.spec = replace(self.spec, drift=self.drift)
            self.latent = self.latent.without_readings()
        self._check_samples()
        self.constraint_names: list[str] = []
        self.feasible_set = self._feasible_set()

    def _known(self, is_latent: Array) -> Array:
        """What overrides each segment's parameters: their known values, and zero for the errors that are not latent."""
        equations = self.bound_model.equations
        errors = np.where(is_latent[:, len(self.parameters) :], np.nan, 0.0)
        columns = [list(equations.free).index(quantity) for quantity in equations.overridable]
        return np.hstack([self.parameter_map.known, errors])[:, columns]

    def _discretized(self, slots: Array | None = None) -> DiscretizedModel:
        """The discretised model of the present samples. By default it is pooled."""
        if slots is None:
            slots = np.zeros(self.latent.places.shape, int)
            slots[:, : len(self.parameters)] = self.parameter_map.slots
        responses = self.bound_model.samples.responses
        return DiscretizedModel(
            self.bound_model, slots, [q for q in responses if self.spec.error_model_of(q.name).is_logarithmic]
        )

    def _drop_exact_zeros(self) -> None:
        """Leave out each zero at the start that the error model takes for certain: its density would be infinite."""
        bound_model, samples = self.bound_model, self.bound_model.samples
        if not bound_model.equations.n_states or not (samples.n_formulas or self.spec.count_start):
            return
        is_zero = (samples.time == bound_model.timeline.t0[samples.segment]) & (samples.measured == 0)
        is_certain = np.array([self.spec.error_model_of(q.name).is_logarithmic for q in samples.responses])[
            samples.response
        ]
        if (is_zero & (samples.formula >= 0)).any():
            with suppress(SolveError), np.errstate(all="ignore"):
                sigmas = integrate(self._discretized(), self.parameter_map.start).trajectory.outputs
                is_certain |= (samples.formula >= 0) & (sigmas[samples.formula_samples()] == 0)
        bound_model.samples = samples.without(samples.with_their_formulas(is_zero & is_certain))

    def _take_samples(self) -> None:
        """Set all that follows from the samples of the bound model."""
        self.samples = samples = self.bound_model.samples.measurements()
        self.order = np.lexsort((samples.response, samples.row, samples.experiment))
        by_response = [self.spec.error_model_of(quantity.name).is_logarithmic for quantity in samples.responses]
        self.is_logarithmic = np.array(by_response)[samples.response]
        if (not_positive := self.is_logarithmic & (samples.measured <= 0)).any():
            raise DataError(
                f"errors='log' needs positive measurements, and {self.describe(int(not_positive.argmax()))} is "
                f"{samples.measured[not_positive][0]:g}."
            )
        self.discretized = self._discretized()
        self.measured: Array = self.discretized.measured[-len(samples) :]
        self.weights: Array = np.sqrt(samples.weight) / np.where(np.isnan(samples.sigma), 1.0, samples.sigma)

    def _check_samples(self) -> None:
        """Refuse a response that has only limits, and note the noise that is only partly known."""
        samples = self.samples
        for k in np.setdiff1d(samples.response, samples.response[samples.side == 0]) if samples.side.any() else ():
            raise DataError(
                f"Every value of '{samples.responses[k]}' is only a limit, so they show neither its size nor its "
                "noise. Leave it out with `responses`."
            )
        is_unknown, is_known = np.isnan(samples.sigma) & (samples.formula < 0), ~np.isnan(samples.sigma)
        if self.drift or not isinstance(self.spec.errors, str):  # each response has its own noise
            is_unknown &= np.isin(samples.response, samples.response[is_known])
        if is_known.any() and is_unknown.any():
            self.bound_model.cautions.append(
                "Some measurements have a sigma, and others have none, such as "
                f"{self.describe(int(is_unknown.argmax()))}. "
                "Those count as sigma = 1, and all are taken as relative: the covariance is rescaled."
            )

    @property
    def sigma_is_known(self) -> bool:
        """Whether every sample has a sigma."""
        return not np.isnan(self.samples.sigma).any()

    @property
    def needs_exact_hessian(self) -> bool:
        """Whether the covariance is to come from the exact Hessian.

        The values that escape a limit are no fair sample of the noise. That ties the estimates to sigma, which the
        Gauss–Newton matrix does not show. Nor does it show all that ties them to a drift.
        """
        return self.spec.hessian == "exact" or bool(self.samples.side.any() or self.drift)

    @property
    def pooled(self) -> "EstimationProblem":
        return self._pooled or self

    def error_model(self) -> ErrorModel:
        """The error model of these measurements. It is a `Composite` unless one of those with a name is enough."""
        samples, errors = self.samples, self.spec.errors
        if isinstance(errors, str) and not (len(self.latent) or samples.side.any() or (samples.formula >= 0).any()):
            return ERROR_MODELS[errors](self)
        return Composite(self)

    def with_latent_variables(self, first: int) -> "EstimationProblem":
        """A copy in which the latent variables act. They are the entries of θ from `first` on."""
        other, places = copy.copy(self), self.latent.places
        other._pooled, other.bound_model = self, copy.copy(self.bound_model)
        other.bound_model.timeline = self.bound_model.timeline.with_known(self._known(places >= 0))
        other.discretized = other._discretized(np.where(places < 0, self.discretized.slots, first + places))
        return other

    def part(self, is_kept: Array) -> "EstimationProblem":
        """A copy with only some of the measurements, for an error model of those. It cannot be solved."""
        part = copy.copy(self)
        part.samples = self.samples.part(is_kept)
        part.measured, part.weights, part.is_logarithmic = (
            each[is_kept] for each in (self.measured, self.weights, self.is_logarithmic)
        )
        return part

    def refiner(self, problems: "dict[DiscretizedModel, EstimationProblem]") -> SpaceRefiner:
        """A refiner of the grid in space, which enters in `problems` this problem on each grid that it builds."""

        def build(settings: SolveOptions) -> DiscretizedModel:
            other = EstimationProblem(replace(self.spec, settings=replace(self.spec.settings, grid=settings.grid)))
            problems[other.discretized] = other
            return other.discretized

        problems[self.pooled.discretized] = self.pooled
        return SpaceRefiner(self.pooled.discretized, build)

    def with_data(self, measured: Array, weights: Array, is_known: Array, is_dropped: Array) -> "EstimationProblem":
        """A copy with other measurements and statistical weights, and without the samples that are dropped.

        The weights take the place of any sigmas too: where `is_known`, a weight is 1/σ². The noise cannot be a formula.
        """
        other = copy.copy(self)
        samples = copy.copy(self.samples)
        samples.measured, samples.weight, samples.side = measured, weights, 0 * samples.side
        samples.sigma = np.where(is_known, 1.0, np.nan)
        other.bound_model = copy.copy(self.bound_model)
        other.bound_model.samples = samples.without(is_dropped)
        other._take_samples()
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
