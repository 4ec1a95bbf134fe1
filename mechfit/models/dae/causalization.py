"""Causalisation: from a model's equations to a semi-explicit DAE of index 1, dx/dt = f(x, z), 0 = g(x, z).

A maximum bipartite matching pairs each unknown with the equation that determines it, and the pairs are sorted into
block lower triangular form. An unknown that is alone in its block, and in which its equation is linear, is solved for
and substituted away. So z holds only the unknowns on which Newton's method must iterate.

Besides the declared states, x holds the running value of each Integral, and values at the start that are used later,
such as `A[0]`, which are carried along with a rate of zero.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import casadi as ca

from mechfit.errors import ModelError, listing
from mechfit.models.dae.degrees_of_freedom import Graph, choose_inputs, explain_imbalance
from mechfit.models.frontend import sx
from mechfit.models.frontend.constraints import Relation, Relations, trace_integrand
from mechfit.models.frontend.inequalities import Inequality
from mechfit.models.frontend.rule_tracer import Key, RuleTracer, When
from mechfit.models.frontend.sx import column
from mechfit.models.frontend.symbol_table import ModelQuantity, QuantityKind
from mechfit.models.frontend.time_windows import AT_END, TimeWindow, Where
from mechfit.numerics.graph_matching import match, solving_order


class Assignment(NamedTuple):
    """An equation, with the value that it gives its unknown, or with its residual if it is implicit."""

    relation: Relation
    unknown: ModelQuantity
    expression: ca.SX


class CausalizedDAE:
    """A model's equations in the form dx/dt = f(x, z), 0 = g(x, z).

    Args:
        tracer: Holds the model's symbols.
        relations: The traced constraints.
        outputs: The expression of each response that the DAE has to determine.
        candidates: Free variables that have a column of data, and so could be either inputs or responses.

    Attributes:
        inputs: The candidates that have to be inputs for the model to be square.
        states: The differential states, then the variables without a time index that an initial condition sets.
        solved: The assignment of every algebraic unknown, in the order of solution.
        implicit: Those assignments that could not be solved explicitly.
        x: The key of each entry of x: the states, the Integrals, and the carried initial values.
        z: The unknown of each implicit assignment.
        unknowns: The column of symbols (x, z), of shape (len(x) + len(z), 1).
        rates: The column (f, g), of the same shape.
    """

    def __init__(
        self,
        tracer: RuleTracer,
        relations: Relations,
        outputs: Mapping[ModelQuantity, ca.SX],
        candidates: Collection[ModelQuantity],
    ) -> None:
        self.tracer, self.relations = tracer, relations
        self.inputs: list[ModelQuantity] = []
        self.starts: list[Relation] = []
        """Equations at the first time."""
        self.among_inputs: list[Relation] = []
        """Equations with no unknown in them."""
        self.at_end: list[Relation] = []
        """Equations at the last time that determine nothing. Only an optimisation can meet them."""
        self.solved: list[Assignment] = []
        self.implicit: list[Assignment] = []
        self.auxiliary_starts: dict[ModelQuantity, ca.SX] = {}
        """The initial value of each state that events have added."""
        self._definitions: dict[Key, ca.SX] = {}
        self._unknowns: dict[int, list[Key]] = {}
        """By the `id` of an expression, which the tracer keeps alive."""

        self._equations = list(relations.timed)
        self._classify_static()
        in_equations = {q for r in relations.timed for q, when in self.unknowns_in(r.residual) if when is When.NOW}
        self.states = [q for q in tracer.symbol_table.by_path.values() if self._is_state(q, in_equations)]
        inequalities = [
            inequality.residual for inequality in relations.inequalities if inequality.window.where is not Where.START
        ]
        self._integrands = self._trace_integrals(
            [*(r.residual for r in self._equations), *outputs.values(), *inequalities]
        )
        matching = self._match_unknowns(outputs, candidates)

        used = [*(r.residual for r in self._equations), *outputs.values(), *self._integrands.values()]
        determined = {*matching, *self.states}
        used += [
            expression
            for expression in inequalities
            if all(q in determined for q, when in self.unknowns_in(expression) if when is When.START)
        ]
        self.carried = list(
            dict.fromkeys(q for expression in used for q, when in self.unknowns_in(expression) if when is When.START)
        )
        """Quantities whose first value is used later on."""
        self._eliminate(matching)
        self._refuse_final_values(outputs)

        self.x: list[Key] = [(q, When.NOW) for q in [*self.states, *self._integrands]]
        self.x += [(q, When.START) for q in self.carried]
        self.z = [solved.unknown for solved in self.implicit]
        rates = [tracer.value(q.derivative) if q.derivative else ca.SX(0) for q in self.states]
        rates += [*self._integrands.values(), *(ca.SX(0) for _ in self.carried)]
        self._determined = {*self._definitions, *self.x, *((q, When.NOW) for q in self.z)}
        self.rates = column([*map(self.reduced, rates), *(solved.expression for solved in self.implicit)])
        self.unknowns = column([*(tracer.symbol(*key) for key in self.x), *map(tracer.symbol, self.z)])

    def add_state(self, name: str, symbol: ca.SX, first: ca.SX, rate: ca.SX) -> int:
        """Add to x a state that is no part of the model, with its initial value and its rate. Return its position."""
        position = len(self.x)
        self.x.append((quantity := self._auxiliary(name, symbol, position, rate, 0.0), When.NOW))
        self.auxiliary_starts[quantity] = first
        return position

    def add_algebraic(self, name: str, symbol: ca.SX, value: float) -> int:
        """Add to z an unknown that is no part of the model, and has a plain value. Return its position in (x, z)."""
        position, residual = self.unknowns.numel(), symbol - value
        self.z.append(quantity := self._auxiliary(name, symbol, position, residual, value))
        self.implicit.append(Assignment(Relation(name, residual), quantity, residual))
        return position

    def _auxiliary(self, name: str, symbol: ca.SX, position: int, rate: ca.SX, guess: float) -> ModelQuantity:
        """Put one more entry into `unknowns` and `rates`, and make up a quantity for it."""
        quantity = ModelQuantity(name, ((name, ()),), QuantityKind.AUXILIARY, None, {None: guess})
        self.tracer.symbols[quantity, When.NOW] = symbol
        self.unknowns, self.rates = (
            column([whole[:position, :], entry, whole[position:, :]])
            for whole, entry in ((self.unknowns, symbol), (self.rates, rate))
        )
        return quantity

    def behind_rates(self) -> list[str]:
        """The names of the equations and integrands that the rates depend on."""
        needed = {*self.z, *(state.derivative for state in self.states)}
        needed.update(q for integrand in self._integrands.values() for q, _ in self.unknowns_in(integrand))
        names = [integral.name for integral in self._integrands]
        for relation, unknown, _ in reversed(self.solved):
            if unknown in needed:
                names.append(relation.name)
                needed.update(q for q, _ in self.unknowns_in(relation.residual))
        return names

    def is_unknown(self, quantity: ModelQuantity) -> bool:
        """Whether the equations have to determine the quantity, since nothing else gives it a value."""
        is_set = quantity in self.tracer.given or quantity in self.tracer.constants or quantity in self.inputs
        return quantity.kind in (QuantityKind.VARIABLE, QuantityKind.INTEGRAL) and not is_set

    def unknowns_in(self, expression: ca.SX) -> list[Key]:
        """The keys of the unknowns in a traced expression."""
        if (keys := self._unknowns.get(id(expression))) is None:
            keys = [key for key in self.tracer.keys_in(expression) if self.is_unknown(key[0])]
            self._unknowns[id(expression)] = keys
        return keys

    def determines(self, quantity: ModelQuantity) -> bool:
        """Whether the quantity is in x or z, or is an explicit function of them."""
        return (quantity, When.NOW) in self._determined

    def reduced(self, expression: ca.SX, at_start: bool = False) -> ca.SX:
        """A traced expression in terms of x and z, with the explicit unknowns substituted away.

        A final value becomes the running one, so the result holds only at the last time if the expression has any. With
        `at_start`, initial values become the running ones too.
        """
        return sx.substituted(expression, *self._replacements(self.unknowns_in(expression), at_start))

    def each_reduced(self, expressions: Sequence[ca.SX], at_start: bool = False) -> list[ca.SX]:
        """As `reduced`, for many traced scalars in one substitution."""
        keys = dict.fromkeys(key for expression in expressions for key in self.unknowns_in(expression))
        symbols, values = self._replacements(keys, at_start)
        return sx.entries(sx.substituted(column(expressions), symbols, values)) if symbols else list(expressions)

    def _replacements(self, unknowns: Collection[Key], at_start: bool = False) -> tuple[list[ca.SX], list[ca.SX]]:
        """The symbols of those unknowns that `reduced` replaces, and what it puts in their place."""
        symbols, values = [], []
        for quantity, when in unknowns:
            key = quantity, When.NOW if at_start or when is When.END else when
            if key in self._definitions or key[1] is not when:
                symbols.append(self.tracer.symbol(quantity, when))
                values.append(self._definitions[key] if key in self._definitions else self.tracer.symbol(*key))
        return symbols, values

    def _is_state(self, quantity: ModelQuantity, in_equations: set[ModelQuantity]) -> bool:
        """Whether the quantity has a balance: its derivative is in an equation, is given, or is itself a state."""
        if (derivative := quantity.derivative) is None:
            return False
        if not self.is_unknown(quantity):
            if derivative in in_equations:
                raise ModelError(
                    f"'{quantity}' is fixed at every time, but the model uses its derivative '{derivative}'. "
                    "A state may be fixed only at the start: mechfit solves initial-value problems in time."
                )
            return False
        if not self.is_unknown(derivative):
            return any(derivative.values.values()) or derivative in self.tracer.given
        return derivative in in_equations or self._is_state(derivative, in_equations)

    def _classify_static(self) -> None:
        """Sort the equations without a time index into initial conditions, equations to match, and checks of inputs."""
        for relation in self.relations.static:
            whens = {when for _, when in self.unknowns_in(relation.residual)}
            if When.START in whens and When.END not in whens:
                self.starts.append(relation)
            elif whens or not any(q.whole for q in self.tracer.used_by.get(relation.name, ())):
                group = self._equations if whens else self.among_inputs
                group.append(relation)

    def _trace_integrals(self, expressions: list[ca.SX]) -> dict[ModelQuantity, ca.SX]:
        """The integrand of each Integral that the expressions use."""
        used = (q for e in expressions for q, _ in self.unknowns_in(e) if q.kind is QuantityKind.INTEGRAL)
        return {integral: trace_integrand(self.tracer, integral) for integral in dict.fromkeys(used)}

    def _match_unknowns(
        self, outputs: Mapping[ModelQuantity, ca.SX], candidates: Collection[ModelQuantity]
    ) -> dict[ModelQuantity, int]:
        """The row in `_equations` that determines each algebraic unknown.

        This also settles `inputs` and `at_end`, and adds to `states` the constants that are set at the start.
        """
        incidence = self._incidence()
        at_start = {q for relation in self.starts for q, _ in self.unknowns_in(relation.residual)}
        used = {*incidence, *at_start, *self._unknowns_of_formulas(outputs)}
        for quantity in self.tracer.symbol_table.by_path.values():
            needs_balance = quantity.derivative and not quantity.antiderivative
            if self.is_unknown(quantity) and (quantity in used or quantity in outputs or needs_balance):
                incidence.setdefault(quantity, [])
        if integers := [q for q in incidence if q.is_integer and q not in candidates]:
            raise ModelError(f"{listing(integers)} can take only whole values. Fix them, or make them continuous.")

        # The matching favours earlier unknowns, so those that an initial condition could set instead come last.
        algebraic = incidence.keys() - {*self.states, *self._integrands}
        graph = {q: incidence[q] for q in sorted(algebraic, key=lambda q: (not q.is_timed, q in at_start, q.name))}
        constants = [q for q in graph if not q.is_timed and q in at_start and q not in candidates]
        matched = match(graph) if constants else {}
        constants = [q for q in constants if q not in matched]
        self.states += constants
        graph = _without(graph, constants)
        self.inputs = choose_inputs(graph, len(self._equations), [q for q in candidates if q in used])
        graph = _without(graph, self.inputs)
        if self.inputs:  # these are unknown no longer
            self._unknowns.clear()

        matching = match(graph)
        self.at_end = self._terminal_conditions(set(matching.values()))
        if len(matching) < max(len(graph), len(self._equations) - len(self.at_end)):
            states = {state: incidence.get(state, []) for state in self.states}
            raise explain_imbalance(graph, [relation.name for relation in self._equations], states)
        self._refuse_partly_fixed([*graph, *self.states])
        return matching

    def _incidence(self) -> dict[ModelQuantity, list[int]]:
        """For each unknown in `_equations`, the rows that could determine it.

        An equation without a time index cannot determine an unknown that has one.
        """
        n_timed = len(self.relations.timed)
        incidence: dict[ModelQuantity, list[int]] = {}
        for row, relation in enumerate(self._equations):
            for quantity, when in self.unknowns_in(relation.residual):
                rows = incidence.setdefault(quantity, [])
                if when is When.NOW and (row < n_timed or not quantity.is_timed):
                    rows.append(row)
        return incidence

    def _unknowns_of_formulas(self, outputs: Mapping[ModelQuantity, ca.SX]) -> set[ModelQuantity]:
        """The unknowns in the integrands, and in the outputs that are Expressions or fields."""
        formulas = [value for q, value in outputs.items() if q.kind in (QuantityKind.EXPRESSION, QuantityKind.FIELD)]
        return {q for formula in [*formulas, *self._integrands.values()] for q, _ in self.unknowns_in(formula)}

    def _terminal_conditions(self, matched_rows: set[int]) -> list[Relation]:
        """The equations without a time index that use a final value and determine no unknown."""
        static_rows = range(len(self.relations.timed), len(self._equations))
        unmatched = [self._equations[row] for row in static_rows if row not in matched_rows]
        return [relation for relation in unmatched if self._uses_end(relation.residual)]

    def _refuse_partly_fixed(self, unknowns: list[ModelQuantity]) -> None:
        """Raise a `ModelError` if one of the unknowns is fixed at a time after the first."""
        for quantity in unknowns:
            if later := [t for t in quantity.fixed if t is not None and t != self.tracer.symbol_table.times[0]]:
                raise ModelError(
                    f"'{quantity}' is fixed at t = {later[0]:g} and free at other times. Fix a state only at "
                    "the start, and an input at every time."
                )

    def _uses_end(self, expression: ca.SX) -> bool:
        return any(when is When.END for _, when in self.unknowns_in(expression))

    def _eliminate(self, matching: dict[ModelQuantity, int]) -> None:
        """Go through the blocks in the order of solution, and fill `solved` and `implicit`."""
        unknowns = list(matching)
        position = {quantity: k for k, quantity in enumerate(unknowns)}
        relations = [self._equations[matching[quantity]] for quantity in unknowns]
        keys = [self.unknowns_in(relation.residual) for relation in relations]
        dependencies = [[position[q] for q, when in used if q in position and when is not When.START] for used in keys]
        self._known_at_end: set[ModelQuantity] = set()
        for blocks in _independent_runs(solving_order(dependencies), dependencies):
            alone = [block[0] for block in blocks if len(block) == 1]
            explicit = self._solve_explicitly({unknowns[k]: relations[k] for k in alone})
            for block in blocks:
                if any(when is When.END or q in self._known_at_end for k in block for q, when in keys[k]):
                    self._known_at_end.update(unknowns[k] for k in block)
            rows = [k for block in blocks for k in block]
            residuals = iter(self.each_reduced([relations[k].residual for k in rows if unknowns[k] not in explicit]))
            for k in rows:
                quantity = unknowns[k]
                if quantity in explicit:
                    self._definitions[quantity, When.NOW] = explicit[quantity]
                    self.solved.append(Assignment(relations[k], quantity, explicit[quantity]))
                else:
                    self.implicit.append(Assignment(relations[k], quantity, next(residuals)))
                    self.solved.append(self.implicit[-1])

    def _solve_explicitly(self, relations: Mapping[ModelQuantity, Relation]) -> dict[ModelQuantity, ca.SX]:
        """The reduced value of each unknown whose equation is linear in it.

        No equation may hold another's unknown. Their Jacobian is then diagonal, and one derivative in the direction
        of all the unknowns gives every slope.
        """
        relations = {q: relation for q, relation in relations.items() if not self._switches_with(relation, q)}
        if not relations:
            return {}
        symbols = column(map(self.tracer.symbol, relations))
        residuals = column(relation.residual for relation in relations.values())
        slopes = ca.jtimes(residuals, symbols, ca.SX.ones(len(relations)))
        slopes = slopes if slopes.is_dense() else ca.densify(slopes)
        if not slopes.is_constant() and any(is_curved := ca.which_depends(slopes, symbols, 1, True)):
            return self._solve_explicitly({q: relations[q] for k, q in enumerate(relations) if not is_curved[k]})
        origins = column(self._expansion_point(*pair) for pair in relations.items())
        values = sx.add(origins, sx.divide(ca.substitute(residuals, symbols, origins), -slopes))
        keys = dict.fromkeys(key for relation in relations.values() for key in self.unknowns_in(relation.residual))
        return dict(zip(relations, sx.entries(sx.substituted(values, *self._replacements(keys))), strict=True))

    def _switches_with(self, relation: Relation, quantity: ModelQuantity) -> bool:
        """Whether the place of a kink or a jump in the equation depends on this unknown."""
        switches = self.tracer.discontinuities[relation.name].switches
        return bool(switches) and ca.depends_on(column(each.level for each in switches), self.tracer.symbol(quantity))

    def _expansion_point(self, quantity: ModelQuantity, relation: Relation) -> ca.SX:
        """The next node's value where a condition on a slope gives a field's end, and otherwise 0.

        Solved as a change from that value, the end of a uniform field has no rounding error to leak through.
        """
        if quantity.whole is not None and quantity.node in (0, last := len(quantity.whole.nodes) - 1):
            neighbour = quantity.whole.nodes.get(last - 1 if quantity.node else 1)
            if (neighbour, When.NOW) in self.unknowns_in(relation.residual) and neighbour is not None:
                return self.tracer.symbol(neighbour)
        return ca.SX(0)

    def _refuse_final_values(self, outputs: Mapping[ModelQuantity, ca.SX]) -> None:
        """Raise a `ModelError` if anything that holds before the last time needs a value from then."""
        timed = [(r.name, r.residual) for r in self.relations.timed]
        timed += [(q.name, e) for q, e in outputs.items() if q.is_timed]
        timed += [(q.name, e) for q, e in self._integrands.items()] + [(r.name, r.residual) for r in self.starts]
        for name, expression in timed:
            if self.looks_ahead(expression):
                raise boundary_value_problem(name)

    def looks_ahead(self, expression: ca.SX) -> bool:
        """Whether an expression needs a value at the last time."""
        return any(when is When.END or q in self._known_at_end for q, when in self.unknowns_in(expression))

    def window_of(self, inequality: Inequality) -> TimeWindow:
        """When an inequality can be judged. One on a final value has to wait for the end."""
        is_late = inequality.window.where is Where.PATH and self.looks_ahead(inequality.residual)
        return AT_END if is_late else inequality.window

    def needs_the_future(self, inequality: Inequality) -> bool:
        """Whether an inequality compares values along the way with one at the last time."""
        keys = self.tracer.keys_in(residual := inequality.residual)
        return (
            inequality.window.where is Where.PATH
            and (self.looks_ahead(residual) or any(when is When.END for _, when in keys))
            and any(quantity.is_timed and when is When.NOW for quantity, when in keys)
        )

    def undetermined_in(self, expression: ca.SX) -> list[ModelQuantity]:
        """The variables of an expression that no equation gives."""
        return [quantity for quantity, _ in self.unknowns_in(expression) if not self.determines(quantity)]


def _independent_runs(blocks: list[list[int]], dependencies: list[list[int]]) -> Iterator[list[list[int]]]:
    """The blocks in their order, cut into runs within which none depends on another."""
    run: list[list[int]] = []
    rows: set[int] = set()
    for block in blocks:
        if any(not rows.isdisjoint(dependencies[k]) for k in block):
            yield run
            run, rows = [], set()
        run.append(block)
        rows.update(block)
    if run:
        yield run


def _without(graph: Graph, unknowns: Collection[ModelQuantity]) -> dict[ModelQuantity, list[int]]:
    dropped = set(unknowns)
    return {quantity: rows for quantity, rows in graph.items() if quantity not in dropped}


def boundary_value_problem(name: str) -> ModelError:
    """The error for a component that would make the model a boundary-value problem in time."""
    return ModelError(
        f"'{name}' depends on a value at the last time, or on an Integral. mechfit solves initial-value "
        "problems in time, so every condition has to hold at the start."
    )
