"""What each column of a table is, in a model's terms."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from typing import Any

from mechfit.data.headers import EVENT_SHAPES, initial_of, split_shape, split_unit
from mechfit.errors import MismatchError, listing
from mechfit.models.frontend.expression_units import implied_unit
from mechfit.models.frontend.symbol_table import ModelQuantity, SymbolTable
from mechfit.models.units import Conversion, conversion, time_units

_TIME_NAMES = ("t", "time")


class ColumnRole(Enum):
    """What a column holds: the time, the position, the start, or a quantity's values, initial value or events."""

    TIME = "time"
    SPACE = "space"
    START = "start"
    VALUE = "value"
    INITIAL = "initial"
    DOSE = "add"
    NEW_VALUE = "set to"


@dataclass(frozen=True)
class Meaning:
    """The role of a column, and the quantity that it belongs to, if any."""

    role: ColumnRole
    quantity: ModelQuantity | None = None


def _as_dose(meaning: Meaning, *headers: str) -> Meaning:
    """The meaning of a column, which holds events if its header, or the name that this is mapped to, says so."""
    shapes = [shape for header in headers if (shape := split_shape(header)[1]) in EVENT_SHAPES]
    return Meaning(ColumnRole(shapes[-1]), meaning.quantity) if shapes and meaning.role is ColumnRole.VALUE else meaning


