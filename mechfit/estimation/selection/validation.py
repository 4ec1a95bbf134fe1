"""The verbs `validate` and `cross_validate`: how well a fit predicts experiments that it has not seen.

The n prediction errors z of one experiment, in units of their noise, all share the error of the parameters. With G the
Jacobian of the predictions in those units, times a factor of the parameters' covariance, z has the covariance I + GGᵀ.
By Woodbury's identity the statistic of the test is

    zᵀ (I + GGᵀ)⁻¹ z / n = [zᵀz − zᵀG (I + GᵀG)⁻¹ Gᵀz] / n,

which is distributed as χ²/n where sigma is known, and otherwise as F.

G has further columns for whatever else some of the values share: the random effects of their group, and the error of
each input that has a sigma. A fit by plain maximum likelihood lends the F the fewest degrees of freedom that any of its
estimates has, so that the test errs towards passing. A censored value is tested on its own, and only on one side.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from mechfit._util.argument_rules import reusable, worker_pool
from mechfit._util.checked_calls import caution, checked
from mechfit._util.computing import computing
from mechfit._util.parallel import Workers, repeat
from mechfit.data.experiment import Experiments
from mechfit.errors import DataError, MechfitError, SolveError, listing
from mechfit.estimation.estimate import refitted
from mechfit.estimation.fisher_information import noise_levels, with_noise
from mechfit.estimation.fit import Fit
from mechfit.estimation.latent.prediction import SimulatedEffects
from mechfit.estimation.selection.discrimination import SIGNIFICANCE
from mechfit.estimation.uncertainty.refit_task import fit_with_model, require_noise
from mechfit.numerics.casadi_functions import Array
from mechfit.results import Block, Result, Table, cell, counted
from mechfit.simulation.binding.bound_model import BoundModel
from mechfit.simulation.parametrized_model import ParametrizedModel, bind_experiments
from mechfit.simulation.simulate import solve_to_tolerance


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Validation(Result):
    """A fit's predictions beside measurements that it was not fitted to.

    Attributes:
        table: By experiment: the number of `values`, the `rmse` and `bias` in the responses' own units, the share
            `inside` the 95% prediction interval, and an F (or χ²/n) `statistic` with its `p_value`. The statistic
            allows for the errors that predictions share.
        points: A row for each measured value. `std_error` holds the noise, the uncertain parameters, the random effects
            and the errors of the inputs. If any value is censored, `censored` has its side and `measured` its limit. It
            has no `residual`, and is `inside` if the interval reaches its side of the limit.
        is_cross: Whether each experiment was predicted from a fit to the others, by `cross_validate`.
    """

    title = "Validation"
    table: pd.DataFrame
    points: pd.DataFrame
    is_cross: bool

    @property
    def missed(self) -> list[str]:
        """The experiments that differ from their prediction by more than chance, allowing for their number."""
        return self.table.index[self.table["p_value"] * len(self.table) < SIGNIFICANCE].tolist()

    def headline(self) -> str:
        """Whether the predictions hold, and how many values lie inside their intervals."""
        experiments = counted(len(self.table), "experiment")
        if self.is_cross:
            experiments += ", each left out in turn"
        verdict = f"The fit does not predict {listing(self.missed)}" if self.missed else "The predictions hold"
        return (
            f"{verdict}: of {experiments}, {100 * self.points['inside'].mean():.0f}% of the values lie inside their "
            "95% intervals."
        )

    def blocks(self) -> list[Block]:
        """The table by experiment, and the sum of squared prediction errors."""
        lines = [f"The sum of squared prediction errors is {cell((self.points['residual'] ** 2).sum())}."]
        if "censored" in self.points:
            lines.append(
                "A censored value counts by its side of the limit, in the share inside and in the p-value. It is not "
                "in that sum, the rmse, the bias or the statistic."
            )
        return [Table("", self.table, 3), "\n".join(lines)]


def _noise_size(fit: Fit) -> tuple[float, float]:
    """The factor by which the fit's variances fall short, and their degrees of freedom, which may be infinite."""
    if fit._likelihood and (sizes := fit._likelihood.sizes) is not None:
        least = sizes.loc[sizes["dof"].idxmin()]
        return least["factor"] * least["size"] / least["dof"], least["dof"]
    return 1.0, np.inf if fit.sigma_is_known else fit.dof


