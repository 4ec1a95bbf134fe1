"""`design_weights`: what share of the runs each candidate should get, which is Kiefer's approximate design.

For N runs, and candidates with the Gram matrices Mᵢ, the criterion is minimised for

    M(w) = M₀ + N Σᵢ wᵢ Mᵢ,    wᵢ ≥ 0,    Σᵢ wᵢ = 1.

The criteria are convex in w, so there are no local optima, and the equivalence theorem of Kiefer and Wolfowitz gives a
certificate. Let the gain gᵢ be the slope of the log efficiency as weight moves to candidate i. No gain is positive at
the optimum, and any weights are at least 1 / (1 + max g) as efficient as that. Weights are turned into whole numbers of
runs by the efficient rounding of Pukelsheim and Rieder (1992).
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from mechfit._util.argument_rules import Seed, at_least, checked_later, random_seed, reusable
from mechfit._util.checked_calls import IfUsed, checked
from mechfit._util.computing import computing
from mechfit.data.experiment import Experiment, Experiments
from mechfit.design.doe.alphabetic_criteria import NOT_CONVEX
from mechfit.design.doe.discrimination_criteria import PAIRWISE, LackOfFit
from mechfit.design.doe.exact_design import CriterionValue
from mechfit.design.doe.information_matrices import InformationCriterion
from mechfit.design.doe.problem import DESIGN_OPTIONS, DesignProblem, Scenarios
from mechfit.design.dynopt.nlp_builder import NLPBuilder, NLPSolution, affine
from mechfit.design.dynopt.plans import Plan
from mechfit.design.dynopt.scenario_model import ScenarioModel, ScenarioSimulation
from mechfit.errors import DataError, SolveError, listing
from mechfit.estimation.parameters import Parameters
from mechfit.estimation.selection.discrimination import Discrimination
from mechfit.estimation.uncertainty.propagation import Propagation
from mechfit.models.options import MeshOption, Values
from mechfit.numerics.casadi_functions import Array
from mechfit.results import Block, Result, Table, counted
from mechfit.simulation.parametrized_model import Source

_NEGLIGIBLE_WEIGHT = 1e-5
"""A smaller weight is set to zero. An interior-point method leaves every weight slightly positive."""
_MOST_ALTERNATIONS = 60
"""The T criterion alternates between refitting the rivals and solving for the weights, at most this many times."""
_CONVERGED_GAIN = 1e-4
"""The alternation ends when no gain exceeds this after a refit, which certifies an efficiency of 99.99%."""
_TIE_BREAK = 1e-9
"""Added to the counts in rounding, so that among candidates without a run the heaviest is the first to get one."""
_LARGEST_EXCHANGE_SUPPORT = 30
"""Runs are exchanged among at most this many candidates, since each exchange scores every pair of them."""
_LEAST_IMPROVEMENT = 1e-12
"""An exchange has to lower the score by this much, so that rounding errors cannot keep the exchanges going."""
_GOOD_CERTIFICATE = 0.99
"""A lower certificate gets a warning, except for E, where the bound can be loose even at the optimum."""
_POOR_ROUNDING = 0.5
"""Whole numbers of runs that keep no more than this share of the efficiency get a warning."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Allocation(Result):
    """The shares of the runs by candidate, as `design_weights` returns them.

    Attributes:
        table: Each candidate's settings, its `weight`, its whole number of `runs` if a total was given, and its `gain`:
            the slope of the log efficiency as weight moves to it. At the optimum no gain is above zero.
        criterion: The name of the criterion.
        value: The criterion's value with the weights: a log determinant, a variance, a trace or a distance.
        certificate: The weights are at least this efficient, against the best there are.
        efficiency: That of the whole numbers, against the weights.
        experiments: The runs to do. The list is empty unless a total was given.
        information: The Fisher information in the user's units, of the whole numbers and of what is done. Without
            `runs` it is that of the weights, for one run.
        log_det: Its log determinant.
        std_errors: The standard errors of the parameters that it gives.
        warnings: The reasons to doubt the result.
    """

    title = "Allocation"
    table: pd.DataFrame
    criterion: str
    value: float
    certificate: float
    efficiency: float
    experiments: list[Experiment]
    information: pd.DataFrame
    log_det: float
    std_errors: pd.Series

    @property
    def weights(self) -> pd.Series:
        """The share of each candidate. They sum to 1."""
        return self.table["weight"]

    def headline(self) -> str:
        """How many candidates get any weight, and the certificate, in a sentence."""
        used = counted(int((self.weights > 0).sum()), "candidate")
        return (
            f"The {self.criterion} criterion puts all weight on {used} of {len(self.table)}, and is at least "
            f"{100 * self.certificate:.2f}% efficient."
        )

    def blocks(self) -> list[Block]:
        """The body of the summary: the candidates that get weight, the criterion and the standard errors."""
        note = f"The criterion is {self.value:.6g}."
        if "runs" in self.table:
            note += f" Rounded to {self.table['runs'].sum()} runs, it keeps {100 * self.efficiency:.1f}% of that."
        return [
            Table("", self.table[self.weights > 0].drop(columns="gain"), 4),
            note,
            Table("", self.std_errors.rename("std. error").to_frame(), 3),
        ]


