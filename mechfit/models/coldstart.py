"""Solves each segment's first point, from nothing but the model's own guesses."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from mechfit.errors import MismatchError, SolveError, listing
from mechfit.models.catalog import Quantity
from mechfit.models.collocation import Collocation
from mechfit.models.ecosystem.initialising import initialised
from mechfit.models.equations import is_state
from mechfit.models.structure import column
from mechfit.nlp import ipopt
from mechfit.nlp.chain import Chain, Piece
from mechfit.nlp.fullspace import FullSpace, Scales
from mechfit.nlp.functions import Array, PointFunction
from mechfit.nlp.newton import Fence, Groups, Linearised, linearise_blocks, newton
from mechfit.nlp.objectives import Region, Total
from mechfit.nlp.sparse import WIDE, SparseFactor
from mechfit.nlp.trajectory import Trajectory

_STAGES = 80
_CHEAP = 10
"""Up to this many unknowns, even a probe tries every guess."""


class Started(NamedTuple):
    start: Array
    consistent: Array
    """The same, with every algebraic unknown solved for, or guessed, as the first element needs it."""


def guess_for(quantity: Quantity) -> float:
    """The model's value, or else a plain number, strictly inside the bounds."""
    low, high = quantity.bounds
    value = quantity.value
    if value is not None and low < value < high:
        return value
    if np.isfinite(high - low):
        return (
            (low + high) / 2
            if value is None
            else float(np.clip(value, low + 1e-3 * (high - low), high - 1e-3 * (high - low)))
        )
    return 1.0 if low < 1 < high else low + max(abs(low), 1.0) if np.isfinite(low) else high - max(abs(high), 1.0)


def solve_starts(collocation: Collocation, theta: Array, is_probe: bool = False) -> Started:
    equations, schedule = collocation.equations, collocation.schedule
    known = np.hstack([theta[collocation.slots], collocation.start_data])
    _initialise(collocation, known[0])
    guess = _guesses(collocation)
    start, consistent = guess.copy(), guess.copy()
    for (own, segments), (function, _) in zip(schedule.groups.items(), schedule.start_pieces, strict=True):
        held = np.array(
            [ca.is_equal(own.residual[k], equations.structure.unknowns[k]) for k in range(equations.width)], bool
        )
        held[: equations.n_states] = False
        solver = _Solver(
            equations.function(own.complete) if held.any() else function,
            known[segments],
            equations.fence,
            is_probe and equations.width > _CHEAP,
        )
        first = solver.with_plain_values(guess[segments], equations.n_states)
        anchor = _anchor(collocation, known[segments])
        found, solved = (
            solver.solve(first, collocation) if anchor is None else solver.from_anchor(first, anchor, collocation)
        )
        consistent[segments] = np.where(solved[:, None], found, first)
        if held.any() and not solved.all():
            found, solved = _Solver(function, known[segments], equations.fence).solve(consistent[segments], collocation)
        start[segments] = np.where(held, 0.0, found)
        _check_defined(collocation, segments, np.hstack([consistent[segments], known[segments]]))
        if not solved.all():
            names = [solved.relation.name for solved in equations.structure.implicit] or own.names
            raise SolveError(
                f"No solution of {listing(names)} was found for {schedule.label(segments[~solved][0])}"
                f"{' at the start' if equations.n_states else ''}. Check that there is one at these parameter "
                f"values, and give {listing(equations.structure.z) or 'the states'} first guesses and bounds in the "
                "model."
            )
    return Started(start, consistent)


def _known(collocation: Collocation) -> list[tuple[int, Quantity, bool]]:
    """Each parameter and input that is no initial value: its place in the slots and data, and if it is a logarithm."""
    free, inputs = collocation.equations.free, collocation.equations.inputs
    slots = [(k, quantity, is_log) for k, (quantity, is_log) in enumerate(free.items()) if not is_state(quantity)]
    return slots + [(len(free) + 1 + k, quantity, False) for k, quantity in enumerate(inputs)]


def _initialise(collocation: Collocation, known: Array) -> None:
    equations, hook = collocation.equations, collocation.system.settings.initialize
    if equations.anchor is None and equations.structure.z and (hook or equations.catalog.is_flowsheet):
        inputs = {
            q: float(np.exp(known[k]) if is_log else known[k])
            for k, q, is_log in _known(collocation)
            if not np.isnan(known[k])
        }
        equations.anchor = initialised(equations.catalog, {**equations.tracer.constants, **inputs}, hook)


def _anchor(collocation: Collocation, known: Array) -> Array | None:
    """The slots and data at which the model was initialised."""
    if (value_of := collocation.equations.anchor) is None:
        return None
    anchor = known[0].copy()
    for k, quantity, is_log in _known(collocation):
        if (value := value_of(quantity)) is not None and (value > 0 or not is_log):
            anchor[k] = np.log(value) if is_log else value
    return anchor


