"""A solved chain, and the derivatives of its outputs with the unknowns eliminated.

On c(v, θ) = 0 the unknowns follow θ with the sensitivity dv/dθ = −A⁻¹ ∂c/∂θ, where A = ∂c/∂v. The
columns of Z = [dv/dθ; I] span the null space of the constraints. For a weighted sum of outputs wᵀy,
the multipliers are λ = −A⁻ᵀ (∂y/∂v)ᵀ w, and its second derivative is Zᵀ ∇²(wᵀy + λᵀc) Z.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from mechfit.nlp.chain import Chain
from mechfit.nlp.factor import BandedFactor, Factor, factorise
from mechfit.nlp.functions import Array
from mechfit.nlp.newton import jitter, newton
from mechfit.nlp.sparse import SparseFactor

_ENTRIES_AT_ONCE = 4_000_000


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The unknowns of a chain at one θ."""

    chain: Chain
    theta: Array
    unknowns: Array

    @cached_property
    def arguments(self) -> Array:
        return self.chain.arguments(self.theta, self.unknowns)

    @cached_property
    def outputs(self) -> Array:
        return self.chain.evaluate(self.arguments)

    @cached_property
    def values(self) -> Array:
        """u: θ, and then the outputs."""
        return np.append(self.theta, self.outputs)

    @cached_property
    def gradients(self) -> Array:
        return self.chain.gradients(self.arguments)

    @cached_property
    def factor(self) -> Factor | BandedFactor | SparseFactor:
        return factorise(self.chain, self.arguments)

    @cached_property
    def scales(self) -> Array:
        """The largest size of each unknown in each segment."""
        return self.chain.groups.max(np.abs(self.unknowns))

    @cached_property
    def sensitivity(self) -> Array:
        """dv/d(slots) at every point."""
        return -self.factor.solve(self.factor.slot_jacobian)

    @cached_property
    def slot_jacobian(self) -> Array:
        """The derivative of each output with respect to the slots of its segment."""
        width = self.chain.scheme.width
        through = self.gradients[:, None, :width] @ self.sensitivity[self.chain.output_points]
        return through[:, 0] + self.gradients[:, width:]

    def jacobian(self) -> Array:
        """The derivative of the outputs with respect to θ."""
        jacobian = np.zeros((len(self.outputs), len(self.theta)))
        np.put_along_axis(jacobian, self.chain.slots[self.chain.output_segments], self.slot_jacobian, axis=1)
        return jacobian

    def multipliers(self, seeds: Array) -> Array:
        """The multipliers of the equations, for the sum of the outputs weighted by `seeds`."""
        right = np.zeros(self.unknowns.shape)
        np.add.at(right, self.chain.output_points, seeds[:, None] * self.gradients[:, : self.chain.scheme.width])
        return -self.factor.solve_transposed(right[:, :, None])[:, :, 0]

    def gradient(self, seeds: Array) -> Array:
        """The derivative, with respect to θ, of the sum of the outputs weighted by `seeds`."""
        chain, width = self.chain, self.chain.scheme.width
        by_point = np.einsum("pw,pws->ps", self.multipliers(seeds), self.factor.slot_jacobian)
        np.add.at(by_point, chain.output_points, seeds[:, None] * self.gradients[:, width:])
        return np.bincount(chain.point_slots.ravel(), by_point.ravel(), len(self.theta))

    def curvature(self, seeds: Array) -> Array:
        """The second derivative, with respect to θ, of the sum of the outputs weighted by `seeds`."""
        chain, n_slots = self.chain, self.chain.slots.shape[1]
        by_segment = np.zeros((len(chain.counts), n_slots, n_slots))
        for (function, points), weights in chain.lagrangian_terms(self.multipliers(seeds), seeds):
            kernel = function.hessian_entries
            halves = np.where(kernel.rows == kernel.columns, 0.5, 1.0)
            batch = max(1, _ENTRIES_AT_ONCE // ((len(halves) + 1) * (n_slots + 1)))
            for low in range(0, len(points) if len(halves) else 0, batch):
                some = points[low : low + batch]
                identity = np.broadcast_to(np.eye(n_slots), (len(some), n_slots, n_slots))
                basis = np.concatenate([self.sensitivity[some], identity], axis=1)
                entries = halves * kernel(np.hstack([self.arguments[some], weights[low : low + batch]]))
                lower = (basis[:, kernel.rows] * entries[:, :, None]).transpose(0, 2, 1) @ basis[:, kernel.columns]
                np.add.at(by_segment, chain.segment_of_point[some], lower + lower.transpose(0, 2, 1))
        total = np.zeros((len(self.theta), len(self.theta)))
        np.add.at(total, (chain.slots[:, :, None], chain.slots[:, None, :]), by_segment)
        return total

    def roughness(self) -> Array:
        """For each segment, the highest Legendre mode of any state in any element, relative to the state's size."""
        chain, roughest = self.chain, np.zeros(len(self.chain.counts))
        modes = chain.scheme.roughness(self.unknowns[chain.before], self.unknowns[chain.nodes])
        relative = (modes / (self.scales[chain.segment_of_element] + 1e-300))[:, : chain.scheme.n_states]
        np.maximum.at(roughest, chain.segment_of_element, relative.max(axis=1, initial=0.0))
        return roughest

    def growth(self) -> float:
        """How much the equations magnify a small relative disturbance of the states."""
        disturbance = jitter(self.unknowns.shape) * np.abs(self.unknowns) * self.chain.scheme.is_state
        effect = self.chain.groups.max(np.abs(self.factor.solve(disturbance[:, :, None])[:, :, 0]))
        n = self.chain.scheme.n_states
        largest = np.where(self.scales[:, :n] > 0, self.scales[:, :n], np.inf)
        return float(np.nan_to_num(effect[:, :n] / largest, nan=np.inf).max(initial=0.0))

    def moved(self, theta: Array) -> "Trajectory | None":
        """The same chain solved at another θ, or None if Newton's method does not get there."""
        change = self.chain.groups.spread((theta - self.theta)[self.chain.slots])
        predicted = self.unknowns + (self.sensitivity @ change[:, :, None])[:, :, 0]
        for guess in (self.chain.fence(self.unknowns, predicted) if self.chain.fence else predicted, self.unknowns):
            moved, converged = solve_chain(self.chain, theta, guess)
            if converged.all():
                return moved
        return None


def solve_chain(chain: Chain, theta: Array, guess: Array) -> tuple[Trajectory, Array]:
    """Solve all the equations together from a nearby guess. Also says which segments converged."""
    iterate = partial(
        newton,
        lambda v: chain.residual(chain.arguments(theta, v)),
        lambda v: factorise(chain, chain.arguments(theta, v)).linearised(),
        groups=chain.groups,
        iterations=30,
        halvings=6,
    )
    unknowns, converged = iterate(guess, fence=chain.fence)
    if chain.fence and not converged.all():
        unknowns, converged = iterate(np.where(chain.groups.spread(converged)[:, None], unknowns, guess))
    solved = Trajectory(chain, theta, unknowns)
    if chain.poles and len(chain.lengths):
        crossed = chain.poles.crossed(unknowns[chain.before, : chain.scheme.n_states], solved.arguments[chain.nodes])
        converged[chain.segment_of_element[crossed]] = False
    return solved, converged
