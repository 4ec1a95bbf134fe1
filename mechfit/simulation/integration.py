"""Sets the kernel `marching` up for the segments of a model, and collects the steps that it takes."""

from dataclasses import replace
from functools import cache

import numpy as np

from mechfit._util.budget import spend
from mechfit.errors import SolveError
from mechfit.models.frontend.symbol_table import QuantityKind
from mechfit.numerics.casadi_functions import Array, PointFunction
from mechfit.numerics.collocation.element_solver import ElementSolver, idle_machine
from mechfit.numerics.kernels.interpreter import Machine
from mechfit.numerics.kernels.marching import (
    ENDLESS,
    FINISHED,
    N_LINKS,
    PILED_UP,
    WAITING,
    Journal,
    March,
    step_segments,
)
from mechfit.numerics.kernels.newton import Limits
from mechfit.numerics.kernels.records import Callback
from mechfit.numerics.kernels.stepping import Course, Stepper
from mechfit.numerics.kernels.sweeps import Workspace
from mechfit.numerics.kernels.triggers import ACTION, FIRST_NUMBER, FIRST_TRIGGER, SLIDER, Agenda, Watcher
from mechfit.simulation.binding.timeline import FAR, time_keys
from mechfit.simulation.discretized import MOST_ELEMENTS, DiscretizedModel
from mechfit.simulation.events.agenda import before_start
from mechfit.simulation.events.steps import Steps, after_rest
from mechfit.simulation.time_mesh import POINTS, radau

SMOOTH = 3e-3
"""The highest Legendre mode that a step may have at any tolerance, relative to the size of its unknown."""
MOST_STEPS = MOST_ELEMENTS // 4
"""The steps allowed besides those that stops force. It leaves refinement room to halve the mesh twice."""
_STEPS_PER_PHASE, _STEPS_PER_STOP = 20, 2
"""The further steps allowed for each switch, after which a transient may have to be resolved again, and each stop."""
_FEWEST_STEPS_IF_TIMED = 16
"""Equations that use the time itself get at least this many steps, so that a brief event is less easily missed."""
_ODE_LIMITS, _DAE_LIMITS = Limits(12, 2, 1e-6), Limits(40, 8, 1e-6)
"""For Newton's method in a step. A shorter step helps the states, but not algebraic unknowns that have to jump."""
_EVENT_LIMITS = Limits(40, 8, 1e-10)
"""Those where a step has to end on a trigger, or to show that nothing changes."""
_STEPS_TO_REST = 200
"""The further steps allowed for coming to rest."""
_USUAL_STEPS, _FACTORISATIONS_PER_STEP = 20, 6
"""About how many steps a segment takes beyond its stops, and what one costs. They size the room and the threads."""


