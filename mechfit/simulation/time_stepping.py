"""A first solution, by the adaptive Radau IIA steps of `kernels.stepping`.

The error at the end of a step is about the square of its highest Legendre mode, so that mode is kept below the root of
the tolerance. The mesh then often needs no refinement, but only `time_refinement` can tell.
"""

from dataclasses import replace

import numpy as np

from mechfit.errors import SolveError
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.collocation.trajectory import solve_collocation
from mechfit.simulation.binding.timeline import time_keys
from mechfit.simulation.consistent_initialization import solve_starts
from mechfit.simulation.discretized import DiscretizedModel, MeshSolution
from mechfit.simulation.events.layout import EventLayout
from mechfit.simulation.events.steps import history_of
from mechfit.simulation.integration import MOST_STEPS, Integration
from mechfit.simulation.narrow_pulses import with_pulse_stops
from mechfit.simulation.time_mesh import Mesh


def integrate(
    discretized: DiscretizedModel, theta: Array, most_steps: int = MOST_STEPS, finer: Mesh | None = None
) -> MeshSolution:
    """Solve the equations on a mesh that resolves the solution, though not yet to any tolerance.

    It has all the boundaries of `finer`, if that is given. With fewer `most_steps` it is a probe, which gives up early.
    """
    timeline = discretized.timeline
    initial_point = solve_starts(discretized, theta, is_probe=most_steps < MOST_STEPS)
    stops = discretized.knots if finer is None else np.union1d(discretized.knots, _still_boundaries(finer))
    if len(late := timeline.late_stops(theta[discretized.slots])):
        stops = np.union1d(stops, late)
    stops = with_pulse_stops(discretized, theta, stops)
    integration = Integration(discretized, most_steps)
    steps = integration.run(
        np.hstack([initial_point.consistent, theta[discretized.slots], discretized.start_data]), stops
    )
    history = history_of(steps, timeline, integration.bands) if discretized.equations.hybrid else None
    mesh = Mesh(steps.segments, steps.ends[:, 0].copy(), steps.ends[:, 1].copy(), history)
    collocation = discretized.collocation(mesh, integration.scheme)
    unknowns = np.zeros((len(collocation.data), collocation.scheme.width))
    unknowns[collocation.groups.first], unknowns[collocation.nodes] = initial_point.start, steps.points
    guess = discretized.guess(collocation, theta, unknowns)
    if (wanted := _final_mesh(discretized, mesh)) is not mesh:
        guess = discretized.interpolated(guess, wanted)
    trajectory, converged = solve_collocation(guess.collocation, theta, guess.unknowns)
    if not converged.all():
        advice = "Its mesh may be too coarse." if discretized.fixed else "The model may be unstable, or not smooth."
        raise SolveError(f"The equations of {timeline.label(int(converged.argmin()))} could not be solved. {advice}")
    return MeshSolution(trajectory)


def _still_boundaries(mesh: Mesh) -> Array:
    """The time keys at which the elements begin, but for those that an event has placed, or that are at rest."""
    keys = time_keys(mesh.segment, mesh.left)
    if mesh.history is None:
        return keys
    return np.setdiff1d(keys[np.searchsorted(mesh.history.rests, keys) % 2 == 0], mesh.history.boundaries)


def _final_mesh(discretized: DiscretizedModel, stepped: Mesh) -> Mesh:
    """The mesh of the first solution: the one that was given, or else that of the steps. Either has their events."""
    if stepped.history is None:
        return discretized.fixed or stepped
    layout = EventLayout(discretized.timeline, stepped)
    if discretized.fixed is None:
        return layout.balanced()
    outside = time_keys(stepped.segment, stepped.left)[layout.is_before | layout.is_after]
    keys = np.append(stepped.history.boundaries, outside)
    return replace(discretized.fixed, history=stepped.history).with_knots(keys.real, keys.imag)
