"""Checks of a finished solution: its bounds, its roots, its start, and jumps that derivatives cannot see.

They are made after the solve, because enforcing them would bias the result.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import casadi as ca
import numpy as np

from mechfit.errors import ModelError, SolveError, listing
from mechfit.models.dae.compiled import is_state
from mechfit.models.frontend.inequalities import Inequality, InequalityRole
from mechfit.models.frontend.sx import column
from mechfit.models.frontend.time_windows import ALL_ALONG, Where
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.linalg.dense import invert
from mechfit.simulation.consistent_initialization import first_guesses, solve_starts
from mechfit.simulation.discretized import DiscretizedModel, MeshSolution
from mechfit.simulation.events.steady_checks import check_steady_states

_MOST_SHOWN = 5
"""The most cautions that are given in full. The rest are counted."""
_NEAR_GUESS = 5e-2
"""A guess within this share of a steady state may have been meant as that one."""
_REAL_JUMP = 1e-3
"""A jump by less than this share of a value's range, as at the guard of a square root, does no harm."""
_LEAST_SLACK = 1e-4
"""The relative violation that is always excused on a mesh, whose error is controlled only at the samples."""
_INNER_SLACK = 3e-3
"""What is excused besides at the points inside an element, which are of lower order. It is a first mesh's roughness."""
_ALGEBRAIC_SLACK = 1e-9
"""The violation that is excused where there is no discretisation error."""
_ROUNDING = 1e-14
"""An absolute violation that is only rounding, even where every value is zero."""
_INPUT_PRECISION = 1e-6
"""An equation among inputs holds if it is off by no more than this relative change of them would make it."""
_BISECTIONS = 40
"""The halvings that locate a jump, to about 1e-12 of the distance between two points."""


def check_solution(discretized: DiscretizedModel, solution: MeshSolution) -> list[str]:
    """The cautions that a simulation or a fit deserves. What makes the solution invalid is raised."""
    checks = _SolutionChecks(discretized, solution)
    checks.refuse_false_equations()
    checks.refuse_other_roots()
    equations = discretized.equations
    found = [*checks.broken([*equations.bounds, *equations.inequalities]), *checks.negative_bases(), *checks.starts()]
    return _shortened([*found, *(checks.jumps() if discretized.bound_model.free else ())])


def check_optimum(discretized: DiscretizedModel, solution: MeshSolution, varied: Sequence[str]) -> list[str]:
    """The cautions for an optimised plan, in which the limits on the `varied` inputs and the results were enforced."""
    checks = _SolutionChecks(discretized, solution)
    equations = discretized.equations
    checks.refuse_lifted_limits()
    enforced = {None, *equations.computed, *(q for q in equations.inputs if q.name in varied)}
    others = [
        inequality
        for inequality in [*equations.bounds, *equations.inequalities]
        if inequality.role is InequalityRole.BETWEEN or inequality.bounded not in enforced
    ]
    return _shortened([*checks.broken(others), *checks.starts(), *filter(None, [moving_jump(discretized, solution)])])


def moving_jump(discretized: DiscretizedModel, solution: MeshSolution) -> str | None:
    """A jump in the rates that makes derivatives wrong, if the solution meets one."""
    if not discretized.equations.state_switches.size:
        return None
    return next(_SolutionChecks(discretized, solution).jumps(), None)


def _is_checked_inside(inequality: Inequality) -> bool:
    """Whether it is checked inside elements too. A field and a floor of zero are not: polynomials ripple there."""
    if inequality.bounded is None:
        return True
    is_floor = inequality.is_constant_bound and inequality.sign < 0 and inequality.level == 0
    return not (is_floor or inequality.bounded.whole)


def _is_checked_after_events(inequality: Inequality) -> bool:
    """Whether it is checked at each link too, where only the states have their new values yet."""
    return inequality.bounded is not None and inequality.is_constant_bound and is_state(inequality.bounded)


def _shortened(found: list[str]) -> list[str]:
    """The first few distinct cautions, and a count of the others."""
    found = list(dict.fromkeys(found))
    more = [f"There are {len(found) - _MOST_SHOWN} more findings of this kind."] if len(found) > _MOST_SHOWN else []
    return found[:_MOST_SHOWN] + more


