"""The places at which a rule changes its branch.

At a *jump*, such as `Expr_if` makes, the value changes abruptly. Each has a symbol for its *mode*, which says what
branch holds. While that is `FREE`, the condition itself decides. Within an element it is held, so that the equations
are smooth there. A mode between 0 and 1 blends the two branches, as sliding along the switch needs.

At a *kink*, such as `abs`, `min` and `max` make, only the slope changes, and the condition always decides.
"""

import math
from dataclasses import dataclass

import casadi as ca

from mechfit.models.frontend import sx
from mechfit.numerics.kernels.triggers import FREE, TIED


@dataclass(eq=False)
class Switch:
    """One place at which a rule changes its branch.

    Attributes:
        level: What changes its sign there.
        sides: The two values that are compared. For a staircase, which `floor` makes, the first is its argument.
        mode: The symbol of a jump's mode: 1 where the level is positive and 0 where it is negative, or the stair.
        needed: The condition under which its branch matters, which is zero until a rule has used it.
    """

    level: ca.SX
    sides: tuple[ca.SX, ca.SX]
    mode: ca.SX | None
    is_staircase: bool
    needed: ca.SX

    def used_under(self, condition: ca.SX | None) -> None:
        """Note one more use, in a branch that is taken under a condition, or else always."""
        is_always = condition is None or self.needed.is_one()
        self.needed = ca.SX(1) if is_always else ca.logic_or(self.needed, condition)

    def unless_held(self, free: ca.SX, held: ca.SX) -> ca.SX:
        """One value while the mode is `FREE`, and another once it is held."""
        if self.mode is None:
            return free
        is_free = sx.at_most(self.mode, ca.SX(TIED)) if self.is_staircase else sx.equal(self.mode, ca.SX(FREE))
        return sx.if_else(is_free, free, held)


class Switches:
    """The switches of all the rules of one model. Comparisons of the same two values share one, in either order.

    Without `has_modes`, as in a model without time, each condition decides for itself.
    """

    def __init__(self, has_modes: bool) -> None:
        self.has_modes = has_modes
        self._found: dict[tuple[str, frozenset[int]], Switch] = {}
        """By its kind and the `id` of its sides, which it keeps alive."""

    @property
    def jumps(self) -> list[Switch]:
        return [switch for switch in self._found.values() if switch.mode is not None]

    def _switch(self, kind: str, first: ca.SX, second: ca.SX) -> Switch:
        key = kind, frozenset([id(first), id(second)])
        if key not in self._found:
            level = ca.sin(math.pi * first) if kind == "staircase" else sx.subtract(first, second)
            mode = ca.SX.sym("mode") if self.has_modes and kind != "kink" else None
            self._found[key] = Switch(level, (first, second), mode, kind == "staircase", ca.SX(0))
        return self._found[key]

    def kink(self, first: ca.SX, second: ca.SX) -> Switch:
        """The kink where two values are equal."""
        return self._switch("kink", first, second)

    def comparison(self, low: ca.SX, high: ca.SX, is_strict: bool) -> tuple[Switch, ca.SX]:
        """The switch of `low < high` or `low <= high`, and the weight of the branch in which that holds."""
        switch = self._switch("comparison", high, low)
        free = (sx.less if is_strict else sx.at_most)(low, high)
        if switch.mode is None:
            return switch, free
        side = switch.mode if switch.sides[0] is high else sx.subtract(ca.SX(1), switch.mode)
        held = sx.if_else(sx.equal(switch.mode, ca.SX(TIED)), ca.SX(0.0 if is_strict else 1.0), side)
        return switch, switch.unless_held(free, held)

    def staircase(self, value: ca.SX, is_ceiling: bool) -> tuple[Switch, ca.SX]:
        """The switch of `floor(value)` or `ceil(value)`, and the whole number that this gives."""
        argument = -value if is_ceiling else value
        switch = self._switch("staircase", argument, argument)
        stair = switch.unless_held(sx.floor(argument), switch.mode)
        return switch, -stair if is_ceiling else stair


def blend(weight: ca.SX, if_true: ca.SX, if_false: ca.SX) -> ca.SX:
    """weight · if_true + (1 − weight) · if_false. A branch with no weight is left out, even if it is NaN."""
    rest = sx.subtract(ca.SX(1), weight)
    return sx.add(sx.masked(weight, sx.multiply(weight, if_true)), sx.masked(rest, sx.multiply(rest, if_false)))
