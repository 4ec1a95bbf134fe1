"""Markov chain Monte Carlo, by the Metropolis–Hastings method with adapted proposals.

A chain at θ takes a proposal θ′ with the probability min(1, p(θ′) q(θ | θ′) / (p(θ) q(θ′ | θ))), where p is the
posterior and q the density of the proposal. With a mean m, a covariance LLᵀ and a standard Gaussian z, it is one of

    independence:  θ′ = m + L z / √(χ²ᵥ / ν), a Student's t, which is nearly exact for a well-determined fit
    random walk:   θ′ = θ + s L z, with a log-normal length s, which copes with curved and skewed posteriors

Four groups of chains warm up independently, each learning m and L for itself. The proposals are frozen before any draw
is kept, so that the chains from then on are Markov chains.
"""

import math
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
from mechfit.estimation.uncertainty.parameter_draws import Draws
from mechfit.estimation.uncertainty.refit_task import RefitTask, fit_with_model, require_noise
from mechfit.numerics.casadi_functions import Array
from mechfit.results import Block

_GROUPS = 4
"""The groups of chains. They share no adaptation, so R-hat can show that one has learnt another shape."""
_CHAINS_PER_GROUP = 8
"""The chains of a group warm up together, and their proposals are simulated as one batch."""
_DRAWS_PER_KEPT_CHAIN = 500
"""Each group keeps one chain for every this many draws asked for, so that a small sample is not cut into stubs."""

_PROPOSAL_DOF = 5
"""ν of the independence proposal. Its tails have to be heavier than the posterior's, or a chain sticks out there."""
_WALK_SCALE = 2.4
"""The first random-walk step is this over √p, the best for a Gaussian in p dimensions (Gelman, Roberts and Gilks)."""
_WALK_LOG_SPREAD = 0.7
"""The standard deviation of the logarithm of a step's length. Varied lengths suit narrow and wide parts alike."""
_WALK_ACCEPTANCE = 0.3
"""The acceptance rate that the walk is tuned to. It lies between the best for one dimension, 0.44, and many, 0.23."""
_WALK_GAIN = 3
"""The change in the logarithm of the step length for each unit by which the acceptance rate misses its target."""

_WARM_UP_STEPS = (30, 60, 120, 240, 480)
"""The lengths of the stages of the warm-up. The proposals are adapted after each."""
_INERTIA_PER_DIMENSION = 10
"""In an adaptation, the old mean and covariance count for this many accepted moves per parameter."""
_INDEPENDENCE_SHARES = ((0.25, 0.85), (0.08, 0.5))
"""Where independence proposals are accepted at more than the first rate, they make up the second share of all."""
_LEAST_INDEPENDENCE_SHARE = 0.2
"""Their share where they do worse than that. It is not zero, so that their acceptance can still be measured."""
_ADAPTED_ACCEPTANCE = 0.4
"""The warm-up ends early once this share of the independence proposals is accepted."""
_DRAWS_PER_CORRELATION_TIME = 3
"""Thinning aims at this many draws in each autocorrelation time. Closer ones would add little."""
_LEAST_THINNING = 2
_MOST_THINNING = 12
"""The most steps for each draw. It bounds the cost of chains that mix badly, which get a warning in its place."""

_GOOD_R_HAT = 1.02
"""Above this R-hat, the chains are said to disagree."""
_GOOD_EFFECTIVE_SIZE = 400
"""The least effective sample size that Vehtari and others (2021) recommend."""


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
        warnings: The reasons to doubt the result.
    """

    title = "Posterior"
    noise: pd.DataFrame
    chains: int
    r_hat: pd.Series
    effective_size: pd.Series
    acceptance: float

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
        noise: The error model's parameters by name, for each draw of one chain after another.
        acceptance: The share of the proposals that were accepted.
    """

    values: Array
    noise: list[dict[str, float]]
    acceptance: float


class _History(NamedTuple):
    """A stretch of a group's chains. Each array has the shape (steps, chains), and `thetas` a last axis for θ."""

    thetas: Array
    rss: Array
    accepted: Array
    is_independence: Array