def _guesses(collocation: Collocation) -> Array:
    equations, schedule = collocation.equations, collocation.schedule
    quantities = equations.unknowns
    if value_of := equations.anchor:
        quantities = [replace(q, values={None: value}) if (value := value_of(q)) is not None else q for q in quantities]
    guess = np.tile(
        np.array([q.value if q.value in q.bounds else guess_for(q) for q in quantities], float),
        (len(schedule.sheets), 1),
    )
    for own, sheet in zip(guess, schedule.sheets, strict=True):
        own[:] = [sheet.initial.get(quantity, value) for quantity, value in zip(equations.unknowns, own, strict=True)]
    guess = guess[schedule.experiment]
    for k, quantity in enumerate(
        [] if equations.n_states or equations.anchor else quantities
    ):  # the root nearest to the data
        for row, sheet in enumerate(schedule.sheets):
            if quantity in sheet.columns:
                own = np.flatnonzero(schedule.experiment == row)
                measured = sheet.columns[quantity][schedule.row[own]]
                guess[own, k] = np.where(
                    (measured > quantity.bounds[0]) & (measured < quantity.bounds[1]), measured, guess[own, k]
                )
    return guess


def _check_defined(collocation: Collocation, segments: Array, arguments: Array) -> None:
    """Name the first equation that has no value at the start."""
    equations, schedule = collocation.equations, collocation.schedule
    structure, checks = equations.structure, []
    for relation, _, expression in structure.solved:
        if relation.holds_at_start:
            bases = map(structure.reduced, equations.tracer.features[relation.name].bases)
            checks += [(relation.name, check) for check in [*(ca.sqrt(base + 1e-14) for base in bases), expression]]
    wrong = ~np.isfinite(equations.function(column(check for _, check in checks))(arguments))
    if wrong.any():
        row = int(wrong.any(axis=1).argmax())
        raise MismatchError(
            f"The equation '{checks[wrong[row].argmax()][0]}' gives NaN or infinity at the start of "
            f"{schedule.label(segments[row])}. Look for a division by zero, or the log or root of a negative "
            "number, and check the parameters' starts, the inputs and the initial values."
        )


