"""Finds until when some expressions can still switch or oscillate with the time, by interval arithmetic.

The time is cut into cells that grow geometrically. Each operation that depends only on the time and on known numbers
gets bounds on its values in each cell. It is *active* in a cell if it may switch or oscillate there, or if one of its
operands is active. One whose bounds coincide is not, whatever its operands do, and nor is a product with zero. So no
pulse is too narrow to be seen, and a staircase that has reached its cap counts as over.
"""

from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from mechfit.numerics.casadi_functions import Array

LOOK_AHEAD = np.geomspace(1e-3, 1e12, 1751)
"""The edges of the cells, in horizons since the start. Each is 2% later than the one before."""
_NEGLIGIBLE = 1e-12
"""A value, or its range in a cell, is taken as zero below this share of the value's size during the first horizon."""

_BY_CORNERS: dict[int, Callable[..., Any]] = {
    **{
        getattr(ca, f"OP_{name.upper()}"): getattr(np, name)
        for name in "exp expm1 log log1p sqrt sinh cosh tanh floor ceil sign fabs fmin fmax".split()  # noqa: SIM905
    },
    **{
        getattr(ca, f"OP_A{name.upper()}"): getattr(np, f"arc{name}")
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
    },
    ca.OP_ADD: np.add,
    ca.OP_SUB: np.subtract,
    ca.OP_MUL: np.multiply,
    ca.OP_DIV: np.divide,
    ca.OP_POW: np.power,
    ca.OP_CONSTPOW: np.power,
    ca.OP_NEG: np.negative,
    ca.OP_SQ: np.square,
    ca.OP_INV: np.reciprocal,
    ca.OP_TWICE: lambda a: 2 * a,
    ca.OP_LT: lambda a, b: 1.0 * (a < b),
    ca.OP_LE: lambda a, b: 1.0 * (a <= b),
    ca.OP_NOT: lambda a: 1.0 * (a == 0),
    ca.OP_AND: lambda a, b: 1.0 * ((a != 0) & (b != 0)),
    ca.OP_OR: lambda a, b: 1.0 * ((a != 0) | (b != 0)),
    ca.OP_IF_ELSE_ZERO: lambda a, b: np.where(a != 0, b, 0.0),
}
"""The operations that are monotonic in each operand on either side of zero."""
_OTHERS: dict[int, Callable[..., Any]] = {
    ca.OP_SIN: np.sin,
    ca.OP_COS: np.cos,
    ca.OP_TAN: np.tan,
    ca.OP_FMOD: np.fmod,
    ca.OP_EQ: lambda a, b: 1.0 * (a == b),
    ca.OP_NE: lambda a, b: 1.0 * (a != b),
}
_WAVES, _STAIRS = (ca.OP_SIN, ca.OP_COS, ca.OP_TAN), (ca.OP_FLOOR, ca.OP_CEIL, ca.OP_FMOD)
_COMPARISONS = ca.OP_LT, ca.OP_LE, ca.OP_FMIN, ca.OP_FMAX, ca.OP_FABS, ca.OP_SIGN
"""The operations that switch where their first operand passes the second, or zero."""


class _Range(NamedTuple):
    """What is known of one operation. A number in place of an array holds for all the cells.

    Attributes:
        at_edges, low, high: Its values at the edges, and its bounds in each cell. They are None if it is not known.
    """

    at_edges: Any = None
    low: Any = None
    high: Any = None
    is_zero: Any = np.False_
    is_active: Any = np.False_


_UNKNOWN = _Range()


class LateChanges:
    """Reads some expressions of `arguments`, of which the one at the position `time` is the time."""

    def __init__(self, arguments: ca.SX, expressions: ca.SX, time: int) -> None:
        function = ca.Function("changes", [arguments], [expressions])
        self._time = time
        self._steps: list[tuple[int, list[int], list[int], float]] = []
        timed: dict[int, bool] = {}
        self.is_possible = False
        """Whether any operation that can switch or oscillate depends on the time."""
        for k in range(function.n_instructions()):
            code, operands = function.instruction_id(k), function.instruction_input(k)
            number = function.instruction_constant(k) if code == ca.OP_CONST else np.nan
            self._steps.append((code, operands, results := function.instruction_output(k), number))
            is_timed = operands[1] == time if code == ca.OP_INPUT else any(timed.get(each) for each in operands)
            timed |= dict.fromkeys(results if code != ca.OP_OUTPUT else (), is_timed)
            self.is_possible |= is_timed and code in (*_WAVES, *_STAIRS, *_COMPARISONS)

    @np.errstate(all="ignore")
    def __call__(self, edges: Array, values: Array, is_known: Array, counts_waves: bool) -> Array:
        """Whether the expressions are active in each cell.

        Args:
            edges: The times that `LOOK_AHEAD` stands for.
            values, is_known: The arguments, and which of them have those values all along.
            counts_waves: Whether a smooth oscillation is activity too.
        """
        is_active = np.zeros(len(edges) - 1, bool)
        work: dict[int, _Range] = {}
        for code, operands, results, number in self._steps:
            if code == ca.OP_OUTPUT:
                is_active |= work[operands[0]].is_active
                continue
            if code == ca.OP_CONST:
                found = _number(number)
            elif code == ca.OP_INPUT and operands[1] == self._time:
                found = _Range(edges, edges[:-1], edges[1:])
            elif code == ca.OP_INPUT:
                found = _number(values[operands[1]]) if is_known[operands[1]] else _UNKNOWN
            else:
                found = _apply(code, [work.get(each, _UNKNOWN) for each in operands], counts_waves)
            work |= dict.fromkeys(results, found)
        return is_active


