"""Sweeps along the segments of a collocation system: its solution, forward sensitivities and adjoints.

The Jacobian A of the equations is block lower bidiagonal, since an element depends only on the point before it. So each
element is solved in turn, and passes its last point on. No factor is kept: making it again costs no more than fetching
it from memory would.

A *link* is a point between two elements whose unknowns are a function of the arguments of the point before it.

Here, as in Python, arrays have a row for each point.
"""

from dataclasses import dataclass

from mechfit.numerics.kernels.element import Element, forget, linearise, rounding_errors, solve_linear, weight
from mechfit.numerics.kernels.interpreter import BY_ALL, BY_UNKNOWNS, VALUES, Machine, evaluate
from mechfit.numerics.kernels.lanes import add, assign, clear, dot, fill
from mechfit.numerics.kernels.newton import Limits, Newton, solve_element
from mechfit.numerics.kernels.poles import PoleTest, crosses_pole
from mechfit.numerics.kernels.records import Entry, IndexTable, Indices, Mask, Matrices, Matrix, Record, Vector

GIVEN, SLOTS, ROUNDING = range(3)
"""What a forward sweep solves for: a given right-hand side, the sensitivity to the slots, or the effect of rounding."""
_FAR_FROM_GUESS = 0.1
"""A guess that misses the start of an element by this share of a state's size says little about its points."""


@dataclass(frozen=True, eq=False)
class Link(Record):
    """The tape of the jump and its Jacobian, the positions of the nonzeros, and room for one point."""

    jump: Machine
    rows: Indices
    columns: Indices
    arguments: Matrix
    results: Matrix


@dataclass(frozen=True, eq=False)
class Workspace(Record):
    """All that one thread needs to sweep or step. It gives up once another thread sets the entry of `is_stopped`."""

    newton: Newton
    poles: PoleTest
    link: Link
    guessed_before: Vector
    is_stopped: Mask


@dataclass(frozen=True, eq=False)
class Runs(Record):
    """Independent runs of elements and links.

    Attributes:
        begins, ends: The first point of each run, and the one after its last. The point before a run is known.
        lengths: For each point, the length of its element.
        is_link: For each point, whether it is a link.
        n_elements: The number of elements in all the runs.
    """

    begins: Indices
    ends: Indices
    lengths: Vector
    is_link: Mask
    n_elements: int


def _gather(target: Matrix, rows: Matrix, point: int) -> None:
    """Copy the rows from `point` on into the columns of `target`."""
    for j in range(target.shape[1]):
        for k in range(len(target)):
            target[k, j] = rows[point + j, k]


def _evaluate_link(link: Link, section: int, arguments: Matrix, point: int) -> None:
    """Evaluate the jump that leads to a link."""
    _gather(link.arguments, arguments, point - 1)
    evaluate(link.jump, section, link.arguments, link.results)


def _solve_from_guesses(
    space: Workspace, length: float, arguments: Matrix, point: int, is_first: bool, limits: Limits, is_bounded: bool
) -> bool:
    """Solve an element from its guess, or from constant unknowns. Those come first if the guess has lost its way."""
    newton, element = space.newton, space.newton.element
    n_states, is_lost = element.scheme.n_states, False
    for k in range(n_states):
        element.before[k] = arguments[point - 1, k]
        is_lost |= not abs(element.before[k] - space.guessed_before[k]) <= _FAR_FROM_GUESS * newton.least_scale[k]
    for attempt in range(2 if n_states else 1):
        _gather(element.arguments, arguments, point)
        if is_lost == (attempt == 0):
            for k in range(n_states if is_first else len(element.before)):
                fill(element.arguments[k], arguments[point - 1, k])
        if solve_element(newton, length, limits, is_bounded) and not crosses_pole(space.poles, element):
            return True
    return False


