"""The verb `discriminate`, which ranks rival models and tests each. `model_probabilities` has the equations."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import cast

import pandas as pd

from mechfit._util.argument_rules import Seed, at_least, checked_later, flag, random_seed, workers_if
from mechfit._util.checked_calls import OnlyIf, checked, no_effect
from mechfit._util.parallel import Workers
from mechfit.errors import DataError, SolveError, listing
from mechfit.estimation.fit import Fit
from mechfit.estimation.selection.alignment import matching_orders, pooled
from mechfit.estimation.selection.likelihood_fits import features, why_untestable
from mechfit.estimation.selection.model_probabilities import (
    comparison_table,
    is_by_likelihood,
    noise_of_likelihoods,
    prior_weights,
)
from mechfit.estimation.selection.pure_error import NOISE_OPTIONS, NoiseReference, minimized_sum, noise_reference
from mechfit.estimation.selection.selection_bootstrap import posterior_history, win_shares
from mechfit.results import Block, Result, Table, cell

SIGNIFICANCE = 0.05
"""The conventional p-value below which a test of fit, of residuals or of predictions fails."""
_NEAR_TIE = 3.0
"""Odds below this are too slight to prefer the larger model."""
_MANY_MORE = 5
"""From this many further parameters on, a posterior that contradicts AICc gets a warning."""
_MOST_HISTORIES_SHOWN = 8


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Discrimination(Result):
    """Rival models, most probable first.

    Attributes:
        table: By name: `rss`, `n_parameters`, the `posterior` share, `aicc` and `bic`. `statistic` is χ² where sigma
            is known and otherwise the lack-of-fit F. `p_value` is the chance of a larger one if the model is true.
            With resampling, `wins` is how often the model came first. A rival that failed has a row of NaN.
            Rivals that are compared by their likelihoods also have `log_likelihood`, and their `n_parameters` includes
            the spreads and what was estimated about the noise.
        fits: Each rival's `Fit`, or its `SolveError`, by name.
        priors: Each rival's prior weight, by name.
        sigma: The known standard deviation of a weighted residual, if that was used.
        pure_error: The pure error as `(sum, dof)`, if that was used.
        source: Where the size of the noise came from, or why there is none.
        history: The posterior as data were added, if that was asked for.
    """

    title = "Rival models"
    table: pd.DataFrame
    fits: dict[str, Fit | SolveError]
    priors: pd.Series
    sigma: float | None
    pure_error: tuple[float, int] | None
    source: str
    history: pd.DataFrame | None = None

    @property
    def best(self) -> str:
        """The name of the most probable model, or without a posterior, of the one with the lowest AICc."""
        return self.table.index[0]

    @property
    def all_fail(self) -> bool:
        """Whether every model that could be fitted fails its test of fit."""
        return bool((self.table["p_value"][self.table["rss"].notna()] < SIGNIFICANCE).all())

    @property
    def simpler(self) -> str | None:
        """A model with fewer parameters that fits and is nearly as probable as the best, if there is one."""
        table = self.table
        best = table.iloc[0]
        is_near = (table["posterior"] * _NEAR_TIE >= best["posterior"]) & ~(table["p_value"] < SIGNIFICANCE)
        near = table[is_near & (table["n_parameters"] < best["n_parameters"])]
        return near["n_parameters"].idxmin() if len(near) else None

    def headline(self) -> str:
        """Which model is the most probable, and whether it fits."""
        best = self.table.iloc[0]
        if pd.isna(best["posterior"]):
            return (
                f"There is no posterior and no test of fit, because {self.source}. '{self.best}' has the lowest AICc."
            )
        share = f"a posterior share of {best['posterior']:.3f}"
        if self.all_fail:
            return f"No model fits: every one fails its test of fit. '{self.best}' is only the least bad, with {share}."
        if pd.isna(best["p_value"]):
            verdict = "but its fit cannot be tested"
        elif best["p_value"] >= SIGNIFICANCE:
            verdict = f"and it passes its test of fit (p = {cell(best['p_value'], 2)})"
        else:
            verdict = f"but it fails its test of fit (p = {cell(best['p_value'], 2)})"
        text = f"'{self.best}' is the most probable model, with {share}, {verdict}."
        if self.simpler is not None:
            text += f" Consider the simpler '{self.simpler}', which is nearly as probable."
        return text

    def blocks(self) -> list[Block]:
        """The table of models, a note on the noise, and any history of the posterior."""
        shown = self.table.rename(
            columns={
                "n_parameters": "parameters",
                "statistic": "χ²" if self.sigma else "F",
                "p_value": "p",
                "aicc": "AICc",
                "bic": "BIC",
            }
        )
        shown = shown.assign(posterior=shown["posterior"].round(4), p=[cell(p, 2) for p in shown["p"]])
        failed = {name for name, fit in self.fits.items() if not isinstance(fit, Fit)}
        if failed:
            shown["note"] = ["failed" if name in failed else "" for name in shown.index]
        if "log_likelihood" in shown:
            shown = shown.drop(columns=["rss", *self._empty_columns()]).rename(columns={"log_likelihood": "log L"})
            note = self._note_on_likelihoods()
        elif self.sigma or self.pure_error:
            if self.pure_error is None:
                size = f"sigma = {self.sigma:g}"
            else:
                size = f"{self.pure_error[0]:.6g} on {self.pure_error[1]} degrees of freedom"
            note = (
                f"The noise comes from {self.source}: {size}. The shares follow equation {12 if self.sigma else 17} "
                "of Stewart, Henson and Box."
            )
        else:
            shown = shown.drop(columns=["posterior", "F", "p"])
            note = "For a posterior, measure replicates, or give sigma= or pure_error=."
        blocks: list[Block] = [Table("", shown.rename_axis("model"), 5), note]
        if self.history is not None:
            leaders = self.history.iloc[:, :_MOST_HISTORIES_SHOWN]
            blocks.append(Table("The posterior as data were added", leaders.round(3)))
        return blocks

    def _empty_columns(self) -> list[str]:
        """The headers in the summary of what rivals that are compared by their likelihoods do not have."""
        if not self.sigma:
            return ["posterior", "F", "p"]
        return ["χ²", "p"] if self.table["p_value"].isna().all() else []

    def _note_on_likelihoods(self) -> str:
        """How such rivals were ranked, and why any of them has no test of fit."""
        counts = "The parameters include the spreads, and what was estimated about the noise."
        if not self.sigma:
            return f"The rivals are ranked by AICc. {counts} For a posterior, give every response a known sigma."
        lines = [
            "The shares follow equation 12 of Stewart, Henson and Box, with each model's likelihood L in place of "
            f"exp(−χ²/2). {counts}"
        ]
        reasons = {name: why_untestable(fit) for name, fit in self.fits.items() if isinstance(fit, Fit)}
        for reason in filter(None, dict.fromkeys(reasons.values())):
            names = listing(name for name in reasons if reasons[name] == reason)
            lines.append(f"There is no test of fit for {names}, because {reason}.")
        return "\n".join(lines)


@checked(
    fits=checked_later,
    **NOISE_OPTIONS,
    priors=checked_later,
    resamples=at_least(0),
    sequential=flag,
    seed=OnlyIf(random_seed, lambda call: call.resamples, "without resamples nothing is random"),
    workers=workers_if(lambda call: call.resamples or call.sequential, "only resamples and sequential refit"),
)
def discriminate(
    fits: Mapping[str, Fit | SolveError],
    *,
    sigma: float | None = None,
    pure_error: tuple[float, int] | str | None = None,
    priors: Mapping[str, float] | None = None,
    resamples: int = 0,
    sequential: bool = False,
    seed: Seed = 0,
    workers: Workers = None,
) -> Discrimination:
    """Find which of several fits to the same data is the most probable, and whether each fits.

    The posterior and the tests need the size of the noise. Without it, the models are ranked by AICc.

    If any rival has random effects, uncertain inputs, censored values, a formula for the noise, drift or an error model
    for each response, all are compared by their marginal likelihoods. The noise is then known only from the
    experiments' own sigmas, and `sigma`, `pure_error` and `resamples` are refused.

    Args:
        fits: A dict from a name to a `Fit`, as `estimate_rivals` returns it. A `SolveError` is listed as failed.
        sigma: The known standard deviation of a weighted residual.
        pure_error: `(sum, dof)` in the units of `rss`, as from `balance_error`. Or `"polynomial"` or
            `"residual_polynomial"`, as in `polynomial_error`. It wins over a sigma, which wins over replicates.
        priors: Relative prior weights by name. A model left out has 1.
        resamples: Refit on this many resamplings of the rows, for each model's share of the wins.
        sequential: Also give the posterior after each experiment, or for a single one as its rows are added.
        seed: The random seed of the resampling.
        workers: A number of processes, or an executor, for the refits of `resamples` and `sequential`.

    Returns:
        A `Discrimination`, whose `table` has the most probable model first.

    Raises:
        DataError: If the fits differ in their data, weights, error models or uncertain inputs, or if `resamples` or
            `sequential` is asked for and there is no posterior.
        SolveError: If every rival failed.

    Examples:
        >>> import mechfit as mf
        >>> run = mf.Experiment({"t": [1, 2, 3, 4], "A": [0.61, 0.36, 0.23, 0.13]}, initial={"A": 1, "B": 0})
        >>> first, second = mf.reactors.batch(["A -> B"]), mf.reactors.batch(["2 A -> B"])
        >>> fits = mf.estimate_rivals({"first order": (first, ["k1"]), "second order": (second, ["k1"])}, run)
        >>> ranking = mf.discriminate(fits, sigma=0.05)
        >>> print(ranking.best, round(ranking.table["posterior"].iloc[0], 2))
        first order 0.96
    """
    if not isinstance(fits, Mapping) or not fits or not all(isinstance(fit, Fit | SolveError) for fit in fits.values()):
        raise DataError("discriminate takes a dict from a name to a Fit, as estimate_rivals returns it.")
    solved = {name: fit for name, fit in fits.items() if isinstance(fit, Fit)}
    if not solved:
        raise SolveError(f"Every rival failed. The first: {next(iter(fits.values()))}")
    weights = prior_weights(priors, list(fits))
    if not weights[list(solved)].any():
        raise DataError("Every fitted model has a prior of zero.")
    if is_by_likelihood(solved):
        matching_orders(solved)
        noise = noise_of_likelihoods(solved, sigma, pure_error)
        if resamples:
            found = dict.fromkeys(phrase for fit in solved.values() for phrase in features(fit))
            raise DataError(
                f"resamples draws rows for least squares, so it takes no fit with {' and '.join(found)}. "
                "sequential=True also shows how firm the choice is."
            )
    else:
        closest = min(solved, key=lambda name: minimized_sum(solved[name]))
        noise = noise_reference(solved[closest], *pooled(solved, closest), sigma, pure_error)
    table = comparison_table(solved, weights, noise)
    cautions = _cautions(fits, table, noise)
    if table["posterior"].isna().all():
        if resamples or sequential:
            raise DataError(f"Resampling and the sequence need a posterior, and {noise.source}.")
        if priors is not None:
            no_effect("priors", "there is no posterior")
    if resamples:
        table["wins"], failures = win_shares(solved, weights, noise, resamples, cast(int, seed), workers)
        if failures:
            cautions.append(f"{failures} of the refits on resampled data failed, and count as losses.")
    table = table.sort_values(["posterior", "aicc"], ascending=[False, True], kind="stable")
    history = posterior_history(solved, weights, noise, workers)[table.index] if sequential else None
    result = Discrimination(
        table=table.reindex([*table.index, *(name for name in fits if name not in solved)]),
        fits=dict(fits),
        priors=weights,
        sigma=noise.sigma,
        pure_error=None if noise.pure_error is None else (noise.pure_error.sum, noise.pure_error.dof),
        source=noise.source,
        history=history,
        warnings=tuple(cautions),
    )
    result.announce()
    return result


def _cautions(fits: Mapping[str, Fit | SolveError], table: pd.DataFrame, noise: NoiseReference) -> list[str]:
    """The texts of the warnings that a comparison of these fits calls for."""
    cautions = []
    if (table["p_value"] < SIGNIFICANCE).all():
        cautions.append(
            "Every model fails its test of fit. Look for another mechanism, or check the size of the noise."
        )
    if table["posterior"].isna().all():
        cautions.append(f"There is no posterior, because {noise.source}. Only AICc and BIC are given.")
    elif table["aicc"].notna().any():
        favourite, thriftiest = table["posterior"].idxmax(), table["aicc"].idxmin()
        if (extra := table["n_parameters"][favourite] - table["n_parameters"][thriftiest]) >= _MANY_MORE:
            cautions.append(
                f"'{favourite}' has {extra:g} more parameters than '{thriftiest}', which AICc prefers. The posterior "
                "charges so little for each that many idle ones raise it, so trust AICc here."
            )
    with_priors = []
    for name, fit in fits.items():
        if not isinstance(fit, Fit):
            cautions.append(f"'{name}' failed, and is left out: {fit}")
        elif any(parameter.prior for parameter in fit.question.parameters.values()):
            with_priors.append(name)
    if with_priors:
        shortfall = "sum of squares is not the least"
        if "log_likelihood" in table:
            shortfall = "likelihood is not the greatest"
        cautions.append(f"{listing(with_priors)} has priors on its parameters, so its {shortfall} one.")
    return cautions
