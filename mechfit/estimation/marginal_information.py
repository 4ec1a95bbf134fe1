"""The information on the parameters where runs also have unknowns of their own.

A random effect, or the error of an input, is a nuisance variable with a known normal distribution. Let F and Z be the
derivatives of the samples, over their σ, by the parameters and by those variables in their standard deviations. To
first order the samples have the covariance I + ZZᵀ, so the information is the Schur complement

    Fᵀ(I + ZZᵀ)⁻¹F = RᵀR + BᵀB,    where B = (I + ZᵀZ)⁻¹ZᵀF and R = F − ZB.

The rows of R and B then take the place of those of F. Correlated noise is first made independent.
 What a variance says of the parameters is left out.
"""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mechfit._util.checked_calls import caution
from mechfit.data.experiment import Experiment
from mechfit.errors import SolveError, listing
from mechfit.estimation.fit import Fit
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.latent.marginal import MarginalIterate
from mechfit.simulation.binding.bound_model import BoundModel
from mechfit.simulation.binding.observations import Observations
from mechfit.simulation.parametrized_model import SimulationProblem


def marginal_rows(rows: Array, nuisance: sparse.csr_array, whitening: sparse.csr_array) -> Array:
    """R above B, from F and Z, and from the matrix that makes the noise of their rows independent."""
    rows, nuisance = whitening @ rows, whitening @ nuisance
    if not nuisance.shape[1]:
        return rows
    normal = sparse.csc_array(sparse.eye_array(nuisance.shape[1]) + nuisance.T @ nuisance)
    explained = splu(normal).solve(nuisance.T @ rows)
    return np.vstack([rows - nuisance @ explained, explained])


class Loadings(NamedTuple):
    """The terms of Z, as parallel arrays. Each is a `coefficient` times a sample's slope along a nuisance direction."""

    sample: Array
    direction: Array
    variable: Array
    coefficient: Array


class _FittedGroups(NamedTuple):
    """The entries of a simulation's θ that are own values of fitted groups, as parallel arrays.

    Attributes:
        entry, mean: Its index in θ, and that of its mean.
        effect, variable: The number of its random parameter in the fit, and that of its latent variable there.
    """

    entry: Array
    mean: Array
    effect: Array
    variable: Array


