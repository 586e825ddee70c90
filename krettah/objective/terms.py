"""What a term of the loss sees: the model's unfolding as a product of two thin matrices."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from pymanopt_tt.linalg import Array


class Pair(NamedTuple):
    """Matrices with one row per row, and per column, of the unfolding ``left @ right.T``."""

    left: Array
    right: Array

    @classmethod
    def join(cls, pairs: Sequence["Pair"]) -> "Pair":
        """Return the pair whose product is the sum of these pairs' products."""
        if len(pairs) == 1:
            return pairs[0]
        return cls(np.hstack([p.left for p in pairs]), np.hstack([p.right for p in pairs]))

    def at(self, rows: Array, columns: Array) -> Array:
        """Return some entries of the product."""
        from krettah.objective.loops import gather

        return gather(rows, columns, *map(np.ascontiguousarray, self))


class Term(Protocol):
    """A function of the unfolding X, whose gradient G is only ever multiplied by thin probes."""

    def evaluate(self, model: Pair, probes: Pair) -> tuple[float, Pair]:
        """Return the value, and ``(G @ probes.right, G.T @ probes.left)``."""

    def differentiate(self, model: Pair, change: Pair, probes: Pair) -> Pair:
        """Return the same two products for the derivative of G as X moves along ``change``."""


def add_pairs(pairs: Sequence[Pair]) -> Pair:
    """Add the left matrices, and the right ones, of several terms' products."""
    lefts, rights = zip(*pairs, strict=True)
    return Pair(sum(lefts[1:], lefts[0]), sum(rights[1:], rights[0]))