def _prediction_test(fit: Fit, scaled_errors: Array, shared: sparse.csr_array) -> tuple[float, float]:
    """The statistic of one experiment and its p-value, from z (values,) and G (values, directions) as above."""
    from scipy import stats
    from scipy.sparse.linalg import spsolve

    if not (n := len(scaled_errors)):
        return np.nan, np.nan
    shared, explained = shared[:, np.unique(shared.indices)], 0.0
    if len(projected := shared.T @ scaled_errors):
        explained = projected @ np.atleast_1d(
            spsolve(sparse.csc_array(sparse.eye_array(len(projected)) + shared.T @ shared), projected)
        )
    statistic = (scaled_errors @ scaled_errors - explained) / n
    shortfall, dof = _noise_size(fit)
    return statistic, stats.chi2.sf(statistic * n, n) if dof == np.inf else stats.f.sf(statistic / shortfall, n, dof)


def _with_limits(fit: Fit, p_value: float, beyond: Array) -> float:
    """An experiment's p-value, joined with that of its censored values by Bonferroni's rule.

    `beyond` is how far each of their predictions lies on the wrong side of its limit, in standard errors.
    """
    from scipy import stats

    if not len(beyond):
        return p_value
    shortfall, dof = _noise_size(fit)
    of_limits = len(beyond) * stats.t.sf(beyond.max() / np.sqrt(shortfall), dof)
    return min(1.0, of_limits if np.isnan(p_value) else 2 * min(p_value, of_limits))


def _measurements(bound_model: BoundModel) -> tuple[Array, Array]:
    """Each sample's measurement or limit, and its side as −1, 0 or 1."""
    samples = bound_model.samples
    measured, sides = samples.measured.copy(), np.zeros(len(samples), int)
    for k, run in enumerate(bound_model.bound_experiments):
        for quantity in run.limits.keys() & set(samples.responses[samples.n_formulas :]):
            response = samples.responses.index(quantity, samples.n_formulas)
            here = (samples.experiment == k) & (samples.response == response)
            measured[here], sides[here] = (column[samples.row[here]] for column in run.limits[quantity])
    return measured, sides


def _by_input_errors(bound_model: BoundModel, by_slot: Array) -> sparse.csr_array:
    """The change of each output for an error of one sigma in each measured input, as (outputs, readings).

    `by_slot` has the derivatives of the outputs by the parameters of their segments, and then by those errors.
    """
    readings, places = bound_model.uncertain.readings(bound_model.timeline)
    rows, entries = np.nonzero((places := places[bound_model.samples.segment]) >= 0)
    columns = places[rows, entries]
    changes = by_slot[rows, len(bound_model.free) + entries] * readings.sigma[columns]
    return sparse.csr_array((changes, (rows, columns)), shape=(len(places), len(readings.sigma)))


def _note_exact_inputs(fit: Fit, bound_model: BoundModel) -> None:
    """Warn of the inputs that were uncertain in the fit, and that have no sigma in any of the new experiments."""
    given = {shift.name for shift in bound_model.uncertain.shifts}
    if exact := [name for name in dict.fromkeys(fit.reconciled.get("name", ())) if name not in given]:
        caution(f"{listing(exact)} had a sigma in the fit and has none in these experiments, so it is taken as exact.")


