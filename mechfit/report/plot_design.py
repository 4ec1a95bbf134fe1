"""Figures of designs and optimisations."""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mechfit.design.control.optimize import Optimization
from mechfit.design.control.pareto import Front
from mechfit.design.doe.approximate_design import Allocation
from mechfit.design.doe.exact_design import Design
from mechfit.design.doe.simulation_study import Study
from mechfit.design.dynopt.results import OptimizationResultBase
from mechfit.report.figure_style import (
    GREY,
    MARKERS,
    PALETTE,
    Drawings,
    add_legend,
    colours,
    panel_figure,
    plain_label,
)
from mechfit.report.time_axis import TimeAxis, mark_events, split_events

_MOST_CURVES = 7
"""The most inputs and responses that get a panel. With a design's two other panels, they fill three rows."""
_MOST_BARS = 15
"""The most variables or parameters in a panel that has a labelled line for each."""
_MOST_STUDIED = 5
"""The most parameters of a study that get a panel. With the panel of the coverage, they fill two rows."""


def _plan_figure(result: OptimizationResultBase, experiments: list[Any], spare_panels: int) -> tuple[Figure, list[Any]]:
    """A figure of the chosen experiments, and its panels, of which the last `spare_panels` are empty.

    Each stepped input and each response is drawn over time. One more panel has the other decision variables.
    """
    table, events = split_events(result.trajectory)
    is_dynamic = table.attrs["mesh"]["elements"] > 0
    stepped = table.attrs["inputs"]
    names = [*stepped, *table.attrs["responses"]][:_MOST_CURVES] if is_dynamic else []
    over_time = [*stepped, table.columns[1]] if is_dynamic else stepped
    scalars = result.variables[[label.partition("[")[0] not in over_time for label in result.variables.index]]
    figure, axes = panel_figure(len(names) + (1 if len(scalars) else 0) + spare_panels)
    groups = [rows for _, rows in table.groupby("experiment", sort=False)]
    units = table.attrs.get("units")
    colour_of = dict(zip(table["experiment"].unique(), colours(len(groups)), strict=True))
    for ax, name in zip(axes, names, strict=False):
        place = TimeAxis(table.iloc[:, 1])
        for rows, experiment, colour in zip(groups, experiments, colour_of.values(), strict=True):
            is_sampled = isinstance(result, Design) and name in (experiment.responses or ())
            _draw_trajectory(ax, rows, name, experiment, table.attrs.get("space"), colour, is_sampled, place)
        for limit in table.attrs.get("limits", {}).get(name, ()):
            ax.axhline(limit, color=GREY, lw=1, ls="--")
        ax.set(xlabel=plain_label(table.columns[1], units), ylabel=plain_label(name, units))
        mark_events(ax, events, colour_of)
        place.finish(ax)
    if names:
        add_legend(figure, axes[: len(names)], [rows["experiment"].iloc[0] for rows in groups], "plan", markers=False)
    if len(scalars):
        _draw_ranges(axes[len(names)], scalars.iloc[:_MOST_BARS])
    return figure, axes


def _draw_trajectory(
    ax: Any,
    rows: pd.DataFrame,
    name: str,
    experiment: Any,
    space: str | None,
    colour: Any,
    is_sampled: bool,
    place: TimeAxis,
) -> None:
    """One input or response of one experiment over time, at each position. If `is_sampled`, dots mark the samples."""
    condition = experiment.conditions.get(name)
    is_step = isinstance(condition, pd.Series) and "ramp" not in condition.attrs
    for position, line in rows.groupby(space, dropna=False) if space else [(None, rows)]:
        x, values = line.iloc[:, 1].to_numpy(), line[name].to_numpy()
        is_final = x == np.inf
        ax.plot(x[~is_final], values[~is_final], color=colour, drawstyle="steps-pre" if is_step else "default")
        if is_final.any():
            ax.plot(place(x[is_final]), values[is_final], "_", color=colour, ms=14, mew=1.5)
        if is_sampled:
            times = np.array(experiment.times)
            if space:
                times = times[experiment.data[space] == position]
            ax.plot(place(times), np.interp(place(times), place(x), values), "o", color=colour, ms=4)


def _draw_ranges(ax: Any, variables: pd.DataFrame) -> None:
    """Where each variable started and where it ended, on a bar from its lower to its upper bound."""
    finite = variables.replace([np.inf, -np.inf], np.nan)
    low = finite.min(axis=1)
    width = (finite.max(axis=1) - low).replace(0, 1)
    positions = np.arange(len(variables))
    ax.hlines(positions, 0, 1, color="#dddddd", lw=4)
    ax.plot((variables["start"] - low) / width, positions, "o", mfc="white", color=GREY, label="plan given")
    ax.plot((variables["value"] - low) / width, positions, "o", color=PALETTE[0], label="chosen")
    labels = [f"{plain_label(name, most=16)} = {value:.4g}" for name, value in variables["value"].items()]
    ax.set_yticks(positions, labels, fontsize="small")
    ax.set_xticks([0, 1], ["low", "high"])
    ax.set(ylim=(len(variables) - 0.5, -1.2))
    ax.legend(frameon=False, fontsize="x-small", ncols=2, loc="upper center")


