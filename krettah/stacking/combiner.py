"""From several fills of a gap to one value and its distribution.

Everything here is cross-fitted: the held-out gaps are dealt into parts, and each entry is
scored by what was learned from the other parts. So no entry helps to choose its own estimate.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from krettah.stacking.context import Features
from krettah.stacking.evidence import Evidence
from krettah.stacking.mixture import Mixture, learn_mixture
from krettah.stacking.spread import Spread, error_quantiles, learn_spread
from krettah.stacking.trees import Trees, grow
from pymanopt_tt.linalg import Array

Parallel = Callable[[Sequence[Callable[[], Any]]], list[Any]]

# More parts leave more to learn from, and take more time.
_MIXTURE_PARTS = 4
_SPREAD_PARTS = 2
_CORRECTION_PARTS = (2, 4)  # for few trees, and for many
_MANY_TREES = 100
_GAPS_FOR_CORRECTION = 80
_ROWS_FOR_CORRECTION = 3000
_LEAST_GAIN = 0.004  # of the squared error; a smaller one is not worth the trees' time
_LEAVES = 16
_TOTAL_RATE = 9.0  # the number of trees times their learning rate
_FASTEST_RATE = 0.2
_LEAST_DRAW_SCALE = 0.85  # a lower one comes from a few outliers
_OUTLIER = 5.0  # errors beyond this many times their predicted size are cut off for the trees


def tree_inputs(fills: Array, blended: Array, features: Features) -> Array:
    centre = blended[:, None].astype(np.float32)
    columns = [centre, fills - centre, features.values - centre, features.traits]
    return np.ascontiguousarray(np.hstack(columns), np.float32)


@dataclass(frozen=True)
class Combiner:
    """Works in standardised units.

    Attributes:
        corrections: Their mean, times ``step`` and the size of the error, is added to the mixture.
        spreads: Their mean is the size of the error.
        quantiles: Of errors over that size, at `krettah.stacking.spread.SCORES`.
        draw_scale: The sizes' own noise widens those quantiles. That keeps intervals honest, but
            would give draws too much variance, so their errors are multiplied by this.
    """

    mixture: Mixture
    corrections: list[Trees]
    step: float
    spreads: list[Spread]
    quantiles: Array
    draw_scale: float

    def correction(self, inputs: Array) -> Array:
        return self.step * np.mean([trees(inputs) for trees in self.corrections], axis=0)

    def size(self, series: Array, strata: Array, inputs: Array) -> Array:
        return np.mean([spread(series, strata, inputs) for spread in self.spreads], axis=0)


def _fills(evidence: Evidence, mixture: Mixture) -> Array:
    return np.column_stack([evidence.members @ mixture.members, evidence.others])


def _step(errors: Array, corrections: Array, weights: Array) -> float:
    """Return the multiple of a correction that best removes the errors; 0 if it gains little."""
    match, size = weights @ (errors * corrections), weights @ corrections**2
    step = float(np.clip(match / size, 0, 1)) if size else 0.0
    return step if step * (2 * match - step * size) > _LEAST_GAIN * (weights @ errors**2) else 0.0


def _parts(gaps: Array, count: int) -> tuple[list[Array], list[Array]]:
    """Deal shuffled gaps into parts. Return each part's rows, and those of all the others."""
    count = min(count, gaps.max() + 1)
    tests = [gaps % count == k for k in range(count)]
    return tests, [~test if count > 1 else test for test in tests]


def learn_combiner(
    evidence: Evidence,
    weights: Array,
    sizes: Array,
    interpolates: bool,
    n_trees: int,
    parallel: Parallel,
) -> tuple[Combiner, Array, Array]:
    """Learn the combiner, with a correction of ``n_trees`` trees for each part if that helps.

    `learn_mixture` describes the other arguments.

    Returns:
        The combiner, and the cross-fitted errors before the correction and after it.
    """
    gaps = np.unique(evidence.gaps, return_inverse=True)[1]
    part = np.random.default_rng(0).permutation(gaps.max() + 1)[gaps]
    tests, trains = _parts(part, _MIXTURE_PARTS)
    series, strata = evidence.series, evidence.strata
    mixture, *mixtures = parallel(
        [
            partial(learn_mixture, evidence.rows(rows), weights[rows], sizes, interpolates)
            for rows in (np.ones(len(part), bool), *trains)
        ]
    )
    fills, blended = _fills(evidence, mixture), np.empty(len(part))
    for rows, own in zip(tests, mixtures, strict=True):
        fills[rows] = _fills(evidence.rows(rows), own)
        blended[rows] = own(fills[rows], series[rows], strata[rows])
    inputs = tree_inputs(fills, blended, Features(evidence.values, evidence.traits))
    errors = evidence.truth - blended
    tests, trains = _parts(part, _SPREAD_PARTS)
    spreads = parallel(
        [
            partial(learn_spread, errors[r], series[r], strata[r], len(sizes), inputs[r])
            for r in trains
        ]
    )
    size = np.empty(len(part))
    for rows, spread in zip(tests, spreads, strict=True):
        size[rows] = spread(series[rows], strata[rows], inputs[rows])

    corrections, step, corrected = [], 0.0, errors.copy()
    if n_trees and gaps.max() >= _GAPS_FOR_CORRECTION and len(part) >= _ROWS_FOR_CORRECTION:
        # The trees learn errors relative to their size, which are about equally noisy.
        target = np.clip(errors / size, -_OUTLIER, _OUTLIER)
        rate = min(_TOTAL_RATE / n_trees, _FASTEST_RATE)
        tests, trains = _parts(part, _CORRECTION_PARTS[n_trees >= _MANY_TREES])
        options = "squared_error", n_trees, _LEAVES, rate
        corrections = parallel(
            [partial(grow, inputs[r], target[r], size[r], *options) for r in trains]
        )
        moves, pooled = np.empty(len(part)), weights * sizes[series] ** 2
        for rows, trees in zip(tests, corrections, strict=True):
            moves[rows] = size[rows] * trees(inputs[rows])
        for test, train in zip(tests, trains, strict=True):
            corrected[test] -= _step(errors[train], moves[train], pooled[train]) * moves[test]
        step = _step(errors, moves, pooled)
    quantiles = error_quantiles(corrected / size, weights)
    drawn = (weights @ size**2) * np.average((corrected / size) ** 2, weights=weights)
    scale = float(np.clip(np.sqrt(weights @ corrected**2 / (drawn or 1)), _LEAST_DRAW_SCALE, 1))
    combiner = Combiner(mixture, corrections if step else [], step, spreads, quantiles, scale)
    return combiner, errors, corrected
