"""The program that compiles every kernel into one file of machine code. `library` runs it, with the file's path.

Numba translates each function once, for the types in its annotations. LLVM then optimises them all together.
"""

import gc
import importlib
import pkgutil
import sys
from collections.abc import Iterator
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from llvmlite import binding as llvm
from numba.core.typing.templates import infer_global, make_concrete_template
from numba.extending import lower_builtin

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


class _Translator:
    """Turns kernels into LLVM's code, with a module for each, which only declares the kernels that it calls.

    Numba itself would copy each function into all its callers, and optimise it there again.
    """

    def __init__(self) -> None:
        self.modules: list[Any] = []
        self._translated: dict[Any, Any] = dict.fromkeys(PRIMITIVES)

    def add_kernel(self, function: Any) -> None:
        """Translate a kernel after all that it calls, and let later ones call it."""
        for callee in map(function.__globals__.get, function.__code__.co_names):
            if isinstance(callee, FunctionType) and callee not in self._translated:
                self.add_kernel(callee)
        arguments = tuple(_argument_types(function))
        dispatcher = numba.njit(arguments, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
        self._translated[function] = compiled = dispatcher.overloads[arguments]
        self.modules.append(module := llvm.parse_assembly(dispatcher.inspect_llvm(arguments)))
        if function.__module__ == lanes.__name__:
            module.get_function(compiled.fndesc.llvm_func_name).add_function_attribute("alwaysinline")

        def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return context.call_internal(builder, compiled.fndesc, signature, values)

        infer_global(
            function, numba.types.Function(make_concrete_template(function.__name__, function, [compiled.signature]))
        )
        lower_builtin(function, *arguments)(call)

    def add_entry(self, entry: Entry) -> None:
        """Translate an entry, and a C function that calls it with the arguments in a table."""
        kernel, read = entry.function, table_reader(_argument_types(entry.function))
        self.add_kernel(kernel)

        def call(table: Any) -> None:
            kernel(*read(table))

        wrapper = numba.cfunc(numba.void(numba.types.voidptr), **_OPTIONS)(call)
        self.modules.append(module := llvm.parse_assembly(wrapper.inspect_llvm()))
        module.get_function(wrapper.native_name).name = entry.symbol


def machine_code() -> bytes:
    """An object file that holds all the entries, and needs nothing but the C library."""
    entries, translator = {entry.symbol: entry for entry in _entries()}, _Translator()
    for entry in entries.values():
        translator.add_entry(entry)
    module, *others = translator.modules
    for other in others:
        module.link_in(other)
    for part in [*module.functions, *module.global_variables]:
        if not part.is_declaration and part.name not in entries:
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
    gc.disable()  # Numba makes millions of objects, and this process is short
    Path(sys.argv[1]).write_bytes(machine_code())
