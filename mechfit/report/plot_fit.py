"""Figures of fits and simulations."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from mechfit.errors import DataError
from mechfit.estimation.fit import Fit
from mechfit.estimation.fitted_curves import spans_decades
from mechfit.report.censored_marks import add_limit_legend, scatter_with_limits, sides_of
from mechfit.report.figure_style import (
    GREY,
    MARKERS,
    MOST_PANELS,
    PALETTE,
    Drawings,
    add_legend,
    add_panels,
    colours,
    draw_correlations,
    grid_shape,
    new_figure,
    panel_figure,
    plain_label,
    scatter_style,
)
from mechfit.report.plot_fields import draw_field, field_labels
from mechfit.report.plot_latent import (
    MOST_LATENT_PANELS,
    Series,
    draw_latent,
    latent_names,
    reconciled_abscissa,
    series_of,
)
from mechfit.report.time_axis import Events, TimeAxis, mark_events, split_events, with_jumps

_MOST_FIELDS = 3
"""Each field takes a row of three panels, so this leaves a row of `MOST_PANELS` for the other responses."""
_WIDEST_BAND = 10
"""The greatest half-width of a band that is drawn, in heights of its panel. An infinite one would not be drawn."""
_BAND_MARGIN = 0.3
"""How far bands may extend a panel on each side, as a share of its height, so that they do not squeeze the data."""
_LEAST_THIN_CURVES = 20
"""From this many experiments on, their curves are drawn thin."""
_LEAST_UNMARKED_ROWS = 25
"""A simulated curve with fewer rows also marks them, so that its straight pieces are not taken for the model."""


def draw_fit(fit: Fit) -> Figure:
    """The data with the fitted curves, above the residuals, a parity plot and the correlations of the estimates.

    Random effects and uncertain inputs have their panels below those.
    """
    table = fit.residuals.assign(
        x=fit.inputs[fit.axis] if fit.axis else fit.residuals["row"],
        true_x=reconciled_abscissa(fit),
        censored=sides_of(fit.residuals),
    )
    responses = table["response"].unique().tolist()
    fields = []
    lumped = responses
    if fit.space is not None:
        fields = list(table.dropna(subset=fit.space).groupby(["response", "experiment"], sort=False))[:_MOST_FIELDS]
        lumped = [name for name in responses if table[fit.space][table["response"] == name].isna().all()]
    lumped = lumped[: MOST_PANELS - 3 * len(fields)]
    count = 3 * len(fields) + len(lumped)
    if len(fields) == len(lumped) == 1:
        count += 2  # four panels would form a square, and a field needs a row of three
    height = 1.15 * grid_shape(count)[0]
    n_latent = len(latent_names(fit))
    heights = [height, 1, *([grid_shape(min(n_latent, MOST_LATENT_PANELS))[0]] if n_latent else [])]
    figure = new_figure(sum(heights))
    grid = figure.add_gridspec(len(heights), height_ratios=heights)
    top, bottom = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    axes = add_panels(top, count)
    for k, ((response, experiment), rows) in enumerate(fields):
        _draw_fitted_field(axes[3 * k : 3 * k + 3], fit, response, experiment, rows)
    for spare in axes[3 * len(fields) + len(lumped) :]:
        spare.remove()
    curves, events = split_events(fit.curves)
    series = series_of(fit, table, curves)
    _draw_responses(top, axes[3 * len(fields) :][: len(lumped)], fit, series, events, lumped)
    title = "Data and model"
    if not fields:
        has_errors = np.isfinite(fit.curves["std_error"].to_numpy(float)).any()
        if has_errors and len(series.names) <= len(PALETTE):
            title += ", with 95% confidence bands"
        if len(lumped) < len(responses):
            title += f" (the first {len(lumped)} of {len(responses)} responses)"
    top.suptitle(title, fontsize="medium")
    _draw_diagnostics(bottom, fit, table, xscale=axes[0].get_xscale())
    if n_latent:
        latent = figure.add_subfigure(grid[2])
        draw_latent(add_panels(latent, min(n_latent, MOST_LATENT_PANELS)), fit)
        if n_latent > MOST_LATENT_PANELS:
            latent.suptitle(f"The first {MOST_LATENT_PANELS} of {n_latent} effects and inputs", fontsize="medium")
    add_limit_legend(figure, table["censored"])
    return figure


def _draw_fitted_field(axes: list[Any], fit: Fit, response: str, experiment: str, rows: pd.DataFrame) -> None:
    """Three panels for one field in one experiment. `rows` are its rows of the residuals, with the time as `x`."""
    curves, events = split_events(fit.curves)
    curves = curves[(curves["response"] == response) & (curves["experiment"] == experiment)]
    data = pd.DataFrame({"t": rows["x"], "z": rows[fit.space], "value": rows["measured"], "censored": rows["censored"]})
    model = curves.rename(columns={"x": "t", "line": "z"}) if len(curves) else data.assign(value=rows["predicted"])
    name = f"{response} in {experiment}" if len(fit.question.experiments) > 1 else response
    draw_field(axes, model, data, field_labels(fit.axis, fit.space, name, fit.units))
    mark_events(axes[0], events, {experiment: GREY})


def _draw_responses(
    parent: Any, axes: list[Any], fit: Fit, series: Series, events: Events, responses: list[str]
) -> None:
    """A panel for each of these responses, which are no fields. The table of `series` has the abscissa as `x`."""
    table, curves, names, title = series
    colour_of = dict(zip(names, colours(len(names)), strict=True))
    for ax, response in zip(axes, responses, strict=True):
        data = table[table["response"] == response]
        _data_and_curves(ax, fit, data, curves[curves["response"] == response], names)
        ax.set(
            xlabel=plain_label(fit.axis or "row", fit.units),
            ylabel=plain_label(response, fit.units),
            yscale="log" if fit._is_logarithmic(response) else "linear",
        )
        mark_events(ax, events, {name: colour_of[name] for name in data["experiment"].unique()})
    if axes:
        add_legend(parent, axes, names, plain_label(title))


def _draw_diagnostics(parent: Any, fit: Fit, table: pd.DataFrame, xscale: str) -> None:
    """The residuals, the parity plot, and for more than one parameter the correlations."""
    responses = table["response"].unique().tolist()
    is_logarithmic = all(map(fit._is_logarithmic, responses))
    residuals, parity, *correlations = add_panels(parent, 3 if len(fit.estimates) > 1 else 2)
    place = TimeAxis(table["x"], xscale == "log")
    for k, (response, colour) in enumerate(zip(responses, colours(len(responses)), strict=True)):
        rows = table[table["response"] == response]
        style = {
            "color": colour if len(responses) > 1 else PALETTE[-1],
            "marker": MARKERS[k % len(MARKERS)],
            "alpha": 0.8,
            **scatter_style(len(table)),
        }
        scale_of = fit.question.error_model_of(response).transformed
        with np.errstate(all="ignore"):
            at_limit = np.sqrt(rows["weight"]) * (scale_of(rows["measured"]) - scale_of(rows["predicted"]))
        weighted = rows["weighted"].where(rows["censored"] == "", at_limit)
        scatter_with_limits(residuals, place(rows["x"]), weighted, rows["censored"], **style)
        scatter_with_limits(parity, rows["predicted"], rows["measured"], rows["censored"], **style)
    residuals.axhline(0, color=GREY, lw=0.8)
    is_unweighted = (table["weight"] == 1).all() and not any(map(fit._is_logarithmic, responses))
    residuals.set(
        xlabel=plain_label(fit.axis or "row", fit.units),
        ylabel="measured − predicted" if is_unweighted else "weighted residual",
        xscale=xscale,
    )
    place.finish(residuals)
    values = table[["measured", "predicted"]].to_numpy()
    diagonal = [values.min(), values.max()]
    parity.plot(diagonal, diagonal, color=GREY, lw=0.8)
    scale = "log" if values.min() > 0 and (is_logarithmic or spans_decades(values.ravel())) else "linear"
    parity.set(xlabel="predicted", ylabel="measured", xscale=scale, yscale=scale)
    if values.max() > 10 * values.min():  # a whole decade has its label, and those of the minor ticks would overlap
        parity.tick_params(axis="x", which="minor", labelbottom=False)
    add_legend(parent, [parity], responses, "response")
    residuals.set_title("Residuals", fontsize="medium")
    parity.set_title("Parity", fontsize="medium")
    for ax in correlations:
        draw_correlations(ax, fit.correlation, "Correlations")


def _data_and_curves(ax: Any, fit: Fit, data: pd.DataFrame, curves: pd.DataFrame, names: list[str]) -> None:
    """One response's measurements and fitted curves, for each of the named series. Few also get confidence bands."""
    position = {name: k for k, name in enumerate(names)}
    palette = colours(len(position))
    is_few = len(position) <= len(PALETTE)
    if spans_decades(data["x"].to_numpy()) and data["x"].min() >= 0:
        ax.set_xscale("log")
        curves = curves[curves["x"] > 0]
    place = TimeAxis(np.append(data["x"], curves["x"]), ax.get_xscale() == "log")
    data, final, curves = data.assign(x=place(data["x"])), curves[curves["x"] == np.inf], curves[curves["x"] < np.inf]
    colour_of_final = [palette[position[name]] for name in final["experiment"]]
    if len(final):
        ax.scatter(place(final["x"]), final["value"], color=colour_of_final, marker="_", s=200, linewidths=1.5)
    lines = [(position[name], rows) for (name, _), rows in curves.groupby(["experiment", "line"], sort=False)]
    paths = [rows[["x", "value"]].to_numpy(float) for _, rows in lines]
    ax.add_collection(
        LineCollection(
            paths, colors=[palette[k] for k, _ in lines], lw=1.5 if is_few else 0.6, alpha=1 if is_few else 0.7
        )
    )
    if is_few:
        for name, rows in data.groupby("experiment", sort=False):
            scatter_with_limits(
                ax,
                rows["x"],
                rows["measured"],
                rows["censored"],
                color=palette[position[name]],
                marker=MARKERS[position[name]],
                **scatter_style(len(data)),
            )
    else:
        scatter_with_limits(
            ax,
            data["x"],
            data["measured"],
            data["censored"],
            color=[palette[position[name]] for name in data["experiment"]],
            alpha=0.7,
            **scatter_style(len(data)),
        )
    if fit._drift:
        steps = [(position[name], rows.sort_values("x")) for name, rows in data.groupby("experiment", sort=False)]
        paths = [rows[["x", "predicted"]].to_numpy(float) for _, rows in steps]
        ax.add_collection(LineCollection(paths, colors=[palette[k] for k, _ in steps], lw=0.8, linestyles="dashed"))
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
    for k, rows in lines if is_few else []:
        half_width = (fit.quantile() * rows["std_error"]).clip(upper=_WIDEST_BAND * (high - low))
        ax.fill_between(
            rows["x"], rows["value"] - half_width, rows["value"] + half_width, color=palette[k], alpha=0.18, lw=0
        )
    if is_few and len(final):
        half_width = (fit.quantile() * final["std_error"]).clip(upper=_WIDEST_BAND * (high - low))
        band = final["value"] - half_width, final["value"] + half_width
        ax.vlines(place(final["x"]), *band, colors=colour_of_final, alpha=0.18, lw=14)
    place.finish(ax)
    if not fit._is_logarithmic(data["response"].iloc[0]):
        margin = _BAND_MARGIN * (high - low)
        ax.set_ylim(np.clip(ax.get_ylim(), low - margin, high + margin))


