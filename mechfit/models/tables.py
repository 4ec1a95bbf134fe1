"""Pyomo's piecewise-linear tables, as ordinary expressions in mechfit's private copy of a model.

Pyomo writes a `Piecewise` with binary variables or special ordered sets, and leaves a `PiecewiseLinearFunction` to a
transformation. Here each becomes its first line, plus a change of slope at each break point, and any jump there:

    y = y₀ + s₀ (x − x₀) + Σ (sₖ − sₖ₋₁) max(x − xₖ, 0) + Σ jumpₖ [x ≥ xₖ].

So the break points are switches like any other, and beyond the table its first and last lines go on. That x lies within
the table is an inequality of the model, which a simulation checks and an optimisation enforces.
"""

import sys
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple

import casadi as ca
import pyomo.environ as pyo
from pyomo.core.expr import numeric_expr as numeric
from pyomo.core.expr.visitor import identify_mutable_parameters

from mechfit.errors import ModelError
from mechfit.models import pyomo_internals as internals
from mechfit.models.frontend import sx

_SAME_VALUE = 1e-12
"""Two lines meet at a break point if they differ by less than this share of the table's largest value."""


class Line(NamedTuple):
    """One piece of a table, by its two ends."""

    left: float
    right: float
    start: float
    end: float

    @property
    def slope(self) -> float:
        return (self.end - self.start) / (self.right - self.left)


def _excess(value: Any) -> Any:
    """The value itself, marked on the tape as one that must not be positive."""
    return numeric.UnaryFunctionExpression((value,), "excess", float)


def excesses(steps: Sequence[Any], values: list[ca.SX], guards: list[ca.SX | None]) -> Iterator[ca.SX]:
    """The values so marked on a tape, for each lower end and then its upper. In a branch not taken they are 0."""
    for step, value, guard in zip(steps, values, guards, strict=True):
        if step[0] == "excess":
            yield value if guard is None else sx.masked(guard, value)


def interpolated(lines: tuple[Line, ...], x: Any) -> Any:
    """The table's value at a Pyomo expression."""
    first, last = lines[0], lines[-1]
    below, above = _excess(first.left - x), _excess(x - last.right)
    terms = [first.start, -first.slope / 2 * (below - above - (last.right - first.left))]
    size = max(abs(value) for line in lines for value in (line.start, line.end))
    for before, line in pairwise(lines):
        if line.slope != before.slope:
            terms.append((line.slope - before.slope) * numeric.MaxExpression((x - line.left, 0.0)))
        if abs(line.start - before.end) > _SAME_VALUE * size:
            terms.append(pyo.Expr_if(x >= line.left, line.start - before.end, 0.0))
    return numeric.SumExpression(terms)


def _is_function(component: Any) -> bool:
    """Whether it is a PiecewiseLinearFunction. Its package is slow to import, and a model with one has done that."""
    package = sys.modules.get("pyomo.contrib.piecewise")
    return package is not None and isinstance(component, package.PiecewiseLinearFunction)


def is_table(component: Any) -> bool:
    """Whether it is a table. A `Piecewise` that Pyomo has written as plain linear constraints needs no help."""
    if isinstance(component, pyo.Piecewise):
        return any(member.component_map(pyo.Var) for member in component.values())
    return _is_function(component)


def _check_table(table: Any) -> None:
    """Raise a `ModelError` unless this table can be written as an expression."""
    members = [member for member in table.values() if member.active]
    for member in members:
        _lines_of(member)
    if _is_function(table):
        _refuse_fixed_pieces(table)
    elif any(not internals.is_piecewise_equation(member) for member in members):
        raise ModelError(
            f"'{table.name}' is a Piecewise that only bounds its variable, which mechfit cannot take. Give it "
            "pw_constr_type='EQ' and a variable of its own, and write the inequality with that."
        )


def _lines_of(member: Any) -> tuple[Line, ...]:
    """The pieces of one table, from left to right."""
    if _is_function(member.parent_component()):
        pieces = internals.linear_pieces(member)
        if any(len(corners) != 2 for corners, _ in pieces):
            raise ModelError(
                f"'{member.name}' is a PiecewiseLinearFunction of several arguments, and mechfit takes only one. "
                "Write it with Expr_if."
            )
        ends = [(sorted(corner[0] for corner in corners), function) for corners, function in pieces]
        numbers = [(*xs, *map(function, xs)) for xs, function in ends]
    else:
        xs, ys = internals.piecewise_points(member)
        numbers = [(*x, *y) for x, y in zip(pairwise(xs), pairwise(ys), strict=True)]
    if _is_function(member.parent_component()) and not all(pyo.is_constant(n) for row in numbers for n in row):
        raise ModelError(f"The pieces of '{member.name}' hold components of the model. Write it with Expr_if.")
    every = [Line(*(float(pyo.value(number)) for number in row)) for row in numbers]
    lines = tuple(sorted(line for line in every if line.left < line.right))
    has_end_jump = any(line.left == line.right and line.start != line.end for line in (every[0], every[-1]))
    if not lines or has_end_jump or any(before.right != line.left for before, line in pairwise(lines)):
        raise ModelError(
            f"The pieces of '{member.name}' leave a gap, overlap, or end in a jump. Write it with Expr_if."
        )
    return lines


