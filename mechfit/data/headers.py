"""What a header says: a name, and perhaps a unit."""

import re

_TRAILING_UNIT = re.compile(r"(.+?)\s*(?:\(((?:[^()]|\([^()]*\))*)\)|\[([^\[\]]*)\]|\s/\s*(.+))")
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
