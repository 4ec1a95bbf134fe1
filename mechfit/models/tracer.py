"""Calls a model's rules at a symbolic time, and turns what they return into CasADi expressions."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from enum import Enum
from typing import Any

import casadi as ca
import pyomo.environ as pyo
from pyomo.core.base.param import ParamData
from pyomo.dae import DerivativeVar, Integral

from mechfit.errors import MechfitError, MismatchError, ModelError
from mechfit.models.catalog import Catalog, Kind, Quantity
from mechfit.models.instant import Instant, NeedsNumber, SinglesOut, Split, open_up
from mechfit.models.logs import silence
from mechfit.models.paths import key_at
from mechfit.models.pointwise import Pointwise
from mechfit.models.translation import Features, Program, Step, build, flatten

Rule = Callable[[Any], Any]
"""From a time to a Pyomo expression, or to None where the rule skips it."""

_ABSENT = 1e300


class When(Enum):
    NOW = "now"
    START = "start"
    END = "end"

    __hash__ = object.__hash__  # Enum's own is slow


Key = tuple[Quantity, When]


class Tracer:
    """Holds the symbols of one model, for one call.

    Args:
        constants: Values that replace the model's own.
        given: Inputs that stay symbols. Those mapped to False are NaN where an experiment leaves them out.
        span: The times that the experiments cover.
    """

    def __init__(
        self,
        catalog: Catalog,
        constants: Mapping[Quantity, float],
        given: Mapping[Quantity, bool],
        span: tuple[float, float],
    ) -> None:
        self.catalog, self.tree, self.constants, self.given = catalog, catalog.tree, constants, given
        self.span = span
        self.time = ca.SX.sym("t")
        self.symbols: dict[Key, ca.SX] = {}
        self.breakpoints: set[float] = set()
        self.pointwise: list[Pointwise] = []
        self.features: dict[str, Features] = defaultdict(Features)
        self.programs: dict[str, Program] = {}
        """The program of each rule that is the same at all times."""
        self.used: set[Quantity] = set()
        self.used_by: dict[str | None, set[Quantity]] = defaultdict(set)
        self._keys: dict[int, Key] = {}
        self._held: dict[int, tuple[ca.SX, list[Key]]] = {}
        self._sums: dict[Key, ca.SX] = {}
        self._instants: dict[tuple[float, float], Instant] = {}
        self._defaults: dict[Quantity, ca.SX] = {}
        self._initialisers: dict[int, Any] = {}
        self._is_dynamic = any(q.derivative for q in catalog.by_path.values())
        if catalog.time_set is not None:
            self._open_time()

    def _open_time(self) -> None:
        open_up(self.catalog.time_set)
        for component in self.catalog.model.component_objects(descend_into=True):
            is_var, is_param = isinstance(component, pyo.Var), isinstance(component, pyo.Param)
            if not (is_var or is_param) or component.is_reference() or self.tree.time_position(component) is None:
                continue
            rules = [getattr(component, name, None) for name in ("_rule_init", "_rule", "_default")]
            self._initialisers[id(component)] = next((r for r in rules if hasattr(r, "_fcn")), None)
            if is_var:
                component._rule_init = component._rule_bounds = None
                component._rule_domain = lambda *_: pyo.Reals
            else:
                component._getitem_when_not_present = lambda key, param=component: self._stand_in(param, key)

    def _stand_in(self, param: Any, key: Any) -> Any:
        """A Param's member at a new time."""
        data = ParamData(param)
        data._index = key
        path, time = self.tree.locate(data)
        if not isinstance(time, Instant):
            rule, values = self._initialisers[id(param)], self.catalog.by_path[path].values
            held = [value for at, value in values.items() if at <= time] or [*values.values(), pyo.Param.NoValue][:1]
            try:
                data._value = rule(param.parent_block(), key) if rule else held[-1]
            except LookupError:
                data._value = held[-1]
            if not param.mutable:
                return data._value
        return data

    def symbol(self, quantity: Quantity, when: When = When.NOW) -> ca.SX:
        key = quantity, when
        if key not in self.symbols:
            self.symbols[key] = ca.SX.sym(quantity.name if when is When.NOW else f"{quantity.name}@{when.value}")
            self._keys[self.symbols[key].element_hash()] = key
        return self.symbols[key]

    def key_of(self, symbol: ca.SX) -> Key | None:
        return self._keys.get(symbol.element_hash())

    def keys_in(self, expression: ca.SX) -> list[Key]:
        if id(expression) not in self._held:
            self._held[id(expression)] = expression, [key for s in ca.symvar(expression) if (key := self.key_of(s))]
        return self._held[id(expression)][1]

    def value(self, quantity: Quantity, when: When = When.NOW) -> ca.SX:
        """A symbol, or what the model says where the call leaves an input alone."""
        self.used.add(quantity)
        if quantity.terms is not None:
            return self._sum(quantity, when)
        if quantity in self.given:
            symbol = self.symbol(quantity, When.NOW if when is When.END else when)
            if self.given[quantity]:
                return symbol
            return ca.if_else(symbol < _ABSENT, symbol, self._default(quantity, when))
        if quantity.kind in (Kind.INPUT, Kind.CONSTANT) or quantity in self.constants:
            return self._default(quantity, when)
        return self.symbol(quantity, when)

    def _sum(self, quantity: Quantity, when: When) -> ca.SX:
        """All the nodes of a derivative in space come from one product, which is far faster."""
        if (quantity, when) not in self._sums:
            assert quantity.whole is not None
            is_slope = isinstance(quantity.component, DerivativeVar)
            own = [q for q in quantity.whole.nodes.values() if q.terms] if is_slope and when is When.NOW else [quantity]
            places = {other: k for k, other in enumerate(dict.fromkeys(o for q in own for _, o in q.terms or ()))}
            rows, columns, weights = zip(
                *((row, places[o], w) for row, q in enumerate(own) for w, o in q.terms or ()), strict=True
            )
            values = ca.vertcat(*(self.value(other, when) for other in places))
            if is_slope:
                values = ca.vertcat(*(self.value(other.next_node, when) for other in places)) - values
            sums = ca.DM.triplet(rows, columns, ca.DM(weights), len(own), len(places)) @ values
            self._sums.update(zip(((q, when) for q in own), ca.vertsplit(sums), strict=True))
        return self._sums[quantity, when]

    def _default(self, quantity: Quantity, when: When) -> ca.SX:
        if quantity in self.constants:
            return ca.SX(self.constants[quantity])
        if quantity.value is None:
            raise MismatchError(
                f"'{quantity.name}' has no value. Give it one in the model, in `values`, "
                "or in the `conditions` of every experiment."
            )
        if when is When.START or not quantity.is_timed:
            return ca.SX(quantity.value)
        if quantity not in self._defaults:
            profile = self._profile_from_rule(quantity)
            self._defaults[quantity] = self._steps(quantity) if profile is None else profile
        return self._defaults[quantity]

    def is_stepped(self, quantity: Quantity) -> bool:
        """Whether an input follows its declared values, and the last of those is its own and not a default."""
        is_default = (
            isinstance(quantity.component, pyo.Param)
            and quantity.values.get(self.catalog.times[-1]) == quantity.component.default()
        )
        return not is_default and self._profile_from_rule(quantity) is None

    def _profile_from_rule(self, quantity: Quantity) -> ca.SX | None:
        """An input's own rule, unless the declared values have been changed since."""
        component = quantity.component
        if (initialiser := self._initialisers.get(id(component))) is None:
            return None

        def rule(time: Any) -> Any:
            return initialiser(component.parent_block(), key_at(quantity.path[-1][1], time))

        try:
            if all(pyo.value(rule(time)) == value for time, value in quantity.values.items()):
                return self.trace(quantity.name, rule)
        except (ModelError, LookupError):
            pass
        return None

    def _steps(self, quantity: Quantity) -> ca.SX:
        values, component = dict(quantity.values), quantity.component
        if isinstance(component, pyo.Param) and len(values) > 1:
            last = self.catalog.times[-1]
            if values.get(last) == component.default():
                del values[last]
        times, levels = list(values), list(values.values())
        if len(set(levels)) > 1 and self.tree.time_position(component) is None and not self.catalog.is_flowsheet:
            raise ModelError(f"'{quantity.name}' differs between the blocks of time. Index it by time instead.")
        # On a discretised set a value belongs to the element that ends there. Otherwise it begins there.
        edges = times[:-1] if "scheme" in self.catalog.time_set.get_discretization_info() else times[1:]
        return self._joined([(edge, ca.SX(level)) for edge, level in zip([*edges, math.inf], levels, strict=True)])

    def _joined(self, pieces: list[tuple[float, ca.SX]]) -> ca.SX:
        """One expression from pieces, each given with the time at which it ends."""
        joined = later = pieces[-1][1]
        for end, piece in reversed(pieces[:-1]):
            if not ca.is_equal(piece, later, 8):
                self.breakpoints.add(end)
                joined = ca.if_else(self.time <= end, piece, joined)
            later = piece
        return joined

    def program(self, name: str, expression: Any, now: Any = None) -> Program:
        """An expression that was built at the time `now`, or at none."""
        times = self.catalog.times

        def leaf(node: Any) -> Any:
            if isinstance(node, Instant):
                return "time"
            if not hasattr(node, "parent_component") or node.parent_component() is None:
                return None
            component = node.parent_component()
            if node.is_expression_type() and not isinstance(component, Integral):
                return None
            path, time = self.tree.locate(node)
            if (quantity := self.catalog.by_path.get(path)) is None:
                raise ModelError(f"'{name}' uses '{component.name}', which is not in an active part of the model.")
            if quantity.kind is Kind.EXPRESSION:
                return None
            if quantity.kind is Kind.INTEGRAL:
                return quantity, When.END
            if time is None or isinstance(time, Instant) or (not isinstance(now, Instant) and time == now):
                return quantity, When.NOW
            if time in (times[0], times[-1]):
                return quantity, When.START if time == times[0] else When.END
            raise ModelError(
                f"'{name}' uses '{quantity.name}' at t = {time:g}. An equation may use only the current time, "
                "the first and the last. Write one rule for all times, in a Constraint indexed by time."
            )

        return flatten(expression, leaf, name)

    def build(self, steps: tuple[Step, ...], constants: Collection[Any], name: str | None = None) -> ca.SX:
        def leaf(key: Any) -> tuple[ca.SX, bool]:
            if key == "time":
                return self.time, False
            self.used_by[name].add(key[0])
            is_free = key[0].kind is Kind.VARIABLE and key[0] not in self.given
            return self.value(*key), self._is_dynamic and is_free and key[0].is_timed

        return build(steps, list(constants), leaf, self.features[name] if name else Features())

    def static(self, name: str, expression: Any) -> ca.SX:
        return self.build(*self.program(name, expression), name)

    def trace(self, name: str, rule: Rule, skipped: float | None = None) -> ca.SX | None:
        """A rule for all times after the start, or None if it skips them all.

        `skipped` is the value where it skips only some.
        """
        try:
            pieces = self._pieces(name, rule, -math.inf, math.inf)
        except MechfitError:
            raise
        except SinglesOut as single:
            raise ModelError(
                f"The rule of '{name}' treats t = {single.time:g} on its own, which has no effect in "
                "continuous time. Use an interval, such as `2 <= t < 3`, or a stepped input."
            ) from None
        except (NeedsNumber, Exception):
            return self._point_by_point(name, rule, skipped)
        if all(program is None for _, _, program in pieces):
            return None
        if len(pieces) == 1 and pieces[0][2]:
            self.programs[name] = pieces[0][2]
        built = []
        for low, high, program in pieces:
            if program is not None:
                built.append((high, self.build(*program, name)))
            elif skipped is not None:
                built.append((high, ca.SX(skipped)))
            elif low < self.catalog.times[-1] and high > self.catalog.times[0]:
                raise _gap(name, min(high, self.catalog.times[-1]))
        return self._joined(built)

    def _pieces(self, name: str, rule: Rule, low: float, high: float) -> list[tuple[float, float, Program | None]]:
        times, pieces, pending = self.catalog.times, [], [(low, high)]
        while pending:
            low, high = pending.pop()
            instant = self._instants.setdefault((low, high), Instant(low, high, times[0], times[-1]))
            try:
                expression = rule(instant)
            except Split as split:
                pending += [(split.time, high), (low, split.time)]
            else:
                pieces.append((low, high, None if expression is None else self.program(name, expression, instant)))
        return pieces

    def _point_by_point(self, name: str, rule: Rule, skipped: float | None) -> ca.SX:
        def program_at(time: float) -> Program:
            try:
                with silence():
                    expression = rule(time)
            except Exception as error:
                raise ModelError(
                    f"The rule of '{name}' fails at t = {time:g} ({type(error).__name__}: {error}). "
                    "It has to work at any time, and on the model that it is given as its first argument. "
                    "Give values that exist only at some times as an input column."
                ) from error
            if expression is None and skipped is None:
                raise _gap(name, time)
            return self.program(name, skipped if expression is None else expression, time)

        pointwise = Pointwise(name, rule, program_at, self.span)
        self.pointwise.append(pointwise)
        self.breakpoints.update(pointwise.jumps)
        return pointwise.expression(lambda steps, constants: self.build(steps, constants, name))


def _gap(name: str, time: float) -> ModelError:
    return ModelError(
        f"'{name}' is skipped around t = {time:g} and holds elsewhere. "
        "Put the branches into one rule, so that there are as many equations at every time."
    )
