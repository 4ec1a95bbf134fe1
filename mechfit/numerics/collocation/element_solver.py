"""Sets the kernels up for one function and one scheme, and runs them on independent items of work."""

from collections.abc import Callable
from functools import cache

import casadi as ca
import numpy as np

from mechfit._util.budget import spend
from mechfit.numerics.casadi_functions import Array, Nonzeros, PointFunction
from mechfit.numerics.collocation.scheme import RadauScheme
from mechfit.numerics.kernels.element import GOLDEN_ANGLE, Element, Scheme
from mechfit.numerics.kernels.interpreter import Machine
from mechfit.numerics.kernels.lanes import LANES
from mechfit.numerics.kernels.newton import Limits, Newton
from mechfit.numerics.kernels.poles import PoleTest
from mechfit.numerics.kernels.sweeps import Link, Runs, Workspace, solve_runs
from mechfit.numerics.linalg.sparse import elimination_order, room_for_factors
from mechfit.numerics.root_selection import RootBounds
from mechfit.numerics.threads import share_out

_PER_ELEMENT, _PER_INSTRUCTION, _PER_BLOCK = 3e-7, 2e-9, 6e-8
"""About the seconds that one factorisation takes. They only decide whether threads are started."""
_PER_CALL = 1e-4
"""The nominal seconds of Python around one call of the kernels."""
_PER_NEWTON_SOLVE = 3
"""Newton's method on an element costs about as much as this many factorisations."""
_NO_BOUNDS = RootBounds(np.zeros((0, 0)), np.zeros((0, 0)))


@cache
def idle_machine() -> Machine:
    """A machine with no results, for what a model does not have."""
    return PointFunction(ca.SX.sym("unused"), ca.SX(0, 1), 0).program.machine()


