"""Tries each column and each state as the cause of a disturbance that `diagnose` suspects.

A cause's effect on the innovations follows from the filter's own linearisation, so the test is a linear regression.
"""

from typing import NamedTuple

import numpy as np

from mechfit.estimation.filtering.augmented_state import CONSTANT_DISTURBANCE
from mechfit.estimation.filtering.forward_pass import FilterProblem, ForwardPass
from mechfit.estimation.filtering.residual_correlation import TINY
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.linalg.recursion import recursion

CLEAR_LEAD = 3.0
"""The lead in log likelihood, a ratio of about 20, that sets one suspect or cause apart from the next."""
_MOST_LAGS = 5
"""The longest lag, in rows, at which a column is tried as a cause. Each further lag weakens the corrected test."""
_RANK_TOLERANCE = 1e-8
"""The relative singular value below which the effects of the initial values count as linearly dependent."""
_CONFOUNDED = 1e-6
"""A cause is not tested if the initial values and an offset mimic all but this share of its effect."""


class Cause(NamedTuple):
    """The column or state that best explains a disturbance. The defaults stand for none.

    `p_value` allows for the number of columns and lags, and `candidate` is its place among them. The other fields are
    as in `Diagnosis.table`.
    """

    p_value: float = 1.0
    candidate: int = 0
    follows: str = ""
    or_else: str = ""
    lag: float = np.nan
    slope: float = np.nan


class CauseSearch:
    """The candidate causes of one suspect, with the states as they were estimated in the pass `forward`.

    A column at lag 0 acts on a sensor in its own row. On the process it acts until the next row, or else since the
    last. A state has a value that was known before the row, since one that had seen the row would explain its noise.
    """

    def __init__(self, problem: FilterProblem, forward: ForwardPass, is_sensor: bool) -> None:
        self._problem, n_rows = problem, len(problem.times)
        covariates = problem.covariates(forward).interpolate(limit_direction="both")
        wait = 0 if is_sensor else 1

        def earlier(values: Array, rows: int) -> Array:
            return values[(np.arange(n_rows) - rows).clip(0)]

        shifts = range(min(_MOST_LAGS, n_rows // 10) + wait + 1)
        self._candidates = [(name, max(shift - wait, 0)) for name in covariates for shift in shifts]
        signals = [earlier(covariates[name].to_numpy(), shift) for name in covariates for shift in shifts]
        states = _predicted_states(forward) if is_sensor else earlier(forward.means, 1)
        self._candidates += [(name, 0) for name in problem.state.model_states]
        self._signals = np.column_stack([*signals, states[:, : len(problem.state.model_states)]])

    def __len__(self) -> int:
        return len(self._candidates)

    def _effects(self, forward: ForwardPass, signals: Array) -> list[Array]:
        """How the whitened innovations respond to errors that the filter does not know of, to first order.

        The three matrices have a row for each measured value. The first has a column for each uncertain initial value,
        the second one for a constant disturbance, and the third one for each signal, taken as the disturbance.
        """
        n_rows, size = len(signals), self._problem.state.size
        is_uncertain = np.diag(self._problem.initial_covariance) > 0
        n_uncertain = is_uncertain.sum()
        causes = np.zeros((n_rows, size, n_uncertain + 1 + signals.shape[1]))
        causes[0, :, :n_uncertain] = np.eye(size)[:, is_uncertain]
        causes[:, CONSTANT_DISTURBANCE, n_uncertain:] = np.column_stack([np.ones(n_rows), signals])
        steps = forward.update_matrices[:-1] @ forward.transitions[:-1]
        steps[:, CONSTANT_DISTURBANCE] = 0.0  # each interval's disturbance replaces the one before
        state_errors = recursion(causes[0], steps, causes[1:])
        effects = forward.whitened_jacobians @ forward.transitions @ state_errors
        return np.split(effects[forward.is_measured], [n_uncertain, n_uncertain + 1], axis=1)

    def likeliest(self, forward: ForwardPass) -> Cause:
        """Regress the whitened innovations on each candidate's effect, beside those of the start and of an offset."""
        from scipy.special import stdtr

        start, offset, effects = self._effects(forward, self._signals)
        nuisances, whole_norms = np.hstack([start, offset]), np.linalg.norm(effects, axis=0)
        innovations = _unexplained(forward.whitened[forward.is_measured], nuisances)
        effects = _unexplained(effects, nuisances)
        norms = np.linalg.norm(effects, axis=0)
        dof = len(innovations) - nuisances.shape[1] - 1
        if not self._candidates or dof < 1:
            return Cause()
        r_squared = np.nan_to_num((innovations @ effects / norms) ** 2 / (innovations @ innovations))
        r_squared = np.where(norms > _CONFOUNDED * whole_norms, r_squared, 0.0).clip(0, 1 - 1e-15)
        gains = -len(innovations) / 2 * np.log1p(-r_squared)
        best = int(r_squared.argmax())
        best_name, best_lag = self._candidates[best]
        close = (self._candidates[k][0] for k in np.argsort(-gains) if gains[k] > gains[best] - CLEAR_LEAD)
        return Cause(
            p_value=2 * len(self._candidates) * stdtr(dof, -np.sqrt(dof * r_squared[best] / (1 - r_squared[best]))),
            candidate=best,
            follows=best_name,
            or_else=next((name for name in close if name != best_name), ""),
            lag=best_lag,
            slope=innovations @ effects[:, best] / norms[best] ** 2,
        )

    def log_likelihood(self, forward: ForwardPass, cause: Cause) -> float:
        """That of a pass, had its disturbance also had this cause and an offset.

        Like a disturbance, each is given its likeliest variance and not its likeliest value, so that suspects with a
        cause and without one can be compared. A score z then gains (z² − 1 − ln z²)/2, if it is above 1.
        """
        _, offset, effect = self._effects(forward, self._signals[:, [cause.candidate]])
        directions = np.hstack([offset, _unexplained(effect, offset)])
        scores = forward.whitened[forward.is_measured] @ directions / (np.linalg.norm(directions, axis=0) + TINY)
        squares = np.maximum(scores**2, 1.0)
        return forward.log_likelihood + float(np.sum(squares - 1 - np.log(squares))) / 2


def _predicted_states(forward: ForwardPass) -> Array:
    """The augmented state at each row before its update, x − K v, where K = (I − KH)⁻¹ P Hᵀ S⁻¹."""
    corrections = forward.covariances @ forward.whitened_jacobians.mT @ forward.whitened[:, :, None]
    return forward.means[:, : corrections.shape[1]] - (np.linalg.pinv(forward.update_matrices) @ corrections)[:, :, 0]


def _unexplained(values: Array, regressors: Array) -> Array:
    """What least squares on the regressors leaves of a vector, or of each column of a matrix."""
    scaled = regressors / (np.linalg.norm(regressors, axis=0) + TINY)
    return values - scaled @ np.linalg.lstsq(scaled, values, rcond=_RANK_TOLERANCE)[0]
