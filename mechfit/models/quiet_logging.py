"""Pyomo and IDAES log failures that mechfit expects, and handles or reports itself."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def silence() -> Iterator[None]:
    """A context in which no log record and no warning is shown."""
    with warnings.catch_warnings(action="ignore"):
        if (before := logging.root.manager.disable) >= logging.CRITICAL:  # changing it visits every logger
            yield
            return
        logging.disable(logging.CRITICAL)
        try:
            yield
        finally:
            logging.disable(before)
