"""The share of each fill, by series and by the kind of gap."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from krettah.core.gaps import DEPTH_CLASSES, STRATA
from krettah.core.weights import caution, greedy_weights, simplex_weights, tempering
from krettah.stacking.evidence import Evidence
from pymanopt_tt.linalg import Array

_STRATUM_PRIOR = 40.0  # gaps' worth of trust that a stratum is like the next shallower
_SERIES_PRIOR = 60.0  # and that a series is like the others
_OUTAGE_PRIOR = 0.5  # and that an outage of all series is like a gap in one
_PROTECTED_PRIOR = 0.1  # and that one with weights of its own may yet fail as they do
_GROWTH = 8.0  # of a line's squared error, at most, from one class of depth to the next
_MOST_SHARE = 0.12  # of the squared error, for one gap; weights have less to overfit than a search
_GAPS_PER_SERIES = 8  # with fewer, series get no weights of their own
_EXACT = 1e-7  # a standardised squared error that counts as none
_HARMLESS = 0.01  # of a series' spread; a line may be exact between its ends, and fail beyond
_HOPELESS = 1000.0  # times the least squared error
_UNEVEN = 5.0  # a mean square rests on one gap in this many; with normal errors, on one in 3
_MOST_SERIES = 2000
_MOST_SAY = 30.0  # a cell's middling mean square over its unit
# Standard errors by which a series must lose to a baseline, or to any fill, to go its own way.
_CLEARLY = (1.0, 1.8)
_CHANCE = 18.0  # over n squared: the logarithm of a ratio that n squared errors seldom reach


class Roles(NamedTuple):
    """What the weights depend on, besides the errors.

    Attributes:
        sizes: For each series, what one standardised unit of error counts as.
        averaged, baselines: The ingredients that say so of themselves.
    """

    sizes: Array
    averaged: Collection[str]
    baselines: Collection[str]

    def units(self, evidence: Evidence) -> Array:
        """Return the same size for each held-out entry."""
        return self.sizes[evidence.series] * evidence.stretch


class Mixture(NamedTuple):
    """Weights that add up to 1.

    Attributes:
        members: Among the fits of each ingredient that averages them.
        table: Shape ``(series or 1, strata, fills)``: among those averages and the other fills.
    """

    members: dict[str, Array]
    table: Array

    def averaged(self, evidence: Evidence) -> dict[str, Array]:
        """Return each ingredient's fills as the table counts them."""
        return _averaged(evidence.fills, self.members)


def _averaged(columns: dict[str, Array], members: dict[str, Array]) -> dict[str, Array]:
    return {n: (own @ members[n])[:, None] if n in members else own for n, own in columns.items()}


def mix(table: Array, fills: Array, series: Array, strata: Array) -> Array:
    return np.einsum("ij,ij->i", fills, table[series if len(table) > 1 else 0, strata])


def _grams(errors: Array, weights: Array, cells: Array, count: int) -> Array:
    """Return each cell's weighted mean of the errors' outer products."""
    size = errors.shape[1]
    grams = np.zeros((count, size, size))
    for a, b in zip(*np.triu_indices(size), strict=True):
        grams[:, a, b] = grams[:, b, a] = np.bincount(
            cells, weights * errors[:, a] * errors[:, b], count
        )
    return grams / np.maximum(np.bincount(cells, weights, count), 1e-300)[:, None, None]


def _gap_counts(gaps: Array, cells: Array, count: int) -> Array:
    """Count the distinct gaps in each cell, since the entries of one gap err together."""
    return np.bincount(np.unique(gaps.astype(np.int64) * count + cells) % count, minlength=count)


def _best_squares(errors: Array, weights: Array) -> Array:
    """Return the weighted squared errors of the best single fill."""
    return weights * errors[:, np.argmin(weights @ errors**2)] ** 2


