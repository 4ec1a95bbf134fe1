"""The one place that calls IPOPT, the primal–dual interior-point method of Wächter and Biegler.

It finds a local solution of

    minimise f(x)  subject to  constraint_lower ≤ g(x) ≤ constraint_upper,  lower ≤ x ≤ upper,

from exact, sparse first and second derivatives. The official cyipopt is used wherever it is installed, since it may
bring a user's own build and linear solvers. Otherwise `ipopt_library` calls the IPOPT that comes with CasADi.
"""

import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache, partial
from importlib.util import find_spec
from numbers import Integral, Real
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from mechfit._util.budget import spend
from mechfit._util.computing import include_new_libraries
from mechfit.errors import DataError, MechfitError, SolveError
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.nlp import ipopt_library

_BASE_OPTIONS: dict[str, Any] = {
    "print_level": 0,
    "sb": "yes",
    "check_derivatives_for_naninf": "yes",  # MUMPS can crash on NaN
}
"""For every program: IPOPT prints nothing, and stops at a derivative that is not finite."""
_SCALED_OPTIONS: dict[str, Any] = {
    **_BASE_OPTIONS,
    "option_file_name": "",  # an ipopt.opt lying in the working folder must not change the answer
    "nlp_scaling_method": "none",  # programs arrive scaled
    "bound_relax_factor": 0.0,  # a model may be undefined just outside a bound
    "mumps_permuting_scaling": 0,  # MUMPS's own scaling ruins the pivots of a long run of elements
    "mumps_scaling": 0,
    "mumps_pivot_order": 6,  # each parameter is a dense row
    "max_iter": 500,
    "mu_init": 1e-4,
    "tol": 1e-9,
    "acceptable_tol": 1e-7,
    "acceptable_iter": 5,
}
"""For a program that mechfit has scaled, so that its variables and its objective are of order 1."""

_WARM_START_OPTIONS: dict[str, Any] = {
    "warm_start_init_point": "yes",
    "mu_init": 1e-11,
    "warm_start_mult_init_max": 1e20,  # those of a stiff model are large
    **{f"warm_start_{push}": 1e-13 for push in ("bound_push", "bound_frac", "mult_bound_push")},
    **{f"warm_start_slack_{push}": 1e-13 for push in ("bound_push", "bound_frac")},
}
"""For a start near the solution, which the usual barrier and push from the bounds would move away from."""

_SOLVED = (0, 1)
"""IPOPT's statuses Solve_Succeeded and Solved_To_Acceptable_Level."""
_MESSAGES = {
    0: "A locally optimal point was found.",
    1: "A point was found that meets the acceptable tolerances, but not the desired ones.",
    2: "The iterates converged to a point of local infeasibility. The problem may be infeasible.",
    3: "The search direction has become too small to make progress.",
    4: "The iterates seem to diverge.",
    5: "The solve was stopped on request.",
    6: "A feasible point of a square problem was found.",
    -1: "Maximum number of iterations exceeded.",
    -2: "The restoration phase failed to find a more feasible point.",
    -3: "The search direction could not be computed.",
    -4: "Maximum CPU time exceeded.",
    -5: "Maximum wall-clock time exceeded.",
    -10: "The problem has too few degrees of freedom.",
    -11: "The problem is not well defined, as when a lower bound exceeds an upper one.",
    -12: "An option is invalid.",
    -13: "A function or a derivative gave an invalid number, such as NaN or infinity.",
    -102: "There is not enough memory.",
}
"""The meaning of each status. Any other is an internal error."""
_PER_ITERATION, _PER_ENTRY = 1e-3, 1e-6
"""The nominal seconds of an iteration, and what each entry of the Jacobian adds to them."""
_IF_HARD, _REGULARISATION = 4, 5
"""The factor on that in the restoration phase, or if the Hessian had to be shifted, and the place of that shift."""
_ONE_AT_A_TIME = threading.RLock()  # MUMPS is not thread-safe


