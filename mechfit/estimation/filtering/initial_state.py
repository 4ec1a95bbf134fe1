"""The model's unknowns at the start of a record, and how they depend on its parameters."""

import copy
from typing import NamedTuple

import numpy as np

from mechfit.numerics.casadi_functions import Array
from mechfit.simulation.consistent_initialization import solve_starts
from mechfit.simulation.discretized import DiscretizedModel
from mechfit.simulation.events.steady_checks import check_steady_states
from mechfit.simulation.time_stepping import integrate


class InitialState(NamedTuple):
    """Where a simulation would begin.

    Attributes:
        unknowns: x and then z.
        sensitivities: The derivatives of x by the slots, of shape (states, slots).
        cautions: The texts of warnings.
    """

    unknowns: Array
    sensitivities: Array
    cautions: list[str]


def initial_state(discretized: DiscretizedModel, theta: Array) -> InitialState:
    """The start of the one experiment at θ. For a model without states, it is the solution of the earliest row."""
    timeline, n, width = discretized.timeline, discretized.equations.n_states, discretized.equations.width
    if timeline.is_steady.any():
        return _steady_start(discretized, theta)
    initial, slots = solve_starts(discretized, theta), theta[discretized.slots[0]]
    if not n:
        times = timeline.bound_experiments[0].times
        first_segment = timeline.row.tolist().index(0 if times is None else int(np.argmin(times)))
        return InitialState(initial.consistent[first_segment], np.zeros((0, len(slots))), [])
    arguments = np.concatenate([initial.start[0], slots, discretized.start_data[0]])
    (jacobian,) = timeline.start_pieces[0].function.jacobian(arguments[None])
    return InitialState(initial.consistent[0], -np.linalg.solve(jacobian[:, :width], jacobian[:, width:])[:n], [])


def _steady_start(discretized: DiscretizedModel, theta: Array) -> InitialState:
    """Simulate up to the start and no further, since without the filter's corrections the rest might run away."""
    before = copy.copy(discretized)
    before.knots, before.fixed = discretized.knots[discretized.knots.imag <= discretized.timeline.t0[0]], None
    trajectory = integrate(before, theta).trajectory
    (origin,) = trajectory.collocation.origins
    return InitialState(
        trajectory.unknowns[origin],
        trajectory.sensitivity[origin, : discretized.equations.n_states],
        list(check_steady_states(discretized.timeline, trajectory)),
    )
