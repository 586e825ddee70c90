"""Learning the local kernel from data with gaps, filling with it, and drawing from it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from krettah.core.observations import Observations, chunks
from krettah.core.resources import map_threads
from krettah.core.scaling import Scaling, ScalingRule, fit_scaling, look_up
from krettah.ingredients.local.grouping import group
from krettah.ingredients.local.guess import first_guess
from krettah.ingredients.local.layout import Layout
from krettah.ingredients.local.spectrum import Estimator, Spectrum
from pymanopt_tt.linalg import Array

_BATCH = 1 << 19  # entries solved for at once; a few such arrays stay in the cache
_AVERAGED_ROUNDS = 0.4  # the last share of the rounds, whose draws are averaged
_DRAW_TOLERANCE = 3e-3  # in standard deviations of a series
_MEAN_TOLERANCE = 3e-4
_TREND = 0.25  # the share of a series' variance that a plane must explain to be removed
_SKEWED = 0.4  # the median skewness above which the square root is the more Gaussian
_NEW_LEVEL = 8  # entries that new data needs to show that a series' level has moved
_FAR_LEVEL = 2.0  # standard deviations by which it must have
_SLOPED = 0.25  # of the learned length; over less time, a trend is lost in the variation
_LEAST_PADDING = 200  # steps, for a short stretch; correlation seldom lasts longer


@dataclass(frozen=True)
class Schedule:
    """Rounds of stochastic EM, the steps of each draw, and the steps of the last solve."""

    rounds: int
    draw_steps: int
    mean_steps: int


@dataclass(frozen=True)
class Completed:
    """Series with their gaps filled, standardised. Those with nothing to go on are NaN."""

    layout: Layout
    scaling: Scaling
    shape: tuple[int, ...]
    series: Array

    def at(self, positions: Array) -> Array:
        """Return float64 values at flat positions, in the data's units."""
        values = self.series.reshape(-1)[self.layout.locate(positions, self.shape)]
        tables = (self.scaling.offset, *self.scaling.scales)
        offset, *scales = (look_up(table, positions, self.shape) for table in tables)
        return self.scaling.restore(values.astype(np.float64), offset, scales)


def _as_series(layout: Layout, scaled: Observations) -> Array:
    series = np.full(layout.sizes(scaled.shape), np.nan, np.float32)
    for part in chunks(len(scaled)):
        series.reshape(-1)[layout.locate(scaled.positions[part], scaled.shape)] = scaled.values[
            part
        ]
    return series


def _planes(series: Array, trending: Array | None, sloped: bool) -> tuple[Array, Array]:
    """Return what is taken out of each series before it counts as stationary.

    A series that is ``trending`` loses its least-squares plane over the grid, or just its mean
    if not ``sloped``. None finds out which are, and the second result says so. Any other loses
    its mean only if that is far from the level that was learned.
    """
    grid, seen = series.shape[2:], ~np.isnan(series)
    values, planes = np.nan_to_num(series), np.zeros(series.shape, np.float32)
    axes, lines = (
        tuple(range(2, series.ndim)),
        (np.linspace(-1, 1, n, dtype=np.float32) for n in grid),
    )
    terms = [np.ones((), np.float32), *(np.ix_(*lines) if sloped else ())]
    gram = np.array([[np.sum(seen * (a * b), axes, float) for a in terms] for b in terms])
    moments = np.array([np.sum(values * term, axes, float) for term in terms])
    gram, moments = np.moveaxis(gram, (0, 1), (2, 3)), np.moveaxis(moments, 0, 2)
    slopes = np.linalg.solve(gram + np.eye(len(terms)), moments[..., None])[..., 0]
    counts = gram[..., 0, 0]
    if trending is None:
        explained = np.sum(slopes * moments, axis=2) > _TREND * np.sum(values**2, axes, float)
        trending = explained & (counts >= _NEW_LEVEL)
    means = moments[..., 0] / np.maximum(counts, 1)
    slopes[~trending] = 0
    slopes[..., 0] += means * (~trending & (np.abs(means) > _FAR_LEVEL) & (counts >= _NEW_LEVEL))
    for k, term in enumerate(terms):
        planes += (
            slopes[..., k].astype(np.float32).reshape(*series.shape[:2], *[1] * len(grid)) * term
        )
    return planes, trending


class _Batch:
    """Some blocks of series on the periodic grid, without their planes."""

    def __init__(
        self,
        series: Array,
        lengths: tuple[int, ...],
        trending: Array | None,
        sloped: bool,
        repeats: bool,
    ) -> None:
        self._inner: Any = (..., *map(slice, series.shape[2:]))
        self._plane, self.trending = _planes(series, trending, sloped)
        self.field = np.full((*series.shape[:2], *lengths), np.nan, np.float32)
        self.field[self._inner] = series - self._plane
        self.gaps = np.isnan(self.field).astype(np.float32)
        np.nan_to_num(self.field, copy=False)
        self.field += self.gaps * first_guess(self.field, 1 - self.gaps, repeats)

    def series(self) -> Array:
        return self.field[self._inner] + self._plane