def draw_table(table: pd.DataFrame) -> Figure:
    """A simulation or a prediction: each response against time, or against the input that varies most."""
    table, events = split_events(table)
    numeric = table.select_dtypes("number")
    responses = [name for name in table.attrs.get("responses", numeric.columns[1:]) if name in numeric]
    inputs = [name for name in numeric if name not in responses and name.removesuffix("_se") not in responses]
    if not responses:
        raise DataError("The table has no responses to plot.")
    if "space" in table.attrs and "case" not in table and (figure := _draw_fields(table, responses, events)):
        return figure
    axis = max(inputs, key=lambda name: table[name].nunique(), default=None)
    if "case" in table:
        table, inputs, axis = _by_case(table, inputs)
    groups = list(table.groupby("experiment", sort=False)) if "experiment" in table else [("", table)]
    figure, axes = panel_figure(len(responses))
    units = table.attrs.get("units")
    colour_of = dict(zip([name for name, _ in groups], colours(len(groups)), strict=True))
    is_log = axis is not None and table[axis].min() > 0 and spans_decades(table[axis].to_numpy())
    times = table[axis].to_numpy(float) if axis else np.zeros(1)
    events = [event for event in events if times.min() <= event["time"] <= times.max()]
    place = TimeAxis([*times, *(event["time"] for event in events)], is_log)
    for ax, response in zip(axes, responses, strict=False):
        for name, rows in groups:
            own = [event for event in events if event["experiment"] == name]
            _draw_simulated(ax, rows, response, axis, inputs, colour_of[name], len(groups), place, own)
        ax.set(
            xlabel=plain_label(axis or "row", units),
            ylabel=plain_label(response, units),
            xscale="log" if is_log else "linear",
        )
        mark_events(ax, events, colour_of)
        place.finish(ax)
    add_legend(figure, axes, [name for name, _ in groups], "experiment", markers=False)
    if f"{responses[0]}_se" in table:
        figure.suptitle("Bands are two standard errors", fontsize="medium")
    return figure


