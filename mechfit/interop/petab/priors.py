"""The priors of a parameter table, as SciPy's distributions."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from mechfit.estimation.priors import Prior, as_prior, from_scipy
from mechfit.interop.petab.tables import NUMBER, Row

LOG_FACTORS = {"log": 1.0, "log10": math.log(10)}
"""What turns a logarithm on each scale into a natural one."""

_FAMILIES: dict[str, tuple[int, Callable[..., Any]]] = {
    "uniform": (2, lambda stats, low, high: stats.uniform(low, high - low)),
    "normal": (2, lambda stats, mean, sd: stats.norm(mean, sd)),
    "laplace": (2, lambda stats, location, scale: stats.laplace(location, scale)),
    "log-uniform": (2, lambda stats, low, high: stats.loguniform(low, high)),
    "log-normal": (2, lambda stats, mean, sd: stats.lognorm(sd, scale=math.exp(mean))),
    "log-laplace": (2, lambda stats, location, scale: stats.loglaplace(1 / scale, scale=math.exp(location))),
    "cauchy": (2, lambda stats, location, scale: stats.cauchy(location, scale)),
    "chisquare": (1, lambda stats, dof: stats.chi2(dof)),
    "exponential": (1, lambda stats, scale: stats.expon(scale=scale)),
    "gamma": (2, lambda stats, shape, scale: stats.gamma(shape, scale=scale)),
    "rayleigh": (1, lambda stats, scale: stats.rayleigh(scale=scale)),
}
"""By its name in version 2, the number of each family's parameters, and its distribution."""
_OF_VERSION_1 = {
    **{name: name for name in ("uniform", "normal", "laplace")},
    **{f"parameterScale{name.title()}": name for name in ("uniform", "normal", "laplace")},
    "logNormal": "log-normal",
    "logLaplace": "log-laplace",
}


class StatedPrior(NamedTuple):
    """A frozen distribution of a parameter, and the scale on which the problem takes its density."""

    distribution: Any
    scale: str = "lin"

    def for_estimate(self) -> Prior | None:
        prior = as_prior(from_scipy(self.distribution))
        return prior and replace(prior, has_mode_in_logarithm=self.scale != "lin")

    def log_density(self, value: float, bounds: tuple[float, float]) -> float:
        """The logarithm of the density at a value, after the distribution is cut off at the bounds."""
        low, high = bounds
        if not low <= value <= high or (density := float(self.distribution.logpdf(value))) == -math.inf:
            return -math.inf
        if self.scale != "lin":
            density += math.log(value * LOG_FACTORS[self.scale])
        is_far_up = low > self.distribution.median()  # where two values of the cdf would both round to 1
        ends = self.distribution.sf([high, low]) if is_far_up else self.distribution.cdf([low, high])
        return density - math.log(ends[1] - ends[0])


def read_prior(row: Row, version: int, scale: str, bounds: tuple[float, float]) -> StatedPrior | None:
    """The prior of a row, if it states one."""
    of_type, of_numbers = (
        ("objectivePriorType", "objectivePriorParameters") if version == 1 else ("priorDistribution", "priorParameters")
    )
    entries = row.entries(of_numbers)
    if not (row.text(of_type) or entries):
        return None
    from scipy import stats

    kind = (
        row.choice(of_type, _OF_VERSION_1, "parameterScaleUniform") if version == 1 else row.choice(of_type, _FAMILIES)
    )
    family, scale = _OF_VERSION_1.get(kind, kind), scale if kind.startswith("parameterScale") else "lin"
    count, build = _FAMILIES[family if scale == "lin" else f"log-{family}"]
    numbers = [float(entry) if NUMBER.fullmatch(entry) else math.nan for entry in entries]
    try:
        if scale != "lin":
            numbers = [number * LOG_FACTORS[scale] for number in numbers]
            numbers = [*map(math.exp, numbers)] if family == "uniform" else numbers
        if family == "uniform" and version == 1 and not entries:
            numbers = list(bounds)
        if len(numbers) == count and all(map(math.isfinite, numbers)):
            distribution = build(stats, *numbers)
            if not math.isnan(distribution.support()[0]):
                return StatedPrior(distribution, scale)
    except ArithmeticError:
        pass
    raise row.error(
        f"The prior '{kind}' needs {count} valid numbers in {of_numbers}, with semicolons between them, and has "
        f"'{row.text(of_numbers)}'."
    )