class _WeightProblem:
    """A criterion as a function of the candidates' weights.

    Args:
        simulated: Each scenario model, simulated on all the candidates.
        candidate_of_sample: The number of the candidate that each sample belongs to.
        n_runs: N, the number of runs to share.

    Attributes:
        contributions: For each Gram matrix, the lower triangles of N·Mᵢ, of shape (candidates, entries).
        is_fine: Which form of the criterion the last solve used. The gains are those of the same form.
    """

    def __init__(
        self,
        design_objective: InformationCriterion,
        simulated: Sequence[ScenarioSimulation],
        candidate_of_sample: Array,
        n_runs: int,
    ) -> None:
        self.design_objective = design_objective
        self.candidate_of_sample = candidate_of_sample
        self.is_fine = True
        self.contributions: list[Array] = []
        features = [run.all_features for run in simulated]
        for gram in design_objective.grams:
            rows = gram.rows(simulated, features)
            i, j = np.tril_indices(len(gram.columns))
            by_candidate = pd.DataFrame(rows[:, i] * rows[:, j]).groupby(candidate_of_sample[simulated[0].owners]).sum()
            self.contributions.append(n_runs * by_candidate.to_numpy())

    def matrices(self, weights: Array) -> list[Array]:
        """M(w) for each Gram matrix."""
        matrices = []
        for gram, contributions in zip(self.design_objective.grams, self.contributions, strict=True):
            size = len(gram.columns)
            lower = np.zeros((size, size))
            lower[np.tril_indices(size)] = weights @ contributions
            matrices.append(gram.base + lower + np.tril(lower, -1).T)
        return matrices

    def score(self, weights: Array) -> float:
        return self.design_objective.total(self.design_objective.scores(self.matrices(weights)))

    def optimum(self, start: Array, solver_options: Mapping[str, Any]) -> Array:
        """The best weights. Where their information is singular, the larger ridge of a rough solve is needed."""
        for is_fine in (True, False):
            self.is_fine = is_fine
            solution = self._solve(start, solver_options)
            if solution.outcome.solved:
                weights = solution.theta[: len(start)]
                return weights / weights.sum()
        raise SolveError(f"The weights did not converge. IPOPT reports: {solution.outcome.message}")

    def _solve(self, start: Array, solver_options: Mapping[str, Any]) -> NLPSolution:
        """Solve the NLP whose variables are the weights, followed by the entries of the matrices."""
        n_candidates = len(start)
        nlp = NLPBuilder()
        places = nlp.variables(start, 1 / np.sqrt(n_candidates), 0.0)
        nlp.require(1, [(affine(places, 1.0, -1 / n_candidates), 0)], is_equality=True)
        sums = []
        for contributions in self.contributions:
            n_entries = contributions.shape[1]
            terms = affine(places.repeat(n_entries), contributions.ravel())
            sums.append((terms, np.tile(np.arange(n_entries), len(contributions))))
        self.design_objective.pose_sums(nlp, self.matrices(start), sums, self.is_fine)
        # The weights start at 1/n and most end at zero, so the barrier and the distance from the bounds start small.
        defaults = {
            "mu_init": 0.1 / n_candidates,
            "bound_push": 1e-8,
            "tol": 1e-12,
            "acceptable_tol": 1e-8 if self.is_fine else 1e-5,
            "max_iter": 1000,
        }
        return nlp.solve({**defaults, **solver_options})

    def gains(self, weights: Array) -> Array:
        """For each candidate, the slope of the log efficiency as weight moves to it from all in proportion."""
        objective = self.design_objective
        slopes = np.zeros(len(weights))
        for gram, contributions, matrix in zip(
            objective.grams, self.contributions, self.matrices(weights), strict=True
        ):
            arguments = np.append(matrix[np.tril_indices(len(matrix))], gram.weight)
            slopes -= contributions @ objective.score_function(gram, self.is_fine).jacobian(arguments[None])[0, 0]
        return (slopes - weights @ slopes) / objective.size(self.score(weights))

    def whole_runs(self, weights: Array, n_runs: int) -> Array:
        """Whole numbers of runs by efficient rounding, with single runs then moved for as long as that helps."""
        counts = _efficient_rounding(weights, n_runs)
        support = np.flatnonzero(weights)
        if len(support) > _LARGEST_EXCHANGE_SUPPORT:
            return counts
        while True:
            trials = [_one_run_moved(counts, giver, taker) for giver in np.flatnonzero(counts) for taker in support]
            best = min(trials, key=lambda trial: self.score(trial / n_runs))
            if not self.score(best / n_runs) < self.score(counts / n_runs) - _LEAST_IMPROVEMENT:
                return counts
            counts = best


