"""The evaluator, the error models and the parameter table can each be replaced or read on their own."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

import mechfit as mf
from mechfit.estimation.error_models.constant_variance import Homoscedastic
from mechfit.estimation.error_models.registry import ERROR_MODELS
from mechfit.numerics.nlp.levenberg_marquardt import Iterate, levenberg_marquardt
from mechfit.simulation.parameter_table import ParameterRecord, ParameterTable, split_label
from tests.cases import explicit

X, Y = np.arange(1.0, 9), np.array([2.9, 5.2, 6.8, 9.3, 10.9, 13.2, 14.7, 17.1])
BASIS = np.column_stack([np.ones(8), X])
LINE = stats.linregress(X, Y)


def line():
    return explicit(lambda m: m.a + m.b * m.x, a=1.0, b=1.0)


@dataclass
class LineAt:
    """An evaluation of a + b·x in plain NumPy."""

    theta: np.ndarray
    rounding = 1e-15

    @property
    def outputs(self):
        return BASIS @ self.theta

    @property
    def values(self):
        return np.append(self.theta, self.outputs)

    def jacobian(self):
        return BASIS

    def curvature(self, seeds):
        return np.zeros((2, 2))

    def moved(self, theta):
        return LineAt(theta)


class LineEvaluator:
    batch_size = 100

    def __init__(self, theta, used):
        self.centre, self.used = LineAt(theta), used

    def at(self, theta, near=None):
        return LineAt(theta)

    def outputs(self, thetas, is_near=True):
        self.used.add("outputs")
        return thetas @ BASIS.T

    def refit(self, problem, start):
        self.used.add("refit")
        return levenberg_marquardt(Iterate(problem, start), 50, lambda better: better).evaluation

    def refit_many(self, measured, weights):
        return np.full((len(measured), 2), np.nan), np.full(len(measured), np.nan)


@pytest.fixture
def used(monkeypatch):
    """Puts the plain evaluator behind every fit, and collects which of its methods serve."""
    used = set()
    monkeypatch.setattr(
        "mechfit.estimation.solve.driver.CollocationRefitter",
        lambda _, minimum, work: LineEvaluator(minimum.theta, used),
    )
    return used


def test_a_profile_and_a_bootstrap_need_only_an_evaluator(used):
    fit, half = mf.estimate(line(), mf.Experiment({"x": X, "y": Y}), ["a", "b"]), stats.t.ppf(0.975, 6) * LINE.stderr
    np.testing.assert_allclose(mf.profile(fit, "b").intervals().loc["b"], LINE.slope + np.array([-half, half]), 1e-6)
    assert mf.bootstrap(fit, 300).samples["b"].std() == pytest.approx(LINE.stderr, rel=0.15)
    assert used == {"refit"}


def test_a_sample_and_a_landscape_need_only_an_evaluator(used):
    fit = mf.estimate(line(), mf.Experiment({"x": X, "y": Y}, sigma=0.2), ["a", "b"])
    assert mf.sample(fit).samples["b"].std() == pytest.approx(0.2 / np.sqrt(np.var(X) * 8), rel=0.1)
    table = mf.landscape(fit, {"b": (1, 3)}, 3).table
    expected = [np.sum((LINE.intercept + b * X - Y) ** 2) / 0.04 for b in (1, 2, 3)]
    np.testing.assert_allclose(table["objective"], expected)
    assert used == {"outputs"}


def test_a_new_error_model_is_one_class_and_one_entry(monkeypatch):
    class Counting(Homoscedastic):
        name, description = "counting", "least squares with a variance in proportion to the count"
        is_least_squares = False

        def __init__(self, problem):
            super().__init__(problem)
            self.weights = self.weights / np.sqrt(self.measured)

    monkeypatch.setitem(ERROR_MODELS, Counting.name, Counting)
    fit = mf.estimate(line(), mf.Experiment({"x": X, "y": Y}), ["a", "b"], errors="counting")
    values, covariance = np.polyfit(X, Y, 1, w=Y**-0.5, cov=True)
    np.testing.assert_allclose(fit.estimates, values[::-1])
    np.testing.assert_allclose(fit.std_errors, np.sqrt(np.diag(covariance))[::-1])
    assert Counting.description in " ".join(fit.summary().split())


def test_the_parameter_table_finds_records_by_name_label_and_group():
    shared = ParameterRecord("E", bounds=(0, 9))
    hot, cold = (ParameterRecord("k[1]", group, is_logarithmic=True) for group in ("hot", "5 °C @ rest"))
    table = ParameterTable([shared, hot, cold])
    assert table.labels == ["E", "k[1]@hot", "k[1]@5 °C @ rest"]
    assert split_label(cold.label) == ("k[1]", "5 °C @ rest")
    assert table.named("k[1]") == [hot, cold]
    assert table.named("k[1]@hot") == [hot]
    assert table.in_group("hot") == [shared, hot]
    np.testing.assert_allclose(table.to_theta(np.array([2, np.e, 1])), [2, 1, 0])
    np.testing.assert_allclose(table.to_values(np.array([11, 1, 0])), [9, np.e, 1])
