"""All that is known at one point. Cost, gradient and stopping rule share it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from krettah.objective.coefficients import Block
from krettah.objective.structure import Component, Parts, split_point
from krettah.objective.terms import Pair, Term, add_pairs
from pymanopt_tt.caching import cached_property
from pymanopt_tt.linalg import gram_root


def split_columns(pair: Pair, like: Sequence[Pair]) -> list[Pair]:
    """Undo `Pair.join`."""
    if len(like) == 1:
        return [pair]
    cuts = np.cumsum([part.left.shape[1] for part in like])[:-1]
    return list(map(Pair, np.hsplit(pair.left, cuts), np.hsplit(pair.right, cuts)))


def evaluate_terms(terms: Sequence[Term], model: Pair, probes: Pair) -> tuple[list[float], Pair]:
    """Return each term's value, and the products of the gradient of their sum."""
    values, products = zip(*(term.evaluate(model, probes) for term in terms), strict=True)
    return list(values), add_pairs(products)


class State:
    """The model at one point.

    Args:
        components: The model's structure.
        terms: The data term, then the regularizers.
        point: A point of the product manifold.
        eager: Whether the pass that finds the cost also finds the gradient. That pays where
            most trial points are accepted.
        hold_u: Whether to report no gradient for U.
    """

    def __init__(
        self,
        components: Sequence[Component],
        terms: Sequence[Term],
        point: Sequence[Any],
        eager: bool = True,
        hold_u: bool = False,
    ) -> None:
        self.terms, self.point, self._eager, self._hold_u = terms, list(point), eager, hold_u
        self.blocks = list(map(Block, components, split_point(components, point)))
        self.model = Pair.join([block.model for block in self.blocks])

    @cached_property
    def _evaluated(self) -> tuple[list[float], Pair]:
        probes = Pair.join([block.probes for block in self.blocks])
        return evaluate_terms(self.terms, self.model, probes)

    @cached_property
    def costs(self) -> dict[str, float]:
        """The loss, and its parts F, R and H."""
        if self._eager:
            values = self._evaluated[0]
        else:
            nothing = Pair(self.model.left[:, :0], self.model.right[:, :0])
            values = evaluate_terms(self.terms, self.model, nothing)[0]
        factors = [factor for block in self.blocks for factor in block.factors]
        roughness = sum(factor.alpha * factor.squared_roughness() for factor in factors) / 2
        parts = {
            "fidelity": float(values[0]),
            "regularizer": float(sum(values[1:]) + roughness),
            "ridge": sum(factor.alpha * factor.squared_norm() for factor in factors) / 2,
        }
        return {"cost": sum(parts.values()), **parts}

    @cached_property
    def gradient(self) -> list[Parts]:
        """Riemannian gradients for the trains, and Euclidean ones for the covariances."""
        products = split_columns(self._evaluated[1], [block.probes for block in self.blocks])
        parts = list(map(Block.gradient, self.blocks, products))
        return [p._replace(u=[0 * each for each in p.u]) for p in parts] if self._hold_u else parts


class ChangeMeter:
    """Measures ``|X - previous X| / |X|`` from small Gram matrices."""

    def __init__(self) -> None:
        self._previous: tuple[Pair, float] | None = None

    @staticmethod
    def _inner(a: Pair, b: Pair) -> float:
        return float(np.sum((a.left.T @ b.left) * (a.right.T @ b.right)))

    def update(self, model: Pair) -> float:
        """Return the relative change since the last call; infinity at the first."""
        new = Pair(*(matrix.astype(np.float64, copy=False) for matrix in model))
        size = self._inner(new, new)
        previous, self._previous = self._previous, (new, size)
        if previous is None:
            return np.inf
        old, old_size = previous
        squared = size + old_size - 2 * self._inner(new, old)
        if squared < 1e-12 * size:  # lost to cancellation; QR does not square
            difference = Pair.join([new, Pair(-old.left, old.right)])
            squared = float(
                np.sum((gram_root(difference.left) @ gram_root(difference.right).T) ** 2)
            )
        return float(np.sqrt(squared / size)) if size > 0 else 0.0 if old_size == 0 else np.inf
