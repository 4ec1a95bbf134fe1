"""The scenarios of a robust design or optimisation: other values that the parameters might have."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mechfit._util.argument_rules import check_count
from mechfit._util.checked_calls import took_effect
from mechfit.design.dynopt.constraints import as_ranges
from mechfit.errors import DataError
from mechfit.estimation.fit import Fit
from mechfit.estimation.latent.prediction import of_new_group
from mechfit.estimation.statistical_model import StatisticalModel
from mechfit.estimation.uncertainty.propagation import Carried
from mechfit.numerics.casadi_functions import Array

_DEFAULT_DRAWS = 16
"""How many scenarios are drawn from a fit, unless the call says. Each adds a copy of the plans to the NLP."""
_LARGEST_GRID = 81
"""The most scenarios in a full grid over ranges, which is three levels of four parameters."""
_SAMPLED_FROM_GRID = 64
"""How many points are drawn at random from a grid that is larger than that."""


class ScenarioTable(NamedTuple):
    """Other values of the parameters.

    Attributes:
        values: A row for each scenario. An empty cell keeps the estimate.
        normals: If the values were drawn from a fit with random parameters, a standard normal number for each scenario
            and each of those, which says how a run differs from the mean.
        is_drawn: Whether they were drawn from a fit. If not, they also replace the values that a plan gives.
    """

    values: pd.DataFrame
    normals: Array | None = None
    is_drawn: bool = False

    def after_estimates(self) -> "ScenarioTable":
        """The scenarios after a first one, which keeps the estimates."""
        normals = None if self.normals is None else np.pad(self.normals, [(1, 0), (0, 0)])
        return ScenarioTable(self.values.reindex(range(-1, len(self.values))), normals, self.is_drawn)


def scenarios_of(source: Any, given: Any, seed: int, is_average: bool) -> ScenarioTable:
    """A row of parameter values for each scenario: as given in a table, over ranges, or drawn from a fit.

    Ranges give their corners and middles, or for an average the middles of equal cells.
    """
    if isinstance(given, pd.DataFrame):
        if given.empty or not np.isfinite(given.apply(pd.to_numeric, errors="coerce").to_numpy(float)).all():
            raise DataError("A table of scenarios needs a column for each parameter, and a number in every cell.")
        return ScenarioTable(given.astype(float).reset_index(drop=True))
    if isinstance(given, Mapping):
        ranges = as_ranges("scenarios", given)
        low, high = np.array(list(ranges.values())).reshape(-1, 2).T
        if not ranges or not np.isfinite(high - low).all():
            raise DataError("Each range in scenarios must be two finite numbers.")
        levels = _levels_per_range(len(ranges))
        marks = (np.arange(levels) + 0.5) / levels if is_average else np.linspace(0, 1, levels)
        shares = np.array(list(itertools.islice(itertools.product(marks, repeat=len(ranges)), _LARGEST_GRID + 1)))
        if len(shares) > _LARGEST_GRID:
            shares = _generator(seed).choice(marks, (_SAMPLED_FROM_GRID, len(ranges)))
        return ScenarioTable(pd.DataFrame(low + (high - low) * shares, columns=list(ranges)))
    if not isinstance(source, Fit | Carried):
        raise DataError("Give scenarios as ranges by name or as a table, or pass a Fit to draw them from.")
    count = _DEFAULT_DRAWS if given is None else check_count("scenarios", given, 2)
    if isinstance(source, Carried):
        values = source.mapped(of_new_group(source.fit, *_gaussian_draws(source.fit, count, seed)))
        return ScenarioTable(pd.DataFrame(values, columns=source.estimates.index), None, True)
    values, normals = _gaussian_draws(source, count, seed)
    return ScenarioTable(pd.DataFrame(values, columns=source.estimates.index), normals if normals.size else None, True)


def _levels_per_range(count: int) -> int:
    """How many values each of `count` ranges gets in a grid."""
    if count == 1:
        return 9
    if count == 2:
        return 5
    return 3 if 3**count <= _LARGEST_GRID else 2


def _generator(seed: int) -> np.random.Generator:
    took_effect("seed")
    return np.random.default_rng(seed)


def _gaussian_draws(fit: Fit, count: int, seed: int) -> tuple[Array, Array]:
    """Gaussian draws of the estimates, and a standard normal number for each random parameter, in mirrored pairs.

    With enough of them they have exactly the fit's covariance. The constants of the noise keep their estimates.
    """
    size = fit._covariance_factor.shape[1]
    half = _generator(seed).normal(size=(-(-count // 2), size + len(fit.spread)))
    if len(half) >= half.shape[1]:
        half = np.linalg.qr(half).Q * np.sqrt(len(half))
    steps, normals = np.split(np.vstack([half, -half])[:count], [size], axis=1)
    is_noise = fit.estimates.index.isin(StatisticalModel(fit).noise_constants)
    return np.where(is_noise, fit.estimates, fit.displaced(steps)), normals
