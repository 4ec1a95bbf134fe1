"""Chooses among the roots of implicit equations, by their bounds and by their stability.

An equilibrium or a charge balance has several roots, of which the bounds on its unknowns select the physical one.
Newton's method is kept within those bounds, which may differ from point to point.

A steady start solves f(x, w) = 0 for some states x, while other equations g(x, w) = 0 give the remaining unknowns w. By
Lyapunov's linearisation, that root is stable if no eigenvalue has a positive real part in

    A = ∂f/∂x − ∂f/∂w (∂g/∂w)⁻¹ ∂g/∂x.

A stable root is found by pseudo-transient continuation (Kelley and Keyes): linearly implicit Euler steps

    (A − I/Δt) Δx = −f,

which lengthen until they are Newton's. Δt is kept shorter than the time in which a disturbance grows, because longer
steps would converge to an unstable root as readily as Newton's method does.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from mechfit.numerics.casadi_functions import Array, PointFunction
from mechfit.numerics.kernels.newton import FRACTION_TO_BOUNDARY
from mechfit.numerics.kernels.stepping import LEAST_INSET
from mechfit.numerics.linalg.dense import invert

_NEUTRAL = 1e-7
"""A growth rate below this share of an eigenvalue's size is rounding, as at the centre of an undamped oscillation."""
_PSEUDO_STEPS = 200
"""The most steps of pseudo-transient continuation. Each can double a disturbance, or the next step's length."""
_LARGEST_CHANGE = 0.3
"""In one such step, relative to the state's size or to a hundredth of its largest, so that it leaps over no pole."""
_DISTURBANCE = 1e-2
"""The relative size of a push away from an unstable root."""
_EIGENVALUE_ROUNDING = 100 * np.finfo(float).eps
"""The rounding error of any eigenvalue, relative to the largest."""
_SMALLEST_SCALE = 1e-2
"""A state's scale is at least this share of the largest size that it has had, so that it can pass through zero."""
_MOST_SHORTENING = 4.0
"""The largest factor by which a step that changes too much shortens the next step in time."""
_AT_REST = 1e-10
"""The relative step at which continuation ends. It equals the default tolerance of Newton's method."""
_TIE_BREAK = 1e-6
"""Added to the guess of a state whose root is zero, so that the positive side comes first if the guess is zero too."""
_BOUND_TOLERANCE = 1e-9
"""A value may pass its bound by this share of itself, since a root is only as exact as Newton's method leaves it."""
_BOUND_ROUNDING = 1e-12
"""It may also pass by this share of the largest unknown, which allows for rounding at a bound of zero."""


@dataclass(frozen=True, eq=False)
class RootBounds:
    """Bounds that choose among the roots of the equations. They are not constraints.

    `lower` and `upper` have the shape of the unknowns, and are infinite where there is no bound.
    """

    lower: Array
    upper: Array

    def __call__(self, old: Array, new: Array) -> Array:
        """The step from `old` to `new`, with each unknown that was inside a bound stopped short of it."""
        low = np.where(old > self.lower, old - FRACTION_TO_BOUNDARY * (old - self.lower), -np.inf)
        high = np.where(old < self.upper, old + FRACTION_TO_BOUNDARY * (self.upper - old), np.inf)
        return np.clip(new, low, high)

    def interior(self, values: Array) -> Array:
        """The values, with each that is beyond a bound put a little way inside it."""
        inset = np.minimum((self.upper - self.lower) / 2, np.maximum(self.excess(values), LEAST_INSET * np.abs(values)))
        return np.where(
            values < self.lower, self.lower + inset, np.where(values > self.upper, self.upper - inset, values)
        )

    def excess(self, values: Array) -> Array:
        """How far each value is beyond its bounds. Inside them, it is minus the distance to the nearer one."""
        return np.maximum(self.lower - values, values - self.upper)


