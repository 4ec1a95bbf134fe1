"""All that a fit says about measurements and parameters, for the verbs that go beyond its own data.

`identifiability`, the designs and `validate` take from here the size and the correlation of the noise, the random
effects and the errors of the inputs, the priors, and the equations among the parameters. The verbs that work on the
fit's own data take the same from its `EstimationSolution`, which is the likelihood itself.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from mechfit._util.checked_calls import caution
from mechfit.data.experiment import Experiment
from mechfit.errors import DataError, listing
from mechfit.estimation.drift.report import information_rows
from mechfit.estimation.error_models.composite import Composite
from mechfit.estimation.fisher_information import noise_levels
from mechfit.estimation.fit import Fit
from mechfit.estimation.marginal_information import Nuisance
from mechfit.estimation.noise_correlation import NoiseCorrelation
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.sparse_terms import TermGroup, Terms
from mechfit.simulation.binding.bound_model import BoundModel
from mechfit.simulation.parametrized_model import ParametrizedModel, SimulationProblem

_LEAST_SINGULAR_VALUE = 1e-10
"""Below this, a matrix whose rows or columns have length 1 is singular."""


class StatisticalModel:
    """The statistical model of a verb's source. A bare model has only what its experiments and its equations say.

    Attributes:
        fit: The source, if that is a `Fit`, and otherwise None.
    """

    def __init__(self, source: Any) -> None:
        self.fit = source if isinstance(source, Fit) else None

    def noise_levels(
        self, bound_model: BoundModel, predicted: Array, default: float = 1.0, everywhere: bool = False
    ) -> Array:
        """The σ of each sample, as the function of this name gives it."""
        return noise_levels(bound_model, self.fit, predicted, default, everywhere)

    def correlation(self, bound_model: BoundModel, is_taken: Array) -> NoiseCorrelation:
        """How the errors of the samples that are taken depend on each other."""
        return NoiseCorrelation(self.fit, bound_model, is_taken)

    def nuisance(self, simulation: SimulationProblem, is_conditional: bool) -> Nuisance:
        """The random effects and the errors of the inputs in a simulation."""
        return Nuisance(self.fit, simulation, is_conditional)

    @cached_property
    def noise_constants(self) -> list[str]:
        """The labels of the estimates that act only through the formulas for the noise."""
        if not (self.fit and self.fit._likelihood and self.fit._likelihood.formulas):
            return []
        error_model = self.fit._estimation.error_model
        assert isinstance(error_model, Composite)
        return self.fit.estimates.index[error_model.is_noise_only].tolist()

    def is_fitted_to(self, experiments: Sequence[Experiment]) -> bool:
        """Whether these are just the experiments of the fit."""
        if self.fit is None or len(experiments) != len(self.fit.experiments):
            return False
        named, fitted = self.fit.as_source().named(experiments)
        done = self.fit.question.experiments
        return all(name in fitted and (run is done[name] or run.same_as(done[name])) for name, run in named.items())

    def equations(
        self, model: ParametrizedModel, labels: Sequence[str], simulation: SimulationProblem | None = None
    ) -> Array:
        """The slopes by the `labels` of the equations among the parameters: the fit's, and those in a simulation."""
        estimates = np.array(list(model.estimates.values()))
        parts = [np.zeros((0, len(estimates)))]
        if self.fit and (problem := self.fit._estimation.problem).feasible_set.is_equality.any():
            table, feasible_set = problem.parameter_map, problem.feasible_set
            values = estimates[: len(table)]
            slopes = feasible_set.limits.jacobian(table.to_theta(values)).toarray()[feasible_set.is_equality]
            parts.append(
                np.pad(slopes / np.where(table.logarithmic, values, 1.0), [(0, 0), (0, len(estimates) - len(table))])
            )
        if simulation is not None:
            discretized, compiled = simulation.discretized, simulation.discretized.equations
            groups = tuple(
                TermGroup(compiled.of_parameters(each.residual), discretized.slots, discretized.start_data)
                for each in compiled.structure.among_inputs
                if compiled.is_among_parameters(each.residual)
            )
            parts += [Terms(groups).jacobian(simulation.theta)[:, : len(estimates)].toarray()] if groups else []
        slopes = np.unique(np.vstack(parts)[:, [list(model.estimates).index(label) for label in labels]], axis=0)
        return slopes[slopes.any(axis=1)]

    def fitted_rows(self, model: ParametrizedModel, labels: Sequence[str]) -> Array | None:
        """Rows whose Gram matrix inverts the fit's covariance, with a column for each of `model.estimates`.

        It does so along the directions that the equations among the parameters leave free. The constants of the noise
        count as unknown, and have columns of zeros. The result is None if the model or the `labels` are no longer those
        of the fit, or if the covariance of a fit without drift has no inverse.
        """
        if (fit := self.fit) is None or not set(labels) <= set(fit.estimates.index):
            return None
        if any(model.estimates[label] != value for label, value in fit.estimates.items()):
            return None
        kept = np.flatnonzero(~fit.estimates.index.isin(self.noise_constants))
        factor, errors = fit._covariance_factor[kept], fit.std_errors.to_numpy()[kept]
        if not (np.isfinite(factor).all() and np.all((errors > 0) & (errors < np.inf))):
            return information_rows(fit._estimation) if fit._drift else None
        vectors, singular_values, _ = np.linalg.svd(factor / errors[:, None], full_matrices=False)
        names = fit.estimates.index[kept]
        rank = tangents(self.equations(model, names), fit.estimates[names].to_numpy(), names).shape[1]
        if np.count_nonzero(singular_values > _LEAST_SINGULAR_VALUE) < rank:
            return None
        rows = np.zeros((rank, len(model.estimates)))
        rows[:, kept] = vectors.T[:rank] / singular_values[:rank, None] / errors
        return rows

    def prior_rows(self, model: ParametrizedModel) -> Array:
        """A row for each prior, whose Gram matrix is the information of those, with a column for each estimate."""
        deviations = np.array([record.prior[1] if record.prior else np.inf for record in model.table])
        return np.diag(1 / deviations)[deviations < np.inf]

    def note_active_limits(self, labels: Sequence[str]) -> None:
        """Warn of the inequalities that hold the fit's estimates, and that other data need not press against."""
        if self.fit is None or not (self.fit.active_constraints or self.fit.active_bounds):
            return
        problem = self.fit._estimation.problem
        equations = np.array(problem.constraint_names)[problem.feasible_set.is_equality]
        is_pinned = problem.parameter_map.lower == problem.parameter_map.upper
        active = [name for name in self.fit.active_constraints if name not in equations]
        active += [
            label
            for label in self.fit.estimates.index[~is_pinned]
            if label in self.fit.active_bounds and label in labels
        ]
        if active:
            caution(
                f"The fit is held at a limit by {listing(active)}. Other data may release it, so here it counts as "
                "free, and the errors are larger than the fit's."
            )


def tangents(equations: Array, values: Array, labels: Sequence[str]) -> Array:
    """Orthonormal columns that span the changes of some parameters which keep their equations, to first order.

    Raises:
        DataError: If the equations leave no change.
    """
    if not len(equations):
        return np.eye(len(values))
    sizes = np.where(values == 0, 1.0, np.abs(values))
    relative = equations * sizes
    free = linalg.null_space(relative / np.linalg.norm(relative, axis=1, keepdims=True), _LEAST_SINGULAR_VALUE)
    if not free.size:
        raise DataError(
            f"The model's equations among its parameters leave {listing(labels)} no freedom. Name the others in those "
            "equations too."
        )
    return np.linalg.qr(sizes[:, None] * free).Q
