"""A private copy of the user's model, whose rules refer to the copy."""

import functools
from collections.abc import Callable, Collection, Iterator
from typing import Any, TypeAlias

import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.PyomoModel import Model, ModelSolutions
from pyomo.dae import DerivativeVar, Integral

from mechfit._util.pickling import is_operation
from mechfit.errors import ModelError
from mechfit.models import pyomo_internals as internals
from mechfit.models.bulk_copy import BulkCopier
from mechfit.models.frontend.component_paths import outermost
from mechfit.models.quiet_logging import silence
from mechfit.models.rule_rebinding import ReachableObjects, rebound

_OF_EVERY_MODEL = frozenset(vars(pyo.ConcreteModel())) | frozenset(vars(pyo.Block()))
"""Pyomo's attributes of any block. All others were added by the user."""
_WHOLE_MODEL = "_mechfit_whole_model"
"""The attribute in which the copy of a block keeps the model around it alive."""

Attribute = tuple[Any, str]
"""An object, and the name of one of its attributes."""


ModelLike: TypeAlias = BlockData | Callable[[], BlockData]
"""A Pyomo model or one of its blocks, or a function of no arguments that returns one."""


def concrete(model: Any) -> Any:
    """The model itself, or the one that a function of no arguments returns."""
    if isinstance(model, pyo.Block) and model.is_indexed():
        raise ModelError(f"'{model.name}' is an indexed Block. Pass one of its members, or the whole model.")
    if callable(model) and not isinstance(model, BlockData):
        model = model()
    if not isinstance(model, BlockData):
        raise ModelError(
            f"A model is a Pyomo ConcreteModel or a function that returns one, not a {type(model).__name__}."
        )
    if not model.is_constructed():
        raise ModelError("The model is abstract. Pass what its create_instance() returns.")
    return model


def private_copy(block: Any) -> Any:
    """A copy of a model or of one of its blocks. A block comes with its surroundings, since its rules may use them."""
    original = outermost(block)
    attributes = [(holder, name) for holder, name in _attributes(original) if getattr(holder, name) is not None]
    reachable = ReachableObjects(getattr(*attribute) for attribute in attributes)
    copies = _cloned(original, reachable)
    model = copies[id(original)]
    attributes = [(holder, name) for holder, name in attributes if id(holder) in copies]

    # Pyomo leaves None for what it cannot copy. What the rules need of that is shared instead.
    # A Block gives assignment a meaning of its own, so plain attributes are set through `object`.
    for holder, name in attributes:
        if getattr(copies[id(holder)], name) is None and (name in internals.RULE_ATTRIBUTES or name in reachable.names):
            object.__setattr__(copies[id(holder)], name, getattr(holder, name))
    attributes = [(copies[id(holder)], name) for holder, name in attributes]
    values = [getattr(*attribute) for attribute in attributes]
    reachable.add(values)
    for (holder, name), value in zip(attributes, rebound(values, reachable, copies), strict=True):
        object.__setattr__(holder, name, value)

    for variable in model.component_objects((pyo.Var, DerivativeVar)):
        if weak := internals.derivative_references(variable):  # no pickle can hold a weak reference
            strong = {key: functools.partial(_identity, copies.get(id(ref()), ref())) for key, ref in weak.items()}
            internals.set_derivative_references(variable, strong)
    if isinstance(model, Model):
        model.solutions = ModelSolutions(model)
    if block is not original:  # a block holds its parent only weakly
        object.__setattr__(copies[id(block)], _WHOLE_MODEL, (model,))
    return copies[id(block)]


def _identity(value: Any) -> Any:
    """With `functools.partial`, a stand-in for a weak reference that is strong and can be pickled."""
    return value


def _attributes(model: Any) -> Iterator[Attribute]:
    """Where the rules are kept, and whatever else the user has hung on a block."""
    for block in model.block_data_objects():
        for name, value in vars(block).items():
            if not (name in _OF_EVERY_MODEL or name in internals.RULE_ATTRIBUTES or isinstance(value, ComponentBase)):
                yield block, name
        for component in block.component_objects(descend_into=False):
            is_derivative = isinstance(component, DerivativeVar)
            names = internals.DERIVATIVE_RULE_ATTRIBUTES if is_derivative else internals.RULE_ATTRIBUTES
            yield from ((component, name) for name in names if name in vars(component))


def _cloned(model: Any, reachable: ReachableObjects) -> dict[int, Any]:
    """The copy of each component and of each of its members, by the `id` of the original."""
    memo: dict[Any, Any] = {}
    copier = BulkCopier(memo)
    for variable in model.component_objects((pyo.Var, DerivativeVar)):
        copier.reserve(_own_members(variable))
        copier.share_constant(internals.variable_rules(variable))
    for component in model.component_objects((pyo.Constraint, pyo.Expression, pyo.Objective, Integral)):
        members = _own_members(component)
        copier.reserve(members)
        copier.reserve(filter(is_operation, [member.expr for member in members]))
    copier.reserve(filter(is_operation, reachable.objects.values()))
    if isinstance(model, Model):  # earlier solutions are of no use, and can be large
        memo[id(model.solutions)] = None
    with silence(), PauseGC():
        model.clone(memo)
        copier.fill()
    return {key: value for key, value in memo.items() if isinstance(value, ComponentBase) and id(value) != key}


def _own_members(component: Any) -> Collection[Any]:
    return () if component.is_reference() else internals.stored_members(component).values()
