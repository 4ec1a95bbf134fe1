"""Which measurements of a fit are replicates of each other.

They have to agree in all that the model is given. They also have to agree in the settings that it ignores, or a model
without a temperature would take a cold and a hot run for replicates, and their difference for noise.
"""

import re

import numpy as np
import pandas as pd

from mechfit.data.io.labels import is_identifier
from mechfit.errors import listing
from mechfit.estimation.problem import EstimationProblem
from mechfit.numerics.casadi_functions import Array
from mechfit.simulation.binding.bound_experiment import BoundExperiment

_REPEAT = re.compile(r"rep(l|licate|lica|eat|etition)?s?([\W_]*(no|nr|number|id))?\W*", re.IGNORECASE)
"""A header that numbers the replicates themselves."""
_LEAST_REPEATS = 2
"""A setting has each of its values in this many rows, on average. A column with fewer is a measurement."""


def replicate_numbers(problem: EstimationProblem) -> tuple[Array, tuple[str, ...]]:
    """A number for each sample, which replicates share, and a note if ignored settings have kept any apart."""
    samples = problem.samples
    sharing = _ranks(*problem.discretized.slots.T)[samples.segment]
    numbers = _ranks(problem.bound_model.timeline.settings()[samples.segment], samples.time, samples.probe, sharing)
    dividing = []
    for name, keys in _ignored_settings(problem).items() if numbers.max() + 1 < len(numbers) else ():
        if (finer := _ranks(numbers, *keys)).max() > numbers.max():
            numbers = finer
            dividing.append(name)
    if not dividing:
        return numbers, ()
    return numbers, (
        f"Rows that differ in {listing(dividing)}, which the model ignores, do not count as replicates. If that has no "
        f"effect, give columns={{'{dividing[0]}': None}}.",
    )


def _ignored_settings(problem: EstimationProblem) -> dict[str, list[Array]]:
    """By name, each sample's value of a setting, and in a dynamic run also a number for its course over the run."""
    runs, samples = problem.bound_model.bound_experiments, problem.samples
    by_run, settings = [_unused_numbers(run) for run in runs], {}
    offsets = np.cumsum([0, *(len(run.rows) for run in runs)])
    for name in dict.fromkeys(name for unused in by_run for name in unused):
        columns = [unused.get(name, np.full(len(run.rows), np.nan)) for run, unused in zip(runs, by_run, strict=True)]
        codes, values = pd.factorize(np.concatenate(columns))
        is_label = not any(name in run.unmatched for run in runs)
        if is_label and np.array_equal(np.sort(values) - (0 not in values), np.arange(len(values))):
            continue  # the runs are only counted
        if all(len(pd.unique(column)) == 1 for column in columns) or _LEAST_REPEATS * len(values) <= len(codes):
            settings[name] = [codes[offsets[samples.experiment] + samples.row]]
            if problem.bound_model.equations.n_states:
                courses = [
                    part[np.append(True, np.diff(part) != 0)].tobytes() for part in np.split(codes, offsets[1:-1])
                ]
                settings[name].append(pd.factorize(np.array(courses, object))[0][samples.experiment])
    return settings


def _unused_numbers(run: BoundExperiment) -> dict[str, Array]:
    """The numeric columns, with their gaps filled, and the lines above the table that name nothing in the model."""
    table, mapped = run.experiment.data, run.experiment.columns
    if table is None:
        return {}
    labels = [
        header
        for header in table.attrs.get("labels", ())
        if header in table and table[header].dtype.kind in "fiu" and header not in (*mapped, *run.meanings)
    ]
    found = {header: pd.Series(run.numbers_in(header)).ffill().to_numpy() for header in [*run.unmatched, *labels]}
    found |= {
        line["name"]: np.full(len(run.rows), line["value"]) for line in run.unmatched_lines if line["value"] is not None
    }
    return {name: values for name, values in found.items() if not (is_identifier(name) or _REPEAT.fullmatch(name))}


def _ranks(*keys: Array) -> Array:
    """The rank of each entry among the distinct combinations of the keys, of which the first counts most."""
    order = np.lexsort(keys[::-1])
    in_order = np.array(keys)[:, order]
    ranks = np.zeros(len(order), int)
    ranks[order[1:]] = (in_order[:, 1:] != in_order[:, :-1]).any(axis=0).cumsum()
    return ranks
