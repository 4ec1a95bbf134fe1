"""An axis of time that has a place for infinity, and marks the events of the runs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import FixedLocator, FuncFormatter

from mechfit.estimation.fitted_curves import spans_decades
from mechfit.report.figure_style import GREY

Events = Sequence[Mapping[str, Any]]
"""The entries of a table's `attrs["events"]`."""

DOTTED = "Dotted curves only join the points that were computed. The model between them is not shown."
"""The caption for points that are not dense."""
_GAP = 0.12
"""How far infinity is drawn beyond the last finite time, as a share of the range of those."""
_FEWEST_IN_CURVE, _WIDEST_STEP = 25, 0.2
"""A curve needs the first number of points, and no step between them of more than the second share of their range."""
_MOST_LINES = 24
"""With more events in a panel, each gets only a tick at the top, since lines would hide the curves."""


class TimeAxis:
    """Places the values of an abscissa. Infinity goes to the right of all the others, behind a break in the axis."""

    def __init__(self, values: Any, is_log: bool = False) -> None:
        values = np.asarray(values, float)
        self.has_infinity, self.is_log = bool(np.isposinf(values).any()), is_log
        finite = np.log(values[np.isfinite(values) & (values > 0)]) if is_log else values[np.isfinite(values)]
        low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 0.0)
        places = high + _GAP * ((high - low) or abs(high) or 1.0) * np.array([0.5, 1.0, 1.4])
        self._break, self._infinity, self._end = np.exp(places) if is_log else places
        self._has_finite = len(finite) > 0

    def __call__(self, values: Any) -> Any:
        """Where these values are drawn."""
        values = np.asarray(values, float)
        return np.where(np.isposinf(values), self._infinity, values)

    def finish(self, ax: Any) -> None:
        """Give a panel, once it has been drawn, the break and the tick of infinity if it needs them."""
        if not self.has_infinity:
            return
        low = min(ax.get_xlim()[0], self._break)
        ax.set_xlim(low, self._end)
        ticks = [tick for tick in ax.get_xticks() if low <= tick < self._break and self._has_finite]
        ax.xaxis.set_major_locator(FixedLocator([*ticks, self._infinity]))
        ax.xaxis.set_minor_locator(FixedLocator([]))
        ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: "∞" if x == self._infinity else f"{x:.10g}"))
        ax.text(self._break, 0, "//", transform=ax.get_xaxis_transform(), ha="center", va="center")


def scale_of(values: Any) -> dict[str, Any]:
    """The arguments of `set_xscale` for these abscissas. If they span decades, a zero keeps a place of its own."""
    values = np.asarray(values, float)
    if not spans_decades(values) or np.nanmin(values) < 0:
        return {"value": "linear"}
    if np.nanmin(values) > 0:
        return {"value": "log"}
    return {"value": "symlog", "linthresh": 10 ** np.floor(np.log10(values[values > 0].min())), "linscale": 0.5}


def is_dense(values: Any, is_log: bool = False) -> bool:
    """Whether points lie so close together that straight lines through them can pass for the model's curve."""
    values = np.unique(np.asarray(values, float))
    values = np.log(values[(values > 0) & (values < np.inf)]) if is_log else values[np.isfinite(values)]
    return len(values) >= _FEWEST_IN_CURVE and np.diff(values).max() <= _WIDEST_STEP * np.ptp(values)


def split_events(table: pd.DataFrame) -> tuple[pd.DataFrame, Events]:
    """A table and its events apart, since pandas would copy those at every step."""
    bare = pd.DataFrame(table, copy=False)
    bare.attrs = {key: value for key, value in table.attrs.items() if key != "events"}
    return bare, table.attrs.get("events", [])


def mark_events(ax: Any, events: Events, colour_of: Mapping[str, Any]) -> None:
    """Mark each event and switch of the runs in `colour_of`: in its run's colour, or in grey if runs share it."""
    marks: dict[float, Any] = {}
    for event in events:
        if event["kind"] != "kink" and event["experiment"] in colour_of:
            time, colour = float(f"{event['time']:.9g}"), colour_of[event["experiment"]]
            marks[time] = colour if marks.get(time, colour) is colour else GREY
    if not marks:
        return
    times, colours, limits = list(marks), list(marks.values()), ax.get_ylim()
    style = {"colors": colours, "transform": ax.get_xaxis_transform(), "zorder": 1, "label": "_events"}
    if len(marks) <= _MOST_LINES:
        ax.vlines(times, 0, 1, linestyles=":", lw=0.9, alpha=0.7, **style)
    else:
        ax.vlines(times, 0.97, 1, lw=0.6, **style)
    ax.set_ylim(limits)


def with_jumps(times: Any, values: Any, events: Events, response: str) -> pd.DataFrame:
    """A curve as the columns `x` and `value`, through both sides of each of its `events` within its range.

    The given points are labelled by their positions, and the added ones by higher numbers.
    """
    curve = pd.DataFrame({"x": np.asarray(times, float), "value": np.asarray(values, float)})
    first, last = curve["x"].min(), curve["x"].max()
    sides = {
        event["time"]: (event["before"][response], event["after"][response])
        for event in events
        if response in event["before"] and first <= event["time"] < last
    }
    if not sides:
        return curve
    added = pd.DataFrame({"x": np.repeat(list(sides), 2), "value": np.ravel(list(sides.values()))})
    return pd.concat([curve, added], ignore_index=True).sort_values("x", kind="stable")
