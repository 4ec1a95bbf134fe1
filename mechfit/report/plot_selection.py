"""Figures of comparisons, criticisms and validations."""

import numpy as np
from matplotlib.figure import Figure
from scipy.special import ndtri

from mechfit.estimation.selection.discrimination import SIGNIFICANCE, Discrimination
from mechfit.estimation.selection.residual_analysis import Criticism
from mechfit.estimation.selection.validation import Validation
from mechfit.report.censored_marks import add_limit_legend, scatter_with_limits, sides_of
from mechfit.report.figure_style import (
    GREY,
    MARKERS,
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
from mechfit.report.time_axis import TimeAxis

_MOST_MODELS = 30
"""The most models in a comparison's figure, which grows taller with each."""
_LEAST_P_VALUE = 1e-6
"""The left end of the logarithmic axis of p. A smaller value, which may be 0, is drawn there."""
_MOST_INPUTS = 6
"""The most inputs against which residuals are drawn. With the three other panels, they fill three rows."""


def draw_discrimination(result: Discrimination) -> Figure:
    """Each model's posterior share and its test of fit, and how the shares changed as data were added.

    Without posterior shares, the bars are differences of AICc. A model that fails the test of fit is orange.
    """
    table = result.table.dropna(subset="rss").iloc[:_MOST_MODELS]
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
        history = result.history.iloc[:, : len(PALETTE)]
        for name, colour in zip(history, colours(history.shape[1]), strict=True):
            others[-1].plot(history[name], color=colour, marker="o", ms=3)
        others[-1].set(xlabel=f"{history.index.name} used", ylabel="posterior share", ylim=(-0.03, 1.03))
        others[-1].locator_params(axis="x", integer=True)
        add_legend(figure, others[-1:], list(history), "", markers=False)
    return figure


def draw_criticism(result: Criticism) -> Figure:
    """The studentized residuals against predictions, inputs, normal quantiles and leverage, with outliers ringed.

    A censored value is drawn at its limit, and has no normal quantile.
    """
    names = ["predicted", *result.inputs[:_MOST_INPUTS]]
    places = {name: TimeAxis(result.points[name]) for name in [*names, "leverage"]}
    points = result.points.assign(**{name: place(result.points[name]) for name, place in places.items()})
    responses = points["response"].unique().tolist()
    figure, axes = panel_figure(len(names) + 2)
    normal, leverage = axes[-2:]
    scatters = list(zip([*axes[:-2], leverage], [*names, "leverage"], strict=True))
    for k, (response, colour) in enumerate(zip(responses, colours(len(responses)), strict=True)):
        rows = points[points["response"] == response]
        style = {"color": colour, "marker": MARKERS[k % len(MARKERS)], **scatter_style(len(points))}
        sides = sides_of(rows)
        shown = rows["studentized"].where(sides == "", rows.get("limit"))
        for ax, name in scatters:
            scatter_with_limits(ax, rows[name], shown, sides, **style)
        rows = rows[sides == ""]
        normal.scatter(ndtri((np.arange(len(rows)) + 0.5) / len(rows)), np.sort(rows["studentized"]), **style)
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
    add_legend(figure, [normal], responses, "response")
    add_limit_legend(figure, sides_of(points))
    return figure


def draw_validation(result: Validation) -> Figure:
    """The predictions of data that were not fitted: a parity plot, and the standardized errors."""
    points = result.points
    names = list(result.table.index)
    figure, (parity, errors) = panel_figure(2)
    axis = points.columns[1]
    place = TimeAxis(points[axis])
    for k, (name, colour) in enumerate(zip(names, colours(len(names)), strict=True)):
        rows = points[points["experiment"] == name]
        style = {"color": colour, "marker": MARKERS[k % len(MARKERS)], **scatter_style(len(points))}
        scatter_with_limits(parity, rows["predicted"], rows["measured"], sides_of(rows), **style)
        scatter_with_limits(errors, place(rows[axis]), rows["standardized"], sides_of(rows), **style)
    parity.axline((points["measured"].mean(),) * 2, slope=1, color=GREY, lw=0.8)
    parity.set(xlabel="predicted", ylabel="measured")
    errors.axhspan(-2, 2, color=GREY, alpha=0.15, lw=0)
    errors.set(xlabel=plain_label(axis), ylabel="prediction error, in standard errors")
    place.finish(errors)
    add_legend(figure, [parity, errors], names, "experiment")
    add_limit_legend(figure, sides_of(points))
    return figure


DRAWINGS: Drawings = {
    Discrimination: draw_discrimination,
    Criticism: draw_criticism,
    Validation: draw_validation,
}
