"""What a caller tells `Imputer` about the data, checked against it."""

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from krettah.core.axes import Axes, find_axes
from krettah.core.checks import check_count
from krettah.core.containers import Input
from krettah.core.durations import duration
from krettah.core.gaps import shared_axes
from krettah.core.limits import OpenGaps
from krettah.core.observations import check_mask
from krettah.core.periods import find_periods
from pymanopt_tt.linalg import Array

_STEP_TOLERANCE = 0.05  # a month or a year is not quite a whole number of steps
_YEAR_TOLERANCE = 0.02


def check_domain(domain: Any, source: Input) -> Array | None:
    """Return where values are wanted, by the caller and by a table's own rows."""
    if domain is None:
        return source.domain
    shape = source.observations.shape
    if (placement := source.placement) is None:
        return broadcasting_domain(domain, shape, source.flat)
    whole = np.ones(shape, bool) if source.domain is None else source.domain.copy()
    whole.reshape(-1)[placement.positions()] = broadcasting_domain(
        domain, placement.shape, np.ndim(domain) == 1
    )
    return whole


def broadcasting_domain(domain: Any, shape: tuple[int, ...], flat: bool) -> Array:
    array = np.asarray(domain)
    array = array[:, None] if flat and array.ndim == 1 else array
    if array.ndim != len(shape) or any(
        n not in (1, m) for n, m in zip(array.shape, shape, strict=True)
    ):
        raise ValueError(
            f"domain has shape {array.shape}; give one of shape {shape}, with 1 for any axis "
            "along which it is constant"
        )
    return check_mask(array, array.shape)


def duration_steps(text: str, source: Input, axis: int, what: str) -> float:
    """Return the usual number of an axis' times within a duration."""
    labels: Any = None if source.labels is None else source.labels[axis]
    if getattr(getattr(labels, "dtype", None), "kind", "") not in ("M", "m") or len(labels) < 2:
        raise ValueError(
            f"The time axis has no dates, so give {what} as a number of steps, not {text!r}"
        )
    times, length = np.sort(np.asarray(source.times(axis))), duration(text, what)
    step = np.median(np.diff(times))
    steps = length / step if step > 0 else 0.0
    slack = _YEAR_TOLERANCE * steps if text.lower() == "year" else 0
    if abs(steps - round(steps)) > max(_STEP_TOLERANCE, slack):
        return float(steps)
    ends = np.searchsorted(times, times + int(length - step / 2))
    counts = (ends - np.arange(len(times)))[ends < len(times)]
    # Where every cycle lacks the same times, such as nights, it is that much shorter.
    shorter = len(counts) and np.mean(counts == np.median(counts)) > 0.5
    return float(np.median(counts) if shorter and np.median(counts) > 1 else round(steps))


def open_gaps(max_gap: Any, inside: bool, empty: bool, source: Input, axis: int) -> OpenGaps:
    """Return the rule that these arguments give for data whose time is this axis."""
    if max_gap is None:
        return OpenGaps(inside, empty)
    if not isinstance(max_gap, str) or max_gap.isdigit():
        count = int(max_gap) if isinstance(max_gap, str) else max_gap
        return OpenGaps(inside, empty, check_count(count, "max_gap", 0))
    dated = source.dated_axis()
    steps = int(duration_steps(max_gap, source, axis if dated is None else dated, "max_gap"))
    return OpenGaps(inside, empty, steps, None if dated is None else duration(max_gap, "max_gap"))


def _period_steps(text: str, source: Input, axis: int) -> int:
    if (steps := duration_steps(text, source, axis, "period")) % 1:
        raise ValueError(f"period={text!r} is {steps:.4g} steps; give a whole number of steps")
    return int(steps)


def _periods(period: Any, source: Input, axis: int) -> tuple[int, ...]:
    if period is False:
        return ()
    length, found = source.observations.shape[axis], set()
    for each in period if isinstance(period, list | tuple) else [period]:
        if isinstance(each, str):
            each = int(each) if each.isdigit() else _period_steps(each, source, axis)
        if not isinstance(each, Integral) or not 2 <= int(each) <= length:
            raise ValueError(
                f"period must be from 2 to {length} steps, a duration such as 'day', or False for "
                f"none, not {each!r}"
            )
        found.add(int(each))
    return tuple(sorted(found))


def axes_of(
    source: Input, time_axis: int | None, period: Any, not_time: int | None, dense: bool, seed: int
) -> Axes:
    """Return the axes' roles, from what was given, from the labels, and from the data."""
    data = source.observations
    if time_axis is None:
        time_axis = 0 if source.flat else source.dated_axis()
    # A table's rows are its samples, whether or not they turn out to be ordered.
    samples = source.row_axis if source.samples else None
    rng, cycle = np.random.default_rng(seed), source.cycle if source.cycle != time_axis else None
    named = source.named_axes()
    axes = find_axes(data, time_axis, rng, not_time, cycle, samples, named)
    if not axes.timed and source.is_table:
        axes = find_axes(data, None, rng, not_time, cycle, source.row_axis, named)
    axes = replace(axes, shared=shared_axes(data, axes)) if dense else axes
    if period is None:
        return replace(axes, periods=find_periods(data, axes)) if dense else axes
    periods = _periods(period, source, axes.along)
    if not periods:
        return axes
    return replace(
        axes,
        timed=True,
        cycle=None,
        periods=periods,
        ordered=tuple(k for k in axes.ordered if k != axes.along),
    )
