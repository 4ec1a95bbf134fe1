"""The verb `identify_transfer_function`. `polynomial_model` has the equations, and `order_selection` the search."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mechfit._util.argument_rules import amount, at_least, check_count, checked_later, flag, name_list, one_of, text
from mechfit._util.checked_calls import checked, no_effect
from mechfit._util.computing import computing
from mechfit._util.progress import Progress
from mechfit.errors import DataError, listing, suggestion
from mechfit.estimation.timeseries.correlation_analysis import peak_delay, recursive_estimates
from mechfit.estimation.timeseries.gains import error_in_plant_test, gain_and_error, gain_cautions
from mechfit.estimation.timeseries.order_selection import StructureSearch
from mechfit.estimation.timeseries.polynomial_model import InputChannel, ModelOrders, PolynomialModel
from mechfit.estimation.timeseries.pruning import pruned
from mechfit.estimation.timeseries.record import Record, as_record, first_level, spikes, unseen_moves
from mechfit.estimation.timeseries.resampling import read_series
from mechfit.estimation.timeseries.screening import SCREENED_TERMS
from mechfit.estimation.timeseries.search_space import USUAL_DELAY, SearchSpace
from mechfit.estimation.timeseries.transfer_function import METHODS, TransferFunction, record_fields
from mechfit.numerics.casadi_functions import Array
from mechfit.results import counted

_NOISE_ORDERS = {"box_jenkins": (4, 2), "ls": (0, 0), "gls": (8, 0), "iv": (4, 2), "ml": (2, 4)}
"""The most autoregressive and moving-average terms that each method tries."""
_PLANT_TEST_NOISE = (2, 1)
"""The same in a plant test. Richer noise takes a drift for a cycle, and then the gain seems far too certain."""
_MOST_CHANNEL_ORDER = 2
"""The highest order of δ that is tried. The second is the lowest that can oscillate."""
_MOST_OUTPUT_ORDER = 4
"""The highest order of A that is tried. It is higher than that of δ, because A holds the poles of all the inputs."""
_LEAST_MAX_DELAY = 3
"""By default, delays up to so many rows are tried however short the record is."""
_LATE_VARIANCE = 0.3
"""An input with less than this share of its variance after the skipped rows has made its moves in them."""
_LEAST_ROWS = 20
"""No shorter record is taken, however small the model."""
_CONSTANT = 1e-12
"""A series whose range is below this share of its size varies only by rounding."""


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
    lags=checked_later,
    prune=flag,
    before=checked_later,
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
    lags: Iterable[int] | Mapping[str, Iterable[int]] | None = None,
    prune: bool = False,
    before: float | Mapping[str, float] | None = None,
) -> TransferFunction:
    """Find which inputs an output follows, how late and how strongly, from an evenly sampled record.

    Whatever is not fixed by `delays`, `terms`, `lags`, `order` or `noise` is chosen by BIC. The first four, and
    `before`, take one value for all the inputs, or a dict by input. An input that makes only a few moves, as in a step
    or a pulse test, is taken to have stood at its first level before the record.

    Args:
        table: A DataFrame, a dict of columns, or the path of a file. Its rows must be evenly spaced. Some values, or
            whole rows, may be missing.
        output: The column to explain.
        inputs: Columns, or formulas of them such as `"1/u"` or `"log(u)"`.
        method: `"box_jenkins"`, or for the equation-error form `"ls"`, `"gls"`, `"iv"` or `"ml"`: least squares,
            generalised least squares, instrumental variables or maximum likelihood.
        delays: Fix an input's first lag, in rows. The input is then kept.
        terms: Fix how many lags in a row an input has. The input is then kept.
        order: Fix the order of the lag: of each input's, or in the equation-error form of the output's.
        noise: Fix the autoregressive and the moving-average order of the noise.
        max_delay: The longest delay to try. By default a tenth of the record and at most 25 rows, or further
            if the cross-correlation peaks there. In a plant test it is half the rows after the input's first move.
        time: The column of times, if it is not named like one. Without any, the rows are taken as even.
        lags: Fix an input's lags, which may have gaps, as in `[0, 2]`. The input is then kept.
        prune: Take what is fixed as a trial structure, and drop from it each term whose standard error is as large as
            itself, by Beck's equation 14.
        before: The level at which an input stood before the first row, for a record that begins with the step.

    Returns:
        A `TransferFunction`, with the delays, gains and coefficients, and the checks of its residuals.

    Raises:
        DataError: If the record is too short or uneven, if too many values are missing, if a series is constant, or if
            the method cannot have the orders that are asked for.

    Examples:
        This synthetic y(t) = 0.6 y(t − 1) + u(t − 2) has the gain 1/(1 − 0.6).

        >>> import mechfit as mf
        >>> import numpy as np
        >>> u, idle, e = np.random.default_rng(0).normal(size=(3, 200))
        >>> y = np.convolve(u, [0, 0, *0.6 ** np.arange(40)])[:200] + 0.02 * e
        >>> model = mf.identify_transfer_function({"u": u, "idle": idle, "y": y}, "y", ["u", "idle"])
        >>> model.delays.to_dict(), model.gains.round(1).to_dict()
        ({'u': 2}, {'u': 2.5})

        A synthetic step test, with a gain of 0.7, that begins with the step from 0 to 50:

        >>> y = 20 + 35 * (1 - np.exp(-np.maximum(np.arange(200) - 10, 0) / 40)) + 0.1 * e
        >>> test = mf.identify_transfer_function({"u": np.full(200, 50), "y": y}, "y", "u", before=0)
        >>> test.gains.round(2).to_dict()
        {'u': 0.7}
    """
    names = list(dict.fromkeys(map(str, inputs)))
    if not names or output in names:
        raise DataError("inputs must name at least one column, and not the output.")
    series, interval, notes = read_series(table, [output, *names], time)
    levels = {name: level for name in names if (level := first_level(series[name])) is not None}
    levels |= _by_input("before", before, names, amount)
    _check_variation(series, levels)
    for name in levels:
        for first, last in unseen_moves(series[name]):
            series.loc[first:last, name] = series.loc[last + 1, name]
            notes.append(
                f"'{name}' moves while it is missing, in rows {first} to {last}. It is taken to have moved in the "
                f"first of those, so its delay may be up to {last - first + 1} rows too long."
            )
    if glitches := spikes(series, levels):
        series.loc[glitches, output] = np.nan
        notes.append(f"'{output}' has a lone spike in row {', '.join(map(str, glitches))}, which is taken as missing.")
    means = series.mean()
    record = as_record(series, means, levels)
    max_delays = _default_max_delays(record) if max_delay is None else dict.fromkeys(names, max_delay)
    space = _search_space(method, names, delays, terms, lags, order, noise, max_delays)
    if levels and method == "box_jenkins" and noise is None:
        space = replace(space, ar=(0, _PLANT_TEST_NOISE[0]), ma=(0, _PLANT_TEST_NOISE[1]))
    if max_delay is not None and len(space.delays) == len(names):
        no_effect("max_delay", "the delay of every input is fixed")
    if prune and not (space.kept or order is not None or noise is not None):
        no_effect("prune", "no part of the structure is fixed, and what the search chooses is always pruned")
    skipped = _rows_to_skip(space, record)
    _check_length(series, space, skipped)

    def fit(model: PolynomialModel) -> tuple[PolynomialModel, Array]:
        model = model.fitted()
        if method == "iv" and model.orders.channels:
            model = model.fitted_by_instruments()
            return model, model.instruments()
        return model, model.jacobian()

    with computing(), Progress("Identifying"):
        empty = PolynomialModel(ModelOrders(is_exact=bool(levels)), {}, record, skipped)
        search = StructureSearch(empty, space)
        model = search.best()
        if levels and model.orders.lookback < skipped:  # the baseline may be in the rows that were skipped
            search = StructureSearch(replace(empty, skipped=model.orders.lookback), space)
            model = search.best()
        elif not levels:  # the fit is on all the rows that this structure can use
            model = replace(model, skipped=model.orders.lookback).with_orders(model.orders)
        model, instruments, dropped = pruned(model, None if prune else space, fit)
        covariance = model.covariance(instruments)
        estimates = _gains(model, covariance, search)
        cautions = [
            *notes,
            *_search_cautions(model, method, space, skipped),
            *gain_cautions(model, output, estimates, space),
        ]
        reported = [label for label in model.coefficients if not label.startswith("_")]
        fields = record_fields(model, means[output], is_fitted=True)
        fields["warnings"] += tuple(dict.fromkeys(cautions))
        settling = {c.input: (np.inf * g, np.inf) if c.is_integrating else (g, e) for c, (g, e) in estimates.items()}
        ramping = {channel.input: estimate for channel, estimate in estimates.items() if channel.is_integrating}
        orders = model.orders
        result = TransferFunction(
            **fields,
            output=output,
            method=method,
            delays=pd.Series({channel.input: channel.lags[0] for channel in estimates}, dtype=int),
            gains=_entries(settling, 0),
            gain_errors=_entries(settling, 1),
            rates=_entries(ramping, 0),
            rate_errors=_entries(ramping, 1),
            coefficients=pd.Series(model.coefficients)[reported],
            std_errors=pd.Series(np.sqrt(np.diag(covariance)), list(model.coefficients))[reported],
            recursive=recursive_estimates(model, instruments)[reported],
            series=series,
            means=means,
            interval=interval,
            before=pd.Series(levels, dtype=float),
            dropped=pd.Series(dropped, dtype=float) if prune or dropped else None,
            _form=(orders.output, orders.ar, orders.ma, tuple(map(tuple, orders.channels))),
            _values=model.coefficients,
        )
    result.announce()
    return result


def _entries(pairs: Mapping[str, tuple[float, float]], place: int) -> pd.Series:
    return pd.Series({name: pair[place] for name, pair in pairs.items()}, dtype=float)


def _by_input(argument: str, given: Any, names: list[str], rule: Callable[[str, Any], Any]) -> dict[str, Any]:
    """Check an argument that is None, one value for every input, or a dict of them, and return it as a dict."""
    if given is None:
        return {}
    entries = dict(given) if isinstance(given, Mapping | pd.Series) else dict.fromkeys(names, given)
    if unknown := [name for name in entries if name not in names]:
        raise DataError(
            f"{argument} names '{unknown[0]}', which is not among the inputs. {suggestion(str(unknown[0]), names)}"
        )
    return {name: rule(argument, value) for name, value in entries.items()}


def _lag_list(argument: str, given: Any) -> tuple[int, ...]:
    """Check the lags of one input, and sort them."""
    is_list = isinstance(given, list | tuple | range | set) or (isinstance(given, np.ndarray) and given.ndim == 1)
    if not (is_list and len(given)):
        raise DataError(f"{argument} must be a list of whole numbers, such as [0, 2], not {given!r}.")
    lags = sorted(check_count(f"Each of the {argument}", lag, 0) for lag in given)
    if len(set(lags)) < len(lags):
        raise DataError(f"{argument} has a lag twice: {lags}.")
    return tuple(lags)


def _default_max_delays(record: Record) -> dict[str, int]:
    """A tenth of the record, within limits, or two rows beyond any later peak of the cross-correlation.

    A held input needs no rows to be skipped, so its delay may be half of those after its first move.
    """
    n_rows = len(record.output)
    usual = min(USUAL_DELAY, max(_LEAST_MAX_DELAY, n_rows // 10))
    varying = [values for name, values in record.inputs.items() if name not in record.before]
    peak = max((peak_delay(record.output, values) for values in varying), default=0)
    longest = dict.fromkeys(record.inputs, usual if peak < usual else peak + 2)
    return longest | {name: max((n_rows - record.first_move(name)) // 2, _LEAST_MAX_DELAY) for name in record.before}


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
    method: str,
    names: list[str],
    delays: Any,
    terms: Any,
    lags: Any,
    order: Any,
    noise: Any,
    max_delays: dict[str, int],
) -> SearchSpace:
    """Check the user's arguments, and turn them into the structures to choose among."""
    fixed_delays = _by_input("delays", delays, names, partial(check_count, least=0))
    fixed_terms = _by_input("terms", terms, names, partial(check_count, least=1))
    fixed_lags = _by_input("lags", lags, names, _lag_list)
    if twice := [name for name in fixed_lags if name in fixed_delays or name in fixed_terms]:
        raise DataError(f"lags fixes the delay and the terms of {listing(twice)}, so leave it out of delays and terms.")
    fixed_orders = _by_input("order", order, names, partial(check_count, least=0))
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
        delays=fixed_delays | {name: own[0] for name, own in fixed_lags.items()},
        terms=fixed_terms | {name: len(own) for name, own in fixed_lags.items()},
        lags=fixed_lags,
        channel_orders=channel_orders,
        output=output_orders,
        ar=ar,
        ma=ma,
        max_delays=max_delays,
    )


