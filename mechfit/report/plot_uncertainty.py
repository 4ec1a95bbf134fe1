"""Figures of profiles, samples, landscapes and sensitivities."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure

from mechfit.estimation.fitted_curves import spans_decades
from mechfit.estimation.uncertainty.global_sensitivity import Sensitivity
from mechfit.estimation.uncertainty.identifiability import Identifiability
from mechfit.estimation.uncertainty.mcmc import Posterior
from mechfit.estimation.uncertainty.objective_surface import Landscape
from mechfit.estimation.uncertainty.parameter_draws import Draws
from mechfit.estimation.uncertainty.profile_likelihood import Profile
from mechfit.estimation.uncertainty.propagation import Carried, Propagation
from mechfit.report.choice import FAILED, Caption, failures, harmless, named
from mechfit.report.figure_style import (
    GREY,
    MOST_PANELS,
    MOST_ROWS,
    PALETTE,
    Drawings,
    add_legend,
    add_panels,
    colours,
    draw_bars,
    height_for,
    name_ticks,
    new_figure,
    panel_figure,
    plain_label,
    spread_indices,
    styled,
)
from mechfit.report.relative_errors import concern_of, draw_percentages, name_lines
from mechfit.report.series_key import Key
from mechfit.report.time_axis import DOTTED, TimeAxis, is_dense, scale_of
from mechfit.results import cell, counted

_MOST_PAIRED = 6
"""The most parameters in a corner plot, whose panels grow in number with the square of this."""
_MOST_SCATTERED = 3000
"""The most draws in each cloud of a corner plot. The histograms have them all."""
_SHOWN_QUANTILES = (0.002, 0.998)
"""The range of the draws that sets a corner plot's axes, so that a few distant ones do not squeeze the rest."""
_CONTOURS = (0.01, 0.1, 0.3, 0.5, 0.7, 0.9)
"""The levels of a landscape's likelihood, as percentages of its largest value."""
_FEWEST_IN_PEAK = 9
"""With fewer points inside the lowest of those, the contours show the grid and not the likelihood."""
_LONG_PROFILE = 100
"""A profile that reaches this many times as far as its first steps gets a symlog axis, on which those still show."""
_UNMIXED = 1.05
"""The R-hat from which a parameter is shown as one whose chains have not mixed."""
_MOST_BARS = 15
"""The most parameters in a panel of sensitivities."""


def draw_profile(result: Profile) -> Figure:
    """Each parameter's profile of |τ|, with the level at which the interval ends.

    τ is the signed root of the likelihood-ratio statistic. For a linear model, |τ| would be the dashed straight lines.
    """
    fit = result.fit
    thresholds = fit._quantiles(result.level)
    caption, curves = Caption(), dict(list(result.curves.groupby("parameter", sort=False)))
    concern = pd.Series({name: _curvature(fit, name, curve, thresholds[name]) for name, curve in curves.items()})
    is_open = (result.ends != "closed").any(axis=1)
    if is_open.any():
        caption.add(f"The interval does not close for {named(is_open.index[is_open])}.")
    concern = harmless(concern) + FAILED * is_open[concern.index]
    names = caption.choose(concern, MOST_PANELS, "profiles", "that do not close or are least linear")
    figure, axes = panel_figure(len(names))
    for ax, name in zip(axes, names, strict=True):
        curve = curves[name]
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
            ax.set_xlim(values.min(), values.max())
        ends = ", ".join(f"{side} side: {end}" for side, end in result.ends.loc[name].items() if end != "closed")
        ax.set(xlabel=plain_label(name, fit.units), ylabel="|τ|, in standard errors", ylim=(0, 1.7 * threshold))
        ax.set_title(ends, fontsize="small")
    entries = {line.get_label(): line for ax in axes for line in ax.lines}
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=3, frameon=False, fontsize="small")
    return caption.write(figure)


def _curvature(fit: Any, name: Any, curve: pd.DataFrame, threshold: float) -> float:
    """How far a profile departs from its linearisation, in standard errors, up to its threshold."""
    with np.errstate(all="ignore"):
        linear = (curve["value"] - fit.estimates[name]).abs() / fit.std_errors[name]
    return float(
        (curve["tau"].abs().clip(upper=threshold) - linear.clip(upper=threshold)).abs().fillna(threshold).max()
    )


