"""The ready-made reactors start empty, and have energy balances."""

import numpy as np
import pytest
from scipy import optimize
from scipy.integrate import quad, solve_ivp

import mechfit as mf

TIMES = np.array([0.5, 1, 2, 4, 10])
CONSTANTS = {"k1": 0.3, "E1": 4e4, "rho_cp": 4000}
HEAT = -8e4


def filling(k, t):
    return (1 - np.exp(-k * t)) / (k * t)


def rate(a, temperature):
    return 0.3 * np.exp(-4e4 / mf.kinetics.GAS_CONSTANT * (1 / temperature - 1 / 300)) * a


@pytest.mark.parametrize("unit", [0.01, 1, 3600])
@pytest.mark.parametrize("wait", [0, 1])
def test_a_fed_batch_starts_empty(unit, wait):
    model = mf.reactors.fed_batch("A -> B", constants={"k1": 0.5 / unit})
    feed = {0: 0, wait * unit: 2 / unit}
    plan = mf.Experiment(times=(wait + TIMES) * unit, initial={"V": 0, "A": 7}, conditions={"F": feed, "A_in": 1})
    result = mf.simulate(model, plan)
    np.testing.assert_allclose(result["A"], filling(0.5, TIMES), rtol=1e-5)
    np.testing.assert_allclose(result["B"], 1 - filling(0.5, TIMES), rtol=5e-5)
    assert list(result.columns) == ["experiment", "t", "A", "B", "V", "r[1]"]


def test_a_vessel_cannot_be_drained_beyond_empty():
    plan = mf.Experiment(times=[2], initial={"V": 1, "A": 1}, conditions={"F": -1})
    with pytest.raises(mf.SolveError, match="stops at t = 1"):
        mf.simulate(mf.reactors.fed_batch("A -> B"), plan)


def test_a_fit_from_empty():
    measured = 2 * filling(0.5, TIMES) + np.random.default_rng(0).normal(0, 0.01, len(TIMES))
    run = mf.Experiment({"t": TIMES, "A": measured}, initial={"V": 0, "A": 0}, conditions={"F": 1})
    fit = mf.estimate(mf.reactors.fed_batch("A -> B", constants={"A_in": 1}), run, ["k1", "A_in"])
    reference = optimize.least_squares(lambda p: p[1] * filling(p[0], TIMES) - measured, [1, 1], jac="cs")
    errors = np.sqrt(np.diag(np.linalg.inv(reference.jac.T @ reference.jac)) * 2 * reference.cost / 3)
    np.testing.assert_allclose(fit.estimates, reference.x, rtol=1e-5)
    np.testing.assert_allclose(fit.std_errors, errors, rtol=1e-3)


def test_an_adiabatic_batch_warms_with_its_conversion():
    model = mf.reactors.batch(
        ["A -> B", "B -> C"], constants=CONSTANTS, reference=300, heats=[HEAT, 2e4], energy="adiabatic"
    )
    result = mf.simulate(model, mf.Experiment(times=TIMES, initial={"A": 1, "T": 295}))
    np.testing.assert_allclose(result["T"], 295 + 20 * (1 - result["A"]) - 5 * result["C"], rtol=1e-8)


@pytest.mark.parametrize("kind", ["batch", "fed_batch", "stirred_tank"])
def test_a_jacket(kind):
    inputs = {"batch": {"V": 2}, "fed_batch": {"F": 0.2}, "stirred_tank": {"V": 2, "tau": 10}}[kind]
    inputs |= {} if kind == "batch" else {"A_in": 3, "T_in": 290}
    initial = {"A": 1, "T": 298} | ({"V": 2} if kind == "fed_batch" else {})
    model = getattr(mf.reactors, kind)(
        "A -> B",
        constants=CONSTANTS | {"UA": 3000} | inputs,
        reference=300,
        initial=initial,
        heats=HEAT,
        energy="jacket",
    )

    def slopes(t, x):
        (a, temperature), volume = x, 2 + 0.2 * t * (kind == "fed_batch")
        dilution, r = 0.2 / volume * (kind != "batch"), rate(*x)
        warming = (-HEAT * r - 3000 * (temperature - 305) / volume) / 4000
        return dilution * (3 - a) - r, dilution * (290 - temperature) + warming

    a, temperature = solve_ivp(slopes, (0, 10), [1, 298], t_eval=TIMES, rtol=1e-11, atol=1e-12).y
    result = mf.simulate(model, mf.Experiment(times=TIMES, conditions={"T_jacket": 305}))
    np.testing.assert_allclose(result["A"], a, rtol=2e-5)
    np.testing.assert_allclose(result["T"], temperature, rtol=1e-6)
    flow = {"t": TIMES, "heat_flow (W)": 3000 * (temperature - 305)}
    fit = mf.estimate(model, mf.Experiment(flow, conditions={"T_jacket": 305}), {"dH1": -5e4, "UA": 2000})
    np.testing.assert_allclose(fit.estimates, [HEAT, 3000], rtol=1e-4)


def test_a_steady_tank_with_a_jacket():
    constants = CONSTANTS | {"UA": 3000, "V": 2, "tau": 10, "A_in": 1}
    model = mf.reactors.stirred_tank(
        "A -> B", steady=True, constants=constants, reference=300, heats=HEAT, energy="jacket"
    )

    def gain(temperature):
        a = 1 / (1 + 10 * rate(1, temperature))
        return (800 + 3000) * (300 - temperature) - HEAT * 2 * rate(a, temperature)

    assert mf.simulate(model, mf.Experiment())["T"][0] == pytest.approx(optimize.brentq(gain, 290, 330))