class _Sampler(RefitTask):
    """The posterior of a fit. A call runs one group, and keeps `kept_chains` chains of `length` draws each."""

    def __init__(self, fit: Fit, seed: int, kept_chains: int, length: int) -> None:
        super().__init__(fit)
        self.seed = seed
        self.kept_chains = kept_chains
        self.length = length

    @cached_property
    def variance(self) -> float:
        """The variance of a weighted residual at the estimates."""
        return self.estimation.error_model.variance(self.estimation.values, self.fit.dof)

    def log_posterior(self, thetas: Array) -> tuple[Array, Array]:
        """The log posterior at each row of `thetas`, up to a constant, and the weighted sum of squares there.

        The first is −∞ outside the feasible set and where the model cannot be solved.
        """
        estimation = self.estimation
        error_model = estimation.error_model
        objective, feasible_set = (
            estimation.optimum.least_squares.objective,
            estimation.optimum.least_squares.feasible_set,
        )
        inside = np.all((thetas >= feasible_set.lower) & (thetas <= feasible_set.upper), axis=1)
        inside[inside] = [not len(feasible_set.limits) or feasible_set.allows(theta) for theta in thetas[inside]]
        every, additions = estimation.at(np.where(inside[:, None], thetas, estimation.optimum.theta))
        logs = np.array([error_model.log_posterior(u, objective, self.variance) for u in every]) - additions / 2
        # The prior is flat in the user's units, so a parameter with log=True brings the Jacobian e^θ.
        parameter_map = estimation.problem.parameter_map
        logs += thetas[:, : len(parameter_map)] @ parameter_map.logarithmic
        for k, prior in enumerate(parameter_map.distributions):
            if prior and prior.has_mode_in_logarithm and parameter_map.logarithmic[k]:  # its density is that of θ
                logs -= thetas[:, k]
        rss = np.sum(error_model.deviations(every) ** 2, axis=1)
        return np.where(inside & np.isfinite(logs), logs, -np.inf), rss

    def initial_proposal(self) -> tuple[Array, Array]:
        """A mask of the entries of θ that can move, and a first factor L of their covariance.

        It is the Gauss–Newton covariance, with an added precision for each parameter. That keeps it finite along a
        direction that the data leave open, and narrows it where the optimum presses against a bound.
        """
        optimum = self.estimation.optimum
        iterate, feasible_set = optimum.iterate, optimum.least_squares.feasible_set
        is_free = feasible_set.lower < feasible_set.upper
        widths = np.minimum(iterate.sizes, (feasible_set.upper - feasible_set.lower) / 3)[is_free]
        slopes = np.abs(iterate.gradient[is_free]) / self.variance
        scaled_jacobian = iterate.jacobian[:, is_free] * widths / math.sqrt(self.variance)
        rows = np.vstack([scaled_jacobian, np.diag(1 + slopes * widths)])
        return is_free, widths[:, None] * np.linalg.inv(np.linalg.qr(rows, mode="r"))

    def __call__(self, group: int) -> _GroupDraws:
        random = np.random.default_rng([self.seed, group])
        chains = _ChainGroup(self, random)
        thinning = chains.warm_up()
        chains.keep(self.kept_chains)
        history = chains.run(self.length * thinning)
        thetas = np.swapaxes(history.thetas[thinning - 1 :: thinning], 0, 1)
        rss = np.swapaxes(history.rss[thinning - 1 :: thinning], 0, 1)
        noise = self._noise_draws(thetas, rss, random)
        values = self.estimation.problem.parameter_map.to_values(thetas)
        return _GroupDraws(values, noise, float(history.accepted.mean()))

    def _noise_draws(self, thetas: Array, rss: Array, random: np.random.Generator) -> list[dict[str, float]]:
        """The error model's parameters at each draw.

        They are either part of θ, or fixed, or a single σ that was integrated out. Given θ, that has σ² = rss / χ²ₙ.
        """
        error_model = self.estimation.error_model
        n_samples = len(error_model.weights)
        if error_model.has_noise_parameters:
            return [
                error_model.estimates(np.append(theta, error_model.measured), n_samples)
                for theta in np.concatenate(thetas)
            ]
        if error_model.is_known or self.fit._error_model.is_robust:
            return [{} for _ in range(rss.size)]
        return [{"sigma": sigma} for sigma in np.sqrt(rss.ravel() / random.chisquare(n_samples, rss.size))]


