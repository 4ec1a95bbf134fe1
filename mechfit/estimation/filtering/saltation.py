"""How an error of the state passes through an event.

An event acts where a trigger g rises through zero, changes the state by a jump with the Jacobian J, and turns the rates
from f⁻ into f⁺. A state that is off by δx gets there earlier by ∇g δx / (∇g f⁻). So its error becomes S δx, with the
saltation matrix (Aizerman and Gantmakher, 1958)

    S = J + (f⁺ − J f⁻) ∇g / (∇g f⁻).

With the clock t among the states, that is the product of three factors,

    S = (I − f⁺ ∇t) J (I − f⁻ ∇g / (∇g f⁻)),

which take the error along the flow to the surface, through the jump, and back to the mean's own time. Events that set
each other off then share the outer two, and an event at a given time needs neither.
"""

from typing import NamedTuple

import numpy as np

from mechfit.numerics.casadi_functions import Array


class Linearisation(NamedTuple):
    """The model at one point, with derivatives by the n states. The algebraic unknowns follow those.

    Attributes:
        rates: f, of shape (n,).
        levels, gradients: g and ∇g, with a row for each trigger.
        after, jump: The unknowns after the point's action, and J.
    """

    rates: Array
    levels: Array
    gradients: Array
    after: Array
    jump: Array

    @property
    def speeds(self) -> Array:
        """∇g f, the rate of change of each trigger."""
        return self.gradients @ self.rates

    def onto_surface(self, trigger: int) -> Array:
        """The first factor. A trigger that has not been reached by the flow moves no error."""
        identity, speed = np.eye(len(self.rates)), self.speeds[trigger]
        return identity - np.outer(self.rates, self.gradients[trigger] / speed) if speed > 0 else identity

    def back_to_time(self, clock: int) -> Array:
        """The last factor, given the position of the clock."""
        matrix = np.eye(len(self.rates))
        matrix[:, clock] -= self.rates
        return matrix

    def overdue(self, trigger: int, rates_after: Array) -> tuple[Array, Array]:
        """For an event that should have acted g / (∇g f⁻) ago: what the state has gained since by it, and S."""
        gain = (rates_after - self.jump @ self.rates) / self.speeds[trigger]
        return gain * self.levels[trigger], self.jump + np.outer(gain, self.gradients[trigger])
