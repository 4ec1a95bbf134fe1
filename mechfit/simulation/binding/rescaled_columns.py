"""Decides whether a column is still in the unit that it was read in.

A table keeps its units through any pandas work, and that work may have been the very conversion. So a column's
numbers are compared with those that were read.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mechfit.data.origin import Reading, are_among
from mechfit.errors import MismatchError, listing
from mechfit.models.units import Conversion, are_different
from mechfit.numerics.casadi_functions import Array


class ConversionChoice(NamedTuple):
    """The conversion to apply, which may differ from row to row, and a caution if it is uncertain."""

    change: Conversion
    caution: str | None = None


def choose_conversion(
    values: Array,
    readings: Sequence[Reading],
    convert: Callable[[str], Conversion],
    where: str,
    *,
    is_in_header: bool,
    is_reshaped: bool,
) -> ConversionChoice:
    """The conversion of a column that has been edited since its `readings`, or that joins several units.

    In doubt there is a caution. A unit in the header then holds. Any other lapses if the table has been reshaped, or if
    the numbers have the size that converting would have given them.
    """
    changes = {str(reading.unit): convert(str(reading.unit)) for reading in readings}
    unit, change = next(iter(changes.items()))
    if len(set(changes.values())) > 1 or any(are_different(unit, other) for other in changes):
        return _by_row(values, readings, changes, where)
    if change == Conversion():
        return ConversionChoice(change)
    as_read = Reading.of("", unit, np.concatenate([reading.values for reading in readings]))
    converted = Reading.of("", None, change.applied(as_read.values))
    if are_among(values, [as_read]):
        return ConversionChoice(change)
    if are_among(values, [converted]) and not is_in_header:
        return ConversionChoice(Conversion())
    if change.offset == 0:  # then a new origin or a blank leaves the spacing of the numbers, which shows their unit
        if as_read.is_shifted(values):
            return ConversionChoice(change)
        if converted.is_shifted(values) and not is_in_header:
            return ConversionChoice(Conversion())
    if as_read.is_near(values) and as_read.distance(values) < converted.distance(values):
        return ConversionChoice(change)
    problem = f"{where} was read in '{unit}', and its numbers have been changed since"
    advice = "To say which unit they are in now, put it in the header, as in 'name (unit)'."
    seems_converted = converted.is_near(values) and not as_read.is_near(values)
    if (is_reshaped or seems_converted) and not is_in_header:
        return ConversionChoice(Conversion(), f"{problem}. They are taken to be in the model's units. {advice}")
    return ConversionChoice(change, f"{problem}. They are still converted from '{unit}'. {advice}")


def _by_row(values: Array, readings: Sequence[Reading], changes: dict[str, Conversion], where: str) -> ConversionChoice:
    """Convert each number from the unit of the table that it came from, if only one of the tables had it."""
    problem = f"{where} joins tables in the units {listing(changes)}"
    advice = "Give the files to read_experiments, which keeps them apart, or convert them and name the unit."
    factor = np.ones(len(values))
    offset = np.zeros(len(values))
    results = np.full(len(values), np.nan)
    is_clear = True
    for reading in readings:
        change = changes[str(reading.unit)]
        rows = reading.has(values)
        is_clear &= not (np.abs(results[rows] - change.applied(values[rows])) > 0).any()
        factor[rows], offset[rows], results[rows] = change.factor, change.offset, change.applied(values[rows])
    if (np.isnan(results) & np.isfinite(values)).any():
        return ConversionChoice(Conversion(), f"{problem}, and is taken to be in the model's units. {advice}")
    if not is_clear or len(set(changes.values())) == 1:
        raise MismatchError(f"{problem}. {advice}")
    return ConversionChoice(Conversion(factor, offset))
