"""Which parameters some experiments determine, in order, and which to fix.

The scaled sensitivities are Zᵢⱼ = (∂yᵢ/∂θⱼ) |θⱼ| / σᵢ, so that (ZᵀZ)⁻¹ is the covariance of the relative errors. The
best parameter has the longest column of Z. Each next one has the most left once the determined ones before it are
projected out. This is the orthogonalisation method of Yao and others (2003).

The collinearity index of a set is 1 / (least singular value) of its columns, each scaled to length 1 (Brun, Reichert
and Künsch, 2001).

With correlated errors, random effects or uncertain inputs, Z is what `marginal_information` leaves of the
sensitivities. Each equation among the parameters makes one of them follow the others, and that one is ranked last.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from mechfit._util.argument_rules import checked_later, positive, reusable
from mechfit._util.checked_calls import caution, checked
from mechfit._util.computing import computing
from mechfit.data.experiment import Experiment, Experiments, as_experiments
from mechfit.errors import DataError, listing
from mechfit.estimation.drift.omissions import refuse_drift
from mechfit.estimation.fisher_information import with_noise, with_parameters, without_noise_constants
from mechfit.estimation.marginal_information import (
    marginal_rows,
    note_beyond_limits,
    note_censored,
    note_exact_inputs,
    sample_weights,
)
from mechfit.estimation.parameters import Parameters
from mechfit.estimation.statistical_model import StatisticalModel, tangents
from mechfit.estimation.uncertainty.propagation import Carried
from mechfit.models.options import SIMULATION_OPTIONS, MeshOption, Values
from mechfit.numerics.casadi_functions import Array
from mechfit.results import Block, Result, Table
from mechfit.simulation.binding.bound_model import BoundModel
from mechfit.simulation.parametrized_model import ParametrizedModel, Source, as_source, bind_experiments
from mechfit.simulation.simulate import solve_to_tolerance

_ASSUMED_NOISE = 0.01
"""The σ of a response for which none is known, as a share of its largest value. The summary says when it is used."""
_SINGULAR = 1e-7
"""Columns of length 1 count as dependent below this singular value, which is within the error of a simulation."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Identifiability(Result):
    """The parameters in order of how well some experiments determine them, as `identifiability` returns them.

    Attributes:
        table: A row for each parameter, best first, with its `rank`, its `value`, and whether it is `determined`.
            `error_alone` is the relative standard error with all others fixed, and `relative_error` that when it is
            estimated beside the determined ones. `collinearity` is Brun's index of the parameter with the determined
            ones above it: above about 15, they can stand in for each other. A parameter that follows others through
            an equation has no `error_alone` and no `collinearity`.
        limit: The largest relative standard error that counts as determined.
        noise: The measurement noise that the errors assume, in words.
        warnings: The reasons to doubt the result.
    """

    title = "Identifiability"
    table: pd.DataFrame
    limit: float
    noise: str

    @property
    def determined(self) -> list[str]:
        """The parameters that can be estimated together, each to within `limit`."""
        return self.table.index[self.table["determined"]].tolist()

    @property
    def fix(self) -> list[str]:
        """The other parameters, which should keep their values in a fit."""
        return self.table.index[~self.table["determined"]].tolist()

    def headline(self) -> str:
        """Which parameters are determined and which to fix, in a sentence or two."""
        text = (
            f"The experiments determine {listing(self.determined) or 'no parameter'} to within {100 * self.limit:g}%."
        )
        if self.fix:
            text += f" Fix {listing(self.fix)}, or add experiments."
        return text

    def blocks(self) -> list[Block]:
        """The body of the summary: the ranking, and the noise that it assumes."""
        return [
            Table("", self.table, 3),
            f"Errors are one standard error, as a fraction of the value, with {self.noise}.",
        ]


