"""Builds the Pyomo model of a `System`."""

import math
from collections.abc import Callable, Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from mechfit.data.events import Event
from mechfit.errors import ModelError
from mechfit.interop.sbml.events import initial_values, own_events
from mechfit.interop.sbml.expressions import expression
from mechfit.interop.sbml.formulas import TIME, Formula, names_in
from mechfit.interop.sbml.system import System, circular
from mechfit.models.frontend.symbol_table import DEFAULT_STARTS, OWN_EVENTS, UNREPORTED


class PyomoModel:
    """The model of a system, which is completed for that and must not be used for another.

    Attributes:
        model: The Pyomo model.
        names: The name in the model of each name in the system. It differs where Pyomo or mechfit has a use for it.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        self.model = pyo.ConcreteModel(name=system.name)
        self.model.t = ContinuousSet(bounds=(0, 1))
        try:
            self._complete()
            starts, events = initial_values(system), own_events(system)
            self.names = self._component_names()
            self._add_components()
            self._add_equations(starts)
        except RecursionError:
            raise ModelError(f"A formula of the model '{system.name}' is nested too deeply.") from None
        if events:
            setattr(self.model, OWN_EVENTS, tuple(map(self.renamed, events)))

    def renamed(self, event: Event) -> Event:
        """An event of the system, in the model's names."""

        def name(value: Any) -> Any:
            return self.names[value] if isinstance(value, str) else value

        changes: Any = {self.names[state]: name(value) for state, value in event.set.items()}
        return Event([*map(name, event.at)], rises={name(key): 0.0 for key in event.rises}, set=changes)

    def _complete(self) -> None:
        """Add the states and the constants that a Pyomo model needs besides those of the file."""
        system = self._system
        for name, start in list(system.starts.items()):
            if system.is_constant(name):
                if system.unknowns and not system.unknowns.keys().isdisjoint(names_in(system.at_start(start))):
                    system.rates[name] = 0.0
            elif isinstance(start, float) and math.isnan(start):  # or a measurement would silently take its place
                system.starts[name] = system.add_constant(f"{name}_initial", math.nan)
        if not system.rates:  # only a model with a state has events and steady states
            system.rates[system.add_constant("no_state", 0.0)] = 0.0

    def _component_names(self) -> dict[str, str]:
        system = self._system
        reserved = {*dir(self.model), "time", DEFAULT_STARTS, OWN_EVENTS, UNREPORTED}
        system.taken |= reserved
        names = dict.fromkeys([*system.starts, *system.definitions, *system.unknowns])
        return {name: system.fresh(name) if name in reserved else name for name in names}

    def _add(self, name: str, component: Any) -> Any:
        self.model.add_component(name, component)
        return component

    def _add_components(self) -> None:
        """Add the variables, and then the constants and the definitions, each after those that it uses."""
        system, time, names = self._system, self.model.t, self.names
        constants = {name: system.at_start(start) for name, start in system.starts.items() if system.is_constant(name)}
        formulas = constants | system.definitions
        uses = {name: [each for each in names_in(formula) if each in formulas] for name, formula in formulas.items()}
        try:
            order = list(TopologicalSorter(uses).static_order())
        except CycleError as error:
            raise circular(error.args[1]) from None
        self._timed = {*system.rates, *system.unknowns, *system.definitions}
        for name in system.rates:
            self._add(names[name], pyo.Var(time))
        for name, start in system.unknowns.items():
            guess = float(system.value(start, {}))
            self._add(names[name], pyo.Var(time, initialize=guess if math.isfinite(guess) else None))
        unreported = self._add(UNREPORTED, pyo.Suffix())
        for name in order:
            if name in system.definitions:
                component = pyo.Expression(time, rule=self._rule(formulas[name]))
            elif isinstance(stated := system.starts[name], float):
                value = {} if math.isnan(stated) else {"initialize": stated}
                component = pyo.Param(mutable=True, within=pyo.Reals, **value)
            else:
                component = pyo.Expression(expr=self._rule(formulas[name])(self.model, 0))
            self._add(names[name], component)
            if component.ctype is pyo.Expression and (name in system.helpers or name not in system.identifiers):
                unreported[component] = True

    def _add_equations(self, starts: Mapping[str, Formula]) -> None:
        system, time = self._system, self.model.t
        for state, rate in system.rates.items():
            name = self.names[state]
            variable, derivative = self.model.component(name), system.fresh(f"d{name}_dt")
            self._add(derivative, DerivativeVar(variable, wrt=time))
            self._add(
                system.fresh(f"{name}_balance"), pyo.Constraint(time, rule=_balance(derivative, self._rule(rate)))
            )
            if isinstance(start := starts[state], float):
                variable[0].fix(start)
            else:
                condition = variable[0] == self._rule(start)(self.model, 0)
                self._add(system.fresh(f"{name}_start"), pyo.Constraint(expr=condition))
        for number, equation in enumerate(system.equations, 1):
            self._add(system.fresh(f"algebraic_rule_{number}"), pyo.Constraint(time, rule=_zero(self._rule(equation))))

    def _rule(self, formula: Formula) -> Callable[[Any, Any], Any]:
        """A Pyomo rule for a formula. It holds no component, so that it serves any copy of the model."""
        places = {name: (self.names[name], name in self._timed) for name in names_in(formula) if name != TIME}

        def rule(model: Any, t: Any) -> Any:
            def member(name: str) -> Any:
                if name == TIME:
                    return t
                component = getattr(model, places[name][0])
                return component[t] if places[name][1] else component

            return expression(formula, member)

        return rule


def _balance(derivative: str, rate: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return lambda model, t: getattr(model, derivative)[t] == rate(model, t)


def _zero(residual: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return lambda model, t: residual(model, t) == 0
