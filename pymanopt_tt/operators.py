"""Matrices in tensor-train form.

Core ``j`` has shape ``(r_j, rows_j, columns_j, r_(j+1))``. The matrix acts on a tensor flattened
in C order, so one with ranks 1 is the Kronecker product of its cores.
"""

import sys
from collections.abc import Sequence
from itertools import pairwise
from math import prod
from numbers import Complex, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pymanopt_tt.algebra import (
    Cores,
    add,
    as_numbers,
    as_train,
    check_cores,
    conjugate,
    in_double,
    log_norm,
    reverse,
    shape_of,
    to_dense,
    truncate,
)
from pymanopt_tt.ambient import Ambient
from pymanopt_tt.caching import cached_property
from pymanopt_tt.linalg import Array

_SPARSE = 0.05  # a core with fewer nonzeros than this share is applied as a sparse matrix
_ROUNDING = 1e-14
_ASYMMETRY = 1e-9


def _matrix(matrix: Any, name: str) -> Array:
    array = as_numbers(matrix.toarray() if sparse.issparse(matrix) else matrix, name)
    if array.ndim != 2:
        raise ValueError(f"{name} must be a matrix, not of shape {array.shape}")
    return array


def _autograd_conj(core: Any) -> Any:
    return sys.modules["autograd.numpy"].conj(core)


