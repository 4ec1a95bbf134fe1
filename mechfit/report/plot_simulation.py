"""The figure of a table of responses: a simulation, a sweep, a prediction or the bands of some draws."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mechfit.errors import DataError
from mechfit.report.choice import Caption, failures, harmless, named
from mechfit.report.figure_style import (
    GREY,
    MOST_PANELS,
    MOST_SERIES,
    Drawings,
    add_panels,
    draw_bars,
    new_figure,
    panel_figure,
    plain_label,
    spread_indices,
)
from mechfit.report.plot_fields import MOST_FIELDS, draw_field, field_labels
from mechfit.report.series_key import CrossedKey, Key
from mechfit.report.time_axis import DOTTED, Events, TimeAxis, is_dense, mark_events, scale_of, split_events, with_jumps

_SUFFIXES = ("_se", "_lower", "_upper", "_prediction_lower", "_prediction_upper")
"""The endings of the columns that hold the uncertainty of a response."""
_MOST_MARKERS = 8
"""The markers along a curve of a sweep that tell its level of a second factor."""
_LEAST_CERTAIN = "that are least certain"


def draw_table(table: pd.DataFrame) -> Figure:
    """Each response against time, or against the input that varies most."""
    table, events = split_events(table)
    numeric = table.select_dtypes("number")
    responses = [name for name in table.attrs.get("responses", numeric.columns[1:]) if name in numeric]
    uncertainties = {f"{name}{suffix}" for name in responses for suffix in _SUFFIXES}
    inputs = [name for name in numeric if name not in responses and name not in uncertainties]
    if not responses:
        raise DataError("The table has no responses to plot.")
    caption = Caption()
    if "space" in table.attrs and "case" not in table and (figure := _draw_fields(table, responses, events, caption)):
        return caption.write(figure)
    axis = max(inputs, key=lambda name: table[name].nunique(), default=None)
    title, levels = "case" if "case" in table else "experiment", pd.DataFrame()
    if "case" in table:
        table, axis, levels = _by_case(table, inputs)
        inputs = [axis]
    if "experiment" not in table:
        table = table.assign(experiment="")
    if others := [name for name in inputs if name != axis and table[name].nunique() > 1]:
        caption.add(f"These inputs differ between the points too: {named(others)}.")
    concern = _concerns(table, responses, caption)
    has_bands = _limits(table, responses[0]) is not None
    shown = caption.choose(concern.max(), MOST_PANELS, "responses", _LEAST_CERTAIN * has_bands)
    figure, axes = panel_figure(len(shown))
    if levels.shape[1] == 2 and levels.nunique().max() <= MOST_SERIES < len(levels):
        key: Key = CrossedKey(levels)
    else:
        key = Key(caption, concern.index, title, concern.max(axis=1) if has_bands else None, _LEAST_CERTAIN)
    _draw_responses(figure, axes, table, shown, axis, inputs, events, key, caption)
    return caption.write(figure)


def _limits(rows: pd.DataFrame, response: str) -> Any:
    """The lower and the upper ends of a response's band, as two rows, or None if the table has none."""
    if f"{response}_se" in rows:
        return rows[response].to_numpy(float) + np.array([[-2], [2]]) * rows[f"{response}_se"].to_numpy(float)
    if f"{response}_lower" in rows and f"{response}_upper" in rows:
        return rows[[f"{response}_lower", f"{response}_upper"]].to_numpy(float).T
    return None


def _concerns(table: pd.DataFrame, responses: list[str], caption: Caption) -> pd.DataFrame:
    """By experiment and response, the widest band beside the response's size. An infinity in either is a failure."""
    widths = {}
    for name in responses:
        values, limits = table[name].to_numpy(float), _limits(table, name)
        size = np.abs(values[np.isfinite(values)]).max(initial=0) or 1.0
        with np.errstate(invalid="ignore"):
            widths[name] = np.where(np.isinf(values), np.inf, 0 if limits is None else (limits[1] - limits[0]) / size)
    concern = harmless(pd.DataFrame(widths).fillna(0)).groupby(table["experiment"].to_numpy(), sort=False).max()
    if len(failed := failures(concern.max())):
        caption.add(f"Infinite or not determined at some points: {named(failed)}.")
    is_empty = table[responses].isna().groupby(table["experiment"].to_numpy(), sort=False).all().stack()
    if is_empty.any():
        caption.add(f"There are no values of {named(is_empty.index[is_empty].swaplevel())}.")
    return concern


