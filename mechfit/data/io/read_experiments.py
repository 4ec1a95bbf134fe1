"""`read_experiments` splits files and tables into experiments, and names them."""

import glob
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mechfit.data.censored import numeric_columns
from mechfit.data.events import Delayed, Event
from mechfit.data.experiment import Experiment, PerResponse, Table, mappable
from mechfit.data.headers import find_header
from mechfit.data.io.companion_file import COMPANION_SUFFIX
from mechfit.data.io.file_tables import clock_of
from mechfit.data.io.labels import folded, labels_in
from mechfit.data.io.read_options import Hints, refusing_unknown_options
from mechfit.data.io.read_table import PARTS, parts_of, with_elapsed_time
from mechfit.data.io.timestamps import stamp_columns
from mechfit.data.origin import place
from mechfit.errors import DataError, listing, suggestion, warn


class _Run(NamedTuple):
    """The rows of one experiment, with the name of its file, that of its sheet or block, and its label, if any."""

    file: str | None
    part: str | None
    label: str | None
    table: pd.DataFrame


@refusing_unknown_options
def read_experiments(
    path_or_table: Table | Sequence[Table],
    *,
    by: str | Sequence[str] | None = None,
    times: Iterable[float] | None = None,
    responses: Iterable[str] | None = None,
    conditions: Mapping[str, float | str | pd.Series | Delayed] | None = None,
    initial: Mapping[str, Any] | None = None,
    columns: Mapping[str, str | None] | None = None,
    sigma: PerResponse | None = None,
    weights: PerResponse | None = None,
    t0: float | str | None = None,
    name: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    names: Sequence[str] | None = None,
    comment: str | None = None,
    missing: str | Sequence[str] | None = None,
    text: str | Sequence[str] | None = None,
    long: tuple[str, str] | bool = True,
    time_unit: str | None = None,
    time_origin: Any = None,
    time_format: str | None = None,
    dayfirst: bool | None = None,
    events: Event | Iterable[Event] | None = None,
    steady: bool | Mapping[str, float | str] | None = None,
) -> list[Experiment]:
    """Read one experiment for each file, sheet, block, and value of the column `by`.

    The keywords from `times` to `name`, with `events` and `steady`, are those of `Experiment`, and apply to each. The
    others are the hints of `read_table`, needed only where a file is ambiguous.

    Args:
        path_or_table: A path, a pattern such as `runs/*.csv`, a DataFrame, a dict of columns, or a list of those.
        by: The column, or columns, whose cells name the runs. By default, one called `experiment`, if there is one.
        times: The sampling times, where the tables have none.
        responses: What to report or fit. By default, the measured columns.
        conditions: Inputs by name: a number, a `Series` of steps indexed by time, a `delayed` record, or a column's
            name.
        initial: Initial values by name: a number or a column's name.
        columns: Maps headers to names in the model, or to `None` to leave them out.
        sigma: Known standard deviations: a number, or a dict from response to a number or a column.
        weights: Relative weights of the squared residuals, in the same forms.
        t0: The start, as a number or a column's name. By default, where the model's time set starts.
        name: A word to put before the name of each experiment.
        sheet: One sheet of a workbook, by name or by position from 0.
        encoding: The text encoding, such as `"cp1252"`.
        sep: The character between cells, or `" "` for any blanks.
        decimal: The decimal mark, `"."` or `","`.
        header: The header's line, counted from 1.
        names: The columns' names, in place of the header or where there is none.
        comment: The characters that open a comment line. By default `#%!*`.
        missing: More texts that mean a missing value, such as `["<0.01", "-999"]`.
        text: Columns to keep as words.
        long: The `(name, value)` columns of a long table, or False to leave such a table long.
        time_unit: `"ms"`, `"s"`, `"min"`, `"h"` or `"d"`. Time stamps become elapsed time in that unit.
        time_origin: The stamp of time zero, or a column that holds it. By default, the first stamp.
        time_format: A `strptime` format for the stamps.
        dayfirst: Whether 01/02 is in February.
        events: Each `Event` that happens during every run, besides those of its columns such as `A (add)`.
        steady: Start from a steady state: True, or a dict of the inputs that differed before the start, each a number
            or a column's name.

    Returns:
        The experiments, in the order of their first rows. Each is named by its label as typed, and by its file and
        its sheet or block where the labels do not tell them apart.

    Raises:
        DataError: A file cannot be read or is ambiguous, or a row has no label.

    Examples:
        >>> import mechfit as mf
        >>> table = {"run": ["cold", "cold", "hot"], "t": [1, 2, 1], "A": [0.9, 0.8, 0.5]}
        >>> [(run.name, len(run.data)) for run in mf.read_experiments(table, by="run", initial={"A": 1})]
        [('cold', 2), ('hot', 1)]
    """
    hints = Hints.of(
        sheet=sheet,
        encoding=encoding,
        sep=sep,
        decimal=decimal,
        header=header,
        names=names,
        comment=comment,
        missing=missing,
        text=text,
        long=long,
        time_unit=time_unit,
        time_origin=time_origin,
        time_format=time_format,
        dayfirst=dayfirst,
    )
    verbatim = hints.text
    if isinstance(columns, Mapping):
        left_out = [column for column, mapped in columns.items() if mapped is None]
        hints = replace(hints, text=(*hints.text, *left_out))
    runs = list(_runs(_sources(path_or_table), _label_names(by), hints, verbatim))
    events = Experiment(events=events).events  # an iterator would serve only the first run
    experiments = [
        Experiment(
            run.table,
            times=times,
            responses=responses,
            conditions=conditions,
            initial=initial,
            columns=run_columns,
            sigma=sigma,
            weights=weights,
            t0=t0,
            name=run_name or None,
            events=events,
            steady=steady,
        )
        for run, run_name, run_columns in zip(runs, _names(runs, name), _columns_of_each(runs, columns), strict=True)
    ]
    hints.warn_of_unused()
    return experiments


