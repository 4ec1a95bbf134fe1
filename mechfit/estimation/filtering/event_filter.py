"""The filter's pass over a record with events.

Across each interval, the mean is marched as in a simulation, by a watcher that lasts from row to row. Its journal
divides the interval into smooth stretches. `kernels.prediction` carries Φ and Q along each, and the matrices of
`saltation` carry them from one to the next.

An update may move the mean across a level:

- An event that this makes overdue acts at once. If the flow explains how late it is, the state is corrected for that
  time, and the covariance gets the saltation matrix. A switch on the time is treated so in either direction.
- A switch on a state takes the side of the new mean.
- An event that has fired is *in doubt* until the record puts the mean clearly on one side of its level. Until then, a
  crossing that an update makes against the flow is no new crossing, and neither is the one that undoes it.
"""

from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from mechfit._util.progress import pulse
from mechfit.errors import ModelError, SolveError, listing
from mechfit.estimation.filtering.augmented_state import AugmentedState
from mechfit.estimation.filtering.compiled_filter import CompiledFilter, FilterFailure, Start
from mechfit.estimation.filtering.hybrid_model import MOST_IMPLICIT
from mechfit.estimation.filtering.saltation import Linearisation
from mechfit.numerics.casadi_functions import Array, PointFunction
from mechfit.numerics.kernels.kalman import GOING, STUCK, History, Rows, observe_rows
from mechfit.numerics.kernels.marching import FINISHED, N_LINKS, PILED_UP, TIE_STEP, step_onwards
from mechfit.numerics.kernels.prediction import MOST_TRIES, Intervals, predict_interval
from mechfit.numerics.kernels.stepping import Phases
from mechfit.numerics.kernels.triggers import (
    ACTION,
    CROSSING,
    FIRST_NUMBER,
    FIRST_TRIGGER,
    FOLLOWS,
    FREE,
    INSTANT,
    KINK,
    RECORD,
    SLIDER,
    SLIDING,
    TIED,
    fire_event,
)
from mechfit.simulation.binding.timeline import time_keys
from mechfit.simulation.discretized import DiscretizedModel
from mechfit.simulation.integration import MOST_STEPS, Integration, new_march

_CLEAR = 3.0
"""A mean is clearly on one side of a level if it is this many standard deviations away."""
_SURPRISING, _NEAR = 4.0, 4.0
"""In standard deviations, an innovation that a jump may have caused, and how near the event then has to be."""
_ROUNDING = 1e-11
"""A trigger within this share of its terms is on its surface."""
_RESOLUTION = 1e-4
"""The `resolution` of the prediction, which makes it 1e-7 of a state's size."""
_NEARLY_ALL = 0.999
"""A prediction may stall after this share of a stretch that a trigger ends, since its mean may get there a little
before the march's, and the equations may have no value beyond."""
_BRIEF = 2 * TIE_STEP
"""A stretch of fewer slacks than this is part of the instant at which some events act."""


class RowEvents(NamedTuple):
    """What the events had done by each row.

    Attributes:
        modes: The mode of each trigger that the row's measurements saw.
        departures: The mean after the update and after the events at that time, for the last row of each time.
        straddled: The rows that seem to have been measured on the other side of an event than the mean was.
    """

    modes: Array
    departures: Array
    straddled: list[int]


