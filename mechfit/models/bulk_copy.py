"""Copies the bulk of a model, which is the members of its components and the nodes of their expressions.

Pyomo's `clone` takes several calls for each of these small objects, and recurses once for each level of an expression,
so that a cascade of a few hundred stages exhausts the stack. It does not descend into an object that its memo already
has a copy of. So an empty copy is entered there beforehand, and is filled afterwards, slot by slot, in a plain loop.
"""

from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

from pyomo.common.autoslots import fast_deepcopy
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.global_set import GlobalSetBase
from pyomo.core.base.initializer import InitializerBase
from pyomo.core.expr.base import ExpressionBase

from mechfit.models.pyomo_internals import slots_of

_ATOMS = frozenset({bool, float, int, str, type(None)})
_slots: Callable[[Any], Any] = cache(slots_of)


@cache
def _is_operation_class(kind: Any) -> bool:
    """Whether the instances are inner nodes of expressions, which can be copied slot by slot."""
    return issubclass(kind, ExpressionBase) and not issubclass(kind, ComponentBase) and _slots(kind) is not None


def _is_constant(value: Any) -> bool:
    """Whether this is a plain value, a set such as `Reals`, or a tuple or an initializer of only such things."""
    if (kind := type(value)) in _ATOMS or isinstance(value, GlobalSetBase):
        return True
    if isinstance(value, InitializerBase) and (slots := _slots(kind)) is not None:
        return all(_is_constant(getattr(value, name)) for name in slots)
    return kind is tuple and all(map(_is_constant, value))


class BulkCopier:
    """Makes some of the copies in the `memo` of a deep copy."""

    def __init__(self, memo: dict[Any, Any]) -> None:
        self._memo = memo
        self._waiting: list[Any] = []
        """The originals whose copies are still empty."""

    def reserve(self, originals: Iterable[Any]) -> None:
        """Enter an empty copy of each member or node. One that has more than slots is left to the deep copy."""
        for original in originals:
            if id(original) not in self._memo and _slots(type(original)) is not None:
                self._empty_copy(original)

    def share_constant(self, initializers: Iterable[Any]) -> None:
        """Let each initializer that holds nothing but constants serve as its own copy."""
        self._memo.update((id(initializer), initializer) for initializer in filter(_is_constant, initializers))

    def fill(self) -> None:
        """Complete the reserved copies, and those of all the nodes below them. The deep copy must have been made."""
        memo, copied = self._memo, self._copied
        while self._waiting:
            original = self._waiting.pop()
            replica = memo[id(original)]
            for name, mapper in _slots(type(original)).items():
                value = getattr(original, name)
                if mapper is not None:
                    value = mapper(False, copied(mapper(True, value)))
                elif type(value) not in _ATOMS:
                    value = copied(value)
                setattr(replica, name, value)

    def _empty_copy(self, original: Any) -> Any:
        self._waiting.append(original)
        replica = self._memo[id(original)] = object.__new__(type(original))
        return replica

    def _copied(self, value: Any) -> Any:
        """The copy of a slot's value. That of a node may still be empty."""
        kind = value.__class__
        if kind in _ATOMS:
            return value
        if id(value) in self._memo:
            return self._memo[id(value)]
        if kind is tuple:
            return tuple(map(self._copied, value))
        if kind is list:  # sums that extend one another share their list of terms
            return self._memo.setdefault(id(value), list(map(self._copied, value)))
        return self._empty_copy(value) if _is_operation_class(kind) else fast_deepcopy(value, self._memo)
