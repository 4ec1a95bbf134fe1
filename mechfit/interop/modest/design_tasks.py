"""Modest's tasks `exp` and `opt`, and `sen` for their objectives, through `design_experiment` and `optimize`.

The job's targets become the verb's `vary`, and the variables of its result are read back as the targets' values.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mechfit._util.computing import computing
from mechfit.data.experiment import Experiment
from mechfit.design.control.optimize import optimize
from mechfit.design.doe.exact_design import design_experiment
from mechfit.design.dynopt.decision_variables import Steps
from mechfit.errors import DataError, SolveError, listing, warn
from mechfit.estimation.uncertainty.objective_surface import ObjectiveSurface
from mechfit.interop.modest.binding import JobBinding, experiment_name
from mechfit.interop.modest.data_sets import DataSet, Point, nominal_point, read_points
from mechfit.interop.modest.fit_tasks import TaskOutput, make_cuts, sensitivity_output, simulate_points
from mechfit.interop.modest.job import ModestJob
from mechfit.interop.modest.variable_tables import Target
from mechfit.numerics.casadi_functions import Array
from mechfit.simulation.parameter_table import join_label

_CRITERIA = {"d": "D", "c": "condition", "t": "trace", "v": "variance", "s": "Ds", "g": "global"}
"""mechfit's design criterion for the first letter of `optcrit`."""
_SCENARIO_SPREAD = 0.5
"""How far to either side of a parameter's value the global criterion's scenarios lie, as a share of that value, if the
job does not say. The guide leaves this open."""


