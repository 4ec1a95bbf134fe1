"""Functions of one point, differentiated once by CasADi and evaluated with exact derivatives at many points.

For a vector function f(a) of a point's arguments a, this module gives, at every row of an array of arguments,

    f,    the Jacobian ∂f/∂a,    and the weighted Hessian Σᵢ wᵢ ∇²fᵢ.

The derivatives come from CasADi's algorithmic differentiation (Andersson, Gillis, Horn, Rawlings and Diehl), and only
their structural nonzeros are computed. Each is put on a tape when it is first needed.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from mechfit.numerics.kernels.interpreter import VALUES
from mechfit.numerics.tapes import Array, Program

__all__ = ["Array", "Nonzeros", "PointFunction", "WeightedSum"]

_NONE = np.zeros(0, np.int64)


@dataclass(frozen=True, eq=False)
class Nonzeros:
    """The nonzeros of a sparse matrix of expressions, column by column. They are the last results of a program.

    Attributes:
        rows, columns: The position of each in the matrix, of shape (nonzeros,).
        constants: Their values, if there is no program.
    """

    rows: Array = field(default_factory=_NONE.copy)
    columns: Array = field(default_factory=_NONE.copy)
    program: Program | None = None
    constants: Array = field(default_factory=lambda: np.zeros(0))

    def __call__(self, arguments: Array, points: Array | None = None, *weights: Array) -> Array:
        """The entries, of shape (points, nonzeros). The arguments are those of `Program`."""
        if self.program is None:
            return self.constants[None].repeat(len(arguments if points is None else points), axis=0)
        return self.program(len(self.program.tape.counts) - 1, len(self.rows), arguments, points, *weights)


def _nonzeros(matrix: ca.SX) -> tuple[Array, Array, ca.SX]:
    """The rows and columns of a matrix's nonzeros, and those as a dense column."""
    rows, columns = (np.array(part, np.int64) for part in matrix.sparsity().get_triplet())
    return rows, columns, ca.sparsity_cast(matrix, ca.Sparsity.dense(len(rows), 1))


class PointFunction:
    """A vector function of one point's arguments, with derivatives by the first `n_variables` of them.

    Every method takes an array of shape (points, arguments), and some the indices of the points to use. In a
    collocation system, the arguments are the point's unknowns, then its parameters, and then data that are never
    differentiated, such as inputs.

    Attributes:
        arguments: The symbols of the arguments, as a column.
        expressions: The function's components, as a dense column.
        n_variables: The number of leading arguments that can be differentiated.
        size: The number of components.
    """

    def __init__(self, arguments: ca.SX, expressions: ca.SX, n_variables: int) -> None:
        self.arguments = arguments
        self.expressions = expressions if expressions.is_dense() else ca.densify(expressions)
        self.n_variables = n_variables
        self.size: int = expressions.numel()
        self.solvers: dict[Any, Any] = {}
        """The cache of `ElementSolver.of`."""
        self._values: Program | None = None

    @property
    def used(self) -> Array:
        """A mask of the arguments that the expressions depend on."""
        symbols = {symbol.element_hash() for symbol in ca.symvar(self.expressions)}
        return np.array([symbol.element_hash() in symbols for symbol in ca.vertsplit(self.arguments)], bool)

    @property
    def program(self) -> Program:
        """A program whose first section is the values: that of the Jacobian if there is one yet."""
        if self._values is None:
            self._values = Program(self.arguments, self.expressions, [self.size], self.n_variables)
        return self._values

    @cached_property
    def jacobian_entries(self) -> Nonzeros:
        """The nonzeros of the Jacobian. Its program's sections suit equations in as many unknowns as components."""
        variables = self.arguments[: self.n_variables, :]
        jacobian = ca.jacobian(self.expressions, variables) if self.size and self.n_variables else ca.SX(0, 0)
        rows, columns, entries = _nonzeros(jacobian)
        by_unknowns = int(np.searchsorted(columns, self.size))
        counts = [self.size, by_unknowns, len(rows) - by_unknowns]
        self._values = Program(self.arguments, ca.vertcat(self.expressions, entries), counts, self.size)
        return Nonzeros(rows, columns, self._values)

    def differentiable(self) -> "PointFunction":
        """This function, with its Jacobian made now, so that its values need no tape of their own."""
        _ = self.jacobian_entries
        return self

    @cached_property
    def hessian_entries(self) -> Nonzeros:
        """The nonzeros in the lower triangle of Σ wᵢ ∇²fᵢ. The weights w follow the arguments."""
        if not (len(self.jacobian_entries.rows) and self.program.may_depend(slice(self.size, None), self.n_variables)):
            return Nonzeros()
        weights = ca.SX.sym("w", self.size)
        hessian, _ = ca.hessian(ca.dot(weights, self.expressions), self.arguments[: self.n_variables])
        rows, columns, entries = _nonzeros(ca.tril(hessian))
        with_weights = ca.vertcat(self.arguments, weights)
        return Nonzeros(rows, columns, Program(with_weights, entries, [len(rows)], with_weights.numel()))

    def __call__(self, arguments: Array, points: Array | None = None) -> Array:
        """The values, of shape (points, size)."""
        if not self.size:
            return np.zeros((len(arguments if points is None else points), 0))
        return self.program(VALUES, self.size, arguments, points)

    def jacobian(self, arguments: Array) -> Array:
        """The dense Jacobian at each point, of shape (points, size, n_variables)."""
        nonzeros = self.jacobian_entries
        dense = np.zeros((len(arguments), self.size, self.n_variables))
        dense[:, nonzeros.rows, nonzeros.columns] = nonzeros(arguments)
        return dense


class WeightedSum(PointFunction):
    """Σ weights · arguments[columns], which most responses are. It needs neither CasADi's derivatives nor a tape.

    The `columns` ascend, and are among the first `n_variables`. `expression` is the same sum in symbols.
    """

    def __init__(self, arguments: ca.SX, expression: ca.SX, n_variables: int, columns: Array, weights: Array) -> None:
        super().__init__(arguments, expression, n_variables)
        self.jacobian_entries = Nonzeros(0 * columns, columns, constants=weights)
        self.hessian_entries = Nonzeros()

    def __call__(self, arguments: Array, points: Array | None = None) -> Array:
        terms = self.jacobian_entries
        values = arguments[:, terms.columns] if points is None else arguments[points[:, None], terms.columns]
        return (values * terms.constants).sum(axis=1, keepdims=True)
