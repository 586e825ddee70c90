"""An operator restricted to one core, and the small problems that it poses."""

import warnings
from collections.abc import Callable
from math import prod

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import LinearOperator, gmres

from pymanopt_tt.linalg import Array, adjoint
from pymanopt_tt.operators import Operator
from pymanopt_tt.preconditioner import Modes, diagonal_block, rotated

Map = Callable[[Array], Array]

_CALL = 1e6  # the operations that take as long as the Python calls of one iteration
_ITERATIONS = (6, 60)  # a direct solve that costs less than the first is made at once
_MOST_DIRECT = 4e7  # entries of the factor
_OFF_BAND = 4e-15  # of a core's largest entry; rounding an operator leaves this much
_DAVIDSON_STEPS = 24
_KRYLOV_STEPS = 40
_FLOOR = 1e-13  # of the diagonal's largest value


def bandwidth(core: Array) -> int:
    sizes = np.abs(core).max(axis=(0, 3))
    rows, columns = np.nonzero(sizes > _OFF_BAND * sizes.max())
    return int(np.abs(rows - columns).max(initial=0))


class Local:
    """Core j of an operator between two environments. It acts on flat cores."""

    def __init__(self, operator: Operator, j: int, before: Array, after: Array) -> None:
        self._operator, self._j, self._before, self._after = operator, j, before, after
        self._closing = after.reshape(len(after), -1).T
        self.shape = (len(before), operator.row_shape[j], len(after))
        self.size = prod(self.shape)

    def __call__(self, vector: Array) -> Array:
        acted = self._operator.act(self._j, self._before, vector.reshape(self.shape))
        return (acted.reshape(-1, len(self._closing)) @ self._closing).reshape(-1)

    def dense(self) -> Array:
        left = np.tensordot(self._before, self._operator.cores[self._j], (1, 0))
        whole = np.tensordot(left, self._after, (4, 1)).transpose(0, 2, 4, 1, 3, 5)
        return whole.reshape(self.size, self.size)

    def diagonalized(self, modes: Modes) -> tuple[Array, Callable[[Array, Array], Array]]:
        """Return a diagonal that it is near to, and a function that divides by such a one."""
        bases, diagonal = diagonal_block(modes, self._j, self._before, self._after)
        inverses = list(map(adjoint, bases))

        def divide(vector: Array, by: Array) -> Array:
            return rotated(bases, rotated(inverses, vector.reshape(self.shape)) / by).reshape(-1)

        return diagonal, divide

    def _banded(self, right: Array, width: int) -> Array:
        """With the mode's index slowest, the matrix has blocks on as many diagonals as the core."""
        (p, n, q), core = self.shape, self._operator.cores[self._j]
        m, reach = p * q, (width + 1) * p * q - 1
        pairs = np.einsum("paq,rbs->abprqs", self._before, self._after).reshape(-1, m * m)
        bands, inner = np.zeros((2 * reach + 1, n, m), np.result_type(pairs, core)), np.arange(m)
        for offset in range(-width, width + 1):
            blocks = np.diagonal(core, offset, 1, 2).reshape(len(pairs), -1).T @ pairs
            rows = reach + inner[:, None] - inner - offset * m
            columns = slice(max(offset, 0), n + min(offset, 0))
            bands[rows, columns, inner] = blocks.reshape(-1, m, m).transpose(1, 2, 0)
        flat = right.reshape(self.shape).swapaxes(0, 1).reshape(-1)
        found = scipy.linalg.solve_banded(
            (reach, reach), bands.reshape(len(bands), -1), flat, True, check_finite=False
        )
        return found.reshape(n, p, q).swapaxes(0, 1).reshape(-1)

    def _direct(self, right: Array, width: int) -> Array:
        if 3 * (width + 1) <= self.shape[1]:
            return self._banded(right, width)
        return np.linalg.solve(self.dense(), right)

    def solve(self, right: Array, goal: float, modes: Callable[[], Modes], width: int) -> Array:
        """Reach a residual by GMRES, or by a factorisation once that is the cheaper."""
        (p, n, q), rank = self.shape, max(self._operator.ranks[self._j : self._j + 2])
        reach = min(3 * (width + 1), n) * p * q
        iteration = _CALL + 4 * self.size * (rank + 1) * (p + n + q)
        steps = int(min(self.size * reach**2 / 2 / iteration, _ITERATIONS[1]))
        found, failed = np.zeros_like(right), True
        if steps >= _ITERATIONS[0]:
            diagonal, divide = self.diagonalized(modes())
            least = _FLOOR * np.abs(diagonal).max() or 1
            diagonal = np.where(np.abs(diagonal) > least, diagonal, least)
            system = LinearOperator(
                (self.size,) * 2, lambda y: self(divide(y, diagonal)), dtype=right.dtype
            )
            found, failed = gmres(system, right, rtol=0, atol=goal, restart=steps, maxiter=1)
            found = divide(found, diagonal)
        if not failed or self.size * reach > _MOST_DIRECT:
            return found
        try:
            with warnings.catch_warnings(action="ignore"):
                exact = self._direct(right, width)
        except np.linalg.LinAlgError:
            return found
        return exact if np.isfinite(exact).all() else found


