"""`study`: a Monte Carlo study of how much data, and how good, an experiment needs.

Each case is fitted many times, on synthetic data from the true values θ. Over the fits that converge,

    precision = z √(mean (θ̂ − θ)²) / |θ|,

where z is the normal quantile for the confidence level. So it counts the bias as well as the spread.
"""

import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from mechfit._util.argument_rules import (
    Seed,
    at_least,
    checked_later,
    confidence,
    not_negative,
    one_of,
    random_seed,
    reusable,
    worker_pool,
)
from mechfit._util.checked_calls import caution, checked
from mechfit._util.computing import computing
from mechfit._util.parallel import Workers, repeat
from mechfit.data.experiment import Experiments, as_experiments
from mechfit.data.numbers import finite_number
from mechfit.design.doe.derived_quantities import DerivedQuantities, read_derived
from mechfit.design.doe.study_truth import Truth, as_truth
from mechfit.design.doe.synthetic_fits import Case, Replicate, SyntheticFits
from mechfit.design.doe.synthetic_noise import NoiseSize
from mechfit.errors import DataError, listing, suggestion
from mechfit.estimation.estimate import SEARCH_OPTIONS
from mechfit.estimation.fit import Fit
from mechfit.estimation.marginal_information import note_exact_inputs
from mechfit.estimation.parameters import Parameters, as_parameters
from mechfit.estimation.uncertainty.parameter_draws import NAMES_IN_HEADLINE
from mechfit.estimation.uncertainty.propagation import Carried, ParameterFormula
from mechfit.models.options import FIT_OPTIONS, MeshOption, by_name
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.nlp.ipopt_options import usable_options
from mechfit.results import Block, Result, Table, cell, counted, quantile
from mechfit.simulation.parametrized_model import Source, as_source

