"""The likelihood of a fit that one named error model does not describe.

Its terms are those of its *parts*, each of which is an error model of some of the samples; those of the samples whose σ
is a formula of the model; the priors; and those of the latent variables. A term of a censored sample becomes the
probability of its side of the limit.

Here u = (θ, η, b, the values of the formulas, y). η holds the parameters of each part, and then one for the spread of
each random effect.
"""

import math
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import casadi as ca
import numpy as np

from mechfit.errors import DataError, listing
from mechfit.estimation.error_models.base import LOG_2PI, ErrorModel
from mechfit.estimation.error_models.constant_variance import Huber
from mechfit.estimation.error_models.heteroscedastic import NoiseParameter, OneVariance, ParametricErrorModel
from mechfit.estimation.error_models.registry import ERROR_MODELS
from mechfit.estimation.latent.distributions import LatentDistributions
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.collocation.trajectory import Trajectory
from mechfit.numerics.nlp.levenberg_marquardt import LeastSquaresProblem
from mechfit.numerics.nlp.likelihood import Density, mills_ratio

if TYPE_CHECKING:
    from mechfit.estimation.problem import EstimationProblem

_FIRST_NOISE = 0.05
"""In the pilot fit, noise that is not known counts as this share of its response."""
_LEAST_BESIDE_INPUTS = math.log(3e-3)
"""Where the errors of the inputs could explain all the scatter, a σ may shrink only this far from the pilot's."""


class _Robust(OneVariance):
    name = "huber"
    threshold = Huber.THRESHOLD


class _Part(NamedTuple):
    """An error model, the indices of its samples, and what is added to the names of its estimates."""

    model: ParametricErrorModel
    samples: Array
    suffix: str


