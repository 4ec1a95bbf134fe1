"""The whitening of correlated errors, as constraints of a design's NLP in which the times of the samples may vary."""

from functools import cache

import casadi as ca
import numpy as np

from mechfit.design.dynopt.nlp_builder import affine
from mechfit.design.dynopt.scenario_model import ScenarioSimulation
from mechfit.estimation.noise_correlation import lag_correlation
from mechfit.numerics.casadi_functions import Array, PointFunction
from mechfit.numerics.sparse_terms import TermGroup


def whitened(
    run: ScenarioSimulation, operand: Array, product: Array, transposed: bool = False
) -> list[tuple[TermGroup, Array]]:
    """The terms of W·operand − product, or of that with Wᵀ, each with the entry that it adds to.

    Both matrices are places in the NLP, with a row for each of the run's measurements.
    """
    entries, width = np.arange(product.size).reshape(product.shape), product.shape[1]
    correlation, every = run.correlation, run.single.bound_model.samples
    place = np.full(len(every), -1)
    for plan, places in run.scenario_model.time_places.items():
        place[every.experiment == plan] = places[every.row[every.experiment == plan]]
    later, earlier, phi, spacing = (each[place[correlation.pairs.later] >= 0] for each in correlation.pairs)
    times = np.column_stack([place[later], place[earlier]])
    later, earlier = (np.searchsorted(run.measurements, each) for each in (later, earlier))

    constant = run.whitening.tocoo()
    is_constant = ~np.isin(constant.row, later)
    i, j = constant.coords[::-1] if transposed else constant.coords
    terms = [
        (affine(product, -1.0), entries),
        (affine(operand[j[is_constant]], constant.data[is_constant].repeat(width)), entries[i[is_constant]]),
    ]
    for is_below, column in ((0.0, later), (1.0, earlier)) if len(later) else ():
        i, j = (column, later) if transposed else (later, column)
        slots = np.column_stack([operand[j].ravel(), times.repeat(width, axis=0)])
        data = np.column_stack([phi, spacing, np.full(len(phi), is_below)]).repeat(width, axis=0)
        terms.append((TermGroup(_entry_times_value(), slots, data), entries[i]))
    return terms


@cache
def _entry_times_value() -> PointFunction:
    """A variable times the entry of W on the diagonal or below it, for a sample and the one before it in its series."""
    value, later, earlier, phi, spacing, is_below = ca.vertsplit(arguments := ca.SX.sym("a", 6))
    correlation = lag_correlation((later - earlier) / spacing, phi, ca)
    return PointFunction(arguments, value * (1 - is_below - is_below * correlation) / ca.sqrt(1 - correlation**2), 3)
