"""The objective of a fit, a design or an optimisation along slices and over grids.

Everything that is not varied stays at the result's value. Nothing is fitted again, which is what sets a slice apart
from a profile. For a fit with the objective S and the residual variance σ², the likelihood is exp(−(S − min S) / 2σ²).
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol, cast

import numpy as np
import pandas as pd

from mechfit._util.argument_rules import at_least, checked_later, flag, positive, worker_pool
from mechfit._util.checked_calls import OnlyIf, checked
from mechfit._util.computing import computing
from mechfit._util.parallel import Workers, repeat
from mechfit.errors import DataError, SolveError, suggestion
from mechfit.estimation.fit import Fit
from mechfit.estimation.parameters import as_range
from mechfit.estimation.statistical_model import StatisticalModel
from mechfit.estimation.uncertainty.refit_task import RefitTask
from mechfit.numerics.casadi_functions import Array
from mechfit.results import Block, Result, Table, cell

_POINTS_PER_ITEM = 100
"""How many points a worker is given at a time. For a fit they are simulated together."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Landscape(Result):
    """The objective of a result over a grid or along slices, as `landscape` returns it.

    Attributes:
        table: A row for each point, with a column for each name and the `objective`, which is NaN where the model
            cannot be solved. For a fit it also has the `likelihood`, scaled to 1 at its largest on the grid or on each
            slice. Slices have a column `slice`, with the name that varies in each row.
        centre: The values that those names have in the result.
        objective: What the objective is, such as `"sum of squares"`.
        is_maximised: Whether a larger objective is the better one.
        warnings: The reasons to doubt the result.
    """

    title = "Landscape"
    table: pd.DataFrame
    centre: pd.Series
    objective: str
    is_maximised: bool = False

    @property
    def best(self) -> pd.Series:
        """The row of `table` with the best objective."""
        objective = self.table["objective"]
        return self.table.loc[objective.idxmax() if self.is_maximised else objective.idxmin()]

    def headline(self) -> str:
        """The best point, in a sentence."""
        where = ", ".join(f"{name} = {cell(self.best[name], 4)}" for name in self.centre.index)
        return f"Of {len(self.table)} points, the best {self.objective} is {cell(self.best['objective'])}, at {where}."

    def blocks(self) -> list[Block]:
        """The body of the summary: the range of each name, and that of the objective."""
        values = self.table[self.centre.index]
        spans = pd.DataFrame({"from": values.min(), "to": values.max(), "result": self.centre}).rename_axis("name")
        return [
            Table("", spans),
            f"The {self.objective} runs from {cell(self.table['objective'].min())} to "
            f"{cell(self.table['objective'].max())}.",
        ]


@dataclass(frozen=True)
class ObjectiveSurface:
    """The objective of a result as a function of all its n variables, which is what `landscape` maps.

    Attributes:
        centre: The result's values of the variables, by name.
        bounds: Their lower and upper bounds, of shape (n, 2).
        evaluate: Maps points, of shape (points, n), to their objectives. Those are NaN where the model fails.
        objective: What the objective is, for a reader.
        is_maximised: Whether a larger objective is the better one.
        variance: For a fit, the σ² with which the likelihood is exp(−objective / 2σ²).
    """

    centre: pd.Series
    bounds: Array
    evaluate: Callable[[Array], Array]
    objective: str
    is_maximised: bool = False
    variance: float | None = None


class HasObjectiveSurface(Protocol):
    """A result other than a fit that `landscape` can map: a `Design` or an `Optimization`."""

    def terrain(self) -> ObjectiveSurface:
        """The objective as a function of the decision variables."""


class _FitObjective(RefitTask):
    """Twice a fit's cost, which is its sum of squares or −2 log likelihood, at rows of values in the user's units."""

    def _thetas(self, values: Array) -> Array:
        """θ for each row. Any parameters of the error model keep their estimates."""
        parameter_map = self.estimation.problem.parameter_map
        thetas = np.tile(self.estimation.optimum.theta, (len(values), 1))
        thetas[:, : len(parameter_map)] = parameter_map.to_theta(values)
        return thetas

    def __call__(self, values: Array) -> Array:
        every, additions = self.estimation.at(self._thetas(values), is_near=False)
        return np.array([2 * self.estimation.optimum.least_squares.objective.value(u) for u in every]) + additions

    def refined_for(self, values: Array) -> "_FitObjective":
        """This objective on a grid in space that resolves the model at all these rows, if the model has such a grid."""
        if not self.fit.mesh.space_elements:
            return self
        with computing():
            refiner = self.estimation.problem.refiner({})
            refiner.adapt_to_all(self._thetas(values))
        specification = replace(self.fit.question, settings=refiner.discretized.bound_model.settings)
        return _FitObjective(replace(self.fit, question=specification))


def _surface_of(fit: Fit, sigma: float | None) -> ObjectiveSurface:
    """The objective surface of a fit. `sigma` replaces the fitted noise in the likelihood."""
    estimation = fit._estimation
    is_least_squares = fit._error_model.is_least_squares
    if sigma is not None and not is_least_squares:
        raise DataError("sigma applies only to a least-squares fit.")
    parameter_map = estimation.problem.parameter_map
    positive_bounds = np.maximum(parameter_map.bounds, np.finfo(float).tiny)
    variance = estimation.error_model.variance(estimation.values, fit.dof) if sigma is None else sigma**2
    return ObjectiveSurface(
        centre=fit.estimates,
        bounds=np.where(parameter_map.logarithmic[:, None], positive_bounds, parameter_map.bounds),
        evaluate=_FitObjective(fit),
        objective="sum of squares" if is_least_squares else "−2 log likelihood",
        variance=variance,
    )


