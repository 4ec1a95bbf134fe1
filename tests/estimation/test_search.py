"""How a search ends: in a level valley, at a time limit, at Ctrl-C, or among many starts."""

import itertools
import signal
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest

import mechfit as mf
from mechfit._util import budget
from mechfit.estimation.history import History
from mechfit.estimation.solve import multistart
from tests.cases import batch, explicit, least_squares, series, series_data, series_exact

X = np.linspace(0.25, 10, 40)
WAVE = np.sin(3.1 * X) + np.random.default_rng(0).normal(0, 0.1, len(X))


def wave_fit(**options):
    model = explicit(lambda m: pyo.sin(m.w * m.x), w=1.0)
    return mf.estimate(model, mf.Experiment({"x": X, "y": WAVE}), {"w": mf.Parameter(1.0, (0.1, 6))}, **options)


def series_rss(point):
    data = series_data()
    exact = series_exact(data["t"], point["k1"], point["k2"])
    return np.sum((data[["A", "B"]].to_numpy().T - exact) ** 2)


def test_a_valley_without_an_end_gives_a_fit_that_names_what_is_undetermined():
    """Rates that never saturate fix only V/K, at the slope of a line through the origin."""
    y = 0.5 * X + 0.002 * X**2 + np.random.default_rng(1).normal(0, 0.05, len(X))
    model = explicit(lambda m: m.V * m.x / (m.K + m.x), V=5.0, K=5.0)
    with pytest.warns(mf.MechfitWarning, match="V.*K|K.*V"):
        fit = mf.estimate(model, mf.Experiment({"x": X, "y": y}), ["V", "K"])
    slope = X @ y / (X @ X)
    least = np.sum((y - slope * X) ** 2)
    assert len(X) * np.log(fit.rss / least) == pytest.approx(0, abs=0.05)
    assert fit.estimates["V"] / fit.estimates["K"] == pytest.approx(slope, rel=1e-3)


def test_rosenbrocks_curved_valley_is_followed_to_its_end():
    model = explicit(lambda m: m.x * 1e4 * (m.b - m.a**2) + (1 - m.x) * m.a, a=-1.2, b=1.0)
    fit = mf.estimate(model, mf.Experiment({"x": [1, 1, 0, 0], "y": [0.1, -0.1, 0.9, 1.1]}), ["a", "b"])
    assert fit.estimates.to_numpy() == pytest.approx([1, 1], abs=1e-6)


def test_a_time_limit_ends_the_search_with_the_best_point_so_far(monkeypatch):
    clock, record = SimpleNamespace(now=0.0), History.__call__

    def slow_step(self, *arguments):
        record(self, *arguments)
        clock.now += 1

    monkeypatch.setattr(budget, "time", SimpleNamespace(time=lambda: clock.now))
    monkeypatch.setattr(History, "__call__", slow_step)
    start = {"k1": 8.0, "k2": 3.0}
    with pytest.raises(mf.SolveError, match=r"time_limit of 2\.5 s") as caught:
        mf.estimate(series(), batch(), start, time_limit=2.5)
    best = caught.value.best
    assert best["objective"] == pytest.approx(series_rss(best), rel=1e-3)
    assert best["objective"] < series_rss(start)


def test_a_time_limit_that_is_not_reached_changes_nothing():
    fits = [mf.estimate(series(), batch(), ["k1", "k2"], time_limit=limit) for limit in (None, 1e4)]
    assert fits[0].estimates.equals(fits[1].estimates)


