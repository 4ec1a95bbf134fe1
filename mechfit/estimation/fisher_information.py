"""The ingredients of the Fisher information of experiments, done or planned.

With F for the derivatives (∂yᵢ/∂θ) / σᵢ of the samples i, the information is FᵀF. `with_parameters` chooses θ, and
`noise_levels` gives each σᵢ. Where runs have random effects or uncertain inputs, `marginal_information` takes out of F
what those could explain.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mechfit._util.checked_calls import no_effect
from mechfit.data.experiment import Experiment
from mechfit.errors import DataError, MismatchError, listing
from mechfit.estimation.fit import Fit
from mechfit.estimation.parameters import Parameter, as_parameters
from mechfit.models.dae.compiled import is_state
from mechfit.models.frontend.symbol_table import ModelQuantity, SymbolTable
from mechfit.models.options import SolveOptions
from mechfit.numerics.casadi_functions import Array
from mechfit.simulation.binding.bound_experiment import BoundExperiment
from mechfit.simulation.binding.bound_model import BoundModel
from mechfit.simulation.binding.observations import Observations
from mechfit.simulation.parameter_table import ParameterRecord, ParameterTable
from mechfit.simulation.parametrized_model import ParametrizedModel, as_source, bind_experiments
from mechfit.simulation.simulate import solve_to_tolerance


def with_parameters(
    source: Any, parameters: Any, settings: SolveOptions, experiments: Iterable[Any] = ()
) -> tuple[ParametrizedModel, list[str]]:
    """A parametrised model whose estimates include the named parameters, and the labels of those.

    With `parameters=None` they are all the estimates of a fit. A parameter that is not yet an estimate keeps its
    present value, which for a state is its initial value in `experiments`. The `values` of the settings move an
    estimate, which stays a parameter. If that is the mean of a random parameter, no group keeps its own value.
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
    moved = {record.name for record in origin.table if estimates[record.label] != origin.estimates[record.label]}
    effects = {name: each._replace(values={}) if name in moved else each for name, each in origin.effects.items()}
    model = replace(origin, settings=rest, table=table, estimates=estimates, effects=effects)
    return model, list(dict.fromkeys(labels))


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
    square root of the measurement's weight. A formula, whether the experiment's or the fit's, is evaluated on the
    experiment: it is among the predictions of a model that is bound `with_noise`, and is otherwise simulated here.

    Args:
        bound_model: The model, bound to the experiments.
        source: What the model came from. If it is a `Fit`, its error model is used.
        predicted: The prediction of each sample, of shape (n_samples,).
        default: The level where neither the experiment nor a fit gives one.
        everywhere: Also give a level where no measurement is made. Otherwise it is infinite there.
    """
    samples = bound_model.samples
    levels, formulas = np.full(len(samples), np.inf), _formula_values(bound_model, source, predicted)
    for k, bound_experiment in enumerate(bound_model.bound_experiments):
        is_plan = not bound_experiment.limits and all(
            np.isnan(column).all() for column in bound_experiment.columns.values()
        )
        for response in np.unique(samples.response[(samples.experiment == k) & samples.is_measurement]):
            quantity = samples.responses[response]
            here = np.flatnonzero((samples.experiment == k) & (samples.response == response))
            rows = samples.row[here]
            column = _measured_column(bound_experiment, quantity, is_plan)
            sigma, weight = (
                bound_experiment.precision(kind, {quantity: column * (np.nan if everywhere else 1)}).get(quantity)
                for kind in ("sigma", "weights")
            )
            has_formula = not np.isnan(formulas[here]).all()
            level = np.full(len(here), default) if sigma is None else sigma[rows]
            level = formulas[here] if has_formula else level
            if isinstance(source, Fit):
                if sigma is None and not has_formula:
                    level = source.noise_level(quantity.name, predicted[here], weight is not None)
                if source._is_logarithmic(quantity.name):
                    level = level * np.abs(predicted[here])
            level = level / np.sqrt(1.0 if weight is None else weight[rows])
            levels[here] = level if everywhere else np.where(np.isnan(column[rows]), np.inf, level)
    if bound_model.equations.n_states and not everywhere:  # as in a fit, a start that is certain does not count
        levels[(formulas == 0) & (samples.time == bound_model.timeline.t0[samples.segment])] = np.inf
    return levels


def with_fitted_formulas(source: Any, experiment: Experiment) -> Experiment:
    """The experiment, with a fit's formula for the noise of each response for which it gives no sigma."""
    given = experiment.sigma or {}
    if not (isinstance(source, Fit) and source._likelihood and isinstance(given, Mapping)):
        return experiment
    formulas = {
        response: formula
        for response, formula in source._likelihood.formulas.items()
        if response not in given and response.partition("[")[0] not in given
    }
    return experiment.replace(sigma={**formulas, **given}) if formulas else experiment


