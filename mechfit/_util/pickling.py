"""Pickles Pyomo models, however deeply their expressions are nested.

`pickle` recurses once for each level of an expression, so a cascade of a few hundred stages exhausts the stack. It does
not descend into an object that it has already met. It is therefore enough to let it meet a few inner nodes first, from
the leaves upwards.
"""

import io
from typing import Any

import cloudpickle
from pyomo.core.expr.base import ExpressionBase

_MOST_LEVELS = 16
"""The most levels of an expression between two cut nodes. A level takes about six of Python's thousand stack frames."""


def is_operation(node: Any) -> bool:
    """Whether this is an inner node of an expression, and not a named `Expression`, which is a component."""
    return isinstance(node, ExpressionBase) and not node.is_named_expression_type()


def _cut_nodes(expression: Any, heights: dict[int, int]) -> list[Any]:
    """Inner nodes that cut an expression into shallow pieces. Each comes after all those below it.

    Args:
        heights: By `id`, each node that earlier calls have seen, with its number of levels above the nearest cut. Those
            nodes are not searched again, and the new ones are added.
    """
    cuts = []
    waiting = [expression]
    while waiting:
        node = waiting[-1]
        if id(node) not in heights:
            operands = [operand for operand in node.args if is_operation(operand)]
            if unseen := [operand for operand in operands if id(operand) not in heights]:
                waiting += unseen
                continue
            height = 1 + max((heights[id(operand)] for operand in operands), default=0)
            heights[id(node)] = height % _MOST_LEVELS
            if height == _MOST_LEVELS:
                cuts.append(node)
        waiting.pop()
    return cuts


class ModelPickler(cloudpickle.Pickler):
    """A pickler for lambdas, as cloudpickle's is, and for deep expressions."""

    def __init__(self, file: Any) -> None:
        super().__init__(file)
        self._heights: dict[int, int] = {}

    def reducer_override(self, value: Any) -> Any:
        """Pickle a deep expression with its cut nodes ahead of its state, so that the pickler meets them first."""
        if not is_operation(value):
            return super().reducer_override(value)
        if cuts := [node for node in _cut_nodes(value, self._heights) if node is not value]:
            return _empty_node, (type(value),), (cuts, value.__getstate__()), None, None, _restore_node
        return NotImplemented


def _empty_node(kind: Any) -> Any:
    return kind.__new__(kind)


def _restore_node(node: Any, cuts_and_state: tuple[Any, Any]) -> None:
    """Give an unpickled node its state. The cut nodes came along only to set the order of pickling."""
    node.__setstate__(cuts_and_state[1])


def dumps(value: Any) -> bytes:
    """The pickle of anything that may hold a model."""
    with io.BytesIO() as file:
        ModelPickler(file).dump(value)
        return file.getvalue()
