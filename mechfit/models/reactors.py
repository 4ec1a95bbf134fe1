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

from typing import Any

import pyomo.environ as pyo
from pyomo.dae import DerivativeVar

from mechfit._util.argument_rules import amount, checked_later, flag, is_nothing, positive, text
from mechfit._util.checked_calls import checked
from mechfit.errors import ModelError
from mechfit.models.options import by_name
from mechfit.models.reactor_builder import ComponentsAt, Numbers, Reactions, ReactorBuilder
from mechfit.models.reactor_dosing import Dosing, add_constant_volume, add_dosing, addition, dosing_rule, withdrawal
from mechfit.models.reactor_energy import ENERGY_RULES, EnergyBalance, EnergyMode, Heats, energy_mode

__all__ = ["addition", "batch", "dispersed_tube", "fed_batch", "plug_flow", "stirred_tank", "withdrawal"]

_LEAST_RESIDENCE = 1e-9
"""An empty vessel counts as holding what its feed brings in this time, which keeps F/V finite."""
_TINY = 1e-60
"""Keeps F/V and 1/V from being 0/0 in an empty vessel."""


def _numbers(name: str, value: Any) -> dict[str, Any]:
    return {} if is_nothing(value) else by_name(name, value)


_RULES = {"reactions": checked_later, "constants": _numbers, "reference": amount, "initial": _numbers}


