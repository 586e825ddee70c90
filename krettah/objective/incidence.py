"""Sparse incidence matrices of a directed graph and its triangles."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

Edge = tuple[Hashable, Hashable]


def edge_list(graph: Any) -> list[Edge]:
    """Return the (tail, head) pairs of a NetworkX graph, an array or a sequence of pairs."""
    items = graph.edges() if hasattr(graph, "edges") else graph
    try:
        edges = [
            (tail, head) for tail, head in (items.tolist() if hasattr(items, "tolist") else items)
        ]
    except (TypeError, ValueError):
        raise ValueError("edges must be (tail, head) pairs or a NetworkX graph") from None
    if not edges:
        raise ValueError("edges is empty; give one (tail, head) pair per edge of the data")
    return edges


def match_edges(edges: Sequence[Edge], labels: Sequence[Any]) -> list[Edge] | None:
    """Return the edge that each label names, or None if no label names one.

    A label is a (tail, head) pair, or text such as "3-7", "3_7", "3->7" or "(3, 7)". An edge
    listed in one direction only also answers to the other, as in an undirected graph.
    """
    named: dict[Any, Edge] = {}
    for tail, head in [*((head, tail) for tail, head in edges), *edges]:
        named[str(tail), str(head)] = tail, head
        for link in ("-", "_", "->", "→", ">", ",", ":", " ", " - ", " -> ", " to ", ", "):
            named[f"{tail}{link}{head}"] = tail, head
    keys = [
        tuple(map(str, label)) if isinstance(label, tuple) else str(label).strip("()[] ")
        for label in labels
    ]
    unknown = [label for label, key in zip(labels, keys, strict=True) if key not in named]
    if len(unknown) == len(keys):
        return None
    if unknown:
        raise ValueError(
            f"The graph has no edge {unknown[0]!r}, nor {len(unknown) - 1} more of the data's "
            "labels. Add them to the graph, or leave them out of the data"
        )
    return [named[key] for key in keys]


def incidence_matrices(graph: Any) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Return B1, of shape (nodes, edges), and B2, of shape (edges, triangles).

    ``B1`` is -1 at an edge's tail and 1 at its head. A triangle is three mutually connected
    nodes, counted once however many edges join them, and oriented by the order of its nodes.
    ``B2`` is 1 for an edge along that orientation and -1 against it. Where k edges join two
    nodes, as on a two-way road, each has weight 1/k, which keeps ``B1 @ B2`` zero.

    Args:
        graph: (tail, head) pairs in the order of the data's edges, or a NetworkX graph. Nodes
            are numbered in sorted order, or in order of appearance if they cannot be sorted.

    Example:
        >>> incidence_matrices([(1, 2), (2, 3), (1, 3)])[1].toarray().T
        array([[ 1.,  1., -1.]])
    """
    edges = edge_list(graph)
    nodes: list[Any] = list(dict.fromkeys(node for edge in edges for node in edge))
    if len({isinstance(node, str) for node in nodes}) == 1:
        nodes.sort()
    number = {node: k for k, node in enumerate(nodes)}
    pairs = [(number[tail], number[head]) for tail, head in edges]
    signs, columns = np.tile([-1.0, 1.0], len(pairs)), np.repeat(np.arange(len(pairs)), 2)
    b1 = sparse.csr_array((signs, (np.ravel(pairs), columns)), shape=(len(nodes), len(pairs)))

    joining, higher = defaultdict(list), defaultdict(set)
    for edge, (tail, head) in enumerate(pairs):
        if tail != head:
            joining[tail, head].append((edge, 1))
            joining[head, tail].append((edge, -1))
            higher[min(tail, head)].add(max(tail, head))
    triangles = [
        (i, j, k)
        for i in range(len(nodes))
        for j in sorted(higher[i])
        for k in sorted(higher[i] & higher[j])
    ]
    b2 = sparse.lil_array((len(pairs), len(triangles)))
    for column, (i, j, k) in enumerate(triangles):
        for side in (joining[i, j], joining[j, k], joining[k, i]):
            for edge, sign in side:
                b2[edge, column] = sign / len(side)
    return b1, b2.tocsr()
