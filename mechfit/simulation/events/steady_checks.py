"""Checks of the steady states that a solution has settled to: that they are determined, and stable."""

from collections.abc import Iterator

import numpy as np

from mechfit.errors import MismatchError, listing
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.collocation.trajectory import Trajectory
from mechfit.numerics.linalg.dense import jitter
from mechfit.numerics.root_selection import SteadyStates
from mechfit.simulation.binding.timeline import Timeline

_NO_EFFECT = 1e-6
"""A guess that is changed by its own size may move the steady state by this share of itself."""
_NEGLIGIBLE = 1e-3
"""A state that comes to rest is measured against at least this share of its peak."""
_ROUNDING = 1e-15
"""The share of a change that rounding can pass on to a state, even to one that is zero all along."""


def check_steady_states(timeline: Timeline, trajectory: Trajectory) -> Iterator[str]:
    """Raise if a steady start rests on a guess, and yield a caution for the first steady state that is unstable."""
    equations, collocation = timeline.equations, trajectory.collocation
    if not (equations.hybrid and equations.hybrid.forms.settles):
        return
    _refuse_guessed_starts(timeline, trajectory)
    states = np.arange(equations.n_states)
    dynamics = SteadyStates(equations.function(equations.structure.rates, on_path=False), states, states)
    links, is_resting = collocation.link_points, timeline.is_steady
    before_restart = links[np.searchsorted(links, collocation.origins[is_resting]) - 1] - 1
    for points, when in ((before_restart, "start"), (collocation.last[timeline.far < np.inf], "end")):
        arguments = trajectory.arguments[points]
        if len(points) and (is_unstable := dynamics.is_unstable(arguments)).any():
            label = timeline.label(collocation.segment_of_point[points][is_unstable][0])
            yield (
                f"The steady state at the {when} of {label} is unstable, so a real run would not stay there. The "
                "initial values lead exactly to it."
            )
            return


def _refuse_guessed_starts(timeline: Timeline, trajectory: Trajectory) -> None:
    """Raise if a steady start changes with the guess of a state that has no value, as a conserved total does."""
    for start, segments in timeline.groups.items():
        if (columns := list(start.guessed)) and _have_effect(trajectory, segments, columns):
            culprits = (quantity for k, quantity in start.guessed.items() if _have_effect(trajectory, segments, [k]))
            named = next(culprits, start.guessed[columns[0]])
            raise MismatchError(
                f"The steady start of {timeline.label(segments[0])} depends on the initial value of "
                f"{listing([named.whole or named])}, which the model does not give. Fix it at the first time."
            )


def _have_effect(trajectory: Trajectory, segments: Array, states: list[int]) -> bool:
    """Whether the first values of these states change where the runs of these segments begin."""
    collocation, n = trajectory.collocation, trajectory.collocation.scheme.n_states
    first, origins = np.ix_(collocation.groups.first[segments], np.array(states)), collocation.origins[segments]
    change = np.zeros(trajectory.unknowns.shape)
    change[first] = trajectory.unknowns[first] * (2 + jitter((len(states),)))
    scales = np.maximum(np.abs(trajectory.unknowns[origins]), _NEGLIGIBLE * trajectory.scales[segments])
    allowed = _NO_EFFECT * scales + _ROUNDING * np.abs(change).max()
    return bool(np.any((np.abs(trajectory.solve(change)[origins]) > allowed)[:, :n]))
