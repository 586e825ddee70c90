"""Repeated work with one set of sampled entries, in time linear in their number.

The modes are cut in two. Samples that share the indices on one side share the product of the
cores there, so each side is a prefix tree, and the samples form a sparse matrix between the
leaves of the two trees. Products of a table with a core's slices are written as sparse
matrix products, which need no array of one slice per sample.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pymanopt_tt.algebra import Cores, reverse
from pymanopt_tt.linalg import Array


class _Level:
    """The distinct prefixes of one length: each is a shorter one and one more index."""

    def __init__(self, keys: Array, size: int) -> None:
        self.parent, self._index = np.divmod(keys, size)
        self._size = size
        self._structures: dict[int, tuple[Array, Array]] = {}
        starts = np.searchsorted(self.parent, np.arange(self.parent[-1] + 2))
        ones = np.ones(len(keys), np.float32)
        self.sum_children = sparse.csr_array((ones, np.arange(len(keys)), starts))

    def spread(self, table: Array) -> sparse.csr_array:
        """Return the matrix whose row k is ``table[k]`` in the columns of k's last index."""
        count, rank = table.shape
        if rank not in self._structures:
            if len(self._structures) > 3:  # ranks grow during completion
                self._structures.clear()
            columns = (self._index[:, None] * rank + np.arange(rank)).ravel()
            self._structures[rank] = columns, np.arange(0, count * rank + 1, rank)
        shape = (count, self._size * rank)
        return sparse.csr_array((table.ravel(), *self._structures[rank]), shape=shape)


class _PrefixTree:
    def __init__(self, indices: Array, shape: Sequence[int]) -> None:
        self.levels = []
        self.leaf = np.zeros(len(indices), np.int64)
        for column, size in zip(indices.T, shape, strict=True):
            keys, self.leaf = np.unique(
                self.leaf * size + column.astype(np.int64), return_inverse=True
            )
            self.levels.append(_Level(keys, size))

    def descend(self, cores: Cores) -> tuple[list[sparse.csr_array], Array]:
        """Multiply the cores along every prefix; return each level's operator and the leaves."""
        table, operators = np.ones((1, 1), cores[0].dtype), []
        for level, core in zip(self.levels, cores, strict=False):
            operators.append(level.spread(table.take(level.parent, axis=0)))
            table = operators[-1] @ core.transpose(1, 0, 2).reshape(-1, core.shape[2])
        return operators, table

    def ascend(self, operators: list[sparse.csr_array], cores: Cores, table: Array) -> list[Array]:
        """Carry a table at the leaves up through ``cores``, contracting it at each level."""
        result = []
        for j in reversed(range(len(self.levels))):
            level, core = self.levels[j], cores[j]
            product = (operators[j].T @ table).reshape(core.shape[1], -1, table.shape[1])
            result.append(np.ascontiguousarray(product.transpose(1, 0, 2)))
            if j:
                slices = core.transpose(1, 2, 0).reshape(-1, core.shape[0])
                table = level.sum_children @ (level.spread(table) @ slices)
        return result[::-1]


class Samples:
    """A non-empty list of indices, which may repeat, prepared for repeated use."""

    def __init__(self, indices: Array, shape: Sequence[int]) -> None:
        logs = np.cumsum(np.log(shape))
        self.cut = cut = 1 + int(np.argmin(np.abs(logs[:-1] - logs[-1] / 2)))
        self._left = _PrefixTree(indices[:, :cut], shape[:cut])
        self._right = _PrefixTree(indices[:, cut:][:, ::-1], shape[cut:][::-1])
        self._order = np.argsort(self._left.leaf, kind="stable")
        self._columns = self._right.leaf[self._order]
        self._starts = np.concatenate([[0], np.cumsum(np.bincount(self._left.leaf))])

    def entries(self, cores: Cores) -> Array:
        """Return a train's values at the samples."""
        left = self._left.descend(cores)[1].take(self._left.leaf, axis=0)
        right = self._right.descend(reverse(cores))[1].take(self._right.leaf, axis=0)
        return np.einsum("ij,ij->i", left, right)

    def contract(self, values: Array, left: Cores, right: Cores) -> list[Array]:
        """Contract the sparse tensor with ``left`` before, and ``right`` after, each mode."""
        left_operators, left_table = self._left.descend(left)
        right_operators, right_table = self._right.descend(reverse(right))
        matrix = sparse.csr_array(
            (values.take(self._order), self._columns, self._starts),
            shape=(len(left_table), len(right_table)),
        )
        before = self._left.ascend(left_operators, right, matrix @ right_table)
        after = self._right.ascend(right_operators, reverse(left), matrix.T @ left_table)
        return before + [np.ascontiguousarray(part) for part in reverse(after)]
