"""What a fit keeps of a composite likelihood, so that its summary and its intervals need no model."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from mechfit.errors import listing
from mechfit.estimation.drift.report import drift_uncertainty, fitted_drift
from mechfit.estimation.error_models.composite import Composite
from mechfit.estimation.latent.tables import undetermined_spreads
from mechfit.estimation.restricted_likelihood import restricted_uncertainty
from mechfit.estimation.small_samples import NoiseUncertainty, ScoringStep
from mechfit.estimation.solve.driver import EstimationSolution
from mechfit.numerics.casadi_functions import Array


@dataclass(frozen=True, eq=False)
class LikelihoodReport:
    """The facts of a fit with latent variables, censored values, drift, or noise by formula or by response.

    Attributes:
        description: It completes the sentence "Fitted by …".
        known: The responses whose sigma is known.
        formulas: The name of the formula for the sigma of each response that has one.
        spreads: The `size` and `dof` of each random parameter, whose variance plus its `floor` is taken for a χ².
        drift: The variance per unit of time of each state that has process noise, whether known or estimated.
    """

    description: str
    known: tuple[str, ...]
    formulas: Mapping[str, str]
    spreads: pd.DataFrame
    drift: Mapping[str, float] = field(default_factory=dict)

    def spread_intervals(self, spread: pd.Series, level: float) -> pd.DataFrame:
        from scipy.special import chdtri

        size, dof, floor = (self.spreads[name] for name in ("size", "dof", "floor"))
        tails = {"lower": (1 - level) / 2, "upper": (1 + level) / 2}
        return pd.DataFrame(
            {
                side: ((spread**2 + floor) * size / chdtri(dof, tail) - floor).clip(lower=0) ** 0.5
                for side, tail in tails.items()
            }
        )


def scoring_step(estimation: EstimationSolution, root: Array) -> ScoringStep | None:
    """That of a fit by plain maximum likelihood, whose covariance has this factor in θ and η. Any other has None."""
    if not (isinstance(error_model := estimation.error_model, Composite) and error_model.is_maximum_likelihood):
        return None
    bounds, is_noise = estimation.optimum.least_squares.feasible_set, np.ones(len(root), bool)
    is_noise[: len(error_model.is_noise_only)] = error_model.is_noise_only
    return ScoringStep(estimation.optimum.iterate, root, is_noise & (bounds.lower < bounds.upper))


def noise_uncertainty(estimation: EstimationSolution, root: Array, step: ScoringStep | None) -> NoiseUncertainty | None:
    """What the estimation of the noise does to the intervals, or None if Student's t allows for it."""
    if step is not None:
        return step.uncertainty()
    if estimation.problem.drift:
        return drift_uncertainty(estimation, root)
    if not (error_model := estimation.error_model).has_noise_parameters:
        return None
    shrinkage, problem = error_model.variance(estimation.values, estimation.dof), estimation.problem
    iterate = estimation.optimum.iterate
    return restricted_uncertainty(iterate, root[: len(problem.parameter_map)], len(problem.samples), shrinkage)


def likelihood_report(estimation: EstimationSolution, noise: ScoringStep | None) -> LikelihoodReport | None:
    """The report of a solution, or None if its error model has a name."""
    if estimation.problem.drift:
        return _drift_report(estimation)
    if not isinstance(error_model := estimation.error_model, Composite):
        return None
    problem, every = estimation.problem, estimation.problem.bound_model.samples
    samples = problem.samples
    pairs = np.unique(np.column_stack([samples.response, samples.formula])[samples.formula >= 0], axis=0)
    formulas = {samples.responses[response].name: every.responses[formula].name for response, formula in pairs}
    known = tuple(name for part in error_model.parts if part.model.is_known for name in part.model.names)
    spreads = pd.DataFrame(columns=["size", "dof", "floor"], dtype=float)
    if noise is not None:
        theta = estimation.optimum.theta
        for k, effect in enumerate(problem.latent.effects, -len(problem.latent.effects)):
            if effect.name in undetermined_spreads(estimation):
                spreads.loc[effect.name] = np.nan
                continue
            unit, count = error_model.latent.units[k], len(effect.groups)
            slope, variance = unit**2 * np.exp(theta[k]), unit**2 * np.expm1(theta[k])
            total = max(slope * np.sqrt(noise.covariance[k, k] * count / 2), variance)
            size = min(count, 2 * total**2 / (slope**2 * noise.covariance[k, k]))
            spreads.loc[effect.name] = (
                size,
                np.clip(size * (1 + slope * noise.bias[k] / total), 1, size),
                total - variance,
            )
    return LikelihoodReport(_description(estimation, error_model, formulas), known, formulas, spreads)


def _drift_report(estimation: EstimationSolution) -> LikelihoodReport:
    noise = estimation.error_model.estimates(estimation.values, estimation.dof)
    known = tuple(each.name for each in estimation.problem.samples.responses if f"sigma[{each.name}]" not in noise)
    description = f"maximum likelihood, with drift in {listing(drift := fitted_drift(estimation))}"
    spreads = pd.DataFrame(columns=["size", "dof", "floor"], dtype=float)
    return LikelihoodReport(description, known, {}, spreads, drift)


def _description(estimation: EstimationSolution, error_model: Composite, formulas: Mapping[str, str]) -> str:
    problem, errors = estimation.problem, estimation.problem.spec.errors
    features = [] if errors == "constant" else [f"errors={errors!r}"]
    if effects := problem.latent.effects:
        features.append(f"random {listing(effect.name for effect in effects)} (FOCE)")
    if shifts := problem.bound_model.uncertain.shifts:
        features.append(f"errors in {listing(shift.name for shift in shifts)}")
    if formulas:
        features.append(f"noise as in {listing(dict.fromkeys(formulas.values()))}")
    if count := np.count_nonzero(error_model.sides):
        features.append(f"{count} censored {'value' if count == 1 else 'values'}")
    return f"maximum likelihood, with {'; '.join(features)}"
