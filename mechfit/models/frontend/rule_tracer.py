"""Calls a model's rules at a symbolic time, and turns what they return into CasADi expressions.

A rule is called with a `SymbolicTime`, once for each interval in which it takes a different branch. The Pyomo
expression that it returns is flattened into an `ExpressionTape`, whose leaves are quantities at the current, the first
or the last time, and the tape is built in CasADi. A rule that needs a number for the time becomes a `SampledRule`
instead.
"""

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from enum import Enum
from functools import partial, reduce
from itertools import chain, groupby, pairwise
from typing import Any

import casadi as ca
import pyomo.environ as pyo
from pyomo.dae import DerivativeVar, Integral

from mechfit.errors import MechfitError, MismatchError, ModelError
from mechfit.models import pyomo_internals as internals
from mechfit.models.frontend import sx
from mechfit.models.frontend.component_paths import key_at
from mechfit.models.frontend.sampled_rules import SampledRule
from mechfit.models.frontend.sums_over_time import NOT_ROUND, adds_both_ends
from mechfit.models.frontend.symbol_table import ModelQuantity, QuantityKind, SymbolTable
from mechfit.models.frontend.symbolic_time import BranchAt, NeedsNumber, SymbolicTime, allow_any_time
from mechfit.models.frontend.to_casadi import Discontinuities, ExpressionTape, SharedNodes, Step, build, flatten
from mechfit.models.hybrid.forms import DrivenInput
from mechfit.models.quiet_logging import silence

Rule = Callable[[Any], Any]
"""From a time to a Pyomo expression, or to None where the rule skips it."""

_ABSENT = 1e300
"""`symbol < _ABSENT` holds for any real input, and fails for the NaN that marks one which an experiment leaves out."""


_COMPARISON_DEPTH = 8
"""How many levels of two expressions CasADi compares. Equal pieces that are deeper only cost a needless breakpoint."""


class When(Enum):
    """The time at which an expression uses a quantity."""

    NOW = "now"
    START = "start"
    END = "end"

    __hash__ = object.__hash__  # Enum's own is slow


Key = tuple[ModelQuantity, When]
"""What one symbol stands for: a quantity at the current, the first or the last time."""


class SumError(ModelError):
    """A rule sums over a continuous set that is not discretised."""


