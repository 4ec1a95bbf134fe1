"""First values of the unknown variances of a fit with drift, and the scales on which they are searched.

The likelihood is flat in a variance that is decades too small, so each is first scanned by whole decades.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from mechfit.errors import MismatchError, SolveError
from mechfit.estimation.drift.filtered_model import FAILURES, FilteredModel
from mechfit.estimation.filtering.noise_tuning import typical_changes
from mechfit.numerics.casadi_functions import Array

_RETRIES = (1.0, 1e2, 1e-3, 1e4, 1e-6, 1e-12)
"""The factors by which the guessed drifts are multiplied in turn, until the filter gets through the record."""
_MOST_DECADES = 24
"""How far a scan goes to either side."""
LEVEL = 0.1
"""Two values of −2 log likelihood that differ by less are level."""
_CLEAR_LOSS = 1.0
"""A scan upwards goes on across a plateau until −2 log likelihood has risen by this, as at one standard error."""
_NO_EFFECT = 1e-6
"""A variance has no effect if all the decades change −2 log likelihood by less."""
_LEAST_SHARE = 1e-6
"""The least variance of a response that has a sample which no drift reaches, as a share of its innovations'."""


def cost(model: FilteredModel, variances: Array) -> float:
    """−2 log likelihood up to a constant, at the parameters for which the model was started."""
    try:
        deviations, predictions = model.one_step(variances)
    except FAILURES:
        return np.inf
    return float(np.sum(((predictions - model.measured) / deviations) ** 2 + 2 * np.log(deviations)))


def guessed(model: FilteredModel) -> Array:
    """Variances from the changes of the states and from the steps between measurements, with which the filter runs."""
    table, count = model.variances, len(model.variances.states)
    variances = np.zeros(len(table.least))
    for k in range(len(table.responses)):
        steps = np.diff((model.measured / table.relative)[table.owners == k])
        variances[count + k] = (np.median(steps**2) if len(steps) else 0.0) or table.least[count + k] * 1e10
    for run in model.filters if count else ():
        changes = typical_changes(run, run.noises({}))
        variances[:count] += [changes[name] ** 2 / run.interval / len(model.filters) for name in table.states]
    for factor in _RETRIES if count else ():
        if cost(model, trial := variances * np.where(np.arange(len(variances)) < count, factor, 1.0)) < np.inf:
            return trial
    model.one_step(variances)  # for the filter's own account of its failure
    return variances


def scanned(model: FilteredModel, variances: Array, sweeps: int) -> Array:
    """The variances after a scan of each in turn. On a plateau, one takes the largest value, which has some effect.

    Raises:
        MismatchError: If a drift has no effect on any measurement.
    """
    table, best, least = model.variances, variances.copy(), cost(model, variances)
    if not least < np.inf:
        raise SolveError("The filter's likelihood has no value at the start. Try other starts.")
    for k in [*range(len(best))] * sweeps:
        costs = {best[k]: least}

        def tried(value: float, k: int = k, costs: dict[float, float] = costs) -> float:
            costs[value] = cost(model, np.where(np.arange(len(best)) == k, value, best))
            return costs[value]

        value = best[k]
        while len(costs) <= _MOST_DECADES and value / 10 > table.least[k] and tried(value / 10) < costs[value] - LEVEL:
            value /= 10
        for decade in range(1, _MOST_DECADES + 1) if value == best[k] else ():
            if not tried(value * 10.0**decade) < min(costs.values()) + _CLEAR_LOSS:
                break
        finite = [each for each in costs.values() if each < np.inf]
        if k < len(table.states) and len(finite) > _MOST_DECADES / 2 and np.ptp(finite) < _NO_EFFECT:
            raise MismatchError(
                f"No measurement depends on '{table.states[k]}', so its drift cannot be estimated. Leave it out of "
                "drift, or give its value."
            )
        best[k] = max(value for value, each in costs.items() if each < min(finite) + LEVEL)
        least = costs[best[k]]
    return best


def is_unbounded(model: FilteredModel, variances: Array, k: int) -> bool:
    """Whether some sample would have hardly any variance without the measurement noise in entry k.

    That is so at the start of a run, and for a replicate. If the model matches such a sample, the likelihood grows
    without limit as that noise shrinks.
    """
    table = model.variances
    is_own = table.owners == k - len(table.states)
    with suppress(*FAILURES):
        deviations = (model.one_step(np.where(np.arange(len(variances)) == k, 0.0, variances))[0] / table.relative)[
            is_own
        ]
        return bool(deviations.min() ** 2 < _LEAST_SHARE * np.median(deviations) ** 2)
    return True


def with_least_values(model: FilteredModel, variances: Array) -> FilteredModel:
    """The model in which no variance of a response can shrink so far that the likelihood has no bound."""
    table, least = model.variances, model.variances.least.copy()
    squares = (model.one_step(variances)[0] / table.relative) ** 2
    for k in range(len(table.states), len(least)):
        if is_unbounded(model, variances, k):
            least[k] = max(least[k], _LEAST_SHARE * np.median(squares[table.owners == k - len(table.states)]))
        if variances[k] < 3 * least[k]:  # an earlier search ended on its bound, which must not move
            least[k] = variances[k]
    return replace(model, variances=replace(table, least=least))
