"""Events at given times, at times that are parameters, and at levels, against closed forms."""

import pickle
import re

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import mechfit as mf
from tests.cases import decay, ode, params
from tests.simulation.events.references import assert_fits_as, driven

T = np.linspace(0.5, 12, 24)


def simulated(model, times, name="A", first=1.0, **options):
    plan = mf.Experiment(times=times, responses=[name], **{"initial": {"A": first}, **options})
    return mf.simulate(model, plan)[name].to_numpy()


def dosed(t, k, times, amounts, first=1.0):
    since = np.asarray(t)[:, None] - np.asarray(times)
    return first * np.exp(-k * t) + ((since > 0) * amounts * np.exp(-k * since.clip(0))).sum(axis=1)


def test_a_sample_at_a_dose_sees_the_value_before_it():
    events = [mf.Event([0, 3, 4.2], add={"A": [1, 2, 0.5]})]
    times = np.append(0, T)
    found = simulated(decay(0.4), times, events=events)
    np.testing.assert_allclose(found, dosed(times, 0.4, [0, 3, 4.2], [1, 2, 0.5]), rtol=1e-6)


@pytest.mark.parametrize("at", [2, "lag", "twice_half"])
def test_events_at_one_time_act_in_the_order_given(at):
    m = decay(0)
    params(m, lag=2, half=1)
    m.twice_half = pyo.Expression(expr=2 * m.half)
    m.double = pyo.Expression(m.t, rule=lambda m, t: 2 * m.A[t])
    add, double = mf.Event(at, add={"A": 3}), mf.Event(at, set={"A": "double"})
    assert list(simulated(m, [2, 3], events=[add, double])) == pytest.approx([1, 8])
    assert list(simulated(m, [2, 3], events=[double, add])) == pytest.approx([1, 5])


def test_the_amounts_of_one_event_are_all_evaluated_before_it():
    m = ode({"A": lambda m, t: 0, "B": lambda m, t: 0})
    plan = mf.Experiment(times=[2], initial={"A": 1, "B": 5}, events=[mf.Event(1, set={"A": "B", "B": "A"})])
    assert mf.simulate(m, plan)[["A", "B"]].to_numpy().tolist() == [[5, 1]]


def test_a_column_of_doses():
    table = pd.DataFrame({"t": [1, 2, 3, 4], "A (add)": [None, 2, 0, 1], "A": dosed(np.arange(1.0, 5), 0.4, [2], 2)})
    fit = mf.estimate(decay(), mf.Experiment(table, initial={"A": 1}), ["k"])
    assert fit.estimates["k"] == pytest.approx(0.4)


def test_the_size_of_repeated_doses_is_fitted():
    m = decay()
    params(m, dose=1)
    events = [mf.Event([3, 6, 9], add={"A": "dose"})]

    def exact(t, k, dose):
        return dosed(t, k, [3, 6, 9], dose)

    assert_fits_as(m, exact, T, [0.4, 0.7], ["k", "dose"], initial={"A": 1}, events=events)


def absorbed(t, k, lag, dose):
    since = (t - lag).clip(0)
    return dose * (np.exp(-k * since) - np.exp(-2 * since)) * 2 / (2 - k)


def gut():
    rates = {"G": lambda m, t: -2 * m.G[t], "A": lambda m, t: 2 * m.G[t] - m.k * m.A[t]}
    return ode(rates, k=1, lag=1, dose=1)


@pytest.mark.parametrize("start", [0, 0.2, 1.0, 2.5])
def test_the_time_of_a_dose_is_fitted_across_samples(start):
    events = [mf.Event("lag", add={"G": "dose"})]
    starts = {"k": 0.6, "lag": start, "dose": 1}
    assert_fits_as(gut(), absorbed, T, [0.3, 1.7, 2], starts, initial={"A": 0, "G": 0}, events=events)


