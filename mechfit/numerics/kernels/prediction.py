"""The prediction of a continuous–discrete extended Kalman filter.

The filter is that of Jazwinski's Stochastic Processes and Filtering Theory. Between samples,

    dx/dt = f(x, z) + w,    0 = g(x, z),

where w is white noise of spectral density W. The mean is integrated by collocation elements. An element's sensitivities
carry the transition matrix Φ from the last sample. Its adjoint gives the effect Sⱼ on its end of a forcing at each
point, and so the process noise Q that it gathers. With P the covariance at the last sample,

    Q ← Φₑ Q Φₑᵀ + h Σⱼ Sⱼ W Sⱼᵀ / bⱼ,    P⁻ = Φ P Φᵀ + Q,

where Φₑ is the element's transition matrix, h its length, and bⱼ are the quadrature weights.

An element is accepted if the highest Legendre mode is small, both of the mean and of a disturbance drawn from P. The
local error is about the square of that mode. Noise in a fast state is forgotten quickly, so only the last of it counts.
The elements are therefore *graded*: they shorten towards the end of an interval, to about the fastest time constant.
"""

from dataclasses import dataclass

import numpy as np

from mechfit.numerics.kernels.dense import add_congruence, add_product
from mechfit.numerics.kernels.element import linearise, solve_linear
from mechfit.numerics.kernels.elimination import Elimination, eliminate, total_slopes
from mechfit.numerics.kernels.interpreter import BY_UNKNOWNS
from mechfit.numerics.kernels.lanes import assign, clear, copy, dot, fill, larger, magnitude
from mechfit.numerics.kernels.newton import solve_element
from mechfit.numerics.kernels.poles import crosses_pole
from mechfit.numerics.kernels.records import Entry, Indices, Matrices, Matrix, Record, Vector
from mechfit.numerics.kernels.stepping import Phases, end_of_step, highest_mode, set_data, step_factor
from mechfit.numerics.kernels.sweeps import Workspace

MOST_TRIES = 20_000
"""The most elements tried in one interval, so that a filter that has diverged comes to an end."""
FLOOR = 1e-3
"""An unknown's least scale, relative to its largest value or standard deviation yet, so that it can cross zero."""
_TINY = 1e-300
"""Added to a scale so that zero can be divided by."""
_ALWAYS_ACCEPTED = 1e-10
"""An element below this share of its interval is accepted however rough, since no length resolves a jump."""
_SHORTEST = 1e-14
"""A step below this share of its interval hardly changes the time in floating point."""
_GRADED_SLACK = 1.2
"""An element may be this many times its graded length before it is worth solving again."""


@dataclass(frozen=True, eq=False)
class Intervals(Record):
    """The stretches of time in which there is no sample and no switch.

    Attributes:
        phase_of: The phase of each.
        lefts, rights: The times that the model sees at the ends of each.
        lengths: The time that passes in each. It does so even if the model is held at one time.
    """

    phases: Phases
    phase_of: Indices
    lefts: Vector
    rights: Vector
    lengths: Vector


@dataclass(frozen=True, eq=False)
class Predictor(Record):
    """The state of a filter, and room to predict it. The mean is the `before` of the workspace's element.

    Attributes:
        sampler: The address of a `Callback` that completes the data in the element's arguments, or 0.
        roughness: The highest mode allowed, relative to the size of its state.
        resolution: The share of its floor below which a state's deviation is rounding, as on a sliding surface.
        graded_length: The length of the last element, in time constants of the fastest mode, or 0 for no grading.
        weights, density, has_noise: b, W, and whether W has any entry.
        floor: The least scale of each unknown.
        first_step: One entry, the length of the first element to try in the next interval.
        tries: One entry, which counts the elements that were tried.
        covariance, transition, process_noise: P at the last sample, and Φ and Q since then.
        next_transition, next_noise, prior: Φ, Q and P⁻ at the end of the element that was tried last.
        factor, product, row: Room for two matrices like P, and for one of its rows.
        right, solution: Room of shape (unknowns, states, points).
    """

    space: Workspace
    elimination: Elimination
    sampler: int
    roughness: float
    resolution: float
    graded_length: float
    weights: Vector
    density: Matrix
    has_noise: bool
    floor: Vector
    first_step: Vector
    tries: Indices
    covariance: Matrix
    transition: Matrix
    process_noise: Matrix
    next_transition: Matrix
    next_noise: Matrix
    prior: Matrix
    factor: Matrix
    product: Matrix
    row: Vector
    right: Matrices
    solution: Matrices


def _solve_mean(predictor: Predictor, length: float) -> float:
    """Solve an element from constant unknowns, and linearise it. Return its roughness, or infinity if it fails."""
    newton, floor = predictor.space.newton, predictor.floor
    element, before = newton.element, newton.element.before
    for k in range(len(before)):
        fill(element.arguments[k], before[k])
        newton.least_scale[k] = max(floor[k], abs(before[k]))
    if (
        not solve_element(newton, length, predictor.elimination.limits, False)
        or crosses_pole(predictor.space.poles, element)
        or not linearise(element, BY_UNKNOWNS, length, newton.scale)
    ):
        return np.inf
    roughness = 0.0
    for k in range(element.scheme.n_states):
        if newton.least_scale[k]:  # a state that leaves zero like a high power of t looks rough at any step length
            scale = max(newton.least_scale[k], magnitude(element.arguments[k]))
            roughness = larger(highest_mode(element, k) / scale, roughness)
    return roughness


