"""The verb `diagnose`, which looks for the term that a model is missing.

Each suspect is a Gauss–Markov disturbance d of one parameter, one balance or one sensor,

    dd/dt = −d/τ + w,    with w white noise of density 2σ²/τ,

whose variance σ² and memory τ are estimated by maximum likelihood. A long memory makes it a drift or a constant, and a
short one white noise. Then `cause_search` tries each column as that disturbance.

A sensor that is free to drift in any way explains whatever only its own response shows, and so may a term in a balance
(Beck, 1979, section 4.7). The likelihood would then choose between them by the smoothness of d alone. So one is told
from the other only by the remaining responses, or by being simple: a constant, or the effect of a column.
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
from mechfit.errors import DataError, SolveError, listing
from mechfit.estimation.filtering.augmented_state import FADING_DISTURBANCE, Belief
from mechfit.estimation.filtering.cause_search import CLEAR_LEAD, Cause, CauseSearch
from mechfit.estimation.filtering.forward_pass import Disturbance, FilterProblem, ForwardPass, NoiseCovariances
from mechfit.estimation.filtering.noise_tuning import maximize_likelihood, tune_noises, typical_changes
from mechfit.estimation.filtering.omissions import require_one_group
from mechfit.estimation.filtering.smoother import smooth
from mechfit.estimation.fit import Fit
from mechfit.models.dae.compiled import is_state
from mechfit.models.frontend.symbol_table import QuantityKind, SymbolTable
from mechfit.models.options import FILTER_OPTIONS, MeshOption, SolveOptions, Values
from mechfit.numerics.casadi_functions import Array
from mechfit.results import Block, Result, Table, cell, counted
from mechfit.simulation.binding.bound_experiment import BoundExperiment
from mechfit.simulation.binding.column_roles import Headers
from mechfit.simulation.parametrized_model import Source, as_source, bind_experiments

_MOST_PARAMETERS = 12
"""With more constants than this the user has to choose, since each is a state of the filter and a search of its own."""
_DISTURBANCE_RANGE = (1e-8, 1e8)
"""The bounds of a disturbance's variance, relative to its first guess, which is only an order of magnitude."""
_NOISE_RANGE = (1e-8, 1e2)
"""The same for a measurement variance. Its guess is from the model with no disturbance, so it will mostly fall."""
_LONGEST_MEMORY = 1e6
"""In lengths of the record. Even a disturbance that is large beside the noise is then as good as constant."""
_CONSTANT_RANGE = 0.2
"""A disturbance is called constant if its range over the record is below this share of its mean."""
_DECISIVE_LEAD = 10.0
"""The lead with which a column tells a sensor from the process. Any slow series gains a few by resembling a drift."""
_PROMISING = 0.5
"""A cause whose p-value is below this, for its own suspect, is worth a second search of the variances."""
_RIVAL_SHARE = 0.5
"""A suspect could stand in for the leader only if it achieves this share of the leader's gain."""
_SEARCH_PRECISION = 1e-2
"""The suspects are only ranked, so their variances need few digits."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Diagnosis(Result):
    """Where a model is short of a term.

    Attributes:
        table: The suspects, best first: a parameter, `source[A]` for a term in the balance of A, or `bias[y]` for an
            error of the sensor of y. `gain` is the rise in `log_likelihood` over the model as it is, and `p_value`
            allows for the number of suspects. Where the disturbance `follows` a column, `slope` is its change per unit
            of that column `lag` rows before. `or_else` is another column that explains it nearly as well. `offset` is
            the size of a disturbance that is constant, and `memory` the time over which it stays alike.
        disturbances: Each suspect's smoothed disturbance over time.
        columns: What the disturbances were compared with.
        level: The confidence at which a suspect or a cause is significant.
        rivals: The other suspects that the record cannot tell from the best.
    """

    title = "Diagnosis"
    table: pd.DataFrame
    disturbances: pd.DataFrame
    columns: pd.DataFrame
    level: float
    rivals: tuple[str, ...] = ()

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
        elif row["kind"] == "sensor":
            text = f"The sensor of '{row['name']}' is in error"
            subject = "That error"
        else:
            text = f"The parameter '{row['name']}' is not {'as believed' if _is_constant(row) else 'constant'}"
            subject = "It"
        if row["follows"]:
            delay = f", {counted(int(row['lag']), 'row')} later" if row["lag"] > 0 else ""
            text += f". {subject} follows '{row['follows']}', by {cell(row['slope'], 3)} per unit{delay}."
            if row["or_else"]:
                text += f" It could as well follow '{row['or_else']}'."
        elif _is_constant(row):
            text += f". {subject} is {'off by ' * (row['kind'] == 'drift')}a constant {cell(row['offset'], 3)}."
        elif row["kind"] == "sensor" and row["memory"] < self.disturbances.iloc[:, 0].diff().median():
            text += ". That error changes from row to row, so its sigma may be too small."
        else:
            text += ", and no column explains it."
        rivals = self.rivals or _close_seconds(self.table)  # a result that was saved may have no list of them
        if rivals:
            text += f" But the record cannot tell that from {listing(rivals)}: they are indistinguishable here."
            if sum(self.table.loc[[self.best, *rivals], "kind"] == "sensor") in range(1, len(rivals) + 1):
                text += " To tell a sensor from the process, check it against a standard, or measure something more."
        return text

    def blocks(self) -> list[Block]:
        """The table of suspects."""
        return [Table("", self.table.filter(["gain", "p_value", "follows", "lag", "slope", "offset"]), 3)]


def _is_constant(row: pd.Series) -> bool:
    """Whether the disturbance in this row of a `Diagnosis.table` is a constant."""
    return bool(np.isfinite(row.get("offset", np.nan)))


def _close_seconds(table: pd.DataFrame) -> tuple[str, ...]:
    """The suspects after the first, over which it has no clear lead."""
    return tuple(table.index[1:][table["gain"].iloc[1:] > table["gain"].iloc[0] - CLEAR_LEAD])


class _Trial(NamedTuple):
    """What one suspect achieves.

    Attributes:
        alone: The log likelihood with the disturbance, and `with_cause` that with its cause too, if it has one.
        p_cause: The p-value of the likeliest cause, allowing for all the suspects, whether it is significant or not.
        cause: That cause, if it is significant.
        disturbance: The smoothed disturbance by row, and `memory` its correlation time.
        unseen_without: The responses without any one of which the record says nothing for or against that disturbance.
    """

    alone: float
    with_cause: float
    p_cause: float
    cause: Cause
    disturbance: Array
    memory: float
    unseen_without: list[str]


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
    """Rank the suspects for a misfit: a parameter that drifts, a source in a balance, or a sensor that is in error.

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
        A `Diagnosis`, whose `best` is the leading suspect, or None if nothing is significant. Its `rivals` are the
        suspects that the record cannot tell from that one.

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
        task = _SuspectTask(source, experiment, beliefs, settings, level)
        problem = task.problem
        undisturbed = problem.run(task.undisturbed)
        baseline = undisturbed.log_likelihood
    trials = dict(zip(task.suspects, repeat(task, list(task.suspects), workers, "Trying suspects"), strict=True))
    balance_names = {
        solved.unknown.antiderivative.name: solved.relation.name
        for solved in problem.discretized.equations.structure.solved
        if solved.unknown.antiderivative
    }
    rows = {}
    disturbances = {problem.time_name: problem.times}
    for label, trial in trials.items():
        kind, name = task.suspects[label]
        disturbances[label], mean = trial.disturbance, trial.disturbance.mean()
        is_constant = not trial.cause.follows and np.ptp(trial.disturbance) < _CONSTANT_RANGE * abs(mean)
        rows[label] = {
            "kind": kind,
            "name": name,
            "equation": balance_names.get(name, f"d{name}/dt") if kind == "source" else "",
            "log_likelihood": trial.with_cause,
            "gain": trial.with_cause - baseline,
            # Bonferroni's correction is for the suspects, and for the two tests of each. With two parameters, the
            # likelihood ratio test has the p-value exp(−gain).
            "p_value": min(2 * len(trials) * np.exp(min(baseline - trial.alone, 0.0)), 2 * trial.p_cause, 1.0),
            "follows": trial.cause.follows,
            "or_else": trial.cause.or_else,
            "lag": trial.cause.lag,
            "slope": trial.cause.slope,
            "offset": mean if is_constant and trial.alone > baseline + CLEAR_LEAD else np.nan,
            "memory": trial.memory,
        }
    table = pd.DataFrame.from_dict(rows, "index").rename_axis("suspect").sort_values("gain", ascending=False)
    columns = problem.covariates(undisturbed)
    result = Diagnosis(
        table=table,
        disturbances=pd.DataFrame(disturbances),
        columns=columns,
        level=level,
        rivals=_rivals(table, trials, columns) if table["p_value"].iloc[0] < 1 - level else (),
        warnings=(*problem.cautions, *problem.event_cautions(undisturbed)),
    )
    result.announce()
    return result