@pytest.mark.parametrize("first", [3, 2.2])
def test_two_times_that_change_their_order(first):
    m = driven({"A": lambda m, t: m.u[t] - 2 * m.w[t] - m.A[t]}, {"u": 0, "w": 0}, first=first, second=3)

    def exact(t, first, second):
        return (1 - np.exp(-(t - first).clip(0))) - 2 * (1 - np.exp(-(t - second).clip(0)))

    events = [mf.Event("first", set={"u": 1}), mf.Event("second", set={"w": 1})]
    assert_fits_as(m, exact, T, [4.2, 2.7], ["first", "second"], initial={"A": 0}, events=events)


def bath():
    return driven({"A": lambda m, t: m.k * (m.heater[t] - m.A[t])}, {"heater": 1}, k=0.25, low=0.4, high=0.6)


def cycling(times, k, low, high):
    first, down, up = -np.log(1 - high) / k, np.log(high / low) / k, np.log((1 - low) / (1 - high)) / k
    phase = (times - first) % (down + up)
    later = np.where(phase < down, high * np.exp(-k * phase), 1 - (1 - low) * np.exp(-k * (phase - down)))
    return np.where(times < first, 1 - np.exp(-k * times), later)


THERMOSTAT = [mf.Event(rises={"A": "high"}, set={"heater": 0}), mf.Event(falls={"A": "low"}, set={"heater": 1})]


def test_a_thermostat_with_a_dead_band():
    times = np.linspace(1, 200, 40)
    found = simulated(bath(), times, first=0, events=THERMOSTAT)
    np.testing.assert_allclose(found, cycling(times, 0.25, 0.4, 0.6), atol=1e-6)


def test_the_levels_of_a_thermostat_are_fitted():
    truth, starts = [0.3, 0.42, 0.61], {"k": 0.28, "low": 0.4, "high": 0.6}
    assert_fits_as(bath(), cycling, T, truth, starts, noise=0.003, initial={"A": 0}, events=THERMOSTAT)


def test_a_dose_whenever_a_level_is_reached_or_only_once():
    again = simulated(decay(np.log(2)), [0.5, 1.5, 2.5], events=[mf.Event(falls={"A": 0.5}, add={"A": 0.5})])
    once = simulated(decay(np.log(2)), [0.5, 1.5, 2.5], events=[mf.Event(falls={"A": 0.5}, add={"A": 0.5}, once=True)])
    np.testing.assert_allclose([again, once], np.sqrt(0.5) * np.array([[1, 1, 1], [1, 1, 0.5]]), rtol=1e-6)


def test_a_jump_across_a_level_sets_off_its_event():
    m = ode({"A": lambda m, t: -m.A[t], "count": lambda m, t: 0})
    events = [mf.Event(rises={"A": 2}, add={"count": 1}), mf.Event([1, 5], add={"A": 3})]
    table = mf.simulate(m, mf.Experiment(times=[1, 2, 6], initial={"A": 2.5, "count": 0}, events=events))
    assert list(table["count"]) == [0, 1, 2]


def test_a_level_of_an_implicit_unknown():
    m = decay(0.5)
    params(m, level=1)
    m.z = pyo.Var(m.t, bounds=(0, None), initialize=1)
    m.root = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] ** 3 + m.z[t] == m.A[t])

    def exact(t, k, level):
        low = level**3 + level
        first, period = np.log(4 / low) / k, np.log((low + 2) / low) / k
        return np.where(t < first, 4 * np.exp(-k * t), (low + 2) * np.exp(-k * ((t - first) % period)))

    events = [mf.Event(falls={"z": "level"}, add={"A": 2})]
    starts = {"k": 0.298, "level": 0.802}
    assert_fits_as(m, exact, T, [0.3, 0.8], starts, initial={"A": 4}, events=events)


def test_an_input_that_was_set_returns_to_its_record_at_the_next_step():
    events, record = [mf.Event(1, set={"heater": 5})], {0: 1, 2: 3}
    found = simulated(bath(), [0.5, 1.5, 2.5], "heater", events=events, conditions={"heater": record})
    assert list(found) == [1, 5, 3]


