"""A run sheet with events reads back as the experiment that it was written from."""

import numpy as np
import pandas as pd
import pytest

import mechfit as mf
from mechfit.design.dynopt.plans import run_sheet
from tests.simulation.events.references import driven

MODEL = driven({"y": lambda m, t: m.k * (m.u[t] - m.y[t])}, {"u": 0.3}, k=0.5, when=1, dose=1, lag=0.4)
PLAN = mf.Experiment(times=[1, 2, 3, 4, np.inf], responses=["y"], initial={"y": 1}, name="plan")


def read_back(plan, path, **options):
    mf.write_table(run_sheet([plan], "t", 0.0), path)
    return mf.read_experiments(path, responses=["y"], **options)[0]


def assert_same(run, plan):
    expected = mf.simulate(MODEL, plan)
    found = mf.simulate(MODEL, run)[(run.data["action"] == "sample").to_numpy()]
    np.testing.assert_allclose(found[["t", "y"]], expected[["t", "y"]], atol=1e-6)


@pytest.mark.parametrize("ending", ["csv", "xlsx"])
@pytest.mark.parametrize(
    "options",
    [
        {"events": [mf.Event([0.5, 2], add={"y": [1, 2]}), mf.Event(2, add={"y": 0.5})]},
        {"events": [mf.Event(1.5, set={"u": 2}), mf.Event(2.5, set={"u": 0}, add={"y": 1})]},
        {"events": [mf.Event(2, set={"y": 3}), mf.Event(2, add={"y": 1}), mf.Event(0.5, add={"y": 1})]},
        {"events": [mf.Event("when", add={"y": "dose"})], "conditions": {"when": 2.2, "dose": 0.7}},
        {"events": [mf.Event(1.5, set={"u": 5})], "conditions": {"u": {0: 1, 2.5: 2}}},
        {"events": [mf.Event(2, add={"y": 1})], "conditions": {"u": mf.ramp(pd.Series([0, 1, 3, 2], [0, 2, 2, 3.5]))}},
    ],
)
def test_changes_at_given_times_read_back(tmp_path, options, ending):
    plan = PLAN.replace(**options)
    assert_same(read_back(plan, tmp_path / f"sheet.{ending}"), plan)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (
            {"events": [mf.Event(falls={"y": 0.5}, add={"y": 1}, once=True)]},
            "The first time that y falls through 0.5, add 1 to y.",
        ),
        ({"events": [mf.Event("lag", set={"u": "dose"})]}, "At t = lag, set u to dose."),
        ({"steady": {"u": 2}, "initial": {}}, "Start from the steady state with u = 2."),
        ({"conditions": {"u": mf.delayed({0: 1, 1.5: 2}, "lag")}}, "u acts after a dead time of lag."),
    ],
)
def test_the_rest_is_stated_in_words_and_missed_if_it_is_not_given_again(tmp_path, options, words):
    plan, path = PLAN.replace(**options), tmp_path / "sheet.csv"
    run = read_back(plan, path, initial={"y": 1})
    assert run.data["note"].dropna().tolist() == [words]
    with pytest.warns(mf.MechfitWarning, match="in words, which are not read"):
        mf.simulate(MODEL, run)
    assert_same(read_back(plan, path, columns={"u": None} if "u" in run.data else None, **options), plan)


def test_a_design_lists_the_dose_that_it_chose():
    plan = PLAN.replace(times=[2, 4], events=[mf.Event(1, add={"y": "dose"})], sigma=0.01)
    design = mf.design_experiment(MODEL, plan, {"dose": (0.5, 2)}, parameters=["k"], starts=1)
    assert design.run_sheet()["y (add)"].dropna().tolist() == pytest.approx([2])