_REPLICATES_PER_ITEM = 10
"""How many fits a worker is given at a time."""
_RELIABLE = 0.9
"""The share of fits that has to converge for a precision to count as reached."""
_WHOLE_NUMBER_SLACK = 1e-9
"""Taken off a number of samples before it is rounded up, so that a rounding error does not add a sample."""
_ROUNDING = 1e-7
"""An interval covers a truth that it misses by less than this share, as it may where an equation fixes the value."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Study(Result):
    """Statistics of fits to synthetic data, as `study` returns them.

    Attributes:
        table: A row for each case and `parameter`, which may be a derived quantity. A case is a `noise`, a `dropout`
            and any `varied` true values. `samples` is the mean number kept, and `converged` the share of fits that
            ended at least as well as the truth. Over those: the `mean` estimate, its `bias` and `spread`, the median
            `std_error`, the `coverage` of the intervals, the mean number of `iterations`, and the `precision`, within
            which `level` of the estimates lie, relative to `true`.
        estimates: A row for each replicate of each case, which is NaN where the fit did not converge. The column `case`
            counts the cases from 0.
        iterations: For each of those rows, the steps that its search took, as `Fit.history` lists them.
        derived: The names of the derived quantities.
        varied: The names whose true values differ between cases.
        level: The confidence level of the coverage and the precision.
        distribution: That of the noise: `"normal"` or `"uniform"`.
        errors: The error model of the fits, or one for each response.
        notes: What noise was drawn, and what the fits knew.
        warnings: The reasons to doubt the result.
    """

    title = "Study"
    table: pd.DataFrame
    estimates: pd.DataFrame
    varied: list[str]
    level: float
    distribution: str
    iterations: pd.Series = field(default_factory=lambda: pd.Series(dtype=float, name="iterations"))
    derived: list[str] = field(default_factory=list)
    errors: str | Mapping[str, str] = "constant"
    notes: tuple[str, ...] = ()

    @checked(precision=checked_later)
    def most_noise(self, precision: float | Mapping[str, float]) -> pd.DataFrame:
        """The most noise with which each parameter reaches a precision.

        Args:
            precision: A share of the true value, such as 0.05: one number, or a dict by parameter.

        Returns:
            A table of the `noise` for each parameter, dropout and set of true values. Where `extrapolated` is true it
            lies beyond the cases, and assumes that the error is in proportion to the noise.

        Raises:
            DataError: A name is not a parameter of the study, or a precision is not positive.
        """
        return self._requirements(precision, along="noise", held="dropout", power=1.0)

    @checked(precision=checked_later)
    def least_sampling(self, precision: float | Mapping[str, float]) -> pd.DataFrame:
        """The fewest samples, spread as in the plan, with which each parameter reaches a precision.

        Args:
            precision: A share of the true value, such as 0.05: one number, or a dict by parameter.

        Returns:
            A table of the `samples` for each parameter, noise and set of true values. They are at least one more than
            the parameters. Where `extrapolated` is true the number lies beyond the cases, and assumes that the error
            falls as its square root.

        Raises:
            DataError: A name is not a parameter of the study, or a precision is not positive.
        """
        table = self._requirements(precision, along="samples", held="noise", power=-0.5)
        fewest = self.table["parameter"].nunique() - len(self.derived) + 1
        return table.assign(samples=np.ceil(table["samples"] - _WHOLE_NUMBER_SLACK).clip(lower=fewest))

    def _requirements(self, precision: Any, along: str, held: str, power: float) -> pd.DataFrame:
        """The value of the column `along` at which each parameter just reaches the precision, for each value of `held`.

        Beyond the cases, the precision is taken to go as that value to the `power`.
        """
        names = self.table["parameter"].unique().tolist()
        wanted = dict(precision) if isinstance(precision, Mapping) else dict.fromkeys(names, precision)
        for name, value in wanted.items():
            if name not in names:
                raise DataError(f"'{name}' is not a parameter of the study. {suggestion(str(name), names)}")
            if finite_number("precision", value) <= 0:
                raise DataError("precision is a positive share of the true value, as in 0.05.")
        table = self.table[self.table["parameter"].isin(list(wanted)) & (self.table["noise"] > 0)]
        keys = [*self.varied, held, "parameter"]
        rows = []
        for key, cases in table.groupby(keys, sort=False):
            cases = cases.sort_values(along, ascending=power > 0)
            reached = cases["precision"].where(cases["converged"] >= _RELIABLE).to_numpy()
            rows.append([*key, *_power_law_crossing(cases[along].to_numpy(float), reached, wanted[key[-1]], power)])
        return pd.DataFrame(rows, columns=[*keys, along, "extrapolated"])

    def headline(self) -> str:
        """The best and the worst precision of each parameter, in a sentence. Of many, it names the least precise."""
        spans = self.table.groupby("parameter", sort=False)["precision"].agg(["min", "max"])
        named = spans[spans.index.isin(spans["max"].fillna(np.inf).nlargest(NAMES_IN_HEADLINE).index)]
        shown = ", ".join(_precision_text(*span) for span in (named * 100).itertuples())
        rest = f", and {len(spans) - len(named)} more no worse" * (len(named) < len(spans))
        return f"{100 * self.level:g}% of the fits of synthetic data give {shown}{rest}."

    def blocks(self) -> list[Block]:
        """The body of the summary: the table, and the numbers of cases and replicates."""
        cases = self.estimates["case"].nunique()
        note = (
            f"{counted(cases, 'case')} of {counted(len(self.estimates) // cases, 'replicate')}, with "
            f"{self.distribution} noise."
        )
        return [Table("", self.table.drop(columns="mean").set_index("parameter"), 3), " ".join([note, *self.notes])]


def _power_law_crossing(x: Array, reached: Array, goal: float, power: float) -> tuple[float, bool]:
    """The x at which the precision `reached` first exceeds the `goal`, and whether that lies beyond the cases.

    The cases run from the most favourable x to the least. Between two of them, a power law through both is used. If the
    second is unreliable, which `reached` shows as NaN, the result is the first.
    """
    n_good = int(np.cumprod(reached <= goal).sum())
    nearest = max(n_good - 1, 0)
    is_inside = 0 < n_good < len(x)
    if is_inside:
        power = np.log(reached[n_good] / reached[nearest]) / np.log(x[n_good] / x[nearest])
    factor = 1.0 if np.isnan(power) else (goal / reached[nearest]) ** (1 / power)
    return x[nearest] * factor, not is_inside


def _precision_text(name: str, best: float, worst: float) -> str:
    """A parameter's precision over the cases, given in per cent, as in "k1 to 2–5%"."""
    if not np.isfinite(best):
        return f"{name} to no relative precision"
    if np.isinf(worst):
        return f"{name} to {cell(best, 2)}% at best"
    if worst > best:
        return f"{name} to {cell(best, 2)}–{cell(worst, 2)}%"
    return f"{name} to {cell(best, 2)}%"


