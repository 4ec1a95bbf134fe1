"""Criteria that tell rival models apart.

For two rivals with the probabilities πᵢ and πⱼ, let Δ be the difference of their weighted predictions. Let Gᵢ be the
derivative of rival i's along a factor of its parameters' covariance, so that its predictions, with their noise, have
the covariance Σᵢ = I + GᵢGᵢᵀ. What is maximised is

    Box and Hill (1967):                 πᵢπⱼ [tr(ΣᵢΣⱼ⁻¹ + ΣⱼΣᵢ⁻¹ − 2I) + Δᵀ(Σᵢ⁻¹ + Σⱼ⁻¹)Δ] / 2
    Buzzi-Ferraris and Forzatti (1983):  Δᵀ(Σᵢ + Σⱼ)⁻¹Δ
    T, of Atkinson and Fedorov (1975):   the least ‖Δ‖² that refitting the second leaves, if the first is true

By Woodbury's identity, each is a function of the Gram matrix of (Gᵢ, Gⱼ, Δ) alone. Its score is its negative.

A rival's random effects and the errors of the inputs add ZᵢZᵢᵀ to Σᵢ. Box and Hill's criterion takes Zᵢ as further
columns of Gᵢ. For the others, those variables are eliminated as `marginal_information` does it, and for T they are the
true model's.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import combinations
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from mechfit._util.checked_calls import caution
from mechfit.data.experiment import Experiment
from mechfit.design.doe.alphabetic_criteria import SINGULAR
from mechfit.design.doe.information_matrices import (
    Column,
    InformationCriterion,
    InformationMatrix,
    NuisanceColumn,
    cholesky,
    forward_substitute,
)
from mechfit.design.dynopt.scenario_model import ScenarioModel, ScenarioSimulation
from mechfit.errors import SolveError
from mechfit.numerics.casadi_functions import Array

if TYPE_CHECKING:
    from mechfit.design.dynopt.optimizer import DynamicOptimizer

PAIRWISE = ("box_hill", "buzzi_ferraris")
"""The criteria that are summed over all pairs of rivals, and that use the covariances of their fits."""
CRITERIA = (*PAIRWISE, "T")

_RIDGE = {False: 1e-6, True: 1e-10}
"""Keeps the T criterion's linear refit defined where a design does not determine the rival. The key is `is_fine`."""
_MOST_NUISANCE_COLUMNS = 4
"""The most nuisance variables of one rival that Box–Hill takes as columns. Its work grows as their fifth power."""
_MOST_GAUSS_NEWTON_STEPS = 30
_CONVERGED_DECREASE = 1e-10
"""A refit of a rival has converged once a step promises to remove no more than this share of its sum of squares."""
_STEP_LENGTHS = (1.0, 0.3, 0.1, 0.01)
"""The shares of a Gauss–Newton step that are tried in turn, until one lowers the sum of squares."""

_Simulate = Callable[[ScenarioModel], ScenarioSimulation]


def _schur_trace(matrix: ca.SX, eliminated: list[int], kept: list[int], ridge: float) -> ca.SX:
    """The trace of XᵀX − XᵀG (GᵀG + ridge·I)⁻¹ GᵀX, where G has the `eliminated` columns and X the `kept` ones."""
    trace = sum(matrix[k, k] for k in kept)
    if not eliminated or not kept:
        return trace
    factor = cholesky(matrix[eliminated, eliminated] + ridge * ca.SX.eye(len(eliminated)))
    return trace - ca.sumsqr(forward_substitute(factor, matrix[eliminated, kept]))


def _box_hill(n_first: int, matrix: ca.SX, is_fine: bool) -> ca.SX:
    """The score of one pair, without πᵢπⱼ. The first `n_first` columns are Gᵢ, and the last is Δ.

    It uses tr(XᵀΣᵢ⁻¹X) = `_schur_trace` with G = Gᵢ and a ridge of 1, and tr(I − Σᵢ⁻¹) = tr(GᵢᵀΣᵢ⁻¹Gᵢ).
    """
    last = matrix.size1() - 1
    first, second = list(range(n_first)), list(range(n_first, last))
    within = sum(_schur_trace(matrix, columns, columns, 1.0) for columns in (first, second))
    under_first = _schur_trace(matrix, first, [*second, last], 1.0)
    under_second = _schur_trace(matrix, second, [*first, last], 1.0)
    return (within - under_first - under_second) / 2


def _buzzi_ferraris(n_first: int, matrix: ca.SX, is_fine: bool) -> ca.SX:
    """The score of one pair. Σᵢ + Σⱼ is 2I + GGᵀ with G = (Gᵢ, Gⱼ), hence the ridge of 2."""
    last = matrix.size1() - 1
    return -_schur_trace(matrix, list(range(last)), [last], 2.0) / 2


def _lack_of_fit(matrix: ca.SX, is_fine: bool) -> ca.SX:
    """The T score of one rival: the negative of what a linear refit leaves of ‖Δ‖²."""
    last = matrix.size1() - 1
    return -_schur_trace(matrix, list(range(last)), [last], _RIDGE[is_fine])


def _sensitivity_columns(scenario_models: Sequence[ScenarioModel], k: int) -> list[Column]:
    """The columns Gₖ of a Gram matrix."""
    return [((k, 0, 1 + j),) for j in range(scenario_models[k].directions.shape[1])]


