"""Choosing observed entries to hold out, in the pattern of the real gaps.

A model that fills scattered gaps well can fail on a missing day. So the real gaps are taken
apart, and copies of some are laid over the data at random places: each as long, as large and as
widely shared as its original.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from itertools import count
from math import prod

import numpy as np
from scipy import ndimage, special

from krettah.core.axes import Axes, find_axes
from krettah.core.gaps import CORRELATED, depths, gap_correlation, live_series
from krettah.core.observations import Observations
from pymanopt_tt.linalg import Array

_LARGEST_MASK = 1 << 28
_SPARSEST = 1e-3  # below this density all gaps are one, and the entries count as scattered
_SHARED = 0.9  # an outage takes at least this share of the series that are usually seen
_CHANCE = 1e-3  # a pattern that scattered gaps would show more often than this is no pattern
_TRACKED, _UNBROKEN = 1 / 3, 0.6  # the most density of tracks, and their least correlation
_FUSED = 0.5  # of the entries may lie in tracks that touch so many others as to exceed a fold
_ROUNDS = 40
_OWN_SERIES = 0.75  # of the copies stay in their original's series; the others serve new data
_FEW_OUTAGES = 8  # chance would leave so few out of most folds, so each fold is given one,
_OUTAGE_SHARE = 0.05  # if they make up this share of the gaps
_LARGE_GAP_SHARE = 2.0  # a fold grows to this many times its size to hold the largest gap whole
_PROBE_SHARE = 0.08  # of a fold, for gaps longer than any real one
_PROBE_LENGTHS = (4, 12, 36, 108)


@dataclass(frozen=True)
class Fold:
    """Entries held out. All index the data's entries.

    Attributes:
        hidden: One boolean per entry.
        scored: The hidden entries that no earlier fold has scored, increasing.
        gaps: For each of those, a number for the gap that it is in, from 0.
        probes: For each, whether its gap is made up, to measure longer gaps than the data has.
    """

    hidden: Array
    scored: Array
    gaps: Array
    probes: Array

    @property
    def n_gaps(self) -> int:
        return len(np.unique(self.gaps[~self.probes]))

    @property
    def effective_gaps(self) -> float:
        """How many gaps of equal size would say as much. Small ones among large count little."""
        sizes = np.bincount(self.gaps[~self.probes]).astype(float)
        return float(sizes.sum() ** 2 / (sizes @ sizes or 1))


def _outages(gaps: Array, counted: Array, axes: Axes) -> Array:
    """Return, for each time of `Axes.as_matrix`, whether more series are out than chance allows."""
    missing, total = (
        axes.as_matrix(x.sum(tuple(axes.across), keepdims=True))[0] for x in (gaps, counted)
    )
    rate = missing.sum() / max(total.sum(), 1)
    unlikely = special.bdtr(total - missing, total, 1 - rate) * len(missing) < _CHANCE
    out = (total - missing <= (1 - _SHARED) * (1 - rate) * total) & (total > 0)
    if unlikely[out].any() or not out.any():
        return out
    # A few series are often all out by chance, but not for long.
    runs, _ = ndimage.label(out)
    with np.errstate(under="ignore"):
        return out & (rate ** np.bincount(runs, missing) * len(missing) < _CHANCE)[runs]


def _has_long_runs(gaps: Array, counted: Array, axis: int) -> bool:
    """Say whether some gap is longer along an axis than scattered ones would be."""
    total = np.count_nonzero(gaps)
    rate = total / (np.count_nonzero(counted) or 1)
    if not 0 < rate < 1:
        return False
    return bool(depths(~gaps, [axis]).max() > np.log(_CHANCE / total) / np.log(rate))


def _labels(gaps: Array, counted: Array, outages: Array, axes: Axes) -> Array | None:
    """Number the gaps apart from the outages; None if all are scattered."""
    shape, usual = gaps.shape, ~outages
    within = [n if k in axes.within else 1 for k, n in enumerate(shape)]
    counted = counted & axes.from_matrix(usual, tuple(within))
    own = gaps & counted
    joined = [k for k in range(len(shape)) if gap_correlation(own, counted, k) > CORRELATED]
    if axes.along not in joined and axes.timed and _has_long_runs(own, counted, axes.along):
        joined.append(axes.along)
    if not joined and not outages.any():
        return None
    if outages.any() and usual.any():  # a series' own gap goes on through an outage
        steps, times = np.arange(len(usual)), np.flatnonzero(usual)
        after = np.minimum(np.searchsorted(times, steps), len(times) - 1)
        before = np.maximum(np.searchsorted(times, steps, "right") - 1, 0)
        matrix = axes.as_matrix(own)
        own = axes.from_matrix(matrix[:, times[before]] & matrix[:, times[after]], shape)
    structure = np.zeros([3] * len(shape), bool)
    for axis in joined:
        structure[tuple(slice(None) if k == axis else 1 for k in range(len(shape)))] = True
    return ndimage.label(own, structure)[0]


class _Pieces:
    """The real gaps, each a list of flat positions."""

    def __init__(self, labels: Array, outages: Array, axes: Axes, most: float) -> None:
        self.shape, self.axes = labels.shape, axes
        positions = np.flatnonzero(labels)
        numbers = labels.reshape(-1)[positions].astype(np.int64)
        self.largest = int(np.bincount(numbers).max(initial=0))
        cell, index = list(self.shape), np.unravel_index(positions, self.shape)
        while len(numbers) and (sizes := np.bincount(numbers)).max() > most and max(cell) > 1:
            axis = int(np.argmax(cell))
            cell[axis] = -(-cell[axis] // 2)
            half = np.where(sizes[numbers] > most, index[axis] // cell[axis] % 2, 0)
            numbers = np.unique(2 * numbers + half, return_inverse=True)[1]
        order = np.argsort(numbers, kind="stable")
        self.positions, self.sizes = positions[order], np.bincount(numbers)
        self.sizes = self.sizes[self.sizes > 0]
        self.starts = np.cumsum(self.sizes) - self.sizes
        image = set(axes.spatial) if len(axes.spatial) > 1 or not axes.own_levels else set()
        self._own_axes = set(axes.across) - image
        self._has_ends = axes.timed and axes.cycle is None and bool(self._own_axes)
        self.outages = np.bincount(ndimage.label(outages)[0])[1:]  # their lengths
        self._outage_starts = np.flatnonzero(np.diff(outages, prepend=False) & outages)

    def _in_phase(self, shifts: Array, lengths: Array) -> Array:
        """Move gaps of a period or more by whole periods, so that a lost day stays one day."""
        period = min(self.axes.periods, default=1)
        return np.where(lengths >= period, shifts - shifts % period, shifts)

    def copies(self, share: float, rng: np.random.Generator) -> tuple[Array, Array]:
        """Move about this share of the gaps at random. Return positions, and a gap for each."""
        chosen = np.flatnonzero(rng.random(len(self.sizes)) < share)
        gap, steps = _ragged(self.sizes[chosen])
        index = np.unravel_index(self.positions[self.starts[chosen][gap] + steps], self.shape)
        shifts = [rng.integers(size, size=len(chosen)) for size in self.shape]
        stays = rng.random(len(chosen)) < _OWN_SERIES
        along, (series, length) = self.axes.along, self.axes.matrix_shape(self.shape)
        # A late start or an early end is harder than a gap with two sides, so it stays one.
        ends = np.bincount(gap, np.isin(index[along], (0, length - 1)), len(chosen)) > 0
        ends &= self._has_ends & (~stays | (series >= length))
        for axis in self._own_axes:
            shifts[axis] *= ~stays | ends
        shifts[along] = self._in_phase(shifts[along], self.sizes[chosen]) * ~ends
        moved = tuple(i + shift[gap] for i, shift in zip(index, shifts, strict=True))
        own = np.ravel_multi_index(moved, self.shape, mode="wrap")
        shared, outage = self.moved_outages(rng.random(len(self.outages)) < share, rng)
        return np.append(own, shared), np.append(gap, outage + len(chosen))

    def moved_outages(self, chosen: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        series, length = self.axes.matrix_shape(self.shape)
        lengths = np.minimum(self.outages[chosen], max(length // 4, 1))
        outage, steps = _ragged(lengths)
        firsts = self._outage_starts[chosen]
        firsts = firsts + self._in_phase(rng.integers(length, size=len(firsts)) - firsts, lengths)
        times = (firsts[outage] + steps) % length
        shared = _from_matrix(np.arange(series)[:, None], times, self.shape, self.axes)
        return shared, np.tile(outage, series)


def _ragged(sizes: Array) -> tuple[Array, Array]:
    """For runs of these sizes laid end to end, return each place's run and its step within it."""
    run = np.repeat(np.arange(len(sizes)), sizes)
    return run, np.arange(len(run)) - (np.cumsum(sizes) - sizes)[run]