def _draw_simulated(
    ax: Any,
    rows: pd.DataFrame,
    response: str,
    axis: str | None,
    inputs: list[str],
    colour: Any,
    experiment_count: int,
    place: TimeAxis,
    events: Events,
) -> None:
    """One response of one experiment. Its rows are joined, unless they differ in other inputs at the same abscissa."""
    if axis:
        rows = rows.sort_values(axis)
    x = rows[axis].to_numpy(float) if axis else np.arange(len(rows))
    other_inputs = [name for name in inputs if name != axis]
    is_curve = rows[other_inputs].nunique().max() <= 1 or len(inputs) < 2 or rows[axis].is_unique
    curve = with_jumps(x, rows[response], events, response)
    curve, is_final = curve[curve["x"] != np.inf], x == np.inf
    ax.plot(
        curve["x"],
        curve["value"],
        color=colour,
        lw=1.5 if experiment_count < _LEAST_THIN_CURVES else 0.6,
        ls="-" if is_curve else "",
        marker="o" if len(rows) < _LEAST_UNMARKED_ROWS or not is_curve else "",
        markevery=(curve.index < len(rows)).tolist(),
        ms=3,
    )
    if is_final.any():
        ax.plot(place(x[is_final]), rows[response][is_final], "o", color=colour, ms=3)
    if f"{response}_se" in rows and is_curve and experiment_count <= len(PALETTE):
        values, widths = rows[response].to_numpy(float), 2 * rows[f"{response}_se"].to_numpy(float)
        half_width = pd.Series(widths).reindex(curve.index).ffill(limit=1).bfill().to_numpy()  # a jump has no row
        ax.fill_between(
            curve["x"], curve["value"] - half_width, curve["value"] + half_width, color=colour, alpha=0.18, lw=0
        )
        if is_final.any():
            ends = (values - widths)[is_final], (values + widths)[is_final]
            ax.vlines(place(x[is_final]), *ends, colors=[colour], alpha=0.18, lw=8)


