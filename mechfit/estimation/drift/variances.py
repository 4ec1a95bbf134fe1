"""The variances of a fit with drift, as functions of the parameters η that are searched.

Each unknown variance is v = least + unit·(exp(η) − 1), with η ≥ 0. That is a logarithm while v is well determined, and
it reaches the least value with a slope, so that a variance of zero is an ordinary active bound.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mechfit.numerics.casadi_functions import Array


@dataclass(frozen=True, eq=False)
class Variances:
    """The drifts, and the variances of the measurements. The unknown drifts come first in η.

    Attributes:
        drift: By state, the known drift, or None.
        responses: The names of the responses whose variance is unknown.
        owners: For each sample, the index of its response among those, or −1 if its sigma is known.
        relative: The standard deviation of each sample, for a variance of 1.
        least, units: Those of each entry of η.
    """

    drift: Mapping[str, float | None]
    responses: list[str]
    owners: Array
    relative: Array
    least: Array
    units: Array

    @property
    def states(self) -> list[str]:
        """The states whose drift is unknown."""
        return [name for name, known in self.drift.items() if known is None]

    @property
    def labels(self) -> list[str]:
        """The name of each entry of η in `Fit.noise`."""
        return [*(f"drift[{name}]" for name in self.states), *(f"sigma[{name}]" for name in self.responses)]

    def at(self, eta: Array) -> Array:
        return self.least + self.units * np.expm1(eta)

    def to_eta(self, variances: Array) -> Array:
        return np.log1p((variances - self.least).clip(min=0) / self.units)

    def slopes(self, eta: Array) -> Array:
        """dv/dη."""
        return self.units * np.exp(eta)

    def noises(self, variances: Array) -> tuple[dict[str, float], Array]:
        """The drift of each state and the standard deviation of each sample, given the unknown variances."""
        states = self.states
        drift = {name: known or 0.0 for name, known in self.drift.items()}
        drift |= dict(zip(states, variances.tolist(), strict=False))
        return drift, self.relative * np.sqrt(np.append(variances[len(states) :], 1.0))[self.owners]

    def reported(self, variances: Array) -> dict[str, float]:
        """The entries of `Fit.noise`: every drift, and the sigma of each response that was given none."""
        sigmas = np.sqrt(variances[len(self.states) :]).tolist()
        drift = {f"drift[{name}]": value for name, value in self.noises(variances)[0].items()}
        return drift | {f"sigma[{name}]": sigma for name, sigma in zip(self.responses, sigmas, strict=True)}

    def from_reported(self, noise: Mapping[str, float]) -> Array:
        """The unknown variances, from the entries of `Fit.noise`."""
        return np.array([noise[label] ** (1 + (k >= len(self.states))) for k, label in enumerate(self.labels)], float)
