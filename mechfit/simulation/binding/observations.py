"""The values that a call computes: one for each response in each row that asks for it."""

import copy
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mechfit.errors import DataError, MismatchError, listing
from mechfit.models.dae.compiled import CompiledDAE
from mechfit.models.frontend.symbol_table import ModelQuantity
from mechfit.numerics.casadi_functions import Array
from mechfit.simulation.binding.bound_experiment import BoundExperiment

_FIELDS = (
    "response",
    "experiment",
    "row",
    "segment",
    "time",
    "position",
    "measured",
    "sigma",
    "weight",
    "side",
    "formula",
)


class Observations:
    """The samples of all experiments, as parallel arrays sorted by response and position.

    If the noise of a measurement is a formula of the model, that has to be computed too. Those values come first, as
    samples of responses of their own, and `measurements` leaves them out.

    Attributes:
        responses: The quantities that are sampled.
        response: The index of each sample's quantity in `responses`.
        experiment, row: The index of its experiment, and of its row there.
        segment: Its segment of the timeline.
        time, position: When and where it is taken, in the model's units. Only a field has a position: others have NaN.
        measured, sigma: The measurement and its standard deviation, or NaN where they are not known.
        weight: Its weight in the objective.
        side: −1 if it is only known to be below `measured`, 1 if above, and otherwise 0.
        formula: The index in `responses` of the formula of its noise, or −1.
        n_formulas: The number of the first `responses` that are such formulas.
    """

    response: Array
    experiment: Array
    row: Array
    segment: Array
    time: Array
    position: Array
    measured: Array
    sigma: Array
    weight: Array
    side: Array
    formula: Array

    def __init__(
        self,
        bound_experiments: Sequence[BoundExperiment],
        equations: CompiledDAE,
        fitting: bool,
        with_noise: bool = False,
    ) -> None:
        series = [
            each
            for k, bound_experiment in enumerate(bound_experiments)
            for each in _series_of(k, bound_experiment, equations, fitting, with_noise)
        ]
        series[:0] = [each.of_formula() for each in series if each.formula]
        quantities, formulas, serves, experiments, *columns = zip(*series, strict=True)
        index = {key: k for k, key in enumerate(dict.fromkeys(zip(quantities, serves, strict=True)))}
        self.responses: list[ModelQuantity] = [quantity for quantity, _ in index]
        self.n_formulas = sum(served is not None for _, served in index)
        lengths = np.array([len(each.time) for each in series])
        response = np.repeat([index[key] for key in zip(quantities, serves, strict=True)], lengths)
        formula = np.repeat([index.get(key, -1) for key in zip(formulas, quantities, strict=True)], lengths)
        experiment = np.repeat(experiments, lengths)
        row = np.arange(len(response)) - np.repeat(lengths.cumsum() - lengths, lengths)
        is_sample, time, position, measured, sigma, weight, side = map(np.concatenate, columns)
        kept = np.flatnonzero(is_sample)
        kept = kept[np.lexsort((np.nan_to_num(position[kept]), response[kept]))]
        arrays = (response, experiment, row, experiment, time, position, measured, sigma, weight, side, formula)
        self._set_arrays(array[kept] for array in arrays)
        if not equations.n_states:  # each row that has a sample is then a segment of its own
            self.segment = np.unique(self.experiment * lengths.max() + self.row, return_inverse=True)[1]

    def _set_arrays(self, arrays: Iterable[Array]) -> None:
        """Replace the parallel arrays, which come in the order of `_FIELDS`."""
        for name, array in zip(_FIELDS, arrays, strict=True):
            setattr(self, name, array)

    def __len__(self) -> int:
        return len(self.response)

    @property
    def probe(self) -> Array:
        """For each sample, the index of its pair of response and position. Each pair has one output function."""
        changes = (np.diff(self.response) != 0) | (np.diff(np.nan_to_num(self.position)) != 0)
        return np.append(0, np.cumsum(changes))[: len(self)]

    def repeated(self, count: int, n_segments: int) -> tuple["Observations", Array]:
        """These samples for `count` copies of the segments, and each copy's indices, as (count, samples)."""
        order = np.argsort(np.tile(self.probe, count), kind="stable")
        copies = copy.copy(self)
        copies._set_arrays(np.tile(getattr(self, name), count)[order] for name in _FIELDS)
        copies.segment += order // len(self) * n_segments
        return copies, np.argsort(order).reshape(count, len(self))

    def without(self, dropped: Array) -> "Observations":
        """A copy without the samples that a boolean mask marks."""
        kept = copy.copy(self)
        kept._set_arrays(getattr(self, name)[~dropped] for name in _FIELDS)
        return kept

    def part(self, is_kept: Array) -> "Observations":
        """The samples that a mask marks, with only their own responses. They must all be measurements."""
        part = self.without(~is_kept)
        used, part.response = np.unique(part.response, return_inverse=True)
        part.responses, part.n_formulas = [self.responses[k] for k in used], 0
        return part

    @property
    def is_measurement(self) -> Array:
        return self.response >= self.n_formulas

    def measurements(self) -> "Observations":
        """The samples without the values of the formulas."""
        if not self.n_formulas:
            return self
        part = self.without(~self.is_measurement)
        part.response, part.responses = part.response - self.n_formulas, self.responses[self.n_formulas :]
        part.n_formulas = 0
        return part

    def formula_samples(self) -> Array:
        """For each sample, the index of the one that gives its noise, or −1."""
        found, noisy, values = (
            np.full(len(self), -1),
            np.flatnonzero(self.formula >= 0),
            np.flatnonzero(~self.is_measurement),
        )
        keys = ((noisy, self.formula), (values, self.response))
        noisy, values = (k[np.lexsort((self.row[k], self.experiment[k], formula[k]))] for k, formula in keys)
        found[noisy] = values
        return found

    def with_their_formulas(self, mask: Array) -> Array:
        """A mask of some measurements, extended to the samples that give their noise."""
        extended = mask & self.is_measurement
        extended[self.formula_samples()[extended & (self.formula >= 0)]] = True
        return extended


