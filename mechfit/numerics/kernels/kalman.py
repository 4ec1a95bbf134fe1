"""The extended Kalman filter over the rows of a record. Between rows, `prediction` gives the mean x and P⁻.

At a row with the measurements y, whose covariance is R, and with H = dh/dx, the update is in Joseph's form:

    v = y − h(x),    S = H P⁻ Hᵀ + R = L Lᵀ,    K = P⁻ (L⁻¹ H)ᵀ L⁻¹,
    x ← x + K v,     P = (I − KH) P⁻ (I − KH)ᵀ + K R Kᵀ.

The log likelihood is −½ Σ (log det 2πS + vᵀ S⁻¹ v).
"""

from dataclasses import dataclass

import numpy as np

from mechfit.numerics.kernels.dense import add_congruence, add_product, set_identity, whiten
from mechfit.numerics.kernels.elimination import eliminate, total_slopes
from mechfit.numerics.kernels.interpreter import BY_ALL, Machine, evaluate
from mechfit.numerics.kernels.lanes import absolute_sum, add, clear, copy, dot, fill, magnitude
from mechfit.numerics.kernels.prediction import FLOOR, Intervals, Predictor, predict
from mechfit.numerics.kernels.records import Entry, Indices, Matrices, Matrix, Record, Vector

GOING, STUCK, OVERFLOWED, LOST = range(4)
"""How a pass stands: all is well, the equations have no solution, numbers have run away, or S is not positive."""
_NEAR_OVERFLOW = 1e150
"""The filter has diverged once it holds a number this large, whose square is about to overflow."""


@dataclass(frozen=True, eq=False)
class Rows(Record):
    """The record that is filtered. A missing measurement is NaN, and has a row of the identity in R.

    Attributes:
        first_intervals: For each row, the first of the intervals that lead up to it, and last their number.
        data: The model's data at each row, of which the first is the time.
        measured, noises: y and R at each row.
        sample_noise: What is added to P⁻ at each row for which `is_later` is 1, since time has passed before it.
    """

    intervals: Intervals
    first_intervals: Indices
    data: Matrix
    measured: Matrix
    noises: Matrices
    sample_noise: Matrix
    is_later: Indices


@dataclass(frozen=True, eq=False)
class History(Record):
    """What the filter held at each row. It begins as zeros, and a missing measurement leaves them in v and H.

    Attributes:
        means: x after the update followed by the algebraic unknowns, of shape (rows, unknowns).
        covariances: P, of shape (rows, states, states).
        transitions: Φ from the row before, of the same shape.
        update_matrices: I − KH, which carries an error of the state across the update, of the same shape.
        innovations, whitened: v and L⁻¹ v, of shape (rows, responses). With the right model, the second are
            independent and standard normal.
        innovation_covariances, whitening: S and L⁻¹, of shape (rows, responses, responses).
        whitened_jacobians: L⁻¹ H, of shape (rows, responses, states).
    """

    means: Matrix
    covariances: Matrices
    transitions: Matrices
    update_matrices: Matrices
    innovations: Matrix
    whitened: Matrix
    innovation_covariances: Matrices
    whitening: Matrices
    whitened_jacobians: Matrices


@dataclass(frozen=True, eq=False)
class Filter(Record):
    """A filter, with room for its update.

    Attributes:
        responses, rows, columns, results: The tape of h and its Jacobian, the nonzeros of that, and room for both.
        jacobian, gain: H and K.
        triangle, row: Room for a matrix like S, and for one of its rows.
        outcome: How the pass stands, and the row at which it failed if it did.
        time: One entry, the time at which it failed.
    """

    predictor: Predictor
    responses: Machine
    rows: Indices
    columns: Indices
    results: Matrix
    jacobian: Matrix
    gain: Matrix
    triangle: Matrix
    row: Vector
    outcome: Indices
    time: Vector


def _observe(kalman: Filter, mean: Vector, data: Vector, jacobian: Matrix) -> bool:
    """Evaluate h and H at a mean, and say whether the algebraic unknowns could be solved for."""
    predictor, element = kalman.predictor, kalman.predictor.space.newton.element
    for k in range(len(mean)):
        fill(element.arguments[k], mean[k])
    for k in range(len(data)):
        fill(element.arguments[len(element.arguments) - len(data) + k], data[k])
    if predictor.space.is_stopped[0] or not eliminate(predictor.elimination, element, predictor.floor):
        return False
    evaluate(kalman.responses, BY_ALL, element.arguments, kalman.results)
    total_slopes(jacobian, predictor.elimination, kalman.rows, kalman.columns, kalman.results)
    return True


