"""The ingredients of the Fisher information of experiments, done or planned.

The information is Σ (∂yᵢ/∂θ)(∂yᵢ/∂θ)ᵀ / σᵢ², over the samples i. `with_parameters` chooses θ, and `noise_levels` gives
each σᵢ.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mechfit._util.checked_calls import no_effect
from mechfit.errors import DataError, MismatchError
from mechfit.estimation.fit import Fit
from mechfit.estimation.parameters import Parameter, as_parameters
from mechfit.models.dae.compiled import is_state
from mechfit.models.frontend.symbol_table import ModelQuantity, SymbolTable
from mechfit.models.options import SolveOptions
from mechfit.numerics.casadi_functions import Array
from mechfit.simulation.binding.bound_experiment import BoundExperiment
from mechfit.simulation.binding.bound_model import BoundModel
from mechfit.simulation.parameter_table import ParameterRecord, ParameterTable
from mechfit.simulation.parametrized_model import ParametrizedModel, as_source


def with_parameters(
    source: Any, parameters: Any, settings: SolveOptions, experiments: Iterable[Any] = ()
) -> tuple[ParametrizedModel, list[str]]:
    """A parametrised model whose estimates include the named parameters, and the labels of those.

    With `parameters=None` they are all the estimates of a fit. A parameter that is not yet an estimate keeps its
    present value, which for a state is its initial value in `experiments`. The `values` of the settings move an
    estimate, which stays a parameter.
    """
    origin = as_source(source)
    if parameters is None and not origin.estimates:
        raise DataError("Name the parameters with parameters=[...], or pass a Fit.")
    symbol_table = SymbolTable(origin.model, settings)
    values = {name: value for name, value in settings.values.items() if origin.table.is_local(name)}
    shared = {name: value for name, value in settings.values.items() if name not in values}
    values |= {quantity.name: value for quantity, value in symbol_table.expand(shared, "values").items()}
    estimates = dict(origin.estimates)
    table = origin.table
    labels = []
    entries = dict.fromkeys(origin.estimates) if parameters is None else as_parameters(parameters)
    for name, entry in entries.items():
        start = entry.start if entry else None
        if entry:
            _warn_of_unused(
                name, entry, source.question.parameters.get(name) if isinstance(source, Fit) else None, values
            )
        if known := [record.label for record in table.named(name)]:
            estimates.update((label, start) for label in known if start is not None)
            labels += known
            continue
        for quantity in symbol_table.find(name, "parameters"):
            declared = _declared_value(quantity, experiments)
            candidates = (start, estimates.get(quantity.name), values.get(quantity.name), declared)
            value = next((candidate for candidate in candidates if candidate is not None), None)
            if value is None:
                raise MismatchError(f"'{quantity}' has no value. Give it one with parameters={{'{quantity}': ...}}.")
            if quantity.name not in estimates:
                table = ParameterTable([*table, ParameterRecord(quantity.name)])
            estimates[quantity.name] = value
            labels.append(quantity.name)
    estimates = {
        record.label: values.get(record.label, values.get(record.name, estimates[record.label])) for record in table
    }
    rest = replace(settings, values={name: value for name, value in values.items() if not table.named(name)})
    return replace(origin, settings=rest, table=table, estimates=estimates), list(dict.fromkeys(labels))


def _declared_value(quantity: ModelQuantity, experiments: Iterable[Any]) -> float | None:
    """A quantity's value in the model. For a state it is the first initial value in the experiments or the model."""
    if not is_state(quantity):
        return quantity.value
    stated = [experiment.initial.get(quantity.name) for experiment in experiments]
    return next((value for value in [*stated, *quantity.fixed.values()] if isinstance(value, float)), None)


def _warn_of_unused(name: str, given: Parameter, fitted: Parameter | None, values: Mapping[str, float]) -> None:
    """Warn of the parts of a `Parameter` that have no effect on the information, where only its value is used.

    Bounds and a log scale only guide a search, so nobody would expect an effect of them, and they pass in silence.
    """
    fitted = fitted or Parameter()
    if given.prior and given.prior != fitted.prior:
        no_effect(f"The prior of '{name}'", "only a fit takes a prior")
    if given.local and not fitted.local:
        no_effect(f"local=True for '{name}'", "only a fit makes a parameter local")
    if given.random and not fitted.random:
        no_effect(f"random=True for '{name}'", "only a fit finds the spread of a parameter")
    if given.start is not None and values.get(name, given.start) != given.start:
        no_effect(f"The value of '{name}' in parameters", "values gives it another")


def noise_levels(
    bound_model: BoundModel, source: Any, predicted: Array, default: float = 1.0, everywhere: bool = False
) -> Array:
    """The standard deviation of a measurement at each sample, in the response's units.

    It is the experiment's sigma, or else what a fit found for that response, or else `default`. It is divided by the
    square root of the measurement's weight.

    Args:
        bound_model: The model, bound to the experiments.
        source: What the model came from. If it is a `Fit`, its error model is used.
        predicted: The prediction of each sample, of shape (n_samples,).
        default: The level where neither the experiment nor a fit gives one.
        everywhere: Also give a level where no measurement is made. Otherwise it is infinite there.
    """
    samples = bound_model.samples
    levels = np.empty(len(samples))
    for k, bound_experiment in enumerate(bound_model.bound_experiments):
        is_plan = all(np.isnan(column).all() for column in bound_experiment.columns.values())
        for response in np.unique(samples.response[samples.experiment == k]):
            quantity = samples.responses[response]
            here = np.flatnonzero((samples.experiment == k) & (samples.response == response))
            rows = samples.row[here]
            column = _measured_column(bound_experiment, quantity, is_plan)
            sigma, weight = (
                bound_experiment.precision(kind, {quantity: column * (np.nan if everywhere else 1)}).get(quantity)
                for kind in ("sigma", "weights")
            )
            level = np.full(len(here), default) if sigma is None else sigma[rows]
            if isinstance(source, Fit):
                if sigma is None:
                    level = source.noise_level(quantity.name, predicted[here], weight is not None)
                if source._is_logarithmic(quantity.name):
                    level = level * np.abs(predicted[here])
            level = level / np.sqrt(1.0 if weight is None else weight[rows])
            levels[here] = level if everywhere else np.where(np.isnan(column[rows]), np.inf, level)
    return levels


def _measured_column(bound_experiment: BoundExperiment, response: ModelQuantity, is_plan: bool) -> Array:
    """A number for each row in which a response is measured, and NaN for the others. A plan measures it in all."""
    if is_plan:
        return np.zeros(len(bound_experiment.rows))
    return bound_experiment.columns.get(response, np.full(len(bound_experiment.rows), np.nan))
