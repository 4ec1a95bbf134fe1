"""Whether a solution still has the events that its mesh was made for.

On a given mesh the events keep their number and order, and only their times follow the parameters. That is the model's
own solution as long as no element has turned back in time, and no trigger has fired that the history does not have.
"""

from dataclasses import dataclass

import numpy as np

from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.collocation.trajectory import Trajectory
from mechfit.numerics.kernels.marching import AT_REST, REST_SHARE
from mechfit.numerics.kernels.triggers import APPOINTMENT, CROSSING, FIRST_TRIGGER, INSTANT, KINK, LEVEL
from mechfit.simulation.binding.timeline import time_keys
from mechfit.simulation.events.layout import EventLayout

_BAND_MARGIN, _ROUNDING = 10, 1e-11
"""A trigger is beyond its surface by more than this many of the integrator's bands, and this share of its terms."""
_KINK_SHARE = 1e-3
"""A kink that has left its boundary only costs accuracy, so it counts once it is beyond by this share of its range."""
_BACKWARDS = 100
"""The slacks by which an element may run backwards, as one before a tie does by rounding."""
_GRAZING_POINTS, _GRAZING_DOUBT = 64, 0.02
"""A trigger's polynomial is read at so many points, and may be off by this share of its highest coefficient."""
_REST_MARGIN = 100
"""The states count as at rest up to this many times the change at which the integrator stopped."""