@checked(source=checked_later, experiments=reusable, parameters=reusable, limit=positive, **SIMULATION_OPTIONS)
def identifiability(
    source: Source,
    experiments: Experiments | None = None,
    parameters: Parameters | None = None,
    *,
    limit: float = 0.5,
    values: Values | None = None,
    time: Any = None,
    tolerance: float | None = None,
    mesh: MeshOption | None = None,
    solver_options: Mapping[str, Any] | None = None,
    initialize: Callable[[Any], Any] | None = None,
) -> Identifiability:
    """Rank the parameters by how well experiments determine them, at their present values.

    It needs no data. The noise is each experiment's `sigma`, or else that of the fit, or else 1% of each response's
    largest value. The errors allow for a fit's correlated errors and random effects, for each input that has a sigma,
    and for the model's equations among its parameters. Constants that act
    only on the noise are not ranked. With a fit's own experiments, its priors count too.

    Args:
        source: A Pyomo model, a function that returns one, or a `Fit`, which brings its estimates.
        experiments: Measured ones, or plans. By default, those of the fit.
        parameters: Names, or a dict of values by name. By default, those of the fit.
        limit: The largest relative standard error that counts as determined.
        values: Numbers by name that override the model, the fit and the experiments.
        time: The `ContinuousSet` that is time, or its name, where the model does not make that plain.
        tolerance: The discretisation error allowed, relative to each response's scale. By default 1e-6, or 1e-4 for a
            model with a space coordinate.
        mesh: A number of equal elements in time, or their boundaries. The error is then not controlled.
        solver_options: Options for IPOPT. Nothing is optimised here, so they only bring a warning.
        initialize: A function that gives a copy of the model the first guesses of its implicit unknowns.

    Returns:
        An `Identifiability`, with the ranking in `table`, and the lists `determined` and `fix`.

    Raises:
        DataError: The source is no fit and the experiments or the parameters are missing, or a name is not known.
        SolveError: The model cannot be simulated.

    Examples:
        A sample of A at t = 1/k1 gives k1 a relative error of σ·e, and says nothing about k2.

        >>> import mechfit as mf
        >>> plan = mf.Experiment(times=[2], responses=["A"], initial={"A": 1}, sigma=0.01)
        >>> ranking = mf.identifiability(mf.reactors.batch(["A -> B", "B -> C"]), plan, {"k1": 0.5, "k2": 0.2})
        >>> print(ranking.determined, ranking.fix, ranking.table.loc["k1", "relative_error"].round(4))
        ['k1'] ['k2'] 0.0272
    """
    model = as_source(source)
    if experiments is None and not model.done:
        raise DataError("Give the experiments or plans, or pass a Fit.")
    runs = list((model.done if experiments is None else as_experiments(experiments)).values())
    settings = model.settings.updated(
        values=values, time=time, tolerance=tolerance, mesh=mesh, solver_options=solver_options, initialize=initialize
    )
    model, labels = with_parameters(source, parameters, settings, runs)
    statistics = StatisticalModel(source)
    labels = without_noise_constants(labels, statistics.noise_constants, parameters is not None)
    statistics.note_active_limits(labels)
    is_own = statistics.is_fitted_to(runs)
    fitted = statistics.fitted_rows(model, labels) if is_own and not values else None
    if fitted is None:
        labels, rows, equations, noise_description = _simulated_rows(source, model, runs, labels, is_own)
    else:
        equations = statistics.equations(model, labels)
        rows = fitted[:, [list(model.estimates).index(label) for label in labels]]
        noise_description = "the likelihood of the fit"
    with computing():
        estimates = np.array([model.estimates[label] for label in labels])
        sizes = np.where(estimates == 0, 1.0, np.abs(estimates))
        free = tangents(equations * sizes, np.ones(len(sizes)), labels)
        table = _tied_ranking(rows * sizes, free, limit)
    table.insert(1, "value", estimates[table.index])
    cautions = []
    if zero := [label for label, estimate in zip(labels, estimates, strict=True) if estimate == 0]:
        cautions.append(f"{listing(zero)} is zero, so its error is in its own units, and not relative.")
    result = Identifiability(
        table=table.rename(index=labels.__getitem__).rename_axis("parameter"),
        limit=limit,
        noise=noise_description,
        warnings=tuple(cautions),
    )
    result.announce()
    return result


def _simulated_rows(
    source: Source, model: ParametrizedModel, runs: list[Experiment], labels: list[str], is_own: bool
) -> tuple[list[str], Array, Array, str]:
    """The labels that act on the responses, the rows of their information and of their equations, and the noise."""
    refuse_drift(source, "For other experiments, parameters or values than the fit's own, identifiability")
    statistics = StatisticalModel(source)
    model, runs = with_noise(model, source, runs)
    simulation = bind_experiments(model, runs, model.settings, keeps_estimates=True)
    evaluation, bound_model = solve_to_tolerance(simulation).centre, simulation.discretized.bound_model
    samples = bound_model.samples
    with computing():
        sigmas, description = _noise(bound_model, statistics, evaluation.outputs)
        weights = sample_weights(bound_model, sigmas)
        directions = np.eye(len(model.estimates))[:, [list(model.estimates).index(label) for label in labels]]
        slot_jacobian = np.where(np.isfinite(evaluation.slot_jacobian), evaluation.slot_jacobian, 0.0)
        jacobian, nuisance = statistics.nuisance(simulation, False).linearised(slot_jacobian, directions)
        is_noise = jacobian.any(axis=0) & ~jacobian[samples.is_measurement].any(axis=0)
        labels = without_noise_constants(labels, np.array(labels)[is_noise].tolist(), True)
        whitening = statistics.correlation(bound_model, weights > 0).whitening() @ sparse.diags_array(weights)
        rows = marginal_rows(jacobian[:, ~is_noise], nuisance, whitening)
    note_censored(bound_model)
    note_beyond_limits(
        source, samples, np.where((weights > 0) & np.isnan(samples.measured), evaluation.outputs, np.nan)
    )
    if is_own:
        rows = np.vstack([rows, statistics.prior_rows(model) @ directions[:, ~is_noise]])
    else:
        note_exact_inputs(source, runs)
    if isinstance(source, Carried) and len(source.fit.spread):
        caution(
            f"The information leaves out the spread of {listing(source.fit.spread.index)}, since a carried model has "
            "no groups."
        )
    return labels, rows, statistics.equations(model, labels, simulation), description


