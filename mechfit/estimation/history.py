"""The iterates of a search: for `Fit.history`, for the progress display, and for what is kept if it is stopped."""

from typing import Any

import numpy as np
import pandas as pd

from mechfit._util.progress import Progress
from mechfit.estimation.problem import EstimationProblem
from mechfit.numerics.evaluator import Evaluation


class History:
    """An observer of a search, which records each iterate and advances the progress display."""

    def __init__(self, problem: EstimationProblem, progress: Progress | None = None) -> None:
        self.problem = problem
        self.progress = progress or Progress(None)
        self._rows: list[list[Any]] = []

    def __call__(self, stage: str, evaluation: Evaluation) -> None:
        problem = self.problem
        residual = problem.weights * (evaluation.outputs[-len(problem.samples) :] - problem.measured)
        self._rows.append([stage, float(residual @ residual), *problem.parameter_map.to_values(evaluation.theta)])
        self.progress.advance(f"rss {residual @ residual:.6g}")

    def frame(self) -> pd.DataFrame:
        """A row for each iterate, with its stage, its sum of squares and its parameters in the user's units."""
        table = pd.DataFrame(self._rows, columns=["stage", "rss", *self.problem.parameter_map.labels])
        table.index.name = "iteration"
        return table

    def best(self) -> pd.Series:
        """The parameters with the least sum of squares, and that `objective`. Before any iterate, they are the start.

        IPOPT's iterates need not solve the model's equations, so their sums do not count.
        """
        table = self.problem.parameter_map
        rows = [row for row in self._rows if row[0] != "ipopt" and np.isfinite(row[1])]
        _, rss, *values = min(rows, key=lambda row: row[1], default=["", np.nan, *table.to_values(table.start)])
        return pd.Series([*values, rss], [*table.labels, "objective"], name="best")
