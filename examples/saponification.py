"""Saponification in IDAES, on synthetic data: from a tank, from a tank's transient, and from a flask into a plant."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from flowsheets import ARRHENIUS, ENERGY, dynamic_tank, plant, stirred_tank
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import mechfit as mf

R, TRUE_FACTOR, TRUE_ENERGY = 8.314462618, 3.132e6, 43000
WARMING = 49000 / (55388 * 75.327)
"""Kelvin for each mol/m³ that reacts."""
LEFT, FLOW, HEAT = "fs.tank.outlet.conc_mol_comp[NaOH]", "fs.tank.inlet.flow_vol", "fs.tank.inlet.temperature"
STARTS = {ARRHENIUS: mf.Parameter(1e6, log=True), ENERGY: 41000}


def constant(T):
    return TRUE_FACTOR * np.exp(-TRUE_ENERGY / (R * T))


def steady(flow, T):
    return brentq(lambda c: flow / 1.5e-3 * (100 - c) - constant(T + WARMING * (100 - c)) * c**2, 0, 100, xtol=1e-13)


def tank_rows(count=24, noise=0.1):
    random = np.random.default_rng(0)
    table = pd.DataFrame({FLOW: random.uniform(5e-4, 4e-3, count), HEAT: random.uniform(299, 320, count)})
    return table.assign(**{LEFT: list(map(steady, table[FLOW], table[HEAT])) + noise * random.normal(size=count)})


def from_a_tank(count=24, noise=0.1):
    """The Arrhenius constants, from steady states."""
    return mf.estimate(stirred_tank(), mf.Experiment(tank_rows(count, noise)), STARTS)


def from_a_transient(noise=0.05):
    """The factor alone, from the response to a flow that doubles at t = 2."""

    def rates(_, y):
        rate = constant(y[1]) * y[0] ** 2
        return [2 / 1.5 * (100 - y[0]) - rate, 2 / 1.5 * (303.15 - y[1]) + WARMING * rate]

    first, times = steady(1e-3, 303.15), np.arange(2.1, 4, 0.1)
    left = solve_ivp(rates, (2, 4), [first, 303.15 + WARMING * (100 - first)], t_eval=times, rtol=1e-10).y[0]
    left += noise * np.random.default_rng(0).normal(size=len(times))
    run = mf.Experiment({"time": times, LEFT: left}, conditions={FLOW: pd.Series({0: 1e-3, 2: 2e-3})})
    return mf.estimate(dynamic_tank(), run, {ARRHENIUS: 1e6})


def into_a_plant():
    """Batch kinetics, carried into a flowsheet with a recycle. Then its best operation, and the next batch."""
    flask = mf.reactors.batch("NaOH + Ester -> Salt + Ethanol", reference=305, constants={"k1": 0.1, "E1": 4e4})
    random, times, initial = np.random.default_rng(0), np.linspace(1, 8, 8), {"NaOH": 2, "Ester": 2}
    batches = [
        mf.Experiment(
            {"t": times, "NaOH": 2 / (1 + 2 * constant(T) * times) + 0.02 * random.normal(size=8)},
            conditions={"T": T},
            initial=initial,
        )
        for T in (298, 305)
    ]
    fit = mf.estimate(flask, batches, ["k1", "E1"])
    source = mf.carry(fit, plant(), {ARRHENIUS: lambda p: p["k1"] * pyo.exp(p["E1"] / (R * 305)), ENERGY: "E1"})
    vary = {"fs.heater.heat_duty": (0, 6e4), "fs.tank.volume": (1e-3, 5e-2)}
    best = mf.optimize(source, mf.Experiment(), vary, maximize="fs.profit", starts=2)
    profit = mf.propagate(source, best.experiment.replace(responses=["fs.profit"]), samples=500)
    plan = mf.Experiment(times=times, responses=["NaOH"], initial=initial)
    following = mf.design_experiment(fit, plan, {"T": (290, 320)}, criterion="prediction", predict=profit, starts=3)
    return {
        "Batches": fit,
        "In the plant": source,
        "Best operation": best,
        "Its profit": profit,
        "Next batch": following,
    }


if __name__ == "__main__":
    results = {"Steady tank": from_a_tank(), "Transient": from_a_transient(), **into_a_plant()}
    for title, result in results.items():
        print(f"{title}: {result.headline()}")
    mf.write_report(results, "saponification.html", title="Saponification, on synthetic data")
