"""Fits whose sum of squares jumps as an event passes a sample, against SciPy's minimum in the right cell."""

import numpy as np
import pytest
from scipy.optimize import least_squares

import mechfit as mf
from tests.cases import decay, params
from tests.verbs.event_cases import CASES

TIMES = np.arange(0.5, 8.1, 0.5)


def dosed(k, lag):
    return np.exp(-k * TIMES) + (lag < TIMES) * np.exp(-k * (TIMES - lag))


def fit_dose(measured, start):
    m = decay(0.3)
    params(m, lag=start)
    run = mf.Experiment({"t": TIMES, "A": measured}, initial={"A": 1}, events=[mf.Event("lag", add={"A": 1})])
    return mf.estimate(m, run, ["k", "lag"])


def in_cell(measured, first, last):
    bounds = [0, first], [1, last]
    return least_squares(lambda p: dosed(*p) - measured, [0.4, (first + last) / 2], bounds=bounds, xtol=1e-14).x


@pytest.mark.parametrize("seed", range(4))
def test_a_dose_at_the_time_of_a_sample(seed):
    measured = dosed(0.4, 1.5) + 0.01 * np.random.default_rng(seed).normal(size=len(TIMES))
    fit, expected = fit_dose(measured, 1.7), in_cell(measured, 1.5, 1.99)
    np.testing.assert_allclose(fit.estimates, expected, rtol=1e-5)
    assert any("one-sided" in note for note in fit.notes) == (expected[1] < 1.5 + 1e-6)


@pytest.mark.parametrize("start", [0.7, 2.0, 2.8, 3.6, 5.2, 7.4])
def test_the_time_of_a_dose_is_found_from_between_other_samples(start):
    measured = dosed(0.4, 3.2) + 0.01 * np.random.default_rng(0).normal(size=len(TIMES))
    np.testing.assert_allclose(fit_dose(measured, start).estimates, in_cell(measured, 3.01, 3.49), rtol=1e-5)


@pytest.mark.parametrize("start", [(0.45, 1.0), (0.5, 1.6), (0.62, 1.2), (0.7, 1.5)])
def test_refills_at_a_level_are_fitted_from_other_cells(start):
    case = CASES["level"]
    runs = [case.run(0), case.run(1)]
    fit = mf.estimate(case.model(), runs, dict(zip("ka", start, strict=True)))
    np.testing.assert_allclose(fit.estimates, case.reference(runs)[0], rtol=1e-5)


def test_a_minimum_where_a_refill_meets_a_sample():
    case = CASES["level"]
    runs, model = [case.run(0), case.run(1)], case.model()
    model.a, model.k = 1.15, 0.5415
    fit = mf.estimate(model, runs, ["k"])
    grid = np.linspace(0.4, 0.7, 30001)
    costs = [
        sum(np.sum((case.exact(case.times, k, 1.15) - run.data["y"].to_numpy()) ** 2) for run in runs) for k in grid
    ]
    assert fit.estimates["k"] == pytest.approx(grid[np.argmin(costs)], abs=1e-4)
    assert fit.rss == pytest.approx(min(costs), rel=1e-3)
