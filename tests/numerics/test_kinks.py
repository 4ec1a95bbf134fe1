"""The search along a kink needs only evaluations, even if those of the two sides have different errors."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import optimize

from mechfit.numerics.nlp.kinks import minimise_over_kinks
from mechfit.numerics.nlp.levenberg_marquardt import Iterate, LeastSquaresProblem, levenberg_marquardt
from mechfit.numerics.nlp.objectives import FeasibleSet, SumOfSquares

TIMES = np.arange(0.0, 20)


def response(gain, lag, delay):
    return gain * (1 - np.exp(-np.where(np.real(delay) < TIMES, TIMES - delay, 0) / lag))


@dataclass
class StepResponse:
    """An evaluation that cannot be moved across a sampling time, and whose error depends on the interval."""

    theta: np.ndarray
    error: float
    rounding = 1e-15

    @property
    def outputs(self):
        return response(*self.theta) * (1 + self.error * np.sin(TIMES * np.ceil(self.theta[2])))

    @property
    def values(self):
        return np.append(self.theta, self.outputs)

    def jacobian(self):
        return np.column_stack([response(*(self.theta + 1e-30j * unit)).imag * 1e30 for unit in np.eye(3)])

    def curvature(self, seeds):
        gain, lag, delay = self.theta
        x = (TIMES - delay) / lag
        weights, k = seeds * (x > 0) * np.exp(-x) / lag, gain / lag
        terms = [[0 * x, -x, 0 * x - 1], [-x, k * x * (2 - x), k * (1 - x)], [0 * x - 1, k * (1 - x), 0 * x - k]]
        return np.array(terms) @ weights

    def moved(self, theta):
        return StepResponse(theta, self.error) if np.ceil(theta[2]) == np.ceil(self.theta[2]) else None


@pytest.mark.parametrize("error", [0, 1e-8, -1e-8, 1e-6, -1e-6])
@pytest.mark.parametrize("delay", [2.4, 3.5])
def test_a_dead_time_at_a_sampling_time(error, delay):
    measured = response(2, 3, 3) + np.random.default_rng(0).normal(0, 0.01, len(TIMES)) - 0.05 * (TIMES == 3)
    measured[4] += 0.03
    problem = LeastSquaresProblem(
        SumOfSquares(measured, np.ones(len(TIMES))),
        FeasibleSet(np.zeros(3), np.full(3, np.inf)),
        np.ones(3),
        np.zeros(3, bool),
        lambda near, theta: StepResponse(theta, error),
    )
    start = Iterate(problem, StepResponse(np.array([1, 2, delay]), error))
    found, kink = minimise_over_kinks(levenberg_marquardt(start, 400, lambda iterate: iterate), 2.5e-4)
    reference = optimize.least_squares(lambda p: response(*p, 3) - measured, [2, 3], jac="cs", xtol=1e-15, ftol=1e-15)
    np.testing.assert_allclose(found.theta, [*reference.x, 3], rtol=1e-7 + 30 * abs(error))
    assert kink.parameters.tolist() == [False, False, True]
    assert sorted(side.theta[2] >= 3 for side in kink.sides) == [False, True]  # at 3, the slope is the upper side's
