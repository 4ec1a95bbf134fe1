"""The colour and the marker of each series in a figure, such as each run or each response, and their legend."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mechfit.report.choice import Caption, failures
from mechfit.report.figure_style import GREY, MARKERS, MOST_SERIES, PALETTE, add_legend, colours, legend_of, plain_label

_PALE = "#c4c4c4"
_FEWEST_MARKED, _MOST_MARKED = 3, 6
"""Of many series, the failures get a colour, up to the second number. If none has failed, the first number get one."""


class Key:
    """Each series has a colour and a name, if they are few enough to tell apart.

    Of more, those of most concern have, and the others are grey. Without a concern they get a scale of colours.

    Args:
        title: What a series is, such as "experiment".
        concern: That of each series, by its name.
        reason: What a high concern means, as in "that fit worst".

    Attributes:
        names: All the series.
        marked: Those that have an entry in the legend.
    """

    def __init__(
        self, caption: Caption, names: Sequence[Any], title: str, concern: pd.Series | None = None, reason: str = ""
    ) -> None:
        self.names, self.title = list(names), plain_label(title)
        self.marked = self.names if len(names) <= MOST_SERIES else []
        self._colours = dict(zip(names, colours(len(names)), strict=True))
        if self.marked or not self.names:
            return
        if concern is None:
            caption.add(f"The colours follow the order of the {len(names)} series, and the scale names only some.")
            return
        concern = concern.reindex(self.names).fillna(-np.inf)
        n_failed = len(failures(concern))
        self.marked = concern.nlargest(min(n_failed, _MOST_MARKED) or _FEWEST_MARKED).index.tolist()
        self._colours = dict(zip(self.marked, (PALETTE[1], PALETTE[0], *PALETTE[2:]), strict=False))
        more = f", and {n_failed - len(self.marked)} of those fail too" * (n_failed > len(self.marked))
        caption.add(
            f"In colour by {self.title}: {len(self.marked)} of {len(names)}, those {reason}. The others are grey{more}."
        )

    def colour(self, name: Any) -> Any:
        return self._colours.get(name, _PALE)

    def marker(self, name: Any) -> str:
        return MARKERS[self.marked.index(name) % len(MARKERS)] if name in self.marked else "o"

    @property
    def unmarked(self) -> list[Any]:
        return [name for name in self.names if name not in self.marked]

    def layers(self, table: pd.DataFrame, column: str) -> list[tuple[pd.DataFrame, dict[str, Any]]]:
        """The rows of a table in parts, each with its options for `scatter`. The unmarked series lie underneath."""
        rest = table[~table[column].isin(self.marked)]
        layers: list[tuple[pd.DataFrame, dict[str, Any]]] = []
        if len(rest):
            layers.append((rest, {"color": [self.colour(name) for name in rest[column]], "marker": "o"}))
        for name in self.marked:
            if len(rows := table[table[column] == name]):
                style = {"color": self.colour(name), "marker": self.marker(name)}
                layers.append((rows, style | ({"s": 18} if self.unmarked else {})))
        return layers

    def add_legend(self, parent: Any, axes: Sequence[Any], markers: bool = True) -> None:
        """Name the series that are drawn in these panels."""
        if not (self.marked and self.unmarked):
            add_legend(parent, axes, self.names, self.title, markers)
            return
        entries = [(name, self.colour(name), self.marker(name) if markers else "") for name in self.marked]
        legend_of(parent, axes, [*entries, (f"{len(self.unmarked)} others", _PALE, "o" if markers else "")], self.title)


class CrossedKey(Key):
    """The key to series that are the combinations of two factors: a colour for one, and a marker for the other.

    Args:
        levels: By series, its level of each factor, as text. Neither may have more than `MOST_SERIES` levels.
    """

    def __init__(self, levels: pd.DataFrame) -> None:
        self.names = self.marked = levels.index.tolist()
        self.title, (first, second) = "", (levels[name].unique() for name in levels)
        palette, shapes = dict(zip(first, colours(len(first)), strict=True)), dict(zip(second, MARKERS, strict=False))
        self._colours = {name: palette[level] for name, level in levels.iloc[:, 0].items()}
        self._markers = {name: shapes[level] for name, level in levels.iloc[:, 1].items()}
        self._entries = [(level, colour, "") for level, colour in palette.items()]
        self._entries += [(level, GREY, shape) for level, shape in shapes.items()]

    def marker(self, name: Any) -> str:
        return self._markers[name]

    def add_legend(self, parent: Any, axes: Sequence[Any], markers: bool = True) -> None:
        legend_of(parent, axes, self._entries, self.title)