class NonlinearProgram(Protocol):
    """A sparse NLP, with the methods that IPOPT calls.

    `jacobian` and `hessian` give the entries at the rows and columns of their structures, and repeated entries add up.
    The Hessian is the lower triangle of factor·∇²f + Σ multipliersᵢ ∇²gᵢ.
    """

    lower: Array
    upper: Array
    constraint_lower: Array
    constraint_upper: Array

    def objective(self, x: Array) -> float: ...
    def gradient(self, x: Array) -> Array: ...
    def constraints(self, x: Array) -> Array: ...
    def jacobian(self, x: Array) -> Array: ...
    def jacobianstructure(self) -> tuple[Array, Array]: ...
    def hessian(self, x: Array, multipliers: Array, factor: float) -> Array: ...
    def hessianstructure(self) -> tuple[Array, Array]: ...


@dataclass(frozen=True)
class PrimalDualPoint:
    """The variables x, with the multipliers of the constraints and of the lower and upper bounds on x."""

    x: Array
    multipliers: Array
    lower_multipliers: Array
    upper_multipliers: Array


@dataclass(frozen=True)
class IpoptOutcome:
    """Where IPOPT stopped, with its return status, the text of that status and its count of iterations."""

    iterate: PrimalDualPoint
    status: int
    message: str
    iterations: int

    @property
    def solved(self) -> bool:
        return self.status in _SOLVED


class Backend(NamedTuple):
    """A way to call IPOPT.

    Attributes:
        name: `"cyipopt"` or `"casadi"`.
        version: The version of IPOPT.
        problem: Makes a problem, with the arguments and the methods of cyipopt's `Problem`.
        evaluation_error: What a callback raises to say that there is no value at a point.
    """

    name: str
    version: tuple[int, ...]
    problem: Callable[..., Any]
    evaluation_error: type[Exception]


def _through_cyipopt() -> Backend:
    import cyipopt

    return Backend("cyipopt", tuple(cyipopt.IPOPT_VERSION), cyipopt.Problem, cyipopt.CyIpoptEvaluationError)


def _through_casadi() -> Backend:
    library = ipopt_library.load()
    problem = partial(ipopt_library.Problem, library)
    return Backend("casadi", ipopt_library.version(library), problem, ipopt_library.EvaluationError)


def _has_official_cyipopt() -> bool:
    """Whether cyipopt is installed, and is not the third party's build `cyipopt-wheels`, which has the same module."""
    with suppress(ValueError):
        if (spec := find_spec("cyipopt")) and spec.origin:
            return not any(Path(spec.origin).parents[1].glob("cyipopt_wheels-*.dist-info"))
    return False


@cache
def backend() -> Backend:
    """The IPOPT in use: that of the official cyipopt, or else CasADi's, or else that of any other cyipopt.

    Raises:
        MechfitError: If none of them can be loaded.
    """
    ways = [_through_cyipopt, _through_casadi] if _has_official_cyipopt() else [_through_casadi, _through_cyipopt]
    reasons = []
    for way in ways:
        try:
            found = way()
        except (ImportError, OSError, AttributeError, ValueError) as error:  # the last from a build for another numpy
            reasons.append(str(error))
        else:
            include_new_libraries()
            return found
    raise MechfitError(
        f"IPOPT was not found: {'; '.join(reasons)}. Install cyipopt with `conda install -c conda-forge cyipopt`, "
        "or with `pip install cyipopt` once the system has IPOPT and its headers."
    )


