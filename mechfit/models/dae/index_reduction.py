"""Lowers the index of a flowsheet's equations, and of a programme that is written as an equation.

IDAES often ties a holdup down twice, by its balance and by a fixed volume or density. The equations that do so are
differentiated, and as many holdups stop being states: the dummy derivatives of Mattsson and Söderlind (1993).

A programme, such as T = 300 + 1.5 t, is treated in the same way in any model that uses its derivative.
"""

from collections.abc import Mapping, Sequence

import casadi as ca

from mechfit.errors import ModelError
from mechfit.models.frontend import sx
from mechfit.models.frontend.constraints import Relation, Relations
from mechfit.models.frontend.rule_tracer import RuleTracer, When
from mechfit.models.frontend.symbol_table import ModelQuantity, QuantityKind
from mechfit.numerics.graph_matching import match


def differentiate_programmes(
    tracer: RuleTracer, relations: Relations, outputs: Mapping[ModelQuantity, ca.SX], everything: bool
) -> list[ModelQuantity]:
    """Add the derivative of each equation that gives a state from the time alone, if that derivative may be used.

    With `everything` it may be, by an Expression that is yet to be traced. Return the inputs that must stay constant.
    """

    def variables(expression: ca.SX) -> list[ModelQuantity]:
        keys = tracer.keys_in(expression)
        return [q for q, _ in keys if q.kind is QuantityKind.VARIABLE and q not in tracer.given]

    sampled = sx.column(rule.symbols for rule in tracer.sampled_rules)
    programmes = [
        relation
        for relation in relations.timed
        if len(found := variables(relation.residual)) == 1
        and found[0].derivative
        and not (found[0].antiderivative or found[0].whole or sx.uses(relation.residual, sampled))
        and (everything or found[0].derivative in tracer.used or found[0].derivative in outputs)
    ]
    balanced = {
        used[0] for relation in relations.timed if programmes and len(used := variables(relation.residual)) == 1
    }
    programmes = [each for each in programmes if variables(each.residual)[0].derivative not in balanced]
    if not programmes or tracer.symbol_table.is_flowsheet:
        return []
    return lower_index(tracer, relations, programmes)


def lower_index(tracer: RuleTracer, relations: Relations, tied: Sequence[Relation]) -> list[ModelQuantity]:
    """Add the derivatives of the `tied` equations to the relations. Return the inputs that must stay constant."""
    variables_by_row = [
        [q for q, when in tracer.keys_in(relation.residual) if when is When.NOW and q.is_timed] for relation in tied
    ]
    inputs = [
        q
        for variables in variables_by_row
        for q in variables
        if q in tracer.given or q.kind is not QuantityKind.VARIABLE
    ]
    unknowns = list(dict.fromkeys(q for variables in variables_by_row for q in variables if q not in inputs))
    rates = {q: q.derivative or ModelQuantity(f"d({q})/dt", q.path, QuantityKind.VARIABLE, None) for q in unknowns}
    for relation, variables in zip(tied, variables_by_row, strict=True):
        if tracer.symbol_table.is_flowsheet and ca.depends_on(relation.residual, tracer.time):
            raise ModelError(
                f"'{relation.name}' ties a holdup to something that changes over time, which makes the index above 1."
            )
        terms = (
            ca.jacobian(relation.residual, tracer.symbol(q)) * tracer.symbol(rates[q]) for q in variables if q in rates
        )
        relations.timed.append(
            Relation(
                f"d({relation.name})/dt",
                ca.densify(sum(terms, ca.jacobian(relation.residual, tracer.time))),
                relation.holds_at_start,
            )
        )
    # Each new equation takes one unknown: an algebraic one if it can, or else a state with no initial value.
    ranked = sorted(unknowns, key=lambda q: (q.derivative is not None, bool(q.fixed)))
    for quantity in match(
        {q: [row for row, variables in enumerate(variables_by_row) if q in variables] for q in ranked}
    ):
        if quantity.derivative:
            quantity.derivative.antiderivative, quantity.derivative = None, None
    return inputs