def _fastest_rate(predictor: Predictor) -> float:
    """About the largest eigenvalue of df/dx at the element's end, by the traces of its powers, which have no scales."""
    element, slopes, square = predictor.space.newton.element, predictor.factor, predictor.product
    if not eliminate(predictor.elimination, element, predictor.floor):
        return 0.0
    total_slopes(slopes, predictor.elimination, element.rows, element.columns, element.results)
    clear(square)
    add_product(square, 1.0, slopes, slopes)
    second = fourth = 0.0
    for k in range(len(square)):
        second += square[k, k]
        for j in range(len(square)):
            fourth += square[k, j] * square[j, k]
    return np.sqrt(max(abs(second), np.sqrt(abs(fourth))))


def _gather_noise(predictor: Predictor, length: float) -> None:
    """Find Q at the end of a linearised element."""
    element, adjoint, effect = predictor.space.newton.element, predictor.solution, predictor.factor
    noise, (width, n, size) = predictor.next_noise, adjoint.shape
    for k in range(width):
        clear(predictor.right[k])
        if k < n:
            predictor.right[k, k, size - 1] = 1.0
    solve_linear(element, predictor.right, adjoint, True)
    clear(noise)
    for k in range(n):
        for j in range(n):
            effect[j, k] = dot(element.scheme.carry, adjoint[k, j])  # that of the element's start is Φₑ
    add_congruence(noise, 1.0, effect, predictor.process_noise, predictor.row)
    for point in range(size):
        for k in range(n):
            for j in range(n):
                effect[j, k] = adjoint[k, j, point]
        add_congruence(noise, length / predictor.weights[point], effect, predictor.density, predictor.row)


def _carry_covariance(predictor: Predictor) -> float:
    """Find Φ and P⁻ at the end of a linearised element, and return the roughness of a disturbance in it."""
    element, solution, mode = predictor.space.newton.element, predictor.solution, predictor.factor
    transition, covariance, (width, n, size) = predictor.transition, predictor.covariance, solution.shape
    for k in range(width):
        for j in range(n):
            assign(predictor.right[k, j], transition[k, j] if k < n else 0.0, element.scheme.carry)
    solve_linear(element, predictor.right, solution, False)
    for k in range(n):
        for j in range(n):
            predictor.next_transition[k, j], mode[k, j] = solution[k, j, size - 1], 0.0
            for point in range(size):
                mode[k, j] += element.scheme.top_mode[point] * (solution[k, j, point] - transition[k, j])
    copy(predictor.prior, predictor.next_noise)
    add_congruence(predictor.prior, 1.0, predictor.next_transition, covariance, predictor.row)
    clear(predictor.product)
    add_product(predictor.product, 1.0, mode, covariance)
    share = 0.0
    for k in range(n):
        least = predictor.resolution * predictor.floor[k]
        variance = predictor.prior[k, k] + FLOOR * FLOOR * covariance[k, k] + least * least + _TINY
        share = larger(abs(dot(predictor.product[k], mode[k]) / variance), share)
    return np.sqrt(share)


def _accept(predictor: Predictor) -> None:
    """Move to the end of the element that was tried last."""
    element = predictor.space.newton.element
    for k in range(len(element.before)):
        element.before[k] = element.arguments[k, element.arguments.shape[1] - 1]
        predictor.floor[k] = max(predictor.floor[k], FLOOR * abs(element.before[k]))
    copy(predictor.transition, predictor.next_transition)
    copy(predictor.process_noise, predictor.next_noise)


def predict(predictor: Predictor, intervals: Intervals, interval: int) -> float:
    """Predict across an interval. Return the share that was crossed, which is below 1 if the filter cannot go on.

    Steps are shares of the interval too, so that they can be far shorter than the rounding of the time itself. A graded
    step is at most the longer of two: `finest`, which resolves the fastest mode, and `coarsest`, a part of the rest.
    """
    element, graded_length = predictor.space.newton.element, predictor.graded_length
    left, right, length = intervals.lefts[interval], intervals.rights[interval], intervals.lengths[interval]
    step = max(predictor.first_step[0] / length, _ALWAYS_ACCEPTED)  # the last interval may have been a sliver
    done, finest, refusals = 0.0, np.inf, 0
    for _ in range(MOST_TRIES):
        if done == 1 or step < _SHORTEST or predictor.space.is_stopped[0]:
            break
        coarsest = graded_length / 2 * (1 - done)
        end = end_of_step(done, 1.0, min(step, max(finest, coarsest)))
        share, begins, ends = end - done, left + done * (right - left), right - (1 - end) * (right - left)
        set_data(element, intervals.phases, intervals.phase_of[interval], begins, ends, predictor.sampler)
        predictor.tries[0] += 1
        roughness = _solve_mean(predictor, share * length)
        if roughness < np.inf:
            if graded_length:
                rate = _fastest_rate(predictor) * length
                finest = max(graded_length / rate, _SHORTEST) if rate > 0 else np.inf
                if share > _GRADED_SLACK * max(finest, coarsest):
                    continue
            if predictor.has_noise:
                _gather_noise(predictor, share * length)
            roughness += _carry_covariance(predictor)
        excess = roughness / predictor.roughness if roughness < np.inf else np.inf
        is_accepted = excess <= 1 or (share < _ALWAYS_ACCEPTED and excess < np.inf)
        refusals = 0 if is_accepted else refusals + 1
        step = share if is_accepted and excess > 1 else share * step_factor(excess, len(predictor.weights), refusals)
        if is_accepted:
            _accept(predictor)
            if done == 0:  # the next interval begins as this one did
                predictor.first_step[0] = length * (max(step, 1.0) if end == 1 else step)
            done = end
    return done


@Entry
def predict_interval(predictor: Predictor, intervals: Intervals, interval: int, share: Vector) -> None:
    """Predict across one interval, and put the share of it that was crossed into the one entry of `share`."""
    share[0] = predict(predictor, intervals, interval)