class _Callbacks:
    """Passes IPOPT's calls on to a program, and holds any exception until IPOPT has stopped."""

    def __init__(self, program: NonlinearProgram, observe: Callable[[Array], None] | None) -> None:
        self.failure: BaseException | None = None
        self.iterations = 0
        self._observe = observe
        self._latest: Array | None = None
        self._work = _PER_ITERATION + _PER_ENTRY * len(program.jacobianstructure()[0])
        self.jacobianstructure, self.hessianstructure = program.jacobianstructure, program.hessianstructure
        for name in ("objective", "gradient", "jacobian", "hessian"):
            setattr(self, name, self._guard(getattr(program, name), name == "gradient"))
        self._constraints, self._n_constraints = self._guard(program.constraints, False), len(program.constraint_lower)

    def constraints(self, x: Array) -> Array:
        """The constraints, or NaN after a failure. IPOPT can crash if it is told that it gets no values for them."""
        try:
            return self._constraints(x)
        except backend().evaluation_error:
            return np.full(self._n_constraints, np.nan)

    def _guard(self, callback: Callable[..., Any], marks_iterate: bool) -> Callable[..., Any]:
        """Wrap a callback so that it stores any exception, and reports only a failed evaluation to IPOPT.

        IPOPT asks for the gradient at iterates and not at trial points, so that callback `marks_iterate`.
        """
        evaluation_error = backend().evaluation_error

        def guarded(x: Array, *more: Any) -> Any:
            if self.failure is None:
                try:
                    if marks_iterate:
                        self._latest = x
                    return callback(x, *more)
                except BaseException as failure:
                    self.failure = failure
            raise evaluation_error

        return guarded

    def intermediate(self, mode: int, iteration: int, *state: float) -> bool:
        """Called by IPOPT after each iteration. Returning False stops it."""
        try:
            is_hard = mode or state[_REGULARISATION] > 0
            spend(self._work * (_IF_HARD if is_hard else 1))
            if self._observe and self._latest is not None and iteration > self.iterations:
                self._observe(self._latest)
        except BaseException as failure:
            self.failure = self.failure or failure
        self.iterations = iteration
        return self.failure is None


@contextmanager
def _deferred_interrupt(callbacks: _Callbacks) -> Iterator[None]:
    """Run the Ctrl-C handler as usual, but keep what it raises out of IPOPT's callbacks, which can swallow it."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return

    def defer(number: int, frame: Any) -> None:
        try:
            handler(number, frame)
        except BaseException as interrupt:
            callbacks.failure = interrupt

    signal.signal(signal.SIGINT, defer)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


class Parabola:
    """A trial problem, as a `NonlinearProgram`: minimise x² between −1 and 2."""

    lower, upper = np.array([-1.0]), np.array([2.0])
    constraint_lower = constraint_upper = np.zeros(0)

    def objective(self, x: Array) -> float:
        return float(x @ x)

    def gradient(self, x: Array) -> Array:
        return 2 * x

    def constraints(self, x: Array) -> Array:
        return np.zeros(0)

    def jacobian(self, x: Array) -> Array:
        return np.zeros(0)

    def jacobianstructure(self) -> tuple[Array, Array]:
        return np.zeros(0, int), np.zeros(0, int)

    def hessian(self, x: Array, multipliers: Array, factor: float) -> Array:
        return np.array([2 * factor])

    def hessianstructure(self) -> tuple[Array, Array]:
        return np.zeros(1, int), np.zeros(1, int)


def _new_problem(program: NonlinearProgram, callbacks: _Callbacks) -> Any:
    bounds = program.lower, program.upper, program.constraint_lower, program.constraint_upper
    try:
        return backend().problem(len(program.lower), len(program.constraint_lower), callbacks, *bounds)
    except RuntimeError as error:
        raise SolveError("IPOPT cannot take this problem, as when no variable affects its constraints.") from error


@cache
def _silent_problem() -> Any:
    """A problem on which options can be tried in silence.

    IPOPT prints a page about any option that it refuses, and heeds `print_level` only once it has started a solve.
    """
    program = Parabola()
    callbacks = _Callbacks(program, None)
    problem = _new_problem(program, callbacks)
    for name, value in (_SCALED_OPTIONS | _WARM_START_OPTIONS | {"max_iter": 0}).items():
        problem.add_option(name, value)
    with _deferred_interrupt(callbacks):
        problem.solve(np.zeros(1), np.zeros(0), np.zeros(1), np.zeros(1))
    if callbacks.failure is not None:
        raise callbacks.failure
    return problem


def _accepted(name: str, value: Any) -> Any:
    """An option's value in whichever type IPOPT wants, so that a user may write 100.0 for 100, or True for "yes"."""
    forms: list[Any] = [value]
    if isinstance(value, bool):
        forms = ["yes" if value else "no"]
    elif isinstance(value, Integral):
        forms = [int(value), float(value)]
    elif isinstance(value, Real):
        number = float(value)
        forms = [number, int(number)] if number.is_integer() else [number]
    for form in forms if isinstance(name, str) else []:
        with suppress(TypeError, OverflowError):
            _silent_problem().add_option(name, form)
            return form
    raise DataError(f"IPOPT does not accept the solver option {name}={value!r}. Check its name and value.")


