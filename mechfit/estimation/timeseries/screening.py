"""Starting models for the search: an input is tried at many delays and poles, each by a linear regression."""

from collections.abc import Iterator

import numpy as np

from mechfit.estimation.filtering.residual_correlation import TINY
from mechfit.estimation.timeseries.polynomial_model import (
    DIFFERENCE,
    ONE,
    InputChannel,
    PolynomialModel,
    column_norms,
    filtered,
    lagged,
)
from mechfit.estimation.timeseries.record import OUTPUT
from mechfit.estimation.timeseries.search_space import SearchSpace
from mechfit.numerics.casadi_functions import Array

SCREENED_TERMS = 3
"""An input is entered with up to this many terms in a row, unless the user has fixed their number."""
_SCREENED_POLES = (0.0, 0.35, 0.6, 0.75, 0.87, 0.95, -0.5)
"""The poles of δ at which an input is screened: none, time constants of about 1 to 20 rows, and one that alternates."""
_SCREENED_TIMES = 9
"""A held input is screened at so many time constants, from one row to the length of the record."""
_SCREENED_DELAYS = 24
"""It is screened at so many delays at most, which lie closer together where they are short."""
_DELAY_SHARES = (1, 0.5, 0.2)
"""With two poles and a zero, it is entered at the best delay, and at the best within these shares of that."""


def _screened_denominators(n_rows: int, is_held: bool, orders: tuple[int, int]) -> Iterator[tuple[Array, bool]]:
    """The δ at which an input is screened, each without its integrator and with whether it has one."""
    least, most = orders
    if not is_held:
        yield from ((np.array([1, -pole]) if pole else ONE, False) for pole in (_SCREENED_POLES if most else (0.0,)))
        return
    options = [(ONE, False), (ONE, True)]
    for pole in np.exp(-1 / np.geomspace(1, n_rows, _SCREENED_TIMES)):
        # A lag, and a lag before an integrator. Then two equal lags, two unequal ones, and two that oscillate.
        options += [(np.array([1, -pole]), False), (np.array([1, -pole]), True)]
        pairs = [(pole, pole), (pole, pole**5), *((pole**s, pole ** s.conjugate()) for s in (0.5 + 0.9j, 0.3 + 1.5j))]
        options += [(np.array([1, -(a + b).real, (a * b).real]), False) for a, b in pairs]
    yield from (option for option in options if min(least, 2) <= len(option[0]) - 1 + option[1] <= most)


def _screened_lags(name: str, is_held: bool, space: SearchSpace) -> list[Array]:
    """The lags at which an input is screened: for each number of terms, an array of shape (delays, terms)."""
    if name in space.lags:
        return [np.array([space.lags[name]])]
    delays = np.array([space.delays[name]]) if name in space.delays else np.arange(space.max_delays[name] + 1)
    if is_held and len(delays) > _SCREENED_DELAYS:
        delays = np.unique((np.linspace(0, 1, _SCREENED_DELAYS) ** 2 * delays[-1]).round().astype(int))
    counts = [space.terms[name]] if name in space.terms else range(1, SCREENED_TERMS + (not is_held))
    return [delays[:, None] + np.arange(count) for count in counts]


def screened(model: PolynomialModel, name: str, space: SearchSpace) -> Iterator[PolynomialModel]:
    """Starting models with one input entered afresh: the best for each kind of δ that is screened.

    With the poles and the noise held, the terms at every delay come from a linear regression.
    """
    base = model.with_orders(model.orders.with_channel(name, None))
    n, is_held = len(base.errors), name in base.record.before
    choices = [lags[is_held | (lags[:, -1] <= base.skipped)] for lags in _screened_lags(name, is_held, space)]
    if not (choices := [lags for lags in choices if len(lags)]):
        return
    used = np.unique(np.concatenate([lags.ravel() for lags in choices]))
    # What else is linear is refitted with each candidate, by projecting its regressors out.
    stems = ("_offset", "a[", "b[", "_start", f"_missing[{OUTPUT},")
    linear = {label: k for k, label in enumerate(base.coefficients) if label.startswith(stems)}
    others = base.whitened(base.regressors(base.output)[:, list(linear.values())])
    scales = column_norms(others)
    inverse = np.linalg.pinv(others / scales) / scales[:, None]
    target = base.errors - others @ (inverse @ base.errors)
    found: dict[tuple[int, ...], list[tuple[float, InputChannel, Array, Array, Array]]] = {}
    for poles, is_integrating in _screened_denominators(n, is_held, space.channel_orders[name]):
        order = max(space.channel_orders[name][0], len(poles) - 1 + is_integrating)
        smoothed = filtered(ONE, np.convolve(poles, DIFFERENCE) if is_integrating else poles, base.input_change(name))
        columns = base.whitened(np.array([lagged(smoothed, lag) for lag in used.tolist()]).T)
        shared = inverse @ columns
        columns -= others @ shared
        normal, gradient = columns.T @ columns, target @ columns
        for lags in choices:
            places = np.searchsorted(used, lags)
            inverses = np.linalg.pinv(normal[places[:, :, None], places[:, None]], hermitian=True)
            terms = (inverses @ gradient[places][:, :, None])[:, :, 0]
            squares = np.maximum(target @ target - (terms * gradient[places]).sum(axis=1), TINY)
            scores = n * np.log(squares) + (lags.shape[1] + order) * np.log(n)
            kind = order, is_integrating, lags.shape[1] if is_held else 0
            for k in range(len(lags)) if is_held else [int(scores.argmin())]:
                channel = InputChannel(name, tuple(lags[k].tolist()), order, is_held, is_integrating)
                found.setdefault(kind, []).append((scores[k], channel, poles, terms[k], shared[:, places[k]]))
    for (order, _, n_terms), options in found.items():
        options.sort(key=lambda option: option[0])
        # A long delay can pass for an inverse response, from which no small step leads to the right one.
        longest = [options[0][1].lags[0] * share for share in (_DELAY_SHARES if min(order, n_terms) > 1 else (1,))]
        chosen = (next((option for option in options if option[1].lags[0] <= most), options[0]) for most in longest)
        for _, channel, poles, terms, shared in {option[1]: option for option in chosen}.values():
            refitted = base.vector[list(linear.values())] + inverse @ base.errors - shared @ terms
            guesses = dict(zip(linear, refitted, strict=True))
            guesses |= {f"b[{name},{lag}]": value for lag, value in zip(channel.lags, terms, strict=True)}
            guesses |= {f"d[{name},{k}]": -value for k, value in enumerate(poles[1:], 1)}
            yield base.with_orders(base.orders.with_channel(name, channel), guesses)
