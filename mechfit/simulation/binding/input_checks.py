"""Looks for common mistakes in the experiments that would give a plausible but wrong result."""

from collections.abc import Iterator, Mapping, Sequence

import casadi as ca
import numpy as np
import pyomo.environ as pyo

from mechfit.data.headers import initial_of
from mechfit.errors import MismatchError, listing, suggestion
from mechfit.models.dae.compiled import CompiledDAE
from mechfit.models.frontend.symbol_table import ModelQuantity, QuantityKind
from mechfit.models.units import are_different, has_offset
from mechfit.numerics.collocation.singularities import denominators
from mechfit.simulation.binding.bound_experiment import BoundExperiment, InputSignal
from mechfit.simulation.binding.record_checks import check_input_records


def check_inputs(bound_experiments: Sequence[BoundExperiment], equations: CompiledDAE) -> list[str]:
    """The cautions about how the experiments fit the model. Units that cannot be reconciled are an error."""
    _refuse_mixed_units(bound_experiments)
    return [
        *_celsius_as_kelvin(bound_experiments, equations),
        *_unsplit_runs(bound_experiments, equations),
        *_late_inputs(bound_experiments, equations),
        *(check_input_records(bound_experiments) if equations.n_states else ()),
        *_unread_profiles(equations),
        *_unmatched_lines(bound_experiments, equations),
        *_idle_precision(bound_experiments, equations),
        *_idle_starts(bound_experiments, equations),
        *_sudden_programmes(bound_experiments, equations),
    ]


def _left_to_the_model(equations: CompiledDAE) -> list[ModelQuantity]:
    """The inputs in the equations that the call says nothing of."""
    tracer = equations.tracer
    return [
        q for q in tracer.used if q.kind is QuantityKind.INPUT and q not in tracer.given and q not in tracer.constants
    ]


def _unmatched_lines(bound_experiments: Sequence[BoundExperiment], equations: CompiledDAE) -> Iterator[str]:
    """Name the lines above a table that match nothing, if some input is left at the model's value."""
    lines = {
        line["name"]: line
        for bound_experiment in reversed(bound_experiments)
        for line in bound_experiment.unmatched_lines
    }
    if lines and (left := sorted(map(str, _left_to_the_model(equations)))):
        name, line = next(iter(lines.items()))
        yield (
            f"{line['place']}: {listing(lines)} above the table names nothing in the model, and is left out. "
            f"{suggestion(name, left)} Map it with columns={{'{name}': name}}, or to None."
        )


def _idle_precision(bound_experiments: Sequence[BoundExperiment], equations: CompiledDAE) -> Iterator[str]:
    """Name the entries of `sigma` and `weights` that apply to no response of any experiment."""
    responses = {
        quantity
        for bound_experiment in bound_experiments
        for quantity in [*(bound_experiment.responses or ()), *bound_experiment.columns]
    }
    inputs = {*equations.inputs, *(q for q in _left_to_the_model(equations) if len(set(q.values.values())) == 1)}
    for kind in ("sigma", "weights"):
        idle = []
        for bound_experiment in bound_experiments:
            if isinstance(given := getattr(bound_experiment.experiment, kind), Mapping):
                named = {
                    name: equations.symbol_table.find(name, kind)
                    for name in given
                    if kind != "sigma" or not initial_of(name)
                }
                if kind == "sigma":  # a fit takes the error of an input, and a simulation has no use for any sigma
                    named = {n: members for n, members in named.items() if inputs.isdisjoint(members)}
                # A plan may keep the entries of responses that it does not use this time, if it lacks none.
                is_complete = set(bound_experiment.responses or ()) <= {
                    q for members in named.values() for q in members
                }
                is_open = not bound_experiment.columns and is_complete
                idle += [
                    name
                    for name, members in named.items()
                    if not any(q in responses or (is_open and _is_computed(q, bound_experiment)) for q in members)
                ]
        if idle:
            known = f" The responses are {listing(sorted(map(str, responses)))}." if responses else ""
            yield (
                f"{kind} names {listing(idle)}, which is not a measured response, so that entry has no effect. Remove "
                f"it, or correct the name.{known}"
            )


def _is_computed(quantity: ModelQuantity, bound_experiment: BoundExperiment) -> bool:
    return (
        quantity.kind not in (QuantityKind.INPUT, QuantityKind.CONSTANT) and quantity not in bound_experiment.conditions
    )


def _idle_starts(bound_experiments: Sequence[BoundExperiment], equations: CompiledDAE) -> Iterator[str]:
    """Name a `t0` or an initial value that has no effect in an algebraic model, where only a Var has a first guess."""
    if equations.symbol_table.time_set is None and any(
        bound_experiment.experiment.t0 for bound_experiment in bound_experiments
    ):
        yield "t0 has no effect, because the model has no time set. Leave it out."
    computed = [
        quantity
        for bound_experiment in bound_experiments
        for quantity in bound_experiment.initial
        if quantity.kind is QuantityKind.EXPRESSION
    ]
    if computed and not equations.n_states:
        yield (
            f"The initial value of {listing(computed)} has no effect, because the model has no differential "
            "equations. Leave it out."
        )


