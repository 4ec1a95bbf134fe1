"""Adaptive Radau IIA steps through time. A step is one collocation element.

It is accepted when its polynomial is smooth, that is when

    excess = highest Legendre mode / (smoothness · scale + 10 · noise) ≤ 1

for every unknown, and the next step is 0.85 · excess^(−1/points) times as long. That is the usual step-size controller
(Hairer and Wanner, Solving Ordinary Differential Equations II).
"""

from dataclasses import dataclass

import numpy as np

from mechfit.numerics.kernels.element import Element, estimate_noise, forget, pool
from mechfit.numerics.kernels.interpreter import VALUES, Machine, evaluate
from mechfit.numerics.kernels.lanes import call_back, fill, larger, magnitude
from mechfit.numerics.kernels.newton import Limits, solve_element
from mechfit.numerics.kernels.poles import crosses_pole
from mechfit.numerics.kernels.records import Indices, Mask, Matrices, Matrix, Record, Vector
from mechfit.numerics.kernels.sweeps import Workspace

LEAST_INSET = 1e-3
"""How far inside its bound a value is put at least, relative to its size, so that a step can be stopped short."""
_NEGLIGIBLE = 1e-6
"""A dip past a bound that is this small, relative to the unknown's largest value so far, is discretisation error."""
_SHORTEST_INSIDE = 1e-10
"""The shortest step, as a share of the horizon, with which the integrator still tries to stay within the bounds."""
_STRETCH_TO_STOP = 1.05
"""A step may be this much longer than planned, if that saves one before the next stop."""
_FIRST_STEP_SHARE = 1e-2
"""The scale of an unknown that leaves zero stays above this share of its size in the first step tried."""
_PEAK_SHARE = 1e-3
"""The scale of a decaying unknown stays above this share of its peak, so that its tail needs few steps."""
_SAFETY = 0.85
"""The next step is this share of the longest that is predicted to pass, so that few are rejected."""
_LEAST_FACTOR = 0.2
"""The most that the controller shortens a step by. Repeated rejections shorten it further."""
_MOST_FACTOR = 5.0
"""The most that it lengthens a step by, since its prediction holds only nearby."""
_NOISE_MARGIN = 10
"""Roughness, or a dip past a bound, within this many times the estimated rounding noise is not counted."""
_ALGEBRAIC_WEIGHT = 0.1
"""The weight of an algebraic unknown's roughness against a state's, since it follows the states."""
_TINY = 1e-300
"""Added to a scale so that zero can be divided by."""


@dataclass(frozen=True, eq=False)
class Phases(Record):
    """The data of the model's functions, which are linear in time within each phase. The first is the time itself.

    Attributes:
        begins: The time at which each phase begins.
        data, slopes: The data at that time, and their rates of change, with a row for each phase.
        margins: For each phase, how far inside an element its last point sees the data, to be clear of a switch.
    """

    begins: Vector
    data: Matrix
    slopes: Matrix
    margins: Vector


@dataclass(frozen=True, eq=False)
class Course(Record):
    """What each segment is stepped through, and how finely.

    Attributes:
        stops: The times that no step passes over, from the start to the end of each segment in turn.
        first_stops: Where each segment begins among the stops, and last their number.
        phase_after: The phase that follows each stop.
        arguments: The arguments at the start of each segment, with consistent unknowns.
        horizons: For each segment, the length of time by which its steps are judged.
        settles_from: For each, the time after which it only has to come to rest, or infinity. Its last stop is then
            far away, and is reached by one step that is slowed down.
        must_settle: For each segment and unknown, 1 if that has to come to rest.
        is_frozen: Whether the model sees the time of the phase all along.
        fewest_steps, most_steps: In one horizon, and in one segment. Rejected steps count towards the second.
        smoothness: The highest Legendre mode that a step may have, relative to the size of its unknown.
        is_ambiguous: For each unknown, whether its bounds choose among several roots.
    """

    phases: Phases
    stops: Vector
    first_stops: Indices
    phase_after: Indices
    arguments: Matrix
    horizons: Vector
    settles_from: Vector
    must_settle: Matrix
    is_frozen: bool
    fewest_steps: int
    most_steps: int
    smoothness: float
    limits: Limits
    is_ambiguous: Mask


