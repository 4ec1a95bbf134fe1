"""The continuous–discrete extended Kalman filter over one record, as Beck (1979) uses it.

Between rows, the mean x follows the model, and its covariance P is carried by the transition matrix Φ and gathers the
process noise Q. At a row with the measurements y, whose covariance is R, and with H = ∂h/∂x,

    P ← Φ P Φᵀ + Q,    v = y − h(x),    S = H P Hᵀ + R,    K = P Hᵀ S⁻¹,
    x ← x + K v,       P ← (I − KH) P (I − KH)ᵀ + K R Kᵀ.

Q is what the drift gathers between the rows, plus any noise for each sample, which is Beck's own Q (his equation 26).
The log likelihood is −½ Σ (log det 2πS + vᵀ S⁻¹ v). `CompiledFilter` does the arithmetic, on the record as this module
arranges it. An `EventFilter` does it for a model with events.
"""

import copy
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mechfit._util.checked_calls import no_effect
from mechfit.data.experiment import as_experiments
from mechfit.errors import DataError, MismatchError, ModelError, SolveError, UnusedData
from mechfit.estimation.filtering.augmented_state import (
    FADING_DISTURBANCE,
    AugmentedState,
    Belief,
    as_beliefs,
    covariance_matrix,
)
from mechfit.estimation.filtering.compiled_filter import CompiledFilter, FilterFailure, Start
from mechfit.estimation.filtering.event_filter import EventFilter, RowEvents
from mechfit.estimation.filtering.initial_state import initial_state
from mechfit.estimation.filtering.omissions import noise_formulas, omissions, require_one_group
from mechfit.estimation.fisher_information import noise_levels
from mechfit.estimation.fit import Fit
from mechfit.models.frontend.symbol_table import SymbolTable
from mechfit.models.options import SolveOptions
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.kernels.kalman import LOST, History, Rows
from mechfit.numerics.kernels.prediction import Intervals
from mechfit.numerics.kernels.stepping import Phases
from mechfit.simulation.events.agenda import plain_modes
from mechfit.simulation.narrow_pulses import with_pulse_stops
from mechfit.simulation.parametrized_model import as_source, bind_experiments
from mechfit.simulation.time_mesh import Mesh


class Disturbance(NamedTuple):
    """A Gauss–Markov disturbance of one state's balance, of one parameter, or of one sensor.

    Attributes:
        name: The state, the parameter, or `bias[y]` for the sensor of y.
        variance: The disturbance's stationary variance.
        memory: Its correlation time, in the model's unit of time.
    """

    name: str
    variance: float = 0.0
    memory: float = np.inf


class NoiseCovariances(NamedTuple):
    """The noises that may differ from one pass of the filter to the next.

    Attributes:
        drift: The covariance that is added per unit of time, with a row and a column for each of `FilterProblem.names`.
        variance_factors: What multiplies each response's measurement variance, of shape (responses,).
        disturbance: The suspect that `diagnose` is trying, if any.
        per_sample: The covariance that is added on reaching each new time of the rows, if any, shaped like `drift`.
    """

    drift: Array
    variance_factors: Array
    disturbance: Disturbance | None = None
    per_sample: Array | None = None


@dataclass(frozen=True, eq=False)
class ForwardPass(History):
    """What the filter held at each row.

    Attributes:
        is_measured: The mask of the measurements that are there.
        events: What the events had done by each row, if the model has any.
    """

    is_measured: Array
    events: RowEvents | None = None

    @property
    def log_likelihood(self) -> float:
        """The Gaussian log likelihood of the innovations."""
        log_determinants = np.log(np.diagonal(self.whitening, axis1=1, axis2=2)).sum()
        return float(log_determinants - (np.sum(self.whitened**2) + self.is_measured.sum() * np.log(2 * np.pi)) / 2)


