"""The settling column at Péclet 10, beside least_squares over a sparse BDF method of lines; and the sand column."""

from pathlib import Path

import numpy as np
from peers import race
from scipy.optimize import least_squares
from solutions import paper_grid, sand_column, settling_by_lines

import mechfit as mf

GRID, TRUTH, START = paper_grid(4000), (0.05, 1), {"v": 0.035, "D": 2}
SAND = Path(__file__).resolve().parents[2] / "shared" / "reference" / "sand_column.csv"


def cheapest_lines(exact, error):
    """The fewest cells, and then the loosest tolerance, that are as accurate as mechfit is."""
    for cells in (100, 200, 400, 800, 1600):
        for rtol in (1e-4, 1e-5, 1e-6, 1e-7):
            if np.abs(settling_by_lines(*GRID.values(), *TRUTH, cells, rtol) - exact).max() <= error:
                return cells, rtol
    raise SystemExit("The method of lines does not reach that accuracy.")


if __name__ == "__main__":
    exact = settling_by_lines(*GRID.values(), *TRUTH, 6000, 1e-9)

    def ours():
        return mf.estimate(mf.transport.settling_column(), mf.Experiment({**GRID, "C": exact}), START)

    error = ours().residuals["residual"].abs().max()
    lines = cheapest_lines(exact, error)

    def peer():
        start = list(START.values())
        return least_squares(lambda p: settling_by_lines(*GRID.values(), *p, *lines) - exact, start, x_scale=start).x

    race(
        f"500 samples, to {error:.0e}",
        {"mechfit": lambda: ours().estimates, "BDF, {} cells, rtol {:g}".format(*lines): peer},
    )
    if SAND.exists():
        run = mf.Experiment(SAND, initial={"c": 0})
        race("The sand column", {"mechfit": lambda: mf.estimate(sand_column(), run, ["v", "D"]).estimates}, repeats=1)
