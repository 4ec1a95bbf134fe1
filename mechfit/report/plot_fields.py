"""Figures of fields over time and space: breakthrough curves, profiles and a map."""

from typing import Any

import numpy as np
import pandas as pd

from mechfit.report.censored_marks import scatter_with_limits, sides_of
from mechfit.report.figure_style import (
    add_legend,
    colours,
    plain_label,
    scatter_style,
    spread_indices,
)
from mechfit.report.time_axis import TimeAxis

_MOST_POSITIONS = 8
_MOST_TIMES = 5
"""The most breakthrough curves and the most profiles. Neither may exceed the palette, if each is to be in a legend."""
_LEAST_UNMARKED_POINTS = 8
"""A line through fewer points also marks them, so that its straight pieces are not taken for the model."""


def draw_field(axes: list[Any], model: pd.DataFrame, data: pd.DataFrame | None, labels: tuple[str, str, str]) -> None:
    """Draw a field against time at some positions, against position at some times, and as a map of both.

    Args:
        axes: The three panels.
        model, data: The simulated and any measured values, in the columns `t`, `z` and `value`.
        labels: What the axes call those three columns.
    """
    names = dict(zip(("t", "z", "value"), labels, strict=True))
    _draw_sections(axes[0], model, data, names, across="t", held="z", title="Breakthrough")
    _draw_sections(axes[1], model, data, names, across="z", held="t", title="Profiles")
    _draw_map(axes[2], model, data, names)


def _draw_sections(
    ax: Any, model: pd.DataFrame, data: pd.DataFrame | None, names: dict[str, str], across: str, held: str, title: str
) -> None:
    """Curves along the coordinate `across`, at a few levels of `held`. They are levels with data, if there are any."""
    levels = np.intersect1d(model[held], [] if data is None else data[held])
    if not len(levels):
        levels = np.unique(model[held])
    levels = levels[spread_indices(len(levels), _MOST_POSITIONS if held == "z" else _MOST_TIMES)]
    place = TimeAxis(model[across])
    for level, colour in zip(levels, colours(len(levels)), strict=True):
        line = model[model[held] == level].sort_values(across)
        final, line = line[line[across] == np.inf], line[line[across] < np.inf]
        if len(final):
            ax.plot(place(final[across]), final["value"], "_", color=colour, ms=12)
        marker = "o" if len(line) < _LEAST_UNMARKED_POINTS else ""
        ax.plot(line[across], line["value"], color=colour, lw=1.2, marker=marker, ms=3)
        if data is not None:
            measured = data[data[held] == level]
            x, sides = place(measured[across]), sides_of(measured)
            scatter_with_limits(ax, x, measured["value"], sides, colour, **scatter_style(len(data)))
    ax.set(xlabel=names[across], ylabel=names["value"])
    place.finish(ax)
    if len(levels) == 1:
        title += f" at {names[held]} = {levels[0]:.4g}"
    ax.set_title(title, fontsize="medium")
    add_legend(ax.figure, [ax], [f"{level:.4g}" for level in levels], names[held], markers=False)


def _draw_map(ax: Any, model: pd.DataFrame, data: pd.DataFrame | None, names: dict[str, str]) -> None:
    """The field in colour over time and position: a surface if its points fill a grid, and otherwise dots."""
    if (model["t"] < np.inf).any():  # a final steady state is among the profiles, and has no place here
        model = model[model["t"] < np.inf]
    grid = model.pivot_table("value", "z", "t")
    if min(grid.shape) > 1 and grid.notna().all(axis=None):
        image = ax.pcolormesh(grid.columns, grid.index, grid, shading="gouraud", rasterized=True)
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
