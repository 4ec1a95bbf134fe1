"""Figures of profiles, samples, landscapes and sensitivities."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mechfit.estimation.fitted_curves import spans_decades
from mechfit.estimation.uncertainty.global_sensitivity import Sensitivity
from mechfit.estimation.uncertainty.identifiability import Identifiability
from mechfit.estimation.uncertainty.objective_surface import Landscape
from mechfit.estimation.uncertainty.parameter_draws import Draws
from mechfit.estimation.uncertainty.profile_likelihood import Profile
from mechfit.estimation.uncertainty.propagation import Carried, Propagation
from mechfit.report.figure_style import (
    GREY,
    PALETTE,
    Drawings,
    add_legend,
    add_panels,
    colours,
    new_figure,
    panel_figure,
    plain_label,
    styled,
)
from mechfit.report.time_axis import TimeAxis

_MOST_PAIRED = 6
"""The most parameters in a corner plot, whose panels grow in number with the square of this."""
_MOST_SCATTERED = 3000
"""The most draws in each cloud of a corner plot. The histograms have them all."""
_SHOWN_QUANTILES = (0.002, 0.998)
"""The range of the draws that sets a corner plot's axes, so that a few distant ones do not squeeze the rest."""
_CONTOURS = (0.01, 0.1, 0.3, 0.5, 0.7, 0.9)
"""The levels of a landscape's likelihood, as percentages of its largest value."""
_LONG_PROFILE = 100
"""A profile that reaches this many times as far as its first steps gets a symlog axis, on which those still show."""
_MOST_RANKED = 40
"""The most parameters in the figure of an identifiability analysis, which grows taller with each."""
_LEAST_ERROR = 1e-12
_MOST_TIMES_LIMIT = 1e3
"""That figure clips each error between this percentage and this multiple of the limit, since its logarithmic axis has
no place for zero or for infinity."""
_MOST_BARS = 30
"""The most carried estimates in a figure, each of which has a label."""


def draw_profile(result: Profile) -> Figure:
    """Each parameter's profile of |τ|, with the level at which the interval ends.

    τ is the signed root of the likelihood-ratio statistic. For a linear model, |τ| would be the dashed straight lines.
    """
    fit = result.fit
    thresholds = fit._quantiles(result.level)
    figure, axes = panel_figure(len(result.ends))
    for ax, (name, curve) in zip(axes, result.curves.groupby("parameter", sort=False), strict=False):
        centre, error, threshold = fit.estimates[name], fit.std_errors[name], thresholds[name]
        values = curve["value"].to_numpy()
        ax.plot(values, curve["tau"].abs(), color=PALETTE[0], marker="o", ms=3, label="profile")
        if 0 < error < np.inf:
            line = np.linspace(
                max(values.min(), centre - 2 * threshold * error),
                min(values.max(), centre + 2 * threshold * error),
                201,
            )
            ax.plot(line, np.abs(line - centre) / error, color=GREY, ls="--", lw=1, label="linearised")
        ax.axhline(threshold, color=PALETTE[1], lw=1, label=f"{100 * result.level:g}% limit")
        distances = np.abs(values - centre)
        if values.min() > 0 and spans_decades(values):
            ax.set_xscale("log")
        elif distances.max() > _LONG_PROFILE * np.median(np.sort(distances)[:5]) > 0 and centre:
            ax.set_xscale("symlog", linthresh=abs(centre))
            ax.xaxis.get_major_locator().set_params(numticks=6)
        ends = ", ".join(f"{side} side: {end}" for side, end in result.ends.loc[name].items() if end != "closed")
        ax.set(xlabel=plain_label(name, fit.units), ylabel="|τ|, in standard errors", ylim=(0, 1.7 * threshold))
        ax.set_title(ends, fontsize="small")
    axes[0].legend(frameon=False, fontsize="small", loc="lower right")
    return figure


