"""Direct transcription: turns a simulation's collocation system into the constraints of an NLP.

Whatever is varied was a column of the system's data. Each such column is opened: it becomes an affine function of two
decision variables, which differ from point to point,

    column = constant + c₁ θ[i₁] + c₂ θ[i₂].

A varied time moves the knots on either side of an element: the mesh stays as it is, and the rates are multiplied by the
stretch, the ratio of the new length to the old. An event whose time follows from the variables moves by the pace of
`models.hybrid`, within the room that its neighbours leave.

The sensitivities s that a criterion needs join the unknowns v. Along a direction w in the parameters p, each equation
F(v, p) gives the forward sensitivity equation

    ∂F/∂v · s + ∂F/∂p · w.

IPOPT therefore has exact first and second derivatives of the information too.
"""

from collections.abc import Collection, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from mechfit.design.dynopt.constraints import PathConstraint
from mechfit.design.dynopt.decision_variables import DecisionRole, DecisionVariable, DecisionVariables, LinearLimit
from mechfit.design.dynopt.scenario_model import ScenarioSimulation
from mechfit.errors import MismatchError, ModelError
from mechfit.models.dae.compiled import CompiledDAE
from mechfit.models.frontend.symbol_table import ModelQuantity
from mechfit.numerics.casadi_functions import Array, PointFunction
from mechfit.numerics.collocation.equations import CollocationSystem, FunctionAtPoints, Links
from mechfit.numerics.collocation.scheme import RadauScheme
from mechfit.numerics.collocation.trajectory import Trajectory
from mechfit.numerics.kernels.triggers import DISTANCE, GAIN
from mechfit.simulation.discretized import MeshSolution
from mechfit.simulation.events.layout import EventLayout
from mechfit.simulation.time_mesh import radau

ORDER = "the order of the samples and the switches"
"""The name of the limits that keep a varied time from passing a fixed knot."""
_STRETCH = -1
"""Stands for the stretch among the columns of the data. Those below it stand for the sensors' positions."""
_FURTHEST_STRETCH = 0.1
"""The share of the horizon by which one NLP may lengthen an element that ends where a state crosses a level."""


