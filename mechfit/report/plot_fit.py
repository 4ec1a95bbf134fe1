"""The figure of a fit."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from mechfit.estimation.fit import Fit
from mechfit.estimation.fitted_curves import spans_decades
from mechfit.report.censored_marks import add_limit_legend, scatter_with_limits, sides_of
from mechfit.report.choice import Caption, named
from mechfit.report.figure_style import (
    GREY,
    MOST_PANELS,
    PALETTE,
    Drawings,
    add_panels,
    draw_correlations,
    grid_shape,
    new_figure,
    plain_label,
    scatter_style,
)
from mechfit.report.misfit import Misfit, misfit
from mechfit.report.plot_fields import MOST_FIELDS, draw_field, field_labels
from mechfit.report.plot_latent import Series, chosen_latent, concerns_of, draw_latent, reconciled_abscissa, series_of
from mechfit.report.plot_starts import draw_waterfall
from mechfit.report.series_key import Key
from mechfit.report.time_axis import Events, TimeAxis, mark_events, scale_of, split_events

_WORST = "that fit worst"
_MOST_CORRELATED = 12
"""The most parameters in the matrix of correlations, each of which has a label."""
_WIDEST_BAND = 10
"""The greatest half-width of a band that is drawn, in heights of its panel. An infinite one would not be drawn."""
_BAND_MARGIN = 0.3
"""How far bands may extend a panel on each side, as a share of its height, so that they do not squeeze the data."""


def draw_fit(fit: Fit) -> Figure:
    """The data with the fitted curves, above the residuals, a parity plot and the correlations of the estimates.

    Many runs get a map of their residuals at the top. Several starts, random effects and uncertain inputs have
    panels at the bottom.
    """
    table = fit.residuals.assign(
        x=fit.inputs[fit.axis] if fit.axis else fit.residuals["row"],
        true_x=reconciled_abscissa(fit),
        censored=sides_of(fit.residuals),
    )
    curves, events = split_events(fit.curves)
    caption, series = Caption(), series_of(fit, table, curves)
    missed = Misfit(series.table, table["standardized"])
    missed.note(caption, "The residuals")
    in_space = table[:0] if fit.space is None else table.dropna(subset=fit.space)
    of_fields = misfit(in_space["standardized"], in_space["response"], in_space["experiment"])
    fields = caption.choose(of_fields, MOST_FIELDS, "fields", _WORST)
    of_lumped = missed.responses.drop(in_space["response"].unique())
    lumped = caption.choose(of_lumped, MOST_PANELS - 3 * len(fields), "responses", _WORST)
    count = 3 * len(fields) + len(lumped)
    if len(fields) == len(lumped) == 1:
        count += 2  # four panels would form a square, and a field needs a row of three
    latent = chosen_latent(fit, caption)
    heights = {
        "map": 0.45 + 0.05 * min(len(missed.responses), 15) if missed.needs_map else 0,
        "data": (1.15 if count <= 6 or fields else 0.85) * grid_shape(count)[0],
        "diagnostics": 1,
        "starts": 0.8 if "failed" in fit.minima.attrs else 0,
        "latent": grid_shape(len(latent))[0] if latent else 0,
    }
    heights = {name: height for name, height in heights.items() if height}
    figure = new_figure(sum(heights.values()))
    grid = figure.add_gridspec(len(heights), height_ratios=list(heights.values()))
    parts = {name: figure.add_subfigure(grid[k]) for k, name in enumerate(heights)}
    axes = add_panels(parts["data"], count)
    for k, (response, experiment) in enumerate(fields):
        rows = in_space[(in_space["response"] == response) & (in_space["experiment"] == experiment)]
        _draw_fitted_field(axes[3 * k : 3 * k + 3], fit, response, experiment, rows, caption)
    for spare in axes[3 * len(fields) + len(lumped) :]:
        spare.remove()
    title = "Data and model"
    if lumped:
        concern = pd.concat([missed.runs, *(concerns_of(fit, name) for name in fit.effects)]).groupby(level=0).max()
        key = Key(caption, series.names, series.title, concern, _WORST + " or are most unusual" * bool(len(fit.spread)))
        _draw_responses(parts["data"], axes[3 * len(fields) :][: len(lumped)], fit, series, events, lumped, key)
        if not fields and curves["std_error"].notna().any():
            title += ", with 95% confidence bands" + " for those in colour" * bool(key.unmarked)
    parts["data"].suptitle(title, fontsize="medium")
    _draw_diagnostics(parts["diagnostics"], fit, table, missed, caption)
    if missed.needs_map:
        missed.draw(parts["map"].add_subplot(), caption, plain_label(series.title))
    if "starts" in parts:
        draw_waterfall(parts["starts"].add_subplot(), fit.minima)
    if latent:
        draw_latent(add_panels(parts["latent"], len(latent)), fit, latent, caption)
    add_limit_legend(figure, table["censored"])
    return caption.write(figure)


def _draw_fitted_field(
    axes: list[Any], fit: Fit, response: str, experiment: str, rows: pd.DataFrame, caption: Caption
) -> None:
    """Three panels for one field in one experiment. `rows` are its rows of the residuals, with the time as `x`."""
    curves, events = split_events(fit.curves)
    curves = curves[(curves["response"] == response) & (curves["experiment"] == experiment)]
    data = pd.DataFrame(
        {"t": rows["x"], "z": rows[fit.space], "value": rows["measured"], **rows[["censored", "standardized"]]}
    )
    model = curves.rename(columns={"x": "t", "line": "z"}) if len(curves) else data.assign(value=rows["predicted"])
    name = f"{response} in {experiment}" if len(fit.question.experiments) > 1 else response
    draw_field(axes, model, data, field_labels(fit.axis, fit.space, name, fit.units), caption)
    mark_events(axes[0], events, {experiment: GREY})


def _draw_responses(
    parent: Any, axes: list[Any], fit: Fit, series: Series, events: Events, responses: list[str], key: Key
) -> None:
    """A panel for each of these responses, which are no fields. The table of `series` has the abscissa as `x`."""
    for ax, response in zip(axes, responses, strict=True):
        data = series.table[series.table["response"] == response]
        _data_and_curves(ax, fit, data, series.curves[series.curves["response"] == response], key)
        ax.set(
            xlabel=plain_label(fit.axis or "row", fit.units),
            ylabel=plain_label(response, fit.units),
            yscale="log" if fit._is_logarithmic(response) else "linear",
        )
        mark_events(ax, events, {name: key.colour(name) for name in data["experiment"].unique()})
    key.add_legend(parent, axes)


def _draw_diagnostics(parent: Any, fit: Fit, table: pd.DataFrame, missed: Misfit, caption: Caption) -> None:
    """The residuals, the parity plot, and for more than one parameter the correlations."""
    responses = table["response"].unique().tolist()
    is_logarithmic = all(map(fit._is_logarithmic, responses))
    residuals, parity, *correlations = add_panels(parent, 3 if len(fit.estimates) > 1 else 2)
    residuals.set_xscale(**scale_of(table["x"]))
    place = TimeAxis(table["x"], residuals.get_xscale() != "linear")
    weighted = table["weighted"].copy()
    for response, rows in table[table["censored"] != ""].groupby("response"):
        transformed = fit.question.error_model_of(str(response)).transformed
        with np.errstate(all="ignore"):
            at_limit = transformed(rows["measured"]) - transformed(rows["predicted"])
        weighted[rows.index] = np.sqrt(rows["weight"]) * at_limit
    key = Key(caption, responses, "response", missed.responses, _WORST)
    for rows, own in key.layers(table, "response"):
        style = {"alpha": 0.8, "errors": rows["standardized"], **scatter_style(len(table)), **own}
        if len(responses) == 1:
            style["color"] = PALETTE[-1]
        scatter_with_limits(residuals, place(rows["x"]), weighted[rows.index], rows["censored"], **style)
        scatter_with_limits(parity, rows["predicted"], rows["measured"], rows["censored"], **style)
    residuals.axhline(0, color=GREY, lw=0.8)
    is_unweighted = (table["weight"] == 1).all() and not any(map(fit._is_logarithmic, responses))
    residuals.set(
        xlabel=plain_label(fit.axis or "row", fit.units),
        ylabel="measured − predicted" if is_unweighted else "weighted residual",
    )
    place.finish(residuals)
    values = table[["measured", "predicted"]].to_numpy()
    diagonal = [values.min(), values.max()]
    parity.plot(diagonal, diagonal, color=GREY, lw=0.8)
    scale = "log" if values.min() > 0 and (is_logarithmic or spans_decades(values.ravel())) else "linear"
    parity.set(xlabel="predicted", ylabel="measured", xscale=scale, yscale=scale)
    if values.max() > 10 * values.min():  # a whole decade has its label, and those of the minor ticks would overlap
        parity.tick_params(axis="x", which="minor", labelbottom=False)
    key.add_legend(parent, [parity])
    residuals.set_title("Residuals", fontsize="medium")
    parity.set_title("Parity", fontsize="medium")
    for ax in correlations:
        strongest = fit.correlation.abs().where(~np.eye(len(fit.estimates), dtype=bool)).max().fillna(0)
        concern = (strongest / 2).mask(~np.isfinite(fit.std_errors), np.inf)
        reason = "that are undetermined, on a bound or most correlated"
        names = caption.choose(concern, _MOST_CORRELATED, "parameters in the correlations", reason)
        draw_correlations(ax, fit.correlation.loc[names, names], "Correlations")
    if len(undetermined := fit.std_errors.index[np.isinf(fit.std_errors)]):
        caption.add(f"Not determined: {named(undetermined)}.")
    if fit.active_bounds:
        caption.add(f"On a bound: {named(fit.active_bounds)}.")


def _data_and_curves(ax: Any, fit: Fit, data: pd.DataFrame, curves: pd.DataFrame, key: Key) -> None:
    """One response's measurements and fitted curves. The series that the key marks also get confidence bands."""
    ax.set_xscale(**scale_of(data["x"]))
    if ax.get_xscale() == "log":
        curves = curves[curves["x"] > 0]
    place = TimeAxis(np.append(data["x"], curves["x"]), ax.get_xscale() != "linear")
    data, final, curves = data.assign(x=place(data["x"])), curves[curves["x"] == np.inf], curves[curves["x"] < np.inf]
    colour_of_final = [key.colour(name) for name in final["experiment"]]
    if len(final):
        ax.scatter(place(final["x"]), final["value"], color=colour_of_final, marker="_", s=200, linewidths=1.5)
    lines = [(name, rows) for (name, _), rows in curves.groupby(["experiment", "line"], sort=False)]
    lines.sort(key=lambda line: line[0] in key.marked)
    ax.add_collection(
        LineCollection(
            [rows[["x", "value"]].to_numpy(float) for _, rows in lines],
            colors=[key.colour(name) for name, _ in lines],
            lw=[1.5 if name in key.marked else 0.6 for name, _ in lines],
            zorder=3 if key.unmarked else 2,
        )
    )
    for rows, own in key.layers(data, "experiment"):
        style = scatter_style(len(data)) | own
        if rows["experiment"].iloc[0] not in key.marked:
            style["zorder"] = 2
        scatter_with_limits(ax, rows["x"], rows["measured"], rows["censored"], errors=rows["standardized"], **style)
    for name, rows in data.sort_values("x").groupby("experiment", sort=False) if fit._drift else ():
        ax.plot(rows["x"], rows["predicted"], color=key.colour(name), lw=0.8, linestyle="dashed")
        ax.set_title("dashed: the filter's predictions", fontsize="small")
    if len(adjusted := data.dropna(subset="true_x")):
        ends = adjusted[["x", "measured", "true_x", "predicted"]].to_numpy(float).reshape(-1, 2, 2)
        is_bitmap = scatter_style(len(data))["rasterized"]
        ax.add_collection(LineCollection(list(ends), colors=GREY, lw=0.8, rasterized=is_bitmap))
        ax.set_title("grey: from each measurement to its reconciled point", fontsize="small")
    if len(without_curve := data[~data["experiment"].isin(curves["experiment"])]):
        ax.scatter(
            without_curve["true_x"].fillna(without_curve["x"]),
            without_curve["predicted"],
            color="black",
            marker="_",
            linewidths=1,
            label="model",
            zorder=4,
        )
        ax.set_title("dashes: the model at each row", fontsize="small")
    ax.autoscale_view()
    low, high = ax.get_ylim()
    for name, rows in (line for line in lines if line[0] in key.marked):
        half_width = (fit.quantile() * rows["std_error"]).clip(upper=_WIDEST_BAND * (high - low))
        ax.fill_between(
            rows["x"], rows["value"] - half_width, rows["value"] + half_width, color=key.colour(name), alpha=0.18, lw=0
        )
    if len(final := final[final["experiment"].isin(key.marked)]):
        half_width = (fit.quantile() * final["std_error"]).clip(upper=_WIDEST_BAND * (high - low))
        band = final["value"] - half_width, final["value"] + half_width
        ax.vlines(
            place(final["x"]), *band, colors=[key.colour(name) for name in final["experiment"]], alpha=0.18, lw=14
        )
    place.finish(ax)
    if not fit._is_logarithmic(data["response"].iloc[0]):
        margin = _BAND_MARGIN * (high - low)
        ax.set_ylim(np.clip(ax.get_ylim(), low - margin, high + margin))


DRAWINGS: Drawings = {Fit: draw_fit}
