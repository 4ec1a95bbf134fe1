"""Estimates the discretisation error at the samples, and refines the mesh until it meets the tolerance.

The error of an output y on a mesh h is estimated by step doubling, as

    e = 2 (y(h) − y(h/2)) / scale,

which bounds it for any order of convergence from 1 up. The adjoint λ of the worst samples then says which elements
cause that change: an element's share is |λ·r|, where r is the residual that the coarse solution leaves in the equations
of the halved mesh. This is the dual-weighted residual method of Becker and Rannacher.

Standard errors and designs rest on the outputs' sensitivities, which can vary where the states do not, as at a steady
state. So those are compared in the same way. While they have not settled, the elements across which the two meshes'
sensitivities part are cut again.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mechfit._util.progress import pulse
from mechfit.errors import SolveError, listing
from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.collocation.trajectory import solve_collocation
from mechfit.numerics.kernels.meshes import add_squares
from mechfit.simulation.discretized import MOST_ELEMENTS, DiscretizedModel, MeshSolution
from mechfit.simulation.time_mesh import Mesh
from mechfit.simulation.time_stepping import integrate

_MOST_ROUNDS = 60
"""The most times that a mesh is compared with its half and refined."""
USELESS = 1e-2
"""A relative error above which a solution is refused, and not merely warned of."""
_SENSITIVITY_ALLOWANCE, _LOOSEST_SENSITIVITY = 100, 1e-3
"""The sensitivities may have this many times the error of the outputs, but no more than the second."""
MOST_HALVINGS = 6
"""How often a mesh may be refined for the sake of its sensitivities."""
_NOTABLE_PARTING = 0.05
"""An element is then cut if the sensitivities part across it by this share of the most in its segment."""
_HALVINGS_IF_UNDEFINED = 2
"""How often a segment is halved where an output has no value, as when a mesh dips below zero under a logarithm."""
_NO_EFFECT = 1e-9
"""A parameter that changes the outputs by less than this share of them has sensitivities that are mostly rounding."""
_NOTABLE_ERROR = 1e-3
"""The error of a given mesh is reported only above this, since whoever gave it asked for no tolerance."""
_ROUNDING = 1e-14
"""The relative rounding error that any solved unknown is taken to have."""
_MOST_NOISE = 1e-9
"""Noise in an output is excused up to this share of the size of its terms. Beyond that it is an error."""
_FIELD_SHARE = 1e-3
"""A sensor's scale is at least this share of the largest value of its field at that time."""
_PEAK_SHARE = 1e-8
"""A response's scale is at least this share of its peak, which may lie between the samples."""
_EVENT_SHARE = 1e-3
"""If it is below that at every sample, and there are events to be located, its scale is this share of its peak."""
_PIECES_AT_JUMP = 8
"""An element with a jump in it is cut into this many, because its error falls only in proportion to its length."""
_NEGLIGIBLE_SHARE = 1e-3
"""An element that causes less than this share of the worst element's error is never split."""
_PROGRESS = 0.9
"""A round that does not bring the best error down to this share of itself is a stall."""
_MOST_STALLS = 7
"""After more stalls than this in a row, refinement is given up."""
_TINY = 1e-300
"""Added to a scale that may be zero, so that a division by it is defined."""


