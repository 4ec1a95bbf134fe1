"""Design criteria as functions of Gram matrices, and how they are posed in an NLP.

A feature is a response, or its derivative along a direction of the parameters. With the features fₛ at sample s,

    M = M₀ + Σₛ fₛ fₛᵀ / σₛ²,

where M₀ comes from the experiments already done. With sensitivities for features, M is the Fisher information. With the
difference of two predictions among them, it tells rivals apart. The entries of M are variables of the NLP, tied to
their sums by constraints, so that a criterion is a small, dense function of them and the NLP stays sparse.

Where σ is a formula, the errors are correlated or there are nuisance variables, the rows R and B of
`marginal_information` are variables, with

    E + ZB = F,    R = WE,    B = ZᵀWᵀR,    M = M₀ + RᵀR + BᵀB,

in which F and Z are features over σ, and W is the whitening matrix, which may depend on the times. So the NLP sees how
the noise and the nuisance change with the design.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from mechfit._util.computing import computing
from mechfit.design.doe.whitened_rows import whitened
from mechfit.design.dynopt.nlp_builder import NLPBuilder, affine
from mechfit.design.dynopt.scenario_model import ScenarioSimulation
from mechfit.estimation.marginal_information import marginal_rows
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
_LEAST_SIGMA, _SIGMA_ROUNDING = 0.2, 0.035
"""In one NLP a formula for σ falls no further than this share of its start, with a corner that is rounded so much.

An iterate that does not solve the model could otherwise make it zero. If the floor acts, the NLP is solved again.
"""


@dataclass(frozen=True)
class NuisanceColumn:
    """A row and column of M for the derivatives of a scenario model's responses by one of its nuisance variables."""

    model: int
    variable: int


class _Summands(NamedTuple):
    """The terms of a matrix with a row for each sample, as parallel arrays. Each is a multiple of one feature.

    `feature` holds its value, or else its place in an NLP.
    """

    sample: Array
    column: Array
    feature: Array
    coefficient: Array

    @classmethod
    def joined(cls, parts: Sequence["_Summands"]) -> "_Summands":
        return cls(*map(np.concatenate, zip(cls(*np.zeros((4, 0), int)), *parts, strict=True)))

    def matrix(self, weights: Array, count: int) -> sparse.csr_array:
        """The sums, with `count` columns and each row multiplied by its weight."""
        entries = self.coefficient * self.feature * weights[self.sample], (self.sample, self.column)
        return sparse.csr_array(entries, shape=(len(weights), count))


def _by_nuisance(run: ScenarioSimulation, features: Array) -> _Summands:
    """The derivatives of a run's measurements by its nuisance variables, from its features in one scenario."""
    sample, direction, variable, coefficient = run.loadings
    picked = features[run.measurements[sample], direction - len(run.nuisance.slots)]
    return _Summands(sample, variable, picked, coefficient)


