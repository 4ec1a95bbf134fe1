"""The design problem: its models, its parameters, the experiments already done, and its criterion."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import casadi as ca
import numpy as np
import pandas as pd

from mechfit._util.argument_rules import checked_later, flag, is_nothing, name_list, one_of, reusable
from mechfit._util.checked_calls import OnlyIf, Rule, caution, no_effect
from mechfit.data.experiment import Experiment, Experiments, as_experiments
from mechfit.data.groups import group_labels
from mechfit.design.doe import alphabetic_criteria, discrimination_criteria
from mechfit.design.doe.information_matrices import InformationCriterion, InformationMatrix
from mechfit.design.dynopt.plans import Plan, as_plan
from mechfit.design.dynopt.scenario_model import ScenarioModel, ScenarioSimulation
from mechfit.design.dynopt.scenarios import ScenarioTable, scenarios_of
from mechfit.errors import DataError, listing
from mechfit.estimation.drift.omissions import refuse_drift
from mechfit.estimation.fisher_information import with_parameters, without_noise_constants
from mechfit.estimation.fit import Fit
from mechfit.estimation.marginal_information import (
    note_beyond_limits,
    note_censored,
    note_exact_inputs,
)
from mechfit.estimation.parameters import Parameters
from mechfit.estimation.selection.discrimination import Discrimination
from mechfit.estimation.statistical_model import StatisticalModel, tangents
from mechfit.estimation.uncertainty.profile_likelihood import parameter_indices
from mechfit.estimation.uncertainty.propagation import Carried, Propagation
from mechfit.estimation.uncertainty.refit_task import require_noise
from mechfit.models.options import OPTIMIZATION_OPTIONS
from mechfit.numerics.casadi_functions import Array
from mechfit.simulation.parameter_table import ParameterTable, join_label, split_label
from mechfit.simulation.parametrized_model import Source, as_source

Scenarios: TypeAlias = Mapping[str, tuple[float, float]] | pd.DataFrame | int
"""Other values of the parameters: ranges by name, a row for each scenario, or how many to draw from a fit."""

_CRITERIA = (*alphabetic_criteria.CRITERIA, "global", *discrimination_criteria.CRITERIA)
_SPELLINGS = {name.lower(): name for name in _CRITERIA} | {
    "condition_number": "condition",
    "prediction_variance": "prediction",
}
_LEAST_ODDS = 1e-4
"""A rival whose probability is below this share of the best one's is not worth an experiment, unless it is second."""
_LEAST_PROBABILITY = 1e-12
"""A rival that is kept counts for at least this, so that the weights of the pairs cannot all be zero."""
_REPORT_TIGHTENING = 100
"""The reported information is simulated this much more accurately, since sensitivities are less exact than outputs."""
_TIGHTEST_REPORT_TOLERANCE = 1e-10
_NULL_EIGENVALUE = 1e-13
"""An eigenvalue below this, of an information matrix scaled to a unit diagonal, is near its rounding error."""
_SHARE_IN_NULL_SPACE = 1e-3
"""A parameter is undetermined if at least this much of its unit vector lies along the eigenvectors of those."""


def _criterion(name: str, value: Any) -> str:
    """Read the name of a criterion in any usual spelling, such as "D-optimal" or "Box–Hill"."""
    spelt = str(value).lower().replace("-", "_").replace("–", "_").replace(" ", "_").removesuffix("_optimal")
    return one_of(_CRITERIA)(name, _SPELLINGS.get(spelt, value))


def _robust(name: str, value: Any) -> str | None:
    return None if is_nothing(value) else one_of(("expected", "worst"))(name, value)


def _done(name: str, value: Any) -> list[Experiment]:
    value = reusable(name, value)
    return [] if is_nothing(value) else list(as_experiments(value).values())


DESIGN_OPTIONS: dict[str, Rule] = {
    "criterion": _criterion,
    "parameters": reusable,
    "done": _done,
    "subset": name_list,
    "predict": OnlyIf(reusable, lambda call: call.criterion == "prediction", "the criterion is not 'prediction'"),
    "relative": flag,
    "robust": OnlyIf(_robust, lambda call: call.criterion != "global", "the global criterion sums over its scenarios"),
    "scenarios": checked_later,
    **OPTIMIZATION_OPTIONS,
}
"""The rules for the keywords that `design_experiment` and `design_weights` share."""