def draw_draws(result: Draws) -> Figure:
    """A corner plot of a bootstrap or a posterior: each parameter's histogram, and the cloud of each pair.

    Of more parameters than that has room for, a panel in its corner compares the intervals with the fit's own.
    """
    caption, limits, linear = Caption(), result.intervals(), result.fit.intervals()
    caption.add(f"{result.title}, with the estimates (orange) and 95% intervals (dashed).")
    half_widths = (linear["upper"] - linear["lower"]) / 2
    concern = harmless(((limits - linear).abs().max(axis=1) / half_widths).fillna(np.inf))
    if isinstance(result, Posterior):
        is_unmixed = ~(result.r_hat.reindex(concern.index) < _UNMIXED)
        concern += FAILED * is_unmixed
        if is_unmixed.any():
            caption.add(f"The chains disagree on {named(failures(concern[is_unmixed]))}.")
    reason = "that differ most from the fit's linear intervals"
    samples = result.samples[caption.choose(concern, _MOST_PAIRED, "parameters in pairs", reason)]
    count = samples.shape[1]
    side = max(1.7 * count, 4.5)
    figure = new_figure(side / 3, side + 0.5)
    grid = figure.add_gridspec(count, count)
    spans = {
        name: _axis_limits(draws.dropna(), [result.fit.estimates[name], *limits.loc[name]])
        for name, draws in samples.items()
    }
    beyond = sum(int(((samples[name] < low) | (samples[name] > high)).sum()) for name, (low, high) in spans.items())
    if beyond:
        caption.add(f"Beyond the axes: {beyond} of {samples.count().sum()} values.")
    clouds = samples.iloc[spread_indices(len(samples), _MOST_SCATTERED)]
    if len(clouds) < len(samples) and count > 1:
        caption.add(f"The clouds have {len(clouds)} of the {len(samples)} draws, evenly spaced.")
    for row, name in enumerate(samples):
        for column, other in enumerate(samples.columns[: row + 1]):
            ax = styled(figure.add_subplot(grid[row, column]), 3)
            if row == column:
                ax.hist(samples[name].dropna(), 35, range=spans[name], color=PALETTE[0], alpha=0.7)
                ax.axvline(result.fit.estimates[name], color=PALETTE[1])
                for limit in limits.loc[name]:
                    ax.axvline(limit, color=GREY, ls="--", lw=1)
                ax.set_title(plain_label(name, most=18), fontsize="small")
                ax.set_yticks([])
                ax.spines["left"].set_visible(False)
            else:
                ax.scatter(
                    clouds[other],
                    clouds[name],
                    s=3 if len(clouds) > 300 else 12,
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
    if count < len(concern):
        names = caption.choose(concern, MOST_ROWS, "parameters in the corner", reason)
        ax = styled(figure.add_subplot(grid[: count // 2, count // 2 + 1 :]))
        ends = limits.sub(result.fit.estimates, axis=0).div(half_widths.where(half_widths < np.inf), axis=0).loc[names]
        ax.axvspan(-1, 1, color=GREY, alpha=0.2, lw=0)
        ax.hlines(range(len(names)), ends["lower"], ends["upper"], color=PALETTE[0])
        for line in np.flatnonzero(ends.isna().any(axis=1)):
            ax.text(0, line, "no linear interval", ha="center", va="center", fontsize="x-small")
        name_lines(ax, names)
        ax.yaxis.tick_right()
        ax.tick_params(labelsize="x-small")
        ax.set_title("Each interval, over the linear one (grey)", fontsize="small")
    return caption.write(figure)


def _axis_limits(values: Any, marks: list[float]) -> tuple[float, float]:
    """The limits of an axis for these draws and marks, with a margin. They differ even if all those are equal."""
    ends = np.append(marks, np.quantile(values, _SHOWN_QUANTILES) if len(values) else [])
    low, high = ends[np.isfinite(ends)].min(), ends[np.isfinite(ends)].max()
    margin = 0.05 * (high - low) or 0.05 * abs(high) or 1.0
    return low - margin, high + margin


def draw_landscape(result: Landscape) -> Figure:
    """The likelihood, or else the objective: a curve for each slice, or contours over two variables."""
    table = result.table
    shown = "likelihood" if "likelihood" in table else "objective"
    label = "likelihood, scaled to 1" if shown == "likelihood" else plain_label(result.objective)
    caption = Caption()
    if "slice" in table:
        cuts = dict(list(table.groupby("slice", sort=False)))
        concern = pd.Series({name: _distance_to_best(result, name, cut) for name, cut in cuts.items()})
        names = caption.choose(concern, MOST_PANELS, "slices", "that are unsolved or best furthest from the result")
        figure, axes = panel_figure(len(names))
        for ax, name in zip(axes, names, strict=True):
            cut = cuts[name]
            ax.plot(cut[name], cut[shown], color=PALETTE[0], marker="o", ms=3)
            ax.axvline(result.centre[name], color=PALETTE[1], lw=1)
            if len(unsolved := cut[name][cut["objective"].isna()]):
                ax.plot(unsolved, 0 * unsolved, "x", color="black", transform=ax.get_xaxis_transform(), clip_on=False)
                caption.add("At a black cross the model cannot be solved.")
            ax.set(xlabel=plain_label(name), ylabel=label)
        return caption.write(figure)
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
    if len(unsolved := table[table["objective"].isna()]):
        ax.plot(unsolved[x_name], unsolved[y_name], "x", color="black", ms=3, scalex=False, scaley=False)
        caption.add("At a black cross the model cannot be solved.")
    caption.add(f"Interpolated on a grid of {grid.shape[1]} × {grid.shape[0]} points. The orange cross is the result.")
    if shown == "likelihood" and (count := int((table[shown] > _CONTOURS[0]).sum())) < _FEWEST_IN_PEAK:
        caption.add(f"The grid is too coarse to show the peak, which holds {counted(count, 'point')}.")
    if not all(table[name].min() <= value <= table[name].max() for name, value in result.centre.items()):
        caption.add("The result's own values lie outside this grid.")
    ax.set(xlabel=plain_label(x_name), ylabel=plain_label(y_name))
    return caption.write(figure)


def _distance_to_best(result: Landscape, name: Any, cut: pd.DataFrame) -> float:
    """The concern of a slice, by how far its best point is from the result. An unsolved point is a failure."""
    if cut["objective"].isna().any():
        return FAILED
    best = cut["objective"].idxmax() if result.is_maximised else cut["objective"].idxmin()
    return float(harmless(abs(cut[name][best] - result.centre[name]) / (np.ptp(cut[name]) or 1.0)))


def draw_identifiability(result: Identifiability) -> Figure:
    """Each parameter's relative standard error, alone and with the determined ones, against the limit on it."""
    caption, table = Caption(), result.table
    errors, is_determined = 100 * table["relative_error"].fillna(np.inf), table["determined"].astype(bool)
    names = caption.choose(harmless(errors) + FAILED * ~is_determined, MOST_ROWS, "parameters", "that are known worst")
    figure = new_figure(height_for(len(names)), 7)
    (ax,) = add_panels(figure, 1)
    series: list[tuple[pd.Series, dict[str, Any]]] = [
        (100 * table["error_alone"], {"label": "alone", "color": GREY, "mfc": "white", "ms": 7}),
        (errors[is_determined], {"label": "with the determined ones", "color": PALETTE[0]}),
        (errors[~is_determined], {"label": "the same, not determined", "color": PALETTE[1]}),
    ]
    label = "relative standard error (%), and its limit (dashed)"
    draw_percentages(ax, names, [each for each in series if len(each[0])], label, caption, 100 * result.limit)
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize="small")
    return caption.write(figure)


def draw_sensitivity(result: Sensitivity) -> Figure:
    """Each response's sensitivity indices: curves along a single experiment, or else bars of the overall ones."""
    caption, table, overall = Caption(), result.table, result.overall
    axis = _abscissas(table)[0]
    relative_errors = table.groupby("response", sort=False)[[result.measure, f"{result.measure}_error"]].max()
    concern = harmless(relative_errors.iloc[:, 1] / relative_errors.iloc[:, 0])
    responses = caption.choose(concern, MOST_PANELS, "responses", "whose indices are least certain")
    figure, axes = panel_figure(len(responses))
    label = "Sobol's total index" if result.method == "sobol" else "Morris's μ*"
    is_curve = table[axis].nunique() > 2 and table["experiment"].nunique() == 1 and len(overall) <= len(PALETTE)
    is_curve = is_curve and not table.duplicated([axis, "response", "parameter"]).any()
    shares = (overall / overall.max())[responses].max(axis=1)
    names = caption.choose(shares / 2, _MOST_BARS, "parameters", "that matter most to a response")
    for ax, response in zip(axes, responses, strict=True):
        ax.set_title(
            plain_label(response) + ": does not vary" * bool(overall[response].isna().all()), fontsize="medium"
        )
        if not is_curve:
            ax.barh(range(len(names)), overall[response][names], color=PALETTE[0])
            name_lines(ax, names)
            ax.set(xlabel=label, xlim=(0, max(ax.get_xlim()[1], 1.0) if result.method == "sobol" else None))
            continue
        place, is_line = TimeAxis(table[axis]), is_dense(table[axis])
        for name, colour in zip(names, colours(len(names)), strict=True):
            rows = table[(table["response"] == response) & (table["parameter"] == name)].sort_values(axis)
            value, error = rows[result.measure], rows[f"{result.measure}_error"]
            ax.plot(rows[axis], value, color=colour, ls="-" if is_line else ":")
            if (has_bar := (rows[axis] == np.inf) | (not is_line)).any():
                ax.errorbar(place(rows[axis][has_bar]), value[has_bar], error[has_bar], fmt="o", color=colour, ms=4)
            if is_line:
                ax.fill_between(rows[axis], value - error, value + error, color=colour, alpha=0.15, lw=0)
        ax.set(xlabel=plain_label(axis), ylabel=label, ylim=(0, None))
        place.finish(ax)
    if is_curve:
        add_legend(figure, axes, names, "", markers=False)
        caption.add("Bands and bars are 95% intervals." + f" {DOTTED}" * (not is_dense(table[axis])))
    else:
        widest = table[f"{result.measure}_error"].max()
        caption.add(f"Averages over the samples. At one sample, the 95% interval of an index is up to ±{widest:.2g}.")
    return caption.write(figure)


def _abscissas(table: pd.DataFrame) -> list[str]:
    """The columns that say where each sample is within its experiment. The fullest and most varied is first."""
    names = table.columns[1 : table.columns.get_loc("response")].tolist()
    varying = [name for name in names if table[name].nunique() > 1]
    varying = [name for name in varying if name != "row"] or varying or names[:1]
    return sorted(varying, key=lambda name: (table[name].isna().any(), -table[name].nunique()))


def draw_propagation(result: Propagation) -> Figure:
    """Each response's values with their intervals, or for a single value the histogram of its samples.

    The abscissa is the time, the position or the input with the most values. Without one, it is the experiment.
    """
    caption, table = Caption(), result.table
    caption.add(f"{100 * result.level:g}% intervals of the model, without the noise of a measurement.")
    sizes = table["value"].abs().groupby(table["response"]).transform("max").replace(0, 1)
    concern = harmless(((table["upper"] - table["lower"]) / sizes).fillna(np.inf))
    by_response = concern.groupby(table["response"], sort=False).max()
    if len(failed := failures(by_response)):
        caption.add(f"A bar through the whole panel has no finite interval, as for {named(failed)}.")
    responses = caption.choose(by_response, MOST_PANELS, "responses", "that are least certain")
    axis, *others = _abscissas(table)
    is_by_name = table[axis].nunique() == 1
    # Runs of one row each, at their own values of the abscissa, are one series.
    is_one_series = (
        not table.duplicated(["response", "experiment"]).any() and not table.duplicated(["response", axis]).any()
    )
    columns = ["experiment"] * (table["experiment"].nunique() > 1 and not is_one_series and not is_by_name) + others
    series = pd.Series([", ".join(cell(x, 4) for x in row) for row in table[columns].to_numpy()], table.index)
    key = Key(
        caption, series.unique().tolist(), ", ".join(columns), concern.groupby(series).max(), "that are least certain"
    )
    if key.unmarked:
        caption.add("Only those in colour have their intervals drawn.")
    if is_by_name:
        runs = caption.choose(
            concern.groupby(table["experiment"], sort=False).max(), MOST_ROWS, "experiments", "that are least certain"
        )
        table = table[table["experiment"].isin(runs)]
    table = table.assign(**{" series": series})
    figure, axes = panel_figure(len(responses))
    for ax, name in zip(axes, responses, strict=True):
        rows = table[table["response"] == name]
        if len(rows) == 1 and len(result.samples):
            ax.hist(result.samples[rows.index[0]], 30, color=PALETTE[0], alpha=0.6)
            for end in ("lower", "value", "upper"):
                ax.axvline(rows[end].iloc[0], color=PALETTE[1], lw=1, ls="-" if end == "value" else "--")
            ax.set(xlabel=plain_label(name), ylabel="samples")
        elif is_by_name:
            _draw_intervals(ax, rows, pd.Series(pd.Index(runs).get_indexer(rows["experiment"]), rows.index), key)
            name_ticks(ax.xaxis, runs, room=90 // min(len(axes), 3))
            where = "" if axis == "row" else f", at {plain_label(axis)} = {table[axis].iloc[0]:.4g}"
            ax.set(xlabel=f"experiment{where}", xlim=(-0.6, len(runs) - 0.4))
        elif rows[axis].isna().all():  # a response that is no field has no position
            _draw_intervals(ax, rows, rows[axis].fillna(0), key)
            ax.set_xticks([])
        else:
            ax.set_xscale(**scale_of(rows[axis]))
            ax.set_xlabel(plain_label(axis))
            _draw_intervals(ax, rows, rows[axis], key)
    key.add_legend(figure, axes)
    return caption.write(figure)


def _draw_intervals(ax: Any, rows: pd.DataFrame, x: pd.Series, key: Key) -> None:
    """One response's values, each with a bar for its interval."""
    place = TimeAxis(x, ax.get_xscale() != "linear")
    for part, style in key.layers(rows, " series"):
        at, is_open = place(x[part.index]), ~np.isfinite(part["upper"] - part["lower"]).to_numpy()
        colour = to_rgba_array(style["color"])[0]
        if part[" series"].iloc[0] not in key.marked:  # a pile of dots or bars would pass for one bar
            ax.plot(at, part["value"], "_", color=colour, ms=14, mew=0.5)
            continue
        draw_bars(
            ax, at, part["lower"][~is_open].reindex(part.index), part["upper"][~is_open].reindex(part.index), colour
        )
        if is_open.any():
            ax.vlines(at[is_open], 0, 1, colors=[colour], alpha=0.4, transform=ax.get_xaxis_transform())
        ax.plot(at, part["value"], ls="", marker=style["marker"], color=colour, ms=3.5)
    ax.set_ylabel(plain_label(rows["response"].iloc[0]))
    ax.set_title(f"the widest interval is ±{(rows['upper'] - rows['lower']).max() / 2:.2g}", fontsize="small")
    place.finish(ax)


def draw_carried(result: Carried) -> Figure:
    """The relative standard error of each estimate that was carried into another model."""
    caption, percentages = Caption(), 100 * result.std_errors / result.estimates.abs()
    names = caption.choose(concern_of(percentages), MOST_ROWS, "estimates", "that are least certain")
    figure = new_figure(height_for(len(names)), 7)
    (ax,) = add_panels(figure, 1)
    draw_percentages(ax, names, [(percentages, {"color": PALETTE[0]})], "relative standard error (%)", caption)
    return caption.write(figure)


DRAWINGS: Drawings = {
    Carried: draw_carried,
    Propagation: draw_propagation,
    Profile: draw_profile,
    Draws: draw_draws,
    Landscape: draw_landscape,
    Identifiability: draw_identifiability,
    Sensitivity: draw_sensitivity,
}