class Transcriber:
    """Compiles a model's functions for the opened `columns`, and for sensitivities along `count` directions.

    The arguments of a compiled function are the unknowns with their sensitivities, two decision variables for each
    column, the model's slots and data, the stretch, two slopes for each column, and the directions. The columns
    `per_time` are rates of change, which fall as the time is stretched.
    """

    def __init__(self, equations: CompiledDAE, columns: list[int], count: int, per_time: Collection[int] = ()) -> None:
        self.equations, self.columns, self.count = equations, columns, count
        n, width, n_slots = equations.n_states, equations.width, len(equations.free)
        unknowns, known = equations.arguments[:width], equations.arguments[width:]
        self._sensitivities = ca.SX.sym("s", width, count)
        seeds = ca.SX.sym("w", n_slots, count)
        slots, slopes = (ca.SX.sym(name, 2 * len(columns)) for name in ("v", "c"))
        stretch = ca.SX.sym("stretch")
        self._sensors = {column: ca.SX.sym("position") for column in columns if column < _STRETCH}
        symbols, replacements = [], []
        for k, column in enumerate(columns):
            affine = ca.dot(slopes[2 * k : 2 * k + 2], slots[2 * k : 2 * k + 2])
            if column < _STRETCH:
                symbols.append(self._sensors[column])
                replacements.append(affine)
            else:
                symbols.append(stretch if column == _STRETCH else known[n_slots + column])
                replacements.append(symbols[-1] + affine)
        if _STRETCH in columns:
            stretched = replacements[columns.index(_STRETCH)]
            for column in per_time:
                replacements[columns.index(column)] /= stretched
            if equations.hybrid:
                symbols.append(distance := equations.hybrid.modes[DISTANCE])
                replacements.append(distance * stretched)
        self._opened_symbols = ca.vertcat(ca.SX(0, 1), *symbols)
        self._replacements = ca.vertcat(ca.SX(0, 1), *replacements)
        self._stretch = stretch if _STRETCH in columns else ca.SX(1)
        self._directions = ca.vertcat(self._sensitivities, seeds)
        self._n_variables = width * (1 + count) + 2 * len(columns)
        self._arguments = ca.vertcat(
            self.arranged(unknowns, self._sensitivities, n), slots, known, stretch, slopes, ca.vec(seeds)
        )
        self._compiled: dict[tuple[PointFunction, int], PointFunction] = {}
        self._probes: dict[tuple[ModelQuantity, int], PointFunction] = {}

    def probe(self, field: ModelQuantity, column: int, is_logarithmic: bool) -> PointFunction:
        """A field at a sensor. Its position is a free symbol until the function is opened."""
        if (field, column) not in self._probes:
            assert self.equations.symbol_table.space is not None
            value = self.equations.symbol_table.space.grid.at(self.equations.value(field), self._sensors[column])
            self._probes[field, column] = self.equations.function(ca.log(value) if is_logarithmic else value)
        return self._probes[field, column]

    @cached_property
    def rooms(self) -> tuple[PointFunction, PointFunction]:
        """As shares of the horizon, how much shorter and how much longer some elements that an event moves may get."""
        hybrid = self.equations.hybrid
        assert hybrid is not None
        gained = self.equations.structure.unknowns[hybrid.stretch] - 1
        shorter, longer = 1 / hybrid.modes[GAIN] + gained, _FURTHEST_STRETCH - gained
        nominal = self.opened(self.equations.function(shorter)).expressions
        real = nominal * ca.substitute(self._stretch, self._opened_symbols, self._replacements)
        return PointFunction(self._arguments, real, self._n_variables), self.opened(self.equations.function(longer))

    def scheme(self, size: int) -> RadauScheme:
        """The Radau scheme with `size` points for the unknowns together with their sensitivities."""
        n, width, copies = self.equations.n_states, self.equations.width, 1 + self.count
        field_columns = [
            np.where(indices < n, indices + k * n, indices + self.count * n + k * (width - n))
            for indices in self.equations.field_columns
            for k in range(copies)
        ]
        return radau(size, n * copies, width * copies, tuple(field_columns))

    @staticmethod
    def arranged(values: ca.SX, slopes: ca.SX, n: int) -> ca.SX:
        """Values and their sensitivities as one vector, with all that belongs to the `n` states first."""
        both = ca.horzcat(values, slopes)
        width = values.numel()
        return ca.vertcat(ca.vec(both[list(range(n)), :]), ca.vec(both[list(range(n, width)), :]))

    def _slopes(self, function: PointFunction) -> ca.SX:
        """The derivatives of a function along the directions, as (outputs, directions)."""
        if not (self.count and function.size and function.n_variables):
            return ca.SX.zeros(function.size, self.count)
        return ca.densify(ca.jtimes(function.expressions, function.arguments[: function.n_variables], self._directions))

    def opened(self, function: PointFunction, feature: int | None = 0) -> PointFunction:
        """A function of the model, rewritten in the arguments of the NLP.

        Args:
            feature: 0 for a scalar function's value, k for its derivative along the kth direction, or None for a set of
                equations together with all their sensitivity equations.
        """
        key = function, -1 if feature is None else feature
        if key not in self._compiled:
            n, expressions = self.equations.n_states, function.expressions
            if feature is None:
                expressions = self.arranged(expressions, self._slopes(function), n)
                if function is self.equations.rates and n:
                    expressions[: n * (1 + self.count)] *= self._stretch
            elif feature:
                expressions = self._slopes(function)[feature - 1]
            self._compiled[key] = PointFunction(
                self._arguments, ca.substitute(expressions, self._opened_symbols, self._replacements), self._n_variables
            )
        return self._compiled[key]


class Transcription(NamedTuple):
    """A simulation in terms of the decision variables.

    Attributes:
        trajectory: The transcribed collocation system at its starting point. Its θ is the decision variables.
        features: The indices among its outputs of `ScenarioSimulation.all_features`, in the same shape.
        limits: Each path constraint, with the indices of the outputs that it limits.
        order: The limits that keep a moving knot from passing a fixed one.
        rooms: The indices of the outputs that turn negative where an event outruns its elements.
    """

    trajectory: Trajectory
    features: Array
    limits: list[tuple[PathConstraint, Array]]
    order: list[LinearLimit]
    rooms: Array


