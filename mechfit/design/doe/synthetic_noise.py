"""The noise that a study adds to exact responses, and what its fits are told of that noise.

A `Fit` holds the truth, so its error model gives the noise its kind, whichever one the data are then fitted with. A
bare model tells nothing of the noise, which is then of the kind that `errors` names, as far as that needs no constants.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.sparse.linalg import spsolve

from mechfit._util.checked_calls import caution
from mechfit.errors import DataError, listing
from mechfit.estimation.error_models.heteroscedastic import Power
from mechfit.estimation.error_models.registry import ERROR_MODELS
from mechfit.estimation.fit import Fit
from mechfit.estimation.noise_correlation import NoiseCorrelation
from mechfit.estimation.problem import EstimationProblem
from mechfit.numerics.casadi_functions import Array

NoiseSize = Mapping[str | None, float] | None
"""The size of the noise by response, or under None for all. None itself stands for that of the plan or of the fit."""


class SyntheticNoise:
    """The noise of the samples of a noise-free problem. Each array has an entry for each sample.

    Args:
        source: What the model came from.
        errors: The error models that the call names, if any.
        levels: The standard deviations in the responses' units that the plan or the fit gives, or NaN.

    Attributes:
        is_logarithmic: Whether the noise is added to the logarithm.
        is_growing: Whether it depends on the response, as a fit with `errors="power"` found.
        is_known: Whether the fit took its sigma as exact.
    """

    def __init__(
        self, source: Any, errors: str | Mapping[str, str] | None, problem: EstimationProblem, levels: Array
    ) -> None:
        samples, table = problem.samples, problem.bound_model.symbol_table
        self._names, self._response = [quantity.name for quantity in samples.responses], samples.response
        self._weights, self._is_errors_given = problem.weights**2, errors is not None
        self._is_from_fit = isinstance(source, Fit)
        by_response = table.expand(errors, "errors") if isinstance(errors, Mapping) else {}
        named = drawn = [
            ERROR_MODELS[errors if isinstance(errors, str) else by_response.get(quantity, "constant")]
            for quantity in samples.responses
        ]
        known: list[str] = []
        if isinstance(source, Fit):
            drawn = [source.question.error_model_of(name) for name in self._names]
            known = (
                self._names if source.sigma_is_known else list(source._likelihood.known if source._likelihood else ())
            )
        self.is_logarithmic: Array = np.array([kind.is_logarithmic for kind in drawn])[self._response]
        self.is_growing: Array = np.array([self._is_from_fit and kind is Power for kind in drawn])[self._response]
        self.is_known: Array = np.isin(self._names, known)[self._response]
        if errors is not None:
            self._note_other_scale(np.array([kind.is_logarithmic for kind in named])[self._response])
        if isinstance(errors, str) and not self.is_known.all():  # one error model knows every sigma or none
            self.is_known[:] = False
        if (is_wrong := self.is_logarithmic & (samples.measured <= 0)).any():
            raise DataError(
                f"errors='log' needs positive responses, and the true value of "
                f"{problem.describe(int(is_wrong.argmax()))} is {samples.measured[is_wrong][0]:g}."
            )
        self._own = levels / np.where(self.is_logarithmic, samples.measured, 1.0)
        correlation = NoiseCorrelation(source, problem.bound_model, np.ones(len(samples), bool))
        self._whitening = correlation.whitening().tocsc() if correlation else None
        self._is_in_series = bool(len(correlation.pairs.later))
        self._units = np.ones(len(samples))
        """How much of the call's `noise` makes one unit of the noise that is drawn."""
        if errors is None:
            sizes = np.sqrt(np.bincount(self._response, samples.measured**2) / np.bincount(self._response))
            self._units = np.where(self.is_logarithmic, sizes[self._response], 1.0)
        self._shape = self._weights**-0.5 / self._units
        for k in np.unique(self._response[self.is_growing]):
            is_member = self._response == k
            growth = source.noise_level(self._names[k], samples.measured[is_member])
            if np.isfinite(growth).all():
                self._shape[is_member] *= growth / np.sqrt(np.mean(growth**2))

    def _responses(self, is_member: Array) -> str:
        return listing(self._names[k] for k in np.unique(self._response[is_member]))

    def _note_other_scale(self, is_fitted_in_logarithms: Array) -> None:
        """Warn where `errors` could make a user expect `noise` to have other units."""
        if (differs := self.is_logarithmic & ~is_fitted_in_logarithms).any():
            caution(f"The noise of {self._responses(differs)} is relative, as in the fit, whatever `errors` is.")
        if (differs := ~self.is_logarithmic & is_fitted_in_logarithms).any():
            caution(f"The noise of {self._responses(differs)} is absolute, as in the fit, whatever `errors` is.")

    def levels(self, size: NoiseSize, problem: EstimationProblem) -> Array:
        """The size of the noise at each sample, or of that of its logarithm. A sample of more weight has less."""
        if size is None:
            if (is_unknown := ~np.isfinite(self._own)).any():
                raise DataError(f"Nothing tells the size of the noise of {self._responses(is_unknown)}. Give `noise`.")
            return self._own
        responses = problem.samples.responses
        by_quantity = problem.bound_model.symbol_table.expand({name: size[name] for name in size if name}, "noise")
        if lacking := [quantity for quantity in responses if by_quantity and quantity not in by_quantity]:
            raise DataError(f"noise has no level for {listing(lacking)}.")
        return (
            np.array([by_quantity.get(quantity, size.get(None)) for quantity in responses])[self._response]
            * self._shape
        )

    def typical(self, size: NoiseSize) -> float:
        """One number for a size: its first level, or the root mean square of the first response's own."""
        if size is None:
            return float(np.sqrt(np.mean(((self._own * self._units) ** 2 * self._weights)[self._response == 0])))
        return next(iter(size.values()))

    def weights(self, sigmas: Array, size: NoiseSize) -> tuple[Array, Array]:
        """The statistical weights of a fit to data with these standard deviations, and which of them are 1/σ² exactly.

        Those are the weights where sigma is known. An error model that the call names has to make do with the plan's
        weights, and so does one that finds how the noise grows. Any other gets the right relative weights.
        """
        if not sigmas.all():
            return self._weights, np.zeros(len(sigmas), bool)
        is_known = self.is_known | (size is None and not self._is_from_fit)
        relative = np.where(self.is_growing | self._is_errors_given, self._weights, (sigmas.max() / sigmas) ** 2)
        return np.where(is_known, sigmas**-2.0, relative), is_known

    def added(self, exact: Array, sigmas: Array, innovations: Array) -> Array:
        """Measurements of exact responses, from an independent number of unit variance for each."""
        errors = sigmas * (innovations if self._whitening is None else spsolve(self._whitening, innovations))
        return np.where(self.is_logarithmic, exact * np.exp(errors * self.is_logarithmic), exact + errors)

    def description(self) -> str:
        """The kind of noise, in a sentence."""
        parts = ["independent"]
        if self._whitening is not None:
            parts = [f"correlated {'in time' if self._is_in_series else 'among the responses'} as in the fit"]
        if self.is_logarithmic.any():
            parts.append(f"added to the logarithm of {self._responses(self.is_logarithmic)}")
        if self.is_growing.any():
            parts.append(f"grows with {self._responses(self.is_growing)} as in the fit")
        return f"The noise is {', and '.join(parts)}."
