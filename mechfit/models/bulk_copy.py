"""Copies the bulk of a model, which is the members of its components and the nodes of their expressions.

Pyomo's `clone` takes several calls for each of these small objects, and recurses once for each level of an expression,
so that a cascade of a few hundred stages exhausts the stack. It does not descend into an object that its memo already
has a copy of. So an empty copy is entered there beforehand, and is filled afterwards, slot by slot, in a plain loop.
"""

from collections.abc import Iterable
from functools import cache
from typing import Any

from pyomo.common.autoslots import fast_deepcopy
from pyomo.core.base.component import ComponentBase
from pyomo.core.expr.base import ExpressionBase

from mechfit.models.pyomo_internals import slots_of

_ATOMS = frozenset({bool, float, int, str, type(None)})
_slots = cache(slots_of)


@cache
def _is_operation_class(kind: type) -> bool:
    """Whether the instances are inner nodes of expressions, which can be copied slot by slot."""
    return issubclass(kind, ExpressionBase) and not issubclass(kind, ComponentBase) and _slots(kind) is not None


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
        if (kind := type(value)) in _ATOMS:
            return value
        if id(value) in self._memo:
            return self._memo[id(value)]
        if kind is tuple:
            return tuple(map(self._copied, value))
        if kind is list:  # sums that extend one another share their list of terms
            return self._memo.setdefault(id(value), list(map(self._copied, value)))
        return self._empty_copy(value) if _is_operation_class(kind) else fast_deepcopy(value, self._memo)
