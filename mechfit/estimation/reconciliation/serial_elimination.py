"""Finds gross errors by serial elimination: the worst measurement is left out, and the rest are reconciled again.

Without gross errors each redundant measurement's z is standard normal. Over n rows, so is a meter's pooled statistic
Σz/√n, which shows a bias that is too small to see in one row. Šidák's rule gives one critical value c for all these
tests together, so that `level` is the least chance that sound data raise no alarm at all.

Leaving a measurement out lowers χ² by z², and allowing a meter a bias lowers it by the square of the pooled statistic.
Each step takes the meter and the explanation that gain most, after a charge of c² for each error that is supposed:
either one bias in all the rows, or a separate error in each row where that meter is the worst.
"""

from copy import deepcopy
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from mechfit.estimation.reconciliation.solver import RowSolver, Solutions
from mechfit.numerics.casadi_functions import Array

_CURVATURE_BIAS = 0.05
"""The typical mean of z that a nonlinear model's curvature causes by itself. No number of rows averages it away."""


class Suspect(NamedTuple):
    """One step of the elimination.

    Attributes:
        variable: The position in x of the measurement that is left out.
        rows: Where it is left out.
        z: The pooled statistic if it is left out everywhere, and otherwise the largest in those rows.
        critical: What |z| had to exceed.
        equivalent: The variables whose error would explain the data just as well.
    """

    variable: int
    rows: Array
    z: float
    critical: float
    equivalent: list[int]


def critical_value(level: float, count: int) -> float:
    """The |z| that the largest of `count` standard normal values stays below, with a chance of at least `level`."""
    return float(-ndtri(-np.expm1(np.log(level) / max(count, 1)) / 2))


def _worst(solutions: Solutions, level: float, is_linear: bool) -> Suspect | None:
    """The measurement to leave out next, if any fails its test. Of equivalent ones it is the first."""
    is_tested = ~np.isnan(solutions.z)
    z, counts = np.where(is_tested, solutions.z, 0.0), is_tested.sum(axis=0)
    is_distinct = solutions.twins == np.arange(z.shape[1])
    critical = critical_value(level, int(is_distinct.sum() + np.count_nonzero(counts > 1)))
    every_row = np.arange(len(z))
    worst = solutions.twins[every_row, np.abs(z).argmax(axis=1)]
    excess = np.where(worst >= 0, np.maximum(z[every_row, worst] ** 2 - critical**2, 0), 0.0)
    separate_gains = np.bincount(worst.clip(0), excess, z.shape[1])
    pooled = z.sum(axis=0) / np.sqrt(counts.clip(1))
    is_biased = pooled**2 > critical**2 * (1 + (0 if is_linear else counts * _CURVATURE_BIAS**2))
    bias_gains = np.where(is_biased & (counts > 1) & is_distinct.any(axis=0), pooled**2 - critical**2, 0.0)
    if max(separate_gains.max(), bias_gains.max()) <= 0:
        return None
    if is_bias := bias_gains.max() > separate_gains.max():
        variable = int(bias_gains.argmax())
        rows, statistic = np.flatnonzero(is_tested[:, variable]), pooled[variable]
    else:
        variable = int(separate_gains.argmax())
        rows = np.flatnonzero((worst == variable) & (excess > 0))
        statistic = z[rows[excess[rows].argmax()], variable]
    is_twin = solutions.twins[rows] == solutions.twins[rows, variable, None]
    is_equivalent = is_twin.all(axis=0) if is_bias else is_twin.any(axis=0)
    equivalent = [k for k in np.flatnonzero(is_equivalent).tolist() if k != variable]
    return Suspect(variable, rows, float(statistic), critical, equivalent)


def eliminate(
    solver: RowSolver, solutions: Solutions, values: Array, sigma: Array, level: float
) -> tuple[list[Suspect], Solutions, Array]:
    """The suspects in the order found, the solutions without them, and `sigma` with NaN in their places.

    Each step lowers the redundancy of the rows that it solves again, which bounds the work.
    """
    suspects: list[Suspect] = []
    while (suspect := _worst(solutions, level, solver.equations.is_linear)) is not None:
        if not suspects:
            solutions, sigma = deepcopy(solutions), sigma.copy()
        suspects.append(suspect)
        rows = suspect.rows
        sigma[rows, suspect.variable] = np.nan
        starts = np.where(sigma[rows] > 0, values[rows], solutions.x[rows])
        found = solver.solve(starts, values[rows], sigma[rows])
        if len(failed := np.flatnonzero(~found.is_solved)):
            again = rows[failed]
            found.put(failed, solver.solve(solutions.x[again], values[again], sigma[again]))
        solutions.put(rows, found)
    return suspects, solutions, sigma
