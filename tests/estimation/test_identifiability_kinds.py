"""The noise and the information of plans with formulas, groups, random effects and uncertain inputs."""

import numpy as np

import mechfit as mf
from mechfit.estimation.fisher_information import noise_levels
from mechfit.simulation.parametrized_model import bind_experiments
from tests.design.kinds import formula_fit, mixed_fit


def levels_of(fit, plan):
    model = fit.as_source()
    bound_model = bind_experiments(model, plan, model.settings).discretized.bound_model
    return noise_levels(bound_model, fit, mf.simulate(fit, plan)[list(plan.responses)].to_numpy().T.ravel())


def test_a_formula_is_evaluated_on_the_plan_beyond_the_fitted_range():
    fit, x = formula_fit(), np.array([0.0, 3.0, 50.0])
    plan = mf.Experiment({"x": x}, responses=["y"])
    np.testing.assert_allclose(levels_of(fit, plan), fit.estimates["s"] * (1 + x**2))
    np.testing.assert_allclose(levels_of(fit, plan.replace(sigma={"y": "other"})), 2 + x)
    np.testing.assert_allclose(levels_of(fit, plan.replace(sigma=0.3)), 0.3)


def test_only_the_logarithmic_response_has_a_relative_noise():
    fit = mixed_fit()
    plan = mf.Experiment({"x": [10.0]}, responses=["y", "z"], sigma=0.1)
    np.testing.assert_allclose(levels_of(fit, plan), [0.1 * 10 * fit.estimates["a"], 0.1])
