"""The IPOPT library that comes with CasADi, called through its C interface, which `IpStdCInterface.h` declares.

cyipopt wraps the same interface. `Problem` has the part of its `Problem` that `ipopt.py` uses, so statuses, options,
warm starts and repeated entries mean the same with both. `casadi.nlpsol` is not used, since it would convert every
array to a CasADi matrix and back.
"""

import ctypes
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from ctypes import CFUNCTYPE, c_bool, c_char_p, c_double, c_int, c_void_p
from pathlib import Path
from typing import Any

import casadi
import numpy as np

from mechfit.numerics.casadi_functions import Array

_FILE_NAMES = ("libipopt.so.[0-9]", "libipopt.[0-9].dylib", "*ipopt-[0-9].dll", "libipopt.so", "libipopt.dylib")
"""The library's names on Linux, macOS and Windows. A wheel holds copies in place of links, so the name under which
CasADi itself loads the library comes first."""

# Arrays are passed as addresses. A callback returns an int, which is right whether IPOPT reads an int or a bool.
_OF_VARIABLES = CFUNCTYPE(c_int, c_int, c_void_p, c_bool, c_void_p, c_void_p)
_CONSTRAINTS = CFUNCTYPE(c_int, c_int, c_void_p, c_bool, c_int, c_void_p, c_void_p)
_JACOBIAN = CFUNCTYPE(c_int, c_int, c_void_p, c_bool, c_int, c_int, *[c_void_p] * 4)
_HESSIAN = CFUNCTYPE(c_int, c_int, c_void_p, c_bool, c_double, c_int, c_void_p, c_bool, c_int, *[c_void_p] * 4)
_INTERMEDIATE = CFUNCTYPE(c_int, c_int, c_int, *[c_double] * 8, c_int, c_void_p)
_BOUNDS = c_int, c_void_p, c_void_p
_EVALUATORS = _OF_VARIABLES, _CONSTRAINTS, _OF_VARIABLES, _JACOBIAN, _HESSIAN
_SIGNATURES: dict[str, tuple[Any, ...]] = {
    "CreateIpoptProblem": (c_void_p, *_BOUNDS, *_BOUNDS, c_int, c_int, c_int, *_EVALUATORS),
    "FreeIpoptProblem": (None, c_void_p),
    "AddIpoptStrOption": (c_bool, c_void_p, c_char_p, c_char_p),
    "AddIpoptNumOption": (c_bool, c_void_p, c_char_p, c_double),
    "AddIpoptIntOption": (c_bool, c_void_p, c_char_p, c_int),
    "SetIntermediateCallback": (c_bool, c_void_p, _INTERMEDIATE),
    "IpoptSolve": (c_int, *[c_void_p] * 8),
}
"""The type of each function's result, and then those of its arguments."""
_FROM_ZERO = 0
"""The style of indices in which the first row and column are number 0."""


class EvaluationError(Exception):
    """Raised by a callback to tell IPOPT that there is no value at a point."""


def _files() -> Iterator[Path]:
    """Where the library may be: beside CasADi in a wheel, and among the environment's libraries with conda."""
    prefix = Path(sys.prefix)
    for folder in (Path(casadi.__file__).parent, prefix / "lib", prefix / "Library" / "bin"):
        for name in _FILE_NAMES:
            yield from sorted(folder.glob(name))


def load() -> ctypes.CDLL:
    """The library, with the types of its functions declared.

    Raises:
        OSError: If none is found, or none can be loaded.
    """
    reason = "CasADi came without it"
    for file in _files():
        try:
            library = ctypes.CDLL(str(file))
            for name, (result, *arguments) in _SIGNATURES.items():
                function = getattr(library, name)
                function.restype, function.argtypes = result, arguments
        except (OSError, AttributeError) as error:
            reason = f"{file} cannot be loaded ({error})"
        else:
            return library
    raise OSError(reason)


def version(library: ctypes.CDLL) -> tuple[int, ...]:
    """IPOPT's version. An older library cannot tell it, so the header beside it is read, or else it is just (3,)."""
    if hasattr(library, "GetIpoptVersion"):
        parts = c_int(), c_int(), c_int()
        library.GetIpoptVersion(*map(ctypes.byref, parts))
        return tuple(part.value for part in parts)
    for folder in Path(library._name).parents[:2]:
        with suppress(OSError):
            header = (folder / "include" / "coin-or" / "IpoptConfig.h").read_text()
            if found := re.search(r'IPOPT_VERSION "(\d+)\.(\d+)\.(\d+)', header):
                return tuple(map(int, found.groups()))
    return (3,)


class _Memory:
    """IPOPT's array at an address, for numpy to view. A ctypes array would make a new class for every length."""

    def __init__(self, address: int, length: int, kind: str) -> None:
        self.__array_interface__ = {"data": (address, False), "shape": (length,), "typestr": kind, "version": 3}


def _view(address: int, length: int, kind: str = np.dtype(c_double).str) -> Array:
    return np.asarray(_Memory(address, length, kind)) if length else np.zeros(0, kind)


def _write(address: int, length: int, values: Any, kind: str = np.dtype(c_double).str) -> None:
    _view(address, length, kind)[:] = np.reshape(values, length)


def _vector(values: Any, length: int) -> Array:
    """A copy that C can read and write. It raises `ValueError` if the length is another."""
    return np.array(values, float).reshape(length)


