"""Builds what all the ready-made reactors share: the species, the rate constants, the rates and the balances."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

import pyomo.environ as pyo
from pyomo.core.expr import identify_variables
from pyomo.dae import ContinuousSet, DerivativeVar

from mechfit._util.checked_calls import no_effect
from mechfit.data.numbers import finite_number
from mechfit.errors import ModelError, suggestion
from mechfit.models.frontend.symbol_table import DEFAULT_STARTS
from mechfit.models.kinetics import arrhenius, parse_reaction
from mechfit.models.pyomo_internals import has_derivative

Law: TypeAlias = Callable[[Any], Any]
Reactions: TypeAlias = str | Iterable[str | tuple[str, Law]] | Mapping[str, Law | None]
Numbers: TypeAlias = Mapping[str, float] | None

_DEFAULT_ACTIVATION_ENERGY = 5e4
"""In J/mol. Near room temperature it roughly doubles a rate for every 10 K."""


class ComponentsAt:
    """The argument of a rate law: `c.A` or `c["A"]` is the model's component `A` at one time and position."""

    def __init__(self, model: Any, index: tuple[Any, ...]) -> None:
        self._model, self._index = model, index

    def __getattr__(self, name: str) -> Any:
        if (component := self._model.component(name)) is None:
            known = [declared.local_name for declared in self._model.component_objects((pyo.Var, pyo.Param))]
            raise ModelError(
                f"A rate law uses '{name}', which is no species or constant. List it in `constants`. "
                f"{suggestion(name, known)}"
            )
        if isinstance(component, ContinuousSet):
            return self._index[-1 if name == "z" else 0]
        return component[self._index[: component.dim()]] if component.is_indexed() else component

    __getitem__ = __getattr__


def _with_laws(reactions: Reactions) -> list[tuple[Any, Any]]:
    """Each reaction's text with its rate law, which is None for mass action."""
    entries: Iterable[Any] = reactions
    if isinstance(reactions, str):
        entries = [reactions]
    elif isinstance(reactions, Mapping):
        entries = reactions.items()
    pairs = [entry if isinstance(entry, tuple) and len(entry) == 2 else (entry, None) for entry in entries]
    if not pairs or not all(law is None or callable(law) for _, law in pairs):
        raise ModelError(
            "reactions must be a list of texts, or of (text, rate law) pairs. Give numbers in `constants`."
        )
    return pairs


