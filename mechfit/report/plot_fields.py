"""Figures of fields over time and space: breakthrough curves, profiles and a map."""

from typing import Any

import numpy as np
import pandas as pd

from mechfit.report.censored_marks import scatter_with_limits, sides_of
from mechfit.report.choice import Caption, failures, named, spread_evenly
from mechfit.report.figure_style import add_legend, colours, plain_label, scatter_style
from mechfit.report.misfit import misfit
from mechfit.report.time_axis import DOTTED, TimeAxis, is_dense

MOST_FIELDS = 3
"""Each field takes a row of three panels, so this leaves a row of `MOST_PANELS` for the other responses."""
_MOST_POSITIONS = 8
_MOST_TIMES = 5
"""The most breakthrough curves and the most profiles."""


def draw_field(
    axes: list[Any], model: pd.DataFrame, data: pd.DataFrame | None, labels: tuple[str, str, str], caption: Caption
) -> None:
    """Draw a field against time at some positions, against position at some times, and as a map of both.

    Args:
        axes: The three panels.
        model, data: The simulated and any measured values, in the columns `t`, `z` and `value`. The data also have
            their `standardized` residuals.
        labels: What the axes call those three columns.
    """
    names = dict(zip(("t", "z", "value"), labels, strict=True))
    _draw_sections(axes[0], model, data, names, caption, across="t", held="z")
    _draw_sections(axes[1], model, data, names, caption, across="z", held="t")
    _draw_map(axes[2], model, data, names)


def _section(model: pd.DataFrame, across: str, held: str, level: float) -> pd.DataFrame:
    """The model along `across` at one level of `held`. Between two of its own levels it is interpolated."""
    if len(own := model[model[held] == level]):
        return own.sort_values(across)
    grid = model[model[held] < np.inf].pivot_table("value", held, across)
    values = [np.interp(level, grid.index, column, np.nan, np.nan) for column in grid.to_numpy().T]
    return pd.DataFrame({across: grid.columns, "value": values})


def _draw_sections(
    ax: Any,
    model: pd.DataFrame,
    data: pd.DataFrame | None,
    names: dict[str, str],
    caption: Caption,
    across: str,
    held: str,
) -> None:
    """Curves along the coordinate `across`, at a few levels of `held`. They are levels with data, if there are any."""
    title, noun, most = (
        ("Breakthrough", "positions", _MOST_POSITIONS) if held == "z" else ("Profiles", "times", _MOST_TIMES)
    )
    concern = pd.Series(0.0, np.unique(model[held]))
    if data is not None:
        concern = misfit(data["standardized"], data[held]).sort_index()
        if len(failed := failures(concern)):
            caption.add(f"{names['value']} is missed at {names[held]} = {named(f'{level:.4g}' for level in failed)}.")
    levels = sorted(Caption().choose(spread_evenly(concern, most), most, noun))  # the panel's title counts them
    place = TimeAxis(model[across])
    for level, colour in zip(levels, colours(len(levels)), strict=True):
        line = _section(model, across, held, level)
        final, line = line[line[across] == np.inf], line[line[across] < np.inf]
        if len(final):
            ax.plot(place(final[across]), final["value"], "_", color=colour, ms=12)
        style = {} if is_dense(line[across]) else {"ls": ":", "marker": "o" if data is None else "_", "ms": 3}
        ax.plot(line[across], line["value"], color=colour, lw=1.2, **style)
        if style and len(line) > 1:
            caption.add(DOTTED)
        if data is not None:
            measured = data[data[held] == level]
            x, sides = place(measured[across]), sides_of(measured)
            scatter_with_limits(ax, x, measured["value"], sides, colour, **scatter_style(len(data)))
    ax.set(xlabel=names[across], ylabel=names["value"])
    place.finish(ax)
    if len(concern) == 1:
        title += f" at {names[held]} = {levels[0]:.4g}"
    elif len(levels) < len(concern):
        title += f"\nat {len(levels)} of {len(concern)} {noun}"
    ax.set_title(title, fontsize="medium")
    add_legend(ax.figure, [ax], [f"{level:.4g}" for level in levels], names[held], markers=False)


def _draw_map(ax: Any, model: pd.DataFrame, data: pd.DataFrame | None, names: dict[str, str]) -> None:
    """The field in colour over time and position: a surface if its points fill a grid, and otherwise dots."""
    if (model["t"] < np.inf).any():  # a final steady state is among the profiles, and has no place here
        model = model[model["t"] < np.inf]
    grid = model.pivot_table("value", "z", "t")
    if min(grid.shape) > 1 and grid.notna().all(axis=None):
        shading = "gouraud" if is_dense(grid.columns) and is_dense(grid.index) else "nearest"
        image = ax.pcolormesh(grid.columns, grid.index, grid, shading=shading, rasterized=True)
    else:
        image = ax.scatter(model["t"], model["z"], c=model["value"], s=16)
    if data is not None:
        ax.scatter(data["t"], data["z"], color="white", s=2, linewidths=0, alpha=0.6)
    ax.figure.colorbar(image, ax=ax, label=names["value"])
    ax.set(xlabel=names["t"], ylabel=names["z"])
    ax.set_title("Field" if data is None else "Field, with the samples", fontsize="medium")


def field_labels(time: Any, space: Any, response: Any, units: Any) -> tuple[str, str, str]:
    """The `labels` of `draw_field`, from the user's names and their units."""
    return plain_label(time, units), plain_label(space, units), plain_label(response, units)