class _ChainGroup:
    """Chains that start at the estimates, step together, and share their proposals.

    Attributes:
        thetas, log_posteriors, rss: The present state, with a row or an entry for each chain.
        is_free: Which entries of θ move. The proposals are for those alone.
        mean, factor: m and L of the proposals.
        independence_share: The probability that a step uses the independence proposal.
        walk_scale: The median of s, the length of a random-walk step.
    """

    def __init__(self, sampler: _Sampler, random: np.random.Generator) -> None:
        self.log_posterior = sampler.log_posterior
        self.random = random
        self.is_free, self.factor = sampler.initial_proposal()
        self.thetas = np.tile(sampler.estimation.optimum.theta, (_CHAINS_PER_GROUP, 1))
        self.mean = self.thetas[0, self.is_free]
        self.independence_share = 0.5
        self.walk_scale = _WALK_SCALE / math.sqrt(self.is_free.sum())
        self.log_posteriors, self.rss = self.log_posterior(self.thetas)

    def _log_proposal(self, positions: Array) -> Array:
        """The log density of the independence proposal at each row, up to a constant."""
        squared_distance = np.sum(np.linalg.solve(self.factor, (positions - self.mean).T) ** 2, axis=0)
        return -(_PROPOSAL_DOF + len(self.mean)) / 2 * np.log1p(squared_distance / _PROPOSAL_DOF)

    def _step(self, is_independence: Array) -> Array:
        """Take one step in every chain, with the kind of proposal given for each. Return which were accepted."""
        random = self.random
        count = len(self.thetas)
        current = self.thetas[:, self.is_free]
        gaussian = random.normal(size=(count, len(self.mean))) @ self.factor.T
        independent = self.mean + gaussian / np.sqrt(random.chisquare(_PROPOSAL_DOF, (count, 1)) / _PROPOSAL_DOF)
        walked = current + gaussian * self.walk_scale * random.lognormal(0, _WALK_LOG_SPREAD, (count, 1))
        proposed = self.thetas.copy()
        proposed[:, self.is_free] = np.where(is_independence[:, None], independent, walked)
        log_posteriors, rss = self.log_posterior(proposed)
        # A random walk is symmetric, so only the independence proposal needs Hastings's correction.
        correction = is_independence * (self._log_proposal(current) - self._log_proposal(independent))
        accepted = np.log(random.random(count)) < log_posteriors - self.log_posteriors + correction
        self.thetas = np.where(accepted[:, None], proposed, self.thetas)
        self.log_posteriors = np.where(accepted, log_posteriors, self.log_posteriors)
        self.rss = np.where(accepted, rss, self.rss)
        return accepted

    def run(self, steps: int) -> _History:
        """Advance the chains, with the proposals as they are."""
        is_independence = self.random.random((steps, len(self.thetas))) < self.independence_share
        thetas, rss, accepted = [], [], []
        for kinds in is_independence:
            accepted.append(self._step(kinds))
            thetas.append(self.thetas)
            rss.append(self.rss)
        return _History(np.array(thetas), np.array(rss), np.array(accepted), is_independence)

    def warm_up(self) -> int:
        """Adapt in ever longer stages, until independence proposals do well. Return how many steps make one draw."""
        for stage, steps in enumerate(_WARM_UP_STEPS):
            history = self.run(steps)
            positions = history.thetas[:, :, self.is_free]
            self._adapt_shape(positions, history.accepted.sum())
            walk_acceptance = history.accepted[~history.is_independence].mean()
            self.walk_scale *= math.exp(_WALK_GAIN * (walk_acceptance - _WALK_ACCEPTANCE))
            acceptance = history.accepted[history.is_independence].mean()
            self.independence_share = next(
                (share for rate, share in _INDEPENDENCE_SHARES if acceptance > rate), _LEAST_INDEPENDENCE_SHARE
            )
            if stage > 0 and acceptance > _ADAPTED_ACCEPTANCE:
                break
        return _thinning(positions)

    def _adapt_shape(self, positions: Array, n_accepted: int) -> None:
        """Move m and L towards the mean and covariance of a stage, the further the more moves it accepted."""
        size = len(self.mean)
        whitened = np.linalg.solve(self.factor, (np.concatenate(positions) - self.mean).T)
        weight = n_accepted / (n_accepted + _INERTIA_PER_DIMENSION * size)
        self.mean = self.mean + weight * self.factor @ whitened.mean(axis=1)
        covariance = weight * np.atleast_2d(np.cov(whitened)) + (1 - weight) * np.eye(size)
        self.factor = self.factor @ np.linalg.cholesky(covariance)

    def keep(self, count: int) -> None:
        """Drop all but the first `count` chains."""
        self.thetas = self.thetas[:count]
        self.log_posteriors = self.log_posteriors[:count]
        self.rss = self.rss[:count]