@dataclass(frozen=True, eq=False)
class Stepper(Record):
    """One thread's room for stepping. Its vectors have an entry for each unknown.

    Attributes:
        bounds, levels: The tape of the lower and upper bounds that choose the root, and its results. There may be none.
        sampler: The address of a `Callback` that completes the data in the element's arguments, or 0.
        size, peak: The largest size in the present step, and in all that were taken.
        floor: The least scale of an unknown that started from zero.
        clearance: How far inside its bounds an unknown is.
        segments, ends, points: The steps that were taken. `count` has their number.
    """

    space: Workspace
    bounds: Machine
    levels: Matrix
    sampler: int
    size: Vector
    peak: Vector
    floor: Vector
    clearance: Vector
    segments: Indices
    ends: Matrix
    points: Matrices
    count: Indices


def node_time(phases: Phases, phase: int, left: float, right: float, node: float) -> float:
    """The time of a collocation point. The last lies just inside its element, to see the limit from the left."""
    return left + (right - left) * node if node < 1 else right - min(phases.margins[phase], 0.1 * (right - left))


def datum(phases: Phases, phase: int, column: int, time: float) -> float:
    return phases.data[phase, column] + phases.slopes[phase, column] * (time - phases.begins[phase])


def set_data(element: Element, phases: Phases, phase: int, left: float, right: float, sampler: int) -> None:
    """Fill in the data of an element between two times. They are the last of its arguments."""
    arguments, nodes, n_data = element.arguments, element.scheme.nodes, phases.data.shape[1]
    first = len(arguments) - n_data
    for j in range(len(nodes)):
        time = arguments[first, j] = node_time(phases, phase, left, right, nodes[j])
        for k in range(1, n_data):
            arguments[first + k, j] = datum(phases, phase, k, time)
    if sampler:
        call_back(sampler, phase)


def highest_mode(element: Element, unknown: int) -> float:
    """The size of an unknown's highest Legendre mode, which is small where the element resolves it."""
    mode = 0.0
    for j in range(len(element.scheme.top_mode)):
        mode += element.scheme.top_mode[j] * (element.arguments[unknown, j] - element.before[unknown])
    return abs(mode)


def _set_bounds(stepper: Stepper) -> None:
    """Evaluate the bounds at the element's points."""
    newton = stepper.space.newton
    evaluate(stepper.bounds, VALUES, newton.element.arguments, stepper.levels)
    width, size = newton.lower.shape
    for k in range(width):
        for j in range(size):
            lower, upper = stepper.levels[k, j], stepper.levels[width + k, j]
            newton.lower[k, j], newton.upper[k, j] = (
                lower if lower == lower else -np.inf,
                upper if upper == upper else np.inf,
            )


def _beyond_bounds(stepper: Stepper, unknown: int, point: int) -> float:
    """How far an unknown is beyond its bounds at a point. Inside them, it is minus the distance to the nearer one."""
    newton = stepper.space.newton
    value = newton.element.arguments[unknown, point]
    return max(newton.lower[unknown, point] - value, value - newton.upper[unknown, point])


def _move_inside(stepper: Stepper) -> None:
    """Put a little way inside its bounds each guess that a moving bound has passed."""
    newton, points = stepper.space.newton, stepper.space.newton.element.arguments
    for k in range(len(stepper.clearance)):
        for j in range(points.shape[1]):
            lower, upper, beyond = newton.lower[k, j], newton.upper[k, j], _beyond_bounds(stepper, k, j)
            if stepper.clearance[k] > 0 and beyond > 0:
                inset = min((upper - lower) / 2, max(beyond, LEAST_INSET * abs(points[k, j])))
                points[k, j] = lower + inset if points[k, j] < lower else upper - inset


def _leaps_to_other_root(stepper: Stepper, course: Course) -> bool:
    """Whether a step leaves the bounds for another root, and not by following its own across them.

    A root that crosses a bound does so smoothly, and from nearby once the step is short.
    """
    element = stepper.space.newton.element
    for k in range(len(element.before)):
        beyond, clearance = -np.inf, stepper.clearance[k]
        for j in range(element.arguments.shape[1]):
            beyond = max(beyond, _beyond_bounds(stepper, k, j) - _NOISE_MARGIN * element.noise[k])
        size = max(abs(element.before[k]), magnitude(element.arguments[k]))
        is_smooth = highest_mode(element, k) <= 10 * course.smoothness * size
        is_crossing = is_smooth and (beyond <= 10 * clearance or clearance == 0)
        if course.is_ambiguous[k] and clearance >= 0 and beyond > _NEGLIGIBLE * stepper.peak[k] and not is_crossing:
            return True
    return False