@dataclass
class InformationMatrix:
    """The definition of one Gram matrix M, and of its score.

    Attributes:
        columns: The features that it is made of.
        formula: Its score.
        weight: What multiplies that score in the criterion.
        base: M₀, which the experiments already done contribute.
        scenario: The scenario of the first model that gives σ, and that of the nuisance variables.
        nuisance: The scenario models whose nuisance variables are eliminated. Their covariances are averaged.
    """

    columns: Sequence[Column | NuisanceColumn]
    formula: Formula
    weight: float = 1.0
    base: Array | float = 0.0
    scenario: int = 0
    nuisance: tuple[int, ...] = (0,)

    def _own(self, runs: Sequence[ScenarioSimulation], features: Sequence[Array]) -> _Summands:
        """The terms of F, before the division by σ."""
        parts, samples = [], np.arange(len(runs[0].samples))
        for j, column in enumerate(self.columns):
            if isinstance(column, NuisanceColumn):
                terms = _by_nuisance(runs[column.model], features[column.model][self.scenario])
                terms = _Summands(*(each[terms.column == column.variable] for each in terms))
                parts.append(terms._replace(column=np.full(len(terms.sample), j)))
                continue
            for sign, (model, scenario, k) in zip((1.0, -1.0), column, strict=False):
                picked = features[model][scenario, runs[model].measurements, k]
                parts.append(_Summands(samples, np.full(len(samples), j), picked, np.full(len(samples), sign)))
        return _Summands.joined(parts)

    def _eliminated(self, runs: Sequence[ScenarioSimulation], features: Sequence[Array]) -> tuple[_Summands, int]:
        """The terms of Z, before the division by σ, and the number of its columns."""
        parts, count = [], 0
        for model in self.nuisance:
            terms = _by_nuisance(runs[model], features[model][self.scenario])
            coefficient = terms.coefficient / math.sqrt(len(self.nuisance))
            parts.append(terms._replace(column=count + terms.column, coefficient=coefficient))
            count += runs[model].nuisance.count
        return _Summands.joined(parts), count

    def rows(self, runs: Sequence[ScenarioSimulation], features: Sequence[Array]) -> Array:
        """The rows of which M − M₀ is the Gram matrix: one for each sample, and then one for each nuisance variable.

        `features` has the `all_features` of each run.
        """
        weights = runs[0].weights_in(self.scenario)
        terms, count = self._eliminated(runs, features)
        own = self._own(runs, features).matrix(np.ones(len(weights)), len(self.columns)).toarray()
        return marginal_rows(own * weights[:, None], terms.matrix(weights, count), runs[0].whitening)

    def sum_terms(
        self, nlp: NLPBuilder, runs: Sequence[ScenarioSimulation], features: Sequence[Array], places: Sequence[Array]
    ) -> tuple[TermGroup, Array]:
        """The NLP's terms of M − M₀, and the entry of the lower triangle that each adds to.

        `places` is laid out as `features` is, and says where each feature lies among the NLP's values.
        """
        plain = [column for column in self.columns if not isinstance(column, NuisanceColumn)]
        has_nuisance = len(plain) < len(self.columns) or any(runs[model].nuisance.count for model in self.nuisance)
        if not (has_nuisance or runs[0].correlation) and (runs[0].formulas < 0).all():
            measured = [where[:, run.measurements] for run, where in zip(runs, places, strict=True)]
            return self._products(plain, measured, runs[0].weights)
        rows = self._pose_rows(nlp, runs, features, places)
        return self._products([((0, 0, k),) for k in range(rows.shape[1])], [rows[None]], np.ones(len(rows)))

    def _pose_rows(
        self, nlp: NLPBuilder, runs: Sequence[ScenarioSimulation], features: Sequence[Array], places: Sequence[Array]
    ) -> Array:
        """Add R and B to an NLP, with the equations that define them, and return their places."""
        start, first = self.rows(runs, features), runs[0]
        scales = np.sqrt(np.maximum(np.sum(start**2, axis=0), _LEAST_DIAGONAL))
        rows = nlp.variables(start, np.tile(scales, len(start))).reshape(start.shape)
        equations, weights = np.arange(rows.size).reshape(rows.shape), first.weights_in(self.scenario)
        is_formula = (first.formulas >= 0) & (weights > 0)
        outputs = np.where(is_formula, first.formulas, first.measurements)
        sigmas = places[0][self.scenario, outputs, 0]
        reciprocals = 1 / np.where(is_formula, features[0][self.scenario, outputs, 0], np.inf)

        def over_sigma(sample: Array, coefficient: Array, *factors: Array) -> TermGroup:
            data = np.column_stack([coefficient * weights[sample], reciprocals[sample]])
            return TermGroup(_over_sigma(len(factors)), np.column_stack([*factors, sigmas[sample]]), data)

        own, (eliminated, count) = self._own(runs, places), self._eliminated(runs, places)
        unwhitened = pulls = rows[: len(weights)]
        if first.correlation:
            values = spsolve(first.whitening.tocsc(), start[: len(weights)]).reshape(pulls.shape)
            unwhitened = nlp.variables(values, np.tile(scales, len(values))).reshape(values.shape)
            nlp.require(pulls.size, whitened(first, unwhitened, pulls), is_equality=True)
        if first.correlation and count:
            values = first.whitening.T @ start[: len(weights)]
            pulls = nlp.variables(values, np.tile(scales, len(values))).reshape(values.shape)
            nlp.require(pulls.size, whitened(first, rows[: len(weights)], pulls, transposed=True), is_equality=True)
        terms = [
            (affine(np.vstack([unwhitened, rows[len(weights) :]])), equations),
            (over_sigma(own.sample, -own.coefficient, own.feature), equations[own.sample, own.column]),
        ]
        if count:
            sample, variable, slope, coefficient = (each.repeat(len(scales)) for each in eliminated)
            column, row = np.tile(np.arange(len(scales)), len(eliminated.sample)), len(weights) + variable
            terms += [
                (over_sigma(sample, coefficient, slope, rows[row, column]), equations[sample, column]),
                (over_sigma(sample, -coefficient, slope, pulls[sample, column]), equations[row, column]),
            ]
        nlp.require(rows.size, terms, is_equality=True)
        return rows

    @staticmethod
    def _products(columns: Sequence[Column], places: Sequence[Array], weights: Array) -> tuple[TermGroup, Array]:
        """The terms fᵢ fⱼ / σ² for all samples, and the entry of the lower triangle that each adds to."""
        n_samples = len(weights)
        # Each column gets two operands. A single feature is named twice, and its second is multiplied by zero.
        operands = np.array(
            [[places[model][scenario, :, k] for model, scenario, k in (column[0], column[-1])] for column in columns]
        )
        is_difference = np.array([len(column) - 1 for column in columns])
        i, j = np.tril_indices(len(columns))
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


@cache
def _over_sigma(count: int) -> PointFunction:
    """A multiple of the product of so many variables, divided by the ratio of a further one, σ, to its start.

    The data are the multiple, and the reciprocal of that start, which is 0 where σ is no formula.
    """
    arguments = ca.SX.sym("a", count + 3)
    *factors, sigma, coefficient, reciprocal = ca.vertsplit(arguments)
    x = (sigma * reciprocal + (reciprocal == 0) - _LEAST_SIGMA) / _SIGMA_ROUNDING
    ratio = _LEAST_SIGMA + _SIGMA_ROUNDING * (ca.fmax(x, 0) + ca.log1p(ca.exp(-ca.fabs(x))))
    return PointFunction(arguments, math.prod(factors) * coefficient / ratio, count + 1)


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
        features = [run.all_features for run in runs]
        matrices = []
        for gram in self.grams:
            rows = gram.rows(runs, features)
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
        features = [run.all_features for run in runs]
        sums = [gram.sum_terms(nlp, runs, features, places) for gram in self.grams]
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
