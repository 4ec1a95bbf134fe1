"""What is checked after a solve, because enforcing it would bias the answer."""

from collections.abc import Iterator

import casadi as ca
import numpy as np

from mechfit.errors import ModelError
from mechfit.models.catalog import Quantity
from mechfit.models.collocation import Collocation, Solution
from mechfit.models.structure import column
from mechfit.nlp.functions import Array

_MOST_SHOWN = 5


def doubts_about(collocation: Collocation, solution: Solution) -> list[str]:
    checks = _Checks(collocation, solution)
    checks.refuse_false_equations()
    found = [*checks.bounds(), *checks.inequalities(), *checks.powers(), *checks.surplus_initial_values()]
    if collocation.system.free:
        found += checks.jumps()
    more = [f"There are {len(found) - _MOST_SHOWN} more findings of this kind."] if len(found) > _MOST_SHOWN else []
    return found[:_MOST_SHOWN] + more


def moving_jump(collocation: Collocation, solution: Solution) -> str | None:
    """A jump in the rates that makes derivatives wrong, if the solution meets one."""
    return next(_Checks(collocation, solution).jumps(), None) if collocation.equations.state_switches.size else None


class _Checks:
    def __init__(self, collocation: Collocation, solution: Solution) -> None:
        self.equations, self.schedule = collocation.equations, collocation.schedule
        self.structure, self.trajectory = self.equations.structure, solution.trajectory
        self.is_fit = collocation.system.fitting
        self.chain = chain = solution.trajectory.chain
        self.points = chain.nodes[:, -1] if self.equations.n_states else chain.groups.first
        """The ends of the elements, where collocation is most accurate."""
        self.slack = (
            max(100 * collocation.tolerance, 1e-4) if self.equations.n_states or self.equations.families else 1e-9
        )

    def _evaluate(self, expressions: list[ca.SX], points: Array) -> Array:
        function = self.equations.function(column(map(self.structure.reduced, expressions)))
        return function(self.trajectory.arguments[points]).T

    def _where(self, point: int) -> str:
        label = self.schedule.label(self.chain.segment_of_point[point])
        return f"at t = {self.chain.data[point, 0]:.6g} in {label}" if self.equations.n_states else f"in {label}"

    def _beyond(self, excess: Array, values: Array) -> int | None:
        """The worst point, if it is out by more than the discretisation can explain."""
        sizes = np.abs(values[np.isfinite(values)])
        is_out = excess > self.slack * sizes.max(initial=0.0)
        return int(np.where(is_out, excess, -np.inf).argmax()) if is_out.any() else None

    def bounds(self) -> Iterator[str]:
        unknowns = [*self.structure.states, *(solved.unknown for solved in self.structure.solved)]
        bounded = [quantity for quantity in unknowns if np.isfinite(quantity.bounds).any()]
        symbols = [self.equations.tracer.symbol(quantity) for quantity in bounded]
        found: dict[Quantity, list[Array]] = {}
        for quantity, values in zip(bounded, self._evaluate(symbols, self.points), strict=True):
            found.setdefault(quantity.whole or quantity, []).append(values)
        for whole, rows in found.items():
            quantity, values = whole.nodes.get(1, whole), np.concatenate(rows)
            low, high = quantity.bounds
            excess = np.maximum(low - values, values - high) - 1e-14
            if (k := self._beyond(excess, values)) is not None:
                yield (
                    f"'{quantity.whole or quantity}' is {values[k]:.4g} "
                    f"{self._where(self.points[k % len(self.points)])}, outside its bounds "
                    f"({low:g}, {high:g}). Bounds on what the model computes are checked, and not enforced."
                )

    def inequalities(self) -> Iterator[str]:
        for name, residual, _ in self.structure.relations.inequalities:
            if self.equations.is_known(residual) and not (self.is_fit and self.equations.is_among_parameters(residual)):
                points = self.points
                if self.structure.looks_ahead(residual):
                    points = np.cumsum(self.chain.groups.sizes) - 1
                (values,) = self._evaluate([residual], points)
                if (k := self._beyond(values - 1e-14, self._evaluate([residual], self.points)[0])) is not None:
                    yield (
                        f"The inequality '{name}' is broken by {values[k]:.4g} {self._where(points[k])}. "
                        "Inequalities on what the model computes are checked, and not enforced."
                    )

    def refuse_false_equations(self) -> None:
        for name, residual, _ in self.structure.among_inputs:
            if self.is_fit and self.equations.is_among_parameters(residual):
                continue
            arguments = self.trajectory.arguments[self.chain.groups.first]
            function = self.equations.function(residual)
            values, moved = function(arguments)[:, 0], function(arguments * (1 + 1e-6))[:, 0]
            if (wrong := np.abs(values) > max(np.abs(moved - values).max(), 1e-9)).any():
                raise ModelError(
                    f"The model is over-determined: '{name}' has no free variable in it, and is off by "
                    f"{values[wrong][0]:.4g} in {self.schedule.label(int(wrong.argmax()))}."
                )

    def powers(self) -> Iterator[str]:
        for name, features in self.equations.tracer.features.items():
            bases = list(filter(self.equations.is_known, features.bases))
            for values in self._evaluate(bases, self.points) if bases else ():
                if (k := self._beyond(-values, values)) is not None:
                    yield (
                        f"'{name}' takes a fractional power of {values[k]:.4g} {self._where(self.points[k])}. "
                        "The negative number was taken as zero."
                    )

    def surplus_initial_values(self) -> Iterator[str]:
        for start, segments in self.schedule.groups.items():
            for quantity in start.surplus:
                along = self._evaluate([self.equations.outputs[quantity]], np.arange(len(self.chain.data)))[0]
                values = along[self.chain.groups.first[segments]]
                stated = np.array([self.schedule.sheets[k].initial[quantity] for k in segments.tolist()])
                if (k := self._beyond(np.abs(values - stated), along)) is not None:
                    yield (
                        f"The other initial values make '{quantity}' {values[k]:.6g} at the start of "
                        f"{self.schedule.label(segments[k])}, so its stated {stated[k]:.6g} was only a first guess."
                    )

    def jumps(self) -> Iterator[str]:
        """Derivatives are blind to a jump whose time depends on the parameters."""
        equations, points = self.equations, self.chain.nodes.ravel()
        moving = column([self.structure.unknowns, equations.slots])
        is_inside = np.diff(self.chain.segment_of_point[points]) == 0
        for name, features in equations.tracer.features.items():
            for pair in features.jumps:
                if not all(map(equations.is_known, pair)):
                    continue
                if not ca.depends_on(equations.slotted(self.structure.reduced(pair[0])), moving):
                    continue
                switch, jump = self._evaluate(list(pair), points)
                at = np.flatnonzero(is_inside & ((switch[1:] > 0) != (switch[:-1] > 0)))
                there = jump[at] + (jump[at + 1] - jump[at]) * switch[at] / (switch[at] - switch[at + 1])
                if (is_real := np.abs(there) > 0.3 * np.maximum(np.abs(jump[at]), np.abs(jump[at + 1]))).any():
                    yield (
                        f"'{name}' jumps {self._where(points[at[is_real][0]])}, at a time that depends on the "
                        "parameters. Derivatives cannot see that, so estimates and standard errors would be wrong. "
                        "Smooth the jump, with tanh for example."
                    )
                    break
