"""Global sensitivity of the responses over ranges of parameters or inputs, computed by SALib.

For an output y of independent, uniform factors xᵢ, Sobol's indices are the shares of its variance

    first = Var(E[y | xᵢ]) / Var(y),    total = E[Var(y | all but xᵢ)] / Var(y),

estimated on Saltelli's design. Morris's elementary effects are the quotients Δy / Δxᵢ along random paths that change
one factor at a time, with each range scaled to 1. μ is their mean, μ* their mean size, and σ their standard deviation.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd

from mechfit._util.argument_rules import Seed, at_least, checked_later, one_of, random_seed, reusable, worker_pool
from mechfit._util.checked_calls import checked
from mechfit._util.parallel import Workers
from mechfit.data.experiment import Experiments
from mechfit.errors import DataError, SolveError
from mechfit.estimation.parameters import as_range
from mechfit.estimation.uncertainty.parameter_draws import NAMES_IN_HEADLINE
from mechfit.estimation.uncertainty.sample_locations import sample_locations
from mechfit.models.options import SIMULATION_OPTIONS, MeshOption, Values
from mechfit.numerics.casadi_functions import Array
from mechfit.results import Block, Result, Table
from mechfit.simulation.binding.bound_model import BoundModel
from mechfit.simulation.parametrized_model import Source, as_source
from mechfit.simulation.sweep import Sweep, note_overridden

_Analysis = Callable[[Array], Mapping[str, Any]]
"""From one output's values at all points of the design to SALib's indices by name, each with an entry per factor."""

_SALIB_KEYS = {
    "sobol": {"first": "S1", "total": "ST", "first_error": "S1_conf", "total_error": "ST_conf"},
    "morris": {"mu_star": "mu_star", "mu": "mu", "sigma": "sigma", "mu_star_error": "mu_star_conf"},
}
"""For each method, the columns of `Sensitivity.table` and what SALib calls them."""
_DEFAULT_N = {"sobol": 512, "morris": 30}
_CONSTANT_OUTPUT = 1e-12
"""An output whose range is within this share of its size gets no indices, since they would describe rounding errors."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sensitivity(Result):
    """How much each response depends on each of some parameters or inputs, as `sensitivity` returns it.

    Attributes:
        table: A row for each `parameter` at each sample of each `response`, with the response's `variance` there.
            Sobol's `first` and `total` are shares of that variance. Morris's `mu_star`, `mu` and `sigma` describe the
            change in the response over a parameter's whole range. Each `_error` is the half-width of a 95% interval.
            The indices are NaN where the response does not vary.
        method: `"sobol"` or `"morris"`.
        runs: The number of simulations made.
        warnings: The reasons to doubt the result.
    """

    title = "Global sensitivity"
    table: pd.DataFrame
    method: str
    runs: int

    @property
    def measure(self) -> str:
        """The column of `table` by which the parameters are ranked."""
        return "total" if self.method == "sobol" else "mu_star"

    @property
    def overall(self) -> pd.DataFrame:
        """The measure by parameter and response, averaged over the samples. Sobol's is weighted by variance."""
        weights = self.table["variance"] if self.method == "sobol" else pd.Series(1.0, self.table.index)
        groups = [self.table["parameter"], self.table["response"]]
        weighted_sums = (self.table[self.measure] * weights).groupby(groups, sort=False).sum()
        return (weighted_sums / weights.groupby(groups, sort=False).sum()).unstack(sort=False)

    def headline(self) -> str:
        """What each of the first responses depends on most, in a sentence."""
        findings = [
            f"{response} depends most on {measures.idxmax()}"
            for response, measures in self.overall.items()
            if measures.notna().any()
        ]
        return f"{'; '.join(findings[:NAMES_IN_HEADLINE]) or 'No response varies'}."

    def blocks(self) -> list[Block]:
        """The body of the summary: the table `overall`, and the number of simulations."""
        caption = "Sobol's total index" if self.method == "sobol" else "Morris's mean absolute effect"
        return [Table(f"{caption}, averaged over the samples", self.overall, 3), f"From {self.runs} simulations."]


