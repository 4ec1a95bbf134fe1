"""A model with values for its parameters, and the simulation problem that it makes with some experiments."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
import pandas as pd

from mechfit._util.checked_calls import caution
from mechfit._util.computing import computing
from mechfit.data.experiment import Experiment, as_experiments
from mechfit.errors import MismatchError
from mechfit.models.clone import ModelLike, concrete, private_copy
from mechfit.models.dae.compiled import is_state
from mechfit.models.frontend.symbol_table import ModelQuantity, SymbolTable
from mechfit.models.options import SolveOptions
from mechfit.numerics.casadi_functions import Array
from mechfit.simulation.binding.bound_model import BoundModel
from mechfit.simulation.binding.groups import Grouping, groups_of
from mechfit.simulation.discretized import DiscretizedModel
from mechfit.simulation.parameter_table import ParameterTable, join_label, split_label
from mechfit.simulation.space_refinement import SpaceRefiner


class RandomEffect(NamedTuple):
    """How a parameter varies between groups, and the own value of each group that was fitted."""

    grouping: Grouping
    values: Mapping[str, float]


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
    groupings: Mapping[str, Grouping] = field(default_factory=dict)
    """For each local parameter, what decides its group. By default that is the experiment."""
    effects: Mapping[str, RandomEffect] = field(default_factory=dict)
    """The random parameters. The estimate is their mean, which a new group takes."""
    with_noise: bool = False
    """Whether a simulation also computes the formulas for the noise, and has a slot for the error of each input."""

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "model": private_copy(concrete(self.model))}  # the user's own cannot be pickled

    @property
    def parameters(self) -> tuple[str, ...]:
        """The quantities that take their values from the estimates."""
        return tuple(name for name in self.table.names if name not in self.decisions)

    @property
    def labels(self) -> list[str]:
        """The columns and conditions that name groups."""
        groupings = [*self.groupings.values(), *(effect.grouping for effect in self.effects.values())]
        return [grouping for grouping in groupings if isinstance(grouping, str)]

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


class EffectInUse(NamedTuple):
    """A random parameter in a simulation. Each array has an entry for each segment.

    Attributes:
        slot: Its column in the slots.
        fitted: The fitted group whose own value the segment takes, or else None.
        new: A number for each new group, which takes the mean. It is −1 for the others, and where a value is given.
    """

    slot: int
    fitted: Array
    new: Array


@dataclass(frozen=True, eq=False)
class SimulationProblem:
    """A parametrised model bound to experiments, ready to be solved.

    Attributes:
        theta: The estimates, then the varied values, then the numbers that replace an estimate in some segments.
        varied: The index in θ of each varied quantity, by name.
        effects: How the segments take each random parameter, by name.
    """

    discretized: DiscretizedModel
    theta: Array
    varied: Mapping[str, int]
    effects: Mapping[str, EffectInUse] = field(default_factory=dict)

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
    """Bind on the grid that the settings have, and work out which entry of θ each segment uses for a parameter."""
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
        symbol_table,
        named,
        dict.fromkeys(free, False),
        settings,
        False,
        needed,
        like,
        source.decisions,
        source.labels,
        with_noise=source.with_noise,
    )

    theta = list(source.estimates.values())
    places = {quantity.name: len(theta) + k for k, quantity in enumerate(varied_quantities)}
    theta += [
        overridden.get(q, source.estimates.get(q.name, np.nan if q.value is None else q.value))
        for q in varied_quantities
    ]
    assignment = _Assignment(source, bound_model, theta, fitted, local, keeps_estimates)
    slots = np.zeros((bound_model.timeline.size, len(bound_model.equations.free)), int)
    for k, quantity in enumerate(free):
        slots[:, k] = places[quantity.name] if quantity in varied_quantities else assignment.places(k, quantity)
    if bound_model.uncertain.shifts:  # the errors of the inputs are all zero
        slots[:, len(free) :] = len(theta)
        theta.append(0.0)
    return SimulationProblem(DiscretizedModel(bound_model, slots), np.array(theta, float), places, assignment.effects)


class _Assignment:
    """Finds the entry of θ that each segment takes for an estimated quantity, and adds to θ those that it lacks.

    Args:
        fitted: The names of the experiments that were fitted.
        replaced: The call's values for the parameters of single groups, by label.
    """

    def __init__(
        self,
        source: ParametrizedModel,
        bound_model: BoundModel,
        theta: list[float],
        fitted: set[str],
        replaced: Mapping[str, float],
        keeps_estimates: bool,
    ) -> None:
        self.source, self.bound_model, self.theta = source, bound_model, theta
        self.fitted, self.replaced, self.keeps_estimates = fitted, replaced, keeps_estimates
        self.positions = {label: k for k, label in enumerate(source.estimates)}
        self.effects: dict[str, EffectInUse] = {}
        self._starts = {
            name: {stated[name] for stated in source.stated.values() if name in stated} for name in source.effects
        }

    def _groups(self, grouping: Grouping) -> Array:
        """The group of each segment. An experiment's name counts only if it is the one that was fitted."""
        timeline = self.bound_model.timeline
        is_fitted = np.array([run.name in self.fitted for run in timeline.bound_experiments])
        groups = groups_of(timeline, grouping)
        groups[~(is_fitted[timeline.experiment] | isinstance(grouping, str))] = None
        return groups

    def places(self, slot: int, quantity: ModelQuantity) -> Array:
        """The index in θ for each segment."""
        timeline, name, none = self.bound_model.timeline, quantity.name, np.full(self.bound_model.timeline.size, None)
        effect = self.source.effects.get(name)
        groups = none if name in self.positions else self._groups(self.source.groupings.get(name, True))
        keys = zip(timeline.experiment.tolist(), groups, self._groups(effect.grouping) if effect else none, strict=True)
        found: dict[tuple[int, Any, Any], tuple[int, str | None, int]] = {}
        new_groups: dict[Any, int] = {}
        for experiment, group, member in dict.fromkeys(by_segment := list(keys)):
            label, fitted, new = join_label(name, group), None, -1
            value = self._given(experiment, quantity, label)
            if value is None and effect and member in effect.values:
                value, fitted = effect.values[member], member
            elif value is None and label not in self.positions:
                value = self._of_new_group(experiment, quantity, group)
            elif value is None and effect:
                _note_like_fitted(member, effect)
                new = new_groups.setdefault(experiment if member is None else member, len(new_groups))
            found[experiment, group, member] = self.positions[label] if value is None else len(self.theta), fitted, new
            self.theta += [] if value is None else [value]
        places, fitted_groups, new_numbers = zip(*map(found.__getitem__, by_segment), strict=True)
        if effect:
            self.effects[name] = EffectInUse(slot, np.array(fitted_groups, object), np.array(new_numbers))
        return np.array(places)

    def _given(self, experiment: int, quantity: ModelQuantity, label: str) -> float | None:
        """The value that the call or an experiment puts in place of an estimate.

        A fitted experiment's start is none. Nor is the nominal value that all the runs of a fit gave a random
        parameter.
        """
        name, source = self.bound_model.bound_experiments[experiment].name, self.source
        value = self.bound_model.stated[experiment].get(quantity)
        is_start = name in self.fitted and value == source.stated[name].get(quantity.name)
        if is_start or (self.keeps_estimates and value == source.estimates.get(label)):
            value = None
        elif value is not None and (starts := self._starts.get(quantity.name)):
            if starts == {value}:
                value = None
            else:
                caution(
                    f"'{quantity}' is random, and an experiment gives its value, which is taken as exact. Leave it out "
                    "for the mean and the spread."
                )
        return self.replaced.get(label, value)

    def _of_new_group(self, experiment: int, quantity: ModelQuantity, group: str | None) -> float:
        """The value of a local parameter in a group that has no estimate: as stated, or as measured at the start."""
        run, grouping = self.bound_model.bound_experiments[experiment], self.source.groupings.get(quantity.name, True)
        is_left_out = isinstance(grouping, Mapping) and run.name in self.fitted
        if (value := known_value(self.bound_model, experiment, quantity, is_left_out)) is not None:
            return value
        option = "initial" if is_state(quantity) else "conditions"
        if isinstance(grouping, str):
            has = f"no '{grouping}'" if pd.isna(group) else f"the new value '{group}'"
            raise MismatchError(
                f"'{quantity}' was estimated for each '{grouping}', and {run.label} has {has}. Give it a '{grouping}' "
                f"that was fitted, or a value in `{option}`."
            )
        raise MismatchError(
            f"'{quantity}' was estimated for each experiment, and {run.label} is not one of those. Give it a value in "
            f"`{option}`, or give the experiment the name of a fitted one."
        )


def _note_like_fitted(group: str | None, effect: RandomEffect) -> None:
    """Warn of a new group whose label differs from a fitted one's only in its letter case."""
    for fitted in effect.values if group is not None else ():
        if fitted.casefold() == str(group).casefold():
            caution(f"'{group}' is taken for a new group, though the fit has '{fitted}'.")


def known_value(bound_model: BoundModel, experiment: int, quantity: ModelQuantity, or_declared: bool) -> float | None:
    """A parameter's value as an experiment states it or measures it at the start, or else perhaps the model's."""
    values = [bound_model.stated[experiment].get(quantity)]
    if is_state(quantity):
        values.append(bound_model.timeline.measured[experiment].get(quantity))
    if or_declared:
        values.append(bound_model.equations.starts.declared_value(quantity) if is_state(quantity) else quantity.value)
    return next((value for value in values if value is not None), None)
