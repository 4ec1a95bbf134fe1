"""The equations of one collocation element, and the linear systems in their Jacobian.

With s points, the derivative matrix D and the length h, the equations and their derivative by the points are

    Σⱼ Dₖⱼ (xⱼ − x₀) − h f(vₖ) = 0,    g(vₖ) = 0,    M = D ⊗ E + blockdiag(W ∂(f, g)/∂v at each point),

where E picks the states, and W is −h for f and 1 for g. A start point or a steady state is an element of one point with
no states, which leaves g(v) = 0. Arrays here have a row for each unknown, and a column for each point.
"""

from dataclasses import dataclass

import numpy as np

from mechfit.numerics.kernels.block_lu import BlockLU, factorise, solve, solve_transposed, spell_out
from mechfit.numerics.kernels.interpreter import Machine, evaluate
from mechfit.numerics.kernels.lanes import add, assign, clear, copy, larger, magnitude
from mechfit.numerics.kernels.records import Indices, Matrices, Matrix, Record, Vector

GOLDEN_ANGLE = 2.39996
"""In radians. Its multiples spread evenly round the circle, with no short period."""
_ROUNDING = 100 * np.finfo(float).eps
"""The rounding error of an equation relative to its terms, allowing for the many operations that evaluate it."""
_MOST_BLOCK_GROWTH = 1e6
"""Beyond this growth the blocks make poor pivots, as when two equations change roles inside an element."""
_SAME_MATRIX = 1e-13
"""Elements whose entries agree to this relative difference, which is rounding, share a factorisation."""
_NOTHING, _BLOCKS, _NUMBERS = range(3)
"""What the present factors are made of."""


@dataclass(frozen=True, eq=False)
class Scheme(Record):
    """The collocation scheme of `collocation.scheme.RadauScheme`.

    Attributes:
        derivative: D, by columns.
        carry: The row sums of D, which multiply −x₀.
        field_of: For each unknown, the first of those that share its scale, as the nodes of a field do.
    """

    nodes: Vector
    derivative: Matrix
    carry: Vector
    top_mode: Vector
    n_states: int
    field_of: Indices


@dataclass(frozen=True, eq=False)
class Element(Record):
    """One thread's room for an element.

    Attributes:
        model: The tape of (f, g) and its Jacobian.
        rows, columns: The position of each nonzero of that Jacobian. Those by the unknowns come first.
        block_of, diagonal: The block of M that each of those adds to, and the block on each state's diagonal.
        lu, scalar_lu: M, as blocks and as single numbers.
        factored: One entry, which says what the present factors are made of.
        entries: The weighted nonzeros that they belong to.
        arguments: The unknowns of the points, and then their slots and data.
        results: (f, g), and then the nonzeros of the Jacobian.
        before: The unknowns at the left end.
        noise: After `estimate_noise`, how far rounding errors move each unknown.
        jitter: The cosines and the sines of multiples of the golden angle, one for each unknown of each point.
        right, solution, scalar_right, scalar_solution: Room for one right-hand side.
    """

    scheme: Scheme
    model: Machine
    rows: Indices
    columns: Indices
    block_of: Indices
    diagonal: Indices
    lu: BlockLU
    scalar_lu: BlockLU
    factored: Indices
    entries: Matrix
    arguments: Matrix
    results: Matrix
    before: Vector
    noise: Vector
    jitter: Matrix
    right: Matrices
    solution: Matrices
    scalar_right: Matrices
    scalar_solution: Matrices


def weight(scheme: Scheme, row: int, length: float) -> float:
    """The factor of f or g in an equation."""
    return -length if row < scheme.n_states else 1.0


def pool(scheme: Scheme, sizes: Vector) -> None:
    """Give all the unknowns of each field the largest of their sizes."""
    field_of = scheme.field_of
    for k in range(len(field_of)):
        sizes[field_of[k]] = larger(sizes[k], sizes[field_of[k]])
    for k in range(len(field_of)):
        sizes[k] = sizes[field_of[k]]


def negative_residual(element: Element, length: float, right: Matrices) -> None:
    """Put minus the residuals into `right`, once the model has been evaluated."""
    scheme = element.scheme
    for k in range(len(right)):
        assign(right[k, 0], -weight(scheme, k, length), element.results[k])
    for k in range(scheme.n_states):
        for j in range(len(scheme.nodes)):
            add(right[k, 0], element.before[k] - element.arguments[k, j], scheme.derivative[j])


