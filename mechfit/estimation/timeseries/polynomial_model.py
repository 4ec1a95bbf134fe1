"""The general input–output model, and its estimation by the one-step prediction errors e. With B the step back in time,

    A(B) y = c + Σᵢ ωᵢ(B)/δᵢ(B) uᵢ + D(B)/C(B) e.

A, δ and C are 1 − p₁B − p₂B² − …, and D is 1 + d₁B + …. Box and Jenkins' form has no A, and the equation-error form of
Beck (1979) has no δ. An input's level before the record is unknown, and is estimated where δ remembers it.

In a plant test (see `record`) that level is known, every row counts, and the noise has its exact likelihood. The
process starts at rest, or else with a free transient of δ. It may integrate, which gives δ the factor 1 − B.

A missing value is a coefficient too: its departure from the straight line across the gap.

A polynomial is an array of coefficients, from B⁰ upwards. The coefficients have these labels:

    A: a[k]    ω: b[input,lag]    δ: d[input,k]    C: ar[k]    D: ma[k]    c: _offset    levels: _before[input]
    transients: _start[input,k]    missing values: _missing[input,row], where the output's name is empty
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mechfit.estimation.timeseries.record import OUTPUT, Record
from mechfit.estimation.timeseries.stationary_start import StationaryStart, stationary_start
from mechfit.numerics.casadi_functions import Array

ONE = np.ones(1)
"""The polynomial 1."""
DIFFERENCE = np.array([1.0, -1.0])
"""The polynomial 1 − B."""

_LEAST_SQUARES = 1e-24
"""A floor for the sum of squared errors, relative to the output's, so that an exact fit has a finite logarithm."""
_SHRINKAGE = 0.2
"""The share by which a denominator's coefficients are reduced, again and again, until a starting model is stable."""
_TRIALS = ((1e-13, 1.0), (1e-13, 0.3), (1e-7, 1.0), (1e-13, 0.1), *((10.0**k, 1.0) for k in range(-5, 6)))
"""The damping and the length of each step that is tried, until one helps. The first is that of Gauss and Newton. A
slow response makes a narrow valley, which damping would not follow, so shorter steps come early."""
_STATIONARY_MARGIN = 1e-6
"""Noise with an exact likelihood keeps its poles this far inside the unit circle, so that its variance is finite."""
_NUDGE = 1e-8
"""The step in a coefficient of that noise, for the derivative of the errors."""
_REFLECTED_RADIUS = 0.99
"""An unstable root of A is reflected in the unit circle and shrunk by this, so that one on the circle moves inside."""
_MOST_IV_STEPS = 100
_IV_PRECISION = 1e-14
"""Instrumental variables have converged when the squared scaled step is this share of the sum of squared errors."""
_LEAST_SINGULAR_VALUE = 1e-12
"""A floor for the scaled Jacobian's singular values, so that a redundant coefficient has a huge but finite error."""


class Stopping(NamedTuple):
    """A search ends when a step promises less than `precision` times the sum of squares, or after `most_steps`."""

    precision: float
    most_steps: int


FULL_SEARCH = Stopping(1e-12, 200)
"""For the estimates that are reported."""
ROUGH_SEARCH = Stopping(1e-4, 25)
"""For the many candidate structures, which are only compared by their BIC."""


class InputChannel(NamedTuple):
    """The structure of ω/δ for one input.

    Attributes:
        lags: Those that have a term in ω, in rising order.
        order: That of δ, with any factor 1 − B.
        is_held: Whether the input's level before the record is known.
        is_integrating: Whether δ has that factor.
        is_moving: Whether the effect of a held input starts with a transient, and not at rest.
    """

    input: str
    lags: tuple[int, ...]
    order: int = 0
    is_held: bool = False
    is_integrating: bool = False
    is_moving: bool = False

    @property
    def labels(self) -> list[str]:
        """The labels of the channel's coefficients."""
        labels = [f"b[{self.input},{lag}]" for lag in self.lags]
        labels += [f"d[{self.input},{k + 1}]" for k in range(self.order - self.is_integrating)]
        if self.order and not self.is_held:
            labels.append(f"_before[{self.input}]")
        return labels + [f"_start[{self.input},{k}]" for k in range(self.order * self.is_moving)]


