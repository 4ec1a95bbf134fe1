"""The YAML file of a problem, and the tables that it lists."""

from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

from mechfit.errors import DataError, listing, suggestion, warn
from mechfit.interop.optional import library
from mechfit.interop.petab.tables import Row, read_rows
from mechfit.interop.sbml.document import file_text

_TABLES = ("condition_files", "measurement_files", "observable_files")
_PRIORS = {1: ("objectivePriorType", "objectivePriorParameters"), 2: ("priorDistribution", "priorParameters")}
_OVERRIDES = ("observableParameters", "noiseParameters")
_PLACEHOLDERS = ("observablePlaceholders", "noisePlaceholders")


class ProblemFiles(NamedTuple):
    """The version of a problem, its model, and the rows of each kind of table. `paths` lists all its files."""

    version: int
    model: Path
    model_id: str
    paths: list[Path]
    parameters: list[Row]
    observables: list[Row]
    measurements: list[Row]
    conditions: list[Row]
    experiments: list[Row]
    mapping: list[Row]


def read_files(path: Path) -> ProblemFiles:
    yaml = library("yaml")
    try:
        content = yaml.safe_load(file_text(path))
    except yaml.YAMLError as error:
        raise DataError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
    if not isinstance(content, dict) or "format_version" not in content:
        raise DataError(f"{path} is not the YAML file of a PEtab problem: it has no format_version.")
    version = {"1": 1, "2": 2}.get(str(content["format_version"]).partition(".")[0])
    if version is None:
        raise DataError(f"{path}: format_version '{content['format_version']}' is not supported. It can be 1 or 2.")
    entries, model_id = (_of_version_1 if version == 1 else _of_version_2)(path, content)
    paths = {key: _paths(path, key, names) for key, names in entries.items()}
    for key in ("model", "parameter_files", "observable_files", "measurement_files"):
        if not paths.get(key):
            raise DataError(f"{path} lists no {key.removesuffix('_files')} file.")
    if len(paths["model"]) > 1:
        raise DataError(f"{path} lists several models, which is not supported.")

    def rows(
        key: str, required: Collection[str], *by_version: Collection[str], both: Collection[str] = ()
    ) -> list[Row]:
        own, foreign = (by_version[version - 1], by_version[2 - version]) if by_version else ((), ())
        return read_rows(paths.get(key, []), required, [*own, *both], foreign)

    is_first = version == 1
    return ProblemFiles(
        version,
        paths["model"][0],
        model_id,
        [path, *(each for listed in paths.values() for each in listed)],
        rows(
            "parameter_files",
            ["parameterId", "estimate"],
            *_PRIORS.values(),
            both=["nominalValue", "lowerBound", "upperBound", "parameterScale"],
        ),
        rows(
            "observable_files",
            ["observableId", "observableFormula", "noiseFormula"],
            ["observableTransformation"],
            _PLACEHOLDERS,
            both=["noiseDistribution"],
        ),
        rows(
            "measurement_files",
            ["observableId", "measurement", "time", *["simulationConditionId"] * is_first],
            *([] if is_first else [["preequilibrationConditionId", "simulationConditionId"], ["experimentId"]]),
            both=[*_OVERRIDES, *["preequilibrationConditionId"] * is_first],
        ),
        rows("condition_files", ["conditionId"] if is_first else ["conditionId", "targetId", "targetValue"]),
        rows("experiment_files", ["experimentId", "time", "conditionId"]),
        rows("mapping_files", ["petabEntityId", "modelEntityId"]),
    )


def _checked_keys(path: Path, content: Any, what: str, known: Collection[str]) -> dict[str, Any]:
    if not isinstance(content, dict):
        raise DataError(f"{path}: {what} must have the entries {listing(known)}.")
    for key in content:
        if key not in known:
            raise DataError(f"{path}: The entry '{key}' is not supported in {what}. {suggestion(str(key), known)}")
    return content


def _of_version_1(path: Path, content: dict[str, Any]) -> tuple[dict[str, Any], str]:
    """The names of the files by kind, and the identifier of the model, which this version does not have."""
    _checked_keys(path, content, "the file", ("format_version", "parameter_file", "problems"))
    if not isinstance(problems := content.get("problems"), list) or len(problems) != 1:
        raise DataError(f"{path}: problems must be a list of one. Several problems in one file are not supported.")
    problem = _checked_keys(path, problems[0], "the problem", ("sbml_files", *_TABLES, "visualization_files"))
    entries = {key: problem.get(key) for key in _TABLES}
    return entries | {"model": problem.get("sbml_files"), "parameter_files": content.get("parameter_file")}, ""


def _of_version_2(path: Path, content: dict[str, Any]) -> tuple[dict[str, Any], str]:
    """The names of the files by kind, and the identifier of the model."""
    tables = (*_TABLES, "parameter_files", "experiment_files", "mapping_files")
    _checked_keys(path, content, "the file", ("format_version", "id", "model_files", *tables, "extensions"))
    extensions, models = content.get("extensions") or {}, content.get("model_files") or {}
    if not (isinstance(extensions, dict) and isinstance(models, dict)):
        raise DataError(f"{path}: model_files and extensions must each have their entries by name.")
    for name, extension in extensions.items():
        if not isinstance(extension, dict) or extension.get("required") is not False:
            raise DataError(f"{path} needs the extension '{name}', which is not supported.")
        warn(f"{path} uses the extension '{name}', which has no effect.")
    for name, model in models.items():
        language = _checked_keys(path, model, f"the model '{name}'", ("language", "location")).get("language")
        if str(language).lower() != "sbml":
            raise DataError(f"{path}: The language '{language}' of the model '{name}' is not supported. Use SBML.")
    locations = [model.get("location") for model in models.values()]
    return {key: content.get(key) for key in tables} | {"model": locations}, str(next(iter(models), ""))


def _paths(path: Path, key: str, names: Any) -> list[Path]:
    """The files that an entry lists, which are relative to the YAML file."""
    listed = names if isinstance(names, list) else [] if names is None else [names]
    for name in listed:
        if not isinstance(name, str):
            raise DataError(f"{path}: {key} must list the names of files, and has {name!r}.")
        if "://" in name:
            raise DataError(f"{path}: '{name}' is a URL, which is not fetched. Download it, and list that file.")
        if listed.count(name) > 1:
            raise DataError(f"{path}: {key} lists '{name}' twice.")
    return [path.parent / name for name in listed]
