"""The table of one experiment, and the times at which it is sampled.

In PEtab and SBML, a measurement at the time of a change sees the value after it. In mechfit it sees the value before.
So such a measurement is taken the least time later that counts as another time.
"""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from mechfit.interop.petab.conditions import Course
from mechfit.interop.petab.observables import Measurement, Response
from mechfit.interop.sbml.events import appointment
from mechfit.interop.sbml.formulas import COMPARISONS, TIME, Formula, apply, nodes, total
from mechfit.interop.sbml.system import System
from mechfit.numerics.casadi_functions import Array

_LATER = 1e-11
"""That least time, as a share of the experiment's length. It is ten times what the timeline takes for rounding."""


def switches_in_time(system: System, responses: Iterable[Response]) -> list[Formula]:
    """What jumps at a known time, and can make a response jump with it."""
    watched: list[Formula] = [name for each in responses for name in (each.name, each.noise) if name]
    switches = []
    for event in system.events:
        if due := appointment(system, event):
            switches.append(apply("<" if due.is_strict else "<=", total([due.time, event.delay]), TIME))
        else:
            watched.append(event.trigger)
    formulas = [*watched, *(system.definitions[name] for name in system.behind(*watched) & system.definitions.keys())]
    for node in (node for formula in formulas for node in nodes(formula)):
        if isinstance(node, tuple) and node[0] in (*COMPARISONS, "floor", "ceil") and system.moving(node) == {TIME}:
            switches.append(node)
    return switches


def sampling_delays(times: Array, course: Course, system: System, switches: Sequence[Formula]) -> Array:
    """How much later each of some times is sampled: not at all, unless it has to see the effect of a change."""
    finite = np.append(times[np.isfinite(times)], course.t0)
    step = max(_LATER * (float(np.ptp(finite)) or 1.0), 64 * float(np.spacing(np.abs(finite).max())))
    is_moved = np.isin(times, [event.at[0] for event in course.events])
    for switch in switches:
        before, at = (system.value(switch, {**course.conditions, TIME: each}) for each in (times - step, times))
        is_moved |= (np.abs(at - before) > 0) & (times > course.t0)
    return step * is_moved


class SampleTable(NamedTuple):
    """An experiment's `data` and `sigma`, and the row of each of its measurements."""

    data: pd.DataFrame
    sigma: dict[str, str]
    rows: list[int]


def sample_table(
    measurements: Sequence[Measurement], times: Array, names: Mapping[str, str], columns: Mapping[str, str]
) -> SampleTable:
    """A table with a column for each response, and a row for each time and replicate.

    Args:
        names: The name in the model of each name in the system.
        columns: The header for the sigmas of each response whose noise is a number.
    """
    counts: Counter[tuple[float, str]] = Counter()
    keys = []
    for each, time in zip(measurements, times.tolist(), strict=True):
        keys.append((time, counts[time, each.response.name]))
        counts[time, each.response.name] += 1
    places = {key: row for row, key in enumerate(sorted(set(keys)))}
    table, sigma = {"t": [time for time, _ in places]}, {}
    for each, key in zip(measurements, keys, strict=True):
        response, noise = each.response.name, each.response.noise
        cells = {names[response]: each.value} | ({} if noise else {columns[response]: each.sigma})
        sigma[names[response]] = names[noise] if noise else columns[response]
        for header, value in cells.items():
            if header not in table:
                table[header] = [math.nan] * len(places)
            table[header][places[key]] = value
    return SampleTable(pd.DataFrame(table), sigma, [places[key] for key in keys])
