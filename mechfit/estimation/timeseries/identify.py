"""The verb `identify_transfer_function`. `polynomial_model` has the equations, and `order_selection` the search."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mechfit._util.argument_rules import at_least, check_count, checked_later, name_list, one_of, text
from mechfit._util.checked_calls import checked, no_effect
from mechfit._util.computing import computing
from mechfit._util.progress import Progress
from mechfit.errors import DataError, listing, suggestion
from mechfit.estimation.timeseries.correlation_analysis import peak_delay, recursive_estimates
from mechfit.estimation.timeseries.order_selection import SCREENED_TERMS, SearchSpace, pruned, select_structure
from mechfit.estimation.timeseries.polynomial_model import InputChannel, ModelOrders, PolynomialModel, is_stable
from mechfit.estimation.timeseries.resampling import read_series
from mechfit.estimation.timeseries.transfer_function import METHODS, TransferFunction, record_fields
from mechfit.numerics.casadi_functions import Array
from mechfit.results import counted

_NOISE_ORDERS = {"box_jenkins": (4, 2), "ls": (0, 0), "gls": (8, 0), "iv": (4, 2), "ml": (2, 4)}
"""The most autoregressive and moving-average terms that each method tries."""
_MOST_CHANNEL_ORDER = 2
"""The highest order of δ that is tried. The second is the lowest that can oscillate."""
_MOST_OUTPUT_ORDER = 4
"""The highest order of A that is tried. It is higher than that of δ, because A holds the poles of all the inputs."""
_USUAL_DELAYS = (3, 25)
"""The limits of the longest delay that is tried by default, which is otherwise a tenth of the record."""
_LEAST_ROWS = 20
"""No shorter record is taken, however small the model."""
_CONSTANT = 1e-12
"""A series whose range is below this share of its size varies only by rounding."""
_INTEGRATING = 1e-3
"""δ(1) is the denominator of the gain. Below this, a first-order response takes over a thousand rows to settle."""
_COLLINEAR = 0.999
"""Two inputs that are correlated more closely than this are nearly one signal."""


@checked(
    table=checked_later,
    output=text,
    inputs=name_list,
    method=one_of(METHODS),
    delays=checked_later,
    terms=checked_later,
    order=checked_later,
    noise=checked_later,
    max_delay=at_least(0),
    time=text,
)
def identify_transfer_function(
    table: Any,
    output: str,
    inputs: str | Iterable[str],
    *,
    method: str = "box_jenkins",
    delays: int | Mapping[str, int] | None = None,
    terms: int | Mapping[str, int] | None = None,
    order: int | Mapping[str, int] | None = None,
    noise: tuple[int, int] | None = None,
    max_delay: int | None = None,
    time: str | None = None,
) -> TransferFunction:
    """Find which inputs an output follows, how late and how strongly, from an evenly sampled record.

    Whatever is not fixed by `delays`, `terms`, `order` or `noise` is chosen by BIC. The first three take one number for
    all the inputs, or a dict by input.

    Args:
        table: A DataFrame, a dict of columns, or the path of a file. Its rows must be evenly spaced, without gaps.
        output: The column to explain.
        inputs: Columns, or formulas of them such as `"1/u"` or `"log(u)"`.
        method: `"box_jenkins"`, or for the equation-error form `"ls"`, `"gls"`, `"iv"` or `"ml"`: least squares,
            generalised least squares, instrumental variables or maximum likelihood.
        delays: Fix an input's first lag, in rows. The input is then kept.
        terms: Fix how many lags in a row an input has. The input is then kept.
        order: Fix the order of the lag: of each input's, or in the equation-error form of the output's.
        noise: Fix the autoregressive and the moving-average order of the noise.
        max_delay: The longest delay to try. By default a tenth of the record and at most 25 rows, or further
            if the cross-correlation peaks there.
        time: The column of times, if it is not named like one. Without any, the rows are taken as even.

    Returns:
        A `TransferFunction`, with the delays, gains and coefficients, and the checks of its residuals.

    Raises:
        DataError: If the record is too short, uneven or has gaps, if a series is constant, or if the method cannot
            have the orders that are asked for.

    Examples:
        This synthetic y(t) = 0.6 y(t − 1) + u(t − 2) has the gain 1/(1 − 0.6).

        >>> import mechfit as mf
        >>> import numpy as np
        >>> u, idle, e = np.random.default_rng(0).normal(size=(3, 200))
        >>> y = np.convolve(u, [0, 0, *0.6 ** np.arange(40)])[:200] + 0.02 * e
        >>> model = mf.identify_transfer_function({"u": u, "idle": idle, "y": y}, "y", ["u", "idle"])
        >>> model.delays.to_dict(), model.gains.round(1).to_dict()
        ({'u': 2}, {'u': 2.5})
    """
    names = list(dict.fromkeys(map(str, inputs)))
    if not names or output in names:
        raise DataError("inputs must name at least one column, and not the output.")
    series, interval = read_series(table, [output, *names], time)
    longest_delay = _default_max_delay(series) if max_delay is None else max_delay
    space = _search_space(method, names, delays, terms, order, noise, longest_delay)
    if max_delay is not None and len(space.delays) == len(names):
        no_effect("max_delay", "delays fixes the delay of every input")
    skipped = _rows_to_skip(space, names, len(series))
    _check_record(series, space, skipped)
    means = series.mean()
    centred = series - means
    centred_inputs = {name: centred[name].to_numpy() for name in names}
    empty = PolynomialModel(ModelOrders(), {"_offset": 0.0}, centred[output].to_numpy(), centred_inputs, skipped)
    with computing(), Progress("Identifying"):
        model = select_structure(empty, space)
        model = replace(model, skipped=model.orders.lookback).fitted()  # on all the rows that this structure can use
        model = pruned(model, space)
        if method == "iv" and model.orders.channels:
            model = model.fitted_by_instruments()
            instruments = model.instruments()
        else:
            instruments = model.jacobian()
        result = _as_transfer_function(model, instruments, method, series, means, interval, space)
    result.announce()
    return result


def _by_input(argument: str, given: Any, names: list[str], least: int) -> dict[str, int]:
    """Check an argument that is None, a whole number for every input, or a dict of them, and return it as a dict."""
    if given is None:
        return {}
    entries = dict(given) if isinstance(given, Mapping | pd.Series) else dict.fromkeys(names, given)
    if unknown := [name for name in entries if name not in names]:
        raise DataError(
            f"{argument} names '{unknown[0]}', which is not among the inputs. {suggestion(str(unknown[0]), names)}"
        )
    return {name: check_count(argument, value, least) for name, value in entries.items()}


def _default_max_delay(series: pd.DataFrame) -> int:
    """A tenth of the record, within limits, or two rows beyond any later peak of the cross-correlation."""
    least, most = _USUAL_DELAYS
    usual = min(most, max(least, len(series) // 10))
    output, *inputs = series.to_numpy().T
    peak = max(peak_delay(output, values) for values in inputs) if len(series) >= _LEAST_ROWS else 0
    return usual if peak < usual else peak + 2


def _noise_ranges(method: str, noise: Any) -> list[tuple[int, int]]:
    """The ranges of the orders of C and of D: all that the method tries, or only those that the user has fixed."""
    if noise is None:
        return [(0, most) for most in _NOISE_ORDERS[method]]
    if not isinstance(noise, tuple | list) or len(noise) != 2:
        raise DataError(f"noise must be (autoregressive order, moving-average order), not {noise!r}.")
    for order, most in zip(noise, _NOISE_ORDERS[method], strict=True):
        if check_count("Each order of the noise", order, 0) and not most:
            raise DataError(f"method='{method}' cannot model the noise {tuple(noise)}. Use 'ml'.")
    return [(order, order) for order in noise]


def _search_space(
    method: str, names: list[str], delays: Any, terms: Any, order: Any, noise: Any, max_delay: int
) -> SearchSpace:
    """Check the user's arguments, and turn them into the structures to choose among."""
    fixed_orders = _by_input("order", order, names, 0)
    fixed_ranges = {name: (fixed, fixed) for name, fixed in fixed_orders.items()}
    if method == "box_jenkins":
        channel_orders = {name: fixed_ranges.get(name, (0, _MOST_CHANNEL_ORDER)) for name in names}
        output_orders = (0, 0)
    else:
        if len(set(fixed_orders.values())) > 1:
            raise DataError("The equation-error form has one order, that of the output's own lags.")
        channel_orders = dict.fromkeys(names, (0, 0))
        output_orders = next(iter(fixed_ranges.values()), (0, _MOST_OUTPUT_ORDER))
    ar, ma = _noise_ranges(method, noise)
    return SearchSpace(
        delays=_by_input("delays", delays, names, 0),
        terms=_by_input("terms", terms, names, 1),
        channel_orders=channel_orders,
        output=output_orders,
        ar=ar,
        ma=ma,
        max_delay=max_delay,
    )


