"""The gains of a fitted model, their standard errors, and what a record leaves in doubt about them.

The gain of an input is ω(1) / (δ(1) A(1)). In a plant test it rests on a few moves, and so on the structure: an
unsettled response may be of the first order or the second, and a slow wave may be noise. The standard error therefore
covers the rival structures too. Each is a normal distribution about its own gain, weighted by exp(−BIC/2), and the
error is that of the normal interval which holds 95% of this mixture. It is widened in the same way for the memory of
slow noise.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from mechfit.errors import listing
from mechfit.estimation.filtering.residual_correlation import TINY
from mechfit.estimation.timeseries.polynomial_model import InputChannel, PolynomialModel, column_norms, lagged
from mechfit.estimation.timeseries.search_space import USUAL_DELAY, SearchSpace
from mechfit.numerics.casadi_functions import Array
from mechfit.results import cell

_LEVEL, _NORMAL_95 = 0.95, 1.959964
_INTEGRATING = 1e-3
"""δ(1) is the denominator of the gain. Below this, a first-order response takes over a thousand rows to settle."""
_SETTLED = 0.9
"""A gain is an extrapolation if the record is too short for a step response to get this far."""
_LOOSE = 0.1
"""A plant test has not fixed a gain whose standard error is above this share of it."""
_COLLINEAR = 0.999
"""Two inputs that are correlated more closely than this are nearly one signal."""
_SLOW_POLE = 0.6
_MEMORIES = 40
"""Noise with a pole above the first is tried at so many memories, from shorter than its own to ten records."""
_LEAST_SINGULAR_VALUE = 1e-10
"""Below this, a direction of the scaled regressors is rounding, such as a missing value that nothing depends on."""
_WANDERING = 0.1
"""Noise with C(1)/D(1) below this wanders so slowly that it can pass for a step response."""


def _gain_and_gradient(model: PolynomialModel, channel: InputChannel) -> tuple[float, Array]:
    """A gain, and its derivatives by the coefficients."""
    numerator, poles, output = model.numerator(channel).sum(), model.poles(channel).sum(), model.output_polynomial.sum()
    gain = float(numerator / poles / output)
    slopes = {"a[": gain / output, f"b[{channel.input},": 1 / poles / output, f"d[{channel.input},": gain / poles}
    gradient = [sum(slope for stem, slope in slopes.items() if label.startswith(stem)) for label in model.coefficients]
    return gain, np.array(gradient)


def gain_and_error(model: PolynomialModel, channel: InputChannel, covariance: Array) -> tuple[float, float]:
    """The lasting change of the output per unit of an input, and its standard error in this structure.

    For an integrating channel it is the lasting change of the output's slope.
    """
    gain, gradient = _gain_and_gradient(model, channel)
    return gain, float(np.sqrt(abs(gradient @ covariance @ gradient))) + TINY


def _mixture_error(gain: float, estimates: Array, weights: Array) -> float:
    """The standard error whose 95% interval about `gain` holds that much of a mixture of normal distributions.

    `estimates` has a row of the mean and the standard deviation for each, and `weights` need not sum to 1.
    """
    from scipy.optimize import brentq
    from scipy.special import ndtr

    is_finite = np.isfinite(estimates).all(axis=1)
    weights = weights[is_finite] / weights.sum()
    if weights.sum() <= _LEVEL:
        return np.inf
    misses, errors = np.abs(estimates[is_finite, 0] - gain), estimates[is_finite, 1] + 1e-15 * abs(gain) + TINY

    def excess(log_width: float) -> float:
        width = np.exp(log_width)
        return weights @ (ndtr((width - misses) / errors) - ndtr((-width - misses) / errors)) - _LEVEL

    return float(np.exp(brentq(excess, np.log(errors.min() / 10), np.log((misses + 40 * errors).max()))) / _NORMAL_95)


def _slower_noises(model: PolynomialModel) -> list[PolynomialModel]:
    """The model with the slowest pole of its noise at each of a range of memories, if that pole is slow at all."""
    roots = np.roots(model.ar_polynomial)
    if not len(roots) or (pole := roots[roots.real.argmax()]).imag or pole.real < _SLOW_POLE:
        return []
    others, n = np.delete(roots, roots.real.argmax()), len(model.errors)
    variants = []
    for rate in np.geomspace(min(3 * (1 - pole.real) + 20 / n, 1.0), max(0.1 / n, 1e-5), _MEMORIES):
        polynomial = np.poly([1 - rate, *others]).real
        variants.append(model.with_orders(model.orders, {f"ar[{k}]": -c for k, c in enumerate(polynomial[1:], 1)}))
    return variants


def _error_over_memories(model: PolynomialModel, channel: InputChannel) -> float:
    """A gain's standard error over the memories that the noise may have, or 0 if it has no slow part.

    A response that is fitted takes the slowest waves out of the noise, so the likeliest memory is too short. Here each
    has the weight of its restricted likelihood, in the model linearised about its estimates.
    """
    from scipy.special import softmax

    if not (variants := _slower_noises(model)):
        return 0.0
    regressors, (gain, gradient) = model.regressors(model.output), _gain_and_gradient(model, channel)
    scales = column_norms(regressors)
    gradient, estimates, log_weights = gradient[: len(scales)] / scales, [], []
    for variant in variants:
        left, singular_values, right = np.linalg.svd(variant.whitened(regressors / scales), full_matrices=False)
        singular_values = np.maximum(singular_values, _LEAST_SINGULAR_VALUE)
        explained, loadings = variant.errors @ left, right @ gradient / singular_values
        squares, dof = max(variant.squares - explained @ explained, TINY), len(left) - len(scales)
        estimates.append((gain + loadings @ explained, np.sqrt(loadings @ loadings * squares / dof)))
        log_weights.append(-(variant.log_determinant + dof * np.log(squares)) / 2 - np.log(singular_values).sum())
    return _mixture_error(gain, np.array(estimates), softmax(log_weights))


def error_in_plant_test(
    channel: InputChannel, rivals: Sequence[tuple[PolynomialModel, Array]], weights: Array
) -> float:
    """The standard error of a gain over fitted structures, each given with its covariance. The chosen one is first.

    That of an integrator's rate is over the structures that integrate.
    """
    gain, error = gain_and_error(rivals[0][0], channel, rivals[0][1])
    widening = max(_error_over_memories(rivals[0][0], channel) / error, 1.0)
    estimates, weights = np.zeros((len(rivals), 2)), weights.copy()
    for k, (rival, covariance) in enumerate(rivals):
        if (own := rival.orders.channel(channel.input)) is None:
            continue
        if own.is_integrating == channel.is_integrating:
            estimates[k] = np.multiply(gain_and_error(rival, own, covariance), (1, widening))
        elif own.is_integrating:
            estimates[k] = np.inf
        else:
            weights[k] = 0.0
    return max(error * widening, _mixture_error(gain, estimates, weights))


def _share_of_response(model: PolynomialModel, channel: InputChannel, gain: float) -> float:
    """How far the response to a step has come by the end of the record, had it begun with the input's first move."""
    first_move = model.record.first_move(channel.input) if channel.is_held else 0
    return float(model.step_response(channel)[-1 - first_move] / gain)


