"""Completes the parameter table of a fit from the model, and maps it onto the experiments."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from mechfit._util.checked_calls import no_effect
from mechfit.errors import DataError, MismatchError, listing
from mechfit.estimation.parameters import Parameter, as_range
from mechfit.models.dae.compiled import is_state
from mechfit.models.frontend.symbol_table import ModelQuantity
from mechfit.numerics.casadi_functions import PointFunction
from mechfit.numerics.sparse_terms import TermGroup, Terms
from mechfit.simulation.binding.bound_model import BoundModel
from mechfit.simulation.parameter_table import ParameterRecord, ParameterTable, join_label

_RELAXED_BOUND = 1e-7
"""IPOPT relaxes each bound by 1e-8 of its size, so a model that it has solved may hold a value just outside one."""


class ParameterMap(ParameterTable):
    """A fit's parameter table, with what the call left open taken from the model and the data.

    Args:
        parameters: What the call says of each estimated quantity.
        values: The call's `values`, which serve as starts.

    Attributes:
        slots: For each experiment (row) and estimated quantity (column), the place in θ of the value that it uses.
        start: The first θ of the search.
    """

    def __init__(
        self,
        bound_model: BoundModel,
        parameters: Mapping[ModelQuantity, Parameter],
        values: Mapping[ModelQuantity, float],
    ) -> None:
        self.bound_model = bound_model
        self.slots = np.zeros((len(bound_model.bound_experiments), len(parameters)), int)
        records: list[ParameterRecord] = []
        starts = []
        all_rows = list(range(len(bound_model.bound_experiments)))
        for k, (quantity, parameter) in enumerate(parameters.items()):
            sharing = [[row] for row in all_rows] if parameter.local else [all_rows]
            for rows in sharing:
                self.slots[rows, k] = len(records)
                group = bound_model.bound_experiments[rows[0]].name if parameter.local else None
                start, bounds = self._start_and_bounds(quantity, group, parameter, rows, values.get(quantity))
                records.append(ParameterRecord(quantity.name, group, parameter.log, bounds, parameter.prior))
                starts.append(start)
        super().__init__(records)
        self.start = self.to_theta(np.array(starts))

    @cached_property
    def prior_terms(self) -> Terms:
        """The residual (value − mean) / sd of each prior, as a function of θ. Values are in the user's units."""
        arguments = ca.SX.sym("prior", 3)
        entry, mean, sd = ca.vertsplit(arguments)
        parts = []
        for is_log, value in ((False, entry), (True, ca.exp(entry))):
            places = np.flatnonzero(~np.isnan(self.priors[:, 0]) & (self.logarithmic == is_log))
            if len(places):
                distance = PointFunction(arguments, (value - mean) / sd, 1)
                parts.append(TermGroup(distance, places[:, None], self.priors[places]))
        return Terms(tuple(parts))

    def _start_and_bounds(
        self, quantity: ModelQuantity, group: str | None, parameter: Parameter, rows: list[int], value: float | None
    ) -> tuple[float, tuple[float, float]]:
        """The start and the bounds, in the user's units, of the value that the experiments in `rows` share."""
        label = join_label(quantity.name, group)
        if quantity.is_integer:
            raise MismatchError(f"'{label}' can take only whole values, so it cannot be estimated.")
        low, high = self._bounds_for(quantity, parameter, rows[0])
        stated = [self.bound_model.stated[row][quantity] for row in rows if quantity in self.bound_model.stated[row]]
        if stated and not parameter.local and not is_state(quantity):
            raise MismatchError(
                f"'{label}' is both a parameter and an input of the experiments. Leave it out of one of them, "
                "or estimate it for each experiment with Parameter(local=True)."
            )
        if len(set(stated)) > 1:
            raise MismatchError(
                f"'{label}' has one estimated initial value, but the experiments state different ones. "
                "Estimate it for each experiment with Parameter(local=True)."
            )
        start = next((x for x in (parameter.start, value, *stated[:1]) if x is not None), None)
        if start is None:
            start = self._default_start(quantity, parameter, rows, (low, high))
        if not low <= start <= high:
            raise MismatchError(f"The start of '{label}', {start:g}, is outside its bounds ({low:g}, {high:g}).")
        if parameter.log and start <= 0:
            raise MismatchError(f"'{label}' has log=True, so its start must be positive, and is {start:g}.")
        return start, (low, high)

    def _bounds_for(self, quantity: ModelQuantity, parameter: Parameter, row: int) -> tuple[float, float]:
        """The bounds that the call gives for the experiment in `row`, or else those of the model."""
        given = parameter.bounds
        if isinstance(given, Mapping):
            if row == 0:  # once for each parameter, and not for each of its experiments
                self._check_named(quantity, given)
            given = given.get(self.bound_model.bound_experiments[row].name)
        return quantity.bounds if given is None else as_range("bounds", given)

    def _check_named(self, quantity: ModelQuantity, bounds: Mapping[str, Any]) -> None:
        """Report the bounds that are given under a name that no experiment has."""
        names = {bound_experiment.name for bound_experiment in self.bound_model.bound_experiments}
        if not bounds.keys() & names:
            raise DataError(f"The bounds of '{quantity}' are for {listing(bounds)}, and no experiment has such a name.")
        if stray := [name for name in bounds if name not in names]:
            no_effect(f"The entry {listing(stray)} in the bounds of '{quantity}'", "no experiment has that name")

    def _default_start(
        self, quantity: ModelQuantity, parameter: Parameter, rows: list[int], bounds: tuple[float, float]
    ) -> float:
        """A start from the data or the model, or else the mean of the prior, or else a guess within the bounds."""
        low, high = bounds
        if is_state(quantity):
            if candidates := self._initial_values(quantity, rows):
                start = float(np.clip(np.mean(np.array(candidates)), low, high))
                if start > 0 or not parameter.log:
                    return start
        elif quantity.value is not None:
            nearest = min(max(quantity.value, low), high)
            is_relaxed = abs(nearest - quantity.value) <= _RELAXED_BOUND * max(abs(nearest), 1.0)
            return nearest if is_relaxed else quantity.value
        if parameter.prior and low <= parameter.prior[0] <= high:
            return parameter.prior[0]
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
