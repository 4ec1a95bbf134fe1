"""Puts into words what the data determine, where they do not determine each parameter.

The null space of the reduced Hessian holds the flat directions, in which the fit does not change. The gradient of a
combination that the data do determine is orthogonal to them. At one point that gradient fits both a sum Σ cᵢ pᵢ and a
product Π pᵢ^aᵢ, with aᵢ = cᵢ pᵢ, so a second point on the ridge is found to tell which of the two stays constant.
"""

from fractions import Fraction

import numpy as np
from scipy import linalg
from scipy.sparse import csgraph

from mechfit.errors import listing
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.linalg.dense import jitter
from mechfit.numerics.nlp.levenberg_marquardt import Iterate

_STRIDE = 0.1
"""The largest relative change of a parameter in a step along a ridge."""
_CORRECTIONS = 3
"""The Gauss–Newton steps that lead back onto a curved ridge after that step."""
_CORRECTION_RCOND = 1e-6
"""Those steps leave out singular values below this share of the largest, and with them the ridge's own direction."""
_RANK_RCOND = 1e-9
"""The relative singular value below which flat directions count as dependent."""
_NEGLIGIBLE_ENTRY = 1e-3
"""An entry of an echelon form, whose pivots are 1, below which it counts as zero."""
_LARGEST_DENOMINATOR, _LARGEST_FRACTION = 4, 10
"""The limits of a fraction that is simple enough to be shown as a coefficient or an exponent."""
_FRACTION_TOLERANCE = 2e-3
"""The relative error within which a number is taken for such a fraction."""
_CONSERVED = 1e-2
"""A combination is constant along a ridge if it changes by less than this share of the step's second-order terms."""
_MOST_COMBINATIONS = 4
"""How many combinations a sentence lists."""


def along_ridge(iterate: Iterate, flat: Array, weights: Array) -> Array | None:
    """Another θ with the same predictions, or None if the model cannot be solved on either side.

    `flat` has the flat directions of θ as its columns, and `weights` are the factors of the residuals.
    """
    sizes = np.where(iterate.least_squares.logarithmic | (iterate.theta == 0), iterate.sizes, np.abs(iterate.theta))
    relative = flat / sizes[:, None]
    direction = relative @ ((1 + jitter(flat.shape[1:]) / 2) / np.abs(relative).max(axis=0))
    free = sizes * ~iterate.at_bound
    for stride in (_STRIDE, -_STRIDE):
        moved = iterate.stepped(stride * sizes * direction / np.abs(direction).max())
        for _ in range(_CORRECTIONS):
            if moved is None or not moved.is_smooth:
                moved = None
                break
            slopes = weights[:, None] * moved.moves[-len(weights) :] * free
            change = weights * (iterate.evaluation.outputs - moved.evaluation.outputs)[-len(weights) :]
            moved = moved.stepped(free * np.linalg.lstsq(slopes, change, rcond=_CORRECTION_RCOND)[0])
        if moved is not None:
            return moved.theta
    return None


def describe_flat(labels: list[str], values: Array, flat: Array, elsewhere: Array | None) -> list[str]:
    """One caution for each group of parameters that can move together without changing the fit.

    `values` are the estimates, and the columns of `flat` are the flat directions, both in the user's units.
    `elsewhere` are other values that fit as well, if any were found.
    """
    members = np.flatnonzero(flat.any(axis=1))
    if not len(members):
        return []
    sizes = np.where(values != 0, np.abs(values), np.abs(flat).max(axis=1))[members]
    directions = _echelon((flat[members] / sizes[:, None]).T, keeps_all=True)
    _, group = csgraph.connected_components((directions != 0).T @ (directions != 0))
    sentences, alone = [], []
    for in_group in (group == k for k in range(group.max() + 1)):
        names = [labels[k] for k in members[in_group]]
        determined = linalg.null_space(directions[:, in_group], rcond=_RANK_RCOND).T
        if not len(determined):
            alone += names
            continue
        here = values[members[in_group]]
        there = None if elsewhere is None else elsewhere[members[in_group]]
        rows = _echelon(determined, keeps_all=len(determined) == 1, keeps_pairs=True)
        combinations = [_combination(names, row / sizes[in_group], here, there) for row in rows]
        shown = " and ".join(combinations[:_MOST_COMBINATIONS])
        sentences.append(
            f"The data do not determine {listing(names)} separately, only {shown}. "
            "Their standard errors are infinite. Fix one of them, or add an experiment that separates them."
        )
    if alone:
        pronoun = "it" if len(alone) == 1 else "them"
        sentences.append(
            f"The data do not determine {listing(alone)}: the fit does not change with "
            f"{pronoun} here, and may be as good, or better, far away. The standard error "
            f"is infinite. Any others are those with {pronoun} held here."
        )
    return sentences


def _echelon(rows: Array, keeps_all: bool = False, keeps_pairs: bool = False) -> Array:
    """A reduced echelon basis of the span of some rows. Small entries are rounded to zero.

    With `keeps_all`, no whole column is. With `keeps_pairs`, no row is left with only its pivot.
    """
    rows = linalg.orth(rows.T).T
    pivots = np.sort(linalg.qr(rows, pivoting=True)[2][: len(rows)])
    reduced = np.linalg.solve(rows[:, pivots], rows)
    threshold = np.minimum(_NEGLIGIBLE_ENTRY, np.abs(reduced).max(axis=0) if keeps_all else 1)
    if keeps_pairs:
        threshold = np.minimum(threshold, np.sort(np.abs(reduced), axis=1)[:, [-2]])
    return np.where(np.abs(reduced) < threshold, 0.0, reduced)


def _as_simple_fractions(coefficients: Array) -> list[Fraction] | None:
    """The coefficients as simple fractions, or None unless every one is close to such a fraction."""
    fractions = [Fraction(float(c)).limit_denominator(_LARGEST_DENOMINATOR) for c in coefficients]
    is_close = all(
        0 < abs(f) <= _LARGEST_FRACTION and abs(f - c) < _FRACTION_TOLERANCE * abs(c)
        for f, c in zip(fractions, coefficients, strict=True)
    )
    return fractions if is_close else None


def _combination(names: list[str], slopes: Array, values: Array, elsewhere: Array | None) -> str:
    """The text of the sum or product with this gradient at `values` that is the same `elsewhere`, or of the tangent."""
    used = np.flatnonzero(slopes)
    names, slopes, values = [names[k] for k in used], slopes[used], values[used]
    change = np.full(len(used), np.nan) if elsewhere is None else elsewhere[used] - values
    powers = slopes * values
    shares = change / np.where(values != 0, values, np.abs(change).max())
    sum_change = abs(slopes @ change)
    product_change = abs(powers @ np.log1p(shares))
    negligible = _CONSERVED * np.abs(slopes * change) @ np.abs(shares)
    if product_change < negligible and powers.all() and (simple := _as_simple_fractions(powers / powers[0])):
        factors = [
            (name if abs(p) == 1 else f"{name}^{float(abs(p)):g}", p > 0) for name, p in zip(names, simple, strict=True)
        ]
        return " * ".join(text for text, is_numerator in factors if is_numerator) + "".join(
            f" / {text}" for text, is_numerator in factors if not is_numerator
        )
    coefficients = [float(c) for c in _as_simple_fractions(slopes / slopes[0]) or slopes / slopes[0]]
    terms = [
        f"{'+' if c > 0 else '-'} {'' if abs(c) == 1 else f'{abs(c):.3g} '}{name}"
        for name, c in zip(names, coefficients, strict=True)
    ]
    return " ".join(terms).removeprefix("+ ") + ("" if sum_change < negligible else " (near these values)")
