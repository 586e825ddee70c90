"""Landmarks: navigators picked for coverage, then embedded in a few dimensions by LLE."""

from collections.abc import Sequence

import numpy as np

from pymanopt_tt.linalg import Array

METHODS = ("maxmin", "random", "kmeans")


def max_min(points: Array, count: int, rng: np.random.Generator) -> Array:
    """Pick a random row, then each time the row farthest from all those picked."""
    squares = np.einsum("ij,ij->i", points, points)
    distances = np.full(len(points), np.inf, points.dtype)
    picked = [int(rng.integers(len(points)))]
    while len(picked) < count:
        last = picked[-1]
        np.minimum(distances, squares - 2 * (points @ points[last]) + squares[last], out=distances)
        distances[last] = -np.inf
        picked.append(int(np.argmax(distances)))
    return np.array(picked)


def _cluster_centres(points: Array, count: int, rng: np.random.Generator) -> Array:
    from scipy.cluster.vq import kmeans
    from sklearn.cluster import kmeans_plusplus

    seeds = kmeans_plusplus(points, count, random_state=int(rng.integers(2**31)))[0]
    centres = kmeans(points, seeds)[0]
    return np.concatenate([centres, seeds])[:count]  # empty clusters are dropped


def embed(points: Array, dimension: int) -> Array:
    """Embed rows by LLE, with unit variance along each coordinate."""
    from sklearn.manifold import locally_linear_embedding

    count = len(points)
    if count < dimension + 2:  # too few for LLE; they fit on a line
        return np.pad(np.arange(count, dtype=float)[:, None], ((0, 0), (0, dimension - 1)))
    padded = np.pad(points.astype(np.float64), ((0, 0), (0, max(dimension - points.shape[1], 0))))
    neighbors = min(max(2 * dimension, 12), count - 1)
    embedding, _ = locally_linear_embedding(
        padded, n_neighbors=neighbors, n_components=dimension, reg=0.1, eigen_solver="dense"
    )
    return embedding * np.sqrt(count)


def choose_landmarks(
    navigators: Array, counts: Sequence[int], dimension: int, method: str, rng: np.random.Generator
) -> list[Array]:
    """Return one array of shape ``(count, dimension)`` per kernel.

    Max-min keeps finding the same outlying navigators, so each kernel picks among those that
    earlier kernels left, for as long as enough remain.
    """
    sets: list[Array] = []
    free = np.arange(len(navigators))
    for count in counts:
        if len(free) < count:
            free = np.arange(len(navigators))
        if method == "kmeans":
            chosen = _cluster_centres(navigators, count, rng)
        else:
            if method == "maxmin":
                picked = max_min(navigators[free] if sets else navigators, count, rng)
            else:
                picked = rng.choice(len(free), count, replace=False)
            chosen, free = navigators[free[picked]], np.delete(free, picked)
        sets.append(embed(chosen, dimension))
    return sets
