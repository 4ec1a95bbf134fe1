"""`save` and `load` keep results in a JSON file with a version and a checksum."""

import hashlib
import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib import metadata
from typing import Any

import numpy as np

from mechfit.data.io.output_files import check_path, suffix_of, write_atomically
from mechfit.data.io.raw_cells import check_size
from mechfit.data.io.write_table import FOREIGN, FORMATS
from mechfit.errors import DataError, MechfitError, MismatchError, listing, warn
from mechfit.estimation.build_fit import as_fit
from mechfit.estimation.fit import Fit
from mechfit.estimation.history import History
from mechfit.models.clone import ModelLike, concrete, private_copy
from mechfit.results import Result
from mechfit.storage.json_codec import decode, encode

FORMAT = 1
"""The version of the file format. A file of a higher version is refused."""
_LIBRARIES = ("mechfit", "pyomo", "casadi", "cyipopt", "numpy", "scipy", "pandas")

# A model reproduces a saved fit if solving again changes nothing by more than the two solves' own errors could.
_TOLERANCE_FACTOR = 100
"""The relative difference allowed, as a multiple of the mesh's tolerance."""
_SMALLEST_SLACK = 1e-5
"""The least relative difference allowed, however fine the mesh."""
_SHARE_OF_RESIDUAL = 1e-3
"""A prediction may also move by this share of its residual, which is too little to matter to the fit."""
_SHARE_OF_STD_ERROR = 0.01
"""An estimate may also move by this share of its standard error, for the same reason."""
_STD_ERROR_CHANGE = 0.02
"""The relative change allowed in a standard error. It is not checked in an exact fit, whose errors are only noise."""


def library_versions() -> dict[str, str]:
    """The installed version of each library that a result depends on."""
    return {name: found.version for name in _LIBRARIES for found in metadata.distributions(name=name)}


