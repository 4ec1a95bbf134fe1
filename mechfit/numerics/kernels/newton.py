"""Damped Newton iteration on the equations c(v) = 0 of one element.

With M the Jacobian of c, a step and the simplified correction that follows it are

    Δ = −M⁻¹ c(v),    Δ' = −M⁻¹ c(v + λΔ).

The damping λ is halved until ‖Δ'‖ ≤ (1 − λ/4) ‖Δ‖, which is Deuflhard's natural monotonicity test. The test does not
depend on how the equations are scaled, and Δ' doubles as a free chord step. The norm is the largest entry relative to
the size of its unknown. A step also passes if the unscaled correction shrinks by 1 − λ/2.
"""

from dataclasses import dataclass

import numpy as np

from mechfit.numerics.kernels.element import Element, estimate_noise, linearise, negative_residual, pool, solve_linear
from mechfit.numerics.kernels.interpreter import BY_UNKNOWNS, VALUES, evaluate
from mechfit.numerics.kernels.lanes import add, assign, fill, larger, magnitude
from mechfit.numerics.kernels.records import Matrices, Matrix, Record, Vector

FRACTION_TO_BOUNDARY = 0.99
"""The part of the way to a bound that one step may go. An equation may be undefined on the bound itself."""
_GOOD_ENOUGH_WHEN_STALLED = 1e-7
"""An element that no damped step improves has converged if its relative correction is below this."""
_CHORD_CONTRACTION = 0.02
"""The Jacobian is reused only while each correction is at most this fraction of the one before."""
_TINY = 1e-300
"""Added to a scale so that zero can be divided by."""
_NO_SCALE = 1e-299
"""A scale below this is little but `_TINY`: the unknown and its correction are both zero."""


@dataclass(frozen=True, eq=False)
class Limits(Record):
    """When Newton's method stops.

    Attributes:
        iterations: The most steps, counting those that reuse a Jacobian.
        halvings: The most times that one step is halved.
        tolerance: The relative size of the correction at which it has converged.
    """

    iterations: int
    halvings: int
    tolerance: float = 1e-10


@dataclass(frozen=True, eq=False)
class Newton(Record):
    """One thread's room for Newton's method on an element.

    Attributes:
        lower, upper: Bounds on the points, which no step may cross from inside.
        least_scale: The least size of each unknown in the test of convergence.
        scale: The size of each unknown in the present iteration.
        origin: The points before the present step.
        step: Δ, of shape (unknowns, 1, points).
    """

    element: Element
    lower: Matrix
    upper: Matrix
    least_scale: Vector
    scale: Vector
    origin: Matrix
    step: Matrices


def stopped_short(old: float, new: float, lower: float, upper: float) -> float:
    """The step from `old` to `new`, stopped short of a bound that it would cross from inside."""
    lowest = old - FRACTION_TO_BOUNDARY * (old - lower) if old > lower else -np.inf
    highest = old + FRACTION_TO_BOUNDARY * (upper - old) if old < upper else np.inf
    return lowest if new < lowest else highest if new > highest else new


def _rescale(newton: Newton, reach: float, tolerance: float) -> None:
    """Take each unknown's scale from its size here, and at this share of the step."""
    element, scale = newton.element, newton.scale
    for k in range(len(scale)):
        largest = larger(newton.least_scale[k], element.noise[k] / tolerance)
        for j in range(element.arguments.shape[1]):
            value = element.arguments[k, j]
            largest = max(largest, abs(value), abs(value + reach * newton.step[k, 0, j]) if reach else 0.0)
        scale[k] = largest + _TINY
    pool(element.scheme, scale)


def _norms(correction: Matrices, scale: Vector) -> tuple[float, float, float]:
    """The largest entry of a correction: scaled, scaled but only of the unknowns that have a size, and unscaled."""
    scaled = of_sized = unscaled = 0.0
    for k in range(len(scale)):
        size = magnitude(correction[k, 0])
        scaled, unscaled = larger(size / scale[k], scaled), larger(size, unscaled)
        of_sized = larger(size / scale[k] if scale[k] > _NO_SCALE else 0 * size, of_sized)
    return scaled, of_sized, unscaled


def _try_step(newton: Newton, length: float, damping: float, is_bounded: bool) -> None:
    """Move the points from the origin by a share of the step, and put the next correction in `element.solution`."""
    element, points = newton.element, newton.element.arguments
    for k in range(len(newton.scale)):
        assign(points[k], 1.0, newton.origin[k])
        add(points[k], damping, newton.step[k, 0])
        for j in range(points.shape[1] if is_bounded else 0):
            points[k, j] = stopped_short(newton.origin[k, j], points[k, j], newton.lower[k, j], newton.upper[k, j])
    evaluate(element.model, VALUES, points, element.results)
    negative_residual(element, length, element.right)
    solve_linear(element, element.right, element.solution, False)


def solve_element(newton: Newton, length: float, limits: Limits, is_bounded: bool) -> bool:
    """Solve for the points, from the guess in `element.arguments`, and say whether that converged."""
    element, points, width, tolerance = newton.element, newton.element.arguments, len(newton.scale), limits.tolerance
    fill(element.noise, 0.0)
    needs_jacobian, n_jacobians = True, 0
    for _ in range(limits.iterations + 1):
        is_new = needs_jacobian
        if is_new:
            _rescale(newton, 0.0, tolerance)
            if not linearise(element, BY_UNKNOWNS, length, newton.scale):
                return False
            # An unknown that is zero but for rounding can never settle relative to its own size. That is rare, so
            # the noise is estimated only once the first Jacobian has proved not to be enough.
            if n_jacobians:
                estimate_noise(element)
            n_jacobians += 1
            negative_residual(element, length, element.right)
            solve_linear(element, element.right, newton.step, False)
        _rescale(newton, 1.0, tolerance)
        size, _, unscaled = _norms(newton.step, newton.scale)
        if size <= tolerance:
            for k in range(width):
                add(points[k], 1.0, newton.step[k, 0])
            return True
        if not size < np.inf:
            return False

        for k in range(width):
            assign(newton.origin[k], 1.0, points[k])
        damping, next_size, is_taken = 1.0, np.inf, False
        for _ in range(limits.halvings + 1 if is_new else 1):
            _try_step(newton, length, damping, is_bounded)
            # An unknown that only now begins to move looks like divergence relative to its own size.
            next_size, of_sized, next_unscaled = _norms(element.solution, newton.scale)
            is_taken = of_sized <= max((1 - damping / 4) * size, tolerance) or (
                next_unscaled <= (1 - damping / 2) * unscaled
            )
            if is_taken:
                break
            damping /= 2
        for k in range(width):
            assign(newton.step[k, 0], 1.0, element.solution[k, 0])
            if not is_taken:
                assign(points[k], 1.0, newton.origin[k])
        if is_new and not is_taken and n_jacobians > 1:
            return size <= _GOOD_ENOUGH_WHEN_STALLED
        needs_jacobian = not is_taken or next_size > max(_CHORD_CONTRACTION * size, tolerance)
    return False
