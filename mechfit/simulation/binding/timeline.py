"""What happens when, in each segment: its start, its inputs, and the times at which something switches.

A time within a segment is the complex number segment + i·time. NumPy sorts those by segment and then by
time, so one `searchsorted` serves all experiments.
"""

import copy
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from mechfit.errors import SolveError
from mechfit.models.dae.compiled import CompiledDAE
from mechfit.models.dae.initial_conditions import InitialEquations
from mechfit.models.frontend.symbol_table import ModelQuantity, QuantityKind
from mechfit.numerics.casadi_functions import Array, PointFunction
from mechfit.numerics.collocation.equations import FunctionAtPoints
from mechfit.numerics.kernels.meshes import fill_data
from mechfit.numerics.kernels.stepping import Phases
from mechfit.numerics.kernels.triggers import OFFSET
from mechfit.numerics.late_changes import LOOK_AHEAD
from mechfit.simulation.binding.bound_experiment import BoundExperiment, InputSignal
from mechfit.simulation.binding.observations import Observations
from mechfit.simulation.events.agenda import NO_AGENDA, build_agenda, plain_modes, repeated_agenda
from mechfit.simulation.events.binding import BoundEvents

_SCAN_POINTS = 1024
"""The points in each segment, on average, at which conditions on time are evaluated to find their changes."""
_MOST_PASSES = 8
"""The most scans for switches. Each can show some that the one before could not see."""
_SAME_TIME = 1e-12
"""Two times that differ by less than this share of their segment's length differ only by rounding."""
_BISECTIONS = 60
"""More halvings than a double has bits in its mantissa, so that a switch is located to rounding."""
FAR = 1e15
"""The horizons that a run may take to come to rest."""
_LAST_CELLS = 100
"""Rules that are active in so many last cells of the look ahead never stop changing."""
_MOST_BRACKETS = 32
"""Up to so many edges of the active cells begin phases. More would leave the scan too few points in each."""
_MOST_EXTENSION = 1e3
"""What happens after the last finite sample may coarsen the rounding of the times by up to this factor."""
_SLOPE_STEP = 1e-7
"""The share of the horizon over which the slope of a sampled rule is taken."""


def time_keys(segments: Any, times: Any) -> Array:
    """The sortable keys, segment + i·time."""
    return segments + 1j * np.asarray(times, float)


def _union(*keys: Array) -> Array:
    """The distinct time keys, in order. They mostly come in sorted runs, which a stable sort only has to merge."""
    merged = np.sort(np.concatenate(keys), kind="stable")
    return np.concatenate([merged[:1], merged[1:][merged[1:] != merged[:-1]]])


