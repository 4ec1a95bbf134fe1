"""Sparse LU factorisation of a matrix of small dense blocks, with pivoting among the blocks.

An element's matrix has the pattern of the model's Jacobian, with an s × s block for the s collocation points in place
of each entry. So one method serves a small dense model, a network, a PDE, and with s = 1 a flowsheet's steady state.

It is the left-looking method of Gilbert and Peierls: each column is reduced by the earlier columns of L that reach it,
so the work is in proportion to the arithmetic. Columns are taken in an order that was chosen to limit fill. A column
keeps the pivot that this order expects, unless another row would be far more stable.

A block is stored by columns, and so is a right-hand side: `right[i]` has a row of s numbers for each of its columns.
"""

from dataclasses import dataclass

import numpy as np

from mechfit.numerics.kernels.lanes import LANES, absolute_sum, add, assign, clear, copy, dot, load, store
from mechfit.numerics.kernels.records import Indices, Matrices, Matrix, Record, Vector

_ACCEPTED_GROWTH = 1e3
"""The factor by which the expected pivot may magnify an entry, before the other rows are tried."""
SMALLEST_SCALE = 1e-200
"""The least size that scales an unknown. It leaves a hundred decades before a reciprocal overflows."""


@dataclass(frozen=True, eq=False)
class BlockLU(Record):
    """A square matrix of n × n blocks in compressed columns, and room for its factors.

    Attributes:
        starts, rows, blocks: The matrix. Column j has the `blocks` from `starts[j]` up to `starts[j + 1]`.
        scales: The size of each column's unknown. It weighs the rows against each other.
        order, expected: For each step of the elimination, its column and the row that it prefers.
        pivots, inverses: For each step, the row that it took, and the inverse of that block.
        upper, lower: Step k has its blocks of U from `upper[k]`, and those of L from `lower[k]` up to `upper[k + 1]`.
        factor_rows, factors: The rows of those blocks, and their values.
        column: The column being reduced, by row. One more block at the end is scratch.
        step_of_row, seen: For each row, the step that took it, and the last step whose column has it. At first −1.
        earlier, candidates: The steps that reach the column, in order, and its rows that no step has taken.
        row_weights: The reciprocal of the size of each row's terms.
    """

    starts: Indices
    rows: Indices
    blocks: Matrices
    scales: Vector
    order: Indices
    expected: Indices
    pivots: Indices
    inverses: Matrices
    upper: Indices
    lower: Indices
    factor_rows: Indices
    factors: Matrices
    column: Matrices
    step_of_row: Indices
    seen: Indices
    earlier: Indices
    candidates: Indices
    row_weights: Vector


def _add_product(target: Matrix, sign: float, block: Matrix, source: Matrix) -> None:
    """target += sign · block · source."""
    if len(block) == LANES:
        a, b, c, d = load(block[0], 0), load(block[1], 0), load(block[2], 0), load(block[3], 0)
        for k in range(len(source)):
            product = (a * source[k, 0] + b * source[k, 1]) + (c * source[k, 2] + d * source[k, 3])
            store(target[k], 0, load(target[k], 0) + product * sign)
    elif len(block) == 1:
        for k in range(len(source)):
            target[k, 0] += sign * block[0, 0] * source[k, 0]
    else:
        for k in range(len(source)):
            for j in range(len(block)):
                add(target[k], sign * source[k, j], block[j])


def _add_transposed_product(target: Matrix, sign: float, block: Matrix, source: Matrix) -> None:
    """target += sign · blockᵀ · source."""
    for k in range(len(source)):
        for j in range(len(block)):
            target[k, j] += sign * dot(block[j], source[k])


