"""Matching new data to the series that were fitted, by name and label where both have them."""

import hashlib
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from krettah.core.containers import Input, Placement
from krettah.core.limits import bound_arrays
from krettah.core.observations import Observations
from pymanopt_tt.linalg import Array


def _summary(labels: Sequence[Any]) -> str:
    """Return a digest of labels that are only ever compared as a whole."""
    ends = [*labels[:64], *labels[-64:], len(labels)]
    return hashlib.sha256("\0".join(map(str, ends)).encode()).hexdigest()


@dataclass(frozen=True)
class Matched:
    """New data in the fitted order of axes and series.

    Attributes:
        moved: The axes whose length or labels are not the fitted ones.
        order: Which of the caller's axes each axis is.
        places: For each axis, where the caller's indices went; None if they stayed.
        given: The caller's own values, if ``data`` has others for the fit.
    """

    data: Observations
    moved: set[int]
    order: list[int]
    places: list[Array | None]
    given: Observations | None = None

    def restore(self, tensor: Array) -> Array:
        """Return a tensor of the matched shape in the caller's order."""
        for axis, places in enumerate(self.places):
            tensor = tensor if places is None else tensor.take(places, axis)
        return np.ascontiguousarray(tensor.transpose(np.argsort(self.order)))


@dataclass(frozen=True)
class Labels:
    """The fitted data's axes.

    Attributes:
        free: The axes along which new data may be anywhere, such as time.
        names: Of the axes, or None.
        labels: For each axis, its labels as text, or a digest of them if it is free; or None.
        flat: Whether the caller's data had one axis.
        placement: Of the caller's frame, if it was rearranged.
    """

    shape: tuple[int, ...]
    free: tuple[int, ...]
    names: list[str] | None = None
    labels: list[Any] | None = None
    flat: bool = False
    placement: Placement | None = None

    @classmethod
    def of(cls, source: Input, free: Collection[int]) -> "Labels":
        names, labels = source.names and list(map(str, source.names)), None
        if source.labels is not None:
            each = enumerate(source.labels)
            labels = [_summary(own) if k in free else list(map(str, own)) for k, own in each]
        return cls(
            source.observations.shape, tuple(free), names, labels, source.flat, source.placement
        )

    def bounds(self, given: Any, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """Return the caller's lower and upper bounds, to broadcast against a tensor."""
        roles = self.placement and self.placement.roles

        def by_column(bound: Any) -> Any:
            if roles and not hasattr(bound, "items") and np.shape(bound) == (len(roles["values"]),):
                bound = dict(zip(roles["values"], bound, strict=True))
            if (
                roles
                and hasattr(bound, "items")
                and [*map(str, bound.keys())] == roles["values"][:2] == roles["values"][:1]
            ):
                return next(value for _, value in bound.items())
            if self.placement and np.ndim(bound) > (not roles) and not hasattr(bound, "items"):
                raise ValueError(
                    "For this frame, each of bounds is a number, or one for each column"
                )
            return np.reshape(bound, (-1, 1)) if self.flat and np.ndim(bound) == 1 else bound

        pair = isinstance(given, list | tuple)
        return bound_arrays(tuple(map(by_column, given)) if pair else given, shape, self.labels)

    def _places(self, axis: int, given: Sequence[Any]) -> Array | None:
        assert self.labels is not None and self.names is not None
        known, texts = self.labels[axis], list(map(str, given))
        if texts == known or (self.flat and len(texts) == 1):
            return None
        number = {label: k for k, label in enumerate(known)}
        if unknown := [text for text in texts if text not in number]:
            rest = f" and {len(unknown) - 5} more" if len(unknown) > 5 else ""
            raise ValueError(
                f"The model has not seen {', '.join(map(repr, unknown[:5]))}{rest} of "
                f"{self.names[axis]!r}. Leave them out, or fit again with them"
            )
        if len(number) < len(known) or len(set(texts)) < len(texts):
            raise ValueError(
                f"Labels of {self.names[axis]!r} repeat, so series cannot be matched by them. "
                "Give the series in the fitted order"
            )
        return np.array([number[text] for text in texts])

    def match(self, source: Input) -> Matched:
        """Raise ValueError unless the data is of the fitted series, or of some of them."""
        data, order = source.observations, list(range(len(self.shape)))
        if len(data.shape) != len(self.shape):
            raise ValueError(f"The model is of shape {self.shape}, not {data.shape}; fit it anew")
        names = list(map(str, source.names or ()))
        if self.names and sorted(names) == sorted(set(self.names)):
            order = [names.index(name) for name in self.names]
        shape, moved = [data.shape[k] for k in order], set()
        places: list[Array | None] = [None] * len(order)
        for axis, own in enumerate(order):
            given = None if self.labels is None or source.labels is None else source.labels[own]
            if axis in self.free:
                relabelled = given is not None and _summary(given) != self.labels[axis]  # type: ignore[index]
                moved |= {axis} if relabelled or shape[axis] != self.shape[axis] else set()
            elif given is not None:
                places[axis], shape[axis] = self._places(axis, given), self.shape[axis]
            elif shape[axis] != self.shape[axis]:
                hint = f"only along axis {self.free[0]}" if self.free else "not at all"
                raise ValueError(
                    f"The model is of shape {self.shape}, not {data.shape}. New data may differ "
                    f"in length {hint}; fit it anew, or with another time_axis"
                )
        if order != sorted(order) or any(each is not None for each in places):
            index = np.unravel_index(data.positions, data.shape)
            moves = zip(places, order, strict=True)
            index = tuple(index[k] if each is None else each[index[k]] for each, k in moves)
            times = None if data.times is None else data.times.transpose(order)
            data = Observations.from_unsorted(
                shape, np.ravel_multi_index(index, shape), data.values
            )
            shared = times is not None and times.size == max(times.shape)
            data = replace(data, times=times if shared else None)
        return Matched(data, moved, order, places)
