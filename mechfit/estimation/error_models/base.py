"""The interface of an error model: what the measurement errors are assumed to be, and so what a fit minimises.

With predictions y(θ), measurements m and weights w, the weighted residuals are r = w·(y − m). The base class takes them
for independent and Gaussian with one standard deviation σ, so that it minimises

    Σ r² + σ² Σ ((p − μ)/s)²,

of which the second sum is over the parameters p that have a prior of mean μ and standard deviation s.

Many methods take the vector u = (θ, η, y): the model's parameters as they are searched, then any parameters η of the
noise, and last the n predictions. A `Composite` has more entries before those. `dof` is n less the number of
determinate parameters. The *cost* is twice the objective: a sum of squares, or −2 log likelihood up to a constant.

A fit uses an error model in this order (see `solve.driver`):

1. It minimises `pilot()`, which is plain least squares, to find the basin.
2. `prepared` starts η from the residuals of that fit. If there is no η, `converged` iterates σ instead.
3. It minimises `least_squares_problem()` from there.
   Steps 2 and 3 are skipped if `is_least_squares` is set and `next_scale` leaves the scale as it is.
4. `covariance_root`, `innovations`, `log_likelihood` and `estimates` supply the statistics of the `Fit`.

Later, a profile uses `statistic`, a bootstrap uses `disturbed` and `replace`, and MCMC uses `log_posterior`.

To add an error model, write a subclass with a `name` and a `description`, and list it in `registry`:

- For other fixed weights, change `weights` in `__init__`. The fit's `total_squares` and its column `weight` still use
  the problem's weights.
- For another loss with one scale, follow `constant_variance.Huber`.
- For a likelihood with parameters of its own, derive from `heteroscedastic.ParametricErrorModel`.
"""

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import casadi as ca
import numpy as np

from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.collocation.trajectory import Trajectory
from mechfit.numerics.evaluator import Evaluation
from mechfit.numerics.nlp.levenberg_marquardt import LeastSquaresProblem
from mechfit.numerics.nlp.likelihood import Density
from mechfit.numerics.nlp.objectives import FeasibleSet, GaussNewtonObjective, SumOfSquares
from mechfit.numerics.nlp.reduced_hessian import ReducedHessian
from mechfit.numerics.sparse_terms import joined

if TYPE_CHECKING:
    from mechfit.estimation.problem import EstimationProblem

Refit = Callable[[LeastSquaresProblem, Evaluation], Evaluation]
"""Minimises a least-squares problem, starting from a nearby solution."""

LOG_2PI = math.log(2 * math.pi)
LEAST_SCALE = 1e-7
"""The least σ, as a share of the size of the data, so that a perfect fit does not give a scale of zero."""
_FIRST_SCALE = 0.05
"""The guess of an unknown σ, as a share of the size of the data, before there are any residuals."""
_SCALE_TOLERANCE = 1e-7
"""The relative change in σ between refits at which it has converged."""
_MOST_REFITS = 200
"""The iteration on σ ends after this many refits, converged or not."""
_TYPICAL_ETA = 0.5
"""The typical size of a parameter of the noise. These are all scaled to be of order one."""


