"""Where the sensors are: from their coordinates, or from a graph that links them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from krettah.core.axes import Axes
from krettah.core.containers import Input
from pymanopt_tt.linalg import Array

_DIMENSIONS = 8  # in which a graph's distances are laid out
_MOST_NODES = 5000
_APART = 2.0  # what no path links is this many times the longest path apart


def _sensor_axis(
    source: Input, axes: Axes, names: Sequence[str] | None, count: int, what: str
) -> tuple[int, Array]:
    """Return the axis of the sensors, and for each of its indices one of the rows given."""
    shape = source.observations.shape
    if names is not None and source.labels is not None:
        number = {name: k for k, name in enumerate(names)}
        for axis in axes.across:
            rows = [number.get(str(label)) for label in source.labels[axis]]
            if None not in rows:
                return axis, np.array(rows)
            if rows.count(None) < len(rows):
                raise ValueError(
                    f"{what} has no {source.labels[axis][rows.index(None)]!r}. Give every sensor, "
                    "under the label that it has in the data"
                )
    numbered = names is None or source.labels is None or all(name.isdigit() for name in names)
    for axis in axes.across if numbered else ():
        if shape[axis] == count:
            return axis, np.arange(count)
    raise ValueError(
        f"{what} describes {count} sensors that match no axis of the data, whose shape is {shape}. "
        "Give one for each index of the sensors' axis, in its order or under its labels"
    )


def _coordinates(given: Any) -> tuple[list[str] | None, Array]:
    names = None
    if isinstance(given, Mapping):
        names, given = list(map(str, given)), list(given.values())
    elif hasattr(given, "index") and hasattr(given, "to_numpy"):
        names = list(map(str, given.index))
    try:
        points = np.asarray(given, float)
    except (TypeError, ValueError):
        points = np.array(np.nan)
    if points.ndim not in (1, 2) or not points.size or not np.isfinite(points).all():
        raise ValueError("coordinates must be finite numbers, one row for each sensor")
    return names, points.reshape(len(points), -1)


def _links(given: Any) -> tuple[list[str] | None, Any]:
    """Read a square matrix, a NetworkX graph, or a dict from each sensor to its neighbours."""
    if hasattr(given, "adj") or isinstance(given, Mapping):
        neighbours = getattr(given, "adj", given)
        pairs = [(a, b) for a in neighbours for b in neighbours[a]]
        nodes = list(dict.fromkeys([*neighbours, *(b for _, b in pairs)]))
        nodes = sorted(nodes) if all(isinstance(node, int) for node in nodes) else nodes
        number, links = (
            {node: k for k, node in enumerate(nodes)},
            sparse.lil_array((len(nodes),) * 2),
        )
        for a, b in pairs:
            links[number[a], number[b]] = 1
        return list(map(str, nodes)), links.tocsr()
    try:
        links = sparse.csr_array(given if sparse.issparse(given) else np.asarray(given, float))
    except (TypeError, ValueError):
        links = None
    if (
        links is None
        or links.ndim != 2
        or links.shape[0] != links.shape[1]
        or not np.isfinite(links.data).all()
    ):
        raise ValueError(
            "adjacency must be a square matrix that is not zero where two sensors are linked, a "
            "NetworkX graph, or a dict from each sensor to its neighbours"
        )
    return list(map(str, given.columns)) if hasattr(given, "columns") else None, links


def _laid_out(links: Any) -> Array:
    """Return points whose distances resemble the numbers of links between the nodes."""
    count = links.shape[0]
    if count > _MOST_NODES:
        raise ValueError(f"adjacency serves up to {_MOST_NODES} sensors; give coordinates instead")
    hops = csgraph.shortest_path(links != 0, directed=False, unweighted=True)
    hops[np.isinf(hops)] = _APART * max(hops[np.isfinite(hops)].max(), 1)
    gram = -(hops**2) / 2
    gram -= gram.mean(axis=0)
    gram -= gram.mean(axis=1, keepdims=True)
    values, vectors = linalg.eigh(gram, subset_by_index=[max(count - _DIMENSIONS, 0), count - 1])
    return vectors * np.sqrt(np.maximum(values, 0))


def series_places(source: Input, axes: Axes, coordinates: Any, adjacency: Any) -> Array | None:
    """Return one row of coordinates for each series, or None if nothing was given.

    Series of different variables at one sensor lie far apart, since distance says nothing of them.
    """
    if coordinates is not None and adjacency is not None:
        raise ValueError("Give coordinates or adjacency, not both")
    if coordinates is None and adjacency is None:
        return None
    if adjacency is None:
        what, (names, points) = "coordinates", _coordinates(coordinates)
    else:
        what, (names, links) = "adjacency", _links(adjacency)
        points = _laid_out(links)
    axis, rows = _sensor_axis(source, axes, names, len(points), what)
    index = np.indices([source.observations.shape[k] for k in axes.across]).reshape(
        len(axes.across), -1
    )
    points, own = points[rows] - points[rows].mean(axis=0), axes.across.index(axis)
    points /= np.abs(points).max() or 1
    return np.hstack([points[index[own]], 4 * _APART * np.delete(index, own, axis=0).T])