class Problem:
    """An NLP of n variables and m constraints in IPOPT's memory, which `close` frees.

    `callbacks` has the methods of a `NonlinearProgram`, and `intermediate`.

    Raises:
        RuntimeError: If IPOPT does not accept the sizes.
    """

    def __init__(self, library: ctypes.CDLL, n: int, m: int, callbacks: Any, *bounds: Array) -> None:
        self._library, self._n, self._m, self._callbacks = library, n, m, callbacks
        self._failure: BaseException | None = None
        self._jacobian_at, self._hessian_at = callbacks.jacobianstructure(), callbacks.hessianstructure()
        methods: list[Callable[..., bool | None]] = [self._objective, self._constraints, self._gradient]
        methods += [self._jacobian, self._hessian, self._intermediate]
        self._pointers = [
            kind(self._guard(method)) for kind, method in zip((*_EVALUATORS, _INTERMEDIATE), methods, strict=True)
        ]
        """The C functions, which must live as long as the problem."""
        vectors = [_vector(bound, length) for bound, length in zip(bounds, (n, n, m, m), strict=True)]
        addresses = [vector.ctypes.data for vector in vectors]
        counts = len(self._jacobian_at[0]), len(self._hessian_at[0])
        self._handle = library.CreateIpoptProblem(
            n, *addresses[:2], m, *addresses[2:], *counts, _FROM_ZERO, *self._pointers[:-1]
        )
        if not self._handle:
            raise RuntimeError("IPOPT did not create the problem.")
        library.SetIntermediateCallback(self._handle, self._pointers[-1])

    def _guard(self, method: Callable[..., bool | None]) -> Callable[..., bool]:
        """Wrap a callback so that it tells IPOPT whether to go on. ctypes would print an exception and drop it."""

        def guarded(*arguments: Any) -> bool:
            try:
                return self._failure is None and method(*arguments) is not False
            except EvaluationError:
                pass
            except BaseException as failure:
                self._failure = failure
            return False

        return guarded

    def _objective(self, n: int, x: int, _is_new: bool, value: int, _data: None) -> None:
        c_double.from_address(value).value = self._callbacks.objective(_view(x, n).copy())

    def _gradient(self, n: int, x: int, _is_new: bool, values: int, _data: None) -> None:
        _write(values, n, self._callbacks.gradient(_view(x, n).copy()))

    def _constraints(self, n: int, x: int, _is_new: bool, m: int, values: int, _data: None) -> None:
        _write(values, m, self._callbacks.constraints(_view(x, n).copy()))

    def _jacobian(self, n: int, x: int, _is_new: bool, _m: int, count: int, *outputs: int) -> None:
        rows, columns, values, _ = outputs
        if values:
            _write(values, count, self._callbacks.jacobian(_view(x, n).copy()))
        elif rows:
            self._write_pattern(rows, columns, count, self._jacobian_at)

    def _hessian(
        self,
        n: int,
        x: int,
        _is_new: bool,
        factor: float,
        m: int,
        duals: int,
        _are_new: bool,
        count: int,
        *outputs: int,
    ) -> None:
        rows, columns, values, _ = outputs
        if values:
            _write(values, count, self._callbacks.hessian(_view(x, n).copy(), _view(duals, m).copy(), factor))
        elif rows:
            self._write_pattern(rows, columns, count, self._hessian_at)

    @staticmethod
    def _write_pattern(rows: int, columns: int, count: int, pattern: tuple[Array, Array]) -> None:
        for address, indices in zip((rows, columns), pattern, strict=True):
            _write(address, count, indices, np.dtype(c_int).str)

    def _intermediate(self, *state: Any) -> bool:
        return bool(self._callbacks.intermediate(*state[:-1]))

    def add_option(self, name: str, value: Any) -> None:
        """Set an option, or raise `TypeError` if IPOPT refuses its name, its type or its value."""
        library, key = self._library, name.encode()
        if isinstance(value, str | bytes):
            is_set = library.AddIpoptStrOption(self._handle, key, value.encode() if isinstance(value, str) else value)
        elif isinstance(value, float):
            is_set = library.AddIpoptNumOption(self._handle, key, value)
        else:
            fits = isinstance(value, int) and c_int(value).value == value
            is_set = fits and library.AddIpoptIntOption(self._handle, key, value)
        if not is_set:
            raise TypeError(f"IPOPT refused the option {name}.")

    def solve(self, start: Array, *duals: Array) -> tuple[Array, dict[str, Any]]:
        """The last x, with its multipliers and the status. `duals` are those of the constraints and of both bounds."""
        lengths = self._m, self._n, self._n
        x = _vector(start, self._n)
        multipliers = list(map(_vector, duals, lengths) if duals else map(np.zeros, lengths))
        addresses = [vector.ctypes.data for vector in multipliers]
        status = self._library.IpoptSolve(self._handle, x.ctypes.data, None, None, *addresses, None)
        if self._failure is not None:
            raise self._failure
        return x, dict(zip(("mult_g", "mult_x_L", "mult_x_U"), multipliers, strict=True), status=status)

    def close(self) -> None:
        """Free IPOPT's memory, and drop the callbacks, which refer back to this object."""
        if self._handle:
            self._library.FreeIpoptProblem(self._handle)
        self._handle, self._pointers = None, []
