"""Loops over all the points of a mesh that need no model: their data, sizes, roughness and interpolation.

Arrays have a row for each point, segment after segment. The unknowns are their first columns.
"""

import numpy as np

from mechfit.numerics.kernels.lanes import dot, fill, larger
from mechfit.numerics.kernels.records import Entry, Indices, Matrices, Matrix, Vector
from mechfit.numerics.kernels.stepping import Phases, datum, node_time


@Entry
def fill_data(phases: Phases, nodes: Vector, phase_of: Indices, left: Vector, right: Vector, data: Matrices) -> None:
    """The data at the points of elements that lie in these phases, of shape (elements, points, data)."""
    for element in range(len(data)):
        phase = phase_of[element]
        for j in range(len(nodes)):
            time = data[element, j, 0] = node_time(phases, phase, left[element], right[element], nodes[j])
            for k in range(1, data.shape[2]):
                data[element, j, k] = datum(phases, phase, k, time)


@Entry
def find_largest(rows: Matrix, first: Indices, sizes: Indices, largest: Matrix) -> None:
    """The largest absolute value of each unknown in each segment, whose rows begin at `first`."""
    for segment in range(len(first)):
        fill(largest[segment], 0.0)
        for point in range(first[segment], first[segment] + sizes[segment]):
            for k in range(largest.shape[1]):
                largest[segment, k] = larger(abs(rows[point, k]), largest[segment, k])


@Entry
def find_highest_modes(rows: Matrix, before: Indices, segments: Indices, top_mode: Vector, highest: Matrix) -> None:
    """Raise `highest`, of shape (segments, states), to each state's highest Legendre mode in any element."""
    for element in range(len(before)):
        point, segment = before[element], segments[element]
        for k in range(highest.shape[1]):
            mode = 0.0
            for j in range(len(top_mode)):
                mode += top_mode[j] * (rows[point + 1 + j, k] - rows[point, k])
            highest[segment, k] = larger(abs(mode), highest[segment, k])


@Entry
def add_squares(rows: Matrix, weights: Vector, segments: Indices, sums: Matrix) -> None:
    """Add the square of each finite entry of the weighted rows to the sum of its segment and column."""
    for row in range(len(rows)):
        for k in range(rows.shape[1]):
            square = (weights[row] * rows[row, k]) * (weights[row] * rows[row, k])
            sums[segments[row], k] += square if square < np.inf else 0.0


@Entry
def extrapolate(rows: Matrix, segments: Indices, sensitivity: Matrices, changes: Matrix, moved: Matrix) -> None:
    """The unknowns after the slots of each segment have changed, to first order."""
    for point in range(len(rows)):
        for k in range(sensitivity.shape[1]):
            moved[point, k] = rows[point, k] + dot(sensitivity[point, k], changes[segments[point]])


def _lagrange(grid: Vector, first: int, index: int, fraction: float) -> float:
    """One of the Lagrange polynomials of the grid from `first` on."""
    numerator = denominator = 1.0
    for other in range(first, len(grid)):
        if other != index:
            numerator, denominator = numerator * (fraction - grid[other]), denominator * (grid[index] - grid[other])
    return numerator / denominator


@Entry
def interpolate(
    grid: Vector,
    n_states: int,
    rows: Matrix,
    before: Indices,
    element_of: Indices,
    fractions: Vector,
    points: Indices,
    values: Matrix,
) -> None:
    """Put into these `points` of `values` the polynomials of some elements, at these fractions of their lengths.

    `grid` is 0 and then the collocation points. A state's polynomial passes through all those. That of an algebraic
    unknown leaves out the first, where it may jump.
    """
    for position in range(len(points)):
        point, target = before[element_of[position]], values[points[position]]
        fill(target, 0.0)
        for j in range(len(grid)):
            weight = _lagrange(grid, 0, j, fractions[position])
            for k in range(n_states):
                target[k] += weight * rows[point + j, k]
            if j and n_states < len(target):
                weight = _lagrange(grid, 1, j, fractions[position])
                for k in range(n_states, len(target)):
                    target[k] += weight * rows[point + j, k]


@Entry
def locate(
    first_elements: Indices,
    left: Vector,
    right: Vector,
    segments: Indices,
    times: Vector,
    elements: Indices,
    fractions: Vector,
) -> None:
    """The element that holds each time, the earlier one at a boundary, and how far through it that is.

    `first_elements` has the first of each segment, and last their number. Times that are in order are found soonest.
    """
    element = 0
    for k in range(len(times)):
        first, last = first_elements[segments[k]], first_elements[segments[k] + 1] - 1
        if not first <= element <= last or times[k] <= left[element]:
            element = first
        while element < last and right[element] < times[k]:
            element += 1
        elements[k], fractions[k] = element, (times[k] - left[element]) / (right[element] - left[element])