@dataclass(frozen=True, eq=False)
class SteadyStates:
    """The states that start at a steady state, with the dynamics that decide whether it is stable.

    Attributes:
        equations: The initial equations, with the states' rates of change in place of their steady-state conditions.
        rows: The indices of those rates among the equations.
        states: The indices of the states among the unknowns, in the same order.
    """

    equations: PointFunction
    rows: Array
    states: Array

    def dynamics(self, arguments: Array) -> Array:
        """The matrix A at each point, of shape (points, states, states), with 0 for an entry that is not finite."""
        width = self.equations.size
        jacobian = self.equations.jacobian(arguments)[:, :, :width]
        rates, other_equations = jacobian[:, self.rows], np.delete(jacobian, self.rows, axis=1)
        if len(self.states) == width:
            return np.nan_to_num(rates[:, :, self.states], posinf=0.0, neginf=0.0)
        sizes = np.delete(np.abs(arguments[:, :width]), self.states, axis=1)
        others_by_states = (
            -invert(np.delete(other_equations, self.states, axis=2), sizes) @ other_equations[:, :, self.states]
        )
        matrices = rates[:, :, self.states] + np.delete(rates, self.states, axis=2) @ others_by_states
        return np.nan_to_num(matrices, posinf=0.0, neginf=0.0)

    def is_unstable(self, arguments: Array) -> Array:
        """For each point, whether a small disturbance of these states would grow."""
        eigenvalues = np.linalg.eigvals(self.dynamics(arguments))
        sizes = np.abs(eigenvalues)
        rounding = _EIGENVALUE_ROUNDING * sizes.max(axis=1, keepdims=True)
        return np.any(eigenvalues.real > _NEUTRAL * sizes + rounding, axis=1)

    def settled(self, unknowns: Array, known: Array, root_bounds: RootBounds | None) -> Array:
        """Follow the dynamics from the `unknowns` until they are near enough to rest for Newton's method to finish.

        `unknowns` has shape (points, width), and `known` holds the remaining arguments of each point.
        """
        width = self.equations.size
        sizes = np.abs(unknowns[:, self.states])
        shift = np.full(len(known), np.inf)  # 1/Δt
        for _ in range(_PSEUDO_STEPS):
            arguments = np.hstack([unknowns, known])
            eigenvalues = np.linalg.eigvals(self.dynamics(arguments))
            shift = np.maximum(np.minimum(shift / 2, np.abs(eigenvalues).max(axis=1)), 2 * eigenvalues.real.max(axis=1))
            matrices = self.equations.jacobian(arguments)[:, :, :width]
            matrices[:, self.rows, self.states] -= shift[:, None]
            step = np.nan_to_num(-invert(matrices, np.abs(unknowns)) @ self.equations(arguments)[:, :, None])[:, :, 0]
            scales = np.where(sizes > 0, np.maximum(np.abs(unknowns[:, self.states]), _SMALLEST_SCALE * sizes), np.inf)
            change = np.max(np.abs(step[:, self.states]) / scales, axis=1)
            excess = np.maximum(change / _LARGEST_CHANGE, 1.0)
            moved = unknowns + step / excess[:, None]
            unknowns = root_bounds(unknowns, moved) if root_bounds else moved
            shift = shift * np.minimum(excess, _MOST_SHORTENING)
            sizes = np.maximum(sizes, np.abs(unknowns[:, self.states]))
            if np.all(np.abs(step) <= _AT_REST * np.abs(unknowns)):
                break
        return unknowns

    def disturbed(self, roots: Array, known: Array, guess: Array) -> list[Array]:
        """The roots, pushed a little each way along their least stable mode. The side of the `guess` comes first."""
        eigenvalues, vectors = np.linalg.eig(self.dynamics(np.hstack([roots, known])))
        mode = vectors[np.arange(len(roots)), :, eigenvalues.real.argmax(axis=1)].real
        sizes = np.maximum(np.abs(roots), np.abs(guess))[:, self.states]
        sizes = np.where(sizes > 0, sizes, 1.0)
        mode *= _DISTURBANCE / np.max(np.abs(mode) / sizes, axis=1, keepdims=True)
        to_guess = (guess - roots)[:, self.states] + _TIE_BREAK * (roots[:, self.states] == 0)
        alignment = np.sum(mode * to_guess / sizes**2, axis=1)
        push = np.zeros(roots.shape)
        push[:, self.states] = np.where(alignment[:, None] < 0, -mode, mode)
        return [roots + push, roots - push]


@dataclass(frozen=True, eq=False)
class RootChoice:
    """The bounds and the test of stability that select the root of one set of equations.

    Attributes:
        levels: The lower bound of each unknown and then the upper, as functions of a point's parameters and data.
        is_ambiguous: For each unknown, whether it has a bound and its equations could have several roots. Otherwise a
            value beyond the bound is still the model's only solution.
        is_held: For each unknown, whether the collocation system fixes it at zero there, in place of solving for it.
        steady: The states at rest, where the equations are those of a nonlinear steady start.
        further: For the bounds on variables that are explicit functions of these unknowns: how far each variable is
            beyond its bound, which is positive where the bound is broken, and then each variable's value.
    """

    levels: PointFunction
    is_ambiguous: Array
    is_held: Array
    steady: SteadyStates | None = None
    further: PointFunction | None = None

    def root_bounds(self, arguments: Array, only_ambiguous: bool = False) -> RootBounds:
        """The bounds at each point. The unknowns among the `arguments` do not matter."""
        lower, upper = np.hsplit(self.levels(arguments), 2)
        is_kept = ~self.is_held & (self.is_ambiguous if only_ambiguous else True)
        return RootBounds(
            np.where(is_kept & ~np.isnan(lower), lower, -np.inf), np.where(is_kept & ~np.isnan(upper), upper, np.inf)
        )

    def is_doubtful(self, arguments: Array) -> Array:
        """For each root, whether it is unstable or leads to a value beyond its bound, so that another may be better."""
        is_doubtful = np.zeros(len(arguments), bool)
        if self.steady is not None:
            is_doubtful |= self.steady.is_unstable(arguments)
        if self.further is not None:
            excess, values = np.hsplit(self.further(arguments), 2)
            rounding = _BOUND_ROUNDING * np.abs(arguments[:, : len(self.is_held)]).max(
                axis=1, keepdims=True, initial=0.0
            )
            is_doubtful |= np.any(excess > _BOUND_TOLERANCE * np.abs(values) + rounding, axis=1)
        return is_doubtful


def in_nonlinear_blocks(residual: ca.SX, unknowns: ca.SX, candidates: Array) -> Array:
    """Which of the `candidates`, a mask, lie in a nonlinear diagonal block of the equations' block-triangular form."""
    is_nonlinear = np.zeros(len(candidates), bool)
    if not candidates.any():
        return is_nonlinear
    _, rows, columns, row_edges, column_edges, _, _ = ca.jacobian_sparsity(residual, unknowns).btf()
    for top, bottom, left, right in zip(row_edges, row_edges[1:], column_edges, column_edges[1:], strict=False):
        block = list(columns[left:right])
        if top < bottom and candidates[block].any():
            is_nonlinear[block] = any(ca.which_depends(residual[list(rows[top:bottom])], unknowns[block], 2, True))
    return is_nonlinear & candidates