def _thinning(positions: Array) -> int:
    """The number of steps for each draw, from a stretch of the chains of shape (steps, chains, parameters).

    For a first-order autoregression, 4 var / mean(jump²) is 2 / (1 − ρ), which is about its autocorrelation time.
    """
    mean_squared_jumps = np.mean(np.diff(positions, axis=0) ** 2, axis=(0, 1))
    correlation_times = 4 * positions.var(axis=(0, 1)) / (mean_squared_jumps + 1e-300)
    steps = np.nan_to_num(correlation_times.max()) / _DRAWS_PER_CORRELATION_TIME
    return int(np.clip(steps, _LEAST_THINNING, _MOST_THINNING))


@checked(fit=fit_with_model, n=at_least(16), seed=random_seed, workers=worker_pool)
def sample(fit: Fit, n: int = 4000, *, seed: Seed = 0, workers: Workers = None) -> Posterior:
    """Draw from the posterior distribution of a fit's parameters, by Markov chain Monte Carlo.

    A parameter has its prior, or else a flat one in the user's units, within its bounds. An unknown sigma has
    Jeffreys' prior. The chains start at the estimates, and explore the mode that those are in. Random effects and the
    true values of inputs are eliminated at each step, as they are in the fit.

    Args:
        fit: The result of `estimate`.
        n: The number of draws to keep, over all chains, after the warm-up and thinning. It is at least 16.
        seed: A whole number or a NumPy generator, for a result that repeats, or None for fresh random numbers.
        workers: A number of processes, or an executor. At most four are used. The result does not depend on it.

    Returns:
        A `Posterior`, with the draws in `samples`, credible `intervals()`, and `bands()` for the responses. There is a
        warning if an R-hat is above 1.02, or an effective sample size below 400.

    Raises:
        DataError: The fit does not show the size of the noise, has an equation among its parameters, or has a
            parameter that neither the data nor bounds nor a prior confine.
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
    from mechfit.estimation.uncertainty.mcmc_diagnostics import effective_size, r_hat

    require_noise(fit, "sample")
    _require_proper_posterior(fit)
    kept_chains = int(np.clip(n // _DRAWS_PER_KEPT_CHAIN, 1, _CHAINS_PER_GROUP))
    chains = _GROUPS * kept_chains
    length = -(-n // chains)
    sampler = _Sampler(fit, cast(int, seed), kept_chains, length)
    groups: list[_GroupDraws] = repeat(sampler, range(_GROUPS), workers, "Sampling")

    # Where n is no multiple of the number of chains, the last chains lose one draw each.
    lengths = np.array([len(chain) for chain in np.array_split(range(n), chains)])
    is_kept = np.arange(length) < lengths[:, None]
    samples = pd.DataFrame(np.concatenate([group.values for group in groups])[is_kept], columns=fit.estimates.index)
    noise = pd.DataFrame([row for group in groups for row in group.noise])
    noise = noise.drop(columns=["determinant", "spacing"], errors="ignore")

    parameter_map = fit._estimation.problem.parameter_map
    moving = samples.loc[:, parameter_map.lower < parameter_map.upper]

    def by_parameter(diagnostic: Callable[[Array], float], if_fixed: float) -> pd.Series:
        values = moving.apply(lambda column: diagnostic(_by_chain(column.to_numpy(), chains)))
        return values.reindex(samples.columns, fill_value=if_fixed)

    r_hats = by_parameter(r_hat, 1.0)
    effective_sizes = by_parameter(effective_size, n)
    result = Posterior(
        fit=fit,
        samples=samples,
        noise=noise[is_kept.ravel()].reset_index(drop=True),
        chains=chains,
        r_hat=r_hats,
        effective_size=effective_sizes,
        acceptance=float(np.mean([group.acceptance for group in groups])),
        warnings=_convergence_cautions(r_hats, effective_sizes),
    )
    result.announce()
    return result


def _require_proper_posterior(fit: Fit) -> None:
    """Raise a `DataError` if the posterior lies on a surface, which no proposal hits, or cannot be normalised."""
    problem = fit._estimation.problem
    if problem.feasible_set.is_equality.any():
        raise DataError("sample cannot follow an equation among the parameters. Use it to eliminate one of them.")
    is_unconfined = np.isinf(fit.std_errors) & ~np.isfinite(problem.parameter_map.bounds).all(axis=1)
    if is_unconfined.any():
        raise DataError(
            f"The data do not determine {listing(is_unconfined.index[is_unconfined])}, so there is no posterior "
            "without bounds or a prior. Give one."
        )


def _convergence_cautions(r_hats: pd.Series, effective_sizes: pd.Series) -> tuple[str, ...]:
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
    return tuple(cautions)
