"""Looks for common slips that would give a plausible, wrong answer."""

from collections.abc import Iterator, Sequence

import casadi as ca
import numpy as np
import pyomo.environ as pyo

from mechfit.errors import MismatchError, listing
from mechfit.models.catalog import Kind
from mechfit.models.equations import Equations
from mechfit.models.sheet import Profile, Sheet
from mechfit.models.units import are_different, is_celsius
from mechfit.nlp.poles import denominators


def slips(sheets: Sequence[Sheet], equations: Equations) -> list[str]:
    _refuse_mixed_units(sheets)
    return [
        *_celsius(sheets, equations),
        *_unsplit(sheets, equations),
        *_late_inputs(sheets, equations),
        *_unseen_profiles(equations),
    ]


def _refuse_mixed_units(sheets: Sequence[Sheet]) -> None:
    first: dict[str, tuple[str, Sheet]] = {}
    for sheet in sheets:
        for name, unit in sheet.units.items():
            known, other = first.setdefault(name, (unit, sheet))
            if unit != known and are_different(unit, known):
                raise MismatchError(
                    f"'{name}' is in {known} in {other.label}, and in {unit} in {sheet.label}. The model has no unit "
                    "for it to convert to. Give it Pyomo units, or convert the data."
                )


def _celsius(sheets: Sequence[Sheet], equations: Equations) -> Iterator[str]:
    units = {name: unit for sheet in sheets for name, unit in sheet.units.items() if is_celsius(unit)}
    for quantity in (q for q in equations.inputs if q.name in units and q.units is None):
        symbol, functions = (
            equations.tracer.symbol(quantity),
            [equations.rates, *map(equations.response, equations.outputs)],
        )
        bases = [base for function in functions for base in denominators(function) if ca.depends_on(base, symbol)]
        if any(ca.substitute(base, symbol, ca.SX(0)).is_zero() for base in bases):
            yield (
                f"'{quantity}' is in {units[quantity.name]}, and the model divides by it as if it were in kelvin. "
                "Give it units=pyo.units.K in the model, so that it is converted."
            )


def _unsplit(sheets: Sequence[Sheet], equations: Equations) -> Iterator[str]:
    for sheet in sheets if equations.n_states else ():
        if (found := sheet.run_labels()) is not None:
            yield (
                f"The column '{found[0]}' of {sheet.label} names {listing(found[1])}, which are taken as one run. "
                f"Split them with read_experiments(..., by='{found[0]}'), or if they are replicates give "
                f"columns={{'{found[0]}': None}}."
            )
            return


def _late_inputs(sheets: Sequence[Sheet], equations: Equations) -> Iterator[str]:
    """A feed that is off in the model, and is first given late, may well have been off until then."""
    for quantity in (q for q in equations.inputs if equations.n_states and q.value == 0):
        for sheet in (sheet for sheet in sheets if isinstance(sheet.conditions.get(quantity), Profile | np.ndarray)):
            profile, condition = sheet.profile(quantity), sheet.conditions[quantity]
            is_late = profile.times[0] > (sheet.t0 if isinstance(condition, Profile) else sheet.require_times().min())
            if is_late and profile.values[0]:
                yield (
                    f"'{quantity}' is first given at t = {profile.times[0]:g} in {sheet.label}, and that "
                    f"{profile.values[0]:g} also applies from the start. Give its value at t = {sheet.t0:g} too."
                )
                break


def _unseen_profiles(equations: Equations) -> Iterator[str]:
    tracer, catalog = equations.tracer, equations.catalog
    left = [
        q
        for q in tracer.used
        if q.kind is Kind.INPUT and q.is_timed and q not in tracer.given and q not in tracer.constants
    ]
    listed = [
        key
        for suffix in catalog.model.component_objects(pyo.Suffix)
        for key, v in suffix.items()
        if isinstance(v, dict)
    ]
    for quantity in sorted(left, key=str):
        ends = [quantity.values.get(time) for time in catalog.times]
        if any(key is quantity.component or key.parent_component() is quantity.component for key in listed):
            yield f"A Suffix gives steps for '{quantity}', which mechfit does not read. Give them in `conditions`."
        elif len(ends) == 2 and ends[0] != ends[1] and tracer.is_stepped(quantity):
            yield (
                f"'{quantity}' has values only at the two ends of the time set, so it holds {ends[0]} in between. "
                "Give it a rule of t, or give it in `conditions`."
            )
