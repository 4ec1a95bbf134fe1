"""The conditional modes: the latent variables that minimise a joint likelihood while the outer parameters are held.

Each block takes its own Newton steps within its own trust region, and one solution of the model serves them all.
Lengths are in the norm of the block's Hessian, and so in standard errors.

A mode may lie on a kink, as a run's own lag does at a sampling time. A block whose steps keep failing takes the last
failure for a second smooth piece, which differs from its own by e + dᵀs, and minimises the larger of the two. It has
settled there once that piece has been seen from close by.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.collocation.trajectory import Trajectory
from mechfit.numerics.latent.blocks import Factor
from mechfit.numerics.latent.joint import JointModel, LatentStructure

_MOST_TRIALS, _PATIENCE, _CUT = 200, 2, 4.0
"""The budget of solutions of the model, the failures before a kink is suspected, and the factor on a trust region."""
_SETTLED, _NEARLY_SETTLED = 1e-7, 1e-3
"""The step at which a block is at its mode, and that from which rounding may hide any gain."""
_BESIDE, _CLOSE = 1e-5, 2e-3
"""How far from a kink a block ends, on its flatter side, and from how far the other side may have been seen."""
_HIDDEN_GAIN = 1e-2
"""A step that is nearly settled may raise the cost by this much, as a new mesh can."""


class Modes(NamedTuple):
    """The model at the modes, and the normal of each block's kink, which is zero where it has none."""

    joint: JointModel
    normals: Array


class _Step(NamedTuple):
    """A step s with its Hessian times s, and by block its length and the weight of the second piece."""

    change: Array
    turn: Array
    lengths: Array
    weights: Array


class _Search:
    """The state of all blocks.

    Attributes:
        levels, slopes, spans: The e and the d of each second piece, and how far from here it was seen.
        previous: The shortest of each block's Newton steps so far.
    """

    def __init__(self, structure: LatentStructure, start: Trajectory) -> None:
        self.structure, self.blocks, self.labels = structure, structure.blocks, structure.blocks.labels
        self.joint, self.costs = JointModel(structure, start), structure.costs(start)
        self.radii, self.previous = np.full((2, len(self.blocks)), np.inf)
        self.levels, self.spans, self.failures = np.zeros((3, len(self.blocks)))
        self.slopes = np.zeros(len(self.labels))

    def gradient(self, joint: JointModel) -> Array:
        return joint.gradient[self.structure.n_outer :]

    def step(self, factor: Factor) -> _Step:
        """The step to the minimum of each block's model, however long."""
        gradient, weights = self.gradient(self.joint), np.zeros(len(self.blocks))
        if self.slopes.any():
            across = factor.solve(self.slopes)
            squares, pull = self.blocks.sums(self.slopes * across) + 1e-300, self.blocks.sums(gradient * across)
            weights = (self.levels - pull) / squares
            weights = (weights + np.where(weights < 0.5, _BESIDE, -_BESIDE) / np.sqrt(squares)).clip(0, 1) * (
                self.spans > 0
            )
        turn = -gradient - weights[self.labels] * self.slopes
        change = factor.solve(turn)
        return _Step(change, turn, np.sqrt(self.blocks.sums(change * turn).clip(min=0)), weights)

    def shortened(self, step: _Step) -> _Step:
        excess = np.fmax(step.lengths / (self.radii + 1e-300), 1.0)
        np.maximum.at(excess, self.labels, np.abs(step.change) / self.structure.reach)
        return _Step(
            step.change / excess[self.labels], step.turn / excess[self.labels], step.lengths / excess, step.weights
        )

    def forget(self, blocks: Array) -> None:
        self.slopes[blocks[self.labels]] = self.levels[blocks] = self.spans[blocks] = 0.0

    def refuse(self, step: _Step, is_worse: Array, trial: JointModel | None, costs: Array) -> None:
        """Shrink the regions of the blocks that a step has failed, and note the piece that it met."""
        self.failures += is_worse
        self.radii[is_worse] = step.lengths[is_worse] / _CUT
        if trial is not None and (is_met := is_worse & (self.failures > _PATIENCE) & np.isfinite(costs)).any():
            gradient = self.gradient(self.joint)
            slopes = np.nan_to_num(self.gradient(trial) - gradient - step.turn, posinf=0.0, neginf=0.0)
            levels = costs - self.costs - self.blocks.sums((gradient + step.turn / 2 + slopes) * step.change)
            self.forget(is_met)
            is_met &= levels <= _BESIDE + step.lengths**2  # or else the cost has jumped
            self.slopes = np.where(is_met[self.labels], slopes, self.slopes)
            self.levels[is_met], self.spans[is_met] = levels[is_met].clip(max=0), step.lengths[is_met]

    def take(self, step: _Step, factor: Factor, trial: JointModel, costs: Array) -> None:
        """Move to a trial. A block that has crossed its kink exchanges the two pieces."""
        if self.slopes.any():
            across, surprise = factor.solve(self.slopes), self.gradient(trial) - self.gradient(self.joint) - step.turn
            signs = np.where(self.blocks.sums((surprise - self.slopes / 2) * across) > 0, -1.0, 1.0)
            self.levels = signs * (self.levels + self.blocks.sums(self.slopes * step.change))
            self.slopes, self.spans = self.slopes * signs[self.labels], self.spans + step.lengths * (self.spans > 0)
        self.radii = np.maximum(self.radii, 2 * step.lengths)
        self.joint, self.costs = trial, costs


