"""Draws from a fit's posterior by Markov chain Monte Carlo. The method is in the package `sampling`.

Four groups of chains warm up independently, each learning a proposal for itself. The proposals are frozen before any
draw is kept, so that the chains from then on are Markov chains.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from mechfit._util.argument_rules import Seed, at_least, random_seed, worker_pool
from mechfit._util.checked_calls import checked
from mechfit._util.parallel import Workers, repeat
from mechfit.errors import DataError, MechfitError, listing
from mechfit.estimation.fit import Fit
from mechfit.estimation.uncertainty.other_minima import minima_text, other_minima, solved_at
from mechfit.estimation.uncertainty.parameter_draws import Draws
from mechfit.estimation.uncertainty.refit_task import RefitTask, fit_with_model, require_noise
from mechfit.estimation.uncertainty.sampling.chains import Chains, Points
from mechfit.estimation.uncertainty.sampling.density import PosteriorDensity
from mechfit.estimation.uncertainty.sampling.first_proposal import Basin, first_proposal
from mechfit.estimation.uncertainty.sampling.mixture import Mixture
from mechfit.estimation.uncertainty.sampling.open_tails import open_tails
from mechfit.estimation.uncertainty.sampling.warm_up import FRUGAL, GENEROUS, basins_of, warm_up
from mechfit.numerics.casadi_functions import Array
from mechfit.results import Block

_GROUPS = 4
"""The groups of chains. They share no adaptation, so R-hat can show that one has learnt another shape."""
_CHAINS_PER_GROUP = 8
"""The most chains of a group that go on after the warm-up."""
_DRAWS_PER_KEPT_CHAIN = 500
"""Each group keeps one chain for every this many draws asked for, so that a small sample is not cut into stubs."""
_DRAWS_AT_ONCE = 250
"""The chains advance by this many draws at a time, which bounds the memory of the steps between them."""

_MOST_OTHER_MINIMA = 15
"""The most other minima that are sampled. Any more are named in a warning."""
_NOTABLE_MASS = 0.01
"""The chains have to visit a minimum to which Laplace's approximation gives this share of the posterior."""
_LEAST_VISITS = 10
"""With fewer visits to it, its weight is in doubt."""
_PINNED = 1e-9
"""A parameter that varies by less than this share of its size may be held by the equations."""

