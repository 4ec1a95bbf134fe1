"""What the experiments of a reconciliation say of a model's quantities, row by row: measured, exact or nothing."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mechfit._util.checked_calls import caution, no_effect
from mechfit.data.experiment import Experiment
from mechfit.data.groups import group_labels
from mechfit.data.numbers import numbers_and_sides
from mechfit.data.origin import place
from mechfit.errors import DataError, MismatchError, listing, suggestion
from mechfit.models.frontend.symbol_table import ModelQuantity, QuantityKind, SymbolTable
from mechfit.numerics.casadi_functions import Array
from mechfit.simulation.binding.bound_experiment import BoundExperiment, InputSignal
from mechfit.simulation.binding.column_roles import Headers
from mechfit.simulation.binding.groups import Grouping
from mechfit.simulation.parameter_table import join_label
from mechfit.simulation.parametrized_model import ParametrizedModel

Reading = tuple[Array, Array]
"""A quantity's value in each row of one experiment, and its standard deviation. That is 0 if the value is exact."""


class Readings:
    """The rows of all the experiments, one after the other, in the model's units.

    Args:
        source: The model, with any estimates. Those are exact, and give way to what an experiment says.
        overrides: The call's `values`, which are exact and replace everything else.

    Attributes:
        quantities: All that has a value in some row.
        values: Those values, of shape (rows, quantities), with NaN where there is none.
        sigma: Their standard deviations: 0 for an exact value, and NaN where there is no value.
        labels: What the result calls each row, or None if the data have only one.
        responses: What the experiments ask to have reported, if they do.
        stated: The quantities that an experiment or `values` gives, and not only a fit.
        units: The unit of each column that has one, after any conversion.
    """

    def __init__(
        self, symbol_table: SymbolTable, source: ParametrizedModel, experiments: Any, overrides: Mapping[str, float]
    ) -> None:
        self._symbol_table = symbol_table
        self._source = source
        self._local = {label: value for label, value in overrides.items() if source.table.is_local(label)}
        self._overrides = symbol_table.expand({k: v for k, v in overrides.items() if k not in self._local}, "values")
        named, self._fitted = source.named(experiments)
        self._runs = _bound(named, Headers(symbol_table), source.labels)
        self.stated: set[ModelQuantity] = set(self._overrides)
        self._at_their_means: dict[str, None] = {}
        by_run = [self._read(run) for run in self._runs]
        if self._at_their_means:
            caution(
                f"The random {listing(self._at_their_means)} is held at its mean in the rows of a new group. To allow "
                "for the spread, give it as a condition with a sigma."
            )
        self.quantities = list(dict.fromkeys(quantity for readings in by_run for quantity in readings))
        self._starts = np.cumsum([0, *(len(run.rows) for run in self._runs)])
        self.values, self.sigma = np.full((2, self._starts[-1], len(self.quantities)), np.nan)
        for run, readings, start in zip(self._runs, by_run, self._starts, strict=False):
            rows = slice(start, start + len(run.rows))
            for k, quantity in enumerate(self.quantities):
                self.values[rows, k], self.sigma[rows, k] = readings.get(quantity) or _unstated(quantity, run)
        self.sigma[np.isnan(self.values)] = np.nan
        self._require_measurements()
        self.labels = self._labels()
        self.responses = list(dict.fromkeys(quantity for run in self._runs for quantity in run.responses or ()))
        self.units = {name: unit for run in self._runs for name, unit in run.units.items()}

    def __len__(self) -> int:
        return len(self.values)

    def _run_of(self, row: int) -> tuple[BoundExperiment, int]:
        """The experiment that a row belongs to, and its number there."""
        k = int(np.searchsorted(self._starts, row, "right")) - 1
        return self._runs[k], row - int(self._starts[k])

    def place(self, row: int) -> str:
        """Where a row is, for a message."""
        run, number = self._run_of(row)
        return run.place(number)

    def guesses(self, row: int) -> Mapping[ModelQuantity, float]:
        """The first guesses that a row's experiment gives as `initial`."""
        return self._run_of(row)[0].initial

    def _read(self, run: BoundExperiment) -> dict[ModelQuantity, Reading]:
        """One experiment's columns and conditions, with the estimates below them and the overrides above."""
        given = dict(run.columns)
        for quantity, condition in run.conditions.items():
            if isinstance(condition, InputSignal):
                raise MismatchError(f"'{quantity}' is given over time in {run.label}. Give a number, or a column.")
            given[quantity] = np.broadcast_to(condition, len(run.rows))
        sigma = _standard_deviations(run, given, self._symbol_table)
        readings = {}
        for quantity, values in given.items():
            if quantity.kind is QuantityKind.CONSTANT and quantity not in sigma and np.all(values == quantity.value):
                continue
            _check_adjustable(quantity)
            if quantity in self._overrides:
                if quantity in sigma:
                    no_effect(f"The measurement of '{quantity}'", "`values` replaces it")
            elif quantity in sigma:
                readings[quantity] = np.where(np.isfinite(sigma[quantity]), values, np.nan), sigma[quantity]
            else:
                is_needed = quantity.kind is QuantityKind.INPUT or quantity.name in self._source.parameters
                if is_needed and (is_empty := np.isnan(values)).any():
                    raise DataError(
                        f"The input '{quantity}' has no value in {run.place(int(is_empty.argmax()))}. Give it one, or "
                        "give its column a sigma, so that an empty cell counts as not measured."
                    )
                readings[quantity] = values, np.zeros(len(values))
        self.stated.update(readings)
        for quantity, value in (self._estimates(run, readings) | self._overrides).items():
            _check_adjustable(quantity)
            readings[quantity] = np.full(len(run.rows), value), np.zeros(len(run.rows))
        return readings

    def _estimates(self, run: BoundExperiment, readings: Mapping[ModelQuantity, Reading]) -> dict[ModelQuantity, Array]:
        """The estimates in each row of an experiment. What a fitted one said of a parameter was only its start."""
        source, found = self._source, {}
        starts = source.stated.get(run.name, {}) if run.name in self._fitted else {}
        for quantity in (q for name in source.parameters for q in self._symbol_table.find(name, "the fit")):
            is_start = quantity in readings and np.all(readings[quantity][0] == starts.get(quantity.name))
            if quantity in self._overrides or (quantity in readings and not is_start):
                continue
            name, effect, none = quantity.name, source.effects.get(quantity.name), [None] * len(run.rows)
            groups = none if name in source.estimates else self._groups(run, source.groupings.get(name, True))
            keys = list(zip(groups, self._groups(run, effect.grouping) if effect else none, strict=True))
            values = {key: self._estimate(run, quantity, *key) for key in dict.fromkeys(keys)}
            found[quantity] = np.array([values[key] for key in keys])
        return found

    def _groups(self, run: BoundExperiment, grouping: Grouping) -> list[str | None]:
        """The group of each row, or None. An experiment's name counts only if it is the one that was fitted."""
        if not isinstance(grouping, str):
            own = run.name if grouping is True else grouping.get(run.name)
            return [own if run.name in self._fitted else None] * len(run.rows)
        labels = group_labels(run.experiment, grouping)
        distinct = [] if labels is None else pd.unique(labels[~pd.isna(labels)]).tolist()
        return (distinct or [None]) * len(run.rows) if labels is None or len(distinct) < 2 else list(labels[run.rows])

    def _estimate(self, run: BoundExperiment, quantity: ModelQuantity, group: str | None, member: str | None) -> float:
        """The value of a parameter in a local `group`, and for a random one in the random group `member`."""
        source, label = self._source, join_label(quantity.name, group)
        effect, grouping = source.effects.get(quantity.name), source.groupings.get(quantity.name)
        if label in self._local:
            return self._local[label]
        if effect and member is not None and member in effect.values:
            return effect.values[member]
        if label in source.estimates:
            if effect:
                self._at_their_means[quantity.name] = None
            return source.estimates[label]
        if isinstance(grouping, Mapping) and run.name in self._fitted and quantity.value is not None:
            return quantity.value  # the fit took this experiment's value as known
        remedy = "the experiment the name of a fitted one"
        if isinstance(grouping, str):
            remedy = f"each row a '{grouping}' that was fitted"
        raise MismatchError(
            f"'{quantity}' has no one estimate that holds for {run.label}. Give it a value in `conditions`, or give "
            f"{remedy}."
        )

    def _require_measurements(self) -> None:
        """Raise unless some value has a standard deviation."""
        if (self.sigma > 0).any():
            return
        if any(run.columns and run.experiment.sigma is None for run in self._runs):
            raise DataError(
                "reconcile needs the standard deviations of the measurements, since a value without one is exact. "
                "Give Experiment(..., sigma=...) one number, or a dict by name of numbers or columns."
            )
        unmatched = [header for run in self._runs for header in run.unmatched]
        raise DataError(
            "There are no measurements to reconcile. A measurement is a value that has a sigma, in a column named "
            "after a Var, a mutable Param or an Expression."
            + (f" The columns {listing(unmatched)} match nothing in the model." if unmatched else "")
        )

    def _labels(self) -> pd.Index | None:
        """The index of the one table, if its labels differ. The rows of several tables are numbered from 0."""
        tables = [run.experiment.data for run in self._runs]
        lengths = [1 if table is None else len(table) for table in tables]
        if sum(lengths) == 1:
            return None
        index = tables[0].index if len(tables) == 1 and tables[0] is not None else None
        if index is None or not index.is_unique or index.nlevels > 1 or index.hasnans:
            index = pd.RangeIndex(sum(lengths))
        offsets = np.cumsum([0, *lengths])
        used = np.concatenate([run.rows + offset for run, offset in zip(self._runs, offsets, strict=False)])
        return index[used].rename("row")


