"""Collects the variables, the constraints and the objective of one NLP, and solves it."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from mechfit._util.progress import pulse
from mechfit.numerics.casadi_functions import Array, PointFunction
from mechfit.numerics.collocation.trajectory import Trajectory
from mechfit.numerics.nlp import ipopt
from mechfit.numerics.nlp.full_space import FullSpaceNLP, Scales, unknown_scales
from mechfit.numerics.nlp.objectives import FeasibleSet, SumObjective
from mechfit.numerics.nlp.reduced_space import solve_reduced
from mechfit.numerics.sparse_terms import TermGroup, Terms, joined

OUTPUTS = 1 << 40
"""Added to an output's place until θ is complete, and the true place in u is known."""
_LEAST_SCALE = 1e-2
"""An unknown's scale is at least this share of its largest in any segment: it may grow as the variables move."""


@cache
def _affine() -> PointFunction:
    value, slope, constant = ca.vertsplit(arguments := ca.SX.sym("a", 3))
    return PointFunction(arguments, slope * value + constant, 1)


def affine(places: Any, slopes: Any = 1.0, constants: Any = 0.0) -> TermGroup:
    """The terms slope · u[place] + constant, one for each place."""
    places, slopes, constants = np.broadcast_arrays(np.ravel(places), slopes, constants)
    return TermGroup(_affine(), places[:, None], np.column_stack([slopes, constants]).astype(float))


class NLPSolution(NamedTuple):
    """Where IPOPT stopped: θ, the outputs of all the parts, the unscaled objective there, and its report."""

    theta: Array
    outputs: Array
    value: float
    outcome: ipopt.IpoptOutcome


class NLPBuilder:
    """An NLP under construction. Its terms are functions of u, which is θ followed by the outputs of the `parts`.

    Attributes:
        objective: The terms whose sum is minimised.
        objective_scale: What the objective is divided by for IPOPT.
        parts: The collocation systems that are its equality constraints, each at its starting point.
    """

    def __init__(self) -> None:
        self._variables: list[Array] = []
        self._limits: list[tuple[TermGroup, Array]] = []
        self._is_equality: list[Array] = []
        self.objective: list[TermGroup] = []
        self.objective_scale = 1.0
        self.parts: list[Trajectory] = []
        self.is_graded = False
        """Whether a limit lies many decades below what it limits, so that each point needs its own scale."""

    def variables(self, start: Any, scale: Any = 1.0, lower: Any = -np.inf, upper: Any = np.inf) -> Array:
        """Add entries to θ, and return their places."""
        first = sum(len(rows) for rows in self._variables)
        self._variables.append(np.column_stack(np.broadcast_arrays(np.ravel(start), scale, lower, upper)).astype(float))
        return first + np.arange(len(self._variables[-1]))

    def collocation(self, trajectory: Trajectory) -> int:
        """Add a collocation system, and return the place of its first output."""
        self.parts.append(trajectory)
        return OUTPUTS + sum(len(part.outputs) for part in self.parts[:-1])

    def require(self, count: int, terms: Sequence[tuple[TermGroup, Any]], is_equality: bool = False) -> None:
        """Add `count` constraints, each a sum that may not be positive or, with `is_equality`, must be zero.

        Each group of `terms` comes with the index of the sum that each of its terms belongs to.
        """
        first = sum(len(kinds) for kinds in self._is_equality)
        self._limits += [(part, first + np.broadcast_to(np.ravel(rows), len(part.slots))) for part, rows in terms]
        self._is_equality.append(np.full(count, is_equality))

    def solve(self, options: Mapping[str, Any]) -> NLPSolution:
        """Solve with IPOPT: in the full space, or in the reduced space if a model has fields over space."""
        start, scale, lower, upper = np.vstack(self._variables).T

        def placed(part: TermGroup) -> TermGroup:
            return part._replace(slots=np.where(part.slots >= OUTPUTS, part.slots - OUTPUTS + len(start), part.slots))

        limits = Terms(tuple(placed(part) for part, _ in self._limits), joined([rows for _, rows in self._limits], int))
        feasible_set = FeasibleSet(lower, upper, limits, joined(self._is_equality, bool))
        origins = [Trajectory(part.collocation, start, part.unknowns) for part in self.parts]
        scales = Scales(scale, [_starting_scales(origin, self.is_graded) for origin in origins], self.objective_scale)
        program = FullSpaceNLP(
            SumObjective(Terms(tuple(map(placed, self.objective)))), feasible_set, start, origins, scales
        )
        if any(origin.collocation.scheme.field_columns for origin in origins):
            outcome = solve_reduced(program, options, lambda _: pulse())
        else:
            outcome = ipopt.solve(program, np.zeros(len(program.lower)), options, lambda _: pulse())
        return NLPSolution(
            program.snapped_theta(outcome.iterate),
            program.state(outcome.iterate.x).u[len(start) :],
            program.objective(outcome.iterate.x) * self.objective_scale,
            outcome,
        )


def _starting_scales(origin: Trajectory, is_graded: bool) -> Array:
    """The scales of the unknowns, for each segment or, if `is_graded`, for each point.

    With `is_graded`, an unknown that has fallen from its peak is scaled by ten times its value at that point.
    """
    sizes = unknown_scales(origin)
    sizes = np.maximum(sizes, _LEAST_SCALE * sizes.max(axis=0, initial=0.0))
    if not is_graded:
        return sizes
    magnitudes = np.abs(origin.unknowns)
    peaks = np.vstack(
        [np.maximum.accumulate(rows) for rows in np.split(magnitudes, origin.collocation.groups.first[1:])]
    )
    return np.fmin(
        origin.collocation.groups.spread(sizes),
        np.where((magnitudes > 0) & (magnitudes < peaks), 10 * magnitudes, np.inf),
    )
