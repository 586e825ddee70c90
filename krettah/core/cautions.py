"""Warnings about data that can be fitted, but perhaps not as its owner means it."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from krettah.core.axes import Axes
from krettah.core.containers import Input
from krettah.core.gaps import live_series
from krettah.core.observations import Observations
from krettah.core.sentinels import likely_sentinels
from krettah.core.series import Levels
from pymanopt_tt.linalg import Array

_BEYOND_CHANCE = 2  # a few series are often all missing at once, which deserves no warning
_SHOWN = 8
_FEWEST_EQUAL = 10
_SERIES_JUDGED, _FEWEST_BESIDE = 200, 20
_LARGEST_JUDGED = 2e7
_SHARP = 0.6  # of the span of three times as many values further in; a tail spans more
_OUTER = 0.4  # the mean rank of the values beside the gaps lies this near to an end
_CUT_BY_CHANCE = 0.02  # of the series
_EDGE = 0.02  # of the values, over which their density at an end is judged
_FEWEST_FOR_RANGE = 5
_FAR, _LEAST_WIDTH = 2.0, 1e-3  # of a series' range; and of its level, if it hardly varies
_FEW_WIDTH = 50.0
_FAR_BEYOND_LIMITS = 20.0
_OTHER_STEP = 1.2
_OTHER_LEVEL, _ANY_LEVEL, _OTHER_SPREAD = 1.5, 2.0, 3.0  # in the fitted standard deviations
_OTHER_SHARE = 0.3  # of the series


class MarkerWarning(UserWarning):
    """A value looks like a marker of gaps."""


def warn_of_empty_slices(source: Input, domain: Array | None = None) -> None:
    """Name the slices with nothing observed, apart from those outside ``domain``."""
    data = source.observations
    for axis in range(len(data.shape)):
        empty, size = data.sums([axis]) == 0, data.size // data.shape[axis]
        by_chance = data.shape[axis] * (1 - data.density) ** size
        if size == 1 or np.count_nonzero(empty) < _BEYOND_CHANCE * (by_chance - 1):
            continue
        if domain is not None:
            others = tuple(k for k in range(domain.ndim) if k != axis)
            empty = empty & domain.any(axis=others, keepdims=True)
        if not len(found := np.flatnonzero(empty)):
            continue
        shown = [
            str(k if source.labels is None else source.labels[axis][k]) for k in found[:_SHOWN]
        ]
        listed = ", ".join(shown) + f" and {len(found) - _SHOWN} more" * (len(found) > _SHOWN)
        name = f"axis {axis}" if source.names is None else repr(source.names[axis])
        where = f"at {listed} of {name}"
        if axis == source.cycle:
            where = (
                f"on {listed}"
                if len(shown[0]) == len("2000-01-01")
                else f"in the period from {listed}"
            )
        warnings.warn(
            f"Nothing is observed {where}. Values there come from neighbours and averages alone, "
            "and may be far off"
            + ". `leave_empty` leaves such series"
            * (source.times(axis) is None),
            stacklevel=5,
        )


def far_fills(
    filled: Array,
    data: Observations,
    within: Sequence[int],
    name: Callable[[Array], str],
    spreads: Array,
    limited: bool = False,
) -> list[str]:
    """Return a warning of the fill that lies farthest outside its series' range, if that is far.

    A short stretch may vary less than its series does, so the range is at least its fitted spread.
    """
    axes, counts = tuple(within), data.sums([k for k in range(filled.ndim) if k not in within])
    seen = data.mask()
    low, high = (
        extreme.reduce(filled, axes, keepdims=True, where=seen, initial=start).astype(float)
        for extreme, start in ((np.minimum, np.inf), (np.maximum, -np.inf))
    )
    if not (judged := counts > 0).any():
        return []
    low, high = np.where(judged, low, 0), np.where(judged, high, 0)
    # A few readings show no range, but still their order of magnitude.
    least_widths = np.where(counts < _FEWEST_FOR_RANGE, _FEW_WIDTH, _LEAST_WIDTH)
    widths = np.maximum(high - low, least_widths * np.maximum(high, -low))
    if spreads.size in (1, widths.size):
        widths = np.maximum(widths, spreads.reshape(widths.shape) if spreads.size > 1 else spreads)
    widths = np.where(widths > 0, widths, np.median(widths[judged]) or np.abs(high).max() or 1)
    most, least = (each.reduce(filled, axes, keepdims=True) for each in (np.fmax, np.fmin))
    beyond = np.where(judged, np.maximum(most - high, low - least) / widths, 0)
    if count := np.count_nonzero(beyond > (_FAR_BEYOND_LIMITS if limited else _FAR)):
        worst = np.unravel_index(np.nanargmax(beyond), beyond.shape)
        value = (
            most[worst] if most[worst] - high[worst] > low[worst] - least[worst] else least[worst]
        )
        return [
            f"A fill of {value:.6g} in {name(np.array(worst))} is far outside its readings, which "
            f"run from {low[worst]:.6g} to {high[worst]:.6g}"
            + f"; so are fills in {count - 1:,} other series" * bool(count > 1)
            + ". Check that the series are the ones that you mean, or give bounds"
        ]
    return []


def warn_of_other_data(
    data: Observations, axes: Axes, fitted: Levels, steps: Sequence[Any]
) -> None:
    """Say if new data has another step than the fitted data had, or another level or spread."""
    problems = []
    if None not in steps and not 1 / _OTHER_STEP < steps[0] / steps[1] < _OTHER_STEP:
        problems.append(f"a step {steps[0] / steps[1]:.3g} times as long")
    series = axes.locate(data.positions, data.shape)[0]
    values, counts = fitted.standardize(data.values, series), np.bincount(series)
    if (judged := counts >= _FEWEST_FOR_RANGE).any():
        means = np.bincount(series, values) / counts.clip(1)
        spreads = np.sqrt(np.bincount(series, (values - means[series]) ** 2) / counts.clip(1))
        # The shortest stretches may lie wholly at one end of a series' usual range.
        far = np.abs(means) > _OTHER_LEVEL + np.maximum(1 - spreads, 0) * _ANY_LEVEL
        if np.mean((far | (spreads > _OTHER_SPREAD))[judged]) >= _OTHER_SHARE:
            problems.append("another level or unit")
    if problems:
        warnings.warn(
            f"This data has {' and '.join(problems)}, against the data that was fitted. Fills may "
            "be off and intervals too narrow. Fit it anew",
            stacklevel=5,
        )


def warn_of_background(source: Input, axes: Axes, domain: Array | None) -> None:
    """Count the series that are never observed, if they are a region like land or background."""
    data = source.observations
    empty = ~live_series(data, replace(axes, cycle=source.cycle))
    if domain is not None:
        empty = empty & domain.any(axis=axes.along, keepdims=True)
    region = empty.copy()
    for axis in range(len(data.shape)):  # whole slices have had their own warning
        region &= axis == axes.along or data.sums([axis]) > 0
    if region.any() and (count := np.count_nonzero(empty)):
        warnings.warn(
            f"{count:,} series are never observed, and get values like the others'. If they are "
            "land or background, pass `leave_empty=True`",
            stacklevel=5,
        )


def warn_of_markers(source: Input, fate: str = "is fitted as data") -> None:
    """Name values that look like markers of gaps."""
    values = source.observations.values
    if source.masked and len(values) >= _FEWEST_EQUAL and values.min() == values.max():
        warnings.warn(
            f"Every observed entry is {values[0]:g}, so the mask may be the wrong way round. It "
            "must be true where observed; that of a masked array is true where missing",
            stacklevel=5,
        )
    for value in () if source.checked else likely_sentinels(values):
        warnings.warn(
            f"{value:.9g} looks like a marker of gaps, and {fate}. If it is one, "
            "replace it with NaN",
            MarkerWarning,
            stacklevel=5,
        )


def _is_cut_below(series: Array, beside: Array) -> bool:
    """Say whether values crowd at their lower end, and those beside the gaps lie near it."""
    ordered = np.sort(series[~np.isnan(series)])
    step = max(int(_EDGE * len(ordered)), 3)
    if (
        len(beside) < _FEWEST_BESIDE
        or len(ordered) < 10 * step
        or ordered[0] in (0, ordered[5 * step])
    ):
        return False
    ranks = np.searchsorted(ordered, beside) + np.searchsorted(ordered, beside, "right")
    rank = np.mean(ranks) / 2 / len(ordered)
    sharp = ordered[step] - ordered[0] < (ordered[4 * step] - ordered[step]) * _SHARP
    return bool(sharp and rank < min(_OUTER, 0.5 - 4 * np.sqrt(1 / 12 / len(beside))))


def warn_of_edges(data: Observations, axes: Axes, domain: Array | None) -> None:
    """Warn if the gaps sit beside a sharp edge of the observed values, as censored ones do."""
    if data.size > _LARGEST_JUDGED:
        return
    matrix = axes.as_matrix(data.dense())
    gaps = np.isnan(matrix) & axes.as_matrix(
        np.broadcast_to(True if domain is None else domain, data.shape)
    )
    step, found = len(matrix) // _SERIES_JUDGED + 1, list[int]()
    for series, own in zip(matrix[::step], gaps[::step], strict=True):
        beside = np.concatenate([series[:-1][own[1:]], series[1:][own[:-1]]])
        beside = beside[~np.isnan(beside)]
        found += [sign for sign in (1, -1) if _is_cut_below(sign * series, sign * beside)]
    if axes.timed and len(found) > _CUT_BY_CHANCE * len(matrix[::step]):
        word = "low" if 2 * found.count(1) >= len(found) else "high"
        warnings.warn(
            f"In {len(found)} series the gaps sit beside a sharp edge of the observed values, as "
            f"if they were lost for being too {word}. If so, the fills and intervals are wrong: "
            "pass `detection_limits`",
            stacklevel=5,
        )
