"""Held-out entries with every fill of them: all that the combiner is learned from."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from krettah.core.gaps import DEPTH_CLASSES, STRATA
from pymanopt_tt.linalg import Array

_WEIGHT_RANGE = (0.03, 8.0)  # no kind of gap is ignored, and none rests on a few entries
_SERIES_PRIOR = 50  # entries of an average series, added to each before comparing the counts


@dataclass(frozen=True)
class Evidence:
    """One row per held-out entry. Values are standardised by series.

    Each fold has levels of its own, since the mean of a short series would give a held value away.

    Attributes:
        truth: The observed value.
        shift, stretch: Under the whole data's levels, a value is ``shift + stretch * value``.
        fills: By ingredient, one column for each of its fits.
        simple: By name, the fills against which the result is judged.
        values, traits: Its `Features`.
        series, strata: Its series, and its class of `krettah.core.gaps.strata`.
        gaps: A number shared by the entries that were held out as one gap.
        probes: Whether that gap was made up rather than copied.
        tuned: Whether the search chose settings by it.
    """

    truth: Array
    shift: Array
    stretch: Array
    fills: dict[str, Array]
    simple: dict[str, Array]
    values: Array
    traits: Array
    series: Array
    strata: Array
    gaps: Array
    probes: Array
    tuned: Array

    def __len__(self) -> int:
        return len(self.truth)

    @classmethod
    def _mapped(cls, function: Callable[[list[Array]], Array], *each: "Evidence") -> "Evidence":
        def mapped(items: list[Any]) -> Any:
            if isinstance(items[0], dict):
                return {name: function([item[name] for item in items]) for name in items[0]}
            return function(items)

        return cls(*(mapped([getattr(own, f.name) for own in each]) for f in fields(cls)))

    def rows(self, chosen: Array) -> "Evidence":
        return self._mapped(lambda arrays: arrays[0][chosen], self)

    def only(self, names: Collection[str]) -> "Evidence":
        return replace(self, fills={n: own for n, own in self.fills.items() if n in names})

    @classmethod
    def join(cls, folds: Sequence["Evidence"]) -> "Evidence":
        firsts = np.cumsum([0, *(fold.gaps.max(initial=-1) + 1 for fold in folds)])
        apart = (replace(f, gaps=f.gaps + first) for f, first in zip(folds, firsts, strict=False))
        return cls._mapped(np.concatenate, *apart)


@dataclass(frozen=True)
class GapCounts:
    """The number of entries of the real gaps in each stratum, and in each series."""

    strata: Array
    series: Array

    def weights_of(self, evidence: Evidence) -> Array:
        return self.weights(evidence.strata, evidence.series, evidence.probes)

    def weights(self, strata: Array, series: Array, probes: Array) -> Array:
        """Weight held-out entries to be as hard as the real gaps, and in the same series."""
        if not self.strata.any() or probes.all():
            return np.ones(len(strata))
        held, real = np.bincount(strata[~probes], minlength=STRATA), self.strata.astype(float)
        for stratum in range(STRATA - 1, 0, -1):
            if not held[stratum] and stratum % DEPTH_CLASSES:  # the next shallower stands in
                real[stratum - 1] += real[stratum]
        weights = (real / real.sum() * held.sum() / np.maximum(held, 1))[strata]
        found = np.bincount(series[~probes], weights[~probes], len(self.series))
        wanted = self.series * found.sum() / self.series.sum()
        weights *= ((wanted + _SERIES_PRIOR) / (found + _SERIES_PRIOR))[series]
        return np.where(probes, _WEIGHT_RANGE[0], np.clip(weights, *_WEIGHT_RANGE))