class Timeline:
    """The segments of a bound model, with their inputs, switches and initial conditions.

    A segment is an experiment of a dynamic model, or one row of an algebraic one. A phase is a stretch of a segment in
    which nothing switches.

    Attributes:
        size: The number of segments.
        experiment, row: For each segment, its experiment, and the row of one of its samples.
        t0, end: For each segment, the time of its start and that of its last sample. If that is at infinity, `end`
            is past all the other samples and all that is known to happen.
        horizon: The time between those, or the model's own if there is none.
        is_steady: Whether it begins from a steady state. A phase of one horizon then leads up to its start.
        far: The time that stands for infinity, or infinity if no sample is there.
        agenda, restarts: The events, and for each segment the entry that begins it from its steady state.
        numbers: For each segment, the stated or measured initial values, and then what overrides its parameters.
        phases: The time key at which each phase begins, in order.
        slopes: The rate of change of the inputs, as (phases, inputs).
        knots: The time keys that every mesh has as boundaries: starts, samples and switches.
        start_pieces: The compiled initial equations, with their segments, in the order of `groups`.
    """

    def __init__(
        self,
        bound_experiments: Sequence[BoundExperiment],
        events: Sequence[BoundEvents],
        equations: CompiledDAE,
        samples: Observations,
    ) -> None:
        self.bound_experiments, self.events, self.equations = bound_experiments, events, equations
        _, first_samples = np.unique(samples.segment, return_index=True)
        self.experiment, self.row = samples.experiment[first_samples], samples.row[first_samples]
        self.size = len(first_samples)
        self.segments = np.arange(self.size)
        self.t0 = (
            np.array([bound_experiment.t0 for bound_experiment in bound_experiments])
            if equations.n_states
            else samples.time[first_samples]
        )
        self.end = self.t0.copy()
        np.maximum.at(self.end, samples.segment, np.where(samples.time < np.inf, samples.time, -np.inf))
        declared = equations.symbol_table.times or [0.0, 1.0]
        self.horizon = np.where(self.end > self.t0, self.end - self.t0, float(declared[-1] - declared[0]))
        self._first_horizon = self.horizon.copy()
        self.is_steady = np.array([each.steady is not None for each in bound_experiments])[self.experiment]
        self.far = np.full(self.size, np.inf)
        self._brackets: list[Array] = []
        """Time keys on either side of the switches after the last finite sample, for the scan to look closely there."""
        settling = np.unique(samples.segment[samples.time == np.inf])
        for segment in settling.tolist():
            self._extend_to_rest(segment)
        span = np.where(self.is_steady, self.horizon, self.end - self.t0)
        span = np.minimum(span, _MOST_EXTENSION * self._first_horizon)
        self.slack = np.maximum(_SAME_TIME * span, 4 * np.spacing(np.abs(self.t0) + np.abs(self.end)))
        """Two times closer than this are the same."""
        self.numbers = np.zeros((self.size, equations.numbers.numel()))
        self.numbers[:, equations.n_states :] = np.nan
        self.agenda, self.restarts = NO_AGENDA, np.zeros(self.size, np.int64)
        if equations.hybrid:
            self.agenda, self.restarts = build_agenda(equations.hybrid, events, self.slack)
        ends = time_keys(settling, self.end[settling])
        self._sampled = _union(self.sample_keys(samples), time_keys(self.segments, self.t0), ends)
        self._earlier = np.zeros((self.size, 0))
        """The inputs just before each start."""
        if equations.n_states:
            self._lay_out_phases()
        else:
            self.phases, self._inputs = time_keys(self.segments, self.t0), self._inputs_by_row()
            self.slopes = np.zeros(self._inputs.shape)
        self.knots = _union(self._sampled, self.phases)
        self._lay_out_starts(samples)

    def _extend_to_rest(self, segment: int) -> None:
        """Put the end of a segment with a final steady state past all that is known to happen in it."""
        run = self.bound_experiments[segment]
        steps = [run.profile(quantity).times for quantity in run.conditions if run.level(quantity) is None]
        breakpoints = np.array([*self.equations.tracer.breakpoints])
        times = np.concatenate([self.end[[segment]], self.events[segment].times, breakpoints, *steps])
        if self.equations.timed_switches.size:
            times = np.append(times, late := self._late_times(segment, None))
            if len(late := late[late > self.end[segment]]) <= _MOST_BRACKETS:
                self._brackets.append(time_keys(segment, late))
        if any(rule.never_ends for rule in self.equations.tracer.sampled_rules):
            raise self._never_at_rest(segment)
        self.end[segment] = times[np.isfinite(times)].max() + self.horizon[segment]
        self.horizon[segment] = self.end[segment] - self.t0[segment]
        self.far[segment] = self.end[segment] + FAR * self.horizon[segment]

    def _late_times(self, segment: int, slots: Array | None) -> Array:
        """Times about each place at which the rules switch with the time, under a segment's final inputs.

        With the `slots`, that includes the switches that those move, and smooth oscillations.
        """
        equations, run = self.equations, self.bound_experiments[self.experiment[segment]]
        if equations.late_changes is None:
            return np.zeros(0)
        signals = [run.profile(quantity) if quantity in run.conditions else None for quantity in equations.inputs]
        first, last = (
            np.array([np.nan if signal is None else signal.after(np.array([time]))[0] for signal in signals])
            for time in (self.t0[segment], np.finfo(float).max)
        )
        known = np.concatenate([[] if slots is None else slots, [0.0], last, first[equations.at_start]])
        places = equations.width + (len(equations.free) if slots is None else 0) + np.arange(len(known))
        values, is_known = np.zeros(equations.arguments.numel()), np.zeros(equations.arguments.numel(), bool)
        values[places], is_known[places] = known, True
        edges = self.t0[segment] + self._first_horizon[segment] * LOOK_AHEAD
        is_active = equations.late_changes(edges, values, is_known, counts_waves=slots is not None)
        if is_active[-_LAST_CELLS:].any():
            raise self._never_at_rest(segment)
        return np.union1d(edges[:-1][is_active], edges[1:][is_active])

    def _never_at_rest(self, segment: int) -> SolveError:
        return SolveError(
            f"No steady state was found at the end of {self.label(segment)}, since the rules keep changing with the "
            "time, as a periodic feed does. Give that sample a finite time, or let the change stop at a given time."
        )

    def late_stops(self, slots: Array) -> Array:
        """The time keys after `end` that a run has to pass before it can be at rest, given each segment's slots."""
        stops = [np.zeros(0, complex)]
        found: dict[tuple[int, bytes], Array] = {}
        for segment in np.flatnonzero(self.far < np.inf).tolist():
            if (key := (self.experiment[segment], slots[segment].tobytes())) not in found:
                found[key] = self._late_times(segment, slots[segment])
            stops.append(time_keys(segment, found[key][found[key] > self.end[segment] + self.slack[segment]]))
        return np.concatenate(stops)

    def sample_keys(self, samples: Observations) -> Array:
        """The time key of each sample."""
        return time_keys(samples.segment, np.minimum(samples.time, self.far[samples.segment]))

    def must_settle(self, is_start: bool) -> Array:
        """For each segment and unknown, 1 if it has to come to rest before a steady start, or else at the end.

        Before a start, that is no Integral, and no state whose value the run then replaces.
        """
        equations, exempt = self.equations, [QuantityKind.AUXILIARY, *[QuantityKind.INTEGRAL] * is_start]
        by_experiment = [
            [
                quantity.kind not in exempt
                and not (is_start and (quantity in run.initial or quantity in equations.free))
                for quantity in equations.unknowns
            ]
            for run in self.bound_experiments
        ]
        return np.array(by_experiment, float)[self.experiment]

    def repeated(self, count: int) -> "Timeline":
        """So many copies of all the segments, one after another."""
        copies = copy.copy(self)
        vars(copies).pop("linear_phases", None)
        offsets = self.size * np.arange(count)[:, None]
        for name in (
            "experiment",
            "row",
            "t0",
            "end",
            "slack",
            "numbers",
            "_inputs",
            "slopes",
            "_earlier",
            "horizon",
            "_first_horizon",
            "is_steady",
            "far",
            "restarts",
        ):
            setattr(copies, name, np.concatenate([getattr(self, name)] * count))
        copies.agenda = repeated_agenda(self.agenda, count)
        copies.size = count * self.size
        copies.segments, copies.phases, copies.knots = (
            (keys + offsets).ravel() for keys in (self.segments, self.phases, self.knots)
        )
        copies.groups = {start: (segments + offsets).ravel() for start, segments in self.groups.items()}
        copies.start_pieces = [
            FunctionAtPoints(function, (segments + offsets).ravel()) for function, segments in self.start_pieces
        ]
        return copies

    def with_known(self, known: Array) -> "Timeline":
        """A copy with these numbers, where they are not NaN, in place of the equations' `overridable` parameters."""
        other = copy.copy(self)
        vars(other).pop("linear_phases", None)
        other.numbers = np.hstack([self.numbers[:, : self.equations.n_states], known])
        return other

    def settings(self) -> Array:
        """A number for each segment, which is the same for replicates: those with the same start, inputs and events."""
        edges = np.searchsorted(self.phases.real, np.arange(self.size + 1)).tolist()
        begins = np.maximum(self.phases.imag, self.t0[self.phases.real.astype(int)])  # a rest has no length of its own
        phases = np.column_stack([begins, self._inputs, self.slopes])
        seen: dict[Any, int] = {}
        runs = (
            (tuple(self.starts[k].names), numbers.tobytes(), phases[low:high].tobytes(), self.events[k].identity)
            for k, numbers, (low, high) in zip(self.experiment.tolist(), self.numbers, pairwise(edges), strict=True)
        )
        return np.array([seen.setdefault(run, len(seen)) for run in runs])

    def varies(self, column: int) -> bool:
        """Whether an input changes within some segment."""
        changes = np.nan_to_num(np.diff(self._inputs[:, column]))[np.diff(self.phases.real) == 0]
        return bool(changes.any() or self.slopes[:, column].any())

    def label(self, segment: int) -> str:
        """The experiment or the row that a segment stands for, for a message."""
        bound_experiment = self.bound_experiments[self.experiment[segment]]
        return bound_experiment.label if self.equations.n_states else bound_experiment.place(self.row[segment])

    def _inputs_by_row(self) -> Array:
        """An algebraic model's inputs, as (segments, inputs). NaN stands for the model's value."""
        inputs = np.full((self.size, len(self.equations.inputs)), np.nan)
        edges = np.searchsorted(self.experiment, np.arange(len(self.bound_experiments) + 1))
        for bound_experiment, low, high in zip(self.bound_experiments, edges, edges[1:], strict=False):
            for k, quantity in enumerate(self.equations.inputs):
                if quantity in bound_experiment.conditions:
                    inputs[low:high, k] = bound_experiment.by_row(quantity, self.row[low:high])
        return inputs

    def _lay_out_phases(self) -> None:
        """Begin a phase at each step of an input, each breakpoint of a rule, each change of a condition on time,
        and each event whose time is given.
        """
        levels = np.full((self.size, len(self.equations.inputs)), np.nan)
        profiles: dict[tuple[int, int], InputSignal] = {}
        for segment, bound_experiment in enumerate(self.bound_experiments):
            for column, quantity in enumerate(self.equations.inputs):
                if quantity not in bound_experiment.conditions:
                    continue
                if (level := bound_experiment.level(quantity)) is None:
                    profiles[segment, column] = bound_experiment.profile(quantity)
                else:
                    levels[segment, column] = level
        breakpoints = time_keys(self.segments[:, None], [*self.equations.tracer.breakpoints]).ravel()
        steps = [
            time_keys(segment, p.times[0 if p.is_ramp else 1 :].clip(max=self.end[segment]))
            for (segment, _), p in profiles.items()
        ]
        steps += [time_keys(segment, bound.times) for segment, bound in enumerate(self.events) if bound.scheduled]
        self.phases = time_keys(self.segments, self.t0)
        self._add_phases(np.concatenate([breakpoints, *steps, *self._brackets]))
        self._fill_inputs(levels, profiles)
        # A pulse may show only once the switch before it is a phase, as in `t - floor(t) < 0.001`.
        for _ in range(_MOST_PASSES if self.equations.timed_switches.size else 0):
            count = len(self.phases)
            self._add_phases(self._crossings())
            if len(self.phases) == count:
                break
            self._fill_inputs(levels, profiles)
        self._earlier = levels.copy()
        for (segment, column), profile in profiles.items():
            self._earlier[segment, column] = profile.before(self.t0[[segment]])[0]
        if self.is_steady.any():
            self._add_resting_phases()

    def _add_resting_phases(self) -> None:
        """Begin each segment that has a steady start with a phase under the inputs that it had before."""
        segments = np.flatnonzero(self.is_steady)
        for segment in segments.tolist():
            for quantity, value in (self.bound_experiments[segment].steady or {}).items():
                self._earlier[segment, self.equations.inputs.index(quantity)] = value
        places = self.phase(segments, self.t0[segments])
        self.phases = np.insert(self.phases, places, time_keys(segments, (self.t0 - self.horizon)[segments]))
        self._inputs = np.insert(self._inputs, places, self._earlier[segments], axis=0)
        self.slopes = np.insert(self.slopes, places, 0.0, axis=0)

    def _fill_inputs(self, levels: Array, profiles: dict[tuple[int, int], InputSignal]) -> None:
        """Tabulate each input's value and slope at the beginning of each phase.

        The constant inputs are in `levels` and the others in `profiles`, both by segment and input.
        """
        edges = np.searchsorted(self.phases.real, np.arange(self.size + 1))
        self._inputs = levels[self.phases.real.astype(int)]
        self.slopes = np.zeros(self._inputs.shape)
        for (segment, column), profile in profiles.items():
            rows = slice(edges[segment], edges[segment + 1])
            times, slack = self.phases.imag[rows], self.slack[segment]
            self._inputs[rows, column] = profile.after(times if profile.is_ramp else times + slack)
            if profile.is_ramp:
                self.slopes[rows, column] = profile.slopes(times + slack)

    def _add_phases(self, switches: Array) -> None:
        """Begin a phase at each of these time keys. One within rounding of a sample or a phase is moved onto it."""
        if not len(switches):
            return
        segments = switches.real.astype(int)
        anchors = _union(self._sampled, self.phases)
        above = np.searchsorted(anchors, switches)
        for near in (anchors[np.maximum(above - 1, 0)], anchors[np.minimum(above, len(anchors) - 1)]):
            is_same = (near.real == segments) & (np.abs(near.imag - switches.imag) <= self.slack[segments])
            switches = np.where(is_same, near, switches)
        new = _union(switches[(switches.imag > self.t0[segments]) & (switches.imag < self.end[segments])])
        is_apart = (np.diff(new.real) > 0) | (np.diff(new.imag) > self.slack[new.real[1:].astype(int)])
        self.phases = _union(self.phases, new[:1], new[1:][is_apart])

    def _crossings(self) -> Array:
        """The time keys at which a condition on time, as in `Expr_if(t < t_feed, ...)`, changes.

        Each phase is scanned for changes of sign, which are then bisected. The scan is uneven, so that it does not fall
        in step with a periodic switch.
        """
        segments, left = self.phases.real.astype(int), self.phases.imag
        right = np.where(np.diff(segments, append=-1) == 0, np.roll(left, -1), self.end[segments])
        count = max(8, _SCAN_POINTS * self.size // len(left))
        margin = self._margin(segments, right - left)
        steps = np.arange(count)
        shares = (steps + 0.2 * np.sin(steps * 2.4) * (steps < count - 1)) / (count - 1)
        times = (left + margin)[:, None] + (right - left - 2 * margin)[:, None] * shares
        equations = self.equations

        def signs(phases: Array, at: Array) -> Array:
            unused = np.zeros((len(at), equations.width + len(equations.free)))
            return equations.timed_switches(np.hstack([unused, self.data(phases, at)])) > 0

        scanned = signs(np.repeat(np.arange(len(left)), count), times.ravel()).reshape(*times.shape, -1)
        phase, step, switch = np.nonzero(scanned[:, 1:] != scanned[:, :-1])
        low, high = times[phase, step], times[phase, step + 1]
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_before = signs(phase, middle)[np.arange(len(phase)), switch] == scanned[phase, step, switch]
            low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
        return time_keys(segments[phase], low)

    def _margin(self, segments: Array, lengths: Array | float) -> Array:
        """How far inside an interval a time has to lie, to be clear of a switch at its end."""
        return np.minimum(2 * self.slack[segments], 0.1 * lengths)

    def phase(self, segments: Array, times: Array) -> Array:
        """The phase that holds just after each time."""
        return np.searchsorted(self.phases, time_keys(segments, times), "right") - 1

    def data(self, phases: Array, times: Array) -> Array:
        """The data of the compiled equations at each time, within the phase given for it, as (times, columns)."""
        segments = self.phases.real[phases].astype(int)
        first = self.phase(self.segments, self.t0)[segments]
        inputs = self._inputs[phases] + self.slopes[phases] * (times - self.phases.imag[phases])[:, None]
        if (hybrid := self.equations.hybrid) is None:
            return self.equations.data(times, inputs, self._inputs[first], self.numbers[segments])
        times = np.where(phases < first, self.t0[segments], times)  # before a steady start, the time stands still
        parts = [self.equations.data(times, inputs, self._inputs[first], self.numbers[segments])]
        for key in hybrid.slopes:
            if isinstance(key, int):
                parts.append(self._sampled_slopes(key, phases, times))
            else:
                parts.append(self.slopes[phases, self.equations.inputs.index(key), None])
        return np.hstack([*parts, np.tile(plain_modes(self.agenda), (len(times), 1))])

    def _sampled_slopes(self, rule: int, phases: Array, times: Array) -> Array:
        """The rates of change of a sampled rule's numbers, by a difference towards the beginning of each phase."""
        sampled, segments = self.equations.tracer.sampled_rules[rule], self.phases.real[phases].astype(int)
        steps = np.minimum(_SLOPE_STEP * self.horizon[segments], (times - self.phases.imag[phases]) / 2)
        changes = sampled(times) - sampled(np.maximum(times - steps, self.t0[segments]))
        return changes * (changes[:, :1] == 0) / np.maximum(steps, self.slack[segments])[:, None]

    @cached_property
    def linear_phases(self) -> Phases:
        """The data as the integrator takes them. Only those of sampled rules are not linear within a phase."""
        begins = self.phases.imag.copy()
        data: Array = np.ascontiguousarray(self.data(np.arange(len(begins)), begins))
        slopes = np.zeros(data.shape)
        slopes[:, 1 : 1 + len(self.equations.inputs)] = self.slopes
        tracer = self.equations.tracer
        may_switch = bool(tracer.breakpoints or tracer.sampled_rules or self.equations.timed_switches.size)
        return Phases(begins, data, slopes, self._margin(self.phases.real.astype(int), np.inf) * may_switch)

    def start_data(self) -> Array:
        """The data at the first point of each segment. One that starts at rest has the inputs from just before."""
        data = self.data(self.phase(self.segments, self.t0) - self.is_steady, self.t0)
        if (is_at_rest := np.array([bool(start.at_rest) for start in self.starts])[self.experiment]).any():
            data[is_at_rest, 1 : 1 + self._earlier.shape[1]] = self._earlier[is_at_rest]
        if self.is_steady.any():
            data[:, OFFSET - self.agenda.n_modes] = -self.horizon * self.is_steady
        return data

    def element_data(self, segments: Array, left: Array, right: Array, nodes: Array) -> Array:
        """The data of each element's points, as (elements · points, columns)."""
        phases = self.phase(segments, left)
        if self.is_steady.any():
            left, right = (np.maximum(end, self.t0[segments]) for end in (left, right))
        data = np.empty((len(left) * len(nodes), width := self.linear_phases.data.shape[1]))
        fill_data(self.linear_phases, nodes, phases, left, right, data.reshape(len(left), len(nodes), width))
        return self.data(phases.repeat(len(nodes)), data[:, 0]) if self.equations.tracer.sampled_rules else data

    def measured_at_start(self, bound_experiment: BoundExperiment) -> dict[ModelQuantity, float]:
        """The mean of each scalar response's measurements at the start of an experiment."""
        if not self.equations.n_states or bound_experiment.steady is not None:
            return {}
        first = (bound_experiment.require_times() == bound_experiment.t0).nonzero()[0]
        means = {}
        for quantity, column in bound_experiment.columns.items() if len(first) else ():
            values = column[first]
            if len(values := values[~np.isnan(values)]) and quantity in self.equations.outputs and not quantity.nodes:
                means[quantity] = float(values.sum()) / len(values)
        return means

    def _lay_out_starts(self, samples: Observations) -> None:
        """Choose each experiment's initial equations from what it states and measures, and group segments by them."""
        equations = self.equations
        at_start = np.flatnonzero((samples.time == self.t0[samples.segment]) & (equations.n_states > 0))
        sampled: list[dict[ModelQuantity, list[int]]] = [{} for _ in self.bound_experiments]
        for k in at_start.tolist():
            sampled[samples.experiment[k]].setdefault(samples.responses[samples.response[k]], []).append(k)
        functions: dict[InitialEquations, PointFunction] = {}
        self.starts: list[InitialEquations] = []
        """The start of each experiment."""
        self.idle = np.zeros(len(samples), bool)
        """The samples at a start that no parameter can affect."""
        self.measured = [self.measured_at_start(bound_experiment) for bound_experiment in self.bound_experiments]
        """What each experiment measured at its start."""
        states = set(equations.structure.states)
        for k, (bound_experiment, measured) in enumerate(zip(self.bound_experiments, self.measured, strict=True)):
            stated = {
                q: value
                for q, value in bound_experiment.initial.items()
                if equations.n_states and (not q.whole or q in states)
            }
            pattern = tuple(stated), tuple(measured), tuple(sampled[k]), bound_experiment.steady is not None
            start, function = equations.start(pattern, bound_experiment.label)
            self.starts.append(start)
            functions[start] = function
            known = measured | stated
            for quantity, position in start.numbers.items():
                self.numbers[k, position] = known[quantity]
            for quantity in start.idle:
                self.idle[sampled[k][quantity]] = True
        self.groups = {
            start: np.flatnonzero(np.array([other is start for other in self.starts])[self.experiment])
            for start in functions
        }
        """The segments that share each start."""
        self.start_pieces = [FunctionAtPoints(functions[s], segments) for s, segments in self.groups.items()]
