"""What a fit whose minimum lies on a kink says about its standard errors."""

from mechfit.errors import listing
from mechfit.estimation.solve.driver import EstimationSolution


def kink_notes(estimation: EstimationSolution) -> tuple[str, ...]:
    """A note for `Fit.notes` that names the parameters which cross the kink, if there is one."""
    if (on_kink := estimation.optimum.on_kink) is None:
        return ()
    labels = estimation.problem.parameter_map.labels
    names = [label for label, is_on_kink in zip(labels, on_kink, strict=False) if is_on_kink]
    return (
        f"The minimum lies on a kink in {listing(names or labels)}, as when a break point or a jump falls on a "
        "sampling time. "
        "The standard errors are one-sided, from the side that determines the parameters less well, and so are only "
        "approximate. profile gives intervals that hold on both sides.",
    )