def _negative_squared_distance(matrix: ca.SX, is_fine: bool) -> ca.SX:
    """The global criterion's score, whose matrix has one column: a scenario's response less the nominal one."""
    return -matrix[0, 0]


def _weighted_sensitivities(run: ScenarioSimulation, counts: Array | None = None) -> Array:
    """Rows whose Gram matrix is the information of a run, of shape (scenarios, rows, directions)."""
    return run.marginal(run.features[:, :, 1:], counts)


def _tangents(model: ScenarioModel, run: ScenarioSimulation) -> Array:
    """The changes of a model's parameters that keep its equations among them, in a fit and in these plans."""
    equations = model.statistics.equations(model.source, model.labels, run.simulation)
    return tangents(equations, model.estimates[model.labels].to_numpy(), model.labels)


def _groups(experiments: Iterable[Experiment], label: str) -> set[str]:
    """The groups that some experiments name under a label."""
    by_row = (group_labels(experiment, label) for experiment in experiments)
    return {group for groups in by_row if groups is not None for group in groups if group is not None}


def _drop_sensitivities(scenario_model: ScenarioModel) -> None:
    """Have a model simulated without derivatives, where only its responses are needed."""
    scenario_model.labels = []
    scenario_model.directions = scenario_model.directions[:, :0]


def _scenario_model(
    source: Any,
    parameters: Parameters | None,
    scenarios: ScenarioTable | None,
    planned: list[Experiment],
    solve_options: Mapping[str, Any],
) -> ScenarioModel:
    """A source with the design's parameters, and with any other quantities that the scenarios set."""
    refuse_drift(source, "A design")
    if isinstance(source, Fit) and not all(experiment.sigma for experiment in planned):
        require_noise(source, "A design")
    model, labels = with_parameters(source, parameters, as_source(source).settings.updated(**solve_options), planned)
    labels = without_noise_constants(labels, StatisticalModel(source).noise_constants, parameters is not None)
    if scenarios is not None:
        model = with_parameters(model, dict.fromkeys(scenarios.values), model.settings, planned)[0]
    return ScenarioModel(source, model, labels, scenarios)


