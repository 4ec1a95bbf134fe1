"""`Fit`, the result of `estimate`."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mechfit._util.argument_rules import checked_later, confidence, flag, reusable, text
from mechfit._util.checked_calls import checked, recording
from mechfit.data.experiment import Experiment, Experiments
from mechfit.errors import DataError, MechfitError, ModelError, listing
from mechfit.estimation.diagnostics.curvature import curvature_note, marginal_curvatures
from mechfit.estimation.error_models.base import ErrorModel
from mechfit.estimation.error_models.composite import Composite
from mechfit.estimation.fitted_curves import smooth_curves
from mechfit.estimation.latent.prediction import SimulatedEffects
from mechfit.estimation.likelihood_report import LikelihoodReport
from mechfit.estimation.priors import as_prior
from mechfit.estimation.problem import EstimationProblem, EstimationSpec
from mechfit.estimation.small_samples import NoiseUncertainty, half_widths
from mechfit.estimation.solve.driver import EstimationSolution, solve_estimation
from mechfit.models.options import SIMULATION_OPTIONS, MeshOption, SolveOptions, Values
from mechfit.numerics.casadi_functions import Array
from mechfit.results import Block, Result, Table, cell, counted, plus_minus, quantile
from mechfit.simulation.parameter_table import ParameterRecord, ParameterTable, split_label
from mechfit.simulation.parametrized_model import ParametrizedModel, RandomEffect, bind_experiments
from mechfit.simulation.simulate import solve_to_tolerance, tabulate
from mechfit.simulation.time_refinement import MeshReport

_CANCELLED = 1e-4
"""A slope along an undetermined direction counts as zero if its terms cancel to this share of their sizes."""
_DRIFT_OF_ERROR = 1e-2
"""A drift along an undetermined direction is harmless below this share of the quantity's standard error."""
_DRIFT_OF_VALUE = 1e-6
"""It is also harmless below this share of the quantity itself, whose standard error may be zero."""
_MOST_IN_HEADLINE = 6
"""How many estimates the headline shows."""
_MOST_CORRELATED = 12
"""With more parameters, the summary leaves out the correlation matrix and lists only the extreme eigenvalues."""
_MOST_MINIMA = 10
"""How many minima the summary lists."""
_MOST_MINIMA_COLUMNS = 11
"""The columns shown of each minimum: three statistics, and eight parameters."""
_MOST_RESPONSES = 4
"""For how many responses the summary gives a separate R²."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Result):
    """The estimates of a model's parameters, with their uncertainty. Everything is in the user's units.

    Attributes:
        estimates: The value of each parameter, by label. A local parameter has labels such as `k@run1`.
        std_errors: The standard error of each. It is NaN on a bound, and infinite where the data do not determine
            the parameter.
        covariance, correlation: Square tables, with the parameters as both rows and columns.
        residuals: One row for each measured value. `residual` is measured less predicted, and
            `standardized` is in standard deviations of the error model. Rows with the same `replicate` were
            measured alike. `latent_leverage` is the part of a `leverage` that moves random effects and uncertain
            inputs. If any value is censored, `censored` has its side, `measured` its limit, and the residuals are those
            that the fit expects of it.
        inputs: The time, the inputs and any initial values that differ, at each row of `residuals`. An input that is
            delayed, or set by an event, has the value that acts at that time.
        history: The parameters and the sum of squares at each iterate.
        minima: The distinct minima, best first, with how many starts reached each. `deviance` is the rise in
            −2 log likelihood.
        rss: The residual sum of squares, Σ weight·(residual/sigma)².
        total_squares: The same sum about one mean of all measurements.
        log_likelihood: The log density of the measurements at the estimates, under the error model, without priors.
        n_parameters: How many parameters are determinate and off their bounds.
        dof: The number of measured values, less `n_parameters`.
        active_bounds: The parameters that lie on a bound.
        active_constraints: The model's constraints among the parameters that hold with equality.
        noise: What was estimated about the measurement errors, such as `sigma`. It also has each `drift[A]`.
        sigma_is_known: Whether the experiments' sigmas were taken as exact, so that the covariance is not rescaled.
        hessian: Which reduced Hessian the covariance comes from: `"gauss_newton"` or `"exact"`.
        mesh: The size of the mesh, and the discretisation error reached.
        units: The unit of each name that has one, from the model or from its column.
        notes: What the fit took for granted, as about the initial values.
        spread: For each random parameter, its standard deviation between the groups, which with `log` is that of its
            logarithm.
        effects: Each group's own value, with a row for each group and a column for each random parameter.
        reconciled: A row for each input that has a sigma: its `measured` value, the `reconciled` one with its
            `std_error`, and `z`, which is the difference between them in its standard deviations.
        question: The specification of the fit: its model, experiments, parameters and options.
    """

    title = "Fit"
    estimates: pd.Series
    std_errors: pd.Series
    covariance: pd.DataFrame
    correlation: pd.DataFrame
    residuals: pd.DataFrame
    inputs: pd.DataFrame
    history: pd.DataFrame
    minima: pd.DataFrame
    rss: float
    total_squares: float
    log_likelihood: float
    n_parameters: int
    dof: int
    active_bounds: list[str]
    active_constraints: list[str]
    noise: pd.Series
    sigma_is_known: bool
    hessian: str
    mesh: MeshReport
    units: Mapping[str, str]
    notes: tuple[str, ...]
    question: EstimationSpec
    _covariance_factor: Array
    """L, where L Lᵀ is the covariance in the determined directions."""
    _null_space: Array
    """The directions that the data do not determine, as the columns of an array with a row for each parameter."""
    _stated: Mapping[str, Mapping[str, float]]
    """The values that each experiment states for estimated quantities, by experiment and name."""
    spread: pd.Series = field(default_factory=lambda: pd.Series(dtype=float, name="spread"))
    effects: pd.DataFrame = field(default_factory=pd.DataFrame)
    reconciled: pd.DataFrame = field(default_factory=pd.DataFrame)
    _likelihood: LikelihoodReport | None = None
    _noise_uncertainty: NoiseUncertainty | None = None
    _curvatures: Array | None = None
    """The `marginal_curvatures` of a completed fit."""
    _curves: pd.DataFrame | None = None
    """The `curves` of a completed fit, which is saved with them."""

    @property
    def experiments(self) -> list[Experiment]:
        """The experiments that were fitted."""
        return list(self.question.experiments.values())

    @property
    def errors(self) -> str | Mapping[str, str]:
        """The name of the error model, or one for each response, as it was given to `estimate`."""
        return self.question.errors

    @property
    def r_squared(self) -> float:
        """The coefficient of determination, 1 − rss/total_squares, over all responses together."""
        return 1 - self.rss / self.total_squares if self.total_squares > 0 else math.nan

    @property
    def sigma(self) -> float:
        """The residual standard deviation, √(rss/dof), or else the one `sigma` that a likelihood has estimated."""
        if self._likelihood and "sigma" in self.noise:
            return float(self.noise["sigma"])
        return math.sqrt(self.rss / self.dof) if self.dof > 0 else math.nan

    @property
    def correlation_eigenvalues(self) -> Array:
        """The eigenvalues of the determinate parameters' correlation matrix, largest first.

        One near zero marks a combination of parameters that is poorly known.
        """
        kept = np.isfinite(np.diag(self.correlation))
        return np.linalg.eigvalsh(self.correlation.to_numpy()[np.ix_(kept, kept)])[::-1]

    @property
    def axis(self) -> str | None:
        """What the responses are plotted against: time, or else the input that takes the most values."""
        counts = self.inputs.nunique()
        if counts.empty:
            return None
        return counts.index[0] if self.mesh.elements else counts.idxmax()

    @property
    def space(self) -> str | None:
        """The name of the space coordinate, in a fit over both time and space. In `curves` it is the `line`."""
        is_both = self.mesh.elements and self.mesh.space_elements and self.residuals.iloc[:, 2].notna().any()
        return self.residuals.columns[2] if is_both else None

    @cached_property
    def curves(self) -> pd.DataFrame:
        """The fitted responses on a fine grid along `axis`, with their standard errors.

        The grid has both sides of each jump, and `attrs["events"]` lists what happened, as it does for `simulate`.
        """
        if self._curves is not None:
            return self._curves
        return smooth_curves(self._estimation, self.axis, self._predicted)

    @cached_property
    def _marginal_curvatures(self) -> Array | None:
        if self._curvatures is not None or self.question.model is None:
            return self._curvatures
        with suppress(MechfitError):  # a summary has to appear, even if the model cannot be solved again
            return marginal_curvatures(self._estimation, self._covariance_factor, self.std_errors.to_numpy())
        return None

    def completed(self) -> "Fit":
        """A copy that holds its `curves`, so that it can be plotted without the model."""
        return replace(self, _curves=self.curves, _curvatures=self._marginal_curvatures)

    @checked(level=confidence)
    def quantile(self, level: float = 0.95) -> float:
        """The half-width of a confidence interval, in standard errors.

        Args:
            level: The confidence level, between 0 and 1.

        Returns:
            The two-sided quantile of Student's t with `dof` degrees of freedom, or the normal one if sigma is known.
            A fit whose noise has parameters gets the widest of those that `intervals` takes for its parameters.
        """
        return float(self._quantiles(level).max())

    def _quantiles(self, level: float) -> pd.Series:
        """That half-width for each parameter."""
        if self._sizes is None:
            return pd.Series(quantile(level, None if self.sigma_is_known else self.dof), self.estimates.index)
        return half_widths(level, self._sizes)

    @cached_property
    def _sizes(self) -> pd.DataFrame | None:
        """What `NoiseUncertainty.sizes` gives for the parameters, or None if Student's t serves them all."""
        if self._noise_uncertainty is None:
            return None
        return self._noise_uncertainty.sizes(self._covariance_factor).set_axis(self.estimates.index)

    def _quantiles_of(self, jacobian: Array, level: float) -> Array:
        """That half-width for functions with these slopes. With random effects, each gets the widest of the fit's."""
        if self._noise_uncertainty is None or len(self.spread):
            return np.full(len(jacobian), self.quantile(level))
        return half_widths(level, self._noise_uncertainty.sizes(jacobian @ self._covariance_factor)).to_numpy()

    @checked(level=confidence)
    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """Linearised confidence intervals: each estimate, plus and minus `quantile(level)` standard errors.

        Where more than one variance of the noise is estimated, each parameter has a half-width of its own, which allows
        for that. The mean of a few groups has few degrees of freedom, however many values each group holds.

        Args:
            level: The confidence level, between 0 and 1.

        Returns:
            A table with a row for each parameter, and the columns `lower` and `upper`.
        """
        half_width = self._quantiles(level) * self.std_errors
        return pd.DataFrame({"lower": self.estimates - half_width, "upper": self.estimates + half_width})

    @checked(level=confidence)
    def spread_intervals(self, level: float = 0.95) -> pd.DataFrame:
        """Confidence intervals for `spread`, from the χ² distribution of a variance.

        Args:
            level: The confidence level, between 0 and 1.

        Returns:
            A table with a row for each random parameter, and the columns `lower` and `upper`.
        """
        if self._likelihood is None:
            return pd.DataFrame(columns=["lower", "upper"], dtype=float)
        return self._likelihood.spread_intervals(self.spread, level)

    @checked(experiments=reusable, **{name: SIMULATION_OPTIONS[name] for name in ("values", "tolerance", "mesh")})
    def predict(
        self,
        experiments: Experiments | None = None,
        *,
        values: Values | None = None,
        tolerance: float | None = None,
        mesh: MeshOption | None = None,
    ) -> pd.DataFrame:
        """Simulate experiments at the estimates, with the standard error of each response.

        That is the uncertainty of the curve, without the noise of a new measurement. A group that was fitted takes its
        own value of a random parameter. A new one takes the mean, and its errors include the spread. Inputs are taken
        as they are given, even if they have a sigma. In a fit with drift, the errors include what that adds to a run.

        Args:
            experiments: One `Experiment` or a list. By default, those that were fitted.
            values: Numbers by name that override the model, the fit and the experiments.
            tolerance: The discretisation error allowed, relative to each response's scale. By default, the fit's.
            mesh: A number of equal elements, or their boundaries. The error is then not controlled.

        Returns:
            The table that `simulate` gives, with a column such as `A_se` for each response.

        Raises:
            ModelError: If the fit was loaded without its model.
            SolveError: If an experiment cannot be simulated.
        """
        source = self.as_source()
        settings = source.settings.updated(values, None, tolerance, mesh)
        return self._predicted(self.experiments if experiments is None else experiments, settings, False)

    def _predicted(self, experiments: Any, settings: SolveOptions | None = None, quietly: bool = True) -> pd.DataFrame:
        """The table of `predict`. By default it uses the fit's settings and its grid in space."""
        settings = settings or replace(self.question.settings, is_grid_settled=True)
        effects = SimulatedEffects(self, bind_experiments(self.as_source(), experiments, settings))
        evaluator = solve_to_tolerance(effects.simulation, quietly)
        with np.errstate(all="ignore"):
            columns = {"": evaluator.centre.outputs, "_se": effects.std_errors(self, evaluator.centre)}
            if self._drift:
                from mechfit.estimation.drift.prediction import with_drift  # the filter needs this module

                source, bound_model = replace(self.as_source(), settings=settings), evaluator.discretized.bound_model
                columns["_se"] = with_drift(columns["_se"], self, source, bound_model, quietly)
            return tabulate(effects.simulation, evaluator, columns)

    @checked(values=checked_later, jacobian=checked_later)
    def propagate(self, values: Array, jacobian: Array) -> Array:
        """The standard errors of functions of the parameters, by linearisation.

        Args:
            values: The functions' values at the estimates, of shape (n,).
            jacobian: Their derivatives with respect to the parameters in the user's units, of shape (n, parameters).

        Returns:
            The n standard errors. One is infinite if its function changes in a direction that the data leave open.
        """
        errors = np.linalg.norm(jacobian @ self._covariance_factor, axis=1)
        drift = np.abs(jacobian @ self._null_space)
        terms = np.abs(jacobian) @ np.abs(self._null_space)
        harmless = _DRIFT_OF_ERROR * errors + _DRIFT_OF_VALUE * np.abs(values)
        is_undetermined = (drift > _CANCELLED * terms) & (drift > harmless[:, None])
        return np.where(is_undetermined.any(axis=1), np.inf, errors)

    @checked(steps=checked_later)
    def displaced(self, steps: Array) -> Array:
        """Map standard normal vectors to parameter values that have the fit's covariance.

        A parameter with `log=True` is displaced in its logarithm, and every value is clipped to its bounds.

        Args:
            steps: Displacements in standard deviations, with a row for each set of values and a column for each
                independent direction that the fit determines.

        Returns:
            The values, with a row for each row of `steps` and a column for each parameter.

        Raises:
            DataError: If the data do not determine some parameter.
        """
        unbounded = self.std_errors.index[np.isinf(self.std_errors)]
        if len(unbounded) or not np.isfinite(self._covariance_factor).all():
            raise DataError(
                f"The fit does not bound {listing(unbounded) or 'its parameters'}, so nothing can be drawn from it."
            )
        parameter_map = self._estimation.problem.parameter_map
        centre = self.estimates.to_numpy()
        changes = steps @ self._covariance_factor.T
        scaled = centre * np.exp(changes / np.where(parameter_map.logarithmic, centre, np.inf))
        return np.clip(np.where(parameter_map.logarithmic, scaled, centre + changes), *parameter_map.bounds.T)

    @checked(response=text, predicted=checked_later, is_weighted=flag)
    def noise_level(self, response: str, predicted: Array, is_weighted: bool = False) -> Array:
        """The standard deviation of a new measurement like those that were fitted.

        Args:
            response: The name of the response.
            predicted: Its predicted values, on which the noise may depend.
            is_weighted: Give it for a measurement of weight 1, and not of the response's median weight. This has no
                effect if sigma is known.

        Returns:
            An array shaped like `predicted`, which is NaN if the fit does not tell. With `errors="log"` it is the
            standard deviation of the logarithm. That of a formula is interpolated between the fitted values.
        """
        rows = self.residuals[self.residuals["response"] == response]
        if self._likelihood and response in self._likelihood.formulas:
            rows = rows.sort_values("predicted")
            return np.interp(predicted, rows["predicted"], rows["weight"] ** -0.5)
        weights = rows["weight"]
        is_known = self.sigma_is_known or bool(self._likelihood and response in self._likelihood.known)
        if len(weights) == 0 and self.residuals["weight"].nunique() == 1:
            weights = self.residuals["weight"]
        median_weight = weights.median() if len(weights) else math.nan
        typical_weight = 1.0 if is_weighted and not is_known else median_weight
        level = 1.0 if is_known else self.question.error_model_of(response).noise_level(self.noise, response, predicted)
        return np.broadcast_to(level / math.sqrt(typical_weight), predicted.shape)

    def to_pyomo(self) -> Any:
        """Write the NLP of the fit as a plain, discretised Pyomo model.

        Returns:
            A `ConcreteModel` that holds the solution. Global parameters are its variables, and the block
            `experiment[name]` has each experiment's states and equations. With events or a steady state, these are
            indexed by the number of their point, whose time is a `Param`. The events keep their number and order.
        """
        from mechfit.estimation.to_pyomo import to_pyomo

        return to_pyomo(self._estimation)

    def as_source(self) -> ParametrizedModel:
        """The model with the estimates as its values, from which `simulate` and the other functions start.

        Returns:
            The parametrised model.

        Raises:
            ModelError: If the fit was loaded without its model.
        """
        spec = self.question
        if spec.model is None:
            raise ModelError("This fit was loaded without its model. Load it with load(path, model=...).")
        parameters: Mapping[str, Any] = spec.parameters
        return ParametrizedModel(
            spec.model,
            spec.settings,
            self._table,
            self.estimates.to_dict(),
            spec.experiments,
            self._stated,
            groupings={name: parameter.local for name, parameter in parameters.items() if parameter.local},
            effects={
                name: RandomEffect(parameters[name].random, self.effects[name].dropna().to_dict())
                for name in self.effects
            },
        )

    @property
    def _table(self) -> ParameterTable:
        """The parameter table of the estimates. It needs no model, and so leaves the bounds to the solved problem."""
        records = []
        for label, value in self.estimates.items():
            name, group = (str(label), None) if label in self.question.parameters else split_label(label)
            prior = as_prior((parameter := self.question.parameters[name]).prior)
            records.append(
                ParameterRecord(name, group, parameter.log, prior=prior.as_gaussian(value) if prior else None)
            )
        return ParameterTable(records)

    @property
    def _error_model(self) -> type[ErrorModel]:
        return Composite if self._likelihood else self.question.error_model_of("")

    @property
    def _drift(self) -> Mapping[str, float]:
        """The variance per unit of time of each state that has process noise. It is empty in an ordinary fit."""
        return self._likelihood.drift if self._likelihood else {}

    def _is_logarithmic(self, response: str) -> bool:
        """Whether the residuals of a response are those of its logarithm."""
        return self.question.error_model_of(response).is_logarithmic

    @cached_property
    def _estimation(self) -> EstimationSolution:
        """The solved NLP. A fit that was loaded, or sent to another process, solves it again from the estimates."""
        self.as_source()  # raises if there is no model
        with np.errstate(all="ignore"), recording():  # the options of the fit are not those of the present call
            problem = EstimationProblem(self.question)
            start = problem.parameter_map.to_theta(self.estimates.to_numpy())
            return solve_estimation(problem, start, is_solved=True, noise=dict(self.noise))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_estimation"}

    def headline(self) -> str:
        """The first few estimates, with the half-widths of their 95% intervals."""
        widths = self._quantiles(0.95) * self.std_errors
        first = self.estimates.iloc[:_MOST_IN_HEADLINE]
        shown = [f"{name} = {plus_minus(value, widths[name])}" for name, value in first.items()]
        left_out = len(widths) - len(first)
        more = f" and {left_out} more" if left_out else ""
        return f"{', '.join(shown)}{more}, at 95% confidence."

    def blocks(self) -> list[Block]:
        """The parts of the summary: the estimates, the statistics, the correlations and any other minima."""
        blocks: list[Block] = [self._estimates_table(), self._statistics()]
        if self._marginal_curvatures is not None:
            blocks += curvature_note(self._marginal_curvatures * self._quantiles(0.95))
        if len(self.spread):
            scales = ["log" if self.question.parameters[name].log else "linear" for name in self.spread.index]
            columns = {
                "spread": self.spread,
                **self.spread_intervals().add_prefix("95% "),
                "groups": self.effects.count(),
                "scale": scales,
            }
            blocks.insert(1, Table("Random effects", pd.DataFrame(columns).rename_axis("parameter"), 4))
        if 1 < len(self.estimates) <= _MOST_CORRELATED:
            shown = self.correlation.map(lambda value: "-" if math.isnan(value) else f"{value:.3f}")
            blocks.append(Table("Correlations", shown.where(np.tri(len(shown), dtype=bool), "")))
        if len(eigenvalues := self.correlation_eigenvalues) > 1:
            listed = [f"{value:.3f}" if value > 0.01 else f"{value:.1e}" for value in eigenvalues]
            if len(listed) > _MOST_CORRELATED:
                listed = [*listed[:3], "…", *listed[-3:]]
            blocks.append(f"Eigenvalues of the correlation matrix: {', '.join(listed)}")
        if (failed := self.minima.attrs.get("failed")) is not None:
            dropped = len(self.minima.attrs.get("dropped", ()))
            caption = f"Minima from {self.minima.iloc[:, 2].sum() + failed} starts, of which {failed - dropped} failed"
            if dropped:
                caption += f" and {dropped} were hopeless"
            blocks.append(Table(caption, self.minima.iloc[:_MOST_MINIMA, :_MOST_MINIMA_COLUMNS], 5))
            if rows := [str(row) for row in self.minima.attrs.get("unconfirmed", ()) if row < _MOST_MINIMA]:
                blocks.append(f"These rows are where a descent ended, and may not be minima: {', '.join(rows)}.")
            if count := self.minima.attrs.get("independent"):
                blocks.append(
                    f"{self.minima.attrs['hits']} of {count} independent starts reached the best fit. With 95% "
                    f"confidence, a better minimum would draw under {100 - 100 * 0.05 ** (1 / count):.2g}% of them."
                )
        return blocks

    def _estimates_table(self) -> Table:
        """Each estimate with its standard error, its relative error, its t ratio and its 95% interval."""
        percentages = 100 * self.std_errors / self.estimates.abs()
        intervals = self.intervals()
        table = pd.DataFrame(
            {
                "estimate": self.estimates,
                "std. error": [cell(error, 3) for error in self.std_errors],
                "%": [f"{percent:.1f}" if abs(percent) < 1e4 else cell(percent, 2) for percent in percentages],
                "t": [_t_ratio(percent) for percent in percentages],
                "95% lower": intervals["lower"],
                "95% upper": intervals["upper"],
            }
        ).rename_axis("parameter")
        notes = []
        for name, error in self.std_errors.items():
            if name in self.active_bounds:
                notes.append("on a bound")
            else:
                notes.append("not determined" if error == math.inf else "")
        return Table("", table.assign(note=notes) if any(notes) else table)

    def _statistics(self) -> str:
        """The paragraph of the summary on the goodness of fit, the noise, the units and the mesh."""
        spread = (
            "Sigma is known, so the covariance is not rescaled"
            if self.sigma_is_known
            else f"Residual standard deviation {cell(self.sigma, 4)}"
        )
        method = (self._likelihood or self._error_model).description
        lines = [
            f"Fitted to {counted(len(self.residuals), 'measurement')} in "
            f"{counted(len(self.experiments), 'experiment')}, by {method}.",
            f"Residual sum of squares {self.rss:.6g} on {counted(self.dof, 'degree')} of freedom, of a total "
            f"{self.total_squares:.4g}.",
            f"{spread}. R² = {100 * self.r_squared:.2f}%{self._r_squared_by_response()}.",
            f"Standard errors come from the {'exact' if self.hessian == 'exact' else 'Gauss–Newton'} reduced Hessian.",
        ]
        noise = self.noise.drop([f"spread[{name}]" for name in self.spread.index])
        if not self._error_model.is_least_squares and len(noise):
            lines.append("Noise: " + ", ".join(f"{name} = {value:.4g}" for name, value in noise.items()) + ".")
        if self._sizes is not None:
            lines.append("The intervals allow for the noise being estimated.")
        elif self._error_model.has_noise_parameters and not self.sigma_is_known:
            lines.append("The intervals take the shape of the noise as known, so with few values they are too narrow.")
        if priors := [name for name, parameter in self.question.parameters.items() if parameter.prior]:
            lines.append(f"The estimates include priors on {', '.join(priors)}.")
        if self.active_constraints:
            lines.append(f"Active constraints: {', '.join(self.active_constraints)}.")
        if self.units:
            lines.append("Units: " + ", ".join(f"{name} in {unit}" for name, unit in self.units.items()) + ".")
        if self.mesh.elements or self.mesh.space_elements or self.mesh.kept:
            lines.append(str(self.mesh))
        return "\n".join([*lines, *self.notes])

    def _r_squared_by_response(self) -> str:
        """The lowest R² of single responses. The pooled R² is flattered by any difference between their levels."""
        r_squared = {}
        for name, rows in self.residuals.groupby("response", sort=False):
            measured = self.question.error_model_of(str(name)).transformed(rows["measured"])
            if measured.nunique() > 1:
                total = rows["weight"] @ (measured - np.average(measured, weights=rows["weight"])) ** 2
                r_squared[name] = 1 - (rows["weighted"] ** 2).sum() / total
        if not r_squared or self.residuals["response"].nunique() == 1:
            return ""
        lowest = sorted(r_squared, key=r_squared.__getitem__)[:_MOST_RESPONSES]
        shown = ", ".join(f"{name} {100 * r_squared[name]:.2f}%" for name in lowest)
        return f" (lowest: {shown})" if len(r_squared) > _MOST_RESPONSES else f" ({shown})"


def _t_ratio(percent: float) -> str:
    """The text of |estimate| / standard error, from the relative error in per cent."""
    if percent > 1e-2:
        return f"{100 / percent:.1f}"
    return cell(100 / percent, 3) if percent else "-"
