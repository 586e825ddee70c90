"""The one place that says which tensor-train ranks are possible.

Ranks ``(1, r_1, ..., r_(N-1), 1)`` are feasible for a shape ``(n_1, ..., n_N)`` when
``r_j <= n_j r_(j-1)`` and ``r_(j-1) <= n_j r_j`` for every ``j``.
"""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

Ranks = int | Sequence[int]


def _positive_integers(values: Any, name: str) -> tuple[int, ...]:
    try:
        items = tuple(values)
    except TypeError:
        raise ValueError(f"{name} must be positive integers, not {values!r}") from None
    if not all(isinstance(v, Integral) and not isinstance(v, bool) and int(v) > 0 for v in items):
        raise ValueError(f"{name} must be positive integers, not {values!r}")
    return tuple(map(int, items))


def check_shape(shape: Sequence[int]) -> tuple[int, ...]:
    """Return the shape as a tuple of at least two positive integers."""
    sizes = _positive_integers(shape, "The sizes in shape")
    if len(sizes) < 2:
        raise ValueError(f"A tensor train needs at least two modes, but the shape is {sizes}")
    return sizes


def _with_boundaries(order: int, ranks: Any) -> tuple[int, ...]:
    if isinstance(ranks, Integral):
        return (1, *_positive_integers([ranks], "ranks") * (order - 1), 1)
    given = _positive_integers(ranks, "ranks")
    if len(given) == order - 1:
        return (1, *given, 1)
    if len(given) == order + 1 and given[0] == given[-1] == 1:
        return given
    raise ValueError(
        f"For {order} modes, ranks must be one integer, {order - 1} inner ranks, or "
        f"{order + 1} ranks that begin and end with 1; got {given}"
    )


def clip_ranks(shape: Sequence[int], ranks: Ranks) -> tuple[int, ...]:
    """Return the largest feasible ranks not above ``ranks``, with the two boundary ones."""
    sizes = check_shape(shape)
    clipped = list(_with_boundaries(len(sizes), ranks))
    for j in range(1, len(sizes)):
        clipped[j] = min(clipped[j], clipped[j - 1] * sizes[j - 1])
    for j in range(len(sizes) - 1, 0, -1):
        clipped[j] = min(clipped[j], clipped[j + 1] * sizes[j])
    return tuple(clipped)


def check_ranks(shape: Sequence[int], ranks: Ranks) -> tuple[int, ...]:
    """Return ranks with their boundary ones. An integer is a cap; a sequence is exact."""
    feasible = clip_ranks(shape, ranks)
    if not isinstance(ranks, Integral) and feasible != _with_boundaries(len(shape), ranks):
        raise ValueError(
            f"No tensor of shape {tuple(shape)} has tensor-train ranks {ranks}: a rank is at "
            f"most its neighbour times the mode size between them. Use {feasible} or less"
        )
    return feasible


def manifold_dimension(shape: Sequence[int], ranks: Sequence[int]) -> int:
    """Count the cores' entries, less one invertible matrix per inner bond."""
    stored = sum(ranks[j] * size * ranks[j + 1] for j, size in enumerate(shape))
    return stored - sum(rank**2 for rank in ranks[1:-1])