class _WithoutHessian:
    """A program whose Hessian is left out, which saves laying it out where IPOPT takes no step."""

    def __init__(self, program: NonlinearProgram) -> None:
        self._program = program

    def __getattr__(self, name: str) -> Any:
        return getattr(self._program, name)

    def hessianstructure(self) -> tuple[Array, Array]:
        return np.zeros(0, int), np.zeros(0, int)

    def hessian(self, x: Array, multipliers: Array, factor: float) -> Array:
        return np.zeros(0)


def check(program: NonlinearProgram, start: Array | PrimalDualPoint, options: Mapping[str, Any]) -> IpoptOutcome:
    """Have IPOPT judge whether the start already solves a program, by its own test of the first-order conditions."""
    return solve(_WithoutHessian(program), start, {**options, "max_iter": 0})


def version() -> tuple[int, ...]:
    return backend().version


def solve(
    program: NonlinearProgram,
    start: Array | PrimalDualPoint,
    options: Mapping[str, Any] | None = None,
    observe: Callable[[Array], None] | None = None,
    is_plain: bool = False,
) -> IpoptOutcome:
    """Solve a program with IPOPT. An exception in a callback, or Ctrl-C, is raised once IPOPT has stopped.

    Args:
        program: The NLP.
        start: The first x, or a `PrimalDualPoint` near the solution for a warm start.
        options: IPOPT's options, which override the defaults.
        observe: Called with x after each iteration.
        is_plain: Whether to keep IPOPT's defaults, for a program that mechfit has not scaled.

    Returns:
        The last iterate and the status, whether or not IPOPT converged.

    Raises:
        DataError: If IPOPT does not accept an option.
        SolveError: If it does not accept the problem.
    """
    if isinstance(start, PrimalDualPoint):
        defaults = _SCALED_OPTIONS | _WARM_START_OPTIONS
        first = [start.x, start.multipliers, start.lower_multipliers, start.upper_multipliers]
    else:
        defaults, first = _SCALED_OPTIONS, [start]
    with _ONE_AT_A_TIME:
        given = {name: _accepted(name, value) for name, value in (options or {}).items()}
        callbacks = _Callbacks(program, observe)
        problem = _new_problem(program, callbacks)
        try:
            for name, value in ((_BASE_OPTIONS if is_plain else defaults) | given).items():
                problem.add_option(name, value)
            with _deferred_interrupt(callbacks), np.errstate(all="ignore"):
                x, info = problem.solve(*first)
        finally:
            problem.close()
    if callbacks.failure is not None:
        raise callbacks.failure
    iterate, status = PrimalDualPoint(x, info["mult_g"], info["mult_x_L"], info["mult_x_U"]), info["status"]
    message = _MESSAGES.get(status, f"There was an internal error, with the status {status}.")
    return IpoptOutcome(iterate, status, message, callbacks.iterations)
