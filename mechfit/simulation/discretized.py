"""A bound model discretised in time by Radau collocation, and its solutions on a mesh.

The semi-explicit DAE dx/dt = f(x, z, θ, t), 0 = g(x, z, θ, t) becomes, at each point i of an element of length h,

    Σⱼ Dᵢⱼ (xⱼ − x₀) = h f(xᵢ, zᵢ, θ, tᵢ),    0 = g(xᵢ, zᵢ, θ, tᵢ),

where x₀ is the state at the end of the element before and D is the scheme's differentiation matrix. This is the Radau
IIA method (Hairer and Wanner, Solving Ordinary Differential Equations II).
"""

import copy
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from mechfit._util.checked_calls import took_effect
from mechfit.errors import DataError
from mechfit.models.frontend.symbol_table import ModelQuantity
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.collocation.equations import CollocationSystem, FunctionAtPoints, InnerPoints, Links
from mechfit.numerics.collocation.scheme import RadauScheme
from mechfit.numerics.collocation.trajectory import Trajectory
from mechfit.numerics.kernels.meshes import interpolate
from mechfit.simulation.binding.bound_model import BoundModel
from mechfit.simulation.binding.timeline import time_keys
from mechfit.simulation.events.consistency import EventCheck
from mechfit.simulation.events.layout import EventLayout
from mechfit.simulation.time_mesh import POINTS, Mesh, radau

MOST_ELEMENTS = 20_000
"""The most elements in one experiment, beyond those that its samples and switches need."""
_SAMPLED_BOUNDARIES = 1000
"""Of twice as many sample times or more in one fitted experiment, only about so many are boundaries of elements."""
_DISTINCT_BOUNDARY = 1e3
"""A given boundary within so many of the timeline's slacks of a knot is dropped: it would leave only a sliver."""


@dataclass(frozen=True, eq=False)
class MeshSolution:
    """A trajectory, with its errors once they have been estimated.

    Attributes:
        error: The largest relative error at any sample.
        sensitivity_error: That of the outputs' derivatives by any parameter that has an effect.
    """

    trajectory: Trajectory
    error: float = np.nan
    sensitivity_error: float = 0.0

    @cached_property
    def mesh(self) -> Mesh:
        """The elements where they really are, which is not where they were made if their events have moved since."""
        return _real_mesh(self.trajectory)


def _real_mesh(trajectory: Trajectory) -> Mesh:
    check = trajectory.collocation.event_check
    return check.layout.real_mesh(trajectory) if isinstance(check, EventCheck) else trajectory.collocation.mesh


