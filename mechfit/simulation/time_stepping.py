"""A first solution, by the adaptive Radau IIA steps of `kernels.stepping`.

The error at the end of a step is about the square of its highest Legendre mode, so that mode is kept below the root of
the tolerance. The mesh then often needs no refinement, but only `time_refinement` can tell.
"""

import numpy as np

from mechfit.errors import SolveError
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.collocation.element_solver import ElementSolver, idle_machine
from mechfit.numerics.collocation.trajectory import Trajectory, solve_collocation
from mechfit.numerics.kernels.newton import Limits
from mechfit.numerics.kernels.records import Callback
from mechfit.numerics.kernels.stepping import ENDLESS, STUCK, WAITING, Course, Stepper, step_segments
from mechfit.numerics.kernels.sweeps import Workspace
from mechfit.simulation.binding.timeline import time_keys
from mechfit.simulation.consistent_initialization import InitialPoint, solve_starts
from mechfit.simulation.discretized import MOST_ELEMENTS, DiscretizedModel, MeshSolution
from mechfit.simulation.narrow_pulses import with_pulse_stops
from mechfit.simulation.time_mesh import POINTS, Mesh, radau

SMOOTH = 3e-3
"""The highest Legendre mode that a step may have at any tolerance, relative to the size of its unknown."""
_MOST_STEPS = MOST_ELEMENTS // 4
"""The steps allowed besides those that stops force. It leaves refinement room to halve the mesh twice."""
_STEPS_PER_PHASE, _STEPS_PER_STOP = 20, 2
"""The further steps allowed for each switch, after which a transient may have to be resolved again, and each stop."""
_FEWEST_STEPS_IF_TIMED = 16
"""Equations that use the time itself get at least this many steps, so that a brief event is less easily missed."""
_ODE_LIMITS, _DAE_LIMITS = Limits(12, 2, 1e-6), Limits(40, 8, 1e-6)
"""For Newton's method in a step. A shorter step helps the states, but not algebraic unknowns that have to jump."""
_USUAL_STEPS, _FACTORISATIONS_PER_STEP = 20, 6
"""About how many steps a segment takes beyond its stops, and what one costs. They size the room and the threads."""


def integrate(
    discretized: DiscretizedModel, theta: Array, most_steps: int = _MOST_STEPS, finer: Mesh | None = None
) -> MeshSolution:
    """Solve the equations on a mesh that resolves the solution, though not yet to any tolerance.

    It has all the boundaries of `finer`, if that is given. With fewer `most_steps` it is a probe, which gives up early.
    """
    timeline = discretized.timeline
    initial_point = solve_starts(discretized, theta, is_probe=most_steps < _MOST_STEPS)
    stops = discretized.knots if finer is None else np.union1d(discretized.knots, time_keys(finer.segment, finer.left))
    stops = with_pulse_stops(discretized, theta, stops)
    mesh, points = (integration := _Integration(discretized, theta, initial_point, stops, most_steps)).run()
    collocation = discretized.collocation(mesh, integration.scheme)
    unknowns = np.zeros((len(collocation.data), collocation.scheme.width))
    unknowns[collocation.groups.first], unknowns[collocation.nodes] = initial_point.start, points
    guess = Trajectory(collocation, theta, unknowns)
    if discretized.fixed is not None:
        guess = discretized.interpolated(guess, discretized.fixed)
    trajectory, converged = solve_collocation(guess.collocation, theta, guess.unknowns)
    if not converged.all():
        advice = "Its mesh may be too coarse." if discretized.fixed else "The model may be unstable, or not smooth."
        raise SolveError(f"The equations of {timeline.label(int(converged.argmin()))} could not be solved. {advice}")
    return MeshSolution(trajectory)


