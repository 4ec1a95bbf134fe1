"""Error models: what the measurement errors are assumed to be, and so what is minimised.

This module has the constant variance, on the responses or their logarithms, and Huber's loss. The
models whose own parameters join θ are in `variances`.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Self

import casadi as ca
import numpy as np

from mechfit.estimation.problem import Problem
from mechfit.models.collocation import Solution
from mechfit.nlp.condensed import Task
from mechfit.nlp.curvature import Curvature
from mechfit.nlp.functions import Array
from mechfit.nlp.likelihood import Density, Likelihood
from mechfit.nlp.objectives import Misfit, Region, Squares
from mechfit.nlp.trajectory import Trajectory

Refit = Callable[[Task, Solution], Solution]
"""Minimises a task from a nearby solution."""

LOG_2PI = math.log(2 * math.pi)


class Constant:
    """Independent Gaussian errors of one variance, once weighted: least squares.

    `scale` is that standard deviation. It sets how much the priors count beside the data.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.layout, self.samples = problem, problem.layout, problem.samples
        self.measured, self.weights = problem.collocation.measured, problem.weights
        self.counts = np.ones(len(self.weights), int)
        """How many times each sample counts, in a resampled data set."""
        self.is_known = problem.sigma_is_known
        self.priors = self.layout.prior_terms
        self.size = float(np.sqrt(np.mean((self.weights * self.measured) ** 2))) or 1.0
        self.scale = 1.0 if self.is_known else 0.05 * self.size
        self.doubts: list[str] = []

    def but(self, **changes: object) -> Self:
        """A copy with other measurements or another scale."""
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    def deviations(self, outputs: Array) -> Array:
        """The weighted residuals, prediction less measurement."""
        return self.weights * (outputs - self.measured)

    def pilot(self) -> Task:
        """Plain least squares, with which every search begins."""
        layout = self.layout
        squares = Squares(self.measured, self.weights * np.sqrt(self.counts), self.priors, self.scale)
        return Task(squares, self.problem.region, np.abs(layout.start), layout.logarithmic)

    def task(self) -> Task:
        return self.pilot()

    def prepared(self, pilot: Trajectory) -> tuple[Self, Trajectory]:
        """This model with its own unknowns started from a least-squares fit."""
        return self, pilot

    def next_scale(self, outputs: Array, dof: int) -> float:
        if self.is_known or not self.priors.parts:
            return self.scale
        return max(
            float(np.linalg.norm(self.deviations(outputs).repeat(self.counts))) / math.sqrt(max(dof, 1)),
            1e-7 * self.size,
        )

    def converged(self, solution: Solution, dof: int, refit: Refit) -> tuple[Self, Solution]:
        """Refit until the scale is the one that the residuals give."""
        model = self.but(scale=self.next_scale(solution.trajectory.outputs, dof))
        for _ in range(200):
            solution = refit(model.task(), solution)
            scale = model.next_scale(solution.trajectory.outputs, dof)
            if abs(scale - model.scale) <= 1e-7 * scale:
                break
            model = model.but(scale=scale)
        return model, solution

    def statistic(self, rise: Array, u: Array, dof: int) -> Array:
        """A rise in the cost from the solution u, as an F with one degree of freedom, or a χ² if sigma is known."""
        return rise / self.variance(u, dof)

    def innovations(self, u: Array) -> Array:
        """The residuals, made independent and of about unit variance."""
        return self.deviations(self.outputs(u)) / self.sigma(u, len(self.weights))

    def disturbed(self, u: Array, innovations: Array) -> Array:
        """The measurements that would have these innovations, if u were the truth."""
        return self.outputs(u) - innovations * self.sigma(u, len(self.weights)) / self.weights

    def sigma(self, u: Array, dof: int) -> float:
        """The standard deviation of a weighted residual."""
        return (
            1.0 if self.is_known else float(np.linalg.norm(self.deviations(self.outputs(u)))) / math.sqrt(dof) + 1e-300
        )

    def log_posterior(self, u: Array, misfit: Misfit, variance: float) -> float:
        """With flat priors where none is given, and an unknown sigma integrated out under Jeffreys' prior."""
        if self.is_known:
            return -misfit.value(u)
        deviations, priors = self.deviations(self.outputs(u)), self.priors(u)
        return float(-len(deviations) * np.log(deviations @ deviations) - priors @ priors) / 2

    def variance(self, u: Array, dof: int, exact: bool = False) -> float:
        """What multiplies the inverse Hessian to give the covariance, and a rise in the cost to give a χ²."""
        if self.is_known:
            return 1.0
        if self.priors.parts:
            return self.scale**2 if dof > 0 else math.nan
        return float(np.sum(self.deviations(self.outputs(u)) ** 2)) / dof if dof > 0 else math.nan

    def covariance_root(self, curvature: Curvature, u: Array, dof: int, exact: bool) -> Array:
        return curvature.root(exact) * math.sqrt(self.variance(u, dof, exact))

    def outputs(self, u: Array) -> Array:
        return u[-len(self.weights) :]

    def _jacobian_term(self) -> float:
        """What turns a density of weighted residuals into one of the measurements."""
        is_log = self.problem.question.errors == "log"
        return float(np.log(self.weights).sum() - is_log * self.measured.sum())

    def log_likelihood(self, u: Array) -> float:
        n, rss = len(self.weights), float(np.sum(self.deviations(self.outputs(u)) ** 2))
        spread = rss if self.is_known else n * (1 + float(np.log(rss / n)))
        return self._jacobian_term() - (spread + n * LOG_2PI) / 2

    def estimates(self, u: Array, dof: int) -> dict[str, float]:
        """What was estimated about the noise."""
        return {} if self.is_known else {"sigma": math.sqrt(self.variance(u, dof))}

    def _counted(self, density: Density, n_theta: int) -> Density:
        """The first slot of each term is the sample that it is for."""
        counts = self.counts[density.slots[:, 0] - n_theta]
        return density._replace(slots=density.slots.repeat(counts, axis=0), data=density.data.repeat(counts, axis=0))

    def term_samples(self) -> Array:
        """The sample that each of the innovations is for."""
        return np.arange(len(self.weights))

    def _prior_densities(self) -> list[Density]:
        return [Density(f.arguments, f.expressions, ca.SX(0), slots, data) for f, slots, data in self.priors.parts]

    def _task_for(self, misfit: Misfit, lower: Array, upper: Array, logarithmic: Array) -> Task:
        """A task with the model's own unknowns after the parameters."""
        layout, region = self.layout, self.problem.region
        widened = Region(
            np.append(region.lower, lower), np.append(region.upper, upper), region.limits, region.is_equality
        )
        typical = np.append(np.abs(layout.start), np.full(len(lower), 0.5))
        return Task(misfit, widened, typical, np.append(layout.logarithmic, logarithmic).astype(bool))


