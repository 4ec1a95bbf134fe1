"""Minimises a sum of squares whose least value lies on a kink, from evaluations on each side of it.

Near such a minimum the objective is the largest of a few smooth pieces, f = max fᵢ, and an evaluation gives the value,
the gradient and the Hessian of whichever piece holds there. A *bundle* of evaluations thus stands for the pieces. Each
step solves

    minimise  max (fᵢ + gᵢᵀs) + ½ sᵀHs,    with  H = Σ λᵢ Hᵢ,

where λ are the multipliers of the step before. This is the bundle–Newton method of Lukšan and Vlček. It lands on the
kink, and converges along it as Newton's method does, whatever the kink's direction and curvature.

The end is verified by new evaluations just off the kink, one on each side. Their one-sided gradients must balance,
Σ λᵢ gᵢ = 0 with λ > 0, and the slope must rise across each kink between them, so that the objective rises on every
side. H must be positive along the kink.

The objective may also jump. A *cliff* that a step has run into becomes a constraint on all later steps.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.nlp.levenberg_marquardt import Iterate
from mechfit.numerics.nlp.minimax_step import MinimaxStep, minimax_step
from mechfit.numerics.nlp.objectives import FeasibleSet
from mechfit.numerics.nlp.trust_region import FIRST_RADIUS

_TRIALS, _TRIALS_PER_PARAMETER = 80, 10
"""The budget of steps."""
_MOST_CHECKS, _STRICT_CHECKS = 8, 4
"""How often the sides may be evaluated anew, and how many of those times the tolerance is not yet enough to stop."""
_PRECISION = 1e-14
"""The share of the sum of squares that a step may still promise when the search ends."""
_SMALLEST_RADIUS = 1e-10
"""A trust region that has shrunk to this holds no better point."""
_NEARER = 100.0
"""A piece that has no side at the centre is looked for again, this many times nearer."""
_SERIOUS = 0.1
"""A step is taken if it gains this share of what it promised. Otherwise it only adds to the bundle."""
_OFFSETS = (1e-9, 1e-7, 1e-5, 1e-4, 1e-3, 1e-2)
"""The scaled distances at which a side is looked for. The larger ones are for a kink that a mesh's error blurs."""
_ASKEW = 100.0
"""A side is approached askew by about one part in this many."""
_HALVINGS, _NEAR_MIDDLE = 16, 0.47
"""How often the way between two sides may be divided, and where. Its very middle may be on all the kinks at once."""
_LEAST_JUMP = 1e-6
"""Two scaled gradients that differ by less belong to one piece."""
_LEAST_CURVATURE = 1e-10
"""What is added to the scaled Hessian, so that a step exists on a ridge."""
_ACROSS = (0.0, 1.0, 100.0)
"""The curvatures that are tried across the kink to make H positive. They do not change a step along it."""
_INVOLVED = 1e-3
"""A parameter is on the kink if it has this share of the jump in the scaled gradient."""
_RESTORATIONS = 8
"""The Newton steps that bring a point back within the constraints among the parameters."""

_AT_CLIFF = 0.1
"""A point is back from a cliff once it is within this share of the cliff's margin."""

Cliff = Callable[[Iterate], tuple[float, Array]]
"""Gives a function of θ and its gradient. It is 1 where the objective jumps, and 0 a safe margin before that."""


class Kink(NamedTuple):
    """The kink of a minimum: an iterate just off it on each side, and a mask of the parameters that cross it.

    A cliff has only one side.
    """

    sides: list[Iterate]
    parameters: Array


class _Pieces(NamedTuple):
    """The scaled quadratic model of each piece about the centre. Its level is its value, less the centre's."""

    levels: Array
    gradients: Array
    hessians: Array


