"""`Parameter`, and the readers of the `parameters` argument and of bounds."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mechfit._util.argument_rules import amount, checked_later, flag
from mechfit._util.checked_calls import checked
from mechfit.data.io.labels import as_label
from mechfit.data.numbers import finite_number
from mechfit.errors import DataError
from mechfit.estimation.priors import Prior, from_scipy


def _grouping(name: str, value: Any) -> Any:
    """Read `local` or `random`: a flag, the name of a column or a condition, or a dict from experiment to group."""
    if isinstance(value, Mapping | pd.Series) and len(value):
        return {str(run): None if pd.isna(group) else as_label(group) for run, group in value.items()}
    if isinstance(value, str) and value.strip().lower() not in ("true", "yes", "false", "no", ""):
        return value
    if isinstance(value, Mapping):
        raise DataError(
            f"{name} must be True, the name of a column or a condition, or a dict from experiment to group."
        )
    return flag(name, value)


@checked(start=amount, bounds=checked_later, log=flag, local=_grouping, prior=checked_later, random=_grouping)
@dataclass(frozen=True)
class Parameter:
    """How to estimate one parameter. All numbers are in the parameter's own units, even with `log`.

    Args:
        start: Where the search begins. By default, the experiment's value or the model's.
        bounds: `(low, high)`, where `None` is no limit. By default, those of the `Var`. A local parameter
            also takes a dict of them, by group.
        log: Search in its logarithm, which keeps it positive.
        local: Give it one value for each experiment, labelled `k@run1`. The name of a column or a condition gives one
            for each value of that, and a dict from experiment to group one for each group. An experiment that has no
            group gives the parameter as a condition, or with the group None takes the model's value.
        prior: The `(mean, standard deviation)` of a Gaussian prior, or a frozen SciPy `norm`, `lognorm`, `laplace`,
            `loglaplace`, `uniform`, `loguniform`, `cauchy`, `gamma`, `expon`, `chi2` or `rayleigh`.
        random: Let it vary between experiments, or between groups that are given as for `local`. It is then normal
            about its mean, or with `log` log-normal about its median. The start, bounds and prior are those of the
            mean.

    Raises:
        DataError: If the bounds are not an ordered pair, or the prior's standard deviation is not positive.

    Examples:
        A first-order rate constant for each of two runs, whose half-lives are 2 and 1, so that k1 = ln 2 / half-life:

        >>> import mechfit as mf
        >>> model = mf.reactors.batch(["A -> B"])
        >>> slow = mf.Experiment({"t": [2, 4, 6], "A": [0.5, 0.25, 0.125]}, initial={"A": 1, "B": 0}, name="slow")
        >>> fast = mf.Experiment({"t": [1, 2, 3], "A": [0.5, 0.25, 0.125]}, initial={"A": 1, "B": 0}, name="fast")
        >>> fit = mf.estimate(model, [slow, fast], {"k1": mf.Parameter(0.5, log=True, local=True)})
        >>> fit.estimates.round(3).to_dict()
        {'k1@slow': 0.347, 'k1@fast': 0.693}
    """

    start: float | None = None
    bounds: Any = None
    log: bool = False
    local: bool | str | Mapping[str, Any] = False
    prior: Any = None
    random: bool | str | Mapping[str, Any] = False

    def __post_init__(self) -> None:
        # The form of the bounds depends on `local`, so they cannot be normalised before the fields are set.
        if self.bounds is not None:
            object.__setattr__(self, "bounds", _read_bounds(self.bounds, bool(self.local)))
        if self.prior is not None:
            object.__setattr__(self, "prior", _read_prior(self.prior))
        if self.random and self.local == self.random:
            raise DataError("A parameter cannot be both local and random in the same groups. Choose one.")


Parameters: TypeAlias = str | Iterable[str] | Mapping[str, float | Parameter | None] | pd.Series
"""A name, several names, or a start or a `Parameter` by name."""


def _pair(label: str, pair: Any, form: str) -> list[Any]:
    """The two items of a pair. `label` and `form` word the error if it is not one."""
    listed = list(pair) if np.iterable(pair) and not isinstance(pair, str | Mapping) else []
    if len(listed) != 2:
        raise DataError(f"{label} must be {form}, not {pair!r}.")
    return listed


def as_range(label: str, pair: Any) -> tuple[float, float]:
    """`(low, high)` as checked numbers, with an infinity for `None`. `label` is the subject of any error."""
    sides = _pair(label, pair, "(low, high)")
    if not all(side is None or (isinstance(side, Real) and not math.isnan(side)) for side in sides):
        raise DataError(f"{label} must be numbers or None, not {pair!r}.")
    low, high = (float(end if side is None else side) for side, end in zip(sides, (-math.inf, math.inf), strict=True))
    if low > high:
        raise DataError(f"{label} must be (low, high), and {low:g} is above {high:g}.")
    return low, high


def _finite_or_none(pair: Any) -> tuple[float | None, ...]:
    return tuple(side if math.isfinite(side) else None for side in as_range("A parameter's bounds", pair))


def _read_bounds(bounds: Any, is_local: bool) -> tuple[float | None, ...] | dict[str, tuple[float | None, ...]]:
    """Checked bounds with None for an open side: one pair, or for a local parameter perhaps a pair by experiment."""
    if is_local and isinstance(bounds, Mapping):
        return {str(experiment): _finite_or_none(pair) for experiment, pair in bounds.items()}
    return _finite_or_none(bounds)


def _read_prior(prior: Any) -> tuple[float, float] | Prior:
    """The checked mean and standard deviation of a Gaussian prior, or another distribution."""
    if isinstance(prior, Prior) or hasattr(prior, "dist"):
        return prior if isinstance(prior, Prior) else from_scipy(prior)
    form = "(mean, sd), or a frozen SciPy distribution such as stats.lognorm(0.5, scale=2)"
    mean, sd = (finite_number("Each number of a prior", x) for x in _pair("A prior", prior, form))
    if sd <= 0:
        raise DataError(f"A prior is (mean, sd), and its sd must be positive, not {sd:g}.")
    return mean, sd


def as_parameters(parameters: Any) -> dict[str, Parameter]:
    """A `Parameter` by name, from any form of `Parameters`. A Pyomo component may stand for its name."""
    if isinstance(parameters, str) or hasattr(parameters, "parent_block"):
        parameters = [parameters]
    if not isinstance(parameters, Iterable):
        raise DataError(f"parameters must be a list of names or a dict by name, not {parameters!r}.")
    entries = (
        parameters.items() if isinstance(parameters, Mapping | pd.Series) else ((name, None) for name in parameters)
    )
    named = {}
    for name, entry in entries:
        if isinstance(entry, tuple | list) and len(entry) == 2:
            raise DataError(f"The start of '{name}' must be a number. For bounds, write Parameter(bounds={entry}).")
        if not isinstance(entry, Parameter):
            entry = Parameter(None if entry is None else finite_number(f"The start of '{name}'", entry))
        named[str(getattr(name, "name", name))] = entry
    if not named:
        raise DataError("There are no parameters to estimate. Name at least one.")
    return named
