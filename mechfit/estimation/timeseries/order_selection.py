"""Chooses a model's structure, that is its inputs, their delays and the orders, by the score of `search_space`.

From no input at all, the search takes the best of these moves until none helps: a term or an order more or less, an
input left out, or an input entered afresh at the delay and pole that a linear screening likes best.

A plant test needs more, because one move of the input ties the delay to the poles, and because noise that wanders can
pass for the response. So its inputs are first entered beside white noise, at time constants up to the length of the
record, and every new channel slides to its best delay before it is judged.
"""

from collections.abc import Iterator

import numpy as np

from mechfit._util.progress import pulse
from mechfit.estimation.timeseries.polynomial_model import (
    ROUGH_SEARCH,
    ModelOrders,
    PolynomialModel,
)
from mechfit.estimation.timeseries.screening import screened
from mechfit.estimation.timeseries.search_space import SearchSpace
from mechfit.numerics.casadi_functions import Array

_RIVAL_MARGIN = 10.0
"""A structure whose score is this much above the best has under 1% of its weight, and is no rival."""
_LEAST_IMPROVEMENT = 0.05
"""A move must lower the score by this, so that a structure does not win only by being converged a little further."""
_ORDER_MOVES = ((1, 0, 0), (0, 1, 0), (0, 0, 1), (0, 2, 0), (1, -1, 0), (0, 1, -1), (1, 0, 1), (0, 1, 1))
"""Changes in the orders of A, C and D, each of which is tried with either sign."""


def _neighbours(orders: ModelOrders) -> Iterator[ModelOrders]:
    """The structures that are one move away. Some repeat, and some are impossible, so the caller sifts them."""
    for output, ar, ma in _ORDER_MOVES:
        for sign in (1, -1):
            yield orders._replace(
                output=orders.output + sign * output, ar=orders.ar + sign * ar, ma=orders.ma + sign * ma
            )
    for channel in orders.channels:
        name, lags, order = channel[:3]
        yield orders.with_channel(name, None)
        toggled = [tuple(sorted({*lags} ^ {lag})) for lag in range(lags[0] - 1, lags[-1] + 3)]
        variants = [
            *((other_lags, order) for other_lags in toggled),
            (lags, order + 1),
            (lags, order - 1),
            (lags[:-1], order + 1),
            (lags[:1], order + 1),
            ((*lags, lags[-1] + 1), order - 1),
            (lags[:-1], order - 1),
        ]
        for other_lags, other_order in variants:
            yield orders.with_channel(name, channel._replace(lags=other_lags, order=other_order))
        if channel.is_held:
            yield orders.with_channel(name, channel._replace(is_moving=not channel.is_moving))
        if orders.output:  # a factor that A and ω share belongs to the noise
            cancelled = orders._replace(output=orders.output - 1, ar=orders.ar + 1)
            yield cancelled.with_channel(name, channel._replace(lags=lags[:-1]))
    shortened = tuple(channel._replace(lags=channel.lags[:-1] or channel.lags) for channel in orders.channels)
    for ar in (orders.ar, orders.ar + 1):  # the same, for a factor that every input shares
        yield orders._replace(output=orders.output - 1, ar=ar, channels=shortened)