@dataclass(frozen=True)
class MeshReport:
    """How a result was discretised.

    Attributes:
        elements: The number of elements in time, over all experiments.
        points: The Radau points in each element.
        error: The largest estimated error at any sample, relative to its response's scale.
        tolerance: The error that was allowed.
        controlled: Whether mechfit chose every mesh to meet the tolerance.
        space_elements: The number of spectral elements in space.
        kept: The sets in space that keep the model's own mesh. `error` leaves theirs out.
    """

    elements: int
    points: int
    error: float
    tolerance: float
    controlled: bool
    space_elements: int = 0
    kept: tuple[str, ...] = ()

    def __str__(self) -> str:
        if not self.kept:
            return self._sizes_and_error()
        kept = f"{listing(self.kept)} keeps the model's own mesh, whose error was not controlled."
        return f"{self._sizes_and_error()} {kept}" if self.elements else kept

    def _sizes_and_error(self) -> str:
        sizes = []
        if self.elements:
            sizes.append(f"{self.elements} elements of {self.points} Radau {'points' if self.points > 1 else 'point'}")
        if self.space_elements:
            sizes.append(f"{self.space_elements} spectral elements in space")
        if not sizes:
            return "The model needs no mesh."
        size = " and ".join(sizes)
        if self.controlled:
            return f"Mesh: {size}; discretisation error {self.error:.1e} (tolerance {self.tolerance:g})."
        return f"Mesh: {size}, as given. Its error was not controlled, and is about {self.error:.1e}."

    def cautions(self) -> list[str]:
        """A caution if the error is above the tolerance, or is large on a mesh that was given."""
        if self.controlled and not self.error <= self.tolerance:
            return [
                f"The mesh reached an error of {self.error:.1e}, short of the tolerance {self.tolerance:g}. "
                "The model may not be smooth, may need more elements than the limit, or may magnify rounding errors."
            ]
        if not self.controlled and not self.error <= max(self.tolerance, _NOTABLE_ERROR):
            return [
                f"The error of the given mesh was not controlled, and is about {self.error:.1e} of a response. "
                "Leave time undiscretised, and `mesh` unset, for mechfit to choose the mesh."
            ]
        return []


def mesh_report(discretized: DiscretizedModel, solution: MeshSolution) -> MeshReport:
    """The sizes of the meshes in time and space, and the sum of their errors."""
    settings, space = discretized.bound_model.settings, discretized.bound_model.symbol_table.space
    kept = tuple(discretized.bound_model.symbol_table.kept_sets)
    return MeshReport(
        elements=len(solution.mesh),
        points=discretized.scheme.size,
        error=solution.error + discretized.grid_error,
        tolerance=settings.tolerance,
        controlled=discretized.fixed is None and not kept,
        space_elements=0 if space is None else len(space.grid.lengths),
        kept=kept,
    )


def mesh_cautions(discretized: DiscretizedModel, solution: MeshSolution) -> list[str]:
    """The cautions about the error of the outputs, or else about that of their sensitivities."""
    cautions = mesh_report(discretized, solution).cautions()
    if not cautions and solution.sensitivity_error > USELESS:
        cautions.append(
            f"The mesh leaves an error of about {solution.sensitivity_error:.0%} in the effect of a parameter, and so "
            "in the standard errors. The model may not be smooth, or the mesh that was given too coarse."
        )
    return cautions


def relative_errors(discretized: DiscretizedModel, coarse: Array, fine: MeshSolution) -> Array:
    """The signed error of each output in `coarse`, relative to its response's scale in its experiment.

    An output that is undefined on both meshes has no error. One that is undefined on only one has an error of 1.
    """
    outputs = fine.trajectory.outputs
    errors = 2 * (coarse - outputs) / (_output_scales(discretized, fine) + _TINY)
    is_undefined = ~np.isfinite(coarse) & ~np.isfinite(outputs)
    return np.where(is_undefined, 0.0, np.where(np.isfinite(errors), errors, 1.0))


def _output_scales(discretized: DiscretizedModel, fine: MeshSolution) -> Array:
    """For each output, the largest size of its response in its experiment, as predicted or measured.

    Floors keep a response that is all but zero from being resolved down to its rounding errors.
    """
    samples, trajectory = discretized.bound_model.samples, fine.trajectory
    collocation, outputs = trajectory.collocation, trajectory.outputs
    rounding = trajectory.through_outputs(trajectory.noise + _ROUNDING * np.abs(trajectory.unknowns), absolute=True)
    sizes = np.fmax(
        np.fmax(np.abs(outputs), np.abs(discretized.measured)),
        np.fmin(rounding, _MOST_NOISE * _term_sizes(fine)) / discretized.tolerance,
    )
    for field_indices in collocation.scheme.field_columns:  # a sensor may see next to nothing of its field
        field = np.abs(trajectory.unknowns[collocation.output_points][:, field_indices]).max(axis=1)
        gain = trajectory.through_outputs(np.bincount(field_indices, minlength=collocation.scheme.width))
        sizes = np.fmax(sizes, _FIELD_SHARE * field * np.abs(gain) * ~np.isnan(samples.position))
    scales = np.zeros((len(samples.responses), len(collocation.counts)))
    for response in np.unique(discretized.probed):
        scale = scales[response]
        function = collocation.outputs[int(np.argmax(discretized.probed == response))].function
        along = np.abs(function(trajectory.arguments, collocation.nodes[:, -1])[:, 0])
        np.maximum.at(scale, collocation.segment_of_element, _PEAK_SHARE * np.where(np.isfinite(along), along, 0.0))
    floors = scales.copy()
    np.maximum.at(scales, (samples.response, samples.segment), np.where(np.isfinite(sizes), sizes, 0.0))
    if len(discretized.timeline.agenda.kinds):  # samples that all fall on its zeros show only where the events were put
        scales = np.where(scales > floors, scales, np.maximum(floors, floors / _PEAK_SHARE * _EVENT_SHARE))
    if not collocation.scheme.n_states:  # each row is a segment of its own
        scales[:] = scales.max(axis=1, keepdims=True)
    return scales[samples.response, samples.segment]


