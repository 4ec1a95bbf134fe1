"""The latent variables of a fit: each group's value of a random parameter, and then the error of each reading."""

import copy
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from mechfit.errors import DataError
from mechfit.estimation.parameter_map import ParameterMap
from mechfit.estimation.parameters import Parameter
from mechfit.models.frontend.symbol_table import ModelQuantity
from mechfit.numerics.casadi_functions import Array
from mechfit.simulation.binding.bound_model import BoundModel
from mechfit.simulation.binding.groups import groups_of
from mechfit.simulation.binding.uncertain_inputs import Readings


class Effect(NamedTuple):
    """One random parameter.

    Attributes:
        groups: The label of each group.
        means: For each group, the place in θ of its mean.
        places: For each group, the index of its own value among the latent variables.
    """

    name: str
    groups: list[str]
    means: Array
    places: Array


class LatentVariables:
    """Which latent variable fills each slot of each segment.

    Attributes:
        effects, readings: The random parameters, and the measured inputs.
        n_random: The number of the first variables, which belong to the `effects`.
        places: The index of the variable in each slot, or −1, as (segments, slots).
    """

    def __init__(
        self, bound_model: BoundModel, parameter_map: ParameterMap, parameters: Mapping[ModelQuantity, Parameter]
    ) -> None:
        self.effects: list[Effect] = []
        self.n_random = 0
        self.places = np.full(parameter_map.slots.shape, -1)
        for k, (quantity, parameter) in enumerate(parameters.items()):
            if parameter.random:
                labels = groups_of(bound_model.timeline, parameter.random)
                labels[~np.isnan(parameter_map.known[:, k])] = None
                codes, groups = pd.factorize(labels)
                self._add_effect(quantity, k, codes, groups.tolist(), parameter_map.slots[:, k])
        self.readings, places = bound_model.uncertain.readings(bound_model.timeline)
        self.places = np.hstack([self.places, np.where(places < 0, -1, self.n_random + places)])

    def _add_effect(self, quantity: ModelQuantity, slot: int, codes: Array, groups: list[str], means: Array) -> None:
        """Add a random parameter, given the group and the mean of each segment."""
        has_group, of_group = codes >= 0, np.zeros(len(groups), int)
        of_group[codes[has_group]] = means[has_group]
        if (straddles := has_group & (of_group[codes] != means)).any():
            raise DataError(
                f"'{quantity}' is random about a local mean, so each of its random groups has to lie within one local "
                f"group, and '{groups[codes[straddles][0]]}' does not."
            )
        if len(groups) <= len(set(of_group)):
            raise DataError(
                f"'{quantity}' is random, and its spread needs several groups about one mean, but there is only "
                f"'{groups[0]}'. If one table holds them all, name their column, as in random='batch'."
            )
        self.places[has_group, slot] = self.n_random + codes[has_group]
        self.effects.append(Effect(quantity.name, groups, of_group, self.n_random + np.arange(len(groups))))
        self.n_random += len(groups)

    def without_readings(self) -> "LatentVariables":
        """A copy that has only the random effects."""
        other = copy.copy(self)
        other.readings = Readings(*(each[:0] for each in self.readings))
        other.places = np.where(self.places < self.n_random, self.places, -1)
        return other

    def __len__(self) -> int:
        return self.n_random + len(self.readings.sigma)

    def centres(self, theta: Array) -> Array:
        """The values that the variables are distributed about: the means, and then no errors."""
        return np.concatenate([*(theta[effect.means] for effect in self.effects), 0 * self.readings.sigma])
