"""Design criteria as functions of Gram matrices, and how they are posed in an NLP.

A feature is a response, or its derivative along a direction of the parameters. With the features fₛ at sample s,

    M = M₀ + Σₛ fₛ fₛᵀ / σₛ²,

where M₀ comes from the experiments already done. With sensitivities for features, M is the Fisher information. With the
difference of two predictions among them, it tells rivals apart. The entries of M are variables of the NLP, tied to
their sums by constraints, so that a criterion is a small, dense function of them and the NLP stays sparse.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from mechfit._util.computing import computing
from mechfit.design.dynopt.nlp_builder import NLPBuilder, affine
from mechfit.design.dynopt.scenario_model import ScenarioSimulation
from mechfit.numerics.casadi_functions import Array, PointFunction
from mechfit.numerics.sparse_terms import TermGroup

if TYPE_CHECKING:
    from mechfit.design.dynopt.optimizer import DynamicOptimizer

Feature = tuple[int, int, int]
"""The number of a scenario model, that of a scenario, and 0 for the response or k for its derivative number k."""
Column = tuple[Feature, ...]
"""What a row and column of M stand for: one feature, or the first of two less the second."""
Formula = Callable[[ca.SX, bool], ca.SX]
"""From M and `is_fine` to a score to minimise. A fine solve gets the accurate form, and a rough one a smoother form."""

_LEAST_DIAGONAL = 1e-2
"""The NLP scales Mᵢⱼ by √(Mᵢᵢ Mⱼⱼ). A diagonal entry counts as at least this, since a start may have one of zero."""


@dataclass
class InformationMatrix:
    """The definition of one Gram matrix M, and of its score.

    Attributes:
        columns: The features that it is made of.
        formula: Its score.
        weight: What multiplies that score in the criterion.
        base: M₀, which the experiments already done contribute.
    """

    columns: list[Column]
    formula: Formula
    weight: float = 1.0
    base: Array | float = 0.0

    def rows(self, features: Sequence[Array], weights: Array) -> Array:
        """The weighted features fₛ/σₛ, of shape (samples, columns).

        Args:
            features: For each scenario model, an array of shape (scenarios, samples, 1 + directions).
            weights: 1/σ at each sample.
        """
        columns = []
        for column in self.columns:
            terms = [features[model][scenario, :, k] for model, scenario, k in column]
            columns.append(sum(sign * term for sign, term in zip((1, -1), terms, strict=False)))
        return np.column_stack(columns) * weights[:, None]

    def sum_terms(self, places: Sequence[Array], weights: Array) -> tuple[TermGroup, Array]:
        """The NLP's terms fᵢ fⱼ / σ² for all samples, and the entry of the lower triangle that each adds to.

        `places` is laid out as `features` is in `rows`, and says where each feature lies among the NLP's values.
        """
        n_samples = len(weights)
        # Each column gets two operands. A single feature is named twice, and its second is multiplied by zero.
        operands = np.array(
            [
                [places[model][scenario, :, k] for model, scenario, k in (column[0], column[-1])]
                for column in self.columns
            ]
        )
        is_difference = np.array([len(column) - 1 for column in self.columns])
        i, j = np.tril_indices(len(self.columns))
        slots = np.concatenate([operands[i], operands[j]], axis=1).transpose(0, 2, 1).reshape(-1, 4)
        data = np.column_stack(
            [np.tile(weights**2, len(i)), is_difference[i].repeat(n_samples), is_difference[j].repeat(n_samples)]
        )
        if is_difference.any():
            terms = TermGroup(_product_of_differences(), slots, data)
        else:
            terms = TermGroup(_plain_product(), slots[:, ::2], data[:, :1])
        return terms, np.arange(len(i)).repeat(n_samples)


def cholesky(matrix: ca.SX) -> ca.SX:
    """The lower triangular L with LLᵀ = `matrix`, as expressions. It does not pivot."""
    size = matrix.size1()
    factor = ca.SX(ca.Sparsity.lower(size))
    for j in range(size):
        for i in range(j, size):
            rest = matrix[i, j] - sum(factor[i, k] * factor[j, k] for k in range(j))
            factor[i, j] = ca.sqrt(rest) if i == j else rest / factor[j, j]
    return factor


def forward_substitute(factor: ca.SX, right: Any) -> ca.SX:
    """L⁻¹ times `right`, for a lower triangular `factor` L."""
    right = ca.SX(right)
    rows: list[ca.SX] = []
    for i in range(factor.size1()):
        rows.append((right[i, :] - sum(factor[i, k] * rows[k] for k in range(i))) / factor[i, i])
    return ca.vertcat(*rows)


@cache
def _product_of_differences() -> PointFunction:
    """One sample's term in an entry of M, where either column may be a difference of two features."""
    arguments = ca.SX.sym("a", 7)
    a, from_a, b, from_b, weight, a_is_difference, b_is_difference = ca.vertsplit(arguments)
    return PointFunction(arguments, weight * (a - a_is_difference * from_a) * (b - b_is_difference * from_b), 4)


@cache
def _plain_product() -> PointFunction:
    """One sample's term in an entry of M, where each column is one feature."""
    arguments = ca.SX.sym("a", 3)
    a, b, weight = ca.vertsplit(arguments)
    return PointFunction(arguments, weight * a * b, 2)


