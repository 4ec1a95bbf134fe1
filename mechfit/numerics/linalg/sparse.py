"""The order of elimination, and the room, for the sparse factorisation of `kernels.block_lu`."""

import casadi as ca
import numpy as np

from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.kernels.block_lu import BlockLU

_MOST_FILL, _LEAST_ROOM = 64, 2**18
"""The factors have room for this many times the matrix's blocks, or so many. Memory that is not used costs nothing."""


def elimination_order(rows: Array, columns: Array, n_states: int, width: int) -> tuple[Array, Array]:
    """The column of each step, and the row in which it expects its pivot, for a matrix with this pattern.

    A state expects its own equation, and an algebraic unknown the one that Dulmage and Mendelsohn's matching gives it.
    The columns follow the approximate minimum degree order of Amestoy, Davis and Duff.
    """
    row_of = np.arange(width)
    if np.count_nonzero(rows == columns) < width:
        inside = (rows >= n_states) & (columns >= n_states)
        size = width - n_states
        pattern = ca.Sparsity.triplet(
            size, size, (rows[inside] - n_states).tolist(), (columns[inside] - n_states).tolist()
        )
        _, matched_rows, matched_columns, *_ = pattern.btf()
        row_of[n_states + np.array(matched_columns)] = n_states + np.array(matched_rows)
    order = np.arange(width)
    if width > 2 and len(rows) > width:
        matched = np.argsort(row_of)[rows].tolist()
        order = np.array(
            ca.Sparsity.triplet(width, width, matched + columns.tolist(), columns.tolist() + matched).amd()
        )
    return order, row_of[order]


def room_for_factors(starts: Array, rows: Array, order: Array, expected: Array, size: int) -> BlockLU:
    """An empty matrix of blocks of this size, with a pattern and an order as in `BlockLU`."""
    n = len(order)
    capacity = min(n * n, max(_LEAST_ROOM, _MOST_FILL * len(rows)))
    pivots, upper, lower, step_of_row, seen, earlier, candidates = np.empty((7, n + 1), np.int64)
    return BlockLU(
        starts=starts,
        rows=rows,
        blocks=np.empty((len(rows), size, size)),
        scales=np.empty(n),
        order=order,
        expected=expected,
        pivots=pivots,
        inverses=np.empty((n, size, size)),
        upper=upper,
        lower=lower,
        factor_rows=np.empty(capacity, np.int64),
        factors=np.empty((capacity, size, size)),
        column=np.empty((n + 1, size, size)),
        step_of_row=step_of_row,
        seen=seen,
        earlier=earlier,
        candidates=candidates,
        row_weights=np.empty(n),
    )