def _from_matrix(series: Array, times: Array, shape: tuple[int, ...], axes: Axes) -> Array:
    order = [*axes.across, *axes.within]
    flat = (series * axes.matrix_shape(shape)[1] + times).reshape(-1)
    index = np.unravel_index(flat, [shape[k] for k in order])
    return np.ravel_multi_index(tuple(index[k] for k in np.argsort(order)), shape)


def _real_gaps(data: Observations, axes: Axes, wanted: Array, most: float) -> _Pieces | None:
    if not len(data) < data.size <= min(_LARGEST_MASK, len(data) / _SPARSEST):
        return None
    counted = np.broadcast_to(wanted, data.shape)
    gaps = ~data.mask() & counted
    many = axes.matrix_shape(data.shape)[0] > 1
    outages = _outages(gaps, counted, axes) & many
    labels = _labels(gaps, counted, outages, axes)
    return None if labels is None else _Pieces(labels, outages, axes, most)


def _tracks(data: Observations, axes: Axes, most: float) -> Array | None:
    """Number each entry by its track, if a field is seen only along many, as by probes.

    A copy of a gap would leave the rest of its track, which tells more than real gaps are told.
    """
    if not (axes.spatial and _SPARSEST < data.density < _TRACKED and data.size <= _LARGEST_MASK):
        return None
    seen = data.mask()
    if not any(gap_correlation(seen, np.array(True), k) > _UNBROKEN for k in axes.spatial):
        return None
    field = (*axes.spatial, axes.along)
    structure = np.zeros([3] * seen.ndim, bool)
    structure[tuple(slice(None) if k in field else 1 for k in range(seen.ndim))] = True
    numbers = ndimage.label(seen, structure)[0].reshape(-1)[data.positions] - 1
    return numbers if np.mean(np.bincount(numbers)[numbers] > most) < _FUSED else None