def _sudden_programmes(bound_experiments: Sequence[BoundExperiment], equations: CompiledDAE) -> Iterator[str]:
    """Name each input that moves in steps, although the model uses its derivative."""
    for quantity in (q for q in equations.inputs if q.derivative in equations.tracer.used and not q.antiderivative):
        for bound_experiment in bound_experiments:
            signal = bound_experiment.profile(quantity)
            if np.diff(signal.values)[(np.diff(signal.times) == 0) | (not signal.is_ramp)].any():
                yield (
                    f"'{quantity}' changes in steps in {bound_experiment.label}, and its derivative "
                    f"'{quantity.derivative}' is taken to be zero at those. If it changes gradually, give it as a ramp."
                )
                break


def _refuse_mixed_units(bound_experiments: Sequence[BoundExperiment]) -> None:
    """Raise if experiments give one quantity in different units, and the model has none to convert them to."""
    first: dict[str, tuple[str, BoundExperiment]] = {}
    for bound_experiment in bound_experiments:
        for name, unit in bound_experiment.units.items():
            known, other = first.setdefault(name, (unit, bound_experiment))
            if unit != known and are_different(unit, known):
                raise MismatchError(
                    f"'{name}' is in {known} in {other.label}, and in {unit} in {bound_experiment.label}. "
                    "The model has no unit for it to convert to. Give it Pyomo units, or convert the data."
                )


def _celsius_as_kelvin(bound_experiments: Sequence[BoundExperiment], equations: CompiledDAE) -> Iterator[str]:
    """Name each input in °C that the model divides by, as an Arrhenius law does by an absolute temperature."""
    units = {
        name: unit
        for bound_experiment in bound_experiments
        for name, unit in bound_experiment.units.items()
        if has_offset(unit)
    }
    for quantity in (q for q in equations.inputs if q.name in units and q.units is None):
        symbol = equations.tracer.symbol(quantity)
        functions = [equations.rates, *map(equations.response, equations.outputs)]
        bases = [base for function in functions for base in denominators(function) if ca.depends_on(base, symbol)]
        if any(ca.substitute(base, symbol, ca.SX(0)).is_zero() for base in bases):
            yield (
                f"'{quantity}' is in {units[quantity.name]}, and the model divides by it as if it were in kelvin. "
                "Give it units=pyo.units.K in the model, so that it is converted."
            )


def _unsplit_runs(bound_experiments: Sequence[BoundExperiment], equations: CompiledDAE) -> Iterator[str]:
    """Name the first table that seems to hold several runs."""
    for bound_experiment in bound_experiments if equations.n_states else ():
        if (found := bound_experiment.run_labels()) is not None:
            header, runs = found
            yield (
                f"The column '{header}' of {bound_experiment.label} names {listing(runs)}, "
                f"which are taken as one run. Split them with read_experiments(..., by='{header}'), "
                f"or if they are replicates give columns={{'{header}': None}}."
            )
            return


def _late_inputs(bound_experiments: Sequence[BoundExperiment], equations: CompiledDAE) -> Iterator[str]:
    """Name each input that is zero in the model and is first given late. It may well have been off until then."""
    for quantity in (q for q in equations.inputs if equations.n_states and q.value == 0):
        for bound_experiment in bound_experiments:
            condition = bound_experiment.conditions.get(quantity)
            if not isinstance(condition, InputSignal | np.ndarray) or quantity in bound_experiment.delays:
                continue
            profile = bound_experiment.profile(quantity)
            if quantity in bound_experiment.delays:  # as it was recorded
                profile = bound_experiment.delays[quantity][0]
            is_late = profile.times[0] > (
                bound_experiment.t0 if isinstance(condition, InputSignal) else bound_experiment.require_times().min()
            )
            if is_late and profile.values[0]:
                yield (
                    f"'{quantity}' is first given at t = {profile.times[0]:g} in {bound_experiment.label}, and that "
                    f"{profile.values[0]:g} also applies from the start. "
                    f"Give its value at t = {bound_experiment.t0:g} too."
                )
                break


def _unread_profiles(equations: CompiledDAE) -> Iterator[str]:
    """Name each input whose course over time the model states in a way that mechfit does not follow."""
    tracer, symbol_table = equations.tracer, equations.symbol_table
    left = [quantity for quantity in _left_to_the_model(equations) if quantity.is_timed]
    listed = [
        key
        for suffix in symbol_table.model.component_objects(pyo.Suffix)
        for key, v in suffix.items()
        if isinstance(v, dict)
    ]
    for quantity in sorted(left, key=str):
        ends = [quantity.values.get(time) for time in symbol_table.times]
        if any(key is quantity.component or key.parent_component() is quantity.component for key in listed):
            yield f"A Suffix gives steps for '{quantity}', which mechfit does not read. Give them in `conditions`."
        elif len(ends) == 2 and ends[0] != ends[1] and tracer.is_stepped(quantity):
            yield (
                f"'{quantity}' has values only at the two ends of the time set, so it holds {ends[0]} in between. "
                "Give it a rule of t, or give it in `conditions`."
            )