def _efficient_rounding(weights: Array, n_runs: int) -> Array:
    """Pukelsheim and Rieder's apportionment of the runs among the candidates that have any weight."""
    support = np.flatnonzero(weights)
    counts = np.ceil(max(n_runs - len(support) / 2, 0) * weights).astype(int)
    while counts.sum() < n_runs:
        counts[support[np.argmin((counts[support] + _TIE_BREAK) / weights[support])]] += 1
    while counts.sum() > n_runs:
        counts[support[np.argmax((counts[support] - 1 + _TIE_BREAK) / weights[support])]] -= 1
    return counts


def _one_run_moved(counts: Array, giver: np.integer, taker: np.integer) -> Array:
    moved = counts.copy()
    moved[giver] -= 1
    moved[taker] += 1
    return moved


@checked(
    source=checked_later,
    candidates=reusable,
    runs=at_least(1),
    seed=IfUsed(random_seed, "no scenarios are drawn at random"),
    **DESIGN_OPTIONS,
)
def design_weights(
    source: Source | Discrimination,
    candidates: Experiments,
    runs: int | None = None,
    *,
    seed: Seed = 0,
    criterion: str | None = None,
    parameters: Parameters | None = None,
    done: Experiments | None = None,
    subset: str | Iterable[str] | None = None,
    predict: Experiments | Propagation | None = None,
    relative: bool = True,
    robust: str | None = None,
    scenarios: Scenarios | None = None,
    values: Values | None = None,
    time: Any = None,
    tolerance: float | None = None,
    mesh: MeshOption | None = None,
    solver_options: Mapping[str, Any] | None = None,
    initialize: Callable[[Any], Any] | None = None,
) -> Allocation:
    """Share the runs among fixed candidates, with a certificate of how near the best the shares are.

    Args:
        source: A Pyomo model, a function that returns one, a `Fit`, or the result of `discriminate`.
        candidates: A list of plans, each of which is a candidate, or a single plan, each of whose rows is one.
            Each run has to have its own random effects and errors of the inputs.
        runs: The number of runs to share. With it, the experiments already done count, and the weights are also
            rounded to whole numbers. Without it, nothing counts as done.
        seed: For drawn scenarios: a whole number or a NumPy generator, or None for fresh random numbers.
        criterion: A convex one among those of `design_experiment`: `"D"` (the default), `"Ds"`, `"A"`, `"E"`,
            `"variance"`, `"prediction"`, `"trace"` or `"global"`. With rivals it has to be given, and `"T"` tells them
            apart.
        parameters: The parameters to determine: names, or values by name. By default, those of the fit.
        done: Experiments whose information is already in hand. By default, those of the fit. It needs `runs`.
        subset: The parameters for `"Ds"`, or the one for `"variance"`.
        predict: For `"prediction"`, the experiments whose predictions count, or a result of `propagate`. By default,
            the candidates.
        relative: Whether `"A"`, `"E"` and `"trace"` are of relative errors.
        robust: `"expected"`, for the mean logarithm of the criterion over the scenarios.
        scenarios: Other values of the parameters: ranges by name, a table with a row for each scenario, or how many to
            draw from the fit's uncertainty. Given alone, they imply `robust="expected"`.
        values: Numbers by name that override the model, the fit and the experiments.
        time: The `ContinuousSet` that is time, or its name, where the model does not make that plain.
        tolerance: The discretisation error allowed, relative to each response's scale. By default 1e-6, or 1e-4 for a
            model with a space coordinate.
        mesh: A number of equal elements in time, or their boundaries. The error is then not controlled.
        solver_options: Options for IPOPT, by name.
        initialize: A function that gives a copy of the model the first guesses of its implicit unknowns.

    Returns:
        An `Allocation`, with the `weights`, their `certificate`, and with `runs` the `experiments` to do.

    Raises:
        DataError: The criterion is not smooth and convex, the arguments do not suit it or the model, or the candidates
            do not determine the parameters.
        SolveError: The candidates cannot be simulated, or the weights do not converge.

    Examples:
        A first-order decay says most about its rate constant at t = 1/k1, so all the weight goes there.

        >>> import mechfit as mf
        >>> plan = mf.Experiment(times=[1, 2, 3, 4], responses=["A"], initial={"A": 1}, sigma=0.01)
        >>> allocation = mf.design_weights(mf.reactors.batch(["A -> B"]), plan, parameters={"k1": 0.5})
        >>> allocation.weights.round(3).tolist()
        [0.0, 1.0, 0.0, 0.0]
    """
    if runs is None:
        if done:
            raise DataError("Give `runs`, so that the new runs can be weighed against those done.")
        done = []
    n_runs = runs or 1
    with computing():
        design_problem = DesignProblem(
            source,
            candidates,
            cast(int, seed),
            criterion=criterion,
            parameters=parameters,
            done=done,
            subset=subset,
            predict=predict,
            relative=relative,
            robust=robust,
            scenarios=scenarios,
            solve_options={
                "values": values,
                "time": time,
                "tolerance": tolerance,
                "mesh": mesh,
                "solver_options": solver_options,
                "initialize": initialize,
            },
        )
        if design_problem.criterion in (*NOT_CONVEX, *PAIRWISE) or design_problem.robust == "worst":
            raise DataError(
                "Weights need a smooth, convex criterion: not the condition number or the worst case, and for rivals "
                "'T'."
            )
        plans = design_problem.plans
        weight_problem, weights = _optimal_weights(design_problem, n_runs)
        gains = weight_problem.gains(weights)
        weights = np.where(weights < _NEGLIGIBLE_WEIGHT, 0.0, weights) / weights[weights >= _NEGLIGIBLE_WEIGHT].sum()
        table = _candidate_settings(plans).assign(weight=weights, gain=gains)
        counts = weights if runs is None else weight_problem.whole_runs(weights, runs)
        information = design_problem.information(plans, counts[weight_problem.candidate_of_sample], is_chosen=True)
        certificate = 1 / (1 + max(float(gains.max()), 0.0))
        score = weight_problem.score(weights)
        efficiency = weight_problem.design_objective.efficiency(weight_problem.score(counts / n_runs), score)
        cautions = []
        if certificate < _GOOD_CERTIFICATE and design_problem.criterion != "E":
            cautions.append(f"The weights are certified only {100 * certificate:.1f}% efficient.")
        if not efficiency > _POOR_ROUNDING:
            cautions.append(
                f"Rounded to {runs} runs, the design keeps only {100 * efficiency:.0f}% of its efficiency. Allow more "
                "runs."
            )
        result = Allocation(
            table=table if runs is None else table.assign(runs=counts),
            criterion=design_problem.criterion,
            value=CriterionValue(design_problem).from_score(score),
            certificate=certificate,
            efficiency=efficiency,
            experiments=[] if runs is None else _experiments(plans, counts),
            information=information,
            log_det=design_problem.log_det(information),
            std_errors=design_problem.std_errors(information),
            warnings=tuple(cautions),
        )
    result.announce()
    return result


