"""NRTL parameters from an IDAES flash of benzene and toluene, on synthetic data."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from flowsheets import flash
from scipy.optimize import brentq

import mechfit as mf

TRUTH = {"fs.properties.tau[benzene,toluene]": -0.9, "fs.properties.tau[toluene,benzene]": 1.4}


def equilibrium(properties, T):
    """Benzene's shares of the liquid and the vapour at one atmosphere, worked out without IDAES's equations."""
    tau, pressures = np.array(list(TRUTH.values())), []
    for name in ("benzene", "toluene"):
        x = 1 - T / pyo.value(properties.temperature_critical[name])
        terms = [
            pyo.value(properties.pressure_sat_coeff[name, key]) * x**power
            for key, power in zip("ABCD", (1, 1.5, 3, 6), strict=True)
        ]
        pressures.append(pyo.value(properties.pressure_critical[name]) * np.exp(sum(terms) / (1 - x)) / 101325)

    def partial(benzene):
        x, g = np.array([benzene, 1 - benzene]), np.exp(-0.3 * tau)
        other, own = tau[::-1] * (g[::-1] / (x + x[::-1] * g[::-1])) ** 2, tau * g / (x[::-1] + x * g) ** 2
        return x * np.exp(x[::-1] ** 2 * (other + own)) * pressures

    liquid = brentq(lambda x: partial(x).sum() - 1, 0, 1, xtol=1e-14)
    return liquid, partial(liquid)[0]


def main(noise=1e-3):
    m, T = flash(), np.linspace(356, 380, 13)
    liquid, vapour = np.transpose([equilibrium(m.fs.properties, one) for one in T])
    errors = noise * np.random.default_rng(0).normal(size=(2, len(T)))
    table = {
        "inlet.temperature": T,
        "inlet.mole_frac_comp[benzene]": (liquid + vapour) / 2,
        "inlet.mole_frac_comp[toluene]": 1 - (liquid + vapour) / 2,
        "liq_outlet.mole_frac_comp[benzene]": liquid + errors[0],
        "vap_outlet.mole_frac_comp[benzene]": vapour + errors[1],
    }
    return mf.estimate(
        m, mf.Experiment(pd.DataFrame(table).add_prefix("fs.flash.")), dict(zip(TRUTH, (-0.7, 1.0), strict=True))
    )


if __name__ == "__main__":
    print(main().summary())
