"""Builds a `Fit` from an estimation solution: its covariance, its tables and its warnings."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mechfit._util.progress import Progress
from mechfit.errors import listing
from mechfit.estimation.diagnostics.identifiable_combinations import along_ridge, describe_flat
from mechfit.estimation.diagnostics.initial_value_notes import notes_on
from mechfit.estimation.diagnostics.kink_notes import kink_notes
from mechfit.estimation.diagnostics.one_sided import one_sided
from mechfit.estimation.drift.report import drift_notes
from mechfit.estimation.error_models.base import ErrorModel
from mechfit.estimation.fit import Fit
from mechfit.estimation.latent import tables as latent
from mechfit.estimation.likelihood_report import likelihood_report, noise_uncertainty, scoring_step
from mechfit.estimation.problem import EstimationProblem
from mechfit.estimation.replicates import replicate_numbers
from mechfit.estimation.solve.driver import EstimationSolution
from mechfit.models.frontend.symbol_table import ModelQuantity
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.evaluator import Evaluation
from mechfit.numerics.latent.marginal import MarginalIterate
from mechfit.simulation.binding.timeline import Timeline
from mechfit.simulation.events.log import acting_inputs
from mechfit.simulation.solution_checks import check_solution
from mechfit.simulation.time_refinement import mesh_cautions, mesh_report

_SHORT_OF_MINIMUM = 0.05
"""A search that ended more than this many standard errors from the minimum is reported."""
_EXCESS = 2
"""The factor by which the sum of squares must exceed its reference for the fit to be called bad."""
_IMPLAUSIBLE = 1e-6
"""The χ² tail probability below which the residuals contradict a known sigma."""
_PERFECT = 1e-12
"""A sum of squares below this share of the data's is a perfect fit, even if the data are constant."""
_FEW_SAMPLES = 4
"""A fit to no more samples than this is not compared with a constant."""


class History:
    """An observer of a search, which records each iterate for `Fit.history` and advances the progress display."""

    def __init__(self, problem: EstimationProblem, progress: Progress | None = None) -> None:
        self.problem = problem
        self.progress = progress or Progress(None)
        self._rows: list[list[Any]] = []

    def __call__(self, stage: str, evaluation: Evaluation) -> None:
        problem = self.problem
        residual = problem.weights * (evaluation.outputs[-len(problem.samples) :] - problem.measured)
        self.progress.advance(f"rss {residual @ residual:.6g}")
        self._rows.append([stage, float(residual @ residual), *problem.parameter_map.to_values(evaluation.theta)])

    def frame(self) -> pd.DataFrame:
        """A row for each iterate, with its stage, its sum of squares and its parameters in the user's units."""
        table = pd.DataFrame(self._rows, columns=["stage", "rss", *self.problem.parameter_map.labels])
        table.index.name = "iteration"
        return table


class _Uncertainty(NamedTuple):
    """The linearised uncertainty of n parameters, in the user's units.

    Attributes:
        factor: L, of shape (n, determined directions), where L Lᵀ is the covariance in those directions.
        undetermined: The directions that the data do not determine, of shape (n, their number).
        covariance: Of shape (n, n). The row and column of a parameter that is on a bound or undetermined are NaN,
            except that the variance of an undetermined one is infinite.
        is_exact: Whether it comes from the exact reduced Hessian, and not the Gauss–Newton one.
        root: The factor of the covariance of θ and the parameters of the noise, as they are searched.
        cautions: What the user should be warned of about it.
    """

    factor: Array
    undetermined: Array
    covariance: Array
    is_exact: bool
    root: Array
    cautions: list[str]