def conditional_modes(
    structure: LatentStructure, start: Trajectory, moved: Callable[[Trajectory, Array], Trajectory | None]
) -> Modes | None:
    """The modes, or None if they are not found. `moved` solves the model at another θ, or else gives None."""
    search, k, labels = _Search(structure, start), structure.n_outer, structure.blocks.labels
    for _ in range(_MOST_TRIALS):
        joint = search.joint
        if not (np.isfinite(search.costs).all() and np.isfinite(joint.gradient).all()) or not (
            factor := joint.factor()
        ):
            return None
        step = search.step(factor)
        if (is_stale := (search.spans > _CLOSE) & (step.lengths < _NEARLY_SETTLED)).any():
            search.radii[is_stale] = np.maximum(search.spans[is_stale] / _CUT**3, _CLOSE / _CUT)
            search.forget(is_stale)
            step = search.step(factor)
        is_on_kink, is_near = (step.weights > 0) & (step.weights < 1), step.lengths < _NEARLY_SETTLED
        is_stuck = (search.radii < _BESIDE) & ~is_near
        is_settled = np.where(is_on_kink, step.lengths < _BESIDE / 2, step.lengths <= _SETTLED)
        if np.all(is_settled | is_stuck | (is_near & (step.lengths > search.previous / 1.1) & ~is_on_kink)):
            return Modes(joint, np.where(is_stuck[labels], step.turn, search.slopes * is_on_kink[labels]))
        search.radii[is_stuck] = 0.0
        full, step, theta = step.lengths, search.shortened(step), joint.trajectory.theta
        trajectory = moved(joint.trajectory, np.append(theta[:k], theta[k:] + step.change))
        trial = JointModel(structure, trajectory) if trajectory else None
        costs = structure.costs(trajectory) if trajectory else np.full(len(full), np.nan)
        is_worse = ~(costs <= search.costs + _HIDDEN_GAIN * (is_near | is_stuck))
        if trial and not is_worse.any():
            search.previous = np.where(is_on_kink, np.inf, np.minimum(search.previous, full))
            search.take(step, factor, trial, costs)
        elif trial is None and step.lengths.max() < _BESIDE:
            return None
        else:
            search.refuse(
                step, is_worse & (trial is not None or step.lengths > step.lengths.max() / _CUT), trial, costs
            )
    return None
