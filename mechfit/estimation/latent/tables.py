"""The latent variables of a solved fit, as the tables and the warnings that its user sees."""

from typing import Any

import numpy as np
import pandas as pd

from mechfit.errors import listing
from mechfit.estimation.error_models.composite import Composite
from mechfit.estimation.solve.driver import EstimationSolution
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.latent.marginal import MarginalIterate

_LEAST_REDUNDANCY = 1e-9
"""An adjustment whose variance is below this share of its reading's is none, and has no z."""


def _modes(estimation: EstimationSolution) -> Array:
    return estimation.optimum.solution.trajectory.theta[len(estimation.optimum.theta) :]


def spreads(estimation: EstimationSolution, noise: pd.Series) -> pd.Series:
    """`Fit.spread`, from `Fit.noise`."""
    effects = estimation.problem.latent.effects
    return pd.Series({effect.name: noise[f"spread[{effect.name}]"] for effect in effects}, dtype=float, name="spread")


def own_values(estimation: EstimationSolution) -> pd.DataFrame:
    """`Fit.effects`."""
    modes, logarithmic, columns = _modes(estimation), estimation.problem.parameter_map.logarithmic, {}
    for effect in estimation.problem.latent.effects:
        values = modes[effect.places]
        columns[effect.name] = pd.Series(np.exp(values) if logarithmic[effect.means[0]] else values, effect.groups)
    groups = dict.fromkeys(group for column in columns.values() for group in column.index)
    return pd.DataFrame(columns, pd.Index(list(groups), name="group"))


def reconciled(estimation: EstimationSolution, root: Array) -> pd.DataFrame:
    """`Fit.reconciled`, given the factor of the covariance of θ and η."""
    problem, iterate = estimation.problem, estimation.optimum.iterate
    readings, first, runs = problem.latent.readings, problem.latent.n_random, problem.bound_model.bound_experiments
    assert isinstance(iterate, MarginalIterate) and iterate.conditional_factor is not None
    errors, factor = _modes(estimation)[first:], iterate.conditional_factor.root[first:]
    variances = (factor * factor).sum(axis=1) + np.sum((iterate.linear_tangents[-len(errors) :] @ root) ** 2, axis=1)
    of_adjustments = readings.sigma**2 - variances
    offsets, rows = np.cumsum([0, *(len(run.rows) for run in runs)]), np.concatenate([run.rows for run in runs])
    columns: dict[str, Any] = {
        "experiment": np.array([run.name for run in runs], object)[readings.experiment],
        "row": np.where(readings.row < 0, np.nan, rows[offsets[readings.experiment] + readings.row.clip(min=0)]),
    }
    if (readings.row >= 0).all():
        columns["row"] = columns["row"].astype(int)
    if np.isfinite(readings.time).any():
        columns[str(problem.bound_model.symbol_table.time_name)] = readings.time
    return pd.DataFrame(
        {
            **columns,
            "name": np.array([shift.name for shift in problem.bound_model.uncertain.shifts], object)[readings.shift],
            "measured": readings.measured,
            "reconciled": readings.measured + errors,
            "std_error": np.sqrt(variances),
            "z": -errors
            / np.sqrt(np.where(of_adjustments > _LEAST_REDUNDANCY * readings.sigma**2, of_adjustments, np.nan)),
        }
    )


def undetermined_spreads(estimation: EstimationSolution) -> list[str]:
    """The random parameters whose spreads can change without changing the likelihood."""
    effects, null_space = estimation.problem.latent.effects, estimation.optimum.reduced_hessian.null_space
    return [effect.name for k, effect in enumerate(effects, -len(effects)) if null_space[k].any()]


def latent_cautions(estimation: EstimationSolution) -> list[str]:
    """A caution for each spread, and for the noise, that the data put at zero or leave open."""
    error_model, optimum = estimation.error_model, estimation.optimum
    if not (isinstance(error_model, Composite) and len(latent := estimation.problem.latent)):
        return []
    is_least, cautions = optimum.theta <= optimum.least_squares.feasible_set.lower, []
    first = len(is_least) - len(latent.effects)
    if vanished := [effect.name for effect, is_zero in zip(latent.effects, is_least[first:], strict=True) if is_zero]:
        cautions.append(
            f"The spread of {listing(vanished)} is estimated as zero: the noise explains how the groups differ. "
            "spread_intervals gives its upper limit."
        )
    if undetermined := undetermined_spreads(estimation):
        cautions.append(
            f"The data do not determine the spread of {listing(undetermined)}, so its value means nothing. Let fewer "
            "parameters be random."
        )
    _, lower, upper, is_logarithm = error_model.table[: first - len(error_model.parameter_map)].T
    if len(latent.readings.sigma) and np.any(
        is_least[len(error_model.parameter_map) : first] * is_logarithm * (upper > lower)
    ):
        cautions.append(
            "The errors of the inputs explain all the scatter, so the noise of the responses is estimated as nearly "
            "zero. The sigma of an input may be too large."
        )
    return cautions
