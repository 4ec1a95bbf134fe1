"""The tables of a reconciliation, from the arrays of its solutions."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from mechfit.estimation.reconciliation.equations import SteadyEquations
from mechfit.estimation.reconciliation.serial_elimination import Suspect
from mechfit.estimation.reconciliation.solver import Solutions
from mechfit.models.frontend.symbol_table import ModelQuantity, QuantityKind
from mechfit.numerics.casadi_functions import Array

_STATUSES = np.array(
    ["failed", "exact", "eliminated", "redundant", "nonredundant", "unobservable", "observable"], object
)
"""A value has the first of these that applies to it."""


def p_values(statistic: Array, dof: Array) -> Array:
    """The chance of a larger χ², or NaN where there is no redundancy to test."""
    return np.where(dof > 0, chdtrc(dof, statistic), np.nan)


class Tables:
    """Lays out the results of one call.

    Args:
        values, sigma: All the readings, of shape (rows, variables).
        labels: What each row is called, or None if there is only one.
        responses: What the experiments ask to have reported.

    Attributes:
        quantities: What the tables list: all that is measured or asked for, and the unknowns that are reported.
    """

    def __init__(
        self,
        equations: SteadyEquations,
        values: Array,
        sigma: Array,
        labels: pd.Index | None,
        responses: Sequence[ModelQuantity],
    ) -> None:
        self._equations, self._values, self._sigma, self._labels = equations, values, sigma, labels
        self._row_labels = pd.RangeIndex(1, name="row") if labels is None else labels
        is_measured, is_read = np.count_nonzero([sigma > 0, sigma >= 0], axis=1) > 0
        listed = [
            k
            for k, quantity in enumerate(equations.variables)
            if is_measured[k]
            or quantity in equations.reported
            or (is_read[k] and quantity.kind is not QuantityKind.INPUT)
            or quantity in responses
            or (quantity.kind is not QuantityKind.VARIABLE and not is_read[k])
        ]
        self._listed = [*listed, *range(len(equations.variables), len(equations.variables) + len(equations.derived))]
        every = [*equations.variables, *equations.derived]
        self.quantities = [every[k] for k in self._listed]

    def _cells(self, of_variables: Array) -> Array:
        """An array by row and variable as one column of a table, with NaN for the derived quantities."""
        missing = len(self._equations.variables) + len(self._equations.derived) - of_variables.shape[1]
        return np.pad(of_variables, ((0, 0), (0, missing)), constant_values=np.nan)[:, self._listed].T.ravel()

    def values(self, solutions: Solutions, used_sigma: Array) -> pd.DataFrame:
        """The table by name and row. `used_sigma` is NaN for each measurement that the solutions leave out."""
        sigma, std_errors, z = map(self._cells, (self._sigma, solutions.std_errors, solutions.z))
        reconciled = self._cells(np.hstack([solutions.x, solutions.outputs]))
        is_measured, is_open = sigma > 0, np.isinf(std_errors)
        cases = [
            np.tile(~solutions.is_solved, len(self._listed)),
            sigma == 0,
            is_measured & np.isnan(self._cells(used_sigma)),
            ~np.isnan(z),
            is_measured,
            is_open,
        ]
        names = pd.Index([quantity.name for quantity in self.quantities], name="name")
        if self._labels is not None:
            codes = np.divmod(np.arange(len(z)), len(self._labels))
            names = pd.MultiIndex([names, self._labels], codes, names=["name", "row"])
        columns = {
            "measured": self._cells(self._values),
            "sigma": sigma,
            "reconciled": np.where(is_open, np.nan, reconciled),
            "std_error": std_errors,
            "z": z,
            "status": _STATUSES[np.select(cases, range(len(cases)), len(cases))],
        }
        return pd.DataFrame(columns, names)

    def tests(self, solutions: Solutions) -> pd.DataFrame:
        """The global test of each row."""
        statistic, dof = solutions.statistic, solutions.dof
        return pd.DataFrame({"statistic": statistic, "dof": dof, "p_value": p_values(statistic, dof)}, self._row_labels)

    def suspects(self, suspects: Sequence[Suspect], cleaned: Solutions) -> pd.DataFrame:
        """A row for each step of the elimination."""
        variables, errors = self._equations.variables, self._values - cleaned.x
        records = [
            (
                suspect.z,
                suspect.critical,
                pd.Series(errors[suspect.rows, suspect.variable]).mean(),
                len(suspect.rows),
                tuple(variables[k].name for k in suspect.equivalent),
            )
            for suspect in suspects
        ]
        names = pd.Index([variables[suspect.variable].name for suspect in suspects], name="name")
        return pd.DataFrame(records, names, ["z", "critical", "error", "rows", "equivalent"])

    def active(self, solutions: Solutions) -> dict[str, int]:
        """The bounds and inequalities that hold a solution, each with the number of rows in which it does."""
        equations, is_solved = self._equations, solutions.is_solved
        counts = {
            f"the {word} bound of {quantity}": count
            for word, side in (("lower", -1), ("upper", 1))
            for quantity, count in zip(equations.variables, (solutions.sides[is_solved] == side).sum(0), strict=True)
        }
        for name, count in zip(equations.names, solutions.is_binding[is_solved].sum(axis=0), strict=True):
            counts[name] = counts.get(name, 0) + count
        return {name: int(count) for name, count in counts.items() if count}
