"""The libraries of the extra `petab`, which are imported only when a file is read."""

import importlib
import warnings
from typing import Any

from mechfit.errors import MechfitError


class MissingLibraryError(MechfitError, ImportError):
    """A library of an extra is not installed."""


def library(module: str) -> Any:
    """A module of python-libsbml or of petab, or an error that says how to install them."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # libsbml's bindings crash the interpreter if their warnings are errors
            return importlib.import_module(module)
    except ImportError as error:
        raise MissingLibraryError(
            f"SBML and PEtab files need python-libsbml and petab, and '{module}' cannot be imported ({error}). "
            "Install them with: pip install 'mechfit[petab]'"
        ) from error
