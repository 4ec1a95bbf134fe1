"""Arithmetic on short rows of numbers, four at a time in the lanes of one vector register.

An element has four collocation points, so one instruction serves all of them. Rows of other lengths work too.
"""

from typing import Any

import numpy as np

from mechfit.numerics.kernels.records import Callback, Matrix, Vector

LANES = 4
Quad = Any
"""Four numbers. They can be added, subtracted, multiplied and divided, by each other or by one number."""


# The compiler replaces each of the next five functions by a few machine instructions.
def load(row: Vector, first: int) -> Quad:
    return row[np.arange(first, first + LANES)]


def store(row: Vector, first: int, quad: Quad) -> None:
    row[np.arange(first, first + LANES)] = quad


def spread(number: float) -> Quad:
    return np.full(LANES, number)


def total(quad: Quad) -> float:
    return (quad[0] + quad[1]) + (quad[2] + quad[3])


def call_back(address: int, number: int) -> None:
    """Call the `Callback` at this address."""
    Callback.TYPE(int(address))(number)


def larger(a: float, b: float) -> float:
    """The larger of two numbers, or NaN if either is, so that a failure is never lost in a norm."""
    return a if a > b or a != a else b


def fill(row: Vector, number: float) -> None:
    if len(row) == LANES:
        store(row, 0, spread(number))
    else:
        for k in range(len(row)):
            row[k] = number


def assign(target: Vector, factor: float, source: Vector) -> None:
    """target = factor · source."""
    if len(target) == LANES:
        store(target, 0, load(source, 0) * factor)
    else:
        for k in range(len(target)):
            target[k] = factor * source[k]


def add(target: Vector, factor: float, source: Vector) -> None:
    """target += factor · source."""
    whole = len(target) & -LANES
    for k in range(0, whole, LANES):
        store(target, k, load(target, k) + load(source, k) * factor)
    for k in range(whole, len(target)):
        target[k] += factor * source[k]


def dot(a: Vector, b: Vector) -> float:
    if len(a) == LANES:
        return total(load(a, 0) * load(b, 0))
    found = 0.0
    for k in range(len(a)):
        found += a[k] * b[k]
    return found


def magnitude(row: Vector) -> float:
    """The largest absolute value, or NaN if there is one."""
    largest = 0.0
    for k in range(len(row)):
        largest = larger(abs(row[k]), largest)
    return largest


def clear(rows: Matrix) -> None:
    for k in range(len(rows)):
        fill(rows[k], 0.0)


def copy(target: Matrix, source: Matrix) -> None:
    for k in range(len(target)):
        assign(target[k], 1.0, source[k])


def absolute_sum(rows: Matrix) -> float:
    """The sum of the absolute values of all the entries."""
    if rows.shape[1] == LANES:
        sums = spread(0.0)
        for k in range(len(rows)):
            sums = sums + abs(load(rows[k], 0))
        return total(sums)
    found = 0.0
    for k in range(len(rows)):
        for j in range(rows.shape[1]):
            found += abs(rows[k, j])
    return found
