"""From a start to a local minimum: simulate, descend, refine the mesh, and let IPOPT finish.

The descent is Levenberg–Marquardt on the condensed problem, to minimise ‖r(θ, z(θ))‖², where the unknowns z(θ) solve
the collocation equations at every iterate. `LocalSearch.from_start` goes through these stages:

1. It simulates at the start. If that fails or runs away, `SimultaneousSolver` starts from the data instead.
2. It descends. If the fit is poor, it also tries the start from the data, and starts that are decades away.
3. It descends to the end on a mesh that meets the tolerance, and looks for a way off any plateau. Events whose times
   are estimated are tried between other samples.
4. IPOPT solves the full NLP, and the mesh is refined, until both hold at once and the Hessian shows a minimum.

A descent that stalls short of a minimum may have met a kink, and `minimise_over_kinks` goes on from there. A minimum on
a kink has no gradient for IPOPT to drive to zero, so it is verified by the slopes on each side instead. A descent that
crawls on without gaining anything ends at a `level_minimum`.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mechfit._util.budget import Work, at_most
from mechfit.errors import MismatchError, ModelError, SolveError, listing
from mechfit.estimation.problem import EstimationProblem
from mechfit.estimation.solve.event_timing import cliffs_between, distant_cells, neighbouring_cells, on_the_same_side
from mechfit.estimation.solve.ipopt_polish import LocalMinimum, optimum_at, run_ipopt
from mechfit.estimation.solve.level_minimum import is_in_valley, is_nothing, level_minimum
from mechfit.estimation.solve.scouting import Scouting
from mechfit.estimation.solve.simultaneous import SimultaneousSolver
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.collocation.trajectory import Trajectory, solve_collocation
from mechfit.numerics.linalg.dense import jitter
from mechfit.numerics.nlp.kinks import Kink, minimise_over_kinks
from mechfit.numerics.nlp.levenberg_marquardt import WINDOW, Iterate, LeastSquaresProblem, levenberg_marquardt
from mechfit.numerics.nlp.objectives import FeasibleSet, SumOfSquares
from mechfit.numerics.nlp.reduced_hessian import ReducedHessian
from mechfit.simulation.discretized import MeshSolution
from mechfit.simulation.events.event_times import has_moving_events
from mechfit.simulation.integration import SMOOTH
from mechfit.simulation.narrow_pulses import has_moving_pulses, resolves_pulses
from mechfit.simulation.solution_checks import moving_jump
from mechfit.simulation.time_refinement import MOST_HALVINGS, USELESS, refine
from mechfit.simulation.time_stepping import integrate

_MOST_STEPS = 2000
"""The default budget of Levenberg–Marquardt steps in one search."""
_MOST_DYNAMIC_STEPS = 1000
"""That budget for a dynamic model, whose steps cost more."""
_PROBE_STEPS = 150
"""The limit on the integrator's steps at a θ that is only being tried, so that a bad one fails soon."""
_PATIENCE = 40
"""Steps on a dynamic model, after which a poor fit is tried another way."""
_WILD = 1e3
"""Predictions this many times the data's size say that the simulation has run away."""
_UNSTABLE = 1e6
"""A growth of small disturbances beyond which simulation cannot be trusted."""
_SETTLED = 1e-6
"""The share of the sum of squares that a Newton step may still promise to remove at a solution."""
_NEAR_ENOUGH = 0.1
"""How many standard errors from the minimum a fit of a model with a kink may end."""
_ROUNDS = 8
"""How often IPOPT and the refinement of the mesh may alternate before the search fails."""
_KINKED_ROUND = 2
"""A dynamic model that has not settled after this many of those rounds is taken to have a kink."""

_LEAST_ALLOWANCE = 0.5
"""Each other route may take as much work as the first attempt did, or this many nominal seconds if that is more."""
_SCOUTS_THRIFT = 10
"""One search among many gets that least allowance divided by this."""
_LAST_ALLOWANCES = 8
"""The last route that is left gets at least this many of those."""
_ONLY_ROUTE = 200
"""A start from the data, where a simulation is of no use, may take the work of this many simulations."""
_EXACT_SHARE = 0.25
"""The share of the work so far that may go into an exact minimum, once the steps gain nothing."""

_ASIDE = 1e-6
"""The share by which a start is moved off a tie of events at which the model has no derivative."""
_BESIDE = 1e-8
"""A side of a kink within this share of the parameters' sizes can stand for the minimum itself."""

