"""Solves the full NLP from a guess made of the data, for a model that cannot be simulated from its start.

IPOPT varies θ and the unknowns z together, to minimise the objective subject to the collocation equations c(z, θ) = 0.
The states begin at their measurements, as in Bock's multiple shooting, so no error has time to grow. If the model is
unstable even at the solution, it is never simulated: the mesh is halved, and the fit repeated, until the outputs
settle.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mechfit.errors import SolveError
from mechfit.estimation.problem import EstimationProblem
from mechfit.estimation.solve.ipopt_polish import LocalMinimum
from mechfit.models.frontend.rule_tracer import When
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.collocation.trajectory import Trajectory
from mechfit.numerics.kernels.triggers import KINK
from mechfit.numerics.nlp import ipopt
from mechfit.numerics.nlp.full_space import FullSpaceNLP, Scales, unknown_scales
from mechfit.numerics.nlp.levenberg_marquardt import LeastSquaresProblem
from mechfit.numerics.nlp.reduced_hessian_kkt import reduced_hessian_at
from mechfit.simulation.consistent_initialization import solve_starts
from mechfit.simulation.discretized import MOST_ELEMENTS, MeshSolution
from mechfit.simulation.time_refinement import USELESS, relative_errors

_LEAST_ELEMENTS = 20
"""The first mesh has at least this many elements in each experiment, since no simulation can choose one."""
_MOST_HALVINGS = 6
"""How often the mesh may be halved. Each time doubles the size of the NLP."""
_ROUNDING = 1e-9
"""It keeps a number of elements that is whole, but for rounding, from being rounded up."""
_EXPECTED_RESIDUALS = 0.1
"""The objective is scaled as if the residuals were this share of the data, since those of the guess are zero."""
_IPOPT_OPTIONS = {"constr_mult_init_max": 0.0, "tol": 1e-10}
"""The multipliers start at zero, and not at a least-squares estimate from a guess that violates the equations."""
_ACTIVE = 1e-6
"""The distance within which a scaled constraint among the parameters counts as active."""


class SimultaneousSolver:
    """Minimises a least-squares problem without ever simulating the model. `observe` sees each of IPOPT's iterates."""

    def __init__(
        self, problem: EstimationProblem, least_squares: LeastSquaresProblem, observe: Callable[[Trajectory], None]
    ) -> None:
        self.problem = problem
        self.discretized = problem.discretized
        self.least_squares = least_squares
        self.observe = observe

    def guess(self, theta: Array) -> MeshSolution:
        """A first trajectory, in which measured unknowns follow their data and the others keep their first values."""
        discretized, timeline = self.discretized, self.discretized.timeline
        if (hybrid := discretized.equations.hybrid) and (hybrid.forms.watches or hybrid.forms.settles):
            raise SolveError("The data give no start for a run with a steady state, or with events that move.")
        initial = solve_starts(discretized, theta)
        mesh = discretized.fixed
        if mesh is None:
            share = discretized.coarsest.lengths / (timeline.end - timeline.t0)[discretized.coarsest.segment]
            mesh = discretized.coarsest.split(np.ceil(_LEAST_ELEMENTS * share - _ROUNDING).clip(1).astype(int))
        collocation_system = discretized.collocation(mesh)
        structure, samples = discretized.equations.structure, self.problem.samples
        unknowns = collocation_system.groups.spread(initial.consistent)
        places = {key: k for k, key in enumerate([*structure.x, *((q, When.NOW) for q in structure.z)])}
        for response, quantity in enumerate(samples.responses):
            if (k := places.get((quantity, When.NOW))) is None:
                continue
            for segment in np.unique(samples.segment[samples.response == response]).tolist():
                in_series = (samples.response == response) & (samples.segment == segment)
                times, group = np.unique(np.append(timeline.t0[segment], samples.time[in_series]), return_inverse=True)
                values = np.append(initial.consistent[segment, k], samples.measured[in_series])
                means = np.bincount(group, values) / np.bincount(group)
                points = collocation_system.groups.first[segment] + np.arange(collocation_system.groups.sizes[segment])
                unknowns[points, k] = np.interp(collocation_system.data[points, 0], times, means)
        unknowns[collocation_system.groups.first] = initial.start
        return MeshSolution(discretized.guess(collocation_system, theta, unknowns))

    def solve(self, guess: MeshSolution) -> LocalMinimum:
        """The minimum on the mesh of a guess. It is marked as unstable, since no simulation has confirmed it."""
        least_squares, origin = self.least_squares, guess.trajectory
        sizes = least_squares.sizes(origin.theta, np.full(len(origin.theta), np.inf))
        scales = Scales(sizes, [unknown_scales(origin)], (_EXPECTED_RESIDUALS * least_squares.objective.data_norm) ** 2)
        nlp = FullSpaceNLP(least_squares.objective, least_squares.feasible_set, origin.theta, [origin], scales)
        options = {**_IPOPT_OPTIONS, **self.problem.settings.solver_options}
        outcome = ipopt.solve(nlp, np.zeros(len(nlp.lower)), options, lambda x: self.observe(nlp.at(x)))
        if not outcome.solved:
            raise SolveError(f"IPOPT, started from the data, stopped with: {outcome.message}")
        trajectory = nlp.snapped(outcome.iterate)
        feasible_set = least_squares.feasible_set
        on_bound = feasible_set.on_bound(trajectory.theta)
        active = feasible_set.is_equality | (nlp.constraints(outcome.iterate.x)[trajectory.unknowns.size :] > -_ACTIVE)
        try:
            hessian = reduced_hessian_at(nlp, least_squares.objective, outcome.iterate, on_bound, active, sizes)
        except RuntimeError:
            raise SolveError("IPOPT, started from the data, ended where the equations are singular.") from None
        return LocalMinimum(least_squares, MeshSolution(trajectory), hessian, on_bound, active, is_stable=False)

    def refined(self, optimum: LocalMinimum) -> LocalMinimum:
        """The optimum on a mesh that meets the tolerance, as far as halving gets it there."""
        discretized = self.discretized
        if discretized.timeline.agenda.kinds.min(initial=KINK) < KINK and optimum.solution.mesh.history is None:
            raise SolveError("The model cannot be simulated at the estimates, so the times of its jumps are not known.")
        for halving in range(_MOST_HALVINGS + 1):
            coarse = optimum.solution
            mesh = coarse.mesh.split(2)
            fine = self.solve(MeshSolution(discretized.interpolated(coarse.trajectory, mesh)))
            error = float(np.abs(relative_errors(discretized, coarse.trajectory.outputs, fine.solution)).max())
            is_last = halving == _MOST_HALVINGS or fine.solution.trajectory.collocation.counts.max() > MOST_ELEMENTS
            if discretized.fixed or error <= discretized.tolerance or is_last:
                break
            optimum = fine
        if error > max(USELESS, discretized.tolerance) and not discretized.fixed:
            raise SolveError("The fit does not settle as the mesh is refined. The model may have a singular point.")
        return replace(optimum, solution=replace(coarse, error=error))