class DiscretizedModel:
    """Builds the collocation system of a bound model on any mesh.

    Args:
        slots: The index in θ of each parameter in each segment, as (segments, parameters).
        logarithms: The responses whose outputs are their logarithms.

    Attributes:
        measured: The measurement of each output, or its logarithm.
        knots: The time keys that every mesh has as boundaries: the starts, the switches and the samples.
        inner: The time keys of the samples that are not among those, because a fit has so many.
        coarsest: The mesh whose only boundaries are the knots.
        grid_error: The error of the grid in space, once it has been estimated.
    """

    def __init__(self, bound_model: BoundModel, slots: Array, logarithms: Collection[ModelQuantity] = ()) -> None:
        self.bound_model, self.equations, self.timeline = bound_model, bound_model.equations, bound_model.timeline
        self.slots, samples = slots, bound_model.samples
        is_log = [k >= samples.n_formulas and quantity in logarithms for k, quantity in enumerate(samples.responses)]
        self.measured = samples.measured
        if any(is_log):
            self.measured = np.log(
                samples.measured, out=samples.measured.copy(), where=np.array(is_log)[samples.response]
            )
        self._index_samples()
        first = np.array([part.start for part in self._probes], int)
        self.probed = samples.response[first]
        """The response behind each piece of the outputs."""
        positions = [None if np.isnan(position) else position for position in samples.position[first].tolist()]
        self._responses = [
            self.equations.response(samples.responses[k], is_log[k], at)
            for k, at in zip(self.probed.tolist(), positions, strict=True)
        ]
        self.tolerance = bound_model.settings.tolerance / (1 if bound_model.symbol_table.space is None else 2)
        """The error allowed in time. If there is a grid in space, each has half of the call's tolerance."""
        self.grid_error = 0.0
        self._set_knots(self.timeline.knots)
        self.fixed: Mesh | None = None
        """The mesh that the call or the model insists on."""
        points = POINTS
        time_set = bound_model.symbol_table.time_set
        if bound_model.settings.mesh is not None and self.equations.n_states:
            self.fixed = self._mesh_of(bound_model.settings.mesh)
            took_effect("mesh")
        elif (
            self.equations.n_states
            and time_set is not None
            and "scheme" in (declared := time_set.get_discretization_info())
        ):
            points = declared.get("ncp", 1)
            self.fixed = self._mesh_of(self._extended(time_set.get_finite_elements()))
        if (self.equations.n_states and self.fixed is None) or bound_model.symbol_table.space is not None:
            took_effect("tolerance")
        is_long = bound_model.fitting and self.fixed is None and len(self.knots) > 2 * _SAMPLED_BOUNDARIES
        hybrid = self.equations.hybrid
        # A rule of the time may hold a pulse that only the samples resolve, and an element that moves holds none.
        if is_long and not (self.equations.uses_time or (hybrid and (hybrid.triggers or hybrid.forms.settles))):
            self._set_knots(self._thinned_knots())
        self.scheme = radau(points, self.equations.n_states, self.equations.width, self.equations.field_columns)
        self.start_data = self.timeline.start_data()

    def _set_knots(self, knots: Array) -> None:
        every = self.timeline.knots
        is_inner = np.ones(len(every), bool)
        is_inner[np.searchsorted(every, knots)] = False
        self.knots, self.inner, self.coarsest = knots, every[is_inner], Mesh.between(knots)

    def _thinned_knots(self) -> Array:
        """The timeline's knots, with only every so many of the samples in a segment that has thousands."""
        timeline, knots = self.timeline, self.timeline.knots
        segments = knots.real.astype(int)
        counts = np.bincount(segments)
        to_end = np.cumsum(counts)[segments] - 1 - np.arange(len(knots))
        is_kept = to_end % np.maximum(counts // _SAMPLED_BOUNDARIES, 1)[segments] == 0
        is_kept[np.searchsorted(knots, timeline.phases)] = True
        return knots[is_kept]

    def with_all_samples(self, solution: MeshSolution) -> tuple["DiscretizedModel", Mesh]:
        """This model with no inner points, and the solution's mesh with a boundary in place of each."""
        other = copy.copy(self)
        other._set_knots(self.timeline.knots)
        return other, solution.mesh.with_knots(self.inner.real, self.inner.imag)

    def _index_samples(self) -> None:
        """Note the samples' time keys, and which range of them each output function gives."""
        samples = self.bound_model.samples
        self._sample_keys = self.timeline.sample_keys(samples)
        probe = samples.probe
        edges = np.searchsorted(probe, np.arange(probe.max(initial=-1) + 2)).tolist()
        self._probes = [slice(low, high) for low, high in pairwise(edges)]

    def repeated(self, count: int, n_theta: int) -> tuple["DiscretizedModel", Array]:
        """`count` copies in one model, and the indices of each copy's outputs, as (count, samples).

        Its θ is that of each copy in turn, with `n_theta` entries for each.
        """
        copies = copy.copy(self)
        size = self.timeline.size
        copies.bound_model = bound_model = copy.copy(self.bound_model)
        bound_model.timeline = copies.timeline = self.timeline.repeated(count)
        bound_model.samples, places = self.bound_model.samples.repeated(count, size)
        copies._index_samples()
        copies.slots = np.concatenate(self.slots + n_theta * np.arange(count)[:, None, None])
        copies.start_data = np.tile(self.start_data, (count, 1))
        copies.measured = np.empty(places.size)
        copies.measured[places] = self.measured
        copies.coarsest = self.coarsest.repeated(count, size)
        copies.knots, copies.inner = (
            (keys + size * np.arange(count)[:, None]).ravel() for keys in (self.knots, self.inner)
        )
        copies.fixed = self.fixed and self.fixed.repeated(count, size)
        return copies, places

    def _extended(self, boundaries: list[float]) -> tuple[float, ...]:
        """The model's own mesh, continued at its end spacings as far as the experiments reach."""
        first, second, *_ = boundaries
        *_, second_last, last = boundaries
        reach = (
            (first - self.timeline.t0.min()) / (second - first),
            (self.timeline.end.max() - last) / (last - second_last),
        )
        if max(reach) > MOST_ELEMENTS:
            raise DataError("The experiments reach far beyond the model's discretised time. Leave it undiscretised.")
        before, after = (np.arange(1, count) for count in reach)
        return *(first - before * (second - first)), *boundaries, *(last + after * (last - second_last))

    def _mesh_of(self, mesh: int | tuple[float, ...]) -> Mesh:
        """The coarsest mesh with more boundaries: those of so many equal elements, or the times given."""
        timeline = self.timeline
        t0, end = timeline.t0[:, None], timeline.end[:, None]
        times = t0 + (end - t0) * np.arange(mesh) / mesh if isinstance(mesh, int) else np.array(mesh) + 0 * t0
        segments, kept = np.nonzero((times > t0) & (times < end))
        times = times[segments, kept]
        element, fraction = self.coarsest.locate(segments, times)
        is_new = (
            np.minimum(fraction, 1 - fraction) * self.coarsest.lengths[element]
            > _DISTINCT_BOUNDARY * timeline.slack[segments]
        )
        return self.coarsest.with_knots(segments[is_new], times[is_new])

    def collocation(self, mesh: Mesh, scheme: RadauScheme | None = None) -> CollocationSystem:
        """The collocation system on a mesh. Its points are each segment's start, its elements' and any inner ones."""
        scheme = scheme or self.scheme
        timeline, samples, size = self.timeline, self.bound_model.samples, scheme.size
        counts = np.bincount(mesh.segment, minlength=timeline.size)
        inner_segments = self.inner.real.astype(int)
        n_inner = np.bincount(inner_segments, minlength=timeline.size)
        others = timeline.segments + np.cumsum(n_inner) - n_inner  # the starts and inner points before each segment
        layout = EventLayout(timeline, mesh) if self.equations.hybrid else None
        linked = layout.linked if layout else np.zeros(0, np.int64)

        def points_in(elements: Array) -> Array:
            """How many points the first so many elements have, with their links."""
            return elements * size + np.searchsorted(linked, elements)

        first = others + points_in(np.cumsum(counts) - counts)
        last_nodes = others[mesh.segment] + points_in(np.arange(1, len(mesh) + 1))
        nodes = (last_nodes[:, None] + np.arange(1 - size, 1)).ravel()
        data = np.empty((timeline.size + len(nodes) + len(linked) + len(self.inner), self.start_data.shape[1]))
        data[first] = self.start_data
        if len(mesh):
            data[nodes] = timeline.element_data(mesh.segment, mesh.left, mesh.right, scheme.nodes)
        if layout and len(mesh):
            data[nodes, -timeline.agenda.n_modes :] = layout.element_modes(scheme.nodes).reshape(len(nodes), -1)
        passed = np.searchsorted(time_keys(mesh.segment, mesh.right), self._sample_keys, "right")
        points, inner = others[samples.segment] + points_in(passed), None
        if len(self.inner):
            inner = InnerPoints(*mesh.locate(inner_segments, self.inner.imag))
            inner_points = (
                np.arange(len(self.inner)) + (timeline.segments + 1 + points_in(np.cumsum(counts)))[inner_segments]
            )
            data[inner_points] = timeline.data(timeline.phase(inner_segments, self.inner.imag), self.inner.imag)
            places = np.searchsorted(self.inner, self._sample_keys).clip(max=len(self.inner) - 1)
            points = np.where(self.inner[places] == self._sample_keys, inner_points[places], points)
        outputs = [FunctionAtPoints(f, points[part]) for f, part in zip(self._responses, self._probes, strict=True)]
        starts = [FunctionAtPoints(function, first[segments]) for function, segments in timeline.start_pieces]
        equations, choices = self.equations, self.bound_model.roots
        roots = [(choices.at(start), first[segments]) for start, segments in timeline.groups.items()]
        roots.append((choices.along_the_path, nodes))
        collocation = CollocationSystem(
            scheme,
            equations.rates,
            starts,
            outputs,
            counts,
            mesh.lengths,
            data,
            self.slots,
            [(choice, points) for choice, points in roots if choice is not None],
            equations.denominators,
            mesh,
            links=Links(equations.jump, linked) if len(linked) else None,
            inner=inner,
            outside=layout.outside if layout else None,
            natural_scales=layout.natural_scales if layout else None,
            event_check=EventCheck(layout) if layout else None,
        )
        if layout and len(linked):
            layout.fill_links(data, collocation.link_points)
        return collocation

    def guess(self, collocation: CollocationSystem, theta: Array, unknowns: Array) -> Trajectory:
        """A trajectory from the model's unknowns at the starts and in the elements. It has its events on time."""
        if (hybrid := self.equations.hybrid) is not None and hybrid.clock is not None:
            mesh, nodes = collocation.mesh, collocation.nodes
            unknowns[nodes, hybrid.clock], unknowns[nodes, hybrid.stretch] = mesh.times(collocation.scheme.nodes), 1.0
            departs = np.diff(mesh.segment, prepend=-1) > 0
            departs[collocation.links.elements if collocation.links else []] = True
            latest = np.maximum.accumulate(np.arange(len(mesh)) * departs)
            unknowns[nodes, hybrid.departure] = mesh.left[latest, None]
        collocation.fill_links(theta, unknowns)
        if inner := collocation.interpolation:
            unknowns[inner.points] = inner(unknowns)
        return Trajectory(collocation, theta, unknowns)

    def interpolated(self, known: Trajectory, mesh: Mesh) -> Trajectory:
        """A solution interpolated onto another mesh, as a guess. It solves the equations there only roughly."""
        old, new = known.collocation, self.collocation(mesh)
        unknowns = np.zeros((len(new.data), self.scheme.width))
        unknowns[new.groups.first] = known.unknowns[old.groups.first]
        if len(mesh):
            nodes = new.nodes.ravel()
            times = mesh.times(new.scheme.nodes).ravel() if self.equations.hybrid else new.data[nodes, 0]
            elements, fractions = _real_mesh(known).locate(new.segment_of_point[nodes], times)
            grid = np.append(0.0, old.scheme.nodes)
            interpolate(grid, self.scheme.n_states, known.arguments, old.before, elements, fractions, nodes, unknowns)
            # A polynomial may overshoot to where another root is nearer.
            if root_bounds := new.root_bounds(known.theta):
                ends = unknowns.copy()
                ends[nodes] = known.unknowns[old.nodes[elements, -1]]
                unknowns = root_bounds(ends, unknowns)
        return self.guess(new, known.theta, unknowns)
