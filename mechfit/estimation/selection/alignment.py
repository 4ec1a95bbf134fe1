"""Checks that rival fits were made on the same data, and lines their measurements up."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from mechfit.data.events import Delayed
from mechfit.errors import DataError, listing
from mechfit.estimation.fit import Fit
from mechfit.estimation.selection.likelihood_fits import formulas_of, sigmas_of_inputs
from mechfit.numerics.casadi_functions import Array

_SAME_DATA = 1e-10
"""The relative difference that two copies of a number may have through rounding alone."""
_SAME_SIGMA = 1e-3
"""The same for the sigmas of inputs, which are worked back from the errors of their reconciled values."""


def _differs(a: pd.Series, b: pd.Series) -> Array:
    return ~np.isclose(a.to_numpy(float), b.to_numpy(float), rtol=_SAME_DATA, atol=0)


def matching_orders(fits: Mapping[str, Fit]) -> dict[str, Array]:
    """For each fit, the indices that put its residuals in the order of the first fit's.

    Raises:
        DataError: If the fits differ in their data, their weights, their error models or their uncertain inputs.
            The weights of a response may differ if its noise is a formula.
    """
    (first, reference), *others = fits.items()
    orders = {first: np.arange(len(reference.residuals))}
    for name, fit in others:
        refusal = f"'{first}' and '{name}' cannot be compared"
        if _error_names(fit, reference) != _error_names(reference, reference):
            is_same_scale = all(
                fit._is_logarithmic(y) == reference._is_logarithmic(y) for y in set(fit.residuals["response"])
            )
            kind = "error models" if is_same_scale else "response transforms"
            raise DataError(f"{refusal}: their {kind} differ, errors='{reference.errors}' and errors='{fit.errors}'.")
        if len(fit.residuals) != len(reference.residuals):
            raise DataError(
                f"{refusal}: their data differ, with {len(reference.residuals)} and {len(fit.residuals)} measured "
                "values. A value at the start counts only in a fit whose parameters can affect it, or whose "
                "noise is a formula, unless count_start says otherwise."
            )
        orders[name] = _matching_order(reference, fit, refusal)
        _check_uncertain_inputs(reference, fit, refusal)
        if fit.sigma_is_known != reference.sigma_is_known and not (formulas_of(fit) or formulas_of(reference)):
            raise DataError(f"{refusal}: one has a known sigma, and the other has weights or none.")
    return orders


def _error_names(fit: Fit, reference: Fit) -> str | set[tuple[str, str]]:
    """A fit's `errors`, in a form that does not depend on which defaults a dict spells out."""
    if isinstance(fit.errors, str):
        return fit.errors
    return {(name, fit.errors.get(name, "constant")) for name in reference.residuals["response"].unique()}


def _check_uncertain_inputs(reference: Fit, fit: Fit, refusal: str) -> None:
    """Raise unless the same readings have the same sigmas. Their densities are a part of each likelihood."""
    if reference.reconciled.empty and fit.reconciled.empty:
        return
    if len(reference.reconciled) == len(fit.reconciled):
        expected, actual = (
            each.reconciled.assign(sigma=sigmas_of_inputs(each)).sort_values(["measured", "sigma"])
            for each in (reference, fit)
        )
        is_unlike = (np.abs(expected["sigma"].to_numpy() / actual["sigma"].to_numpy() - 1) > _SAME_SIGMA).any()
        if not (is_unlike or _differs(expected["measured"], actual["measured"]).any()):
            return
    names = dict.fromkeys(name for each in (reference, fit) for name in each.reconciled.get("name", ()))
    raise DataError(
        f"{refusal}: their uncertain inputs differ. Both need the same values and sigmas of {listing(names)}."
    )


def _is_driven(column: str, *fits: Fit) -> bool:
    """Whether an input is delayed or set by an event. Its values then depend on the model, and are no data."""
    runs = [run for fit in fits for run in fit.experiments]
    names = {name for run in runs for event in run.events for name in event.set}
    names |= {name for run in runs for name, value in run.conditions.items() if isinstance(value, Delayed)}
    return column in names or column.partition("[")[0] in names


def _data_of(fit: Fit, formulas: list[str]) -> pd.DataFrame:
    """Each value, its side as −1, 0 or 1, and its weight, which is 1 for the responses in `formulas`."""
    rows = fit.residuals
    sides = rows["censored"].map({"<": -1, "": 0, ">": 1}) if "censored" in rows else 0
    return rows[["measured"]].assign(weight=rows["weight"].mask(rows["response"].isin(formulas), 1.0), side=sides)


def _matching_order(reference: Fit, fit: Fit, refusal: str) -> Array:
    """The order in which a fit's data equal the reference's. If there is none, the error opens with `refusal`."""
    shared_inputs = [
        column for column in reference.inputs if column in fit.inputs and not _is_driven(column, reference, fit)
    ]
    formulas = [*formulas_of(reference), *formulas_of(fit)]
    expected, actual = (
        pd.concat([_data_of(f, formulas), f.inputs[shared_inputs].add_prefix("input ")], axis=1)
        for f in (reference, fit)
    )
    order = np.arange(len(expected))
    if any(_differs(expected[column], actual[column]).any() for column in expected):
        sort_keys = [*range(1, expected.shape[1]), 0]  # the last key leads, so the measured value does
        expected_order, actual_order = (np.lexsort(table.to_numpy().T[sort_keys]) for table in (expected, actual))
        order = actual_order[np.argsort(expected_order)]
    for column in [*expected.columns.drop("weight"), "weight"]:
        if (is_wrong := _differs(expected[column], actual[column].iloc[order])).any():
            k = int(is_wrong.argmax())
            words = {"measured": "measured data", "weight": "weights or sigmas", "side": "censored values"}
            what = words.get(column, f"data for the {column}")
            row = reference.residuals.iloc[k]
            raise DataError(
                f"{refusal}: their {what} differ, with {expected[column].iloc[k]:.6g} against "
                f"{actual[column].iloc[order[k]]:.6g} "
                f"for '{row['response']}' in row {row['row']} of experiment '{row['experiment']}'."
            )
    return order


def pooled(fits: Mapping[str, Fit], best: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The residuals of the fit named `best`, and the inputs of all the fits, both in the order of the first fit.

    Two rows are replicates only if they are in every fit, since a rival may ignore an input.
    """
    orders = matching_orders(fits)
    residuals = fits[best].residuals.iloc[orders[best]].reset_index(drop=True)
    groups = np.column_stack([fit.residuals["replicate"].to_numpy()[orders[name]] for name, fit in fits.items()])
    replicates = np.unique(groups, axis=0, return_inverse=True)[1].ravel()
    inputs = {
        column: fit.inputs[column].to_numpy()[orders[name]] for name, fit in fits.items() for column in fit.inputs
    }
    return residuals.assign(replicate=replicates), pd.DataFrame(inputs, index=residuals.index)
