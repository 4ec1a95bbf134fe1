"""What the drift of a fit means for other experiments: the variance that it adds, and the filter's predictions."""

from typing import NamedTuple

import numpy as np

from mechfit._util.checked_calls import caution
from mechfit.errors import MechfitError, listing
from mechfit.estimation.drift.filtered_model import FAILURES
from mechfit.estimation.drift.run_filter import RunFilter, differentiable
from mechfit.estimation.fit import Fit
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.differences import RELATIVE_STEP, Differences
from mechfit.simulation.binding.bound_model import BoundModel
from mechfit.simulation.parametrized_model import ParametrizedModel


def gathered_variances(fit: Fit, source: ParametrizedModel, bound_model: BoundModel, quietly: bool = False) -> Array:
    """The variance that the drift adds to each sample of a simulation, to first order.

    It is NaN, with a warning, in an experiment that the filter cannot follow.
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
                caution(f"There are no standard errors in {label}, which the drift of {listing(fit._drift)} needs. {error}")
    return variances


class OneStep(NamedTuple):
    """What the filter expects of each sample, from the samples before it.

    Attributes:
        predicted, deviations: The prediction, and the standard deviation of its error. They are NaN if it is not used.
        jacobian: The derivatives of the predictions by the fit's estimates.
    """

    predicted: Array
    deviations: Array
    jacobian: Array


def one_step(fit: Fit, source: ParametrizedModel, bound_model: BoundModel, sigmas: Array, is_used: Array) -> OneStep:
    """Filter some of the samples of a model that is bound to new experiments, whose errors have these sizes."""
    samples, values = bound_model.samples, fit.estimates.to_numpy()
    outputs, jacobian = np.full((2, len(samples)), np.nan), np.zeros((len(samples), len(values)))
    sizes = np.fmax(np.abs(values), fit.std_errors.where(np.isfinite(fit.std_errors) & ~fit._table.logarithmic))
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
