"""The kinds of Pyomo component that mechfit understands. An active one of any other kind is refused."""

from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.network import Arc, Port

from mechfit.errors import ModelError
from mechfit.models.tables import tables_in

_READ = frozenset({pyo.Block, pyo.Constraint, pyo.Objective})
"""The kinds whose active members make up the problem."""
_INERT = (
    pyo.BooleanVar,
    pyo.BuildAction,
    pyo.BuildCheck,
    ContinuousSet,
    DerivativeVar,
    pyo.Expression,
    pyo.ExternalFunction,
    Integral,
    pyo.Param,
    Port,
    pyo.RangeSet,
    pyo.Set,
    pyo.SetOf,
    pyo.Suffix,
    pyo.Var,
)
"""These and their subclasses act only through the expressions that use them."""
_REMEDIES = {
    "Arc": "Expand it first, with TransformationFactory('network.expand_arcs').apply_to(model).",
    "Complementarity": "Write it as an equation, with Expr_if and the smaller of its two sides set to zero.",
    "Disjunct": "Choose its case and apply TransformationFactory('gdp.fix_disjuncts'), or write it with Expr_if.",
    "Disjunction": "Choose its case and apply TransformationFactory('gdp.fix_disjuncts'), or write it with Expr_if.",
    "ExternalGreyBoxBlock": "Write it as constraints, or as an ExternalFunction with a gradient.",
    "SOSConstraint": "Write it with Expr_if. If it is part of a Piecewise, use simulate, estimate or optimize.",
}
"""What to tell the user, by the name of a kind that is refused."""


def check_components(model: Any, takes_tables: bool = False) -> None:
    """Raise a `ModelError` if the model has an active component that mechfit would otherwise pass over.

    With `takes_tables`, piecewise-linear tables are left for `replace_tables` to judge.
    """
    tables = {id(table) for table in tables_in(model)} if takes_tables else set()
    for block in model.block_data_objects(active=True):
        for component in block.component_objects(active=True, descend_into=False):
            if id(component) in tables or id(block.parent_component()) in tables:
                continue
            if not (component.ctype in _READ or isinstance(component, _INERT)) and _has_active_member(component):
                kind = component.ctype.__name__
                remedy = _REMEDIES.get(kind, "Transform it into ordinary constraints, or deactivate it.")
                article = "an" if kind.startswith(("A", "E", "I", "O", "U", "SOS")) else "a"
                raise ModelError(f"'{component.name}' is {article} {kind}, which mechfit cannot take. {remedy}")


def _has_active_member(component: Any) -> bool:
    members = component.values() if hasattr(component, "values") else [component]
    return any(getattr(member, "active", True) and not _leads_nowhere(member) for member in members)


def _leads_nowhere(member: Any) -> bool:
    """Whether it is an Arc into a unit that has been deactivated, which can have no effect on the rest."""
    port = member.destination if getattr(member, "ctype", None) is Arc else None
    return port is not None and not port.parent_block().active
