"""What a bootstrap and a posterior sample have in common: percentile intervals, and bands for any response."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mechfit._util.argument_rules import Seed, confidence, reusable
from mechfit._util.checked_calls import checked
from mechfit._util.computing import computing
from mechfit._util.progress import Progress
from mechfit.data.experiment import Experiments
from mechfit.errors import DataError, SolveError, warn
from mechfit.estimation.drift.omissions import note_drift_left_out
from mechfit.estimation.fisher_information import noise_levels
from mechfit.estimation.fit import Fit
from mechfit.estimation.latent.prediction import SimulatedEffects
from mechfit.numerics.casadi_functions import Array
from mechfit.results import Result, Table, cell
from mechfit.simulation.parametrized_model import bind_experiments
from mechfit.simulation.simulate import solve_to_tolerance, tabulate

NAMES_IN_HEADLINE = 6
"""A headline is one sentence, so it names at most this many parameters or responses."""
_MOST_CURVES = 2000
"""Each draw costs a simulation, so bands use at most this many, evenly spaced among the draws."""
_NOISY_COPIES = 20_000
"""A prediction band is taken from at least this many noisy values. Noise costs no simulation, so curves are reused."""


def _generator(name: str, seed: Any) -> np.random.Generator:
    """Read a seed in any form that NumPy takes."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise DataError(f"{name} must be a whole number, at least 0, not {seed!r}.") from None


def _gaps_filled(draws: pd.Series) -> pd.Series:
    """One parameter's draws with each NaN replaced by another of them. A bootstrap of experiments leaves such gaps."""
    return draws.fillna(pd.Series(np.resize(draws.dropna(), len(draws)), draws.index))


def intervals_text(intervals: pd.DataFrame) -> str:
    """The first rows of a table of `lower` and `upper` limits, as in "k1 from 0.4 to 0.6, k2 from 1 to 2"."""
    shown = [
        f"{name} from {cell(low, 3)} to {cell(high, 3)}"
        for name, low, high in intervals.iloc[:NAMES_IN_HEADLINE].itertuples()
    ]
    if len(intervals) > NAMES_IN_HEADLINE:
        shown.append("…")
    return ", ".join(shown)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Draws(Result):
    """Random draws of a fit's parameters, whose spread shows their uncertainty.

    Attributes:
        fit: The fit that they belong to.
        samples: A row for each draw and a column for each parameter, in the user's units.
    """

    fit: Fit
    samples: pd.DataFrame

    @checked(level=confidence)
    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """Equal-tailed percentile intervals. Those of a bootstrap are expanded for small samples.

        Args:
            level: The confidence level, or for a posterior the probability.

        Returns:
            A table of `lower` and `upper` limits, with a row for each parameter.
        """
        lower, upper = self._parameter_limits(level)
        return pd.DataFrame({"lower": lower, "upper": upper}, self.samples.columns)

    def _parameter_limits(self, level: float) -> Array:
        return self.samples.quantile([(1 - level) / 2, (1 + level) / 2]).to_numpy()

    def _limits_of(self, values: Array, jacobian: Array, level: float) -> Array:
        """The lower and the upper limits of functions, from their `values` at the draws and their slopes.

        Values that hold new noise have no slopes.
        """
        return np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0)

    @checked(experiments=reusable, level=confidence, seed=_generator)
    def bands(self, experiments: Experiments | None = None, level: float = 0.95, *, seed: Seed = 0) -> pd.DataFrame:
        """Simulate experiments at the draws, and give pointwise bands for each response.

        Args:
            experiments: The experiments or plans to simulate. By default, those of the fit.
            level: The probability within each band, at each point by itself.
            seed: The seed of the measurement noise that is added for the prediction bands.

        Returns:
            The table that `simulate` gives at the estimates, with four more columns for a response such as A.
            `A_lower` and `A_upper` bound the curve. `A_prediction_lower` and `A_prediction_upper` bound a new
            measurement, whose noise is the experiment's `sigma` or else that of the fit.

        Raises:
            ModelError: The fit was loaded without its model.
            SolveError: The model cannot be solved at any draw. If only some fail, they are left out with a warning.
        """
        fit = self.fit
        note_drift_left_out(fit, "Each band")
        runs = fit.experiments if experiments is None else experiments
        effects = SimulatedEffects(fit, bind_experiments(fit.as_source(), runs, fit.question.settings))
        simulation, random = effects.simulation, np.random.default_rng(seed)
        evaluator = solve_to_tolerance(simulation)
        used = np.unique(np.linspace(0, len(self.samples) - 1, _MOST_CURVES).astype(int))
        thetas = effects.thetas(self.samples.iloc[used].apply(_gaps_filled).to_numpy(), random)
        with computing(), Progress("Simulating"):
            curves = evaluator.outputs(thetas)
            fitted = evaluator.centre.outputs
            is_solved = (np.isfinite(curves) | ~np.isfinite(fitted)).all(axis=1)
            if not is_solved.any():
                raise SolveError("The model cannot be solved for these experiments at any of the samples.")
            if not is_solved.all():
                warn(
                    f"The model cannot be solved at {(~is_solved).sum()} of {len(curves)} samples. The bands leave "
                    "those out."
                )
            curves = curves[is_solved]
            sigmas = noise_levels(simulation.discretized.bound_model, fit, fitted, everywhere=True)
            copies = -(-_NOISY_COPIES // len(curves))
            noise = random.normal(size=(copies, len(curves)))
            noise *= self._noise_factors()[used][is_solved]
            samples = simulation.discretized.bound_model.samples
            logarithmic = np.array([fit._is_logarithmic(each.name) for each in samples.responses])[samples.response]
            prediction_limits, jacobian = [], effects.linearised(evaluator.centre)[0]
            for outputs, sigma, centre, is_logarithmic in zip(curves.T, sigmas, fitted, logarithmic, strict=True):
                noisy = outputs * np.exp(sigma / abs(centre) * noise) if is_logarithmic else outputs + sigma * noise
                prediction_limits.append(self._limits_of(noisy.reshape(-1, 1), jacobian[:0], level)[:, 0])
            lower, upper = self._limits_of(curves, jacobian, level)
            prediction_lower, prediction_upper = np.transpose(prediction_limits)
        by_suffix = {
            "": fitted,
            "_lower": lower,
            "_upper": upper,
            "_prediction_lower": prediction_lower,
            "_prediction_upper": prediction_upper,
        }
        return tabulate(simulation, evaluator, by_suffix)

    def _noise_factors(self) -> Array:
        """The size of the noise in each draw, relative to that in the fit."""
        return np.ones(len(self.samples))

    def _intervals_text(self) -> str:
        return intervals_text(self.intervals())

    def _statistics_table(self, **more_columns: pd.Series) -> Table:
        """The summary's table: each parameter's estimate, and the median, spread and 95% interval of its draws."""
        columns = {"estimate": self.fit.estimates, "median": self.samples.median(), "std. dev.": self.samples.std()}
        limits = self.intervals().add_prefix("95% ")
        return Table("", pd.DataFrame({**columns, **limits, **more_columns}).rename_axis("parameter"), 4)