_GOOD_R_HAT = 1.02
"""Above this R-hat, the chains are said to disagree."""
_GOOD_EFFECTIVE_SIZE = 400
"""The least effective sample size that Vehtari and others (2021) recommend, for the bulk and for the tails."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Posterior(Draws):
    """Draws from the posterior distribution of a fit's parameters, as `sample` returns them.

    Attributes:
        fit: The fit from which the chains started.
        samples: A row for each draw and a column for each parameter, in the user's units. The chains follow one
            another.
        noise: The same draws of the error model's parameters, such as `sigma`. With known noise it has no columns.
        chains: The number of chains.
        r_hat: The rank-normalised split R-hat of each parameter, which is near 1 where the chains agree.
        effective_size: For each parameter, the number of independent draws that these are worth.
        acceptance: The share of the proposals that were accepted after the warm-up.
        tail_effective_size: The same for the worse of its 5% and 95% quantiles. It is None in a result that was saved
            without it.
        warnings: The reasons to doubt the result.
    """

    title = "Posterior"
    noise: pd.DataFrame
    chains: int
    r_hat: pd.Series
    effective_size: pd.Series
    acceptance: float
    tail_effective_size: pd.Series | None = None

    def to_arviz(self) -> Any:
        """Export the chains to ArviZ, each cut to the length of the shortest.

        Returns:
            What `arviz.from_dict` makes, with the draws of the parameters and of the noise as its `posterior`.

        Raises:
            MechfitError: ArviZ is not installed.
        """
        try:
            import arviz
        except ImportError:
            raise MechfitError("to_arviz needs ArviZ: pip install 'mechfit[arviz]'.") from None
        columns = [*self.noise.items(), *self.samples.items()]
        draws = {name: _by_chain(column.to_numpy(), self.chains) for name, column in columns}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=draws)
        return arviz.from_dict({"posterior": draws})

    def _noise_factors(self) -> Array:
        if "sigma" in self.noise:
            return self.noise["sigma"].to_numpy() / self.fit.noise["sigma"]
        return super()._noise_factors()

    def headline(self) -> str:
        """The 95% credible intervals of the first parameters, in a sentence."""
        return f"With 95% probability: {self._intervals_text()}."

    def blocks(self) -> list[Block]:
        """The body of the summary: statistics and diagnostics by parameter, and the size of the sample."""
        diagnostics = {
            "R-hat": self.r_hat.map("{:.3f}".format),
            "effective size": self.effective_size.round().astype(int),
        }
        if self.tail_effective_size is not None:
            diagnostics["in the tails"] = self.tail_effective_size.round().astype(int)
        return [
            self._statistics_table(**diagnostics),
            f"{len(self.samples)} draws in {self.chains} chains; {100 * self.acceptance:.0f}% of the steps were "
            "accepted.",
        ]


def _by_chain(draws: Array, chains: int) -> Array:
    """One parameter's draws as an array of shape (chains, length), with each chain cut to the shortest."""
    return np.array([chain[: len(draws) // chains] for chain in np.array_split(draws, chains)])


class _GroupDraws(NamedTuple):
    """What one group of chains has drawn.

    Attributes:
        values: The parameters in the user's units, of shape (chains, length, parameters).
        noise: The error model's parameters, with a row for each draw of one chain after another.
        acceptance: The share of the proposals that were accepted.
        is_pinned: Whether each parameter is held at one value, by its bounds or by equations.
        is_open: Whether the posterior seems to have infinite mass along each parameter.
        visits: How often a chain came to each row of `Fit.minima` that has a notable mass, or could not be sampled.
    """

    values: Array
    noise: pd.DataFrame
    acceptance: float
    is_pinned: Array
    is_open: Array
    visits: pd.Series


class _Sampler(RefitTask):
    """The posterior of a fit. A call runs one group, and keeps `kept_chains` chains of `length` draws each."""

    def __init__(self, fit: Fit, seed: int, kept_chains: int, length: int) -> None:
        super().__init__(fit)
        self.seed = seed
        self.kept_chains = kept_chains
        self.length = length

    @cached_property
    def density(self) -> PosteriorDensity:
        return PosteriorDensity(self.estimation, self.fit.dof)

    @cached_property
    def basins(self) -> dict[int, Basin]:
        """Laplace's approximation at the minima that are sampled, by their rows in `Fit.minima`."""
        optimum = self.estimation.optimum
        basins = {0: Basin.at(self.density, optimum.iterate)}
        for number, values in other_minima(self.fit).iloc[:_MOST_OTHER_MINIMA].iterrows():
            if (minimum := solved_at(self.estimation, values)) is not None:
                basins[number] = Basin.at(self.density, optimum.least_squares.iterate(minimum))
        return basins

    def __call__(self, group: int) -> _GroupDraws:
        random, density = np.random.default_rng([self.seed, group]), self.density
        budget = GENEROUS if density.is_cheap else FRUGAL
        first = first_proposal(density, list(self.basins.values()), budget.defence, budget.least_defence)
        chains = Chains(density, first, budget.chains, random)
        thinning = warm_up(chains, budget)
        chains.state = chains.state.take(slice(self.kept_chains))
        parts, accepted = [], 0
        for done in range(0, self.length, _DRAWS_AT_ONCE):
            stretch = chains.run(min(_DRAWS_AT_ONCE, self.length - done) * thinning)
            parts.append(stretch.states.take(np.arange(thinning - 1, len(stretch.is_accepted), thinning)))
            accepted += stretch.is_accepted.sum()
        draws = Points(*(np.concatenate(field.swapaxes(0, 1)) for field in Points.joined(parts)))
        values = self.estimation.problem.parameter_map.to_values(draws.thetas)
        return _GroupDraws(
            values.reshape(self.kept_chains, self.length, -1),
            self._noise_draws(draws, random),
            accepted / (len(values) * thinning),
            self._is_pinned(draws)[: values.shape[1]],
            open_tails(density, draws),
            self._visits(first, draws),
        )

    def _is_pinned(self, draws: Points) -> Array:
        """Whether each entry of θ is fixed, or else has neither a tangent to move along nor any spread in the draws."""
        optimum = self.estimation.optimum
        tangents, normals = self.density.surface.frame(optimum.theta)
        has_no_tangent = np.linalg.norm(tangents, axis=1) <= _PINNED * np.linalg.norm(normals, axis=1)
        is_still = np.ptp(draws.thetas, axis=0) <= _PINNED * optimum.iterate.sizes
        return ~self.density.is_free | (has_no_tangent & is_still)

    def _visits(self, first: Mixture, draws: Points) -> pd.Series:
        """How often a chain came to each minimum that it should. It is empty if one holds nearly all of the mass."""
        visits = pd.Series(0, other_minima(self.fit).index.difference(list(self.basins)))
        if len(self.basins) == 1:
            return visits
        # The warped approximation has its centre off any bound, and its importance weight there estimates the mass.
        warped = np.searchsorted(first.basins, np.arange(len(self.basins))) + 1
        centres = first.warps.inverse(first.means[warped], first.kinds[warped])
        log_masses = self.density(centres).log_densities - first.component_logs(centres)[warped].diagonal()
        is_notable = ~(log_masses - np.logaddexp.reduce(log_masses) < np.log(_NOTABLE_MASS)) | np.isinf(log_masses)
        basins = basins_of(first, draws.positions).reshape(self.kept_chains, -1)
        arrivals = np.bincount(basins[:, 1:][np.diff(basins) != 0], minlength=len(centres))
        # The chains need not come and go if only one minimum matters, as long as they are there.
        is_checked = is_notable & (is_notable.sum() > 1 or not is_notable[basins].any())
        return pd.concat([visits, pd.Series(arrivals, list(self.basins))[is_checked]])

    def _noise_draws(self, draws: Points, random: np.random.Generator) -> pd.DataFrame:
        """The error model's parameters at each draw.

        They are either part of θ, or fixed, or a single σ that was integrated out. Given θ, that has σ² = rss / χ²ₙ.
        """
        error_model = self.estimation.error_model
        n_samples = len(error_model.weights)
        if error_model.has_noise_parameters:
            return pd.DataFrame(
                [error_model.estimates(np.append(theta, error_model.measured), n_samples) for theta in draws.thetas]
            )
        if error_model.is_known or self.fit._error_model.is_robust:
            return pd.DataFrame(index=range(len(draws.rss)))
        return pd.DataFrame({"sigma": np.sqrt(draws.rss / random.chisquare(n_samples, len(draws.rss)))})


@checked(fit=fit_with_model, n=at_least(16), seed=random_seed, workers=worker_pool)
def sample(fit: Fit, n: int = 4000, *, seed: Seed = 0, workers: Workers = None) -> Posterior:
    """Draw from the posterior distribution of a fit's parameters, by Markov chain Monte Carlo.

    A parameter has its prior, or else a flat one in the user's units, within its bounds. An unknown sigma has
    Jeffreys' prior. The draws obey the model's constraints among the parameters, and a flat prior is uniform over the
    surface that any equations leave. The chains move between the minima in `fit.minima`, and may miss one that is not
    there. Random effects and the true values of inputs are eliminated at each step, as they are in the fit.

    Args:
        fit: The result of `estimate`.
        n: The number of draws to keep, over all chains, after the warm-up and thinning. It is at least 16.
        seed: A whole number or a NumPy generator, for a result that repeats, or None for fresh random numbers.
        workers: A number of processes, or an executor. At most four are used. The result does not depend on it.

    Returns:
        A `Posterior`, with the draws in `samples`, credible `intervals()`, and `bands()` for the responses. There is a
        warning if an R-hat is above 1.02, if an effective sample size of the bulk or the tails is below 400, if a known
        minimum was not sampled well, or if the posterior seems to be improper.

    Raises:
        DataError: The fit does not show the size of the noise, has no parameter that can vary, or has one that
            neither the data nor bounds nor a prior confine.
        ModelError: The fit was loaded without its model.
        SolveError: The model is too unstable to simulate.

    Examples:
        For y = k·x the posterior is Gaussian, with the mean Σxy / Σx² = 2 and the standard deviation σ / √Σx² = 0.1.

        >>> import mechfit as mf
        >>> import pyomo.environ as pyo
        >>> m = pyo.ConcreteModel()
        >>> m.k = pyo.Param(initialize=2.0, mutable=True)
        >>> m.x = pyo.Param(initialize=0.0, mutable=True)
        >>> m.y = pyo.Expression(expr=m.k * m.x)
        >>> fit = mf.estimate(m, mf.Experiment({"x": [3, 4], "y": [6.4, 7.7]}, sigma=0.5), ["k"])
        >>> draws = mf.sample(fit, 1000).samples["k"]
        >>> print(f"{draws.mean():.1f} ± {draws.std():.1f}")
        2.0 ± 0.1
    """
    # Imported here because it loads scipy.stats, which is slow to import.
    from mechfit.estimation.uncertainty.mcmc_diagnostics import effective_size, r_hat, tail_effective_size

    require_noise(fit, "sample")
    _require_confined_parameters(fit)
    kept_chains = int(np.clip(n // _DRAWS_PER_KEPT_CHAIN, 1, _CHAINS_PER_GROUP))
    chains = _GROUPS * kept_chains
    length = -(-n // chains)
    sampler = _Sampler(fit, cast(int, seed), kept_chains, length)
    groups: list[_GroupDraws] = repeat(sampler, range(_GROUPS), workers, "Sampling")

    # Where n is no multiple of the number of chains, the last chains lose one draw each.
    lengths = np.array([len(chain) for chain in np.array_split(range(n), chains)])
    is_kept = np.arange(length) < lengths[:, None]
    samples = pd.DataFrame(np.concatenate([group.values for group in groups])[is_kept], columns=fit.estimates.index)
    noise = pd.concat([group.noise for group in groups])
    noise = noise.drop(columns=["determinant", "spacing"], errors="ignore")

    moving = samples.loc[:, ~np.all([group.is_pinned for group in groups], axis=0)]

    def by_parameter(diagnostic: Callable[[Array], float], if_fixed: float) -> pd.Series:
        values = {name: diagnostic(_by_chain(column.to_numpy(), chains)) for name, column in moving.items()}
        return pd.Series(values, dtype=float).reindex(samples.columns, fill_value=if_fixed)

    r_hats = by_parameter(r_hat, 1.0)
    effective_sizes = by_parameter(effective_size, n)
    tail_sizes = by_parameter(tail_effective_size, n)
    result = Posterior(
        fit=fit,
        samples=samples,
        noise=noise[is_kept.ravel()].reset_index(drop=True),
        chains=chains,
        r_hat=r_hats,
        effective_size=effective_sizes,
        acceptance=float(np.mean([group.acceptance for group in groups])),
        tail_effective_size=tail_sizes,
        warnings=(*_coverage_cautions(fit, groups), *_convergence_cautions(r_hats, effective_sizes, tail_sizes)),
    )
    result.announce()
    return result


def _require_confined_parameters(fit: Fit) -> None:
    """Raise a `DataError` if nothing can vary, or if the posterior is flat along an unbounded direction."""
    feasible_set = fit._estimation.optimum.least_squares.feasible_set
    if not (feasible_set.lower < feasible_set.upper).any():
        raise DataError("Every parameter is fixed by its bounds, so there is nothing to sample.")
    is_unconfined = np.isinf(fit.std_errors) & ~np.isfinite(fit._estimation.problem.parameter_map.bounds).all(axis=1)
    if is_unconfined.any():
        raise DataError(
            f"The data do not determine {listing(is_unconfined.index[is_unconfined])}, so there is no posterior "
            "without bounds or a prior. Give one."
        )


def _coverage_cautions(fit: Fit, groups: list[_GroupDraws]) -> tuple[str, ...]:
    """The warnings about mass that the draws leave out."""
    cautions = []
    if len(names := fit.estimates.index[np.any([group.is_open for group in groups], axis=0)]):
        cautions.append(
            f"The posterior seems to be improper: the data set no limit to {listing(names)}, so a flat prior puts "
            "infinite mass far out. Do not use these draws. Give bounds or a prior."
        )
    visits = pd.concat([group.visits for group in groups]).groupby(level=0).sum()
    if len(numbers := visits.index[visits < _LEAST_VISITS].sort_values()):
        cautions.append(
            f"The chains seldom or never came to {minima_text(fit.minima.loc[numbers].iloc[:, -len(fit.estimates) :])} "
            "of `fit.minima`, so the draws may give it the wrong weight. Draw more samples, or sample each minimum "
            "within bounds of its own."
        )
    return tuple(cautions)


def _convergence_cautions(r_hats: pd.Series, effective_sizes: pd.Series, tail_sizes: pd.Series) -> tuple[str, ...]:
    """The warnings about chains that have not converged. A diagnostic that is NaN counts as a bad one."""
    cautions = []
    if len(names := r_hats.index[~(r_hats <= _GOOD_R_HAT)]):
        cautions.append(
            f"The chains disagree on {listing(names)} (R-hat up to {r_hats.max():.3f}). Draw more samples, or add "
            "priors or bounds."
        )
    if len(names := effective_sizes.index[~(effective_sizes >= _GOOD_EFFECTIVE_SIZE)]):
        cautions.append(
            f"The effective sample size of {listing(names)} is only {effective_sizes.min():.0f}, and intervals need "
            f"{_GOOD_EFFECTIVE_SIZE}. Draw more samples."
        )
    elif len(names := tail_sizes.index[~(tail_sizes >= _GOOD_EFFECTIVE_SIZE)]):
        cautions.append(
            f"The effective sample size in the tails of {listing(names)} is only {tail_sizes.min():.0f}, and intervals "
            f"need {_GOOD_EFFECTIVE_SIZE}. Draw more samples."
        )
    return tuple(cautions)
