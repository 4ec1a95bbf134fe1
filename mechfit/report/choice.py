"""What a figure shows when it has no room for everything, and the caption that says so.

Each item, such as a response, a run or a parameter, gets a *concern*: a number that is larger the more it needs to be
seen, and that is at least 1 if it has failed. `choose` puts the failures first, fills the room by concern, and writes
the rest into the caption. No figure cuts a list in any other way.
"""

import textwrap
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mechfit.report.figure_style import plain_label, spread_indices

FAILED = 1.0
"""The least concern of an item that has failed."""
_AT_A_GLANCE = 4
"""So few items keep their order, even if one has failed."""
_MOST_NAMED = 10
"""A caption names this many items of a list, and counts the others."""
_CHARACTERS_PER_INCH = 14
_LINE_HEIGHT = 0.15
"""The size of a caption's text. The second is in inches."""


class Caption:
    """The sentences above a figure. They are gathered while it is drawn, and each is written once."""

    def __init__(self) -> None:
        self._sentences: dict[str, None] = {}

    def add(self, sentence: str) -> None:
        """Add a sentence, in which the user's names have been through `plain_label`."""
        self._sentences[sentence] = None

    def choose(self, concern: pd.Series, most: int, noun: str, reason: str = "") -> list[Any]:
        """The items to show: any failures, worst first, and then the others in their own order.

        Args:
            concern: That of each item, by its name. Of equals, the first are shown. NaN counts as the least.
            most: How many there is room for.
            noun: What the items are, in the plural.
            reason: What a high concern means, as in "that fit worst".
        """
        levels = np.nan_to_num(concern.to_numpy(float), nan=-np.inf, posinf=np.inf)
        ranked = np.argsort(-levels, kind="stable")
        shown, left_out = ranked[:most], ranked[most:]
        is_first = (levels[shown] >= FAILED) & (len(concern) > _AT_A_GLANCE)
        if len(left_out):
            failures = np.count_nonzero(levels[left_out] >= FAILED)
            self.add(
                f"Shown: {most} of {len(concern)} {noun}{f', those {reason}' if reason else ''}. "
                f"Left out{f', of which the first {failures} also fail' if failures else ''}: "
                f"{named(concern.index[left_out])}."
            )
        return concern.index[np.append(shown[is_first], np.sort(shown[~is_first]))].tolist()

    def write(self, figure: Figure) -> Figure:
        """Put the sentences below any title of the figure, which grows to make room, and return the figure."""
        width = int(_CHARACTERS_PER_INCH * figure.get_figwidth())
        if lines := [line for sentence in self._sentences for line in textwrap.wrap(sentence, width)]:
            figure.suptitle(
                "\n".join(filter(None, [figure.get_suptitle(), *lines])), x=0.01, ha="left", fontsize="small"
            )
            figure.set_figheight(figure.get_figheight() + _LINE_HEIGHT * len(lines))
        return figure


def named(items: Iterable[Any]) -> str:
    """Names for a caption, as in "A, B and 3 more". An item may be a pair, such as a response in a run."""
    names = [
        " in ".join(plain_label(part, most=24) for part in (item if isinstance(item, tuple) else [item]))
        for item in items
    ]
    rest = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f" and {rest} more" if rest > 0 else "")


def failures(concern: pd.Series) -> pd.Index:
    """The names of the items that have failed, worst first."""
    return concern[concern >= FAILED].sort_values(ascending=False, kind="stable").index


def harmless(size: Any) -> Any:
    """A concern that rises with a size from 0 on, and is a failure only where that is infinite."""
    return 1 - 1 / (1 + np.log1p(size))


def spread_evenly(concern: pd.Series, most: int) -> pd.Series:
    """For items in order along an axis, a concern that chooses the failures and then an even spread of the others."""
    is_failed = concern.to_numpy() >= FAILED
    others = np.flatnonzero(~is_failed)
    levels = np.where(is_failed, concern, 0.0)
    if len(others):
        levels[others[spread_indices(len(others), max(most - int(is_failed.sum()), 0))]] = FAILED / 2
    return pd.Series(levels, concern.index)
