"""The verb `plot`. Matplotlib loads on its first use.

To give a new class of result its figure:

1. Write a function `draw_x(result) -> Figure` in the `plot_*` module of its subject. Start from `panel_figure` in
   `figure_style`, and pass each of the user's names through `plain_label`. Do not use pyplot. Where there may be
   too much to show, let a `Caption` of `choice` choose, and take the colours from a `Key`.
2. Add the class and the function to that module's `DRAWINGS`. If the module is new, add its table to `_drawings` below.
   The first class that matches is used, so a subclass with a figure of its own goes before its base.
3. Draw only from the result, since one that was loaded from a file may have no model. What only the model can give
   must be computed in the result's `completed()`.

`write_report` then shows the figure too. It draws every result, so each needs an entry.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import pandas as pd

from mechfit._util.argument_rules import checked_later
from mechfit._util.checked_calls import checked
from mechfit.errors import DataError
from mechfit.results import Result, counted

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _drawings() -> dict[type, Callable[[Any], "Figure"]]:
    """The function that draws each class of result. These imports load matplotlib, so they wait until here."""
    from mechfit.report import (
        plot_design,
        plot_filtering,
        plot_fit,
        plot_reconciliation,
        plot_selection,
        plot_simulation,
        plot_study,
        plot_uncertainty,
    )

    return {
        **plot_fit.DRAWINGS,
        **plot_simulation.DRAWINGS,
        **plot_study.DRAWINGS,
        **plot_uncertainty.DRAWINGS,
        **plot_selection.DRAWINGS,
        **plot_design.DRAWINGS,
        **plot_filtering.DRAWINGS,
        **plot_reconciliation.DRAWINGS,
    }


def _with_warnings(figure: "Figure", warnings: tuple[str, ...]) -> "Figure":
    """The figure, with the first of its result's warnings in the caption, and a count of the others."""
    from mechfit.report.choice import Caption

    caption = Caption()
    if warnings:
        others = f" The summary has {counted(len(warnings) - 1, 'more warning')}." * (len(warnings) > 1)
        caption.add(f"Warning: {warnings[0]}{others}".replace("$", r"\$"))
    return caption.write(figure)


@checked(result=checked_later)
def plot(result: Result | pd.DataFrame) -> "Figure":
    """Draw the standard figure of a result.

    Of many runs, responses or parameters it shows those that failed first. Its caption says what it leaves out.

    Args:
        result: Any one result, such as a `Fit` or a `Design`, or a table from `simulate`, `sweep` or `predict`.

    Returns:
        A matplotlib figure, which pyplot does not track, so it need not be closed. It shows by itself in a notebook. In
        a script, call its `savefig` or its `show`.

    Raises:
        DataError: This is no result, or a table without responses.

    Examples:
        >>> import mechfit as mf
        >>> run = mf.Experiment(times=[0, 1, 2], initial={"A": 1, "B": 0}, responses=["A", "B"])
        >>> figure = mf.plot(mf.simulate(mf.reactors.batch("A -> B"), run, values={"k1": 0.5}))
        >>> [panel.get_ylabel() for panel in figure.axes]
        ['A', 'B']
        >>> figure.savefig("decay.png")
    """
    for kind, draw in _drawings().items():
        if isinstance(result, kind):
            return _with_warnings(draw(result), result.warnings if isinstance(result, Result) else ())
    raise DataError(f"There is no plot of a {type(result).__name__}. Pass one result, such as a Fit.")
