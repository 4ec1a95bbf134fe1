"""The filter against statsmodels and a filter over solve_ivp, and its verdicts on synthetic records."""

import io

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy.linalg import expm, solve_continuous_lyapunov

import mechfit as mf
from mechfit import Belief
from tests.cases import decay, explicit, ode, reference, series, series_data


def level():
    return ode({"volume": lambda m, t: 0})


def nile(**options):
    return mf.Experiment(reference("nile.csv"), columns={"year": "t"}, t0=1871, **options)


def test_the_nile():
    found = mf.kalman_filter(level(), nile(sigma=15099**0.5), {"volume": Belief(0, 1e7, 1469.1)})
    assert [found.filtered.volume.iloc[-1], found.filtered.volume_sd.iloc[-1] ** 2] == pytest.approx(
        [798.370, 4032.16], rel=2e-6
    )
    assert [found.smoothed.volume[0], found.log_likelihood] == pytest.approx([1111.220, -641.5856], rel=1e-6)
    tuned = mf.kalman_filter(level(), nile(), {"volume": Belief(0, 1e7)}, tune=True)
    assert list(tuned.variances) == pytest.approx([15099, 1469.1], rel=2e-3)


@pytest.mark.parametrize("fast", [0.9, 3e4])
def test_a_linear_model_agrees_with_statsmodels(fast):
    """With uneven times, gaps, an unmeasured state, a sum of states, and full covariances."""
    from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

    rates, random = np.array([[-fast, 0.3, 0], [fast, -0.5, 2], [0, -2, -0.1]]), np.random.default_rng(0)
    m = ode(
        {
            name: lambda m, t, row=row: row[0] * m.A[t] + row[1] * m.B[t] + row[2] * m.C[t]
            for name, row in zip("ABC", rates.tolist(), strict=True)
        }
    )
    m.total = pyo.Expression(m.t, rule=lambda m, t: m.A[t] + m.B[t])
    times, measured = np.append(0, np.cumsum(random.uniform(0.1, 2, 29))), random.normal(size=(30, 2))
    measured[[3, 4, 9], [0, 1, 1]] = measured[12] = np.nan
    start, drift, noise = np.eye(3) + 0.3, 0.2 * np.eye(3) + 0.05, np.array([[0.3, 0.1], [0.1, 0.2]])
    steps, steady = (
        np.array([expm(rates * h) for h in np.append(np.diff(times), 1)]),
        solve_continuous_lyapunov(rates, -drift),
    )
    peer = KalmanSmoother(2, 3, nobs=30)
    peer.bind(measured.copy())
    peer["design"], peer["obs_cov"], peer["selection"] = np.array([[1.0, 1, 0], [0, 0, 1]]), noise, np.eye(3)
    peer["transition"], peer["state_cov"] = (
        steps.transpose(1, 2, 0),
        (steady - steps @ steady @ steps.transpose(0, 2, 1)).transpose(1, 2, 0),
    )
    peer.initialize_known(np.ones(3), start)
    expected = peer.smooth()
    matrices = {
        name: pd.DataFrame(matrix, labels, labels)
        for name, matrix, labels in (
            ("covariance", start, [*"ABC"]),
            ("drift", drift, [*"ABC"]),
            ("noise", noise, ["total", "C"]),
        )
    }
    record = mf.Experiment(
        pd.DataFrame({"t": times, "total": measured[:, 0], "C": measured[:, 1]}).sample(frac=1, random_state=0)
    )
    found = mf.kalman_filter(m, record, dict.fromkeys("ABC", Belief(1, 1)), **matrices)
    for ours, means, spreads in (
        (found.filtered, expected.filtered_state, expected.filtered_state_cov),
        (found.smoothed, expected.smoothed_state, expected.smoothed_state_cov),
    ):
        assert ours[[*"ABC"]].to_numpy() == pytest.approx(means.T, abs=1e-6)
        assert ours[["A_sd", "B_sd", "C_sd"]].to_numpy() ** 2 == pytest.approx(np.einsum("iik->ki", spreads), rel=2e-6)
        assert ours.total.to_numpy() == pytest.approx(means[:2].sum(axis=0), abs=1e-6)
    assert found.log_likelihood == pytest.approx(expected.llf_obs.sum(), rel=1e-6)