def minimise_over_kinks(
    start: Iterate, tolerance: float, find_cliffs: Callable[[Iterate, Iterate], list[Cliff]] = lambda near, far: []
) -> tuple[Iterate, Kink | None]:
    """Go on from an iterate at which a method for smooth problems has stalled.

    Args:
        start: It must have finite first and second derivatives.
        tolerance: The share of the sum of squares that is too small to matter, or to be trusted.
        find_cliffs: Gives the cliffs that lie between two iterates. One that is found twice compares equal.

    Returns:
        A minimum and its kink. Without a kink, the iterate is one from which a smooth method can finish, or else the
        start itself.
    """
    search = _BundleSearch(start, tolerance, find_cliffs)
    if not search.run():
        return start, None
    sides = [start.on(side.evaluation) for side in search.bundle]
    if len(sides) == 1 and not len(search.cliff_normals):
        return sides[0], None
    gradients = search.pieces(search.bundle).gradients
    jumps = np.abs(np.vstack([gradients[1:] - gradients[0], search.cliff_normals]))
    is_involved = np.any(jumps > _INVOLVED * jumps.max(axis=1, keepdims=True), axis=0)
    return start.on(search.centre.evaluation), Kink(sides, is_involved)


class _BundleSearch:
    """The state of the method, in variables that are scaled so that a unit step changes the residuals by their size.

    Attributes:
        centre: The best iterate so far.
        bundle, weights: The iterates that stand for the pieces, and their multipliers.
        crest: No row, or the normal of a crest beside the centre, which steps must not cross until they have converged.
        cliffs, cliff_normals: The cliffs that were met, and the normal of each that held the last step back.
    """

    def __init__(
        self, start: Iterate, tolerance: float, find_cliffs: Callable[[Iterate, Iterate], list[Cliff]]
    ) -> None:
        self.feasible_set = feasible_set = start.least_squares.feasible_set
        within_bounds = replace(start.least_squares, feasible_set=FeasibleSet(feasible_set.lower, feasible_set.upper))
        self.centre = within_bounds.iterate(start.evaluation)
        self.bundle, self.weights = [self.centre], np.ones(1)
        self.multipliers = np.zeros(len(feasible_set.limits))
        self.units, self.scale = np.fmin(start.parameter_scale, start.sizes), start.residual_scale**2
        self.tolerance = tolerance
        self.crest = self.cliff_normals = np.zeros((0, len(self.units)))
        self.find_cliffs = find_cliffs
        self.cliffs: list[Cliff] = []

    def run(self) -> bool:
        """Take steps until the bundle shows a minimum, and return whether it does."""
        if not self.feasible_set.allows(self.centre.theta):
            if (restored := self._evaluated(np.zeros(len(self.units)))) is None:
                return False
            self.centre, self.bundle = restored, [restored]
        radius, checks = FIRST_RADIUS, 0
        for _ in range(_TRIALS + _TRIALS_PER_PARAMETER * len(self.units)):
            if (step := self._step(radius)) is None:
                return False
            if step.gain > self._precision and radius > _SMALLEST_RADIUS:
                radius = self._try(step, radius)
                continue
            if len(self.crest):
                self.crest, radius = self.crest[:0], FIRST_RADIUS
                continue
            old, centre = self.bundle, self.centre
            self._renew_sides(step)
            allowed = self.tolerance if checks >= _STRICT_CHECKS else self._precision
            if (step := self._step(FIRST_RADIUS)) is not None and step.gain <= allowed and not len(self.crest):
                return len(self.bundle) == 1 or self._rises_all_round(step)
            radius, checks = FIRST_RADIUS, checks + 1
            if len(self.bundle) < len(old) and not len(self.crest):  # a distant evaluation has misplaced the kink
                distance = max(np.abs((iterate.theta - centre.theta) / centre.sizes).max() for iterate in old)
                radius = float(np.clip(distance / _NEARER, _NEARER * _SMALLEST_RADIUS, FIRST_RADIUS))
            if checks == _MOST_CHECKS:
                break
            self._add(self.centre)
        return False

    @property
    def _precision(self) -> float:
        """The gain that is none. On a kink the slopes do not vanish, so the last digits of θ are worth something."""
        slopes = np.abs([each.gradient for each in self.bundle]).max(axis=0)
        return _PRECISION * (1 + float(slopes @ np.abs(self.centre.theta)) / self.scale)

    def pieces(self, iterates: list[Iterate]) -> _Pieces:
        """The quadratic model at each of these iterates, carried to the centre."""
        units, scale = self.units, self.scale
        hessians = np.array([it.jacobian.T @ it.jacobian + it.second for it in iterates]) * np.outer(units, units)
        gradients = np.array([it.gradient for it in iterates]) * units
        shifts = np.array([self.centre.theta - it.theta for it in iterates]) / units
        changes = np.matvec(hessians, shifts)
        levels = np.array([it.cost - self.centre.cost for it in iterates]) / 2
        levels += np.vecdot(gradients + changes / 2, shifts)
        return _Pieces(levels / scale, (gradients + changes) / scale, hessians / scale)

    def _lowered(self, levels: Array) -> Array:
        """A piece that claims to lie above the objective at the centre is wrong by that much, and is put below it."""
        return np.where(levels > self.tolerance, -levels, np.minimum(levels, 0.0))

    def _lagrangian_hessian(self, pieces: _Pieces) -> Array:
        """H, with the curvature of the constraints among the parameters."""
        hessian = np.tensordot(self.weights, pieces.hessians, 1)
        if self.multipliers.any():
            of_limits = self.feasible_set.limits.hessian(self.centre.theta, self.multipliers).toarray()
            hessian += of_limits * np.outer(self.units, self.units)
        return hessian

    def _positive_hessian(self, pieces: _Pieces) -> Array:
        """H made positive definite: by curvature across the kink and the bounds, or else by leaving out S."""
        theta, least = self.centre.theta, _LEAST_CURVATURE * np.eye(len(self.units))
        active = pieces.gradients[self.weights > 0]
        on_bound = self.feasible_set.on_bound(theta)
        normals = linalg.orth(np.vstack([active - active[0], np.eye(len(theta))[on_bound], self.cliff_normals]).T)
        exact = self._lagrangian_hessian(pieces) + least
        for curvature in _ACROSS:
            if np.linalg.eigvalsh(hessian := exact + curvature * normals @ normals.T)[0] > _LEAST_CURVATURE / 2:
                return hessian
        squares = np.tensordot(self.weights, [it.jacobian.T @ it.jacobian for it in self.bundle], 1)
        return squares * np.outer(self.units, self.units) / self.scale + least

    def _step(self, radius: float) -> MinimaxStep | None:
        """The step within a box of this radius. Pieces that do not bear on it leave the bundle."""
        feasible_set, theta, units = self.feasible_set, self.centre.theta, self.units
        pieces, reach = self.pieces(self.bundle), radius * self.centre.sizes
        identity = np.eye(len(theta))
        rows = [identity, -identity]
        room = [np.minimum(edge, reach) / units for edge in (feasible_set.upper - theta, theta - feasible_set.lower)]
        is_equality = [feasible_set.lower == feasible_set.upper] * 2
        if len(feasible_set.limits):
            rows.append(feasible_set.limits.jacobian(theta).toarray() * units)
            room.append(np.maximum(-feasible_set.limits(theta), 0.0))
            is_equality.append(feasible_set.is_equality)
        heights, normals = self._cliffs_at(self.centre)
        lengths = np.linalg.norm(normals, axis=1) + 1e-300
        rows += [self.crest, normals / lengths[:, None]]
        room += [np.zeros(len(self.crest)), np.fmax(-heights, 0.0) / lengths]
        is_equality.append(np.zeros(len(self.crest) + len(heights), bool))
        constraints = np.vstack(rows), np.concatenate(room), np.concatenate(is_equality)
        levels, hessian = self._lowered(pieces.levels), self._positive_hessian(pieces)
        if (step := minimax_step(levels, pieces.gradients, hessian, *constraints)) is None:
            return None
        # The pieces' own curvatures bend the kink, and a step along its tangent would climb one side of it.
        bends = np.vecdot(np.matvec(pieces.hessians, step.change), step.change) / 2
        if bent := minimax_step(levels + bends - bends @ step.weights, pieces.gradients, hessian, *constraints):
            step = step._replace(change=bent.change)
        self.cliff_normals = rows[-1][step.multipliers[len(step.multipliers) - len(heights) :] > 0]
        is_kept = step.weights > 0
        self.bundle = [iterate for iterate, keep in zip(self.bundle, is_kept, strict=True) if keep]
        self.weights, self.multipliers = (
            step.weights[is_kept],
            step.multipliers[2 * len(theta) :][: len(feasible_set.limits)],
        )
        return step

    def _add(self, iterate: Iterate) -> None:
        if iterate not in self.bundle:
            self.bundle, self.weights = [*self.bundle, iterate], np.append(self.weights, 0.0)

    def _try(self, step: MinimaxStep, radius: float) -> float:
        """Evaluate a step, which moves the centre or adds a piece, and return the next radius."""
        length = float(np.abs(step.change * self.units / self.centre.sizes).max())
        if (trial := self._evaluated(step.change)) is not None:
            if trial.cost > self.centre.cost and self._meets_cliffs(trial):
                return radius
            self._add(trial)
        if trial is not None and (self.centre.cost - trial.cost) / (2 * self.scale) > _SERIOUS * step.gain:
            self.centre = trial
            return min(max(radius, 2 * length), FIRST_RADIUS)
        self._add(self.centre)
        if trial is not None:
            levels, gradients, _ = self.pieces([trial])
            if self._lowered(levels)[0] + gradients[0] @ step.change > -step.gain / 2:  # it explains the failure
                return min(radius, length)
        return min(radius, length) / 4

    def _cliffs_at(self, iterate: Iterate) -> tuple[Array, Array]:
        """The function of each cliff, and its scaled gradient."""
        found = [cliff(iterate) for cliff in self.cliffs]
        normals = np.reshape([normal for _, normal in found], (len(found), len(self.units)))
        return np.array([height for height, _ in found]), normals * self.units

    def _meets_cliffs(self, trial: Iterate) -> bool:
        """Whether a trial lies beyond new cliffs. The search then begins again, at a safe distance from them."""
        if not (new := [cliff for cliff in self.find_cliffs(self.centre, trial) if cliff not in self.cliffs]):
            return False
        self.cliffs += new
        self.centre = self._back_from_cliffs(self.centre) or self.centre
        self.bundle, self.weights = [self.centre], np.ones(1)
        return True

    def _back_from_cliffs(self, iterate: Iterate | None) -> Iterate | None:
        """An iterate near this one that is on the right side of every cliff, by Newton's method."""
        is_held = np.zeros(len(self.cliffs), bool)
        for _ in range(_RESTORATIONS):
            if iterate is None:
                break
            heights, normals = self._cliffs_at(iterate)
            if not np.any(heights > _AT_CLIFF):
                return iterate
            is_held |= heights > -_AT_CLIFF
            is_held &= ~np.isnan(heights)
            is_free = (self.feasible_set.lower < iterate.theta) & (iterate.theta < self.feasible_set.upper)
            back = np.linalg.lstsq(normals[is_held] * is_free, heights[is_held])[0]
            iterate = self._within_limits((iterate.theta - self.centre.theta) / self.units - back)
        return None

    def _evaluated(self, change: Array) -> Iterate | None:
        """The iterate after a scaled step, brought back within the constraints. None if it has no derivatives."""
        return self._back_from_cliffs(self._within_limits(change))

    def _within_limits(self, change: Array) -> Iterate | None:
        """The same, with no regard to the cliffs."""
        feasible_set = self.feasible_set
        lower, upper = feasible_set.lower, feasible_set.upper
        theta = self.centre.theta + change * self.units
        for bound in (lower, upper):
            theta = np.where(np.abs(theta - bound) < _PRECISION * self.units, bound, theta)
        theta = np.clip(theta, lower, upper)
        is_held = feasible_set.is_equality
        for _ in range(_RESTORATIONS if len(feasible_set.limits) else 0):
            values, units = feasible_set.limits(theta), self.units * ((lower < theta) & (theta < upper))
            normals, is_held = feasible_set.limits.jacobian(theta).toarray(), is_held | (values > 0)
            if np.all((np.abs(values) <= _PRECISION * np.abs(normals) @ self.centre.sizes)[is_held]):
                break
            if not (np.isfinite(values).all() and np.isfinite(normals).all()):
                return None
            theta = np.clip(theta - units * np.linalg.lstsq(normals[is_held] * units, values[is_held])[0], lower, upper)
        else:
            if is_held.any():
                return None
        trial = self.centre.stepped(theta - self.centre.theta)
        return trial if trial and trial.is_smooth and np.isfinite(trial.second).all() else None

    def _renew_sides(self, step: MinimaxStep) -> None:
        """Replace each piece by evaluations on its own side of the centre, and drop those that have no side there.

        Exactly on a kink a derivative may belong to neither side, as that of |x| at 0 does. So each side is approached
        twice, askew in opposite ways. If a crest lies between two sides, the search goes on from beside it.
        """
        gradients, tangents = self.pieces(self.bundle).gradients, step.tangents
        skew = tangents @ np.sin(1 + np.arange(tangents.shape[1]) ** 2)
        sides: list[Iterate] = []
        for k, gradient in enumerate(gradients if tangents.size else []):
            excess = gradient - np.delete(gradients, k, axis=0)
            inward = tangents @ np.linalg.lstsq(excess @ tangents, np.ones(len(excess)))[0]
            aside = skew / (_ASKEW * np.linalg.norm(excess, axis=1).max()) if len(excess) else skew
            for direction in (inward + aside, inward - aside):
                if (side := self._side(gradients, k, direction)) and self._is_new(side, sides):
                    sides.append(side)
        if pair := next(filter(None, (self._beside_a_crest(sides[0], side) for side in sides[1:])), None):
            self.centre, self.crest, sides = pair[0], -np.diff(self.pieces(pair).gradients, axis=0), []
        self.bundle = sides if len(sides) > 1 else [self.centre]
        if len(self.bundle) != len(self.weights):
            self.weights = np.full(len(self.bundle), 1 / len(self.bundle))

    def _beside_a_crest(self, one: Iterate, other: Iterate, halvings: int = _HALVINGS) -> list[Iterate]:
        """The iterates on either side of a kink between these two at which the slope drops, if there is one.

        The slopes on the two sides of such a crest can balance too. One kink changes the Jacobian by a matrix of rank
        one, so the way is halved until each part shows no more than that.
        """
        if not self._is_new(one, [other]):
            return []
        start, end = ((iterate.theta - self.centre.theta) / self.units for iterate in (one, other))
        distance = np.linalg.norm(end - start)
        jumps = np.linalg.svd((other.jacobian - one.jacobian) * self.units / self.scale**0.5, compute_uv=False)
        is_single = jumps[1:].max(initial=0.0) <= _LEAST_JUMP + distance
        if not is_single and halvings and (middle := self._evaluated(start + _NEAR_MIDDLE * (end - start))):
            return self._beside_a_crest(one, middle, halvings - 1) or self._beside_a_crest(middle, other, halvings - 1)
        before, after = self.pieces([one, other]).gradients @ (end - start)
        return [one, other] if after < before else []

    def _is_new(self, iterate: Iterate, others: list[Iterate]) -> bool:
        """Whether an iterate lies on another piece than each of the others."""
        gradients = self.pieces([iterate, *others]).gradients
        return bool(np.all(np.linalg.norm(gradients[1:] - gradients[0], axis=1) > _LEAST_JUMP))

    def _side(self, gradients: Array, k: int, direction: Array) -> Iterate | None:
        """The nearest evaluation in a direction that has the slope of piece k, and whose value joins the centre's."""
        if not 0 < (length := np.linalg.norm(direction)) < np.inf:
            return None
        slopes = gradients @ direction
        for offset in (offset for offset in _OFFSETS if offset**2 <= self.tolerance):
            if (side := self._evaluated(offset * direction / length)) is not None:
                levels, found, _ = self.pieces([side])
                if found[0] @ direction > (slopes[k] + np.delete(slopes, k).max(initial=-np.inf)) / 2:
                    return side if abs(levels[0]) <= self.tolerance else None
        return None

    def _rises_all_round(self, step: MinimaxStep) -> bool:
        """Whether no side is lower than the centre, and the objective curves upwards along the kink."""
        if min(side.cost for side in self.bundle) < self.centre.cost - 2 * self.tolerance * self.scale:
            return False
        centre, pieces = self.centre, self.pieces(self.bundle)
        along = step.tangents @ linalg.null_space((pieces.gradients[1:] - pieces.gradients[0]) @ step.tangents)
        difference = self._lagrangian_hessian(pieces) - self.pieces([centre]).hessians[0]
        second = difference * self.scale / np.outer(self.units, self.units)
        return not along.size or centre.along(along * self.units[:, None], second).is_minimum
