"""Computes `Fit.curves`: the fitted responses on a grid that is fine enough to draw.

Each fitted experiment is turned into a plan with the same conditions and events and many more rows, and that plan is
predicted.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np
import pandas as pd

from mechfit.data.experiment import Experiment
from mechfit.data.groups import group_labels
from mechfit.errors import MechfitError
from mechfit.estimation.solve.driver import EstimationSolution
from mechfit.models.dae.compiled import is_state
from mechfit.numerics.casadi_functions import Array
from mechfit.simulation.binding.bound_experiment import BoundExperiment
from mechfit.simulation.events.drawing_times import last_drawn, with_both_sides
from mechfit.simulation.events.log import event_log

_COLUMNS = ["experiment", "response", "line", "x", "value", "std_error"]
_MOST_LINES = 8
"""The most curves in one experiment of an algebraic model. Each is for one setting of the other inputs."""
_MOST_GROUPS = 40
"""The same where parameters differ between groups of its rows."""
_POINTS = 120
"""The points on a curve."""
_MANY_EXPERIMENTS, _FEWER_POINTS = 20, 30
"""With more experiments than the first, a curve has only the second number of points, to bound the work."""
_POSITIONS, _TIMES = 61, 81
"""The size of the uniform grid over space and time."""
_MOST_SENSORS = 12
"""Up to this many measured positions are added to that grid."""
_BEYOND_SENSORS = 1.3
"""That grid reaches this many times as far into the domain as the furthest sensor."""
_SAME_TIME = 1e-9
"""A time of that grid is dropped if it follows another by less than this share of the duration."""
_WIDE_RANGE, _LOW_MEDIAN = 500, 0.05
"""Values look logarithmic if largest/smallest exceeds the first, and median/largest is below the second."""


def spans_decades(values: Array) -> bool:
    """Whether values seem to have been chosen on a logarithmic scale."""
    positive = np.unique(values[(values > 0) & (values < np.inf)])
    return (
        len(positive) > 3
        and positive[-1] > _WIDE_RANGE * positive[0]
        and np.median(positive) < _LOW_MEDIAN * positive[-1]
    )


def smooth_curves(
    estimation: EstimationSolution, axis: str | None, predict: Callable[[list[Experiment]], pd.DataFrame]
) -> pd.DataFrame:
    """The fitted responses along `axis`, as a table with the columns `_COLUMNS`.

    `predict` simulates plans with standard errors. If it fails, a dynamic model gives its collocation points instead,
    and an algebraic one gives no rows. The table's `attrs["events"]` are as in a simulation.
    """
    bound_model, samples = estimation.problem.bound_model, estimation.problem.samples
    count = _POINTS if len(bound_model.bound_experiments) <= _MANY_EXPERIMENTS else _FEWER_POINTS
    is_dynamic = bool(bound_model.equations.n_states)
    events = event_log(estimation.problem.discretized, estimation.optimum.solution)
    jumps = defaultdict(list)
    for event in events:
        jumps[event["experiment"]].append(event["time"])
    plans = []
    for k, bound_experiment in enumerate(bound_model.bound_experiments):
        responses = [samples.responses[r].name for r in np.unique(samples.response[samples.experiment == k])]
        if is_dynamic:
            plan = _over_time(estimation, k, bound_experiment, np.array(jumps[bound_experiment.name]), count)
            own = [_with_labels(estimation, bound_experiment, plan)]
        else:
            own = list(_over_input(estimation, k, bound_experiment, axis, count))
        own = [_as_fitted(estimation, k, plan) for plan in own]
        plans += [plan.replace(responses=responses, name=bound_experiment.name) for plan in own]
    curves = None
    if plans and estimation.optimum.is_stable:
        with suppress(MechfitError):  # the model need not be defined between the data
            curves = _as_long_table(predict(plans), str(axis), None if is_dynamic else count)
    if curves is None:
        curves = _at_the_mesh(estimation) if is_dynamic else pd.DataFrame(columns=_COLUMNS)
    curves.attrs = {"events": events} if events else {}
    return curves


def _with_labels(estimation: EstimationSolution, run: BoundExperiment, plan: Experiment) -> Experiment:
    """The plan of a dynamic run, with a column for each of the run's groups that is no input of the model."""
    labels = {name: found[0] for name, found in _labels(estimation, run).items()}
    table = pd.DataFrame(index=range(len(plan.times or ()))) if plan.data is None else plan.data
    return plan.replace(data=table.assign(**labels)) if labels else plan


