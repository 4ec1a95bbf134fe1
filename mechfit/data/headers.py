"""What a header says: a name, and perhaps a unit."""

import re
from collections.abc import Iterable

_TRAILING_UNIT = re.compile(r"(.+?)\s*(?:[(（]((?:[^()]|\([^()]*\))*)[)）]|\[([^\[\]]*)\]|\s/\s*(.+))")
_INITIAL = re.compile(r"(.+?)\s*\(0\)")


def split_unit(header: str) -> tuple[str, str | None]:
    """`T (K)`, `T [K]` or `T / K` as a name and a unit. `A(0)` and `k[1]` have no unit."""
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
    """The header that is `name`: exactly, or else without its unit or its case, if only one is."""
    bare = {header: split_unit(header)[0] for header in headers}
    if name in bare:
        return name
    found = [header for header in bare if bare[header] == name]
    if not found and name not in ("t", "T"):
        found = [header for header in bare if name.lower() in (header.lower(), bare[header].lower())]
    return found[0] if len(found) == 1 else None
