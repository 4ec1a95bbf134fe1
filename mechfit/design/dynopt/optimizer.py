"""Multistart dynamic optimisation: simulate, transcribe, solve the NLP, and check its optimum by simulating again.

The problem is to choose the decision variables θ, within their bounds and linear limits, to

    minimise φ(y)  subject to  c(v, θ) = 0  and  low ≤ g(v, θ) ≤ high,

where c are the collocation equations in the unknowns v, y are the outputs and their sensitivities, and g are the path
constraints. It is solved by direct transcription, the simultaneous approach of Biegler, with IPOPT.

If the fresh simulation disagrees with the NLP, or breaks a limit between the mesh's points, the NLP is solved again on
the new mesh. All starts get a rough solve, and the best distinct ones a fine one.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain, product
from typing import Any, NamedTuple, Protocol

import casadi as ca
import numpy as np

from mechfit._util.parallel import Workers, repeat
from mechfit.design.dynopt.constraints import PathConstraint
from mechfit.design.dynopt.decision_variables import DecisionVariables
from mechfit.design.dynopt.nlp_builder import NLPBuilder, NLPSolution, affine
from mechfit.design.dynopt.scenario_model import ScenarioModel, ScenarioSimulation
from mechfit.design.dynopt.transcription import Transcriber, Transcription, transcribe
from mechfit.errors import MechfitError, ModelError, SolveError
from mechfit.numerics.casadi_functions import Array, PointFunction
from mechfit.numerics.linalg.dense import jitter
from mechfit.numerics.sparse_terms import TermGroup
from mechfit.simulation.binding.column_roles import Headers
from mechfit.simulation.consistent_initialization import UndefinedAtStartError

_ROUGH_TOLERANCE = 1e-3
"""The tolerance of the simulations that only have to rank the starts."""
_MOST_ROUNDS = 10
"""The most NLPs that are solved from one start, each on the mesh of the optimum before."""
_MOST_PASSINGS = 100
"""The further NLPs allowed, each of which gains by moving a time past a switch, or an event past its elements."""
_MOST_POLISHED = 3
"""The most rough optima that are solved again to the full tolerance."""
_KNOT_GAP = 1e-4
"""How far apart knots are set while an NLP is built, as a share of their range."""
_COLD_START = {"mu_init": 1e-2, "tol": 1e-6, "acceptable_tol": 1e-4, "max_iter": 300}
"""IPOPT's options for a start that may be far from an optimum."""
_WARM_START = {
    "mu_init": 1e-7,
    "bound_push": 1e-6,
    "bound_frac": 1e-6,
    "slack_bound_push": 1e-6,
    "slack_bound_frac": 1e-6,
    "bound_mult_init_method": "mu-based",
    "tol": 1e-10,
}
"""What changes for a start near an optimum: a small barrier and small pushes, so that IPOPT does not leave it."""
_ACCEPTABLE_ERROR = 1e-2
"""The relative violation or mismatch that a rough optimum may have. Beyond it, any optimum is refused."""
_MOST_PIECES = 16
"""The most pieces into which the NLP cuts each element of a simulation's mesh."""
_SCALE_COLLAPSE = 1e-2
"""Once the objective's size falls below this share of its scale in the NLP, the solve is repeated with a new scale."""
_NO_EFFECT = 1e-13
"""A relative change in the outputs, over a variable's whole scale, that is no more than rounding."""
_ROUGH_DISTANCE = 2e-2
"""Rough optima with like scores are one if every variable agrees to this share of its scale."""
_FINE_DISTANCE = 1e-3
"""The same share for polished optima."""
_CONTENDER = 0.02
"""A rough optimum within this share of the best score's size might still win, and so is polished."""
_AT_SWITCH = 1e-5
"""A varied time within this share of its scale of a switch has come up against it."""
_NO_ROOM, _PAST_EVENT = 1e-4, 2e-3
"""An event with less room than this share of the horizon has come up against something, and is moved this far past."""
_ROOM_ROUNDING = 1e-8
"""The share of the horizon by which an event that is tied to another may be out of order."""
_FINE_ROOM, _ROUGH_ROOM = 2e-7, 2e-5
"""The share of the horizon that any other event keeps clear in a fine and in a rough solve. It is well above IPOPT's
tolerance, so that a fresh simulation has the event on the same side."""
_CLIFF = 0.25
"""A time is not moved past an event if that raises the score by this share of its size at once."""
_PROBE = 1e-2
"""The share of its scale by which each variable is moved, to tell an optimum from a flat spot on a slope."""
_MOST_PROBED = 10
"""The most variables that are moved so."""
_ITERATIONS = 3000
"""Once IPOPT has taken so many iterations from one start, it is given no further NLP."""
_RELAXATION = 1e-9
"""Each inequality is relaxed by this share of its size, because one that is met exactly leaves IPOPT no interior."""
_EQUALITY_SLACK = 1e-9
"""An equation with no variable in it holds if it is off by no more than this."""
_FEASIBLE = 1e-5
"""A point counts as feasible if no limit is broken by this share of its size."""
_MINOR_VIOLATION = 1e-3
"""A limit that is broken by less than this share of the worst one is not named as a cause of infeasibility."""
_LIMIT_SLACK = 100
"""A polished optimum may break a limit by this many tolerances, which hold at the samples and not between them."""
_SCORE_NOISE = 10
"""Scores within this many tolerances of each other are the same, as far as the simulations can tell."""
_FAR_BELOW = 0.1
"""A score below this share of the objective's size gets a scale from its own neighbourhood."""
_WARM_RETRY = {**_COLD_START, "mu_init": 1e-4, "tol": 1e-8, "mu_strategy": "adaptive"}
"""IPOPT's options for a second try after a warm start has failed."""
_FEASIBILITY = {**_COLD_START, "tol": 1e-12, "acceptable_tol": 1e-7}
"""IPOPT's options for the least violations. They enter squared, so the tolerance has to be tight."""


