"""Eliminates the algebraic unknowns z at the last point of an element, which leaves functions of the states x alone.

Newton's method solves g(x, z) = 0 for z, as an element of one point. Then, for any function h(x, z),

    dz/dx = −(∂g/∂z)⁻¹ ∂g/∂x,    dh/dx = ∂h/∂x + ∂h/∂z · dz/dx.
"""

from dataclasses import dataclass

from mechfit.numerics.kernels.element import Element, linearise, solve_linear
from mechfit.numerics.kernels.interpreter import BY_ALL
from mechfit.numerics.kernels.lanes import clear, fill
from mechfit.numerics.kernels.newton import Limits, Newton, solve_element
from mechfit.numerics.kernels.records import Indices, Matrices, Matrix, Record, Vector

_ROUNDING = 1e-14
"""A step that is this small beside the largest unknown is rounding, which an unknown at zero cannot get below."""


@dataclass(frozen=True, eq=False)
class Elimination(Record):
    """One thread's room for the elimination.

    Attributes:
        newton: For g, whose arguments are those of the element with z moved to the front.
        order: For each of those arguments, its place among the element's.
        right, slopes: Room for −∂g/∂x, and dz/dx, both of shape (algebraic unknowns, states, 1).
    """

    newton: Newton
    limits: Limits
    order: Indices
    right: Matrices
    slopes: Matrices


def eliminate(elimination: Elimination, element: Element, floor: Vector) -> bool:
    """Solve for z and dz/dx, and say whether that converged. All points get that z. `floor` has the least scales."""
    newton, point, right = elimination.newton, elimination.newton.element, elimination.right
    count, n = len(right), element.scheme.n_states
    if count == 0:
        return True
    largest = 0.0
    for k in range(len(elimination.order)):
        point.arguments[k, 0] = element.arguments[elimination.order[k], element.arguments.shape[1] - 1]
        if k < n + count:
            largest = max(largest, abs(point.arguments[k, 0]))
    for k in range(count):
        newton.least_scale[k] = floor[n + k] + _ROUNDING * largest / elimination.limits.tolerance
    if not (solve_element(newton, 0.0, elimination.limits, False) and linearise(point, BY_ALL, 0.0, newton.scale)):
        return False
    for k in range(count):
        fill(element.arguments[n + k], point.arguments[k, 0])
        clear(right[k])
    for k in range(len(point.entries), len(point.rows)):
        right[point.rows[k], point.columns[k] - count, 0] = -point.results[count + k, 0]
    solve_linear(point, right, elimination.slopes, False)
    return True


def total_slopes(target: Matrix, elimination: Elimination, rows: Indices, columns: Indices, results: Matrix) -> None:
    """After `eliminate`, put into `target` dh/dx of as many components as it has rows.

    The `results` of h end with the nonzeros of its Jacobian by (x, z), which are in these `rows` and `columns`.
    """
    clear(target)
    n, first = target.shape[1], len(results) - len(rows)
    for k in range(len(rows)):
        row, column, entry = rows[k], columns[k], results[first + k, results.shape[1] - 1]
        if row >= len(target):
            continue
        if column < n:
            target[row, column] += entry
        else:
            for j in range(n):
                target[row, j] += entry * elimination.slopes[column - n, j, 0]
