"""What an experiment's `sigma` and `weights` say, in a model's terms."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from mechfit.data.headers import find_header, initial_of
from mechfit.errors import DataError, MismatchError, listing, suggestion
from mechfit.models.frontend.symbol_table import ModelQuantity, SymbolTable
from mechfit.numerics.casadi_functions import Array

if TYPE_CHECKING:
    from mechfit.simulation.binding.bound_experiment import BoundExperiment


class Precision:
    """The standard deviations and the weights of one experiment. A call gives them as numbers for its rows."""

    def __init__(self, run: "BoundExperiment", symbol_table: SymbolTable) -> None:
        self._run, self._symbol_table = run, symbol_table

    def _named(self, kind: str) -> dict[str, Any]:
        given = getattr(self._run.experiment, kind)
        return dict(given) if isinstance(given, Mapping) else {}

    @cached_property
    def of_initial_values(self) -> dict[ModelQuantity, Any]:
        """The entries of `sigma` such as `A(0)`, by quantity."""
        named = {state: entry for name, entry in self._named("sigma").items() if (state := initial_of(name))}
        return self._symbol_table.expand(named, "sigma")

    def entries(self, kind: str, responses: Iterable[ModelQuantity] = ()) -> dict[ModelQuantity, Any]:
        """The other entries of `sigma` or `weights` by quantity. One that has no name is for all the `responses`."""
        if (given := getattr(self._run.experiment, kind)) is None or not isinstance(given, Mapping):
            return {} if given is None else dict.fromkeys(responses, given)
        named = {name: entry for name, entry in given.items() if kind != "sigma" or not initial_of(name)}
        return self._symbol_table.expand(named, kind)

    def _header(self, entry: str) -> str | None:
        """The column that an entry names. One that differs in its letter case gives way to a part of the model."""
        if entry in self._run.headers:
            return entry
        return None if self._symbol_table.members(entry) else find_header(entry, self._run.headers)

    def _is_formula(self, entry: Any) -> bool:
        return isinstance(entry, str) and self._header(entry) is None

    def __call__(self, kind: str, measured: Mapping[ModelQuantity, Array]) -> dict[ModelQuantity, Array]:
        """The `sigma` or `weights` of each row, for those of the measured quantities that have them as numbers."""
        return {
            quantity: self.by_row(kind, quantity, entry, measured[quantity])
            for quantity, entry in self.entries(kind, measured).items()
            if quantity in measured and not self._is_formula(entry)
        }

    def by_row(self, kind: str, quantity: ModelQuantity, entry: Any, measured: Array) -> Array:
        """The numbers of one entry, which have to be valid wherever the quantity is measured."""
        run = self._run
        if self._is_formula(entry):
            raise DataError(
                f"The sigma of the input '{quantity}' must be a number or a column, and {run.label} has no column "
                f"'{entry}'. {suggestion(entry, run.headers)}"
            )
        if isinstance(entry, str) and (header := self._header(entry)):
            numbers = run.spreads_in(header, quantity) if kind == "sigma" else run.numbers_in(header)
        else:
            numbers = np.full(len(run.rows), entry)
        if (wrong := ~(numbers > 0 if kind == "sigma" else numbers >= 0) & ~np.isnan(measured)).any():
            row, rule = int(wrong.argmax()), "be positive" if kind == "sigma" else "not be negative"
            raise DataError(f"The {kind} of '{quantity}' must {rule}, and is {numbers[row]:g} in {run.place(row)}.")
        return numbers

    def formulas(self, responses: Iterable[ModelQuantity]) -> dict[ModelQuantity, ModelQuantity]:
        """The component that gives the standard deviation, for each of these responses that has one."""
        entries = self.entries("sigma", responses := list(responses))
        return {q: self._formula(q, entries[q]) for q in responses if self._is_formula(entries.get(q))}

    def _formula(self, response: ModelQuantity, name: str) -> ModelQuantity:
        """The quantity of that name, or its member with the response's index."""
        run = self._run
        if not (members := self._symbol_table.members(name)):
            raise DataError(
                f"sigma names '{name}', which is neither a column of {run.label} nor a part of the model. "
                f"{suggestion(name, [*run.headers, *self._symbol_table.names])}"
            )
        index = response.name.partition("[")[2] or f"{response.name}]"
        matching = members if len(members) == 1 else [each for each in members if each.name.partition("[")[2] == index]
        if len(matching) != 1:
            raise MismatchError(
                f"'{name}' has several members. For the sigma of '{response}', name one of {listing(members)}."
            )
        if matching[0].nodes and not response.nodes:
            raise MismatchError(f"'{name}' is a field, so it cannot be the sigma of '{response}', which is none.")
        return matching[0]