def _listed(label: str, given: Any) -> list[Any]:
    """One value or several, as a list that is not empty. A dict is one value."""
    listed = list(given) if isinstance(given, Iterable) and not isinstance(given, str | Mapping) else [given]
    if not listed:
        raise DataError(f"{label} is an empty list.")
    return listed


def _noises(name: str, given: Any) -> list[dict[str | None, float]]:
    """Read the noise of each case: by response, or under None for all."""
    if isinstance(given, pd.Series) and any(isinstance(label, str) for label in given.index):
        caution(f"A Series for {name} is a list of cases, and its labels are not read. By response, give a dict.")
    noises = []
    for case in _listed(name, given):
        entries = case.items() if isinstance(case, Mapping | pd.Series) else [(None, case)]
        noises.append({response: not_negative(name, level) for response, level in entries})
    if not all(noises):
        raise DataError(f"{name} is an empty dict.")
    return noises


def _dropouts(name: str, given: Any) -> list[float]:
    """Read the dropout of each case."""
    dropouts = [finite_number(name, share) for share in _listed(name, given)]
    if not 0 <= min(dropouts) <= max(dropouts) < 1:
        raise DataError(f"{name} is a share of the samples, from 0 to below 1.")
    return dropouts


def _true_values(name: str, given: Any) -> dict[str, list[float]]:
    """Read a list of true values for each name."""
    return {
        key: [finite_number(f"{name}['{key}']", value) for value in _listed(f"{name}['{key}']", entry)]
        for key, entry in by_name(name, given).items()
    }


def _solver_options(name: str, given: Any) -> dict[str, Any] | None:
    """Read options for IPOPT. Most refits never reach it, so the study can go on without options that it rejects."""
    options = by_name(name, given)
    try:
        return usable_options(options)
    except DataError as error:
        caution(f"{error} The study goes on without {name}.")
        return None


