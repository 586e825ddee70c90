"""Held-out entries with every fill of them: all that the combination is learned from."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from krettah.core.gaps import DEPTH_CLASSES, STRATA
from pymanopt_tt.linalg import Array

_WEIGHT_RANGE = (0.03, 8.0)  # no kind of gap is ignored, and none rests on a few entries
_SERIES_PRIOR = 50  # entries of an average series, added to each before comparing the counts


@dataclass(frozen=True)
class Evidence:
    """One row per held-out entry. Values are standardised by series.

    Attributes:
        truth: The observed value.
        members: One column for each KReTTaH model.
        others: One for each local kernel, and then one for interpolation if there is time.
        values, traits: Its `Features`.
        series, strata: Its series, and its class of `krettah.core.gaps.strata`.
        gaps: A number shared by the entries that were held out as one gap.
        probes: Whether that gap was made up rather than copied.
        tuned: Whether the search chose settings by it.
    """

    truth: Array
    members: Array
    others: Array
    values: Array
    traits: Array
    series: Array
    strata: Array
    gaps: Array
    probes: Array
    tuned: Array

    def __len__(self) -> int:
        return len(self.truth)

    def rows(self, chosen: Array) -> "Evidence":
        return Evidence(*(getattr(self, field.name)[chosen] for field in fields(self)))

    @classmethod
    def join(cls, folds: Sequence["Evidence"]) -> "Evidence":
        parts = {f.name: [getattr(fold, f.name) for fold in folds] for f in fields(cls)}
        firsts = np.cumsum([0, *(gaps.max(initial=-1) + 1 for gaps in parts["gaps"])])
        parts["gaps"] = [gaps + first for gaps, first in zip(parts["gaps"], firsts, strict=False)]
        return cls(**{name: np.concatenate(arrays) for name, arrays in parts.items()})


@dataclass(frozen=True)
class GapCounts:
    """The number of entries of the real gaps in each stratum, and in each series."""

    strata: Array
    series: Array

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
