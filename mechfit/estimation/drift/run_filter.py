"""The Kalman filter over one experiment of a fit, whose parameters are constants that change from pass to pass.

The measurements of one row are taken in turn. With the row's innovations v and their covariance S = L Lᵀ, the sample k
has the standard deviation sₖ = Lₖₖ and the prediction ŷₖ = yₖ − sₖ (L⁻¹v)ₖ, given all the samples before it. So the log
likelihood is a sum over the samples, −Σ [(y − ŷ)²/2s² + log s√(2π)].
"""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from mechfit.estimation.filtering.augmented_state import Belief
from mechfit.estimation.filtering.event_filter import EventFilter
from mechfit.estimation.filtering.forward_pass import FilterProblem, ForwardPass, NoiseCovariances
from mechfit.models.dae.compiled import is_state
from mechfit.models.options import SolveOptions
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.kernels.kalman import GOING, Filter, History, Rows, filter_rows
from mechfit.simulation.binding.bound_model import BoundModel
from mechfit.simulation.binding.observations import Observations
from mechfit.simulation.narrow_pulses import has_moving_pulses
from mechfit.simulation.parametrized_model import ParametrizedModel


class RunFilter(FilterProblem):
    """The filter of one experiment, on some of the samples of a model that is bound to several.

    Arrays over samples that its methods take have an entry for each of `samples`. Those that they give have one for
    each of `members`.

    Args:
        source: The model, with values at which it can be started.
        experiment: The index of the experiment in `bound_model`.
        is_used: Which samples the filter takes in. It only predicts the others.

    Attributes:
        members: The indices of this experiment's samples that are used.
        acting: The indices of the source's estimates that act in this experiment.
    """

    def __init__(
        self,
        source: ParametrizedModel,
        settings: SolveOptions,
        bound_model: BoundModel,
        experiment: int,
        samples: Observations,
        is_used: Array,
    ) -> None:
        self._samples, self._index = samples, experiment
        self.members = np.flatnonzero(is_used & (samples.experiment == experiment))
        run = bound_model.bound_experiments[experiment]
        beliefs = _initial_beliefs(bound_model, experiment)
        source = replace(source, with_noise=False)
        super().__init__(source, run.experiment.replace(name=run.name), beliefs, replace(settings, mesh=None))
        slots, equations, timeline = self.discretized.slots[0], self.discretized.equations, self.discretized.timeline
        self.acting = np.unique(slots[slots < len(source.estimates)])
        self._acting_at_start = slots
        if not timeline.is_steady.any() and equations.width == equations.n_states:
            self._acting_at_start = slots[timeline.start_pieces[0].function.used[equations.width :][: len(slots)]]

    def _read_measurements(self, sample_rows: Array) -> None:
        own = self.bound_model.samples
        self.responses = [quantity.name for quantity in own.responses]
        self._sample_rows, self._row_of = sample_rows, np.zeros(len(self.times), int)
        self._row_of[own.row] = sample_rows
        self._cells = self._cells_of(self.members)
        self.measured = self._by_row(self._samples.measured, np.nan)
        self.is_measured = ~np.isnan(self.measured)

    def _read_measurement_noise(self, source: Any, noise: pd.DataFrame | None, sample_rows: Array) -> None:
        """The errors are independent, and each pass is given their sizes."""
        self._noise_correlation = np.eye(len(self.responses))
        self.sigmas = self.is_measured.astype(float)

    def _divide_time(self, sample_rows: Array, theta: Array) -> None:
        self._theta = theta
        super()._divide_time(sample_rows, theta)

    def _cells_of(self, members: Array) -> tuple[Array, Array]:
        """The filter's row and response for each of some samples."""
        columns = pd.Index(self.responses).get_indexer(pd.Index([each.name for each in self._samples.responses]))
        return self._row_of[self._samples.row[members]], columns[self._samples.response[members]]

    def _by_row(self, by_sample: Array, elsewhere: float) -> Array:
        table = np.full((len(self.times), len(self.responses)), elsewhere)
        table[self._cells] = by_sample[self.members]
        return table

    def at(self, values: Array) -> Self:
        """The filter at other values of the source's estimates. It raises if the run cannot be started there."""
        other, theta = copy.copy(self), np.append(values, self._theta[len(values) :])
        other._theta, other._parameter_values, other.cautions = theta, theta[self.discretized.slots[0]], []
        if np.any(theta[self._acting_at_start] != self._theta[self._acting_at_start]):
            other.initial_mean, other.initial_covariance = other._initial_distribution(theta, None)
        if has_moving_pulses(self.discretized, theta):
            other._divide_time(self._sample_rows, theta)
            other._follow_events()
        return other

    def _follow_events(self) -> None:
        if self._event_filter is not None:
            self._event_filter = EventFilter(self._filter, self.state, self.discretized, self._intervals)

    def with_measured(self, measured: Array) -> Self:
        """The filter of other measurements."""
        other = copy.copy(self)
        other.measured = self._by_row(measured, np.nan)
        return other

    def noises(self, drift: Mapping[str, float]) -> NoiseCovariances:
        return NoiseCovariances(np.diag([drift.get(name, 0.0) for name in self.names]), np.ones(len(self.responses)))

    def filtered(self, drift: Mapping[str, float], sigmas: Array) -> ForwardPass:
        """A pass with these drifts and these standard deviations of the measurements."""
        other = copy.copy(self)
        other.sigmas = self._by_row(sigmas, 0.0)
        return other.run(self.noises(drift))

    def one_step(self, drift: Mapping[str, float], sigmas: Array) -> Array:
        """s and then ŷ of each member, as one vector."""
        forward, (rows, columns) = self.filtered(drift, sigmas), self._cells
        deviations = 1 / forward.whitening[rows, columns, columns]
        return np.append(deviations, self.measured[self._cells] - deviations * forward.whitened[self._cells])

    def synthetic(self, drift: Mapping[str, float], sigmas: Array, whitened: Array) -> Array:
        """The measurements whose innovations would be so many of their standard deviations.

        The gain does not depend on a row's own measurements. So each row is filtered as it was measured, and the mean
        is then corrected for the difference.
        """
        wanted, measured = self._by_row(whitened, 0.0), self.measured.copy()

        def take_rows(kalman: Filter, rows: Rows, history: History, first: int, last: int) -> None:
            for row in range(first, last):
                filter_rows(kalman, rows, history, row, row + 1)
                if kalman.outcome[0] != GOING:
                    return
                change = np.linalg.solve(history.whitening[row], wanted[row]) - history.innovations[row]
                measured[row] += change
                kalman.predictor.space.newton.element.before[: len(kalman.gain)] += kalman.gain @ change

        other = copy.copy(self)
        other._filter = copy.copy(self._filter)
        other._filter.take_rows = take_rows
        other._follow_events()
        other.filtered(drift, sigmas)
        return measured[self._cells]

    def gathered_variances(self, drift: Mapping[str, float], members: Array) -> Array:
        """The variance that the drift gives some samples of this experiment, if the filter takes in none."""
        forward, (rows, columns) = self.run(self.noises(drift)), self._cells_of(members)
        every = np.arange(len(self.times))
        slopes = self._responses_at(every, forward.means, forward.covariances, forward.events)[1][rows, columns]
        return np.einsum("ki,kij,kj->k", slopes, forward.covariances[rows], slopes).clip(min=0)


def _initial_beliefs(bound_model: BoundModel, experiment: int) -> dict[str, Belief]:
    """A belief about each state whose initial value has a sigma in an experiment."""
    if not (shifts := bound_model.uncertain.shifts):
        return {}
    readings = bound_model.uncertain.readings(bound_model.timeline)[0]
    return {
        shift.quantity.name: Belief(readings.measured[k], readings.sigma[k] ** 2)
        for k in np.flatnonzero(readings.experiment == experiment)
        if (shift := shifts[readings.shift[k]]).is_initial and is_state(shift.quantity)
    }


def differentiable(settings: SolveOptions) -> SolveOptions:
    """Settings under which the filter's error is too small to spoil its finite differences.

    The filter chooses its steps anew in each pass, so its results jump by about that error as the parameters change.
    """
    return replace(settings, tolerance=float(np.clip(1e-3 * settings.tolerance, 1e-11, 1e-9)))
