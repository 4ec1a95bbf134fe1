"""Finds the compiled kernels on disk, has them compiled if they are not there, and loads them.

Only the compiler, which runs in a process of its own, imports Numba. Loading machine code takes llvmlite alone, and a
small part of the time and memory.
"""

import atexit
import ctypes
import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from mechfit.errors import MechfitError

_FOLDER = Path(__file__).parent
_CACHE_VARIABLE = "NUMBA_CACHE_DIR"
_CHECKSUM_SIZE = hashlib.sha256().digest_size
_loading = threading.Lock()


def target_machine() -> Any:
    """LLVM's description of this processor, for code that is loaded into memory."""
    from llvmlite import binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    name, features = _processor()
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(name, features, opt=3, reloc=relocation, codemodel="jitdefault", jit=True)


def _processor() -> tuple[str, str]:
    """The processor's name, and its features, which LLVM cannot tell on every system."""
    from llvmlite import binding as llvm

    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        return llvm.get_host_cpu_name(), ""


def _file_name() -> str:
    """A name that changes with the source of the kernels, the processor and the version of llvmlite."""
    import llvmlite

    digest = hashlib.sha256(repr((sys.platform, llvmlite.__version__, _processor())).encode())
    for source in sorted(_FOLDER.glob("*.py")):
        digest.update(source.read_bytes())
    return f"kernels-{digest.hexdigest()[:24]}.bin"


def _folders() -> Iterator[Path]:
    """Where the library may be kept, in order of preference."""
    if chosen := os.environ.get(_CACHE_VARIABLE):
        yield Path(chosen) / "mechfit"
    yield _FOLDER / "__pycache__"
    with suppress(RuntimeError):  # there may be no home folder
        yield Path(
            os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache", "mechfit"
        )
    # This last one is private and lasts as long as the process. Its workers learn of it from the environment.
    os.environ[_CACHE_VARIABLE] = private = tempfile.mkdtemp(prefix="mechfit-")
    atexit.register(shutil.rmtree, private, ignore_errors=True)
    yield Path(private) / "mechfit"


def _read(path: Path) -> bytes | None:
    """The machine code in a file, or None if the file is missing or damaged."""
    with suppress(OSError):
        content = path.read_bytes()
        if hashlib.sha256(code := content[_CHECKSUM_SIZE:]).digest() == content[:_CHECKSUM_SIZE]:
            return code
    return None


def _compile(output: Path) -> bytes:
    """Run the compiler, which writes its machine code to `output`."""
    if sys.stderr is not None:
        print("mechfit is compiling its kernels. That takes about 20 s, and is done only once.", file=sys.stderr)
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    environment |= {"NUMBA_OPT": "0", "PYTHONPATH": os.pathsep.join([str(_FOLDER.parents[2]), *filter(None, sys.path)])}
    command = [sys.executable, "-P", "-m", "mechfit.numerics.kernels.compiler", str(output)]
    try:
        finished = subprocess.run(command, env=environment, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    except OSError as error:
        raise MechfitError(f"The kernels could not be compiled, because Python could not be started: {error}") from None
    if finished.returncode:
        raise MechfitError(f"The kernels could not be compiled. Check that Numba is installed.\n{finished.stderr}")
    return output.read_bytes()


def _machine_code() -> bytes:
    """The library from the first folder that has it, or that it can be compiled into."""
    name = _file_name()
    for folder in _folders():
        if code := _read(folder / name):
            return code
        try:
            folder.mkdir(parents=True, exist_ok=True)
            scratch = tempfile.TemporaryDirectory(dir=folder)
        except OSError:
            continue
        with scratch:
            code = _compile(draft := Path(scratch.name, name))
            with suppress(OSError):  # a rename is atomic, so another process never reads half a file
                draft.write_bytes(hashlib.sha256(code).digest() + code)
                draft.replace(folder / name)
        return code
    raise MechfitError(f"There is no folder to compile the kernels into. Name one in {_CACHE_VARIABLE}.")


@cache
def _engine() -> Any:
    """LLVM's execution engine, which owns the loaded code."""
    from llvmlite import binding as llvm

    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(_machine_code()))
    engine.finalize_object()
    return engine


@cache
def function(symbol: str) -> Callable[[bytes], None]:
    """A compiled entry, as a function of the table of its arguments."""
    with _loading:
        return ctypes.CFUNCTYPE(None, ctypes.c_char_p)(_engine().get_function_address(symbol))
