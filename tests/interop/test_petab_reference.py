"""PEtab's own test suites, and problems of its benchmark collection."""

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
