"""What is found out about the data before anything is fitted, and its division into folds."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from math import prod

import numpy as np

from krettah.core.axes import Axes
from krettah.core.control import Control
from krettah.core.gaps import STRATA, strata
from krettah.core.holdout import Fold, folds, wanted_entries
from krettah.core.observations import Observations
from krettah.core.resources import memory_limit
from krettah.core.series import Levels
from krettah.core.task import Graph, Task, Tuning
from krettah.ingredients.protocol import Ingredient
from krettah.stacking.evidence import GapCounts
from krettah.stacking.mixture import Roles
from pymanopt_tt.caching import cached_property
from pymanopt_tt.linalg import Array

_SPARSEST = 0.005  # below this density no entry has an observed neighbour to learn from
_BYTES_PER_ENTRY = 40  # of the tensor, in the dense arrays of the fills and the context
_FEWEST_POSITIVE = 30  # entries of a series; fewer may all be positive by chance
_FOLD_SHARE = 0.1
_SMALL_FOLD_SHARE = 0.15  # of data too small for a tenth to say much
_SMALL = 5000
_LARGEST_FOLD = 60_000  # scattered entries; they measure an error to a third of a per cent
FEW_GAPS = 1000
_LEVELLING = 0.5  # with so few, errors are divided by their series' spread to this power
_STRAY = 1e-6  # of the smallest series' size: a stray one's errors say nothing of the others'
_GAPS_TO_SPARE = 4000  # with as many, a part of the first fold is kept from the search
_SPARED = 4  # one gap in this many


def is_dense(data: Observations) -> bool:
    """Say whether the data is worth holding, and can be held, as whole arrays."""
    return data.density >= _SPARSEST and _BYTES_PER_ENTRY * data.size <= memory_limit()


@dataclass(frozen=True)
class Survey:
    """The data, and what is known of it.

    Attributes:
        domain: Broadcasts against the data; false where nothing needs filling.
        places: Coordinates, one row for each series, or None.
        non_negative: Of the whole data, even if this is a crop of it.
        dense: See `is_dense`. If not, all series count as one.
        flat: Whether the caller's data is one series.
        outliers: The flat positions of distrusted entries. They are neither data nor gaps.
    """

    data: Observations
    axes: Axes
    domain: Array | None
    graph: Graph | None
    places: Array | None
    non_negative: bool
    dense: bool
    flat: bool = False
    outliers: Array = field(default_factory=lambda: np.zeros(0, int))

    @cached_property
    def wanted(self) -> Array:
        """Where a missing entry counts as a gap; it broadcasts against the data."""
        if not self.dense:
            return np.ones([1] * self.axes.order, bool)
        wanted = wanted_entries(self.data, self.axes, self.domain)
        if len(self.outliers):
            wanted = np.broadcast_to(wanted, self.data.shape).copy()
            wanted.reshape(-1)[self.outliers] = False
        return wanted

    @cached_property
    def levels(self) -> Levels:
        if self.dense:
            return Levels.of(self.data, self.axes)
        return Levels(np.zeros(1), np.ones(1), float(np.abs(self.data.values).max()) or 1.0)

    @cached_property
    def units(self) -> Array:
        return self.levels.units()

    @cached_property
    def gap_counts(self) -> GapCounts:
        if not self.dense:
            return GapCounts(np.zeros(STRATA), np.zeros(1))
        seen = self.data.mask()
        gaps = ~seen & self.wanted
        classes = strata(seen, self.axes)[gaps]
        counts = np.array(
            [np.count_nonzero(classes == k) for k in range(classes.max(initial=0) + 1)]
        )
        by_series = np.count_nonzero(gaps, axis=tuple(self.axes.within)).reshape(-1)
        return GapCounts(np.pad(counts, (0, STRATA - len(counts))), by_series)

    def non_negative_series(self) -> Array:
        data, across = self.data, self.axes.across
        negative = data.subset(data.values < 0).sums(across) > 0
        return np.asarray(~negative & (data.sums(across) >= _FEWEST_POSITIVE)).reshape(-1)

    def series(self, positions: Array) -> Array:
        if not self.dense:
            return np.zeros(len(positions), int)
        return self.axes.locate(positions, self.data.shape)[0]

    def task(self, data: Observations, seed: int, control: Control) -> Task:
        """Return the task of fitting some of the entries."""
        known = self.places, self.graph, self.non_negative, self.flat
        return Task(data, self.axes, seed, control, 1, *known)

    def holdouts(self, seed: int) -> Iterator["Holdout"]:
        """Yield one fold after another. The search tunes on the first."""
        count = len(self.data)
        if count == 1:
            only = np.zeros(1, int)
            yield Holdout(self, Fold(only > 0, only, only, only > 0), True)
            return
        share = _SMALL_FOLD_SHARE if count < _SMALL else min(_FOLD_SHARE, _LARGEST_FOLD / count)
        for number, fold in enumerate(folds(self.data, self.axes, self.wanted, share, seed)):
            yield Holdout(self, fold, number == 0)


class Holdout:
    """One fold: the entries to train on, and those to score.

    Attributes:
        tuned: For each scored entry, whether the search may choose settings by it.
    """

    def __init__(self, survey: Survey, fold: Fold, first: bool) -> None:
        self.survey, self.fold = survey, fold
        self.held = survey.data.subset(fold.scored)
        self.series = survey.series(self.held.positions)
        spared = (fold.gaps % _SPARED == 0) & (fold.n_gaps >= _GAPS_TO_SPARE)
        self.tuned = ~spared & first

    @cached_property
    def train(self) -> Observations:
        return self.survey.data.subset(~self.fold.hidden)

    def release(self) -> None:
        """Free the copy of the training entries, which is made again if it is needed."""
        self.__dict__.pop("train", None)

    @property
    def sizes(self) -> Array:
        """For each series, what one standardised unit of error counts as in a choice.

        Among few gaps, those of the largest series would decide everything, and by chance.
        """
        sizes = self.survey.levels.scale / self.survey.units
        sizes[list(self.survey.axes.strays)] = _STRAY * sizes.min()
        return sizes ** (1 - _LEVELLING) if self.fold.n_gaps < FEW_GAPS else sizes

    @property
    def hidden_share(self) -> float:
        return np.count_nonzero(self.fold.hidden) / len(self.fold.hidden)

    @property
    def block_gaps(self) -> bool:
        """Whether some gaps take all of a series' stretch of time."""
        longest = np.bincount(self.fold.gaps).max()
        return bool(2 * longest >= self.survey.data.shape[self.survey.axes.along]) and longest > 1

    @property
    def mixes(self) -> bool:
        """Whether fills can be mixed. If not, only a standalone ingredient can serve."""
        return self.survey.dense and self.hidden_share > 0

    def roles(self, ingredients: Mapping[str, Ingredient]) -> Roles:
        averaged = [name for name, each in ingredients.items() if each.averaged]
        return Roles(self.sizes, averaged, [n for n, each in ingredients.items() if each.baseline])

    def tuning(self, seed: int, control: Control) -> Tuning:
        survey, held, series = self.survey, self.held.subset(self.tuned), self.series[self.tuned]
        classes = np.zeros(len(held), int)
        if survey.dense and prod(held.shape) > 1:
            classes = strata(self.train.mask(), survey.axes).reshape(-1)[held.positions]
        weights = np.sqrt(survey.gap_counts.weights(classes, series, self.fold.probes[self.tuned]))
        weights *= (self.sizes / survey.levels.scale)[series]
        peak = survey.levels.peak
        weights /= (float(np.linalg.norm(held.values / peak * weights)) or 1.0) * peak
        task = survey.task(self.train, seed, control)
        return Tuning(**vars(task), held=held, weights=weights, gaps=self.fold.gaps[self.tuned])
