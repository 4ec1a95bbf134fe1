"""Finds consistent initial values, from nothing but the model's own guesses.

At the start of each segment, the initial conditions and the algebraic equations 0 = g(x, z, θ, t₀) are solved together
for the states x and the algebraic unknowns z.
"""

from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from mechfit.errors import MismatchError, SolveError, listing
from mechfit.models.dae.compiled import CompiledDAE, is_state
from mechfit.models.frontend.sx import column
from mechfit.models.frontend.symbol_table import ModelQuantity, QuantityKind
from mechfit.numerics.casadi_functions import Array, PointFunction
from mechfit.simulation.discretized import DiscretizedModel
from mechfit.simulation.flowsheet_initialization import initialised
from mechfit.simulation.root_finding import RootFinder

_FEW_UNKNOWNS = 10
"""Up to this many unknowns, even a probe tries every guess."""
_NEGATIVE_ROUNDING = 1e-14
"""The base of a fractional power may be this far below zero, by rounding."""
_known_checks: WeakKeyDictionary[CompiledDAE, dict[bool, tuple[list[str], PointFunction]]] = WeakKeyDictionary()


class UndefinedAtStartError(MismatchError):
    """An equation gives NaN or infinity at the start of a segment. At other parameters or inputs it may not."""


class InitialPoint(NamedTuple):
    """The unknowns at the start of each segment, as (segments, unknowns).

    Attributes:
        start: As the collocation system has them, with zero for those that the initial equations hold aside.
        consistent: With every algebraic unknown solved for, or else guessed, as the first element needs it.
    """

    start: Array
    consistent: Array


def solve_starts(discretized: DiscretizedModel, theta: Array, is_probe: bool = False) -> InitialPoint:
    """Solve the start of every segment at θ. A probe of a large model gives up after the first guess."""
    equations, timeline = discretized.equations, discretized.timeline
    known = np.hstack([theta[discretized.slots], discretized.start_data])
    _initialise_flowsheet(discretized, known[0])
    guess = first_guesses(discretized)
    start, consistent = guess.copy(), guess.copy()
    for (initial_equations, segments), (function, _) in zip(
        timeline.groups.items(), timeline.start_pieces, strict=True
    ):
        held = np.array(initial_equations.is_held, bool)
        choice = discretized.bound_model.roots.at(initial_equations)
        finder = RootFinder(function, known[segments], len(equations.free), discretized.scheme, choice)
        complete = replace(finder, fails_fast=is_probe and equations.width > _FEW_UNKNOWNS)
        if held.any():
            choice = choice and replace(choice, is_held=np.zeros(len(held), bool))
            complete = replace(
                complete, function=equations.function(initial_equations.complete, on_path=False), choice=choice
            )
        first = complete.with_explicit_states(guess[segments])
        anchor = _anchor(discretized, known[segments])
        found, solved = complete.solve(first) if anchor is None else complete.from_anchor(first, anchor)
        consistent[segments] = np.where(solved[:, None], found, first)
        if held.any() and not solved.all():
            found, solved = finder.solve(consistent[segments])
        start[segments] = np.where(held, 0.0, found)
        _check_defined(discretized, segments, np.hstack([consistent[segments], known[segments]]))
        if not solved.all():
            implicit = [
                each for each in equations.structure.implicit if each.unknown.kind is not QuantityKind.AUXILIARY
            ]
            names = [each.relation.name for each in implicit] or initial_equations.names
            names = [name.rsplit("[", 1)[0] for name in names] if equations.field_columns else names
            unknowns = listing(each.unknown.whole or each.unknown for each in implicit) or "the states"
            raise SolveError(
                f"No solution of {listing(names)} was found for {timeline.label(segments[~solved][0])}"
                f"{' at the start' if equations.n_states else ''}. Check that there is one at these parameter "
                f"values, and give {unknowns} first guesses and bounds in the model."
            )
    return InitialPoint(start, consistent)


def _known_quantities(discretized: DiscretizedModel) -> list[tuple[int, ModelQuantity, bool]]:
    """Each parameter and input that is no initial value: its place in the slots and data, and if it is a logarithm."""
    free, inputs = discretized.equations.free, discretized.equations.inputs
    places = [(k, quantity, is_log) for k, (quantity, is_log) in enumerate(free.items()) if not is_state(quantity)]
    places += [(len(free) + 1 + k, quantity, False) for k, quantity in enumerate(inputs)]
    return [place for place in places if place[1].kind is not QuantityKind.AUXILIARY]


