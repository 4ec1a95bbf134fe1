"""From the tables of observables and measurements to responses of the model.

An observable becomes one response for each way in which the measurements fill in its placeholders. A noise that then is
a number stays in the data. Any other becomes a formula of the model, and so tells responses apart too.
"""

import math
import re
from collections import Counter
from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

from mechfit.errors import listing, warn
from mechfit.interop.petab.files import ProblemFiles
from mechfit.interop.petab.math_text import parsed, resolved
from mechfit.interop.petab.priors import LOG_FACTORS
from mechfit.interop.petab.tables import Row, by_identifier
from mechfit.interop.sbml.formulas import Formula, names_in, product, substituted
from mechfit.interop.sbml.system import System

_DISTRIBUTIONS = ("normal", "laplace")
_KINDS = ("observable", "noise")


class Observable(NamedTuple):
    """One row of the table. `placeholders` has the names of those of its formula, and then those of its noise."""

    row: Row
    formula: Formula
    noise: Formula
    placeholders: tuple[list[str], list[str]]
    scale: str
    distribution: str


class Response(NamedTuple):
    """An observable with its placeholders filled in.

    Attributes:
        name: Its definition in the system.
        noise: The definition of its noise, or None if that is a number. It is on the scale of the residuals, which is
            that of natural logarithms if the response `is_logarithmic`.
    """

    name: str
    noise: str | None
    is_logarithmic: bool
    distribution: str


class Measurement(NamedTuple):
    """One row of the table. `sigma` is NaN where the noise is a formula."""

    response: Response
    time: float
    value: float
    sigma: float


def read_observables(files: ProblemFiles) -> dict[str, Observable]:
    """The observables, with each other observable that their formulas name written out."""
    rows = by_identifier(files.observables, "observableId")
    return {name: _observable(name, row, files.version) for name, row in rows.items()}


def _observable(name: str, row: Row, version: int) -> Observable:
    formula, noise = parsed(row, "observableFormula"), parsed(row, "noiseFormula")
    if version == 2:
        choices = [prefix + each for prefix in ("", "log-", "log10-") for each in _DISTRIBUTIONS]
        scale, _, distribution = row.choice("noiseDistribution", choices, "normal").rpartition("-")
        first, second = (row.entries(f"{kind}Placeholders") for kind in _KINDS)
        if len({*first, *second}) < len(first) + len(second):
            raise row.error(f"'{name}' lists a placeholder twice.")
        return Observable(row, formula, noise, (first, second), scale or "lin", distribution)
    used = names_in(formula, noise)
    numbers = [
        [int(m[1]) for each in used if (m := re.fullmatch(rf"{kind}Parameter(\d+)_{name}", each))] for kind in _KINDS
    ]
    first, second = (
        [f"{kind}Parameter{k}_{name}" for k in range(1, min(max(found, default=0), len(used)) + 1)]
        for kind, found in zip(_KINDS, numbers, strict=True)
    )
    scale = row.choice("observableTransformation", ("lin", *LOG_FACTORS), "lin")
    return Observable(
        row, formula, noise, (first, second), scale, row.choice("noiseDistribution", _DISTRIBUTIONS, "normal")
    )


def _in_system(observables: Mapping[str, Observable], meanings: Mapping[str, str]) -> dict[str, Observable]:
    """The observables in the names of the system. One that another names is written out there."""
    others = observables.keys() - meanings.keys()
    uses = {name: others.intersection(names_in(each.formula)) for name, each in observables.items()}
    try:
        order = list(TopologicalSorter(uses).static_order())
    except CycleError as error:
        names = error.args[1]
        raise observables[names[0]].row.error(f"The formula of {listing(names)} depends on itself.") from None
    known: dict[str, Formula] = dict(meanings)
    found = {}

    def read(each: Observable, column: str, formula: Formula) -> Formula:
        own = {name: f"<{name}>" for names in each.placeholders for name in names}
        formula = resolved(each.row, column, formula, known | own)
        if stray := [n for n in names_in(formula) if n[0] == "<" and n not in (*own.values(), meanings["time"])]:
            raise each.row.error(f"{column} names an observable with the placeholder '{stray[0][1:-1]}' of its own.")
        return formula

    for name in order:
        found[name] = read(observables[name], "observableFormula", observables[name].formula)
        known.setdefault(name, found[name])
    return {
        name: each._replace(formula=found[name], noise=read(each, "noiseFormula", each.noise))
        for name, each in observables.items()
    }


