"""The whole cycle on A → B → C: fit, compare two mechanisms, design a batch, refit, and optimise.

The first two batches are from H. Haario's Modest user's guide. The third is synthetic.
"""

import numpy as np
from two_batches import DATA, model

import mechfit as mf

NAMES = ["k1", "E1", "k2", "E2"]


def main(report="report.html"):
    runs = mf.read_experiments(DATA, by="run", initial={"A": 1, "B": 0})
    fit = mf.estimate(model, runs, NAMES)

    parallel = mf.reactors.batch(
        ["A <=> B", "A -> C"], reference=300, constants=dict.fromkeys(["E1", "E1r", "E2"], 1e4)
    )
    rivals = {
        "A → B → C": fit,
        "A ⇌ B, A → C": mf.estimate(parallel, runs, {"k1": 1, "k1r": 0.5, "k2": 0.2, "E1": 1e4, "E2": 1e4}),
    }
    choice = mf.discriminate(rivals, sigma=0.05)

    plan = mf.Experiment(times=range(1, 10), responses=["A", "B"], initial={"A": 1, "B": 0}, name="new")
    design = mf.design_experiment(fit, plan, vary={"T": (280, 330), "A": (0, 1.2), "B": (0, 1.2)})

    measured = mf.simulate(fit, design.experiments)[["t", "A", "B"]]
    measured[["A", "B"]] += np.random.default_rng(0).normal(0, fit.sigma, (len(measured), 2))
    refit = mf.estimate(model, [*runs, design.experiments[0].replace(data=measured)], fit.estimates)

    best = mf.optimize(refit, plan, vary={"T": mf.Steps(9, (280, 330))}, maximize="B")

    results = {
        "Two batches": fit,
        "Two mechanisms": choice,
        "The next batch": design,
        "With a synthetic third batch": refit,
        "The most B": best,
    }
    for title, result in results.items():
        print(f"== {title} ==\n\n{result.summary()}\n")
    for name in ("E1", "E2"):
        before, after = (np.ptp(own.intervals().loc[name]) for own in (fit, refit))
        print(f"The third batch narrows the 95% interval of {name} from {before:.4f} to {after:.4f} MJ/mol.")
    mf.write_report(results, report, title="A → B → C")
    print(f"\nThe report is in {report}")
    return results


if __name__ == "__main__":
    main()