def _term_sizes(solution: MeshSolution) -> Array:
    """For each output, a bound on the size of the terms that it is a sum of: its gradient times the largest unknown."""
    trajectory = solution.trajectory
    gradients = trajectory.through_outputs(np.ones(1), absolute=True)
    return gradients * trajectory.scales.max(axis=1)[trajectory.collocation.output_segments]


def moved_to(discretized: DiscretizedModel, solution: MeshSolution, mesh: Mesh) -> tuple[MeshSolution, Array]:
    """The solution on a finer mesh, integrated afresh if need be, and which segments converged there."""
    guess = discretized.interpolated(solution.trajectory, mesh)
    trajectory, converged = solve_collocation(guess.collocation, guess.theta, guess.unknowns, keeps_starts=True)
    if (not converged.all() or trajectory.has_other_events.any()) and discretized.fixed is None:
        with suppress(SolveError):
            return integrate(discretized, guess.theta, finer=mesh), np.ones(len(converged), bool)
    return MeshSolution(trajectory), converged


class _HalvingComparison:
    """A solution beside that on the mesh with every element halved.

    Attributes:
        fine, converged: The solution on the halved mesh, and for each segment whether it converged.
        errors: The signed relative error of each output.
        jumps: For each element, the relative error that a jump in the rates can cause.
        worst: For each segment, the largest of those errors. It is infinite where `fine` did not converge.
    """

    def __init__(self, discretized: DiscretizedModel, solution: MeshSolution) -> None:
        self.discretized, self.solution = discretized, solution
        self.fine, self.converged = moved_to(discretized, solution, solution.mesh.split(2))
        trajectory = self.fine.trajectory
        self.errors = relative_errors(discretized, solution.trajectory.outputs, self.fine)
        self.worst = np.where(self.converged, 0.0, np.inf)
        np.maximum.at(self.worst, trajectory.collocation.output_segments, np.abs(self.errors))
        self.jumps = self._jumps()
        np.maximum.at(self.worst, solution.mesh.segment, self.jumps)

    def _jumps(self) -> Array:
        """What a jump in the rates can cost in each element. Halving the element may not show it."""
        trajectory, switches = self.solution.trajectory, self.discretized.equations.state_switches
        collocation, n = trajectory.collocation, trajectory.collocation.scheme.n_states
        errors = np.zeros(len(collocation.lengths))
        if switches.size and not self.discretized.bound_model.fitting:
            points = np.column_stack([collocation.before, collocation.nodes])
            sides = (switches(trajectory.arguments) > 0)[points]
            rates = collocation.rates(trajectory.arguments)[points][:, :, :n]
            # Between two switches that are passed from one point to the next, the rates could be anything.
            is_leap = ((sides[:, 1:] != sides[:, :-1]).sum(axis=2) > 1).any(axis=1, keepdims=True)
            spread = np.maximum(np.ptp(rates, axis=1), np.where(is_leap, np.abs(rates).max(axis=1), 0.0))
            change = (
                collocation.lengths[:, None] * spread / (trajectory.scales[collocation.segment_of_element, :n] + _TINY)
            )
            errors = np.where((sides != sides[:, :1]).any(axis=(1, 2)), np.nan_to_num(change).max(axis=1), 0.0)
        return errors

    def sensitivity_errors(self) -> tuple[float, Array]:
        """The largest relative error in the outputs' sensitivity to any entry of θ, and the segments that cause it.

        Those are the segments with more than their share of what is allowed, for some entry that has too much.
        """
        fine, response = self.fine.trajectory, self.discretized.bound_model.samples.response
        collocation, n_theta = fine.collocation, len(fine.theta)
        outputs = np.where(np.isfinite(fine.outputs), np.abs(fine.outputs), 0.0)
        scales = np.zeros(response.max(initial=0) + 1)
        np.maximum.at(scales, response, outputs)
        weights = 1 / np.where(scales > 0, scales, 1.0)[response]

        def squares(jacobian: Array) -> Array:
            """The weighted sums of squares, as (segments, slots)."""
            sums = np.zeros(collocation.slots.shape)
            add_squares(jacobian, weights, collocation.output_segments, sums)
            return sums

        changes = 4 * squares(self.solution.trajectory.slot_jacobian - fine.slot_jacobian)
        slots = collocation.slots.ravel()
        sizes = np.bincount(slots, squares(fine.slot_jacobian).ravel(), n_theta)
        # The size of a parameter near zero is not known, so it counts as at least 1.
        has_effect = sizes * np.maximum(fine.theta**2, 1.0) > _NO_EFFECT**2 * np.sum((weights * outputs) ** 2)
        shares = np.where(has_effect[collocation.slots], changes / (sizes[collocation.slots] + _TINY), 0.0)
        errors = np.sqrt(np.bincount(slots, shares.ravel(), n_theta))
        allowed = _sensitivity_tolerance(self.discretized)
        is_cause = (errors > allowed)[collocation.slots] & (shares * np.bincount(slots)[collocation.slots] > allowed**2)
        return float(errors.max(initial=0.0)), np.asarray(is_cause.any(axis=1))

    def pieces_for_sensitivities(self, is_unsettled: Array) -> Array:
        """Into how many pieces to cut each element of these segments. One that is alone to blame may hold a kink."""
        mesh, coarse, fine = self.solution.mesh, self.solution.trajectory, self.fine.trajectory
        if not is_unsettled.any():
            return np.ones(len(mesh), int)
        states = coarse.collocation.scheme.is_state & coarse.collocation.is_measured_by_values
        ends = coarse.sensitivity[coarse.collocation.nodes[:, -1]][:, states]
        twins = fine.sensitivity[fine.collocation.nodes[fine.collocation.mesh.locate(mesh.segment, mesh.right)[0], -1]][
            :, states
        ]
        gaps = np.nan_to_num((ends - twins) / (np.abs(twins).max(axis=0) + _TINY))
        is_first = np.diff(mesh.segment, prepend=-1) > 0
        parting = np.abs(gaps - np.roll(gaps, 1, axis=0) * ~is_first[:, None, None]).max(axis=(1, 2))
        largest = np.zeros(len(is_unsettled))
        np.maximum.at(largest, mesh.segment, parting)
        is_cut = is_unsettled[mesh.segment] & (parting >= _NOTABLE_PARTING * largest[mesh.segment])
        is_alone = np.bincount(mesh.segment, is_cut)[mesh.segment] <= 2
        return np.where(is_cut, np.where(is_alone, _PIECES_AT_JUMP, 2), 1)

    def pieces(self) -> Array:
        """Into how many pieces to cut each element."""
        mesh, fine, tolerance = self.solution.mesh, self.fine.trajectory, self.discretized.tolerance
        segments, fine_mesh = fine.collocation.output_segments, fine.collocation.mesh
        change = self.solution.trajectory.outputs - fine.outputs
        seeds = np.where(np.abs(self.errors) > tolerance, self.errors * np.abs(self.errors) / np.abs(change), 0.0)
        defect = fine.collocation.residual(self.discretized.interpolated(self.solution.trajectory, fine_mesh).arguments)
        adjoint = fine.multipliers(np.nan_to_num(seeds / self.worst[segments]))
        effect = (adjoint * defect)[fine.collocation.nodes].sum(axis=(1, 2))
        parent = mesh.locate(fine_mesh.segment, fine_mesh.right)[0]
        share = np.abs(np.bincount(parent, effect, len(mesh)))
        total = np.bincount(mesh.segment, share, len(self.worst))
        largest = np.zeros(len(self.worst))
        np.maximum.at(largest, mesh.segment, share)
        fair = total * (tolerance / self.worst) / self.solution.trajectory.collocation.counts
        threshold = np.clip(fair, _NEGLIGIBLE_SHARE * largest, largest / 2)
        is_lost = ~np.isfinite(total) | (self.worst >= 1)
        marked = (self.worst > tolerance)[mesh.segment] & (is_lost[mesh.segment] | (share >= threshold[mesh.segment]))
        return np.where(self.jumps > tolerance, _PIECES_AT_JUMP, 1 + marked)


