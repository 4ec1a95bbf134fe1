"""Which runs and responses a model misses, by the χ² of their standardised errors, and a map of that."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.patches import Rectangle
from scipy.special import ndtri

from mechfit.report.choice import FAILED, Caption, failures, named
from mechfit.report.figure_style import MOST_SERIES, name_ticks

_FALSE_ALARMS = 0.01
"""The chance that any of the groups of errors fails, if all are standard normal."""
_MOST_RUNS, _MOST_RESPONSES = 50, 15
"""The most columns and rows of the map, each of which has a label."""
_DARKEST = 4.0
"""The root mean square, in standard deviations, at which the map's colours end."""


def misfit(errors: pd.Series, *keys: pd.Series) -> pd.Series:
    """The concern of each group of standardised errors: the normal score of its χ², over the limit for so many groups.

    The score is that of Wilson and Hilferty, which still ranks the groups where their probabilities would all be zero.
    """
    squares = (errors**2).groupby(list(keys) if len(keys) > 1 else keys[0], sort=False)
    variances = 2 / (9 * squares.count().clip(lower=1))
    scores = (np.cbrt(squares.mean()) - 1 + variances) / np.sqrt(variances)
    return (scores / ndtri(1 - _FALSE_ALARMS / max(len(scores), 1))).fillna(-np.inf)


class Misfit:
    """The concerns of a table of points, which has the columns `response` and `experiment`.

    Attributes:
        cells: By response and experiment.
        responses, runs: For each, that of all its points or that of its worst cell, whichever is greater.
    """

    def __init__(self, points: pd.DataFrame, errors: pd.Series) -> None:
        self._keys, self._errors = [points["response"], points["experiment"]], errors
        self.cells = misfit(errors, *self._keys)
        self.responses, self.runs = (
            np.maximum(misfit(errors, key), self.cells.groupby(level=k, sort=False).max())
            for k, key in enumerate(self._keys)
        )

    @property
    def needs_map(self) -> bool:
        """Whether there are too many runs or responses for colours to show which of them are missed."""
        return len(self.runs) > MOST_SERIES or (len(self.responses) > 4 and len(self.runs) > 1)

    def note(self, caption: Caption, subject: str) -> None:
        """Name the failures in the caption. `subject` says what the errors are."""
        wholes = [*failures(self.responses), *failures(self.runs)]
        if failed := failures(self.cells).tolist() or wholes:
            caption.add(f"{subject} are larger than the noise explains for {named(failed)}.")

    def draw(self, ax: Any, caption: Caption, title: str) -> None:
        """The root mean square of each cell, with those that fail framed. `title` says what a run is."""
        responses = caption.choose(self.responses, _MOST_RESPONSES, "responses in the map", "that fit worst")
        runs = caption.choose(self.runs, _MOST_RUNS, "columns of the map", "that fit worst")
        sizes = np.sqrt((self._errors**2).groupby(self._keys).mean()).unstack().reindex(index=responses, columns=runs)
        colours = colormaps["Oranges"].with_extremes(bad="#dddddd")
        image = ax.imshow(
            sizes.to_numpy(float), cmap=colours, vmin=0, vmax=_DARKEST, aspect="auto", interpolation="nearest"
        )
        is_failed = self.cells.unstack().reindex(index=responses, columns=runs).to_numpy(float) >= FAILED
        for row, column in np.argwhere(is_failed):
            ax.add_patch(Rectangle((column - 0.5, row - 0.5), 1, 1, fill=False, lw=1.5, clip_on=False))
        name_ticks(ax.xaxis, runs)
        name_ticks(ax.yaxis, responses)
        ax.figure.colorbar(image, ax=ax, extend="max", label="rms, in sd", pad=0.01)
        ax.set_title(f"Standardised errors by response and {title} (framed: fails; grey: no data)", fontsize="medium")