def _draw_responses(
    parent: Any,
    axes: list[Any],
    table: pd.DataFrame,
    responses: list[str],
    axis: str | None,
    inputs: list[str],
    events: Events,
    key: Key,
    caption: Caption,
) -> None:
    """A panel for each response, with a curve for each experiment."""
    units = table.attrs.get("units")
    times = table[axis].to_numpy(float) if axis else np.zeros(1)
    scale = scale_of(times)
    events = [event for event in events if times.min() <= event["time"] <= times.max()]
    place = TimeAxis([*times, *(event["time"] for event in events)], scale["value"] != "linear")
    groups = sorted(table.groupby("experiment", sort=False), key=lambda group: group[0] in key.marked)
    groups = [(name, rows.sort_values(axis, kind="stable") if axis else rows) for name, rows in groups]
    others = [name for name in inputs if name != axis]
    for ax, response in zip(axes, responses, strict=True):
        ax.set_xscale(**scale)
        for name, rows in groups:
            x = rows[axis].to_numpy(float) if axis else np.arange(len(rows))
            is_curve = not others or rows[others].nunique().max() <= 1 or rows[axis].is_unique
            own = [event for event in events if event["experiment"] == name]
            _draw_simulated(ax, x, rows, response, is_curve, key, name, place, own, caption)
        ax.set(xlabel=plain_label(axis or "row", units), ylabel=plain_label(response, units))
        mark_events(ax, events, {name: key.colour(name) for name in key.names})
        place.finish(ax)
    key.add_legend(parent, axes, markers=False)
    if f"{responses[0]}_se" in table or f"{responses[0]}_lower" in table:
        size = "two standard errors" if f"{responses[0]}_se" in table else "the intervals"
        whose = ", for those in colour" * bool(key.unmarked)
        caption.add(f"Bands and bars are {size} of the model, without the noise of a measurement{whose}.")


def _draw_simulated(
    ax: Any,
    x: Any,
    rows: pd.DataFrame,
    response: str,
    is_curve: bool,
    key: Key,
    name: Any,
    place: TimeAxis,
    events: Events,
    caption: Caption,
) -> None:
    """One response of one experiment: a line with a band if its rows are dense, and otherwise points with bars.

    Points without bars are joined by dots, unless they differ in other inputs and so are no curve.
    """
    limits, colour, is_marked = _limits(rows, response), key.colour(name), name in key.marked
    curve = with_jumps(x, rows[response], events, response)
    curve, is_final = curve[curve["x"] != np.inf], x == np.inf
    is_line = is_curve and is_dense(x[rows[response].notna()], place.is_log)
    is_dotted = is_curve and not is_line and limits is None and len(curve) > 1
    if is_dotted:
        caption.add(DOTTED)
    ax.plot(
        curve["x"],
        curve["value"],
        color=colour,
        lw=1.5 if is_marked else 0.7,
        ls="-" if is_line else ":" if is_dotted else "",
        marker="" if is_line else "o" if is_marked or is_dotted else "_",  # a pile of dots would pass for a bar
        markevery=(curve.index < len(rows)).tolist(),
        ms=3.5 if is_marked else 2 if is_dotted else 14,
        mew=0.5,
    )
    if isinstance(key, CrossedKey):
        some = spread_indices(len(x), _MOST_MARKERS)
        ax.plot(place(x[some]), rows[response].iloc[some], key.marker(name), color=colour, mfc="white", ms=4.5)
    if is_final.any():
        ax.plot(place(x[is_final]), rows[response][is_final], "o", color=colour, ms=3)
    if limits is None:
        return
    if (is_open := np.isinf(limits).any(axis=0)).any():
        ax.vlines(place(x[is_open]), 0, 1, colors=[colour], alpha=0.3, transform=ax.get_xaxis_transform())
    if not is_marked:
        return
    limits = np.where(is_open, np.nan, limits)
    has_bar = is_final | (not is_line)
    if has_bar.any():
        draw_bars(ax, place(x[has_bar]), limits[0, has_bar], limits[1, has_bar], colour)
    if is_line:
        offsets = pd.DataFrame((limits - rows[response].to_numpy(float)).T).reindex(curve.index)
        is_added = np.broadcast_to((curve.index >= len(rows))[:, None], offsets.shape)  # a jump has no row
        ends = offsets.mask(is_added, offsets.ffill(limit=1).bfill()).add(curve["value"], axis=0)
        ax.fill_between(curve["x"], ends[0], ends[1], color=colour, alpha=0.18, lw=0)