class _Assessed(NamedTuple):
    """A solution with its estimated error, and the segment in which that is largest."""

    solution: MeshSolution
    worst_segment: int


def _sensitivity_tolerance(discretized: DiscretizedModel) -> float:
    return min(_SENSITIVITY_ALLOWANCE * discretized.tolerance, _LOOSEST_SENSITIVITY)


def refine(discretized: DiscretizedModel, solution: MeshSolution, halvings: int | None = MOST_HALVINGS) -> MeshSolution:
    """The solution with its errors, on the same mesh if that meets the tolerance.

    The mesh is then still refined, up to `halvings` times, while that settles the sensitivities. With None those are
    not needed, and are not looked at.
    """
    if not len(solution.mesh):
        return MeshSolution(solution.trajectory, 0.0)
    limit = MOST_ELEMENTS + np.bincount(discretized.coarsest.segment, minlength=discretized.timeline.size)
    samples = discretized.bound_model.samples
    after_start = samples.time > discretized.timeline.t0[samples.segment]
    best: _Assessed | None = None
    stalls = halved = 0
    for _ in range(_MOST_ROUNDS):
        pulse()
        comparison = _HalvingComparison(discretized, solution)
        error = float(comparison.worst.max())
        is_accurate = error <= discretized.tolerance
        unsettled, is_unsettled = 0.0, np.zeros(len(limit), bool)
        if halvings is not None and (is_accurate or discretized.fixed) and comparison.converged.all():
            unsettled, is_unsettled = comparison.sensitivity_errors()
        assessed = _Assessed(MeshSolution(solution.trajectory, error, unsettled), int(comparison.worst.argmax()))
        if discretized.fixed is not None:
            return assessed.solution
        if is_accurate:
            before = best.solution.sensitivity_error if best and halved else np.inf
            if before / 2 < unsettled < USELESS:  # it is rounding or a kink, which no affordable mesh cures
                break
            best = assessed
            segments = solution.mesh.segment
            pieces = comparison.pieces_for_sensitivities(is_unsettled)
            if halved < _HALVINGS_IF_UNDEFINED:
                undefined = samples.segment[after_start & ~np.isfinite(solution.trajectory.outputs)]
                pieces = np.maximum(pieces, 1 + np.isin(segments, undefined)) if len(undefined) else pieces
            pieces[(2 * solution.trajectory.collocation.counts > limit)[segments]] = 1
            if halved >= (_HALVINGS_IF_UNDEFINED if halvings is None else halvings) or pieces.max() == 1:
                break
            solution, converged = moved_to(discretized, solution, solution.mesh.split(pieces))
            if not converged.all():
                break
            halved += 1
            continue
        stalls = 0 if best is None or error < _PROGRESS * best.solution.error else stalls + 1
        if best is None or error <= best.solution.error:
            best = assessed
        has_grown_in_vain = len(solution.mesh) > 16 * len(best.solution.mesh) + 200
        if stalls > _MOST_STALLS or has_grown_in_vain or np.any(solution.trajectory.collocation.counts > limit):
            break
        solution, converged = moved_to(discretized, solution, solution.mesh.split(comparison.pieces()))
        if not converged.all():
            if not comparison.converged.all():
                break
            solution = comparison.fine
    assert best is not None
    if not best.solution.error <= max(USELESS, discretized.tolerance):
        raise SolveError(
            f"The solution of {discretized.timeline.label(best.worst_segment)} does not settle as the mesh is refined. "
            "The model may be unstable or chaotic there, or have a singular point."
        )
    return best.solution