@checked(
    result=checked_later,
    ranges=checked_later,
    points=at_least(2),
    slices=flag,
    sigma=OnlyIf(positive, lambda call: isinstance(call.result, Fit), "only a fit has a likelihood"),
    workers=worker_pool,
)
def landscape(
    result: Fit | HasObjectiveSurface,
    ranges: Mapping[str, tuple[float, float]],
    points: int = 25,
    *,
    slices: bool = False,
    sigma: float | None = None,
    workers: Workers = None,
) -> Landscape:
    """Map the objective of a fit, a design or an optimisation, with all other variables held at the result's values.

    Args:
        result: What `estimate`, `design_experiment` or `optimize` returned.
        ranges: `(low, high)` by the name of a parameter or a decision variable. Two names make a grid; one, or more
            than two, make a slice each.
        points: How many evenly spaced values each name takes.
        slices: Make two slices of two names, in place of their grid.
        sigma: The standard deviation of a weighted residual, for the likelihood of a least-squares fit. By default,
            that of the fit.
        workers: A number of processes, or an executor. The result does not depend on it.

    Returns:
        A `Landscape`, whose `table` has the objective at each point. `plot` draws it as contours or curves.

    Raises:
        DataError: A name is not a variable of the result, a range leaves its bounds, or the result is a design or an
            optimisation that was loaded from a file.
        ModelError: The fit was loaded without its model.
        SolveError: The model cannot be solved at any point. If only some fail, they are NaN, with a warning.

    Examples:
        The sum of squares here is Σ ((A − exp(−2 k1)) / 0.04)².

        >>> import mechfit as mf
        >>> run = mf.Experiment({"t": [2] * 4, "A": [0.33, 0.35, 0.39, 0.41]}, initial={"A": 1}, sigma=0.04)
        >>> fit = mf.estimate(mf.reactors.batch(["A -> B"]), run, ["k1"])
        >>> mf.landscape(fit, {"k1": (0.4, 0.6)}, points=3).table["objective"].round(1).tolist()
        [18.2, 2.5, 14.3]
    """
    if not isinstance(result, Fit) and not hasattr(result, "terrain"):
        raise DataError(f"landscape takes a fit, a design or an optimisation, and not a {type(result).__name__}.")
    surface = _surface_of(result, sigma) if isinstance(result, Fit) else result.terrain()
    axes = _axes(surface, ranges, points)
    table = _grid(axes) if len(axes) == 2 and not slices else _slices(axes, surface.centre)
    rows = table.reindex(columns=surface.centre.index).fillna(surface.centre).to_numpy(float)
    evaluate = surface.evaluate
    if isinstance(result, Fit):
        evaluate = cast(_FitObjective, evaluate).refined_for(rows)
    items = [rows[first : first + _POINTS_PER_ITEM] for first in range(0, len(rows), _POINTS_PER_ITEM)]
    objectives = np.concatenate(repeat(evaluate, items, workers, "Mapping"))
    if np.isnan(objectives).all():
        raise SolveError("The model cannot be solved anywhere in these ranges.")
    table["objective"] = objectives
    if surface.variance is not None:
        with computing():
            least = table.groupby("slice")["objective"].transform("min") if "slice" in table else np.nanmin(objectives)
            table["likelihood"] = np.exp((least - objectives) / (2 * surface.variance))
    cautions = []
    if isinstance(result, Fit) and StatisticalModel(result).equations(result.as_source(), list(axes)).size:
        cautions.append(
            "The other parameters are held, so the model's equations among them hold only at the estimates."
        )
    if failed := int(np.isnan(objectives).sum()):
        cautions.append(f"The model cannot be solved at {failed} of {len(objectives)} points. Their objective is NaN.")
    mapped = Landscape(
        table=table,
        centre=surface.centre[list(axes)],
        objective=surface.objective,
        is_maximised=surface.is_maximised,
        warnings=tuple(cautions),
    )
    mapped.announce()
    return mapped


def _axes(surface: ObjectiveSurface, ranges: Any, points: int) -> dict[str, Array]:
    """Check the user's ranges, and return the values that each name takes."""
    if not isinstance(ranges, Mapping) or not ranges:
        raise DataError("ranges must be a dict from a name to (low, high).")
    labels = surface.centre.index
    axes = {}
    for name, pair in ranges.items():
        if name not in labels:
            raise DataError(f"'{name}' is not one of the result's variables. {suggestion(str(name), labels)}")
        low, high = as_range(f"The range of '{name}'", pair)
        least, most = surface.bounds[labels.get_loc(name)]
        if not 0 < high - low < np.inf:
            raise DataError(f"The range of '{name}' must be two different, finite numbers.")
        if low < least or high > most:
            raise DataError(
                f"The range of '{name}', ({low:g}, {high:g}), goes outside its bounds ({least:g}, {most:g})."
            )
        axes[name] = np.linspace(low, high, points)
    return axes


def _grid(axes: Mapping[str, Array]) -> pd.DataFrame:
    """A row for each combination of the axes' values."""
    return pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(index=False)


def _slices(axes: Mapping[str, Array], centre: pd.Series) -> pd.DataFrame:
    """A row for each value of each axis, with the other names at the centre."""
    slices = [pd.DataFrame({**centre[list(axes)], name: values, "slice": name}) for name, values in axes.items()]
    return pd.concat(slices, ignore_index=True)