def _draw_fields(table: pd.DataFrame, responses: list[str], events: Events, caption: Caption) -> Figure | None:
    """The figure of a simulation in space and time, or None if no response differs from place to place.

    Each field takes a row of three panels. Up to three other responses share a last row.
    """
    time = table.columns[1]
    space = table.attrs["space"]
    is_field = table.groupby(["experiment", time])[responses].nunique().max() > 1
    if not is_field.any():
        return None
    concern, has_bands = _concerns(table, responses, caption), _limits(table, responses[0]) is not None
    has_values = table[responses].notna().groupby(table["experiment"], sort=False).any()
    of_fields = concern.where(has_values).loc[:, is_field].T.stack().dropna()
    fields = caption.choose(of_fields, MOST_FIELDS, "fields", _LEAST_CERTAIN * has_bands)
    lumped = caption.choose(concern.max()[~is_field], 3, "other responses", _LEAST_CERTAIN * has_bands)
    if has_bands:
        caption.add("The uncertainty of the fields is in the table, and is not drawn.")
    row_count = len(fields) + 1 if lumped else len(fields)
    figure = new_figure(1.1 * row_count)
    axes = add_panels(figure, 3 * row_count)
    for k, (name, experiment) in enumerate(fields):
        rows = table[table["experiment"] == experiment]
        model = pd.DataFrame({"t": rows[time], "z": rows[space], "value": rows[name]}).dropna()
        label = f"{name} in {experiment}" if len(concern) > 1 else name
        draw_field(
            axes[3 * k : 3 * k + 3], model, None, field_labels(time, space, label, table.attrs.get("units")), caption
        )
        mark_events(axes[3 * k], events, {experiment: GREY})
    if lumped:
        key = Key(caption, concern.index, "experiment", concern.max(axis=1) if has_bands else None, _LEAST_CERTAIN)
        rows, own = table.drop_duplicates(["experiment", time]), axes[3 * len(fields) :][: len(lumped)]
        _draw_responses(figure, own, rows, lumped, time, [time], events, key, caption)
    for spare in axes[3 * len(fields) + len(lumped) :]:
        spare.remove()
    return figure


def _by_case(table: pd.DataFrame, inputs: list[str]) -> tuple[pd.DataFrame, str, pd.DataFrame]:
    """A sweep's table with each curve as an experiment, its abscissa, and each curve's level of each other factor.

    Each case is a curve. Where a case is one row, the curves run along the first name that was varied.
    """
    varied = table.columns[1 : table.columns.get_loc("experiment")].tolist()
    within_case = [name for name in inputs if name not in ("case", *varied) and table[name].nunique() > 1]
    axis = max(within_case, key=lambda name: table[name].nunique()) if within_case else varied.pop(0)
    factors = {"experiment": table["experiment"]} if table["experiment"].nunique() > 1 else {}
    for name in varied:
        digits = next(
            (k for k in range(3, 17) if len({f"{x:.{k}g}" for x in table[name].unique()}) == table[name].nunique()), 17
        )
        factors[name] = pd.Series([f"{name} = {x:.{digits}g}" for x in table[name]], table.index)
    levels = pd.DataFrame(factors, table.index)
    labels = [", ".join(row) for row in levels.to_numpy()]
    return table.assign(experiment=labels), axis, levels.set_axis(labels).drop_duplicates()


DRAWINGS: Drawings = {pd.DataFrame: draw_table}
