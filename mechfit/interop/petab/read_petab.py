"""The public function `read_petab`."""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from mechfit._util.argument_rules import file_path
from mechfit._util.checked_calls import checked
from mechfit.data.experiment import Experiment
from mechfit.errors import DataError, suggestion
from mechfit.interop.optional import library
from mechfit.interop.petab.conditions import Course, courses
from mechfit.interop.petab.files import ProblemFiles, read_files
from mechfit.interop.petab.observables import Measurement, read_measurements, read_observables
from mechfit.interop.petab.parameters import read_parameter, set_nominal
from mechfit.interop.petab.periods import PeriodReader
from mechfit.interop.petab.predictions import Samples
from mechfit.interop.petab.problem import PetabProblem
from mechfit.interop.petab.sampling import SampleTable, sample_table, sampling_delays, switches_in_time
from mechfit.interop.petab.tables import by_identifier
from mechfit.interop.sbml.formulas import TIME
from mechfit.interop.sbml.system import System
from mechfit.interop.sbml.to_pyomo import PyomoModel
from mechfit.interop.sbml.translation import read_system


@checked(path=file_path)
def read_petab(path: str | os.PathLike[str]) -> PetabProblem:
    """Read a problem in version 1 or 2 of PEtab, with its SBML model. It needs the extra `petab`.

    Args:
        path: The problem's YAML file.

    Returns:
        A `PetabProblem`, whose model, experiments and parameters go into any verb.

    Raises:
        DataError: If a file cannot be read, or a table is invalid. The error names the file and the line.
        ModelError: If the model is not valid SBML, or uses something that is not supported.

    Examples:
        A straight line through two synthetic measurements:

        >>> import pathlib, mechfit as mf
        >>> files = {
        ...     "line.xml": '<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">'
        ...     "<model/></sbml>",
        ...     "parameters.tsv": "parameterId,lowerBound,upperBound,nominalValue,estimate\\nslope,0,10,1,true",
        ...     "observables.tsv": "observableId,observableFormula,noiseFormula\\ny,slope*time,0.1",
        ...     "measurements.tsv": "observableId,time,measurement\\ny,1,2.1\\ny,2,3.95",
        ...     "line.yaml": "format_version: 2.0.0\\nmodel_files:\\n  line:\\n    language: sbml\\n"
        ...     "    location: line.xml\\nparameter_files: [parameters.tsv]\\n"
        ...     "observable_files: [observables.tsv]\\nmeasurement_files: [measurements.tsv]",
        ... }
        >>> for name, text in files.items():
        ...     _ = pathlib.Path(name).write_text(text.replace(",", "\\t"))
        >>> problem = mf.read_petab("line.yaml")
        >>> problem.simulate()["simulation"].round(6).tolist()
        [1.0, 2.0]
        >>> problem.estimate().estimates.round(4).to_dict()
        {'slope': 2.0}
    """
    library("libsbml")
    files = read_files(Path(path))
    if not files.measurements:
        raise DataError(f"The measurement table of {path} has no rows.")
    rows, observables = by_identifier(files.parameters, "parameterId"), read_observables(files)
    system = read_system(files.model, [*rows, *observables])
    meanings = _meanings(files, system)
    parameters = {}
    for name, row in rows.items():
        if (own := meanings.setdefault(name, name)) == TIME or own in parameters:
            raise row.error(f"'{name}' is the time, or another name of an earlier parameter.")
        parameters[own] = read_parameter(row, files.version)
        set_nominal(system, own, row, parameters[own].nominal)
    schedule = PeriodReader(files, system, meanings, parameters).schedule()
    measurements = read_measurements(files, observables, system, meanings)
    by_name = courses(system, schedule.periods, files.version)

    members: dict[str, list[int]] = {name: [] for name in by_name}
    for k, name in enumerate(schedule.of_rows):
        members[name].append(k)
        if measurements[k].time < by_name[name].t0:
            raise files.measurements[k].error(f"The time is before the start of '{name}', t = {by_name[name].t0:g}.")
    responses = list(dict.fromkeys(each.response for each in measurements))
    switches = switches_in_time(system, responses)
    columns = {each.name: system.fresh(f"{each.name}_sigma") for each in responses if each.noise is None}
    built = PyomoModel(system)
    experiments, places = [], np.zeros((len(measurements), 2), int)
    later = np.zeros(len(measurements))
    for position, (name, course) in enumerate(by_name.items()):
        own_measurements = [measurements[k] for k in members[name]]
        times = np.array([each.time for each in own_measurements])
        later[members[name]] = delays = sampling_delays(times, course, system, switches)
        table = sample_table(own_measurements, times + delays, built.names, columns)
        experiments.append(_experiment(name, course, table, built))
        places[members[name], 0], places[members[name], 1] = position, table.rows
    return PetabProblem(
        built.model,
        experiments,
        {built.names[name]: each for name, each in parameters.items()},
        _measurement_table(files),
        Samples(experiments, _samples(measurements, places, built.names).assign(later=later)),
        {name: built.names[own] for name, own in meanings.items() if own != TIME},
        files,
    )


def _meanings(files: ProblemFiles, system: System) -> dict[str, str]:
    """The name in the system of each identifier of the model, and of each that the mapping table gives one."""
    meanings = {name: name for name in system.identifiers if name not in system.local_names} | {"time": TIME}
    for name, row in by_identifier(files.mapping, "petabEntityId").items():
        if not (entity := row.text("modelEntityId")):
            continue  # the row only gives a name for people to read
        if entity not in system.identifiers:
            raise row.error(f"'{entity}' is not in the model. {suggestion(entity, system.identifiers)}")
        if meanings.setdefault(name, own := system.local_names.get(entity, entity)) != own:
            raise row.error(f"'{name}' already means something else in the model.")
    return meanings


def _experiment(name: str, course: Course, table: SampleTable, built: PyomoModel) -> Experiment:
    def renamed(values: Mapping[str, float]) -> dict[str, float]:
        return {built.names[key]: value for key, value in values.items()}

    return Experiment(
        table.data,
        conditions=renamed(course.conditions),
        initial=renamed(course.initial),
        sigma=table.sigma,
        t0=course.t0 or None,
        name=name,
        events=map(built.renamed, course.events),
        steady=course.steady is not None and (renamed(course.steady) or True),
    )


def _measurement_table(files: ProblemFiles) -> pd.DataFrame:
    """The measurement table as the files have it, with numbers in each column that holds nothing else."""
    table = pd.DataFrame([row.cells for row in files.measurements]).replace("", np.nan)
    for column in table:
        with suppress(ValueError):
            is_identifier = column.endswith("Id") and table[column].notna().any()
            table[column] = table[column] if is_identifier else table[column].astype(float)
    return table


def _samples(measurements: list[Measurement], places: np.ndarray, names: Mapping[str, str]) -> pd.DataFrame:
    """The table of `Samples`."""
    responses = [each.response for each in measurements]
    return pd.DataFrame(
        {
            "experiment": places[:, 0],
            "row": places[:, 1],
            "response": [names[each.name] for each in responses],
            "is_logarithmic": [each.is_logarithmic for each in responses],
            "is_laplace": [each.distribution == "laplace" for each in responses],
        }
    )