class _DesignCall:
    """One call of `design_experiment` or `optimize` that varies some of a job's targets.

    Each set of an ODE model is one experiment. So is each row of an algebraic model, since it has bounds of its own.

    Attributes:
        plans: The experiments that have a target.
        done: The others, which a design counts as done already.
        vary: The verb's argument of that name.
        labels: Each target's label among the variables of the result. A control's last value has none.
    """

    def __init__(self, binding: JobBinding, sets: Sequence[DataSet], targets: Sequence[Target]) -> None:
        self.binding = binding
        self.job = binding.job
        self.targets = targets
        self.is_design = self.job.objective == "exp"
        self.plans: list[Experiment] = []
        self.done: list[Experiment] = []
        self.vary: dict[str, Any] = {}
        self.labels: dict[Target, str] = {}
        experiments = self._experiments(sets)
        for target in targets:
            uses = sum(target in varied for _, varied in experiments.values())
            if uses > 1 or (len(experiments) > 1 and not self.is_design):
                rule = "a design varies each set on its own" if self.is_design else "optimisation takes one set"
                raise target.place.error(f"{rule} (of an algebraic model, a row), and this spans several.")
        self._has_one_plan = sum(bool(varied) for _, varied in experiments.values()) == 1
        global_values = {target: target.variable.values[0] for target in targets if not target.set}
        for name, (data, varied) in experiments.items():
            data = data.with_values(global_values)
            for variable in dict.fromkeys(target.variable for target in varied):
                data = self._vary_variable(data, [target for target in varied if target.variable is variable], name)
            experiment = binding.experiment(data, "plan" if self.is_design else "show", name)
            (self.plans if varied else self.done).append(experiment)

    def _experiments(self, sets: Sequence[DataSet]) -> dict[str, tuple[DataSet, list[Target]]]:
        """The data and the targets of each experiment, by its name."""
        experiments = {}
        for data in sets:
            name = experiment_name(data.number)
            in_set = [target for target in self.targets if target.set in (0, data.number)]
            if self.binding.is_ode:
                experiments[name] = data, in_set
                continue
            for observation in range(1, len(data.responses) + 1):
                in_row = [target for target in in_set if target.observation in (0, observation)]
                experiments[f"{name}.{observation}"] = _one_row(data, observation - 1), in_row
        return experiments

    def _result_label(self, name: str, plan: str) -> str:
        """The label that the result gives to a plan's variable. It names the plan only if there are several."""
        return join_label(name, None if self._has_one_plan else plan)

    def _vary_variable(self, data: DataSet, targets: list[Target], plan: str) -> DataSet:
        """Add one variable's targets in a plan to `vary` and `labels`. Return the data that the plan is to have."""
        first = targets[0]
        name = self.binding.names.get(first.variable, str(self.binding.symbol_table.time_name))
        if data.times is None or not first.observation:
            self.vary[join_label(name, plan)] = first.low, first.high
            self.labels[first] = self._result_label(f"{name}(0)" if first.variable.kind == "initval" else name, plan)
            return data
        if np.any(np.diff(data.times) <= 0):
            raise first.place.error(f"the times of set {data.number} must rise.")
        if first.variable.kind == "control":
            self._vary_control(data, targets, name, plan)
            return data
        return self._vary_times(data, targets, name, plan)

    def _vary_control(self, data: DataSet, targets: list[Target], name: str, plan: str) -> None:
        """Vary a control as a step for each row but the last, whose value has no time left to act.

        Equal bounds hold a step that is no target.
        """
        assert data.times is not None
        ranges = {target.observation: (target.low, target.high) for target in targets}
        levels = data.columns[targets[0].variable][:-1].tolist() or [data.value(targets[0])]
        bounds = [ranges.get(observation, (level, level)) for observation, level in enumerate(levels, 1)]
        shares = np.append(0, (data.times[1:-1] - data.t0) / (data.times[-1] - data.t0))
        self.vary[join_label(name, plan)] = Steps(len(bounds), bounds, shares=shares.tolist())
        for target in targets:
            if target.observation <= len(bounds):
                step = f"{name}[{target.observation}]" if len(bounds) > 1 else name
                self.labels[target] = self._result_label(step, plan)

    def _vary_times(self, data: DataSet, targets: list[Target], name: str, plan: str) -> DataSet:
        """Vary all sampling times of a design, or the final time of an optimisation. Return only those rows."""
        assert data.times is not None
        first = targets[0]
        rows = np.flatnonzero(data.times > data.t0)
        if not self.is_design:
            rows = rows[-1:]
        if (
            sorted(target.observation - 1 for target in targets) != rows.tolist()
            or len({(target.low, target.high) for target in targets}) > 1
            or data.columns
        ):
            raise first.place.error(
                "times can be varied only in a set without controls: in a design all of them, within one range, and "
                "otherwise the last."
            )
        self.vary[join_label(name, plan)] = first.low, first.high
        for target in targets:
            time = f"{name}[{target.observation - rows[0]}]" if len(rows) > 1 else name
            self.labels[target] = self._result_label(time, plan)
        return replace(data, times=data.times[rows], responses=data.responses[rows], weights=data.weights[rows])

    def run(self, **options: Any) -> Any:
        """Call the verb, with any further `options`, and return its `Design` or its `Optimization`."""
        binding = self.binding
        if not self.is_design:
            values = binding.fixed_values(list(self.targets))
            return optimize(binding.model, self.plans, self.vary, values=values, **options)
        estimated = self.job.estimated
        for target in estimated:
            if target.set:
                raise target.place.error("a design is for global parameters.")
        parameters = {binding.names[target.variable]: target.variable.values[0] for target in estimated}
        return design_experiment(
            binding.model,
            self.plans,
            self.vary,
            parameters=parameters,
            done=self.done,
            values=binding.fixed_values([*self.targets, *estimated]),
            **_criterion_options(self.job, list(parameters)),
            **options,
        )


def _one_row(data: DataSet, row: int) -> DataSet:
    """The set of an algebraic model with only one of its rows, counted from 0."""
    return replace(
        data,
        columns={variable: column[[row]] for variable, column in data.columns.items()},
        responses=data.responses[[row]],
        weights=data.weights[[row]],
    )


def _criterion_options(job: ModestJob, names: list[str]) -> dict[str, Any]:
    """The arguments of `design_experiment` that `&design` asks for. `names` are the model's for those in `estvar`."""
    if (criterion := _CRITERIA.get(job.text("optcrit").lower()[:1] or "d")) is None:
        raise job.place("optcrit").error("it must begin with d, c, t, v, s or g.")
    options: dict[str, Any] = {"criterion": criterion, "relative": criterion not in ("condition", "trace")}
    if criterion in ("variance", "Ds"):
        numbers = [number for number in job.counts("exppar", 0).values() if number]
        if not numbers or max(numbers) > len(names):
            raise job.place("exppar").error(f"it must number parameters of estvar, from 1 to {len(names)}.")
        count = 1 if criterion == "variance" else job.count("nexpp", len(numbers))
        options["subset"] = [names[number - 1] for number in numbers[:count]]
    if criterion == "global":
        options["scenarios"] = pd.DataFrame(_scenarios(job), columns=names)
    return options