class StructureSearch:
    """The search on one record.

    `empty` is a model of the record with no terms. Every candidate skips the same rows as it does, so that their scores
    can be compared.
    """

    def __init__(self, empty: PolynomialModel, space: SearchSpace) -> None:
        self._empty, self._space = empty, space
        self._fits: dict[ModelOrders, PolynomialModel] = {}
        """The best rough fit of each structure that has been tried."""

    def _allows(self, orders: ModelOrders) -> bool:
        return self._space.allows(orders, self._empty.skipped)

    def _fitted(self, start: PolynomialModel) -> PolynomialModel:
        """The rough fit from this start, or an earlier one of the same structure if that is better."""
        pulse()
        model = start.fitted(ROUGH_SEARCH)
        self._fits[model.orders] = min(model, self._fits.get(model.orders, model), key=lambda fit: fit.criterion)
        return self._fits[model.orders]

    def _slid(self, model: PolynomialModel, name: str) -> PolynomialModel:
        """The model with a held input at its best delay nearby. The step doubles while it helps, and then halves."""
        steps = [1, -1]
        while steps and (channel := model.orders.channel(name)) and channel.is_held:
            step = steps.pop()
            lags = tuple(lag + step for lag in channel.lags)
            orders = model.orders.with_channel(name, channel._replace(lags=lags))
            if self._space.allows_lags(channel._replace(lags=lags)):
                terms = model.numerator(channel)[list(channel.lags)]
                guesses = {f"b[{name},{lag}]": term for lag, term in zip(lags, terms, strict=True)}
                trial = self._fits.get(orders) or self._fitted(model.with_orders(orders, guesses))
                if self._space.score(trial) < self._space.score(model) - _LEAST_IMPROVEMENT:
                    model, steps = trial, [-1, 1, *([step] if abs(step) > 1 else []), 2 * step]
        return model

    def _entered(self, model: PolynomialModel, name: str) -> list[PolynomialModel]:
        """The rough fits with one input entered afresh."""
        return [self._slid(self._fitted(start), name) for start in screened(model, name, self._space)]

    def _first_model(self) -> PolynomialModel:
        """A model with the inputs that must stay, and in a plant test with all that help beside white noise."""
        space, held = self._space, self._empty.record.before
        first = self._empty.orders._replace(output=int(np.clip(min(self._empty.skipped, 1), *space.output)))
        ar, ma = int(np.clip(1, *space.ar)), space.ma[0]
        model = self._fitted(self._empty.with_orders(first if held else first._replace(ar=ar, ma=ma)))
        for name in space.kept:
            model = min(self._entered(model, name), key=space.score)
        if not held:
            return model
        for _ in range(len(held) + (len(held) > 1)):
            model = min([model, *(fit for name in held for fit in self._entered(model, name))], key=space.score)
        return self._fitted(model.with_orders(model.orders._replace(ar=ar, ma=ma)))

    def _moves(self, model: PolynomialModel) -> Iterator[list[PolynomialModel]]:
        """The candidates for the next step, in two lots. The second is costly, and is for when the first has failed."""
        held = model.record.before
        near = [
            (orders.is_exact and self._fits.get(orders)) or self._fitted(model.restructured(orders))
            for orders in dict.fromkeys(_neighbours(model.orders))
            if self._allows(orders) and orders != model.orders
        ]
        near += [self._slid(model, name) for name in held]
        yield near + [fit for name in model.inputs if name not in held for fit in self._entered(model, name)]
        changed = ((fit, name) for fit in near for name in held if _kind(fit, name) != _kind(model, name))
        yield [self._slid(fit, name) for fit, name in changed] + [
            fit for name in held for fit in self._entered(model, name)
        ]

    def best(self) -> PolynomialModel:
        """The roughly fitted model at which the search ends."""
        model, score = self._first_model(), self._space.score
        while True:
            for candidates in self._moves(model):
                best = min((fit for fit in candidates if self._allows(fit.orders)), key=score, default=model)
                if score(best) < score(model) - _LEAST_IMPROVEMENT:
                    model = best
                    break
            else:
                return model

    def rivals(self, model: PolynomialModel) -> tuple[list[PolynomialModel], Array]:
        """This model, and the others that were tried and are not much worse, with their weights.

        Those that only doubt its start at rest are left out. Without a baseline nothing could refute them.
        """
        from scipy.special import softmax

        score, moving = self._space.score, {channel.input for channel in model.orders.channels if channel.is_moving}
        rivals = [model] + [
            fit
            for orders, fit in self._fits.items()
            if orders != model.orders
            and self._allows(orders)
            and score(fit) < score(model) + _RIVAL_MARGIN
            and all(channel.input in moving for channel in orders.channels if channel.is_moving)
        ]
        return rivals, softmax([-score(rival) / 2 for rival in rivals])


def _kind(model: PolynomialModel, name: str) -> tuple[int, ...] | None:
    """What makes another delay likely for an input's channel: its order, and whether it starts at rest."""
    channel = model.orders.channel(name)
    return None if channel is None else (channel.order, channel.is_moving)
