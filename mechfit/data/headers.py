"""What a header says: a name, and perhaps a unit."""

import re
from collections.abc import Iterable
from functools import lru_cache

_CACHED_HEADERS = 1024
"""The experiments of a fit mostly share their headers, so each is parsed once."""
_TRAILING_UNIT = re.compile(r"(.+?)\s*(?:[(（]((?:[^()]|\([^()]*\))*)[)）]|\[([^\[\]]*)\]|\s/\s*(.+))")
_INITIAL = re.compile(r"(.+?)\s*\(0\)")
_SHAPE = re.compile(r"(.+?)\s*[(（\[](ramp|steps|(?i:add|set to))[)）\]](.*)")
EVENT_SHAPES = ("add", "set to")
"""What marks a column of events: doses, or new values."""
_UNIT = re.compile(
    r"\(.*\)|\[.*\]|.*[/°º℃%^²³µμ·⁻].*|.+-[123]|1|a\.?u\.?|deg ?[CF]|[CF]|sec|min|hr?s?|d|days?|hours?|minutes?"
    r"|seconds?|pp[mb]|rpm|psi[ag]?|atm|torr|m?bar[ag]?|[kMGcdmnu]?(?:s|g|m[23]?|mol|M|L|l|K|Pa|J|W|V|A|Hz|cal)"
)


def is_unit(text: str) -> bool:
    """Whether a cell has the look of a unit, and not of a name with one, as `A (mol/L)` has."""
    return _UNIT.fullmatch(text) is not None and not re.fullmatch(r"[^\W\d][\w .]* [(\[].*[)\]]", text)


def is_plainly_unit(text: str) -> bool:
    """Whether a cell is a unit and could not be a name, as `K` or `A (g/L)` could."""
    return re.fullmatch(r"\(.*\)|\[.*\]|[°º℃%]\w?|[mµμnk]?(?:mol|g|L|l|m)/\w+", text) is not None


def without_brackets(unit: str) -> str:
    """`[mol/(L s)]` as `mol/(L s)`. In `(mol/L)/(g/L)` the brackets belong to the unit."""
    found = re.fullmatch(r"\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\)", unit)
    return unit if found is None else (found[1] or found[2] or "").strip()


@lru_cache(_CACHED_HEADERS)
def split_shape(header: str) -> tuple[str, str | None]:
    """`T (K) (ramp)` as `T (K)` and `ramp`. An input's shape is `ramp` or `steps`, or else in `EVENT_SHAPES`."""
    found = _SHAPE.fullmatch(header)
    return (header, None) if found is None else (found[1] + found[3], found[2].lower())


@lru_cache(_CACHED_HEADERS)
def split_unit(header: str) -> tuple[str, str | None]:
    """`T (K)`, `T [K]` or `T / K` as a name and a unit. `A(0)` and `k[1]` have no unit."""
    header = split_shape(header)[0]
    if found := _TRAILING_UNIT.fullmatch(header):
        unit = next(group for group in found.groups()[1:] if group is not None).strip()
        if not unit.isdigit():
            return found[1], unit
    return header, None


def initial_of(header: str) -> str | None:
    """The `A` of `A(0)`."""
    found = _INITIAL.fullmatch(header)
    return found[1] if found else None


def find_header(name: str, headers: Iterable[str]) -> str | None:
    """The header that is `name`: exactly, or else without its unit or its case, if only one is.

    A column of events, such as `A (add)`, is found only by a name that is marked in the same way.
    """
    without_unit = {header: split_unit(header)[0] for header in headers}
    if name in without_unit:
        return name
    shapes = {header: split_shape(header)[1] for header in without_unit}
    without_unit |= {h: f"{without_unit[h]} ({shape})" for h, shape in shapes.items() if shape in EVENT_SHAPES}
    matches = [header for header in without_unit if without_unit[header] == name]
    if not matches and name not in ("t", "T"):
        matches = [header for header in without_unit if name.lower() in (header.lower(), without_unit[header].lower())]
    return matches[0] if len(matches) == 1 else None