@dataclass(frozen=True, eq=False)
class EventCheck:
    """Says for each segment of a trajectory on the mesh of `layout` whether its events are other than recorded."""

    layout: EventLayout

    def __call__(self, trajectory: Trajectory) -> Array:
        layout, collocation = self.layout, trajectory.collocation
        is_other = np.zeros(len(collocation.counts), bool)
        if len(layout.history.rests):
            is_other[self._restless(trajectory)] = True
        if len(layout.agenda.kinds) and layout.mesh.history is not None:
            hybrid = layout.timeline.equations.hybrid
            assert hybrid is not None
            clock, segments = trajectory.unknowns[:, hybrid.clock], collocation.segment_of_element
            lengths = clock[collocation.nodes[:, -1]] - clock[collocation.before]
            is_other[segments[lengths < -_BACKWARDS * layout.agenda.slacks[segments]]] = True
            is_other[collocation.segment_of_point[self._misfired(trajectory)]] = True
        return is_other

    def _restless(self, trajectory: Trajectory) -> Array:
        """The segments whose states still change where they were at rest."""
        layout, collocation, n = self.layout, trajectory.collocation, trajectory.collocation.scheme.n_states
        mesh, segments = layout.mesh, layout.history.rests.real[::2].astype(int)
        elements = np.searchsorted(time_keys(mesh.segment, mesh.right), layout.history.rests)
        first, last = trajectory.unknowns[collocation.nodes[elements, -1], :n].reshape(-1, 2, n).transpose(1, 0, 2)
        is_start = layout.is_before[elements[1::2], None]
        wanted = np.where(is_start, *(layout.timeline.must_settle(each)[segments, :n] for each in (True, False)))
        allowed = _REST_MARGIN * AT_REST * np.maximum(np.abs(last), REST_SHARE * trajectory.scales[segments, :n])
        return segments[(wanted * np.abs(last - first) > allowed).any(axis=1)]

    def _misfired(self, trajectory: Trajectory) -> Array:
        """The points at which a trigger should have fired and has not, or has and should not."""
        layout, collocation, kinds = self.layout, trajectory.collocation, self.layout.agenda.kinds
        results = layout.timeline.equations.triggers(trajectory.arguments)
        values, sizes = results[:, : len(kinds)], results[:, len(kinds) : 2 * len(kinds)]
        bands = _BAND_MARGIN * collocation.groups.spread(layout.history.bands) + _ROUNDING * sizes
        nodes = collocation.nodes.ravel()
        if (is_kink := kinds == KINK).any():
            bands[:, is_kink] += _KINK_SHARE * np.nan_to_num(np.abs(values[nodes][:, is_kink])).max(axis=0, initial=0)
        is_beyond, is_edge = values > bands, (kinds == CROSSING) | (kinds == APPOINTMENT)
        points = [nodes[is_beyond[nodes][:, ~is_edge].any(axis=1)], self._fired_in_vain(trajectory, bands)]
        points.append(self._grazed(trajectory, values, bands))
        for j in np.flatnonzero(is_edge).tolist():
            points.append(self._unrecorded(trajectory, j, is_beyond[:, j]))
        return np.concatenate(points)

    def _grazed(self, trajectory: Trajectory, values: Array, bands: Array) -> Array:
        """The last points of the elements in which a trigger on the states is out and back between two points."""
        collocation, agenda = trajectory.collocation, self.layout.agenda
        is_watched = ~agenda.is_timed & (agenda.kinds != KINK)
        at_nodes, band = (each[collocation.nodes][:, :, is_watched] for each in (values, bands))
        highest, size = at_nodes.max(axis=1), at_nodes.shape[1]
        elements, triggers = np.nonzero((highest < -band.max(axis=1)) & (highest + np.ptp(at_nodes, axis=1) > 0))
        if not len(elements):
            return elements
        # The point before an element may have other modes, so the polynomial is that through its own points alone.
        nodes = collocation.scheme.nodes
        powers = at_nodes[elements, :, triggers] @ np.linalg.inv(np.vander(nodes)).T
        curves = powers @ np.vander(np.linspace(nodes[0], 1, _GRAZING_POINTS), size).T
        doubt = _GRAZING_DOUBT * np.abs(powers[:, 0]) + band.max(axis=1)[elements, triggers]
        return collocation.nodes[elements[curves.max(axis=1) > doubt], -1]

    def _unrecorded(self, trajectory: Trajectory, trigger: int, is_beyond: Array) -> Array:
        """The points that an event's trigger has risen to, with no link of that event since the point before."""
        layout, collocation, agenda = self.layout, trajectory.collocation, self.layout.agenda
        is_idle = np.isnan(collocation.data[:, FIRST_TRIGGER + trigger - agenda.n_modes])
        if agenda.kinds[trigger] == CROSSING:  # one that begins beyond its level has not crossed it
            idle, entries = (
                np.flatnonzero(is_idle),
                agenda.first_entries[collocation.segment_of_point[is_idle], trigger],
            )
            is_beyond = is_beyond.copy()
            is_beyond[idle] = self._with_level(trajectory, idle, trigger, agenda.entries[entries, LEVEL]) > 0
        is_rise = is_beyond & ~np.roll(is_beyond, 1) & ~is_idle
        is_rise[collocation.groups.first] = is_rise[collocation.nodes[layout.is_handover]] = False
        points = np.flatnonzero(is_rise)
        elements = np.searchsorted(collocation.nodes[:, -1], points)
        rank = (points - collocation.before[elements]).clip(min=0)
        shares = np.append(0.0, collocation.scheme.nodes)[[(rank - 1).clip(min=0), rank]]
        segments = collocation.segment_of_point[points]
        margins = np.outer([-INSTANT, INSTANT], agenda.slacks[segments])
        times = layout.mesh.left[elements] + shares * layout.mesh.lengths[elements] + margins
        since, until = np.searchsorted(
            layout.history.links[layout.history.causes == trigger], time_keys(segments, times)
        )
        return points[since == until]

    def _with_level(self, trajectory: Trajectory, points: Array, triggers: Array | int, levels: Array) -> Array:
        """The value of one event's trigger at each of some points, for these levels in place of their own."""
        arguments, rows = trajectory.arguments[points], np.arange(len(points))
        arguments[rows, FIRST_TRIGGER + triggers - self.layout.agenda.n_modes] = levels
        return self.layout.timeline.equations.triggers(arguments)[rows, triggers]

    def _fired_in_vain(self, trajectory: Trajectory, bands: Array) -> Array:
        """The links of events whose triggers have not been reached there."""
        layout, collocation, history = self.layout, trajectory.collocation, self.layout.history
        is_caused = history.causes >= 0
        if not is_caused.any():
            return np.zeros(0, np.int64)
        links = np.flatnonzero(layout.entries > 0)[is_caused]
        before, after = collocation.link_points[links] - 1, collocation.nodes[layout.linked[links], 0]
        triggers, levels = history.causes[is_caused], layout.agenda.entries[history.entries[is_caused], LEVEL]
        reached, later = (self._with_level(trajectory, points, triggers, levels) for points in (before, after))
        # A step of an input may have carried it across, which shows only afterwards.
        reached = np.where(layout.agenda.kinds[triggers] == CROSSING, np.fmax(reached, later), reached)
        rounding = (
            _BACKWARDS * layout.agenda.slacks[collocation.segment_of_point[before]] * layout.agenda.is_timed[triggers]
        )
        return before[reached < -np.fmax(bands[before, triggers], bands[after, triggers]) - rounding]
