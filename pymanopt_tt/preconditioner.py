"""A Riemannian preconditioner for costs whose Hessian is about a symmetric operator.

Kressner, Steinlechner and Vandereycken, "Preconditioned low-rank Riemannian optimization for
linear systems with tensor product structure", SIAM J. Sci. Comput. 38 (2016), solve for each
core's variation alone, where the operator is a Kronecker sum. Two things differ here.

- The variations that one core and the next share are taken out in the operator's own inner
  product, not in the Frobenius one. The blocks are then nearly independent on any grid.
- A block is any operator's, taken as diagonal in a basis for each of the core's three indices.
  That is exact for a Kronecker sum or product, and positive for every positive operator.
"""

from collections.abc import Callable, Sequence

import numpy as np

from pymanopt_tt.algebra import conjugate, left_unfolding, multiply_left, multiply_right, reverse
from pymanopt_tt.linalg import Array, adjoint
from pymanopt_tt.operators import Operator
from pymanopt_tt.vectors import Point, TangentVector

_GAP_SHARE = 0.05  # of a block's least gap, kept on the diagonal when an eigenvalue is taken off
_SKEW = 0.618  # any number that is unlikely to make eigenvalues meet
_FLOOR = 1e-13  # of a block's largest value


def _eigenbasis(stack: Array, weights: Array) -> tuple[Array, Array]:
    """Return the eigenvectors of a weighted sum of matrices, and each matrix's diagonal in them."""
    mean = np.tensordot(weights, stack, weights.ndim)
    # The skew part counts too, since a factor i can move between the terms of a product.
    skew = 1j * _SKEW * (mean - adjoint(mean)) if np.iscomplexobj(mean) else 0
    vectors = np.linalg.eigh(mean + adjoint(mean) + skew)[1]
    return vectors, np.sum(vectors.conj() * (stack @ vectors), axis=-2)


class Modes:
    """What the preconditioner needs of an operator at every point.

    Attributes:
        before, after: For each mode, the operator's normalised trace over the modes on that side.
        bases: For each, the eigenvectors of the operator's trace over all the other modes.
        diagonals: Each core's in that basis, of shape ``(r_j, r_(j+1), n_j)``.
    """

    def __init__(self, operator: Operator) -> None:
        traces = [np.trace(core, axis1=1, axis2=2) / core.shape[1] for core in operator.cores]
        self.before, self.after = [np.ones(1)], [np.ones(1)]
        for first, last in zip(traces, traces[::-1], strict=True):
            self.before.append(self.before[-1] @ first)
            self.after.insert(0, last @ self.after[0])
        found = [
            _eigenbasis(core.transpose(0, 3, 1, 2), np.outer(self.before[j], self.after[j + 1]))
            for j, core in enumerate(operator.cores)
        ]
        self.bases, self.diagonals = zip(*found, strict=True)


def diagonal_block(modes: Modes, j: int, before: Array, after: Array) -> tuple[list[Array], Array]:
    """Return a basis for each index of core j, and the diagonal of its block in them."""
    before, after, own = before.swapaxes(0, 1), after.swapaxes(0, 1), modes.diagonals[j]
    means = own.mean(axis=2)
    traces = [np.trace(x, axis1=1, axis2=2) / x.shape[1] for x in (before, after)]
    first, left = _eigenbasis(before, means @ traces[1])
    last, right = _eigenbasis(after, traces[0] @ means)
    return [first, modes.bases[j], last], np.tensordot(left, own, (0, 0)).swapaxes(1, 2) @ right


def rotated(bases: Sequence[Array], core: Array) -> Array:
    """Multiply a matrix into each of a core's three indices."""
    return bases[1] @ multiply_left(bases[0], multiply_right(core, bases[2].T))


def _block_solver(
    bases: list[Array], diagonal: Array, shared: Array | None
) -> Callable[[Array], Array]:
    """Invert a block that is diagonal in three bases, less its inverse on the span of a core."""
    inverses, columns = list(map(adjoint, bases)), left_unfolding(diagonal)
    if shared is not None:  # one small matrix for each last index
        span = left_unfolding(inverses[1] @ multiply_left(inverses[0], shared))
        grams = adjoint(span) @ (columns.T[:, :, None] * span)

    def solve(part: Array) -> Array:
        right = left_unfolding(rotated(inverses, part))
        solved = right / columns
        if shared is not None:
            solved -= span @ np.linalg.solve(grams, (right.T @ span.conj())[:, :, None])[:, :, 0].T
        return rotated(bases, solved.reshape(part.shape))

    return solve


def block_jacobi(
    operator: Operator,
    modes: Modes,
    point: Point,
    eigenvalue: float | None = None,
    damping: float = 0.0,
) -> Callable[[TangentVector], TangentVector]:
    """Return about the inverse, on the tangent space, of the operator less an eigenvalue.

    With an eigenvalue, the blocks are made positive, and ``damping`` is added to them.
    """
    befores = operator.sweep(conjugate(point[:-1]), point[:-1])[1]
    tail = reverse(point.right[1:])
    afters = operator.reversed.sweep(conjugate(tail), tail)[1][::-1]
    solvers: list[Callable[[Array], Array]] = []
    for j, core in enumerate(point):
        left_size, size, right_size = core.shape
        if j < len(point) - 1 and left_size * size == right_size:  # the gauge leaves no freedom
            solvers.append(np.zeros_like)
            continue
        bases, diagonal = diagonal_block(modes, j, befores[j], afters[j])
        diagonal = diagonal.real
        if eigenvalue is not None:
            lowest = np.sort(diagonal, axis=None)[:2]
            gap = lowest[-1] - lowest[0]
            diagonal = np.abs(diagonal - eigenvalue) + _GAP_SHARE * gap + damping
        elif diagonal.min() <= 0:
            raise ValueError("The operator must be positive definite, and is not")
        diagonal = np.maximum(diagonal, _FLOOR * diagonal.max()) + np.finfo(float).tiny ** 0.5
        shared = core if j < len(point) - 1 else None
        solvers.append(_block_solver(bases, diagonal, shared))

    def precondition(vector: TangentVector) -> TangentVector:
        parts = zip(solvers, vector.local_parts(), strict=True)
        return TangentVector.from_local_parts(point, [solve(part) for solve, part in parts])

    return precondition