class _Filled(NamedTuple):
    """An observable and its noise, under the overrides of some measurements."""

    observable: str
    formula: Formula
    noise: Formula

    @property
    def key(self) -> tuple[str, Formula, Formula | None]:
        return self.observable, self.formula, None if isinstance(self.noise, float) else self.noise


def read_measurements(
    files: ProblemFiles, observables: Mapping[str, Observable], system: System, meanings: Mapping[str, str]
) -> list[Measurement]:
    """The measurements. Their responses, and the formulas of their noise, are added to the system."""
    observables, rows = _in_system(observables, meanings), files.measurements
    overrides = [tuple(map(row.text, ("observableId", "observableParameters", "noiseParameters"))) for row in rows]
    filled: dict[tuple[str, ...], _Filled] = {}
    for row, cells in zip(rows, overrides, strict=True):
        if cells not in filled:
            filled[cells] = _filled(row, observables, meanings, files.version)
    keys = dict.fromkeys(each.key for each in filled.values())
    counts, seen, responses = Counter(name for name, _, _ in keys), Counter[str](), {}
    for name, formula, noise in keys:
        seen[name] += 1
        is_plain = counts[name] == 1 and name not in meanings
        own = name if is_plain else system.fresh(f"{name}_{seen[name]}")
        system.definitions[own], system.identifiers[own] = formula, "observable"
        of_noise = None if noise is None else system.add_helper(f"{own}_sigma", noise)
        stated = observables[name]
        responses[name, formula, noise] = Response(own, of_noise, stated.scale != "lin", stated.distribution)
    if unused := [name for name in observables if name not in counts]:
        warn(f"There is no measurement of the observable {listing(unused)}.")
    for name in unused:
        if name not in meanings and not any(observables[name].placeholders):
            system.definitions[name], system.identifiers[name] = observables[name].formula, "observable"
    by_cells = {cells: (responses[each.key], each.noise) for cells, each in filled.items()}
    return [_measurement(row, *by_cells[cells], files.model_id) for row, cells in zip(rows, overrides, strict=True)]


def _filled(row: Row, observables: Mapping[str, Observable], meanings: Mapping[str, str], version: int) -> _Filled:
    name = row.reference("observableId", observables, "observable")
    observable, values = observables[name], {}
    for kind, placeholders in zip(_KINDS, observable.placeholders, strict=True):
        entries = row.entries(column := f"{kind}Parameters")
        if len(entries) != len(placeholders):
            raise row.error(
                f"{column} has {len(entries)} entries, and '{name}' has {len(placeholders)} placeholders for them."
            )
        for placeholder, entry in zip(placeholders, entries, strict=True):
            values[f"<{placeholder}>"] = resolved(row, column, parsed(row, column, entry), meanings)
    for column, own in (("observableTransformation", observable.scale), ("noiseDistribution", observable.distribution)):
        if version == 1 and row.text(column) not in ("", own):
            warn(f"{row.path}, line {row.line}: {column} has no effect here. The observable table has '{own}'.")
    noise = product(LOG_FACTORS.get(observable.scale, 1.0), substituted(observable.noise, values))
    if isinstance(noise, float) and not 0 < noise < math.inf:
        raise row.error(f"The noise of '{name}' must be positive and finite, and is {noise:g}.")
    return _Filled(name, substituted(observable.formula, values), noise)


def _measurement(row: Row, response: Response, noise: Formula, model_id: str) -> Measurement:
    value = row.finite("measurement")
    if response.is_logarithmic and value <= 0:
        raise row.error(f"The measurement must be positive, since its logarithm is taken, and is {value:g}.")
    if model_id and row.text("modelId"):
        row.reference("modelId", [model_id], "model")
    return Measurement(response, row.number("time"), value, noise if isinstance(noise, float) else math.nan)
