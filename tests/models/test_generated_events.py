"""Generated combinations of events and switches, against SciPy's integrator with event location."""

import warnings
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import Phase, assume, given, reject, settings

import mechfit as mf
from tests.models.hybrid_idioms import Case, Undefined, cases, checked_reference, declare, options, reference

UNSHRUNK = settings(phases=[Phase.explicit, Phase.generate])
FEWER = settings(UNSHRUNK, max_examples=settings.default.max_examples // 4)
"""A fit and its differences take several times as long as a simulation."""
ACCURACY = 1e-5
"""Ten times the tolerance of a simulation, for states of the order of 1."""
MOVING = ("level", "threshold", "first", "second")
"""The constants that can move a jump of the states across a sample, where the objective of a fit jumps too."""


@contextmanager
def well_posed():
    """Leave out a case that has no one answer, and excuse the warning for an event after the last sample."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*no sample follows it")
        try:
            yield
        except Undefined:
            reject()


def fitted(case, values, exact):
    """The evaluator of a fit to synthetic data without noise. Priors make every constant determinate."""
    run = mf.Experiment({"t": case.times, "A": exact[0], "B": exact[1]}, sigma=0.01, **options(case))
    parameters = {name: mf.Parameter(value, prior=(value, 0.1)) for name, value in values.items()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mf.MechfitWarning)
        fit = mf.estimate(declare(case, values), run, parameters)
    np.testing.assert_allclose(fit.estimates, list(values.values()), atol=1e-3)
    samples = fit._estimation.problem.samples
    return fit._estimation.evaluator, (samples.response, samples.row)


def untied(values):
    """The constants, each moved by another small amount."""
    return {name: value + 0.011 * np.sqrt(k + 2) for k, (name, value) in enumerate(values.items())}


def assert_simulates(case):
    with well_posed():
        values = case.values
        exact = checked_reference(case, values)
        table = mf.simulate(
            declare(case, values), mf.Experiment(times=case.times, responses=["A", "B"], **options(case))
        )
    np.testing.assert_allclose(table[["A", "B"]].T, exact, atol=ACCURACY, rtol=0)


@UNSHRUNK
@given(cases)
def test_any_events_simulate_as_scipy_does(case):
    assert_simulates(case)


TIES = {
    "a switch is touched at an event": Case(("valve",), jump="in B", tie="threshold"),
    "a level is reached at a step": Case(
        rate="table", watched="thermostat", delay="steps", steady="under another input", tie="level"
    ),
    "an input is read at its step": Case(("dose of the input", "named valve"), has_steps=True, first=1.23),
}


@pytest.mark.parametrize("name", TIES)
def test_things_that_happen_at_one_time(name):
    assert_simulates(TIES[name])


@pytest.mark.parametrize(
    "case",
    [
        Case(("named halving",), jump="sliding", delay="ramp", steady="but for B", second=1.5, dead=0.81),
        Case(("doses", "valve"), timed="tent", watched="thermostat", steady="at rest", level=1.2),
    ],
)
def test_a_fit_that_starts_at_the_truth_on_a_tie_stays_there(case):
    evaluator, places = fitted(case, case.values, exact := reference(case, case.values))
    np.testing.assert_allclose(evaluator.centre.outputs, exact[places], atol=10 * ACCURACY, rtol=0)


def test_two_jumps_cannot_both_slide_on_one_surface():
    with pytest.raises(mf.SolveError):
        assert_simulates(Case(rate="Expr_if", jump="sliding", steady="at rest", tie="cap", threshold=0.3))


@FEWER
@given(cases)
def test_a_fit_stays_on_its_ties_and_its_evaluator_can_leave_them(case):
    with well_posed():
        values = case.values
        exact, further = checked_reference(case, values, MOVING), checked_reference(case, untied(values))
        evaluator, places = fitted(case, values, exact)
    np.testing.assert_allclose(evaluator.centre.outputs, exact[places], atol=10 * ACCURACY, rtol=0)
    theta = np.array([*untied(values).values()])
    for outputs in (evaluator.at(theta, evaluator.centre).outputs, evaluator.outputs(theta[None])[0]):
        np.testing.assert_allclose(outputs, further[places], atol=1e-3, rtol=0)


@FEWER
@given(cases)
def test_the_derivatives_of_a_fit_agree_with_differences_of_the_reference(case):
    with well_posed():
        values = untied(replace(case, tie="none").values)
        evaluator, places = fitted(case, values, checked_reference(case, values))
        centre, step = evaluator.centre, 5e-4
        direction = np.cos(1 + 2 * np.arange(len(values)))
        thetas = centre.theta + step * np.outer(np.arange(-2, 3), direction)
        near = np.array([reference(case, dict(zip(values, theta, strict=True)))[places] for theta in thetas])
    bends = np.diff(near, 2, axis=0) / step**2
    assume(np.ptp(bends, axis=0).max() < 0.05 * (1 + np.abs(bends).max()))  # no event changes its place nearby
    slopes, bend = np.array([1, -8, 0, 8, -1]) @ near / (12 * step), np.array([-1, 14, -1]) @ bends / 12
    np.testing.assert_allclose(centre.jacobian() @ direction, slopes, atol=1e-4 * (1 + np.abs(slopes).max()), rtol=0)
    found = [direction @ centre.curvature(seeds) @ direction for seeds in np.eye(len(bend))]
    np.testing.assert_allclose(found, bend, atol=2e-3 * (1 + np.abs(bend).max()), rtol=0)
