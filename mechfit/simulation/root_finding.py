"""Solves F(v; p) = 0 at many points p, from guesses that may be poor, for the root that the model prefers.

Damped Newton iteration comes first. A point that it leaves unsolved, or on a doubtful root, is tried from its
neighbours' solutions, by natural-parameter continuation along p(s) = p₀ + s (p − p₀) from a solved point p₀, from
rescaled guesses, along the model's own dynamics where it is a steady state, and with IPOPT. Only then are the bounds
given up, so that the caller can say where the root lies.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from mechfit.numerics.casadi_functions import Array, PointFunction
from mechfit.numerics.collocation.element_solver import ElementSolver, single_points
from mechfit.numerics.collocation.equations import CollocationSystem, FunctionAtPoints
from mechfit.numerics.collocation.scheme import RadauScheme
from mechfit.numerics.collocation.trajectory import Trajectory
from mechfit.numerics.kernels.newton import Limits
from mechfit.numerics.nlp import ipopt
from mechfit.numerics.nlp.full_space import FullSpaceNLP, Scales
from mechfit.numerics.nlp.objectives import FeasibleSet, SumObjective
from mechfit.numerics.root_selection import RootBounds, RootChoice

_MOST_STAGES = 80
"""The most steps of a continuation."""
_GUESS_FACTORS = (1.0, 0.1, 10.0, 1e-3, 1e3, 1e-7, -1.0)
"""The factors by which a guess is rescaled, in the order in which they are tried."""
_SMALL_FACTORS = (0.95, 1.05, 0.9, 1.1, 0.8, 1.25)
"""The same for a steady state, which often has an absolute temperature that no large factor suits."""
_SHARES = (0.5, 0.2, 0.8)
"""Where further guesses lie between two bounds."""
_BOUND_ROUNDING = 1e-12
"""A root beyond a bound by this share of its largest unknown is on the bound, but for rounding."""
_SHORTEST_STAGE = 1e-5
"""A continuation whose step has shrunk to this share of the way is given up, as at a turning point."""
_MOST_BY_IPOPT = 3
"""IPOPT is slow, so it gets only this many points. The others can start from their solutions."""
_STAGE_GROWTH = 1.5
"""The factor on a continuation's step after a stage that converged."""
_STAGE_CUT = 0.3
"""The factor after one that did not."""
_RESIDUAL = 1e-6
"""The largest residual of a root, relative to the terms of its equation. Newton's method leaves far less."""
_MEANT = 2e-3
"""A guess this near to a steady state has its first three digits, so it was meant as that one, stable or not."""


class _Bounds(Enum):
    """Which of its bounds Newton's method keeps to."""

    ALL = "all"
    AMBIGUOUS = "those that choose among roots"
    NONE = "none"


