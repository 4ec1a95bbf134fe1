"""Sets the filter's kernels up for one model, and runs them so that Ctrl-C can stop them.

`kernels.prediction` and `kernels.kalman` have the equations.
"""

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np

from mechfit._util.progress import pulse
from mechfit.numerics.casadi_functions import Array, PointFunction
from mechfit.numerics.collocation.element_solver import ElementSolver
from mechfit.numerics.kernels.element import forget
from mechfit.numerics.kernels.elimination import Elimination
from mechfit.numerics.kernels.kalman import GOING, Filter, History, Rows, filter_rows, observe_rows
from mechfit.numerics.kernels.newton import Limits
from mechfit.numerics.kernels.prediction import FLOOR, MOST_TRIES, Predictor
from mechfit.numerics.kernels.records import Callback
from mechfit.numerics.kernels.sweeps import Workspace
from mechfit.simulation.time_mesh import POINTS, radau

_ROUGHNESS = 0.23
"""The highest mode allowed, in units of the root of the tolerance, since the local error is about its square."""
_GRADED_LENGTH, _GRADED_TOLERANCE = 0.7, 1e-6
"""The length of the last graded element, in time constants of the fastest mode, at this tolerance."""
_ITERATIONS, _HALVINGS = 50, 20
"""Newton's method gets many steps, since a shorter element does not help algebraic unknowns that have to jump."""
_NEWTON_TOLERANCE = 1e-2
"""Equations are solved to this share of the tolerance, so that they add little to the error of a prediction."""
_FACTORISATIONS_PER_TRY = 5
"""About what an element costs with its covariance. It only decides whether a pass gets a thread of its own."""
_ROWS_PER_CALL = 100
"""If the model calls Python, a kernel takes this many rows at a time, since Ctrl-C waits until it has returned."""


class Dynamics(NamedTuple):
    """A filter's model, as columns of symbols and of expressions in them.

    Attributes:
        states, algebraic: The symbols of x and of z.
        constants: The symbols of what is known and does not vary in time.
        data: The symbols of what is known and does, such as inputs. The first is the time.
        equations: f and then g.
        responses: h, the measured quantities.
        denominators: What the rates divide by, as far as it can change sign.
        constraints: The equations that give z at a given x. They are g, unless a switch is sliding.
        jump, triggers: Those of `CompiledDAE`, if the filter has to follow events.
    """

    states: ca.SX
    algebraic: ca.SX
    constants: ca.SX
    data: ca.SX
    equations: ca.SX
    responses: ca.SX
    denominators: ca.SX
    constraints: ca.SX
    jump: ca.SX | None = None
    triggers: ca.SX | None = None

    @property
    def arguments(self) -> ca.SX:
        return ca.vertcat(self.states, self.algebraic, self.constants, self.data)


class Start(NamedTuple):
    """What a pass begins with.

    Attributes:
        mean, covariance: x followed by z, and P.
        density: The covariance that is added per unit of time.
        constants: The values of `Dynamics.constants`.
        is_graded: Whether elements shorten towards each sample, as the noise in a fast state needs.
    """

    mean: Array
    covariance: Array
    density: Array
    constants: Array
    is_graded: bool


class FilterFailure(Exception):
    """The filter cannot go on.

    Attributes:
        outcome, row: Why, as one of the codes in `kernels.kalman`, and on the way to which row.
        time: When, or NaN if it was at that row itself.
        mean, variances: The last finite mean, and the diagonal of P after the last update.
    """

    def __init__(self, kalman: Filter, last_mean: Array) -> None:
        self.outcome, self.row = kalman.outcome.tolist()
        self.time = float(kalman.time[0])
        mean = kalman.predictor.space.newton.element.before
        self.mean = (mean if np.isfinite(mean).all() else last_mean).copy()
        self.variances = np.diag(kalman.predictor.covariance)


