"""The result of `identify_transfer_function`, with its forecasts and its validation on a new record."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from mechfit._util.argument_rules import checked_later, text
from mechfit._util.checked_calls import caution, checked
from mechfit._util.computing import computing
from mechfit.errors import DataError, listing
from mechfit.estimation.timeseries.correlation_analysis import (
    autocorrelation_table,
    cross_correlations,
    residual_checks,
)
from mechfit.estimation.timeseries.polynomial_model import ONE, InputChannel, ModelOrders, PolynomialModel, filtered
from mechfit.estimation.timeseries.record import Record, as_record
from mechfit.estimation.timeseries.resampling import INTERVAL_TOLERANCE, read_series
from mechfit.numerics.casadi_functions import Array
from mechfit.results import Block, Result, Table, cell, counted

METHODS = {
    "box_jenkins": "Box–Jenkins form, by conditional maximum likelihood",
    "ls": "equation-error form, by least squares",
    "gls": "equation-error form, by generalised least squares",
    "iv": "equation-error form, by instrumental variables",
    "ml": "equation-error form, by conditional maximum likelihood",
}
"""The choices of `method=`, and how a summary describes each."""

_LEAST_NEW_ERRORS = 10
"""The fewest prediction errors on which a model is validated."""
_MUCH_WORSE = 2
"""A validation warns if its errors are this many times those of the fit, even if they are white."""
_EXACT_FIT = 1e-16
"""Errors whose squares are below this share of the output's are rounding, so a pattern in them is not warned of."""
_LEAST_CORRELATION_LAGS = 15
"""The cross-correlations reach this far, or three rows beyond the model's longest lag, within a quarter of the rows."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TransferFunction(Result):
    """How an output follows its inputs. Lags and delays count rows.

    Attributes:
        output: The name of the series that is explained.
        method: The `method=` that was used.
        delays: The first lag of each input that matters.
        gains, gain_errors: The lasting change of the output per unit of each such input, and its standard error.
            Both are infinite where the output integrates the input.
        rates, rate_errors: For such an input, the output's lasting change in each row per unit, and its standard error.
        coefficients, std_errors: `b[u,3]` multiplies u three rows before. `a`, `d` and `ar` have the signs of a
            recursion, as in y(t) = a[1] y(t − 1) + …, for the output, an input's effect and the noise.
        residuals: The one-step prediction errors, by row, with NaN where the output is missing.
        sigma: Their standard deviation.
        checks: The tests of the residuals for a zero mean, whiteness, and independence of each input.
        correlations: By input and lag: raw and prewhitened, with their limits, and the impulse response.
        recursive: The estimates from the rows so far.
        series: The record: the output and every candidate input, with NaN where a value is missing.
        simulated: The output from the inputs alone, by row.
        means: The mean of each series in the fitted record. The model is in deviations from them.
        interval: The time between rows, in seconds for time stamps, or None if no column tells it.
        is_validation: Whether this comes from `validate`, so that the record is not the fitted one.
        before: For each input of a plant test, the level at which it stood before the record.
        dropped: The coefficients that Beck's equation 14 has dropped, in turn, each with its standard error over its
            size. It is None if none was, and no pruning was asked for.
    """

    title = "Transfer function"
    output: str
    method: str
    delays: pd.Series
    gains: pd.Series
    gain_errors: pd.Series
    coefficients: pd.Series
    std_errors: pd.Series
    residuals: pd.Series
    sigma: float
    checks: pd.DataFrame
    correlations: pd.DataFrame
    recursive: pd.DataFrame
    series: pd.DataFrame
    simulated: pd.Series
    means: pd.Series
    interval: float | None
    is_validation: bool = False
    rates: pd.Series = field(default_factory=lambda: pd.Series(dtype=float))
    rate_errors: pd.Series = field(default_factory=lambda: pd.Series(dtype=float))
    before: pd.Series = field(default_factory=lambda: pd.Series(dtype=float))
    dropped: pd.Series | None = None
    _form: tuple[Any, ...]
    """The `ModelOrders` as plain tuples, which can be saved."""
    _values: dict[str, float]
    """All the coefficients, with the nuisances that are not reported."""

    @property
    def r_squared(self) -> float:
        """The share of the output's variance that the inputs alone explain."""
        measured = self.series[self.output].loc[self.residuals.index]
        return float(1 - ((measured - self.simulated).dropna() ** 2).mean() / measured.var(ddof=0))

    @property
    def autocorrelation(self) -> pd.DataFrame:
        """By lag, the output's `correlation` with itself, the `partial` one, and the 95% `limit` for white noise."""
        return autocorrelation_table(self.series[self.output].to_numpy())

    @property
    def step_responses(self) -> pd.DataFrame:
        """By lag, for as many rows as the record has, the output's response to a unit step in each candidate input."""
        model = self._model
        responses = {channel.input: model.step_response(channel) for channel in model.orders.channels}
        lags = pd.RangeIndex(len(self.series), name="lag")
        return pd.DataFrame(responses, lags).reindex(columns=list(model.inputs), fill_value=0.0)

    @property
    def _orders(self) -> ModelOrders:
        output, ar, ma, channels = self._form
        return ModelOrders(output, ar, ma, tuple(InputChannel(*channel) for channel in channels), len(self.before) > 0)

    @property
    def _model(self) -> PolynomialModel:
        """The model on its own record."""
        record = as_record(self.series, self.means, self.before.to_dict())
        return PolynomialModel(self._orders, self._values, record, int(self.residuals.index[0]))

    def _interval_mismatch(self, interval: float | None) -> str | None:
        """A sentence that says how a new record's sampling interval differs, or None if it is not known to."""
        if interval and self.interval and abs(interval / self.interval - 1) > INTERVAL_TOLERANCE:
            return f"The new record's rows are {interval:g} apart, and the fitted one's were {self.interval:g}."
        return None

    @checked(inputs=checked_later, time=text)
    def forecast(self, inputs: Any, *, time: str | None = None) -> pd.DataFrame:
        """Predict the output in the rows that follow the record.

        Args:
            inputs: A table of the inputs in those rows: a DataFrame, a dict of columns, or the path of a file.
            time: Its column of times, if that is not named like one.

        Returns:
            By row, the output and its standard deviation, as `y` and `y_sd`. The deviation is that of the noise to
            come, with the coefficients taken as known.

        Raises:
            DataError: If no input matters, or the table lacks one that does, has gaps, or is uneven.
        """
        if not len(self.delays):
            raise DataError("No input matters, so there is nothing to forecast from.")
        future, interval, notes = read_series(inputs, list(self.delays.index), time)
        if future.isna().any(axis=None):
            raise DataError(
                f"{listing(future.columns[future.isna().any()])} has no value in some of the rows to come. A forecast "
                "needs its inputs in evenly spaced rows, without gaps."
            )
        for note in notes:
            caution(note)
        if mismatch := self._interval_mismatch(interval):
            caution(f"{mismatch} The forecast takes each row as one step of the fitted record.")
        n_past, n_future = len(self.series), len(future)
        past, ahead = self._model, (future - self.means).reindex(columns=self.means.index).fillna(0.0)
        longer = past.record._replace(
            output=np.append(past.record.output, ahead[self.output]),
            inputs={name: np.append(values, ahead[name]) for name, values in past.record.inputs.items()},
        )
        whole = replace(past, record=longer)
        # The errors to come are expected to be zero, but the past ones linger in the noise.
        lingering = filtered(past.ma_polynomial, ONE, np.append(past.errors, np.zeros(n_future)))[-n_future:]
        noise = _continued(past.ar_polynomial, past.noise, lingering)
        values = _continued(past.output_polynomial, past.output, whole.forcing[n_past:] + noise)
        impulse = (np.arange(n_future) == 0).astype(float)
        response = filtered(past.ma_polynomial, np.convolve(past.output_polynomial, past.ar_polynomial), impulse)
        deviations = self.sigma * np.sqrt(np.cumsum(response**2))
        rows = pd.RangeIndex(n_past, n_past + n_future, name="row")
        return pd.DataFrame({self.output: values + self.means[self.output], f"{self.output}_sd": deviations}, rows)

    @checked(table=checked_later, time=text)
    def validate(self, table: Any, *, time: str | None = None) -> "TransferFunction":
        """Try this model, unchanged, on a new record.

        Args:
            table: The new record, with the output and every candidate input: a DataFrame, a dict of columns, or the
                path of a file.
            time: Its column of times, if that is not named like one.

        Returns:
            The same transfer function, with the `residuals`, `sigma`, `checks`, `correlations`, `simulated` and
            `r_squared` of the new record.

        Raises:
            DataError: If the new record is too short, lacks too many values, or has another sampling interval.
        """
        series, interval, notes = read_series(table, list(self.means.index), time)
        if mismatch := self._interval_mismatch(interval):
            raise DataError(mismatch)
        lags = (channel.lags[-1] for channel in self._orders.channels)
        skipped = max([self._orders.output, *lags]) + self._orders.ar
        if len(series) < (needed := skipped + _LEAST_NEW_ERRORS + series[self.output].isna().sum()):
            raise DataError(f"The new record is too short: it has {counted(len(series), 'row')}, and needs {needed}.")
        with computing():
            model = _on_new_record(self._model, as_record(series, self.means, {}), skipped)
            fields = record_fields(model, self.means[self.output], is_fitted=False)
        fields["warnings"] += tuple(notes)
        if fields["sigma"] > _MUCH_WORSE * self.sigma:
            ratio = fields["sigma"] / self.sigma
            fields["warnings"] += (f"The errors are {ratio:.1f} times as large as in the fitted record.",)
        form = (*self._form[:3], tuple(map(tuple, model.orders.channels)))
        fields |= {"before": self.before.iloc[:0], "_form": form, "_values": model.coefficients}
        result = replace(self, series=series, is_validation=True, **fields)
        result.announce()
        return result

    def equation(self) -> str:
        """The fitted model written out as recursions, in deviations from the means.

        The first line is for the output. `x1`, `x2`, … are the effects of inputs that have a lag of their own, `n` is
        coloured noise, and `e` white noise. `Δx1(t)` is `x1(t) − x1(t − 1)`.
        """
        orders = self._orders

        def terms(stem: str, name: str, lags: Iterable[int]) -> list[tuple[float, str]]:
            return [(self.coefficients[f"{stem}{lag}]"], f"{name}(t − {lag})" if lag else f"{name}(t)") for lag in lags]

        output_terms = terms("a[", self.output, range(1, orders.output + 1))
        lines = []
        for k, channel in enumerate(orders.channels, 1):
            name, lags, order = channel[:3]
            input_terms = terms(f"b[{name},", name if name.isidentifier() else f"[{name}]", lags)
            if order:
                own = f"Δx{k}" if channel.is_integrating else f"x{k}"
                own_terms = terms(f"d[{name},", own, range(1, order + 1 - channel.is_integrating))
                lines.append(_equation_text(own, own_terms + input_terms))
                output_terms.append((1.0, f"x{k}(t)"))
            else:
                output_terms += input_terms
        if orders.ar or orders.ma:
            ar_terms = terms("ar[", "n", range(1, orders.ar + 1))
            ma_terms = terms("ma[", "e", range(1, orders.ma + 1))
            lines.append(_equation_text("n", [*ar_terms, (1.0, "e(t)"), *ma_terms]))
            output_terms.append((1.0, "n(t)"))
        else:
            output_terms.append((1.0, "e(t)"))
        return "\n".join([_equation_text(self.output, output_terms), *lines])

    def headline(self) -> str:
        """Which inputs the output follows, with their delays and gains."""
        opening = "On the new record: " if self.is_validation else ""
        effects = [
            f"'{name}' after {counted(delay, 'row')}, "
            + (
                f"as a ramp of {cell(self.rates[name], 3)} a row per unit"
                if name in self.rates
                else f"with a gain of {cell(self.gains[name], 3)}"
            )
            for name, delay in self.delays.items()
        ]
        if not effects:
            return f"{opening}'{self.output}' follows none of the inputs."
        idle = self.means.index.drop([self.output, *self.delays.index])
        closing = f" No effect was found of {', '.join(idle)}." if len(idle) else ""
        return f"{opening}'{self.output}' follows {'; and '.join(effects)}.{closing}"

    def blocks(self) -> list[Block]:
        """The equations, the coefficients, the size of the errors, and the checks of the residuals."""
        means = ", ".join(f"{name} = {value:.5g}" for name, value in self.means.items())
        estimates = pd.DataFrame({"estimate": self.coefficients, "std. error": self.std_errors})
        gains = pd.DataFrame({"delay": self.delays, "gain": self.gains, "std. error": self.gain_errors})
        if len(self.rates):
            gains = gains.assign(**{"rate": self.rates, "its std. error": self.rate_errors})
        method = METHODS[self.method].replace("conditional", "exact" if len(self.before) else "conditional")
        return [
            f"{self.equation()}\nThese are deviations from the means, {means}.",
            *([Table("", gains.rename_axis("input"), 4)] if len(gains) else []),
            Table("", estimates.rename_axis("coefficient"), 4),
            *self._remarks(),
            f"The {method}. e has a standard deviation of {self.sigma:.4g} over "
            f"{counted(int(self.residuals.count()), 'row')}. "
            f"The inputs alone explain {100 * self.r_squared:.1f}% of the variance.",
            Table("Residuals", self.checks, 2),
        ]

    def _remarks(self) -> Iterator[str]:
        """What was assumed of the start, what was missing, and what was pruned."""
        if len(self.before):
            levels = ", ".join(f"{name} = {level:.5g}" for name, level in self.before.items())
            is_moving = any(channel.is_moving for channel in self._orders.channels)
            state = (
                "was still moving, and that transient is estimated" if is_moving else "is taken to have been at rest"
            )
            yield f"This is a plant test, from {levels} before the record. The process {state}."
        if (missing := self.series.isna().sum()).any():
            counts = ", ".join(f"{count} of '{name}'" for name, count in missing[missing > 0].items())
            yield f"Missing values: {counts}. They are estimated, but for an input that is held across its gap."
        if self.dropped is not None:
            labels = listing(self.dropped.index, len(self.dropped)) or "no term"
            yield f"Beck's equation 14 drops {labels}."