def draw_draws(result: Draws) -> Figure:
    """A corner plot of a bootstrap or a posterior: each parameter's histogram, and the cloud of each pair."""
    samples = result.samples.iloc[:, :_MOST_PAIRED]
    count = samples.shape[1]
    limits = result.intervals()
    side = max(1.7 * count, 4.5)
    figure = new_figure(side / 3, side + 0.5)
    grid = figure.add_gridspec(count, count)
    spans = {name: _axis_limits(draws.dropna().to_numpy()) for name, draws in samples.items()}
    for row, name in enumerate(samples):
        for column, other in enumerate(samples.columns[: row + 1]):
            ax = styled(figure.add_subplot(grid[row, column]), 3)
            if row == column:
                ax.hist(samples[name].dropna(), 35, range=spans[name], color=PALETTE[0], alpha=0.7)
                ax.axvline(result.fit.estimates[name], color=PALETTE[1])
                for limit in limits.loc[name]:
                    ax.axvline(limit, color=GREY, ls="--", lw=1)
                ax.set_yticks([])
                ax.spines["left"].set_visible(False)
            else:
                ax.scatter(
                    samples[other][:_MOST_SCATTERED],
                    samples[name][:_MOST_SCATTERED],
                    s=3,
                    color=PALETTE[0],
                    alpha=0.3,
                    linewidths=0,
                    rasterized=True,
                )
                ax.plot(result.fit.estimates[other], result.fit.estimates[name], "+", color=PALETTE[1], ms=9)
                ax.set(ylim=spans[name], ylabel=plain_label(name, most=18) if column == 0 else "")
                ax.tick_params(labelleft=column == 0)
            ax.set(xlim=spans[other], xlabel=plain_label(other, most=18) if row == count - 1 else "")
            ax.tick_params(labelbottom=row == count - 1, labelsize="small")
    shown = f" of the first {count} parameters" if count < result.samples.shape[1] else ""
    figure.suptitle(f"{result.title}{shown}, with the estimates and 95% intervals", fontsize="medium")
    return figure


def _axis_limits(values: Any) -> tuple[float, float]:
    """The limits of an axis for these draws, with a margin. They differ even if all the draws are equal."""
    low, high = np.quantile(values, _SHOWN_QUANTILES) if len(values) else (0.0, 1.0)
    margin = 0.05 * (high - low) or 0.05 * abs(high) or 1.0
    return low - margin, high + margin


def draw_landscape(result: Landscape) -> Figure:
    """The likelihood, or else the objective: a curve for each slice, or contours over two variables."""
    table = result.table
    shown = "likelihood" if "likelihood" in table else "objective"
    label = "likelihood, scaled to 1" if shown == "likelihood" else plain_label(result.objective)
    if "slice" in table:
        figure, axes = panel_figure(len(result.centre))
        for ax, (name, cut) in zip(axes, table.groupby("slice", sort=False), strict=False):
            ax.plot(cut[name], cut[shown], color=PALETTE[0], marker="o", ms=3)
            ax.axvline(result.centre[name], color=PALETTE[1], lw=1)
            ax.set(xlabel=plain_label(name), ylabel=label)
        return figure
    figure, (ax,) = panel_figure(1)
    x_name, y_name = result.centre.index
    grid = table.pivot(index=y_name, columns=x_name, values=shown)
    values = np.ma.masked_invalid(grid.to_numpy())
    levels = [0, *_CONTOURS, 1] if shown == "likelihood" else 12
    filled = ax.contourf(
        grid.columns,
        grid.index,
        values,
        levels,
        cmap="Blues" if shown == "likelihood" or result.is_maximised else "Blues_r",
    )
    ax.contour(filled, levels=filled.levels[1:-1], colors="#1f3b57", linewidths=0.5)
    figure.colorbar(filled, ax=ax, label=label)
    ax.plot(*result.centre, "+", color=PALETTE[1], ms=12, mew=2, scalex=False, scaley=False)
    ax.set(xlabel=plain_label(x_name), ylabel=plain_label(y_name))
    return figure


def draw_identifiability(result: Identifiability) -> Figure:
    """Each parameter's relative standard error, alone and with the determined ones, against the limit on it."""
    table = result.table.iloc[:_MOST_RANKED]
    figure = new_figure(0.5 + 0.08 * len(table), 7)
    (ax,) = add_panels(figure, 1)
    positions = np.arange(len(table))
    cap = 100 * result.limit * _MOST_TIMES_LIMIT
    errors, alone = (np.clip(100 * table[name], _LEAST_ERROR, cap) for name in ("relative_error", "error_alone"))
    ax.hlines(positions, alone, errors, color=GREY, lw=1)
    ax.plot(alone, positions, "o", mfc="white", color=GREY, label="alone")
    ax.scatter(
        errors,
        positions,
        color=[PALETTE[0 if kept else 1] for kept in table["determined"]],
        zorder=3,
        label="with the determined ones",
    )
    ax.axvline(100 * result.limit, color=PALETTE[1], lw=1, ls="--")
    ax.set_yticks(positions, [plain_label(name) for name in table.index])
    label = "relative standard error (%)"
    if (errors == cap).any():
        label += f", capped at {cap:g}"
    ax.set(xscale="log", xlabel=label, ylim=(len(table) - 0.5, -0.5))
    figure.legend(loc="outside upper center", ncols=2, frameon=False, fontsize="small")
    return figure