def ball(restitution):
    m = ode({"A": lambda m, t: m.v[t], "v": lambda m, t: -2})
    m.back = pyo.Expression(m.t, rule=lambda m, t: -restitution * m.v[t])
    return m, {"initial": {"A": 1, "v": 0}, "events": [mf.Event(falls={"A": 0}, set={"v": "back"})]}


def test_a_bouncing_ball():
    m, options = ball(0.5)
    np.testing.assert_allclose(
        simulated(m, [0.5, 1.5, 2.25, 2.625], **options), [0.75, 1 / 4, 1 / 16, 1 / 64], atol=1e-7
    )


@pytest.mark.parametrize("restitution", [0.01, 0.5, 0.9])
def test_bounces_that_pile_up_are_an_error(restitution):
    m, options = ball(restitution)
    with pytest.raises(mf.SolveError, match="pile up") as error:
        simulated(m, [25], **options)
    when = float(re.search(r"t = ([\d.]+)", str(error.value))[1])
    assert when == pytest.approx((1 + restitution) / (1 - restitution), rel=1e-3)


def test_two_events_that_undo_each_other_are_an_error():
    events = [mf.Event(rises={"A": 0.5}, set={"heater": 0}), mf.Event(falls={"A": 0.5}, set={"heater": 1})]
    with pytest.raises(mf.SolveError, match=r"pile up without end at t = 2\.77"):
        simulated(bath(), [10], first=0, events=events)


def test_experiments_with_different_events_are_fitted_together():
    m = decay()
    params(m, dose=1, lag=3.1)
    events = [[], [mf.Event(2, add={"A": "dose"})], [mf.Event("lag", add={"A": 1}), mf.Event(5, add={"A": "dose"})]]
    data = [dosed(T, 0.4, [], 0), dosed(T, 0.4, [2], 0.7), dosed(T, 0.4, [3.3, 5], [1, 0.7])]
    runs = [mf.Experiment({"t": T, "A": y}, initial={"A": 1}, events=e) for e, y in zip(events, data, strict=True)]
    assert list(mf.estimate(m, runs, ["k", "dose", "lag"]).estimates) == pytest.approx([0.4, 0.7, 3.3], rel=1e-5)


@pytest.mark.parametrize("options", [{"mesh": 60}, {"method": "simultaneous"}, {"errors": "log"}])
def test_the_options_of_a_fit_take_a_time_that_moves(options):
    data = {"t": T[4:], "A": absorbed(T[4:], 0.3, 1.7, 2)}
    run = mf.Experiment(data, initial={"A": 0, "G": 0}, events=[mf.Event("lag", add={"G": "dose"})])
    fit = mf.estimate(gut(), run, {"k": 0.4, "lag": 1.2, "dose": 1.5}, **options)
    assert list(fit.estimates) == pytest.approx([0.3, 1.7, 2], rel=1e-4)


def test_a_dose_into_a_field():
    m = pyo.ConcreteModel()
    m.t, m.x = ContinuousSet(bounds=(0, 1)), ContinuousSet(bounds=(0, 1))
    params(m, lag=0.2)
    m.c = pyo.Var(m.x, m.t)
    m.dc, m.dcdx = DerivativeVar(m.c, wrt=m.t), DerivativeVar(m.c, wrt=m.x)
    m.d2c = DerivativeVar(m.c, wrt=(m.x, m.x))
    m.pde = pyo.Constraint(m.x, m.t, rule=lambda m, x, t: m.dc[x, t] == 0.1 * m.d2c[x, t] - m.c[x, t])
    m.ends = pyo.Constraint([0, 1], m.t, rule=lambda m, x, t: m.dcdx[x, t] == 0)
    t = np.array([0.1, 0.5, 1.0, 1.5])
    exact = dosed(t, 1, [0.3], 2, 0) + np.cos(np.pi * 0.2) * np.exp(-(1 + 0.1 * np.pi**2) * t)
    options = {"initial": {"c": lambda x: np.cos(np.pi * x)}, "events": [mf.Event("lag", add={"c": 2})]}
    fit = mf.estimate(m, mf.Experiment({"t": t, "x": 0.2, "c": exact}, **options), ["lag"])
    assert fit.estimates["lag"] == pytest.approx(0.3, abs=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"add": {"A": 1}}, "needs either its times"),
        ({"at": 1, "rises": {"A": 1}, "add": {"A": 1}}, "needs either its times"),
        ({"at": 1}, "has to change something"),
        ({"at": np.nan, "add": {"A": 1}}, "finite number"),
        ({"at": 1, "add": 1}, "dict by name"),
        ({"at": [1, 2], "add": {"A": [1, 2, 3]}}, "3 values, and the event has 2 times"),
        ({"at": [1, 2], "add": {"A": 1}, "once": True}, "cannot happen once"),
    ],
)
def test_a_malformed_event_is_refused(arguments, message):
    with pytest.raises(mf.DataError, match=message):
        mf.Event(**arguments)