def as_fit(
    estimation: EstimationSolution, history: History, minima: pd.DataFrame | None = None, earlier: Sequence[str] = ()
) -> Fit:
    """The `Fit` of a solved problem, with its warnings recorded and not yet raised.

    Args:
        estimation: The solution.
        history: The iterates of the search, to which the solution is added.
        minima: The table of a search from several starts. By default it holds this solution alone.
        earlier: Cautions from before this solution was found.
    """
    problem, optimum, error_model = estimation.problem, estimation.optimum, estimation.error_model
    labels = problem.parameter_map.labels
    values = problem.parameter_map.to_values(optimum.theta)
    history("solution", optimum.evaluation or optimum.solution.trajectory)
    mesh = mesh_report(problem.discretized, optimum.solution)
    cautions = [
        *earlier,
        *problem.bound_model.cautions,
        *error_model.cautions,
        *_simulation_cautions(estimation),
        *_convergence_cautions(estimation),
        *latent.latent_cautions(estimation),
    ]
    uncertainty = _uncertainty(estimation, values)
    fitted = error_model.as_fitted(estimation.values)
    replicates, of_replicates = replicate_numbers(problem)
    residuals, rss = _residuals(estimation, fitted, replicates), error_model.rss(estimation.values)
    total_squares = _total_squares(fitted.measured, fitted.weights**2)
    noise = pd.Series(error_model.estimates(estimation.values, estimation.dof), dtype=float)
    tables: dict[str, Any] = {}
    if problem.latent.effects:
        tables |= {"spread": latent.spreads(estimation, noise), "effects": latent.own_values(estimation)}
    if len(problem.latent.readings.sigma):
        tables["reconciled"] = latent.reconciled(estimation, uncertainty.root)
    cautions += uncertainty.cautions + _lack_of_fit_cautions(estimation, rss, total_squares)
    if minima is None:
        minima = pd.DataFrame([[rss, 0.0, 1, *values]], columns=["rss", "deviance", "starts", *labels])
    active = [name for name, is_active in zip(problem.constraint_names, optimum.active, strict=True) if is_active]
    parameters = {quantity.name: parameter for quantity, parameter in problem.parameters.items()}
    index = pd.Index(labels)  # each table gets a view of its own, so that naming its axes leaves the others alone
    step = scoring_step(estimation, uncertainty.root)
    fit = Fit(
        warnings=tuple(cautions),
        estimates=pd.Series(values, index.view(), name="estimate"),
        std_errors=pd.Series(np.sqrt(np.diag(uncertainty.covariance)), index.view(), name="std_error"),
        covariance=pd.DataFrame(uncertainty.covariance, index.view(), index.view()),
        correlation=pd.DataFrame(_correlation(uncertainty.covariance, uncertainty.factor), index.view(), index.view()),
        residuals=pd.DataFrame(residuals, copy=False),
        inputs=_inputs(estimation),
        history=history.frame(),
        minima=minima,
        rss=rss,
        total_squares=total_squares,
        log_likelihood=estimation.log_likelihood,
        n_parameters=estimation.n_parameters,
        dof=estimation.dof,
        active_bounds=[label for k, label in enumerate(labels) if optimum.on_bound[k]],
        active_constraints=list(dict.fromkeys(active)),
        noise=noise,
        sigma_is_known=error_model.is_known,
        hessian="exact" if uncertainty.is_exact else "gauss_newton",
        mesh=mesh,
        units=problem.bound_model.units,
        notes=notes_on(estimation, residuals["residual"])
        + _known_notes(problem)
        + kink_notes(estimation)
        + drift_notes(estimation, uncertainty.root)
        + of_replicates,
        question=replace(problem.spec, parameters=parameters, settings=problem.settings),
        _covariance_factor=uncertainty.factor,
        _null_space=uncertainty.undetermined,
        _stated=stated_values(problem),
        _likelihood=likelihood_report(estimation, step),
        _noise_uncertainty=noise_uncertainty(estimation, uncertainty.root, step),
        **tables,
    )
    # This fills a cached property. As a field, the solution would pass to copies of the fit that have another model.
    vars(fit)["_estimation"] = estimation
    return fit


def _simulation_cautions(estimation: EstimationSolution) -> list[str]:
    """The cautions about the trajectory at the estimates. A fit with drift may have none."""
    discretized, optimum = estimation.problem.discretized, estimation.optimum
    if estimation.problem.drift and not optimum.is_stable:
        return []
    return [*mesh_cautions(discretized, optimum.solution), *check_solution(discretized, optimum.solution)]


def _convergence_cautions(estimation: EstimationSolution) -> list[str]:
    """A caution if the search stopped short of the minimum, as it may where a rate has a kink."""
    if not estimation.optimum.is_stable or estimation.optimum.on_kink is not None:
        return []
    hessian = estimation.optimum.reduced_hessian
    distance = np.sqrt(hessian.newton_step()[1] * len(hessian.residual)) / hessian.residual_scale
    if distance > _SHORT_OF_MINIMUM:
        return [
            f"The model is not smooth here, and the search ended about {distance:.1g} standard errors from the minimum."
        ]
    return []