class Huber(Constant):
    """Squares for small residuals and absolute values for large ones.

    The scale is Huber's proposal 2, and the covariance has his small-sample correction (Robust
    Statistics, 1981, sections 7.6 and 7.7).
    """

    THRESHOLD = 1.345
    """In standard deviations. It costs 5% of the efficiency where errors are Gaussian."""
    _INSIDE = math.erf(THRESHOLD / math.sqrt(2))
    _DENSITY = math.exp(-(THRESHOLD**2) / 2) / math.sqrt(2 * math.pi)
    _MEAN_SQUARE = _INSIDE - 2 * THRESHOLD * _DENSITY + THRESHOLD**2 * (1 - _INSIDE)

    def task(self) -> Task:
        y, measured, weight = ca.vertsplit(arguments := ca.SX.sym("a", 3))
        slots = len(self.layout) + np.arange(len(self.weights))[:, None]
        data = np.column_stack([self.measured, self.weights / self.scale])
        density = Density(arguments, weight * (y - measured), ca.SX(0), slots, data, self.THRESHOLD)
        misfit = Likelihood(
            [self._counted(density, len(self.layout)), *self._prior_densities()],
            self.size * math.sqrt(len(slots)) / self.scale,
        )
        return self._task_for(misfit, *np.zeros((3, 0)))

    def next_scale(self, outputs: Array, dof: int) -> float:
        if self.is_known:
            return 1.0
        sizes = np.sort(np.abs(self.deviations(outputs).repeat(self.counts)))
        # With the k smallest residuals inside the threshold, Σψ² = dof·E ψ² gives the scale outright.
        room = max(dof, 1) * self._MEAN_SQUARE - self.THRESHOLD**2 * np.arange(len(sizes))[::-1]
        scales = np.sqrt(np.cumsum(sizes**2) / np.where(room > 0, room, np.nan))
        return max(float(np.nanmin(scales)), 1e-7 * self.size)

    def sigma(self, u: Array, dof: int) -> float:
        return self.scale

    def log_posterior(self, u: Array, misfit: Misfit, variance: float) -> float:
        """Huber's loss is no true density of the errors, so it is tempered to the estimator's own variance."""
        priors = float(np.sum(self.priors(u) ** 2)) / 2
        return -(misfit.value(u) - priors) / variance - priors

    def _factors(self, u: Array, dof: int) -> tuple[float, float, float]:
        z = self.deviations(self.outputs(u)) / self.scale
        inside = max(float(np.mean(np.abs(z) <= self.THRESHOLD)), 1 / len(z))
        correction = 1 + (len(z) - dof) / len(z) * (1 - inside) / inside
        squares = float(np.sum(np.minimum(np.abs(z), self.THRESHOLD) ** 2)) / dof if dof > 0 else math.nan
        return (self._MEAN_SQUARE, self._INSIDE, 1.0) if self.is_known else (squares, inside, correction)

    def variance(self, u: Array, dof: int, exact: bool = False) -> float:
        squares, inside, correction = self._factors(u, dof)
        return correction * squares / inside

    def covariance_root(self, curvature: Curvature, u: Array, dof: int, exact: bool) -> Array:
        squares, inside, correction = self._factors(u, dof)
        if exact or math.isnan(squares):
            return super().covariance_root(curvature, u, dof, exact)
        z, factors = self.deviations(self.outputs(u)) / self.scale, np.ones(len(curvature.residual))
        factors[: len(z)] = np.sqrt(np.maximum(np.abs(z) / self.THRESHOLD, 1) / squares) * inside / correction
        return replace(curvature, jacobian=factors[:, None] * curvature.jacobian).root(False)

    def log_likelihood(self, u: Array) -> float:
        z = np.abs(self.deviations(self.outputs(u))) / self.scale
        clipped = np.minimum(z, self.THRESHOLD)
        area = math.sqrt(2 * math.pi) * (self._INSIDE + 2 * self._DENSITY / self.THRESHOLD)
        return self._jacobian_term() - float(clipped @ (z - clipped / 2)) - len(z) * math.log(area * self.scale)

    def estimates(self, u: Array, dof: int) -> dict[str, float]:
        return {} if self.is_known else {"sigma": self.scale}