def _invert(inverse: Matrix, block: Matrix, scratch: Matrix) -> None:
    """Invert a block by Gauss–Jordan elimination with partial pivoting. A singular one gives NaN or infinity."""
    size = len(block)
    if size == 1:
        inverse[0, 0] = 1 / block[0, 0]
        return
    copy(scratch, block)
    clear(inverse)
    for k in range(size):
        inverse[k, k] = 1.0
    for k in range(size):
        best = k
        for j in range(k + 1, size):
            if abs(scratch[j, k]) > abs(scratch[best, k]):
                best = j
        if best != k:
            for j in range(size):
                scratch[k, j], scratch[best, j] = scratch[best, j], scratch[k, j]
                inverse[k, j], inverse[best, j] = inverse[best, j], inverse[k, j]
        reciprocal = 1 / scratch[k, k]
        assign(scratch[k], reciprocal, scratch[k])
        assign(inverse[k], reciprocal, inverse[k])
        for j in range(size):
            if j != k:
                factor = -scratch[j, k]
                add(scratch[j], factor, scratch[k])
                add(inverse[j], factor, inverse[k])


def _weigh_rows(lu: BlockLU) -> None:
    """Pivoting ignores the scale of columns but not of rows, and stiff rows differ by many decades."""
    weights = lu.row_weights
    for row in range(len(weights)):
        weights[row] = 0.0
    for column in range(len(weights)):
        scale = max(lu.scales[column], SMALLEST_SCALE) if 0 < lu.scales[column] < np.inf else 1.0
        for k in range(lu.starts[column], lu.starts[column + 1]):
            weights[lu.rows[k]] += absolute_sum(lu.blocks[k]) * scale
    for row in range(len(weights)):
        weights[row] = 1 / weights[row]


def _enlist(lu: BlockLU, row: int, step: int, n_earlier: int, n_candidates: int) -> tuple[int, int]:
    """Note that the column of a step has a block in this row. Return the new lengths of the two lists."""
    lu.seen[row] = step
    taken_at = lu.step_of_row[row]
    if taken_at < 0:
        lu.candidates[n_candidates] = row
        return n_earlier, n_candidates + 1
    place = n_earlier
    while place > 0 and lu.earlier[place - 1] > taken_at:
        lu.earlier[place] = lu.earlier[place - 1]
        place -= 1
    lu.earlier[place] = taken_at
    return n_earlier + 1, n_candidates


def _reduce_column(lu: BlockLU, step: int) -> tuple[int, int]:
    """Apply the earlier steps to the column of this one. Return the lengths of `earlier` and `candidates`."""
    column = lu.column
    n_earlier = n_candidates = done = 0
    for k in range(lu.starts[lu.order[step]], lu.starts[lu.order[step] + 1]):
        copy(column[lu.rows[k]], lu.blocks[k])
        n_earlier, n_candidates = _enlist(lu, lu.rows[k], step, n_earlier, n_candidates)
    while done < n_earlier:
        earlier = lu.earlier[done]
        for k in range(lu.lower[earlier], lu.upper[earlier + 1]):
            row = lu.factor_rows[k]
            if lu.seen[row] != step:
                clear(column[row])
                n_earlier, n_candidates = _enlist(lu, row, step, n_earlier, n_candidates)
            _add_product(column[row], -1.0, lu.factors[k], column[lu.pivots[earlier]])
        done += 1
    return n_earlier, n_candidates


def _try_pivot(lu: BlockLU, step: int, row: int, largest: float) -> float:
    """Take a row as the pivot, and return about the factor by which it would magnify the `largest` weighted block."""
    inverse = lu.inverses[step]
    lu.pivots[step] = row
    _invert(inverse, lu.column[row], lu.column[len(lu.order)])
    growth = largest * absolute_sum(inverse) / (lu.row_weights[row] * len(inverse) ** 2)
    return growth if growth < np.inf else np.inf


def _choose_pivot(lu: BlockLU, step: int, n_candidates: int) -> float:
    """Take the expected row as the pivot if that is stable, and otherwise the best. Return its growth."""
    largest, best, least = 0.0, lu.candidates[0], np.inf
    for k in range(n_candidates):
        largest = max(largest, absolute_sum(lu.column[lu.candidates[k]]) * lu.row_weights[lu.candidates[k]])
    row = lu.expected[step]
    if lu.seen[row] == step and lu.step_of_row[row] < 0:
        growth = _try_pivot(lu, step, row, largest)
        if growth <= _ACCEPTED_GROWTH:
            return growth
    for k in range(n_candidates):
        growth = _try_pivot(lu, step, lu.candidates[k], largest)
        if growth < least:
            best, least = lu.candidates[k], growth
    return _try_pivot(lu, step, best, largest)