class Composite(ParametricErrorModel):
    """Any combination of error models by response, formulas for the noise, censored values and latent variables.

    Attributes:
        sides: Those of the samples, as `Observations` has them.
        formulas: For each sample, the index of the output that gives its σ, or −1.
        latent: The distributions of the latent variables.
        is_noise_only: For each entry of θ, whether it acts only through the formulas. `prepared` sets it.
    """

    name = "composite"
    description = "maximum likelihood"

    def __init__(self, problem: "EstimationProblem") -> None:
        ErrorModel.__init__(self, problem)
        samples, spec = self.samples, problem.spec
        self.names = [quantity.name for quantity in samples.responses]
        self.sides, self.formulas = samples.side, problem.bound_model.samples.formula_samples()[-len(samples) :]
        self.latent = LatentDistributions(problem.latent)
        self.is_noise_only = np.zeros(len(self.parameter_map), bool)
        self._kinds = np.array([spec.error_model_of(name).name for name in self.names])[samples.response]
        self._refuse_pairs()
        owners = np.where(self.formulas < 0, samples.response * (not isinstance(spec.errors, str)), -1)
        self.parts = [self._part(owners == owner) for owner in np.unique(owners[owners >= 0])]
        self.is_known = bool((self.formulas < 0).all()) and all(part.model.is_known for part in self.parts)
        self.cautions = list(dict.fromkeys(caution for part in self.parts for caution in part.model.cautions))
        self.scale = self.scale if len(self.parts) == 1 and (self.formulas < 0).all() else 1.0

    def _refuse_pairs(self) -> None:
        """Raise for a combination that has no likelihood of this form."""
        for is_so, allowed, what in (
            (self.sides != 0, ("constant", "log", "per_response", "power"), "has censored values"),
            (self.formulas >= 0, ("constant", "log", "per_response", "huber"), "has a formula for its sigma"),
        ):
            if (is_wrong := is_so & ~np.isin(self._kinds, allowed)).any():
                k = int(is_wrong.argmax())
                raise DataError(
                    f"'{self.names[self.samples.response[k]]}' {what}, which errors='{self._kinds[k]}' cannot take. "
                    f"For that response, use {listing(allowed)}."
                )

    def _part(self, is_member: Array) -> _Part:
        """The part for some samples, which have one kind of errors."""
        members = np.flatnonzero(is_member)
        kind, is_by_response = self._kinds[members[0]], not isinstance(self.problem.spec.errors, str)
        model: Any = {"constant": OneVariance, "log": OneVariance, "huber": _Robust}.get(kind, ERROR_MODELS[kind])
        suffix = f"[{self.names[self.samples.response[members[0]]]}]" * is_by_response
        return _Part(model(self.problem.part(is_member)), members, suffix)

    @property
    def is_maximum_likelihood(self) -> bool:
        """Whether the noise and the covariance are left as the likelihood has them. The intervals are then widened."""
        return bool(len(self.problem.latent) or self.samples.side.any() or (self.formulas >= 0).any())

    @property
    def _n_formulas(self) -> int:
        return int(np.count_nonzero(self.formulas >= 0))

    def places(self, samples: Array) -> Array:
        return super().places(samples) + len(self.problem.latent) + self._n_formulas

    def pilot(self) -> LeastSquaresProblem:
        """Least squares with a limit in place of each censored value, and each kind of noise in its own size."""
        weights = self.weights.copy()
        groups = [part.samples for part in self.parts if not part.model.is_known and self.scale == 1.0]
        groups += [np.flatnonzero((self.formulas >= 0) & (self.samples.response == k)) for k in range(len(self.names))]
        for members in filter(len, groups):
            sizes = weights[members] * np.where(self.problem.is_logarithmic[members], 1.0, self.measured[members])
            weights[members] /= _FIRST_NOISE * np.sqrt(np.mean(sizes**2)) or 1.0
        return ErrorModel.pilot(self.replace(weights=weights))

    def prepared(self, pilot: Trajectory) -> tuple[Self, Trajectory]:
        """A copy with η started from the pilot fit, and that fit with η and any latent variables after θ."""
        parts, rows, outputs = [], [], pilot.outputs[-len(self.weights) :]
        for part in self.parts:
            model = part.model.started(outputs[part.samples])
            parts.append(part._replace(model=model))
            rows += model.table.tolist()
        self._check_formulas(pilot.outputs)
        table = np.array([*rows, *[NoiseParameter(1.0, 0.0, np.inf, False)] * len(self.latent.effects)], float).reshape(
            -1, 4
        )
        if self.latent.could_explain_all(self.samples, self.is_known):
            table[:, 1] = np.where(
                table[:, 3] * (table[:, 0] == 0), np.maximum(table[:, 1], _LEAST_BESIDE_INPUTS), table[:, 1]
            )
        slopes = pilot.jacobian() if self._n_formulas else np.ones((1, len(pilot.theta)))
        is_noise_only = slopes[: self._n_formulas].any(axis=0) & ~slopes[self._n_formulas :].any(axis=0)
        prepared = self.replace(parts=parts, table=table, is_noise_only=is_noise_only)
        theta, collocation = np.append(pilot.theta, table[:, 0]), pilot.collocation
        if len(self.problem.latent):
            prepared.problem = self.problem.with_latent_variables(len(theta))
            collocation = prepared.problem.discretized.collocation(collocation.mesh)
            theta = np.append(theta, self.problem.latent.centres(theta))
        return prepared, Trajectory(collocation, theta, pilot.unknowns)

    def _check_formulas(self, outputs: Array) -> None:
        if len(wrong := np.flatnonzero((self.formulas >= 0) & ~((sigmas := outputs[self.formulas]) > 0))):
            raise DataError(
                f"The formula for the sigma of {self.problem.describe(wrong[0])} gives {sigmas[wrong[0]]:g} "
                "at the start of the search. It has to be positive: change the starts of its constants, or add a floor."
            )

    def adapted(self, trajectory: Trajectory, is_first: bool) -> tuple[Self, Trajectory]:
        """A copy whose latent variables are scaled and frozen at a trajectory, which comes back with η to match."""
        slopes = self.likelihood().rows(trajectory.values)[: len(self.weights)][:, len(trajectory.theta) :]
        first = len(self.parameter_map) + len(self.table) - len(self.latent.effects)
        latent, theta = self.latent.adapted(trajectory, slopes, first, self.parameter_map.logarithmic, is_first)
        return self.replace(latent=latent), Trajectory(trajectory.collocation, theta, trajectory.unknowns)

    @property
    def normalisers(self) -> Array:
        normalisers = self.weights.copy()
        for part in self.parts:
            normalisers[part.samples] = part.model.normalisers
        return normalisers

    def _with_places(self) -> list[tuple[_Part, Array]]:
        """Each part with the present data, and the place in u of each entry of its own u."""
        found, count = [], len(self.parameter_map)
        first = count
        for part in self.parts:
            etas = first + np.arange(len(part.model.table))
            model = part.model.replace(measured=self.measured[part.samples], counts=self.counts[part.samples])
            found.append(
                (part._replace(model=model), np.concatenate([np.arange(count), etas, self.places(part.samples)]))
            )
            first += len(etas)
        return found

    def densities(self) -> list[Density]:
        whole = [
            each._replace(slots=places[each.slots])
            for part, places in self._with_places()
            for each in part.model.densities()
        ]
        y, sigma, measured, weight = ca.vertsplit(arguments := ca.SX.sym("a", 4))
        for is_robust, threshold in ((False, np.inf), (True, Huber.THRESHOLD)):
            members = np.flatnonzero((self.formulas >= 0) & ((self._kinds == "huber") == is_robust))
            slots = self.places(np.column_stack([members, self.formulas[members] - self._n_formulas]))
            data = np.column_stack([self.measured[members], self.weights[members]])
            whole.append(Density(arguments, weight * (y - measured), ca.log(sigma), slots, data, threshold))
        densities = []
        for density in whole:
            sides = self.sides[density.slots[:, 0] - self.places(np.zeros(1, int))]
            for side in np.unique(sides).tolist():
                densities.append(
                    density._replace(slots=density.slots[sides == side], data=density.data[sides == side], side=side)
                )
        return densities

    def _prior_densities(self) -> list[Density]:
        return [*super()._prior_densities(), *self.latent.densities(len(self.parameter_map) + len(self.table))]

    def least_squares_problem(self) -> LeastSquaresProblem:
        problem = super().least_squares_problem()
        if not len(self.problem.latent):
            return problem
        discretized = self.problem.discretized
        return self.latent.eliminated(
            problem, discretized.slots[discretized.bound_model.samples.segment], self.is_known
        )

    def variance(self, u: Array, dof: int, exact: bool = False) -> float:
        return 1.0 if self.is_maximum_likelihood else super().variance(u, dof, exact)

    def statistic(self, rise: Array, u: Array, dof: int) -> Array:
        return rise if self.is_maximum_likelihood else super().statistic(rise, u, dof)

    def as_fitted(self, u: Array) -> Self:
        """A copy in which each censored value is its expectation, and each formula is a part of the weight."""
        weights = self.weights / np.where(
            self.formulas < 0, 1.0, u[-len(self.weights) - self._n_formulas :][self.formulas]
        )
        if not self.sides.any():
            return self.replace(weights=weights)
        once = self.replace(counts=np.ones(len(weights), int))
        sides, z = self.sides[once.term_samples()], once.innovations(u)
        expected = once.disturbed(u, np.where(sides == 0, z, -sides * mills_ratio(sides * z)))
        return self.replace(
            weights=weights, measured=np.where(self.sides == 0, self.measured, expected), sides=0 * self.sides
        )

    def rss(self, u: Array) -> float:
        """If all the noise is known, it includes the squared adjustments of the inputs, in their sigmas."""
        first = len(self.parameter_map) + len(self.table)
        return super().rss(u) + (self.latent.squared_adjustments(u[first:]) if self.is_known else 0.0)

    def log_likelihood(self, u: Array) -> float:
        """The log density of the measurements and the latent variables together."""
        likelihood, samples = self.likelihood(), self.term_samples()
        is_exact, is_robust = self.sides == 0, likelihood.thresholds < np.inf
        constants = np.log(self.normalisers) - np.where(self.problem.is_logarithmic, self.measured, 0.0) - LOG_2PI / 2
        constants[samples] -= is_robust * (
            (1 - likelihood.sigma_factors) * likelihood.log_sigmas(u) + math.log(Huber.NORMALISER)
        )
        of_latent = self.latent.log_density(u, len(self.parameter_map) + len(self.table))
        return float(constants[is_exact].sum()) - likelihood.value(u) + of_latent

    def estimates(self, u: Array, dof: int) -> dict[str, float]:
        """Those of each part, and `spread[k]` for each random parameter."""
        estimates: dict[str, float] = {}
        count, n = len(self.parameter_map) + len(self.table), len(self.weights)
        whole = np.concatenate([u[:count], np.zeros(len(self.problem.latent) + self._n_formulas), u[-n:]])
        for (model, samples, suffix), places in self._with_places():
            share: Any = len(samples) / self.variance(u, dof)  # so that each part takes the same correction
            estimates |= {
                name if "[" in name else name + suffix: value
                for name, value in model.estimates(whole[places], share).items()
            }
        spreads = self.latent.spreads(u[count - len(self.latent.effects) : count])
        return estimates | {
            f"spread[{effect.name}]": float(each) for effect, each in zip(self.latent.effects, spreads, strict=True)
        }
