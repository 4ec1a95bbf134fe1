"""The verb `kalman_filter`, which follows one record and tests the model's structure on it.

Beck (1979) has two criteria for an adequate structure: the estimates of constant parameters settle, and the innovations
are white. `parameter_change_test` has the first, and `residual_correlation` the second.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mechfit._util.argument_rules import checked_later, confidence, flag, name_list, reusable
from mechfit._util.checked_calls import checked, no_effect
from mechfit._util.computing import computing
from mechfit._util.progress import Progress
from mechfit.data.experiment import Experiments
from mechfit.errors import DataError, listing, suggestion
from mechfit.estimation.filtering.augmented_state import Belief
from mechfit.estimation.filtering.column_test import correlation_table
from mechfit.estimation.filtering.forward_pass import FilterProblem, NoiseCovariances
from mechfit.estimation.filtering.noise_tuning import tune_noises
from mechfit.estimation.filtering.parameter_change_test import parameter_changes
from mechfit.estimation.filtering.residual_correlation import whiteness
from mechfit.estimation.filtering.smoother import smooth
from mechfit.models.options import FILTER_OPTIONS, MeshOption, Values
from mechfit.numerics.casadi_functions import Array
from mechfit.results import Block, Result, Table, cell
from mechfit.simulation.parametrized_model import Source, as_source

_LOST_ROWS = 5
_LOST_DEVIATIONS = 10.0
"""So many innovations in a row, each this many standard deviations out, are no outliers: the filter is lost."""
_MOST_CORRELATIONS_SHOWN = 8


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Filtered(Result):
    """States and parameters over time, and Beck's two criteria of the model's structure.

    Attributes:
        filtered: By time, each state, parameter and response with its standard deviation, as `A` and `A_sd`, from
            the rows so far.
        smoothed: The same, from all the rows.
        innovations: By row, each response less its prediction, with the standard deviation that was expected.
        measured: By row, the time and the measurements.
        log_likelihood: The Gaussian log likelihood of the innovations.
        stationary: By constant parameter, whether it settles.
        white: By response, whether the innovations are white, with zero mean.
        changes: By constant parameter, the p-value of no change, and the likeliest shift: `from`, `to` and `size`.
        whiteness: By response, the standardised innovations' `mean`, `variance` and `autocorrelation` at lag 1, with
            the p-values `p_mean` and `p_white`.
        correlations: Of the innovations and the drifting parameters, with each other column so many rows before.
            `p_value` and `significant` allow for the autocorrelation of both, and for the size of the whole table.
        variances: Each response's mean measurement variance, and each `drift[name]` and `per_sample[name]`, as given
            or as tuned.
        parameters: The names that have a belief and are not states.
    """

    title = "Filter"
    filtered: pd.DataFrame
    smoothed: pd.DataFrame
    innovations: pd.DataFrame
    measured: pd.DataFrame
    log_likelihood: float
    stationary: pd.Series
    white: pd.Series
    changes: pd.DataFrame
    whiteness: pd.DataFrame
    correlations: pd.DataFrame
    variances: pd.Series
    parameters: list[str]

    def headline(self) -> str:
        """Which of the two criteria fail, if any."""
        time = self.filtered.columns[0]
        faults = [
            f"'{name}' does not settle: it moves from about {time} = {cell(self.changes.loc[name, 'from'], 4)}"
            for name in self.stationary.index[~self.stationary]
        ]
        faults += [
            f"the innovations of '{name}' are not white with zero mean" for name in self.white.index[~self.white]
        ]
        if faults:
            return f"The model's structure is in doubt: {'; '.join(faults)}. diagnose looks for the cause."
        if self.whiteness["p_white"].isna().all():
            return "The record is too short to test the model's structure."
        return "The record shows no fault in the model's structure."

    def blocks(self) -> list[Block]:
        """The last estimates, the two criteria, the strongest correlations, and the variances."""
        names = self.filtered.columns[1::2]
        last = pd.DataFrame(self.filtered.iloc[-1, 1:].to_numpy().reshape(-1, 2), names, ["last value", "std. dev."])
        blocks: list[Block] = [Table("", last.rename_axis("name"), 5)]
        if len(self.changes):
            blocks.append(Table("Do the constants settle?", self.changes.assign(stationary=self.stationary), 3))
        blocks.append(Table("Are the innovations white?", self.whiteness.assign(white=self.white), 3))
        significant = self.correlations[self.correlations["significant"].astype(bool)]
        if len(significant):
            ranked = significant.sort_values("correlation", key=abs, ascending=False)
            strongest = ranked.drop_duplicates(["series", "column"]).set_index("series")
            title = "Significant correlations"
            if len(strongest) > _MOST_CORRELATIONS_SHOWN:
                title += f": the strongest {_MOST_CORRELATIONS_SHOWN} of {len(strongest)}"
            table = strongest.filter(["column", "lag", "correlation", "p_value"])
            blocks.append(Table(title, table.iloc[:_MOST_CORRELATIONS_SHOWN], 2))
        elif len(self.correlations):
            columns = listing(self.correlations["column"])
            if "p_value" in self.correlations and self.correlations["p_value"].isna().all():
                blocks.append(f"The record is too short to test for a correlation with {columns}.")
            else:
                blocks.append(f"No correlation with {columns} is significant.")
        shown = ", ".join(f"{name} = {value:.5g}" for name, value in self.variances.items())
        return [*blocks, f"Log likelihood {self.log_likelihood:.7g}. Variances: {shown}."]


def _flag_or_names(name: str, value: Any) -> bool | list[Any]:
    return name_list(name, value) if isinstance(value, Iterable) else flag(name, value)


@checked(
    source=checked_later,
    experiment=reusable,
    beliefs=checked_later,
    tune=_flag_or_names,
    covariance=checked_later,
    drift=checked_later,
    noise=checked_later,
    per_sample=checked_later,
    level=confidence,
    **FILTER_OPTIONS,
)
def kalman_filter(
    source: Source,
    experiment: Experiments,
    beliefs: Mapping[str, Belief],
    *,
    tune: bool | Iterable[str] = False,
    covariance: pd.DataFrame | None = None,
    drift: pd.DataFrame | None = None,
    noise: pd.DataFrame | None = None,
    level: float = 0.95,
    values: Values | None = None,
    time: Any = None,
    tolerance: float | None = None,
    mesh: MeshOption | None = None,
    solver_options: Mapping[str, Any] | None = None,
    initialize: Callable[[Any], Any] | None = None,
    per_sample: pd.DataFrame | None = None,
) -> Filtered:
    """Follow one record with the extended Kalman filter, and test the model's structure on it.

    Args:
        source: A Pyomo model, a function that returns one, or a `Fit`. It must have no space coordinate.
        experiment: The one record. Its `sigma` is the measurement noise. By default that is a fit's own. It may have
            events, delayed inputs and a steady start.
        beliefs: A `Belief` by state or parameter. `"source[A]"` adds an unknown term to the balance of A, and
            `"bias[y]"` one to the response y. A state without a belief starts where `simulate` would, and has no noise.
            If the source was fitted with `drift`, a state has that drift unless its belief gives it another noise.
        tune: Estimate the variances: of the measurements, of every process noise above zero, and of the drift of each
            state that has a belief without any. Or name them, as in `["A", "drift[k1]", "per_sample[A]"]`.
        covariance: A matrix by name, whose entries replace those of the beliefs' diagonal covariance at the start.
        drift: The same for the covariance that is added per unit of time.
        noise: The same for the covariance of the measurements in one row.
        level: With the right model, all the tests together pass this often.
        values: Numbers by name, which override those in the model or the fit.
        time: The `ContinuousSet` that is time, or its name, where the model leaves that in doubt.
        tolerance: The relative error allowed in the integration between rows. By default 1e-6, or the fit's.
        mesh: Has no effect but a warning, because the filter chooses its own steps.
        solver_options: Has no effect but a warning, because the filter does not use IPOPT.
        initialize: A function of the model that sets first guesses for its implicit unknowns.
        per_sample: A matrix by name, whose entries replace those of the beliefs' covariance that is added at each row.

    Returns:
        A `Filtered`, with the filtered and smoothed estimates over time, the innovations, and the tests.

    Raises:
        DataError: If there is not exactly one experiment with measurements, a row is at infinity, or a matrix is no
            covariance.
        MismatchError: If a belief does not suit the model, or the noise of a response is not known.
        ModelError: If the model has a space coordinate.
        SolveError: If the filter diverges, or events pile up without end. The message has the time.

    Examples:
        With no reaction, A is a constant. From a vague belief, the filter ends at the mean of the four measurements,
        with the standard deviation 0.1/√4.

        >>> import mechfit as mf
        >>> record = mf.Experiment({"t": [1, 2, 3, 4], "A": [1.1, 0.9, 1.2, 1.0]}, initial={"B": 0}, sigma=0.1)
        >>> model = mf.reactors.batch(["A -> B"])
        >>> run = mf.kalman_filter(model, record, {"A": mf.Belief(1, 100)}, values={"k1": 0})
        >>> run.filtered[["A", "A_sd"]].iloc[-1].round(3).tolist()
        [1.05, 0.05]
    """
    with computing(), Progress("Filtering"):
        settings = as_source(source).settings.updated(values, time, tolerance, mesh, solver_options, initialize)
        problem = FilterProblem(source, experiment, beliefs, settings, covariance, noise)
        noises = problem.given_noises(drift, per_sample)
        drifting, sampled, is_tuned = _variances_to_tune(problem, noises, tune)
        if drifting or sampled or is_tuned.any():
            noises = tune_noises(problem, noises, drifting, is_tuned, sampled)
        cautions = list(problem.cautions)
        if len(guessed := np.array(problem.responses)[problem.is_noise_guessed & ~is_tuned]):
            cautions.append(
                f"{listing(guessed)} has no sigma, so 1 is used. Give the experiment one, or pass tune=True."
            )
        result = _filter_and_test(problem, noises, level, cautions)
    result.announce()
    return result


def _process_variances(problem: FilterProblem, noises: NoiseCovariances) -> dict[str, dict[str, float]]:
    """For `"drift"` and for `"per_sample"`, the variances that are above zero, by name."""
    diagonals = {kind: np.diag(getattr(noises, kind)).tolist() for kind in ("drift", "per_sample")}
    return {
        kind: {name: variance for name, variance in zip(problem.names, diagonal, strict=True) if variance}
        for kind, diagonal in diagonals.items()
    }


def _variances_to_tune(
    problem: FilterProblem, noises: NoiseCovariances, tune: bool | Iterable[str]
) -> tuple[list[str], list[str], Array]:
    """Read `tune` as the names whose drifts to estimate, the same for `per_sample`, and a mask of the responses."""
    is_measured, given = problem.is_measured.any(axis=0), _process_variances(problem, noises)
    if isinstance(tune, bool):
        if not tune:
            return [], [], np.zeros_like(is_measured)
        believed = (problem.beliefs.keys() & problem.state.model_states) - given["per_sample"].keys()
        drifting = [name for name in problem.names if name in given["drift"] or name in believed]
        return drifting, list(given["per_sample"]), is_measured
    names = list(tune)
    choices = [*problem.responses, *(f"{kind}[{name}]" for kind in given for name in problem.names)]
    if unknown := [name for name in names if name not in choices]:
        raise DataError(
            f"tune names '{unknown[0]}', which is no variance of the filter. {suggestion(str(unknown[0]), choices)}"
        )
    if unmeasured := [name for name in np.array(problem.responses)[~is_measured] if name in names]:
        no_effect(f"Naming {listing(unmeasured)} in tune", "the record has no measurement of it")
    drifting, sampled = ([name for name in problem.names if f"{kind}[{name}]" in names] for kind in given)
    return drifting, sampled, is_measured & np.isin(problem.responses, names)


def _filter_and_test(problem: FilterProblem, noises: NoiseCovariances, level: float, cautions: list[str]) -> Filtered:
    """Run the filter and the smoother with these noises, and apply both criteria."""
    forward = problem.run(noises)
    backward = smooth(forward)
    process = _process_variances(problem, noises)
    moving = {*process["drift"], *process["per_sample"]}
    parameters = [name for name in problem.beliefs if name not in problem.state.model_states]
    constants = [name for name in parameters if name not in moving and not problem.beliefs[name].period]

    errors = np.where(forward.is_measured, forward.innovations, np.nan)
    expected_variances = np.diagonal(forward.innovation_covariances, axis1=1, axis2=2)
    deviations = np.where(forward.is_measured, np.sqrt(expected_variances), np.nan)
    innovations = {problem.time_name: problem.times}
    measured = {problem.time_name: problem.times}
    standardized, variances = {}, {}
    for k, name in enumerate(problem.responses):
        if (rows := forward.is_measured[:, k]).any():
            innovations |= {name: errors[:, k], f"{name}_sd": deviations[:, k]}
            measured[name] = problem.measured[:, k]
            standardized[name] = errors[:, k] / deviations[:, k]
            variances[name] = noises.variance_factors[k] * np.mean(problem.sigmas[rows, k] ** 2)
    variances |= {f"{kind}[{name}]": variance for kind in process for name, variance in process[kind].items()}

    tests = pd.DataFrame(
        [{**whiteness(z[~np.isnan(z)]), "variance": np.nanmean(z**2)} for z in standardized.values()],
        pd.Index(standardized, name="response"),
    )
    changes = parameter_changes(problem, forward, backward, constants)
    # The chance of a false alarm is split equally between the criteria that apply, and then among their tests.
    alpha = (1 - level) / 2 if constants else 1 - level
    smoothed = problem.table(backward.means, backward.covariances, forward.events)
    drifting = {
        name: np.interp(problem.times, smoothed.iloc[:, 0], smoothed[name])
        for name in parameters
        if name not in constants
    }
    return Filtered(
        filtered=problem.table(forward.means, forward.covariances, forward.events),
        smoothed=smoothed,
        innovations=pd.DataFrame(innovations),
        measured=pd.DataFrame(measured),
        log_likelihood=forward.log_likelihood,
        stationary=~(changes["p_value"] < alpha / max(len(constants), 1)).rename("stationary"),
        white=~(tests[["p_mean", "p_white"]].min(axis=1) < alpha / (2 * len(tests))).rename("white"),
        changes=changes,
        whiteness=tests,
        correlations=correlation_table(problem, forward, standardized, drifting, level),
        variances=pd.Series(variances, dtype=float),
        parameters=parameters,
        warnings=(*cautions, *problem.event_cautions(forward), *_divergence_cautions(problem, standardized)),
    )


def _divergence_cautions(problem: FilterProblem, standardized: dict[str, Array]) -> list[str]:
    """The text of a warning for each response whose standardised innovations show that the filter has lost it."""
    cautions = []
    for name, innovations in standardized.items():
        rows = np.flatnonzero(~np.isnan(innovations))
        if len(rows) < _LOST_ROWS:
            continue
        is_far = np.abs(innovations[rows]) > _LOST_DEVIATIONS
        is_lost = np.convolve(is_far, np.ones(_LOST_ROWS), "valid") == _LOST_ROWS
        if is_lost.any():
            cautions.append(
                f"The filter diverges from the data at {problem.time_name} = {problem.times[rows[is_lost.argmax()]]:g}"
                f": it misses '{name}' by over {_LOST_DEVIATIONS:g} standard deviations. Its own deviations mean "
                "little after that. Allow more drift."
            )
    return cautions
