"""The posterior shares of rival models, by Stewart, Henson and Box (1996).

With a known σ (their equation 12), and with a pure error on ν degrees of freedom (equation 17):

    p(M | Y) ∝ p(M) · 2^(−p/2) · exp(−S/2σ²),        p(M | Y) ∝ p(M) · 2^(−p/2) · S^(−ν/2).

p is the model's number of parameters. S is its least sum of squares, or for several responses det(RᵀR), where R holds
the residuals by row and response (Stewart, Shon and Box, 1998).

Fits with random effects, uncertain inputs or censored values have no such S. If σ is known, their marginal likelihood L
takes the place of exp(−S/2σ²), to which it reduces without those, and p counts the spreads too. If the size of the
noise was estimated, there are no shares.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mechfit._util.computing import computing
from mechfit.data.numbers import finite_number
from mechfit.errors import DataError, suggestion
from mechfit.estimation.fit import Fit
from mechfit.estimation.selection.likelihood_fits import count_parameters, has_known_noise, log_likelihoods
from mechfit.estimation.selection.pure_error import (
    FROM_KNOWN_SIGMA,
    NoiseReference,
    lack_of_fit,
    minimized_sum,
    refuse_stated_noise,
)
from mechfit.numerics.casadi_functions import Array

_LEAST_SUM = 1e-300
"""Stands in for the sum of squares of a perfect fit, whose logarithm would be infinite."""


def prior_weights(priors: Any, names: list[str]) -> pd.Series:
    """Check a user's `priors`, and return a weight for each model. One that is left out has the weight 1."""
    weights = pd.Series(1.0, names)
    if priors is None:
        return weights
    if not isinstance(priors, Mapping | pd.Series):
        raise DataError("priors must be a dict from a model's name to its prior weight.")
    for name, weight in priors.items():
        if name not in names:
            raise DataError(f"priors names '{name}', which is not one of the models. {suggestion(str(name), names)}")
        if finite_number(f"The prior of '{name}'", weight) < 0:
            raise DataError(f"The prior of '{name}' must not be negative, and is {weight:g}.")
        weights[name] = weight
    return weights


def posterior(sums: Array, n_parameters: Array, priors: Array, noise: NoiseReference) -> Array:
    """The posterior shares, from arrays whose last axis runs over the models.

    A model whose sum is NaN has a share of NaN, and the others add up to 1. All are NaN if the noise is unknown.
    """
    with computing():
        if noise.pure_error:
            log_likelihoods = -noise.pure_error.dof / 2 * np.log(np.maximum(sums, _LEAST_SUM))
        else:
            log_likelihoods = -sums / (2 * (noise.sigma or np.nan) ** 2)
        logs = np.log(priors) - n_parameters * math.log(2) / 2 + log_likelihoods
        shares = np.exp(logs - np.nan_to_num(logs, nan=-np.inf).max(axis=-1, keepdims=True))
        return shares / np.nansum(shares, axis=-1, keepdims=True)


def _information_criteria(fit: Fit, noise: NoiseReference) -> tuple[float, float]:
    """AICc and BIC. What was estimated about the noise counts among the parameters."""
    n = len(fit.residuals)
    log_likelihood = fit.log_likelihood
    if noise.sigma is None:
        p = count_parameters(fit)
    else:  # restate the likelihood at the known sigma, in place of the variance that the fit used
        p = fit.n_parameters
        fit_variance = 1.0 if fit.sigma_is_known else fit.rss / n
        fit_chi_squared = fit.rss if fit.sigma_is_known else n
        log_likelihood += (
            n / 2 * float(np.log(fit_variance / noise.sigma**2)) + fit_chi_squared / 2 - fit.rss / (2 * noise.sigma**2)
        )
    return _aicc_and_bic(log_likelihood, p, n)


def _aicc_and_bic(log_likelihood: float, p: int, n: int) -> tuple[float, float]:
    correction = 2 * p * (p + 1) / (n - p - 1) if n > p + 1 else math.inf
    return 2 * p - 2 * log_likelihood + correction, p * math.log(n) - 2 * log_likelihood


def is_by_likelihood(fits: Mapping[str, Fit]) -> bool:
    """Whether the rivals have to be compared by their likelihoods, and not by their sums of squares."""
    return any(fit._likelihood for fit in fits.values())


def noise_of_likelihoods(fits: Mapping[str, Fit], sigma: float | None, pure_error: Any) -> NoiseReference:
    """The noise of rivals that are compared by their likelihoods. Only the experiments' own sigmas can give it."""
    for fit in fits.values():
        refuse_stated_noise(fit, sigma, pure_error)
    if all(map(has_known_noise, fits.values())):
        return NoiseReference(FROM_KNOWN_SIGMA, sigma=1.0)
    return NoiseReference("the rivals are compared by their likelihoods, and the noise is not a known sigma in all")


def _likelihood_table(fits: Mapping[str, Fit], priors: pd.Series, noise: NoiseReference) -> pd.DataFrame:
    """The `comparison_table` of rivals that are compared by their likelihoods."""
    values, rows = log_likelihoods(fits), {}
    for name, fit in fits.items():
        count = count_parameters(fit)
        criteria = _aicc_and_bic(values[name], count, len(fit.residuals))
        rows[name] = [fit.rss, values[name], count, math.nan, *lack_of_fit(fit, noise), *criteria]
    columns = ["rss", "log_likelihood", "n_parameters", "posterior", "statistic", "p_value", "aicc", "bic"]
    table = pd.DataFrame.from_dict(rows, "index", columns=columns)
    counts, weights = table["n_parameters"].to_numpy(), priors[table.index].to_numpy()
    return table.assign(posterior=posterior(-2 * values.to_numpy(), counts, weights, noise))


def comparison_table(fits: Mapping[str, Fit], priors: pd.Series, noise: NoiseReference) -> pd.DataFrame:
    """Each model's posterior share, test of fit and information criteria, in the order of `fits`."""
    if is_by_likelihood(fits):
        return _likelihood_table(fits, priors, noise)
    with computing():
        rows = {
            name: [fit.rss, fit.n_parameters, math.nan, *lack_of_fit(fit, noise), *_information_criteria(fit, noise)]
            for name, fit in fits.items()
        }
    table = pd.DataFrame.from_dict(
        rows, "index", columns=["rss", "n_parameters", "posterior", "statistic", "p_value", "aicc", "bic"]
    )
    sums = np.array([minimized_sum(fit) for fit in fits.values()])
    table["posterior"] = posterior(sums, table["n_parameters"].to_numpy(), priors[table.index].to_numpy(), noise)
    if "determinant" in next(iter(fits.values())).noise:
        table.insert(1, "determinant", sums)
    return table