class Integration:
    """Steps every segment from its start to its end.

    Attributes:
        bands: After `run`, those of the triggers, as `Agenda` has them.
    """

    def __init__(self, discretized: DiscretizedModel, most_steps: int) -> None:
        self.equations, self.timeline = equations, timeline = discretized.equations, discretized.timeline
        self.roots = discretized.bound_model.roots.along_the_path
        self.scheme = discretized.scheme
        if self.scheme.size != POINTS:
            self.scheme = radau(POINTS, equations.n_states, equations.width, equations.field_columns)
        is_final = discretized.fixed is None and most_steps >= MOST_STEPS
        self.smoothness = min(SMOOTH, discretized.tolerance**0.5) if is_final else SMOOTH
        self.most_steps = min(int(most_steps * (SMOOTH / self.smoothness) ** (1 / POINTS)), MOST_ELEMENTS)
        self.most_steps += _STEPS_PER_PHASE * np.bincount(timeline.phases.real.astype(int)).max()
        self.settles = bool(equations.hybrid and equations.hybrid.forms.settles)
        if equations.hybrid:
            agenda = timeline.agenda
            entries = np.diff(agenda.scheduled)[:, 0] + (agenda.last_entries - agenda.first_entries).sum(axis=1)
            self.most_steps += _STEPS_PER_PHASE * int(entries.max() + len(agenda.kinds)) + _STEPS_TO_REST * self.settles
        self.bands = np.zeros(timeline.agenda.bands.shape)

    def run(self, arguments: Array, stops: Array) -> Steps:
        """The steps from the `arguments` of each segment's first point, which pass over none of the time keys `stops`.

        It fails if one shrinks to nothing, or too many are needed.
        """
        timeline, width = self.timeline, self.equations.width
        if not timeline.is_steady.any():
            return self._march(self.course(arguments, stops), timeline.agenda)[0]
        assert self.equations.hybrid is not None
        steady = timeline.segments[timeline.is_steady]
        spans = np.sort(np.append(time_keys(timeline.segments, 0.0), time_keys(steady, FAR * timeline.horizon[steady])))
        resting, arguments[:, :width] = self._march(
            self.course(arguments, spans, True), before_start(timeline.agenda, self.equations.hybrid)
        )
        arguments[:, ACTION - timeline.agenda.n_modes] = timeline.agenda.entries[timeline.restarts, FIRST_NUMBER]
        restarted = self.equations.jump(arguments)
        is_undisturbed = self._undisturbed_sliders(arguments, restarted)
        arguments[:, :width] = restarted
        stops = stops[stops.imag >= timeline.t0[stops.real.astype(int)]]
        running, _ = self._march(self.course(arguments, stops), timeline.agenda)
        return after_rest(timeline, resting, restarted, is_undisturbed, running)

    def _undisturbed_sliders(self, arguments: Array, restarted: Array) -> Array:
        """For each segment and trigger, whether it is a jump that can slide, whose level the restart does not move."""
        agenda, equations = self.timeline.agenda, self.equations
        if not (is_slider := agenda.kinds == SLIDER).any():
            return np.zeros(agenda.bands.shape, bool)
        before = arguments.copy()
        before[:, FIRST_TRIGGER - agenda.n_modes + np.flatnonzero(is_slider)] = 0.0  # the trigger is then the level
        after = np.hstack([restarted, before[:, equations.width :]])
        is_same = (equations.triggers(before) == equations.triggers(after))[:, : len(is_slider)]
        if agenda.sees_algebraic:  # the implicit unknowns have yet to follow the states
            is_same &= ~((before != after)[:, : equations.width] * self.timeline.must_settle(False)).any(axis=1)[
                :, None
            ]
        return is_slider & is_same

    def course(self, arguments: Array, stops: Array, is_before_start: bool = False) -> Course:
        """The course of the runs, or that to their steady starts, in which the `stops` are times that have passed."""
        equations, timeline = self.equations, self.timeline
        first_stops = np.searchsorted(stops.real, np.arange(timeline.size + 1))
        phases, settles_from = (
            timeline.phase(stops.real, stops.imag),
            np.where(timeline.far < np.inf, timeline.end, np.inf),
        )
        if is_before_start:
            phases = (timeline.phase(timeline.segments, timeline.t0) - timeline.is_steady).repeat(np.diff(first_stops))
            settles_from = np.zeros(timeline.size)
        limits = _ODE_LIMITS if equations.width == equations.n_states else _DAE_LIMITS
        return Course(
            phases=timeline.linear_phases,
            stops=stops.imag.copy(),
            first_stops=first_stops,
            phase_after=phases,
            arguments=np.ascontiguousarray(arguments),
            horizons=timeline.horizon,
            settles_from=settles_from,
            must_settle=timeline.must_settle(is_before_start) if self.settles else np.zeros((0, 0)),
            is_frozen=is_before_start,
            fewest_steps=_FEWEST_STEPS_IF_TIMED if equations.uses_time and not is_before_start else 2,
            most_steps=self.most_steps + _STEPS_PER_STOP * np.diff(first_stops).max(),
            smoothness=self.smoothness,
            limits=_EVENT_LIMITS if self.settles or len(timeline.agenda.kinds) else limits,
            is_ambiguous=self.roots.is_ambiguous if self.roots else np.zeros(0, bool),
        )

    def _march(self, course: Course, agenda: Agenda) -> tuple[Steps, Array]:
        """The steps of a course, and the unknowns at the end of each segment."""
        equations, size = self.equations, self.timeline.size
        if len(course.stops) == size:
            none, links = np.zeros(0), np.zeros((0, 3), np.int64)
            points, modes = np.zeros((0, POINTS, equations.width)), np.zeros((0, 1 + len(agenda.kinds)))
            steps = Steps(links[:, 0], np.zeros((0, 2)), points, modes, links[:, 0], none, links)
            return steps, course.arguments[:, : equations.width]
        if agenda.n_modes:
            agenda = replace(agenda, bands=np.zeros(agenda.bands.shape))
        outcomes, reached = np.full(size, WAITING), np.empty((size, 1 + equations.width))
        batches: dict[int, Steps] = {}

        def task(space: Workspace, first: int, last: int) -> None:
            """Step through a range of the segments, up to the first that fails."""
            room = course.most_steps + course.first_stops[last] - course.first_stops[first]
            march, _sampler = self._room(space, course, agenda, room + _USUAL_STEPS * (last - first))
            while first < last:
                step_segments(march, first, last, outcomes, reached)
                batches[first] = _taken(march)
                first += int(np.count_nonzero(outcomes[first:last] != WAITING))
                if outcomes[first - 1] != FINISHED:
                    return

        tapes = [*([self.roots.levels] if self.roots else []), *([equations.triggers] if len(agenda.kinds) else [])]
        calls_python = bool(equations.tracer.sampled_rules) or any(each.program.calls_python for each in tapes)
        work = _FACTORISATIONS_PER_STEP * (len(course.stops) + _USUAL_STEPS * size)
        jump = equations.jump if equations.hybrid else None
        solver = ElementSolver.of(equations.rates, self.scheme, equations.denominators, jump)
        solver.run(task, size, work, calls_python)
        taken = _FACTORISATIONS_PER_STEP * sum(len(steps.segments) for steps in batches.values())
        spend(max(taken - work, 0) * solver.seconds)
        if len(failed := np.flatnonzero(outcomes > FINISHED)):
            raise self._failure(course, int(failed[0]), outcomes[failed[0]], reached[failed[0]])
        self.bands = np.maximum(self.bands, agenda.bands)
        return Steps.joined([batches[first] for first in sorted(batches)]), reached[:, 1:]

    def _room(self, space: Workspace, course: Course, agenda: Agenda, room: int) -> tuple[March, Callback | None]:
        """What one thread needs for so many steps, and the callback that has to outlive it."""
        arguments = space.newton.element.arguments

        def sample_rules(phase: int) -> None:
            data = arguments[-course.phases.data.shape[1] :]
            data[:] = self.timeline.data(np.full(POINTS, phase), data[0].copy()).T

        sampler = Callback(sample_rules) if self.equations.tracer.sampled_rules else None
        triggers = self.equations.triggers if len(agenda.kinds) else None
        return new_march(
            space, course, agenda, room, triggers, self.roots.levels if self.roots else None, sampler
        ), sampler

    def _failure(self, course: Course, segment: int, outcome: int, reached: Array) -> SolveError:
        """The error for a segment that cannot go on, which names its largest unknown."""
        time, values, label = reached[0], reached[1:], self.timeline.label(segment)
        is_declared = np.array([quantity.kind is not QuantityKind.AUXILIARY for quantity in self.equations.unknowns])
        is_settling = time >= course.settles_from[segment]
        largest = int((np.abs(values) * (course.must_settle[segment] if is_settling else is_declared)).argmax())
        state = f"'{self.equations.unknowns[largest]}' is {values[largest]:.3g}"
        if is_settling:
            return SolveError(
                f"No steady state was found {'before the start' if course.is_frozen else 'at the end'} of {label}. "
                f"After a time of {time:.3g}, {state}, and the states still change. They may oscillate, or grow "
                "without bound, as a running total does."
            )
        if outcome == PILED_UP:
            return SolveError(
                f"The events of {label} pile up without end at t = {time:.6g}, where {state}. Give two events that "
                "undo each other different levels, or write them as one Expr_if in a rule, which can hold the level."
            )
        cause = "an equation has no solution beyond that time, or the solution grows without bound"
        if outcome == ENDLESS:
            cause = "it needs too many steps, as when the model oscillates quickly or chatters at a switch"
        return SolveError(
            f"The simulation of {label} stops at t = {time:.6g}, where {state}: {cause}. Check the parameters and the "
            "equations."
        )


