"""Importing this module loads Pyomo and the top package of SciPy, without the parts of SciPy that Pyomo would add.

Pyomo watches for the import of SciPy, and then also imports its statistics, integrators, optimisers and geometry. That
is a quarter of the time that a short script takes. If it misses the import, it loads them when it first uses SciPy.
"""

import importlib
import sys

from pyomo.common import dependencies


def _import_unwatched(name: str) -> None:
    """Import a module while Pyomo's watcher, if it has one, is not among Python's finders."""
    watchers = [finder for finder in sys.meta_path if type(finder).__module__ == dependencies.__name__]
    for watcher in watchers:
        sys.meta_path.remove(watcher)
    try:
        importlib.import_module(name)
    finally:
        sys.meta_path[:0] = watchers


importlib.import_module("numpy")  # SciPy imports it too, and Pyomo has to see that, to accept numpy's numbers
_import_unwatched("scipy")