class _OpenedColumns:
    """How the columns of the data depend on the decision variables.

    Attributes:
        places, slopes: By opened column, the two indices in θ at each point and their coefficients, as (points, 2).
        segment: The segment of each point within its scenario.
        per_time: The opened columns that are rates of change.
        order: The limits that keep a moving knot from passing a fixed one.
    """

    def __init__(
        self, run: ScenarioSimulation, collocation: CollocationSystem, variables: DecisionVariables, theta: Array
    ) -> None:
        self.collocation, self.variables, self.theta = collocation, variables, theta
        self.timeline, self.equations = run.single.timeline, run.single.equations
        self.segment = collocation.segment_of_point % self.timeline.size
        self.places: dict[int, Array] = {}
        self.slopes: dict[int, Array] = {}
        self.order: list[LinearLimit] = []
        self.per_time: set[int] = set()
        self.middle = collocation.data[:, 0].copy()
        """A time well inside each point's element."""
        self.middle[collocation.nodes] = (
            collocation.data[collocation.nodes[:, 0], :1]
            + (0.5 - collocation.scheme.nodes[0]) * collocation.lengths[:, None]
        )
        if collocation.links:
            elements, links = collocation.links.elements, collocation.link_points
            self.middle[links] = self.middle[links[np.searchsorted(elements, elements)] - 1]
        self.is_early = np.arange(len(self.segment)) <= collocation.origins[collocation.segment_of_point]
        """Whether each point is the start, or leads up to it."""
        self.middle[self.is_early] = collocation.data[self.is_early, 0]
        self.sensors = np.zeros(len(collocation.output_points), int)
        """The column of each output's position, or 0 if that is fixed."""
        for decision in variables.decisions:
            points = np.flatnonzero(self.timeline.experiment[self.segment] == decision.plan)
            if decision.role is DecisionRole.TIMES:
                self._open_time(decision, points)
            elif decision.role is DecisionRole.SENSORS and decision.rows is not None:
                for sensor, place in enumerate(decision.places.tolist()):
                    self._put(_STRETCH - 1 - sensor, points, place)
                samples = run.stacked.bound_model.samples
                is_sensed = (samples.experiment == decision.plan) & ~np.isnan(samples.position)
                self.sensors[is_sensed] = _STRETCH - 1 - decision.rows[samples.row[is_sensed]]
            elif members := self.equations.symbol_table.members(decision.name):
                self._open_value(decision, members[0], points)

    def _put(
        self, column: int, points: Array, places: Array | int, slopes: Array | tuple[float, float] = (1.0, 0.0)
    ) -> None:
        """Open a column at some points."""
        self.places.setdefault(column, np.zeros((len(self.segment), 2), int))[points] = places
        self.slopes.setdefault(column, np.zeros((len(self.segment), 2)))[points] = slopes

    def _open_value(self, decision: DecisionVariable, quantity: ModelQuantity, points: Array) -> None:
        """Open the column of a varied initial value or input, at the points of its plan."""
        equations = self.equations
        if decision.role is DecisionRole.INITIAL:
            if (position := self.timeline.starts[decision.plan].numbers.get(quantity)) is None:
                raise MismatchError(f"'{quantity}' has no initial value of its own to vary.")
            first = points[self.is_early[points]]
            self._put(1 + len(equations.inputs) + len(equations.at_start) + position, first, decision.places[0])
            return
        k = equations.inputs.index(quantity)
        if k in equations.at_start:
            self._put(1 + len(equations.inputs) + equations.at_start.index(k), points, decision.places[0])
        run = self.timeline.bound_experiments[decision.plan]
        if quantity in (run.steady or ()) or (equations.n_states and run.profile(quantity).precedes(run.t0)):
            points = points[~self.is_early[points]]
        if decision.steps is None:
            rows = (
                self.timeline.row[self.segment[points]]
                if decision.role is DecisionRole.ROWS
                else np.zeros(len(points), int)
            )
            self._put(1 + k, points, decision.places[rows, None])
            return
        times = self.variables.step_times(decision, self.theta)
        last = decision.steps.n - (2 if decision.steps.ramp else 1)
        step = np.clip(np.searchsorted(times, self.middle[points], "right") - 1, 0, last)
        if decision.steps.ramp:
            share = np.clip((self.collocation.data[points, 0] - times[step]) / np.diff(times)[step], 0, 1)
            self._put(
                1 + k, points, decision.places[np.column_stack([step, step + 1])], np.column_stack([1 - share, share])
            )
            self._open_slopes(quantity, points, decision.places[np.column_stack([step, step + 1])], times, step)
        else:
            self._put(1 + k, points, decision.places[step, None])

    def _open_slopes(self, quantity: ModelQuantity, points: Array, places: Array, times: Array, step: Array) -> None:
        """Open the columns with the slope of a varied ramp, which is zero before a steady start and past its end."""
        equations, is_steady = self.equations, self.timeline.is_steady[self.segment[points]]
        is_rising = (self.middle[points] < times[-1]) & ~(self.is_early[points] & is_steady)
        symbols = [equations.tracer.symbol(quantity.derivative)] if quantity.derivative else []
        if equations.hybrid and quantity in equations.hybrid.slopes:
            symbols.append(equations.hybrid.slopes[quantity])
        for symbol in symbols:
            self.per_time.add(column := equations.data_column(symbol))
            self._put(column, points, places, np.outer(is_rising / np.diff(times)[step], [-1, 1]))

    def _open_time(self, decision: DecisionVariable, points: Array) -> None:
        """Open the time and the stretch at the points of a plan whose samples or final time are varied.

        Each knot moves with at most one variable, and a point moves with the knots on either side of it.
        """
        timeline, variables, theta = self.timeline, self.variables, self.theta
        if rules := self.equations.tracer.sampled_rules:
            raise ModelError(
                f"The rule of '{rules[0].name}' needs t as a plain number, so the times cannot be varied. "
                "Write it with Pyomo's functions of t."
            )
        if not self.equations.n_states:
            self._put(0, points, decision.places[timeline.row[self.segment[points]], None])
            return
        knots = timeline.knots.imag[timeline.knots.real == decision.plan]
        if timeline.is_steady[decision.plan]:
            knots, points = knots[1:], points[~self.is_early[points]]
        places = np.full(len(knots), decision.places[0])
        slopes = np.zeros(len(knots))
        anchors = [(theta[decision.places], decision.places, np.ones(len(decision.places)))]
        if variables.is_final:
            stepped = [other for other in variables.decisions if other.plan == decision.plan and other.steps]
            for other in stepped:
                assert other.steps is not None
                anchors.append((variables.step_times(other, theta), decision.places[0], other.steps.fractions))
        for times, anchor_places, shares in anchors:
            nearest = np.clip(np.searchsorted(knots, times - 2 * timeline.slack[decision.plan]), 0, len(knots) - 1)
            places[nearest], slopes[nearest] = anchor_places, shares
        left = np.clip(np.searchsorted(knots, self.middle[points], "right") - 1, 0, len(knots) - 2)
        ends = np.column_stack([left, left + 1])
        lengths = np.diff(knots)[left, None]
        shares = np.abs(self.collocation.data[points, :1] - knots[ends[:, ::-1]]) / lengths
        self._put(0, points, places[ends], slopes[ends] * shares)
        self._put(_STRETCH, points, places[ends], slopes[ends] * [-1, 1] / lengths)
        stepped_names = [other.name for other in variables.decisions if other.plan == decision.plan]
        for k, quantity in enumerate(self.equations.inputs):  # a given ramp follows the moving time
            rates = timeline.slopes[timeline.phase(self.segment[points], self.middle[points]), k, None]
            if rates.any() and quantity.name not in stepped_names:
                self._put(1 + k, points, places[ends], rates * slopes[ends] * shares)
        self._keep_order(knots, places, slopes)

    def _keep_order(self, knots: Array, places: Array, slopes: Array) -> None:
        """Add a limit for each moving knot beside a fixed one, other than the start. A fixed knot has no slope."""
        for left in np.flatnonzero((slopes[:-1] == 0) != (slopes[1:] == 0)):
            if left or slopes[left]:
                moving, sign = (left, 1.0) if slopes[left] else (left + 1, -1.0)
                slope = sign * slopes[moving]
                place = int(places[moving])
                self.order.append((ORDER, {place: slope}, knots[left] - knots[left + 1] - slope * self.theta[place]))


