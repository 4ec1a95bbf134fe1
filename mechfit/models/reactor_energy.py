"""The energy balance of a well-mixed reactor whose density and heat capacity are constant:

    rho_cp·V·dT/dt = heat_release + rho_cp·F·(T_in − T) − heat_flow,    heat_release = −V Σ ΔHⱼ rⱼ,

where F is the volumetric feed rate, and `heat_flow` leaves through the wall. The balance gives either the temperature
or, where that is an input, the heat flow.
"""

from collections.abc import Callable, Iterable
from enum import Enum
from typing import Any, TypeAlias

import pyomo.environ as pyo
from pyomo.dae import DerivativeVar

from mechfit._util.argument_rules import checked_later, text
from mechfit._util.checked_calls import no_effect
from mechfit.data.numbers import finite_number
from mechfit.errors import ModelError
from mechfit.models.reactor_builder import ComponentsAt, ReactorBuilder

Heats: TypeAlias = float | Iterable[float] | None
Formula: TypeAlias = Callable[[ComponentsAt], Any]

ENERGY_RULES = {"heats": checked_later, "energy": text}
"""The rules of the two arguments, for `checked`."""
_ROOM_TEMPERATURE = 298.15
"""The first guess of a steady temperature, in K, if there is no reference."""


class EnergyMode(Enum):
    """What the wall of a reactor does."""

    NONE = None
    ISOTHERMAL = "isothermal"
    PROGRAMMED = "programmed"
    ADIABATIC = "adiabatic"
    JACKET = "jacket"

    @property
    def has_state(self) -> bool:
        """Whether the balance gives the temperature."""
        return self in (EnergyMode.ADIABATIC, EnergyMode.JACKET)

    @property
    def has_derivative(self) -> bool:
        """Whether the temperature is a Var with a DerivativeVar."""
        return self.has_state or self is EnergyMode.PROGRAMMED


def energy_mode(heats: Heats, energy: str | None) -> EnergyMode:
    """The mode that a reactor's two arguments ask for."""
    if energy not in [mode.value for mode in EnergyMode]:
        raise ModelError(f"energy must be 'isothermal', 'programmed', 'adiabatic' or 'jacket', not {energy!r}.")
    if heats is None and energy is not None:
        raise ModelError("An energy balance needs `heats`, the enthalpy of each reaction.")
    return EnergyMode.NONE if heats is None else EnergyMode(energy or "isothermal")


class EnergyBalance:
    """Adds the constants and the inputs of the balance at once, and its equations once the reactor has its rates.

    Args:
        feed: The volumetric feed rate, if there is a feed.
        per_volume: 1/V, for a reactor that has its own volume. Any other gets a constant `V`.
    """

    def __init__(
        self,
        builder: ReactorBuilder,
        mode: EnergyMode,
        heats: Heats,
        feed: Formula | None = None,
        per_volume: Formula | None = None,
    ) -> None:
        self.builder, self.mode, self.feed = builder, mode, feed
        self.per_volume: Formula = per_volume or (lambda c: 1 / c.V)
        if heats is None:
            return
        self._add_heats(heats)
        if per_volume is None:
            builder.constant("V", 1.0, (0, None))
        if mode.has_derivative or feed:
            builder.constant("rho_cp", 1.0, (0, None))
        if mode is EnergyMode.PROGRAMMED and not builder.sets:
            raise ModelError("A steady tank has no programme. Use energy='isothermal'.")
        if mode.has_derivative:
            guess = builder.reference or _ROOM_TEMPERATURE
            temperature = builder.add("T", pyo.Var(*builder.sets, bounds=(0, None), units=pyo.units.K))
            if builder.sets:
                builder.add("dT", DerivativeVar(temperature))
            else:
                temperature.value = guess
        elif feed and builder.reference is None:
            builder.input("T", None, pyo.units.K)
        if feed:
            builder.input("T_in", builder.reference, pyo.units.K)
        if mode is EnergyMode.JACKET:
            builder.constant("UA", 1.0, (0, None))
            builder.input("T_jacket", builder.reference, pyo.units.K)

    def _add_heats(self, heats: float | Iterable[float]) -> None:
        builder = self.builder
        is_list = isinstance(heats, Iterable) and not isinstance(heats, str) and not hasattr(heats, "keys")
        listed: list[Any] = list(heats) if is_list and isinstance(heats, Iterable) else [heats]
        enthalpies = [finite_number("Each of the heats", heat) for heat in listed]
        if len(enthalpies) != len(builder.reactions):
            raise ModelError(f"There are {len(enthalpies)} heats for {len(builder.reactions)} reactions.")
        for j, enthalpy in enumerate(enthalpies, 1):
            if builder.values.pop(f"dH{j}", enthalpy) != enthalpy:
                no_effect(f"constants['dH{j}']", "`heats` gives that value")
            builder.constant(f"dH{j}", enthalpy)

    def add_equations(self) -> None:
        """Add `heat_release`, `heat_flow` unless the wall passes none, and the balance if it gives the temperature."""
        builder, mode, feed, per_volume = self.builder, self.mode, self.feed, self.per_volume
        if mode is EnergyMode.NONE:
            return
        count, is_dynamic = len(builder.reactions), bool(builder.sets)

        def by_volume(m: Any, index: tuple[Any, ...]) -> Any:
            return -sum(m.component(f"dH{j}") * m.r[(j, *index)] for j in range(1, count + 1))

        def by_feed(c: ComponentsAt) -> Any:
            return c.rho_cp * feed(c) * (c.T_in - c.T) if feed else 0

        def heat_release(m: Any, *index: Any) -> Any:
            return ComponentsAt(m, index).V * by_volume(m, index if is_dynamic else ())

        def heat_flow(m: Any, *index: Any) -> Any:
            c = ComponentsAt(m, index)
            if mode is EnergyMode.JACKET:
                return c.UA * (c.T - c.T_jacket)
            stored = c.rho_cp * c.V * c.dT if mode is EnergyMode.PROGRAMMED else 0
            return c.heat_release + by_feed(c) - stored

        def balance(m: Any, *index: Any) -> Any:
            c = ComponentsAt(m, index)
            exchange = by_feed(c) - (c.heat_flow if mode is EnergyMode.JACKET else 0)
            gain = by_volume(m, index if is_dynamic else ()) + exchange * per_volume(c)
            return (c.dT if is_dynamic else 0) == gain / c.rho_cp

        builder.add("heat_release", pyo.Expression(*builder.sets, rule=heat_release))
        if mode is not EnergyMode.ADIABATIC:
            builder.add("heat_flow", pyo.Expression(*builder.sets, rule=heat_flow))
        if mode.has_state:
            builder.add("energy", pyo.Constraint(*builder.sets, rule=balance))
