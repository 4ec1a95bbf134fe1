"""Prior distributions, as residuals whose half squares are minus their log densities.

A density is that of the parameter in the user's units, whatever scale the search uses. So a fit gives the posterior's
mode in those units. Only a prior of a PEtab problem can ask for the mode in the logarithm instead.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from mechfit.errors import DataError, listing
from mechfit.numerics.casadi_functions import Array, PointFunction
from mechfit.numerics.sparse_terms import TermGroup, Terms

_FAMILIES = ("norm", "lognorm", "laplace", "loglaplace", "uniform", "loguniform", "cauchy", "gamma", "rayleigh")
_GAMMAS: dict[str, Any] = {"expon": lambda scale: (1.0, scale), "chi2": lambda dof, scale: (dof / 2, 2 * scale)}
"""The shape and the scale of SciPy's special cases of the gamma distribution."""
_SPREADS = {"laplace": 2**0.5, "loglaplace": 2**0.5, "cauchy": 2**0.5}
"""The `spread` over the `width`, where that is not 1. A Cauchy prior has no variance, and counts by its information."""
_DEEPEST = 100.0
"""A log-Laplace density with a shape below 1 rises for ever towards zero. It is followed for this many e-folds."""


@dataclass(frozen=True)
class Prior:
    """One of SciPy's distributions, in a form that can be saved.

    Attributes:
        family: SciPy's name for it.
        centre, width: Its location and scale, which for a family of logarithms are those of log(value − `origin`). For
            a uniform family they are its lower end and its length. A gamma distribution counts as one of logarithms,
            with the logarithm of its mean and 1/√shape, and so does a Rayleigh one, with that of its scale and ½.
        has_mode_in_logarithm: Whether a fit takes the density of the logarithm, and so finds the mode on that scale.
    """

    family: str
    centre: float
    width: float
    origin: float = 0.0
    has_mode_in_logarithm: bool = False

    @property
    def _is_of_logarithm(self) -> bool:
        return self.family.startswith("log") or self.family in ("gamma", "rayleigh")

    @property
    def excludes_origin(self) -> bool:
        """Whether its density is zero or infinite at the lower end of its support, where no search can start."""
        is_exponential = self.family == "gamma" and self.width == 1
        return self._is_of_logarithm and not (self.family == "loguniform" or is_exponential)

    def _value(self, position: float) -> float:
        return self.origin + math.exp(position) if self._is_of_logarithm else position

    @property
    def support(self) -> tuple[float, float]:
        """The least and the greatest value that it allows."""
        if self.family.endswith("uniform"):
            return self._value(self.centre), self._value(self.centre + self.width)
        return self.origin if self._is_of_logarithm else -math.inf, math.inf

    @property
    def median(self) -> float:
        """The median, or for a gamma or a Rayleigh distribution a value near it."""
        return self._value(self.centre + self.width / 2 * self.family.endswith("uniform"))

    @property
    def spread(self) -> float:
        """The standard deviation, on the scale of `centre`, for which it counts in a covariance."""
        return math.inf if self.family.endswith("uniform") else self.width * _SPREADS.get(self.family, 1)

    def drawn_about(self, value: float, random: np.random.Generator) -> "Prior":
        """This prior, which is not uniform, moved so that a value is a random draw from it."""
        position = math.log(value - self.origin) if self._is_of_logarithm else value
        if self.family in ("gamma", "rayleigh"):
            ratio = random.gamma(self.width**-2, self.width**2) if self.family == "gamma" else random.rayleigh()
            return replace(self, centre=position - math.log(ratio))
        if self.family == "cauchy":
            return replace(self, centre=position + self.width * random.standard_cauchy())
        draw = random.laplace if self.family.endswith("laplace") else random.normal
        return replace(self, centre=draw(position, self.width))

    def as_gaussian(self, value: float) -> tuple[float, float] | None:
        """The mean and the standard deviation of a Gaussian prior that tells as much about this value, if any does."""
        slope = value - self.origin if self._is_of_logarithm else 1.0
        return (self.median, self.spread * slope) if self.spread < math.inf else None


def as_prior(prior: tuple[float, float] | Prior | None) -> Prior | None:
    return Prior("norm", *prior) if isinstance(prior, tuple) else prior