_WORTHWHILE = 1e-3
"""The share of the sum of squares by which an iterate from another route must be better, to be preferred."""
_POOR, _POOR_IF_SYSTEMATIC = 0.7, 0.05
"""A fit is poor if it leaves this share of the data's variation. Less is allowed if the residuals are systematic."""
_SYSTEMATIC = 0.5
"""The lag-one autocorrelation above which residuals are systematic."""
_PLATEAU = 1e3
"""A parameter is on a plateau if it must change by this many times its size to move the residuals by theirs."""
_MOST_ESCAPES = 5
"""How often a search tries to leave a plateau."""
_MOST_RETIMINGS, _PROMISING, _SHORT_DESCENT = 12, 3, 6
"""How often events may be moved past samples, how many of those trials are followed each time, and for how long."""
_DECADES = (1, 2, 3, 4.5, 6, 7.5, 9, 11, 13)
"""The powers of ten by which a scan multiplies and divides parameters."""
_INSTEAD_OF_ZERO = 1e-6
"""What a scan multiplies in place of a parameter that is zero."""
_MOST_SCANNED = 8
"""With more estimated quantities, a scan only moves them all together, since each trial is a simulation."""
_REPEATABLE = 1e-5
"""The share of the sum of squares within which two solves at one θ must agree."""

_ROUGH = 10 * SMOOTH
"""The roughness of a trajectory that a descent always tolerates before it simulates on a new mesh."""
_ROUGHER = 3
"""It also tolerates this many times the roughness that the mesh had when it was new."""

_IPOPT_TOLERANCES = (1e-9, 1e-6, 1e-3)
"""The tolerances that are asked of IPOPT in turn, until it meets one."""
_ACCEPTABLE = 1e-7
"""The tightest value of IPOPT's `acceptable_tol`."""
_IPOPT_ITERATIONS, _CONSTRAINED_ITERATIONS = 30, 300
"""IPOPT starts at the minimum, and so gets few iterations, unless constraints among the parameters leave it work."""
_NO_WORSE = 1e-8
"""The share of the sum of squares by which IPOPT's result may be worse than its start, and still be taken."""
_MOST_SHOWN = 8
"""How many parameters the message of a failure lists."""


