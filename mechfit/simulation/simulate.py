"""The verb `simulate`: bind the experiments, integrate, refine the mesh to the tolerance, and tabulate."""

from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from mechfit._util.argument_rules import checked_later, reusable
from mechfit._util.checked_calls import checked
from mechfit._util.computing import computing
from mechfit._util.progress import Progress
from mechfit.data.experiment import Experiments
from mechfit.errors import listing, warn
from mechfit.models.options import SIMULATION_OPTIONS, MeshOption, Values
from mechfit.numerics.casadi_functions import Array
from mechfit.simulation.binding.bound_model import BoundModel
from mechfit.simulation.collocation_evaluator import CollocationEvaluator
from mechfit.simulation.events.log import event_log
from mechfit.simulation.parametrized_model import SimulationProblem, Source, as_source, bind_experiments
from mechfit.simulation.solution_checks import check_solution
from mechfit.simulation.time_refinement import MOST_HALVINGS, mesh_cautions, mesh_report, refine
from mechfit.simulation.time_stepping import integrate


@checked(source=checked_later, experiments=reusable, **SIMULATION_OPTIONS)
def simulate(
    source: Source,
    experiments: Experiments,
    *,
    values: Values | None = None,
    time: Any = None,
    tolerance: float | None = None,
    mesh: MeshOption | None = None,
    solver_options: Mapping[str, Any] | None = None,
    initialize: Callable[[Any], Any] | None = None,
) -> pd.DataFrame:
    """Solve the model for the responses in each row of each experiment.

    Args:
        source: A Pyomo model, a function that returns one, or a `Fit`, which brings its estimates.
        experiments: One `Experiment` or a list.
        values: Numbers by name that override the model, the fit and the experiments.
        time: The `ContinuousSet` that is time, where its name does not say so.
        tolerance: The discretisation error allowed, relative to each response's scale. By default 1e-6, or 1e-4 for a
            model with a space coordinate.
        mesh: A number of equal elements, or their boundaries. The error is then not controlled.
        solver_options: Options for IPOPT, in the verbs that optimise. A simulation warns that it does not use them.
        initialize: A function that gives a copy of the model its first guesses. It may use the solver `"ipopt"`.

    Returns:
        A table with `experiment`, the time (or an algebraic model's inputs) and a column for each response.
        Its `attrs["mesh"]` holds the error reached. `attrs["events"]` lists the events and switches that happened, each
        as a dict with its `experiment`, `time`, `kind` and `description`, and the responses `before` and `after` it.

    Raises:
        DataError: If an experiment or an option cannot be used.
        ModelError: If the model cannot be used as declared, or does not fit the experiments.
        SolveError: If the equations cannot be solved.

    Examples:
        First-order decay, where A = exp(−kt):

        >>> import mechfit as mf
        >>> model = mf.reactors.batch("A -> B", constants={"k1": 0.5})
        >>> table = mf.simulate(model, mf.Experiment(times=[1, 2], initial={"A": 1, "B": 0}))
        >>> table["A"].round(4).tolist()
        [0.6065, 0.3679]
    """
    parametrized = as_source(source)
    settings = parametrized.settings.updated(values, time, tolerance, mesh, solver_options, initialize)
    simulation = bind_experiments(parametrized, experiments, settings)
    evaluator = solve_to_tolerance(simulation, with_sensitivities=False)
    return tabulate(simulation, evaluator, {"": evaluator.centre.outputs})


def solve_to_tolerance(
    simulation: SimulationProblem, quietly: bool = False, with_sensitivities: bool = True
) -> CollocationEvaluator:
    """Solve to the tolerance, and warn of whatever is doubtful. The evaluator's centre is that solution."""
    discretized = simulation.discretized
    if not quietly:
        discretized.bound_model.warn()
    with computing(), Progress("Simulating"):
        solution = refine(
            discretized, integrate(discretized, simulation.theta), MOST_HALVINGS if with_sensitivities else None
        )
        if not quietly:
            cautions = mesh_cautions(discretized, solution) + check_solution(discretized, solution)
            for caution in cautions + _undefined_outputs(discretized.bound_model, solution.trajectory.outputs):
                warn(caution)
    return CollocationEvaluator(discretized, solution)


def _undefined_outputs(bound_model: BoundModel, outputs: Array) -> list[str]:
    """A caution about responses that are not finite. The start is exempt, where a selectivity is often 0/0."""
    samples = bound_model.samples
    wrong = ~np.isfinite(outputs)
    if bound_model.equations.n_states:
        wrong &= samples.time > bound_model.timeline.t0[samples.segment]
    if not wrong.any():
        return []
    names = listing(samples.responses[k] for k in np.unique(samples.response[wrong]))
    first = wrong.argmax()
    place = bound_model.bound_experiments[samples.experiment[first]].place(samples.row[first])
    return [f"{names} gives NaN or infinity, first in {place}."]


def tabulate(
    simulation: SimulationProblem, evaluator: CollocationEvaluator | None, columns: Mapping[str, Array]
) -> pd.DataFrame:
    """The table of a simulation, with one row for each row of the experiments.

    Args:
        evaluator: The solution whose mesh and events are reported in the table's `attrs`, if any.
        columns: Values by sample, under the suffix that their columns add to each response's name. The suffix "" has to
            be there. Values of shape (cases, samples) repeat the table for each case.
    """
    bound_model = simulation.discretized.bound_model
    bound_experiments, samples = bound_model.bound_experiments, bound_model.samples
    lengths = np.array([len(bound_experiment.rows) for bound_experiment in bound_experiments])
    time_name, space = bound_model.symbol_table.time_name, bound_model.symbol_table.space
    table: dict[str, Any] = {"experiment": np.array([each.name for each in bound_experiments], object).repeat(lengths)}
    if time_name is not None:
        table[time_name] = np.concatenate([each.require_times() for each in bound_experiments])
    if space is not None and any(not np.isnan(each.positions).all() for each in bound_experiments):
        table[space.name] = np.concatenate([each.positions for each in bound_experiments])
    if not bound_model.equations.n_states:
        for k, quantity in enumerate(bound_model.equations.inputs):
            inputs = simulation.discretized.start_data[:, 1 + k]
            table[quantity.name] = np.where(
                np.isnan(inputs), np.nan if quantity.value is None else quantity.value, inputs
            )
    rows = (np.cumsum(lengths) - lengths)[samples.experiment] + samples.row
    cases = len(np.atleast_2d(columns[""]))
    table = {name: np.tile(values, cases) for name, values in table.items()}
    for k, quantity in enumerate(samples.responses):
        own = np.flatnonzero(samples.response == k)
        for suffix, values in columns.items():
            cells = np.full((cases, lengths.sum()), np.nan)
            cells[:, rows[own]] = values[..., own]
            table[quantity.name + suffix] = cells.ravel()
    frame = pd.DataFrame(table)
    if evaluator is not None:
        frame.attrs["mesh"] = asdict(mesh_report(simulation.discretized, evaluator.solution))
        if bound_model.equations.n_states:
            frame.attrs["events"] = event_log(simulation.discretized, evaluator.solution)
    frame.attrs["responses"] = [quantity.name for quantity in samples.responses]
    if space is not None and space.name in frame and time_name:
        frame.attrs["space"] = space.name
    frame.attrs["units"] = bound_model.units
    return frame