def draw_sensitivity(result: Sensitivity) -> Figure:
    """Each response's sensitivity indices: curves along a single experiment, or else bars of the overall ones."""
    table, overall = result.table, result.overall
    axis = table.columns[1]
    figure, axes = panel_figure(overall.shape[1])
    label = "Sobol's total index" if result.method == "sobol" else "Morris's μ*"
    is_curve = table[axis].nunique() > 2 and table["experiment"].nunique() == 1 and len(overall) <= len(PALETTE)
    is_curve = is_curve and not table.duplicated([axis, "response", "parameter"]).any()
    for ax, response in zip(axes, overall, strict=False):
        ax.set_title(plain_label(response), fontsize="medium")
        if not is_curve:
            ax.barh([plain_label(name) for name in overall.index], overall[response], color=PALETTE[0])
            ax.set(xlabel=label)
            ax.invert_yaxis()
            continue
        place = TimeAxis(table[axis])
        for name, colour in zip(overall.index, colours(len(overall)), strict=True):
            rows = table[(table["response"] == response) & (table["parameter"] == name)].sort_values(axis)
            value, error = rows[result.measure], rows[f"{result.measure}_error"]
            ax.plot(rows[axis], value, color=colour)
            if (is_final := rows[axis] == np.inf).any():
                ax.errorbar(place(rows[axis][is_final]), value[is_final], error[is_final], fmt="o", color=colour, ms=4)
            ax.fill_between(rows[axis], value - error, value + error, color=colour, alpha=0.15, lw=0)
        ax.set(xlabel=plain_label(axis), ylabel=label, ylim=(0, None))
        place.finish(ax)
    if is_curve:
        add_legend(figure, axes, list(overall.index), "", markers=False)
    return figure


def draw_propagation(result: Propagation) -> Figure:
    """Each response's values with their intervals, or for a single value the histogram of its samples."""
    groups = list(result.table.groupby("response", sort=False))
    figure, axes = panel_figure(len(groups))
    for ax, (name, rows) in zip(axes, groups, strict=False):
        if len(rows) == 1 and len(result.samples):
            ax.hist(result.samples[rows.index[0]], 30, color=PALETTE[0], alpha=0.6)
            for end in ("lower", "value", "upper"):
                ax.axvline(rows[end].iloc[0], color=PALETTE[1], lw=1, ls="-" if end == "value" else "--")
            ax.set(xlabel=plain_label(name), ylabel="samples")
            continue
        x = rows.iloc[:, 1] if rows["experiment"].nunique() == 1 else pd.Series(range(len(rows)), name="output")
        place = TimeAxis(x)
        ax.vlines(place(x), rows["lower"], rows["upper"], color=PALETTE[0])
        ax.plot(place(x), rows["value"], "o", color=PALETTE[0], ms=4)
        ax.set(xlabel=plain_label(x.name), ylabel=plain_label(name))
        if len(rows) == 1:
            ax.set_xticks(place(x))
        place.finish(ax)
    return figure


def draw_carried(result: Carried) -> Figure:
    """The relative standard error of each estimate that was carried into another model."""
    percentages = (100 * result.std_errors / result.estimates.abs()).replace(np.inf, np.nan).iloc[:_MOST_BARS]
    figure, (ax,) = panel_figure(1)
    ax.barh(
        range(len(percentages)),
        percentages,
        color=PALETTE[0],
        tick_label=[plain_label(name) for name in percentages.index],
    )
    ax.set(xlabel="relative standard error (%)", ylim=(len(percentages) - 0.5, -0.5))
    return figure


DRAWINGS: Drawings = {
    Carried: draw_carried,
    Propagation: draw_propagation,
    Profile: draw_profile,
    Draws: draw_draws,
    Landscape: draw_landscape,
    Identifiability: draw_identifiability,
    Sensitivity: draw_sensitivity,
}
