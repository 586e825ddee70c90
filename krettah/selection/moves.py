"""What the search tries, and in what order: the changes that usually matter most come first."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import combinations
from math import prod
from typing import Any

from krettah.data.observations import Observations
from krettah.selection.arrangement import Arrangement
from krettah.selection.axes import Axes
from krettah.selection.candidate import Candidate, KernelChoice
from krettah.selection.search import Search

Move = Callable[[Search], Any]

_MOST_STARTS = 8


def starting_candidates(data: Observations, axes: Axes) -> list[Candidate]:
    """Return one candidate for each promising way to divide the axes between U and V."""
    shape = data.shape
    long = [axis for axis, size in enumerate(shape) if size > 1]
    free = [axis for axis in long if axis != axes.time]
    sizes = range(1, len(free) + 1) if len(free) <= 4 else {1, len(free) // 2, len(free) - 1}
    if len(free) <= 8:
        splits = [rows for size in sizes for rows in combinations(free, size)]
    else:
        splits = [tuple(free[:size]) for size in range(1, len(free) + 1)]
    if axes.time is None and len(long) > 2:  # of two mirror images, keep that with fewer rows
        splits = [rows for rows in splits if prod(shape[k] for k in rows) ** 2 <= data.size]
    splits = [rows for rows in splits if len(rows) < len(long)]
    splits = splits or [(next((k for k in range(len(shape)) if k not in long), 0),)]
    kernel = KernelChoice(16, 0.25, 0.0 if axes.time is None else 10.0, (0.0,) * len(shape))
    starts = [Candidate(Arrangement(shape, rows, axes.time), (kernel,)) for rows in splits]
    starts.sort(key=lambda start: sum(start.sides))
    # Merged axes give each row and each column free parameters, so each needs some entries.
    merged = [start for start in starts if 2 * max(start.sides) <= len(data)]
    trains = [replace(start, inner_rank=8) for start in starts if len(long) > 2]
    trains = [train for train in trains if train.kind[1]]
    return (merged[: _MOST_STARTS - 2] + trains[: 2 if merged else 3]) or starts


def unscaled(candidate: Candidate) -> Candidate:
    """Where gaps are whole blocks, a row's mean and spread both depend on which were seen."""
    # Uncentred data is larger, and the shrinkage is relative to its size.
    lighter = candidate.with_kernel(0, shrinkage=candidate.kernels[0].shrinkage / 4)
    return replace(lighter, center=False, exponent=0.0)


def _scaled_smoothing(value: float, factor: float) -> float:
    if value * factor < 0.1:
        return 0.0 if factor < 1 else 0.3
    return min(value * factor, 1e5)


def shrinkage(search: Search, factor: float, k: int = 0) -> None:
    def change(candidate: Candidate, step: float) -> Candidate:
        value = candidate.kernels[k].shrinkage
        step = step**2 if value < 0.03 else step  # nearly exact data wants none, and soon
        return candidate.with_kernel(k, shrinkage=min(max(value * step, 1e-6), 10.0))

    if k < len(search.candidate.kernels):
        search.climb(change, factor)


def time_smoothing(search: Search, factor: float, k: int = 0) -> None:
    def change(candidate: Candidate, step: float) -> Candidate:
        value = candidate.kernels[k].time_smoothing
        return candidate.with_kernel(k, time_smoothing=_scaled_smoothing(value, step))

    if search.task.axes.time is not None and k < len(search.candidate.kernels):
        search.climb(change, factor)


def other_smoothing(search: Search, factor: float, together: bool = False) -> None:
    def change(group: tuple[int, ...], candidate: Candidate, step: float) -> Candidate:
        for k, kernel in enumerate(candidate.kernels):
            weights = tuple(
                _scaled_smoothing(weight, step) if axis in group else weight
                for axis, weight in enumerate(kernel.smoothing)
            )
            candidate = candidate.with_kernel(k, smoothing=weights)
        return candidate

    ordered = search.task.axes.ordered
    for group in [ordered] if together and ordered else [(axis,) for axis in ordered]:
        search.climb(partial(change, group), factor)


def ranks(search: Search, both_ways: bool = False) -> None:
    def outer(candidate: Candidate, step: float) -> Candidate:
        rank = min(candidate.kernels[0].rank, *candidate.sides)
        wanted = min(max(round(rank * step), 1), *candidate.sides)
        return candidate if wanted == rank else candidate.with_kernel(0, rank=wanted)

    def inner(candidate: Candidate, step: float) -> Candidate:
        wider = replace(candidate, inner_rank=max(round((candidate.inner_rank or 1) * step), 1))
        return candidate if wider.describe() == candidate.describe() else wider

    if search.candidate.inner_rank:
        search.climb(inner, 2, both_ways=both_ways)
    search.climb(outer, 2, both_ways=both_ways)


def centering(search: Search) -> None:
    center = not search.candidate.center
    tune = partial(shrinkage, factor=2.2 if center else 1 / 2.2)
    if not search.detour(replace(search.candidate, center=center), [tune]) and not center:
        search.attempt(unscaled(search.candidate))


