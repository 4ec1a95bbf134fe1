"""An evaluator that can also minimise again, as a profile or a bootstrap has to."""

from dataclasses import replace
from functools import cached_property
from typing import Protocol

import numpy as np

from mechfit._util.budget import at_most
from mechfit.errors import SolveError
from mechfit.estimation.problem import EstimationProblem
from mechfit.estimation.solve.batched_refits import refit_all
from mechfit.estimation.solve.ipopt_polish import LocalMinimum
from mechfit.estimation.solve.marginal_search import condensed_search
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.collocation.trajectory import Trajectory
from mechfit.numerics.evaluator import Evaluation, Evaluator
from mechfit.numerics.nlp.levenberg_marquardt import LeastSquaresProblem
from mechfit.simulation.batched import batch_size
from mechfit.simulation.collocation_evaluator import CollocationEvaluator
from mechfit.simulation.discretized import MeshSolution
from mechfit.simulation.narrow_pulses import has_moving_pulses, resolves_pulses

_TIMES_THE_FIT, _LEAST_BUDGET = 30, 3.0
"""A refit may take so many times the work of confirming the fit, or so many nominal seconds if that is more."""


class RefittingEvaluator(Evaluator, Protocol):
    """The evaluator of a fit. Its centre is at the estimates."""

    @property
    def batch_size(self) -> int:
        """How many data sets `refit_many` is best given at once."""

    def refit(self, least_squares: LeastSquaresProblem, start: Evaluation) -> Evaluation:
        """The minimum of a problem like the fit's, from a nearby start. It raises `SolveError` if it fails."""

    def refit_many(self, measured: Array, weights: Array) -> tuple[Array, Array]:
        """Plain least squares on each row of `measured` and `weights`: θ, and the sum of squares.

        This is only a short cut. A row may be left as NaN, and the caller then uses `refit` for it.
        """


class CollocationRefitter(CollocationEvaluator):
    """A `RefittingEvaluator` that takes Levenberg–Marquardt steps on the discretised model.

    A model that is too unstable to simulate can still be refitted, through the full NLP.
    """

    def __init__(self, problem: EstimationProblem, optimum: LocalMinimum, work: float) -> None:
        super().__init__(problem.discretized, optimum.solution)
        self._problem, self._optimum, self._budget = problem, optimum, max(_LEAST_BUDGET, _TIMES_THE_FIT * work)

    @cached_property
    def _has_moving_pulses(self) -> bool:
        """Whether other parameters may move a narrow pulse off the fit's mesh, which then cannot serve for them."""
        return has_moving_pulses(self.discretized, self.centre.theta)

    def _require_stability(self) -> None:
        if not self._optimum.is_stable:
            raise SolveError("This needs simulations, and the model is too unstable for them. Use profile instead.")

    @property
    def batch_size(self) -> int:
        return batch_size(self.discretized, len(self.solution.mesh))

    def at(self, theta: Array, near: Evaluation | None = None) -> Evaluation:
        """The model solved at θ. For an unstable model it is only a guess, from which `refit` can start."""
        if not self._optimum.is_stable and isinstance(near, Trajectory):
            return replace(near, theta=theta)
        found = super().at(theta, near)
        if self._has_moving_pulses and not resolves_pulses(self.discretized, on_its_mesh(found).trajectory):
            return super().at(theta)
        return found

    def outputs(self, thetas: Array, is_near: bool = True) -> Array:
        self._require_stability()
        return super().outputs(thetas, is_near and not self._has_moving_pulses)

    def refit(self, least_squares: LeastSquaresProblem, start: Evaluation) -> Evaluation:
        search = condensed_search(self._problem)(self._problem, least_squares)
        with at_most(self._budget):
            return search.refit(on_its_mesh(start), self._optimum.is_stable).trajectory

    def refit_many(self, measured: Array, weights: Array) -> tuple[Array, Array]:
        if self._has_moving_pulses:
            return np.full((len(measured), len(self.centre.theta)), np.nan), np.full(len(measured), np.nan)
        return refit_all(self.batch, self._problem.feasible_set, self._optimum.reduced_hessian.sizes, measured, weights)


def on_its_mesh(evaluation: Evaluation) -> MeshSolution:
    """An evaluation by collocation, together with its mesh."""
    assert isinstance(evaluation, Trajectory)
    return MeshSolution(evaluation)
