"""The verb `validate`: how well a fit predicts experiments that it has not seen."""

from dataclasses import dataclass

import pandas as pd

from mechfit._util.argument_rules import reusable
from mechfit._util.checked_calls import checked
from mechfit.data.experiment import Experiments
from mechfit.errors import listing
from mechfit.estimation.fit import Fit
from mechfit.estimation.selection.discrimination import SIGNIFICANCE
from mechfit.estimation.selection.prediction_errors import PredictionErrors
from mechfit.estimation.uncertainty.refit_task import fit_with_model, require_noise
from mechfit.results import Block, Result, Table, cell, counted


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Validation(Result):
    """A fit's predictions beside measurements that it was not fitted to.

    Attributes:
        table: By experiment, or by whatever else `cross_validate` left out: the number of `values`, the `rmse` and
            `bias` in the responses' own units, the share `inside` the 95% prediction interval, and an F (or χ²/n)
            `statistic` with its `p_value`. The statistic allows for the errors that predictions share.
        points: A row for each measured value. `std_error` holds the noise, the uncertain parameters, the random effects
            and the errors of the inputs. If any value is censored, `censored` has its side and `measured` its limit. It
            has no `residual`, and is `inside` if the interval reaches its side of the limit. For a fit with drift,
            each value is predicted from those before it in its experiment.
        is_cross: Whether each row of `table` was predicted from a fit to the others, by `cross_validate`.
    """

    title = "Validation"
    table: pd.DataFrame
    points: pd.DataFrame
    is_cross: bool

    @property
    def missed(self) -> list[str]:
        """The rows of `table` that differ from their prediction by more than chance, allowing for their number."""
        return self.table.index[self.table["p_value"] * len(self.table) < SIGNIFICANCE].tolist()

    def headline(self) -> str:
        """Whether the predictions hold, and how many values lie inside their intervals."""
        experiments = counted(len(self.table), str(self.table.index.name))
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


@checked(fit=fit_with_model, experiments=reusable)
def validate(fit: Fit, experiments: Experiments) -> Validation:
    """Compare a fit's predictions with experiments that were not fitted.

    Args:
        fit: The result of `estimate`, with its model.
        experiments: One `Experiment` or a list, with measurements of the fitted responses.

    Returns:
        A `Validation`, whose intervals and tests allow for the noise and for the uncertainty of the parameters. They
        also allow for correlated errors, for the spread of the random effects in a new group, and for the experiments'
        own sigmas of inputs.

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
    named, fitted = fit.as_source().named(experiments)
    errors = PredictionErrors(fit, fit.as_source(), list(named.values()))
    errors.note_omissions()
    points = errors.points()
    summaries = {name: errors.summary(rows) for name, rows in points.groupby("experiment", sort=False)}
    seen = [
        name
        for name, run in named.items()
        if run.data is not None and any(run.data.equals(fitted.data) for fitted in fit.experiments)
    ]
    cautions: tuple[str, ...] = (
        (f"{listing(seen)} was part of the fit, so it is no test of it. Use cross_validate.",) if seen else ()
    )
    if namesakes := [name for name in named if name in fitted and name not in seen and name in fit.effects.index]:
        cautions += (
            f"{listing(namesakes)} has the name of a fitted experiment, and so takes its own "
            f"{listing(fit.spread.index)}. If it is a new run, give it another name.",
        )
    table = pd.DataFrame.from_dict(summaries, "index").rename_axis("experiment")
    result = Validation(table=table, points=points.reset_index(drop=True), is_cross=False, warnings=cautions)
    result.announce()
    return result
