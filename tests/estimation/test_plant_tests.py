"""Step and pulse tests, missing values and trial structures, against closed forms, SciPy and statsmodels."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from plant_tests import CASES, GAIN, ROWS, estimate, identified, red, response, step, white
from scipy.optimize import curve_fit
from scipy.signal import lfilter

import mechfit as mf
from tests.estimation.test_transfer import plant

identify = mf.identify_transfer_function
NOISE = white(np.random.default_rng(3))
FIRST_ORDER = {"delays": 15, "terms": 1, "order": 1}


def record(u, noise=NOISE, **plant):
    return pd.DataFrame({"u": u, "y": 20 + response(u, **plant) + noise})


@pytest.mark.parametrize("case", CASES)
def test_the_gain_is_within_its_error(case):
    gain, error = estimate(identified(case, 0))
    assert abs(gain - GAIN) < 3 * error < 0.1 * GAIN


def test_an_inverse_response_is_not_taken_for_a_long_delay():
    found = identified("inverse response", 1)
    assert found.gains["u"] == pytest.approx(GAIN, rel=0.005)
    assert found.step_responses["u"].to_numpy() == pytest.approx(
        response(np.ones(400), **CASES["inverse response"][1]), abs=0.01
    )


@pytest.mark.parametrize("missing", [[], [0, 33, 34, 35, 200, 399]])
def test_a_known_structure_agrees_with_curve_fit(missing):
    def rise(rows, level, gain, lag):
        return level + 50 * gain * (1 - np.exp(-np.maximum(rows - 34, 0) / lag))

    table = record(step(20), lags=(130,))
    table.loc[missing, "y"] = np.nan
    values, covariance = curve_fit(rise, ROWS, table.y, (20, 1, 100), nan_policy="omit")
    found = identify(table, "y", "u", noise=(0, 0), **FIRST_ORDER)
    assert found.gains["u"] == pytest.approx(values[1], rel=1e-7)
    assert found.gain_errors["u"] == pytest.approx(covariance[1, 1] ** 0.5, rel=1e-3)
    assert found.residuals.index[found.residuals.isna()].tolist() == missing


def test_the_likelihood_of_the_noise_is_exact():
    """The gain of a static step is that of generalised least squares, with the covariance of statsmodels."""
    from scipy.linalg import toeplitz
    from statsmodels.api import GLS, add_constant
    from statsmodels.tsa.arima_process import arma_acovf

    y = GAIN * step(3) + lfilter([1, 0.5], [1, -0.4], NOISE)
    found = identify({"u": step(3), "y": y}, "y", "u", lags=[0], order=0, noise=(1, 1))
    ar, ma = found.coefficients[["ar[1]", "ma[1]"]]
    peer = GLS(y, add_constant(step(3)), toeplitz(arma_acovf([1, -ar], [1, ma], 400))).fit()
    assert found.gains["u"] == pytest.approx(peer.params[1], rel=1e-7)
    assert found.gain_errors["u"] == pytest.approx(peer.bse[1], rel=0.02)
    assert (ar, ma) == pytest.approx((0.4, 0.5), abs=0.15)


def test_a_random_walk_widens_the_error_to_its_closed_form():
    """Beside a random walk, all that tells the gain of a static step is the one change across it."""
    found = identify({"u": step(200), "y": GAIN * step(200) + np.cumsum(NOISE)}, "y", "u", lags=[0], order=0)
    assert found.gain_errors["u"] == pytest.approx(0.1 / 50, rel=0.15)


def test_a_step_in_the_first_row_needs_the_level_before():
    table = record(step(0))
    with pytest.raises(mf.DataError, match="before="):
        identify(table, "y", "u")
    assert identify(table, "y", "u", before={"u": 0}).gains["u"] == pytest.approx(GAIN, rel=0.003)


def test_a_process_that_is_still_moving():
    found = identify(record(step(20), NOISE + 5 * np.exp(-ROWS / 60)), "y", "u")
    assert found.gains["u"] == pytest.approx(GAIN, rel=0.01)
    assert "still moving" in " ".join(found.summary().split())


def test_a_logger_with_coarse_digits_a_glitch_and_a_loose_clock():
    table = record(step(1), 0.5 * NOISE, lags=(60, 10), delay=0)
    table = table.assign(y=0.32 * np.round(table.y / 0.32), t=(ROWS - 1).clip(0) + 0.1 * (ROWS % 7 == 3))
    table.loc[94, "y"] -= 15
    with pytest.warns(mf.MechfitWarning) as said:
        found = identify(table.drop(index=[150, 151]), "y", "u")
    assert found.gains["u"] == pytest.approx(GAIN, rel=0.01)
    for words in ("first two rows have one time", "uneven by up to 10%", "skip 2 rows", "spike in row 94"):
        assert any(words in str(warning.message) for warning in said)


def test_a_step_beside_another_and_beside_a_disturbance():
    w = np.random.default_rng(0).normal(size=400)
    table = record(step(5), NOISE - 2 * response(step(150) / 5, (25,), 5) + 3 * response(w, (3,), 2))
    found = identify(table.assign(v=step(150) / 5, w=w), "y", ["u", "v", "w"], noise=(0, 0), order=1, terms=1)
    assert found.delays.to_dict() == {"u": 15, "v": 6, "w": 3}
    assert ((found.gains - GAIN * np.array([1, -2, 3])).abs() < 3 * found.gain_errors).all()


@pytest.mark.parametrize(
    ("table", "options", "words"),
    [
        (record(step(20), lags=(500,)), {}, "has not settled: the record is long enough for 5[12]%"),
        (record(step(380), delay=3), {}, "does not fix the gain"),
        (record(step(395)), {}, "an effect may yet come"),
        (record(step(20)).assign(y=red(np.random.default_rng(0), 0.97)), {}, "wanders slowly"),
        (record(step(20)).assign(v=step(25)), {"noise": (0, 0)}, "'u' and 'v' move together"),
        (record(step(20)), {"method": "ls"}, "equation-error form is easily misled"),
        (record(step(10)).assign(u=step(10) + 40 * NOISE), {}, "varies mostly in the first"),
    ],
)
def test_a_gain_that_the_record_cannot_fix_is_warned_of(table, options, words):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mf.MechfitWarning)
        with pytest.warns(mf.MechfitWarning, match=words):
            identify(table, "y", list(table.columns.drop("y")), **options)


@pytest.mark.parametrize("shape", [{"lags": (60, 20)}, {"denominator": [1000, 100, 0]}])
def test_a_plant_test_is_saved_forecast_and_validated(shape, tmp_path):
    u = step(20) - step(330) / 2
    table = record(u, **shape)
    table.loc[[100, 299], "y"] = np.nan
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* ramps by 0.007")
        mf.save(identify(table[:300], "y", "u"), tmp_path / "test.json")
    found = mf.load(tmp_path / "test.json")
    assert np.isinf(found.gains["u"]) == ("denominator" in shape)
    assert found.forecast(table[300:]).y.to_numpy() == pytest.approx(20 + response(u, **shape)[300:], abs=0.15)
    other = record(step(50) / 2 - step(200), white(np.random.default_rng(4)), **shape)
    other.loc[70, "y"] = np.nan
    checked = found.validate(other)
    assert checked.sigma == pytest.approx(0.1, rel=0.15)
    assert len(checked.forecast({"u": [-25.0, -25.0]})) == 2
    for result in (found, checked):
        mf.plot(result).savefig(io.BytesIO())


def test_missing_values_of_the_output_and_of_an_input():
    table = plant()
    table.loc[[9, 100, 101, 499], "y"] = table.loc[[3, 12, 200, 300], "u"] = table.loc[250, "w"] = np.nan
    with pytest.warns(mf.MechfitWarning, match="skip 1 row"):
        found = identify(table.drop(index=77), "y", ["u", "1/w"])
    assert found.delays.to_dict() == {"u": 4, "1/w": 0}
    assert ((found.gains - [3, -2]).abs() < 3 * found.gain_errors).all()
    assert found.sigma == pytest.approx(0.3, rel=0.1) and found.r_squared > 0.95
    with pytest.raises(mf.DataError, match="'u' has no value in some of the rows to come"):
        found.forecast(table[199:202])


def digester():
    """Synthetic, with the structure that Beck finds in his section 3.1: the output's last value, and lags 0 and 2."""
    u, e = np.random.default_rng(1).normal(size=(2, 150))
    return pd.DataFrame({"u": u, "y": lfilter([1], [1, -0.6], lfilter([1, 0, 0.5], [1], u) + 0.3 * e)})


