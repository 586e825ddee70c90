"""Finding the observed values that no fit should trust: spikes, sentinels and stuck sensors.

A value is wild if it stands alone beyond a clear gap in its series' values. Floods and outbreaks do
not stand alone: the next time or another series bears them out. Lesser outliers show only against a
model, and are distrusted only if a fit that resists them predicts the held-out entries better.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from krettah.core.axes import Axes
from krettah.core.observations import Observations
from krettah.core.sentinels import likely_sentinels
from krettah.core.series import Levels
from krettah.core.task import RobustTuning, Task, Tuning
from krettah.core.weights import robust_spread
from krettah.ingredients.series import levels, runs
from krettah.model.specification import Specification
from krettah.search import capacity, policy
from krettah.search.climber import Climber
from krettah.search.cost import Limits
from krettah.search.starts import starting_points
from krettah.search.trial import fit_steps, run_trial
from krettah.stacking.crop import choose_crop, crop
from pymanopt_tt.linalg import Array

_FEWEST = 20  # entries of a series
_TAIL = 0.03  # of a series' values on each side are not its bulk,
_MOST_REPEATED = 0.4  # or this share, if they are all one value
_GAP = 2.0  # a gap is clear if it multiplies the distance from the bulk's other end by this,
_REPEATED_GAP = 4.0  # or by this before a repeated value, which may be a state such as "on",
_SURPRISE = 7.0  # and if a tail as heavy as the series' own has it with a chance of exp(-this)
_SPACINGS = (8, 60)  # from which that weight is judged
_NEAR = 0.25  # of a value's distance from its series' median: another as far out bears it out
_SUPPORT = 0.1  # of the other series must do so, or two
_CHANCE = 1e-6  # that a run of one value would be so long
_SHORTEST_STUCK = 6
_MOST_REPEATS = 0.1  # of the steps of a series that can be stuck; others hold values by nature
_SWITCHES, _BEYOND_SWITCH = 4, 1.5  # so many make a habit, and a peak must be this much larger
_STUCK_SHARE = 0.4
_PILOT_ENTRIES, _PILOT_STEPS, _FEWEST_SERIES = 30_000, (6, 10), 8
_HEAVY = 1.5  # the errors' root mean square over their robust spread; normal ones have 1
_ROBUST_GAIN = 0.3  # of the squared error on the entries that are not outliers
_FAR = 5.0  # robust standard deviations from the model
_DOUBTFUL, _APART = 3.5, 0.5  # errors between this and that may be so many, for each outlier
_MOST_SHARE = 0.1
_HELD_SHARE, _FEWEST_FOR_PILOT = 0.15, 1000
_BATCH = 1 << 20
_LARGEST = 4e6  # entries; more get only the quickest test


def _beyond_gap(matrix: Array) -> tuple[Array, Array]:
    """Return where each row lies above a clear gap; and the rows in units of their bulk's range."""
    ordered, ranks = np.sort(matrix, axis=1), np.arange(matrix.shape[1])
    counts = np.count_nonzero(~np.isnan(ordered), axis=1)[:, None]

    def at(rank: Array) -> Array:
        return np.take_along_axis(ordered, rank.astype(int).clip(0, len(ranks) - 1), 1)

    low, middle, high, top = (at(q * (counts - 1)) for q in (_TAIL, 0.5, 1 - _TAIL, 1))
    above = counts - 1 - ranks[:-1]  # how many values lie above each gap
    with np.errstate(divide="ignore", invalid="ignore"):
        steps = np.diff(np.log(ordered - low), axis=1)
    steps[~np.isfinite(steps)] = 0
    # In a tail that follows a power law, these products are exponential, with one mean (Hill).
    judged = (above >= 1) & (above <= np.clip(counts // 10, *_SPACINGS))
    spacings = np.where(judged, above * steps, 0)
    count = np.maximum(np.count_nonzero(judged, axis=1, keepdims=True) - 1, 1)
    usual = (spacings.sum(1, keepdims=True) - spacings.max(1, keepdims=True, initial=0)) / count
    clear = (steps > np.log(_GAP)) & (above <= _TAIL * counts + 1)
    clear |= (
        (steps > np.log(_REPEATED_GAP))
        & (ordered[:, 1:] == top)
        & (above < _MOST_REPEATED * counts)
    )
    distinct = np.cumsum(np.diff(ordered, axis=1) > 0, axis=1)
    clear &= (above * steps > _SURPRISE * usual) & (distinct >= _FEWEST // 2) & (counts >= _FEWEST)
    last = np.where(clear, ordered[:, :-1], np.inf).min(axis=1, initial=np.inf, keepdims=True)
    widths = np.minimum(high, last) - low
    return matrix > last, (matrix - middle) / np.where(widths > 0, widths, np.inf)


def _alone(matrix: Array, in_time: bool) -> Array:
    """Return the values beyond a clear gap that nothing bears out. An equal value does not."""
    wild, step = np.zeros(matrix.shape, bool), max(len(matrix) * _BATCH // matrix.size, 1)
    for sign in 1, -1:
        parts = [_beyond_gap(sign * matrix[k : k + step]) for k in range(0, len(matrix), step)]
        beyond, sizes = map(np.vstack, zip(*parts, strict=True))
        series, times = np.nonzero(beyond)
        least, alone = _NEAR * sizes[series, times], np.ones(len(series), bool)
        for shift in (1, -1) if in_time else ():
            near = series, np.clip(times + shift, 0, matrix.shape[1] - 1)
            alone &= ~(sizes[near] > least) | (matrix[near] == matrix[series, times])
        for time in np.unique(times[alone]):
            own, seen = times == time, ~np.isnan(matrix[:, time])
            others = np.sort(sizes[seen, time][np.unique(matrix[seen, time], True)[1]])
            support = len(others) - 1 - np.searchsorted(others, least[own])
            alone[own] &= support < max(_SUPPORT * (seen.sum() - 1), min(seen.sum() - 1, 2), 1)
        wild[series[alone], times[alone]] = True
    return wild


def _alone_in_short(matrix: Array, in_time: bool) -> Array:
    """Judge series that are too short to show their own tails as one, in units of their spreads."""
    counts, wild = np.count_nonzero(~np.isnan(matrix), axis=1), np.zeros(matrix.shape, bool)
    if (short := (counts >= _FEWEST // 4) & (counts < _FEWEST)).any():
        centred = matrix[short] - np.nanmedian(matrix[short], axis=1, keepdims=True)
        spreads = np.nanquantile(np.abs(centred), 0.75, axis=1, keepdims=True, method="lower")
        pooled = np.divide(centred, spreads, out=np.nan * centred, where=spreads > 0)
        wild[short] = _alone(pooled.reshape(1, -1), in_time).reshape(centred.shape)
    return wild


def _peaks(matrix: Array) -> Array:
    """Return the values that leave a smooth series for one step, by more than its spread.

    A series that often switches as far, and stays, may also switch for one step.
    """
    before, middle, after = matrix[:, :-2], matrix[:, 1:-1], matrix[:, 2:]
    peaks = middle - np.clip(middle, np.minimum(before, after), np.maximum(before, after))
    steps = np.sort(np.nan_to_num(np.abs(np.diff(middle - peaks, axis=1, prepend=np.nan))), axis=1)
    least = np.maximum(levels(matrix.T)[2], _BEYOND_SWITCH * steps[:, -_SWITCHES:][:, 0])
    return _alone(peaks, False) & (np.abs(peaks) > least[:, None])


def _stuck(matrix: Array) -> Array:
    """Return the repeats in runs of one value that the series' other repeats cannot explain."""
    changes, stuck = np.diff(matrix, axis=1), np.zeros(matrix.shape, bool)
    series, firsts, stops = runs((changes == 0).T)
    lengths, pairs = stops - firsts, np.count_nonzero(~np.isnan(changes), axis=1)
    for row in np.unique(series[lengths >= _SHORTEST_STUCK]):
        own, values = series == row, matrix[row]
        if lengths[own].sum() > _STUCK_SHARE * pairs[row] or own.sum() > _MOST_REPEATS * pairs[row]:
            continue
        for first, stop in zip(firsts[own], stops[own], strict=True):
            value = values[first]
            if stop - first < _SHORTEST_STUCK or value in (np.nanmin(values), np.nanmax(values)):
                continue  # zero at night, or a full car park
            if np.count_nonzero((matrix[:, [first, stop]] == value).all(axis=1)) > 1:
                continue  # a state that series share
            others = own & (firsts != first)
            same = others & (matrix[series, firsts] == value)
            repeats = max(
                len(firsts[others]) / pairs[row], 1 - (same.sum() + 1) / (lengths[same].sum() + 1)
            )
            if repeats < _MOST_REPEATS and pairs[row] * repeats ** (stop - first) < _CHANCE:
                stuck[row, first + 1 : stop + 1] = True
    return stuck


def _wild(data: Observations, axes: Axes) -> Array:
    matrix = np.array(axes.as_matrix(data.dense()), order="C")
    matrix /= np.abs(data.values).max() or 1
    wild = _alone(matrix, axes.timed)
    if data.size < _LARGEST:
        wild |= _alone_in_short(matrix, axes.timed)
    if axes.timed and matrix.shape[1] > 2 and data.size < _LARGEST:
        wild[:, 1:-1] |= _peaks(np.where(wild, np.nan, matrix))
        wild |= _stuck(matrix)
    found = axes.from_matrix(wild, data.shape).reshape(-1)[data.positions]
    return found | np.isin(data.values, likely_sentinels(data.values))


def _robust_pilot(data: Observations, axes: Axes, seed: int) -> Specification | None:
    """Return a model under Huber's loss, if on scattered entries it beats one under squares."""
    hidden = np.random.default_rng(seed).random(len(data)) < _HELD_SHARE
    held = data.subset(hidden)
    units = 1 / Levels.of(data, axes).scale[axes.locate(held.positions, data.shape)[0]]
    weights = units / (np.abs(data.values).max() or 1)
    given: dict[str, Any] = {"held": held, "weights": weights, "gaps": np.arange(len(held))}
    task = Tuning(data.subset(~hidden), axes, seed, **given)
    start = starting_points(data, axes, False, True)[0]
    plain = run_trial(task, start, _PILOT_STEPS)[0].residuals
    if np.sqrt(np.mean(plain**2)) <= _HEAVY * robust_spread(plain):
        return None
    limits = Limits(data.shape, len(data), np.inf)
    robust = replace(start, loss="huber", fit_offsets=False)
    climber = Climber(RobustTuning(task.data, axes, seed, **given), robust, np.inf, limits)
    errors = task.residuals(climber.best.model.predict(held.positions))
    gains, usual = plain**2 - errors**2, np.abs(errors) < _FAR * robust_spread(errors)
    if (
        gains.sum() < np.linalg.norm(gains)
        or gains[usual].sum() < _ROBUST_GAIN * plain[usual] @ plain[usual]
    ):
        return None
    climber.run([capacity.from_below, capacity.ridge, capacity.ranks])
    return climber.current


def _against_model(data: Observations, axes: Axes, seed: int) -> Array:
    none = np.zeros(len(data), bool)
    small = crop(data, choose_crop(data, _PILOT_ENTRIES, {axes.time}, axes.time))
    if axes.matrix_shape(small.shape)[0] < _FEWEST_SERIES or len(small) < _FEWEST_FOR_PILOT:
        return none
    if (specification := _robust_pilot(small, axes, seed)) is None:
        return none
    task, model = Task(data, axes, seed), None
    for _ in range(2):
        model = fit_steps(task, specification, policy.FOLD_STEPS[1], model)[0]
    assert model is not None
    series = axes.locate(data.positions, data.shape)[0]
    scale = Levels.of(data, axes).scale[series]
    sizes = np.abs(model.predict(data.positions) - data.values) / scale
    medians = np.asarray(ndimage.median(sizes, series, np.arange(series.max() + 1)))[series]
    limits = robust_spread(sizes) * np.maximum(medians / (np.median(sizes) or 1), 1)
    found = sizes > _FAR * limits
    # The tail of counts or of skewed errors thins out gradually, and outliers are apart from it.
    doubtful = np.count_nonzero(sizes > _DOUBTFUL * limits) - np.count_nonzero(found)
    return found if doubtful < _APART * found.sum() < _APART * _MOST_SHARE * len(found) else none


def distrusted(data: Observations, axes: Axes, seed: int, modelled: bool = True) -> Array:
    """Return one boolean for each observed entry. ``modelled`` allows the fits of a pilot."""
    found = _wild(data, axes) if len(data) else np.zeros(0, bool)
    if 2 * np.count_nonzero(found) >= len(found):
        return np.zeros(len(data), bool)
    if modelled:
        found[~found] = _against_model(data.subset(~found), axes, seed)
    return found
