"""The filters of all the experiments of a fit, as a model whose outputs are what they predict of the samples.

Its θ has the model's parameters and then those of the noise. Its outputs are the standard deviation s of each sample's
innovation, and then each one-step prediction ŷ. The derivatives are finite differences, which each run takes only in
the entries of θ that act in it.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from mechfit._util.progress import pulse
from mechfit.errors import MismatchError, ModelError, SolveError
from mechfit.estimation.drift.run_filter import RunFilter
from mechfit.estimation.drift.variances import Variances
from mechfit.estimation.parameter_map import ParameterMap
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.differences import MODERATE, RELATIVE_STEP, Differences

FAILURES = (SolveError, ModelError, MismatchError)
"""What a pass raises at parameters for which the model has no start, or the filter diverges."""
_ROUNDING = 1e-11
"""The relative error of the outputs that is not smooth in θ."""
_LINEAR_SHARE = 1e-3
"""A prediction is taken to be linear over this share of its size, even if the noise is smaller."""


@dataclass(frozen=True, eq=False)
class FilteredModel:
    """The filters of a fit, with the measurements that they take in."""

    filters: list[RunFilter]
    parameter_map: ParameterMap
    variances: Variances
    measured: Array

    def with_measured(self, measured: Array) -> "FilteredModel":
        if np.array_equal(measured, self.measured):
            return self
        return replace(self, filters=[each.with_measured(measured) for each in self.filters], measured=measured)

    def started_at(self, theta: Array) -> "FilteredModel":
        """The same model, whose passes at these parameters need not find the start of each run again."""
        return replace(self, filters=[each.at(self.parameter_map.to_values(theta)) for each in self.filters])

    def noises(self, theta: Array) -> tuple[dict[str, float], Array]:
        """The drift of each state, and the standard deviation of each measurement."""
        return self.variances.noises(self.variances.at(theta[len(self.parameter_map) :]))

    def one_step(self, variances: Array) -> Array:
        """s and ŷ as two rows, for these unknown variances, at the parameters for which the model was started."""
        outputs = np.empty((2, len(self.measured)))
        for each in self.filters:
            outputs[:, each.members] = each.one_step(*self.variances.noises(variances)).reshape(2, -1)
        return outputs

    def at(self, theta: Array) -> "Innovations":
        """The model at one θ. It raises `SolveError` if it has no value there."""
        try:
            return Innovations(self, theta, [_RunAt(self, each, theta, None) for each in self.filters])
        except (ModelError, MismatchError) as error:
            raise SolveError(str(error)) from None


class _RunAt:
    """One run at one θ.

    Attributes:
        entries: The places in θ of what acts in the run.
        places: The places of its outputs among those of all runs.
    """

    def __init__(self, model: FilteredModel, run: RunFilter, theta: Array, near: "_RunAt | None") -> None:
        self._model, self.theta = model, theta
        self.run = run.at(model.parameter_map.to_values(theta))
        self.entries = np.append(run.acting, np.arange(len(model.parameter_map), len(theta)))
        self.places = np.append(run.members, len(model.measured) + run.members)
        self.outputs = self.run.one_step(*model.noises(theta))
        self._moderate_steps: Array = np.full(len(self.entries), np.inf) if near is None else near._moderate_steps

    def _outputs_at(self, own: Array) -> Array | None:
        pulse()
        theta = self.theta.copy()
        theta[self.entries] = own
        try:
            return self.run.at(self._model.parameter_map.to_values(theta)).one_step(*self._model.noises(theta))
        except FAILURES:
            return None

    @cached_property
    def differences(self) -> Differences:
        """The derivatives. A step is a share of its parameter's size, and has at most a moderate effect."""
        table, acting, own = self._model.parameter_map, self.run.acting, self.theta[self.entries]

        def with_noise(of_parameters: Array, of_noise: float) -> Array:
            return np.append(of_parameters[acting], np.full(len(own) - len(acting), of_noise))

        typical = with_noise(np.where(table.start == 0, np.inf, np.abs(table.start)), 1.0)
        sizes = np.maximum(np.abs(own), np.nan_to_num(np.minimum(typical, self._moderate_steps / MODERATE), posinf=1.0))
        steps = np.minimum(RELATIVE_STEP * np.where(with_noise(table.logarithmic, 1), 1.0, sizes), self._moderate_steps)
        deviations, predictions = self.outputs.reshape(2, -1)
        units = np.append(deviations, np.maximum(deviations, _LINEAR_SHARE * np.abs(predictions)))
        bounds = np.array([with_noise(table.lower, 0.0), with_noise(table.upper, np.inf)])
        found = Differences(self._outputs_at, own, self.outputs, steps, bounds, units)
        self._moderate_steps = found.moderate_steps
        return found


@dataclass(frozen=True, eq=False)
class Innovations:
    """The `Evaluation` of a `FilteredModel` at one θ."""

    model: FilteredModel
    theta: Array
    runs: list[_RunAt] = field(repr=False)
    rounding: float = _ROUNDING

    @cached_property
    def outputs(self) -> Array:
        outputs = np.empty(2 * len(self.model.measured))
        for run in self.runs:
            outputs[run.places] = run.outputs
        return outputs

    @cached_property
    def values(self) -> Array:
        return np.append(self.theta, self.outputs)

    def jacobian(self) -> Array:
        jacobian = np.zeros((len(self.outputs), len(self.theta)))
        for run in self.runs:
            jacobian[np.ix_(run.places, run.entries)] = run.differences.jacobian
        return jacobian

    def curvature(self, seeds: Array) -> Array:
        curvature = np.zeros((len(self.theta),) * 2)
        for run in self.runs:
            curvature[np.ix_(run.entries, run.entries)] += run.differences.curvature(seeds[run.places])
        return curvature

    def moved(self, theta: Array) -> "Innovations | None":
        """The model at another θ. A run in which nothing has changed is not filtered again."""
        pulse()
        try:
            runs = [
                run
                if np.array_equal(theta[run.entries], run.theta[run.entries])
                else _RunAt(self.model, run.run, theta, run)
                for run in self.runs
            ]
        except FAILURES:
            return None
        return Innovations(self.model, theta, runs)
