"""The structures among which the search may choose, and their score, which is Schwarz's BIC with some further costs:

    score = n ln Σe² + (coefficients + gaps/3) ln n + inputs · (2 ln(number of delays tried) + 2).

A gap is a lag without a term between an input's first lag and its last. An input costs more than its coefficients,
because it has had many delays at which to look significant by chance.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mechfit.estimation.timeseries.polynomial_model import (
    InputChannel,
    ModelOrders,
    PolynomialModel,
)
from mechfit.estimation.timeseries.record import OUTPUT

USUAL_DELAY = 25
"""Delays up to so many rows are tried in any record that is long enough. A longer one needs some evidence."""
_SLOW_PAIR_COST = 2
"""A pole and a zero that nearly cancel can follow any drift of the noise, so they cost so many more coefficients."""
_WIDEST_SPAN = 5
"""The most lags that an input's terms may span, unless the user has fixed them. A longer response is left to δ."""


@dataclass(frozen=True)
class SearchSpace:
    """The structures among which the search may choose. A range is the pair `(least, most)`.

    Attributes:
        delays, terms, lags: The first lags, the numbers of terms, and the lags themselves that the user has fixed, by
            input. Such an input stays.
        channel_orders: The range of the order of δ, by input.
        output, ar, ma: The ranges of the orders of A, C and D.
        max_delays: The longest delay to try, in rows, by input.
    """

    delays: Mapping[str, int]
    terms: Mapping[str, int]
    lags: Mapping[str, tuple[int, ...]]
    channel_orders: Mapping[str, tuple[int, int]]
    output: tuple[int, int]
    ar: tuple[int, int]
    ma: tuple[int, int]
    max_delays: Mapping[str, int]

    @property
    def kept(self) -> list[str]:
        """The inputs that must have a channel."""
        return list(dict.fromkeys([*self.delays, *self.terms]))

    def allows(self, orders: ModelOrders, max_lookback: int) -> bool:
        """Whether a structure lies in the space, and looks back no more than so many rows."""
        ranges = [
            (orders.output, self.output),
            (orders.ar, self.ar),
            (orders.ma, self.ma),
            *((channel.order, self.channel_orders[channel.input]) for channel in orders.channels),
        ]
        present = {channel.input for channel in orders.channels}
        return (
            all(low <= order <= high for order, (low, high) in ranges)
            and all(channel.order >= (channel.is_integrating or channel.is_moving) for channel in orders.channels)
            and all(map(self.allows_lags, orders.channels))
            and set(self.kept) <= present
            and orders.lookback <= max_lookback
        )

    def allows_lags(self, channel: InputChannel) -> bool:
        """Whether an input may have this channel's lags."""
        name, lags = channel.input, channel.lags
        if not lags or name in self.lags:
            return lags == self.lags.get(name)
        is_delay_allowed = (
            lags[0] == self.delays[name] if name in self.delays else 0 <= lags[0] <= self.max_delays[name]
        )
        span = lags[-1] - lags[0] + 1
        is_span_allowed = span == len(lags) == self.terms[name] if name in self.terms else span <= _WIDEST_SPAN
        return is_delay_allowed and is_span_allowed

    def score(self, model: PolynomialModel) -> float:
        """The penalised BIC of a fitted model. Lower is better."""
        n, channels = (
            len(model.errors) - sum(row >= model.skipped for row in model.record.gaps[OUTPUT]),
            model.orders.channels,
        )
        gaps = sum(channel.lags[-1] - channel.lags[0] + 1 - len(channel.lags) for channel in channels)
        n_coefficients = sum(not label.startswith(("_offset", "_before", "_missing")) for label in model.coefficients)
        score = n * np.log(model.criterion) + (n_coefficients + gaps / 3) * np.log(n)
        for channel in channels:
            tried = self.max_delays[channel.input]
            if channel.is_held:  # any later move of the output could be its effect, and a short delay is the likelier
                tried = min(tried, max(channel.lags[0], USUAL_DELAY))
            if channel.is_held and channel.order and len(channel.lags) > 1 and _has_slow_pair(model, channel):
                score += _SLOW_PAIR_COST * np.log(n)
            score += 2 * np.log(tried + 1) + 2 + 2 * len(model.record.gaps[channel.input])
        return float(score)


def _has_slow_pair(model: PolynomialModel, channel: InputChannel) -> bool:
    """Whether a zero all but cancels the slowest pole, so that together they only add a slow creep to the response."""
    numerator, denominator = model.ratio(channel)
    pole = max(np.roots(denominator), key=abs)
    zeros = np.roots(numerator[channel.lags[0] :])
    return bool((np.abs(zeros - pole) < 0.5 * abs(1 - pole) + 2 / len(model.output)).any())
