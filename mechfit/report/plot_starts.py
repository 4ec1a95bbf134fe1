"""The waterfall plot of a search from several starts."""

from typing import Any

import numpy as np
import pandas as pd

from mechfit.report.figure_style import GREY, PALETTE
from mechfit.results import counted

_LINEAR_BELOW = 1.0
"""The axis is linear up to this deviance, so that zero has a place on it."""


def draw_waterfall(ax: Any, minima: pd.DataFrame) -> None:
    """Where each start ended, best first. A level stretch is a minimum that several starts have found."""
    ends, dropped = np.repeat(minima.iloc[:, 1].to_numpy(), minima.iloc[:, 2]), minima.attrs.get("dropped", [])
    deviances = np.append(ends, dropped)
    ranks = 1 + np.argsort(np.argsort(deviances, kind="stable"))
    ax.plot(np.sort(ranks), np.sort(deviances), color=GREY, lw=0.8)
    ax.plot(ranks[: len(ends)], ends, "o", color=PALETTE[0], ms=4, label="a minimum")
    if len(dropped):
        ax.plot(ranks[len(ends) :], dropped, "x", color=PALETTE[1], ms=4, label="given up as hopeless")
        ax.legend(frameon=False, fontsize="small")
    ax.set_yscale("symlog", linthresh=_LINEAR_BELOW)
    ax.set(xlabel="starts, best first", ylabel="deviance from the best")
    ax.set_ylim(-_LINEAR_BELOW / 5, 2 * max(deviances.max(), _LINEAR_BELOW))
    ax.locator_params(axis="x", integer=True)
    failed = minima.attrs["failed"] - len(dropped)
    ax.set_title("Where the starts ended" + f", but for {counted(failed, 'failure')}" * bool(failed), fontsize="medium")
