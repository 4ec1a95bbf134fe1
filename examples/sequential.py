"""How many runs it takes to pick the true rate law, with Box–Hill's choice of run and with random ones.

The data are synthetic. The truth is a single-site law, and its rival is a dual-site one.
"""

import warnings

import numpy as np
import pyomo.environ as pyo

import mechfit as mf

SIGMA, RANGE, SURE, MOST = 0.02, (0.05, 6.0), 0.99, 40


def law(sites):
    m = pyo.ConcreteModel()
    m.p = pyo.Param(initialize=1, mutable=True)
    m.k, m.K = pyo.Var(initialize=2, bounds=(0, None)), pyo.Var(initialize=1 / sites, bounds=(0, None))
    m.rate = pyo.Expression(expr=mf.kinetics.lhhw(m.k, m.p, [(m.K, m.p)], sites))
    return m, ["k", "K"]


def runs_needed(seed, is_designed):
    """The number of further runs until the true law has a posterior share of 0.99."""
    noise, picks = np.random.default_rng([seed, 0]), np.random.default_rng([seed, 1])
    pressures, rates = [0.5, 1.0, 1.5], []
    for count in range(MOST):
        rates += [1.2 * p / (1 + 1.5 * p) + SIGMA * noise.normal() for p in pressures[len(rates) :]]
        data = mf.Experiment({"p": pressures, "rate": rates}, sigma=SIGMA)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mf.MechfitWarning)
            choice = mf.discriminate(mf.estimate_rivals({"single": law(1), "dual": law(2)}, data))
            if choice.table.posterior["single"] >= SURE:
                return count
            if is_designed:
                design = mf.design_experiment(choice, mf.Experiment(conditions={"p": 1}), {"p": RANGE}, starts=4)
        pressures.append(design.experiments[0].conditions["p"] if is_designed else picks.uniform(*RANGE))
    return MOST


def study(seeds):
    return [np.mean([runs_needed(seed, is_designed) for seed in range(seeds)]) for is_designed in (True, False)]


if __name__ == "__main__":
    print("Further runs needed, on average over 30 seeds: {:.1f} with Box–Hill, {:.1f} at random.".format(*study(30)))