def draw_design(result: Design) -> Figure:
    """The designed experiments, and the parameters' standard errors without them, as planned, and as designed."""
    figure, axes = _plan_figure(result, result.experiments, spare_panels=1)
    ax = axes[-1]
    positions = np.arange(min(len(result.estimates), _MOST_BARS))
    for label, errors, style in (
        ("before", result.std_errors_before, {"marker": "x", "color": GREY}),
        ("plan given", result.std_errors_plan, {"marker": "o", "color": GREY, "mfc": "white"}),
        ("this design", result.std_errors, {"marker": "o", "color": PALETTE[0]}),
    ):
        percentages = (100 * errors / result.estimates.abs()).iloc[:_MOST_BARS]
        if np.isfinite(percentages).any():
            ax.plot(percentages.where(np.isfinite(percentages)), positions, ls="", label=label, **style)
    ax.set_yticks(positions, [plain_label(name, most=16) for name in result.estimates.index[:_MOST_BARS]])
    ax.set(xlabel="relative standard error (%)", ylim=(len(positions) - 0.5, -1.2))
    ax.set_xlim(left=0)
    if ax.lines:
        ax.legend(frameon=False, fontsize="x-small", ncols=3, loc="upper center", columnspacing=0.6, handletextpad=0)
    return figure


def draw_optimization(result: Optimization) -> Figure:
    """The optimal inputs and the responses over time, and the other decision variables within their bounds."""
    return _plan_figure(result, [result.experiment], spare_panels=0)[0]


def draw_allocation(result: Allocation) -> Figure:
    """The weight of each candidate, and what more weight would gain, which at the optimum is nowhere above 0."""
    table = result.table
    settings = table.drop(columns=["weight", "gain", "runs"], errors="ignore")
    has_one_setting = settings.shape[1] == 1
    x = settings.iloc[:, 0] if has_one_setting else pd.Series(np.arange(len(table)), table.index, name="candidate")
    figure, (weights, gains) = panel_figure(2)
    used = table["weight"] > 0
    order = np.argsort(x.to_numpy())
    weights.vlines(x[used], 0, table["weight"][used], color=PALETTE[0])
    weights.plot(x[used], table["weight"][used], "o", color=PALETTE[0])
    gains.plot(
        x.iloc[order],
        table["gain"].iloc[order],
        color=PALETTE[0],
        ls="-" if has_one_setting else "",
        marker="" if has_one_setting else ".",
    )
    gains.axhline(0, color=GREY, lw=0.8)
    gains.set(xlabel=plain_label(x.name), ylabel="gain from more weight (none above 0)")
    weights.set(xlabel=plain_label(x.name), ylabel="weight", ylim=(0, None), xlim=gains.get_xlim())
    return figure


def draw_front(result: Front) -> Figure:
    """The Pareto front, in a panel for each pair of objectives."""
    pairs = list(combinations(result.is_maximised, 2))
    figure, axes = panel_figure(len(pairs))
    for ax, pair in zip(axes, pairs, strict=False):
        table = result.table.sort_values(pair[1])
        ax.plot(table[pair[1]], table[pair[0]], color=PALETTE[0], marker="o", ls="-" if len(pairs) == 1 else "")
        ylabel, xlabel = (
            f"{plain_label(name)} ({'more' if result.is_maximised[name] else 'less'} is better)" for name in pair
        )
        ax.set(xlabel=xlabel, ylabel=ylabel)
    return figure


def draw_study(result: Study) -> Figure:
    """Each parameter's precision, and how often the intervals cover the truth and the fits converge.

    The abscissa is the factor with the most levels. Each combination of the other factors is a line.
    """
    table = result.table
    factors = ["noise", "dropout", *result.varied]
    axis = max(factors, key=lambda name: table[name].nunique())
    others = [name for name in factors if name != axis and table[name].nunique() > 1]
    lines = list(table.groupby(others)) if others else [((), table)]
    names = table["parameter"].unique()[:_MOST_STUDIED]
    figure, axes = panel_figure(len(names) + 1)
    for (_, rows), colour in zip(lines, colours(len(lines)), strict=True):
        for k, (ax, name) in enumerate(zip(axes, names, strict=False)):
            cases = rows[rows["parameter"] == name].sort_values(axis)
            style = {"color": colour, "marker": MARKERS[k], "ms": 4}
            ax.plot(cases[axis], 100 * cases["precision"], **style)
            axes[-1].plot(cases[axis], 100 * cases["coverage"], lw=0.8, **style)
        axes[-1].plot(cases[axis], 100 * cases["converged"], color=colour, ls=":")
    for ax, name in zip(axes, names, strict=False):
        ax.set(
            xlabel=plain_label(axis),
            ylabel=f"{100 * result.level:g}% precision of {plain_label(name)} (%)",
            ylim=(0, None),
        )
    axes[-1].axhline(100 * result.level, color=GREY, lw=0.8)
    axes[-1].set(xlabel=plain_label(axis), ylabel="covered, and converged (dotted) (%)", ylim=(0, 103))
    add_legend(
        figure,
        axes[:-1],
        [", ".join(f"{x:g}" for x in case) for case, _ in lines],
        plain_label(", ".join(others)),
        markers=False,
    )
    return figure


DRAWINGS: Drawings = {
    Study: draw_study,
    Design: draw_design,
    Optimization: draw_optimization,
    Allocation: draw_allocation,
    Front: draw_front,
}