@checked(
    source=checked_later,
    plan=reusable,
    parameters=reusable,
    noise=_noises,
    distribution=one_of(("normal", "uniform")),
    dropout=checked_later,
    replicates=at_least(1),
    level=confidence,
    seed=random_seed,
    workers=worker_pool,
    errors=SEARCH_OPTIONS["errors"],
    derived=read_derived,
    **FIT_OPTIONS | {"values": _true_values, "solver_options": _solver_options},
)
def study(
    source: Source,
    plan: Experiments,
    parameters: Parameters | None = None,
    *,
    noise: float | Mapping[str, float] | Iterable[float | Mapping[str, float]] | None = None,
    distribution: str = "normal",
    dropout: float | Iterable[float] = 0,
    replicates: int = 100,
    values: Mapping[str, float | Iterable[float]] | None = None,
    level: float = 0.95,
    seed: Seed = 0,
    workers: Workers = None,
    time: Any = None,
    tolerance: float | None = None,
    mesh: MeshOption | None = None,
    solver_options: Mapping[str, Any] | None = None,
    initialize: Callable[[Any], Any] | None = None,
    errors: str | Mapping[str, str] | None = None,
    derived: str | Iterable[str] | Mapping[str, str | ParameterFormula] | None = None,
) -> Study:
    """Simulate a plan, spoil the data, fit them as `estimate` would, and repeat.

    Lists in `noise`, `dropout` and `values` make a grid, with a case for each combination. In each replicate, every
    group draws a new value of each of a fit's random parameters, and every input with a sigma a new true value.

    A `Fit` also gives the noise its kind: relative, growing with the response, or correlated in time or within a row.
    The refits keep its bounds, scales, groups, known sigmas and priors. A prior counts as one more measurement, so each
    replicate draws its centre about the truth. A prior that only `parameters` has stays where it is.

    Args:
        source: A Pyomo model, a function that returns one, or a `Fit`. It holds the true values.
        plan: The experiment to study, or a list of experiments that are fitted together.
        parameters: Names, or a dict from name to a start or a `Parameter`. One without a start begins at the truth. By
            default, those of the fit.
        noise: A standard deviation, or a half-width for `"uniform"`: one number, a dict by response, or a list of
            either. It is in the units of the response, or with `errors="log"` of its logarithm. Where a fit's noise
            grows with the response, it is the root mean square over the plan. By default, the plan's sigma or the
            fit's.
        distribution: That of the noise: `"normal"` or `"uniform"`.
        dropout: The probability that a measurement is lost, or a list of them.
        replicates: The number of data sets to fit in each case.
        values: True values that replace the source's, by name: each a number or a list.
        level: The confidence level of the coverage and the precision.
        seed: A whole number or a NumPy generator, for a result that repeats, or None for fresh random numbers.
        workers: A number of processes, or an executor. The result does not depend on it.
        time: The `ContinuousSet` that is time, or its name, where the model does not make that plain.
        tolerance: The discretisation error allowed, relative to each response's scale. By default 1e-6, or 1e-4 for a
            model with a space coordinate.
        mesh: A number of equal elements in time, or their boundaries. The error is then not controlled.
        solver_options: Options for IPOPT, by name.
        initialize: A function that gives a copy of the model the first guesses of its implicit unknowns.
        errors: The error model with which each data set is fitted, as in `estimate`. By default it is the fit's own,
            or least squares, with each response weighted by its noise. It does not change the noise of a `Fit`. That
            of any other source is independent and of one size, which for `"log"` is relative.
        derived: Quantities to report as if they were parameters: names of the model's components, or a dict from a
            name to a function of a dict of the estimates, written with Pyomo's functions.

    Returns:
        A `Study`, whose `table` has the bias, spread, coverage and precision of each parameter in each case. Its
        `most_noise` and `least_sampling` say what a given precision needs.

    Raises:
        DataError: A name is not in the model, `noise` is a dict that leaves out a response, a plan's sigma is a
            formula, a parameter is random and the source does not tell its spread, the true values break a constraint
            among the parameters, the plan does not suit the error model, or a derived component changes over time.
        SolveError: The plan cannot be simulated at the true values.

    Examples:
        The estimates of k in y = k·x have no bias, and the standard deviation σ / √Σx² = 0.1.

        >>> import mechfit as mf
        >>> import pyomo.environ as pyo
        >>> m = pyo.ConcreteModel()
        >>> m.k = pyo.Param(initialize=2.0, mutable=True)
        >>> m.x = pyo.Param(initialize=0.0, mutable=True)
        >>> m.y = pyo.Expression(expr=m.k * m.x)
        >>> plan = mf.Experiment({"x": [3, 4]}, responses=["y"])
        >>> table = mf.study(m, plan, ["k"], noise=0.5, replicates=20, derived={"3k": lambda p: 3 * p["k"]}).table
        >>> table[["parameter", "true", "spread"]].round(1).to_numpy().tolist()
        [['k', 2.0, 0.1], ['3k', 6.0, 0.3]]
    """
    if parameters is None and not isinstance(source, Fit):
        raise DataError("Name the parameters with parameters=[...], or pass a Fit.")
    parameters = as_parameters(list(cast(Fit, source).question.parameters) if parameters is None else parameters)
    dropouts = _dropouts("dropout", dropout)
    # `checked` has turned `noise` and each entry of `values` into a list.
    noises = cast(list[NoiseSize], noise or [None])
    true_values = cast(dict[str, list[float]], values or {})
    settings = [dict(zip(true_values, numbers, strict=True)) for numbers in itertools.product(*true_values.values())]
    varied = [name for name, numbers in true_values.items() if len(numbers) > 1]
    model = as_source(source)
    _note_what_is_left_out(source, plan)
    with computing():
        truths = []
        for each in settings:
            options = model.settings.updated(each, time, tolerance, mesh, solver_options, initialize)
            truths.append(as_truth(source, replace(model, settings=options), plan, parameters, errors or None))
        quantities = [
            DerivedQuantities(cast(Any, derived or {}), truth.specification, truth.values) for truth in truths
        ]
        fitter = SyntheticFits(truths, quantities, distribution == "uniform", level, cast(int, seed))
        cases = list(itertools.starmap(Case, itertools.product(range(len(truths)), noises, dropouts)))
        sigmas = [fitter.sigmas(case) for case in cases]
    batches = [
        range(first, min(first + _REPLICATES_PER_ITEM, replicates))
        for first in range(0, replicates, _REPLICATES_PER_ITEM)
    ]
    fits = list(itertools.chain(*repeat(fitter, list(itertools.product(cases, batches)), workers, "Refitting")))

    labels = [*truths[0].values.index, *quantities[0].labels]
    case_tables = []
    for k, case in enumerate(cases):
        true = np.append(truths[case.truth].values, quantities[case.truth].truth)
        columns = {
            **{name: settings[case.truth][name] for name in varied},
            "noise": truths[case.truth].noise.typical(case.noise),
            "dropout": case.dropout,
            "samples": len(sigmas[k]) * (1 - case.dropout),
            "parameter": labels,
            **_statistics(fits[k * replicates : (k + 1) * replicates], true, level, bool(sigmas[k].any())),
        }
        case_tables.append(pd.DataFrame(columns))
    table = pd.concat(case_tables, ignore_index=True)
    estimates = pd.DataFrame([fit.numbers[0] for fit in fits], columns=labels)
    estimates.insert(0, "case", np.arange(len(cases)).repeat(replicates), allow_duplicates=True)
    cautions = []
    if (converged := table["converged"].min()) < _RELIABLE:
        ((reason, _),) = Counter(fit.failure for fit in fits if fit.failure).most_common(1)
        cautions.append(
            f"In some cases only {100 * converged:.0f}% of the fits converged. The statistics are of those alone. "
            f"The commonest reason: {reason.rstrip('.')}."
        )
    result = Study(
        table=table,
        estimates=estimates,
        varied=varied,
        level=level,
        distribution=distribution,
        iterations=pd.Series([fit.iterations for fit in fits], dtype=float, name="iterations"),
        derived=quantities[0].labels,
        errors=truths[0].specification.errors,
        notes=_notes(truths[0], bool(truths[0].noise.weights(sigmas[-1], noises[-1])[1].any())),
        warnings=tuple(cautions),
    )
    result.announce()
    return result


