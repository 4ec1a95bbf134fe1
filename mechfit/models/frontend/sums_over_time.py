"""Finds sums over a continuous set that is not discretised.

`sum(... for t in m.t)` has a term for each declared time, which on such a set usually means only the two ends. A rule
that does this is found for certain, by calling it again on a copy whose set has one more point. An expression without
a rule can only be suspected, from having one term at both ends.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr.visitor import identify_variables
from pyomo.dae import ContinuousSet, Integral
from pyomo.dae.misc import expand_components

from mechfit.models.clone import private_copy
from mechfit.models.frontend.component_paths import ComponentLocator, outermost
from mechfit.models.frontend.to_casadi import ExpressionTape
from mechfit.models.pyomo_internals import function_of, rule_of
from mechfit.models.quiet_logging import silence

NOT_ROUND = 0.381966
"""A share of an interval that gives a point which no rule singles out."""


class _LoopCountingSet(ContinuousSet):
    """A continuous set that counts the loops over it."""

    loops = 0

    def __iter__(self) -> Iterator[Any]:
        self.loops += 1
        return super().__iter__()


def rules_that_sum(model: Any) -> dict[str, str]:
    """By name, the components whose rules gather terms over an undiscretised set, each with that set's name."""
    found: dict[str, str] = {}
    for axis in outermost(model).component_objects(ContinuousSet):
        if "scheme" not in axis.get_discretization_info() and (suspects := _looping_over(model, axis)):
            copy = private_copy(model)
            whole = outermost(copy)
            finer = whole.find_component(axis.name)
            first, second = list(axis)[:2]
            extra = first + NOT_ROUND * (second - first)
            finer.add(extra)
            finer.set_changed(True)
            with silence(), suppress(Exception):
                expand_components(whole)
            locator = ComponentLocator(copy, finer)
            for name, key in suspects.items():
                with silence(), suppress(Exception):
                    variables = identify_variables(_call_rule(whole.find_component(name), key))
                    if any(locator.locate(variable)[1] == extra for variable in variables):
                        found[name] = axis.local_name
    return found


def _looping_over(model: Any, axis: Any) -> dict[str, Any]:
    """The components whose rules loop over the set, each with the index of a member that does."""
    members = []
    for component in model.component_objects((pyo.Constraint, pyo.Expression, pyo.Objective)):
        module = str(getattr(function_of(rule_of(component)), "__module__", "idaes."))
        if not (module.startswith("idaes.") or isinstance(component, pyo.ConstraintList | Integral)):
            members += [(component, key) for key in list(component.keys())[-1:]]
    suspects = {}
    kind = type(axis)
    axis.__class__ = _LoopCountingSet
    try:
        with silence():
            for component, key in members:
                before = axis.loops
                with suppress(Exception):
                    _call_rule(component, key)
                if axis.loops > before:
                    suspects[component.name] = key
    finally:
        axis.__class__ = kind
    return suspects


def _call_rule(component: Any, key: Any) -> Any:
    """What a component's rule gives at an index. The parts of a tuple (lower, body, upper) are added up."""
    result = rule_of(component)(component.parent_block(), key)
    return sum(part for part in result if part is not None) if isinstance(result, tuple) else result


def adds_both_ends(tape: ExpressionTape, first: Any, last: Any) -> bool:
    """Whether a sum has one and the same term at the first time and at the last.

    A leaf's key is a quantity and its time, which is `first`, `last` or another. Constants count only by their sign,
    since a sum over time may weigh its terms.
    """
    if not {first, last} <= {step[1][1] for step in tape.steps if step[0] == "leaf" and isinstance(step[1], tuple)}:
        return False
    forms: dict[Any, int] = {}
    terms: list[tuple[int, frozenset[Any]]] = []
    """Each step's form, which leaves the times out, and which of the two ends it uses."""
    summands: list[set[tuple[int, frozenset[Any]]]] = []
    for name, *operands in tape.steps:
        form: Any = name, *operands
        ends: frozenset[Any] = frozenset()
        if name == "constant":
            form = name, tape.constants[operands[0]] < 0
        elif name == "leaf" and isinstance(operands[0], tuple):
            form, ends = operands[0][0], frozenset({operands[0][1]} & {first, last})
        elif name not in ("leaf", "integer"):
            form, ends = (name, *(terms[k][0] for k in operands)), ends.union(*(terms[k][1] for k in operands))
        terms.append((forms.setdefault(form, len(forms)), ends))
        summands.append(set().union(*(summands[k] for k in operands)) if name == "sum" else {terms[-1]})
        if any(used == {first} and (shape, frozenset({last})) in summands[-1] for shape, used in summands[-1]):
            return True
    return False