def _uncertainty(estimation: EstimationSolution, values: Array) -> _Uncertainty:
    """The covariance of the estimates `values`, and the directions in which they have none."""
    problem, error_model, hessian = estimation.problem, estimation.error_model, estimation.optimum.reduced_hessian
    count = len(problem.parameter_map)
    cautions = []
    is_exact = problem.needs_exact_hessian
    if hessian.gauss_newton_is_singular and not is_exact:
        is_exact = True
        cautions.append(
            "The Gauss–Newton matrix is singular here and the exact reduced Hessian is not, as when the model is "
            "symmetric in two parameters. The covariance is therefore the exact one."
        )
    slopes = np.where(problem.parameter_map.logarithmic, values, 1.0)[:, None]  # d value / dθ
    root = error_model.covariance_root(hessian, estimation.values, estimation.dof, is_exact)
    factor = slopes * root[:count]
    undetermined, flat_cautions = _flat_directions(estimation, values, slopes)
    cautions += flat_cautions

    on_bound, on_kink = estimation.optimum.on_bound[:count], estimation.optimum.on_kink
    std_errors = np.where(on_bound | undetermined.any(axis=1), np.inf, np.linalg.norm(factor, axis=1))
    for k, may_be_larger in one_sided(estimation, std_errors).items():
        if on_kink is None or not on_kink[k]:  # on a kink the standard error is already noted as one-sided
            undetermined = np.column_stack([undetermined, values[k] * (np.arange(count) == k)])
        cautions.append(
            f"The data do not determine '{problem.parameter_map.labels[k]}': a far "
            f"{'larger' if may_be_larger else 'smaller'} value fits them as well, as when a process is over before "
            "the first sample. profile gives its one limit."
        )

    is_undetermined = undetermined.any(axis=1)
    covariance = factor @ factor.T
    covariance[on_bound | is_undetermined] = covariance[:, on_bound | is_undetermined] = np.nan
    covariance[is_undetermined, is_undetermined] = np.inf
    if estimation.dof <= 0 and not error_model.is_known:
        cautions.append(
            "There are no more measurements than parameters, so the noise and the standard errors are unknown."
        )
    return _Uncertainty(factor, undetermined, covariance, is_exact, root, cautions)


def _flat_directions(estimation: EstimationSolution, values: Array, slopes: Array) -> tuple[Array, list[str]]:
    """The null space of the reduced Hessian as columns in the user's units, and the cautions that describe it."""
    problem, optimum, hessian = estimation.problem, estimation.optimum, estimation.optimum.reduced_hessian
    count = len(problem.parameter_map)
    relative = hessian.null_space[:count] / hessian.sizes[:count, None]
    flat = (slopes * hessian.null_space[:count] / (np.linalg.norm(relative, axis=0) + 1e-300))[:, relative.any(axis=0)]
    is_ridge = optimum.is_stable and flat.any(axis=1).sum() > flat.shape[1]  # some parameters move together
    theta = along_ridge(optimum.iterate, hessian.null_space, problem.weights) if is_ridge else None
    elsewhere = None if theta is None else problem.parameter_map.to_values(theta)
    return flat, describe_flat(problem.parameter_map.labels, values, flat, elsewhere)


def _total_squares(measured: Array, weights: Array) -> float:
    """The weighted sum of squares about the weighted mean."""
    return float(weights @ (measured - weights @ measured / weights.sum()) ** 2)


def stated_values(problem: EstimationProblem) -> dict[str, dict[str, float]]:
    """The starts that the experiments state for estimated quantities, by experiment and name. Known values are none."""
    bound_model, known = problem.bound_model, _known_runs(problem)
    return {
        run.name: {quantity.name: value for quantity, value in stated.items() if run.name not in known[quantity]}
        for run, stated in zip(bound_model.bound_experiments, bound_model.stated, strict=True)
    }


def _known_runs(problem: EstimationProblem) -> dict[ModelQuantity, list[str]]:
    """For each estimated quantity, the experiments in which it is known."""
    runs, experiments = problem.bound_model.bound_experiments, problem.bound_model.timeline.experiment
    return {
        quantity: [runs[k].name for k in np.unique(experiments[~np.isnan(known)])]
        for quantity, known in zip(problem.parameters, problem.parameter_map.known.T, strict=True)
    }


def _known_notes(problem: EstimationProblem) -> tuple[str, ...]:
    known = _known_runs(problem).items()
    return tuple(
        f"'{quantity}' is known in {listing(runs)}, and estimated elsewhere." for quantity, runs in known if runs
    )


def _correlation(covariance: Array, factor: Array) -> Array:
    """The correlations, from the factor L of the covariance L Lᵀ. They are NaN where the covariance is not finite."""
    unit = factor / np.linalg.norm(factor, axis=1, keepdims=True)
    return np.where(np.isfinite(covariance), np.clip(unit @ unit.T, -1, 1), np.nan)


def _lack_of_fit_cautions(estimation: EstimationSolution, rss: float, total: float) -> list[str]:
    """A caution if the residuals are far larger than a known sigma allows, or else than those of a constant."""
    samples, dof = estimation.problem.samples, estimation.dof
    if estimation.error_model.is_robust:
        return []
    if estimation.error_model.is_known and not estimation.error_model.is_autocorrelated:
        if dof > 0 and rss > _EXCESS * dof and _chi_squared_tail(rss, dof) < _IMPLAUSIBLE:
            return [
                f"The residuals are {np.sqrt(rss / dof):.3g} times as large as sigma allows, so the standard errors "
                "are too small. The model, or sigma, is wrong."
            ]
    elif (
        rss > _EXCESS * total
        and rss > _PERFECT * estimation.optimum.least_squares.objective.data_norm**2
        and len(samples) > _FEW_SAMPLES
    ):
        return [
            f"The model fits {listing(samples.responses)} far worse than a constant would. This may be a local "
            "minimum: try other starts, or starts=20."
        ]
    return []