def _initialise_flowsheet(discretized: DiscretizedModel, known: Array) -> None:
    """Run the user's hook or IDAES's routines, once, at these slots and data. The result is the equations' anchor."""
    equations, hook = discretized.equations, discretized.bound_model.settings.initialize
    if equations.initialized_values is None and equations.structure.z and (hook or equations.symbol_table.is_flowsheet):
        inputs = {
            q: float(np.exp(known[k]) if is_log else known[k])
            for k, q, is_log in _known_quantities(discretized)
            if not np.isnan(known[k])
        }
        equations.initialized_values = initialised(
            equations.symbol_table, {**equations.tracer.constants, **inputs}, hook
        )


def _anchor(discretized: DiscretizedModel, known: Array) -> Array | None:
    """The slots and data at which the model was initialised."""
    if (value_of := discretized.equations.initialized_values) is None:
        return None
    anchor = known[0].copy()
    for k, quantity, is_log in _known_quantities(discretized):
        if (value := value_of(quantity)) is not None and (value > 0 or not is_log):
            anchor[k] = np.log(value) if is_log else value
    return anchor


def first_guesses(discretized: DiscretizedModel) -> Array:
    """The unknowns at the start of each segment, as the model and the experiments suggest them."""
    equations, timeline = discretized.equations, discretized.timeline
    quantities = equations.unknowns
    if value_of := equations.initialized_values:
        quantities = [replace(q, values={None: value}) if (value := value_of(q)) is not None else q for q in quantities]
    defaults = [q.value if q.value in q.bounds else q.first_guess for q in quantities]
    by_experiment = np.array(
        [list(map(each.initial.get, equations.unknowns, defaults)) for each in timeline.bound_experiments], float
    )
    guess = by_experiment[timeline.experiment]
    if not (equations.n_states or equations.initialized_values):
        _guess_from_measurements(discretized, guess)
    return guess


def _guess_from_measurements(discretized: DiscretizedModel, guess: Array) -> None:
    """Put each measurement that is within its bounds into `guess`, to find the root nearest to the data."""
    timeline = discretized.timeline
    for k, quantity in enumerate(discretized.equations.unknowns):
        for index, bound_experiment in enumerate(timeline.bound_experiments):
            if quantity in bound_experiment.columns:
                segments = np.flatnonzero(timeline.experiment == index)
                measured = bound_experiment.columns[quantity][timeline.row[segments]]
                is_within = (measured > quantity.bounds[0]) & (measured < quantity.bounds[1])
                guess[segments, k] = np.where(is_within, measured, guess[segments, k])


def _checks(equations: CompiledDAE, with_rates: bool) -> tuple[list[str], PointFunction]:
    """What must be finite at the start, with the equation behind each: its value, and the roots of its bases.

    The values of the balances are among them only `with_rates`. The start of a steady field is its whole solution,
    which may ripple below zero. Its bases are left to the checks of a solution.
    """
    known = _known_checks.setdefault(equations, {})
    if with_rates not in known:
        structure, checks = equations.structure, []
        states = set(structure.states)
        is_steady_field = bool(equations.field_columns) and not states
        for relation, unknown, expression in structure.solved:
            if relation.holds_at_start:
                bases = map(structure.reduced, equations.tracer.discontinuities[relation.name].bases)
                if not is_steady_field:
                    checks += [(relation.name, ca.sqrt(base + _NEGATIVE_ROUNDING)) for base in bases]
                if with_rates or unknown.antiderivative not in states:
                    checks.append((relation.name, expression))
        known[with_rates] = [name for name, _ in checks], equations.function(column(check for _, check in checks))
    return known[with_rates]


def _check_defined(discretized: DiscretizedModel, segments: Array, arguments: Array) -> None:
    """Name the first equation that has no value at the start."""
    equations = discretized.equations
    has_rates = bool(equations.n_states) and np.isfinite(equations.rates.differentiable()(arguments)).all()
    names, checks = _checks(equations, with_rates=not has_rates)
    wrong = ~np.isfinite(checks(arguments))
    if wrong.any():
        row = int(wrong.any(axis=1).argmax())
        raise UndefinedAtStartError(
            f"The equation '{names[wrong[row].argmax()]}' gives NaN or infinity at the start of "
            f"{discretized.timeline.label(segments[row])}. Look for a division by zero, or the log or root of a "
            "negative number, and check the parameters' starts, the inputs and the initial values."
        )
