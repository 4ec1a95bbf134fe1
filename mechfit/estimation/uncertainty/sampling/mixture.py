"""A mixture of multivariate Student's t distributions, each in warped coordinates of its own.

A component has z = m + L r, where r is a standard Gaussian over √(χ²ᵥ/ν). Besides fresh draws, it offers the local move

    r′ = √(1 − β²) r + β √((ν + r²) / χ²) ξ,

with a standard Gaussian ξ, and ν + d degrees of freedom in the χ². That is the preconditioned Crank–Nicolson step for a
t distribution, which is reversible under it. If the component is drawn from its probability given the position, the
move is reversible under the whole mixture.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from scipy.special import gammaln

from mechfit.estimation.uncertainty.sampling.warps import Warps
from mechfit.numerics.casadi_functions import Array

_NUMBERS_AT_ONCE = 200_000
"""About the most numbers in a work array, which keeps it in the cache."""


def log_sum_exp(logs: Array) -> Array:
    """log Σ exp over the first axis. SciPy's function costs too much for a few numbers."""
    largest = logs.max(axis=0).clip(min=-1e300)
    return largest + np.log(np.exp(logs - largest).sum(axis=0))


def square_factor(wide: Array) -> Array:
    """A square L with the same LLᵀ as a matrix that has more columns than rows."""
    return np.transpose(np.linalg.qr(wide.T, mode="r"))


@dataclass(frozen=True, eq=False)
class Mixture:
    """A density of positions. Each array has a first axis for the components.

    Attributes:
        shares: The probability of each component.
        kinds: The kind of warp of each coordinate.
        means, factors, dofs: m, L and ν.
        basins: The number of the known minimum that the component belongs to.
        floors: The least share that an adaptation leaves it. A component with none may be dropped.
        is_defensive: Whether it is far wider than the posterior is thought to be.
    """

    warps: Warps
    shares: Array
    kinds: Array
    means: Array
    factors: Array
    dofs: Array
    basins: Array
    floors: Array
    is_defensive: Array

    @staticmethod
    def joined(parts: Sequence["Mixture"]) -> "Mixture":
        """The components of all the parts, with their shares scaled to add up to 1."""
        arrays = [np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(Mixture)[1:]]
        return Mixture(parts[0].warps, *arrays).with_shares(arrays[0])

    def with_shares(self, shares: Array) -> "Mixture":
        """A copy with shares in proportion to these, and without the components whose share is zero."""
        kept = {field.name: getattr(self, field.name)[shares > 0] for field in fields(self)[1:]}
        return replace(self, **kept | {"shares": shares[shares > 0] / shares.sum()})

    @cached_property
    def _inverses(self) -> Array:
        scales = np.linalg.norm(self.factors, axis=2)
        return np.linalg.inv(self.factors / scales[:, :, None]) / scales[:, None, :]

    @cached_property
    def _log_constants(self) -> Array:
        size, dofs = self.means.shape[1], self.dofs
        of_student = gammaln((dofs + size) / 2) - gammaln(dofs / 2) - size / 2 * np.log(np.pi * dofs)
        return of_student + np.linalg.slogdet(self._inverses)[1]

    def _whitened(self, positions: Array) -> tuple[Array, Array]:
        """r, of shape (components, coordinates, rows), and each component's log density, as (components, rows)."""
        values, log_slopes = self.warps.forward(positions)
        places, dofs = (self.kinds, np.arange(positions.shape[1])), self.dofs[:, None]
        whitened = self._inverses @ (values[places] - self.means[:, :, None])
        kernels = -(dofs + positions.shape[1]) / 2 * np.log1p(np.einsum("kdn,kdn->kn", whitened, whitened) / dofs)
        logs = self._log_constants[:, None] + kernels + log_slopes[places].sum(axis=1)
        return whitened, np.where(np.isfinite(logs), logs, -np.inf)

    def component_logs(self, positions: Array) -> Array:
        """The log density of each component, without its share, of shape (components, rows)."""
        size = max(_NUMBERS_AT_ONCE // self.means.size, 1)
        return np.hstack([self._whitened(positions[k : k + size])[1] for k in range(0, len(positions), size)])

    def log_density(self, positions: Array) -> Array:
        """The log density at each row."""
        return log_sum_exp(self.component_logs(positions) + np.log(self.shares)[:, None])

    def draw(self, count: int, random: np.random.Generator) -> Array:
        """Independent positions."""
        components = random.choice(len(self.shares), count, p=self.shares)
        dofs = self.dofs[components, None]
        z = random.normal(size=(count, self.means.shape[1])) * np.sqrt(dofs / random.chisquare(dofs))
        for k in np.unique(components):
            z[components == k] = self.means[k] + z[components == k] @ self.factors[k].T
        return self.warps.inverse(z, self.kinds[components])

    def moved(self, positions: Array, lengths: Array, random: np.random.Generator) -> Array:
        """A local move from each row. `lengths` is a column of β, each between 0 and 1."""
        whitened, logs = self._whitened(positions)
        components = np.argmax(logs + np.log(self.shares)[:, None] + random.gumbel(size=logs.shape), axis=0)
        r, dofs = whitened[components, :, np.arange(len(positions))], self.dofs[components]
        spreads = np.sqrt((dofs + np.vecdot(r, r)) / random.chisquare(dofs + r.shape[1]))
        r = np.sqrt(1 - lengths**2) * r + lengths * spreads[:, None] * random.normal(size=r.shape)
        z = self.means[components] + (self.factors[components] @ r[:, :, None])[:, :, 0]
        return self.warps.inverse(z, self.kinds[components])