@Entry
def solve_runs(
    space: Workspace,
    runs: Runs,
    first: int,
    last: int,
    arguments: Matrix,
    scales: Matrix,
    lower: Matrix,
    upper: Matrix,
    limits: Limits,
    converged: Mask,
) -> None:
    """Solve a range of the runs, in place of the guess in the first columns of `arguments`.

    Args:
        scales: The size of each unknown in each run.
        lower, upper: The bounds that choose the root at each point. They have no rows if there are none.
        converged: Says which runs to solve, and then which of those were solved. A run ends at the element that fails.
    """
    newton, element = space.newton, space.newton.element
    width, is_bounded = len(element.before), len(lower) > 0
    for run in range(first, last):
        forget(element)
        assign(newton.least_scale, 1.0, scales[run])
        point = runs.begins[run]
        for k in range(element.scheme.n_states):
            space.guessed_before[k] = arguments[point - 1, k]
        while converged[run] and point < runs.ends[run]:
            found = element.arguments
            if runs.is_link[point]:
                _evaluate_link(space.link, VALUES, arguments, point)
                found = space.link.results
            else:
                if is_bounded:
                    _gather(newton.lower, lower, point)
                    _gather(newton.upper, upper, point)
                is_first = point == runs.begins[run]
                converged[run] = not space.is_stopped[0] and _solve_from_guesses(
                    space, runs.lengths[point], arguments, point, is_first, limits, is_bounded
                )
            count = found.shape[1]
            for k in range(width):
                space.guessed_before[k] = arguments[point + count - 1, k]
                for j in range(count):
                    arguments[point + j, k] = found[k, j]
            point += count


def _forward_link(link: Link, point: int, forcing: int, column_of: Indices, values: Matrices) -> None:
    """Carry the `values` across a link at which the jump's Jacobian has been evaluated."""
    width = values.shape[1]
    if forcing != GIVEN:
        clear(values[point])
    for k in range(len(link.rows)):
        row, column, entry = link.rows[k], link.columns[k], link.results[width + k, 0]
        if column < width:
            add(values[point, row], entry, values[point - 1, column])
        elif forcing == SLOTS:
            values[point, row, column_of[column - width]] += entry


def _force(
    element: Element, point: int, length: float, forcing: int, column_of: IndexTable, values: Matrices, right: Matrices
) -> None:
    """Put an element's right-hand side into `right`, with what the point before it contributes."""
    scheme = element.scheme
    width, n_columns, size = right.shape
    if forcing == ROUNDING:
        rounding_errors(element, float(point * width), right)
    elif forcing == GIVEN:
        for k in range(width):
            for column in range(n_columns):
                for j in range(size):
                    right[k, column, j] = values[point + j, k, column]
    else:
        for k in range(width):
            clear(right[k])
        for k in range(len(element.entries), len(element.rows)):
            row, slot = element.rows[k], element.columns[k] - width
            factor = -weight(scheme, row, length)
            if len(column_of) == 1:
                add(right[row, column_of[0, slot]], factor, element.results[width + k])
            else:
                for j in range(size):
                    right[row, column_of[point + j, slot], j] += factor * element.results[width + k, j]
    for k in range(scheme.n_states):
        for column in range(n_columns):
            add(right[k, column], values[point - 1, k, column], scheme.carry)


@Entry
def sweep_forward(
    space: Workspace,
    runs: Runs,
    first: int,
    last: int,
    arguments: Matrix,
    scales: Matrix,
    forcing: int,
    column_of: IndexTable,
    values: Matrices,
    right: Matrices,
    solution: Matrices,
) -> None:
    """Solve A · values = forcing for a range of the runs. `values` has the shape (points, unknowns, columns).

    Args:
        forcing: `GIVEN` for what `values` holds, `SLOTS` for minus the derivative of the equations by the slots, or
            `ROUNDING` for their rounding errors.
        column_of: The column of each slot, with a row for each point, or one row for all.
        right, solution: Room of shape (unknowns, columns, points in an element).
    """
    element = space.newton.element
    width, n_columns, size = right.shape
    for run in range(first, last):
        forget(element)
        point = runs.begins[run]
        while point < runs.ends[run] and not space.is_stopped[0]:
            if runs.is_link[point]:
                _evaluate_link(space.link, BY_ALL, arguments, point)
                _forward_link(space.link, point, forcing, column_of[min(point - 1, len(column_of) - 1)], values)
                point += 1
                continue
            _gather(element.arguments, arguments, point)
            linearise(element, BY_ALL if forcing == SLOTS else BY_UNKNOWNS, runs.lengths[point], scales[run])
            _force(element, point, runs.lengths[point], forcing, column_of, values, right)
            solve_linear(element, right, solution, False)
            for j in range(size):
                for k in range(width):
                    for column in range(n_columns):
                        values[point + j, k, column] = solution[k, column, j]
            point += size


