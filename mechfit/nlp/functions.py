"""A function of one point, compiled once and evaluated with exact derivatives at many."""

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

_LARGEST_BATCH = 1024


class _Kernel:
    """A CasADi function mapped over the rows of an array, without CasADi's matrix conversions."""

    def __init__(self, arguments: ca.SX, results: ca.SX) -> None:
        entries = ca.vec(results.nz[:]) if results.nnz() else ca.SX(0, 1)
        self.function = ca.Function("kernel", [arguments], [entries], {"cse": True})
        self.rows, self.columns = (np.array(part, dtype=int) for part in results.sparsity().get_triplet())
        self._maps: dict[int, ca.Function] = {}

    def __call__(self, arguments: Array) -> Array:
        count, width = arguments.shape
        if count == 0 or self.rows.size == 0:
            return np.zeros((count, self.rows.size))
        # Maps are costly to build, so there is one per power of two and the last batch is padded.
        batch = min(1 << (count - 1).bit_length(), _LARGEST_BATCH)
        if batch not in self._maps:
            self._maps[batch] = self.function.map(batch)
        padded = np.zeros((-(-count // batch) * batch, max(width, 1)))
        padded[:count, :width] = arguments
        results = np.empty((len(padded), self.rows.size))
        buffer, evaluate = self._maps[batch].buffer()
        for low in range(0, count, batch):
            buffer.set_arg(0, padded[low : low + batch].data)
            buffer.set_res(0, results[low : low + batch].data)
            evaluate()
        return results[:count]


class PointFunction:
    """Expressions of a point's arguments, of which the first `n_variables` can be differentiated.

    Every method takes an array with one row of arguments per point.
    """

    def __init__(self, arguments: ca.SX, expressions: ca.SX, n_variables: int) -> None:
        self.arguments = arguments
        self.expressions = ca.densify(expressions)
        self.n_variables = n_variables
        self.size: int = expressions.numel()

    @property
    def used(self) -> Array:
        """Which arguments the expressions depend on."""
        symbols = {symbol.element_hash() for symbol in ca.symvar(self.expressions)}
        return np.array([symbol.element_hash() in symbols for symbol in ca.vertsplit(self.arguments)], bool)

    @cached_property
    def _values(self) -> _Kernel:
        return _Kernel(self.arguments, self.expressions)

    @cached_property
    def jacobian_entries(self) -> _Kernel:
        """The nonzeros of the Jacobian, which lie at its `rows` and `columns`."""
        if not (self.size and self.n_variables):
            return _Kernel(self.arguments, ca.SX(0, 1))
        return _Kernel(self.arguments, ca.jacobian(self.expressions, self.arguments[: self.n_variables]))

    @cached_property
    def hessian_entries(self) -> _Kernel:
        """The lower triangle of Σ wᵢ ∇²fᵢ. The weights follow the arguments in each row."""
        weights = ca.SX.sym("w", self.size)
        both = ca.vertcat(self.arguments, weights)
        if not (self.size and self.n_variables):
            return _Kernel(both, ca.SX(0, 1))
        hessian, _ = ca.hessian(ca.dot(weights, self.expressions), self.arguments[: self.n_variables])
        return _Kernel(both, ca.tril(hessian))

    def __call__(self, arguments: Array) -> Array:
        return self._values(arguments)

    def jacobian(self, arguments: Array) -> Array:
        """The dense Jacobian at each point."""
        kernel = self.jacobian_entries
        dense = np.zeros((len(arguments), self.size, self.n_variables))
        dense[:, kernel.rows, kernel.columns] = kernel(arguments)
        return dense