class _Solver:
    """One set of equations at many points."""

    def __init__(self, function: PointFunction, known: Array, fence: Fence | None, is_brief: bool = False) -> None:
        self.function, self.known, self.fence, self.is_brief = function, known, fence, is_brief

    def with_plain_values(self, guess: Array, n_states: int) -> Array:
        """Put in each state that its own equation gives outright, so that no guess of it matters."""
        entries, width = self.function.jacobian_entries, guess.shape[1]
        is_unknown = entries.columns < width
        alone = np.bincount(entries.rows[is_unknown], minlength=width) == 1
        plain = np.flatnonzero(is_unknown & (entries.rows == entries.columns) & (entries.rows < n_states))
        plain = plain[alone[entries.rows[plain]]]
        guess, states = guess.copy(), entries.rows[plain]
        for _ in range(2):  # the second pass restores the digits that a large guess cost
            arguments = np.hstack([guess, self.known])
            step = self.function(arguments)[:, states] / entries(arguments)[:, plain]
            guess[:, states] -= np.where(np.isfinite(step), step, 0.0)
        return guess

    def _newton(self, rows: Array, guess: Array, fence: Fence | None) -> tuple[Array, Array]:
        return self._iterate(self.known[rows], guess, fence, 150, 20)

    def _iterate(
        self, known: Array, guess: Array, fence: Fence | None, iterations: int, halvings: int
    ) -> tuple[Array, Array]:
        def linearise(v: Array) -> Linearised:
            if v.shape[1] >= WIDE:
                return SparseFactor(self.function, np.hstack([v, known])).linearised()
            return linearise_blocks(self.function.jacobian(np.hstack([v, known]))[:, :, : v.shape[1]], v)

        found, converged = newton(
            lambda v: self.function(np.hstack([v, known])),
            linearise,
            guess,
            Groups(np.ones(len(known), int)),
            iterations=iterations,
            halvings=halvings,
            fence=fence,
        )
        if fence:  # a guess on a bound is free to leave it
            slack = 1e-12 * np.abs(found).max(axis=1, keepdims=True)
            converged &= np.all((found >= fence.lower - slack) & (found <= fence.upper + slack), axis=1)
        return found, converged

    def _continued(self, rows: Array, origins: Array, points: Array) -> tuple[Array, Array]:
        """Follow each row's root from a solved point, as its slots and data move from the `origins` to its own."""
        points, done, step = points.copy(), np.zeros(len(rows)), np.ones(len(rows))
        for _ in range(_STAGES):
            if not len(some := np.flatnonzero((done < 1) & (step > 1e-5))):
                break
            share, goal = np.minimum(done[some] + step[some], 1.0), self.known[rows[some]]
            known = goal - (1 - share[:, None]) * np.nan_to_num(goal - origins[some])
            found, is_solved = self._iterate(known, points[some], self.fence, 15, 3)
            points[some[is_solved]], done[some[is_solved]] = found[is_solved], share[is_solved]
            step[some] *= np.where(is_solved, 1.5, 0.3)
        return points, done == 1

    def from_anchor(self, guess: Array, anchor: Array, collocation: Collocation) -> tuple[Array, Array]:
        """Every row from the initialised model's own solution, so that all stay on its branch."""
        point, is_solved = _Solver(self.function, anchor[None], self.fence).solve(guess[:1], collocation)
        rows = np.arange(len(guess))
        found, solved = (
            self._continued(rows, np.tile(anchor, (len(rows), 1)), point[0 * rows])
            if is_solved[0]
            else (guess.copy(), rows < 0)
        )
        if not solved.all():
            found[~solved], solved[~solved] = _Solver(
                self.function, self.known[~solved], self.fence, self.is_brief
            ).solve(guess[~solved], collocation)
        return found, solved

    def solve(self, guess: Array, collocation: Collocation) -> tuple[Array, Array]:
        found, solved = self._newton(np.arange(len(guess)), guess, self.fence)
        has_continued = False
        if self.is_brief:
            return found, solved
        for other, fence in self._other_guesses(guess, collocation, solved):
            while not solved.all():
                rows, count = np.flatnonzero(~solved), solved.sum()
                found[rows], solved[rows] = self._newton(rows, other[rows], fence)
                if solved.any() and not solved.all():
                    rows = np.flatnonzero(~solved)
                    nearest = found[solved][self._nearest(rows, np.flatnonzero(solved))]
                    nearest[:, : collocation.equations.n_states] = guess[rows, : collocation.equations.n_states]
                    found[rows], solved[rows] = self._newton(rows, nearest, fence)
                if solved.any() and not solved.all() and not has_continued:
                    rows, has_continued = np.flatnonzero(~solved), True
                    near = np.flatnonzero(solved)[self._nearest(rows, np.flatnonzero(solved))]
                    found[rows], solved[rows] = self._continued(rows, self.known[near], found[near])
                if solved.sum() == count:
                    break
            if solved.all():
                break
        return found, solved

    def _nearest(self, rows: Array, among: Array) -> Array:
        from scipy.spatial import KDTree

        known = np.nan_to_num(self.known)
        scaled = known / np.where(np.ptp(known, axis=0) > 0, np.ptp(known, axis=0), 1.0)
        return KDTree(scaled[among]).query(scaled[rows])[1]

    def _other_guesses(
        self, guess: Array, collocation: Collocation, solved: Array
    ) -> Iterator[tuple[Array, Fence | None]]:
        is_algebraic = np.arange(guess.shape[1]) >= collocation.equations.n_states
        for factor in (1.0, 0.1, 10.0, 1e-3, 1e3, 1e-7, -1.0):
            other = np.where(is_algebraic, factor * np.where(guess == 0, 1.0, guess), guess)
            yield (self.fence(guess, other) if self.fence else other), self.fence
        other = guess.copy()
        for row in np.flatnonzero(~solved)[:3]:
            other[row] = self._by_ipopt(row, guess[row], collocation)
        yield other, self.fence
        yield guess, None

    def _by_ipopt(self, row: int, guess: Array, collocation: Collocation) -> Array:
        n_slots, nothing = collocation.slots.shape[1], np.zeros(0)
        theta, data = self.known[row, :n_slots], self.known[row : row + 1, n_slots:]
        starts, slots = [Piece(self.function, np.zeros(1, int))], np.arange(n_slots)[None]
        chain = Chain(collocation.scheme, self.function, starts, [], np.zeros(1, int), nothing, data, slots)
        sizes = np.where(guess == 0, 1.0, np.abs(guess))
        origin, scales = Trajectory(chain, theta, guess[None]), Scales(np.ones(n_slots), [sizes[None]], 1.0)
        program = FullSpace(Total(), Region(theta, theta), theta, [origin], scales)
        if self.fence:
            program.lower[n_slots:], program.upper[n_slots:] = (
                (b - guess) / sizes for b in (self.fence.lower, self.fence.upper)
            )
        outcome = ipopt.solve(program, np.zeros(len(program.lower)), {"max_iter": 200})
        return program.at(outcome.iterate.x).unknowns[0]