def _some_tracks(tracks: Array, fresh: Array, size: int, rng: np.random.Generator) -> Array | None:
    """Return the same as `_copied`, for whole tracks that no fold has scored."""
    sizes = np.bincount(tracks, fresh)
    order = rng.permutation(np.flatnonzero((sizes > 0) & (sizes <= size)))
    taken = order[np.cumsum(sizes[order]) - sizes[order] / 2 <= size]
    return np.where(np.isin(tracks, taken), tracks, -1) if len(taken) else None


def _entries(data: Observations, positions: Array, gaps: Array) -> tuple[Array, Array]:
    """Return the observed entries at some positions, each with the largest gap that it is in."""
    order = np.argsort(-np.bincount(gaps)[gaps], kind="stable")
    positions, gaps = positions[order], gaps[order]
    found = np.searchsorted(data.positions, positions.astype(data.positions.dtype))
    hit = data.positions[np.minimum(found, len(data) - 1)] == positions
    entries, first = np.unique(found[hit], return_index=True)
    return entries, gaps[hit][first]


def _copied(
    data: Observations, pieces: _Pieces, size: int, rng: np.random.Generator
) -> Array | None:
    """Return a gap's number for each entry, or -1; None if no copies come near this size."""
    gap_of, used = np.full(len(data), -1, np.int32), 0
    shared = pieces.outages.sum() * pieces.axes.matrix_shape(data.shape)[0]
    total, outages = pieces.sizes.sum() + shared, pieces.outages
    if len(outages) <= _FEW_OUTAGES and shared > _OUTAGE_SHARE * total:
        chosen = rng.choice(len(outages), 1, p=outages / outages.sum())
        entries = _entries(data, *pieces.moved_outages(chosen, rng))[0]
        gap_of[entries], used, size = 0, 1, max(size, len(entries) + size // 2)
        pieces, total = copy(pieces), total - shared
        pieces.outages = outages[:0]
    for _ in range(_ROUNDS):
        room = size - np.count_nonzero(gap_of >= 0)
        if room < 0.1 * size or not total:
            break
        entries, gaps = _entries(data, *pieces.copies(1.3 * room / (total * data.density), rng))
        sizes = np.bincount(gaps)
        order = rng.permutation(len(sizes))
        taken = np.zeros(len(sizes), bool)
        taken[order[np.cumsum(sizes[order]) - sizes[order] / 2 <= room]] = True
        earlier = np.append(np.bincount(gap_of[gap_of >= 0]), 0)[gap_of[entries]]
        taken = taken[gaps] & (sizes[gaps] > earlier)  # within a lost day, no entry is scattered
        gap_of[entries[taken]] = used + gaps[taken]
        used += len(sizes)
    return gap_of if size / 3 <= np.count_nonzero(gap_of >= 0) <= len(data) / 2 else None


def _probes(
    data: Observations, axes: Axes, size: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return the entries of runs of several lengths in single series, with their gaps."""
    series, length = axes.matrix_shape(data.shape)
    lengths = np.array([n for n in _PROBE_LENGTHS if 8 * n <= length], int)
    expected = size / data.density / max(len(lengths), 1) / lengths
    lengths = np.repeat(lengths, (expected + rng.random(len(lengths))).astype(int))
    run, steps = _ragged(lengths)
    rows, firsts = rng.integers(series, size=len(lengths)), rng.integers(length - lengths + 1)
    return _entries(data, _from_matrix(rows[run], firsts[run] + steps, data.shape, axes), run)


def folds(data: Observations, axes: Axes, wanted: Array, share: float, seed: int) -> Iterator[Fold]:
    """Yield folds without end. Each leaves some entry to train on, and scores none twice.

    Args:
        data: At least two observed entries.
        axes: Their roles.
        wanted: Broadcasts against the data; entries where it is false are not gaps.
        share: The share of the entries in one fold.
        seed: The same gives the same folds.
    """
    size = min(max(round(share * len(data)), 1), len(data) - 1)
    largest = min(_LARGE_GAP_SHARE * size, len(data) / 3)
    tracks = _tracks(data, axes, size)
    pieces = _real_gaps(data, axes, wanted, max(largest, size)) if tracks is None else None
    if pieces is not None:
        size = int(max(size, min(pieces.largest, largest)))
    fresh = np.ones(len(data), bool)
    for number in count():
        rng = np.random.default_rng([seed, number])
        gap_of = None if pieces is None else _copied(data, pieces, size, rng)
        gap_of = gap_of if tracks is None else _some_tracks(tracks, fresh, size, rng)
        if gap_of is None:
            chosen = rng.choice(np.flatnonzero(fresh), min(size, fresh.sum()), replace=False)
            gap_of = np.full(len(data), -1, np.int32)
            gap_of[chosen] = np.arange(len(chosen))
        real = gap_of.max() + 1
        if number and axes.timed and tracks is None:
            entries, runs = _probes(data, axes, _PROBE_SHARE * size, rng)
            free = gap_of[entries] < 0
            if np.count_nonzero(gap_of >= 0) + len(entries) < len(data):
                gap_of[entries[free]] = real + runs[free]
        scored = np.flatnonzero((gap_of >= 0) & fresh)
        fresh[scored] = False
        gaps, hidden = gap_of[scored], gap_of >= 0
        del gap_of  # a generator would hold it through all the fits
        yield Fold(hidden, scored, np.unique(gaps, return_inverse=True)[1], gaps >= real)


def hold_out(data: Observations, share: float, seed: int, domain: Array | None = None) -> Array:
    """Return one boolean per observed entry; at least one is true, and at least one false."""
    axes = find_axes(data, None, np.random.default_rng(seed))
    wanted = wanted_entries(data, axes, domain)
    return next(folds(data, axes, wanted, share, seed)).hidden


def wanted_entries(data: Observations, axes: Axes, domain: Array | None) -> Array:
    """Return a mask, to broadcast against the data, of where a missing entry counts as a gap."""
    if prod(data.shape) > _LARGEST_MASK:
        return np.ones([1] * axes.order, bool)
    live = live_series(data, axes)
    return live if domain is None else live & domain