def _fixed_piece_error(name: str) -> ModelError:
    return ModelError(
        f"'{name}' is a PiecewiseLinearFunction that is not called with a Var. For a Param, Pyomo keeps only the piece "
        "at its present value. Make the argument a Var, and fix that."
    )


def _refuse_fixed_pieces(function: Any) -> None:
    """Raise an error if Pyomo has put a single piece in place of the function, as it does in a call with a Param."""
    model = function.model()
    is_called = any(len(internals.calls_of(member)) for member in function.values())
    if not is_called and not any(kind.__name__ == "ContinuousSet" for kind in model.collect_ctypes()):
        raise _fixed_piece_error(function.name)
    pieces = [piece for member in function.values() for _, piece in internals.linear_pieces(member)]
    slopes = {id(piece.slope) for piece in pieces if hasattr(piece, "slope")}  # Pyomo multiplies by this very number
    pending = [
        each.expr for each in model.component_data_objects((pyo.Constraint, pyo.Expression, pyo.Objective), True)
    ]
    seen = set()
    while pending:
        if id(node := pending.pop()) in seen or not getattr(node, "is_expression_type", bool)():
            continue
        seen.add(id(node))
        pending += node.args
        if isinstance(node, numeric.NPV_ProductExpression) and id(node.arg(0)) in slopes:
            raise _fixed_piece_error(function.name)


def tables_in(block: Any) -> Iterator[Any]:
    """The active tables in a block and its sub-blocks."""
    for component in list(block.component_objects(active=True, descend_into=False)):
        if is_table(component):
            yield component
        elif component.ctype is pyo.Block and not component.is_reference():
            for member in (member for member in component.values() if member.active):
                yield from tables_in(member)


def replace_tables(block: Any) -> None:
    """Write each table of a private copy as expressions. One that cannot be is a `ModelError`."""
    for table in list(tables_in(block)):
        _check_table(table)
        if not _is_function(table):
            _replace_piecewise(table)
            continue
        for member in table.values():
            calls = internals.calls_of(member)
            for key, call in list(calls.items()):
                call.set_value(interpolated(_lines_of(member), call.expr.arg(0)))
                del calls[key]  # it is now only a part of the expressions that use it
            member.__class__ = _interpolating(member.__class__)


@cache
def _interpolating(kind: type) -> type:
    """A subclass of a PiecewiseLinearFunction's whose calls give ordinary expressions, even at a symbolic time."""

    def call(self: Any, x: Any) -> Any:
        fixed = () if pyo.is_potentially_variable(x) else identify_mutable_parameters(x)
        if any(hasattr(each, "parent_component") for each in fixed):  # the time is no component
            raise _fixed_piece_error(self.name)
        return interpolated(_lines_of(self), x)

    return type(kind.__name__, (kind,), {"__call__": call, "__slots__": ()})


def _replace_piecewise(table: Any) -> None:
    """Put a Constraint of the same name and index in the place of a `Piecewise`, with a rule for any time."""
    block, name = table.parent_block(), table.local_name
    x, y = internals.piecewise_variables(table)
    sets = list(table.index_set().subsets()) if table.is_indexed() else []
    is_discrete = [axis.ctype.__name__ != "ContinuousSet" for axis in sets for _ in range(axis.dimen or 1)]
    is_indexed = table.is_indexed()
    lines: dict[tuple[Any, ...], tuple[Line, ...]] = {}

    def without_time(index: Any) -> tuple[Any, ...]:
        entries = index if isinstance(index, tuple) else (index,)
        if is_indexed and all(is_discrete):
            return entries
        return tuple(entry for entry, keep in zip(entries, is_discrete, strict=False) if keep)

    for index, member in table.items():
        if member.active and lines.setdefault(without_time(index), _lines_of(member)) != _lines_of(member):
            raise ModelError(f"The points of '{table.name}' change along its continuous set. Write it with Expr_if.")
    inactive = [index for index, member in table.items() if not member.active]

    def rule(_: Any, *index: Any) -> Any:
        if (pieces := lines.get(without_time(index))) is None:
            return pyo.Constraint.Skip
        argument, value = (each[index] if each.is_indexed() else each for each in (x, y))
        return value == interpolated(pieces, argument)

    block.del_component(name)
    block.add_component(name, constraint := pyo.Constraint(*sets, rule=rule))
    for index in (index for index in inactive if index in constraint):
        constraint[index].deactivate()
