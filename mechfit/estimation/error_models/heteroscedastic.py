"""Error models whose parameters, η, are estimated beside the model's by maximum likelihood.

The objective is the Gaussian negative log-likelihood

    Σ (eᵢ/σᵢ)²/2 + log σᵢ,

where the innovations e and their standard deviations σ are functions of η and the predictions. Residuals are first
divided by their root mean square in a least-squares fit, so that every η is of order one.
"""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple, Self

import casadi as ca
import numpy as np

from mechfit.errors import DataError, listing
from mechfit.estimation.error_models.base import LOG_2PI, ErrorModel
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.collocation.trajectory import Trajectory
from mechfit.numerics.nlp.levenberg_marquardt import LeastSquaresProblem
from mechfit.numerics.nlp.likelihood import Density, Likelihood
from mechfit.numerics.nlp.objectives import GaussNewtonObjective

if TYPE_CHECKING:
    from mechfit.estimation.problem import EstimationProblem

LEAST_LOG = math.log(1e-6)
"""A standard deviation may shrink this far from that of least squares, which keeps the likelihood bounded."""
_LEAST_RMS = 1e-9
"""The least root mean square of residuals, as a share of the data's, so that a perfect fit can be divided by it."""
_DATA_NORM_RANGE = (1, 1e4)
"""The limits of the norm of the data in units of σ, by which the search judges what is a small residual."""
_LEAST_INTERCEPT = 1e-4
"""The least normalised a of the power model, which keeps σ positive where a prediction is zero."""
_POWER_RANGE = (0.25, 3.0)
"""The bounds of the exponent of the power model."""
_SMOOTHING = 1e-12
"""It is added to the squared relative prediction, so that its power has derivatives at zero."""


class NoiseParameter(NamedTuple):
    """One entry of η.

    Attributes:
        start: Where its search begins.
        lower, upper: Its bounds.
        is_logarithmic: Whether a change of 1 in it is always a moderate one, as it is in a logarithm.
    """

    start: float
    lower: float
    upper: float
    is_logarithmic: bool


