"""The verb `pareto`, by the ε-constraint method of Haimes, Lasdon and Wismer.

With every goal written as one to minimise, each point of the front solves

    minimise f₁  subject to  fₖ ≤ εₖ for k > 1,

where the levels εₖ lie on a grid between the extremes that fₖ takes at the optima of the single goals.
"""

import itertools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mechfit._util.argument_rules import Seed, at_least, name_list, positive
from mechfit._util.budget import time_limited
from mechfit._util.checked_calls import checked
from mechfit._util.computing import computing
from mechfit._util.parallel import Workers
from mechfit.data.experiment import Experiment, Experiments
from mechfit.design.control.objectives import Goal, one_quantity
from mechfit.design.control.optimize import CONTROL_OPTIONS, ControlProblem
from mechfit.design.dynopt.constraints import as_ranges
from mechfit.errors import DataError, SolveError, listing
from mechfit.models.options import MeshOption, Values
from mechfit.numerics.casadi_functions import Array
from mechfit.results import Block, Result, Table, cell
from mechfit.simulation.parametrized_model import Source

_INSIDE_EXTREME = 1e-4
"""The tightest level lies this share of a goal's span inside its best value, to leave the NLP an interior."""
_TIE = 1e-6
"""Scores that differ by less than this share of a goal's span are equal."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Front(Result):
    """The best trade-offs among several goals: the plans that no other beats in every goal.

    Attributes:
        table: A row for each point of the front, with the goals and then the variables.
        experiments: The plan at each point.
        is_maximised: For each goal, whether it was maximised.
    """

    title = "Pareto front"
    table: pd.DataFrame
    experiments: list[Experiment]
    is_maximised: dict[str, bool]

    def headline(self) -> str:
        """The number of points and the range of each goal, in a sentence."""
        spans = [
            f"{name} from {cell(self.table[name].min(), 4)} to {cell(self.table[name].max(), 4)}"
            for name in self.is_maximised
        ]
        return f"{len(self.table)} best trade-offs, with {' and '.join(spans)}."

    def blocks(self) -> list[Block]:
        """The table of the summary, cut to its first nine columns."""
        return [Table("", self.table.iloc[:, :9].rename_axis("point"), 4)]


@checked(maximize=name_list, minimize=name_list, points=at_least(2), time_limit=positive, **CONTROL_OPTIONS)
def pareto(
    source: Source,
    plan: Experiments,
    vary: Mapping[str, Any],
    *,
    maximize: str | Iterable[str] = (),
    minimize: str | Iterable[str] = (),
    points: int = 9,
    constraints: Mapping[str, Any] | None = None,
    final: Mapping[str, Any] | None = None,
    scenarios: Any = None,
    starts: int = 3,
    seed: Seed = 0,
    workers: Workers = None,
    values: Values | None = None,
    time: Any = None,
    tolerance: float | None = None,
    mesh: MeshOption | None = None,
    solver_options: Mapping[str, Any] | None = None,
    initialize: Callable[[Any], Any] | None = None,
    time_limit: float | None = None,
) -> Front:
    """Find the trade-off among two or more goals.

    Args:
        source: A Pyomo model, a function that returns one, or a `Fit`, which brings its estimates.
        plan: The experiment to improve. It gives the horizon, the first start, and whatever is not varied.
        vary: `(low, high)` or `Steps` by name. A state means its initial value, and the time the final time.
        maximize, minimize: The goals by name, at the end if they are indexed by time. The time itself may be one.
        points: The number of levels to which each goal but the first is held.
        constraints, final: `(low, high)` by name, all along and at the end. The model's own hold too.
        scenarios: Hold the constraints for other parameter values too: ranges by name, a table, or how many to draw
            from the fit's uncertainty. Draws are those of a new run, with the spread of each random parameter, unless
            the plan names a group that was fitted.
        starts: The number of starting points for each point of the front.
        seed: Fixes the random starts and any drawn scenarios. None gives fresh ones.
        workers: A number of processes, or an executor, to share the starts among.
        values: Numbers by name that override the model, the fit and the plan.
        time: The `ContinuousSet` that is time, where its name does not say so.
        tolerance: The relative error allowed in the simulations and the optimal values.
        mesh: A number of equal elements, or their boundaries. The error is then not controlled.
        solver_options: Options for IPOPT.
        initialize: A function that gives a copy of the model its first guesses.
        time_limit: The most seconds that the search may take. It then ends with a `SolveError`, whose `best` has the
            best point so far.

    Returns:
        The points of the front, each with its plan.

    Raises:
        DataError: If there are fewer than two goals, or one is both maximised and minimised.
        SolveError: If a goal cannot be optimised on its own within the constraints.

    Examples:
        Yield against batch time, where B = 1 − exp(−t):

        >>> import mechfit as mf
        >>> model = mf.reactors.batch("A -> B")
        >>> plan = mf.Experiment(times=[2], initial={"A": 1, "B": 0})
        >>> front = mf.pareto(model, plan, {"t": (1, 3)}, maximize="B", minimize="t", points=3, starts=1)
        >>> front.table[["t", "B"]].round(2).to_numpy().tolist()
        [[3.0, 0.95], [2.0, 0.86], [1.0, 0.63]]
    """
    with computing(), time_limited(time_limit):
        options = values, time, tolerance, mesh, solver_options, initialize
        problem = ControlProblem(source, plan, vary, scenarios, seed, options)
        signs = _goal_signs(problem, maximize, minimize)
        names = list(signs)
        ends = as_ranges("final", final)
        all_goals = problem.optimizer(Goal(names), None, None)

        def best(name: str, levels: Mapping[str, float], near: list[Array]) -> tuple[Array, Array]:
            """The optimal θ for one goal with others held to levels, and the scores of all the goals there."""
            held = dict(ends)
            for other, level in levels.items():
                low, high = ends.get(other, (-np.inf, np.inf))
                held[other] = (low, min(level, high)) if signs[other] > 0 else (max(-level, low), high)
            optimizer = problem.optimizer(Goal([name], signs[name]), constraints, held)
            theta = problem.search(optimizer, starts, workers, near)[0].theta
            return theta, all_goals.simulate(theta)[0].features[0, :, 0] * list(signs.values())

        found = [best(name, {}, []) for name in names]
        scores = np.array([score for _, score in found])
        spans = np.ptp(scores, axis=0)
        grids = [
            np.linspace(scores[:, k].min() + _INSIDE_EXTREME * spans[k], scores[:, k].max(), points)
            for k in range(1, len(names))
        ]
        found = found[:1]  # the first goal's own optimum stands for the loosest levels
        failed = 0
        for levels in list(itertools.product(*grids))[-2::-1]:
            try:
                found.append(best(names[0], dict(zip(names[1:], levels, strict=True)), [found[-1][0]]))
            except SolveError:
                if len(names) == 2:  # with more goals, some levels cannot be met together
                    failed += 1
    scores = np.array([score for _, score in found])
    kept = _non_dominated(scores, _TIE * spans)
    rows = [[*(scores[k] * list(signs.values())), *found[k][0]] for k in kept]
    labels = [f"{label} (set)" if label in names else label for label in all_goals.variables.labels]
    front = Front(
        table=pd.DataFrame(rows, columns=[*names, *labels]),
        experiments=[problem.experiment(all_goals, found[k][0]) for k in kept],
        is_maximised={name: sign < 0 for name, sign in signs.items()},
        warnings=(f"{failed} points of the front did not converge, and are left out.",) if failed else (),
    )
    front.announce()
    return front


def _goal_signs(problem: ControlProblem, maximize: Iterable[str], minimize: Iterable[str]) -> dict[str, float]:
    """By name, the sign that makes each goal one to minimise."""
    goals = dict.fromkeys(
        (one_quantity(problem.symbol_table, name, "pareto"), sign)
        for names, sign in ((maximize, -1.0), (minimize, 1.0))
        for name in map(problem.goal_name, names)
    )
    if both := [name for name, sign in goals if (name, -sign) in goals]:
        raise DataError(f"{listing(both)} is in both maximize and minimize. Leave it out of one of them.")
    if len(goals) < 2:
        raise DataError("A Pareto front needs at least two goals, in maximize and minimize together.")
    return dict(list(goals))


def _non_dominated(scores: Array, slack: Array) -> Array:
    """The indices of the rows of (points, goals) that no other beats. Of rows that tie, the first is kept."""
    is_no_worse = (scores[:, None] <= scores + slack).all(axis=2)
    is_better = (scores[:, None] < scores - slack).any(axis=2)
    is_earlier = ~np.tri(len(scores), dtype=bool)
    return np.flatnonzero(~(is_no_worse & (is_better | is_earlier)).any(axis=0))
