"""Where each row's search begins.

One row is solved from the model's first guesses. Every other starts from that solution, with its own readings put in.
A row that fails, or whose χ² is so large that it may be that of a local minimum, is also tried from other starts.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from mechfit.errors import SolveError
from mechfit.estimation.reconciliation.equations import SteadyEquations
from mechfit.estimation.reconciliation.readings import Readings
from mechfit.estimation.reconciliation.solver import RowSolver, Solutions
from mechfit.models.frontend.symbol_table import QuantityKind, SymbolTable
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.linalg.dense import jitter
from mechfit.simulation.flowsheet_initialization import initialised

_MOST_TRIAL_ROWS = 8
"""If so many rows, spread over the table, all fail, then the fault is taken to be the model's."""
_IMPLAUSIBLE = 100
"""The χ² for each degree of freedom from which other starts are tried."""
_CLEAR_GAIN = 0.99
"""Another start's solution is taken if its χ² is below this share of the first."""
_SCATTER = 0.2
"""The share by which guesses are moved in a last attempt, since equal ones often make an equation singular."""


def first_guesses(
    symbol_table: SymbolTable, equations: SteadyEquations, readings: Readings, hook: Callable[[Any], Any] | None
) -> Array:
    """A value for each variable: the model's, after the user's hook or IDAES has initialised it at the first readings.

    A member of an indexed Var that has no value takes the mean of the readings of the other members.
    """
    first = readings.values[np.isnan(readings.values).argmin(axis=0), np.arange(len(readings.quantities))]
    known = {q: float(value) for q, value in zip(readings.quantities, first, strict=True) if not np.isnan(value)}
    guesses = np.array([quantity.first_guess for quantity in equations.variables])
    siblings = defaultdict(list)
    for quantity, value in known.items():
        siblings[id(quantity.component)].append(value)
    for k, quantity in enumerate(equations.variables):
        if quantity.value is None and (others_of_its_kind := siblings.get(id(quantity.component))):
            typical = float(np.mean(others_of_its_kind))
            guesses[k] = typical if typical and quantity.bounds[0] < typical < quantity.bounds[1] else guesses[k]
    if hook is not None or symbol_table.is_flowsheet:
        inputs = {q: value for q, value in known.items() if q.kind is QuantityKind.INPUT}
        others = {q: value for q, value in known.items() if q.kind is QuantityKind.VARIABLE}
        value_of = initialised(symbol_table, inputs, hook, others)
        for k, quantity in enumerate(equations.variables):
            if quantity.kind is not QuantityKind.EXPRESSION and (guess := value_of(quantity)) is not None:
                guesses[k] = guess
    defined = equations.defined
    computed = guesses[defined] - equations.constraints(guesses[None])[0, : len(defined)]
    guesses[defined] = np.where(np.isfinite(computed), computed, guesses[defined])
    return guesses


def solve_rows(solver: RowSolver, readings: Readings, guesses: Array, values: Array, sigma: Array) -> Solutions:
    """Reconcile all the rows. Those that fail from one start are tried from the next.

    Raises:
        SolveError: If none of the rows that are tried first can be solved.
    """
    position = {quantity: k for k, quantity in enumerate(solver.equations.variables)}

    def with_readings(rows: Array, x: Array) -> Array:
        return np.where(np.isnan(values[rows]), x, values[rows])

    def starts(rows: Array, anchor: Array | None) -> Iterator[Array]:
        own = np.tile(guesses, (len(rows), 1))
        if anchor is not None:
            yield with_readings(rows, anchor)
            if solver.equations.is_linear:
                return
            yield np.tile(anchor, (len(rows), 1))
        for k, row in enumerate(rows):
            for quantity in readings.guesses(row).keys() & position.keys():
                own[k, position[quantity]] = readings.guesses(row)[quantity]
        yield with_readings(rows, own)
        if anchor is None and not solver.equations.is_linear:
            yield own
            yield with_readings(rows, own * (1 + _SCATTER * jitter(guesses.shape)))

    def attempt(rows: Array, anchor: Array | None) -> Solutions:
        """Solve some rows. One that fails from every start keeps the reason of its first failure."""
        candidates = starts(rows, anchor)
        found = solver.solve(next(candidates), values[rows], sigma[rows])
        while len(poor := np.flatnonzero(~(found.statistic < _IMPLAUSIBLE * (found.dof + 1)))):
            if (start := next(candidates, None)) is None:
                break
            again = solver.solve(start[poor], values[rows[poor]], sigma[rows[poor]])
            is_lower = (again.statistic < _CLEAR_GAIN * found.statistic[poor]) & ~again.is_empty
            found.put(poor, again, is_lower | (again.is_solved & ~found.is_solved[poor]))
        return found

    reasons = []
    for row in np.unique(np.linspace(0, len(values) - 1, _MOST_TRIAL_ROWS).astype(int)):
        trial = attempt(np.array([row]), None)
        if trial.is_solved[0]:
            return trial if len(values) == 1 else attempt(np.arange(len(values)), trial.x[0])
        reasons.append(trial.failures[0])
    others = f", nor in {len(reasons) - 1} other rows that were tried" if len(reasons) > 1 else ""
    raise SolveError(
        f"No reconciled values were found in {readings.place(0)}{others}. {reasons[0]} Check the values that have no "
        "sigma, which are exact, and the bounds, and give the unmeasured variables first guesses."
    )
