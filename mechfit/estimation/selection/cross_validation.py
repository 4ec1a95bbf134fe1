"""The verb `cross_validate`: each part of a fit's data, predicted from a fit to the rest.

A part is a run, a group, a row, or a fold of several of those. The rest keeps its tables, with the part's measurements
emptied, so that inputs and doses in those rows still act. A local parameter that only the part has is then fitted to
the part, with all the others held.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from mechfit._util.argument_rules import Seed, at_least, random_seed, text, worker_pool
from mechfit._util.checked_calls import OnlyIf, checked
from mechfit._util.computing import computing
from mechfit._util.parallel import Workers, repeat
from mechfit.data.experiment import Experiment
from mechfit.data.groups import group_labels
from mechfit.errors import DataError, MechfitError, SolveError, listing
from mechfit.estimation.estimate import refitted
from mechfit.estimation.fit import Fit
from mechfit.estimation.selection.prediction_errors import PredictionErrors
from mechfit.estimation.selection.validation import Validation
from mechfit.estimation.uncertainty.refit_task import RefitTask, fit_with_model, require_noise
from mechfit.numerics.casadi_functions import Array
from mechfit.simulation.binding.column_roles import ColumnRole
from mechfit.simulation.parameter_table import ParameterTable
from mechfit.simulation.parametrized_model import ParametrizedModel

_MOST_NAMED = 5
"""How many parts that could not be predicted get a warning of their own."""


class _LeaveOut(RefitTask):
    """Refits without the measurements that a mask over `Fit.residuals` marks, and predicts them.

    It returns a row of the table with the points behind it, or else the reason why it cannot as text.
    """

    def __call__(self, is_left_out: Array) -> tuple[dict[str, float], pd.DataFrame] | str:
        runs, left_out = self.fit.question.experiments, self.fit.residuals[is_left_out]
        try:
            refit = refitted(self.fit, self._rest(left_out))
            require_noise(refit, "Validation")
            is_indeterminate = np.isinf(refit.std_errors)
            if is_indeterminate.sum() > np.isinf(self.fit.std_errors[refit.std_errors.index]).sum():
                return f"without it, the others do not determine {listing(refit.std_errors.index[is_indeterminate])}."
            model = self._with_local_values(replace(refit.as_source(), done=runs, stated=self.fit._stated))
            rows = {str(name): part["row"].to_numpy() for name, part in left_out.groupby("experiment", sort=False)}
            errors = PredictionErrors(refit, model, [runs[name].replace(name=name) for name in rows], [*rows.values()])
            return errors.summary(points := errors.points()), points
        except MechfitError as error:
            return str(error)

    def _rest(self, left_out: pd.DataFrame) -> Mapping[str, Experiment]:
        """The experiments with those cells emptied, and without the ones that have no measurement left."""
        rest = dict(self.fit.question.experiments)
        for name, part in left_out.groupby("experiment", sort=False):
            if len(part) == (self.fit.residuals["experiment"] == name).sum():
                del rest[str(name)]
            else:
                rest[str(name)] = self._emptied(str(name), part)
        return rest

    def _emptied(self, name: str, part: pd.DataFrame) -> Experiment:
        run = next(run for run in self.estimation.problem.bound_model.bound_experiments if run.name == name)
        assert run.experiment.data is not None
        table = run.experiment.data.copy()
        for header, meaning in run.meanings.items():
            rows = part.loc[part["response"] == str(meaning.quantity), "row"]
            if meaning.role is ColumnRole.VALUE and len(rows):
                table[header] = table[header].mask(np.isin(np.arange(len(table)), rows))
        return run.experiment.replace(data=table)

    def _with_local_values(self, model: ParametrizedModel) -> ParametrizedModel:
        """A refit's model with the local parameters that it lacks, each at its best value given the refit's."""
        is_shared = self.fit.estimates.index.isin(list(model.estimates))
        if is_shared.all():
            return model
        records = [record for record, is_kept in zip(self.fit._table, is_shared, strict=True) if not is_kept]
        if random := [record.label for record in records if record.name in model.effects]:
            raise DataError(f"it has all the groups that are random about {listing(random)}.")
        estimation, estimates = self.estimation, self.fit.estimates
        table, problem = estimation.problem.parameter_map, estimation.optimum.least_squares
        theta = estimation.evaluator.centre.theta.copy()
        lower, upper = problem.feasible_set.lower.copy(), problem.feasible_set.upper.copy()
        theta[: len(table)] = table.to_theta(
            pd.Series(model.estimates).reindex(estimates.index).fillna(estimates).to_numpy()
        )
        held = np.flatnonzero(np.append(is_shared, np.ones(len(lower) - len(table), bool)))
        lower[held] = upper[held] = theta[held]
        problem = replace(problem, feasible_set=replace(problem.feasible_set, lower=lower, upper=upper))
        with computing():
            best = estimation.evaluator.refit(problem, estimation.evaluator.at(theta, estimation.evaluator.centre))
        values = pd.Series(table.to_values(best.theta), estimates.index)[~is_shared]
        return replace(
            model, table=ParameterTable([*model.table, *records]), estimates={**model.estimates, **values.to_dict()}
        )


def _parts(fit: Fit, by: str) -> tuple[pd.Series, str]:
    """The label of the part that each row of `Fit.residuals` belongs to, and the word for such a part."""
    names, rows = fit.residuals["experiment"], fit.residuals["row"]
    if by == "row":
        return ("row " if names.nunique() == 1 else names + ", row ") + rows.astype(str), by
    groups = {name: group_labels(run, by) for name, run in fit.question.experiments.items()}
    if by == "experiment" or (by == "run" and all(labels is None for labels in groups.values())):
        return names, "experiment"
    labels = [None if (found := groups[name]) is None else found[row] for name, row in zip(names, rows, strict=True)]
    if None in labels:
        raise DataError(
            f"by must be 'experiment', 'row', or a column or a condition that names a group in every row, and "
            f"experiment '{names[labels.index(None)]}' has rows with no '{by}'."
        )
    return pd.Series(labels, names.index), by


@checked(
    fit=fit_with_model,
    workers=worker_pool,
    by=text,
    folds=at_least(2),
    seed=OnlyIf(random_seed, lambda call: call.folds is not None, "nothing is random without folds"),
)
def cross_validate(
    fit: Fit, *, workers: Workers = None, by: str = "experiment", folds: int | None = None, seed: Seed = 0
) -> Validation:
    """Predict each part of a fit's data from a fit to all the others.

    A local parameter that only the part has, such as a run's own starting amount, is fitted to the part, with the
    others held. The intervals and the test allow for that.

    Args:
        fit: The result of `estimate`, with its model.
        workers: A number of processes, or an executor, for the refits.
        by: What is left out: each `"experiment"`, each `"row"`, or each group that a column or a condition of this name
            gives, such as `"lot"`.
        folds: Deal those at random into this many folds, and leave out each fold. By default each is left out by
            itself.
        seed: For `folds`: a whole number or a NumPy generator, or None for fresh random numbers.

    Returns:
        A `Validation`. Unless it is by experiment, its `points` say in the column `left_out` which row of its `table`
        they belong to. A part that could not be predicted is left out, with a warning.

    Raises:
        DataError: If the fit has only one such part, or fewer than `folds`.
        SolveError: If no part could be predicted.

    Examples:
        >>> import mechfit as mf
        >>> low = mf.Experiment({"t": [1, 2, 3], "A": [0.61, 0.36, 0.23]}, initial={"A": 1, "B": 0})
        >>> high = mf.Experiment({"t": [1, 2, 3], "A": [1.22, 0.73, 0.45]}, initial={"A": 2, "B": 0})
        >>> fit = mf.estimate(mf.reactors.batch(["A -> B"]), [low, high], ["k1"])
        >>> validation = mf.cross_validate(fit)
        >>> validation.table["rmse"].round(3).tolist(), validation.missed
        ([0.006, 0.006], [])
        >>> mf.cross_validate(fit, by="row", folds=3).table["values"].tolist()
        [2, 2, 2]
    """
    parts, kind = _parts(fit, by)
    if (count := parts.nunique()) < 2:
        advice = " To leave out rows, give by='row'." * (kind != "row")
        raise DataError(f"cross_validate leaves out one {kind} at a time, and the fit has only one.{advice}")
    names = parts.unique().tolist()
    if folds is not None:
        if folds > count:
            raise DataError(f"There are {count} of the kind '{kind}', which is too few for {folds} folds.")
        names, kind = [f"fold {k}" for k in range(1, folds + 1)], "fold"
        dealt = np.random.default_rng(cast(int, seed)).permutation(count) % folds
        parts = pd.Series(np.array(names)[dealt[pd.factorize(parts)[0]]])
    outcomes = repeat(_LeaveOut(fit), [(parts == name).to_numpy() for name in names], workers, "Validating")
    failures = {name: outcome for name, outcome in zip(names, outcomes, strict=True) if isinstance(outcome, str)}
    found = {name: outcome for name, outcome in zip(names, outcomes, strict=True) if name not in failures}
    cautions = [f"'{name}' could not be predicted: {reason}" for name, reason in failures.items()]
    if not found:
        raise SolveError(cautions[0])
    if len(cautions) > _MOST_NAMED:
        cautions[_MOST_NAMED:] = [
            f"Nor could {len(cautions) - _MOST_NAMED} more: {listing(list(failures)[_MOST_NAMED:])}."
        ]
    table = pd.DataFrame.from_dict({name: row for name, (row, _) in found.items()}, "index").rename_axis(kind)
    points = [rows if kind == "experiment" else rows.assign(left_out=name) for name, (_, rows) in found.items()]
    joined = pd.concat(points, ignore_index=True).fillna({"censored": ""})
    result = Validation(table=table, points=joined, is_cross=True, warnings=tuple(cautions))
    result.announce()
    return result