class ModelOrders(NamedTuple):
    """The structure of a model: the orders of A (`output`), C (`ar`) and D (`ma`), and the inputs' channels.

    With `is_exact`, the noise starts from its stationary distribution, and not from the rows that are skipped.
    """

    output: int = 0
    ar: int = 0
    ma: int = 0
    channels: tuple[InputChannel, ...] = ()
    is_exact: bool = False

    def channel(self, name: str) -> InputChannel | None:
        """The channel of an input, if it has one."""
        return next((channel for channel in self.channels if channel.input == name), None)

    def with_channel(self, name: str, channel: InputChannel | None) -> "ModelOrders":
        """The structure with this channel for the input of that name, or with none."""
        channels = [other for other in self.channels if other.input != name]
        return self._replace(channels=tuple(sorted(channels if channel is None else [*channels, channel])))

    def gaps(self, record: Record, skipped: int) -> dict[str, list[int]]:
        """The rows of the missing values that are estimated: those that a prediction reads. The rest stay filled in."""
        reaches = {channel.input: channel.lags[-1] for channel in self.channels}
        reaches[OUTPUT] = self.output + (0 if self.is_exact else self.ar)
        return {name: [row for row in record.gaps[name] if row + reach >= skipped] for name, reach in reaches.items()}

    def labels(self, record: Record, skipped: int) -> list[str]:
        """The labels of the coefficients. Those that begin with an underscore are nuisances, and are not reported."""
        labels, gaps = ["_offset", *(f"a[{k + 1}]" for k in range(self.output))], self.gaps(record, skipped)
        for channel in self.channels:
            labels += [*channel.labels, *_gap_labels(channel.input, gaps[channel.input])]
        labels += _gap_labels(OUTPUT, gaps[OUTPUT])
        return [*labels, *(f"ar[{k + 1}]" for k in range(self.ar)), *(f"ma[{k + 1}]" for k in range(self.ma))]

    @property
    def lookback(self) -> int:
        """How many rows of the record a prediction needs before it."""
        lags = (channel.lags[-1] for channel in self.channels if not channel.is_held)
        return max([self.output, *lags]) + (0 if self.is_exact else self.ar)


def _gap_labels(name: str, rows: list[int]) -> list[str]:
    return [f"_missing[{name},{row}]" for row in rows]


def filtered(numerator: Array, denominator: Array, values: Array) -> Array:
    """A series, or each column of a matrix, passed through a ratio of polynomials in B, starting from rest."""
    from scipy.signal import lfilter

    if len(numerator) == len(denominator) == 1:
        return values * (numerator[0] / denominator[0])
    if len(denominator) == 1:  # SciPy would convolve the columns one by one, in Python
        denominator = np.append(denominator, 0.0)
    return lfilter(numerator, denominator, values, axis=0)


def lagged(values: Array, lag: int) -> Array:
    """A series delayed by so many rows, with zeros before its start."""
    return np.concatenate([np.zeros(min(lag, len(values))), values[: max(len(values) - lag, 0)]])


def column_norms(matrix: Array) -> Array:
    """The length of each column, by which to scale a Jacobian. It is 1 for a column of zeros."""
    norms = np.linalg.norm(matrix, axis=0)
    return np.where(norms > 0, norms, 1.0)


def is_stable(polynomial: Array, margin: float = 0.0) -> bool:
    """Whether the poles of 1/polynomial lie within 1 − margin, by the recursion of Schur and Cohn."""
    terms = [term / (1 - margin) ** k for k, term in enumerate(polynomial.tolist())]
    while len(terms) > 1:
        if not abs(reflection := terms[-1] / terms[0]) < 1:
            return False
        terms = [term - reflection * mirrored for term, mirrored in zip(terms[:-1], terms[:0:-1], strict=True)]
    return True


