"""A fit of a model with a space coordinate: on a rough grid first, and then on one that suits the estimates."""

import numpy as np

from mechfit.errors import SolveError
from mechfit.estimation.problem import EstimationProblem
from mechfit.estimation.solve.driver import EstimationSolution, Observer, solve_estimation
from mechfit.simulation.discretized import DiscretizedModel, MeshSolution

_ROUNDS = 8
"""How often the grid may be adapted, and the fit repeated, before that counts as a failure."""
_SETTLED = 1e-2
"""The relative change of every estimate below which the grid that was adapted to the last ones still suits."""


class GridAdapter:
    """Adapts the grid in space between fits, and keeps the estimation problem on each grid."""

    def __init__(self, problem: EstimationProblem) -> None:
        self._problems: dict[DiscretizedModel, EstimationProblem] = {}
        self._refiner = problem.refiner(self._problems)

    @property
    def problem(self) -> EstimationProblem:
        """The problem on the present grid."""
        return self._problems[self._refiner.discretized]

    def first(self) -> tuple[EstimationProblem, MeshSolution | None]:
        """The problem on a grid that resolves its start, and the simulation there, if there is one."""
        try:
            solution = self._refiner.adapt(self.problem.parameter_map.start, is_rough=True)
        except SolveError:
            solution = None
        return self.problem, solution

    def settled(self, estimation: EstimationSolution, observe: Observer) -> EstimationSolution:
        """Adapt the grid to the estimates and fit again, until the grid or the estimates stop changing."""
        count = len(self.problem.parameter_map)
        for _ in range(_ROUNDS):
            optimum = estimation.optimum
            theta = optimum.theta[:count]
            has_noise_parameters = len(optimum.solution.trajectory.theta) != count
            solution = self._refiner.adapt(theta, None if has_noise_parameters else optimum.solution)
            if self.problem is estimation.problem.pooled:
                estimation.problem.discretized.grid_error = self.problem.discretized.grid_error
                return estimation
            estimation = solve_estimation(self.problem, theta, observe, is_solved=True, simulated=solution)
            sizes = np.where(self.problem.parameter_map.logarithmic, 1, np.abs(theta))
            if np.all(np.abs(estimation.optimum.theta[:count] - theta) <= _SETTLED * sizes):
                return estimation
        raise SolveError(
            "The estimates keep changing as the grid in space is refined. Try other starts, or add bounds."
        )