def record_fields(model: PolynomialModel, output_mean: float, is_fitted: bool) -> dict[str, Any]:
    """The fields of a `TransferFunction` that depend on the record, to which the model may have been fitted."""
    rows = pd.RangeIndex(model.skipped, len(model.output), name="row")
    dof = len(rows) - len(model.coefficients) if is_fitted else np.count_nonzero(~np.isnan(model.measured_errors))
    checks = residual_checks(model, is_fitted)
    failed = checks.index[~checks["passed"]].tolist()
    is_exact = model.squares <= _EXACT_FIT * float(model.output @ model.output)
    cautions = []
    if failed and not is_exact:
        cautions.append(f"The residuals fail these checks: {'; '.join(failed)}. The estimates may be biased.")
    last_lag = max([model.orders.lookback, *(channel.lags[-1] for channel in model.orders.channels)])
    max_lag = min(max(_LEAST_CORRELATION_LAGS, last_lag + 3), len(model.output) // 4)
    # Noise with the same pole hides a transient from the fit, and an input's earlier level can then be anything.
    plain = _with_estimated(model.with_orders(model.orders._replace(ar=0, ma=0)), ("_before",))
    simulated = _continued(model.output_polynomial, model.output[: model.skipped], plain.forcing[model.skipped :])
    return {
        "residuals": pd.Series(model.measured_errors, rows, name="residual"),
        "sigma": float(np.sqrt(model.squares / dof)),
        "checks": checks,
        "correlations": cross_correlations(model, max_lag),
        "simulated": pd.Series(simulated + output_mean, rows, name="simulated"),
        "warnings": tuple(cautions),
    }


def _with_estimated(model: PolynomialModel, stems: tuple[str, ...]) -> PolynomialModel:
    """The model with the nuisances whose labels begin so estimated anew. The errors are linear in them.

    The offset moves with an input's earlier level by ω(1)/δ(1), so that the steady state stays as it was fitted. An
    integrator keeps the level that balances it.
    """
    labels, directions = list(model.coefficients), np.eye(len(model.coefficients))
    for channel in model.orders.channels:
        if (label := f"_before[{channel.input}]") in labels:
            directions[0, labels.index(label)] = model.numerator(channel).sum() / model.poles(channel).sum()
            directions[:, labels.index(label)] *= not channel.is_integrating
    directions = directions[:, [label.startswith(stems) for label in labels]]
    if not directions.any():
        return model
    return model.stepped(directions @ np.linalg.lstsq(model.jacobian() @ directions, model.errors)[0])


def _on_new_record(fitted: PolynomialModel, record: Record, skipped: int) -> PolynomialModel:
    """The model on a record whose past is unknown, with its missing values and its inputs' earlier levels estimated.

    An integrator has no steady state, so with one the offset is estimated too.
    """
    values = {label: value for label, value in fitted.coefficients.items() if not label.startswith("_missing")}
    for channel in fitted.orders.channels:
        if channel.is_held:  # the transient's lasting part is the same as another level
            name, total = channel.input, fitted.numerator(channel).sum()
            values[f"_before[{name}]"] = fitted.record.before[name] - values.get(f"_start[{name},0]", 0.0) / total
            values["_offset"] -= 0.0 if channel.order else total * fitted.record.before[name]
    channels = tuple(channel._replace(is_held=False, is_moving=False) for channel in fitted.orders.channels)
    orders = fitted.orders._replace(channels=channels, is_exact=False)
    offset = ("_offset",) * any(channel.is_integrating for channel in channels)
    model = PolynomialModel(orders, values, record, skipped).with_orders(orders)
    return _with_estimated(model, ("_before", "_missing", *offset))


def _continued(polynomial: Array, past: Array, forcing: Array) -> Array:
    """The series x that follows on from `past` and obeys polynomial(B) x = forcing."""
    from scipy.signal import lfilter, lfiltic

    if len(polynomial) == 1:
        return forcing
    return lfilter(ONE, polynomial, forcing, zi=lfiltic(ONE, polynomial, past[::-1]))[0]


def _equation_text(name: str, terms: list[tuple[float, str]]) -> str:
    """`name(t) = …`, from pairs of a coefficient and the text of what it multiplies."""
    parts = []
    for coefficient, variable in terms:
        sign = "−" if coefficient < 0 else "+"
        parts.append(f"{sign} {variable}" if coefficient == 1 else f"{sign} {abs(coefficient):.4g} {variable}")
    return f"{name}(t) = {' '.join(parts).removeprefix('+ ')}".replace("= − ", "= −")