class _SolutionChecks:
    """The checks of one solution. A method that refuses raises, and the others yield cautions."""

    def __init__(self, discretized: DiscretizedModel, solution: MeshSolution) -> None:
        self.discretized, self.equations, self.timeline = discretized, discretized.equations, discretized.timeline
        self.structure, self.trajectory = self.equations.structure, solution.trajectory
        self.is_fit = discretized.bound_model.fitting
        self.collocation = solution.trajectory.collocation
        self.points = ALL_ALONG.points(self.collocation, only_ends=True)
        """The ends of the elements, where collocation is most accurate."""
        is_discretised = self.equations.n_states or self.equations.field_columns
        self.slack = max(100 * discretized.tolerance, _LEAST_SLACK) if is_discretised else _ALGEBRAIC_SLACK
        """The relative violation that the error of the solution can explain."""

    def _starts_and_ends(self) -> Array:
        """The points that start a segment or end an element, in order."""
        return np.flatnonzero(np.bincount(np.append(self.points, self.collocation.groups.first)))

    def _evaluate(self, expressions: Iterable[ca.SX], points: Array, at_start: bool = False) -> Array:
        """The expressions at some points of the solution, as (expressions, points)."""
        function = self.equations.function(column(self.structure.reduced(e, at_start) for e in expressions))
        return function(self.trajectory.arguments[points]).T

    def _where(self, point: int) -> str:
        """The time and the experiment of a point, for a message."""
        label = self.timeline.label(self.collocation.segment_of_point[point])
        return f"at t = {self.collocation.data[point, 0]:.6g} in {label}" if self.equations.n_states else f"in {label}"

    def _worst_violation(self, excess: Array, values: Array) -> int | None:
        """The worst point, if it is out by more than the discretisation can explain."""
        sizes = np.abs(values[np.isfinite(values)])
        is_out = excess > self.slack * sizes.max(initial=0.0)
        return int(np.where(is_out, excess, -np.inf).argmax()) if is_out.any() else None

    def refuse_other_roots(self) -> None:
        """Raise if an implicit unknown is beyond its bounds, and so on a root that the model rules out."""
        if not self.collocation.roots:
            return
        points = self._starts_and_ends()
        is_out = self.trajectory.excess(None if self.discretized.fixed else self.slack)[points] > 0
        if is_out.any():
            row, k = np.argwhere(is_out)[0]
            root_bounds = self.collocation.root_bounds(self.trajectory.theta)
            assert root_bounds is not None
            point, name = points[row], self.equations.unknowns[k]
            raise SolveError(
                f"No root was found with '{name}' within its bounds ({root_bounds.lower[point, k]:g}, "
                f"{root_bounds.upper[point, k]:g}) {self._where(point)}. The one found has '{name}' at "
                f"{self.trajectory.unknowns[point, k]:.4g}. Widen the bounds if that is the root meant, or else check "
                f"the {'estimates' if self.is_fit else 'parameters'}, the inputs and the first guesses."
            )

    def _is_settled(self, inequality: Inequality) -> bool:
        """Whether a fit has enforced it, or the call has given its parameter other bounds."""
        quantity = inequality.bounded
        is_parameter = quantity is not None and quantity in self.equations.free and not is_state(quantity)
        if inequality.is_constant_bound:
            return is_parameter
        return (self.is_fit or is_parameter) and self.equations.is_among_parameters(inequality.residual)

    def _inequality_values(
        self, inequalities: Iterable[Inequality]
    ) -> Iterator[tuple[Inequality, Array, Array, Array, Array]]:
        """For each inequality, or the like bounds of a whole field: its points, values and levels, and all its values.

        There is a row of values and of levels for each node.
        """
        groups: dict[Any, list[Inequality]] = defaultdict(list)
        for each in inequalities:
            subject = each if each.bounded is None else each.bounded.whole or each.bounded
            groups[subject, each.sign, self.structure.window_of(each), each.role].append(each)
        if not groups:
            return
        has_inner_points = any(_is_checked_inside(group[0]) for group in groups.values())
        everywhere = np.arange(len(self.collocation.data)) if has_inner_points else self._starts_and_ends()
        links = self.collocation.link_points
        everywhere = np.union1d(everywhere, links) if len(links) else everywhere
        for at_start in (False, True):
            selected = {key: group for key, group in groups.items() if (key[2].where is Where.START) == at_start}
            parts = [part for group in selected.values() for each in group for part in (each.value, each.level)]
            formulas = {id(part): part for part in parts if isinstance(part, ca.SX)}
            if not formulas:
                continue
            rows = dict(zip(formulas, self._evaluate(formulas.values(), everywhere, at_start), strict=True))
            for (_, _, window, _), group in selected.items():
                points = window.points(self.collocation, only_ends=not _is_checked_inside(group[0]))
                if window == ALL_ALONG and len(links) and _is_checked_after_events(group[0]):
                    points = np.union1d(points, links)
                values = np.array([rows[id(each.value)] for each in group])
                levels = np.array([rows.get(id(each.level), np.full(len(everywhere), np.nan)) for each in group])
                for row, each in zip(levels, group, strict=True):
                    row[:] = row if isinstance(each.level, ca.SX) else each.level
                at, along = np.searchsorted(everywhere, points), np.searchsorted(everywhere, self.points)
                yield group[0], points, values[:, at], levels[:, at], values[:, along]

    def broken(self, inequalities: Iterable[Inequality]) -> Iterator[str]:
        """The bounds and inequalities that the solution does not keep."""
        checked = (
            each for each in inequalities if each.role is not InequalityRole.LIFTED and not self._is_settled(each)
        )
        for inequality, points, values, levels, along in self._inequality_values(checked):
            excess = inequality.sign * (values - levels) - _ROUNDING
            is_inside = np.isin(points, self.collocation.nodes[:, :-1])
            excess[:, is_inside] -= _INNER_SLACK * np.abs(along[np.isfinite(along)]).max(initial=0.0)
            if (k := self._worst_violation(excess.ravel(), along)) is None:
                continue
            value = values.flat[k]
            where = self._where(points[k % len(points)])
            quantity = inequality.bounded
            if quantity is None:
                finding = f"The inequality '{inequality.name}' is broken by {value:.4g} {where}."
                rule = "Inequalities on what the model computes are checked, and not enforced."
            else:
                bounds = f"outside its bounds ({quantity.bounds[0]:g}, {quantity.bounds[1]:g})"
                if not inequality.is_constant_bound:
                    bounds = f"{'above' if inequality.sign > 0 else 'below'} its bound there, {levels.flat[k]:.4g}"
                finding = f"'{quantity.whole or quantity}' is {value:.4g} {where}, {bounds}."
                rule = "Bounds on what the model computes are checked, and not enforced."
                rule = rule if quantity in self.equations.computed else "The value is used as it was given."
            if inequality.role is InequalityRole.BETWEEN:
                rule = (
                    "It is stated only at the declared times on either side, and so holds only at those. To make it "
                    "hold in between, write it as a rule."
                )
            yield f"{finding} {rule}"

    def refuse_lifted_limits(self) -> None:
        """Raise if a limit binds just before the one time at which it was switched off: that has no clear meaning."""
        every = [*self.equations.bounds, *self.equations.inequalities]
        for inequality, points, values, levels, along in self._inequality_values(
            e for e in every if e.role is InequalityRole.LIFTED
        ):
            room = inequality.sign * (levels - values)
            size = max(np.nanmax(np.abs(along)), np.nanmax(np.abs(levels), initial=0.0), self._term_size(inequality))
            if (is_binding := room <= 10 * self.slack * size).any():
                raise ModelError(
                    f"'{inequality.label}' is switched off {self._where(points[is_binding.any(axis=0)][0])}, but its "
                    "rule holds at every time just before, and limits the optimum there. Make the rule skip the whole "
                    "stretch of time in which it is not to hold."
                )

    def _term_size(self, inequality: Inequality) -> float:
        """A hundredth of the size of an inequality's terms, as a scale where its two sides are both near zero."""
        function = self.equations.function(self.structure.reduced(inequality.residual))
        slopes = np.abs(function.jacobian(self.trajectory.arguments[self.points])[:, 0, : self.equations.width])
        return 1e-2 * float(np.nan_to_num(slopes @ self.trajectory.scales.max(axis=0)).max(initial=0.0))

    def refuse_false_equations(self) -> None:
        """Raise if an equation that has only inputs and parameters in it does not hold."""
        for name, residual, _ in self.structure.among_inputs:
            if self.is_fit and self.equations.is_among_parameters(residual):
                continue
            arguments = self.trajectory.arguments[self.collocation.last]
            function = self.equations.function(residual)
            values, moved = function(arguments)[:, 0], function(arguments * (1 + _INPUT_PRECISION))[:, 0]
            if (wrong := np.abs(values) > max(np.abs(moved - values).max(), _ALGEBRAIC_SLACK)).any():
                raise ModelError(
                    f"The model is over-determined: '{name}' has no free variable in it, and is off by "
                    f"{values[wrong][0]:.4g} in {self.timeline.label(int(wrong.argmax()))}."
                )

    def negative_bases(self) -> Iterator[str]:
        """The equations that take a fractional power of a clearly negative number. A field's are judged together."""
        groups: dict[tuple[str, int], list[tuple[str, ca.SX]]] = defaultdict(list)
        for name, features in self.equations.tracer.discontinuities.items():
            for place, base in enumerate(filter(self.equations.is_known, features.bases)):
                groups[name.rsplit("[", 1)[0] if self.equations.field_columns else name, place].append((name, base))
        for group in groups.values():
            values = self._evaluate([base for _, base in group], self.points).ravel()
            if (k := self._worst_violation(-values, values)) is not None:
                member, point = divmod(k, len(self.points))
                yield (
                    f"'{group[member][0]}' takes a fractional power of {values[k]:.4g} "
                    f"{self._where(self.points[point])}. The negative number was taken as zero."
                )

    def starts(self) -> Iterator[str]:
        """What was stated about the start and does not hold there, and steady starts that may not be the ones meant."""
        yield from self._surplus_initial_values()
        yield from self._unused_conditions()
        yield from self._steady_starts()
        yield from check_steady_states(self.timeline, self.trajectory)

    def _surplus_initial_values(self) -> Iterator[str]:
        """The stated initial values that the others determine, and contradict."""
        for start, segments in self.timeline.groups.items():
            for quantity in start.surplus:
                along = self._evaluate([self.equations.outputs[quantity]], np.arange(len(self.collocation.data)))[0]
                values = along[self.collocation.groups.first[segments]]
                bound_experiments = [
                    self.timeline.bound_experiments[k] for k in self.timeline.experiment[segments].tolist()
                ]
                stated = np.array([bound_experiment.initial[quantity] for bound_experiment in bound_experiments])
                if (k := self._worst_violation(np.abs(values - stated), along)) is not None:
                    yield (
                        f"The other initial values make '{quantity}' {values[k]:.6g} at the start of "
                        f"{self.timeline.label(segments[k])}, so its stated {stated[k]:.6g} was only a first guess."
                    )

    def _unused_conditions(self) -> Iterator[str]:
        """The model's initial conditions that were left out as redundant, and do not hold."""
        width = self.equations.width
        for start, segments in self.timeline.groups.items():
            if not (start.unused and self.equations.n_states):
                continue
            arguments = self.trajectory.arguments[self.collocation.groups.first[segments]]
            if any(start.is_held):
                consistent = solve_starts(self.discretized, self.trajectory.theta).consistent[segments]
                arguments[:, :width] = np.where(start.is_held, consistent, arguments[:, :width])
            function = self.equations.function(column(start.unused.values()))
            slopes = np.nan_to_num(np.abs(function.jacobian(arguments)[:, :, :width]), posinf=0.0)
            terms = (slopes @ self.trajectory.scales[segments][:, :, None])[:, :, 0]
            values = function(arguments)
            for k, name in enumerate(start.unused):
                if (wrong := np.abs(values[:, k]) > self.slack * terms[:, k] + _ROUNDING).any():
                    yield (
                        f"The condition '{name}' is left out, since the model's other conditions already fix the "
                        f"start. It is off by {values[wrong, k][0]:.4g} in {self.timeline.label(segments[wrong][0])}. "
                        "To make it hold, unfix the initial value that it is to determine."
                    )

    def _steady_starts(self) -> Iterator[str]:
        """The steady starts that are unstable, or that left the unstable state which the model's values point to."""
        width = self.equations.width
        for choice, points in self.collocation.roots:
            if (steady := choice.steady) is None:
                continue
            segments, arguments = self.collocation.segment_of_point[points], self.trajectory.arguments[points]
            names = [self.equations.unknowns[k] for k in steady.states]
            states = listing(quantity.whole or quantity for quantity in names)
            if (is_unstable := self.trajectory.is_unstable[segments]).any():
                yield (
                    f"The steady state of {states} at the start of {self.timeline.label(segments[is_unstable][0])} is "
                    "unstable, so a real run would not stay there. Either the model's values are at that state, or "
                    "no stable one was found within the bounds."
                )
            elif all(quantity.value is not None for quantity in names):
                guess = first_guesses(self.discretized)[segments]
                guess = np.where(np.isin(np.arange(width), steady.states), guess, arguments[:, :width])
                guessed = np.hstack([guess, arguments[:, width:]])
                sizes = np.abs(guess[:, steady.states])
                inverse = invert(steady.equations.jacobian(guessed)[:, :, :width], np.abs(guess))
                step = (inverse @ steady.equations(guessed)[:, :, None])[:, steady.states, 0]
                is_near = np.all(np.abs(step) <= _NEAR_GUESS * sizes, axis=1) & np.all(sizes > 0, axis=1)
                is_left = np.any(
                    np.abs(guess - arguments[:, :width])[:, steady.states] > 2 * _NEAR_GUESS * sizes, axis=1
                )
                if (is_passed := is_near & is_left & steady.is_unstable(guessed)).any():
                    yield (
                        f"The model's values of {states} are near an unstable steady state, and "
                        f"{self.timeline.label(segments[is_passed][0])} starts from a stable one instead. To start "
                        "from the unstable one, give its values to three digits, or bound the states at the first time."
                    )

    def jumps(self) -> Iterator[str]:
        """The jumps that move with the parameters although the mesh does not follow, to which derivatives are blind."""
        equations = self.equations
        if not any(features.jumps for features in equations.tracer.discontinuities.values()):
            return
        points = self.collocation.nodes.ravel()
        moving = column([self.structure.unknowns, equations.slots])
        is_inside = np.diff(self.collocation.segment_of_point[points]) == 0
        arguments = self.trajectory.arguments[points]
        for name in self.structure.behind_rates():
            features = equations.tracer.discontinuities[name]
            for switch_of_jump, value in features.jumps:
                pair = switch_of_jump.level, value
                if equations.follows(switch_of_jump) or not all(map(equations.is_known, pair)):
                    continue
                if not ca.depends_on(equations.slotted(self.structure.reduced(pair[0]), on_path=False), moving):
                    continue
                function = equations.function(column(map(self.structure.reduced, pair)))
                switch, values = function(arguments).T
                if not len(at := np.flatnonzero(is_inside & ((switch[1:] > 0) != (switch[:-1] > 0)))):
                    continue
                before, after = arguments[at], arguments[at + 1]
                for _ in range(_BISECTIONS):  # bisect, until the two sides differ by nothing but the jump
                    middle = (before + after) / 2
                    is_before = ((function(middle)[:, 0] > 0) == (switch[at] > 0))[:, None]
                    before, after = np.where(is_before, middle, before), np.where(is_before, after, middle)
                beyond = 1e-9 * (arguments[at + 1] - arguments[at])  # a side may lie on the switch itself
                gaps = np.abs(function(after + beyond) - function(before - beyond))[:, 1]
                if (is_real := gaps > _REAL_JUMP * np.ptp(values[np.isfinite(values)])).any():
                    yield (
                        f"'{name}' jumps {self._where(points[at[is_real][0]])}, at a time that depends on the "
                        "parameters. The mesh cannot follow a jump at every position of a field, so estimates and "
                        "standard errors would be wrong. Let the rate rise over a range of the field instead."
                    )
                    break