def _labels(estimation: EstimationSolution, run: BoundExperiment) -> dict[str, Array]:
    """By name, the group of each row of an experiment. If it has only one, a row without a label has that."""
    labels = {}
    for name in estimation.problem.spec.labels:
        is_input = any(
            quantity in run.conditions for quantity in estimation.problem.bound_model.symbol_table.members(name)
        )
        if (
            not is_input
            and (found := group_labels(run.experiment, name)) is not None
            and len(known := pd.unique(found[~pd.isna(found)]))
        ):
            labels[name] = found if len(known) > 1 else known.repeat(len(found))
    return labels


def _as_fitted(estimation: EstimationSolution, k: int, plan: Experiment) -> Experiment:
    """A plan of experiment `k`, with the true values of its uncertain inputs, and the parameters that it knows."""
    problem, conditions, initial = estimation.problem, dict(plan.conditions), dict(plan.initial)
    readings, shifts, table = problem.latent.readings, problem.bound_model.uncertain.shifts, plan.data
    errors = estimation.optimum.solution.trajectory.theta[len(estimation.optimum.theta) + problem.latent.n_random :]
    for number in np.unique(readings.shift[readings.experiment == k]):
        shift, members = shifts[number], (readings.experiment == k) & (readings.shift == number)
        name, change = shift.quantity.name, errors[members]
        if shift.is_initial:
            initial[name] = float(readings.measured[members][0] + change[0])
        elif isinstance(given := conditions.get(name), float | pd.Series):
            conditions[name] = given + (change if len(change) > 1 else float(change[0]))
        elif table is not None and name in table and (readings.row[members] < 0).all():
            table = table.assign(**{name: table[name] + change[0]})
    known = problem.parameter_map.known[problem.bound_model.timeline.experiment == k]
    for quantity, values in zip(problem.parameters, known.T, strict=True):
        if not np.isnan(values).any():
            (initial if is_state(quantity) else conditions)[quantity.name] = float(values[0])
    return (
        plan.replace(data=table, conditions=conditions, initial=initial)
        if len(errors) or len(conditions) + len(initial) > len(plan.conditions) + len(plan.initial)
        else plan
    )


def _as_long_table(table: pd.DataFrame, axis: str, per_line: int | None) -> pd.DataFrame:
    """Predictions with one row for each response at each point. A line is a position, or a run of `per_line` rows."""
    table.attrs.pop("events", None)  # pandas would copy them with every column
    line = 0 if per_line is None else table.groupby("experiment", sort=False).cumcount() // per_line
    if "space" in table.attrs:
        line = table[table.attrs["space"]]
    parts = [
        table[["experiment"]].assign(
            response=name, line=line, x=table[axis], value=table[name], std_error=table[f"{name}_se"]
        )
        for name in table.attrs["responses"]
    ]
    return pd.concat(parts, ignore_index=True).dropna(subset="value").reset_index(drop=True)


def _grid(values: Array, low: float, count: int) -> Array:
    """`count` points up to the largest value: evenly spaced from `low`, or geometric if the values span decades."""
    if spans_decades(values):
        return np.geomspace(values[values > 0].min(), values.max(), count)
    return np.linspace(low, values.max(), count)


def _over_time(
    estimation: EstimationSolution, k: int, bound_experiment: BoundExperiment, jumps: Array, count: int
) -> Experiment:
    """The plan that repeats dynamic experiment `k` at about `count` times, and on both sides of each switch.

    `jumps` are the times of its events.
    """
    timeline, samples, t0 = estimation.problem.bound_model.timeline, estimation.problem.samples, bound_experiment.t0
    sample_times = samples.time[samples.experiment == k]
    switches = timeline.phases.imag[(timeline.phases.real == k) & (timeline.phases.imag >= t0)]
    if len(switches) <= 2 * count:  # more of them are the record of an input that drifts
        jumps = np.append(jumps, switches[1:])
    last = last_drawn(t0, sample_times, jumps, timeline.horizon[k])
    finite, final = np.append(sample_times[sample_times < last], last), np.unique(sample_times[sample_times > last])
    if sensors := np.unique(bound_experiment.positions[~np.isnan(bound_experiment.positions)]).tolist():
        return _over_space(estimation, bound_experiment, sensors, finite, jumps)
    switches = switches[switches <= last][: 2 * count]
    grid = with_both_sides(_grid(finite, t0, count), jumps, t0)
    return Experiment(
        times=np.append(np.union1d(grid, switches), final),
        conditions=bound_experiment.stated_conditions,
        initial={quantity.name: timeline.numbers[k, place] for quantity, place in timeline.starts[k].numbers.items()},
        t0=t0,
        **bound_experiment.course_options,
    )


