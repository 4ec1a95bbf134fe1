"""A user's options for IPOPT, tried on a trivial problem before any real work.

IPOPT checks some options only when it starts to solve. A search would take that failure for a poor start.
"""

import ctypes
import os
import re
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from mechfit._util.checked_calls import caution, no_effect
from mechfit.errors import DataError
from mechfit.numerics.nlp import ipopt

_HSL_SOLVERS = ("ma27", "ma57", "ma77", "ma86", "ma97")
_OTHER_SOLVERS = ("pardiso", "pardisomkl", "spral", "wsmp")
_SOLVER_PREFIX = re.compile(rf"({'|'.join((*_HSL_SOLVERS, *_OTHER_SOLVERS, 'mumps'))})_")
_DEFAULT_HSL_LIBRARY = {"win32": "libhsl.dll", "darwin": "libhsl.dylib"}.get(sys.platform, "libhsl.so")
_LIBRARY_OPTIONS = ("hsllib", "pardisolib")
_INVALID_OPTION = -12
"""IPOPT's status when it cannot start with its options."""


def usable_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """The options to pass to IPOPT, given a user's.

    MUMPS stands in for a linear solver that is not installed. That gets a warning, as does an option with no effect.

    Raises:
        DataError: If IPOPT does not accept an option, or cannot start with it.
    """
    options = dict(given)
    solver = str(given.get("linear_solver", "mumps")).lower()
    libraries = {name: options[name] for name in _LIBRARY_OPTIONS if name in options}
    if solver in (*_HSL_SOLVERS, *_OTHER_SOLVERS) and not _is_installed(solver, libraries):
        caution(f"The linear solver '{options.pop('linear_solver')}' is not installed, so IPOPT uses MUMPS.")
        solver = "mumps"
    if not _starts(options):
        name = next((name for name, value in options.items() if not _starts({**libraries, name: value})), None)
        culprit = f"options {options}" if name is None else f"option {name}={options[name]!r}"
        raise DataError(f"IPOPT cannot start with the solver {culprit}. A library or a folder may be missing.")
    for name in options:
        if (prefix := _SOLVER_PREFIX.match(name)) and prefix[1] != solver:
            no_effect(f"The solver option {name}", f"the linear solver is '{solver}'")
    if (file := options.get("option_file_name")) and not os.path.isfile(file):
        no_effect("The solver option option_file_name", f"there is no file '{file}'")
    return options


def _is_installed(solver: str, libraries: Mapping[str, Any]) -> bool:
    """Whether IPOPT can start with this linear solver, given the options that name its `libraries`."""
    try:
        if solver in _HSL_SOLVERS:  # without the library, IPOPT crashes on some of these
            ctypes.CDLL(libraries.get("hsllib", _DEFAULT_HSL_LIBRARY))
        return _starts({**libraries, "linear_solver": solver})
    except (OSError, TypeError, DataError):
        return False


def _starts(options: Mapping[str, Any]) -> bool:
    """Whether IPOPT gets as far as iterating. An unknown name, or a value out of range, raises a `DataError`."""
    return ipopt.solve(ipopt.Parabola(), np.ones(1), {**options, "print_level": 0}).status != _INVALID_OPTION
