"""Additions to a well-mixed vessel of constant density and heat capacity, and withdrawals from it.

A volume v with the concentration C_added, poured into a volume V, leaves V + v and

    C + v/(V + v) · (C_added − C),

and likewise for the temperature. An event cannot hold a formula, so the model has these as Expressions of the inputs
`V_added`, `A_added`, …. One event sets the inputs. A second sets the states to the Expressions, and clears the inputs.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeAlias

import pandas as pd
import pyomo.environ as pyo
from pyomo.dae import DerivativeVar

from mechfit._util.argument_rules import checked_later, flag, is_nothing
from mechfit._util.checked_calls import checked, no_effect
from mechfit.data.events import Event, Value, event_value, is_list
from mechfit.data.numbers import finite_number
from mechfit.errors import DataError, ModelError, suggestion
from mechfit.models.frontend.symbol_table import UNREPORTED
from mechfit.models.options import by_name
from mechfit.models.reactor_builder import ComponentsAt, ReactorBuilder

Dosing: TypeAlias = bool | Mapping[str, float]
Values: TypeAlias = Value | Iterable[Value]

_TINY = 1e-60
"""Keeps the share of an addition from being 0/0 if nothing is added to an empty vessel."""
_ROUNDING = 1e-12
"""A withdrawal empties the vessel if it differs from the volume by less than this share."""


def dosing_rule(name: str, value: Any) -> bool | dict[str, float]:
    """A flag, or the constants by name that stand for times and amounts."""
    if not isinstance(value, Mapping | pd.Series):
        return flag(name, value)
    return {key: finite_number(f"{name}['{key}']", number) for key, number in by_name(name, value).items()} or True


def add_dosing(builder: ReactorBuilder, dosing: Dosing, has_temperature: bool) -> None:
    """Add what `addition` and `withdrawal` need to a reactor whose volume `V` is a state."""
    if not dosing:
        return
    for name, value in dosing.items() if isinstance(dosing, Mapping) else ():
        builder.add(name, pyo.Var()).fix(value)
    unreported = builder.add(UNREPORTED, pyo.Suffix())

    def formula(name: str, rule: Any) -> None:
        expression = pyo.Expression(*builder.sets, rule=lambda m, t: rule(ComponentsAt(m, (t,))))
        unreported.set_value(builder.add(name, expression), True, expand=False)

    def timed_input(name: str) -> None:
        builder.add(name, pyo.Param(*builder.sets, mutable=True, within=pyo.Reals, default=0.0))

    def left(c: ComponentsAt) -> Any:
        rest = c.V - c.V_withdrawn
        return pyo.Expr_if(rest**2 < (_ROUNDING * c.V) ** 2, 0.0, rest)

    timed_input("V_added")
    timed_input("V_withdrawn")
    formula("V_mixed", lambda c: c.V + c.V_added)
    formula("V_left", left)
    for name in [*builder.species, *["T"] * has_temperature]:
        timed_input(f"{name}_added")
        formula(
            f"{name}_mixed",
            lambda c, name=name: c[name] + c.V_added / (c.V_mixed + _TINY) * (c[f"{name}_added"] - c[name]),
        )


def add_constant_volume(builder: ReactorBuilder) -> None:
    """Add a volume `V` that only events change. A value in `constants` is its initial one."""
    volume = builder.add("V", pyo.Var(*builder.sets, bounds=(0, None)))
    builder.add("dV", DerivativeVar(volume))
    builder.add("volume", pyo.Constraint(*builder.sets, rule=lambda m, t: m.dV[t] == 0))
    if "V" in builder.values:
        volume[0].fix(builder.values.pop("V"))


def _dosed_model(name: str, model: Any) -> Any:
    if not isinstance(model, pyo.Block):
        raise ModelError(f"The first argument must be the reactor's model, not a {type(model).__name__}.")
    if model.component("V_mixed") is None:
        raise ModelError("This model takes no additions or withdrawals. Give `batch` or `fed_batch` dosing=True.")
    return model


def _contents(name: str, value: Any) -> dict[str, Any]:
    return {} if is_nothing(value) else by_name(name, value)


def _is_several(value: Any) -> bool:
    return is_list(value) and not hasattr(value, "parent_block")


def _by_time(at: Values, amounts: Mapping[str, tuple[str, Values]]) -> Iterator[tuple[Value, dict[str, Value]]]:
    """Each time, with its values of the inputs. `amounts` has the label and the argument behind each input.

    Every time gets events of its own, since two times may coincide, and one's inputs must not replace the other's.
    """

    def listed(label: str, values: Any, count: int) -> list[Value]:
        return [event_value(label, value) for value in (values if _is_several(values) else [values] * count)]

    times = listed("at", at, 1)
    columns = {name: listed(label, values, len(times)) for name, (label, values) in amounts.items()}
    for name, column in columns.items():
        label = amounts[name][0]
        if len(column) != len(times):
            raise DataError(f"{label} has {len(column)} values, and `at` has {len(times)} times.")
        if negative := [value for value in column if isinstance(value, float) and value < 0]:
            raise DataError(f"{label} must not be negative, and is {negative[0]:g}.")
    for k, time in enumerate(times):
        yield time, {name: column[k] for name, column in columns.items()}


@checked(model=_dosed_model, at=checked_later, volume=checked_later, contents=_contents, temperature=checked_later)
def addition(
    model: pyo.ConcreteModel,
    at: Values,
    volume: Values,
    contents: Mapping[str, Values] | None = None,
    temperature: Values | None = None,
) -> list[Event]:
    """A volume that is poured into a reactor and mixed at once, as an entry of an experiment's `events`.

    Each time or amount is a number or the name of a component, such as a constant listed in the reactor's `dosing`.
    A name can be fitted or varied. With a list of times, an amount may be a list too. The vessel may be empty.

    Args:
        model: A `batch` or a `fed_batch` that was given `dosing`.
        at: When it is added: a time, or a list of times.
        volume: The volume that is added each time.
        contents: Its concentrations by species. The others are absent, so by default it is solvent.
        temperature: Its temperature in K, if the reactor's is a state. By default it is that of the reactor.

    Returns:
        The events, which serve any such reactor with the same species.

    Raises:
        DataError: If an amount is negative or malformed, or a list is not as long as `at`.
        ModelError: If the model was built without `dosing`, or lacks a species.

    Examples:
        One volume of B in three of A:

        >>> import mechfit as mf
        >>> model = mf.reactors.batch("A + B -> C", constants={"k1": 0}, dosing={"shot": 1.0})
        >>> shot = mf.reactors.addition(model, 2, "shot", {"B": 8})
        >>> plan = mf.Experiment(times=[3], initial={"V": 3, "A": 1, "B": 0}, events=[shot])
        >>> mf.simulate(model, plan)[["V", "A", "B"]].round(6).values.tolist()
        [[4.0, 0.75, 2.0]]
    """
    species = list(dict.fromkeys(name for name, _ in model.balance))
    amounts = {"V_added": ("volume", volume)}
    for name, values in (contents or {}).items():
        if name not in species:
            raise ModelError(
                f"contents names '{name}', which is no species of the reactor. {suggestion(name, species)}"
            )
        amounts[f"{name}_added"] = f"contents['{name}']", values
    mixed = ["V", *species]
    if temperature is not None:
        if "T" not in species and model.component("T_mixed") is not None:
            amounts["T_added"] = "temperature", temperature
            mixed.append("T")
        else:
            no_effect("temperature", "the reactor's temperature is no state, as it is with a jacket or adiabatic")
    after: dict[str, Value] = {**{name: f"{name}_mixed" for name in mixed}, **dict.fromkeys(amounts, 0.0)}
    return [Event(time, set=values) for time, inputs in _by_time(at, amounts) for values in (inputs, after)]


@checked(model=_dosed_model, at=checked_later, volume=checked_later)
def withdrawal(model: pyo.ConcreteModel, at: Values, volume: Values) -> list[Event]:
    """A sample that is taken from a reactor, as an entry of an experiment's `events`. It changes only the volume.

    Taking more than there is breaks the bound of `V`, of which a simulation or a fit warns.

    Args:
        model: A `batch` or a `fed_batch` that was given `dosing`.
        at: When it is taken: a time or a name, or a list of them.
        volume: The volume that is taken each time: a number or a name, or a list with one for each time.

    Returns:
        The events, which serve any such reactor.

    Raises:
        DataError: If a volume is negative or malformed, or its list is not as long as `at`.
        ModelError: If the model was built without `dosing`.

    Examples:
        >>> import mechfit as mf
        >>> model = mf.reactors.batch("A -> B", dosing=True)
        >>> samples = mf.reactors.withdrawal(model, [1, 2], 0.25)
        >>> plan = mf.Experiment(times=[1, 2, 3], initial={"V": 1, "A": 1}, events=[samples])
        >>> mf.simulate(model, plan)["V"].round(6).tolist()
        [1.0, 0.75, 0.5]
    """
    after: dict[str, Value] = {"V": "V_left", "V_withdrawn": 0.0}
    taken = _by_time(at, {"V_withdrawn": ("volume", volume)})
    return [Event(time, set=values) for time, inputs in taken for values in (inputs, after)]