def _noise(bound_model: BoundModel, statistics: StatisticalModel, outputs: Array) -> tuple[Array, str]:
    """The σ of each sample, and where those come from, in words."""
    sigmas = statistics.noise_levels(bound_model, outputs, np.nan)
    if not np.isnan(sigmas).any():
        return sigmas, "the known or fitted noise"
    largest = pd.Series(np.abs(outputs)).groupby(bound_model.samples.response).transform("max").to_numpy()
    description = f"noise of {100 * _ASSUMED_NOISE:g}% of each response's largest value where no sigma is known"
    return np.where(np.isnan(sigmas), _ASSUMED_NOISE * largest + 1e-300, sigmas), description


def _errors_and_collinearity(sensitivities: Array) -> tuple[Array, float]:
    """The relative standard errors of the parameters with these columns of Z, and their collinearity index.

    All are infinite if the columns are dependent.
    """
    lengths = np.linalg.norm(sensitivities, axis=0)
    if not lengths.all():
        return np.full(len(lengths), np.inf), np.inf
    padding = np.zeros((len(lengths), len(lengths)))  # so that there is a singular value for each column
    _, singular_values, vectors = np.linalg.svd(np.vstack([sensitivities / lengths, padding]), full_matrices=False)
    if singular_values[-1] < _SINGULAR:
        return np.full(len(lengths), np.inf), np.inf
    return np.linalg.norm(vectors.T / singular_values, axis=1) / lengths, 1 / singular_values[-1]


def _tied_ranking(sensitivities: Array, free: Array, limit: float) -> pd.DataFrame:
    """The `_ranking` of parameters whose relative changes have to be combinations of the columns of `free`."""
    if free.shape[0] == free.shape[1]:
        return _ranking(sensitivities, limit)
    leaders, followers = np.split(linalg.qr(free.T, mode="r", pivoting=True)[1], [free.shape[1]])
    moves = free @ np.linalg.inv(free[leaders])
    columns = sensitivities @ moves
    table = _ranking(columns, limit)
    determined = table.index[table["determined"]].to_numpy()
    table.index = leaders[table.index]
    for k in followers:
        is_needed = np.abs(moves[k]) > _SINGULAR
        used = determined if is_needed[determined].any() else np.union1d(determined, np.flatnonzero(is_needed))
        error = 0.0
        if is_needed.any():
            is_regular = np.isfinite(_errors_and_collinearity(columns[:, used])[1])
            error = float(np.linalg.norm(moves[k, used] @ np.linalg.pinv(columns[:, used]))) if is_regular else np.inf
        table.loc[k] = [len(table) + 1, np.nan, error, np.nan, bool(error <= limit)]
    return table


def _ranking(sensitivities: Array, limit: float) -> pd.DataFrame:
    """Rank the columns of Z, of shape (samples, parameters). The table's index holds their numbers.

    A parameter is determined if, once it joins those determined so far, no relative error among them exceeds `limit`.
    """
    columns = np.asarray(np.linalg.qr(sensitivities, mode="r"))  # R has the same inner products in fewer rows
    remainders = columns.copy()
    unranked = list(range(columns.shape[1]))
    determined: list[int] = []
    rows: dict[int, list[Any]] = {}
    while unranked:
        k = max(unranked, key=lambda j: float(np.linalg.norm(remainders[:, j])))
        unranked.remove(k)
        errors, collinearity = _errors_and_collinearity(columns[:, [*determined, k]])
        is_determined = bool(errors.max() <= limit)
        rows[k] = [len(rows) + 1, 1 / np.linalg.norm(columns[:, k]), errors[-1], collinearity, is_determined]
        if is_determined:
            determined.append(k)
            unit = remainders[:, k] / np.linalg.norm(remainders[:, k])
            remainders -= np.outer(unit, unit @ remainders)
    table = pd.DataFrame.from_dict(
        rows, "index", columns=["rank", "error_alone", "relative_error", "collinearity", "determined"]
    )
    if determined:
        table.loc[determined, "relative_error"] = _errors_and_collinearity(columns[:, determined])[0]
    return table