_Excesses = Sequence[Sequence[tuple[PathConstraint, float, float]]]
"""What `ScenarioSimulation.excesses` gives for each scenario model."""


class DesignObjective(Protocol):
    """What a `DynamicOptimizer` minimises. Its value is called the score."""

    is_moving: bool
    """Whether `settle` changes it, so that solves are repeated until nothing more is gained."""
    is_graded: bool
    """Whether the score may fall by many decades."""

    def score(self, runs: Sequence[ScenarioSimulation], is_fine: bool = True) -> float:
        """Its value for simulated plans, as the NLP has it."""

    def size(self, score: float) -> float:
        """The change in a score that would be a large one."""

    def pose(self, nlp: NLPBuilder, runs: Sequence[ScenarioSimulation], places: Sequence[Array], is_fine: bool) -> None:
        """Give the NLP its objective. `places` says where the features of each run lie."""

    def settle(self, optimizer: "DynamicOptimizer", theta: Array) -> None:
        """Update whatever it holds fixed during a solve."""


@dataclass
class LocalOptimum:
    """The end of a solve from one start.

    Attributes:
        theta: The decision variables.
        score: The objective there, from a fresh simulation.
        size: The change in the score that would be a large one.
        mismatch: The difference between the NLP's score and the simulation's, relative to `size`.
        broken: By name, the relative violation of each limit that the simulation breaks.
        active: The names of the limits that hold with equality.
        starts: How many starts led here.
    """

    theta: Array
    score: float
    size: float
    mismatch: float = 0.0
    broken: dict[str, float] = field(default_factory=dict)
    active: list[str] = field(default_factory=list)
    starts: int = 1


