"""A censored value is drawn as a bar at its limit, with an arrow towards the side on which the value lies."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.path import Path

from mechfit.report.figure_style import PALETTE, scatter_style

_STROKES = np.array([(-0.4, 0), (0.4, 0), (0, 0), (0, 1), (-0.3, 0.6), (0, 1), (0.3, 0.6)])
_PEN = [Path.MOVETO, Path.LINETO, Path.MOVETO, Path.LINETO, Path.MOVETO, Path.LINETO, Path.LINETO]
ARROWS = {"<": Path(_STROKES * (1, -1), _PEN), ">": Path(_STROKES, _PEN)}
_NAMES = {"<": "below this limit", ">": "above this limit"}
_LARGE_ERROR = 3.0
"""In standard deviations."""
_ENLARGED = 14
"""The area of an arrow's marker, relative to that of a point. The arrow fills only half of its height."""


def sides_of(rows: pd.DataFrame) -> pd.Series:
    """The column `censored` of a table, which is all empty texts if there is none."""
    return rows["censored"].fillna("") if "censored" in rows else pd.Series("", rows.index)


def scatter_with_limits(ax: Any, x: Any, y: Any, sides: Any, color: Any, errors: Any = None, **style: Any) -> None:
    """Draw points, and arrows for those that have a side. `color` is one for all, or one for each.

    A point keeps its full size in a crowd if its entry in the standardised `errors` is large.
    """
    x, y, sides = np.asarray(x), np.asarray(y), np.asarray(sides)
    colours = to_rgba_array(color)

    def of(mask: Any) -> Any:
        return colours if len(colours) == 1 else colours[mask]

    own = dict(style)
    if errors is not None:
        own["s"] = np.where(np.abs(np.asarray(errors)[sides == ""]) > _LARGE_ERROR, scatter_style(0)["s"], style["s"])
    ax.scatter(x[sides == ""], y[sides == ""], color=of(sides == ""), **own)
    for side, arrow in ARROWS.items():
        if (is_here := sides == side).any():
            size = _ENLARGED * style.get("s", scatter_style(0)["s"])
            own = {**style, "marker": arrow, "s": size, "linewidths": 1, "clip_on": False}
            ax.scatter(x[is_here], y[is_here], facecolors="none", edgecolors=of(is_here), label=_NAMES[side], **own)


def add_limit_legend(figure: Figure, sides: pd.Series) -> None:
    """Explain the arrows below the figure, if it has any."""
    handles = [
        Line2D([], [], ls="", marker=arrow, ms=14, mfc="none", color=PALETTE[-1], label=_NAMES[side])
        for side, arrow in ARROWS.items()
        if (sides == side).any()
    ]
    if handles:
        figure.legend(handles=handles, loc="outside lower center", ncols=2, frameon=False, fontsize="small")