def pairwise_criterion(
    criterion: str, scenario_models: Sequence[ScenarioModel], probabilities: Array, counts: Sequence[int]
) -> InformationCriterion:
    """One of the `PAIRWISE` criteria. Pairs are weighted by πᵢπⱼ, which for Buzzi-Ferraris is scaled to sum to 1.

    `counts` has the number of each rival's nuisance variables in the plans.
    """
    pairs = list(combinations(range(len(scenario_models)), 2))
    weights = np.array([probabilities[i] * probabilities[j] for i, j in pairs])
    if criterion == "box_hill":
        pair_score = _box_hill
    else:
        pair_score = _buzzi_ferraris
        weights = weights / weights.sum()
    as_columns = criterion == "box_hill" and max(counts) <= _MOST_NUISANCE_COLUMNS
    if criterion == "box_hill" and not as_columns:
        caution(
            f"The plans have {max(counts)} random effects and input errors, so criterion='box_hill' gives both rivals "
            "of a pair the mean of the variances that come from those. criterion='buzzi_ferraris' needs no such step."
        )
    grams = []
    for (i, j), weight in zip(pairs, weights, strict=True):
        first, second = (
            [*_sensitivity_columns(scenario_models, k), *(NuisanceColumn(k, v) for v in range(counts[k] * as_columns))]
            for k in (i, j)
        )
        columns: list[Any] = [*first, *second, ((i, 0, 0), (j, 0, 0))]
        score = partial(pair_score, len(first))
        grams.append(InformationMatrix(columns, score, weight, nuisance=() if as_columns else (i, j)))
    return InformationCriterion(grams, is_logarithmic=False)


class LackOfFit(InformationCriterion):
    """The T criterion, with the first scenario model as the truth and the others weighted by their probabilities.

    The NLP refits each rival linearly. Between solves the rivals are refitted in full, so at the end that is exact.
    `done` has the experiments already done for each model, on which the rivals have to fit the truth too.
    """

    is_moving = True

    def __init__(
        self, scenario_models: Sequence[ScenarioModel], probabilities: Array, done: Sequence[Sequence[Experiment]]
    ) -> None:
        weights = probabilities[1:] / probabilities[1:].sum()
        grams = [
            InformationMatrix([*_sensitivity_columns(scenario_models, k), ((0, 0, 0), (k, 0, 0))], _lack_of_fit, weight)
            for k, weight in enumerate(weights, 1)
        ]
        super().__init__(grams, is_logarithmic=False)
        self.scenario_models = scenario_models
        self.done = done
        self.bounds = [model.origin._estimation.problem.parameter_map.bounds.T for model in scenario_models]

    def settle(self, optimizer: "DynamicOptimizer", theta: Array) -> None:
        """Refit the rivals on the plans with the decision variables `theta`."""
        self.refit(lambda model: model.run(optimizer.variables.realise(theta), optimizer.settings.tolerance))

    def refit(self, simulate: _Simulate, counts: Array | None = None) -> None:
        """Fit each rival to the truth's predictions, and update its parameters and its matrix's base in place.

        Args:
            simulate: Runs a scenario model on the plans.
            counts: How many times each sample of the plans counts.
        """
        true_runs = self._runs(0, simulate)
        for k, gram in enumerate(self.grams, 1):
            rows = self._gauss_newton(k, partial(self._linearised, k, simulate, true_runs, counts))
            done_rows = rows[len(true_runs[0].owners) :]
            gram.base = done_rows.T @ done_rows

    def _runs(self, k: int, simulate: _Simulate) -> list[ScenarioSimulation]:
        """Model k simulated on the plans, and then on any experiments already done."""
        runs = [simulate(self.scenario_models[k])]
        if self.done[k]:
            runs.append(self.scenario_models[k].run_on(self.done[k], at_means=True))
        return runs

    def _linearised(
        self, k: int, simulate: _Simulate, true_runs: Sequence[ScenarioSimulation], counts: Array | None
    ) -> Array:
        """The weighted rows (Gₖ, Δ) of rival k at its present parameters, of shape (samples, directions + 1)."""
        parts = []
        for run, truth, times in zip(self._runs(k, simulate), true_runs, (counts, None), strict=False):
            features = run.features
            rows = np.concatenate([features[:, :, 1:], truth.features[:, :, :1] - features[:, :, :1]], axis=2)
            parts.append(truth.marginal(rows, times)[0])
        return np.vstack(parts)

    def _gauss_newton(self, k: int, linearise: Callable[[], Array]) -> Array:
        """Minimise ‖Δ‖² over rival k's parameters, from its estimates and within its bounds. Return the last rows."""
        rival = self.scenario_models[k]
        rival.thetas[0] = rival.estimates
        rows = linearise()
        for _ in range(_MOST_GAUSS_NEWTON_STEPS):
            jacobian, residuals = rows[:, :-1], rows[:, -1]
            rss = np.sum(residuals**2)
            step = np.linalg.lstsq(jacobian, residuals, rcond=SINGULAR)[0]
            if np.sum((jacobian @ step) ** 2) <= _CONVERGED_DECREASE * rss:
                break
            before = rival.thetas[0].copy()
            for length in _STEP_LENGTHS:
                rival.thetas[0] = np.clip(before + length * rival.directions @ step, *self.bounds[k])
                try:
                    trial = linearise()
                except SolveError:
                    continue
                if np.sum(trial[:, -1] ** 2) < rss:
                    rows = trial
                    break
            else:
                rival.thetas[0] = before
                break
        return rows
