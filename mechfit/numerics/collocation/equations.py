"""The collocation system c(v, θ) = 0 of all experiments, and the outputs y(v, θ) that an objective sees.

These are the equality constraints of the simultaneous approach to dynamic optimisation (Cuthrell and Biegler). They
fall into independent segments. A segment is one run of a dynamic model, or one steady state. It has a start point v₀,
fixed by its initial equations, and then any number of collocation elements:

    c₀(v₀, θ) = 0,    cₑ(x at the end of element e − 1, the points of element e, θ) = 0.

The module `scheme` gives cₑ. All points lie in one array of shape (points, width), segment after segment, and each has
as many equations as unknowns.

The states may jump before an element, as at a dose. A *link* is then one more point, from which that element begins.
Its equations are v − jump(the arguments of the point before it) = 0. Several links may follow each other.
Last in a segment come any *inner points*, which the module `inner_points` describes.

A *slot* is an argument of the model's functions that takes a free parameter. Each segment says which entry of θ fills
each slot, so the work per segment does not grow with the number of parameters that are local to other experiments.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mechfit.numerics.casadi_functions import Array, PointFunction
from mechfit.numerics.collocation.element_solver import ElementSolver, single_points
from mechfit.numerics.collocation.inner_points import Interpolation
from mechfit.numerics.collocation.scheme import RadauScheme
from mechfit.numerics.kernels.meshes import find_largest
from mechfit.numerics.kernels.sweeps import Runs
from mechfit.numerics.root_selection import RootBounds, RootChoice
from mechfit.numerics.sparse_terms import joined

_NONE = np.zeros(0, np.int64)


class FunctionAtPoints(NamedTuple):
    """A function of one point, and the indices of the points at which it applies."""

    function: PointFunction
    points: Array


class Links(NamedTuple):
    """The function that gives each link from the point before it, and the element that follows each link, in order."""

    jump: PointFunction
    elements: Array


class InnerPoints(NamedTuple):
    """The element of each inner point, in order, and how far through it the point lies."""

    elements: Array
    fractions: Array


class Stage(NamedTuple):
    """Runs of points that one solver takes: some start points, or all that follow those. Each run has a segment."""

    solver: ElementSolver
    runs: Runs
    segments: Array


@dataclass(frozen=True, eq=False)
class BlockPartition:
    """A partition of the rows of an array into consecutive runs, one for each independent system.

    Attributes:
        sizes: The number of rows of each system, of shape (systems,).
        field_columns: For each field of a PDE, the columns that hold its values, which share one scale.
    """

    sizes: Array
    field_columns: tuple[Array, ...] = ()

    @cached_property
    def first(self) -> Array:
        """The first row of each system."""
        return np.cumsum(self.sizes) - self.sizes

    def largest(self, rows: Array, width: int | None = None) -> Array:
        """Each system's largest absolute value in each of the first `width` columns, pooled over those of a field."""
        largest = np.empty((len(self.sizes), rows.shape[1] if width is None else width))
        find_largest(np.ascontiguousarray(rows), self.first, self.sizes, largest)
        for field_indices in self.field_columns:
            largest[:, field_indices] = largest[:, field_indices].max(axis=1, keepdims=True)
        return largest

    def spread(self, values: Array) -> Array:
        """Repeat each system's entry of `values` for each of its rows."""
        return np.repeat(values, self.sizes, axis=0)


