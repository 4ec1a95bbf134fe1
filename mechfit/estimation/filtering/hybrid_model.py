"""Which of the unknowns that events add to a model the filter keeps, and the equations without the others.

The filter chooses its steps anew in every pass, so no boundary of a mesh has to move, and the pace is always 1. The
clock stays among the states. Its error is that of the time at which an event acts, and is zero between events.

A model whose only switches are kinks has no jump to follow. It is left to the step control, and needs no clock.
"""

import casadi as ca
import numpy as np
import pandas as pd

from mechfit.models.dae.compiled import CompiledDAE
from mechfit.models.frontend import sx
from mechfit.models.frontend.sx import column
from mechfit.models.hybrid.forms import Restart
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.kernels.triggers import FIRST_TRIGGER, FOLLOWS, KINK, SLIDER, SLIDING

MOST_IMPLICIT = 30
"""Sliding along a level of implicit unknowns needs a linear solve in symbols, which is slow for more than so many."""


class HybridModel:
    """The filter's view of a compiled model, which may or may not have events.

    Attributes:
        has_events: Whether anything has to be followed after the start.
        kept: The positions in the model's (x, z) of the unknowns that the filter has, of which `n_states` are states.
        unknowns: Their symbols.
        clock: The position of the clock among those, if there is one.
        refused_sliders: For each trigger whose sliding cannot be followed, the implicit unknowns in its level.
    """

    def __init__(self, equations: CompiledDAE) -> None:
        self._equations, hybrid = equations, equations.hybrid
        self.has_events = hybrid is not None and (
            any(trigger.kind != KINK for trigger in hybrid.triggers)
            or not all(isinstance(action, Restart) for action in hybrid.forms.actions)
        )
        self.clock = hybrid.clock if hybrid and self.has_events else None
        self._dropped: dict[int, ca.SX] = {}
        """What stands in the place of each unknown that is left out."""
        if hybrid and hybrid.clock is not None and hybrid.departure is not None and hybrid.stretch is not None:
            self._dropped = {hybrid.departure: ca.SX(0), hybrid.stretch: ca.SX(1)}
            self._dropped |= dict.fromkeys(hybrid.kept.values(), ca.SX(0))
            self._dropped |= {} if self.has_events else {hybrid.clock: equations.tracer.time}
        self.kept = [k for k in range(equations.width) if k not in self._dropped]
        self.n_states = sum(k < equations.n_states for k in self.kept)
        self.unknowns = column(equations.arguments[k] for k in self.kept)

        self._sliders = [j for j, trigger in enumerate(hybrid.triggers if hybrid else []) if trigger.kind == SLIDER]
        """Their weights are the last of the unknowns, in this order."""
        self.refused_sliders: dict[int, list[str]] = {}
        implicit = self.kept[self.n_states : len(self.kept) - len(self._sliders)]
        for j, level in zip(self._sliders, sx.entries(hybrid.sliding_levels) if hybrid else [], strict=True):
            used = [equations.unknowns[k].name for k in implicit if sx.uses(level, equations.arguments[k])]
            if used and len(implicit) > MOST_IMPLICIT:
                self.refused_sliders[j] = used

    def trimmed(self, expressions: ca.SX) -> ca.SX:
        """Compiled expressions, without the unknowns that are left out."""
        if not self._dropped:
            return expressions
        symbols = column(self._equations.arguments[k] for k in self._dropped)
        return ca.substitute(expressions, symbols, column(self._dropped.values()))

    def of_index_one(self, constraints: list[ca.SX], states: ca.SX, rates: ca.SX) -> list[ca.SX]:
        """The algebraic equations in a form that can be solved at one point, where the states have these rates.

        The weight of a sliding switch keeps its level at zero, and so it is what keeps that level's rate at zero.
        """
        hybrid, count = self._equations.hybrid, len(constraints) - len(self._sliders)
        if not (hybrid and self._sliders):
            return constraints
        timed = ca.substitute(column(constraints), hybrid.modes[FOLLOWS], ca.SX(1))
        implicit, solvable = self.unknowns[self.n_states : self.n_states + count, :], list(constraints)
        for row, j in enumerate(self._sliders, count):
            if j in self.refused_sliders:
                continue
            rate = ca.jtimes(timed[row], states, rates)
            if sx.uses(timed[row], implicit):
                residuals, weight = timed[:count, :], self.unknowns[self.n_states + row]
                adjoint = ca.solve(ca.jacobian(residuals, implicit).T, ca.jacobian(timed[row], implicit).T)
                if ca.mtimes(adjoint.T, ca.jacobian(residuals, weight)).is_zero():
                    rate -= ca.dot(adjoint, ca.jtimes(residuals, states, rates))
                else:  # the weight moves the level at once, so its equation has index 1 already
                    continue
            solvable[row] = ca.if_else(hybrid.modes[FIRST_TRIGGER + j] == SLIDING, rate, constraints[row])
        return solvable

    def driven_inputs(self, records: pd.DataFrame, means: Array) -> dict[str, Array]:
        """The values of each input that events set, from its own record, or else the model's value, and the states."""
        places = {symbol.element_hash(): k for k, symbol in enumerate(sx.entries(self.unknowns))}
        inputs = {}
        for quantity, driven in self._equations.tracer.driven.items():
            share, held = (means[:, places[symbol.element_hash()]] for symbol in (driven.share, driven.held))
            record = np.asarray(records.get(quantity.name, quantity.value), float)
            inputs[quantity.name] = np.where(share > 0.5, record, 0.0) + held
        return inputs
