"""The random parameters of a fit in a simulation, where a fitted group differs from a new one.

A fitted group has its own value. That follows the estimates, and given those it has the error with which the group's
data fix it. A new group has the mean, and the whole spread about it.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.collocation.trajectory import Trajectory
from mechfit.numerics.latent.marginal import MarginalIterate
from mechfit.simulation.discretized import DiscretizedModel
from mechfit.simulation.parametrized_model import SimulationProblem

if TYPE_CHECKING:
    from mechfit.estimation.fit import Fit


def _spreads(fit: "Fit") -> Array:
    """For each random parameter (row), its spread at each of its means among the estimates, and elsewhere 0."""
    names = np.array([record.name for record in fit._table])
    return np.array([(names == name) * spread for name, spread in fit.spread.items()]).reshape(-1, len(names))


def spread_factor(fit: "Fit") -> Array:
    """To first order, how a new group's parameters differ from the estimates, for a unit draw of each random one."""
    return (_spreads(fit) * np.where(fit._table.logarithmic, fit.estimates, 1.0)).T


def of_new_group(fit: "Fit", values: Array, normals: Array) -> Array:
    """Rows of values of the estimates, with each random parameter moved by so many of its spreads."""
    moves, is_log = normals @ _spreads(fit), fit._table.logarithmic
    return np.where(is_log, values * np.exp(moves * is_log), values + moves)


class SimulatedEffects:
    """How the entries of a simulation's θ vary with a fit's estimates, and with independent standard normal *sources*.

    Both are linear on the scale of the search. Without random parameters only the estimates themselves vary.

    Attributes:
        simulation: The one that was given, with an entry of θ for each new group. It is the one to solve.
    """

    def __init__(self, fit: "Fit", simulation: SimulationProblem) -> None:
        self.simulation, self._estimates = simulation, fit.estimates.to_numpy()
        self._is_log = fit._table.logarithmic
        if not simulation.effects:
            return
        estimation, count = fit._estimation, len(self._estimates)
        iterate, theta, slots = (
            estimation.optimum.iterate,
            simulation.theta.tolist(),
            simulation.discretized.slots.copy(),
        )
        assert isinstance(iterate, MarginalIterate) and iterate.conditional_factor is not None
        fitted: dict[int, tuple[int, int]] = {}
        new: dict[int, tuple[int, float]] = {}
        for effect in (each for each in estimation.problem.latent.effects if each.name in simulation.effects):
            slot, groups, numbers = simulation.effects[effect.name]
            latent = dict(zip(effect.groups, zip(effect.places, effect.means, strict=True), strict=True))
            fitted |= {
                place: latent[group] for place, group in zip(slots[:, slot], groups, strict=True) if group is not None
            }
            for number in np.unique(numbers[numbers >= 0]):
                mean = slots[numbers == number, slot][0]
                slots[numbers == number, slot], new[len(theta)] = len(theta), (mean, fit.spread[effect.name])
                theta.append(theta[mean])
        self.simulation = replace(
            simulation, discretized=DiscretizedModel(simulation.discretized.bound_model, slots), theta=np.array(theta)
        )
        self.simulation.discretized.grid_error = simulation.discretized.grid_error
        variables, means = np.array(list(fitted.values()), int).reshape(-1, 2).T
        new_means, spreads = np.array(list(new.values())).reshape(-1, 2).T
        self._places = np.array([*fitted, *new], int)
        self._are_logs = self._is_log[np.append(means, new_means).astype(int)]
        tangents = iterate.linear_tangents[len(iterate.theta) + variables, :count]
        self._by_estimates = np.vstack([tangents, np.eye(count)[new_means.astype(int)]])
        by_sources = sparse.block_diag([iterate.conditional_factor.root[variables], sparse.diags_array(spreads)], "csr")
        self._by_sources = sparse.csr_array(by_sources)[:, np.unique(by_sources.indices)]

    def linearised(self, evaluation: Trajectory) -> tuple[Array, sparse.csr_array]:
        """The derivatives of the outputs by the estimates, in the user's units, and by the sources."""
        collocation, count, by_slot = evaluation.collocation, len(self._estimates), evaluation.slot_jacobian
        starts = np.arange(len(by_slot) + 1) * by_slot.shape[1]
        entries = by_slot.ravel(), collocation.slots[collocation.output_segments].ravel(), starts
        jacobian = sparse.csr_array(entries, shape=(len(by_slot), len(evaluation.theta)))
        if not self.simulation.effects:
            return jacobian[:, :count].toarray(), sparse.csr_array((len(by_slot), 0))
        by_effects = jacobian[:, self._places] @ sparse.diags_array(
            np.where(self._are_logs, evaluation.theta[self._places], 1.0)
        )
        by_estimates = by_effects @ self._by_estimates / np.where(self._is_log, self._estimates, 1.0)
        return jacobian[:, :count].toarray() + by_estimates, by_effects @ self._by_sources

    def std_errors(self, fit: "Fit", evaluation: Trajectory) -> Array:
        """The linearised standard error of each output."""
        jacobian, by_sources = self.linearised(evaluation)
        return np.hypot(fit.propagate(evaluation.outputs, jacobian), np.sqrt((by_sources * by_sources).sum(axis=1)))

    def thetas(self, draws: Array, random: np.random.Generator, widths: Array | float = 1.0) -> Array:
        """A θ for each row of values of the estimates, with the sources drawn, and multiplied by the row's width."""
        thetas = np.tile(self.simulation.theta, (len(draws), 1))
        thetas[:, : len(self._estimates)] = draws
        if self.simulation.effects:
            with np.errstate(all="ignore"):
                changes = np.where(self._is_log, np.log(draws / self._estimates), draws - self._estimates)
            sources = random.normal(size=(self._by_sources.shape[1], len(draws))) * widths
            moves, centres = changes @ self._by_estimates.T + (self._by_sources @ sources).T, thetas[:, self._places]
            thetas[:, self._places] = np.where(
                self._are_logs, centres * np.exp(moves * self._are_logs), centres + moves
            )
        return thetas