def _last_lag(space: SearchSpace, name: str) -> int:
    """The longest lag at which an input is entered."""
    if name in space.lags:
        return space.lags[name][-1]
    return space.delays.get(name, space.max_delays[name]) + space.terms.get(name, SCREENED_TERMS) - 1


def _rows_to_skip(space: SearchSpace, record: Record) -> int:
    """How far back any candidate may look. The noise gets at most a twentieth of the record, unless it is fixed."""
    last_lags = [_last_lag(space, name) for name in record.inputs if name not in record.before]
    if record.before:
        return max([*last_lags, space.output[1]])
    least_ar, most_ar = space.ar
    return max(*last_lags, space.output[0]) + max(least_ar, min(most_ar, len(record.output) // 20))


def _check_variation(series: pd.DataFrame, levels: Mapping[str, float]) -> None:
    """Refuse a record that is very short, or has a series without values or without a change."""
    if len(series) < _LEAST_ROWS:
        raise DataError(f"The record is too short: it has {counted(len(series), 'row')}, and this needs {_LEAST_ROWS}.")
    for name, values in series.items():
        if values.isna().all():
            raise DataError(f"'{name}' has no value in any row.")
        known = np.append(values.dropna(), levels.get(name, []))
        if np.ptp(known) <= _CONSTANT * np.abs(known).max():
            advice = " If it was stepped at the first row, give its earlier level as before=." * (
                name != series.columns[0]
            )
            raise DataError(
                f"'{name}' is constant, so the record cannot show how it acts. Leave it out, or vary it.{advice}"
            )


def _check_length(series: pd.DataFrame, space: SearchSpace, skipped: int) -> None:
    """Refuse a record without three measured rows for each fixed coefficient after the longest lag, and five more."""
    n_fixed = 1 + space.output[0] + space.ar[0] + space.ma[0] + sum(space.terms.values())
    n_fixed += sum(least for least, _ in space.channel_orders.values())
    unusable = max([skipped, *(_last_lag(space, name) for name in space.delays)]) + series.iloc[:, 0].isna().sum()
    if len(series) < (needed := unusable + 3 * n_fixed + 5):
        raise DataError(f"The record is too short: it has {counted(len(series), 'row')}, and this needs {needed}.")


def _gains(
    model: PolynomialModel, covariance: Array, search: StructureSearch
) -> dict[InputChannel, tuple[float, float]]:
    """The gain and its standard error for each channel, in the order of the inputs."""
    channels = filter(None, map(model.orders.channel, model.inputs))
    estimates = {channel: gain_and_error(model, channel, covariance) for channel in channels}
    if held := [channel for channel in estimates if channel.is_held]:
        (_, *others), weights = search.rivals(model)
        rivals = [(model, covariance), *((other, other.covariance(other.jacobian())) for other in others)]
        for channel in held:
            estimates[channel] = estimates[channel][0], error_in_plant_test(channel, rivals, weights)
    return estimates


def _search_cautions(model: PolynomialModel, method: str, space: SearchSpace, skipped: int) -> Iterator[str]:
    """The texts of warnings about a delay at its limit, moves that are skipped, and an unsuitable method."""
    for channel in model.orders.channels:
        if channel.lags[0] == space.max_delays[channel.input] > 0 and channel.input not in space.delays:
            yield f"The delay of '{channel.input}' is the longest that was tried. Raise max_delay."
    for name, values in model.inputs.items():
        if name not in model.record.before and values[skipped:].var() < _LATE_VARIANCE * values.var():
            yield (
                f"'{name}' varies mostly in the first {counted(skipped, 'row')}, which the search cannot use. If it "
                "was steady until the record began, give that level as before=."
            )
    if model.record.before and method != "box_jenkins":
        yield (
            f"The record is a plant test of {listing(model.record.before)}. There the equation-error form is easily "
            "misled by noise in the output, and its gains can be biased. Compare with method='box_jenkins'."
        )