def _orthogonal_part(basis: Array, vector: Array) -> tuple[Array, Array]:
    """Return a vector without its part in the span of some rows, and that part's coefficients."""
    first = (basis @ vector.conj()).conj()
    vector = vector - first @ basis
    second = (basis @ vector.conj()).conj()
    return vector - second @ basis, first + second


def lowest(
    apply: Map,
    start: Array,
    precondition: Callable[[Array, float], Array],
    goal: float,
    gain: float,
) -> tuple[float, Array]:
    """Lower a Rayleigh quotient by Davidson's method, to a residual or by a factor of it."""
    basis, images = np.empty((2, _DAVIDSON_STEPS, len(start)), start.dtype)
    small = np.zeros((_DAVIDSON_STEPS,) * 2, start.dtype)
    vector = start
    for k in range(min(_DAVIDSON_STEPS, len(start))):
        basis[k] = vector / np.linalg.norm(vector)
        images[k] = apply(basis[k])
        small[k, : k + 1] = basis[: k + 1] @ images[k].conj()
        values, vectors = np.linalg.eigh(small[: k + 1, : k + 1])
        value, best = float(values[0]), vectors[:, 0] @ basis[: k + 1]
        residual = vectors[:, 0] @ images[: k + 1] - value * best
        size = float(np.linalg.norm(residual))
        if size <= (goal := goal if k else max(goal, gain * size)):
            break
        step = precondition(residual, value)
        vector = _orthogonal_part(basis[: k + 1], step)[0]
        if not np.linalg.norm(vector) > _FLOOR * np.linalg.norm(step):
            break
    return value, best


def exponential(apply: Map, vector: Array, t: complex, tol: float) -> tuple[Array, float] | None:
    """Return ``exp(t A)`` times a vector at norm 1, and the logarithm of its growth, by Arnoldi.

    None if that takes too many steps.
    """
    basis = np.empty((_KRYLOV_STEPS + 1, len(vector)), vector.dtype)
    small = np.zeros((_KRYLOV_STEPS + 1, _KRYLOV_STEPS), vector.dtype)
    basis[0], term = vector / np.linalg.norm(vector), 1.0
    for k in range(1, _KRYLOV_STEPS + 1):
        following, small[:k, k - 1] = _orthogonal_part(basis[:k], apply(basis[k - 1]))
        small[k, k - 1] = size = float(np.linalg.norm(following))
        term *= abs(t) * size / k  # of Taylor's series, which is too large under stiff decay
        if term <= tol or k == len(vector) or k % 8 == 0:
            with np.errstate(all="ignore"):
                shift = (t * small[0, 0]).real
                weights = scipy.linalg.expm(t * small[:k, :k] - shift * np.eye(k))[:, 0]
                growth = float(np.linalg.norm(weights))
            if not 0 < growth < np.inf:
                return None
            if k == len(vector) or abs(t * weights[-1]) * size <= k * tol * growth:
                return weights @ basis[:k] / growth, shift + np.log(growth)
        basis[k] = following / size
    return None
