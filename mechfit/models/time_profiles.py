"""The parts of a model's rates that depend on the time and not on the unknowns, and that can be narrow.

A *profile* is such a part that saturates or decays: an exponential, a tanh, an arctangent, a power, or the reciprocal
of a denominator. Wherever it has a step or a peak, one of the expressions inside it, a *marker*, has a zero or an
extremum. In exp(−((t − c)/w)²), for example, the base of the square passes through zero at c.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import casadi as ca

from mechfit.models.dae.compiled import CompiledDAE
from mechfit.models.frontend.sx import column
from mechfit.numerics.casadi_functions import PointFunction

_POWERS = ca.OP_POW, ca.OP_CONSTPOW
_SATURATING = ca.OP_EXP, ca.OP_TANH, ca.OP_ATAN, *_POWERS
_MARKED = ca.OP_SQ, ca.OP_FABS, ca.OP_COSH, ca.OP_INV, *_SATURATING
"""The operations whose first operand is a marker."""


class TimeProfiles(NamedTuple):
    """Functions of the usual arguments, of which none uses the unknowns.

    Attributes:
        profiles, markers: The values of each kind, followed by their derivatives by the time.
        angles: The arguments of the sines and cosines in them, which tell how often they can repeat.
        uses_parameters: Whether the profiles depend on any slot.
    """

    profiles: PointFunction
    markers: PointFunction
    angles: PointFunction
    uses_parameters: bool


def time_profiles(equations: CompiledDAE) -> TimeProfiles | None:
    """The profiles in the rates, or None if there is none."""
    arguments, time = equations.arguments, equations.tracer.time
    rates = equations.slotted(equations.structure.rates, on_path=False)
    rest, symbols, parts = ca.extract_parametric(rates, arguments[equations.width :])
    timed = {s.element_hash(): (s, part) for s, part in zip(symbols, parts, strict=True) if ca.depends_on(part, time)}
    profiles = []
    for node in _timed_nodes(arguments, [part for _, part in timed.values()], time):
        if node.op() in _SATURATING:
            profiles.append(node)
        elif (divisor := _divisor(node)) is not None and ca.depends_on(divisor, time):
            profiles.append(1 / divisor)
    if timed and not ca.is_linear(rest, column(symbol for symbol, _ in timed.values())):
        parts_by_hash = {key: part for key, (_, part) in timed.items()}
        for node in _nodes(column([arguments, *symbols]), [rest]):
            if (divisor := _divisor(node)) is not None and divisor.element_hash() in timed:
                profiles.append(1 / parts_by_hash[divisor.element_hash()])
            elif node.is_op(ca.OP_EXP):  # a term of its exponent is a factor of its own
                terms = ((sign, term.element_hash()) for sign, term in _terms(node.dep(0)))
                profiles += [ca.exp(sign * parts_by_hash[key]) for sign, key in terms if key in timed]
    if not profiles:
        return None

    markers, angles = [], []
    for node in _timed_nodes(arguments, profiles, time):
        if node.op() in (ca.OP_SIN, ca.OP_COS):
            markers.append(node)
            angles.append(node.dep(0))
        elif node.op() in _MARKED or node.is_op(ca.OP_DIV):
            markers.append(node.dep(int(node.is_op(ca.OP_DIV))))
        if node.op() in _POWERS:  # a high power, as in Hill's function, is a step where its base passes 1
            markers.append(node.dep(0) - 1)

    def with_slopes(expressions: list[ca.SX]) -> PointFunction:
        values = column({each.element_hash(): each for each in expressions if ca.depends_on(each, time)}.values())
        return equations.function(ca.vertcat(values, ca.jacobian(values, time)), on_path=False)

    uses_parameters = bool(equations.free) and ca.depends_on(column(profiles), equations.slots)
    return TimeProfiles(
        with_slopes(profiles), with_slopes(markers), equations.function(column(angles), on_path=False), uses_parameters
    )


def _divisor(node: ca.SX) -> ca.SX | None:
    """What a node divides by, if it is a quotient."""
    return node.dep(1) if node.is_op(ca.OP_DIV) else node.dep(0) if node.is_op(ca.OP_INV) else None


def _terms(total: ca.SX) -> Iterator[tuple[int, ca.SX]]:
    """The terms of a sum, each with its sign."""
    pending = [(1, total)]
    while pending:
        sign, node = pending.pop()
        if node.is_op(ca.OP_NEG):
            pending.append((-sign, node.dep(0)))
        elif node.op() in (ca.OP_ADD, ca.OP_SUB):
            pending += [(sign, node.dep(0)), (sign if node.is_op(ca.OP_ADD) else -sign, node.dep(1))]
        else:
            yield sign, node


def _nodes(arguments: ca.SX, expressions: Iterable[ca.SX]) -> list[ca.SX]:
    """Every operation in the expressions, each after its operands."""
    return ca.vertsplit(ca.Function("nodes", [arguments], [column(expressions)]).instructions_sx())


def _timed_nodes(arguments: ca.SX, expressions: list[ca.SX], time: ca.SX) -> Iterator[ca.SX]:
    """Those operations that depend on the time."""
    timed = {time.element_hash()}
    for node in _nodes(arguments, expressions) if expressions else ():
        if any(node.dep(k).element_hash() in timed for k in range(node.n_dep())):
            timed.add(node.element_hash())
            yield node