class EventFilter:
    """What all the passes over one record with events share.

    A *point* is a vector of the arguments of the filter's `Dynamics`. The modes are the last of them.

    Attributes:
        course: The stops of the march, which are the ends of the intervals.
        triggers: The compiled triggers, as a watcher takes them.
        surroundings: f, g and the unknowns after a jump, as one function.
        first_mode, held: Where the modes begin in a point or its data, and where those of the triggers are.
    """

    def __init__(
        self, compiled: CompiledFilter, state: AugmentedState, discretized: DiscretizedModel, intervals: Intervals
    ) -> None:
        self.compiled, self.model, self.timeline = compiled, state.model, discretized.timeline
        self.intervals, self.agenda, dynamics = intervals, self.timeline.agenda, state.dynamics
        self.n, self.width = state.size, state.size + dynamics.algebraic.numel()
        self.start_data, n_triggers = discretized.start_data[0], len(self.agenda.kinds)
        assert dynamics.jump is not None and dynamics.triggers is not None
        self.triggers = PointFunction(dynamics.arguments, dynamics.triggers, self.width)
        parts = ca.vertcat(dynamics.equations[: self.n, :], dynamics.triggers[:n_triggers, :], dynamics.jump)
        self.surroundings = PointFunction(dynamics.arguments, parts, self.width).differentiable()
        stops = time_keys(0, np.append(self.timeline.t0, intervals.rights))
        course = Integration(discretized, MOST_STEPS).course(np.zeros((1, 0)), stops)
        self.course = replace(course, most_steps=MOST_TRIES, smoothness=min(course.smoothness, compiled.roughness))
        n_modes = self.agenda.n_modes
        self.first_mode = -n_modes
        self.held = np.arange(n_triggers) + FIRST_TRIGGER - n_modes

    def run(self, start: Start, rows: Rows) -> tuple[History, RowEvents]:
        """Filter a whole record.

        Raises:
            FilterFailure: If the filter diverges, or rounding destroys its covariance.
            SolveError: If events pile up.
            ModelError: If a switch slides along a level of implicit unknowns, and the model has very many.
        """
        with np.errstate(all="ignore"):  # a trigger that is spent is NaN
            return _Pass(self, start).run(rows)

    def with_modes(self, data: Array, means: Array, constants: Array, modes: Array) -> Array:
        """The rows' data with the modes that they had in a pass, as far as those hold at other means too."""
        data, kinds = data.copy(), self.agenda.kinds
        data[:, self.held] = modes
        results = self.triggers(np.hstack([means, np.tile(constants, (len(data), 1)), data]))
        is_beyond = self.is_beyond(results.reshape(len(data), 4, len(kinds)).swapaxes(0, 1))
        is_sliding = (kinds == SLIDER) & (modes == SLIDING)
        data[:, self.held] = np.where(
            (kinds < CROSSING) & ~is_sliding & (is_beyond | ~self.agenda.is_timed), FREE, modes
        )
        return data

    def is_beyond(self, results: Array) -> Array:
        """Which triggers are past their surfaces by more than an instant, given the four parts of their results."""
        values, sizes, _, rates = results
        return values > _ROUNDING * sizes + INSTANT * self.agenda.slacks[0] * np.abs(rates)