def _responses(
    run: ScenarioSimulation, collocation: CollocationSystem, columns: _OpenedColumns, transcriber: Transcriber
) -> Iterator[FunctionAtPoints]:
    """The output functions with their points, in order. A field at a varied sensor gets a function of its position."""
    responses, n_formulas = run.single.bound_model.samples.responses, run.single.bound_model.samples.n_formulas
    for (function, points), k, sensors in zip(
        collocation.outputs, run.single.probed, collocation.by_output(columns.sensors), strict=True
    ):
        is_logarithmic = k >= n_formulas and run.scenario_model.is_logarithmic(responses[k].name)
        for same_sensor in np.split(np.arange(len(points)), np.flatnonzero(np.diff(sensors)) + 1):
            column = int(sensors[same_sensor[0]])
            yield FunctionAtPoints(
                transcriber.probe(responses[k], column, is_logarithmic) if column else function, points[same_sensor]
            )


def _in_one_row(both: Array, n: int) -> Array:
    """Rows of unknowns, each with its sensitivities on a last axis, in the order of `Transcriber.arranged`."""
    return np.hstack([part.transpose(0, 2, 1).reshape(len(both), -1) for part in (both[:, :n], both[:, n:])])


def _natural_scales(collocation: CollocationSystem, both: Array) -> Array | None:
    """Those of the unknowns, and for their sensitivities the same times the largest relative one of any other."""
    if (natural := collocation.natural_scales) is None:
        return None
    sizes = np.abs(both).max(axis=0)
    sizes[:, 0] = np.where(natural[0] > 0, natural.max(axis=0), sizes[:, 0])
    relative = (sizes / np.where(sizes[:, :1] > 0, sizes[:, :1], np.inf)).max(axis=0)
    return _in_one_row(natural[:, :, None] * np.append(1.0, relative[1:]), collocation.scheme.n_states)