def _label_names(by: str | Sequence[str] | None) -> list[str]:
    if by is None:
        return []
    return list(map(str, by)) if isinstance(by, Iterable) and not isinstance(by, str) else [str(by)]


def _runs(sources: list[Any], keys: list[str], hints: Hints, verbatim: Sequence[str]) -> Iterator[_Run]:
    """Split each source into its sheets or blocks, and those by the labels in the columns `keys`."""
    numbered = [f"run{number}" for number in range(1, len(sources) + 1)]
    stems = [
        Path(source).stem if isinstance(source, str | os.PathLike) else default
        for source, default in zip(sources, numbered, strict=True)
    ]
    for source, stem in zip(sources, stems if len(set(stems)) == len(stems) else numbered, strict=True):
        for part in parts_of(source, hints, keys):
            for label, table in _groups(part.table, keys, hints, verbatim):
                yield _Run(stem if len(sources) > 1 else None, part.name, label, table)


def _names(runs: list[_Run], prefix: str | None) -> list[str]:
    """The labels, if they tell the runs apart. Otherwise the names of the files and parts come before them."""
    labels = [run.label for run in runs]
    if all(labels) and len(set(labels)) == len(labels):
        return [" ".join(filter(None, [prefix, label])) for label in labels]
    return [" ".join(filter(None, [prefix, run.file, run.part, run.label])) for run in runs]


def _columns_of_each(runs: list[_Run], columns: Any) -> list[Any]:
    """The argument `columns` for each run.

    A column to leave out need not be in every table. If none has it, the first experiment keeps the entry, and warns.
    """
    if not isinstance(columns, Mapping):
        return [columns] * len(runs)
    left_out = {str(header) for header, name in columns.items() if name is None}
    absent = [{header for header in left_out if not find_header(header, mappable(run.table))} for run in runs]
    absent[0] = absent[0] - set.intersection(*absent)
    return [{header: name for header, name in columns.items() if str(header) not in lacked} for lacked in absent]


