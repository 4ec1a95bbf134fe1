"""The group that each row of an experiment belongs to, such as its lot or its operator."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from mechfit.data.experiment import Experiment
from mechfit.data.headers import find_header
from mechfit.data.io.labels import as_label, labels_in


def group_labels(experiment: Experiment, name: str) -> np.ndarray | None:
    """The label called `name` of each row, as it was typed, or None if the experiment has no such thing.

    It comes from a column, such as one by which the runs were split, or else from a number in `conditions`, or else
    from a line above the table.

    Returns:
        An array of objects: texts, with None for an empty cell. It has one for each row of the table. Without a
        table it has one for each time, and without times a single one.
    """
    table = experiment.data
    if table is not None and (header := _written_as(name, table.columns, experiment)):
        return labels_in(table, header)
    if key := find_header(name, experiment.conditions):
        value = experiment.conditions[key]
        if isinstance(value, str) and table is not None:
            return labels_in(table, value)
        if isinstance(value, float):
            count = len(experiment.times or [None]) if table is None else len(table)
            return np.full(count, as_label(value), object)
    return None if table is None else _labels_above(table, name, experiment)


def _written_as(name: str, known: Iterable[str], experiment: Experiment) -> str | None:
    """Which of the `known` headers is mapped to `name` by `columns`, or else is `name` itself."""
    known = list(known)
    mapped = (header for header in known if experiment.columns.get(header) == name)
    return next(mapped, None) or find_header(name, known)


def _labels_above(table: pd.DataFrame, name: str, experiment: Experiment) -> np.ndarray | None:
    """The labels from lines such as `lot, A7` or `T, 330`. A row has none if its lines disagree."""
    lines = [(line["name"], line["text"], line["part"]) for line in table.attrs.get("stated labels", ())]
    spelled = {written for written, _, _ in lines}
    lines += [
        (line["name"], None if line["value"] is None else as_label(line["value"]), line["part"])
        for line in table.attrs.get("conditions", ())
        if line["name"] not in spelled
    ]
    kept = (written for written, _, _ in lines if experiment.columns.get(written, written) is not None)
    if (found := _written_as(name, kept, experiment)) is None:
        return None
    parts_header = table.attrs.get("parts")
    parts = labels_in(table, parts_header) if parts_header in table else np.full(len(table), None)
    labels = np.full(len(table), None, object)
    for part in set(parts):
        texts = {
            text
            for written, text, own in lines
            if written == found and (own is None or part is None or as_label(own) == part)
        }
        labels[parts == part] = texts.pop() if len(texts) == 1 else None
    return labels if any(labels) else None
