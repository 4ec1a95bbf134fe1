"""The equations of a model whose events and switches move with its parameters or its states.

The mesh stays fixed in a nominal time σ, and the real time t becomes a state, the *clock*, with an algebraic *pace* p:

    dx/dσ = p f(x, z, t),    dt/dσ = p.

The pace lets an element boundary move. Its equation at a point depends on what lies ahead, at a nominal distance r:

    t + (p − 1) r = σ            a sample, or anything else whose time is given;
    g(t + p r) = 0               a trigger g that depends on no unknown;
    g(x, z, t) = 0               any other trigger, at the last point before it;
    t = t₀ + p · (σ − σ₀)        at the other points of that element, which began at t₀ and σ₀;
    p = 1                        in the elements before that one, and between two given times.

So the pace is constant in each element, and the result is Radau collocation on a mesh that has moved. Being an ordinary
DAE with links, it has exact derivatives of any order, in the condensed steps and in the full NLP alike.

A jump that chatters slides along its surface instead, in the sense of Filippov and Utkin. Its mode is then an algebraic
unknown between 0 and 1, which is whatever keeps its level at zero. That equation has index 2, which Radau IIA solves.

The data of each point end with the *modes*, in the order that `kernels.triggers` gives.
"""

from collections.abc import Mapping
from typing import NamedTuple

import casadi as ca

from mechfit.errors import MismatchError
from mechfit.models.dae.causalization import CausalizedDAE
from mechfit.models.frontend import sx
from mechfit.models.frontend.rule_tracer import When
from mechfit.models.frontend.sx import column
from mechfit.models.frontend.symbol_table import ModelQuantity, QuantityKind
from mechfit.models.hybrid.forms import Action, Arrival, Changes, EventForms, Release, Restart, Watch
from mechfit.models.hybrid.switches import Switch
from mechfit.numerics.kernels import triggers as modes
from mechfit.numerics.kernels.triggers import FREE, SLIDING, TIED

GIVEN_TIME, STEADY_PACE, EVEN_PACE = -1, -2, -3
"""The targets of the pace that are no trigger's number. They choose the first, the last and the fourth equation."""
_MOST_IN_FIELDS = 4
"""With more switches that depend on a field, there is one at every node, and they are left to the error control."""


class Trigger(NamedTuple):
    """A function of one point whose rise through zero ends an element.

    Attributes:
        source: The switch of a rule, or what an event waits for.
        size: That of its terms, which decides what counts as rounding.
        next_mode: The mode that a switch has beyond it.
        is_timed: Whether it depends on no unknown.
    """

    source: Switch | Watch
    kind: int
    value: ca.SX
    size: ca.SX
    next_mode: ca.SX
    is_timed: bool


def moving_switches(structure: CausalizedDAE, forms: EventForms, parameters: ca.SX) -> dict[Switch, bool]:
    """The switches in the rates whose times are not known beforehand, and whether each depends on no unknown.

    `parameters` are the symbols of the estimated constants.
    """
    tracer = structure.tracer
    if not (structure.x and any(features.switches for features in tracer.discontinuities.values())):
        return {}
    found = dict.fromkeys(s for name in structure.behind_rates() for s in tracer.discontinuities[name].switches)
    ramped = {a.target for a in forms.actions if isinstance(a, Arrival) and a.is_ramp}
    held = column(symbol for driven in tracer.driven.values() for symbol in driven)
    sampled = column(rule.symbols for rule in tracer.sampled_rules)
    unknown = column([structure.unknowns, *(tracer.driven[quantity].held for quantity in ramped)])
    running = column([tracer.time, sampled, *map(tracer.symbol, forms.ramps)])
    varied = [tracer.symbols[key] for key in tracer.symbols if key[0] in forms.varied]
    uncertain = column([parameters, held, *varied])
    unknowns = [*(quantity for quantity, _ in structure.x), *structure.z]
    nodes = column(structure.unknowns[k] for k, quantity in enumerate(unknowns) if quantity.whole)
    moving, in_fields = {}, []
    for switch in found:
        level, is_kink = structure.reduced(switch.level), switch.mode is None
        has_unknowns = sx.uses(level, unknown)
        is_followed = forms.follows_kinks if is_kink else forms.follows_jumps
        if is_kink and has_unknowns:
            is_followed &= forms.follows_state_kinks and not tracer.sampled_rules
        if is_followed and (has_unknowns or (sx.uses(level, running) and sx.uses(level, uncertain))):
            moving[switch] = not (has_unknowns or sx.uses(level, column([held, sampled])))
            in_fields += [switch] * sx.uses(level, nodes)
    left_out = set(in_fields if len(in_fields) > _MOST_IN_FIELDS else ())
    return {switch: is_timed for switch, is_timed in moving.items() if switch not in left_out}