class Nuisance:
    """The random effects and the errors of the inputs in a simulation, in terms of standard normal *variables*.

    Each random parameter, and each entry of an uncertain input, has a slot and so a *direction*. In every segment,
    the variables move that slot along it. A new group has a variable of its own, which its spread multiplies.

    Args:
        source: What the model came from. Only a `Fit` has random effects.
        is_conditional: Whether the fit's data count as known. A fitted group's value then follows the estimates as it
            does in the fit, and has only the error that those data leave. Otherwise it has the whole spread.

    Attributes:
        slots, names: The slot of each direction, and the parameter or the input that it belongs to.
        count: The number of the variables.
    """

    def __init__(self, source: Any, simulation: SimulationProblem, is_conditional: bool) -> None:
        self._fit, self._simulation, self._is_conditional = source, simulation, is_conditional
        self._effects = simulation.effects if isinstance(source, Fit) else {}
        bound_model = simulation.discretized.bound_model
        self.slots = [effect.slot for effect in self._effects.values()]
        self.names = list(self._effects)
        self._is_log = [bool(source.question.parameters[name].log) for name in self._effects]
        self.fitted = self._fitted_groups()
        parts = [self._of_effects()]
        if bound_model.uncertain.shifts:
            readings, places = bound_model.uncertain.readings(bound_model.timeline)
            rows = np.flatnonzero((places := places.T.ravel()) >= 0)
            shape = len(places), len(readings.sigma)
            parts.append(sparse.csr_array((readings.sigma[places[rows]], (rows, places[rows])), shape=shape))
            names = [shift.name for shift in bound_model.uncertain.shifts for _ in shift.entries]
            self.slots += range(len(bound_model.free), len(bound_model.free) + len(names))
            self.names += names
            self._is_log += [False] * len(names)
        self._moves = sparse.csr_array(sparse.block_diag(parts)) if len(parts) > 1 else parts[0]
        """How far each variable moves each segment along each direction, as (directions · segments, variables)."""
        self.count: int = self._moves.shape[1]

    def _fitted_groups(self) -> _FittedGroups:
        found = {}
        for name, (slot, groups, _) in self._effects.items():
            if any(group is not None for group in groups):
                effects = self._fit._estimation.problem.latent.effects
                number = [effect.name for effect in effects].index(name)
                position = {group: k for k, group in enumerate(effects[number].groups)}
                for entry, group in zip(self._simulation.discretized.slots[:, slot], groups, strict=True):
                    if group is not None:
                        k = position[group]
                        found[entry] = entry, effects[number].means[k], number, effects[number].places[k]
        return _FittedGroups(*np.array(sorted(found.values()), int).reshape(-1, 4).T)

    @cached_property
    def _conditional(self) -> tuple[Array, sparse.csr_array]:
        """How the `fitted` values follow the estimates, and the factor of the covariance that is left to them."""
        iterate = self._fit._estimation.optimum.iterate
        assert isinstance(iterate, MarginalIterate) and iterate.conditional_factor is not None
        tangents = iterate.linear_tangents[len(iterate.theta) + self.fitted.variable, : len(self._fit.estimates)]
        root = sparse.csr_array(iterate.conditional_factor.root[self.fitted.variable])
        return tangents, root[:, np.unique(root.indices)]

    def _of_effects(self) -> sparse.csr_array:
        """The moves of the random parameters. The variables of the new groups come first."""
        if not self._effects:
            return sparse.csr_array((0, 0))
        of_new = []
        for name, (_, _, numbers) in self._effects.items():
            rows = np.flatnonzero(numbers >= 0)
            entries = np.full(len(rows), self._fit.spread[name]), (rows, numbers[rows])
            of_new.append(sparse.csr_array(entries, shape=(len(numbers), numbers.max() + 1)))
        moves = sparse.csr_array(sparse.block_diag(of_new))
        if not len((fitted := self.fitted).entry):
            return moves
        if self._is_conditional:
            root = self._conditional[1]
        else:
            groups = np.unique(fitted.variable, return_inverse=True)[1]
            root = sparse.csr_array((self._fit.spread.to_numpy()[fitted.effect], (np.arange(len(groups)), groups)))
        used = self._simulation.discretized.slots[:, self.slots].T.ravel()
        rows = np.flatnonzero(np.isin(used, fitted.entry))
        picks = np.ones(len(rows)), (rows, np.searchsorted(fitted.entry, used[rows]))
        of_fitted = sparse.csr_array(picks, shape=(len(used), len(fitted.entry))) @ root
        return sparse.csr_array(sparse.hstack([moves, of_fitted]))

    def loadings(self, segments: Array) -> Loadings:
        """The terms of Z for samples in these segments."""
        if not self.count:
            return Loadings(segments[:0], segments[:0], segments[:0], np.zeros(0))
        size = self._simulation.discretized.timeline.size
        terms = self._moves[(size * np.arange(len(self.slots))[:, None] + segments).ravel()].tocoo()
        direction, sample = np.divmod(terms.row.astype(int), len(segments))
        return Loadings(sample, direction, terms.col.astype(int), terms.data)

    def seeds(self, theta: Array, directions: Array, with_own: bool = True) -> Array:
        """How the slots move at θ, as (segments, slots, directions).

        Args:
            directions: Changes of the estimates, as columns.
            with_own: Whether the nuisance directions follow those.
        """
        slots, fitted = self._simulation.discretized.slots, self.fitted
        tangents = np.pad(directions, [(0, len(theta) - len(directions)), (0, 0)])
        if len(fitted.entry):
            is_log = self._fit._table.logarithmic
            relative = directions[: len(is_log)] / np.where(is_log, theta[: len(is_log)], 1.0)[:, None]
            moves = self._conditional[0] @ relative if self._is_conditional else relative[fitted.mean]
            tangents[fitted.entry] = moves * np.where(is_log[fitted.mean], theta[fitted.entry], 1.0)[:, None]
        own = np.zeros((*slots.shape, len(self.slots) * with_own))
        for k, slot in enumerate(self.slots if with_own else ()):
            own[:, slot, k] = theta[slots[:, slot]] if self._is_log[k] else 1.0
        return np.concatenate([tangents[slots], own], axis=2)

    def linearised(self, slot_jacobian: Array, directions: Array) -> tuple[Array, sparse.csr_array]:
        """F along the `directions`, and Z, both before the division by σ, from the samples' slopes by their slots."""
        segments = self._simulation.discretized.bound_model.samples.segment
        slopes = np.einsum("os,osd->od", slot_jacobian, self.seeds(self._simulation.theta, directions)[segments])
        by_estimates, by_own = np.split(slopes, [directions.shape[1]], axis=1)
        return by_estimates, self.matrix(self.loadings(segments), by_own)

    def matrix(self, loadings: Loadings, slopes: Array) -> sparse.csr_array:
        """Z, from the slopes of the samples along the nuisance directions."""
        sample, direction, variable, coefficient = loadings
        entries = coefficient * slopes[sample, direction], (sample, variable)
        return sparse.csr_array(entries, shape=(len(slopes), self.count))

    def moved(self, normals: Array) -> Array:
        """The values in the nuisance slots for a draw of the variables, as (segments, directions)."""
        centres = self._simulation.theta[self._simulation.discretized.slots[:, self.slots]]
        return _displaced(centres, (self._moves @ normals).reshape(centres.shape[::-1]).T, np.array(self._is_log))

    def own_values(self, draws: Array, normals: Array) -> Array:
        """The `fitted` values for rows of draws of the estimates, and of a normal number for each random parameter."""
        fitted, is_log, estimates = self.fitted, self._fit._table.logarithmic, self._fit.estimates.to_numpy()
        draws = draws[:, : len(estimates)]
        changes = np.where(
            is_log, np.log(np.where(is_log, draws, 1.0) / np.where(is_log, estimates, 1.0)), draws - estimates
        )
        tangents, root = self._conditional
        _, first, groups = np.unique(fitted.variable, return_index=True, return_inverse=True)
        factor = np.linalg.cholesky((root[first] @ root[first].T).toarray())[groups]
        moves = changes @ tangents.T + normals[:, fitted.effect[first]] @ factor.T
        return _displaced(self._simulation.theta[fitted.entry], moves, is_log[fitted.mean])


