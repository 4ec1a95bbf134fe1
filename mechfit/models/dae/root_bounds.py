"""Compiles what chooses among a model's roots: the bounds on its implicit unknowns, and the stability of its start."""

from collections import defaultdict
from functools import cached_property, reduce

import casadi as ca
import numpy as np

from mechfit.models.dae.compiled import CompiledDAE
from mechfit.models.dae.initial_conditions import InitialEquations
from mechfit.models.frontend.inequalities import InequalityRole
from mechfit.models.frontend.sx import column
from mechfit.models.frontend.time_windows import ALL_ALONG, AT_START, Where
from mechfit.numerics.casadi_functions import Array, PointFunction
from mechfit.numerics.root_selection import RootChoice, SteadyStates, in_nonlinear_blocks


class RootChoices:
    """The means of choosing among the roots of one compiled DAE, each compiled when it is first needed."""

    def __init__(self, equations: CompiledDAE) -> None:
        self._equations = equations
        self._starts: dict[InitialEquations, RootChoice | None] = {}

    @cached_property
    def along_the_path(self) -> RootChoice | None:
        """The choice at the points of the elements, or None if no algebraic unknown has a bound."""
        return _along_the_path(self._equations)

    def at(self, start: InitialEquations) -> RootChoice | None:
        """The choice at the first point, or None if there is nothing to choose by."""
        if start not in self._starts:
            self._starts[start] = _at_the_start(self._equations, start)
        return self._starts[start]


def _along_the_path(equations: CompiledDAE) -> RootChoice | None:
    """The bounds on z, and which bounded unknowns lie in a nonlinear block and so may have several roots."""
    structure, n = equations.structure, equations.n_states
    levels, is_bounded = _bound_levels(equations, range(n, equations.width), Where.PATH)
    if not n or not is_bounded.any():
        return None
    is_ambiguous = np.zeros(equations.width, bool)
    is_ambiguous[n:] = in_nonlinear_blocks(structure.rates[n:], structure.unknowns[n:], is_bounded[n:])
    return RootChoice(equations.function(levels, on_path=False), is_ambiguous, np.zeros(equations.width, bool))


def _at_the_start(equations: CompiledDAE, start: InitialEquations) -> RootChoice | None:
    """The bounds on the unknowns of the initial equations, and the test of stability for a start at rest."""
    unknowns, n, width = equations.structure.unknowns, equations.n_states, equations.width
    is_algebraic = np.arange(width) >= n
    is_given = n == len(start.numbers) + len(equations.structure.auxiliary_starts) and all(
        q in equations.structure.states for q in start.numbers
    )
    is_bounded = _bound_levels(equations, range(width), Where.START)[1]
    candidates = is_bounded & (is_algebraic | (not is_given))
    candidates[list(start.at_rest.values())] = True
    is_nonlinear = in_nonlinear_blocks(start.complete, unknowns, candidates)
    levels, is_bounded = _bound_levels(equations, np.flatnonzero(is_algebraic | is_nonlinear).tolist(), Where.START)
    steady = None
    if start.at_rest and not ca.is_linear(start.complete, unknowns):
        rows, states = list(start.at_rest), list(start.at_rest.values())
        moving = ca.SX(start.complete)
        moving[rows] = equations.structure.rates[states]
        steady = SteadyStates(equations.function(moving, on_path=False), np.array(rows), np.array(states))
    further = _further_bounds(equations)
    if steady is None and further is None and not is_bounded.any():
        return None
    is_held = np.array(start.is_held, bool)
    return RootChoice(equations.function(levels, on_path=False), is_nonlinear & is_bounded, is_held, steady, further)


def _further_bounds(equations: CompiledDAE) -> PointFunction | None:
    """The bounds at the start on what follows explicitly from the implicit unknowns, as `RootChoice.further`.

    A flowsheet has none, since its initialisation has chosen the root.
    """
    structure = equations.structure
    if not structure.z or equations.symbol_table.is_flowsheet:
        return None
    implicit = structure.unknowns[equations.n_states :]
    explicit = set(equations.computed) - set(equations.unknowns)
    pairs = [
        structure.reduced(ca.vertcat(bound.residual, bound.value), at_start=True)
        for bound in equations.bounds
        if bound.bounded in explicit and bound.role is InequalityRole.HOLDS and bound.window in (ALL_ALONG, AT_START)
    ]
    pairs = [pair for pair in pairs if ca.depends_on(pair, implicit)]
    return equations.function(column(pair[k] for k in (0, 1) for pair in pairs)) if pairs else None


def _bound_levels(equations: CompiledDAE, positions: range | list[int], where: Where) -> tuple[ca.SX, Array]:
    """The bounds of (x, z) as expressions, and which unknowns have any. Only those at `positions` are looked at.

    Returns:
        The lower and then the upper bounds, of shape (2·width, 1), and a mask of shape (width,).
    """
    width, n_declared = equations.width, len(equations.structure.states)
    quantities = equations.unknowns
    places = {quantities[k]: k for k in positions if not n_declared <= k < equations.n_states}
    found: dict[int, list[ca.SX]] = defaultdict(list)
    for bound in equations.bounds:
        window = bound.window
        if bound.bounded in places and bound.role is InequalityRole.HOLDS and window.where in (where, Where.PATH):
            level = ca.SX(bound.level)
            if window.where is Where.PATH and window != ALL_ALONG:
                level = ca.if_else(window.holds(equations.tracer.time), level, bound.sign * np.inf)
            found[places[bound.bounded] + (width if bound.sign > 0 else 0)].append(level)
    levels = ca.SX(ca.DM([-np.inf] * width + [np.inf] * width))
    for k, each in found.items():
        levels[k] = reduce(ca.fmax if k < width else ca.fmin, each)
    return levels, np.array([k in found or k + width in found for k in range(width)], bool)