class ReactorBuilder:
    """Builds what all reactors share: the species, the rate constants, the rates and the balances.

    Args:
        reactions, constants, reference: As the public functions take them.
        axis: The name of the continuous set along which the balances are integrated, or None at steady state.
        length: The length of a second set `z`, for a reactor in both time and space.
        leaves_temperature: Whether `T` is left for an energy balance to add.
    """

    def __init__(
        self,
        reactions: Reactions,
        axis: str | None,
        constants: Numbers,
        reference: float | None,
        length: float | None = None,
        leaves_temperature: bool = False,
    ) -> None:
        pairs = _with_laws(reactions)
        self.reactions = [parse_reaction(reaction) for reaction, _ in pairs]
        self.laws = [law for _, law in pairs]
        names = (name for reaction in self.reactions for name in [*reaction.reactants, *reaction.products])
        self.species = list(dict.fromkeys(names))
        self.products = {name for reaction in self.reactions for name in reaction.products}
        self.model = pyo.ConcreteModel()
        self.reference = reference
        self.values = {name: finite_number(f"constants['{name}']", value) for name, value in (constants or {}).items()}
        """The user's constants that no component has taken yet."""
        self.sets: list[Any] = []
        if axis is not None:
            self.sets.append(self.add(axis, ContinuousSet(bounds=(0, 1))))
        if length is not None:
            self.sets.append(self.add("z", ContinuousSet(bounds=(0, finite_number("length", length)))))
        self._add_mass_action_constants()
        if reference is not None and not leaves_temperature:
            self.input("T", finite_number("reference", reference), units=pyo.units.K)
        for name in self.species:
            self.add(name, pyo.Var(*self.sets, bounds=(0, None)))

    def _add_mass_action_constants(self) -> None:
        for j, (reaction, law) in enumerate(zip(self.reactions, self.laws, strict=True), 1):
            if law:
                continue
            for suffix in [f"{j}", f"{j}r"] if reaction.is_reversible else [f"{j}"]:
                self.constant(f"k{suffix}", 1.0, (0, None))
                if self.reference is not None:
                    self.constant(f"E{suffix}", _DEFAULT_ACTIVATION_ENERGY)

    def add(self, name: str, component: Any) -> Any:
        """Add a component to the model under a name that must be free, and return it."""
        if hasattr(self.model, name):
            raise ModelError(f"The name '{name}' is taken in this reactor. Give the species or the constant another.")
        self.model.add_component(name, component)
        return component

    def constant(self, name: str, default: float, bounds: tuple[float | None, float | None] | None = None) -> None:
        """Add a fixed Var, which can be estimated. A value in `constants` takes the place of `default`."""
        self.add(name, pyo.Var(bounds=bounds)).fix(self.values.pop(name, default))

    def input(self, name: str, default: float | None, units: Any = None) -> None:
        """Add a mutable Param over the first set. A value in `constants` takes the place of `default`."""
        value = self.values.pop(name, default)
        self.add(
            name,
            pyo.Param(
                *self.sets[:1],
                mutable=True,
                within=pyo.Reals,
                units=units,
                **({} if value is None else {"default": value}),
            ),
        )

    def finish(
        self,
        transport: Callable[[ComponentsAt, str, Any], Any],
        initial: Numbers,
        add_others: Callable[[], None] = lambda: None,
    ) -> Any:
        """Add the rates, the balances and the initial values, and return the model.

        `transport(c, species, production)` gives a species' rate of change from its net rate of production.
        `add_others` adds any other equations that use the rates.
        """
        reactions, laws, reference, is_dynamic = self.reactions, self.laws, self.reference, bool(self.sets)
        for name, value in self.values.items():
            if not any(laws):
                raise ModelError(
                    f"The reactor has no constant '{name}'. "
                    f"{suggestion(name, self.model.component_map((pyo.Var, pyo.Param)))}"
                )
            self.add(name, pyo.Var()).fix(value)

        def mass_action(c: ComponentsAt, suffix: str, side: dict[str, float]) -> Any:
            k = c[f"k{suffix}"] if reference is None else arrhenius(c[f"k{suffix}"], c[f"E{suffix}"], c.T, reference)
            return k * math.prod(
                c[name] ** (int(order) if order.is_integer() else order) for name, order in side.items()
            )

        def rate(m: Any, j: int, *index: Any) -> Any:
            c, reaction, law = ComponentsAt(m, index), reactions[j - 1], laws[j - 1]
            if law:
                return law(c)
            return mass_action(c, f"{j}", reaction.reactants) - (
                mass_action(c, f"{j}r", reaction.products) if reaction.is_reversible else 0
            )

        changes: dict[str, dict[int, float]] = {name: {} for name in self.species}
        for j, reaction in enumerate(reactions, 1):
            for name in {*reaction.reactants, *reaction.products} & changes.keys():
                changes[name][j] = reaction.products.get(name, 0) - reaction.reactants.get(name, 0)

        def balance(m: Any, name: str, *index: Any) -> Any:
            production = sum(change * m.r[(j, *index)] for j, change in changes[name].items() if change)
            return (ComponentsAt(m, index)[f"d{name}"] if is_dynamic else 0) == transport(
                ComponentsAt(m, index), name, production
            )

        for name in self.species if is_dynamic else []:
            self.add(f"d{name}", DerivativeVar(self.model.component(name), wrt=self.sets[0]))
        self.add("r", pyo.Expression(range(1, len(reactions) + 1), *self.sets, rule=rate))
        used = {id(variable) for term in self.model.r.values() for variable in identify_variables(term.expr)}
        for name in (name for name in self.values if id(self.model.component(name)) not in used):
            no_effect(f"constants['{name}']", "no rate law uses it")
        self.add("balance", pyo.Constraint(self.species, *self.sets, rule=balance))
        add_others()
        self._fix_initial_values(initial or {})
        return self.model

    def _fix_initial_values(self, initial: Mapping[str, float]) -> None:
        """Fix the given initial values. A product without one starts at 0, which is marked as only a default."""
        products = self.products if self.sets else set()
        states = [state.local_name for state in self.model.component_objects(pyo.Var) if has_derivative(state)]
        start = (0, slice(None))[: len(self.sets)]
        for name, value in {**dict.fromkeys(products, 0.0), **initial}.items():
            if name not in states:
                raise ModelError(
                    f"initial names '{name}', which is no state of the reactor. {suggestion(name, states)}"
                )
            self.model.component(name)[start].fix(finite_number(f"initial['{name}']", value))
        defaults = self.add(DEFAULT_STARTS, pyo.Suffix())
        for name in products - set(initial):
            defaults[self.model.component(name)] = 0.0
