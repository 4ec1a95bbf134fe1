"""Chooses the spectral-element grid in space, by h-refinement.

The error is taken from the change at the samples when every element is halved, on the same mesh in time. Where it is
too large, the elements in which the fields are roughest over time are split. An element's roughness is the size of the
highest modes of a field in it, relative to the field's size.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from mechfit._util.progress import pulse
from mechfit.data.experiment import along
from mechfit.errors import SolveError
from mechfit.models.frontend.symbol_table import ModelQuantity
from mechfit.models.options import SolveOptions
from mechfit.models.pde.spectral_elements import SpaceGrid
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.collocation.trajectory import solve_collocation
from mechfit.simulation.consistent_initialization import solve_starts
from mechfit.simulation.discretized import DiscretizedModel, MeshSolution
from mechfit.simulation.time_refinement import moved_to, relative_errors
from mechfit.simulation.time_stepping import integrate

MOST_ELEMENTS = 80
"""The most elements in space. Each adds unknowns at every point in time."""
_MOST_ROUNDS = 40
"""The most times that a grid is refined for one θ."""
_ROUGH = 3e-3
"""The roughness that a first grid may keep, and above which a grid is not even compared with its half."""
_USELESS = 5e-2
"""A relative error in space above which a solution is refused, and not merely warned of."""
_CHANGE_TO_ERROR = 0.6
"""`relative_errors` doubles the change on halving. With this factor the error in space is 1.2 times that change."""
_BOUNDARY_LAYER = 30
"""An end element that is this many times rougher than its neighbour is taken to hold a boundary layer."""
_SCAN_POINTS = 4001
"""The points at which an initial profile is scanned, for a peak that falls between the grid's nodes."""


def grid_of(discretized: DiscretizedModel) -> SpaceGrid:
    """The grid of a model that has a space coordinate."""
    assert discretized.bound_model.symbol_table.space is not None
    return discretized.bound_model.symbol_table.space.grid


class SpaceRefiner:
    """Refines a grid, and holds the model on the latest one as `discretized`.

    Args:
        build: Binds and discretises the same problem for other settings, which differ in their grid.
    """

    def __init__(self, discretized: DiscretizedModel, build: Callable[[SolveOptions], DiscretizedModel]) -> None:
        self.discretized, self._build = discretized, build
        self._built = {discretized.bound_model.settings.grid: discretized}
        distinct = {
            id(profile): profile
            for bound_experiment in discretized.bound_model.bound_experiments
            for profile in bound_experiment.experiment.initial.values()
            if not isinstance(profile, float | str)
        }
        self.discretized = self._on_grid(
            _resolving_profiles(grid_of(discretized), list(distinct.values()), discretized.tolerance)
        )

    def _on_grid(self, boundaries: Sequence[float]) -> DiscretizedModel:
        """The model on a grid with these boundaries. Each grid is compiled only once."""
        pulse()
        if (grid := tuple(boundaries)) not in self._built:
            self._built[grid] = self._build(replace(self.discretized.bound_model.settings, grid=grid))
        return self._built[grid]

    def adapt(self, theta: Array, solution: MeshSolution | None = None, is_rough: bool = False) -> MeshSolution:
        """Refine the grid for θ as far as the limit on elements allows, and return the solution on it.

        Args:
            solution: That on the present grid, if it is known.
            is_rough: Whether to stop once the fields look smooth, without estimating the error.
        """
        error = np.inf
        target = self.discretized.tolerance
        for attempt in range(1, _MOST_ROUNDS + 1):
            grid = grid_of(self.discretized)
            solution = solution or integrate(self.discretized, theta)
            roughness = _roughness(self.discretized, solution)
            is_full = len(roughness) >= MOST_ELEMENTS or attempt == _MOST_ROUNDS
            if roughness.max() <= _ROUGH or is_full:
                if is_rough:
                    return solution
                error = self._error(solution)
                if error <= target or is_full:
                    break
            # The further the error is from the target, the more elements are split.
            share = 0.1 if error == np.inf else np.clip(target / error / 4, 0.02, 0.3)
            is_marked = roughness >= roughness.max() * share
            is_marked &= np.argsort(np.argsort(-roughness)) < MOST_ELEMENTS - len(roughness)
            self.discretized = self._on_grid(_split(grid, is_marked, roughness))
            solution = None
        if not error <= max(_USELESS, 2 * target):
            raise SolveError(
                f"With {len(roughness)} elements in space, the most allowed, the error is still {error:.1g}. "
                "The fields have too sharp a front."
            )
        assert solution is not None
        self.discretized.grid_error = error
        return solution

    def adapt_to_all(self, thetas: Array) -> None:
        """Refine the grid for the most extreme of these rows. One that cannot be solved is passed over."""
        varied = thetas[:, np.ptp(thetas, axis=0) > 0]
        shares: list[Array] = list((varied / np.ptp(varied, axis=0)).T)
        directions = [a + sign * b for a, b in combinations(shares[:4], 2) for sign in (1, -1)] + shares
        extremes = [int(row) for direction in directions for row in (direction.argmin(), direction.argmax())]
        for row in dict.fromkeys([0, *extremes]):
            before = self.discretized
            try:
                self.adapt(thetas[row])
            except SolveError:
                self.discretized = before

    def _error(self, solution: MeshSolution) -> float:
        """The largest relative error at any sample, from a solve on the grid with every element halved."""
        coarse = self.discretized
        grid = grid_of(coarse)
        theta = solution.trajectory.theta
        fine = self._on_grid(_split(grid, np.ones(len(grid.lengths), bool)))
        collocation = fine.collocation(solution.mesh)
        nodes = grid_of(fine).nodes
        initial_point = solve_starts(fine, theta)
        fields = dict(_fields(coarse, solution))
        guess = collocation.groups.spread(initial_point.consistent)
        coarse_columns = {q.name: k for k, q in enumerate(coarse.equations.unknowns)}
        interpolated = {whole.name: values @ grid.interpolator(nodes).T for whole, values in fields.items()}
        for k, quantity in enumerate(fine.equations.unknowns):
            if quantity.whole is not None and quantity.whole.name in interpolated:
                guess[:, k] = interpolated[quantity.whole.name][:, quantity.node]
            elif quantity.name in coarse_columns:
                guess[:, k] = solution.trajectory.unknowns[:, coarse_columns[quantity.name]]
        guess[collocation.groups.first] = initial_point.start
        trajectory, converged = solve_collocation(collocation, theta, guess)
        finer = MeshSolution(trajectory)
        if not converged.all():
            finer = integrate(fine, theta)
            solution = moved_to(coarse, solution, finer.mesh)[0]
        return _CHANGE_TO_ERROR * float(
            np.abs(relative_errors(fine, solution.trajectory.outputs, finer)).max(initial=0.0)
        )


