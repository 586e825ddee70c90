"""Following a stream: a window of the latest data, and a second stack learned on it.

The first stack has seen more, and the second has seen what is recent. Entries held out of
the window decide their shares. The window's length is fixed, and so is the work of an update.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from krettah.core.axes import Axes
from krettah.core.control import Control
from krettah.core.observations import Observations, observe
from krettah.ingredients.protocol import Ingredient
from krettah.stacking import budget
from krettah.stacking.exploring import Progress
from krettah.stacking.learning import learn_stack
from krettah.stacking.stack import Stack
from krettah.stacking.survey import Survey
from krettah.stacking.uncertainty import Distribution, distribution
from pymanopt_tt.linalg import Array

_WINDOW_STEPS = 512  # at least
_WINDOW_PERIODS = 6
_WINDOW_CYCLES = 24
_WINDOW_ENTRIES = 2_000_000  # at most
_REFRESHES = 4  # in the time that the window takes to turn over
_FEWEST_ENTRIES = 200
# The recent stack is judged on the window that it learned from, and used on what follows. So its
# gain is set against this many gaps' worth of squared error.
_DOUBT = 10.0
_PRIOR_GAPS = 20  # of trust in the predicted sizes of the errors


@dataclass(frozen=True)
class Stream:
    """The state between updates.

    Attributes:
        axis: The one along which the data grows.
        window: The latest data, with NaN in its gaps.
        latest: The length of the last stretch, which ends the window.
        stale: How far the stream has moved since the recent stack was learned.
        share: The recent stack's.
        inflation: By which the errors on the window exceed their predicted sizes.
        next_time, time_step: The label that the next stretch begins with, if the data had any,
            and the step between labels.
    """

    axis: int
    window: Array
    latest: int
    stale: int = 0
    recent: Stack | None = None
    share: float = 0.0
    inflation: float = 1.0
    next_time: int | None = None
    time_step: int = 0

    def expecting(self, times: Array | None) -> "Stream":
        """Return the stream, expecting the time that follows these evenly spaced ones."""
        if times is None or (len(times) < 2 and not self.time_step):
            return replace(self, next_time=None)
        step = int(times[-1] - times[-2]) if len(times) > 1 else self.time_step
        return replace(self, next_time=int(times[-1]) + step, time_step=step)

    def after_pause(self, times: Array | None) -> "Stream":
        """Return the stream with gaps for the steps before these times; or with no context."""
        if times is None or self.next_time is None or not self.time_step:
            return self
        steps, sizes = (
            round((int(times[0]) - self.next_time) / self.time_step),
            [*self.window.shape],
        )
        if not 0 <= steps < sizes[self.axis]:
            return replace(self, window=self.window.take([], self.axis), latest=0)
        sizes[self.axis] = steps
        pause = np.full(sizes, np.nan, self.window.dtype)
        return replace(self, window=np.concatenate([self.window, pause], self.axis))

    def in_context(self, data: Observations, first_time: int | None) -> Observations | None:
        """Return the data after what came before it, if it is the last stretch or the next."""
        values, length = data.dense(), self.window.shape[self.axis]
        last = self.window.take(range(length - self.latest, length), self.axis)
        if np.array_equal(values, last, equal_nan=True):
            return observe(self.window, empty=True)
        if first_time is not None and first_time == self.next_time and _joins(self, values):
            return observe(np.concatenate([self.window, values], self.axis), empty=True)
        return None

    def distribution(self, first: Stack, data: Observations, threads: int) -> Distribution:
        """Return the two stacks' mixture."""
        changed = _changed(first.calibration()[0].axes, self.axis)
        found = distribution(first, first.task(data, changed, threads))
        if self.recent is not None and self.share:
            recent = distribution(self.recent, self.recent.task(data, changed, threads))
            found = _mixed(found, recent, self.share)
        return replace(found, sizes=self.inflation * found.sizes)


def _joins(stream: Stream, values: Array) -> bool:
    old, new = (np.delete(x.shape, stream.axis) for x in (stream.window, values))
    return np.array_equal(old, new)


def _changed(axes: Axes, axis: int) -> set[int]:
    return {axes.along, axis}