def _draw_fields(table: pd.DataFrame, responses: list[str], events: Events) -> Figure | None:
    """The figure of a simulation in space and time, or None if no response differs from place to place.

    Each field takes a row of three panels. Up to three other responses share a last row.
    """
    time = table.columns[1]
    space = table.attrs["space"]
    units = table.attrs.get("units")
    is_field = table.groupby(["experiment", time])[responses].nunique().max() > 1
    if not is_field.any():
        return None
    runs = list(table.groupby("experiment", sort=False))
    fields = [(name, *run) for name in is_field.index[is_field] for run in runs][:_MOST_FIELDS]
    lumped = is_field.index[~is_field][:3]
    row_count = len(fields) + 1 if len(lumped) else len(fields)
    figure = new_figure(1.1 * row_count)
    axes = add_panels(figure, 3 * row_count)
    for k, (name, experiment, rows) in enumerate(fields):
        model = pd.DataFrame({"t": rows[time], "z": rows[space], "value": rows[name]}).dropna()
        label = f"{name} in {experiment}" if len(runs) > 1 else name
        draw_field(axes[3 * k : 3 * k + 3], model, None, field_labels(time, space, label, units))
        mark_events(axes[3 * k], events, {experiment: GREY})
    for ax, name in zip(axes[3 * len(fields) :], lumped, strict=False):
        colour_of = dict(zip([run for run, _ in runs], colours(len(runs)), strict=True))
        place = TimeAxis(table[time])
        for run, rows in runs:
            own = [event for event in events if event["experiment"] == run]
            _draw_simulated(ax, rows.drop_duplicates(time), name, time, [time], colour_of[run], len(runs), place, own)
        mark_events(ax, events, colour_of)
        place.finish(ax)
        ax.set(xlabel=plain_label(time, units), ylabel=plain_label(name, units))
    for spare in axes[3 * len(fields) + len(lumped) :]:
        spare.remove()
    return figure


def _by_case(table: pd.DataFrame, inputs: list[str]) -> tuple[pd.DataFrame, list[str], str | None]:
    """A sweep's table with each curve as an experiment, and the inputs and the abscissa to draw it with.

    Each case is a curve. Where a case is one row, the curves run along the first name that was varied.
    """
    varied = table.columns[1 : table.columns.get_loc("experiment")].tolist()
    within_case = [name for name in inputs if name not in ("case", *varied) and table[name].nunique() > 1]
    axis = max(within_case, key=lambda name: table[name].nunique()) if within_case else varied.pop(0)
    labels = ""
    if varied:
        labels = table[varied].apply(lambda row: ", ".join(f"{name} = {x:.3g}" for name, x in row.items()), axis=1)
    prefix = table["experiment"] + " " if table["experiment"].nunique() > 1 else ""
    return table.assign(experiment=prefix + labels), [axis], axis


DRAWINGS: Drawings = {Fit: draw_fit, pd.DataFrame: draw_table}
