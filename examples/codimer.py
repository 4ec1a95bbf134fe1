"""Example 3 of Stewart, Henson and Box (1996): eighteen mechanisms for the hydrogenation of codimer.

Usage: codimer.py DATA.csv, with the 40 runs of Tschernitz and others (1946) in the columns
run, temp_C, pH, pU, pS and rate. H is hydrogen, U the unsaturated codimer, and S the saturated product.
"""

import math
import sys

import numpy as np
import pyomo.environ as pyo

import mechfit as mf

# The driving force, what is adsorbed, the number of sites, and the power of hydrogen's pressure on them.
MECHANISMS = {
    1: ("H", "US", 1, 1),
    2: ("U", "HS", 1, 1),
    3: ("HU", "HU", 1, 1),
    4: ("HU", "HUS", 2, 1),
    5: ("H", "US", 2, 1),
    6: ("U", "HS", 1, 0.5),
    7: ("HU", "HU", 1, 0.5),
    8: ("HU", "HUS", 3, 0.5),
    9: ("H", "S", 1, 1),
    10: ("HU", "H", 1, 1),
    11: ("HU", "HS", 1, 1),
    12: ("H", "S", 2, 1),
    13: ("HU", "H", 1, 0.5),
    14: ("HU", "HS", 2, 0.5),
    15: ("HU", "US", 1, 1),
    16: ("HU", "U", 1, 1),
    17: ("U", "S", 1, 1),
    18: ("HU", "", 1, 1),
}


def rival(drive, adsorbed, sites, power):
    """The model and its parameters. Each constant has a value at 538.9 K, and an energy divided by R."""
    m, parameters = pyo.ConcreteModel(), {}
    m.temp_C, m.pH, m.pU, m.pS = (pyo.Param(mutable=True, within=pyo.Reals) for _ in range(4))
    pressure = {"H": m.pH, "U": m.pU, "S": m.pS}

    def constant(name, start):
        m.add_component(name, value := pyo.Var(initialize=start, bounds=(0, None)))
        m.add_component(f"{name}_energy", energy := pyo.Var(initialize=1000))
        parameters.update({name: start, f"{name}_energy": 1000})
        return mf.kinetics.arrhenius(value, energy, m.temp_C + 273.15, 538.9, gas_constant=1)

    terms = [(constant(f"K_{s}", 1), pressure[s], power if s == "H" else 1) for s in adsorbed]
    m.log_rate = pyo.Expression(
        expr=pyo.log(mf.kinetics.lhhw(constant("k", 0.1), math.prod(map(pressure.get, drive)), terms, sites))
    )
    return m, parameters


def compare(path, workers=2):
    table = mf.read_table(path)
    runs = mf.Experiment(table.assign(log_rate=np.log(table["rate"])), columns={"rate": None}, weights=100)
    rivals = {f"model {number}": rival(*mechanism) for number, mechanism in MECHANISMS.items()}
    return mf.discriminate(mf.estimate_rivals(rivals, runs, starts=10, workers=workers), pure_error="polynomial")


if __name__ == "__main__":
    print(compare(sys.argv[1]).summary())
