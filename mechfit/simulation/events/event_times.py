"""The times of the events that move with the parameters, and where they stand among the samples."""

import numpy as np

from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.collocation.trajectory import Trajectory
from mechfit.simulation.binding.timeline import time_keys
from mechfit.simulation.events.consistency import EventCheck


def has_moving_events(trajectory: Trajectory) -> bool:
    """Whether a trigger places any boundary of a trajectory's mesh."""
    check = trajectory.collocation.event_check
    return isinstance(check, EventCheck) and len(check.layout.history.crossings) > 0


class EventTimes:
    """The crossings of a trajectory that `has_moving_events`, in the order of their segments and times.

    Attributes:
        points, segments, triggers: The last point before each, its segment and its trigger.
        times, slopes: Its time, and the derivatives of that by θ, as (crossings, p).
        is_timed: Whether its trigger depends on no unknown.
        horizons: The length of its run.
        output_times: The time of each output.
    """

    def __init__(self, trajectory: Trajectory) -> None:
        self.collocation = collocation = trajectory.collocation
        assert isinstance(collocation.event_check, EventCheck)
        layout = collocation.event_check.layout
        mesh, hybrid = layout.mesh, layout.timeline.equations.hybrid
        assert hybrid is not None
        elements = np.searchsorted(time_keys(mesh.segment, mesh.right), layout.history.crossings)
        self.points, self.segments = collocation.nodes[elements, -1], mesh.segment[elements]
        self.triggers = layout.history.triggers
        self.times, self.output_times = (
            trajectory.unknowns[points, hybrid.clock] for points in (self.points, collocation.output_points)
        )
        self.slopes = np.zeros((len(elements), len(trajectory.theta)))
        places = np.arange(len(elements))[:, None], collocation.slots[self.segments]
        np.add.at(self.slopes, places, trajectory.sensitivity[self.points, hybrid.clock])
        self.is_timed, self.horizons = layout.agenda.is_timed[self.triggers], layout.timeline.horizon[self.segments]

    def neighbours(self) -> tuple[Array, Array, Array]:
        """Each crossing with the sampled point before it and that after it: the crossing, the point, and −1 or 1."""
        sampled = np.unique(self.collocation.output_points)
        sides = np.repeat([-1, 1], len(self.points))
        crossings = np.tile(np.arange(len(self.points)), 2)
        ranks = np.searchsorted(sampled, self.points[crossings], "right") - (sides < 0)
        points = sampled[ranks.clip(0, len(sampled) - 1)]
        exists = (ranks >= 0) & (ranks < len(sampled))
        exists &= self.collocation.segment_of_point[points] == self.segments[crossings]
        return crossings[exists], points[exists], sides[exists]

    def nearest(self, output: int, among: Array) -> int | None:
        """Of the crossings in a mask, that which is nearest to an output in its own run."""
        found = np.flatnonzero(among & (self.segments == self.collocation.output_segments[output]))
        return int(found[np.abs(self.times[found] - self.output_times[output]).argmin()]) if len(found) else None
