"""A PEtab problem, as the arguments of the verbs and as calls of them."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from mechfit.data.experiment import Experiment
from mechfit.data.numbers import finite_number
from mechfit.errors import DataError, listing, suggestion, warn
from mechfit.estimation.estimate import estimate
from mechfit.estimation.fit import Fit
from mechfit.estimation.parameters import Parameter
from mechfit.interop.petab.files import ProblemFiles
from mechfit.interop.petab.parameters import TableParameter
from mechfit.interop.petab.predictions import Samples, with_values

Values: TypeAlias = Mapping[str, float] | pd.Series


class PetabProblem:
    """What `read_petab` returns. `estimate(model, experiments, parameters, errors=errors, count_start=True)` fits it.

    Attributes:
        model: The Pyomo model, with the nominal values, and an `Expression` for each observable and its noise.
        experiments: An `Experiment` for each of the problem's, or in version 1 for each condition or pair of them.
        parameters: A `Parameter` for each one that is estimated, by name.
        errors: The error model, or one for each response.
        paths: The files that were read.
    """

    def __init__(
        self,
        model: pyo.ConcreteModel,
        experiments: list[Experiment],
        table: dict[str, TableParameter],
        measurements: pd.DataFrame,
        samples: Samples,
        names: Mapping[str, str],
        files: ProblemFiles,
    ) -> None:
        self.model, self.experiments, self.paths = model, experiments, files.paths
        self._table, self._measurements, self._samples, self._names = table, measurements, samples, names
        self._version = files.version
        self.parameters: dict[str, Parameter] = {
            name: row.parameter() for name, row in table.items() if row.is_estimated
        }
        responses = samples.table.drop_duplicates("response")
        kinds = {
            response: ("log_laplace" if is_log else "laplace") if is_laplace else ("log" if is_log else "constant")
            for response, is_log, is_laplace in responses[["response", "is_logarithmic", "is_laplace"]].to_numpy()
        }
        self.errors: str | dict[str, str] = kinds if len(set(kinds.values())) > 1 else next(iter(kinds.values()))

    def __repr__(self) -> str:
        return (
            f"PetabProblem('{self.paths[0].name}': {len(self._measurements)} measurements in {len(self.experiments)} "
            f"experiments, {len(self.parameters)} parameters to estimate)"
        )

    def _given(self, values: Values | None) -> dict[str, float]:
        """The checked `values`, by their names in the model."""
        if values is not None and not isinstance(values, Mapping | pd.Series):
            raise DataError(f"values must be a dict or a Series by name, not {values!r}.")
        inputs = {name for run in self.experiments for name in run.conditions}
        given = {}
        for key, value in ({} if values is None else values).items():
            name = self._names.get(key, key)
            if not isinstance(name, str) or not isinstance(self.model.component(name), pyo.Param) or name in inputs:
                raise DataError(
                    f"values names '{key}', which is neither in the parameter table nor a constant that the "
                    f"conditions leave alone. {suggestion(str(key), self._table)}"
                )
            given[name] = finite_number(f"values['{key}']", value)
        return given

    def _complete(self, values: Values | None) -> dict[str, float]:
        """The checked `values`, which have to cover each parameter without a nominal value."""
        given = self._given(values)
        if lacking := [name for name, row in self._table.items() if math.isnan(row.nominal) and name not in given]:
            raise DataError(f"There is no nominal value of {listing(lacking)}. Give it in `values`.")
        return given

    def simulate(self, values: Values | None = None) -> pd.DataFrame:
        """Predict each measurement.

        Args:
            values: Numbers by name, on the linear scale, in place of the nominal ones. A fit's `estimates` will do.

        Returns:
            The measurement table, with a column `simulation`.
        """
        return self._measurements.assign(simulation=self._samples.predicted(self.model, self._complete(values))[0])

    def log_likelihood(self, values: Values | None = None) -> float:
        """The logarithm of the density of all the measurements, in their own units and without the priors.

        Args:
            values: Numbers by name, on the linear scale, in place of the nominal ones.

        Returns:
            The log-likelihood.

        Raises:
            DataError: If a noise is not positive, or a prediction is not finite on the scale of its residual.
        """
        (predicted, sigma), samples = self._samples.predicted(self.model, self._complete(values)), self._samples.table
        is_log, measured = samples["is_logarithmic"].to_numpy(), self._measurements["measurement"].to_numpy()
        with np.errstate(all="ignore"):
            z = np.where(is_log, np.log(measured / predicted), measured - predicted) / sigma
            losses = np.where(samples["is_laplace"], np.abs(z) + math.log(2), (z**2 + math.log(2 * math.pi)) / 2)
            losses += np.log(sigma * np.where(is_log, measured, 1.0))
        if len(wrong := np.flatnonzero(~np.isfinite(losses))):
            k = wrong[0]
            raise DataError(
                f"There is no likelihood at these values: in row {k + 1} of the measurements, "
                f"'{samples['response'][k]}' is {predicted[k]:g} and its noise is {sigma[k]:g}."
            )
        return -float(losses.sum())

    def log_prior(self, values: Values | None = None) -> float:
        """The logarithm of the density of the priors, which `estimate` maximises together with the log-likelihood.

        In version 2, each prior is cut off at the bounds, and a parameter that has none is uniform between them.

        Args:
            values: Numbers by name, on the linear scale, in place of the nominal ones.

        Returns:
            The sum over the estimated parameters.
        """
        given, density = self._complete(values), 0.0
        for name, row in self._table.items():
            value, (low, high) = given.get(name, row.nominal), row.bounds
            if row.prior is not None:
                density += row.prior.log_density(value, row.bounds if self._version == 2 else (-math.inf, math.inf))
            elif self._version == 2 and 0 < high - low < math.inf:
                density -= math.log(high - low) if low <= value <= high else math.inf
        return density

    def estimate(self, values: Values | None = None, **options: Any) -> Fit:
        """Estimate the parameters by maximum likelihood, or with priors as the mode of the posterior.

        Args:
            values: Numbers by name, on the linear scale, in place of the nominal ones. For a parameter that is
                estimated, that is its start.
            **options: Options of `mechfit.estimate`, such as `starts`.

        Returns:
            The `Fit`.
        """
        if stated := [name for name in ("model", "experiments", "parameters") if name in options]:
            raise DataError(f"The problem states its own {stated[0]}. To change that, call mechfit.estimate.")
        samples = self._samples.table
        if "errors" not in options and len(names := samples["response"][samples["is_laplace"]]):
            raise DataError(
                f"The noise of {listing(names)} has a Laplace distribution, which a fit does not support. "
                "errors='huber' is the nearest error model on the linear scale."
            )
        given, parameters = self._given(values), dict(self.parameters)
        table = {name: row for name, row in self._table.items() if name in parameters and row.is_estimated}
        moved = []
        for name, parameter in parameters.items():
            if name in table:
                value = given.get(name, table[name].nominal)
                start = table[name].start(value)
                moved += [name] * (start != value)
            if name in given:
                parameters[name] = replace(parameter, start=start if name in table else given[name])
        if moved:
            warn(f"The value of {listing(moved)} is missing or out of bounds, so the search starts within them.")
        if options.get("starts", 1) != 1 and (drawn := [n for n, row in table.items() if row.has_initialization_prior]):
            warn(f"The initialization prior of {listing(drawn)} has no effect: the starts fill the bounds.")
        fixed = {name: value for name, value in given.items() if name not in parameters}
        model = with_values(self.model, fixed) if fixed else self.model
        fit = estimate(model, self.experiments, parameters, **{"errors": self.errors, "count_start": True, **options})
        if self._samples.are_any_later and fit.estimates.index.isin(self._table).all():
            self._samples.predicted(model, fit.estimates.to_dict())  # it warns if such a sample is not exact
        return fit