def _bound(experiments: Mapping[str, Experiment], headers: Headers, labels: list[str]) -> list[BoundExperiment]:
    """Each experiment in the model's terms, with a caution for whatever is not used."""
    runs = []
    for name, experiment in experiments.items():
        _refuse_censored(experiment, headers)
        if experiment.events or experiment.steady:
            raise MismatchError(f"A steady model has no events and no start, and experiment '{name}' gives them.")
        if experiment.t0 is not None:
            no_effect("t0", "the model is steady")
        runs.append(BoundExperiment(name, experiment, headers, labels=labels))
    for text in headers.cautions:
        caution(text)
    for header in dict.fromkeys(header for run in runs for header in run.unmatched):
        caution(
            f"The column '{header}' matches nothing in the model, and is left out. "
            f"{suggestion(header, headers.symbol_table.names)} Map it with columns={{'{header}': name}}, or to None."
        )
    return runs


def _refuse_censored(experiment: Experiment, headers: Headers) -> None:
    """Raise if a column that is used has a cell such as "<0.03"."""
    if (table := experiment.data) is None:
        return
    named = {value for value in experiment.conditions.values() if isinstance(value, str)}
    for header in (header for header, dtype in table.dtypes.items() if dtype.kind not in "fiubmM"):
        cells = table[header].to_numpy(object)
        rows = np.flatnonzero(numbers_and_sides(cells)[1])
        if len(rows) and (header in named or headers.of_condition(header, experiment.columns)):
            raise DataError(
                f"The column '{header}' holds the censored value '{cells[rows[0]]}' in {place(table, rows[0])}, and "
                "reconcile takes only measured numbers. Leave the cell empty, so that it counts as not measured."
            )


