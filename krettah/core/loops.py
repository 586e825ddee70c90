"""Compiled loops over masks."""

import numpy as np

from krettah.core.compiled import compiled
from pymanopt_tt.linalg import Array


@compiled
def lower_to_distance(seen: Array, result: Array) -> None:
    """Lower ``result`` to the steps to the nearest true entry along the middle of three axes."""
    length, width, most = seen.shape[1], seen.shape[2], np.iinfo(np.uint16).max
    steps = np.empty(width, np.int64)
    for i in range(len(seen)):
        for backwards in (False, True):
            steps[:] = most
            for turn in range(length):
                j = length - 1 - turn if backwards else turn
                for k in range(width):
                    steps[k] = 0 if seen[i, j, k] else min(steps[k] + 1, most)
                    result[i, j, k] = min(result[i, j, k], steps[k])