class HybridEquations:
    """Adds to a causalised model the unknowns that its events need, and writes their equations.

    Its expressions are in the tracer's symbols. `along_the_path` says what replaces some of those in an element.

    Args:
        switches: What `moving_switches` gives.
        values: The reduced value of each quantity that an event reads.

    Attributes:
        modes: The symbols of the modes.
        slopes: The symbol of the rate of change of each input that is a ramp, or of each sampled rule's numbers.
        clock, departure, stretch: Where the clock, its value at the last link, and the unknown behind the pace are
            in (x, z). They are None if nothing moves.
        sees_algebraic: Whether a trigger or an amount depends on an implicit unknown of the model.
    """

    def __init__(
        self,
        structure: CausalizedDAE,
        forms: EventForms,
        switches: Mapping[Switch, bool],
        values: Mapping[ModelQuantity, ca.SX],
    ) -> None:
        self.structure, self.forms, self._values = structure, forms, values
        self.tracer = tracer = structure.tracer
        self._places = {quantity: k for k, (quantity, when) in enumerate(structure.x) if when is When.NOW}
        for change in forms.changes:
            if not (change.target in tracer.driven or change.target in structure.states or change.target.whole):
                raise MismatchError(f"'{change.target}' has no balance in the model, so an event cannot change it.")
        n_triggers = len(forms.watches) + len(switches)
        n_numbers = max((action.n_numbers for action in forms.actions), default=0)
        self.modes = ca.SX.sym("mode", modes.FIRST_TRIGGER + n_triggers + n_numbers)
        self._numbers = sx.entries(self.modes)[modes.FIRST_TRIGGER + n_triggers :]
        implicit = structure.unknowns[len(structure.x) :, :]
        self._add_driven_inputs()

        self.clock: int | None = None
        self.departure: int | None = None
        self.stretch: int | None = None
        self.slopes: dict[ModelQuantity | int, ca.SX] = {}
        self._weights: dict[Switch, int] = {}
        """Where the mode of each jump that can slide is in (x, z)."""
        self.kept: dict[Switch, int] = {}
        """Where the state is that hands each of those from a steady state to the start of the run."""
        if n_triggers:
            self._add_clock([switch for switch, is_timed in switches.items() if not is_timed])
        self._stairs = [s.mode for s, is_timed in switches.items() if s.is_staircase and is_timed and forms.settles]
        self.triggers = [self._watch_trigger(k, watch) for k, watch in enumerate(forms.watches)]
        self.triggers += [self._switch_trigger(k, *item) for k, item in enumerate(switches.items(), len(self.triggers))]
        read = column([*values.values(), *(trigger.value for trigger in self.triggers)])
        self.sees_algebraic = sx.uses(read, implicit)

    def _add_driven_inputs(self) -> None:
        """Add the states behind each input that is set or delayed."""
        ramped = {a.target for a in self.forms.actions if isinstance(a, Arrival) and a.is_ramp}
        zero, add_state = ca.SX(0), self.structure.add_state
        self._driven: dict[ModelQuantity, list[int]] = {}
        for quantity, (share, held, slope) in self.tracer.driven.items():
            self._driven[quantity] = [
                add_state(f"{quantity}_share", share, ca.SX(1), zero),
                add_state(f"{quantity}_set", held, zero, slope if quantity in ramped else zero),
                *([add_state(f"{quantity}_slope", slope, zero, zero)] if quantity in ramped else []),
            ]

    def _add_clock(self, switches_on_states: list[Switch]) -> None:
        """Add the unknowns by which boundaries move, and by which a jump slides."""
        structure, tracer = self.structure, self.tracer
        nominal = tracer.time + self.modes[modes.OFFSET]
        self.clock = structure.add_state("clock", ca.SX.sym("clock"), nominal, ca.SX(1))
        self.departure = structure.add_state("departure", ca.SX.sym("departure"), nominal, ca.SX(0))
        sliders = [switch for switch in switches_on_states if switch.mode is not None and not switch.is_staircase]
        for k, switch in enumerate(sliders if any(isinstance(each, Restart) for each in self.forms.actions) else ()):
            self.kept[switch] = structure.add_state(f"kept{k + 1}", ca.SX.sym("kept"), ca.SX(0.5), ca.SX(0))
        self.stretch = structure.add_algebraic("stretch", ca.SX.sym("stretch"), 1.0)
        for k, switch in enumerate(sliders):
            self._weights[switch] = structure.add_algebraic(f"weight{k + 1}", ca.SX.sym("weight"), 0.5)
        ramps = sorted(self.forms.ramps, key=str)
        self.slopes |= {quantity: ca.SX.sym(f"{quantity}@slope") for quantity in ramps if quantity in tracer.used}
        self.slopes |= {k: ca.SX.sym("slope", rule.symbols.numel()) for k, rule in enumerate(tracer.sampled_rules)}

    def _mode(self, trigger: int) -> ca.SX:
        return self.modes[modes.FIRST_TRIGGER + trigger]

    def _watch_trigger(self, number: int, watch: Watch) -> Trigger:
        """The trigger of an event. Its mode is a number that adds to its level, or NaN once it is spent."""
        value = self.tracer.time if watch.quantity is None else self._values[watch.quantity]
        level = self._mode(number) + (0 if watch.level is None else self._values[watch.level])
        untimed = column([self.structure.unknowns, *(rule.symbols for rule in self.tracer.sampled_rules)])
        gap, size = watch.sign * (value - level), ca.fabs(value) + ca.fabs(level)
        return Trigger(watch, watch.kind, gap, size, ca.SX(0), not sx.uses(gap, untimed))

    def _switch_trigger(self, number: int, switch: Switch, is_timed: bool) -> Trigger:
        """The trigger of a switch, which is positive where its mode no longer agrees with its condition."""
        first, second, needed = map(self.structure.reduced, (*switch.sides, switch.needed))
        mode, size = self._mode(number), ca.fabs(first) + ca.fabs(second)
        for stair in self._stairs:  # once one is no longer followed, nor is any switch on its value
            if stair is switch.mode or sx.uses(first - second, stair):
                needed = ca.logic_and(needed, stair != TIED)
        if switch.is_staircase:
            kind, above = modes.STAIRCASE, first - mode
            value = above * (above - 1)
            next_mode = ca.if_else(mode == FREE, ca.floor(first), mode + ca.sign(above - 0.5))
        else:
            kind, level = modes.KINK if switch.mode is None else modes.JUMP, first - second
            value = ca.if_else(mode == TIED, ca.fabs(level), (1 - 2 * mode) * level)
            by_level = ca.if_else(level == 0, TIED, level > 0)
            next_mode = ca.if_else(ca.logic_or(mode == FREE, mode == TIED), by_level, 1 - mode)
        if switch in self._weights:
            kind, weight = modes.SLIDER, self.structure.unknowns[self._weights[switch]]
            value, size, next_mode = (
                ca.if_else(mode == SLIDING, while_sliding, otherwise)
                for while_sliding, otherwise in ((weight * (weight - 1), value), (1, size), (weight > 0.5, next_mode))
            )
        return Trigger(switch, kind, ca.if_else(needed, value, modes.UNUSED), size, next_mode, is_timed)

    def along_the_path(self) -> list[tuple[ca.SX, ca.SX]]:
        """Each symbol of the time, of what follows it or of a mode, with what stands in its place in an element."""
        if self.clock is None:
            return []
        tracer, unknowns, follows = self.tracer, self.structure.unknowns, self.modes[modes.FOLLOWS]
        ahead = sx.masked(follows, unknowns[self.clock] - tracer.time)
        pairs = [(tracer.time, ca.if_else(follows, unknowns[self.clock], tracer.time))]
        for key, slopes in self.slopes.items():
            symbols = tracer.sampled_rules[key].symbols if isinstance(key, int) else tracer.symbol(key)
            pairs += zip(sx.entries(symbols), sx.entries(symbols + slopes * ahead), strict=True)
        for number, trigger in enumerate(self.triggers):
            if isinstance(switch := trigger.source, Switch) and switch.mode is not None:
                mode = self._mode(number)
                if switch in self._weights:
                    mode = ca.if_else(mode == SLIDING, unknowns[self._weights[switch]], mode)
                pairs.append((switch.mode, mode))
        return pairs

    @property
    def pace(self) -> ca.SX:
        """p. A mode scales it, so that the unknown behind it is of the order of 1 however short its elements are."""
        if self.stretch is None:
            return ca.SX(1)
        return 1 + self.modes[modes.GAIN] * (self.structure.unknowns[self.stretch] - 1)

    def rates(self, plain: ca.SX, triggers: ca.SX, levels: ca.SX, variables: ca.SX) -> ca.SX:
        """(f, g) in nominal time.

        Args:
            plain, triggers, levels: The model's (f, g), the triggers' values, and the levels of the jumps that can
                slide, all as they are along the path.
            variables: The symbols that these can be differentiated by.
        """
        n, rates, unknowns = len(self.structure.x), ca.SX(plain), self.structure.unknowns
        rates[:n] *= self.pace * (self.modes[modes.SPEED] if self.forms.settles else 1)
        if self.clock is None:
            return rates
        rates[self.clock], rates[self.stretch] = self.pace, self._pace_equation(triggers, variables)
        numbers = {trigger.source: k for k, trigger in enumerate(self.triggers)}
        for k, (switch, row) in enumerate(self._weights.items()):
            is_sliding = self._mode(numbers[switch]) == SLIDING
            sliding = _within(is_sliding, levels[k], variables)
            if switch in self.kept:  # an element without speed cannot tell the weight from the level
                sliding = ca.if_else(self.modes[modes.SPEED] == 0, unknowns[row] - unknowns[self.kept[switch]], sliding)
            rates[row] = ca.if_else(is_sliding, sliding, unknowns[row] - 0.5)
        return rates

    @property
    def sliding_levels(self) -> ca.SX:
        return column(self.structure.reduced(switch.level) for switch in self._weights)

    def _pace_equation(self, triggers: ca.SX, variables: ca.SX) -> ca.SX:
        """The equation of the pace, as the module's docstring lists its forms."""
        unknowns, pace = self.structure.unknowns, self.pace
        clock, departure = unknowns[self.clock], unknowns[self.departure]
        target, distance, offset = (self.modes[k] for k in (modes.TARGET, modes.DISTANCE, modes.OFFSET))
        forms = {
            GIVEN_TIME: (clock - (self.tracer.time + offset)) + (pace - 1) * distance,
            STEADY_PACE: unknowns[self.stretch] - 1,
            EVEN_PACE: (clock - departure) - pace * distance,
        }
        for number, trigger in enumerate(self.triggers):
            value = triggers[number]
            if trigger.is_timed:
                value = ca.substitute(value, clock, clock + pace * distance)
            forms[number] = _within(target == number, value, variables) - offset
        return sum((sx.masked(target == number, form) for number, form in forms.items()), ca.SX(0))

    def jumps(self, numbers: ca.SX, estimated: Mapping[ModelQuantity, ca.SX]) -> dict[int, dict[int, ca.SX]]:
        """For the number of each action, the new value of each state that it changes, by the state's position.

        Args:
            numbers: The symbols of the stated initial values, by position.
            estimated: The initial values that are parameters.
        """
        return {number: self._jump(action, numbers, estimated) for action, number in self.forms.actions.items()}

    def _jump(self, action: Action, numbers: ca.SX, estimated: Mapping[ModelQuantity, ca.SX]) -> dict[int, ca.SX]:
        structure, zero = self.structure, ca.SX(0)
        match action:
            case Release(target):
                return dict(zip(self._driven[target], [ca.SX(1), zero, zero], strict=False))
            case Arrival(target, delay, _):
                value, slope, time = self._numbers[:3]
                late = self.tracer.time - self._values[delay] - time
                return dict(zip(self._driven[target], [zero, value + slope * late, slope], strict=False))
            case Restart(stated):
                new = {self._places[q]: numbers[self._places[q]] for q in stated}
                new |= {self._places[q]: value for q, value in estimated.items()}
                symbols, values = [structure.unknowns[k] for k in new], list(new.values())
                for k, (quantity, when) in enumerate(structure.x):
                    if when is When.START:
                        new[k] = sx.substituted(structure.reduced(self.tracer.symbol(quantity)), symbols, values)
                    elif quantity.kind is QuantityKind.INTEGRAL:
                        new[k] = zero
                return new | {k: structure.unknowns[self._weights[switch]] for switch, k in self.kept.items()}
        assert isinstance(action, Changes)
        new, given = {}, iter(self._numbers)
        for target, is_added, named in action.changes:
            amount = next(given) if named is None else self._values[named]
            if target in self._driven:
                new |= dict(zip(self._driven[target], [zero, amount, zero], strict=False))
            elif target in self._places:  # a boundary condition rules the end of a field
                new[self._places[target]] = amount + structure.unknowns[self._places[target]] * is_added
        return new

    def link(self, jumps: Mapping[int, Mapping[int, ca.SX]], variables: ca.SX) -> ca.SX:
        """The unknowns after a link, given the `jumps` as they are along the path. Action 0 changes no state."""
        after = ca.SX(self.structure.unknowns)
        for number, new in jumps.items():
            is_taken = self.modes[modes.ACTION] == number
            values = _within(is_taken, column(new.values()), variables)
            for k, position in enumerate(new):
                after[position] = ca.if_else(is_taken, values[k], after[position])
        if self.clock is not None:
            after[self.departure] = self.structure.unknowns[self.clock]
        return after


def _within(condition: ca.SX, expression: ca.SX, variables: ca.SX) -> ca.SX:
    """An expression that is used only under a condition. Elsewhere a NaN in it then stays out of the derivatives."""
    return ca.substitute(expression, variables, sx.masked(condition, variables))