class ParametricErrorModel(ErrorModel):
    """The base of error models with parameters η. A subclass implements `start`, `densities` and `estimates`.

    Attributes:
        names: The names of the responses.
        table: A row for each entry of η, with the four fields of its `NoiseParameter`. `prepared` sets it.
        rms: The root mean square of each response's weighted residuals in the pilot fit. `prepared` sets it.
    """

    table: Array
    rms: Array
    uses_sigma = False
    """Whether known sigmas are taken as exact. If not, they count only as relative weights."""
    has_noise_parameters = True

    def __init__(self, problem: "EstimationProblem") -> None:
        super().__init__(problem)
        self.names = [quantity.name for quantity in self.samples.responses]
        if self.is_known and not self.uses_sigma:
            self.is_known = False
            self.cautions.append(
                f"errors='{self.name}' estimates the noise itself, so each sigma counts only as a relative weight."
            )

    def start(self, deviations: Array) -> list[NoiseParameter]:
        """The entries of η, given the n weighted residuals of the pilot fit, each divided by its response's `rms`.

        It raises a `DataError` if the data cannot determine them.
        """
        raise NotImplementedError

    def densities(self) -> list[Density]:
        """The terms of the likelihood, one for each sample, grouped by the form of their expressions.

        A term's first slot is the place in u of its sample's prediction, which `places` gives. Entry j of η is at
        `len(self.parameter_map) + j`. Residuals are to be multiplied by `normalisers`, and the innovations must be
        linear in the residuals, so that `disturbed` can invert them.
        """
        raise NotImplementedError

    def _rms(self, deviations: Array) -> Array:
        """The root mean square of a value for each sample, by response."""
        response = self.samples.response
        return np.sqrt(np.bincount(response, deviations**2) / np.bincount(response))

    def started(self, outputs: Array) -> Self:
        """A copy with `rms` and `table` set from the predictions of the pilot fit."""
        deviations = self.deviations(outputs)
        floor = _LEAST_RMS * self._rms(self.weights * self.measured) + 1e-300
        error_model = self.replace(rms=np.maximum(self._rms(deviations), floor))
        error_model.table = np.array(
            error_model.start(deviations / error_model.rms[self.samples.response]), float
        ).reshape(-1, 4)
        return error_model

    def prepared(self, pilot: Trajectory) -> tuple[Self, Trajectory]:
        error_model = self.started(pilot.outputs)
        theta = np.append(pilot.theta, error_model.table[:, 0])
        return error_model, Trajectory(pilot.collocation, theta, pilot.unknowns)

    @property
    def normalisers(self) -> Array:
        """The factor of each residual in the likelihood: its weight, over its response's `rms`."""
        return self.weights / self.rms[self.samples.response]

    def places(self, samples: Array) -> Array:
        """The places in u of these samples' predictions."""
        return len(self.parameter_map) + len(self.table) + samples

    def eta(self, u: Array) -> Array:
        """The parameters of the noise, which lie in u between θ and the predictions."""
        return u[len(self.parameter_map) : len(self.parameter_map) + len(self.table)]

    def likelihood(self, with_priors: bool = False) -> Likelihood:
        """The negative log-likelihood as a function of u, without its constant."""
        densities = [self._counted(density, int(self.places(np.zeros(1, int))[0])) for density in self.densities()]
        if with_priors:
            densities += self._prior_densities()
        return Likelihood(densities, float(np.linalg.norm(self.normalisers * self.measured).clip(*_DATA_NORM_RANGE)))

    def least_squares_problem(self) -> LeastSquaresProblem:
        _, lower, upper, logarithmic = self.table.T
        return self._problem_for(self.likelihood(with_priors=True), lower, upper, logarithmic)

    def next_scale(self, outputs: Array, dof: int) -> float:
        return self.scale

    def variance(self, u: Array, dof: int, exact: bool = False) -> float:
        """The factor n/dof, which corrects maximum likelihood for dividing by n and not by the degrees of freedom."""
        if self.is_known:
            return 1.0
        return len(self.weights) / dof if dof > 0 else math.nan

    def statistic(self, rise: Array, u: Array, dof: int) -> Array:
        """The F of a rise in the cost, which is n·log of a sum of squares once the noise has its best overall size."""
        return rise if self.is_known else dof * np.expm1(rise / len(self.weights))

    def innovations(self, u: Array) -> Array:
        return self.likelihood().standardised(u)

    def term_samples(self) -> Array:
        return np.concatenate([density.slots[:, 0] for density in self.densities()]) - self.places(np.zeros(1, int))

    def disturbed(self, u: Array, innovations: Array) -> Array:
        from scipy.sparse.linalg import spsolve

        likelihood = self.likelihood()
        whitening = likelihood.innovations.jacobian(u)[:, -len(self.weights) :].tocsc()
        return self.outputs(u) - spsolve(whitening, innovations * np.exp(likelihood.log_sigmas(u)))

    def log_posterior(self, us: Array, objective: GaussNewtonObjective, variance: float) -> Array:
        return -objective.value_at_rows(us)

    def log_likelihood(self, u: Array) -> float:
        return float(np.log(self.normalisers).sum()) - self.likelihood().value(u) - len(self.weights) * LOG_2PI / 2

    def _responses_with_fewer(self, least: int) -> list[str]:
        """The names of the responses that have fewer than `least` measurements."""
        counts = np.bincount(self.samples.response)
        return [name for name, count in zip(self.names, counts, strict=True) if count < least]

    def _by_response(self, prefix: str, values: Array) -> dict[str, float]:
        """A value for each response, under names such as `sigma[A]`."""
        return {f"{prefix}[{name}]": float(value) for name, value in zip(self.names, values, strict=True)}


class OneVariance(ParametricErrorModel):
    """Independent errors of one variance, as a part of a likelihood. η is log(σ / rms), unless sigma is known."""

    name = "constant"
    description = "one variance"
    uses_sigma = True
    threshold = math.inf

    def _rms(self, deviations: Array) -> Array:
        return np.full(len(self.names), 1.0 if self.is_known else np.sqrt(np.mean(deviations**2)))

    def start(self, deviations: Array) -> list[NoiseParameter]:
        if not self.is_known and np.count_nonzero(self.samples.side == 0) < 2:
            raise DataError(f"The noise of {listing(self.names)} cannot be estimated from one value. Give its sigma.")
        return [] if self.is_known else [NoiseParameter(0.0, LEAST_LOG, np.inf, True)]

    def densities(self) -> list[Density]:
        y, *log_sigma, measured, weight = ca.vertsplit(arguments := ca.SX.sym("a", 3 + len(self.table)))
        places = self.places(np.arange(len(self.samples)))
        slots = np.column_stack([places, np.full((len(places), len(self.table)), len(self.parameter_map))])
        data = np.column_stack([self.measured, self.normalisers])
        return [Density(arguments, weight * (y - measured), sum(log_sigma, ca.SX(0)), slots, data, self.threshold)]

    def estimates(self, u: Array, dof: int) -> dict[str, float]:
        if self.is_known:
            return {}
        return {"sigma": float(self.rms[0] * math.exp(self.eta(u)[0]) * math.sqrt(self.variance(u, dof)))}