class _Round(NamedTuple):
    """The outcome of one NLP.

    Attributes:
        optimum: Its solution, with the score and the mismatch of a fresh simulation.
        runs: That simulation, for each scenario model.
        transcriptions: What the NLP was built from.
        outputs: Their outputs at its solution.
        objective_scale: What its objective was divided by.
        iterations: How many IPOPT took.
    """

    optimum: LocalOptimum
    runs: list[ScenarioSimulation]
    transcriptions: list[Transcription]
    outputs: Array
    objective_scale: float
    iterations: int


class DynamicOptimizer:
    """Minimises a `DesignObjective` over the decision variables, for one or more scenario models.

    Set `design_objective`, call `survey` with some starts, and pass those that it returns to `best`.

    Attributes:
        held: Which variables do not move, because their bounds are equal or they are idle.
        idle: Which variables affect nothing. It is set by `survey`.
    """

    def __init__(self, scenario_models: Sequence[ScenarioModel], variables: DecisionVariables) -> None:
        self.scenario_models, self.variables = scenario_models, variables
        self.settings = scenario_models[0].source.settings
        self.held = variables.lower == variables.upper
        self.design_objective: DesignObjective
        self._transcribers: dict[Any, Transcriber] = {}
        for scenario_model in scenario_models:
            scenario_model.set_varied(variables.ranges())
            scenario_model.time_places = variables.time_places(Headers(scenario_model.symbol_table).clock)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_transcribers": {}}

    def simulate(self, theta: Array, tolerance: float | None = None) -> list[ScenarioSimulation]:
        """Simulate each scenario model on the plans that θ stands for, by default to the call's tolerance."""
        plans = self.variables.realise(theta)
        return [
            scenario_model.run(plans, tolerance or self.settings.tolerance) for scenario_model in self.scenario_models
        ]

    def _regrid(self, theta: Array) -> bool:
        """Refine any grids in space for the plans at θ, and say whether one changed."""
        changed = [scenario_model.regrid(self.variables.realise(theta)) for scenario_model in self.scenario_models]
        return any(changed)

    def survey(self, starts: Array) -> list[tuple[Array, list[ScenarioSimulation]]]:
        """The starts that can be simulated. On the way, the variables that affect nothing are held."""
        found = []
        failure = None
        matters = self.held.copy()
        with suppress(SolveError):
            self._regrid(self.variables.ordered(starts[0], _KNOT_GAP))
        for theta in starts:
            try:
                theta = self.variables.ordered(theta, _KNOT_GAP)
                runs = self.simulate(theta, _ROUGH_TOLERANCE)
                found.append((theta, runs))
                if not matters.all():
                    for run in runs:
                        matters |= self._has_effect(run, theta)
            except (SolveError, UndefinedAtStartError) as error:
                failure = failure or error
        if not found:
            raise SolveError(f"The model cannot be simulated from any start. {failure}")
        for name, coefficients, _ in self.variables.linear_limits():
            matters[list(coefficients)] |= name.startswith("the rate") or matters[list(coefficients)].any()
        self.idle = ~matters if len(found) > 1 or len(starts) == 1 else np.zeros(len(matters), bool)
        self.held |= self.idle
        return [(np.where(self.held, self.variables.start, theta), runs) for theta, runs in found]

    def _has_effect(self, run: ScenarioSimulation, theta: Array) -> Array:
        """Which variables move an output or a limited value, by the gradient of an irregular sum of all of those."""
        limits = run.scenario_model.limits
        transcription = transcribe(run, run.solution, self.variables, theta, limits, self._transcribers)
        trajectory = transcription.trajectory
        seeds = np.nan_to_num((1.5 + jitter(trajectory.outputs.shape)) / (np.abs(trajectory.outputs) + 1e-30))
        seeds[transcription.rooms] = 0.0
        return ~(np.abs(trajectory.gradient(seeds)) * self.variables.scale <= _NO_EFFECT)

    def best(self, starts: Sequence[Array], workers: Workers, label: str) -> list[LocalOptimum]:
        """The distinct optima that the starts lead to, best first. `label` names the work in the progress display."""
        rough = repeat(self, [(start, False) for start in starts], workers, label)
        if not any(isinstance(optimum, LocalOptimum) for optimum in rough):
            rough = [self((self._feasible_point(starts, rough[0]), False))]
        found = self._distinct(rough, _ROUGH_DISTANCE, _ROUGH_TOLERANCE)
        if found:
            self._regrid(found[0].theta)
        contenders = [optimum for optimum in found if optimum.score <= found[0].score + _CONTENDER * found[0].size][
            :_MOST_POLISHED
        ]
        fine = repeat(self, [(optimum.theta, True) for optimum in contenders], workers, label)
        for optimum, before in zip(fine, contenders, strict=True):
            if isinstance(optimum, LocalOptimum):
                optimum.starts = before.starts
        if not any(isinstance(optimum, LocalOptimum) for optimum in fine):
            if found and not self.is_limited():
                raise fine[0]
            fine = [
                self(
                    (
                        self._feasible_point([optimum.theta for optimum in contenders] or starts, (fine or rough)[0]),
                        True,
                    )
                )
            ]
            if not isinstance(fine[0], LocalOptimum):
                raise fine[0]
        return self._distinct(fine, _FINE_DISTANCE, _SCORE_NOISE * self.settings.tolerance) + found[len(contenders) :]

    def is_limited(self) -> bool:
        """Whether there is any constraint besides the variables' bounds."""
        has_path_constraints = any(scenario_model.limits for scenario_model in self.scenario_models)
        return has_path_constraints or bool(self.variables.linear_limits())

    def _distinct(self, found: Sequence[Any], distance: float, level: float) -> list[LocalOptimum]:
        """The optima among `found`, best first, with duplicates merged.

        Two are one if their scores agree well within the relative accuracy `level`, as when plans swap places, or if
        they agree roughly and the variables are within a relative `distance`.
        """
        kept: list[LocalOptimum] = []
        for optimum in sorted(
            (optimum for optimum in found if isinstance(optimum, LocalOptimum)), key=lambda optimum: optimum.score
        ):
            for other in kept:
                gap = abs(optimum.score - other.score) / other.size
                if gap <= level / 10 or (
                    gap <= 10 * level and np.all(np.abs(optimum.theta - other.theta) <= distance * self.variables.scale)
                ):
                    other.starts += optimum.starts
                    break
            else:
                kept.append(optimum)
        return kept

    def __call__(self, item: tuple[Array, bool]) -> LocalOptimum | MechfitError:
        """A worker's task: solve from a start, finely or not. A failure is returned, so that other starts go on."""
        try:
            return self._solve(*item)
        except (SolveError, ModelError) as error:
            return SolveError(str(error))

    def _solve(self, theta: Array, is_fine: bool) -> LocalOptimum:
        """Solve NLPs from one start, each from the optimum before, until a fresh simulation confirms one."""
        objective = self.design_objective
        tolerance = self.settings.tolerance if is_fine else max(_ROUGH_TOLERANCE, self.settings.tolerance)
        enforced: set[str] = set()
        pieces = 1
        best: LocalOptimum | None = None
        runs: list[ScenarioSimulation] | None = None
        attempt = passings = iterations = 0
        record = np.inf
        while attempt < _MOST_ROUNDS and iterations < _ITERATIONS:
            objective.settle(self, theta)
            start = self.variables.ordered(theta, _KNOT_GAP)
            if not runs or not np.array_equal(start, theta) or objective.is_moving:
                runs = self.simulate(start, tolerance)
            try:
                latest = self._solve_round(
                    start, runs, pieces, enforced, tolerance, is_fine, is_warm=is_fine or attempt + passings > 0
                )
            except SolveError:
                if best is None or objective.is_moving:
                    raise
                break
            found, runs, iterations = latest.optimum, latest.runs, iterations + latest.iterations

            excesses = [run.excesses() for run in runs]
            to_enforce = self._check_limits(
                found, excesses, enforced, _LIMIT_SLACK * tolerance if is_fine else _ACCEPTABLE_ERROR
            )
            is_confirmed = found.mismatch <= _SCORE_NOISE * tolerance or any(run.stacked.fixed for run in runs)
            is_sound = is_confirmed and not found.broken and not to_enforce
            is_gain = best is None or found.score < best.score - _SCORE_NOISE * tolerance * found.size
            if is_sound and (is_gain or objective.is_moving):
                best = found

            theta = self._past_events(self._past_switches(found.theta, latest.transcriptions), latest)
            if not np.array_equal(theta, found.theta) and self._is_over_cliff(theta, found, is_fine):
                theta = found.theta
            if is_sound and is_gain and np.array_equal(theta, found.theta):
                theta = self._off_flat_spot(latest, excesses, tolerance, is_fine)
            has_passed = not np.array_equal(theta, found.theta)
            if self._has_scale_collapsed(latest) and attempt < _MOST_ROUNDS - 1:
                best = None
            elif is_sound and not (is_gain and (has_passed or objective.is_moving)):
                break
            if has_passed:
                runs = None
            enforced |= to_enforce
            if not is_sound and (found.broken or attempt % 3 == 2):
                pieces = min(2 * pieces, _MOST_PIECES)
            is_free = has_passed and found.score < record - _SCORE_NOISE * tolerance * found.size
            is_free &= passings < _MOST_PASSINGS
            attempt, passings, record = attempt + (not is_free), passings + is_free, min(record, found.score)
        if best is not None:
            return best
        if (
            found.mismatch > _ACCEPTABLE_ERROR
            or to_enforce
            or max(found.broken.values(), default=0) > _ACCEPTABLE_ERROR
        ):
            raise SolveError(
                "A fine simulation does not confirm the optimum. The model may be unstable or not smooth there, or "
                "have several steady states. Bounds on its unknowns choose among those."
            )
        return found

    def _solve_round(
        self,
        start: Array,
        runs: Sequence[ScenarioSimulation],
        pieces: int,
        enforced: set[str],
        tolerance: float,
        is_fine: bool,
        is_warm: bool,
    ) -> _Round:
        """Solve one NLP from the simulations `runs` of `start`, and simulate its optimum more accurately."""
        objective = self.design_objective
        room = _FINE_ROOM if is_fine else _ROUGH_ROOM
        nlp, transcriptions, places = self._assemble(start, runs, pieces, enforced, room=room)
        objective.pose(nlp, runs, places, is_fine)
        nlp.objective_scale = self._local_size(start, objective.score(runs, is_fine), nlp.objective_scale)
        options = {**_COLD_START, **_WARM_START, "tol": 1e-10 if is_fine else 1e-6} if is_warm else _COLD_START
        solved = self._solve_nlp(nlp, options, is_warm)

        theta = solved.theta[: len(start)]
        fresh_runs = self.simulate(theta, tolerance / 3)
        score = objective.score(fresh_runs, is_fine)
        size = objective.size(score)
        optimum = LocalOptimum(theta, score, size, mismatch=abs(score - solved.value) / size)
        return _Round(
            optimum, fresh_runs, transcriptions, solved.outputs, nlp.objective_scale, solved.outcome.iterations
        )

    def _has_scale_collapsed(self, latest: _Round) -> bool:
        """Whether the score has fallen so far below the NLP's scale that IPOPT may have taken a slope for none."""
        if not self.design_objective.is_graded:
            return False
        found = latest.optimum
        return self._local_size(found.theta, found.score, found.size) < _SCALE_COLLAPSE * latest.objective_scale

    def _local_size(self, theta: Array, score: float, size: float) -> float:
        """The scale of the objective near θ: `size`, unless the score is far below that.

        It is then the change over a thousandth of each variable's scale, extrapolated to the whole of it.
        """
        if not self.design_objective.is_graded or abs(score) > _FAR_BELOW * size:
            return size
        step = 1e-3 * self.variables.scale * jitter(theta.shape) * ~self.held
        changes = []
        for near in (theta + step, theta - step):
            with suppress(SolveError, ModelError):
                runs = self.simulate(self.variables.ordered(near, _KNOT_GAP), _ROUGH_TOLERANCE)
                changes.append(abs(self.design_objective.score(runs) - score))
        return min(size, max(abs(score), 1e3 * max(changes, default=size))) or size

    def _solve_nlp(self, nlp: NLPBuilder, options: dict[str, Any], is_warm: bool) -> NLPSolution:
        """Run IPOPT. A warm start that fails is tried again with a larger, adaptive barrier."""
        for attempt in [options, _WARM_RETRY] if is_warm else [options]:
            solved = nlp.solve({**attempt, **self.settings.solver_options})
            if solved.outcome.solved:
                return solved
        raise SolveError(f"The optimisation did not converge. IPOPT reports: {solved.outcome.message}")

    def _check_limits(self, found: LocalOptimum, excesses: _Excesses, enforced: set[str], slack: float) -> set[str]:
        """Note the limits that are active or broken, and return the broken ones that were not yet enforced."""
        to_enforce = set()
        for limit, excess, size in chain.from_iterable(excesses):
            if limit.is_lazy and limit.name not in enforced:
                if excess > slack * size:
                    to_enforce.add(limit.name)
            elif excess > slack * size:
                found.broken[limit.name] = excess / size
            elif excess > -slack * size and limit.name not in found.active:
                found.active.append(limit.name)
        return to_enforce

    def _past_switches(self, theta: Array, transcriptions: Sequence[Transcription]) -> Array:
        """θ with each time that has come up against a switch moved just past it, which no single NLP can do."""
        passed = theta.copy()
        for _, coefficients, constant in (order for transcription in transcriptions for order in transcription.order):
            ((place, slope),) = coefficients.items()
            if slope * theta[place] + constant > -_AT_SWITCH * abs(slope) * self.variables.scale[place]:
                passed[place] = theta[place] + np.sign(slope) * 10 * _KNOT_GAP * self.variables.scale[place]
        return passed if np.array_equal(passed, theta) else self.variables.ordered(passed)

    def _past_events(self, theta: Array, latest: _Round) -> Array:
        """θ moved so that each event with no room left is just past what it has come up against."""
        scale, first = self.variables.scale * ~self.held, 0
        slopes = []
        for transcription in latest.transcriptions:
            trajectory = transcription.trajectory
            for room in transcription.rooms[latest.outputs[first + transcription.rooms] < _NO_ROOM].tolist():
                slope = trajectory.gradient(1.0 * (np.arange(len(trajectory.outputs)) == room))[: len(theta)] * scale
                is_blocked = np.where(slope > 0, theta <= self.variables.lower, theta >= self.variables.upper)
                slopes += [slope * ~is_blocked] * bool(np.linalg.norm(slope * ~is_blocked) > _PAST_EVENT)
            first += len(trajectory.outputs)
        if not slopes:
            return theta
        step = np.linalg.lstsq(np.array(slopes), np.full(len(slopes), -_PAST_EVENT), rcond=1e-3)[0]
        return self.variables.ordered(theta + scale * step / max(1.0, 10 * np.abs(step).max()))

    def _is_over_cliff(self, theta: Array, found: LocalOptimum, is_fine: bool) -> bool:
        """Whether θ, just beside an optimum, is far worse, as when a sample has moved to before its dose."""
        with suppress(SolveError, ModelError):
            score = self.design_objective.score(self.simulate(theta, _ROUGH_TOLERANCE), is_fine)
            return not score < found.score + _CLIFF * found.size
        return True

    def _off_flat_spot(self, latest: _Round, excesses: _Excesses, tolerance: float, is_fine: bool) -> Array:
        """A better point within the limits, one variable's short step from an optimum, or else that optimum.

        Events on the states make an objective ripple, and its slope can then vanish on the way down.
        """
        found, variables = latest.optimum, self.variables
        has_levels = any(not run.stacked.timeline.agenda.is_timed.all() for run in latest.runs)
        if self.design_objective.is_moving or not has_levels:
            return found.theta
        allowed = [max(excess, 0.0) for _, excess, _ in chain.from_iterable(excesses)]
        for place, sign in product(np.flatnonzero(~self.held)[:_MOST_PROBED], (-1, 1)):
            near = variables.ordered(
                found.theta + sign * _PROBE * variables.scale * (np.arange(len(self.held)) == place)
            )
            if np.array_equal(near, found.theta) or any(
                constant + sum(slope * near[k] for k, slope in slopes.items()) > 0
                for _, slopes, constant in variables.linear_limits()
            ):
                continue
            with suppress(SolveError, ModelError):
                runs = self.simulate(near, tolerance / 3)
                gain = found.score - self.design_objective.score(runs, is_fine)
                if gain > _SCORE_NOISE * tolerance * found.size and np.all(
                    np.less_equal([excess for run in runs for _, excess, _ in run.excesses()], allowed)
                ):
                    return near
        return found.theta

    def _assemble(
        self,
        theta: Array,
        runs: Sequence[ScenarioSimulation],
        pieces: int,
        enforced: set[str],
        slacks: dict[str, Any] | None = None,
        room: float = _FINE_ROOM,
    ) -> tuple[NLPBuilder, list[Transcription], list[Array]]:
        """Build the variables and the constraints of the NLP, starting from the simulations `runs` of θ.

        Args:
            pieces: Into how many pieces each element of a run's mesh is cut.
            enforced: The names of the lazy limits that are included.
            slacks: If this is given, each limit may be broken by a slack variable, whose index is entered here.
            room: The share of the horizon that each event keeps clear, if it has that much.

        Returns:
            The NLP, still without an objective, each run's transcription, and the indices of each run's features.
        """
        variables = self.variables
        nlp = NLPBuilder()
        transcriptions, places = [], []
        nlp.variables(
            theta, variables.scale, *(np.where(self.held, theta, side) for side in (variables.lower, variables.upper))
        )

        def require(
            name: str, count: int, terms: list[tuple[TermGroup, Any]], size: float, is_equality: bool = False
        ) -> None:
            """Add a limit's constraints, relaxed by its slack variable if there are slacks."""
            if slacks is not None:
                if name not in slacks:
                    slacks[name] = nlp.variables(start=1e-3)[0]
                terms = [*terms, (affine(np.full(count, slacks[name]), -size), np.arange(count))]
            nlp.require(count, terms, is_equality)

        for run in runs:
            sizes = {limit.name: size for limit, _, size in run.excesses()}
            nlp.is_graded |= bool(run.small)
            limits = [limit for limit in run.scenario_model.limits if not limit.is_lazy or limit.name in enforced]
            limits = [limit for limit in limits if len(limit.points(run.solution.trajectory.collocation))]
            solution = (
                run.solution if pieces == 1 or run.stacked.fixed or not len(run.solution.mesh) else run.split(pieces)
            )
            transcription = transcribe(run, solution, variables, theta, limits, self._transcribers)
            transcriptions.append(transcription)
            first = nlp.collocation(transcription.trajectory)
            places.append(first + transcription.features)
            if count := len(transcription.rooms):
                rooms = transcription.trajectory.outputs[transcription.rooms]
                least = np.where(rooms < 2 * _ROOM_ROUNDING, -_ROOM_ROUNDING, np.minimum(room, 0.9 * rooms))
                nlp.require(count, [(affine(first + transcription.rooms, -1, least), np.arange(count))])
            for limit, outputs in transcription.limits:
                outputs = self._constrained_outputs(limit, outputs, transcription, len(run.scenario_model.thetas))
                relaxation = _RELAXATION * sizes[limit.name] * abs(limit.sign)
                part = affine(first + outputs, limit.sign or 1, -(limit.sign or 1) * limit.level - relaxation)
                require(limit.name, len(outputs), [(part, np.arange(len(outputs)))], sizes[limit.name], not limit.sign)
        for name, coefficients, constant in [*variables.linear_limits(), *transcriptions[0].order]:
            where, slopes = np.array(list(coefficients)), np.array(list(coefficients.values()))
            if not self.held[where].all():
                size = float(np.abs(slopes) @ variables.scale[where])
                require(name, 1, [(affine(where, slopes, constant / len(where)), 0)], size)
        return nlp, transcriptions, places

    def _constrained_outputs(
        self, limit: PathConstraint, outputs: Array, transcription: Transcription, scenarios: int
    ) -> Array:
        """The outputs to which a limit is applied. For an inequality that is all of them.

        An equation can hold in only one scenario, and is left out where it holds with no variable in it.
        """
        if limit.sign:
            return outputs
        outputs = outputs[: len(outputs) // scenarios]
        trajectory = transcription.trajectory
        has_slope = trajectory.collocation.output_pattern[0][trajectory.output_slopes != 0]
        is_needed = np.isin(outputs, has_slope) | (np.abs(trajectory.outputs[outputs] - limit.level) > _EQUALITY_SLACK)
        return outputs[is_needed]

    def _feasible_point(self, starts: Sequence[Array], failure: Exception) -> Array:
        """A point within the limits, by least squares on how far each is broken.

        If there is none, the error names the limits. If even that problem cannot be solved, `failure` is raised.
        """
        square = PointFunction(slack := ca.SX.sym("slack"), slack**2, 1)
        best: tuple[NLPSolution, dict[str, Any]] | None = None
        for theta in starts[:3] if self.is_limited() else []:
            slacks: dict[str, Any] = {}
            try:
                theta = self.variables.ordered(theta, _KNOT_GAP)
                runs = self.simulate(theta, _ROUGH_TOLERANCE / 10)
                every_limit = {limit.name for each in self.scenario_models for limit in each.limits}
                nlp = self._assemble(theta, runs, 2, every_limit, slacks)[0]
                nlp.objective.append(
                    TermGroup(square, np.array(list(slacks.values()), int)[:, None], np.zeros((len(slacks), 0)))
                )
                solved = self._solve_nlp(nlp, _FEASIBILITY, is_warm=True)
            except (SolveError, ModelError):
                continue
            if best is None or solved.value < best[0].value:
                best = solved, slacks
        if best is None:
            raise failure
        solved, slacks = best
        violations = {name: abs(solved.theta[place]) for name, place in slacks.items()}
        theta = solved.theta[: len(self.held)]
        if max(violations.values(), default=0.0) < _FEASIBLE:
            return theta
        raise self._infeasibility(theta, violations)

    def _infeasibility(self, theta: Array, violations: dict[str, float]) -> SolveError:
        """The error that names the limits in conflict, and the variables whose ranges they press against."""
        worst = max(violations.values())
        names = [name for name, amount in violations.items() if amount > max(_MINOR_VIOLATION * worst, _FEASIBLE / 2)]
        at_bound = (theta <= self.variables.lower) | (theta >= self.variables.upper)
        pressed = dict.fromkeys(each.name for each in self.variables.decisions if at_bound[each.places].any())
        ranges = ""
        if pressed:
            ranges = f", within the {'ranges' if len(pressed) > 1 else 'range'} of {', '.join(pressed)}"
        together = f"these cannot all hold{ranges}" if len(names) > 1 else f"this cannot hold{ranges}"
        return SolveError(f"The problem is infeasible from every start: {together}: {'; '.join(names)}.")
