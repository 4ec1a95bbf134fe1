"""What the drift of a fit means for other experiments: the variance that it adds, and the filter's predictions."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from mechfit._util.checked_calls import caution
from mechfit.errors import DataError, MechfitError
from mechfit.estimation.drift.filtered_model import FAILURES
from mechfit.estimation.drift.intensities import refuse_uncertain_inputs
from mechfit.estimation.drift.run_filter import RunFilter, differentiable
from mechfit.estimation.fit import Fit
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.differences import RELATIVE_STEP, Differences
from mechfit.simulation.binding.bound_model import BoundModel
from mechfit.simulation.parametrized_model import ParametrizedModel


def with_drift(
    errors: Array, fit: Fit, source: ParametrizedModel, bound_model: BoundModel, quietly: bool = False
) -> Array:
    """The standard errors of a simulation's samples, with what the drift adds to them to first order.

    They are NaN, with a warning, in an experiment that the filter cannot follow.
    """
    samples = bound_model.samples
    variances, none = np.full(len(samples), np.nan), np.zeros(len(samples), bool)
    for k in np.unique(samples.experiment).tolist():
        members = np.flatnonzero(samples.experiment == k)
        try:
            run = RunFilter(source, source.settings, bound_model, k, samples, none)
            variances[members] = run.gathered_variances(fit._drift, members)
        except MechfitError as error:
            if not quietly:
                label = bound_model.bound_experiments[k].label
                caution(f"There are no standard errors in {label}, since the drift cannot be followed there. {error}")
    return np.sqrt(errors**2 + variances)


class OneStep(NamedTuple):
    """What the filter expects of each sample, from the samples before it.

    Attributes:
        predicted, deviations: The prediction, and the standard deviation of its error. They are NaN if it is not used.
        jacobian: The derivatives of the predictions by the source's estimates.
    """

    predicted: Array
    deviations: Array
    jacobian: Array


def one_step(fit: Fit, source: ParametrizedModel, bound_model: BoundModel, sigmas: Array, is_used: Array) -> OneStep:
    """Filter some of the samples of a model that is bound `with_noise`, whose errors have these sizes."""
    samples, estimates = bound_model.samples, pd.Series(source.estimates)
    refuse_uncertain_inputs(bound_model)
    if samples.n_formulas or any(run.limits.keys() & set(samples.responses) for run in bound_model.bound_experiments):
        raise DataError("A fit with drift cannot take censored values, or a formula for the noise.")
    values, errors = estimates.to_numpy(), fit.std_errors[~fit._table.logarithmic].reindex(estimates.index).to_numpy()
    sizes = np.maximum(np.abs(values), np.nan_to_num(errors, posinf=0.0))
    outputs, jacobian = np.full((2, len(samples)), np.nan), np.zeros((len(samples), len(values)))
    for k in np.unique(samples.experiment[is_used]).tolist():
        run = RunFilter(source, differentiable(source.settings), bound_model, k, samples, is_used)

        def predictions(own: Array, run: RunFilter = run) -> Array | None:
            moved = values.copy()
            moved[run.acting] = own
            try:
                return run.at(moved).one_step(fit._drift, sigmas)[len(run.members) :]
            except FAILURES:
                return None

        outputs[:, run.members] = deviations, predicted = run.one_step(fit._drift, sigmas).reshape(2, -1)
        steps = RELATIVE_STEP * np.where(sizes > 0, sizes, 1.0)[run.acting]
        bounds = np.repeat([[-np.inf], [np.inf]], len(steps), axis=1)
        slopes = Differences(predictions, values[run.acting], predicted, steps, bounds, deviations).jacobian
        jacobian[np.ix_(run.members, run.acting)] = slopes
    return OneStep(outputs[1], outputs[0], jacobian)
