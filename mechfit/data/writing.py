"""Writes files whole or not at all."""

import os
import secrets
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import pandas as pd

from mechfit.errors import DataError


def write_atomically(path: str | os.PathLike[str], text: str) -> None:
    """A failure, or a crash, leaves any earlier file as it was."""
    target = os.path.realpath(os.path.expanduser(path))
    scratch = os.path.join(os.path.dirname(target), f".{secrets.token_hex(6)}.part")
    try:
        if os.path.exists(target) and not os.path.isfile(target):
            raise OSError(0, "it is not a plain file")
        with open(scratch, "x", encoding="utf-8", errors="backslashreplace", newline="") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        with suppress(FileNotFoundError):
            os.chmod(scratch, os.stat(target).st_mode)
        os.replace(scratch, target)
    except OSError as error:
        raise DataError(f"Cannot write '{os.fspath(path)}': {error.strerror or error}.") from None
    finally:
        with suppress(OSError):
            os.unlink(scratch)


def check_outputs(outputs: Iterable[Any], inputs: Iterable[Any]) -> None:
    """Before any work is done, so that none is lost. Names that differ only in case are one on Windows."""
    taken = {os.path.realpath(path).lower() for path in inputs if path}
    for path in filter(None, outputs):
        if (real := os.path.realpath(path)).lower() in taken:
            raise DataError(f"'{path}' is also an input or another output. Choose another name.")
        if os.path.isdir(real) or not os.access(os.path.dirname(real), os.W_OK):
            raise DataError(f"Cannot write '{path}': it is a folder, or its folder is missing or read-only.")
        taken.add(real.lower())


def _inert(cell: Any) -> Any:
    """An apostrophe keeps a spreadsheet from running text as a formula. `read_table` takes it off again."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r'#%!*")) else cell


def as_csv(table: pd.DataFrame) -> str:
    is_labelled = table.index.name is not None or table.index.dtype.kind not in "iu"
    plain = table.reset_index(allow_duplicates=True) if is_labelled else table
    safe = plain.apply(lambda column: column if column.dtype.kind in "fiub" else column.map(_inert))
    return safe.rename(columns=_inert).to_csv(index=False, lineterminator="\n")


def write_table(table: pd.DataFrame | pd.Series, path: str | os.PathLike[str]) -> None:
    """Write a table as CSV, with its numbers exact and its names safe to open in a spreadsheet."""
    write_atomically(path, as_csv(pd.DataFrame(table)))