def _checksum(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


def save(result: Any, path: str | os.PathLike[str]) -> None:
    """Write a result as JSON, with its exact numbers, its experiments and its options, but not its model.

    Args:
        result: A result, an experiment, a table, or a list or dict of them.
        path: The file, which is replaced only once the new one is whole.

    Raises:
        DataError: `result` holds something that cannot be saved, or the file cannot be written.

    Examples:
        >>> import mechfit as mf
        >>> mf.save({"plan": mf.Experiment(times=[1, 2])}, "plan.json")
        >>> mf.load("plan.json")
        {'plan': Experiment(times=(1.0, 2.0))}
    """
    check_path(path, "save(result, path)")
    if (suffix := suffix_of(path)) in FORMATS or suffix in FOREIGN - {".json"}:
        warn(f"save writes JSON, whatever '{os.fspath(path)}' is called. For a table, use write_table.")
    content = encode(result)
    head = {"format": "mechfit", "version": FORMAT, "libraries": library_versions(), "sha256": _checksum(content)}
    write_atomically(path, json.dumps({**head, "content": content}, allow_nan=False, separators=(",", ":")) + "\n")


def load(
    path: str | os.PathLike[str], model: ModelLike | Sequence[ModelLike | None] | Mapping[str, ModelLike] | None = None
) -> Any:
    """Read what `save` wrote. No code in the file is ever run.

    Args:
        path: The file.
        model: The model of a saved fit, so that the fit can predict and serve as a `source` again. For rival fits it
            is a dict by their names. For a list of results it may be a list, with None where one needs no model.

    Returns:
        What was saved. Without `model`, a result still has its numbers, its summary and its plot.

    Raises:
        DataError: The file cannot be read, is damaged or edited, or has a newer format.
        MismatchError: The model does not reproduce the fit's predictions, estimates and standard errors.

    Examples:
        >>> import mechfit as mf
        >>> model = mf.reactors.batch(["A -> B"], initial={"A": 1})
        >>> run = mf.Experiment({"t": [1, 2, 3], "A": [0.501, 0.249, 0.125]})
        >>> mf.save(mf.estimate(model, run, ["k1"]), "fit.json")
        >>> fit = mf.load("fit.json", model=model)
        >>> fit.predict(mf.Experiment(times=[4], responses=["A"]))["A"].round(2).tolist()  # four half-lives
        [0.06]
    """
    check_path(path, "load(path, model)")
    name = f"'{os.fspath(path)}'"
    path = os.path.expanduser(path)
    try:
        check_size(name, bytes=os.path.getsize(path))
        with open(path, "rb") as file:
            stored = json.loads(file.read())
    except OSError as error:
        raise DataError(f"Cannot read {name}: {error.strerror}.") from None
    except (ValueError, RecursionError) as error:
        raise DataError(f"{name} is damaged, or was not written by mechfit's save: it is not JSON ({error}).") from None
    if not isinstance(stored, dict) or stored.get("format") != "mechfit" or type(stored.get("version")) is not int:
        raise DataError(f"{name} is damaged, or was not written by mechfit's save.")
    if stored["version"] > FORMAT:
        raise DataError(
            f"{name} has the newer format {stored['version']}, and this mechfit reads up to {FORMAT}. Upgrade mechfit."
        )
    if stored["version"] < 1 or stored.get("sha256") != _checksum(stored.get("content")):
        raise DataError(f"{name} is damaged: its content has changed since it was saved.")
    try:
        result = decode(stored["content"])
    except Exception as error:
        raise DataError(f"{name} is damaged: it does not hold a result ({type(error).__name__}: {error}).") from None
    attached = _with_model(result, model, name)
    if model is not None and not _has_fit(result):
        warn(f"model has no effect: {name} holds no fit.")
    return attached


def _has_fit(result: Any) -> bool:
    """Whether a loaded value is a fit or holds one, and so has a use for a model."""
    if isinstance(result, list | tuple | dict):
        return any(map(_has_fit, result.values() if isinstance(result, dict) else result))
    return isinstance(result, Fit) or (
        isinstance(result, Result) and any(_has_fit(getattr(result, name, None)) for name in ("fit", "fits"))
    )


def _with_model(result: Any, model: Any, file: str) -> Any:
    """A loaded value with its model given to each fit in it. `file` names it in messages."""
    if model is None:
        return result
    if isinstance(result, Fit):
        return _verified_fit(result, model, file)
    if isinstance(result, list | tuple):
        models = model if isinstance(model, list | tuple) else [model] * len(result)
        if len(models) != len(result):
            raise MismatchError(f"{file} holds {len(result)} results, and `model` lists {len(models)}.")
        return type(result)(_with_model(item, its_model, file) for item, its_model in zip(result, models, strict=True))
    if isinstance(result, dict):
        by_name = model if isinstance(model, Mapping) else dict.fromkeys(result, model)
        if unknown := [key for key in by_name if key not in result]:
            warn(f"The model for {listing(unknown)} has no effect: {file} holds {listing(result)}.")
        return {key: _with_model(item, by_name.get(key), file) for key, item in result.items()}
    if isinstance(result, Result):
        inner = {
            name: _with_model(getattr(result, name), model, file) for name in ("fit", "fits") if hasattr(result, name)
        }
        return replace(result, **inner)
    return result


def _verified_fit(saved: Fit, model: Any, file: str) -> Fit:
    """The fit with its model, if solving from the saved estimates gives the saved solution again."""
    fit = replace(saved, question=replace(saved.question, model=private_copy(concrete(model))))
    refusal = f"The model is not the one that {file} was fitted with"
    try:
        with np.errstate(all="ignore"):
            refit = as_fit(fit._estimation, History(fit._estimation.problem))
    except MechfitError as error:
        raise MismatchError(f"{refusal}. {error}") from None
    if list(refit.estimates.index) != list(saved.estimates.index) or len(refit.residuals) != len(saved.residuals):
        raise MismatchError(f"{refusal}: its parameters or its responses differ.")
    slack = max(_TOLERANCE_FACTOR * saved.mesh.tolerance, _SMALLEST_SLACK)
    sizes = saved.residuals["measured"].abs().groupby(saved.residuals["response"]).transform("max")
    errors = saved.std_errors.where(np.isfinite(saved.std_errors))
    is_exact = saved.rss <= slack**2 * float(saved.residuals["weight"] @ sizes**2)
    differences = {
        "predictions": (refit.residuals["predicted"] - saved.residuals["predicted"]).abs()
        > slack * sizes + _SHARE_OF_RESIDUAL * saved.residuals["residual"].abs(),
        "estimates": (refit.estimates - saved.estimates).abs()
        > slack * saved.estimates.abs() + _SHARE_OF_STD_ERROR * errors,
        "standard errors": ((refit.std_errors / errors - 1).abs() > _STD_ERROR_CHANGE) & (not is_exact),
    }
    if differing := [what for what, differs in differences.items() if differs.any()]:
        raise MismatchError(f"{refusal}: its {differing[0]} differ. Check its equations and its constants.")
    return fit