def _find_gain(kalman: Filter, rows: Rows, history: History, row: int) -> bool:
    """Find v, S and K at a row that has been observed, and say whether S is positive."""
    predictor, jacobian, innovation = kalman.predictor, kalman.jacobian, history.innovations[row]
    covariance, whitening = history.innovation_covariances[row], history.whitening[row]
    for k in range(len(innovation)):
        if abs(rows.measured[row, k]) < np.inf:
            innovation[k] = rows.measured[row, k] - kalman.results[k, 0]
        else:
            fill(jacobian[k], 0.0)
    copy(covariance, rows.noises[row])
    add_congruence(covariance, 1.0, jacobian, predictor.prior, predictor.row)
    copy(kalman.triangle, covariance)
    if not whiten(whitening, kalman.triangle):
        return False
    add_product(history.whitened_jacobians[row], 1.0, whitening, jacobian)
    clear(kalman.gain)
    for k in range(len(innovation)):
        history.whitened[row, k] = dot(whitening[k], innovation)
        for j in range(len(kalman.gain)):
            add(kalman.gain[j], dot(predictor.prior[j], history.whitened_jacobians[row, k]), whitening[k])
    return True


def _update(kalman: Filter, rows: Rows, history: History, row: int) -> None:
    """Correct the mean and the covariance by the gain, and begin the next prediction from them."""
    predictor, element = kalman.predictor, kalman.predictor.space.newton.element
    covariance, complement, mean = history.covariances[row], history.update_matrices[row], element.before
    set_identity(complement)
    add_product(complement, -1.0, kalman.gain, kalman.jacobian)
    add_congruence(covariance, 1.0, complement, predictor.prior, predictor.row)
    add_congruence(covariance, 1.0, kalman.gain, rows.noises[row], kalman.row)
    for k in range(len(mean)):
        mean[k], deviation = element.arguments[k, 0], 0.0
        if k < len(covariance):
            mean[k] += dot(kalman.gain[k], history.innovations[row])
            deviation = np.sqrt(abs(covariance[k, k]))
        history.means[row, k] = mean[k]
        predictor.floor[k] = max(predictor.floor[k], FLOOR * max(abs(mean[k]), deviation))
    copy(history.transitions[row], predictor.transition)
    copy(predictor.covariance, covariance)
    copy(predictor.prior, covariance)
    set_identity(predictor.transition)
    clear(predictor.process_noise)


def _take_row(kalman: Filter, rows: Rows, history: History, row: int) -> int:
    """Predict up to a row and take in its measurements. Return how the pass then stands."""
    intervals, mean = rows.intervals, kalman.predictor.space.newton.element.before
    for interval in range(rows.first_intervals[row], rows.first_intervals[row + 1]):
        share = predict(kalman.predictor, intervals, interval)
        if share < 1:
            kalman.time[0] = intervals.rights[interval] - (1 - share) * intervals.lengths[interval]
            return STUCK
    if rows.is_later[row]:
        for k in range(len(rows.sample_noise)):
            add(kalman.predictor.prior[k], 1.0, rows.sample_noise[k])
    if not _observe(kalman, mean, rows.data[row], kalman.jacobian):
        return STUCK
    if not _find_gain(kalman, rows, history, row):
        return LOST
    _update(kalman, rows, history, row)
    size = magnitude(mean) + magnitude(history.innovations[row]) + absolute_sum(history.innovation_covariances[row])
    size += absolute_sum(history.covariances[row]) + absolute_sum(history.transitions[row])
    return GOING if size < _NEAR_OVERFLOW else OVERFLOWED


@Entry
def filter_rows(kalman: Filter, rows: Rows, history: History, first: int, last: int) -> None:
    """Filter a range of the rows, up to the first that fails."""
    for row in range(first, last):
        kalman.outcome[0], kalman.outcome[1] = _take_row(kalman, rows, history, row), row
        if kalman.outcome[0] != GOING:
            return


@Entry
def observe_rows(
    kalman: Filter, means: Matrix, data: Matrix, values: Matrix, jacobians: Matrices, first: int, last: int
) -> None:
    """Find h and H at a range of the means, up to the first that fails."""
    for row in range(first, last):
        if not _observe(kalman, means[row], data[row], jacobians[row]):
            kalman.outcome[0], kalman.outcome[1] = STUCK, row
            return
        for k in range(values.shape[1]):
            values[row, k] = kalman.results[k, 0]
