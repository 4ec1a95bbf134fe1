"""A steady model as one compiled function of all its variables, which serves every row of a reconciliation.

Nothing is matched or eliminated, so the model may have any number of degrees of freedom. Each Expression that has a
reading gets a variable of its own and an equation that defines it, which makes every reading one of a variable.
"""

from collections.abc import Collection, Sequence
from contextlib import suppress

import casadi as ca
import numpy as np

from mechfit._util.checked_calls import caution
from mechfit.errors import ModelError, listing
from mechfit.models.frontend import sx
from mechfit.models.frontend.constraints import trace_constraints, trace_expression
from mechfit.models.frontend.inequalities import read_bounds
from mechfit.models.frontend.rule_tracer import RuleTracer
from mechfit.models.frontend.symbol_table import ModelQuantity, QuantityKind, SymbolTable
from mechfit.numerics.casadi_functions import Array, PointFunction

_CONSTANT_SLACK = 1e-6
"""How far a constraint without any variable may be from holding."""


def require_steady(symbol_table: SymbolTable) -> None:
    """Raise if the model has a time, or a space coordinate that mechfit would have to mesh."""
    if symbol_table.time_set is not None:
        raise ModelError(
            f"reconcile takes a steady model, and this one is dynamic in '{symbol_table.time_name}'. Write its steady "
            "balances without a ContinuousSet, or use estimate or kalman_filter for a record in time."
        )
    if symbol_table.space is not None:
        raise ModelError(
            f"reconcile takes a steady model of algebraic equations. Discretise '{symbol_table.space.name}' first."
        )


