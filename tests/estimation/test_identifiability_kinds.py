"""The noise and the information of plans with formulas, groups, random effects and uncertain inputs."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import stats

import mechfit as mf
from mechfit.estimation.fisher_information import noise_levels
from mechfit.simulation.parametrized_model import bind_experiments
from tests.cases import explicit, ode
from tests.design.kinds import (
    LOTS,
    REPEATS,
    censored_fit,
    decay_fit,
    formula_fit,
    line,
    lot_plan,
    lots_fit,
    lots_table,
    mixed_fit,
    noisy_line,
    uncertain_fit,
    variances,
)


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


def errors_of(*arguments, **options):
    table = mf.identifiability(*arguments, **options).table
    return (table["relative_error"] * table["value"].abs()).sort_index()


@pytest.mark.parametrize("make", [lots_fit, decay_fit, formula_fit, mixed_fit, uncertain_fit, censored_fit])
def test_the_errors_for_what_is_done_are_those_of_the_fit(make):
    fit = make()
    pd.testing.assert_series_equal(
        errors_of(fit, limit=5), fit.std_errors.drop("s", errors="ignore"), check_names=False
    )


def test_groups_a_known_run_and_a_prior_agree_with_the_fit():
    table, model = lots_table(), explicit(lambda m: m.a * m.x + m.b, a=1.0, b=0.1)
    runs = [mf.Experiment(table), mf.Experiment({"x": [1.0, 2.0], "y": [1.2, 2.1]}, conditions={"a": 1})]
    parameters = {"a": mf.Parameter(local="lot"), "b": mf.Parameter(prior=stats.lognorm(0.5, scale=0.2))}
    fit = mf.estimate(model, runs, parameters)
    np.testing.assert_allclose(errors_of(fit, limit=5), fit.std_errors, rtol=1e-5)


def test_new_runs_pay_for_their_random_effects():
    fit = lots_fit()
    between, within = variances(fit)
    assert errors_of(fit, lot_plan(size=4))["a"] == pytest.approx(np.sqrt(between + within / 4))
    assert errors_of(fit, [lot_plan()] * 4)["a"] == pytest.approx(np.sqrt((between + within) / 4))
    assert errors_of(fit, values={"a": 5})["a"] == pytest.approx(np.sqrt((between + within / REPEATS) / LOTS))
    with pytest.warns(mf.MechfitWarning, match="leaves out the spread of 'a', since a carried model has no groups"):
        mf.identifiability(mf.carry(fit, line()), lot_plan())


def test_an_uncertain_condition_is_shared_by_the_rows():
    plan = mf.Experiment({"s": [0.2] * 4}, conditions={"x": 3}, responses=["y"], sigma={"x": 0.3, "y": "s"})
    assert errors_of(line(), plan, ["b"])["b"] == pytest.approx(np.hypot(0.2 / 2, 2 * 0.3) / 3)


def test_a_constant_of_the_noise_is_not_ranked():
    with pytest.warns(mf.MechfitWarning, match="'s' in parameters has no effect, because it acts only on the noise"):
        assert errors_of(noisy_line(), lot_plan(sigma="noise"), ["a", "s"]).to_dict() == {"a": pytest.approx(0.2)}
    with pytest.raises(mf.DataError, match="'s' acts only on the noise"):
        mf.identifiability(formula_fit(), parameters=["s"])


def test_censored_values_outside_the_fit_are_named():
    with pytest.warns(mf.MechfitWarning, match="The censored values of 'y' count as not measured"):
        found = errors_of(line(), mf.Experiment({"x": [1, 2], "y": ["<3", "5"]}, sigma=0.1), ["b"])
    assert found["b"] == pytest.approx(0.05)


def test_a_formula_may_be_zero_only_at_the_start():
    """B = 1 − exp(−k t), with a noise in proportion to it."""
    model = ode({"B": lambda m, t: m.k * (1 - m.B[t])}, k=1.0, s=0.05)
    model.noise = pyo.Expression(model.t, rule=lambda m, t: m.s * m.B[t])
    plan = mf.Experiment(times=[0, 1], responses=["B"], initial={"B": 0}, sigma="noise")
    assert errors_of(model, plan, ["k"])["k"] == pytest.approx(0.05 * (np.e - 1), rel=1e-5)
    with pytest.raises(mf.SolveError, match="The formula for the sigma of 'B' gives 0"):
        errors_of(model, plan, ["k"], values={"s": 0})
    with pytest.raises(mf.DataError, match="It has to be positive"):
        errors_of(model, plan, ["k"], values={"s": -1})
