"""The evaluator of a Pyomo model, which solves its collocation equations."""

from functools import cached_property

import numpy as np

from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.collocation.trajectory import Trajectory
from mechfit.numerics.evaluator import Evaluation
from mechfit.simulation.batched import BatchSimulator, outputs_at
from mechfit.simulation.discretized import DiscretizedModel, MeshSolution
from mechfit.simulation.integration import SMOOTH
from mechfit.simulation.time_stepping import integrate


class CollocationEvaluator:
    """An `Evaluator` whose evaluations are trajectories. Its centre is the `solution`."""

    def __init__(self, discretized: DiscretizedModel, solution: MeshSolution) -> None:
        self.discretized, self.solution = discretized, solution

    @property
    def centre(self) -> Trajectory:
        return self.solution.trajectory

    @cached_property
    def batch(self) -> BatchSimulator:
        """What solves many θ at once on the centre's mesh."""
        return BatchSimulator(self.discretized, self.solution)

    def at(self, theta: Array, near: Evaluation | None = None) -> Evaluation:
        """The solution at θ. The mesh of `near` is kept, as long as the solution stays about as smooth on it."""
        if isinstance(near, Trajectory) and (moved := near.moved(theta)) is not None:
            roughest = max(3 * SMOOTH, 2 * near.roughness().max())
            if moved.roughness().max() <= roughest:
                return moved
        return integrate(self.discretized, theta).trajectory

    def outputs(self, thetas: Array, is_near: bool = True) -> Array:
        """The outputs as (cases, samples) for rows of θ. If they are near the centre, they start from its solution."""
        if is_near:
            return self.batch.outputs(thetas)
        size = 1 if self.discretized.equations.field_columns else len(thetas)  # one PDE is already a large system
        return np.vstack(
            [outputs_at(self.discretized, thetas[low : low + size]) for low in range(0, len(thetas), size)]
        )
