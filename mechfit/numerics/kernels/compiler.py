"""The program that compiles every kernel into one file of machine code. `library` runs it, with the file's path.

Numba translates each function once, for the types in its annotations. LLVM then optimises them all together.
"""

import importlib
import pkgutil
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from llvmlite import binding as llvm

from mechfit.numerics import kernels
from mechfit.numerics.kernels import lanes
from mechfit.numerics.kernels.library import target_machine
from mechfit.numerics.kernels.numba_types import PRIMITIVES, numba_type, table_reader
from mechfit.numerics.kernels.records import Entry

_OPTIONS: dict[str, Any] = {"error_model": "numpy"}
"""A division by zero gives infinity or NaN, and raises nothing."""


def _entries() -> Iterator[Entry]:
    for found in pkgutil.iter_modules(kernels.__path__):
        module = importlib.import_module(f"{kernels.__name__}.{found.name}")
        yield from (each for each in vars(module).values() if isinstance(each, Entry))


def _argument_types(function: Any) -> list[Any]:
    return [numba_type(kind) for name, kind in function.__annotations__.items() if name != "return"]


@cache
def _translated(function: Any) -> Any:
    """Numba's version of a kernel, which calls Numba's versions of the others."""
    names = dict(function.__globals__)
    for name in function.__code__.co_names:
        if isinstance(callee := names.get(name), FunctionType) and callee not in PRIMITIVES:
            names[name] = _translated(callee)
    return numba.njit(
        tuple(_argument_types(function)),
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
        forceinline=function.__module__ == lanes.__name__,
        **_OPTIONS,
    )(FunctionType(function.__code__, names))


def _module_of(entry: Entry) -> Any:
    """LLVM's code of a C function that calls an entry with the arguments in a table."""
    kernel, read = _translated(entry.function), table_reader(_argument_types(entry.function))

    def call(table: Any) -> None:
        kernel(*read(table))

    wrapper = numba.cfunc(numba.void(numba.types.voidptr), **_OPTIONS)(call)
    module = llvm.parse_assembly(wrapper.inspect_llvm())
    module.get_function(wrapper.native_name).name = entry.symbol
    return module


def machine_code() -> bytes:
    """An object file that holds all the entries, and needs nothing but the C library."""
    entries = set(_entries())
    module, *others = (_module_of(entry) for entry in sorted(entries, key=lambda entry: entry.symbol))
    for other in others:
        module.link_in(other)
    symbols = {entry.symbol for entry in entries}
    for part in [*module.functions, *module.global_variables]:
        if not part.is_declaration and part.name not in symbols:
            part.linkage = "internal"
    machine = target_machine()
    options = llvm.create_pipeline_tuning_options(speed_level=3)
    options.loop_vectorization = options.loop_unrolling = False  # the loops are short, and `lanes` has done that
    passes = llvm.create_pass_builder(machine, options)
    passes.getModulePassManager().run(module, passes)
    needed = [part.name for part in module.functions if part.is_declaration]
    if foreign := [name for name in needed if name.startswith(("Py", "numba", "NRT"))]:
        raise RuntimeError(f"A kernel may allocate or raise, since it needs {foreign}.")
    return machine.emit_object(module)


if __name__ == "__main__":
    Path(sys.argv[1]).write_bytes(machine_code())
