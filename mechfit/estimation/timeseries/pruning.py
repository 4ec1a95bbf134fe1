"""Drops the terms of a trial structure that are not significantly nonzero, by equation 14 of Beck (1979)."""

from collections.abc import Callable, Iterator

import numpy as np

from mechfit.estimation.timeseries.polynomial_model import (
    ModelOrders,
    PolynomialModel,
)
from mechfit.estimation.timeseries.search_space import SearchSpace
from mechfit.numerics.casadi_functions import Array


def _without_each_term(orders: ModelOrders) -> Iterator[tuple[str, ModelOrders]]:
    """The label of each coefficient that can go, with the structure that is left. A polynomial loses only its last."""
    if orders.output:
        yield f"a[{orders.output}]", orders._replace(output=orders.output - 1)
    if orders.ar:
        yield f"ar[{orders.ar}]", orders._replace(ar=orders.ar - 1)
    if orders.ma:
        yield f"ma[{orders.ma}]", orders._replace(ma=orders.ma - 1)
    for channel in orders.channels:
        name = channel.input
        for lag in channel.lags:
            lags = tuple(other for other in channel.lags if other != lag)
            yield f"b[{name},{lag}]", orders.with_channel(name, channel._replace(lags=lags) if lags else None)
        if last := channel.order - channel.is_integrating:
            lower = channel._replace(order=channel.order - 1, is_moving=channel.is_moving and channel.order > 1)
            yield f"d[{name},{last}]", orders.with_channel(name, lower)


def pruned(
    model: PolynomialModel, space: SearchSpace | None, fit: Callable[[PolynomialModel], tuple[PolynomialModel, Array]]
) -> tuple[PolynomialModel, Array, dict[str, float]]:
    """Beck's equation 14: drop the term whose standard error is largest beside itself, and refit, while that is ≥ 1.

    Args:
        model: The trial structure.
        space: The structures that may remain, or None for any.
        fit: Gives a fitted model and its instruments.

    Returns:
        The fitted model that remains, its instruments, and that ratio for each coefficient that was dropped.
    """
    dropped: dict[str, float] = {}
    while True:
        model, instruments = fit(model)
        std_errors = np.sqrt(np.diag(model.covariance(instruments)))
        ratios = dict(zip(model.coefficients, std_errors / np.maximum(np.abs(model.vector), 1e-100), strict=True))
        options = {
            label: orders
            for label, orders in _without_each_term(model.orders)
            if ratios[label] >= 1 and (space is None or space.allows(orders, model.skipped))
        }
        if not options:
            return model, instruments, dropped
        weakest = max(options, key=lambda label: ratios[label])
        dropped[weakest] = float(ratios[weakest])
        model = model.restructured(options[weakest])
