"""Rows are replicates only if they agree in the settings that the model ignores, too. The data are synthetic."""

import numpy as np
import pandas as pd
import pytest

import mechfit as mf

pytestmark = pytest.mark.filterwarnings("ignore:The column")
TIMES = np.tile(np.arange(1, 9.0), 2)
NOISE = 0.01 * np.random.default_rng(0).normal(size=16)


def criticism(rates, by="run", columns=None, **more):
    table = pd.DataFrame({"t": TIMES, "A": np.exp(-np.repeat(rates, 8) * TIMES) + NOISE})
    table = table.assign(**{name: np.resize(np.repeat(values, 16 // len(values)), 16) for name, values in more.items()})
    runs = mf.read_experiments(table, by=by, initial={"A": 1}, columns=columns)
    return mf.criticize(mf.estimate(mf.reactors.batch(["A -> B"]), runs, ["k1"]))


@pytest.mark.parametrize("options", [{"run": [1, 2]}, {"by": "T"}])
def test_runs_at_two_temperatures_are_no_replicates(options):
    found = criticism([0.2, 0.6], T=[290, 320], **options)
    assert np.isnan(found.p_value)
    assert "Rows that differ in 'T'" in found.summary()


@pytest.mark.parametrize(
    "more",
    [
        {"T": [300, 300]},
        {"rep": [1, 2]},
        {"sample id": [71, 93]},
        {"turbidity": np.arange(16) ** 0.5},
        {"T": [290, 320], "columns": {"T": None}},
    ],
)
def test_true_replicates_stay(more):
    found = criticism([0.3, 0.3], run=[5, 8], **more)
    assert found.anova.loc["pure error"].tolist()[:2] == pytest.approx([np.sum((NOISE[:8] - NOISE[8:]) ** 2) / 2, 8])


def test_replicates_that_differ_in_something_unstated_pass_nothing():
    assert "cannot be tested" in criticism([0.2, 0.6], run=[1, 2]).headline()
