"""Writes the equations of a collocation system as a plain, discretised Pyomo model."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import UnaryFunctionExpression

from mechfit.errors import ModelError, listing
from mechfit.models.frontend.rule_tracer import When
from mechfit.numerics.casadi_functions import Array, PointFunction
from mechfit.numerics.collocation.equations import CollocationSystem
from mechfit.simulation.discretized import DiscretizedModel, MeshSolution


def _choose(condition: Any, yes: Any, no: Any) -> Any:
    return pyo.Expr_if(IF=condition, THEN=yes, ELSE=no)


def _exp(x: Any) -> Any:
    """The exponential, which cancels a logarithm so that a parameter estimated as one appears as itself."""
    return x.args[0] if isinstance(x, UnaryFunctionExpression) and x.getname() == "log" else pyo.exp(x)


_SAME_NAME = "log sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh floor ceil"
_OPERATIONS: dict[int, Callable[..., Any]] = {
    **{getattr(ca, f"OP_{name.upper()}"): getattr(pyo, name) for name in _SAME_NAME.split()},
    ca.OP_ADD: operator.add,
    ca.OP_SUB: operator.sub,
    ca.OP_MUL: operator.mul,
    ca.OP_DIV: operator.truediv,
    ca.OP_NEG: operator.neg,
    ca.OP_POW: operator.pow,
    ca.OP_CONSTPOW: operator.pow,
    ca.OP_FABS: abs,
    ca.OP_EXP: _exp,
    ca.OP_LOG1P: lambda x: pyo.log(1 + x),
    ca.OP_SQ: lambda x: x**2,
    ca.OP_TWICE: lambda x: 2 * x,
    ca.OP_INV: lambda x: 1 / x,
    ca.OP_FMOD: lambda x, y: x - y * pyo.floor(x / y),
    ca.OP_FMAX: lambda x, y: _choose(x >= y, x, y),
    ca.OP_FMIN: lambda x, y: _choose(x <= y, x, y),
    ca.OP_LT: lambda x, y: _choose(x < y, 1, 0),
    ca.OP_LE: lambda x, y: _choose(x <= y, 1, 0),
    ca.OP_EQ: lambda x, y: _choose(x == y, 1, 0),
    ca.OP_NE: lambda x, y: _choose(x == y, 0, 1),
    ca.OP_NOT: lambda x: 1 - x,
    ca.OP_AND: operator.mul,
    ca.OP_OR: lambda x, y: x + y - x * y,
    ca.OP_IF_ELSE_ZERO: lambda c, x: (x if c else 0.0) if isinstance(c, float) else _choose(c >= 0.5, x, 0),
}
"""Pyomo's form of each CasADi operation. A comparison gives 1 or 0, as it does in CasADi."""


class InPyomo:
    """A compiled function, applied to Pyomo components and numbers."""

    def __init__(self, function: PointFunction) -> None:
        graph = ca.Function("graph", [function.arguments], [function.expressions])
        self.size = function.size
        self._steps = []
        for k in range(graph.n_instructions()):
            code = graph.instruction_id(k)
            constant = graph.instruction_constant(k) if code == ca.OP_CONST else None
            self._steps.append((code, graph.instruction_input(k), graph.instruction_output(k), constant))

    def __call__(self, arguments: Sequence[Any]) -> list[Any]:
        """Replay the function's instructions on these arguments. Operations on numbers alone are done at once."""
        work: dict[int, Any] = {}
        results: list[Any] = [0.0] * self.size
        for code, sources, targets, constant in self._steps:
            if code == ca.OP_OUTPUT:
                results[targets[1]] = work[sources[0]]
            elif code in (ca.OP_CONST, ca.OP_INPUT):
                work[targets[0]] = constant if code == ca.OP_CONST else arguments[sources[1]]
            elif all(isinstance(work[k], float) for k in sources):
                numbers = [ca.DM(work[k]) for k in sources]
                work[targets[0]] = float((ca.DM.unary if len(sources) == 1 else ca.DM.binary)(code, *numbers))
            elif code in _OPERATIONS:
                value = _OPERATIONS[code](*(work[k] for k in sources))
                work[targets[0]] = float(value) if isinstance(value, int) else value
            else:
                raise ModelError("The model uses an operation that cannot be written back in Pyomo.")
        return results


