"""The warnings of a fit with drift."""

from collections.abc import Iterator

import numpy as np

from mechfit.errors import listing
from mechfit.estimation.drift.likelihood import ProcessNoise
from mechfit.estimation.drift.noise_start import is_unbounded
from mechfit.estimation.solve.ipopt_polish import LocalMinimum

_EXCESS, _IMPLAUSIBLE = 2.0, 1e-6
"""The innovations contradict the known noise if their squares are so many times too large, by so small a chance."""


def drift_cautions(error_model: ProcessNoise, optimum: LocalMinimum) -> Iterator[str]:
    """The texts of the warnings about a maximum of the filter's likelihood."""
    yield from _about_variances(error_model, optimum)
    yield from _about_known_noise(error_model, optimum)
    if error_model.problem.discretized.fixed is not None:
        yield "The mesh that was given has no effect on a fit with drift, because the filter chooses its own steps."
    if not optimum.is_stable:
        yield (
            "Without the filter's corrections, the model cannot be simulated through the record at the estimates. So "
            "there are no fitted curves, and predict may fail."
        )
    for run in error_model.model.started_at(optimum.theta).filters:
        if run.state.model.has_events:
            yield from run.event_cautions(run.filtered(*error_model.model.noises(optimum.theta)))


def _about_variances(error_model: ProcessNoise, optimum: LocalMinimum) -> Iterator[str]:
    """A caution for each variance that the data put at zero, or leave open."""
    table, count = error_model.variances, len(error_model.parameter_map)
    eta, is_open = optimum.theta[count:], optimum.reduced_hessian.null_space[count:].any(axis=1)
    for k in np.flatnonzero((eta <= 0) & ~is_open).tolist():
        if k < len(table.states):
            yield (
                f"The drift of '{table.states[k]}' is estimated as zero: the rest of the noise explains the scatter. "
                "The standard errors take it as zero. A short record can hide a drift, so the intervals are widened, "
                "and may still be too narrow."
            )
            continue
        text = f"The sigma of '{table.responses[k - len(table.states)]}' is estimated as zero"
        if is_unbounded(error_model.model.started_at(optimum.theta), table.at(eta), k):
            yield (
                f"{text}. The model then matches some sample exactly, such as one at the start, so the log likelihood "
                "has no bound and cannot be compared with another. Give the experiments a sigma."
            )
        else:
            yield f"{text}: the drift explains all the scatter. If the sigma is known, give it."
    if is_open.any():
        yield (
            f"The data do not determine {listing(np.array(table.labels)[is_open].tolist())}, since other values fit as "
            "well. Give a sigma or a drift, or let fewer states drift."
        )


def _about_known_noise(error_model: ProcessNoise, optimum: LocalMinimum) -> Iterator[str]:
    """A caution for each response whose innovations are far larger than its known sigma and the drift allow."""
    from scipy.special import chdtrc

    squares = error_model.innovations(optimum.iterate.evaluation.values) ** 2
    for k, name in enumerate(error_model.names):
        own = squares[error_model.samples.response == k]
        if own.sum() > _EXCESS * len(own) and chdtrc(len(own), own.sum()) < _IMPLAUSIBLE:
            yield (
                f"The innovations of '{name}' are {np.sqrt(own.mean()):.3g} times as large as its sigma and the drift "
                "allow, so the standard errors are too small. The model, the sigma or the drift is wrong."
            )