def _batches(blocks: Array, lengths: tuple[int, ...]) -> Iterator[slice]:
    step = max(_BATCH // (blocks.shape[1] * prod(lengths)), 1)
    return (slice(first, first + step) for first in range(0, len(blocks), step))


def _each_batch(
    work: Callable[[slice, _Batch], Any],
    series: Array,
    blocks: Array,
    lengths: tuple[int, ...],
    threads: int,
    trending: Array | None = None,
    sloped: bool = True,
    repeats: bool = False,
) -> tuple[list[Any], Array]:
    """Return what ``work`` returns for each batch, and the series as it leaves them."""
    completed = np.full(series.shape, np.nan, np.float32)

    def run(chosen: slice) -> Any:
        batch = _Batch(
            series[blocks[chosen]],
            lengths,
            None if trending is None else trending[chosen],
            sloped,
            repeats,
        )
        result = work(chosen, batch)
        # A series in two blocks is taken from the first, whichever thread is faster.
        own = ~np.isin(blocks[chosen], blocks[max(chosen.start - 1, 0) : chosen.start])
        completed[blocks[chosen][own]] = batch.series()[own]
        return result

    return map_threads(run, list(_batches(blocks, lengths)), threads), completed


@dataclass(frozen=True)
class LocalKernel:
    """A learned covariance, for these series at any times.

    Attributes:
        blocks: Shape ``(blocks, size)``: the series that share a covariance.
        trending: For each of them, whether a plane was taken out.
    """

    layout: Layout
    scaling: Scaling
    blocks: Array
    trending: Array
    spectrum: Spectrum

    def fill(
        self, data: Observations, steps: int, threads: int = 1, seed: int | None = None
    ) -> Completed:
        """Return the conditional mean or, given a seed, a conditional draw."""
        series = _as_series(self.layout, self.scaling.standardize(data, "float32"))
        lengths, learned = self.layout.padded(data.shape), self.spectrum.lengths
        if lengths != learned:  # a short stretch needs as much padding as the correlation is long
            lengths = self.layout.padded(data.shape, least=min(learned[-1] // 8, _LEAST_PADDING))

        def work(chosen: slice, batch: _Batch) -> None:
            rng = None if seed is None else np.random.default_rng([seed, chosen.start])
            field = self.spectrum.blocks(chosen).field(lengths[-1])
            field.condition(batch.field, batch.gaps, steps, _MEAN_TOLERANCE, rng)

        sloped = series.shape[-1] >= _SLOPED * learned[-1]
        completed = _each_batch(work, series, self.blocks, lengths, threads, self.trending, sloped)[
            1
        ]
        return Completed(self.layout, self.scaling, data.shape, completed)


def _power(data: Observations, layout: Layout) -> float:
    """Return 1/2 for positive data with a long upper tail, such as concentrations; else 1."""
    if data.values.min() < 0:
        return 1.0
    scaled = fit_scaling(data, ScalingRule(layout.centred, exponents=(1.0, 0.0)), (), "float32")[1]
    counts, cubes = scaled.sums(layout.centred), scaled.sums(layout.centred, scaled.values, 3)
    return 0.5 if np.median(cubes[counts > 0] / counts[counts > 0]) > _SKEWED else 1.0


def learn(
    data: Observations,
    layout: Layout,
    schedule: Schedule,
    seed: int,
    places: Array | None = None,
    threads: int = 1,
    stopped: Callable[[], bool] = bool,
) -> tuple[LocalKernel, Completed]:
    """Learn the kernel by stochastic EM, and return it with its fill.

    Each round estimates the spectrum from the completed data, and then draws the gaps anew.

    Args:
        data: The observed entries.
        layout: How to see them.
        schedule: How long to work.
        seed: For the draws.
        places: Coordinates, one row for each series. They decide which series share a block,
            and a covariance is shrunk towards as much of a function of distance as fits it.
            Without them, series that move together share a block.
        threads: The most threads.
        stopped: Ends the rounds early once it returns true.
    """
    rule = ScalingRule(layout.centred, exponents=(1.0, 0.0), power=_power(data, layout))
    scaling, scaled = fit_scaling(data, rule, layout.grid, "float32")
    series, lengths = _as_series(layout, scaled), layout.padded(data.shape)
    del scaled
    flat = series.reshape(len(series), -1)
    live, size = np.flatnonzero(~np.isnan(flat).all(axis=1)), layout.block_size(data.shape)
    rows = flat if len(live) == len(flat) else flat[live]
    blocks = live[group(rows, None if places is None else places[live], size)]
    del rows

    def work(chosen: slice, batch: _Batch) -> tuple[Spectrum, Array]:
        rng, distances = np.random.default_rng([seed, chosen.start]), None
        if places is not None:
            at = places[blocks[chosen]]
            distances = np.linalg.norm(at[:, :, None] - at[:, None], axis=3)
        estimator = Estimator(batch.field.shape, distances)
        spectrum = estimator.update(batch.field, 0)
        for done in range(1, schedule.rounds + 1):
            if stopped():
                break
            spectrum.field().condition(
                batch.field, batch.gaps, schedule.draw_steps, _DRAW_TOLERANCE, rng
            )
            late = done > (1 - _AVERAGED_ROUNDS) * schedule.rounds
            spectrum = estimator.update(batch.field, 0.5 if late else 0)
        spectrum.field().condition(batch.field, batch.gaps, schedule.mean_steps, _MEAN_TOLERANCE)
        return spectrum, batch.trending

    found, completed = _each_batch(work, series, blocks, lengths, threads, repeats=layout.repeats)
    spectra, trending = zip(*found, strict=True)
    kernel = LocalKernel(layout, scaling, blocks, np.concatenate(trending), Spectrum.join(spectra))
    return kernel, Completed(layout, scaling, data.shape, completed)