def from_scipy(frozen: Any) -> tuple[float, float] | Prior:
    """The prior for a frozen distribution. A normal one becomes the pair of its mean and its standard deviation."""
    family = {"reciprocal": "loguniform"}.get(frozen.dist.name, frozen.dist.name)
    if family not in (known := [*_FAMILIES, *_GAMMAS]):
        raise DataError(f"A prior cannot be SciPy's '{family}'. It can be {listing(known, len(known))}.")
    names = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0} | dict(zip(names, frozen.args, strict=False)) | frozen.kwds
    if any(np.ndim(given[name]) for name in names) or not np.isfinite([frozen.median(), *given.values()]).all():
        raise DataError(f"The prior {family} needs one valid number for each of {listing(names)}.")
    *shapes, origin, scale = (float(given[name]) for name in names)
    if family in ("gamma", *_GAMMAS):
        shape, scale = _GAMMAS[family](*shapes, scale) if family in _GAMMAS else (shapes[0], scale)
        return Prior("gamma", math.log(shape * scale), shape**-0.5, origin)
    if family == "rayleigh":
        return Prior(family, math.log(scale), 0.5, origin)
    if not shapes:
        return (origin, scale) if family == "norm" else Prior(family, origin, scale)
    if family == "loguniform":
        return Prior(family, math.log(shapes[0] * scale), math.log(shapes[1] / shapes[0]), origin)
    return Prior(family, math.log(scale), shapes[0] if family == "lognorm" else 1 / shapes[0], origin)


def _residual(family: str, is_of_logarithm: bool, value: ca.SX, centre: ca.SX, width: ca.SX, origin: ca.SX) -> ca.SX:
    """A density that is no Gaussian in any scale has no zero residual. One that stays above 1 has no singularity.

    With `is_of_logarithm`, the density of a family of logarithms is that of the logarithm itself.
    """
    distance = ca.log(value - origin) - centre if family.startswith("log") else value - centre
    if family.endswith("norm"):
        return distance / width + (width if family == "lognorm" and not is_of_logarithm else 0)
    ratio, shape = (value - origin) * ca.exp(-centre), width**-2
    power = (shape - 1) * ca.log(ca.if_else(shape == 1, 1, ratio))  # an exponential density is finite at zero
    slope = 0 if is_of_logarithm else distance + _DEEPEST * ca.fmax(1 - 1 / width, 0)
    cost = {
        "laplace": ca.fabs(distance) / width,
        "loglaplace": ca.fabs(distance) / width + slope,
        "loguniform": distance,
        "cauchy": ca.log(1 + (distance / width) ** 2),
        "gamma": shape * ratio - power - ca.fmax(shape - 1, 0) + _DEEPEST * ca.fmax(1 - shape, 0),
        "rayleigh": ratio**2 / 2 - ca.log(ratio),
    }[family]
    return ca.sqrt(2 * cost + 1)


def prior_terms(priors: Sequence[Prior | None], logarithmic: Array) -> Terms:
    """The residual of each prior that is not flat, as a function of θ. Its data are the numbers of its `Prior`."""
    entry, *numbers = ca.vertsplit(arguments := ca.SX.sym("prior", 4))
    forms: dict[tuple[str, bool, bool], list[tuple[int, Prior]]] = {}
    for k, prior in enumerate(priors):
        if prior and prior.family != ("loguniform" if prior.has_mode_in_logarithm else "uniform"):
            forms.setdefault((prior.family, prior.has_mode_in_logarithm, logarithmic[k]), []).append((k, prior))
    parts = []
    for (family, is_of_logarithm, is_log), members in forms.items():
        value = ca.exp(entry) if is_log else entry
        residual = PointFunction(arguments, _residual(family, is_of_logarithm, value, *numbers), 1)
        data = np.array([(prior.centre, prior.width, prior.origin) for _, prior in members])
        parts.append(TermGroup(residual, np.array([[k] for k, _ in members]), data))
    return Terms(tuple(parts))


def as_measurements(priors: Sequence[Prior | None], values: Array) -> list[Prior | None]:
    """Priors that tell as much as these, in the form of normal or log-normal ones whose modes are at `values`."""
    found: list[Prior | None] = []
    for prior, value in zip(priors, values, strict=True):
        if prior is None or prior.spread == math.inf:
            found.append(None)
        elif prior._is_of_logarithm:
            found.append(Prior("lognorm", math.log(value - prior.origin) + prior.spread**2, prior.spread, prior.origin))
        else:
            found.append(Prior("norm", value, prior.spread))
    return found


def redrawn(terms: Terms, priors: Sequence[Prior | None], draws: Array) -> Terms:
    """Those terms with each centre moved by its spread, times a standard normal draw for each parameter."""
    moves = np.array([prior.spread if prior and prior.spread < math.inf else 0.0 for prior in priors]) * draws
    return Terms(tuple(part._replace(data=part.data + moves[part.slots] * [1, 0, 0]) for part in terms.parts))