@checked(
    source=checked_later,
    experiments=reusable,
    ranges=checked_later,
    method=one_of(_SALIB_KEYS),
    n=at_least(4),
    seed=random_seed,
    workers=worker_pool,
    **SIMULATION_OPTIONS,
)
def sensitivity(
    source: Source,
    experiments: Experiments,
    ranges: Mapping[str, tuple[float, float]],
    *,
    method: str = "sobol",
    n: int | None = None,
    seed: Seed = 0,
    workers: Workers = None,
    values: Values | None = None,
    time: Any = None,
    tolerance: float | None = None,
    mesh: MeshOption | None = None,
    solver_options: Mapping[str, Any] | None = None,
    initialize: Callable[[Any], Any] | None = None,
) -> Sensitivity:
    """Find how much each response depends on each of some quantities, as they vary uniformly and independently.

    Only the `ranges` vary. The spread of a fit's random parameter, and the sigma of an input, are no part of the
    variance: give that quantity a range to see its share. A range replaces the value of every group.

    Args:
        source: A Pyomo model, a function that returns one, or a `Fit`, which brings its estimates.
        experiments: The experiments or plans whose responses are studied.
        ranges: `(low, high)` by the name of a parameter, an input, or a state for its initial value.
        method: `"sobol"`, which takes n·(k + 2) simulations for k names, or `"morris"`, which takes n·(k + 1).
        n: The base size of the sample. By default 512 for Sobol, which rounds it up to a power of two, and 30 for
            Morris.
        seed: A whole number or a NumPy generator, for a result that repeats, or None for fresh random numbers.
        workers: A number of processes, or an executor. The result does not depend on it.
        values: Numbers by name that override the model, the fit and the experiments.
        time: The `ContinuousSet` that is time, or its name, where the model does not make that plain.
        tolerance: The discretisation error allowed, relative to each response's scale. By default 1e-6, or 1e-4 for a
            model with a space coordinate.
        mesh: A number of equal elements in time, or their boundaries. The error is then not controlled.
        solver_options: Options for IPOPT. Nothing is optimised here, so they only bring a warning.
        initialize: A function that gives a copy of the model the first guesses of its implicit unknowns.

    Returns:
        A `Sensitivity`, with the indices at each sample in `table`, and their averages in `overall`.

    Raises:
        DataError: A name is not in the model, or its range is empty, infinite or outside its bounds.
        SolveError: The model cannot be solved at some points within the ranges.

    Examples:
        A(2) = A(0)·exp(−2 k1) does not depend on k2, so k1 accounts for all of its variance.

        >>> import mechfit as mf
        >>> plan = mf.Experiment(times=[2], responses=["A"], initial={"A": 1})
        >>> model = mf.reactors.batch(["A -> B", "B -> C"])
        >>> indices = mf.sensitivity(model, plan, {"k1": (0.4, 0.6), "k2": (0.1, 0.3)}, n=64)
        >>> indices.overall["A"].round(1).to_dict()
        {'k1': 1.0, 'k2': 0.0}
    """
    if not isinstance(ranges, Mapping) or not ranges:
        raise DataError("ranges must be a dict from a name to (low, high).")
    note_overridden(values, ranges)
    bounds = {name: as_range(f"The range of '{name}'", pair) for name, pair in ranges.items()}
    model = as_source(source)
    settings = model.settings.updated(
        values=values, time=time, tolerance=tolerance, mesh=mesh, solver_options=solver_options, initialize=initialize
    )
    sweep = Sweep(model, experiments, settings, list(bounds))
    bound_model = sweep.simulation.discretized.bound_model
    _check_ranges(bound_model, bounds)
    points, analyse = _salib_design(method, bounds, n or _DEFAULT_N[method], cast(int, seed))
    outputs = sweep.run(points, workers)
    if (failed := np.isnan(outputs).all(axis=1)).any():
        where = ", ".join(f"{name} = {value:.4g}" for name, value in zip(bounds, points[failed][0], strict=True))
        raise SolveError(
            f"The model cannot be solved at {failed.sum()} of {len(points)} points, such as {where}. Narrow the ranges."
        )
    samples = bound_model.samples
    locations = {name: column.tolist() for name, column in sample_locations(bound_model).items()}
    tables = []
    for k, output in enumerate(outputs.T):
        columns = {
            **{name: column[k] for name, column in locations.items()},
            "response": samples.responses[samples.response[k]].name,
            "parameter": list(bounds),
            **_indices(output, method, analyse),
        }
        tables.append(pd.DataFrame(columns))
    return Sensitivity(table=pd.concat(tables, ignore_index=True), method=method, runs=len(points))


def _check_ranges(bound_model: BoundModel, ranges: Mapping[str, tuple[float, float]]) -> None:
    """Raise a `DataError` for a range that cannot be sampled, or that leaves the bounds which the model declares."""
    for name, (low, high) in ranges.items():
        least, most = bound_model.symbol_table.members(name)[0].bounds
        if not 0 < high - low < np.inf or low < least or high > most:
            raise DataError(
                f"The range of '{name}', ({low:g}, {high:g}), must be finite, not empty, and within its bounds "
                f"({least:g}, {most:g})."
            )


def _salib_design(method: str, ranges: Mapping[str, tuple[float, float]], n: int, seed: int) -> tuple[Array, _Analysis]:
    """The points to simulate, of shape (points, factors), and the function that analyses an output at them."""
    from SALib.analyze import morris as morris_analysis
    from SALib.analyze import sobol as sobol_analysis
    from SALib.sample import morris, sobol

    seed = seed % 2**31 + 1  # positive and within 32 bits, since SALib can take a seed of 0 for none
    problem = {"num_vars": len(ranges), "names": list(ranges), "bounds": [list(pair) for pair in ranges.values()]}
    if method == "sobol":
        power_of_two = 1 << (n - 1).bit_length()
        points = sobol.sample(problem, power_of_two, calc_second_order=False, seed=seed)
        return points, lambda output: sobol_analysis.analyze(problem, output, calc_second_order=False, seed=seed)
    points = morris.sample(problem, n, seed=seed)
    return points, lambda output: morris_analysis.analyze(problem, points, output, seed=seed)


def _indices(output: Array, method: str, analyse: _Analysis) -> dict[str, Any]:
    """The columns of indices and the variance for one sample, from its values at all points of the design."""
    keys = _SALIB_KEYS[method]
    varies = np.isfinite(output).all() and np.ptp(output) > _CONSTANT_OUTPUT * np.abs(output).max()
    if not varies:
        return {**dict.fromkeys(keys, np.nan), "variance": 0.0}
    indices = analyse(output)
    return {**{column: np.asarray(indices[key], float) for column, key in keys.items()}, "variance": output.var()}
