"""Puts into words what the data determine, where they do not determine each parameter."""

from fractions import Fraction

import numpy as np
from scipy import linalg
from scipy.sparse import csgraph

from mechfit.errors import listing
from mechfit.nlp.functions import Array


def describe_flat(labels: list[str], values: Array, flat: Array) -> list[str]:
    """One sentence for each group of parameters that can move together without changing the fit."""
    members = np.flatnonzero(flat.any(axis=1))
    if not len(members):
        return []
    sizes = np.where(values != 0, np.abs(values), np.abs(flat).max(axis=1))[members]
    directions = _echelon((flat[members] / sizes[:, None]).T)
    _, group = csgraph.connected_components((directions != 0).T @ (directions != 0))
    sentences, alone = [], []
    for own in (group == k for k in range(group.max() + 1)):
        names = [labels[k] for k in members[own]]
        known = linalg.null_space(directions[:, own], rcond=1e-9).T
        if not len(known):
            alone += names
            continue
        combinations = [_combination(names, row, sizes[own], values[members[own]]) for row in _echelon(known)]
        sentences.append(
            f"The data do not determine {listing(names)} separately, only {' and '.join(combinations[:4])}. "
            "Their standard errors are infinite. Fix one of them, or add an experiment that separates them."
        )
    if alone:
        sentences.append(
            f"The data do not determine {listing(alone)}: the fit does not change with "
            f"{'it' if len(alone) == 1 else 'them'} here, and may be as good, or better, far away. The standard error "
            "is infinite."
        )
    return sentences


def _echelon(rows: Array) -> Array:
    """The same span, with as many zeros as elimination gives."""
    rows = linalg.orth(rows.T).T
    pivots = np.sort(linalg.qr(rows, pivoting=True)[2][: len(rows)])
    reduced = np.linalg.solve(rows[:, pivots], rows)
    return np.where(np.abs(reduced) < 1e-3, 0.0, reduced)


def _simple(coefficients: Array) -> list[Fraction] | None:
    fractions = [Fraction(float(c)).limit_denominator(4) for c in coefficients]
    is_close = all(
        0 < abs(f) <= 10 and abs(f - c) < 2e-3 * abs(c) for f, c in zip(fractions, coefficients, strict=True)
    )
    return fractions if is_close else None


def _combination(names: list[str], relative: Array, sizes: Array, values: Array) -> str:
    """A sum or a product whose gradient, in units of `sizes`, is `relative`."""
    used = np.flatnonzero(relative)
    names, slopes = [names[k] for k in used], (relative / sizes)[used]
    powers = slopes * values[used]
    linear = _simple(slopes / slopes[0])
    if linear is None and powers.all() and (simple := _simple(powers / powers[0])):
        factors = [
            (name if abs(p) == 1 else f"{name}^{float(abs(p)):g}", p > 0) for name, p in zip(names, simple, strict=True)
        ]
        return " * ".join(text for text, up in factors if up) + "".join(f" / {text}" for text, up in factors if not up)
    coefficients = [float(c) for c in linear or slopes / slopes[0]]
    terms = [
        f"{'+' if c > 0 else '-'} {'' if abs(c) == 1 else f'{abs(c):.3g} '}{name}"
        for name, c in zip(names, coefficients, strict=True)
    ]
    return " ".join(terms).removeprefix("+ ") + ("" if linear else " (near these values)")