def _sources(given: Any) -> list[Any]:
    """A flat list of paths and tables, with each pattern replaced by the files that match it."""
    if isinstance(given, list | tuple):
        if not given:
            raise DataError("The list of files is empty.")
        return [source for entry in given for source in _sources(entry)]
    if isinstance(given, str | os.PathLike) and not os.path.exists(given) and {"*", "?"} & set(os.fspath(given)):
        paths = sorted(path for path in glob.glob(os.fspath(given)) if not path.endswith(COMPANION_SUFFIX))
        if not paths:
            raise DataError(f"No file matches '{os.fspath(given)}'.")
        return paths
    return [given]


def _groups(
    table: pd.DataFrame, keys: list[str], hints: Hints, verbatim: Sequence[str]
) -> Iterator[tuple[str | None, pd.DataFrame]]:
    """The rows of each label. In the columns of `verbatim`, every spelling is a label of its own."""
    headers = [_label_column(table, key) for key in keys]
    parts_header = table.attrs.get("parts", None if keys else PARTS)
    if parts_header in table and parts_header not in headers and (table[parts_header].nunique() > 1 or not keys):
        headers.insert(0, _label_column(table, parts_header))
    if not headers:
        yield None, with_elapsed_time(table, hints)[0]
        return
    table.attrs["labels"] = headers
    labels = pd.DataFrame({header: labels_in(table, header) for header in headers}).fillna("")
    for header in headers:
        if header != table.attrs.get("parts") and not any(find_header(name, [header]) for name in verbatim):
            alike = _spelled_alike(table, labels, header, hints)
            if (alike != labels[header].to_numpy(object)).any():
                labels[header] = table[header] = alike
    codes = labels.groupby(headers, sort=False).ngroup().to_numpy()
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    names = labels.iloc[[rows[0] for rows in groups]].itertuples(index=False, name=None)
    hints = replace(hints, text=(*hints.text, *headers))
    for name, rows in zip(names, with_elapsed_time(table, hints, groups), strict=True):
        yield " ".join(name), rows


def _spelled_alike(table: pd.DataFrame, keys: pd.DataFrame, header: str, hints: Hints) -> Any:
    """The labels in the column `header` of `keys`, with one spelling for each run.

    Labels that differ only in case or spacing are one run, unless each has rows at the same times.
    """
    labels = keys[header].to_numpy(object, copy=True)
    spellings: dict[str, list[str]] = {}
    for label in dict.fromkeys(labels):
        spellings.setdefault(folded(label), []).append(label)
    for alike in (alike for alike in spellings.values() if len(alike) > 1):
        rows, others = np.isin(labels, alike), table.drop(columns=header)
        problem = (
            f"{place(table, int(np.argmax(labels == alike[1])))}: the labels {listing(alike)} in '{header}' differ "
            "only in case, spacing or the form of a character"
        )
        advice = f"Spell them alike, or give text=['{header}'] if they are different runs."
        samples = keys.assign(**{"": _sampled_at(others, hints)})[rows].drop_duplicates()
        if samples.drop(columns=header).duplicated().any():
            raise DataError(f"{problem}, and each has its own rows at the same times. {advice}")
        warn(f"{problem}, and are taken as one run. {advice}")
        labels[rows] = alike[0]
    return labels


def _sampled_at(table: pd.DataFrame, hints: Hints) -> Any:
    """What stands for each row's time: its stamp, its elapsed time, or else its position."""
    if stamps := stamp_columns(table, hints):
        return table[stamps[-1]].to_numpy()
    return clock_of(table) if numeric_columns(table) else np.arange(len(table))


def _label_column(table: pd.DataFrame, key: str) -> str:
    """The header that `key` names. Every row must have a label under it."""
    if (header := find_header(str(key), table.columns)) is None:
        raise DataError(f"by names the column '{key}', which is not there. {suggestion(str(key), table.columns)}")
    if (empty := table[header].isna().to_numpy()).any():
        raise DataError(
            f"{place(table, int(empty.argmax()))}: there is no '{header}', so the row is in no experiment. Fill it in."
        )
    return header
