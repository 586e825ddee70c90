"""The fitted ingredients, and all their fills of one tensor."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from krettah.core.observations import chunks
from krettah.core.resources import map_threads
from krettah.core.series import Levels
from krettah.core.task import Task
from krettah.ingredients.contest import Candidate
from krettah.ingredients.protocol import Failure, Fill, Ingredient
from krettah.stacking.context import Context
from pymanopt_tt.linalg import Array

_PIECE = 1 << 15  # entries whose features stay in the cache


def attempt(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return a function's result, or the `Failure` that it raises."""
    try:
        return function(*arguments)
    except Failure as failure:
        return failure


def warn_of_failure(name: str, failure: Failure, sequel: str = "") -> None:
    warnings.warn(f"The ingredient {name!r} is left out: {failure}{sequel}", stacklevel=2)


@dataclass(frozen=True)
class Part:
    """A fitted ingredient.

    Attributes:
        weights: Of its states, if they are averaged.
        share: Of the rough fill from which a gap's context is read.
        settings, trials: Its entries of ``Imputer.settings_`` and ``Imputer.trials_``.
    """

    ingredient: Ingredient
    states: Sequence[Any]
    weights: Sequence[float]
    share: float = 0.0
    settings: Sequence[dict[str, Any]] = ()
    trials: Sequence[dict[str, Any]] = ()

    @classmethod
    def of(cls, ingredient: Ingredient, fits: Sequence[Candidate], *rest: Any) -> "Part":
        return cls(ingredient, [fit.state for fit in fits], [fit.weight for fit in fits], *rest)

    @property
    def width(self) -> int:
        """How many fills it gives."""
        return 1 if self.ingredient.averaged else len(self.states)


def fills_of(
    parts: Mapping[str, Part], task: Task, fits: Mapping[str, Sequence[Candidate]] | None = None
) -> dict[str, list[Fill]]:
    """Fill the task's data with each part. ``fits`` to this very data have their fills already."""
    fills = {}
    for name, part in parts.items():
        if fits and not part.ingredient.averaged:
            fills[name] = [fit.fill for fit in fits[name]]
            continue
        own = replace(task, share=part.share)
        fills[name] = attempt(part.ingredient.fills, own, part.states, part.weights)
        if isinstance(failure := fills[name], Failure):
            warn_of_failure(name, failure, ". The errors may be larger than estimated")
            fills[name] = [Fill.none()] * part.width
    return fills


class Fills:
    """The fills of one tensor's gaps, in standardised units.

    Attributes:
        base: The first fill as a whole tensor in the data's units, with a value everywhere.
    """

    def __init__(
        self,
        task: Task,
        levels: Levels,
        parts: Mapping[str, Part],
        fits: Mapping[str, Sequence[Candidate]] | None = None,
    ) -> None:
        self._fills, self._task, self._levels = fills_of(parts, task, fits), task, levels
        self._shares = {name: part.share for name, part in parts.items() if part.share}
        self.context, self._completed = Context(task.data, task.axes, levels), False
        first, *others = parts
        stand_ins = [self._fills[n][0] for n in others if not parts[n].ingredient.baseline]
        self.base = self._whole(self._fills[first][0], parts[first].ingredient.averaged, stand_ins)
        self._fills[first][0] = Fill(self.base)

    def _whole(self, fill: Fill, averaged: bool, stand_ins: Sequence[Fill]) -> Array:
        """Where a fill is lost or has no value, the next stands in; or else the series' level."""
        data = self._task.data
        reused = averaged and not callable(fill.values)  # an average is a new array
        tensor = np.asarray(fill.values) if reused else np.empty(data.shape, data.values.dtype)
        for piece in chunks(data.size):
            values = tensor.reshape(-1)[piece]
            if reused and not fill.lost and not np.isnan(values).any():
                continue
            positions = piece.start + np.arange(len(values))
            values[:] = fill.at(positions)
            level = self._levels.restore(np.zeros(()), self.context.locate(positions)[0])
            other = stand_ins[0].at(positions) if stand_ins else values
            values += fill.lost * np.nan_to_num(other - values)
            np.copyto(values, np.where(np.isnan(other), level, other), where=np.isnan(values))
        return tensor

    def for_gaps(self, function: Callable[[Array], None]) -> None:
        """Call a function with the flat positions of the gaps, a piece at a time."""

        def call(start: int) -> None:
            seen = self.context.mask.reshape(-1)[start : start + _PIECE]
            if len(positions := start + np.flatnonzero(~seen)):
                function(positions)

        map_threads(call, range(0, self._task.data.size, _PIECE), self._task.threads)

    def standardized(self, fills: Sequence[Fill], positions: Array) -> Array:
        """Return a column for each of some fills. Where one has no value, the base stands in."""
        series = self.context.locate(positions)[0][:, None]
        values = np.column_stack([fill.at(positions) for fill in fills])
        values = np.where(np.isnan(values), self.base.reshape(-1)[positions, None], values)
        return self._levels.standardize(values, series)

    def at(self, positions: Array) -> Array:
        return self.standardized([fill for own in self._fills.values() for fill in own], positions)

    def completed(self) -> Context:
        """Return the context, with the parts' fills in its gaps according to their shares."""

        def complete(positions: Array) -> None:
            terms = [
                share * self.standardized(self._fills[name], positions).mean(axis=1)
                for name, share in self._shares.items()
            ]
            self.context.complete(positions, np.sum(terms or [self.at(positions)[:, 0]], axis=0))

        if not self._completed:
            self.for_gaps(complete)
            self._completed = True
        return self.context
