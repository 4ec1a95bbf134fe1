"""The terms that the latent variables add to a likelihood.

A group's own value is normal about the mean, with the variance v. The search moves η = log(1 + v/τ²), where τ is about
the standard error with which one group's data fix its value. In a balanced design the information on η is then the same
everywhere, and a spread of zero is an ordinary bound. The error of a reading is normal about zero, with its sigma.
"""

import copy
from dataclasses import fields, replace
from typing import Self

import casadi as ca
import numpy as np
from scipy import sparse

from mechfit.errors import DataError
from mechfit.estimation.error_models.base import LOG_2PI
from mechfit.estimation.latent.variables import LatentVariables
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.collocation.trajectory import Trajectory
from mechfit.numerics.latent.joint import LatentStructure
from mechfit.numerics.latent.marginal import MarginalProblem
from mechfit.numerics.nlp.levenberg_marquardt import LeastSquaresProblem
from mechfit.numerics.nlp.likelihood import Density, Likelihood
from mechfit.simulation.binding.observations import Observations

LEAST_ETA = 1e-5
"""The η that stands for a spread of zero. Below it, the information on η would be lost in rounding."""
_SIGMAS_AT_ONCE = 5.0
"""The longest step in the error of a reading."""
_LARGEST_START = 0.5
"""A spread starts at no more than this share of its parameter."""
_SAME_UNIT = 3.0
"""A τ is kept while it is right to this factor."""


class LatentDistributions:
    """The distributions of a problem's latent variables. It is not changed once it is in use.

    Attributes:
        units: τ of each effect.
        reach: The longest step of each variable.
        frozen: The derivatives of the outputs by their slots, where the readings were last adapted.
        offsets: The error of each reading that would need no adjustment. It is 0, except in a resampled data set.
        counts: How many times each variable's group is in the data set.
    """

    def __init__(self, variables: LatentVariables) -> None:
        self.variables, self.effects, self._sigmas = variables, variables.effects, variables.readings.sigma
        self.units = np.ones(len(self.effects))
        self.reach = np.append(np.ones(variables.n_random), _SIGMAS_AT_ONCE * self._sigmas)
        self.frozen = np.zeros((0, 0))
        self.offsets = np.zeros(len(self._sigmas))
        self.counts = np.ones(len(variables), int)

    def replace(self, **changes: object) -> Self:
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    def could_explain_all(self, samples: Observations, is_known: bool) -> bool:
        """Whether the noise is unknown, with a variable for each measurement. For an effect, that is an error."""
        for effect in self.effects:
            if len(effect.groups) >= len(samples) and not is_known:
                raise DataError(
                    f"Each group of '{effect.name}' has one measurement, so its spread cannot be told from the noise. "
                    "Give sigma, or measure more in each group."
                )
        return len(self.variables) >= len(samples) and not is_known

    def spreads(self, etas: Array) -> Array:
        """The standard deviation of each effect."""
        return np.where(etas > LEAST_ETA, self.units * np.sqrt(np.expm1(etas)), 0.0)

    def adapted(
        self, trajectory: Trajectory, slopes: sparse.csr_array, first_eta: int, logarithmic: Array, is_first: bool
    ) -> tuple[Self, Array]:
        """A copy that suits a trajectory, and the θ that gives the same spreads with it, or at first a start for them.

        `slopes` are the derivatives of the standardised measurements by the outputs.
        """
        theta, first = trajectory.theta.copy(), first_eta + len(self.effects)
        units, reach = self.units.copy(), self.reach.copy()
        collocation = trajectory.collocation
        by_slot = slopes @ trajectory.slot_jacobian
        segments = collocation.output_segments[slopes.indices[slopes.indptr[:-1]]]
        information = np.bincount(collocation.slots[segments].ravel(), (by_slot**2).ravel(), len(theta))[first:]
        for k, effect in enumerate(self.effects):
            size = 1.0 if logarithmic[effect.means[0]] else float(np.abs(theta[effect.means]).max())
            unit = float(information[effect.places].mean()) ** -0.5 if information[effect.places].any() else size or 1.0
            variance = units[k] ** 2 * np.expm1(theta[first_eta + k])
            if is_first:  # the pooled residuals then hold the variation between the groups too
                variance = min(
                    unit**2 * slopes.shape[0] / len(effect.groups), max(_LARGEST_START * size, unit / 10) ** 2
                )
            if is_first or not 1 / _SAME_UNIT < unit / units[k] < _SAME_UNIT:
                units[k] = unit
                theta[first_eta + k] = (
                    max(np.log1p(variance / unit**2), LEAST_ETA)
                    if is_first or theta[first_eta + k] > LEAST_ETA
                    else LEAST_ETA
                )
            reach[effect.places] = 1.0 if logarithmic[effect.means[0]] else max(size / 2, 2 * variance**0.5, unit)
        return self.replace(units=units, reach=reach, frozen=trajectory.slot_jacobian), theta

    def densities(self, first: int) -> list[Density]:
        """The terms of the variables, which are the entries of u from `first` on, after the η of each effect."""
        densities, counts = [], self.counts.clip(min=1)
        if self.effects:
            value, mean, eta, log_unit = ca.vertsplit(arguments := ca.SX.sym("a", 4))
            of_effect = np.arange(len(self.effects)).repeat([len(effect.groups) for effect in self.effects])
            means = np.concatenate([effect.means for effect in self.effects])
            slots = np.column_stack([first + np.arange(len(means)), means, first - len(self.effects) + of_effect])
            log_sigma = log_unit + ca.log(ca.expm1(eta)) / 2
            densities.append(Density(arguments, value - mean, log_sigma, slots, np.log(self.units)[of_effect, None]))
        if len(self._sigmas):
            error, offset, log_sigma = ca.vertsplit(arguments := ca.SX.sym("a", 3))
            slots = first + self.variables.n_random + np.arange(len(self._sigmas))[:, None]
            data = np.column_stack([self.offsets, np.log(self._sigmas)])
            densities.append(Density(arguments, error - offset, log_sigma, slots, data))
        repeats = [counts[density.slots[:, 0] - first] for density in densities]
        return [
            density._replace(slots=density.slots.repeat(times, axis=0), data=density.data.repeat(times, axis=0))
            for density, times in zip(densities, repeats, strict=True)
        ]

    def log_density(self, u: Array, first: int) -> float:
        return -Likelihood(self.densities(first), 1.0).value(u) - len(self.variables) * LOG_2PI / 2

    def squared_adjustments(self, values: Array) -> float:
        """Σ (adjustment / sigma)² of the readings, from a vector that begins with the latent variables."""
        readings = slice(self.variables.n_random, len(self.variables))
        return float(self.counts[readings] @ ((values[readings] - self.offsets) / self._sigmas) ** 2)

    def eliminated(self, joint: LeastSquaresProblem, output_slots: Array, is_known: bool) -> MarginalProblem:
        """The problem in the outer parameters, from that of their joint likelihood. `is_known` is of the noise."""
        assert isinstance(joint.objective, Likelihood)
        lower = joint.feasible_set.lower.copy()
        lower[len(lower) - len(self.effects) :] = LEAST_ETA
        joint = replace(joint, feasible_set=replace(joint.feasible_set, lower=lower))
        return MarginalProblem(
            **{field.name: getattr(joint, field.name) for field in fields(joint)},
            structure=LatentStructure.of(joint.objective, len(lower), output_slots, self.reach),  # type: ignore[arg-type]
            n_random=self.variables.n_random,
            frozen=None if is_known and not self.effects else self.frozen,
            counts=self.counts.clip(min=1),
        )