@pytest.mark.parametrize(("starts", "iterate"), [(1, 3), (50, 3), (50, 60)])
def test_ctrl_c_stops_the_call_and_keeps_the_best_point(monkeypatch, starts, iterate):
    count, record = itertools.count(1), History.__call__

    def interrupted(self, *arguments):
        record(self, *arguments)
        if next(count) == iterate:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(History, "__call__", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            mf.estimate(series(), batch(), {"k1": 8.0, "k2": 3.0}, starts=starts)
    finally:
        signal.signal(signal.SIGINT, before)
    assert next(count) <= iterate + 2
    assert caught.value.best["objective"] == pytest.approx(series_rss(caught.value.best), rel=1e-2)


def test_a_budget_ends_only_the_attempt_that_has_spent_it():
    work = budget.Work()
    with budget.at_most(10):
        with pytest.raises(mf.SolveError, match="given up"), budget.at_most(1):
            budget.spend(2)
        budget.spend(2)
    assert work() == 4


def test_an_inner_attempt_cannot_outlast_the_budget_around_it():
    def attempts():
        for _ in range(100):
            try:
                with budget.at_most(3):
                    budget.spend(1)
            except mf.SolveError:
                continue

    work = budget.Work()
    with pytest.raises(mf.SolveError), budget.at_most(5.5):
        attempts()
    assert work() == 6


@pytest.mark.filterwarnings("ignore::mechfit.MechfitWarning")
class TestManyStarts:
    def test_they_find_the_minimum_that_a_fine_scan_finds(self):
        scan = np.linspace(0.1, 6, 59001)
        squares = np.sum((WAVE - np.sin(np.outer(scan, X))) ** 2, axis=1)
        fit = wave_fit(starts=40)
        assert fit.estimates["w"] == pytest.approx(scan[squares.argmin()], abs=1e-4)
        assert wave_fit().rss > 10 * fit.rss

    def test_every_start_is_accounted_for(self):
        minima = wave_fit(starts=40).minima
        assert minima["starts"].sum() + minima.attrs["failed"] == 40
        assert 1 <= minima.attrs["hits"] <= minima["starts"].iloc[0]
        assert minima.attrs["independent"] == 16 + 24 // 2

    def test_the_workers_do_not_change_the_result(self):
        alone, shared = wave_fit(starts=24).minima, wave_fit(starts=24, workers=2).minima
        np.testing.assert_allclose(alone, shared, rtol=1e-8)

    def test_the_plot_has_a_waterfall_with_a_point_for_each_start(self):
        fit = wave_fit(starts=20)
        [waterfall] = [ax for ax in mf.plot(fit).axes if ax.get_xlabel() == "starts, best first"]
        deviances = waterfall.lines[0].get_ydata()
        assert len(deviances) == 20
        assert deviances[-1] == pytest.approx(len(X) * np.log(fit.minima["rss"].max() / fit.rss), rel=0.2)
        assert not [ax for ax in mf.plot(wave_fit()).axes if ax.get_xlabel() == "starts, best first"]


@pytest.mark.filterwarnings("ignore::mechfit.MechfitWarning")
def test_a_start_at_which_a_peak_has_left_the_data_does_not_end_the_search():
    """Far from the data, a Gaussian peak's slopes are too small to be scaled to unit length."""
    y = np.exp(-((X - 3) ** 2)) + 0.5 + np.random.default_rng(2).normal(0, 0.02, len(X))
    model = explicit(lambda m: m.a * pyo.exp(-m.w * (m.x - m.c) ** 2) + m.b, a=1.0, w=1.0, c=3.0, b=0.5)
    fit = mf.estimate(model, mf.Experiment({"x": X, "y": y}), {"a": 1, "w": 3, "c": 19, "b": 0.4}, starts=30)
    estimates, _, _ = least_squares(lambda p: p[0] * np.exp(-p[1] * (X - p[2]) ** 2) + p[3] - y, [1, 1, 3, 0.5])
    assert fit.estimates.to_numpy() == pytest.approx(estimates, rel=1e-5)


@pytest.mark.filterwarnings("ignore::mechfit.MechfitWarning")
def test_ends_that_there_is_no_budget_to_confirm_are_marked(monkeypatch):
    monkeypatch.setattr(multistart, "_LEAST_CONFIRMING", 0)
    monkeypatch.setattr(multistart, "_CONFIRMING_SHARE", 0)
    fit = wave_fit(starts=20)
    assert fit.minima.attrs["unconfirmed"]
    assert 0 not in fit.minima.attrs["unconfirmed"]
    assert "may not be minima" in fit.summary()


def test_two_rates_that_coincide_at_the_minimum_have_the_errors_of_the_exact_hessian():
    """The data bend the other way than any sum of two decays, so only second derivatives part the two rates."""
    y = np.exp(-0.3 * X - 0.01 * X**2)
    model = explicit(lambda m: m.c * (pyo.exp(-m.a * m.x) + pyo.exp(-m.b * m.x)), a=0.2, b=0.6, c=0.5)
    with pytest.warns(mf.MechfitWarning) as caught:
        fit = mf.estimate(model, mf.Experiment({"x": X, "y": y}), ["a", "b", "c"])
    assert any("Gauss–Newton matrix is singular" in str(each.message) for each in caught)
    (rate, _), _, _ = least_squares(lambda p: 2 * p[1] * np.exp(-p[0] * X) - y, [0.3, 0.5])
    assert list(fit.estimates[["a", "b"]]) == pytest.approx([rate, rate], rel=1e-4)
    assert fit.std_errors.max() < 1