def _over_space(
    estimation: EstimationSolution,
    bound_experiment: BoundExperiment,
    sensors: list[float],
    sample_times: Array,
    jumps: Array,
) -> Experiment:
    """The plan that repeats an experiment on a grid over time and space. It holds the sensors if there are few."""
    bound_model = estimation.problem.bound_model
    space = bound_model.symbol_table.space
    assert space is not None
    extent = (
        (space.ends[0], min(space.ends[1], space.ends[0] + _BEYOND_SENSORS * (max(sensors) - space.ends[0])))
        if max(sensors) > space.ends[0]
        else space.ends
    )
    positions = np.union1d(np.linspace(*extent, _POSITIONS), sensors if len(sensors) <= _MOST_SENSORS else [])
    times = np.union1d(
        np.linspace(bound_experiment.t0, sample_times.max(), _TIMES)[1:],
        np.quantile(sample_times[sample_times > bound_experiment.t0], np.linspace(0.02, 0.9, 5), method="nearest"),
    )
    times = times[np.append(True, np.diff(times) > _SAME_TIME * np.ptp(times)) | np.isin(times, sample_times)]
    if len(jumps) <= _TIMES:
        times = with_both_sides(times, jumps, bound_experiment.t0)
    if np.isinf(bound_experiment.require_times()).any():
        times = np.append(times, np.inf)
    grid = pd.MultiIndex.from_product(
        [times, positions], names=[bound_model.symbol_table.time_name, space.name]
    ).to_frame(index=False)
    return Experiment(
        grid,
        conditions=bound_experiment.stated_conditions,
        initial=bound_experiment.initial_by_name(),
        t0=bound_experiment.t0,
        **bound_experiment.course_options,
    )


def _over_input(
    estimation: EstimationSolution, k: int, bound_experiment: BoundExperiment, axis: str | None, count: int
) -> Iterator[Experiment]:
    """The plan that sweeps `axis` in algebraic experiment `k`, for each setting of the other inputs if they are few."""
    bound_model = estimation.problem.bound_model
    rows = bound_model.timeline.row[bound_model.timeline.experiment == k]
    table = pd.DataFrame(
        {quantity.name: bound_experiment.by_row(quantity, rows) for quantity in bound_experiment.conditions}
    )
    if bound_model.symbol_table.time_name is not None:
        table[bound_model.symbol_table.time_name] = bound_experiment.require_times()[rows]
    if bound_model.symbol_table.space is not None:
        table[bound_model.symbol_table.space.name] = bound_experiment.positions[rows]
    table = table.assign(
        **{name: labels[bound_experiment.rows[rows]] for name, labels in _labels(estimation, bound_experiment).items()}
    )
    if axis is None or axis not in table or table[axis].nunique() < 2:
        return
    others = table.drop(columns=axis).assign(**{axis: 0.0}).drop_duplicates()
    if len(others) <= min(_MOST_GROUPS if estimation.problem.spec.labels else _MOST_LINES, len(table) // 2):
        grid = _grid(table[axis].to_numpy(), table[axis].min(), count)
        yield Experiment(others.loc[others.index.repeat(count)].assign(**{axis: np.tile(grid, len(others))}))


def _at_the_mesh(estimation: EstimationSolution) -> pd.DataFrame:
    """The responses at the collocation points, without standard errors, for a model that cannot be simulated."""
    trajectory, bound_model = estimation.optimum.solution.trajectory, estimation.problem.bound_model
    collocation_system = trajectory.collocation
    names = np.array([bound_experiment.name for bound_experiment in bound_model.bound_experiments])
    is_inside = np.ones(len(collocation_system.nodes), bool)
    if collocation_system.outside is not None:
        is_inside = ~collocation_system.outside
    points = collocation_system.nodes[is_inside].ravel()
    shared = {
        "experiment": names[collocation_system.segment_of_point[points]],
        "line": 0,
        "x": estimation.optimum.solution.mesh.times(collocation_system.scheme.nodes)[is_inside].ravel(),
        "std_error": np.nan,
    }
    parts = [
        pd.DataFrame(
            {
                **shared,
                "response": quantity.name,
                "value": bound_model.equations.response(quantity)(trajectory.arguments[points])[:, 0],
            }
        )
        for quantity in estimation.problem.samples.responses
    ]
    return pd.concat(parts, ignore_index=True)[_COLUMNS]