def _look_alikes(model: PolynomialModel, channel: InputChannel, space: SearchSpace) -> Iterator[str]:
    """The other inputs that are the same signal as this channel's, or in a plant test make the same moves in time."""
    record, name, delay = model.record, channel.input, channel.lags[0]
    for other in (other for other in record.inputs if other != name):
        if channel.is_held and other in record.before:
            own_delay = delay + record.first_move(name) - record.first_move(other)
            is_possible = 0 <= own_delay <= delay + USUAL_DELAY and own_delay == space.delays.get(other, own_delay)
            if not is_possible:
                continue
            a, b = lagged(record.moves(name), delay), lagged(record.moves(other), own_delay)
        else:
            a, b = (record.inputs[key] - record.inputs[key].mean() for key in (name, other))
        if abs(a @ b) > _COLLINEAR * np.linalg.norm(a) * np.linalg.norm(b):
            yield other


def gain_cautions(
    model: PolynomialModel, output: str, estimates: dict[InputChannel, tuple[float, float]], space: SearchSpace
) -> Iterator[str]:
    """The texts of the warnings about the gains, given what `gain_and_error` says of each channel."""
    for channel, (gain, error) in estimates.items():
        name = channel.input
        if channel.is_integrating:
            yield (
                f"'{output}' does not settle after a step in '{name}', but ramps by {cell(gain, 3)} a row per unit. It "
                "integrates, or else the record is too short to fix a gain."
            )
        elif not model.is_settling or (not channel.is_held and model.poles(channel).sum() < _INTEGRATING):
            yield (
                f"'{output}' does not settle after a step, so its gains mean little. Try its differences as the output."
            )
        elif channel.is_held and error > _LOOSE * abs(gain):
            yield (
                f"The record does not fix the gain of '{name}': it is {cell(gain, 3)}, with a standard error of "
                f"{error:.2g}. Make a larger move, or record for longer."
            )
        elif (share := _share_of_response(model, channel, gain)) < _SETTLED:
            yield (
                f"'{output}' has not settled: the record is long enough for {share:.0%} of its response to '{name}'. "
                "That gain is an extrapolation, which holds only if the model's order is right."
            )
        if others := list(_look_alikes(model, channel, space)):
            yield f"{listing(sorted([name, *others]))} move together, so the record cannot tell their effects apart."
    idle = [name for name in model.record.before if model.orders.channel(name) is None]
    if late := [name for name in idle if model.record.first_move(name) > len(model.output) - USUAL_DELAY]:
        yield (
            f"The record ends within {USUAL_DELAY} rows of the first move of {listing(late)}, so an effect may "
            "yet come."
        )
    is_wandering = model.ar_polynomial.sum() * model.output_polynomial.sum() < _WANDERING * model.ma_polynomial.sum()
    is_mostly_noise = model.noise.var() > model.forcing.var()
    if is_wandering and (doubted := list(model.record.before) if is_mostly_noise else idle):
        yield (
            f"'{output}' wanders slowly by itself, which could hide an effect of {listing(doubted)}, or pass for one. "
            "Make larger moves, or more of them."
        )
