"""A panel with a labelled line for each parameter, and its relative errors on a logarithmic axis."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from mechfit.report.choice import FAILED, Caption, harmless
from mechfit.report.figure_style import PALETTE, name_ticks
from mechfit.report.time_axis import TimeAxis


def concern_of(percentages: pd.Series) -> pd.Series:
    """The concern of relative errors. One that is as large as its value is a failure."""
    return harmless(percentages) + FAILED * (percentages >= 100)


def name_lines(ax: Any, names: Sequence[Any]) -> None:
    """Give a panel a labelled line for each name, from the top down."""
    name_ticks(ax.yaxis, names)
    ax.set_ylim(max(len(names), 1) - 0.5, -0.5)
    ax.grid(axis="y", color="#eeeeee")
    ax.set_axisbelow(True)


def draw_percentages(
    ax: Any,
    names: Sequence[Any],
    series: Sequence[tuple[pd.Series, dict[str, Any]]],
    label: str,
    caption: Caption,
    limit: float | None = None,
) -> None:
    """Dots for each of some series, which are by name and have their options for `plot`.

    The axis is logarithmic, so that one large error does not flatten the others, and it has a place for infinity.
    A `limit` is a dashed line.
    """
    series = [(values[values.index.isin(names)], style) for values, style in series]
    every = np.concatenate([[limit or np.nan], *(values.to_numpy(float) for values, _ in series)])
    finite = every[(every > 0) & (every < np.inf)]
    low, high = (finite.min() / 2, finite.max() * 2) if len(finite) else (1.0, 100.0)
    place = TimeAxis([low, high, *every[every > 0]], is_log=True)
    ax.set(xscale="log", xlim=(low, high), xlabel=label)
    for values, style in series:
        lines = pd.Index(names).get_indexer(values.index)
        ax.plot(place(values.where(values > 0)), lines, **{"ls": "", "marker": "o", "ms": 5, **style})
    if limit:
        ax.axvline(limit, color=PALETTE[1], lw=1, ls="--")
    if high < 300 * low:
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 50 * low else (1, 3)))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:g}"))
    ax.xaxis.set_minor_formatter(NullFormatter())
    place.finish(ax)
    name_lines(ax, names)
    if place.has_infinity:
        caption.add("At ∞ a parameter is not determined, or its value is zero.")
    has_dot = [any((values[values.index == name] > 0).any() for values, _ in series) for name in names]
    for line in np.flatnonzero(np.logical_not(has_dot)):
        ax.text(0.01, line, "zero or unknown", transform=ax.get_yaxis_transform(), va="center", fontsize="x-small")
