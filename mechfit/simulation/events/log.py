"""What happened in a solution, in the user's terms: its events, and the inputs as they acted."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mechfit.data.event_text import changes_in_words, crossing_in_words
from mechfit.errors import listing
from mechfit.models.dae.compiled import CompiledDAE
from mechfit.models.frontend.symbol_table import QuantityKind
from mechfit.models.hybrid.equations import HybridEquations
from mechfit.models.hybrid.forms import Arrival, Changes, Watch
from mechfit.models.hybrid.switches import Switch
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.collocation.trajectory import Trajectory
from mechfit.numerics.kernels.triggers import FIRST_NUMBER, FREE, LEVEL, SLIDING
from mechfit.simulation.binding.timeline import time_keys
from mechfit.simulation.discretized import DiscretizedModel, MeshSolution
from mechfit.simulation.events.layout import EventLayout


class _Happening(NamedTuple):
    """Something that happened at a time key of the mesh."""

    key: complex
    kind: str
    description: str


def event_log(discretized: DiscretizedModel, solution: MeshSolution) -> list[dict[str, Any]]:
    """A dict for each thing that happened, in order of experiment and time.

    Each has the `experiment`, the `time`, a `description`, and its `kind`: an "event", the step of a delayed "input",
    or a "switch" or a "kink" of a rule. `before` and `after` hold the responses that are no fields, on the two sides of
    that instant. In `after`, whatever follows from an implicit equation is extrapolated, and so less exact.
    """
    trajectory, hybrid = solution.trajectory, discretized.equations.hybrid
    mesh, bound_model = trajectory.collocation.mesh, discretized.bound_model
    if hybrid is None or not len(mesh):
        return []
    layout = EventLayout(discretized.timeline, mesh)
    happenings = [*_jumps(layout, hybrid), *_switches(layout, hybrid)]
    elements = np.searchsorted(time_keys(mesh.segment, mesh.left), np.array([h.key for h in happenings], complex))
    order = [k for k in np.argsort(elements, kind="stable").tolist() if not layout.is_before[elements[k]]]
    if not order:
        return []
    elements = elements[order]
    scalars = [quantity for quantity in bound_model.samples.responses if not quantity.nodes]
    arguments = np.vstack(_both_sides(trajectory, layout, elements))
    values = {q.name: discretized.equations.response(q)(arguments)[:, 0].tolist() for q in scalars}
    runs = discretized.timeline.experiment[mesh.segment[elements]]
    return [
        {
            "experiment": bound_model.bound_experiments[runs[row]].name,
            "time": float(solution.mesh.left[elements[row]]),
            "kind": happenings[k].kind,
            "description": happenings[k].description,
            "before": {name: sides[row] for name, sides in values.items()},
            "after": {name: sides[len(order) + row] for name, sides in values.items()},
        }
        for row, k in enumerate(order)
    ]


def acting_inputs(equations: CompiledDAE, trajectory: Trajectory, samples: Array) -> dict[str, Array]:
    """The value of each input at these samples, by name, after any dead time and whatever an event has set."""
    points = trajectory.collocation.output_points[samples]
    data, inputs = trajectory.collocation.data[points], {}
    for k, quantity in enumerate(equations.inputs, 1):
        if quantity.kind is not QuantityKind.AUXILIARY:
            inputs[quantity.name] = np.where(np.isnan(data[:, k]), quantity.value or 0.0, data[:, k])
    for quantity in equations.tracer.driven:
        acting = equations.function(equations.structure.reduced(equations.tracer.value(quantity)))
        inputs[quantity.name] = acting(trajectory.arguments[points])[:, 0]
    return inputs


def _jumps(layout: EventLayout, hybrid: HybridEquations) -> Iterator[_Happening]:
    """The user's events, and the steps of the inputs whose dead times are not known beforehand."""
    history, actions = layout.history, {number: action for action, number in hybrid.forms.actions.items()}
    entries = layout.agenda.entries[history.entries].tolist()
    for key, entry, cause in zip(history.links.tolist(), entries, history.causes.tolist(), strict=True):
        action, numbers = actions.get(int(entry[FIRST_NUMBER])), iter(entry[FIRST_NUMBER + 1 :])
        if isinstance(action, Arrival) and not action.is_ramp:
            yield _Happening(key, "input", f"{action.target} steps to {next(numbers):.10g}, delayed by {action.delay}")
        elif isinstance(action, Changes):
            added: dict[str, float | str] = {}
            set_to: dict[str, float | str] = {}
            for target, is_added, named in action.changes:
                amount = next(numbers) if named is None else (named.whole or named).name
                (added if is_added else set_to)[(target.whole or target).name] = amount
            watch = hybrid.triggers[cause].source if cause >= 0 else None
            reason = f"{_reason(watch, entry[LEVEL])}: " if isinstance(watch, Watch) else ""
            yield _Happening(key, "event", reason + changes_in_words(added.items(), set_to.items()))


def _reason(watch: Watch, level: float) -> str:
    """What set an event off. `level` is the number that it waited for, unless it names a quantity."""
    if watch.quantity is None:
        return f"at {watch.level}"
    return crossing_in_words(watch.quantity.name, level if watch.level is None else watch.level.name, watch.sign > 0)


def _switches(layout: EventLayout, hybrid: HybridEquations) -> Iterator[_Happening]:
    """The changes of branch in the rules, after each start, whose times are not known beforehand."""
    keys, modes = layout.history.changes, layout.history.modes[:, 1:]
    is_later = (np.diff(keys.real) == 0) & (keys.imag > layout.timeline.t0[keys.real.astype(int)])[1:]
    for number, trigger in enumerate(hybrid.triggers):
        if not isinstance(switch := trigger.source, Switch):
            continue
        rules = listing(name for name, found in hybrid.tracer.discontinuities.items() if switch in found.switches)
        old, new = modes[:-1, number], modes[1:, number]
        for k in np.flatnonzero(is_later & (old != new) & (old != FREE) & (new != FREE)).tolist():
            change = "changes its branch"
            if not switch.is_staircase and SLIDING in (old[k], new[k]):
                change = "begins to slide along its switch" if new[k] == SLIDING else "stops sliding"
            yield _Happening(keys[k + 1], "kink" if switch.mode is None else "switch", f"{rules} {change}")


def _both_sides(trajectory: Trajectory, layout: EventLayout, elements: Array) -> tuple[Array, Array]:
    """The arguments just before and just after the links, if any, with which each of these elements begins."""
    collocation, arguments = trajectory.collocation, trajectory.arguments
    scheme, begins = collocation.scheme, collocation.before[elements]
    n_links = np.searchsorted(layout.linked, elements, "right") - np.searchsorted(layout.linked, elements)
    to_left_end = np.linalg.inv(np.vander(scheme.nodes, increasing=True))[0]
    points = arguments[collocation.nodes[elements]]
    with np.errstate(invalid="ignore"):  # by differences, so that a constant stays exactly what it is
        after = points[:, 0] + to_left_end @ (points - points[:, :1])
    after[:, : scheme.n_states] = arguments[begins, : scheme.n_states]
    return arguments[begins - n_links], after
