"""First and second derivatives of a vector function by finite differences, for a model that has no exact ones.

Each variable is moved by two offsets a and b: to either side, or else twice to the side on which the function has a
value. The parabola through those points gives the first derivative and the second. A mixed derivative is the mean of

    [f(x + aᵢ + aⱼ) − f(x + aᵢ) − f(x + aⱼ) + f(x)] / aᵢaⱼ

and the same for b. With central offsets, all have errors of second order. For p variables, the Jacobian takes 2p
evaluations, and the Hessian p(p − 1) more.
"""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from mechfit.numerics.casadi_functions import Array

RELATIVE_STEP = 3e-4
"""A step, as a share of its variable's size. Truncation and rounding then each cost about 1e-8 of a derivative."""
MODERATE = 1e-2
"""A step is meant to change no output by more than this share of its unit."""
_EXCESS, _MOST_CUTS = 5.0, 4
"""A step that changes an output by so many times that is cut, at most so often."""
_NO_EFFECT = 1e-9
"""A step that changes no output by this share of its unit shows only the error of the function."""
_OFFSETS = ((1, -1), (1, 2), (-1, -2))


class Differences:
    """The derivatives of a function at one point. They are NaN for a variable that cannot be moved to either side.

    Args:
        function: Gives m outputs for p variables, or None where it has no value.
        x, value: The point, and the outputs there.
        steps: The longest step in each variable.
        bounds: The lower and the upper bounds, of shape (2, p), beyond which the function is not evaluated.
        units: For each output, a change over which it is still close to linear.

    Attributes:
        jacobian: Of shape (m, p).
        moderate_steps: The step in each variable that would have a moderate effect. It is infinite if there is none.
    """

    def __init__(
        self,
        function: Callable[[Array], Array | None],
        x: Array,
        value: Array,
        steps: Array,
        bounds: Array,
        units: Array,
    ) -> None:
        self._function, self._x, self._value, self._bounds = function, x, value, bounds
        self._offsets, self._changes = np.ones((2, len(x))), np.zeros((2, len(x), len(value)))
        self._offsets[1] = -1
        self._mixed: dict[tuple[int, int], Array] = {}
        self._is_idle = bounds[0] >= bounds[1]
        self.moderate_steps = np.full(len(x), np.inf)
        for k in np.flatnonzero(~self._is_idle).tolist():
            step = min(steps[k], (bounds[1, k] - bounds[0, k]) / 4)
            for _ in range(1 + _MOST_CUTS):
                self._move(k, step)
                effect = np.max(np.abs(self._changes[0, k]) / units)
                if effect > 0:
                    self.moderate_steps[k] = step * MODERATE / effect
                if effect <= _EXCESS * MODERATE:
                    break
                step *= MODERATE / effect if effect < np.inf else MODERATE
            if effect < _NO_EFFECT:
                self._changes[:, k], self._is_idle[k] = 0.0, True
        (a, b), slopes = self._offsets[:, :, None], self._changes / self._offsets[:, :, None]
        self.jacobian: Array = ((b * slopes[0] - a * slopes[1]) / (b - a)).T
        self._second: Array = 2 * (slopes[0] - slopes[1]) / (a - b)

    def _change(self, variables: list[int], offsets: Array | float) -> Array:
        """The change of the outputs when some variables move. It is NaN where there is no value."""
        x = self._x.copy()
        x[variables] += offsets
        value = self._function(x) if np.all((self._bounds[0] <= x) & (x <= self._bounds[1])) else None
        return np.full(len(self._value), np.nan) if value is None else value - self._value

    def _move(self, k: int, step: float) -> None:
        """Find two offsets of a variable at which the function has a value."""
        changes: dict[int, Array] = {}
        for pair in _OFFSETS:
            for side, multiple in enumerate(pair):
                if multiple not in changes:
                    changes[multiple] = self._change([k], multiple * step)
                self._offsets[side, k], self._changes[side, k] = multiple * step, changes[multiple]
            if np.isfinite(self._changes[:, k]).all():
                return
        self._changes[:, k] = np.nan

    def curvature(self, seeds: Array) -> Array:
        """Σᵢ seedsᵢ · ∂²fᵢ/∂x², of shape (p, p)."""
        curvature = np.diag(self._second @ seeds)
        for i, j in combinations(np.flatnonzero(~self._is_idle).tolist(), 2):
            if (i, j) not in self._mixed:
                estimates = [
                    (self._change([i, j], offsets[[i, j]]) - changes[i] - changes[j]) / (offsets[i] * offsets[j])
                    for offsets, changes in zip(self._offsets, self._changes, strict=True)
                ]
                self._mixed[i, j] = (estimates[0] + estimates[1]) / 2
            curvature[i, j] = curvature[j, i] = self._mixed[i, j] @ seeds
        return curvature