class _Integration:
    """Steps every segment from its start to its end, without stepping over any of the time keys `stops`."""

    def __init__(
        self, discretized: DiscretizedModel, theta: Array, initial_point: InitialPoint, stops: Array, most_steps: int
    ) -> None:
        self.equations, self.timeline = equations, timeline = discretized.equations, discretized.timeline
        self.roots = discretized.bound_model.roots.along_the_path
        self.scheme = discretized.scheme
        if self.scheme.size != POINTS:
            self.scheme = radau(POINTS, equations.n_states, equations.width, equations.field_columns)
        first_stops = np.searchsorted(stops.real, np.arange(timeline.size + 1))
        n_phases = np.bincount(timeline.phases.real.astype(int)).max()
        is_final = discretized.fixed is None and most_steps >= _MOST_STEPS
        smoothness = min(SMOOTH, discretized.tolerance**0.5) if is_final else SMOOTH
        most_steps = min(int(most_steps * (SMOOTH / smoothness) ** (1 / POINTS)), MOST_ELEMENTS)
        self.course = Course(
            phases=timeline.linear_phases,
            stops=stops.imag.copy(),
            first_stops=first_stops,
            phase_after=timeline.phase(stops.real, stops.imag),
            arguments=np.ascontiguousarray(
                np.hstack([initial_point.consistent, theta[discretized.slots], discretized.start_data])
            ),
            fewest_steps=_FEWEST_STEPS_IF_TIMED if equations.uses_time else 2,
            most_steps=most_steps + _STEPS_PER_PHASE * n_phases + _STEPS_PER_STOP * np.diff(first_stops).max(),
            smoothness=smoothness,
            limits=_ODE_LIMITS if equations.width == equations.n_states else _DAE_LIMITS,
            is_ambiguous=self.roots.is_ambiguous if self.roots else np.zeros(0, bool),
        )
        self.outcomes = np.full(timeline.size, WAITING)
        self.reached = np.empty((timeline.size, 1 + equations.width))
        self._steps: dict[int, tuple[Array, Array, Array]] = {}
        """The segments, ends and points of the steps, in batches under their first segment."""

    def run(self) -> tuple[Mesh, Array]:
        """The steps, and the unknowns at their points. It fails if one shrinks to nothing, or too many are needed."""
        equations, size = self.equations, self.timeline.size
        if len(self.course.stops) == size:
            none = np.zeros(0)
            return Mesh(none.astype(int), none, none), np.zeros((0, POINTS, equations.width))
        calls_python = bool(equations.tracer.sampled_rules or (self.roots and self.roots.levels.program.calls_python))
        work = _FACTORISATIONS_PER_STEP * (len(self.course.stops) + _USUAL_STEPS * size)
        ElementSolver.of(equations.rates, self.scheme, equations.denominators).run(self._step, size, work, calls_python)
        if len(failed := np.flatnonzero((self.outcomes == STUCK) | (self.outcomes == ENDLESS))):
            raise self._failure(int(failed[0]))
        batches = [self._steps[first] for first in sorted(self._steps)]
        segments, ends, points = (np.concatenate(field) for field in zip(*batches, strict=True))
        return Mesh(segments, *ends.T.copy()), points

    def _step(self, space: Workspace, first: int, last: int) -> None:
        """Step through a range of the segments, up to the first that fails."""
        course, width, arguments = self.course, self.equations.width, space.newton.element.arguments

        def sample_rules(phase: int) -> None:
            data = arguments[-course.phases.data.shape[1] :]
            data[:] = self.timeline.data(np.full(POINTS, phase), data[0].copy()).T

        sampler = Callback(sample_rules) if self.equations.tracer.sampled_rules else None
        room = course.most_steps + course.first_stops[last] - course.first_stops[first] + _USUAL_STEPS * (last - first)
        size, peak, floor, clearance = np.empty((4, width))
        stepper = Stepper(
            space=space,
            bounds=self.roots.levels.program.machine() if self.roots else idle_machine(),
            levels=np.empty((2 * width if self.roots else 0, POINTS)),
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
        while first < last:
            step_segments(stepper, course, first, last, self.outcomes, self.reached)
            count = stepper.count[0]
            self._steps[first] = (
                stepper.segments[:count].copy(),
                stepper.ends[:count].copy(),
                stepper.points[:count].copy(),
            )
            first += int(np.count_nonzero(self.outcomes[first:last] != WAITING))
            if self.outcomes[first - 1] in (STUCK, ENDLESS):
                return

    def _failure(self, segment: int) -> SolveError:
        """The error for a segment that cannot go on, which names its largest unknown."""
        time, values = self.reached[segment, 0], self.reached[segment, 1:]
        largest = int(np.abs(values).argmax())
        cause = "an equation has no solution beyond that time, or the solution grows without bound"
        if self.outcomes[segment] == ENDLESS:
            cause = "it needs too many steps, as when the model oscillates quickly or chatters at a switch"
        return SolveError(
            f"The simulation of {self.timeline.label(segment)} stops at t = {time:.6g}, where "
            f"'{self.equations.unknowns[largest]}' is {values[largest]:.3g}: {cause}. Check the parameters and the "
            "equations."
        )
