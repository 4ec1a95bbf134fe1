"""Completes the parameter table of a fit from the model, and maps it onto the segments."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from statistics import fmean
from typing import Any

import numpy as np
import pandas as pd

from mechfit._util.checked_calls import no_effect
from mechfit.errors import DataError, MismatchError, listing, suggestion
from mechfit.estimation.parameters import Parameter, as_range
from mechfit.estimation.priors import Prior, as_prior, prior_terms
from mechfit.models.dae.compiled import is_state
from mechfit.models.frontend.symbol_table import ModelQuantity
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.sparse_terms import Terms
from mechfit.simulation.binding.bound_model import BoundModel
from mechfit.simulation.binding.groups import groups_of
from mechfit.simulation.parameter_table import ParameterRecord, ParameterTable, join_label
from mechfit.simulation.parametrized_model import known_value

_RELAXED_BOUND = 1e-7
"""IPOPT relaxes each bound by 1e-8 of its size, so a model that it has solved may hold a value just outside one."""


def _bounds_of(quantity: ModelQuantity, parameter: Parameter, group: str | None) -> tuple[float, float]:
    """The bounds that the call gives for a group, or else those of the model, within what the prior allows."""
    given = parameter.bounds.get(group) if isinstance(parameter.bounds, Mapping) else parameter.bounds
    low, high = quantity.bounds if given is None else as_range("bounds", given)
    if (prior := as_prior(parameter.prior)) is None:
        return low, high
    if prior.support[0] > high or prior.support[1] < low:
        raise DataError(f"The prior of '{quantity}' allows no value within its bounds ({low:g}, {high:g}).")
    return max(low, prior.support[0]), min(high, prior.support[1])


class ParameterMap(ParameterTable):
    """A fit's parameter table, with what the call left open taken from the model and the data.

    Args:
        parameters: What the call says of each estimated quantity.
        values: The call's `values`, which serve as starts.

    Attributes:
        slots: For each segment (row) and estimated quantity (column), the place in θ of the value that it uses. That
            of a random parameter is its mean.
        known: In the same shape, the value in a segment that knows it, and elsewhere NaN.
        distributions: The prior of each record, or None.
        start: The first θ of the search.
    """

    def __init__(
        self,
        bound_model: BoundModel,
        parameters: Mapping[ModelQuantity, Parameter],
        values: Mapping[ModelQuantity, float],
    ) -> None:
        self.bound_model = bound_model
        experiments = bound_model.timeline.experiment
        self.slots = np.zeros((len(experiments), len(parameters)), int)
        self.known = np.full(self.slots.shape, np.nan)
        self.distributions: list[Prior | None] = []
        records: list[ParameterRecord] = []
        starts = []
        for k, (quantity, parameter) in enumerate(parameters.items()):
            groups, self.known[:, k] = self._groups(quantity, parameter)
            codes, labels = pd.factorize(groups)
            if not len(labels):
                raise MismatchError(
                    f"'{quantity}' is known in every experiment, so there is nothing to estimate of it."
                )
            self.slots[:, k] = len(records) + codes.clip(min=0)
            self._check_named(quantity, parameter, labels)
            order = np.argsort(codes, kind="stable")[np.count_nonzero(codes < 0) :]
            for label, members in zip(
                labels, np.split(experiments[order], np.bincount(codes[order]).cumsum()), strict=False
            ):
                group, rows = label if parameter.local else None, list(dict.fromkeys(members.tolist()))
                start, bounds = self._start_and_bounds(quantity, group, parameter, rows, values.get(quantity))
                records.append(ParameterRecord(quantity.name, group, parameter.log, bounds))
                self.distributions.append(as_prior(parameter.prior))
                starts.append(start)
        super().__init__(records)
        self.start = self.to_theta(np.array(starts))

    @cached_property
    def prior_terms(self) -> Terms:
        """The residual of each prior, as a function of θ."""
        return prior_terms(self.distributions, self.logarithmic)

    def groups_in(self, quantity: ModelQuantity, grouping: Any) -> Array:
        """The label of each segment's group for a parameter, or None. It is an error if no segment has one."""
        bound_model = self.bound_model
        groups = groups_of(bound_model.timeline, grouping)
        names = {run.name for run in bound_model.bound_experiments}
        if isinstance(grouping, Mapping) and (stray := [name for name in grouping if name not in names]):
            text = (
                f"The groups of '{quantity}' name {listing(stray)}, and the experiments are {listing(sorted(names))}."
            )
            if len(stray) == len(grouping):
                raise DataError(text)
            bound_model.cautions.append(text)
        if isinstance(grouping, str) and pd.isna(groups).all():
            headers = [header for run in bound_model.bound_experiments for header in run.headers]
            raise DataError(
                f"'{quantity}' is local or random by '{grouping}', which is neither a column nor a condition of the "
                f"experiments. {suggestion(grouping, dict.fromkeys(headers))}"
            )
        return groups

    def _groups(self, quantity: ModelQuantity, parameter: Parameter) -> tuple[Array, Array]:
        """For each segment, the label of the value that it shares or None, and its known value or NaN."""
        bound_model, timeline = self.bound_model, self.bound_model.timeline
        groups = self.groups_in(quantity, parameter.local) if parameter.local else np.full(timeline.size, "", object)
        groupings = [grouping for grouping in (parameter.local, parameter.random) if grouping]
        is_known = pd.isna(groups) | (
            pd.isna(self.groups_in(quantity, parameter.random)) if parameter.random else False
        )
        if not groupings and bound_model.is_known_in_some(quantity):
            is_known = np.array([quantity in stated for stated in bound_model.stated])[timeline.experiment]
        known = np.full(timeline.size, np.nan)
        for k in np.unique(timeline.experiment[is_known]).tolist():
            segments = np.flatnonzero(is_known & (timeline.experiment == k))
            name = bound_model.bound_experiments[k].name
            is_declared = any(isinstance(grouping, Mapping) and name in grouping for grouping in groupings)
            if (value := known_value(bound_model, k, quantity, is_declared)) is None:
                lacking = next((f"'{grouping}'" for grouping in groupings if isinstance(grouping, str)), "group")
                raise DataError(
                    f"There is no {lacking} for '{quantity}' in {timeline.label(segments[0])}. Give one, or give the "
                    f"known value of '{quantity}' in `{'initial' if is_state(quantity) else 'conditions'}`."
                )
            groups[segments], known[segments] = None, value
        if parameter.local is not True:
            self._check_stated(quantity, is_known)
        return groups, known

    def _check_stated(self, quantity: ModelQuantity, is_known: Array) -> None:
        """Warn of a value that only some experiments give, which looks like a known one and is taken as a start."""
        bound_model = self.bound_model
        is_stated = np.array([quantity in stated for stated in bound_model.stated])
        estimated = np.unique(bound_model.timeline.experiment[~is_known])
        if 0 < len(starting := estimated[is_stated[estimated]]) < len(estimated):
            names = listing(bound_model.bound_experiments[k].name for k in starting)
            bound_model.cautions.append(
                f"The value of '{quantity}' in {names} is only a start, and is estimated like the others. To hold it "
                "there, give the groups as a dict by experiment, with None for those that know it."
            )

    def _start_and_bounds(
        self, quantity: ModelQuantity, group: str | None, parameter: Parameter, rows: list[int], value: float | None
    ) -> tuple[float, tuple[float, float]]:
        """The start and the bounds, in the user's units, of the value that the experiments in `rows` share."""
        label = join_label(quantity.name, group)
        if quantity.is_integer:
            raise MismatchError(f"'{label}' can take only whole values, so it cannot be estimated.")
        low, high = _bounds_of(quantity, parameter, group)
        stated = [self.bound_model.stated[row][quantity] for row in rows if quantity in self.bound_model.stated[row]]
        if stated and not (parameter.local or parameter.random or is_state(quantity)):
            raise MismatchError(
                f"'{label}' is both a parameter and an input of the experiments. Leave it out of one of them, "
                "or estimate it for each experiment with Parameter(local=True)."
            )
        if len(set(stated)) > 1 and not parameter.random:
            what = "initial value" if is_state(quantity) else "value"
            raise MismatchError(
                f"'{label}' has one estimated {what}, but the experiments "
                "state different ones. Estimate it for each experiment with Parameter(local=True)."
            )
        start = next(
            (
                x
                for x in (parameter.start, value, fmean(stated) if len(set(stated)) > 1 else next(iter(stated), None))
                if x is not None
            ),
            None,
        )
        if start is None:
            start = self._default_start(quantity, parameter, rows, (low, high))
        prior = as_prior(parameter.prior)
        if not low <= start <= high or (prior and prior.excludes_origin and start <= prior.origin):
            raise MismatchError(f"The start of '{label}', {start:g}, is outside its bounds ({low:g}, {high:g}).")
        if parameter.log and start <= 0:
            raise MismatchError(f"'{label}' has log=True, so its start must be positive, and is {start:g}.")
        return start, (low, high)

    def _check_named(self, quantity: ModelQuantity, parameter: Parameter, groups: Array) -> None:
        """Report the bounds that are given under a name that no group has."""
        if not isinstance(bounds := parameter.bounds, Mapping):
            return
        kind = "experiment" if parameter.local is True else "group"
        if not bounds.keys() & (names := set(groups)):
            raise DataError(f"The bounds of '{quantity}' are for {listing(bounds)}, and no {kind} has such a name.")
        if stray := [name for name in bounds if name not in names]:
            no_effect(f"The entry {listing(stray)} in the bounds of '{quantity}'", f"no {kind} has that name")

    def _default_start(
        self, quantity: ModelQuantity, parameter: Parameter, rows: list[int], bounds: tuple[float, float]
    ) -> float:
        """A start from the data or the model, or else the median of the prior, or else a guess within the bounds."""
        (low, high), prior = bounds, as_prior(parameter.prior)
        least, most = prior.support if prior else (-np.inf, np.inf)
        if is_state(quantity):
            if candidates := self._initial_values(quantity, rows):
                start = float(np.clip(np.mean(np.array(candidates)), low, high))
                if (start > 0 or not parameter.log) and least < start < most:
                    return start
        elif quantity.value is not None and least < quantity.value < most:
            nearest = min(max(quantity.value, low), high)
            is_relaxed = abs(nearest - quantity.value) <= _RELAXED_BOUND * max(abs(nearest), 1.0)
            return nearest if is_relaxed else quantity.value
        if prior and low <= prior.median <= high:
            return prior.median
        return replace(quantity, bounds=(max(low, 0.0) if parameter.log else low, high)).first_guess

    def _initial_values(self, state: ModelQuantity, rows: list[int]) -> list[Any]:
        """A state's measurements at the start, or else the model's initial value, or else its earliest measurements."""
        bound_model = self.bound_model
        experiments = [bound_model.bound_experiments[row] for row in rows]
        at_start = [bound_model.timeline.measured_at_start(experiment).get(state) for experiment in experiments]
        if measured := [value for value in at_start if value is not None]:
            return measured
        if (declared := bound_model.equations.starts.declared_value(state)) is not None:
            return [declared]
        earliest = [experiment.earliest(state) for experiment in experiments]
        return [value for value in earliest if value is not None]
