"""The figure of a data reconciliation."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import chdtri

from mechfit.estimation.reconciliation.result import Reconciliation
from mechfit.estimation.reconciliation.serial_elimination import critical_value
from mechfit.report.choice import FAILED, Caption, harmless, named
from mechfit.report.figure_style import (
    GREY,
    MOST_ROWS,
    PALETTE,
    Drawings,
    add_panels,
    new_figure,
    plain_label,
    scatter_style,
)
from mechfit.results import quantile

_BAND = 0.6
"""The share of its line over which a measurement's rows are spread, in their order."""


def draw_reconciliation(result: Reconciliation) -> Figure:
    """Each measurement's test, with the gross errors in orange, beside the adjustments or the test of each row."""
    table = result.table[result.table["sigma"] > 0]
    largest = table["z"].abs().groupby(level="name", sort=False).max().fillna(0)
    caption, concern = Caption(), harmless(largest) + FAILED * largest.index.isin(result.suspects.index)
    names = pd.Index(caption.choose(concern, MOST_ROWS, "measurements", "with the largest |z|"))
    is_unsolved = (table["status"] == "failed").to_numpy()
    if is_unsolved.any() and table.index.nlevels > 1:
        caption.add(
            f"These rows could not be solved: {named(table.index.get_level_values('row')[is_unsolved].unique())}."
        )
    figure = new_figure(max(1.1, 0.45 + 0.08 * len(names)))
    tests, other = add_panels(figure, 2)
    _draw_measurement_tests(tests, result, table, names)
    if table.index.nlevels > 1:
        _draw_global_tests(other, result)
    else:
        _draw_adjustments(other, table.loc[names], result.level)
        other.set(ylim=tests.get_ylim(), yticks=[])
    figure.legend(loc="outside lower center", ncols=5, frameon=False, fontsize="small")
    return caption.write(figure)


def _draw_measurement_tests(ax: Any, result: Reconciliation, table: pd.DataFrame, names: pd.Index) -> None:
    """The z of each measurement in each row, with all the measurements in use."""
    lines = names.get_indexer(table.index.get_level_values("name")).astype(float)
    is_shown = lines >= 0
    if len(result.tests) > 1:
        rows = result.tests.index.get_indexer(table.index.get_level_values("row"))
        lines += _BAND * (rows / (len(result.tests) - 1) - 0.5)
    is_gross = (result.cleaned["status"] == "eliminated").to_numpy()[(result.table["sigma"] > 0).to_numpy()]
    style, z = scatter_style(len(table)), table["z"].to_numpy()
    ax.scatter(z[is_shown & ~is_gross], lines[is_shown & ~is_gross], color=PALETTE[0], **style)
    if is_gross.any():
        ax.scatter(z[is_shown & is_gross], lines[is_shown & is_gross], color=PALETTE[1], label="gross error", **style)
    for line in np.setdiff1d(np.arange(len(names)), lines[is_shown & ~np.isnan(z)].round()):
        ax.text(0, line, "not redundant", ha="center", va="center", color=GREY, fontsize="small")
    is_found = len(result.suspects) > 0
    critical = result.suspects["critical"].iloc[0] if is_found else critical_value(result.level, table["z"].count())
    ax.axvspan(-critical, critical, color=GREY, alpha=0.15, lw=0, label="passes the test")
    ax.set_yticks(np.arange(len(names)), [plain_label(name) for name in names])
    ax.set(xlabel="z of measured − reconciled", ylim=(len(names) - 0.4, -0.6))


def _draw_adjustments(ax: Any, table: pd.DataFrame, level: float) -> None:
    """The interval of each measurement and of its reconciled value, in the measurement's standard deviations."""
    lines, width = np.arange(len(table)), quantile(level, None)
    shifts = (table["reconciled"] - table["measured"]) / table["sigma"]
    errors = width * table["std_error"] / table["sigma"]
    ax.errorbar(0 * lines, lines - 0.15, xerr=width, fmt="o", ms=3, lw=1, color=GREY, label="measured")
    ax.errorbar(shifts, lines + 0.15, xerr=errors, fmt="s", ms=3, lw=1, color=PALETTE[2], label="reconciled")
    ax.set_xlabel(f"change from the measurement, in sigmas, with {100 * level:g}% intervals")


def _draw_global_tests(ax: Any, result: Reconciliation) -> None:
    """The χ² of each row, with and without the gross errors, against its critical value."""
    tests = result.tests
    rows = tests.index.to_numpy() if tests.index.dtype.kind in "iu" else np.arange(len(tests))
    style, order = scatter_style(len(tests)), np.argsort(rows)
    ax.scatter(rows, tests["statistic"], color=PALETTE[6], label="all measurements", **style)
    if len(result.suspects):
        ax.scatter(rows, result.cleaned_tests["statistic"], color=PALETTE[2], label="without gross errors", **style)
    limits = chdtri(tests["dof"].where(tests["dof"] > 0).to_numpy(), 1 - result.level)
    ax.step(rows[order], limits[order], where="mid", color="black", lw=0.8, zorder=4, label="limit for one row")
    ax.set(xlabel="row", ylabel="χ² of the global test")
    ax.locator_params(axis="x", integer=True)


DRAWINGS: Drawings = {Reconciliation: draw_reconciliation}
