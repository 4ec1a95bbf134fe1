"""The forms of a call's events, without their numbers. Experiments that share a form share its compiled code."""

from dataclasses import dataclass, field
from typing import NamedTuple

import casadi as ca

from mechfit.models.frontend.symbol_table import ModelQuantity


class DrivenInput(NamedTuple):
    """The states behind an input that events set. Its value is share · what the experiment or the model says + held.

    Attributes:
        share: 1 until an event sets the input, and then 0.
        slope: The rate of change of `held`, for a delayed ramp.
    """

    share: ca.SX
    held: ca.SX
    slope: ca.SX

    @classmethod
    def of(cls, quantity: ModelQuantity) -> "DrivenInput":
        return cls(*(ca.SX.sym(f"{quantity}@{part}") for part in cls._fields))


class Change(NamedTuple):
    """One state or input that an event changes. Without an `amount`, that is the next of the event's numbers."""

    target: ModelQuantity
    is_added: bool
    amount: ModelQuantity | None = None


class Changes(NamedTuple):
    """The action of a user's event."""

    changes: tuple[Change, ...]

    @property
    def n_numbers(self) -> int:
        return sum(change.amount is None for change in self.changes)


@dataclass(frozen=True)
class Release:
    """The action by which an input that was set returns to its own record, at that record's next step."""

    target: ModelQuantity
    n_numbers = 0


@dataclass(frozen=True)
class Arrival:
    """The action by which one entry of a delayed record takes effect. Its numbers are the value, slope and time."""

    target: ModelQuantity
    delay: ModelQuantity
    is_ramp: bool
    n_numbers = 3


@dataclass(frozen=True)
class Restart:
    """The action that begins a run from its steady state. It gives these states their stated or estimated values."""

    stated: tuple[ModelQuantity, ...]
    n_numbers = 0


Action = Changes | Release | Arrival | Restart


class Watch(NamedTuple):
    """What triggers an event whose time is not known beforehand: sign · (quantity − level − a number) passes zero.

    Attributes:
        position: Its place among those of its experiment, which is the order in which they act.
        kind: `CROSSING`, `APPOINTMENT` or `RECORD`, of `kernels.triggers`.
        quantity: None stands for the time.
        acts_at_rest: Whether it is also watched on the way to a steady start, as a level of the model's own is.
    """

    position: int
    kind: int
    quantity: ModelQuantity | None
    level: ModelQuantity | None
    sign: float = 1.0
    acts_at_rest: bool = False


@dataclass
class EventForms:
    """All that the equations have to provide for the events of some experiments.

    Attributes:
        actions: The number of each action, from 1.
        ramps: The inputs that are ramps in some experiment.
        varied: The inputs that an optimisation varies.
        settles: Whether some experiment begins or ends at a steady state.
        follows_jumps, follows_kinks: Whether the mesh is to follow those switches of the rules that move.
        follows_state_kinks: Whether that includes the kinks that depend on an unknown.
    """

    actions: dict[Action, int] = field(default_factory=dict)
    watches: list[Watch] = field(default_factory=list)
    ramps: set[ModelQuantity] = field(default_factory=set)
    varied: set[ModelQuantity] = field(default_factory=set)
    settles: bool = False
    follows_jumps: bool = True
    follows_kinks: bool = True
    follows_state_kinks: bool = True

    @property
    def changes(self) -> list[Change]:
        return [change for action in self.actions if isinstance(action, Changes) for change in action.changes]

    @property
    def driven(self) -> list[ModelQuantity]:
        """The inputs that are set or delayed."""
        targets = [change.target for change in self.changes if change.target.derivative is None]
        return list(dict.fromkeys([*targets, *(a.target for a in self.actions if isinstance(a, Arrival))]))

    @property
    def read(self) -> list[ModelQuantity]:
        """The quantities whose values the events need."""
        named = [*(c.amount for c in self.changes), *(q for w in self.watches for q in (w.quantity, w.level))]
        return list(dict.fromkeys(filter(None, named)))
