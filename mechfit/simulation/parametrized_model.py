"""A model with values for its parameters, and the simulation problem that it makes with some experiments."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, TypeAlias

import numpy as np

from mechfit._util.computing import computing
from mechfit.data.experiment import Experiment, as_experiments
from mechfit.errors import MismatchError
from mechfit.models.clone import ModelLike, concrete, private_copy
from mechfit.models.dae.compiled import is_state
from mechfit.models.frontend.symbol_table import ModelQuantity, SymbolTable
from mechfit.models.options import SolveOptions
from mechfit.numerics.casadi_functions import Array
from mechfit.simulation.binding.bound_model import BoundModel
from mechfit.simulation.discretized import DiscretizedModel
from mechfit.simulation.parameter_table import ParameterTable, join_label, split_label
from mechfit.simulation.space_refinement import SpaceRefiner


@dataclass(frozen=True, eq=False)
class ParametrizedModel:
    """A Pyomo model with values for its parameters, as a fit leaves it.

    Attributes:
        settings: The options with which it is solved.
        table: A record for each estimate.
        estimates: The values by label, in the table's order and the user's units.
        done: The experiments that it was fitted to, by name.
    """

    model: Any
    settings: SolveOptions = field(default_factory=SolveOptions)
    table: ParameterTable = field(default_factory=ParameterTable)
    estimates: Mapping[str, float] = field(default_factory=dict)
    done: Mapping[str, Experiment] = field(default_factory=dict)
    stated: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    """What each fitted experiment said of a parameter. That was only its start."""
    decisions: tuple[str, ...] = ()
    """The inputs that an optimisation varies."""

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "model": private_copy(concrete(self.model))}  # the user's own cannot be pickled

    @property
    def parameters(self) -> tuple[str, ...]:
        """The quantities that take their values from the estimates."""
        return tuple(name for name in self.table.names if name not in self.decisions)

    @property
    def replaced(self) -> list[str]:
        """The names whose values in the model give way to estimates or to `values`."""
        return [*self.parameters, *(split_label(label)[0] for label in self.settings.values)]

    def named(self, experiments: Any) -> tuple[dict[str, Experiment], set[str]]:
        """Experiments by name, and which of them were fitted. Those keep the name they had in the fit."""
        given = as_experiments(experiments)
        unnamed = {name: done for name, done in self.done.items() if done.name is None}
        by_identity = {id(done): name for name, done in unnamed.items()}
        fitted_as = {}
        for name, experiment in given.items():
            if experiment.name is not None:
                fitted_as[name] = name if name in self.done else None
            elif id(experiment) in by_identity:
                fitted_as[name] = by_identity[id(experiment)]
            else:
                same_name_first = sorted(unnamed, key=name.__ne__)
                fitted_as[name] = next((n for n in same_name_first if unnamed[n].same_as(experiment)), None)
        names = [fitted_as[name] or name for name in given]
        if len(set(names)) < len(names):
            names = list(given)
        fitted = {new for new, old in zip(names, given, strict=True) if fitted_as[old] == new}
        return dict(zip(names, given.values(), strict=True)), fitted


class HasEstimates(Protocol):
    """A result that brings a model and values for its parameters: a `Fit`, or what `carry` returns."""

    def as_source(self) -> ParametrizedModel:
        """The model with those values."""


Source: TypeAlias = ModelLike | HasEstimates
"""What a verb can start from."""


def as_source(source: Any) -> ParametrizedModel:
    """The parametrised model behind a verb's first argument. A bare model has no estimates."""
    if isinstance(source, ParametrizedModel):
        return source
    return source.as_source() if hasattr(type(source), "as_source") else ParametrizedModel(source)


@dataclass(frozen=True, eq=False)
class SimulationProblem:
    """A parametrised model bound to experiments, ready to be solved.

    Attributes:
        theta: The estimates, then the varied values, then the numbers that replace an estimate in one experiment.
        varied: The index in θ of each varied quantity, by name.
    """

    discretized: DiscretizedModel
    theta: Array
    varied: Mapping[str, int]

    def thetas(self, cases: Array) -> Array:
        """A θ for each row of `cases`, which has a column for each varied quantity."""
        thetas = np.tile(self.theta, (len(cases), 1))
        thetas[:, list(self.varied.values())] = cases
        return thetas


