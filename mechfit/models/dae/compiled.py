"""A causalised model, compiled into functions of one point in time.

Every function here takes the same column of arguments, which has three parts:

- The unknowns (x, z) of dx/dt = f(x, z), 0 = g(x, z).
- The slots. Each holds the value of one free parameter, or its logarithm.
- The data, which nothing is differentiated by: the time, the inputs, those inputs that are also used at the start, the
  numbers of the initial conditions, and the values of the sampled rules. With events, some slopes and the modes follow.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from pyomo.dae import DerivativeVar

from mechfit.errors import MismatchError, ModelError, listing
from mechfit.models.dae.causalization import CausalizedDAE
from mechfit.models.dae.degrees_of_freedom import HighIndexError
from mechfit.models.dae.index_reduction import differentiate_programmes, lower_index
from mechfit.models.dae.initial_conditions import InitialConditionBuilder, InitialEquations
from mechfit.models.dae.shifts import Shift
from mechfit.models.frontend import sx
from mechfit.models.frontend.constraints import Relations, trace_constraints, trace_expression
from mechfit.models.frontend.inequalities import Inequality, read_bounds
from mechfit.models.frontend.rule_tracer import RuleTracer, SumError, When
from mechfit.models.frontend.sx import column
from mechfit.models.frontend.symbol_table import ModelQuantity, QuantityKind
from mechfit.models.hybrid.equations import HybridEquations, moving_switches
from mechfit.models.hybrid.forms import EventForms
from mechfit.models.hybrid.switches import Switch
from mechfit.numerics.casadi_functions import Array, PointFunction, WeightedSum
from mechfit.numerics.collocation.singularities import varying_denominators
from mechfit.numerics.kernels.triggers import FREE
from mechfit.numerics.late_changes import LateChanges

_MOST_INDEX_REDUCTIONS = 2
"""Each lowers the index by one, so a flowsheet may have an index of up to 3."""


def is_state(quantity: ModelQuantity) -> bool:
    """Whether naming this quantity means its initial value."""
    inner = quantity.nodes.get(1, quantity)
    return inner.kind is QuantityKind.VARIABLE and inner.derivative is not None


class CompiledDAE:
    """The functions of a model, compiled once for any number of experiments.

    Args:
        tracer: Holds the model's symbols, and knows which quantities are inputs.
        free: The parameters that have a slot, each with whether the slot holds its logarithm.
        wanted: The responses.
        candidates: Free variables that every experiment has a column for.
        everything: Whether to add to the responses all that the model determines.
        forms: Those of the experiments' events.
        shifts: The errors of the inputs and initial values that were measured.
        partly_known: The free parameters for which some segments have a number instead.

    Attributes:
        free: The parameters that have a slot. After those given come the entries of the `shifts`.
        overridable: The parameters that a number in the data replaces, unless that is NaN.
        hybrid: What the events and the moving switches add, if there are any.
        structure: The causalised equations.
        outputs: The traced expression of each response.
        n_states: The length of x.
        width: The length of (x, z).
        inputs: The quantities whose values come with the data, in the order of their columns.
        bounds: The bounds of the unknowns, the inputs and the parameters.
        slots: A symbol for each free parameter, of shape (len(free), 1).
        free_values: Each free parameter's value in terms of its slot.
        numbers: A symbol for the stated or measured value in each initial condition, and then for each of those.
        at_start: The positions in `inputs` of those whose value at the start is used later.
        arguments: The column of all symbols that the compiled functions take.
        rates: The compiled (f, g).
    """

    def __init__(
        self,
        tracer: RuleTracer,
        free: Mapping[ModelQuantity, bool],
        wanted: Iterable[ModelQuantity],
        candidates: Collection[ModelQuantity],
        everything: bool,
        forms: EventForms | None = None,
        shifts: Sequence[Shift] = (),
        partly_known: Sequence[ModelQuantity] = (),
    ) -> None:
        forms = forms or EventForms()
        self.tracer = tracer
        self.symbol_table = tracer.symbol_table
        entries = [entry for shift in shifts for entry in shift.entries]
        self.free = {**free, **dict.fromkeys(entries, False)}
        self.overridable = [*partly_known, *entries]
        self.constant_inputs: dict[ModelQuantity, str] = {}
        """The inputs that must not change over time, each with the reason."""
        self.initialized_values: Callable[[ModelQuantity], float | None] | None = None
        """The values in an initialised model, once there is one."""
        self.defaults: list[ModelQuantity] = []
        """The responses of an experiment that names none."""

        relations = trace_constraints(tracer)
        outputs = {quantity: trace_expression(tracer, quantity) for quantity in [*wanted, *forms.read]}
        for quantity in differentiate_programmes(tracer, relations, outputs, everything):
            self.constant_inputs[quantity] = "is behind a programme whose derivative is used"
        self.structure = self._causalize(relations, outputs, candidates)
        if everything:
            self.structure, outputs = self._with_default_outputs(outputs, candidates)
        structure = self.structure
        self.outputs = {q: expression for q, expression in outputs.items() if q not in structure.inputs}
        constant_parameters = [quantity for quantity in free if not is_state(quantity)]
        parameter_keys = [(q, when) for q in constant_parameters for when in When]
        shifted = {
            key: shift
            for shift in shifts
            for key in ((shift.quantity, when) for when in When)
            if key in tracer.symbols and not shift.is_initial
        }
        positions = {
            (quantity, when): tracer.symbol(shift.position, When.START if when is When.START else When.NOW)
            for (quantity, when), shift in shifted.items()
            if shift.position
        }
        self._parameter_symbols = column(tracer.symbol(*key) for key in [*parameter_keys, *shifted])
        self._followed = moving_switches(structure, forms, self._parameter_symbols)
        self.hybrid: HybridEquations | None = None
        if structure.x and (self._followed or forms.actions or forms.settles):
            read = {quantity: structure.reduced(outputs[quantity]) for quantity in forms.read}
            self.hybrid = HybridEquations(structure, forms, self._followed, read)
        self.n_states = len(structure.x)
        self.width = structure.unknowns.numel()
        self.inputs = [q for q in [*tracer.given, *structure.inputs] if q not in free]
        self.computed = [*structure.states, *(solved.unknown for solved in structure.solved)]
        """The Vars whose values the equations give."""
        self.bounds = self._read_bounds(constant_parameters)

        self.slots = ca.SX.sym("slot", len(self.free))
        self.free_values = {
            q: sx.exp(self.slots[k]) if self.free[q] else self.slots[k] for k, q in enumerate(self.free)
        }
        self.numbers = ca.SX.sym("number", self.n_states + len(self.overridable))
        for k, quantity in enumerate(self.overridable, self.n_states):
            number = self.numbers[k]
            self.free_values[quantity] = ca.if_else(ca.fabs(number) < ca.inf, number, self.free_values[quantity])
        self._initial_shifts = {shift.quantity: shift.value(self.free_values) for shift in shifts if shift.is_initial}
        self.at_start = [k for k, q in enumerate(self.inputs) if (q, When.START) in tracer.symbols]
        self.arguments = self._arguments()
        self._final_inputs = {q: tracer.symbols[q, When.END] for q in self.inputs if (q, When.END) in tracer.symbols}
        self._hold_final_values()
        replacements = [
            *((tracer.symbol(*key), self.free_values[key[0]]) for key in parameter_keys),
            *((symbol, tracer.symbol(quantity)) for quantity, symbol in self._final_inputs.items()),
            (tracer.final_time, tracer.time),
        ]
        for (quantity, when), shift in shifted.items():
            given = tracer.symbol(quantity, When.NOW if when is When.END else when)
            true = given + shift.value(self.free_values, positions.get((quantity, when)))
            replacements.append((tracer.symbol(quantity, when), true))
        self._slotted = {symbol.element_hash(): value for symbol, value in replacements}
        """What `slotted` puts in place of each symbol."""
        self._on_path = {old.element_hash(): new for old, new in self.hybrid.along_the_path()} if self.hybrid else {}

        parameters = column([self._parameter_symbols, self.slots])
        self.starts = InitialConditionBuilder(
            structure, self.outputs, self.numbers, self._free_initial_values(), parameters, self._initial_shifts
        )
        self.rates = self._rates()
        self._starts: dict[Any, tuple[InitialEquations, PointFunction]] = {}
        self._responses: dict[Any, PointFunction] = {}
        self._values: dict[ModelQuantity, ca.SX] = {}
        self._columns: dict[ModelQuantity, Array] = {}
        self._sampled_rules = list(tracer.sampled_rules)

    def _causalize(
        self, relations: Relations, outputs: Mapping[ModelQuantity, ca.SX], candidates: Collection[ModelQuantity]
    ) -> CausalizedDAE:
        """Causalise the equations. A flowsheet's index is lowered where it has to be, which adds to `relations`."""
        for _ in range(_MOST_INDEX_REDUCTIONS):
            try:
                return CausalizedDAE(self.tracer, relations, outputs, candidates)
            except HighIndexError as error:
                if not self.symbol_table.is_flowsheet:
                    raise
                tied = [relations.timed[row] for row in error.rows if row < len(relations.timed)]
                self.constant_inputs |= dict.fromkeys(lower_index(self.tracer, relations, tied), "ties a holdup down")
        return CausalizedDAE(self.tracer, relations, outputs, candidates)

    def _read_bounds(self, constant_parameters: list[ModelQuantity]) -> list[Inequality]:
        """The bounds of the computed Vars, of the inputs that the model uses, and of the parameters."""
        given = [quantity for quantity in [*self.inputs, *self.tracer.constants] if quantity in self.tracer.used]
        bounded = dict.fromkeys([*self.computed, *given, *self.structure.inputs, *constant_parameters])
        return read_bounds(self.tracer, bounded)

    def _arguments(self) -> ca.SX:
        """The unknowns, the slots, and then the data in the order in which `data` lays them out."""
        tracer = self.tracer
        return column(
            [
                self.structure.unknowns,
                self.slots,
                tracer.time,
                *map(tracer.symbol, self.inputs),
                *(tracer.symbol(self.inputs[k], When.START) for k in self.at_start),
                self.numbers,
                *(rule.symbols for rule in tracer.sampled_rules),
                *([*self.hybrid.slopes.values(), self.hybrid.modes] if self.hybrid else []),
            ]
        )

    @property
    def _variables(self) -> ca.SX:
        """The arguments that a function can be differentiated by."""
        return self.arguments[: self.width + len(self.free), :]

    def _rates(self) -> PointFunction:
        """The compiled (f, g), with the pace and the equations that events add."""
        if (hybrid := self.hybrid) is None:
            return self.function(self.structure.rates)
        parts = self.structure.rates, column(trigger.value for trigger in hybrid.triggers), hybrid.sliding_levels
        plain, triggers, levels = map(self.slotted, parts)
        rates = hybrid.rates(plain, triggers, levels, self._variables)
        return PointFunction(self.arguments, rates, self.width + len(self.free))

    @cached_property
    def jump(self) -> PointFunction:
        """The unknowns after a link, from the point before it."""
        assert self.hybrid is not None
        stated = ca.SX(self.numbers)
        for k, state in enumerate(self.structure.states):
            stated[k] += self._initial_shifts.get(state, 0)
        jumps = self.hybrid.jumps(stated, self._free_initial_values())
        on_path = {
            action: dict(zip(new, sx.entries(self.slotted(column(new.values()))), strict=True))
            for action, new in jumps.items()
            if new
        }
        return PointFunction(self.arguments, self.hybrid.link(on_path, self._variables), self.width + len(self.free))

    @cached_property
    def triggers(self) -> PointFunction:
        """The value of each trigger, then each one's size, next mode, and rate of change if it is timed."""
        triggers = self.hybrid.triggers if self.hybrid else []
        rates = [ca.densify(ca.jacobian(t.value, self.tracer.time)) if t.is_timed else ca.SX(0) for t in triggers]
        parts = [getattr(trigger, part) for part in ("value", "size", "next_mode") for trigger in triggers]
        return self.function(column([*parts, *rates]))

    def _free_initial_values(self) -> dict[ModelQuantity, ca.SX]:
        """The initial value of each state that is a parameter, in terms of its slot. That of a field is uniform."""
        states = self.structure.states
        initial = {quantity: value for quantity, value in self.free_values.items() if is_state(quantity)}
        for field in [quantity for quantity in initial if quantity.nodes]:
            value = initial.pop(field)
            initial |= {node: value for node in field.nodes.values() if node in states}
        if misnamed := [quantity for quantity in initial if quantity not in states]:
            raise MismatchError(f"{listing(misnamed)} has no balance, so it has no initial value to estimate.")
        return initial

    def _trace_default_outputs(self) -> dict[ModelQuantity, ca.SX]:
        """The fields and Vars that the equations determine, and the Expressions and Integrals that can be traced."""
        tracer, structure = self.tracer, self.structure
        found: dict[ModelQuantity, ca.SX] = {}
        for field in self.symbol_table.fields.values():
            inner = field.nodes.get(1)
            if inner is None or isinstance(field.component, DerivativeVar):
                continue
            if inner.kind is QuantityKind.EXPRESSION or structure.determines(inner):
                with suppress(ModelError):
                    found[field] = trace_expression(tracer, field)
        for quantity in (q for q in self.symbol_table.by_path.values() if q.whole is None and not q.is_outside):
            if quantity.name in self.symbol_table.unreported:
                continue
            if quantity.kind is QuantityKind.VARIABLE and structure.determines(quantity):
                if quantity.antiderivative is None or quantity.derivative:
                    found[quantity] = tracer.symbol(quantity)
            elif quantity.kind in (QuantityKind.EXPRESSION, QuantityKind.INTEGRAL) and not quantity.is_objective:
                try:
                    found[quantity] = trace_expression(tracer, quantity)
                except SumError as error:
                    tracer.cautions.append(f"{error} It is left out of the table.")
                except ModelError:  # nobody asked for it
                    continue
        return found

    def _with_default_outputs(
        self, outputs: dict[ModelQuantity, ca.SX], candidates: Collection[ModelQuantity]
    ) -> tuple[CausalizedDAE, dict[ModelQuantity, ca.SX]]:
        """The causalised equations and their outputs, once all that the model can determine is added to those."""
        tracer, structure = self.tracer, self.structure
        found = self._trace_default_outputs()
        try:
            structure = CausalizedDAE(tracer, structure.relations, found | outputs, candidates)
        except ModelError:
            usable = {q: e for q, e in found.items() if self._can_determine(outputs | {q: e}, candidates)}
            if not usable and not outputs:
                raise
            found = usable
            structure = CausalizedDAE(tracer, structure.relations, usable | outputs, candidates)
        self.defaults = [quantity for quantity in found if quantity not in structure.inputs]
        return structure, found | outputs

    def _can_determine(self, outputs: dict[ModelQuantity, ca.SX], candidates: Collection[ModelQuantity]) -> bool:
        """Whether the equations can be causalised with these outputs."""
        used = [quantity for e in outputs.values() for quantity, _ in self.structure.unknowns_in(e)]
        if any(
            q.kind is QuantityKind.VARIABLE and q not in candidates and not self.structure.determines(q) for q in used
        ):
            return False
        try:
            CausalizedDAE(self.tracer, self.structure.relations, outputs, candidates)
        except ModelError:
            return False
        return True

    def slotted(self, expression: ca.SX, on_path: bool = True) -> ca.SX:
        """An expression with each free constant replaced by its slot, and each final input by the running one.

        `on_path`, it follows the clock and the modes, if there are any. Each other switch is left to its condition.
        """
        free = {s.mode.element_hash(): ca.SX(FREE) for s in self.tracer.switches.jumps if s.mode is not None}
        for replacements in filter(None, (self._slotted, free | self._on_path if on_path else free)):
            symbols = [symbol for symbol in sx.symbols_in(expression) if symbol.element_hash() in replacements]
            expression = sx.substituted(expression, symbols, [replacements[s.element_hash()] for s in symbols])
        return expression

    def _hold_final_values(self) -> None:
        """What holds along the way can use an input's final value only if that input never changes."""
        timed = [self.structure.reduced(value) for quantity, value in self.outputs.items() if quantity.is_timed]
        along = column([self.structure.rates if self.n_states else ca.SX(0, 1), *timed])
        if sx.uses(along, self.tracer.final_time):
            raise ModelError(
                "A rule uses the value that a changing input has at the last time. mechfit solves initial-value "
                "problems in time, so give that value a Param of its own."
            )
        for quantity in (q for q, symbol in self._final_inputs.items() if sx.uses(along, symbol)):
            self.constant_inputs[quantity] = "is used at the last time by a rule for all times"

    def function(self, reduced: ca.SX, on_path: bool = True) -> PointFunction:
        """Compile an expression in x and z. The function can be differentiated by the unknowns and the slots."""
        return PointFunction(self.arguments, self.slotted(reduced, on_path), self.width + len(self.free))

    def start(self, pattern: tuple[Any, ...], label: str) -> tuple[InitialEquations, PointFunction]:
        """The initial equations of an experiment, and their compiled residual.

        Args:
            pattern: The quantities that the experiment states, measures and reports at its start, as three collections,
                and whether it begins from a steady state.
            label: Names the experiment in an error.
        """
        if pattern not in self._starts:
            stated, measured, sampled, is_steady = pattern
            built = (
                self.starts.before_rest(stated, label)
                if is_steady
                else self.starts.build(stated, measured, sampled, label)
            )
            self._starts[pattern] = built, self.function(built.residual, on_path=False)
        return self._starts[pattern]

    def value(self, quantity: ModelQuantity) -> ca.SX:
        """A response in terms of the unknowns. For a field, it has an entry for each node."""
        if quantity not in self._values:
            self._values[quantity] = self.structure.reduced(self.outputs[quantity])
        return self._values[quantity]

    def response(
        self, quantity: ModelQuantity, logarithm: bool = False, position: float | None = None
    ) -> PointFunction:
        """A compiled response, or its logarithm. A field is interpolated to `position` if one is given."""
        key = quantity, logarithm, position
        if key not in self._responses:
            value, weights = self.value(quantity), np.ones(1)
            if position is not None and self.symbol_table.space is not None:
                value = self.symbol_table.space.grid.at(value, position)
                (weights,) = self.symbol_table.space.grid.interpolator(np.array([position]))
            columns = self._columns_of(quantity)
            if logarithm or len(columns) != len(weights) or (columns[weights != 0] < 0).any():
                self._responses[key] = self.function(ca.log(value) if logarithm else value)
            else:
                columns, places = np.unique(columns[weights != 0], return_inverse=True)
                sums = np.bincount(places, weights[weights != 0])
                self._responses[key] = WeightedSum(self.arguments, value, self.rates.n_variables, columns, sums)
        return self._responses[key]

    def _columns_of(self, quantity: ModelQuantity) -> Array:
        """For each entry of a response, which of the unknowns it is, or else −1."""
        if quantity not in self._columns:
            hashes = map(ca.SX.element_hash, sx.entries(ca.densify(self.value(quantity))))
            self._columns[quantity] = np.array([self._unknown_columns.get(each, -1) for each in hashes], np.int64)
        return self._columns[quantity]

    @cached_property
    def _unknown_columns(self) -> dict[int, int]:
        """The position of each unknown in (x, z), by the hash of its symbol."""
        symbols = sx.entries(self.structure.unknowns) if self.width else []
        return {symbol.element_hash(): k for k, symbol in enumerate(symbols)}

    @property
    def unknowns(self) -> list[ModelQuantity]:
        """The quantity behind each entry of (x, z)."""
        return [*(quantity for quantity, _ in self.structure.x), *self.structure.z]

    @cached_property
    def fields(self) -> dict[ModelQuantity, PointFunction]:
        """The values by node of each field that is among the unknowns."""
        fields = dict.fromkeys(quantity.whole for quantity in self.unknowns if quantity.whole)
        nodal = {field: trace_expression(self.tracer, field) for field in fields}
        return {
            field: self.function(self.structure.reduced(values))
            for field, values in nodal.items()
            if self.is_known(values)
        }

    @cached_property
    def field_columns(self) -> tuple[Array, ...]:
        """For each field, the positions in (x, z) of its values at the nodes."""
        owners = [quantity.whole for quantity in self.unknowns]
        return tuple(np.flatnonzero([owner is field for owner in owners]) for field in dict.fromkeys(owners) if field)

    def is_known(self, expression: ca.SX) -> bool:
        """Whether the DAE determines all that an expression of the model uses."""
        structure = self.structure
        return all(
            (quantity, when) in structure.x if when is When.START else structure.determines(quantity)
            for quantity, when in structure.unknowns_in(expression)
        )

    @cached_property
    def inequalities(self) -> list[Inequality]:
        """The model's inequalities that can be judged, point by point."""
        structure = self.structure
        return [
            inequality
            for inequality in structure.relations.inequalities
            if not (structure.undetermined_in(inequality.residual) or structure.needs_the_future(inequality))
        ]

    def is_among_parameters(self, expression: ca.SX) -> bool:
        """Whether an expression of the model depends on the parameters, and on nothing that varies in time."""
        if not self.free:
            return False
        reduced = self.slotted(self.structure.reduced(self._with_initial_values(expression)), on_path=False)
        varying = column([self.structure.unknowns, self.tracer.time, *(rule.symbols for rule in self._sampled_rules)])
        return (
            self.is_known(self._with_initial_values(expression))
            and sx.uses(reduced, self.slots)
            and not sx.uses(reduced, varying)
        )

    def of_parameters(self, expression: ca.SX) -> PointFunction:
        """Compile an expression for which `is_among_parameters` holds, as a function of the slots and the data."""
        reduced = self.slotted(self.structure.reduced(self._with_initial_values(expression)), on_path=False)
        return PointFunction(self.arguments[self.width :], reduced, len(self.free))

    def _with_initial_values(self, expression: ca.SX) -> ca.SX:
        """The expression with each estimated initial value written in terms of its slot."""
        states = [quantity for quantity in self.free if is_state(quantity)]
        symbols = column(self.tracer.symbol(quantity, When.START) for quantity in states)
        return ca.substitute(expression, symbols, column(self.free_values[quantity] for quantity in states))

    def data(self, times: Array, inputs: Array, first_inputs: Array, numbers: Array) -> Array:
        """The data part of the arguments, but for what events add, with a row for each of n points.

        Args:
            times: Shape (n,).
            inputs: The inputs at those times, of shape (n, len(self.inputs)).
            first_inputs: The inputs at the start of each point's experiment, of the same shape.
            numbers: The values of the symbols of that name, with a row for each point.
        """
        pointwise = [rule(times) for rule in self._sampled_rules]
        return np.column_stack([times, inputs, first_inputs[:, self.at_start], numbers, *pointwise])

    def data_column(self, symbol: ca.SX) -> int:
        """Where a symbol is among the data."""
        data = sx.entries(self.arguments)[self.width + len(self.free) :]
        return [each.element_hash() for each in data].index(symbol.element_hash())

    def follows(self, switch: Switch) -> bool:
        """Whether an element boundary moves with a switch."""
        return switch in self._followed

    @cached_property
    def timed_switches(self) -> PointFunction:
        """Functions that change sign where the equations have a kink or a jump, at times known beforehand."""
        unknown = column(
            [self.structure.unknowns, self._parameter_symbols, *(rule.symbols for rule in self.tracer.sampled_rules)]
        )
        every = [switch for features in self.tracer.discontinuities.values() for switch in features.switches]
        levels = (switch.level for switch in dict.fromkeys(every) if not self.follows(switch))
        reduced = [self.structure.reduced(level) for level in levels if self.is_known(level)]
        timed = [s for s in reduced if ca.depends_on(s, self.tracer.time) and not ca.depends_on(s, unknown)]
        return self.function(column(timed), on_path=False)

    @cached_property
    def late_changes(self) -> LateChanges | None:
        """Tells until when the rates, the responses and what events read change with the time, if they use it."""
        outputs = [self.value(quantity) for quantity, output in self.outputs.items() if self.is_known(output)]
        if not sx.uses(every := column([self.structure.rates, *outputs]), self.tracer.time):
            return None
        changes = LateChanges(self.arguments, self.slotted(every, on_path=False), self.width + len(self.free))
        return changes if changes.is_possible else None

    @cached_property
    def state_switches(self) -> PointFunction:
        """Functions of the unknowns that change sign where the rates may jump, though the mesh does not follow."""
        structure = self.structure
        jumps = [
            jump for solved in structure.solved for jump in self.tracer.discontinuities[solved.relation.name].jumps
        ]
        levels = (switch.level for switch, _ in jumps if not self.follows(switch))
        reduced = [structure.reduced(level) for level in levels if self.is_known(level)]
        return self.function(
            column(s for s in reduced if sx.uses(s, column([structure.unknowns, self._parameter_symbols])))
        )

    @cached_property
    def denominators(self) -> PointFunction | None:
        """What the rates divide by, so that no step crosses a singularity. None if nothing there can change sign."""
        return varying_denominators(self.rates, self.width) if self.n_states else None

    @cached_property
    def uses_time(self) -> bool:
        """Whether the equations depend explicitly on the time."""
        timed = column([self.tracer.time, *(rule.symbols for rule in self.tracer.sampled_rules)])
        return bool(self.width) and ca.depends_on(self.structure.rates, timed)