def _gaps_worth(squares: Array, gaps: Array, cells: Array, count: int) -> Array:
    """Return how many ordinary gaps each cell's are worth, if a few of them have most error."""
    keys, gap = np.unique(gaps.astype(np.int64) * count + cells, return_inverse=True)
    by_gap, owner = np.bincount(gap, squares / (squares.max() or 1)), keys % count
    worth = np.bincount(owner, by_gap, count) ** 2 / (np.bincount(owner, by_gap**2, count) + 1e-300)
    return np.minimum(_UNEVEN * worth, np.bincount(owner, minlength=count))


def _normalised(grams: Array) -> Array:
    """Divide by the best single fill's mean square, so that cells of any difficulty compare.

    A cell in which one fill happens to be exact must not outweigh all that it is pooled with.
    """
    diagonal = np.diagonal(grams, axis1=-2, axis2=-1)
    least = np.maximum(diagonal.min(axis=-1), np.median(diagonal, axis=-1) / _MOST_SAY)
    return grams / (least + 1e-300)[..., None, None]


def _by_stratum(errors: Array, weights: Array, evidence: Evidence) -> Array:
    own = _normalised(_grams(errors, weights, evidence.strata, STRATA))
    overall = _normalised(_grams(errors, weights, 0 * evidence.strata, 1))[0]
    squares = _best_squares(errors, weights)
    counts = _gaps_worth(squares, evidence.gaps, evidence.strata, STRATA)
    shared = evidence.strata // DEPTH_CLASSES
    outages = _gap_counts(evidence.gaps, shared, 2)[1]
    for stratum in range(STRATA):
        prior = own[stratum - 1] if stratum else overall
        if stratum == DEPTH_CLASSES:
            trust = outages / (outages + _OUTAGE_PRIOR)
            prior = (
                trust * _normalised(_grams(errors, weights, shared, 2))[1] + (1 - trust) * own[0]
            )
        trust = counts[stratum] / (counts[stratum] + _STRATUM_PRIOR)
        own[stratum] = trust * own[stratum] + (1 - trust) * prior
    return own * (1 + caution(squares, evidence.gaps) * np.eye(len(overall)))


def _by_series(
    errors: Array, weights: Array, evidence: Evidence, pooled: Array, count: int
) -> Array:
    cells = evidence.series.astype(np.int64) * STRATA + evidence.strata
    own = _normalised(_grams(errors, weights, cells, count * STRATA))
    counts = _gaps_worth(_best_squares(errors, weights), evidence.gaps, cells, count * STRATA)
    trust = (counts / (counts + _SERIES_PRIOR)).reshape(count, STRATA, 1, 1)
    return simplex_weights(trust * own.reshape(count, *pooled.shape) + (1 - trust) * pooled)


def _beaten(excess: Array, rival: Array, tested: Array) -> Array:
    """Return the cells in which the mixture loses, given its excess over a rival's squared error.

    A loss in short gaps says little of long ones, so it must be the larger the further it reaches.
    """
    ratios = 1 + excess / (rival + 1e-300)
    for k in range(1, STRATA):
        ratios[:, k] = np.where(
            tested[:, k], ratios[:, k], ratios[:, k - 1 if k != DEPTH_CLASSES else 0] / _GROWTH
        )
    for k in reversed(range(DEPTH_CLASSES - 1)):
        first = ~tested[:, : k + 1].any(axis=1)
        ratios[first, k] = ratios[first, k + 1]
    return ratios > 1


