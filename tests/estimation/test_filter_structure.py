"""Noise for each sample, the test of correlations, faulty sensors, and the figures that show them."""

import io

import numpy as np
import pandas as pd
import pytest
from correlations import KINDS, flagged
from scipy.signal import lfilter
from sensors import diagnosis

import mechfit as mf
from mechfit import Belief
from mechfit.estimation.filtering.column_test import _regressions
from tests.cases import decay
from tests.estimation.test_filter import level, nile


@pytest.mark.parametrize("dose", [0, 2])
def test_noise_for_each_sample_follows_equation_26(dose):
    times, y = np.array([0, 0.5, 0.5, 2, 2.1, 5]), np.array([1.1, 0.7, 0.9, np.nan, 0.2, 0.3])
    x, p, expected = 1.0, 0.3, {}
    for before, time, measured in zip([0, *times], times, y, strict=False):
        kept = np.exp(-0.4 * (time - before))
        x = kept * x + dose * (before < 1 < time) * np.exp(-0.4 * (time - 1))
        p = kept**2 * p + 0.05 * (time > before)
        if not np.isnan(measured):
            x, p = x + p / (p + 0.04) * (measured - x), p * 0.04 / (p + 0.04)
        expected[time] = x, p**0.5
    record = mf.Experiment({"t": times, "A": y}, sigma=0.2, events=[mf.Event(1, add={"A": dose})] if dose else [])
    for belief, options in (
        (Belief(1, 0.3, per_sample=0.05), {}),
        (Belief(1, 0.3), {"per_sample": pd.DataFrame(0.05, ["A"], ["A"])}),
    ):
        found = mf.kalman_filter(decay(), record, {"A": belief}, values={"k": 0.4}, **options)
        assert found.filtered[["A", "A_sd"]].to_numpy() == pytest.approx(np.array([*expected.values()]), rel=1e-5)
        assert found.variances["per_sample[A]"] == 0.05


@pytest.mark.parametrize(("start", "tune"), [(1, True), (0, ["volume", "per_sample[volume]"])])
def test_the_nile_tuned_for_each_sample(start, tune):
    found = mf.kalman_filter(level(), nile(), {"volume": Belief(0, 1e7, per_sample=start)}, tune=tune)
    assert found.variances.to_dict() == pytest.approx({"volume": 15099, "per_sample[volume]": 1469.1}, rel=2e-3)


def test_the_regression_agrees_with_statsmodels():
    from scipy.linalg import toeplitz
    from statsmodels.api import GLS, add_constant

    y, x = np.random.default_rng(0).normal(size=(2, 30))
    peer = GLS(y, add_constant(x), toeplitz(0.8 ** np.arange(30)) / (1 - 0.8**2) + 5 * np.eye(30)).fit()
    assert _regressions(y, x[:, None], (0.8, 5.0))[0] == pytest.approx([peer.tvalues[1]])


@pytest.mark.parametrize("kind", KINDS)
def test_decoys_are_seldom_significant_beside_a_fault(kind):
    """At a rate of 5%, more than 4 alarms in 30 records has a chance of under 2%."""
    assert sum(bool(flagged(seed, 60, kind, "spell")) for seed in range(30)) <= 4


def test_a_cause_is_found_and_no_limit_is_above_one():
    random, days = np.random.default_rng(1), np.arange(81.0)
    sunlight = 8 * ((days > 35) & (days < 62)) + 1.5 * random.normal(size=81)
    A = lfilter([0, 1 - np.exp(-1)], [1, -np.exp(-1)], sunlight) + 0.3 * random.normal(size=81)
    sunlight[[5, 50]] = np.nan
    record = mf.Experiment({"t": days, "A": A, "sunlight": sunlight, "rain": random.exponential(size=81)}, sigma=0.3)
    beliefs = {"A": Belief(0, 1, 0.4), "source[A]": Belief(0, 2, 0.8)}
    table = mf.kalman_filter(decay(), record, beliefs, values={"k": 1}).correlations
    assert set(table.query("significant and series == 'source[A]'")["column"]) == {"sunlight"}
    assert table["limit"].max() < 1


@pytest.mark.parametrize("fault", ["bias[B]", "source[B]"])
def test_a_second_response_tells_a_sensor_from_a_source(fault):
    found = diagnosis(0, "ABC", fault, "wave")
    assert (found.best, found.rivals) == (fault, ())


@pytest.mark.parametrize(("fault", "size"), [("bias[B]", 0.05), ("source[B]", 0.02)])
def test_a_constant_is_told_apart_by_its_shape(fault, size):
    found = diagnosis(0, "AB", fault)
    assert (found.best, found.rivals) == (fault, ())
    assert found.table["offset"].iloc[0] == pytest.approx(size, rel=0.1)


@pytest.mark.parametrize("shape", ["ramp", "wave"])
@pytest.mark.parametrize("fault", ["bias[B]", "source[B]"])
def test_a_drift_that_one_response_shows_is_indistinguishable(fault, shape, tmp_path):
    mf.save(diagnosis(0, "AB", fault, shape), tmp_path / "diagnosis.json")
    found = mf.load(tmp_path / "diagnosis.json")
    assert {"bias[B]", "source[B]"} <= {found.best, *found.rivals}
    assert "indistinguishable" in found.headline()
    assert "Indistinguishable from the best" in [ax.get_title() for ax in mf.plot(found).axes]


def test_a_sensor_that_follows_the_room():
    random, t = np.random.default_rng(0), np.linspace(0.1, 5, 50)
    room = random.normal(size=50)
    A = np.exp(-0.5 * t) + 0.03 * room + 0.005 * random.normal(size=50)
    found = mf.diagnose(
        decay(), mf.Experiment({"t": t, "A": A, "room": room}, initial={"A": 1}, sigma=0.005), {"k": Belief(0.5, 0.01)}
    )
    assert (found.best, found.rivals, *found.table[["follows", "lag"]].iloc[0]) == ("bias[A]", (), "room", 0)
    assert found.table["slope"].iloc[0] == pytest.approx(0.03, rel=0.1)


def test_the_figure_shows_the_faulty_response_first_and_names_the_rest():
    names, t = list("ABCDEFGHIJ"), np.linspace(0.3, 12, 40)
    model = mf.reactors.batch([f"{name} -> Z" for name in names], constants={f"k{k}": 0.3 for k in range(1, 11)})
    table = pd.DataFrame(np.exp(-0.3 * t)[:, None] + 0.01 * np.random.default_rng(0).normal(size=(40, 10)), None, names)
    table = table.assign(t=t, J=table.J + 0.03 * np.sin(2 * t))
    record = mf.Experiment(table, initial=dict.fromkeys(names, 1) | {"Z": 0}, sigma=0.01)
    figure = mf.plot(mf.kalman_filter(model, record, {"k1": Belief(0.3, 0.01)}))
    figure.savefig(io.BytesIO())
    labels = [ax.get_ylabel() for ax in figure.axes]
    assert labels[0] == "innovation of J (sd)"
    left_out = (
        " ".join(figure.get_suptitle().split()).partition("Left out: the estimates of ")[2].split(";")[0].split(", ")
    )
    assert len(figure.axes) == 12
    assert set(left_out) == {*names, "Z"} - set(labels)