def _split(grid: SpaceGrid, is_marked: Array, roughness: Array | None = None) -> list[float]:
    """Halve the marked elements. One that is rough against an end, and alone in that, is graded towards it."""
    cuts = (grid.boundaries[:-1] + grid.lengths / 2)[is_marked].tolist()
    for end, beside, sign in ((0, 1, 1), (-1, -2, -1)):
        if (
            roughness is not None
            and is_marked[end]
            and len(roughness) > 1
            and roughness[end] > max(_BOUNDARY_LAYER * roughness[beside], _ROUGH)
        ):
            cuts += [grid.boundaries[end] + sign * grid.lengths[end] / parts for parts in (5, 12)]
    return np.union1d(grid.boundaries, cuts).tolist()


def _resolving_profiles(grid: SpaceGrid, profiles: Sequence[object], target: float) -> list[float]:
    """A grid that resolves these initial profiles, however narrow a peak is."""
    scan = np.linspace(grid.boundaries[0], grid.boundaries[-1], _SCAN_POINTS)
    for profile in profiles:
        wanted = along(profile, scan, "An initial value")
        while len(grid.lengths) < MOST_ELEMENTS / 2:
            values = along(profile, grid.nodes, "An initial value")
            missed = np.abs(wanted - np.clip(wanted, values.min(), values.max()))
            misplaced = np.maximum(
                grid.roughness(values) * grid.lengths / np.ptp(scan),
                np.bincount(grid.element(scan), missed, len(grid.lengths)) / len(scan),
            )
            size = max(np.abs(wanted).mean(), grid.weights @ np.abs(values) / np.ptp(scan))
            is_marked = misplaced > 4 * target * size
            if not is_marked.any():
                break
            grid = SpaceGrid(_split(grid, is_marked))
    return grid.boundaries.tolist()


def _fields(discretized: DiscretizedModel, solution: MeshSolution) -> Iterator[tuple[ModelQuantity, Array]]:
    """Each field among the unknowns, with its values by point and node."""
    for whole, function in discretized.equations.fields.items():
        yield whole, function(solution.trajectory.arguments)


def _roughness(discretized: DiscretizedModel, solution: MeshSolution) -> Array:
    """For each element, its fields' highest modes: over time, and as the mass that they misplace at the start."""
    grid, collocation = grid_of(discretized), solution.trajectory.collocation
    roughness = np.zeros(len(grid.lengths))
    share = grid.lengths / grid.lengths.sum()
    is_dynamic = len(collocation.lengths) > 0
    if is_dynamic:
        points = collocation.nodes[:, -1]
        weights = collocation.lengths.copy()
        if collocation.outside is not None:  # the way to a steady state counts as much as the run
            weights[collocation.outside] = (weights[~collocation.outside].sum() or 1.0) / collocation.outside.sum()
        weights /= weights.sum()
    else:
        points = collocation.groups.first
        weights = np.full(len(points), 1 / len(points))
    for _, values in _fields(discretized, solution):
        size = np.sqrt(weights @ np.abs(values[points]).max(axis=1) ** 2) + 1e-300
        later = np.sqrt(share * (weights @ grid.roughness(values[points]) ** 2))
        # A boundary condition may disagree with the initial profile, so its ends are extrapolated from inside.
        first = values[collocation.groups.first]
        first[:, 0], first[:, -1] = (first[:, nodes] @ factors for nodes, factors in map(grid.extrapolation, (0, -1)))
        at_start = share * grid.roughness(first).max(axis=0) if is_dynamic else 0.0
        roughness = np.fmax(roughness, np.fmax(later, at_start) / size)
    return roughness
