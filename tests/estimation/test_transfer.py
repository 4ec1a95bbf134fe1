"""Transfer functions against the gas furnace, statsmodels, and synthetic records whose truth is known."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import mechfit as mf
from tests.cases import reference

identify = mf.identify_transfer_function


def plant(seed=0, count=500):
    """Synthetic: y follows u after 4 rows with a gain of 3, and 1/w at once with one of −2. v is idle."""
    random = np.random.default_rng(seed)
    u, w, idle = lfilter([1], [1, -0.6], random.normal(size=(3, count + 50)))
    table = pd.DataFrame({"u": 10 + u, "v": 0.7 * u + idle, "w": 1 / (1.5 + np.tanh(w))})
    noise = lfilter([0.3], [1, -0.7], random.normal(size=count + 50))
    return (
        table.assign(y=50 + lfilter([0, 0, 0, 0, 0.9], [1, -0.7], u) - 2 / table.w + noise)
        .iloc[50:]
        .reset_index(drop=True)
    )


def test_the_gas_furnace():
    found = identify(reference("gas_furnace.csv"), "co2", ["gas_rate"])
    assert found.delays.to_dict() == {"gas_rate": 3}
    assert list(found.coefficients) == pytest.approx([-0.530, -0.380, -0.519, 0.549, 1.532, -0.633], abs=0.01)
    assert found.gains["gas_rate"] == pytest.approx(-1.429 / 0.451, rel=0.01)
    assert "− 0.38" in found.summary()


@pytest.mark.parametrize("seed", range(3))
def test_which_inputs_matter(seed):
    found = identify(plant(seed), "y", ["u", "v", "1/w"])
    assert found.delays.to_dict() == {"u": 4, "1/w": 0}
    assert ((found.gains - [3, -2]).abs() < 3 * found.gain_errors).all()
    assert found.checks.passed.all()
    assert found.r_squared > 0.95


def test_forecasts_validation_and_saving(tmp_path):
    table = plant(count=700)
    mf.save(identify(table[:400], "y", ["u", "1/w"]), tmp_path / "plant.json")
    found = mf.load(tmp_path / "plant.json")
    ahead = found.forecast(table[400:].drop(columns="y"))
    assert ahead.y_sd.iloc[[0, -1]].tolist() == pytest.approx([0.3, 0.3 / np.sqrt(0.51)], rel=0.12)
    assert ((ahead.y - table.y[400:]) / ahead.y_sd).std() == pytest.approx(1, rel=0.2)
    assert table.y[400] - ahead.y[400] == pytest.approx(found.validate(table).residuals[400], abs=1e-6)
    assert found.validate(plant(5)).sigma == pytest.approx(0.3, rel=0.1)
    with pytest.warns(mf.MechfitWarning, match="fail these checks|times as large"):
        found.validate(plant(5).assign(u=lambda own: 2 * own.u))
    mf.plot(found).savefig(io.BytesIO())


def coloured(seed, numerator=(1, 0.8), denominator=(1,)):
    u, e = np.random.default_rng(seed).normal(size=(2, 1500))
    return pd.DataFrame(
        {"u": u, "y": lfilter([1], [1, -0.5], lfilter([0, 1], [1], u) + lfilter(numerator, denominator, e))}
    )


@pytest.mark.filterwarnings("ignore::mechfit.MechfitWarning")
@pytest.mark.parametrize("colour", [((1, 0.6), (1,)), ((1,), (1, -0.7))])
@pytest.mark.parametrize("method", ["ls", "gls", "iv", "ml"])
def test_only_least_squares_is_biased_by_coloured_noise(method, colour):
    fits = [
        identify(coloured(seed, *colour), "y", "u", method=method, delays=1, terms=1, order=1) for seed in range(12)
    ]
    misses = np.array([fit.coefficients["a[1]"] - 0.5 for fit in fits])
    assert misses.mean() > 0.1 if method == "ls" else abs(misses.mean()) < 0.02
    assert method == "ls" or misses.std() == pytest.approx(fits[0].std_errors["a[1]"], rel=0.5)


def test_least_squares_agrees_with_statsmodels_all_the_way():
    from statsmodels.api import OLS, add_constant

    table = coloured(0, (1,))[:200]
    found = identify(table, "y", "u", method="ls")
    for rows, estimates in ((200, found.coefficients), (60, found.recursive.loc[59])):
        peer = OLS(table.y[1:rows].to_numpy(), add_constant(table[["y", "u"]][: rows - 1].to_numpy())).fit()
        assert list(estimates) == pytest.approx(peer.params[1:], rel=1e-5)
        assert rows == 60 or list(found.std_errors) == pytest.approx(peer.bse[1:], rel=1e-5)
    impulse = identify(coloured(0, (1,)), "y", "u", method="ls").correlations.set_index("lag").loc[0:3]
    assert list(impulse.impulse) == pytest.approx([0, 1, 0.5, 0.25], abs=0.1)


@pytest.mark.parametrize("memory", [0, 0.9])
def test_a_delay_beyond_the_usual_search(memory):
    u, e = np.random.default_rng(0).normal(size=(2, 700))
    u = lfilter([1], [1, -memory], u)
    found = identify(pd.DataFrame({"u": u, "y": lfilter([0] * 40 + [0.4], [1, -0.8], u) + 0.1 * e})[100:], "y", "u")
    assert (found.delays["u"], found.gains["u"]) == (40, pytest.approx(2, rel=0.05))


def test_an_output_that_follows_nothing():
    found = identify(plant().assign(y=np.random.default_rng(9).normal(size=500)), "y", ["u", "v"])
    assert found.delays.empty
    mf.plot(found).savefig(io.BytesIO())


@pytest.mark.parametrize(
    ("spoil", "inputs", "words"),
    [
        (lambda table: table.assign(t=np.arange(500) ** 1.2), "u", "uneven"),
        (lambda table: table.assign(t=np.arange(500) + 0.5 * (table.index == 77)), "u", "uneven"),
        (lambda table: table.assign(t=np.arange(500) // 2), "u", "uneven"),
        (lambda table: table.assign(u=3), "u", "'u' is constant"),
        (lambda table: table[:12], "u", "too short"),
        (lambda table: table.assign(y=table.y.mask(table.index == 9, np.inf)), "u", "no value in row 9"),
        (lambda table: table.assign(y=table.y.mask(table.index % 2 == 0)), "u", "250 values are missing"),
        (lambda table: table.assign(u=np.nan), "u", "no value in any row"),
        (lambda table: table, "log(v)", "no value"),
        (lambda table: table, "u.mean()", "no column"),
    ],
)
def test_bad_records(spoil, inputs, words):
    with pytest.raises(mf.DataError, match=words):
        identify(spoil(plant()), "y", inputs)
