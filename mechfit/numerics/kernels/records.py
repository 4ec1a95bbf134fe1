"""How Python passes arrays, numbers and records of them to compiled code.

A record, like the arguments of a call, is a table of 64-bit words. A number takes one word, a nested record the address
of its own table, and an array the address of its data followed by its shape.
"""

import ctypes
import struct
import threading
from collections.abc import Callable, Generator, Sequence
from dataclasses import fields
from functools import cache, cached_property, update_wrapper
from typing import Annotated, Any, Generic, NamedTuple, ParamSpec, get_args

import numpy as np
from numpy.typing import NDArray

from mechfit.numerics.kernels import library


class Layout(NamedTuple):
    """The type of the entries of a C-contiguous array, and its number of dimensions."""

    dtype: np.dtype
    ndim: int


Vector = Annotated[NDArray[Any], Layout(np.dtype(float), 1)]
Matrix = Annotated[NDArray[Any], Layout(np.dtype(float), 2)]
Matrices = Annotated[NDArray[Any], Layout(np.dtype(float), 3)]
Indices = Annotated[NDArray[Any], Layout(np.dtype(np.int64), 1)]
IndexTable = Annotated[NDArray[Any], Layout(np.dtype(np.int64), 2)]
Code = Annotated[NDArray[Any], Layout(np.dtype(np.int32), 2)]
Mask = Annotated[NDArray[Any], Layout(np.dtype(bool), 1)]
Text = Annotated[NDArray[Any], Layout(np.dtype(np.uint8), 1)]
_NO_BYTES = ctypes.c_char * 0


def kind_of(annotation: Any) -> Any:
    """The `Layout` of an array's annotation. Any other is its own kind: `int`, `float`, `bool` or a `Record`."""
    return get_args(annotation)[1] if hasattr(annotation, "__metadata__") else annotation


def _address(array: Any) -> int:
    """The address of a C-contiguous array's data."""
    try:
        return ctypes.addressof(_NO_BYTES.from_buffer(array))  # several times as fast as asking numpy
    except (TypeError, ValueError):  # it is read-only, or not contiguous
        if not array.flags.c_contiguous:
            raise TypeError("A kernel needs a contiguous array.") from None
        return array.ctypes.data


class Table:
    """The format of a table of words that holds values with these annotations."""

    def __init__(self, annotations: Sequence[Any]) -> None:
        self.kinds = [kind_of(annotation) for annotation in annotations]
        codes = ["q" * (1 + k.ndim) if isinstance(k, Layout) else "d" if k is float else "q" for k in self.kinds]
        self._pack = struct.Struct("".join(codes)).pack

    def pack(self, values: Sequence[Any]) -> bytes:
        """The table of these values, which must outlive it. An array that is laid out otherwise is a `TypeError`."""
        words: list[Any] = []
        for kind, value in zip(self.kinds, values, strict=True):
            if type(kind) is Layout:
                if (value.dtype, value.ndim) != kind:
                    raise TypeError(f"A kernel needs a {kind}, and got {value.dtype} {value.shape}.")
                words.append(_address(value))
                words += value.shape
            elif kind is int or kind is float or kind is bool:
                words.append(kind(value))
            elif isinstance(value, kind):
                words.append(value.address)
            else:
                raise TypeError(f"A kernel needs a {kind.__name__}, and got a {type(value).__name__}.")
        return self._pack(*words)


@cache
def _table_of(record: Any) -> Table:
    return Table([field.type for field in fields(record)])


class Record:
    """The base of a frozen dataclass that kernels read by reference. They may write into its arrays."""

    def __getstate__(self) -> dict[str, Any]:
        """The fields alone, since a copy has other addresses."""
        return {name: value for name, value in vars(self).items() if name not in ("_words", "address")}

    @cached_property
    def _words(self) -> bytes:
        kind: Any = type(self)
        values = [getattr(self, name) for name in kind.__dataclass_fields__]
        return _table_of(kind).pack(values)

    @cached_property
    def address(self) -> int:
        return ctypes.cast(ctypes.c_char_p(self._words), ctypes.c_void_p).value or 0


class _Pending(threading.local):
    failure: BaseException | None = None


_pending = _Pending()
"""What a callback has raised during this thread's present call of a kernel."""


class Callback:
    """A Python function of one integer, which a kernel can call by its `address`.

    What it raises, Ctrl-C included, is raised again once the kernel has returned. It is not called until then.
    """

    TYPE = ctypes.CFUNCTYPE(None, ctypes.c_int64)

    def __init__(self, function: Callable[[int], None]) -> None:
        # Ctrl-C can strike at a function's first instruction, before any `try`. A generator resumes inside its own.
        server = self._serve(function)
        next(server)
        self._pointer = self.TYPE(server.send)
        self.address = ctypes.cast(self._pointer, ctypes.c_void_p).value or 0

    @staticmethod
    def _serve(function: Callable[[int], None]) -> Generator[None, int, None]:
        while True:
            try:
                while True:
                    number = yield
                    if _pending.failure is None:
                        function(number)
            except GeneratorExit:
                return
            except BaseException as failure:
                _pending.failure = failure


_Arguments = ParamSpec("_Arguments")


class Entry(Generic[_Arguments]):
    """Marks a kernel that Python calls, with positional arguments. It returns nothing, and runs without the GIL.

    Attributes:
        function: The kernel as plain Python, which gives the same results slowly, and checks every index.
    """

    def __init__(self, function: Callable[_Arguments, None]) -> None:
        self.function = function
        self.symbol = f"mechfit_{function.__name__}"
        self.table = Table([kind for name, kind in function.__annotations__.items() if name != "return"])
        update_wrapper(self, function)

    def __call__(self, *arguments: _Arguments.args, **_: _Arguments.kwargs) -> None:
        library.function(self.symbol)(self.table.pack(arguments))
        if (failure := _pending.failure) is not None:
            _pending.failure = None
            raise failure
