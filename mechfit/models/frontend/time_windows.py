"""When in an experiment a bound or an inequality holds."""

import math
from dataclasses import dataclass
from enum import Enum

import casadi as ca
import numpy as np

from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.collocation.equations import CollocationSystem

_SAME_TIME = 1e-10
"""Relative to the times of a run. A point that ends an element lies just before its nominal time."""


class Where(Enum):
    """The part of an experiment that a window lies in. Each value is the phrase that messages use."""

    START = "at the start"
    PATH = "all along"
    END = "at the end"


@dataclass(frozen=True)
class TimeWindow:
    """The start of an experiment, its end, or the times after `low` and up to `high` in between.

    With `is_closed`, `low` itself is one of those times. That is how a single time is stated.
    """

    where: Where = Where.PATH
    low: float = -math.inf
    high: float = math.inf
    is_closed: bool = False

    @classmethod
    def at(cls, time: float) -> "TimeWindow":
        return cls(Where.PATH, time, time, True)

    @property
    def is_partial(self) -> bool:
        """Whether it is only a part of the path."""
        return (self.low, self.high) != (-math.inf, math.inf)

    def __str__(self) -> str:
        if not self.is_partial:
            return self.where.value
        if self.low == self.high:
            return f"at t = {self.low:g}"
        if math.isinf(self.low) or math.isinf(self.high):
            return f"until t = {self.high:g}" if math.isinf(self.low) else f"after t = {self.low:g}"
        return f"from t = {self.low:g} to {self.high:g}"

    def points(self, collocation: CollocationSystem, only_ends: bool = False) -> Array:
        """The indices of a collocation system's points in the window. With `only_ends`, those that end an element."""
        points = collocation.origins
        if collocation.scheme.n_states and self.where is Where.END:
            points = collocation.last
        elif collocation.scheme.n_states and self.where is Where.PATH:
            nodes = collocation.nodes if collocation.outside is None else collocation.nodes[~collocation.outside]
            points = nodes[:, -1] if only_ends else nodes.ravel()
            if self.is_closed and not only_ends and collocation.links:  # a value may peak just after a jump
                after_jumps = np.intersect1d(collocation.link_points, nodes[:, 0] - 1)
                times = collocation.data[after_jumps, 0]
                points = np.union1d(points, after_jumps[times + _SAME_TIME * np.abs(times) < self.high])
        if not self.is_partial or not len(points):
            return points
        times, all_times = collocation.data[points, 0], collocation.data[np.append(collocation.origins, points), 0]
        margin = _SAME_TIME * np.ptp(all_times) + 16 * np.spacing(np.abs(all_times).max())
        return points[(times > self.low + (-margin if self.is_closed else margin)) & (times <= self.high + margin)]

    def holds(self, time: ca.SX) -> ca.SX:
        """The condition that a time on the path is within the window."""
        return ca.logic_and(time > self.low, time <= self.high)


ALL_ALONG, AT_START, AT_END = TimeWindow(), TimeWindow(Where.START), TimeWindow(Where.END)