def _mixed(first: Distribution, second: Distribution, share: float) -> Distribution:
    centre, sizes, quantiles = (
        (1 - share) * getattr(first, name) + share * getattr(second, name)
        for name in ("centre", "sizes", "quantiles")
    )
    centre = np.where(first.sizes > 0, centre, first.centre)  # observed values stay exact
    return Distribution(centre, sizes, quantiles, np.minimum(first.floor, second.floor))


def _window_length(first: Stack, axis: int) -> int:
    axes, shape = first.calibration()[0].axes, first.shape
    steps = max(_WINDOW_STEPS, _WINDOW_PERIODS * max(axes.periods, default=0))
    wanted = _WINDOW_CYCLES if axis == axes.cycle else steps
    return int(max(min(wanted, _WINDOW_ENTRIES * shape[axis] // prod(shape)), _REFRESHES))


def _refreshed(
    stream: Stream,
    first: Stack,
    ingredients: Mapping[str, Ingredient],
    n_jobs: int | None,
    threads: int,
    trusted: Callable[[Observations], Observations],
) -> Stream:
    facts, data = first.calibration()[0], trusted(observe(stream.window, empty=True))
    if len(data) < _FEWEST_ENTRIES:
        return stream
    positive, axes = first.non_negative and bool(data.values.min() >= 0), facts.axes
    survey = Survey(data, axes, None, facts.graph, facts.places, positive, True, first.flat)
    holdout = next(survey.holdouts(first.seed + 1))  # other entries than the search holds out
    work, train = budget.total_work(data, "fast"), replace(survey, data=holdout.train)
    recent = learn_stack(
        train, ingredients, Progress(first.seed), work, None, n_jobs, Control()
    ).stack
    old = distribution(first, first.task(holdout.train, _changed(axes, stream.axis), threads))
    new = distribution(recent, recent.task(holdout.train, (), threads))
    positions, units = holdout.held.positions, (survey.units * survey.levels.peak)[holdout.series]
    errors = (holdout.held.values - old.centre.reshape(-1)[positions]) / units
    moves = (new.centre - old.centre).reshape(-1)[positions] / units
    size, gaps = float(moves @ moves), holdout.fold.n_gaps
    best = float(np.clip(errors @ moves / size, 0, 1)) if size else 0.0
    doubt = _DOUBT / gaps * float(np.sum((errors - best * moves) ** 2))
    share = best * size / (size + doubt) if size else 0.0
    mixed = _mixed(old, new, share)
    ratios = (
        np.abs(holdout.held.values - mixed.centre.reshape(-1)[positions])
        / mixed.sizes.reshape(-1)[positions]
    )
    inflation = float(np.mean(ratios) or 1) ** (gaps / (gaps + _PRIOR_GAPS))
    return replace(
        stream, stale=0, recent=replace(recent, gap_values=None), share=share, inflation=inflation
    )


def update(
    stream: Stream | None,
    first: Stack,
    data: Observations,
    ingredients: Mapping[str, Ingredient],
    n_jobs: int | None,
    threads: int,
    trusted: Callable[[Observations], Observations],
    learned: bool,
) -> Stream:
    """Take the next stretch of the data.

    ``trusted`` drops outliers, and ``learned`` says that ``first`` was fitted to this stretch.
    """
    axes, values = first.calibration()[0].axes, data.dense()
    if stream is None:
        whole_cycles = axes.cycle is not None and data.shape[axes.along] == first.shape[axes.along]
        axis: int = axes.cycle if whole_cycles else axes.along  # type: ignore[assignment]
        stream = Stream(axis, values.take([], axis), 0)
    if not _joins(stream, values):
        raise ValueError(
            f"The stream grows along axis {stream.axis}, so a stretch of shape {data.shape} does "
            f"not follow one of shape {stream.window.shape}. Keep the other axes as they were"
        )
    axis, most = stream.axis, _window_length(first, stream.axis)
    window, latest = np.concatenate([stream.window, values], axis), data.shape[axis]
    length = window.shape[axis]
    window = window.take(range(max(length - max(most, latest), 0), length), axis)
    stale = 0 if learned else stream.stale + latest
    stream = replace(stream, window=window, latest=latest, stale=stale)
    return (
        _refreshed(stream, first, ingredients, n_jobs, threads, trusted)
        if stale * _REFRESHES >= most
        else stream
    )