class LocalSearch:
    """One search for a minimum of a least-squares problem. `observe` sees each iterate, with the name of its stage.

    It is used once, since all its descents draw on one budget of steps, `steps_left`.

    Args:
        scouting: What it knows of the others, if it is one search among many.
        is_pilot: Whether it only finds the basin for another objective. For a dynamic model it is then rough.
    """

    def __init__(
        self,
        problem: EstimationProblem,
        least_squares: LeastSquaresProblem,
        observe: Callable[[str, Trajectory], None] = lambda *_: None,
        scouting: Scouting | None = None,
        is_pilot: bool = False,
    ) -> None:
        self.problem, self.scouting = problem, scouting
        self.least_allowance = _LEAST_ALLOWANCE / (_SCOUTS_THRIFT if scouting else 1)
        self.discretized = problem.discretized
        self.observe = observe
        self.is_dynamic = bool(problem.bound_model.equations.n_states)
        self._is_rough = is_pilot and self.is_dynamic
        self.least_squares = replace(least_squares, afresh=self._afresh, suits=self._suits)
        self._has_moving_pulses = False
        self._is_settling = False  # whether the present descent is a final one, whose new meshes must be refined
        self.options = problem.settings.solver_options
        self.steps_left = int(self.options.get("max_iter", _MOST_DYNAMIC_STEPS if self.is_dynamic else _MOST_STEPS))
        self._steps_taken, self._is_level = 0, False
        self._work, self._allowance = Work(), self.least_allowance
        self.simultaneous = SimultaneousSolver(
            problem, self.least_squares, lambda trajectory: observe("ipopt", trajectory)
        )

    def from_start(self, theta: Array, explore: bool = True, simulated: MeshSolution | None = None) -> LocalMinimum:
        """The minimum that a start leads to. With `explore`, other ways are tried if the descent ends badly.

        `simulated` is the model's solution at the start, if the caller has it.
        """
        try:
            start = self._iterate(simulated) if simulated else self._simulated(theta)
            if not start.is_smooth and has_moving_events(start.trajectory):  # round numbers can make events coincide
                aside = theta + _ASIDE * jitter(theta.shape) * np.where(theta == 0, 1.0, theta)
                start = self._simulated(
                    np.clip(aside, self.least_squares.feasible_set.lower, self.least_squares.feasible_set.upper)
                )
            self._check_start(start)
        except SolveError as failure:
            if not self.is_dynamic or self.discretized.scheme.field_columns:  # data give no start for a field
                raise
            return self._from_data(theta, None, failure)
        self._refuse_jumps(start)
        self.observe("start", start.trajectory)
        may_use_data = self.is_dynamic and not self.discretized.scheme.field_columns
        is_wild = np.linalg.norm(start.residual) > _WILD * self.least_squares.objective.data_norm
        if may_use_data and is_wild and (not self.scouting or start.trajectory.growth() > _UNSTABLE):
            return self._from_data(theta, start, None)
        if not explore:
            return self._finished(self._settled(start))
        return self._from_simulation(theta, start, may_use_data)

    def _iterate(self, solution: MeshSolution) -> Iterate:
        """A solution of the model as an iterate of this search."""
        self._has_moving_pulses |= has_moving_pulses(self.discretized, solution.trajectory.theta)
        return self.least_squares.iterate(solution.trajectory)

    def _simulated(self, theta: Array, is_probe: bool = False) -> Iterate:
        """The iterate at θ, by a simulation on a new mesh. A probe gives up after few steps."""
        solution = integrate(self.discretized, theta, _PROBE_STEPS) if is_probe else integrate(self.discretized, theta)
        return self._iterate(solution)

    def _suits(self, moved: Trajectory) -> bool:
        """Whether a mesh still has short elements at each narrow pulse. One that has left them may not show at all."""
        return not self._has_moving_pulses or resolves_pulses(self.discretized, moved)

    def _afresh(self, near: Trajectory, theta: Array) -> Trajectory | None:
        """A solve from the model's own guesses, where that can bring a better mesh, steady start or order of events."""
        has_choice = any(choice.steady for choice, _ in near.collocation.roots)
        has_choice |= near.collocation.event_check is not None
        if not (has_choice or (self.is_dynamic and self.discretized.fixed is None)):
            return None
        with suppress(SolveError, ModelError):
            solution = integrate(self.discretized, theta, _PROBE_STEPS + 2 * int(near.collocation.counts.max()))
            if np.any(solution.trajectory.is_outside & ~near.is_outside):
                return None
            return (refine(self.discretized, solution, 0) if self._is_settling else solution).trajectory
        return None

    def _check_start(self, iterate: Iterate) -> None:
        """Raise an error that names the cause if the predictions or their derivatives are not finite at the start."""
        problem = self.problem
        if (not_finite := ~np.isfinite(iterate.trajectory.outputs[-len(problem.samples) :])).any():
            message = (
                f"The response {problem.describe(int(not_finite.argmax()))} is NaN or infinite at the start values"
            )
            message += (
                ", or not positive as errors='log' needs." if problem.is_logarithmic[not_finite.argmax()] else "."
            )
            raise (SolveError if self.is_dynamic else MismatchError)(f"{message} Check the starts and the inputs.")
        if not iterate.is_smooth or iterate.cost == np.inf:
            labels = problem.parameter_map.labels
            names = [label for k, label in enumerate(labels) if not np.isfinite(iterate.jacobian[:, k]).all()]
            raise SolveError(
                "The model or its sum of squares overflows, or has no derivative, at the start of "
                f"{listing(names or labels)}. Try another."
            )

    def _from_data(self, theta: Array, start: Iterate | None, failure: SolveError | None) -> LocalMinimum:
        """The minimum by way of the simultaneous solver, for a start whose simulation fails or runs away.

        If that solver fails too, the descent begins at the simulated `start`, or else at the best θ of a scan.
        `failure` is the error of the simulation, for the message if nothing works.
        """
        self._allowance = max(_LAST_ALLOWANCES * self.least_allowance, _ONLY_ROUTE * self._work())
        try:
            with at_most(self._allowance):
                found = self.simultaneous.solve(self.simultaneous.guess(theta))
            if (stable := self._if_stable(found)) is None:
                return self.simultaneous.refined(found)
        except SolveError as error:
            start = start or self._scanned(theta, None, np.ones(len(theta), bool))
            if start is None:
                raise SolveError(f"{failure} {error} Try other starts.") from None
            stable = start
        return self._from_simulation(theta, stable, may_use_data=False)

    def _if_stable(self, found: LocalMinimum) -> Iterate | None:
        """A simulation at the simultaneous solver's minimum, or None if none can be trusted there."""
        with suppress(SolveError, ModelError):
            iterate = self._simulated(found.theta)
            if iterate.cost < np.inf and iterate.is_smooth and iterate.trajectory.growth() <= _UNSTABLE:
                return iterate
        return None

    def _from_simulation(self, theta: Array, start: Iterate, may_use_data: bool) -> LocalMinimum:
        """Descend from a simulated start, try other routes while the fit is poor, and finish at the best iterate.

        `theta` is the original start, from which the other routes begin.
        """
        most_steps = _PATIENCE if self.is_dynamic else _MOST_STEPS
        best = self._descended(start, roughly=True, most_steps=most_steps)
        best = self._retimed(best, start)
        if self._is_poor(best):
            best = self._descended(best, most_steps=most_steps)
        self._allowance = max(self.least_allowance, self._work())
        if may_use_data and self._is_poor(best):
            with suppress(SolveError):
                with at_most(self._allowance):
                    found = self.simultaneous.solve(self.simultaneous.guess(theta))
                if (stable := self._if_stable(found)) is not None:
                    best = self._better(best, self._descended(stable))
                elif found.iterate.cost < best.cost / 2:
                    return self.simultaneous.refined(found)
        if self._is_poor(best) and (scaled := self._scanned(theta, start, np.ones(len(theta), bool))):
            best = self._better(best, self._descended(scaled, most_steps=most_steps))
        best = self._on_preferred_roots(self._settled(best))
        for _ in range(min(len(theta), _MOST_ESCAPES)):
            if (escape := self._off_plateau(theta, best)) is None:
                break
            best = self._settled(self._descended(escape, roughly=True))
        if (retimed := self._retimed(best)) is not best:
            best = self._settled(retimed)
        return self._finished(best)

    def _retimed(self, found: Iterate, start: Iterate | None = None) -> Iterate:
        """The best iterate that is reached by moving events past samples, which no descent can see beyond.

        While the fit is poor, they are also moved right across their runs, at its parameters and those of the `start`.
        """
        for _ in range(_MOST_RETIMINGS):
            origins = [origin for origin in (found, start) if origin and has_moving_events(origin.trajectory)]
            better = self._best_from(neighbouring_cells(found), found) if found in origins else found
            if origins and better is found and self._is_poor(found):
                for origin in origins:
                    better = self._best_from(distant_cells(origin), better)
                start = None
            if better is found:
                break
            found = better
        return found

    def _best_from(self, trials: list[Array], rival: Iterate) -> Iterate:
        """The best of a rival and of short descents from the most promising of some parameters."""
        feasible_set, starts = self.least_squares.feasible_set, []
        for trial in np.clip(trials, feasible_set.lower, feasible_set.upper) if trials else ():
            solved = self._afresh(rival.trajectory, trial) if feasible_set.allows(trial) else None
            if solved and (start := rival.on(solved)).cost < np.inf and start.is_smooth:
                starts.append(start)
        for start in sorted(starts, key=lambda start: start.cost)[:_PROMISING]:
            rival = self._better(rival, self._descended(start, roughly=True, most_steps=_SHORT_DESCENT))
        return rival

    def _on_preferred_roots(self, found: Iterate) -> Iterate:
        """Solve again from the guesses, and go on from there if that gives better roots.

        A descent follows the roots that it began on. The one within the bounds, the stable one, or the one nearest to
        a measurement may not have existed at the start.
        """
        equations = self.discretized.equations
        is_measured = not set(equations.structure.z).isdisjoint(self.problem.samples.responses)
        is_chosen_by_data = is_measured and not self.is_dynamic and equations.initialized_values is None
        for _ in range(_MOST_ESCAPES):
            doubtful = found.trajectory.is_doubtful.sum()
            if not (doubtful or is_chosen_by_data):
                break
            try:
                fresh = self._simulated(found.theta)
            except (SolveError, ModelError):
                break
            gain = doubtful - fresh.trajectory.is_doubtful.sum()
            if gain < 0 or not fresh.is_smooth or (gain == 0 and self._better(found, fresh) is found):
                break
            found = self._settled(fresh)
        return found

    def near(self, solution: MeshSolution, is_stable: bool) -> LocalMinimum:
        """The minimum near the solution of a similar problem. `is_stable` says whether the model can be simulated."""
        if not is_stable:
            return self.simultaneous.refined(self.simultaneous.solve(solution))
        return self._finished(self.descended(solution))

    def descended(self, solution: MeshSolution) -> Iterate:
        """The end of the condensed steps from a solution, which need not be a minimum."""
        found = self._iterate(solution)
        if not (found.cost < np.inf and found.is_smooth):
            raise self._failure(found, "the model has no value there")
        return self._settled(found) if self.scouting else self._descended(found)

    def refit(self, solution: MeshSolution, is_stable: bool) -> MeshSolution:
        """As `near`, but without IPOPT wherever the descent alone reaches a minimum."""
        if not is_stable:
            return self.simultaneous.solve(solution).solution
        found = self.descended(solution)
        if self.discretized.fixed is None and found.trajectory.roughness().max() > SMOOTH:
            found = self._settled(found)
        if len(self.least_squares.feasible_set.limits) or self._flaw(found):
            if self.is_dynamic and found.trajectory.growth() > _UNSTABLE:  # one step of IPOPT can then take minutes
                raise self._failure(found, "the model is too unstable there to be simulated")
            return self._finished(found).solution
        return MeshSolution(found.trajectory)

    @staticmethod
    def _better(old: Iterate, new: Iterate) -> Iterate:
        """The new iterate if it is clearly better, and otherwise the old one."""
        return new if new.cost < old.cost - _WORTHWHILE * old.residual_scale**2 else old

    def _is_poor(self, iterate: Iterate) -> bool:
        """Whether the fit explains little, or leaves much that is plainly systematic."""
        samples, objective = self.problem.samples, self.least_squares.objective
        assert isinstance(objective, SumOfSquares)
        residual, weights = iterate.residual[: len(samples)], objective.weights
        # Each response varies about its own mean, but those with one or two samples share a mean.
        group = np.where(np.bincount(samples.response)[samples.response] > 2, 1 + samples.response, 0)
        means = np.bincount(group, weights**2 * self.problem.measured) / np.bincount(group, weights**2)
        spread = np.sum((weights * (self.problem.measured - means[group])) ** 2)
        ordered = residual[np.lexsort((samples.time, samples.experiment, samples.probe))]
        is_systematic = ordered[1:] @ ordered[:-1] > _SYSTEMATIC * residual @ residual
        is_systematic &= not len(self.problem.latent)  # until those act, each run is expected to lie to one side
        return bool(residual @ residual > (_POOR_IF_SYSTEMATIC if is_systematic else _POOR) * spread)

    def _off_plateau(self, start: Array, iterate: Iterate) -> Iterate | None:
        """A better iterate, if some parameters have no effect only because they are decades from their values."""
        if not np.isfinite(iterate.second).all() or iterate.residual_scale > np.linalg.norm(iterate.residual):
            return None
        on_plateau = iterate.reduced_hessian.null_space.any(axis=1) | (
            ~iterate.at_bound & (iterate.parameter_scale > _PLATEAU * iterate.sizes)
        )
        if not on_plateau.any():
            return None
        return self._scanned(np.where(on_plateau, start, iterate.theta), iterate, on_plateau)

    def _scanned(self, theta: Array, rival: Iterate | None, movable: Array) -> Iterate | None:
        """The best iterate that scaling the `movable` parameters by powers of ten reaches, if it beats the rival."""
        best = None
        least = np.inf if rival is None else rival.cost - _WORTHWHILE * rival.residual_scale**2
        with suppress(SolveError), at_most(self._allowance):
            for trials in self._rays(theta, movable):
                for trial in trials:
                    try:
                        found = self._simulated(trial, is_probe=True)
                    except (SolveError, ModelError):
                        break
                    if found.cost < least and found.is_smooth:
                        if not _is_repeatable(found):
                            break
                        best, least = found, found.cost
        return best

    def _rays(self, theta: Array, movable: Array) -> Iterator[list[Array]]:
        """The feasible trials of a scan. Each list takes one group of parameters ever further up, or down."""
        feasible_set = self.least_squares.feasible_set
        places = np.arange(len(theta))
        by_quantity = [np.isin(places, slots) & movable for slots in self.problem.parameter_map.slots.T]
        groups = [group for group in by_quantity if group.any()]
        together = [np.any(groups, axis=0)] if len(groups) > 1 else []
        separately = groups if len(groups) <= _MOST_SCANNED else []
        nonzero = np.where(theta == 0, _INSTEAD_OF_ZERO, theta)
        for group in together + separately:
            for sign in (-1, 1):
                factors = 10.0 ** (sign * np.array(_DECADES))[:, None]
                scaled = np.where(self.least_squares.logarithmic, theta + np.log(factors), nonzero * factors)
                trials = np.clip(np.where(group, scaled, theta), feasible_set.lower, feasible_set.upper)
                is_new = np.any(trials != np.vstack([theta, trials[:-1]]), axis=1)
                yield [trial for trial in trials[is_new] if feasible_set.allows(trial)]

    def _descended(self, iterate: Iterate, roughly: bool = False, most_steps: int = _MOST_STEPS) -> Iterate:
        """Take Levenberg–Marquardt steps, and simulate on a new mesh whenever the trajectory outgrows the old one.

        With `roughly`, stop as soon as progress slows.
        """
        self._is_settling = not roughly and most_steps == _MOST_STEPS
        if not iterate.least_squares.feasible_set.allows(iterate.theta):  # IPOPT will bring it within the constraints
            feasible_set = FeasibleSet(self.least_squares.feasible_set.lower, self.least_squares.feasible_set.upper)
            iterate = replace(self.least_squares, feasible_set=feasible_set).iterate(iterate.trajectory)
        allowed = max(_ROUGH, _ROUGHER * iterate.trajectory.roughness().max())

        def accepted(better: Iterate) -> Iterate:
            nonlocal allowed
            self.steps_left, self._steps_taken = self.steps_left - 1, self._steps_taken + 1
            if self.discretized.fixed is None and better.trajectory.roughness().max() > allowed:
                with suppress(SolveError, ModelError):
                    solution = integrate(self.discretized, better.trajectory.theta)
                    if (fresh := better.on(solution.trajectory)).cost < np.inf and fresh.is_smooth:
                        better = on_the_same_side(better, fresh)
                allowed = max(_ROUGH, _ROUGHER * better.trajectory.roughness().max())
            self.observe("condensed", better.trajectory)
            return better

        steps, self._is_level = min(max(self.steps_left, 0), most_steps), self._is_level and self.steps_left <= 0
        iterate = levenberg_marquardt(iterate, steps, accepted, roughly=roughly, is_idle=self._is_idle)
        return (
            iterate if iterate.least_squares is self.least_squares else self.least_squares.iterate(iterate.trajectory)
        )

    def _is_idle(self, iterate: Iterate, gain: float) -> bool:
        """Whether a descent is to stop after this gain in its last steps. Those of an algebraic model cost little."""
        if self.scouting and self.is_dynamic:
            self.scouting.require_hope(iterate, gain)
        self._is_level = is_nothing(gain, iterate, self._steps_taken)
        return self._is_level and self.is_dynamic

    def _settled(self, found: Iterate) -> Iterate:
        """Descend all the way, on a mesh that meets the tolerance. A pilot and a scout do less."""
        if self._is_rough or self.scouting:
            return self._descended(found, roughly=self._is_rough, most_steps=_MOST_STEPS - 1)
        if self.is_dynamic and self.discretized.fixed is None and found.trajectory.growth() <= _UNSTABLE:
            with suppress(SolveError, ModelError):
                solution = MeshSolution(found.trajectory)
                if len(solution.mesh) > 2 * len(self.discretized.coarsest):  # it may be left over from a stiff start
                    solution = integrate(self.discretized, found.trajectory.theta)
                solution = refine(self.discretized, solution)
                if (iterate := found.on(solution.trajectory)).cost < np.inf and iterate.is_smooth:
                    found = on_the_same_side(found, iterate)
        return self._descended(found)

    def _finished(self, found: Iterate) -> LocalMinimum:
        """The exact minimum near an iterate, or else a point from which nothing is left to gain.

        A pilot and a scout end where they are.
        """
        if self.is_dynamic and found.trajectory.growth() > _UNSTABLE:
            try:
                with at_most(max(_LAST_ALLOWANCES * self.least_allowance, 2 * self._work())):
                    return self.near(MeshSolution(found.trajectory), is_stable=False)
            except (
                SolveError
            ) as error:  # growth from a tiny start also magnifies a disturbance, and can well be simulated
                if not refine(self.discretized, MeshSolution(found.trajectory)).error <= self.discretized.tolerance:
                    raise self._failure(found, "the model is too unstable there to be solved") from error
        if len(self.least_squares.feasible_set.limits) or "max_iter" in self.options:
            return self._exact_minimum(found)
        if (self._is_rough or self.scouting) and self._has_curvature(found):
            return optimum_at(found, MeshSolution(found.trajectory))
        is_level = self._is_level and self._flaw(found) is not None
        budget = max(_LAST_ALLOWANCES * self.least_allowance, self._work()) if is_level else np.inf
        if is_level and is_in_valley(found):
            budget = max(self.least_allowance / 2, _EXACT_SHARE * self._work())
        try:
            with at_most(budget):
                return self._exact_minimum(found)
        except SolveError as error:
            failure = self._failure(found, "the sum of squares is still falling") if is_level else error
        if optimum := self._level_minimum(found, is_level):
            return optimum
        raise failure

    def _level_minimum(self, found: Iterate, is_level: bool) -> LocalMinimum | None:
        """A point nearby from which nothing is left to gain, on a mesh that meets the tolerance, if there is one."""
        for _ in range(_KINKED_ROUND + 1):
            solution = refine(self.discretized, MeshSolution(found.trajectory))
            if is_level and solution.trajectory is found.trajectory:
                self._refuse_jumps(found)
                return level_minimum(found, self._for_ipopt(found), solution, self.options)
            start, self.steps_left = found.on(solution.trajectory), max(self.steps_left, WINDOW)
            if not (start.cost < np.inf and start.is_smooth):
                break
            found = self._descended(start, most_steps=WINDOW)
            is_level = is_nothing(start.cost - found.cost, found, np.inf)
        return None

    def _exact_minimum(self, found: Iterate) -> LocalMinimum:
        """Alternate IPOPT and refinement until an iterate is a minimum on a mesh that meets the tolerance."""
        kink = None
        for attempt in range(_ROUNDS):
            # Where a reactant runs out, or a rate jumps, each step moves a kink off the mesh that was made for it.
            is_kinked = self.is_dynamic and attempt >= _KINKED_ROUND
            has_constraints = len(self.least_squares.feasible_set.limits) > 0
            if attempt and not (has_constraints or kink) and (not is_kinked or self._flaw(found, is_kinked)):
                found = self._descended(found)
            if kink or (not has_constraints and self._flaw(found, is_kinked)):
                found, kink = self._over_kinks(found)
            try:
                found = found if kink else self._polished(found, is_kinked)
                is_solved = True
            except SolveError:
                stalled = found
                found, kink = self._over_kinks(found) if has_constraints else (found, None)
                is_last = attempt == _ROUNDS - 1 or self.steps_left <= 0
                if not kink and (is_last or (not self.is_dynamic and (attempt or found is stalled))):
                    raise
                is_solved = kink is not None
            solution = refine(
                self.discretized, MeshSolution(found.trajectory), MOST_HALVINGS * (attempt < _ROUNDS // 2)
            )
            if kink and attempt < _ROUNDS - 2 and solution.trajectory is found.trajectory:
                solution = self._without_false_kink(solution)
            if solution.trajectory is found.trajectory and kink:
                self._refuse_jumps(found)
                return optimum_on(kink, found, solution)
            if solution.trajectory is found.trajectory and is_solved and self._has_curvature(found):
                optimum = optimum_at(found, solution)
                optimum = replace(optimum, reduced_hessian=_trusted(optimum.reduced_hessian, is_kinked))
                if not (flaw := self._flaw(found, is_kinked, optimum.reduced_hessian)):
                    self._refuse_jumps(found)
                    return optimum
                if not self.is_dynamic or is_kinked:
                    raise self._failure(found, flaw)
            found = on_the_same_side(found, found.on(solution.trajectory))
        raise self._failure(found, self._flaw(found) or "they keep changing as the mesh is refined")

    def _without_false_kink(self, solution: MeshSolution) -> MeshSolution:
        """The solution, or one on a new mesh if only that has usable slopes. The kink was then one of the old mesh."""
        if self.discretized.fixed is None and solution.sensitivity_error > USELESS:
            with suppress(SolveError, ModelError):
                fresh = refine(self.discretized, integrate(self.discretized, solution.trajectory.theta))
                if fresh.sensitivity_error <= USELESS:
                    return fresh
        return solution

    def _over_kinks(self, found: Iterate) -> tuple[Iterate, Kink | None]:
        """Go on from a stalled descent. The sides of a dynamic model's kink differ by the errors of their meshes."""
        if not self._has_curvature(found) or (self.steps_left <= 0 and "max_iter" in self.options):
            return found, None
        tolerance = max(_SETTLED, _NEAR_ENOUGH**2 / len(found.residual)) if self.is_dynamic else _SETTLED
        better, kink = minimise_over_kinks(found, tolerance / 2, cliffs_between)
        if better.trajectory is not found.trajectory:
            self.observe("condensed", better.trajectory)
        return better, kink

    def _refuse_jumps(self, found: Iterate) -> None:
        """Raise a `ModelError` if the trajectory meets a jump in the rates that makes its derivatives wrong."""
        if jump := moving_jump(self.discretized, MeshSolution(found.trajectory)):
            raise ModelError(jump)

    @staticmethod
    def _has_curvature(iterate: Iterate) -> bool:
        """Whether the first and second derivatives are finite."""
        return iterate.is_smooth and bool(np.isfinite(iterate.second).all())

    def _flaw(self, iterate: Iterate, is_kinked: bool = False, hessian: ReducedHessian | None = None) -> str | None:
        """Why an iterate is not a minimum, in words for `_failure`, or None if it is one."""
        if not self._has_curvature(iterate):
            return "the model has no second derivative there"
        hessian = hessian or _trusted(iterate.reduced_hessian, is_kinked)
        if not hessian.is_minimum:
            return "that is a saddle point and not a minimum"
        share = max(_SETTLED, _NEAR_ENOUGH**2 / len(iterate.residual)) if is_kinked else _SETTLED
        if hessian.newton_step()[1] > share * iterate.residual_scale**2:
            return "the sum of squares is still falling"
        return None

    def _ipopt_tolerances(self, iterate: Iterate, is_kinked: bool) -> tuple[float, ...]:
        """On a ridge, at a kink, or in the rounding of a PDE, the gradient never vanishes, so less is asked of it."""
        has_constraints = bool(len(self.least_squares.feasible_set.limits))
        if is_kinked and not has_constraints:
            return (_NEAR_ENOUGH / np.sqrt(len(iterate.residual)),)
        if self.discretized.scheme.field_columns:
            return _IPOPT_TOLERANCES[1:]
        is_on_ridge = not has_constraints and self._has_curvature(iterate) and iterate.reduced_hessian.null_space.size
        return _IPOPT_TOLERANCES[1:] if is_on_ridge else _IPOPT_TOLERANCES

    def _for_ipopt(self, iterate: Iterate) -> Iterate:
        """The iterate whose full NLP IPOPT is to solve."""
        return iterate

    def _polished(self, found: Iterate, is_kinked: bool) -> Iterate:
        """IPOPT's solution from an iterate, at the tightest tolerance that it meets. If there is none, this raises."""
        has_constraints = bool(len(self.least_squares.feasible_set.limits))
        allowed = _NEAR_ENOUGH**2 / len(found.residual) if is_kinked else _NO_WORSE
        for tolerance in self._ipopt_tolerances(found, is_kinked):
            options = {
                "max_iter": _CONSTRAINED_ITERATIONS if has_constraints else _IPOPT_ITERATIONS,
                "tol": tolerance,
                "acceptable_tol": max(_ACCEPTABLE, tolerance),
            }
            iterate = found
            trajectory, outcome = run_ipopt(
                self._for_ipopt(iterate), {**options, **self.options}, lambda at: self.observe("ipopt", at)
            )
            if trajectory is not iterate.trajectory:
                trajectory, converged = solve_collocation(trajectory.collocation, trajectory.theta, trajectory.unknowns)
                moved = iterate.on(trajectory)
                is_no_worse = moved.cost <= iterate.cost + allowed * iterate.residual_scale**2
                is_better = is_no_worse or not self.least_squares.feasible_set.allows(iterate.theta)
                if not (converged.all() and is_better and moved.is_smooth) or trajectory.has_other_events.any():
                    continue
                found = moved
                if not outcome.solved and not has_constraints:
                    found = self._descended(found)
            if outcome.solved:
                return found
        raise self._failure(
            found,
            f"IPOPT reports: {outcome.message.rstrip('.')}" if not outcome.solved else "IPOPT strays from it",
        )

    def _failure(self, iterate: Iterate, reason: str) -> SolveError:
        return not_converged(self.problem, iterate, reason)


def not_converged(problem: EstimationProblem, iterate: Iterate, reason: str) -> SolveError:
    """The error for a search that stopped at an iterate. `reason` completes the clause "but …"."""
    parameter_map = problem.parameter_map
    values = [
        f"{label} = {value:.4g}"
        for label, value in zip(parameter_map.labels, parameter_map.to_values(iterate.theta), strict=True)
    ]
    if len(values) > _MOST_SHOWN:
        values = [*values[:_MOST_SHOWN], "…"]
    return SolveError(
        f"The fit did not converge. It stopped at {', '.join(values)}, "
        f"but {reason}. Try other starts or starts=20, or add bounds.",
        reason=reason,
    )


def _is_repeatable(iterate: Iterate) -> bool:
    """Whether solving again gives the same cost. In a very stiff PDE, rounding can pass for a better fit."""
    if not iterate.trajectory.collocation.scheme.field_columns:
        return True
    again, converged = solve_collocation(iterate.trajectory.collocation, iterate.theta, iterate.trajectory.unknowns)
    return (
        bool(converged.all()) and abs(iterate.on(again).cost - iterate.cost) < _REPEATABLE * iterate.residual_scale**2
    )


def optimum_on(kink: Kink, found: Iterate, solution: MeshSolution) -> LocalMinimum:
    """The minimum on a kink, with the Hessian of the side that determines most parameters, and those least well.

    The estimates are on that side too if it is very near, since exactly on a kink a derivative may belong to neither.
    """

    def vagueness(optimum: LocalMinimum) -> tuple[int, float]:
        root = optimum.reduced_hessian.root(exact=False) / found.sizes[:, None]
        return optimum.reduced_hessian.rank, float(np.log(np.linalg.svd(root, compute_uv=False)).sum())

    sides = [optimum_at(side, replace(solution, trajectory=side.trajectory)) for side in kink.sides]
    optimum = max((replace(s, reduced_hessian=_trusted(s.reduced_hessian, True)) for s in sides), key=vagueness)
    is_beside = np.all(np.abs(optimum.theta - found.theta) <= _BESIDE * found.sizes)
    if not (is_beside and optimum.solution.mesh is solution.mesh):
        optimum = replace(optimum, solution=solution)
    return replace(optimum, on_kink=kink.parameters)


def _trusted(hessian: ReducedHessian, is_kinked: bool) -> ReducedHessian:
    """The Hessian, or its Gauss–Newton part if a kink looks like a saddle: second derivatives are unbounded there."""
    return replace(hessian, second=0 * hessian.second) if is_kinked and not hessian.is_minimum else hessian