def _displaced(centres: Array, moves: Array, is_log: Array) -> Array:
    return np.where(is_log, centres * np.exp(moves * is_log), centres + moves)


def sample_weights(bound_model: BoundModel, levels: Array) -> Array:
    """1/σ for each level. A σ of zero is an error if a formula gives it, and otherwise that of a logarithm of zero."""
    samples, is_zero = bound_model.samples, levels == 0
    for k in np.flatnonzero(is_zero & (samples.formula >= 0))[:1]:
        place = bound_model.bound_experiments[samples.experiment[k]].place(samples.row[k])
        raise SolveError(
            f"The formula for the sigma of '{samples.responses[samples.response[k]]}' gives 0 in {place}. It has to be "
            "positive: add a floor."
        )
    return 1 / np.where(is_zero, np.inf, levels)


def note_exact_inputs(source: Any, plans: Iterable[Experiment]) -> None:
    """Warn of the inputs that a fit took as measured with error, and to which some plan gives no sigma."""
    if not isinstance(source, Fit) or source.reconciled.empty:
        return
    sigmas = [plan.sigma if isinstance(plan.sigma, Mapping) else {} for plan in plans]
    exact = [
        name
        for name in source.reconciled["name"].unique()
        if any(name not in sigma and name.partition("[")[0] not in sigma for sigma in sigmas)
    ]
    if exact:
        caution(f"The fit has a sigma for {listing(exact)}, and a plan has none, so there that input counts as exact.")


def note_censored(bound_model: BoundModel) -> None:
    """Warn that the censored values of some experiments add nothing to the information."""
    if censored := dict.fromkeys(quantity for run in bound_model.bound_experiments for quantity in run.limits):
        caution(f"The censored values of {listing(censored)} count as not measured, so the errors are a little large.")


def note_beyond_limits(source: Any, samples: Observations, predicted: Array) -> None:
    """Warn of planned samples that are predicted where a fit's values were censored. Others have NaN as `predicted`."""
    if not isinstance(source, Fit) or "censored" not in source.residuals:
        return
    fitted, beyond = source._estimation.problem.samples, []
    for k, quantity in enumerate(fitted.responses):
        own = predicted[np.array([each.name == quantity.name for each in samples.responses])[samples.response]]
        for side in (-1, 1):
            limits = side * fitted.measured[(fitted.response == k) & (fitted.side == side)]
            if (side * own > limits.min(initial=np.inf)).any():
                beyond.append(quantity.name)
    if beyond:
        caution(
            f"Some planned samples of {listing(dict.fromkeys(beyond))} lie beyond a limit at which the fit's values "
            "were censored. They count as measured in full, so the errors are too small."
        )