def test_a_nonlinear_model_agrees_with_a_filter_over_solve_ivp():
    from filters import ours, peer, synthetic

    assert ours(*synthetic(40)) == pytest.approx(peer(*synthetic(40), rtol=1e-10), rel=1e-6)


def test_a_dae_agrees_with_its_ode():
    implicit, plain = (
        ode({"A": lambda m, t: 0}, k=1),
        ode({"A": lambda m, t: -m.k * (pyo.sqrt(1 + 4 * m.A[t]) - 1) / 2}, k=1),
    )
    implicit.del_component(implicit.balance_A)
    implicit.c = pyo.Var(implicit.t, bounds=(0, None), initialize=1)
    implicit.dimer = pyo.Constraint(implicit.t, rule=lambda m, t: m.A[t] == m.c[t] + m.c[t] ** 2)
    implicit.balance = pyo.Constraint(implicit.t, rule=lambda m, t: m.dA[t] == -m.k * m.c[t])
    plain.c = pyo.Expression(plain.t, rule=lambda m, t: (pyo.sqrt(1 + 4 * m.A[t]) - 1) / 2)
    record = mf.Experiment({"t": [0, 1, 2.5, 4], "c": [2.1, 1.8, 1.5, 1.3]}, sigma=0.1)
    first, second = (
        mf.kalman_filter(m, record, {"A": Belief(6, 1, 0.1), "k": Belief(0.5, 0.1, 0.01)}) for m in (implicit, plain)
    )
    assert first.smoothed.to_numpy() == pytest.approx(second.smoothed.to_numpy(), rel=1e-5)


def test_a_cycle_a_bias_and_a_model_without_states():
    times = np.arange(60.0)
    wave = 2 + np.sin(2 * np.pi * times / 24 + 1)
    m = ode({"A": lambda m, t: m.feed}, feed=0)
    exact = 2 * times - 24 / (2 * np.pi) * (np.cos(2 * np.pi * times / 24 + 1) - np.cos(1))
    record = mf.Experiment({"t": times, "A": exact + 0.5}, initial={"A": 0}, sigma=1e-3)
    found = mf.kalman_filter(m, record, {"feed": Belief(0, 10, period=24), "bias[A]": Belief(0, 1)})
    assert found.smoothed.feed.to_numpy() == pytest.approx(wave, abs=1e-4)
    assert found.filtered["bias[A]"].iloc[-1] == pytest.approx(0.5, abs=1e-4)
    x, y = np.array([1.0, 2, 3]), np.array([2.1, 3.9, 6.2])
    found = mf.kalman_filter(
        explicit(lambda m: m.a * m.x, a=0), mf.Experiment({"x": x, "y": y}, sigma=0.5), {"a": Belief(1, 4)}
    )
    assert found.filtered.a.to_numpy() == pytest.approx((0.25 + 4 * np.cumsum(x * y)) / (0.25 + 4 * np.cumsum(x**2)))


def test_an_initial_value_that_follows_from_a_parameter():
    m = decay()
    m.start = pyo.Constraint(expr=m.A[0] == 3 * m.k)
    found = mf.kalman_filter(m, mf.Experiment({"t": [0], "A": [6]}, sigma=3), {"k": Belief(1, 1)})
    assert found.filtered.iloc[0].tolist() == pytest.approx([0, 4.5, 4.5**0.5, 1.5, 0.5**0.5])


