"""The parameter table."""

import math
from typing import NamedTuple

from mechfit.errors import warn
from mechfit.estimation.parameters import Parameter
from mechfit.interop.petab.priors import StatedPrior, read_prior
from mechfit.interop.petab.tables import Row
from mechfit.interop.sbml.system import System

_FLAGS = {"1": True, "1.0": True, "true": True, "0": False, "0.0": False, "false": False}
_WIDE = 100.0
"""Version 2 states no scale. A parameter whose bounds are positive and this far apart is searched in its logarithm."""


class TableParameter(NamedTuple):
    """One row of the table. All its numbers are on the linear scale, and `nominal` is NaN if it has none."""

    nominal: float
    is_estimated: bool
    bounds: tuple[float, float]
    is_logarithmic: bool
    prior: StatedPrior | None
    has_initialization_prior: bool

    @property
    def allowed(self) -> tuple[float, float]:
        """The range that both the bounds and the prior allow."""
        low, high = self.prior.distribution.support() if self.prior else self.bounds
        return max(float(low), self.bounds[0]), min(float(high), self.bounds[1])

    def start(self, value: float) -> float:
        """The nearest value from which a search can begin. For NaN, that is the middle of the range."""
        low, high = self.allowed
        if not math.isnan(value):
            value = min(max(value, low), high)
            prior = self.prior and self.prior.for_estimate()
            if value > 0 or not (self.is_logarithmic or (prior and prior.excludes_origin)):
                return value
        if math.isfinite(high - low):
            return math.sqrt(low * high) if self.is_logarithmic and low > 0 else (low + high) / 2
        return min(max(1.0, low), high)

    def parameter(self) -> Parameter:
        prior = self.prior and self.prior.for_estimate()
        return Parameter(self.start(self.nominal), self.bounds, self.is_logarithmic, prior=prior)


def read_parameter(row: Row, version: int) -> TableParameter:
    if (is_estimated := _FLAGS.get(row.text("estimate").lower())) is None:
        raise row.error(f"estimate must be 1, 0, true or false, and is '{row.text('estimate')}'.")
    nominal = row.number("nominalValue", math.nan if is_estimated else None)
    if not is_estimated:
        return TableParameter(nominal, False, (-math.inf, math.inf), False, None, False)
    bounds = low, high = row.number("lowerBound"), row.number("upperBound")
    if low > high:
        raise row.error(f"lowerBound, {low:g}, is above upperBound, {high:g}.")
    scale = row.choice("parameterScale", ("lin", "log", "log10"), "lin" if version == 2 else None)
    if scale != "lin" and (low < 0 or high <= 0):
        raise row.error(f"The scale is {scale}, so the bounds must be positive. They are given on the linear scale.")
    is_logarithmic = scale != "lin" or (version == 2 and not row.text("parameterScale") and 0 < _WIDE * low <= high)
    prior = read_prior(row, version, scale, bounds)
    is_drawn = bool(row.text("initializationPriorType") or row.text("initializationPriorParameters"))
    parameter = TableParameter(nominal, True, bounds, is_logarithmic, prior, is_drawn)
    if parameter.allowed[0] > parameter.allowed[1]:
        raise row.error("The prior allows no value within the bounds.")
    return parameter


def set_nominal(system: System, name: str, row: Row, nominal: float) -> None:
    """Make a name of the table a constant of the system, with its nominal value."""
    kind = system.identifiers.get(name, "parameter")
    if name in system.identifiers and not (kind in ("parameter", "compartment") and name in system.starts):
        what = kind if name in system.starts or kind == "reaction" else f"{kind} that a rule determines"
        raise row.error(f"'{name}' is a {what} in the model, so it cannot be in the parameter table.")
    if not isinstance(system.starts.get(name, nominal), float):
        warn(f"{row.path}, line {row.line}: The value of '{name}' takes the place of its initial assignment.")
    if name in system.rates:
        raise row.error(f"'{name}' changes with time in the model, so it cannot be in the parameter table.")
    system.starts[name] = nominal