def _optimal_weights(design_problem: DesignProblem, n_runs: int) -> tuple[_WeightProblem, Array]:
    """Simulate the candidates and solve for their weights. Only the T criterion needs more than one solve."""
    plans = design_problem.plans
    settings = design_problem.nominal.source.settings

    def simulate(scenario_model: ScenarioModel) -> ScenarioSimulation:
        return scenario_model.run(plans, settings.tolerance)

    for scenario_model in [*design_problem.scenario_models, design_problem.nominal]:
        scenario_model.set_varied({})
        scenario_model.regrid(plans)
    simulated = list(map(simulate, design_problem.scenario_models))
    samples = simulated[0].samples
    _require_independent(simulated[0], plans)
    candidate_of_sample = samples.experiment if len(plans) > 1 else samples.row
    n_candidates = int(candidate_of_sample.max()) + 1
    weights = uniform = np.full(n_candidates, 1 / n_candidates)
    design_objective = design_problem.design_objective([simulated], n_runs / n_candidates)
    for alternation in range(_MOST_ALTERNATIONS):
        if isinstance(design_objective, LackOfFit):
            design_objective.refit(simulate, n_runs * weights[candidate_of_sample])
            simulated = list(map(simulate, design_problem.scenario_models))
        weight_problem = _WeightProblem(design_objective, simulated, candidate_of_sample, n_runs)
        if alternation > 0 and weight_problem.gains(weights).max() < _CONVERGED_GAIN:
            break
        weights = weight_problem.optimum(uniform, settings.solver_options)
        if not design_objective.is_moving:
            break
    return weight_problem, weights


