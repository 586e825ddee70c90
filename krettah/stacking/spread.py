"""How large an entry's error is likely to be, and the distribution of errors of that size."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from krettah.core.gaps import DEPTH_CLASSES, STRATA
from krettah.stacking.trees import Trees, grow
from pymanopt_tt.linalg import Array

_PRIOR = 8.0  # entries' worth of trust that a series or a stratum is like the rest
_UNSEEN_GROWTH = 1.25  # per class of depth beyond those held out, up to a series' own spread
_UNPREDICTED = 0.8  # the mean size of a standardised value
_LEAST = 1e-7  # float32's rounding
_ROWS_FOR_TREES = 1500
_MOST_ROWS = 30_000
_TREES = {"count": 30, "leaves": 10, "rate": 0.15}
_SMALLEST_RATIO = 0.02  # the gamma loss needs positive targets
# Errors are tabulated at these standard normal scores, which resolve the tails.
SCORES = np.linspace(-4, 4, 161)


@dataclass(frozen=True)
class Spread:
    """The mean size of an error: a factor for its series (or all), its stratum, and its context."""

    series: Array
    strata: Array
    trees: Trees | None = None

    def __call__(self, series: Array, strata: Array, inputs: Array | None = None) -> Array:
        size = self.series[series if len(self.series) > 1 else 0] * self.strata[strata]
        return size if self.trees is None or inputs is None else size * np.exp(self.trees(inputs))


def learn_spread(
    errors: Array, series: Array, strata: Array, count: int, inputs: Array | None = None
) -> Spread:
    """Learn the sizes of standardised errors in ``count`` series."""
    sizes = np.abs(errors) + _LEAST
    sums, counts = np.bincount(strata, sizes, STRATA), np.bincount(strata, minlength=STRATA)
    by_stratum = np.empty(STRATA)
    for k in range(STRATA):
        prior = by_stratum[k - 1] if k % DEPTH_CLASSES else by_stratum[0] if k else sizes.mean()
        grown = max(min(_UNSEEN_GROWTH * prior, _UNPREDICTED), prior) if k else prior
        by_stratum[k] = (sums[k] + _PRIOR * grown) / (counts[k] + _PRIOR)
    ratios = sizes / by_stratum[strata]
    # Series may differ by any factor, so their prior acts on the logarithm.
    counts = np.bincount(series, minlength=count)
    means = np.where(counts > 0, np.bincount(series, ratios, count) / np.maximum(counts, 1), 1)
    spread = Spread(means ** (counts / (counts + _PRIOR)), by_stratum)
    if inputs is None or len(errors) < _ROWS_FOR_TREES:
        return spread
    rows = slice(None, None, len(errors) // _MOST_ROWS + 1)
    ratios = np.maximum(sizes / spread(series, strata), _SMALLEST_RATIO)[rows]
    trees = grow(inputs[rows], ratios, np.ones(len(ratios)), "gamma", **_TREES)  # type: ignore[arg-type]
    return Spread(spread.series, by_stratum, trees)


def error_quantiles(ratios: Array, weights: Array) -> Array:
    """Tabulate the quantiles of errors over their predicted sizes at `SCORES`.

    Beyond the most extreme error seen, a tail goes on as an exponential one would.
    """
    order = np.argsort(ratios)
    ratios, weights = ratios[order], weights[order]
    ranks = (np.cumsum(weights) - weights / 2 + weights.mean() / 2) / (
        weights.sum() + weights.mean()
    )
    wanted = special.ndtr(SCORES)
    table = np.interp(wanted, ranks, ratios)
    table -= np.maximum(np.log(ranks[0] / wanted), 0)
    return table + np.maximum(np.log((1 - ranks[-1]) / (1 - wanted)), 0)
