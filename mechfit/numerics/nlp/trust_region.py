"""The Levenberg–Marquardt step within bounds, and the size of its trust region, for many problems at once.

With r the residuals and J their Jacobian by the scaled parameters, a step s solves

    minimise ‖r + J s‖²  subject to  ‖s‖ ≤ radius,    so that    (JᵀJ + μI) s = −Jᵀr.

This is Moré's trust-region form, with Hebden's iteration for the damping μ. Every array has a first axis for the
problems: one for a search, and hundreds for the refits of a bootstrap.
"""

from typing import NamedTuple

import numpy as np

from mechfit.numerics.casadi_functions import Array

FIRST_RADIUS, LARGEST_RADIUS = 0.5, 2.0
"""The trust region at first and at most, in units of the parameters' sizes, before `radius_factor`."""
ACCEPTED_RATIO, _POOR_RATIO, _GOOD_RATIO = 1e-3, 0.25, 0.7
"""The ratios of actual to predicted gain that accept a step, shrink the trust region and enlarge it."""
_RADIUS_SLACK = 1.05
"""A step may exceed the radius by this factor, since the radius is only a rough guide."""
_DAMPING_ITERATIONS = 30
"""A safeguard on Hebden's iteration, which converges monotonically from a damping that is too small."""
_LEAST_DAMPING = 1e-13
"""The root of the least damping, relative to the largest singular value. Smaller singular values are rounding."""
_OVERSHOOT = 1e-12
"""A step to a bound goes this much too far, relatively, so that clipping lands exactly on the bound."""
_TINY = 1e-300
"""Keeps a divisor from being zero."""


class Step(NamedTuple):
    """A step s, its length, the fall in the sum of squares that it promises, the parameters left free, and μ."""

    change: Array
    length: Array
    gain: Array
    free: Array
    damping: Array


class LinearModel:
    """The linearised residuals r + J s. With J = Q R, a step leaves Qᵀr + R s of them that it could have changed.

    Args:
        jacobian, residual: J and r, of shapes (problems, residuals, parameters) and (problems, residuals).
        low, high: The limits that the bounds put on a step.
    """

    def __init__(self, jacobian: Array, residual: Array, low: Array, high: Array) -> None:
        self._jacobian, self._residual, self._low, self._high = jacobian, residual, low, high
        n = jacobian.shape[2]
        both = np.asarray(np.linalg.qr(np.concatenate([jacobian, residual[:, :, None]], axis=2), mode="r"))[:, :n]
        self._triangle, self._target = both[:, :, :n], both[:, :, n]
        gradient = np.vecmat(residual, jacobian)
        self.is_held = ((low >= 0) & (gradient >= 0)) | ((high <= 0) & (gradient <= 0)) | ~jacobian.any(axis=1)
        """The parameters that have no effect, and those on a bound that the gradient does not pull off it."""
        self._decompositions: dict[bytes, tuple[Array, Array, Array]] = {}

    def _decomposition(self, free: Array) -> tuple[Array, Array, Array]:
        """The singular value decomposition of R in the `free` parameters. Each other one gets a row of its own."""
        if (key := free.tobytes()) not in self._decompositions:
            matrix = self._triangle
            if not free.all():
                matrix = matrix * free[:, None]
                size = np.abs(matrix).max(axis=(1, 2), keepdims=True)
                matrix = np.concatenate([matrix, np.eye(free.shape[1]) * ~free[:, None] * size], axis=1)
            left, values, right = np.linalg.svd(matrix, full_matrices=False)
            self._decompositions[key] = left[:, : self._target.shape[1]], values, right
        return self._decompositions[key]

    def _damped(self, free: Array, target: Array, radius: Array) -> tuple[Array, Array]:
        """The s that minimises ‖target + R s‖² + μ‖s‖², and μ, about the least that keeps s within the radius."""
        left, values, right = self._decomposition(free)
        slope, squares = values * np.vecmat(target, left), values**2
        damping = (_LEAST_DAMPING * values[:, 0]) ** 2 + _TINY
        for _ in range(_DAMPING_ITERATIONS):
            damped = squares + damping[:, None]
            terms = slope / damped
            length = np.sqrt(np.vecdot(terms, terms))
            if not (is_long := length > _RADIUS_SLACK * radius).any():
                break
            unit = terms / length[:, None]
            damping = damping + np.where(is_long, (length / radius - 1) / np.vecdot(unit, unit / damped), 0.0)
        return -np.vecmat(terms, right), damping

    def step(self, radius: Array) -> Step:
        """The step within a radius. A parameter that would cross a bound is fixed on it, and the others move again."""
        low, high, free = self._low, self._high, ~self.is_held
        fixed = np.zeros(free.shape)
        while True:
            change, damping = self._damped(free, self._target + np.matvec(self._triangle, fixed), radius)
            change = np.where(free, change, fixed)
            if not (outside := free & ((change < low) | (change > high))).any():
                break
            fixed = np.where(outside, np.clip(change, low, high) * (1 + _OVERSHOOT), fixed)
            free = free & ~outside
        effect = np.matvec(self._triangle, change)
        return Step(
            change, np.sqrt(np.vecdot(change, change)), -np.vecdot(effect, 2 * self._target + effect), free, damping
        )

    def correction(self, step: Step, residual: Array) -> Array:
        """What to add to a step for the part of the `residual` after it that the linear model did not predict."""
        _, values, right = self._decomposition(step.free)
        unpredicted = residual - self._residual - np.matvec(self._jacobian, step.change)
        slope = np.matvec(right, np.vecmat(unpredicted, self._jacobian) * step.free)
        return -np.vecmat(slope / (values**2 + step.damping[:, None]), right) * step.free


def radius_factor(n_parameters: int) -> float:
    """Widens the trust region beyond nine parameters, since the norm of a step grows with the root of their number."""
    return max(1.0, n_parameters**0.5 / 3)


def next_radius(radius: Array, step: Step, ratio: Array) -> Array:
    """The radius after a step whose actual gain was this share of the predicted one."""
    largest = LARGEST_RADIUS * radius_factor(step.change.shape[1])
    kept = np.minimum(np.where(ratio > _GOOD_RATIO, np.maximum(radius, 2 * step.length), radius), largest)
    accepted = np.where(ratio < _POOR_RATIO, step.length / 2, kept)
    return np.where(ratio > ACCEPTED_RATIO, accepted, np.minimum(radius, step.length) / 4)