class ElementSolver:
    """The kernels' view of the equations of one kind of element, with a workspace for each thread that uses it.

    Args:
        function: (f, g), or for a scheme with no states the equations of one point.
        denominators: What the function divides by, if an element could leap over a pole.
        jump: The function that gives a link from the point before it.

    Attributes:
        seconds: About how long one element takes to factorise.
    """

    def __init__(
        self,
        function: PointFunction,
        scheme: RadauScheme,
        denominators: PointFunction | None,
        jump: PointFunction | None,
    ) -> None:
        self._jacobian, self._denominators, self._jump = function.jacobian_entries, denominators, jump
        self._program, self.scheme = function.program, scheme
        width, states = scheme.width, np.arange(scheme.n_states)
        by_unknown = self._jacobian.columns < width
        keys = np.append(
            self._jacobian.columns[by_unknown] * width + self._jacobian.rows[by_unknown], states * (width + 1)
        )
        blocks, places = np.unique(keys, return_inverse=True)
        self._block_of, self._diagonal = np.split(places, [len(keys) - len(states)])
        columns, rows = np.divmod(blocks, width)
        starts = np.searchsorted(columns, np.arange(width + 1))
        self._pattern = starts, rows, *elimination_order(rows, columns, scheme.n_states, width)
        self.seconds = _PER_ELEMENT + _PER_INSTRUCTION * len(self._program.tape.code) + _PER_BLOCK * len(blocks)
        self._idle: list[Workspace] = []

    @classmethod
    def of(
        cls,
        function: PointFunction,
        scheme: RadauScheme,
        denominators: PointFunction | None = None,
        jump: PointFunction | None = None,
    ) -> "ElementSolver":
        """The solver for these arguments, which is kept with the function."""
        key = scheme.size, scheme.n_states, denominators, jump
        if key not in function.solvers:
            function.solvers[key] = cls(function, scheme, denominators, jump)
        return function.solvers[key]

    def _new_element(self) -> Element:
        scheme, program = self.scheme, self._program
        width, size = scheme.width, scheme.size
        field_of = np.arange(width)
        for members in scheme.field_columns:
            field_of[members] = members[0]
        n_numbers = width * size if size > 1 else 0
        starts, order, expected = np.empty((3, n_numbers + 1), np.int64)
        rows = np.empty(len(self._pattern[1]) * size**2 if size > 1 else 0, np.int64)
        angles = GOLDEN_ANGLE * np.arange(1, width * size + 1)
        right, solution, scalar_right, scalar_solution = np.empty((4, width, 1, size))
        return Element(
            scheme=Scheme(
                scheme.nodes,
                scheme.derivative.T.copy(),
                scheme.derivative.sum(axis=1),
                scheme.top_mode,
                scheme.n_states,
                field_of,
            ),
            model=program.machine(),
            rows=self._jacobian.rows,
            columns=self._jacobian.columns,
            block_of=self._block_of,
            diagonal=self._diagonal,
            lu=room_for_factors(*self._pattern, size),
            scalar_lu=room_for_factors(starts, rows, order[1:], expected[1:], size=1),
            factored=np.zeros(1, np.int64),
            entries=np.empty((len(self._block_of), size)),
            arguments=np.zeros((program.n_arguments, size)),
            results=np.empty((width + len(self._jacobian.rows), size)),
            before=np.zeros(width),
            noise=np.zeros(width),
            jitter=np.array([np.cos(angles), np.sin(angles)]),
            right=right,
            solution=solution,
            scalar_right=scalar_right.reshape(-1, 1, 1),
            scalar_solution=scalar_solution.reshape(-1, 1, 1),
        )

    def new_workspace(self) -> Workspace:
        width, size, n_arguments = self.scheme.width, self.scheme.size, self._program.n_arguments
        lower, upper, origin = np.zeros((3, width, size))
        newton = Newton(
            self._new_element(), lower, upper, np.zeros(width), np.zeros(width), origin, np.zeros((width, 1, size))
        )
        n_signs = self._denominators.size if self._denominators else 0
        poles = PoleTest(
            self._denominators.program.machine() if self._denominators else idle_machine(),
            np.empty((n_arguments, size + 1)),
            np.empty((n_signs, size + 1)),
            np.empty((n_arguments, LANES)),
            np.empty((max(width, n_signs), LANES)),
        )
        slopes = self._jump.jacobian_entries if self._jump else Nonzeros()
        link = Link(
            self._jump.program.machine() if self._jump else idle_machine(),
            slopes.rows,
            slopes.columns,
            np.empty((n_arguments, 1)),
            np.empty((width + len(slopes.rows), 1)),
        )
        return Workspace(newton, poles, link, np.empty(width), np.zeros(1, bool))

    @property
    def calls_python(self) -> bool:
        return self._program.calls_python or bool(self._jump and self._jump.program.calls_python)

    def run(
        self, task: Callable[[Workspace, int, int], None], count: int, factorisations: float, calls_python: bool = False
    ) -> None:
        """Call `task(workspace, first, last)` on ranges that cover `count` items, in threads if that pays.

        Work that calls Python stays in this thread, where Ctrl-C reaches it.

        Args:
            factorisations: The cost of all the items, as a number of factorisations.
            calls_python: Whether the task does so, even if the equations do not.
        """
        in_use: list[Workspace] = []

        def in_workspace(first: int, last: int) -> None:
            try:
                space = self._idle.pop()
            except IndexError:
                space = self.new_workspace()
            in_use.append(space)
            task(space, first, last)
            in_use.remove(space)
            if not space.is_stopped[0]:
                self._idle.append(space)

        def stop() -> None:
            self._idle = []
            for space in in_use.copy():
                space.is_stopped[0] = True

        spend(_PER_CALL + factorisations * self.seconds)
        seconds = 0.0 if calls_python or self.calls_python else factorisations * self.seconds
        share_out(in_workspace, count, seconds, stop)

    def solve(
        self, runs: Runs, arguments: Array, scales: Array, bounds: RootBounds | None, limits: Limits, wanted: Array
    ) -> Array:
        """Solve the `wanted` runs in place, as `solve_runs` does, and return a mask of those that converged."""
        converged, bounds = wanted.copy(), bounds or _NO_BOUNDS

        def task(space: Workspace, first: int, last: int) -> None:
            solve_runs(space, runs, first, last, arguments, scales, bounds.lower, bounds.upper, limits, converged)

        self.run(task, len(converged), _PER_NEWTON_SOLVE * runs.n_elements)
        return converged


def single_points(points: Array, n_points: int) -> Runs:
    """Runs of one point each, as for start points and steady states."""
    points = np.ascontiguousarray(points, np.int64)
    return Runs(points, points + 1, np.zeros(n_points), np.zeros(n_points, bool), len(points))
