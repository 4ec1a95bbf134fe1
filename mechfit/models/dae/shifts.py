"""The errors of measured inputs and initial values, as parameters that are added to them."""

from collections.abc import Mapping
from typing import NamedTuple

import casadi as ca

from mechfit.models.frontend.symbol_table import ModelQuantity, QuantityKind

NOWHERE = -2.0
"""A position at which no entry of a record acts."""


def made_up(name: str) -> ModelQuantity:
    """A quantity that is no part of the model."""
    return ModelQuantity(name, ((name, ()),), QuantityKind.AUXILIARY, None, {None: 0.0})


class Shift(NamedTuple):
    """The true value of an input or an initial value, less the given one.

    Attributes:
        entries: A parameter for each entry of the longest record.
        position: An input that counts the entries, in steps or in a ramp as the record has them. A single entry that
            always acts needs none.
    """

    quantity: ModelQuantity
    is_initial: bool
    entries: tuple[ModelQuantity, ...]
    position: ModelQuantity | None = None

    @property
    def name(self) -> str:
        """What `sigma` calls it."""
        return f"{self.quantity}(0)" if self.is_initial else self.quantity.name

    def value(self, parameters: Mapping[ModelQuantity, ca.SX], position: ca.SX | None = None) -> ca.SX:
        """The shift at a position, from the values of the parameters."""
        if position is None:
            return parameters[self.entries[0]]
        terms = (parameters[entry] * ca.fmax(1 - ca.fabs(position - k), 0) for k, entry in enumerate(self.entries))
        return sum(terms, ca.SX(0))
