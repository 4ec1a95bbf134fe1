"""Finds parameters that the data bound on one side only.

A process that is over before the first sample has any rate above some least one. Noise still makes a shallow
minimum at the edge of that plateau, and its curvature gives a standard error that means nothing.
"""

from contextlib import suppress

import numpy as np

from mechfit.errors import ModelError, SolveError
from mechfit.estimation.solving import Answer
from mechfit.models.marching import solve_at
from mechfit.nlp.functions import Array
from mechfit.results import quantile

_FAR = 100.0
_WEAK = 40.0
"""A parameter is looked into if, with the others held, it is fewer than this many standard errors from zero."""
_MOST = 6
_STEPS = 100


def one_sided(answer: Answer, errors: Array) -> dict[int, bool]:
    """The places of such parameters, and whether each may be far larger, and not far smaller."""
    optimum, layout, noise = answer.optimum, answer.problem.layout, answer.noise
    if not optimum.is_stable or not (noise.is_known or answer.dof > 0):
        return {}
    point, values, found = optimum.point, layout.to_values(optimum.theta), {}
    level = quantile(0.95, None if noise.is_known else answer.dof)
    effects = np.linalg.norm(point.jacobian[:, : len(layout)], axis=0) * np.where(layout.logarithmic, 1, np.abs(values))
    strengths = np.where(
        np.isfinite(errors) & (values != 0), noise.statistic(effects**2, answer.values, answer.dof), np.inf
    )
    for k in np.argsort(strengths)[: min(_MOST, int((strengths < _WEAK**2).sum()))].tolist():
        for factor in (_FAR, 1 / _FAR):
            moved, theta = values.copy(), optimum.theta.copy()
            moved[k] = np.clip(factor * values[k], *layout.bounds[k])
            theta[: len(layout)] = layout.to_theta(moved)
            if abs(moved[k] - values[k]) < 2 * level * errors[k] or not point.task.region.allows(theta):
                continue
            with suppress(SolveError, ModelError):
                far = point.on(solve_at(answer.problem.collocation, theta, _STEPS).trajectory)
                if noise.statistic(np.array(far.cost - point.cost), answer.values, answer.dof) < level**2:
                    found[k] = factor > 1
                    break
    return found
