"""What is done to a fill last: bounds, rounding, and gaps that are to be left open."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from krettah.core.axes import as_lines, from_lines
from krettah.core.baselines import is_mostly_even
from pymanopt_tt.linalg import Array

MOST_DECIMALS = 12


def long_gaps(
    gaps: Array, axes: Sequence[int], longest: float, times: Array | None = None
) -> Array:
    """Return a mask of the gaps of over ``longest`` steps, along some axes laid end to end.

    Given uneven times along the last of those, a gap's length is the time between the readings on
    either side, less a usual step.
    """
    lines = np.pad(as_lines(gaps, axes), ((0, 0), (0, 1)))
    changes = np.flatnonzero(np.diff(lines.reshape(-1), prepend=False)).reshape(-1, 2)
    lengths = changes[:, 1] - changes[:, 0]
    if times is not None:
        times = as_lines(np.broadcast_to(times, gaps.shape), axes)
        rows, first = np.divmod(changes[:, 0], lines.shape[-1])
        before, after = (
            times[rows, k.clip(0, times.shape[1] - 1)] for k in (first - 1, first + lengths)
        )
        lengths = np.abs(after - before) - np.median(np.abs(np.diff(times)))
    starts, stops = changes[lengths > longest].T
    marks = np.zeros(lines.size, np.int8)
    marks[starts], marks[stops] = 1, -1
    long = np.cumsum(marks, dtype=np.int8).reshape(lines.shape)[..., :-1] > 0
    return from_lines(long, gaps.shape, axes)


def outer_gaps(gaps: Array, axes: Sequence[int]) -> Array:
    """Return a mask of the gaps before a series' first reading and after its last."""
    lines = as_lines(gaps, axes)
    outer = np.logical_and.accumulate(lines, -1)
    outer |= np.logical_and.accumulate(lines[..., ::-1], -1)[..., ::-1]
    return from_lines(outer, gaps.shape, axes)


@dataclass(frozen=True)
class OpenGaps:
    """Which gaps are left open.

    Attributes:
        outer, empty: Those beyond a series' readings, and series with no reading.
        steps: Those of more steps than this.
        duration: In nanoseconds. It takes the place of ``steps`` where times follow no grid.
    """

    outer: bool
    empty: bool
    steps: int | None = None
    duration: float | None = None

    def __bool__(self) -> bool:
        return self.outer or self.empty or self.steps is not None

    def of(
        self, gaps: Array, time: Sequence[int], times: Array | None, counted: Any = True
    ) -> Array:
        """Return their mask. A gap's length takes in only the entries that are ``counted``."""
        left = outer_gaps(gaps, time) if self.outer else np.zeros(gaps.shape, bool)
        if self.empty:
            left |= gaps.all(axis=tuple(time), keepdims=True)
        if self.duration is not None and times is not None and not is_mostly_even(times):
            left |= long_gaps(gaps & counted, time, self.duration, times)
        elif self.steps is not None:
            left |= long_gaps(gaps & counted, time, self.steps)
        return left


def decimals(values: Array, axes: tuple[int, ...] | None) -> Array:
    """Return the decimals that the values need, along some axes. NaN needs none."""
    slack = 4 * np.finfo(values.dtype).eps * np.abs(values)
    empty = np.isnan(values).all(axis=axes, keepdims=True)
    needed = np.zeros(empty.shape, int)
    for count in range(MOST_DECIMALS):
        inexact = (np.abs(np.round(values, count) - values) > slack).any(axis=axes, keepdims=True)
        if not inexact.any():
            break
        needed += inexact
    return np.where(empty, needed.max(), needed)


def rounded_like(filled: Array, observed: Array, axes: tuple[int, ...]) -> Array:
    """Round each series to the decimals of its observed values, unless they have all there are."""
    counts = decimals(observed, axes)
    result = np.round(filled * 10.0**counts) / 10.0**counts + 0.0
    return np.where(counts < MOST_DECIMALS, result, filled).astype(filled.dtype)


def _by_label(bound: Mapping[Any, Any], labels: Sequence[Any] | None, none: float) -> Array:
    given = {str(label): none if value is None else value for label, value in bound.items()}
    for axis, own in enumerate(labels or ()):
        if isinstance(own, list) and set(given) <= set(own):
            shape = [-1 if k == axis else 1 for k in range(len(labels or ()))]
            return np.array([given.get(label, none) for label in own], float).reshape(shape)
    known = {label for own in labels or () if isinstance(own, list) for label in own}
    raise ValueError(
        f"bounds name {sorted(set(given) - known) or list(given)}. Name the data's own columns"
    )


def bound_arrays(
    bounds: Any, shape: tuple[int, ...], labels: Sequence[Any] | None
) -> tuple[Array, Array]:
    """Return the lower and upper bounds, each with the data's order, to broadcast against it."""
    problem = ValueError(
        "bounds must be (lower, upper), with lower at most upper. Each is None, a number, a dict "
        f"by column, or an array that broadcasts to {shape}; not {bounds!r}"
    )
    if bounds is not None and (
        isinstance(bounds, Mapping) or not hasattr(bounds, "__len__") or len(bounds) != 2
    ):
        raise problem
    found = []
    for bound, none in zip(
        (None, None) if bounds is None else bounds, (-np.inf, np.inf), strict=True
    ):
        if bound is not None and hasattr(bound, "items"):
            bound = _by_label(dict(bound.items()), labels, none)
        try:
            array = np.array(bound, object)
            array = np.where(np.equal(array, None), none, array).astype(float)  # type: ignore[call-overload]
            np.broadcast_to(array, shape)
        except (TypeError, ValueError):
            raise problem from None
        found.append(array.reshape((1,) * (len(shape) - array.ndim) + array.shape))
    if not (found[0] <= found[1]).all():
        raise problem
    return found[0], found[1]