def _chi_squared_tail(value: float, dof: int) -> float:
    """The probability that a χ² exceeds this value."""
    from scipy.special import chdtrc

    return float(chdtrc(dof, value))


def _inputs(estimation: EstimationSolution) -> pd.DataFrame:
    """The table `Fit.inputs`: the time, position, inputs and differing initial values of each sample."""
    problem, trajectory = estimation.problem, estimation.optimum.solution.trajectory
    columns = {}
    if (time := problem.bound_model.symbol_table.time_name) is not None:
        columns[time] = problem.samples.time[problem.order]
    if (space := problem.bound_model.symbol_table.space) is not None and not np.isnan(problem.samples.position).all():
        columns[space.name] = np.nan_to_num(problem.samples.position[problem.order], nan=space.ends[0])
    outputs = len(trajectory.outputs) - len(problem.order) + problem.order
    columns |= acting_inputs(problem.bound_model.equations, trajectory, outputs)
    experiments = problem.samples.experiment[problem.order]
    for name, values in _differing_initial_values(problem.bound_model.timeline).items():
        columns[name] = values[experiments]
    return pd.DataFrame(columns, index=pd.RangeIndex(len(problem.order)))


def _differing_initial_values(timeline: Timeline) -> dict[str, Array]:
    """By header, the initial value in each experiment of the scalars that have one in all, and not the same in all."""
    starts, differing = timeline.starts, {}
    for quantity in starts[0].numbers:
        if not quantity.whole and all(quantity in start.numbers for start in timeline.groups):
            values = timeline.numbers[np.arange(len(starts)), [start.numbers[quantity] for start in starts]]
            if (values != values[0]).any():
                differing[f"{quantity}(0)"] = values
    return differing


def _residuals(estimation: EstimationSolution, fitted: ErrorModel, replicates: Array) -> dict[str, Any]:
    """The columns of `Fit.residuals` in the order of the user's tables, given the error model `as_fitted`."""
    problem, error_model, outputs = estimation.problem, estimation.error_model, fitted.outputs(estimation.values)
    bound_model, samples = problem.bound_model, problem.samples
    names = np.array([bound_experiment.name for bound_experiment in bound_model.bound_experiments], object)
    columns: dict[str, Any] = {"experiment": names[samples.experiment]}
    if bound_model.symbol_table.time_name is not None:
        columns[bound_model.symbol_table.time_name] = samples.time
    if bound_model.symbol_table.space is not None:
        columns[bound_model.symbol_table.space.name] = samples.position
    predicted, expected = (np.where(problem.is_logarithmic, np.exp(each), each) for each in (outputs, fitted.measured))
    rows = np.concatenate([bound_experiment.rows for bound_experiment in bound_model.bound_experiments])
    offsets = np.cumsum([0, *(len(bound_experiment.rows) for bound_experiment in bound_model.bound_experiments)])
    columns |= {
        "row": rows[offsets[samples.experiment] + samples.row],
        "response": np.array([quantity.name for quantity in samples.responses], object)[samples.response],
        "measured": samples.measured,
        "predicted": predicted,
        "residual": np.where(samples.side == 0, samples.measured, expected) - predicted,
        "weight": fitted.weights**2,
        "weighted": -fitted.deviations(outputs),
    }
    term_of_sample = np.argsort(estimation.error_model.term_samples())
    shrinkage = 1.0  # innovations are scaled by a sigma that divides by the samples, and not the degrees of freedom
    if not (error_model.is_known or error_model.is_robust):
        shrinkage = np.sqrt(max(estimation.dof, 0) / len(samples))
    imputed = error_model.replace(measured=fitted.measured)
    columns["standardized"] = -shrinkage * imputed.innovations(estimation.values)[term_of_sample]
    columns["leverage"] = estimation.optimum.reduced_hessian.leverage()[term_of_sample]
    if len(problem.latent) and isinstance(iterate := estimation.optimum.iterate, MarginalIterate):
        columns["latent_leverage"] = iterate.latent_leverage[term_of_sample]
        columns["leverage"] += columns["latent_leverage"]
    columns["replicate"] = replicates
    if samples.side.any():
        columns["censored"] = np.array(["<", "", ">"], object)[samples.side + 1]
    return {name: values[problem.order] for name, values in columns.items()}
