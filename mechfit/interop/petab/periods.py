"""The tables of conditions and experiments, in one form for both versions: each experiment is a list of periods."""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

from mechfit.errors import listing, suggestion, warn
from mechfit.interop.petab.files import ProblemFiles
from mechfit.interop.petab.math_text import parsed, resolved
from mechfit.interop.petab.tables import Row, by_identifier
from mechfit.interop.sbml.formulas import Formula
from mechfit.interop.sbml.system import System

_NO_EXPERIMENT = "default"
"""The name of the experiment of those measurements that name none."""


class Period(NamedTuple):
    """The values that are assigned at one time, which is −∞ for a pre-equilibration."""

    time: float
    changes: dict[str, Formula]


class Schedule(NamedTuple):
    """The periods of each experiment that has measurements, in order, and the experiment of each measurement.

    A pre-equilibration is always followed by another period.
    """

    periods: dict[str, list[Period]]
    of_rows: list[str]


class PeriodReader:
    """Reads the conditions of a problem.

    Args:
        meanings: The name in the system of each name that a table may use.
        parameters: The names in the parameter table, which no condition may change.
    """

    def __init__(
        self, files: ProblemFiles, system: System, meanings: Mapping[str, str], parameters: Collection[str]
    ) -> None:
        self._files, self._system, self._meanings, self._parameters = files, system, meanings, parameters
        self._conditions: dict[str, dict[str, Formula]] = {}
        if files.version == 1:
            for name, row in by_identifier(files.conditions, "conditionId", is_label=True).items():
                self._conditions[name] = {}
                for column in row.cells:
                    if column not in ("conditionId", "conditionName") and row.text(column):
                        self._add_change(row, name, column, column)
        else:
            for row in files.conditions:
                self._add_change(row, row.identifier("conditionId"), row.text("targetId"), "targetValue")

    def _add_change(self, row: Row, condition: str, target: str, column: str) -> None:
        if (name := self._meanings.get(target)) is None:
            raise row.error(f"'{target}' is not in the model. {suggestion(target, self._meanings)}")
        if name in self._parameters:
            raise row.error(f"'{target}' is in the parameter table, so no condition can change it.")
        if name not in self._system.starts:
            raise row.error(f"'{target}' is determined by a rule or a formula, so no condition can change it.")
        if name in (changes := self._conditions.setdefault(condition, {})):
            raise row.error(f"The condition '{condition}' changes '{target}' twice.")
        changes[name] = resolved(row, column, parsed(row, column), self._meanings)
        if changes[name] in (math.inf, -math.inf):
            raise row.error(f"The value of '{target}' must be finite.")

    def schedule(self) -> Schedule:
        return self._of_version_1() if self._files.version == 1 else self._of_version_2()

    def _of_version_1(self) -> Schedule:
        """An experiment is a condition, or a pair of them. The second of a pair does not inherit the constants."""
        schedule, used = Schedule({}, []), set()
        for row in self._files.measurements:
            during, before = row.reference("simulationConditionId", self._conditions, "condition"), ""
            if row.text("preequilibrationConditionId"):
                before = row.reference("preequilibrationConditionId", self._conditions, "condition")
            schedule.of_rows.append(name := f"{before}:{during}" if before else during)
            if name not in schedule.periods:
                used |= {before, during}
                periods = [Period(-math.inf, self._conditions[before])] if before else []
                schedule.periods[name] = [*periods, Period(0.0, self._conditions[during])]
        _note_unused("condition", self._conditions, used)
        return schedule

    def _of_version_2(self) -> Schedule:
        stated: dict[str, dict[float, dict[str, Formula]]] = {}
        for row in self._files.experiments:
            if (time := row.number("time")) == math.inf:
                raise row.error("A period cannot begin at infinity.")
            changes = stated.setdefault(row.identifier("experimentId"), {}).setdefault(time, {})
            if row.text("conditionId"):
                more = self._conditions[row.reference("conditionId", self._conditions, "condition")]
                if twice := changes.keys() & more.keys():
                    raise row.error(f"Two conditions change {listing(sorted(twice))} at the same time.")
                changes |= more
        unnamed = _NO_EXPERIMENT + "_" * max(
            (len(name) for name in stated if name.startswith(_NO_EXPERIMENT)), default=0
        )
        schedule = Schedule({}, [])
        for row in self._files.measurements:
            name = row.reference("experimentId", stated, "experiment") if row.text("experimentId") else unnamed
            schedule.of_rows.append(name)
            if name not in schedule.periods:
                periods = [Period(*item) for item in sorted(stated.get(name, {}).items())]
                is_open = not periods or periods[-1].time == -math.inf
                schedule.periods[name] = [*periods, Period(0.0, {})] if is_open else periods
        _note_unused("experiment", stated, schedule.periods)
        _note_unused("condition", self._conditions, {row.text("conditionId") for row in self._files.experiments})
        return schedule


def _note_unused(kind: str, names: Collection[str], used: Collection[str]) -> None:
    if unused := [name for name in names if name not in used]:
        warn(f"No measurement uses the {kind} {listing(unused)}, which is left out.")
