"""Opens an SBML file, and refuses one that is invalid or needs a package."""

import gzip
import re
import zlib
from pathlib import Path
from typing import Any

from mechfit.data.io.encoding import decode_text
from mechfit.errors import DataError, ModelError, warn
from mechfit.interop.optional import library

_WITHOUT_MATHEMATICS = ("layout", "render", "groups", "l3v2extendedmath")
"""The packages that change no equation. libsbml also lists the functions of Level 3 Version 2 as one."""
_PREFIX_OF_PACKAGES = "http://www.sbml.org/sbml/level3/"


def file_text(path: Path) -> str:
    """The text of a file, which may be compressed with gzip."""
    try:
        raw = path.read_bytes()
        return decode_text(gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw, str(path), None)
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"{path} cannot be read: {getattr(error, 'strerror', None) or error}.") from None


def open_document(path: Path) -> Any:
    """The libsbml document in a file. It has to be kept for as long as its model is used."""
    libsbml, text = library("libsbml"), file_text(path)
    if "<!DOCTYPE" in text or "<!ENTITY" in text:
        raise ModelError(f"{path} has a DOCTYPE or declares entities, which SBML does not use.")
    body = re.sub(r"\A(\s*)<\?xml[^>]*\?>", r"\1", text)  # the text is no longer in the encoding that this names
    document = libsbml.readSBMLFromString(f'<?xml version="1.0" encoding="UTF-8"?>{body}')
    _check_packages(document, path)
    for error in map(document.getError, range(document.getNumErrors())):
        if (error.isError() or error.isFatal()) and not _is_harmless(error):
            detail = " ".join(error.getMessage().split("\n")[-2].split()) if "\n" in error.getMessage() else ""
            raise ModelError(
                f"{path}, line {error.getLine()}: this is not valid SBML. {error.getShortMessage()}. {detail}"
            )
    if document.getModel() is None:
        raise ModelError(f"{path} holds no SBML model.")
    if document.getLevel() < 2:
        raise ModelError(f"{path} is in SBML Level 1, which is not supported. Convert it to Level 2 or 3.")
    return document


def _is_harmless(error: Any) -> bool:
    """Whether an error is only about notes, annotations, or a package that changes no equation."""
    subject = error.getShortMessage().lower()
    return error.getPackage() in _WITHOUT_MATHEMATICS[:-1] or re.search("notes|annotation|metaid", subject) is not None


def _check_packages(document: Any, path: Path) -> None:
    namespaces = document.getNamespaces()
    for uri in map(namespaces.getURI, range(namespaces.getLength() if namespaces else 0)):
        package = uri.removeprefix(_PREFIX_OF_PACKAGES).partition("/")[2].partition("/")[0]
        if not uri.startswith(_PREFIX_OF_PACKAGES) or package in ("core", *_WITHOUT_MATHEMATICS):
            continue
        if document.getPackageRequired(uri):
            advice = " Flatten the model first, as libsbml can." * (package == "comp")
            raise ModelError(f"{path} needs the SBML package '{package}', which is not supported.{advice}")
        warn(f"{path} uses the SBML package '{package}', whose parts are left out.")