@dataclass(frozen=True, eq=False)
class PolynomialModel:
    """A model structure with its coefficients, on one record.

    Attributes:
        orders: The structure.
        coefficients: By label, in the order of `orders.labels`.
        record: The series, with every candidate input, whether it has a channel or not.
        skipped: The number of first rows whose errors do not count, because their past is not in the record.
    """

    orders: ModelOrders
    coefficients: dict[str, float]
    record: Record
    skipped: int

    @property
    def vector(self) -> Array:
        """The coefficients as an array."""
        return np.array(list(self.coefficients.values()))

    def _completed(self, name: str, values: Array) -> Array:
        """A series with the estimates of its missing values, as far as this model has them."""
        if rows := self.record.gaps[name]:
            values = values.copy()
            values[rows] += [self.coefficients.get(label, 0.0) for label in _gap_labels(name, rows)]
        return values

    @cached_property
    def output(self) -> Array:
        """The series y, without gaps."""
        return self._completed(OUTPUT, self.record.output)

    @cached_property
    def inputs(self) -> dict[str, Array]:
        """Every candidate input by name, without gaps."""
        return {name: self._completed(name, values) for name, values in self.record.inputs.items()}

    def _polynomial(self, stem: str, order: int, sign: float = -1.0) -> Array:
        """The polynomial whose coefficients have labels that begin with `stem`."""
        return np.array([1.0, *(sign * self.coefficients[f"{stem}{k + 1}]"] for k in range(order))])

    @cached_property
    def output_polynomial(self) -> Array:
        """A, which acts on the output."""
        return self._polynomial("a[", self.orders.output)

    @cached_property
    def ar_polynomial(self) -> Array:
        """C, the autoregressive part of the noise."""
        return self._polynomial("ar[", self.orders.ar)

    @cached_property
    def ma_polynomial(self) -> Array:
        """D, the moving-average part of the noise."""
        return self._polynomial("ma[", self.orders.ma, 1.0)

    def numerator(self, channel: InputChannel) -> Array:
        """ω, for one input."""
        return np.bincount(channel.lags, [self.coefficients[f"b[{channel.input},{lag}]"] for lag in channel.lags])

    def poles(self, channel: InputChannel) -> Array:
        """δ without the factor of an integrator."""
        return self._polynomial(f"d[{channel.input},", channel.order - channel.is_integrating)

    def ratio(self, channel: InputChannel) -> tuple[Array, Array]:
        """The numerator ω and the denominator δ of an input's transfer function."""
        poles = self.poles(channel)
        return self.numerator(channel), np.convolve(poles, DIFFERENCE) if channel.is_integrating else poles

    def step_response(self, channel: InputChannel) -> Array:
        """The output's response to a unit step in an input, for as many rows as the record has."""
        return filtered(ONE, self.output_polynomial, filtered(*self.ratio(channel), np.ones(len(self.output))))

    @property
    def is_stable(self) -> bool:
        """Whether the errors stay bounded. That needs a stable D and δ, and for an exact likelihood C, but not A."""
        denominators = [self.ma_polynomial, *map(self.poles, self.orders.channels)]
        is_stationary = not self.orders.is_exact or is_stable(self.ar_polynomial, _STATIONARY_MARGIN)
        return is_stationary and all(map(is_stable, denominators))

    @property
    def is_settling(self) -> bool:
        """Whether A is stable."""
        return is_stable(self.output_polynomial)

    @cached_property
    def effects(self) -> dict[str, Array]:
        """ω/δ u by input, with u measured from its level before the record, and with any transient."""
        effects = {}
        for channel in self.orders.channels:
            name, change = channel.input, self.input_change(channel.input)
            drive = np.zeros(len(change))
            for lag in channel.lags:
                drive[lag:] += self.coefficients[f"b[{name},{lag}]"] * change[: max(len(change) - lag, 0)]
            for k, shape in enumerate(self._transient_drives(channel)):
                drive += self.coefficients[f"_start[{name},{k}]"] * shape
            effects[name] = filtered(ONE, self.ratio(channel)[1], drive)
        return effects

    def input_change(self, name: str) -> Array:
        """An input less its level before the record."""
        return self.inputs[name] - self.record.before.get(name, self.coefficients.get(f"_before[{name}]", 0.0))

    def _transient_drives(self, channel: InputChannel) -> list[Array]:
        """A step and pulses at the start. Through 1/δ, and with the offset, they make up any free response."""
        rows = np.arange(len(self.output) if channel.is_moving else 0)
        return [1.0 * (rows == k - 1 if k else rows >= 0) for k in range(channel.order * channel.is_moving)]

    @cached_property
    def forcing(self) -> Array:
        """c + Σ ω/δ u, the part of A y that the inputs explain."""
        return self.coefficients["_offset"] + sum(self.effects.values(), np.zeros(len(self.output)))

    @cached_property
    def noise(self) -> Array:
        """The rest of A y, which is D/C e."""
        return filtered(self.output_polynomial, ONE, self.output) - self.forcing

    @cached_property
    def _start(self) -> StationaryStart | None:
        if not (self.orders.is_exact and (self.orders.ar or self.orders.ma)):
            return None
        return stationary_start(self.ar_polynomial, self.ma_polynomial, len(self.record.output) - self.skipped)

    def whitened(self, values: Array) -> Array:
        """C/D of a series or of each column of a matrix, over the rows that count."""
        if self._start is not None:
            return self._start.whitened(filtered(self.ar_polynomial, self.ma_polynomial, values[self.skipped :]))
        return filtered(ONE, self.ma_polynomial, filtered(self.ar_polynomial, ONE, values)[self.skipped :])

    @cached_property
    def errors(self) -> Array:
        """The one-step prediction errors e, of shape (rows − skipped,)."""
        return self.whitened(self.noise)

    @property
    def measured_errors(self) -> Array:
        """The same with NaN in each row whose output is missing."""
        rows = np.arange(self.skipped, len(self.output))
        return np.where(np.isin(rows, self.record.gaps[OUTPUT]), np.nan, self.errors)

    @cached_property
    def squares(self) -> float:
        """The sum of the squared errors."""
        return max(float(self.errors @ self.errors), _LEAST_SQUARES * float(self.record.output @ self.record.output))

    @property
    def log_determinant(self) -> float:
        """ln det of the noise's covariance, in units of the variance of e. It is 0 unless the likelihood is exact."""
        return 0.0 if self._start is None else float(np.log(self._start.variances).sum())

    @cached_property
    def _inflation(self) -> float:
        """The factor on the errors that makes their least squares the exact likelihood's maximum.

        That likelihood is restricted to what the offset cannot change, and so stays finite for a random walk.
        """
        if self._start is None:
            return 1.0
        offset = self.whitened(np.ones(len(self.record.output)))
        return float(np.exp((self.log_determinant + np.log(np.mean(offset**2))) / (2 * len(offset) - 2)))

    @property
    def criterion(self) -> float:
        """What a fit minimises. The log likelihood is −½ ln of it for each error, up to a constant."""
        return self.squares * self._inflation**2

    def regressors(self, output: Array) -> Array:
        """Minus the derivative of `noise` by each coefficient but those of C and D, if A acts on this `output`."""
        ones, gaps = np.ones(len(output)), self.orders.gaps(self.record, self.skipped)
        columns = [ones, *(lagged(output, k + 1) for k in range(self.orders.output))]

        def at_gaps(name: str, numerator: Array, denominator: Array) -> list[Array]:
            response = filtered(numerator, denominator, np.eye(1, len(output))[0]) if gaps[name] else ones
            return [lagged(response, row) for row in gaps[name]]

        for channel in self.orders.channels:
            numerator, denominator = self.ratio(channel)
            change = filtered(ONE, denominator, self.input_change(channel.input))
            effect = filtered(ONE, self.poles(channel), self.effects[channel.input])
            columns += [lagged(change, lag) for lag in channel.lags]
            columns += [lagged(effect, k + 1) for k in range(channel.order - channel.is_integrating)]
            if channel.order and not channel.is_held:
                columns.append(-filtered(numerator, denominator, ones))
            columns += [filtered(ONE, denominator, shape) for shape in self._transient_drives(channel)]
            columns += at_gaps(channel.input, numerator, denominator)
        return np.array(columns + at_gaps(OUTPUT, -self.output_polynomial, ONE)).T

    def jacobian(self, output: Array | None = None) -> Array:
        """The derivative of the predictions, which is minus that of the errors, of shape (errors, coefficients).

        Another `output` takes the measured one's place in the columns of A.
        """
        of_forcing = self.whitened(self.regressors(self.output if output is None else output))
        if self._start is not None:
            steps = _NUDGE * np.eye(len(self.coefficients))[of_forcing.shape[1] :]
            nudged = (self.stepped(-step) for step in steps)
            changes = [
                other.whitened(self.noise) * other._inflation / self._inflation - self.errors for other in nudged
            ]
            return np.column_stack([of_forcing, np.array(changes).T / _NUDGE])
        of_noise = [lagged(self.noise, k + 1)[self.skipped :] for k in range(self.orders.ar)]
        of_noise += [lagged(self.errors, k + 1) for k in range(self.orders.ma)]
        if not of_noise:
            return of_forcing
        return np.column_stack([of_forcing, filtered(ONE, self.ma_polynomial, np.column_stack(of_noise))])

    def stepped(self, step: Array) -> "PolynomialModel":
        """The model with this vector added to its coefficients."""
        return replace(self, coefficients=dict(zip(self.coefficients, (self.vector + step).tolist(), strict=True)))

    def with_orders(self, orders: ModelOrders, guesses: dict[str, float] | None = None) -> "PolynomialModel":
        """A stable model of another structure. Each coefficient starts from its guess, or its value here, or 0."""
        known = self.coefficients | (guesses or {})
        coefficients = {label: known.get(label, 0.0) for label in orders.labels(self.record, self.skipped)}
        model = replace(self, orders=orders, coefficients=coefficients)
        is_channel_stable = all(is_stable(model.poles(channel)) for channel in orders.channels)
        stems = (*(() if is_channel_stable else ("d[",)), "ma[", *(("ar[",) if orders.is_exact else ()))
        while not model.is_stable:
            in_denominator = [label.startswith(stems) for label in model.coefficients]
            model = model.stepped(np.where(in_denominator, -_SHRINKAGE * model.vector, 0.0))
        return model

    def restructured(self, orders: ModelOrders) -> "PolynomialModel":
        """The start of a fit with another structure. A held input keeps its gain, which the record knows best."""
        start, guesses = self.with_orders(orders), dict[str, float]()
        for channel in orders.channels:
            old = self.orders.channel(channel.input)
            if channel.is_held and old is not None and old != channel:
                wanted = self.numerator(old).sum() / self.poles(old).sum() * start.poles(channel).sum()
                share = (wanted - start.numerator(channel).sum()) / len(channel.lags)
                labels = channel.labels[: len(channel.lags)]
                guesses |= {label: start.coefficients[label] + share for label in labels}
        return start.with_orders(orders, guesses) if guesses else start

    def fitted(self, stopping: Stopping = FULL_SEARCH) -> "PolynomialModel":
        """The model with the least `criterion`, by Levenberg and Marquardt's steps among the stable ones."""
        model = self
        for _ in range(stopping.most_steps):
            jacobian = model.jacobian()
            scales = column_norms(jacobian)
            normal = (jacobian / scales).T @ (jacobian / scales)
            gradient = model.errors @ jacobian / scales
            for damping, length in _TRIALS:
                step = np.linalg.solve(normal + damping * np.eye(len(scales)), gradient)
                if step @ gradient <= stopping.precision * model.squares:
                    return model
                trial = model.stepped(length * step / scales)
                if trial.is_stable and trial.criterion < model.criterion:
                    break
            else:
                break
            model, is_stalled = trial, trial.criterion > (1 - stopping.precision / 10) * model.criterion
            if is_stalled:
                break
        return model

    def instruments(self) -> Array:
        """The Jacobian with the output replaced by what the inputs alone would make it, which is free of noise."""
        polynomial = self.output_polynomial
        if not is_stable(polynomial):
            roots = np.roots(polynomial)
            polynomial = np.poly(np.where(np.abs(roots) < 1, roots, _REFLECTED_RADIUS / roots.conj())).real
        return self.jacobian(filtered(ONE, polynomial, self.forcing))

    def fitted_by_instruments(self) -> "PolynomialModel":
        """The model whose errors are uncorrelated with its instruments: Young's refined instrumental variables."""
        model = self
        for _ in range(_MOST_IV_STEPS):
            instruments, jacobian = model.instruments(), model.jacobian()
            scales = column_norms(jacobian)
            normal = (instruments / scales).T @ (jacobian / scales)
            step = np.linalg.lstsq(normal, model.errors @ instruments / scales)[0]
            trial = model.stepped(step / scales)
            if not trial.is_stable or step @ step <= _IV_PRECISION * model.squares:
                break
            model = trial
        return model

    def covariance(self, jacobian: Array) -> Array:
        """The coefficients' covariance s² (JᵀJ)⁻¹, where J is the model's Jacobian or its instruments."""
        scales = column_norms(jacobian)
        _, singular_values, vectors = np.linalg.svd(jacobian / scales, full_matrices=False)
        factor = vectors.T / np.maximum(singular_values, _LEAST_SINGULAR_VALUE) / scales[:, None]
        return factor @ factor.T * self.squares / (len(self.errors) - len(scales))
