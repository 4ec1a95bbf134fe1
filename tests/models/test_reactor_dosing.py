"""Additions to the ready-made reactors and withdrawals from them, against mole and energy balances in closed form."""

import numpy as np
import pytest

import mechfit as mf
from mechfit.models.reactors import addition, batch, fed_batch, withdrawal
from tests.simulation.events.references import assert_fits_as

T = np.linspace(0.5, 8, 16)
HEAT = -8e4
either_vessel = pytest.mark.parametrize("vessel", [batch, fed_batch])


def simulated(model, events, times=T, conditions=None, **initial):
    return mf.simulate(model, mf.Experiment(times=times, initial=initial, conditions=conditions, events=events))


def remaining(t, k, times, moles):
    """What a first-order reaction leaves of the moles that were added at these times."""
    since = t[:, None] - np.asarray(times)
    return ((since > 0) * moles * np.exp(-k * since.clip(0))).sum(axis=1)


@either_vessel
def test_additions_dilute_all_species_and_keep_the_moles(vessel):
    model = vessel("A -> B", constants={"k1": 0.3}, dosing=True)
    events = [
        addition(model, [1, 2.2, 2.2], [0.5, 0.25, 1], {"A": [4, 2, 1]}),
        addition(model, 3, 0.5, {"B": 2}),
        addition(model, 5, 1),
    ]
    table = simulated(model, events, V=2, A=1)
    times, moles = [0, 1, 2.2, 2.2, 3, 5], [2, 2, 0.5, 1, 0, 0]
    volume, a = remaining(T, 0, times, [2, 0.5, 0.25, 1, 0.5, 1]), remaining(T, 0.3, times, moles)
    b = remaining(T, 0, times, moles) - a + (T > 3)
    np.testing.assert_allclose(table[["V", "A", "B"]].T, [volume, a / volume, b / volume], rtol=2e-6)
    assert list(table.columns) == ["experiment", "t", "A", "B", "V", "r[1]"]


def test_an_addition_beside_a_feed():
    model = fed_batch("A -> B", constants={"k1": 0.3, "F": 0.2, "A_in": 3}, dosing=True)
    table = simulated(model, addition(model, 2, 1, {"A": 5}), V=1, A=0)
    moles = 2 * (1 - np.exp(-0.3 * T)) + remaining(T, 0.3, [2], 5)
    np.testing.assert_allclose(table["A"], moles / (1 + 0.2 * T + (T > 2)), rtol=2e-6)


def test_a_sample_takes_its_share_of_the_moles():
    model = batch("A -> B", constants={"k1": 0.3, "V": 2}, dosing=True)
    table = simulated(model, [withdrawal(model, [1, 2], 0.5), addition(model, 2, 3)], A=1)
    np.testing.assert_allclose(table["V"], np.select([T <= 1, T <= 2], [2, 1.5], 4))
    np.testing.assert_allclose(table["A"], np.exp(-0.3 * T) * np.where(T <= 2, 1, 0.25), rtol=2e-6)


@either_vessel
def test_a_vessel_is_filled_from_empty_and_again_once_it_is_emptied(vessel):
    constants = {"k1": 0.3, "UA": 0.6, "T_jacket": 300} | ({"T_in": 300} if vessel is fed_batch else {})
    model = vessel("A -> B", constants=constants, heats=0, energy="jacket", dosing=True)
    events = [addition(model, [0.25, 1, 5], [0, 0.3, 0.3], {"A": 2}, 320), withdrawal(model, [3, 3], [0.1, 0.2])]
    table = simulated(model, events, [2, 4, 6], V=0, A=7, T=250)
    np.testing.assert_allclose(table["V"], [0.3, 0, 0.3], atol=1e-15)
    np.testing.assert_allclose(table[["A", "T"]][::2], [[2 * np.exp(-0.3), 300 + 20 * np.exp(-2)]] * 2, rtol=2e-6)