class DesignProblem:
    """The arguments of `design_experiment` or `design_weights`, checked against each other and bound to the models.

    The keywords are those of `design_experiment` as `DESIGN_OPTIONS` has read them. `solve_options` holds those for
    `SolveOptions.updated`.

    Attributes:
        criterion: The name of the criterion, with the default filled in.
        robust: `"expected"` or `"worst"` where the criterion is taken over scenarios, and otherwise None.
        scenario_models: The model to design for, or the rivals to tell apart, with the most probable first.
        probabilities: The posterior probability of each of those.
        done: For each of those, the experiments whose information is in hand.
        plans: The new experiments, each with a name.
        nominal: The first model at its estimates, with sensitivities to the parameters themselves.
        tangents: The changes of those that the model's equations among them allow, as orthonormal columns.
            `design_objective` sets it.
    """

    def __init__(
        self,
        source: Source | Discrimination,
        plans: Experiments,
        seed: int,
        *,
        criterion: str | None,
        parameters: Parameters | None,
        done: Any,
        subset: Iterable[str] | None,
        predict: Experiments | Propagation | None,
        relative: bool,
        robust: str | None,
        scenarios: Scenarios | None,
        solve_options: Mapping[str, Any],
    ) -> None:
        self.criterion = criterion or ("box_hill" if isinstance(source, Discrimination) else "D")
        self.subset = subset
        self.predict = predict
        self.relative = relative
        self.robust = robust
        if not relative and self.criterion not in alphabetic_criteria.SCALE_DEPENDENT:
            no_effect("relative", f"only the criteria {listing(alphabetic_criteria.SCALE_DEPENDENT)} depend on it")
        if done is not None and self.criterion in discrimination_criteria.PAIRWISE:
            caution(f"done does not change the design: criterion='{self.criterion}' uses the rivals' own covariances.")
        sources, self.probabilities = self._sources(source)
        if (subset is None) == (self.criterion in ("Ds", "variance")):
            raise DataError("subset names the parameters for criterion='Ds' or 'variance', and is needed only there.")
        has_scenarios = bool(robust) or scenarios is not None
        if self.criterion in discrimination_criteria.CRITERIA and (has_scenarios or parameters is not None):
            raise DataError(
                f"criterion='{self.criterion}' uses the rivals' own fits, and takes no parameters or scenarios."
            )

        scenario_table = None
        if self.criterion == "global":
            self.robust = None
            # The distances are taken from the estimates, which go first.
            scenario_table = scenarios_of(sources[0], scenarios, seed, False).after_estimates()
        elif has_scenarios:
            self.robust = robust or "expected"
            scenario_table = scenarios_of(sources[0], scenarios, seed, robust != "worst")
        if scenario_table is not None and parameters is None and not isinstance(sources[0], Fit):
            parameters = list(scenario_table.values.columns)

        planned = list(as_experiments(plans).values())
        self.scenario_models = [
            _scenario_model(each, parameters, scenario_table, planned, solve_options) for each in sources
        ]
        self.done: list[list[Experiment]] = [
            list(as_source(each).done.values()) if done is None else done for each in sources
        ]
        self.plans = self._named_plans(sources[0], planned)
        self._names_by_position = {
            f"run{k}": plan.name
            for k, (experiment, plan) in enumerate(zip(planned, self.plans, strict=True), 1)
            if not experiment.name
        }
        self.nominal = ScenarioModel(sources[0], self.scenario_models[0].source, self.scenario_models[0].labels)
        self._is_as_fitted = self.nominal.statistics.is_fitted_to(self.done[0]) and not solve_options["values"]
        self.tangents = np.eye(len(self.nominal.labels))
        self._check_nuisance(sources[0], planned)

    def _check_nuisance(self, source: Any, planned: list[Experiment]) -> None:
        """Settle what is known of the fitted groups, and name what the information cannot take into account."""
        note_exact_inputs(source, planned)
        if isinstance(source, Carried) and len(source.fit.spread):
            caution(
                f"The information leaves out the spread of {listing(source.fit.spread.index)}, since a carried model "
                "has no groups. Design with the fit itself to count it."
            )
        is_pairwise = self.criterion in discrimination_criteria.PAIRWISE
        for k, model in enumerate(self.scenario_models):
            model.is_conditional = is_pairwise or model.statistics.is_fitted_to(self.done[k])
            for name, (label, fitted) in model.source.effects.items():
                if not isinstance(label, str):
                    continue
                groups = _groups(planned, label)
                if self.criterion == "T" and (known := sorted(groups & fitted.keys())):
                    raise DataError(
                        f"criterion='T' compares the rivals at the mean of '{name}', so a plan cannot be in the fitted "
                        f"'{label}' {listing(known)}. Leave '{label}' out, or use another criterion."
                    )
                shared = groups & _groups(self.done[k], label)
                if shared := shared - fitted.keys() if model.is_conditional else shared:
                    raise DataError(
                        f"A plan shares the '{label}' {listing(sorted(shared))} with an experiment in done, and so its "
                        f"random '{name}'. That needs the fit's own experiments as done, and its own value of '{name}'."
                    )
        self.nominal.is_conditional = self.scenario_models[0].is_conditional

    def _sources(self, source: Source | Discrimination) -> tuple[list[Any], Array]:
        """The models or fits that the criterion is about, and their probabilities.

        Rivals that have no posterior probability get Akaike's weights, or else equal ones.
        """
        is_between_rivals = self.criterion in discrimination_criteria.CRITERIA
        if not isinstance(source, Discrimination):
            if is_between_rivals:
                raise DataError(f"criterion='{self.criterion}' needs the result of discriminate as its source.")
            return [source], np.ones(1)
        if not is_between_rivals:
            return [source.fits[source.best]], np.ones(1)
        table = source.table.dropna(subset="rss")
        if len(table) < 2:
            raise DataError("There is only one fitted model, so there is nothing to tell apart.")
        weights = table["posterior"].fillna(np.exp((table["aicc"].min() - table["aicc"]) / 2)).fillna(1.0)
        is_kept = (weights >= _LEAST_ODDS * weights.max()) | (np.arange(len(weights)) < 2)
        weights = weights[is_kept].clip(lower=_LEAST_PROBABILITY)
        return [source.fits[name] for name in weights.index], (weights / weights.sum()).to_numpy()

    def _named_plans(self, source: Any, planned: list[Experiment]) -> list[Plan]:
        """The experiments as plans. Unnamed ones are numbered on from those done, and measure what a fit measured."""
        measured = source.residuals["response"].unique().tolist() if isinstance(source, Fit) else []
        symbol_tables = [scenario_model.symbol_table for scenario_model in self.scenario_models]
        taken = {*as_source(source).done, *(experiment.name for experiment in planned)}
        first = len(self.done[0]) + 1
        numbered = (f"run{k}" for k in range(first, first + len(taken) + len(planned)))
        unused = (name for name in numbered if name not in taken)
        labels = list(dict.fromkeys(label for model in self.scenario_models for label in model.source.labels))
        return [as_plan(run.name or next(unused), run, symbol_tables, measured, labels) for run in planned]

    def with_plan_names(self, vary: Any) -> Any:
        """`vary` with each label such as `"T@run1"`, for an unnamed plan by its place in the list, given its name."""
        if not isinstance(vary, Mapping):
            return vary
        plan_names = {plan.name for plan in self.plans}
        renamed = {}
        for label, entry in vary.items():
            name, plan = split_label(label)
            if plan in self._names_by_position and plan not in plan_names:
                label = join_label(name, self._names_by_position[plan])
            renamed[label] = entry
        return renamed

    def _done_sensitivities(self, scenario_model: ScenarioModel) -> Array:
        """The weighted sensitivities of what has been done, of shape (scenarios, rows, directions).

        Each prior of the fit adds a row, unless nothing counts as done. At the estimates of a fit, the
        rows of its own experiments come from its covariance.
        """
        n_directions = scenario_model.directions.shape[1]
        if not self.done[0]:
            return np.zeros((len(scenario_model.thetas), 0, n_directions))
        if self._is_as_fitted and np.array_equal(scenario_model.thetas, [scenario_model.estimates]):
            fitted = scenario_model.statistics.fitted_rows(scenario_model.source, scenario_model.labels)
            if fitted is not None:
                return (fitted @ scenario_model.directions)[None]
        run = scenario_model.run_on(self.done[0])
        note_censored(run.single.bound_model)
        rows = _weighted_sensitivities(run)
        priors = scenario_model.statistics.prior_rows(scenario_model.source) @ scenario_model.directions
        return np.concatenate([rows, np.broadcast_to(priors, (len(rows), *priors.shape))], axis=1)

    def design_objective(
        self, surveyed: Iterable[Sequence[ScenarioSimulation]], share: float = 1.0
    ) -> InformationCriterion:
        """Build the criterion. This sets the directions along which the scenario models take their sensitivities.

        Args:
            surveyed: Some designs on which to scale it, each as a simulation of every scenario model.
            share: How many times a sample of those counts in a typical design.
        """
        designs = list(surveyed)
        if self.criterion in alphabetic_criteria.CRITERIA:
            self._drop_noise_constants([runs[0] for runs in designs])
            self.nominal.statistics.note_active_limits(self.nominal.labels)
        self.tangents = _tangents(self.nominal, designs[0][0])
        if self.criterion == "T":
            return self._lack_of_fit_objective(designs)
        if self.criterion in discrimination_criteria.PAIRWISE:
            return self._pairwise_objective(designs[0])
        if self.criterion == "global":
            return self._global_objective()
        return self._precision_objective(designs, share)

    def _precision_objective(self, designs: list[Sequence[ScenarioSimulation]], share: float) -> InformationCriterion:
        """An alphabetic criterion, with an information matrix for each scenario."""
        scenario_model = self.scenario_models[0]
        labels = scenario_model.labels
        n_scenarios = len(scenario_model.thetas)
        done_rows = self._done_sensitivities(scenario_model)
        new_rows = [_weighted_sensitivities(runs[0]) * np.sqrt(share / len(designs)) for runs in designs]
        typical = np.vstack([np.concatenate(rows) for rows in [done_rows, *new_rows]]) / np.sqrt(n_scenarios)
        whitening = alphabetic_criteria.whitening_matrix(typical, self.tangents, labels)
        if self.criterion in alphabetic_criteria.NEEDS_FULL_RANK:
            whitened = [np.vstack([*done_rows, *rows]) @ whitening for rows in new_rows]
            alphabetic_criteria.require_full_rank(whitened, whitening, labels)
        formula = alphabetic_criteria.formula(self.criterion, self.targets() @ whitening)
        scenario_model.directions = scenario_model.directions @ whitening
        grams = [
            InformationMatrix(
                [((0, scenario, 1 + k),) for k in range(whitening.shape[1])],
                formula,
                1 / n_scenarios,
                rows.T @ rows,
                scenario,
            )
            for scenario, rows in enumerate(done_rows @ whitening)
        ]
        return InformationCriterion(grams, is_logarithmic=True, is_worst=self.robust == "worst")

    def _drop_noise_constants(self, runs: Sequence[ScenarioSimulation]) -> None:
        """Leave out the parameters that move only the formulas for the noise, in these runs and in what is done."""
        model = self.scenario_models[0]
        if (runs[0].formulas < 0).all():
            return
        count = len(model.labels)
        slopes = np.concatenate([run.all_features[:, :, 1 : 1 + count] for run in runs])
        is_noise = slopes.any(axis=(0, 1)) & ~slopes[:, runs[0].measurements].any(axis=(0, 1))
        if is_noise.any():
            is_noise &= ~self._done_sensitivities(model).any(axis=(0, 1))
            labels = without_noise_constants(model.labels, np.array(model.labels)[is_noise].tolist(), True)
            for each in (model, self.nominal):
                each.labels, each.directions = list(labels), each.directions[:, ~is_noise]

    def _global_objective(self) -> InformationCriterion:
        """The sum over the scenarios of the squared distance between their responses and those at the estimates."""
        scenario_model = self.scenario_models[0]
        _drop_sensitivities(scenario_model)
        grams = [
            InformationMatrix([((0, scenario, 0), (0, 0, 0))], _negative_squared_distance)
            for scenario in range(1, len(scenario_model.thetas))
        ]
        return InformationCriterion(grams, is_logarithmic=False)

    def _pairwise_objective(self, runs: Sequence[ScenarioSimulation]) -> InformationCriterion:
        """Box–Hill or Buzzi-Ferraris, with each rival's sensitivities along a factor of its covariance."""
        for rival in self.scenario_models:
            require_noise(rival.origin, "A design")
            rival.directions = rival.origin._covariance_factor
        counts = [run.nuisance.count for run in runs]
        return discrimination_criteria.pairwise_criterion(
            self.criterion, self.scenario_models, self.probabilities, counts
        )

    def _lack_of_fit_objective(self, designs: list[Sequence[ScenarioSimulation]]) -> InformationCriterion:
        """The T criterion. Each rival's directions are whitened, and those that no design determines are left out."""
        _drop_sensitivities(self.scenario_models[0])
        for k, rival in enumerate(self.scenario_models[1:], 1):
            free = _tangents(rival, designs[0][k])
            rows = np.vstack([runs[0].marginal(runs[k].features[:, :, 1:])[0] for runs in designs]) @ free
            lengths = np.linalg.norm(rows, axis=0) + 1e-300
            _, singular_values, vectors = np.linalg.svd(rows / lengths, full_matrices=False)
            is_kept = singular_values > alphabetic_criteria.SINGULAR
            whitening = vectors[is_kept].T / singular_values[is_kept] / lengths[:, None] * np.sqrt(len(designs))
            rival.directions = rival.directions @ free @ whitening
        return discrimination_criteria.LackOfFit(self.scenario_models, self.probabilities, self.done)

    def targets(self) -> Array:
        """The derivatives of the quantities whose variances count, of shape (quantities, parameters)."""
        if self.criterion == "prediction":
            return self._prediction_targets()
        estimates = self.nominal.estimates[self.nominal.labels]
        if self.relative and self.criterion in alphabetic_criteria.SCALE_DEPENDENT:
            if (estimates == 0).any():
                raise DataError(
                    f"{listing(estimates.index[estimates == 0])} is zero, so it has no relative error. Use "
                    "relative=False, or leave it out of `parameters`."
                )
            return np.diag(1 / estimates.abs().to_numpy())
        table = ParameterTable(filter(None, map(self.nominal.source.table.get, estimates.index)))
        rows = np.eye(len(estimates))[parameter_indices(table, self.subset)]
        if self.criterion == "variance" and len(rows) != 1:
            raise DataError("criterion='variance' is for one parameter. Use 'Ds' for several.")
        return rows

    def _prediction_targets(self) -> Array:
        """The derivatives of the predictions, scaled so that the sum of their variances is their mean variance.

        Where there are several responses, each is taken relative to its largest value.
        """
        nominal = self.nominal
        if isinstance(self.predict, Propagation):
            table = self.predict.table
            jacobian = self.predict.derivatives.reindex(columns=nominal.labels, fill_value=0.0).to_numpy()
            if table["response"].nunique() > 1:
                sizes = table["value"].abs().groupby(table["response"]).transform("max").replace(0, 1).to_numpy()
                jacobian = jacobian / sizes[:, None]
        else:
            predicted = self.predict
            if predicted is None:
                predicted = [
                    plan.with_labels(nominal.source.labels).experiment(nominal.symbol_table) for plan in self.plans
                ]
            run = nominal.run_on(predicted, nominal.is_conditional)
            if len(run.nuisance.fitted.entry):
                caution(
                    "The criterion counts only the error that the estimates give a prediction, and not that of a "
                    f"fitted group's own {listing(nominal.source.effects)}. So the design does not aim at that group."
                )
            features = run.features[0]
            response = run.samples.response
            jacobian = features[:, 1:]
            if response.any():
                sizes = pd.Series(np.abs(features[:, 0])).groupby(response).transform("max").to_numpy()
                jacobian = jacobian / np.where((sizes > 0) & ~run.is_logarithmic, sizes, 1.0)[:, None]
        if not jacobian.any():
            raise DataError("What is to be predicted does not depend on the parameters.")
        return jacobian / np.sqrt(len(jacobian))

    def information(self, plans: Sequence[Plan], counts: Array | None = None, is_chosen: bool = False) -> pd.DataFrame:
        """The information at the estimates, of what has been done and these plans, each sample taken `counts` times.

        If they are the design that `is_chosen`, a sample that would be censored brings a warning.
        """
        nominal = self.nominal
        rows = [self._done_sensitivities(nominal)[0]]
        if plans:
            nominal.regrid(plans)
            tolerance = max(nominal.source.settings.tolerance / _REPORT_TIGHTENING, _TIGHTEST_REPORT_TOLERANCE)
            run = nominal.run(plans, tolerance)
            rows.append(_weighted_sensitivities(run, counts)[0])
            if is_chosen:
                outputs = run.features[0, :, 0]
                is_taken = (run.weights > 0) & (True if counts is None else counts > 0)
                predicted = np.where(run.is_logarithmic, np.exp(outputs * run.is_logarithmic), outputs)
                note_beyond_limits(nominal.origin, run.samples, np.where(is_taken, predicted, np.nan))
        return pd.DataFrame(np.vstack(rows).T @ np.vstack(rows), nominal.labels, nominal.labels)

    def std_errors(self, information: pd.DataFrame) -> pd.Series:
        """The standard errors that an information matrix gives. They are infinite where it leaves one open."""
        matrix = self.tangents.T @ information.to_numpy() @ self.tangents
        scales = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), 1.0))
        eigenvalues, vectors = np.linalg.eigh(matrix / np.outer(scales, scales))
        is_null, changes = eigenvalues < _NULL_EIGENVALUE, self.tangents / scales @ vectors
        errors = np.sqrt(changes[:, ~is_null] ** 2 @ (1 / eigenvalues[~is_null]))
        shares = np.linalg.norm(changes[:, is_null], axis=1) / (np.linalg.norm(changes, axis=1) + 1e-300)
        return pd.Series(np.where(shares > _SHARE_IN_NULL_SPACE, np.inf, errors), information.index)

    def log_det(self, information: pd.DataFrame) -> float:
        """The log determinant of an information matrix along the `tangents`, or −∞ if it leaves a parameter open."""
        if np.isinf(self.std_errors(information)).any():
            return -np.inf
        return float(np.linalg.slogdet(self.tangents.T @ information.to_numpy() @ self.tangents).logabsdet)
