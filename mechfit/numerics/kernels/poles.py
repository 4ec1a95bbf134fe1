"""Finds elements that leap over a pole of the rates.

With dS/dt = −S/(K + S), the rate is the same on both sides of S = −K, a little way from it. A polynomial that
runs straight through solves the collocation equations on any mesh, and no error estimate sees it. The true
solution never crosses. So wherever a denominator changes sign, the rates are probed on the way to its zero.

The zero is found by bisection, on the straight line between two neighbouring points. A rate that still changes much
just short of it has a pole there. One that does not, as in x/(eˣ − 1), has a removable singularity.
"""

from dataclasses import dataclass

from mechfit.numerics.kernels.element import Element
from mechfit.numerics.kernels.interpreter import VALUES, Machine, evaluate
from mechfit.numerics.kernels.records import Matrix, Record

_FAR_GAP, _NEAR_GAP = 1e-9, 1e-12
"""How far short of a denominator's zero the rates are probed, as shares of the way between two points."""
_BISECTIONS = 46
"""Enough to place that zero within 2⁻⁴⁶ ≈ 1e-14 of the way, which is well inside the nearer gap."""
_BLOW_UP = 0.1
"""The relative change in a rate between the two probes that marks a pole. A bounded rate hardly changes there."""


@dataclass(frozen=True, eq=False)
class PoleTest(Record):
    """One thread's room for the test.

    Attributes:
        denominators: The tape of the denominators that depend on the unknowns. There may be none.
        path, signs: The arguments and the denominators at the left end of an element, and then at its points.
        probes, probed: The arguments and results at four places on the line between two of those.
    """

    denominators: Machine
    path: Matrix
    signs: Matrix
    probes: Matrix
    probed: Matrix


def _place_probes(test: PoleTest, point: int, far: float, near: float) -> None:
    """Put the probes at a point of the path, at the next, and at two shares of the way between them."""
    for k in range(len(test.path)):
        first, last = test.path[k, point], test.path[k, point + 1]
        test.probes[k, 0], test.probes[k, 1] = first, last
        test.probes[k, 2], test.probes[k, 3] = first + far * (last - first), first + near * (last - first)


def _is_pole(test: PoleTest, element: Element, point: int, denominator: int) -> bool:
    """Whether the rates blow up where a denominator changes sign, after a point of the path."""
    low, high, probed = 0.0, 1.0, test.probed
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        _place_probes(test, point, middle, middle)
        evaluate(test.denominators, VALUES, test.probes, probed)
        if probed[denominator, 2] * test.signs[denominator, point] > 0:
            low = middle
        else:
            high = middle
    _place_probes(test, point, low - _FAR_GAP, low - _NEAR_GAP)
    evaluate(element.model, VALUES, test.probes, probed)
    is_pole = False
    for k in range(len(element.before)):
        change = abs(probed[k, 3] - probed[k, 2])
        is_pole |= change > _BLOW_UP * (abs(probed[k, 0]) + abs(probed[k, 1])) and change > _BLOW_UP * abs(probed[k, 2])
    return is_pole


def crosses_pole(test: PoleTest, element: Element) -> bool:
    """Whether a solved element crosses a pole."""
    if len(test.signs) == 0:
        return False
    arguments, size = element.arguments, element.arguments.shape[1]
    for k in range(len(arguments)):
        test.path[k, 0] = element.before[k] if k < element.scheme.n_states else arguments[k, 0]
        for j in range(size):
            test.path[k, 1 + j] = arguments[k, j]
    evaluate(test.denominators, VALUES, test.path, test.signs)
    for k in range(len(test.signs)):
        for j in range(size):
            if test.signs[k, j] * test.signs[k, j + 1] < 0 and _is_pole(test, element, j, k):
                return True
    return False