def _compare_predictions(
    fit: Fit, model: ParametrizedModel, experiments: Experiments, is_quiet: bool
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulate the experiments with a model at the fit's estimates, for the `table` and `points` of a `Validation`."""
    model, experiments = with_noise(model, fit, experiments)
    effects = SimulatedEffects(fit, bind_experiments(model, experiments, model.settings))
    evaluation = solve_to_tolerance(effects.simulation, is_quiet).centre
    bound_model = effects.simulation.discretized.bound_model
    samples, timeline = bound_model.samples, bound_model.timeline
    predicted, (measured, sides) = evaluation.outputs, _measurements(bound_model)
    with computing():
        noise = noise_levels(bound_model, fit, predicted, np.nan)
        if sides.any():
            noise = np.where(sides, noise_levels(bound_model, fit, predicted, np.nan, everywhere=True), noise)
        is_measured = ~np.isnan(measured)
        is_given_start = timeline.idle & (samples.time == timeline.t0[samples.segment])
        is_compared = np.isfinite(noise) & (noise > 0) & is_measured & ~is_given_start
        if not is_compared.any():
            raise DataError("The experiments have no measurements of the fitted responses to compare with.")
        if not is_quiet:
            _note_exact_inputs(fit, bound_model)
        if not is_quiet and (unknown := ~(noise > 0) & is_measured & ~((noise == 0) & is_given_start)).any():
            caution(
                f"The fit does not tell the noise of {listing(samples.responses[k] for k in samples.response[unknown])}"
                ", so those measurements are left out. Give the experiments a sigma."
            )
        jacobian, by_effects = effects.linearised(evaluation)
        own = sparse.hstack([by_effects, _by_input_errors(bound_model, evaluation.slot_jacobian)], "csr")
        # The error of a logarithm is taken in the response's units.
        is_log = np.array([fit._is_logarithmic(response.name) for response in samples.responses])[samples.response]
        errors = np.where(is_log, predicted * np.log(measured / predicted), measured - predicted)
        std_errors = np.sqrt(noise**2 + fit.propagate(predicted, jacobian) ** 2 + (own * own).sum(axis=1))
        beyond = np.where(sides, sides * errors, np.abs(errors)) / std_errors
    time_name = bound_model.symbol_table.time_name
    position = {time_name: samples.time} if time_name else {"row": samples.row}
    experiment_names = np.array([bound_experiment.name for bound_experiment in bound_model.bound_experiments])
    response_names = np.array([response.name for response in samples.responses])
    points = pd.DataFrame(
        {
            "experiment": experiment_names[samples.experiment],
            **position,
            "response": response_names[samples.response],
            "measured": measured,
            "predicted": predicted,
            "residual": np.where(sides, np.nan, measured - predicted),
            "std_error": std_errors,
            "standardized": errors / std_errors,
            "inside": beyond <= fit.quantile(),
            **({"censored": np.array(["<", "", ">"], object)[sides + 1]} if sides.any() else {}),
        }
    )[is_compared]
    shared = sparse.hstack([sparse.csr_array(jacobian @ fit._covariance_factor), own], "csr")
    summaries = {}
    for name, rows in points.groupby("experiment", sort=False):
        exact, censored = (rows.index[(sides[rows.index] == 0) == is_exact].to_numpy() for is_exact in (True, False))
        scaled = sparse.csr_array(sparse.diags_array(1 / noise[exact]) @ shared[exact])
        statistic, p_value = _prediction_test(fit, errors[exact] / noise[exact], scaled)
        summaries[name] = [
            len(rows),
            np.sqrt((rows["residual"] ** 2).mean()),
            rows["residual"].mean(),
            rows["inside"].mean(),
            statistic,
            _with_limits(fit, p_value, beyond[censored]),
        ]
    columns = ["values", "rmse", "bias", "inside", "statistic", "p_value"]
    table = pd.DataFrame.from_dict(summaries, "index", columns=columns)
    return table.rename_axis("experiment"), points.reset_index(drop=True)


@checked(fit=fit_with_model, experiments=reusable)
def validate(fit: Fit, experiments: Experiments) -> Validation:
    """Compare a fit's predictions with experiments that were not fitted.

    Args:
        fit: The result of `estimate`, with its model.
        experiments: One `Experiment` or a list, with measurements of the fitted responses.

    Returns:
        A `Validation`, whose intervals and tests allow for the noise and for the uncertainty of the parameters. They
        also allow for the spread of the random effects in a new group, and for the experiments' own sigmas of inputs.

    Raises:
        DataError: If the experiments have no measurements to compare with.
        SolveError: If an experiment cannot be simulated.

    Examples:
        The fit has k1 = 0.50, so it predicts 2 exp(−0.5 t) for the new experiment.

        >>> import mechfit as mf
        >>> run = mf.Experiment({"t": [1, 2, 3, 4], "A": [0.61, 0.36, 0.23, 0.13]}, initial={"A": 1, "B": 0})
        >>> fit = mf.estimate(mf.reactors.batch(["A -> B"]), run, ["k1"])
        >>> new = mf.Experiment({"t": [1, 4], "A": [1.22, 0.26]}, initial={"A": 2, "B": 0})
        >>> validation = mf.validate(fit, new)
        >>> validation.points["predicted"].round(2).tolist(), validation.missed
        ([1.21, 0.27], [])
    """
    require_noise(fit, "validate")
    named = fit.as_source().named(experiments)[0]
    table, points = _compare_predictions(fit, fit.as_source(), list(named.values()), is_quiet=False)
    seen = [
        name
        for name, run in named.items()
        if run.data is not None and any(run.data.equals(fitted.data) for fitted in fit.experiments)
    ]
    cautions = (f"{listing(seen)} was part of the fit, so it is no test of it. Use cross_validate.",) if seen else ()
    result = Validation(table=table, points=points, is_cross=False, warnings=cautions)
    result.announce()
    return result


class _LeaveOneOutTask:
    """Refits without the experiment of a given name, and predicts it. If it cannot, it returns the reason as text."""

    def __init__(self, fit: Fit) -> None:
        self.fit = fit

    def __call__(self, name: str) -> tuple[pd.DataFrame, pd.DataFrame] | str:
        runs = self.fit.question.experiments
        try:
            refit = refitted(self.fit, {other: run for other, run in runs.items() if other != name})
            require_noise(refit, "Validation")
            is_indeterminate = np.isinf(refit.std_errors)
            if is_indeterminate.sum() > np.isinf(self.fit.std_errors).sum():
                return f"without it, the others do not determine {listing(refit.std_errors.index[is_indeterminate])}."
            model = replace(refit.as_source(), done=runs, stated=self.fit._stated)
            return _compare_predictions(refit, model, runs[name].replace(name=name), is_quiet=True)
        except MechfitError as error:
            return str(error)


@checked(fit=fit_with_model, workers=worker_pool)
def cross_validate(fit: Fit, *, workers: Workers = None) -> Validation:
    """Predict each of a fit's experiments from a fit to all the others.

    Args:
        fit: The result of `estimate` on at least two experiments, with its model.
        workers: A number of processes, or an executor, for the refits.

    Returns:
        A `Validation`. An experiment that could not be predicted is left out, with a warning.

    Raises:
        DataError: If the fit has only one experiment.
        SolveError: If no experiment could be predicted.

    Examples:
        >>> import mechfit as mf
        >>> low = mf.Experiment({"t": [1, 2, 3], "A": [0.61, 0.36, 0.23]}, initial={"A": 1, "B": 0})
        >>> high = mf.Experiment({"t": [1, 2, 3], "A": [1.22, 0.73, 0.45]}, initial={"A": 2, "B": 0})
        >>> fit = mf.estimate(mf.reactors.batch(["A -> B"]), [low, high], ["k1"])
        >>> validation = mf.cross_validate(fit)
        >>> validation.table["rmse"].round(3).tolist(), validation.missed
        ([0.006, 0.006], [])
    """
    names = list(fit.question.experiments)
    if len(names) < 2:
        raise DataError("cross_validate leaves out one experiment at a time, and the fit has only one.")
    cautions, tables, points = [], [], []
    for name, outcome in zip(names, repeat(_LeaveOneOutTask(fit), names, workers, "Validating"), strict=True):
        if isinstance(outcome, str):
            cautions.append(f"'{name}' could not be predicted: {outcome}")
        else:
            tables.append(outcome[0])
            points.append(outcome[1])
    if not tables:
        raise SolveError(cautions[0])
    joined = pd.concat(points, ignore_index=True).fillna({"censored": ""})
    result = Validation(table=pd.concat(tables), points=joined, is_cross=True, warnings=tuple(cautions))
    result.announce()
    return result
