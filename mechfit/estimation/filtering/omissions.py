"""What a fit or a record can say that the filter, whose errors are all Gaussian and its own, does not take up."""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from mechfit.errors import MismatchError, listing
from mechfit.estimation.fit import Fit
from mechfit.estimation.noise_correlation import NoiseCorrelation
from mechfit.models.frontend.symbol_table import QuantityKind
from mechfit.results import counted
from mechfit.simulation.binding.bound_experiment import BoundExperiment
from mechfit.simulation.binding.bound_model import BoundModel
from mechfit.simulation.parametrized_model import SimulationProblem


def require_one_group(simulation: SimulationProblem) -> None:
    """Raise if a parameter without a belief has different values in different rows of the record."""
    values = simulation.theta[simulation.discretized.slots]
    free = simulation.discretized.bound_model.free
    if differing := [quantity for quantity, column in zip(free, values.T, strict=True) if np.ptp(column) > 0]:
        raise MismatchError(
            f"The filter follows one group, and {listing(differing)} differs between the groups of this record. Split "
            "it with read_experiments(..., by=...)."
        )


def noise_formulas(source: Any, bound_model: BoundModel) -> dict[str, str]:
    """By response, the formula for its noise: the record's, or else that of a fit."""
    (run,) = bound_model.bound_experiments
    responses = [quantity for quantity in bound_model.samples.responses if quantity in run.columns]
    fitted = source._likelihood.formulas if isinstance(source, Fit) and source._likelihood else {}
    given = run.precision.entries("sigma", responses)
    formulas = {q.name: fitted[q.name] for q in responses if q.name in fitted and q not in given}
    return formulas | {q.name: formula.name for q, formula in run.precision.formulas(responses).items()}


def _inputs_with_sigma(run: BoundExperiment) -> list[str]:
    """The names in a bound experiment's `sigma` that are inputs or initial values, and not responses."""
    inputs = [
        quantity.name
        for quantity in run.precision.entries("sigma")
        if quantity in run.conditions or quantity.kind is QuantityKind.INPUT
    ]
    return [*inputs, *(f"{quantity}(0)" for quantity in run.precision.of_initial_values)]


def omissions(source: Any, simulation: SimulationProblem, in_matrix: Collection[str]) -> Iterator[str]:
    """The texts of the warnings. `in_matrix` are the responses whose noise the call gives as a matrix."""
    bound_model = simulation.discretized.bound_model
    (run,) = bound_model.bound_experiments
    if limits := {q: sides for q, (_, sides) in run.limits.items() if q in bound_model.samples.responses}:
        yield (
            f"The filter leaves out {counted(sum(map(np.count_nonzero, limits.values())), 'censored value')} of "
            f"{listing(limits)}. Near the limit, the values that remain lean to one side."
        )
    if names := _inputs_with_sigma(run):
        yield (
            f"The filter takes {listing(names)} as exact, and does not use the sigma. For the error of an initial "
            "value or of a constant input, give it a Belief."
        )
    if formulas := [name for y, name in noise_formulas(source, bound_model).items() if y not in in_matrix]:
        yield (
            f"The filter evaluates the noise {listing(formulas)} along a simulation from the means of the beliefs, and "
            "not at its own estimates."
        )
    is_taken = np.array([quantity.name not in in_matrix for quantity in bound_model.samples.responses])
    if correlation := NoiseCorrelation(source, bound_model, is_taken[bound_model.samples.response]):
        remedy = "Fit with drift instead." if len(correlation.pairs.later) else "Give their covariance matrix as noise."
        yield (
            f"The filter takes the errors as independent, and the fit found them correlated. "
            f"So its standard deviations and its tests are not the fit's. {remedy}"
        )
    if new := [name for name, effect in simulation.effects.items() if (effect.new >= 0).any()]:
        yield (
            f"The record is of a new group, and the filter holds the random {listing(new)} at its mean. To allow for "
            "the spread, give it a Belief."
        )
