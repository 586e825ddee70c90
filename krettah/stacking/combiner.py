"""From several fills of a gap to one value and its distribution.

Every value here is cross-fitted: the held-out gaps are dealt into hands, and each entry is
scored by what was learned from the other hands. So no entry helps to choose its own estimate.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from krettah.core.gaps import DEPTH_CLASSES
from krettah.stacking.context import Features
from krettah.stacking.evidence import Evidence
from krettah.stacking.mixture import Mixture, Roles, learn_mixture, mix
from krettah.stacking.parallel import Parallel, one_by_one
from krettah.stacking.spread import Spread, error_quantiles, learn_spread
from krettah.stacking.trees import Trees, grow
from pymanopt_tt.linalg import Array

# More hands leave more to learn from, and take more time.
_MIXTURE_HANDS = 4
_SPREAD_HANDS = 2
_CORRECTION_HANDS = (2, 4)  # for few trees, and for many
_MANY_TREES = 100
_GAPS_FOR_CORRECTION = 80
_ROWS_FOR_CORRECTION = 3000
_LEAST_GAIN = 0.004  # of the squared error; a smaller one is not worth the trees' time
_SIGNIFICANCE = 1.3  # standard errors; one gap alone reaches 1
_LEAVES = 16
_TOTAL_RATE = 9.0  # the number of trees times their learning rate
_FASTEST_RATE = 0.2
_LEAST_DRAW_SCALE = 0.85  # a lower one comes from a few outliers
_OUTLIER = 5.0  # errors beyond this many times their predicted size are cut off for the trees


def _tree_inputs(fills: Array, mixed: Array, features: Features) -> Array:
    centre = mixed[:, None].astype(np.float32)
    columns = [centre, fills - centre, features.values - centre, features.traits]
    return np.ascontiguousarray(np.hstack(columns), np.float32)


@dataclass(frozen=True)
class Combiner:
    """Works in standardised units.

    Attributes:
        weights: A `Mixture`'s table.
        corrections: Their mean, times a step and the size of the error, is added to the mixture.
        step: One for ordinary gaps and one for outages, or one for all.
        spreads: Their mean is the size of the error.
        quantiles: Of errors over that size, at `krettah.stacking.spread.SCORES`.
        draw_scale: The sizes' own noise widens those quantiles. That keeps intervals honest, but
            would give draws too much variance, so their errors are multiplied by this.
    """

    weights: Array
    corrections: list[Trees]
    step: Array | float
    spreads: list[Spread]
    quantiles: Array
    draw_scale: float

    def __call__(
        self, fills: Array, series: Array, strata: Array, features: Features | None
    ) -> tuple[Array, Array]:
        """Return some gaps' values and, given their features, the sizes of their errors."""
        value = mix(self.weights, fills, series, strata)
        if features is None:
            return value, np.zeros(0)
        inputs = _tree_inputs(fills, value, features)
        size = np.mean([spread(series, strata, inputs) for spread in self.spreads], axis=0)
        if self.corrections:
            steps = np.broadcast_to(self.step, 2)[strata // DEPTH_CLASSES]
            moves = steps * np.mean([trees(inputs) for trees in self.corrections], axis=0)
            value = value + size * moves
        return value, size


def _steps(errors: Array, corrections: Array, weights: Array, evidence: Evidence) -> Array:
    """Return, for ordinary gaps and for outages, the multiple of a correction that does best.

    It is 0 where that gains little, or where too few gaps have shown it.
    """
    steps = np.zeros(2)
    for kind in range(2):
        own = weights * (evidence.strata // DEPTH_CLASSES == kind)
        match, size = own @ (errors * corrections), own @ corrections**2
        step = float(np.clip(match / size, 0, 1)) if size else 0.0
        gains = np.bincount(evidence.gaps, own * (errors**2 - (errors - step * corrections) ** 2))
        needed = max(_LEAST_GAIN * (own @ errors**2), _SIGNIFICANCE * float(np.linalg.norm(gains)))
        steps[kind] = step * (gains.sum() > needed)
    return steps


def _deal(evidence: Evidence, count: int) -> list[tuple[Array, Array]]:
    """Deal shuffled gaps into hands. Return each hand's rows, with those of all the others."""
    gaps = np.unique(evidence.gaps, return_inverse=True)[1]
    gaps, count = (
        np.random.default_rng(0).permutation(gaps.max() + 1)[gaps],
        min(count, gaps.max() + 1),
    )
    hands = [gaps % count == k for k in range(count)]
    return [(hand, ~hand if count > 1 else hand) for hand in hands]


def cross_fitted_mixture(
    evidence: Evidence, weights: Array, roles: Roles, parallel: Parallel = one_by_one
) -> tuple[Mixture, Array, Array]:
    """Return the mixture of all the entries, and each one's cross-fitted fills and their mix."""
    hands = _deal(evidence, _MIXTURE_HANDS)
    learned = [np.ones(len(evidence), bool), *(others for _, others in hands)]
    mixture, *mixtures = parallel(
        [partial(learn_mixture, evidence.rows(rows), weights[rows], roles) for rows in learned]
    )
    fills, mixed = np.empty((len(evidence), mixture.table.shape[2])), np.empty(len(evidence))
    for (rows, _), own in zip(hands, mixtures, strict=True):
        fills[rows] = np.hstack(list(own.averaged(evidence.rows(rows)).values()))
        mixed[rows] = mix(own.table, fills[rows], evidence.series[rows], evidence.strata[rows])
    return mixture, fills, mixed


def _spreads(
    evidence: Evidence, inputs: Array, errors: Array, count: int, parallel: Parallel
) -> tuple[list[Spread], Array, Array]:
    """Return the spreads of ``count`` series' errors, and two sizes for each entry.

    The first is cross-fitted. It has learned from half of the gaps, so among few it is worse than
    the spreads' mean will be on new ones, and would make intervals too wide. That mean has seen
    the entry, and would make them too narrow. The second size lies midway.
    """
    hands, series, strata = _deal(evidence, _SPREAD_HANDS), evidence.series, evidence.strata
    spreads = parallel(
        [partial(learn_spread, errors[r], series[r], strata[r], count, inputs[r]) for _, r in hands]
    )
    sizes = np.array([spread(series, strata, inputs) for spread in spreads])
    fresh = sizes.T[np.transpose([rows for rows, _ in hands])]
    return spreads, fresh, np.sqrt(fresh * sizes.mean(axis=0))


def learn_combiner(
    evidence: Evidence, weights: Array, roles: Roles, n_trees: int, parallel: Parallel
) -> tuple[Combiner, Mixture, Array, Array]:
    """Learn the combiner, with a correction of ``n_trees`` trees for each hand if that helps.

    Returns:
        The combiner, its mixture, and the cross-fitted errors before the correction and after.
    """
    mixture, fills, mixed = cross_fitted_mixture(evidence, weights, roles, parallel)
    inputs = _tree_inputs(fills, mixed, Features(evidence.values, evidence.traits))
    errors = evidence.truth - mixed
    spreads, size, final = _spreads(evidence, inputs, errors, len(roles.sizes), parallel)
    corrections, step, corrected = [], np.zeros(2), errors.copy()
    enough = len(np.unique(evidence.gaps)) > _GAPS_FOR_CORRECTION
    if n_trees and enough and len(errors) >= _ROWS_FOR_CORRECTION:
        # The trees learn errors relative to their size, which are about equally noisy.
        target = np.clip(errors / size, -_OUTLIER, _OUTLIER)
        hands = _deal(evidence, _CORRECTION_HANDS[n_trees >= _MANY_TREES])
        options = "squared_error", n_trees, _LEAVES, min(_TOTAL_RATE / n_trees, _FASTEST_RATE)
        corrections = parallel(
            [partial(grow, inputs[r], target[r], size[r], *options) for _, r in hands]
        )
        moves, pooled = np.empty(len(errors)), weights * roles.units(evidence) ** 2
        for (rows, _), trees in zip(hands, corrections, strict=True):
            moves[rows] = size[rows] * trees(inputs[rows])
        for rows, others in hands:
            own = _steps(errors, moves, pooled * others, evidence)
            corrected[rows] -= own[evidence.strata[rows] // DEPTH_CLASSES] * moves[rows]
        step = _steps(errors, moves, pooled, evidence)
    quantiles = error_quantiles(corrected / final, weights)
    drawn = (weights @ final**2) * np.average((corrected / final) ** 2, weights=weights)
    scale = float(np.clip(np.sqrt(weights @ corrected**2 / (drawn or 1)), _LEAST_DRAW_SCALE, 1))
    combiner = Combiner(
        mixture.table, corrections * bool(step.any()), step, spreads, quantiles, scale
    )
    return combiner, mixture, errors, corrected
