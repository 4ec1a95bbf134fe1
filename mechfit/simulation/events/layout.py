"""Puts a history into a collocation system: its links, and the modes of every point."""

from functools import cached_property

import numpy as np

from mechfit.models.hybrid.equations import EVEN_PACE, GIVEN_TIME, STEADY_PACE
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.collocation.trajectory import Trajectory
from mechfit.numerics.kernels import triggers as columns
from mechfit.numerics.kernels.marching import TIE_STEP
from mechfit.simulation.binding.timeline import Timeline, time_keys
from mechfit.simulation.events.steps import scheduled_history
from mechfit.simulation.time_mesh import Mesh


class EventLayout:
    """The events on one mesh.

    Attributes:
        linked, entries: For each link, the element that follows it, and its entry in the agenda.
        is_before, is_after: For each element, whether it leads to a steady start, or to a final steady state.
    """

    def __init__(self, timeline: Timeline, mesh: Mesh) -> None:
        self.timeline, self.mesh, self.agenda = timeline, mesh, timeline.agenda
        self.history = history = mesh.history or scheduled_history(timeline)
        self._left = time_keys(mesh.segment, mesh.left)
        self.is_before = mesh.right <= timeline.t0[mesh.segment]
        self.is_after = mesh.left >= timeline.end[mesh.segment]
        self.linked, self.entries = np.searchsorted(self._left, history.links), history.entries
        if len(history.crossings):  # an element that a state ends has to know its departure, which a link notes
            marked = np.setdiff1d(np.flatnonzero(self.ends_at_state), self.linked)
            order = np.argsort(np.append(self.linked, marked), kind="stable")
            self.linked, self.entries = (
                np.append(self.linked, marked)[order],
                np.append(self.entries, 0 * marked)[order],
            )

    @property
    def outside(self) -> Array | None:
        is_outside = self.is_before | self.is_after
        return is_outside if is_outside.any() else None

    @property
    def is_handover(self) -> Array:
        """For each element, whether it lies between the restart from a steady state and the start of the run."""
        is_restart = np.isin(self.entries, self.timeline.restarts[self.timeline.is_steady])
        firsts = np.full(self.timeline.size, len(self.mesh))
        firsts[self.mesh.segment[self.linked[is_restart]]] = self.linked[is_restart]
        return self.is_before & (np.arange(len(self.mesh)) >= firsts[self.mesh.segment])

    @property
    def natural_scales(self) -> Array | None:
        """The sizes of the unknowns that move the boundaries, as `CollocationSystem` takes them."""
        equations = self.timeline.equations
        if equations.hybrid is None or equations.hybrid.clock is None:
            return None
        scales = np.zeros((self.timeline.size, equations.width))
        scales[:, equations.hybrid.stretch :] = 1.0
        scales[:, equations.hybrid.clock] = scales[:, equations.hybrid.departure] = self.timeline.horizon
        return scales

    def real_mesh(self, trajectory: Trajectory) -> Mesh:
        """The mesh with each boundary where the clock of a trajectory on it has it. A tie keeps its nominal length."""
        mesh, hybrid = self.mesh, self.timeline.equations.hybrid
        if not len(self.history.crossings):
            return mesh
        assert hybrid is not None
        shifts = trajectory.unknowns[trajectory.collocation.nodes[:, -1], hybrid.clock] - mesh.right
        brief = 2 * TIE_STEP * self.agenda.slacks[mesh.segment]
        is_knot = (mesh.right == self._ahead[1]) & (self._ahead[2] < 0)
        shifts[is_knot | ~(np.abs(shifts) > brief)] = 0.0
        for k in np.flatnonzero((mesh.lengths < brief) & ~is_knot & (np.diff(mesh.segment, prepend=-1) == 0)).tolist():
            shifts[k] = shifts[k - 1] if abs(shifts[k] - shifts[k - 1]) < brief[k] else shifts[k]
        return mesh.with_ends(mesh.right + shifts) if shifts.any() else mesh

    def balanced(self) -> Mesh:
        """The mesh without a short element before a crossing, since that element is all that can stretch."""
        mesh, right = self.mesh, self.mesh.right.copy()
        if not len(self.history.crossings):
            return mesh
        is_free = (mesh.left > self._ahead[0]) & ~np.isin(self._left, self.history.boundaries)
        short = np.flatnonzero(self.ends_at_state & is_free & (2 * mesh.lengths < np.roll(mesh.lengths, 1)))
        right[short - 1] = (mesh.left[short - 1] + mesh.right[short]) / 2
        return mesh.with_ends(right) if len(short) else mesh

    @cached_property
    def _ahead(self) -> tuple[Array, Array, Array, Array]:
        """For each element: the knots or crossings around it, and the trigger of the later one or −1, and its level."""
        knots, history = self.timeline.knots, self.history
        order = np.argsort(keys := np.append(knots, history.crossings), kind="stable")
        later = np.searchsorted(keys[order], self._left, "right")
        triggers = np.append(np.full(len(knots), -1), history.triggers)
        levels = np.append(np.zeros(len(knots)), history.levels)
        return keys.imag[order[later - 1]], keys.imag[order[later]], triggers[order[later]], levels[order[later]]

    @cached_property
    def _awaits_state(self) -> Array:
        """For each element, whether the next boundary that is placed depends on the unknowns."""
        return ~np.append(self.agenda.is_timed, True)[self._ahead[2]]

    @cached_property
    def ends_at_state(self) -> Array:
        """For each element, whether a trigger that depends on the unknowns places its end."""
        return self._awaits_state & (self.mesh.right == self._ahead[1])

    @cached_property
    def is_stretched(self) -> Array:
        """For each element, whether it is the last of some whose pace an event sets."""
        return (self.mesh.right == self._ahead[1]) & self._is_moved

    @cached_property
    def _is_moved(self) -> Array:
        """For each element, whether it lies between an event that moves and the knot or the crossing next to that."""
        first, _, triggers, _ = self._ahead
        follows_crossing = np.isin(time_keys(self.mesh.segment, first), self.history.crossings)
        return (triggers >= 0) | (follows_crossing & ~self.is_after)

    def element_modes(self, nodes: Array) -> Array:
        """The modes of the elements' points, as (elements, points, modes). `nodes` are those of the scheme."""
        mesh, history, n_triggers = self.mesh, self.history, len(self.agenda.kinds)
        held = history.modes[np.searchsorted(history.changes, self._left, "right") - 1]
        modes = np.zeros((len(mesh), len(nodes), self.agenda.n_modes))
        modes[:, :, columns.SPEED] = held[:, :1]
        modes[:, :, columns.FIRST_TRIGGER :][:, :, :n_triggers] = held[:, None, 1:]
        if not n_triggers:
            return modes
        first, last, triggers, levels = self._ahead
        is_steady = self._awaits_state | ~(self._is_moved | self.is_before)
        targets = np.where(is_steady, STEADY_PACE, np.where(triggers < 0, GIVEN_TIME, triggers))
        lengths, horizons = mesh.lengths[:, None], self.timeline.horizon[mesh.segment]
        modes[:, :, columns.FOLLOWS], modes[:, :, columns.TARGET] = ~self.is_before[:, None], targets[:, None]
        modes[:, :, columns.DISTANCE] = (last - mesh.right)[:, None] + lengths * (1 - nodes)
        modes[:, :, columns.OFFSET] = levels[:, None]
        modes[:, :, columns.GAIN] = np.where(is_steady, 1.0, horizons / (last - first))[:, None]
        if (is_resting := self.is_before & (triggers < 0)).any():
            modes[is_resting, :, columns.OFFSET] = (mesh.times(nodes) - self.timeline.t0[mesh.segment, None])[
                is_resting
            ]
        ending = self.ends_at_state
        modes[ending, :-1, columns.TARGET], modes[ending, -1, columns.TARGET] = EVEN_PACE, triggers[ending]
        modes[ending, :-1, columns.DISTANCE] = lengths[ending] * nodes[:-1]
        modes[ending, :, columns.GAIN] = horizons[ending, None] / lengths[ending]
        return modes

    def fill_links(self, data: Array, points: Array) -> None:
        """Give each link, of these `points`, the data from before it, and its action to the point before it."""
        agenda, n_triggers = self.agenda, len(self.agenda.kinds)
        data[points] = data[points[np.searchsorted(self.linked, self.linked)] - 1]
        modes, entries = data[:, -agenda.n_modes :], agenda.entries[self.entries]
        modes[points - 1, columns.ACTION] = entries[:, columns.FIRST_NUMBER]
        modes[points - 1, columns.FIRST_TRIGGER + n_triggers :] = entries[:, columns.FIRST_NUMBER + 1 :]