def _rivals(table: pd.DataFrame, trials: Mapping[str, _Trial], columns: pd.DataFrame) -> tuple[str, ...]:
    """The suspects that are nearly as likely as the first, or differ from it only in how smooth they must be."""
    leader, close = table.iloc[0], _close_seconds(table)

    def could_stand_in(other: pd.Series) -> bool:
        is_explained = leader["follows"] in columns and leader["gain"] > other["gain"] + _DECISIVE_LEAD
        if is_explained or _is_constant(leader) or (leader["kind"] == "sensor") == (other["kind"] == "sensor"):
            return False
        sensor, process = (leader, other) if leader["kind"] == "sensor" else (other, leader)
        is_unseen = sensor["name"] in trials[process.name].unseen_without
        return is_unseen and other["gain"] > _RIVAL_SHARE * leader["gain"]

    return tuple(label for label, row in table.iloc[1:].iterrows() if label in close or could_stand_in(row))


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
    """Fits a disturbance to the suspect with a given label, possibly in another process.

    Attributes:
        suspects: By label, the kind of each suspect and the name of its state, parameter or response.
        undisturbed: The noises of the model as it is, with the measurement variances estimated that were not given.
    """

    def __init__(self, source: Any, experiment: Any, beliefs: Any, settings: SolveOptions, level: float) -> None:
        self._arguments = source if isinstance(source, Fit) else as_source(source), experiment, beliefs, settings
        problem, self._level = self.problem, level
        self.undisturbed = tune_noises(problem, problem.given_noises(), [], ~problem.has_sigma)
        self._typical_changes = typical_changes(problem, self.undisturbed)
        self.suspects = {f"source[{name}]": ("source", name) for name in problem.state.model_states}
        parameters = set(problem.state.model_parameters) - set(problem.state.model_states)  # without initial values
        self.suspects |= {name: ("drift", name) for name in problem.names if name in parameters}
        sigmas = problem.sigmas * np.sqrt(self.undisturbed.variance_factors)
        for name, column in zip(problem.responses, sigmas.T, strict=True):
            if column.any():
                self.suspects[f"bias[{name}]"] = "sensor", name
                self._typical_changes[f"bias[{name}]"] = float(np.median(column[column > 0]))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "problem"}

    @cached_property
    def problem(self) -> FilterProblem:
        """The compiled filter. It cannot be pickled, so each process builds one for itself."""
        return FilterProblem(*self._arguments, has_disturbance=True)

    def __call__(self, label: str) -> _Trial:
        problem, (kind, name) = self.problem, self.suspects[label]
        target = label if kind == "sensor" else name
        noises, forward = self._fitted(target, lambda forward: forward.log_likelihood)
        assert noises.disturbance is not None
        alone = with_cause = forward.log_likelihood
        search = CauseSearch(problem, forward, is_sensor=kind == "sensor")
        cause = search.likeliest(forward)
        p_cause = cause.p_value * len(self.suspects)
        if cause.p_value < _PROMISING:
            # The disturbance has stood in for its cause, so what remains of it beside that cause is fitted anew. The
            # slope and the offset are then two more parameters, which must pass the likelihood ratio test as well.
            _, beside = self._fitted(target, lambda forward: search.log_likelihood(forward, cause))
            cause = search.likeliest(beside)
            with_cause = max(search.log_likelihood(beside, cause), alone)
            p_ratio = len(search) * np.exp(alone - with_cause)
            p_cause = min(p_cause, max(cause.p_value, p_ratio) * len(self.suspects))
        if not p_cause < 1 - self._level:
            cause, with_cause = Cause(), alone
        disturbance = smooth(forward).means[:, problem.state.size + FADING_DISTURBANCE]
        unseen = [] if kind == "sensor" else [y for y in problem.responses if self._is_unseen_without(y, noises)]
        return _Trial(alone, with_cause, p_cause, cause, disturbance, noises.disturbance.memory, unseen)

    def _fitted(
        self, target: str, log_likelihood: Callable[[ForwardPass], float]
    ) -> tuple[NoiseCovariances, ForwardPass]:
        """The noises with the likeliest disturbance of one of the augmented state's suspects, and their pass."""
        problem, undisturbed = self.problem, self.undisturbed
        is_tuned = ~problem.has_sigma
        # The memory lies between half a sampling interval, which is white noise, and that of a constant.
        duration = max(problem.times[-1] - problem.t0, problem.interval)
        memory = np.sqrt(problem.interval * duration)
        memory_range = (0.5 * problem.interval / memory, _LONGEST_MEMORY * duration / memory)
        deviation = self._typical_changes[target]
        if target in problem.state.model_states:  # a source is a rate
            deviation = deviation / memory

        def noises_at(logs: Array) -> NoiseCovariances:
            factors = undisturbed.variance_factors.copy()
            factors[is_tuned] *= np.exp(logs[2:])
            disturbance = Disturbance(target, deviation**2 * np.exp(logs[0]), memory * np.exp(logs[1]))
            return undisturbed._replace(variance_factors=factors, disturbance=disturbance)

        bounds = np.log([_DISTURBANCE_RANGE, memory_range, *(_NOISE_RANGE for _ in range(is_tuned.sum()))])
        try:
            noises = maximize_likelihood(problem, noises_at, bounds, _SEARCH_PRECISION, log_likelihood)
            return noises, problem.run(noises)
        except SolveError:
            noises = undisturbed._replace(disturbance=Disturbance(target))
            return noises, problem.run(noises)

    def _is_unseen_without(self, response: str, noises: NoiseCovariances) -> bool:
        """Whether the other responses are about as likely with the disturbance in these noises as without it."""
        others = self.problem.without(response)
        try:
            disturbed, calm = others.run(noises), others.run(noises._replace(disturbance=None))
        except SolveError:  # the filter cannot do without this response
            return True
        return abs(disturbed.log_likelihood - calm.log_likelihood) < CLEAR_LEAD
