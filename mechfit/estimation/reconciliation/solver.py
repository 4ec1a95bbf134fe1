"""Solves the rows of a reconciliation with IPOPT, a stack of them at a time.

IPOPT needs independent equations, and a plant's often are not: the balances of all the components add up to the total
balance. Whether nonlinear equations depend on each other shows only where they hold. So a first solve, of the elastic
program, finds such a point. The second imposes an independent set exactly, and the others are then checked.

Where only compositions are measured, any readings fit the balances if nothing flows. So a row in which all the terms
of some equation vanish is solved again with its flows held at first, and a solution in which they remain is preferred.

A stack that fails is split, down to single rows, so one bad row spoils no other.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from mechfit._util.progress import pulse
from mechfit.errors import listing
from mechfit.estimation.reconciliation.equations import SteadyEquations
from mechfit.estimation.reconciliation.linearization import Linearization
from mechfit.estimation.reconciliation.program import StackedProgram
from mechfit.estimation.reconciliation.projection import RANK_TOLERANCE, independent_rows, project
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.nlp import ipopt

_STACK_SIZE = 3000
"""The variables and constraints in one stack. Larger ones gain nothing, and more work is lost if one fails."""
_PARTS = 6
"""Into how many parts a stack is split when it fails."""
_STACK_ITERATIONS, _ROW_ITERATIONS = 60, 300
"""The most iterations of IPOPT for several rows, and for one."""
_MOST_PASSES = 6
"""How often a program is scaled afresh and solved again, while its solution is far from its start."""
_SPRING, _ELASTIC_SPRING = 1e-6, 1e-3
"""The springs of the two programs. The second has to outweigh the gain from shrinking the terms that have yielded."""
_STIFF_SPRINGS = (1e4, 1e2, 1.0, 1e-1)
"""The springs of successive elastic solves that let the unmeasured variables leave their starts only gradually."""
_FAR = 100
"""If a variable has moved by so many times its size, the elastic program was too badly scaled to be trusted."""
_VANISHED = 1e-4
"""The share of its size at the start below which an equation's largest term has vanished."""
_FEASIBLE = 1e-7
"""The violation of a constraint, as a share of its largest term, up to which it holds."""
_BLUR = 30
"""Where the constraints are violated by ε, dependent ones may seem independent by this many times ε."""
_LOOSEST_RANK_TOLERANCE = 1e-5
"""Equations that are independent by more than this are so at any violation."""
_OPTIONS = {
    "bound_push": 1e-3,
    "bound_frac": 1e-3,
    "acceptable_tol": 1e-6,
    "acceptable_iter": 15,
    "compl_inf_tol": 1e-12,
}
"""A trace component starts close to its bound, and a reading that is on one is to stay there."""
_NEAR_OPTIONS = {"mu_init": 1e-7, "bound_push": 1e-7, "bound_frac": 1e-7, "slack_bound_push": 1e-7}
"""For a start that all but solves the program."""
_SQUARE_SOLVED = 6
"""IPOPT's status for a feasible point of a program that has no degree of freedom."""


@dataclass
class Solutions:
    """The reconciled rows. Each array has one entry or one row for each, with NaN or zero if it was not solved.

    Attributes:
        x, outputs: The variables, and the derived quantities.
        std_errors, z, twins, dof: As in `Projection`, in the model's units.
        statistic: The weighted sum of the squared adjustments.
        sides: The bound that holds each variable: −1 for the lower, 1 for the upper, or 0.
        is_binding: A mask of the active inequalities.
        is_empty: Whether the model is nonlinear, and all the terms of some equation have vanished.
        failures: Why the row was not solved, or None.
    """

    x: Array
    outputs: Array
    std_errors: Array
    z: Array
    twins: Array
    dof: Array
    statistic: Array
    sides: Array
    is_binding: Array
    is_empty: Array
    failures: Array

    @classmethod
    def unsolved(cls, count: int, equations: SteadyEquations) -> Self:
        n, n_outputs = len(equations.variables), len(equations.derived)
        return cls(
            x=np.full((count, n), np.nan),
            outputs=np.full((count, n_outputs), np.nan),
            std_errors=np.full((count, n + n_outputs), np.nan),
            z=np.full((count, n), np.nan),
            twins=np.full((count, n), -1, np.int32),
            dof=np.zeros(count, int),
            statistic=np.full(count, np.nan),
            sides=np.zeros((count, n), np.int8),
            is_binding=np.zeros((count, len(equations.names)), bool),
            is_empty=np.zeros(count, bool),
            failures=np.full(count, None),
        )

    @property
    def is_solved(self) -> Array:
        return ~np.isnan(self.statistic)

    def put(self, rows: Array, other: "Solutions", chosen: Array | slice = slice(None)) -> None:
        """Replace some rows by those of another, or only where a mask of the other's rows has `chosen` them."""
        for field in fields(self):
            getattr(self, field.name)[rows[chosen]] = getattr(other, field.name)[chosen]