class ErrorModel:
    """An error model, bound to the n measurements of one estimation problem.

    Its class attributes say what kind it is. They are all that code outside this package may ask about that, and they
    serve a fit that was loaded without its model too. An instance is not changed once it is in use: the methods that
    update it return a copy.

    Attributes:
        measured: The measurements, or with `is_logarithmic` their logarithms, of shape (n,).
        weights: The factor of each residual, √weight / sigma, of shape (n,).
        counts: How many times each sample counts, of shape (n,). It is 1, except in a resampled data set.
        is_known: Whether every sigma is known, so that the size of the noise is not estimated.
        priors: The residual of each prior, such as (p − μ)/s, as a function of θ.
        size: The root mean square of the weighted measurements, or 1 if they are all zero.
        scale: The σ of a weighted residual. It sets how much the priors count beside the data.
        cautions: The texts of warnings, which the fit will raise.
    """

    name: ClassVar[str]
    """What `errors=` calls it. Saved fits hold this name."""
    description: ClassVar[str]
    """It completes the sentence "Fitted by …"."""
    is_logarithmic: ClassVar[bool] = False
    """Whether the residuals are those of the logarithms of the responses."""
    is_least_squares: ClassVar[bool] = False
    """Whether the objective is the plain weighted sum of squares."""
    is_robust: ClassVar[bool] = False
    """Whether σ comes from a robust scale, which outliers do not inflate and which needs no correction for the fit."""
    is_autocorrelated: ClassVar[bool] = False
    """Whether the errors of a series depend on each other."""
    is_multivariate: ClassVar[bool] = False
    """Whether the responses of a row have an unknown covariance, so that a determinant is minimised."""
    has_noise_parameters: ClassVar[bool] = False
    """Whether parameters of the noise are estimated together with θ."""

    @classmethod
    def transformed(cls, values: Any) -> Any:
        """Responses on the scale on which their residuals are taken."""
        return np.log(values) if cls.is_logarithmic else values

    @classmethod
    def noise_level(cls, estimates: Mapping[str, float], response: str, predicted: Array) -> Array | float:
        """The σ of a response's weighted residual at these predictions, or NaN if the fit does not tell.

        `estimates` is what the method of that name gave, and is all that a saved fit keeps of the noise. By default
        this reads its entry `sigma[response]` or `sigma`. Override it if σ depends on the prediction.
        """
        return estimates.get(f"sigma[{response}]", estimates.get("sigma", math.nan))

    def __init__(self, problem: "EstimationProblem") -> None:
        """Take the measurements, weights and priors of a problem.

        A subclass calls this first. It may then change `weights`, add to `cautions`, or raise a `DataError` if the
        data do not suit it.
        """
        self.problem, self.parameter_map, self.samples = problem, problem.parameter_map, problem.samples
        self.measured, self.weights = problem.measured, problem.weights
        self.counts = np.ones(len(self.weights), int)
        self.is_known = problem.sigma_is_known
        self.priors = self.parameter_map.prior_terms
        self.size = float(np.sqrt(np.mean((self.weights * self.measured) ** 2))) or 1.0
        self.scale = 1.0 if self.is_known else _FIRST_SCALE * self.size
        self.cautions: list[str] = []

    def replace(self, **changes: object) -> Self:
        """A shallow copy with some attributes changed, such as `scale`, `measured`, `counts` or `priors`.

        A bootstrap resamples in this way, so a subclass must not cache anything that is computed from those.
        """
        other = copy.copy(self)
        for name, value in changes.items():
            setattr(other, name, value)
        return other

    def deviations(self, outputs: Array) -> Array:
        """The weighted residuals r = w·(y − m), from an array whose last axis ends with the n predictions y."""
        return self.weights * (outputs[..., -len(self.weights) :] - self.measured)

    def as_fitted(self, u: Array) -> Self:
        """The error model with the measurements and the weights that a fit reports, which by default are its own."""
        return self

    def rss(self, u: Array) -> float:
        """The weighted sum of squares that a fit reports."""
        return float(self.counts @ self.as_fitted(u).deviations(u) ** 2)

    def pilot(self) -> LeastSquaresProblem:
        """The weighted least-squares problem in θ alone, with which every search begins."""
        parameter_map = self.parameter_map
        squares = SumOfSquares(self.measured, self.weights * np.sqrt(self.counts), self.priors, self.scale)
        return LeastSquaresProblem(
            squares, self.problem.feasible_set, np.abs(parameter_map.start), parameter_map.logarithmic
        )

    def least_squares_problem(self) -> LeastSquaresProblem:
        """The problem in (θ, η) whose minimum gives the estimates. By default it is the pilot problem.

        To override it, build a `Likelihood` from densities that have been through `_counted` and from
        `_prior_densities`, and return what `_problem_for` makes of it.
        """
        return self.pilot()

    def prepared(self, pilot: Trajectory) -> tuple[Self, Trajectory]:
        """The error model with η started from the solution of the pilot problem, and that solution with η after θ.

        Without parameters of the noise, both are returned unchanged.
        """
        return self, pilot

    def next_scale(self, outputs: Array, dof: int) -> float:
        """The `scale` that the residuals of these predictions call for. Each sample counts `counts` times.

        Return the present `scale` if the minimum does not depend on it. In least squares it matters only where there
        are priors and σ is unknown.
        """
        if self.is_known or not self.priors.parts:
            return self.scale
        return max(
            float(np.linalg.norm(self.deviations(outputs).repeat(self.counts))) / math.sqrt(max(dof, 1)),
            LEAST_SCALE * self.size,
        )

    def converged(self, solution: Evaluation, dof: int, refit: Refit) -> tuple[Self, Evaluation]:
        """Alternate `next_scale` and `refit` until the scale is the one that the residuals give.

        It returns the error model with that scale, and the minimum of its `least_squares_problem`. There is always at
        least one refit, so this also solves a resampled problem.
        """
        error_model = self.replace(scale=self.next_scale(solution.outputs, dof))
        for _ in range(_MOST_REFITS):
            solution = refit(error_model.least_squares_problem(), solution)
            scale = error_model.next_scale(solution.outputs, dof)
            if abs(scale - error_model.scale) <= _SCALE_TOLERANCE * scale:
                break
            error_model = error_model.replace(scale=scale)
        return error_model, solution

    def statistic(self, rise: Array, u: Array, dof: int) -> Array:
        """A rise in the cost above the solution u, as an F with one degree of freedom, or a χ² if σ is known.

        A profile interval ends where this equals the square of the t, or normal, quantile. It acts elementwise.
        """
        return rise / self.variance(u, dof)

    def innovations(self, u: Array) -> Array:
        """The n residuals, made independent and of about unit variance, in the order of `term_samples`.

        They have the sign of prediction less measurement. `disturbed` must be the inverse of this method.
        """
        return self.deviations(self.outputs(u)) / self.sigma(u, len(self.weights))

    def disturbed(self, u: Array, innovations: Array) -> Array:
        """The n measurements that would have these innovations if u were the truth, on the scale of `measured`.

        A bootstrap makes its synthetic data sets with this.
        """
        return self.outputs(u) - innovations * self.sigma(u, len(self.weights)) / self.weights

    def sigma(self, u: Array, dof: int) -> float:
        """The standard deviation of a weighted residual: 1 if it is known, and otherwise √(Σ r² / dof)."""
        if self.is_known:
            return 1.0
        return float(np.linalg.norm(self.deviations(self.outputs(u)))) / math.sqrt(dof) + 1e-300

    def log_posterior(self, us: Array, objective: GaussNewtonObjective, variance: float) -> Array:
        """The log posterior density of (θ, η) up to a constant, for each row of `us`, which is a vector u.

        Priors are flat where none is given, and an unknown σ is integrated out under Jeffreys' prior. For the use of
        subclasses, `objective` is that of `least_squares_problem`, and `variance` is that method's value at the
        solution.
        """
        if self.is_known:
            return -objective.value_at_rows(us)
        deviations, priors = self.deviations(us), self.priors.terms_at_rows(us)
        return -(len(self.weights) * np.log(np.vecdot(deviations, deviations)) + np.vecdot(priors, priors)) / 2

    def variance(self, u: Array, dof: int, exact: bool = False) -> float:
        """The factor that turns the inverse Hessian into the covariance. A rise in the cost, divided by it, is a χ².

        For a sum of squares it is the estimate of σ² at the solution u, and NaN if no degrees of freedom are left.
        For a negative log-likelihood it is about 1. `exact` says that the Hessian is not the Gauss–Newton one.
        """
        if self.is_known:
            return 1.0
        if self.priors.parts:
            return self.scale**2 if dof > 0 else math.nan
        return float(np.sum(self.deviations(self.outputs(u)) ** 2)) / dof if dof > 0 else math.nan

    def covariance_root(self, hessian: ReducedHessian, u: Array, dof: int, exact: bool) -> Array:
        """L, of shape (len(θ) + len(η), determined directions), where L Lᵀ is the covariance of (θ, η).

        `hessian` is the reduced Hessian of the objective at the solution u, and `exact` asks for its second-order
        terms too. Override this only if the covariance is not `variance` times its inverse.
        """
        return self._with_gaussian_priors(hessian, u).root(exact) * math.sqrt(self.variance(u, dof, exact))

    def _with_gaussian_priors(self, hessian: ReducedHessian, u: Array) -> ReducedHessian:
        """The Hessian in which a Laplace prior counts as a Gaussian of its variance, and a log-uniform one not at all.

        Their own second derivatives are zero or infinite, and say nothing of how wide the posterior is.
        """
        table, places = self.parameter_map, joined([part.slots for part in self.priors.parts], int).tolist()
        if all(prior is None or prior.family.endswith("norm") for prior in (table.distributions[k] for k in places)):
            return hessian
        jacobian, second, values, residuals = (
            hessian.jacobian.copy(),
            hessian.second.copy(),
            table.to_values(u),
            self.priors(u),
        )
        curvatures = self.priors.hessian(u, residuals).diagonal()
        for row, k in enumerate(places):
            if (prior := table.distributions[k]) and not prior.family.endswith("norm"):
                gaussian = prior.as_gaussian(values[k])
                slope = (values[k] if table.logarithmic[k] else 1.0) / gaussian[1] if gaussian else 0.0
                jacobian[len(self.weights) + row] = self._prior_weight * slope * hessian.basis[k]
                second -= self._prior_weight**2 * curvatures[k] * np.outer(hessian.basis[k], hessian.basis[k])
        return replace(hessian, jacobian=jacobian, second=second)

    @property
    def _prior_weight(self) -> float:
        """The factor of the priors' residuals in `least_squares_problem`."""
        return self.scale if self.is_least_squares else 1.0

    def outputs(self, u: Array) -> Array:
        """The n predictions y, which are the end of u. With `is_logarithmic` they are logarithms."""
        return u[-len(self.weights) :]

    def _jacobian_term(self) -> float:
        """The log Jacobian that turns a density of weighted residuals into one of the measurements."""
        return float(np.log(self.weights).sum() - self.measured[self.problem.is_logarithmic].sum())

    def log_likelihood(self, u: Array) -> float:
        """The log density of the measurements at u, without the priors, and with an unknown σ at its best value.

        It must include every constant, and be in the measurements' own units, so that different fits can be compared.
        """
        n = len(self.weights)
        rss = float(np.sum(self.deviations(self.outputs(u)) ** 2))
        spread = rss if self.is_known else n * (1 + float(np.log(rss / n)))
        return self._jacobian_term() - (spread + n * LOG_2PI) / 2

    def estimates(self, u: Array, dof: int) -> dict[str, float]:
        """What was estimated about the noise, by name. It becomes `Fit.noise`, which `noise_level` reads.

        Information criteria count each entry as a parameter, apart from `determinant` and `spacing`.
        """
        return {} if self.is_known else {"sigma": math.sqrt(self.variance(u, dof))}

    def _counted(self, density: Density, n_theta: int) -> Density:
        """A density with each term repeated as often as its sample counts.

        The first slot of each term must be the place in u of the prediction that it is for. `n_theta` is the place of
        the first prediction, len(θ) + len(η).
        """
        counts = self.counts[density.slots[:, 0] - n_theta]
        return density._replace(slots=density.slots.repeat(counts, axis=0), data=density.data.repeat(counts, axis=0))

    def term_samples(self) -> Array:
        """The sample that each of the innovations is for: a permutation of 0, …, n − 1."""
        return np.arange(len(self.weights))

    def _prior_densities(self) -> list[Density]:
        """The priors as Gaussian densities of unit variance, to be added to a `Likelihood`."""
        return [
            Density(function.arguments, function.expressions, ca.SX(0), slots, data)
            for function, slots, data in self.priors.parts
        ]

    def _problem_for(
        self, objective: GaussNewtonObjective, lower: Array, upper: Array, logarithmic: Array
    ) -> LeastSquaresProblem:
        """The problem of minimising an objective over (θ, η), within the feasible set of θ.

        `lower`, `upper` and `logarithmic` have an entry for each of η, and are empty if there is none. The last marks
        the entries in which a change of 1 is always a moderate one.
        """
        parameter_map, feasible_set = self.parameter_map, self.problem.feasible_set
        widened = FeasibleSet(
            np.append(feasible_set.lower, lower),
            np.append(feasible_set.upper, upper),
            feasible_set.limits,
            feasible_set.is_equality,
        )
        typical = np.append(np.abs(parameter_map.start), np.full(len(lower), _TYPICAL_ETA))
        return LeastSquaresProblem(
            objective, widened, typical, np.append(parameter_map.logarithmic, logarithmic).astype(bool)
        )
