"""The end of a search in which latent variables are eliminated. Its descents are those of any other."""

from contextlib import suppress
from typing import Any

from mechfit.errors import SolveError
from mechfit.estimation.problem import EstimationProblem
from mechfit.estimation.solve.ipopt_polish import LocalMinimum, optimum_at
from mechfit.estimation.solve.local_search import LocalSearch, optimum_on
from mechfit.numerics.latent.marginal import MarginalIterate
from mechfit.numerics.nlp.levenberg_marquardt import Iterate
from mechfit.simulation.discretized import MeshSolution
from mechfit.simulation.time_refinement import MOST_HALVINGS, refine

_ROUNDS = 8
"""How often the mesh may be refined."""
_MOST_STEPS = 150
"""The default budget of steps, each of which has to find all the modes."""
_NEAR, _TOO_FAR = 1e-2, 1.0
"""What a Newton step may still promise, in −2 log likelihood, for an end without more ado, and for an end at all."""
_SCORING_TOLERANCES = (1e-6, 1e-3)
"""What is asked of IPOPT where the determinant has been replaced by its tangent."""


def condensed_search(problem: EstimationProblem) -> type[LocalSearch]:
    """The kind of search that takes condensed steps on a problem."""
    return MarginalSearch if problem is not problem.pooled else LocalSearch


class MarginalSearch(LocalSearch):
    """IPOPT solves the full NLP in the parameters, the latent variables and the unknowns, with the noise held.

    If a mode lies on a kink, that NLP has no gradient to drive to zero. The determinant also jumps as a mode passes a
    kink. The end of the descent then has to serve, and the fit warns if it is noticeably short of the minimum.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.steps_left = int(self.options.get("max_iter", _MOST_STEPS))

    def near(self, solution: MeshSolution, is_stable: bool) -> LocalMinimum:
        if not is_stable:
            raise SolveError(
                "Random effects and uncertain inputs need simulations, and the model is too unstable for them."
            )
        return super().near(solution, True)

    def _for_ipopt(self, iterate: Iterate) -> Iterate:
        assert isinstance(iterate, MarginalIterate)
        return iterate.for_full_nlp(len(self.problem.parameter_map))

    def _ipopt_tolerances(self, iterate: Iterate, is_kinked: bool) -> tuple[float, ...]:
        assert isinstance(iterate, MarginalIterate)
        return _SCORING_TOLERANCES if iterate.has_determinant else super()._ipopt_tolerances(iterate, is_kinked)

    def _finished(self, found: Iterate) -> LocalMinimum:
        has_constraints = len(self.least_squares.feasible_set.limits) > 0
        for attempt in range(_ROUNDS):
            found, kink = self._descended(found) if attempt else found, None
            if not (found.cost < float("inf") and self._has_curvature(found)):
                raise self._failure(found, "the model has no value there")
            if (
                has_constraints
                or not found.reduced_hessian.is_minimum
                or found.reduced_hessian.newton_step()[1] > _NEAR
            ):
                found, kink = self._over_kinks(found)
            assert isinstance(found, MarginalIterate)
            if not (kink or found.is_on_kinks):
                with suppress(*[SolveError] * (found.has_determinant and not has_constraints)):
                    found = self._polished(found, False)
            solution = refine(
                self.discretized, MeshSolution(found.trajectory), MOST_HALVINGS * (attempt < _ROUNDS // 2)
            )
            if solution.trajectory is found.trajectory:
                self._refuse_jumps(found)
                optimum = optimum_on(kink, found, solution) if kink else optimum_at(found, solution)
                if not kink and not (
                    optimum.reduced_hessian.is_minimum and optimum.reduced_hessian.newton_step()[1] < _TOO_FAR
                ):
                    raise self._failure(found, "the likelihood is still rising")
                return optimum
            found = found.on(solution.trajectory)
        raise self._failure(found, "they keep changing as the mesh is refined")