def _scenarios(job: ModestJob) -> list[Sequence[float]]:
    """The other values of the parameters for the global criterion, a row for each scenario.

    They are the rows of the `discfile` or the `evalfile`, or else the corners of the box that the bounds span.
    """
    if listed := read_points(job, "discfile" if job.text("discfile") else "evalfile", job.estimated):
        return [list(point.values()) for point in listed]
    ranges = []
    for target in job.estimated:
        if np.isfinite(target.low):
            ranges.append((target.low, target.high))
            continue
        value = target.variable.values[0]
        ranges.append((value * (1 - _SCENARIO_SPREAD), value * (1 + _SCENARIO_SPREAD)))
        note = f"The global criterion looks {_SCENARIO_SPREAD:.0%} to either side. Give estvar bounds, or a discfile."
        if note not in job.notes:
            job.notes.append(note)
    return list(itertools.product(*ranges))


def optimization_task(binding: JobBinding, sets: Sequence[DataSet]) -> TaskOutput:
    """Find the best design or the optimum, and simulate it for the result file."""
    call = _DesignCall(binding, sets, binding.job.targets)
    result = call.run()
    optimum = {target: float(result.variables["value"][label]) for target, label in call.labels.items()}
    found = nominal_point(binding.job, sets) | optimum
    table = simulate_points(binding, sets, [found]).drop(columns=["experiment", "case"])
    return TaskOutput({result.title: result}, table, found)


def _objective_at(call: _DesignCall, surface: ObjectiveSurface, points: Sequence[Point]) -> Array:
    """The objective at each point of the call's targets, with NaN where the model cannot be solved."""
    rows = pd.DataFrame([{label: point[target] for target, label in call.labels.items()} for point in points])
    with computing():
        return surface.evaluate(rows.reindex(columns=surface.centre.index).fillna(surface.centre).to_numpy(float))


def sensitivity_task(binding: JobBinding, sets: Sequence[DataSet]) -> TaskOutput:
    """Map a design criterion or an objective over the cuts.

    Each cut takes the objective surface of a call that varies only its targets, so the others keep the job's values.
    """
    job = binding.job
    nominal = nominal_point(job, sets)
    cuts = make_cuts(job)
    objective_values: list[Array] = []
    for points in cuts:
        call = _DesignCall(binding, sets, list(points[0]))
        if idle := [target for target in call.targets if target not in call.labels]:
            raise idle[0].place.error("the last value of a control has no effect, so it has no sensitivity.")
        surface = call.run(starts=1).terrain()
        if not objective_values:
            objective_values.append(_objective_at(call, surface, [nominal]))
        objective_values.append(_objective_at(call, surface, points))
        if np.isnan(objective_values[-1]).all():
            raise SolveError(f"The model cannot be solved anywhere in the range of {listing(call.labels.values())}.")
    if listed := _listed_points(job):
        try:
            call = _DesignCall(binding, sets, job.targets)
            objective_values.append(_objective_at(call, call.run(starts=1).terrain(), listed))
            cuts.append(listed)
        except (DataError, SolveError) as error:
            job.notes.append(f"The evalfile is not used, because all the targets cannot be varied at once. {error}")
    if failed := sum(int(np.isnan(values).sum()) for values in objective_values):
        total = sum(map(len, objective_values))
        warn(f"The model cannot be solved at {failed} of {total} points. Their objective is NaN.")
    return sensitivity_output(
        job, nominal, [[{}], *cuts], objective_values, surface.objective, surface.is_maximised, variance=None
    )


def _listed_points(job: ModestJob) -> list[Point]:
    """The evalfile's points, unless it holds the scenarios of the global criterion."""
    if job.objective == "exp" and job.text("optcrit").lower().startswith("g") and not job.text("discfile"):
        return []
    try:
        return read_points(job, "evalfile", job.targets)
    except DataError as error:
        job.notes.append(f"The evalfile is not used. {error}")
        return []
