"""Where each state's initial value comes from.

Conditions are taken in order of rank for as long as they fix something new: the caller's, the
model's, and last the measurements at the start. One on an algebraic variable fixes a state behind it.
A condition of the model's that its other conditions leave no room for is kept, to be checked.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import casadi as ca

from mechfit.errors import MismatchError, ModelError, listing
from mechfit.models.dae.causalization import CausalizedDAE
from mechfit.models.frontend import sx
from mechfit.models.frontend.rule_tracer import When
from mechfit.models.frontend.sx import column
from mechfit.models.frontend.symbol_table import ModelQuantity, QuantityKind
from mechfit.numerics.graph_matching import match


class _Condition(NamedTuple):
    """One initial condition, as a residual in x and z that has to be zero at the start."""

    name: str
    residual: ca.SX
    unknowns: list[int]
    """The positions in (x, z) of the unknowns in the residual."""
    states: list[int]
    """The positions of the states that it constrains, directly or through the algebraic equations."""
    quantity: ModelQuantity | None = None
    """What has to equal a number from the experiment. That number is still to be subtracted."""
    at_rest: ModelQuantity | None = None
    """The state whose rate of change this condition gives, if it is that and no more."""
    is_placeholder: bool = False
    """Whether it gives a value whose own equation is skipped at the start, which is a habit among Pyomo's users."""


@dataclass(frozen=True, eq=False)
class InitialEquations:
    """The equations of the first point, for all experiments that state the same things."""

    residual: ca.SX
    """The equations to solve, of shape (width, 1).

    An algebraic unknown that nothing needs at the start is held at zero, since its equation may not hold yet.
    """
    complete: ca.SX
    """The same, with every algebraic equation in its place."""
    names: list[str]
    """What each state's equation is called."""
    numbers: dict[ModelQuantity, int]
    """Which of the start's numbers each stated or measured quantity fills."""
    surplus: list[ModelQuantity]
    """Stated values that the others already determine."""
    idle: set[ModelQuantity]
    """Responses that no parameter can affect there."""
    unused: dict[str, ca.SX]
    """By name, the residuals of the model's own conditions that its other conditions have displaced."""
    at_rest: dict[int, int]
    """For each equation that gives a state's rate of change, the position of that state."""
    is_held: list[bool]
    """For each unknown, whether `residual` holds it at zero."""
    guessed: dict[int, ModelQuantity] = field(default_factory=dict)
    """By position, the states that begin to settle from a guess, because nothing gives them a value."""