def with_noise(model: ParametrizedModel, source: Any, experiments: Any) -> tuple[ParametrizedModel, list[Experiment]]:
    """A model that is bound `with_noise`, and named experiments for it that have the formulas of a fit."""
    named, fitted = model.named(experiments)
    runs = [with_fitted_formulas(source, run.replace(name=name)) for name, run in named.items()]
    return replace(model, done={name: model.done[name] for name in fitted}, with_noise=True), runs


def same_samples(samples: Observations, others: Observations) -> Array:
    """For each sample, the index of the measurement among `others` with its experiment, row and response, or −1."""

    def keys(each: Observations) -> pd.MultiIndex:
        names = np.array([quantity.name for quantity in each.responses])[each.response]
        owners = np.where(each.is_measurement, -1, each.response)
        return pd.MultiIndex.from_arrays([each.experiment, each.row, names, owners])

    return np.asarray(keys(others).get_indexer(keys(samples)))


def _formula_values(bound_model: BoundModel, source: Any, predicted: Array) -> Array:
    """The value of the formula for each sample's noise, or NaN where there is none."""
    samples = bound_model.samples
    if bound_model.with_noise:
        values = np.where(samples.formula >= 0, predicted[samples.formula_samples()], np.nan)
        for k in np.flatnonzero(values < 0)[:1]:
            place = bound_model.bound_experiments[samples.experiment[k]].place(samples.row[k])
            raise DataError(
                f"The formula for the sigma of '{samples.responses[samples.response[k]]}' gives {values[k]:g} in "
                f"{place}. It has to be positive."
            )
        return values
    fitted = source._likelihood.formulas if isinstance(source, Fit) and source._likelihood else {}
    changes = []
    for k, run in enumerate(bound_model.bound_experiments):
        responses = [samples.responses[each] for each in np.unique(samples.response[samples.experiment == k])]
        given = run.precision.entries("sigma", responses)
        formulas = {q.name: fitted[q.name] for q in responses if q.name in fitted and q not in given}
        formulas |= {q.name: formula.name for q, formula in run.precision.formulas(responses).items()}
        changes.append({"responses": [quantity.name for quantity in responses], "sigma": formulas or None})
    if not any(change["sigma"] for change in changes):
        return np.full(len(samples), np.nan)
    model, runs = with_noise(as_source(source), None, [run.experiment for run in bound_model.bound_experiments])
    runs = [run.replace(**change) for run, change in zip(runs, changes, strict=True)]
    simulation = bind_experiments(model, runs, replace(bound_model.settings, is_grid_settled=True))
    outputs = solve_to_tolerance(simulation, quietly=True, with_sensitivities=False).centre.outputs
    noisy = simulation.discretized.bound_model
    found = same_samples(samples, noisy.samples)
    return np.where(found < 0, np.nan, _formula_values(noisy, source, outputs)[found])


def without_noise_constants(labels: Sequence[str], constants: Collection[str], is_named: bool) -> list[str]:
    """The labels, less the `constants` that act only on the noise. Those get a warning if the call named them."""
    kept = [label for label in labels if label not in constants]
    if not kept:
        raise DataError(f"{listing(labels)} acts only on the noise. Name a parameter that the responses depend on.")
    if is_named and len(kept) < len(labels):
        no_effect(
            f"{listing(label for label in labels if label in constants)} in parameters", "it acts only on the noise"
        )
    return kept


def _measured_column(bound_experiment: BoundExperiment, response: ModelQuantity, is_plan: bool) -> Array:
    """A number for each row in which a response is measured, and NaN for the others. A plan measures it in all."""
    if is_plan:
        return np.zeros(len(bound_experiment.rows))
    return bound_experiment.columns.get(response, np.full(len(bound_experiment.rows), np.nan))
