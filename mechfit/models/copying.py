"""A private copy of the user's model, whose rules refer to the copy.

Pyomo's `clone` shares rule functions with the original. A rule that names the model itself, and not its
first argument, would add components to the user's model when it is called at a new time. So each rule
is rebuilt with the copy in its closure, defaults and globals.
"""

import functools
import types
from collections.abc import Iterator
from typing import Any

from pyomo.core.base.block import BlockData
from pyomo.core.base.initializer import InitializerBase
from pyomo.dae import DerivativeVar

from mechfit.errors import ModelError

_RULES = ("_rule", "_default", "_default_val", "_rule_init")
_LIBRARIES = ("pyomo.", "numpy.", "scipy.", "pandas.", "mechfit.")
_LARGEST_CONTAINER = 10_000


def concrete(model: Any) -> Any:
    """The model itself, or the one that a function of no arguments returns."""
    if callable(model) and not isinstance(model, BlockData):
        model = model()
    if not isinstance(model, BlockData):
        raise ModelError(
            f"A model is a Pyomo ConcreteModel or a function that returns one, not a {type(model).__name__}."
        )
    if not model.is_constructed():
        raise ModelError("The model is abstract. Pass what its create_instance() returns.")
    return model


def private_copy(model: Any) -> Any:
    memo: dict[Any, Any] = {}
    copy = model.clone(memo)
    rebinder = _Rebinder(memo)
    for component in copy.component_objects(descend_into=True):
        for attribute in ("_expr",) if isinstance(component, DerivativeVar) else _RULES:
            if (rule := getattr(component, attribute, None)) is not None:
                setattr(component, attribute, rebinder(rule))
        if derivatives := getattr(component, "_derivative", None):  # weak references, which no pickle can hold
            component._derivative = {
                key: functools.partial(_itself, rebinder(ref())) for key, ref in derivatives.items()
            }
    return copy


def _itself(value: Any) -> Any:
    return value


class _Rebinder:
    """Replaces the original's components by their copies, in whatever a rule can reach."""

    def __init__(self, memo: dict[Any, Any]) -> None:
        self.copies = {key: value for key, value in memo.items() if hasattr(value, "parent_block")}
        self.done: dict[int, tuple[Any, Any]] = {}

    def __call__(self, value: Any) -> Any:
        if id(value) in self.copies:
            return self.copies[id(value)]
        if id(value) not in self.done:
            self.done[id(value)] = value, value  # what a cycle meets
            self.done[id(value)] = value, self._rebuilt(value)
        return self.done[id(value)][1]

    def _rebuilt(self, value: Any) -> Any:
        if isinstance(value, InitializerBase):  # the clone has its own
            for slot in ("_fcn", "_initializer", "_base_initializer"):
                if hasattr(value, slot):
                    setattr(value, slot, self(getattr(value, slot)))
        elif isinstance(value, types.FunctionType):
            return self._function(value)
        elif isinstance(value, functools.partial):
            return functools.partial(self(value.func), *self(value.args), **self(value.keywords))
        elif isinstance(value, types.MethodType):
            return types.MethodType(self(value.__func__), self(value.__self__))
        elif type(value) in (list, tuple, dict) and len(value) <= _LARGEST_CONTAINER:
            old = list(value.values() if isinstance(value, dict) else value)
            new = [self(item) for item in old]
            if _differ(old, new):
                return dict(zip(value, new, strict=True)) if isinstance(value, dict) else type(value)(new)
        elif _is_plain_object(value) and (state := self(vars(value))) is not vars(value):
            twin = object.__new__(type(value))
            vars(twin).update(state)
            return twin
        return value

    def _function(self, function: types.FunctionType) -> Any:
        module = f"{function.__globals__.get('__name__')}."
        wraps_a_rule = module.startswith("pyomo.dae.") or function.__name__ == "wrapper_function"
        if module.startswith(_LIBRARIES) and not wraps_a_rule:
            return function
        cells = function.__closure__ or ()
        names = [name for name in _global_names(function.__code__) if name in function.__globals__]
        old = [
            function.__defaults__,
            function.__kwdefaults__,
            *map(_contents, cells),
            *(function.__globals__[name] for name in names),
        ]
        new = [self(item) for item in old]
        if not _differ(old, new):
            return function
        rebuilt = types.FunctionType(
            function.__code__,
            {**function.__globals__, **dict(zip(names, new[2 + len(cells) :], strict=True))},
            function.__name__,
            new[0],
            tuple(map(types.CellType, new[2 : 2 + len(cells)])),
        )
        rebuilt.__kwdefaults__ = new[1]
        return rebuilt


def _differ(old: list[Any], new: list[Any]) -> bool:
    return any(a is not b for a, b in zip(old, new, strict=True))


def _is_plain_object(value: Any) -> bool:
    """Whether this is an instance of a user's own class, such as one that builds a model."""
    kind: Any = type(value)
    is_library = f"{kind.__module__}.".startswith((*_LIBRARIES, "builtins.", "logging."))
    return not is_library and kind.__new__ is object.__new__ and type(getattr(value, "__dict__", 0)) is dict


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return None


def _global_names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _global_names(constant)