class Headers:
    """Matches headers with the model's names, and converts their units. It collects the cautions that arise.

    A header is matched exactly first, then without its unit, then without letter case where only one name fits.
    """

    def __init__(self, symbol_table: SymbolTable) -> None:
        self.symbol_table = symbol_table
        self._known: dict[Any, dict[str, Meaning]] = {}
        self._conversions: dict[tuple[str, ModelQuantity | None], tuple[Conversion, str]] = {}
        self._units: dict[str, str | None] = {}
        self._looseness: dict[str, bool] = {}
        self.cautions: list[str] = []

    def caution(self, message: str) -> None:
        """Keep a caution, once."""
        if message not in self.cautions:
            self.cautions.append(message)

    @cached_property
    def time_units(self) -> Any:
        return time_units(self.symbol_table)

    def conversion(self, unit: str, quantity: ModelQuantity | None, where: str) -> tuple[Conversion, str]:
        """How to convert a column of a quantity or of the time, and the unit that it is then in."""
        if (unit, quantity) not in self._conversions:
            self._conversions[unit, quantity] = self._conversion(unit, quantity, where)
        return self._conversions[unit, quantity]

    def _conversion(self, unit: str, quantity: ModelQuantity | None, where: str) -> tuple[Conversion, str]:
        """Convert to a quantity's declared unit, or else to the one that its Expression implies."""
        if unit.lower() in EVENT_SHAPES:
            raise MismatchError(f"{where} has '{unit}' as its unit. Put it in the header, as in '{quantity} ({unit})'.")
        target = self.time_units if quantity is None else quantity.units
        if quantity is None or target is not None or (implied := implied_unit(self.symbol_table, quantity)) is None:
            return conversion(unit, target, where), str(unit if target is None else target)
        if (change := implied.conversion(unit)) is None:
            self.caution(
                f"{where} is in '{unit}', and the Expression '{quantity}' seems to be in '{implied.units}'. The "
                "numbers are taken as they are. To have them converted, measure a Var with units. If they are right, "
                "drop the column's unit."
            )
        return (Conversion(), unit) if change is None or change == (1, 0) else (change, str(implied.units))

    @cached_property
    def _names_by_lowercase(self) -> dict[str, list[str]]:
        folded: dict[str, list[str]] = {}
        for name in self.symbol_table.names:
            folded.setdefault(name.lower(), []).append(name)
        return folded

    def resolve(self, headers: list[str], renamed: Mapping[str, str | None], spare: set[str]) -> dict[str, Meaning]:
        """The meaning of each header that has one. Those in `spare` have one only by an exact name."""
        key = tuple(headers), tuple(renamed.items()), frozenset(spare)
        if key not in self._known:
            self._known[key] = self._resolve(headers, renamed, spare)
        return self._known[key]

    def _resolve(self, headers: list[str], renamed: Mapping[str, str | None], spare: set[str]) -> dict[str, Meaning]:
        """Match the exact and the mapped headers, then the others loosely with what is left. Two may not mean one
        thing.
        """
        meanings: dict[str, Meaning] = {}
        for header in headers:
            if (name := renamed.get(header, header)) is None:
                continue
            meaning = self._exact(name) or self._exact(split_unit(name)[0])
            if meaning is None and header in renamed:
                meaning = self._loose(name) or self._member(self.symbol_table.find(name, "columns"), name)
            if meaning is not None:
                meanings[header] = _as_dose(meaning, header, name)
        taken = set(meanings.values())
        for header in headers:
            if header not in meanings and header not in renamed and header not in spare:
                meaning = self._loose(header) or self._loose(split_unit(header)[0])
                if meaning is not None and (meaning := _as_dose(meaning, header)) not in taken:
                    meanings[header] = meaning
        for meaning, count in Counter(meanings.values()).items():
            if count > 1:
                twins = [header for header in meanings if meanings[header] == meaning]
                raise MismatchError(
                    f"The columns {listing(twins)} both stand for '{meaning.quantity or 'time'}'. Put replicates "
                    f"in rows of their own, or leave one out with columns={{'{twins[-1]}': None}}."
                )
        return meanings

    def is_loose(self, header: str) -> bool:
        """Whether a header is no name in the model as it is written, with or without its unit."""
        if header not in self._looseness:
            self._looseness[header] = (self._exact(header) or self._exact(split_unit(header)[0])) is None
        return self._looseness[header]

    def unit_in(self, header: str) -> str | None:
        """The unit that a header states. One that is a name in the model, such as `c[A]`, states none."""
        if header not in self._units:
            self._units[header] = None if self.symbol_table.members(header) else split_unit(header)[1]
        return self._units[header]

    def of_condition(self, name: str, renamed: Mapping[str, str | None]) -> Meaning | None:
        """The meaning of a name above the table. A whole indexed component has none."""
        try:
            return self.resolve([name], renamed, set()).get(name)
        except MismatchError:
            if name in renamed:
                raise
            return None

    def _exact(self, name: str) -> Meaning | None:
        """The meaning of a name exactly as it is written."""
        symbol_table = self.symbol_table
        if symbol_table.time_set is not None and name in (symbol_table.time_name, symbol_table.time_set.name):
            return Meaning(ColumnRole.TIME)
        if symbol_table.space is not None and name == symbol_table.space.name:
            return Meaning(ColumnRole.SPACE)
        if symbol_table.time_set is not None and initial_of(name) == symbol_table.time_name:
            return Meaning(ColumnRole.START)
        if members := symbol_table.members(name):
            return self._member(members, name)
        if (state := initial_of(name)) and (members := symbol_table.members(state)):
            return Meaning(ColumnRole.INITIAL, self._member(members, state).quantity)
        return None

    def _loose(self, name: str) -> Meaning | None:
        """The meaning of a name without regard to letter case, if it has only one."""
        if name != "T" and name.lower() in (*_TIME_NAMES, str(self.symbol_table.time_name).lower()):
            if self.symbol_table.time_set is not None:
                return Meaning(ColumnRole.TIME)
            if (clock := self.clock) is not None:
                return Meaning(ColumnRole.VALUE, clock)
        state = initial_of(name)
        if (state or name) in ("t", "T"):  # a time and a temperature
            return None
        candidates = self._names_by_lowercase.get((state or name).lower(), [])
        if len(candidates) != 1 or len(members := self.symbol_table.members(candidates[0])) != 1:
            return None
        return Meaning(ColumnRole.INITIAL if state else ColumnRole.VALUE, members[0])

    @property
    def clock(self) -> ModelQuantity | None:
        """What stands for time in a model that has no continuous set."""
        return next((members[0] for name in _TIME_NAMES if len(members := self.symbol_table.members(name)) == 1), None)

    @staticmethod
    def _member(members: list[ModelQuantity], name: str) -> Meaning:
        if len(members) > 1:
            raise MismatchError(f"A column holds one member of '{name}'. Name it as one of {listing(members)}.")
        return Meaning(ColumnRole.VALUE, members[0])