@checked(dosing=dosing_rule, **_RULES, **ENERGY_RULES)
def batch(
    reactions: Reactions,
    *,
    constants: Numbers = None,
    reference: float | None = None,
    initial: Numbers = None,
    heats: Heats = None,
    energy: str | None = None,
    dosing: Dosing = False,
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
        heats: The enthalpy of each reaction, negative if it is exothermic. These become the constants `dH1`, …, and
            add the responses `heat_release`, by the reactions, and `heat_flow`, out through the wall.
        energy: With `"isothermal"`, the default, the wall takes whatever heat keeps the temperature constant. With
            `"programmed"` each experiment gives `T`, as a `ramp`, and `heat_flow` has the term in dT/dt too. With
            `"jacket"` or `"adiabatic"` the temperature `T` is a state. A jacket takes `UA`·(T − `T_jacket`).
            The constants `V`, `UA` and `rho_cp`, the heat capacity of a unit of volume, are 1 by default.
        dosing: Whether it is to take an `addition` or a `withdrawal`. A dict also declares constants by name, for the
            times and amounts that are to be fitted or varied. The volume `V` is then a state, with an initial value.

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
    mode = energy_mode(heats, energy)
    builder = ReactorBuilder(reactions, "t", constants, reference, leaves_temperature=mode.has_derivative)
    if dosing:
        add_constant_volume(builder)
    balance = EnergyBalance(builder, mode, heats, None, (lambda c: c.V / (c.V**2 + _TINY)) if dosing else None)
    add_dosing(builder, dosing, mode.has_state)
    return builder.finish(lambda c, name, production: production, initial, balance.add_equations)


@checked(dosing=dosing_rule, **_RULES, **ENERGY_RULES)
def fed_batch(
    reactions: Reactions,
    *,
    constants: Numbers = None,
    reference: float | None = None,
    initial: Numbers = None,
    heats: Heats = None,
    energy: str | None = None,
    dosing: Dosing = False,
) -> pyo.ConcreteModel:
    """A fed-batch reactor: dV/dt = F and dC/dt = F/V·(C_in − C) + Σ νr.

    The inputs are the volumetric feed rate `F` and the feed's concentrations `A_in`, …, all 0 by default. The vessel
    may start empty, with `V` at 0, and its initial concentrations then have no effect.

    Args:
        reactions: A reaction such as `"A + B -> C"` or `"2 A <=> D"`, or a list of them. Reaction j follows mass action
            with the constant `kj`, and `kjr` for its reverse. For another law give a pair, such as `("A -> B", lambda
            c: c.k * c.A / (1 + c.K * c.A))`, or a dict from reactions to laws.
        constants: Values by name, for `k1`, … (by default 1), for the inputs, and for whatever the laws use.
        reference: A temperature in K. Mass-action constants then follow `arrhenius` in the input `T`, with the
            activation energies `E1`, `E1r`, … in J/mol, by default 50,000.
        initial: The initial concentrations by species, and the volume `V`. A product starts at 0 by default, and the
            others may be left to the experiments.
        heats: The enthalpy of each reaction, negative if it is exothermic. These become the constants `dH1`, …, and
            add the responses `heat_release`, by the reactions, and `heat_flow`, out through the wall.
        energy: With `"isothermal"`, the default, the wall takes whatever heat keeps the temperature constant. With
            `"programmed"` each experiment gives `T`, as a `ramp`, and `heat_flow` has the term in dT/dt too. With
            `"jacket"` or `"adiabatic"` the temperature `T` is a state. A jacket takes `UA`·(T − `T_jacket`).
            The feed is at `T_in`. `UA` and `rho_cp`, the heat capacity of a unit of volume, are 1 by default.
        dosing: Whether it is to take an `addition` or a `withdrawal`. A dict also declares constants by name, for the
            times and amounts that are to be fitted or varied.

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
    mode = energy_mode(heats, energy)
    builder = ReactorBuilder(reactions, "t", constants, reference, leaves_temperature=mode.has_derivative)
    for name in ["F", *(f"{species}_in" for species in builder.species)]:
        builder.input(name, 0.0)
    builder.add("dV", DerivativeVar(builder.add("V", pyo.Var(*builder.sets, bounds=(0, None)))))
    builder.add("volume", pyo.Constraint(*builder.sets, rule=lambda m, t: m.dV[t] == m.F[t]))

    def per_volume(c: ComponentsAt) -> Any:
        """1/V, to rounding, except that it is zero in an empty vessel, whose wall then exchanges no heat.

        It is flat there too, since a slope as steep as its rise would swamp every other derivative in a fit.
        """
        turnover = c.F**2 + ((c.UA / c.rho_cp) ** 2 if mode is EnergyMode.JACKET else 0)
        return c.V**3 / (c.V**4 + _LEAST_RESIDENCE**4 * turnover**2 + _TINY**1.5)

    def transport(c: ComponentsAt, name: str, production: Any) -> Any:
        """The volume here differs from V only in a vessel that is all but empty. Draining one still meets a pole."""
        least = _LEAST_RESIDENCE * c.F
        volume = c.V + (least**3 + _TINY**1.5) / (c.V**2 + least**2 + _TINY)
        return c.F / volume * (c[f"{name}_in"] - c[name]) + production

    balance = EnergyBalance(builder, mode, heats, lambda c: c.F, per_volume)
    add_dosing(builder, dosing, mode.has_state)
    return builder.finish(transport, initial, balance.add_equations)


@checked(steady=flag, **_RULES, **ENERGY_RULES)
def stirred_tank(
    reactions: Reactions,
    *,
    steady: bool = False,
    constants: Numbers = None,
    reference: float | None = None,
    initial: Numbers = None,
    heats: Heats = None,
    energy: str | None = None,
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
        heats: The enthalpy of each reaction, negative if it is exothermic. These become the constants `dH1`, …, and
            add the responses `heat_release`, by the reactions, and `heat_flow`, out through the wall.
        energy: With `"isothermal"`, the default, the wall takes whatever heat keeps the temperature constant. With
            `"programmed"` each experiment gives `T`, as a `ramp`, and `heat_flow` has the term in dT/dt too. With
            `"jacket"` or `"adiabatic"` the temperature `T` is a state. A jacket takes `UA`·(T − `T_jacket`).
            The feed is at `T_in`. `V`, `UA` and `rho_cp`, the heat capacity of a unit of volume, are 1 by default.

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
    mode = energy_mode(heats, energy)
    builder = ReactorBuilder(
        reactions, None if steady else "t", constants, reference, leaves_temperature=mode.has_derivative
    )
    builder.input("tau", None)
    for species in builder.species:
        builder.input(f"{species}_in", 0.0 if species in builder.products else None)
    balance = EnergyBalance(builder, mode, heats, lambda c: c.V / c.tau)
    return builder.finish(
        lambda c, name, production: (c[f"{name}_in"] - c[name]) / c.tau + production, initial, balance.add_equations
    )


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
    builder = ReactorBuilder(reactions, "z", constants, reference)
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
    builder = ReactorBuilder(reactions, "t", constants, reference, length)
    t, z = builder.sets
    for name in ("D", "v"):
        builder.constant(name, 1.0, (0, None))
    for name in builder.species:
        builder.input(f"{name}_in", 0.0 if name in builder.products else None)
        builder.add(f"d{name}dz", DerivativeVar(builder.model.component(name), wrt=z))
        builder.add(f"d2{name}dz2", DerivativeVar(builder.model.component(name), wrt=(z, z)))

    def feed(m: Any, name: str, time: Any) -> Any:
        c = ComponentsAt(m, (time, 0))
        if inlet == "value":
            return c[name] == c[f"{name}_in"]
        return c.v * (c[name] - c[f"{name}_in"]) == c.D * c[f"d{name}dz"]

    builder.add("inlet", pyo.Constraint(builder.species, t, rule=feed))
    builder.add(
        "outlet",
        pyo.Constraint(
            builder.species, t, rule=lambda m, name, time: ComponentsAt(m, (time, length))[f"d{name}dz"] == 0
        ),
    )
    return builder.finish(
        lambda c, name, production: c.D * c[f"d2{name}dz2"] - c.v * c[f"d{name}dz"] + production, initial
    )