def test_becks_river(tmp_path):
    from river import main

    alone, with_source, diagnosis = results = main(tmp_path / "river.html").values()
    assert not alone.stationary["decay"]
    assert 30 <= alone.changes.loc["decay", "from"] <= 45
    assert with_source.stationary["decay"]
    assert "sunlight" in alone.correlations.query("significant").column.tolist()
    assert set(with_source.correlations.query("significant and series == 'source[BOD]'").column) == {"sunlight"}
    assert (diagnosis.best, diagnosis.table.follows.iloc[0]) == ("source[BOD]", "sunlight")
    assert diagnosis.table.slope.iloc[0] == pytest.approx(0.25, rel=0.3)
    assert "'balance', for 'BOD', is short of a term" in diagnosis.headline()
    mf.save(list(results), tmp_path / "river.json")
    assert [result.summary() for result in mf.load(tmp_path / "river.json")] == [result.summary() for result in results]


def test_the_verdicts_are_calibrated():
    from verdicts import alarms

    assert np.mean([alarms(seed, 0)[2] for seed in range(100)]) <= 0.09
    assert np.mean([alarms(seed, 0.25)[2] for seed in range(30)]) > 0.9


def test_a_diagnosis_from_a_fit():
    times = np.linspace(0.2, 12, 60)
    feed = (np.sin(1.3 * times) > 0).astype(float)
    truth = ode(
        {"A": lambda m, t: -0.7 * m.A[t], "B": lambda m, t: 0.7 * m.A[t] - 0.2 * m.B[t] + 0.05 * m.feed}, feed=0
    )
    table = mf.simulate(truth, mf.Experiment({"t": times, "feed": feed}, initial={"A": 1, "B": 0}))[["t", "A", "B"]]
    table[["A", "B"]] += 0.005 * np.random.default_rng(0).normal(size=(60, 2))
    with pytest.warns(mf.MechfitWarning, match="matches nothing"):
        fit = mf.estimate(
            series(),
            mf.Experiment(
                table.assign(valve=feed, lamp=feed + 1e-3 * np.cos(times), other=np.cos(times)),
                initial={"A": 1, "B": 0},
            ),
            ["k1", "k2"],
        )
    found = mf.diagnose(fit, workers=2)
    assert (found.best, {*found.table[["follows", "or_else"]].iloc[0]}) == ("source[B]", {"valve", "lamp"})
    assert "It could as well follow" in found.summary()
    sound = mf.diagnose(series(0.7, 0.2), mf.Experiment(series_data(times=times), initial={"A": 1, "B": 0}))
    assert sound.best is None
    mf.plot(sound).savefig(io.BytesIO())


def test_divergence_says_when_and_where():
    m = ode({"calm": lambda m, t: -m.calm[t], "wild": lambda m, t: m.wild[t] ** 2})
    record = mf.Experiment({"t": [0.5, 1, 3], "calm": [0.6, 0.4, 0]}, sigma=0.1)
    with pytest.raises(mf.SolveError, match=r"diverges at t = (2|1\.99)\d*, where 'wild'"):
        mf.kalman_filter(m, record, {"calm": Belief(1, 1), "wild": Belief(0.5, 0.1)})
    with pytest.warns(mf.MechfitWarning, match="diverges from the data at t = 10: it misses 'volume'"):
        mf.kalman_filter(
            level(), mf.Experiment({"t": range(20), "volume": [0] * 10 + [9] * 10}, sigma=0.1), {"volume": Belief(0, 1)}
        )


def test_bad_input():
    record = mf.Experiment({"t": [1, 2], "A": [0.4, 0.1]}, sigma=0.1)
    with pytest.raises(mf.DataError, match="variance must not be negative"):
        Belief(1, -1)
    for beliefs, options, words in [
        ({"A": 1}, {}, "Belief"),
        ({"a": Belief(1, 1)}, {}, "Did you mean 'A'"),
        ({"A": Belief(1, 1), "source[k]": Belief(0, 1)}, {}, "to be a state"),
        ({"A": Belief(1, 1)}, {"covariance": pd.DataFrame([[-1]], ["A"], ["A"])}, "no covariance"),
        ({"A": Belief(1, 1)}, {"tune": ["k"]}, "no variance of the filter"),
    ]:
        with pytest.raises(mf.DataError, match=words):
            mf.kalman_filter(decay(), record, beliefs, **options)
