"""Simulates one model at many values of θ at once, as the segments of one collocation system."""

from functools import lru_cache

import numpy as np

from mechfit._util.progress import pulse
from mechfit.errors import ModelError, SolveError
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.collocation.equations import CollocationSystem
from mechfit.numerics.collocation.trajectory import Trajectory, solve_collocation
from mechfit.simulation.discretized import DiscretizedModel, MeshSolution
from mechfit.simulation.integration import SMOOTH
from mechfit.simulation.time_refinement import refine
from mechfit.simulation.time_stepping import integrate

_WORK_AT_ONCE = 500_000
"""The sensitivities of all the unknowns in one batch. It bounds the memory, and suits the processor's cache."""
_LARGEST_BATCH = 250
"""The most values of θ that are solved together, however small the model."""


def batch_size(discretized: DiscretizedModel, elements: int) -> int:
    """How many values of θ to solve together, on a mesh of so many elements."""
    points = discretized.timeline.size + len(discretized.inner) + elements * discretized.scheme.size
    work = points * max(discretized.scheme.width, 2) * max(discretized.slots.shape[1], 2)
    return int(np.clip(_WORK_AT_ONCE // work, 1, _LARGEST_BATCH))


def outputs_at(discretized: DiscretizedModel, thetas: Array) -> Array:
    """The outputs at each θ, to the tolerance. Where the model has no root within its bounds, a row is NaN."""
    copies, places = discretized.repeated(*thetas.shape)
    try:
        trajectory = refine(copies, integrate(copies, thetas.ravel()), None).trajectory
        is_outside = trajectory.is_outside.reshape(len(thetas), -1).any(axis=1, keepdims=True)
        return np.where(is_outside, np.nan, trajectory.outputs[places])
    except (SolveError, ModelError):
        if len(thetas) == 1:
            return np.full(places.shape, np.nan)
    return np.vstack([outputs_at(discretized, half) for half in np.array_split(thetas, 2)])


class BatchSimulator:
    """Solves for values of θ near a known solution, the centre, on its mesh and from its linear prediction.

    A θ whose solution does not converge there, or is much rougher than the centre's, is integrated afresh.
    """

    def __init__(self, discretized: DiscretizedModel, solution: MeshSolution) -> None:
        self.discretized, self.mesh, self.centre = (
            discretized,
            solution.trajectory.collocation.mesh,
            solution.trajectory,
        )
        self.size = batch_size(discretized, len(self.mesh))
        self._roughest = np.maximum(2 * self.centre.roughness(), np.inf if discretized.fixed else SMOOTH / 3)
        self.collocation = lru_cache(4)(self._collocation)

    def _collocation(self, count: int) -> tuple[CollocationSystem, Array]:
        """The collocation system of `count` copies, and the indices of each copy's outputs."""
        copies, places = self.discretized.repeated(count, len(self.centre.theta))
        return copies.collocation(self.mesh.repeated(count, self.discretized.timeline.size)), places

    def outputs(self, thetas: Array) -> Array:
        """The outputs as (cases, samples) for rows of θ."""
        parts = [self._outputs(thetas[low : low + self.size]) for low in range(0, len(thetas), self.size)]
        return np.vstack([np.zeros((0, len(self.centre.outputs))), *parts])

    def _solved(self, thetas: Array) -> tuple[Trajectory, Array, Array, Array]:
        """Solve one batch, from the centre's linear prediction of the unknowns.

        Returns:
            The solution, and the indices of each θ's outputs. Then for each θ whether it converged, and whether it is
            also about as smooth as the centre, and on the same kind of root.
        """
        pulse()
        centre, shape = self.centre, (len(thetas), len(self._roughest))
        collocation, places = self.collocation(len(thetas))
        changes = (thetas - centre.theta)[:, centre.collocation.point_slots].transpose(1, 2, 0)
        guess = np.concatenate(centre.unknowns + (centre.sensitivity @ changes).transpose(2, 0, 1))
        if root_bounds := collocation.root_bounds(thetas.ravel()):
            guess = root_bounds(np.tile(centre.unknowns, (len(thetas), 1)), guess)
        batch, converged = solve_collocation(collocation, thetas.ravel(), guess, is_near=False)
        is_doubtful = batch.is_doubtful.reshape(shape) & ~centre.is_doubtful
        is_doubtful |= batch.has_other_events.reshape(shape)
        is_resolved = converged.reshape(shape) & (batch.roughness().reshape(shape) <= self._roughest) & ~is_doubtful
        return batch, places, np.asarray(converged.reshape(shape).all(axis=1)), is_resolved.all(axis=1)

    def _outputs(self, thetas: Array) -> Array:
        batch, places, _, is_resolved = self._solved(thetas)
        outputs = batch.outputs[places]
        if not is_resolved.all():
            outputs[~is_resolved] = outputs_at(self.discretized, thetas[~is_resolved])
        return outputs

    def linearised(self, thetas: Array) -> tuple[Array, Array, Array]:
        """For one batch on the centre's mesh: the outputs, their Jacobians, and whether that mesh resolves each θ.

        The outputs are NaN where the equations were not solved.
        """
        batch, places, converged, is_resolved = self._solved(thetas)
        jacobians = self.centre.collocation.by_parameter(batch.slot_jacobian[places], thetas.shape[1])
        return np.where(converged[:, None], batch.outputs[places], np.nan), jacobians, is_resolved