def new_march(
    space: Workspace,
    course: Course,
    agenda: Agenda,
    room: int,
    triggers: PointFunction | None,
    bounds: PointFunction | None,
    sampler: Callback | None,
) -> March:
    """Room for so many steps in a workspace. The `bounds` choose a root, and `sampler` completes the data."""
    element, n_triggers = space.newton.element, len(agenda.kinds)
    width, arguments = len(element.before), element.arguments
    size, peak, floor, clearance = np.empty((4, width))
    stepper = Stepper(
        space=space,
        bounds=bounds.program.machine() if bounds else idle_machine(),
        levels=np.empty((2 * width if bounds else 0, POINTS)),
        sampler=sampler.address if sampler else 0,
        size=size,
        peak=peak,
        floor=floor,
        clearance=clearance,
        segments=np.empty(room, np.int64),
        ends=np.empty((room, 2)),
        points=np.empty((room, POINTS, width)),
        count=np.zeros(1, np.int64),
    )
    watcher = _watcher(triggers.program.machine(), n_triggers) if triggers else _idle_watcher()
    rows = room if agenda.n_modes else 0
    journal = Journal(
        watcher=watcher,
        modes=np.empty((rows, 1 + n_triggers)),
        endings=np.empty(rows, np.int64),
        levels=np.empty(rows),
        links=np.empty((rows, 3), np.int64),
        latest=np.empty(len(arguments)),
        instant=np.zeros(1),
        tally=np.zeros(N_LINKS + 1, np.int64),
    )
    return March(stepper, course, agenda, journal)


def _watcher(triggers: Machine, count: int) -> Watcher:
    """Room to watch so many triggers, whose tape is given."""
    grid = np.append(0.0, radau(POINTS, 0, 0).nodes)
    return Watcher(
        triggers,
        np.zeros((4 * count, POINTS)),
        np.ascontiguousarray(np.linalg.inv(np.vander(grid, increasing=True))),
        np.zeros(len(grid)),
        *np.zeros((8, count)),
        *np.zeros((5, count), bool),
        *np.zeros((2, count), np.int64),
    )


@cache
def _idle_watcher() -> Watcher:
    return _watcher(idle_machine(), 0)


def _taken(march: March) -> Steps:
    """A copy of the steps in a thread's room."""
    stepper, journal = march.stepper, march.journal
    by_step = stepper.segments, stepper.ends, stepper.points, journal.modes, journal.endings, journal.levels
    links = journal.links[: journal.tally[N_LINKS]].copy()
    return Steps._make([*(field[: stepper.count[0]].copy() for field in by_step), links])