def _notes(truth: Truth, is_known: bool) -> tuple[str, ...]:
    """The sentences of the summary on the noise, the error model and the priors."""
    spec = truth.specification
    notes = [truth.noise.description(), f"The fits have errors={spec.errors!r}{', and know sigma' * int(is_known)}."]
    if truth.drawn_priors:
        notes.append(f"Each replicate draws the prior of {listing(truth.drawn_priors)} about the truth.")
    return tuple(notes)


def _note_what_is_left_out(source: Any, plan: Experiments) -> None:
    """Warn of what a fit found about its data, and the synthetic ones do not have."""
    note_exact_inputs(source, as_experiments(plan).values())
    if isinstance(source, Carried) and len(source.fit.spread):
        caution(
            f"The study leaves out the spread of {listing(source.fit.spread.index)}, since a carried model has "
            "no groups."
        )
    if isinstance(source, Carried) and source.fit._drift:
        caution(f"The study leaves out the drift of {listing(source.fit._drift)}.")
    if not (isinstance(source, Fit) and source._likelihood):
        return
    features = [f"formula {listing(dict.fromkeys(source._likelihood.formulas.values()))}"] * bool(
        source._likelihood.formulas
    )
    features += ["limits of censored values"] * ("censored" in source.residuals)
    features += [f"drift of {listing(source._drift)}"] * bool(source._drift)
    if features:
        caution(f"The study takes the size of the noise as given, and leaves out the fit's {' and '.join(features)}.")


def _statistics(fits: list[Replicate], truth: Array, level: float, is_noisy: bool) -> dict[str, Any]:
    """The statistical columns of `Study.table` for one case.

    Without noise there is no coverage. An estimate without an interval, as on a bound, covers only itself. The
    precision is infinite for a parameter that more than 1 − level of the fits leave undetermined, since those stay near
    their start, which may be the truth.
    """
    converged = np.array([fit.numbers for fit in fits if not fit.failure]).reshape(-1, 4, len(truth))
    estimates, std_errors, lower, upper = (pd.DataFrame(converged[:, k]) for k in range(4))
    deviations, slack = estimates - truth, _ROUNDING * np.abs(truth)
    is_covered = (lower.fillna(estimates) <= truth + slack) & (upper.fillna(estimates) >= truth - slack)
    precision = quantile(level, None) * (deviations**2).mean() ** 0.5 / np.abs(truth)
    columns = {
        "mean": estimates.mean(),
        "bias": deviations.mean(),
        "spread": estimates.std(),
        "std_error": std_errors.median(),
        "coverage": is_covered.mean().where(np.full(len(truth), is_noisy)),
        "precision": precision.mask(np.isinf(std_errors).mean() > 1 - level, np.inf),
    }
    return {
        "true": truth,
        **{name: column.to_numpy(float) for name, column in columns.items()},
        "converged": len(converged) / len(fits),
        "iterations": pd.Series([fit.iterations for fit in fits], dtype=float).mean(),
    }
