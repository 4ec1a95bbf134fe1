"""The equations of an SBML model, by identifier, before they become Pyomo components."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from mechfit.errors import ModelError, listing
from mechfit.interop.sbml.formulas import TIME, Formula, apply, computed, folded, names_in, product, substituted


class SbmlEvent(NamedTuple):
    """An event as the file states it. Its `assignments` are to species and compartments, and not yet to states."""

    name: str
    trigger: Formula
    assignments: dict[str, Formula]
    delay: Formula
    priority: float
    fires_at_start: bool
    uses_values_from_trigger_time: bool
    is_persistent: bool


@dataclass
class System:
    """Each name is a state, a definition, an algebraic unknown or a constant.

    A species stands for its concentration, unless it has only substance units, as in SBML's own formulas.

    Attributes:
        starts: The value of each state and each constant at the start, or NaN if it has none. In such a formula a name
            means its own value at the start.
        rates: The rate of change of each state.
        definitions: The formula of each name that has one at all times.
        unknowns: The first guess of each name that the `equations` determine.
        equations: Formulas that are zero at all times.
        compartments: The compartment of each concentration that changes when that is resized.
        amounts: The state behind each concentration that is defined as an amount over a changing size.
        identifiers: For each name that the file declares, its kind. A local parameter is here as `reaction.parameter`.
        local_names: The name in the system of each such local parameter.
        helpers: The definitions that are reported only on request.
        start_time: The time at the start.
        taken: Every name that a new one has to differ from.
    """

    name: str
    starts: dict[str, Formula] = field(default_factory=dict)
    rates: dict[str, Formula] = field(default_factory=dict)
    definitions: dict[str, Formula] = field(default_factory=dict)
    unknowns: dict[str, Formula] = field(default_factory=dict)
    equations: list[Formula] = field(default_factory=list)
    events: list[SbmlEvent] = field(default_factory=list)
    compartments: dict[str, str] = field(default_factory=dict)
    amounts: dict[str, str] = field(default_factory=dict)
    identifiers: dict[str, str] = field(default_factory=dict)
    local_names: dict[str, str] = field(default_factory=dict)
    helpers: set[str] = field(default_factory=set)
    start_time: Formula = 0.0
    taken: set[str] = field(default_factory=set)

    def fresh(self, name: str) -> str:
        """Take a name that nothing has yet, which is this one with as many underscores after it as that needs."""
        while name in self.taken:
            name += "_"
        self.taken.add(name)
        return name

    def add_constant(self, name: str, value: Formula) -> str:
        """Add a constant under a fresh name, and return that."""
        self.starts[name := self.fresh(name)] = value
        return name

    def add_helper(self, name: str, formula: Formula) -> str:
        """Define a formula under a fresh name, and return that."""
        self.definitions[name := self.fresh(name)] = formula
        self.helpers.add(name)
        return name

    def is_constant(self, name: str) -> bool:
        return name in self.starts and name not in self.rates and name not in self.definitions

    def behind(self, *formulas: Formula, through_constants: bool = False) -> set[str]:
        """The names that formulas use, directly or through definitions, and perhaps the formulas of constants."""
        found: set[str] = set()
        pending = names_in(*formulas)
        while pending:
            if (name := pending.pop()) not in found:
                found.add(name)
                if name in self.definitions:
                    pending += names_in(self.definitions[name])
                elif through_constants and self.is_constant(name):
                    pending += names_in(self.starts[name])
        return found

    def moving(self, formula: Formula) -> set[str]:
        """Those of the time, the states and the unknowns behind a formula that change between events."""
        return {n for n in self.behind(formula) if n == TIME or n in self.unknowns or self.rates.get(n, 0.0) != 0.0}

    def is_fixed(self, formula: Formula) -> bool:
        """Whether a formula depends on constants alone."""
        return all(name in self.definitions or self.is_constant(name) for name in self.behind(formula))

    def inlined(self, formula: Formula) -> Formula:
        """The formula with every definition written out."""
        return self._expanded(formula, self.definitions)

    def at_start(self, formula: Formula) -> Formula:
        """The value of a formula at the start, in terms of constants and algebraic unknowns."""
        changing = {name: start for name, start in self.starts.items() if not self.is_constant(name)}
        return self._expanded(formula, {**self.definitions, **changing, TIME: self.start_time})

    def value(self, formula: Formula, given: Mapping[str, Any]) -> Any:
        """A formula's number at the start, where some names are `given` numbers or arrays. Unknowns are NaN."""
        known = {**self.definitions, **self.starts, TIME: self.start_time}
        plain = self._expanded(formula, {name: each for name, each in known.items() if name not in given})
        return folded(plain, lambda name: given.get(name, math.nan), computed)

    @staticmethod
    def _expanded(formula: Formula, meanings: Mapping[str, Formula]) -> Formula:
        """Replace names by their meanings, over and over."""
        done: dict[str, Formula] = {}
        waiting: list[str] = []

        def meaning(name: str) -> Formula:
            if name in meanings and name not in done:
                if name in waiting:
                    raise circular(waiting[waiting.index(name) :])
                waiting.append(name)
                done[name] = folded(meanings[name], meaning, apply)
                waiting.pop()
            return done.get(name, name)

        return folded(formula, meaning, apply)

    def changes_of_states(self, assignments: Mapping[str, Formula], keeps_amounts: bool) -> dict[str, Formula]:
        """The new value of each state that simultaneous assignments change, in terms of the values before them.

        Where a compartment is resized, an SBML event keeps the amounts in it, and converts an assigned concentration
        with the old size. A PEtab condition keeps the concentrations.
        """
        changes = {name: value for name, value in assignments.items() if name not in self.amounts}
        sizes = {
            compartment: substituted(self.inlined(compartment), assignments)
            for compartment in set(self.compartments.values())
            if not self.behind(compartment).isdisjoint(assignments)
        }
        for species, compartment in self.compartments.items():
            value, size = assignments.get(species, species), sizes.get(compartment, compartment)
            if species not in self.amounts:
                if keeps_amounts and compartment in sizes:
                    changes[species] = apply("/", product(value, compartment), size)
            elif species in assignments or (compartment in sizes and not keeps_amounts):
                changes[self.amounts[species]] = product(value, compartment if keeps_amounts else size)
        return changes


def circular(names: Iterable[str]) -> ModelError:
    return ModelError(f"The formulas of {listing(names)} depend on each other in a circle, so they give no value.")