def factorise(lu: BlockLU) -> float:
    """Factorise the matrix, and return the largest growth of any pivot.

    That is infinite if no block of some column is regular, or the factors do not fit. They are then not to be used.
    """
    _weigh_rows(lu)
    for row in range(len(lu.order)):
        lu.step_of_row[row] = lu.seen[row] = -1
    count, worst = 0, 0.0
    lu.upper[0] = 0
    for step in range(len(lu.order)):
        n_earlier, n_candidates = _reduce_column(lu, step)
        if n_candidates == 0 or count + n_earlier + n_candidates > len(lu.factors):
            return np.inf
        worst = max(worst, _choose_pivot(lu, step, n_candidates))
        if worst == np.inf:
            return worst
        lu.step_of_row[lu.pivots[step]] = step
        for k in range(n_earlier):
            lu.factor_rows[count] = lu.pivots[lu.earlier[k]]
            copy(lu.factors[count], lu.column[lu.factor_rows[count]])
            count += 1
        lu.lower[step] = count
        for k in range(n_candidates):
            if lu.candidates[k] != lu.pivots[step]:
                lu.factor_rows[count] = lu.candidates[k]
                clear(lu.factors[count])
                _add_product(lu.factors[count], 1.0, lu.column[lu.candidates[k]], lu.inverses[step])
                count += 1
        lu.upper[step + 1] = count
    return worst


def solve(lu: BlockLU, right: Matrices, solution: Matrices) -> None:
    """solution = A⁻¹ right. It overwrites `right`."""
    for step in range(len(lu.order)):
        for k in range(lu.lower[step], lu.upper[step + 1]):
            _add_product(right[lu.factor_rows[k]], -1.0, lu.factors[k], right[lu.pivots[step]])
    for step in range(len(lu.order) - 1, -1, -1):
        found = solution[lu.order[step]]
        clear(found)
        _add_product(found, 1.0, lu.inverses[step], right[lu.pivots[step]])
        for k in range(lu.upper[step], lu.lower[step]):
            _add_product(right[lu.factor_rows[k]], -1.0, lu.factors[k], found)


def solve_transposed(lu: BlockLU, right: Matrices, solution: Matrices) -> None:
    """solution = A⁻ᵀ right. It overwrites `right`."""
    for step in range(len(lu.order)):
        remaining, found = right[lu.order[step]], solution[lu.pivots[step]]
        for k in range(lu.upper[step], lu.lower[step]):
            _add_transposed_product(remaining, -1.0, lu.factors[k], solution[lu.factor_rows[k]])
        clear(found)
        _add_transposed_product(found, 1.0, lu.inverses[step], remaining)
    for step in range(len(lu.order) - 1, -1, -1):
        for k in range(lu.lower[step], lu.upper[step + 1]):
            _add_transposed_product(solution[lu.pivots[step]], -1.0, lu.factors[k], solution[lu.factor_rows[k]])


def spell_out(lu: BlockLU, scalar: BlockLU) -> None:
    """Write the matrix into one whose blocks are single numbers, so that pivots can be chosen among those."""
    size, count = lu.blocks.shape[1], 0
    for column in range(len(lu.order)):
        for j in range(size):
            place = column * size + j
            scalar.starts[place], scalar.scales[place] = count, lu.scales[column]
            scalar.order[place], scalar.expected[place] = lu.order[column] * size + j, lu.expected[column] * size + j
            for k in range(lu.starts[column], lu.starts[column + 1]):
                for i in range(size):
                    if lu.blocks[k, j, i] != 0:
                        scalar.rows[count], scalar.blocks[count, 0, 0] = lu.rows[k] * size + i, lu.blocks[k, j, i]
                        count += 1
    scalar.starts[len(scalar.order)] = count