class RuleTracer:
    """Translates the rules of one model for one call, and holds the CasADi symbols that they use.

    Args:
        symbol_table: The model's private copy, which is changed so that it can be indexed at any time.
        constants: Values that replace the model's.
        given: Inputs that stay symbols. Those mapped to False are NaN where an experiment leaves them out.
        span: The first and the last time that the experiments cover.
        has_one_start: Whether they all start at the first of those.
        driven: The inputs that events set.

    Attributes:
        time, final_time: The symbols of the current and the last time.
        symbols: The symbols made so far, by key.
        breakpoints: The times at which a rule or an input changes its branch, where an element has to end.
        sampled_rules: The rules that have to be called at each point of a mesh.
        discontinuities: The kinks, jumps and fractional powers of each rule, by name.
        switches: All those kinks and jumps.
        driven: For each input that events set, what takes its place.
        used: The quantities that have entered any expression.
        used_by: The same by the name of the rule.
    """

    def __init__(
        self,
        symbol_table: SymbolTable,
        constants: Mapping[ModelQuantity, float],
        given: Mapping[ModelQuantity, bool],
        span: tuple[float, float],
        has_one_start: bool = True,
        driven: Collection[ModelQuantity] = (),
    ) -> None:
        self.symbol_table = symbol_table
        self.locator = symbol_table.locator
        self.constants = constants
        self.given = given
        self.span = span
        self.has_one_start = has_one_start
        self.is_endless = False
        """Whether a run goes on beyond the span, to its final steady state."""
        self.time, self.final_time = ca.SX.sym("t"), ca.SX.sym("t@end")
        self.cautions: list[str] = []
        """What was read in a way that the user may not have meant."""
        self.symbols: dict[Key, ca.SX] = {}
        self.breakpoints: set[float] = set()
        self.sampled_rules: list[SampledRule] = []
        self.discontinuities: dict[str, Discontinuities] = defaultdict(Discontinuities)
        self.tapes: dict[str, ExpressionTape] = {}
        """The tape of each rule that is the same at all times."""
        self.used: set[ModelQuantity] = set()
        self.used_by: dict[str | None, set[ModelQuantity]] = defaultdict(set)
        self._keys: dict[int, Key] = {}
        self._keys_by_expression: dict[int, tuple[ca.SX, list[Key]]] = {}
        self._weighted_sums: dict[Key, ca.SX] = {}
        self._symbolic_times: dict[tuple[float, float], SymbolicTime] = {}
        self._defaults: dict[ModelQuantity, ca.SX] = {}
        self._shared = SharedNodes(has_modes=symbol_table.time_set is not None)
        self.switches = self._shared.switches
        self.driven = {quantity: DrivenInput.of(quantity) for quantity in driven}
        self._leaves: dict[Key, tuple[ca.SX, bool]] = {}
        self._stand_ins: dict[tuple[int, Any], Any] = {}
        self._initialisers: dict[int, Any] = {}
        self._is_dynamic = any(q.derivative for q in symbol_table.by_path.values())
        if symbol_table.time_set is not None:
            self._open_time()

    def _open_time(self) -> None:
        """Let every Var and Param be indexed at any time, and keep the rules that give their values."""
        allow_any_time(self.symbol_table.time_set)
        for component in self.locator.whole.component_objects(descend_into=True):
            is_var, is_param = isinstance(component, pyo.Var), isinstance(component, pyo.Param)
            if not (is_var or is_param) or component.is_reference() or self.locator.time_position(component) is None:
                continue
            self._initialisers[id(component)] = internals.value_rule(component)
            if is_var:
                internals.drop_variable_rules(component)
            else:
                internals.supply_missing_members(component, partial(self._stand_in, component))

    def _stand_in(self, param: Any, key: Any) -> Any:
        """A Param's member at a time that was not declared.

        At a numerical time its value comes from the Param's rule, or else is the last one declared up to that time.
        """
        member = internals.detached_param(param, key)
        path, time = self.locator.locate(member)
        if isinstance(time, SymbolicTime):  # one member for all uses, so that its tapes equal those of declared times
            return self._stand_ins.setdefault((id(param), key), member)
        rule, values = self._initialisers[id(param)], self.symbol_table.by_path[path].values
        earlier = [value for at, value in values.items() if at <= time]
        held = earlier[-1] if earlier else next(iter(values.values()), pyo.Param.NoValue)
        try:
            value = rule(param.parent_block(), key) if rule else held
        except LookupError:
            value = held
        internals.store_param_value(member, value)
        return member if param.mutable else value

    def symbol(self, quantity: ModelQuantity, when: When = When.NOW) -> ca.SX:
        """The one scalar symbol of a quantity at that time, which is made when it is first asked for."""
        key = quantity, when
        if (symbol := self.symbols.get(key)) is None:
            symbol = ca.SX.sym(quantity.name if when is When.NOW else f"{quantity.name}@{when.value}")
            self.symbols[key] = symbol
            self._keys[symbol.element_hash()] = key
            self._keys_by_expression[id(symbol)] = symbol, [key]
        return symbol

    def key_of(self, symbol: ca.SX) -> Key | None:
        """What a symbol stands for, or None if it is no quantity, as the time is not."""
        return self._keys.get(symbol.element_hash())

    def keys_in(self, expression: ca.SX) -> list[Key]:
        """The keys of the symbols in an expression. The cache keeps the expression alive, so its `id` stays unique."""
        if id(expression) not in self._keys_by_expression:
            keys = map(self._keys.get, map(ca.SX.element_hash, sx.symbols_in(expression)))
            self._keys_by_expression[id(expression)] = expression, list(filter(None, keys))
        return self._keys_by_expression[id(expression)][1]

    def value(self, quantity: ModelQuantity, when: When = When.NOW) -> ca.SX:
        """What stands for a quantity in an expression: its symbol, or the model's value for an input not given."""
        self.used.add(quantity)
        if quantity.terms is not None:
            return self._weighted_sum(quantity, when)
        value = self._stated_value(quantity, when)
        if (driven := self.driven.get(quantity)) is None or when is When.START:
            return value
        if when is When.END:
            raise ModelError(f"'{quantity}' is set by an event or delayed, so no rule can use it at the last time.")
        return sx.add(sx.multiply(driven.share, value), driven.held)

    def _stated_value(self, quantity: ModelQuantity, when: When) -> ca.SX:
        """That value, before any event."""
        if quantity in self.given:
            symbol = self.symbol(quantity, when)
            if self.given[quantity]:
                return symbol
            return sx.if_else(sx.less(symbol, ca.SX(_ABSENT)), symbol, self._default(quantity, when))
        if quantity.kind in (QuantityKind.INPUT, QuantityKind.CONSTANT) or quantity in self.constants:
            return self._default(quantity, when)
        return self.symbol(quantity, when)

    def _weighted_sum(self, quantity: ModelQuantity, when: When) -> ca.SX:
        """The value of a node that is a weighted sum of others.

        All the nodes of a derivative in space come from one matrix product, which is far faster than a sum for each.
        """
        if (quantity, when) not in self._weighted_sums:
            assert quantity.whole is not None
            is_slope = isinstance(quantity.component, DerivativeVar)
            nodes = (
                [q for q in quantity.whole.nodes.values() if q.terms] if is_slope and when is When.NOW else [quantity]
            )
            terms = [q.terms or [] for q in nodes]
            weights, others = zip(*chain.from_iterable(terms), strict=True)
            column_of = {other: k for k, other in enumerate(dict.fromkeys(others))}
            values = sx.column([self.value(other, when) for other in column_of])
            if is_slope:
                values = sx.subtract(sx.column([self.value(other.next_node, when) for other in column_of]), values)
            rows = [row for row, own in enumerate(terms) for _ in own]
            columns = list(map(column_of.get, others))
            sums = ca.DM.triplet(rows, columns, ca.DM(weights), len(nodes), len(column_of)) @ values
            self._weighted_sums.update(zip(((q, when) for q in nodes), ca.vertsplit(sums), strict=True))
        return self._weighted_sums[quantity, when]

    def _default(self, quantity: ModelQuantity, when: When) -> ca.SX:
        """An input's value from the call's constants or from the model, where it may be a function of the time."""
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
            self._defaults[quantity] = self._step_profile(quantity) if profile is None else profile
        if when is When.END:
            return ca.substitute(self._defaults[quantity], self.time, self.final_time)
        return self._defaults[quantity]

    def is_stepped(self, quantity: ModelQuantity) -> bool:
        """Whether an input follows its declared values, and the last of those is not just the Param's default."""
        is_default = (
            isinstance(quantity.component, pyo.Param)
            and quantity.values.get(self.symbol_table.times[-1]) == quantity.component.default()
        )
        return not is_default and self._profile_from_rule(quantity) is None

    def _profile_from_rule(self, quantity: ModelQuantity) -> ca.SX | None:
        """An input's traced rule, or None if it has none or its declared values have been changed since."""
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

    def _step_profile(self, quantity: ModelQuantity) -> ca.SX:
        """An input as a function of the time, from its declared values. Each holds until the next."""
        values, component = dict(quantity.values), quantity.component
        if isinstance(component, pyo.Param) and len(values) > 1:
            last = self.symbol_table.times[-1]
            if values.get(last) == component.default():
                default = values.pop(last)
                if len(values) == 1 and default not in values.values():
                    self.cautions.append(
                        f"'{quantity}' has a value only at the first time, and that is taken to hold all along, where "
                        f"Pyomo would use its default of {default:g}. Give it in `conditions`, or by a rule."
                    )
        times, levels = list(values), list(values.values())
        if (
            len(set(levels)) > 1
            and self.locator.time_position(component) is None
            and not self.symbol_table.is_flowsheet
        ):
            raise ModelError(f"'{quantity.name}' differs between the blocks of time. Index it by time instead.")
        if self.symbol_table.is_discretised:
            return self._piecewise(self._by_element(values))
        ends = [*times[1:], math.inf]
        return self._piecewise([(end, ca.SX(level)) for end, level in zip(ends, levels, strict=True)])

    def _by_element(self, values: Mapping[float, float]) -> list[tuple[float, ca.SX]]:
        """An input on a discretised set, as pieces that are each given with the time at which it ends.

        A value belongs to the stretch that ends at its time. Where all the values in one finite element differ, the
        input is smooth there, and is the polynomial through them, as it is in Pyomo's own collocation equations.
        """
        boundaries = self.symbol_table.time_set.get_finite_elements()
        pieces = []
        for _, group in groupby(values, key=lambda time: bisect_left(boundaries, time)):
            times = list(group)
            if 1 < len(times) == len({values[time] for time in times}):
                terms = (
                    values[at] * math.prod((self.time - other) / (at - other) for other in times if other != at)
                    for at in times
                )
                pieces.append((times[-1], sum(terms, ca.SX(0))))
            else:
                pieces += [(time, ca.SX(values[time])) for time in times]
        return [*pieces, (math.inf, ca.SX(values[max(values)]))]

    def _piecewise(self, pieces: list[tuple[float, ca.SX]]) -> ca.SX:
        """One expression from pieces, each given with the time at which it ends."""
        joined = later = pieces[-1][1]
        for end, piece in reversed(pieces[:-1]):
            if not ca.is_equal(piece, later, _COMPARISON_DEPTH):
                self.breakpoints.add(end)
                joined = sx.if_else(sx.at_most(self.time, ca.SX(end)), piece, joined)
            later = piece
        return joined

    def tape(self, name: str, expression: Any, now: Any = None) -> ExpressionTape:
        """Flatten a Pyomo expression that was built at the time `now`, or at none. `name` is for errors.

        Each leaf of the tape is a `Key`, or "time".
        """
        times, declared = self.symbol_table.times, self.symbol_table.declared

        def leaf(node: Any) -> Any:
            if (known := declared.get(id(node))) is not None:
                quantity, time, _ = known
            elif isinstance(node, SymbolicTime):
                return "time"
            elif (found := self._identify(name, node)) is None:
                return None
            else:
                quantity, time = found
                if quantity.kind is QuantityKind.INTEGRAL:
                    return quantity, When.END
            if time is None or isinstance(time, SymbolicTime) or (not isinstance(now, SymbolicTime) and time == now):
                return quantity, When.NOW
            if time in (times[0], times[-1]):
                return quantity, When.START if time == times[0] else When.END
            if isinstance(now, float) and time < now and now not in times:
                raise ModelError(
                    f"'{name}' uses '{quantity.name}' at an earlier time. An equation may use only the current time, "
                    "the first and the last. An input can be `delayed` in an experiment's conditions. A state cannot, "
                    "so pass it through a few first-order lags instead."
                )
            raise ModelError(
                f"'{name}' uses '{quantity.name}' at t = {time:g}. An equation may use only the current time, "
                "the first and the last. Write one rule for all times, in a Constraint indexed by time. For a sum over "
                "time, declare an Integral."
            )

        return flatten(expression, leaf, name)

    def _identify(self, name: str, node: Any) -> tuple[ModelQuantity, Any] | None:
        """The quantity of a node in the rule `name`, and its time. None for a node that has to be looked into."""
        if not hasattr(node, "parent_component") or (component := node.parent_component()) is None:
            return None
        if node.is_expression_type():
            self.refuse_sum(component)
            if not isinstance(component, Integral):
                return None
        quantity, time = self.symbol_table.identify(node)
        if quantity is None:
            raise ModelError(f"'{name}' uses '{component.name}', which is not in an active part of the model.")
        return None if quantity.kind is QuantityKind.EXPRESSION else (quantity, time)

    def refuse_sum(self, component: Any) -> None:
        """Raise an error if the component's rule sums over a continuous set."""
        if self.symbol_table.sums and (axis := self.symbol_table.sums.get(component.name)) is not None:
            raise SumError(
                f"'{component.name}' sums over '{axis}', which is not discretised, so it has a term only at each "
                f"declared point. Declare an Integral over '{axis}' instead."
            )

    def time_of(self, name: str, expression: Any) -> Any:
        """The one time after the first that an expression is about, or else the first, or None if there is no one."""
        times = self.symbol_table.times
        used = set()

        def leaf(node: Any) -> Any:
            if not hasattr(node, "parent_component"):
                return None
            is_integral = isinstance(component := node.parent_component(), Integral)
            if is_integral and component.get_continuousset() is self.symbol_table.time_set:
                used.add(times[-1])
            elif node.is_expression_type():
                return None
            else:
                used.add(self.symbol_table.identify(node)[1])
            return True

        if times:
            flatten(expression, leaf, name)
        later = used - {None, *times[:1]} or used - {None}
        return later.pop() if len(later) == 1 else None

    def build(
        self, steps: tuple[Step, ...], constants: Collection[Any], name: str | None = None, guard: ca.SX | None = None
    ) -> ca.SX:
        """The CasADi expression of a tape.

        Args:
            steps, constants: The two parts of the tape.
            name: The rule under which its discontinuities and the quantities that it uses are recorded.
            guard: The condition under which the value will be used, if it is one branch of several.
        """

        def leaf(key: Any) -> tuple[ca.SX, bool]:
            if key == "time":
                return self.time, False
            quantity, when = key
            self.used_by[name].add(quantity)
            if (known := self._leaves.get(key)) is None:
                is_free = quantity.kind is QuantityKind.VARIABLE and quantity not in self.given
                is_collocated = (self._is_dynamic and quantity.is_timed) or quantity.whole is not None
                known = self.value(quantity, when), is_free and is_collocated
                self._leaves[key] = known
            return known

        discontinuities = self.discontinuities[name] if name else Discontinuities()
        return build(steps, list(constants), leaf, discontinuities, guard, self._shared)

    def static(self, name: str, expression: Any) -> ca.SX:
        """Translate a Pyomo expression without a time index. It may use the first time and the last."""
        tape = self.tape(name, expression)
        if len(self.symbol_table.times) == 2 and adds_both_ends(tape, When.START, When.END):
            self.cautions.append(
                f"'{name}' adds up one term at the first time and at the last, as a sum over "
                f"'{self.symbol_table.time_name}' does before that is discretised. If it is meant to cover all times, "
                "declare an Integral instead."
            )
        return self.build(*tape, name)

    def trace(self, name: str, rule: Rule) -> ca.SX | None:
        """A rule for all times after the start, or None if it skips them all."""
        singled_out: set[float] = set()
        branches = self.branches(name, rule, False, singled_out)
        times = self.symbol_table.times
        if singled_out:
            raise ModelError(
                f"The rule of '{name}' treats t = {min(singled_out):g} on its own, which has no effect in "
                "continuous time. Use an interval, such as `2 <= t < 3`, or a stepped input."
            )
        if not branches:
            return None
        ends = [-math.inf, *(high for _, high, _ in branches)]
        for end, start in zip(ends, [*(low for low, _, _ in branches), math.inf], strict=True):
            if end < start and end < times[-1] and start > times[0]:
                raise _gap_error(name, min(start, times[-1]))
        return self._piecewise([(high, value) for _, high, value in branches])

    def branches(
        self, name: str, rule: Rule, may_skip: bool, singled_out: set[float]
    ) -> list[tuple[float, float, ca.SX]]:
        """Each stretch of time in which a rule gives one expression: its start, its end and that expression.

        Args:
            may_skip: Whether a rule that has to be called at one time after another may give nothing at some.
            singled_out: Gains the times that the rule treats on their own.
        """
        try:
            pieces = self._pieces(name, rule, singled_out)
        except MechfitError:
            raise
        except (NeedsNumber, Exception):
            return self._sampled_branches(name, rule, may_skip)
        given = [(low, high, tape) for low, high, tape in pieces if tape is not None]
        if len(pieces) == len(given) == 1:
            self.tapes[name] = given[0][2]
        branches = []
        for k, (low, high, tape) in enumerate(given):
            # Where a rule skips the times beyond the declared ones, a neighbouring branch continues it.
            sides = [self.time > given[k - 1][1]] if k else []
            if high < given[-1][1]:
                sides.append(self.time <= high)
            branches.append((low, high, self.build(*tape, name, reduce(ca.logic_and, sides) if sides else None)))
            self.breakpoints.update(edge for edge in (low, high) if math.isfinite(edge))
        return branches

    def _pieces(
        self, name: str, rule: Rule, singled_out: set[float]
    ) -> list[tuple[float, float, ExpressionTape | None]]:
        """The rule's tape in each stretch of time, in order. Neighbours differ."""
        times = self.symbol_table.times
        pending = [(-math.inf, math.inf)]
        pieces: list[tuple[float, float, ExpressionTape | None]] = []
        while pending:
            low, high = pending.pop()
            if (symbolic_time := self._symbolic_times.get((low, high))) is None:
                symbolic_time = self._symbolic_times[low, high] = SymbolicTime(low, high, times[0], times[-1])
            symbolic_time.singled_out = singled_out
            try:
                expression = rule(symbolic_time)
            except BranchAt as split:
                pending += [(split.time, high), (low, split.time)]
                continue
            tape = None if expression is None else self.tape(name, expression, symbolic_time)
            if pieces and pieces[-1][2] == tape:
                low = pieces.pop()[0]
            pieces.append((low, high, tape))
        return pieces

    def _sampled_branches(self, name: str, rule: Rule, may_skip: bool) -> list[tuple[float, float, ca.SX]]:
        """As `branches`, for a rule that fails at a symbolic time and has to be called with numbers."""

        def called(time: float) -> Any:
            try:
                with silence():
                    return rule(time)
            except Exception as error:
                raise ModelError(
                    f"The rule of '{name}' fails at t = {time:g} ({type(error).__name__}: {error}). "
                    "It has to work at any time, and on the model that it is given as its first argument. "
                    "Give values that exist only at some times as an input column."
                ) from error

        def tape_at(time: float) -> ExpressionTape:
            if (expression := called(time)) is None and not may_skip:
                raise _gap_error(name, time)
            return self.tape(name, 0.0 if expression is None else expression, time)

        sampled = SampledRule(name, rule, tape_at, self.span, self.is_endless)
        self.sampled_rules.append(sampled)
        self.breakpoints.update(sampled.jumps)
        value = sampled.expression(lambda steps, constants, guard: self.build(steps, constants, name, guard))
        if not may_skip:
            return [(-math.inf, math.inf, value)]
        (first, last), latest = self.span, self.symbol_table.times[-1]
        edges = [first, *sorted({jump for jump in sampled.jumps if first < jump < last}), last]
        stretches = [(low, high, called(low + NOT_ROUND * (high - low)) is not None) for low, high in pairwise(edges)]
        if latest > last:
            stretches.append((last, latest, called(latest) is not None))
        runs = [list(run) for is_given, run in groupby(stretches, key=lambda stretch: stretch[2]) if is_given]
        ends = {first: -math.inf, stretches[-1][1]: math.inf}
        return [(ends.get(run[0][0], run[0][0]), ends.get(run[-1][1], run[-1][1]), value) for run in runs]


def _gap_error(name: str, time: float) -> ModelError:
    return ModelError(
        f"'{name}' is skipped around t = {time:g} and holds elsewhere. "
        "Put the branches into one rule, so that there are as many equations at every time."
    )