def forget(element: Element) -> None:
    """Drop the factors, so that no segment's result depends on which was solved before it."""
    element.factored[0] = _NOTHING


def _has_same_matrix(element: Element, length: float) -> bool:
    """Whether the factors still hold, as they do for elements of one length in a linear model."""
    width = len(element.before)
    for k in range(len(element.entries)):
        factor = weight(element.scheme, element.rows[k], length)
        for j in range(element.entries.shape[1]):
            old = element.entries[k, j]
            if not abs(factor * element.results[width + k, j] - old) <= _SAME_MATRIX * abs(old):
                return False
    return True


def linearise(element: Element, section: int, length: float, scales: Vector) -> bool:
    """Evaluate the model up to a section, factorise M, and say whether it is regular. `scales` guide the pivoting."""
    scheme, lu, width = element.scheme, element.lu, len(element.before)
    evaluate(element.model, section, element.arguments, element.results)
    if element.factored[0] != _NOTHING and _has_same_matrix(element, length):
        return True
    for k in range(len(lu.blocks)):
        clear(lu.blocks[k])
    for k in range(scheme.n_states):
        copy(lu.blocks[element.diagonal[k]], scheme.derivative)
    for k in range(len(element.entries)):
        entries, block = element.entries[k], lu.blocks[element.block_of[k]]
        assign(entries, weight(scheme, element.rows[k], length), element.results[width + k])
        for j in range(len(entries)):
            block[j, j] += entries[j]
    assign(lu.scales, 1.0, scales)
    growth = factorise(lu)
    element.factored[0] = _BLOCKS
    if growth > _MOST_BLOCK_GROWTH and len(scheme.nodes) > 1:
        spell_out(lu, element.scalar_lu)
        growth = factorise(element.scalar_lu)
        element.factored[0] = _NUMBERS
    if growth == np.inf:
        forget(element)
    return growth < np.inf


def _solve_with(lu: BlockLU, right: Matrices, solution: Matrices, is_transposed: bool) -> None:
    if is_transposed:
        solve_transposed(lu, right, solution)
    else:
        solve(lu, right, solution)


def solve_linear(element: Element, right: Matrices, solution: Matrices, is_transposed: bool) -> None:
    """solution = M⁻¹ right, or M⁻ᵀ right, of shape (unknowns, columns, points). It is NaN if M is singular."""
    width, n_columns, size = right.shape
    if element.factored[0] == _BLOCKS:
        _solve_with(element.lu, right, solution, is_transposed)
        return
    for column in range(n_columns):
        for k in range(width):
            for j in range(size):
                element.scalar_right[k * size + j, 0, 0] = right[k, column, j]
                element.scalar_solution[k * size + j, 0, 0] = np.nan
        if element.factored[0] == _NUMBERS:
            _solve_with(element.scalar_lu, element.scalar_right, element.scalar_solution, is_transposed)
        for k in range(width):
            for j in range(size):
                solution[k, column, j] = element.scalar_solution[k * size + j, 0, 0]


def rounding_errors(element: Element, phase: float, right: Matrices) -> None:
    """Put into the first column of `right` errors as large as rounding leaves in the linearised equations.

    They are in proportion to the terms |M| |v| of each equation. Their signs are irregular, and vary with `phase`.
    """
    arguments, size = element.arguments, right.shape[2]
    for k in range(len(right)):
        for j in range(size):
            right[k, 0, j] = abs(arguments[k, j]) if k < element.scheme.n_states else 0.0
    for k in range(len(element.entries)):
        for j in range(size):
            right[element.rows[k], 0, j] += abs(element.entries[k, j] * arguments[element.columns[k], j])
    sine, cosine = _ROUNDING * np.sin(phase * GOLDEN_ANGLE), _ROUNDING * np.cos(phase * GOLDEN_ANGLE)
    for k in range(len(right)):
        for j in range(size):
            right[k, 0, j] *= sine * element.jitter[0, k * size + j] + cosine * element.jitter[1, k * size + j]


def estimate_noise(element: Element) -> None:
    """Fill `noise` from the present factors. It overwrites `right` and `solution`."""
    rounding_errors(element, 0.0, element.right)
    solve_linear(element, element.right, element.solution, False)
    for k in range(len(element.noise)):
        noise = magnitude(element.solution[k, 0])
        element.noise[k] = noise if noise < np.inf else 0.0
    pool(element.scheme, element.noise)