class InformationCriterion:
    """The `DesignObjective` of a design: the weighted sum of some Gram matrices' scores, or the worst of them.

    Attributes:
        grams: A matrix for each scenario, or for each pair of rivals.
        is_logarithmic: Whether a score lower by 1 is a design e times as efficient. If not, the score is the negative
            of a distance, and efficiencies are ratios of scores.
        is_worst: Whether the largest score counts, in place of the weighted sum.
    """

    is_moving = False
    is_graded = False

    def __init__(self, grams: list[InformationMatrix], is_logarithmic: bool, is_worst: bool = False) -> None:
        self.grams = grams
        self.is_logarithmic = is_logarithmic
        self.is_worst = is_worst
        self._compiled: dict[tuple[Formula, bool], PointFunction] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_compiled": {}}

    def score_function(self, gram: InformationMatrix, is_fine: bool) -> PointFunction:
        """A Gram matrix's weighted score, compiled. Its arguments are the lower triangle by rows, and then a weight."""
        key = gram.formula, is_fine
        if key not in self._compiled:
            size = len(gram.columns)
            entries = ca.SX.sym("m", size * (size + 1) // 2)
            matrix = ca.SX.zeros(size, size)
            for k, (i, j) in enumerate(np.transpose(np.tril_indices(size)).tolist()):
                matrix[i, j] = matrix[j, i] = entries[k]
            weight = ca.SX.sym("weight")
            score = weight * gram.formula(matrix, is_fine)
            self._compiled[key] = PointFunction(ca.vertcat(entries, weight), score, entries.numel())
        return self._compiled[key]

    def matrices(self, runs: Sequence[ScenarioSimulation]) -> list[Array]:
        """The value of each Gram matrix, from a simulation of each scenario model. The first gives the noise."""
        features = [run.features for run in runs]
        matrices = []
        for gram in self.grams:
            rows = gram.rows(features, runs[0].weights)
            matrices.append(gram.base + rows.T @ rows)
        return matrices

    def scores(self, matrices: Sequence[Array], is_fine: bool = True) -> Array:
        """The unweighted score of each matrix. One that cannot be computed is infinite."""
        scores = []
        for gram, matrix in zip(self.grams, matrices, strict=True):
            arguments = np.append(matrix[np.tril_indices(len(matrix))], 1)
            scores.append(self.score_function(gram, is_fine)(arguments[None])[0, 0])
        return np.nan_to_num(scores, nan=np.inf, posinf=np.inf)

    def total(self, scores: Array) -> float:
        """The score of the criterion, from those of its matrices."""
        return float(scores.max() if self.is_worst else scores @ [gram.weight for gram in self.grams])

    def score(self, runs: Sequence[ScenarioSimulation], is_fine: bool = True) -> float:
        """The score of simulated plans, which is the lower the better they are."""
        return self.total(self.scores(self.matrices(runs), is_fine))

    def size(self, score: float) -> float:
        """The change in this score that would be a large one."""
        if self.is_logarithmic:
            return 1.0
        return abs(score) or 1.0

    def efficiency(self, score: float, other: float) -> float:
        """How many times as good a design with `score` is as one with the `other` score."""
        with computing():
            return float(np.exp(other - score) if self.is_logarithmic else np.divide(score, other))

    def settle(self, optimizer: "DynamicOptimizer", theta: Array) -> None:
        """Update what is held fixed during a solve, for the decision variables `theta`. Here nothing is."""

    def pose(self, nlp: NLPBuilder, runs: Sequence[ScenarioSimulation], places: Sequence[Array], is_fine: bool) -> None:
        """Make this the objective of an NLP in which the features of each run lie at its `places`."""
        sums = [gram.sum_terms(places, runs[0].weights) for gram in self.grams]
        self.pose_sums(nlp, self.matrices(runs), sums, is_fine)

    def pose_sums(
        self, nlp: NLPBuilder, matrices: Sequence[Array], sums: Sequence[tuple[TermGroup, Array]], is_fine: bool
    ) -> None:
        """Add the matrices' entries to an NLP as variables, with the constraints that define them and the objective.

        A worst case is posed as one more variable, which is minimised, and which no score may exceed.

        Args:
            matrices: The value of each matrix at the start.
            sums: For each matrix, its terms, and the entry of the lower triangle that each adds to.
        """
        scores = self.scores(matrices, is_fine)
        nlp.objective_scale = self.size(self.total(scores))
        worst = nlp.variables(scores.max(), nlp.objective_scale) if self.is_worst else None
        for gram, matrix, terms in zip(self.grams, matrices, sums, strict=True):
            i, j = np.tril_indices(len(matrix))
            scales = np.sqrt(np.maximum(np.diag(matrix), _LEAST_DIAGONAL))
            entries = nlp.variables(matrix[i, j], scales[i] * scales[j])
            base = np.broadcast_to(gram.base, matrix.shape)[i, j]
            nlp.require(len(i), [terms, (affine(entries, -1.0, base), np.arange(len(i)))], is_equality=True)
            weight = gram.weight if worst is None else 1.0
            score = TermGroup(self.score_function(gram, is_fine), entries[None], np.array([[weight]]))
            if worst is None:
                nlp.objective.append(score)
            else:
                nlp.require(1, [(score, 0), (affine(worst, -1.0), 0)])
        if worst is not None:
            nlp.objective.append(affine(worst))
