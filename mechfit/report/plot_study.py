"""The figure of a study."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from mechfit.design.doe.simulation_study import Study
from mechfit.report.choice import FAILED, Caption, failures, harmless, named
from mechfit.report.figure_style import (
    GREY,
    MOST_PANELS,
    MOST_ROWS,
    PALETTE,
    Drawings,
    add_panels,
    grid_shape,
    height_for,
    new_figure,
    plain_label,
)
from mechfit.report.relative_errors import draw_percentages, name_lines
from mechfit.report.series_key import Key
from mechfit.report.time_axis import scale_of

_FALSE_ALARMS = 0.05
"""The chance that the coverage fails in any row of the table, if all the intervals are right."""
_WIDE_RANGE = 30
"""Precisions that differ by more than this factor get a logarithmic axis, so that a poor case hides no other."""
_REASON = "that cover too seldom or are least precise"


def draw_study(result: Study) -> Figure:
    """The precision and the coverage of each parameter in all the cases, above a panel for each over those cases.

    The abscissa of those is the factor with the most levels. Each combination of the other factors is a line.
    """
    caption, factors = Caption(), ["noise", "dropout", *result.varied]
    table = result.table.assign(percent=100 * result.table["precision"])
    axis = max(factors, key=lambda name: table[name].nunique())
    others = [name for name in factors if name != axis and table[name].nunique() > 1]
    table["line"] = [", ".join(f"{x:g}" for x in row) for row in table[others].to_numpy()]
    n_cases = result.estimates["case"].nunique()
    n_fits = (table["converged"] * len(result.estimates) / n_cases).round()
    table["least"] = stats.binom.ppf(_FALSE_ALARMS / len(table), n_fits, result.level) / n_fits
    is_low = table["coverage"] < table["least"] - 1e-9
    table["concern"] = harmless(table["precision"]).mask(is_low, FAILED + 1 - table["coverage"])
    concern = table.groupby("parameter", sort=False)["concern"].max()
    if is_low.any():
        low = table[is_low].groupby("parameter", sort=False)["concern"].max()
        caption.add(f"The intervals of {named(failures(low))} cover less often than chance explains (ringed).")

    listed = caption.choose(concern, MOST_ROWS, "parameters at the top", _REASON)
    totals = {"converged": "fits that converge (%)"} | (
        {"iterations": "mean iterations"} if "iterations" in table else {}
    )
    names, heights = [], [height_for(len(listed)) if len(listed) > 4 else 0.7]
    if n_cases > 1:
        names = caption.choose(concern, MOST_PANELS - len(totals), "parameters in panels of their own", _REASON)
        heights.append(0.85 * grid_shape(len(names) + len(totals))[0])
    else:
        steps = f", in {table['iterations'].iloc[0]:.3g} iterations on average" if "iterations" in table else ""
        caption.add(f"{n_fits.iloc[0]:.0f} of {len(result.estimates)} fits converged{steps * bool(n_fits.iloc[0])}.")
    figure = new_figure(sum(heights))
    grid = figure.add_gridspec(len(heights), height_ratios=heights)
    key = Key(
        caption, table["line"].unique().tolist(), ", ".join(others), table.groupby("line")["concern"].max(), _REASON
    )
    top = figure.add_subfigure(grid[0])
    _draw_overview(add_panels(top, 2), table[table["parameter"].isin(listed)], listed, is_low, key, result, caption)
    if n_cases > 1:
        top.suptitle("A dot for each case", fontsize="medium")
        bottom = figure.add_subfigure(grid[1])
        axes = add_panels(bottom, len(names) + len(totals))
        for ax, name in zip(axes, names, strict=False):
            _draw_cases(ax, table[table["parameter"] == name], axis, "percent", key, caption)
            ax.set_ylabel(f"precision of {plain_label(name, most=18)} (%)")
        cases = table[table["parameter"] == listed[0]].assign(converged=100 * table["converged"])
        for ax, (column, label) in zip(axes[len(names) :], totals.items(), strict=True):
            _draw_cases(ax, cases, axis, column, key, caption)
            ax.set_ylabel(label)
        axes[len(names)].set(yscale="linear", ylim=(-3, 103))
        key.add_legend(bottom, axes)
    return caption.write(figure)


def _draw_overview(
    axes: list[Any], table: pd.DataFrame, names: list[str], is_low: pd.Series, key: Key, result: Study, caption: Caption
) -> None:
    """A line for each parameter, with a dot for each case: of its precision, and of its coverage."""
    precision, coverage = axes
    lines = sorted(table.groupby("line", sort=False), key=lambda line: line[0] in key.marked)
    series = [
        (rows.set_index("parameter"), {"color": key.colour(name), "marker": key.marker(name), "alpha": 0.8})
        for name, rows in lines
    ]
    label = f"{100 * result.level:g}% of the estimates lie within (% of the truth)"
    draw_percentages(precision, names, [(rows["percent"], style) for rows, style in series], label, caption)
    for rows, style in series:
        coverage.plot(100 * rows["coverage"], pd.Index(names).get_indexer(rows.index), ls="", ms=5, **style)
    low = table[is_low[table.index]]
    coverage.plot(
        100 * low["coverage"], pd.Index(names).get_indexer(low["parameter"]), "o", ms=11, mfc="none", color="k"
    )
    coverage.axvline(100 * result.level, color=GREY, lw=0.8)
    if np.isfinite(least := table["least"].max()):
        coverage.axvspan(100 * least, 100, color=PALETTE[-1], alpha=0.1, lw=0)
    coverage.set(xlabel="coverage (%), and in grey the range of chance", xlim=(None, 101))
    name_lines(coverage, names)


def _draw_cases(ax: Any, cases: pd.DataFrame, axis: str, column: str, key: Key, caption: Caption) -> None:
    """One column over the cases. An infinity is an arrowhead at the top."""
    ax.set_xscale(**scale_of(cases[axis]))
    lines = sorted(cases.groupby("line", sort=False), key=lambda line: line[0] in key.marked)
    for (name, rows), size in zip(lines, np.linspace(6 + min(4 * (len(lines) - 1), 10), 6, len(lines)), strict=True):
        rows = rows.sort_values(axis)
        is_infinite = np.isinf(rows[column])
        ax.plot(rows[axis], rows[column].mask(is_infinite), color=key.colour(name), marker=key.marker(name), ms=4)
        if is_infinite.any():
            top = {"transform": ax.get_xaxis_transform(), "clip_on": False, "ms": size}
            ax.plot(
                rows[axis][is_infinite], np.ones(is_infinite.sum()), "^", color=key.colour(name), mfc="white", **top
            )
            caption.add("An open arrowhead at the top of a panel is ∞.")
    values = cases[column][np.isfinite(cases[column])]
    if len(values) and values.max() > _WIDE_RANGE * values.min() > 0:
        ax.set_yscale("log")
        ax.yaxis.set_major_formatter("{x:g}")
        ax.tick_params(axis="y", which="minor", labelleft=False)
    elif values.max() > 0:
        ax.set_ylim(0, 1.15 * values.max())
    elif values.empty:
        ax.set_yticks([])
        ax.text(0.5, 0.5, "no finite value", transform=ax.transAxes, ha="center", color=GREY)
    ax.set_xlabel(plain_label(axis))


DRAWINGS: Drawings = {Study: draw_study}
