"""Ideal reactors of constant density, built from reactions written as text. Each is an ordinary Pyomo model.

Each species is a `Var` of its own name, and `r[1]`, `r[2]`, … are the rates. Reaction j follows mass action
with the constant `kj`, and `kjr` for its reverse. To give a law of your own, write the reaction as
`("A -> B", lambda c: c.k * c.A / (1 + c.K * c.A))`, where `c` has each component at the current time.

All take these keywords:
    constants: Values by name: for `k1`, …, and for what your own laws use. By default 1.
    reference: A temperature. Mass-action constants then follow `arrhenius` in the input `T`, with activation
        energies `E1`, `E1r`, … in J/mol, 50,000 by default.
    initial: Initial values by species. A species that is some reaction's product starts at 0, unless the model is
        given another condition on it, such as a derivative fixed at the start.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

import pyomo.environ as pyo
from pyomo.core.expr import identify_variables
from pyomo.dae import ContinuousSet, DerivativeVar

from mechfit._util.argument_rules import amount, checked_later, flag, is_nothing, positive, text
from mechfit._util.checked_calls import checked, no_effect
from mechfit.data.numbers import finite_number
from mechfit.errors import ModelError, suggestion
from mechfit.models.frontend.symbol_table import DEFAULT_STARTS
from mechfit.models.kinetics import arrhenius, parse_reaction
from mechfit.models.options import by_name
from mechfit.models.pyomo_internals import has_derivative

__all__ = ["batch", "dispersed_tube", "fed_batch", "plug_flow", "stirred_tank"]

Law: TypeAlias = Callable[[Any], Any]
Reactions: TypeAlias = str | Iterable[str | tuple[str, Law]] | Mapping[str, Law | None]
Numbers: TypeAlias = Mapping[str, float] | None

_DEFAULT_ACTIVATION_ENERGY = 5e4
"""In J/mol. Near room temperature it roughly doubles a rate for every 10 K."""


def _numbers(name: str, value: Any) -> dict[str, Any]:
    return {} if is_nothing(value) else by_name(name, value)


_RULES = {"reactions": checked_later, "constants": _numbers, "reference": amount, "initial": _numbers}


class _ComponentsAt:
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


class _ReactorBuilder:
    """Builds what all reactors share: the species, the rate constants, the rates and the balances.

    Args:
        reactions, constants, reference: As the public functions take them.
        axis: The name of the continuous set along which the balances are integrated, or None at steady state.
        length: The length of a second set `z`, for a reactor in both time and space.
    """

    def __init__(
        self,
        reactions: Reactions,
        axis: str | None,
        constants: Numbers,
        reference: float | None,
        length: float | None = None,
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
        if reference is not None:
            self.input("T", finite_number("reference", reference), units=pyo.units.K)
        for name in self.species:
            self.add(name, pyo.Var(*self.sets, bounds=(0, None)))

    def _add_mass_action_constants(self) -> None:
        for j, (reaction, law) in enumerate(zip(self.reactions, self.laws, strict=True), 1):
            if law:
                continue
            for suffix in [f"{j}", f"{j}r"] if reaction.is_reversible else [f"{j}"]:
                self.add(f"k{suffix}", pyo.Var(bounds=(0, None))).fix(self.values.pop(f"k{suffix}", 1.0))
                if self.reference is not None:
                    self.add(f"E{suffix}", pyo.Var()).fix(self.values.pop(f"E{suffix}", _DEFAULT_ACTIVATION_ENERGY))

    def add(self, name: str, component: Any) -> Any:
        """Add a component to the model under a name that must be free, and return it."""
        if hasattr(self.model, name):
            raise ModelError(f"The name '{name}' is taken in this reactor. Give the species or the constant another.")
        self.model.add_component(name, component)
        return component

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

    def finish(self, transport: Callable[[_ComponentsAt, str, Any], Any], initial: Numbers) -> Any:
        """Add the rates, the balances and the initial values, and return the model.

        `transport(c, species, production)` gives a species' rate of change from its net rate of production.
        """
        reactions, laws, reference, is_dynamic = self.reactions, self.laws, self.reference, bool(self.sets)
        for name, value in self.values.items():
            if not any(laws):
                raise ModelError(
                    f"The reactor has no constant '{name}'. "
                    f"{suggestion(name, self.model.component_map((pyo.Var, pyo.Param)))}"
                )
            self.add(name, pyo.Var()).fix(value)

        def mass_action(c: _ComponentsAt, suffix: str, side: dict[str, float]) -> Any:
            k = c[f"k{suffix}"] if reference is None else arrhenius(c[f"k{suffix}"], c[f"E{suffix}"], c.T, reference)
            return k * math.prod(
                c[name] ** (int(order) if order.is_integer() else order) for name, order in side.items()
            )

        def rate(m: Any, j: int, *index: Any) -> Any:
            c, reaction, law = _ComponentsAt(m, index), reactions[j - 1], laws[j - 1]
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
            return (_ComponentsAt(m, index)[f"d{name}"] if is_dynamic else 0) == transport(
                _ComponentsAt(m, index), name, production
            )

        for name in self.species if is_dynamic else []:
            self.add(f"d{name}", DerivativeVar(self.model.component(name), wrt=self.sets[0]))
        self.add("r", pyo.Expression(range(1, len(reactions) + 1), *self.sets, rule=rate))
        used = {id(variable) for term in self.model.r.values() for variable in identify_variables(term.expr)}
        for name in (name for name in self.values if id(self.model.component(name)) not in used):
            no_effect(f"constants['{name}']", "no rate law uses it")
        self.add("balance", pyo.Constraint(self.species, *self.sets, rule=balance))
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


@checked(**_RULES)
def batch(
    reactions: Reactions, *, constants: Numbers = None, reference: float | None = None, initial: Numbers = None
) -> pyo.ConcreteModel:
    """A batch reactor of constant volume: dC/dt = Σ νr.

    Args:
        reactions: A reaction such as `"A + B -> C"` or `"2 A <=> D"`, or a list of them. Reaction j follows mass action
            with the constant `kj`, and `kjr` for its reverse. For another law give a pair, such as `("A -> B", lambda
            c: c.k * c.A / (1 + c.K * c.A))`, or a dict from reactions to laws.
        constants: Values by name, for `k1`, … (by default 1), for the inputs, and for whatever the laws use.
        reference: A temperature in K. Mass-action constants then follow `arrhenius` in the input `T`, with the
            activation energies `E1`, `E1r`, … in J/mol, by default 50,000.
        initial: The initial concentrations by species. A product starts at 0 by default, and the others may be left to
            the experiments.

    Returns:
        A Pyomo model over the time `t`, with a Var for each species, the rates `r[1]`, `r[2]`, …, and the constants as
            fixed Vars, which can be estimated.

    Raises:
        ModelError: If a reaction cannot be read, or a name is unknown or is already taken in the reactor.

    Examples:
        A first-order reaction leaves A = exp(−k1·t).

        >>> import mechfit as mf
        >>> model = mf.reactors.batch("A -> B", constants={"k1": 0.5}, initial={"A": 1.0})
        >>> table = mf.simulate(model, mf.Experiment(times=[2.0]))
        >>> round(float(table["A"][0]), 3)
        0.368
    """
    return _ReactorBuilder(reactions, "t", constants, reference).finish(lambda c, name, production: production, initial)


@checked(**_RULES)
def fed_batch(
    reactions: Reactions, *, constants: Numbers = None, reference: float | None = None, initial: Numbers = None
) -> pyo.ConcreteModel:
    """A fed-batch reactor: dV/dt = F and dC/dt = F/V·(C_in − C) + Σ νr.

    The inputs are the volumetric feed rate `F` and the feed's concentrations `A_in`, …, all 0 by default.

    Args:
        reactions: A reaction such as `"A + B -> C"` or `"2 A <=> D"`, or a list of them. Reaction j follows mass action
            with the constant `kj`, and `kjr` for its reverse. For another law give a pair, such as `("A -> B", lambda
            c: c.k * c.A / (1 + c.K * c.A))`, or a dict from reactions to laws.
        constants: Values by name, for `k1`, … (by default 1), for the inputs, and for whatever the laws use.
        reference: A temperature in K. Mass-action constants then follow `arrhenius` in the input `T`, with the
            activation energies `E1`, `E1r`, … in J/mol, by default 50,000.
        initial: The initial concentrations by species, and the volume `V`. A product starts at 0 by default, and the
            others may be left to the experiments.

    Returns:
        A Pyomo model over the time `t`, with a Var for each species, the rates `r[1]`, `r[2]`, …, and the constants as
            fixed Vars, which can be estimated.

    Raises:
        ModelError: If a reaction cannot be read, or a name is unknown or is already taken in the reactor.

    Examples:
        A feed of solvent that doubles the volume leaves A = exp(−k1·t)/2.

        >>> import mechfit as mf
        >>> model = mf.reactors.fed_batch("A -> B", initial={"A": 1.0, "V": 1.0})
        >>> table = mf.simulate(model, mf.Experiment(times=[1.0], conditions={"F": 1.0}))
        >>> round(float(table["A"][0]), 3)
        0.184
    """
    builder = _ReactorBuilder(reactions, "t", constants, reference)
    for name in ["F", *(f"{species}_in" for species in builder.species)]:
        builder.input(name, 0.0)
    builder.add("dV", DerivativeVar(builder.add("V", pyo.Var(*builder.sets, bounds=(0, None)))))
    builder.add("volume", pyo.Constraint(*builder.sets, rule=lambda m, t: m.dV[t] == m.F[t]))
    return builder.finish(lambda c, name, production: c.F / c.V * (c[f"{name}_in"] - c[name]) + production, initial)


@checked(steady=flag, **_RULES)
def stirred_tank(
    reactions: Reactions,
    *,
    steady: bool = False,
    constants: Numbers = None,
    reference: float | None = None,
    initial: Numbers = None,
) -> pyo.ConcreteModel:
    """A continuous stirred tank: dC/dt = (C_in − C)/tau + Σ νr, or its steady state.

    The inputs are the residence time `tau` and the feeds `A_in`, …, of which a product's is 0 by default.

    Args:
        reactions: A reaction such as `"A + B -> C"` or `"2 A <=> D"`, or a list of them. Reaction j follows mass action
            with the constant `kj`, and `kjr` for its reverse. For another law give a pair, such as `("A -> B", lambda
            c: c.k * c.A / (1 + c.K * c.A))`, or a dict from reactions to laws.
        steady: Whether to set dC/dt to 0, which gives an algebraic model that takes no initial values.
        constants: Values by name, for `k1`, … (by default 1), for the inputs, and for whatever the laws use.
        reference: A temperature in K. Mass-action constants then follow `arrhenius` in the input `T`, with the
            activation energies `E1`, `E1r`, … in J/mol, by default 50,000.
        initial: The initial concentrations by species. A product starts at 0 by default, and the others may be left to
            the experiments.

    Returns:
        A Pyomo model over the time `t` unless it is steady, with a Var for each species, the rates `r[1]`, `r[2]`, …,
            and the constants as fixed Vars, which can be estimated.

    Raises:
        ModelError: If a reaction cannot be read, or a name is unknown or is already taken in the reactor.

    Examples:
        At steady state, A = A_in/(1 + k1·tau).

        >>> import mechfit as mf
        >>> model = mf.reactors.stirred_tank("A -> B", steady=True, constants={"k1": 0.5})
        >>> table = mf.simulate(model, mf.Experiment(conditions={"tau": 6.0, "A_in": 1.0}))
        >>> round(float(table["A"][0]), 3)
        0.25
    """
    builder = _ReactorBuilder(reactions, None if steady else "t", constants, reference)
    builder.input("tau", None)
    for species in builder.species:
        builder.input(f"{species}_in", 0.0 if species in builder.products else None)
    return builder.finish(lambda c, name, production: (c[f"{name}_in"] - c[name]) / c.tau + production, initial)


@checked(**_RULES)
def plug_flow(
    reactions: Reactions, *, constants: Numbers = None, reference: float | None = None, initial: Numbers = None
) -> pyo.ConcreteModel:
    """A plug-flow reactor at steady state: u·dC/dz = Σ νr.

    The position `z` takes the place of time. At the default of 1 for the input velocity `u`, it is the residence time.

    Args:
        reactions: A reaction such as `"A + B -> C"` or `"2 A <=> D"`, or a list of them. Reaction j follows mass action
            with the constant `kj`, and `kjr` for its reverse. For another law give a pair, such as `("A -> B", lambda
            c: c.k * c.A / (1 + c.K * c.A))`, or a dict from reactions to laws.
        constants: Values by name, for `k1`, … (by default 1), for the inputs, and for whatever the laws use.
        reference: A temperature in K. Mass-action constants then follow `arrhenius` in the input `T`, with the
            activation energies `E1`, `E1r`, … in J/mol, by default 50,000.
        initial: The concentrations at the inlet by species. A product starts at 0 by default, and the others may be
            left to the experiments.

    Returns:
        A Pyomo model over the position `z`, with a Var for each species, the rates `r[1]`, `r[2]`, …, and the constants
            as fixed Vars, which can be estimated.

    Raises:
        ModelError: If a reaction cannot be read, or a name is unknown or is already taken in the reactor.

    Examples:
        A first-order reaction leaves A = exp(−k1·z/u).

        >>> import mechfit as mf
        >>> model = mf.reactors.plug_flow("A -> B", initial={"A": 1.0})
        >>> table = mf.simulate(model, mf.Experiment({"z": [1.0]}, conditions={"u": 2.0}))
        >>> round(float(table["A"][0]), 3)
        0.607
    """
    builder = _ReactorBuilder(reactions, "z", constants, reference)
    builder.input("u", 1.0)
    return builder.finish(lambda c, name, production: production / c.u, initial)


@checked(length=positive, inlet=text, **_RULES)
def dispersed_tube(
    reactions: Reactions,
    length: float = 1.0,
    *,
    inlet: str = "danckwerts",
    constants: Numbers = None,
    reference: float | None = None,
    initial: Numbers = None,
) -> pyo.ConcreteModel:
    """A tube with axial dispersion: ∂C/∂t = D ∂²C/∂z² − v ∂C/∂z + Σ νr, with no gradient at the outlet.

    The dispersion coefficient `D` and the velocity `v` are constants, 1 by default. The inputs are the feeds `A_in`, …,
    of which a product's is 0 by default.

    Args:
        reactions: A reaction such as `"A + B -> C"` or `"2 A <=> D"`, or a list of them. Reaction j follows mass action
            with the constant `kj`, and `kjr` for its reverse. For another law give a pair, such as `("A -> B", lambda
            c: c.k * c.A / (1 + c.K * c.A))`, or a dict from reactions to laws.
        length: The length of the tube.
        inlet: With `"danckwerts"` the flux at z = 0 is that of the feed, and with `"value"` the concentration is.
        constants: Values by name, for `k1`, … (by default 1), for the inputs, and for whatever the laws use.
        reference: A temperature in K. Mass-action constants then follow `arrhenius` in the input `T`, with the
            activation energies `E1`, `E1r`, … in J/mol, by default 50,000.
        initial: The uniform initial concentrations by species. A product starts at 0 by default, and the others may be
            left to the experiments.

    Returns:
        A Pyomo model over the time `t` and the position `z`, with a Var for each species, the rates `r[1]`, `r[2]`, …,
            and the constants as fixed Vars, which can be estimated.

    Raises:
        ModelError: If a reaction cannot be read, or a name is unknown or is already taken in the reactor.

    Examples:
        The outlet settles at Danckwerts's steady solution, here for Péclet and Damköhler numbers of 1.

        >>> import mechfit as mf
        >>> model = mf.reactors.dispersed_tube("A -> 0", initial={"A": 0.0})
        >>> table = mf.simulate(model, mf.Experiment({"t": [20.0], "z": [1.0]}, conditions={"A_in": 1.0}))
        >>> round(float(table["A"][0]), 3)
        0.468
    """
    if inlet not in ("danckwerts", "value"):
        raise ModelError(f"inlet must be 'danckwerts' or 'value', not {inlet!r}.")
    builder = _ReactorBuilder(reactions, "t", constants, reference, length)
    t, z = builder.sets
    for name in ("D", "v"):
        builder.add(name, pyo.Var(bounds=(0, None))).fix(builder.values.pop(name, 1.0))
    for name in builder.species:
        builder.input(f"{name}_in", 0.0 if name in builder.products else None)
        builder.add(f"d{name}dz", DerivativeVar(builder.model.component(name), wrt=z))
        builder.add(f"d2{name}dz2", DerivativeVar(builder.model.component(name), wrt=(z, z)))

    def feed(m: Any, name: str, time: Any) -> Any:
        c = _ComponentsAt(m, (time, 0))
        if inlet == "value":
            return c[name] == c[f"{name}_in"]
        return c.v * (c[name] - c[f"{name}_in"]) == c.D * c[f"d{name}dz"]

    builder.add("inlet", pyo.Constraint(builder.species, t, rule=feed))
    builder.add(
        "outlet",
        pyo.Constraint(
            builder.species, t, rule=lambda m, name, time: _ComponentsAt(m, (time, length))[f"d{name}dz"] == 0
        ),
    )
    return builder.finish(
        lambda c, name, production: c.D * c[f"d2{name}dz2"] - c.v * c[f"d{name}dz"] + production, initial
    )
