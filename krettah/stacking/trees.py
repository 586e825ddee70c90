"""Boosted trees: grown by scikit-learn, and kept as plain arrays that need no pickle."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from pymanopt_tt.linalg import Array

_BINS = 63
_LEAF_SHARE = 1e-3  # of the rows, and at least the next number: neighbours in a gap are alike
_SMALLEST_LEAF = 40
_FEATURE_SHARE = 0.5  # considered at each split
_CHECKED_ROWS = 200
_NODE: list[Any] = [("is_leaf", bool), ("left", int), ("right", int), ("feature_idx", int)]
_NODE += [("num_threshold", float), ("value", float)]


@cache
def _openmp() -> Any:
    return ThreadpoolController().select(user_api="openmp")


@dataclass(frozen=True)
class Trees:
    """A constant plus a sum of complete binary trees, one in each row of the arrays.

    Node k has the children ``2 k + 1`` and ``2 k + 2``, and the leaves follow the inner nodes.

    Attributes:
        features: What each inner node tests.
        thresholds: Values above it go to the second child.
    """

    constant: float
    features: Array
    thresholds: Array
    leaves: Array

    def check(self, inputs: int) -> "Trees":
        """Raise ValueError unless every walk stays within the arrays, which the loop assumes."""
        count, leaves = self.leaves.shape
        complete = self.features.shape == self.thresholds.shape == (count, leaves - 1)
        tests = self.features.dtype == np.uint8 and (self.features < inputs).all()
        if not (complete and tests and leaves.bit_count() == 1):
            raise ValueError("damaged trees")
        return self

    def __call__(self, inputs: Array) -> Array:
        from krettah.stacking.loops import add_leaves

        total = np.full(len(inputs), self.constant)
        add_leaves(inputs, self.features, self.thresholds, self.leaves, total)
        return total


def _completed(constant: float, tables: list[Array], edges: list[Array], depth: int) -> Trees:
    """Return tables of `_NODE`s as complete trees, in which an early leaf is repeated."""
    firsts = np.cumsum([0, *map(len, tables)])[:-1, None]
    nodes, level, levels = np.concatenate(tables), firsts, []
    for _ in range(depth):
        levels.append(at := nodes[level])
        children = (np.where(at["is_leaf"], level, at[side] + firsts) for side in ("left", "right"))
        level = np.stack(list(children), axis=2).reshape(len(tables), -1)
    inner = np.concatenate(levels, axis=1)
    features = np.where(inner["is_leaf"], 0, inner["feature_idx"]).astype(np.uint8)
    thresholds = np.zeros(features.shape, np.float32)
    for k, own in enumerate(edges):
        bins = inner["num_threshold"][features == k].astype(int)
        thresholds[features == k] = own[np.clip(bins, 0, len(own) - 1)]
    return Trees(constant, features, thresholds, nodes["value"][level].astype(np.float32))


def _exact_boosting(
    binned: Array, target: Array, weights: Array, loss: str, count: int, **options: Any
) -> tuple[float, list[Array]]:
    """Boost by Newton's method on scikit-learn's plain trees, whose nodes are public."""
    from sklearn.tree import DecisionTreeRegressor

    mean, rate = np.average(target, weights=weights), options.pop("learning_rate")
    tables: list[Array] = []
    total = np.full(len(target), constant := np.log(mean) if loss == "gamma" else mean)
    for seed in range(count):
        curvature = target * np.exp(-total) if loss == "gamma" else 1.0
        step = 1 - 1 / curvature if loss == "gamma" else target - total
        model = DecisionTreeRegressor(random_state=seed, **options)
        total += rate * model.fit(binned, step, weights * curvature).predict(binned)
        tree = model.tree_
        links = tree.children_left < 0, tree.children_left, tree.children_right
        columns = [*links, tree.feature, tree.threshold, rate * tree.value.ravel()]
        tables.append(np.rec.fromarrays(columns, _NODE))
    return float(constant), tables


def grow(
    inputs: Array, target: Array, weights: Array, loss: str, count: int, leaves: int, rate: float
) -> Trees:
    """Return ``count`` boosted trees. Under the loss "gamma" they give the mean's logarithm.

    Histogram boosting is several times the faster, but its trees are private to scikit-learn. They
    are used only if they can be read, and then predict what it does.
    """
    from sklearn.ensemble import HistGradientBoostingRegressor

    # Bins are found here, since scikit-learn's search for weighted ones takes as long as the rest.
    sample = np.sort(inputs[:: len(inputs) // 5000 + 1], axis=0)
    edges = [np.unique(x) for x in sample[np.arange(1, _BINS) * len(sample) // _BINS].T]
    binned = np.column_stack(list(map(np.searchsorted, edges, inputs.T))).astype(np.float64)
    depth, weights = leaves.bit_length() + 1, weights / weights.mean()
    options = {
        "learning_rate": rate,
        "max_leaf_nodes": leaves,
        "max_depth": depth,
        "min_samples_leaf": max(int(_LEAF_SHARE * len(inputs)), _SMALLEST_LEAF),
        "max_features": _FEATURE_SHARE,
    }
    model = HistGradientBoostingRegressor(
        loss=loss, max_iter=count, max_bins=_BINS, early_stopping=False, random_state=0, **options
    )
    checked = slice(None, None, len(inputs) // _CHECKED_ROWS + 1)
    with _openmp().limit(limits=1):  # sums in a fixed order, whatever the cores
        expected = model.fit(binned, target, weights).predict(binned[checked])
    with suppress(AttributeError, LookupError, TypeError, ValueError):
        tables = [predictor.nodes for (predictor,) in model._predictors]
        trees = _completed(float(np.ravel(model._baseline_prediction)[0]), tables, edges, depth)
        found = trees.check(inputs.shape[1])(np.ascontiguousarray(inputs[checked]))
        if np.allclose(found, np.log(expected) if loss == "gamma" else expected, atol=1e-4):
            return trees
    return _completed(
        *_exact_boosting(binned, target, weights, loss, count, **options), edges, depth
    )
