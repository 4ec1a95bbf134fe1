"""The verb `diagnose`, which looks for the term that a model is missing.

Each suspect is a Gauss–Markov disturbance d of one parameter or one balance,

    dd/dt = −d/τ + w,    with w white noise of density 2σ²/τ,

whose variance σ² and memory τ are estimated by maximum likelihood. A long memory makes it a drift or a constant, and a
short one white noise. Then each column is tried as that disturbance. Its effect on the innovations follows from the
filter's own linearisation, so the test is a linear regression.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mechfit._util.argument_rules import checked_later, confidence, reusable, worker_pool
from mechfit._util.checked_calls import checked
from mechfit._util.computing import computing
from mechfit._util.parallel import Workers, repeat
from mechfit.data.experiment import Experiments, as_experiments
from mechfit.errors import DataError, SolveError
from mechfit.estimation.filtering.augmented_state import CONSTANT_DISTURBANCE, FADING_DISTURBANCE, Belief
from mechfit.estimation.filtering.forward_pass import Disturbance, FilterProblem, ForwardPass, NoiseCovariances
from mechfit.estimation.filtering.noise_tuning import maximize_likelihood, tune_noises, typical_changes
from mechfit.estimation.filtering.omissions import require_one_group
from mechfit.estimation.filtering.residual_correlation import TINY
from mechfit.estimation.filtering.smoother import smooth
from mechfit.estimation.fit import Fit
from mechfit.models.dae.compiled import is_state
from mechfit.models.frontend.symbol_table import QuantityKind, SymbolTable
from mechfit.models.options import FILTER_OPTIONS, MeshOption, SolveOptions, Values
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.linalg.recursion import recursion
from mechfit.results import Block, Result, Table, cell, counted
from mechfit.simulation.binding.bound_experiment import BoundExperiment
from mechfit.simulation.binding.column_roles import Headers
from mechfit.simulation.parametrized_model import Source, as_source, bind_experiments

_MOST_LAGS = 5
"""The longest lag, in rows, at which a column is tried as a cause. Each further lag weakens the corrected test."""
_MOST_PARAMETERS = 12
"""With more constants than this the user has to choose, since each is a state of the filter and a search of its own."""
_CLEAR_LEAD = 3.0
"""The lead in log likelihood, a ratio of about 20, that sets one suspect or cause apart from the next."""
_DISTURBANCE_RANGE = (1e-8, 1e8)
"""The bounds of a disturbance's variance, relative to its first guess, which is only an order of magnitude."""
_NOISE_RANGE = (1e-8, 1e2)
"""The same for a measurement variance. Its guess is from the model with no disturbance, so it will mostly fall."""
_SEARCH_PRECISION = 1e-2
"""The suspects are only ranked, so their variances need few digits."""
_RANK_TOLERANCE = 1e-8
"""The relative singular value below which the effects of the initial values count as linearly dependent."""
_CONFOUNDED = 1e-6
"""A cause is not tested if the initial values and an offset mimic all but this share of its effect."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Diagnosis(Result):
    """Where a model is short of a term.

    Attributes:
        table: The suspects, best first: a parameter, or `source[A]` for a term in the balance of A. `gain` is the rise
            in `log_likelihood` over the model as it is, and `p_value` allows for the number of suspects. Where the
            disturbance `follows` a column, `slope` is its change per unit of that column `lag` rows before.
            `or_else` is another column that explains it nearly as well.
        disturbances: Each suspect's smoothed disturbance over time.
        columns: What the disturbances were compared with.
        level: The confidence at which a suspect or a cause is significant.
    """

    title = "Diagnosis"
    table: pd.DataFrame
    disturbances: pd.DataFrame
    columns: pd.DataFrame
    level: float

    @property
    def best(self) -> str | None:
        """The leading suspect, or None if the record shows nothing missing."""
        return self.table.index[0] if self.table["p_value"].iloc[0] < 1 - self.level else None

    def headline(self) -> str:
        """The leading suspect, the column that it follows, and any close rival to either."""
        if self.best is None:
            return (
                f"The record shows nothing missing: none of {counted(len(self.table), 'suspect')} improves the model."
            )
        row = self.table.iloc[0]
        if row["kind"] == "source":
            text = f"The equation '{row['equation']}', for '{row['name']}', is short of a term"
            subject = "That term"
        else:
            text = f"The parameter '{row['name']}' is not constant"
            subject = "It"
        if row["follows"]:
            delay = f", {counted(int(row['lag']), 'row')} later" if row["lag"] > 0 else ""
            text += f". {subject} follows '{row['follows']}', by {cell(row['slope'], 3)} per unit{delay}."
            if row["or_else"]:
                text += f" It could as well follow '{row['or_else']}'."
        else:
            text += ", and no column explains it."
        close = self.table.index[1:][self.table["gain"].iloc[1:] > row["gain"] - _CLEAR_LEAD]
        if len(close):
            text += f" But '{close[0]}' explains the record nearly as well."
        return text

    def blocks(self) -> list[Block]:
        """The table of suspects."""
        return [Table("", self.table[["gain", "p_value", "follows", "lag", "slope"]], 3)]


class _Cause(NamedTuple):
    """The column or state that best explains a disturbance. The defaults stand for none.

    `p_value` allows for the number of columns and lags, and `gain` is the further rise in log likelihood. The other
    fields are as in `Diagnosis.table`.
    """

    p_value: float = 1.0
    gain: float = 0.0
    follows: str = ""
    or_else: str = ""
    lag: float = np.nan
    slope: float = np.nan


class _Trial(NamedTuple):
    """What one suspect achieves: its log likelihood, its likeliest cause, and its smoothed disturbance by row."""

    log_likelihood: float
    cause: _Cause
    disturbance: Array


@checked(
    source=checked_later,
    experiment=reusable,
    beliefs=checked_later,
    level=confidence,
    workers=worker_pool,
    **FILTER_OPTIONS,
)
def diagnose(
    source: Source,
    experiment: Experiments | None = None,
    beliefs: Mapping[str, Belief] | None = None,
    *,
    level: float = 0.95,
    workers: Workers = None,
    values: Values | None = None,
    time: Any = None,
    tolerance: float | None = None,
    mesh: MeshOption | None = None,
    solver_options: Mapping[str, Any] | None = None,
    initialize: Callable[[Any], Any] | None = None,
) -> Diagnosis:
    """Let each parameter drift in turn, add an unknown source to each balance in turn, and rank these suspects.

    Args:
        source: A Pyomo model, a function that returns one, or a `Fit`. It must have no space coordinate.
        experiment: One record. By default, that of a fit which has only one. Measurement noise without a `sigma` is
            estimated. Columns that the model does not read are tried as causes, as are its inputs and states.
        beliefs: A `Belief` by state or parameter, as for `kalman_filter`. By default, each parameter of a fit, or each
            constant of a bare model, is known to about half its value.
        level: The confidence at which a suspect or a cause is significant, allowing for how many are tried.
        workers: A number of processes, or an executor, among which the suspects are shared.
        values: Numbers by name, which override those in the model or the fit.
        time: The `ContinuousSet` that is time, or its name, where the model leaves that in doubt.
        tolerance: The relative error allowed in the integration between rows. By default 1e-6, or the fit's.
        mesh: Has no effect but a warning, because the filter chooses its own steps.
        solver_options: Has no effect but a warning, because the filter does not use IPOPT.
        initialize: A function of the model that sets first guesses for its implicit unknowns.

    Returns:
        A `Diagnosis`, whose `best` is the leading suspect, or None if nothing is significant.

    Raises:
        DataError: If there is not exactly one experiment with measurements, or if a bare model has more than 12
            constants and no beliefs are given.
        ModelError: If the model has a space coordinate.
        SolveError: If the filter diverges on the model as it is.

    Examples:
        In this synthetic record, an open valve adds A at a rate of 0.1, which the model lacks.

        >>> import mechfit as mf
        >>> import numpy as np
        >>> t = np.arange(1.0, 21.0)
        >>> leak = 0.1 / 0.2 * (1 - np.exp(-0.2 * np.maximum(t - 10, 0)))
        >>> A = np.exp(-0.2 * t) + leak + 0.001 * np.random.default_rng(0).normal(size=20)
        >>> record = mf.Experiment({"t": t, "A": A, "valve": 1.0 * (t >= 10)}, initial={"A": 1, "B": 0}, sigma=0.001)
        >>> diagnosis = mf.diagnose(mf.reactors.batch(["A -> B"]), record, {"k1": mf.Belief(0.2, 1e-4)})
        >>> suspect = diagnosis.table.iloc[0]
        >>> print(diagnosis.best, suspect["follows"], round(suspect["slope"], 2))
        source[A] valve 0.1
    """
    settings = as_source(source).settings.updated(values, time, tolerance, mesh, solver_options, initialize)
    if experiment is None and isinstance(source, Fit):
        experiment = source.experiments
    with computing():
        if beliefs is None:
            beliefs = _default_beliefs(source, experiment, settings)
        task = _SuspectTask(source, experiment, beliefs, settings)
        problem = task.problem
        undisturbed = problem.run(task.undisturbed)
        baseline = undisturbed.log_likelihood
    states = problem.state.model_states
    names = [name for name in problem.names if name in states or name in problem.state.model_parameters]
    trials = repeat(task, names, workers, "Trying suspects")
    balance_names = {
        solved.unknown.antiderivative.name: solved.relation.name
        for solved in problem.discretized.equations.structure.solved
        if solved.unknown.antiderivative
    }
    rows = {}
    disturbances = {problem.time_name: problem.times}
    for name, (log_likelihood, cause, disturbance) in zip(names, trials, strict=True):
        # Bonferroni's correction is for the suspects, and for the two tests of each. With two parameters, the
        # likelihood ratio test has the p-value exp(−gain).
        p_cause = cause.p_value * len(names)
        p_value = min(2 * len(names) * np.exp(min(baseline - log_likelihood, 0.0)), 2 * p_cause, 1.0)
        if not p_cause < 1 - level:
            cause = _Cause()
        is_source = name in states
        label = f"source[{name}]" if is_source else name
        disturbances[label] = disturbance
        rows[label] = {
            "kind": "source" if is_source else "drift",
            "name": name,
            "equation": balance_names.get(name, f"d{name}/dt") if is_source else "",
            "log_likelihood": log_likelihood + cause.gain,
            "gain": log_likelihood + cause.gain - baseline,
            "p_value": p_value,
            "follows": cause.follows,
            "or_else": cause.or_else,
            "lag": cause.lag,
            "slope": cause.slope,
        }
    result = Diagnosis(
        table=pd.DataFrame.from_dict(rows, "index").rename_axis("suspect").sort_values("gain", ascending=False),
        disturbances=pd.DataFrame(disturbances),
        columns=problem.covariates(undisturbed),
        level=level,
        warnings=(*problem.cautions, *problem.event_cautions(undisturbed)),
    )
    result.announce()
    return result


def _default_beliefs(source: Any, experiment: Any, settings: SolveOptions) -> dict[str, Belief]:
    """Beliefs about the parameters of a fit or the constants of a bare model, and about measured initial values.

    A parameter's standard deviation is half its value, or three of its standard errors if that is more.
    """
    parametrized = as_source(source)
    runs = as_experiments(experiment)
    symbol_table = SymbolTable(parametrized.model, settings)
    run_name, run = next(iter(runs.items()))
    bound_experiment = BoundExperiment(run_name, run, Headers(symbol_table), labels=parametrized.labels)
    name_in_fit = next(iter(parametrized.named([run])[0]))
    values = {}
    for parameter in parametrized.table.in_group(name_in_fit):
        value = settings.values.get(parameter.name, parametrized.estimates[parameter.label])
        values[parameter.name] = settings.values.get(parameter.label, value)
    grouped = {*parametrized.effects, *(name for name, by in parametrized.groupings.items() if by is not True)}
    values |= {name: settings.values.get(name, 0.0) for name in sorted(grouped - values.keys())}  # until bound below

    beliefs = {}
    for quantity, measured in bound_experiment.columns.items():  # a first measurement is no exact start
        is_given = (
            quantity in bound_experiment.initial or quantity.fixed or quantity.name in {*values, *settings.values}
        )
        if (
            is_state(quantity)
            and bound_experiment.steady is None
            and not (is_given or quantity.nodes)
            and (first := bound_experiment.earliest(quantity)) is not None
        ):
            beliefs[quantity.name] = Belief(first, float(np.nanvar(measured)))

    if grouped and symbol_table.space is None:
        simulation = bind_experiments(parametrized, [run], settings, beliefs)
        require_one_group(simulation)
        own = zip(simulation.discretized.bound_model.free, simulation.discretized.slots[0], strict=True)
        values |= {quantity.name: simulation.theta[place] for quantity, place in own if quantity.name in grouped}
    if not isinstance(source, Fit) and symbol_table.space is None:
        bound_model = bind_experiments(parametrized, [run], settings, beliefs).discretized.bound_model
        given = {quantity.name: value for quantity, value in symbol_table.expand(settings.values, "values").items()}
        values = {
            quantity.name: given.get(quantity.name, quantity.value or 0.0)
            for quantity in bound_model.symbol_table.by_path.values()
            if quantity in bound_model.equations.tracer.used
            and quantity not in bound_model.equations.inputs
            and quantity.kind is QuantityKind.INPUT
            and not quantity.is_timed
        }
        if len(values) > _MOST_PARAMETERS:
            raise DataError(
                f"The model has {len(values)} constants. Give beliefs for those that are in doubt, or pass a Fit."
            )
    std_errors = source.std_errors.replace(np.inf, np.nan).fillna(0.0) if isinstance(source, Fit) else {}
    for name, value in values.items():
        beliefs[name] = Belief(value, max(abs(value) / 2, 3 * std_errors.get(name, 0.0)) ** 2)
    return beliefs


class _SuspectTask:
    """Fits a disturbance to the state or parameter of a given name, possibly in another process.

    Attributes:
        undisturbed: The noises of the model as it is, with the measurement variances estimated that were not given.
    """

    def __init__(self, source: Any, experiment: Any, beliefs: Any, settings: SolveOptions) -> None:
        self._arguments = source if isinstance(source, Fit) else as_source(source), experiment, beliefs, settings
        self.undisturbed = tune_noises(self.problem, self.problem.given_noises(), [], ~self.problem.has_sigma)
        self._typical_changes = typical_changes(self.problem, self.undisturbed)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "problem"}

    @cached_property
    def problem(self) -> FilterProblem:
        """The compiled filter. It cannot be pickled, so each process builds one for itself."""
        return FilterProblem(*self._arguments, has_disturbance=True)

    def __call__(self, name: str) -> _Trial:
        problem, undisturbed = self.problem, self.undisturbed
        is_tuned = ~problem.has_sigma
        # The memory lies between half a sampling interval, which is white noise, and ten records, which is a constant.
        duration = max(problem.times[-1] - problem.t0, problem.interval)
        memory = np.sqrt(problem.interval * duration)
        memory_range = (0.5 * problem.interval / memory, 10 * duration / memory)
        deviation = self._typical_changes[name]
        if name in problem.state.model_states:  # a source is a rate
            deviation = deviation / memory

        def noises_at(logs: Array) -> NoiseCovariances:
            factors = undisturbed.variance_factors.copy()
            factors[is_tuned] *= np.exp(logs[2:])
            disturbance = Disturbance(name, deviation**2 * np.exp(logs[0]), memory * np.exp(logs[1]))
            return NoiseCovariances(undisturbed.drift, factors, disturbance)

        bounds = np.log([_DISTURBANCE_RANGE, memory_range, *(_NOISE_RANGE for _ in range(is_tuned.sum()))])
        try:
            forward = problem.run(maximize_likelihood(problem, noises_at, bounds, _SEARCH_PRECISION))
        except SolveError:
            forward = problem.run(undisturbed._replace(disturbance=Disturbance(name)))
        cause = _likeliest_cause(problem, forward)
        return _Trial(forward.log_likelihood, cause, smooth(forward).means[:, problem.state.size + FADING_DISTURBANCE])


def _candidate_causes(problem: FilterProblem, forward: ForwardPass) -> tuple[list[tuple[str, int]], list[Array]]:
    """The name and lag of each covariate and state that is tried, and its value in the interval before each row.

    At lag 0 a value holds until the next row. At lag −1 it has held since the last.
    """
    n_rows = len(problem.times)
    covariates = problem.covariates(forward).interpolate(limit_direction="both")
    lags = range(-1, min(_MOST_LAGS, n_rows // 10) + 1)
    candidates = [(name, lag, covariates[name].to_numpy()) for name in covariates for lag in lags]
    candidates += [(name, 0, forward.means[:, k]) for k, name in enumerate(problem.state.model_states)]
    signals = [values[np.clip(np.arange(n_rows) - 1 - lag, 0, n_rows - 1)] for _, lag, values in candidates]
    return [(name, lag) for name, lag, _ in candidates], signals


def _effects_on_innovations(problem: FilterProblem, forward: ForwardPass, signals: list[Array]) -> list[Array]:
    """How the whitened innovations respond to errors that the filter does not know of, to first order.

    Both matrices have a row for each measured value. The first has a column for each uncertain initial value, and one
    for a constant disturbance. The second has one for each signal, taken as the disturbance.
    """
    n_rows, size = len(problem.times), problem.state.size
    drives = np.column_stack([np.ones(n_rows), *signals])
    is_uncertain = np.diag(problem.initial_covariance) > 0
    n_uncertain = is_uncertain.sum()
    causes = np.zeros((n_rows, size, n_uncertain + drives.shape[1]))
    causes[0, :, :n_uncertain] = np.eye(size)[:, is_uncertain]
    causes[:, CONSTANT_DISTURBANCE, n_uncertain:] = drives
    steps = forward.update_matrices[:-1] @ forward.transitions[:-1]
    steps[:, CONSTANT_DISTURBANCE] = 0.0  # each interval's disturbance replaces the one before
    state_errors = recursion(causes[0], steps, causes[1:])
    effects = forward.whitened_jacobians @ forward.transitions @ state_errors
    return np.split(effects[forward.is_measured], [n_uncertain + 1], axis=1)


def _likeliest_cause(problem: FilterProblem, forward: ForwardPass) -> _Cause:
    """Regress the whitened innovations on each candidate's effect, beside those of the start and of an offset."""
    from scipy.special import stdtr

    candidates, signals = _candidate_causes(problem, forward)
    nuisances, effects = _effects_on_innovations(problem, forward, signals)
    nuisances = nuisances / (np.linalg.norm(nuisances, axis=0) + TINY)
    whole_norms = np.linalg.norm(effects, axis=0)
    innovations, effects = (
        values - nuisances @ np.linalg.lstsq(nuisances, values, rcond=_RANK_TOLERANCE)[0]
        for values in (forward.whitened[forward.is_measured], effects)
    )
    norms = np.linalg.norm(effects, axis=0)
    dof = len(innovations) - nuisances.shape[1] - 1
    if not candidates or dof < 1:
        return _Cause()
    r_squared = np.nan_to_num((innovations @ effects / norms) ** 2 / (innovations @ innovations))
    r_squared = np.where(norms > _CONFOUNDED * whole_norms, r_squared, 0.0).clip(0, 1 - 1e-15)
    gains = -len(innovations) / 2 * np.log1p(-r_squared)
    best = int(r_squared.argmax())
    best_name, best_lag = candidates[best]
    close = (candidates[k][0] for k in np.argsort(-gains) if gains[k] > gains[best] - _CLEAR_LEAD)
    return _Cause(
        p_value=2 * len(candidates) * stdtr(dof, -np.sqrt(dof * r_squared[best] / (1 - r_squared[best]))),
        gain=gains[best],
        follows=best_name,
        or_else=next((name for name in close if name != best_name), ""),
        lag=max(best_lag, 0),
        slope=innovations @ effects[:, best] / norms[best] ** 2,
    )
