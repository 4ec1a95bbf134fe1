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
from mechfit.design.dynopt.results import OptimizationResultBase
from mechfit.report.choice import Caption, named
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
    panel_figure,
    plain_label,
)
from mechfit.report.relative_errors import concern_of, draw_percentages, name_lines
from mechfit.report.series_key import Key
from mechfit.report.time_axis import TimeAxis, is_dense, mark_events, split_events
from mechfit.results import cell

_SAME_PLACE, _MOST_COUNTED = 0.01, 50
"""Samples within the first share of the duration hide each other. They are counted, in a plan of up to the second."""
_ABOVE = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 3, "frameon": False, "fontsize": "small"}
"""The options of a legend above its panel."""


def _plan_figure(
    result: OptimizationResultBase, experiments: list[Any], goals: list[str], spare_lines: int, caption: Caption
) -> tuple[Figure, Any]:
    """A figure of the chosen experiments, and an empty panel with room for `spare_lines` labelled lines, if any.

    The decision variables are at the top, beside that panel. Each stepped input and each response is drawn over time.
    """
    table, events = split_events(result.trajectory)
    is_dynamic = table.attrs["mesh"]["elements"] > 0
    stepped = table.attrs["inputs"]
    sampled = [name for run in experiments for name in run.responses or ()] if isinstance(result, Design) else []
    curves = pd.Index([*stepped, *table.attrs["responses"]] if is_dynamic else []).unique()
    is_central = curves.isin([*stepped, *goals, *table.attrs.get("limits", {})])
    concern = pd.Series(0.5 * is_central + 0.25 * curves.isin(sampled), curves)
    names = caption.choose(concern, MOST_PANELS, "inputs and responses", "that are varied, limited or aimed at first")
    over_time = [*stepped, table.columns[1]] if is_dynamic else stepped
    is_drawn = [label.partition("[")[0] in over_time and label not in over_time for label in result.variables.index]
    scalars = result.variables[np.logical_not(is_drawn)]
    is_on_bound = np.isclose(scalars["value"], scalars["low"]) | np.isclose(scalars["value"], scalars["high"])
    concern = pd.Series(0.5 * scalars.index.isin(result.idle) + 0.25 * is_on_bound, scalars.index)
    scalars = scalars.loc[caption.choose(concern, MOST_ROWS, "variables", "without effect or on a bound first")]
    lines = [count for count in (len(scalars), spare_lines) if count]
    heights = [height_for(max(lines)) if max(lines) > 4 else 0.65] if lines else []
    heights += [(1.1 if len(names) <= 3 else 0.85) * grid_shape(len(names))[0]] if names else []
    figure = new_figure(sum(heights) or 1)
    grid = figure.add_gridspec(len(heights) or 1, height_ratios=heights or None)
    top = add_panels(figure.add_subfigure(grid[0]), len(lines)) if lines else [None]
    if len(scalars):
        _draw_ranges(top[0], scalars, result.idle)
    if not names:
        return figure, top[-1]
    axes = add_panels(bottom := figure.add_subfigure(grid[-1]), len(names))
    groups = [rows for _, rows in table.groupby("experiment", sort=False)]
    units = table.attrs.get("units")
    key = Key(caption, table["experiment"].unique().tolist(), "plan")
    colour_of = {name: key.colour(name) for name in key.names}
    for ax, name in zip(axes, names, strict=True):
        place = TimeAxis(table.iloc[:, 1])
        for rows, experiment, colour in zip(groups, experiments, colour_of.values(), strict=True):
            is_sampled = isinstance(result, Design) and name in (experiment.responses or ())
            _draw_trajectory(ax, rows, name, experiment, table.attrs.get("space"), colour, is_sampled, place)
        for limit in table.attrs.get("limits", {}).get(name, ()):
            ax.axhline(limit, color=GREY, lw=1, ls="--")
        ax.set(xlabel=plain_label(table.columns[1], units), ylabel=plain_label(name, units))
        mark_events(ax, events, colour_of)
        place.finish(ax)
    key.add_legend(bottom, axes, markers=False)
    if sampled:
        caption.add("Dots on the curves are the samples.")
    return figure, top[-1]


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
            at = place(times)
            ax.plot(at, np.interp(at, place(x), values), "o", color=colour, ms=4)
            for _, same in pd.Series(at).groupby(np.round(at / (_SAME_PLACE * np.ptp(place(x)) or 1.0))):
                if len(same) > 1 and len(at) <= _MOST_COUNTED:
                    point = same.iloc[0], np.interp(same.iloc[0], place(x), values)
                    ax.annotate(f"×{len(same)}", point, (0, 5), textcoords="offset points", ha="center", color=colour)


def _draw_ranges(ax: Any, variables: pd.DataFrame, idle: list[str]) -> None:
    """Where each variable started and where it ended, on a bar from its lower to its upper bound."""
    finite = variables.replace([np.inf, -np.inf], np.nan)
    low = finite.min(axis=1)
    width = (finite.max(axis=1) - low).replace(0, 1)
    positions = np.arange(len(variables))
    ax.hlines(positions, 0, 1, color="#dddddd", lw=4)
    ax.plot((variables["start"] - low) / width, positions, "o", mfc="white", color=GREY, label="plan given")
    ax.plot((variables["value"] - low) / width, positions, "o", color=PALETTE[0], label="chosen")
    labels = [
        f"{plain_label(name, most=24)} = {value:.4g}{' (no effect)' * (name in idle)}"
        for name, value in variables["value"].items()
    ]
    ax.set_yticks(positions, labels, fontsize="small")
    ax.set_xticks([0, 1], ["low", "high"])
    ax.set(ylim=(len(variables) - 0.5, -0.5))
    ax.legend(**_ABOVE)


