"""The reduced Hessian Zᵀ ∇²L Z where the unknowns cannot be eliminated.

In an unstable model ∂c/∂v is singular to working precision, although the whole constraint Jacobian C is not. A basis Z
of its null space then comes from projecting random vectors b with the augmented system

    [[I, Cᵀ], [C, 0]] [z; μ] = [b; 0],

which is the projection that Gould, Hribar and Nocedal use for equality-constrained quadratic programs. The dense
columns of θ make its factors fill in across all the runs, so it serves only where they cannot be eliminated.
"""

from contextlib import suppress

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from mechfit.numerics.casadi_functions import Array
from mechfit.numerics.nlp.full_space import FullSpaceNLP
from mechfit.numerics.nlp.ipopt import PrimalDualPoint
from mechfit.numerics.nlp.levenberg_marquardt import residual_scale
from mechfit.numerics.nlp.objectives import GaussNewtonObjective
from mechfit.numerics.nlp.reduced_hessian import ReducedHessian

_PROJECTIONS = 2
"""The second projection removes the rounding error of the first, which orthonormalising the vectors can magnify."""
_LARGEST_SENSITIVITY = 1e4
"""The unknowns can be eliminated if a unit step in a scaled parameter moves none of them further."""


def _null_space(matrix: sparse.csr_array, n_unknowns: int) -> Array:
    """An orthonormal basis of the null space of a matrix of full row rank. The same matrix gives the same basis.

    Its first rows are the equations of the unknowns, which are its last columns.
    """
    n_rows, n_columns = matrix.shape
    n_free = n_columns - n_unknowns
    with suppress(RuntimeError):
        slopes = -splu(matrix[:n_unknowns, n_free:].tocsc()).solve(matrix[:n_unknowns, :n_free].toarray())
        if np.abs(slopes).max(initial=0.0) < _LARGEST_SENSITIVITY:
            basis = np.linalg.qr(np.vstack([np.eye(n_free), slopes])).Q
            return basis @ linalg.null_space(matrix[n_unknowns:] @ basis) if n_rows > n_unknowns else basis
    count = max(n_columns - n_rows, 0)
    kkt = splu(sparse.block_array([[sparse.eye_array(n_columns), matrix.T], [matrix, None]], format="csc"))
    basis = np.random.default_rng(0).normal(size=(n_columns, count))
    for _ in range(_PROJECTIONS):
        basis = np.linalg.qr(kkt.solve(np.vstack([basis, np.zeros((n_rows, count))]))[:n_columns]).Q
    return basis


def reduced_hessian_at(
    program: FullSpaceNLP,
    objective: GaussNewtonObjective,
    iterate: PrimalDualPoint,
    held: Array,
    active: Array,
    sizes: Array,
) -> ReducedHessian:
    """The local model at a solution of the full-space program, on the null space of its active constraints.

    Args:
        program: The NLP, of one collocation system.
        objective: Its objective.
        iterate: IPOPT's solution, in scaled variables.
        held: A mask of the entries of θ that are on a bound, and stay there.
        active: A mask of the feasible set's constraints that are active, and stay so.
        sizes: What counts as a large change in each entry of θ.
    """
    x = iterate.x
    n_theta = len(held)
    rows = np.append(np.ones(len(x) - n_theta, bool), active)
    free = np.append(~held, np.ones(len(x) - n_theta, bool))
    matrix = program.constraint_matrix(x)[rows][:, free]
    basis = _null_space(matrix, len(x) - n_theta)
    directions = np.zeros((len(x), basis.shape[1]))
    directions[free] = basis

    u = program.at(x).values
    moves = program.moves(x, directions)
    entries = program.hessian(x, iterate.multipliers, 1.0, through_u=False) * program.objective_scale
    lower = sparse.csr_array((entries, program.hessianstructure()), shape=(len(x), len(x)))
    second = directions.T @ ((lower + sparse.tril(lower, -1).T) @ directions) + objective.second(u, moves)
    residual = objective.residual(u)
    return ReducedHessian(
        residual, objective.jacobian(u, moves), second, moves[:n_theta], sizes, residual_scale(objective, residual)
    )
