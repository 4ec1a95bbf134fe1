"""What can be tested and compared in fits whose likelihood no single error model describes.

Those are the fits with random effects, uncertain inputs, censored values, a formula for the noise, drift, or an error
model for each response. Their sum of squares is a χ² only if the noise is known, Gaussian and independent, and every
value is measured. The adjustments of uncertain inputs are then a part of that sum.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from mechfit.errors import listing
from mechfit.estimation.error_models.base import LOG_2PI
from mechfit.estimation.fit import Fit
from mechfit.numerics.latent.marginal import MarginalIterate

_NO_PARAMETERS = ("determinant", "spacing")
"""The entries of `Fit.noise` that were not estimated, with or without a response in brackets."""


def formulas_of(fit: Fit) -> Mapping[str, str]:
    """The formula for the noise of each response that has one."""
    return fit._likelihood.formulas if fit._likelihood else {}


def features(fit: Fit) -> list[str]:
    """Phrases for whatever takes a fit beyond the named error models."""
    found = {
        "random effects": len(fit.spread),
        "uncertain inputs": len(fit.reconciled),
        "censored values": "censored" in fit.residuals,
        "a formula for the noise": formulas_of(fit),
        "drift": fit._drift,
        "an error model for each response": fit._likelihood and not isinstance(fit.errors, str),
    }
    return [phrase for phrase, is_there in found.items() if is_there]


def has_known_noise(fit: Fit) -> bool:
    """Whether every measurement has an independent Gaussian error of a known size."""
    responses = fit.residuals["response"].unique()
    return fit.sigma_is_known and all(fit.question.error_model_of(name).is_least_squares for name in responses)


def why_untestable(fit: Fit) -> str | None:
    """Why the sum of squares of such a fit is no χ², or None if it is one."""
    if len(fit.spread):
        return "each group's own values have been fitted to the residuals"
    if fit._drift:
        return "the drift takes up whatever the model misses"
    if "censored" in fit.residuals:
        return "a censored value has only an expected residual"
    if formulas_of(fit):
        return f"the size of the noise is that of {listing(formulas_of(fit).values())}, which is a part of the model"
    if not has_known_noise(fit):
        return f"with {' and '.join(features(fit))}, a test needs independent Gaussian errors with a known sigma"
    return None


def count_parameters(fit: Fit) -> int:
    """The determinate parameters, the spreads, and what was estimated about the noise.

    The constants of a formula are parameters of the model, and so are not in `noise`. A known drift is there.
    """
    count = sum(str(name).partition("[")[0] not in _NO_PARAMETERS for name in fit.noise.index)
    return fit.n_parameters + count - sum(fit.question.drift[name] is not None for name in fit._drift)


def sigmas_of_inputs(fit: Fit) -> pd.Series:
    """The sigma of each row of `reconciled`, whose square is that of its error plus that of its adjustment's."""
    table = fit.reconciled
    of_adjustments = ((table["measured"] - table["reconciled"]) / table["z"]).where(table["z"].notna(), 0.0)
    return np.hypot(table["std_error"], of_adjustments)


def log_likelihoods(fits: Mapping[str, Fit]) -> pd.Series:
    """The log-likelihood of each fit, with the true values of uncertain inputs treated alike in all.

    A fit with known noise and no random effects maximises over those values, and any other integrates over them. The
    two differ by a term that depends on the inputs' units, so among both kinds the first is integrated too.
    """
    values = pd.Series({name: fit.log_likelihood for name, fit in fits.items()}, dtype=float)
    maximised = [name for name, fit in fits.items() if len(fit.reconciled) and fit.sigma_is_known and fit.spread.empty]
    for name in maximised if len(maximised) < len(fits) else ():
        iterate = fits[name]._estimation.optimum.iterate
        assert isinstance(iterate, MarginalIterate) and iterate.conditional_factor is not None
        values[name] += (len(fits[name].reconciled) * LOG_2PI - iterate.conditional_factor.log_determinants.sum()) / 2
    return values
