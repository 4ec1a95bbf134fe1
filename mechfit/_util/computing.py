"""The settings of numpy, BLAS and the garbage collector under which a verb computes.

Overflow and NaN are expected at trial points, and are checked for, so numpy does not warn of them. BLAS gets one
thread: the matrices are small, and numpy's and scipy's thread pools wait on each other whenever a core is busy. The
collector runs less often, since it would otherwise walk a model's many new objects again and again while they are made.
"""

import gc
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import numpy as np
from threadpoolctl import OpenBLASController, ThreadpoolController, register

from mechfit._util.interrupts import interruptible

_lock = threading.Lock()
_in_force = ExitStack()
"""Holds what has to be undone when the last context is left."""
_OBJECTS_BETWEEN_COLLECTIONS = 100_000
_open_contexts = 0
"""How many `computing` contexts are open, in all threads."""


class _CasadiBLASController(OpenBLASController):
    """The OpenBLAS under the IPOPT in CasADi's wheel, whose file has a name that threadpoolctl does not know."""

    filename_prefixes = ("libcasadi-tp-openblas",)


register(_CasadiBLASController)


@cache
def _controller() -> ThreadpoolController:
    """The controller of the loaded BLAS libraries. It is kept, since making one scans every loaded library."""
    import scipy.linalg  # noqa: F401 (SciPy has a BLAS of its own, which the scan finds only once it is loaded)

    return ThreadpoolController()


def include_new_libraries() -> None:
    """Extend the limit on threads to any BLAS that has been loaded since the last scan, as IPOPT's is on first use."""
    with _lock:
        _controller.cache_clear()
        if _open_contexts:
            _in_force.enter_context(_controller().limit(limits=1, user_api="blas"))


@contextmanager
def computing() -> Iterator[None]:
    """Run the work inside with one BLAS thread and without numpy's floating-point warnings.

    Contexts may nest and overlap. The settings apply to the whole process, so the last to leave undoes them.
    """
    global _open_contexts
    with _lock:
        if not _open_contexts:
            _in_force.enter_context(_controller().limit(limits=1, user_api="blas"))
            youngest, *older = gc.get_threshold()
            _in_force.callback(gc.set_threshold, youngest, *older)
            gc.set_threshold(youngest and max(youngest, _OBJECTS_BETWEEN_COLLECTIONS), *older)
        _open_contexts += 1
    try:
        with np.errstate(all="ignore"), interruptible():
            yield
    finally:
        with _lock:
            _open_contexts -= 1
            if not _open_contexts:
                _in_force.close()
