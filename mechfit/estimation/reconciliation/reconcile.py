"""The verb `reconcile`: read the rows, compile the model once, solve each row, and eliminate the gross errors."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from mechfit._util.argument_rules import checked_later, confidence, reusable
from mechfit._util.checked_calls import caution, checked
from mechfit._util.computing import computing
from mechfit._util.progress import Progress
from mechfit.data.experiment import Experiments
from mechfit.errors import listing
from mechfit.estimation.reconciliation.equations import SteadyEquations, require_steady
from mechfit.estimation.reconciliation.readings import Readings
from mechfit.estimation.reconciliation.result import Reconciliation
from mechfit.estimation.reconciliation.serial_elimination import eliminate
from mechfit.estimation.reconciliation.solver import RowSolver, Solutions
from mechfit.estimation.reconciliation.starts import first_guesses, solve_rows
from mechfit.estimation.reconciliation.tables import Tables
from mechfit.models.frontend.symbol_table import SymbolTable
from mechfit.models.options import FIT_OPTIONS, Values
from mechfit.models.quiet_logging import silence
from mechfit.numerics.casadi_functions import Array
from mechfit.results import counted
from mechfit.simulation.parametrized_model import Source, as_source


@checked(
    source=checked_later,
    experiment=reusable,
    level=confidence,
    **{name: FIT_OPTIONS[name] for name in ("values", "solver_options", "initialize")},
)
def reconcile(
    source: Source,
    experiment: Experiments,
    *,
    level: float = 0.95,
    values: Values | None = None,
    solver_options: Mapping[str, Any] | None = None,
    initialize: Callable[[Any], Any] | None = None,
) -> Reconciliation:
    """Adjust the measurements of a steady plant as little as their errors allow, so that they fit its equations.

    Each row is reconciled separately, within the model's bounds and inequalities. The model may have any number of
    degrees of freedom, and equations that depend on each other. An `Objective` is ignored.

    Args:
        source: A steady Pyomo model, a function that returns one, or a `Fit`, whose estimates are taken as exact.
        experiment: An `Experiment` with a `sigma`, or a list of them. A column or a condition that has a sigma is a
            measurement, even of a fixed `Var` or a mutable `Param`, and one that has none is exact. One sigma for all
            applies to every column and to no condition. An empty cell is not measured. `responses` names the unmeasured
            values to report, which are by default all, and `initial` gives first guesses.
        level: The least chance that data without a gross error have none named, over all the names and rows together.
        values: Exact numbers by name that override the model, the fit and the experiment.
        solver_options: Options for IPOPT.
        initialize: A function that gives a copy of the model its first guesses. It may use the solver `"ipopt"`.

    Returns:
        A `Reconciliation`, with the `table` of measured and reconciled values, the global test's `statistic`, `dof` and
        `p_value`, the names of the `gross_errors`, and the table without those as `cleaned`.

    Raises:
        DataError: If nothing has a sigma, a cell is censored, or the experiment or an option cannot be used.
        ModelError: If the model is dynamic, cannot be used as declared, or does not fit the experiment.
        SolveError: If no row can be reconciled. Where only some cannot, they are NaN and there is a warning.

    Examples:
        Three equally good meters around a splitter share its imbalance of 3 equally:

        >>> import mechfit as mf
        >>> import pyomo.environ as pyo
        >>> m = pyo.ConcreteModel()
        >>> m.feed, m.top, m.bottom = pyo.Var(), pyo.Var(), pyo.Var()
        >>> m.balance = pyo.Constraint(expr=m.feed == m.top + m.bottom)
        >>> result = mf.reconcile(m, mf.Experiment({"feed": 103, "top": 60, "bottom": 40}, sigma=1))
        >>> result.table["reconciled"].round(4).to_dict()
        {'feed': 102.0, 'top': 61.0, 'bottom': 41.0}
        >>> round(result.statistic, 4), result.dof, result.gross_errors
        (3.0, 1, [])
    """
    parametrized = as_source(source)
    settings = parametrized.settings.updated(values, solver_options=solver_options, initialize=initialize)
    with computing(), Progress("Reconciling"):
        symbol_table = SymbolTable(parametrized.model, settings)
        require_steady(symbol_table)
        readings = Readings(symbol_table, parametrized, experiment, settings.values)
        with silence():
            equations = SteadyEquations(symbol_table, readings.quantities, readings.responses, readings.stated)
        unread = (0, 0), (0, len(equations.variables) - len(readings.quantities))
        read, sigma = (np.pad(array, unread, constant_values=np.nan) for array in (readings.values, readings.sigma))
        _note_exact_values_out_of_bounds(equations, readings, read, sigma)
        guesses = first_guesses(symbol_table, equations, readings, settings.initialize)
        solver = RowSolver(equations, np.where(guesses == 0, 1.0, np.abs(guesses)), settings.solver_options)
        solutions = solve_rows(solver, readings, guesses, read, sigma)
        suspects, cleaned, cleaned_sigma = eliminate(solver, solutions, read, sigma, level)
        tables = Tables(equations, read, sigma, readings.labels, readings.responses)
        declared = {quantity.name: str(quantity.units) for quantity in tables.quantities if quantity.units is not None}
        result = Reconciliation(
            table=tables.values(solutions, sigma),
            tests=tables.tests(solutions),
            suspects=tables.suspects(suspects, cleaned),
            cleaned=tables.values(cleaned, cleaned_sigma),
            cleaned_tests=tables.tests(cleaned),
            active=tables.active(solutions),
            level=level,
            units=declared | readings.units,
        )
    for doubt in _doubts(result, readings, solutions, cleaned):
        caution(doubt)
    return result


def _note_exact_values_out_of_bounds(
    equations: SteadyEquations, readings: Readings, values: Array, sigma: Array
) -> None:
    is_outside = (sigma == 0) & ((values < equations.lower) | (values > equations.upper))
    if is_outside.any():
        names = listing(equations.variables[k] for k in np.flatnonzero(is_outside.any(axis=0)))
        caution(
            f"{names} is outside its bounds, first in {readings.place(int(is_outside.any(axis=1).argmax()))}. It has "
            "no sigma, so it is used as it is."
        )


def _doubts(result: Reconciliation, readings: Readings, solutions: Solutions, cleaned: Solutions) -> Iterator[str]:
    """The warnings about rows that failed, active constraints and suspects that cannot be told apart."""
    for found, is_failed, which in (
        (solutions, ~solutions.is_solved, ""),
        (cleaned, solutions.is_solved & ~cleaned.is_solved, " without the gross errors"),
    ):
        if len(rows := np.flatnonzero(is_failed)):
            yield (
                f"{counted(len(rows), 'row')} could not be reconciled{which}, and no test counts such a row. The first "
                f"is {readings.place(rows[0])}. {found.failures[rows[0]]}"
            )
    if result.active:
        yield (
            f"The solution is held by {listing(result.active)}. The standard errors and the tests count an active "
            "bound or inequality as one more equation."
        )
    for name, others in result.suspects["equivalent"].items():
        if others:
            yield (
                f"A gross error in '{name}' cannot be told from one in {listing(others)}. `cleaned` leaves out "
                f"'{name}', and is wrong if another of them is at fault."
            )
