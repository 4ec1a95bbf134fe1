"""The result of `reconcile`."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from mechfit.errors import listing
from mechfit.estimation.reconciliation.tables import p_values
from mechfit.results import Block, Result, Table, counted


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Reconciliation(Result):
    """Measurements adjusted to fit a steady model, with the values that follow from them, and tests for gross errors.

    Attributes:
        table: By name, or by name and row if the data have several: `measured`, its `sigma`, `reconciled`, the
            `std_error` of that, `z` and `status`, in the model's units and with all the measurements in use. `z` is
            measured − reconciled over the standard deviation of that difference. A measurement is `"redundant"` if
            the others also determine it, and otherwise `"nonredundant"`, with NaN for `z`. An unmeasured value is
            `"observable"`, or else `"unobservable"`, with NaN for `reconciled` and an infinite error. A value that
            was given without a sigma is `"exact"`, and all those of a row that could not be solved are `"failed"`.
        tests: By row, the `statistic`, `dof` and `p_value` of that row's global test.
        suspects: A row for each step of the serial elimination, by the name that it left out: its `z`, the `critical`
            value of that, its mean `error` against the other measurements, the number of `rows` in which it is left
            out, and the names of the `equivalent` measurements, which could be at fault just as well.
        cleaned: As `table`, but reconciled without the gross errors, whose status is `"eliminated"`.
        cleaned_tests: As `tests`, without the gross errors.
        active: The bounds and inequalities that hold the solution in `table`, each with its number of rows.
        level: The least chance that data without a gross error have none named.
        units: The unit of each name that has one.
    """

    title: ClassVar[str] = "Data reconciliation"
    table: pd.DataFrame
    tests: pd.DataFrame
    suspects: pd.DataFrame
    cleaned: pd.DataFrame
    cleaned_tests: pd.DataFrame
    active: dict[str, int]
    level: float
    units: dict[str, str]

    @property
    def statistic(self) -> float:
        """The χ² of the global test: the sum of the squared adjustments over their sigmas, in all the rows."""
        return _total(self.tests)[0]

    @property
    def dof(self) -> int:
        """The redundancy of all the rows together, which is the degrees of freedom of `statistic`."""
        return _total(self.tests)[1]

    @property
    def p_value(self) -> float:
        """The chance of a larger `statistic` if the model and the sigmas are right, or NaN without redundancy."""
        return _total(self.tests)[2]

    @property
    def gross_errors(self) -> list[str]:
        """The names that serial elimination has left out, in the order found. `suspects` has their equivalents."""
        return list(dict.fromkeys(self.suspects.index))

    def headline(self) -> str:
        if not self.dof:
            return "No measurement is redundant, so none is adjusted and none can be tested."
        test = _test_in_words(self.tests)
        if names := self.gross_errors:
            is_open = any(map(len, self.suspects["equivalent"]))
            errors = "a gross error" if len(names) == 1 else "gross errors"
            return f"Serial elimination finds {errors} in {listing(names)}{', or an equivalent' * is_open} ({test})."
        if self.p_value < 1 - self.level:
            return (
                f"The measurements do not fit the equations ({test}), but no one of them is to blame. The sigmas may "
                "be too small, or the model may lack a stream."
            )
        return f"The measurements fit the equations ({test}), and no gross error is found."

    def blocks(self) -> list[Block]:
        has_rows = self.table.index.nlevels > 1
        caption = f"Means over {counted(len(self.tests), 'row')}" if has_rows else "Values"
        blocks: list[Block] = [Table(f"{caption}, with all the measurements", self._shown(self.table))]
        if has_rows and self.dof:
            failing = int((self.tests["p_value"] < 1 - self.level).sum())
            blocks.append(
                f"The global test fails in {failing} of {counted(self.tests['p_value'].count(), 'row')}, where chance "
                f"alone would give {100 * (1 - self.level):g}%."
            )
        if len(self.suspects):
            suspects = self.suspects.assign(equivalent=[", ".join(n) or None for n in self.suspects["equivalent"]])
            blocks.append(Table(f"Gross errors, at a family-wise level of {100 * self.level:g}%", suspects, 4))
            blocks.append(Table(f"{caption}, without the gross errors", self._shown(self.cleaned)))
            is_testable = self.cleaned_tests["dof"].any()
            blocks.append(f"Without them, {_test_in_words(self.cleaned_tests) if is_testable else 'no test is left'}.")
        return blocks

    def _shown(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table with one line for each name, which over several rows has the means and the commonest status."""
        if table.index.nlevels > 1:
            numbers = table.drop(columns="status")
            finite = numbers.replace(np.inf, np.nan).groupby(level="name", sort=False).mean()
            status = table["status"].groupby(level="name", sort=False).agg(lambda words: words.mode().iloc[0])
            is_open = finite["std_error"].isna() & (status == "unobservable")
            table = finite.assign(std_error=finite["std_error"].mask(is_open, np.inf), status=status)
        units = [self.units.get(name, "") for name in table.index]
        table = table.assign(z=table["z"].round(2))
        return table.assign(unit=units) if any(units) else table


def _total(tests: pd.DataFrame) -> tuple[float, int, float]:
    """The statistic, the degrees of freedom and the p-value of all the rows together."""
    statistic, dof = tests["statistic"].sum(), tests["dof"].sum()
    return float(statistic), int(dof), float(p_values(statistic, dof))


def _test_in_words(tests: pd.DataFrame) -> str:
    statistic, dof, p_value = _total(tests)
    return f"χ² = {statistic:.{4 if statistic < 1e4 else 7}g} on {counted(dof, 'degree')} of freedom, p = {p_value:.2g}"