def _require_independent(run: ScenarioSimulation, plans: Sequence[Plan]) -> None:
    """Raise unless each run of a candidate has errors of its own. Only then does their information add."""
    for name, (label, _) in run.scenario_model.source.effects.items():
        is_named = any(label in (*plan.labels, *plan.conditions, *plan.rows) for plan in plans)
        if name in run.nuisance.names and is_named:
            raise DataError(
                f"Runs in one '{label}' share their random '{name}', so their information does not add, and they "
                f"cannot be weighed. Leave '{label}' out, so that each run is a new one, or use design_experiment."
            )
    if len(plans) == 1 and len(run.correlation.pairs.later):
        raise DataError(
            "The errors in the rows of one plan are correlated, so their information does not add, and they cannot be "
            "weighed. Give a list of plans, or use design_experiment."
        )
    if len(plans) == 1:
        by_row = () if run.single.equations.n_states else plans[0].rows
        used = dict.fromkeys(run.nuisance.names[k] for k in np.unique(run.loadings.direction))
        if shared := [name for name in used if name not in by_row]:
            raise DataError(
                f"The rows of one plan share the random effect or the error of {listing(shared)}, so their information "
                "does not add, and they cannot be weighed. Give a list of plans, or use design_experiment."
            )


def _candidate_settings(plans: list[Plan]) -> pd.DataFrame:
    """A row for each candidate, with what tells it apart: a single plan's columns, or the numbers that differ."""
    if len(plans) == 1:
        (plan,) = plans
        times = {} if plan.times is None else {"time": plan.times}
        return pd.DataFrame(
            {**times, **plan.positions, **plan.rows, **plan.labels_by_row}, range(plan.size)
        ).rename_axis("row")
    rows = []
    for plan in plans:
        settings = {
            **plan.conditions,
            **plan.labels,
            **{f"{name}(0)": value for name, value in plan.initial.items()},
            **{name: column[0] for name, column in plan.rows.items() if len(column) == 1},
        }
        rows.append({name: value for name, value in settings.items() if np.ndim(value) == 0})
    table = pd.DataFrame(rows, [plan.name for plan in plans])
    return table.loc[:, table.nunique() > 1].rename_axis("candidate")


def _experiments(plans: list[Plan], counts: Array) -> list[Experiment]:
    """The runs to do: numbered copies of each plan, or a single plan with each row repeated."""
    if len(plans) > 1:
        return [
            replace(plan, name=f"{plan.name}.{k + 1}" if count > 1 else plan.name).experiment()
            for plan, count in zip(plans, counts.tolist(), strict=True)
            for k in range(count)
        ]

    def repeated(columns: Mapping[str, Array]) -> dict[str, Array]:
        return {name: column.repeat(counts) for name, column in columns.items()}

    (plan,) = plans
    plan = replace(
        plan,
        size=int(counts.sum()),
        times=None if plan.times is None else plan.times.repeat(counts),
        rows=repeated(plan.rows),
        columns=repeated(plan.columns),
        positions=repeated(plan.positions),
        labels={**plan.labels, **repeated(plan.labels_by_row)},
    )
    return [plan.experiment()]