def draw_design(result: Design) -> Figure:
    """The designed experiments, and the parameters' standard errors without them, as planned, and as designed."""
    caption, sizes = Caption(), result.estimates.abs() / 100
    names = caption.choose(concern_of(result.std_errors / sizes), MOST_ROWS, "parameters", "that stay least certain")
    figure, ax = _plan_figure(result, result.experiments, [], len(names), caption)
    if names:
        series: list[tuple[pd.Series, dict[str, Any]]] = [
            (result.std_errors_before / sizes, {"label": "before", "marker": "x", "color": GREY}),
            (result.std_errors_plan / sizes, {"label": "plan given", "color": GREY, "mfc": "white", "ms": 7}),
            (result.std_errors / sizes, {"label": "this design", "color": PALETTE[0]}),
        ]
        is_first = not np.isfinite(result.std_errors_before).any()
        draw_percentages(ax, names, series[is_first:], "relative standard error (%)", caption)
        ax.legend(**_ABOVE)
    return caption.write(figure)


def draw_optimization(result: Optimization) -> Figure:
    """The optimal inputs and the responses over time, and the other decision variables within their bounds."""
    caption = Caption()
    caption.add(plain_label(result.headline(), most=400))
    if result.active:
        caption.add(f"At their limits: {named(result.active)}.")
    return caption.write(_plan_figure(result, [result.experiment], [result.goal, *result.goals.index], 0, caption)[0])


def draw_allocation(result: Allocation) -> Figure:
    """The weight of each candidate, and what more weight would gain, which at the optimum is nowhere above 0.

    Candidates that differ in more than one setting are named by their settings, and only those in use have a line.
    """
    table, caption = result.table, Caption()
    settings = table.drop(columns=["weight", "gain", "runs"], errors="ignore").loc[:, lambda each: each.nunique() > 1]
    has_one_setting = settings.shape[1] == 1 and pd.api.types.is_numeric_dtype(settings.iloc[:, 0])
    figure, (weights, gains) = panel_figure(2)
    used = table[table["weight"] > 0]
    if has_one_setting:
        x = settings.iloc[:, 0]
        weights.vlines(x[used.index], 0, used["weight"], color=PALETTE[0])
        weights.plot(x[used.index], used["weight"], "o", color=PALETTE[0])
    else:
        x = (-table["gain"]).rank(method="first").rename("candidates, in the order of their gain")
        shown = caption.choose(used["weight"] / 2, MOST_ROWS, "candidates in use", "of most weight")
        weights.barh(range(len(shown)), used["weight"][shown], color=PALETTE[0], height=0.6)
        name_lines(weights, shown)
        texts = [", ".join(f"{key} = {cell(value, 3)}" for key, value in settings.loc[name].items()) for name in shown]
        weights.set_yticklabels([plain_label(text or name, most=60) for text, name in zip(texts, shown, strict=True)])
        weights.set_xlabel("weight")
        figure.set_figheight(max(figure.get_figheight(), 3 * height_for(len(shown))))
    order = np.argsort(x.to_numpy())
    gains.plot(
        x.iloc[order],
        table["gain"].iloc[order],
        color=PALETTE[0],
        ls="-" if has_one_setting and is_dense(x) else "",
        marker=".",
    )
    gains.axhline(0, color=GREY, lw=0.8)
    gains.set(xlabel=plain_label(x.name), ylabel="gain from more weight (none above 0)")
    if has_one_setting:
        weights.set(xlabel=plain_label(x.name), ylabel="weight", ylim=(0, None), xlim=gains.get_xlim())
    return caption.write(figure)


def draw_front(result: Front) -> Figure:
    """The points of the Pareto front, in a panel for each pair of objectives.

    They are never joined, since a front may have gaps, in which no plan reaches the line between two points.
    """
    caption, table = Caption(), result.table
    pairs = {f"{first} against {second}": (first, second) for first, second in combinations(result.is_maximised, 2)}
    shown = caption.choose(pd.Series(0.0, list(pairs)), MOST_PANELS, "pairs of goals")
    figure, axes = panel_figure(len(shown))
    for ax, pair in zip(axes, map(pairs.__getitem__, shown), strict=True):
        ax.plot(table[pair[1]], table[pair[0]], "o", color=PALETTE[0])
        if len(pairs) == 1:
            _shade_dominated(ax, table[pair[1]], table[pair[0]], *(result.is_maximised[name] for name in pair[::-1]))
            caption.add(
                "Shaded: what these plans match or beat. The front between them is not known, and may have gaps."
            )
        ylabel, xlabel = (
            f"{plain_label(name)} ({'more' if result.is_maximised[name] else 'less'} is better)" for name in pair
        )
        ax.set(xlabel=xlabel, ylabel=ylabel)
    return caption.write(figure)


def _shade_dominated(ax: Any, x: pd.Series, y: pd.Series, is_x_maximised: bool, is_y_maximised: bool) -> None:
    """Shade the staircase of all that is worse in both goals than one of the points."""
    xlim, ylim = ax.get_xlim(), ax.get_ylim()
    order = x.sort_values(ascending=not is_x_maximised).index
    worst_x, worst_y = xlim[not is_x_maximised], ylim[not is_y_maximised]
    ax.fill_between([*x[order], worst_x], [*y[order], y[order[-1]]], worst_y, step="post", color=GREY, alpha=0.2, lw=0)
    ax.set(xlim=xlim, ylim=ylim)


DRAWINGS: Drawings = {
    Design: draw_design,
    Optimization: draw_optimization,
    Allocation: draw_allocation,
    Front: draw_front,
}