@dataclass(frozen=True, eq=False)
class CollocationSystem:
    """The equations and outputs of a model on a mesh.

    A point's *arguments* are its unknowns, the values of its slots and its data, in that order.

    Attributes:
        scheme: The collocation scheme of every element.
        rates: (f, g): the states' rates of change, and then the residuals of the algebraic equations.
        starts: The initial equations, which between them cover the start point of every segment.
        outputs: Scalar functions. Their values, one function after another, are the outputs y.
        counts: The number of elements in each segment, which is 0 for a steady state.
        lengths: The length of each element, in the model's units of time.
        data: The known arguments of each point, such as inputs, with one row for each point.
        slots: The index in θ of the parameter in each slot, of shape (segments, slots).
        roots: What chooses among the roots, each with the points at which it applies.
        denominators: What the rates divide by, if an element could leap over a pole.
        mesh: Whatever the caller built the system from. Nothing in this package reads it.
        slots_by_point: Whether `slots` has a row for each point. Such a system has no sensitivities, only gradients.
        links: Where the states jump, if anywhere.
        inner: The points inside elements, if there are any.
        outside: For each element, whether it only leads to a steady state at the start or the end. None if none does.
        natural_scales: The size of each unknown in each segment where its values do not show that, and elsewhere 0.
        event_check: Says for each segment of a `Trajectory` whether its events differ from those of the mesh.
    """

    scheme: RadauScheme
    rates: PointFunction
    starts: list[FunctionAtPoints]
    outputs: list[FunctionAtPoints]
    counts: Array
    lengths: Array
    data: Array
    slots: Array
    roots: Sequence[tuple[RootChoice, Array]] = ()
    denominators: PointFunction | None = None
    mesh: Any = None
    slots_by_point: bool = False
    links: Links | None = None
    inner: InnerPoints | None = None
    outside: Array | None = None
    natural_scales: Array | None = None
    event_check: Callable[[Any], Array] | None = None

    @cached_property
    def groups(self) -> BlockPartition:
        """The points of each segment."""
        return BlockPartition(
            1 + self.counts * self.scheme.size + self._n_links + self._n_inner, self.scheme.field_columns
        )

    @cached_property
    def _n_links(self) -> Array:
        return np.bincount(self.segment_of_element[self._linked], minlength=len(self.counts))

    @cached_property
    def _n_inner(self) -> Array:
        elements = self.inner.elements if self.inner else _NONE
        return np.bincount(self.segment_of_element[elements], minlength=len(self.counts))

    @property
    def _linked(self) -> Array:
        return self.links.elements if self.links else _NONE

    @cached_property
    def last(self) -> Array:
        """The index of the point at the end of each segment."""
        return self.groups.first + self.groups.sizes - 1 - self._n_inner

    @property
    def is_measured_by_values(self) -> Array:
        """For each unknown, whether its own values give its scale."""
        return np.ones(self.scheme.width, bool) if self.natural_scales is None else self.natural_scales[0] == 0

    @cached_property
    def origins(self) -> Array:
        """The index of the point at which each segment's run begins, which is past what leads to a steady start."""
        if self.outside is None:
            return self.groups.first
        inside = np.append(np.flatnonzero(~self.outside), len(self.outside))
        first = np.cumsum(self.counts) - self.counts
        leading = np.minimum(inside[np.searchsorted(inside, first)], first + self.counts) - first
        return np.where(leading > 0, self.nodes[(first + leading - 1).clip(min=0), -1], self.groups.first)

    @cached_property
    def link_points(self) -> Array:
        """The index of each link among the points."""
        elements = self._linked
        return self.before[elements] + 1 + np.arange(len(elements)) - np.searchsorted(elements, elements, "right")

    @cached_property
    def interpolation(self) -> Interpolation | None:
        """The map to the inner points, if there are any."""
        if self.inner is None:
            return None
        elements, fractions = self.inner
        points = (self.last + 1 - np.cumsum(self._n_inner) + self._n_inner).repeat(self._n_inner) + np.arange(
            len(elements)
        )
        return Interpolation(self.scheme, len(self.data), points, self.before[elements], fractions)

    @cached_property
    def segment_of_point(self) -> Array:
        return self.groups.spread(np.arange(len(self.counts)))

    @cached_property
    def segment_of_element(self) -> Array:
        return np.repeat(np.arange(len(self.counts)), self.counts)

    @cached_property
    def before(self) -> Array:
        """The index of the point from which each element begins, of shape (elements,)."""
        elements = np.arange(len(self.lengths))
        others = np.arange(len(self.counts)) + np.cumsum(self._n_inner) - self._n_inner
        return (
            others[self.segment_of_element]
            + elements * self.scheme.size
            + np.searchsorted(self._linked, elements, "right")
        )

    @cached_property
    def nodes(self) -> Array:
        """The indices of each element's collocation points, of shape (elements, s)."""
        return self.before[:, None] + 1 + np.arange(self.scheme.size)

    @cached_property
    def stages(self) -> list[Stage]:
        """The parts of the system, in the order in which they can be solved."""
        if not self.scheme.width:
            return []
        n_points = len(self.data)
        stages = [
            Stage(
                ElementSolver.of(f, self.scheme.of_one_point),
                single_points(points, n_points),
                self.segment_of_point[points],
            )
            for f, points in self.starts
        ]
        if len(self.lengths):
            lengths, is_link, first = np.zeros(n_points), np.zeros(n_points, bool), self.groups.first
            lengths[self.before + 1], is_link[self.link_points] = self.lengths, True
            solver = ElementSolver.of(
                self.rates, self.scheme, self.denominators, self.links.jump if self.links else None
            )
            runs = Runs(first + 1, self.last + 1, lengths, is_link, len(self.lengths))
            stages.append(Stage(solver, runs, np.arange(len(first))))
        return stages

    @cached_property
    def output_points(self) -> Array:
        """The index of the point at which each output is taken."""
        return np.concatenate([np.zeros(0, int), *(applied.points for applied in self.outputs)])

    @cached_property
    def output_segments(self) -> Array:
        return self.segment_of_point[self.output_points]

    def by_output(self, values: Array) -> list[Array]:
        """Split one value for each output into one array for each function in `outputs`."""
        return np.split(values, np.cumsum([len(applied.points) for applied in self.outputs]))[:-1]

    @cached_property
    def point_slots(self) -> Array:
        """The index in θ of the parameter in each slot, of shape (points, slots)."""
        return self.slots if self.slots_by_point else self.groups.spread(self.slots)

    @cached_property
    def equations(self) -> list[FunctionAtPoints]:
        """The functions in the equations, each with the points whose arguments it takes."""
        applied = list(self.starts)
        if len(self.lengths):
            applied.append(FunctionAtPoints(self.rates, self.nodes.ravel()))
        if self.links:
            applied.append(FunctionAtPoints(self.links.jump, self.link_points - 1))
        return applied

    @cached_property
    def equation_points(self) -> list[Array]:
        """For each of those functions, the points whose equations it enters."""
        points = [applied.points for applied in self.equations]
        return [*points[:-1], self.link_points] if self.links else points

    def equation_weights(self) -> list[Array | float]:
        """For each of those functions, the factor of its components there, of shape (points, width) or one number."""
        weights: list[Array | float] = [1.0] * len(self.starts)
        if len(self.lengths):
            weights.append(self.scheme.weights(self.lengths)[:, 0].repeat(self.scheme.size, axis=0))
        return [*weights, -1.0] if self.links else weights

    @cached_property
    def equations_use_slots(self) -> bool:
        """Whether the equations depend on θ. If not, only the outputs can."""
        functions = [applied.function for applied in self.equations]
        return any((function.jacobian_entries.columns >= self.scheme.width).any() for function in functions)

    def arguments(self, theta: Array, unknowns: Array) -> Array:
        """The arguments of every point, of shape (points, width + slots + data)."""
        width, n_slots = unknowns.shape[1], self.slots.shape[1]
        arguments = np.empty((len(unknowns), width + n_slots + self.data.shape[1]))
        arguments[:, :width], arguments[:, width + n_slots :] = unknowns, self.data
        values = theta[self.slots]
        arguments[:, width : width + n_slots] = (
            values if self.slots_by_point or len(values) == 1 else self.groups.spread(values)
        )
        return arguments

    def fill_links(self, theta: Array, unknowns: Array) -> None:
        """Put into the unknowns those of the links, from the points before them."""
        if self.links is not None:
            arguments, elements = self.arguments(theta, unknowns), self.links.elements
            ranks = np.arange(len(elements)) - np.searchsorted(elements, elements)
            for rank in range(ranks.max() + 1):
                points = self.link_points[ranks == rank]
                arguments[points, : unknowns.shape[1]] = unknowns[points] = self.links.jump(arguments, points - 1)

    def root_bounds(self, theta: Array, only_ambiguous: bool = False) -> RootBounds | None:
        """The bounds that choose the root at each point, or None if there are none."""
        if not self.roots:
            return None
        shape = len(self.data), self.scheme.width
        arguments = self.arguments(theta, np.zeros(shape))
        lower, upper = np.full(shape, -np.inf), np.full(shape, np.inf)
        for choice, points in self.roots:
            root_bounds = choice.root_bounds(arguments[points], only_ambiguous)
            lower[points], upper[points] = root_bounds.lower, root_bounds.upper
        return RootBounds(lower, upper)

    def residual(self, arguments: Array) -> Array:
        """c(v, θ), of shape (points, width)."""
        v, n = arguments[:, : self.scheme.width], self.scheme.n_states
        residual = np.empty(v.shape)
        for (function, points), rows, weights in zip(
            self.equations, self.equation_points, self.equation_weights(), strict=True
        ):
            residual[rows] = weights * function(arguments, points)
        if len(self.lengths):
            residual[self.nodes, :n] += self.scheme.derivative @ (v[self.nodes, :n] - v[self.before, None, :n])
        residual[self.link_points] += v[self.link_points]
        if self.interpolation:
            residual[self.interpolation.points] = v[self.interpolation.points] - self.interpolation(v)
        return residual

    @cached_property
    def output_pattern(self) -> tuple[Array, Array, Array]:
        """For each partial derivative of the outputs: its output, its point, and the unknown or slot that it is by."""
        columns = [function.jacobian_entries.columns for function, _ in self.outputs]
        sizes = [len(points) for _, points in self.outputs]
        outputs = np.arange(sum(sizes)).repeat(np.repeat(np.array([len(part) for part in columns], int), sizes))
        tiled = [np.broadcast_to(part, (size, len(part))) for part, size in zip(columns, sizes, strict=True)]
        return outputs, self.output_points[outputs], joined(tiled, int)

    def by_parameter(self, by_slot: Array, n_theta: int) -> Array:
        """Derivatives of the outputs by θ, from those by the slots. The last two axes are the outputs and those."""
        if self.slots.shape[1] == n_theta and np.all(self.slots == np.arange(n_theta)):
            return by_slot
        found, outputs = np.zeros((*by_slot.shape[:-1], n_theta)), np.arange(by_slot.shape[-2])
        for slot, places in enumerate(self.slots[self.output_segments].T):  # two slots may hold one entry of θ
            found[..., outputs, places] += by_slot[..., slot]
        return found

    def evaluate(self, arguments: Array) -> Array:
        """y(v, θ), of shape (outputs,)."""
        return joined([function.differentiable()(arguments, points) for function, points in self.outputs])

    def output_slopes(self, arguments: Array) -> Array:
        """The partial derivatives of the outputs, in the order of `output_pattern`."""
        return joined([function.jacobian_entries(arguments, points) for function, points in self.outputs])

    def lagrangian_terms(self, multipliers: Array, seeds: Array) -> list[tuple[FunctionAtPoints, Array]]:
        """The nonlinear functions in seedsᵀ y + multipliersᵀ c, each with its weights at each of its points.

        `multipliers` has shape (points, width), and `seeds` has shape (outputs,).
        """
        weights = [w * multipliers[rows] for rows, w in zip(self.equation_points, self.equation_weights(), strict=True)]
        weights += [part[:, None] for part in self.by_output(seeds)]
        return list(zip([*self.equations, *self.outputs], weights, strict=True))