def _rows_to_skip(space: SearchSpace, names: list[str], n_rows: int) -> int:
    """How far back any candidate may look. The noise gets at most a twentieth of the record, unless it is fixed."""
    last_lags = [space.delays.get(name, space.max_delay) + space.terms.get(name, SCREENED_TERMS) - 1 for name in names]
    least_ar, most_ar = space.ar
    return max(*last_lags, space.output[0]) + max(least_ar, min(most_ar, n_rows // 20))


def _check_record(series: pd.DataFrame, space: SearchSpace, skipped: int) -> None:
    """Refuse a record with a constant series, or without three rows for each fixed coefficient and five to spare."""
    n_fixed = 1 + space.output[0] + space.ar[0] + space.ma[0] + sum(space.terms.values())
    needed = max(_LEAST_ROWS, skipped + 3 * n_fixed + 5)
    if len(series) < needed:
        raise DataError(f"The record is too short: it has {counted(len(series), 'row')}, and this needs {needed}.")
    if constant := [name for name, values in series.items() if np.ptp(values) <= _CONSTANT * values.abs().max()]:
        raise DataError(
            f"{listing(constant)} is constant, so the record cannot show how it acts. Leave it out, or vary it."
        )


def _gain(model: PolynomialModel, channel: InputChannel) -> float:
    """The lasting change of the output per unit of an input, ω(1) / (δ(1) A(1))."""
    numerator, denominator = model.ratio(channel)
    return float(numerator.sum() / denominator.sum() / model.output_polynomial.sum())


def _gain_error(model: PolynomialModel, channel: InputChannel, covariance: Array) -> float:
    """The standard error of a gain, from the gradient of its logarithm by the coefficients."""
    numerator, denominator = model.ratio(channel)
    sums = {
        "a[": model.output_polynomial.sum(),
        f"b[{channel.input},": numerator.sum(),
        f"d[{channel.input},": denominator.sum(),
    }
    gradient = np.array(
        [sum(1 / total for stem, total in sums.items() if label.startswith(stem)) for label in model.coefficients]
    )
    return abs(_gain(model, channel)) * float(np.sqrt(gradient @ covariance @ gradient))


def _cautions(
    model: PolynomialModel, channels: list[InputChannel], series: pd.DataFrame, space: SearchSpace
) -> list[str]:
    """The texts of warnings about delays at their limit, an output that does not settle, and collinear inputs."""
    cautions = [
        f"The delay of '{channel.input}' is the longest that was tried. Raise max_delay."
        for channel in channels
        if channel.lags[0] == space.max_delay > 0 and channel.input not in space.delays
    ]
    is_integrating = any(model.ratio(channel)[1].sum() < _INTEGRATING for channel in channels)
    if is_integrating or not is_stable(model.output_polynomial):
        cautions.append(
            f"'{series.columns[0]}' does not settle after a step, so its gains mean little. Try its differences as the "
            "output."
        )
    collinear = [
        (channel.input, other)
        for channel in channels
        for other in model.inputs
        if other != channel.input and abs(series[channel.input].corr(series[other])) > _COLLINEAR
    ]
    if collinear:
        cautions.append(f"{listing(collinear[0])} move together, so the record cannot tell their effects apart.")
    return cautions


def _as_transfer_function(
    model: PolynomialModel,
    instruments: Array,
    method: str,
    series: pd.DataFrame,
    means: pd.Series,
    interval: float | None,
    space: SearchSpace,
) -> TransferFunction:
    """The result for a fitted model. For any method but instrumental variables, `instruments` is its Jacobian."""
    orders, output = model.orders, series.columns[0]
    channels = sorted(orders.channels, key=lambda channel: series.columns.get_loc(channel.input))
    reported = [label for label in model.coefficients if not label.startswith("_")]
    covariance = model.covariance(instruments)
    fields = record_fields(model, means[output], is_fitted=True)
    fields["warnings"] += tuple(_cautions(model, channels, series, space))
    return TransferFunction(
        **fields,
        output=output,
        method=method,
        delays=pd.Series({channel.input: channel.lags[0] for channel in channels}, dtype=int),
        gains=pd.Series({channel.input: _gain(model, channel) for channel in channels}, dtype=float),
        gain_errors=pd.Series(
            {channel.input: _gain_error(model, channel, covariance) for channel in channels}, dtype=float
        ),
        coefficients=pd.Series(model.coefficients)[reported],
        std_errors=pd.Series(np.sqrt(np.diag(covariance)), list(model.coefficients))[reported],
        recursive=recursive_estimates(model, instruments)[reported],
        series=series,
        means=means,
        interval=interval,
        _form=(orders.output, orders.ar, orders.ma, tuple(map(tuple, orders.channels))),
        _values=model.coefficients,
    )
