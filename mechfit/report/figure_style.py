"""What all figures share: their grid, their colours, and names that stay plain text."""

import io
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

Drawings: TypeAlias = dict[type, Callable[[Any], Figure]]
"""For each class of result, the function that draws it."""

PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#6A3D9A", "#555555")
"""After Okabe and Ito, for colour-blind readers."""
_FURTHER_COLOURS = ("#8C510A", "#B5BD00", "#E7298A", "#000000")
MOST_SERIES = len(PALETTE) + len(_FURTHER_COLOURS)
"""The most series that a reader can tell apart by their colours and markers."""
MARKERS = "os^Dv<>pPX*h"
GREY = "#888888"
MOST_PANELS = 12
"""Four rows of three. Of more responses or parameters than that, a figure has to choose."""
MOST_ROWS = 30
"""The most labelled lines in a panel, whose figure grows taller with each."""
_COLOUR_MAP_END = 0.92
"""How much of viridis is used. Its last yellows are hard to see on white."""
_MANY_POINTS = 200
_VERY_MANY_POINTS = 1000
"""Scatter plots get smaller markers at each of these sizes. Beyond the second they are bitmaps, to keep SVG small."""
_MOST_NUMBERED_CELLS = 7
"""The largest side of a matrix whose cells have room for their numbers. A larger one gets a colour bar."""
_MOST_INSIDE = 4
"""A legend with more entries goes beside the panels, where it hides no data."""


class DetachedFigure(Figure):
    """A figure that pyplot does not track, so that none is left open. It still shows itself on request."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()

    def show(self, warn: bool = True) -> None:
        """Show the figure in a window, by lending it the canvas of a new pyplot figure."""
        from matplotlib import pyplot

        manager: Any = pyplot.figure(figsize=tuple(self.get_size_inches())).canvas.manager
        manager.canvas.figure = self
        self.set_canvas(manager.canvas)
        pyplot.show()


def plain_label(name: Any, units: Mapping[str, str] | None = None, most: int = 40) -> str:
    """A user's name as a label of at most `most` characters, with its unit. Dollar signs do not start a formula."""
    text = str(name) if len(str(name)) <= most else f"…{str(name)[1 - most :]}"
    if units and name in units:
        text += f" ({units[name]})"
    return text.replace("$", r"\$")


def new_figure(rows: float, width: float = 10.5) -> Figure:
    """An empty figure with the height of `rows` rows of panels. `width` is in inches."""
    return DetachedFigure(figsize=(width, 0.3 + 3.0 * rows), layout="constrained")


def grid_shape(count: int) -> tuple[int, int]:
    """The rows and the columns for `count` panels: up to three in a row, and four as a square."""
    columns = 2 if count == 4 else min(count, 3)
    return math.ceil(count / columns), columns


