"""The errors with which a fit predicts measurements that it has not seen, and their test.

Some n errors z, in units of their noise and made independent of each other, all share the error of the parameters. With
G the Jacobian of the predictions in those units, times a factor of the parameters' covariance, z has the covariance
I + GGᵀ. G has further columns for the random effects, and for the error of each input that has a sigma. If q local
parameters had to be fitted to these very values, with the Jacobian L, the statistic is

    min over δ of (z − Lδ)ᵀ (I + GGᵀ)⁻¹ (z − Lδ) / (n − q),

which is distributed as χ²/(n − q) where sigma is known, and otherwise as F.

A fit by plain maximum likelihood lends the F the fewest degrees of freedom that any of its estimates has, so that the
test errs towards passing. Censored values are tested one by one, on the one side, and by their number.

With drift, each value is predicted by the filter from those before it, and z are the innovations.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from mechfit._util.checked_calls import caution
from mechfit._util.computing import computing
from mechfit.data.experiment import Experiment
from mechfit.errors import DataError, listing
from mechfit.estimation.drift.prediction import one_step
from mechfit.estimation.fisher_information import with_noise
from mechfit.estimation.fit import Fit
from mechfit.estimation.latent.prediction import SimulatedEffects
from mechfit.estimation.marginal_information import marginal_rows
from mechfit.estimation.statistical_model import StatisticalModel
from mechfit.numerics.casadi_functions import Array
from mechfit.results import quantile
from mechfit.simulation.binding.bound_model import BoundModel
from mechfit.simulation.parametrized_model import ParametrizedModel, bind_experiments
from mechfit.simulation.simulate import solve_to_tolerance

_NO_EFFECT = 1e-7
"""Columns of length 1 count as dependent below this singular value."""


class PredictionErrors:
    """Some experiments, simulated with a fit's estimates and compared with their measurements.

    Args:
        model: The fit's model. Any estimates after the fit's own were fitted to the values that are compared.
        rows: By experiment, the rows of its table to compare. By default all are.
    """

    def __init__(
        self, fit: Fit, model: ParametrizedModel, experiments: Sequence[Experiment], rows: Sequence[Array] | None = None
    ) -> None:
        self._fit, statistics = fit, StatisticalModel(fit)
        model, experiments = with_noise(model, fit, experiments)
        effects = SimulatedEffects(fit, bind_experiments(model, experiments, model.settings))
        evaluation = None if fit._drift else solve_to_tolerance(effects.simulation, rows is not None).centre
        self._bound_model = bound_model = effects.simulation.discretized.bound_model
        samples, timeline, runs = bound_model.samples, bound_model.timeline, bound_model.bound_experiments
        self._predicted = evaluation.outputs if evaluation else np.zeros(len(samples))
        self._measured, self._sides = _measurements(bound_model)
        predicted, measured, sides = self._predicted, self._measured, self._sides
        offsets = np.cumsum([0, *(len(run.rows) for run in runs)])[samples.experiment]
        self._rows = np.concatenate([run.rows for run in runs])[offsets + samples.row]
        with computing():
            self._noise = noise = statistics.noise_levels(bound_model, predicted, np.nan)
            if sides.any():
                noise[sides != 0] = statistics.noise_levels(bound_model, predicted, np.nan, everywhere=True)[sides != 0]
            is_measured = ~np.isnan(measured)
            for k, chosen in enumerate(rows or ()):
                is_measured &= (samples.experiment != k) | np.isin(self._rows, chosen)
            is_given_start = timeline.idle & (samples.time == timeline.t0[samples.segment])
            self._is_compared = np.isfinite(noise) & (noise > 0) & is_measured & ~is_given_start
            self._lacks_noise = ~(noise > 0) & is_measured & ~((noise == 0) & is_given_start)
            if not self._is_compared.any():
                raise DataError("The experiments have no measurements of the fitted responses to compare with.")
            if evaluation:
                self._jacobian, by_effects = effects.linearised(evaluation)
                by_inputs = _by_input_errors(bound_model, evaluation.slot_jacobian)
                self._nuisance, self._local = sparse.hstack([by_effects, by_inputs], "csr"), self._jacobian[:, :0]
                if len(model.estimates) > len(fit.estimates):
                    self._local = evaluation.jacobian()[:, len(fit.estimates) : len(model.estimates)]
            else:
                is_seen = np.isfinite(noise) & (noise > 0) & ~np.isnan(measured) & ~is_given_start
                predicted[:], noise[:], slopes = one_step(fit, model, bound_model, noise, is_seen)
                self._jacobian, self._local = np.split(slopes, [len(fit.estimates)], axis=1)
                self._nuisance = sparse.csr_array((len(samples), 0))
            self._shared = sparse.hstack(
                [sparse.csr_array(self._jacobian @ fit._covariance_factor), self._nuisance], "csr"
            )
            self._is_log = np.array([fit._is_logarithmic(each.name) for each in samples.responses])[samples.response]
            self._errors = self._from_prediction(measured)
            is_exact = self._is_compared & (sides == 0)
            correlation = statistics.correlation(bound_model, is_exact)
            later, earlier = correlation.pairs[:2]
            if (correlation.times[later] == correlation.times[earlier]).any():
                raise DataError(
                    "errors='ar1' allows one measurement at each time, and the experiments have replicates."
                )
            self._whitening = correlation.whitening() @ sparse.diags_array(np.where(is_exact, 1 / noise, 0.0))
            self._std_errors = self._pointwise_errors(np.flatnonzero(is_exact))

    def _from_prediction(self, values: Array) -> Array:
        """Each value less its prediction. That of a logarithm is taken in the response's units."""
        predicted = self._predicted
        return np.where(self._is_log, predicted * np.log(values / predicted), values - predicted)

    def _pointwise_errors(self, exact: Array) -> Array:
        """The standard deviation of each error, of which any local parameters have taken a part."""
        of_estimates = self._fit.propagate(self._predicted, self._jacobian)
        variances = self._noise**2 + of_estimates**2 + (self._nuisance * self._nuisance).sum(axis=1)
        if self._local.size:
            whitening, local, shared = (
                self._whitening[exact][:, exact],
                self._local[exact],
                self._shared[exact].toarray(),
            )
            lengths = np.linalg.norm(whitening @ local, axis=0) + 1e-300
            inverse = np.linalg.pinv(whitening @ local / lengths, _NO_EFFECT) / lengths[:, None]
            absorbed = np.vecdot(local @ (inverse @ inverse.T), local)
            left = shared - local @ (inverse @ (whitening @ shared))
            variances[exact] = (self._noise[exact] ** 2 - absorbed).clip(min=0) + np.vecdot(left, left)
        return np.sqrt(variances)

    def note_omissions(self) -> None:
        """Warn of the inputs that had a sigma in the fit and have none here, and of responses of unknown noise."""
        samples, given = self._bound_model.samples, {shift.name for shift in self._bound_model.uncertain.shifts}
        if exact := [name for name in dict.fromkeys(self._fit.reconciled.get("name", ())) if name not in given]:
            caution(
                f"{listing(exact)} had a sigma in the fit and has none in these experiments, so it is taken as exact."
            )
        if self._lacks_noise.any():
            names = listing(samples.responses[k] for k in samples.response[self._lacks_noise])
            caution(
                f"The fit does not tell the noise of {names}, so those measurements are left out. Give the experiments "
                "a sigma."
            )

    def points(self) -> pd.DataFrame:
        """The table `Validation.points`. Its index holds the numbers of the samples."""
        bound_model, samples, sides = self._bound_model, self._bound_model.samples, self._sides
        time_name, (shortfall, dof) = bound_model.symbol_table.time_name, _noise_size(self._fit)
        with computing():
            standardized = np.where(self._std_errors > _NO_EFFECT * self._noise, self._errors / self._std_errors, 0.0)
        beyond = np.where(sides, sides * standardized, np.abs(standardized))
        return pd.DataFrame(
            {
                "experiment": np.array([run.name for run in bound_model.bound_experiments])[samples.experiment],
                **({time_name: samples.time} if time_name else {"row": self._rows}),
                "response": np.array([response.name for response in samples.responses])[samples.response],
                "measured": self._measured,
                "predicted": self._predicted,
                "residual": np.where(sides, np.nan, self._measured - self._predicted),
                "std_error": self._std_errors,
                "standardized": standardized,
                "inside": beyond <= quantile(0.95, None if dof == np.inf else dof) * np.sqrt(shortfall),
                **({"censored": np.array(["<", "", ">"], object)[sides + 1]} if sides.any() else {}),
            }
        )[self._is_compared]

    def summary(self, points: pd.DataFrame) -> dict[str, float]:
        """The row of `Validation.table` for some of the `points`, which are tested together."""
        every = points.index.to_numpy()
        statistic, p_value = self._test(every[self._sides[every] == 0])
        p_values = [p_value, *self._tests_of_limits(every)]
        p_values = [each for each in p_values if not np.isnan(each)]
        return {
            "values": len(points),
            "rmse": np.sqrt((points["residual"] ** 2).mean()),
            "bias": points["residual"].mean(),
            "inside": points["inside"].mean(),
            "statistic": statistic,
            "p_value": min(1.0, len(p_values) * min(p_values)) if p_values else np.nan,  # by Bonferroni's rule
        }

    def _test(self, exact: Array) -> tuple[float, float]:
        """The statistic of these samples, and its p-value."""
        from scipy import stats

        if not len(exact):
            return np.nan, np.nan
        shared, columns = self._shared[exact], np.column_stack([self._errors[exact], self._local[exact]])
        rows = marginal_rows(columns, shared[:, np.unique(shared.indices)], self._whitening[exact][:, exact])
        errors, local = rows[:, 0], rows[:, 1:]
        basis = linalg.orth(local / (np.linalg.norm(local, axis=0) + 1e-300), _NO_EFFECT) if local.size else local
        if (count := len(exact) - basis.shape[1]) <= 0:
            raise DataError("Its own parameters take all of its measurements, so none is left to test.")
        statistic = float(np.sum((errors - basis @ (basis.T @ errors)) ** 2)) / count
        shortfall, dof = _noise_size(self._fit)
        if dof == np.inf:
            return statistic, stats.chi2.sf(statistic * count, count)
        return statistic, stats.f.sf(statistic / shortfall, count, dof)

    def _tests_of_limits(self, every: Array) -> list[float]:
        """If any of these samples is censored, the p-values of the one that is least expected, and of their number."""
        from scipy import stats

        if not len(censored := every[self._sides[every] != 0]):
            return []
        shortfall, dof = _noise_size(self._fit)
        beyond = (self._sides * self._errors)[censored] / self._std_errors[censored]
        responses, expected, variance = self._bound_model.samples.response, 0.0, 0.0
        slopes = np.zeros(self._shared.shape[1])
        for response, side in np.unique([responses[censored], self._sides[censored]], axis=1).T:
            members = every[responses[every] == response]
            limits = np.full(
                len(responses), side * (side * self._measured[members[self._sides[members] == side]]).min()
            )
            with computing():
                distances = self._from_prediction(np.where(self._sides == side, self._measured, limits))[members]
            z = -side * distances / self._std_errors[members]
            chances = stats.norm.cdf(z)
            expected, variance = expected + chances.sum(), variance + chances @ (1 - chances)
            slopes += (side * stats.norm.pdf(z) / self._std_errors[members]) @ self._shared[members]
        excess = (len(censored) - 0.5 - expected) / np.sqrt(variance + slopes @ slopes + 1 / 12)
        return [
            len(censored) * stats.t.sf(beyond.max() / np.sqrt(shortfall), dof),
            stats.t.sf(excess / np.sqrt(shortfall), dof),
        ]