@either_vessel
@pytest.mark.parametrize("refill", [1, 1.2, 9])
@pytest.mark.parametrize("volume", [1.5, "taken"])
def test_taking_more_than_there_is_gets_a_warning(vessel, volume, refill):
    model = vessel("A -> B", dosing={"taken": 1.5})
    events = [withdrawal(model, 1, volume), addition(model, [refill], 2)]
    with pytest.warns(mf.MechfitWarning, match=r"'V' is -0\.5 at t = 1 "):
        simulated(model, events, [10], V=1, A=0)


def test_an_adiabatic_vessel_keeps_its_enthalpy():
    model = batch("A -> B", constants={"rho_cp": 4000}, reference=300, heats=HEAT, energy="adiabatic", dosing=True)
    table = simulated(model, addition(model, [1, 3], [1, 0.5], {"A": 2}, [280, 330]), V=2, A=1, T=300)
    brought = remaining(T, 0, [0, 1, 3], [2 * 300, 280, 0.5 * 330])
    np.testing.assert_allclose(table["V"] * (table["T"] + HEAT / 4000 * table["B"]), brought, rtol=1e-8)


def test_an_addition_is_at_the_temperature_of_the_vessel_by_default():
    model = batch("A -> B", heats=0, energy="adiabatic", dosing=True)
    np.testing.assert_allclose(simulated(model, addition(model, 1, 5), V=1, A=1, T=310)["T"], 310)


def test_the_heat_release_follows_the_moles():
    model = batch("A -> B", constants={"k1": 0.3}, heats=HEAT, dosing=True)
    table = simulated(model, addition(model, 2, 1, {"A": 3}), V=2, A=1)
    np.testing.assert_allclose(table["heat_flow"], -HEAT * 0.3 * remaining(T, 0.3, [0, 2], [2, 3]), rtol=2e-6)


def test_a_time_and_a_volume_are_fitted():
    model = batch("A -> B", dosing={"when": 2.4, "shot": 0.6, "strength": 4, "taken": 0.5})
    events = [withdrawal(model, 1, "taken"), addition(model, "when", model.shot, {"A": "strength"})]

    def exact(t, k, when, shot):
        moles = remaining(t, 0, [0, when], [1.5, 4 * shot]) - remaining(t, k, [0, when], [1.5, 4 * shot])
        return moles / (1.5 + shot * (t > when))

    names = ["k1", "when", "shot"]
    assert_fits_as(model, exact, T, [0.6, 2.25, 1], names, "B", 0.002, initial={"V": 2, "A": 1}, events=events)


def test_named_times_that_coincide_each_add_their_own():
    model = batch("A -> B", constants={"k1": 0}, dosing={"first": 1, "second": 1, "small": 1, "large": 2})
    events = addition(model, ["first", "second"], ["small", "large"], {"A": [2, 3]})
    assert simulated(model, events, [2], V=1, A=0)[["V", "A"]].to_numpy().tolist() == [pytest.approx([4, 2])]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: addition(batch("A -> B"), 1, 1), "dosing=True"),
        (lambda m: withdrawal(1, 1, 1), "must be the reactor's model"),
        (lambda m: addition(m, 1, 1, {"a": 1}), "Did you mean 'A'"),
        (lambda m: addition(m, 1, 1, ["A"]), "dict by name"),
        (lambda m: addition(m, [1, 2], [1, 2, 3]), "3 values, and `at` has 2 times"),
        (lambda m: addition(m, 1, -1), "volume must not be negative"),
        (lambda m: withdrawal(m, 1, np.nan), "finite number"),
        (lambda m: batch("A -> B", dosing={"k1": 1}), "'k1' is taken"),
        (lambda m: batch("A -> B", dosing={"shot": "much"}), "finite number"),
        (lambda m: simulated(m, addition(m, 1, "shot"), V=1, A=1), "no 'shot'"),
    ],
)
def test_wrong_arguments(call, message):
    with pytest.raises(mf.MechfitError, match=message):
        call(batch("A -> B", dosing=True))


def test_a_temperature_that_cannot_act_gets_a_warning():
    with pytest.warns(mf.MechfitWarning, match="temperature has no effect"):
        addition(batch("A -> B", reference=300, dosing=True), 1, 1, temperature=280)
