"""A problem's answer under its error model."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mechfit.estimation.datastart import DataStart
from mechfit.estimation.finish import Optimum
from mechfit.estimation.noise import Constant, Huber
from mechfit.estimation.problem import Problem
from mechfit.estimation.search import Search
from mechfit.estimation.variances import Autoregressive, Determinant, PerResponse, Power
from mechfit.models.collocation import Solution
from mechfit.nlp.condensed import Point, Task, descend
from mechfit.nlp.functions import Array
from mechfit.nlp.trajectory import Trajectory

ERROR_MODELS: dict[str, type[Constant]] = {
    "constant": Constant,
    "per_response": PerResponse,
    "power": Power,
    "log": Constant,
    "ar1": Autoregressive,
    "determinant": Determinant,
    "huber": Huber,
}

Observer = Callable[[str, Trajectory], None]


@dataclass(frozen=True, eq=False)
class Answer:
    problem: Problem
    noise: Constant
    optimum: Optimum

    @property
    def values(self) -> Array:
        return self.optimum.solution.trajectory.values

    @property
    def n_parameters(self) -> int:
        return determinate(self.problem, self.optimum)

    @property
    def dof(self) -> int:
        return len(self.problem.samples) - self.n_parameters

    def refit(self, task: Task, trajectory: Trajectory) -> Point:
        """The minimum of a similar task on the same mesh, condensed where the model allows."""
        if self.optimum.is_stable and not self.optimum.active.any():
            return descend(Point(task, trajectory), 500, lambda point: point)
        return (
            DataStart(self.problem, task, lambda _: None).solve(Solution(self.optimum.solution.mesh, trajectory)).point
        )


def determinate(problem: Problem, optimum: Optimum) -> int:
    """How many directions among the model's parameters are free to move, and fixed by the data."""
    curvature, count = optimum.curvature, len(problem.layout)
    free = curvature.basis.shape[1] - int((~optimum.on_bound[count:]).sum())
    flat = curvature.flat / curvature.sizes[:, None]
    if not flat[:count].any():
        return free
    return free - int(np.linalg.matrix_rank((flat / (np.linalg.norm(flat, axis=0) + 1e-300))[:count], tol=1e-9))


def solve(problem: Problem, start: Array, observe: Observer = lambda *_: None, is_solved: bool = False) -> Answer:
    """Least squares first, which finds the basin. Any other error model goes on from there.

    A start that `is_solved` already is not left for another basin.
    """
    noise = ERROR_MODELS[problem.question.errors](problem)
    answer = Answer(problem, noise, Search(problem, noise.pilot(), observe).from_start(start, explore=not is_solved))
    pilot = answer.optimum
    if type(noise) is Constant and noise.next_scale(pilot.solution.trajectory.outputs, answer.dof) == noise.scale:
        return answer
    noise, trajectory = noise.prepared(pilot.solution.trajectory)
    if type(noise) in (Constant, Huber):
        noise, point = noise.converged(trajectory, answer.dof, answer.refit)
        trajectory = point.trajectory
    search = Search(problem, noise.task(), observe)
    return Answer(problem, noise, search.near(Solution(pilot.solution.mesh, trajectory), pilot.is_stable))