def _noise_size(fit: Fit) -> tuple[float, float]:
    """The factor by which the fit's variances fall short, and their degrees of freedom, which may be infinite."""
    if fit._drift and fit._noise_uncertainty:  # every innovation shows their size, however it is split
        return len(fit.residuals) / max(fit.dof, 1), max(fit.dof, 1)
    if fit._noise_uncertainty and fit._noise_uncertainty.bias is not None and (sizes := fit._sizes) is not None:
        least = sizes.loc[sizes["dof"].idxmin()]
        return least["ratio"], least["dof"]
    return 1.0, np.inf if fit.sigma_is_known else fit.dof


def _measurements(bound_model: BoundModel) -> tuple[Array, Array]:
    """Each sample's measurement or limit, and its side as −1, 0 or 1."""
    samples = bound_model.samples
    measured, sides = samples.measured.copy(), np.zeros(len(samples), int)
    for k, run in enumerate(bound_model.bound_experiments):
        for quantity in run.limits.keys() & set(samples.responses[samples.n_formulas :]):
            response = samples.responses.index(quantity, samples.n_formulas)
            here = (samples.experiment == k) & (samples.response == response)
            measured[here], sides[here] = (column[samples.row[here]] for column in run.limits[quantity])
    return measured, sides


def _by_input_errors(bound_model: BoundModel, by_slot: Array) -> sparse.csr_array:
    """The change of each output for an error of one sigma in each measured input, as (outputs, readings).

    `by_slot` has the derivatives of the outputs by the parameters of their segments, and then by those errors.
    """
    readings, places = bound_model.uncertain.readings(bound_model.timeline)
    rows, entries = np.nonzero((places := places[bound_model.samples.segment]) >= 0)
    columns = places[rows, entries]
    changes = by_slot[rows, len(bound_model.free) + entries] * readings.sigma[columns]
    return sparse.csr_array((changes, (rows, columns)), shape=(len(places), len(readings.sigma)))