class RowSolver:
    """Reconciles rows of readings with one model.

    Args:
        nominal: The size of each variable's first guess.
        options: The user's options for IPOPT.
    """

    def __init__(self, equations: SteadyEquations, nominal: Array, options: Mapping[str, Any]) -> None:
        self.equations = equations
        self._nominal = nominal
        self._options = options

    def solve(self, starts: Array, values: Array, sigma: Array, parts: int | None = None) -> Solutions:
        """Reconcile each row from its start. All three arrays have the shape (rows, variables).

        Args:
            values, sigma: The readings. A sigma is 0 for an exact value, and NaN where there is none.
            parts: The number of stacks, by default as many as keep each to the usual size.
        """
        count, n = starts.shape
        parts = parts or -(-count * (n + len(self.equations.names)) // _STACK_SIZE)
        solutions = Solutions.unsolved(count, self.equations)
        for rows in np.array_split(np.arange(count), min(parts, count)):
            found = self._solve_stack(starts[rows], values[rows], sigma[rows])
            if len(empty := np.flatnonzero(found.is_empty)):
                again = rows[empty]
                held = self._solve_stack(starts[again], values[again], sigma[again], _STIFF_SPRINGS)
                found.put(empty, held, held.is_solved & ~held.is_empty)
            if len(rows) > 1 and len(failed := np.flatnonzero(~found.is_solved)):
                again = rows[failed]
                found.put(failed, self.solve(starts[again], values[again], sigma[again], _PARTS))
            solutions.put(rows, found)
            pulse()
        return solutions

    def _solve_stack(self, starts: Array, values: Array, sigma: Array, springs: Sequence[float] = ()) -> Solutions:
        """Solve some rows together. If IPOPT fails, none of them is solved.

        Each of the `springs` adds an elastic solve at the beginning.
        """
        equations = self.equations
        solutions = Solutions.unsolved(len(starts), equations)
        free_sigma = np.where(equations.lower == equations.upper, 0.0, sigma)
        x = np.where(sigma == 0, values, starts.clip(equations.lower, equations.upper))
        at = first = Linearization(equations, x, free_sigma, self._nominal)
        is_elastic = not equations.is_linear
        for count in range(len(springs) + _MOST_PASSES):
            kept = np.ones(at.residuals.shape, bool) if is_elastic else self._independent(at, free_sigma != 0)
            spring = springs[count] if count < len(springs) else _ELASTIC_SPRING if is_elastic else _SPRING
            program = StackedProgram(equations, at, values, free_sigma, kept, is_elastic, spring)
            outcome = self._run(program, len(starts), is_near=count > 0 and not is_elastic)
            before, at = at, Linearization(equations, program.points(outcome.iterate.x), free_sigma, self._nominal)
            if not (outcome.solved or outcome.status == _SQUARE_SOLVED):
                if not (count or is_elastic) and len(starts) == 1:
                    at, is_elastic = before, True  # the elastic solution shows which constraints conflict
                    continue
                solutions.failures[:] = self._diagnosis(at if is_elastic else before, 0, outcome.message)
                return solutions
            moved = np.where(np.isnan(free_sigma), np.abs(at.x - before.x) / before.sizes, 0.0).max()
            if not is_elastic and moved <= 1:
                break
            is_elastic = is_elastic and (count + 1 < len(springs) or moved > _FAR)
        else:
            solutions.failures[:] = self._diagnosis(at, 0, "The solution does not settle.")
            return solutions
        solutions.sides[:], solutions.is_binding[:] = program.active(outcome.iterate)
        self._describe(solutions, at, values, sigma, free_sigma)
        terms, first_terms = (each.largest_terms(np.abs(each.x)) for each in (at, first))
        solutions.is_empty[:] = (terms < _VANISHED * first_terms).any(axis=1) & (not equations.is_linear)
        return solutions

    def _run(self, program: StackedProgram, count: int, is_near: bool) -> ipopt.IpoptOutcome:
        start = np.zeros(len(program.lower))
        if not len(start):  # every variable is exact
            return ipopt.IpoptOutcome(ipopt.PrimalDualPoint(start, start, start, start), 0, "", 0)
        limit = {"max_iter": _ROW_ITERATIONS if count == 1 else _STACK_ITERATIONS}
        return ipopt.solve(program, start, {**_OPTIONS, **(_NEAR_OPTIONS if is_near else {}), **limit, **self._options})

    def _independent(self, at: Linearization, is_free: Array) -> Array:
        """A mask of each row's constraints to impose: independent equations, and inequalities with a free variable."""
        is_equality = self.equations.is_equality
        kept = ~is_equality & (at.largest_terms(is_free * 1.0) > 0)
        for row, tolerance in enumerate(self._rank_tolerances(at)):
            kept[row, independent_rows(at.jacobian(row)[is_equality][:, is_free[row]], tolerance)] = True
        return kept

    def _rank_tolerances(self, at: Linearization) -> Array:
        blur = 0 if self.equations.is_linear else _BLUR
        return (blur * at.violations.max(axis=1, initial=0).clip(max=1)).clip(RANK_TOLERANCE, _LOOSEST_RANK_TOLERANCE)

    def _describe(
        self, solutions: Solutions, at: Linearization, values: Array, sigma: Array, free_sigma: Array
    ) -> None:
        """Check each row of a solved stack against all the constraints, and fill in its values and statistics."""
        equations, sides = self.equations, solutions.sides
        tolerances = self._rank_tolerances(at)
        solved = at
        if sides.any():  # IPOPT stops just short of a bound, where a stream that is shut would still seem to flow
            x = np.select([sides < 0, sides > 0], [equations.lower, equations.upper], at.x)
            at = Linearization(equations, x, free_sigma, self._nominal)
        outputs, pattern = equations.outputs(at.x), equations.outputs.jacobian_entries
        slopes = pattern(at.x) * at.sizes[:, pattern.columns]
        gradients = np.zeros((len(equations.derived), at.x.shape[1]))
        is_free = (free_sigma != 0) & (sides == 0)
        sizes = np.where(at.sizes > 0, at.sizes, 1.0)
        relative_sigma, adjustments = sigma / sizes, (values - at.x) / sizes
        statistics = np.where(sigma > 0, (values - at.x) / sigma, 0.0) ** 2
        for row, violation in enumerate(solved.violations.max(axis=1, initial=0)):
            if violation > _FEASIBLE:
                solutions.failures[row] = self._diagnosis(
                    solved, row, "The equations contradict each other or the data."
                )
                continue
            gradients[pattern.rows, pattern.columns] = np.where(is_free[row, pattern.columns], slopes[row], 0.0)
            jacobian = at.jacobian(row)[equations.is_equality | solutions.is_binding[row]]
            found = project(jacobian, is_free[row], relative_sigma[row], adjustments[row], gradients, tolerances[row])
            solutions.x[row], solutions.outputs[row] = at.x[row], outputs[row]
            solutions.std_errors[row] = found.std_errors
            solutions.z[row], solutions.twins[row], solutions.dof[row] = found.z, found.twins, found.dof
            solutions.statistic[row] = statistics[row].sum()
        solutions.std_errors[:, : at.x.shape[1]] *= sizes

    def _diagnosis(self, at: Linearization, row: int, reason: str) -> str:
        """A reason for a failure, with the constraints that are furthest from holding."""
        violations, names = at.violations[row], self.equations.names
        if len(undefined := np.flatnonzero(np.isinf(violations))):
            return f"{listing(names[k] for k in undefined)} cannot be evaluated at the readings and the first guesses."
        worst = np.argsort(-violations, kind="stable")
        worst = worst[violations[worst] > max(_FEASIBLE, violations.max(initial=0) / 10)]
        return f"{reason} What does not hold is {listing((names[k] for k in worst), 4)}." if len(worst) else reason