def solve_step(stepper: Stepper, course: Course, length: float, horizon: float, refusals: int) -> bool:
    """Solve an element from constant unknowns, and say whether it converged without crossing a pole or changing root.

    If not even a very short step can stay inside the bounds, there is taken to be no root there.
    """
    newton, element, has_bounds = stepper.space.newton, stepper.space.newton.element, len(stepper.levels) > 0
    for k in range(len(element.before)):
        fill(element.arguments[k], element.before[k])
        newton.least_scale[k] = max(_PEAK_SHARE * stepper.peak[k], stepper.floor[k])
    if has_bounds:
        _set_bounds(stepper)
        _move_inside(stepper)
    keeps_to_bounds = has_bounds and refusals & 3 < 3  # every fourth try in a row may leave them
    if not solve_element(newton, length, course.limits, keeps_to_bounds) or crosses_pole(stepper.space.poles, element):
        return False
    estimate_noise(element)
    return not (has_bounds and length > _SHORTEST_INSIDE * horizon and _leaps_to_other_root(stepper, course))


def excess_roughness(stepper: Stepper, smoothness: float, may_jump: bool) -> float:
    """The roughness of a solved step, over that allowed. An algebraic unknown's counts for less, or for nothing."""
    element, size = stepper.space.newton.element, stepper.size
    for k in range(len(size)):
        size[k] = max(abs(element.before[k]), magnitude(element.arguments[k]))
    pool(element.scheme, size)
    excess = 0.0
    for k in range(len(size)):
        if stepper.peak[k] == 0:  # a state that leaves zero like a high power of t looks rough at any step length
            stepper.floor[k] = max(stepper.floor[k], _FIRST_STEP_SHARE * size[k])
        scale = max(size[k], _PEAK_SHARE * stepper.peak[k], stepper.floor[k])
        share = 1.0 if k < element.scheme.n_states else 0.0 if may_jump else _ALGEBRAIC_WEIGHT
        allowed = smoothness * scale + _NOISE_MARGIN * element.noise[k] + _TINY
        excess = larger(share * highest_mode(element, k) / allowed, excess)
    return excess if excess == excess else np.inf


def step_factor(excess: float, size: int, refusals: int) -> float:
    """By what to multiply the length of a step of `size` points, after so many rejections in a row."""
    factor = min(max(_SAFETY * np.power(excess, -1 / size), _LEAST_FACTOR), _MOST_FACTOR)
    return factor / 4 if refusals > 2 else factor


def end_of_step(left: float, stop: float, step: float) -> float:
    """Where the next step ends, if the way to the stop is divided into equal steps of about this length."""
    count = np.ceil((stop - left) / (_STRETCH_TO_STOP * step))
    return stop if count <= 1 else left + (stop - left) / count


def begin_stepping(stepper: Stepper, arguments: Vector) -> None:
    """Put the stepper at the start of a segment."""
    element = stepper.space.newton.element
    forget(element)
    for k in range(len(arguments)):
        fill(element.arguments[k], arguments[k])
    if len(stepper.levels):
        _set_bounds(stepper)
    for k in range(len(element.before)):
        element.before[k], stepper.peak[k], stepper.floor[k] = arguments[k], abs(arguments[k]), 0.0
        stepper.clearance[k] = -_beyond_bounds(stepper, k, 0) if len(stepper.levels) else 0.0


def take_step(stepper: Stepper, segment: int, left: float, right: float) -> None:
    """Record the solved element, and move to its end."""
    element, index = stepper.space.newton.element, stepper.count[0]
    last = element.arguments.shape[1] - 1
    stepper.segments[index], stepper.ends[index, 0], stepper.ends[index, 1] = segment, left, right
    stepper.count[0] = index + 1
    for k in range(len(element.before)):
        for j in range(last + 1):
            stepper.points[index, j, k] = element.arguments[k, j]
        element.before[k], stepper.peak[k] = element.arguments[k, last], max(stepper.peak[k], stepper.size[k])
        stepper.clearance[k] = -_beyond_bounds(stepper, k, last) if len(stepper.levels) else 0.0