def test_a_trial_structure_is_pruned_as_by_statsmodels():
    from statsmodels.api import OLS, add_constant

    table = digester()
    columns = {"a[1]": table.y.shift(1)} | {f"b[u,{k}]": table.u.shift(k) for k in range(5)}
    regressors, dropped = add_constant(pd.DataFrame(columns))[4:], {}
    while (t := (peer := OLS(table.y[4:], regressors).fit()).tvalues.drop("const").abs()).min() <= 1:
        dropped[t.idxmin()] = 1 / t.min()
        regressors = regressors.drop(columns=t.idxmin())
    found = identify(table, "y", "u", method="ls", lags=range(5), order=1, prune=True)
    assert dropped and found.dropped.to_dict() == pytest.approx(dropped, rel=1e-5)
    assert found.coefficients.to_dict() == pytest.approx(peer.params.drop("const").to_dict(), rel=1e-5)
    assert len(identify(table, "y", "u", method="ls", lags=range(5), order=1).coefficients) == 6


def test_lags_with_gaps_and_the_autocorrelation_of_the_output():
    from statsmodels.tsa.stattools import acf, pacf

    found = identify(table := digester(), "y", "u", method="ls", lags={"u": [9, 2, 0]}, order=1)
    assert found.coefficients.to_dict() == pytest.approx(
        {"a[1]": 0.6, "b[u,0]": 1, "b[u,2]": 0.5, "b[u,9]": 0}, abs=0.08
    )
    assert found.autocorrelation["correlation"].to_numpy() == pytest.approx(acf(table.y, nlags=20)[1:])
    assert found.autocorrelation["partial"].to_numpy() == pytest.approx(pacf(table.y, 20, "ldb")[1:])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"lags": 2}, "list of whole numbers"),
        ({"lags": [0, 0]}, "twice"),
        ({"lags": [-1]}, "Each of the lags"),
        ({"lags": [0, 400]}, "too short"),
        ({"lags": [0], "delays": 0}, "leave it out of delays"),
        ({"before": {"v": 0}}, "not among the inputs"),
        ({"before": "cold"}, "before"),
    ],
)
def test_bad_arguments(options, words):
    with pytest.raises(mf.DataError, match=words):
        identify(digester(), "y", "u", **options)


