"""Simulations at many values of some inputs or parameters."""

import itertools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mechfit._util.argument_rules import checked_later, reusable, worker_pool
from mechfit._util.checked_calls import checked, no_effect
from mechfit._util.parallel import Workers, repeat
from mechfit.data.experiment import Experiments
from mechfit.data.numbers import finite_number
from mechfit.errors import DataError, SolveError, listing, warn
from mechfit.models.options import SIMULATION_OPTIONS, MeshOption, SolveOptions, Values
from mechfit.numerics.casadi_functions import Array
from mechfit.simulation.batched import batch_size, outputs_at
from mechfit.simulation.parametrized_model import (
    ParametrizedModel,
    SimulationProblem,
    Source,
    as_source,
    bind_experiments,
)
from mechfit.simulation.simulate import tabulate


class Sweep:
    """Simulates a model and its experiments for rows of values of some names.

    It can be sent to a worker: only the arguments are pickled, and the model is bound again there.
    """

    def __init__(self, source: ParametrizedModel, experiments: Any, settings: SolveOptions, names: list[str]) -> None:
        runs = list(experiments) if isinstance(experiments, Iterable) else experiments
        self.arguments = source, runs, replace(settings, is_grid_settled=True), names
        symbol_table = self.simulation.discretized.bound_model.symbol_table
        if several := [name for name in names if len(symbol_table.members(name)) > 1]:
            raise DataError(f"{listing(several)} has several members. Name each one that is to vary.")
        if grouping := [name for name in names if name in source.labels]:
            raise DataError(f"'{grouping[0]}' names the groups of a parameter, so it cannot be varied.")
        self.simulation.discretized.bound_model.warn()

    def __getstate__(self) -> dict[str, Any]:
        return {"arguments": self.arguments}

    @cached_property
    def simulation(self) -> SimulationProblem:
        return bind_experiments(*self.arguments)

    def __call__(self, values: Array) -> Array:
        return outputs_at(self.simulation.discretized, self.simulation.thetas(values))

    def run(self, values: Array, workers: Workers) -> Array:
        """The outputs as (cases, samples) for values of shape (cases, names). A case that fails is a row of NaN."""
        if self.simulation.discretized.bound_model.symbol_table.space is not None:
            source, experiments, settings, names = self.arguments
            self.simulation = bind_experiments(
                source, experiments, replace(settings, is_grid_settled=False), names, cases=values
            )
            grid = self.simulation.discretized.bound_model.settings.grid
            self.arguments = source, experiments, replace(settings, grid=grid), names
        discretized = self.simulation.discretized
        size = batch_size(discretized, 2 * len(discretized.coarsest))
        outputs = np.vstack(
            repeat(self, [values[low : low + size] for low in range(0, len(values), size)], workers, "Simulating")
        )
        if np.isnan(outputs).all():
            raise SolveError("The model cannot be solved at any of these values. Try one with simulate, to see why.")
        return outputs


def note_overridden(values: Mapping[str, float] | None, varied: Iterable[Any]) -> None:
    """Warn of each entry of `values` whose name is also varied."""
    for name in varied:
        if str(name) in (values or {}):
            no_effect(f"values['{name}']", "that name is varied")


@checked(source=checked_later, experiments=reusable, over=checked_later, workers=worker_pool, **SIMULATION_OPTIONS)
def sweep(
    source: Source,
    experiments: Experiments,
    over: Mapping[str, Iterable[float]] | pd.DataFrame,
    *,
    workers: Workers = None,
    values: Values | None = None,
    time: Any = None,
    tolerance: float | None = None,
    mesh: MeshOption | None = None,
    solver_options: Mapping[str, Any] | None = None,
    initialize: Callable[[Any], Any] | None = None,
) -> pd.DataFrame:
    """Simulate at every combination of the values in a dict, or at each row of a DataFrame.

    As in `simulate`, a fitted group takes its own value of a parameter, a new one takes the mean of a random one, and
    inputs are taken as they are given. A name in `over` replaces the value of every group.

    Args:
        source: A Pyomo model, a function that returns one, or a `Fit`, which brings its estimates.
        experiments: One `Experiment` or a list.
        over: The values of each parameter, input or initial value that is to vary, by name.
        workers: A number of processes, or an executor, to share the cases among.
        values: Numbers by name that override the model, the fit and the experiments, in all cases.
        time: The `ContinuousSet` that is time, where its name does not say so.
        tolerance: The discretisation error allowed, relative to each response's scale.
        mesh: A number of equal elements, or their boundaries. The error is then not controlled.
        solver_options: Options for IPOPT, which a simulation does not use. Giving any brings a warning.
        initialize: A function that gives a copy of the model its first guesses.

    Returns:
        The table of `simulate` for each case in turn, with a column `case` and one for each varied name. A case that
            cannot be solved has NaN as its responses, and brings a warning.

    Raises:
        DataError: If `over` is empty, holds something that is no finite number, or names an indexed component.
        SolveError: If no case can be solved.

    Examples:
        >>> import mechfit as mf
        >>> plan = mf.Experiment(times=[1], initial={"A": 1, "B": 0})
        >>> table = mf.sweep(mf.reactors.batch("A -> B"), plan, {"k1": [0.5, 1, 2]})
        >>> table["A"].round(4).tolist()  # exp(-k1)
        [0.6065, 0.3679, 0.1353]
    """
    if not isinstance(over, Mapping | pd.DataFrame) or not len(over):
        raise DataError("over must be a dict from a name to its values, or a DataFrame with a row for each case.")
    names = [str(name) for name in over]
    columns = [
        [finite_number(f"Each value of '{name}'", x) for x in np.ravel(np.array(over[name], object)).tolist()]
        for name in over
    ]
    cases = np.array(
        list(zip(*columns, strict=True) if isinstance(over, pd.DataFrame) else itertools.product(*columns))
    )
    if not cases.size:
        raise DataError("over has no values.")
    note_overridden(values, names)
    parametrized = as_source(source)
    settings = parametrized.settings.updated(values, time, tolerance, mesh, solver_options, initialize)
    job = Sweep(parametrized, experiments, settings, names)
    outputs = job.run(cases, workers)
    if failed := int(np.isnan(outputs).all(axis=1).sum()):
        warn(f"The model cannot be solved in {failed} of {len(cases)} cases. Their responses are NaN.")
    table = tabulate(job.simulation, None, {"": outputs})
    rows = len(table) // len(cases)
    for position, (name, by_case) in enumerate([("case", np.arange(len(cases))), *zip(names, cases.T, strict=True)]):
        table.insert(position, f"{name}(0)" if name in table else name, np.repeat(by_case, rows))
    return table