def styled(ax: Any, ticks: int = 6) -> Any:
    """Give a panel the common style, with at most `ticks` intervals on each axis, and return it."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.ticklabel_format(scilimits=(-3, 5), useOffset=False)
    ax.locator_params(nbins=ticks)
    return ax


def add_panels(parent: Any, count: int) -> list[Any]:
    """Fill a figure or a subfigure with panels, and return them row by row."""
    grid = parent.add_gridspec(*grid_shape(count))
    return [styled(parent.add_subplot(grid[divmod(k, grid.ncols)])) for k in range(count)]


def panel_figure(count: int) -> tuple[Figure, list[Any]]:
    """A figure and its panels."""
    figure = new_figure(1.3, 7) if count == 1 else new_figure(grid_shape(count)[0] * 1.1)
    return figure, add_panels(figure, count)


def height_for(lines: int) -> float:
    """The height, in rows of panels, of a panel with so many labelled lines."""
    return max(0.9, 0.3 + 0.06 * lines)


def name_ticks(axis: Any, names: Sequence[Any], most: int = 24, room: int = 60) -> None:
    """Write a name at each of 0, 1 and so on. Along the bottom they stand upright if they exceed `room` characters."""
    texts = [plain_label(name, most=most) for name in names]
    is_upright = axis.axis_name == "x" and len(texts) * max(map(len, texts), default=0) > room
    axis.set_ticks(range(len(texts)), texts, fontsize="small", rotation=90 if is_upright else 0)


def colours(count: int) -> list[Any]:
    """A colour for each of `count` series: those of the palette, or if it has too few a range of viridis."""
    if count <= MOST_SERIES:
        return [*PALETTE, *_FURTHER_COLOURS][:count]
    return list(colormaps["viridis"](np.linspace(0, _COLOUR_MAP_END, count)))


def scatter_style(count: int) -> dict[str, Any]:
    """The options of `scatter` for a panel with `count` points."""
    if count < _MANY_POINTS:
        size = 18
    elif count < _VERY_MANY_POINTS:
        size = 8
    else:
        size = 3
    return {"s": size, "linewidths": 0, "rasterized": count > _VERY_MANY_POINTS, "zorder": 3}


def draw_bars(ax: Any, x: Any, lower: Any, upper: Any, colour: Any) -> None:
    """Intervals as bars with caps, by which those that overlap can be told apart."""
    ax.vlines(x, lower, upper, colors=[colour], lw=1.2)
    ax.scatter(np.tile(x, 2), np.append(lower, upper), color=[colour], marker="_", s=50, linewidths=1.2)


def spread_indices(size: int, count: int) -> Any:
    """At most `count` evenly spaced indices into `size` items, from the first to the last."""
    return np.unique(np.linspace(0, size - 1, count).round().astype(int))


def add_legend(parent: Any, axes: Sequence[Any], names: Sequence[Any], title: str, markers: bool = True) -> None:
    """Name the series that are drawn in `colours(len(names))`. A single series needs no name.

    Where there are too many to tell apart, a colour bar beside all of `axes` takes the place of the legend.
    """
    if len(names) > MOST_SERIES:
        scale = ScalarMappable(Normalize(0, (len(names) - 1) / _COLOUR_MAP_END), "viridis")
        ticks = spread_indices(len(names), 10)
        bar = parent.colorbar(scale, ax=axes, ticks=ticks, label=title, aspect=30, pad=0.02)
        bar.ax.set_ylim(0, len(names) - 1)
        bar.set_ticklabels([plain_label(names[k], most=24) for k in ticks])
    elif len(names) > 1:
        shapes = MARKERS if markers else [""] * len(names)
        legend_of(parent, axes, list(zip(names, colours(len(names)), shapes, strict=False)), title)


def legend_of(parent: Any, axes: Sequence[Any], entries: Sequence[tuple[Any, Any, str]], title: str) -> None:
    """A legend with these names, colours and markers: in the first of `axes`, or if it is long beside them all."""
    handles = [Line2D([], [], color=colour, marker=marker, ms=4) for _, colour, marker in entries]
    labels = ["-"] * len(entries)  # the names come afterwards, since matplotlib would drop one that begins with _
    style = {"title": title, "frameon": False, "fontsize": "small", "title_fontsize": "small"}
    if len(entries) <= _MOST_INSIDE:
        legend = axes[0].legend(handles, labels, **style)
    elif len(axes) == 1:
        beside = {"loc": "upper left", "bbox_to_anchor": (1, 1), "handlelength": 1, "borderaxespad": 0}
        legend = axes[0].legend(handles, labels, **beside, **style)
    else:
        legend = parent.legend(handles, labels, loc="outside right center", **style)
    for text, (name, _, _) in zip(legend.get_texts(), entries, strict=True):
        text.set_text(plain_label(name, most=32))


def draw_correlations(ax: Any, table: pd.DataFrame, title: str) -> None:
    """A matrix of correlations as colours from −1 to 1, with NaN in grey."""
    image = ax.imshow(
        table.to_numpy(float),
        cmap=colormaps["RdBu_r"].with_extremes(bad="#dddddd"),
        vmin=-1,
        vmax=1,
        aspect="auto",
        interpolation="nearest",
    )
    name_ticks(ax.xaxis, table.columns, most=14, room=24)
    name_ticks(ax.yaxis, table.index, most=14)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    ax.set_title(title, fontsize="medium")
    if max(table.shape) > _MOST_NUMBERED_CELLS:
        ax.figure.colorbar(image, ax=ax)
        return
    for (row, column), value in np.ndenumerate(table.to_numpy(float)):
        if np.isfinite(value):
            colour = "white" if abs(value) > 0.6 else "black"  # a strong correlation has a dark cell
            ax.text(column, row, f"{value:.2f}", ha="center", va="center", fontsize="x-small", color=colour)
