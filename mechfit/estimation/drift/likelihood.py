"""The likelihood of the filter's innovations, as an error model and as a least-squares problem.

Here u = (θ, η, s, ŷ), and the objective is Σ ((ŷ − y)/s)²/2 + log s. Unlike those of any other model, the predictions
depend on the measurements, so the problem holds its `FilteredModel` as well as its objective.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Self

import casadi as ca
import numpy as np

from mechfit.estimation.drift.filtered_model import FilteredModel, Innovations
from mechfit.estimation.drift.variances import Variances
from mechfit.estimation.error_models.base import LEAST_SCALE, ErrorModel
from mechfit.estimation.error_models.heteroscedastic import NoiseParameter, ParametricErrorModel
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.evaluator import Evaluation
from mechfit.numerics.nlp.levenberg_marquardt import Iterate, LeastSquaresProblem
from mechfit.numerics.nlp.likelihood import Density
from mechfit.numerics.nlp.reduced_hessian import ReducedHessian

if TYPE_CHECKING:
    from mechfit.estimation.problem import EstimationProblem

_FIRST_NOISE = 0.05
"""Before the filter has run, noise that is not known counts as this share of its response."""
_LEAST_GAIN = 1e-9
"""A step that promises less in −2 log likelihood is not taken. It would be 3e-5 of a standard error long."""
_UNRESOLVED = 1e-6
"""A singular value of J, with columns of unit length, below which it cannot be told from the error of differences."""


class FilterIterate(Iterate):
    """An iterate whose derivatives are finite differences, and so have only about eight digits."""

    @property
    def least_gain(self) -> float:
        return _LEAST_GAIN

    def along(self, basis: Array, second: Array | float = 0.0) -> ReducedHessian:
        """The reduced Hessian, made exactly flat along a ridge, where the differences leave only their errors."""
        hessian = super().along(basis, second)
        lengths = np.linalg.norm(hessian.jacobian, axis=0)
        if not (len(acting := np.flatnonzero(lengths)) and np.isfinite(lengths).all()):
            return hessian
        _, values, vectors = np.linalg.svd(hessian.jacobian[:, acting] / lengths[acting], full_matrices=False)
        if not len(flat := vectors[values < _UNRESOLVED]):
            return hessian
        kept = np.eye(len(lengths))
        kept[np.ix_(acting, acting)] -= (flat / lengths[acting]).T @ (flat * lengths[acting])
        return replace(hessian, jacobian=hessian.jacobian @ kept, second=kept.T @ hessian.second @ kept)


@dataclass(frozen=True, eq=False)
class InnovationsProblem(LeastSquaresProblem):
    """The problem of one data set. An evaluation of another is filtered again, as a bootstrap needs."""

    model: FilteredModel = field(kw_only=True)

    def iterate(self, evaluation: Evaluation) -> Iterate:
        is_own = isinstance(evaluation, Innovations) and evaluation.model is self.model
        return FilterIterate(self, evaluation if is_own else self.model.at(evaluation.theta))


class ProcessNoise(ParametricErrorModel):
    """White noise in some balances, and independent Gaussian errors with a variance for each response.

    Attributes:
        variances: What is known and unknown of the noise. The units of η are those of `model`, once that is set.
        model: The filters. `with_model` sets it.
    """

    name = "drift"
    description = "maximum likelihood"
    is_autocorrelated = True
    model: FilteredModel

    def __init__(self, problem: "EstimationProblem") -> None:
        ErrorModel.__init__(self, problem)
        self.names = [quantity.name for quantity in self.samples.responses]
        has_sigma = np.bincount(self.samples.response, np.isnan(self.samples.sigma), len(self.names)) == 0
        is_relative = np.array([problem.spec.error_model_of(name).has_noise_parameters for name in self.names])
        if (has_sigma & is_relative).any():
            self.cautions.append(
                "errors='per_response' estimates the noise itself, so each sigma counts only as a relative weight."
            )
        counts = np.bincount(self.samples.response, minlength=len(self.names))
        unknown = np.flatnonzero((~has_sigma | is_relative) & (counts > 0))
        self.is_known, self.scale = not len(unknown), 1.0
        sizes = np.sqrt(np.bincount(self.samples.response, (self.weights * self.measured) ** 2, len(counts)) / counts)
        sizes = np.where(sizes > 0, sizes, 1.0)
        self.rms = np.ones(len(self.names))
        self.rms[unknown] = _FIRST_NOISE * sizes[unknown]
        owners = np.full(len(self.names), -1)
        owners[unknown] = np.arange(len(unknown))
        least = np.append(np.zeros(list(problem.drift.values()).count(None)), (LEAST_SCALE * sizes[unknown]) ** 2)
        responses = [self.names[k] for k in unknown]
        self.variances = Variances(
            problem.drift, responses, owners[self.samples.response], 1 / self.weights, least, np.ones(len(least))
        )
        self.table = np.array([NoiseParameter(0.0, 0.0, np.inf, True)] * len(least), float).reshape(-1, 4)

    def with_model(self, model: FilteredModel) -> Self:
        return self.replace(model=model, variances=model.variances)

    def pilot(self) -> LeastSquaresProblem:
        """Least squares without the drift, with each response that has no sigma in its own size."""
        return ErrorModel.pilot(self.replace(weights=self.normalisers))

    def places(self, samples: Array) -> Array:
        return super().places(samples) + len(self.weights)

    def densities(self) -> list[Density]:
        y, deviation, measured, normaliser = ca.vertsplit(arguments := ca.SX.sym("a", 4))
        places = self.places(np.arange(len(self.weights)))
        slots, data = (
            np.column_stack([places, places - len(places)]),
            np.column_stack([self.measured, self.normalisers]),
        )
        return [Density(arguments, normaliser * (y - measured), ca.log(normaliser * deviation), slots, data)]

    def least_squares_problem(self) -> LeastSquaresProblem:
        return InnovationsProblem(
            **vars(super().least_squares_problem()), model=self.model.with_measured(self.measured)
        )

    def variance(self, u: Array, dof: int, exact: bool = False) -> float:
        return 1.0

    def statistic(self, rise: Array, u: Array, dof: int) -> Array:
        return rise

    def disturbed(self, u: Array, innovations: Array) -> Array:
        """New measurements from the innovations form of the filter."""
        theta, measured = u[: len(self.parameter_map) + len(self.table)], np.empty(len(self.weights))
        for run in self.model.started_at(theta).filters:
            measured[run.members] = run.synthetic(*self.model.noises(theta), -innovations)
        return measured

    def estimates(self, u: Array, dof: int) -> dict[str, float]:
        return self.variances.reported(self.variances.at(self.eta(u)))

    def drift_at(self, u: Array) -> Mapping[str, float]:
        """The drift of each state that has one."""
        return self.variances.noises(self.variances.at(self.eta(u)))[0]
