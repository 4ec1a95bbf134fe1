"""Example 2 of H. Haario's Modest user's guide: one law, written two ways.

With k = A exp(−E/RT), three rate constants leave a long, thin ridge of good fits. Centred on a mean
temperature, the same law has nearly independent parameters.
"""

import pyomo.environ as pyo

import mechfit as mf

R = 8.314
DATA = mf.Experiment({"T": [283, 300, 313], "k": [0.55, 0.7, 0.8267]}, sigma=0.075)


def arrhenius(name, reference):
    m = pyo.ConcreteModel()
    m.T, m.E = pyo.Param(initialize=300, mutable=True), pyo.Param(initialize=5000, mutable=True)
    m.add_component(name, factor := pyo.Param(initialize=1, mutable=True))
    m.k = pyo.Expression(expr=factor * pyo.exp(-m.E / R * (1 / m.T - reference)))
    return m


def main():
    plain = mf.estimate(arrhenius("A", 0), DATA, ["A", "E"])
    centred = mf.estimate(arrhenius("k_mean", 1 / 300), DATA, ["k_mean", "E"])
    results = {
        "A and E": plain,
        "Likelihood of A and E": mf.landscape(plain, {"A": (10, 150), "E": (6000, 14500)}, points=100),
        "k_mean and E": centred,
        "Likelihood of k_mean and E": mf.landscape(centred, {"k_mean": (0.5, 0.9), "E": (-4000, 24000)}, points=40),
    }
    for fit in (plain, centred):
        print(f"The correlation of {' and '.join(fit.estimates.index)} is {fit.correlation.iloc[0, 1]:.4f}.")
    mf.write_report(results, "arrhenius_contours.html", title="Two forms of the Arrhenius law")
    return results


if __name__ == "__main__":
    main()