def _standard_deviations(
    run: BoundExperiment, given: Mapping[ModelQuantity, Array], symbol_table: SymbolTable
) -> dict[ModelQuantity, Array]:
    """The standard deviation in each row, of all that has one. A weight w divides it by √w.

    One sigma for everything applies to the columns that can be adjusted. A condition has one only by its name.
    """
    stated = run.experiment.sigma
    if isinstance(stated, Mapping):
        for name in stated:
            if given.keys().isdisjoint(symbol_table.find(name, "sigma")):
                no_effect(f"sigma['{name}']", "no column or condition gives a value for it")
    else:
        given = {q: values for q, values in run.columns.items() if q.kind is not QuantityKind.CONSTANT}
    for quantity, formula in run.precision.formulas(given).items():
        raise DataError(
            f"The sigma of '{quantity}' is the formula '{formula}', and reconcile takes only a number or a column."
        )
    sigma = run.precision("sigma", given)
    for quantity, weights in run.precision("weights", given).items():
        if quantity in sigma:
            sigma[quantity] = sigma[quantity] / np.sqrt(weights)
        elif sigma:
            no_effect(f"The weight of '{quantity}'", "it has no sigma, and so is exact")
    return sigma


def _check_adjustable(quantity: ModelQuantity) -> None:
    if quantity.kind is QuantityKind.CONSTANT:
        raise MismatchError(
            f"'{quantity}' is a Param that is not mutable, so Pyomo has already put its number into the "
            "equations. Declare it with mutable=True."
        )


def _unstated(quantity: ModelQuantity, run: BoundExperiment) -> tuple[float, float]:
    """The reading of a quantity that only other experiments give. An input keeps the model's value."""
    if quantity.kind is not QuantityKind.INPUT:
        return np.nan, np.nan
    if quantity.value is None:
        raise MismatchError(f"The input '{quantity}' has no value in {run.label}, nor in the model.")
    return quantity.value, 0.0