class PerResponse(ParametricErrorModel):
    """Independent Gaussian errors with a variance for each response. η holds each response's log(σ / rms)."""

    name = "per_response"
    description = "maximum likelihood, with a variance for each response"

    def start(self, deviations: Array) -> list[NoiseParameter]:
        if few := self._responses_with_fewer(2):
            raise DataError(
                f"errors='per_response' needs several measurements of each response, and {listing(few)} has one."
            )
        return [NoiseParameter(0.0, LEAST_LOG, np.inf, True)] * len(self.names)

    def densities(self) -> list[Density]:
        y, log_sigma, measured, weight = ca.vertsplit(arguments := ca.SX.sym("a", 4))
        slots = np.column_stack(
            [self.places(np.arange(len(self.samples))), len(self.parameter_map) + self.samples.response]
        )
        data = np.column_stack([self.measured, self.normalisers])
        return [Density(arguments, weight * (y - measured), log_sigma, slots, data)]

    def estimates(self, u: Array, dof: int) -> dict[str, float]:
        return self._by_response("sigma", self.rms * np.exp(self.eta(u)) * math.sqrt(self.variance(u, dof)))


class Power(ParametricErrorModel):
    """Independent Gaussian errors with σ = a + b·|prediction|^power, and an a and a b for each response.

    η holds every a, then every b, and then the one power. In η, σ is in units of the response's `rms`, and the
    prediction is in units of `levels`, the root mean square of its measurements.
    """

    name = "power"
    description = "maximum likelihood, with sigma = a + b |prediction|^power"

    @classmethod
    def noise_level(cls, estimates: Mapping[str, float], response: str, predicted: Array) -> Array | float:
        if f"a[{response}]" not in estimates:
            return math.nan
        power = estimates["power" if "power" in estimates else f"power[{response}]"]
        return estimates[f"a[{response}]"] + estimates[f"b[{response}]"] * np.abs(predicted) ** power

    def start(self, deviations: Array) -> list[NoiseParameter]:
        if few := self._responses_with_fewer(4):
            raise DataError(
                f"errors='power' needs at least four measurements of each response, and {listing(few)} has fewer."
            )
        self.levels = self._rms(self.measured) + 1e-300
        count = len(self.names)
        a = NoiseParameter(0.5, _LEAST_INTERCEPT, np.inf, False)
        b = NoiseParameter(0.5, 0.0, np.inf, False)
        power = NoiseParameter(1.0, *_POWER_RANGE, False)
        return [a] * count + [b] * count + [power]

    def densities(self) -> list[Density]:
        y, a, b, power, measured, weight, level = ca.vertsplit(arguments := ca.SX.sym("a", 7))
        response = self.samples.response
        count = len(self.names)
        eta_slots = len(self.parameter_map) + np.column_stack(
            [response, count + response, np.full(len(response), 2 * count)]
        )
        slots = np.column_stack([self.places(np.arange(len(response))), eta_slots])
        sigma = a + b * ((y / level) ** 2 + _SMOOTHING) ** (power / 2)
        data = np.column_stack([self.measured, self.normalisers, self.levels[response]])
        return [Density(arguments, weight * (y - measured), ca.log(sigma), slots, data)]

    def estimates(self, u: Array, dof: int) -> dict[str, float]:
        a, b, (power,) = np.split(self.eta(u), [len(self.names), -1])
        size = self.rms * math.sqrt(self.variance(u, dof))
        return (
            self._by_response("a", size * a)
            | self._by_response("b", size * b / self.levels**power)
            | {"power": float(power)}
        )
