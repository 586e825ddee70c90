"""Where the lines of search begin, and the form that all the search's specifications have.

A kernel has as many landmarks as its last rank, and all its trains share one inner rank.
"""

from dataclasses import replace
from itertools import combinations
from math import prod
from typing import Any

from krettah.core.axes import Axes
from krettah.core.observations import Observations
from krettah.model.arrangement import Arrangement
from krettah.model.specification import KernelSettings, Specification
from krettah.search import policy

_ALL_SPLITS_UP_TO = 4  # axes; with more, only the most and the least balanced are tried
_CONTIGUOUS_FROM = 9  # axes; from here on only splits in the data's own order are
_ENTRIES_PER_ROW = 2  # merged axes give each row and column free parameters, which need entries
_TRAIN_STARTS = 2
_PATH_STARTS = 3
_FEWEST_CYCLES = 4


def inner_rank(specification: Specification) -> int | None:
    """Return the rank between the data's axes, or None if each side's axes are merged."""
    ranks: Any = specification.kernels[0].ranks
    return None if specification.merge_axes else max((*ranks[0][:-1], *ranks[1][:-1]), default=1)


def with_ranks(
    specification: Specification,
    shape: tuple[int, ...],
    inner: int | None,
    first: int | None = None,
) -> Specification:
    """Return the specification with this inner rank and, if given, the first kernel's last rank."""
    layout, kernels = specification.arrangement(shape), []
    counts = layout.split, len(layout.arranged_shape) - layout.split
    for k, kernel in enumerate(specification.kernels):
        rank = min(first if first and k == 0 else kernel.n_landmarks, *layout.sides)
        u, v = (rank if inner is None else (*[inner] * (n - 1), rank) for n in counts)
        kernels.append(replace(kernel, n_landmarks=rank, ranks=(u, v)))
    return replace(specification, kernels=tuple(kernels), merge_axes=inner is None)


def conformed(specification: Specification, shape: tuple[int, ...]) -> Specification:
    """Return the nearest specification of the search's own form."""
    kernels: Any = specification.kernels
    ranked = tuple(replace(kernel, n_landmarks=kernel.ranks[0][-1]) for kernel in kernels)
    return with_ranks(replace(specification, kernels=ranked), shape, inner_rank(specification))


def kind(specification: Specification, shape: tuple[int, ...]) -> tuple[Arrangement, bool]:
    """Return what makes two specifications different in nature, not just in degree."""
    u, v, _ = specification.sides(shape, specification.kernels[0])
    return specification.arrangement(shape), u.constrained or v.constrained


def centred(specification: Specification, center: bool) -> Specification:
    """Offsets are fitted wherever there are any, unless a graph prior takes them as fixed."""
    fit_offsets = center and specification.scaling == "rows" and not specification.regularizers
    return replace(specification, center=center, fit_offsets=fit_offsets)


def unscaled(specification: Specification) -> Specification:
    """Where gaps are whole blocks, a row's mean and spread both depend on which were seen."""
    shrinkage = policy.UNCENTRED_SHRINKAGE * specification.kernels[0].shrinkage
    lighter = specification.with_kernel(0, shrinkage=shrinkage)
    return centred(replace(lighter, scale_exponents=(0.0, 0.0)), False)


def _splits(shape: tuple[int, ...], time: int | None) -> list[tuple[int, ...]]:
    """Return the sets of axes that U might span. Time always belongs to V."""
    long = [axis for axis, size in enumerate(shape) if size > 1]
    free = [axis for axis in long if axis != time]
    few = len(free) <= _ALL_SPLITS_UP_TO
    sizes = range(1, len(free) + 1) if few else {1, len(free) // 2, len(free) - 1}
    if len(free) < _CONTIGUOUS_FROM:
        splits = [rows for size in sizes for rows in combinations(free, size)]
    else:
        splits = [tuple(free[:size]) for size in range(1, len(free) + 1)]
    if time is None and len(long) > 2:  # of two mirror images, keep that with fewer rows
        splits = [rows for rows in splits if prod(shape[k] for k in rows) ** 2 <= prod(shape)]
    splits = [rows for rows in splits if len(rows) < len(long)]
    return splits or [(next((k for k in range(len(shape)) if k not in long and k != time), 0),)]


def _in_order_first(trains: list[Specification]) -> list[Specification]:
    """Move up the first split that keeps the axes' order, in which data may be a train."""
    first = [each for each in trains if each.row_axes == tuple(range(len(each.row_axes)))][:1]
    return first + [each for each in trains if each not in first]


def _starts(data: Observations, axes: Axes, period: int | None) -> list[Specification]:
    time = axes.time
    shape = Arrangement(data.shape, (), time, period=period).folded_shape
    smoothing = tuple(policy.START_TIME_SMOOTHING * (axis == time) for axis in range(len(shape)))
    kernel = KernelSettings(policy.START_RANK, (1, 1), smoothing, shrinkage=policy.START_SHRINKAGE)
    plain = Specification(
        (), (kernel,), time, period=period, learn_covariance=False, scaling="rows", dtype="float32"
    )
    in_v = axes.along if len(shape) == 2 else time  # a matrix has one split and its mirror image
    starts = [replace(centred(plain, True), row_axes=rows) for rows in _splits(shape, in_v)]
    starts.sort(key=lambda start: sum(start.arrangement(data.shape).sides))
    merged = [with_ranks(start, data.shape, None) for start in starts]
    trains = [with_ranks(start, data.shape, policy.START_INNER_RANK) for start in starts]
    trains = _in_order_first([train for train in trains if kind(train, data.shape)[1]])
    supported = [
        start
        for start in merged
        if _ENTRIES_PER_ROW * max(start.arrangement(data.shape).sides) <= len(data)
    ]
    most = policy.MOST_STARTS - _TRAIN_STARTS
    return (supported[:most] + trains[: _TRAIN_STARTS + (not supported)]) or merged


def starting_points(
    data: Observations, axes: Axes, block_gaps: bool, mixed_units: bool
) -> list[Specification]:
    """Return a specification for each promising way to divide the axes between U and V."""
    starts = _starts(data, axes, None)
    if axes.periods and _FEWEST_CYCLES * axes.periods[0] <= data.shape[axes.along]:
        folded = _starts(data, axes, axes.periods[0])
        # With merged axes and no cycles among the rows, folding would change nothing.
        starts += [each for each in folded if axes.order in each.row_axes or not each.merge_axes]
    if mixed_units:
        by_series = [set(axes.across) <= set(start.row_axes) for start in starts]
        exponents = [(1.0, 0.0 if rows else 1.0) for rows in by_series]
        return [replace(s, scale_exponents=e) for s, e in zip(starts, exponents, strict=True)]
    return starts + [unscaled(start) for start in starts if block_gaps]


def train_starts(data: Observations, axes: Axes, given: Specification) -> list[Specification]:
    """Return the given model at the starting ranks, for each of the most balanced splits."""
    time, shape = axes.time, data.shape
    smoothing = tuple(policy.START_TIME_SMOOTHING * (axis == time) for axis in range(len(shape)))
    plain = replace(given, time_axis=time).with_kernel(
        0, n_landmarks=policy.START_RANK, smoothing=smoothing, shrinkage=policy.START_SHRINKAGE
    )
    starts = [replace(plain, row_axes=rows) for rows in _splits(shape, time)]
    starts.sort(key=lambda start: sum(start.arrangement(shape).sides))
    starts = _in_order_first(starts)[:_PATH_STARTS]
    return [with_ranks(start, shape, policy.START_INNER_RANK) for start in starts]