class Operator:
    """A matrix in train form, also known as a matrix product operator.

    It supports ``a + b``, ``a - b``, ``2 * a``, ``a.T``, ``a.H``, and ``a @ b`` with another
    operator, a train or a tangent vector. Ranks add in sums and multiply in products; `round`
    lowers them. Entries may be complex.

    Args:
        cores: Arrays of shapes ``(r_j, rows_j, columns_j, r_(j+1))``, with ``r_0 = r_N = 1``.

    Attributes:
        cores: As given.
        row_shape, column_shape: The shapes of the tensors that it gives, and that it takes.
        ranks: All ``N + 1``.

    Example:
        >>> second_difference = 2 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1)
        >>> Operator.from_neighbours([second_difference] * 3).ranks
        (1, 2, 2, 1)
    """

    __array_ufunc__ = None  # makes `np.float64(2) * operator` call `__rmul__`

    def __init__(self, cores: Sequence[ArrayLike]) -> None:
        self.cores = [as_numbers(core, "Cores") for core in cores]
        shapes = [core.shape for core in self.cores]
        if (
            len(shapes) < 2
            or any(len(shape) != 4 for shape in shapes)
            or [shape[0] for shape in shapes] + [1] != [1] + [shape[3] for shape in shapes]
        ):
            raise ValueError(
                "An operator needs two or more cores of shapes (1, rows, columns, r), (r, rows, "
                f"columns, r'), ..., with equal ranks where they meet and 1 last; got {shapes}"
            )
        self.row_shape, self.column_shape = (tuple(s[k] for s in shapes) for k in (1, 2))
        self.ranks = (1, *(shape[3] for shape in shapes))

    def __repr__(self) -> str:
        return f"Operator({self.row_shape} x {self.column_shape}, ranks={self.ranks})"

    @classmethod
    def identity(cls, shape: Sequence[int]) -> "Operator":
        """Return the identity on tensors of a shape."""
        return cls.from_kronecker([[np.eye(size) for size in shape]])

    @classmethod
    def from_dense(
        cls,
        matrix: ArrayLike,
        row_shape: Sequence[int],
        column_shape: Sequence[int] | None = None,
        tol: float = _ROUNDING,
    ) -> "Operator":
        """Decompose a matrix, to a relative Frobenius error of ``tol``.

        Its rows run over ``row_shape``, and its columns over ``column_shape``, by default the same.
        """
        rows, columns = tuple(row_shape), tuple(row_shape if column_shape is None else column_shape)
        array, order = _matrix(matrix, "The matrix"), len(rows)
        if array.shape != (prod(rows), prod(columns)) or len(columns) != order:
            raise ValueError(f"A matrix of shape {array.shape} does not map {columns} to {rows}")
        paired = [axis for k in range(order) for axis in (k, order + k)]
        rest, cores = array.reshape(*rows, *columns).transpose(paired).reshape(1, -1), []
        for m, n in zip(rows[:-1], columns[:-1], strict=True):
            basis, upper = np.linalg.qr(rest.reshape(len(rest) * m * n, -1))
            cores.append(basis.reshape(len(rest), m, n, -1))
            rest = upper
        return cls([*cores, rest.reshape(-1, rows[-1], columns[-1], 1)]).round(tol)

    @classmethod
    def from_kronecker(cls, terms: Sequence[Sequence[ArrayLike]]) -> "Operator":
        """Return a sum of Kronecker products, each a list of one matrix per mode.

        The ranks are the number of terms, until it is rounded.
        """
        if not len(terms):
            raise ValueError("Give at least one term: a list of one matrix per mode")
        first, *others = (
            cls([_matrix(factor, "Each factor")[None, :, :, None] for factor in term])
            for term in terms
        )
        return sum(others, first)

    @classmethod
    def from_neighbours(
        cls, sites: Sequence[ArrayLike], bonds: Sequence[Sequence[tuple[ArrayLike, ArrayLike]]] = ()
    ) -> "Operator":
        """Return a sum of terms that each act on one mode, or on two that are neighbours.

        Args:
            sites: One square matrix per mode. Alone, they make a Kronecker sum like a Laplacian.
            bonds: For each pair of neighbouring modes, a list of pairs of matrices. The first of
                a pair acts on the earlier mode, and the second on the later.
        """
        own = [_matrix(site, "Each site") for site in sites]
        pairs = list(bonds) or [[]] * (len(own) - 1)
        if len(pairs) != len(own) - 1:
            raise ValueError(
                f"{len(own)} sites need {len(own) - 1} lists of pairs, not {len(pairs)}"
            )
        cores: list[Array] = []
        # Rank index 0 means that no term has begun, the last that one has ended, and the others
        # that a pair has begun.
        for site, (before, after) in zip(own, pairwise([[], *pairs, []]), strict=True):
            if any(len(pair) != 2 for pair in after):
                raise ValueError("Each bond must be a list of pairs of matrices, like [(a, b)]")
            ending, beginning = (
                [_matrix(pair[k], "Each of a pair") for pair in each]
                for k, each in ((1, before), (0, after))
            )
            if any(each.shape != (len(site),) * 2 for each in (site, *ending, *beginning)):
                raise ValueError(
                    f"All matrices on mode {len(cores)} must be square, and of one size"
                )
            dtype = np.result_type(float, site, *ending, *beginning)
            core = np.zeros((len(before) + 2, *site.shape, len(after) + 2), dtype)
            core[0, :, :, 0] = core[-1, :, :, -1] = np.eye(len(site))
            core[:-1, :, :, -1] = [site, *ending]
            for k, matrix in enumerate(beginning, 1):
                core[0, :, :, k] = matrix
            cores.append(core)
        return cls([cores[0][:1], *cores[1:-1], cores[-1][..., -1:]][: len(cores)])

    def _as_train(self) -> list[Array]:
        return [core.reshape(len(core), -1, core.shape[3]) for core in self.cores]

    def _like(self, train: Cores) -> "Operator":
        sizes = zip(train, self.row_shape, self.column_shape, strict=True)
        return Operator([core.reshape(len(core), m, n, -1) for core, m, n in sizes])

    def to_dense(self) -> Array:
        """Return the matrix."""
        order, paired = len(self.cores), np.ravel([self.row_shape, self.column_shape], "F")
        axes = [*range(0, 2 * order, 2), *range(1, 2 * order, 2)]
        return (
            to_dense(self._as_train())
            .reshape(paired)
            .transpose(axes)
            .reshape(prod(self.row_shape), -1)
        )

    def round(self, tol: float = _ROUNDING, max_rank: int | None = None) -> "Operator":
        """Return the least ranks within a relative Frobenius error, and at most ``max_rank``."""
        # At unit size per mode, the norm of an operator of high order does not overflow.
        sizes = [np.sqrt(size) for size in self.row_shape]
        scaled = [core / size for core, size in zip(self._as_train(), sizes, strict=True)]
        rounded = truncate(scaled, tol, max_rank)
        return self._like([core * size for core, size in zip(rounded, sizes, strict=True)])

    @cached_property
    def T(self) -> "Operator":
        """The transpose."""
        return Operator([core.swapaxes(1, 2) for core in self.cores])

    @cached_property
    def H(self) -> "Operator":
        """The conjugate transpose."""
        return Operator([core.swapaxes(1, 2).conj() for core in self.cores])

    @cached_property
    def is_hermitian(self) -> bool:
        """Whether it equals `H`, to within rounding."""
        if self.row_shape != self.column_shape:
            return False
        difference = log_norm((self - self.H)._as_train())
        return bool(difference <= log_norm(self._as_train()) + np.log2(self._rounding))

    @property
    def _rounding(self) -> float:
        coarsest = max(np.finfo(core.dtype).eps for core in self.cores)
        return max(_ASYMMETRY, 10 * len(self.cores) * float(coarsest))

    def __add__(self, other: "Operator") -> "Operator":
        if not isinstance(other, Operator):
            return NotImplemented
        if (self.row_shape, self.column_shape) != (other.row_shape, other.column_shape):
            raise ValueError(f"Operators must have the same shapes to be added: {self}, {other}")
        return self._like(add(self._as_train(), other._as_train()))

    def __mul__(self, scalar: complex) -> "Operator":
        if not isinstance(scalar, Complex):
            return NotImplemented
        factor = float(scalar) if isinstance(scalar, Real) else complex(scalar)
        return Operator([*self.cores[:-1], factor * in_double(self.cores[-1:])[0]])

    __rmul__ = __mul__

    def __neg__(self) -> "Operator":
        return self * -1

    def __sub__(self, other: "Operator") -> "Operator":
        return self + -other

    def _require_columns(self, shape: Sequence[int]) -> None:
        if tuple(shape) != self.column_shape:
            raise ValueError(
                f"The operator takes the shape {self.column_shape}, not {tuple(shape)}"
            )

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, Operator):
            self._require_columns(other.row_shape)
            pairs = zip(self.cores, other.cores, strict=True)
            products = (np.einsum("aijb,cjkd->acikbd", a, b, optimize=True) for a, b in pairs)
            return Operator([p.reshape(len(p) * p.shape[1], *p.shape[2:4], -1) for p in products])
        cores = check_cores(other)
        self._require_columns(shape_of(cores))
        result = []
        for j, core in enumerate(cores):
            count = self.ranks[j] * len(core)
            acted = self.act(j, np.eye(count).reshape(count, self.ranks[j], -1), core)
            result.append(acted.reshape(count, self.row_shape[j], -1))
        return result

    @cached_property
    def _matrices(self) -> list[Any]:
        """Each core as a map from its left rank and column to its row and right rank."""
        flat = [c.transpose(1, 3, 0, 2).reshape(c.shape[1] * c.shape[3], -1) for c in self.cores]
        return [sparse.csr_array(m) if np.count_nonzero(m) < _SPARSE * m.size else m for m in flat]

    @cached_property
    def reversed(self) -> "Operator":
        """The operator on tensors whose modes are in the opposite order."""
        return Operator([core.transpose(3, 1, 2, 0) for core in self.cores[::-1]])

    def act(self, j: int, environment: Array, core: Array) -> Array:
        """Carry an environment of shape ``(p, r_j, a)`` over mode j of the operator and a train.

        Returns shape ``(p, rows_j, r_(j+1), b)``, for a core of shape ``(a, columns_j, b)``.
        """
        count, width, matrix = len(environment), core.shape[2], self._matrices[j]
        joined = environment.reshape(-1, len(core)) @ core.reshape(len(core), -1)
        joined = joined.reshape(count, -1, width)
        if sparse.issparse(matrix):
            acted = matrix @ joined.swapaxes(0, 1).reshape(matrix.shape[1], -1)
            acted = acted.reshape(-1, count, width).swapaxes(0, 1)
        else:
            acted = matrix @ joined
        return acted.reshape(count, self.row_shape[j], -1, width)

    def sweep(self, left: Cores, cores: Cores) -> tuple[list[Array], list[Array]]:
        """Contract ``left``, the operator and a train, for as many modes as ``cores`` has.

        Returns each mode's `act`, and the environments before each mode and after the last that
        ``left`` reaches.
        """
        acted, environments = [], [np.ones((1, 1, 1))]
        for j, core in enumerate(cores):
            acted.append(part := self.act(j, environments[-1], core))
            if j < len(left):
                basis = left[j].reshape(-1, left[j].shape[2])
                environments.append(
                    (basis.T @ part.reshape(len(basis), -1)).reshape(-1, *part.shape[2:])
                )
        return acted, environments

    def times(self, cores: Any) -> Ambient:
        """Return ``self @ cores`` unformed, for `FixedRankTT.projection` and `FixedRankTT.ambient`.

        It is contracted one mode at a time, so no train of the product's ranks is ever built.
        """
        train = check_cores(cores)
        self._require_columns(shape_of(train))
        return _Product(self, train)

    def quadratic_form(self, cores: Sequence[Any], others: Sequence[Any] | None = None) -> Any:
        """Return ``<x, A x>``, or ``<x, A y>`` given the cores of y. x is conjugated.

        Differentiable with respect to the cores under autograd, JAX and PyTorch.
        """
        left = as_train(cores)
        right = left if others is None else as_train(others)
        self._require_columns(shape_of(right))
        self.T._require_columns(shape_of(left))
        if all(isinstance(core, np.ndarray) for core in (*left, *right)):
            return self.sweep(conjugate(left), right)[1][-1].reshape(())[()]
        tensors = [core for core in (*left, *right) if hasattr(core, "new_tensor")]

        is_complex = any("complex" in str(core.dtype) for core in (*left, *right, *self.cores))

        def constant(array: Any) -> Any:
            if tensors and isinstance(array, np.ndarray):
                return (tensors[0] * (1 + 0j) if is_complex else tensors[0]).new_tensor(array)
            return array * (1 + 0j) if is_complex else array

        if is_complex:  # only autograd's arrays have no such method
            left = [core.conj() if hasattr(core, "conj") else _autograd_conj(core) for core in left]
        environment = constant(np.ones((1, 1)))
        for a, own, b in zip(map(constant, left), self.cores, map(constant, right), strict=True):
            matrix = constant(own.transpose(1, 3, 0, 2).reshape(own.shape[1] * own.shape[3], -1))
            joined = environment.reshape((-1, b.shape[0])) @ b.reshape((b.shape[0], -1))
            joined = joined.reshape((a.shape[0], -1, b.shape[2])).swapaxes(1, 2)
            acted = (joined @ matrix.T).swapaxes(1, 2).reshape((a.shape[0] * a.shape[1], -1))
            environment = a.reshape((-1, a.shape[2])).T @ acted
        return environment[0, 0]


class _Product(Ambient):
    """An operator times a train."""

    def __init__(self, operator: Operator, cores: Cores) -> None:
        self._operator, self._cores, self.shape = operator, cores, operator.row_shape

    def contract(self, left: Cores, right: Cores) -> list[Array]:
        acted = self._operator.sweep(left[:-1], self._cores)[0]
        afters = self._operator.reversed.sweep(reverse(right[1:]), reverse(self._cores[1:]))[1]
        return [
            (part.reshape(-1, after[0].size) @ after.reshape(len(after), -1).T).reshape(
                *part.shape[:2], -1
            )
            for part, after in zip(acted, afters[::-1], strict=True)
        ]
