"""PEtab's own test suites, and problems of its benchmark collection."""

import warnings

import numpy as np
import pandas as pd
import pytest

import mechfit as mf
from tests.cases import reference
from tests.interop.sbml_files import yaml

CASES = [(1, case) for case in range(1, 21)] + [(2, case) for case in range(1, 33) if case != 19]
unused_rows = pytest.mark.filterwarnings("ignore:There is no measurement of the observable")


def problem_named(name):
    (path,) = reference("petab/problems").glob(f"{name}_*/*.yaml")
    return mf.read_petab(path)


@pytest.mark.parametrize(("version", "case"), CASES)
def test_the_suite(version, case):
    folder = reference(f"petab/suite_v{version}/{case:04}")
    solution = yaml.safe_load((folder / f"_{case:04}_solution.yaml").read_text())
    problem = mf.read_petab(folder / f"_{case:04}.yaml")
    expected = pd.concat(pd.read_csv(folder / name, sep="\t") for name in solution["simulation_files"])
    table = problem.simulate()
    assert table[["observableId", "time"]].to_numpy().tolist() == expected[["observableId", "time"]].to_numpy().tolist()
    assert table["simulation"].to_numpy() == pytest.approx(expected["simulation"], abs=solution["tol_simulations"])
    assert problem.log_likelihood() == pytest.approx(solution["llh"], abs=solution["tol_llh"])
    if "log_prior" in solution:
        assert problem.log_prior() == pytest.approx(sum(solution["log_prior"].values()))


@pytest.mark.parametrize(("name", "expected"), [("Boehm", -138.2220), ("Bruno", 46.6882), ("Rahman", -21.1535)])
@unused_rows
def test_the_log_likelihoods_that_amici_gives(name, expected):
    assert problem_named(name).log_likelihood() == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("name", ["Bachmann", "Beer", "Brannmark", "Crauste", "Elowitz", "Fiedler", "Liu", "Schwen"])
def test_the_simulations_of_the_collection(name):
    """The collection's own were computed to about five digits. Some files list them in another order."""
    problem = problem_named(name)
    (path,) = problem.paths[0].parent.glob("simulatedData*")
    keys = ["observableId", "simulationConditionId", "time", "simulation"]
    found, expected = (table[keys].sort_values(keys) for table in (problem.simulate(), pd.read_csv(path, sep="\t")))
    sizes = expected["simulation"].abs().groupby(expected["observableId"]).transform("max").to_numpy()
    assert np.max(np.abs(found["simulation"].to_numpy() - expected["simulation"].to_numpy()) / sizes) < 1e-4


@pytest.mark.parametrize(("name", "expected"), [("Boehm", -138.2220), ("Bruno", 46.6882)])
@unused_rows
def test_a_fit_from_a_published_optimum_stays_there(name, expected):
    with warnings.catch_warnings(action="ignore", category=mf.MechfitWarning):
        assert problem_named(name).estimate().log_likelihood == pytest.approx(expected, abs=1e-3)
