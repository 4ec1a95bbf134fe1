"""Which group, such as a lot or a day, each segment of a timeline belongs to."""

from collections.abc import Mapping
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from mechfit.data.groups import group_labels
from mechfit.errors import DataError, listing
from mechfit.numerics.casadi_functions import Array
from mechfit.simulation.binding.timeline import Timeline

Grouping: TypeAlias = Literal[True] | str | Mapping[str, str | None]
"""Each experiment by itself, the name of a column or a condition, or a dict from experiment to group."""


def groups_of(timeline: Timeline, grouping: Grouping) -> Array:
    """The label of each segment's group, or None where it has none."""
    runs = timeline.bound_experiments
    if not isinstance(grouping, str):
        labels = [run.name if grouping is True else grouping.get(run.name) for run in runs]
        return np.array(labels, object)[timeline.experiment]
    groups = np.full(timeline.size, None, object)
    edges = np.searchsorted(timeline.experiment, np.arange(len(runs) + 1))
    for run, first, last in zip(runs, edges, edges[1:], strict=False):
        if (by_row := group_labels(run.experiment, grouping)) is None:
            continue
        distinct = list(dict.fromkeys(by_row[~pd.isna(by_row)]))
        if len(distinct) <= 1:
            groups[first:last] = next(iter(distinct), None)
        elif timeline.equations.n_states:
            raise DataError(
                f"'{grouping}' has to be the same throughout a run, and is {listing(distinct)} in {run.label}. If the "
                "table has several runs, split it with read_experiments(..., by=...)."
            )
        else:
            groups[first:last] = by_row[run.rows[timeline.row[first:last]]]
    return groups
