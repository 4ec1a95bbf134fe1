"""Figures of comparisons, criticisms and validations."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import ndtri

from mechfit.estimation.selection.discrimination import SIGNIFICANCE, Discrimination
from mechfit.estimation.selection.residual_analysis import Criticism
from mechfit.estimation.selection.validation import Validation
from mechfit.report.censored_marks import add_limit_legend, scatter_with_limits, sides_of
from mechfit.report.choice import FAILED, Caption, harmless, named
from mechfit.report.figure_style import (
    GREY,
    MOST_ROWS,
    MOST_SERIES,
    PALETTE,
    Drawings,
    add_legend,
    add_panels,
    colours,
    new_figure,
    panel_figure,
    plain_label,
    scatter_style,
)
from mechfit.report.misfit import Misfit
from mechfit.report.series_key import Key
from mechfit.report.time_axis import TimeAxis
from mechfit.results import counted

_LEAST_P_VALUE = 1e-6
"""The left end of the logarithmic axis of p. A smaller value, which may be 0, is drawn there."""
_MOST_INPUTS = 6
"""The most inputs against which residuals are drawn. With the three other panels, they fill three rows."""


def draw_discrimination(result: Discrimination) -> Figure:
    """Each model's posterior share and its test of fit, and how the shares changed as data were added.

    Without posterior shares, the bars are differences of AICc. A model that fails the test of fit is orange.
    """
    caption, table = Caption(), result.table.dropna(subset="rss")
    if len(table) < len(result.table):
        caption.add(f"These could not be fitted: {named(result.table.index.drop(table.index))}.")
    table = table.loc[caption.choose(pd.Series(0.0, table.index), MOST_ROWS, "models", "that rank first")]
    has_posterior = table["posterior"].notna().any()
    has_tests = table["p_value"].notna().any()
    count = 1 + int(has_tests) + int(result.history is not None)
    figure = new_figure(max(0.9, 0.3 + 0.07 * len(table)), 7 if count == 1 else 10.5)
    ranking, *others = add_panels(figure, count)
    positions = np.arange(len(table))
    fills = [PALETTE[1 if fails else 0] for fails in table["p_value"] < SIGNIFICANCE]
    lengths = table["posterior"] if has_posterior else table["aicc"] - table["aicc"].min()
    ranking.barh(positions, lengths, color=fills)
    ranking.set_yticks(positions, [plain_label(name, most=28) for name in table.index])
    ranking.set(xlabel="posterior share" if has_posterior else "AICc above the lowest", ylim=(len(table) - 0.4, -0.6))
    if "wins" in table:
        ranking.plot(table["wins"], positions, "D", color="black", ms=4, label="wins when resampled", clip_on=False)
        ranking.legend(frameon=False, fontsize="small", loc="lower right")
    if has_posterior:
        ranking.set_xlim(0, 1)
    if (table["p_value"] < SIGNIFICANCE).any():
        caption.add("Orange models fail the test of fit, whatever their share.")
    if (table["p_value"] < _LEAST_P_VALUE).any():
        caption.add(f"A p below {_LEAST_P_VALUE:g} is drawn there.")
    if has_tests:
        others[0].scatter(table["p_value"].clip(lower=_LEAST_P_VALUE), positions, color=fills, clip_on=False)
        others[0].axvline(SIGNIFICANCE, color=GREY, ls="--", lw=1)
        others[0].set(
            xscale="log",
            xlim=(_LEAST_P_VALUE, 1),
            ylim=ranking.get_ylim(),
            yticks=[],
            xlabel=f"p of the test of fit (fails below {SIGNIFICANCE})",
        )
    if result.history is not None:
        shown = caption.choose(
            result.history.max() / 2, MOST_SERIES, "models in the history", "that came nearest to winning"
        )
        history = result.history[shown]
        for name, colour in zip(history, colours(history.shape[1]), strict=True):
            others[-1].plot(history[name], color=colour, marker="o", ms=3)
        others[-1].set(xlabel=f"{history.index.name} used", ylabel="posterior share", ylim=(-0.03, 1.03))
        others[-1].locator_params(axis="x", integer=True)
        add_legend(figure, others[-1:], list(history), "", markers=False)
    return caption.write(figure)


def draw_criticism(result: Criticism) -> Figure:
    """The studentized residuals against predictions, inputs, normal quantiles and leverage, with outliers ringed.

    A censored value is drawn at its limit, and has no normal quantile.
    """
    caption, checks = Caption(), result.checks.sort_values("p_value")
    checks = checks.assign(
        concern=harmless(-np.log(checks["p_value"].astype(float).clip(lower=1e-300))) + FAILED * checks["flagged"]
    )
    if len(flagged := checks[checks["flagged"].astype(bool)]):
        tests = [
            f"{plain_label(test, most=60)} in {named(rows['response'])}"
            for test, rows in flagged.groupby("test", sort=False)
        ]
        caption.add(f"Flagged: {'; '.join(tests)}.")
    if len(outliers := result.points[result.points["outlier"]].sort_values("studentized", key=abs, ascending=False)):
        counts = outliers.groupby(["response", "experiment"], sort=False).size()
        caption.add(f"Ringed: {counted(len(outliers), 'outlier')}, of {named(counts.index)}.")
    trends = checks.groupby("test")["concern"].max().reindex([f"a trend with {name}" for name in result.inputs])
    names = [
        "predicted",
        *caption.choose(trends.set_axis(result.inputs), _MOST_INPUTS, "inputs", "with the strongest trends"),
    ]
    places = {name: TimeAxis(result.points[name]) for name in [*names, "leverage"]}
    points = result.points.assign(**{name: place(result.points[name]) for name, place in places.items()})
    responses = points["response"].unique().tolist()
    figure, axes = panel_figure(len(names) + 2)
    normal, leverage = axes[-2:]
    scatters = list(zip([*axes[:-2], leverage], [*names, "leverage"], strict=True))
    key = Key(caption, responses, "response", checks.groupby("response")["concern"].max(), "that test worst")
    exact = points["studentized"][sides_of(points) == ""].groupby(points["response"])
    points["quantile"] = ndtri((exact.rank(method="first") - 0.5) / exact.transform("count"))
    for rows, own in key.layers(points, "response"):
        style, sides = scatter_style(len(points)) | own, sides_of(rows)
        shown = rows["studentized"].where(sides == "", rows.get("limit"))
        for ax, name in scatters:
            scatter_with_limits(ax, rows[name], shown, sides, errors=shown, **style)
        scatter_with_limits(normal, rows["quantile"], rows["studentized"], sides, errors=shown, **style)
    for ax, name in scatters:
        ax.scatter(
            *points.loc[points["outlier"], [name, "studentized"]].to_numpy().T,
            s=90,
            facecolors="none",
            edgecolors="black",
        )
        ax.axhline(0, color=GREY, lw=0.8)
        ax.set(xlabel=plain_label(name), ylabel="studentized residual")
        places[name].finish(ax)
    normal.axline((0, 0), slope=1, color=GREY, lw=0.8)
    normal.set(xlabel="normal quantile", ylabel="studentized residual")
    key.add_legend(figure, axes[::-1][1:])
    add_limit_legend(figure, sides_of(points))
    return caption.write(figure)


def draw_validation(result: Validation) -> Figure:
    """The predictions of data that were not fitted: a parity plot, and the standardized errors.

    Where colours cannot tell both the responses and the experiments, there is also a map of those errors.
    """
    caption, points = Caption(), result.points
    # A censored value shows an error only if its interval misses it.
    is_told = (sides_of(points) == "") | ~points["inside"].astype(bool)
    missed = Misfit(points, points["standardized"].where(is_told))
    if result.missed:
        unit = plain_label(result.table.index.name or "experiment")
        caption.add(f"By {unit}, the prediction fails for {named(result.missed)}.")
    missed.note(caption, "The errors")
    has_map = missed.needs_map or min(len(missed.responses), len(missed.runs)) > 1
    heights = [0.45 + 0.05 * min(len(missed.responses), 15)] * has_map + [1.1]
    figure = new_figure(sum(heights))
    grid = figure.add_gridspec(len(heights), height_ratios=heights)
    parity, errors = add_panels(bottom := figure.add_subfigure(grid[-1]), 2)
    if has_map:
        missed.draw(figure.add_subfigure(grid[0]).add_subplot(), caption, "experiment")
    axis = points.columns[1]
    place = TimeAxis(points[axis])
    column, concern = "experiment", missed.runs + FAILED * missed.runs.index.isin(result.missed)
    if len(concern) == 1:
        column, concern = "response", missed.responses
    key = Key(caption, concern.index, column, concern, "that are predicted worst")
    for rows, own in key.layers(points, column):
        style = scatter_style(len(points)) | own | {"errors": rows["standardized"]}
        scatter_with_limits(parity, rows["predicted"], rows["measured"], sides_of(rows), **style)
        scatter_with_limits(errors, place(rows[axis]), rows["standardized"], sides_of(rows), **style)
    parity.axline((points["measured"].mean(),) * 2, slope=1, color=GREY, lw=0.8)
    parity.set(xlabel="predicted", ylabel="measured")
    errors.axhspan(-2, 2, color=GREY, alpha=0.15, lw=0)
    errors.set(xlabel=plain_label(axis), ylabel="prediction error, in standard errors")
    place.finish(errors)
    key.add_legend(bottom, [parity, errors])
    add_limit_legend(figure, sides_of(points))
    return caption.write(figure)


DRAWINGS: Drawings = {
    Discrimination: draw_discrimination,
    Criticism: draw_criticism,
    Validation: draw_validation,
}