def test_the_figure_puts_a_failed_input_first_and_names_the_rest():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 5)), columns=[*"abcde"])
    table["y"] = table.a + table.b + table.e.shift(8, fill_value=0) + NOISE[:200]
    with pytest.warns(mf.MechfitWarning, match="independent of e"):
        figure = mf.plot(identify(table, "y", [*"abcde"], max_delay=2))
    assert figure.axes[6].get_title() == "e: the residuals follow it"
    assert "the inputs b, c, d" in " ".join(figure.get_suptitle().split())


def test_a_step_inside_a_gap_keeps_the_gain_and_says_that_the_delay_is_open():
    rows = np.arange(200)
    y = 96 + 6.6 * (1 - np.exp(-np.maximum(rows - 27, 0) / 10.9)) + 0.05 * np.random.default_rng(0).normal(size=200)
    u = np.where((rows >= 17) & (rows <= 23), np.nan, 2.0 + (rows >= 20))
    with pytest.warns(mf.MechfitWarning, match="up to 7 rows too long"):
        found = mf.identify_transfer_function({"u": u, "y": y}, "y", "u")
    assert found.gains["u"] == pytest.approx(6.6, abs=0.05)
    assert found.gain_errors["u"] < 0.05
    assert found.delays["u"] == 28 - 17