@dataclass(frozen=True, eq=False)
class RootFinder:
    """The equations, and the points at which they are to be solved.

    Attributes:
        known: The slots and then the data of each point.
        n_slots: How many of those columns are slots.
        choice: The bounds and the dynamics that choose among the roots, if there are any.
        fails_fast: Whether to give up after the first guess.
    """

    function: PointFunction
    known: Array
    n_slots: int
    scheme: RadauScheme
    choice: RootChoice | None
    fails_fast: bool = False

    def with_explicit_states(self, guess: Array) -> Array:
        """Put in each state that its own equation gives outright, so that no guess of it matters."""
        entries, width = self.function.jacobian_entries, guess.shape[1]
        is_unknown = entries.columns < width
        alone = np.bincount(entries.rows[is_unknown], minlength=width) == 1
        explicit = np.flatnonzero(
            is_unknown & (entries.rows == entries.columns) & (entries.rows < self.scheme.n_states)
        )
        explicit = explicit[(alone & ~self._is_uncertain())[entries.rows[explicit]]]
        guess = guess.copy()
        states = entries.rows[explicit]
        for _ in range(2):  # the second pass restores the digits that a large guess cost
            arguments = np.hstack([guess, self.known])
            step = self.function(arguments)[:, states] / entries(arguments)[:, explicit]
            guess[:, states] -= np.where(np.isfinite(step), step, 0.0)
        return guess

    def solve(self, guess: Array) -> tuple[Array, Array]:
        """The root at each point, as (points, unknowns) like the guess, and for each point whether it was found."""
        found, solved = self._newton(self.known, guess)
        if not self.fails_fast and not solved.all():
            self._try_other_guesses(guess, found, solved)
        self._leave_doubtful_roots(guess, found, solved)
        return found, solved

    def from_anchor(self, guess: Array, anchor: Array) -> tuple[Array, Array]:
        """Every root by continuation from that at `anchor`, where the model was initialised, to stay on its branch."""
        point, is_solved = replace(self, known=anchor[None], fails_fast=False).solve(guess[:1])
        rows = np.arange(len(guess))
        found = guess.copy()
        solved = np.zeros(len(rows), bool)
        if is_solved[0]:
            found, solved = self._continued(rows, np.tile(anchor, (len(rows), 1)), point[0 * rows])
        if not solved.all():
            found[~solved], solved[~solved] = replace(self, known=self.known[~solved]).solve(guess[~solved])
        return found, solved

    def _root_bounds(self, known: Array, bounds: _Bounds = _Bounds.ALL) -> RootBounds | None:
        """The bounds on the unknowns at these points, or None if there are none to keep to."""
        if self.choice is None or bounds is _Bounds.NONE:
            return None
        arguments = np.hstack([np.zeros((len(known), self.scheme.width)), known])
        return self.choice.root_bounds(arguments, only_ambiguous=bounds is _Bounds.AMBIGUOUS)

    def _newton(
        self, known: Array, guess: Array, bounds: _Bounds = _Bounds.ALL, iterations: int = 150, halvings: int = 20
    ) -> tuple[Array, Array]:
        """Damped Newton iteration from each row of `guess`. A root outside the `bounds` counts as not converged."""
        root_bounds = self._root_bounds(known, bounds)
        arguments = np.ascontiguousarray(
            np.hstack([root_bounds.interior(guess) if root_bounds else guess, known]), float
        )
        converged = np.ones(len(known), bool)
        if guess.size:
            solver, runs = (
                ElementSolver.of(self.function, self.scheme.of_one_point),
                single_points(np.arange(len(known)), len(known)),
            )
            converged = solver.solve(
                runs, arguments, np.zeros(guess.shape), root_bounds, Limits(iterations, halvings), converged
            )
        found = arguments[:, : guess.shape[1]]
        if root_bounds:  # a guess on a bound is free to leave it
            converged &= np.all(
                root_bounds.excess(found) <= _BOUND_ROUNDING * np.abs(found).max(axis=1, keepdims=True), axis=1
            )
        return found, converged

    def _confirmed_newton(self, known: Array, guess: Array, bounds: _Bounds = _Bounds.ALL) -> tuple[Array, Array]:
        """Newton's method from a wild guess. Far out, a poor point can look solved, so the residuals are checked."""
        found, solved = self._newton(known, guess, bounds)
        if solved.any():
            found[solved], solved[solved.copy()] = self._newton(known[solved], found[solved], bounds)
            arguments = np.hstack([found, known])
            slopes = np.abs(self.function.jacobian(arguments)[:, :, : found.shape[1]])
            sizes = np.maximum(np.abs(found), _RESIDUAL * np.abs(guess))
            terms = (slopes @ sizes[:, :, None])[:, :, 0]
            solved &= ~np.any(np.abs(self.function(arguments)) > _RESIDUAL * terms, axis=1)
        return found, solved

    def _continued(self, rows: Array, origins: Array, points: Array) -> tuple[Array, Array]:
        """Follow each row's root from a solved point, as its slots and data move from the `origins` to its own."""
        points = points.copy()
        done = np.zeros(len(rows))
        step = np.ones(len(rows))
        for _ in range(_MOST_STAGES):
            if not len(active := np.flatnonzero((done < 1) & (step > _SHORTEST_STAGE))):
                break
            share = np.minimum(done[active] + step[active], 1.0)
            target = self.known[rows[active]]
            known = target - (1 - share[:, None]) * np.nan_to_num(target - origins[active])
            found, is_solved = self._newton(known, points[active], iterations=15, halvings=3)
            points[active[is_solved]], done[active[is_solved]] = found[is_solved], share[is_solved]
            step[active] *= np.where(is_solved, _STAGE_GROWTH, _STAGE_CUT)
        return points, done == 1

    def _try_other_guesses(self, guess: Array, found: Array, solved: Array) -> None:
        """Fill in `found` and `solved` for the points that are still unsolved."""
        has_continued = False
        is_given = ~self._is_uncertain()
        for other, bounds in self._attempts(guess, solved):
            while not solved.all():
                rows = np.flatnonzero(~solved)
                solved_before = solved.sum()
                found[rows], solved[rows] = self._confirmed_newton(self.known[rows], other[rows], bounds)
                if solved.any() and not solved.all():
                    rows = np.flatnonzero(~solved)
                    nearest = np.where(is_given, guess[rows], found[self._nearest(rows, solved)])
                    found[rows], solved[rows] = self._newton(self.known[rows], nearest, bounds)
                if solved.any() and not solved.all() and not has_continued:
                    has_continued = True
                    rows = np.flatnonzero(~solved)
                    near = self._nearest(rows, solved)
                    found[rows], solved[rows] = self._continued(rows, self.known[near], found[near])
                if solved.sum() == solved_before:
                    break
            if solved.all():
                break

    def _attempts(self, guess: Array, solved: Array) -> Iterator[tuple[Array, _Bounds]]:
        """Further guesses, each with the bounds to keep to, from the cheapest to the last resort."""
        for other in self._other_guesses(guess, self.known):
            yield other, _Bounds.ALL
        if self.choice is not None and self.choice.steady is not None:
            for factor in _SMALL_FACTORS:
                yield np.where(self._is_uncertain(), factor * guess, guess), _Bounds.ALL
        other = guess.copy()
        for row in np.flatnonzero(~solved)[:_MOST_BY_IPOPT]:
            other[row] = self._by_ipopt(row, guess[row])
        yield other, _Bounds.ALL
        if self.choice is not None and self.choice.is_ambiguous.any():
            yield guess, _Bounds.AMBIGUOUS
        yield guess, _Bounds.NONE

    def _is_uncertain(self) -> Array:
        """Which unknowns have only a guess: the algebraic ones, and any states that have to be iterated on."""
        is_uncertain = np.arange(self.scheme.width) >= self.scheme.n_states
        if self.choice is not None:
            is_uncertain |= self.choice.is_ambiguous
            is_uncertain[self.choice.steady.states if self.choice.steady else []] = True
        return is_uncertain

    def _other_guesses(self, guess: Array, known: Array) -> Iterator[Array]:
        """Where the dynamics settle, then rescalings of the guess, then points between the bounds."""
        root_bounds = self._root_bounds(known)
        is_uncertain = self._is_uncertain()
        guess = root_bounds.interior(guess) if root_bounds else guess
        if self.choice is not None and self.choice.steady is not None:
            yield self.choice.steady.settled(guess, known, root_bounds)
        for factor in _GUESS_FACTORS:
            other = np.where(is_uncertain, factor * np.where(guess == 0, 1.0, guess), guess)
            yield root_bounds(guess, other) if root_bounds else other
        if root_bounds and (is_between := is_uncertain & np.isfinite(root_bounds.upper - root_bounds.lower)).any():
            for share in _SHARES:
                yield np.where(is_between, root_bounds.lower + share * (root_bounds.upper - root_bounds.lower), guess)

    def _leave_doubtful_roots(self, guess: Array, found: Array, solved: Array) -> None:
        """Replace each root in `found` that is unstable, or breaks a bound further on, if there is a better one.

        A steady state is not given up for one in which a state has the opposite sign to both it and the guess, since
        that is likely to be a negative temperature or concentration.
        """
        if (choice := self.choice) is None:
            return
        rows = np.flatnonzero(solved)
        rows = rows[choice.is_doubtful(np.hstack([found[rows], self.known[rows]]))]
        states = np.zeros(0, int) if choice.steady is None else choice.steady.states
        if len(states):
            gaps = np.abs(found - guess)[rows][:, states]
            sizes = np.abs(guess[rows][:, states])
            rounding = _BOUND_ROUNDING * sizes.max(axis=1, keepdims=True)
            rows = rows[np.any(gaps > _MEANT * sizes + rounding, axis=1)]
        known, roots = self.known[rows], found[rows]
        signs = np.where(guess[rows] * roots > 0, np.sign(roots), 0.0)
        is_left = np.ones(len(rows), bool)

        def guesses() -> Iterator[Array]:
            others = self._other_guesses(guess[rows], known)
            if choice.steady is not None:
                yield next(others)
                for disturbed in choice.steady.disturbed(roots, known, guess[rows]):
                    yield choice.steady.settled(disturbed, known, self._root_bounds(known))
            if not self.fails_fast:
                yield from others

        for other in guesses() if len(rows) else ():
            better, is_better = self._confirmed_newton(known, other)
            is_better &= is_left & ~choice.is_doubtful(np.hstack([better, known]))
            is_better &= np.all((signs * better >= -_RESIDUAL * np.abs(roots))[:, states], axis=1)
            found[rows[is_better]] = better[is_better]
            if not (is_left := is_left & ~is_better).any():
                break

    def _nearest(self, rows: Array, solved: Array) -> Array:
        """For each of the rows, the solved one whose slots and data are most like its own."""
        from scipy.spatial import KDTree

        known = np.nan_to_num(self.known)
        among = np.flatnonzero(solved)
        scaled = known / np.where(np.ptp(known, axis=0) > 0, np.ptp(known, axis=0), 1.0)
        return among[KDTree(scaled[among]).query(scaled[rows])[1]]

    def _by_ipopt(self, row: int, guess: Array) -> Array:
        """IPOPT's last iterate for one point, posed as a feasibility problem within the root bounds."""
        n_slots = self.n_slots
        theta, data = self.known[row, :n_slots], self.known[row : row + 1, n_slots:]
        starts = [FunctionAtPoints(self.function, np.zeros(1, int))]
        slots = np.arange(n_slots)[None]
        counts, lengths = np.zeros(1, int), np.zeros(0)  # one segment, with no elements
        collocation = CollocationSystem(self.scheme, self.function, starts, [], counts, lengths, data, slots)
        sizes = np.where(guess == 0, 1.0, np.abs(guess))
        origin = Trajectory(collocation, theta, guess[None])
        scales = Scales(np.ones(n_slots), [sizes[None]], 1.0)
        program = FullSpaceNLP(SumObjective(), FeasibleSet(theta, theta), theta, [origin], scales)
        if root_bounds := self._root_bounds(self.known[row : row + 1]):
            program.lower[n_slots:], program.upper[n_slots:] = (
                (bound[0] - guess) / sizes for bound in (root_bounds.lower, root_bounds.upper)
            )
        outcome = ipopt.solve(program, np.zeros(len(program.lower)), {"max_iter": 200})
        return program.at(outcome.iterate.x).unknowns[0]