def add_equations(model: Any, discretized: DiscretizedModel, solution: MeshSolution, theta: Sequence[Any]) -> list[Any]:
    """Give `model.experiment[name]` its variables and equations, at the solution. Return the outputs.

    They are indexed by time. With events, points share times or move, so they are numbered and the time is a `Param`.
    """
    collocation, bound_model = solution.trajectory.collocation, discretized.bound_model
    structure, scheme = bound_model.equations.structure, collocation.scheme
    names = [q.name if when is When.NOW else f"{q}(0)" for q, when in structure.x] + [q.name for q in structure.z]
    labels = discretized.timeline.row[collocation.segment_of_point].astype(float if scheme.n_states else int)
    if scheme.n_states:
        labels[collocation.groups.first] = discretized.timeline.t0
        labels[collocation.nodes] = solution.mesh.times(discretized.scheme.nodes)
    owners = discretized.timeline.experiment[collocation.segment_of_point]
    is_numbered = bound_model.equations.hybrid is not None
    if is_numbered:
        times = _with_times_of_links(labels, discretized, collocation)
        labels = np.arange(len(owners)) - collocation.groups.first[collocation.segment_of_point]
    labels = labels.tolist()
    blocks = [model.experiment[bound_experiment.name] for bound_experiment in bound_model.bound_experiments]
    index = bound_model.symbol_table.time_name if scheme.n_states else "row"
    if is_numbered and (taken := {name for name in names if [*names, "point"].count(name) > 1}):
        raise ModelError(f"A model with events is written with a component {listing(taken)}. Rename the model's own.")
    for k, block in enumerate(blocks):
        points = pyo.Set(initialize=[labels[p] for p in np.flatnonzero(owners == k)])
        block.add_component("point" if is_numbered else index, points)
        if is_numbered:
            block.add_component(index, pyo.Param(points, initialize=dict(enumerate(times[owners == k].tolist()))))
        for name in names:
            block.add_component(name, pyo.Var(points))
        block.add_component("equations", pyo.Constraint(names, points))

    arguments = []
    for point, (owner, label) in enumerate(zip(owners, labels, strict=True)):
        unknowns = [blocks[owner].component(name)[label] for name in names]
        for unknown, value in zip(unknowns, solution.trajectory.unknowns[point].tolist(), strict=True):
            unknown.value = value
        arguments.append(
            [*unknowns, *(theta[k] for k in collocation.point_slots[point]), *collocation.data[point].tolist()]
        )

    def require(point: int, residuals: list[Any]) -> None:
        for name, residual in zip(names, residuals, strict=True):
            blocks[owners[point]].equations[name, labels[point]] = residual == 0

    for function, starts in collocation.starts:
        start = InPyomo(function)
        for point in starts:
            require(point, start(arguments[point]))
    if collocation.links:
        jump = InPyomo(collocation.links.jump)
        for point in collocation.link_points.tolist():
            require(
                point, [new - value for new, value in zip(arguments[point], jump(arguments[point - 1]), strict=False)]
            )
    rates = InPyomo(collocation.rates)
    for before, nodes, length in zip(collocation.before, collocation.nodes, collocation.lengths.tolist(), strict=True):
        for weights, point in zip(scheme.derivative.tolist(), nodes, strict=True):
            values = rates(arguments[point])
            for i in range(scheme.n_states):
                slope = sum(
                    w * (arguments[node][i] - arguments[before][i]) for w, node in zip(weights, nodes, strict=True)
                )
                values[i] = slope - length * values[i]
            require(point, values)
    outputs = []
    for function, output_points in collocation.outputs:
        output = InPyomo(function)
        for point in output_points:
            outputs += output(arguments[point])
    return outputs


def _with_times_of_links(times: Array, discretized: DiscretizedModel, collocation: CollocationSystem) -> Array:
    """The time of every point, given those of the starts and the elements. A steady state is at the start or at ∞."""
    timeline, segments = discretized.timeline, collocation.segment_of_point
    for point in collocation.link_points.tolist():
        times[point] = times[point - 1]
    return np.where(times >= timeline.far[segments], np.inf, np.maximum(times, timeline.t0[segments]))


def bound(value: float) -> float | None:
    """A bound as Pyomo takes it, where None is no bound."""
    return float(value) if math.isfinite(value) else None
