"""From an SBML model to a `System`, by the rules of the SBML specification, Levels 2 and 3.

A kinetic law is a rate of reaction events, so a species' amount changes at Σ stoichiometry · rate, times its conversion
factor. In a compartment of constant size the state is the concentration itself. In one that changes, it is the amount.
"""

import math
from collections import Counter
from collections.abc import Collection
from pathlib import Path
from typing import Any

from mechfit.errors import ModelError, listing, suggestion, warn
from mechfit.interop.sbml.document import open_document
from mechfit.interop.sbml.formulas import TIME, Formula, apply, difference, names_in, product, total
from mechfit.interop.sbml.mathml import MathReader
from mechfit.interop.sbml.system import SbmlEvent, System


def read_system(path: Path, reserved: Collection[str] = ()) -> System:
    """The system of an SBML file. No name that it makes up is among the `reserved` ones."""
    document = open_document(path)
    try:
        return _Translation(document.getModel(), path, reserved).system
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from None
    except RecursionError:
        raise ModelError(f"{path}: A formula is nested too deeply. Split it with assignment rules.") from None


class _Translation:
    """Fills in its `system` from a model."""

    def __init__(self, model: Any, path: Path, reserved: Collection[str]) -> None:
        self._model, self._path = model, path
        self.system = System(model.getId() or path.stem, taken=set(reserved))
        self._math = MathReader(model, self._rate_of)
        self._rates_of: dict[str, str] = {}
        """The definition that stands for the rate of change of each name whose `rateOf` is used."""
        self._variable: list[str] = []
        """The names that are not declared constant."""
        self._flows: dict[str, list[Formula]] = {}
        """For each species that reactions change, the terms of the rate of change of its amount."""
        self._declare()
        self._read_values()
        self._read_rules()
        self._read_reactions()
        self._read_events()
        self._choose_unknowns()
        self._balance_species()
        self._define_rates_of()
        self._check_names()
        self._fill_gaps()
        if model.getNumConstraints():
            warn(f"{path} has {model.getNumConstraints()} SBML constraints, which are not checked.")

    def _references(self) -> list[Any]:
        """The reactants and the products that have an identifier, which stands for their stoichiometry."""
        sides = [(each.getListOfReactants(), each.getListOfProducts()) for each in self._model.getListOfReactions()]
        return [reference for pair in sides for side in pair for reference in side if reference.isSetId()]

    def _declare(self) -> None:
        model, system = self._model, self.system
        for kind, elements in (
            ("compartment", model.getListOfCompartments()),
            ("species", model.getListOfSpecies()),
            ("parameter", model.getListOfParameters()),
            ("reaction", model.getListOfReactions()),
            ("stoichiometry", self._references()),
        ):
            for element in elements:
                if (name := element.getId()) in system.identifiers:
                    raise ModelError(f"The identifier '{name}' is declared twice.")
                system.identifiers[name] = kind
                if kind != "reaction" and not element.getConstant():
                    self._variable.append(name)
        system.taken |= system.identifiers.keys()

    def _read_values(self) -> None:
        """Take each value that is stated, and then the initial assignments that override them."""
        model, starts = self._model, self.system.starts
        for compartment in model.getListOfCompartments():
            starts[compartment.getId()] = compartment.getSize() if compartment.isSetSize() else math.nan
        for parameter in model.getListOfParameters():
            starts[parameter.getId()] = parameter.getValue() if parameter.isSetValue() else math.nan
        for reference in self._references():
            starts[reference.getId()] = reference.getStoichiometry()
        for species in model.getListOfSpecies():
            starts[species.getId()] = self._stated_value(species)
        assignments = [each for each in model.getListOfInitialAssignments() if each.isSetMath()]
        self._check_targets([each.getSymbol() for each in assignments], "initial assignment")
        for assignment in assignments:
            name = assignment.getSymbol()
            starts[name] = self._math(assignment.getMath(), f"the initial assignment of '{name}'")

    def _stated_value(self, species: Any) -> Formula:
        """A species' initial value, as a concentration if that is what its identifier means."""
        name, size = species.getId(), species.getCompartment()
        if (compartment := self._model.getCompartment(size)) is None:
            raise ModelError(f"The species '{name}' is in '{size}', which is no compartment.")
        is_amount = species.getHasOnlySubstanceUnits() or compartment.getSpatialDimensionsAsDouble() == 0
        if not is_amount:
            self.system.compartments[name] = size
        if species.isSetInitialConcentration():
            value = species.getInitialConcentration()
            return product(value, size) if is_amount and value else value
        value = species.getInitialAmount() if species.isSetInitialAmount() else math.nan
        return value if is_amount or not value or math.isnan(value) else apply("/", value, size)

    def _check_targets(self, names: list[str], kind: str) -> None:
        for name, count in Counter(names).items():
            if self.system.identifiers.get(name, "reaction") == "reaction":
                raise ModelError(f"The target '{name}' of the {kind} is no species, compartment or parameter.")
            if count > 1:
                raise ModelError(f"'{name}' is the target of more than one {kind}.")

    def _read_rules(self) -> None:
        system, rules = self.system, [rule for rule in self._model.getListOfRules() if rule.isSetMath()]
        self._check_targets([rule.getVariable() for rule in rules if not rule.isAlgebraic()], "rule")
        for rule in rules:
            if rule.isAlgebraic():
                system.equations.append(self._math(rule.getMath(), f"algebraic rule {len(system.equations) + 1}"))
            elif rule.isRate():
                name = rule.getVariable()
                system.rates[name] = self._math(rule.getMath(), f"the rate rule of '{name}'")
            else:
                self._define(rule.getVariable(), rule.getMath(), "the assignment rule")

    def _define(self, name: str, tree: Any, kind: str) -> None:
        self.system.definitions[name] = self._math(tree, f"{kind} of '{name}'")
        del self.system.starts[name]

    def _read_reactions(self) -> None:
        system = self.system
        for reaction in self._model.getListOfReactions():
            name, law = reaction.getId(), reaction.getKineticLaw()
            if reaction.isSetFast() and reaction.getFast():
                raise ModelError(f"The reaction '{name}' is marked as fast, which is not supported.")
            if law is None or not law.isSetMath():
                raise ModelError(f"The reaction '{name}' has no kinetic law.")
            local = {}
            for parameter in law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters():
                value, own = parameter.getValue() if parameter.isSetValue() else math.nan, parameter.getId()
                local[own] = system.local_names[f"{name}.{own}"] = system.add_constant(f"{name}_{own}", value)
                system.identifiers[f"{name}.{own}"] = "local parameter"
            system.definitions[name] = self._math(law.getMath(), f"the reaction '{name}'", local)
            system.helpers.add(name)
            for sign, side in ((-1.0, reaction.getListOfReactants()), (1.0, reaction.getListOfProducts())):
                for reference in side:
                    self._add_flow(reference, sign, name)

    def _add_flow(self, reference: Any, sign: float, reaction: str) -> None:
        name = reference.getSpecies()
        if (species := self._model.getSpecies(name)) is None:
            raise ModelError(f"The reaction '{reaction}' changes '{name}', which is no species.")
        stoichiometry: Formula = reference.getId() or reference.getStoichiometry()
        if reference.isSetStoichiometryMath():
            tree = reference.getStoichiometryMath().getMath()
            stoichiometry = self._math(tree, f"the stoichiometry of '{name}' in '{reaction}'")
            if reference.isSetId():
                self._define(reference.getId(), tree, "the stoichiometry")
        if species.getBoundaryCondition():
            return
        if species.getConstant() or name in self.system.rates or name in self.system.definitions:
            raise ModelError(
                f"The reaction '{reaction}' changes '{name}', which is constant or has a rule. SBML allows that only "
                'with boundaryCondition="true".'
            )
        if isinstance(stoichiometry, float) and math.isnan(stoichiometry):
            warn(f"{self._path}: The stoichiometry of '{name}' in '{reaction}' is not given, and is taken as 1.")
            stoichiometry = 1.0
        factor = sign * stoichiometry if isinstance(stoichiometry, float) else product(sign, stoichiometry)
        self._flows.setdefault(name, []).append(product(factor, reaction))

    def _read_events(self) -> None:
        system = self.system
        for number, event in enumerate(self._model.getListOfEvents(), 1):
            name, trigger = event.getId() or f"event_{number}", event.getTrigger()
            entries = [each for each in event.getListOfEventAssignments() if each.isSetMath()]
            if trigger is None or not trigger.isSetMath() or not entries:
                continue  # by the specification, such an event changes nothing
            self._check_targets([each.getVariable() for each in entries], f"assignment in the event '{name}'")
            owner = f"the event '{name}'"
            assignments = {each.getVariable(): self._math(each.getMath(), owner) for each in entries}
            if defined := [target for target in assignments if target in system.definitions]:
                raise ModelError(f"The event '{name}' changes {listing(defined)}, which has an assignment rule.")
            delay, priority = (
                self._math(part.getMath(), owner) if part is not None and part.isSetMath() else 0.0
                for part in (event.getDelay(), event.getPriority())
            )
            if not isinstance(priority, float):
                raise ModelError(f"The priority of the event '{name}' is a formula, and only a number is supported.")
            system.events.append(
                SbmlEvent(
                    name,
                    self._math(trigger.getMath(), owner),
                    assignments,
                    delay,
                    priority,
                    not trigger.getInitialValue(),
                    event.getUseValuesFromTriggerTime(),
                    trigger.getPersistent(),
                )
            )
            system.rates |= {target: 0.0 for target in assignments if target not in system.rates}

    def _choose_unknowns(self) -> None:
        """The algebraic rules determine those variables in them that nothing else does."""
        system = self.system
        used, ruled = system.behind(*system.equations), {*system.rates, *system.definitions, *self._flows}
        unknowns = [name for name in self._variable if name in used and name not in ruled]
        if len(unknowns) != len(system.equations):
            raise ModelError(
                f"There are {len(system.equations)} algebraic rules for {len(unknowns)} variables that nothing else "
                f"determines{': ' * bool(unknowns)}{listing(unknowns)}. Mark as constant exactly those that are."
            )
        system.unknowns = {name: system.starts.pop(name) for name in unknowns}

    def _balance_species(self) -> None:
        """Give a rate to each species that has no rule, unless it is constant in a compartment that is too."""
        system, model = self.system, self._model
        ruled = {rule.getVariable() for rule in model.getListOfRules() if rule.isSetMath()} | system.unknowns.keys()
        free = [species for species in model.getListOfSpecies() if species.getId() not in ruled]
        system.rates |= {species.getId(): 0.0 for species in free if not species.getConstant()}
        changing = {size for size in set(system.compartments.values()) if not system.is_fixed(size)}
        for name in [*system.definitions, *system.unknowns]:
            system.compartments.pop(name, None)
        for species in free:
            name, size = species.getId(), system.compartments.get(species.getId())
            factor = species.getConversionFactor() or model.getConversionFactor() or 1.0
            flow = product(factor, total(self._flows[name])) if name in self._flows else 0.0
            if size is not None and size in changing:
                system.amounts[name] = amount = system.add_constant(f"{name}_amount", product(name, size))
                system.rates.pop(name, None)
                system.rates[amount], system.definitions[name] = flow, apply("/", amount, size)
            elif name in self._flows:
                system.rates[name] = flow if size is None else apply("/", flow, size)

    def _rate_of(self, name: str) -> Formula:
        if name not in self._rates_of:
            self._rates_of[name] = self.system.add_helper(f"rate_of_{name}", TIME)
        return self._rates_of[name]

    def _define_rates_of(self) -> None:
        system = self.system

        def rate(name: str) -> Formula:
            if name in system.amounts:
                size = system.compartments[name]
                return apply("/", difference(rate(system.amounts[name]), product(name, rate(size))), size)
            if name not in system.starts:
                raise ModelError(f"'rateOf' is not supported of '{name}', which is neither a state nor a constant.")
            return system.rates.get(name, 0.0)

        system.definitions |= {helper: rate(name) for name, helper in self._rates_of.items()}

    def _formulas(self) -> list[tuple[str, Formula]]:
        """Every formula, with the name of what it belongs to."""
        system = self.system
        return [
            *(item for table in (system.definitions, system.starts, system.rates) for item in table.items()),
            *(("algebraic rule", equation) for equation in system.equations),
            *((each.name, f) for each in system.events for f in (each.trigger, each.delay, *each.assignments.values())),
        ]

    def _check_names(self) -> None:
        system = self.system
        known = {TIME, *system.starts, *system.definitions, *system.unknowns}
        for owner, formula in self._formulas():
            if unknown := [name for name in names_in(formula) if name not in known]:
                raise ModelError(
                    f"The formula of '{owner}' uses '{unknown[0]}', which the model does not declare. "
                    f"{suggestion(unknown[0], system.identifiers)}"
                )

    def _fill_gaps(self) -> None:
        """Take a size or a stoichiometry that is needed and not given as 1, as simulators do."""
        system = self.system
        used = set(names_in(*(formula for _, formula in self._formulas())))
        for name, start in system.starts.items():
            kind = system.identifiers.get(name)
            if kind in ("compartment", "stoichiometry") and isinstance(start, float) and math.isnan(start):
                system.starts[name] = 1.0
                if name in used:
                    warn(f"{self._path}: The {kind} '{name}' has no value, and is taken as 1.")