def bind_experiments(
    source: ParametrizedModel,
    experiments: Any,
    settings: SolveOptions,
    varied: Iterable[str] = (),
    keeps_estimates: bool = False,
    goals: Iterable[str] | None = None,
    like: BoundModel | None = None,
    cases: Array | None = None,
) -> SimulationProblem:
    """Bind a parametrised model to experiments, and choose its grid in space if it has one.

    Args:
        varied: Names that override everything else. Their places in θ are left for the caller to fill.
        keeps_estimates: What a new experiment says of a parameter replaces its estimate there. With this, it does not
            if the two are equal, so that the outputs still depend on the estimate.
        goals, like: Those of `BoundModel`.
        cases: Rows of values for what is varied, all of which the grid in space has to suit.
    """
    if like is not None:
        return _bind_on_grid(
            source,
            experiments,
            replace(like.settings, values=settings.values, tolerance=settings.tolerance),
            varied,
            keeps_estimates,
            goals,
            like,
        )
    experiments = list(as_experiments(experiments).values())

    def bind_with(grid_settings: SolveOptions) -> SimulationProblem:
        return _bind_on_grid(source, experiments, grid_settings, varied, keeps_estimates, goals, None)

    simulation = bind_with(settings)
    if simulation.discretized.bound_model.symbol_table.space is None or settings.is_grid_settled:
        return simulation
    refiner = SpaceRefiner(
        simulation.discretized,
        lambda grid_settings: bind_with(replace(grid_settings, values=settings.values)).discretized,
    )
    with computing():
        if cases is None:
            refiner.adapt(simulation.theta)
        else:
            refiner.adapt_to_all(simulation.thetas(cases))
    return replace(simulation, discretized=refiner.discretized)


def _bind_on_grid(
    source: ParametrizedModel,
    experiments: Any,
    settings: SolveOptions,
    varied: Iterable[str],
    keeps_estimates: bool,
    goals: Iterable[str] | None,
    like: BoundModel | None,
) -> SimulationProblem:
    """Bind on the grid that the settings have, and work out which entry of θ each experiment uses for a parameter."""
    named, fitted = source.named(experiments)
    symbol_table = like.symbol_table if like else SymbolTable(source.model, settings)
    local = {label: value for label, value in settings.values.items() if source.table.is_local(label)}
    shared = {name: value for name, value in settings.values.items() if name not in local}
    overridden = symbol_table.expand(shared, "values")
    free = [q for name in source.parameters for q in symbol_table.find(name, "the fit") if q not in overridden]
    varied_quantities = list(dict.fromkeys(q for name in varied for q in symbol_table.find(name, "the call")))
    free = list(dict.fromkeys([*free, *varied_quantities]))
    settings = replace(
        settings, values={q.name: value for q, value in overridden.items() if q not in varied_quantities}
    )
    needed = None if goals is None else [quantity for name in goals for quantity in symbol_table.find(name, "the call")]
    bound_model = BoundModel(
        symbol_table, named, dict.fromkeys(free, False), settings, False, needed, like, source.decisions
    )

    theta = list(source.estimates.values())
    position = {label: k for k, label in enumerate(source.estimates)}
    places = {quantity.name: len(theta) + k for k, quantity in enumerate(varied_quantities)}
    theta += [
        overridden.get(q, source.estimates.get(q.name, np.nan if q.value is None else q.value))
        for q in varied_quantities
    ]
    slots = np.zeros((len(named), len(free)), int)
    for row, name in enumerate(named):
        for k, quantity in enumerate(free):
            if quantity in varied_quantities:
                slots[row, k] = places[quantity.name]
                continue
            label = join_label(quantity.name, name if quantity.name not in position and name in fitted else None)
            value = bound_model.stated[row].get(quantity)
            if (name in fitted and value == source.stated[name].get(quantity.name)) or (
                keeps_estimates and value == source.estimates.get(label)
            ):
                value = None
            value = local.get(label, value)
            if value is None and label not in position:
                value = _new_local(bound_model, row, quantity)
            if value is None:
                slots[row, k] = position[label]
            else:
                slots[row, k] = len(theta)
                theta.append(value)
    return SimulationProblem(DiscretizedModel(bound_model, slots), np.array(theta, float), places)


def _new_local(bound_model: BoundModel, row: int, quantity: ModelQuantity) -> float:
    """The value of a local parameter in an experiment that was not fitted: as stated, or as measured at the start."""
    bound_experiment = bound_model.bound_experiments[row]
    if quantity in bound_model.stated[row]:
        return bound_model.stated[row][quantity]
    if (
        is_state(quantity)
        and (measured := bound_model.timeline.measured_at_start(bound_experiment).get(quantity)) is not None
    ):
        return measured
    raise MismatchError(
        f"'{quantity}' was estimated for each experiment, and {bound_experiment.label} is not one of those. "
        f"Give it a value in `{'initial' if is_state(quantity) else 'conditions'}`, "
        "or give the experiment the name of a fitted one."
    )