@pytest.mark.parametrize(
    ("event", "message"),
    [
        (mf.Event(1, add={"B": 1}), "no 'B'"),
        (mf.Event(1, add={"heater": 1}), "Use `set`"),
        (mf.Event(1, set={"k": 1}), "not indexed by time"),
        (mf.Event(-1, add={"A": 1}), "before the start"),
        (mf.Event(1, add={"A": 1}, set={"A": 2}), "both adds to and sets"),
    ],
)
def test_an_event_that_does_not_suit_the_model_is_refused(event, message):
    with pytest.raises(mf.MechfitError, match=message):
        simulated(bath(), [2], events=[event])


def test_an_event_after_the_last_sample_is_named():
    with pytest.warns(mf.MechfitWarning, match="no sample follows it"):
        simulated(decay(), [2], events=[mf.Event(2, add={"A": 1})])


def test_an_experiment_with_events_can_be_pickled_and_saved(tmp_path):
    conditions = {"u": mf.delayed(mf.ramp({0: 1, 2: 3}), "lag")}
    plan = mf.Experiment(times=[1, np.inf], events=THERMOSTAT, steady={"heater": 0}, conditions=conditions)
    mf.save(plan, tmp_path / "plan.json")
    assert plan.same_as(pickle.loads(pickle.dumps(plan)))
    assert plan.same_as(mf.load(tmp_path / "plan.json"))
    assert not plan.same_as(plan.replace(events=THERMOSTAT[:1]))


def peaked():
    """x = size · t · exp(−t), which peaks at size/e, and a counter n."""
    m = ode({"A": lambda m, t: -m.A[t], "x": lambda m, t: m.size * m.A[t] - m.x[t], "n": lambda m, t: 0}, size=1)
    m.A[0].fix(1), m.x[0].fix(0), m.n[0].fix(0)
    return m


@pytest.mark.parametrize("end", [1.02, 3, 7, 50])
@pytest.mark.parametrize(("tolerance", "depth"), [(1e-6, 3e-5), (1e-6, 3e-6), (1e-9, 1e-8), (1e-3, 3e-3)])
def test_a_level_just_below_a_peak_is_crossed_and_one_just_above_is_not(end, tolerance, depth):
    events = ([mf.Event(rises={"x": (1 + sign * depth) / np.e}, add={"n": 1})] for sign in (-1, 1))
    plans = [mf.Experiment(times=[max(end, 1 + 2 * depth**0.5)], events=each) for each in events]
    np.testing.assert_allclose(mf.simulate(peaked(), plans, tolerance=tolerance)["n"], [1, 0], atol=1e-9)


@pytest.mark.parametrize("depth", [3e-4, 1e-5])
def test_a_fit_that_lifts_a_peak_just_over_a_level_has_that_event(depth):
    event = mf.Event(rises={"x": (1 - depth) / np.e}, add={"n": 1})
    run = mf.Experiment({"t": [3, 7], "x": [3 / np.e**3, 7 / np.e**7], "n": [np.nan, 1]}, events=[event], sigma=0.01)
    assert mf.estimate(peaked(), run, {"size": 0.7}).rss == pytest.approx(0, abs=1e-6)