class _Series(NamedTuple):
    """One response of one experiment. Each array has an entry for every row, whether that is a sample or not.

    `formula` gives its noise, and `serves` is the response whose noise it gives.
    """

    quantity: ModelQuantity
    formula: ModelQuantity | None
    serves: ModelQuantity | None
    experiment: int
    is_sample: Array
    time: Array
    position: Array
    measured: Array
    sigma: Array
    weight: Array
    side: Array

    def of_formula(self) -> "_Series":
        """The series of the formula of its noise."""
        assert self.formula is not None
        unknown = np.full(len(self.time), np.nan)
        position = self.position if self.formula.nodes else unknown
        return self._replace(
            quantity=self.formula, formula=None, serves=self.quantity, position=position, measured=unknown
        )


def _series_of(
    k: int, bound_experiment: BoundExperiment, equations: CompiledDAE, fitting: bool, with_noise: bool
) -> Iterator[_Series]:
    """The series of the experiment with the index `k`. In a fit, a row is a sample if its measurement counts."""
    columns, count = bound_experiment.columns, len(bound_experiment.rows)
    times = bound_experiment.require_times() if equations.symbol_table.times else np.zeros(count)
    responses = bound_experiment.responses or list(columns) or ([] if fitting else equations.defaults)
    limits, formulas = bound_experiment.limits if fitting else {}, {}
    if fitting:
        columns = columns | {quantity: values for quantity, (values, _) in limits.items() if quantity in columns}
        formulas = bound_experiment.precision.formulas(quantity for quantity in responses if quantity in columns)
        measured = {quantity: columns[quantity] for quantity in responses if quantity in columns}
        sigma, weight = bound_experiment.precision("sigma", measured), bound_experiment.precision("weights", measured)
        sampled = {quantity: ~np.isnan(values) for quantity, values in measured.items()}
        for quantity, weights in weight.items():
            sampled[quantity] &= weights > 0
        _check_measured(bound_experiment, sampled)
    elif responses:
        formulas = bound_experiment.precision.formulas(responses) if with_noise else {}
        if responses is equations.defaults:  # a formula for the noise is not itself measured
            responses = [quantity for quantity in responses if quantity not in formulas.values()]
        sigma, weight, sampled = {}, {}, dict.fromkeys(responses, np.ones(count, bool))
    else:
        raise MismatchError("The model has nothing to report: no free variable and no Expression.")
    if equations.symbol_table.space is not None:
        sampled = _with_positions(bound_experiment, sampled, fitting)
    if equations.n_states:
        _check_after_start(bound_experiment, sampled, times)
    unknown, ones = np.full(count, np.nan), np.ones(count)
    for quantity, is_sample in sampled.items():
        yield _Series(
            quantity,
            formulas.get(quantity),
            None,
            k,
            is_sample,
            times,
            bound_experiment.positions if quantity.nodes else unknown,
            columns.get(quantity, unknown),
            sigma.get(quantity, unknown),
            weight.get(quantity, ones),
            limits[quantity][1] if quantity in limits else np.zeros(count, np.int8),
        )


def _with_positions(
    bound_experiment: BoundExperiment, sampled: dict[ModelQuantity, Array], fitting: bool
) -> dict[ModelQuantity, Array]:
    """Which rows sample each response, if a field keeps only those that have a position.

    It is an error to lose a measurement, or all the rows of a field that was asked for.
    """
    has_position = ~np.isnan(bound_experiment.positions)
    placed = {q: is_sample & has_position if q.nodes else is_sample for q, is_sample in sampled.items()}
    is_needed = bool(bound_experiment.responses or bound_experiment.columns) or not any(map(np.any, placed.values()))
    for quantity, is_placed in placed.items():
        is_lost = sampled[quantity] & ~is_placed
        if is_lost.any() and (fitting or (is_needed and not is_placed.any())):
            row = int(is_lost.argmax())
            raise DataError(
                f"'{quantity}' is a field, and there is no position in {bound_experiment.place(row)}. "
                "Give a column named after its space set."
            )
    return {quantity: is_placed for quantity, is_placed in placed.items() if is_placed.any() or not quantity.nodes}


def _check_after_start(bound_experiment: BoundExperiment, sampled: dict[ModelQuantity, Array], times: Array) -> None:
    """Raise if a sample is earlier than the start of its experiment."""
    is_early = times < bound_experiment.t0
    if np.count_nonzero(is_early) and (early := np.flatnonzero(is_early & np.any([*sampled.values()], axis=0))).size:
        raise DataError(
            f"The sample at t = {times[early[0]]:g} in {bound_experiment.place(early[0])} is before the start, "
            f"t = {bound_experiment.t0:g}. Give the experiment its own t0, or leave the row out."
        )


def _check_measured(bound_experiment: BoundExperiment, sampled: dict[ModelQuantity, Array]) -> None:
    """Raise if an experiment of a fit has no measurement that counts."""
    if not any(map(np.count_nonzero, sampled.values())):
        unread = (
            f" The columns {listing(bound_experiment.unmatched)} match nothing in the model."
            if bound_experiment.unmatched
            else ""
        )
        raise DataError(
            f"There are no measurements in {bound_experiment.label}. A measurement is a value, "
            f"with a weight above zero, in a column named after a free Var or an Expression.{unread}"
        )