class _Pass:
    """One pass of an `EventFilter`. Between rows, the march has the mean, and the predictor has Φ and Q."""

    def __init__(self, shared: EventFilter, start: Start) -> None:
        self.shared, self.start, compiled = shared, start, shared.compiled
        self.agenda = replace(shared.agenda, bands=np.zeros(shared.agenda.bands.shape))
        self.point = np.concatenate([start.mean, start.constants, shared.start_data])
        spaces = compiled.solver.new_workspace(), compiled.solver.new_workspace()
        self._samplers = [compiled.sampler(space) for space in spaces]
        self.kalman = compiled.new_filter(spaces[0], start, self._samplers[0], _RESOLUTION)
        course, triggers = replace(shared.course, arguments=self.point[None].copy()), shared.triggers
        self.march = new_march(
            spaces[1], course, self.agenda, 2 * MOST_TRIES, triggers if triggers.size else None, None, self._samplers[1]
        )
        self.predictor, self.watcher = self.kalman.predictor, self.march.journal.watcher
        self.mean = self.predictor.space.newton.element.before
        phases = shared.intervals.phases
        own = Phases(phases.begins, phases.data.copy(), phases.slopes, phases.margins)
        self._stretch = Intervals(own, np.zeros(1, np.int64), *np.zeros((3, 1)))
        self._outcome, self._reached = np.zeros(1, np.int64), np.zeros(1)
        self._n_data, self._brief = len(shared.start_data), _BRIEF * self.agenda.slacks[0]
        self._is_in_doubt = np.zeros(len(self.agenda.kinds), bool)
        self._is_displaced = False
        """Whether Φ and Q lead to the time of an event, which is uncertain, and not to the mean's."""
        self._row, self._last_mean = 0, start.mean
        self._uncertain_until = -np.inf
        """The latest time at which an event that has acted on the mean may really have happened."""

    def run(self, rows: Rows) -> tuple[History, RowEvents]:
        """Predict up to each row and take in its measurements."""
        shared, history = self.shared, self.shared.compiled.new_history(self.start, rows)
        updates = replace(rows, first_intervals=0 * rows.first_intervals, data=rows.data.copy())
        departures, edges = np.full(history.means.shape, np.nan), rows.first_intervals.tolist()
        elapsed, straddled = 0.0, []
        for row in range(len(rows.data)):
            self._row, first, last = row, edges[row], edges[row + 1]
            if 0 < first < last:
                self._follow_update(shared.intervals.lefts[first], elapsed)
            for interval in range(first, last):
                departure = self._cross(interval)
                if row and interval == first:
                    departures[row - 1] = departure
            if first < last:
                elapsed = shared.intervals.rights[last - 1] - shared.intervals.lefts[first]
            updates.data[row, shared.held] = self.point[shared.held]
            prior = self.predictor.prior.copy()
            shared.compiled.take_rows(self.kalman, updates, history, row, row + 1)
            if self.kalman.outcome[0] != GOING:
                raise FilterFailure(self.kalman, self._last_mean)
            self._last_mean = history.means[row]
            if last and max(map(abs, history.whitened[row].tolist())) > _SURPRISING and self._is_near_event(prior):
                straddled.append(row)
            pulse()
        departures[-1] = history.means[-1]
        return history, RowEvents(updates.data[:, shared.held], departures, straddled)

    def _is_near_event(self, covariance: Array) -> bool:
        """Whether a state with this covariance about the point may be on the other side of a jump."""
        if self.point[-self._n_data] < self._uncertain_until:
            return True
        kinds, modes = self.agenda.kinds, self.point[self.shared.held]
        is_awaited = np.where(kinds >= CROSSING, self.watcher.is_armed, (kinds != KINK) & (modes != SLIDING))
        if not is_awaited.any():
            return False
        here = self._linearise()
        variances = np.einsum("ji,ik,jk->j", here.gradients, covariance, here.gradients)
        return bool((is_awaited & (here.levels**2 < _NEAR**2 * variances)).any())

    def _failure(self, time: float) -> FilterFailure:
        self.kalman.outcome[:], self.kalman.time[0] = (STUCK, self._row), time
        return FilterFailure(self.kalman, self._last_mean)

    def _cross(self, interval: int) -> Array:
        """March the mean across an interval, and carry Φ and Q after it. Return the mean past its first instant."""
        stepper, journal, width = self.march.stepper, self.march.journal, self.shared.width
        if interval == 0:  # a row at the start corrects where the run begins, and so crosses no level
            self._take_mean()
            self.march.course.arguments[0] = self.point
        step_onwards(self.march, interval, self._outcome, self._reached)
        if self._outcome[0] == PILED_UP:
            raise SolveError(
                f"The filter's events pile up without end at t = {self._reached[0]:.6g}. Give two events that undo "
                "each other different levels, or write them as one Expr_if in a rule, which can hold the level."
            )
        if self._outcome[0] != FINISHED:
            self.mean[:] = stepper.space.newton.element.before
            raise self._failure(self._reached[0])
        count, links = stepper.count[0], journal.links[: journal.tally[N_LINKS]].tolist()[::-1]
        endings, first, departure = journal.endings[:count].tolist(), 0, None
        for step, ending in enumerate(endings):
            while links and links[-1][0] == step:
                self._jump(*links.pop()[1:])
            is_linked = bool(links) and links[-1][0] == step + 1
            if ending >= 0 or is_linked or step == count - 1 or _differ(journal.modes[step], journal.modes[step + 1]):
                if departure is None and (
                    stepper.ends[step, 1] - stepper.ends[0, 0] > self._brief or step == count - 1
                ):
                    departure = self.point[:width].copy()
                self._carry_along(interval, first, step)
                first = step + 1
        self._return_to_time()
        self.point[:], self.mean[:] = journal.latest, journal.latest[:width]
        assert departure is not None
        return departure

    def _carry_along(self, interval: int, first: int, last: int) -> None:
        """Carry Φ and Q along the march's steps of one smooth stretch, and onto the surface that ends it."""
        shared, stepper, journal, stretch = self.shared, self.march.stepper, self.march.journal, self._stretch
        n, width, phase = shared.n, shared.width, shared.intervals.phase_of[interval]
        left, right, modes = stepper.ends[first, 0], stepper.ends[last, 1], journal.modes[first, 1:]
        ending, is_sliding = journal.endings[last], (modes == SLIDING) & (self.agenda.kinds == SLIDER)
        if refused := [names for j, names in shared.model.refused_sliders.items() if is_sliding[j]]:
            raise ModelError(
                f"From t = {left:.6g} the model slides along a switch on {listing(refused[0])}. The filter cannot "
                f"follow that in a model with over {MOST_IMPLICIT} implicit unknowns. Compare states instead."
            )
        self.point[n:width], self.point[shared.held] = stepper.points[first, 0, n:], modes
        if right - left > self._brief or not (self._is_displaced or is_sliding.any()):
            if self._is_displaced:
                self._set_data(interval, left)
                self._return_to_time()
            self.mean[:] = self.point[:width]
            stretch.phases.data[phase, shared.held] = modes
            stretch.phase_of[0], stretch.lefts[0], stretch.rights[0], stretch.lengths[0] = (
                phase,
                left,
                right,
                right - left,
            )
            predict_interval(self.predictor, stretch, 0, self._reached)
            if self._reached[0] < (1 if ending < 0 else _NEARLY_ALL):
                raise self._failure(left + self._reached[0] * (right - left))
            if self._reached[0] < 1:
                self._transform(np.eye(n))
        self.point[:width] = stepper.points[last, -1]
        if last < stepper.count[0] - 1:
            self._set_data(interval, right)
        if ending >= 0 and self.agenda.kinds[ending] != KINK and not is_sliding[ending]:  # or the rates do not jump
            self._transform(self._linearise().onto_surface(ending))
            self._is_displaced, clock = True, shared.model.clock
            deviation = np.sqrt(abs(self.predictor.prior[clock, clock]))
            self._uncertain_until = max(self._uncertain_until, right + _NEAR * deviation)

    def _set_data(self, interval: int, time: float) -> None:
        """Give the point the data of a time within an interval. It keeps its modes."""
        intervals, first_mode = self.shared.intervals, self.shared.first_mode
        phase, phases = intervals.phase_of[interval], intervals.phases
        time = max(time, phases.begins[phase] + phases.margins[phase])
        if self._samplers[0] is None:
            data = phases.data[phase] + phases.slopes[phase] * (time - phases.begins[phase])
        else:
            (data,) = self.shared.timeline.data(np.array([phase]), np.array([time]))
        self.point[-self._n_data : first_mode] = time, *data[1:first_mode]

    def _jump(self, entry: int, trigger: int) -> None:
        """Take the point, Φ and Q through a link, whose trigger is −1 if its time is given."""
        if trigger < 0:
            self._return_to_time()
        elif self.agenda.kinds[trigger] != RECORD:
            self._is_in_doubt[trigger] = True
        here = self._linearise(entry)
        self.point[: self.shared.width] = here.after
        self._transform(here.jump)

    def _return_to_time(self) -> None:
        if self._is_displaced and self.shared.model.clock is not None:
            self._transform(self._linearise().back_to_time(self.shared.model.clock))
        self._is_displaced = False

    def _transform(self, matrix: Array) -> None:
        """Pass the error of the state through a matrix."""
        predictor = self.predictor
        predictor.transition[:] = transition = matrix @ predictor.transition
        predictor.process_noise[:] = _congruence(matrix, predictor.process_noise)
        predictor.prior[:] = _congruence(transition, predictor.covariance) + predictor.process_noise

    def _solve_algebraic(self) -> Array:
        """Solve for the algebraic unknowns of the point, and return their derivatives by the states."""
        n, width, kalman = self.shared.n, self.shared.width, self.kalman
        if width > n:
            means, data = self.point[None, :width], self.point[None, -self._n_data :]
            observe_rows(kalman, means, data, np.zeros((1, 0)), kalman.jacobian[None], 0, 1)
            if kalman.outcome[0] != GOING:
                raise self._failure(data[0, 0])
            self.point[n:width] = self.predictor.space.newton.element.arguments[n:width, 0]
        return self.predictor.elimination.slopes[:, :, 0]

    def _linearise(self, entry: int = 0) -> Linearisation:
        """The model at the point, with the action of an entry of the agenda. All that uses the time reads the clock."""
        shared, n, count = self.shared, self.shared.n, len(self.agenda.kinds)
        if shared.model.clock is not None:
            self.point[shared.model.clock] = self.point[-self._n_data]
        self.point[shared.first_mode + FOLLOWS] = 1.0
        slopes = self._solve_algebraic()
        point = self.point.copy()
        self.point[shared.first_mode + FOLLOWS] = 0.0
        modes, numbers = point[shared.first_mode :], self.agenda.entries[entry, FIRST_NUMBER:]
        modes[ACTION], modes[FIRST_TRIGGER + count :] = numbers[0], numbers[1:]
        (values,), (partial,) = shared.surroundings(point[None]), shared.surroundings.jacobian(point[None])
        total, end = partial[:, :n] + partial[:, n:] @ slopes, n + count
        return Linearisation(values[:n], values[n:end], total[n:end], values[end:], total[end : end + n])

    def _triggers(self) -> Array:
        """The triggers' values, sizes, next modes and rates at the point, as four rows."""
        return self.shared.triggers(self.point[None]).reshape(4, -1)

    def _take_mean(self) -> None:
        """Put the point at the mean, whose algebraic unknowns an update has left behind."""
        self.point[: self.shared.width] = self.mean
        if self.agenda.sees_algebraic:
            self._solve_algebraic()

    def _follow_update(self, time: float, elapsed: float) -> None:
        """Give the march the mean of an update at this time, which is so long after the one before."""
        shared, watcher, kinds = self.shared, self.watcher, self.agenda.kinds
        self._take_mean()
        if len(kinds):
            results, is_event = self._triggers(), kinds >= CROSSING
            if self._is_in_doubt.any():
                self._weigh_doubts(results[0])
            is_on_time = self.agenda.is_timed & (kinds != KINK) & (watcher.modes != TIED)
            is_overdue = shared.is_beyond(results) & np.where(is_event, watcher.is_armed, is_on_time)
            if is_overdue.any():
                self._catch_up(is_overdue, np.where(self.agenda.is_timed, time - shared.timeline.t0[0], elapsed))
                results = self._triggers()
                watcher.is_due[:] |= is_overdue & is_event & (watcher.modes == watcher.modes)
            watcher.values[is_event] = results[0, is_event]
        self.march.journal.latest[:] = self.point
        self.march.stepper.space.newton.element.before[:] = self.point[: shared.width]

    def _weigh_doubts(self, values: Array) -> None:
        """Keep each event that is in doubt from firing again for one crossing. `values` are those after the update."""
        watcher, is_timed = self.watcher, self.agenda.is_timed
        self._is_in_doubt &= values == values
        is_crossed = watcher.is_armed == (values > 0)
        if not len(doubted := np.flatnonzero(self._is_in_doubt & (is_crossed | ~is_timed))):
            return
        here = self._linearise()
        for j in doubted.tolist():
            gradient, speed = here.gradients[j], here.speeds[j]
            is_clear = values[j] ** 2 > _CLEAR**2 * (gradient @ self.predictor.covariance @ gradient)
            if not is_crossed[j]:
                watcher.is_suspended[j] = False
                self._is_in_doubt[j] = not (is_clear and values[j] * watcher.values[j] > 0)
            elif watcher.is_armed[j]:
                watcher.is_armed[j] = speed > 0
            else:
                watcher.is_suspended[j] = speed > 0 or (speed == 0 and not is_clear)

    def _catch_up(self, is_overdue: Array, longest: Array) -> None:
        """Let the overdue triggers act in their order, as of when they should have, and take them out of the mask.

        One stays in the mask if that time is not within the `longest` that it can have waited.
        """
        shared, watcher, kinds, n = self.shared, self.watcher, self.agenda.kinds, self.shared.n
        is_switch = kinds < CROSSING
        for _ in range(MOST_TRIES):
            here = self._linearise()
            waits = np.where(is_switch, np.abs(here.levels / here.speeds), here.levels / here.speeds)
            if not (is_explained := is_overdue & (waits > 0) & (waits <= longest)).any():
                return
            j = int(np.where(is_explained, waits, 0.0).argmax())
            if is_switch[j]:
                watcher.modes[j], watcher.values[j] = self._triggers()[2, j], np.nan
            else:
                here = self._linearise(watcher.cursors[j])
                fire_event(watcher, self.agenda, 0, j)
                self._is_in_doubt[j], is_overdue[j] = kinds[j] != RECORD, kinds[j] == RECORD
            is_free = is_switch & ~self.agenda.is_timed & (watcher.modes != SLIDING)
            self.point[: shared.width], self.point[shared.held] = here.after, np.where(is_free, FREE, watcher.modes)
            gained, matrix = here.overdue(j, self._linearise().rates)
            self.point[:n] += gained
            self._solve_algebraic()
            self._transform(matrix)
            is_overdue &= ~(is_switch | (kinds == RECORD)) | shared.is_beyond(self._triggers())


def _differ(first: Array, second: Array) -> bool:
    """Whether two rows of modes differ, where NaN equals itself."""
    return first.tobytes() != second.tobytes()


def _congruence(outer: Array, inner: Array) -> Array:
    """outer · inner · outerᵀ, made exactly symmetric."""
    product = outer @ inner @ outer.T
    return (product + product.T) / 2
