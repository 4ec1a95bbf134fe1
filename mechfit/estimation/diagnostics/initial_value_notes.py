"""What a fit took for granted at the start of its experiments, for its summary."""

from collections.abc import Iterator

import numpy as np

from mechfit.errors import listing
from mechfit.estimation.solve.driver import EstimationSolution
from mechfit.models.frontend.symbol_table import ModelQuantity
from mechfit.numerics.casadi_functions import Array

_FAR = 6
"""A measurement contradicts an initial value if they differ by this many times the response's rms residual."""
_LEAST_GAP = 1e-3
"""They must also differ by this share of the value, since the residuals of a perfect fit are nearly zero."""


def notes_on(estimation: EstimationSolution, residuals: Array) -> tuple[str, ...]:
    """`Fit.notes`: the measurements at the start that were left out and disagree, or were taken as exact.

    The `residuals` are in the order of the user's tables.
    """
    timeline = estimation.problem.bound_model.timeline
    samples = estimation.problem.samples
    at_start = np.flatnonzero(samples.time == timeline.t0[samples.segment]) if timeline.equations.n_states else ()
    counted = {(samples.experiment[k], samples.responses[samples.response[k]]) for k in at_start}
    taken_as_exact: dict[ModelQuantity, None] = {}
    ignored: dict[ModelQuantity, dict[int, float]] = {}
    for k, (bound_experiment, start, measured) in enumerate(
        zip(timeline.bound_experiments, timeline.starts, timeline.measured, strict=True)
    ):
        for quantity, value in measured.items():
            if quantity in start.numbers and quantity not in bound_experiment.initial:
                if value and quantity not in bound_experiment.precision.of_initial_values:
                    taken_as_exact[quantity] = None
            elif quantity in start.idle and (k, quantity) not in counted:
                ignored.setdefault(quantity, {})[k] = value
    notes = list(_contradicted(estimation, residuals, ignored))
    if taken_as_exact:
        notes.append(
            f"The first measurement of {listing(taken_as_exact)} is taken as the exact initial value. If it is "
            "noisy, the intervals are too narrow: estimate it too, with Parameter(local=True), or give its error, "
            f"as in sigma={{'{next(iter(taken_as_exact))}(0)': 0.01}}."
        )
    return tuple(notes)


def _contradicted(
    estimation: EstimationSolution, residuals: Array, ignored: dict[ModelQuantity, dict[int, float]]
) -> Iterator[str]:
    """A note for each quantity that starts far from its measurement, in the experiment where it is furthest.

    `ignored` holds the measurements at the start that were left out of the fit, by quantity and experiment.
    """
    bound_model, trajectory = estimation.problem.bound_model, estimation.optimum.solution.trajectory
    equations, samples = bound_model.equations, estimation.problem.samples
    responses = samples.response[estimation.problem.order]
    for quantity, measured in ignored.items():
        deviations = residuals[responses == samples.responses.index(quantity)]
        function = equations.function(equations.structure.reduced(equations.outputs[quantity], at_start=True))
        initial_values = function(trajectory.arguments[trajectory.collocation.groups.first[list(measured)]])[:, 0]
        gaps = np.abs(initial_values - list(measured.values()))
        worst = int(gaps.argmax())
        if len(deviations) and gaps[worst] > max(
            _FAR * np.sqrt(np.mean(deviations**2)), _LEAST_GAP * abs(initial_values[worst])
        ):
            k = list(measured)[worst]
            yield (
                f"'{quantity}' starts at {initial_values[worst]:.4g} in {bound_model.bound_experiments[k].label}, "
                f"but is measured as {measured[k]:.4g} there. No parameter can affect that measurement, so it is "
                "left out."
            )