class SteadyEquations:
    """The constraints c(x) = 0 and c(x) ≤ 0 of a steady model, and the Expressions that are reported with x.

    Args:
        read: The quantities that have readings. They are the first variables, in this order.
        responses: What to report besides those. By default it is every free Var and every Expression.
        stated: Those of `read` that the user gave, and that should therefore have an effect.

    Attributes:
        variables: The quantity behind each entry of x.
        lower, upper: The bounds of x.
        names: The name of each constraint.
        is_equality: A mask of the constraints that are equations.
        constraints: The compiled c.
        derived: The quantities that are reported and are no variables.
        outputs: Their compiled values.
        defined: The positions in x of the Expressions, whose equations are the first constraints.
        reported: The free Vars that are to be reported, even without a reading.
    """

    def __init__(
        self,
        symbol_table: SymbolTable,
        read: Sequence[ModelQuantity],
        responses: Sequence[ModelQuantity],
        stated: Collection[ModelQuantity],
    ) -> None:
        expressions = [quantity for quantity in read if quantity.kind is QuantityKind.EXPRESSION]
        given = {quantity: True for quantity in read if quantity.kind is QuantityKind.INPUT}
        symbol_table.loosen_bounds(given)
        tracer = self._tracer = RuleTracer(symbol_table, {}, given, (0.0, 1.0))
        relations = trace_constraints(tracer)
        equations = [(q.name, tracer.symbol(q) - trace_expression(tracer, q)) for q in expressions]
        equations += [(relation.name, relation.residual) for relation in relations.static]
        inequalities = [(inequality.label, inequality.residual) for inequality in relations.inequalities]
        free = self._free_in([residual for _, residual in equations + inequalities])
        derived = self._derived(responses, set(read), free)
        listed = [q for q in responses or self._declared(free) if q.kind is QuantityKind.VARIABLE]
        self.reported = set(listed)
        self.variables = list(dict.fromkeys([*read, *listed, *free, *self._free_in(list(derived.values()))]))
        bounds = read_bounds(tracer, [q for q in self.variables if q.kind is not QuantityKind.EXPRESSION])
        inequalities += [(bound.label, bound.residual) for bound in bounds if not bound.is_constant_bound]
        self.lower, self.upper = np.array([quantity.bounds for quantity in self.variables]).T
        self._check_variables()

        equations, inequalities = _with_variables(equations, True), _with_variables(inequalities, False)
        self.names = [name for name, _ in equations + inequalities]
        self.is_equality: Array = np.arange(len(self.names)) < len(equations)
        self.defined = [self.variables.index(quantity) for quantity in expressions]
        self.derived = list(derived)
        x = sx.column(map(tracer.symbol, self.variables))
        residuals = sx.column(residual for _, residual in equations + inequalities)
        self.constraints = PointFunction(x, residuals, len(self.variables)).differentiable()
        self.outputs = PointFunction(x, sx.column(derived.values()), len(self.variables)).differentiable()
        for text in tracer.cautions:
            caution(text)
        self._note_unused([quantity for quantity in given if quantity in stated], residuals)

    @property
    def is_linear(self) -> bool:
        return not len(self.constraints.hessian_entries.rows)

    def _free_in(self, expressions: list[ca.SX]) -> dict[ModelQuantity, None]:
        """The free Vars in some expressions, as an ordered set."""
        keys = self._tracer.keys_in(sx.column(expressions))
        return {quantity: None for quantity, _ in keys if quantity.kind is QuantityKind.VARIABLE}

    def _declared(self, free: Collection[ModelQuantity]) -> list[ModelQuantity]:
        """The model's quantities in their order, without the many Vars of a flowsheet that no equation uses."""
        symbol_table = self._tracer.symbol_table
        return [
            quantity
            for quantity in symbol_table.by_path.values()
            if quantity in free or not (symbol_table.is_flowsheet or quantity.is_outside)
        ]

    def _derived(
        self, responses: Sequence[ModelQuantity], read: Collection[ModelQuantity], free: Collection[ModelQuantity]
    ) -> dict[ModelQuantity, ca.SX]:
        """The responses that are no variables, or else each Expression that can be traced and is not a constant."""
        tracer, symbol_table = self._tracer, self._tracer.symbol_table
        if responses:
            others = [q for q in responses if q not in read and q.kind is not QuantityKind.VARIABLE]
            return {quantity: trace_expression(tracer, quantity) for quantity in others}
        found = {}
        for quantity in list(symbol_table.by_path.values()):
            is_hidden = quantity.is_objective or quantity.is_outside or quantity.name in symbol_table.unreported
            if quantity.kind is QuantityKind.EXPRESSION and quantity not in read and not is_hidden:
                with suppress(ModelError):  # nobody asked for it
                    value = trace_expression(tracer, quantity)
                    is_idle = symbol_table.is_flowsheet and any(q not in free for q in self._free_in([value]))
                    if tracer.keys_in(value) and not is_idle:
                        found[quantity] = value
        return found

    def _check_variables(self) -> None:
        """Raise if a free Var is an integer, or has bounds that leave it no value."""
        free = [quantity for quantity in self.variables if quantity.kind is QuantityKind.VARIABLE]
        if whole := [quantity for quantity in free if quantity.is_integer]:
            raise ModelError(f"{listing(whole)} can take only whole values, which IPOPT cannot hold. Fix or relax it.")
        if crossed := [quantity for quantity in self.variables if quantity.bounds[0] > quantity.bounds[1]]:
            raise ModelError(f"The lower bound of {listing(crossed)} is above its upper bound.")

    def _note_unused(self, inputs: Sequence[ModelQuantity], residuals: ca.SX) -> None:
        """Warn of the given inputs that are in no constraint and in nothing that is reported."""
        keys = self._tracer.keys_in(sx.column([residuals, self.outputs.expressions]))
        used = {quantity for quantity, _ in keys}
        if unused := [quantity for quantity in inputs if quantity not in used]:
            caution(
                f"No equation uses {listing(unused)}, so its value has no effect. A rule must use the component "
                "itself, and not its pyo.value()."
            )


def _with_variables(constraints: list[tuple[str, ca.SX]], is_equality: bool) -> list[tuple[str, ca.SX]]:
    """The constraints that have a variable. Each of the others has to hold as it stands."""
    for name, residual in constraints:
        if residual.is_constant():
            excess = abs(float(residual)) if is_equality else float(residual)
            if not excess <= _CONSTANT_SLACK:
                raise ModelError(f"'{name}' has nothing that is free or measured, and it does not hold.")
    return [(name, residual) for name, residual in constraints if not residual.is_constant()]
