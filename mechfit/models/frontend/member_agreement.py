"""Whether a declared member says the same as its rule, judged by their values at a random point."""

from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo

from mechfit.errors import ModelError
from mechfit.models.frontend.rule_tracer import RuleTracer, When
from mechfit.models.frontend.symbol_table import ModelQuantity
from mechfit.models.frontend.to_casadi import ExpressionTape
from mechfit.numerics.kernels.triggers import FREE

_TOLERANCE = 1e-6
"""Relative. It is also absolute for a sampled rule, which is evaluated slightly off the member's time."""
_TIME_MARGIN = 1e-14
"""The step to either side of a member's time, as a share of the horizon. It reaches both branches of a switch."""


def agrees(tracer: RuleTracer, traced: ca.SX, tape: ExpressionTape, time: float) -> bool:
    """Whether a rule and a member have one value, for arbitrary variables, at `time` or just to one side of it.

    Args:
        traced: What the rule gives at a symbolic time.
        tape: The member that is declared at `time`.
    """
    first, last = tracer.symbol_table.times[0], tracer.symbol_table.times[-1]
    both = ca.vertcat(traced, tracer.build(*tape))
    symbols = ca.symvar(both)
    function = ca.Function("both", [ca.vertcat(ca.SX(0, 1), *symbols)], [both])
    draws: dict[Any, float] = {}
    random = np.random.default_rng(0)

    def arbitrary(quantity: ModelQuantity, when: When) -> float:
        """A random value near the declared one. Two symbols that mean the same at `time` get the same."""
        if isinstance(quantity.component, pyo.Param) and not quantity.component.mutable:
            return quantity.values.get(first if when is When.START else time, 1.0)
        is_now = time == {When.START: first, When.END: last, When.NOW: time}[when]
        return draws.setdefault((quantity, is_now or when), (quantity.value or 1.0) * random.uniform(0.5, 0.9))

    used = {symbol.element_hash() for symbol in symbols}
    rules = [
        rule
        for rule in tracer.sampled_rules
        if rule.symbols[0].element_hash() in used or rule.symbols[-1].element_hash() in used
    ]
    margin = max(_TIME_MARGIN * (last - first), 8 * np.spacing(float(abs(time))))
    for at in (time, time + margin, time - margin):
        known = {tracer.time.element_hash(): at, tracer.final_time.element_hash(): last}
        known |= {switch.mode.element_hash(): FREE for switch in tracer.switches.jumps if switch.mode is not None}
        for driven in tracer.driven.values():  # as before any event has set the input
            known |= {symbol.element_hash(): float(symbol is driven.share) for symbol in driven}
        for rule in rules:
            inside = at + margin if time == first else min(at, last - margin)
            try:
                row = rule(np.array([inside], float))[0]
            except ModelError:  # the experiments do not reach this time
                return True
            known.update(zip((s.element_hash() for s in ca.vertsplit(rule.symbols)), row, strict=True))
        values = [arbitrary(*key) if (key := tracer.key_of(s)) else known[s.element_hash()] for s in symbols]
        a, b = np.array(function(values)).ravel()
        if np.isclose(a, b, rtol=_TOLERANCE, atol=_TOLERANCE if rules else 0, equal_nan=True):
            return True
    return False