class CompiledFilter:
    """The tapes and solvers of a filter's model.

    Args:
        sample: Gives the data in a phase at some times, with a row for each, if they are not linear in time. It
            may leave out the last columns.
    """

    def __init__(self, dynamics: Dynamics, tolerance: float, sample: Callable[[int, Array], Array] | None) -> None:
        self._tolerance, self._sample = tolerance, sample
        self.roughness = _ROUGHNESS * tolerance**0.5
        n = dynamics.states.numel()
        self._n, self._n_data = n, dynamics.data.numel()
        width = n + dynamics.algebraic.numel()
        arguments = dynamics.arguments
        scheme = radau(POINTS, n, width)
        denominators = PointFunction(arguments, dynamics.denominators, 0) if dynamics.denominators.numel() else None
        jump = None if dynamics.jump is None else PointFunction(arguments, dynamics.jump, width)
        self.solver = ElementSolver(PointFunction(arguments, dynamics.equations, width), scheme, denominators, jump)
        self._responses = PointFunction(arguments, dynamics.responses, width).differentiable()
        self._weights = np.linalg.inv(scheme.derivative)[-1]

        order = np.r_[n:width, :n, width : arguments.numel()]
        constraints = PointFunction(arguments[order.tolist()], dynamics.constraints, width)
        point_solver = ElementSolver(constraints, radau(POINTS, 0, width - n).of_one_point, None, None)
        limits = Limits(_ITERATIONS, _HALVINGS, _NEWTON_TOLERANCE * tolerance)
        right, slopes = np.zeros((2, width - n, n, 1))
        self._elimination = Elimination(point_solver.new_workspace().newton, limits, order, right, slopes)
        self._machine = self._responses.program.machine()
        self._calls_python = bool(sample) or self.solver.calls_python or self._responses.program.calls_python
        self.take_rows: Callable[[Filter, Rows, History, int, int], None] = filter_rows
        """Filters a range of the rows. A copy of the filter may have another, which makes up the measurements."""
        self._tries = MOST_TRIES
        """The elements that the last pass tried, which tell how long the next will take. The first may be long."""

    def run(self, start: Start, rows: Rows) -> History:
        """Filter a whole record.

        Raises:
            FilterFailure: If the filter diverges, or rounding destroys its covariance.
        """
        count, history = len(rows.measured), self.new_history(start, rows)
        kalman = self._through_rows(start, count, lambda kalman, *span: self.take_rows(kalman, rows, history, *span))
        self._tries = int(kalman.predictor.tries[0])
        if kalman.outcome[0] != GOING:
            row = kalman.outcome[1]
            raise FilterFailure(kalman, history.means[row - 1] if row else start.mean)
        return history

    def new_history(self, start: Start, rows: Rows) -> History:
        """Room for what a pass holds at each row."""
        n, (count, p) = self._n, rows.measured.shape
        shapes = [start.mean.shape, (n, n), (n, n), (n, n), (p,), (p,), (p, p), (p, p), (p, n)]
        return History(*(np.zeros((count, *shape)) for shape in shapes))

    def responses(self, start: Start, means: Array, data: Array) -> tuple[Array, Array]:
        """h and H at each of the means, with its row of the data, of shapes (rows, p) and (rows, p, n).

        Raises:
            FilterFailure: If the algebraic equations have no solution at one of them.
        """
        values = np.empty((len(means), self._responses.size))
        jacobians = np.empty((*values.shape, self._n))
        kalman = self._through_rows(
            start, len(means), lambda kalman, *span: observe_rows(kalman, means, data, values, jacobians, *span)
        )
        if kalman.outcome[0] != GOING:
            raise FilterFailure(kalman, start.mean)
        return values, jacobians

    def _through_rows(self, start: Start, count: int, kernel: Callable[[Filter, int, int], None]) -> Filter:
        """Call `kernel(filter, first, last)` on ranges that cover so many rows, until one fails. Return the filter."""
        filters = []

        def task(space: Workspace, *_: int) -> None:
            sampler = self.sampler(space)
            filters.append(kalman := self.new_filter(space, start, sampler))
            stride = _ROWS_PER_CALL if self._calls_python else count
            for first in range(0, count, stride):
                kernel(kalman, first, min(first + stride, count))
                if kalman.outcome[0] != GOING:
                    return
                pulse()

        self.solver.run(task, 1, _FACTORISATIONS_PER_TRY * (self._tries + count), self._calls_python)
        return filters[0]

    def sampler(self, space: Workspace) -> Callback | None:
        """The callback that completes the data of this workspace's element from its times, if one is needed."""
        sample, data = self._sample, space.newton.element.arguments[-self._n_data :]
        if sample is None:
            return None

        def complete(phase: int) -> None:
            values = sample(phase, data[0].copy()).T
            data[: len(values)] = values

        return Callback(complete)

    def new_filter(self, space: Workspace, start: Start, sampler: Callback | None, resolution: float = 0.0) -> Filter:
        """A filter at the start of a pass, which knows nothing of any earlier one. The sampler must outlive it."""
        n, p, width, element = self._n, self._responses.size, len(start.mean), space.newton.element
        forget(element)
        forget(self._elimination.newton.element)
        element.before[:] = start.mean
        element.arguments[width : -self._n_data] = start.constants[:, None]
        # The local error of four Radau points grows as the eighth power of the length.
        graded_length = _GRADED_LENGTH * (self._tolerance / _GRADED_TOLERANCE) ** (1 / 8)
        process_noise, next_transition, next_noise, factor, product = np.zeros((5, n, n))
        right, solution = np.zeros((2, width, n, POINTS))
        predictor = Predictor(
            space=space,
            elimination=self._elimination,
            sampler=sampler.address if sampler else 0,
            roughness=self.roughness,
            resolution=resolution,
            graded_length=graded_length if start.is_graded else 0.0,
            weights=self._weights,
            density=start.density,
            has_noise=bool(start.density.any()),
            floor=FLOOR * np.abs(start.mean),
            first_step=np.full(1, np.inf),
            tries=np.zeros(1, np.int64),
            covariance=start.covariance.copy(),
            transition=np.eye(n),
            process_noise=process_noise,
            next_transition=next_transition,
            next_noise=next_noise,
            prior=start.covariance.copy(),
            factor=factor,
            product=product,
            row=np.zeros(n),
            right=right,
            solution=solution,
        )
        nonzeros = self._responses.jacobian_entries
        return Filter(
            predictor=predictor,
            responses=self._machine,
            rows=nonzeros.rows,
            columns=nonzeros.columns,
            results=np.zeros((p + len(nonzeros.rows), POINTS)),
            jacobian=np.zeros((p, n)),
            gain=np.zeros((n, p)),
            triangle=np.zeros((p, p)),
            row=np.zeros(p),
            outcome=np.array([GOING, 0], np.int64),
            time=np.full(1, np.nan),
        )