def test_the_heat_flow_of_an_isothermal_calorimeter():
    model = mf.reactors.fed_batch("A -> B", constants={"k1": 0.5, "rho_cp": 4000}, heats=[HEAT])
    conditions = {"F": 0.1, "A_in": 2, "T": 300, "T_in": 295}
    result = mf.simulate(model, mf.Experiment(times=TIMES, initial={"V": 0, "A": 0}, conditions=conditions))
    release = -HEAT * 0.2 * (1 - np.exp(-0.5 * TIMES))
    np.testing.assert_allclose(result["heat_release"], release, rtol=1e-5)
    np.testing.assert_allclose(result["heat_flow"], release - 2000, rtol=2e-5)


@pytest.mark.parametrize("kind", ["batch", "fed_batch", "stirred_tank"])
@pytest.mark.parametrize("reference", [None, 300])
def test_the_heat_flow_under_a_programme(kind, reference):
    inputs = {"batch": {"V": 2}, "fed_batch": {"F": 0.2}, "stirred_tank": {"V": 2, "tau": 10}}[kind]
    inputs |= {} if kind == "batch" else {"A_in": 0, "T_in": 290}
    constants = {"k1": 0.3, "rho_cp": 4000} | inputs | ({"E1": 0} if reference else {})
    model = getattr(mf.reactors, kind)(
        "A -> B", constants=constants, reference=reference, heats=HEAT, energy="programmed"
    )
    initial = {"A": 1} | ({"V": 2} if kind == "fed_batch" else {})
    plan = mf.Experiment(times=TIMES, initial=initial, conditions={"T": mf.ramp({0: 300, 5: 310})})
    moles, volume = 2 * np.exp(-(0.3 + 0.1 * (kind == "stirred_tank")) * TIMES), 2 + 0.2 * TIMES * (kind == "fed_batch")
    by_feed = 4000 * 0.2 * (kind != "batch") * (290 - np.minimum(300 + 2 * TIMES, 310))
    exact = -HEAT * 0.3 * moles + by_feed - 4000 * volume * 2 * (TIMES < 5)
    np.testing.assert_allclose(mf.simulate(model, plan)["heat_flow"], exact, atol=1e-6 * np.abs(exact).max())


def test_a_programme_has_to_be_given_and_needs_a_time():
    model = mf.reactors.batch("A -> B", heats=HEAT, energy="programmed")
    with pytest.raises(mf.ModelError, match=r"'d?T'"):
        mf.simulate(model, mf.Experiment(times=[1], initial={"A": 1}, responses=["heat_flow"]))
    with pytest.raises(mf.ModelError, match="no programme"):
        mf.reactors.stirred_tank("A -> B", steady=True, heats=HEAT, energy="programmed")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"energy": "jacket"}, "needs `heats`"),
        ({"heats": [1, 2]}, "2 heats for 1 reactions"),
        ({"heats": 1, "energy": "cold"}, "energy must be"),
        ({"heats": {"A": 1}}, "must be a finite number"),
        ({"heats": 1, "constants": {"UA": 2}}, "no constant 'UA'"),
    ],
)
def test_wrong_arguments(options, message):
    with pytest.raises(mf.MechfitError, match=message):
        mf.reactors.batch("A -> B", **options)


@pytest.mark.parametrize("method", ["auto", "simultaneous"])
@pytest.mark.parametrize("seed", range(3))
def test_a_fit_of_a_jacketed_vessel_that_is_empty_until_its_feed_begins(seed, method):
    def exact(k, heat, transfer):
        """The content of heat has a closed form but for the release, which is a quadrature."""
        power = transfer / 4000 / 0.2
        released = [quad(lambda s, t=t: (s / t) ** power * (1 - np.exp(-k * s)), 0, t, epsabs=1e-13)[0] for t in TIMES]
        temperature = 295 + 15 / (1 + power) - heat / 4000 * np.array(released) / TIMES
        return np.append(filling(k, TIMES) / 0.01, temperature / 0.1)

    truth = np.array([0.3, HEAT, 1500])
    measured = exact(*truth) + np.random.default_rng(seed).normal(size=2 * len(TIMES))
    reference = optimize.least_squares(lambda p: exact(*(p * truth)) - measured, np.ones(3), "3-point", ftol=1e-14)
    errors = np.sqrt(np.diag(np.linalg.inv(reference.jac.T @ reference.jac))) * np.abs(truth)
    model = mf.reactors.fed_batch("A -> C", heats=HEAT, energy="jacket", constants={"rho_cp": 4000})
    run = mf.Experiment(
        {"t": 1 + TIMES, "A": 0.01 * measured[: len(TIMES)], "T": 0.1 * measured[len(TIMES) :]},
        initial={"V": 0, "A": 0, "T": 300},
        conditions={"F": {0: 0, 1: 0.2}, "A_in": 1, "T_in": 310, "T_jacket": 295},
        sigma={"A": 0.01, "T": 0.1},
    )
    fit = mf.estimate(model, run, {"k1": 0.1, "dH1": -4e4, "UA": 800}, method=method)
    np.testing.assert_allclose((fit.estimates - reference.x * truth) / errors, 0, atol=1e-2)
    np.testing.assert_allclose(fit.std_errors, errors, rtol=1e-3)
