"""What a fit keeps of a composite likelihood, so that its summary and its intervals need no model."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from mechfit.errors import listing
from mechfit.estimation.drift.report import effective_sizes, fitted_drift
from mechfit.estimation.error_models.composite import Composite
from mechfit.estimation.latent.tables import undetermined_spreads
from mechfit.estimation.small_samples import NoiseUncertainty
from mechfit.estimation.solve.driver import EstimationSolution
from mechfit.numerics.casadi_functions import Array


@dataclass(frozen=True, eq=False)
class LikelihoodReport:
    """The facts of a fit with latent variables, censored values, drift, or noise by formula or by response.

    Attributes:
        description: It completes the sentence "Fitted by …".
        known: The responses whose sigma is known.
        formulas: The name of the formula for the sigma of each response that has one.
        sizes: The effective `size`, `dof` and `factor` of each estimate, as `small_samples` defines them, or None if
            the standard errors already allow for the degrees of freedom.
        spreads: The `size` and `dof` of each random parameter, whose variance plus its `floor` is taken for a χ².
        drift: The variance per unit of time of each state that has process noise, whether known or estimated.
    """

    description: str
    known: tuple[str, ...]
    formulas: Mapping[str, str]
    sizes: pd.DataFrame | None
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


def likelihood_report(estimation: EstimationSolution, root: Array) -> LikelihoodReport | None:
    """The report of a solution whose covariance has this factor in θ and η, or None if its error model has a name."""
    if estimation.problem.drift:
        return _drift_report(estimation)
    if not isinstance(error_model := estimation.error_model, Composite):
        return None
    problem, every = estimation.problem, estimation.problem.bound_model.samples
    samples, labels = problem.samples, problem.parameter_map.labels
    pairs = np.unique(np.column_stack([samples.response, samples.formula])[samples.formula >= 0], axis=0)
    formulas = {samples.responses[response].name: every.responses[formula].name for response, formula in pairs}
    known = tuple(name for part in error_model.parts if part.model.is_known for name in part.model.names)
    sizes, spreads = None, pd.DataFrame(columns=["size", "dof", "floor"], dtype=float)
    if error_model.is_maximum_likelihood:
        bounds = estimation.optimum.least_squares.feasible_set
        is_noise = np.append(error_model.is_noise_only, np.ones(len(error_model.table), bool)) & (
            bounds.lower < bounds.upper
        )
        noise = NoiseUncertainty(estimation.optimum.iterate, root, is_noise)
        sizes = pd.DataFrame(noise.of_estimates(len(labels)), labels, ["size", "dof", "factor"])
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
    return LikelihoodReport(_description(estimation, error_model, formulas), known, formulas, sizes, spreads)


def _drift_report(estimation: EstimationSolution) -> LikelihoodReport:
    noise = estimation.error_model.estimates(estimation.values, estimation.dof)
    known = tuple(each.name for each in estimation.problem.samples.responses if f"sigma[{each.name}]" not in noise)
    description = f"maximum likelihood, with drift in {listing(drift := fitted_drift(estimation))}"
    spreads = pd.DataFrame(columns=["size", "dof", "floor"], dtype=float)
    return LikelihoodReport(description, known, {}, effective_sizes(estimation), spreads, drift)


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