@Entry
def sweep_backward(
    space: Workspace, runs: Runs, first: int, last: int, arguments: Matrix, scales: Matrix, values: Matrix
) -> None:
    """Solve Aᵀ λ = values in place, for a range of the runs. The point before a run gets what is passed back to it."""
    element, link = space.newton.element, space.link
    width, size = len(element.before), element.arguments.shape[1]
    for run in range(first, last):
        forget(element)
        point = runs.ends[run]
        while point > runs.begins[run] and not space.is_stopped[0]:
            if runs.is_link[point - 1]:
                point -= 1
                _evaluate_link(link, BY_ALL, arguments, point)
                for k in range(len(link.rows)):
                    if link.columns[k] < width:
                        values[point - 1, link.columns[k]] += link.results[width + k, 0] * values[point, link.rows[k]]
                continue
            point -= size
            _gather(element.arguments, arguments, point)
            linearise(element, BY_UNKNOWNS, runs.lengths[point], scales[run])
            for k in range(width):
                for j in range(size):
                    element.right[k, 0, j] = values[point + j, k]
            solve_linear(element, element.right, element.solution, True)
            for k in range(width):
                for j in range(size):
                    values[point + j, k] = element.solution[k, 0, j]
            for k in range(element.scheme.n_states):
                values[point - 1, k] += dot(element.scheme.carry, element.solution[k, 0])


@Entry
def project_hessians(
    rows: Indices,
    columns: Indices,
    entries: Matrix,
    points: Indices,
    segments: Indices,
    sensitivity: Matrices,
    product: Vector,
    halves: Matrices,
) -> None:
    """Add to each segment's matrix in `halves` one that gives Σ Zᵀ H Z when its transpose is added.

    Args:
        rows, columns: The lower triangle of a function's Hessian H by the unknowns and slots, column by column.
        entries: Its values, with a row for each of the `points`, which lie in these `segments`.
        sensitivity: Of shape (all points, unknowns, slots). Z has it above an identity.
        product: Room for one row of H Z.
    """
    width = sensitivity.shape[1]
    for position in range(len(points)):
        basis, half = sensitivity[points[position]], halves[segments[position]]
        fill(product, 0.0)
        for k in range(len(rows)):
            row, column = rows[k], columns[k]
            entry = entries[position, k] / 2 if row == column else entries[position, k]
            if row < width:
                add(product, entry, basis[row])
            else:
                product[row - width] += entry
            if k + 1 == len(rows) or columns[k + 1] != column:
                if column < width:
                    for slot in range(len(product)):
                        add(half[slot], basis[column, slot], product)
                else:
                    add(half[column - width], 1.0, product)
                fill(product, 0.0)


@Entry
def chain_rule(
    outputs: Indices, points: Indices, columns: Indices, entries: Vector, sensitivity: Matrices, totals: Matrix
) -> None:
    """Add up the outputs' total derivatives by the slots, from their partial ones by the unknowns and the slots.

    Each of the `entries` belongs to one of the `outputs`, and is by one of the `columns` of one of the `points`.
    """
    width = sensitivity.shape[1]
    for k in range(len(entries)):
        if columns[k] < width:
            add(totals[outputs[k]], entries[k], sensitivity[points[k], columns[k]])
        else:
            totals[outputs[k], columns[k] - width] += entries[k]