def no_time_smoothing(search: Search) -> None:
    """Jump there, since the error need not fall steadily on the way."""
    search.attempt(search.candidate.with_kernel(0, time_smoothing=0.0))


def exponents(search: Search) -> None:
    exponent = search.candidate.exponent
    if not search.switch(exponent=max(exponent - 0.35, 0)):
        search.switch(exponent=min(exponent + 0.35, 1))
    if not search.candidate.divergence:
        search.switch(other_exponent=0.5)


def power(search: Search) -> None:
    if search.task.train.values.min() >= 0 and not search.candidate.divergence:
        search.switch(power=0.7) and search.switch(power=0.5)


def decay(search: Search) -> None:
    search.climb(lambda c, step: replace(c, decay=min(c.decay * step, 1.2)), 1 / 1.6)


def covariances(search: Search) -> None:
    search.switch(learn_covariance=not search.candidate.learn_covariance)


def hadamard(search: Search) -> None:
    search.switch(hadamard=(1, 2))


def _with_smooth_kernel(candidate: Candidate) -> Candidate:
    """Share the work between a kernel for slow variation and one for fast."""
    if len(candidate.kernels) > 1:
        return candidate
    (first,) = candidate.kernels
    slow = replace(
        first, rank=min(first.rank, 32), time_smoothing=max(4 * first.time_smoothing, 100)
    )
    fast = replace(
        first, time_smoothing=first.time_smoothing / 30 if first.time_smoothing > 10 else 0
    )
    return replace(candidate, kernels=(fast, slow))


_BOTH_SHRINKAGES = [partial(shrinkage, factor=1.6), partial(shrinkage, factor=1 / 1.6, k=1)]


def second_kernel(search: Search) -> None:
    if search.task.axes.time is not None:
        search.detour(_with_smooth_kernel(search.candidate), _BOTH_SHRINKAGES)


def other_trains(search: Search) -> None:
    """Merge the axes of each side if they are apart, and the reverse."""
    candidate = search.candidate
    if sum(size > 1 for size in candidate.arrangement.arranged_shape) > 2:
        rank = None if candidate.inner_rank else min(2 * candidate.kernels[0].rank, 48)
        if (other := replace(candidate, inner_rank=rank)).kind != candidate.kind:
            search.attempt(other)


def divergence(search: Search) -> None:
    if search.candidate.divergence:
        search.climb(lambda c, step: replace(c, divergence=c.divergence * step), 4)


def graph(search: Search) -> None:
    """Try the prior that flow is conserved. Where it holds, less shrinkage is needed."""
    if search.task.graph is not None and not search.candidate.divergence:
        plain = replace(search.candidate, divergence=0.03, power=1.0, other_exponent=0.0)
        search.detour(plain, [divergence, partial(shrinkage, factor=1 / 2.2), ranks])


def _with_lags(candidate: Candidate, lags: int) -> Candidate:
    layout = candidate.arrangement
    if layout.time_axis is None or layout.shape[layout.time_axis] < 4 * lags:
        return candidate
    return replace(candidate, arrangement=replace(layout, lags=lags), inner_rank=None)


def lagged(search: Search) -> None:
    """Stack delayed copies, which pays where one series leads another."""
    candidate = search.candidate
    if search.task.axes.time is None or candidate.arrangement.lags > 1:
        return
    lags = max(min(candidate.sides[1] // (2 * candidate.sides[0]), 4), 2)
    stacked = _with_smooth_kernel(_with_lags(candidate, lags))
    stacked = stacked.with_kernel(0, rank=min(2 * candidate.kernels[0].rank, 192), time_smoothing=0)
    search.detour(stacked, [*_BOTH_SHRINKAGES, ranks, partial(time_smoothing, factor=1 / 3, k=1)])


def _polish(factor: float) -> list[Move]:
    return [
        partial(shrinkage, factor=factor),
        partial(time_smoothing, factor=factor**3),
        partial(shrinkage, factor=factor, k=1),
        partial(time_smoothing, factor=factor**3, k=1),
        partial(other_smoothing, factor=factor**3),
    ]


PROGRAMS: dict[str, list[Move]] = {
    "scout": [no_time_smoothing],
    "screen": [
        ranks,
        partial(shrinkage, factor=2.2),
        centering,
        partial(time_smoothing, factor=6),
        partial(other_smoothing, factor=6, together=True),
        ranks,
    ],
    "grow": [
        exponents,
        partial(shrinkage, factor=1 / 1.6),
        partial(ranks, both_ways=True),
        partial(time_smoothing, factor=4),
        power,
        partial(other_smoothing, factor=1 / 5),
        centering,
        partial(shrinkage, factor=1.4),
    ],
    "enrich": [graph, second_kernel, decay, ranks, covariances, *_polish(1.4)],
    "lag": [lagged, decay, other_trains, hadamard],
    "polish": [divergence, decay, *_polish(1 / 1.3), exponents, ranks, covariances, Search.prolong],
}