def _protect(
    table: Array, errors: Array, rival: Array, weights: Array, evidence: Evidence, clearly: float
) -> None:
    """Where a series loses to a single fill, give it weights from its own errors alone."""
    count, series = len(table), evidence.series.astype(np.int64)
    excess = weights * (mix(table, errors, series, evidence.strata) ** 2 - rival**2)
    keys, gap = np.unique(evidence.gaps.astype(np.int64) * count + series, return_inverse=True)
    by_gap, owner = np.bincount(gap, excess), keys % count
    noise = np.sqrt(np.bincount(owner, by_gap**2, count))
    total, entries = np.bincount(owner, by_gap, count), np.bincount(series, minlength=count)
    # Among a few errors, any fill may be far the best by chance.
    luck = np.expm1(_CHANCE / entries.clip(1) ** 2) * np.bincount(series, weights * rival**2, count)
    losing = (total > clearly * noise) & (total > luck)
    cells = series * STRATA + evidence.strata
    lost, rivals = (
        np.bincount(cells, x, count * STRATA).reshape(count, -1)
        for x in (excess, weights * rival**2)
    )
    chosen = _beaten(lost, rivals, np.bincount(cells, minlength=lost.size).reshape(count, -1) > 0)
    chosen &= losing[:, None]
    counted = weights * chosen.reshape(-1)[cells]
    doubt = _PROTECTED_PRIOR / np.maximum(np.bincount(owner, minlength=count), 1)
    overall, own = _grams(errors, weights, 0 * series, 1), _grams(errors, counted, series, count)
    # A series whose errors are far smaller than the others' must not be drowned by theirs.
    least, usual = (np.diagonal(each, axis1=1, axis2=2).min(axis=1) for each in (own, overall))
    doubt *= np.minimum(_MOST_SAY * (least + _EXACT) / (usual + 1e-300), 1)
    own = simplex_weights(own + doubt[:, None, None] * overall)
    table[chosen] = own[np.nonzero(chosen)[0]]


def _without_hopeless(table: Array, errors: Array, weights: Array, evidence: Evidence) -> Array:
    """Take from each series the fills that err so much in it that the least weight does harm."""
    count, own = len(table), weights * (evidence.strata < DEPTH_CLASSES)
    squares = np.column_stack([np.bincount(evidence.series, own * x**2, count) for x in errors.T])
    hopeless = squares > _HOPELESS * squares.min(axis=1, keepdims=True)
    hopeless &= squares > _HARMLESS**2 * np.bincount(evidence.series, own, count)[:, None]
    hopeless &= _gap_counts(evidence.gaps, evidence.series, count)[:, None] >= _GAPS_PER_SERIES
    deepest = np.zeros(count, int)
    np.maximum.at(deepest, evidence.series, evidence.strata * (own > 0))
    near = np.arange(STRATA) <= np.minimum(deepest + 2, DEPTH_CLASSES - 1)[:, None]
    best = np.eye(errors.shape[1])[squares.argmin(axis=1), None]
    lost = table * (hopeless[:, None] & near[..., None])
    return table - lost + lost.sum(axis=2, keepdims=True) * best


def learn_mixture(evidence: Evidence, weights: Array, roles: Roles) -> Mixture:
    """Learn from held-out entries, each of which counts as much as its weight."""
    truth, count = evidence.truth[:, None].astype(np.float64), len(roles.sizes)
    by_name = {name: fills - truth for name, fills in evidence.fills.items()}
    pooled = weights * roles.units(evidence) ** 2
    typical = np.median(np.abs(next(iter(by_name.values()))), axis=1)
    pooled *= tempering(np.sqrt(pooled) * typical, evidence.gaps, _MOST_SHARE) ** 2
    members = {
        name: greedy_weights((own * np.sqrt(pooled)[:, None]).T, evidence.gaps, own.shape[1])
        for name, own in by_name.items()
        if name in roles.averaged
    }
    by_name = _averaged(by_name, members)
    errors = np.hstack(list(by_name.values()))
    grams = _by_stratum(errors, pooled, evidence)
    pairs = _gap_counts(evidence.gaps, evidence.series, count).sum()
    table = simplex_weights(grams)[None]
    if count > _MOST_SERIES or errors.shape[1] == 1:
        return Mixture(members, table.astype(np.float32))
    if pairs < _GAPS_PER_SERIES * count:
        table = np.repeat(table, count, axis=0)
    else:
        table = _by_series(errors, weights, evidence, grams, count)
    for name, own in by_name.items():
        for rival in own.T:
            _protect(table, errors, rival, weights, evidence, _CLEARLY[name not in roles.baselines])
    return Mixture(members, _without_hopeless(table, errors, weights, evidence).astype(np.float32))