def transcribe(
    run: ScenarioSimulation,
    solution: MeshSolution,
    variables: DecisionVariables,
    theta: Array,
    limits: list[PathConstraint],
    transcribers: dict[Any, Transcriber],
) -> Transcription:
    """Rewrite a solution's collocation system in terms of the decision variables.

    Args:
        solution: The run's solution, on its own mesh or a finer one.
        theta: The decision variables at which the run was simulated.
        limits: The path constraints whose values are to be among the outputs.
        transcribers: Keeps what has been compiled, from one call to the next.
    """
    simulated = solution.trajectory
    collocation = simulated.collocation
    equations = run.single.equations
    seeds = collocation.groups.spread(run.seeds)
    n_directions = seeds.shape[2]
    n = equations.n_states
    columns = _OpenedColumns(run, collocation, variables, theta)
    opened = sorted(columns.places)
    key = equations, tuple(opened), n_directions
    transcriber = transcribers[key] = transcribers.get(key) or Transcriber(
        equations, opened, n_directions, columns.per_time
    )

    data = np.column_stack([collocation.data, np.ones(len(collocation.data))])
    for column in (column for column in opened if column >= _STRETCH):
        data[:, column] -= (columns.slopes[column] * theta[columns.places[column]]).sum(axis=1)
    no_columns = np.zeros((len(data), 0), int)
    slopes = np.hstack([no_columns, *(columns.slopes[column] for column in opened)])
    data = np.hstack(
        [simulated.theta[collocation.point_slots], data, slopes, seeds.transpose(0, 2, 1).reshape(len(data), -1)]
    )
    both = np.concatenate(
        [
            simulated.unknowns[:, :, None],
            simulated.sensitivity @ seeds if n_directions else np.zeros((*simulated.unknowns.shape, 0)),
        ],
        axis=2,
    )
    unknowns = _in_one_row(both, n)

    outputs = [
        FunctionAtPoints(transcriber.opened(f, feature), points)
        for feature in range(1 + n_directions)
        for f, points in _responses(run, collocation, columns, transcriber)
    ]
    edges = (1 + n_directions) * len(simulated.outputs) + np.cumsum(
        [0, *(len(limit.points(collocation)) for limit in limits)]
    )
    outputs += [FunctionAtPoints(transcriber.opened(limit.value), limit.points(collocation)) for limit in limits]
    n_rooms = 0
    if collocation.mesh.history and len(collocation.mesh.history.crossings):
        layout = EventLayout(run.stacked.timeline, collocation.mesh)
        for function, is_limited in zip(transcriber.rooms, (layout.is_stretched, layout.ends_at_state), strict=True):
            outputs.append(FunctionAtPoints(function, collocation.nodes[is_limited, -1]))
            n_rooms += len(outputs[-1].points)
    links = collocation.links and Links(transcriber.opened(collocation.links.jump, None), collocation.links.elements)
    transcribed = CollocationSystem(
        transcriber.scheme(collocation.scheme.size),
        transcriber.opened(collocation.rates, None),
        [FunctionAtPoints(transcriber.opened(function, None), points) for function, points in collocation.starts],
        outputs,
        collocation.counts,
        collocation.lengths,
        data,
        np.hstack([no_columns, *(columns.places[column] for column in opened)]),
        slots_by_point=True,
        links=links,
        natural_scales=_natural_scales(collocation, both),
    )
    features = run.places[:, :, None] + len(simulated.outputs) * np.arange(1 + n_directions)
    spans = [(limit, np.arange(low, high)) for limit, low, high in zip(limits, edges, edges[1:], strict=False)]
    return Transcription(
        Trajectory(transcribed, theta, unknowns), features, spans, columns.order, edges[-1] + np.arange(n_rooms)
    )
