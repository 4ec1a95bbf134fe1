"""The computer experiments of Ernest, Bonner and Autenrieth (1991), on synthetic data.

Their Figures 1 to 3 are the residual surfaces and the convergence histories. Figures 5 and 7 show what noise and
missing samples do to the estimated Péclet number, and to the count of iterations. Give a number of replicates on the
command line for smoother curves.
"""

import sys

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import mechfit as mf

HEIGHT = 200.0


def grid(end):
    """Fifty times up to `end`, at ten cell centres."""
    return {"t": np.repeat(np.linspace(0, end, 51)[1:], 10), "z": np.tile(np.arange(10, HEIGHT, 20), 50)}


def synthetic(model, end):
    return mf.Experiment(mf.simulate(model, mf.Experiment(grid(end), responses=["C"]))[["t", "z", "C"]])


def dispersion(surface, history, truths):
    """Figures 1 and 2: the sum of squares against D, and the way to it from each start."""
    for k, D in enumerate(truths):
        model, colour = mf.transport.dispersion_column(D=D), f"C{k}"
        data = synthetic(model, HEIGHT**2 / D)
        trials = np.geomspace(0.1, 10, 14) * D
        curves = mf.sweep(model, data, {"D": trials})["C"].to_numpy().reshape(len(trials), -1)
        surface.loglog(trials, ((curves - data.data["C"].to_numpy()) ** 2).sum(axis=1), color=colour, label=f"{D:g}")
        for start in (0.1, 0.5, 0.75, 1.5):
            history.semilogy(mf.estimate(model, data, {"D": start * D}).history["D"], ".-", color=colour)
    surface.set(xlabel="D (cm²/s)", ylabel="sum of squares", title="Dispersion: residual function")
    surface.legend(title="true D", fontsize="small")
    history.set(xlabel="iteration", ylabel="D (cm²/s)", title="From 10%, 50%, 75% and 150%")


def settling(axes, peclet, points):
    """Figure 3: the sum of squares over v and D, with the way from a poor start."""
    v = peclet / HEIGHT
    model = mf.transport.settling_column(v=v)
    fit = mf.estimate(model, synthetic(model, HEIGHT / v), {"v": 0.6 * v, "D": 1.8})
    table = mf.landscape(fit, {"v": (0.5 * v, 1.5 * v), "D": (0.25, 2.4)}, points).table
    heights = np.log10(table.pivot(index="D", columns="v", values="objective"))
    axes.figure.colorbar(axes.contourf(heights.columns, heights.index, heights, 10, cmap="Blues_r"), label="log₁₀ rss")
    axes.plot(fit.history["v"], fit.history["D"], ".-", color="C1")
    axes.set(xlabel="v (cm/s)", ylabel="D (cm²/s)", title=f"Settling at Péclet {peclet:g}")
    axes.locator_params(nbins=4)
    return fit


def studies(peclet, replicates):
    """What noise and missing samples cost at one Péclet number."""
    v = peclet / HEIGHT
    model, plan = mf.transport.settling_column(v=v), mf.Experiment(grid(HEIGHT / v), responses=["C"])
    shared = {
        "parameters": {"v": 0.6 * v, "D": 1.5},
        "derived": {"Pe": lambda p: p["v"] * HEIGHT / p["D"]},
        "distribution": "uniform",
        "replicates": replicates,
    }
    return {
        "Noise": mf.study(model, plan, noise=[0.01, 0.1, 0.25], **shared),
        "Sparsity": mf.study(model, plan, noise=0.1, dropout=[0.05, 0.25, 0.5], **shared),
    }


def recovery(estimates, iterations, found, factor):
    """Figures 5 and 7: the estimated Péclet number against the true one, and the iterations that it took."""
    table = pd.concat(study.table.query("parameter == 'Pe'") for study in found)
    for level, rows in table.groupby(factor):
        ratio, spread = rows["mean"] / rows["true"], rows["spread"] / rows["true"]
        estimates.errorbar(rows["true"], ratio, spread, marker="o", capsize=3, label=f"{level:g}")
        iterations.semilogx(rows["true"], rows["iterations"], "o-")
    estimates.set(xscale="log", xlabel="true Péclet number", ylabel="estimated / true", title="Mean and spread")
    estimates.legend(title=factor, fontsize="small")
    iterations.set(
        xlabel="true Péclet number", ylabel="mean iterations", ylim=(0, None), title=f"Iterations, by {factor}"
    )


def main(replicates=4, truths=(0.01, 0.1, 1, 10, 100), peclets=(0.1, 1, 10, 100), points=22):
    figure = Figure(figsize=(22, 8), layout="constrained")
    axes = figure.subplots(2, 5).T.ravel()
    dispersion(*axes[:2], truths)
    results = {
        f"Péclet {peclet:g}": settling(one, peclet, points) for one, peclet in zip(axes[2:6], peclets, strict=False)
    }
    found = {peclet: studies(peclet, replicates) for peclet in peclets}
    recovery(*axes[6:8], [pair["Noise"] for pair in found.values()], "noise")
    recovery(*axes[8:], [pair["Sparsity"] for pair in found.values()], "dropout")
    figure.savefig("settling.png", dpi=100)
    for peclet, pair in found.items():
        noise, samples = pair["Noise"].most_noise({"Pe": 0.1}), pair["Sparsity"].least_sampling({"Pe": 0.1})
        print(f"For Péclet {peclet:g} to within 10%, the most noise and the fewest samples are:\n{noise}\n{samples}\n")
        results |= {f"{name} at Péclet {peclet:g}": study for name, study in pair.items()}
    mf.write_report(results, "settling.html", title="Particle transport, on synthetic data")
    print("Wrote settling.png and settling.html")
    return results


if __name__ == "__main__":
    main(*map(int, sys.argv[1:2]))