def _number(value: float) -> _Range:
    number = np.float64(value)
    return _Range(number, number, number, number == 0)


def _apply(code: int, operands: list[_Range], counts_waves: bool) -> _Range:
    """The range of an operation, from those of its operands."""
    function = _BY_CORNERS.get(code) or _OTHERS.get(code)
    is_active: Any = np.False_
    for operand in operands:
        is_active = is_active | operand.is_active
    if function is None or any(operand.low is None for operand in operands):
        is_zero = _is_zero(code, operands)
        return _Range(is_zero=is_zero, is_active=is_active & ~is_zero)
    at_edges = function(*(operand.at_edges for operand in operands))
    if not np.ndim(at_edges):
        return _number(at_edges)
    low, high = _bounds(code, function, operands)
    if code in _STAIRS or (code in _WAVES and counts_waves):
        is_active = np.True_
    elif code in _COMPARISONS:
        is_active = is_active | _may_switch(*[*operands, _number(0.0)][:2])
    early = np.abs(at_edges[LOOK_AHEAD <= 1])
    least = _NEGLIGIBLE * early[np.isfinite(early)].max(initial=0.0)
    is_zero = np.maximum(-low, high) <= least
    return _Range(at_edges, low, high, is_zero, is_active & (high - low > least))


def _is_zero(code: int, operands: list[_Range]) -> Any:
    """Where an operation is zero whatever its unknown operands are."""
    if code in (ca.OP_MUL, ca.OP_IF_ELSE_ZERO, ca.OP_AND):
        return operands[0].is_zero | operands[1].is_zero
    return operands[0].is_zero if code in (ca.OP_DIV, ca.OP_NEG, ca.OP_TWICE) else np.False_


def _bounds(code: int, function: Callable[..., Any], operands: list[_Range]) -> tuple[Array, Array]:
    """The least and the greatest value that an operation can have in each cell."""
    first, last = operands[0], operands[-1]
    corners = product(*((each.low, each.high, np.clip(0.0, each.low, each.high)) for each in operands))
    values = np.array(np.broadcast_arrays(*(function(*corner) for corner in corners)))
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    varies = (first.high > first.low) | (last.high > last.low)
    if code in (ca.OP_SIN, ca.OP_COS):
        bulge = (first.high - first.low) ** 2 / 8
        return np.fmax(low - bulge, -1.0), np.fmin(high + bulge, 1.0)
    if code in (ca.OP_EQ, ca.OP_NE):
        is_open = varies & (first.low <= last.high) & (last.low <= first.high)
        return np.where(is_open, 0.0, low), np.where(is_open, 1.0, high)
    is_open = varies & (code in _OTHERS)
    if code in (ca.OP_DIV, ca.OP_INV):
        is_open = (last.low < 0) & (last.high >= 0)
    return np.where(is_open, -np.inf, low), np.where(is_open, np.inf, high)


def _may_switch(first: _Range, second: _Range) -> Array:
    """The cells in which one value may pass another.

    Bounds are too wide where the time occurs twice, as in t/(1 + t), and may then overlap for ever. Unless the two
    values oscillate about each other, their order at the edges decides in that last stretch.
    """
    overlaps = (first.low < second.high) & (second.low < first.high)
    changes = np.diff(first.at_edges < second.at_edges)
    gaps = np.diff(first.at_edges - second.at_edges)[-100:]
    noise = 1e-9 * (np.abs(first.at_edges) + np.abs(second.at_edges))[-1]
    if (gaps > noise).any() and (gaps < -noise).any():
        return overlaps | changes
    return (overlaps & ~np.logical_and.accumulate(overlaps[::-1])[::-1]) | changes
