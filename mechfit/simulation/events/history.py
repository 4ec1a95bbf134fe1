"""What happened along a mesh. It is kept by time, so that it holds for any finer mesh too."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import numpy as np

from mechfit.numerics.casadi_functions import Array


@dataclass(frozen=True, eq=False)
class History:
    """The events of all segments. Each group of arrays is in the order of its time keys.

    Attributes:
        changes, modes: Where the modes change, and from there on the speed and the mode of each trigger.
        crossings, triggers, levels: The boundaries that move, with the trigger that places each and its value there.
        links, entries, causes: Where the states jump, with the agenda's entry and the trigger, or else −1.
        rests: The two ends of each stretch in which the states were found to be at rest, one after the other.
        bands: For each segment and trigger, what counted as on its surface.
    """

    changes: Array
    modes: Array
    crossings: Array
    triggers: Array
    levels: Array
    links: Array
    entries: Array
    causes: Array
    rests: Array
    bands: Array

    _KEYS = ("changes", "crossings", "links", "rests")

    def repeated(self, count: int, n_segments: int) -> "History":
        """The same history for `count` copies of the segments, one copy after another."""
        tiled = {field.name: np.concatenate([getattr(self, field.name)] * count) for field in fields(self)}
        for name in self._KEYS:
            tiled[name] += n_segments * np.arange(count).repeat(len(getattr(self, name)))
        return History(**tiled)

    def moved(self, move: Callable[[Array], Array]) -> "History":
        """The same history with all its time keys passed through a rising function."""
        return replace(self, **{name: move(getattr(self, name)) for name in self._KEYS})

    @property
    def boundaries(self) -> Array:
        """The time keys that a mesh with this history has to have as boundaries."""
        return np.concatenate([getattr(self, name) for name in self._KEYS])
