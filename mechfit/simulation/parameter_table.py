"""The parameter table: a record for each estimated value, with its name, group, scale, bounds and prior.

A parameter that all experiments share has one record. A local one has a record for each group of experiments, and is
shown to the user under the label `k@run1`. Only this module writes such labels or takes them apart.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mechfit.numerics.casadi_functions import Array


def join_label(name: str, group: str | None) -> str:
    """The label of a name within a group, such as `k@run1`. Without a group it is the name itself."""
    return name if group is None else f"{name}@{group}"


def split_label(label: object) -> tuple[str, str | None]:
    """The name and the group in a label that the user wrote. The group is None if there is none."""
    name, separator, group = str(label).partition("@")
    return name, group if separator else None


@dataclass(frozen=True)
class ParameterRecord:
    """One estimated value.

    Attributes:
        name: The model's quantity, such as `k[1]`.
        group: The experiment, or the group of them, that the value belongs to, or None if all share it.
        is_logarithmic: Whether the search moves its logarithm.
        bounds: The least and the greatest value, in the user's units.
        prior: The mean and the standard deviation of its prior, or of a Gaussian like it, in the user's units.
    """

    name: str
    group: str | None = None
    is_logarithmic: bool = False
    bounds: tuple[float, float] = (-math.inf, math.inf)
    prior: tuple[float, float] | None = None

    @property
    def label(self) -> str:
        """The name that the user sees, such as `k` or `k@run1`."""
        return join_label(self.name, self.group)


class ParameterTable:
    """Records in the order of the search's vector θ, which holds each value or its logarithm.

    Every array has one entry, or one row, for each record.
    """

    def __init__(self, records: Iterable[ParameterRecord] = ()) -> None:
        self.records = tuple(records)
        self._by_label = {record.label: record for record in self.records}

    def __len__(self) -> int:
        return len(self.records)

    def __iter__(self) -> Iterator[ParameterRecord]:
        return iter(self.records)

    def get(self, label: str) -> ParameterRecord | None:
        """The record with this label, if there is one."""
        return self._by_label.get(label)

    def is_local(self, label: str) -> bool:
        """Whether a label is that of one group's own value."""
        record = self.get(label)
        return record is not None and record.group is not None

    def named(self, name: str) -> list[ParameterRecord]:
        """The record with this label, or those of this name in all groups."""
        return [record for record in self.records if name in (record.label, record.name)]

    def in_group(self, group: str) -> list[ParameterRecord]:
        """The records that apply to a group: the shared ones, and its own."""
        return [record for record in self.records if record.group in (None, group)]

    @property
    def names(self) -> tuple[str, ...]:
        """The model's quantities, each once."""
        return tuple(dict.fromkeys(record.name for record in self.records))

    @cached_property
    def labels(self) -> list[str]:
        return [record.label for record in self.records]

    @cached_property
    def logarithmic(self) -> Array:
        """Which entries of θ are logarithms."""
        return np.array([record.is_logarithmic for record in self.records], bool)

    @cached_property
    def bounds(self) -> Array:
        """The lower and the upper bounds in the user's units, as two columns."""
        return np.array([record.bounds for record in self.records], float).reshape(-1, 2)

    @cached_property
    def lower(self) -> Array:
        """The lower bounds on θ."""
        return self.to_theta(self.bounds[:, 0])

    @cached_property
    def upper(self) -> Array:
        """The upper bounds on θ."""
        return self.to_theta(self.bounds[:, 1])

    def to_theta(self, values: Array) -> Array:
        """θ for values in the user's units, which may be rows of several cases."""
        with np.errstate(all="ignore"):
            return np.where(self.logarithmic, np.log(np.maximum(values, 0.0)), values)

    def to_values(self, theta: Array) -> Array:
        """The values in the user's units, exactly on any bound that θ is on. Entries of θ beyond them are ignored."""
        theta = theta[..., : len(self)]
        values = np.where(self.logarithmic, np.exp(np.where(self.logarithmic, theta, 0.0)), theta)
        return np.where(
            theta <= self.lower, self.bounds[:, 0], np.where(theta >= self.upper, self.bounds[:, 1], values)
        )
