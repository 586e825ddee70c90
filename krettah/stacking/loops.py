"""The compiled loop that evaluates trees."""

import numpy as np

from krettah.core.compiled import compiled
from pymanopt_tt.linalg import Array

_ROWS = 64  # walk a tree together, so that the processor overlaps their walks


@compiled
def add_leaves(
    inputs: Array, features: Array, thresholds: Array, leaves: Array, total: Array
) -> None:
    """Add each tree's leaf for each row of inputs. `Trees` describes the arrays."""
    inner, nodes = np.uint64(features.shape[1]), np.empty(_ROWS, np.uint64)
    for first in range(0, len(inputs), _ROWS):
        rows, sums = inputs[first : first + _ROWS], total[first : first + _ROWS]
        for tree in range(len(features)):
            tested, limits = features[tree], thresholds[tree]
            nodes[:] = 0
            while nodes[0] < inner:
                for i in range(len(rows)):
                    node = nodes[i]
                    above = rows[i, tested[node]] > limits[node]
                    nodes[i] = node + node + np.uint64(1) + np.uint64(above)
            for i in range(len(rows)):
                sums[i] += leaves[tree, nodes[i] - inner]
