"""The objective of an optimisation: one final value, or a desirability over several.

A desirability, after Harrington, maps each response y to a score d between 0 and 1, and their geometric mean is
maximised. With p the score of a poor value,

    (bad, good):          d = 1 / (1 + exp(−x)),  x = 2 ln(1/p − 1) (y − (bad + good)/2) / (good − bad),
    (low, target, high):  d = p^(u²),  u = (y − target) / (target − low) below the target, and likewise above.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from mechfit.data.numbers import finite_number
from mechfit.design.dynopt.nlp_builder import NLPBuilder
from mechfit.design.dynopt.scenario_model import ScenarioSimulation
from mechfit.errors import DataError, ModelError, listing
from mechfit.models.frontend.symbol_table import SymbolTable
from mechfit.numerics.casadi_functions import Array, PointFunction
from mechfit.numerics.sparse_terms import TermGroup

_POOR = 0.05
"""The desirability of a value that is called bad. One that is called good has 1 less this."""


class Goal:
    """A `DesignObjective` that is a function of some responses at the end, in the first scenario.

    Args:
        sign: 1 to minimise a single response, and −1 to maximise it.
        marks: For a desirability, `(bad, good)` or `(low, target, high)` for each of the `names`.

    Attributes:
        scale: The least size that the score is taken to have.
    """

    is_moving = False
    is_graded = True

    def __init__(self, names: list[str], sign: float = 1.0, marks: Sequence[tuple[float, ...]] = ()) -> None:
        self.names, self.sign, self.marks = names, sign, marks
        self.scale = 1.0

    def _function(self) -> PointFunction:
        """The score as a function of the responses. For a desirability it is minus the logarithm."""
        values = ca.SX.sym("y", len(self.names))
        score = -ca.sum1(self.log_desirabilities(values)) / len(self.names) if self.marks else self.sign * values
        return PointFunction(values, score, len(self.names))

    def log_desirabilities(self, values: ca.SX) -> ca.SX:
        """The logarithm of each response's desirability, in a form that does not overflow."""
        logs = []
        for value, marks in zip(ca.vertsplit(values), self.marks, strict=True):
            if len(marks) == 3:
                low, target, high = marks
                logs.append(
                    math.log(_POOR) * ((value - target) / ca.if_else(value < target, target - low, high - target)) ** 2
                )
            else:
                x = 2 * math.log(1 / _POOR - 1) * (value - sum(marks) / 2) / (marks[1] - marks[0])
                logs.append(ca.if_else(x > 0, -ca.log1p(ca.exp(-x)), x - ca.log1p(ca.exp(x))))
        return ca.vertcat(*logs)

    def read(self, score: float) -> float:
        """The goal's value for a score, as the user sees it."""
        return math.exp(-score) if self.marks else self.sign * score

    def slopes(self, values: Array) -> Array:
        """The derivative of what is read, by each response."""
        function = self._function()
        score, slopes = function(values[None])[0, 0], function.jacobian(values[None])[0, 0]
        return slopes * (-math.exp(-score) if self.marks else self.sign)

    def score(self, runs: Sequence[ScenarioSimulation], is_fine: bool = True) -> float:
        return float(self._function()(runs[0].features[:1, :, 0])[0, 0])

    def size(self, score: float) -> float:
        return max(abs(score), self.scale)

    def pose(self, nlp: NLPBuilder, runs: Sequence[ScenarioSimulation], places: Sequence[Array], is_fine: bool) -> None:
        nlp.objective.append(TermGroup(self._function(), places[0][:1, :, 0], np.zeros((1, 0))))
        nlp.objective_scale = self.size(self.score(runs))

    def settle(self, optimizer: Any, theta: Array) -> None:
        pass


def one_quantity(symbol_table: SymbolTable, name: Any, role: str) -> str:
    """The name of the one quantity that the argument `role` stands for, given by name or as a component."""
    if hasattr(name, "is_expression_type") and not hasattr(name, "parent_block"):
        raise DataError(f"{role} takes a name. Add {name} to the model as an Expression, and name that.")
    if len(members := symbol_table.find(getattr(name, "name", name), role)) > 1:
        raise DataError(f"{role} takes one quantity, and '{name}' has several: {listing(members)}.")
    return members[0].name


def goal_of(symbol_table: SymbolTable, maximize: Any, minimize: Any, desirability: Any) -> Goal:
    """The goal that a call asks for, or else the model's one active `Objective`."""
    if sum(given is not None for given in (maximize, minimize, desirability)) > 1:
        raise DataError("Give one of maximize, minimize and desirability. For a trade-off, use desirability or pareto.")
    if desirability is not None:
        if not isinstance(desirability, Mapping) or not desirability:
            raise DataError("desirability must be a dict from a name to (bad, good) or (low, target, high).")
        marks = [
            tuple(finite_number(f"Each mark of '{name}'", x) for x in np.ravel(entry).tolist())
            for name, entry in desirability.items()
        ]
        for name, entry in zip(desirability, marks, strict=True):
            if not ((len(entry) == 2 and entry[0] != entry[1]) or (len(entry) == 3 and entry[0] < entry[1] < entry[2])):
                raise DataError(
                    f"The marks of '{name}' must be (bad, good), or (low, target, high) in order, not {entry}."
                )
        return Goal([one_quantity(symbol_table, name, "desirability") for name in desirability], marks=marks)
    if maximize is not None:
        return Goal([one_quantity(symbol_table, maximize, "maximize")], -1.0)
    if minimize is not None:
        return Goal([one_quantity(symbol_table, minimize, "minimize")])
    objectives = {
        q: data
        for q in symbol_table.by_path.values()
        if q.is_objective and (data := symbol_table.locator.existing(q.path, None)) is not None and data.active
    }
    if len(objectives) != 1:
        found = f"has several, {listing(objectives)}" if objectives else "has no active Objective"
        raise ModelError(f"Say what to optimise with maximize= or minimize=: the model {found}.")
    ((quantity, data),) = objectives.items()
    return Goal([quantity.name], 1.0 if data.is_minimizing() else -1.0)