class FilterProblem:
    """One record bound to a model and to beliefs, compiled once so that it can be filtered with any noises.

    Every array has the rows in order of time. A model without time takes a row's number as its time.

    Attributes:
        times: Of shape (rows,). `t0` is when the beliefs hold, and `time_name` heads the column in tables.
        responses: The names of the p responses.
        measured, is_measured: The measurements, NaN where there is none, and their mask, of shape (rows, p).
        sigmas: The measurements' standard deviations before any tuning, 0 where there is none, of shape (rows, p).
        has_sigma: By response, whether the user gave its noise. It is also true for one that was never measured.
        is_noise_guessed: By response, whether neither the user nor a fit tells its noise, so that 1 stands in.
        state: The augmented state, and `names` the states, parameters and added terms in it.
        initial_mean, initial_covariance: x with the algebraic unknowns, and P, at `t0`.
        cautions: The texts of warnings for the caller to raise.
    """

    def __init__(
        self,
        source: Any,
        experiment: Any,
        beliefs: Any,
        settings: SolveOptions,
        covariance: pd.DataFrame | None = None,
        noise: pd.DataFrame | None = None,
        has_disturbance: bool = False,
    ) -> None:
        parametrized = as_source(source)
        self._fitted_drift = source._drift if isinstance(source, Fit) else {}
        runs = list(as_experiments(experiment).values())
        if len(runs) != 1:
            raise DataError(f"The filter follows one experiment, and there are {len(runs)}.")
        symbol_table = SymbolTable(parametrized.model, settings)
        if symbol_table.space is not None:
            raise ModelError("The filter takes no model with a space coordinate. Discretise that with pyomo.dae.")
        self.beliefs: dict[str, Belief] = as_beliefs(beliefs, symbol_table)
        varied = [name for name in self.beliefs if symbol_table.members(name)]
        for name, value in settings.values.items():
            if name in varied and value not in (self.beliefs[name].mean, parametrized.settings.values.get(name)):
                no_effect(f"values['{name}']", "the filter starts from the mean of its belief")
        simulation = bind_experiments(parametrized, runs, replace(settings, mesh=None), varied)
        require_one_group(simulation)
        theta = simulation.thetas(np.array([[self.beliefs[name].mean for name in simulation.varied]]))[0]
        self.discretized = simulation.discretized
        self.bound_model = self.discretized.bound_model
        (self._experiment,) = self.bound_model.bound_experiments
        # A column that the model does not read is no mistake here: it is a covariate.
        self.cautions = [
            caution
            for caution in self.bound_model.cautions
            if not (isinstance(caution, UnusedData) and caution.kind == "column")
        ]
        self.cautions += omissions(source, simulation, list(getattr(noise, "columns", ())))

        table_times = self._experiment.times
        if table_times is None:
            table_times = np.arange(len(self._experiment.rows), dtype=float)
        if np.isinf(table_times).any():
            raise DataError(
                f"The filter cannot take the row at t = inf in {self._experiment.label}, since noise would gather "
                "for ever on the way there. Give that row the time at which it was measured, or leave it out."
            )
        order = np.argsort(table_times, kind="stable")
        self.times = table_times[order]
        self.time_name = self.bound_model.symbol_table.time_name or "step"
        sample_rows = np.argsort(order)[self.bound_model.samples.row]
        self._read_measurements(sample_rows)
        self._read_measurement_noise(source, noise, sample_rows)
        self._divide_time(sample_rows, theta)
        self._records = self._read_records(table_times, order)

        self.state = AugmentedState(self.discretized, self.beliefs, has_disturbance, self.t0)
        if not self.state.size:
            raise DataError("The model has no states, and no parameter has a belief, so there is nothing to follow.")
        self.names = list(self.state.indices)
        equations = self.discretized.equations
        sample = self._sampled_data if equations.n_states and equations.tracer.sampled_rules else None
        self._filter = CompiledFilter(self.state.dynamics, self.bound_model.settings.tolerance, sample)
        self._event_filter = None
        if self.state.model.has_events:
            self._event_filter = EventFilter(self._filter, self.state, self.discretized, self._intervals)
        self._parameter_values = theta[self.discretized.slots[0]]
        self.initial_mean, self.initial_covariance = self._initial_distribution(theta, covariance)

    def _read_measurements(self, sample_rows: Array) -> None:
        """Arrange the samples by row and response. `sample_rows` has each sample's row, in order of time."""
        samples = self.bound_model.samples
        self.responses = [quantity.name for quantity in samples.responses]
        self.measured = np.full((len(self.times), len(self.responses)), np.nan)
        self.measured[sample_rows, samples.response] = samples.measured
        self.is_measured = ~np.isnan(self.measured)
        if not self.is_measured.any():
            self.bound_model.warn()
            raise DataError(f"There are no measurements in {self._experiment.label}.")

    def _read_measurement_noise(self, source: Any, noise: pd.DataFrame | None, sample_rows: Array) -> None:
        """Find R, as standard deviations and a correlation: from `noise`, or the experiment's sigma, or a fit."""
        samples, experiment = self.bound_model.samples, self._experiment
        sigmas = np.full(self.measured.shape, np.nan)
        believed = copy.copy(self.bound_model)  # a formula for the noise is simulated with its settings
        means = {name: belief.mean for name, belief in self.beliefs.items() if believed.symbol_table.members(name)}
        believed.settings = replace(believed.settings, values={**believed.settings.values, **means})
        sigmas[sample_rows, samples.response] = noise_levels(believed, source, samples.measured)
        if (is_unknown := self.is_measured & ~((sigmas > 0) & (sigmas < np.inf))).any():
            raise MismatchError(
                f"The noise of '{self.responses[is_unknown.any(axis=0).argmax()]}' is not known. Give the experiment a "
                "sigma."
            )
        in_matrix = list(getattr(noise, "columns", ()))
        given = {quantity.name for quantity in experiment.precision("sigma", experiment.columns)} | set(in_matrix)
        given |= set(noise_formulas(source, self.bound_model))
        self.has_sigma = np.array([name in given for name in self.responses]) | ~self.is_measured.any(axis=0)
        self.is_noise_guessed = ~self.has_sigma & (not isinstance(source, Fit))
        matrix = covariance_matrix("noise", pd.Series(1.0, self.responses), noise)
        deviations = np.sqrt(np.diag(matrix))
        if not deviations.all():
            raise DataError("noise must have a positive variance for each response.")
        self._noise_correlation = matrix / deviations / deviations[:, None]
        self.sigmas = np.where(self.is_measured, np.where(np.isin(self.responses, in_matrix), deviations, sigmas), 0.0)

    def _divide_time(self, sample_rows: Array, theta: Array) -> None:
        """Find `t0` and the intervals across which the filter predicts, with the model's data in each and at each row.

        The data of a point are its time and the values of the inputs there. Intervals also end around each narrow
        pulse in a rule, where `theta`, the means of the beliefs, puts it.
        """
        discretized, experiment = self.discretized, self._experiment
        mesh, has_states = discretized.coarsest, bool(discretized.equations.n_states)
        collocation = discretized.collocation(mesh)
        self._row_data = np.empty((len(self.times), collocation.data.shape[1]))
        self._row_data[sample_rows] = collocation.data[collocation.output_points]
        if len(modes := plain_modes(discretized.timeline.agenda)):
            self._row_data[:, -len(modes) :] = modes
        starts_with_experiment = (
            experiment.times is not None
            and self.times[0] >= experiment.t0
            and (len(mesh) or experiment.experiment.t0 is not None or has_states)
        )
        self.t0 = experiment.t0 if starts_with_experiment else self.times[0]
        if has_states:
            stops = with_pulse_stops(discretized, theta, discretized.knots)
            mesh = Mesh.between(stops[stops.imag >= experiment.t0])
            timeline, lefts, rights = discretized.timeline, mesh.left.copy(), mesh.right.copy()
            phase_of = timeline.phase(mesh.segment, lefts)
            self._intervals = Intervals(timeline.linear_phases, phase_of, lefts, rights, rights - lefts)
        else:  # only parameters move, so one interval leads to each new time, and is held at the data of that row
            self._row_data[:, 0] = self.times
            edges = np.union1d(self.times, [self.t0]).astype(float)
            rights, data = edges[1:], self._row_data[np.searchsorted(self.times, edges[1:])]
            phases = Phases(rights, data, np.zeros(data.shape), np.zeros(len(data)))
            self._intervals = Intervals(phases, np.arange(len(data)), rights, rights, np.diff(edges))
        self._first_intervals = np.append(0, np.searchsorted(rights, self.times, "right"))

    def _sampled_data(self, phase: int, times: Array) -> Array:
        """The model's data at some times in a phase, with those of the sampled rules but without the modes."""
        timeline = self.discretized.timeline
        return timeline.data(np.full(len(times), phase), times)[:, : -timeline.agenda.n_modes or None]

    def _read_records(self, table_times: Array, order: Array) -> pd.DataFrame:
        """The inputs and unread columns, as given. `order` sorts the experiment's rows, whose times are given."""
        experiment, n_rows = self._experiment, len(table_times)
        columns = {}
        for quantity in experiment.conditions:
            if self.discretized.equations.n_states:
                values = experiment.profile(quantity).after(table_times)
            else:
                values = experiment.by_row(quantity, np.arange(n_rows))
            columns[quantity.name] = np.broadcast_to(values, n_rows)
        columns |= {header: experiment.numbers_in(header) for header in experiment.unmatched}
        return pd.DataFrame(columns, range(n_rows)).iloc[order].reset_index(drop=True)

    def covariates(self, forward: ForwardPass) -> pd.DataFrame:
        """The inputs and the columns that the model does not read, just after each row, as far as they vary.

        An input that is set by events, or delayed by an uncertain time, has the values that acted in this pass.
        """
        table = self._records
        if forward.events is not None:
            departures = forward.events.departures[np.searchsorted(self.times, self.times, "right") - 1]
            table = table.assign(**self.state.model.driven_inputs(table, departures))
        return table.loc[:, table.nunique() > 1]

    def _initial_distribution(self, theta: Array, covariance: pd.DataFrame | None) -> tuple[Array, Array]:
        """The mean and covariance at `t0`, where `theta` has the beliefs' means and `covariance` is the user's.

        An initial value or a steady start that depends on a parameter shares its uncertainty, to first order.
        """
        state, kept, n = self.state, self.state.model.kept, self.state.model.n_states
        unknowns, sensitivities, cautions = initial_state(self.discretized, theta)
        self.cautions += cautions
        mean = np.insert(unknowns[kept], n, np.zeros(state.size - n))
        effects = np.diag((np.arange(state.size) >= n).astype(float))  # of the beliefs on the augmented state
        for name, belief in self.beliefs.items():
            mean[state.indices[name][0]] = belief.mean
            if name in state.model_parameters:  # a cycle's cosine is 1 at the start, and its sine is 0
                effects[:n, state.indices[name][:2]] = sensitivities[kept[:n]][:, [state.model_parameters.index(name)]]
        variances = pd.Series({name: belief.variance for name, belief in self.beliefs.items()}, dtype=float)
        believed = state.embed_covariance(covariance_matrix("covariance", variances, covariance), list(self.beliefs))
        return mean, effects @ believed @ effects.T

    def given_noises(
        self, drift: pd.DataFrame | None = None, per_sample: pd.DataFrame | None = None
    ) -> NoiseCovariances:
        """The noises before any tuning: those of the beliefs, with the entries of a user's matrices in their place.

        A state to which its belief gives no process noise has the drift that a fit found for it.
        """

        def matrix(kind: str, given: pd.DataFrame | None) -> Array:
            variances = {name: getattr(self.beliefs.get(name), kind, 0.0) for name in self.names}
            for name, fitted in self._fitted_drift.items() if kind == "drift" else ():
                if name in variances and not (variances[name] or getattr(self.beliefs.get(name), "per_sample", 0.0)):
                    variances[name] = fitted
            return covariance_matrix(kind, pd.Series(variances, dtype=float), given)

        factors = np.ones(len(self.responses))
        return NoiseCovariances(matrix("drift", drift), factors, per_sample=matrix("per_sample", per_sample))

    def without(self, response: str) -> "FilterProblem":
        """The same problem, as if this response had not been measured."""
        other, is_kept = copy.copy(self), np.array(self.responses) != response
        other.measured, other.is_measured = np.where(is_kept, self.measured, np.nan), self.is_measured & is_kept
        other.sigmas = self.sigmas * is_kept
        return other

    def _start(self, noises: NoiseCovariances) -> Start:
        """The filter at `t0`, with this process noise and disturbance."""
        state, covariance = self.state, self.initial_covariance.copy()
        density = state.embed_covariance(noises.drift, self.names)
        is_disturbed = np.zeros(len(state.suspects))
        fading_rate = 0.0
        if noises.disturbance:
            name, variance, memory = noises.disturbance
            is_disturbed[state.suspects.index(name)] = 1
            fading_rate = 1 / memory
            covariance[FADING_DISTURBANCE, FADING_DISTURBANCE] = variance
            density[FADING_DISTURBANCE, FADING_DISTURBANCE] = 2 * variance / memory  # keeps it stationary
        constants = np.concatenate([self._parameter_values, is_disturbed, [fading_rate]])
        has_state_noise = bool(density[: len(state.model_states)].any())
        return Start(self.initial_mean, covariance, density, constants, has_state_noise)

    def run(self, noises: NoiseCovariances) -> ForwardPass:
        """Filter the whole record.

        Raises:
            SolveError: If the filter diverges, or rounding destroys its covariance.
        """
        sigmas = self.sigmas * np.sqrt(noises.variance_factors)
        noise_covariances = np.ascontiguousarray(
            sigmas[:, None] * self._noise_correlation * sigmas[:, :, None]
            + np.eye(len(self.responses)) * ~self.is_measured[:, None]
        )
        per_sample = np.zeros_like(noises.drift) if noises.per_sample is None else noises.per_sample
        rows = Rows(
            intervals=self._intervals,
            first_intervals=self._first_intervals,
            data=self._row_data,
            measured=self.measured,
            noises=noise_covariances,
            sample_noise=self.state.embed_covariance(per_sample, self.names),
            is_later=(np.diff(self.times, prepend=self.t0) > 0).astype(np.int64),
        )
        try:
            if self._event_filter is None:
                history, events = self._filter.run(self._start(noises), rows), None
            else:
                history, events = self._event_filter.run(self._start(noises), rows)
        except FilterFailure as failure:
            time = self.times[failure.row] if np.isnan(failure.time) else failure.time
            if failure.outcome == LOST:
                raise SolveError(
                    f"The filter's covariance is lost in rounding at {self.time_name} = {time:g}. "
                    "Give smaller variances."
                ) from None
            raise self._divergence_error(time, failure.mean, failure.variances) from None
        arrays = {field.name: getattr(history, field.name) for field in fields(history)}
        return ForwardPass(**arrays, is_measured=self.is_measured, events=events)

    def event_cautions(self, forward: ForwardPass) -> list[str]:
        """The text of a warning for the first row that seems to be on the other side of an event, if any does."""
        return [
            f"The row at {self.time_name} = {self.times[row]:g} is far from its prediction, and close to an event "
            "whose time is uncertain. If it was measured on the other side of a jump, it has misled the filter, "
            "which cannot weigh both sides. Leave that row out, or use estimate."
            for row in (forward.events.straddled[:1] if forward.events else [])
        ]

    def _divergence_error(self, time: float, mean: Array, variances: Array) -> SolveError:
        """The error for a filter that cannot go on. It blames the name that has grown most since the start."""
        values, initial = mean[: len(variances)], self.initial_mean[: len(variances)]
        scales = np.abs(initial) + np.sqrt(np.diag(self.initial_covariance))
        distances = np.abs(values - initial) + np.sqrt(np.abs(np.nan_to_num(variances)))
        growth = np.nan_to_num(distances / np.where(scales > 0, scales, 1.0), nan=np.inf)
        culprit = max(self.names, key=lambda name: growth[self.state.indices[name][0]])
        return SolveError(
            f"The filter diverges at {self.time_name} = {time:.6g}, where '{culprit}' is "
            f"{values[self.state.indices[culprit][0]]:.3g}. "
            "The model runs away, or has no value there. Check the beliefs, and try a smaller variance or drift."
        )

    def table(self, means: Array, covariances: Array, events: RowEvents | None) -> pd.DataFrame:
        """Each name and each response with its standard deviation, after the last row of each time.

        `means` and `covariances` are those of a forward or a backward pass, and `events` those of the forward one.
        """
        rows = np.flatnonzero(np.append(np.diff(self.times) > 0, True))
        columns: dict[str, Array] = {self.time_name: self.times[rows]}

        def add(name: str, values: Array, gradients: Array, state_covariances: Array) -> None:
            variances = np.einsum("ki,kij,kj->k", gradients, state_covariances, gradients)
            columns.update({name: values, f"{name}_sd": np.sqrt(np.maximum(variances, 0.0))})

        for name, indices in self.state.indices.items():
            weights = np.column_stack(self.state.weights(name, self.times[rows]))
            part = slice(indices[0], indices[-1] + 1)
            add(name, (weights * means[rows, part]).sum(axis=1), weights, covariances[rows, part, part])
        if computed := {k: name for k, name in enumerate(self.responses) if name not in columns}:
            predicted, jacobians = self._responses_at(rows, means, covariances, events)
            for k, name in computed.items():
                add(name, predicted[:, k], jacobians[:, k], covariances[rows])
        return pd.DataFrame(columns)

    def _responses_at(
        self, rows: Array, means: Array, covariances: Array, events: RowEvents | None
    ) -> tuple[Array, Array]:
        """h(x) and H at the means of some rows, of shapes (rows, p) and (rows, p, size of the state)."""
        start, data = self._start(self.given_noises()), self._row_data
        if self._event_filter is not None and events is not None:
            data = self._event_filter.with_modes(data, means, start.constants, events.modes)
        try:
            return self._filter.responses(start, means[rows], data[rows])
        except FilterFailure as failure:
            row = rows[failure.row]
            raise self._divergence_error(self.times[row], means[row], np.diag(covariances[row])) from None

    @cached_property
    def interval(self) -> float:
        """The median time between samples, or 1 if no time passes."""
        return float(np.median(np.diff(np.union1d(self.times, [self.t0])))) if self.times[-1] > self.t0 else 1.0