class InitialConditionBuilder:
    """Chooses one initial condition for each state, from the model's, the call's and an experiment's.

    Args:
        structure: The causalised equations.
        outputs: The traced expression of each response.
        numbers: A symbol for the stated or measured value in each condition, of shape (n_states, 1).
        free: The estimated initial values, in terms of their slots.
        parameters: Every symbol that stands for a free parameter.
        shifts: What is added to an experiment's number for a quantity, if that was measured with error.
    """

    def __init__(
        self,
        structure: CausalizedDAE,
        outputs: Mapping[ModelQuantity, ca.SX],
        numbers: ca.SX,
        free: Mapping[ModelQuantity, ca.SX],
        parameters: ca.SX,
        shifts: Mapping[ModelQuantity, ca.SX],
    ) -> None:
        self.structure, self.outputs, self.numbers = structure, outputs, numbers
        self._parameters, self._estimated, self._shifts = parameters, free, shifts
        self._n_states = len(structure.x)
        self._unknowns = [
            structure.tracer.symbol(*key) for key in [*structure.x, *((q, When.NOW) for q in structure.z)]
        ]
        self._position = {s.element_hash(): k for k, s in enumerate(self._unknowns)}
        self._algebraic = [solved.expression for solved in structure.implicit]
        self._dependencies = {self._n_states + k: self._unknowns_in(g) for k, g in enumerate(self._algebraic)}
        self._free = [self._condition(q.name, sx.subtract(self._value(q), value)) for q, value in free.items()]
        self._built_in = self._built_in_conditions()
        self._on_states, self._indirect = self._declared_conditions()

    def _value(self, quantity: ModelQuantity) -> ca.SX:
        """A quantity at the start, in terms of x and z. For a field, these are its interior nodes."""
        value = self.outputs[quantity] if quantity in self.outputs else self.structure.tracer.symbol(quantity)
        return self.structure.reduced(value[1:-1] if quantity.kind is QuantityKind.FIELD else value, at_start=True)

    def _unknowns_in(self, expression: ca.SX) -> list[int]:
        """The positions in (x, z) of the symbols in an expression."""
        return [k for s in sx.symbols_in(expression) if (k := self._position.get(s.element_hash())) is not None]

    @staticmethod
    def _closure(seeds: Collection[int], dependencies: Mapping[int, list[int]]) -> list[int]:
        """The `seeds`, and every unknown on which they depend directly or through others."""
        found = dict.fromkeys(seeds)
        for k in (queue := list(found)):
            queue += [other for other in dependencies.get(k, []) if other not in found]
            found.update(dict.fromkeys(dependencies.get(k, [])))
        return list(found)

    def _condition(self, name: str, residual: ca.SX, **details: Any) -> _Condition:
        """A condition, with the unknowns and the states behind it. The `details` are its further fields."""
        unknowns = self._unknowns_in(residual)
        states = [k for k in self._closure(unknowns, self._dependencies) if k < self._n_states]
        return _Condition(name, residual, unknowns, states, **details)

    def _declared_conditions(self) -> tuple[list[_Condition], list[_Condition]]:
        """The model's conditions on states alone, and its others, which reach a state through the equations."""
        structure = self.structure
        states = set(structure.states)
        stated = self._stated_in_model()
        skipped = {solved.unknown for solved in structure.solved if not solved.relation.holds_at_start}
        on_states: list[_Condition] = []
        indirect: list[_Condition] = []
        for name, residual, used in stated:
            if any(q.whole and q not in states and q.antiderivative not in states for q in used):
                continue  # a boundary condition rules its end
            at_rest = used[0].antiderivative if len(used) == 1 and used[0] not in states else None
            condition = self._condition(
                name, residual, at_rest=at_rest, is_placeholder=len(used) == 1 and used[0] in skipped
            )
            group = on_states if used and set(used) <= states else indirect
            group.append(condition)
        on_states.sort(key=lambda condition: len(condition.states))
        self._refuse_surplus(on_states)
        return on_states, indirect

    def _refuse_surplus(self, conditions: list[_Condition]) -> None:
        """Raise a `ModelError` unless each condition can be matched with a different state."""
        matching = match({k: condition.states for k, condition in enumerate(conditions)})
        if extra := [condition for k, condition in enumerate(conditions) if k not in matching]:
            crowded = {k for condition in extra for k in condition.states}
            clashing = [c.name for c in conditions if crowded.intersection(c.states)]
            raise ModelError(
                f"The model is over-determined at the start: {listing(clashing)} are more conditions than "
                f"{listing(self.structure.x[k][0] for k in crowded)} can meet. Remove one."
            )

    def _built_in_conditions(self) -> list[_Condition]:
        """A carried initial value starts equal to the quantity that it copies, an Integral at zero, and so on."""
        tracer = self.structure.tracer
        conditions = []
        for quantity, when in self.structure.x:
            if when is When.START:
                residual = sx.subtract(tracer.symbol(quantity, when), self._value(quantity))
                conditions.append(self._condition(quantity.name, residual))
            elif quantity.kind is QuantityKind.INTEGRAL:
                conditions.append(self._condition(quantity.name, tracer.symbol(quantity)))
            elif (first := self.structure.auxiliary_starts.get(quantity)) is not None:
                conditions.append(self._condition(quantity.name, tracer.symbol(quantity) - first))
        return conditions

    def _stated_in_model(self) -> list[tuple[str, ca.SX, list[ModelQuantity]]]:
        """The name, the residual and the unknowns of each fixed value and each equation at the first time."""
        structure = self.structure
        fixed = [
            (quantity, value)
            for quantity in [*structure.states, *(solved.unknown for solved in structure.solved)]
            for value in quantity.fixed.values()
            if value == value  # a Var can be fixed with no value
        ]
        relations = [
            (relation, [quantity for quantity, _ in structure.unknowns_in(relation.residual)])
            for relation in [*structure.starts, *structure.relations.first]
        ]
        governed = {q.antiderivative for q, _ in fixed} | {q.antiderivative for _, used in relations for q in used}
        governed |= {used[0] for _, used in relations if len(used) == 1}
        stated = [
            (f"{quantity}(0) = {value:g}", sx.subtract(self._value(quantity), ca.SX(value)), [quantity])
            for quantity, value in fixed
            if not (quantity in governed and value == quantity.default_start)
        ]
        relations = [(relation, used) for relation, used in relations if all(map(structure.determines, used))]
        residuals = structure.each_reduced([relation.residual for relation, _ in relations], at_start=True)
        return stated + [
            (relation.name, residual, used) for (relation, used), residual in zip(relations, residuals, strict=True)
        ]

    def declared_value(self, state: ModelQuantity) -> float | None:
        """The initial value that the model gives as a plain number."""
        symbol = self.structure.tracer.symbol(state.nodes.get(1, state))
        position = self._position.get(symbol.element_hash())
        for condition in (each for each in self._on_states if position in each.unknowns):
            slope = ca.densify(ca.jacobian(condition.residual, symbol))
            offset = ca.substitute(condition.residual, symbol, ca.SX(0))
            if slope.is_constant() and offset.is_constant() and float(slope):
                return -float(offset) / float(slope) + 0.0
        return None

    def build(
        self,
        stated: Collection[ModelQuantity],
        measured: Collection[ModelQuantity],
        sampled: Collection[ModelQuantity],
        label: str,
    ) -> InitialEquations:
        """The initial equations of an experiment.

        Args:
            stated: The quantities whose initial values it gives.
            measured: Those that it measures at the start. Such a value is used only for a state that has no other.
            sampled: Those that it reports at the start, which must therefore be solved for there.
            label: Names the experiment in an error.

        Raises:
            MismatchError: If a state is left without an initial value.
        """
        from_call = [*self._free, *self._from_experiment(stated)]
        return self._chosen(from_call, self._indirect, self._from_experiment(measured), stated, sampled, label)

    def before_rest(self, stated: Collection[ModelQuantity], label: str) -> InitialEquations:
        """The equations of the point from which an experiment settles to its steady start.

        A state takes the model's own condition, or else its value there, or else the experiment's, or else a guess.
        `numbers` has all the `stated` values, since those override the steady state.
        """
        states = self.structure.states
        if others := [quantity for quantity in stated if quantity not in states]:
            raise MismatchError(
                f"{label} starts from a steady state, so `initial` can override only differential states, and "
                f"{listing(others)} is none."
            )

        def at(values: Mapping[ModelQuantity, float]) -> list[_Condition]:
            return [self._condition(f"{q}(0)", self._value(q) - value) for q, value in values.items()]

        guesses = at({state: state.first_guess for state in states})
        fallbacks = [*at({q: q.value for q in states if q.value is not None}), *self._free]
        fallbacks += [*self._from_experiment(stated), *guesses]
        declared = [condition for condition in self._indirect if condition.at_rest is None]
        start = self._chosen([], declared, fallbacks, (), (), label)
        is_given = [q.value is not None or q in stated or q in self._estimated for q in states]
        guessed = {k: q for k, q in enumerate(states) if not is_given[k] and start.names[k] == guesses[k].name}
        return replace(start, numbers={q: states.index(q) for q in stated}, guessed=guessed)

    def _from_experiment(self, quantities: Collection[ModelQuantity]) -> list[_Condition]:
        """The conditions that these quantities equal an experiment's numbers, with the states first."""
        states = set(self.structure.states)
        states_first = sorted(quantities, key=lambda quantity: quantity not in states)
        values = {q: self._value(q) - self._shifts[q] if q in self._shifts else self._value(q) for q in states_first}
        return [self._condition(f"{q}(0)", value, quantity=q) for q, value in values.items()]

    def _chosen(
        self,
        from_call: list[_Condition],
        indirect: list[_Condition],
        fallbacks: list[_Condition],
        stated: Collection[ModelQuantity],
        sampled: Collection[ModelQuantity],
        label: str,
    ) -> InitialEquations:
        """The equations from the conditions of the call, then the model's, and then the `fallbacks`."""
        structure, n = self.structure, self._n_states
        places = {state: k for k, state in enumerate(structure.states)}
        ranked = [*self._built_in, *from_call, *self._on_states]
        taken = {structure.x[condition.states[0]][0] for condition in ranked if len(condition.states) == 1}
        ranked += sorted(indirect, key=lambda condition: condition.at_rest in taken)
        n_declared = len(ranked)
        ranked += fallbacks
        matching = match({k: condition.states for k, condition in enumerate(ranked)})
        if len(matching) < n:
            lacking = [
                quantity.whole or quantity for k, (quantity, _) in enumerate(structure.x) if k not in matching.values()
            ]
            raise MismatchError(
                f"There is no initial value for {listing(lacking)} in {label}. Give one with "
                f"initial={{'{lacking[0]}': ...}}, fix it in the model, or name it as a parameter to estimate it."
            )
        chosen = [ranked[k] for k in sorted(matching, key=matching.__getitem__)]
        rows = [
            c.residual if c.quantity is None else sx.subtract(c.residual, self.numbers[k]) for k, c in enumerate(chosen)
        ]
        rows += self._algebraic
        numbers = {c.quantity: k for k, c in enumerate(chosen) if c.quantity is not None}
        surplus = [quantity for quantity in stated if quantity not in numbers]

        values = {quantity: self._value(quantity) for quantity in [*sampled, *surplus]}
        dependencies = {k: condition.unknowns for k, condition in enumerate(chosen)} | self._dependencies
        reported = [k for value in values.values() for k in self._unknowns_in(value)]
        needed = set(self._closure([*range(n), *reported], dependencies))
        is_held = [n > 0 and k not in needed for k in range(len(rows))]
        residual = [self._unknowns[k] if is_held[k] else row for k, row in enumerate(rows)]

        def is_affected(value: ca.SX) -> bool:
            behind = [rows[k] for k in self._closure(self._unknowns_in(value), dependencies)]
            return bool(self._parameters.numel()) and ca.depends_on(column([value, *behind]), self._parameters)

        is_exact = {q: q not in self._shifts or q not in stated for q in numbers}
        idle = {q for q in sampled if n and (is_exact[q] if q in numbers else not is_affected(values[q]))}
        overridden = {k for condition in from_call for k in condition.states}
        unused = {
            condition.name: condition.residual
            for k, condition in enumerate(ranked[:n_declared])
            if k >= n_declared - len(indirect)
            and not (k in matching or condition.is_placeholder or not overridden.isdisjoint(condition.states))
        }
        at_rest = {row: places[c.at_rest] for row, c in enumerate(chosen) if c.at_rest in places}
        names = [condition.name for condition in chosen]
        complete = column(rows)
        solvable = column(residual) if any(is_held) else complete
        return InitialEquations(solvable, complete, names, numbers, surplus, idle, unused, at_rest, is_held)
