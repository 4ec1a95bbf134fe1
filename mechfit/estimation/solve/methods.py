"""The searches that `estimate(method=...)` chooses among. In each, IPOPT's solution of the full NLP is the answer.

`LocalSearch` takes condensed steps, and starts IPOPT from the data where they fail. Each class here leaves out one of
the two, and keeps the rest: the other starts that a poor fit calls for, the mesh's refinement and the final checks.
"""

from contextlib import suppress

import numpy as np

from mechfit.errors import ModelError, SolveError
from mechfit.estimation.solve.ipopt_polish import LocalMinimum
from mechfit.estimation.solve.local_search import LocalSearch
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.collocation.trajectory import Trajectory, solve_collocation
from mechfit.numerics.nlp import ipopt
from mechfit.numerics.nlp.full_space import FullSpaceNLP, Scales, unknown_scales
from mechfit.numerics.nlp.levenberg_marquardt import Iterate
from mechfit.simulation.integration import SMOOTH
from mechfit.simulation.time_stepping import integrate

_MOST_SOLVES = 5
"""How often one descent may start IPOPT, each time with new scales, and on a new mesh if it needs one."""
_MOST_ITERATIONS, _MOST_DYNAMIC_ITERATIONS = 500, 100
"""The limit on the iterations of each of those solves, which leaves a part of the search's budget for other starts."""
_IPOPT_OPTIONS = {"constr_mult_init_max": 0.0}
"""The multipliers start at zero, so that the first step, far from the minimum, is nearly that of Gauss–Newton."""
_ROUGH = 10 * SMOOTH
"""The roughness beyond which IPOPT's solution is simulated again on a new mesh."""


class SequentialSearch(LocalSearch):
    """A search whose every iterate before IPOPT is a simulation."""

    def _from_data(self, theta: Array, start: Iterate | None, failure: SolveError | None) -> LocalMinimum:
        """Descend from a start that runs away, or from the best θ of a scan if the start cannot be simulated."""
        start = start or self._scanned(theta, None, np.ones(len(theta), bool))
        if start is None:
            raise SolveError(f"{failure} Try other starts, or method='auto', which can start from the data.")
        return self._from_simulation(theta, start, may_use_data=False)

    def _from_simulation(self, theta: Array, start: Iterate, may_use_data: bool) -> LocalMinimum:
        return super()._from_simulation(theta, start, may_use_data=False)


class SimultaneousSearch(LocalSearch):
    """A search in which IPOPT takes every step, in θ and the unknowns together."""

    def _descended(self, iterate: Iterate, roughly: bool = False, most_steps: int = 0) -> Iterate:
        """The best iterate that IPOPT reaches on the full NLP. Its iterations draw on the budget of steps.

        It is never stopped early, since its iterates do not solve the model's equations.
        """
        best = iterate
        for _ in range(_MOST_SOLVES):
            is_feasible = self.least_squares.feasible_set.allows(iterate.theta)
            if self.steps_left <= 0 or (is_feasible and not self._flaw(iterate)):
                break
            found, is_solved = self._ipopt_from(iterate)
            if (moved := self._feasible_iterate(found, is_solved)) is None:
                break
            is_better = moved.cost < best.cost or not self.least_squares.feasible_set.allows(best.theta)
            if is_better:
                best = moved
            is_on_same_mesh = moved.trajectory.collocation is iterate.trajectory.collocation
            if is_on_same_mesh and (is_solved or not is_better):
                break
            iterate = moved
        return best

    def _ipopt_from(self, iterate: Iterate) -> tuple[Trajectory, bool]:
        """Where IPOPT ends from an iterate that may be far from the minimum, and whether it converged."""
        origin, least_squares = iterate.trajectory, self.least_squares
        scales = Scales(iterate.sizes, [unknown_scales(origin)], iterate.residual_scale**2)
        nlp = FullSpaceNLP(least_squares.objective, least_squares.feasible_set, origin.theta, [origin], scales)
        most = min(self.steps_left, _MOST_DYNAMIC_ITERATIONS if self.is_dynamic else _MOST_ITERATIONS)
        options = {**_IPOPT_OPTIONS, **self.options, "max_iter": most}
        outcome = ipopt.solve(nlp, np.zeros(len(nlp.lower)), options, lambda x: self.observe("ipopt", nlp.at(x)))
        self.steps_left -= outcome.iterations
        return nlp.snapped(outcome.iterate), outcome.solved

    def _feasible_iterate(self, found: Trajectory, is_solved: bool) -> Iterate | None:
        """The iterate at the θ where IPOPT ended, on a mesh that suits it, or None if the model has no value there."""
        solved, converged = solve_collocation(found.collocation, found.theta, found.unknowns)
        trajectories = [solved] if converged.all() else [found] if is_solved else []
        trajectories = [each for each in trajectories if self._suits(each) and not each.has_other_events.any()]
        if not trajectories or (self.discretized.fixed is None and trajectories[0].roughness().max() > _ROUGH):
            with suppress(SolveError, ModelError):
                trajectories.insert(0, integrate(self.discretized, found.theta).trajectory)
        iterates = (Iterate(self.least_squares, trajectory) for trajectory in trajectories)
        return next((iterate for iterate in iterates if iterate.cost < np.inf and iterate.is_smooth), None)


METHODS: dict[str, type[LocalSearch]] = {
    "auto": LocalSearch,
    "simultaneous": SimultaneousSearch,
    "sequential": SequentialSearch,
}
"""The search that each value of `method` names."""
